"""What a strategy sees, what it answers, and the signal that its answer becomes."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol

from tailedge.core.bars import Floats


class Bar(NamedTuple):
    """The whole market at one close. Arrays follow `symbols`, hold NaN for "unknown", and are copies."""

    time: int
    """The close, in nanoseconds since the epoch."""
    symbols: tuple[str, ...]
    close: Floats
    returns: Floats
    """Simple returns over this bar; NaN after a session break, a hole or a roll."""
    bid: Floats | None = None
    ask: Floats | None = None
    volume: Floats | None = None
    open: Floats | None = None
    high: Floats | None = None
    low: Floats | None = None
    positions: Mapping[str, float] = MappingProxyType({})
    """The netted weight that each symbol was to hold through this bar. A symbol that is left out is flat."""


class Intent(NamedTuple):
    """A strategy's wish to hold `target`. The engine makes it a signal if it can be held."""

    target: str
    direction: int
    """1 to buy, -1 to sell short, and 0 to end the target's earlier holds."""
    size: float = 1.0
    """A multiple of `strategy.weight`."""
    hold: int | None = None
    """In bars. If left out, `strategy.hold` or else 1."""
    leader: str = ""
    side: str = ""
    expected_bps: float | None = None
    """The gain that is expected of it, before costs."""
    stop: float | None = None
    take_profit: float | None = None
    """With `stop`, prices at which the hold ends early."""


class Signal(NamedTuple):
    """An intent that the engine accepted."""

    time: int
    """The close of the trigger bar, in nanoseconds since the epoch."""
    leader: str
    side: str
    target: str
    direction: int
    rules: str
    """The id of the rule set in force; empty without one."""
    hold: int
    weight: float
    """Its share of capital before netting and caps. Always positive."""
    expected_bps: float | None = None
    """The gain that its strategy expects of it, before costs."""
    stop: float | None = None
    take_profit: float | None = None
    beta: float = 0.0
    """Under `strategy.hedge`, the weight sold in that symbol for each unit bought in the target."""


class Strategy(Protocol):
    """Any class with `on_bar`. Given the same bars it must give the same answers: no clock and no I/O.

    One that also has `on_rules(self, rules: RuleSet | None)` gets each newly fitted rule set there, between
    bars, and None when no rules are in force. Without that method nothing is fitted.

    With `on_save(self)`, which returns its state, and `on_load(self, state)`, which takes that back, the live
    service restarts from a checkpoint. Without them it replays every recorded bar.
    """

    def on_bar(self, bar: Bar) -> Iterable[Intent]:
        """The holds to begin at this bar's close. It may return a list or be a generator."""
