"""What each target earns from the first price on offer after a signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Bars, Floats, Indices, matrices
from tailedge.feeds.habits import learn
from tailedge.research.kernel.events import BLOCK_HOLDS, Singles, add_by_block
from tailedge.research.stats.scaling import expected_sizes

RETURN_FIELDS = ("close", "roll", "share_ratio")
FIT_FIELDS = (*RETURN_FIELDS, "open", "bid", "ask", "volume")
"""All that a fit reads of its bars."""
_DAYS_OF_HABITS = 10
_CELLS_AT_ONCE = 1_000_000


class Gains(NamedTuple):
    """What followed one series' triggers. The first axis of each array is the horizon."""

    by_block: Singles
    """By block and target, in units of the target's recent moves and less its drift."""
    blocks: Indices
    """The number of each block."""
    totals: Singles
    """By target, as returns."""
    counts: Singles


@dataclass(frozen=True, eq=False)
class Entries:
    """A row for each bar on which a signal may come, and a column for each target."""

    paths: Singles
    """The sum of the returns up to the price at which that signal would be filled."""
    weights: Singles
    """One over the size of the target's recent moves."""
    room: Any
    """The longest hold that fits in the target's session; 0 where it has no price."""
    moves: Any
    """How many of the returns in `paths` were not zero. The count wraps around."""
    drift: Singles
    """The mean of those returns. A bar that is missing or stands still owes none of it."""

    def take(self, targets: Indices) -> "Entries":
        return Entries(*(own.take(targets, axis=-1) for own in vars(self).values()))

    def ending_at(self, row: int) -> "Entries":
        """As if a session ended there, so that no hold reaches past it."""
        room = self.room.copy()
        room[:row] = np.minimum(room[:row], _room(row - np.arange(row))[:, None])
        return replace(self, room=room)

    def gains(
        self, rows: Indices, horizons: Sequence[int], targets: range | None = None, planted: Any = None
    ) -> Gains:
        """Of purchases after the rising `rows`. `planted` is a path to add to every target's."""
        targets = targets or range(len(self.drift))
        planted = np.zeros(len(self.paths), np.float32) if planted is None else planted
        held = np.array(horizons)[:, None]
        split = int((rows % (BLOCK_HOLDS * held) > (BLOCK_HOLDS - 1) * held).sum(axis=1).max())
        slots = min(len(rows) + split, len(self.paths) // (BLOCK_HOLDS * horizons[0]) + 1) + 1
        shape, own = (
            (len(horizons), slots, len(targets)),
            (self.paths, self.weights, self.room, self.moves, self.drift),
        )
        totals, counts = np.zeros((2, len(horizons), len(targets)), np.float32)
        found = Gains(np.zeros(shape, np.float32), np.zeros(shape[:2], np.intp), totals, counts)
        for horizon, *out in zip(horizons, *found, strict=True):
            add_by_block(*own, planted, rows, horizon, targets.start, *out)
        return found


def entries_of(
    bars: Bars, rows: Indices, returns: Sequence[Floats], targets: Sequence[str], half_life: float
) -> Entries:
    """`rows` are the last of each period, as `aligned_returns` gives them, and `returns` the targets' own."""
    shape, bars = (len(rows), len(targets)), with_fields(bars, FIT_FIELDS)
    paths, weights = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    found = Entries(
        paths,
        weights,
        np.zeros(shape, np.int16),
        np.zeros(shape, np.int16),
        np.zeros(len(targets), np.float32),
    )
    rooms: dict[str, Any] = {}
    for group in bars.calendar.group(bars.symbols):
        ends = bars.times[rows].searchsorted(bars.session_closes(group[0])[rows], "right")
        room = _room(ends - np.arange(len(rows)))
        rooms |= dict.fromkeys((bars.symbols[column] for column in group), room)
    for start in range(0, len(targets), width := _CELLS_AT_ONCE // len(bars) + 1):
        part = np.s_[start : start + width]
        own = np.array(returns[part])
        steps, known = _steps_on_offer(bars.select(targets[part]), rows), own == own
        steps[(steps != steps) | ~known.any(axis=0)[:, None]] = 0
        paths[1:, part], found.moves[1:, part] = (
            steps[:-1].cumsum(axis=0),
            (steps[:-1] != 0).cumsum(axis=0, dtype=np.int16),
        )
        found.drift[part] = paths[-1, part] / np.maximum(np.count_nonzero(steps[:-1], axis=0), 1)
        weights[:, part] = 1 / expected_sizes(own.T, half_life)
        found.room[:, part] = (np.array([rooms[name] for name in targets[part]]) * known).T
    return found


def _room(rows_left: Indices) -> Any:
    """The engine keeps one more bar of the session for the fill."""
    return (rows_left - 2).clip(0, np.iinfo(np.int16).max).astype(np.int16)


def with_fields(bars: Bars, names: Sequence[str]) -> Bars:
    return replace(bars, **{name: None for name in matrices(bars) if name not in names})  # type: ignore[arg-type]


def _steps_on_offer(bars: Bars, rows: Indices) -> Floats:
    """For a signal on each row, the return of a one-bar hold: on mid quotes, true opens or later closes."""
    recent = bars.rows(int(bars.day_starts[:-1][-_DAYS_OF_HABITS:][0]))
    quoted, real_opens, _ = (by_day[0] for by_day in learn(recent))
    prices = bars.close if bars.open is None else np.where(real_opens & ~quoted, bars.open, bars.close)
    if bars.volume is not None:
        # A bar with no trade only repeats an old price.
        untraded = bars.volume == 0
        prices = np.where(untraded & ~quoted & (bars.volume > 0).any(axis=0), np.nan, prices)
    if bars.bid is not None and bars.ask is not None:
        prices = np.where(quoted & (bars.bid < bars.ask), (bars.bid + bars.ask) / 2, prices)
    returns = replace(bars, close=prices).returns()
    if len(rows) < len(bars):
        returns = np.fmax.reduceat(returns, np.append(0, rows[:-1] + 1))
    returns = np.vstack([returns, np.full((2, len(quoted)), np.nan)])
    return np.where(quoted, returns[1:-1], returns[2:])
