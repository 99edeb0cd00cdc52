"""Windows, what each may see, and the result that a Python user gets."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from support.markets import closes, rule_set
from tailedge.backtest.look_ahead._futures import alter_future
from tailedge.backtest.run import backtest, prepare_windows
from tailedge.backtest.settings import (
    BacktestSettings,
    BaselineSettings,
    ComputeSettings,
    WalkForwardSettings,
)
from tailedge.backtest.walk_forward._trading import run_engine
from tailedge.backtest.walk_forward._windows import Window, fit_windows, plan_windows
from tailedge.errors import DataError
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule
from tailedge.research.settings import ResearchSettings
from tailedge.signals.training.fitting import fit_for_trading
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow

MARKET = simulate_market(SimulationSettings(assets=4, days=32, pairs=2, effect=4))
WALK = WalkForwardSettings(train=20, test=5)
TEN_DAYS = closes(a=range(1, 21), start="2024-03-01 12:00Z", bar=12 * 3600)


def rows(**settings):
    return [(w.train_start, w.start, w.stop) for w in plan_windows(TEN_DAYS, WalkForwardSettings(**settings))]


def settings(**sections):
    return BacktestSettings(data={}, walk_forward=WALK, **sections)


def walk(bars, strategy=None, execution=None):
    strategy, execution = strategy or StrategySettings(), execution or ExecutionSettings()
    windows = prepare_windows(bars, settings(strategy=strategy, execution=execution), None)
    return windows, run_engine(bars, windows, strategy, execution)


@pytest.fixture(scope="module")
def result():
    execution = ExecutionSettings(fee_bps=1, paper_accounting=True)
    return backtest(MARKET.bars, settings(execution=execution, baseline=BaselineSettings(rebalance=1)))


def test_rolling_windows_keep_their_length_and_the_last_trades_what_is_left():
    assert rows(train=3, test=3) == [(0, 6, 12), (6, 12, 18), (12, 18, 20)]


def test_expanding_windows_start_at_the_first_bar():
    assert rows(train=6, test=2, mode="expanding") == [(0, 12, 16), (0, 16, 20)]


@pytest.mark.parametrize("split", ["2024-03-08", "70%"])
def test_a_split_gives_one_window(split):
    assert rows(split=split) == [(0, 14, 20)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train": 10}, "needs at least 11 trading days, and the data hold 10 trading days, 2024-03-01 to"),
        ({"split": "2024-03-01"}, "leaves no day to train on"),
        ({"split": "2024-03-11"}, "leaves no day to trade"),
    ],
)
def test_too_little_data_is_refused_with_the_counts(settings, message):
    with pytest.raises(DataError, match=message):
        rows(**settings)


@pytest.mark.parametrize("split", ["March", "0%", "100%", "2024-13-01", 0.7])
def test_a_split_must_be_a_date_or_a_share(split):
    with pytest.raises(ValidationError, match="neither a date nor a share"):
        WalkForwardSettings(split=split)


def test_the_first_out_of_sample_bar_can_trigger():
    bars = closes(zn=[100, 100, 97, 97], fu=[50] * 4)
    window = Window(0, 2, 4, rule_set(Rule("zn", "down", -0.02, "fu", -1)))

    [signal] = run_engine(bars, [window], StrategySettings(), ExecutionSettings())

    assert signal.time == bars.times[2]


def test_each_window_has_the_rules_that_a_live_refit_would_find(result):
    window = result._simulation.windows[1]
    settings = ResearchSettings(), StrategySettings(), ExecutionSettings()

    assert fit_for_trading(MARKET.bars.rows(5 * 450, 25 * 450), *settings).rules == window.rules
    assert window.rules.train_end < MARKET.bars.times[window.start]


def test_the_placebo_is_repeated_once_half_the_training_days_are_new(result):
    tested = [window.fit.summary["placebo"] is not None for window in result._simulation.windows]

    assert tested == [True, False, True]


def test_windows_fitted_by_two_workers_have_the_same_rules(result):
    windows = plan_windows(MARKET.bars, WALK)

    fitted = fit_windows(
        MARKET.bars, windows, ResearchSettings(), StrategySettings(), ComputeSettings(workers=2)
    )

    assert [window.rules for window in fitted] == result.rule_sets


@pytest.mark.parametrize("stop", [22 * 450 + 17, 25 * 450, 30 * 450 + 1])
def test_appending_or_altering_later_data_changes_no_earlier_signal(result, stop):
    end = MARKET.bars.times[stop - 1]
    expected = [signal for signal in result._simulation.signals if signal.time <= end]

    _, truncated = walk(MARKET.bars.rows(0, stop))
    _, altered = walk(alter_future(MARKET.bars, stop, np.random.default_rng(0)))

    assert len(expected) > 3
    assert truncated == expected == [signal for signal in altered if signal.time <= end]
    assert altered != result._simulation.signals


def test_cost_aware_selection_keeps_a_rule_only_while_it_beats_its_round_trip(result):
    gains = sorted(rule.gain_bps for rule in result.rule_sets[0].rules)
    between = (gains[-1] + gains[-2]) / 2
    training = result._simulation.windows[0].training(MARKET.bars)

    def kept(**execution):
        execution = ExecutionSettings(fill="close", **execution)
        return fit_for_trading(training, ResearchSettings(), StrategySettings(cost_aware=True), execution)

    best = kept(fee_bps=between / 4, slippage_bps=between / 4)

    assert [rule.gain_bps for rule in best.rules.rules] == gains[-1:]
    assert best.pairs["selected"].sum() == 1
    assert kept(fee_bps=0.1).rules == result.rule_sets[0]
    assert not kept(spread_ticks=20, tick=1).rules.rules
    assert not kept(fee_bps=2, delay=1).rules.rules, "the planted move is over one bar later"


def test_the_summary_follows_its_definitions(result):
    wide = pd.DataFrame(MARKET.bars.close, MARKET.bars.index, MARKET.bars.symbols).iloc[20 * 450 :]
    following = wide.pct_change().shift(-1)
    gains = [row.direction * following.at[row.time, row.target] for row in result.signals.itertuples()]
    daily = pd.concat(
        [pd.Series([1e6]), result.equity["strategy"].groupby(wide.index.date).last()]
    ).pct_change()
    summary = result.summary

    assert (summary["oos_start"], summary["oos_end"]) == (
        wide.index[0].isoformat(),
        wide.index[-1].isoformat(),
    )
    assert summary["signals"] == len(gains) > 10
    assert summary["gross_bps_per_signal"] == pytest.approx(np.mean(gains) * 1e4)
    assert summary["baseline"]["total_return"] == pytest.approx((wide.iloc[-1] / wide.iloc[0]).mean() - 1)
    assert summary["strategy"]["sharpe"] == pytest.approx(
        daily.mean() / daily.std() * summary["days_per_year"] ** 0.5
    )
    assert summary["days_per_year"] == 261


def test_the_tables_and_the_portfolios_agree(result):
    profit = result.summary["strategy"]["profit"]

    assert result.portfolio.total_profit() == pytest.approx(profit)
    assert result.baseline_portfolio.total_return() == pytest.approx(
        result.summary["baseline"]["total_return"]
    )
    assert result.trades["profit"].sum() == pytest.approx(profit)
    assert result.windows["profit"].sum() == pytest.approx(profit)
    assert result.daily["net"].sum() * 1e6 == pytest.approx(profit)
    assert result.pairs["gross_profit"].sum() == pytest.approx(profit + result.summary["costs"], rel=1e-3)
    assert result.windows["signals"].sum() == result.pairs["signals"].sum() == len(result.signals)
    assert list(result.to_frame().index) == ["strategy", "gross", "baseline", "rebalanced", "attainable"]
    assert "on simulated data" in repr(result)


def test_the_papers_accounting_sums_one_unit_for_each_pair_under_the_level(result):
    bars, expected = MARKET.bars, 0.0
    returns = pd.DataFrame(bars.returns(), columns=bars.symbols)
    for window in result._simulation.windows:
        for _, pair in window.fit.pairs.query("p_value < 0.05").iterrows():
            leader = returns[pair["leader"]].iloc[window.start : window.stop]
            fired = leader > pair["threshold"] if pair["side"] == "up" else leader < pair["threshold"]
            expected += np.sign(pair["lambda"]) * returns[pair["target"]].shift(-1)[leader.index[fired]].sum()

    assert result.summary["unit_profit"]["5%"] == result.unit_profit["5%"].iloc[-1] == pytest.approx(expected)
    assert 0 < result.summary["unit_profit"]["1%"] != pytest.approx(expected)


def test_a_market_without_rules_is_a_normal_result():
    flat = replace(MARKET.bars, close=np.full_like(MARKET.bars.close, 5.0), bid=None, ask=None)

    result = backtest(flat, settings())

    assert result.summary["windows"] == result.summary["windows_without_rules"] == 3
    assert (result.summary["signals"], result.summary["gross_bps_per_signal"]) == (0, None)
    assert result.summary["strategy"]["total_return"] == result.portfolio.total_return() == 0
    assert result.trades.empty
    assert result.pairs.empty
