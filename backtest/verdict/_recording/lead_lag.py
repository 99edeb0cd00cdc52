"""Targets that follow their leaders a bar late on ordinary moves too: stale prices, or a file out of step.

A real lead is far weaker than moving together, and a tail effect is absent from ordinary bars. Signs are
compared, so that no few bars decide.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from tailedge.backtest.verdict._recording import Finding
from tailedge.core.bars import Bars, Flags, Floats, by_market
from tailedge.core.signs import Signs, agreement, signs_of
from tailedge.execution.fills import holding_return, offer
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument

_ORDINARY = 0.9
_STANDARD_ERRORS = 4.0
_STANDARD_ERRORS_IN_A_DAY = 4.5
_BARS_TO_JUDGE_A_DAY = 100
_SHARE_OF_SAME_BAR = 1 / 3
_CELLS_AT_ONCE = 500_000


class LeadLag:
    """`bars` end with the traded ones, which begin at row `first`; the signals' rows count from there.

    Only the pairs that gave signals are compared. A signal that names no symbol may have used any leader.
    """

    def __init__(
        self, bars: Bars, first: int, signals: pd.DataFrame, instruments: Sequence[Instrument]
    ) -> None:
        named = {*signals["leader"].unique(), *signals["target"].unique()}
        any_leader = not named <= {*bars.symbols}
        columns = [n for n, symbol in enumerate(bars.symbols) if any_leader or symbol in named]
        self._symbols = [bars.symbols[column] for column in columns]
        self._bars, self._rows = bars, signals["row"].to_numpy() + first
        index = pd.Index(self._symbols)
        self._leaders, self._targets = (index.get_indexer(pd.Index(signals[c])) for c in ("leader", "target"))
        wanted = np.zeros((len(columns), len(columns)), np.bool_)
        wanted[self._leaders, self._targets] = True
        wanted[:, self._targets[self._leaders < 0]] = True
        self._pairs = np.argwhere(wanted)

        own = [instruments[column] for column in columns]
        signs = np.zeros((4, len(columns), len(bars)), np.int8)
        # Which rows belong to a mixed market depends on all its columns.
        width = len(columns) if bars.calendar.is_mixed else max(8, _CELLS_AT_ONCE // len(bars))
        for start in range(0, len(columns), width):
            block = np.s_[start : start + width]
            _fill_signs(signs[:, block], bars.select(self._symbols[block]), own[block])
        self._ordinary, self._now, following, self._earned = signs
        self._has_opens = np.array([instrument.fill.at_open for instrument in own])[self._pairs[:, 1]]
        self._same, self._same_z = agreement(self._ordinary, self._now, self._pairs)
        self._late, self._late_z = agreement(self._ordinary, following, self._pairs)
        self._attainable, self._attainable_z = agreement(self._ordinary, self._earned, self._pairs)

    def out_of_step(self) -> Finding:
        """Pairs whose lag survives attainable prices, over all the bars or on one day; or that only lag."""
        pairs = (self._attainable_z > _STANDARD_ERRORS) & (self._attainable > _SHARE_OF_SAME_BAR * self._same)
        pairs |= (self._late_z > 2 * _STANDARD_ERRORS) & (self._same_z < _STANDARD_ERRORS) & ~self._has_opens
        found = self._finding(pairs, np.ones(len(self._rows), np.bool_), "it follows {leader} a bar late")
        for start, stop in pairwise(self._bars.day_starts.tolist()):
            today = (start <= self._rows) & (self._rows < stop) & ~found.suspects
            if stop - start >= _BARS_TO_JUDGE_A_DAY and today.any():
                ordinary = self._ordinary[:, start:stop]
                same, _ = agreement(ordinary, self._now[:, start:stop], self._pairs)
                earned, z = agreement(ordinary, self._earned[:, start:stop], self._pairs)
                pairs = (z > _STANDARD_ERRORS_IN_A_DAY) & (earned > same)
                note = f"it follows {{leader}} a bar late on some days, first on {self._bars.days[start]}"
                day = self._finding(pairs, today, note)
                found = Finding(found.suspects | day.suspects, day.notes | found.notes)
        return found

    def stale(self) -> Finding:
        """Pairs whose lag is in the closes, and mostly gone by the first price on offer."""
        pairs = (self._late_z > _STANDARD_ERRORS) & (self._attainable < self._late / 2)
        everywhere = np.ones(len(self._rows), np.bool_)
        return self._finding(pairs, everywhere, "it follows {leader} a bar late on ordinary moves too")

    def _finding(self, flagged: Flags, among: Flags, note: str) -> Finding:
        symbols = self._symbols
        pairs = np.zeros((len(symbols), len(symbols)), np.bool_)
        pairs[tuple(self._pairs[flagged].T)] = True
        np.fill_diagonal(pairs, False)
        leaders = self._leaders
        if (leaders < 0).any():
            leaders = np.where(leaders < 0, pairs.argmax(axis=0)[self._targets], leaders)
        suspects = among & pairs[leaders, self._targets]
        named = dict(zip(self._targets[suspects].tolist(), leaders[suspects].tolist(), strict=True))
        return Finding(suspects, {symbols[t]: note.format(leader=symbols[named[t]]) for t in sorted(named)})


def _fill_signs(signs: Signs, bars: Bars, instruments: Sequence[Instrument]) -> None:
    """Write the signs of four things: ordinary returns, all returns, the next returns, and what is earned."""
    ordinary, now, following, earned = signs
    returns = np.ascontiguousarray(bars.returns().T)
    sizes = np.fmax(np.abs(returns), 0)
    usual = np.quantile(sizes[:, :: len(bars) // 5000 + 1], _ORDINARY, axis=1, keepdims=True)
    now[:] = signs_of(returns)
    ordinary[:] = now * (sizes <= usual)
    for own_rows, columns, own in by_market(bars):
        history, rows = PriceHistory(own), own_rows if bars.calendar.is_mixed else np.s_[:]
        for place, column in enumerate(columns.tolist()):
            following[column, rows] = np.append(now[column, rows], 0)[1:]
            earned[column, rows] = _earned_signs(history, place, returns[column, rows], instruments[column])


def _earned_signs(history: PriceHistory, column: int, returns: Floats, instrument: Instrument) -> Signs:
    """On each row, the sign of what a one-bar hold from its close would earn on attainable prices."""
    found = offer(
        history.prices(np.arange(len(returns)), column), Instrument(instrument.fill, any_price=True)
    )
    prices, lag, volume = found.price * found.adjustment, instrument.lag, history.bars.volume
    steps = signs_of(holding_return(prices[:-1], prices[1:])) * ~np.isnan(returns[1:])
    if volume is not None:
        steps *= volume[:-1, column] != 0  # No order enters on a bar without trades.
    earned = np.zeros(len(returns), np.int8)
    earned[: max(len(steps) - lag, 0)] = steps[lag:]
    return earned
