"""Hill's tail index: of one series, and of every asset with bootstrap intervals (appendix D.2)."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import ceil, floor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import count, labels, matrix, numbers, probability, vector
from tailedge.core.bars import Floats
from tailedge.errors import InputError

SIDES = ("up", "down")

_CHUNK = 2_000_000  # order statistics held at once


@dataclass(frozen=True, eq=False)
class TailIndices:
    """Tail indices α, in arrays of shape (symbols, 2, quantiles) with gains before losses.

    A tail that does not start beyond zero, or has nothing beyond its start, has NaN.

    Attributes
    ----------
    lower, upper
        The bootstrap percentile interval. NaN without replicates.
    """

    symbols: tuple[Hashable, ...]
    quantiles: Floats
    estimate: Floats
    lower: Floats
    upper: Floats

    def to_frame(self) -> pd.DataFrame:
        """Long rows `symbol, side, q, estimate, lower, upper`."""
        keys = [(symbol, side, q) for symbol in self.symbols for side in SIDES for q in self.quantiles]
        values = {name: getattr(self, name).ravel() for name in ("estimate", "lower", "upper")}
        return pd.DataFrame(keys, columns=["symbol", "side", "q"]).assign(**values)

    def plot(self) -> Any:
        """A Plotly figure: each asset's two indices, or with several quantiles their stability."""
        from tailedge.research.figures._assets import stability_figure, tail_index_figure

        indices = np.stack([self.lower, self.estimate, self.upper])
        if len(self.quantiles) == 1:
            return tail_index_figure(self.symbols, indices[..., 0])
        return stability_figure(self.symbols, self.quantiles, indices)


def hill(values: ArrayLike, q: float = 0.99) -> float:
    """Hill's estimate of the upper tail's index α: one over the mean of log(value / u) above the quantile u.

    Parameters
    ----------
    values
        One series. Pass `-values` for its lower tail.
    q
        The quantile u where the tail starts.

    Examples
    --------
    >>> round(hill(1 + np.random.default_rng(0).pareto(3, 100_000), q=0.9), 1)
    3.0
    """
    return upper_tail(vector("values", values), probability("q", q))[0]


def upper_tail(values: Floats, q: float, name: str = "upper") -> tuple[float, float]:
    """The Hill index of the upper tail, and the quantile where it starts."""
    start = float(np.quantile(values, q))
    above = values[values > start]
    if start <= 0 or not len(above):
        cause = "does not start beyond zero" if start <= 0 else "has no value beyond its start"
        raise InputError(
            f"The {name} tail at q = {q} {cause}, so it has no tail index. Change q, or use rank margins."
        )
    return float(_hill(above[None], np.array([start]))[0]), start


def tail_indices(
    returns: ArrayLike,
    q: ArrayLike = 0.99,
    *,
    replicates: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
) -> TailIndices:
    """`hill` for the gains and the losses of each column, with bootstrap intervals.

    Parameters
    ----------
    returns
        One column for each asset. NaN is a missing return.
    q
        The quantile where a tail starts. Pass several to see whether the index is stable across them.
    replicates
        Bootstrap samples behind each interval; 0 for none. They draw rows independently, as the paper
        does, so the interval is too narrow where extremes cluster.

    Examples
    --------
    >>> returns = np.random.default_rng(0).standard_t(3, (50_000, 2))
    >>> tail_indices(returns, replicates=0).estimate.round().ravel().tolist()
    [3.0, 3.0, 3.0, 3.0]
    """
    values = matrix("returns", returns, missing=True)
    symbols = labels(returns, values.shape[1])
    quantiles = np.array([probability("q", level) for level in numbers("q", q).ravel().tolist()])
    replicates, seed = count("replicates", replicates), count("seed", seed)
    tail = (1 - probability("confidence", confidence)) / 2
    result = np.full((3, len(symbols), len(SIDES), len(quantiles)), np.nan)
    for index, column in enumerate(values.T):
        ascending = np.sort(column[~np.isnan(column)])
        if len(ascending) < 2:
            continue
        tails = (ascending[::-1], -ascending)
        estimates = np.array([_from_largest(ordered[None], len(ordered), quantiles)[0] for ordered in tails])
        result[0, index] = estimates
        if replicates:
            draws = _bootstrap(tails, quantiles, replicates, np.random.default_rng(seed))
            known = ~np.isnan(estimates) & ~np.isnan(draws).all(axis=0)
            if known.any():
                result[1:, index, known] = np.nanquantile(draws[:, known], [tail, 1 - tail], axis=0)
    return TailIndices(symbols, quantiles, *result)


def _bootstrap(
    tails: tuple[Floats, Floats], quantiles: Floats, replicates: int, rng: np.random.Generator
) -> Floats:
    """Estimates of shape (replicates, 2, quantiles), drawing only the largest values of each sample."""
    rows = len(tails[0])
    top = min(rows, ceil((1 - quantiles.min()) * (rows - 1)) + 2)
    step = max(1, _CHUNK // top)
    estimates = []
    for done in range(0, replicates, step):
        # The smallest of n uniforms are partial sums of exponentials over the sum of n + 1 of them.
        sums = rng.standard_exponential((min(step, replicates - done), top)).cumsum(axis=1)
        total = sums[:, -1:] + rng.standard_gamma(rows + 1 - top, (len(sums), 1))
        ranks = np.minimum(sums * (rows / total), rows - 1).astype(np.intp)
        sides = [_from_largest(ordered[ranks], rows, quantiles) for ordered in tails]
        estimates.append(np.stack(sides, axis=1))
    return np.concatenate(estimates)


def _from_largest(largest: Floats, rows: int, quantiles: Floats) -> Floats:
    """One estimate for each sample and quantile, from the samples' largest values in descending order."""
    estimates = np.empty((len(largest), len(quantiles)))
    for index, q in enumerate(quantiles):
        position = q * (rows - 1)
        below = rows - 1 - floor(position)
        start = largest[:, below] + position % 1 * (largest[:, below - 1] - largest[:, below])
        estimates[:, index] = _hill(largest[:, :below], start)
    return estimates


def _hill(samples: Floats, starts: Floats) -> Floats:
    """Hill's estimate from each row's values above its start. NaN without any, or if the start is ≤ 0."""
    start = np.where(starts > 0, starts, np.nan)[:, None]
    excess = np.maximum(samples - start, 0) / start
    with np.errstate(invalid="ignore"):
        return np.asarray(1 / (np.log1p(excess).sum(axis=1) / np.count_nonzero(excess, axis=1)))
