"""A backtest knows its bars ahead, and so the few on which a built-in strategy can act."""

import numpy as np

from tailedge.core.bars import Bars, Flags
from tailedge.research.rules.basket import Columns
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.watched import fired_rows
from tailedge.strategies.settings import BUILT_IN, LINEAR, StrategySettings


def rows_to_show(
    bars: Bars, start: int, stop: int, rules: RuleSet | None, strategy: StrategySettings
) -> tuple[Flags, Flags]:
    """Which of these rows the strategy must see, and on which of them it may act.

    It needs the returns that it remembers, and the close before them. Scaled thresholds, and markets that
    wait for each other, need every bar.
    """
    acts, memory = np.zeros(stop - start, np.bool_), 2
    if strategy.name not in BUILT_IN or bars.calendar.is_mixed or (rules and rules.scaling):
        return ~acts, ~acts
    returns = bars.rows(max(start - 1, 0), stop).returns()[-len(acts) :]
    if rules and (model := rules.linear) and model.targets and strategy.name == LINEAR:
        slopes = np.reshape(
            [own.slopes for own in model.targets.values()], (len(model.targets), model.lags, -1)
        )
        latest, memory = Columns(model.leaders, bars.symbols)(returns), model.lags
        bps = np.zeros((len(acts), len(slopes)))
        for lag in range(min(model.lags, len(acts))):
            bps[lag:] += latest[: len(acts) - lag] @ slopes[:, lag].T * 1e4
        # These sums are rounded otherwise than the strategy's.
        acts = (np.abs(bps) >= np.array([own.hurdle_bps for own in model.targets.values()]) - 1e-6).any(
            axis=1
        )
    for rows in fired_rows(rules, bars.symbols, returns) if rules and rules.rules else ():
        acts[rows] = True
    shown = np.convolve(acts, np.ones(memory + 1))[memory:] > 0
    shown[-1] = True  # The next rules start from its close.
    return shown, acts
