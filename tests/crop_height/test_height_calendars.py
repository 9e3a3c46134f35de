import geopandas as gpd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pipelines
from cubes.labels.lidar.timing import month_of_most_contrast, peak_month, second_peak
from pipelines.crop_height.settings import HeightCells
from pipelines.crop_height.timing import peaks_of
from pipelines.recipes import read_recipe
from tests.support.farm import open_map
from tests.support.tall_crops import CELL, SIDE, Patchwork


def run(land, folder, time, first_run, **changes):
    result = pipelines.run(land.recipe(folder / "out", time, first_run.output, **changes))
    return open_map(result.output), gpd.read_parquet(folder / "out/tables/cells.parquet"), result


def cell(values, number):
    return np.asarray(values)[..., number * SIDE : (number + 1) * SIDE]


@pytest.mark.slow
def test_cells_have_their_own_peaks_and_years_their_own_maps(tmp_path, first_run):
    peaks = [["2019-08", "2020-08"], ["2019-05", "2020-05"], ["2019-01", "2020-01"], []]
    land = Patchwork(tmp_path, 45, [peaks], ("2019-01", "2020-11"))
    layers, cells, result = run(land, tmp_path, "2019/2020", first_run)
    assert cells.month[:6].tolist() == [8, 8, 5, 5, 1, 1]
    assert cells.models.tolist() == [3, 3, 3, 3, 2, 3, 0, 0]  # There is no December 2018.
    window = result.metrics["cells"][cells.cell[5]]["maps"][1]["window"]
    assert list(window) == ["2019-12", "2020-01", "2020-02"]
    for number, months in enumerate(peaks[:3]):
        for year, peak in zip((2019, 2020), months, strict=True):
            right = layers.height_class.sel(year=year) == land.truth(peak)
            assert cell(right, number).mean() > 0.95, peak
        share = np.mean([cell(land.truth(peak), number) for peak in months])
        assert cells.tall_share[2 * number] == pytest.approx(share, abs=0.08)
    assert "under 4%" in cells.skipped[6]
    assert (cell(layers.height_class, 3) == 255).all()
    assert result.metrics["shot_model"]["trained_here"] is False


@pytest.mark.slow
def test_southern_seasons_run_from_july_across_new_year(tmp_path, first_run):
    land = Patchwork(tmp_path, -30, [[["2020-01"]]], ("2019-07", "2020-06"))
    layers, cells, result = run(land, tmp_path, 2019, first_run)
    assert layers.attrs["time_range"] == "2019-07-01/2020-06-30"
    (season,) = result.metrics["cells"][cells.cell[0]]["maps"]
    assert (list(season["window"]), season["models"]) == (["2019-12", "2020-01", "2020-02"], 3)
    assert layers.height_class.dims == ("y", "x")
    assert (layers.height_class == land.truth("2020-01")).mean() > 0.95


@pytest.mark.slow
def test_each_side_of_the_equator_keeps_its_own_season(tmp_path, first_run):
    peaks = [[["2019-04", "2020-04"]], [["2019-04", "2020-04"]]]
    land = Patchwork(tmp_path, CELL, peaks, ("2019-01", "2020-06"))
    layers, _, result = run(land, tmp_path, 2019, first_run, tile_size=48)
    assert (layers.height_class == land.truth("2019-04"))[:SIDE].mean() > 0.95
    assert (layers.height_class == land.truth("2020-04"))[SIDE:].mean() > 0.95
    assert read_recipe(f"{result.output}/recipe.yaml").season_start is None


@pytest.mark.slow
def test_a_second_season_is_mapped_only_where_there_are_two_peaks(tmp_path, first_run):
    land = Patchwork(tmp_path, 20, [[["2020-04", "2020-10"], ["2020-08"]]], ("2020-01", "2020-12"))
    layers, cells, _ = run(land, tmp_path, 2020, first_run, second_season=True)
    assert (cells.season.tolist(), sorted(cells.month)) == ([1, 2, 1], [4, 8, 10])
    assert cells.tall_share[0] > cells.tall_share[1]
    for name, month in zip(("height_class", "second_height_class"), cells.month, strict=False):
        assert cell(layers[name] == land.truth(f"2020-{month:02d}"), 0).mean() > 0.93
    assert (cell(layers.second_height_class, 1) == 255).all()


@given(st.integers(1, 12), st.floats(0.5, 3), st.sets(st.integers(1, 12), max_size=5))
def test_one_hump_has_one_peak_whichever_other_months_were_missed(top, width, missed):
    distance = {m: min((m - top) % 12, (top - m) % 12) for m in range(1, 13)}
    shares = {m: np.exp(-d / width) / 2 for m, d in distance.items() if m == top or m not in missed}
    assert (peak_month(shares), second_peak(shares, top)) == (top, None)


def test_a_few_lucky_shots_make_no_peak():
    months = {7: [70, 30, 500], 8: [60, 40, 0], 12: [1, 5, 0]}
    (peak,) = peaks_of("N40W95", months, None, HeightCells())
    assert (peak.month, peak.tall_share, peak.skipped) == (8, 0.4, None)

    def moments(*heights):
        return len(heights), sum(heights), sum(height**2 for height in heights)

    steady = (moments(*[300, 320] * 50), moments(*[450, 470] * 50))
    lucky = (moments(300, 310, 320), moments(300, 350, 900))
    assert month_of_most_contrast({8: steady, 3: lucky}) == 8


@pytest.mark.parametrize(
    ("tall", "cropland", "reason"),
    [(4, 0.05, None), (3, 0.5, "tall shots are 3.0%"), (50, 0.049, "cropland is 4.9%")],
)
def test_cells_are_skipped_just_under_the_limits(tall, cropland, reason):
    (peak,) = peaks_of("N40W95", {8: [100 - tall, tall, 0]}, cropland, HeightCells())
    assert peak.skipped is None if reason is None else reason in peak.skipped
