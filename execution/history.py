"""Past bars as an account sees them, prepared once for any number of accounts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Flags, Floats, matrices
from tailedge.core.calendars.base import NEVER
from tailedge.core.clock import clock_of, market_clocks
from tailedge.core.jumps import booked, in_doubt
from tailedge.execution.fill_types import FillType
from tailedge.execution.instrument import Instrument
from tailedge.execution.market_state import RECENT_BARS, MarketState
from tailedge.strategies.protocol import Signal

Rows = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class PriceHistory:
    """What `PaperAccount` works out bar by bar, for all the bars at once."""

    bars: Bars
    halts: tuple[int, ...] = ()
    """The closes at which a risk limit was breached. Every hold ends on the bar after one."""

    @cached_property
    def clock(self) -> NDArray[np.int64]:
        """The bar clock at each row, from 0."""
        return clock_of(self.bars)

    @cached_property
    def marks(self) -> Floats:
        """The last known closes on the one scale of `adjusted_close`; NaN before a symbol's first."""
        adjusted = self.bars.adjusted_close()
        if not np.isnan(adjusted).any():
            return adjusted
        return np.ascontiguousarray(pd.DataFrame(adjusted, copy=False).ffill().to_numpy())

    @cached_property
    def quoted_since(self) -> NDArray[np.int64]:
        return np.minimum(self._known_since("bid"), self._known_since("ask"))

    @cached_property
    def days(self) -> NDArray[np.int64]:
        """Each row's trading day, counted from 1970-01-01."""
        return self.bars.days.astype(np.int64)

    @cached_property
    def jumps(self) -> list[tuple[int, int, float]]:
        """The row, column and factor of each jump of scale that is in doubt, in order of time."""
        if (jumps := self.bars.scale_jump) is None:
            return []
        return [(row, at, jumps.item(row, at)) for row, at in np.argwhere(in_doubt(jumps)).tolist()]

    def booked(self, column: int, entered: Rows, left: Rows, directions: NDArray[np.int64]) -> Floats:
        """For holds of one symbol, the factor by which the jumps that went against them changed the price."""
        factors = np.ones(len(entered))
        if own := [(row, jump) for row, at, jump in self.jumps if at == column]:
            rows, jumps = zip(*own, strict=True)
            first, stop = np.searchsorted(rows, [entered, left], "right")
            for at in np.flatnonzero(first < stop).tolist():
                factors[at] = booked(jumps[first[at] : stop[at]], directions[at])
        return factors

    def state(self, row: int) -> MarketState:
        """What was known when this row's bar closed."""
        marks, day_start = self.marks, self._day_start_rows.item(row)
        return MarketState(
            self.clock.item(row),
            self.days.item(row),
            row - day_start + 1,
            {name: matrix[row] for name, matrix in self._matrices.items()},
            {name: matrix[row - 1] for name, matrix in self._quotes.items()} if row else {},
            marks[row],
            marks[row - 1] if row else np.full(marks.shape[1], np.nan),
            marks[max(day_start - 1, 0)],
            self.quoted_since,
            self._volume_since,
            partial(self._recent, row),
        )

    def next_day(self, rows: Rows) -> Rows:
        """The first row of the trading day after each row's; the row count if there is none."""
        starts = self.bars.day_starts
        return starts[np.minimum(np.searchsorted(starts, rows, side="right"), len(starts) - 1)]

    def held_rows(
        self, rows: Rows, columns: Rows, holds: NDArray[np.int64], instruments: Sequence[Instrument]
    ) -> tuple[Rows, Rows]:
        """The rows on which signals' entries and exits fall due; the row count where that is past the end."""
        lags = np.array([instrument.lag for instrument in instruments], np.int64)[columns]
        begins, ends = self.rows_after(rows, columns, lags), self.rows_after(rows, columns, lags + holds)
        if not self.halts:
            return begins, ends
        breached = np.searchsorted(self.bars.times, self.halts)
        flat = np.append(breached + 1, len(self.bars))[np.searchsorted(breached, rows)]
        return np.minimum(begins, flat), np.minimum(ends, flat)

    def rows_after(self, rows: Rows, columns: Rows, bars: NDArray[np.int64]) -> Rows:
        """The first rows by which each column's own market has had so many more bars."""
        if not self.bars.calendar.is_mixed:
            due, table = self.clock[rows] + bars, self._first_row_by_clock
            return np.searchsorted(self.clock, due) if table is None else table.take(due, mode="clip")
        found = np.empty(len(rows), np.intp)
        for market, clock in self._market_clocks:
            own = np.isin(columns, market)
            found[own] = np.searchsorted(clock, clock[rows[own]] + bars[own])
        return found

    def fit_sessions(self, signals: Sequence[Signal], instruments: Sequence[Instrument]) -> Flags:
        """Which signals the engine would also give if it waited as long as these instruments do."""
        bars, (rows, columns, holds) = self.bars, self.locate(signals)
        waits = np.array([instrument.bars_to_fill for instrument in instruments], np.int64)[columns]
        ends, fits = bars.times[rows] + (waits + holds) * bars.bar_ns, np.ones(len(signals), np.bool_)
        for group in bars.calendar.group(bars.symbols):
            if (own := np.isin(columns, group)).any():
                fits[own & (ends > bars.session_closes(group[0])[rows])] = False
        return fits

    def fill_prices(self, column: int, fill: FillType) -> Floats:
        """One symbol's fill price on every row, before costs and on the scale of the marks."""

        def field(name: str) -> Any:
            return self._matrices[name][:, column] if name in self._matrices else np.nan

        prices: Floats = fill.price(field) * (self.marks[:, column] / field("close"))
        return prices

    def locate(self, signals: Sequence[Signal]) -> tuple[Rows, Rows, NDArray[np.int64]]:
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
    def _first_row_by_clock(self) -> Rows | None:
        """Spares the placebos their searches. None if holes would make it much longer than the bars."""
        ticks = self.clock.item(-1) + 2
        return np.searchsorted(self.clock, np.arange(ticks)) if ticks <= 10 * len(self.clock) else None

    @cached_property
    def _market_clocks(self) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        return market_clocks(self.bars)

    @cached_property
    def _quotes(self) -> dict[str, NDArray[Any]]:
        return matrices(self.bars, ("bid", "ask"))

    @cached_property
    def _day_start_rows(self) -> Rows:
        return np.repeat(self.bars.day_starts[:-1], np.diff(self.bars.day_starts))

    @cached_property
    def _volume_since(self) -> NDArray[np.int64]:
        return self._known_since("volume")

    def _known_since(self, name: str) -> NDArray[np.int64]:
        if name not in self._matrices:
            return np.full(len(self.bars.symbols), NEVER)
        known = np.isfinite(self._matrices[name])
        return np.where(known.any(axis=0), self.clock[known.argmax(axis=0)], NEVER)

    def _recent(self, row: int, column: int) -> tuple[Floats, Floats]:
        rows = np.s_[max(row + 1 - RECENT_BARS, 0) : row + 1]
        volumes = self.bars.volume
        return self.marks[rows, column], np.empty(0) if volumes is None else volumes[rows, column]
