"""The trading loop. The backtest, the live service, its paper account and `verify` only drive it.

bar → price guard → market state → strategy → holds → orders → fills → account → risk → target
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

from tailedge.core.bars import Bars, MarketBar, each_bar
from tailedge.execution.book import Book
from tailedge.execution.guards.price_guard import BadPrint, PriceGuard
from tailedge.execution.guards.risk import Halt, Limit, RiskManager
from tailedge.execution.market_state import Market
from tailedge.execution.orders import Entry
from tailedge.execution.settings import ExecutionSettings
from tailedge.signals.engine import ENGINE_FIELDS, Signaller
from tailedge.strategies.protocol import Signal


@dataclass
class Controls:
    """What keeps the loop from trading. Live, each change is a journalled event."""

    pause: str | None = None
    """The reason for one."""
    halts: dict[Limit, Halt] = field(default_factory=dict)
    blocked: frozenset[str] = frozenset()
    ruined: bool = False
    resting: bool = False
    """The next bar closes positions and gives no signal, even if the halt that flattened them is over."""


class Loop:
    """Takes one bar at a time, in two halves, so that the live service can publish between them.

    Parameters
    ----------
    guard
        None if the bars have been screened already.
    """

    def __init__(
        self,
        engine: Signaller,
        market: Market,
        book: Book,
        controls: Controls,
        guard: PriceGuard | None = None,
    ) -> None:
        self.engine, self.market, self.book, self.controls, self.guard = engine, market, book, controls, guard
        self.bar = MarketBar(0, (), {})
        """The last one, as the strategy saw it."""
        self.bad_prints: Sequence[BadPrint] = ()
        self.held: Sequence[Signal] = ()
        """The last bar's signals that became holds."""
        self.profit = book.account.equity(market.marks) - book.execution.capital
        self.gain = 0.0
        """The last bar's profit, as a share of the capital."""

    def warm_up(self, bars: Bars) -> None:
        """Show the strategy bars that came before any that it may trade."""
        for bar in each_bar(bars):
            if self.guard:
                self.guard.screen(bar)
            self.engine.signals(bar.time, map(bar.values.get, ENGINE_FIELDS), trade=False)

    def decide(
        self,
        bar: MarketBar,
        *,
        ready: bool = True,
        over: Callable[[Signal], bool] | None = None,
        quiet: bool = False,
        unseen: bool = False,
    ) -> Sequence[Signal]:
        """Give the bar's signals, and bring the target up to date. Those that are `over` are not held.

        A driver that knows its bars ahead may call one `quiet`, since the strategy will not act on it, and
        `unseen` if it need not even see it.
        """
        controls = self.controls
        if self.guard:
            bar, self.bad_prints = self.guard.screen(bar)
        halted = controls.resting or controls.halts or controls.ruined or controls.pause is not None
        trade = ready and not halted
        self.bar, controls.resting = bar, False
        fields, held = map(bar.values.get, ENGINE_FIELDS), self.book.netting.weights
        signals = (
            () if unseen else self.engine.signals(bar.time, fields, trade=trade and not quiet, held=held)
        )
        self.market.advance(bar, trading=trade)
        if signals:
            signals = self.book.allowed([one for one in signals if one.target not in controls.blocked])
        self.held = [signal for signal in signals if not over(signal)] if over else signals
        self.book.take(self.held, bar.value, self.engine.ending)
        return signals

    def settle(self) -> list[Entry]:
        """Fill the orders that this bar allows, and value the account."""
        self.market.mark()
        account, self.gain = self.book.account, 0.0
        if (done := account.meet(self.market)) or account.state.positions:
            capital, before = self.book.execution.capital, self.profit
            self.profit = account.equity(self.market.marks) - capital
            self.gain = (self.profit - before) / capital
        return done

    @property
    def newly_ruined(self) -> bool:
        return self.book.account.state.ruined and not self.controls.ruined

    def lifts(self, limits: RiskManager, time: int) -> Iterator[tuple[Halt, str]]:
        """The halts that are over before the bar at `time`, and why. Ask on each new trading day."""
        for halt in list(self.controls.halts.values()):
            if reason := limits.lift(halt, time):
                yield halt, reason

    def set_execution(self, execution: ExecutionSettings) -> None:
        """Trade on other terms from now on."""
        self.book.set_execution(execution)
        self.engine.delay = execution.bars_to_fill
        self.profit = self.book.account.equity(self.market.marks) - execution.capital

    def flatten(self, symbols: Collection[str] | None = None) -> None:
        """End the holds on these symbols, or on all."""
        self.book.drop(symbols)
        self.controls.resting |= symbols is None
