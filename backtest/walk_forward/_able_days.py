"""The out-of-sample days on which the rules had the bars to fire. Other days are no evidence."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, Flags
from tailedge.strategies.protocol import Signal


def priced_days(bars: Bars) -> Flags:
    """By trading day and symbol: whether it had a bar on which it could trade."""
    priced = ~np.isnan(bars.close)
    if bars.suspended is not None:
        priced &= ~bars.suspended
    return np.logical_or.reduceat(priced, bars.day_starts[:-1])


def able_days(bars: Bars, windows: Sequence[Window], signals: Sequence[Signal]) -> Flags:
    """For each traded day, whether at least half as many rules could fire as on their best day.

    A rule can fire when its leader and its target both have bars. A strategy that takes no rules is judged by
    the pairs that it signalled. With neither, each symbol stands for the rules that it might have had.
    """
    priced, columns = priced_days(bars), {symbol: column for column, symbol in enumerate(bars.symbols)}
    signalled = {(s.leader if s.leader in columns else s.target, s.target) for s in signals}
    found = []
    for window in windows:
        begin, start, stop = bars.day_starts.searchsorted([window.train_start, window.start, window.stop])
        named = signalled if window.rules is None else [(r.symbols[0], r.target) for r in window.rules.rules]
        pairs = Counter(named or zip(bars.symbols, bars.symbols, strict=True))
        # No fit chose a strategy's own pairs on recent days, so all days are their measure.
        days = np.s_[:] if window.rules is None else np.s_[begin:stop]
        able = np.zeros(len(priced), np.intp)
        for (leader, target), count in pairs.items():
            if leader in columns and target in columns:
                able[days] += count * (priced[days, columns[leader]] & priced[days, columns[target]])
        found.append(2 * able[start:stop] >= max(able.max(), 1))
    return np.concatenate(found)
