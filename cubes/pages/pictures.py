"""Layers in colour: the same in a report, a figure and an interactive map."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from cubes.labels.legend import NODATA, Legend
from cubes.pages.markup import figure, key

LONGEST_SIDE = 640
"""A larger map is shown by every so-manyth pixel."""

_PALE_TO_GREEN = ("#f7f4c8", "#a9d68a", "#3f9b58", "#0b3d2e")
_DARK_TO_YELLOW = ("#3d1a5b", "#35618f", "#2a9d8a", "#f5e44d")
_BROWN_TO_GREEN = ("#8c4b0f", "#e9e6dc", "#05645a")
_LEVELS = 64


def thinning(shape: Sequence[int]) -> int:
    """The step at which a map's pixels are shown."""
    return -(-max(shape) // LONGEST_SIDE)


@dataclass(frozen=True)
class Palette:
    """Class colours, or a ramp of colours from `low` to `high`."""

    colours: Sequence[str]
    names: Sequence[str] = ()
    low: float = 0
    high: float = 1
    units: str = ""

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], values: np.ndarray) -> "Palette":
        """For a layer's attributes and all its values that are shown, so that its years compare."""
        if legend := Legend.from_attrs(attrs):
            return cls([f"#{colour}" for colour in legend.colours], legend.names)
        known, units = values[np.isfinite(values)], str(attrs.get("units", ""))
        low, high = (float(known.min()), float(known.max())) if known.size else (0, 1)
        if units == "1" and low >= 0 and high <= 1.001:
            return cls(_DARK_TO_YELLOW)
        if low < 0 < high:
            return cls(_BROWN_TO_GREEN, (), -max(-low, high), max(-low, high), units)
        return cls(_PALE_TO_GREEN, (), low, high if high > low else low + 1, units)

    def index(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's row in a table of 256 RGBA colours, whose last is transparent."""
        anchors = np.array([[*bytes.fromhex(colour[1:]), 255] for colour in self.colours])
        table = np.zeros((256, 4), "uint8")
        if self.names:
            table[: len(anchors)] = anchors
            return np.nan_to_num(values, nan=NODATA).astype("uint8"), table
        where = np.linspace(0, len(anchors) - 1, _LEVELS)
        table[:_LEVELS] = np.transpose([np.interp(where, range(len(c)), c) for c in anchors.T])
        levels = np.rint((values - self.low) / (self.high - self.low) * (_LEVELS - 1))
        return np.nan_to_num(levels.clip(0, _LEVELS - 1), nan=NODATA).astype("uint8"), table

    def data_url(self, values: np.ndarray) -> str:
        """The image as a PNG in an address."""
        from PIL import Image

        rows, table = self.index(values)
        image, content = Image.fromarray(rows), io.BytesIO()
        image.putpalette(table.tobytes(), "RGBA")
        image.save(content, "PNG")
        return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"

    def key(self) -> Markup:
        if self.names:
            return key(zip(self.names, self.colours, strict=True))
        return Markup(
            '<div class="key">{:.3g} <span style="display:inline-block;width:9em;height:.85em;'
            'background:linear-gradient(to right,{})"></span> {:.3g} {}</div>'
        ).format(self.low, ",".join(self.colours), self.high, self.units * (self.units != "1"))

    def figure(self, caption: str, values: np.ndarray) -> Markup:
        image = Markup('<img alt="A map" src="{}">').format(self.data_url(values))
        return figure(caption, image, self.key())
