"""The recipe keys of the shot model, the cells and the reference."""

import logging
from collections.abc import Collection
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cubes.errors import InputError, listing, suggest
from cubes.files.storage import locate
from cubes.labels.codes import class_name
from cubes.labels.picking import Sampling
from cubes.models.boosting import Boosting
from cubes.models.shots import shot_model_folder
from cubes.stages.cells import CellSource
from cubes.stages.inputs import InputFile, InputPath, LabelSource

log = logging.getLogger(__name__)

USUALLY_TALL = ("maize", "corn", "sugarcane")


def _names(names: Any) -> Any:
    return [class_name(name) for name in (names if isinstance(names, list | tuple) else [names])]


def _model_folder(path: str) -> InputFile:
    return InputFile(shot_model_folder(locate(path)).url)


Month = Annotated[int, Field(ge=1, le=12)]
Share = Annotated[float, Field(ge=0, le=1)]
CropNames = Annotated[list[str], BeforeValidator(_names), Field(min_length=1)]


class LocalBoosting(Boosting):
    """Settings for models whose samples are capped, so that one worker always holds them."""

    @model_validator(mode="after")
    def _on_one_worker(self) -> Self:
        if self.distributed:
            raise ValueError("These models always train on one worker. Remove `distributed`.")
        return self


class ShotModelSettings(LocalBoosting):
    """The shot model to train, or a saved one to use."""

    labels: LabelSource | None = None
    """The crops on which some of the shots fall."""
    tall: CropNames | None = None
    """The tall ones among them; all others are short. By default maize, corn and sugarcane."""
    month: Month | None = None
    """The month whose shots it trains on. By default that in which tall crops stand out most."""
    path: Annotated[InputPath, AfterValidator(_model_folder)] | None = None
    """Instead of all that: the output of an earlier run, or its `models/shots`."""

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _labels_or_path(self) -> Self:
        if (self.labels is None) == (self.path is None):
            raise ValueError("Give either `labels` to train on, or the `path` of a saved model.")
        if self.path and (self.tall or self.month):
            raise ValueError("`tall` and `month` go with `labels`, not with `path`.")
        return self


class HeightCells(CellSource):
    """The cells, and which of them are mapped."""

    min_samples: Annotated[int, Field(ge=2)] = 20
    """A month with fewer short and tall shots in a cell is no peak, and gets no model."""
    max_samples: Annotated[int, Field(ge=2)] = 20_000
    """A month with more is thinned to about that many."""
    min_cropland: Share = 0.05
    """A cell with less cropland, in its part of the area, is skipped."""
    min_tall: Share = 0.04
    """A cell with a lower share of tall shots in its peak month is skipped."""
    month: Month | None = None
    """The peak month of every cell. By default each cell's is found from its shots."""

    @model_validator(mode="after")
    def _room_for_samples(self) -> Self:
        if self.max_samples < self.min_samples:
            raise ValueError("`max_samples` may not be below `min_samples`.")
        return self


class Reference(LabelSource):
    """Crops to evaluate the map against."""

    tall: CropNames | None = None
    """By default the recipe's `shot_model: {tall}`."""
    crops: Annotated[int, Field(ge=1)] = 10
    """How many of its most common crops count."""
    points: Annotated[int, Field(ge=1, le=1_000_000)] = 4000
    """About how many pixels are drawn from a raster, per season."""

    @model_validator(mode="after")
    def _uncapped(self) -> Self:
        if (self.per_class, self.per_polygon) != (Sampling().per_class, Sampling().per_polygon):
            raise ValueError("A reference keeps its crops' shares and takes no caps. Use `points`.")
        return self


def is_tall(name: str, tall: Collection[str] | None) -> bool:
    return name.casefold() in {crop.casefold() for crop in tall or USUALLY_TALL}


def check_tall(
    tall: Collection[str] | None, classes: Collection[str], key: str, *, required: bool = True
) -> None:
    """Refuse `tall` crops of which the labels have none, and warn of single ones that they lack."""
    known = {name.casefold() for name in classes}
    absent = [name for name in tall or USUALLY_TALL if name.casefold() not in known]
    if required and len(absent) == len(tall or USUALLY_TALL):
        raise InputError(
            f"The labels have no {' or '.join(map(repr, absent))}. Name their tall crops in "
            f"`{key}: {{tall}}`. {suggest(absent[0], sorted(classes))}"
        )
    if absent and (tall or len(absent) == len(USUALLY_TALL)):
        log.warning("The labels of `%s` have no %s to count as tall.", key, listing(absent))


def warn_of_zero(classes: Collection[str], key: str) -> None:
    if "0" in classes:
        log.warning(
            "The code 0 in the labels of `%s` counts as a crop. If it means unlabelled, give a "
            "`legend`.",
            key,
        )
