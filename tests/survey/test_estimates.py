import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cubes
from cubes.assess.estimators import Design

PER_KM2 = {"olofsson2014": 100, "liaoning2017": 100, "stehman2014": 1, "two_stage_simulated": 1}


def case(shared, name):
    folder = shared / "survey" / name
    expected = json.loads((folder / "expected.json").read_text())
    return folder / "sample.csv", folder / "strata.csv", expected


def same(ours, estimate, se, scale=1, key="se"):
    found = [scale * ours["estimate"], scale * ours[key]]
    assert found == pytest.approx([estimate, se], rel=1e-9, abs=1e-15)


@pytest.mark.parametrize(
    ("name", "key"),
    [(name, "survey_no_fpc") for name in PER_KM2]
    + [(name, "survey_with_fpc") for name in list(PER_KM2)[:3]]
    + [("two_stage_simulated", key) for key in ("survey", "survey_full_two_stage")],
)
def test_areas_and_accuracies_equal_those_of_r(shared, name, key):
    sample, strata, expected = case(shared, name)
    ours, theirs = cubes.estimate(sample, strata, fpc="no_fpc" not in key), expected[key]
    se = "se_two_stage" if "full" in key else "se"
    same(ours["overall_accuracy"], *list(theirs["overall_accuracy"].values())[:2], key=se)
    assert ours["classes"].keys() == theirs["classes"].keys()
    for label, entries in theirs["classes"].items():
        for what, entry in entries.items():
            scale = PER_KM2[name] if what == "area" else 1
            same(ours["classes"][label][what], entry["estimate"], entry["se"], scale, se)
    for label, row in theirs.get("error_matrix_proportions_map_by_reference", {}).items():
        assert ours["error_matrix"]["proportions"][label] == pytest.approx(row, rel=1e-9)


@pytest.mark.parametrize("name", ["olofsson2014", "liaoning2017"])
def test_published_figures_are_met_to_their_digits(shared, name):
    sample, strata, expected = case(shared, name)
    ours = cubes.estimate(sample, strata, fpc=False)
    for key, values in expected["published"].items():
        what = key.removesuffix("_ci95_half_width").removesuffix("_se")
        for label, printed in values.items() if isinstance(values, dict) else [(None, values)]:
            entry = (ours["classes"][label] if label else ours)[what]
            value = entry["estimate"] if key == what else entry["se"]
            value *= (1.96 if "width" in key else 1) * (100 if what == "area" else 1)
            assert round(value, len(str(printed).partition(".")[2])) == printed, (key, label)


def test_stehmans_figures_are_met_to_their_digits(shared):
    sample, strata, expected = case(shared, "stehman2014")
    ours, printed = cubes.estimate(sample, strata), expected["published"]
    found = {"cell_map_B_reference_C": ours["error_matrix"]["proportions"]["B"]["C"]}
    entries = {f"{w}_{c}": e for c, own in ours["classes"].items() for w, e in own.items() if e}
    for key, entry in (entries | {"overall_accuracy": ours["overall_accuracy"]}).items():
        found |= {key: entry["estimate"], f"{key}_se": entry["se"]}
    assert {key: round(found[key], 3) for key in printed} == printed


@pytest.mark.parametrize("auxiliary", ["ssus", "whole_block"])
def test_the_regression_equals_that_of_r(shared, auxiliary):
    sample, strata, expected = case(shared, "two_stage_simulated")
    units = pd.read_csv(sample)
    if auxiliary == "whole_block":
        blocks = pd.read_csv(sample.with_name("psus.csv"))
        blocks = blocks.rename(columns=lambda name: name.removeprefix("block_mean_"))
        units = units.drop(columns=["prob_maize", "prob_soybean"]).merge(blocks)
    ours = cubes.estimate(units, strata)["classes"]
    for crop, theirs in expected[f"regression_x_from_{auxiliary}"].items():
        same(
            ours[crop]["regression_area"],
            *(theirs["paper_eq_1_3"][k] for k in ("total", "total_se")),
        )
    assert ours["other"]["regression_area"] is None


