"""docs/keys.md, from the keys' declarations."""

from collections.abc import Iterable

from aoi_testbed.inputs.sweep_keys import SweepKeys
from manual.markdown import code, page, prose, table
from shared.config.fields import DeclaredKey, declared_in
from shared.config.scenario import Scenario

_INTRODUCTION = """\
A *scenario* is the set of settings for an experiment, and a *key* is one setting. This page lists
every key. You can give a key in four ways:

| where | example |
| --- | --- |
| in a [scenario file](scenarios.md) | `slot_ms = 20` |
| as an environment variable, which overrides the file | `AOI_SLOT_MS=20` |
| as a flag, which overrides both | `--slot-ms 20` |
| as a keyword in Python, which counts as a flag | `slot_ms=20` |

Below, each key is followed by its flag and its variable. A key that is true or false also has a
flag that turns it off, such as `--no-timeouts`. The [glossary](glossary.md) explains the terms."""

_IN_SWEEP = {
    "used": "",
    "timed": "A sweep takes it only with `slot_ms`.",
    "timeout": "A sweep without `slot_ms` ignores it.",
    "ignored": "A sweep ignores it.",
    "refused": "A sweep refuses it.",
}


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_value, value))
    return "" if value is None else str(value).lower().removesuffix(".0")


def _row(key: DeclaredKey) -> tuple[str, str]:
    setting = key.setting
    flag = key.flag and f"{key.flag} {setting.metavar}".strip()
    names = [key.key.rpartition(".")[2], flag, key.variable]
    if key.field.is_required():
        default = "Required."
    else:
        shown = prose(setting.unset) or code(_value(key.field.default))
        default = shown and f"Default: {shown}".removesuffix(".") + "."
    meaning = f"{prose(setting.about)} {default} {_IN_SWEEP[setting.in_sweep]}"
    return "<br>".join(code(name) for name in names if name), meaning


def _table(keys: Iterable[DeclaredKey]) -> str:
    return table(("key", "meaning"), map(_row, keys))


def keys_page() -> str:
    keys = declared_in(Scenario).values()
    plain = [key for key in keys if not key.table]
    parts = ["# Scenario keys", _INTRODUCTION]
    for panel in dict.fromkeys(key.setting.panel for key in plain):
        parts += [f"## {panel}", _table(key for key in plain if key.setting.panel == panel)]
    parts += [
        "## Tables",
        "A table is a group of keys. It has no flag or variable, so write it in a file, or give\n"
        "it as a dict in Python. A table with double brackets may be repeated.",
    ]
    for key in keys:
        if key.table:
            name = f"[[{key.key}]]" if key.is_list else f"[{key.key}]"
            about = f"{prose(key.setting.about)} {_IN_SWEEP[key.setting.in_sweep]}".strip()
            parts += [f"### {code(name)}", about, _table(key.table.values())]
    parts += [
        "## Keys of a sweep",
        "A [sweep](sweeps.md) also takes these keys. If one is named like a key above, it takes\n"
        "that key's place.",
        _table(declared_in(SweepKeys).values()),
    ]
    return page("the keys' declarations", parts)
