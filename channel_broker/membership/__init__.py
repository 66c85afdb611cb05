"""Which sources are in the run: joining, timeouts, scheduled faults and returns."""
