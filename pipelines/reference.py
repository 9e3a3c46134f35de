"""The recipe reference, made from the schema: `python -m pipelines.reference > docs/recipes.md`."""

import json
import re
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cubes.stages.inputs import RunSettings
from pipelines.products import PRODUCTS, product_module

_INTRODUCTION = """# Recipe reference

Made from the schema by `make reference`. Paths are relative to the recipe, and an unknown key is
refused. An input file's path alone may stand for its group of keys, as in `dem: hills.tif`.
"""
_BOUNDS = {"ge": "from", "gt": "above", "le": "to", "lt": "below"}
_SHARED = ("TableFormat", "VectorFormat")
_HEADER = "| Key | Default | Values | Meaning |\n|---|---|---|---|"


def reference() -> str:
    """The whole page. Each group of keys is described once, where it is first used."""
    places: dict[type[BaseModel], str] = {}
    parts = [
        _INTRODUCTION,
        *_section("Every product", RunSettings, RunSettings.model_fields, places),
    ]
    for product in PRODUCTS:
        recipe = product_module(product).Recipe
        own = [
            key for key in recipe.model_fields if key not in {"product", *RunSettings.model_fields}
        ]
        parts += _section(product, recipe, own, places)
    return "\n".join(parts)


def _section(
    title: str, model: type[BaseModel], keys: Any, places: dict[type[BaseModel], str]
) -> list[str]:
    rows = [row for key in keys for row in _rows(key, model.model_fields[key], title, places)]
    return [f"## {title}\n", _HEADER, *rows, ""]


def _rows(
    key: str, field: FieldInfo, section: str, places: dict[type[BaseModel], str]
) -> Iterator[str]:
    group = next((part for part in _parts(field.annotation) if _is_group(part)), None)
    meaning = field.description or (group and group.__doc__)
    if not meaning:
        raise ValueError(f"The key {key} of {section} needs a docstring.")
    values = _values(field)
    if group:
        values = places.get(group, "keys below") + (
            ", each under a name" * (get_origin(field.annotation) is dict)
        )
    meaning = " ".join(meaning.split("\n\n")[0].split()).replace("|", r"\|")
    yield f"| `{key}` | {_default(field)} | {values} | {meaning} |"
    if group and group not in places:
        places[group] = f"as `{key}` of [{section}](#{section.lower().replace(' ', '-')})"
        inherited = {
            name for base in group.__mro__ if base.__name__ in _SHARED for name in base.model_fields
        }
        for name, inner in group.model_fields.items():
            if name not in inherited:
                yield from _rows(f"{key}.{name}", inner, section, places)
        if inherited:
            names = ", ".join(f"`{name}`" for name in group.model_fields if name in inherited)
            yield f"| `{key}.`... | | | {names}: see [input files](input-files.md#keys). |"


def _is_group(part: Any) -> bool:
    return isinstance(part, type) and not get_origin(part) and issubclass(part, BaseModel)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _parts(inner)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, BaseModel) or field.default in (None, [], {}):
        return ""
    return f"`{re.sub(chr(34), '', json.dumps(field.default))}`"


def _values(field: FieldInfo) -> str:
    parts = list(_parts(field.annotation))
    if choices := [
        value for part in parts if get_origin(part) is Literal for value in get_args(part)
    ]:
        return ", ".join(f"`{value}`" for value in choices)
    limits = [*field.metadata, *(m for part in parts for m in getattr(part, "metadata", ()))]
    found = {
        word: getattr(m, name) for name, word in _BOUNDS.items() for m in limits if hasattr(m, name)
    }
    return " ".join(f"{word} {value:,}" for word, value in found.items())


if __name__ == "__main__":
    print(reference(), end="")
