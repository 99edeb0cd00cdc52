from dataclasses import replace

import numpy as np
import pytest

from support.verdicts import (
    FOLLOW,
    PER_DAY,
    QUICK,
    TRIGGER,
    in_windows,
    judge,
    market,
    noise,
    planted,
    quoted,
    traded,
)
from tailedge import load_config
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._windows import Window, fit_windows
from tailedge.errors import ConfigError
from tailedge.feeds.clean._rolls import apply_rolls
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow


def test_a_strong_effect_over_two_weeks_is_an_edge():
    run = traded(planted(days=10, bars=2), FOLLOW, slippage_bps=1)

    verdict = judge(run)

    assert verdict.label == "edge"
    assert "is significant" in verdict.reasons[0]
    table = verdict.to_frame()
    assert table.loc["net_return", "low"] > 0
    assert table.loc["excess_return", "value"] == pytest.approx(
        run.net.total_return - run.baseline.total_return
    )


def test_the_gap_to_the_baseline_is_given_as_a_difference():
    for drift, verb in ((0.001, "trailed"), (-0.001, "beat")):
        run = traded(planted() + np.array([0, 0, drift]), FOLLOW)
        gap = abs(run.net.total_return - run.baseline.total_return)

        assert judge(run).reasons[2].startswith(f"It {verb} holding the assets in equal amounts by {gap:.2%}")


def test_costs_above_the_effect_make_it_gross_only():
    verdict = judge(traded(planted(), FOLLOW, fee_bps=20))

    assert verdict.label == "gross only"
    assert "is no profit" in verdict.reasons[0]
    assert "paid 20.00" in str(verdict)


def test_an_effect_that_is_gone_by_the_fill_is_no_edge():
    assert judge(traded(planted(), FOLLOW, delay=1)).label == "no edge"


def test_chance_rules_that_fire_together_are_seldom_an_edge():
    rules = [replace(FOLLOW, target=target) for target in "abcdef"]
    labels, by_signal = [], 0
    for seed in range(60):
        simulation = traded(noise(12, 1, seed) + 0.2 * noise(12, 6, 1000 + seed), *rules, fee_bps=0.001)
        labels.append(assess(simulation, QUICK).label)
        gains = simulation.signal_returns[~np.isnan(simulation.signal_returns)]
        by_signal += gains.mean() / gains.std() * len(gains) ** 0.5 > 1.645

    assert labels.count("edge") <= 4
    assert labels.count("too little data") >= 50  # Three such round trips are far too small to see.
    assert by_signal >= 10  # What counting each signal as evidence would have claimed.


def test_buying_a_rising_market_is_significant_but_loses_to_the_placebos():
    verdicts = [judge(traded(noise(30, seed=seed) + np.array([0, 0.002, 0]), FOLLOW)) for seed in range(10)]

    assert all(verdict.to_frame().loc["net_return", "p_value"] < 0.01 for verdict in verdicts)
    assert sum(verdict.label == "no edge" and "not enough" in verdict.reasons[1] for verdict in verdicts) >= 9


def before_and_after_the_fill(how, early, late):
    """b rises steadily. After a's jump it also moves by `early` before any fill, and by `late` after it."""
    returns = noise(30) + np.array([0, 0.0007, 0])
    fired = np.append(False, returns[:-1, 0] > TRIGGER)
    returns[:, 1] += (early + late) * fired
    bars = market(returns)
    at_fill = bars.close * (1 + early * np.outer(np.roll(fired, -1), [0, 1, 0]))
    if how == "next_open":
        return traded(
            replace(bars, open=np.roll(at_fill, 1, axis=0) * (1 + noise(30, seed=1) / 1000)),
            FOLLOW,
            fill="next_open",
            fee_bps=0.1,
        )
    if how == "latency":
        return traded(
            replace(bars, late_bid=at_fill - 1e-9, late_ask=at_fill + 1e-9), FOLLOW, latency_ms=1, fee_bps=0.1
        )
    returns[:, 1] += late * (np.roll(fired, 2).astype(int) - fired)
    bars = market(returns)
    bars.close[fired & ~np.roll(fired, -1), 1] = np.nan
    return traded(bars, FOLLOW, delay=1, hold=2, fee_bps=0.1)


