"""Messages to and from the sources, and the record on its way to the monitor."""
