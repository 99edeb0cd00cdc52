from dataclasses import replace

import numpy as np
import pytest

from support.accounts import account, buy, sell
from support.markets import closes
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.errors import InputError
from tailedge.execution.settings import ExecutionSettings
from tailedge.signals import Engine
from tailedge.strategies import Intent, StrategySettings


def candles(*bars):
    """Open, high, low and close, after a first bar that stands at 100."""
    first, high, low, close = np.array([(100,) * 4, *bars, (bars[-1][3],) * 4], float).T[:, :, None]
    return replace(closes(a=close[:, 0].tolist()), open=first, high=high, low=low)


def exits(bars, wish, stop=None, take_profit=None, **execution):
    run = account(bars, wish, **execution)
    signals = [run.signals[0]._replace(stop=stop, take_profit=take_profit)]
    run = replace(run, signals=signals)
    return run.net.fills[["row", "price"]].tolist()[1:]


@pytest.mark.parametrize(
    ("bar", "price"),
    [
        ((100, 101, 98, 100), 98),  # A touch is enough for a stop.
        ((100, 104, 99, 100), 103),
        ((100, 104, 97, 103), 98),  # Both: the worse comes first.
        ((95, 104, 94, 100), 95),  # A gap.
        ((105, 105, 97, 100), 105),  # The open came before either.
    ],
)
def test_a_long_leaves_at_the_first_level_that_its_bar_meets(bar, price):
    assert exits(candles(bar), buy(0, hold=2), 98, 103) == [(1, price)]


def test_a_short_mirrors_it_and_a_take_profit_needs_more_than_a_touch():
    assert exits(candles((100, 102, 96, 100)), sell(0, hold=2), 102, 97) == [(1, 102)]
    assert exits(candles((100, 101, 97, 99)), sell(0, hold=2), 102, 97) == [(2, 99)]


def test_from_closes_alone_a_stop_gets_the_close_that_passed_it():
    assert exits(closes(a=[100, 95, 99, 99]), buy(0, hold=3), 98) == [(1, 95)]


def test_a_stop_pays_the_usual_slippage():
    assert exits(candles((100, 100, 97, 99)), buy(0, hold=2), 98, slippage_bps=100) == [
        (1, pytest.approx(98 * 0.99))
    ]


@pytest.mark.parametrize(
    ("bar", "price"), [((100, 100, 95, 96), 96), ((95, 95, 93, 94), 95), ((100, 104, 99, 101), 103)]
)
def test_at_attainable_fills_only_a_stop_inside_the_bar_may_have_been_leapt_over(bar, price):
    quoted = replace(bars := candles(bar), bid=bars.close - 1e-9, ask=bars.close + 1e-9)

    assert exits(quoted, buy(0, hold=2), 98, 103, fill="attainable") == [(1, pytest.approx(price))]


def test_a_limit_entry_and_its_stop_in_one_bar_both_fill_but_its_take_profit_waits_for_the_market():
    falls, swings = candles((100, 100, 97, 99)), candles((100, 104, 99.5, 101))

    assert exits(falls, buy(0, hold=2), 98, order="limit") == [(1, 98)]
    assert exits(swings, buy(0, hold=2), None, 103, order="limit") == [(1, 101)]


BARS = candles((100, 102, 100, 102), (102, 104, 102, 104), (104, 104, 101, 103), (103, 109, 103, 108))


def test_a_strategy_sees_its_position_and_the_bars_range_and_ends_its_hold():
    strategy = StrategySettings(name="support.loops:Impatient")

    run = simulate(BARS, [Window(0, 0, len(BARS))], strategy, ExecutionSettings(fill="close"))

    assert run.net.fills[["row", "price"]].tolist() == [(1, 102), (3, 103)]
    assert [(signal.hold, run.signal_returns[0]) for signal in run.signals] == [(2, pytest.approx(1 / 102))]
    assert [signal.hold for signal in run.as_given] == [10]


class Once:
    def __init__(self, intent):
        self.intents = [intent]

    def on_bar(self, bar):
        intents, self.intents = self.intents, []
        return intents


def weights(intent):
    engine = Engine(BARS.symbols, BARS.bar, BARS.calendar, strategy=Once(intent))
    return [(BARS.times.tolist().index(step.time), dict(step.weights)) for step in engine.run(BARS)]


def test_the_engine_alone_drops_a_weight_at_its_level():
    assert weights(Intent("a", 1, hold=9, take_profit=103)) == [(0, {"a": 0.1}), (2, {})]


@pytest.mark.parametrize("levels", [{"stop": 101}, {"take_profit": 0.02}, {"stop": "low"}, {"stop": np.nan}])
def test_a_level_on_the_wrong_side_of_the_close_is_refused(levels):
    with pytest.raises(InputError, match="A stop is a price on the losing side"):
        weights(Intent("a", 1, **levels))
