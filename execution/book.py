"""From signals to orders: the holds, the target that they net to, and the account that trades it."""

from collections.abc import Callable, Collection, Sequence

from msgspec import Struct

from tailedge.execution.account import Account, kept_of
from tailedge.execution.market_state import Market
from tailedge.execution.orders import AT_ONCE, AccountState, Exit, Order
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
        self.account = Account(strategy, execution, state.account)
        self.netting = Netting(strategy, state.holds)
        self.target = state.target
        """What the account is told to hold: the netted weights, after leverage and the venue's rules."""
        self.locked, self._locked_on = state.locked, state.locked_on
        """The part of the target that was opened on this trading day under T+1, and cannot go yet."""
        self.netting.settle()
        self._ordered = self._leveraged()

    def save(self) -> BookState:
        return BookState(self.netting.holds, self.target, self.locked, self._locked_on, self.account.state)

    def take(
        self, signals: Sequence[Signal], value: Callable[[str, str], float], ending: Collection[str] = ()
    ) -> None:
        """Move to the market's latest bar: end the holds that are over, and begin these.

        `value` gives a symbol's field in that bar, and the holds on the symbols in `ending` end now.
        """
        clock, netting = self._market.clock, self.netting
        if self.locked and self._market.day != self._locked_on:
            self.unlock()
        if netting.has_levels:
            self._stop(value)
        if netting.holds:
            self.end()
        if ending:
            netting.drop(ending)
        for signal in signals:
            netting.add(signal, clock)
        if netting.settle():
            self._order()

    def allowed(self, signals: Sequence[Signal]) -> Sequence[Signal]:
        """The signals, less those on an index, those that no trade set off, and forbidden short sales."""
        market, columns = self._market, self._market.columns
        untraded = [name for name in {signal.leader for signal in signals} if market.untraded(name)]
        real = [
            s for s in signals if s.leader not in untraded and not market.instrument(columns[s.target]).index
        ]
        kept = [signal for signal in real if self._permits(signal.target, signal.direction, signal.beta)]
        self.account.state.obstacles.short_signals_dropped += len(real) - len(kept)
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
            symbols = {
                *self._ordered,
                *self.target,
                *(o.symbol for o in (*account.placed, *account.working.values())),
            }
        # Without its hedge, no hold may go on.
        self.netting.drop(market.columns if self.netting.hedge in symbols else symbols)
        self.locked = {symbol: weight for symbol, weight in self.locked.items() if symbol not in symbols}
        self.netting.settle()
        self._order()
        for symbol in market.columns.keys() & symbols:
            self.account.place(Order(symbol, 0.0, AT_ONCE))

    def unlock(self) -> None:
        """A new trading day has begun."""
        self.locked, self.target = {}, self._ordered

    def set_execution(self, execution: ExecutionSettings) -> None:
        """Trade on other terms from now on. The positions and the profit stay."""
        account, share = self.account.state, self.execution.capital / execution.capital
        account.cash += execution.capital - self.execution.capital
        account.weights = {column: weight * share for column, weight in account.weights.items()}
        for order in (*account.placed, *account.working.values()):
            order.weight *= share
        self.account, self.execution = Account(self._strategy, execution, account), execution
        self.netting.keep([h for h in self.netting.holds if self._permits(h.symbol, h.weight, h.beta)])
        self.netting.settle()
        held = [symbol for symbol, column in self._market.columns.items() if column in account.positions]
        # Ordering again would cost a resting order its place, or enter where one was missed.
        self._order(again={*self._ordered, *held} if share != 1 or execution.order == "market" else ())

    def _stop(self, value: Callable[[str, str], float]) -> None:
        for hold, met in self.netting.stop(value):
            before = self._ordered.get(hold.symbol, 0.0)
            self.netting.settle()
            self._order(urgent=hold.symbol)
            ended = before - self._ordered.get(hold.symbol, 0.0)
            self.account.exits.append(Exit(hold.symbol, ended, float(met.price), bool(met.stopped)))

    def _permits(self, symbol: str, side: float, beta: float) -> bool:
        market, hedge = self._market, self.netting.hedge
        if hedge and side * beta > 0 and market.instrument(market.columns[hedge]).long_only:
            return False
        return side > 0 or not market.instrument(market.columns[symbol]).long_only

    def _leveraged(self) -> dict[str, float]:
        weights, leverage = self.netting.weights, self.execution.leverage
        return weights if leverage == 1 else {symbol: weight * leverage for symbol, weight in weights.items()}

    def _order(self, age: int = 0, again: Collection[str] = (), urgent: str = "") -> None:
        market, before, told = self._market, self._ordered, self.target
        self._ordered = self.target = weights = self._leveraged()
        for symbol in dict.fromkeys([*before, *weights, *sorted(again)]):
            if (weight := weights.get(symbol, 0.0)) != before.get(symbol, 0.0) or symbol in again:
                instrument = market.instrument(market.columns[symbol])
                # A hedge must follow at once, and under T+1 an exit has to wait for a day as it is.
                locked = instrument.t_plus_1 and kept_of(old := before.get(symbol, 0.0), weight) != old
                resting = None if locked or symbol in (urgent, self.netting.hedge) else instrument.resting
                due = market.clock.of(symbol) - age + (resting.delay if resting else instrument.lag)
                self.account.place(Order(symbol, weight, due, rests=bool(resting)))
                if instrument.t_plus_1:
                    self._lock(symbol, told.get(symbol, 0.0), weight)
        if self.locked:
            stuck = {s: w for s, w in self.locked.items() if abs(kept_of(w, weights.get(s, 0.0))) < abs(w)}
            self.target = weights | stuck

    def _lock(self, symbol: str, told: float, weight: float) -> None:
        kept, locked = kept_of(told, weight), self.locked.get(symbol, 0.0)
        if abs(kept) >= abs(locked) and weight != kept:
            self.locked[symbol], self._locked_on = locked + weight - kept, self._market.day
