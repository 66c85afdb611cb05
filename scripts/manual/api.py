"""docs/api.md, from the docstrings of the public names."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import aoi_testbed
import aoi_testbed.environment
from manual.markdown import page, with_links

_INTRODUCTION = """\
This page lists everything that a Python program may use. [Using Python](python.md) is the guide.
The examples need only this import:

```python
import aoi_testbed
```

In an example, `>>>` and `...` start the lines that you type, and the other lines are what Python
prints. `Policy` and `Needs` can also be imported from `source_agent`. The results and the formulas
can also be imported from `monitor`."""

_SECTIONS = {  # by the start of the name of the module that defines a name
    "Experiments": ("aoi_testbed.api",),
    "Results": ("monitor",),
    "Writing a policy": ("source_agent", "shared.kernel"),
    "Writing a medium": ("aoi_testbed.medium",),
    "Formulas": ("shared.model.closed_forms",),
    "Errors": (),
    "The PettingZoo environment": ("aoi_testbed.environment",),
}
_LINE_LENGTH = 80


def public_names() -> dict[str, Any]:
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (aoi_testbed, aoi_testbed.environment)
        for name in module.__all__
    }


def public_members(value: Any) -> dict[str, Any]:
    """The methods and properties that a class itself defines."""
    kinds = (property, functools.cached_property, classmethod, staticmethod)
    return {
        name: getattr(value, name)
        for name, member in (vars(value) if isinstance(value, type) else {}).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
    }


def _section(value: Any) -> str:
    if isinstance(value, type) and issubclass(value, Exception):
        return "Errors"
    (found,) = (name for name, homes in _SECTIONS.items() if value.__module__.startswith(homes))
    return found


def _signature(name: str, value: Any) -> str:
    """Without annotations, whose text differs between versions of Python and numpy."""
    parameters = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    listed = str(inspect.Signature(bare))[1:-1]
    if len(name + listed) > _LINE_LENGTH:
        listed = "\n" + "".join(f"    {each},\n" for each in listed.split(", "))
    return f"```python\n{name}({listed})\n```"


def _entry(name: str, value: Any) -> Iterator[str]:
    if callable(value) and _section(value) != "Errors":
        yield _signature(name, value)
    for paragraph in inspect.cleandoc(value.__doc__).split("\n\n"):
        is_example = paragraph.startswith(">>>")
        yield f"```pycon\n{paragraph}\n```" if is_example else with_links(paragraph)


def api_page() -> str:
    parts = ["# The Python API", _INTRODUCTION]
    for section in _SECTIONS:
        parts.append(f"## {section}")
        if "PettingZoo" in section:
            parts.append(
                "These names need `import aoi_testbed.environment`, and the packages that\n"
                "[the guide](pettingzoo.md) names."
            )
        for name, value in public_names().items():
            if _section(value) == section:
                parts += [f"### `{value.__name__}`", *_entry(name, value)]
                for inner, member in public_members(value).items():
                    title = f"{value.__name__}.{inner}"
                    parts += [f"#### `{title}`", *_entry(title, member)]
    return page("the docstrings", parts)
