"""Areas and accuracies from a probability sample."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.estimators import Design, Estimate
from cubes.assess.sheets import Source, Survey, open_table, primary_units, read_survey
from cubes.assess.statistics import name_key
from cubes.errors import listing
from cubes.files.tables import TableFormat

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


def estimate(
    sample: Source,
    strata: Source,
    *,
    fpc: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, Any]:
    """Estimate each class's area and the map's accuracy from a stratified sample.

    Parameters
    ----------
    sample
        A table, vector file or DataFrame with `stratum`, `reference_class` (empty if unvisited)
        and, for accuracies, `map_class`. A `psu` column makes the sample two-stage, and `pure`
        adds the accuracies of pure pixels.
    strata
        `stratum` and `N`, the blocks or pixels that it holds, with `area_km2`, `block_area_km2` or
        `pixel_size_m` for areas in km2. `mean_prob_<class>` here and `prob_<class>` in the sample
        add the regression estimator of Li et al. (2023), Eq. 1-3.
    fpc
        Apply the finite population correction.
    encoding, decimal
        As for `read_labels`.

    Returns
    -------
    dict
        `overall_accuracy` and, under `classes[name]`, `proportion`, `area`, `regression_area`,
        `users_accuracy` and `producers_accuracy`. Each has `estimate`, `se` and `ci95`, or is None
        where the sample cannot give it.

    Examples
    --------
    >>> sample = pd.DataFrame({"stratum": "all", "reference_class": ["rice", "rice", "other", ""]})
    >>> strata = pd.DataFrame({"stratum": ["all"], "N": 3_000_000, "pixel_size_m": 10})
    >>> estimate(sample, strata)["classes"]["rice"]["area"]["estimate"]
    200.0
    """
    format = TableFormat.parse({"encoding": encoding, "decimal": decimal})
    tables = open_table(sample, "sample", format), open_table(strata, "strata table", format)
    result = estimate_survey(read_survey(*tables), fpc=fpc)
    for warning in result["warnings"]:
        log.warning("%s", warning)
    return result


def estimate_survey(
    survey: Survey, *, fpc: bool = True, also: Iterable[str] = ()
) -> dict[str, Any]:
    """As `estimate`, without logging, and `also` for classes that no unit may have."""
    design, units = survey.design(fpc), survey.visited
    total = survey.km2 or float(survey.strata["N"].sum())
    names = sorted({*units["reference_class"], *units.get("map_class", ()), *also})
    counts, is_clustered = _counts(survey), "psu" in units
    warnings = [*_about_visits(counts), *_about_columns(survey, names)]
    accuracy = _accuracies(design, units, names, np.ones(len(units), bool))
    classes = {}
    for name in names:
        share = design.mean((units["reference_class"] == name).to_numpy())
        regression = _regression(survey, design, name, warnings)
        classes[name] = {
            "proportion": _entry(share, is_clustered),
            "area": _entry(share, is_clustered, total),
            "regression_area": _entry(regression, is_clustered, total),
            **accuracy["classes"][name],
        }
        if share.within > 0.21 * share.variance + 1e-24 and _MANY_BLOCKS not in warnings:
            warnings.append(_MANY_BLOCKS)
    pure = _accuracies(design, units, names, units["pure"].to_numpy()) if "pure" in units else None
    return {
        "format_version": FORMAT_VERSION,
        "design": "two-stage" if is_clustered else "one-stage",
        "fpc": fpc,
        "area_unit": "km2" if survey.km2 else "blocks" if is_clustered else "pixels",
        "total_area": total,
        "sample": counts,
        "overall_accuracy": accuracy["overall_accuracy"],
        "classes": classes,
        "error_matrix": _error_matrix(design, units, names),
        "pure_pixels": pure,
        "warnings": warnings,
    }


_MANY_BLOCKS = (
    "So many of the blocks were drawn that the standard error between blocks alone is over 10% too "
    "small. Quote that of both stages (`se_two_stage`), or the interval."
)


def _entry(found: Estimate | None, is_clustered: bool, scale: float = 1) -> dict[str, Any] | None:
    if found is None:
        return None
    both = {"se_two_stage": scale * (found.variance + found.within) ** 0.5} if is_clustered else {}
    return {
        "estimate": scale * found.value,
        "se": scale * found.variance**0.5,
        **both,
        "ci95": [scale * end for end in found.interval()],
    }


def _accuracies(
    design: Design, units: pd.DataFrame, names: list[str], domain: np.ndarray
) -> dict[str, Any]:
    """The accuracies among the units of a `domain`, which all units' weights still bear on."""
    reference = units["reference_class"].to_numpy()
    mapped = units["map_class"].to_numpy() if "map_class" in units else np.full(len(units), None)

    def right_among(chosen: np.ndarray) -> dict[str, Any] | None:
        if "map_class" not in units:
            return None
        return _entry(design.ratio(chosen & (mapped == reference), chosen), "psu" in units)

    return {
        "units": int(domain.sum()),
        "overall_accuracy": right_among(domain),
        "classes": {
            name: {
                "users_accuracy": right_among(domain & (mapped == name)),
                "producers_accuracy": right_among(domain & (reference == name)),
            }
            for name in names
        },
    }


