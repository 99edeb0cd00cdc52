"""Quantiles in the tails of a series, several times as fast as NumPy finds them."""

import numpy as np
from numpy.typing import ArrayLike

from tailedge.core.bars import Floats, Indices

_STRIDE = 16


def order_statistics(values: Floats, ranks: Indices) -> Floats:
    """`np.sort(values)[ranks]`, without NaN. Where the ranks lie in the tails, only those are sorted."""
    low = 2 * ranks < len(values)
    depth = int(np.where(low, ranks, len(values) - 1 - ranks).max()) + 1
    sample = np.sort(values[::_STRIDE])
    if 2 * (cut := 5 * depth // (4 * _STRIDE) + 16) < len(sample):
        lowest, highest = np.sort(values[values <= sample[cut]]), np.sort(values[values >= sample[-cut]])
        if min(len(lowest), len(highest)) >= depth:
            from_end = ranks - len(values) + len(highest)
            return np.where(low, lowest.take(ranks, mode="clip"), highest.take(from_end, mode="clip"))
    return np.sort(values)[ranks]


def quantiles(values: Floats, levels: ArrayLike) -> Floats:
    """`np.nanquantile`, to the last bit."""
    if not len(values := values[~np.isnan(values)]):
        return np.full(np.shape(levels), np.nan)
    whole, part = np.divmod((len(values) - 1) * np.asarray(levels), 1)
    ranks = np.minimum(np.add.outer((0, 1), whole.astype(np.intp)), len(values) - 1)
    low, high = order_statistics(values, ranks)
    return np.asarray(np.where(part < 0.5, low + (high - low) * part, high - (high - low) * (1 - part)))
