"""From a run to its label: the attainable account, the artefacts, and the tests on both accounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict._artefacts import BOUNCE, Artefact, find_artefacts
from tailedge.backtest.verdict._evidence import Cause, Evidence, Label
from tailedge.backtest.verdict._signal_rows import signal_rows
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Flags
from tailedge.core.notices import Severity, merged
from tailedge.execution.attainable import prices_of
from tailedge.execution.outcomes import Offers

PREDICTS = ("edge", "gross only")
EXPLAINS = 0.25
"""Artefacts that make this share of a gain are given as its cause."""


@dataclass(frozen=True, eq=False)
class Assessment:
    account: Simulation
    """The one whose figures a backtest reports: `attainable`, unless the settings ask for other fills."""
    as_filled: Simulation
    """On those other fills, or else at the trigger's close. It serves to explain a gain that is not there."""
    attainable: Simulation
    signals: pd.DataFrame
    """The `signal_rows` of the run as filled, with each one's `attainable` gross gain."""
    artefacts: list[Artefact]
    excluded: Flags
    """The signals that an artefact keeps out of the attainable account."""
    settings: VerdictSettings

    @cached_property
    def evidence(self) -> Evidence:
        """On attainable prices."""
        held = signal_rows(self.attainable).dropna(subset="gain")
        return Evidence(self.attainable, self.signals, held, self.settings)

    @cached_property
    def label_as_filled(self) -> Label:
        run = self.as_filled
        same = run.instruments == self.attainable.instruments and self.attainable.kept is None
        evidence = self.evidence if same else Evidence(run, self.signals, self.signals, self.settings)
        return self._with_stated_costs(evidence.cause).label

    @cached_property
    def cause(self) -> Cause:
        cause = Cause.RUIN if self.account.ruined else self._with_stated_costs(self.evidence.cause)
        if cause.label == "gross only" and self._rests_on_artefacts:
            return Cause.ARTEFACTS
        if cause is Cause.PROFIT and self.data_faults:
            return Cause.DATA_FAULT
        if cause in (Cause.LUCK, Cause.NO_RULES) and self.unsettled_symbols:
            return Cause.ONLY_CLOSES
        return Cause.ARTEFACTS if cause is Cause.LUCK and self.explanations else cause

    @property
    def label(self) -> Label:
        return self.cause.label

    @cached_property
    def explanations(self) -> list[Artefact]:
        """Why a gain at the recorded prices is not credited. One that could be luck needs no other cause."""
        least = EXPLAINS if self.artefacts and self.label_as_filled in PREDICTS else 1.0
        return [one for one in self.artefacts if one.share > least or (self.excluded & one.suspects).any()]

    @cached_property
    def data_faults(self) -> list[str]:
        """The warnings about returns that nobody could have earned. Any symbol's may have moved a signal."""
        return [one.text for one in merged(self.as_filled.bars.warnings) if one.severity is Severity.FAULT]

    @cached_property
    def symbols_without_costs(self) -> list[str]:
        traded, run = set(self.signals["target"].unique()), self.as_filled
        return [
            name
            for name, own in zip(run.bars.symbols, run.instruments, strict=True)
            if name in traded and own.free
        ]

    @cached_property
    def unsettled_symbols(self) -> list[str]:
        """Targets with closes alone whose gain lasts one bar. It may be real, and these data cannot say."""
        run, signals = self.as_filled, self.signals
        if (
            sum(artefact.share for artefact in self.artefacts) > EXPLAINS
            or self.label_as_filled not in PREDICTS
        ):
            return []
        pairs = zip(run.bars.symbols, run.instruments, self.attainable.instruments, strict=True)
        bare = [name for name, stated, own in pairs if prices_of(own) == "closes" and not stated.delay]
        gains = (signals["gain"] * signals["weight"]).groupby(signals["target"]).sum()
        paying = gains[gains.index.isin(bare) & (gains > 0)]
        return list(paying.index) if paying.sum() > gains.sum() / 2 else []

    @property
    def _rests_on_artefacts(self) -> bool:
        gains = np.nan_to_num(self.signals["attainable"] * self.signals["weight"]) * ~self.excluded
        reaching = [found for found in self.artefacts if found.kind.defeats_fills or found.kind == BOUNCE]
        tainted = sum(gains[found.suspects].sum() for found in reaching)
        return bool(tainted > gains.sum() / 2)

    def _with_stated_costs(self, cause: Cause) -> Cause:
        return (
            Cause.NO_COSTS if cause in (Cause.PROFIT, Cause.COSTS) and self.symbols_without_costs else cause
        )


def assess(run: Simulation, settings: VerdictSettings) -> Assessment:
    default = run.execution.fill == "attainable"
    as_filled, offered = (
        (run.filled({"fill": "close"}), run) if default else (run, run.filled({}, on_offer=True))
    )
    fits = offered.offers.fit_sessions(run.signals)
    gross, costs = (np.where(fits, values, np.nan) for values in offered.outcomes)
    # A gain on a stale price is part of what has to be explained.
    recorded = Offers(
        run.history, as_filled.execution, any_price=True, halts=[span.halt.time for span in run.halts]
    )
    signals = signal_rows(as_filled, recorded.outcomes(run.signals).gross).assign(attainable=gross)
    artefacts = find_artefacts(as_filled, signals, offered.instruments, settings.trusted_stamps)
    profits = np.nan_to_num(gross - costs) * signals["weight"].to_numpy()
    excluded = np.zeros(len(signals), np.bool_)
    for artefact in artefacts:
        # Only profits are struck out. Sparing the account its losses, or its ruin, would flatter it.
        if artefact.kind.defeats_fills and profits[artefact.suspects].sum() > 0 and not offered.ruined:
            excluded |= artefact.suspects
    attainable = offered if (kept := fits & ~excluded).all() else offered.filled({}, kept=kept)
    return Assessment(
        attainable if default else run, as_filled, attainable, signals, artefacts, excluded, settings
    )