def _regression(survey: Survey, design: Design, name: str, warnings: list[str]) -> Estimate | None:
    units, strata, column = survey.visited, survey.strata, f"prob_{name_key(name)}"
    if column not in units or f"mean_{column}" not in strata:
        return None
    is_class = (units["reference_class"] == name).to_numpy("float64")
    fit = design.regression(is_class, units[column].to_numpy(), strata[f"mean_{column}"].to_numpy())
    if not fit.fitted.all():
        warnings.append(
            f"The regression for {name} uses the direct estimate in the strata "
            f"{listing(strata['stratum'][~fit.fitted])}, which have under three primary units or "
            "a probability that hardly varies among them."
        )
    if not -1e-12 <= fit.estimate.value <= 1 + 1e-12:
        warnings.append(
            f"The regression puts {name} at {fit.estimate.value:.1%} of the frame, which is "
            "impossible. Use its direct `area`."
        )
    return fit.estimate


def _error_matrix(design: Design, units: pd.DataFrame, names: list[str]) -> dict[str, Any] | None:
    if "map_class" not in units:
        return None
    matrix = {name: dict.fromkeys(names, 0.0) for name in names}
    for (mapped, true), rows in units.groupby(["map_class", "reference_class"]).indices.items():
        matrix[mapped][true] = design.mean(np.bincount(rows, minlength=len(units))).value
    return {"rows": "map", "columns": "reference", "proportions": matrix}


def _counts(survey: Survey) -> dict[str, int]:
    drawn, visited = survey.units, survey.visited
    counts = {"units": len(drawn), "visited": len(visited), "unvisited": len(drawn) - len(visited)}
    if "psu" in drawn:
        blocks, seen = (int(primary_units(units).max()) + 1 for units in (drawn, visited))
        counts |= {"blocks": blocks, "unvisited_blocks": blocks - seen}
    return counts


def _about_visits(counts: dict[str, int]) -> list[str]:
    if not counts["unvisited"]:
        return []
    whole = counts.get("unvisited_blocks")
    return [
        f"{counts['unvisited']} of {counts['units']} units were not visited"
        f"{f', among them all of {whole} blocks' if whole else ''}. The others of their "
        f"{'block or ' if 'blocks' in counts else ''}stratum stand in for them, which is unbiased "
        "only if they are alike."
    ]


def _about_columns(survey: Survey, names: list[str]) -> list[str]:
    own = {column for column in survey.units if column.startswith("prob_")}
    means = {c.removeprefix("mean_") for c in survey.strata if c.startswith("mean_prob_")}
    warnings = []
    if unused := sorted((own | means) - (own & means & {f"prob_{name_key(n)}" for n in names})):
        warnings.append(
            f"No regression on {listing(unused)}: it needs prob_<class> in the sample, "
            "mean_prob_<class> in the strata, and units of that class."
        )
    mapped = set(survey.visited.get("map_class", names))
    if strangers := [name for name in names if name not in mapped]:
        warnings.append(f"No unit is mapped as {listing(strangers)}. Check the spelling.")
    return warnings
