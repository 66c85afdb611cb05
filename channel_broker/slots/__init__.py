"""Opens and closes slots, and collects each source's attempt."""
