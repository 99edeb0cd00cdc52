"""Rule sets, their file format and their store."""
