import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.warp import Resampling, reproject

import pipelines


@pytest.fixture
def scene(shared):
    return shared / "scenes/british-columbia"


def run(scene, output, time, labels, **more):
    given = {"imagery": {"catalog": str(scene / "items.json")}, "labels": {"path": str(labels)}}
    recipe = {"product": "vegetation-height", "time": time, "output": str(output), **given, **more}
    return pipelines.run(recipe).metrics, xr.open_zarr(output / "map.zarr").compute()


@pytest.mark.slow
@pytest.mark.parametrize(("column", "most"), [(0, 5.7), (1, 5.2), (2, 5.2)])
def test_every_third_column_held_out(scene, tmp_path, column, most):
    """The target is set on column 1. On column 0 a random forest errs by 5.76 m."""
    with (
        rasterio.open(scene / "dem.tif") as grid,
        rasterio.open(scene / "lidar_height.tif") as lidar,
    ):
        truth, values = np.full(grid.shape, np.nan, "float32"), lidar.read(1)
        onto = {"dst_transform": grid.transform, "dst_crs": grid.crs, "dst_nodata": np.nan}
        reproject(rasterio.band(lidar, 1), truth, resampling=Resampling.average, **onto)
        east = lidar.bounds.left + 20 * (np.arange(lidar.width) + 0.5) - grid.bounds.left
        values[:, east // 450 % 3 == column] = lidar.nodata
        with rasterio.open(tmp_path / "rest.tif", "w", **lidar.profile) as rest:
            rest.write(values, 1)
    _, found = run(scene, tmp_path / "out", 2008, tmp_path / "rest.tif")
    held = ~np.isnan(truth) & (np.arange(truth.shape[1]) // 15 % 3 == column)
    height, low, high = (found[n].values[0][held] for n in ("height", "height_p05", "height_p95"))
    error, width = abs(height - truth[held]), high - low
    rmse, coverage = (
        np.sqrt(np.mean(error**2)),
        np.mean((low <= truth[held]) & (truth[held] <= high)),
    )
    print(
        f"{held.sum()} pixels: RMSE {rmse:.2f}, coverage {coverage:.3f}, width {width.mean():.1f}"
    )
    assert rmse <= most
    assert 0.84 <= coverage <= 0.96
    assert error[width > np.median(width)].mean() > 1.2 * error[width <= np.median(width)].mean()


def test_an_undated_raster_and_three_years_are_reported_for_what_they_are(scene, tmp_path):
    model = {"members": 3, "trees": 30, "depth": 3, "tune": False}
    metrics, found = run(scene, tmp_path, "2006/2008", scene / "lidar_height.tif", model=model)
    assert list(metrics["labels"]["by_year"]) == ["2008"]
    assert found["height"].notnull().all()
    assert found["trend"].isnull().all()
    assert found["trend_p"].min() > 0.29
    warnings = " ".join(metrics["warnings"])
    assert all(text in warnings for text in ("to be of 2008", "of 2006, 2007", "`trend` is empty"))
    assert metrics["validation"]["members_spread"]["coverage"] < 0.5
