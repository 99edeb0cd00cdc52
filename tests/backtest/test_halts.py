"""Risk limits in backtests and sweeps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.loops import Live
from support.markets import closes, rule_set
from support.scenarios import CRASH
from tailedge import run_backtest, run_sweep
from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._ledger import settle
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow

FILLS = ["attainable", "close", "next_open"]
# The short in fu, a tenth of capital, has lost 1% of it at the fourth close.
LOSING = closes(zn=[100, 97, 97, 97, 97, 94, 94, 94], fu=[50, 50, 52, 55, 56, 60, 70, 80])


def limited(bars, *rules, hold=1, execution=None, **risk):
    window = Window(0, 0, len(bars), rule_set(*rules or [CRASH]))
    execution = ExecutionSettings(**{"capital": 10_000, "fill": "close", **(execution or {})})
    return simulate(bars, [window], StrategySettings(hold=hold), execution, risk=RiskSettings(**risk))


def losing_days(days):
    """Six bars a day. Each day's one signal loses 1% of the capital."""
    zn, fu = [100, 97, 97, 97, 97, 97], [50, 50, 55, 55, 55, 50]
    return closes(start="2024-03-01 04:00Z", bar=4 * 3600, zn=zn * days, fu=fu * days)


def test_daily_limit_leaves_on_the_bar_after_the_breach_and_gives_no_more_signals():
    run = limited(LOSING, hold=6, daily_loss_limit=0.01)

    assert [(span.halt.limit, span.halt.time) for span in run.halts] == [("loss_limit", LOSING.times[3])]
    assert len(run.signals) == 1
    assert run.net.profit == pytest.approx(-20 * (56 - 50))
    assert run.signal_returns == pytest.approx([-0.12])


def test_attainable_account_stops_at_the_same_halt():
    attainable = assess(limited(LOSING, hold=6, daily_loss_limit=0.01), VerdictSettings()).attainable

    assert attainable.net.fills["mid"].tolist() == [52, 56]  # With closes alone it enters a bar later.
    assert attainable.signal_returns == pytest.approx([1 - 56 / 52])


def test_drawdown_adds_up_days_cools_down_and_starts_afresh():
    run = limited(losing_days(9), daily_loss_limit=0.02, max_drawdown=0.025, cool_down=2)

    assert run.daily["signals"].tolist() == [1, 1, 1, 0, 0, 1, 1, 1, 0]
    assert [span.halt.limit for span in run.halts] == ["drawdown", "drawdown"]
    assert run.halts[1].lifted is None


def test_drawdown_is_measured_from_the_peak():
    bars = closes(zn=[100, 97, 97, 97, 97], fu=[50, 50, 30, 45, 45])

    [span] = limited(bars, hold=9, max_drawdown=0.025).halts

    assert "lost 2.88% from its peak" in span.halt.reason  # From 10,400 to 10,100, which is still a profit.


@pytest.mark.parametrize("limits", [{}, {"daily_loss_limit": 0.005}])
def test_blocked_symbol_is_never_held_and_still_leads(limits):
    back = Rule("fu", "up", 0.05, "zn", -1)

    run = limited(LOSING, CRASH, back, blocked="fu", **limits)

    assert {signal.target for signal in run.signals} == {"zn"}
    assert not run.halts


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(0, 2), st.sampled_from(FILLS))
def test_ledger_with_halts_equals_the_account_that_the_limits_watched(seed, hold, delay, fill):
    rng = np.random.default_rng(seed)
    prices = 100 * np.cumprod(1 + rng.normal(0, 0.04, (2, 80)), axis=1)
    prices[rng.random(prices.shape) < 0.1] = np.nan
    bars = closes(bar=3 * 3600, zn=prices[0], fu=prices[1])
    bars = replace(bars, open=bars.close * (1 + rng.normal(0, 0.01, bars.close.shape)))
    execution = {"delay": delay, "fill": fill, "fee_bps": 5}

    run = limited(
        bars, hold=hold, execution=execution, daily_loss_limit=0.003, max_drawdown=0.01, cool_down=1
    )

    *_, live = Live(bars, run.strategy, run.execution, run.risk, run.windows[0].rules).play(bars)
    again = settle(run.offers, run.signals, run.strategy)
    assert live.signals == run.signals
    assert [live.paper.profit, again.profit] == pytest.approx([run.net.profit] * 2, abs=1e-6)


def test_summary_reports_halts():
    bars, rules = losing_days(3), rule_set(CRASH)
    filled = {"execution": {"fill": "close"}}

    summary = run_backtest(bars, filled | {"risk": {"max_drawdown": 0.015}}, rules=rules).summary
    as_before = run_backtest(bars, filled, rules=rules).summary

    [halt] = summary["halts"]
    assert (halt["limit"], halt["time"][:16], halt["lifted"]) == ("max_drawdown", "2024-03-02T12:00", None)
    assert (
        "risk.max_drawdown halted trading 1 time (2024-03-02), for 50% of the bars" in summary["warnings"][0]
    )
    assert (summary["signals"], as_before["signals"], as_before["halts"]) == (2, 3, [])


def test_sweep_respects_limits_and_can_vary_them():
    config = {
        "data": {"simulate": {"assets": 2, "pairs": 1, "days": 20, "effect": 5}},
        "research": {"permutations": 1000, "placebo": False},
        "walk_forward": {"split": "80%"},
        "execution": {"fee_bps": 100},
        "sweep": {"grid": {"risk.daily_loss_limit": [0.0005, 0.5]}},
        "compute": {"workers": 1},
    }

    signals = run_sweep(config).trials.set_index("risk.daily_loss_limit")["signals"]

    assert 0 < signals[0.0005] <= 4 < signals[0.5]
