"""GEDI shots in one form, whichever file they came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cubes.errors import InputError

OPTIONAL = {
    "quality_flag": (
        *("quality_flag", "l2a_quality_flag_rel3", "l2a_quality_flag", "l2a_quality_flag_rel2"),
    ),
    "degrade_flag": ("degrade_flag",),
    "sensitivity": ("sensitivity",),
    "solar_elevation": ("solar_elevation",),
    "view_angle": ("local_beam_elevation", "view_angle"),
}
"""Columns that a file may lack, with the names that files give them."""

UNNUMBERED = 0
"""The `shot_number` of shots from a table that has none."""

_DTYPES = {
    "shot_number": "uint64",
    "time": "datetime64[ns]",
    "beam": "UInt8",
    "lon": "float64",
    "lat": "float64",
    "quality_flag": "UInt8",
    "degrade_flag": "UInt8",
    "sensitivity": "float32",
    "solar_elevation": "float32",
    "view_angle": "float64",
}
_FILL = -9999


@dataclass(frozen=True, eq=False)
class Shots:
    """One file's shots: with heights in metres (L2A), or with their view angles alone (L2B)."""

    rows: pd.DataFrame
    source: str
    angles_only: bool
    missing: tuple[str, ...]
    """The columns that the file lacks, and that are therefore empty."""
    unplaced: Sequence[int] = ()
    """The rows of a table that were left out for having no coordinates."""

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        source: str,
        *,
        angles_only: bool = False,
        unplaced: Sequence[int] = (),
    ) -> "Shots":
        """Shots from whichever of the columns a file has, with fills made missing."""
        names = ["shot_number", "view_angle"] if angles_only else list(_DTYPES)
        missing = tuple(name for name in names if name not in rows)
        heights = rows.filter(regex=r"^rh\d+$").astype("float32")
        known = rows.reindex(columns=names)
        if "shot_number" in missing:
            known["shot_number"] = UNNUMBERED
        for name in set(OPTIONAL) & set(names):
            known[name] = known[name].astype("float64").mask(lambda values: values == _FILL)
        if (wrong := known["view_angle"][known["view_angle"] > np.pi]).size:
            raise InputError(
                f"{source} has a view angle of {wrong.iloc[0]:g}. Give `local_beam_elevation` in "
                "radians, as GEDI does."
            )
        for name in {"quality_flag", "degrade_flag", "beam"} & set(names):
            if (wrong := known[name][~known[name].isin(range(256))].dropna()).size:
                raise InputError(f"{source} has a {name} of {wrong.iloc[0]:g}. Correct it.")
        known = known.astype({name: _DTYPES[name] for name in names})
        rows = pd.concat([known, heights.mask(heights == _FILL)], axis=1)
        return cls(rows.reset_index(drop=True), source, angles_only, missing, unplaced)


def with_angles(shots: pd.DataFrame, angles: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Shots with the view angles that they lack taken from L2B's rows, by shot number."""
    numbers, found = shots["shot_number"].to_numpy(), shots["view_angle"].to_numpy().copy()
    for table in angles:
        table = table[table["shot_number"] != UNNUMBERED].drop_duplicates("shot_number")
        rows = pd.Index(table["shot_number"]).get_indexer(pd.Index(numbers))
        fill = (rows >= 0) & np.isnan(found)
        found[fill] = table["view_angle"].to_numpy()[rows[fill]]
    return shots.assign(view_angle=found)
