"""Resolves and decodes a user's files, and writes ours atomically."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from shared.errors import InputError, TestbedError, printable

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def user_path(given: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """Read a path as a shell would, with quotes and `~`. A relative one starts at `folder`."""
    text = os.fspath(given)
    if "\0" in text:
        raise InputError(f"{printable(text)} is not a path")
    if not text.startswith("~") and os.path.lexists(folder / text):
        return folder / text
    text = re.sub(r"""^(["'])(.*)\1$""", r"\2", text.strip())
    if found := re.match(r"file://(localhost)?(/.*)", text):
        text = unquote(found[2])
    text = re.sub(r"^\$(HOME|\{HOME\})(?=/|$)", "~", text)
    if text.startswith("~"):
        with contextlib.suppress(RuntimeError):  # no such user
            text = str(Path(text).expanduser())
    if re.match(r"~(/|$)|~[\w.-]+/", text) and not os.path.lexists(folder / text):
        raise InputError(f"{printable(text, 200)}: there is no such home folder; write it in full")
    if "\\" in text and os.sep == "/":
        raise InputError(f"{printable(text, 200)} has backslashes; write a path here with /")
    return folder / text


def text_encoding(start: bytes) -> str:
    """The encoding that a file's first four bytes show."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which replaces it if the block succeeds."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
