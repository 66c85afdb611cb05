"""Lists of numbers as people type them: "1, 2", "0,8; 0,75", "90 % 80 %", 0:10:2, array([…]).

Every such list passes through `entries`, which refuses one that has two readings.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from shared import limits
from shared.config import parsing
from shared.errors import printable

Reader = Callable[[object], float]  # of one number

_UNIT = r"(?i:%|[kM]|[muµμ]?s|sec|min|dBm?)"
_ENDS_IN_UNIT = re.compile(rf"[\d.] ?({_UNIT})$")
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}[,. ]\d{3}([.,]\d+)?" + f"{_UNIT}?")
_RANGE = re.compile(r"([^:]+?)(?::|\.\.)([^:]+)(?::([^:]+))?")
_ROW_IN_BRACKETS = r"\[([^][]*)\]"

# Where a text is split. The last two do not split what may be one number, as 12,5 or 1 500.
_AT_EVERY_SEPARATOR = r"[,\s]+"
_NOT_AT_COMMAS = r"\s?,\s|\s,?"
_NOT_AT_SPACES = r"\s?,\s?|\n|(?<!\d) | (?!\d{3}(?!\d))"


def normalised(text: str) -> str:
    """Rewrites arrays and tuples as [lists], with single spaces between values and none in them."""
    text = re.sub(r"\s+", lambda gap: "\n" if {"\n", "\r"} & set(gap[0]) else " ", text.strip())
    text = re.sub(parsing.TYPESET_MINUS, "-", text)
    text = re.sub(r",\s?dtype=[\w.]+", "", text)
    text = re.sub(r"\b(?:np\.|numpy\.)?(?:array|float\d\d|int\d\d)\(([^()]*)\)", r"\1", text)
    text = re.sub(rf"(?<=[\d.]) (?={_UNIT}(?!\w))", "", text)
    return re.sub(r" ?(:|/|\.\.) ?", r"\1", text).replace("(", "[").replace(")", "]")


def _try_read(entry: object, read: Reader) -> float | None:
    with contextlib.suppress(ValueError):
        return read(entry)
    return None


def _has_stray_zeros(parts: list[str]) -> bool:
    """A leading zero shows that a number such as 1,000 or 0,05 has been split in two."""
    padded = [bool(re.match(r"0\d", part)) for part in parts]
    return any(padded) and not padded[0]


def _describe(parts: list[str]) -> str:
    return f"{len(parts)} values ({printable('; '.join(parts), 30)})"


def _split(text: str, separators: str) -> list[str]:
    return [part for each in re.split(separators, text) if (part := each.strip().strip("'\""))]


def _split_list(given: str, read: Reader) -> list[str]:
    text = normalised(given).removeprefix("[").removesuffix("]").strip().rstrip(",;")
    text = re.sub(r"""(?<=['"]),\s?(?=['"])""", ";", text)  # quotes show where a value ends
    if re.search(r"(^|[,;])\s?[,;]", text):
        raise ValueError(f"'{printable(given)}' has an empty entry")
    if ";" in text:
        if "," in text and re.search(r"\d\.\d|(^|[;,\s])\.\d", text):
            raise ValueError(
                f"the commas of '{printable(text)}' could be decimal commas or separators; "
                "use one separator between values, and one for decimals"
            )
        return _split(text, r"[;\n]")
    if re.fullmatch(rf"([-+]?\d+,\d+{_UNIT}(,|$)){{2,}}", text):  # 12,5ms,31,25ms
        text = re.sub(r"(?<!\d),", " ", text)
    parts = _split(text, _AT_EVERY_SEPARATOR)

    def are_numbers(found: list[str]) -> bool:
        ends = (end for part in found for end in re.split(r":|\.\.", part) if end.lower() != "none")
        return not _has_stray_zeros(found) and all(
            _try_read(end, read) is not None or _WITH_THOUSANDS.fullmatch(end) for end in ends
        )

    for separators in (_NOT_AT_COMMAS, _NOT_AT_SPACES):
        fewer = _split(text, separators)
        if 1 < len(fewer) < len(parts) and are_numbers(fewer):
            if not are_numbers(parts):
                return fewer
            raise ValueError(
                f"this could be {_describe(fewer)} or {_describe(parts)}; "
                "put semicolons between the values"
            )
    if _has_stray_zeros(parts):
        if "," not in text and _try_read(text, read) is not None:
            return [text]
        raise ValueError(
            f"commas and spaces separate the values of '{printable(text)}'; put none in a number, "
            "or put semicolons between values that have a decimal comma"
        )
    return parts


def _is_in_order(values: list[float | None]) -> bool:
    numbers = [each for each in values if each is not None]
    return numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True))


