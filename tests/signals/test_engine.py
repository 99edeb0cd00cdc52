from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.markets import closes, rule_set
from tailedge import DataError, InputError
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import Rule
from tailedge.signals import Engine
from tailedge.strategies import Intent, StrategySettings
from tailedge.strategies.protocol import Signal

CRASH = Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1)


def steps(bars, *rules, delay=0, strategy=None, **settings):
    """One step for every bar."""
    engine = Engine(
        bars.symbols, bars.bar, bars.calendar, StrategySettings(**settings), delay=delay, strategy=strategy
    )
    engine.set_rules(rule_set(*rules))
    rolls = [None] * len(bars) if bars.roll is None else bars.roll
    return [
        engine.step(time, close, roll=roll)
        for time, close, roll in zip(bars.times.tolist(), bars.close, rolls, strict=True)
    ]


def signal_rows(*arguments, **settings):
    return [row for row, step in enumerate(steps(*arguments, **settings)) if step.signals]


def weights(symbol, *arguments, **settings):
    return [step.weights.get(symbol, 0) for step in steps(*arguments, **settings)]


def around_the_morning_break(**prices):
    clock = ["10:13:30", "10:14:00", "10:14:30", "10:15:00", "10:30:30", "10:31:00"]
    return closes(times=[f"2024-03-01 {time}+08:00" for time in clock], calendar=ChinaDaySessions(), **prices)


class Watcher:
    def __init__(self, answer=()):
        self.seen, self.answer = [], answer

    def on_bar(self, bar):
        self.seen.append(bar)
        return self.answer


def test_leader_crash_shorts_the_target_for_one_bar():
    bars = closes(zn=[100, 100, 97, 97, 97], fu=[50, 50, 50, 49, 48])

    [signal] = [signal for step in steps(bars, CRASH) for signal in step.signals]

    assert signal == Signal(bars.times[2], "zn", "down", "fu", -1, "test", 1, 0.1)
    assert weights("fu", bars, CRASH) == [0, 0, -0.1, 0, 0]


@pytest.mark.parametrize(
    ("side", "threshold", "at", "beyond"), [("up", 0.25, 80, 81), ("down", -0.25, 48, 47)]
)
def test_a_return_equal_to_the_threshold_does_not_fire(side, threshold, at, beyond):
    bars = closes(zn=[64, at, None, 64, beyond], fu=[50] * 5)

    assert signal_rows(bars, Rule("zn", side, threshold, "fu", 1)) == [4]


def test_rules_on_one_leader_keep_their_own_thresholds():
    bars = closes(zn=[100, 97, 90], fu=[50] * 3, rb=[9] * 3)

    fired = steps(bars, CRASH, Rule("zn", "down", -0.05, "rb", 1))

    assert [[signal.target for signal in step.signals] for step in fired] == [[], ["fu"], ["fu", "rb"]]


def test_overlapping_holds_add_up_and_end_on_their_own():
    bars = closes(zn=[100, 97, 94, 94, 94, 94], fu=[50] * 6)

    assert weights("fu", bars, CRASH, hold=3) == [0, -0.1, -0.2, -0.2, -0.1, 0]


def test_opposite_signals_are_both_given_and_net_to_nothing():
    bars = closes(zn=[100, 97], cu=[100, 97], fu=[50, 50])

    last = steps(bars, CRASH, replace(CRASH, leader="cu", direction=1))[-1]

    assert (len(last.signals), last.weights, last.changed) == (2, {}, False)


def test_the_asset_cap_applies_first_and_the_gross_cap_scales_what_is_left():
    bars = closes(zn=[100, 97], cu=[100, 97], fu=[50, 50], rb=[9, 9])
    rules = CRASH, replace(CRASH, leader="cu"), replace(CRASH, target="rb", direction=1)

    last = steps(bars, *rules, weight=0.4, max_weight=0.6, max_gross=0.5)[-1]

    assert last.weights == pytest.approx({"fu": -0.3, "rb": 0.2})


@pytest.mark.parametrize(
    ("sizing", "fu", "rb"), [("lambda", -0.15, -0.05), ("inverse_volatility", -0.04, -0.16)]
)
def test_sizing_shares_the_weight_between_rules(sizing, fu, rb):
    bars = closes(zn=[100, 97], fu=[50, 50], rb=[9, 9])
    strong = replace(CRASH, lambda_=-0.3, target_volatility=0.004)
    calm = replace(CRASH, target="rb", lambda_=-0.1, target_volatility=0.001)

    assert steps(bars, strong, calm, sizing=sizing)[-1].weights == pytest.approx({"fu": fu, "rb": rb})


def test_sizing_by_a_figure_that_the_rule_lacks_names_it():
    with pytest.raises(DataError, match="zn down -> fu has no lambda"):
        steps(closes(zn=[1], fu=[1]), CRASH, sizing="lambda")


@pytest.mark.parametrize(
    ("hold", "delay", "rows"), [(1, 0, [1, 2, 5]), (2, 0, [1, 5]), (1, 1, [1, 5]), (2, 1, [5])]
)
def test_no_signal_is_held_over_a_break_and_no_return_spans_one(hold, delay, rows):
    bars = around_the_morning_break(zn=[100, 90, 80, 70, 60, 50], fu=[50] * 6)

    assert signal_rows(bars, CRASH, hold=hold, delay=delay) == rows


