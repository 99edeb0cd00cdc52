import numpy as np
import pytest
from scipy import stats

from tailedge.backtest._metrics import sharpe
from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict.inference import on_equity, sharpe_estimate, total_estimate
from tailedge.backtest.verdict.tries import deflated_score, lucky_sharpe

QUICK = VerdictSettings(level=0.05, resamples=199)


def test_few_skewed_days_with_no_mean_are_seldom_significant():
    rng = np.random.default_rng(1)
    samples = 1 - rng.gamma(4, 0.25, (1000, 10))

    rejected = np.mean([total_estimate(days, QUICK).p_value <= 0.05 for days in samples])

    assert 0.02 < rejected < 0.07
    assert np.mean(stats.ttest_1samp(samples, 0, axis=1, alternative="greater").pvalue <= 0.05) > 0.08


def test_many_normal_days_give_students_interval():
    days = np.random.default_rng(0).normal(0.1, 1, 1000)

    found = total_estimate(days, VerdictSettings(level=0.05, resamples=999))

    assert found.value == pytest.approx(days.sum())
    assert found.high - found.low == pytest.approx(2 * 1.645 * days.std() * 1000**0.5, rel=0.12)


def test_days_that_repeat_each_other_widen_the_interval():
    rng = np.random.default_rng(0)
    runs = np.repeat(rng.standard_normal(50), 4)

    together, shuffled = (total_estimate(days, QUICK) for days in (runs, rng.permutation(runs)))

    assert together.high - together.low > 1.5 * (shuffled.high - shuffled.low)


def test_the_interval_excludes_zero_exactly_when_the_p_value_is_significant():
    estimates = [total_estimate(days, QUICK) for days in np.random.default_rng(2).normal(0.5, 1, (200, 14))]

    assert [found.low > 0 for found in estimates] == [found.p_value <= 0.05 for found in estimates]
    assert 40 < sum(found.low > 0 for found in estimates) < 160


def test_ten_winning_days_are_significant_even_if_most_are_alike():
    days = np.array([11.0, 13, 11, 12, 13, 10, 6, 0.2, 3, 15])

    assert total_estimate(days, VerdictSettings()).p_value < 0.005


def test_one_huge_day_is_no_evidence():
    days = np.append(np.random.default_rng(0).normal(0, 1, 29), 500)

    assert total_estimate(days, QUICK).p_value > 0.1


@pytest.mark.parametrize(
    ("days", "significant"),
    [([0.0] * 10, False), ([0.5] * 10, True), ([-0.5] * 10, False), ([1.0, 2.0], False), ([], False)],
)
def test_constant_or_too_few_days_give_a_plain_answer(days, significant):
    assert (total_estimate(np.array(days), QUICK).p_value <= 0.05) == significant


def test_the_sharpe_interval_covers_the_true_ratio():
    samples = np.random.default_rng(3).normal(0.3, 1, (300, 40))

    found = [sharpe_estimate(days, 252, QUICK) for days in samples]

    assert found[0].value == pytest.approx(sharpe(samples[0], 252))
    assert 0.86 < np.mean([one.low < 0.3 * 252**0.5 < one.high for one in found]) < 0.97
    assert sharpe_estimate(np.zeros(20), 252, QUICK) is None


def test_returns_on_equity_stop_when_the_equity_is_gone():
    assert on_equity(np.array([1.0, -1.0, -1.5, 0.0])).tolist() == [1.0, -0.5, -1.5]


@pytest.mark.parametrize("trials", [10, 200])
def test_the_lucky_sharpe_is_the_mean_best_of_worthless_trials(trials):
    days = np.random.default_rng(0).standard_normal((200, trials, 100))
    best = (days.mean(axis=2) / days.std(axis=2, ddof=1)).max(axis=1)

    assert lucky_sharpe(trials, 100) == pytest.approx(best.mean(), rel=0.06)


def test_the_deflated_score_follows_the_published_formula():
    days = 1.4 - np.random.default_rng(0).exponential(size=60)
    ratio, skew, kurtosis = (
        days.mean() / days.std(ddof=1),
        stats.skew(days),
        stats.kurtosis(days, fisher=False),
    )
    error = np.sqrt((1 - skew * ratio + (kurtosis - 1) / 4 * ratio**2) / 59)

    assert deflated_score(days, 1) == pytest.approx(ratio / error)
    assert deflated_score(days, 30) == pytest.approx((ratio - lucky_sharpe(30, 60)) / error)
