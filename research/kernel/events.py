"""The compiled steps of an event study: gains by block of time, and the chance of their sum."""

from math import erfc, exp, log, log1p, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.compiler import entry_point

Singles = NDArray[np.float32]

BLOCK_HOLDS = 4
"""A block of time is this many horizons long."""
_BLUR = 0.01  # Of the sum's variance. Without it, gains that are zero but for the drift would count as wins.


@entry_point
def add_by_block(
    paths: Singles,
    weights: Singles,
    room: Any,
    moves: Any,
    drift: Singles,
    planted: Singles,
    rows: Indices,
    horizon: int,
    first: int,
    gains: Singles,
    blocks: Indices,
    totals: Singles,
    counts: Singles,
) -> None:
    """Hold the targets from `first` on for `horizon` bars after each of the rising `rows`.

    `gains` gets a row for each block in which anything is held, and `blocks` that block's number. A hold that
    crosses into the next block is split there, so no two blocks share a return. `totals` and `counts` get the
    plain gains, without weights and with the drift.
    """
    length, slot, stop = BLOCK_HOLDS * horizon, -1, first + len(totals)
    for row in rows:
        block, end = row // length, min(row + horizon, len(paths) - 1)
        edge = min(end, (block + 1) * length)
        if slot < 0 or blocks[slot] != block:
            slot += 1
            slot += 0 < blocks[slot] < block
            blocks[slot] = block
        if end > edge:
            blocks[slot + 1] = block + 1
        at_row, at_edge, at_end = paths[row, first:stop], paths[edge, first:stop], paths[end, first:stop]
        weight, left, slope = weights[row, first:stop], room[row, first:stop], drift[first:stop]
        here, later = gains[slot], gains[slot + 1]
        by_row, by_edge, by_end = moves[row, first:stop], moves[edge, first:stop], moves[end, first:stop]
        extra_here, extra_later = planted[edge] - planted[row], planted[end] - planted[edge]
        for at in range(len(totals)):
            held = np.float32(left[at] >= horizon)
            stake = held * weight[at]
            bars_here = np.float32(np.int16(by_edge[at] - by_row[at]))
            bars_later = np.float32(np.int16(by_end[at] - by_edge[at]))
            here[at] += stake * (at_edge[at] - at_row[at] + extra_here - slope[at] * bars_here)
            later[at] += stake * (at_end[at] - at_edge[at] + extra_later - slope[at] * bars_later)
            totals[at] += held * (at_end[at] - at_row[at])
            counts[at] += held


@entry_point
def flip_pvalue(sizes: Floats, z: float) -> float:
    """The chance that random signs on `sizes`, whose squares add up to 1, give a sum beyond ±`z`.

    This is the saddlepoint approximation in Barndorff-Nielsen's form, which stays close far into the tail.
    """
    tilt, cumulant, curvature = z, 0.0, 1.0
    for _ in range(50):
        cumulant, mean, curvature = _BLUR * tilt * tilt / 2, _BLUR * tilt, _BLUR
        for size in sizes:
            decay = exp(-2 * tilt * size)
            share = (1 - decay) / (1 + decay)
            cumulant += tilt * size + log1p(decay) - log(2.0)
            mean += size * share
            curvature += size * size * (1 - share * share)
        if (z - mean) ** 2 < 1e-4 * curvature:
            break
        tilt += (z - mean) / curvature
    root = sqrt(2 * (tilt * z - cumulant))
    return erfc((root + log(tilt * sqrt(curvature) / root) / root) / sqrt(2.0))
