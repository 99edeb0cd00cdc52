import json

import numpy as np
import pytest

from support.planted import bars_of, extremes, fitted, following, held, noise, plant
from tailedge import run_backtest
from tailedge.errors import DataError
from tailedge.research import RuleSet
from tailedge.signals import Engine


def with_a_factor(assets=20, days=30):
    returns = noise(days, assets + 1)
    return 0.8 * returns[:, 1:] + 0.6 * returns[:, :1]


def reverting(bps=(3,), **size):
    returns = with_a_factor(**size)
    return plant(returns, extremes(returns - returns.mean(axis=1, keepdims=True), -1), bps)


def after(series_of, bps, returns):
    return plant(returns, extremes(series_of(returns), -1)[:, None], bps)


def findings(found):
    return [(one["kind"], one["leader"], one["side"], one["direction"]) for one in found.summary["shared"]]


def test_a_reversal_too_weak_for_any_pair_is_one_effect_with_a_rule_for_each_member():
    found = fitted(reverting(), effects=True)

    [effect] = [one for one in found.summary["effects"] if one["shared"]]
    assert findings(found) == [("own", None, "down", 1)]
    assert (effect["kind"], len(effect["rules"])) == ("own", 20)
    assert found.summary["rejected"]
    assert not fitted(reverting(), pooled=False).summary["shared"]


def test_the_markets_extreme_is_one_finding_although_every_asset_moves_with_it():
    found = fitted(after(lambda r: r.mean(axis=1), [-4] * 3, with_a_factor()), effects=True)

    assert findings(found) == [("market", "the market", "down", -1)]
    assert found.summary["effects"][0]["description"].endswith("bars after a sharp fall of the whole market.")


def test_one_leader_of_all_is_one_finding_and_not_the_markets():
    found = fitted(after(lambda r: r[:, 0], [6], with_a_factor()), effects=True)

    assert [one for one in findings(found) if one[0] != "own"] == [("leader", "S00", "down", 1)]
    assert found.summary["effects"][0]["kind"] == "lead"
    assert len(found.summary["effects"][0]["rules"]) >= 19


def test_one_strong_pair_gives_no_rules_for_the_other_targets():
    assert held(fitted(following([60], noise(assets=8)))) == [("A", "down", "B", 1, 1)]


def test_named_leaders_leave_the_market_untested():
    found = fitted(after(lambda r: r.mean(axis=1), [-8], with_a_factor()), leaders=["S01"])

    assert {rule.leader for rule in found.rules.rules} <= {"S01"}
    assert "market" not in [kind for kind, *_ in findings(found)]


def test_the_engine_fires_where_training_did_in_any_order_of_symbols():
    returns = after(lambda r: r.mean(axis=1), [-8], reverting([6], assets=8))
    bars, rules = bars_of(returns), RuleSet.from_json(fitted(returns).rules.to_json())

    def signals(symbols):
        engine = Engine(symbols, bars.bar, bars.calendar)
        engine.set_rules(rules)
        steps = engine.run(bars.select(symbols))
        return sorted((s.leader, s.side, s.target, s.time) for step in steps for s in step.signals)

    given = signals(bars.symbols)
    assert {rule.shared for rule in rules.rules} >= {"own", "market"}
    assert given == signals(bars.symbols[::-1])
    for rule in rules.rules:
        count = sum(one[:3] == (rule.leader, rule.side, rule.target) for one in given)
        assert 0 <= count - rule.triggers <= 1


def test_an_asset_that_stands_still_while_the_market_leaps_has_no_extreme_of_its_own():
    rules, returns = fitted(reverting([6], assets=8)).rules, np.zeros((3, 8))
    returns[1, 1:], returns[2, 0] = 0.01, -0.01
    engine = Engine((bars := bars_of(returns)).symbols, bars.bar, bars.calendar)
    engine.set_rules(rules)

    fired = [step.time for step in engine.run(bars) for signal in step.signals if signal.leader == "A"]

    assert fired == [bars.times[2]]


def test_a_rule_on_the_market_without_its_basket_is_refused():
    stored = json.loads(fitted(reverting()).rules.to_json())
    del stored["basket"]

    with pytest.raises(DataError, match="reads the market"):
        RuleSet.from_json(json.dumps(stored))


@pytest.mark.slow
def test_expected_gain_pools_the_members_of_a_slow_shared_reversal_and_proves_an_edge():
    config = {
        "walk_forward": {"split": "50%"},
        "strategy": {"name": "expected_gain"},
        "execution": {"fee_bps": 0.5, "shortable": True},
    }

    result = run_backtest(bars_of(reverting([1.5] * 7, assets=30, days=40)), config)

    assert result.verdict.label == "edge"
    assert result.signals["target"].nunique() >= 27
    assert result.signals["hold"].median() == 8
