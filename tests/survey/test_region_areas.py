import csv
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox
from scipy import stats

import cubes
import pipelines
from cubes.assess.pixel_areas import PixelAreas
from cubes.assess.statistics import reported_areas
from cubes.files.tables import read_table
from cubes.files.writing import write_csv
from cubes.geometry import LONLAT, bounds_of, crs_of, move_shape
from cubes.labels.legend import Legend
from cubes.stages.job import open_job
from cubes.stages.regions import region_areas
from cubes.store.layers import Layer
from pipelines import crop_type
from pipelines.recipes import read_recipe
from tests.support.farm import CROPS, names_in, open_map

TEXT = st.text("=+-@'\",;\t a1é\uff1d", min_size=1, max_size=6).filter(lambda t: t == t.strip())


@given(st.lists(TEXT, min_size=1, max_size=5))
def test_written_text_is_no_formula_and_reads_back(tmp_path_factory, texts):
    file = tmp_path_factory.getbasetemp() / "written.csv"
    table = pd.DataFrame({"name": texts, "=value": -np.arange(len(texts)) / 3})
    write_csv(table, file)
    header, *rows = csv.reader(file.open(encoding="utf-8-sig", newline=""))
    assert not any(cell[0] in "=+-@\uff1d" for cell in [*header, *(row[0] for row in rows)])
    back = read_table(file, expected=["name"])
    assert back.rows["name"].tolist() == texts
    assert back.numbers("=value").tolist() == table["=value"].tolist()


@pytest.mark.parametrize(
    ("crs", "size", "x", "y"),
    [
        ("EPSG:4326", 0.0001, 126, 48),
        ("EPSG:4326", 0.01, 20, -60),
        ("EPSG:32631", 10, 200_000, 5_500_000),
        ("EPSG:3857", 30, 1e6, 8e6),
        ("EPSG:2263", 100, 1e6, 2e5),
    ],
)
def test_pixel_areas_add_up_to_the_geodesic_area(crs, size, x, y):
    grid = GeoBox((300, 200), Affine(size, 0, x, 0, -size, y), crs)
    areas, outline = PixelAreas(grid), move_shape(shapely.box(*bounds_of(grid)), crs, LONLAT)
    units = areas.units(np.s_[0:300, 0:200])
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline.segmentize(0.001))[0]
    assert units.sum() * areas.unit == pytest.approx(abs(true) / 1e6, rel=1e-6)
    assert np.array_equal(areas.units(np.s_[77:190, 13:150]), units[77:190, 13:150])


@pytest.fixture
def regions(farm, tmp_path):
    """Four strips of 16 columns, and one that is half off the map, with their true areas in ha."""
    grid, names = farm.landscape.grid, ["=North", "007", "Süd", "West", "Edge"]
    shapes = [shapely.box(*bounds_of(grid[:, n : n + 16])) for n in range(0, 64, 16)]
    shapes.append(shapely.affinity.translate(shapes[0], -80))
    gpd.GeoDataFrame({"name": names}, geometry=shapes, crs=crs_of(grid)).to_file(
        tmp_path / "r.gpkg"
    )
    true = [[(farm.truth[:, n : n + 16] == c).sum() / 100 for c in CROPS] for n in (0, 16, 32, 48)]
    reported = pd.DataFrame([*true, [9, 9, 9]], columns=[f"{c.title()} (ha)" for c in CROPS])
    reported.assign(name=["=North", "7", "SÜD", "West", "Edge"]).to_csv(
        tmp_path / "s.csv", index=False
    )
    key = {"path": str(tmp_path / "r.gpkg"), "statistics": str(tmp_path / "s.csv")}
    return SimpleNamespace(key=key, names=names, true=np.array(true) / 100)


def test_crop_type_reports_areas_by_region(farm, regions, tmp_path):
    result = pipelines.run(farm.recipe(tmp_path / "out", regions=regions.key, tile_size=24))
    table = read_table(tmp_path / "out/tables/regions.csv")
    assert table.rows["region"].unique().tolist() == regions.names
    is_maize = names_in(open_map(result.output).crop) == "maize"
    counted = is_maize.reshape(64, 4, 16).sum(axis=(0, 2)) * 1e-4 / 0.9996**2
    mapped = table.numbers("mapped_km2")[table.rows["class"] == "maize"][:4]
    assert mapped.tolist() == pytest.approx(counted, rel=1e-4)
    (maize,) = (row for row in result.metrics["regions"]["agreement"] if row["class"] == "maize")
    errors = mapped - regions.true[:, 0]
    assert maize["regions"] == 4
    assert maize["r2"] == pytest.approx(stats.linregress(mapped, regions.true[:, 0]).rvalue ** 2)
    assert maize["rmsd"] == pytest.approx(np.linalg.norm(errors) / 2)
    assert maize["mean_difference"] == pytest.approx(errors.mean())
    assert any("Edge" in warning for warning in result.metrics["warnings"])


@pytest.mark.parametrize(
    ("dim", "steps", "compared"),
    [
        ("year", [2022, 2023], [2023]),
        ("date", np.array(["2023-06-01", "2023-07-01"], "M8[ns]"), ["2023-06-01", "2023-07-01"]),
    ],
)
def test_a_stack_is_counted_step_by_step(farm, regions, tmp_path, dim, steps, compared):
    (tmp_path / "s.csv").write_text("name,year,crop,area_km2\nWest,2023,b,0.1\n")
    recipe = read_recipe(farm.recipe(tmp_path / "out", regions=regions.key))
    with open_job(recipe, crop_type.STAGES, lambda: crop_type.plan(recipe)) as job:
        layer = Layer.of_classes("crop", "crop", Legend(("a", "b")), (dim,))
        store = job.create_store("assess", [layer], filled_by=[], axes={dim: steps})
        store.write("crop", np.s_[0:64, 0:64], np.arange(2, dtype="uint8").repeat(64 * 64))
        metrics = region_areas(job, store)["regions"]
    table = pd.read_csv(tmp_path / "out/tables/regions.csv").query("region == 'West'")
    assert table["mapped_km2"].tolist() == pytest.approx([0.1025, 0, 0, 0.1025], abs=1e-4)
    assert [row[dim] for row in metrics["agreement"]] == compared


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,maize\nWest,3\n", "unit of 'maize'"),
        ("name,maize (1000 ha)\nWest,3\n", "unit of 'maize"),
        ("name,maize_ha\nOst,3\n", "No name in"),
        ("name,maize_ha\nWest,3\nwest,4\n", "row 3.*second area"),
        ("name,maize_ha\nWest,-999\n", "row 2.*is no area"),
    ],
)
def test_unclear_statistics_are_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(cubes.InputError, match=message):
        reported_areas(read_table(tmp_path / "s.csv"), "name", None, ["west"])
