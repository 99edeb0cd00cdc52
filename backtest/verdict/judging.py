"""A verdict, with its reasons and diagnostics."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.verdict import Cause, Label, wording
from tailedge.backtest.verdict._assessment import PREDICTS, Assessment
from tailedge.backtest.verdict._capacity import capacity
from tailedge.backtest.verdict._delays import DelayRuns
from tailedge.backtest.verdict._evidence import Evidence
from tailedge.backtest.verdict._markout import Latency, TickPrices, latency_allowed
from tailedge.backtest.verdict.diagnostics import Diagnostics, diagnose
from tailedge.backtest.verdict.display import verdict_card
from tailedge.backtest.verdict.inference import Estimate, total_estimate
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.jobs.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a backtest shows, and why.

    Attributes
    ----------
    label
        `edge`, `unproven`, `gross only`, `no edge` or `too little data`, judged on attainable prices.
    cause
        What decided the label, such as `costs`, `ruin` or `few days`.
    caveats
        What must be read with the label, such as zero costs or in-sample rules.
    warnings
        Gains that look like artefacts, such as bid-ask bounce or a stale target.
    diagnostics
        How the profit depends on costs, delay, the best days and each rule.

    Examples
    --------
    >>> from tailedge import run_backtest
    >>> run_backtest("demo").verdict.label  # doctest: +SKIP
    'edge'
    """

    label: Label
    cause: Cause
    _reasons: tuple[wording.Reason, ...] = field(repr=False)
    caveats: tuple[str, ...]
    warnings: tuple[str, ...]
    diagnostics: Diagnostics = field(repr=False)
    _assessment: Assessment = field(repr=False)
    _latency: Latency | None = field(repr=False)
    _capacity: float | None = field(repr=False)
    _linear_profits: bool = field(repr=False)
    """Whether the linear baseline made a significant profit, and a larger one."""

    def _among(self, trials: int) -> "Verdict":
        """The verdict that allows for so many tries."""
        found = self._assessment.among(trials)
        return replace(
            self,
            label=found.label,
            cause=found.cause if found.label == found.cause.label else Cause.TRIES,
            _reasons=(*wording.tries(found), *(one for one in self._reasons if one.code != "tries")),
            caveats=tuple(wording.caveats(found)),
            _assessment=found,
        )

    @property
    def reasons(self) -> tuple[str, ...]:
        """In sentences, the deciding ones first."""
        return tuple(reason.text for reason in self._reasons)

    @property
    def _evidence(self) -> Evidence:
        return self._assessment.evidence

    def __str__(self) -> str:
        return "\n".join(
            dict.fromkeys([f"Verdict: {self.label}", *self.caveats, *self.reasons, *self.warnings])
        )

    def _repr_html_(self) -> str:
        return verdict_card(self._assessment, self.caveats, self.reasons, self.warnings)

    @property
    def summary(self) -> dict[str, Any]:
        """The verdict's keys of `summary.json`."""
        disputed, proof = self._assessment.disputed, self._assessment.proof
        shown = proof if self.cause is Cause.DATA_FAULT else disputed
        return {
            "verdict": self.label,
            "cause": self.cause.value,
            "trials": self._assessment.trials,
            "verdict_alone": self._assessment.cause.label,
            "verdict_as_filled": self._assessment.label_as_filled,
            "caveats": list(self.caveats),
            "reasons": list(self.reasons),
            "artefacts": [artefact.to_json() for artefact in self._assessment.artefacts],
            "disputed_return": shown.evidence.net.value if shown else None,
            "doubts": [doubt.to_json() for doubt in disputed.doubts] if disputed else [],
            "proved_return": proof.proved.net.value if proof.evidence.cause is Cause.PROFIT else None,
            "detectable_bps": self._assessment.power.detectable,
            "round_trip_bps": self._assessment.power.round_trip_bps,
            **({"resting": self._assessment.resting} if self._assessment.resting else {}),
            "latency": self._latency and asdict(self._latency),
            "capacity": self._capacity,
            "evidence": self._evidence.to_json(),
            "diagnostics": self.diagnostics._to_json(),
        }

    def to_frame(self) -> pd.DataFrame:
        """The attainable net, gross and excess returns and Sharpe ratio, with intervals and p-values."""
        found = self._evidence.to_json()
        names = ["net_return", "gross_return", "excess_return", "sharpe"]
        columns = ["value", "low", "high", "p_value"]
        return pd.DataFrame([found[name] or {} for name in names], names, columns, dtype=float)


def judge(
    found: Assessment,
    *,
    ticks: TickPrices | None = None,
    linear: Simulation | None = None,
    progress: Progress = silent,
) -> Verdict:
    """Test the attainable account's days, set its signals against placebos, and say what explains them."""
    label = "Judging the result"
    delays = DelayRuns(found.account)
    progress(label, 0, 1)
    cause, _ = found.cause, found.as_filled.net  # While a side process has work of its own.
    progress(label, 1, 1)
    diagnostics = diagnose(
        found.account, found.account.signal_rows(), found.settings, delays.finish(progress), ticks
    )
    latency, capital = _latency(found, diagnostics), capacity(found.attainable)
    better = _linear_return(found, linear)
    reasons = (
        *wording.reasons(found, latency, capital),
        *wording.lead_lag(found, better),
        *wording.resting(found.resting),
        *wording.holding(found.account),
    )
    warnings = () if found.disputed else tuple(artefact.text for artefact in found.artefacts)
    caveats = tuple(wording.caveats(found))
    return Verdict(
        cause.label,
        cause,
        reasons,
        caveats,
        warnings,
        diagnostics,
        found,
        latency,
        capital,
        bool(better and found.evidence.is_significant(better)),
    )


def _linear_return(found: Assessment, linear: Simulation | None) -> Estimate | None:
    """None unless the linear baseline makes a profit, and a larger one than the strategy."""
    if linear is None or linear.net.total_return <= max(found.account.net.total_return, 0):
        return None
    return total_estimate(linear.net.daily[linear.tested_days], found.settings)


def _latency(found: Assessment, diagnostics: Diagnostics) -> Latency | None:
    """Only a gain that is there has a latency to beat."""
    predicts = found.label in PREDICTS or found.cause is Cause.LATENCY
    if not predicts or found.evidence.cause.label not in PREDICTS:
        return None
    hold = int(found.signals["hold"].median()) * found.as_filled.oos.bar.total_seconds()
    return latency_allowed(
        diagnostics.markout, hold, float(np.nanmean(found.attainable.outcomes.costs)) * 1e4
    )
