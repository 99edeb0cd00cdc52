"""When an effect's gain came: by horizon, time of day, volatility and month. They test nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.bars import Floats, Indices
from tailedge.core.time import MINUTE
from tailedge.research.fitting.sample import Timeline
from tailedge.research.rules.rule_set import Rule
from tailedge.research.search.entries import Entries
from tailedge.research.stats.means import clustered_mean

Rows = list[dict[str, Any]]

_LEVEL = 0.025
_VOLATILITY = ("calm", "usual", "wild")


@dataclass(frozen=True, eq=False)
class Tabulator:
    entries: Entries
    targets: Sequence[str]
    """Those of the entries."""
    timeline: Timeline
    horizons: Sequence[int]

    def tables(self, rules: Sequence[Rule], fired: Sequence[Indices], spells: Indices) -> dict[str, Rows]:
        """Mean gains from the first price on offer. `spells` numbers each row's cluster of days."""
        places = {name: at for at, name in enumerate(self.targets)}
        terms = [(places[rule.target], rule.direction, rule.hold or 1) for rule in rules]
        rows, (columns, directions, holds) = (
            np.concatenate(fired),
            np.repeat(terms, list(map(len, fired)), 0).T,
        )
        paths, weights, days = self.entries.paths, self.entries.weights, self.timeline.days
        assert days is not None
        assert self.timeline.clock is not None

        def gains_over(hold: Any) -> Floats:
            moves = paths[np.minimum(rows + hold, len(paths) - 1), columns] - paths[rows, columns]
            return np.where(self.entries.room[rows, columns] >= hold, 1e4 * directions * moves, np.nan)

        def table(key: str, groups: Any, labels: Any) -> Rows:
            gains = gains_over(holds)
            parts = ((labels(group), groups == group) for group in np.unique(groups[gains == gains]))
            return [{key: label, **_figures(gains[own], spells[rows[own]])} for label, own in parts]

        # Thirds of the signals, by how wild their target was beside its usual self.
        wildness = pd.Series(weights.mean(axis=0)[columns] / weights[rows, columns]).rank(method="first")
        hours = self.timeline.clock[rows] // (60 * MINUTE) if self.timeline.clock.any() else None
        return {
            "by_horizon": [{"horizon": h, **_figures(gains_over(h), spells[rows])} for h in self.horizons],
            "by_time_of_day": [] if hours is None else table("hour", hours, "{:02}:00".format),
            "by_volatility": table(
                "volatility", (3 * wildness.to_numpy(int) - 1) // len(rows), _VOLATILITY.__getitem__
            ),
            "by_month": table("month", days[rows].astype("datetime64[M]"), str),
        }


def _figures(gains: Floats, clusters: Indices) -> dict[str, Any]:
    mean = clustered_mean(gains, clusters)
    figures = zip(("gain_bps", "low", "high"), (mean.value, *mean.interval(_LEVEL)), strict=True)
    return {"signals": int(np.isfinite(gains).sum()), **{name: v if v == v else None for name, v in figures}}
