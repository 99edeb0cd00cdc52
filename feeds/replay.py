"""Publishes stored or simulated bars as if they were happening."""

import threading
import time
from itertools import repeat
from math import isnan
from typing import Any

import msgspec
import numpy as np

from tailedge.core.bars import Bars, matrices
from tailedge.core.closing import Closable
from tailedge.core.fields import STORED
from tailedge.core.jobs.progress import Progress, silent
from tailedge.errors import DataError
from tailedge.feeds.settings import FeedSettings
from tailedge.wire.clock import is_future
from tailedge.wire.counters import log
from tailedge.wire.messages import wire_time
from tailedge.wire.prices import BarEntry
from tailedge.wire.sender import Sender
from tailedge.wire.settings import WireSettings

_PATIENCE_SECONDS = 5.0


class _Rows:
    """The bars are their own history: message `seq` is row `seq - 1`, written out when it is asked for."""

    def __init__(self, bars: Bars) -> None:
        self._bars, self._matrices = bars, matrices(bars, STORED)
        self.sent = 0

    def span(self) -> tuple[int, int]:
        return 1, self.sent

    def read(self, first: int, count: int) -> list[tuple[str, bytes]]:
        return [("bars", self.body(row)) for row in range(first - 1, first - 1 + count)]

    def body(self, row: int) -> bytes:
        bars = self._bars
        known = {name: _nullable(matrix[row]) for name, matrix in self._matrices.items()}
        columns = [known.get(name, repeat(None)) for name in STORED]
        entries = [entry for entry in map(BarEntry, bars.symbols, *columns) if entry.close is not None]
        return msgspec.json.encode(
            {"time": wire_time(bars.times.item(row)), "bars": entries, "complete": True}
        )


def _nullable(row: Any) -> list[Any]:
    """The values with None for NaN and False, which messages leave out."""
    values: list[Any] = row.tolist()
    if row.dtype == np.bool_:
        return [flag or None for flag in values]
    return [None if isnan(value) else value for value in values] if isnan(sum(values)) else values


def from_day(bars: Bars, settings: FeedSettings) -> Bars:
    """The part of `bars` that `feed.start` selects."""
    if settings.start is None:
        return bars
    first = int(np.searchsorted(bars.days, np.datetime64(settings.start)))
    if first == len(bars):
        raise DataError(
            f"feed.start is {settings.start}, and the data ends on {bars.days[-1]}. Choose an earlier day."
        )
    return bars.rows(first)


class Replay(Closable):
    """Binds at once. `publish` waits for a listener and sends every bar; `linger` serves those that lag."""

    def __init__(self, bars: Bars, live: WireSettings, settings: FeedSettings) -> None:
        self.bars, self._settings = from_day(bars, settings), settings
        self._rows = _Rows(self.bars)
        if len(self.bars) and is_future(last := self.bars.times.item(-1), time.time_ns()):
            log.warning(
                "The bars run until %s, and the service drops those from the future. Correct their times; "
                "for a simulation, set an earlier data.simulate.first_day.",
                wire_time(last),
            )
        self._sender = Sender(
            live.feed,
            {"market": self._rows},
            security=live.security,
            replay_port=settings.replay_port,
            about={"historic": True, "simulated": bars.simulated},
            hold_back=settings.speed == "max",
        )
        self.address = self._sender.address

    @property
    def sent(self) -> int:
        return self._rows.sent

    def publish(self, stop: threading.Event, *, progress: Progress = silent) -> None:
        self._sender.admit_waiting()
        while not self._sender.listeners and not stop.wait(0.01):
            pass
        speed, start, total = self._settings.speed, time.monotonic(), len(self.bars)
        # Each bar takes one bar's time, whatever lies between its stamp and the last.
        pace = 0.0 if isinstance(speed, str) else self.bars.bar.total_seconds() / speed
        for row in range(total):
            body = self._rows.body(row)
            _wait_until(start + row * pace, stop)
            if stop.is_set() or not self._send(body, stop):
                return
            self._rows.sent = row + 1
            if pace or row % 256 == 0 or row == total - 1:
                progress("Publishing bars", row + 1, total)
        self._sender.ended = True

    def linger(self, stop: threading.Event) -> None:
        """Stay while the last listener heard from lacks something, and for `feed.linger` after that."""
        linger, ended = self._settings.linger, time.monotonic()
        while not stop.wait(0.05):
            asked_at, request = self._sender.last_request or (ended, None)
            if linger == "forever" or (request is not None and request.seq <= len(self.bars)):
                continue
            if time.monotonic() - max(ended, asked_at) >= linger.total_seconds():
                return

    def close(self) -> None:
        self._sender.close()

    def _send(self, body: bytes, stop: threading.Event) -> bool:
        """At full speed, keep pace with the slowest listener, and wait while there is none."""
        if self._settings.speed != "max":
            self._sender.send("bars", body)
            return True
        since = time.monotonic()
        while not (self._sender.listeners and self._sender.try_send("bars", body)):
            if self._sender.listeners < 2:
                since = time.monotonic()
            elif time.monotonic() - since > _PATIENCE_SECONDS:
                log.warning(
                    "A listener has stopped reading. The others go on, and it can catch up by replay."
                )
                self._sender.send("bars", body)
                break
            if stop.wait(0.005):
                return False
        return True


def _wait_until(moment: float, stop: threading.Event) -> None:
    # In short steps, since Windows delivers Ctrl-C only between waits.
    while (left := moment - time.monotonic()) > 0 and not stop.wait(min(left, 0.25)):
        pass
