"""Gathers bars that arrive symbol by symbol into whole-market bars, and closes each time exactly once."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.core.fields import blank
from tailedge.core.time import DAY, SECOND, format_duration
from tailedge.feeds.live._jumps import Arrival, TimeJumps
from tailedge.feeds.live._universe import Universe
from tailedge.wire.clock import SKEW, has_leapt, is_future
from tailedge.wire.counters import Counters
from tailedge.wire.messages import Cursor, wire_time

_MAX_OPEN = 1000
_NEAR = 10  # bars
_GRACE_SECONDS = 0.05

_MOST_BARS, _MOST_CLOSES = 1000, 200_000


class ClosedBar(NamedTuple):
    """A finished bar, with how it arrived."""

    bar: MarketBar
    """It has every symbol seen so far. New symbols are appended, so columns never move."""
    late: bool
    cursor: Cursor | None
    """Resuming from here loses nothing of any later bar."""


@dataclass
class _PendingBar:
    """A bar time that still waits for symbols. Each message brings one of its `parts`."""

    limit: float
    deadline: float
    """`limit`, or sooner once only dormant symbols are missing."""
    before: Cursor | None
    heard: float
    longest_pause: float = 0.0
    parts: list[MarketBar] = field(default_factory=list)
    reported: set[str] = field(default_factory=set)
    complete: bool = False
    late: bool = False


class BarCloser:
    """Callers pass the time: `now` in monotonic seconds, and `wall` in nanoseconds since the epoch."""

    def __init__(
        self,
        bar: int,
        calendar: Calendar,
        deadline: float,
        counters: Counters,
        symbols: Sequence[str] = (),
        after: int | None = None,
        recent: Sequence[MarketBar] = (),
    ) -> None:
        self._bar, self._step = bar, calendar.longest_step(bar)
        self._deadline, self._counters, self._mixed = deadline, counters, calendar.is_mixed
        self._universe = Universe(calendar, bar, symbols)
        self._closed, self._recent = after, deque(recent, _MOST_BARS)
        self._clocks: tuple[float, int] | None = None  # `now` and `wall`, when a bar was last taken.
        self._open: dict[int, _PendingBar] = {}  # in order of arrival
        self._times: list[int] = []  # sorted
        self._jumps = TimeJumps(bar, max(_NEAR * bar, self._step), deadline)
        self._holes: deque[tuple[int, int]] = deque(maxlen=100)
        # Until one bar has closed, nothing tells how many symbols are still to come.
        self._learning = True
        self._after_gap = False

    @property
    def deadline(self) -> float | None:
        """When something next closes, or is believed, if nothing more comes."""
        jump = self._jumps.deadline
        if not self._times:
            return jump
        oldest = self._open[self._times[0]].deadline
        return oldest if jump is None else min(oldest, jump)

    def add(self, part: MarketBar, arrival: Arrival, now: float, wall: int) -> None:
        if not part.symbols:
            if arrival.complete and part.time in self._open:
                self._open[part.time].complete = True
        elif is_future(part.time, wall):
            self._drop_future(part, f"and this machine's clock says {wire_time(wall)}")
        elif not self._universe.has_room(part.symbols):
            self._counters.drop("oversized", "a message would bring the symbols to more than 10,000")
        elif self._closed is not None and part.time <= self._closed:
            self._refuse_old(part, arrival)
        elif part.time in self._open:
            self._gather(part, arrival, now)
        elif self._is_plausible(part.time, arrival, now, wall):
            newest, self._clocks = self._newest(), (now, wall)
            if newest is None or part.time > newest:
                self._settle_jumps(now, part.time)
            if newest is None and part.time < wall - 2 * self._bar and arrival.source != "ticks":
                # An old first stamp has nothing to bear it out, so it waits for the next one.
                arrival = arrival._replace(complete=False)
            if arrival.source != "feed" or self._is_on_grid(part):
                self._gather(part, arrival, now)
        else:
            self._hold(part, arrival, now, wall)

    def pass_through(
        self, part: MarketBar, late: bool, cursor: Cursor | None, now: float, wall: int
    ) -> ClosedBar | None:
        """The usual case, without the cost of gathering: the next bar, for everyone, in one message."""
        if self._learning or self._times or self._jumps.held or self._after_gap or is_future(part.time, wall):
            return None
        if part.time - self._bar != self._closed or not self._universe.note_everyone(part.time, part.symbols):
            return None
        self._closed, self._clocks = part.time, (now, wall)
        return ClosedBar(self._remember(part.time, part.values), late, cursor)

    @property
    def is_empty(self) -> bool:
        return not (self._times or self._jumps.held)

    def settle(self, now: float, wall: int, *, ended: bool) -> None:
        """Believe a jump after which the feed has rested, or a replay has `ended`."""
        jumps = self._jumps
        if ended and jumps.held:
            self._settle_jumps(now, min(jumps.reach(self._newest() or 0), wall + SKEW))
        elif jumps.followed is not None and (jumps.is_proven or now >= (jumps.deadline or now)):
            self._settle_jumps(now, min(jumps.followed, wall + SKEW))

    def note_gap(self) -> None:
        self._after_gap = True

    def take(self, cursor: Cursor | None, now: float | None = None) -> list[ClosedBar]:
        """The bars that can close. Give `now` only when no input is waiting, and deadlines count too."""
        closed = []
        while self._times:
            time = self._times[0]
            pending = self._open[time]
            if not (pending.complete or self._is_whole(time, pending)):
                if len(self._times) <= _MAX_OPEN and (now is None or now < pending.deadline):
                    break
                if not self._universe.all_reported(time, pending.reported):
                    self._counters.counts["deadlines"] += not self._learning
                    self._universe.note_absences(time, pending.reported)
            closed.append(self._close(cursor))
        return closed

    def _is_whole(self, time: int, pending: _PendingBar) -> bool:
        if self._learning and len(self._times) < 2:
            return False
        if not self._universe.all_reported(time, pending.reported):
            pending.deadline = pending.limit
            return False
        staggered = len(pending.parts) > 1 or len(pending.reported) == 1
        if len(self._times) > 1 or not staggered or not self._universe.has_dormant():
            return True
        # A symbol that is no longer waited for may start with this bar, and be the last to send it.
        grace = max(_GRACE_SECONDS, 2 * pending.longest_pause)
        pending.deadline = min(pending.limit, pending.heard + grace)
        return False

    def _refuse_old(self, part: MarketBar, arrival: Arrival) -> None:
        row = bisect_left(self._recent, part.time, key=attrgetter("time"))
        earlier = [bar for bar in islice(self._recent, row, row + 1) if bar.time == part.time]
        others = len(part.symbols) - self._count_corrections(part, arrival, earlier)
        if arrival.source != "feed":
            self._counters.counts["repeated"] += others
            return
        # The symbol is waited for from now on, so that a new listing misses this one bar only.
        again = self._universe.note(part.time, part.symbols)
        again &= not any(start < part.time < end for start, end in self._holes)
        reason = f"{part.symbols[0]!r} sent its bar of {wire_time(part.time)} after that time had closed"
        self._counters.drop("repeated" if again else "late", reason, others)

    def _count_corrections(self, part: MarketBar, arrival: Arrival, earlier: Sequence[MarketBar]) -> int:
        # A bar that is built again from only some of its ticks corrects nothing.
        found = [] if arrival.source == "ticks" else _corrections(part, earlier)
        if found:
            self._counters.drop("corrected", found[0], len(found))
        return len(found)

    def _newest(self) -> int | None:
        return self._times[-1] if self._times else self._closed

    def _is_plausible(self, time: int, arrival: Arrival, now: float, wall: int) -> bool:
        """A wrong stamp that closed would make every right one late, so a jump needs an explanation."""
        newest = self._newest()
        if newest is None or time - newest <= self._step:
            return True
        if time - max(newest, self._universe.next_open(newest)) <= _NEAR * self._bar:
            return True
        # A feed may share our clock, so a leap of that clock explains nothing.
        fresh = time > wall - 2 * self._bar - round(self._deadline * SECOND)
        return fresh and arrival.source != "files" and not has_leapt(self._clocks, now, wall)

    def _hold(self, part: MarketBar, arrival: Arrival, now: float, wall: int) -> None:
        """Keep a doubtful time aside until the feed goes on from it, or from where it was."""
        if self._jumps.is_full:
            self._drop_future(part)
            return
        self._jumps.hold(part, arrival, self._newest() or 0, now, leapt=has_leapt(self._clocks, now, wall))
        if self._jumps.is_proven:
            self.settle(now, wall, ended=False)

    def _settle_jumps(self, now: float, until: int) -> None:
        kept, dropped = self._jumps.release(until)
        for part in dropped:
            self._drop_future(part)
        for part, arrival in kept:
            self._gather(part, arrival, now)

    def _drop_future(self, part: MarketBar, why: str = "far ahead of the market") -> None:
        reason = f"{part.symbols[0]!r} sent a bar of {wire_time(part.time)}, {why}"
        self._counters.drop("future", reason, len(part.symbols))

    def _is_on_grid(self, part: MarketBar) -> bool:
        """Bars finer than the configured ones would pass their returns off as whole bars' returns."""
        newest = self._universe.last_close(part.symbols[0]) if self._mixed else self._newest()
        if newest is None or self._bar >= DAY or not 0 < abs(part.time - newest) < self._bar:
            return True
        if self._universe.has_boundary(min(newest, part.time), max(newest, part.time)):
            return True
        apart, length = format_duration(abs(part.time - newest)), format_duration(self._bar)
        reason = (
            f"the bar of {wire_time(part.time)} is {apart} from its neighbour, and bars are {length} long. "
            "Stamp bars with their close, or set data.bar"
        )
        self._counters.drop("off_grid", reason, len(part.symbols))
        return False

    def _gather(self, part: MarketBar, arrival: Arrival, now: float) -> None:
        pending = self._open.get(part.time)
        if pending is None:
            if self._times and part.time < self._times[-1]:
                self._counters.counts["out_of_order"] += 1
                self._doubt_first(part.time)
            limit = now + self._deadline
            pending = self._open[part.time] = _PendingBar(limit, limit, arrival.before, now)
            insort(self._times, part.time)
        pending.longest_pause = max(pending.longest_pause, now - pending.heard)
        pending.heard = now
        known = len(pending.reported)
        pending.reported.update(part.symbols)
        if repeats := len(part.symbols) - (len(pending.reported) - known):
            same = repeats - self._count_corrections(part, arrival, pending.parts)
            self._counters.drop(
                "repeated", f"a symbol has two bars at {wire_time(part.time)}; the first stands", same
            )
        if repeats < len(part.symbols):
            pending.parts.append(part)
            pending.late |= arrival.late
            self._universe.note(part.time, part.symbols)
        pending.complete |= arrival.complete

    def _doubt_first(self, time: int) -> None:
        """The very first stamp had nothing to be checked against. One far before it shows it to be wrong."""
        if self._closed is None and len(self._times) == 1 and self._times[0] - time > _NEAR * self._step:
            for part in self._open.pop(self._times.pop()).parts:
                self._drop_future(part)
                self._universe.forget(part.symbols)

    def _close(self, cursor: Cursor | None) -> ClosedBar:
        time = self._times.pop(0)
        pending = self._open.pop(time)
        values = self._merge(pending)
        if self._closed is not None and time - self._closed > self._bar:
            self._holes.append((self._closed, time))
            if self._after_gap and self._bar >= DAY:
                # Daily returns step over weekends, so they would step over a lost day too.
                values["roll"] = np.ones(len(self._universe.symbols), np.bool_)
        self._closed, self._learning, self._after_gap = time, False, False
        if self._open:
            cursor = next(iter(self._open.values())).before
        elif self._jumps.held:
            cursor = self._jumps.held[0][1].before
        return ClosedBar(self._remember(time, values), pending.late, cursor)

    def _remember(self, time: int, values: Mapping[str, NDArray[Any]]) -> MarketBar:
        """The newest bars are kept, to tell one that is sent again with other values from a mere repeat."""
        self._recent.append(bar := MarketBar(time, self._universe.symbols, values))
        while len(self._recent) * len(bar.symbols) > _MOST_CLOSES:
            self._recent.popleft()
        return bar

    def _merge(self, pending: _PendingBar) -> dict[str, NDArray[Any]]:
        parts = pending.parts
        if len(parts) == 1 and parts[0].symbols == self._universe.symbols:
            return dict(parts[0].values)
        self._universe.add(pending.reported)
        names = {name for part in parts for name in part.values}
        merged = {name: blank(name, len(self._universe.symbols)) for name in names}
        unknown = {name: array[0] for name, array in merged.items()}
        # Written last to first, so that the first of a repeated symbol stands, in every field.
        for part in reversed(parts):
            columns = self._universe.columns(part.symbols)[::-1]
            for name, array in merged.items():
                array[columns] = part.values[name][::-1] if name in part.values else unknown[name]
        return merged


def _corrections(part: MarketBar, earlier: Iterable[MarketBar]) -> list[str]:
    """In words, each entry of `part` that gives a value which its symbol's first entry did not have."""
    wanted, first, found = set(part.symbols), dict[str, tuple[MarketBar, int]](), []
    for bar in (*earlier, part):
        for column, symbol in enumerate(() if wanted.isdisjoint(bar.symbols) else bar.symbols):
            if symbol in wanted and bar.close[column] > 0:
                first.setdefault(symbol, (bar, column))
    for column, symbol in enumerate(part.symbols):
        bar, place = first[symbol]
        for name, values in part.values.items():
            new, old = values.item(column), bar.values[name].item(place) if name in bar.values else None
            if new is not False and new == new and new != old:  # False and NaN say nothing.
                found.append(
                    f"{symbol!r} corrected its bar of {wire_time(part.time)}: {name} was {old}, and is now "
                    f"{new}. The first bar stands"
                )
                break
    return found
