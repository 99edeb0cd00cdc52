import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tailedge.core.bars import matrices
from tailedge.errors import DataError, InputError
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.research import ResearchSettings, RuleSet, dtd, fit, rank_transform, tail_index_transform
from tailedge.research.fitting.fit_job import FitJob
from tailedge.research.fitting.window import keep_rules, rules_below, run_fit, with_every_pair
from tailedge.research.settings import method_of
from tailedge.research.stats.scaling import Scaler, clock_times, scale_window
from tailedge.signals import Engine

pytestmark = pytest.mark.slow

LAMBDA = {"horizons": 1, "pooled": False}


@pytest.fixture(scope="module")
def market():
    return simulate_market(SimulationSettings(assets=8, days=30, pairs=4))


@pytest.fixture(scope="module")
def fitted(market):
    return fit(market.bars)


def names(rules):
    return {(rule.leader, rule.side, rule.target, rule.direction) for rule in rules}


def pair(result, leader, side, target):
    return result.pairs.set_index(["leader", "side", "target"]).loc[leader, side, target]


def with_column(bars, column, prices):
    close = bars.close.copy()
    close[:, column] = prices
    return replace(bars, close=close)


def test_the_planted_pairs_become_the_rules(market, fitted):
    assert names(fitted.rules.rules) == names(market.planted)
    assert fitted.summary["rejected"]
    assert (fitted.summary["pairs"], fitted.summary["selected"]) == (128, 4)
    assert fitted.summary["placebo"]["shift"] == "days"
    assert not fitted.warnings
    assert json.loads(json.dumps(fitted.summary, allow_nan=False)) == fitted.summary
    assert list(fitted.pairs)[:7] == ["leader", "side", "target", "lambda", "p_value", "q_value", "selected"]


def test_an_efficient_market_gives_no_rules():
    result = fit(simulate_market(SimulationSettings(assets=8, days=30, pairs=0)).bars)
    assert not result.summary["rejected"]
    assert not result.rules.rules
    assert RuleSet.from_json(result.rules.to_json()) == result.rules


def test_pairs_are_classed_by_product_and_by_direction(market):
    symbols = ("rb2405", "rb2410", "hc2405", "zn2405", "a", "b", "c", "d")
    result = fit(replace(market.bars, symbols=symbols))
    assert pair(result, "rb2405", "down", "rb2410")[["kind", "effect"]].tolist() == [
        "in-product",
        "co-directional",
    ]
    assert pair(result, "a", "down", "b")[["kind", "effect"]].tolist() == ["cross-product", "contrarian"]


@pytest.mark.parametrize(
    ("keys", "transform", "thinning", "slack"),
    [({"preset": "paper"}, tail_index_transform, 10, 1e-12), ({"scaling": "none"}, rank_transform, 1, 0.002)],
)
def test_lambda_is_that_of_the_public_functions_on_unbroken_pairs_of_bars(
    market, keys, transform, thinning, slack
):
    # The fit breaks a target's ties in rank, which moves λ a little.
    returns = market.bars.returns()
    both = np.column_stack([returns[:-1, 0], returns[1:, 1]])
    x, y = transform(both[~np.isnan(both).any(axis=1)][::thinning]).T

    found = pair(fit(market.bars, ResearchSettings(**keys)), "SIM01", "down", "SIM02")

    assert found["lambda"] == pytest.approx(dtd(-x, y), abs=slack)
    assert found["rows"] == 30 * (450 - 2 * 3) // thinning


def test_a_rule_carries_its_raw_threshold_and_training_record(market, fitted):
    returns, rule = market.bars.returns(), fitted.rules.rules[0]
    after = returns[1:, 1][returns[:-1, 0] < rule.threshold]
    assert rule.threshold == pytest.approx(np.nanquantile(returns[:, 0], 0.005))
    assert rule.triggers == np.isfinite(after).sum()
    assert rule.gain_bps == pytest.approx(-1e4 * np.nanmean(after))
    assert rule.target_volatility == pytest.approx(np.nanstd(returns[:, 1]))
    assert fitted.rules.scaling is None


