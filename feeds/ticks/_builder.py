"""The one tick-to-bar builder, for files in chunks and for live ticks one at a time."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from math import nan

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Floats
from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.time import DAY, Times, nanoseconds
from tailedge.feeds.ticks import _kernel as kernel
from tailedge.feeds.ticks._bars import Records, assemble, left_out_warnings
from tailedge.feeds.ticks._kernel import GRACE

_BATCH = 1 << 15
_MOST_QUIET_BARS = 100_000
_SESSION_MARGIN = 20 * DAY  # Longer than any holiday.
_NO_SESSION = NEVER // 2  # Far enough, and still safe to add to.
_COUNTS = {"outside": kernel.OUTSIDE, "stale": kernel.STALE, "late": kernel.LATE, "unpriced": kernel.UNPRICED}
_Codes = NDArray[np.integer]
_FIRST_SEGMENT = 1 << 40  # Contract 0 is none, and a segment may have any number.
_UNKNOWN = (nan,) * len(kernel.LATEST)
OnPrices = Callable[[Sequence[str], _Codes, Times, Floats], None]
State = tuple[tuple[str, ...], dict[str, int], int, Times, Records, Records, Records]


class TickBuilder:
    """Ticks in, bars out. A bar holds the ticks from its open up to, but not at, its close.

    A session's first bar also holds the opening auction, and its last bar the ticks stamped within a second
    of the close. Memory grows with the bars, never with the ticks.

    Parameters
    ----------
    bar
        Under one day, unless the market is always open.
    quiet
        How long a symbol that sends nothing keeps its quote inside a session. After that it has no bars.
    latency
        Also record the quotes that stood this long after each close.
    cumulative
        Whether a tick's volume counts the whole trading day so far, as CTP's does, or that tick alone.
    on_prices
        Called with the symbols and, for a run of accepted ticks, each one's symbol, time and price. It is
        meant for files: `advance` does not go with it.
    """

    def __init__(
        self,
        bar: timedelta,
        calendar: Calendar,
        *,
        quiet: timedelta = timedelta(minutes=5),
        latency: timedelta | None = None,
        cumulative: bool = True,
        on_prices: OnPrices | None = None,
    ) -> None:
        length, delay = nanoseconds(bar), nanoseconds(latency or timedelta())
        kept = min(nanoseconds(quiet), _MOST_QUIET_BARS * length)
        self._bar, self._calendar, self._cumulative = bar, calendar, cumulative
        self._with_late, self._on_prices = latency is not None, on_prices
        self._shared = np.zeros(kernel.UNPRICED + 1, dtype=np.int64)
        self._shared[[kernel.LENGTH, kernel.QUIET, kernel.LATENCY]] = length, kept, delay
        self._shared[kernel.TRACE] = on_prices is not None
        # The most bars that one tick can complete, with the pending tick that it confirms.
        self._room = 2 * (kept // length + 5)
        self._ticks, self._bars = np.zeros((0, 2), kernel.TICK), np.zeros((0, 2), kernel.BAR)
        self._states = np.zeros(0, kernel.STATE)
        self._out = np.zeros((_BATCH if on_prices else 4096) + self._room, kernel.BAR)
        self._one = np.zeros(1, kernel.TICK)
        self._done: list[Records] = []
        self._earlier: list[Records] = []  # Those before the last checkpoint.
        self._columns: dict[str, int] = {}
        self._symbols: tuple[str, ...] = ()
        self._sessions: dict[str, tuple[int, int, int, int]] = {}
        self._keys: dict[Hashable, int] = {}
        self._schedules: list[int] = []
        self._tables: dict[int, tuple[int, int, Times]] = {}
        self._contracts: dict[str, int] = {}
        self._total = 0

    @property
    def clock(self) -> int | None:
        """The time of the latest tick that is trusted. A stale or wrongly dated snapshot never moves it."""
        return self._shared.item(kernel.CLOCK) or None

    @property
    def counts(self) -> dict[str, int]:
        """All ticks, and those left out: outside the sessions, stale, late, or without any price."""
        return {"ticks": self._total, **{name: self._shared.item(at) for name, at in _COUNTS.items()}}

    @property
    def due(self) -> int | None:
        """The earliest time at which `advance` would give a bar."""
        times = np.concatenate([self._bars["time"].ravel(), self._written()["time"]])
        if not times.any():
            return None
        first = int(times[times > 0].min())
        closing = bool((self._ticks["close"][:, kernel.ACCEPTED] == first).any())
        delay = self._shared.item(kernel.LATENCY)
        return first + max(GRACE if closing else 0, delay + 1 if delay else 0)

    def add(
        self,
        symbol: str,
        time: int,
        last: float = nan,
        bid: float = nan,
        ask: float = nan,
        volume: float = nan,
        *,
        contract: str | None = None,
        cumulative: bool | None = None,
        suspended: bool = False,
        **latest: float,
    ) -> bool:
        """Take one tick, and say whether it was of use. A change of `contract` marks a roll.

        `latest` may hold the fields in the kernel's `LATEST`.
        """
        column = self._column(symbol)
        session = self._sessions.get(symbol)
        if session is None or not session[2] <= time - GRACE < session[1]:
            table = self._table_for(self._schedules[column], symbol, time, time)
            row = table[table[:, 1].searchsorted(time - GRACE, "right")]
            session = self._sessions[symbol] = tuple(row.tolist())
        opens, closes, previous, flags = session
        if self._cumulative if cumulative is None else cumulative:
            flags |= kernel.CUMULATIVE
        number = self._contracts.setdefault(contract, len(self._contracts) + 1) if contract else 0
        flags |= kernel.SUSPENDED * suspended
        others = tuple(latest.get(name, nan) for name in kernel.LATEST) if latest else _UNKNOWN
        self._one[0] = (column, number, time, opens, closes, previous, flags, last, bid, ask, volume, others)
        self._feed(self._one)
        return time in self._ticks["time"][column].tolist()

    def add_many(
        self,
        symbols: Sequence[str],
        times: Times,
        values: Mapping[str, Floats],
        codes: _Codes | None = None,
        *,
        sampled: bool = False,
    ) -> None:
        """Take a chunk: one symbol's ticks, or several symbols' with `codes` giving each tick's.

        `values` may hold last, bid, ask, volume, suspended and the fields in the kernel's `LATEST`. A
        change of `segment` marks a roll. Each symbol's ticks must come in time order, but one symbol may be
        days ahead of another. A `sampled` price was read off a clock, and is no trade.
        """
        columns = np.array([self._column(name) for name in symbols], dtype=np.int64)
        for start in range(0, len(times), _BATCH):
            part = slice(start, start + _BATCH)
            batch = np.zeros(len(times[part]), kernel.TICK)
            batch["symbol"] = columns[0 if codes is None else codes[part]]
            batch["time"] = times[part]
            slots = {name: batch[name] for name in ("last", "bid", "ask", "volume")}
            for name, slot in [*slots.items(), *zip(kernel.LATEST, batch["latest"].T, strict=True)]:
                slot[:] = values[name][part] if name in values else nan
            self._find_sessions(batch)
            batch["flags"] |= kernel.SAMPLED * sampled
            if "segment" in values:
                batch["contract"] = np.nan_to_num(values["segment"][part] + _FIRST_SEGMENT)
            if "suspended" in values:
                batch["flags"] |= kernel.SUSPENDED * (values["suspended"][part] > 0)
            self._feed(batch)

    def state(self) -> State:
        """All that decides what later ticks will give."""
        return (
            self._symbols,
            self._contracts,
            self._total,
            self._shared,
            self._ticks,
            self._bars,
            self._states,
        )

    def checkpoint(self) -> tuple[State, list[Records]]:
        """The state, and the bars completed since the last checkpoint. `resume` must follow."""
        self._drain()
        return self.state(), self._done

    def resume(self, state: State, records: list[Records]) -> None:
        """Go on from a checkpoint: this builder's own, or that of one which was in the same state before."""
        for symbol in state[0]:
            self._column(symbol)
        _, self._contracts, self._total, self._shared, self._ticks, self._bars, self._states = state
        self._earlier += records
        self._done, self._tables = [], {}

    def advance(self, time: int) -> Bars:
        """Give the bars that are complete at `time`. Ticks that come for them later are counted as late."""
        self._close(time)
        records = self._written()
        # A row goes out whole, so it waits while any symbol's bar in it is still open.
        waiting = self._bars["time"][self._bars["time"] > 0]
        ready = records["time"] <= min(time, int(waiting.min(initial=NEVER)) - 1)
        self._done, self._shared[kernel.WRITTEN] = [records[~ready]], 0
        bars = assemble([records[ready]], self._symbols, self._bar, self._calendar, late=self._with_late)
        if len(bars):
            self._shared[kernel.RELEASED] = bars.times[-1]
        return bars

    def finish(self) -> Bars:
        """Give every bar not yet given, with the symbols sorted and with warnings about ticks left out."""
        held = self._ticks.ravel()
        held = held[held["time"] > 0]
        if len(held):
            # One at a time, so that a lone tick is not judged stale by a symbol that goes on for longer.
            for column in np.flatnonzero(self._ticks["time"][:, kernel.PENDING]):
                self._close(int(self._ticks["time"][column, kernel.PENDING]) + 1, slice(column, column + 1))
            self._close(_NO_SESSION)
        self._drain()
        end, pieces = self._end(held), [*self._earlier, *self._done] or [self._out[:0]]
        self._earlier, self._done = [], []
        pieces = [p if p["time"].max(initial=0) <= end else p[p["time"] <= end] for p in pieces]
        bars = assemble(pieces, self._symbols, self._bar, self._calendar, late=self._with_late)
        del pieces
        seen = np.isfinite(bars.close).any(axis=0)
        bars = bars.select(sorted(np.array(self._symbols, dtype=object)[seen]))
        return replace(bars, warnings=tuple(left_out_warnings(self.counts, self._calendar)))

    def _end(self, held: Records) -> int:
        """The close of the last bar: that of the last tick, or its session's if that is near."""
        if not len(held):
            return 0
        tick, length = held[held["time"].argmax()], self._shared[kernel.LENGTH]
        if int(tick["close"]) - int(tick["time"]) <= self._shared[kernel.QUIET]:
            return int(tick["close"])
        return int((max(tick["time"], tick["open"]) // length + 1) * length)

    def _column(self, symbol: str) -> int:
        if symbol not in self._columns:
            self._columns[symbol] = len(self._columns)
            self._symbols += (symbol,)
            key = self._calendar.schedule_key(symbol)
            self._schedules.append(self._keys.setdefault(key, len(self._keys)))
            self._ticks = np.concatenate([self._ticks, np.zeros((1, 2), kernel.TICK)])
            self._bars = np.concatenate([self._bars, np.zeros((1, 2), kernel.BAR)])
            self._states = np.concatenate([self._states, np.zeros(1, kernel.STATE)])
        return self._columns[symbol]

    def _session_table(self, symbol: str, start: int, end: int) -> Times:
        """Rows of open, close, previous close and flags, the last of them closing after `end`."""
        if self._calendar.always_open:
            return np.array([[-_NO_SESSION, _NO_SESSION, -_NO_SESSION, 0]])
        found = self._calendar.sessions(symbol, start - _SESSION_MARGIN, end + _SESSION_MARGIN)
        opens = np.append(found.opens.clip(-_NO_SESSION), _NO_SESSION)
        closes = np.append(found.closes.clip(None, _NO_SESSION), _NO_SESSION)
        days = self._calendar.trading_days(opens.clip(start - _SESSION_MARGIN, end + _SESSION_MARGIN) + 1)
        opens_day = np.append(False, days[1:] != days[:-1]) * kernel.OPENS_DAY
        return np.column_stack([opens, closes, np.append(-_NO_SESSION, closes[:-1]), opens_day])

    def _table_for(self, schedule: int, symbol: str, start: int, end: int) -> Times:
        first, last, table = self._tables.get(schedule, (1, 0, np.empty(0, np.int64)))
        if not first <= start <= end <= last:
            table = self._session_table(symbol, start, end + _SESSION_MARGIN)
            self._tables[schedule] = start, end + _SESSION_MARGIN, table
        return table

    def _find_sessions(self, batch: Records) -> None:
        schedules = np.array(self._schedules, dtype=np.int16)[batch["symbol"]]
        found = np.empty((len(batch), 4), dtype=np.int64)
        for schedule in np.flatnonzero(np.bincount(schedules)).tolist():
            rows = np.flatnonzero(schedules == schedule)
            times, symbol = batch["time"][rows], self._symbols[self._schedules.index(schedule)]
            table = self._table_for(schedule, symbol, int(times.min()), int(times.max()))
            found[rows] = table.take(table[:, 1].searchsorted(times - GRACE, "right"), axis=0)
        batch["open"], batch["close"], batch["previous_close"], batch["flags"] = found.T
        batch["flags"] |= kernel.CUMULATIVE * self._cumulative

    def _feed(self, batch: Records) -> None:
        self._total += len(batch)
        state = (self._ticks, self._bars, self._states, self._shared, self._out, self._room)
        while (taken := kernel.feed(batch, *state)) < len(batch):
            self._drain()
            batch = batch[taken:]

    def _close(self, time: int, columns: slice | None = None) -> None:
        step = len(self._out) // self._room
        parts = [columns] if columns else [slice(at, at + step) for at in range(0, len(self._states), step)]
        for part in parts:
            self._drain()
            kernel.advance(
                time, self._ticks[part], self._bars[part], self._states[part], self._shared, self._out
            )

    def _drain(self) -> None:
        if written := self._shared.item(kernel.WRITTEN):
            records, self._shared[kernel.WRITTEN] = self._out[:written], 0
            if self._on_prices is None:
                self._done.append(records.copy())
                return
            traced = records["symbol"] < 0
            codes, times, prices = (records[name][traced] for name in ("symbol", "time", "close"))
            self._on_prices(self._symbols, ~codes, times, prices)
            self._done.append(records[~traced])

    def _written(self) -> Records:
        return np.concatenate([*self._done, self._out[: self._shared[kernel.WRITTEN]]])
