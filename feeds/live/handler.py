"""From the feed's socket to closed whole-market bars: what the live service reads."""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.core.closing import Closable
from tailedge.core.time import HOUR, nanoseconds
from tailedge.feeds.live._jumps import Arrival
from tailedge.feeds.live.closer import BarCloser, ClosedBar
from tailedge.feeds.live.lag import FeedLag
from tailedge.wire.counters import Counters
from tailedge.wire.messages import Cursor, Gap, UnusableError
from tailedge.wire.order import Message
from tailedge.wire.prices import read_bars, read_ticks
from tailedge.wire.receiver import Receiver
from tailedge.wire.security import load_keys
from tailedge.wire.settings import WireSettings

if TYPE_CHECKING:
    from tailedge.feeds.live._tick_closer import TickCloser


class BarAssembler:
    """Ordered messages in, closed bars out. `now` is monotonic seconds; `wall` gives epoch nanoseconds.

    `real_time` says that the feed ran in real time before a restart, so that its old bars are late ones.
    `recent` are the last bars before it, by which a correction is told from a repeat.
    """

    def __init__(
        self,
        bar: timedelta,
        calendar: Calendar,
        deadline: timedelta,
        counters: Counters,
        symbols: Sequence[str] = (),
        *,
        after: int | None = None,
        cursor: Cursor | None = None,
        real_time: bool = False,
        recent: Sequence[MarketBar] = (),
        wall: Callable[[], int] = time.time_ns,
    ) -> None:
        self.lag = FeedLag()
        seconds = deadline.total_seconds()
        self._closer = BarCloser(nanoseconds(bar), calendar, seconds, counters, symbols, after, recent)
        self._tick_settings, self._counters, self._wall = (bar, calendar, deadline), counters, wall
        self._stale_after = nanoseconds(bar + deadline)
        self._ticks: TickCloser | None = None
        self._cursor = cursor
        # Ticks are fetched again from the bar before, which restores standing quotes and volume counts.
        self._tick_cursors = (cursor, cursor)
        self._has_bars = self._historic = False
        self.real_time = real_time
        """The feed has given a bar on time, in this run or an earlier one."""

    @property
    def deadline(self) -> float | None:
        bars, ticks = self._closer.deadline, self._ticks.deadline if self._ticks else None
        return ticks if bars is None else bars if ticks is None else min(bars, ticks)

    @property
    def is_empty(self) -> bool:
        return self._closer.is_empty and self.deadline is None

    def take(self, item: Message | Gap, now: float) -> list[ClosedBar]:
        if isinstance(item, Gap):
            # A bar with some of its ticks missing has a wrong close, and a standing quote may be stale.
            self._ticks = None
            self._closer.note_gap()
            return []
        envelope, before = item.envelope, self._cursor
        self._historic = envelope.historic
        if before is not None and before.stream != envelope.stream:
            self._ticks = None
        if envelope.seq is not None:
            self._cursor = Cursor(envelope.stream, envelope.seq)
            if before != (envelope.stream, envelope.seq - 1):
                before = Cursor(envelope.stream, max(envelope.seq - 1, 0))
        try:
            if item.topic == "bars":
                part, complete = read_bars(envelope, item.payload, self._counters)
                self._has_bars, wall, late = True, self._wall(), item.replayed
                self.lag.note(part.time, wall)
                if not self._ticks and (
                    bar := self._closer.pass_through(part, late, self._cursor, now, wall)
                ):
                    return [self._mark_late(bar)]
                arrival = Arrival(before, late, "files" if envelope.historic else "feed", complete)
                self._closer.add(part, arrival, now, wall)
            else:
                self._take_ticks(item, before, now)
        except UnusableError as error:
            self._counters.drop(error.kind, f"a {item.topic} message: {error}")
            return []
        return self._closed(None)

    def expire(self, now: float, *, ended: bool = False) -> list[ClosedBar]:
        """Close what has waited long enough. Call it only when no input is waiting."""
        if self._ticks:
            self._add_built(self._ticks.expire(now), False, now)
        self._closer.settle(now, self._wall(), ended=ended)
        return self._closed(now)

    def _take_ticks(self, message: Message, before: Cursor | None, now: float) -> None:
        ticks = read_ticks(message.payload, self._counters)
        if ticks:
            self.lag.note(max(time for time, _ in ticks), self._wall())
        if self._ticks is None or self._ticks.is_misled(now, self._wall()):
            from tailedge.feeds.live._tick_closer import TickCloser

            self._ticks = TickCloser(*self._tick_settings, self._counters)
            self._tick_cursors = before, before
        self._add_built(self._ticks.add(ticks, now, self._wall()), message.replayed, now)

    def _add_built(self, bars: list[MarketBar], late: bool, now: float) -> None:
        for bar in bars:
            arrival = Arrival(self._tick_cursors[0], late, "ticks", complete=not self._has_bars)
            self._closer.add(bar, arrival, now, self._wall())
        if bars:
            self._tick_cursors = self._tick_cursors[1], self._cursor

    def _closed(self, now: float | None) -> list[ClosedBar]:
        closed = self._closer.take(self._tick_cursors[0] if self._ticks else self._cursor, now)
        return [self._mark_late(bar) for bar in closed]

    def _mark_late(self, closed: ClosedBar) -> ClosedBar:
        """An old bar is late unless it is replayed: the feed says so, or is hours old and always was."""
        age = self._wall() - closed.bar.time
        if age <= self._stale_after:
            self.real_time = True
        elif self.real_time or (age <= HOUR and not self._historic):
            return closed._replace(late=True)
        return closed


