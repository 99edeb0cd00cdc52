"""When rules are fitted again, on which bars, and which set is in force."""
