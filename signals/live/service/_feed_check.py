"""Warns of a feed that has lost messages, has bars of another size, or disagrees with the calendar."""

import numpy as np

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.holidays import silence_warning, silent_days
from tailedge.core.notices import Doubt
from tailedge.core.time import DAY, MINUTE, format_duration, nanoseconds, to_local
from tailedge.signals.live.observer import Report, Status
from tailedge.wire.messages import Gap

NOTICE = 14 * DAY
"""How long before a year of unknown holidays the warnings begin."""
_BARS = 30
_OTHER_SIZE = Doubt(
    "bars of another size",
    "The feed's bars are {step} apart, and the service runs on {bar} bars. Rules cannot work on them. Make "
    "data.bar and the feed agree.",
)


class FeedCheck:
    """Looks at a run's first bars."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._times: list[int] = []
        self.done = False

    def add(self, bar: MarketBar) -> list[str]:
        """Returns warnings, once it has seen enough."""
        self._times.append(bar.time)
        self.done = len(self._times) >= _BARS
        if not self.done:
            return []
        step, size = int(np.diff(self._times).min()), nanoseconds(self._status.bar)
        calendar = self._status.calendar
        if (calendar.is_mixed or size // 2 < step) and step <= calendar.longest_step(size):
            return []
        return [_OTHER_SIZE(step=format_duration(step), bar=format_duration(size))]


class HolidayWatch:
    """A service runs for months, past the holidays that were known when it started.

    It has no clock: every `now` is nanoseconds since the epoch.
    """

    def __init__(self, status: Status, now: int) -> None:
        self._status, self._check_at = status, now
        self._warned_on = self._date(now)  # The start has given today's warnings.
        self._last_bar, self._heard_at = status.last_bar, now
        self._reported: set[str] = set()

    def warnings(self, now: int) -> list[str]:
        if 0 < self._check_at - now <= MINUTE or self._status.simulated:
            return []
        self._check_at = now + MINUTE
        found = self._silence(now)
        if (date := self._date(now)) != self._warned_on:
            self._warned_on = date
            found += self._status.calendar.warnings(self._status.symbols, now, now + NOTICE)
        return found

    def _silence(self, now: int) -> list[str]:
        """Of trading days that began and ended while the service was running and no bar came."""
        status, since = self._status, self._heard_at
        if status.last_bar != self._last_bar:
            self._last_bar, self._heard_at = status.last_bar, now
        if nanoseconds(status.bar) >= DAY or (status.feed and status.feed.historic):
            return []
        days = silent_days(status.calendar, status.symbols or ("",), np.array([since, now]))
        new = [day for day in days if day not in self._reported]
        self._reported.update(new)
        return [silence_warning(status.calendar, new)] if new else []

    def _date(self, now: int) -> int:
        return int(to_local(np.array([now]), self._status.calendar.timezone)[0] // DAY)


def gap_notice(gap: Gap) -> Report:
    message = (
        f"{gap.count:,} of the feed's messages are lost for good (stream {gap.stream}, seq {gap.first} "
        f"to {gap.last}). No return spans the gap."
    )
    return Report("gap", message, gap._asdict())