@pytest.mark.parametrize("crop", ["corn", "soybean"])
@pytest.mark.parametrize("key", ["one_stratum", "one_stratum_without_outlier", "two_groups"])
def test_iowa_is_reproduced_with_each_variance(shared, key, crop):
    sample, _, expected = case(shared, "iowa_bhf1988")
    units, counties = pd.read_csv(sample), pd.read_csv(sample.with_name("counties.csv"))
    units = units[units.outlier == 0] if "outlier" in key else units
    own, group = (
        (t.group == "g2").to_numpy() * (key == "two_groups") * 1 for t in (units, counties)
    )
    sizes, count = np.bincount(group, counties.N), np.bincount(own)
    known = np.bincount(group, counties.N * counties[f"mean_{crop}_pixels"]) / sizes
    design = Design(np.arange(len(units)), own, sizes, sizes / sizes.sum())
    y, x = (units[f"{crop}_{what}"].to_numpy() for what in ("ha", "pixels"))
    fit, direct = design.regression(y, x, known), design.mean(y)
    variances = {
        "paper_eq_1_3": fit.estimate.variance,
        "n_minus_2": design.variances(fit.residuals) @ ((count - 1) / (count - 2)),
        "survey_calibrate": design.variances(fit.residuals * fit.calibration).sum(),
        "direct": direct.variance,
    }
    for name, variance in variances.items():
        value, theirs = (
            (direct if name == "direct" else fit.estimate).value,
            expected[key][crop][name],
        )
        same({"estimate": value, "se": variance**0.5}, theirs["mean"], theirs["mean_se"])


def test_the_command_prints_json_without_the_imagery_stack(shared):
    sample, strata, expected = case(shared, "two_stage_simulated")
    script = (
        "import sys; from pipelines.cli import commands;"
        "commands(sys.argv[1:], standalone_mode=False);"
        "heavy = {'xarray', 'rasterio', 'dask', 'numba', 'xgboost', 'odc', 'geopandas', 'pystac'};"
        "sys.exit(sorted(heavy & set(sys.modules)) or 0)"
    )
    command = [sys.executable, "-c", script, "estimate", sample, "--strata", strata]
    output = subprocess.run(
        [*command, "--json", "--no-fpc"], capture_output=True, check=True
    ).stdout
    maize = json.loads(output)["classes"]["maize"]["area"]
    same(maize, **expected["survey_no_fpc"]["classes"]["maize"]["area"])
    assert maize["ci95"][0] < maize["estimate"] < maize["ci95"][1]


def blocks(*rows, **columns):
    """A two-stage sample of one stratum. Each row spells a block's pixels, with _ for unvisited."""
    units = [("s", n, pixel.strip("_")) for n, row in enumerate(rows) for pixel in row]
    return pd.DataFrame(units, columns=["stratum", "psu", "reference_class"]).assign(**columns)


def strata(**columns):
    return pd.DataFrame([{"stratum": "s", "N": 100, "block_area_km2": 1} | columns])


def test_unvisited_units_leave_their_weight_to_their_block():
    result = cubes.estimate(blocks("m___", "mooo", "oooo", "____"), strata())
    same(result["classes"]["m"]["area"], 125 / 3, 100 * stats.sem([1, 0.25, 0]) * 0.97**0.5)
    assert result["sample"] == {
        "units": 16, "visited": 9, "unvisited": 7, "blocks": 4, "unvisited_blocks": 1
    }  # fmt: skip
    assert result["overall_accuracy"] is None


def test_blocks_of_unequal_size_give_the_ratio_estimator():
    sizes, shares = np.array([1, 0.5, 0.1]), np.array([0.5, 0, 1])
    result = cubes.estimate(blocks("mo", "oo", "mm", psu_area_km2=sizes.repeat(2)), strata())
    ratio = 0.6 / 1.6  # Cochran (1977), 6.3 and 6.4.
    se = (0.97 * ((sizes * (shares - ratio)) ** 2).sum() / 2 / 3) ** 0.5 / sizes.mean()
    same(result["classes"]["m"]["proportion"], ratio, se)


@pytest.mark.parametrize(
    ("rows", "probability"),
    [
        (("mo", "mm", "oo"), 0.3),
        (("mo", "mm"), [0.6, 0.1, 0.9, 0.8]),
        (("mo", "oo", "oo"), [2e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4]),
    ],
)
def test_without_a_usable_slope_the_regression_is_the_direct_estimate(rows, probability):
    result = cubes.estimate(blocks(*rows, prob_m=probability), strata(mean_prob_m=0.4))
    found = result["classes"]["m"]
    same(found["regression_area"], found["area"]["estimate"], found["area"]["se"])
    assert "uses the direct estimate" in result["warnings"][0]


