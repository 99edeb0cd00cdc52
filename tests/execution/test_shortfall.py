"""The test of live gains against the fit's promise."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support.loops import Live
from support.markets import closes, rule_set
from tailedge.core.time import DAY
from tailedge.execution.guards.shortfall import LiveGains, Promises, ShortfallTest, promised_bps
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule
from tailedge.strategies.settings import StrategySettings

# Its standard error is 1 bp.
RULE = Rule("zn", "down", -0.02, "fu", -1, triggers=100, gain_bps=20.0, target_volatility=1e-3)


def ever_warns(shortfalls):
    test = ShortfallTest()
    for shortfall in shortfalls.tolist():
        test.add_day(shortfall, 0.0, 1)
        if test.evidence >= 20:
            return True
    return False


def test_read_every_day_it_seldom_warns_while_the_promise_holds():
    rng = np.random.default_rng(0)
    days = rng.standard_t(3, (300, 250)) * np.exp(rng.normal(0, 0.7, (300, 10))).repeat(25, axis=1)

    assert np.mean([ever_warns(run) for run in days]) <= 0.05


@pytest.mark.parametrize("good_days", [0, 250])
def test_it_finds_a_lost_gain_even_after_a_year_that_beat_the_promise(good_days):
    rng = np.random.default_rng(1)
    days = rng.standard_normal((40, good_days + 70)) + np.where(
        np.arange(good_days + 70) < good_days, -0.5, 1
    )

    assert all(map(ever_warns, days))


def test_one_terrible_day_is_one_observation_however_many_signals_it_has():
    test = ShortfallTest()
    test.add_day(10.0, 12.0, 1)
    test.add_day(5e4, -1e6, 5000)

    assert test.evidence < 2


def test_a_promise_is_the_training_gain_less_what_selection_can_add():
    by_luck = np.sqrt(2 * np.log(2 * 10**2))

    assert promised_bps(replace(RULE, gain_bps=by_luck * 0.99), 10) == 0
    assert promised_bps(replace(RULE, gain_bps=by_luck * 2), 10) == pytest.approx(0.75 * by_luck * 2)
    assert promised_bps(replace(RULE, triggers=None), 10) is None


def traded(bars, expected=None, **execution):
    """The loop after each bar, with a short of two bars from the first. A day of such bars comes before."""
    short = [bars.times.item(0), "zn", "down", "fu", -1, "", 2, 0.1, expected]
    strategy = StrategySettings(name="support.loops:Script", params={"signals": [short]})
    live = Live(bars, strategy, ExecutionSettings(**execution))
    list(live.play(replace(bars, times=bars.times - DAY)))
    return live.play(bars)


def followed(bars):
    """The day's promised and earned basis points and its count, for a rule's signal."""
    gains, promises = LiveGains(), Promises(rule_set(RULE), 1)
    for live in traded(bars):
        loop = live.trading.loop
        gains.take_returns(loop.bar.close, loop.engine.returns)
        gains.awaited += [(0, signal.direction, promises.in_the_next_bar(signal)) for signal in loop.held]
        gains = msgspec.json.decode(msgspec.json.encode(gains), type=LiveGains)  # As at a restart.
    assert live.signals
    assert not gains.awaited
    return pytest.approx(gains.today)


FALLING = closes(fu=[100, 99, 90, 79.2, 45])


def test_a_rules_promise_is_held_against_the_next_bar_whatever_the_hold():
    assert followed(FALLING) == (promised_bps(RULE, 1), 100, 1)


@pytest.mark.parametrize("fill", ["attainable", "close"])
@pytest.mark.parametrize(
    ("fields", "delay", "earned"),
    [
        ({}, 0, 2000),  # Closes alone: from 99 to 79.2.
        ({"bid": FALLING.close - 1, "ask": FALLING.close + 1}, 0, 1000),  # Quotes: from 100 to 90.
        ({"open": np.array([[100.0, 100, 99, 70, 50]]).T}, 0, 3000),  # Opens: from 100 to 70.
        ({"open": np.array([[100.0, 100, 99, 90, 79.2]]).T}, 0, 2000),  # Copied opens count as closes.
        ({}, 2, 5000),
    ],
)
def test_an_expected_gain_is_held_against_attainable_prices(fields, delay, earned, fill):
    *_, live = traded(replace(FALLING, **fields), 7.0, delay=delay, fill=fill)

    assert [(signal.expected_bps, gain * 1e4) for signal, gain in live.finished] == [
        (7, pytest.approx(earned))
    ]


def test_no_gain_spans_a_missing_bar_or_a_roll():
    assert followed(closes(fu=[100, None, 90])) == (0, 0, 0)
    assert followed(replace(FALLING, roll=np.arange(5)[:, None] == 1)) == (0, 0, 0)
