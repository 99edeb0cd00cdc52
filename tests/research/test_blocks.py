"""A fit that is cut into blocks, spooled to disk or stopped early gives what the plain one does."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tailedge.errors import ConfigError, DataError
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, fit, market_test
from tailedge.research.fitting import _spool, examine, sample
from tailedge.research.fitting.fit_job import FitJob
from tailedge.research.fitting.window import run_fit
from tailedge.research.kernel.series import descending
from tailedge.research.stats import _pvalues
from tailedge.research.stats._corrections import adjusted
from tailedge.research.stats._sorting import order_statistics, quantiles

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bars():
    """With holes, a symbol that never moves, and one that shares too few rows with another."""
    bars = simulate_market(SimulationSettings(assets=14, days=16, pairs=4, effect=2.5)).bars
    close = bars.close.copy()
    close[np.random.default_rng(0).random(close.shape) < 0.01] = np.nan
    close[:, 9], close[:3700, 11], close[3900:, 12] = 7.0, np.nan, np.nan
    return replace(bars, close=close)


def in_small_pieces(monkeypatch):
    monkeypatch.setattr(examine, "_TASK_PAIRS", 60)
    monkeypatch.setattr(_spool, "_BYTES_IN_MEMORY", 1)
    monkeypatch.setattr(sample, "_LEADER_BYTES", 0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scaling": "triggers", "correction": "holm"},
        {"preset": "paper", "thinning": 1, "permutations": 600},
    ],
    ids=str,
)
def test_blocks_change_no_pair_no_rule_and_no_figure(bars, monkeypatch, settings):
    whole = fit(bars, ResearchSettings(**settings))
    in_small_pieces(monkeypatch)
    totals = {}

    cut = fit(
        bars, ResearchSettings(**settings), progress=lambda label, _, total: totals.update({label: total})
    )

    assert totals["Testing pairs"] >= 6
    assert whole.rules.rules
    assert whole.summary["untested_pairs"] > 0
    assert (cut.rules, cut.summary) == (whole.rules, whole.summary)
    pd.testing.assert_frame_equal(cut.pairs, whole.pairs, check_exact=True)


@pytest.mark.parametrize("settings", [{}, {"level": 0.3}, {"correction": "none", "level": 0.1}], ids=str)
def test_stopping_dull_pairs_after_one_block_changes_no_rule(bars, monkeypatch, settings):
    quick = fit(bars, ResearchSettings(**settings), effects=False)
    monkeypatch.setattr(_pvalues, "first_flips", _pvalues.second_flips)

    slow = fit(bars, ResearchSettings(**settings), effects=False)

    assert (quick.pairs["permutations"].min(), slow.pairs["permutations"].min()) == (512, 2048)
    assert quick.rules == slow.rules


def test_a_market_near_its_level_gets_more_flips_and_a_clear_one_does_not(monkeypatch):
    def p_values():
        markets = (np.random.default_rng(seed).standard_t(4, (1500, 3)) for seed in range(60))
        quick = ResearchSettings(placebo=False, scaling="none")
        return np.array([market_test(market, settings=quick).summary["market_p_value"] for market in markets])

    found = p_values()
    monkeypatch.setattr(_pvalues, "first_flips", _pvalues.second_flips)
    full = p_values()

    near = np.abs(full - 0.05) < 0.02
    assert near.any()
    assert (found[near] == full[near]).all()
    assert (found[full > 0.2] != full[full > 0.2]).all()
    assert ((found <= 0.05) == (full <= 0.05)).all()


@pytest.mark.parametrize("method", ["none", "bonferroni", "holm", "bh", "by"])
def test_a_correction_of_distinct_p_values_equals_that_of_all_their_copies(method):
    rng = np.random.default_rng(0)
    values, copies = rng.random(40) ** 6, rng.integers(1, 9, 40)
    values[5] = values[20]

    assert (adjusted(values, method, copies).repeat(copies) == adjusted(values.repeat(copies), method)).all()


def test_memory_does_not_follow_the_pairs(monkeypatch):
    in_small_pieces(monkeypatch)
    monkeypatch.setattr(examine, "_TASK_PAIRS", 2000)
    settings = ResearchSettings(permutations=1, adaptive=False, placebo=False, scaling="none")

    def peak(assets, days):
        bars = simulate_market(SimulationSettings(assets=assets, days=days, pairs=0)).bars
        tracemalloc.start()
        try:
            assert len(run_fit(FitJob(lambda: bars, settings, 0.995))[1]) == 2 * assets**2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(3, 2)
    assert peak(150, 2) < 1.5 * peak(50, 6)  # The same number of prices, and 9 times the pairs.


def test_a_large_markets_placebo_tests_every_target_against_some_leaders(bars, monkeypatch):
    monkeypatch.setattr(examine, "_PLACEBO_PAIRS", 100)
    monkeypatch.setattr(examine, "_TASK_SERIES", 4)

    summary = fit(bars.select(bars.symbols[:9]), effects=False).summary

    assert (summary["pairs"], summary["placebo"]["pairs"]) == (9 * 2 * 9, 5 * 2 * 9)


def test_a_fit_that_cannot_fit_in_memory_is_refused_before_any_pair_is_tested(monkeypatch):
    bars = simulate_market(SimulationSettings(assets=300, days=2, pairs=0)).bars
    monkeypatch.setenv("TAILEDGE_MEMORY_GB", "0.06")
    steps = []

    with pytest.raises(DataError, match=r"180,000 pairs needs about 81 MB of memory, and 60 MB.*pairs_file"):
        fit(bars, progress=lambda label, *_: steps.append(label))

    assert "Testing pairs" not in steps
    monkeypatch.setenv("TAILEDGE_MEMORY_GB", "plenty")
    with pytest.raises(ConfigError, match="TAILEDGE_MEMORY_GB is 'plenty'"):
        fit(bars)


@pytest.mark.parametrize("size", [1, 2, 40, 9000])
@pytest.mark.parametrize("kind", ["smooth", "ticks", "nearly tied", "hidden from the sample", "extreme"])
def test_the_quick_sorts_equal_numpy(kind, size):
    rng = np.random.default_rng(size)
    values = rng.standard_t(3, size)
    if kind == "ticks":
        values = np.round(values)
    elif kind == "nearly tied":
        values = np.round(values) * (1 + 1e-10 * rng.random(size))
    elif kind == "hidden from the sample":
        values[::16] *= 1e6
    elif kind == "extreme":
        values *= 10.0 ** rng.integers(-310, 300, size)
    levels = np.array([0.002, 0.04, 0.9, 0.995])
    ranks = (levels * size).astype(np.intp)

    rows, sizes = descending(np.append(values, np.nan), -1)
    assert rows.tolist() == np.argsort(values, kind="stable")[: np.count_nonzero(values < 0)].tolist()
    assert (sizes == -values[rows]).all()
    assert (order_statistics(values, ranks) == np.sort(values)[ranks]).all()
    assert (quantiles(values, levels) == np.quantile(values, levels)).all()
