"""ATL08 segments in one form, whichever file they came from, and the filters for them."""

from typing import Annotated, Self

import pandas as pd
from pydantic import Field, model_validator

from cubes.settings import Settings

HEIGHTS = ("median_height", "mean_height", "p95_height")

COLUMNS = {
    "segment_id": "Int64",
    "time": "datetime64[ns]",
    "beam": "string",
    "strong_beam": "boolean",
    "night": "boolean",
    "lon": "float64",
    "lat": "float64",
    **dict.fromkeys(HEIGHTS, "float64"),
    **dict.fromkeys(("photons", "signal_photons", "ground_photons", "vegetation_photons"), "Int64"),
    "version": "string",
}

Count = Annotated[int, Field(ge=0)]


def as_segments(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows with all the `COLUMNS`; those that a file lacks are empty."""
    segments = rows.reindex(columns=list(COLUMNS)).astype(COLUMNS).reset_index(drop=True)
    signal = segments["ground_photons"] + segments["vegetation_photons"]
    return segments.assign(signal_photons=signal.fillna(segments["signal_photons"]))


class SegmentFilters(Settings):
    """Which segments are trusted. The defaults are those of Hunter et al. (2025)."""

    night: bool = True
    """Keep only segments measured at night."""
    strong_beam: bool = True
    """Keep only those of the strong beams."""
    min_photons: Count = 3
    """Of all photons, noise included."""
    max_photons: Count = 60
    """Of all photons, noise included."""
    max_signal_photons: Count = 35
    """Of ground and vegetation together."""
    min_vegetation_photons: Count = 3
    """Of those classed as canopy or its top."""
    min_ground_photons: Count = 0
    """Of those classed as ground."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.min_photons > self.max_photons:
            raise ValueError("`min_photons` is above `max_photons`, which keeps nothing.")
        return self

    def failures(self, segments: pd.DataFrame) -> dict[str, pd.Series]:
        """By reason, the segments that fail; NA where a file does not say."""
        low, high, signal = self.min_photons, self.max_photons, self.max_signal_photons
        plants, ground = self.min_vegetation_photons, self.min_ground_photons
        return {
            "measured by day": ~segments["night"] & self.night,
            "from a weak beam": ~segments["strong_beam"] & self.strong_beam,
            f"without {low} to {high} photons": ~segments["photons"].between(low, high),
            f"with over {signal} signal photons": segments["signal_photons"] > signal,
            f"with under {plants} vegetation photons": segments["vegetation_photons"] < plants,
            f"with under {ground} ground photons": (segments["ground_photons"] < ground)
            & bool(ground),
        }
