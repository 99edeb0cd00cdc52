"""What a user should know about the rules that a backtest traded."""

from collections.abc import Iterator, Sequence

import numpy as np

from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.notices import Doubt, Limit, Notice
from tailedge.core.phrases import counted, listed
from tailedge.core.settings import suggest
from tailedge.core.time import format_time
from tailedge.errors import ConfigError, DataError
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.fitting.examine import SET_ASIDE
from tailedge.research.fitting.sample import ALL_MISSING
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.training.rule_check import outdated_gains, why_unsuited
from tailedge.strategies.build import needs_rules
from tailedge.strategies.settings import StrategySettings

_SET_ASIDE = Limit(SET_ASIDE.code, "Set aside in training: {symbols}.")


def fixed_window(bars: Bars, rules: RuleSet, strategy: StrategySettings) -> Window:
    """The one window of given rules. Refuses rules that could never give a signal."""
    if not needs_rules(strategy):
        raise ConfigError(
            f"{strategy.name} has no on_rules method, so it cannot use rule set {rules.id}. Leave out "
            "--rules, or add the method."
        )
    if reason := why_unsuited(rules, strategy):
        raise DataError(reason)
    names, idle = _unknown_symbols(bars, rules)
    if names and idle == len(rules.rules):
        hint = suggest(names[0], bars.symbols)
        raise DataError(
            f"No rule of rule set {rules.id} can fire: the data have no prices for {listed(names)}. Their "
            f"symbols are {listed(bars.symbols)}. Use the same names in both.{hint}"
        )
    return Window(0, 0, len(bars), rules)


def rule_warnings(
    bars: Bars, windows: Sequence[Window], strategy: StrategySettings, execution: ExecutionSettings
) -> list[str]:
    given = windows[0].rules if windows[0].fit is None else None
    if given is None:
        return _fit_warnings(bars, windows)
    return [
        *_given_rule_warnings(bars, given, strategy),
        *filter(None, [outdated_gains(given, strategy, execution)]),
    ]


def _given_rule_warnings(bars: Bars, rules: RuleSet, strategy: StrategySettings) -> Iterator[str]:
    names, idle = _unknown_symbols(bars, rules)
    if names:
        yield Doubt(
            "idle rules",
            "{idle} of the {total} rules in rule set {rules} cannot fire: the data have no prices for "
            "{symbols}.",
        )(idle=idle, total=len(rules.rules), rules=rules.id, symbols=names)
    if rules.train_end is not None and bars.times[0] <= rules.train_end:
        end = format_time(rules.train_end, bars.calendar.timezone)
        before_end = bars.times <= rules.train_end
        inside = int(np.sum(before_end & (bars.times >= (rules.train_start or 0))))
        where = (
            f"{inside:,} of the {counted(len(bars), 'bar')} overlap"
            if inside
            else f"{int(before_end.sum()):,} of the {counted(len(bars), 'bar')} precede"
        )
        yield Doubt(
            "in sample",
            "NOT OUT OF SAMPLE: {where} the training window of rule set {rules}, which ends at {end}. "
            "Profit on them is in-sample and proves nothing. Set data.start to a later day.",
        )(where=where, rules=rules.id, end=end)
    elif rules.train_end is None:
        yield Doubt(
            "unknown training",
            "Rule set {rules} does not say what it was trained on. The result is out of sample only if its "
            "rules were chosen without these bars.",
        )(rules=rules.id)
    if rules.simulated and not bars.simulated:
        yield Doubt("simulated rules", "Rule set {rules} was fitted on simulated data.")(rules=rules.id)
    if strategy.cost_aware:
        yield Doubt(
            "cost_aware not applied",
            "strategy.cost_aware was not applied: given rules are traded as they are.",
        )()


def _fit_warnings(bars: Bars, windows: Sequence[Window]) -> list[str]:
    """Each kind of warning once, in the words of the first window that gave it."""
    kinds: dict[str, list[tuple[Window, Notice]]] = {}
    for window in windows:
        for notice in map(Notice.of, window.fit.warnings if window.fit else ()):
            if notice not in bars.warnings and notice.code != SET_ASIDE.code:
                kinds.setdefault(notice.code or notice, []).append((window, notice))
    warnings = _set_aside(windows)
    for (window, notice), *others in kinds.values():
        more = len({id(other) for other, _ in others} - {id(window)})
        place = f"In the training window that ends on {bars.days[window.start - 1]}"
        warnings.append(notice.at(place + f" (and in {more} more)" * bool(more)))
    return warnings


def _set_aside(windows: Sequence[Window]) -> list[str]:
    """One line for all windows. That a symbol had no bars in one is no news."""
    causes: dict[str, list[str]] = {}
    for window in windows:
        for symbol, reason in (window.fit.set_aside if window.fit else {}).items():
            if (code := Notice.of(reason).code) != ALL_MISSING:
                causes.setdefault(symbol, []).append(code)
    notes = [
        f"{symbol} (in {len(own)} of {counted(len(windows), 'window')}; {', '.join(dict.fromkeys(own))})"
        for symbol, own in sorted(causes.items())
    ]
    return [_SET_ASIDE(symbols=notes)] if notes else []


def _unknown_symbols(bars: Bars, rules: RuleSet) -> tuple[list[str], int]:
    """The symbols that rules name and the data have no price for, and how many rules name one."""
    priced = {bars.symbols[column] for column in np.flatnonzero(np.isfinite(bars.close).any(axis=0))}
    missing = [set(rule.symbols) - priced for rule in rules.rules]
    return sorted(set().union(*missing)), sum(map(bool, missing))