@pytest.mark.parametrize("how", ["next_open", "latency", "hole"])
def test_only_a_move_after_the_fill_counts_against_the_placebos(how):
    missed, earned = (
        assess(before_and_after_the_fill(how, 0.01, 0), QUICK).evidence,
        assess(before_and_after_the_fill(how, -0.01, 0.005), QUICK).evidence,
    )

    assert missed.net.p_value < 0.01
    assert (missed.cause, earned.cause) == ("no better than luck", "profit")


def test_an_edge_in_a_quiet_target_beats_placebos_in_wild_ones():
    assert judge(traded(planted(bars=2) * [1, 0.01, 30], FOLLOW, fee_bps=0.001)).label == "edge"


def test_one_rule_is_an_edge_even_if_every_other_asset_follows_too():
    returns = noise(assets=8)
    for later in (1, 2):
        returns[later:, 1:] += 0.003 * (returns[:-later, :1] > TRIGGER)

    assert judge(traded(returns, FOLLOW, fee_bps=1)).label == "edge"


def test_nine_days_are_too_little_data_however_good():
    verdict = judge(traded(planted(days=9, effect=0.02), FOLLOW))

    assert verdict.label == "too little data"
    assert verdict.reasons == (
        "A verdict needs 10 days (verdict.min_days), and this run has 9 out-of-sample trading days. "
        "Give more data.",
    )


def test_rules_that_hardly_fire_are_too_little_data():
    returns = noise()
    returns[[100, 300, 500], 0], returns[[101, 301, 501], 1] = 0.02, 0.02

    verdict = judge(traded(returns, replace(FOLLOW, threshold=0.01)))

    assert verdict.label == "too little data"
    assert "signals came on 3" in verdict.reasons[0]


def fitted(bars, train_days):
    windows = [Window(0, train_days * PER_DAY, len(bars))]
    return in_windows(bars, fit_windows(bars, windows, ResearchSettings(), StrategySettings()))


def test_enough_data_and_no_rules_is_no_edge():
    verdict = judge(fitted(market(noise(60)), 45))

    assert verdict.label == "no edge"
    assert "No training window gave a rule" in verdict.reasons[0]


def test_a_fit_that_could_test_nothing_is_too_little_data():
    returns = noise(60)
    returns[: 45 * PER_DAY] = 0

    assert judge(fitted(market(returns), 45)).label == "too little data"


def test_assets_set_aside_get_one_warning_and_one_not_yet_listed_gets_none():
    returns = noise(30, assets=4)
    returns[: 10 * PER_DAY, 1] = returns[: 20 * PER_DAY, 2] = 0
    bars = market(returns)
    bars.close[: 20 * PER_DAY, 3] = np.nan
    windows = [Window(day * PER_DAY, (day + 10) * PER_DAY, (day + 20) * PER_DAY) for day in (0, 10)]

    run = in_windows(bars, fit_windows(bars, windows, ResearchSettings(), StrategySettings()))

    assert [warning for warning in run.warnings if "et aside" in warning] == [
        "Set aside in training: b (in 1 of 2 windows; constant), c (in 2 of 2 windows; constant)."
    ]


def test_without_stated_costs_the_label_is_never_edge():
    free, charged = (judge(traded(planted(bars=2), FOLLOW, fee_bps=fee)) for fee in (0, 1))
    elsewhere = judge(traded(planted(), FOLLOW, products={"c": {"fee_bps": 1}}))

    assert free.caveats[0].startswith("Costs are zero:")
    assert elsewhere.caveats[0].startswith("Costs are zero for b.")
    assert (free.label, elsewhere.label, charged.label) == ("gross only", "gross only", "edge")


def test_days_that_the_rules_were_trained_on_are_no_evidence():
    bars = quoted(market(np.vstack([planted(20, effect=0.01, bars=2), noise(12, seed=1)])))

    partly, wholly = (
        judge(traded(bars, FOLLOW, train_end=int(bars.times[row]))) for row in (19 * PER_DAY, -1)
    )

    assert judge(traded(bars, FOLLOW, fee_bps=1)).label == "edge"
    assert (partly.label, partly.summary["evidence"]["days"]) == ("no edge", 12)
    assert partly.caveats[0].startswith("In-sample rules: 20 of the 32 days")
    assert wholly.label == "too little data"


