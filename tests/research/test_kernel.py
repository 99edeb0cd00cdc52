"""The kernel against the literal formulas, flip for flip."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import literal
from tailedge.research import rank_transform, scan
from tailedge.research.kernel._scanner import Scanner

pytestmark = pytest.mark.slow

FLIPS = 150


def sample(kind, rows=400, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rank_transform(rng.standard_normal((rows, 2))).T
    zeros = rng.random((2, rows)) < 0.7
    return {
        "continuous": (x, y),
        "dependent": (x, 0.8 * x + 0.3 * y),
        "identical": (x, x),
        "tied": (np.round(x), np.round(y)),
        "three values": (np.sign(np.round(x)), np.sign(np.round(y))),
        "mostly zero": (np.where(zeros[0], 0, np.round(x)), np.where(zeros[1], 0, np.round(y))),
        "fewer moves than places": (
            np.where(np.arange(rows) < 9, 2.0, 0),
            np.where(np.arange(rows) < 12, y, 0),
        ),
        "one-sided target": (x, np.abs(y)),
        "tiny leader": (x / 100, y),
        "huge leader": (x * 100, y),
        "one outlier": (np.where(x == x.max(), 1e100, x), y),
        "crowded radii": (np.where(x == x.max(), 1e100, 1 + x * 1e-7), y / 1e4),
        "missing": (np.where(zeros[0], np.nan, x), np.where(rng.random(rows) < 0.2, np.nan, y)),
    }[kind]


KINDS = [
    "continuous",
    "dependent",
    "identical",
    "tied",
    "three values",
    "mostly zero",
    "fewer moves than places",
    "one-sided target",
    "tiny leader",
    "huge leader",
    "one outlier",
    "crowded radii",
    "missing",
]


def assert_matches(x, y, q, *, estimator=2, row_ids=None, flips=FLIPS):
    """With a single pair, the largest |z| of each flip gives away that flip's |λ|."""
    levels = q if isinstance(q, tuple) else (q, q)
    scanner = Scanner(x[None], y[None], levels, seed=3, row_ids=row_ids)
    found = scanner.run(np.arange(1), range(flips), estimator, joint=True)
    keep = ~np.isnan(x + y)
    observed = literal.directional(x[keep], y[keep], q, estimator)
    null = np.abs(literal.null_statistics(x, y, q, flips, estimator=estimator, seed=3, row_ids=row_ids))

    assert (3 if estimator == 1 else 2) * (found.up[0] - found.down[0]) == pytest.approx(observed, abs=1e-12)
    assert found.above[0] == np.count_nonzero(null > abs(observed) + 1e-9)
    assert found.at_least[0] == np.count_nonzero(null >= abs(observed) - 1e-9)
    if abs(observed) > 1e-9:
        np.testing.assert_allclose(found.largest * observed / found.z[0], null, atol=2e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("q", "estimator"), [(0.8, 2), (0.97, 2), (0.9, 1), ((0.8, 0.9), 2), ((0.95, 0.7), 2)]
)
def test_every_flip_equals_the_literal_estimator(kind, q, estimator):
    assert_matches(*sample(kind), q, estimator=estimator)


@given(
    st.lists(st.tuples(st.integers(-3, 4), st.integers(-4, 4)), min_size=3, max_size=120),
    st.sampled_from([0.1, 0.5, 0.75, 0.9]),
    st.sampled_from([1, 2]),
)
def test_any_small_table_of_whole_numbers_matches(rows, q, estimator):
    x, y = np.array(rows, float).T
    assert_matches(x, y, q, estimator=estimator, flips=40)


@pytest.mark.parametrize("estimator", [1, 2])
def test_rows_of_equal_radius_tie_whatever_their_angle(estimator):
    # Each lies on the circle of radius 1105. A quick square root would put some a hair off it.
    x = np.array([side for side in range(1106) if np.sqrt(1105**2 - side**2).is_integer()], float)
    y = np.sqrt(1105**2 - x**2) * np.resize([1, 1, -1], len(x))
    assert_matches(x, y, 0.7, estimator=estimator)


def test_a_pair_gives_the_same_result_after_any_other():
    x, y = np.array([sample(kind) for kind in KINDS]).transpose(1, 0, 2)
    scanner, pairs = Scanner(x, y, (0.9, 0.9), threads=1), np.arange(len(KINDS)) * (len(KINDS) + 1)

    together = scanner.run(pairs, range(FLIPS))

    for at, pair in enumerate(pairs):
        alone = scanner.run(np.array([pair]), range(FLIPS))
        assert (alone.up, alone.down, alone.above) == (together.up[at], together.down[at], together.above[at])


def test_copies_of_a_row_flip_together():
    x, y = sample("dependent")
    drawn = np.random.default_rng(1).integers(0, len(x), len(x))
    assert_matches(x[drawn], y[drawn], 0.8, row_ids=drawn)


def test_flips_in_later_blocks_match():
    assert_matches(*sample("continuous", 200), 0.8, flips=1100)


def test_a_long_tail_overflows_no_counter():
    assert_matches(*sample("tiny leader", 3000), 0.6, flips=30)


def test_a_walk_that_overruns_the_head_or_the_list_is_still_exact():
    # One flip for all the tail's rows sends them all to one side, far beyond what the margins allow for.
    x, y = sample("one-sided target", 6000)
    row_ids = np.where(y > np.quantile(y, 0.98), -1, np.arange(len(x)))
    assert_matches(x / 50, y, 0.99, row_ids=row_ids, flips=40)


def test_series_whose_extremes_never_meet_are_sorted_deeper():
    x, y = sample("continuous", 6000)
    assert_matches(np.where(np.abs(y) > 0.6, np.nan, x), np.where(x > 0.6, np.nan, y), 0.99, flips=40)


def test_huge_values_give_the_same_counts_as_ordinary_ones():
    x, y = sample("continuous")
    plain, huge = (
        Scanner(x[None] * scale, y[None] * scale, (0.9, 0.9)).run(np.arange(1), range(500))
        for scale in (1.0, 2.0**900)
    )
    assert (huge.up, huge.down, huge.at_least) == (plain.up, plain.down, plain.at_least)


def test_a_run_in_two_parts_counts_the_same_flips_as_one():
    x, y = sample("continuous")
    scanner, pair = Scanner(x[None], y[None], (0.9, 0.9)), np.arange(1)
    parts = (scanner.run(pair, flips).at_least for flips in (range(512), range(512, 140_000)))
    assert sum(parts) == scanner.run(pair, range(140_000)).at_least


@pytest.mark.heavy
def test_a_processor_without_wide_vectors_gives_the_same_result(tmp_path):
    draws = np.round(np.random.default_rng(0).standard_t(2, (3000, 6)), 1)
    np.save(tmp_path / "draws.npy", draws)
    code = (
        "import numpy as np; from tailedge.research import scan; draws = np.load('draws.npy');"
        "print(scan(draws, draws[::-1], 0.9, 1000).z.tolist())"
    )
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}

    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)

    assert json.loads(printed) == scan(draws, draws[::-1], 0.9, 1000).z.tolist()


def test_signs_are_fair_and_unrelated_between_rows_flips_and_seeds():
    first, second = (literal.signs(seed, np.arange(300), 4096) for seed in (0, 1))
    between_rows = (first.T @ first / 64)[np.triu_indices(300, 1)]
    assert between_rows.std() == pytest.approx(1, abs=0.02)
    assert np.abs(between_rows).max() < 5.5
    for products in (first, first[1:] * first[:-1], first[64:] * first[:-64], first * second):
        assert abs(products.sum()) < 4 * np.sqrt(products.size)
