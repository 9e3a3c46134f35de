"""Spectral indices, as a table of formulas that users can extend."""

import ast
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from cubes.errors import InputError, listing, suggest

INDICES: dict[str, str] = {
    # Di Tommaso et al. (2023), 2.3
    "gcvi": "nir / green - 1",
    # Li et al. (2023), Table 2
    "ndvi": "(nir - red) / (nir + red)",
    "ndwi": "(nir - swir16) / (nir + swir16)",
    "ndbi": "(swir16 - nir) / (swir16 + nir)",
    "ndsi": "(green - swir16) / (green + swir16)",
    "ndti": "(swir16 - swir22) / (swir16 + swir22)",
    "nbr": "(nir - swir22) / (nir + swir22)",
    "evi": "2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)",
    "savi": "1.5 * (nir - red) / (nir + red + 0.5)",
    "rep": "705 + 35 * ((rededge3 + red) / 2 - rededge1) / (rededge2 - rededge1)",
    "ireci": "(rededge3 - red) / (rededge1 / rededge2)",
    # Hunter et al. (2025), Table 1. It prints 0.8 in NIRv, where its code and source have 0.08.
    "bsi": "(swir16 + red - nir - blue) / (swir16 + red + nir + blue)",
    "fapar": "(ndvi - 0.03) * (0.95 - 0.001) / (0.96 - 0.03) + 0.001",
    "nirv": "(ndvi - 0.08) * nir",
    # Other names for two of the above, in Konduri et al. (2020) and Hunter et al. (2025)
    "lswi": "ndwi",
    "nbr2": "ndti",
}
"""Formulas by name, in terms of bands and other indices, with `+ - * / **`, `sqrt`, `abs`, `log`.

Add an entry and its name can be used wherever a band's can. A cube's own band of the same name
comes first, as MODIS's `ndvi` does.
"""

_LONGEST_FORMULA = 500
_FUNCTIONS: dict[str, Callable[..., Any]] = {"sqrt": np.sqrt, "abs": np.abs, "log": np.log}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Formulas:
    """How each of some named series follows from a cube's bands."""

    def __init__(
        self, names: Iterable[str], bands: Collection[str], extra: Mapping[str, str] | None = None
    ) -> None:
        self.bands: list[str] = []
        """The bands that must be read."""
        self.indices: dict[str, str] = {}
        """The formulas in use, each after those that it needs."""
        self._table, self._available = INDICES | dict(extra or {}), list(bands)
        for name in names:
            self._resolve(name, ())

    def evaluate(self, bands: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The bands together with the indices. An index is NaN where it divides by zero."""
        values = dict(bands)
        with np.errstate(all="ignore"):
            for name, formula in self.indices.items():
                index = np.array(_evaluate(parse_formula(formula), values), "float32")
                np.putmask(index, np.isinf(index), np.nan)
                values[name] = index
        return values

    def describe(self, name: str) -> str:
        """A band's name, or an index's formula, as part of a feature's definition."""
        return ast.unparse(parse_formula(self.indices[name])) if name in self.indices else name

    def _resolve(self, name: str, users: tuple[str, ...]) -> None:
        if name in self.bands or name in self.indices:
            return
        if name in self._available:
            self.bands.append(name)
        elif name in users:
            raise InputError(f"The index {name!r} is defined in terms of itself.")
        elif name in self._table:
            for part in _names_in(parse_formula(self._table[name])):
                self._resolve(part, (*users, name))
            self.indices[name] = self._table[name]
        elif users:
            raise InputError(
                f"The index {users[0]!r} needs the band {name!r}, and the imagery has only "
                f"{listing(self._available, most=15)}. Load that band or drop the index."
            )
        else:
            choices = [*self._available, *self._table]
            raise InputError(f"No band or index {name!r} in this imagery. {suggest(name, choices)}")


def computable(names: Iterable[str], bands: Collection[str]) -> list[str]:
    """Those of `names` that are among `bands` or can be computed from them."""

    def works(name: str) -> bool:
        try:
            return bool(Formulas([name], bands).bands)
        except InputError:
            return False

    return [name for name in names if works(name)]


@lru_cache(maxsize=256)
def parse_formula(formula: str) -> ast.expr:
    """A formula's syntax tree. It is walked, never executed, so it can do arithmetic alone."""
    try:
        if len(formula) > _LONGEST_FORMULA:
            raise SyntaxError
        tree = ast.parse(formula.strip(), mode="eval").body
        if not (names := _names_in(tree)):
            raise SyntaxError
        with np.errstate(all="ignore"):
            _evaluate(tree, dict.fromkeys(names, np.float32(1)))
    except (SyntaxError, KeyError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"Cannot read the formula {formula[:80]!r}. Use band names, numbers, + - * / **, "
            f"{listing(_FUNCTIONS)} and brackets, in up to {_LONGEST_FORMULA} characters."
        ) from None
    return tree


def _names_in(tree: ast.expr) -> list[str]:
    names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return [name for name in dict.fromkeys(names) if name not in _FUNCTIONS]


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name(id=name):
            return values[name]
        case ast.Constant(value=int() | float() as number):
            return np.float32(number)
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left, values), _evaluate(right, values))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, values))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_evaluate(argument, values))
    raise SyntaxError
