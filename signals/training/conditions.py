"""What the series themselves say against an edge. A fit asks this of its window, and a verdict of its run.

A tail effect is absent from ordinary bars. So a price that follows its own ordinary moves is an average, and
a target that follows its leader's ordinary moves may be on a wrong clock.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Bars, Flags, Floats, Indices, by_market
from tailedge.core.signs import Signs, agreement, signs_of
from tailedge.execution.guards.price_check import has_values
from tailedge.execution.instrument import Instrument
from tailedge.execution.outcomes import Offers
from tailedge.research.fitting.fit_job import closes_of

Pair = tuple[str, str]
"""A leader and its target."""

RECENT_ROWS = 50_000
LEAST_FILL = 0.01
"""A bar that can take less than this share of an order did not have the size."""

_ORDINARY = 0.9
_CLIP = 0.95
_EXTREME = 0.985
_WAKE = 8  # bars
_MOST_OWN_LINK = 0.1
_STANDARD_ERRORS = 4.5
_OWN_STANDARD_ERRORS = 3
_LONGEST_LAG = 64
_CELLS_AT_ONCE = 500_000
# As shares of a pair's link within one bar. A little lag is usual in the next bar, where an edge is not
# proved. On ticks it is proved there, and a clock that is a second off would do.
_NEXT_BAR, _NEXT_BAR_ON_TICKS, _LATER = 1 / 3, 0.03, 0.15


class Links(NamedTuple):
    """What follows ordinary moves."""

    smoothed: set[str]
    """Targets that follow their own."""
    late: set[Pair]
    """Pairs that look as though the target's clock is behind."""
    lagging: set[Pair]
    """Those with any lag of one bar."""


def find_links(
    bars: Bars, pairs: Iterable[Pair], instruments: Sequence[Instrument], reach: int, *, ticks: bool = False
) -> Links:
    """The user's word clears a pair's clocks, and a price that has quotes.

    Parameters
    ----------
    reach
        How many bars after its trigger a trade may last.
    ticks
        Whether an edge is to be proved within a bar, for the targets that have the quotes for it.
    """
    pairs = sorted(set(pairs))
    leaders, targets = (list(dict.fromkeys(pair[side] for pair in pairs)) for side in (0, 1))
    # The same bar, the next, and then spans of 1, 2, 4 and more bars.
    ends = [0, 1, *(2**n for n in range(1, min(reach, _LONGEST_LAG - 1).bit_length() + 1))]
    trusted = {symbol for symbol, own in zip(bars.symbols, instruments, strict=True) if own.trusted}
    firm = trusted.intersection(compress(bars.symbols, has_values(bars, "bid")))
    timed = set(compress(bars.symbols, has_values(bars, "late_bid") & ticks))
    ordinary = {symbol: np.zeros(len(bars), np.int8) for symbol in leaders}
    extreme = {symbol: np.zeros(len(bars), np.bool_) for symbol in leaders}
    moves, averaged = dict.fromkeys(targets, np.zeros((len(ends), len(bars)), np.int8)), {}
    for rows, _, market in by_market(bars):
        next_bars = rows.searchsorted(np.arange(len(bars))) if bars.calendar.is_mixed else np.s_[:]
        for place, returns in _returns_of(market, {*leaders, *targets}):
            if (symbol := market.symbols[place]) in ordinary:
                usual, _, least = _sizes(returns)
                ordinary[symbol][rows] = signs_of(returns * (np.abs(returns) <= usual))
                extreme[symbol][rows] = np.abs(returns) > least
            if symbol in moves:
                moves[symbol] = _moves_after(returns, ends)[:, next_bars][:, : len(bars)]
                if symbol not in firm and _is_averaged(market, place, returns):
                    averaged[symbol] = market, place, returns, rows

    # A real effect that lasts makes its target follow itself too, but only in the wake of a trigger.
    smoothed = set()
    for symbol, (market, place, returns, rows) in averaged.items():
        fired = np.any([extreme[leader] for leader, target in pairs if target == symbol], axis=0)
        wake = np.convolve(fired, np.ones(_WAKE))[rows] > 0
        if wake.mean() > 0.5 or _is_averaged(market, place, returns * ~wake):
            smoothed.add(symbol)

    places = [{symbol: place for place, symbol in enumerate(own)} for own in (leaders, targets)]
    indices = np.array([[places[0][leader], places[1][target]] for leader, target in pairs], np.intp)
    first, spans = np.array(list(ordinary.values())), np.stack(list(moves.values()), axis=1)
    (same, _), *lagged = (agreement(first, signs, indices) for signs in spans)
    others = np.array([leader != target for leader, target in pairs])
    next_bar, found = (
        [_NEXT_BAR_ON_TICKS if target in timed else _NEXT_BAR for _, target in pairs],
        others & False,
    )
    for (before, end), (link, errors) in zip(pairwise(ends), lagged, strict=True):
        least = same * (_LATER if before else next_bar)
        found |= others & (errors > _STANDARD_ERRORS) & (link * np.sqrt(end - before) > least)
    late = {pair for pair in compress(pairs, found) if not trusted.issuperset(pair)}
    return Links(smoothed, late, set(compress(pairs, others & (lagged[0][1] > _STANDARD_ERRORS))))


