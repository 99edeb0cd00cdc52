"""One window's event studies of every pair, and of planted ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from tailedge.core.bars import Floats, Indices
from tailedge.research.fitting._spool import Records
from tailedge.research.kernel.events import Singles
from tailedge.research.kernel.threads import thread_map
from tailedge.research.search.entries import Entries, Gains
from tailedge.research.search.pooling import Pooled, pooled
from tailedge.research.search.power import detectable
from tailedge.research.search.study import holds_of, strongest
from tailedge.research.settings import Method
from tailedge.research.stats._corrections import next_bar

STUDIED = np.dtype(
    [
        *((name, float) for name in ("horizon_z", "horizon_p_value")),
        *((name, np.int32) for name in ("hold", "hold_triggers", "first_triggers")),
        *((name, np.float32) for name in ("hold_mean", "first_mean")),
    ]
)
"""For each pair: its test, and its triggers and their mean return over its hold and the first horizon."""
_ALONE = 2 / 3  # The share of a pair's level for its side alone.
_MIRRORED, _ALIKE = 2.33, 3.5  # Two sides mirror each other if each has this z, and they differ by less.
_LAMBDA_NEEDS = 1.5  # Times the gain that an event study needs, on simulated markets.
_WORTH_THREADS = 20_000  # Triggers times targets, for one series.


@dataclass(frozen=True, eq=False)
class Search:
    """A series is one side of a leader. Its number is twice the leader's place, plus 1 for losses."""

    entries: Entries
    method: Method
    triggers: Sequence[Indices]
    """The rows of each series."""
    own: Indices
    """For each leader, its place among the targets, or -1."""
    threads: int | None
    _led: dict[int, Pooled | None] = field(default_factory=dict)

    def pairs(self, leaders: range) -> Records:
        """`STUDIED` by leader, side and target."""
        large = any(len(self.triggers[2 * at]) * len(self.entries.drift) > _WORTH_THREADS for at in leaders)
        return np.array(list(thread_map(self._pairs_of, leaders, self.threads if large else 1)), STUDIED)

    def led(self, series: int) -> Pooled | None:
        """The series against all the other targets at once."""
        if series not in self._led:
            self._led[series] = self.after(self.triggers[series], self.own[series // 2])
        return self._led[series]

    def after(self, rows: Indices, but: int = -1) -> Pooled | None:
        """What all the targets, but one, share after these rows."""
        return self._pooled(self.entries.gains(rows, self.method.horizons), but)

    def detectable(self, pairs: int, significant: int, thinning: int) -> dict[int, float | None]:
        """By horizon, for one more pair beside those that are significant, with an effect on one side.

        Beside an event study λ adds little. Alone it would take too long, so an event study stands in for it.
        """
        method, alone = self.method, self.method.horizons == (1,)
        bar = next_bar(pairs, significant, method, "lambda" if alone else "horizons") * (
            1 if alone else _ALONE
        )

        def margin(gains: Singles) -> Floats:
            tests = strongest(gains)
            return np.asarray(np.sign(tests.z) * -ndtri(tests.p_value.clip(1e-300) / 2) + ndtri(bar / 2))

        triggers = [rows[:: thinning if alone else 1].copy() for rows in self.triggers]
        sizes = detectable(self.entries, triggers, self.own.repeat(2), method.horizons, margin)
        factor = _LAMBDA_NEEDS if alone else 1
        return {horizon: size and float(f"{factor * size:.3g}") for horizon, size in sizes.items()}

    def _pairs_of(self, leader: int) -> Records:
        """Each side is tested alone, and with the other as its mirror image, which doubles the evidence."""
        horizons, found = self.method.horizons, np.empty((2, len(self.entries.drift)), STUDIED)
        up, down = sides = [self.entries.gains(rows, horizons) for rows in self.triggers[2 * leader :][:2]]
        alone, columns = [strongest(side.by_block) for side in sides], np.arange(found.shape[1])
        both = strongest(np.concatenate([up.by_block, -down.by_block], axis=1))
        shared_holds = holds_of(both, up.counts + down.counts, horizons)
        parts = (
            np.array([[1], [-1]]) * [tests.scores[both.best, columns] for tests in alone] * np.sign(both.z)
        )
        mirrored = (parts.min(axis=0) > _MIRRORED) & (np.ptp(parts, axis=0) < _ALIKE)
        for side, (gains, tests, out) in enumerate(zip(sides, alone, found, strict=True)):
            if self.method.pooled:
                self._led[2 * leader + side] = self._pooled(gains, self.own[leader])
            p_values = tests.p_value / _ALONE, np.where(mirrored, both.p_value / (1 - _ALONE), 1)
            together = p_values[1] < np.minimum(p_values[0], 1)
            held = np.where(together, shared_holds, holds_of(tests, gains.counts, horizons)), columns
            means = gains.totals / np.where(gains.counts, gains.counts, np.nan)
            out["horizon_z"] = np.where(together, tests.scores[both.best, columns], tests.z)
            out["horizon_p_value"] = np.minimum(np.minimum(*p_values), 1)
            out["hold"] = np.take(horizons, held[0])
            out["hold_triggers"], out["hold_mean"] = gains.counts[held], means[held]
            out["first_triggers"], out["first_mean"] = gains.counts[0], means[0]
        return found

    def _pooled(self, gains: Gains, but: int) -> Pooled | None:
        targets = np.arange(len(self.entries.drift))
        return pooled([gains], np.where(targets == but, -1, targets), self.method.horizons)
