"""Which rule set is in force at a bar: the one given, the pinned one, or the newest that has not seen it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tailedge.core.phrases import counted
from tailedge.core.time import DAY, format_duration, format_time, nanoseconds
from tailedge.errors import DataError
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.store import Index
from tailedge.signals.live.market import Market
from tailedge.signals.live.refit._cron import Cron
from tailedge.signals.live.setup import Setup
from tailedge.signals.training.rule_check import outdated_gains, why_unsuited


@dataclass(frozen=True)
class Choice:
    rules: RuleSet | None = None
    text: bytes | None = None
    """The rules as JSON, which is what the journal keeps and compares."""
    why_none: str = ""
    source: Literal["given", "pinned", "newest"] = "newest"
    """From `--rules`, or from the store in one of two ways."""
    expired: bool = False
    unfitted: bool = False
    """No set has been stored yet, which is how every service begins, and no cause for a warning."""

    @property
    def pinned(self) -> bool:
        return self.source != "newest"

    def describe(self, since: int, timezone: str) -> str:
        if self.rules is None:
            return f"No rules are in force from {format_time(since, timezone)}."
        count = counted(self.rules.size, "rule")
        return f"Rule set {self.rules.id} ({count}) is in force from {format_time(since, timezone)}."


class RuleSelector:
    def __init__(self, setup: Setup, market: Market, fixed: RuleSet | None) -> None:
        self._setup, self._market, self._store = setup, market, setup.store
        self._fixed, fixed = fixed is not None, fixed and fixed.with_hold(setup.strategy.hold)
        self._loaded = Choice(fixed, fixed.to_json().encode(), source="given") if fixed else Choice()
        self._revision: tuple[int, ...] | None = None
        self._unsuited: dict[str, bool] = {}
        self._default_age = max(setup.train, 3 * _interval(setup, market))

    def store_changed(self) -> bool:
        return not self._fixed and self._store.revision() != self._revision

    def fitted_for_other_settings(self, identifier: str) -> bool:
        """Whether a stored rule set was fitted for another strategy, or for other costs."""
        strategy = self._setup.strategy
        if identifier not in self._unsuited:
            rules = self._store.load(identifier)
            faults = why_unsuited(rules, strategy), outdated_gains(rules, strategy, self._setup.execution)
            self._unsuited[identifier] = any(faults)
        return self._unsuited[identifier]

    def choose(self, time: int | None, symbols: tuple[str, ...]) -> Choice:
        """The rules for the bar that closes at `time`; None stands for a bar after all known data."""
        choice = self._loaded if self._fixed else self._from_store(time)
        limit = self._setup.refit.max_age or (None if choice.pinned else self._default_age)
        if choice.rules is None or choice.rules.train_end is None or time is None or limit is None:
            return choice
        if self._market.days_since(symbols, choice.rules.train_end, time) <= limit:
            return choice
        end = format_time(choice.rules.train_end, self._market.calendar.timezone)
        why = (
            f"Rule set {choice.rules.id} was trained up to {end}, more than {limit} trading days ago. Refit "
            "on newer bars, or raise refit.max_age."
        )
        return Choice(why_none=why, source=choice.source, expired=True)

    def _from_store(self, time: int | None) -> Choice:
        self._revision = self._store.revision()
        index = self._store.index()
        stored = index.current(self._market.bar, time)
        if stored is None:
            return self._none_in(index)
        rules, text = self._loaded.rules, self._loaded.text
        if rules is None or rules.id != stored.id:
            rules = self._store.load(stored.id).with_hold(self._setup.strategy.hold)
            check_rules(rules, self._market)
            text = rules.to_json().encode()
        self._loaded = Choice(rules, text, source="pinned" if index.pinned else "newest")
        if reason := why_unsuited(rules, self._setup.strategy):
            return replace(self._loaded, rules=None, text=None, why_none=reason)
        return self._loaded

    def _none_in(self, index: Index) -> Choice:
        if index.newest(self._market.bar):
            return Choice(why_none="The stored rule sets were fitted on bars that the feed has yet to send.")
        if index.newest():
            size = format_duration(self._market.bar)
            return Choice(why_none=f"No stored rule set was fitted on {size} bars.")
        return Choice(why_none="No rule set has been fitted yet.", unfitted=True)


def check_rules(rules: RuleSet, market: Market) -> None:
    if rules.bar is not None and nanoseconds(rules.bar) != nanoseconds(market.bar):
        raise DataError(
            f"Rule set {rules.id} was fitted on {format_duration(rules.bar)} bars, and the service runs on "
            f"{format_duration(market.bar)} bars. Fit again on this bar size, or set data.bar to match."
        )


def _interval(setup: Setup, market: Market) -> int:
    """The most trading days from one refit to the next, whenever the service was started."""
    if setup.refit.schedule is None:
        return setup.every or 0
    cron = Cron(setup.refit.schedule, "UTC")
    days = [cron.next_after(0) // DAY]
    while days[-1] <= days[0] + 366:
        days.append(cron.next_after((days[-1] + 1) * DAY - 1) // DAY)
    dates = np.array(days, "datetime64[D]")
    return int(
        np.busday_count(dates[:-1], dates[1:], "1111111" if market.calendar.always_open else "1111100").max()
    )
