"""Turn the text of a table's cells into numbers and times, or say which cell will not do."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from skbipde._extras import optional
from skbipde._typing import Array
from skbipde.io.options import Options

_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "<na>",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    "\\n",
}
_SPELLING = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "i": "j"})
_GROUPS = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_ISO = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)")
_LOCAL = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_WORDY = re.compile(
    r"(?i)(?=.*\d{4}).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*"
)
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d*)?)")
_ZONE = re.compile(r":\d\d[.,\d]*\s*(Z|UTC|[+-]\d\d(:?\d\d)?)$")

#: From the place of a cell among those passed, to where it is in the file.
Where = Callable[[int], str]


def is_missing(text: str) -> bool:
    """Say whether a cell is empty, or says that it has no value."""
    return text.lower() in _MISSING


def readings(text: str) -> dict[str, float]:
    """Return what a cell means under each decimal mark that it allows."""
    found, text = dict[str, float](), _GROUPS.sub("", text.lstrip("'")).translate(_SPELLING)
    if "(" in text and "j" not in text:  # An accountant's minus, which Python would drop.
        return {}
    for mark, other in (".,", ",."):
        if other not in text or _GROUPED[mark].fullmatch(text):
            with suppress(ValueError):
                value = complex(text.replace(other, "").replace(mark, "."))
                if not value.imag and np.isfinite(value.real) and "_" not in text:
                    found[mark] = value.real
    return found


def is_time(text: str) -> bool:
    """Say whether a cell looks like a date, or a time of day."""
    return any(form.match(text) for form in (_ISO, _LOCAL, _CLOCK, _WORDY))


def is_value(text: str) -> bool:
    """Say whether a cell holds a number or a time."""
    return not is_missing(text) and bool(readings(text) or is_time(text))


def numbers(cells: Sequence[str], mark: str | None, where: Where) -> Array:
    """Convert cells, given the decimal `mark` of the file if it has one. A missing one is NaN."""
    if mark == ".":
        with suppress(ValueError):
            if not np.isinf(values := np.array(cells, dtype=float)).any():
                return values
    place, unique = optional("pandas", "io").factorize(np.array(cells, dtype=object))
    values = np.full(len(unique), np.nan)
    for i, text in enumerate(unique):
        if is_missing(text):
            continue
        found = readings(text)
        if len(meanings := set(found.values())) == 1 or mark in found:
            values[i] = meanings.pop() if len(meanings) == 1 else found[str(mark)]
            continue
        cell = f"{text!r:.40} at {where(int(np.argmax(place == i)))}"
        if found:
            raise ValueError(
                f"{cell} is ambiguous: it may be {found['.']:g} or {found[',']:g}. State the "
                "decimal mark with the option decimal."
            )
        raise ValueError(f"{cell} is not a finite real number. Correct it, or leave it empty.")
    return values[place]


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that these cells settle on, or None if they leave it open."""
    if not any("," in text for text in cells):
        return "."
    marked = [readings(text) for text in set(cells) if "," in text or "." in text]
    sure = {mark for found in marked if len(found) == 1 for mark in found}
    if not sure and not any("," in text and readings(text) for text in cells):
        return "."
    return sure.pop() if len(sure) == 1 else None


def times(cells: Sequence[str], mark: str | None, where: Where, options: Options) -> Array:
    """Convert numbers as they are, and timestamps to seconds since the first."""
    pandas = optional("pandas", "io")
    place, unique = pandas.factorize(np.array(cells, dtype=object))
    present = [text for text in unique if not is_missing(text)]
    if not present or not is_time(present[0]):
        return numbers(cells, mark, where)

    def refuse(text: str, fault: str) -> ValueError:
        return ValueError(f"{text!r:.40} at {where(list(cells).index(text))} {fault}")

    for text in present:
        if not is_time(text) or bool(_CLOCK.match(text)) != bool(_CLOCK.match(present[0])):
            raise refuse(text, f"is not a timestamp like {present[0]!r}. Correct it.")
        if bool(_ZONE.search(text)) != bool(_ZONE.search(present[0])):
            raise refuse(
                text, f"and {present[0]!r} do not both have a time zone. Give all or none."
            )
    if all(clocks := [_CLOCK.fullmatch(text) for text in present]):
        parts = [[float(part.replace(",", ".")) for part in c.groups()] for c in clocks if c]
        seconds = np.array(parts) @ [3600, 60, 1]
        if seconds.max() < 86400 and np.diff(np.sort(seconds)).max(initial=0) > 43200:
            raise refuse(present[seconds.argmin()], "may be on the next day. Add the dates.")
    else:
        stamps = [
            re.sub(r"(?<=:\d\d),(?=\d)", ".", text) for text in _as_iso(present, options, refuse)
        ]
        with warnings.catch_warnings(action="ignore"):
            parsed = pandas.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
        if parsed.isna().any():
            raise refuse(present[parsed.isna().argmax()], "is not a valid timestamp. Correct it.")
        seconds = np.asarray((parsed - parsed.min()) / pandas.Timedelta(seconds=1))
    known = dict(zip(present, seconds - seconds.min(), strict=True))
    return np.array([known.get(text, np.nan) for text in unique])[place]


def _as_iso(stamps: list[str], options: Options, refuse: Callable[..., ValueError]) -> list[str]:
    """Put the year first in dates that begin with the day or the month."""
    dates = [found for text in stamps if (found := _LOCAL.match(text))]
    dayfirst = options.dayfirst
    if dates and dayfirst is None:
        first, second = (max(int(date[i]) for date in dates) for i in (1, 3))
        dayfirst = first > 12 or (dates[0][2] == "." and second <= 12)
        one_day = len(dates) == len(stamps) and len({date[0] for date in dates}) == 1
        if not (dayfirst or second > 12 or one_day):
            raise refuse(
                dates[0].string,
                "is ambiguous: the day or the month may come first. State which with the option "
                "dayfirst.",
            )

    def rewrite(date: re.Match[str]) -> str:
        day, month = (date[1], date[3]) if dayfirst else (date[3], date[1])
        if int(month) > 12:
            raise refuse(date.string, f"has no month {month}. Write all the dates alike.")
        return f"{date[4] if len(date[4]) == 4 else '20' + date[4]}-{month:0>2}-{day:0>2}"

    return [_LOCAL.sub(rewrite, text, count=1) if _LOCAL.match(text) else text for text in stamps]
