"""From files of the user's own naming to bands over time, with look-alikes kept apart."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import shapely

from cubes.catalog.local import names
from cubes.catalog.local.layers import Layer, Raster, Span
from cubes.catalog.local.timelines import timeline_beside
from cubes.errors import InputError, listing
from cubes.geometry import LONLAT, move_bounds

log = logging.getLogger(__name__)

_LONGEST_COMPOSITE = timedelta(days=400)
_SAME_PLACE = 0.8  # Of the union of two footprints. Neighbouring tiles share far less.


def layers_of(
    rasters: Sequence[Raster], pattern: names.Pattern | None, dates: Sequence[datetime] | None
) -> tuple[list[Layer], list[str]]:
    """The layers of files that belong to a time series, and the names of those that do not."""
    unnamed = _fallback_names(rasters)
    layers, static = [], []
    coarse: dict[str, list[Layer]] = defaultdict(list)
    for raster in rasters:
        band, span = pattern.read(raster.name) if pattern else (None, None)
        band = band or names.band_in(raster.name) or names.band_in(raster.path.parent.name)
        band, span = band or unnamed[raster.name], span or names.span_in(raster.name)
        if days := _stack_dates(raster, span, dates):
            layers += [Layer(raster, band, Span(d, d), n) for n, d in enumerate(days, 1)]
        elif span:
            layers += _bands_of(raster, band, span)
        elif span := names.month_or_year_in(raster.name):
            coarse[band if raster.count == 1 else ""] += _bands_of(raster, band, span)
        elif raster.count > 4:
            raise InputError(
                f"{raster.name} has {raster.count} bands and no date. If each band is a date, "
                "list them in a file and give --dates; or else use --pattern or --exclude."
            )
        else:
            static.append(raster.name)
    for group in coarse.values():
        if len({layer.span for layer in group}) > 1:
            layers += group
        else:  # One year alone is a map of that year, not a series.
            static += {layer.raster.name for layer in group}
    spans = defaultdict(set)
    for layer in layers:
        spans[layer.band].add(layer.span)
    lasting = {
        b for b, (s, *more) in spans.items() if not more and s[1] - s[0] > _LONGEST_COMPOSITE
    }
    static += {layer.raster.name for layer in layers if layer.band in lasting}
    return _separate_twins([layer for layer in layers if layer.band not in lasting]), sorted(static)


def scenes_of(layers: Iterable[Layer]) -> Iterator[list[Layer]]:
    """Layers grouped by their start and their place."""
    moments: dict[datetime, list[tuple[shapely.Geometry, list[Layer]]]] = defaultdict(list)
    for layer in layers:
        grid, places = layer.raster.grid, moments[layer.span.start]
        box = shapely.box(*move_bounds(grid.bounds, grid.crs, LONLAT))
        for other, group in places:
            if box == other or (box & other).area > _SAME_PLACE * (box | other).area:
                group.append(layer)
                break
        else:
            places.append((box, [layer]))
    return (group for moment in sorted(moments) for _, group in moments[moment])


def _fallback_names(rasters: Sequence[Raster]) -> dict[str, str]:
    """For files that name no known band: the words that set them apart from the others."""
    words = {
        raster.name: [word for word in names.words_in(raster.path.name) if word.isalpha()]
        for raster in rasters
        if not names.band_in(raster.name)
    }
    shared = set.intersection(*map(set, words.values())) if words else set()
    return {
        name: "_".join([word for word in own if word not in shared][:3] or own[:1]) or "data"
        for name, own in words.items()
    }


def _stack_dates(
    raster: Raster, span: Span | None, dates: Sequence[datetime] | None
) -> Sequence[datetime] | None:
    if raster.count == 1:
        return None
    if dates is not None:
        if len(dates) != raster.count:
            raise InputError(
                f"{raster.name} has {raster.count} bands, but --dates lists {len(dates)} dates. "
                "List one date per band, or leave the file out with --exclude."
            )
        return dates
    texts = [text or "" for text in raster.descriptions]
    if all(described := [names.days_in(text) for text in texts]):
        if len({days[0] for days in described}) == raster.count:
            return [days[0] for days in described]
        raise InputError(f"{raster.name} has several bands per date. Split it by band or by date.")
    if (span and span.start == span.end) or len(set(map(names.band_in, texts))) > 1:
        return None
    return timeline_beside(raster)


def _bands_of(raster: Raster, band: str, span: Span) -> list[Layer]:
    if raster.count == 1:
        return [Layer(raster, band, span)]
    described = [names.band_name(text or "") for text in raster.descriptions]
    if not all(described) or len(set(described)) < raster.count:
        if span.start != span.end and names.band_in(raster.name):
            raise InputError(
                f"{raster.name} has {raster.count} bands of {band}. List their dates in a file "
                "and give --dates."
            )
        described = [f"band{number}" for number in range(1, raster.count + 1)]
    return [Layer(raster, name, span, number) for number, name in enumerate(described, 1)]


def _separate_twins(layers: list[Layer]) -> list[Layer]:
    """Where files offer one band for the same time and place, add what differs to its name."""
    marks: dict[str, set[str]] = defaultdict(set)
    for scene in scenes_of(layers):
        offers = defaultdict(list)
        for layer in scene:
            offers[layer.band].append(set(names.words_in(layer.raster.name)))
        for band, words in offers.items():
            marks[band] |= set.union(*words) - set.intersection(*words)

    def marked(layer: Layer) -> str:
        own = [word for word in names.words_in(layer.raster.name) if word in marks[layer.band]]
        return "_".join(dict.fromkeys([layer.band, *own]))

    for band in (band for band, words in marks.items() if words):
        twins = sorted({marked(layer) for layer in layers if layer.band == band})
        log.warning(
            "Several files hold %s for the same date and place, so they are kept apart as %s. "
            "Recipes use a band of such a name only if asked to; choose one with --band %s=%s.",
            *(band, listing(twins), twins[-1], band),
        )
    return [replace(layer, band=marked(layer)) for layer in layers]
