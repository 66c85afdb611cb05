"""Reads a trace's column of times, as loggers and spreadsheets write them.

A replay needs only their spacing. So a number may count in any unit, and 05/03/2024 is ambiguous
only if another order of day, month and year fits the whole column and spaces it differently.
"""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from shared.errors import InputError, printable

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER = re.compile(r"\d{1,20}([.,]\d+)?")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[t_ -]?(\d{4}|\d{6})?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ZONE_NAME = re.compile(r" \(?(?!utc|gmt)([a-z]{2,4}t)\)?$")
_YEAR_LAST = re.compile(r"^([a-z]+ \d+) (\d+:[\d:.]+)( [a-z]+)? (\d{4})$")  # as `date` prints it
_WRITTEN = re.compile(
    r"""(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.,年\ ]+)
        (?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,月\ ]+(?P<c>\d{1,4})[.日]?
        (?:(?:\ at\ |[t_,:\ -]+)(?P<hour>\d\d?)[.:h-](?P<minute>\d\d?)
           (?:[.:-](?P<second>\d\d?)(?:[.,](?P<fraction>\d+))?)?
           \ ?(?:(?P<half>[ap])\.?\ ?m\.?)?
           \ ?(?:z|utc|gmt)?\ ?(?P<offset>[-+]\d\d(?::?\d\d)?)?(?:\ utc)?
        )?""",
    re.VERBOSE,
)


def _date(found: re.Match[str], order: str) -> str:
    """The date in ISO form. `order` counts only where the text itself leaves it open."""
    parts = found.group("a", "b", "c")
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() or "." in found["mark"]:
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return f"{year if len(year) == 4 else '20' + year}-{number:02}-{int(day):02}"


def _time_of_day(found: re.Match[str]) -> str:
    hour, minute, second = (int(part or 0) for part in found.group("hour", "minute", "second"))
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    return f"{hour:02}:{minute:02}:{second:02}.{found['fraction'] or 0}{found['offset'] or ''}"


def _timestamp(text: str, order: str) -> float:
    text = _YEAR_LAST.sub(r"\1 \4 \2\3", _WEEKDAY.sub("", text))
    if found := _WRITTEN.fullmatch(text):
        text = f"{_date(found, order)}T{_time_of_day(found)}"
    elif found := _COMPACT.fullmatch(text):
        text = f"{found[1]}T{found[2] or '00'}"
    elif _NUMBER.fullmatch(text):
        raise ValueError  # among dates, its unit would matter
    else:
        text = re.sub(r"[t_ ](\d\d)[.:-](\d\d)[.:-](\d\d)", r"t\1:\2:\3", text)
    moment = datetime.fromisoformat(text.removesuffix(" utc").upper())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read_times(path: Path, lines: Mapping[str, int]) -> dict[str, float]:
    """Each text's time as a number. `lines` says where in the file a text stands."""
    texts = {when: " ".join(when.lower().strip("'").split()) for when in lines}
    if len({found and found[1] for found in map(_ZONE_NAME.search, texts.values())}) == 1:
        texts = {when: _ZONE_NAME.sub("", text) for when, text in texts.items()}
    if all(map(_NUMBER.fullmatch, texts.values())) and not all(
        map(_COMPACT.fullmatch, texts.values())
    ):
        return {when: float(text.replace(",", ".")) for when, text in texts.items()}

    def refusal(when: str, cause: str = "") -> InputError:
        return InputError(
            f"{path}, line {lines[when]}: cannot read the date '{printable(when)}'{cause}; "
            "write it as 2018-01-11T16:32:22"
        )

    readings: list[dict[str, float]] = []
    for order in ("dmy", "mdy", "ymd"):
        readings.append(reading := {})
        with contextlib.suppress(ValueError, OverflowError):
            for when, text in texts.items():
                reading[when] = _timestamp(text, order)
    best = max(readings, key=len)
    if len(best) < len(texts):
        raise refusal(list(texts)[len(best)])
    first = next(iter(texts))
    for other in (reading for reading in readings if len(reading) == len(texts)):
        for when in texts:
            if abs(other[when] - other[first] - (best[when] - best[first])) > 1e-3:
                doubtful = when if other[when] != best[when] else first
                raise refusal(doubtful, ", as its day and month could be in either order")
    return best
