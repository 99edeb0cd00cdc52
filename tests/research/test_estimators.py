import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from support import literal
from tailedge.research import dtd, edm, pair_test, rank_transform, scan
from tailedge.research.stats._tail import exceedances


@pytest.fixture(scope="module")
def noise():
    return rank_transform(np.random.default_rng(0).standard_normal((3000, 6)))


def test_a_worked_example():
    # k = 2. Gains of y: (3, 4) and (4, 0). Losses: (4, 3) and (3, 0). Both weights are 12/25.
    x, y = [3, 4, 1, -9, 0], [4, -3, 0, 1, 0]
    assert edm(x, y, q=0.5) == pytest.approx(0.24)
    assert dtd(x, y, q=0.5) == 0
    assert dtd(x, y, q=(0.75, 0.5)) == pytest.approx(2 * (0.48 - 0.24))
    assert dtd(x, np.abs(y), q=0.5, estimator=1) == pytest.approx(3 * 0.48)


def test_rows_tied_at_the_boundary_share_the_last_place():
    assert edm([3, 5, 1], [4, 0, 0], q=0.5) == edm([5, 3, 1], [0, 4, 0], q=0.5) == pytest.approx(0.24)


@pytest.mark.parametrize(
    ("rows", "q", "k"), [(9200, 0.99, 92), (1001, 0.99, 10), (101, 0.29, 71), (2, 0.99, 1)]
)
def test_k_is_the_count_strictly_above_the_quantile(rows, q, k):
    assert exceedances(rows, q) == k


@pytest.mark.parametrize("estimator", [1, 2])
def test_dtd_is_literal_odd_in_y_and_blind_to_row_order(noise, estimator):
    x, y = np.round(noise[:, 0]), np.round(noise[:, 0] + noise[:, 1])
    value = dtd(x, y, 0.9, estimator)
    assert value == pytest.approx(literal.directional(x, y, 0.9, estimator))
    assert dtd(x, -y, 0.9, estimator) == pytest.approx(-value)
    assert dtd(x[::-1], y[::-1], 0.9, estimator) == pytest.approx(value)


def test_t_test_is_students_on_the_tail_rows(noise):
    x, y = np.maximum(noise[:, 0], 0), 0.2 * noise[:, 0] + noise[:, 1]
    top = np.argsort(np.hypot(x, y))[-30:]
    expected = stats.ttest_1samp(3 * x[top] * y[top] / (x[top] ** 2 + y[top] ** 2), 0)

    result = pair_test(x, y, method="t", confidence=0.9)

    assert (result.estimator, result.statistic) == (1, pytest.approx(dtd(x, y, estimator=1)))
    assert result.pvalue == pytest.approx(expected.pvalue)
    assert result.interval == pytest.approx(tuple(expected.confidence_interval(0.9)))
    assert result.to_frame().loc[0, "low"] == result.interval[0]


@pytest.mark.parametrize("estimator", [1, 2])
def test_scan_agrees_with_the_functions_for_one_pair(noise, estimator):
    result = scan(noise[:, :2], noise[:, 2:5], permutations=700, seed=5, estimator=estimator)
    assert (result.permutations == 700).all()
    for leader, target in np.ndindex(2, 3):
        x, y = noise[:, leader], noise[:, 2 + target]
        assert result.statistic[leader, target] == pytest.approx(dtd(x, y, estimator=estimator))
        assert result.sigma_up[leader, target] == pytest.approx(edm(x, y))
        assert result.sigma_down[leader, target] == pytest.approx(edm(x, -y))
        assert (
            result.pvalue[leader, target] == pair_test(x, y, 0.99, estimator, permutations=700, seed=5).pvalue
        )


def test_market_p_value_is_the_literal_max_test_on_shared_flips(noise):
    leaders, targets = noise[:500, :2], noise[:500, 2:4] + noise[:500, 4:5]
    result = scan(leaders, targets, 0.9, permutations=200)
    null = [
        literal.null_statistics(leaders[:, a], targets[:, b], 0.9, 200)
        * result.z[a, b]
        / result.statistic[a, b]
        for a, b in np.ndindex(2, 2)
    ]
    beyond = np.count_nonzero(np.abs(null).max(axis=0) >= np.abs(result.z).max())
    assert result.market_pvalue == (beyond + 1) / 201
    assert np.std(null, axis=1) == pytest.approx(1, abs=0.03)


def test_repeating_a_target_does_not_weaken_the_market_test(noise):
    once = scan(noise[:, :3], noise[:, 3:4], permutations=500)
    assert scan(noise[:, :3], noise[:, [3] * 5], permutations=500).market_pvalue == once.market_pvalue


def test_only_the_strict_p_value_can_be_zero(noise):
    x = noise[:, 0]
    assert pair_test(x, x, permutations=9).pvalue == 0.1
    assert pair_test(x, x, permutations=9, strict=True).pvalue == 0


@pytest.mark.parametrize("options", [{}, {"strict": True}, {"method": "t"}, {"estimator": 1}])
def test_a_pair_with_no_joint_move_has_a_p_value_of_one(noise, options):
    for x, y in ((noise[:, 0], 0 * noise[:, 1]), (-np.abs(noise[:, 0]), noise[:, 1]), (np.zeros(500),) * 2):
        result = pair_test(x, y, **options)
        assert (result.statistic, result.pvalue) == (0, 1)


