"""Sentinel-2's offset of 1000, which providers declare in ways that contradict their pixels."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

OFFSET = -0.1
DOUBTFUL = "doubtful"
INCONCLUSIVE = "dark-pixels-inconclusive"

RULES = {
    "removed-by-provider": "none: the provider has already subtracted it",
    "old-baseline": "none: processed before baseline 04.00",
    "new-baseline": "-0.1: processed at baseline 04.00 or later",
    "declared": "as the item declares",
    DOUBTFUL: "the item cannot be trusted, so its darkest pixels decide when it is first read",
    "dark-pixels-removed": "none: the darkest pixels lie far below 1000",
    "dark-pixels-present": "-0.1: the darkest pixels lie just above 1000",
    INCONCLUSIVE: "-0.1, as ESA ships it: the scene has no dark pixels to check",
}


def baseline(item: Mapping[str, Any]) -> float | None:
    """The processing baseline, such as 5.09, wherever the provider put it."""
    properties = item["properties"]
    stated = str(properties.get("s2:processing_baseline") or properties.get("processing:version"))
    if re.fullmatch(r"\d\d?\.\d\d?", stated):
        return float(stated)
    match = re.search(r"_N(\d{4})_", f"{item['id']} {properties.get('s2:product_uri')}")
    return int(match[1]) / 100 if match else None


def decide_offset(
    item: Mapping[str, Any], declared: Mapping[str, Any], href: str
) -> tuple[float, str]:
    """An item's offset and the rule that gave it, from its metadata and one band's asset."""
    # Without its flag, an item of Earth Search's older bucket declares an offset it may not have.
    unflagged = False if re.match(r"\w+://sentinel-cogs[./]", href) else None
    removed = item["properties"].get("earthsearch:boa_offset_applied", unflagged)
    version = baseline(item)
    if removed:
        return 0.0, "removed-by-provider"
    if version is not None and version < 4:
        return 0.0, "old-baseline"
    if removed is False and (version is not None or declared.get("offset")):
        return OFFSET, DOUBTFUL
    if "offset" in declared or (version is None and "scale" in declared):
        return float(declared.get("offset", 0)), "declared"
    return OFFSET, DOUBTFUL if version is None else "new-baseline"


def offset_from_pixels(
    bands: list[np.ndarray], classes: np.ndarray | None = None
) -> tuple[float, str]:
    """Decide from a whole scene's stored numbers in bands where water and leaves are dark.

    `classes` is its scene classification, if it has one.
    """
    seen = [band[band > 0] for band in bands]
    darkest = min((np.percentile(band, 0.5) for band in seen if band.size), default=np.inf)
    # With the offset in place 850 is a reflectance of -0.015, which correction errors rarely reach.
    if darkest < 850:
        return 0.0, "dark-pixels-removed"
    # Snow, haze and bare ground without the offset look like leaves and water with it.
    has_dark = classes is None or np.isin(classes, (4, 6)).sum() > np.count_nonzero(classes) / 50
    return OFFSET, "dark-pixels-present" if has_dark and darkest < 1700 else INCONCLUSIVE


def datastrip_start(properties: Mapping[str, Any]) -> datetime | None:
    """When the datastrip began: it tells the halves of a split acquisition apart."""
    strip = properties.get("s2:datastrip_id") or properties.get("eopf:datastrip_id") or ""
    match = re.search(r"_S(\d{8}T\d{6})", strip)
    return datetime.fromisoformat(match[1]) if match else None


def processing(item: Mapping[str, Any], rule: str) -> str:
    """Text that sorts the better processing of an acquisition last."""
    properties = item["properties"]
    made = properties.get("s2:generation_time") or properties.get("processing:datetime") or ""
    return f"{baseline(item) or 0:05.2f} {int(rule != DOUBTFUL)} {made[:19]}"
