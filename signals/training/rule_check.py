"""Whether a rule set that was fitted earlier suits the settings that are to trade it."""

from typing import Any

from tailedge.core.notices import Doubt
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies.expected_gain import why_not_tradable
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR, StrategySettings

# A refit on recorded bars has to do without the latency. The others change no estimate and no round trip.
_BESIDE_THE_POINT = {
    *("latency_ms", "cross_spread", "capital", "leverage", "margin", "whole_lots", "paper_accounting"),
    *("impact", "max_participation", "targets", "lot", "min_order", "volume_unit", "borrow_rate"),
}


def hold_of(rule: Rule, strategy: StrategySettings) -> int:
    return strategy.hold or rule.hold or 1


def gain_settings(strategy: StrategySettings, execution: ExecutionSettings) -> dict[str, Any]:
    """The settings that expected gains and their costs rest on, where they are not the defaults."""
    keys = {"hold", "lags", "caution"} if strategy.name == LINEAR else {"hold", "hedge"}
    sections = {
        "strategy": strategy.model_dump(mode="json", include=keys, exclude_defaults=True),
        "execution": execution.model_dump(mode="json", exclude=_BESIDE_THE_POINT, exclude_defaults=True),
    }
    if execution.fill == "close":  # Gains are always estimated on attainable prices, which it leaves alone.
        del sections["execution"]["fill"]
    return {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}


def may_trade(rules: RuleSet, strategy: StrategySettings) -> bool:
    """Whether it has rules and, for `expected_gain`, any of their training signals would have been traded."""
    if strategy.name == EXPECTED_GAIN:
        return rules.gains is not None and rules.gains.usual_stake is not None
    return bool(rules.size)


def why_unsuited(rules: RuleSet, strategy: StrategySettings) -> str:
    """Why the strategy cannot trade the rule set, and the way out; empty if it can."""
    if strategy.hedge and (rules.hedge is None or rules.hedge.symbol != strategy.hedge):
        return (
            f"Rule set {rules.id} holds no betas on {strategy.hedge}, which strategy.hedge needs. Fit again."
        )
    if (strategy.name == LINEAR) != (rules.linear is not None):
        return (
            f"Rule set {rules.id} holds {'a' if rules.linear else 'no'} linear model, and strategy.name is "
            f"{strategy.name}. Fit again with this strategy, or name the one that it was fitted for."
        )
    return why_not_tradable(rules) if strategy.name == EXPECTED_GAIN else ""


def outdated_gains(rules: RuleSet, strategy: StrategySettings, execution: ExecutionSettings) -> str:
    """A warning if the strategy would weigh these gains against other costs than it pays; else empty."""
    if (model := {EXPECTED_GAIN: rules.gains, LINEAR: rules.linear}.get(strategy.name)) is None:
        return ""
    then, now = model.settings, gain_settings(strategy, execution)
    if not (changed := sorted(key for key in {*then, *now} if then.get(key) != now.get(key))):
        return ""
    return Doubt(
        "outdated gains",
        "Rule set {rules} chooses its trades by the costs and holds that it was fitted with, and {settings} "
        "changed since. Fit again.",
    )(rules=rules.id, settings=changed)
