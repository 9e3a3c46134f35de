"""Patches of 32 pixels that answer for their central 16: streaming them, and joining answers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from cubes.assess.grids import Grids
from cubes.features.scaling import Scaling
from cubes.geometry import Window
from cubes.labels.legend import NODATA

PATCH, CENTRE = 32, 16
MARGIN = (PATCH - CENTRE) // 2
FADE = 4
"""Neighbouring patches are blended over this many pixels on each side of their centres' edge."""

_BLOCK = 64  # Read at once: the chunks of a store.
_BLOCKS_HELD = 16

Patch = tuple[np.ndarray, np.ndarray]
"""Scaled images (time, band, 32, 32) with NaN for missing, and labels (16, 16) with 255."""


def widened(window: Window, by: int) -> Window:
    rows, cols = (slice(part.start - by, part.stop + by) for part in window)
    return rows, cols


def square(top: int, left: int, side: int) -> Window:
    return slice(top, top + side), slice(left, left + side)


@dataclass
class PatchStream:
    """The labelled patches of one split, read from a store a few blocks at a time."""

    read: Callable[[str, Window], np.ndarray]
    """Gives `images` or `cleaned` in a window."""
    grids: Grids
    split: int
    scaling: Scaling
    _held: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._blocks = self.grids.blocks(self.split, _BLOCK)

    def __len__(self) -> int:
        """About how many patches cover the split's grids."""
        return -(-int((self.grids.splits == self.split).sum()) * self.grids.size**2 // CENTRE**2)

    def once(self, rng: np.random.Generator, *, jitter: bool = False) -> Iterator[Patch]:
        """Every patch with labels, shuffled. Without `jitter`, each label is in exactly one."""
        order = rng.permutation(self._blocks)
        lattice = np.mgrid[:_BLOCK:CENTRE, :_BLOCK:CENTRE].reshape(2, -1).T + 2 * MARGIN
        for first in range(0, len(order), _BLOCKS_HELD):
            corners = [(top, left) for top, left in order[first : first + _BLOCKS_HELD].tolist()]
            self._held = {c: self._held.get(c) or self._load(*c) for c in corners}
            for number in rng.permutation(len(corners) * len(lattice)):
                images, labels = self._held[corners[number // len(lattice)]]
                shift = rng.integers(-MARGIN, MARGIN + 1, 2) if jitter else 0
                top, left = lattice[number % len(lattice)] + shift
                centre = square(top, left, CENTRE)
                if (labels[centre] != NODATA).any():
                    yield self.scaling.apply(images[..., *widened(centre, MARGIN)]), labels[centre]

    def endless(self, rng: np.random.Generator) -> Iterator[Patch]:
        """Patches to train on, each spliced from two at random. The split must have labels."""
        for first, second in pairwise(self._turned(rng)):
            spliced = splice(first, second, rng)
            yield spliced if (spliced[1] != NODATA).any() else second

    def _turned(self, rng: np.random.Generator) -> Iterator[Patch]:
        while True:
            for images, labels in self.once(rng, jitter=True):
                turns, step = int(rng.integers(4)), rng.choice([-1, 1])
                images, labels = (np.rot90(a, turns, (-2, -1)) for a in (images, labels))
                yield images[..., ::step], labels[..., ::step]

    def _load(self, top: int, left: int) -> tuple[np.ndarray, np.ndarray]:
        window = widened(square(top, left, _BLOCK), 2 * MARGIN)
        is_own = self.grids.paint(window) == self.split
        return self.read("images", window), np.where(is_own, self.read("cleaned", window), NODATA)


def splice(first: Patch, second: Patch, rng: np.random.Generator) -> Patch:
    """Join two patches along two random lines through their centre.

    Erosion leaves no label beside a field's edge, so a network would never be shown where one
    lies. Here are edges that are labelled to the pixel.
    """
    rows, cols = np.mgrid[:PATCH, :PATCH] - (PATCH - 1) / 2
    is_first = np.zeros((PATCH, PATCH), bool)
    for angle, offset in zip(rng.uniform(0, 2 * np.pi, 2), rng.uniform(-6, 6, 2), strict=True):
        is_first ^= rows * np.sin(angle) + cols * np.cos(angle) > offset
    centre = is_first[square(MARGIN, MARGIN, CENTRE)]
    return np.where(is_first, first[0], second[0]), np.where(centre, first[1], second[1])


def patch_window(window: Window) -> Window:
    """The pixels that `blend` needs to answer for a window.

    Patches lie on one lattice over the whole map, so a pixel's answer is the same in any tile.
    """
    spans = [((p.start - FADE) // CENTRE, -(-(p.stop + FADE) // CENTRE)) for p in window]
    rows, cols = (slice(first * CENTRE, last * CENTRE) for first, last in spans)
    return widened((rows, cols), MARGIN)


def blend(
    images: np.ndarray, window: Window, classes: int, predict: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Probabilities (class, y, x) in `window`, from `images` in its `patch_window`.

    `predict` turns a row of patches (patch, time, band, 32, 32) into (patch, class, 32, 32).
    Each patch fades into the next, so that their edges do not show.
    """
    edge = np.minimum(np.arange(PATCH), np.arange(PATCH)[::-1])
    ramp = ((edge - (MARGIN - FADE) + 0.5) / (2 * FADE)).clip(0, 1).astype("float32")
    total = np.zeros((classes, *images.shape[-2:]), "float32")
    tops, lefts = (range(0, side - PATCH + 1, CENTRE) for side in images.shape[-2:])
    is_seen = ~np.isnan(images[:, 0]).all(axis=0)
    for top in tops:
        row = [w for left in lefts if is_seen[w := square(top, left, PATCH)].any()]
        answers = predict(np.stack([images[..., *w] for w in row])) if row else ()
        for place, answer in zip(row, answers, strict=True):
            total[:, *place] += answer * np.outer(ramp, ramp)
    outer = patch_window(window)
    inner = (slice(p.start - o.start, p.stop - o.start) for p, o in zip(window, outer, strict=True))
    return total[:, *inner]
