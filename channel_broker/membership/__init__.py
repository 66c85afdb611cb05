"""Which sources are in the run: joining, timeouts and returns."""
