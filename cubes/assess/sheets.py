"""Reading a survey: its field sheet and its table of strata."""

import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from cubes.assess.estimators import Design
from cubes.assess.statistics import name_key
from cubes.errors import InputError, listing, suggest
from cubes.files.numbers import bad_cell
from cubes.files.storage import locate
from cubes.files.tables import Table, TableFormat, read_table
from cubes.labels.codes import class_name

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

VECTOR_SUFFIXES = (".gpkg", ".geojson", ".shp", ".fgb", ".kml", ".zip")
MOST_CLASSES = 255

_UNVISITED = ("", "na", "n/a", "nan", "null", "unvisited", "not visited")
_PURE = dict.fromkeys(("1", "true", "yes", "y", "x", "pure"), True)
_PURE |= dict.fromkeys(("0", "false", "no", "n", "mixed", ""), False)


@dataclass(frozen=True)
class Survey:
    """A checked sample and its strata."""

    units: pd.DataFrame
    """`stratum` and `reference_class` (empty if unvisited), with any of `psu`, `map_class`, `pure`,
    `prob_<class>`, `pixels_in_psu` and the primary unit's `psu_area_km2` or `pixel_area_km2`."""
    strata: pd.DataFrame
    """`stratum` and `N`, with any of `area_km2`, `pixels_per_block` and `mean_prob_<class>`."""

    @property
    def visited(self) -> pd.DataFrame:
        return self.units[self.units["reference_class"] != ""]

    @property
    def km2(self) -> float | None:
        """The frame's area, where the strata give a size."""
        return float(self.strata["area_km2"].sum()) if "area_km2" in self.strata else None

    def design(self, fpc: bool = True) -> Design:
        """The design of the visited units."""
        units, strata = self.visited, self.strata
        primary = primary_units(units)
        first = units.iloc[np.unique(primary, return_index=True)[1]]
        stratum = pd.Index(strata["stratum"]).get_indexer(first["stratum"])
        population, extent = strata["N"].to_numpy(), strata.get("area_km2", strata["N"]).to_numpy()
        sizes = first.get("psu_area_km2" if "psu" in units else "pixel_area_km2", 1.0)
        whole = np.broadcast_to(strata.get("pixels_per_block", np.inf), len(strata))[stratum]
        return Design(
            primary,
            stratum,
            population if fpc else np.full(len(strata), np.inf),
            extent / extent.sum(),
            np.asarray(sizes),
            np.asarray(first.get("pixels_in_psu", whole) if "psu" in units else 1),
        )


def primary_units(units: pd.DataFrame) -> np.ndarray:
    """Each unit's block, or the unit itself, counted from 0. Strata may number blocks alike."""
    if "psu" not in units:
        return np.arange(len(units))
    return units.groupby(["stratum", "psu"]).ngroup().to_numpy()


def open_table(source: Source, name: str, format: TableFormat | None = None) -> Table:
    """The sample or the strata, from a table, a vector file's attributes or a DataFrame."""
    format, expected = format or TableFormat(), ["stratum", "reference_class"]
    if isinstance(source, pd.DataFrame):
        rows = pd.DataFrame(source).set_axis(pd.RangeIndex(1, len(source) + 1, name="row"))
        return Table(rows.rename(columns=str), f"The {name}", format)
    if locate(source).suffix not in VECTOR_SUFFIXES:
        return read_table(source, format, expected=expected)
    from cubes.files.coordinates import VectorFormat  # GeoPandas is slow to import.
    from cubes.files.vectors import read_vectors

    options = {key: getattr(format, key, None) for key in VectorFormat.model_fields}
    given = VectorFormat.parse({key: value for key, value in options.items() if value is not None})
    return read_vectors(source, given, expected=expected)


