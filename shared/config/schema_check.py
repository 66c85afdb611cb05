"""Checks a user's table against a schema, and says in one line what is wrong with it."""

from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from shared import limits
from shared.config import parsing
from shared.errors import InputError, printable

_Model = TypeVar("_Model", bound=BaseModel)


def known_keys(table: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """The table with each key spelt as in `known`."""
    spelt = {parsing.keyword(key, known, "key"): value for key, value in table.items()}
    if len(spelt) < len(table):
        raise ValueError("a key is given twice, in two spellings")
    return spelt


def explain(error: ValidationError) -> str:
    """The first problem that pydantic found, as one line."""
    problem = error.errors()[0]
    where = " ".join(
        f"entry {part + 1}" if isinstance(part, int) else printable(part) for part in problem["loc"]
    )
    context, given = problem.get("ctx", {}), printable(problem["input"])
    match problem["type"]:
        case "value_error":
            cause = str(context["error"])
        case "greater_than_equal":
            cause = f"{given} is below the least allowed, {context['ge']}"
        case "less_than_equal":
            cause = f"{given} is above the limit, {context['le']:,}"
        case "too_long":
            cause = f"more than the limit of {context['max_length']} values"
        case "too_short":
            cause = "needs at least one value"
        case "missing":
            cause = "is missing"
        case "tuple_type":
            cause = f"must be a list of tables, written [[{where}]]"
        case "model_type":
            cause = "must be a table of keys and values"
        case "string_pattern_mismatch":  # only a device's name has a pattern
            cause = (
                f"'{given}' cannot be a name: use up to {limits.NAME_CHARS} of the letters A to Z, "
                "digits, _ . and -, without spaces, and start with a letter or digit"
            )
        case "string_type":
            cause = f'{given} must be text, in "quotes"'
        case "bool_parsing":
            cause = f"'{given}' is not true or false"
        case _:
            cause = problem["msg"][0].lower() + problem["msg"][1:]
    return f"{where}: {cause}" if where else cause


def validated(model: type[_Model], settings: dict[str, Any]) -> _Model:
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        raise InputError(explain(error)) from None