def test_rules_of_unknown_origin_are_judged_with_a_caveat():
    bars = quoted(market(planted(bars=2)))

    verdict = judge(in_windows(bars, [Window(0, 0, len(bars), RuleSet("mine", (FOLLOW,)))], fee_bps=1))

    assert verdict.label == "edge"
    assert "do not say what they were trained on" in verdict.caveats[0]


@pytest.mark.parametrize(("margin", "lost"), [(0, "all"), (None, "nearly all")])
def test_an_account_that_costs_have_emptied_is_said_so(margin, lost):
    simulation = traded(planted(), FOLLOW, fee_bps=500, leverage=10, margin=margin)

    verdict = judge(simulation)

    assert f"lost {lost} its capital" in verdict.caveats[-1]
    assert simulation.net.total_return == pytest.approx(-1, abs=1e-9 if lost == "all" else 0.01)
    assert verdict.diagnostics.at_delay(0, "gross_return") == simulation.gross.total_return


def test_the_cost_curve_crosses_zero_at_the_break_even_cost():
    simulation = traded(planted(), FOLLOW, fee_bps=2)

    found = judge(simulation).diagnostics

    curve = found.costs["cost_bps"], found.costs["total_return"]
    assert np.interp(simulation.break_even_bps, *curve) == pytest.approx(0, abs=1e-12)
    assert np.interp(2, *curve) == pytest.approx(simulation.net.total_return)
    assert found.cost_bps == pytest.approx(2)


def test_the_delay_table_equals_runs_with_those_delays():
    found = judge(traded(planted(), FOLLOW, fee_bps=2)).diagnostics

    for delay in (1, 5):
        rerun = traded(planted(), FOLLOW, fee_bps=2, delay=delay)
        assert found.at_delay(delay, "net_return") == pytest.approx(rerun.net.total_return)
        assert found.at_delay(delay, "gross_bps") == pytest.approx(rerun.gross_bps_per_signal)


def test_concentration_leaves_out_the_best_days_in_turn():
    returns = np.zeros((4 * PER_DAY, 2))
    triggers = np.arange(4) * PER_DAY + 5
    returns[triggers, 0], returns[triggers + 1, 1] = 0.01, [0.01, 0.05, -0.02, 0.03]

    table = judge(traded(returns, FOLLOW)).diagnostics.concentration

    assert table["days_removed"].tolist() == [0, 1, 2]
    assert table["net_return"].tolist() == pytest.approx([0.007, 0.002, -0.001])


def test_survival_and_gains_follow_each_rule_through_the_windows():
    other = Rule("c", "down", -TRIGGER, "a", -1, gain_bps=5.0)
    sets = [(replace(FOLLOW, gain_bps=20.0), other), (replace(FOLLOW, gain_bps=40.0), other), (other,), ()]
    starts = [day * PER_DAY for day in range(0, 35, 5)]
    windows = [
        Window(starts[n], starts[n + 2], starts[n + 3], RuleSet(str(n), rules))
        for n, rules in enumerate(sets)
    ]

    found = judge(in_windows(quoted(market(planted(30))), windows)).diagnostics

    assert found.survival[["rules", "kept"]].to_numpy().tolist() == [[2, 0], [2, 2], [1, 1], [0, 0]]
    assert (found.survival_rate, found.fresh_survival_rate) == (3 / 5, 1 / 4)
    best = found.rules.iloc[0]
    assert (best["leader"], best["windows"], best["training_bps"]) == ("a", 2, 30)
    assert best["traded_bps"] == pytest.approx(30, abs=6)


def test_too_few_placebos_for_the_level_are_refused():
    with pytest.raises(ConfigError, match=r"399 placebos can never show significance at 0\.001"):
        load_config("demo", {"verdict.level": 0.001})


def test_a_profit_on_series_whose_rolls_cannot_be_placed_is_no_edge():
    bars = quoted(market(planted(bars=2), ["a", "CL=F", "c"]))
    rule = replace(FOLLOW, target="CL=F")

    clean, hiding = (
        judge(traded(apply_rolls(bars, setting), rule, fee_bps=1, multiplier=1000))
        for setting in ("none", "auto")
    )

    assert (clean.label, hiding.label) == ("edge", "unproven")
    assert "rolls cannot be told from returns" in hiding.reasons[0]
