"""Gains that come from how prices were recorded are named, and never called an edge."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from support.verdicts import FOLLOW, QUICK, TRIGGER, judge, market, noise, planted, quoted, traded
from tailedge.backtest.verdict._assessment import assess
from tailedge.core.signs import agreement
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow

REVERSAL = Rule("a", "up", TRIGGER, "a", -1)


def test_reversal_in_closes_that_hop_between_bid_and_ask_is_called_bounce():
    bars = market(noise(30) / 2)
    sides = np.random.default_rng(5).choice([-1, 1], bars.close.shape)

    verdict = judge(traded(replace(bars, close=bars.close * (1 + 0.001 * sides)), REVERSAL))

    assert "bid-ask bounce in a (" in verdict.warnings[0]
    assert (verdict.label, verdict.reasons[0]) == ("no edge", verdict.warnings[0])


def test_reversal_after_extremes_alone_is_not_called_bounce():
    returns = noise(30)
    returns[1:, 0] -= 0.0015 * (returns[:-1, 0] > TRIGGER)

    verdict = judge(traded(returns, REVERSAL, fee_bps=1))

    assert (verdict.label, verdict.warnings) == ("edge", ())


def test_a_target_that_often_misses_a_bar_is_called_stale():
    bars = market(noise(60, 1) + 0.3 * noise(60, 2, seed=1))
    rows = np.arange(len(bars))
    last_trade = np.maximum.accumulate(rows * (np.random.default_rng(2).random(len(bars)) < 0.7))
    bars.close[:, 1] = bars.close[last_trade, 1]

    [warning] = judge(traded(bars, FOLLOW)).warnings

    assert "stale targets in b (" in warning
    assert "stood still" in warning


@pytest.mark.parametrize(
    ("idle", "warned"), [([0, 0.3, 0], True), ([0.3, 0.3, 0], False), ([0, 0.03, 0], False)]
)
def test_a_target_that_trades_far_less_often_than_its_leader_is_called_stale(idle, warned):
    returns = planted(30)
    still = (np.random.default_rng(3).random(returns.shape) < idle) & (np.abs(returns) < TRIGGER)
    bars = replace(market(np.where(still, 0, returns)), volume=np.where(still, 0.0, 5.0))

    verdict = judge(traded(bars, FOLLOW))

    assert any("in b (idle in " in warning for warning in verdict.warnings) == warned
    assert any("looks like stale targets" in reason for reason in verdict.reasons) == warned


def test_a_target_stamped_one_bar_late_is_called_out_of_step():
    returns = noise(15, 1) + 0.5 * noise(15, 2, seed=1)
    returns[:, 1] = np.roll(returns[:, 1], 1)

    run = traded(returns, FOLLOW, fee_bps=1)
    verdict = judge(run)

    assert (verdict.label, verdict.summary["verdict_as_filled"]) == ("no edge", "edge")
    assert "out of step with its peers in b (it follows a a bar late)" in verdict.reasons[0]
    assert judge(run, trusted_stamps=("[ab]",)).label == "edge"


def test_a_true_lead_on_a_coarse_tick_is_not_called_stale():
    bars = market(planted(60))

    assert not judge(traded(replace(bars, close=np.round(bars.close * 4) / 4), FOLLOW)).warnings


def recorded(artefact, prices, **execution):
    """Rules of the kind that a fit finds in such a record, on an efficient market."""
    settings = {"assets": 4, "days": 25, "pairs": 0, "correlation": 0.7, "prices": prices}
    bars = simulate_market(SimulationSettings(**settings, artefact=artefact)).bars
    leader, direction = ("SIM01", 1) if artefact in ("thin", "copied_opens", "late_file") else ("SIM04", -1)
    threshold = np.nanquantile(bars.returns()[:, bars.symbols.index(leader)], 0.995)
    return traded(bars, Rule(leader, "up", threshold, "SIM04", direction), fee_bps=0.5, **execution)


@pytest.mark.parametrize(
    ("artefact", "prices", "execution", "kind"),
    [
        ("bounce", "trades", {}, "bid-ask bounce"),
        ("bounce", "closes", {}, "bid-ask bounce"),
        ("thin", "trades", {}, "stale targets"),
        ("thin", "closes", {}, "stale targets"),
        ("bad_prints", "closes", {}, "bad prints"),
        ("bad_prints", "quotes", {"cross_spread": True}, "bad prints"),
        ("copied_opens", "trades", {"fill": "next_open"}, "copied opens"),
        ("late_file", "trades", {"fill": "next_open"}, "a file out of step with its peers"),
        ("late_file", "quotes", {"cross_spread": True}, "a file out of step with its peers"),
        ("pulled_quotes", "quotes", {}, "pulled quotes"),
        ("pulled_quotes", "trades", {"fill": "next_open"}, "bad prints"),
    ],
)
def test_a_gain_that_the_recording_made_is_no_edge_and_is_named(artefact, prices, execution, kind):
    verdict = judge(recorded(artefact, prices, **execution))

    assert (verdict.summary["verdict_as_filled"], verdict.label) == ("edge", "no edge")
    assert f"looks like {kind} in SIM04 (" in verdict.reasons[0]


def test_a_file_that_is_late_on_a_few_days_loses_those_days_gains():
    returns = noise(50, 1) + 0.3 * noise(50, seed=1)
    returns[-480:, 1] = np.roll(returns[-480:, 1], 1)
    bars = quoted(market(returns))
    bars = replace(bars, times=bars.times[0] + np.arange(len(bars)) * 180 * 10**9, bar=timedelta(minutes=3))

    [artefact] = judge(traded(bars, FOLLOW, fee_bps=1)).summary["artefacts"]

    assert "on some days, first on 2024-01-10" in artefact["text"]


@pytest.mark.parametrize(("sharing", "label"), [(1, "no edge"), (4, "edge")])
def test_a_spike_that_several_assets_share_is_a_market_move_and_no_bad_print(sharing, label):
    returns = noise(15, assets=4)
    rows = np.random.default_rng(1).choice(len(returns) // 3, 40, replace=False) * 3
    returns[rows, :sharing], returns[rows + 1, :sharing] = 0.02, -0.019

    verdict = judge(traded(returns, replace(REVERSAL, threshold=0.01), fee_bps=1))

    assert (verdict.label, "bad prints" in str(verdict)) == (label, sharing == 1)


def test_an_artefacts_losses_stay_in_the_attainable_account():
    found = assess(recorded("pulled_quotes", "quotes"), QUICK)

    assert found.artefacts
    assert not found.excluded.any()
    assert found.attainable.net.total_return < 0


@pytest.mark.parametrize(("artefact", "kind"), [("bounce", "bid-ask bounce"), ("thin", "stale targets")])
def test_a_fit_does_not_call_an_artefact_a_tail_inefficiency(cli, tmp_path, artefact, kind):
    market = f"assets: 4, days: 15, pairs: 0, correlation: 0.7, prices: closes, artefact: {artefact}"
    (tmp_path / "market.yaml").write_text(f"data: {{simulate: {{{market}}}}}")

    said = " ".join(cli("fit", tmp_path / "market.yaml", "--out", tmp_path / "fit").stdout.split())

    assert "The dependence looks like an artefact" in said
    assert f"looks like {kind} in SIM0" in said
    assert "not efficient" not in said


@pytest.mark.parametrize("bars", [1, 64, 333])
def test_signs_agree_bit_by_bit_as_they_do_by_products(bars):
    first, second = np.random.default_rng(bars).integers(-1, 2, (2, 5, bars), np.int8)
    sums = np.abs(first.astype(int) @ second.T).ravel()
    counts = np.maximum(np.abs(first).astype(int) @ np.abs(second).T, 1).ravel()

    found = agreement(first, second, np.argwhere(np.ones((5, 5))))

    np.testing.assert_array_equal(found, [sums / counts, sums / np.sqrt(counts)])
