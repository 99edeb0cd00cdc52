"""The attainable account: a run's signals, filled on prices that were really on offer."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from tailedge.backtest._ledger import Ledger, settle
from tailedge.backtest._simulation import Simulation
from tailedge.core.bars import Flags, Floats
from tailedge.core.phrases import counted, listed
from tailedge.execution.attainable import Prices, attainable_instruments, prices_of
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import BPS, Instrument
from tailedge.execution.trades import TradeReturns, trade_returns


@dataclass(frozen=True, eq=False, repr=False)
class AttainableSimulation(Simulation):
    """It shares the bars and the baseline of the run that it is made from."""

    as_filled: Simulation
    on_offer: list[Instrument]
    trades: TradeReturns
    """One for each of `signals`."""

    @cached_property
    def history(self) -> PriceHistory:
        return self.as_filled.history

    @cached_property
    def baseline(self) -> Ledger:
        return self.as_filled.baseline

    @cached_property
    def able_days(self) -> Flags:
        return self.as_filled.able_days

    @cached_property
    def days_per_year(self) -> int:
        return self.as_filled.days_per_year

    @cached_property
    def instruments(self) -> list[Instrument]:
        return self.on_offer

    @cached_property
    def signal_returns(self) -> Floats:
        return self.trades.gross

    @property
    def differs(self) -> bool:
        """False if the configured fills were attainable already."""
        return self.tradables != self.as_filled.tradables or len(self.signals) < len(self.as_filled.signals)

    @cached_property
    def net(self) -> Ledger:
        if not self.differs:
            return self.as_filled.net
        return settle(self.history, self.signals, self.on_offer, self.strategy, self.execution)

    @cached_property
    def gross(self) -> Ledger:
        return super().gross if self.differs else self.as_filled.gross

    @cached_property
    def prices(self) -> list[dict[str, Any]]:
        """The symbols by what they fill on, each group with a phrase for it."""
        groups: dict[tuple[Prices, str], list[str]] = {}
        for symbol, instrument in self.tradables.items():
            groups.setdefault((prices_of(instrument), self._phrase(instrument)), []).append(symbol)
        return [{"kind": kind, "fills": text, "symbols": names} for (kind, text), names in groups.items()]

    @property
    def estimated_spreads(self) -> dict[str, float]:
        """In basis points, for the symbols whose estimate is more than their slippage covers."""
        stated, own = self.as_filled.tradables, self.tradables
        return {
            name: 2 * own[name].slippage / BPS for name in own if own[name].slippage > stated[name].slippage
        }

    @property
    def assumptions(self) -> list[str]:
        several = len(self.prices) > 1
        ways = [f"{listed(group['symbols'])} " * several + group["fills"] for group in self.prices]
        lines = [f"The attainable account, on which the verdict rests, fills {'; '.join(ways)}."]
        if spreads := self.estimated_spreads:
            named = [f"{symbol} {spread:.2g} bp" for symbol, spread in spreads.items()]
            lines.append(
                f"No spread was given or quoted for {counted(len(spreads), 'symbol')}, so it was estimated "
                f"from the bars: {listed(named)}. Half of that takes the place of the slippage. Set "
                "execution.spread_ticks to give your own."
            )
        if shares := [name for name, own in self.tradables.items() if own.share_limit]:
            lines.append(
                f"It trades mainland A-shares ({listed(shares, 3)}) long only, sells none on the day that it "
                "was bought, and pays stamp duty on sales."
            )
        return lines

    def _phrase(self, instrument: Instrument) -> str:
        close = (
            f"the close {counted(instrument.delay, 'bar')} later"
            if instrument.delay
            else "the trigger's close"
        )
        where = instrument.fill.description.format(close=close, latency_ms=self.execution.latency_ms)
        return where + (", crossing the quote" if instrument.cross_spread else "")


def attainable_trades(simulation: Simulation) -> tuple[list[Instrument], Flags, TradeReturns]:
    """The attainable instruments, which signals still fit their session on them, and what each then earns."""
    instruments = attainable_instruments(simulation.oos, simulation.execution)
    fits = simulation.history.fit_sessions(simulation.signals, instruments)
    found = trade_returns(simulation.history, simulation.signals, instruments)
    return instruments, fits, TradeReturns(*(np.where(fits, values, np.nan) for values in found))


def attainable_simulation(
    run: Simulation, instruments: list[Instrument], trades: TradeReturns, kept: Flags
) -> AttainableSimulation:
    """The account that trades the `kept` signals."""
    signals, own = list(compress(run.signals, kept)), TradeReturns(trades.gross[kept], trades.costs[kept])
    return AttainableSimulation(
        run.bars,
        run.windows,
        run.strategy,
        run.execution,
        signals,
        run,
        instruments,
        own,
        risk=run.risk,
        halts=run.halts,
    )
