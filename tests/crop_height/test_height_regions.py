import geopandas as gpd
import shapely

import pipelines
from tests.support.farm import open_map
from tests.support.tall_crops import CELL


def test_a_region_stands_in_for_the_cells(summer, first_run, tmp_path):
    triangle = shapely.Polygon([(30, 45), (30, 45 - CELL), (30 + 2 * CELL, 45 - CELL)])
    gpd.GeoDataFrame({"name": ["Steppe"]}, geometry=[triangle], crs=4326).to_file(
        tmp_path / "r.gpkg"
    )
    cells = {"regions": str(tmp_path / "r.gpkg")}
    recipe = summer.recipe(tmp_path / "out", 2020, {"path": first_run.output}, cells=cells)
    output = pipelines.run(recipe).output
    table, mapped = (
        gpd.read_parquet(f"{output}/tables/cells.parquet"),
        open_map(output).height_class,
    )
    assert table["cell"].tolist() == ["N-Steppe"]
    assert table.geometry[0].equals(triangle)
    known = mapped.values != 255
    assert 0.45 < known.mean() < 0.55
    assert (mapped.values == summer.truth("2020-08"))[known].mean() > 0.9
