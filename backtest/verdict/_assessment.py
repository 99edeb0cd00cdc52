"""From a run to its label. An attainable profit is an edge if it also stands without what is in doubt."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict import Cause, Label
from tailedge.backtest.verdict._artefacts import (
    BARE_CLOSE,
    FIRST_PRICE,
    LATENCY,
    PULLED_QUOTES,
    SHORTS,
    Artefact,
    Claim,
    Suspects,
    shares_of,
)
from tailedge.backtest.verdict._evidence import Evidence
from tailedge.backtest.verdict._power import Power, power_of
from tailedge.backtest.verdict._signal_rows import signal_rows
from tailedge.backtest.verdict.tries import Judged, label_among
from tailedge.backtest.walk_forward._resting_review import review_resting
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._windows import Window, select_for_trading
from tailedge.core.notices import Notice, Severity, merged
from tailedge.execution.attainable import prices_of
from tailedge.execution.outcomes import Offers
from tailedge.research.stats.means import clustered_mean
from tailedge.signals.training import withholding

PREDICTS = ("edge", "unproven", "gross only")
EXPLAINS = 0.25
"""Artefacts that make this share of a gain are given as its cause."""


class Proof:
    """The signals of an attainable account, and those of them that nothing speaks against, filled later.

    `run` shows the profit. It may take every symbol at its word, which `doubting` does not.
    """

    def __init__(self, run: Simulation, doubting: Simulation, settings: VerdictSettings) -> None:
        self.run, self._doubting, self._settings = run, doubting, settings
        self.suspects = Suspects(doubting, signal_rows(run, run.outcomes.gross))

    @cached_property
    def signals(self) -> pd.DataFrame:
        return signal_rows(self.run)

    @cached_property
    def evidence(self) -> Evidence:
        return self._evidence(self.run)

    @cached_property
    def account(self) -> Simulation:
        late = self._doubting.filled({}, doubted=self.suspects.doubted())
        unproved = np.any([flags for _, flags in self.suspects.unproved], axis=0)
        return late.filled({}, kept=late.offers.fit_sessions(late.batch) & ~unproved)

    @cached_property
    def proved(self) -> Evidence:
        return self._evidence(self.account)

    @cached_property
    def doubts(self) -> list[Artefact]:
        """What the profit rests on, if it is not proved."""
        later = self.account.outcomes.gross
        first, then = (
            np.array(list(map(prices_of, run.instruments)))[self.signals["column"]]
            for run in (self.run, self.account)
        )
        kinds: list[Claim] = [(kind, flags, 0.0) for kind, flags in self.suspects.unproved]
        kinds += [(LATENCY, then == "late quotes", later), (BARE_CLOSE, first == "closes", later)]
        kinds += [(FIRST_PRICE, (then != "late quotes") & (first != "closes"), later)]
        # Shorts are counted apart. One that is gone a bar later would prove nothing even if it were allowed.
        groups = ([claim for claim in kinds if (claim[0] is SHORTS) == apart] for apart in (False, True))
        found = [one for group in groups for one in shares_of(self.signals, group)]
        return sorted(found, key=lambda doubt: -doubt.share)

    def _evidence(self, run: Simulation) -> Evidence:
        return Evidence(run, self.signals, signal_rows(run).dropna(subset="gain"), self._settings)


@dataclass(frozen=True, eq=False)
class Assessment:
    account: Simulation
    """The one whose figures a backtest reports: `attainable`, unless the settings ask for other fills."""
    as_filled: Simulation
    """On those other fills, or else at the trigger's close. It serves to explain a gain that is not there."""
    attainable: Simulation
    settings: VerdictSettings
    trials: int = 1
    """The settings that were tried on these bars, its own included."""

    def among(self, trials: int) -> "Assessment":
        found = replace(self, trials=trials)
        vars(found).update(vars(self) | {"trials": trials})
        return found

    @cached_property
    def proof(self) -> Proof:
        return Proof(self.attainable, self.attainable, self.settings)

    @property
    def evidence(self) -> Evidence:
        """On attainable prices."""
        return self.proof.evidence

    @cached_property
    def disputed(self) -> Proof | None:
        """The profit after costs that the data show and do not prove, if there is one."""
        if self.account.ruined or self.symbols_without_costs:
            return None
        if self.evidence.cause is Cause.PROFIT:
            return None if self.proof.proved.profits else self.proof
        found = self._at_their_word()
        return found if found and found.evidence.profits else None

    @cached_property
    def cause(self) -> Cause:
        """As if nothing else had been tried."""
        if self.disputed:
            largest = max(self.disputed.doubts, key=lambda doubt: doubt.share, default=None)
            return (largest.kind.cause if largest and largest.share > 0.5 else None) or Cause.FRAIL
        cause = Cause.RUIN if self.account.ruined else self._with_stated_costs(self.evidence.cause)
        if cause is Cause.PROFIT and self.data_faults:
            return Cause.DATA_FAULT
        if cause is Cause.LUCK and self.explanations:
            return Cause.ARTEFACTS
        # A run that saw a gain, which was then not to be had, was not blind.
        if cause in (Cause.LUCK, Cause.NO_RULES) and self.power.blind and not self.all_withheld:
            recorded = clustered_mean(self.signals["gain"].to_numpy(float), self.signals["day"].to_numpy(int))
            return cause if recorded.interval(self.settings.level)[0] > 0 else Cause.BLIND
        return cause

    @cached_property
    def resting(self) -> dict[str, Any] | None:
        return review_resting(self.account) if self.account.execution.order == "limit" else None

    @cached_property
    def power(self) -> Power:
        return power_of(self.attainable, self.evidence)

    @property
    def label(self) -> Label:
        return label_among(self.alone, self.trials) if self.trials > 1 else self.cause.label

    @cached_property
    def alone(self) -> Judged:
        def days(evidence: Evidence, run: Simulation, name: str = "net") -> list[float]:
            return run.daily.loc[evidence.tested, name].tolist()

        proof, disputed = self.proof, self.disputed
        return Judged(
            label=self.cause.label,
            net=days(self.evidence, self.attainable),
            gross=days(self.evidence, self.attainable, "gross"),
            proved=days(proof.proved, proof.account) if self.cause is Cause.PROFIT else [],
            disputed=days(disputed.evidence, disputed.run) if disputed else [],
        )

    @cached_property
    def signals(self) -> pd.DataFrame:
        """The `signal_rows` as filled. A gain on a stale price is part of what has to be explained."""
        run = self.as_filled
        recorded = Offers(run.history, run.execution, any_price=True, halts=[s.halt.time for s in run.halts])
        return signal_rows(run, recorded.outcomes(run.batch).gross)

    @cached_property
    def label_as_filled(self) -> Label:
        return self._with_stated_costs(
            Evidence(self.as_filled, self.signals, self.signals, self.settings).cause
        ).label

    @cached_property
    def artefacts(self) -> list[Artefact]:
        """In the gain as filled. They decide nothing."""
        if self.signals.empty:
            return []
        suspects, left = self.proof.suspects, self.attainable.outcomes.gross
        kinds = [(kind, flags, 0.0) for kind, flags in suspects.unproved if kind is not SHORTS]
        absent = [
            (kind, flags, 0.0 if kind is PULLED_QUOTES else left)
            for kind, flags in suspects.absent(self.as_filled.instruments, self.signals["gain"])
        ]
        return shares_of(self.signals, [*absent, *kinds])

    @cached_property
    def explanations(self) -> list[Artefact]:
        """Why a gain is not credited. One that could be luck needs no other cause."""
        if self.disputed:
            return self.disputed.doubts
        if self.evidence.cause is Cause.PROFIT or not self.artefacts or self.label_as_filled not in PREDICTS:
            return []
        return [one for one in self.artefacts if one.share > EXPLAINS]

    @cached_property
    def withheld(self) -> list[Notice]:
        """Why fits held rules back, once for each reason."""
        return list({one.code: one for window in self.account.windows for one in _withheld(window)}.values())

    @property
    def all_withheld(self) -> bool:
        """Whether that left no rule at all."""
        return bool(self.withheld) and not self.account.has_rules

    @cached_property
    def data_faults(self) -> list[str]:
        """The warnings about returns that nobody could have earned. Any symbol's may have moved a signal."""
        return [one.text for one in merged(self.as_filled.bars.warnings) if one.severity is Severity.FAULT]

    @cached_property
    def symbols_without_costs(self) -> list[str]:
        traded = {signal.target for signal in self.account.signals}
        return [name for name, own in self.account.tradables.items() if name in traded and own.free]

    def _at_their_word(self) -> Proof | None:
        """The backtest with no rule withheld, and closes as prices on offer; None if that is no change."""
        run = self.attainable
        has_rules = run.signals or run.has_rules
        bare = [
            own for own in run.instruments if prices_of(own) == "closes" and own.tradable and not own.trusted
        ]
        closes = bool(has_rules and bare and not run.execution.delay)
        withheld = any(notice.kind != withholding.THIN for notice in self.withheld)
        if not (closes or withheld) or self.evidence.cause in (Cause.FEW_DAYS, Cause.UNTESTED):
            return None
        credulous = run.filled({"trusted_stamps": ("*",)})
        changed = [window for window in run.windows if closes or _withheld(window)]
        chosen = select_for_trading(run.bars, changed, run.strategy, credulous.execution, withhold=False)
        instead = dict(zip(changed, chosen, strict=True))
        windows = [instead.get(window, window) for window in run.windows]
        if [window.rules for window in windows] != [window.rules for window in run.windows]:
            again = simulate(run.bars, windows, run.strategy, credulous.execution, risk=run.risk)
            credulous = again.filled({}, on_offer=True) if run.on_offer else again
        traded = {signal.target for signal in credulous.signals}
        if not traded or any(run.tradables[name].free for name in traded):
            return None
        doubting = credulous.filled({"trusted_stamps": run.execution.trusted_stamps})
        return Proof(credulous, doubting, self.settings)

    def _with_stated_costs(self, cause: Cause) -> Cause:
        return (
            Cause.NO_COSTS if cause in (Cause.PROFIT, Cause.COSTS) and self.symbols_without_costs else cause
        )


def _withheld(window: Window) -> list[Notice]:
    notices = map(Notice.of, window.fit.warnings if window.fit else ())
    return [notice for notice in notices if notice.kind in withholding.KINDS]


def assess(run: Simulation, settings: VerdictSettings) -> Assessment:
    if run.execution.fill == "attainable":
        return Assessment(run, run.filled({"fill": "close"}), run, settings)
    offered = run.filled({}, on_offer=True)
    return Assessment(run, run, offered.filled({}, kept=offered.offers.fit_sessions(run.batch)), settings)
