"""Which of the symbols that trading depends on are missing from the feed's bars."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.core.phrases import counted, listed
from tailedge.core.time import DAY


class Absences(NamedTuple):
    silent: tuple[str, ...] = ()
    """They have had prices, and stopped."""
    unknown: tuple[str, ...] = ()
    """They have had none since the service started."""


class SymbolWatch:
    """Counts the bars in a row that each symbol has missed while its own market was open."""

    def __init__(self, calendar: Calendar, bar: int, limit: int) -> None:
        self._calendar, self._daily, self._limit = calendar, bar >= DAY, limit
        self._missed: dict[str, int] = {}
        self._seen: set[str] = set()
        self._sessions: dict[str, tuple[int, int]] = {}
        self._symbols: tuple[str, ...] = ()
        self._without_column: Collection[str] = ()

    def add(self, bar: MarketBar) -> None:
        missed = self._missed
        if not missed and not self._without_column and bar.symbols is self._symbols and bar.fully_priced:
            return
        absent = [bar.symbols[column] for column in np.flatnonzero(~(bar.close > 0)).tolist()]
        self._symbols = bar.symbols
        if len(self._seen) < len(bar.symbols):
            self._seen |= set(bar.symbols).difference(absent)
        absent += [name for name in self._without_column if name not in bar.symbols]
        self._missed = {name: missed.get(name, 0) + self._is_open(name, bar.time) for name in absent}

    def absences(self, needed: set[str]) -> Absences:
        self._without_column = needed.difference(self._symbols)
        names = sorted(name for name in needed if self._missed.get(name, 0) >= self._limit)
        return Absences(
            tuple(name for name in names if name in self._seen),
            tuple(name for name in names if name not in self._seen),
        )

    def fault(self, absences: Absences) -> str:
        """What is wrong; empty if nothing is."""
        silent, unknown = absences
        found = []
        if silent:
            bars = counted(self._limit, "bar")
            found.append(f"Trading depends on {listed(silent, 20)}, with no price for {bars} or more.")
        if unknown:
            found.append(
                f"Trading depends on {listed(unknown, 20)}, which the feed has not sent since the start. "
                f"It sends {listed(sorted(self._seen))}."
            )
        return " ".join(found)

    def _is_open(self, symbol: str, time: int) -> bool:
        if self._daily:
            return True
        session = self._sessions.get(symbol)
        if session is None or time > session[1]:
            session = self._sessions[symbol] = self._calendar.session_at(symbol, time)
        return session[0] < time
