"""One call that draws a cube, features, samples, a model or a map."""

import os
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cubes.errors import InputError
from cubes.features.series import band_names
from cubes.labels.legend import Legend
from cubes.labels.reading import class_names
from cubes.models.model import Model
from cubes.pages.markup import shortened
from cubes.pages.pictures import Palette
from cubes.plots.layers import images, physical, thinned
from cubes.store.opening import open_map

_MOST_PANELS, _MOST_ENTRIES, _FEATURES_SHOWN = 9, 24, 15
_COLOUR_BANDS = (("red", "green", "blue"), ("nir", "red", "green"), ("swir16", "nir", "green"))
_COUNTED_SIDE = 64


def plot(thing: Any) -> Figure:
    """Draw what the other functions give. This computes.

    Parameters
    ----------
    thing
        ======== ===========================================================================
        cube     Its clearest date, and the share of clear pixels on each date
        features Up to nine of them; select others with `features.sel(feature=[...])`
        samples  Where they lie, and each class's median and quartiles through the features
        model    Its held-out confusion matrix and its most important features
        map      Its layers with their legends. Also one layer, an output's path or a `Result`
        ======== ===========================================================================

        Of an image over 640 pixels a side every so-manyth pixel is drawn, but a lazy one still
        computes all its chunks: cut a large one first.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(thing, Model):
        figure = _model(thing)
    elif isinstance(thing, pd.DataFrame) and "label" in thing and hasattr(thing, "crs"):
        figure = _samples(thing)
    elif isinstance(thing, xr.Dataset) and "time" in thing.dims:
        figure = _cube(thing)
    else:
        figure = _map(as_layers(thing))
    if "inline" in plt.get_backend():
        plt.close(figure)  # Or a notebook would show it twice.
    return figure


def as_layers(thing: Any) -> xr.Dataset:
    """A map from a Dataset, a DataArray, a path or a run's result."""
    if isinstance(thing, xr.DataArray):
        thing = thing.to_dataset(name=thing.name or "layer")
    elif not isinstance(thing, xr.Dataset):
        path = getattr(thing, "output", thing)
        thing = open_map(path) if isinstance(path, str | os.PathLike) else thing
    if not isinstance(thing, xr.Dataset) or not {"y", "x"} <= set(thing.dims):
        raise InputError(
            f"Cannot draw this {type(thing).__name__}. Give a cube, features or a map with `y` and "
            "`x`, samples, a model, or an output's path."
        )
    return thing


def _text(name: Any) -> str:
    return shortened(name, 32).replace("$", r"\$")  # Matplotlib would read it as a formula.


