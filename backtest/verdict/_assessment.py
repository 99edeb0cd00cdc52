"""From a run to its label: the attainable account, the artefacts, and the tests on both accounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tailedge.backtest._attainable import AttainableSimulation, attainable_simulation, attainable_trades
from tailedge.backtest._simulation import Simulation
from tailedge.backtest.verdict._artefacts import BOUNCE, Artefact, find_artefacts
from tailedge.backtest.verdict._evidence import Evidence, Label
from tailedge.backtest.verdict._signal_rows import signal_rows
from tailedge.backtest.verdict_settings import VerdictSettings
from tailedge.core.bars import Flags
from tailedge.core.warning_kinds import Rank, ranked
from tailedge.execution.attainable import prices_of

PREDICTS = ("edge", "gross only")
EXPLAINS = 0.25
"""Artefacts that make this share of a gain are given as its cause."""


@dataclass(frozen=True, eq=False)
class Assessment:
    as_filled: Simulation
    attainable: AttainableSimulation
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
        evidence = (
            Evidence(run, self.signals, self.signals, self.settings)
            if self.attainable.differs
            else self.evidence
        )
        return self._with_stated_costs(evidence.label)

    @cached_property
    def label(self) -> Label:
        label = self._with_stated_costs(self.evidence.label)
        if label == "gross only" and self._rests_on_artefacts:
            return "no edge"
        if label == "edge" and self.data_faults:
            return "too little data"
        return "too little data" if label == "no edge" and self.unsettled_symbols else label

    @cached_property
    def data_faults(self) -> list[str]:
        """The warnings about returns that nobody could have earned."""
        return [one.text for one in ranked(self.as_filled.bars.warnings) if one.rank is Rank.FAULT]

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

    def _with_stated_costs(self, label: Label) -> Label:
        return "gross only" if label == "edge" and self.symbols_without_costs else label


def assess(simulation: Simulation, settings: VerdictSettings) -> Assessment:
    instruments, fits, trades = attainable_trades(simulation)
    signals = signal_rows(simulation).assign(attainable=trades.gross)
    artefacts = find_artefacts(simulation, signals, instruments, settings.trusted_stamps)
    profits = np.nan_to_num(trades.gross - trades.costs) * signals["weight"].to_numpy()
    excluded = np.zeros(len(signals), np.bool_)
    for artefact in artefacts:
        # Only profits are struck out. Sparing the account its losses would flatter it with hindsight.
        if artefact.kind.defeats_fills and profits[artefact.suspects].sum() > 0:
            excluded |= artefact.suspects
    attainable = attainable_simulation(simulation, instruments, trades, fits & ~excluded)
    return Assessment(simulation, attainable, signals, artefacts, excluded, settings)
