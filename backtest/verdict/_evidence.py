"""The tests that decide a verdict, on the days that the rules had never seen."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest._metrics import trading_days_per_year
from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict import Cause, placebo
from tailedge.backtest.verdict.inference import (
    Estimate,
    block_length,
    on_equity,
    sharpe_estimate,
    total_estimate,
)
from tailedge.backtest.verdict.placebo import PlaceboTest
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Flags, Floats
from tailedge.signals.training.rule_check import may_trade


class Evidence:
    """Counts and tests over the judged days: those after the training window on which rules could fire.

    `given` has a row for every signal of the run, and `held` for those that this account could trade. Each
    test is made when it is first asked for.
    """

    def __init__(
        self, run: Simulation, given: pd.DataFrame, held: pd.DataFrame, settings: VerdictSettings
    ) -> None:
        self._run, self.settings = run, settings
        self.in_sample_days = skipped = _in_sample_days(run)
        """Traded with given rules up to the end of their training window, and so not judged."""
        given, self._held = given[given["day"] >= skipped], held[held["day"] >= skipped]
        unseen = np.arange(len(run.able_days)) >= skipped
        judged, self.tested = run.able_days & unseen, run.tested_days & unseen
        searched, armed = _days_with_rules(run)
        self.days = int(judged.sum())
        self.idle_days = int(unseen.sum()) - self.days
        """Not counted, since most rules lacked the bars to fire. Their profit or loss is still tested."""
        self.searched_days = int((searched & judged).sum())
        """Days whose fit could test at least one pair, or that needed no fit."""
        self.armed_days = int((armed & judged).sum())
        """Days with a rule in force that may be traded, or with a strategy that takes no rules."""
        self.active_days = int(judged[given["day"].unique()].sum())
        """Days with a signal."""
        self.signals, self.trigger_bars = len(given), given["row"].nunique()

    @cached_property
    def net(self) -> Estimate:
        return self._total(self._run.net.daily)

    @cached_property
    def gross(self) -> Estimate:
        return self._total(self._run.gross.daily)

    @cached_property
    def excess(self) -> Estimate:
        """The net return less the baseline's."""
        return self._total(self._run.net.daily - self._run.baseline.daily)

    @cached_property
    def sharpe(self) -> Estimate | None:
        run = self._run
        per_year = trading_days_per_year(run.bars, run.oos.days[run.oos.day_starts[:-1]][~run.tested_days])
        return sharpe_estimate(on_equity(run.net.daily, self.tested), per_year, self.settings)

    @cached_property
    def mistimed(self) -> PlaceboTest | None:
        return (
            placebo.mistimed(self._run.offers, self._held, self.tested, self.settings)
            if len(self._held)
            else None
        )

    @cached_property
    def rewired(self) -> PlaceboTest | None:
        return placebo.rewired(self._run.offers, self._held, self.settings) if len(self._held) else None

    def _total(self, daily: Floats) -> Estimate:
        return total_estimate(daily[self.tested], self.settings)

    @property
    def has_enough_signals(self) -> bool:
        return self.active_days >= self.settings.min_active_days

    @property
    def placebo_p_value(self) -> float | None:
        return max(self.mistimed.p_value, self.rewired.p_value) if self.mistimed and self.rewired else None

    @property
    def beats_placebos(self) -> bool:
        return self.placebo_p_value is not None and self.placebo_p_value <= self.settings.level

    def is_significant(self, estimate: Estimate) -> bool:
        return estimate.p_value <= self.settings.level

    @property
    def profits(self) -> bool:
        """Whether the cause is `PROFIT`. A loss is known without the placebos."""
        return self.is_significant(self.net) and self.cause is Cause.PROFIT

    @cached_property
    def cause(self) -> Cause:
        if self._run.ruined:
            return Cause.RUIN
        if min(self.days, self.searched_days) < self.settings.min_days:
            return Cause.FEW_DAYS if self.days < self.settings.min_days else Cause.UNTESTED
        if not self.has_enough_signals:
            if not self.signals and self._run.shorts_dropped >= self.settings.min_active_days:
                return Cause.LUCK  # The rules fired often enough. More days would not allow their shorts.
            # Fits that mostly find nothing are an answer. Rules that seldom fire are not.
            return Cause.NO_RULES if 2 * self.armed_days <= self.days else Cause.RARE_SIGNALS
        if self.is_significant(self.net) and self.beats_placebos:
            return Cause.PROFIT
        return Cause.COSTS if self.is_significant(self.gross) and self.beats_placebos else Cause.LUCK

    def to_json(self) -> dict[str, Any]:
        def placebos(test: PlaceboTest | None) -> dict[str, Any] | None:
            if test is None:
                return None
            return {"placebos": len(test.placebos), "beaten": test.beaten, "p_value": test.p_value}

        return {
            "level": self.settings.level,
            "days": self.days,
            "in_sample_days": self.in_sample_days,
            "idle_days": self.idle_days,
            "active_days": self.active_days,
            "trigger_bars": self.trigger_bars,
            "block_days": block_length(int(self.tested.sum())),
            "net_return": _plain(self.net),
            "gross_return": _plain(self.gross),
            "excess_return": _plain(self.excess),
            "sharpe": self.sharpe and _plain(self.sharpe),
            "mistimed_placebos": placebos(self.mistimed),
            "rewired_placebos": placebos(self.rewired),
        }


def _in_sample_days(simulation: Simulation) -> int:
    rules, bars = simulation.windows[0].rules, simulation.oos
    if rules is None or rules.train_end is None:
        return 0
    return int(np.count_nonzero(bars.times[bars.day_starts[:-1]] <= rules.train_end))


def _days_with_rules(simulation: Simulation) -> tuple[Flags, Flags]:
    windows, starts = simulation.windows, simulation.bars.day_starts
    lengths = np.diff(starts.searchsorted([(window.start, window.stop) for window in windows])).ravel()
    searched = [window.fit is None or bool(window.fit.summary["pairs"]) for window in windows]
    armed = [window.rules is None or may_trade(window.rules, simulation.strategy) for window in windows]
    return np.repeat(searched, lengths), np.repeat(armed, lengths)


def _plain(estimate: Estimate) -> dict[str, float | None]:
    return {name: value if np.isfinite(value) else None for name, value in asdict(estimate).items()}
