"""The scenario, and the one reader of what people type."""
