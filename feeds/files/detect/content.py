"""What a column's first cells show it to hold: to find times, and to test a layout."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Floats
from tailedge.core.time import Times
from tailedge.feeds.files.parse.clock import is_newest_first
from tailedge.feeds.files.parse.numbers import is_blank, is_number, is_text, to_floats_or_nan
from tailedge.feeds.files.parse.stamps import CLOCK_ON_NO_DAY, UNREAD, is_time_like, parse_stamps
from tailedge.feeds.files.table import CellError, Table

Positions = dict[str, int]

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


def is_candle(table: Table, positions: Sequence[int]) -> bool:
    """Whether the rows bear out these columns as the open, the high, the low and the close."""
    rows = np.array([sample_numbers(table, at) for at in positions])
    opens, highs, lows, closes = rows[:, (rows > 0).all(axis=0)]
    top, bottom = np.maximum(highs, lows), np.minimum(highs, lows)
    if not (moving := np.ptp([opens, highs, lows, closes], axis=0) > 0).any():
        return bool((rows[0] > 0).any())
    held = (np.maximum(opens, closes) <= top) & (np.minimum(opens, closes) >= bottom) & (top < 5 * bottom)
    return bool(held[moving].mean() > 0.8) and not _run_backwards(table, opens, closes)


def has_candle_ends(table: Table, positions: Sequence[int]) -> bool:
    """Like `is_candle`, but whatever the high and the low hold."""
    opens, closes = sample_numbers(table, positions[0]), sample_numbers(table, positions[3])
    near = (opens < 2 * closes) & (closes < 2 * opens)
    return bool(near.mean() > 0.8) and not _run_backwards(table, opens[near], closes[near])


def _run_backwards(table: Table, opens: Floats, closes: Floats) -> bool:
    """A bar opens near the close before it. If instead it closes near the open before, they are swapped."""
    if len(opens) < 10:
        return False
    forward, backward = np.abs(opens[1:] - closes[:-1]).sum(), np.abs(closes[1:] - opens[:-1]).sum()
    if max(forward, backward) <= 3 * min(forward, backward) or forward < backward:
        return False
    # Rows that come newest first look the same.
    times = (sample_times(table, at) for at in range(len(table.names)) if holds_times(table, at))
    stamps = next(times, None)
    return stamps is not None and bool(np.diff(stamps).all()) and not is_newest_first(stamps)


def first_as(meaning: str, positions: Sequence[int]) -> Positions:
    return {meaning: positions[0]} if positions else {}