def test_the_paper_preset_selects_on_raw_p_values_and_shows_both_verdicts(market):
    result = fit(market.bars, ResearchSettings(preset="paper"))
    assert result.pairs["selected"].equals(result.pairs["p_value"] < 0.01)
    assert (result.pairs["permutations"] == 10_000).all()
    assert result.summary["expected_by_chance"] == pytest.approx(1.28)
    assert (
        result.summary["rejected"]
        == result.summary["rejected_by_by"]
        == (result.pairs["q_value"].min() <= 0.01)
    )
    assert rules_below(result, 0.01) == result.rules
    assert len(rules_below(result, 0.2).rules) == (result.pairs["p_value"] < 0.2).sum()


def test_a_key_overrides_its_preset_even_with_a_false_value():
    method = method_of(ResearchSettings(preset="paper", thinning="1", strict_p_values="false"))
    assert (method.thinning, method.strict_p_values, method.margins) == (1, False, "tail_index")
    assert method_of(ResearchSettings(min_triggers=0)).min_triggers == 0


def test_a_significant_pair_with_few_triggers_is_no_rule(market):
    result = fit(market.bars, trigger_quantile=0.9995)
    assert (result.summary["significant"], result.summary["selected"]) == (4, 0)
    assert set(result.pairs["dropped"]) == {"", "too few training triggers"}


def test_a_significant_pair_that_lost_money_in_training_is_no_rule(market):
    returns = np.nan_to_num(market.bars.returns())
    returns[np.argmin(returns[:-1, 0]) + 1, 1] = 0.5
    bars = with_column(market.bars, 1, np.cumprod(1 + returns[:, 1]))
    strict, lax = (fit(bars, ResearchSettings(**LAMBDA, require_gain=own)) for own in (True, False))
    assert "no training gain" in pair(strict, "SIM01", "down", "SIM02")["dropped"]
    assert pair(lax, "SIM01", "down", "SIM02")["selected"]


def test_keeping_some_rules_updates_the_id_the_table_and_the_summary(fitted):
    kept = keep_rules(fitted, fitted.rules.rules[1:], "too dear")
    assert kept.summary["rules"] == kept.rules.id != fitted.rules.id
    assert kept.summary["selected"] == kept.pairs["selected"].sum() == 3
    assert pair(kept, "SIM01", "down", "SIM02")["dropped"] == "too dear"
    assert keep_rules(keep_rules(fitted, [], "none"), [], "none").summary["selected"] == 0


def test_threads_placebo_column_order_and_empty_symbols_change_nothing(market, fitted):
    bars = market.bars
    fields = {
        name: np.column_stack([own[:, ::-1], own[:, 0] * np.nan]) for name, own in matrices(bars).items()
    }
    shuffled = replace(bars, symbols=(*bars.symbols[::-1], "AAA"), **fields)
    for threads in (1, 2):
        again = fit(shuffled, ResearchSettings(threads=threads, placebo=False))
        assert again.rules.id == fitted.rules.id
        assert again.summary["market_p_value"] == fitted.summary["market_p_value"]
        pd.testing.assert_frame_equal(again.pairs, fitted.pairs, check_exact=True)


def test_a_late_listing_costs_other_pairs_no_rows(market, fitted):
    late = np.where(np.arange(len(market.bars)) < 15 * 450, np.nan, market.bars.close[:, 7])
    result = fit(with_column(market.bars, 7, late))
    assert (
        pair(result, "SIM01", "down", "SIM02")["lambda"] == pair(fitted, "SIM01", "down", "SIM02")["lambda"]
    )
    assert pair(result, "SIM07", "up", "SIM08")["rows"] == 15 * 444


