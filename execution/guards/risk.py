"""Risk limits: when trading must stop, and when it may go on. Nothing here does I/O or reads a clock.

A backtest and the live service both drive `RiskManager`. To add a limit, give it a setting, a name in
`Limit` and in `LimitEnd`, and an entry in `LIMITS`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tailedge.core.calendars.base import Calendar
from tailedge.core.phrases import counted
from tailedge.core.settings import OneOrMany, Probability, Settings, TradingDays

Limit = Literal["loss_limit", "drawdown"]
LimitEnd = Literal["loss_limit_end", "drawdown_end"]


class RiskSettings(Settings):
    """Limits that hold alike in a backtest, on paper and live."""

    daily_loss_limit: Probability | None = None
    """Go flat for the rest of the trading day after losing this share of the day's starting equity, such as
    0.02."""
    max_drawdown: Probability | None = None
    """Go flat when equity falls this share below its peak, such as 0.05. `cool_down` says for how long."""
    cool_down: TradingDays = 5
    """Whole trading days to stay flat after the day that breached `max_drawdown`."""
    blocked: Annotated[tuple[str, ...], OneOrMany] = ()
    """Symbols that are never held. They can still trigger trades in others."""
    price_guard: bool = True
    """Keep impossible prices out of fits, signals and the account."""
    max_price_ratio: float = Field(8, ge=1.1, le=1e6)
    """A price is impossible if it is over this many times the last close, or under that fraction of it. An
    hour or more after the last close, the ratio is squared."""
    shortfall_level: Probability = 0.05
    """The accepted chance of a false warning that live gains fall short of the fit's promise."""

    @property
    def has_limits(self) -> bool:
        return any(getattr(self, terms.setting) for terms in LIMITS.values())

    @property
    def price_ratio(self) -> float | None:
        """The price guard's ratio; None if it is off."""
        return self.max_price_ratio if self.price_guard else None


class LimitTerms(NamedTuple):
    """A limit on how far equity may fall from a reference."""

    setting: str
    measure: str
    end: LimitEnd
    """The journal event that ends a halt. The one that begins it has the limit's own name."""
    reference: Callable[[float, float, bool], float]
    """The reference for a bar, from the old one, the equity before the bar, and whether it begins a day."""
    days_flat: Callable[[RiskSettings], int]
    """Whole trading days for which a halt outlasts its own day."""
    breached: str
    lifted: str


LIMITS: dict[Limit, LimitTerms] = {
    "loss_limit": LimitTerms(
        "daily_loss_limit",
        "day's loss",
        "loss_limit_end",
        lambda opening, equity, new_day: equity if new_day else opening,
        lambda _: 0,
        "The account has lost {loss} today, and the daily loss limit is {limit:.2%}.",
        "A new trading day has begun, so the loss limit is lifted.",
    ),
    "drawdown": LimitTerms(
        "max_drawdown",
        "drawdown",
        "drawdown_end",
        lambda peak, equity, _: max(peak, equity),
        lambda settings: settings.cool_down,
        "The account has lost {loss} from its peak, and the drawdown limit is {limit:.2%}. It stays flat "
        "today and for {days} more.",
        "The cool-down is over. Drawdown is measured afresh from here.",
    ),
}


class Halt(NamedTuple):
    """A breached limit. All positions stay flat until `RiskManager.lift` ends it."""

    limit: Limit
    time: int
    """The close of the bar that breached it."""
    reason: str
    days: int = 0
    """`RiskState.days` at that bar."""


@dataclass
class RiskState:
    """All that the limits remember. It adds up each bar's profit, so it outlasts any one account."""

    references: dict[str, float] = field(default_factory=dict)
    """For each limit, the equity that it measures from."""
    equity: float = 1.0
    """In units of the capital."""
    day: int | None = None
    """The last bar's trading day, in days since the epoch."""
    days: int = 0
    """How many trading days have had bars."""


class RiskManager:
    """Holds an account's profit against the limits. The caller keeps the halts, and is flat during one."""

    def __init__(self, settings: RiskSettings, calendar: Calendar, state: RiskState | None = None) -> None:
        self._settings, self._calendar = settings, calendar
        self.state = state = state or RiskState()
        state.references = {limit: state.references.get(limit, state.equity) for limit in LIMITS}

    def book(self, day: int, profit: float) -> None:
        """Take a bar's trading day and its profit as a share of the capital."""
        state = self.state
        new_day = day != state.day
        if not (profit or new_day):
            return
        for limit, terms in LIMITS.items():
            state.references[limit] = terms.reference(state.references[limit], state.equity, new_day)
        state.equity += profit
        state.day, state.days = day, state.days + new_day

    def loss(self, limit: Limit) -> float:
        """The share of its reference that equity has lost, from 0 to 1."""
        reference, equity = self.state.references[limit], self.state.equity
        if equity >= reference:
            return 0.0
        return 1 - equity / reference if equity > 0 else 1.0

    def breaches(self, time: int, in_force: Collection[Limit]) -> list[Halt]:
        """The new halts that are called for after the bar that closes at `time`."""
        halts = []
        for limit, terms in LIMITS.items():
            most = getattr(self._settings, terms.setting)
            # The margin lets a loss of exactly the limit count, however the sum was rounded.
            if most and (loss := self.loss(limit)) >= most - 1e-12 and limit not in in_force:
                days = counted(terms.days_flat(self._settings), "trading day")
                reason = terms.breached.format(loss=f"{loss:.2%}", limit=most, days=days)
                halts.append(Halt(limit, time, reason, self.state.days))
        return halts

    def lift(self, halt: Halt, time: int) -> str | None:
        """Why `halt` is over before the bar that closes at `time`; None if not. Ask on each new trading day.

        The limit then measures from the present equity, or the same loss would breach it again.
        """
        state, terms = self.state, LIMITS[halt.limit]
        halted, today = self._calendar.trading_days(np.array([halt.time, time])).astype(np.int64).tolist()
        days_flat = state.days - halt.days - (state.day == today)
        if today == halted or days_flat < terms.days_flat(self._settings):
            return None
        state.references[halt.limit] = state.equity
        return terms.lifted
