"""Passing over the bars on which nothing fires changes no signal, and training reads what trading would."""

from dataclasses import replace

import numpy as np
import pytest

from support.accounts import faulty_market
from support.markets import closes
from tailedge.backtest.walk_forward import _trading
from tailedge.backtest.walk_forward._quiet_bars import rows_to_show
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.execution.settings import ExecutionSettings
from tailedge.research import Rule, RuleSet
from tailedge.research.rules.basket import Hedge
from tailedge.research.rules.gains import MARKET, MARKET_AGAIN, Gains, MarketScale, Ramp, TargetGain
from tailedge.research.rules.linear import Forecast, Linear
from tailedge.signals import Engine
from tailedge.signals.training.firings import firings_in
from tailedge.signals.training.fitting import rule_signals
from tailedge.strategies import Intent, StrategySettings
from tailedge.strategies.evidence import EvidenceReader

ROWS = 400
SCALE = MarketScale(sizes=dict.fromkeys("abc", 0.01), jump=0.1)


def market(seed):
    """In every other one, c is a market of its own, and in half of those it closes between the others."""
    bars = faulty_market(np.random.default_rng(seed), ROWS)
    if seed % 4 == 3:
        close = bars.close.copy()
        close[::2, :2] = close[1::2, 2] = np.nan
        bars = replace(bars, close=close, bar=2 * bars.bar)
    mixed = MixedCalendar([Member(AlwaysOpen(), ("a", "b")), Member(resolve_calendar("24x7"), ("c",))])
    return replace(bars, calendar=mixed) if seed % 2 else bars


def rules_for(bars, name):
    low, high = np.nanquantile(bars.returns(), [0.06, 0.94])
    if name == "linear":
        forecast = Forecast(slopes=(0.3, 0.1, 0.2, -0.3, 0.4, 0.1), hurdle_bps=0.6e4 * high)
        return RuleSet("r", (), linear=Linear(leaders=("a", "c"), lags=3, hold=2, targets={"c": forecast}))
    ramps = Ramp(MARKET, 0, 3), Ramp(MARKET_AGAIN, 0, 3)
    terms = {"hold": 2, "covariance": ((0, 0), (0, 0)), "risk_bps": (1, 1), "cost_bps": 0}
    gains = Gains(targets=dict.fromkeys("bc", TargetGain(ramps=ramps, bps=(9, 30), **terms)), market=SCALE)
    return RuleSet("r", (Rule("a", "up", high, "c", 1), Rule("c", "down", low, "b", -1)), gains=gains)


@pytest.mark.parametrize("name", ["tail_pairs", "expected_gain", "linear"])
@pytest.mark.parametrize("seed", range(12))
def test_the_signals_and_fills_are_those_of_a_strategy_that_sees_every_bar(seed, name, monkeypatch):
    bars, strategy = market(seed), StrategySettings(name=name)
    windows = [Window(0, start, start + 38, rules_for(bars, name)) for start in range(20, ROWS, 38)]

    skipping = simulate(bars, windows, strategy, ExecutionSettings())
    monkeypatch.setattr(_trading, "rows_to_show", lambda *_: np.ones((2, ROWS), bool))
    thorough = simulate(bars, windows, strategy, ExecutionSettings())

    assert not rows_to_show(bars, windows, strategy)[0].all()
    assert skipping.signals == thorough.signals != []
    np.testing.assert_array_equal(skipping.net.fills, thorough.net.fills)


class Reads:
    def __init__(self, rules):
        self.reader, self.firings = EvidenceReader(rules, SCALE), []

    def on_bar(self, bar):
        for firing in self.reader.read(bar):
            self.firings.append(firing)
            yield Intent(
                firing.target, 1, len(self.firings), leader=firing.strongest[firing.direction].leader
            )


@pytest.mark.parametrize("seed", range(12))
def test_training_finds_the_firings_that_an_engine_would_trade(seed):
    bars = market(seed)
    reads = Reads(rules := rules_for(bars, "expected_gain"))
    engine = Engine(bars.symbols, bars.bar, bars.calendar, StrategySettings(weight=1), strategy=reads)
    signals = [signal for step in engine.run(bars) for signal in step.signals]

    found = firings_in(bars, 0, ROWS, rules, SCALE)

    assert repr(found) == repr(
        [reads.firings[int(one.weight) - 1]._replace(time=one.time) for one in signals]
    )
    assert found


def test_a_hedge_in_another_market_counts_with_a_close_from_several_bars_before():
    bars = closes(a=[100.0] * 30 + [90.0] * 10, b=[50.0] * 40, h=[10.0] * 28 + [None] * 3 + [10.0] * 9)
    mixed = MixedCalendar([Member(AlwaysOpen(), ("a", "b")), Member(resolve_calendar("24x7"), ("h",))])
    bars, strategy = replace(bars, calendar=mixed), StrategySettings(hedge="h")
    rules = RuleSet("r", (Rule("a", "down", -0.05, "b", 1),), hedge=Hedge(symbol="h", betas={"b": 1}))

    run = simulate(bars, [Window(0, 0, 40, rules)], strategy, ExecutionSettings())

    assert [signal.time for signal in run.signals] == [bars.times[30]]
    assert rule_signals(bars, rules, strategy, ExecutionSettings()) == run.signals
