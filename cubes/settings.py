"""Validated option groups, shared by Python arguments and recipe keys."""

import reprlib
from collections.abc import Sequence
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from cubes.errors import InputError, suggest


class Settings(BaseModel):
    """An immutable group of options that refuses keys it does not know."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    @classmethod
    def parse(cls, values: Any, where: str = "", context: Any = None) -> Self:
        """Validate `values`, turning each problem into one plain sentence."""
        try:
            return cls.model_validate(values, context=context)
        except ValidationError as error:
            problems = error.errors()
            # A misspelt key is also a missing one; the suggestion says it all.
            unknown = [p for p in problems if p["type"] == "extra_forbidden"]
            sentences = dict.fromkeys(_explain(cls, problem) for problem in unknown or problems)
            raise InputError(f"{where}{': ' if where else ''}{' '.join(sentences)}") from None


def one_or_more(value: Any) -> Any:
    """Lets a key that takes a list be given a single value."""
    return value if isinstance(value, list | tuple | None) else [value]


def _explain(root: type[BaseModel], problem: Any) -> str:
    path = problem["loc"]
    key = ".".join(str(part) for part in path if "[" not in str(part))  # Not a union's branch.
    given = reprlib.repr(problem["input"])
    match problem["type"]:
        case "extra_forbidden":
            return f"Unknown key '{key}'. {suggest(path[-1], _keys_under(root, path[:-1]))}"
        case "missing":
            return f"The key '{key}' is missing; add it."
        case "value_error":
            return f"{key}{': ' if key else ''}{problem['ctx']['error']}"
        case "model_type" | "dict_type":
            return f"'{key}' needs keys and values, as in {{key: value}}, not {given}."
    return (
        f"{key!r} {problem['msg'].partition(' ')[2]}, not {given}."
        if " should " in problem["msg"]
        else f"{key}: {problem['msg']}, not {given}."
    )


def _keys_under(model: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    for part in path:
        if field := model.model_fields.get(str(part)):
            model = _group_in(field.annotation) or model
    return list(model.model_fields)


def _group_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_group_in, get_args(annotation))), None)
