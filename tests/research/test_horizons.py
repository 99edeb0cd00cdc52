from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pydantic import ValidationError

from support.markets import closes
from support.planted import QUICK, bars_of, extremes, fitted, following, held, noise
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, Rule, RuleSet, fit
from tailedge.research.kernel.events import flip_pvalue
from tailedge.research.search.entries import Entries
from tailedge.research.search.study import strongest
from tailedge.signals import Engine
from tailedge.strategies import StrategySettings


@pytest.mark.parametrize(
    ("bps", "hold"), [([20], 1), ([0, 20], 2), ([8] * 3, 4), ([5] * 6, 8), ([4] * 12, 16), ([3] * 24, 32)]
)
def test_an_effect_gives_one_rule_whose_hold_covers_it(bps, hold):
    found = fitted(following(bps))

    assert held(found) == [("A", "down", "B", 1, hold)]
    assert found.summary["rejected"]


def test_a_rules_gain_is_the_mean_return_over_its_hold():
    returns = following([8] * 3)
    rows = np.flatnonzero(extremes(returns[1:, 0], -1)) + 1

    [rule] = fitted(returns).rules.rules

    assert rule.triggers == len(rows)
    assert rule.gain_bps == pytest.approx(
        1e4 * np.mean([returns[t + 1 : t + 5, 1].sum() for t in rows]), 1e-4
    )


@pytest.mark.parametrize(("prices", "hold", "gain"), [("quotes", 2, 40), ("opens", 2, 40), ("closes", 1, 20)])
def test_a_hold_starts_at_the_first_price_on_offer(prices, hold, gain):
    [rule] = fitted(following([20, 20]), prices).rules.rules

    assert (rule.hold, rule.gain_bps) == (hold, pytest.approx(gain, abs=4))


def test_a_catch_up_after_bars_with_no_trade_is_no_gain():
    bars = bars_of(returns := following([0, 0, 30]), "opens")
    volume = np.ones(returns.shape)
    for lag in (1, 2, 3):
        volume[lag:, 1] *= ~extremes(returns[:, 0], -1)[:-lag]

    assert held(fit(bars, ResearchSettings(**QUICK), effects=False)) == [("A", "down", "B", 1, 4)]
    assert not fit(replace(bars, volume=volume), ResearchSettings(**QUICK), effects=False).rules.rules


def test_one_horizon_without_pooling_is_the_test_of_lambda_alone():
    late, prompt = (fitted(following(bps), horizons=1, pooled=False) for bps in ([0, 20], [20]))

    assert held(late) == []
    assert held(prompt) == [("A", "down", "B", 1, None)]
    assert "hold" not in prompt.pairs
    assert "horizons" not in prompt.rules.settings


def test_the_wider_search_leaves_lambda_as_it_is():
    narrow, wide = fitted(following([20]), horizons=[1], pooled=False), fitted(following([20]))

    assert wide.pairs["lambda"].tolist() == narrow.pairs["lambda"].tolist()


def test_rules_take_their_holds_from_the_stated_horizons():
    assert held(fitted(following([8] * 3), horizons=[10, 3, 3])) == [("A", "down", "B", 1, 3)]


@pytest.mark.parametrize("horizons", [[], [0], [10_001], list(range(1, 66))])
def test_horizons_outside_the_limits_are_refused(horizons):
    with pytest.raises(ValidationError, match="horizons"):
        ResearchSettings(horizons=horizons)


def test_two_sides_that_mirror_each_other_are_found_where_one_alone_is_too_weak():
    one, both = (fitted(following([1.5] * 8, noise(seed=1), sides)) for sides in ([-1], [-1, 1]))

    assert not one.rules.rules
    assert [rule[:4] for rule in held(both)] == [("A", "up", "B", -1), ("A", "down", "B", 1)]


def test_a_rising_market_is_no_effect():
    assert not fitted(noise(assets=6) + 1.5e-4).rules.rules


def test_no_hold_is_longer_than_a_session_has_room_for():
    bars = simulate_market(SimulationSettings(assets=2, days=20, pairs=1, effect=8)).bars

    found = fit(bars, ResearchSettings(**QUICK, horizons=[1, 400]), effects=False)

    assert {rule.hold for rule in found.rules.rules} == {1}
    assert found.summary["detectable_bps"]["400"] > 300 * found.summary["detectable_bps"]["1"]


