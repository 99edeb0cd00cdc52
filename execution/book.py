"""From signals to orders: the holds, the target that they net to, and the account that trades it."""

from collections.abc import Callable, Collection, Sequence

from msgspec import Struct

from tailedge.execution.account import Account, AccountState, Order, kept_of
from tailedge.execution.market_state import Market
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.netting import Hold, Netting
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


class BookState(Struct):
    holds: list[Hold]
    target: dict[str, float]
    locked: dict[str, float]
    locked_on: int
    account: AccountState


class Book:
    """Each change of a netted weight becomes an order, which falls due after its symbol's delay."""

    def __init__(
        self,
        market: Market,
        strategy: StrategySettings,
        execution: ExecutionSettings,
        state: BookState | None = None,
    ) -> None:
        state = state or BookState([], {}, {}, 0, AccountState(execution.capital))
        self._market, self._strategy, self.execution = market, strategy, execution
        self.account, self.netting = (
            Account(strategy, execution, state.account),
            Netting(strategy, state.holds),
        )
        self.target = state.target
        """What the account is told to hold: the netted weights, after leverage and the venue's rules."""
        self.locked, self._locked_on = state.locked, state.locked_on
        """The part of the target that was opened on this trading day under T+1, and cannot go yet."""
        self.netting.settle()
        self._ordered = self._leveraged()

    def save(self) -> BookState:
        return BookState(self.netting.holds, self.target, self.locked, self._locked_on, self.account.state)

    def take(self, signals: Sequence[Signal]) -> None:
        """Move to the market's latest bar: end the holds that are due, and begin these."""
        clock, netting = self._market.clock, self.netting
        if self.locked and self._market.day != self._locked_on:
            self.unlock()
        if netting.holds:
            self.end()
        for signal in signals:
            netting.add(signal, clock)
        if netting.settle():
            self._order()

    def allowed(self, signals: Sequence[Signal]) -> Sequence[Signal]:
        """The signals, less the short sales that their venue forbids."""
        market = self._market
        kept = [
            s for s in signals if s.direction > 0 or not market.instrument(market.columns[s.target]).long_only
        ]
        self.account.state.obstacles.short_signals_dropped += len(signals) - len(kept)
        return kept

    def end(self, over: Callable[[Hold], bool] | None = None) -> None:
        """End the holds that are due or `over`. Each exit falls due as if its hold had ended on time."""
        for age in self.netting.end(self._market.clock, over):
            if self.netting.settle():
                self._order(age)

    def drop(self, symbols: Collection[str] | None = None) -> None:
        """End the holds on these symbols, or on all. Their positions leave at the next real price."""
        account, market = self.account.state, self._market
        if symbols is None:
            symbols = {*self._ordered, *self.target, *(order.symbol for order in account.placed)}
        self.netting.keep([hold for hold in self.netting.holds if hold.symbol not in symbols])
        self.locked = {symbol: weight for symbol, weight in self.locked.items() if symbol not in symbols}
        self.netting.settle()
        self._order()
        for symbol in market.columns.keys() & symbols:
            self.account.place(Order(symbol, 0.0, -(2**62)))

    def unlock(self) -> None:
        """A new trading day has begun."""
        self.locked, self.target = {}, self._ordered

    def set_execution(self, execution: ExecutionSettings) -> None:
        """Trade on other terms from now on. The profit stays, unless the account was ruined."""
        account, market, before = self.account.state, self._market, self.execution.capital
        account.cash += execution.capital - before
        account.weights = {
            column: weight * before / execution.capital for column, weight in account.weights.items()
        }
        self.account = Account(self._strategy, execution, None if account.ruined else account)
        self.execution = execution
        self.netting.keep(
            [
                h
                for h in self.netting.holds
                if h.weight > 0 or not market.instrument(market.columns[h.symbol]).long_only
            ]
        )
        self.netting.settle()
        self._order(
            again={*self._ordered, *(name for name, at in market.columns.items() if at in account.positions)}
        )

    def _leveraged(self) -> dict[str, float]:
        weights, leverage = self.netting.weights, self.execution.leverage
        return weights if leverage == 1 else {symbol: weight * leverage for symbol, weight in weights.items()}

    def _order(self, age: int = 0, again: Collection[str] = ()) -> None:
        market, before, told = self._market, self._ordered, self.target
        self._ordered = self.target = weights = self._leveraged()
        for symbol in dict.fromkeys([*before, *weights, *sorted(again)]):
            if (weight := weights.get(symbol, 0.0)) != before.get(symbol, 0.0) or symbol in again:
                instrument = market.instrument(market.columns[symbol])
                self.account.place(Order(symbol, weight, market.clock.of(symbol) - age + instrument.lag))
                if instrument.t_plus_1:
                    self._lock(symbol, told.get(symbol, 0.0), weight)
        if self.locked:
            stuck = {s: w for s, w in self.locked.items() if abs(kept_of(w, weights.get(s, 0.0))) < abs(w)}
            self.target = weights | stuck

    def _lock(self, symbol: str, told: float, weight: float) -> None:
        kept, locked = kept_of(told, weight), self.locked.get(symbol, 0.0)
        if abs(kept) >= abs(locked) and weight != kept:
            self.locked[symbol], self._locked_on = locked + weight - kept, self._market.day
