from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from support.markets import closes, rule_set
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.clean._rolls import apply_rolls
from tailedge.feeds.read import bars_from_frame, read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.engine import Engine

CHINA = resolve_calendar("china-futures")
# The last two bars of four trading days.
TIMES = [f"2024-03-0{day} {clock}+08:00" for day in (4, 5, 6, 7) for clock in ("14:59:30", "15:00:00")]


def market(volumes=None, calendar=CHINA, times=TIMES, **prices):
    """`volumes` gives each symbol's volume for each day."""
    bars = closes(times=times, calendar=calendar, **prices)
    return replace(bars, volume=np.repeat(np.array(volumes, dtype=float).T, 2, axis=0)) if volumes else bars


def test_the_main_contract_is_the_one_that_traded_most_the_day_before():
    bars = market([[9, 1, 1, 1], [1, 9, 9, 9]], rb2405=[100] * 8, rb2410=[130] * 7 + [143])

    main = apply_rolls(bars, "continuous")

    assert main.symbols == ("rb",)
    assert main.close[:, 0].tolist() == [100, 100, 130, 130, 130, 143]
    assert main.roll[:, 0].tolist() == [False, False, True, False, False, False]
    assert main.adjusted_close()[:, 0] == pytest.approx([100, 100, 100, 100, 100, 110])
    assert np.nanmax(np.abs(main.returns())) == pytest.approx(0.1)


def test_a_days_own_volume_does_not_change_its_contract():
    quiet, busy = (market([[9] * 4, [1, 1, 1, last]], rb2405=[100] * 8, rb2410=[130] * 8) for last in (1, 99))

    assert apply_rolls(quiet, "continuous").close.tolist() == apply_rolls(busy, "continuous").close.tolist()


@pytest.mark.parametrize(("near", "far"), [("rb2405", "rb2410"), ("SR909", "SR001"), ("ESZ4", "ESH5")])
def test_a_roll_never_goes_back_to_an_earlier_delivery(near, far):
    times = [time.replace("2024", "2019") for time in TIMES] if near == "SR909" else TIMES
    bars = market([[1, 9, 9, 9], [9, 1, 1, 1]], times=times, **{near: [100] * 8, far: [130] * 8})

    assert apply_rolls(bars, "continuous").close[:, 0].tolist() == [130] * 6


def test_other_symbols_pass_through_beside_a_continuous_contract():
    bars = market([[9] * 4, [1] * 4], rb2405=[100] * 8, index=list(range(1, 9)))

    main = apply_rolls(bars, "continuous")

    assert main.symbols == ("index", "rb")
    assert main.close[:, 0].tolist() == list(range(1, 9))


def test_dated_contracts_stay_apart_unless_asked():
    bars = market([[9] * 4, [1] * 4], rb2405=[100] * 8, rb2410=[130] * 8)

    apart = apply_rolls(bars, "auto")

    assert (apart.symbols, apart.close.tolist(), apart.roll) == (bars.symbols, bars.close.tolist(), None)
    assert "rb2405, rb2410: months of one product" in apart.warnings[0]
    assert apply_rolls(bars, "none").warnings == ()
    assert apply_rolls(market(rb2405=[100] * 8, hc2405=[130] * 8), "auto").warnings == ()


def test_even_a_tiny_unmarked_roll_reaches_no_return_and_no_baseline():
    prices = [100, 101, 101.1, 101.1, 140, 140, None, 90]

    bars = apply_rolls(market(**{"SHFE.rb.HOT": prices, "RB888": prices}), "auto")

    assert bars.adjusted_close()[-1].tolist() == pytest.approx([101, 90])
    assert "leaves out overnight gaps" in bars.warnings[0]


def test_unmarked_rolls_need_no_later_data():
    bars = market(rb=[100, 101, 120, 121, 90, 91, 92, 93])

    whole, part = apply_rolls(bars, "unmarked"), apply_rolls(bars.rows(0, 5), "unmarked")

    assert whole.roll[:5].tolist() == part.roll.tolist() == [[False], [False], [True], [False], [True]]


def test_a_weekend_within_one_trading_day_is_no_roll():
    times = ["2024-03-01 15:00+08:00", "2024-03-01 21:00:30+08:00", "2024-03-04 09:00:30+08:00"]

    bars = apply_rolls(market(times=times, rb88=[100, 120, 121]), "auto")

    assert bars.roll[:, 0].tolist() == [False, True, False]


def test_a_calendar_without_a_daily_break_still_lets_no_roll_through_and_says_so():
    week = resolve_calendar("00:00-24:00", "UTC")

    bars = apply_rolls(market(calendar=week, **{"ES=F": [100, 100, 120, 120, 90, 90, 95, 95]}), "auto")

    assert bars.adjusted_close()[:, 0] == pytest.approx([100] * 8)
    assert "Give the daily break" in bars.warnings[0]


def test_rolls_that_the_files_mark_are_trusted():
    bars = replace(market(rb88=[100] * 8), roll=np.zeros((8, 1), dtype=bool))

    assert not apply_rolls(bars, "auto").roll.any()


