"""The account: orders in, fills out."""

from collections.abc import Iterator
from math import copysign, floor, inf, isclose, isnan, nan
from typing import NamedTuple

from tailedge.core.bars import Floats
from tailedge.core.jumps import booked
from tailedge.execution.carry import borrow, fund, has_carry
from tailedge.execution.currency import Basis, rate_of
from tailedge.execution.fills import (
    Moment,
    fill_cost,
    largest_order,
    level_offer,
    mark_at,
    square_root_impact,
)
from tailedge.execution.instrument import Instrument
from tailedge.execution.market_state import Market, Offer
from tailedge.execution.orders import AT_ONCE, AccountState, Booked, Entry, Exit, Fill, Order
from tailedge.execution.resting import Quote, advance, placed, reach
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.settings import StrategySettings

_DUST = 1e-6  # An entry cut to less than this share of itself is not placed.


class Taken(NamedTuple):
    """What an order meets in one bar."""

    offer: Offer
    queued: float = 0.0
    """For a resting order, the units that traded beyond its queue. Infinite if the price went through it."""


def default_margin(strategy: StrategySettings, execution: ExecutionSettings) -> float:
    """The margin rate at which the starting capital just covers the largest positions allowed."""
    return min(1.0, 1 / (execution.leverage * strategy.max_gross))


