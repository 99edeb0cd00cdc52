"""Holding costs: a perpetual's funding, and the interest on a short. Each is cash when it falls due."""

from math import nan

from tailedge.core.notices import Doubt
from tailedge.core.time import DAY
from tailedge.execution.market_state import Market
from tailedge.execution.orders import AccountState, Carry, Entry

NO_FUNDING = Doubt(
    "funding not known",
    "Perpetuals were held through {bars} with no funding rate, and paid none. Set data.funding.",
)
_YEAR = 365 * DAY


def has_carry(market: Market, column: int) -> bool:
    own = market.instrument(column)
    return bool(own.borrow_rate or own.perpetual or market.has_funding)


def borrow(state: AccountState, market: Market) -> list[Entry]:
    """On the shorts that were held at the close before, for the time since then."""
    paid, years = {}, (market.time - (state.time or market.time)) / _YEAR
    for column, units in state.positions.items():
        if units < 0 and (rate := market.instrument(column).borrow_rate):
            paid[column] = units * market.marks_before.item(column) * rate * years
    state.costs -= (total := _book(state, paid))
    return [Carry(0.0, total)] if total else []


def fund(state: AccountState, market: Market) -> list[Entry]:
    """A settlement is paid by whoever holds the position just before the bar's close."""
    received = {}
    for column, units in state.positions.items():
        rate = market.prices(column).field("funding_rate") if market.has_funding else nan
        if rate != rate:
            traded = market.instrument(column).perpetual and market.prices(column).field("close") > 0
            state.obstacles.bars_without_funding += traded
        elif rate:
            received[column] = -units * market.marks.item(column) * rate
    state.funding += (total := _book(state, received))
    return [Carry(total, 0.0)] if total else []


def _book(state: AccountState, amounts: dict[int, float]) -> float:
    for column, amount in amounts.items():
        state.carry[column] = state.carry.get(column, 0.0) + amount
    state.cash += (total := sum(amounts.values()))
    return total
