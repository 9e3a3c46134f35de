"""The recipe keys of maps that follow a season."""

from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from cubes.features.spec import FeatureSpec
from cubes.files.storage import locate
from cubes.models.boosting import Boosting
from cubes.models.phenology import SeasonModel
from cubes.settings import one_or_more
from cubes.stages.ancillary import CroplandSources
from cubes.stages.cells import CellSource
from cubes.stages.inputs import InputPath, LabelSource, RunSettings, require_labels_or_model

MOST_PHENOREGIONS = 5000
_MOST_DATES = 1000


def today() -> date:
    return datetime.now(UTC).date()


def _day(value: Any) -> str:
    text = str(value.date() if isinstance(value, datetime) else value).strip()
    try:
        day = today() if text == "today" else datetime.strptime(text, "%Y-%m-%d").date()
    except ValueError:
        raise ValueError(f"{text!r} is not a date such as 2019-07-31, or `today`.") from None
    if not date(1902, 1, 1) <= day <= today():
        raise ValueError(f"Nothing has been observed as of {day}. Give a date up to `today`.")
    return day.isoformat()


Dates = Annotated[
    list[Annotated[str, PlainValidator(_day)]],
    BeforeValidator(one_or_more),
    Field(min_length=1, max_length=_MOST_DATES),
]
Years = Annotated[list[int], BeforeValidator(one_or_more), Field(min_length=1)]


class SeasonModelSettings(Boosting):
    """The seed and the boosted models' settings, or a saved model to use."""

    trees: Annotated[int, Field(ge=1, le=10_000)] = 100
    """Boosting rounds of each step's model."""
    path: InputPath | None = None
    """The `models` folder of an earlier run. Then no labels are needed, and nothing is trained."""

    @model_validator(mode="after")
    def _plain_boosting(self) -> Self:
        if self.distributed:
            raise ValueError("These models have no `distributed`. Remove it.")
        return self

    def saved(self) -> SeasonModel | None:
        return SeasonModel.open(locate(self.path)) if self.path else None


class SeasonSettings(RunSettings):
    """What to train on, and the dates to map."""

    as_of: Dates | None = None
    """The dates to map, which may lie beyond `time`. By default the end of each season."""
    labels: LabelSource | None = None
    method: Literal["clusters", "boosted"] | None = None
    """By default a saved model's, or else `clusters`."""
    phenoregions: Annotated[int, Field(ge=2, le=MOST_PHENOREGIONS)] | None = None
    """By default one for every six labelled pixel-seasons, up to 5,000."""
    green_up: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """A pixel is withheld until it reaches this share of its phenoregion's amplitude."""
    test_years: Years | None = None
    """The seasons held out for evaluation. By default the last one with labels."""
    composite_days: Annotated[int, Field(ge=1, le=366)] | None = None
    """How many days an item covers that states only its first."""
    features: FeatureSpec | None = None
    """Only `series`, of one band. By default NDVI."""
    cells: CellSource | None = None
    """The regions that each get their own labels. By default there is one."""
    cropland: CroplandSources | None = None
    """Only these pixels are clustered, counted and mapped."""
    model: SeasonModelSettings = SeasonModelSettings()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_labels_or_model(self.labels, self.model.path)
        if (spec := self.features) and (
            spec.harmonics or spec.composites or not spec.series or len(spec.series.bands or ()) > 1
        ):
            raise ValueError(
                "A season so far is one band's series: give `features: {series: {bands: ndvi}}`."
            )
        return self
