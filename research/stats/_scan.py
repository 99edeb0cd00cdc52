"""Test every pair of two sets of series that are already on the balanced scale."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from tailedge.core.arguments import count, labels, matrix, same_length, same_order
from tailedge.core.bars import Floats, Indices
from tailedge.errors import InputError
from tailedge.research.kernel._scanner import Scanner
from tailedge.research.settings import Method
from tailedge.research.stats._pvalues import run_tests
from tailedge.research.stats._tail import Quantile, quantiles, tail_size


@dataclass(frozen=True, eq=False)
class Scan:
    """The result of `scan`. Each array has a row for each leader and a column for each target.

    Attributes
    ----------
    statistic
        The estimates of λ.
    pvalue
        Two-sided, and not corrected for the number of pairs.
    market_pvalue
        For the hypothesis that every λ is zero: the largest |z| against the same under shared flips.
    z
        λ over its standard deviation under flips.
    sigma_up, sigma_down
        σ(x⁺, y⁺) and σ(x⁺, y⁻).
    permutations
        The flips behind each p-value.
    """

    statistic: Floats
    pvalue: Floats
    market_pvalue: float
    z: Floats
    sigma_up: Floats
    sigma_down: Floats
    permutations: Indices
    leaders: tuple[Hashable, ...]
    targets: tuple[Hashable, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each pair."""
        columns = {
            "lambda": self.statistic,
            "p_value": self.pvalue,
            "z": self.z,
            "sigma_up": self.sigma_up,
            "sigma_down": self.sigma_down,
            "permutations": self.permutations,
        }
        names = {
            "leader": [leader for leader in self.leaders for _ in self.targets],
            "target": list(self.targets) * len(self.leaders),
        }
        return pd.DataFrame({**names, **{name: values.ravel() for name, values in columns.items()}})


def scan(
    X: ArrayLike,
    Y: ArrayLike,
    q: Quantile = 0.99,
    permutations: int = 10_000,
    seed: int = 0,
    *,
    estimator: int = 2,
    strict: bool = False,
    adaptive: bool = False,
    row_ids: ArrayLike | None = None,
    threads: int | None = None,
) -> Scan:
    """Estimate λ for the gains of each column of `X` against each column of `Y`, and test it by sign flips.

    One flip of a row applies to all its targets, so the market test allows for their dependence.

    Parameters
    ----------
    X, Y
        Shapes (n, a) and (n, b), on the balanced scale, row for row. Append `-X` to test losses too.
    q, estimator
        As in `dtd`.
    permutations
        Flips for each pair. With 0 there are estimates only, and z and the p-values are NaN.
    seed
        The same seed gives the same result on any number of `threads`.
    strict
        Use the paper's p-value, the share of flips strictly above, in place of (b + 1)/(P + 1) with ties.
    adaptive
        Stop after 512 or 2,048 flips if a pair is clearly not significant, and go on to at most 10 million
        where selection at a false discovery rate of 5% depends on it.
    row_ids
        A label for each row. Rows with the same label, such as a bootstrap's copies, flip together.

    Examples
    --------
    >>> X = rank_transform(np.random.default_rng(0).standard_normal((5000, 2)))
    >>> result = scan(X, -X[:, :1], permutations=999)
    >>> result.statistic.shape, result.market_pvalue
    ((2, 1), 0.001)
    """
    leaders, targets = matrix("X", X), matrix("Y", Y)
    same_length(X=leaders, Y=targets)
    same_order(X=X, Y=Y)
    levels = quantiles(q, estimator)
    tail_size(len(leaders), max(levels))
    flips = count("permutations", permutations)
    scanner = Scanner(
        leaders.T,
        targets.T,
        levels,
        seed=count("seed", seed),
        row_ids=None if row_ids is None else _row_numbers(row_ids, len(leaders)),
        threads=None if threads is None else count("threads", threads, 1),
    )
    method = Method(permutations=flips, estimator=estimator, strict_p_values=strict, adaptive=adaptive)
    shape = leaders.shape[1], targets.shape[1]
    (counts, found, joint), pvalues = run_tests(scanner, np.arange(shape[0] * shape[1]), method)
    found = found.reshape(shape)
    return Scan(
        found["statistic"].copy(),
        pvalues.reshape(shape),
        joint.market_pvalue,
        found["z"].copy(),
        found["sigma_up"].copy(),
        found["sigma_down"].copy(),
        counts["flips"].astype(np.intp).reshape(shape),
        labels(X, shape[0]),
        labels(Y, shape[1]),
    )


def _row_numbers(row_ids: ArrayLike, rows: int) -> NDArray[np.int64]:
    ids = np.asarray(row_ids)
    if ids.shape != (rows,) or pd.isna(ids).any():
        raise InputError(f"row_ids has shape {ids.shape} or a gap. Give one label for each of {rows:,} rows.")
    return np.asarray(ids if ids.dtype.kind in "iu" else pd.factorize(ids, sort=True)[0], np.int64)
