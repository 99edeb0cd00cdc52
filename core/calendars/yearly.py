"""The base of calendars whose sessions are worked out a year at a time and then looked up."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars.base import Calendar, Sessions
from tailedge.core.calendars.settings import CalendarSettings, HoursOverride
from tailedge.core.time import DAY, Days, Times

# Blocks of fixed length serve as years: nothing depends on where one ends.
_BLOCK = 366
_FIRST, _LAST = -100 * _BLOCK * DAY, 250 * _BLOCK * DAY
_MARGIN = 32


class YearlyCalendar(Calendar):
    _settings: CalendarSettings  # A calendar that is not built from settings overrides `to_json`.

    def __init__(self) -> None:
        self._blocks: dict[tuple[Hashable, int], Sessions] = {}

    def to_json(self) -> dict[str, Any]:
        return {"kind": "settings", "settings": self._settings.model_dump(mode="json", exclude_defaults=True)}

    @abstractmethod
    def _build(self, symbol: str, days: Days) -> tuple[Times, Times]:
        """Opens and closes, in any order, of the sessions on these consecutive days."""

    def sessions(self, symbol: str, start: int, end: int) -> Sessions:
        # A session is filed under the block of its close, which may be a week after its open.
        first, last = (min(max(time, _FIRST), _LAST) // (_BLOCK * DAY) for time in (start, end + 8 * DAY))
        blocks = [self._block(symbol, number) for number in range(first, max(first, last) + 1)]
        opens = np.concatenate([block.opens for block in blocks])
        closes = np.concatenate([block.closes for block in blocks])
        keep = slice(closes.searchsorted(start), opens.searchsorted(end, "right"))
        return Sessions(opens[keep], closes[keep])

    def _block(self, symbol: str, number: int) -> Sessions:
        key = (self.schedule_key(symbol), number)
        if key not in self._blocks:
            days = np.arange(number * _BLOCK - _MARGIN, (number + 1) * _BLOCK + _MARGIN)
            opens, closes = _joined(*self._build(symbol, days.astype("datetime64[D]")))
            keep = closes // (_BLOCK * DAY) == number
            self._blocks[key] = Sessions(opens[keep], closes[keep])
        return self._blocks[key]


def _joined(opens: Times, closes: Times) -> tuple[Times, Times]:
    """Sort sessions, and make one of those that touch: 24 hours on weekdays has no break at midnight."""
    order = np.argsort(opens)
    order = order[opens[order] < closes[order]]
    if not len(order):
        return opens[order], closes[order]
    opens, closes = opens[order], np.maximum.accumulate(closes[order])
    apart = opens[1:] > closes[:-1]
    starts, ends = np.append(True, apart), np.append(apart, True)
    # Hours that never stop would join into one session longer than any block, so they stay as written.
    if (closes[ends] - opens[starts] > 7 * DAY).any():
        return opens, closes
    return opens[starts], closes[ends]


def midnights(days: Days) -> Times:
    return days.astype("datetime64[ns]").view(np.int64)


def as_days(dates: Iterable[date | str]) -> Days:
    return np.array(list(dates), dtype="datetime64[D]")


def in_force(override: HoursOverride, days: Days) -> NDArray[np.bool_]:
    start, end = as_days([override.start or date.min, override.end or date.max])
    return np.asarray((start <= days) & (days <= end))
