"""Drive the kernel over every pair of two sets of series, on threads."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel import pairs as kernel
from tailedge.research.kernel.series import descending
from tailedge.research.kernel.simd import BLOCK
from tailedge.research.kernel.threads import thread_map
from tailedge.research.stats._tail import exceedances

LISTING_WORK = 2_000
"""Listing an entry of a pair's tail costs about as much as this many flips of it."""

_FLIPS_PER_CALL = 256 * BLOCK  # Flips in one call of the kernel, which bounds its memory.
_JOINT_FLIPS_PER_CALL = 32 * BLOCK  # Their squares must add up within 63 bits.
_BATCH_WORK = 600_000_000  # Entries times flips in one call: some milliseconds.
_STRIDE = 7


class Series(Protocol):
    """Series of one length: the rows of a matrix, or something that computes them when asked."""

    def __getitem__(self, positions: Indices, /) -> Floats: ...


class _Batch(NamedTuple):
    pairs: Indices
    """Places among the pairs of a run."""
    flips: range


@dataclass(frozen=True)
class FlipCounts:
    """What a run of flips found, for each pair that was run."""

    up: Floats
    """The mean weight on the upper side: σ(x⁺, y⁺), for the second estimator."""
    down: Floats
    z: Floats
    """λ over its deviation under flips. NaN unless the run was joint."""
    above: Indices
    """Flips whose |λ| is strictly above the observed one."""
    at_least: Indices
    largest: Floats
    """For each flip, the largest |z| over the pairs. Empty unless asked for."""
    outliers: Indices
    """For each flip, the pairs whose |z| is beyond the 1% point. Empty unless asked for."""


