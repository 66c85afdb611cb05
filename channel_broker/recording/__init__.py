"""Gets the record of each slot to the monitor."""
