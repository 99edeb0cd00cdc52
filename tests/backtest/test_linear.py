from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

from support.planted import bars_of, noise
from tailedge import run_backtest
from tailedge.backtest.settings import WalkForwardSettings
from tailedge.backtest.walk_forward._linear import linear_baseline
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.backtest.walk_forward._windows import plan_windows
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.errors import DataError
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import Bars
from tailedge.feeds.clean._resample import overlay
from tailedge.research import Rule, RuleSet
from tailedge.signals.training.linear_fit import fit_linear
from tailedge.strategies.settings import StrategySettings

DAY = 240


def market(slope=0.5, lag=1, days=16):
    """B follows A linearly, and C follows nothing. A bar's deviation is about 10 bp."""
    returns = 1e-3 * np.random.default_rng(0).standard_normal((DAY * days, 3))
    returns[lag:, 1] += slope * returns[:-lag, 0]
    times = 360 * 10**9 * np.arange(1, len(returns) + 1)
    return Bars(times, tuple("ABC"), np.cumprod(1 + returns, axis=0), timedelta(minutes=6), AlwaysOpen())


def model(bars, hold=1, **execution):
    """B's forecast. Its slopes are on A, B and C in the last bar, and then in the bar before."""
    strategy = StrategySettings(name="linear", hold=hold, lags=2)
    return fit_linear(bars, (), strategy, ExecutionSettings(fill="close", **execution)).targets.get("B")


def baseline(bars, leaders=(), **execution):
    windows = tuple(plan_windows(bars, WalkForwardSettings(train=8, test=4)))
    execution = ExecutionSettings(**{"fill": "close", **execution})
    return linear_baseline(Simulation(bars, windows, StrategySettings(), execution, []), leaders, asked=True)


def test_the_model_forecasts_the_return_that_the_delay_and_hold_would_earn():
    late = market(lag=2)

    assert model(market()).slopes == pytest.approx([0.5, 0, 0, 0, 0, 0], abs=0.05)
    assert model(late).slopes == pytest.approx([0, 0, 0, 0.5, 0, 0], abs=0.05)
    assert model(late, delay=1).slopes == pytest.approx([0.5, 0, 0, 0, 0, 0], abs=0.05)
    assert model(late, hold=2).slopes == pytest.approx([0.5, 0, 0, 0.5, 0, 0], abs=0.07)