def test_pure_pixels_are_a_domain_of_the_same_design():
    sample = blocks("mm", "mo", "oo", map_class=[*"mmmmom"], pure=[*"yyynyy"])
    pure = cubes.estimate(sample, strata())["pure_pixels"]
    assert (pure["units"], pure["overall_accuracy"]["estimate"]) == (5, pytest.approx(0.8))
    assert pure["classes"]["m"]["users_accuracy"]["estimate"] == pytest.approx(0.75)


def test_drawing_every_block_still_leaves_an_interval():
    result = cubes.estimate(blocks("mooo", "mmoo", "mmmo"), strata(N=3))
    area = result["classes"]["m"]["area"]
    assert area["se"] == 0 < area["se_two_stage"] < area["ci95"][1] - area["estimate"]
    assert "se_two_stage" in result["warnings"][0]


def test_a_class_that_is_never_wrong_has_the_exact_binomial_interval():
    sample = pd.DataFrame({"stratum": "s", "map_class": [*"m" * 20], "reference_class": "M "})
    accuracy = cubes.estimate(sample, strata())["overall_accuracy"]
    assert accuracy["ci95"] == pytest.approx(list(stats.binomtest(20, 20).proportion_ci()))


@pytest.mark.parametrize(
    ("sample", "table", "message"),
    [
        (blocks("mo"), strata(), "1 visited blocks in the stratum 's'.*merge"),
        (blocks("mo", "oo"), pd.concat([strata(), strata(stratum="t")]), "0 visited blocks"),
        (blocks("mo", "oo", stratum=[*"ssst"]), strata(), "row 4: the stratum 't' is not in"),
        (blocks("mo", "oo"), pd.concat([strata(), strata()]), "listed twice"),
        (blocks("mo", "oo", "o"), strata(N=2), "whose N is 2"),
        (blocks("mo", "oo"), strata(N=-4), "not a count"),
        (blocks("mo", "oo"), strata(n=2).drop(columns="N"), "sample's size"),
        (blocks("__", "__"), strata(), "Fill it in"),
        (blocks("mo", "oo", ssu=[1, 1, 1, 2]), strata(), "row 2.*earlier row"),
        (blocks("mo", "oo", prob_m=[80, 3, 1, 1]), strata(), "'80'.*between 0 and 1"),
        (blocks("mo", "oo", map_class=["m", "", "o", "o"]), strata(), "row 2.*is no class"),
        (
            blocks("mo", "oo").drop(columns="psu"),
            strata(pixels_per_block=9),
            "needs a column 'psu'",
        ),
    ],
)
def test_a_sample_that_gives_no_estimate_is_refused(sample, table, message):
    with pytest.raises(cubes.InputError, match=message):
        cubes.estimate(sample, table)


def test_stray_spellings_and_a_row_of_totals_change_nothing():
    sample = blocks("mm", "mo", "mm", "mo", stratum=[*"sssstttt"])
    table = pd.concat([strata(), strata(stratum="t")])
    untidy = sample.assign(reference_class=["M.", "ｍ", *"mommmo"])
    totalled = pd.concat([table, strata(stratum="Total", N=200)])
    assert cubes.estimate(untidy, totalled) == cubes.estimate(sample, table)


@given(st.lists(st.text("mos", min_size=1, max_size=5), min_size=2, max_size=6), st.randoms())
def test_areas_fill_the_frame_in_any_order_of_rows(rows, random):
    sample = blocks(*rows)
    sample["map_class"] = [random.choice("mo") for _ in range(len(sample))]
    result = cubes.estimate(sample, strata())
    areas = {name: found["area"] for name, found in result["classes"].items()}
    assert sum(area["estimate"] for area in areas.values()) == pytest.approx(100)
    for name, found in cubes.estimate(sample[::-1], strata())["classes"].items():
        same(found["area"], areas[name]["estimate"], areas[name]["se"])
        low, high = found["area"]["ci95"]
        assert 0 <= low <= found["area"]["estimate"] + 1e-9 <= high + 2e-9 <= 100 + 2e-9
    json.dumps(result, allow_nan=False)