def test_gains_by_block_equal_a_literal_count_and_no_block_shares_a_return():
    rng, horizon = np.random.default_rng(0), 3
    steps, weights = rng.normal(size=(200, 2)), rng.uniform(1, 2, (200, 2))
    room, drift = rng.choice([0, 9], (200, 2), p=[0.2, 0.8]), np.array([0.1, -0.2])
    rows, literal = np.sort(rng.choice(190, 40)), np.zeros((20, 2))
    for row, bar in product(rows, range(horizon)):
        literal[(row + bar) // 12] += (room[row] > 0) * weights[row] * (steps[row + bar] - drift)
    paths = np.vstack([[0, 0], steps.cumsum(axis=0)[:-1]])
    moves = np.arange(32_700, 32_900).astype("i2")[:, None].repeat(2, axis=1)  # They wrap around.
    entries = Entries(paths.astype("f4"), weights.astype("f4"), room.astype("i2"), moves, drift.astype("f4"))

    found = entries.gains(rows, [horizon])

    summed = [np.bincount(found.blocks[0], own, 20) for own in found.by_block[0].T]
    assert np.transpose(summed) == pytest.approx(literal, abs=1e-4)
    assert len(set(used := found.blocks[0][found.by_block[0].any(axis=1)])) == len(used)


@pytest.mark.parametrize("z", [3.0, 3.3])
def test_the_far_tail_is_close_to_that_of_every_flip(z):
    sizes = np.random.default_rng(0).uniform(0.3, 1, 18)
    sizes /= np.linalg.norm(sizes)
    sums = np.array(list(product([-1, 1], repeat=18))) @ sizes

    assert flip_pvalue(sizes, z) == pytest.approx(np.mean(np.abs(sums) >= z), rel=0.25)


def test_gains_that_are_zero_but_for_rounding_are_no_evidence():
    gains = np.array([1.0] * 10 + [1e-4] * 200, np.float32)[None, :, None]

    assert strongest(gains).p_value.item() > 2.0**-11


@pytest.mark.parametrize(("stated", "own", "hold"), [(None, 3, 3), (2, 3, 2), (1, 3, 1), (None, None, 1)])
def test_a_signal_takes_the_stated_hold_or_else_its_rules(stated, own, hold):
    bars = closes(zn=[100, 97, 97], fu=[50] * 3)
    engine = Engine(bars.symbols, bars.bar, bars.calendar, StrategySettings(hold=stated))
    engine.set_rules(RuleSet("mine", (Rule("zn", "down", -0.02, "fu", -1, hold=own),)))

    assert [signal.hold for step in engine.run(bars) for signal in step.signals] == [hold]


def test_a_key_named_hold_in_an_earlier_format_is_the_users_own():
    rule = '{"leader": "a", "side": "up", "threshold": 0.1, "target": "b", "direction": 1, "hold": 5}'

    holds = [RuleSet.from_json(f'{{"format": {n}, "rules": [{rule}]}}').rules[0].hold for n in (2, 3)]

    assert holds == [None, 5]


def test_an_effect_is_tabulated_by_horizon_hour_volatility_and_month():
    returns = noise(days=40)
    fired = np.zeros(returns.shape)
    fired[:, 1] = extremes(returns[:, 0], -1) & (np.arange(len(returns)) < 31 * 480)
    returns[2:] += 40e-4 * fired[:-2]

    [effect] = fitted(returns, effects=True).summary["effects"]

    january, february = effect["by_month"]
    assert effect["description"] == "B rises in the 2 bars after a sharp fall of A."
    assert [row["low"] > 0 for row in effect["by_horizon"][:3]] == [False, True, True]
    assert (january["month"], february["month"]) == ("1970-01", "1970-02")
    assert january["low"] < 40 < january["high"]
    assert february["low"] < 0 < february["high"]
    assert [row["volatility"] for row in effect["by_volatility"]] == ["calm", "usual", "wild"]
    for table in ("by_time_of_day", "by_volatility", "by_month"):
        assert sum(row["signals"] for row in effect[table]) == effect["signals"]
