"""The placebo: the same test with targets moved by whole days, where there is nothing true to find."""

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.core.time import DAY
from tailedge.research.fitting.sample import Timeline

_DISTINCT_SHIFTS = 8


def shift_targets(targets: Floats, timeline: Timeline) -> tuple[Floats, str]:
    """The targets shifted in a circle, and the unit of the shifts: `days` or `rows`.

    Whole days keep each target's time of day, and so the volatility that it shares with the leaders.
    Targets take different shifts, because one shift for all would be little more than one draw of chance
    where they move together.
    """
    days, clock = timeline.days, timeline.clock
    length = len(timeline.ids)
    day = np.zeros(length, np.intp) if days is None else np.unique(days, return_inverse=True)[1]
    by_days = clock is not None and day.max() > 0
    period = int(day.max()) + 1 if by_days else length
    # From a quarter of the circle to three quarters, where volatility clusters have faded.
    shifts = np.unique(np.linspace(period / 4, 3 * period / 4, _DISTINCT_SHIFTS).round().clip(1, period - 1))
    values = np.empty_like(targets)
    for first, shift in enumerate(shifts[: len(values)].astype(int)):
        if by_days and clock is not None:
            source = _matching_rows(day * DAY + clock, (day + shift) % period * DAY + clock)
        else:
            source = np.roll(np.arange(length), -shift)
        own = np.s_[first :: len(shifts)]
        values[own] = np.where(source < 0, np.nan, targets[own].take(source, axis=1))
    return values, "days" if by_days else "rows"


def _matching_rows(keys: Indices, wanted: Indices) -> Indices:
    """For each wanted key, the row with the next key at or after it; -1 where another is nearer to that row.

    Thinned rows and holes leave few exact matches. No row is used twice, since a copy is not independent.
    """
    order, asking = np.argsort(keys, kind="stable"), np.argsort(wanted, kind="stable")
    found = np.searchsorted(keys[order], wanted[asking])
    nearest = np.append(found[1:] != found[:-1], True) & (found < len(keys))
    source = np.full(len(keys), -1)
    source[asking[nearest]] = order[found[nearest]]
    return source