def test_the_engine_gives_no_signal_into_a_roll_or_from_its_jump():
    prices = {"rb2405": [100, 100, 100, 90, 90, 90, 90, 90], "rb2410": [50] * 8, "hc": [70] * 8}
    bars = apply_rolls(market([[9, 1, 1, 1], [1, 9, 9, 9], [1] * 4], **prices), "continuous")
    engine = Engine(bars.symbols, bars.bar, bars.calendar)
    engine.set_rules(rule_set(Rule(leader="rb", side="down", threshold=-0.02, target="rb", direction=-1)))

    assert bars.roll.sum() == 1
    assert list(engine.run(bars)) == []


def test_daily_main_series_are_left_alone_with_a_warning():
    bars = apply_rolls(replace(market(rb88=[100] * 8), bar=timedelta(days=1)), "auto")

    assert bars.roll is None
    assert "cannot be told from returns in daily bars" in bars.warnings[0]


@pytest.mark.parametrize(
    ("bars", "error", "message"),
    [
        (market(rb2405=[100] * 8), DataError, "has no volume"),
        (market([[1] * 4], BTC=[100] * 8), DataError, "needs dated contracts"),
        (market([[1] * 4] * 2, rb=[100] * 8, rb2405=[100] * 8), DataError, "that name already"),
        (market([[1] * 4], rb2405=[100] * 8).rows(0, 2), DataError, "at least two trading days"),
        (market([[1] * 4], calendar=None, rb2405=[100] * 8), ConfigError, "Set data.calendar"),
    ],
)
def test_what_cannot_be_stitched_is_refused_with_the_fix(bars, error, message):
    with pytest.raises(error, match=message):
        apply_rolls(bars, "continuous")


def test_real_unmarked_rolls_reach_no_return_and_no_baseline(real_data):
    bars = read_bars(DataSettings(path=real_data / "china_5m"))
    raw, held = (
        pd.DataFrame(p, bars.index, bars.symbols).ffill().pct_change()
        for p in (bars.close, bars.adjusted_close())
    )

    for symbol, time in [
        ("DCE.jd.HOT", "2020-06-12 09:05"),
        ("DCE.a.HOT", "2019-12-03 21:05"),
        ("SHFE.rb.HOT", "2019-08-21 21:05"),
    ]:
        assert abs(raw.loc[time, symbol]) > 0.05
        assert held.loc[time, symbol] == pytest.approx(0, abs=1e-12)
    assert np.nanmax(np.abs(bars.returns())) < 0.04


def test_real_contracts_join_at_night_opens_without_a_jump(real_data):
    bars = read_bars(DataSettings(path=real_data / "rolls", rolls="continuous"))
    rows = np.flatnonzero(bars.roll[:, 0])

    assert [f"{time:%Y-%m-%d %H:%M}" for time in bars.index[rows]] == ["2022-12-01 21:01", "2023-05-04 21:01"]
    assert np.isnan(bars.returns()[rows]).all()
    assert bars.adjusted_close()[rows] == pytest.approx(bars.adjusted_close()[rows - 1])


@pytest.mark.parametrize("spell", ["TA{0}{1:02}".format, lambda y, m: f"ES{'FGHJKMNQUVXZ'[m - 1]}{y}"])
def test_codes_with_one_digit_years_chain_across_decades(spell):
    """Each contract has one price, twice that of the last with its code. It leads late in its life."""
    contracts = []
    for year, month in ((year, month) for year in range(2002, 2025) for month in (3, 9)):
        days = pd.bdate_range(end=f"{year}-{month}-14", periods=200)
        volume = np.where(np.arange(200) < 190, np.arange(200) + 1, 1)
        rows = {
            "date": days,
            "symbol": spell(year % 10, month),
            "close": 1.072 ** (year - 2000) + month / 100,
            "volume": volume,
        }
        contracts.append(pd.DataFrame(rows))

    bars = bars_from_frame(pd.concat(contracts), DataSettings(rolls="continuous"))

    assert pd.unique(bars.close[:, 0]).tolist() == [contract["close"][0] for contract in contracts]
    assert (bars.roll.sum(), bars.share_ratio) == (len(contracts) - 1, None)
    assert str(bars.days[-1]) == "2024-09-13"


@pytest.mark.parametrize("name", ["{}", "{}_5m", "20251103_{}"])
def test_monthly_averages_make_a_series_of_their_own(tmp_path, name):
    clocks = ["03 09:05", "03 09:10", "03 21:05", "04 09:05", "04 09:10"]
    for symbol, price, volume in [("l2601", 7000, 5), ("l2602F", 6900, 90), ("l2603F", 6800, 20)]:
        rows = {"time": [f"2025-11-{clock}" for clock in clocks], "close": price, "volume": volume}
        pd.DataFrame(rows).to_csv(tmp_path / f"{name.format(symbol)}.csv", index=False)

    bars = read_bars(DataSettings(path=tmp_path, calendar="china-futures", stamp="close", rolls="continuous"))

    assert bars.symbols == ("l", "l_f")
    assert bars.close.tolist() == [[7000, 6900]] * 3
