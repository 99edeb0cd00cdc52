"""Bars that a vendor may have filled in, and so hold no traded price: each differs from its series' habit."""

from collections.abc import Sequence

import numpy as np

from tailedge.core.bars import Bars, Flags, Floats, Indices, matrices
from tailedge.core.mixed_rows import own_rows
from tailedge.execution.guards.price_check import has_values
from tailedge.execution.instrument import Instrument

_RARE = 0.1
_LARGE = 0.9
_ALIKE = 0.01
_STANDARD_ERRORS = 3
_ROWS_BEFORE = 20
_LEAST_RISE, _MOST_RISE = 0.1, 5
_LEAST_SPELLS = 0.002  # For each bar: a fifth as many as there are triggers.

_Market = tuple[Floats, Indices]
"""For each row, the sum of the returns, and their count."""


def on_made_up_bars(
    bars: Bars, instruments: Sequence[Instrument], rows: Indices, leaders: Indices, targets: Indices
) -> Flags:
    """Which signals meet one, in their leader or their target, by the close after their trigger.

    The user's word clears a symbol with quotes.
    """
    returns, found, quoted = bars.returns(), np.zeros(len(rows), np.bool_), has_values(bars, "bid")
    market = np.nansum(returns, axis=1), np.count_nonzero(returns == returns, axis=1)
    for column in np.union1d(leaders, targets).tolist():
        if not (instruments[column].trusted and quoted[column]):
            flags = _made_up(bars, column, returns[:, column].copy(), market, quoted=quoted[column])
            led, own = (
                np.flatnonzero(at) for at in (leaders == column, (leaders == column) | (targets == column))
            )
            found[led] |= flags[rows[led]]
            found[own] |= flags[own_rows(bars, rows[own], column, 1)]
    return found


def _made_up(bars: Bars, column: int, moves: Floats, market: _Market, *, quoted: bool) -> Flags:
    """The rows that repeat a close, a volume or a large move, or whose large move lies before their open.

    Where such bars are put in, or extreme ones taken out, just as the other symbols leap, someone has chosen
    the triggers with hindsight. Then no row of the symbol can be relied on.
    """
    close, flags, joined = bars.close[:, column].copy(), np.zeros(len(bars), np.bool_), ~np.isnan(moves)
    if not joined.any():
        return flags
    rows = np.flatnonzero(close > 0)
    for matrix in matrices(bars, ("close", "volume")).values():
        if (same := np.diff(matrix[rows, column]) == 0).mean() < _RARE:
            flags[rows[1:]] |= same
    unrecorded = flags | np.isnan(close)
    spells = np.flatnonzero(unrecorded[1:] & ~unrecorded[:-1] & joined[:-1]) + 1
    if len(spells) > _LEAST_SPELLS * len(rows) and _in_turbulence(moves, market, spells):
        return np.ones(len(bars), np.bool_)
    # An interpolated price moves in equal steps, and so does one whose moves were clipped.
    sizes = np.abs(moves)
    large = sizes > (usual := np.quantile(sizes[joined], _LARGE))
    if (same := large[1:] & (np.abs(np.diff(moves)) < _ALIKE * sizes[1:])).sum() < large.sum() / 2:
        flags[1:] |= same
    if bars.open is not None and not quoted:  # A quote may move at any moment.
        bodies = close / bars.open[:, column] - 1
        gaps, bodies = np.abs(moves - bodies), np.abs(bodies)
        known = ~np.isnan(gaps)
        if 2 * gaps[known].sum() < bodies[known].sum():
            flags |= gaps > np.maximum(bodies, usual)
    return flags


def _in_turbulence(moves: Floats, market: _Market, rows: Indices) -> bool:
    """Whether the other symbols move plainly more on these rows than on the ones just before."""
    joined, rows = moves == moves, rows[rows >= _ROWS_BEFORE]
    others = market[1] - joined
    sizes = np.abs(market[0] - np.where(joined, moves, 0)) / np.sqrt(others.clip(1))
    total, count = (np.append(0, np.cumsum(own)) for own in (sizes, others))
    usual, company = ((own[rows] - own[rows - _ROWS_BEFORE]) / _ROWS_BEFORE for own in (total, count))
    # As a market thins out, its moves grow and its bars go missing for that reason alone.
    alike = (usual > 0) & (np.abs(others[rows] - company) <= company / 4)
    rises = np.minimum(sizes[rows[alike]] / usual[alike], _MOST_RISE) - 1
    return bool(
        rises.sum() > max(_STANDARD_ERRORS * np.sqrt(np.square(rises).sum()), _LEAST_RISE * len(rows))
    )
