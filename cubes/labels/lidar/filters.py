"""Which GEDI shots are fit to tell crops by, after Di Tommaso et al. (2023), 3.2."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cubes.settings import Settings

log = logging.getLogger(__name__)

_REMEDIES = {
    "quality_flag": "Give files that have a quality_flag.",
    "degrade_flag": "Give files that have a degrade_flag.",
    "view_angle": "Slanted shots mislead the map, so add the L2B files of the same orbits.",
    "slope": "Give a `dem` that covers the area.",
}


class ShotFilters(Settings):
    """The limits that a shot must meet. Those set to null are not applied."""

    quality_flag: bool = True
    """Keep only shots whose quality flag is 1."""
    degrade_flag: bool = True
    """Keep only shots whose degrade flag is 0."""
    min_view_angle: Annotated[float, Field(ge=0, le=1.5708)] | None = 1.51
    """Radians between the beam and the ground; nadir is 1.571."""
    max_slope: Annotated[float, Field(gt=0, le=90)] | None = 5.0
    """Degrees. It needs a `dem`."""
    min_confidence: Annotated[float, Field(ge=0, le=1)] | None = 0.8
    """The shot model's probability of the class that it gives."""


@dataclass
class Sieve:
    """Filters shots in turn, and counts what each filter removed or could not judge."""

    shots: pd.DataFrame
    counts: dict[str, dict[str, int]] = field(default_factory=dict)

    def keep(self, name: str, passed: Any, known: Any = True) -> None:
        """Drop the shots that are `known` to fail. The others stay."""
        known = np.broadcast_to(np.asarray(known, bool), len(self.shots))
        failed = known & ~np.asarray(passed, bool)
        counts = {"checked": known.sum(), "removed": failed.sum(), "unchecked": (~known).sum()}
        self.counts[name] = {key: int(count) for key, count in counts.items()}
        self.shots = self.shots[~failed]

    def apply_own(self, filters: ShotFilters) -> None:
        """The filters that need nothing but the shots' own columns."""
        for name, good in (("quality_flag", 1), ("degrade_flag", 0)):
            if getattr(filters, name):
                flags = self.shots[name].astype("float64")
                self.keep(name, flags == good, flags.notna())
        heights = self.shots.filter(regex=r"^rh\d+$")
        self.keep("heights", np.isfinite(heights).all(axis=1) & (heights != 0).any(axis=1))
        if filters.min_view_angle is not None:
            # GEDI stores float32, in which an angle right at the limit lies a hair below it.
            angles = self.shots["view_angle"].astype("float32")
            self.keep("view_angle", angles >= np.float32(filters.min_view_angle), angles.notna())


def filter_report(
    tallies: Iterable[Mapping[str, Mapping[str, int]]], unused: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    """Sieves' counts added up, with a warning for each filter that some shots got past unjudged.

    `unused` gives the reason for each filter that was not applied at all.
    """
    totals: dict[str, Counter[str]] = {}
    for tally in tallies:
        for name, counts in tally.items():
            totals.setdefault(name, Counter()).update(counts)
    report: dict[str, dict[str, Any]] = {}
    for name, total in totals.items():
        report[name] = {"applied": bool(total["checked"] or not total["unchecked"]), **total}
        if count := total["unchecked"]:
            report[name]["reason"] = f"{count} shots have no {name}"
            log.warning(
                "The filter %s could not be applied to %d of %d shots, which were kept. %s",
                *(name, count, count + total["checked"], _REMEDIES[name]),
            )
    return report | {
        name: {"applied": False, "removed": 0, "reason": reason} for name, reason in unused.items()
    }
