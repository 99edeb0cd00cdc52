"""The bar clock: how many bars have passed. Delays and holds are measured on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan
from typing import Protocol, TypeVar

import numpy as np
from msgspec import Struct

from tailedge.core.bars import Bars, Floats, by_market
from tailedge.core.calendars.base import Calendar
from tailedge.core.time import Times

_Length = TypeVar("_Length", int, Times)


def bars_passed(elapsed: _Length, bar: int, longest_step: int) -> _Length:
    """How far the clock moves between two closes that lie `elapsed` nanoseconds apart.

    Adjacent bars are one step, as are a Friday and a Monday of daily bars. Across a hole the clock runs on:
    1-minute bars at 09:01 and 09:06 are five steps apart.
    """
    return 1 + (elapsed > longest_step) * (elapsed // bar - 1)


def clock_of(bars: Bars) -> Times:
    """The clock at each row, from 0."""
    steps = bars_passed(np.diff(bars.times), bars.bar_ns, bars.calendar.longest_step(bars.bar_ns))
    return np.append(0, np.cumsum(steps))


def market_clocks(bars: Bars) -> list[tuple[Times, Times]]:
    """Each market's columns, and its own clock at every row. That stands while the market has no bar."""
    clocks = []
    for rows, columns, own in by_market(bars):
        latest = np.searchsorted(rows, np.arange(len(bars)), "right")
        clocks.append((columns.astype(np.int64), np.append(-1, clock_of(own))[latest]))
    return clocks


class Clock(Protocol):
    """Where the bar clock stands. Where markets are `mixed`, each counts its own bars."""

    count: int
    mixed: bool

    def of(self, symbol: str) -> int: ...


class ClockState(Struct):
    time: int | None
    count: int
    markets: dict[str, tuple[int | None, int]]
    """The same two for each market of a mixed calendar, by its first symbol."""


@dataclass
class MarketClock:
    """Where one market of a mixed calendar has got to."""

    columns: list[int]
    longest_step: int
    always_open: bool
    time: int | None = None
    """Its latest close."""
    count: int = 0
    after_hole: bool = False
    """Whether that close came too long after the one before to give returns."""


class BarClock:
    """`clock_of` and `market_clocks`, a bar at a time."""

    def __init__(self, calendar: Calendar, bar: int) -> None:
        self.calendar, self.bar, self.mixed = calendar, bar, calendar.is_mixed
        self._longest_step = calendar.longest_step(bar)
        self.time: int | None = None
        self.count, self.after_hole = 0, False
        self.markets: dict[str, MarketClock] = {}
        self.by_symbol: dict[str, MarketClock] = {}

    def of(self, symbol: str) -> int:
        return self.by_symbol[symbol].count if self.mixed else self.count

    def last_close(self, symbol: str) -> int:
        """Of the symbol's own market."""
        return (self.mixed and self.by_symbol[symbol].time) or self.time or 0

    def advance(self, time: int, close: Floats) -> None:
        self._move(self, time, self._longest_step)
        for market in self.markets.values():
            if not all(map(isnan, map(close.item, market.columns))):
                self._move(market, time, market.longest_step)

    def set_symbols(self, symbols: Sequence[str]) -> None:
        """Symbols are only ever appended, so a market's first one stays its first."""
        for calendar, columns in self.calendar.markets(symbols) if self.mixed else ():
            new = MarketClock(columns, calendar.longest_step(self.bar), calendar.always_open)
            market = self.markets.setdefault(symbols[columns[0]], new)
            market.columns = columns
            self.by_symbol |= {symbols[column]: market for column in columns}

    def save(self) -> ClockState:
        return ClockState(self.time, self.count, {key: (m.time, m.count) for key, m in self.markets.items()})

    def load(self, state: ClockState) -> None:
        self.time, self.count = state.time, state.count
        for key, saved in state.markets.items():
            self.markets[key].time, self.markets[key].count = saved

    def _move(self, clock: "BarClock | MarketClock", time: int, longest_step: int) -> None:
        elapsed = self.bar if clock.time is None else time - clock.time
        clock.time, clock.after_hole = time, elapsed > longest_step
        clock.count += bars_passed(elapsed, self.bar, longest_step)
