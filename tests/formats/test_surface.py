"""Programs written against a release keep working. To list what is public today:

python -m tests.formats.test_surface
"""

import inspect
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

import cubes
import pipelines
from pipelines.cli import commands
from pipelines.products import PRODUCTS, product_module


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name if p.kind is p.KEYWORD_ONLY else f"{n}={p.name}" for n, p in enumerate(parameters)
    ]


def _groups(annotation):
    if (
        inspect.isclass(annotation)
        and not get_args(annotation)
        and issubclass(annotation, BaseModel)
    ):
        yield annotation
    for inner in get_args(annotation):
        yield from _groups(inner)


def _keys(model, path):
    yield path, list(model.model_fields)
    for name, field in model.model_fields.items():
        for group in _groups(field.annotation):
            yield from _keys(group, f"{path}.{name}")


def surface():
    """Each exported name, command and group of recipe keys, with what it takes or has."""
    found = {}
    for package in (cubes, pipelines):
        for name in package.__all__:
            thing, parts = getattr(package, name), []
            if inspect.isfunction(thing):
                parts = _arguments(thing)
            found[f"{package.__name__}.{name}"] = parts
    for owner, kind, names in (
        (cubes, "Model", ("classes", "features", "importance", "metrics", "save")),
        (pipelines, "Result", ("metrics", "output")),
    ):
        has = {*dir(getattr(owner, kind)), *getattr(owner, kind).__annotations__}
        found[f"{owner.__name__}.{kind}"] = [name for name in names if name in has]
    for name, command in commands.commands.items():
        found[f"cropcubes {name}"] = [flag for option in command.params for flag in option.opts]
    for product in PRODUCTS:
        found |= dict(_keys(product_module(product).Recipe, product))
    return found


def test_nothing_promised_is_gone_and_nothing_is_public_by_accident():
    lines = Path(__file__).with_name("surface.txt").read_text().splitlines()
    promised = {
        name: set(parts.split()) for name, _, parts in (line.partition(":") for line in lines)
    }
    assert {name: set(parts) for name, parts in surface().items()} == promised


if __name__ == "__main__":
    print("\n".join(f"{name}: {' '.join(parts)}".strip() for name, parts in surface().items()))
