"""The checks on bars that were read without error."""

import numpy as np
import pandas as pd
import pytest

from support.files import chinese_day, span, walk, warned
from tailedge.feeds.clean._quality import assess
from tailedge.feeds.read import bars_from_frame, read_bars
from tailedge.feeds.settings import DataSettings

TIMES = span("2024-03-04 00:01Z", "2024-03-06 00:00Z")


def market(assets, correlation=0.3):
    random = np.random.default_rng(0)
    common, own = random.normal(size=(len(TIMES), 1)), random.normal(size=(len(TIMES), assets))
    returns = 1e-3 * (correlation**0.5 * common + (1 - correlation) ** 0.5 * own)
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), TIMES, list("ABCDEFGH"[:assets]))


def one_bar_off(bars):
    return [warning for warning in bars.warnings if "line up best" in warning]


@pytest.mark.parametrize(("shift", "word"), [(-1, "later"), (1, "earlier")])
def test_symbol_one_bar_off_the_others_is_named(shift, word):
    frame = market(6)
    frame["C"] = frame["C"].shift(shift)

    [warning] = one_bar_off(bars_from_frame(frame))

    assert warning.startswith("The returns of C line up best with those of A, B")
    assert f"one bar {word}" in warning


@pytest.mark.parametrize("assets", [2, 6])
def test_half_of_the_symbols_one_bar_off_is_one_warning(assets):
    frame = market(assets)
    frame.iloc[:, assets // 2 :] = frame.iloc[:, assets // 2 :].shift()

    assert len(one_bar_off(bars_from_frame(frame))) == 1


@pytest.mark.parametrize("correlation", [0, 0.3])
def test_sound_market_draws_no_warning_even_with_planted_pairs(correlation):
    simulated = DataSettings(simulate={"days": 20, "correlation": correlation, "effect": 5})

    assert read_bars(simulated).warnings == ()
    assert not one_bar_off(bars_from_frame(market(8, correlation)))


def test_holes_are_counted_inside_sessions_and_breaks_are_not_holes():
    times = [*chinese_day("2024-03-04"), *chinese_day("2024-03-05")]
    frame = pd.DataFrame({"AP405": walk(90), "jd2405": walk(90, 1)}, times)
    frame.iloc[[3, 4, 44, 45, 60], 0] = frame.iloc[:10, 1] = np.nan

    quality = pd.DataFrame(assess(bars_from_frame(frame), {}).symbols).set_index("symbol")

    assert quality["holes"].tolist() == [3, 0]
    assert quality["coverage"].tolist() == [85 / 90, 80 / 90]


def test_stale_bars_keep_their_zero_volume_and_are_reported():
    close, volume = [10, 10, 10, 11, 11], [1, 0, 0, 2, 3]
    bars = bars_from_frame(pd.DataFrame({"time": TIMES[:5], "symbol": "A", "close": close, "volume": volume}))

    [found] = assess(bars, {}).symbols

    assert (found.stale, found.zero_returns, bars.volume[:, 0].tolist()) == (0.4, 0.75, volume)
    assert warned(bars, "stale, with no volume and no move: A (40%)")


def test_volume_of_zero_under_a_moving_price_is_unknown_not_stale():
    bars = bars_from_frame(
        pd.DataFrame({"time": TIMES[:50], "symbol": "EURUSD", "close": walk(50), "volume": 0})
    )

    assert bars.volume is None


def test_running_total_that_stands_still_under_moving_quotes_is_a_volume_of_zero(tmp_path):
    times, bid = TIMES[0] + pd.to_timedelta(np.arange(50) * 7, "s"), walk(50)
    ticks = pd.DataFrame({"time": times, "bid": bid, "ask": bid + 1, "cumulative_volume": 2})
    ticks.to_csv(tmp_path / "thin.csv", index=False)

    assert (read_bars(DataSettings(path=tmp_path)).volume == 0).all()


def test_spike_that_the_next_bar_takes_back_is_a_suspected_bad_print():
    frame = market(2)
    frame.iloc[100, 1] *= 10

    assert warned(bars_from_frame(frame), "takes back: B (at 2024-03-04T01:41:00+00:00)")


def test_overnight_jump_is_a_suspected_roll_until_rolls_are_marked():
    times = [time for day in pd.bdate_range("2024-03-04", periods=15) for time in chinese_day(day.date())]
    frame = pd.DataFrame({"apple": walk(675) * np.where(np.arange(675) < 90, 1, 1.2)}, times)

    assert warned(bars_from_frame(frame), "Suspected rolls: apple (at 2024-03-06T09:05:00+08:00)")
    assert not warned(bars_from_frame(frame, DataSettings(rolls="unmarked")), "Suspected rolls")


def test_symbols_that_differ_only_in_case_are_pointed_out():
    assert warned(bars_from_frame(market(2).set_axis(["rb", "RB"], axis=1)), "kept apart: RB and rb")


def test_spike_that_several_assets_share_is_a_market_move():
    frame = market(6)
    frame.iloc[100, :3] *= [0.9, 0.95, 0.97]
    frame.iloc[200, :2] *= [0.9, 1.05]

    found = assess(bars_from_frame(frame), {}).symbols

    assert [len(symbol.bad_prints) for symbol in found] == [1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize("bar", ["1h", "1D"])
def test_symbols_that_lack_days_are_named_with_their_dates(bar):
    times = pd.date_range("2024-03-01", "2024-03-21", freq=bar, tz="UTC", inclusive="left")
    frame = pd.DataFrame({name: walk(len(times), seed) for seed, name in enumerate("ABCDE")}, times)
    frame.loc["2024-03-11":, ["B", "C"]] = frame.loc[:"2024-03-05", "D"] = np.nan
    frame.loc["2024-03-08":"2024-03-11", "E"] = np.nan

    bars = bars_from_frame(frame, DataSettings(stamp="open", calendar="24x7"))

    assert [symbol.coverage for symbol in assess(bars, {}).symbols] == [1, 0.5, 0.5, 0.75, 0.8]
    assert (
        "B, C (last bar on 2024-03-10), D (first bar on 2024-03-06), "
        "E (no bars between 2024-03-07 and 2024-03-12)."
    ) in " ".join(bars.warnings)


@pytest.mark.parametrize(("last", "named"), [("2024-03-29", False), ("2024-03-15", True)])
@pytest.mark.parametrize("bar", ["1h", "1D"])
def test_market_that_ends_before_another_is_named_unless_it_is_closed(tmp_path, bar, last, named):
    times = pd.date_range("2024-03-02", "2024-04-01", freq=bar, tz="UTC", inclusive="left", name="time")
    frame = pd.DataFrame({"coin": walk(len(times))}, times)
    frame.to_csv(tmp_path / "coin.csv")
    open_hours = (times.day_of_week < 5) & (
        (times.hour == 0) if bar == "1D" else times.hour.isin(range(9, 16))
    )
    frame[open_hours].loc[:last].rename(columns={"coin": "share"}).to_csv(tmp_path / "share.csv")
    entries = [
        {"path": tmp_path / "coin.csv", "calendar": "24x7"},
        {"path": tmp_path / "share.csv", "calendar": "09:00-16:00"},
    ]

    bars = read_bars(DataSettings(path=entries, stamp="open", timezone="UTC"))

    found = [warning for warning in bars.warnings if "lack days" in warning]
    assert [f"share (last bar on {last})" in warning for warning in found] == [True] * named
