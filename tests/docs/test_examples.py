"""Runs the code blocks of Getting started and the Guides. support/pages.py has the rules."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from manual import DOCS
from manual.contents import parts
from support.basics import ROOT
from support.pages import BadBlock, script_of

PAGES = [*parts()["Getting started"], *parts()["Guides"]]
SMALL_SIZES = {"AOI_SLOTS": "200", "AOI_RUNS": "4", "AOI_REPORT": "no"}


def start(lab, page):
    """In an empty folder with a copy of examples/, as if the project were installed."""
    shutil.copytree(ROOT / "examples", lab.folder / "examples")
    (lab.folder / "page.py").write_text(script_of(page), encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    imports = {"PYTHONPATH": str(ROOT / "tests"), "MPLBACKEND": "agg"}
    return lab.spawn(sys.executable, "page.py", PATH=path, **imports, **SMALL_SIZES)


def fenced(language, text):
    return f"```{language}\n{text}\n```\n"


@pytest.mark.parametrize("name", PAGES)
def test_the_blocks_of_a_page_run_in_order(lab, name):
    start(lab, (DOCS / name).read_text(encoding="utf-8")).wait()


def test_blocks_share_files_and_variables_and_marked_ones_are_left_out(lab):
    page = (
        fenced("python", "# mine.py\nprint('from the file')")
        + fenced("python", "count = 41")
        + fenced("sh", "python mine.py")
        + fenced("sh", "# Not run by the tests: it fails.\nfalse")
        + "<!-- run by tests/docs/test_examples.py::test_a_block_that_fails_is_found -->\n"
        + fenced("sh", "false")
        + fenced("text", "false")
        + fenced("python", "print(count + 1)")
    )
    assert start(lab, page).wait().splitlines() == ["from the file", "42"]


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (fenced("sh", "(exit 7)\ntrue"), "status 7"),
        (fenced("sh", "(exit 7) | cat"), "status 7"),
        (fenced("sh", "(sleep 0.1; exit 7) &"), "status 7"),
        ("Text.\n\n" + fenced("python", "1 / 0"), 'page.py", line 4'),
        (fenced("python", "# unused.py\n1 / 0"), "ZeroDivisionError"),
        (fenced("toml", "slots = -1"), "InputError"),
    ],
    ids=["command", "pipe", "background", "python", "unused-file", "scenario"],
)
def test_a_block_that_fails_is_found(lab, block, cause):
    process = start(lab, block)
    assert process.popen.wait() == 1
    assert cause in process.output


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        (fenced("bash", "true"), "'bash' is not known"),
        (fenced("", "true"), "'' is not known"),
        ("Text.\n\n    indented\n", "line 3"),
        (fenced("c", "int x;"), "mark the block"),
        ("<!-- run by tests/docs/test_examples.py::test_absent -->\n", "no test"),
        ("<!-- run by tests/absent.py::test_absent -->\n", "no test"),
    ],
    ids=["bash", "no-language", "indented", "unmarked-c", "absent-test", "absent-file"],
)
def test_a_block_that_would_escape_the_tests_is_refused(page, cause):
    with pytest.raises(BadBlock, match=cause):
        script_of(page)
