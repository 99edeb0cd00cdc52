"""Estimators of extremal and directional tail dependence for one pair, in plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tailedge.core.arguments import choice, probability, same_length, same_order, vector
from tailedge.core.bars import Floats
from tailedge.errors import InputError

Quantile = float | tuple[float, float]
"""One quantile of the radius, or one for the target's gains and one for its losses."""


def edm(x: ArrayLike, y: ArrayLike, q: float = 0.99) -> float:
    """The extremal dependence measure σ(x⁺, y⁺): the mean of xy/r² over the rows of largest radius r.

    Parameters
    ----------
    x, y
        Series on the balanced scale. Negative values count as zero, so `edm(x, -y)` is σ(x⁺, y⁻).
    q
        Rows above this quantile of the radius are used. Rows tied at the boundary share the places left.

    Returns
    -------
    float
        From 0, where extremes never come together, to 0.5, where they always do.

    Examples
    --------
    >>> edm([1, 2, 3], [1, 2, 3], q=0.5)
    0.5
    """
    x, y = checked_pair(x, y)
    k = tail_size(len(x), probability("q", q))
    return _tail_mean(np.maximum(x, 0), np.maximum(y, 0), k)


def dtd(x: ArrayLike, y: ArrayLike, q: Quantile = 0.99, estimator: int = 2) -> float:
    """Directional tail dependence λ: whether extreme gains of `x` come with gains or losses of `y`.

    Parameters
    ----------
    x, y
        Series on the balanced scale, row for row. Pass `-x` for the losses of `x`.
    q
        Rows above this quantile of the radius are used. The second estimator also takes two quantiles,
        for σ(x⁺, y⁺) and σ(x⁺, y⁻).
    estimator
        1 is three times the tail mean of x⁺y/‖(x⁺, y)‖². 2 is 2(σ(x⁺, y⁺) − σ(x⁺, y⁻)).

    Examples
    --------
    >>> dtd([1, 2, 3], [-1, -2, -3], q=0.5)
    -1.0
    """
    x, y = checked_pair(x, y)
    k_up, k_down = (tail_size(len(x), level) for level in quantiles(q, estimator))
    gains = np.maximum(x, 0)
    if estimator == 1:
        return 3 * _tail_mean(gains, y, k_up)
    return 2 * (_tail_mean(gains, np.maximum(y, 0), k_up) - _tail_mean(gains, np.maximum(-y, 0), k_down))


def exceedances(rows: Any, q: float) -> NDArray[np.int64]:
    """How many of `rows` values lie strictly above their interpolated `q` quantile: n − 1 − ⌊q(n − 1)⌋."""
    last = np.maximum(np.asarray(rows, np.int64) - 1, 0)
    # In floating point 0.29 * 100 falls just short of 29.
    return np.asarray(last - np.floor(q * last * (1 + 1e-15)).astype(np.int64))


def tail_size(rows: int, q: float) -> int:
    """`exceedances`, refusing a sample that has none."""
    k = int(exceedances(rows, q))
    if k < 1:
        raise InputError(f"No row of {rows} lies above the {q} quantile. Pass more rows, or lower q.")
    return k


def quantiles(q: Quantile, estimator: int) -> tuple[float, float]:
    """The checked quantiles for the target's gains and for its losses."""
    choice("estimator", estimator, (1, 2))
    levels = list(q) if isinstance(q, tuple | list) else [q, q]
    if len(levels) != 2:
        raise InputError(f"q is {q!r}. Give one quantile, or two: for gains and for losses of y.")
    up, down = (probability("q", level) for level in levels)
    if estimator == 1 and up != down:
        raise InputError("The first estimator has a single threshold. Give one q, or use estimator=2.")
    return up, down


def checked_pair(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    first, second = vector("x", x), vector("y", y)
    same_length(x=first, y=second)
    same_order(x=x, y=y)
    return first, second


def tail_terms(x: Floats, y: Floats, k: int) -> tuple[Floats, Floats]:
    """xy/r² for the rows among the `k` of largest radius, and the share of a place that each one holds."""
    radius = np.hypot(x, y)
    boundary = np.partition(radius, -k)[-k]
    rows = np.flatnonzero(radius >= boundary)
    tied = radius[rows] == boundary
    shares = np.where(tied, (k - np.count_nonzero(~tied)) / np.count_nonzero(tied), 1.0)
    # The ratio of the smaller to the larger neither overflows nor rounds an exact diagonal.
    x, y = x[rows], y[rows]
    larger = np.maximum(x, np.abs(y))
    ratio = np.minimum(x, np.abs(y)) / np.where(larger > 0, larger, 1.0)
    return np.sign(y) * ratio / (1 + ratio * ratio), shares


def _tail_mean(x: Floats, y: Floats, k: int) -> float:
    terms, shares = tail_terms(x, y, k)
    return float(np.sum(terms * shares) / k)
