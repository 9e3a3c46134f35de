"""One scene per acquisition: catalogs list reprocessed scenes beside the originals."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta

from cubes.catalog.scenes import Scene

# Processings of one acquisition differ by seconds; split datastrips and orbits by minutes.
_SAME_PASS = timedelta(seconds=20)


def keep_newest(scenes: Iterable[Scene]) -> tuple[list[Scene], dict[str, str]]:
    """The newest processing of each acquisition, and for each dropped id the id kept for it.

    Items that hold different bands of one acquisition, as USGS serves reflectance and
    temperature, become one scene.
    """
    places = defaultdict(list)
    for scene in scenes:
        places[scene.place].append(scene)
    kept, dropped = [], {}
    for versions in (group for place in places.values() for group in _passes(place)):
        best, *others = sorted(versions, key=lambda s: (s.version, len(s.bands), s.id))[::-1]
        for other in others:
            if not other.bands.keys() & best.bands.keys():
                bands, quality = {**best.bands, **other.bands}, {**other.quality, **best.quality}
                best = replace(best, bands=bands, quality=quality)
            elif other.id != best.id:
                dropped[other.id] = best.id
        kept.append(best)
    return sorted(kept, key=lambda scene: (scene.start, scene.id)), dropped


def _passes(scenes: list[Scene]) -> list[list[Scene]]:
    passes: list[list[Scene]] = []
    previous = None
    for scene in sorted(scenes, key=lambda scene: scene.moment or scene.start):
        moment = scene.moment or scene.start
        if previous is None or moment - previous > _SAME_PASS:
            passes.append([])
        passes[-1].append(scene)
        previous = moment
    return passes
