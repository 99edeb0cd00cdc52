from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tailedge import fit_rules, run_backtest
from tailedge.errors import ConfigError, DataError
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, Rule, RuleSet, fit, market_test, tail_dependence

KEYS = ["leader", "side", "target"]
QUESTION = {"leaders": "sim01", "targets": ["SIM0[23]"]}
SPLIT = {"walk_forward": {"split": "50%"}, "research": QUESTION, "verdict": {"placebos": 99}}


@pytest.fixture(scope="module")
def bars():
    return simulate_market(SimulationSettings(assets=5, days=24, pairs=2, effect=4)).bars


@pytest.mark.parametrize("scaling", ["none", "targets", "triggers"])
def test_only_the_named_pairs_are_tested_and_corrected_for(bars, scaling):
    fixed = {"scaling": scaling, "adaptive": False, "permutations": 2048, "correction": "bonferroni"}
    whole = fit(bars, ResearchSettings(**fixed))
    part = fit(bars, ResearchSettings(**fixed, **QUESTION))

    same = part.pairs[KEYS].merge(whole.pairs)
    assert part.pairs[KEYS].agg(" ".join, axis=1).tolist() == [
        *("SIM01 up SIM02", "SIM01 up SIM03", "SIM01 down SIM02", "SIM01 down SIM03")
    ]
    columns = ["lambda", "p_value", "threshold", "gain_bps"]
    pd.testing.assert_frame_equal(part.pairs[columns], same[columns])
    weighted = np.minimum(part.pairs["p_value"] / 0.55, part.pairs["horizon_p_value"] / 0.25)
    assert part.pairs["q_value"].tolist() == pytest.approx(np.minimum(4 * weighted, 1))
    assert (part.summary["pairs"], part.summary["placebo"]["pairs"], part.summary["assets"]) == (4, 4, 3)
    assert RuleSet.from_json(part.rules.to_json()) == part.rules
    assert part.rules.settings["targets"] == ["SIM0[23]"]
    assert not {"leaders", "targets"} & set(whole.rules.settings)


def test_the_market_test_does_not_reject_for_a_pair_that_was_not_asked_about(bars):
    returns = pd.DataFrame(bars.returns(), bars.index, bars.symbols)
    settings = ResearchSettings(leaders="SIM05", targets=["SIM02", "SIM05"])

    assert market_test(returns).summary["rejected"]
    assert not market_test(returns, settings=settings).summary["rejected"]
    assert tail_dependence(returns, lag=0, settings=settings)["target"].tolist() == ["SIM02", "SIM02"]


def test_a_misspelt_name_is_refused_but_a_window_that_lacks_one_is_fitted(bars):
    research = {"targets": ["SIM02", "SIM3"]}

    with pytest.raises(DataError, match=r"research.targets names SIM3, .* Did you mean SIM03\?"):
        fit_rules(bars, {"research": research})
    with pytest.raises(DataError, match=r"research.leaders names BTC\*"):
        fit(bars, ResearchSettings(leaders="BTC*"))
    window = fit(bars, ResearchSettings(**research))
    assert window.rules.rules
    assert "names SIM3" in window.warnings[0]


def test_a_leader_needs_no_costs_opens_or_quotes_and_stays_out_of_the_baseline(bars):
    index = np.array([np.nan, 1, 1, 1, 1])
    bare = replace(bars, open=bars.open * index, bid=bars.bid * index, ask=bars.ask * index)
    ticks = {"SIM02": {"tick": 1}, "SIM03": {"tick": 1}}
    execution = {"fill": "next_open", "cross_spread": True, "spread_ticks": 1, "products": ticks}

    result = run_backtest(bare, {**SPLIT, "execution": execution})

    traded = bars.close[-len(result.equity) :, 1:3]
    assert result.summary["baseline"]["total_return"] == pytest.approx(np.mean(traded[-1] / traded[0]) - 1)
    assert set(result.signals["leader"]) == {"SIM01"}
    assert result.summary["costs"] > 0
    assert "SIM01" not in " ".join(result.summary["assumptions"] + result.warnings)


def test_given_rules_may_not_trade_a_symbol_that_is_no_target(bars):
    rules = RuleSet("mine", (Rule("SIM02", "up", 0.001, "SIM01", 1),))

    with pytest.raises(ConfigError, match=r"trade SIM01, which research.targets leaves out"):
        run_backtest(bars, SPLIT, rules=rules)
