from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tailedge import load_config, run_bootstrap
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import fit_windows, plan_windows
from tailedge.feeds import SimulationSettings, simulate_market

pytestmark = pytest.mark.slow

QUICK = {"research": {"permutations": 1000, "adaptive": False, "threads": 1}}
COSTLY = {**QUICK, "execution": {"fee_bps": 30, "paper_accounting": True}}


def market(pairs=1, seed=0):
    return simulate_market(SimulationSettings(assets=3, days=40, pairs=pairs, effect=4, seed=seed)).bars


@pytest.fixture(scope="module")
def planted():
    return run_bootstrap(market(), COSTLY, replicates=12)


def test_a_planted_pair_is_a_rule_in_every_replicate_and_far_from_zero(planted):
    pairs = planted.pairs.set_index(["leader", "side", "target"])

    pair = pairs.loc["SIM01", "down", "SIM02"]
    assert pair["selected_share"] == 1
    assert 0 < 4 * pair["lambda_std"] < -pair["lambda_mean"]
    assert pair["lambda_mean"] == pytest.approx(pair["lambda"], abs=pair["lambda_std"])
    assert pairs["selected_share"].sum() < 2
    assert planted.summary["rejected_share"] == 1


def test_costs_above_the_edge_turn_the_whole_fan_to_a_loss(planted):
    assert (planted.summary["gross_profit_share"], planted.summary["net_profit_share"]) == (1, 0)
    assert planted.curves == ["gross", "net", "1%", "5%"]
    assert planted.profit["net"].iloc[-1].tolist() == planted.replicates["net"].tolist()


def test_replicate_zero_is_the_plain_backtest_of_the_split(planted):
    bars, config = market(), load_config({"data": {}, **COSTLY, "walk_forward": {"split": "70%"}})
    windows = fit_windows(bars, plan_windows(bars, config.walk_forward), config.research, config.strategy)

    plain = simulate(bars, windows, config.strategy, config.execution)

    assert planted.replicates.loc[0, "net"] == pytest.approx(plain.net.total_return)
    assert planted.profit.index[[0, -1]].tolist() == plain.oos.index[[0, -1]].tolist()


def test_bars_after_the_split_change_no_estimate():
    bars, config = market(), {**QUICK, "walk_forward": {"split": "2024-02-12"}}
    later = (bars.days >= np.datetime64("2024-02-12"))[:, None]
    other = replace(bars, close=np.where(later, market(seed=1).close, bars.close))

    first, second = (run_bootstrap(data, config, replicates=2) for data in (bars, other))

    pd.testing.assert_frame_equal(first.pairs, second.pairs)
    assert first.replicates.loc[1, "gross"] != second.replicates.loc[1, "gross"]


def test_copies_of_a_row_do_not_make_an_efficient_market_look_inefficient():
    results = [run_bootstrap(market(pairs=0, seed=seed), QUICK, replicates=5) for seed in range(6)]

    assert np.mean([result.summary["rejected_share"] for result in results]) < 0.25


def test_the_fan_draws_each_replicate_and_refuses_an_unknown_curve(planted):
    names = [trace.name for trace in planted.plot("5%").data]

    assert (names.count("Replicates"), names.count("Original fit")) == (12, 1)
    with pytest.raises(ValueError, match="curve is 'equity'"):
        planted.plot("equity")


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="replicates is 1"):
        run_bootstrap(market(), replicates=1)
    with pytest.raises(ValueError, match="split: 2030-01-01 leaves no day to trade"):
        run_bootstrap(market().to_frame(), {"walk_forward": {"split": "2030-01-01"}})
