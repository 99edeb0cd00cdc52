"""Whether live gains have fallen below what the fit promised, by a test that may be read every day.

It is a test by betting (an e-process). Each day stakes part of a wealth of 1 on that day's signals earning
less than promised. While the promise holds the bets are fair at best, so by Ville's inequality the chance
that the wealth ever reaches 1 / level is at most that level.
"""

from dataclasses import dataclass, field
from math import isnan, log, sqrt

from tailedge.core.bars import Floats
from tailedge.execution.instrument import BPS
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies.protocol import Signal

# Per usual size of a day's shortfall. The small stake finds a slow leak, and the large one a collapse. A
# larger one still would warn falsely between the few days that make most of a skewed gain.
_STAKES = (0.1, 0.25)
_CAP = 0.9  # The share of its wealth that one day can win or lose.
_LATER_STARTS = 100  # Half of the wealth bets from the first day. Half of the rest has joined by this day.
_MOST_WEALTH = 1e6  # So that the evidence can fall again once gains have come back.
_RECENT_DAYS = 20


@dataclass
class ShortfallTest:
    """The test on days. Signals of one day move together, so a day is one observation however many it has.

    Examples
    --------
    >>> test = ShortfallTest()
    >>> for _ in range(20):
    ...     test.add_day(promised=50.0, earned=-10.0, signals=10)
    >>> test.evidence > 20
    True
    """

    days: int = 0
    squares: float = 0.0
    wealth: list[float] = field(default_factory=lambda: [0.0] * len(_STAKES))
    recent: list[tuple[float, float, int]] = field(default_factory=list)
    """What `add_day` was last given, for a warning to quote."""

    @property
    def evidence(self) -> float:
        """The e-value against the promise. It starts at 1, and 20 is significant at 5%."""
        return sum(self.wealth) / len(_STAKES) + _reserve(self.days)

    def add_day(self, promised: float, earned: float, signals: int) -> None:
        """Take the sums over one trading day's signals."""
        shortfall = promised - earned
        # Wealth that joins later lets a decay after a good year show almost as soon as an early one.
        joining = _reserve(self.days) - _reserve(self.days + 1)
        usual = sqrt(self.squares / self.days) if self.squares else abs(shortfall)
        size = shortfall / usual if usual else 0.0
        # Up to the cap, a bet is fair if the mean is as promised. Beyond it, if surprises are symmetric too.
        self.wealth = [
            min((wealth + joining) * (1 + max(-_CAP, min(stake * size, _CAP))), _MOST_WEALTH)
            for wealth, stake in zip(self.wealth, _STAKES, strict=True)
        ]
        self.days, self.squares = self.days + 1, self.squares + shortfall**2
        self.recent = [*self.recent, (promised, earned, signals)][-_RECENT_DAYS:]


def _reserve(days: int) -> float:
    """The wealth that has not yet bet after this many days."""
    return 0.5 / (1 + (days - 1) / _LATER_STARTS) if days else 1.0


def promised_bps(rule: Rule, assets: int) -> float | None:
    """A rule's training gain, less what selection can have added; None if it states too little.

    The best of n pairs without any effect scores about √(2 ln n) standard errors. A rule that scored no more
    promises nothing, and one that scored twice that promises three quarters of its gain.
    """
    if rule.gain_bps is None or not rule.triggers or not rule.target_volatility:
        return None
    error = rule.target_volatility / BPS * sqrt((rule.hold or 1) / rule.triggers)
    by_luck = error * sqrt(2 * log(2 * assets**2))
    return rule.gain_bps - by_luck**2 / rule.gain_bps if rule.gain_bps > by_luck else 0.0


@dataclass
class LiveGains:
    """Adds up the signals that carry a promise, and gives the test each finished day. It is plain data."""

    test: ShortfallTest = field(default_factory=ShortfallTest)
    awaited: list[tuple[int, int, float]] = field(default_factory=list)
    """The column, direction and promise of each rule's signal whose target has had no bar since."""
    today: tuple[float, float, int] = (0.0, 0.0, 0)
    """Promised and earned basis points, and signals."""

    def end_day(self) -> None:
        if self.today[2]:
            self.test.add_day(*self.today)
        self.today = (0.0, 0.0, 0)

    def add(self, promised: float, gain: float) -> None:
        """Take a promise in basis points, and the gain as a fraction."""
        self.today = (self.today[0] + promised, self.today[1] + gain / BPS, self.today[2] + 1)

    def take_returns(self, close: Floats, returns: Floats) -> None:
        """The gain of a rule with no hold of its own is its target's next return, whatever the fills."""
        for column, direction, promised in self.awaited:
            if not isnan(returns.item(column)):
                self.add(promised, direction * returns.item(column))
        self.awaited = [signal for signal in self.awaited if not close.item(signal[0]) > 0]


class Promises:
    """What the fit promised for each signal of one rule set."""

    def __init__(self, rules: RuleSet | None, assets: int) -> None:
        self.rules = rules
        self._by_rule = {
            (rule.leader, str(rule.side), rule.target, rule.direction, rule.hold): promised_bps(rule, assets)
            for rule in (rules.rules if rules else ())
        }

    def over_its_hold(self, signal: Signal) -> float | None:
        """An expected gain is out of sample already, and is its own promise."""
        return self._of(signal, signal.hold) if signal.expected_bps is None else signal.expected_bps

    def in_the_next_bar(self, signal: Signal) -> float | None:
        return self._of(signal, None) if signal.expected_bps is None else None

    def _of(self, signal: Signal, hold: int | None) -> float | None:
        return self._by_rule.get((signal.leader, signal.side, signal.target, signal.direction, hold))