def _check_units(found: list[Any], read: Reader) -> None:
    """Refuses 1,2,5%, where the unit may be meant for all, unless that would change no value."""
    texts = [str(entry).strip() for entry in found]
    units = [match[1] if (match := _ENDS_IN_UNIT.search(text)) else "" for text in texts]
    for unit in filter(None, dict.fromkeys(units)):
        alone = [_try_read(text, read) for text in texts]
        shared = [
            _try_read(t if own else t + unit, read) for t, own in zip(texts, units, strict=True)
        ]
        is_multiple = unit in ("k", "K", "M")
        if is_multiple and _is_in_order(alone) and not _is_in_order(shared):  # 500,1k,2k
            continue
        for text, one, other in zip(texts, alone, shared, strict=True):
            if one is None or other in (None, one) or (is_multiple and one >= 1000):
                continue
            raise ValueError(
                f"only some values have a unit, so {printable(text)} could be {one:g} or "
                f"{printable(text)}{unit}; give every value its unit, or none"
            )


def _range(entry: object, read: Reader) -> list[object]:
    """Expands FIRST:LAST or FIRST..LAST, with an optional :STEP. Both ends are included."""
    if not (isinstance(entry, str) and (found := _RANGE.fullmatch(entry.strip()))):
        return [entry]
    parts, name = [part for part in found.groups() if part], f"the range {printable(entry)}"
    if any(_try_read(part, read) is None for part in parts):
        return [entry]  # the key's own check names the cause
    _check_units(parts, read)
    if any(re.fullmatch(r"[1-9]\d{0,2}\.\d00", part) for part in parts):
        raise ValueError(f"{name} could have fractions or thousands; leave out the zeros or dots")
    if not (found[3] or all(re.fullmatch(r"\s?-?\d+\s?", part) for part in parts)):
        raise ValueError(f"{name} needs a step, as in FIRST:LAST:STEP")
    first, last, step = (Decimal(repr(read(part))) for part in (*parts, "1")[:3])
    if first > last or (found[3] and not 0 < step <= (last - first) * Decimal("1.000000001")):
        raise ValueError(f"{name} must rise, and its step comes last: FIRST:LAST:STEP")
    count = math.floor((last - first) / step + Decimal("1e-9")) + 1
    if count > limits.MAX_CELLS:
        raise ValueError(f"{name} is over the limit of {limits.MAX_CELLS:,} values")
    values = (first + index * step for index in range(count))
    return [int(each) if each == int(each) else float(f"{each:.15g}") for each in values]


def entries(value: object, read: Reader, ranges: bool = False) -> list[Any]:
    """A list's entries as they were written. `read` tells what could be one of its numbers."""
    found: list[Any] = (
        list(value) if isinstance(value, list | tuple) else _split_list(str(value), read)
    )
    if not any(isinstance(entry, str) for entry in found):
        return found
    _check_units(found, read)
    if not ranges:
        return found
    expanded = (each for entry in found for each in _range(entry, read))
    if len(found := list(itertools.islice(expanded, limits.MAX_CELLS + 1))) > limits.MAX_CELLS:
        raise ValueError(f"more values than the limit of {limits.MAX_CELLS:,} cells")
    return found


def is_several(value: object, read: Reader) -> bool:
    """Whether the value could be a list or a range. 12,5 could, though it is also one number."""
    if not isinstance(value, str):
        return isinstance(value, list | tuple)
    parts = _split(normalised(value), r"[][,;:\s]+|\.\.")
    are_numbers = all(part.lower() == "none" or _try_read(part, read) is not None for part in parts)
    return len(parts) > 1 and are_numbers and not _has_stray_zeros(parts)