def test_a_target_that_trades_a_third_of_the_day_gets_the_slopes_of_its_own_hours():
    returns = 1e-3 * np.random.default_rng(1).standard_normal((60 * DAY, 3))
    returns[1:, 1] += 0.5 * returns[:-1, 0]
    returns[:, 1] = lfilter([1], [1, -0.2], returns[:, 1])
    bars = replace(market(days=60), close=np.cumprod(1 + returns, axis=0))
    bars.close[np.arange(len(bars)) % DAY >= DAY // 3, 1] = np.nan

    assert model(bars).slopes == pytest.approx([0.5, 0.2, 0, 0, 0, 0], abs=0.06)


@pytest.mark.parametrize("listed", [0.25, 0.5])
def test_a_target_that_lists_late_gets_its_whole_slope(listed):
    bars = market(days=80)
    bars.close[: int(len(bars) * (1 - listed)), 1] = np.nan

    assert model(bars).slopes[0] == pytest.approx(0.5, abs=0.05)


def test_a_forecast_must_beat_the_round_trip_and_its_own_error():
    error = 11.2 * np.sqrt(6 / (16 * DAY))  # Six slopes, on returns with a deviation of 11.2 bp.

    assert model(market(), fee_bps=7).hurdle_bps == pytest.approx(14 + error, abs=0.05)
    assert model(market(), fee_bps=20) is None


def test_it_earns_a_linear_lead_and_stays_flat_without_one():
    run = baseline(market(), fee_bps=3)

    assert {signal.target for signal in run.signals} == {"B"}
    assert run.net.costs == pytest.approx(3e-4 * run.net.traded)
    assert run.gross_bps_per_signal == pytest.approx(9, abs=2)  # Half of A's mean move beyond 1.35 sd.
    assert not baseline(market(slope=0), fee_bps=3).signals
    assert not baseline(market(), leaders=["C"], fee_bps=3).signals


def test_on_attainable_closes_it_earns_only_a_lead_that_outlasts_the_wait_for_one():
    gone, lasting = (baseline(market(lag=lag), fee_bps=3, fill="attainable") for lag in (1, 2))

    assert not gone.signals
    assert lasting.gross_bps_per_signal == pytest.approx(9, abs=2)


def test_a_leader_in_another_market_is_followed_from_the_targets_next_close():
    whole = market()
    leader = replace(whole.select(["A"]), times=whole.times - 60 * 10**9)
    members = [
        Member(AlwaysOpen(), ("A",)),
        Member(resolve_calendar("mon-sun 00:00-23:00", "UTC"), ("B", "C")),
    ]
    mixed = replace(overlay([leader, whole.select(["B", "C"])]), calendar=MixedCalendar(members))

    run = baseline(mixed, fee_bps=3)

    assert {signal.target for signal in run.signals} == {"B"}
    assert run.gross_bps_per_signal > 7


def test_each_window_is_traded_with_a_model_of_its_training_rows_alone():
    efficient, cut = market(slope=0), 8 * DAY
    close = efficient.close.copy()
    leading = market().close
    close[cut:] = leading[cut:] * close[cut - 1] / leading[cut - 1]

    signals = baseline(replace(efficient, close=close), fee_bps=2).signals

    assert signals
    assert min(signal.time for signal in signals) >= efficient.times[12 * DAY]


def test_a_backtest_shows_it_on_its_targets_and_leaves_it_out_with_given_rules():
    config = {
        "walk_forward": {"split": "50%"},
        "research": {"targets": ["B", "C"], "placebo": False},
        "execution": {"fee_bps": 3, "fill": "close"},
        "baseline": {"linear": True},
    }

    steps = {}
    result = run_backtest(market(), config, progress=lambda label, *step: steps.update({label: step}))
    given = run_backtest(market(days=2), config, rules=RuleSet("mine", (Rule("A", "up", 0.002, "B", 1),)))

    linear = result.summary["linear"]
    assert result.equity["linear"].iloc[-1] / 1e6 - 1 == pytest.approx(linear["total_return"])
    assert linear["total_return"] == pytest.approx(linear["gross_return"] - linear["costs"] / 1e6)
    assert linear["total_return"] > result.summary["strategy"]["total_return"] > 0
    assert steps["Fitting the linear baseline"] == (1, 1)
    assert {"Trading", "Trying other delays"} < steps.keys()
    assert all(done == total for done, total in steps.values())
    assert "linear" not in given.equity
    assert any("baseline.linear was left out" in warning for warning in given.warnings)


def following_linearly(lead):
    returns = noise(days=24)
    returns[1:, 1] += lead * returns[:-1, 0]
    return bars_of(returns)


def judged(bars, name, **sections):
    costs = {"fee_bps": 1, "shortable": True}
    config = {"walk_forward": {"train": 12, "test": 6}, "strategy": {"name": name}, "execution": costs}
    return run_backtest(bars, config | sections)


@pytest.mark.slow
def test_as_a_strategy_it_refits_and_is_an_edge_only_on_clocks_that_are_vouched_for():
    bars = following_linearly(0.4)

    doubted, vouched = judged(bars, "linear"), judged(bars, "linear", verdict={"trusted_stamps": ["*"]})

    assert (doubted.verdict.label, vouched.verdict.label) == ("unproven", "edge")
    assert doubted.trades.equals(vouched.trades)
    assert [list(rules.linear.targets) for rules in vouched.rule_sets] == [["B"], ["B"]]
    assert vouched.signals["rules"].nunique() == 2


@pytest.mark.slow
def test_a_run_on_tails_says_when_plain_lead_lag_does_better():
    linear, efficient = (judged(following_linearly(lead), "tail_pairs") for lead in (0.4, 0))

    assert "Plain lead-lag did better" in str(linear.verdict)
    assert "lead-lag" not in str(efficient.verdict)


@pytest.mark.parametrize(("fitted_for", "name"), [("linear", "tail_pairs"), ("tail_pairs", "linear")])
def test_a_rule_set_of_the_other_strategy_is_refused(fitted_for, name):
    bars = market(days=4)
    linear = fit_linear(bars, (), StrategySettings(), ExecutionSettings()) if fitted_for == "linear" else None
    rules = RuleSet.from_json(RuleSet("mine", (), linear=linear).to_json())

    with pytest.raises(DataError, match="linear model"):
        run_backtest(bars, {"strategy": {"name": name}}, rules=rules)
