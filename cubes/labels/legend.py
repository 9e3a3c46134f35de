"""Class names with their codes and colours: one source for Zarr, COG and STAC."""

import colorsys
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cubes.errors import InputError

NODATA = 255

# What readers of crop maps expect, largely after the USDA Cropland Data Layer.
_USUAL_COLOURS = {
    "ffd300": "maize corn tall",
    "267000": "soybean soybeans soy soya",
    "ff2626": "cotton",
    "00a8e2": "rice",
    "ff9e0a": "sorghum",
    "ffff00": "sunflower",
    "a57000": "wheat winter_wheat",
    "d8b56b": "spring_wheat",
    "e2007c": "barley spring_barley",
    "b0006a": "winter_barley",
    "d1ff00": "canola rapeseed",
    "ffa5e2": "alfalfa",
    "a800e2": "beet sugar_beet sugarbeets",
    "702600": "potato potatoes",
    "af7cff": "sugarcane",
    "c8e6a0": "grass grassland pasture grassland_pasture",
    "bfbf77": "fallow",
    "5f9e6e": "forest trees tree",
    "4970a3": "water open_water",
    "999999": "urban built developed other short",
}
_COLOUR_OF = {name: colour for colour, names in _USUAL_COLOURS.items() for name in names.split()}


@dataclass(frozen=True)
class Legend:
    """Classes coded by their position in `names`. 255 is nodata."""

    names: tuple[str, ...]

    def __post_init__(self) -> None:
        if len(self.names) > NODATA:
            raise InputError(
                f"The labels have {len(self.names):,} classes and a map holds {NODATA}. Check "
                "that `column` names the classes rather than an id, or merge rare ones."
            )

    @classmethod
    def of(cls, names: Iterable[str]) -> "Legend":
        """The distinct names in order, with numbers in them sorted as numbers."""
        return cls(tuple(sorted(set(names), key=_natural)))

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Legend | None":
        """The legend of a class layer; None for other layers."""
        if "flag_meanings" not in attrs:
            return None
        names = attrs.get("class_names") or attrs["flag_meanings"].split()
        if list(attrs["flag_values"]) != list(range(len(names))):
            raise InputError("A class layer's `flag_values` must count up from 0. Recode it.")
        return cls(tuple(names))

    def codes(self, names: Iterable[str]) -> np.ndarray:
        """The code of each name."""
        code_of = {name: code for code, name in enumerate(self.names)}
        return np.array([code_of[name] for name in names], "uint8")

    @property
    def words(self) -> list[str]:
        """A distinct word of letters, digits and underscores per class, in the name's script."""
        return _distinct(_word(name) or f"class_{code}" for code, name in enumerate(self.names))

    @property
    def ascii_words(self) -> list[str]:
        """The same for formats that allow ASCII alone."""
        return _distinct(w if w.isascii() else f"class_{n}" for n, w in enumerate(self.words))

    @property
    def colours(self) -> list[str]:
        """A distinct `rrggbb` per class: the usual one for well-known crops."""
        colours: list[str] = []
        for code, word in enumerate(self.words):
            usual = _COLOUR_OF.get(word.lower())
            colours.append(usual if usual and usual not in colours else _spaced_colour(code))
        return colours

    @property
    def attrs(self) -> dict[str, Any]:
        """CF flags, with the exact names and the colours beside them."""
        return {
            "flag_values": list(range(len(self.names))),
            "flag_meanings": " ".join(self.words),
            "flag_colors": " ".join(f"#{colour}" for colour in self.colours),
            "class_names": list(self.names),
        }


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)], name


def _word(name: str) -> str:
    kept = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in name)
    return "_".join(kept.split())


def _distinct(words: Iterable[str]) -> list[str]:
    found: list[str] = []
    for code, word in enumerate(words):
        while word in found:
            word = f"{word}_{code}"
        found.append(word)
    return found


def _spaced_colour(code: int) -> str:
    # Steps of the golden angle keep neighbouring codes far apart in hue.
    rgb = colorsys.hsv_to_rgb((0.58 + code * 0.381966) % 1, 0.65, (0.9, 0.7, 0.8)[code % 3])
    return "".join(f"{round(255 * channel):02x}" for channel in rgb)
