import numpy as np
import pytest
from scipy import sparse

from tailedge.research.stats.stepwise import beyond_chance, stepwise

ROWS = 3000
CLUSTERS = np.arange(ROWS) // 10


def design(rng, columns=40):
    return (rng.random((ROWS, columns)) < 0.05).astype(float)


def select(x, y, searches=1):
    return stepwise(x, y, CLUSTERS, beyond_chance(x, CLUSTERS, np.zeros(x.shape[1], int), searches))


@pytest.mark.parametrize("kind", [sparse.csc_array, np.array])
def test_it_finds_the_true_columns_with_the_figures_of_literal_least_squares(kind):
    rng = np.random.default_rng(0)
    x = design(rng)
    y = 2 * x[:, 3] - x[:, 7] + rng.standard_t(5, ROWS)

    found = select(kind(x), y, searches=10)

    assert found.columns == [3, 7]
    x = x[:, [3, 7]]
    coefficients, bread = np.linalg.lstsq(x, y)[0], np.linalg.inv(x.T @ x)
    scores = (x * (y - x @ coefficients)[:, None]).reshape(-1, 10, 2).sum(axis=1)
    assert found.coefficients == pytest.approx(coefficients)
    assert found.covariance == pytest.approx(bread @ scores.T @ scores @ bread)


def test_rows_that_share_their_error_are_one_piece_of_evidence():
    chosen = 0
    for rng in map(np.random.default_rng, range(20)):
        x, y = design(rng)[CLUSTERS], rng.standard_normal(ROWS)[CLUSTERS]
        chosen += len(select(sparse.csc_array(x), y).columns)

    assert chosen <= 8  # Of 800. Rows taken as independent would give about 300.


def test_a_column_that_few_clusters_show_is_left_out_and_a_copy_is_not_added():
    rng = np.random.default_rng(0)
    x = np.column_stack([CLUSTERS < 9, CLUSTERS > 200, CLUSTERS > 200]).astype(float)

    found = select(sparse.csc_array(x), x @ [50, 5, 0] + rng.standard_normal(ROWS))

    assert found.columns == [1]
