"""A mean whose standard error takes each cluster of values, such as a day's, as one observation."""

from math import nan, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tailedge.core.bars import Floats, Indices


class Mean(NamedTuple):
    value: float
    error: float
    clusters: int

    def interval(self, level: float) -> tuple[float, float]:
        """`level` is left out on each side. NaN with fewer than three clusters."""
        margin = float(stdtrit(self.clusters - 1, 1 - level) * self.error) if self.clusters > 2 else nan
        return self.value - margin, self.value + margin


def clustered_mean(values: Floats, clusters: Indices, copies: Any = 1) -> Mean:
    """NaN values are left out. Each value may be the sum of several `copies`."""
    known = np.isfinite(values)
    sums, counts = (
        np.bincount(clusters[known], own[known]) for own in (values, np.ones(len(values)) * copies)
    )
    if not (used := int(np.count_nonzero(counts))):
        return Mean(nan, nan, 0)
    mean = float(sums.sum() / counts.sum())
    error = (
        sqrt(np.square(sums - mean * counts).sum() * used / (used - 1)) / counts.sum() if used > 1 else nan
    )
    return Mean(mean, float(error), used)
