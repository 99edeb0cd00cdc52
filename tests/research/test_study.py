import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tailedge.research import dtd, pair_test, simulate_mixture, simulation_study, symmetric_pareto
from tailedge.research.stats.study import compared, plan_study, run_design, three_tests

CORNERS = [(0.1, 0.1), (0.3, 0.8), (0.5, 0.5), (0.95, 0.97)]


def gumbel(u, v, theta):
    return np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))


def student(u, v, rho):
    law = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=4)
    return law.cdf(stats.t.ppf([u, v], 4), random_state=0)


@pytest.mark.parametrize(
    ("name", "copula", "parameter"),
    [
        ("gumbel", gumbel, 1),
        ("gumbel", gumbel, 1.5),
        ("gumbel", gumbel, 3),
        ("t", student, 0.1),
        ("t", student, 0.8),
    ],
)
def test_samples_follow_the_mixture_of_the_copula_and_its_reflection(name, copula, parameter):
    sample = simulate_mixture(name, parameter, 200_000, phi=0.7)

    for u, v in CORNERS:
        expected = 0.7 * copula(u, v, parameter) + 0.3 * (u - copula(u, 1 - v, parameter))
        error = np.sqrt(expected * (1 - expected) / len(sample))
        assert np.mean((sample.u < u) & (sample.v < v)) == pytest.approx(expected, abs=4 * error)
    assert np.allclose(symmetric_pareto.cdf(sample[["x", "y"]]), sample[["u", "v"]])


@pytest.mark.parametrize("phi", [0.2, 0.5, 1.0])
def test_lambda_of_a_comonotone_mixture_has_the_sign_of_phi_less_a_half(phi):
    sample = simulate_mixture("t", 1.0, 100_000, phi)

    assert dtd(sample.x, sample.y, estimator=1) == pytest.approx(2 * phi - 1, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("clayton", 2), "copula is 'clayton'"),
        (("gumbel", 0.5), "θ of at least 1"),
        (("t", 1.5), "correlation from -1 to 1"),
        (("t", np.nan), "correlation from -1 to 1"),
        (("t", 0.5, 0), "n is 0"),
        (("t", 0.5, 10, 70), "phi is 70"),
    ],
)
def test_impossible_mixtures_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate_mixture(*arguments)


def test_the_study_runs_exactly_the_public_tests():
    x, y = simulate_mixture("t", 0.4, 4000)[["x", "y"]].to_numpy().T.reshape(2, 4, 1000)

    outcomes = three_tests(x, y, 0.9, 300, seed=5)

    for *sample, outcome in zip(x, y, outcomes, strict=True):
        public = [pair_test(*sample, 0.9, which, "permutation", 300, 5, strict=True) for which in (1, 2)]
        public.append(pair_test(*sample, 0.9, method="t"))
        assert np.allclose(outcome, [(test.statistic, test.pvalue) for test in public])


@pytest.mark.parametrize(
    ("table", "ours", "printed", "agrees"),
    [("power", 57.1, 50, True), ("power", 57.3, 50, False), ("size", 0, 0, True), ("size", 1.0, 0, False)],
)
def test_agreement_is_three_standard_errors_plus_rounding(table, ours, printed, agrees):
    cell = pd.DataFrame([{"table": table, "ours": ours, "printed": printed}])

    assert compared(cell, 1000)["agrees"].item() == agrees


def test_a_row_gives_the_same_draws_whichever_tables_are_run():
    effort, both = plan_study("both", 3, 50, seed=1)
    _, size = plan_study("size", 3, 50, seed=1)

    assert (len(both), len(size)) == (80, 64)
    assert np.array_equal(run_design(effort, both[16]), run_design(effort, size[0]))


def test_a_small_study_of_power_agrees_with_the_paper_and_ranks_its_tests_alike():
    study = simulation_study("power", repetitions=40)

    power = study.cells.groupby("test")["ours"].mean()
    assert study.agreement >= 0.95
    assert power["permutation_2"] > max(power["permutation_1"], power["t"]) + 5
    assert len(study.samples) == 16 * 3 * 40
    with pytest.raises(ValueError, match=r"Use one of \(1000, 0.9\), \(10000, 0.99\)"):
        study.plot_pvalues(n=2500)


@pytest.mark.heavy
def test_the_full_study_agrees_with_the_printed_tables():
    assert simulation_study().agreement >= 0.95


@pytest.mark.heavy
def test_with_ten_tail_rows_the_printed_sizes_are_those_of_counting_ties():
    cells = simulation_study("size", repetitions=1).cells
    cells = cells.query("n == 1000 and q == 0.99 and test == 'permutation_1'").copy()
    for (copula, parameter), rows in cells.groupby(["copula", "parameter"]):
        drawn = simulate_mixture(copula, parameter, 1_000_000, phi=0.5, seed=int(10 * parameter))
        samples = drawn[["x", "y"]].to_numpy().reshape(1000, 1000, 2)
        p_values = np.array([pair_test(*xy.T, estimator=1, seed=n).pvalue for n, xy in enumerate(samples)])
        cells.loc[rows.index, "ours"] = [100 * np.mean(p_values < level) for level in rows["level"]]

    print(cells.groupby("level")[["ours", "printed"]].mean())
    assert compared(cells, 1000)["agrees"].all()
