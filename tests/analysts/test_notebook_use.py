import base64
import io
import json
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import xarray as xr
import xgboost
from PIL import Image

import cubes
from tests.analysts.conftest import HOSTILE


@pytest.fixture(autouse=True)
def _figures_closed():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_map_opens_with_integer_classes_and_stays_right_when_cut(hostile):
    output = hostile[1].output
    layers, plain = cubes.open_map(output), xr.open_zarr(f"{output}/map.zarr")
    assert (layers["crop"].dtype, plain["crop"].dtype.kind) == ("uint8", "f")
    assert layers["crop"].attrs["class_names"] == sorted(HOSTILE.values())
    xr.testing.assert_equal(layers["confidence"], plain["confidence"])
    assert layers["crop"][5:, 7:].odc.geobox == layers.odc.geobox[5:, 7:]
    assert "spatial:transform" not in layers["crop"].attrs


def test_an_unfinished_or_later_map_is_refused(hostile, tmp_path):
    out = shutil.copytree(hostile[1].output, tmp_path / "out")
    alone = shutil.copytree(out / "map.zarr", tmp_path / "copied.zarr")
    assert cubes.open_map(alone).equals(cubes.open_map(out / "map.zarr"))
    (out / "item.json").unlink()
    (alone / ".zattrs").write_text(json.dumps({"format_version": 99}))
    cases = {out: "not finished", out / "map.zarr": "not finished", alone: "Upgrade"}
    for path, message in (cases | {tmp_path / "absent": "no finished map"}).items():
        with pytest.raises(cubes.InputError, match=message):
            cubes.open_map(path)


def test_a_plotted_map_has_its_colours_and_its_place(hostile):
    crop = cubes.open_map(hostile[1].output)["crop"]
    figure = cubes.plot(hostile[1])
    (image,) = figure.axes[0].images
    colours = np.array([[*bytes.fromhex(c[1:]), 255] for c in crop.attrs["flag_colors"].split()])
    assert np.array_equal(image.get_array(), colours[crop.values])
    box = crop.odc.geobox.boundingbox
    assert tuple(image.get_extent()) == (box.left, box.right, box.bottom, box.top)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_every_step_can_be_drawn_whatever_the_classes_are_called(steps):
    titles = []
    for thing in (*steps, cubes.predict(steps[3], steps[1])["crop"]):
        figure = cubes.plot(thing)
        figure.draw_without_rendering()
        titles.append([axes.get_title() for axes in figure.axes if axes.get_title()])
    cube, features, samples, model, crop = titles
    assert (cube[1], features[0], crop) == ("Clear pixels on each date", "nir_c", ["crop"])
    assert (samples[1:], model) == (["nir", "ndvi"], ["Held-out samples", "Feature importance"])
    with pytest.raises(cubes.InputError, match="Cannot draw this list"):
        cubes.plot([1])


def test_importance_is_xgboosts_total_gain(hostile):
    model = cubes.load_model(hostile[1].output)
    booster = xgboost.Booster(model_file=f"{hostile[1].output}/models/pooled.xgboost.json")
    gains = booster.get_score(importance_type="total_gain")
    expected = np.array([gains.get(f"f{n}", 0) for n in range(len(model.features))])
    np.testing.assert_allclose(
        model.importance[list(model.features)], expected / expected.sum(), 1e-4
    )


def test_reprs_and_the_interactive_map_keep_text_as_text(hostile, steps):
    interactive = cubes.explore(hostile[1].output).get_root().render()
    for html in (steps[-1]._repr_html_(), interactive):
        assert "&lt;img src=x" in html
        assert "<img src=x" not in html
    assert "7*7" in interactive
    assert "Accuracy on held-out blocks" in hostile[1]._repr_html_()


def test_the_interactive_map_puts_each_pixel_where_it_lies(hostile):
    crop = cubes.open_map(hostile[1].output)["crop"]
    (overlay,) = (c for c in cubes.explore(crop)._children.values() if hasattr(c, "pixelated"))
    content = base64.b64decode(re.sub(".*base64,", "", overlay.url))
    codes = np.array(Image.open(io.BytesIO(content)))
    (south, west), (north, east) = overlay.bounds
    xs, ys = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(
        [west, east], [north, south]
    )
    x, y = pyproj.Transformer.from_crs(32631, 3857, always_xy=True).transform(
        *np.meshgrid(crop.x, crop.y)
    )
    rows, cols = (
        np.interp(*pair, [0, n]).astype(int)
        for pair, n in zip(((-y, -np.array(ys)), (x, xs)), codes.shape, strict=True)
    )
    assert np.array_equal(codes[rows, cols], crop)
