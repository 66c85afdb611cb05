"""The scenario, and the readers of the values that people type."""
