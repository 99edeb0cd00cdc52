"""List the entries of one pair's tail, largest radius first, from margins that were sorted once.

A row (x⁺, y) offers two entries. One has radius hypot(x⁺, y) and weight x⁺|y|/r², and feeds the side of
y's sign. The other, its twin, has radius x⁺ and no weight, and feeds the other side. A flip only swaps the
sides.

The loops add a comparison to a count where an `if` would be plainer: a processor cannot predict these.
"""

from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.compiler import compiled
from tailedge.research.kernel.intrinsics import maximum, minimum, ordinal, prefetch, truncate
from tailedge.research.kernel.simd import Words
from tailedge.research.kernel.sorting import COUNTS, finish_sort, sort_roughly

# The larger coordinate of a row is at least its radius over √2. This is a hair less, against rounding.
_COS_45 = 0.7071
_CLOSE = 16  # Radii that are fewer floats apart than this may be out of order by rounding.


class Margin(NamedTuple):
    """One series, with its `depth` largest sizes in descending order."""

    values: Floats
    sign: float
    rows: Indices
    sizes: Floats
    depth: int
    floor: float
    """An upper bound on the sizes that were left out. Zero if only zeros were left out."""
    coverage: float
    """The share of the series' values that the other series of the pair has a value for."""


class Found(NamedTuple):
    """Room for entries in the order that they are found, and for sorting them."""

    key: Words
    gain: Floats
    move: Floats
    radius: Floats
    weight: Floats
    down: Indices
    order: Indices
    spare: Indices
    counts: Indices


class Entries(NamedTuple):
    """Room for entries in descending order of radius."""

    radius: Floats
    weight: Floats
    twin: Floats
    """The smaller radius of the row's two entries."""
    key: Words
    """Where the row's stream of signs starts."""
    down: Indices
    """-1 if the entry feeds the lower side before any flip, else 0."""
    sums: Floats
    """At 2n and 2n + 1, the weight that the first n entries put on the upper side and on the lower."""


def new_lists(size: int) -> tuple[Found, Entries]:
    keys, whole, real = np.empty((2, size), np.uint64), np.empty((4, size), np.intp), np.empty((7, size))
    counts = np.empty(COUNTS, np.intp)
    return (
        Found(keys[0], real[0], real[1], real[2], real[3], whole[0], whole[1], whole[2], counts),
        Entries(real[4], real[5], real[6], keys[1], whole[3], np.empty(2 * size + 2)),
    )


@compiled
def list_entries(
    x: Margin,
    y: Margin,
    coming: tuple[Margin, Margin],
    keys: Words,
    wanted: int,
    estimator: int,
    found: Found,
    entries: Entries,
) -> tuple[int, bool, float]:
    """List the `wanted` largest entries, with any that tie with the last.

    Returns their number, whether these are all there are, and their weight. A list that is both short and
    incomplete means that the margins must be sorted deeper. `coming` is the pair that will be listed next.
    """
    floor = maximum(x.floor, y.floor) / _COS_45 * (1 + 1e-9)
    estimate = 1.03 * wanted  # Enough that a second try is rare.
    while True:
        level = maximum(_guess_level(x, y, estimate), floor)
        size = _collect(x, y, keys, level, estimator, found)
        if size >= wanted or level <= floor:
            _sort(found, size, entries)
            while size and entries.radius[size - 1] < level:
                size -= 1
            if size >= wanted or level <= floor:
                break
        estimate *= 1.1 * wanted / maximum(1.0 * size, wanted / 4)
    kept = minimum(size, wanted)
    while 0 < kept < size and entries.radius[kept] == entries.radius[kept - 1]:
        kept += 1

    twins = found.radius if estimator == 1 else found.gain
    next_x, next_y = coming
    ahead = minimum(2 * next_x.depth, next_y.depth)
    total = up = down = entries.sums[0] = entries.sums[1] = 0.0
    for place in range(kept):
        # This loop waits on its sums, which leaves time to fetch what the coming pair will read.
        if place < ahead:
            prefetch(next_x.values, next_y.rows[place])
            prefetch(next_y.values, next_x.rows[place >> 1])
        at = found.order[place]
        weight, side = found.weight[at], found.down[at]
        entries.weight[place], entries.twin[place] = weight, twins[at]
        entries.key[place], entries.down[place] = found.key[at], side
        lower = weight * -side
        total, up, down = total + weight, up + (weight - lower), down + lower
        entries.sums[2 * place + 2], entries.sums[2 * place + 3] = up, down
    return kept, level == 0 and kept == size, total


@compiled
def _guess_level(x: Margin, y: Margin, entries: float) -> float:
    """A radius that about `entries` entries should reach, judged from the margins alone."""
    level, low, high = 0.0, 0, truncate(minimum(entries / (2 * x.coverage) + 2, x.depth + 1.0))
    while low < high:
        from_x = (low + high) >> 1
        from_y = truncate(minimum((entries - 2 * x.coverage * from_x) / y.coverage + 1, y.depth + 1.0))
        x_size = x.sizes[from_x - 1] if from_x > 0 else inf
        y_size = inf if from_y <= 0 else y.sizes[from_y - 1] if from_y <= y.depth else 0.0
        level = maximum(level, minimum(x_size, y_size))
        low, high = (from_x + 1, high) if x_size > y_size else (low, from_x)
    return level


