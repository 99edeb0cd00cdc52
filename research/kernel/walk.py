"""Run a block of sign flips down a pair's entries, one bit for each flip.

A flip walks the list until each side holds its k entries. The head of the list is nearly always inside
on either side, so it is counted in bulk, and checked afterwards. A count is held as its binary digits,
each a vector of bits. The walk leaves terms: a weight, and a mask of the flips that it counts in.
The two sides are numbered 0 for the upper and 1 for the lower.

Weights are integers, which makes a sum independent of its order and so of the processor.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Indices
from tailedge.research.kernel import simd
from tailedge.research.kernel.compiler import compiled
from tailedge.research.kernel.entries import Entries
from tailedge.research.kernel.intrinsics import address, maximum, minimum, truncate
from tailedge.research.kernel.simd import BLOCK, GROUP, LANES, PARTS, Integers, Words

_HEAD_MARGIN = 4.0  # Standard deviations of a side's count between the head and the boundary.
_MOST_DIGITS = 40
_STEPS = 16  # In so many steps a count's four lowest digits carry once at the most, so the others can wait.


class Walk(NamedTuple):
    """Room for a pair's plan and for one block of its flips."""

    up: Integers
    """Each entry's integer weight on the upper side."""
    down: Integers
    """Its weight on the lower side, which is negative."""
    bounds: Indices
    """Where runs of entries end. Every second run is a tie with some weight in it."""
    weighted: Indices
    """The entries in the head that have a weight."""
    lone: Indices
    """The other head entries whose twin is not in the head. Two twins add one to each side under any flip."""
    signs: Words
    """For each entry past the head, the flips that send it to the upper side."""
    ups: Words
    """The digits of the count of lone entries on the upper side."""
    counter: Words
    """The digits of one side's count. It starts so high that its top digit is set once the side is full."""
    masks: Words
    weights: Integers
    tables: Integers
    sums: Integers
    """Room for four blocks of integers."""


class Plan(NamedTuple):
    """How to walk a pair's `size` entries."""

    size: int
    k_up: int
    k_down: int
    head: int
    last: float
    """The least radius in the head."""
    weighted: int
    """The length of `Walk.weighted`."""
    lone: int
    """The length of `Walk.lone`."""
    head_down: int
    """The head's weight if all of it fed the lower side."""


