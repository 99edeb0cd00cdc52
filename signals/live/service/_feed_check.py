"""Warns of a feed that has lost messages, has other names or bars, or disagrees with the calendar."""

from itertools import compress

import numpy as np

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.holidays import silence_warning, silent_days
from tailedge.core.instruments.products import product_of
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
_OTHER_NAMES = Doubt(
    "other names",
    "The feed sends {sent}, where the history or the rules have {known}. The names do not meet, so those "
    "rules cannot trade. Have the feed send the same names: VnpyBridge takes a mapping from contracts to "
    "names. Or set data.rolls to continuous, which names a history of futures by product, and fit again.",
)


class FeedCheck:
    """Looks at a run's first bars."""

    def __init__(self, status: Status, expected: set[str]) -> None:
        self._status, self._expected = status, expected
        self._priced: set[str] = set()
        self._times: list[int] = []
        self.done = False

    def add(self, bar: MarketBar) -> list[str]:
        """Returns warnings, each as soon as it has seen enough."""
        self._times.append(bar.time)
        self.done = len(self._times) >= _BARS
        return self._names(bar) + (self._size() if self.done else [])

    def _names(self, bar: MarketBar) -> list[str]:
        new = set(compress(bar.symbols, bar.close > 0)) - self._priced
        self._priced |= new
        strangers = {_plain(name): name for name in new - self._expected}
        absent = self._expected - self._priced if strangers else ()
        if not (known := sorted(name for name in absent if _plain(name) in strangers)):
            return []
        return [_OTHER_NAMES(sent=sorted({strangers[_plain(name)] for name in known}), known=known)]

    def _size(self) -> list[str]:
        step, size = int(np.diff(self._times).min()), nanoseconds(self._status.bar)
        calendar = self._status.calendar
        if (calendar.is_mixed or size // 2 < step) and step <= calendar.longest_step(size):
            return []
        return [_OTHER_SIZE(step=format_duration(step), bar=format_duration(size))]


def _plain(symbol: str) -> str:
    """What two spellings of one thing share: `TA2405` and `TA`, or `BTC/USDT` and `btcusdt`."""
    return product.code if (product := product_of(symbol)) else "".join(filter(str.isalnum, symbol)).upper()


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
