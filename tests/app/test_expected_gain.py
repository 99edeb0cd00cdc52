"""`expected_gain` through the commands."""

import json

import pandas as pd
import pytest

from tailedge import load_config, run_sweep

pytestmark = pytest.mark.slow

CONFIG = """
data: {simulate: {assets: 4, days: 20, pairs: 2, pair_effects: [2, 6], trigger_quantile: 0.99}}
research: {placebo: false, permutations: 2000}
walk_forward: {train: 10d, test: 10d}
strategy: {name: expected_gain, trigger_quantile: 0.99}
execution: {fee_bps: 5, cross_spread: true}
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "tailedge.yaml").write_text(CONFIG, encoding="utf-8")
    return tmp_path / "tailedge.yaml"


def backtest(cli, config, *arguments):
    done = cli("backtest", config, "--out", config.parent / "out", *arguments)
    assert done.returncode == 0, done.stderr
    summary = json.loads((config.parent / "out" / "summary.json").read_text(encoding="utf-8"))
    return " ".join(done.stdout.split()), summary, pd.read_csv(config.parent / "out" / "signals.csv")


def test_a_backtest_sets_expected_against_realised_gain_and_shows_what_it_passed_over(cli, config, page):
    printed, summary, signals = backtest(cli, config)

    review = summary["expected_gain"]
    traded, passed = review["traded"], review["passed_over"]
    assert traded["count"] == sum(bucket["count"] for bucket in review["buckets"]) == len(signals) > 10
    assert traded["expected_bps"] == pytest.approx(signals["expected_bps"].mean(), abs=1e-3)
    assert traded["realised_bps"] == pytest.approx(summary["gross_bps_per_signal"], rel=0.02)
    assert passed["count"] == sum(group["count"] for group in review["reasons"])
    assert 0 < passed["realised_bps"] < passed["round_trip_bps"]
    assert f"The strategy passed over {passed['count']} trades" in printed
    page.goto((config.parent / "out" / "report.html").as_uri())
    assert page.get_by_role("cell", name="Under its round trip").is_visible()


def test_tail_pairs_points_to_it_on_losing_to_costs_and_it_then_stays_flat(cli, config):
    dear = ["--set", "execution.fee_bps=20"]

    printed, summary, signals = backtest(cli, config, *dear, "--set", "strategy.name=tail_pairs")
    assert "--set strategy.name=expected_gain" in printed
    assert "expected_bps" not in signals
    assert "expected_gain" not in summary

    printed, summary, signals = backtest(cli, config, *dear)
    assert (summary["verdict"], len(signals), signals.columns[-1]) == ("no edge", 0, "expected_bps")
    assert "none of their signals were expected to cover their costs" in printed


@pytest.mark.heavy
def test_given_rules_must_hold_gains_and_other_costs_are_warned_of(cli, config, tmp_path):
    assert (
        cli("fit", config, "--out", tmp_path / "plain", "--set", "strategy.name=tail_pairs").returncode == 0
    )
    assert cli("fit", config, "--out", tmp_path / "valued").returncode == 0

    refused = cli("backtest", config, "--out", tmp_path / "no", "--rules", tmp_path / "plain" / "rules.json")
    _, summary, _ = backtest(
        cli, config, "--rules", tmp_path / "valued" / "rules.json", "--set", "execution.fee_bps=9"
    )

    assert refused.returncode == 2
    assert "holds no expected gains" in " ".join(refused.stderr.split())
    assert any("execution.fee_bps changed since" in warning for warning in summary["warnings"])


@pytest.mark.heavy
def test_it_passes_the_check_for_look_ahead(cli, config):
    done = cli("check", config, "--cuts", "1")

    assert done.returncode == 0, done.stdout


def test_a_sweep_weighs_each_trial_against_its_own_costs(config):
    grid = {"strategy.name": ["tail_pairs", "expected_gain"], "execution.fee_bps": [0.5, 5, 20]}

    trials = run_sweep(load_config(config, {"sweep.grid": grid})).trials

    counts = trials.set_index(list(grid))["signals"].sort_index()
    cheap, middling, dear = counts["expected_gain"]
    assert counts["tail_pairs"].min() >= cheap > middling > dear == 0
