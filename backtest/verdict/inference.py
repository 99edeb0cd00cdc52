"""Tests and intervals for a series of daily returns, by the studentised circular block bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, inf, isfinite

import numpy as np

from tailedge.backtest._metrics import sharpe
from tailedge.backtest.settings import VerdictSettings
from tailedge.core.bars import Flags, Floats

_CELLS_AT_ONCE = 250_000
_LEAST_RELATIVE_ERROR = 0.5

# From series in rows to each one's estimate, and to each day's influence on it.
_Statistic = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Estimate:
    """A figure with its interval, and the one-sided p-value against "zero or less"."""

    value: float
    low: float
    high: float
    p_value: float

    @property
    def bounded(self) -> bool:
        """With very few days, a bound can be infinite."""
        return isfinite(self.low) and isfinite(self.high)

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.low * factor, self.high * factor, self.p_value)


def total_estimate(daily: Floats, settings: VerdictSettings) -> Estimate:
    """The sum of the days' returns."""
    return _estimate(daily, _mean, settings).scaled(len(daily))


def sharpe_estimate(daily: Floats, days_per_year: float, settings: VerdictSettings) -> Estimate | None:
    """The annualised Sharpe ratio; None for returns that do not vary."""
    if sharpe(daily, days_per_year) is None:
        return None
    return _estimate(daily, _sharpe, settings).scaled(days_per_year**0.5)


def on_equity(daily: Floats, days: Flags | bool = True) -> Floats:
    """From shares of the starting capital to returns on each morning's equity, while any is left."""
    mornings = 1 + np.cumsum(daily) - daily
    kept = (mornings > 0) & days
    returns: Floats = daily[kept] / mornings[kept]
    return returns


def block_length(days: int) -> int:
    return max(1, round(days ** (1 / 3)))


def _estimate(daily: Floats, statistic: _Statistic, settings: VerdictSettings) -> Estimate:
    """Each bound, and the p-value, is the more cautious of two.

    The bootstrap allows for skew and for runs of days, but is too bold when a few lucky days make the skew.
    Flipping the days' signs is exact for any number of days, however unequal, if they are symmetric.
    """
    days = len(daily)
    if days < 3 or not daily.any():
        return Estimate(float(daily.mean()) if days else 0.0, -inf, inf, 1.0)
    values, influence = statistic(daily[None])
    value, error = float(values[0]), float(_standard_error(influence)[0])
    rng, step = np.random.default_rng(settings.seed), max(1, _CELLS_AT_ONCE // days)
    batches = [min(step, settings.resamples - done) for done in range(0, settings.resamples, step)]
    # Each row holds draws of how far an estimate lies above the truth.
    errors = np.sort(
        [
            np.concatenate([_bootstrap_errors(daily, statistic, value, error, rng, n) for n in batches]),
            np.concatenate([_flip_errors(influence[0], rng, n) for n in batches]),
        ]
    )

    beyond = int(np.count_nonzero(errors >= value - 1e-9 * abs(value), axis=1).max())
    tail = int(settings.level * (settings.resamples + 1) + 1e-9)
    low, high = value - float(errors[:, -tail].max()), value - float(errors[:, tail - 1].min())
    return Estimate(value, low, high, (beyond + 1) / (settings.resamples + 1))


def _bootstrap_errors(
    daily: Floats, statistic: _Statistic, value: float, error: float, rng: np.random.Generator, count: int
) -> Floats:
    """How far each resample's estimate lies from the sample's, rescaled to the sample's `error`."""
    days, length = len(daily), block_length(len(daily))
    blocks = np.lib.stride_tricks.sliding_window_view(np.append(daily, daily[: length - 1]), length)
    resamples = blocks[rng.integers(days, size=(count, ceil(days / length)))].reshape(count, -1)
    values, influence = statistic(resamples[:, :days])
    if not error:
        return np.zeros(count)
    # A resample of a few like blocks has almost no spread. Unchecked, it would outweigh any evidence.
    return (values - value) / np.maximum(_standard_error(influence) / error, _LEAST_RELATIVE_ERROR)


def _flip_errors(influence: Floats, rng: np.random.Generator, count: int) -> Floats:
    """The sign-flip test, turned round so that it gives an interval too.

    Flipping some days reaches the observed total exactly when those days' own mean is zero or less. Flipping
    none always does.
    """
    flipped = rng.integers(2, size=(count, len(influence)), dtype=np.bool_)
    sizes = flipped.sum(axis=1)
    return np.where(sizes > 0, -(flipped * influence).sum(axis=1) / np.maximum(sizes, 1), inf)


def _standard_error(influence: Floats) -> Floats:
    """From sums over blocks of days, but never less than for independent days."""
    days, length = influence.shape[1], block_length(influence.shape[1])
    running = np.cumsum(np.hstack([influence, influence[:, :length]]), axis=1)
    sums = running[:, length:] - running[:, :-length]
    by_block = np.square(sums).sum(axis=1) / (length * (days - length))
    by_day = np.square(influence).sum(axis=1) / (days - 1)
    error: Floats = np.sqrt(np.maximum(by_block, by_day) / days)
    return error


def _mean(series: Floats) -> tuple[Floats, Floats]:
    mean = series.mean(axis=1)
    return mean, series - mean[:, None]


def _sharpe(series: Floats) -> tuple[Floats, Floats]:
    mean, centred = _mean(series)
    spread = series.std(axis=1, ddof=1)
    spread[spread == 0] = inf
    ratio, scores = mean / spread, centred / spread[:, None]
    return ratio, _mean(scores - ratio[:, None] / 2 * scores**2)[1]
