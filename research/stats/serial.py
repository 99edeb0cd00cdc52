"""Each asset's autocorrelation and extremogram, and the thinning they call for (appendix D.1)."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import isqrt
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import count, labels, matrix, probability
from tailedge.core.bars import Floats, Indices
from tailedge.errors import InputError

LIMITS = {"autocorrelation": 0.05, "extremogram": 0.1}
"""Under these the paper takes two rows to be independent."""


@dataclass(frozen=True, eq=False)
class SerialDependence:
    """An autocorrelation or extremogram: one row for each lag and one column for each symbol.

    Attributes
    ----------
    lower, upper
        The pointwise bootstrap band. NaN without replicates.
    baseline
        For each symbol, the value that independent returns would give.
    """

    measure: Literal["autocorrelation", "extremogram"]
    symbols: tuple[Hashable, ...]
    lags: Indices
    estimate: Floats
    lower: Floats
    upper: Floats
    baseline: Floats

    def to_frame(self) -> pd.DataFrame:
        """Long rows `symbol, lag, estimate, lower, upper, baseline`."""
        columns = {name: getattr(self, name).T.ravel() for name in ("estimate", "lower", "upper")}
        return pd.DataFrame(
            {
                "symbol": [symbol for symbol in self.symbols for _ in self.lags],
                "lag": np.tile(self.lags, len(self.symbols)),
                **columns,
                "baseline": np.repeat(self.baseline, len(self.lags)),
            }
        )

    def plot(self) -> Any:
        """A Plotly figure of every asset's curve, with the median asset's curve and band."""
        from tailedge.research.figures._assets import serial_figure

        curves = np.stack([self.lower, self.estimate, self.upper])
        return serial_figure(self.measure, self.symbols, curves, self.baseline, LIMITS[self.measure])


def autocorrelation(
    returns: ArrayLike,
    lags: int = 30,
    *,
    replicates: int = 200,
    confidence: float = 0.95,
    block: int | None = None,
    seed: int = 0,
) -> SerialDependence:
    """Each column's autocorrelation at lags 1 to `lags`, with a block-bootstrap band.

    Parameters
    ----------
    returns
        One column for each asset, in time order. NaN is a missing return: it costs only the products that
        it is part of. A column that never moves gives NaN.
    replicates
        Bootstrap samples behind the band; 0 for none.
    block
        Rows that are resampled together. The default is the square root of the row count.

    Examples
    --------
    >>> autocorrelation([1, -1] * 50, lags=2).estimate.ravel().tolist()
    [-1.0, 1.0]
    """
    values = matrix("returns", returns, missing=True)
    symbols = labels(returns, values.shape[1])
    centred = [_centred(column) for column in values.T]
    ratios = _lagged_ratios(centred, lags, replicates, confidence, block, seed)
    return SerialDependence("autocorrelation", symbols, *ratios, np.zeros(len(symbols)))


def extremogram(
    returns: ArrayLike,
    lags: int = 30,
    q: float = 0.99,
    *,
    replicates: int = 200,
    confidence: float = 0.95,
    block: int | None = None,
    seed: int = 0,
) -> SerialDependence:
    """The chance that an extreme return is followed by another at each lag, with a block-bootstrap band.

    A return is extreme when its size is strictly above the `q` quantile of its column's absolute returns.
    The other parameters are those of `autocorrelation`.

    Examples
    --------
    >>> extremogram([5, -5, 0, 0, 0] * 20, lags=2, q=0.5).estimate.ravel().tolist()
    [0.5, 0.0]
    """
    probability("q", q)
    values = matrix("returns", returns, missing=True)
    symbols = labels(returns, values.shape[1])
    extreme = [_exceedances(column, q) for column in values.T]
    baseline = np.array([_finite(column).mean() if _varies(column) else np.nan for column in extreme])
    ratios = _lagged_ratios(extreme, lags, replicates, confidence, block, seed)
    return SerialDependence("extremogram", symbols, *ratios, baseline)


def choose_thinning(
    returns: ArrayLike,
    lags: int = 30,
    q: float = 0.99,
    *,
    autocorrelation_limit: float = LIMITS["autocorrelation"],
    extremogram_limit: float = LIMITS["extremogram"],
) -> int:
    """The smallest step between rows at which returns are nearly independent, by the paper's two limits.

    That is the first lag from which the median asset's absolute autocorrelation and its extremogram both
    stay under their limits. If they are not under them even at `lags`, the answer is `lags`.

    Examples
    --------
    >>> choose_thinning(np.random.default_rng(0).normal(size=3000).repeat(4))
    4
    """
    probability("autocorrelation_limit", autocorrelation_limit)
    probability("extremogram_limit", extremogram_limit)
    bulk = settled_lag(autocorrelation(returns, lags, replicates=0), autocorrelation_limit)
    tail = settled_lag(extremogram(returns, lags, q, replicates=0), extremogram_limit)
    return int(max(bulk or lags, tail or lags))


def settled_lag(dependence: SerialDependence, limit: float) -> int | None:
    """The first lag from which the assets' median absolute estimate stays under `limit`, or else None."""
    median = pd.DataFrame(np.abs(dependence.estimate)).median(axis=1).to_numpy()
    above = dependence.lags[median >= limit]
    settled = int(above.max(initial=0)) + 1
    return settled if settled <= len(dependence.lags) else None


