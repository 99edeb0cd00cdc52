"""Sort positive floats, largest first, with few branches that a processor could mispredict."""

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.compiler import compiled
from tailedge.research.kernel.intrinsics import address, maximum, minimum, ordinal

_MOST_BITS = 11
COUNTS = 2 << _MOST_BITS
"""The room that `sort_roughly` needs for its counts."""


@compiled
def sort_roughly(
    values: Floats, size: int, order: Indices, out: Floats, spare: Indices, counts: Indices
) -> int:
    """A radix sort on two leading digits, into `order` and `out`. Returns the most that share a digit."""
    top, bottom = 0, 2**63 - 1
    for at in range(size):
        top, bottom = maximum(top, ordinal(values[at])), minimum(bottom, ordinal(values[at]))
    bits, shift = 1, 0
    while bits < _MOST_BITS and 4 << bits < size:
        bits += 1
    while (top - bottom) >> shift >= 1 << 2 * bits:
        shift += 1
    digits = 1 << bits
    low, high = counts, address(counts, digits)
    for digit in range(2 * digits):
        counts[digit] = 0
    for at in range(size):
        order[at] = (top - ordinal(values[at])) >> shift
    for at in range(size):
        key = order[at]
        low[key & (digits - 1)] += 1
        high[key >> bits] += 1
    low_start = high_start = crowd = 0
    for digit in range(digits):
        lows, highs = low[digit], high[digit]
        low[digit], high[digit] = low_start, high_start
        low_start, high_start, crowd = low_start + lows, high_start + highs, maximum(crowd, highs)
    for at in range(size):
        key = order[at]
        to = low[key & (digits - 1)]
        spare[to], low[key & (digits - 1)] = key >> bits << 32 | at, to + 1
    for place in range(size):
        digit, at = spare[place] >> 32, spare[place] & 0xFFFFFFFF
        to = high[digit]
        order[to], out[to], high[digit] = at, values[at], to + 1
    return crowd


@compiled
def finish_sort(order: Indices, values: Floats, size: int, crowd: int) -> None:
    """Shell's sort of values that are fewer than `crowd` from their places. Ties go by `order`."""
    # Insertion alone, with a gap of 1, is quickest unless the values are crowded.
    gap = crowd >> 6 | 1
    while gap:
        for place in range(gap, size):
            at, own, to = order[place], values[place], place
            while to >= gap and ordinal(values[to - gap]) - (order[to - gap] > at) < ordinal(own):
                order[to], values[to] = order[to - gap], values[to - gap]
                to -= gap
                order[to], values[to] = at, own
        gap = gap * 7 >> 4 | (gap > 1)
