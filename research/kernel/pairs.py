"""The kernel's entry point: test a batch of pairs on one range of flips, without the GIL."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.compiler import compiled, entry_point
from tailedge.research.kernel.entries import Entries, Found, Margin, list_entries, new_lists, side_sum
from tailedge.research.kernel.intrinsics import address, maximum, minimum, pointers, truncate
from tailedge.research.kernel.simd import BLOCK, Integers, Words
from tailedge.research.kernel.walk import Walk, make_plan, new_walk, prepare, run_block

UP, DOWN, DEVIATION, ABOVE, AT_LEAST = range(5)
"""The columns of a batch's results."""

ONE_PERCENT_Z = 2.5758
_UPPER, _LOWER = 0, -1
_LIST_MARGIN = 5.0  # Standard deviations of a side's count, at the most, that a list reaches past 2k.


class Margins(NamedTuple):
    """Many series. Margin m is `sign[m]` times `values[series[m]]`."""

    values: Floats
    series: Indices
    sign: Floats
    rows: Indices
    sizes: Floats
    depth: Indices
    floor: Floats
    present: Indices


class Flips(NamedTuple):
    """Which flips to run. A row's signs depend on its key and the flip's number alone."""

    keys: Words
    spread: float
    first: int
    """A multiple of the block size."""
    size: int


def run_pairs(
    leaders: Margins,
    targets: Margins,
    pairs: Indices,
    estimator: int,
    flips: Flips,
    results: Floats,
    largest: Floats,
    outliers: Indices,
) -> None:
    """Test each row `leader, target, rows, k_up, k_down` of `pairs`.

    A pair's results stay untouched if the margins are not sorted deep enough for it. For each flip,
    `largest` is raised to the largest |z| over the pairs, and `outliers` counts those beyond 1%.
    z is λ over the pair's DEVIATION, which is measured on these flips if it comes in as NaN.
    """
    # The kernel checks no bounds. A row gives two entries at the most, and must be in one of the margins.
    size = 2 * min(leaders.rows.shape[1] + targets.rows.shape[1], targets.values.shape[1]) + 1
    null = np.empty(-(-flips.size // BLOCK) * BLOCK, np.int32)
    room = *new_lists(size), new_walk(size), null
    _run_pairs(leaders, targets, pairs, estimator, flips, results, largest, outliers, *room)


@entry_point
def _run_pairs(
    leaders: Margins,
    targets: Margins,
    pairs: Indices,
    estimator: int,
    flips: Flips,
    results: Floats,
    largest: Floats,
    outliers: Indices,
    found_room: Found,
    entries_room: Entries,
    walk_room: Walk,
    null_room: Integers,
) -> None:
    found, entries, walk = pointers(found_room), pointers(entries_room), pointers(walk_room)
    keys, null = address(flips.keys, 0), address(null_room, 0)
    for number in range(len(pairs)):
        pair, result = address(pairs, number), address(results, number)
        x, y = _margin(leaders, pair[0], pair[2]), _margin(targets, pair[1], pair[2])
        after = address(pairs, minimum(number + 1, len(pairs) - 1))
        coming = _margin(leaders, after[0], after[2]), _margin(targets, after[1], after[2])
        k_up, k_down = pair[3], pair[4]
        k, most = minimum(k_up, k_down), maximum(k_up, k_down)
        extra = 8 + truncate(_LIST_MARGIN * flips.spread * sqrt(2 * most))
        while True:
            size, complete, total = list_entries(
                x, y, coming, keys, 2 * most + extra, estimator, found, entries
            )
            if size < 2 * most + extra and not complete:
                break
            extra *= 3
            up, up_full = side_sum(entries, size, _UPPER, k_up)
            down, down_full = side_sum(entries, size, _LOWER, k_down)
            if not (complete or (up_full and down_full)):
                continue
            above = at_least = 0
            if flips.size:
                scale, full = 2.0**30 / maximum(total, 1e-200), True
                prepare(entries, size, scale * k / k_up, scale * k / k_down, walk)
                plan = make_plan(entries, size, k_up, k_down, flips.spread, walk)
                for start in range(0, flips.size, BLOCK):
                    full &= run_block(
                        entries, plan, (flips.first + start) // BLOCK, walk, address(null, start)
                    )
                if not (full or complete):
                    continue
                observed = abs(up * k / k_up - down * k / k_down) * scale
                # Sums that differ by no more than the rounding of their weights are ties.
                slack = 4 + 2 * sqrt(size)
                above, at_least = _count(null, flips.size, observed, slack)
                if len(largest):
                    if np.isnan(result[DEVIATION]):
                        result[DEVIATION] = _deviation(null, flips.size, observed) / scale / k
                    unit = result[DEVIATION] * k * scale
                    _standardise(null, flips.size, slack, unit, address(largest, 0), address(outliers, 0))
            result[UP], result[DOWN] = up / k_up, down / k_down
            result[ABOVE], result[AT_LEAST] = above, at_least
            break


@compiled
def _margin(margins: Margins, at: int, rows: int) -> Margin:
    series = margins.series[at]
    return Margin(
        address(margins.values, series),
        margins.sign[at],
        address(margins.rows, at),
        address(margins.sizes, at),
        margins.depth[at],
        margins.floor[at],
        rows / margins.present[series],
    )


@compiled
def _count(null: Integers, size: int, observed: float, slack: float) -> tuple[int, int]:
    high, low = truncate(observed + slack), truncate(observed - slack)
    above = at_least = 0
    for flip in range(size):
        above += abs(null[flip]) > high
        at_least += abs(null[flip]) >= low
    return above, at_least


@compiled
def _deviation(null: Integers, size: int, observed: float) -> float:
    """The root mean square. The observed value counts as one more flip, which keeps the market test exact."""
    # Shifted so that a whole range of flips fits in 63 bits, and so that mere rounding counts as zero.
    squares = (truncate(observed) >> 7) * (truncate(observed) >> 7)
    for flip in range(size):
        shifted = abs(null[flip]) >> 7
        squares += shifted * shifted
    return 2**7 * sqrt(squares / (size + 1))


@compiled
def _standardise(
    null: Integers, size: int, slack: float, unit: float, largest: Floats, outliers: Indices
) -> None:
    factor = 1 / unit if unit > 0 else 0.0
    for flip in range(size):
        z = (abs(null[flip]) + slack) * factor
        largest[flip] = maximum(z, largest[flip])
        outliers[flip] += z > ONE_PERCENT_Z