def read_survey(sample: Table, strata: Table) -> Survey:
    """Check both tables, and that they describe one sample from which variances follow."""
    is_clustered = sample.find("psu") is not None
    frame = _strata(strata, is_clustered)
    survey = Survey(_units(sample, list(frame["stratum"]), strata.source), frame)
    if survey.visited.empty:
        raise InputError(f"No unit in {sample.source} has a reference_class yet. Fill it in.")
    if strata.find("N") == "n" and frame["N"].sum() == primary_units(survey.units).max() + 1:
        raise InputError(f"{strata.source} has the sample's size `n`. Add the strata's own as `N`.")
    _check_counts(survey, sample.source, "blocks" if is_clustered else "units")
    return survey


def _strata(table: Table, is_clustered: bool) -> pd.DataFrame:
    table = _without_total(table)
    names = _texts(table, table.require("stratum"), required=True)
    if names.empty:
        raise InputError(f"{table.source} has no rows. It needs one per stratum.")
    if (twice := names.map(name_key).duplicated()).any():
        raise _bad_row(table, twice, f"the stratum {names[twice].iloc[0]!r} is listed twice.")
    count = table.require("N")
    strata = pd.DataFrame({"stratum": names, "N": table.integers(count).astype("float64")})
    _require(table, count, strata["N"] >= 1, "is not a count of at least 1.")
    if column := table.find("pixels_per_block"):
        strata["pixels_per_block"] = _positive(table, column)
    if column := _in_unit(table, "area_km2"):
        strata["area_km2"] = _positive(table, column)
    elif column := _in_unit(table, "block_area_km2"):
        strata["area_km2"] = strata["N"] * _positive(table, column)
        if not is_clustered and "pixels_per_block" in strata:
            raise InputError(
                f"{table.source} describes blocks, so the sample needs a column 'psu' that names "
                "each pixel's block."
            )
    elif column := _in_unit(table, "pixel_size_m"):
        pixels = strata.get("pixels_per_block", np.nan) if is_clustered else 1
        strata["area_km2"] = strata["N"] * pixels * _positive(table, column) ** 2 / 1e6
    for name, column in _prefixed(table, "mean_prob").items():
        strata[f"mean_prob_{name}"] = _probabilities(table, column, strata["N"] > 0)
    return strata.dropna(axis=1).reset_index(drop=True)


def _without_total(table: Table) -> Table:
    """The table without a last row that sums the others."""
    names = _texts(table, table.require("stratum")).map(name_key)
    if len(names) > 2 and names.iloc[-1] in ("total", "sum"):
        counts = table.integers(table.require("N")).fillna(0)
        if counts.iloc[-1] in (0, counts.iloc[:-1].sum()):
            return replace(table, rows=table.rows.iloc[:-1])
    return table


def _units(table: Table, strata: list[str], other: str) -> pd.DataFrame:
    column = table.require("stratum")
    given = _texts(table, column, required=True)
    units = pd.DataFrame({"stratum": given.map(name_key).map({name_key(s): s for s in strata})})
    if (unknown := units["stratum"].isna()).any():
        name = given[unknown].iloc[0]
        problem = f"the stratum {name!r} is not in {other}. {suggest(name, strata)}"
        raise _bad_row(table, unknown, problem)
    for name in ("unit", "psu", "ssu"):
        if found := table.find(name):
            units[name] = _texts(table, found, required=name == "psu")
    _refuse_repeats(table, units)
    units = units.assign(**_classes(table, strata))
    visited = units["reference_class"] != ""
    if found := table.find("pure"):
        marks = _texts(table, found).str.casefold()
        _require(table, found, marks.isin(list(_PURE)), "is neither yes nor no.")
        units = units.assign(pure=marks.map(_PURE).astype(bool)) if (marks != "").any() else units
    for name in ("psu_area_km2", "pixel_area_km2", "pixels_in_psu"):
        if found := table.find(name):
            units[name] = _positive(table, found)
    for name, found in _prefixed(table, "prob").items():
        units[f"prob_{name}"] = _probabilities(table, found, visited)
    return units


