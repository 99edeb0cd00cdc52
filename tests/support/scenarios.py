"""What the worked execution scenarios share."""

import pytest

from support.markets import rule_set
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule
from tailedge.strategies.settings import StrategySettings

CRASH = Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1)


def with_rules(bars, *rules, strategy=None, **execution):
    window = Window(0, 0, len(bars), rule_set(*rules))
    settings = ExecutionSettings(**{"capital": 10_000, "fill": "close", **execution})
    return simulate(bars, [window], strategy or StrategySettings(), settings)


def prices(trade):
    return pytest.approx((trade.entry_price, trade.exit_price))
