"""The strategy's decisions, on estimates that are written by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from support.markets import closes, rule_set
from tailedge.errors import DataError
from tailedge.research.rules.gains import (
    COUNT,
    DEPTH,
    MARKET,
    MARKET_AGAIN,
    Gains,
    MarketScale,
    Ramp,
    TargetGain,
)
from tailedge.research.rules.rule_set import Rule
from tailedge.signals import Engine
from tailedge.strategies import StrategySettings

RULES = [Rule(leader, "down", -0.02, "fu", -1) for leader in ("zn", "cu")]
FIRED = Ramp(("down", "zn"), 0, 1)
ZN_FALLS = closes(zn=[100, 97, 97, 97], cu=[100] * 4, fu=[50] * 4)


def valued(ramp=FIRED, bps=-10.0, error=0.0, usual_stake=None, **terms):
    terms = {"hold": 1, "risk_bps": (5, 0), "cost_bps": 4, **terms}
    gain = TargetGain(ramps=(ramp,), bps=(bps,), covariance=((error**2,),), **terms)
    market = MarketScale(sizes={"zn": 0.01, "cu": 0.01, "fu": 0.01}, jump=1.5)
    return replace(
        rule_set(*RULES), gains=Gains(targets={"fu": gain}, market=market, usual_stake=usual_stake)
    )


def signals(bars, rules, **settings):
    engine = Engine(bars.symbols, bars.bar, bars.calendar, StrategySettings(name="expected_gain", **settings))
    engine.set_rules(rules)
    return [signal for step in engine.run(bars) for signal in step.signals]


def test_a_signal_carries_its_expected_gain():
    [signal] = signals(ZN_FALLS, valued(hold=2))

    assert signal[:9] == (ZN_FALLS.times[1], "zn", "down", "fu", -1, "test", 2, 0.1, 10)
    assert signal.expected_bps == signal._replace(hold=1).expected_bps == 10
    assert pickle.loads(pickle.dumps(signal)).expected_bps == 10


@pytest.mark.parametrize(
    ("cost", "caution", "expected"), [(7.5, 1, [9.6]), (7.7, 1, []), (7.7, 0, [9.6]), (9.7, 0, [])]
)
def test_the_shrunk_estimate_less_its_error_must_beat_the_round_trip(cost, caution, expected):
    # 10 with an error of 2 shrinks to 10 - 4/10.
    found = signals(ZN_FALLS, valued(error=2, cost_bps=cost), caution=caution)

    assert [signal.expected_bps for signal in found] == expected


@pytest.mark.parametrize(
    ("bid", "ask", "trades"),
    [
        pytest.param(49.99, 50.01, True, id="4 bp"),
        pytest.param(49.98, 50.02, False, id="8 bp"),
        pytest.param(50, 50, False, id="locked"),
        pytest.param(np.nan, 50.01, False, id="one-sided"),
        pytest.param(np.nan, np.nan, True, id="the usual spread"),
    ],
)
def test_the_present_spread_is_part_of_the_round_trip(bid, ask, trades):
    bars = replace(ZN_FALLS, bid=np.full((4, 3), bid, float), ask=np.full((4, 3), ask, float))

    assert bool(signals(bars, valued(cost_bps=4, spread_bps=2))) == trades


def test_the_size_is_net_gain_over_squared_risk_against_the_usual():
    # The market moved by one usual size, so the risk is 3 + 2.
    [signal] = signals(ZN_FALLS, valued(risk_bps=(3, 2), usual_stake=0.12))

    assert signal.weight == pytest.approx(0.1 * (10 - 4) / 5**2 / 0.12)


@pytest.mark.parametrize(
    ("ramp", "bps"),
    [(Ramp(COUNT, 1, 3), 20 / 2), (Ramp(DEPTH, 0, 2), 20 * np.log(1.5 * 2) / 2), (Ramp(MARKET, 1, 2), 20)],
)
def test_a_crowd_gives_one_signal_named_for_its_strongest_rule_and_a_lone_rule_none(ramp, bps):
    bars = closes(zn=[100, 97.1, 100, 97, 97], cu=[100, 100, 100, 96, 96], fu=[50] * 5)

    [signal] = signals(bars, valued(ramp, 20))

    assert (signal.time, signal.leader, signal.direction) == (bars.times[3], "cu", -1)
    assert signal.expected_bps == pytest.approx(bps, abs=1e-3)


def test_the_sequel_of_a_jump_is_told_from_the_jump():
    bars = closes(zn=[100, 97, 94, 94], cu=[100, 97, 94, 94], fu=[50] * 4)

    for market, row in ((MARKET, 1), (MARKET_AGAIN, 2)):
        assert [signal.time for signal in signals(bars, valued(Ramp(market, 0, 1), 10))] == [bars.times[row]]


@pytest.mark.parametrize(
    "terms", [{"bps": 10.0}, {"long_only": True}], ids=["against its rules", "a forbidden short"]
)
def test_a_trade_that_no_rule_or_no_venue_allows_is_not_made(terms):
    assert not signals(ZN_FALLS, valued(**terms))


def test_rules_without_expected_gains_are_refused_with_the_way_out():
    with pytest.raises(DataError, match=r"holds no expected gains.*set strategy\.name to tail_pairs"):
        signals(ZN_FALLS, rule_set(*RULES))
