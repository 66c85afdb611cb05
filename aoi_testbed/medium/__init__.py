"""A user's medium: the class to derive from, and how a run loads, calls and guards it."""
