"""Decides when the bars being built from live ticks are finished."""

from datetime import timedelta
from math import nan

import numpy as np

from tailedge.core.bars import MarketBar, matrices
from tailedge.core.calendars.base import Calendar
from tailedge.core.fields import STORED
from tailedge.core.time import DAY, SECOND, nanoseconds
from tailedge.feeds.live._universe import Universe
from tailedge.feeds.ticks._builder import TickBuilder
from tailedge.feeds.ticks._kernel import LATEST
from tailedge.wire.clock import has_leapt, is_future
from tailedge.wire.counters import Counters
from tailedge.wire.messages import UnusableError, wire_time
from tailedge.wire.prices import Tick

_UNUSED = {
    "late": ("late", "after its bar had closed"),
    "stale": ("future", "that is far from the market's time"),
    "outside": ("off_grid", "outside its sessions"),
    "unpriced": ("bad_price", "without any price"),
}


class TickCloser:
    """A bar is finished when every open symbol has ticked after it, or the market is `deadline` past it."""

    def __init__(self, bar: timedelta, calendar: Calendar, deadline: timedelta, counters: Counters) -> None:
        self._bar, self._allowance, self._counters = nanoseconds(bar), nanoseconds(deadline), counters
        if self._bar >= DAY:
            raise UnusableError("malformed", "ticks cannot be built into daily bars. Send bars")
        self._builder = TickBuilder(bar, calendar)
        self._universe = Universe(calendar, self._bar)
        self._moved_at = 0.0
        self._clocks: tuple[float, int] | None = None
        self._due: int | None = None
        self._unused = self._builder.counts

    @property
    def deadline(self) -> float | None:
        """When the open bar closes if no more ticks come. A silent feed gives no bars after that one."""
        clock, due = self._builder.clock, self._due
        if clock is None or due is None or due > clock + self._bar:
            return None
        return self._moved_at + (due + self._allowance - clock) / SECOND

    def is_misled(self, now: float, wall: int) -> bool:
        """Whether our clock has leapt, or come back. Ticks that leapt with it would lock the rest out."""
        then, self._clocks = self._clocks, (now, wall)
        return has_leapt(then, now, wall) or is_future(self._builder.clock or 0, wall)

    def add(self, ticks: list[tuple[int, Tick]], now: float, wall: int) -> list[MarketBar]:
        finished = []
        for time, tick in ticks:
            before = self._builder.clock
            if is_future(time, wall):
                ours = f"this machine's clock says {wire_time(wall)}"
                self._counters.drop("future", f"{tick.symbol!r} sent a tick of {wire_time(time)}, and {ours}")
            elif not self._universe.has_room((tick.symbol,)):
                self._counters.drop("oversized", "a tick would bring the symbols to more than 10,000")
            else:
                used, clock = self._build(time, tick), self._builder.clock
                self._universe.note(min(time, clock) if used and clock else 0, (tick.symbol,))
                if clock != before:
                    self._moved_at = now
                finished += self._release(clock) if clock else []
        return finished

    def expire(self, now: float) -> list[MarketBar]:
        deadline, due = self.deadline, self._due
        if deadline is None or due is None or now < deadline:
            return []
        self._counters.counts["deadlines"] += 1
        return self._advance(due)

    def _build(self, time: int, tick: Tick) -> bool:
        traded = tick.volume if tick.size is None else tick.size
        numbers = [nan if value is None else value for value in (tick.last, tick.bid, tick.ask, traded)]
        others = {
            name: value for name in (*LATEST, "suspended") if (value := getattr(tick, name)) is not None
        }
        used = self._builder.add(
            tick.symbol, time, *numbers, contract=tick.contract, cumulative=tick.size is None, **others
        )
        if not used:
            self._count_unused(f"{tick.symbol!r} sent a tick of {wire_time(time)}")
        return used

    def _count_unused(self, what: str) -> None:
        before, self._unused = self._unused, self._builder.counts
        for cause, (kind, why) in _UNUSED.items():
            self._counters.drop(kind, f"{what} {why}", self._unused[cause] - before[cause])

    def _release(self, clock: int) -> list[MarketBar]:
        due = self._due = self._due or self._builder.due
        if due is None or clock < due:
            return []
        if clock - self._allowance >= due:
            return self._advance(clock - self._allowance)
        return self._advance(due) if self._universe.all_reported(due) else []

    def _advance(self, time: int) -> list[MarketBar]:
        bars, finished = self._builder.advance(time), []
        self._due = self._builder.due
        for row, close in enumerate(bars.times.tolist()):
            columns = np.flatnonzero(np.isfinite(bars.close[row]))
            symbols = tuple(bars.symbols[column] for column in columns)
            values = {name: matrix[row, columns] for name, matrix in matrices(bars, STORED).items()}
            finished.append(MarketBar(close, symbols, values))
        return finished
