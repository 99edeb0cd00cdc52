"""The paper's accounting: one unit on every firing of every pair, summed, without caps or costs."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.walk_forward._trading import run_engine
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, Floats
from tailedge.core.jobs.progress import Progress, relabelled, silent
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.fitting.window import rules_below
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

LEVELS = (0.01, 0.05)


def unit_profit(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    progress: Progress = silent,
) -> pd.DataFrame:
    """The running sum of signal returns at each out-of-sample close, a column for each level.

    A level trades every pair whose raw p-value is below it, whatever the fit went on to select. Of given
    rules it trades those that state such a p-value.
    """
    history = PriceHistory(bars.rows(windows[0].start, windows[-1].stop))
    # One rule's signals do not depend on another's, so the loosest level's run holds those of every level.
    loosest = [replace(window, rules=_rules_at(window, max(LEVELS))) for window in windows]
    progress = relabelled(progress, "Trading one unit a pair")
    signals = run_engine(bars, loosest, StrategySettings(hold=strategy.hold), execution, progress)
    known: dict[tuple[str, ...], Any] = {
        (w.rules.id, r.leader, r.side, r.target): r.p_value for w in loosest if w.rules for r in w.rules.rules
    }
    p_values, curves = np.array([known[s.rules, s.leader, s.side, s.target] for s in signals], float), {}
    for level in LEVELS:
        curves[f"{level * 100:g}%"] = running_sum(
            history, list(compress(signals, p_values < level)), execution
        )
    return pd.DataFrame(curves, history.bars.index)


def running_sum(history: PriceHistory, signals: Sequence[Signal], execution: ExecutionSettings) -> Floats:
    """At each close, the summed returns of the signals whose holds have ended."""
    offers = Offers(history, execution, any_price=True)
    _, ends = offers.due_rows(*history.locate(signals))
    returns = np.nan_to_num(offers.outcomes(signals).gross)
    count = len(history.bars)
    return np.cumsum(np.bincount(np.minimum(ends, count - 1), returns, count), dtype=np.float64)


def _rules_at(window: Window, level: float) -> RuleSet | None:
    if window.fit is not None:
        return rules_below(window.fit, level)
    if window.rules is None:
        return None
    stated = [rule for rule in window.rules.rules if rule.p_value is not None and rule.p_value < level]
    return window.rules.with_rules(stated)
