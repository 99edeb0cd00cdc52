import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from tailedge import fit_rules, run_backtest
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.feeds import Bars, SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, fit
from tailedge.research.effects.conditional import Excess, conclude

pytestmark = pytest.mark.slow

QUICK = {"placebo": False, "adaptive": False, "permutations": 4096}


def effects_of(bars, **settings):
    return fit(bars, ResearchSettings(**QUICK | settings)).summary["effects"]


def simulated(**settings):
    return simulate_market(SimulationSettings(**settings)).bars


def shocks(assets, seed=0):
    return np.random.default_rng(seed).standard_t(4, (14_400, assets))


def bars_of(returns, minutes=3):
    """Symbols A, B, C and so on. Three-minute bars make 30 days."""
    times = minutes * 60 * 10**9 * np.arange(1, len(returns) + 1)
    close = np.cumprod(1 + 1e-4 * returns, axis=0)
    return Bars(times, tuple("ABCDEFGH"[: close.shape[1]]), close, timedelta(minutes=minutes), AlwaysOpen())


def jumps(series, quantile=0.99):
    return np.sign(series) * (np.abs(series) > np.quantile(np.abs(series), quantile))


def adds(effect):
    return [effect[test] and effect[test]["adds"] for test in ("beyond_market", "beyond_linear")]


def test_a_market_wide_effect_and_four_pairs_are_five_effects():
    fitted = fit(simulated(assets=9, days=40, market_effect=2), ResearchSettings(**QUICK))
    market, *pairs = effects = fitted.summary["effects"]

    assert market["description"].endswith("6 others follow a sharp move of the whole market in the next bar.")
    assert len(market["rules"]) > 50
    assert adds(market) == [False, True]
    assert sorted(effect["description"] for effect in pairs) == [
        "SIM02 falls in the bar after a sharp fall of SIM01.",
        "SIM04 rises in the bar after a sharp rise of SIM03.",
        "SIM06 rises in the bar after a sharp fall of SIM05.",
        "SIM08 falls in the bar after a sharp rise of SIM07.",
    ]
    assert [adds(effect) for effect in pairs] == [[True, True]] * 4

    gains = {(r.leader, r.side, r.target, r.direction): r.triggers * r.gain_bps for r in fitted.rules.rules}
    members = [[tuple(rule.values()) for rule in effect["rules"]] for effect in effects]
    assert sorted(rule for own in members for rule in own) == sorted(gains)
    shares = [sum(map(gains.get, own)) / sum(gains.values()) for own in members]
    assert [effect["share"] for effect in effects] == pytest.approx(shares)
    assert json.loads(json.dumps(effects, allow_nan=False)) == effects


def test_pairs_stay_apart_in_a_tight_market_and_take_in_their_echoes():
    effects = effects_of(simulated(assets=6, days=40, pairs=3, effect=3, correlation=0.7))
    effects = [effect for effect in effects if effect["kind"] != "scattered"]

    assert sorted(effect["description"][:5] for effect in effects) == ["SIM02", "SIM04", "SIM06"]
    assert all(len(effect["rules"]) > 1 for effect in effects)


def test_two_sectors_that_each_follow_themselves_are_two_effects():
    factors = shocks(2, seed=1)
    returns = np.repeat(factors, 3, axis=1) + 0.6 * shocks(6)
    returns[1:] += 3 * np.repeat(np.column_stack([jumps(f) for f in factors.T]), 3, axis=1)[:-1]

    effects = effects_of(bars_of(returns))

    assert sorted("".join(sorted({rule["target"] for rule in e["rules"]})) for e in effects) == ["ABC", "DEF"]


def test_a_linear_lead_adds_to_the_market_but_its_tail_adds_nothing():
    returns = shocks(5)
    returns[1:, 1] -= 0.4 * returns[:-1, 0]

    [effect] = effects_of(bars_of(returns))

    assert effect["description"] == "B goes against a sharp move of A in the next bar."
    assert adds(effect) == [True, False]
    assert abs(effect["beyond_linear"]["gain_left"]) < 0.2


