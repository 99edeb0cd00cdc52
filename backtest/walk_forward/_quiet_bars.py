"""A backtest knows its bars ahead, and so the few on which a built-in strategy can act."""

from collections.abc import Sequence

import numpy as np

from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, Flags, Floats
from tailedge.core.mixed_rows import rows_around
from tailedge.research.rules.basket import Columns
from tailedge.research.rules.linear import Linear
from tailedge.research.rules.watched import fired_rows
from tailedge.strategies.settings import BUILT_IN, LINEAR, StrategySettings


def rows_to_show(bars: Bars, windows: Sequence[Window], strategy: StrategySettings) -> tuple[Flags, Flags]:
    """Which of the traded rows the strategy must see, and on which of them it may give a signal."""
    traded = np.s_[windows[0].start : windows[-1].stop]
    if strategy.name not in BUILT_IN or any(window.rules and window.rules.scaling for window in windows):
        return (every := np.ones(len(bars), np.bool_)[traded]), every
    returns, acts, memory = bars.returns(), np.zeros(len(bars), np.bool_), 1
    for window in windows:
        own, flags = returns[window.start : window.stop], acts[window.start : window.stop]
        if (rules := window.rules) and rules.linear and strategy.name == LINEAR:
            flags[:], memory = _may_pass(rules.linear, bars, own), max(memory, rules.linear.lags - 1)
        elif rules and rules.rules:
            flags[np.concatenate(fired_rows(rules, bars.symbols, own))] = True
    shown, waiting = rows_around(bars, np.flatnonzero(acts), memory, hedged=bool(strategy.hedge))
    return shown[traded], waiting[traded]


def _may_pass(model: Linear, bars: Bars, returns: Floats) -> Flags:
    """The rows on which some forecast reaches its hurdle, give or take the rounding of its sum."""
    forecasts, latest = model.targets.values(), Columns(model.leaders, bars.symbols)(returns)
    slopes = np.reshape([own.slopes for own in forecasts], (len(forecasts), model.lags, len(model.leaders)))
    bps = np.zeros((len(returns), len(forecasts)))
    for lag in range(min(model.lags, len(returns))):
        bps[lag:] += latest[: len(returns) - lag] @ slopes[:, lag].T * 1e4
    return np.asarray((np.abs(bps) >= np.array([own.hurdle_bps for own in forecasts]) - 1e-6).any(axis=1))
