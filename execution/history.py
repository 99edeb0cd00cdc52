"""Past bars as an account sees them, prepared once for any number of accounts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Flags, Floats, Indices, matrices
from tailedge.core.clock import clock_of, market_clocks
from tailedge.core.jumps import in_doubt
from tailedge.execution.market_state import RECENT_BARS, Jump, Prices, jump_in, where
from tailedge.feeds.habits import Learned, learn
from tailedge.strategies.protocol import Signal


@dataclass(frozen=True, eq=False)
class PriceHistory:
    """What a `Tape` works out bar by bar, for all the bars at once."""

    bars: Bars
    taught: Learned | None = None
    """What each day knew of the prices on offer, if earlier bars than these had a part in it."""
    tables: dict[Any, Any] = field(default_factory=dict)
    """For `Offers`, which share them."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "tables": {}}

    @cached_property
    def learned(self) -> Learned:
        return self.taught or learn(self.bars, 0)

    @cached_property
    def clock(self) -> NDArray[np.int64]:
        """The bar clock at each row, from 0."""
        return clock_of(self.bars)

    @cached_property
    def clocks(self) -> list[NDArray[np.int64]]:
        """The same for each column's own market."""
        own = {column: clock for columns, clock in self._market_clocks for column in columns.tolist()}
        return [own[column] for column in range(len(own))]

    @cached_property
    def marks(self) -> Floats:
        """The last known closes on the one scale of `adjusted_close`; NaN before a symbol's first."""
        adjusted = self.bars.adjusted_close()
        if not np.isnan(adjusted).any():
            return adjusted
        return np.ascontiguousarray(pd.DataFrame(adjusted, copy=False).ffill().to_numpy())

    @cached_property
    def days(self) -> NDArray[np.int64]:
        """Each row's trading day, counted from 1970-01-01."""
        return self.bars.days.astype(np.int64)

    @cached_property
    def day_places(self) -> Indices:
        """Each row's trading day, counted from the first."""
        return np.repeat(np.arange(len(self.bars.day_starts) - 1), np.diff(self.bars.day_starts))

    @cached_property
    def jumps(self) -> Flags | None:
        """The cells on which `jump` may find one."""
        bars = self.bars
        found = [in_doubt(bars.scale_jump)] if bars.scale_jump is not None else []
        found += [bars.roll & (bars.close > 0)] if bars.roll is not None else []
        return np.logical_or.reduce(found) if found else None

    @cached_property
    def bounds(self) -> list[tuple[float, float]]:
        """Each symbol's lowest and highest mark, with room for its wicks."""
        ends = []
        for extreme, name in ((np.fmin, "low"), (np.fmax, "high")):
            wicks = [
                extreme.reduce(m / self.bars.close) for m in matrices(self.bars, (name, "open")).values()
            ]
            ends.append(
                (extreme.reduce(self.marks) * extreme.reduce([np.ones(self.marks.shape[1]), *wicks])).tolist()
            )
        return list(zip(*ends, strict=True))

    def prices(self, rows: Any, column: int) -> Prices:
        """One symbol on one row, or on an array of them."""
        fields, marks, (quoted, counted, first) = self._matrices, self.marks, self._firsts[column]
        take: Any = np.ndarray.item if type(rows) is int else _take
        before, mark = rows - (rows > 0), take(marks, rows, column)
        unknown = where(rows > 0, 1.0, nan)

        def field(name: str) -> Any:
            return take(fields[name], rows, column) if name in fields else nan

        return Prices(
            field if type(rows) is int else cache(field),  # Gathering a column is slow.
            lambda name: take(fields[name], before, column) * unknown if name in fields else nan,
            mark,
            take(marks, before, column) * unknown,
            take(marks, take(self._day_ends_before, rows), column),
            rows >= quoted,
            (rows >= counted) | ((mark == first) & (rows > 0)),
            partial(self._today, rows, column),
        )

    def has_trade_bars(self, row: int, column: int) -> bool:
        """Whether the symbol has had a volume by then, and no quote."""
        quoted, counted, _ = self._firsts[column]
        return counted <= row < quoted

    def jump(self, row: int, column: int) -> Jump | None:
        if self.jumps is None or not self.jumps[row, column]:
            return None
        bars, last = self.bars, row - 1
        while last > 0 and not bars.close[last, column] > 0:
            last -= 1
        before, time = (bars.times.item(last), bars.close.item(last, column)), bars.times.item(row)
        return jump_in(
            self.prices(row, column), before, time, bars.bar_ns, bars.calendar, bars.symbols[column]
        )

    def recent(self, row: int, column: int) -> tuple[Floats, Floats]:
        rows, volumes = np.s_[max(row + 1 - RECENT_BARS, 0) : row + 1], self.bars.volume
        return self.marks[rows, column], np.empty(0) if volumes is None else volumes[rows, column]

    def next_day(self, rows: Indices) -> Indices:
        """The first row of the trading day after each row's; the row count if there is none."""
        return self.bars.day_starts.take(self.day_places.take(rows, mode="clip") + 1)

    def rows_after(self, rows: Indices, columns: Indices, bars: NDArray[np.int64]) -> Indices:
        """The first rows by which each column's own market has had so many more bars."""
        if not self.bars.calendar.is_mixed:
            due, table = self.clock[rows] + bars, self._first_row_by_clock
            return np.searchsorted(self.clock, due) if table is None else table.take(due, mode="clip")
        rows, columns, bars = np.broadcast_arrays(rows, columns, bars)
        found = np.empty(rows.shape, np.intp)
        for market, clock in self._market_clocks:
            own = np.isin(columns, market)
            found[own] = np.searchsorted(clock, clock[rows[own]] + bars[own])
        return found

    def locate(self, signals: Sequence[Signal]) -> tuple[Indices, Indices, NDArray[np.int64]]:
        """Each signal's trigger row, target column and hold."""
        columns = {symbol: column for column, symbol in enumerate(self.bars.symbols)}
        times = np.array([signal.time for signal in signals], np.int64)
        return (
            np.searchsorted(self.bars.times, times),
            np.array([columns[signal.target] for signal in signals], np.intp),
            np.array([signal.hold for signal in signals], np.int64),
        )

    @cached_property
    def _matrices(self) -> dict[str, NDArray[Any]]:
        return matrices(self.bars)

    @cached_property
    def _first_row_by_clock(self) -> Indices | None:
        """Spares the placebos their searches. None if holes would make it much longer than the bars."""
        ticks = self.clock.item(-1) + 2
        return np.searchsorted(self.clock, np.arange(ticks)) if ticks <= 10 * len(self.clock) else None

    @cached_property
    def _market_clocks(self) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        return market_clocks(self.bars)

    @cached_property
    def _day_ends_before(self) -> Indices:
        return np.maximum(self.bars.day_starts[self.day_places] - 1, 0)

    @cached_property
    def _firsts(self) -> list[tuple[int, int, float]]:
        """For each symbol: the rows of its first quote and its first volume, and its first mark.

        The mark is NaN unless other symbols have volumes. One with none that never moves is then suspended.
        """
        width = self.marks.shape[1]

        def since(*matrices: Floats | None) -> Indices:
            known = [matrix > 0 for matrix in matrices if matrix is not None]
            firsts = [np.where(own.any(axis=0), own.argmax(axis=0), len(own)) for own in known]
            return np.asarray(np.min([np.full(width, len(self.bars)), *firsts], axis=0))

        marks = self.marks[since(self.marks) % len(self.bars), np.arange(width)]
        found = since(self.bars.bid, self.bars.ask), since(self.bars.volume), marks
        marks[:] = nan if self.bars.volume is None else marks
        return list(zip(*(own.tolist() for own in found), strict=True))

    def _today(self, rows: Any, column: int, flagged: Any) -> Floats:
        rows = np.asarray(rows)[flagged][:, None]
        window = rows + np.arange(1 - RECENT_BARS, 1)
        today = window >= self.bars.day_starts[self.day_places[rows]]
        return np.where(today, self.marks[np.maximum(window, 0), column], nan)


def _take(array: NDArray[Any], rows: Indices, column: int | None = None) -> Any:
    return (array if column is None else array[:, column])[rows]
