"""Days without data change neither an annual figure nor a verdict."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from support.verdicts import FOLLOW, PER_DAY, judge, market, noise, planted, quoted, traded
from tailedge import run_sweep
from tailedge.backtest._metrics import trading_days_per_year
from tailedge.backtest.walk_forward._able_days import able_days
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.time import DAY, HOUR
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies.protocol import Signal

HOLES = {
    "none": lambda days: days,
    "two years": lambda days: days + 728 * (np.arange(len(days)) >= len(days) // 2),
    "a third": lambda days: np.delete(days, np.s_[len(days) // 3 : 2 * len(days) // 3]),
    "scattered": lambda days: days[np.random.default_rng(0).random(len(days)) > 0.2],
}


def per_year(days):
    times = days * DAY + 12 * HOUR
    return trading_days_per_year(
        Bars(times, ("a",), np.ones((len(days), 1)), timedelta(days=1), AlwaysOpen())
    )


def numbered(frequency, count):
    return pd.date_range("2004-01-05", periods=count, freq=frequency).to_numpy("M8[D]").astype(np.int64)


@pytest.mark.parametrize("hole", HOLES)
@pytest.mark.parametrize("count", [30, 900])
@pytest.mark.parametrize(("frequency", "expected"), [("D", 365), ("B", 261), ("W-FRI", 52)])
def test_holes_leave_the_days_of_a_year_as_they_are(frequency, expected, count, hole):
    assert per_year(HOLES[hole](numbered(frequency, count))) == expected


@pytest.mark.parametrize("hole", ["none", "two years", "a third"])
def test_long_weekday_data_show_their_holidays(hole):
    assert per_year(HOLES[hole](np.delete(numbered("B", 1044), np.s_[5::29]))) == 252


def ended(returns, day, columns):
    bars = market(returns)
    bars.close[day * PER_DAY :, columns] = np.nan
    return quoted(bars)


@pytest.mark.parametrize("column", [0, 1])
def test_days_after_a_leader_or_target_ends_leave_the_tests_as_they_are(column):
    returns = planted(days=30, effect=0.0005)
    whole = judge(traded(ended(returns, 12, column), FOLLOW, slippage_bps=1)).summary["evidence"]
    cut = judge(traded(returns[: 12 * PER_DAY], FOLLOW, slippage_bps=1)).summary["evidence"]

    assert (whole["days"], whole["idle_days"]) == (12, 18)
    for name in ("net_return", "gross_return", "sharpe", "mistimed_placebos"):
        assert whole[name] == pytest.approx(cut[name])


def test_days_without_bars_do_not_make_up_the_minimum():
    verdict = judge(traded(ended(planted(days=20), 8, 1), FOLLOW, slippage_bps=1))

    assert verdict.label == "too little data"
    assert "On 12 of the 20 days most rules could not fire" in verdict.caveats[0]


def test_days_left_to_a_few_rules_do_not_count_but_their_losses_do():
    rules = FOLLOW, Rule("a", "down", -FOLLOW.threshold, "b", -1), Rule("c", "up", FOLLOW.threshold, "c", 1)
    run = traded(ended(planted(days=20), 8, [0, 1]), *rules, slippage_bps=5)

    evidence = judge(run).summary["evidence"]

    assert run.net.daily[8:].sum() < 0
    assert evidence["days"] == 8
    assert evidence["net_return"]["value"] == pytest.approx(run.net.total_return)


def test_rules_on_symbols_that_the_data_never_had_cost_no_days():
    absent = [replace(FOLLOW, leader=name) for name in "xyz"]

    assert judge(traded(planted(), FOLLOW, *absent)).summary["evidence"]["days"] == 15


@pytest.mark.parametrize("rules", [None, RuleSet("none", ())])
def test_without_rules_days_count_while_most_symbols_have_bars(rules):
    bars = ended(noise(days=20), 12, [0, 1])

    assert (
        able_days(bars, [Window(0, 5 * PER_DAY, len(bars), rules)], []).tolist() == [True] * 7 + [False] * 8
    )


def test_strategy_without_rules_is_judged_by_the_symbols_that_it_trades():
    bars = ended(noise(days=20), 12, 1)
    signal = Signal(int(bars.times[0]), "", "", "b", 1, "", 1, 0.1)

    assert able_days(bars, [Window(0, 0, len(bars))], [signal]).sum() == 12


def test_sweep_deflates_over_the_days_on_which_rules_could_fire(tmp_path):
    ended(planted(days=40, effect=0.01), 30, [0, 1]).to_frame().to_csv(tmp_path / "bars.csv", index=False)
    config = {
        "data": {"path": str(tmp_path / "bars.csv")},
        "walk_forward": {"split": "50%"},
        "verdict": {"resamples": 199, "placebos": 79},
        "sweep": {"grid": {"execution.fee_bps": [1, 2]}},
    }

    result = run_sweep(config, out=None)

    assert result.trials["days"].tolist() == [10, 10]
    assert "over 10 days" in result.summary["reasons"][0]
