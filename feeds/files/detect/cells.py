"""What the first cells of a column show it to hold."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Floats
from tailedge.core.time import Times
from tailedge.feeds.files.parse.numbers import is_blank, is_number, is_text, to_floats_or_nan
from tailedge.feeds.files.parse.spellings import CLOCK_ON_NO_DAY, is_time_like
from tailedge.feeds.files.parse.stamps import UNREAD, parse_stamps
from tailedge.feeds.files.table import CellError, Table

_CLOCK = re.compile(r"([上下]午 ?)?\d\d?:\d\d(:\d\d([.,:]\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def holds_times(table: Table, position: int) -> bool:
    """Whether the cells are dates, with or without a time of day."""
    kind = table.sample.columns[position].type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return True
    cells = [cell for cell in table.texts(position, 12) if cell not in ("0", "0.0")]
    return sum(map(is_time_like, cells)) * 2 > len(cells)


def holds_clocks(table: Table, position: int) -> bool:
    """Whether the cells are times of day, such as 09:30:00."""
    cells = [re.sub(CLOCK_ON_NO_DAY, "", cell) for cell in table.texts(position, 12)]
    return sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) * 2 > len(cells)


def holds_numbers(table: Table, position: int) -> bool:
    column = table.sample.columns[position]
    if not is_text(column.type) and not pa.types.is_dictionary(column.type):
        return any(
            test(column.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        )
    cells = [cell for cell in table.texts(position, 12) if not is_blank(cell)]
    return sum(map(is_number, cells)) * 2 >= len(cells)


def sample_numbers(table: Table, position: int) -> Floats:
    return to_floats_or_nan(table.sample.columns[position], table.decimal, counts=True)


def sample_times(table: Table, position: int) -> Times | None:
    """None if the cells are not times, or if their dates could be read in two ways."""
    with suppress(CellError):
        stamps = parse_stamps(table.sample.columns[position], None).values
        return stamps if np.mean(stamps != UNREAD) > 0.5 else None
    return None
