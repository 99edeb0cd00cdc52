import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

from tailedge.research import adjust_pvalues
from tailedge.research.stats._corrections import expected_by_chance, significant


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bonferroni", [0.16, 0.04, 1, 0.12]),
        ("holm", [0.09, 0.04, 0.6, 0.09]),
        ("none", [0.04, 0.01, 0.6, 0.03]),
    ],
)
def test_worked_examples(method, expected):
    assert adjust_pvalues([0.04, 0.01, 0.6, 0.03], method) == pytest.approx(expected)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.sampled_from(["bh", "by"]))
def test_false_discovery_rates_match_scipy(pvalues, method):
    assert adjust_pvalues(pvalues, method) == pytest.approx(false_discovery_control(pvalues, method=method))


def test_a_table_is_one_family_and_keeps_its_labels():
    table = pd.DataFrame([[0.01, 0.02], [0.03, 0.2]], ["a", "b"], ["c", "d"])
    pd.testing.assert_frame_equal(adjust_pvalues(table, "bonferroni"), 4 * table)


def test_a_raw_p_value_at_the_level_is_not_significant():
    assert significant(np.array([0.0099, 0.01]), "none", 0.01).tolist() == [True, False]


@pytest.mark.parametrize(
    ("method", "level", "found", "expected"),
    [("none", 0.01, 60, 60.5), ("bh", 0.05, 40, 2), ("bh", 0.05, 0, 0.05), ("bonferroni", 0.05, 9, 0.05)],
)
def test_pairs_expected_by_chance(method, level, found, expected):
    assert expected_by_chance(6050, found, method, level) == pytest.approx(expected)


@pytest.mark.parametrize(("pvalues", "method"), [([1.2], "bh"), ([np.nan], "bh"), ([0.1], "sidak")])
def test_bad_input_is_refused(pvalues, method):
    with pytest.raises(ValueError, match=r"pvalues|method"):
        adjust_pvalues(pvalues, method)