def test_a_bad_print_does_not_make_a_linear_lead_look_like_a_tail_effect():
    returns = shocks(3)
    returns[1:, 1] += 0.4 * returns[:-1, 0]
    returns[5000:5002, 0] = 2000, -1667

    assert adds(effects_of(bars_of(returns))[0]) == [True, False]


def test_a_leader_that_only_mirrors_the_targets_own_reversal_adds_nothing():
    returns = shocks(1, seed=1) + 0.5 * shocks(2)
    returns[1:, 1] -= 0.4 * returns[:-1, 1]

    [effect] = effects_of(bars_of(returns), leaders="A", targets="B")

    assert effect["description"] == "B goes against a sharp move of its own in the next bar."
    assert (effect["kind"], len(effect["rules"])) == ("own", 2)
    assert not any(adds(effect))


def test_the_market_includes_symbols_that_were_not_asked_about():
    markets = [
        simulated(assets=8, days=40, pairs=0, market_effect=2, correlation=0.5, seed=n) for n in range(5)
    ]

    found = [effects_of(m, leaders="SIM01", targets=["SIM02", "SIM03"], scaling="triggers") for m in markets]

    assert all(first["kind"] == "market" and len(first["rules"]) >= 3 for first, *_ in found)
    assert np.median([first["beyond_market"]["gain_left"] for first, *_ in found]) < 1 / 3
    assert sum(len(others) for _, *others in found) <= 1  # One fit in twenty credits a leader by chance.


def test_rules_picked_by_chance_are_scattered_and_add_nothing():
    [effect] = effects_of(bars_of(shocks(8)), correction="none", level=0.05, pooled=False)

    assert effect["kind"] == "scattered"
    assert adds(effect) == [False, False]


def test_a_lead_that_held_on_two_days_alone_is_not_shown_to_add():
    returns = shocks(2)
    returns[:960, 0] *= 2
    returns[1:960, 1] += 8 * jumps(returns[:, 0])[:959]

    effects = effects_of(bars_of(returns))

    assert effects[0]["rules"][0]["leader"] == "A"
    assert not any(adds(effects[0]))


def test_the_best_of_an_effects_p_values_pays_for_every_test_that_could_have_been_picked():
    tested = [Excess(3.0, 1.0, 1e-4), Excess(1.0, 0.0, 0.5)]

    assert conclude(tested, 100, 0.05) == {"adds": True, "p_value": pytest.approx(0.02), "gain_left": 0.25}
    assert not conclude(tested, 1000, 0.05)["adds"]


def test_gaps_a_dead_symbol_and_a_copy_change_no_effect():
    returns = shocks(6)
    returns[1:, 1] += 3 * jumps(returns[:-1, 0])
    bars = bars_of(returns)
    close = bars.close.copy()
    close[::7, 1] = close[:5000, 2] = close[:, 3] = np.nan
    close[:, 4], close[:, 5] = 1.0, close[:, 0]

    [effect] = effects_of(replace(bars, close=close))

    assert {rule["leader"] for rule in effect["rules"]} == {"A", "F"}
    assert adds(effect) == [True, True]


def test_only_the_rules_that_are_kept_are_grouped_and_no_walk_forward_window_groups_any():
    bars = simulated(assets=4, days=24, pairs=2, pair_effects=[2, 8])
    config = {"research": QUICK, "strategy": {"cost_aware": True}, "execution": {"fee_bps": 8}}

    [effect] = fit_rules(bars, config).summary["effects"]
    walk = run_backtest(bars, {**config, "walk_forward": {"split": "90%"}})._simulation

    assert (effect["description"][:5], effect["share"]) == ("SIM04", 1)
    assert "effects" not in walk.windows[0].fit.summary
