"""A sweep's trials, ranked by their deflated Sharpe ratios."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailedge.backtest.sweep.grid import WorkCounts
from tailedge.backtest.sweep.store import Outcome
from tailedge.backtest.sweep.trial import Trial
from tailedge.backtest.verdict import Label
from tailedge.backtest.verdict.diagnostics import records
from tailedge.backtest.verdict.inference import on_equity
from tailedge.backtest.verdict.tries import CONFIDENCE, deflated_score, label_among, lucky_sharpe
from tailedge.backtest.verdict.wording import percent
from tailedge.core.notices import Doubt
from tailedge.core.phrases import counted

_FORMAT = 1
_STRENGTH = {"edge": 4, "unproven": 3, "gross only": 2, "no edge": 1, "too little data": 0}


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """The trials of a sweep, best first.

    Attributes
    ----------
    trials
        The rows of `sweep.csv`. `verdict` allows for the number of trials, and `verdict_alone` does not.
    daily
        Each trial's net profit by trading day, as a share of the capital. The columns are the ranks.
    summary
        What `summary.json` holds. Its `best` is a mapping of overrides for `load_config`.
    """

    trials: pd.DataFrame
    daily: pd.DataFrame
    summary: dict[str, Any]

    def __repr__(self) -> str:
        where = " on simulated data" * self.summary["simulated"]
        return f"<SweepResult{where}: {self.summary['verdict']}; {counted(len(self.trials), 'trial')}>"

    def to_frame(self) -> pd.DataFrame:
        """A copy of `trials`."""
        return self.trials.copy()


@dataclass(frozen=True)
class _ScoredTrial:
    trial: Trial
    outcome: Outcome
    score: float | None
    label: Label

    @property
    def traded(self) -> bool:
        """Whether it gave a signal, or its data show a profit that it did without."""
        return bool(self.outcome.figures["signals"] or self.outcome.disputed)

    @property
    def deflated_sharpe(self) -> float | None:
        return None if self.score is None else float(special.ndtr(self.score))


def rank_trials(
    trials: Sequence[Trial], outcomes: Sequence[Outcome], count: int, done: WorkCounts, *, simulated: bool
) -> tuple[SweepResult, Trial]:
    """The result and its best trial. `count` is every trial made, in this grid or before it."""
    entries = [
        _ScoredTrial(trial, own, deflated_score(on_equity(np.array(own.net)), count), label_among(own, count))
        for trial, own in zip(trials, outcomes, strict=True)
    ]
    entries.sort(key=_order)
    table = pd.DataFrame(
        {
            "rank": rank,
            **entry.trial.values,
            "verdict": entry.label,
            "deflated_sharpe": entry.deflated_sharpe,
            **entry.outcome.figures,
            "verdict_alone": entry.outcome.label,
            "caveats": " ".join(entry.outcome.caveats),
        }
        for rank, entry in enumerate(entries, 1)
    )
    floats = ["deflated_sharpe", "sharpe", "gross_bps_per_signal", "break_even_bps", "placebo_p_value"]
    table = table.astype(dict.fromkeys(floats, float))
    series = {
        rank: pd.Series(entry.outcome.net, pd.DatetimeIndex(entry.outcome.days))
        for rank, entry in enumerate(entries, 1)
    }
    daily = pd.DataFrame(series).sort_index().rename_axis(index="day", columns="rank")

    best = max(entries, key=lambda entry: (entry.traded, _STRENGTH[entry.label]))
    summary = {
        "format": _FORMAT,
        "verdict": best.label,
        "simulated": simulated,
        "caveats": best.outcome.caveats,
        "reasons": _reasons(entries, best, count),
        "trials": count,
        "trials_in_grid": len(entries),
        "best_rank": entries.index(best) + 1,
        "best": best.trial.values,
        "deflated_sharpe": best.deflated_sharpe,
        **asdict(done),
        "warnings": [*_unequal_days(daily), *best.outcome.warnings],
        "ranking": records(table),
        "trials_without_signals": sum(not entry.traded for entry in entries),
        "fingerprint": best.outcome.bars,
    }
    return SweepResult(table, daily, summary), best.trial


def _order(entry: _ScoredTrial) -> tuple[bool, bool, float]:
    """The sort key. It uses the score, since the deflated Sharpe ratio rounds to 0 or 1.

    Trials with too little data follow the others, so that none wins by luck. Those with no signal come last.
    """
    return not entry.traded, entry.label == "too little data", inf if entry.score is None else -entry.score


def _reasons(entries: Sequence[_ScoredTrial], best: _ScoredTrial, count: int) -> list[str]:
    outcome, earlier = best.outcome, count - len(entries)
    luck = lucky_sharpe(count, len(outcome.days)) * outcome.days_per_year**0.5
    lines = [
        f"{counted(count, 'trial')} counted"
        + (f": {len(entries):,} in this grid and {earlier:,} before it." if earlier else ".")
        + f" By luck alone the best of them would show a Sharpe ratio near {luck:.1f} over "
        f"{counted(len(outcome.days), 'day')}."
    ]
    if not best.traded:
        return [*lines, "No trial gave a signal, so none is the best."]
    if best.deflated_sharpe is None:
        lines.append(f"The best trial, {best.trial.name}, has no profit or loss to judge.")
    else:
        lines.append(
            f"The best trial, {best.trial.name}, made {percent(sum(outcome.net))} with a Sharpe ratio of "
            f"{outcome.figures['sharpe']:,.1f}. Its deflated Sharpe is {best.deflated_sharpe:.3f}, and an "
            f"edge needs {CONFIDENCE}."
        )
    if best.label == "unproven" and outcome.disputed:
        lines.append(
            f"Taken at their word, its data show {percent(sum(outcome.disputed))}. An edge must also stand "
            "without what is in doubt, and this does not."
        )
    elif best.label == "unproven" and outcome.proved:
        lines.append("Without what is in doubt, its profit is too weak for this many trials.")
    if idle := sum(not entry.traded for entry in entries):
        lines.append(f"Set apart, at the end of the ranking: {counted(idle, 'trial')} with no signal.")
    alone = sum(entry.outcome.label == "edge" for entry in entries)
    kept = sum(entry.label == "edge" for entry in entries)
    lines.append(f"Trials with an edge: {alone:,} taken alone, and {kept:,} once the search is allowed for.")
    return lines


def _unequal_days(daily: pd.DataFrame) -> list[str]:
    counts = daily.count()
    if (counts == len(daily)).all():
        return []
    return [
        Doubt(
            "unequal days",
            "The trials were traded on different days ({least} to {most} of them), so their returns do not "
            "compare directly.",
        )(least=counts.min(), most=counts.max())
    ]
