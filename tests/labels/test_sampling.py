import geopandas as gpd
import numpy as np
import pytest
import rasterio.features
import shapely
import xarray as xr
from odc.geo.xr import xr_coords

import cubes
from cubes.labels.legend import Legend
from tests.support.items import utm_grid

GRID = utm_grid(40)


def positions(**attrs):
    """Features that say which pixel they are."""
    coords = xr_coords(GRID) | {"feature": ["line", "column"]}
    return xr.DataArray(
        np.indices(GRID.shape, "float32"), coords, ("feature", "y", "x"), attrs=attrs
    )


def labelled(crs=GRID.crs, **shapes):
    """Shapes in pixel coordinates, by class."""
    matrix = [10, 0, 0, -10, 500_000, 5_600_000]
    frame = gpd.GeoDataFrame({"label": list(shapes)}, geometry=list(shapes.values()), crs=GRID.crs)
    return frame.set_geometry(frame.affine_transform(matrix)).to_crs(crs)


def pixels(samples):
    return set(zip(samples["line"], samples["column"], strict=True))


@pytest.mark.parametrize("crs", [32631, 4326, 3035])
def test_a_polygon_gives_the_pixels_that_gdal_burns(crs):
    ring = shapely.Point(17.3, 21.6).buffer(9).difference(shapely.Point(16, 20).buffer(4))
    samples = cubes.sample(positions().chunk(x=16), labelled(crs, a=ring), per_polygon=999)
    burnt = rasterio.features.rasterize([ring], GRID.shape)
    assert pixels(samples) == set(zip(*np.nonzero(burnt), strict=True))
    np.testing.assert_allclose(samples.geometry.x, 500_005 + 10 * samples["column"])


def test_points_and_tiny_polygons_label_their_pixel_and_those_outside_are_counted():
    labels = labelled(
        4326,
        a=shapely.MultiPoint([(3.9, 7.1), (39.9, 0.1)]),
        b=shapely.box(5.1, 5.1, 5.3, 5.3),
        c=shapely.Point(-0.1, 3),
    )
    samples = cubes.sample(positions(), labels)
    assert pixels(samples) == {(7, 3), (0, 39), (5, 5)}
    assert samples.attrs["dropped"] == {"outside the area": 1}


def test_caps_hold_and_are_shared_evenly_whatever_the_order():
    strips = labelled(**{f"s{n}": shapely.box(0, 4 * n, 40, 4 * n + 4) for n in range(10)})
    labels = strips.assign(label=["a"] * 9 + ["b"])
    samples = cubes.sample(positions(), labels, per_class=90, per_polygon=25)
    assert sorted(samples.groupby("group").size()) == [10] * 9 + [25]
    assert pixels(cubes.sample(positions(), labels[::-1], per_class=90, per_polygon=25)) == pixels(
        samples
    )
    assert pixels(
        cubes.sample(positions(), labels, per_class=90, per_polygon=25, seed=1)
    ) != pixels(samples)


def test_pixels_claimed_by_two_classes_are_left_out():
    samples = cubes.sample(
        positions(), labelled(a=shapely.box(0, 0, 6, 1), b=shapely.box(4, 0, 9, 1))
    )
    assert samples.groupby("label")["column"].agg(set).to_dict() == {
        "a": {0, 1, 2, 3},
        "b": {6, 7, 8},
    }


def test_pixels_never_seen_are_left_out():
    features = positions().where(positions().x > 500_020)
    samples = cubes.sample(features, labelled(a=shapely.box(0, 0, 5, 1)))
    assert samples.attrs["dropped"] == {"pixels never seen clear": 2}


@pytest.mark.parametrize(
    "dates",
    [
        {"year": [2018, 2019, 2020]},
        {"date": ["2019-08-31", "2019-09-01", "2020-09-01"]},
        {
            "from": ["2018-09-01", "2019-08-20", "2020-08-01"],
            "to": ["2019-09-01", "2020-07-01", "2021-03-01"],
        },
    ],
)
def test_only_labels_of_the_features_season_count(dates):
    labels = labelled(**{name: shapely.Point(n, n) for n, name in enumerate("abc", 1)}).assign(
        **dates
    )
    features = positions(time_range="2019-10-01/2020-05-31", season_start="09-01")
    assert list(cubes.sample(features, labels)["label"]) == ["b"]


def test_features_that_pool_seasons_refuse_labels_of_several():
    labels = labelled(a=shapely.Point(1, 1), b=shapely.Point(2, 2)).assign(year=[2018, 2019])
    with pytest.raises(cubes.InputError, match="one season at a time"):
        cubes.sample(positions(time_range="2018/2019", season_start="01-01"), labels)


def test_the_real_raster_and_polygons_label_the_same_pixels(shared):
    folder = shared / "scenes/belgium-2019"
    grid = utm_grid(64, 10, 574_680, 5_622_440)
    features = xr.DataArray(
        np.ones((1, 64, 64)), xr_coords(grid) | {"feature": ["a"]}, ("feature", "y", "x")
    )
    raster = cubes.read_labels(folder / "crops.tif", legend=folder / "legend.csv")
    polygons = cubes.read_labels(folder / "fields.gpkg", column="crop")
    found = [cubes.sample(features, labels, per_polygon=9999) for labels in (raster, polygons)]
    assert len(found[0]) == (rasterio.open(folder / "crops.tif").read(1) > 0).sum()
    assert len({frozenset(zip(s.geometry, s["label"], strict=True)) for s in found}) == 1


def test_a_legend_gives_every_name_its_own_word_and_colour():
    legend = Legend.of(["a b", "a-b", "10", "9", "गेहूं", "?", "corn", "Maize"])
    assert legend.names[:2] == ("9", "10")
    assert {"गेहूं", "a_b"} < set(legend.words)
    assert len(set(legend.attrs["flag_meanings"].split())) == len(set(legend.colours)) == 8
    assert all(word.isascii() for word in legend.ascii_words)
    assert len(set(Legend.of(map(str, range(255))).colours)) == 255
    with pytest.raises(cubes.InputError, match="256 classes"):
        Legend.of(map(str, range(256)))


def test_a_feature_named_like_a_sample_column_is_refused():
    with pytest.raises(cubes.InputError, match="Rename the features lat"):
        cubes.sample(
            positions().assign_coords(feature=["lat", "a"]), labelled(a=shapely.Point(1, 1))
        )