def test_p_values_are_uniform_under_symmetric_noise():
    draws = np.random.default_rng(1).standard_t(2, (2000, 80))
    pvalues = scan(draws[:, :40], draws[:, 40:], 0.95, permutations=500).pvalue
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.02)
    assert pvalues.mean() == pytest.approx(0.5, abs=0.03)


def test_shared_flips_keep_a_bootstrap_from_counting_copies_as_evidence():
    draws = np.random.default_rng(2).standard_t(2, (500, 60))
    rows = np.repeat(np.arange(500), 4)
    leaders, targets = draws[rows, :30], draws[rows, 30:]
    assert np.mean(scan(leaders, targets, 0.9, 500).pvalue < 0.05) > 0.2
    assert np.mean(scan(leaders, targets, 0.9, 500, row_ids=rows).pvalue < 0.05) < 0.08


def test_the_seed_alone_decides_the_result_whatever_the_threads():
    draws = np.random.default_rng(3).standard_t(3, (4000, 24))
    one, two, other = (
        scan(draws[:, :12], draws[:, 12:], seed=seed, threads=threads)
        for seed, threads in ((7, 1), (7, 2), (8, 2))
    )
    pd.testing.assert_frame_equal(one.to_frame(), two.to_frame(), check_exact=True)
    assert one.market_pvalue == two.market_pvalue
    assert (one.pvalue != other.pvalue).any()


def test_adapting_stops_dull_pairs_early_and_takes_a_lone_finding_past_its_bar():
    draws = rank_transform(np.random.default_rng(4).standard_normal((3000, 100)))
    draws[:, 50] = draws[:, 0]

    result = scan(draws[:, :50], draws[:, 50:], adaptive=True)

    assert np.median(result.permutations) == 512
    assert (result.permutations[result.pvalue < 0.01] >= 10_000).all()
    assert result.pvalue[0, 0] < 0.05 / 2500
    assert result.permutations.mean() < 2500


def test_without_flips_there_are_estimates_only_and_labels_are_kept(noise):
    frame = pd.DataFrame(noise[:, :3], columns=["a", "b", "c"])
    result = scan(frame[["a", "b"]], frame["c"], permutations=0)
    table = result.to_frame()
    assert table[["leader", "target"]].to_numpy().tolist() == [["a", "c"], ["b", "c"]]
    assert table["lambda"][1] == pytest.approx(dtd(frame[["b"]], frame["c"]))
    assert table["p_value"].isna().all()
    assert np.isnan(result.market_pvalue)


GOOD = np.arange(200.0) - 100


@pytest.mark.parametrize("function", [dtd, edm, pair_test, scan])
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.where(GOOD == 0, np.nan, GOOD), {}, "NaN at position 100"),
        (np.ma.masked_equal(GOOD, 0), {}, "NaN at position 100"),
        (np.where(GOOD == 0, np.inf, GOOD), {}, "infinite"),
        (GOOD[:-1], {}, "same length"),
        (GOOD.reshape(50, 2, 2), {}, "shape"),
        (3.0, {}, "shape"),
        ([], {}, "empty"),
        (["a"] * 200, {}, "real numbers"),
        (GOOD + 1j, {}, "real numbers"),
        (pd.Series(pd.date_range("2024", periods=200)), {}, "real numbers"),
        (pd.Series(GOOD)[::-1], {}, "different orders"),
        (GOOD, {"q": 1}, "between 0 and 1"),
        (GOOD, {"q": float("nan")}, "between 0 and 1"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(function, x, options, message):
    with pytest.raises(ValueError, match=message):
        function(x, pd.Series(GOOD), **options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (dtd, {"estimator": 3}, "one of 1, 2"),
        (dtd, {"estimator": 1, "q": (0.9, 0.8)}, "single threshold"),
        (pair_test, {"method": "z"}, "'permutation', 't'"),
        (pair_test, {"permutations": 0}, "at least 1"),
        (pair_test, {"method": "t", "q": 0.999}, "at least two rows"),
        (scan, {"permutations": 2.5}, "whole number"),
        (scan, {"seed": -1}, "at least 0"),
        (scan, {"row_ids": [1, 2]}, "each of 200 rows"),
    ],
)
def test_bad_options_are_refused_with_the_choices(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(GOOD, GOOD, **options)


@pytest.mark.parametrize(("rows", "stale"), [(800, 0.6), (3000, 0.0), (20_000, 0.3)])
def test_twice_the_normal_tail_is_above_the_share_of_flips_far_out(rows, stale):
    rng = np.random.default_rng(rows)
    moves = rng.standard_t(3, (rows, 60)) * (rng.random((rows, 60)) > stale)
    leaders, targets = rank_transform(moves[:, :30]), rank_transform(moves[:, 30:], seed=0)
    z = np.abs(scan(leaders, targets, permutations=512).z)
    leader, target = np.unravel_index(z.argmax(), z.shape)

    counted = pair_test(leaders[:, leader], targets[:, target], permutations=200_000).pvalue

    assert counted < 2 * math.erfc(z.max() / math.sqrt(2)) < 0.1
