"""The loops that every pixel of every band and date passes through on its way into a cube.

NumPy does each with wide temporary indices or a branch per pixel, at several times the cost.
"""

import numpy as np

from cubes.jit import kernel


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The table's entry for each code of 8 or 16 bits, read as unsigned."""
    result = np.empty(codes.shape, table.dtype)
    _look_up(table, _flat(codes).view(f"u{codes.itemsize}"), _flat(result))
    return result


def take_columns(image: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """`image[:, cols]`."""
    result = np.empty((len(image), len(cols)), image.dtype)
    _take_columns(np.ascontiguousarray(image), cols.astype("uint32"), result)
    return result


def scale_known(packed: np.ndarray, scale: float, offset: float, fill: int) -> np.ndarray:
    """int16 times `scale` plus `offset`, in float32, with NaN for `fill`."""
    result = np.empty(packed.shape, "float32")
    _scale_known(
        _flat(packed), np.float32(scale), np.float32(offset), np.int16(fill), _flat(result)
    )
    return result


def _flat(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1)


@kernel
def copy_where(target: np.ndarray, source: np.ndarray, where: np.ndarray) -> None:
    """`target[where] = source[where]`, for images."""
    for row in range(target.shape[0]):
        for p in range(target.shape[1]):
            new, old = source[row, p], target[row, p]
            target[row, p] = new if where[row, p] else old


@kernel
def _look_up(table: np.ndarray, codes: np.ndarray, result: np.ndarray) -> None:
    for p in range(codes.size):
        result[p] = table[codes[p]]


@kernel
def _take_columns(image: np.ndarray, cols: np.ndarray, result: np.ndarray) -> None:
    for row in range(image.shape[0]):
        for p in range(cols.size):
            result[row, p] = image[row, cols[p]]


@kernel
def _scale_known(
    packed: np.ndarray, scale: float, offset: float, fill: int, result: np.ndarray
) -> None:
    for p in range(packed.size):
        value = np.float32(packed[p]) * scale + offset
        result[p] = np.float32(np.nan) if packed[p] == fill else value
