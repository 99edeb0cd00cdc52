"""The two ways from raw values to the balanced scale, where both tails are Pareto with shape 2."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import count, labels, matrix, probability, shaped_like
from tailedge.core.bars import Floats
from tailedge.errors import InputError
from tailedge.research.kernel.series import descending, place_by_rank
from tailedge.research.stats.tail_index import upper_tail


@overload
def rank_transform(values: pd.DataFrame, *, seed: int | None = ...) -> pd.DataFrame: ...
@overload
def rank_transform(values: "pd.Series[Any]", *, seed: int | None = ...) -> "pd.Series[Any]": ...
@overload
def rank_transform(values: ArrayLike, *, seed: int | None = ...) -> Floats: ...
def rank_transform(values: Any, *, seed: int | None = None) -> Any:
    """Put each column on the symmetric Pareto scale by its ranks. A zero stays zero.

    Tied values share their mean rank. Where the median is zero, the smallest moves of the commoner sign
    become zero too, so that a flip of signs leaves the margin as it was.

    Parameters
    ----------
    values
        A series, or one column for each series. A pandas object keeps its labels.
    seed
        Break ties at random instead. Do so for a target with few distinct values, such as moves in ticks:
        ties of unequal size in its two tails invalidate a sign-flip test.

    Examples
    --------
    >>> rank_transform([-0.05, -0.001, 0.0, 0.002, 0.003]).round(2)
    array([-1.04, -0.32,  0.  ,  0.32,  1.04])
    """
    if seed is None:
        return _by_column(values, rank_column)
    rng = np.random.default_rng(count("seed", seed))
    return _by_column(values, lambda column: rank_column(untied(column, rng.random(len(column)))))


@overload
def tail_index_transform(values: pd.DataFrame, q: float = ...) -> pd.DataFrame: ...
@overload
def tail_index_transform(values: "pd.Series[Any]", q: float = ...) -> "pd.Series[Any]": ...
@overload
def tail_index_transform(values: ArrayLike, q: float = ...) -> Floats: ...
def tail_index_transform(values: Any, q: float = 0.99) -> Any:
    """Put each column on the balanced scale by a power for each tail: ±(|r| / u)^(α/2) / √(1 − q).

    u is the tail's `q` quantile and α its Hill index. The two tails then match, but the bulk need not,
    which invalidates a sign-flip test on large samples of skewed returns.

    Parameters
    ----------
    values
        A series, or one column for each series. A pandas object keeps its labels.
    q
        Where each tail starts.

    Examples
    --------
    >>> returns = np.random.default_rng(0).standard_t(4, 10_000)
    >>> np.quantile(tail_index_transform(returns), [0.01, 0.99]).round()
    array([-10.,  10.])
    """
    level = probability("q", q)
    return _by_column(values, lambda column: tail_index_column(column, level))


def untied(values: Floats, draws: Floats) -> Floats:
    """Nudge each value by its uniform draw, too little to pass a different value. Zeros stay."""
    return values * (1 + 1e-10 * draws)


def rank_column(values: Floats) -> Floats:
    """`rank_transform` for one series. NaN stays."""
    gains, losses = descending(values, 1), descending(values, -1)
    present = len(values) - int(np.count_nonzero(np.isnan(values)))
    fewer, more = sorted((len(gains[0]), len(losses[0])))
    # A one-sided series such as volume has no centre to mirror about.
    deepest = fewer + 0.5 if more <= min(present / 2, 2 * fewer) else np.inf
    balanced = np.abs(values, dtype=np.float64)
    place_by_rank(*gains, 1.0, present, deepest, balanced)
    place_by_rank(*losses, -1.0, present, deepest, balanced)
    return balanced


def tail_index_column(values: Floats, q: float) -> Floats:
    """`tail_index_transform` for one series without NaN."""
    result = np.zeros(len(values))
    for sign in (1, -1):
        index, start = upper_tail(sign * values, q, "upper" if sign > 0 else "lower")
        side = sign * values > 0
        with np.errstate(over="ignore"):
            sizes = (sign * values[side] / start) ** (index / 2) / np.sqrt(1 - q)
        # Exceedances a hair above the threshold give an enormous index.
        result[side] = sign * np.minimum(sizes, 1e100)
    return result


def _by_column(values: Any, transform: Callable[[Floats], Floats]) -> Any:
    columns = matrix("values", values).T
    names = labels(values, len(columns))
    result = np.empty(columns.shape)
    for name, column, out in zip(names, columns, result, strict=True):
        try:
            out[:] = transform(np.ascontiguousarray(column))
        except InputError as error:
            raise InputError(f"Column {name}: {error}" if len(columns) > 1 else str(error)) from None
    return shaped_like(values, result.T)
