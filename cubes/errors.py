"""Errors whose message is meant for the user: what failed, where, and what to change."""

from collections.abc import Iterable
from difflib import get_close_matches


class CropcubesError(Exception):
    """Base of every error that cropcubes raises on purpose."""


class InputError(CropcubesError, ValueError):
    """An argument, recipe or file cannot be used as it is. Trying again will not help."""


class SearchError(CropcubesError):
    """A catalog did not answer, so what it holds is unknown."""


class ReadError(CropcubesError):
    """A raster stayed unreadable after every retry."""


class StoreError(CropcubesError):
    """A disk or bucket refused a read or write after every retry."""


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices`, or else lists them.

    >>> suggest("swir1", ["nir", "swir16"])
    "Did you mean 'swir16'?"
    """
    known = {str(choice).lower(): str(choice) for choice in choices}
    if close := get_close_matches(str(name).lower(), known, n=1):
        return f"Did you mean {known[close[0]]!r}?"
    return f"Choose from: {listing(known.values(), most=25)}."


def listing(values: Iterable[object], most: int = 6) -> str:
    """Values joined by commas, cut short where there are many.

    >>> listing(range(5), most=2)
    '0, 1 and 3 more'
    """
    words = [str(value) for value in values]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_format(stored: int, newest: int, what: str) -> None:
    """Refuse something that a later version of cropcubes stored."""
    if stored > newest:
        raise InputError(
            f"{what} has format version {stored}, and this cropcubes reads up to {newest}. "
            "Upgrade cropcubes."
        )