def _panels(count: int, width: float = 4.6) -> tuple[Figure, Sequence[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (width * columns, 3.9 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in axes.ravel()[count:]:
        spare.remove()
    return figure, list(axes.ravel()[:count])


def _show(axes: Axes, image: np.ndarray, like: xr.Dataset, title: str) -> None:
    ends = []
    for centres in (like["x"].values, like["y"].values[::-1]):
        half = (centres[-1] - centres[0]) / (2 * (len(centres) - 1)) if len(centres) > 1 else 0.5
        ends += [centres[0] - half, centres[-1] + half]
    axes.imshow(image, extent=(ends[0], ends[1], ends[2], ends[3]), interpolation="nearest")
    axes.set_title(_text(title))
    _coordinates(axes)


def _coordinates(axes: Axes) -> None:
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize="x-small")


def _key(axes: Axes, palette: Palette) -> None:
    if palette.names:
        entries = list(zip(palette.names, palette.colours, strict=True))[:_MOST_ENTRIES]
        names = [_text(name) for name, _ in entries]
        handles = [Patch(color=colour) for _, colour in entries]
        columns = max(1, 48 // (6 + max(map(len, names))))
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.07), "ncols": columns}
        axes.legend(handles, names, fontsize="small", frameon=False, **place)
    else:
        ramp = LinearSegmentedColormap.from_list("ramp", list(palette.colours))
        scale = ScalarMappable(Normalize(palette.low, palette.high), ramp)
        plt.colorbar(
            scale, ax=axes, shrink=0.8, label=_text(palette.units * (palette.units != "1"))
        )


def _map(layers: xr.Dataset) -> Figure:
    layers = thinned(layers)
    if "feature" in layers.dims:  # Each has a range of its own.
        (features,) = layers.data_vars.values()
        some = np.unique(np.linspace(0, layers.sizes["feature"] - 1, _MOST_PANELS).astype(int))
        values = physical(features.isel(feature=some))
        pairs = zip(features["feature"].values[some], values, strict=True)
        shown = [(str(name), image, Palette.of({}, image)) for name, image in pairs]
    else:
        shown = list(images(layers, _MOST_PANELS))
    figure, panels = _panels(len(shown))
    for axes, (title, image, palette) in zip(panels, shown, strict=True):
        rows, table = palette.index(image)
        _show(axes, table[rows], layers, title)
        _key(axes, palette)
    return figure


def _cube(cube: xr.Dataset) -> Figure:
    names = band_names(cube)
    bands = next((list(three) for three in _COLOUR_BANDS if set(three) <= set(names)), names[:1])
    small = thinned(cube[bands])
    step = -(-max(small.sizes["y"], small.sizes["x"]) // _COUNTED_SIDE)
    counted = physical(small[bands[0]].isel(y=slice(None, None, step), x=slice(None, None, step)))
    clear = (~np.isnan(counted)).mean(axis=(1, 2))
    if not clear.any():
        raise InputError("The cube has no clear pixel to draw.")
    # Of dates that are about as clear, the one nearest the middle of the cube's time.
    middle = np.abs(np.linspace(-1, 1, len(clear)))
    day = small.isel(time=int((clear - 0.05 * middle).argmax())).compute()
    colour = np.stack([physical(day[name]) for name in bands * (3 // len(bands))], axis=-1)
    low, high = np.nanpercentile(colour, [2, 98], axis=(0, 1))
    stretched = ((colour - low) / np.maximum(high - low, 1e-9)).clip(0, 1)
    figure, (left, right) = _panels(2, 5.2)
    _show(
        left,
        np.nan_to_num(stretched, nan=1),
        small,
        f"{', '.join(bands)}, {str(day['time'].values)[:10]}",
    )
    right.vlines(cube["time"].values, 0, clear)
    right.plot(cube["time"].values, clear, ".")
    right.set(title="Clear pixels on each date", ylabel="Share", ylim=(0, 1.03))
    right.tick_params("x", labelrotation=45)
    return figure


def _samples(samples: Any) -> Figure:
    labels = class_names(samples["label"]).to_numpy()
    legend = Legend.of(labels)
    palette = Palette([f"#{colour}" for colour in legend.colours], legend.names)
    series: dict[str, list[str]] = {}
    for name in samples.attrs.get("features", ()):
        if name in samples:
            series.setdefault(name.partition("_")[0], []).append(name)
    figure, (places, *panels) = _panels(1 + min(len(series), _MOST_PANELS - 1))
    colours = np.array(palette.colours)[legend.codes(labels)]
    samples.geometry.plot(ax=places, color=colours, markersize=6)
    places.set(title=f"{len(samples):,} samples", xlabel="", ylabel="")
    _coordinates(places)
    _key(places, palette)
    for axes, (band, columns) in zip(panels, series.items(), strict=False):
        x = np.arange(len(columns))
        for name, colour in zip(palette.names, palette.colours, strict=True):
            low, middle, high = (
                samples.loc[labels == name, columns].quantile([0.25, 0.5, 0.75]).values
            )
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(x, middle, ".-", color=colour)
        every = -(-len(columns) // 12)
        ticks = [_text(name.partition("_")[2]) for name in columns[::every]]
        axes.set_xticks(x[::every], ticks, rotation=45)
        axes.set_title(_text(band))
    return figure


def _model(model: Model) -> Figure:
    figure, (left, right) = _panels(2, 5.2)
    counts = np.array(model.metrics["confusion_matrix"]["counts"])
    shares, names = (
        counts / np.maximum(counts.sum(axis=1, keepdims=True), 1),
        [*map(_text, model.classes)],
    )
    left.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    left.set(title="Held-out samples", xlabel="Predicted", ylabel="Label")
    if len(names) <= _MOST_ENTRIES:
        left.set_xticks(range(len(names)), names, rotation=45, ha="right")
        left.set_yticks(range(len(names)), names)
        for row, col in np.argwhere(counts):
            ink = "white" if shares[row, col] > 0.5 else "black"
            left.text(
                col, row, f"{counts[row, col]:,}", ha="center", va="center", color=ink, size="small"
            )
    best = model.importance.head(_FEATURES_SHOWN)[::-1]
    right.barh(range(len(best)), best, tick_label=[*map(_text, best.index)])
    right.set(title="Feature importance", xlabel="Share of the gain")
    return figure
