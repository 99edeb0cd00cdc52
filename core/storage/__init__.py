"""Files that a crash cannot tear, and that never replace what someone else wrote."""