def new_walk(size: int) -> Walk:
    terms = 2 * size + _MOST_DIGITS + GROUP
    return Walk(
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(size + 2, np.intp),
        np.empty(size, np.intp),
        np.empty(size, np.intp),
        simd.new_bits(size),
        simd.new_bits(_MOST_DIGITS),
        simd.new_bits(_MOST_DIGITS),
        simd.new_bits(terms),
        np.empty(terms, np.int32),
        np.empty(terms // GROUP * LANES, np.int32),
        np.empty(4 * BLOCK, np.int32),
    )


@compiled
def prepare(entries: Entries, size: int, up_scale: float, down_scale: float, walk: Walk) -> None:
    """Give the entries their integer weights, and find the ties."""
    radius, weight = entries.radius, entries.weight
    for at in range(size):
        walk.up[at] = np.int32(weight[at] * up_scale + 0.5)
        walk.down[at] = -np.int32(weight[at] * down_scale + 0.5)
    ties = runs = end = 0
    # Such ties are rare, and counting them is quicker than looking for them.
    for at in range(size - 1):
        ties += (radius[at] == radius[at + 1]) & (weight[at] + weight[at + 1] > 0)
    for at in range(size - 1 if ties else 0):
        if (radius[at] == radius[at + 1]) & (weight[at] + weight[at + 1] > 0) & (at >= end):
            start = end = at
            while start > 0 and radius[start - 1] == radius[at]:
                start -= 1
            while end < size and radius[end] == radius[at]:
                end += 1
            walk.bounds[runs], walk.bounds[runs + 1] = start, end
            runs += 2
    walk.bounds[runs] = size


@compiled
def make_plan(entries: Entries, size: int, k_up: int, k_down: int, spread: float, walk: Walk) -> Plan:
    """Choose the head. `spread` is how much wider counts scatter when copies of a row flip together."""
    middle, lone = minimum(2 * minimum(k_up, k_down), size), 0
    for at in range(middle):
        lone += entries.twin[at] < entries.radius[middle - 1]
    head = minimum(maximum(truncate(2 * minimum(k_up, k_down) - _HEAD_MARGIN * spread * sqrt(lone)), 0), size)
    while 0 < head < size and entries.radius[head] == entries.radius[head - 1]:
        head -= 1
    weighted = lone = head_down = 0
    last = entries.radius[maximum(head - 1, 0)]
    for at in range(head):
        walk.weighted[weighted] = walk.lone[lone] = at
        weighted += entries.weight[at] > 0
        lone += (entries.twin[at] < last) & (entries.weight[at] == 0)
        head_down += walk.down[at]
    return Plan(size, k_up, k_down, head, last, weighted, lone, head_down)


@compiled
def run_block(entries: Entries, plan: Plan, block: int, walk: Walk, out: Integers) -> bool:
    """Write the signed weight of each flip to `out`. Returns whether every flip filled both sides."""
    size, top = plan.size, 4
    while 1 << top <= maximum(size, maximum(plan.k_up, plan.k_down)):
        top += 1
    head, lone, terms, base = plan.head, plan.lone, plan.weighted, plan.head_down
    # The head's part of `signs` is free to hold the lone entries while they are counted.
    for place in range(lone):
        walk.signs[place] = _signs(entries, walk.lone[place], block)
    for term in range(terms):
        at = walk.weighted[term]
        walk.masks[term] = walk.signs[lone] = _signs(entries, at, block)
        walk.weights[term] = walk.up[at] - walk.down[at]
        lone += entries.twin[at] < plan.last
    _count_bits(walk.signs, lone, walk.ups, top)
    twins = (head - lone) >> 1
    if _start_count(walk, top, 0, plan.k_up - twins) | _start_count(walk, top, 1, plan.k_down - twins - lone):
        # Some flip fills a side within the head, so this block walks the whole list.
        head = lone = terms = base = twins = 0
        _count_bits(walk.signs, lone, walk.ups, top)
    for flip in range(BLOCK):
        walk.sums[flip] = base

    full, drawn = True, head
    for side in range(2):
        weights = walk.down if side else walk.up
        _start_count(walk, top, side, plan.k_down - twins - lone if side else plan.k_up - twins)
        at, run = head, 0
        while at < size and simd.any_set(~walk.counter[top]):
            while walk.bounds[run] <= at:
                run += 1
            end = walk.bounds[run] if run & 1 else minimum(walk.bounds[run], at + _STEPS)
            while drawn < end:
                walk.signs[drawn] = _signs(entries, drawn, block)
                drawn += 1
            kept = _take(walk, top, side, weights, at, end, terms)
            if run & 1 & simd.any_set(walk.counter[top]):
                _share_tie(walk, top, side, weights, at, end, terms)
                kept = terms
            at, terms = end, kept
        full &= not simd.any_set(~walk.counter[top])

    sums, spare = walk.sums, address(walk.sums, BLOCK)
    _add_terms(walk.masks, walk.weights, terms, walk.tables, sums)
    # Five perfect shuffles transpose the sums into the order of the flips.
    for shuffle in range(5):
        for at in range(BLOCK // 2):
            spare[2 * at], spare[2 * at + 1] = sums[at], sums[at + BLOCK // 2]
        sums, spare = spare, out if shuffle == 3 else sums
    return full


@compiled
def _signs(entries: Entries, at: int, block: int) -> Any:
    """The flips that send an entry to the upper side."""
    return simd.draw(entries.key[at], entries.down[at], block)


@compiled
def _count_bits(column: Words, size: int, digits: Words, top: int) -> None:
    """Count each flip's bits. Full adders reduce a column to one digit and half as many carries."""
    for digit in range(top + 1):
        total = column[size - 1] if size & 1 else simd.every(0)
        size >>= 1
        for place in range(size):
            first, second = column[2 * place], column[2 * place + 1]
            either = first ^ second
            column[place], total = (first & second) | (either & total), either ^ total
        digits[digit] = total


@compiled
def _start_count(walk: Walk, top: int, side: int, places: int) -> Any:
    """Set `counter` to 2^top - places + ups, or - ups on the lower side. Returns whether any overflows."""
    lower = carry = simd.every(side)
    beyond = simd.every(0)
    for digit in range(top + 1):
        first, second = walk.ups[digit] ^ lower, simd.every(((1 << top) - places) >> digit)
        total = walk.counter[digit] = first ^ second ^ carry
        carry = (first & second) | ((first ^ second) & carry)
        beyond = beyond | total if digit < top else beyond & total
    return simd.any_set(beyond)


@compiled
def _take(walk: Walk, top: int, side: int, weights: Integers, start: int, end: int, terms: int) -> int:
    """Count entries toward one side, with a term for each that has a weight. Returns the number of terms."""
    count, lower = walk.counter, simd.every(side)
    while start < end:
        ones, twos, fours, eights, full = count[0], count[1], count[2], count[3], count[top]
        # `nearly` marks the flips that one carry from these four digits will fill.
        nearly, carried = simd.every(1), simd.every(0)
        for digit in range(4, top):
            nearly = nearly & count[digit]
        for at in range(start, minimum(start + _STEPS, end)):
            carry = walk.signs[at] ^ lower
            walk.masks[terms], walk.weights[terms] = carry & ~(full | (carried & nearly)), weights[at]
            terms += weights[at] != 0
            ones, carry = ones ^ carry, ones & carry
            twos, carry = twos ^ carry, twos & carry
            fours, carry = fours ^ carry, fours & carry
            eights, carried = eights ^ carry, carried | (eights & carry)
        count[0], count[1], count[2], count[3] = ones, twos, fours, eights
        for digit in range(4, top + 1):
            count[digit], carried = count[digit] ^ carried, count[digit] & carried
        start += _STEPS
    return terms


@compiled
def _share_tie(walk: Walk, top: int, side: int, weights: Integers, start: int, end: int, terms: int) -> None:
    """Add tied entries, once counted, to `sums`. Those on one side share the places that it had left."""
    masks, spare = address(walk.masks, terms), address(walk.weights, terms)
    counts, members = address(walk.sums, BLOCK), address(walk.sums, 2 * BLOCK)
    weight, sign = address(walk.sums, 3 * BLOCK), 1 - 2 * side
    for flip in range(3 * BLOCK):
        counts[flip] = 0
    for digit in range(top + 1):
        spare[digit] = 1 << digit
    _add_terms(walk.counter, spare, top + 1, walk.tables, counts)
    for at in range(end - start):
        masks[at], spare[at] = walk.signs[start + at] ^ simd.every(side), 1
    _add_terms(masks, spare, end - start, walk.tables, members)
    for at in range(end - start):
        spare[at] = sign * weights[start + at]
    _add_terms(masks, spare, end - start, walk.tables, weight)
    limit = 1.0 * (1 << top)
    for flip in range(BLOCK):
        tied = members[flip] + 0.0
        taken = tied - maximum(counts[flip] - limit, 0.0)
        share = np.int32(weight[flip] * maximum(taken, 0.0) / maximum(tied, 1.0) + 0.5)
        walk.sums[flip] += sign * share


@compiled
def _add_terms(masks: Words, weights: Integers, terms: int, tables: Integers, out: Integers) -> None:
    """For each flip, add to `out` the weights whose mask has its bit. Flip 32a + b is at 16b + a."""
    for extra in range(GROUP):
        weights[terms + extra] = 0
    groups = (terms + GROUP - 1) // GROUP
    for group in range(groups):
        simd.tabulate(tables, weights, group)
    for part in range(PARTS):
        sums = simd.no_sums()
        for group in range(groups):
            sums = simd.add_group(sums, masks, tables, group, part)
        simd.add_to(sums, out, part)
