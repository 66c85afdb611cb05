"""Writes the settings' variables into the Compose file, for scripts/schemas.

Compose hands a container only those of the shell's variables that the file names.
"""

import re
import sys
from pathlib import Path

from aoi_testbed.inputs.known_keys import declarations


def with_variables(compose_file: str) -> str:
    names = ["AOI_SCENARIO", *(each.variable for each in declarations().values() if each.variable)]
    block = "".join(f"  {name}: ${{{name}:-}}\n" for name in names)
    return re.sub(r"(?<=\nx-scenario: &scenario\n)(  .*\n)*", block, compose_file)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_variables(path.read_text(encoding="utf-8")), encoding="utf-8")