class FeedHandler(BarAssembler, Closable):
    """Subscribes to `settings.feed`. For one thread, though any may read the properties.

    `past` are the keywords of `BarAssembler` that say what came before a restart.
    """

    def __init__(
        self,
        settings: WireSettings,
        bar: timedelta,
        calendar: Calendar,
        symbols: Sequence[str] = (),
        **past: Any,
    ) -> None:
        keys = load_keys(settings.security)
        self._receiver = Receiver(settings.feed, "market", keys=keys, start=past.get("cursor"), timed=True)
        self._receiver.await_publisher()
        self.counts = self._receiver.counters.counts
        super().__init__(bar, calendar, settings.deadline, self._receiver.counters, symbols, **past)

    @property
    def clock_skew(self) -> float | None:
        """Seconds by which the publisher's clock is ahead of ours; None if it does not say."""
        return self._receiver.clock.skew

    @property
    def historic(self) -> bool:
        """The publisher says that it replays files."""
        return self._receiver.stream.historic

    @property
    def simulated(self) -> bool:
        return self._receiver.stream.simulated

    @property
    def ended(self) -> bool:
        """A replay has ended, and every bar of it has been handed out."""
        return self._receiver.stream.ended and not self._receiver.behind and self.is_empty

    @property
    def connected(self) -> bool:
        return self._receiver.connected

    @property
    def waiting(self) -> bool:
        """Whether another message has come already."""
        return self._receiver.waiting

    def poll(self, timeout: float) -> list[ClosedBar | Gap]:
        """Whatever closes first within `timeout` seconds."""
        now = time.monotonic()
        end, wait = now + timeout, timeout
        while True:
            if (deadline := self.deadline) is not None and not self._receiver.behind:
                wait = min(wait, deadline - now)
            item = self._receiver.receive(max(wait, 0))
            now = time.monotonic()
            found: list[ClosedBar | Gap] = [item] if isinstance(item, Gap) else []
            if item is not None:
                found += self.take(item, now)
            elif not self._receiver.behind:
                found += self.expire(now, ended=self._receiver.stream.ended)
            wait = end - now
            if found or wait <= (0 if item is None else -0.05):
                return found

    def close(self) -> None:
        self._receiver.close()
