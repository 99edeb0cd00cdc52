"""Test one pair for tail efficiency."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from tailedge.core.arguments import choice, count, probability
from tailedge.core.bars import Floats
from tailedge.errors import InputError
from tailedge.research.stats._scan import scan
from tailedge.research.stats._tail import Quantile, checked_pair, quantiles, tail_size, tail_terms


@dataclass(frozen=True)
class PairTest:
    """The result of `pair_test`.

    Attributes
    ----------
    statistic
        The estimate of λ, by `estimator`.
    pvalue
        Two-sided.
    exceedances
        k, the rows in the tail. With two thresholds, the smaller count.
    interval
        The t-test's confidence interval for λ. A permutation test has none.
    """

    statistic: float
    pvalue: float
    estimator: int
    exceedances: int
    interval: tuple[float, float] | None = None

    def to_frame(self) -> pd.DataFrame:
        """The result as one row."""
        low, high = self.interval or (np.nan, np.nan)
        row = {"lambda": self.statistic, "p_value": self.pvalue, "low": low, "high": high}
        return pd.DataFrame([{**row, "estimator": self.estimator, "exceedances": self.exceedances}])


def pair_test(
    x: ArrayLike,
    y: ArrayLike,
    q: Quantile = 0.99,
    estimator: int = 2,
    method: Literal["permutation", "t"] = "permutation",
    permutations: int = 1000,
    seed: int = 0,
    *,
    strict: bool = False,
    confidence: float = 0.95,
) -> PairTest:
    """Test λ = 0: that extreme gains of `x` say nothing about the direction of `y`.

    Parameters
    ----------
    x, y, q, estimator
        As in `dtd`.
    method
        `permutation` flips the signs of `y`. `t` relies on asymptotic normality, which is known for the
        first estimator alone, so it tests that one whatever `estimator` says.
    permutations, seed, strict
        As in `scan`, which gives this pair the same p-value.
    confidence
        The coverage of the t-test's interval.

    Examples
    --------
    >>> x = rank_transform(np.random.default_rng(0).standard_normal(5000))
    >>> result = pair_test(x, -x, permutations=999)
    >>> result.statistic, result.pvalue
    (-1.0, 0.001)
    """
    x, y = checked_pair(x, y)
    choice("method", method, ("permutation", "t"))
    choice("estimator", estimator, (1, 2))
    levels = quantiles(q, 1 if method == "t" else estimator)
    k = tail_size(len(x), max(levels))
    if method == "t":
        return _t_test(x, y, k, probability("confidence", confidence))
    flips = count("permutations", permutations, 1)
    found = scan(x, y, levels, flips, seed, estimator=estimator, strict=strict, threads=1)
    return PairTest(found.statistic.item(), found.pvalue.item(), int(estimator), k)


def _t_test(x: Floats, y: Floats, k: int, confidence: float) -> PairTest:
    if k < 2:
        raise InputError("The t-test needs at least two rows in the tail. Pass more rows, or lower q.")
    terms, shares = tail_terms(np.maximum(x, 0), y, k)
    mean = float(np.sum(terms * shares) / k)
    error = float(np.sqrt(np.sum(shares * (terms - mean) ** 2) / (k - 1) / k))
    pvalue = float(2 * stdtr(k - 1, -abs(mean) / error)) if error > 0 else float(mean == 0)
    half_width = float(stdtrit(k - 1, (1 + confidence) / 2)) * error
    return PairTest(3 * mean, pvalue, 1, k, (3 * (mean - half_width), 3 * (mean + half_width)))