def thin_entries(
    offers: Offers, rows: Indices, columns: Indices, directions: Indices, stakes: Floats
) -> Flags:
    """Which signals met a bar that could take next to nothing of their stake, a share of the capital."""
    return offers.fillable(rows, columns, directions) < LEAST_FILL * stakes * offers.execution.capital


def _returns_of(bars: Bars, symbols: set[str]) -> Iterator[tuple[int, Floats]]:
    """For each that these bars have, its column and its returns, with zero for none. Few are held at once."""
    columns = [column for column, symbol in enumerate(bars.symbols) if symbol in symbols and len(bars)]
    bare = closes_of(bars)
    for start in range(0, len(columns), width := _CELLS_AT_ONCE // (len(bars) + 1) + 1):
        block = columns[start : start + width]
        returns = np.ascontiguousarray(bare.select([bars.symbols[at] for at in block]).returns().T)
        returns[np.isnan(returns)] = 0
        yield from zip(block, returns, strict=True)


def _sizes(returns: Floats) -> Floats:
    """The largest ordinary move, the clipping level and the least extreme one. Standing still is no move."""
    sizes = np.sort(np.abs(returns[:: len(returns) // 5000 + 1]))
    sizes = sizes[min(sizes.searchsorted(0, "right"), len(sizes) - 1) :]
    return sizes[[int(share * len(sizes)) for share in (_ORDINARY, _CLIP, _EXTREME)]]


def _moves_after(returns: Floats, ends: list[int]) -> Signs:
    """From each bar and from one past the last, the sign of the move over each span of bars."""
    path = np.cumsum(np.concatenate([[0], returns, np.zeros(ends[-1] + 1)]))
    levels = [path[end + 1 : end + len(returns) + 2] for end in (-1, *ends)]
    return np.array([signs_of(later - earlier) for earlier, later in pairwise(levels)])


def _is_averaged(bars: Bars, column: int, returns: Floats) -> bool:
    """Whether over a tenth of an ordinary move follows it, in the closes or the opens. Both are filled on.

    Noise on top of an average hides it from the next bar, and not from the three after that.
    """
    series = [returns]
    if bars.open is not None:
        opens, both = bars.open[:, column], (returns[1:] != 0) & (returns[:-1] != 0)
        series.append(np.where(both & (opens[1:] + opens[:-1] > 0), opens[1:] / opens[:-1] - 1, 0))
    for steps in (own for own in series if len(own) > 4):
        usual, most, _ = _sizes(steps)
        moves, moved = np.clip(steps, -most, most), steps != 0
        moves -= moved * (moves.sum() / max(np.count_nonzero(moved), 1))  # A drift is no average.
        first = (moves * (np.abs(steps) <= usual))[:-4]
        for after in (moves[1:-3], moves[2:-2] + moves[3:-1] + moves[4:]):
            products = first * after
            error = np.sqrt(np.square(products).sum())
            if products.sum() > max(_MOST_OWN_LINK * np.square(first).sum(), _OWN_STANDARD_ERRORS * error):
                return True
    return False
