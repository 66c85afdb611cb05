"""Reads the user's settings, in a container whose working directory is the project's folder."""

import contextlib
import difflib
import logging
import os
import re
from pathlib import Path

from aoi_testbed.inputs.settings import gather_settings, on_the_wall_clock, resolve_scenario
from shared.config.scenario import Scenario
from shared.errors import InputError, printable
from shared.system.files import user_path

log = logging.getLogger(__name__)

_USED_ONLY_BY_COMPOSE = ("AOI_DASHBOARD_PORT", "AOI_IMAGE")


def outside_error(path: object) -> InputError:
    return InputError(
        f"{printable(path, 200)} is outside the project's folder, which is all that the "
        "containers see; copy it there, and name it by its path from that folder"
    )


def _check_inside(given: object) -> None:
    path = user_path(str(given))
    if not os.access(path, os.F_OK) and not path.resolve().is_relative_to(Path.cwd()):
        raise outside_error(given)


def read_scenario() -> Scenario:
    """Loads no policy: a user's policy runs in the sources' containers alone."""
    if file := os.environ.get("AOI_SCENARIO"):
        _check_inside(file)
    settings = on_the_wall_clock(gather_settings(None, {}), "Compose")
    if measured := settings.get("k7") or settings.get("source_mu_run"):
        _check_inside(measured)
    return resolve_scenario(settings, load_policies=False)


def warn_of_unknown_variables() -> None:
    """Call this in the mqtt container, whose environment has the variables that count."""
    known = [*os.environ.keys() - {"AOI_CONTAINERS"}, *_USED_ONLY_BY_COMPOSE]
    with contextlib.suppress(OSError):
        text = Path(".env").read_text(encoding="utf-8-sig", errors="replace")
        for name in re.findall(r"(?im)^[ \t]*(?:export +)?(AOI_\w+)[ \t]*[=:]", text):
            if name not in known:
                meant = difflib.get_close_matches(name.upper(), known, 1, 0.75)
                remedy = f"did you mean {meant[0]}?" if meant else "see docs/compose.md"
                log.warning("warning: %s in .env has no effect; %s", printable(name), remedy)
