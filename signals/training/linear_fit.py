"""Fits the strategy `linear`: ridge regressions of what a trade would have earned on the last returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tailedge.core.bars import Bars, Flags, Floats, Indices
from tailedge.core.jobs.memory import require_memory
from tailedge.core.time import DAY
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.feeds.habits import learn
from tailedge.research.rules.basket import Columns, rounded, usual_sizes
from tailedge.research.rules.linear import Forecast, Linear
from tailedge.signals.training.rule_check import gain_settings
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

_FOLDS = 5
_PENALTIES = (0.001, 0.03, 0.3, 3.0)  # For each row, on returns of unit variance.
_COST_SAMPLE = 500


def fit_linear(
    bars: Bars, leaders: Sequence[str], strategy: StrategySettings, execution: ExecutionSettings
) -> Linear:
    """`leaders` may be patterns. A target's hurdle is its round trip, plus `caution` errors of a forecast."""
    returns, lags, hold = bars.returns(), strategy.lags, strategy.hold or 1
    names = tuple(filter(SymbolFilter(leaders), usual_sizes(returns, bars.symbols)))
    width = lags * len(names)
    require_memory(
        8 * width * (len(bars) + (_FOLDS + 1) * (len(_PENALTIES) + 2) * width),
        f"A regression on {width:,} returns",
        "Name fewer research.leaders, or lower strategy.lags.",
    )
    latest, terms = Columns(names, bars.symbols)(returns), np.zeros((len(bars), width))
    deviations = np.sqrt(np.mean(np.square(latest), axis=0))
    for lag in range(min(lags, len(bars))):
        terms[lag:, lag * len(names) : (lag + 1) * len(names)] = latest[: len(bars) - lag] / deviations
    # Only the trades that go wrong would fill a limit order, and they say little of the next move.
    offers = Offers(PriceHistory(bars, learn(bars)), execution.model_copy(update={"order": "market"}))
    ridge, targets = _Ridge(terms), {}
    for symbol, column in sorted(zip(bars.symbols, range(len(bars.symbols)), strict=True)):
        if not (width and offers.tradable[column]):
            continue
        rows, given, earned = _trades(offers, column, hold)
        outcomes = np.full(len(bars), np.nan)
        outcomes[rows] = earned
        slopes, shrinkage = ridge.slopes(outcomes)
        if not (forecasts := np.abs(terms @ slopes)[rows]).any():
            continue
        # Spreads widen after large moves, so costs are taken where the forecasts are largest.
        largest = bars.times[given[np.argsort(-forecasts)[:_COST_SAMPLE]]].tolist()
        costs = offers.outcomes([Signal(time, "", "", symbol, 1, "", hold, 1.0) for time in largest]).costs
        error = shrinkage * earned.std() * np.sqrt(width * hold / len(rows))
        if (hurdle := np.nanmean(costs) + strategy.caution * error) < forecasts.max():
            stored = tuple(map(rounded, slopes / np.tile(deviations, lags)))
            targets[symbol] = Forecast(slopes=stored, hurdle_bps=rounded(1e4 * hurdle))
    settings = gain_settings(strategy, execution)
    return Linear(leaders=names, lags=lags, hold=hold, targets=targets, settings=settings)


def _trades(offers: Offers, column: int, hold: int) -> tuple[Indices, Indices, Floats]:
    """The rows on which a purchase could be wished for, the rows of its signal, and what it would earn."""
    bars = offers.history.bars
    priced = np.flatnonzero(~np.isnan(bars.close[:, column]))
    # Among markets that close at different times, a signal waits for its target's next bar.
    rows = np.arange(priced.max(initial=-1) + 1) if bars.calendar.is_mixed else priced
    given = priced[np.searchsorted(priced, rows)]
    columns = np.full(len(rows), column)
    ends = offers.due_rows(given, columns, holds := np.full(len(rows), hold))[1]
    earned = offers.trades(given, columns, holds, np.ones_like(columns)).gross
    over = bars.times[given] + (offers.execution.bars_to_fill + hold) * bars.bar_ns
    held = (ends < len(bars)) & (over <= bars.session_closes(column)[given]) & ~np.isnan(earned)
    if bars.bar_ns < DAY:
        held &= bars.times[given] - bars.times[rows] < bars.bar_ns
    return rows[held], given[held], earned[held]


class _Ridge:
    """Regressions on one set of terms, with the penalty that best forecasts spans of rows left out."""

    def __init__(self, terms: Floats) -> None:
        self._folds = np.array_split(terms, _FOLDS)
        self._whole_grams = [fold.T @ fold for fold in self._folds]
        self._unknown: Flags | None = None

    def slopes(self, outcomes: Floats) -> tuple[Floats, float]:
        """With the factor by which the penalty shrinks them. Rows with no outcome are left out.

        They are all zero unless some penalty beats forecasting nothing.
        """
        self._leave_out(np.isnan(outcomes))
        spans = np.array_split(np.nan_to_num(outcomes), _FOLDS)
        sums = [own @ fold for own, fold in zip(spans, self._folds, strict=True)]
        total = np.sum(sums, axis=0)

        def explained(penalty: float) -> float:
            fits = [self._solve(penalty, fold, total - s) for fold, s in enumerate(sums)]
            return float(sum(2 * b @ s - b @ g @ b for b, g, s in zip(fits, self._grams, sums, strict=True)))

        best, penalty = max((explained(penalty), penalty) for penalty in _PENALTIES)
        return self._solve(penalty, None, total) * (best > 0), 1 / (1 + penalty)

    def _leave_out(self, unknown: Flags) -> None:
        """Targets often lack the same rows, and then share all the work that is cubic in the terms."""
        if self._unknown is not None and np.array_equal(unknown, self._unknown):
            return
        self._unknown, self._grams = unknown, np.array(self._whole_grams)
        self._factors: dict[tuple[float, int | None], Any] = {}
        for gram, fold, own in zip(self._grams, self._folds, np.array_split(unknown, _FOLDS), strict=True):
            gram -= fold[own].T @ fold[own]
        self._known = max(int((~unknown).sum()), 1)

    def _solve(self, penalty: float, without: int | None, sums: Floats) -> Floats:
        if (penalty, without) not in self._factors:
            gram = self._grams.sum(axis=0) - (0 if without is None else self._grams[without])
            self._factors[penalty, without] = cho_factor(gram + penalty * self._known * np.eye(len(gram)))
        slopes: Floats = cho_solve(self._factors[penalty, without], sums, check_finite=False)
        return slopes
