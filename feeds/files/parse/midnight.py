"""Dates for rows that have only a time of day, in a file that is named by one date."""

import numpy as np

from tailedge.core.bars import Flags
from tailedge.core.calendars.china import DAWN, EVENING, redate_nights
from tailedge.core.products import product_of
from tailedge.core.time import DAY, HOUR, Times
from tailedge.feeds.files.description import BEIJING, Description
from tailedge.feeds.files.table import CellError, Indices

# A stale snapshot of yesterday's close, followed by this morning's open, falls back less than this.
_FALL = 9 * HOUR
_LATE_START = 15 * HOUR


class Midnights:
    """Follows each symbol's rows, oldest first, across midnight."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._series: dict[str, _Series] = {}

    def dated(self, stamps: Times, symbols: tuple[str, ...], codes: Indices | None) -> Times:
        """From stamps that all carry the name's date to stamps with their own."""
        dated = stamps.copy()
        order = np.arange(len(stamps)) if codes is None else np.argsort(codes, kind="stable")
        for rows in [order] if codes is None else np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            symbol = symbols[0 if codes is None else codes[rows[0]]]
            if symbol not in self._series:
                self._series[symbol] = _Series(self._description, symbol, stamps[rows[:2]] % DAY)
            dated[rows] = self._series[symbol].dated(stamps[rows], rows)
        return dated


class _Series:
    def __init__(self, description: Description, symbol: str, first_clocks: Times) -> None:
        setting, late = description.night_dates, bool(first_clocks[0] >= _LATE_START)
        futures = description.zone == BEIJING and bool(product_of(symbol) or setting)
        # A Chinese file that begins with a night is named by its trading day. One stale row may come first.
        self._in_night = futures and setting != "calendar" and bool(_at_night(first_clocks).any())
        self._skip = int(not _at_night(first_clocks)[0])
        self._doubtful = late and not futures and setting is None
        self._days = -int(late and not futures and setting == "trading_day")
        self._last = 0

    def dated(self, stamps: Times, rows: Indices) -> Times:
        start = 0
        if self._in_night:
            by_day = np.flatnonzero(~_at_night(stamps[self._skip :] % DAY)) + self._skip
            start, self._in_night, self._skip = (
                int(by_day[0]) if len(by_day) else len(stamps),
                not len(by_day),
                0,
            )
        rest = stamps[start:]
        falls = np.diff(rest, prepend=self._last) < -_FALL
        if self._doubtful and falls.any():
            raise CellError(
                int(rows[falls.argmax()]),
                "the rows cross midnight, and the file's name may give the date before it or after. Set "
                'data.night_dates to "calendar" for the date before, or to "trading_day" for the date after.',
            )
        days = self._days + np.cumsum(falls)
        if len(rest):
            self._days, self._last = int(days[-1]), int(rest[-1])
        return np.concatenate([redate_nights(stamps[:start]), rest + days * DAY])


def _at_night(clocks: Times) -> Flags:
    return (clocks >= EVENING) | (clocks < DAWN)
