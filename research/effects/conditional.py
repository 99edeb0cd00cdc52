"""Whether a bet still gains once other terms have had their say. A trading day is one observation."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from tailedge.core.bars import Floats, Indices
from tailedge.research.effects.moves import Bet, Moves, Regression, inverse
from tailedge.research.kernel.threads import thread_map

_HUBER = 4  # In expected sizes. A larger residual counts as if it were this large.
_REWEIGHTINGS = 3
_LEAST_DAYS = 3  # Effective ones: a day with most of the triggers leaves little more than one.


class Excess(NamedTuple):
    """A bet's summed gain, the part that the other terms leave, and that part's one-sided p-value."""

    gain: float
    left: float
    p_value: float


def excesses(
    moves: Moves, bets: Iterable[tuple[Bet, int]], controls: Callable[[int], Sequence[Floats]]
) -> dict[tuple[Bet, int], Excess]:
    """Test each bet and hold beyond the terms that `controls` gives for its target, if it has days enough."""
    alike: dict[tuple[int, int], set[Bet]] = {}
    for bet, hold in bets:
        alike.setdefault((bet.target, hold), set()).add(bet)

    def tested(key: tuple[int, int]) -> dict[tuple[Bet, int], Excess]:
        target, hold = key
        model = _NullModel(moves.regression(target, controls(target), hold), moves.spells(hold))
        return {
            (bet, hold): one
            for bet in alike[key]
            if (one := model.excess(moves.triggers(bet), bet.direction))
        }

    return dict(chain.from_iterable(own.items() for own in thread_map(tested, list(alike), moves.threads)))


def conclude(tested: Sequence[Excess], family: int, level: float) -> dict[str, Any] | None:
    """One answer for an effect's bets, which were picked on these same bars from `family` two-sided tests.

    Bonferroni's bound over that whole family holds whichever were picked, and however they were grouped.
    """
    if not tested:
        return None
    p_value = min(1.0, 2 * family * min(excess.p_value for excess in tested))
    gain, left = sum(excess.gain for excess in tested), sum(excess.left for excess in tested)
    return {"adds": p_value <= level, "p_value": p_value, "gain_left": left / gain if gain > 0 else None}


class _NullModel:
    """A robust regression on the controls alone, with its sums kept apart by day."""

    def __init__(self, regression: Regression, days: Indices) -> None:
        terms, outcome, weights = regression
        gram, moments = terms @ terms.T, terms @ outcome
        slopes = inverse(gram) @ moments
        for _ in range(_REWEIGHTINGS):
            shares = _HUBER / np.maximum(np.abs(outcome - slopes @ terms), _HUBER)
            # Few rows lose any weight, so what they lose is taken off the plain sums.
            wild = np.flatnonzero(shares < 1)
            lost = terms[:, wild] * (1 - shares[wild])
            slopes = inverse(gram - lost @ terms[:, wild].T) @ (moments - lost @ outcome[wild])
        roots = np.sqrt(shares)
        self._terms, self._outcome, self._weights = terms * roots, outcome * roots, weights * roots
        self._residuals = self._outcome - slopes @ self._terms

        spans = [slice(*span) for span in pairwise(np.searchsorted(days, np.arange(days[-1] + 2)))]
        self._grams = np.array([self._terms[:, span] @ self._terms[:, span].T for span in spans])
        self._scores = np.array([self._terms[:, span] @ self._residuals[span] for span in spans])
        self._inverse, self._days = inverse(self._grams.sum(axis=0)), days

    def excess(self, rows: Indices, direction: int) -> Excess | None:
        """Add a step on `rows` to the regression, and judge its height by leaving out each day in turn."""
        step, days, count = direction * self._weights[rows], self._days[rows], len(self._grams)
        shared = np.zeros(self._scores.shape)
        np.add.at(shared, days, (self._terms[:, rows] * step).T)
        # By day, the step's products with itself and with the residuals, once the controls are out of it.
        slopes = self._inverse @ shared.sum(axis=0)
        sizes = np.bincount(days, step**2, count) - 2 * shared @ slopes + self._grams @ slopes @ slopes
        scores = np.bincount(days, step * self._residuals[rows], count) - self._scores @ slopes
        size, stake = sizes.sum(), step @ step
        if size <= 1e-6 * stake or (effective := size**2 / (sizes @ sizes)) < _LEAST_DAYS:
            return None
        height = scores.sum() / size
        error = np.linalg.norm((scores.sum() - scores) / (size - sizes) - height)
        p_value = stdtr(effective - 1, -height / max(error, 1e-12))
        return Excess(float(step @ self._outcome[rows]), float(height * stake), float(p_value))