def _classes(table: Table, strata: Collection[str]) -> dict[str, pd.Series]:
    """The reference classes and any mapped ones, each under its commonest spelling."""
    column = table.require("reference_class", "reference")
    reference, found = _texts(table, column), table.find("map_class")
    mapped = _texts(table, found) if found else reference[:0]
    known = {name_key(name) for name in (*mapped.unique(), *strata)}
    marks = [mark for mark in _UNVISITED if mark not in known]
    reference = reference.mask(reference.map(name_key).isin(marks), "")
    spellings: dict[str, str] = {}
    counts = Counter([*mapped, *reference]).most_common()
    names = {name: spellings.setdefault(name_key(name), name) for name, _ in counts}
    if len(spellings.keys() - {""}) > MOST_CLASSES:
        raise InputError(f"{table.source} has over {MOST_CLASSES} classes. Check {column!r}.")
    classes = {"reference_class": reference.map(names)}
    if found and (mapped != "").any():
        _require(table, found, (mapped != "") | (reference == ""), "is no class.")
        classes["map_class"] = mapped.map(names)
    return classes


def _refuse_repeats(table: Table, units: pd.DataFrame) -> None:
    names = [name for name in ("unit", "ssu") if name in units]
    if names and (twice := units.duplicated() & (units[names] != "").any(axis=1)).any():
        raise _bad_row(table, twice, f"this `{names[0]}` has an earlier row too. Keep one of them.")


def _check_counts(survey: Survey, source: str, what: str) -> None:
    def count(units: pd.DataFrame) -> pd.Series:
        return pd.Series(primary_units(units)).groupby(units["stratum"].to_numpy()).nunique()

    drawn, visited = count(survey.units), count(survey.visited)
    for name, size in zip(survey.strata["stratum"], survey.strata["N"], strict=True):
        if drawn.get(name, 0) > size:
            raise InputError(
                f"{source} has {drawn[name]} {what} in the stratum {name!r}, whose N is {size:g}. "
                f"N counts the {what} that the stratum holds."
            )
        if visited.get(name, 0) < min(2, size):
            raise InputError(
                f"{source} has {visited.get(name, 0)} visited {what} in the stratum {name!r}, and "
                "a variance needs 2. Visit more, or merge it with a similar stratum: give both "
                "one name in the sample, and add up their rows in the strata."
            )


def _in_unit(table: Table, name: str) -> str | None:
    """The column `area_km2`, also as "Area (km2)", which `find` would take for `area`."""
    plain = re.sub(r"[\W_]", "", name)
    spelt = (c for c in table.rows if re.sub(r"[\W_]", "", c.replace("²", "2").lower()) == plain)
    return table.find(name) or next(spelt, None)


def _prefixed(table: Table, prefix: str) -> dict[str, str]:
    """The columns `<prefix>_<class>`, by the class's `name_key`."""
    pattern = re.compile(prefix.replace("_", "[ _.-]?") + "[ _.-](.+)", re.IGNORECASE)
    found = {c: match[1] for c in table.rows if (match := pattern.fullmatch(c))}
    if len(columns := {name_key(name): c for c, name in found.items()}) < len(found):
        raise InputError(f"{table.source} has a class twice among {listing(found)}. Remove one.")
    return columns


def _texts(table: Table, column: str, *, required: bool = False) -> pd.Series:
    texts = table.rows[column].astype(object).map(class_name)
    if required and (texts == "").any():
        raise _bad_row(table, texts == "", f"{column!r} is empty. Fill it in.")
    return texts


def _positive(table: Table, column: str) -> pd.Series:
    values = table.numbers(column)
    _require(table, column, (values > 0) & np.isfinite(values), "is not a number above 0.")
    return values


def _probabilities(table: Table, column: str, needed: pd.Series) -> pd.Series:
    values = table.numbers(column)
    _require(table, column, values.between(0, 1) | ~needed, "is not between 0 and 1.")
    return values


def _require(table: Table, column: str, good: pd.Series, problem: str) -> None:
    if not good.all():
        cells = table.rows[column].astype(object).map(class_name)[~good]
        raise bad_cell(cells, cells.iloc[0], table.source, f"{problem} Correct it.")


def _bad_row(table: Table, wrong: pd.Series, problem: str) -> InputError:
    return InputError(f"{table.source}, {wrong.index.name or 'row'} {wrong.idxmax()}: {problem}")
