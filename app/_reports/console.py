"""Text and tables on the terminal, safe whatever the symbols are called."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from rich import box
from rich.table import Table

from tailedge import _terminal as terminal
from tailedge._terminal import printable

TONE_STYLES = {"good": "bold green", "mixed": "bold yellow", "bad": "bold red", "neutral": "bold"}


def print_table(frame: pd.DataFrame, formats: Mapping[str, Any]) -> None:
    """The columns that have a format are numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in frame.columns:
        table.add_column(name, justify="right" if name in formats else "left", overflow="fold")
    for row in frame.to_dict("records"):
        cells = (
            "-" if pd.isna(value) is True else formats.get(str(name), str)(value)
            for name, value in row.items()
        )
        table.add_row(*map(printable, cells))
    terminal.out.print(table)
