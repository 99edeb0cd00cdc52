"""Bounds on what a data file may hold, and may ask of memory. Each lies well beyond real use."""

from collections.abc import Mapping

import numpy as np

from tailedge.core.bars import Floats
from tailedge.core.fields import SYMBOL_CHARACTERS
from tailedge.core.jobs.memory import require_room_for_bars
from tailedge.errors import DataError

MEBIBYTE = 1 << 20

LINE_BYTES = MEBIBYTE
COLUMNS = 20_000
SYMBOLS = 10_000
CELL_CHARACTERS = SYMBOL_CHARACTERS
ARCHIVE_MEMBERS = 100_000
JSON_BYTES = 1024 * MEBIBYTE
NO_PRICE = 1e300  # CTP writes the largest double for a price that does not exist.

# Depth ticks, the most repetitive real data, shrink about 30 times.
EXPANSION = 100
EXPANSION_ALLOWANCE = 32 * MEBIBYTE

# Times by symbols. A grid past the allowance must not be nearly empty.
GRID_ALLOWANCE = 20_000_000
GRID_CELLS_PER_ROW = 200

_ROUNDING = 1e-6
# No venue allows a move this large in a day. Feeds write 0, 99999.99 or the largest double for "no limit".
_WIDEST_BAND = 100


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(EXPANSION_ALLOWANCE, EXPANSION * packed):
        raise DataError(
            f"{name} expands to more than {EXPANSION} times its size, which market data does not. "
            "If you trust it, unpack it or save it as CSV, and name the result."
        )


def check_columns(name: str, count: int) -> None:
    if count > COLUMNS:
        raise DataError(f"{name} has {count:,} columns, over the limit of {COLUMNS:,}. Split it.")


def check_grid(times: int, symbols: int, fields: int) -> None:
    remedy = "Name fewer files in data.path, or choose some symbols with data.symbols."
    require_room_for_bars(times, symbols, fields, remedy)


def is_too_sparse(cells: int, filled: int) -> bool:
    return cells > max(GRID_ALLOWANCE, GRID_CELLS_PER_ROW * filled)


def plausible_limits(values: Mapping[str, Floats], close: Floats) -> dict[str, Floats]:
    """The price limits among `values`, which decide what may be filled, with NaN for any that cannot be true.

    One that the price has passed is on another scale, or is no price at all.
    """
    known = {}
    if (upper := values.get("upper_limit")) is not None:
        known["upper_limit"] = (upper >= close * (1 - _ROUNDING)) & (upper < close * _WIDEST_BAND)
    if (lower := values.get("lower_limit")) is not None:
        known["lower_limit"] = (lower <= close * (1 + _ROUNDING)) & (lower > 0)
    return {name: np.where(sound, values[name], np.nan) for name, sound in known.items()}