def is_single(value: object) -> bool:
    """Whether the value is one entry, and neither a list nor a text that holds a list."""
    return not (isinstance(value, list | tuple) or re.search(r"[][,;\s]", normalised(str(value))))


def _groups(text: str) -> list[int]:
    """The sizes of the groups in "1,2 3,4" or "1 2, 3 4". One kind of separator gives one."""
    text = normalised(text).strip("[],; \n")
    for separators in (r"\s?,?\s", r"\s?,\s?"):
        sizes = [len(_split(group, _AT_EVERY_SEPARATOR)) for group in _split(text, separators)]
        if len(sizes) > 1 and max(sizes) > 1:
            return sizes
    return [len(_split(text, _AT_EVERY_SEPARATOR))]


def probabilities(value: object, ranges: bool = False) -> list[float]:
    found = entries(value, parsing.probability, ranges)
    # This shortcut matters for a replayed trace, which may have a million values.
    if all(type(entry) is float and 0 <= entry <= 1 for entry in found):
        return [entry or 0.0 for entry in found]
    for whole, fraction in itertools.pairwise(map(str, found)):
        if whole == "0" and fraction.isdigit() and fraction not in ("0", "1"):
            raise ValueError(
                f"0,{printable(fraction)} looks like a decimal comma; write "
                f"0.{printable(fraction)}, or put semicolons between the values"
            )
    return [parsing.probability(entry) for entry in found]


def channels(value: object, rows_expected: bool = False) -> list[float]:
    """One row of probabilities. Refuses mixed separators that could stand for several rows."""
    row = probabilities(value)
    sizes = _groups(value) if isinstance(value, str) else []
    if len(sizes) > 1 and sum(sizes) == len(row) and (rows_expected or len(set(sizes)) == 1):
        raise ValueError(
            f"'{printable(value)}' could be one row of {len(row)} values or {len(sizes)} rows; "
            "put one kind of separator between a row's values, and ; between source_mu's rows"
        )
    return row


def _row_texts(given: str) -> list[str]:
    if len(set(re.findall(r"\s+", given.strip()))) > 1 and not re.search(r"[][(,;\r\n]", given):
        raise ValueError("uneven spaces could separate values or rows; put semicolons between rows")
    text = normalised(given)
    if text.count("[") > 1:
        if stray := re.sub(_ROW_IN_BRACKETS, "", text).strip("[],; \n"):
            raise ValueError(f"'{printable(stray)}' is outside the rows' brackets")
        return re.findall(_ROW_IN_BRACKETS, text)
    text = text.removeprefix("[").removesuffix("]").strip().rstrip(";")
    return text.splitlines() if "\n" in text or not text else text.split(";")


def rows(value: object) -> list[list[float]]:
    """Rows of probabilities. In a text, brackets, line ends or semicolons separate the rows."""
    if isinstance(value, str):
        value = _row_texts(value)
    elif not isinstance(value, list | tuple) or any(map(is_single, value)):
        raise ValueError(
            "give a row of probabilities for each source, as in [[0.9, 0.5], [0.4, 0.8]]"
        )
    table: list[list[float]] = []
    for number, given in enumerate(value, 1):
        try:
            table.append(row := channels(given, rows_expected=len(value) == 1))
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
        if not 1 <= len(row) <= limits.MAX_CHANNELS:
            raise ValueError(f"row {number} has {len(row)} values; give 1 to {limits.MAX_CHANNELS}")
        if len(row) != len(table[0]):
            raise ValueError(f"row {number} has {len(row)} values, and row 1 has {len(table[0])}")
    return table


def weights(value: object) -> list[float]:
    found = [parsing.quantity(entry) for entry in entries(value, parsing.quantity)]
    for weight in found:
        if weight <= 0:
            raise ValueError(f"{weight:g} is not above 0")
        if not limits.MIN_WEIGHT <= weight <= limits.MAX_WEIGHT:
            raise ValueError(
                f"{weight:.10g} is outside the limits, {limits.MIN_WEIGHT:f} to "
                f"{limits.MAX_WEIGHT:,.0f}; scale all the weights"
            )
    return found
