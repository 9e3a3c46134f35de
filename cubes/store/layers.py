"""What a stored layer is, apart from its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cubes.labels.legend import Legend


@dataclass(frozen=True)
class Layer:
    """A variable of a map: (y, x), or a stack along `dims` before them."""

    name: str
    dtype: str = "float32"
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """CF attributes. With `scale_factor`, the stored integers times it are the values."""
    by_patch: bool = False
    """Store small chunks through the whole stack, for reading patches rather than maps."""

    @classmethod
    def of_classes(
        cls, name: str, long_name: str, legend: Legend, dims: tuple[str, ...] = ()
    ) -> "Layer":
        return cls(name, "uint8", dims, {"long_name": long_name, **legend.attrs})

    @property
    def legend(self) -> Legend | None:
        return Legend.from_attrs(self.attrs)

    @property
    def nodata(self) -> float:
        """NaN for floats, the largest value for unsigned integers, the smallest for signed."""
        dtype = np.dtype(self.dtype)
        if dtype.kind == "f":
            return np.nan
        return int(np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min)

    @property
    def encoding(self) -> tuple[float, float, float]:
        """The scale, offset and fill with which to unpack it."""
        return self.attrs.get("scale_factor", 1), self.attrs.get("add_offset", 0), self.nodata

    @property
    def is_categorical(self) -> bool:
        """Whether a mean of its values would be meaningless."""
        return np.dtype(self.dtype).kind in "iu" and "scale_factor" not in self.attrs
