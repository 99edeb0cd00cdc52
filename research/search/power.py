"""What a search would have found: effects are planted in its own bars, and tested as real ones are."""

from collections.abc import Callable, Sequence

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.kernel.events import Singles
from tailedge.research.search.entries import Entries
from tailedge.research.search.study import sums_of

POWER = 0.8
_SERIES, _TARGETS = 32, 5  # The pairs that stand for all.
_MOST_TRIGGERS = 20_000  # Of those series together. Long data need few pairs to show their noise.
_PLANTED = 1e-3
_LARGEST = 30  # Times the first guess. A test that misses this lacks triggers, whatever the gain.
_CLOSE = 0.1  # In standard errors.


def detectable(
    entries: Entries,
    triggers: Sequence[Indices],
    own: Indices,
    horizons: Sequence[int],
    margin: Callable[[Singles], Floats],
) -> dict[int, float | None]:
    """By horizon, the gain a signal that four pairs in five would show, if it came evenly over that time.

    Parameters
    ----------
    triggers, own
        For each side of each leader: its rows, and its own place among the targets or -1.
    margin
        Given gains by horizon, block and pair, by how many standard errors each pair passes as a purchase.
    """
    rng, width, bars = np.random.default_rng(0), len(entries.drift), len(entries.paths)
    most = max(_MOST_TRIGGERS // max(*map(len, triggers), 1), 8)
    noise, effects = [], []
    for series in np.sort(rng.permutation(len(triggers))[: min(_SERIES, most)]).tolist():
        rows, first = triggers[series], int(rng.integers(width))
        places = (first + np.arange(min(_TARGETS, width))) % width
        places = places[(places != own[series]) | (width == 1)]
        some, fired = entries.take(places), np.cumsum(np.bincount(rows + 1, minlength=bars + 1)[:bars])
        noise.append(some.gains(rows, horizons).by_block)
        paths = (np.cumsum(fired - np.append(np.zeros(h), fired)[:bars]) / h for h in horizons)
        effects.append([_effect(some, rows, horizons, path) - noise[-1] for path in paths])
    # An effect may be a rise or a fall.
    gains = _side_by_side([*noise, *map(np.negative, noise)])
    planted = (_side_by_side(2 * [own[at] for own in effects]) for at in range(len(horizons)))
    return {h: _least(gains, effect, margin) for h, effect in zip(horizons, planted, strict=True)}


def _effect(entries: Entries, rows: Indices, horizons: Sequence[int], path: Floats) -> Singles:
    """A fit would take the planted moves' mean for drift."""
    path = (path - np.linspace(0, path[-1], len(path))) * _PLANTED
    return entries.gains(rows, horizons, planted=path.astype(np.float32)).by_block


def _side_by_side(parts: Sequence[Singles]) -> Singles:
    blocks = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, [(0, 0), (0, blocks - part.shape[1]), (0, 0)]) for part in parts], 2)


def _least(gains: Singles, effect: Singles, margin: Callable[[Singles], Floats]) -> float | None:
    """In basis points, by the secant method on its logarithm. None if no size is enough."""
    signal, noise = sums_of(effect)[0], sums_of(gains)[1]
    errors = np.sort(np.where(signal > 0, noise / np.where(signal > 0, signal, 1), np.inf).min(axis=0))
    if not 0 < (guess := 5 * errors[int(POWER * len(errors))]) < np.inf:
        return None
    at, step, slope, before = 0.0, 0.0, 4.0, 0.0
    for _ in range(12):
        short = -np.quantile(margin(gains + np.float32(guess * np.exp(at)) * effect), 1 - POWER)
        slope = max((before - short) / step, 0.1) if step else slope
        step, before = float(np.clip(short / slope, -1, 1)), short
        if (at := at + step) > np.log(_LARGEST):
            return None
        if abs(short) < _CLOSE:
            break
    return float(guess * np.exp(at) * _PLANTED * 1e4)
