"""From a training window to the rules that are traded. Backtests and live refits share this step."""

from collections import defaultdict
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.notices import Limit, Note, Notice
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import learn
from tailedge.research.fitting.fit_job import FitJob, fold_rows
from tailedge.research.fitting.window import Fit, keep_rules, run_fit, with_notable_pairs
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.settings import ResearchSettings
from tailedge.signals.training._gain_fit import estimate_gains, market_scale
from tailedge.signals.training.firings import Valuer, accepted, fired_by_row, firings_in, hedge_outcomes
from tailedge.signals.training.hedge_fit import fit_hedge
from tailedge.signals.training.linear_fit import fit_linear
from tailedge.signals.training.rule_check import gain_settings, hold_of
from tailedge.signals.training.withholding import objections
from tailedge.strategies.protocol import Intent, Signal
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR, StrategySettings

_NOTHING_PAYS = Note(  # The verdict, or a fit's next step, says so.
    "rules that would not pay",
    "No training signal was expected to cover its costs, so expected_gain will seldom or never trade these "
    "rules.",
)
_NOTHING_TO_JUDGE_BY = Limit(
    "frail rules",
    "No rule is found once a quarter of the days is left out, so expected_gain cannot tell what these would "
    "earn, and will not trade them. They may be chance. If not, train on more days.",
    "The rules are lost once a quarter of the days is left out, so they may be chance and are not traded.",
)


def fit_for_trading(
    bars: Bars,
    research: ResearchSettings,
    strategy: StrategySettings,
    execution: ExecutionSettings,
    *,
    progress: Progress = silent,
) -> Fit:
    """Fit on `bars`, then do whatever the strategy needs before it trades the rules."""
    job = FitJob(lambda: bars, research, strategy.trigger_quantile)
    fitted = with_notable_pairs(*run_fit(job, folds=strategy.name == EXPECTED_GAIN, progress=progress))
    return ready_to_trade(fitted, bars, strategy, execution)


def ready_to_trade(
    fitted: Fit,
    bars: Bars,
    strategy: StrategySettings,
    execution: ExecutionSettings,
    *,
    withhold: bool = True,
) -> Fit:
    """The part of a fit that depends on fills and costs.

    It withholds the rules that attainable fills cannot rely on. Then it adds the expected gains, or drops the
    rules that do not pay. For `linear` a regression takes the place of the rules.
    """
    if strategy.hedge:
        hedged = replace(fitted.rules, hedge=fit_hedge(bars, strategy.hedge))
        fitted = keep_rules(replace(fitted, rules=hedged), hedged.rules, "")
    if strategy.name == LINEAR:
        model = fit_linear(bars, fitted.rules.settings.get("leaders", ()), strategy, execution)
        fitted = replace(fitted, rules=replace(fitted.rules, linear=model, basket=None))
        fitted = keep_rules(fitted, (), "the strategy is linear")
        return replace(fitted, summary={**fitted.summary, "linear_targets": len(model.targets)})
    if fitted.rules.rules and withhold and execution.fill == "attainable":
        for notice, applies in objections(fitted.rules, bars, strategy, execution).items():
            fitted = keep_rules(fitted, filterfalse(applies, fitted.rules.rules), notice.code)
            folds = tuple(own.with_rules(filterfalse(applies, own.rules)) for own in fitted._folds)
            fitted = replace(_warned(fitted, notice), _folds=folds)
    if not fitted.rules.rules:
        return fitted
    if strategy.name == EXPECTED_GAIN:
        return _with_gains(fitted, bars, strategy, execution)
    return _keep_paying_rules(fitted, bars, strategy, execution) if strategy.cost_aware else fitted


def _with_gains(fitted: Fit, bars: Bars, strategy: StrategySettings, execution: ExecutionSettings) -> Fit:
    market = market_scale(bars, strategy.trigger_quantile)
    firings = [
        firing
        for rules, span in zip(fitted._folds, fold_rows(bars), strict=False)
        if rules.rules
        for firing in firings_in(bars, span.start, span.stop, rules.with_hold(strategy.hold), market)
    ]
    gains = estimate_gains(
        fitted.rules, firings, market, Valuer(bars, execution, hedge=fitted.rules.hedge), strategy
    )
    gains = gains.model_copy(update={"settings": gain_settings(strategy, execution)})
    rules = replace(fitted.rules, gains=gains).with_rules(fitted.rules.rules)
    fitted = replace(fitted, rules=rules, summary={**fitted.summary, "rules": rules.id})
    if gains.usual_stake is None:
        return _warned(fitted, _NOTHING_PAYS() if firings else _NOTHING_TO_JUDGE_BY())
    return fitted


def _warned(fitted: Fit, notice: Notice) -> Fit:
    warnings = (*fitted.warnings, notice)
    return replace(fitted, summary={**fitted.summary, "warnings": list(warnings)}, warnings=warnings)


def _keep_paying_rules(
    fitted: Fit, bars: Bars, strategy: StrategySettings, execution: ExecutionSettings
) -> Fit:
    """Keep the rules whose training signals, with this delay and hold, earned more than they would cost."""
    signals = rule_signals(bars, fitted.rules, strategy, execution)
    offers = Offers(PriceHistory(bars, taught=learn(bars)), execution)
    batch = offers.batch(signals)
    hedges = hedge_outcomes(offers, batch, fitted.rules.hedge)
    gains = np.subtract(*offers.outcomes(batch)) + np.subtract(*hedges)
    totals: dict[tuple[str, str, str], float] = defaultdict(float)
    for signal, gain in zip(signals, np.nan_to_num(gains).tolist(), strict=True):
        totals[signal.leader, signal.side, signal.target] += gain
    paying = [rule for rule in fitted.rules.rules if totals[rule.leader, rule.side, rule.target] > 0]
    return keep_rules(fitted, paying, "training gain under its round trip")


def rule_signals(
    bars: Bars, rules: RuleSet, strategy: StrategySettings, execution: ExecutionSettings
) -> list[Signal]:
    """Every firing of the rules that could be held, whichever strategy the settings name."""
    intents = [
        Intent(r.target, r.direction, 1.0, hold_of(r, strategy), r.leader, r.side) for r in rules.rules
    ]
    wishes = {row: [intents[at] for at, _ in fired] for row, fired in fired_by_row(rules, bars).items()}
    return [signal for signal, _ in accepted(bars, wishes, rules, strategy, execution.bars_to_fill)]
