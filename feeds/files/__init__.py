"""Data files to bars in two steps, which `load.py` runs.

`detect/` works out a `Description` of each table, and `read/` follows it. Both use `formats/`, which opens a
file as tables of cells, and `parse/`, which turns cells into times and numbers.
"""
