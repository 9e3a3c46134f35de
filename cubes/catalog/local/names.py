"""Dates and bands in the names of files that follow no provider's convention."""

import re
from calendar import monthrange
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import PurePosixPath

from cubes.catalog.local.layers import Span
from cubes.catalog.sensors import COMMON_BANDS, SYNONYMS
from cubes.errors import InputError, suggest

_YEAR = r"(?P<year>(?:19[7-9]|20\d)\d)"
# A `v` marks a version, as in v20230720.
_DAY = re.compile(
    rf"(?<![\dv]){_YEAR}(?:(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d)|(?P<doy>\d{{3}}))"
    r"(?:T?(?P<hour>[0-2]\d)[-:]?(?P<minute>[0-5]\d)[-:]?(?P<second>[0-5]\d))?(?!\d)"
)
_MONTH_OR_YEAR = re.compile(rf"(?<![\dv]){_YEAR}(?:[-_]?(?P<month>0[1-9]|1[0-2]))?(?![-_.]?\d)")
_YEAR_LAST = re.compile(r"(?<!\d)\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d(?!\d)")
_BAND = re.compile(
    "(?<![a-z0-9])("
    + "|".join([*COMMON_BANDS, *SYNONYMS, "scl", "qa_pixel", "fmask", "reliability"])
    + ")(?![a-z0-9])"
)
_NUMBERED = re.compile(r"(?<![a-z0-9])(b(?:and)?\d\d?|b8a)(?![a-z0-9])")
_FIELDS = {"band": "[^/]+?", "date": r"\d[-\d_.T]*\d", "end": r"\d[-\d_.T]*\d"}


def days_in(text: str) -> list[datetime]:
    """Every date that is written year first.

    >>> [f"{day:%F}" for day in days_in("a_2019-04-01_A2020060_v20230720")]
    ['2019-04-01', '2020-02-29']
    """
    days = []
    for match in _DAY.finditer(text):
        n = {k: int(v or 0) for k, v in match.groupdict().items() if k != "gap"}
        with suppress(ValueError):  # Digits that only look like a date.
            day = datetime(n["year"], *((1, 1) if match["doy"] else (n["month"], n["day"])))
            day += timedelta(n["doy"] - 1 if match["doy"] else 0)
            if day.year == n["year"]:
                days.append(day.replace(hour=n["hour"], minute=n["minute"], second=n["second"]))
    return days


def whole_days(first: datetime, last: datetime) -> Span:
    """From `first` to the end of the day `last`; a moment if they are the same."""
    return Span(first, last if last == first else last.replace(hour=23, minute=59, second=59))


def span_in(name: str) -> Span | None:
    """The date or range of dates in a file's name, or else in its folders."""
    path = PurePosixPath(name)
    for text in (path.stem, *reversed(path.parent.parts), str(path.parent)):
        if days := days_in(text):
            return whole_days(days[0], max(days[:2]))
    return None


def month_or_year_in(name: str) -> Span | None:
    """The month or year of a composite that is named by no more than that."""
    path = PurePosixPath(name)
    text = path.stem if _MONTH_OR_YEAR.search(path.stem) else path.parent.name
    matches = list(_MONTH_OR_YEAR.finditer(text))
    if (
        len(matches) != 1
        or _YEAR_LAST.search(name)
        or re.search(r"\d{6}", path.stem.replace(text, ""))
    ):
        return None
    year, month = int(matches[0]["year"]), int(matches[0]["month"] or 0)
    last = datetime(year, month or 12, monthrange(year, month or 12)[1])
    return whole_days(datetime(year, month or 1, 1), last)


def band_in(name: str) -> str | None:
    """The band that a file's name, or else one of its folders, mentions.

    >>> band_in("swir1_landsat_20141202.tif"), band_in("NDVI/2019-04-01.tif"), band_in("x_B04.tif")
    ('swir16', 'ndvi', 'b04')
    """
    for part in reversed(PurePosixPath(name.lower()).parts):
        if match := _BAND.search(part) or _NUMBERED.search(part):
            return band_name(match[1])
    return None


def band_name(text: str) -> str:
    """A band's name as a cube has it."""
    name = re.sub(r"\W+", "_", text.strip().lower()).strip("_")
    return SYNONYMS.get(name, name)


def words_in(name: str) -> list[str]:
    """The words of a path, without its dates and its ending."""
    return re.findall(r"[^\W_]+", _DAY.sub(" ", name.rpartition(".")[0]).lower())


class Pattern:
    """A user's description of names, such as `{band}_*_{date:%d%m%Y}.tif`."""

    def __init__(self, text: str) -> None:
        self.formats: dict[str, str] = {}
        parts = re.split(r"(\{[^{}]*\}|\*)", text.replace("\\", "/"))
        self.regex = re.compile(f"(?:^|/){''.join(map(self._translate, parts))}$", re.IGNORECASE)

    def _translate(self, part: str) -> str:
        if not (part.startswith("{") and part.endswith("}")):
            return "[^/]*?" if part == "*" else re.escape(part)
        field, _, spelling = part[1:-1].partition(":")
        if field not in _FIELDS:
            raise InputError(f"--pattern has no field {part}. {suggest(field, _FIELDS)}")
        if field in self.formats:
            return f"(?P={field})"
        self.formats[field] = spelling
        codes = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[a-z]{3}", "%B": "[a-z]+"}
        pieces = re.split("(%.)", spelling)
        spelt = "".join(codes.get(p, r"\d\d?" if p[:1] == "%" else re.escape(p)) for p in pieces)
        return f"(?P<{field}>{spelt or _FIELDS[field]})"

    def read(self, name: str) -> tuple[str | None, Span | None]:
        """The band and time of a name that matches, as far as the pattern has them."""
        match = self.regex.search(name)
        fields = match.groupdict() if match else {}
        days = [self._day(name, key, fields[key]) for key in ("date", "end") if key in fields]
        if days and days[-1] < days[0]:
            raise InputError(f"By --pattern, {name} ends before it starts. Swap date and end.")
        band = band_name(fields["band"]) if "band" in fields else None
        return band, whole_days(days[0], days[-1]) if days else None

    def _day(self, name: str, field: str, text: str) -> datetime:
        spelling = self.formats[field]
        try:
            return datetime.strptime(text, spelling) if spelling else days_in(text)[0]
        except (ValueError, IndexError, re.error):
            raise InputError(
                f"{text!r} in {name} is not a date written {spelling or 'year first'}. Spell it "
                f"out in --pattern, as in {{{field}:%d%m%Y}}."
            ) from None
