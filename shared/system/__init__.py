"""Files, ports, signals and installed packages."""
