"""Raises and checks the host's limits on files and processes, and explains its errors."""

import contextlib
import errno
import os
import resource
import sys
import threading

from shared.errors import TestbedError

_WANTED_LIMIT = 10_240  # macOS refuses more open files, whatever its hard limit says
_NO_PROCESS = "the host allows no more processes or threads (see ulimit -u)"


def raise_limits() -> None:
    for limit in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        soft, hard = resource.getrlimit(limit)
        wanted = _WANTED_LIMIT if hard == resource.RLIM_INFINITY else min(hard, _WANTED_LIMIT)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(limit, (wanted, hard))
    # OpenBLAS would start a thread per core, and interrupts the process if one is refused.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def check_limits(files: int, tasks: int) -> None:
    """Fail now with one error, not later in many processes. `tasks` includes threads."""
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if allowed != resource.RLIM_INFINITY and allowed < files:
        raise TestbedError(
            f"this needs {files} open files, and the host allows {allowed} (see ulimit -n)"
        )
    # Other programs or a container may share the limit, so it is tested by starting threads.
    # Only Linux counts those as processes. Elsewhere, `host_trouble` explains a failed start.
    if sys.platform == "linux" and (allowed := _threads_started(tasks)) < tasks:
        raise TestbedError(
            f"this needs {tasks} more processes and threads, and the host allows {allowed} "
            "(see ulimit -u)"
        )


def _threads_started(wanted: int) -> int:
    enough, trials = threading.Event(), list[threading.Thread]()
    try:
        with contextlib.suppress(RuntimeError):
            while len(trials) < wanted:
                (trial := threading.Thread(target=enough.wait)).start()
                trials.append(trial)
    finally:
        enough.set()
        for trial in trials:
            trial.join()
    return len(trials)


def shortage(error: BaseException | None) -> str | None:
    """What the host has run out of, if that is the cause."""
    if isinstance(error, MemoryError):
        return "the host has no more memory for this process"
    if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        return _NO_PROCESS
    if isinstance(error, OSError | ImportError) and os.strerror(errno.EMFILE) in str(error):
        return "the host allows no more open files (see ulimit -n)"
    return _NO_PROCESS if isinstance(error, BlockingIOError) else None


def host_trouble(error: BaseException | None) -> str | None:
    """The cause in one line, if the host is at fault and not our code."""
    if isinstance(error, BaseExceptionGroup):
        return next(filter(None, map(host_trouble, error.exceptions)), None)
    if lack := shortage(error):
        return lack
    # A timeout without a number is one of our own waits.
    if isinstance(error, OSError) and (error.errno or not isinstance(error, TimeoutError)):
        cause = error.strerror or str(error) or type(error).__name__
        return f"cannot use {error.filename}: {cause}" if error.filename else cause
    return None