def _finite(column: Floats) -> Floats:
    return column[~np.isnan(column)]


def _varies(column: Floats) -> bool:
    known = _finite(column)
    return bool(len(known) and known.min() < known.max())


def _centred(column: Floats) -> Floats:
    if not _varies(column):
        return np.full(len(column), np.nan)
    scaled: Floats = column / np.nanmax(np.abs(column))  # so that no square overflows
    return scaled - float(np.nanmean(scaled))


def _exceedances(column: Floats, q: float) -> Floats:
    sizes = np.abs(column)
    threshold = np.quantile(_finite(sizes), q) if _varies(sizes) else np.inf
    return np.where(np.isnan(sizes), np.nan, sizes > threshold)


def _lagged_ratios(
    columns: list[Floats], lags: int, replicates: int, confidence: float, block: int | None, seed: int
) -> tuple[Indices, Floats, Floats, Floats]:
    """The lags; Σ v(t) v(t + h) / Σ v(t)², over the t where both are known; and its band."""
    rows = len(columns[0])
    lags, replicates, seed = count("lags", lags, 1), count("replicates", replicates), count("seed", seed)
    probability("confidence", confidence)
    if lags >= rows:
        raise InputError(f"lags is {lags}, and returns has only {rows} rows. Ask for fewer lags than rows.")
    block = isqrt(rows) if block is None else count("block", block, 1)
    blocks = -(-rows // block)
    if replicates and blocks < 2:
        raise InputError(f"block is {block}, which leaves one block of the {rows} rows. Make it shorter.")

    draws = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), replicates)
    weights = np.vstack([np.ones(blocks), draws])
    result = np.full((3, lags, len(columns)), np.nan)
    for index, column in enumerate(columns):
        products, squares = (weights @ sums for sums in _block_sums(column, lags, blocks, block))
        ratios = np.divide(products, squares, out=np.full_like(products, np.nan), where=squares > 0)
        result[0, :, index] = ratios[0]
        known = ~np.isnan(ratios[1:]).all(axis=0)
        if known.any():
            ends = [(1 - confidence) / 2, (1 + confidence) / 2]
            result[1:, known, index] = np.nanquantile(ratios[1:, known], ends, axis=0)
    return np.arange(lags) + 1, result[0], result[1], result[2]


def _block_sums(column: Floats, lags: int, blocks: int, block: int) -> tuple[Floats, Floats]:
    """Each product goes to the block of its earlier row, so resampling cuts no pair apart."""
    padded = np.append(column, np.full(blocks * block + lags - len(column), np.nan))
    values, known = np.nan_to_num(padded), (~np.isnan(padded)).astype(np.float64)
    now = values[: blocks * block].reshape(blocks, block)

    def against_later(earlier: Floats, later: Floats) -> Floats:
        windows = np.lib.stride_tricks.sliding_window_view(later[1:], block + lags - 1)[::block]
        return np.array([np.correlate(*pair) for pair in zip(windows, earlier, strict=True)])

    return against_later(now, values), against_later(now**2, known)