class Account:
    """Cash and positions. Equity that reaches zero at any price of a bar ends its trading for good."""

    def __init__(
        self, strategy: StrategySettings, execution: ExecutionSettings, state: AccountState | None = None
    ) -> None:
        self._execution, self._default_margin = execution, default_margin(strategy, execution)
        self.state = state or AccountState(execution.capital)
        self._safe = not self.state.positions  # Whether no price within the market's bounds could ruin it.
        self.exits: list[Exit] = []
        """For the next `meet`."""

    @property
    def busy(self) -> bool:
        """Whether the next bar must be given to `meet`, even if it has no jump and brings no order."""
        return bool(self.state.placed or self.state.working or not self._safe)

    def equity(self, marks: Floats) -> float:
        value: float = sum([units * marks.item(column) for column, units in self.state.positions.items()])
        return self.state.cash + value

    def place(self, order: Order) -> None:
        """It withdraws any order for its symbol that would not be due before it."""
        placed = self.state.placed
        if placed:
            due = order.due + order.rests  # That joins the book after the bar's other orders.
            placed[:] = [old for old in placed if old.due < due or old.symbol != order.symbol]
        if not self.state.ruined:
            placed.append(order)

    def meet(self, market: Market) -> list[Entry]:
        """Take a bar: its jumps, the orders for its open, what happens inside it, and those for its close."""
        if not (self.busy or market.has_jumps or self.exits):
            return []
        state = self.state
        done: list[Entry] = borrow(state, market) if not self._safe else []
        if market.has_jumps:
            done += self._book_jumps(market, after_open=False)
        if state.placed:
            self._start_orders(market, at_open=True)
        if at_open := self._takers(market, at_open=True):
            done += self._ruin(market, "open") or self._fill(market, at_open, market.marks_before)
        if market.has_jumps:
            done += self._book_jumps(market, after_open=True)
        if self.exits or self._rests:
            done += self._inside(market)
        if not self._safe:
            done += self._ruin(market, "worst") or fund(state, market)
        if state.placed:
            self._start_orders(market, at_open=False)
        for column, order in list(state.working.items()) if self._rests else ():
            if order.quote and order.quote.expires <= market.clock.of(order.symbol):
                self._expire(market, column, order)
        if at_close := self._takers(market, at_open=False):
            done += self._fill(market, at_close, market.marks) + self._ruin(market, "close")
        state.time = market.time
        return done

    @property
    def _rests(self) -> bool:
        return any(order.quote for order in self.state.working.values())

    def _takers(self, market: Market, *, at_open: bool) -> dict[int, Taken]:
        return {
            column: Taken(market.offer(column, own))
            for column, order in self.state.working.items()
            if not order.quote and (own := market.instrument(column)).fill.at_open == at_open
        }

    def _start_orders(self, market: Market, *, at_open: bool) -> None:
        """An order for the close leaves a resting one in the book through the bar."""
        state, later = self.state, list[Order]()
        for order in state.placed:
            column = market.columns[order.symbol]
            early = order.due == AT_ONCE or (market.instrument(column).fill.at_open and not order.rests)
            if order.due > market.clock.of(order.symbol) or (at_open and not early):
                later.append(order)
                continue
            later = later and [older for older in later if older.symbol != order.symbol]
            if old := state.working.pop(column, None):
                order.begun, order.refused = old.begun, old.refused
            if order.begun or not isclose(order.weight, state.weights.get(column, 0.0)):
                state.working[column] = order
                order.quote = self._quote(market, column, order) if order.rests else None
        state.placed = later

    def _quote(self, market: Market, column: int, order: Order) -> Quote | None:
        if not (resting := (instrument := market.instrument(column)).resting):
            return None
        held = self.state.positions.get(column, 0.0) * market.marks.item(column)
        side = 1 if order.weight * self._execution.capital > (held if held == held else 0.0) else -1
        price, queue = map(float, placed(market.prices(column), instrument, side))
        return Quote(side, price, queue, market.clock.of(order.symbol) + resting.ttl)

    def _inside(self, market: Market) -> list[Fill]:
        """Resting orders, then stops and take-profits. Where their order is unknown, the worse is first."""
        state, reached = self.state, {}
        fills = [] if self.exits else self._ruin(market, "worst")
        for column, order in state.working.items():
            if quote := order.quote:
                prices, own = market.prices(column), market.instrument(column)
                met, quote.fresh = reach(prices, own, quote.side, fresh=quote.fresh), False
                volume, quote.queue = advance(quote.side, quote.price, quote.queue, met)
                if volume:
                    price = quote.price / (adjustment := prices.mark / prices.field("close"))
                    found = Offer(
                        price, price if quote.side > 0 else nan, price if quote.side < 0 else nan, adjustment
                    )
                    reached[column] = Taken(found, own.units(volume, price))
        fills += self._fill(market, reached, market.marks_before) if reached else []
        entered, exits, self.exits = (
            {one.column for one in fills if one.amount * one.position > 0},
            self.exits,
            [],
        )
        for one in exits:
            if one.stopped or market.columns[one.symbol] not in entered:
                fills += self._leave(market, one)
        return fills

    def _leave(self, market: Market, wanted: Exit) -> list[Fill]:
        """Close that part of the position at its level. An ordinary order follows for whatever is left."""
        state, own = self.state, market.instrument(column := market.columns[wanted.symbol])
        if state.positions.get(column, 0.0) * wanted.weight <= 0:
            return []
        waiting, weight = state.working.get(column), state.weights.get(column, 0.0)
        state.working[column] = Order(wanted.symbol, kept_of(weight, weight - wanted.weight), 0, refused=True)
        found = level_offer(
            market.prices(column), own, copysign(1, wanted.weight), wanted.price, wanted.stopped
        )
        fills = self._fill(market, {column: Taken(found)}, market.marks_before)
        if state.working.pop(column, None):
            state.weights[column] = weight
        state.working |= {column: waiting} if waiting else {}
        return fills

    def _expire(self, market: Market, column: int, order: Order) -> None:
        """Rest an unfilled order again, send it to the market, or cancel it."""
        state, own, quote = self.state, market.instrument(column), order.quote
        held = state.positions.get(column, 0.0)
        leaving = quote is not None and quote.side * held < 0
        if leaving and own.resting and own.resting.replaces_exit:
            order.quote = self._quote(market, column, order)
            return
        outdated = any(newer.symbol == order.symbol for newer in state.placed)
        enters = bool(own.resting and own.resting.enters_at_market) and not outdated
        order.rests, order.quote = False, None
        order.weight *= enters or order.weight * held >= 0
        if own.wait_after_expiry or not (leaving or enters):
            del state.working[column]
        if own.wait_after_expiry and (leaving or enters):
            order.due = market.clock.of(order.symbol) + own.wait_after_expiry
            state.placed.insert(0, order)

    def _book_jumps(self, market: Market, *, after_open: bool) -> Iterator[Booked]:
        state = self.state
        for column, held in state.positions.items():
            if (jump := market.jump(column)) and jump.after_open == after_open:
                met = state.jumps.setdefault(column, [])
                factor = booked([*met, jump.factor], held) / booked(met, held)
                met.append(jump.factor)
                if factor != 1:
                    day, opened = state.opened[column]
                    state.positions[column], state.opened[column] = held * factor, (day, opened * factor)
                    if basis := state.bases.get(column):
                        basis.units *= factor
                    self._safe = False
                    yield Booked(column, factor)

    def _ruin(self, market: Market, when: Moment) -> list[Fill]:
        """If the equity was gone at these prices, close every position where it reached zero."""
        state = self.state
        if self._safe:
            return []
        held = state.positions.items()
        worst = {column: mark_at(market.prices(column), units, when) for column, units in held}
        if (equity := state.cash + sum(units * worst[column] for column, units in held)) > 0:
            return []
        back = -equity / (sum(abs(units) * worst[column] for column, units in held) or inf)
        prices = {column: worst[column] * (1 + copysign(back, units)) for column, units in held}
        rates = {column: state.positions[column] / basis.units for column, basis in state.bases.items()}
        fills = [Fill(c, -units, prices[c], 0.0, prices[c], 0.0, rates.get(c, 1.0)) for c, units in held]
        state.cash -= sum(fill.amount * fill.price for fill in fills)
        state.positions, state.placed, state.working, state.weights, state.bases = {}, [], {}, {}, {}
        state.ruined = self._safe = True
        return fills

    def _fill(self, market: Market, taken: dict[int, Taken], marks: Floats) -> list[Fill]:
        """Trade each of these orders as far as this bar and its venue allow. The rest goes on waiting."""
        state = self.state
        targets: dict[int, float] = {}
        offers = {column: one.offer for column, one in taken.items()}
        for column, one in taken.items():
            if (target := self._reach(market, column, one)) is not None:
                targets[column] = target
        if any(targets.values()):
            self._fit_equity(market, marks, targets, offers)
            if self._execution.whole_lots:
                targets = {c: self._whole_lots(market, c, target, offers[c]) for c, target in targets.items()}
        fills = [
            self._trade(market, column, target, taken[column])
            for column, target in targets.items()
            if not isclose(target, held := state.positions.get(column, 0.0), rel_tol=1e-8)
            and not isnan(offers[column].for_order(target - held))
        ]
        if fills:
            if state.cash < 0 and not state.positions:  # Costs take no more than is left.
                fills[-1] = fills[-1]._replace(fees=fills[-1].fees + state.cash)
                state.costs, state.cash = state.costs + state.cash, 0.0
            least = sum([units * market.bounds(c)[units < 0] for c, units in state.positions.items()])
            # Holding costs fall due on bars without an order, and may take any amount.
            self._safe = state.cash + least > 0 and not any(has_carry(market, c) for c in state.positions)
        return fills

    def _reach(self, market: Market, column: int, taken: Taken) -> float | None:
        """The position that this bar lets the order reach; None if it cannot move."""
        state, instrument = self.state, market.instrument(column)
        order, held = state.working[column], state.positions.get(column, 0.0)
        weight, locked = order.weight, self._opened_today(market, column) if instrument.t_plus_1 else 0.0
        if locked and weight * held <= 0 and abs(held) <= locked * (1 + 1e-9):
            self._count(order, "exits_held_overnight")
            return None
        found = taken.offer
        one_side = (found.buy > 0 or found.sell > 0) and (rate := _rate(market, column, found)) > 0
        target = weight * self._execution.capital / (found.price * found.adjustment) if one_side else inf
        if not one_side or (target != held and isnan(found.for_order(target - held))):
            traded = state.weights.get(column, 0.0)
            entering = weight * held >= 0 and weight and kept_of(traded, weight) == traded
            unpriced = "entries_without_price" if entering else "exits_without_price"
            self._count(order, unpriced, *["orders_at_a_limit"] * one_side)
            return None

        obstacle = None
        if abs(kept_of(held, target)) < locked * (1 - 1e-9):
            target, obstacle = copysign(locked, held), "exits_held_overnight"
        if (most := taken.queued or inf) < inf or instrument.capped or instrument.max_participation:
            most = most if most < inf else largest_order(market.prices(column), instrument, target - held)
            if self._execution.whole_lots and most < inf:
                most = floor(most / (lot := _lot(instrument, found)) + 1e-9) * lot
            if (basis := state.bases.get(column)) and (target - held) * held < 0:
                # An exit sells what was bought, whatever the rate or a contract's worth in coins is now.
                rate = held / basis.exit_units(found.price * found.adjustment, inverse=instrument.inverse)
            if abs(target - held) > (most := most * rate / found.adjustment) * (1 + 1e-9):
                step, obstacle = copysign(most, target - held), "orders_cut_by_volume"
                target = 0.0 if isclose(held, -step) else held + step
        if obstacle:
            order.begun = True
            self._count(order, obstacle)
        else:
            del state.working[column]
        state.weights[column] = weight
        return target

    def _count(self, order: Order, *obstacles: str) -> None:
        """The order will be tried again on the next bar. Its obstacle is counted the first time."""
        for name in () if order.refused else obstacles:
            setattr(self.state.obstacles, name, getattr(self.state.obstacles, name) + 1)
        order.refused = True

    def _opened_today(self, market: Market, column: int) -> float:
        day, opened = self.state.opened.get(column, (market.day, 0.0))
        return opened if day == market.day else 0.0

    def _fit_equity(
        self, market: Market, marks: Floats, targets: dict[int, float], offers: dict[int, Offer]
    ) -> None:
        """Cut these entries, all by one share, until equity covers the margin. Exits are never cut."""
        positions, equity = self.state.positions, self.equity(marks)

        def rate(column: int) -> float:
            return self._default_margin if (own := market.instrument(column).margin) is None else own

        def margin_on(changed: dict[int, float]) -> float:
            total: float = sum(
                [abs(u) * marks.item(c) * rate(c) for c, u in (positions | changed).items() if u]
            )
            return total

        if margin_on(targets) <= equity:
            return
        kept = {column: kept_of(positions.get(column, 0.0), target) for column, target in targets.items()}
        entries = {c: target - kept[c] for c, target in targets.items() if target != kept[c] and rate(c)}
        free = max(equity - margin_on(kept), 0.0)
        needed = sum(abs(u) * offers[c].price * offers[c].adjustment * rate(c) for c, u in entries.items())
        if needed > free * (1 + 1e-9):
            self.state.obstacles.entries_cut_by_margin += len(entries)
            for column, units in entries.items():
                targets[column] = kept[column] + (free / needed * units if free / needed > _DUST else 0.0)

    def _whole_lots(self, market: Market, column: int, target: float, found: Offer) -> float:
        instrument, scale = market.instrument(column), found.adjustment / _rate(market, column, found)
        lot = _lot(instrument, found) / scale
        lots = floor(abs(target) / lot + 1e-9)  # Exactly three lots may have come out as 2.9999999999999996.
        if lots * lot * scale < instrument.min_order * (1 - 1e-9):
            lots = 0
        if target and not lots:
            self.state.obstacles.entries_under_one_lot += 1
        return copysign(lots * lot, target)

    def _trade(self, market: Market, column: int, target: float, taken: Taken) -> Fill:
        state, instrument, (found, queued) = self.state, market.instrument(column), taken
        instrument = instrument.as_maker() if queued else instrument
        held = state.positions.pop(column, 0.0)
        if target:
            state.positions[column] = target
        amount, kept, scale = target - held, abs(kept_of(held, target)), found.adjustment
        if abs(target) > kept:
            state.jumps.pop(column, None)
        opened = self._opened_today(market, column)
        # Today's units are closed first, unless the venue lets only older ones go.
        closed_today = 0.0 if instrument.t_plus_1 else min(opened, abs(held) - kept)
        state.opened[column] = (market.day, opened - closed_today + abs(target) - kept)

        price, rate = found.for_order(amount), _rate(market, column, found)
        units, booked_rate, conversion = amount * scale, 1.0, 0.0
        if instrument.impact:
            impact = square_root_impact(*market.recent(column), instrument, abs(units) / rate, price)
            price *= (1 + instrument.impact * impact) ** copysign(1, amount) if impact > 0 else 1
        if instrument.rate or instrument.inverse or column in state.bases:
            units, booked_rate, conversion = self._convert(
                column, held, target, price * scale, rate, instrument
            )
            units *= scale
        fees = rate * instrument.fees(units, price, closed_today * abs(units / amount), rate, least=True)
        later = (
            booked_rate,
            conversion,
            state.carry.pop(column, 0.0) if abs(held) > kept else 0.0,
            bool(queued),
        )
        fill = Fill(column, amount, price * scale, fees, found.price * scale, target, *later)
        state.cash -= amount * price * scale + fees - conversion
        state.costs += fill_cost(fill)
        return fill

    def _convert(
        self, column: int, held: float, target: float, price: float, rate: float, instrument: Instrument
    ) -> tuple[float, float, float]:
        """Book a trade in its basis. Returns the units that change hands, the entry's rate, and its gain."""
        bases, kept = self.state.bases, kept_of(held, target)
        basis = bases.pop(column, None) or Basis(held / rate, held * price / rate, held * price)
        opened, closed, entry_rate = (target - kept) / rate, 0.0, rate
        if held:
            closed = basis.exit_units(price, inverse=instrument.inverse) * (1 - kept / held)
            entry_rate = held / basis.units
        if target:
            bases[column] = basis
        return opened - closed, entry_rate, basis.book(held, kept, opened, price, rate)


def _rate(market: Market, column: int, found: Offer) -> float:
    instrument = market.instrument(column)
    if instrument.rate is None:
        return 1.0
    marks = market.marks_before if instrument.fill.at_open else market.marks
    return float(rate_of(instrument.rate, column, found.price, marks.item))


def _lot(instrument: Instrument, found: Offer) -> float:
    """In real units of the asset."""
    return float(instrument.lot / found.price) if instrument.inverse else instrument.lot


def kept_of(held: float, target: float) -> float:
    """The part of a position that stays when it moves to `target`."""
    if held * target <= 0:
        return 0.0
    return held if abs(held) <= abs(target) else target
