"""Placebo rule sets: the real signals with their timing, or their trade, made meaningless."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.walk_forward._able_days import priced_days
from tailedge.backtest.walk_forward._simulation import RULE
from tailedge.core.bars import Flags, Floats, Indices
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.trips import Levels

_LEVELS = list(Levels._fields)


@dataclass(frozen=True, eq=False)
class PlaceboTest:
    """The real rules' score among the placebos' scores."""

    score: float
    placebos: Floats

    @property
    def beaten(self) -> int:
        """A tie is no win, even if rounding breaks it."""
        return int(np.count_nonzero(self.placebos < self.score - 1e-9 * abs(self.score)))

    @property
    def p_value(self) -> float:
        return (len(self.placebos) - self.beaten + 1) / (len(self.placebos) + 1)


def _gains(offers: Offers, rows: Indices, columns: Indices, holds: Any, sides: Any, distances: Any) -> Floats:
    """A trade that could not be entered earns nothing, as does a move that came before the fill."""
    levels = None
    if np.any(distances):
        closes = offers.history.bars.close[rows, columns]
        stop, take = (np.where(own > 0, own, np.nan) for own in distances)
        levels = Levels(closes * (1 - sides * stop), closes * (1 + sides * take))
    gains = offers.trades(rows, columns, holds, sides, levels).gross
    gains[np.isnan(gains)] = 0.0
    return gains


def _with_distances(offers: Offers, signals: pd.DataFrame) -> pd.DataFrame:
    """Each level as its distance from the trigger's close, so that it can be moved. 0 is none."""
    closes = offers.history.bars.close[signals["row"], signals["column"]]
    return signals.assign(
        **{name: np.nan_to_num(abs(signals.get(name, np.nan) / closes - 1)) for name in _LEVELS}
    )


def mistimed(offers: Offers, signals: pd.DataFrame, tested: Flags, settings: VerdictSettings) -> PlaceboTest:
    """The same trades, with the leaders read at the wrong time. A rising market helps these just as much.

    All signals move by one offset, so those that fired together still do. The score is the profit in
    standard deviations of its days, because the real signals come at unusually volatile times. They stay
    within the `tested` days, since a placebo that lands where there are no prices is too easy to beat.
    """
    # Many rules often make the same trade, which is then looked up once.
    names = ["row", "column", "hold", "day", "direction"]
    trades = _with_distances(offers, signals).groupby(names + _LEVELS, as_index=False)["weight"].sum()
    rows, columns, holds, days, directions, stakes = (trades[name].to_numpy() for name in (*names, "weight"))
    usable = tested & (np.arange(len(tested)) >= days[0])
    ring = np.flatnonzero(usable.repeat(np.diff(offers.history.bars.day_starts)))
    places, span, distances = ring.searchsorted(rows), len(ring), trades[_LEVELS].to_numpy().T

    def score(offset: int) -> float:
        gains = _gains(offers, ring[(places + offset) % span], columns, holds, directions, distances)
        daily = np.bincount(days, stakes * gains)
        size = float(np.sqrt(np.square(daily).sum()))
        return float(daily.sum()) / size if size else 0.0

    offsets = np.random.default_rng([settings.seed, 1]).integers(1, max(span, 2), settings.placebos)
    return PlaceboTest(score(0), np.array([score(offset) for offset in offsets.tolist()]))


def rewired(offers: Offers, signals: pd.DataFrame, settings: VerdictSettings) -> PlaceboTest:
    """The same triggers, with each rule given a random direction each day, and a target that has bars on it.

    Every move is measured in its asset's own volatility, or a quiet target could never beat a wild one. The
    score is in standard deviations of the placebos' scores.
    """
    weights, rule_days = signals["weight"].to_numpy(), signals.groupby(["day", *RULE]).ngroup().to_numpy()
    volatility = _volatility(offers.history)
    moving = np.flatnonzero(np.isfinite(volatility) & offers.tradable)

    # Every asset's move over each span that a signal was held, so that a placebo only picks from them.
    terms = _with_distances(offers, signals)[["row", "hold", *_LEVELS]].to_numpy(float)
    spans, span_of = np.unique(terms, axis=0, return_inverse=True)
    (rows, holds), sides = spans.T[:2, :, None].astype(np.intp), np.array([1, -1])[:, None, None]
    gains = _gains(offers, rows, np.arange(len(volatility)), holds, sides, spans.T[2:, :, None])
    moves = (gains / volatility).ravel()
    starts = span_of.ravel() * len(volatility)

    def score(columns: Indices, directions: NDArray[np.int64]) -> float:
        return float(np.sum(weights * moves[(directions < 0) * (len(moves) // 2) + starts + columns]))

    if not len(moving):
        return PlaceboTest(0.0, np.zeros(settings.placebos))
    rng, count = np.random.default_rng([settings.seed, 2]), int(rule_days.max()) + 1
    days = np.zeros(count, np.intp)
    days[rule_days] = signals["day"]
    priced = priced_days(offers.history.bars)[:, moving]
    # In each day's row, those with bars come first.
    targets, choices = moving[np.argsort(~priced, axis=1, kind="stable")], priced.sum(axis=1).clip(1)[days]
    scores = np.array(
        [
            score(targets[days, rng.integers(choices)][rule_days], rng.choice([-1, 1], count)[rule_days])
            for _ in range(settings.placebos)
        ]
    )
    unit = float(scores.std()) or 1.0
    return PlaceboTest(
        score(signals["column"].to_numpy(), signals["direction"].to_numpy()) / unit, scores / unit
    )


def _volatility(history: PriceHistory) -> Floats:
    """Of each column's steps; infinite for one that never moves, whose moves then count as zero."""
    volatility = np.full(len(history.bars.symbols), np.inf)
    for column, prices in enumerate(history.marks.T):
        steps = np.diff(np.log(prices[np.isfinite(prices)]))
        if steps.any():
            volatility[column] = np.sqrt(np.mean(np.square(steps)))
    return volatility