@compiled
def _collect(x: Margin, y: Margin, keys: Words, level: float, estimator: int, found: Found) -> int:
    """Find every entry with a positive radius of at least `level`, and perhaps some a hair below."""
    row, gain, move = found.spare, found.gain, found.move
    moves, signed = found.radius, found.weight
    from_x, from_y = _partners(x, y.values, level, moves), _partners(y, x.values, level, signed)

    # Each row is taken from the margin where it is larger. A missing value fails every comparison.
    unit, rows = 1 / level, 0
    for place in range(from_x):
        larger, smaller = x.sizes[place], abs(moves[place])
        found.order[place] = (smaller <= larger) & _may_reach(larger * unit, smaller * unit)
    for place in range(from_x):
        row[rows], gain[rows], move[rows] = x.rows[place], x.sizes[place], moves[place]
        rows += found.order[place]
    for place in range(from_y):
        larger, value = y.sizes[place], x.sign * signed[place]
        smaller = signed[place] = maximum(value, 0.0)
        found.order[place] = (value < larger) & _may_reach(larger * unit, smaller * unit)
    for place in range(from_y):
        at = y.rows[place]
        row[rows], gain[rows], move[rows] = at, signed[place], y.values[at]
        rows += found.order[place]

    for at in range(rows):
        first, second = gain[at], abs(move[at])
        larger = maximum(first, second)
        ratio = minimum(first, second) / larger
        found.radius[at] = larger * sqrt(1 + ratio * ratio)
        found.weight[at], found.down[at] = ratio / (1 + ratio * ratio), -(move[at] < 0)

    # The first estimator has one threshold for both sides, so its rows count toward both alike.
    size, twins = rows, found.radius if estimator == 1 else gain
    for at in range(rows):
        found.key[at] = keys[row[at]]
        if twins[at] >= level * (1 - 1e-9) and twins[at] > 0:
            gain[size], move[size] = gain[at], move[at] if estimator == 1 else 0.0
            found.radius[size], found.weight[size] = twins[at], 0.0
            found.key[size], found.down[size] = found.key[at], ~found.down[at]
            size += 1
    return size


@compiled
def _partners(margin: Margin, other: Floats, level: float, out: Floats) -> int:
    """Read `other` in the rows where the margin is large enough to matter. Returns how many these are."""
    # These values are seldom in the cache. A bare loop has the most reads under way at once.
    count, least = 0, level * _COS_45
    while count < margin.depth and margin.sizes[count] >= least:
        out[count] = other[margin.rows[count]]
        count += 1
    return count


@compiled
def _may_reach(first: float, second: float) -> bool:
    return not first * first + second * second < 1 - 1e-9


@compiled
def _sort(found: Found, size: int, entries: Entries) -> None:
    """Put `order` and the entries' radii in descending order. Ties stay in the order they were found."""
    order, radius = found.order, entries.radius
    crowd = sort_roughly(found.radius, size, order, radius, found.spare, found.counts)
    finish_sort(order, radius, size, crowd)
    # hypot is slow, and is needed only where its last bits decide an order or a tie.
    doubts = 0
    for place in range(1, size):
        weight = found.weight[order[place - 1]] + found.weight[order[place]]
        doubts += (ordinal(radius[place - 1]) - ordinal(radius[place]) < _CLOSE) & (weight > 0)
    if doubts:
        for place in range(size):
            at, own = order[place], ordinal(radius[place])
            close = ordinal(radius[maximum(place - 1, 0)]) - own < _CLOSE
            close |= own - ordinal(radius[minimum(place + 1, size - 1)]) < _CLOSE
            if close & (found.gain[at] != 0) & (found.move[at] != 0):
                found.radius[at] = hypot(found.gain[at], found.move[at])
        for place in range(size):
            radius[place] = found.radius[order[place]]
        finish_sort(order, radius, size, crowd)


@compiled
def side_sum(entries: Entries, size: int, down: int, places: int) -> tuple[float, bool]:
    """The weight in one side's first `places` entries before any flip, and whether the list fills them."""
    end = taken = 0
    while taken < places and end < size:
        # No fewer entries than this can fill the places.
        start, end = end, minimum(end + places - taken, size)
        for at in range(start, end):
            taken += entries.down[at] == down
    if taken < places:
        return entries.sums[2 * size - down], False
    at, boundary = end - 1, entries.radius[end - 1]
    while at > 0 and entries.radius[at - 1] == boundary:
        at -= 1
    inside, tied, members, left = entries.sums[2 * at - down], 0.0, 0, 0
    while at < size and entries.radius[at] == boundary:
        own = entries.down[at] == down
        tied, members, left = tied + entries.weight[at] * own, members + own, left + (own & (at < end))
        at += 1
    return inside + tied * left / members, True
