"""Reading and validating recipes."""

import os
import re
from collections.abc import Mapping
from typing import Any

import yaml

from cubes.errors import InputError, suggest
from cubes.files.storage import Location, existing
from cubes.files.text import decode
from pipelines.products import PRODUCTS, product_module

LARGEST_RECIPE = 1_000_000
"""Bytes."""


def read_recipe(recipe: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """A product's validated `Recipe`, from a YAML file or a mapping.

    Paths are taken relative to the file, or for a mapping to the working directory.
    """
    if isinstance(recipe, Mapping):
        values, folder, where = _as_in_yaml(recipe), None, ""
    else:
        file = existing(recipe, "recipe")
        values, folder, where = _read_yaml(file), file.parent, file.name
    if "product" not in values:
        misspelt = [key for key in values if "Did" in suggest(key, ["product"])]
        hint = f"Did you mean 'product' by {misspelt[0]!r}?" if misspelt else suggest("", PRODUCTS)
        raise InputError(f"The recipe names no `product`. {hint}")
    module = product_module(str(values["product"]))
    return module.Recipe.parse(values, where, context={"folder": folder})


def _as_in_yaml(value: Any) -> Any:
    """With paths as text, so that a `Path` goes wherever a file's name does."""
    if isinstance(value, Mapping):
        return {key: _as_in_yaml(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_as_in_yaml(part) for part in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read_yaml(file: Location) -> Mapping[str, Any]:
    if file.is_folder() or file.size() > LARGEST_RECIPE:
        raise InputError(f"{file} is not a recipe, which is a YAML file of at most 1 MB.")
    # Text pasted from a web page is indented with no-break spaces.
    text = decode(file.read_bytes(), str(file))
    text = re.sub(r"(?m)(?:^|(?<=:))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    text = re.sub(r"(?m)(?<=:)\t+|[ \t\xa0]+(?=\r?$)", " ", text)
    try:
        values = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        if "double-quoted" in str(error.context) and "escape" in str(error.problem):
            hint = " Write a Windows path without double quotes, or with forward slashes."
        raise InputError(f"{file.name}, line {line}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{file} is not YAML text. Save it as UTF-8.") from None
    if not isinstance(values, Mapping):
        raise InputError(f"{file} holds no keys. `cropcubes init crop-type` shows a recipe.")
    return values


class _Loader(yaml.SafeLoader):
    """YAML without its surprises: `NO` and `010` stay as written, and no key counts twice."""

    yaml_implicit_resolvers: Any = {}  # noqa: RUF012

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                problem = f"the key {key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9]{0,17})",
    "float": r"[-+]?[0-9]+\.[0-9]*(?:[eE][-+][0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
