import geopandas as gpd
import pytest

import cubes
import pipelines

HOSTILE = {
    "maize": "<img src=x onerror=document.title='run'>",
    "grass": "=1+1 {{7*7}} $\\frac$ 玉米</script>",
    "winter wheat": "winter wheat",
}
MISLABELLED = [3, 17]


@pytest.fixture(scope="session")
def hostile(farm, tmp_path_factory):
    """A run with every table and layer, whose title and class names try to be code."""
    folder = tmp_path_factory.mktemp("hostile")
    fields = gpd.read_file(farm.fields)
    wrong = fields["crop"][MISLABELLED].map(lambda name: "grass" if name == "maize" else "maize")
    fields.loc[MISLABELLED, "crop"] = wrong
    fields["crop"] = fields["crop"].map(HOSTILE)
    fields.to_file(folder / "fields.gpkg")
    keys = {
        "title": "<script>document.title='run'</script>",
        "labels": {"path": str(folder / "fields.gpkg"), "column": "crop", "per_polygon": 12},
        "finishing": {"smooth": 2, "min_pixels": 6, "layers": ["probability", "margin", "entropy"]},
        "fields": str(folder / "fields.gpkg"),
        "suspect_labels": True,
        "suggest_labels": {"count": 5, "spacing": 4},
        "tile_size": 24,
    }
    recipe = farm.recipe(folder / "out", **keys)
    return recipe, pipelines.run(recipe)


@pytest.fixture(scope="session")
def steps(farm, hostile):
    """The cube, features, samples and model of the same labels, made in Python."""
    cube = cubes.load(
        cubes.search(farm.catalog, time="2023"), bands=["green", "red", "nir"]
    ).compute()
    features = cubes.harmonics(cube, bands=["nir", "ndvi"], order=2)
    samples = cubes.sample(features, cubes.read_labels(hostile[0]["fields"]), per_polygon=12)
    return cube, features, samples, cubes.train(samples, trees=12, depth=3, folds=3)
