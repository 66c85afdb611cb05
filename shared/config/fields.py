"""What a scenario key is declared with: its help, and the types that read what people type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Setting:
    """Put in a field's `Annotated`, this makes the field a key that a user may give.

    The key gets a flag, an AOI_ variable and help, unless it holds tables.
    """

    about: str
    metavar: str = ""  # a switch and a table have none
    unset: str = ""  # what the help shows for a default that is no value
    panel: str = "Scenario"
    # Without slot_ms, a sweep refuses a "timed" key and ignores a "timeout".
    in_sweep: Literal["used", "timed", "timeout", "ignored", "refused"] = "used"
    has_flag: bool = True
    repeats: Callable[[str], object] | None = None  # reads each use of a flag that may be repeated