class Scanner:
    """Every leader against every target. Series lie along rows, and NaN is a missing value.

    Pairs are numbered by leader, then sign, then target. Only the leaders of the latest pairs are held.

    Parameters
    ----------
    signs
        Each leader is tested once for each sign: 1 for its gains, -1 for its losses.
    row_ids
        Rows with the same id share their flips.
    """

    def __init__(
        self,
        leaders: Series,
        targets: Floats,
        q: tuple[float, float],
        *,
        signs: tuple[int, ...] = (1,),
        seed: int = 0,
        row_ids: NDArray[np.int64] | None = None,
        threads: int | None = None,
    ) -> None:
        self._all_leaders, self._targets = leaders, _plain(targets)
        self._q, self._signs, self._threads = q, signs, threads
        length = targets.shape[1]
        self._keys = row_keys(seed, np.arange(length) if row_ids is None else row_ids)
        self._spread = 1.0 if row_ids is None else _spread(row_ids)
        self._depth = min(int(5 * (1 - min(q)) * length) + 256, length)
        self._y, self._present = _largest(self._targets, (0,), self._depth), _presence(self._targets)
        self._held = np.zeros(0, np.intp)

    def rows(self, pairs: Indices) -> Indices:
        """For each pair, the rows where both series have a value."""
        if not len(pairs):
            return np.zeros(0, np.intp)
        margin, target = self._hold(pairs)
        return self._shared[margin // len(self._signs), target]

    def run(self, pairs: Indices, flips: range, estimator: int = 2, *, joint: bool = False) -> FlipCounts:
        """Run the numbered flips, which start at a whole block, on pairs that have rows in both tails.

        With `joint`, also gather what the market test needs from each flip.
        """
        assert flips.start % BLOCK == 0
        results, counts = np.full((len(pairs), 5), np.nan), np.zeros((len(pairs), 2))
        largest, outliers = np.zeros(len(flips) * joint), np.zeros(len(flips) * joint, np.intp)
        for batch, found, peak, beyond in self._results(pairs, flips, int(estimator), joint, results):
            results[batch.pairs] = found
            counts[batch.pairs] += found[:, [kernel.ABOVE, kernel.AT_LEAST]]
            chunk = np.s_[batch.flips.start - flips.start : batch.flips.stop - flips.start]
            np.maximum(largest[chunk], peak, out=largest[chunk])
            outliers[chunk] += beyond
        up, down, deviation = (results[:, at] for at in (kernel.UP, kernel.DOWN, kernel.DEVIATION))
        z = np.divide(up - down, deviation, out=np.zeros(len(pairs)), where=deviation != 0)
        above, at_least = counts.astype(np.intp).T
        return FlipCounts(up, down, z, above, at_least, largest, outliers)

    def _results(
        self, pairs: Indices, flips: range, estimator: int, joint: bool, so_far: Floats
    ) -> Iterator[tuple[_Batch, Floats, Floats, Indices]]:
        """Yield finished batches, sorting the margins deeper for any pair that needs it."""
        if not len(pairs):
            return
        (margin, target), rows = self._hold(pairs), self.rows(pairs)
        table = np.column_stack([margin, target, rows, *(exceedances(rows, level) for level in self._q)])
        # A leader's gains and losses lie side by side, so one target's batch reads each series once.
        order = np.argsort(target, kind="stable")
        step = _JOINT_FLIPS_PER_CALL if joint else _FLIPS_PER_CALL
        chunks = [flips[at : at + step] for at in range(0, max(len(flips), 1), step)]
        size = max(_BATCH_WORK // ((2 * table[:, 3].max() + 50) * (len(chunks[0]) + LISTING_WORK)), 1)
        test = partial(self._test, table, so_far[:, kernel.DEVIATION], estimator, joint)
        # The first flips measure the deviations that a joint run divides the later ones by.
        for stage in (chunks[:1], chunks[1:]) if joint else (chunks,):
            pending = [_Batch(order[at : at + size], c) for c in stage for at in range(0, len(order), size)]
            while pending:
                shallow = []
                outcomes = thread_map(test, pending, self._threads)
                for batch, (found, peak, beyond) in zip(pending, outcomes, strict=True):
                    finished = ~np.isnan(found[:, kernel.UP])
                    if not finished.all():
                        shallow.append(batch._replace(pairs=batch.pairs[~finished]))
                    yield batch._replace(pairs=batch.pairs[finished]), found[finished], peak, beyond
                if pending := shallow:
                    self._depth = min(4 * self._depth, self._targets.shape[1])
                    self._x = _largest(self._leaders, self._signs, self._depth)
                    self._y = _largest(self._targets, (0,), self._depth)

    def _test(
        self, table: Indices, deviations: Floats, estimator: int, joint: bool, batch: _Batch
    ) -> tuple[Floats, Floats, Indices]:
        flips = kernel.Flips(self._keys, self._spread, batch.flips.start, len(batch.flips))
        results = np.full((len(batch.pairs), 5), np.nan)
        results[:, kernel.DEVIATION] = deviations[batch.pairs]
        largest, outliers = np.zeros(flips.size * joint), np.zeros(flips.size * joint, np.intp)
        kernel.run_pairs(self._x, self._y, table[batch.pairs], estimator, flips, results, largest, outliers)
        return results, largest, outliers

    def _hold(self, pairs: Indices) -> tuple[Indices, Indices]:
        """Have the pairs' leaders at hand. Returns each pair's margin among theirs, and its target."""
        margin, target = np.divmod(pairs, len(self._targets))
        leader, sign = np.divmod(margin, len(self._signs))
        if not np.isin(wanted := np.flatnonzero(np.bincount(leader)), self._held).all():
            self._leaders, self._held = _plain(self._all_leaders[wanted]), wanted
            self._x = _largest(self._leaders, self._signs, self._depth)
            self._shared = _shared_rows(_presence(self._leaders), self._present)
        return np.searchsorted(self._held, leader) * len(self._signs) + sign, target


def row_keys(seed: int, row_ids: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Where each row's stream of signs starts: SplitMix64's finaliser over the seed and the row's id."""
    keys = row_ids.astype(np.uint64)
    for salt in np.random.SeedSequence(seed).generate_state(2, np.uint64):
        keys += salt
        keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
        keys ^= keys >> 31
    return keys


def _spread(row_ids: NDArray[np.int64]) -> float:
    """The factor by which shared flips widen a sum over rows."""
    if (np.diff(row_ids) > 0).all():
        return 1.0
    copies = np.unique(row_ids, return_counts=True)[1]
    return float(np.sqrt(np.sum(copies**2) / len(row_ids)))


def _plain(series: Floats) -> Floats:
    return np.require(series, np.float64, ["C", "A", "W"])


def _presence(series: Floats) -> tuple[NDArray[np.uint64], Indices]:
    """The distinct patterns of missing values as packed bits, and which one each series has."""
    padding, patterns = bytes(-series.shape[1] // 8 % 8), dict[bytes, int]()
    which = [
        patterns.setdefault(np.packbits(own == own).tobytes() + padding, len(patterns)) for own in series
    ]
    words = np.frombuffer(b"".join(patterns), np.uint64).reshape(len(patterns), -(-series.shape[1] // 64))
    return words, np.array(which, np.intp)


def _shared_rows(
    leaders: tuple[NDArray[np.uint64], Indices], targets: tuple[NDArray[np.uint64], Indices]
) -> Indices:
    """For each leader and target, the rows where both have a value."""
    counts = np.array([np.bitwise_count(own & targets[0]).sum(axis=1) for own in leaders[0]], np.intp)
    return counts[np.ix_(leaders[1], targets[1])]


def _largest(values: Floats, signs: tuple[int, ...], depth: int) -> kernel.Margins:
    """Sort about `depth` of each series' largest values, once for each sign. 0 takes absolute values."""
    series, sign = np.repeat(np.arange(len(values)), len(signs)), np.tile(np.array(signs, float), len(values))
    tops, floors = [], np.zeros(len(series))
    for at, own in enumerate(series):
        # Any floor gives the same results, so a sample is enough to place it.
        sampled = descending(values[own, ::_STRIDE], sign[at])[1]
        if (place := depth // _STRIDE + 1) < len(sampled):
            floors[at] = sampled[place]
        tops.append([found.copy() for found in descending(values[own], sign[at], floors[at])])
    depths = np.array([len(top) for top, _ in tops], np.intp)
    shape = len(series), depths.max(initial=0)
    rows, sizes = np.zeros(shape, np.intp), np.zeros(shape)
    for at, (top, size) in enumerate(tops):
        rows[at, : len(top)], sizes[at, : len(top)] = top, size
    present = np.array([np.count_nonzero(~np.isnan(own)) for own in values], np.intp)
    return kernel.Margins(values, series, sign, rows, sizes, depths, floors, present)
