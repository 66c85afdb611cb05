"""Turns the code blocks of a page of the manual into one Python script that runs them in order.

| block | what happens to it |
| --- | --- |
| sh | is run by a shell of its own, which waits for its background jobs |
| python | is part of the script, so the blocks of a page share their variables |
| toml | must load as a scenario, of a run or of a sweep |
| python or toml that starts with a comment such as `# mine.py` | is saved as that file |
| text | is output or a diagram, and is not run |
| after a line `<!-- run by tests/FILE.py::TEST -->` | is left to that test, which must exist |
| starting with the comment `Not run by the tests: REASON.` | is not run |

Any other block is an error. A line of the script has the number that it has in the page.
"""

import os
import re
import runpy
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]  # not from `basics`, which would load pytest into each script

_LANGUAGES = {"sh", "python", "toml", "text", "c", "cpp", "diff", "ini", "json", "yaml"}
_NOT_RUN = re.compile(r"(#|//) Not run by the tests: \S")
_FILE_NAME = re.compile(r"# ([\w-]+\.(?:py|toml))\n")
_RUN_BY = re.compile(r"\s*<!-- run by (.*?) -->\s*")
_WAIT = 'for job in $(jobs -p); do wait "$job"; done'


class BadBlock(Exception):
    pass


def shell(commands):
    script = f"{commands}\n{_WAIT}"
    subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], check=True)


def save(name, text):
    Path(name).write_text(text, encoding="utf-8")


def run_file(name):
    runpy.run_path(name, run_name="__main__")


def load_scenario(text):
    from aoi_testbed import InputError
    from aoi_testbed.inputs import settings
    from aoi_testbed.sweeps.plan import plan_cells

    # The small sizes are left out, since the file may name a later slot.
    unsized = {name: value for name, value in os.environ.items() if not name.startswith("AOI_")}
    with (
        mock.patch.dict(os.environ, unsized, clear=True),
        tempfile.NamedTemporaryFile(suffix=".toml", dir=".") as file,
    ):
        save(file.name, text)
        try:
            settings.resolve_scenario(settings.gather_settings(Path(file.name), {}))
        except InputError:
            plan_cells(settings.gather_settings(Path(file.name), {}, for_sweep=True))


def _check_test_exists(name):
    file, _, test = name.partition("::")
    text = (ROOT / file).read_text(encoding="utf-8") if (ROOT / file).is_file() else ""
    if test not in re.findall(r"^(?:async )?def (test_\w+)\(", text, re.MULTILINE):
        raise BadBlock(f"there is no test {name}")


def _blocks_to_run(page):
    """The line, language and text of each block that is neither output nor marked."""
    from markdown_it import MarkdownIt

    lines = ["", *page.splitlines()]
    for name in _RUN_BY.findall(page):
        _check_test_exists(name)
    for token in MarkdownIt().parse(page):
        if token.type not in ("fence", "code_block"):
            continue
        line, language = token.map[0] + 1, token.info.strip()
        if language not in _LANGUAGES:
            raise BadBlock(f"line {line}: the language '{language}' is not known")
        is_marked = _RUN_BY.fullmatch(lines[line - 1]) or _NOT_RUN.match(token.content)
        if language in ("sh", "python", "toml") and not is_marked:
            yield line, language, token.content
        elif language != "text" and not is_marked:
            raise BadBlock(f"line {line}: {language} cannot be run here, so mark the block")


def _call(function, *arguments):
    return f"__import__('support.pages').pages.{function.__name__}(*{arguments!r})"


def script_of(page):
    """Empty if the page has nothing to run."""
    lines, blocks = [], list(_blocks_to_run(page))
    for index, (line, language, text) in enumerate(blocks):
        lines += [""] * (line - len(lines))
        named = _FILE_NAME.match(text)
        if language == "sh":
            lines.append(_call(shell, text))
        elif named:
            lines.append(_call(save, named[1], text))
            stem, later = Path(named[1]).stem, "".join(each[2] for each in blocks[index + 1 :])
            if not re.search(rf"{re.escape(named[1])}|(from|import) {stem}\b", later):
                is_python = language == "python"  # no later block tries this file
                lines.append(_call(run_file, named[1]) if is_python else _call(load_scenario, text))
        elif language == "toml":
            lines.append(_call(load_scenario, text))
        else:
            lines += text.splitlines()
    return "\n".join(lines)
