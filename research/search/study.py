"""An event study: whether gains after triggers are beyond chance, and over which hold.

Holds overlap, and triggers come in clusters. So the evidence is the gain of each block of time, and the test
flips the signs of whole blocks.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.events import Singles, flip_pvalue

_FAR = 3.0  # Nearer to zero than this z, the flips' sum is as good as normal.
_NEARLY = 2.0  # In squared standard errors.


class Tests(NamedTuple):
    """One test for each column of gains."""

    z: Floats
    """At the horizon where it is largest in size."""
    p_value: Floats
    """Two-sided, and allowing for every horizon."""
    best: Indices
    """That horizon's place."""
    sums: Floats
    errors: Floats
    scores: Floats
    """With `sums` and `errors`, by horizon and column."""


def sums_of(by_block: Singles) -> tuple[Floats, Floats]:
    """By horizon and column, the sum of the gains and its standard error under flips."""
    sums, squares = np.einsum("hbc->hc", by_block), np.einsum("hbc,hbc->hc", by_block, by_block)
    return sums.astype(np.float64), np.sqrt(squares, dtype=np.float64)


def strongest(by_block: Singles) -> Tests:
    """Test gains by horizon, block and column, each column at the horizon with the most evidence."""
    sums, errors = sums_of(by_block)
    scores = sums / np.where(errors > 0, errors, np.inf)
    best = np.abs(scores).argmax(axis=0)
    z = scores[best, np.arange(len(best))]
    p_values = 2 * ndtr(-np.abs(z))
    for at in np.flatnonzero(np.abs(z) > _FAR).tolist():
        gains = by_block[best[at], :, at]
        p_values[at] = flip_pvalue(np.abs(gains[gains != 0]) / errors[best[at], at], abs(z[at]))
    return Tests(z, np.minimum(p_values * len(sums), 1), best, sums, errors, scores)


def holds_of(tests: Tests, counts: Singles, horizons: tuple[int, ...]) -> Indices:
    """Places among the horizons. `counts` are the triggers, by horizon and column.

    The horizon with the most evidence often cuts an effect short. So a move at an even pace is fitted to the
    gains, and the hold covers the latest end that fits nearly as well as the best.
    """
    (shapes, places), best = _even_moves(horizons), (tests.best, np.arange(len(tests.z)))
    noise = np.fmax(tests.errors[best] ** 2 - tests.sums[best] ** 2 / np.maximum(counts[best], 1), 0)
    fits = np.fmax(shapes @ np.diff(tests.sums * np.sign(tests.z), axis=0, prepend=0), 0) ** 2
    near = fits >= fits.max(axis=0) - _NEARLY * noise / np.take(horizons, tests.best)
    return np.asarray(np.maximum((near * places[:, None]).max(axis=0), tests.best))


@cache
def _even_moves(horizons: tuple[int, ...]) -> tuple[Floats, Indices]:
    """For some ends, the weights that fit such a move to each horizon's added gain, and the hold's place."""
    starts, spans = np.array([0, *horizons[:-1]]), np.diff(horizons, prepend=0)
    ends = np.unique(starts + np.ceil(np.outer([0.25, 0.5, 0.75, 1], spans)))
    shares = ((ends[:, None] - starts) / spans).clip(0, 1)
    return shares / np.sqrt(shares**2 @ spans)[:, None], np.searchsorted(horizons, ends)
