"""Errors that reach the user as one line, each with its exit status."""

COMPLETE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class TestbedError(Exception):
    """The base class of the testbed's errors. Its message names the cause in one line.

    >>> try:
    ...     aoi_testbed.load_run("no-such-folder")
    ... except aoi_testbed.TestbedError as error:
    ...     print("no-such-folder" in str(error))
    True
    """

    __test__ = False  # pytest collects classes by the prefix of their name
    exit_status = FAILED


class InputError(TestbedError):
    """A keyword, a value or a file that you gave cannot be used.

    >>> try:
    ...     aoi_testbed.run(mu=[0.9, 1.5])  # a probability cannot be above 1
    ... except aoi_testbed.InputError:
    ...     print("refused")
    refused
    """

    exit_status = BAD_INPUT


class MediumError(TestbedError):
    """A user's medium raised, hung or gave an answer that cannot be played."""

    waited_s = 0.0  # for the call that failed, while the caller's clock stood still


def printable(text: object, limit: int = 60) -> str:
    """Cut untrusted text to one short line, without characters that control a terminal."""
    whole = str(text)
    shown = "".join(char if char.isprintable() else "?" for char in whole[:limit])
    return shown + "..." if len(whole) > limit else shown
