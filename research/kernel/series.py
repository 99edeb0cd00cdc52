"""Compiled passes over one series, in which NaN is a missing value. None holds the GIL."""

from math import sqrt

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.compiler import compiled, entry_point
from tailedge.research.kernel.intrinsics import address
from tailedge.research.kernel.sorting import COUNTS, finish_sort, sort_roughly


def descending(values: Floats, sign: float, floor: float = 0.0) -> tuple[Indices, Floats]:
    """The rows where `sign` times the value is above `floor`, largest first, and those sizes.

    A sign of 0 takes absolute values. Equal sizes keep their order.
    """
    whole, real = np.empty((3, len(values) + 1), np.intp), np.empty((2, len(values) + 1))
    values = np.require(values, np.float64, ["C", "A", "W"])
    count = _descending(values, float(sign), float(floor), whole, real, np.empty(COUNTS, np.intp))
    return whole[0, :count], real[0, :count]


@entry_point
def _descending(
    values: Floats, sign: float, floor: float, whole: Indices, real: Floats, counts: Indices
) -> int:
    rows, found, order = address(whole, 0), address(whole, 1), address(whole, 2)
    sizes, unsorted, count = address(real, 0), address(real, 1), 0
    for row in range(len(values)):
        size = sign * values[row] if sign else abs(values[row])
        found[count], unsorted[count] = row, size
        count += size > floor
    if count:
        finish_sort(
            order, sizes, count, sort_roughly(unsorted, count, order, sizes, rows, address(counts, 0))
        )
    for place in range(count):
        rows[place] = found[order[place]]
    return count


@entry_point
def place_by_rank(
    rows: Indices, sizes: Floats, sign: float, present: int, deepest: float, out: Floats
) -> None:
    """Put one sign's values, as `descending` gives them, on the symmetric Pareto scale.

    Tied values share their mean rank. One that is more than `deepest` ranks from either end becomes zero.
    """
    first = 0
    for last in range(len(rows)):
        if last + 1 == len(rows) or sizes[last + 1] != sizes[last]:
            value = sign * _pareto((first + last + 2) / 2, present + 1.0, deepest)
            for place in range(first, last + 1):
                out[rows[place]] = value
            first = last + 1


@compiled
def _pareto(rank: float, ranks: float, deepest: float) -> float:
    from_end = rank if 2 * rank < ranks else ranks - rank
    size = sqrt(ranks / from_end) - sqrt(2.0) if from_end <= deepest else 0.0
    return size if 2 * rank <= ranks else -size


@entry_point
def add_up_slots(series: Floats, slots: Indices, sizes: Floats, totals: Floats, counts: Floats) -> int:
    """List the absolute values in `sizes`, add up each slot's, and return how many there are."""
    present = 0
    for row in range(len(series)):
        size = abs(series[row])
        if size >= 0:
            sizes[present] = size
            totals[slots[row]] += size
            counts[slots[row]] += 1
            present += 1
    return present


@entry_point
def divide_by_level(series: Floats, slots: Indices, profile: Floats, gain: float, fixed: float) -> float:
    """Divide in place by the profile, and by a moving average of the sizes before. Returns its last value."""
    level = 1.0
    for row in range(len(series)):
        relative = series[row] / profile[slots[row]]
        if abs(relative) >= 0:
            series[row] = relative / (fixed + (1 - fixed) * level)
            level = gain * abs(relative) + (1 - gain) * level
    return level
