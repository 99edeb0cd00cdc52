"""Keep the symbols and trading days that the settings ask for."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from fnmatch import fnmatchcase

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.instruments.products import product_of
from tailedge.core.notices import Limit
from tailedge.core.phrases import listed
from tailedge.core.settings import suggest
from tailedge.errors import DataError
from tailedge.feeds.settings import DataSettings

_NO_BARS = Limit("symbols left out", "{symbols}: no bars in the selected days, so left out.")


class SymbolFilter:
    """Says whether `data.symbols` wants a symbol, and remembers what it was asked about.

    With `by_product`, `rb` also stands for the dated contracts from which that series will be made.
    """

    def __init__(self, patterns: Sequence[str], *, by_product: bool = False) -> None:
        self._patterns, self._by_product = patterns, by_product
        self._matches: dict[str, list[str]] = {}

    def __call__(self, name: str, prefix: str = "") -> bool:
        if not self._patterns:
            return True
        if (symbol := prefix + name) not in self._matches:
            product = product_of(name) if self._by_product else None
            names = [symbol.casefold(), *([(prefix + product.code).casefold()] if product else [])]
            self._matches[symbol] = [
                pattern
                for pattern in self._patterns
                if any(name == pattern.casefold() or fnmatchcase(name, pattern.casefold()) for name in names)
            ]
        return bool(self._matches[symbol])

    def check(self, key: str = "data.symbols") -> None:
        """Refuse a name that matched nothing, since a misspelt one would drop an asset unnoticed."""
        matched = {pattern for patterns in self._matches.values() for pattern in patterns}
        for pattern in self._patterns:
            if pattern not in matched:
                hint = (
                    suggest(pattern, self._matches) or f" The data has {listed(sorted(self._matches), 12)}."
                )
                raise DataError(f"{key} names {pattern}, which is not in the data.{hint}")


def wanted_symbols(settings: DataSettings) -> SymbolFilter:
    return SymbolFilter(settings.symbols, by_product=settings.rolls == "continuous")


def between(bars: Bars, start: date | None, end: date | None) -> Bars:
    """The trading days from `start` to `end`, both included."""
    if start is None and end is None:
        return bars
    first = int(bars.days.searchsorted(np.datetime64(start or date.min)))
    stop = int(bars.days.searchsorted(np.datetime64(end or date.max), "right"))
    if first >= stop:
        asked = " and ".join(f"data.{key} is {day}" for key, day in (("start", start), ("end", end)) if day)
        raise DataError(
            f"No bars are left: {asked}, but the data runs from {bars.days[0]} to {bars.days[-1]}. "
            "Choose trading days in that range."
        )
    return bars.rows(first, stop)


def trading_days(bars: Bars) -> list[date]:
    days: list[date] = bars.days[bars.day_starts[:-1]].tolist()
    return days


def before(bars: Bars, day: date) -> Bars:
    return without_empty(bars.rows(0, int(bars.days.searchsorted(np.datetime64(day)))))


def without_empty(bars: Bars) -> Bars:
    """Drop the times and the symbols that have no bar, with a warning for the symbols."""
    if len(bars) and bars.symbols and not np.isnan(bars.close.min()):
        return bars
    present = ~np.isnan(bars.close)
    rows, columns = present.any(axis=1), present.any(axis=0)
    if not rows.all():
        bars = replace(bars, times=bars.times[rows], **bars._take(rows))
    if columns.all():
        return bars
    symbols = np.array(bars.symbols, dtype=object)
    warning = _NO_BARS(symbols=list(symbols[~columns]))
    return replace(bars.select(list(symbols[columns])), warnings=(*bars.warnings, warning))
