"""Fits the strategy `linear`: ridge regressions of what a trade would have earned on the last returns."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from tailedge.core.bars import Bars, Floats, Indices
from tailedge.core.jobs.memory import require_memory
from tailedge.core.time import DAY
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Batch, Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.feeds.habits import learn
from tailedge.research.rules.basket import Columns, rounded, usual_sizes
from tailedge.research.rules.linear import Forecast, Linear
from tailedge.signals.training.rule_check import gain_settings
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
        8 * width * (len(bars) + 4 * width + 4 * _FOLDS * len(bars.symbols)) + 40 * returns.size,
        f"A regression on {width:,} returns",
        "Name fewer research.leaders, or lower strategy.lags.",
    )
    latest, terms = Columns(names, bars.symbols)(returns), np.zeros((len(bars), width))
    deviations = np.sqrt(np.mean(np.square(latest), axis=0))
    for lag in range(min(lags, len(bars))):
        terms[lag:, lag * len(names) : (lag + 1) * len(names)] = latest[: len(bars) - lag] / deviations
    # Only the trades that go wrong would fill a limit order, and they say little of the next move.
    offers = Offers(PriceHistory(bars, learn(bars)), execution.model_copy(update={"order": "market"}))
    columns = [
        column for _, column in sorted(zip(bars.symbols, count())) if width and offers.tradable[column]
    ]
    trades, outcomes = (
        [_trades(offers, column, hold) for column in columns],
        np.full((len(columns), len(bars)), np.nan),
    )
    for (rows, _, earned), own in zip(trades, outcomes, strict=True):
        own[rows] = earned
    fits, shrinkages = _ridge(terms, outcomes)
    targets, useful = {}, np.flatnonzero(fits.any(axis=1))
    for at, fitted in zip(useful.tolist(), fits[useful] @ terms.T, strict=True):
        (rows, given, earned), column = trades[at], columns[at]
        forecasts = np.abs(fitted[rows])
        # Spreads widen after large moves, so costs are taken where the forecasts are largest.
        largest = given[np.argsort(-forecasts)[:_COST_SAMPLE]]
        costs = offers.outcomes(
            Batch(largest, *np.multiply.outer([column, hold, 1], np.ones_like(largest)))
        ).costs
        error = shrinkages[at] * earned.std() * np.sqrt(width * hold / len(rows))
        if (hurdle := np.nanmean(costs) + strategy.caution * error) < forecasts.max():
            stored = tuple(map(rounded, fits[at] / np.tile(deviations, lags)))
            targets[bars.symbols[column]] = Forecast(slopes=stored, hurdle_bps=rounded(1e4 * hurdle))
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


def _ridge(terms: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    """For each row of `outcomes`: slopes on the terms, and the factor by which its penalty shrinks them.

    The penalty is the one that best forecasts spans that were left out. The slopes are all zero unless it
    beats forecasting nothing. An outcome is NaN where it is not known. Each term is then scaled to its size
    on the known rows, and keeps its correlations, so that all the outcomes share the work that is cubic in
    the terms.
    """
    spans, parts = np.array_split(terms, _FOLDS), np.array_split(outcomes, _FOLDS, axis=1)
    gram = terms.T @ terms
    known = sum(~np.isnan(own) @ np.square(span) for own, span in zip(parts, spans, strict=True))
    scales = np.sqrt(gram.diagonal() / np.where(known, known, np.inf))
    sums = np.array([np.nan_to_num(own) @ span for own, span in zip(parts, spans, strict=True)]) * scales
    # A span has its share of the products of the terms. A target that lists late has most in the last spans.
    counts = np.array([np.count_nonzero(own == own, axis=1) for own in parts])[..., None]
    shares = counts / counts.sum(axis=0).clip(1)
    # On the axes of those products, every regression is a division.
    sizes, axes = np.linalg.eigh(gram)
    total = (sums := sums @ axes).sum(axis=0)
    penalties, explained = np.array(_PENALTIES), [np.zeros(len(outcomes))]
    for penalty in penalties * len(terms):
        fits = (total - sums) / ((1 - shares) * sizes + penalty)
        explained.append((fits * (2 * sums - shares * sizes * fits)).sum(axis=(0, 2)))
    best = np.append(np.inf, penalties)[np.argmax(explained, axis=0)]
    return total / (sizes + best[:, None] * len(terms)) @ axes.T * scales, 1 / (1 + best)
