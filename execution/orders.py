"""What an account is given, what it does, and all that it remembers."""

from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct, field

from tailedge.execution.currency import Basis
from tailedge.execution.resting import Quote

AT_ONCE = -(2**62)
"""The due time of an order that waits for no delay."""


class Order(Struct, gc=False):
    """Trade a symbol until its position is `weight` times the capital. A later order takes its place."""

    symbol: str
    weight: float
    due: int
    """On the symbol's bar clock."""
    begun: bool = False
    """Whether it has been filled in part."""
    refused: bool = False
    """Whether the obstacles have counted it."""
    rests: bool = False
    """Whether it is a limit order."""
    quote: Quote | None = None
    """Once that is in the book."""


class Exit(NamedTuple):
    """A stop or a take-profit that the latest bar has met."""

    symbol: str
    weight: float
    """The part of the position's weight that it ends."""
    price: float
    stopped: bool


class Fill(NamedTuple):
    """A filled order. Amounts and prices are on the roll-free scale, so that their product is real money."""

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
    rate: float = 1.0
    """For a symbol in another currency, the units that stand for one real unit: the rate at its entry."""
    conversion: float = 0.0
    """What the change of that rate since then added to the profit that this fill took."""
    carry: float = 0.0
    """For an exit, the position's funding less its borrowing since the exit before. It is booked already."""
    rested: bool = False


class Booked(NamedTuple):
    """A jump of scale went against a position, whose units were multiplied by `factor`."""

    column: int
    factor: float


class Carry(NamedTuple):
    """The money that holding positions brought in one bar. What was paid is negative."""

    funding: float
    borrowing: float


Entry = Fill | Booked | Carry
"""A line in the account's books."""


@dataclass
class Obstacles:
    """How often an order could not be filled as the signals asked."""

    entries_without_price: int = 0
    exits_without_price: int = 0
    entries_under_one_lot: int = 0
    entries_cut_by_margin: int = 0
    entries_without_equity: int = 0
    """Signals that came after the account's ruin."""
    orders_at_a_limit: int = 0
    """Those of the orders without a price whose own side was sealed or empty, while the other could trade."""
    orders_cut_by_volume: int = 0
    exits_held_overnight: int = 0
    short_signals_dropped: int = 0
    bars_without_funding: int = 0
    """Counted for each perpetual that was held through one."""


class AccountState(Struct):
    """Units are on the roll-free scale, and mappings go by column."""

    cash: float
    costs: float = 0.0
    positions: dict[int, float] = field(default_factory=dict)
    placed: list[Order] = field(default_factory=list)
    """Orders that are not yet due."""
    working: dict[int, Order] = field(default_factory=dict)
    weights: dict[int, float] = field(default_factory=dict)
    """Those that the positions were last traded to."""
    opened: dict[int, tuple[int, float]] = field(default_factory=dict)
    """A trading day, and the units opened on it."""
    jumps: dict[int, list[float]] = field(default_factory=dict)
    """Those that the whole of a position was held through."""
    obstacles: Obstacles = field(default_factory=Obstacles)
    ruined: bool = False
    bases: dict[int, Basis] = field(default_factory=dict)
    funding: float = 0.0
    """Received, less paid."""
    carry: dict[int, float] = field(default_factory=dict)
    """What each position's next exit reports as its own."""
    time: int = 0
    """That of the last bar that it met."""
