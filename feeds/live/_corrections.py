"""Tells a bar that a feed sends again with other values from one that it merely repeats."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from operator import attrgetter

from tailedge.core.bars import MarketBar
from tailedge.wire.messages import wire_time

_MOST_BARS, _MOST_CLOSES = 1000, 200_000


class RecentBars:
    """The newest bars that have closed."""

    def __init__(self, bars: Iterable[MarketBar]) -> None:
        self._bars = deque(bars, _MOST_BARS)

    def add(self, bar: MarketBar) -> None:
        self._bars.append(bar)
        while len(self._bars) * len(bar.symbols) > _MOST_CLOSES:
            self._bars.popleft()

    def at(self, time: int) -> list[MarketBar]:
        row = bisect_left(self._bars, time, key=attrgetter("time"))
        return [self._bars[row]] if row < len(self._bars) and self._bars[row].time == time else []


def corrections(part: MarketBar, earlier: Iterable[MarketBar]) -> list[str]:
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
