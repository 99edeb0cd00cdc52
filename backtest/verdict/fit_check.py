"""Whether what a fit found is in the market, or only in how its prices were recorded."""

from typing import Any

import numpy as np

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict import Cause
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.fitting.window import Fit, rules_of
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.training.fitting import rule_signals
from tailedge.strategies.settings import StrategySettings

_MOST_CELLS, _MOST_SIGNALS = 3_000_000, 50_000
_MOST_SYMBOLS = 300
_SAMPLED_SYMBOLS = 150  # Of a wider market. Their bars are copied, which takes memory of its own.


def fit_artefacts(fitted: Fit, bars: Bars, settings: VerdictSettings) -> list[dict[str, Any]]:
    """The artefacts in the gain of the significant pairs, whether or not they became rules."""
    rules = rules_of(fitted, fitted.pairs[fitted.pairs["significant"]])
    rules = rules.with_rules([*rules.rules, *(rule for rule in fitted.rules.rules if rule.shared)])
    if not rules.rules:
        return []
    symbols, scope = bars.symbols, ""
    if len(symbols) > _MOST_SYMBOLS:
        rules, symbols, scope = _sample_of(rules)
    signals_a_row = max(sum(rule.triggers or 0 for rule in rules.rules), 1) / len(bars)
    bars = bars.rows(
        -int(min(_MOST_CELLS / min(len(bars.symbols), _MOST_SYMBOLS), _MOST_SIGNALS / signals_a_row))
    )
    bars = bars if symbols is bars.symbols else bars.select(symbols)
    strategy, execution = (
        StrategySettings(),
        ExecutionSettings(fill="close", trusted_stamps=settings.trusted_stamps),
    )
    signals = rule_signals(bars, rules, strategy, execution)
    run = Simulation(bars, (Window(0, 0, len(bars), rules),), strategy, execution, signals)
    return [
        {**found.to_json(), "text": found.notice("training", scope)}
        for found in assess(run, settings).artefacts
        if found.kind.cause not in (Cause.SIZE, Cause.UNKNOWN_TERMS)  # These depend on the account.
    ]


def _sample_of(rules: RuleSet) -> tuple[RuleSet, tuple[str, ...], str]:
    """Rules drawn at random until their symbols are as many as can be checked, and a sentence to say so."""
    symbols: set[str] = set()
    drawn = []
    for at in np.random.default_rng(0).permutation(len(rules.rules)):
        if len(symbols) < _SAMPLED_SYMBOLS:
            drawn.append(rules.rules[at])
            symbols |= {drawn[-1].leader, drawn[-1].target}
    scope = f" This is judged on {len(drawn):,} of the {len(rules.rules):,} pairs, drawn at random."
    return rules.with_rules(drawn), tuple(sorted(symbols)), scope * (len(drawn) < len(rules.rules))
