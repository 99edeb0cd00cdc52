"""The built-in strategy that trades a target only when its expected move covers its round trip."""

from collections.abc import Sequence
from math import nan
from typing import Any, NamedTuple

from tailedge.errors import DataError
from tailedge.research.rules.gains import TargetGain
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.evidence import EvidenceReader, Firing
from tailedge.strategies.protocol import Bar, Intent


class Appraisal(NamedTuple):
    """What a trade is expected to earn and to cost, in basis points."""

    direction: int
    expected: float
    """Zero or more, in `direction`."""
    error: float
    risk: float
    cost: float
    """NaN if the trade cannot be made."""
    hold: int

    def margin(self, caution: float) -> float:
        """The cautious estimate less the round trip. A trade is made only if this is above zero."""
        return self.expected - caution * self.error - self.cost

    @property
    def stake(self) -> float:
        """Net gain over squared risk, to which a mean-variance investor's position is proportional."""
        return (self.expected - self.cost) / self.risk**2


def appraise(gain: TargetGain, firing: Firing) -> Appraisal:
    """Value the trade that the rules call for. No target is traded against every rule that fired on it."""
    move, error = gain.estimate(firing.evidence)
    direction = 1 if move > 0 else -1
    if not move or direction not in firing.strongest:
        direction, move = firing.direction, 0.0
    cost = nan if gain.long_only and direction < 0 else gain.cost_bps
    if gain.spread_bps is not None:
        cost += gain.spread_bps if firing.spread_bps is None else firing.spread_bps
    return Appraisal(direction, abs(move), error, gain.risk(firing.evidence), cost, gain.hold)


def best_trade(gains: Sequence[TargetGain], firing: Firing, caution: float) -> Appraisal:
    """Among the holds of the rules that fired, the one with the most margin for its risk."""
    trades = [appraise(gain, firing) for gain in [one for one in gains if one.hold in firing.holds] or gains]
    return max(trades, key=lambda one: (one.margin(caution) > 0, one.margin(caution) / one.risk))


def why_not_tradable(rules: RuleSet) -> str:
    """Empty if `expected_gain` can trade the rule set."""
    if rules.gains is not None or not rules.rules:
        return ""
    return (
        f"Rule set {rules.id} holds no expected gains, which strategy.name: expected_gain needs. Fit with "
        "that strategy, or set strategy.name to tail_pairs."
    )


class ExpectedGain:
    """Answers at most one intent for each target in a bar, given all the rules that fired on it."""

    def __init__(self, caution: float) -> None:
        self._caution = caution
        self.on_rules(None)

    def on_rules(self, rules: RuleSet | None) -> None:
        if rules and (reason := why_not_tradable(rules)):
            raise DataError(reason)
        self._gains = rules.gains if rules else None
        self._reader = EvidenceReader(rules, rules.gains.market) if rules and rules.gains else None

    def on_save(self) -> Any:
        return self._reader and self._reader.on_save()

    def on_load(self, state: Any) -> None:
        if self._reader:
            self._reader.on_load(state)

    def on_bar(self, bar: Bar) -> list[Intent]:
        if self._reader is None or self._gains is None:
            return []
        intents: list[Intent] = []
        for firing in self._reader.read(bar):
            if not (gains := self._gains.of(firing.target)):
                continue
            found = best_trade(gains, firing, self._caution)
            if found.margin(self._caution) > 0:
                size = found.stake / (self._gains.usual_stake or found.stake)
                rule = firing.strongest[found.direction]
                intent = (firing.target, found.direction, size, found.hold, rule.leader, rule.side)
                intents.append(Intent(*intent, round(found.expected, 4)))
        return intents
