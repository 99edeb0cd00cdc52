"""The paper's formulas written out slowly, for the fast code to be held against."""

from fractions import Fraction
from math import floor

import numpy as np

from tailedge.research.kernel._scanner import row_keys


def tail_mean(x, y, q):
    """The mean of xy/r² over the k rows of largest radius, with tied rows sharing the last places."""
    k = len(x) - 1 - floor(Fraction(str(q)) * (len(x) - 1))
    radius = np.hypot(x, y)
    weight = np.divide(x * y, radius**2, out=np.zeros(len(x)), where=radius > 0)
    boundary = np.sort(radius)[-k]
    inside, tied = radius > boundary, radius == boundary
    return (weight[inside].sum() + (k - inside.sum()) * weight[tied].mean()) / k


def directional(x, y, q, estimator=2):
    gains = np.maximum(x, 0)
    if estimator == 1:
        return 3 * tail_mean(gains, y, q)
    up, down = q if isinstance(q, tuple) else (q, q)
    return 2 * (tail_mean(gains, np.maximum(y, 0), up) - tail_mean(gains, np.maximum(-y, 0), down))


def signs(seed, row_ids, flips):
    """One row of ±1 for each flip: the bits of each data row's SplitMix64 stream, lowest first."""
    steps = np.arange(1, flips // 64 + 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = row_keys(seed, np.asarray(row_ids))[:, None] + steps
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    bits = np.unpackbits((state ^ (state >> 31)).astype("<u8").view(np.uint8), axis=1, bitorder="little")
    return 2.0 * bits[:, :flips].T - 1


def null_statistics(x, y, q, flips, *, estimator=2, seed=0, row_ids=None):
    """λ under each flip, on the rows where both series have a value."""
    keep = ~np.isnan(x + y)
    flipped = signs(seed, np.arange(len(x)) if row_ids is None else row_ids, flips)
    return np.array([directional(x[keep], (sign * y)[keep], q, estimator) for sign in flipped])