def test_no_return_spans_a_missing_price_a_hole_or_a_roll():
    assert signal_rows(closes(zn=[100, None, 90, 80], fu=[50] * 4), CRASH) == [3]

    times = ["2024-03-01 01:00:30Z", "2024-03-01 01:01:30Z", "2024-03-01 01:02:00Z"]
    assert signal_rows(closes(times=times, zn=[100, 90, 80], fu=[50] * 3), CRASH) == [2]

    roll = np.array([[False, False], [True, False], [False, False]])
    assert signal_rows(replace(closes(zn=[100, 90, 80], fu=[50] * 3), roll=roll), CRASH) == [2]


def test_a_coming_hole_is_not_foreseen_and_the_hold_runs_out_inside_it():
    times = ["2024-03-01 01:00:30Z", "2024-03-01 01:01:00Z", "2024-03-01 01:09:00Z"]
    bars = closes(times=times, zn=[100, 90, 90], fu=[50] * 3)

    assert weights("fu", bars, CRASH, hold=3) == [0, -0.1, 0]


def test_a_target_without_a_price_gets_no_signal():
    assert signal_rows(closes(zn=[100, 90, 80], fu=[50, None, 50]), CRASH) == [2]


def test_daily_bars_step_over_a_weekend():
    times = [f"2024-03-{day:02} 15:00+08:00" for day in (1, 4, 5)]
    bars = closes(times=times, bar=86400, calendar=ChinaDaySessions(), zn=[100, 90, 90], fu=[50] * 3)

    assert weights("fu", bars, CRASH) == [0, -0.1, 0]


def test_new_rules_leave_open_holds_alone_and_a_pause_drops_them():
    bars = closes(zn=[100, 90, 80, 70], fu=[50] * 4)
    engine = Engine(bars.symbols, bars.bar, bars.calendar, StrategySettings(hold=9))
    engine.set_rules(rule_set(CRASH))
    list(engine.run(bars.rows(0, 2)))

    engine.set_rules(None)
    assert list(engine.run(bars.rows(2, 3))) == []
    assert engine.weights == {"fu": -0.1}

    engine.set_rules(rule_set(CRASH))
    [paused] = engine.run(bars.rows(3, 4), trade=False)
    assert (paused.signals, paused.weights) == ((), {})


def test_a_symbol_that_joins_later_is_traded_from_its_first_price():
    bars = closes(zn=[100, 90, 80], fu=[None, None, 50])
    engine = Engine(["zn"], bars.bar, bars.calendar)
    engine.set_rules(rule_set(CRASH))
    assert list(engine.run(bars.select(["zn"]).rows(0, 2))) == []

    engine.add_symbols(["fu"])

    assert [step.weights for step in engine.run(bars.rows(2))] == [{"fu": -0.1}]


def test_rules_for_another_bar_size_are_refused():
    bars = closes(zn=[1], fu=[1])

    with pytest.raises(DataError, match="fitted on 1m bars, and these bars are 30s"):
        Engine(bars.symbols, bars.bar, bars.calendar).set_rules(replace(rule_set(), bar=timedelta(minutes=1)))


def test_a_bar_out_of_order_is_refused():
    bars = closes(times=["2024-03-01 01:01:00Z"] * 2, zn=[1, 1])

    with pytest.raises(InputError, match="not after the one before"):
        steps(bars)


def test_a_strategy_gets_arrays_that_lead_to_no_other_bar():
    bars = simulate_market(SimulationSettings(assets=2, days=1, pairs=0)).bars
    watcher = Watcher()

    list(Engine(bars.symbols, bars.bar, bars.calendar, strategy=watcher).run(bars.rows(0, 2)))

    assert all(array.base is None for array in watcher.seen[1][2:-1] if array is not None)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([Intent("fuu", 1)], "no such symbol. Did you mean fu"),
        ([Intent("fu", 2)], "direction of 1"),
        ([Intent("fu", 1, size=float("nan"))], "size above zero"),
        ([Intent("fu", 1, hold=1.5)], "whole hold"),
        ({"fu": 0.5}, "a list of Intent"),
        (0.5, "a list of Intent"),
    ],
)
def test_an_unusable_answer_names_the_strategy_and_the_fix(answer, message):
    with pytest.raises(InputError, match=f"Watcher.on_bar answered .*{message}"):
        steps(closes(fu=[1]), strategy=Watcher(answer))


@pytest.mark.parametrize("answer", [Intent("fu", 1), (Intent("fu", 1),), iter([Intent("fu", 1)])])
def test_one_intent_a_tuple_or_a_generator_serves_as_an_answer(answer):
    assert weights("fu", closes(fu=[1]), strategy=Watcher(answer)) == [0.1]


@given(st.integers(0, 2**32))
def test_the_engine_and_the_research_see_the_same_returns(seed):
    rng = np.random.default_rng(seed)
    # The range runs through the break, so some bars lie outside the sessions.
    grid = pd.date_range("2024-03-01 10:10+08:00", "2024-03-01 10:35+08:00", freq="30s")
    times = list(grid[rng.random(len(grid)) < 0.9])
    prices = np.where(rng.random((2, len(times))) < 0.1, np.nan, rng.uniform(1, 2, (2, len(times))))
    bars = closes(times=times, calendar=ChinaDaySessions(), a=prices[0], b=prices[1])
    bars = replace(bars, roll=rng.random(bars.close.shape) < 0.05)
    watcher = Watcher()

    steps(bars, strategy=watcher)

    np.testing.assert_array_equal([bar.returns for bar in watcher.seen], bars.returns())
