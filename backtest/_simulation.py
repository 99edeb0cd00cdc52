"""The signals of a walk-forward and their accounts, before vectorbt values them and the verdict judges."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from tailedge.backtest._able_days import able_days
from tailedge.backtest._assumptions import (
    cost_warnings,
    describe,
    fill_warnings,
    session_warnings,
)
from tailedge.backtest._baseline import baseline_ledger
from tailedge.backtest._engine_run import run_engine
from tailedge.backtest._halts import HaltSpan, LimitedTrading, halt_warnings, risk_assumptions
from tailedge.backtest._ledger import Ledger, settle
from tailedge.backtest._metrics import trading_days_per_year
from tailedge.backtest._rule_warnings import rule_warnings
from tailedge.backtest._windows import Window
from tailedge.core.bars import Bars, Flags, Floats
from tailedge.core.progress import Progress, relabelled, silent
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument, instruments_for
from tailedge.execution.price_check import check_prices
from tailedge.execution.returns import mean_bps, signal_returns
from tailedge.execution.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.execution.tradable import refuse_untradable, tradable
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The signals of one run. Everything else is worked out from them when it is first asked for."""

    bars: Bars
    """All of them, training rows included."""
    windows: tuple[Window, ...]
    strategy: StrategySettings
    execution: ExecutionSettings
    signals: list[Signal]
    risk: RiskSettings = field(default_factory=RiskSettings, kw_only=True)
    halts: tuple[HaltSpan, ...] = field(default=(), kw_only=True)

    @cached_property
    def oos(self) -> Bars:
        """The out-of-sample bars."""
        return self.bars.rows(self.windows[0].start, self.windows[-1].stop)

    @cached_property
    def history(self) -> PriceHistory:
        return PriceHistory(self.oos, tuple(span.halt.time for span in self.halts))

    @cached_property
    def instruments(self) -> list[Instrument]:
        return instruments_for(self.bars.symbols, self.execution, self.bars.calendar)

    @cached_property
    def tradables(self) -> dict[str, Instrument]:
        """The instruments of the symbols that may be held."""
        symbols = self.bars.symbols
        return dict(compress(zip(symbols, self.instruments, strict=True), tradable(symbols, self.execution)))

    @property
    def has_costs(self) -> bool:
        return not all(instrument.free for instrument in self.tradables.values())

    @cached_property
    def net(self) -> Ledger:
        return settle(self.history, self.signals, self.instruments, self.strategy, self.execution)

    @cached_property
    def gross(self) -> Ledger:
        """The same signals without costs."""
        return self._without_costs(silent)

    def fill_orders(self, progress: Progress) -> None:
        """Work out `net` and `gross` now, and report on the way."""
        signals, strategy, execution = self.signals, self.strategy, self.execution
        vars(self)["net"] = settle(self.history, signals, self.instruments, strategy, execution, progress)
        vars(self)["gross"] = self._without_costs(relabelled(progress, "Filling them without costs"))

    def _without_costs(self, progress: Progress) -> Ledger:
        net, obstacles = self.net, self.net.obstacles
        if not self.has_costs:
            return net
        # Costs change what is traded only through the equity that they use up.
        if obstacles.entries_cut_by_margin or obstacles.entries_without_equity:
            free = [instrument.without_costs() for instrument in self.instruments]
            return settle(self.history, self.signals, free, self.strategy, self.execution, progress)
        fills = net.fills.copy()
        fills["price"], fills["fees"] = fills["mid"], 0.0
        return replace(net, fills=fills)

    @cached_property
    def baseline(self) -> Ledger:
        return baseline_ledger(self.history, self.execution)

    @cached_property
    def signal_returns(self) -> Floats:
        """For each signal, direction times the target's return while held; NaN if it never was."""
        return signal_returns(self.history, self.signals, self.instruments)

    @property
    def gross_bps_per_signal(self) -> float | None:
        return mean_bps(self.signal_returns)

    @property
    def break_even_bps(self) -> float | None:
        """The cost on each side that would use up the gross profit. Negative if there is none to use."""
        return self.gross.profit / self.gross.traded * 1e4 if self.gross.traded else None

    @cached_property
    def days_per_year(self) -> int:
        return trading_days_per_year(self.bars)

    @cached_property
    def able_days(self) -> Flags:
        """For each out-of-sample day, whether the rules had the bars to fire."""
        return able_days(self.bars, self.windows, self.signals)

    @cached_property
    def tested_days(self) -> Flags:
        """The `able_days`, and any other with a signal, a profit or a loss, which no test may leave out."""
        return self.able_days | self.daily[["net", "gross", "signals"]].to_numpy().any(axis=1)

    @cached_property
    def daily(self) -> pd.DataFrame:
        """By trading day: profits and the value traded as shares of the capital, and the signal count."""
        starts = self.oos.day_starts
        days = np.searchsorted(starts, self.history.locate(self.signals)[0], side="right") - 1
        columns = {
            "net": self.net.daily,
            "gross": self.gross.daily,
            "baseline": self.baseline.daily,
            "turnover": self.gross.daily_traded / self.execution.capital,
            "signals": np.bincount(days, minlength=len(starts) - 1),
        }
        return pd.DataFrame(columns, pd.DatetimeIndex(self.oos.days[starts[:-1]], name="day"))

    @property
    def assumptions(self) -> list[str]:
        symbols, instruments = tuple(self.tradables), list(self.tradables.values())
        bars = self.oos if symbols == self.oos.symbols else self.oos.select(symbols)
        fills = describe(bars, instruments, self.strategy, self.execution, self.days_per_year)
        return [*fills, *risk_assumptions(self.risk)]

    @cached_property
    def warnings(self) -> list[str]:
        return [
            *halt_warnings(self.halts, self.oos),
            *self.bars.warnings,
            *rule_warnings(self.bars, self.windows, self.strategy, self.execution),
            *cost_warnings(list(self.tradables), list(self.tradables.values()), self.execution),
            *fill_warnings(self.net),
            *([] if self.signals else session_warnings(self.oos, self.strategy, self.execution)),
        ]

    def rerun(self, signals: list[Signal], execution: ExecutionSettings) -> "Simulation":
        """Other signals or fills on the same prepared prices, without the training bars and the fits."""
        window = Window(0, 0, len(self.oos))
        run = Simulation(
            self.oos, (window,), self.strategy, execution, signals, risk=self.risk, halts=self.halts
        )
        vars(run).update(oos=self.oos, history=self.history)
        return run

    def returns_of(self, execution: ExecutionSettings) -> Floats:
        """`signal_returns` under other settings.

        A signal that a longer delay would carry over its session's end is NaN: the engine would drop it.
        """
        instruments = instruments_for(self.bars.symbols, execution, self.bars.calendar)
        returns = signal_returns(self.history, self.signals, instruments)
        return np.where(self.history.fit_sessions(self.signals, instruments), returns, np.nan)


def simulate(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    *,
    risk: RiskSettings | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the engine through windows that already have their rules."""
    check_prices(bars, execution)
    risk = risk or RiskSettings()
    limits = LimitedTrading(bars, strategy, execution, risk) if risk.has_limits else None
    signals = run_engine(bars, windows, strategy, execution, limits=limits, progress=progress)
    if risk.blocked:
        signals = [signal for signal in signals if signal.target not in risk.blocked]
    refuse_untradable({signal.target for signal in signals}, execution)
    halts = limits.halts if limits else ()
    return Simulation(bars, tuple(windows), strategy, execution, signals, risk=risk, halts=halts)
