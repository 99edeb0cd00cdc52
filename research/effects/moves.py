"""A window's returns as regressions see them: every asset and the market, each in its own typical size."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats, Indices
from tailedge.research.fitting.sample import Panel, Timeline
from tailedge.research.kernel.events import BLOCK_HOLDS
from tailedge.research.rules.basket import LEAST_ASSETS
from tailedge.research.stats._sorting import quantiles
from tailedge.research.stats.scaling import expected_sizes

_BENDS = (0.95, 0.99, 0.998)
_HALF_LIFE = 30
_LEVERAGE = 12  # In the target's expected sizes. A row beyond it counts for less, as a bad print should.


class Bet(NamedTuple):
    """After an extreme of the series `leader` on `side` (1 or -1), `target` moves in `direction`."""

    leader: int
    side: int
    target: int
    direction: int

    @property
    def way(self) -> int:
        """1 if the target follows the leader, and -1 if it goes against it."""
        return self.side * self.direction


class Regression(NamedTuple):
    """A target's move over a hold on some terms, with a column for each bar. All are times `weights`."""

    terms: Floats
    """The first is the constant."""
    outcome: Floats
    weights: Floats
    """One over the target's expected size, and zero where it has no next move."""


@dataclass(frozen=True, eq=False)
class Moves:
    """A row for each asset and a last one for the market, whose move is the mean of the assets'."""

    names: tuple[str, ...]
    """Of the assets."""
    days: Indices
    """Each bar's trading day, counted from 0."""
    values: Floats
    fired: NDArray[np.int8]
    """1 beyond the upper trigger and -1 beyond the lower one."""
    threads: int | None = None
    """For the regressions."""

    @classmethod
    def of(cls, returns: Panel, watched: Floats, timeline: Timeline, quantile: float) -> "Moves":
        """`watched` is what the rules' thresholds are compared with."""
        values = np.full((len(returns.names) + 1, len(timeline.ids)), np.nan)
        for own, out in zip(returns.values, values, strict=False):
            out[:] = _in_typical_sizes(own)
        present, total = np.zeros((2, len(timeline.ids)))
        for own in values:  # All at once would take a copy of them all.
            present += ~np.isnan(own)
            total += np.nan_to_num(own)
        market = total / np.where(present < LEAST_ASSETS, np.nan, present)
        values[-1] = _in_typical_sizes(market)
        fired = np.zeros(values.shape, np.int8)
        for own, out in zip([*watched, market], fired, strict=True):
            low, high = quantiles(own, [1 - quantile, quantile])
            out[own > high], out[own < low] = 1, -1
        assert timeline.days is not None
        return cls(
            tuple(map(str, returns.names)), np.unique(timeline.days, return_inverse=True)[1], values, fired
        )

    @property
    def market(self) -> int:
        return len(self.values) - 1

    def triggers(self, bet: Bet) -> Indices:
        """The bars on which the bet is made and followed by a move of its target."""
        rows: Indices = np.flatnonzero(self.fired[bet.leader, :-1] == bet.side)
        return np.extract(~np.isnan(self.values[bet.target, rows + 1]), rows)

    def line(self, series: int) -> list[Floats]:
        """The one term of an ordinary linear lead."""
        return [np.nan_to_num(self.values[series])]

    def tails(self, series: int) -> list[Floats]:
        """The line, and a step at each trigger."""
        return [*self.line(series), *((self.fired[series] == side).astype(float) for side in (1, -1))]

    def curve(self, series: int) -> list[Floats]:
        """Terms for a response of almost any shape: the line also bends three times in each tail."""
        terms = self.tails(series)
        for side in (1, -1):
            bends = quantiles(side * self.values[series], _BENDS)
            terms += [np.fmax(side * terms[0] - bend, 0.0) for bend in bends]
        return terms

    def spells(self, hold: int) -> Indices:
        """Each bar's day, or run of days where holds would otherwise reach from one into the next."""
        days_a_hold = hold * (self.days[-1] + 1) / len(self.days)
        return self.days // ceil(BLOCK_HOLDS * days_a_hold) if hold > 1 else self.days

    def regression(self, target: int, terms: Sequence[Floats], hold: int) -> Regression:
        """Weights depend on the past alone, so they leave a true linear model true."""
        own = self.values[target]
        expected = expected_sizes(own[:, None], _HALF_LIFE)[:, 0]
        matrix, after = np.array([np.ones(len(own)), *terms]), np.append(own[1:], np.nan)
        path = np.nancumsum(np.append(own, np.zeros(hold)))
        after = np.where(after == after, (path[hold:] - path[:-hold]) / np.sqrt(hold), np.nan)
        largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
        weights = ~np.isnan(after) / np.maximum(expected, largest / _LEVERAGE)
        matrix *= weights
        return Regression(matrix, np.nan_to_num(after) * weights, weights)


def inverse(gram: Floats) -> Floats:
    """Terms may be all zero, or copies of each other."""
    return np.asarray(np.linalg.pinv(gram, 1e-10, hermitian=True), np.float64)


def _in_typical_sizes(returns: Floats) -> Floats:
    """Over their mean absolute value; all NaN if they never move."""
    total = np.nansum(np.abs(returns))
    return returns * (np.count_nonzero(~np.isnan(returns)) / total if total else np.nan)
