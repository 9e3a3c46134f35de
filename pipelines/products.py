"""The products, as a table. Each has a module here, a demo and a template of the same name.

A product's module has a `Recipe`, the names of its `STAGES`, `plan(recipe)`, `run(job, recipe)`
and `summary(metrics)`, which gives its headline figures as lines of text.
"""

from importlib import import_module
from importlib.resources import files
from types import ModuleType

from cubes.errors import InputError, suggest

LOGGERS = ("cubes", "pipelines")

PRODUCTS = {
    "crop-type": "crop types from labelled points, polygons or a raster",
    "crop-height": "tall and short crops from GEDI shots, without ground labels",
    "vegetation-height": "yearly height with intervals and trends, from lidar and Landsat",
    "crop-area": "unbiased crop areas from a survey, and a map that matches them",
    "in-season": "crop maps while the crop grows, from MODIS",
    "refine-labels": "clean, fine labels and a training set from a noisy crop map",
}


def product_module(name: str, package: str = "pipelines") -> ModuleType:
    """The module that makes a product, or its namesake in another package."""
    if name not in PRODUCTS:
        raise InputError(f"There is no product {name!r}. {suggest(name, PRODUCTS)}")
    return import_module(f"{package}.{name.replace('-', '_')}")


def template(name: str) -> str:
    """A product's commented recipe."""
    return files("pipelines").joinpath("templates", f"{name}.yaml").read_text("utf-8")
