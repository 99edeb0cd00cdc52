import numpy as np
import pytest

from support.planted import QUICK, bars_of, following, noise
from tailedge import run_backtest
from tailedge.errors import ConfigError, DataError
from tailedge.research import Rule, RuleSet

pytestmark = pytest.mark.slow


def market(bps=(10, 10, 10)):
    """B follows A's falls, and moves by 1.5 times D besides."""
    returns = following(bps, noise(days=40))
    returns[:, 1] += 1.5 * returns[:, 3]
    return bars_of(returns)


def run(bars, rules=None, execution=None, **strategy):
    config = {
        "research": QUICK | {"targets": "B"},
        "walk_forward": {"split": "50%"},
        "strategy": strategy,
        "execution": {"fee_bps": 1, "shortable": True, **(execution or {})},
    }
    return run_backtest(bars, config, rules=rules)


def test_a_hedge_sells_the_training_beta_at_its_own_costs_and_takes_out_the_markets_noise():
    plain, hedged = run(market()), run(market(), hedge="D")

    values = hedged.portfolio.asset_value(group_by=False)
    values = values[values["B"] != 0]
    assert hedged.rule_sets[0].hedge.betas["B"] == pytest.approx(1.5, abs=0.05)
    assert (values["D"] / values["B"]).median() == pytest.approx(-1.5, abs=0.05)
    assert hedged.summary["costs"] == pytest.approx(2.5 * plain.summary["costs"], rel=0.1)
    assert np.diff(hedged.equity["gross"]).std() < 0.75 * np.diff(plain.equity["gross"]).std()
    assert hedged.pairs["gross_profit"].sum() == pytest.approx(hedged.equity["gross"].iloc[-1] - 1e6)


def test_expected_gain_counts_the_hedges_round_trip():
    [rules] = run(market(), name="expected_gain", hedge="D").rule_sets

    assert rules.gains.of("B")[0].cost_bps == pytest.approx(2 + 1.5 * 4, rel=0.05)


def test_a_hedge_that_cannot_be_sold_short_leaves_no_signal():
    assert not run(market(), execution={"products": {"D": {"shortable": False}}}, hedge="D").summary[
        "signals"
    ]


def test_an_unknown_hedge_and_rules_without_betas_are_refused():
    with pytest.raises(ConfigError, match=r"strategy\.hedge: the data have no symbol 'DD'\. Did you mean D"):
        run(market(), hedge="DD")
    with pytest.raises(DataError, match="holds no betas on D"):
        run(market(), RuleSet("mine", (Rule("A", "down", -0.002, "B", 1),)), hedge="D")
