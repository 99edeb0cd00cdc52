"""The account: signals in, fills out. Backtests and paper trading both drive it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from math import copysign, floor, inf, isclose, isnan
from typing import NamedTuple

from tailedge.core.bars import Floats
from tailedge.core.jumps import booked
from tailedge.execution.fills import Quote, largest_order, quote, square_root_impact
from tailedge.execution.instrument import Instrument
from tailedge.execution.market_state import MarketState
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.netting import Netting
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

_DUST = 1e-6  # An entry cut to less than this share of itself is not placed.


class Fill(NamedTuple):
    """A filled order. Amounts and prices are on the roll-free scale, so that their product is real money."""

    clock: int
    column: int
    amount: float
    """Units bought; negative if sold."""
    price: float
    """After spread, slippage and impact."""
    fees: float
    mid: float
    """Before those."""
    position: float
    """Units held afterwards."""


@dataclass
class Obstacles:
    """How often an order could not be filled as the signals asked."""

    entries_without_price: int = 0
    exits_without_price: int = 0
    entries_under_one_lot: int = 0
    entries_cut_by_margin: int = 0
    entries_without_equity: int = 0
    orders_at_a_limit: int = 0
    """Those of the orders without a price whose own side was sealed or empty, while the other could trade."""
    orders_cut_by_volume: int = 0
    exits_held_overnight: int = 0
    short_signals_dropped: int = 0


def default_margin(strategy: StrategySettings, execution: ExecutionSettings) -> float:
    """The margin rate at which the starting capital just covers the largest positions allowed."""
    return min(1.0, 1 / (execution.leverage * strategy.max_gross))


class Account:
    """Cash and positions. It starts each signal after its delay, and trades when a netted weight changes.

    It nets the signals again instead of delaying the engine's weights. A hold that ends inside a hole shows
    in those only at the next bar, and its exit would then wait for a delay that has already passed.
    """

    def __init__(self, strategy: StrategySettings, execution: ExecutionSettings) -> None:
        self._execution, self._netting = execution, Netting(strategy)
        self._stake = execution.capital * execution.leverage
        self._default_margin = default_margin(strategy, execution)
        self._instruments: list[Instrument] = []  # As they are on the day of the last fill.
        self._changing: dict[int, Instrument] = {}  # Those whose terms depend on the day.
        self._day: int | None = None
        self._margins: list[float] = []
        self._columns: dict[str, int] = {}
        self._queue: list[
            tuple[int, int, Signal, int]
        ] = []  # A heap: when due, the order of arrival, the hold.
        self._submitted = 0
        self._weights: dict[str, float] = {}  # Those that the positions were last traded to.
        self._opened: dict[int, tuple[int, float]] = {}  # A trading day, and the units opened on it.
        self._jumps: dict[int, list[float]] = {}  # Those that the whole of a position was held through.
        self._refused: set[str] = set()  # Waiting orders that the obstacles have counted.
        self._unfinished: list[str] = []  # Symbols that were traded only part of the way to their weight.
        self.waiting: list[str] = []
        self.positions: dict[int, float] = {}
        self.cash = execution.capital
        self.obstacles = Obstacles()

    def add_symbol(self, symbol: str, instrument: Instrument) -> None:
        self._columns[symbol] = len(self._instruments)
        if instrument.changes:
            self._changing[len(self._instruments)], self._day = instrument, None
        self._instruments.append(instrument)
        self._margins.append(self._default_margin if instrument.margin is None else instrument.margin)

    def instrument(self, column: int) -> Instrument:
        return self._instruments[column]

    def replace_instrument(self, column: int, instrument: Instrument) -> None:
        """Fill and charge this symbol's orders otherwise from now on. Its margin stays."""
        self._instruments[column] = instrument

    def submit(self, signal: Signal, due: int, hold: int) -> None:
        """Hold a signal from `due` on the bar clock, for `hold` steps of it."""
        instrument = self._instruments[self._columns[signal.target]]
        if signal.direction < 0 and instrument.long_only:
            self.obstacles.short_signals_dropped += 1
            return
        self._submitted += 1
        heappush(self._queue, (due, self._submitted, signal, hold))

    def postpone(self, steps: Mapping[str, int]) -> None:
        """Let the holds of these symbols, begun or not, fall due so many steps later."""
        self._netting.postpone(steps)
        self._queue = sorted((due + steps.get(s.target, 0), n, s, hold) for due, n, s, hold in self._queue)

    def flatten(self) -> None:
        """Drop every hold, begun or not. The positions leave at their next real price."""
        self._queue.clear()
        self._netting.clear()

    def drop(self, symbols: Collection[str]) -> None:
        """`flatten` for these symbols alone."""
        self._queue = sorted(entry for entry in self._queue if entry[2].target not in symbols)
        self._netting.drop(symbols)

    def meet_jump(self, column: int, jump: float) -> float:
        """Book a jump of scale if it goes against the position. Returns the factor by which that changed."""
        if not (held := self.positions.get(column)):
            return 1.0
        met = self._jumps.setdefault(column, [])
        factor = booked([*met, jump], held) / booked(met, held)
        met.append(jump)
        day, opened = self._opened[column]
        self.positions[column], self._opened[column] = held * factor, (day, opened * factor)
        return factor

    def equity(self, marks: Floats) -> float:
        value: float = sum([units * marks.item(column) for column, units in self.positions.items()])
        return self.cash + value

    def advance(self, clock: int) -> bool:
        """Begin and end the holds that are due, and say whether any order is waiting for `fill`."""
        queue, netting = self._queue, self._netting
        while queue and queue[0][0] <= clock:
            due, _, signal, hold = heappop(queue)
            netting.add(signal.target, signal.direction * signal.weight, due + hold)
        if netting.settle(clock):
            wanted, traded = netting.weights, self._weights
            self.waiting = [
                symbol
                for symbol in dict.fromkeys([*traded, *wanted, *self._unfinished])
                if symbol in self._unfinished or not isclose(wanted.get(symbol, 0.0), traded.get(symbol, 0.0))
            ]
            self._refused.intersection_update(self.waiting)
        return bool(self.waiting)

    def fill(self, state: MarketState) -> list[Fill]:
        """Trade each waiting symbol as far as this bar and its venue allow. The rest goes on waiting."""
        if state.day != self._day:
            self._day = state.day
            for column, instrument in self._changing.items():
                self._instruments[column] = instrument.on(state.day)
        targets: dict[int, float] = {}
        quotes: dict[int, Quote] = {}
        waiting, self.waiting = self.waiting, []
        for symbol in waiting:
            if order := self._order(state, symbol):
                column = self._columns[symbol]
                targets[column], quotes[column] = order
        if any(targets.values()):
            self._fit_equity(state, targets, quotes)
            if self._execution.whole_lots:
                targets = {c: self._whole_lots(c, target, quotes[c]) for c, target in targets.items()}
        return [
            self._trade(state, column, target, quotes[column])
            for column, target in targets.items()
            if not isclose(target, held := self.positions.get(column, 0.0), rel_tol=1e-8)
            and not isnan(quotes[column].for_order(target - held))
        ]

    def _order(self, state: MarketState, symbol: str) -> tuple[float, Quote] | None:
        """The position that this bar lets the symbol reach, and its quote; None if it cannot move."""
        column, weight = self._columns[symbol], self._netting.weights.get(symbol, 0.0)
        instrument, held = self._instruments[column], self.positions.get(column, 0.0)
        locked = self._opened_today(state, column) if instrument.t_plus_1 else 0.0
        if locked and weight * held <= 0 and abs(held) <= locked * (1 + 1e-9):
            self._wait(symbol, "exits_held_overnight")
            return None
        traded = self._weights.get(symbol, 0.0)
        entering = weight * held >= 0 and weight and _kept(traded, weight) == traded
        unpriced = "entries_without_price" if entering else "exits_without_price"
        if (found := quote(state, column, instrument)) is None:
            self._wait(symbol, unpriced)
            return None
        target = weight * self._stake / (found.price * found.adjustment)
        if target != held and isnan(found.for_order(target - held)):
            self._wait(symbol, unpriced, "orders_at_a_limit")
            return None

        if symbol in self._unfinished:
            self._unfinished.remove(symbol)
        obstacle = None
        if abs(_kept(held, target)) < locked * (1 - 1e-9):
            target, obstacle = copysign(locked, held), "exits_held_overnight"
        most = largest_order(state, column, instrument, target - held)
        if self._execution.whole_lots and most < inf:
            most -= most % instrument.multiplier
        if abs(target - held) > most / found.adjustment * (1 + 1e-9):
            step, obstacle = copysign(most / found.adjustment, target - held), "orders_cut_by_volume"
            target = 0.0 if isclose(held, -step) else held + step
        if obstacle:
            self._unfinished.append(symbol)
            self._wait(symbol, obstacle)
        else:
            self._refused.discard(symbol)
        if weight:
            self._weights[symbol] = weight
        else:
            self._weights.pop(symbol, None)
        return target, found

    def _wait(self, symbol: str, *obstacles: str) -> None:
        """Try the order again on the next bar. Its obstacle is counted the first time."""
        self.waiting.append(symbol)
        if symbol not in self._refused:
            self._refused.add(symbol)
            for name in obstacles:
                setattr(self.obstacles, name, getattr(self.obstacles, name) + 1)

    def _opened_today(self, state: MarketState, column: int) -> float:
        day, opened = self._opened.get(column, (state.day, 0.0))
        return opened if day == state.day else 0.0

    def _fit_equity(self, state: MarketState, targets: dict[int, float], quotes: dict[int, Quote]) -> None:
        """Cut this bar's entries, all by one share, until equity covers the margin. Exits are never cut."""
        # At the open, this bar's closes are still to come.
        at_open = any(self._instruments[column].fill.at_open for column in targets)
        marks = state.marks_before if at_open else state.marks
        equity, margins = self.equity(marks), self._margins

        def margin_on(positions: dict[int, float]) -> float:
            held = self.positions | positions
            total: float = sum(
                [abs(units) * marks.item(c) * margins[c] for c, units in held.items() if units]
            )
            return total

        if equity > 0 and margin_on(targets) <= equity:
            return
        kept = {column: _kept(self.positions.get(column, 0.0), target) for column, target in targets.items()}
        entries = {
            column: target - kept[column] for column, target in targets.items() if target != kept[column]
        }
        if equity > 0:
            free = max(equity - margin_on(kept), 0.0)
            entries = {column: units for column, units in entries.items() if margins[column]}
            needed = sum(
                abs(u) * quotes[c].price * quotes[c].adjustment * margins[c] for c, u in entries.items()
            )
            if needed <= free * (1 + 1e-9):
                return
            share = free / needed
            self.obstacles.entries_cut_by_margin += len(entries)
        else:
            share = 0.0
            self.obstacles.entries_without_equity += len(entries)
        for column, units in entries.items():
            targets[column] = kept[column] + (share * units if share > _DUST else 0.0)

    def _whole_lots(self, column: int, target: float, found: Quote) -> float:
        lot = self._instruments[column].multiplier / found.adjustment
        lots = floor(abs(target) / lot + 1e-9)  # Exactly three lots may have come out as 2.9999999999999996.
        if target and not lots:
            self.obstacles.entries_under_one_lot += 1
        return copysign(lots * lot, target)

    def _trade(self, state: MarketState, column: int, target: float, found: Quote) -> Fill:
        held = self.positions.pop(column, 0.0)
        if target:
            self.positions[column] = target
        amount, kept, scale = target - held, abs(_kept(held, target)), found.adjustment
        if abs(target) > kept:
            self._jumps.pop(column, None)
        instrument, opened = self._instruments[column], self._opened_today(state, column)
        # Today's units are closed first, unless the venue lets only older ones go.
        closed_today = 0.0 if instrument.t_plus_1 else min(opened, abs(held) - kept)
        self._opened[column] = (state.day, opened - closed_today + abs(target) - kept)

        price, units = found.for_order(amount), abs(amount) * scale
        if instrument.impact and (impact := square_root_impact(state, column, instrument, units)) > 0:
            price *= (1 + instrument.impact * impact) ** copysign(1, amount)
        fees = instrument.fees(units, price, closed_today * scale, sold_on=state.day if amount < 0 else None)
        self.cash -= amount * price * scale + fees
        return Fill(state.clock, column, amount, price * scale, fees, found.price * scale, target)


def _kept(held: float, target: float) -> float:
    """The part of a position that stays when it moves to `target`."""
    if held * target <= 0:
        return 0.0
    return held if abs(held) <= abs(target) else target
