"""The default strategy: trade each rule's target when its leader makes an extreme move."""

from collections.abc import Sequence
from statistics import fmean

from tailedge.core.bars import Floats
from tailedge.errors import DataError
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies._triggers import Triggers
from tailedge.strategies.protocol import Bar, Intent
from tailedge.strategies.settings import Sizing


class TailPairs:
    """Answers one intent for each rule whose leader's return is strictly beyond its threshold."""

    def __init__(self, sizing: Sizing = "equal") -> None:
        self.sizing = sizing
        self.on_rules(None)

    def on_rules(self, rules: RuleSet | None) -> None:
        """Trade these rules from the next bar on, or nothing if None."""
        self.rules, self._triggers = rules, Triggers(rules)
        self._intents = _intents(rules, self.sizing)

    def on_bar(self, bar: Bar) -> list[Intent]:
        """The intents of the rules that this bar fires."""
        fired = self._triggers.fired(bar)
        return [self._intents[at] for at, _ in fired] if fired else []

    def on_save(self) -> Floats | None:
        """What the bars have changed."""
        return self._triggers.levels

    def on_load(self, state: Floats | None) -> None:
        """Take back what `on_save` gave."""
        self._triggers.levels = state


def _intents(rules: RuleSet | None, sizing: Sizing) -> list[Intent]:
    sized = zip(rules.rules, _sizes(rules, sizing), strict=True) if rules else ()
    return [Intent(r.target, r.direction, size, r.hold, r.leader, r.side) for r, size in sized]


def _sizes(rule_set: RuleSet, sizing: Sizing) -> Sequence[float]:
    """Each rule's multiple of the signal weight. They average 1."""
    if sizing == "equal" or not rule_set.rules:
        return [1.0] * len(rule_set.rules)

    def size(rule: Rule) -> float | None:
        key, value = (
            ("lambda", rule.lambda_) if sizing == "lambda" else ("target_volatility", rule.target_volatility)
        )
        if not value and sizing == "lambda" and rule.hold:
            return None  # An event study found it.
        if not value:
            raise DataError(
                f"Rule set {rule_set.id}: the rule {rule.leader} {rule.side} -> {rule.target} has no {key}, "
                f"which strategy.sizing: {sizing} needs. Add it, or set strategy.sizing to equal."
            )
        return abs(value) if sizing == "lambda" else 1 / value

    sizes = [size(rule) for rule in rule_set.rules]
    mean = fmean(list(filter(None, sizes)) or [1.0])
    return [(value or mean) / mean for value in sizes]
