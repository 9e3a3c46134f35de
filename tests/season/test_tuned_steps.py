import json

import pipelines


def test_each_steps_model_can_be_selected_and_tuned(area, tmp_path):
    keys = {"method": "boosted", "time": 2022, "as_of": "2022-07-20", "regions": None}
    pipelines.run(area.recipe(tmp_path, model={"trees": 3, "select": 2, "tune": True}, **keys))
    files = list((tmp_path / "models").rglob("*.xgboost.json"))
    assert files
    for file in files:
        trees = json.loads(file.read_text())["learner"]["gradient_booster"]["model"]["trees"]
        nodes = (zip(t["split_indices"], t["left_children"], strict=True) for t in trees)
        assert len({feature for tree in nodes for feature, left in tree if left != -1}) <= 2
