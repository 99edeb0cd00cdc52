import numpy as np
import pandas as pd
import pytest

from tailedge.core.time import DAY, HOUR
from tailedge.research import ResearchSettings, market_test, tail_dependence
from tailedge.research.fitting._placebo import shift_targets
from tailedge.research.fitting.sample import Timeline


def noise(rows=6000, columns="abc", seed=0):
    draws = np.random.default_rng(seed).standard_t(4, (rows, len(columns)))
    return pd.DataFrame(draws, pd.date_range("2024", periods=rows, freq="5min", tz="UTC"), list(columns))


def skewed_garch(rows, assets):
    """Unpredictable returns of skewness -0.6, whose volatility jumps after each shock."""
    draws = np.random.default_rng(0).standard_normal((rows, assets))
    returns, variance = draws - 0.085 * (draws**2 - 1), np.ones(assets)
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.89 * variance
    return returns


def found(result):
    return result.pairs.query("significant")[["leader", "side", "target"]].to_numpy().tolist()


def test_an_effect_is_found_at_its_own_lag_only():
    returns = noise()
    returns["c"] += 4 * (returns["a"].shift(3) > 4)
    settings = ResearchSettings(level=0.001)
    assert found(market_test(returns, lag=3, settings=settings)) == [["a", "up", "c"]]
    assert found(market_test(returns, settings=settings)) == []


def test_volume_can_lead():
    returns, volume = noise(), np.exp(noise(columns="v", seed=1))["v"]
    returns["b"] -= 4 * (volume.shift() > volume.quantile(0.99))
    result = market_test(returns, volume)
    assert found(result) == [["v", "up", "b"]]
    assert result.summary["pairs"] == 6


def test_at_lag_zero_an_asset_is_not_its_own_leader():
    returns = noise()
    returns["b"] = returns["a"]
    table = tail_dependence(returns, lag=0).set_index(["leader", "side", "target"])
    assert len(table) == 12
    assert table.loc[("a", "down", "b"), ["lambda", "sigma_down"]].tolist() == pytest.approx([-1, 0.5])


def test_a_plain_array_gets_numbered_columns_and_a_placebo_by_rows():
    result = market_test(noise().to_numpy())
    assert set(result.pairs["leader"]) == {0, 1, 2}
    assert result.summary["placebo"]["shift"] == "rows"


def test_the_placebo_warns_of_tail_index_margins_on_a_lopsided_bulk_and_not_of_ranks():
    sizes = np.abs(noise(30_000, "abcdef"))
    returns = sizes.where(np.random.default_rng(1).random(sizes.shape) < 0.3, -1 - sizes)
    broken, sound = (
        market_test(returns, settings=ResearchSettings(margins=m, scaling="none"))
        for m in ("tail_index", "rank")
    )
    assert broken.summary["placebo"]["share"] > 0.1
    assert any("placebo" in warning and "margins: rank" in warning for warning in broken.warnings)
    assert not sound.summary["placebo"]["warned"]


def test_scaling_keeps_a_skewed_asset_from_seeming_to_lead_itself():
    returns = skewed_garch(40_000, 10)
    raw, default = (
        market_test(returns, settings=ResearchSettings(placebo=False, **keys)).pairs.query("leader == target")
        for keys in ({"scaling": "none"}, {})
    )
    assert raw["z"].mean() > 1
    assert abs(default["z"].mean()) < 0.6


@pytest.mark.parametrize("scaling", ["none", "targets"])
def test_skewed_moves_of_a_few_whole_ticks_give_no_findings(scaling):
    rng = np.random.default_rng(0)
    ticks = rng.choice([-3, -2, -1, 0, 1, 2], (20_000, 6), p=[0.004, 0.026, 0.15, 0.61, 0.206, 0.004])
    result = market_test(ticks, settings=ResearchSettings(scaling=scaling, placebo=False))
    assert abs(result.pairs["z"].mean()) < 0.4
    assert not result.summary["rejected"]


def test_a_placebo_over_its_level_by_chance_gives_no_warning():
    placebos = [market_test(noise(2000, "abcdef", seed)).summary["placebo"] for seed in range(20)]
    assert sum(placebo["share"] > 0.01 for placebo in placebos) >= 4
    assert sum(placebo["warned"] for placebo in placebos) <= 1


def test_the_placebo_keeps_the_time_of_day_and_uses_no_row_twice():
    times = np.delete(np.add.outer(np.arange(6) * DAY, np.array([9, 10, 11]) * HOUR).ravel(), 7)
    values = np.tile(times.astype(float), (3, 1))
    timeline = Timeline(times, (times // DAY).astype("datetime64[D]"), times % DAY)

    shifted, unit = shift_targets(values, timeline)

    assert unit == "days"
    for moved in shifted:
        kept = ~np.isnan(moved)
        assert len(set(moved[kept])) == kept.sum() == 16
        assert set((moved - times)[kept] % (6 * DAY) / DAY) in ({2}, {3}, {4})


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((noise().replace(noise().iloc[5, 0], np.inf),), {}, "infinite"),
        ((noise().abs() + 1,), {}, "load_returns"),
        ((noise()[::-1],), {}, "not in order"),
        ((noise(columns="aab"),), {}, "two columns named 'a'"),
        ((noise(), noise().shift(freq="1min")), {}, "different indexes"),
        ((noise(), noise(50)), {}, "same length"),
        ((noise(),), {"lag": -1}, "at least 0"),
        ((noise(),), {"lag": 7000}, "Too little data"),
        ((noise(),), {"settings": {"preset": "paper"}}, "ResearchSettings"),
    ],
)
def test_bad_input_is_refused_with_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        market_test(*arguments, **options)
