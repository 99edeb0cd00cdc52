import numpy as np
import pytest

from support.planted import QUICK, bars_of, fitted, following, noise
from tailedge import run_backtest
from tailedge._reports.backtest.next_step import next_step
from tailedge.research import Rule, RuleSet

pytestmark = pytest.mark.slow


def backtest(returns, fee=1, train=20, rules=None, **research):
    sections = {"walk_forward": {"train": train, "test": 20}, "research": QUICK | research}
    return run_backtest(
        bars_of(returns), sections | {"execution": {"fee_bps": fee, "shortable": True}}, rules=rules
    )


@pytest.mark.parametrize("horizon", [1, 8])
def test_an_effect_of_the_detectable_size_is_found_about_four_times_in_five(horizon):
    found = []
    for seed in range(40):
        if not seed % 10:
            least = fitted(noise(seed=seed)).summary["detectable_bps"][str(horizon)]
        rules = fitted(following([least / horizon] * horizon, noise(seed=seed))).rules.rules
        found.append(("A", "down", "B", 1) in [(r.leader, r.side, r.target, r.direction) for r in rules])

    assert 0.65 <= np.mean(found) <= 0.95


def test_no_edge_states_what_it_rules_out_beside_the_round_trip():
    result = backtest(noise(days=40))

    least = result.summary["detectable_bps"]
    assert result.verdict.label == "no edge"
    assert list(least) == ["1", "2", "4", "8", "16", "32"]
    assert least["1"] == pytest.approx(4.9 * 10 / np.sqrt(48), rel=0.2)  # 48 triggers, and 10 bp of noise.
    assert f"{least['1']:.1f} bp over 1 bar" in str(result.verdict)
    assert "A round trip costs 4.0 bp" in str(result.verdict)


def test_a_blind_run_is_too_little_data_and_the_days_that_it_asks_for_would_do():
    blind = backtest(3 * noise(days=40))
    days = blind.verdict._assessment.power.days

    assert (blind.verdict.label, blind.verdict.cause) == ("too little data", "a blind test")
    assert f"Training on about {days} days would do" in str(blind.verdict)
    assert f"about {days + 10}" in next_step(blind, "my.yaml", str)
    assert backtest(3 * noise(days=days + 20), train=days).summary["detectable_bps"]["1"] < 12 * 1.15


def test_a_blind_run_says_how_few_pairs_would_do():
    blind = backtest(1.7 * noise(days=40, assets=8))
    pairs = blind.verdict._assessment.power.pairs

    assert 2 <= pairs < 128
    assert f"naming {pairs} pairs" in str(blind.verdict)
    assert backtest(1.7 * noise(days=40, assets=8), leaders="A", targets="B").verdict.label == "no edge"


def test_higher_costs_make_the_same_run_sharp_enough():
    assert backtest(3 * noise(days=40), fee=5).verdict.label == "no edge"


def test_linear_is_measured_by_its_own_signals_and_not_by_the_search_of_the_tails():
    returns = noise()
    returns[1:, 1] += 0.5 * returns[:-1, 0]
    sections = {"strategy": {"name": "linear"}, "walk_forward": {"train": 10, "test": 20}}

    summary = run_backtest(bars_of(returns), sections | {"execution": {"fee_bps": 1}}).summary

    assert summary["detectable_bps"] == {"1": pytest.approx(29 / np.sqrt(summary["signals"]), rel=0.4)}


def test_given_rules_are_measured_by_the_noise_of_their_own_signals():
    def given(threshold, hold):
        rules = RuleSet("mine", (Rule("A", "down", threshold, "B", 1, hold=hold),))
        return backtest(noise(seed=2), rules=rules)

    often, seldom = given(-0.002, 1), given(-0.003, 40)

    assert often.summary["detectable_bps"]["1"] == pytest.approx(
        2.9 * 10 / np.sqrt(len(often.signals)), rel=0.3
    )
    assert (often.verdict.label, seldom.verdict.label) == ("no edge", "too little data")
