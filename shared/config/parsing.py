"""Values as people type them: 2e4, 20_000, 1/3, 20 ms, DLTS_AA.

Each reader returns the one meaning a text can have, or raises ValueError with the cause.
"""

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal, InvalidOperation

from shared.errors import InputError, printable

# What the paper and other tools call our keys and flags. These are suggested, never assumed.
SYNONYMS = {
    **dict.fromkeys(("m", "nodes", "users", "agents", "players"), ("sources",)),
    **dict.fromkeys(("n", "arms"), ("channels", "mu")),
    **dict.fromkeys(("t", "horizon", "steps", "rounds"), ("slots",)),
    **dict.fromkeys(("μ", "µ", "p", "pdr", "probabilities"), ("mu",)),
    **dict.fromkeys(("policy", "policies", "algorithm", "algo"), ("policies", "policy")),
    **dict.fromkeys(("δ", "gap"), ("delta",)),
    **dict.fromkeys(("trace", "csv"), ("k7",)),
    **dict.fromkeys(("o", "output", "out"), ("out", "to")),
    **dict.fromkeys(("repeats", "trials", "seeds"), ("runs",)),
}

_MICROSECONDS = {"us": 1, "µs": 1, "μs": 1, "ms": 1000, "s": 10**6, "sec": 10**6, "min": 6 * 10**7}
_NOT_IN_BRACKETS = r"(?![^()]{0,4000}\))"  # leaves a policy's parameters together
_GROUPED = re.compile(r"[1-9]\d{0,2}([,'’\s]\d{3})+")
TYPESET_MINUS = r"(?<![\w.])[−–‐‑‒](?=\.?\d)"  # not the dash of 1–5
COULD_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@contextlib.contextmanager
def as_input_error(where: object = "") -> Iterator[None]:
    """Turns a reader's ValueError into the line that the user sees."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    options = list(known)
    close = [meant for meant in SYNONYMS.get(word.lower(), ()) if meant in options]
    close = close or difflib.get_close_matches(word.lower()[:60], options, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(options)}"


def _decimal(value: object, text: str) -> Decimal:
    if found := re.fullmatch(r"(\d+(?:\.\d\d?)?) ?([kKM])", text):
        text = found[1] + ("e6" if found[2] == "M" else "e3")
    text = re.sub(r"^10(\^|\*\*)(?=-?\d+$)", "1e", text)
    try:
        number = Decimal(text[:400])
    except InvalidOperation:
        number = Decimal("nan")
    if not number.is_finite() or len(text) > 400:
        raise ValueError(f"'{printable(value)}' is not a number; write it in digits alone")
    if number and number.adjusted() > 30:
        raise ValueError(f"{printable(value)} is far too large")
    return number


def _check_one_reading(text: str) -> None:
    if COULD_BE_GROUPED.fullmatch(text):
        fraction, thousands = float(text.replace(",", ".")), re.sub("[.,]", "", text)
        raise ValueError(
            f"{text} could be a fraction or thousands, {fraction:g} or {thousands}; "
            f"write it without the {'comma' if ',' in text else 'dot'}"
        )


def whole_number(value: object) -> int:
    text = str(value).strip()
    if _GROUPED.fullmatch(text):
        text = re.sub(r"\D", "", text)
    _check_one_reading(text)
    number = _decimal(value, text)
    if number != number.to_integral_value():
        raise ValueError(f"{printable(value)} is not a whole number")
    return int(number)


def real_number(value: object) -> float:
    text = str(value).strip()
    if not text.isascii():
        text = re.sub(TYPESET_MINUS, "-", text)
    if "," in text:
        _check_one_reading(text)
    if found := re.fullmatch(r"(-?\d{1,30}) ?/ ?([1-9]\d{0,29})", text):
        return int(found[1]) / int(found[2])
    return float(_decimal(value, text.replace(",", "."))) + 0.0  # adding 0.0 clears a sign on zero


def quantity(value: object) -> float:
    """A real number, or a percentage."""
    text = str(value).strip()
    return real_number(text[:-1]) / 100 if text.endswith("%") else real_number(text)


def decibels(value: object) -> float:
    """Only differences between powers matter, so dBm will do as well as dB."""
    return real_number(re.sub(r"(?i)(?<=[\d.])\s?dBm?$", "", str(value).strip()))


def duration(value: object, unit: str) -> float:
    """A time in `unit`. The text may name its own: 20ms, 0.5 s."""
    text = str(value).strip()
    named = text[len(text.lower().rstrip("".join(_MICROSECONDS))) :].lower()
    if named not in _MICROSECONDS:
        return real_number(value)
    return real_number(text[: -len(named)]) * (_MICROSECONDS[named] / _MICROSECONDS[unit])


def milliseconds(value: object) -> float:
    return duration(value, "ms")


def seconds(value: object) -> float:
    return duration(value, "s")


def probability(value: object) -> float:
    text = str(value).strip()
    if not 0 <= (number := quantity(text)) <= 1:
        percent = f"; for {number:g}% write {number / 100:g}" if 2 <= number <= 100 else ""
        raise ValueError(f"{printable(text)} is outside [0, 1]{percent}")
    return number


def items(value: object, separators: str = r"[,\s]+") -> list[object]:
    """A list of words, or a text holding one. If it has semicolons, only they separate."""
    if isinstance(value, list | tuple):
        return list(value)
    text = str(value).strip().removeprefix("[").removesuffix("]").strip().rstrip(",;")
    if re.search(r"(^|[,;])\s*[,;]", text):
        raise ValueError(f"'{printable(value)}' has an empty entry")
    parts = re.split(";" + _NOT_IN_BRACKETS, text)
    if len(parts) == 1:
        parts = re.split(separators + _NOT_IN_BRACKETS, text)
    return [part.strip().strip("'\"") for part in parts if part.strip()]


def folded(word: object) -> str:
    return re.sub(r"[-–_\s]", "", str(word)).lower()


def keyword(value: object, known: Iterable[str], what: str = "value") -> str:
    """The known word that `value` spells, whatever its case, hyphens and underscores."""
    known = list(known)
    if value in known:
        return str(value)
    options = {folded(word): word for word in known}
    if folded(value) not in options:
        hint = suggestion(str(value), options.values())
        raise ValueError(f"unknown {what} '{printable(value)}'; {hint}")
    return options[folded(value)]


def mixes(value: object) -> list[list[object]]:
    """A sweep's policies. Each is a list with one per source, or a text such as a+b+c."""
    plus = re.compile(r"\+" + _NOT_IN_BRACKETS)
    return [
        list(each if isinstance(each, list | tuple) else plus.split(str(each)))
        for each in items(value, separators=",")
    ]


def to_microsecond(value: object) -> float:
    return math.floor(milliseconds(value) * 1000 + 0.5) / 1000
