"""Errors that reach the user as one line, each with its exit status."""

COMPLETE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class TestbedError(Exception):
    """Something failed for a reason that the message names."""

    __test__ = False  # pytest collects classes by the prefix of their name
    exit_status = FAILED


class InputError(TestbedError):
    """What the user typed or supplied cannot be used."""

    exit_status = BAD_INPUT


def printable(text: object, limit: int = 60) -> str:
    """Cut untrusted text to one short line, without characters that control a terminal."""
    whole = str(text)
    shown = "".join(char if char.isprintable() else "?" for char in whole[:limit])
    return shown + "..." if len(whole) > limit else shown
