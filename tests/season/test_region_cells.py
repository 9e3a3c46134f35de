"""Regions in place of the squares of `cells`."""

import copy

import geopandas as gpd
import numpy as np
import pytest
import shapely

import cubes
import pipelines
from cubes.cells import Cells, encloses, within
from cubes.geometry import bounds_of
from tests.support.farm import names_in, open_map


def test_a_region_holds_less_than_its_box():
    hollow = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3)
    cells = Cells().with_regions({"ring": hollow, "core": shapely.box(1, 1, 3, 3)})
    cells = copy.deepcopy(Cells.from_json(cells.to_json()))
    lon, lat = np.array([[0.5, 2, 9], [0.5, 2, 9]])
    assert list(map(cells.name, cells.number(lon, lat))) == ["ring", "core", "elsewhere"]
    assert within(cells.bounds("ring"), lon, lat).tolist() == [True, False, False]
    assert not encloses(cells.bounds("ring"), (0.5, 0.5, 3.5, 3.5))
    assert encloses(cells.bounds("ring"), (0.2, 0.2, 0.8, 3.5))


def test_crop_type_learns_each_regions_own_labels(farm, tmp_path):
    """Two triangles, with one box between them, in which two crops have each other's names."""
    fields = farm.landscape.fields()
    west, south, east, north = bounds_of(farm.landscape.grid)
    triangle = shapely.Polygon([(west, south), (east, south), (east, north)])
    swap, low = {"maize": "grass", "grass": "maize"}, fields.centroid.within(triangle)
    fields.loc[low, "crop"] = fields["crop"][low].replace(swap)
    fields.to_file(tmp_path / "fields.gpkg")
    fields.assign(name=np.where(low, "../Low_land", "High land")).to_file(tmp_path / "zones.gpkg")
    labels = {"path": str(tmp_path / "fields.gpkg"), "column": "crop", "per_polygon": 12}
    cells = {"regions": str(tmp_path / "zones.gpkg"), "min_samples": 20}
    result = pipelines.run(farm.recipe(tmp_path / "out", labels=labels, cells=cells))
    assert result.metrics["map"]["cells"] == {"Low-land": "local", "High-land": "local"}
    crop = open_map(result.output).crop
    assert (names_in(crop) == fields["crop"].to_numpy()[farm.landscape.field]).mean() > 0.93
    again = farm.recipe(
        tmp_path / "again", labels=None, model={"path": result.output}, tile_size=32
    )
    assert open_map(pipelines.run(again).output).crop.equals(crop)


def test_regions_elsewhere_are_refused(farm, tmp_path):
    far = gpd.GeoDataFrame({"name": ["a"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=4326)
    far.to_file(tmp_path / "far.gpkg")
    with pytest.raises(cubes.InputError, match="overlaps the area"):
        pipelines.run(farm.recipe(tmp_path / "out", cells={"regions": str(tmp_path / "far.gpkg")}))
