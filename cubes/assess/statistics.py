"""Reported areas by administrative unit, and how well a map agrees with them."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from cubes.errors import InputError, listing
from cubes.files.headers import plain_name
from cubes.files.numbers import bad_cell
from cubes.files.tables import Table
from cubes.labels.codes import class_name

KM2 = {"km2": 1.0, "ha": 0.01, "kha": 10.0, "acres": 0.0040468564224, "m2": 1e-6}
"""Square kilometres per unit."""

REGION_COLUMNS = ("region", "name")

_SPELLINGS = {"km²": "km2", "m²": "m2", "hectares": "ha", "acre": "acres", "ac": "acres"}
_UNIT = re.compile(rf"(.*?)[\s_(\[]+({'|'.join([*KM2, *_SPELLINGS])})[)\]]?", re.IGNORECASE)


def name_key(name: Any) -> str:
    """What the spellings of one name share.

    >>> name_key("Winter_Wheat."), name_key("007")
    ('winter wheat', '7')
    """
    text = unicodedata.normalize("NFKC", class_name(name)).casefold().replace("_", " ")
    return re.sub(r"^0+(?=\d+$)|(?<=\w)\.$", "", text)


def reported_areas(
    table: Table, region: str, unit: str | None, regions: Collection[str]
) -> pd.DataFrame:
    """`region`, `class`, `reported_km2` and any `year`, from a column of areas or one per class.

    Regions and classes are given by their `name_key`. `region` is the column that names them.
    """
    names = table.rows[table.require(region, *REGION_COLUMNS)]
    keys = pd.DataFrame({"region": names.map(name_key)})
    if not keys["region"].isin(regions).any():
        raise InputError(
            f"No name in {names.name!r} of {table.source} ({listing(names.unique(), 3)}) is that "
            f"of a region ({listing(regions, 3)}). Set `column` to one that both files share."
        )
    if year := table.find("year", "season"):
        keys["year"] = table.integers(year)
    stems = {c: _split_unit(c)[0] for c in table.rows.columns if c not in (names.name, year)}
    if classes := table.find("class", "crop", "commodity"):
        found = [column for column, stem in stems.items() if plain_name(stem) == "area"]
        parts = [(table.rows[classes].map(name_key), (found or [table.require("area")])[0])]
    else:
        parts = [(name_key(stems[column]), column) for column in _area_columns(table, stems, unit)]
    areas = pd.concat(
        keys.assign(**{"class": name, "reported_km2": _km2(table, column, unit)})
        for name, column in parts
    ).dropna()
    if (twice := areas.duplicated([*keys.columns, "class"]).to_numpy()).any():
        row = areas.index[twice][0]
        raise InputError(
            f"{table.source}, row {row}: {names[row]!r} has a second area of "
            f"{areas['class'][twice].iloc[0]!r}. Keep one row per region, class and `year`."
        )
    return areas.reset_index(drop=True)


def agreement(mapped: Iterable[float], reported: Iterable[float]) -> dict[str, Any]:
    """The squared correlation, and the root mean square and mean of mapped less reported km2."""
    x, y = np.array(list(mapped), "float64"), np.array(list(reported), "float64")
    varies = len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0
    return {
        "regions": len(x),
        "r2": float(np.corrcoef(x, y)[0, 1] ** 2) if varies else None,
        "rmsd": float(np.sqrt(np.mean((x - y) ** 2))),
        "mean_difference": float(np.mean(x - y)),
    }


def _split_unit(column: str) -> tuple[str, str | None]:
    match = _UNIT.fullmatch(column)
    if not match or re.search(r"(000|thousand|million)s?$", match[1], re.IGNORECASE):
        return re.sub(r"\s*[(\[].*", "", column), None
    return match[1], _SPELLINGS.get(match[2].lower(), match[2].lower())


def _area_columns(table: Table, columns: Collection[str], unit: str | None) -> list[str]:
    """Those that name their unit, or else all that start with a number."""
    named = [column for column in columns if _split_unit(column)[1]]
    numeric = [c for c in columns if table.rows[c].astype(str).str.match(r"[\d.,]").any()]
    if not (found := numeric if unit else named or numeric):
        raise InputError(f"{table.source} needs `class` and `area` columns, or one per class.")
    return found


def _km2(table: Table, column: str, unit: str | None) -> pd.Series:
    own = _split_unit(column)[1]
    if own and unit and own != unit:
        raise InputError(f"{column!r} in {table.source} is not in {unit}. Remove `unit`.")
    if not (unit := unit or own):
        raise InputError(
            f"The unit of {column!r} in {table.source} is unknown. Set `statistics: {{unit}}` to "
            f"one of {listing(KM2)}."
        )
    values = table.numbers(column)
    if (wrong := (values < 0) | np.isinf(values)).any():
        cells = table.rows[column]
        raise bad_cell(cells, cells[wrong].iloc[0], table.source, "is no area. Leave it empty.")
    return values * KM2[unit]
