"""Step one: fill in the `Description` of each table. `describe.py` gives the order."""
