"""How far the signs of returns agree, which is how leads and lags are measured: no few bars can decide it."""

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats

_WORDS_AT_ONCE = 100_000

Signs = NDArray[np.int8]
"""A row for each symbol."""


def signs_of(returns: Floats) -> Signs:
    return np.subtract(returns > 1e-12, returns < -1e-12, dtype=np.int8)


def agreement(first: Signs, second: Signs, pairs: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """For each pair of rows, how far their signs correlate where both move, and that in standard errors."""
    (moves, falls), (other_moves, other_falls) = _bits(first), _bits(second)
    counts, opposed = np.empty((2, len(pairs)))
    step = max(1, _WORDS_AT_ONCE // moves.shape[1])
    for start in range(0, len(pairs), step):
        block = np.s_[start : start + step]
        one, other = pairs[block].T
        both = moves[one] & other_moves[other]
        counts[block] = np.bitwise_count(both).sum(axis=1)
        opposed[block] = np.bitwise_count(both & (falls[one] ^ other_falls[other])).sum(axis=1)
    sums, counts = np.abs(counts - 2 * opposed), np.maximum(counts, 1)
    return sums / counts, sums / np.sqrt(counts)


def _bits(signs: Signs) -> NDArray[np.uint64]:
    """Where each symbol moves, and where it falls, with 64 bars in a word."""
    packed = np.zeros((2, len(signs), (signs.shape[1] + 63) // 64 * 8), np.uint8)
    for bits, flags in zip(packed, (signs != 0, signs < 0), strict=True):
        bits[:, : (signs.shape[1] + 7) // 8] = np.packbits(flags, axis=1)
    return packed.view(np.uint64)
