"""Each pair's threshold, triggers and gain in the training window, and whether it may become a rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.research.fitting._spool import Records
from tailedge.research.rules.rule_set import Rule
from tailedge.research.stats._sorting import quantiles


@dataclass(frozen=True)
class Triggers:
    """For each leader of a sample, its upper and lower threshold and the rows that follow their triggers."""

    thresholds: Floats
    after: list[Indices]
    """For each leader's gains and then its losses."""
    returns: Floats
    targets: Indices
    """Which series of `returns` each target of the sample is."""

    def of(self, pairs: Indices) -> Records:
        """Each pair's `triggers`, and the `mean` of its target's returns after them."""
        margin, target = np.divmod(pairs, len(self.targets) or 1)
        margins = np.flatnonzero(np.bincount(margin))
        shape = len(margins), len(self.returns)
        counts, totals = np.zeros(shape, np.intp), np.zeros(shape)
        for row, own in enumerate(margins):
            moves = self.returns.take(self.after[own], axis=1)
            missing = np.isnan(moves)
            moves[missing] = 0.0
            counts[row], totals[row] = moves.shape[1] - missing.sum(axis=1), moves.sum(axis=1)
        at = np.searchsorted(margins, margin), self.targets[target]
        found = np.empty(len(pairs), [("triggers", np.intp), ("mean", float)])
        found["triggers"], found["mean"] = counts[at], totals[at] / np.where(counts[at], counts[at], np.nan)
        return found


def thresholds_of(
    watched: Sequence[Floats], steps: Indices | None, quantile: float
) -> tuple[Floats, list[Indices]]:
    """The first two fields of `Triggers`.

    `watched` is what thresholds are compared with: the returns, or their scaled form. `steps` are the rows
    that count, where a bootstrap has drawn them.
    """
    thresholds, after = np.zeros((len(watched), 2)), []
    for at, series in enumerate(watched):
        moves = series if steps is None else series.take(steps)
        high, low = thresholds[at] = quantiles(moves, [quantile, 1 - quantile])
        for fired in (np.flatnonzero(moves > high), np.flatnonzero(moves < low)):
            rows = (fired if steps is None else steps[fired]) + 1
            after.append(rows[rows < len(series)])
    return thresholds, after


def drop_reasons(pairs: pd.DataFrame, min_triggers: int, gained: Flags | bool) -> "pd.Series[str]":
    """Why each pair could not be a rule; empty if it could."""
    reasons = {
        "λ is zero": directions_of(pairs) == 0,
        "the threshold is not beyond zero": np.where(pairs["side"] == "up", 1, -1) * pairs["threshold"] <= 0,
        "too few training triggers": pairs["triggers"] < min_triggers,
        "no training gain in its direction": ~pd.Series(gained, pairs.index),
    }
    first = np.select(list(reasons.values()), list(range(1, len(reasons) + 1)))
    return pd.Series(pd.Index(["", *reasons]).take(first), pairs.index)


def directions_of(pairs: pd.DataFrame) -> "pd.Series[int]":
    return pairs["direction"] if "direction" in pairs else np.sign(pairs["lambda"]).astype(int)


def rules_from(pairs: pd.DataFrame) -> list[Rule]:
    """A rule for each row."""
    return [
        Rule(
            leader=row["leader"],
            side=row["side"],
            threshold=row["threshold"],
            target=row["target"],
            direction=direction,
            lambda_=row["lambda"],
            p_value=min(row["p_value"], row.get("horizon_p_value", 1)),
            q_value=row["q_value"],
            triggers=row["triggers"],
            gain_bps=row["gain_bps"] if row["triggers"] else None,
            target_volatility=row["target_volatility"],
            hold=row.get("hold"),
        )
        for row, direction in zip(pairs.to_dict("records"), directions_of(pairs).tolist(), strict=True)
    ]