def test_assets_that_never_trade_together_are_not_tested_as_a_pair(market):
    early = np.arange(len(market.bars)) < 15 * 450
    bars = with_column(market.bars, 6, np.where(early, market.bars.close[:, 6], np.nan))
    result = fit(with_column(bars, 7, np.where(early, np.nan, bars.close[:, 7])))
    assert (result.summary["pairs"], result.summary["untested_pairs"]) == (124, 4)
    assert result.warnings == ("4 pairs share too few rows and were not tested.",)


@pytest.mark.parametrize("preset", ["robust", "paper"])
@pytest.mark.parametrize(
    ("prices", "reason"),
    [
        (lambda own, rows: np.nan, "all missing"),
        (lambda own, rows: 5.0, "constant"),
        (lambda own, rows: np.where(rows % 2, 0.1 + 0.2, 0.3), "constant"),
        (lambda own, rows: own[rows // 23 * 23], "mostly stale"),
        (lambda own, rows: np.where(rows < 300, own, np.nan), "too few exceedances"),
        (lambda own, rows: 1.0 + rows, "too few exceedances"),
    ],
)
def test_a_degenerate_asset_is_set_aside_with_the_reason(market, preset, prices, reason):
    bars = market.bars.select(market.bars.symbols[:3])
    bars = with_column(bars, 2, prices(bars.close[:, 2], np.arange(len(bars))))
    result = fit(bars, ResearchSettings(preset=preset, permutations=200))
    assert list(result.set_aside) == ["SIM03"]
    assert result.set_aside["SIM03"].startswith(reason)
    assert result.summary["pairs"] == 8
    assert f"SIM03 ({reason}" in result.warnings[0]


@pytest.mark.parametrize("scaling", ["none", "triggers"])
def test_a_window_with_nothing_to_test_says_so(market, scaling):
    result = fit(
        replace(market.bars, close=np.ones_like(market.bars.close)), ResearchSettings(scaling=scaling)
    )
    assert (result.summary["pairs"], result.summary["market_p_value"]) == (0, None)
    assert not result.summary["rejected"]
    assert "No pair could be tested" in result.warnings[-1]
    assert json.dumps(result.summary, allow_nan=False)


@pytest.mark.parametrize("rows", [0, 1, 2, 300])
def test_too_short_a_window_is_refused_with_the_length_needed(market, rows):
    with pytest.raises(DataError, match=r"Too little data.*takes 402"):
        fit(market.bars.rows(0, rows))


def test_the_length_that_the_refusal_names_is_enough(market):
    assert fit(market.bars.rows(0, 402 + 6)).summary["rows"] == 402
    with pytest.raises(DataError):
        fit(market.bars.rows(0, 401 + 6))


def test_prices_in_a_frame_are_pointed_to_the_right_function(market):
    with pytest.raises(InputError, match="fit_rules"):
        fit(market.bars.to_frame())


def test_few_flips_give_no_p_value_of_zero_and_a_warning(market):
    result = fit(market.bars, ResearchSettings(**LAMBDA, permutations=9, adaptive=False))
    assert result.pairs["p_value"].min() == 0.1
    assert not result.rules.rules
    assert sum("Raise research.permutations" in warning for warning in result.warnings) == 2


def test_lambda_alone_goes_as_deep_as_selection_needs_and_no_deeper_than_allowed(market):
    bars = market.bars.select(market.bars.symbols[:2])
    strict = {"correction": "bonferroni", "level": 1e-4, "placebo": False, **LAMBDA}
    deep = pair(fit(bars, ResearchSettings(**strict)), "SIM01", "down", "SIM02")
    assert (deep["permutations"], deep["p_value"], deep["selected"]) == (640_000, 1 / 640_001, True)
    capped = fit(bars, ResearchSettings(**strict, max_permutations=50_000))
    assert (capped.pairs["permutations"].max(), capped.summary["selected"]) == (50_000, 0)
    assert "Raise research.max_permutations" in capped.warnings[-1]


def test_a_pair_that_no_flip_reaches_takes_its_normal_tail_and_more_flips_only_if_that_is_not_enough(market):
    bars = market.bars.select(market.bars.symbols[:2])

    def planted(level):
        settings = ResearchSettings(
            correction="bonferroni", level=level, max_permutations=50_000, placebo=False, horizons=1
        )
        return pair(fit(bars, settings, effects=False), "SIM01", "down", "SIM02")

    settled, doubtful = planted(1e-4), planted(1e-30)

    assert (settled["permutations"], settled["selected"]) == (10_000, True)
    assert 2 <= settled["p_value"] / (2 * norm.sf(abs(settled["z"]))) <= 4
    assert (doubtful["permutations"], doubtful["selected"]) == (50_000, False)


def test_bootstrap_replicates_scatter_around_the_fit(market, fitted):
    replicates = [
        with_every_pair(
            *run_fit(FitJob(lambda: market.bars, ResearchSettings(), 0.995, np.random.default_rng(seed)))
        )
        for seed in (0, 1, 2, 0)
    ]
    values = [pair(replicate, "SIM01", "down", "SIM02")["lambda"] for replicate in replicates]
    assert len(set(values)) == len({replicate.rules.id for replicate in replicates}) == 3
    assert np.mean(values) == pytest.approx(pair(fitted, "SIM01", "down", "SIM02")["lambda"], abs=0.08)
    assert replicates[0].summary["placebo"] is None


def test_thinning_can_be_read_from_the_data(market):
    assert fit(market.bars, ResearchSettings(thinning="auto")).summary["thinning"] >= 1


def test_progress_reaches_the_end_of_each_task(market):
    last = {}
    fit(market.bars, progress=lambda label, done, total: last.update({label: done == total}))
    assert last == dict.fromkeys(
        ["Preparing the returns", "Testing pairs", "Placebo", "Grouping rules"], True
    )


def test_the_engine_scales_as_the_fit_did(market):
    bars = market.bars
    rules = RuleSet.from_json(fit(bars, ResearchSettings(**LAMBDA, scaling="triggers")).rules.to_json())
    restarted = {
        name: scale.model_copy(update={"level": 1.0}) for name, scale in rules.scaling.assets.items()
    }
    engine = Engine(bars.symbols, bars.bar, bars.calendar)
    engine.set_rules(replace(rules, scaling=rules.scaling.model_copy(update={"assets": restarted})))

    fired = [signal.leader for step in engine.run(bars) for signal in step.signals]

    assert rules.rules
    assert all(abs(rule.threshold) > 1 for rule in rules.rules)
    assert [fired.count(rule.leader) for rule in rules.rules] == [rule.triggers for rule in rules.rules]


def test_a_scaler_goes_on_from_the_windows_end_and_sees_no_later_bar(market):
    bars = market.bars.rows(0, 2000)
    rules = fit(bars, ResearchSettings(scaling="triggers")).rules
    returns, clock = bars.returns()[:, :1].T, clock_times(bars.times, "Asia/Shanghai")
    scale = scale_window(returns, clock, 30)[1][0]
    scaler = Scaler(rules.scaling, ("unknown", "SIM01"))

    unknown, scaled = scaler.update(int(bars.times[-1]), np.array([0.5, 0.01]))

    assert scaled == pytest.approx(
        0.01 / scale.profile[clock[-1] // 300_000_000_000] / (0.1 + 0.9 * scale.level)
    )
    assert np.isnan(unknown)


def test_real_markets_pass_the_placebo(real_data):
    window = {"timezone": "Asia/Shanghai", "start": "2023-12-01", "end": "2024-04-10"}
    result = fit(read_bars(DataSettings(path=real_data / "china_1m", **window)))
    assert result.summary["pairs"] == 128
    assert result.summary["placebo"]["share"] <= 0.02
