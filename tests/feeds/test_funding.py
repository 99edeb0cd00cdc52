"""Funding rates from tables and columns, on invented numbers. Times are hours from the first bar's open."""

import json

import numpy as np
import pandas as pd
import pytest

from support.files import read, walk, warned, write
from tailedge.errors import DataError
from tailedge.feeds.cache import session
from tailedge.feeds.export import write_bars
from tailedge.feeds.read import bars_from_frame
from tailedge.feeds.settings import DataSettings

START = pd.Timestamp("2024-03-04", tz="UTC")
RATES = {8: 1e-4, 16: -2e-4, 24: 3e-4, 32: 3e-4, 40: 5e-5}


def at(hours):
    return START + pd.Timedelta(hours=hours)


def epoch(hours):
    return at(hours).value // 1_000_000


def prices(bar="30min", symbol="BTC", hours=44, without=()):
    times = pd.date_range(START, at(hours), freq=bar)[1:].difference(list(map(at, without)))
    return pd.DataFrame({"time": times, "symbol": symbol, "close": walk(len(times))})


def table(path, rates, symbol="BTC"):
    rows = (f"{epoch(hour) + 3},{symbol},{rate}" for hour, rate in rates.items())
    return write(path, "fundingTime,symbol,fundingRate", *rows)


def funded(tmp_path, rates, frame=None, **settings):
    settings = DataSettings(funding=table(tmp_path / "rates.csv", rates), **settings)
    return bars_from_frame(prices() if frame is None else frame, settings)


def hours_of(bars):
    return np.array((bars.index - START) / pd.Timedelta(hours=1))


def paid(bars, symbol=None):
    rates = bars.funding_rate[:, bars.symbols.index(symbol) if symbol else 0]
    return {hour: round(rate, 12) for hour, rate in zip(hours_of(bars), rates, strict=True) if abs(rate) > 0}


def unknown(bars):
    return hours_of(bars)[np.isnan(bars.funding_rate[:, 0]) & (bars.close[:, 0] > 0)].tolist()


def with_column(frame, rates, fill=None):
    column = frame["time"].map({at(hour): rate for hour, rate in rates.items()})
    return frame.assign(
        funding_rate={None: column, "zero": column.fillna(0), "forward": column.ffill()}[fill]
    )


def test_a_late_stamp_belongs_to_the_bar_that_closes_at_the_settlement(tmp_path):
    bars = funded(tmp_path, RATES)

    assert (paid(bars), unknown(bars)) == (RATES, [])


@pytest.mark.parametrize(
    ("hours", "expected"),
    [
        ([8, 16, 32, 40], [24]),
        ([4, 8, 12, 20, 24, 28, 32, 36, 40], [16, 44]),
        ([8, 16, 24, 28, 32, 36, 40, 41, 42, 43, 44], []),
        ([9, 17, 25, 33], [0.5, 1, *np.arange(41, 44.5, 0.5)]),
    ],
)
def test_rates_are_unknown_only_where_a_settlement_is_due_and_missing(tmp_path, hours, expected):
    assert unknown(funded(tmp_path, dict.fromkeys(hours, 1e-4))) == expected


def test_a_settlement_without_a_bar_goes_to_the_next_and_none_before_the_first(tmp_path):
    bars = funded(tmp_path, {0: 9e-4, 8: 1e-4, 16: 2e-4}, prices(without=[8, 8.5]))

    assert paid(bars) == {9: 1e-4, 16: 2e-4}


def test_longer_bars_sum_their_settlements_within_date_limits(tmp_path):
    assert paid(funded(tmp_path, RATES, bar="1d")) == {24: 2e-4}
    assert paid(funded(tmp_path, RATES, start="2024-03-05")) == {32: 3e-4, 40: 5e-5}


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        (
            "BTC-fundingRate-2024-03.csv",
            "calc_time,funding_interval_hours,last_funding_rate",
            "{ms},8,{rate}",
        ),
        ("funding_BTC.csv", "date,rate", "{text},{rate}"),
        ("BTC/funding.csv", "Time,Funding Rate", "{text},{percent}%"),
        ("x.csv", "Time,Symbol,Funding Rate (%)", "{text},btc,{percent}"),
    ],
)
def test_usual_layouts_give_the_same_rates(tmp_path, name, header, row):
    rows = [
        row.format(ms=epoch(hour), text=f"{at(hour):%Y-%m-%d %H:%M}", rate=rate, percent=100 * rate)
        for hour, rate in reversed(RATES.items())
    ]
    write(tmp_path / "rates" / name, header, *rows)
    prices().to_csv(tmp_path / "bars.csv", index=False)

    bars = read(tmp_path, funding=tmp_path / "rates")

    assert (bars.symbols, paid(bars), warned(bars, "Passed over")) == (("BTC",), RATES, False)


def test_an_exchanges_name_goes_to_the_perpetual_and_not_to_the_spot_pair(tmp_path):
    both = pd.concat([prices(symbol="BTC_USDT"), prices(symbol="BTC_USDT_USDT")])
    for name in ("BTCUSDT", "BTC/USDT:USDT"):
        bars = bars_from_frame(both, DataSettings(funding=table(tmp_path / "x.csv", RATES, name)))

        assert (paid(bars, "BTC_USDT"), paid(bars, "BTC_USDT_USDT")) == ({}, RATES)


def test_rates_that_meet_no_symbol_or_no_bar_are_reported(tmp_path):
    with pytest.raises(DataError, match="rates of BTC, which the prices lack"):
        funded(tmp_path, RATES, prices(symbol="ETH"))
    files = [table(tmp_path / "a.csv", {800: 1e-4}), table(tmp_path / "b.csv", RATES, "SOL")]

    bars = bars_from_frame(prices(), DataSettings(funding=files))

    assert warned(bars, "rates of SOL, which the prices lack")
    assert warned(bars, "rates of BTC cover none of their bars")


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({8: 0.75}, r"rates.csv: the funding rate at 2024-03-04T08:00:00\+00:00 is 0.75"),
        ({8: 1e-4, 8.001: 2e-4}, "BTC has the funding rates 0.0001 at .* and 0.0002 at"),
        ({8: 1e-4, 8.25: 1e-4}, "Keep one row for each settlement"),
        ({8: 1e-4, 16: "soon"}, "line 3: in column fundingRate, 'soon' is not a number"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, rates, message):
    with pytest.raises(DataError, match=message):
        funded(tmp_path, rates)


def test_per_cent_without_a_sign_is_doubted(tmp_path):
    assert warned(funded(tmp_path, dict.fromkeys(RATES, 0.01)), "If they are per cent")


def test_a_table_of_rates_is_never_read_as_prices(tmp_path):
    with pytest.raises(DataError, match=r"Name it in data\.funding"):
        read(write(tmp_path / "BTC.csv", "time,funding_rate", f"{at(8)},0.0001", f"{at(16)},0.0002"))


def test_freqtrades_files_beside_the_prices_are_used_and_the_cache_sees_them_change(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILEDGE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("TAILEDGE_CACHE_GB")
    monkeypatch.setattr(session, "LEAST_BYTES", 1)
    candles = [[epoch(hour), 10, 12, 9, 11, 5] for hour in range(44)]
    path = write(tmp_path / "futures/BTC_USDT_USDT-1h-futures.json", json.dumps(candles))
    entries = [{"path": path, "prefix": "a."}, {"path": path, "prefix": "b."}]
    for rate in (1e-4, -2e-4):
        rows = [[epoch(hour) + 5, rate, 0, 0, 0, 0] for hour in (8, 16)]
        write(path.with_name("BTC_USDT_USDT-8h-funding_rate.json"), json.dumps(rows))
        stated = table(tmp_path / "rates.csv", {24: rate}, "b.BTC_USDT_USDT")

        for _ in range(2):
            assert paid(read(path)) == {8: rate, 16: rate}
        bars = read(entries, funding=stated)
        assert [paid(bars, symbol) for symbol in bars.symbols] == [{8: rate, 16: rate}, {24: rate}]


@pytest.mark.parametrize("stamp", ["open", "close"])
@pytest.mark.parametrize("bar", ["5min", "1h", "4h"])
@pytest.mark.parametrize("fill", [None, "zero", "forward"])
def test_a_column_is_charged_once_for_each_settlement(fill, bar, stamp):
    frame = with_column(prices(bar), RATES, fill)

    bars = bars_from_frame(frame.rename(columns={"time": "date"}), DataSettings(stamp=stamp))

    assert paid(bars) == RATES


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ({0.5: 1e-4}, "changes too seldom"),
        ({hour / 2: hour * 1e-6 for hour in range(1, 200)}, "as a predicted rate does"),
        (
            {hour: hour * 1e-6 for hour in [*range(8, 80, 8), *range(80, 99)]},
            "between its settlements varies",
        ),
    ],
)
def test_a_repeated_column_that_hides_its_settlements_is_refused(rates, cause):
    with pytest.raises(DataError, match=cause):
        bars_from_frame(with_column(prices(hours=99), rates, "forward"))


def test_a_repeated_column_that_changes_a_row_late_is_not_charged_on_every_bar():
    def late(bar):
        step = pd.Timedelta(bar) / pd.Timedelta(hours=1)
        return with_column(prices(bar), {h + step * (h == 16): rate for h, rate in RATES.items()}, "forward")

    assert paid(bars_from_frame(late("15min"))) == RATES
    for bar in ("1h", "4h"):
        with pytest.raises(DataError, match="stands on every row"):
            bars_from_frame(late(bar))


def test_a_column_beside_daily_bars_is_doubted():
    frame = with_column(prices("24h", hours=96), {24: 1e-4}, "forward").rename(columns={"time": "date"})

    assert warned(bars_from_frame(frame), "taken as the sum")


def test_resampling_a_column_carries_a_dropped_bars_rate_and_keeps_a_gap_unknown():
    frame = with_column(prices(without=[10, 10.5]), {1: 1e-4, 9: 2e-4, 17: 3e-4, 33: 4e-4, 41: 5e-4})

    bars = bars_from_frame(frame, DataSettings(bar="2h"))

    assert (paid(bars), unknown(bars)) == ({2: 1e-4, 12: 2e-4, 18: 3e-4, 34: 4e-4, 42: 5e-4}, [26])


@pytest.mark.parametrize("bar", ["30m", "1h", "4h", "8h", "1d"])
def test_written_bars_read_back_the_same(tmp_path, bar):
    hours = [*range(4, 24, 4), *range(24, 40), 48, 56, 64]
    frame = prices(hours=96, without=[8, 30]).assign(hit_price=9.0, hit_volume=0.0)
    frame = frame.assign(lift_price=11.0, lift_volume=3.0)
    bars = funded(tmp_path, {hour: (hour % 5 - 1.5) * 1e-4 for hour in hours}, frame, bar=bar)
    for name in ("copy.csv", "copy.parquet"):
        write_bars(bars, tmp_path / name)

    assert {"funding_rate", "hit_price", "hit_volume", "lift_price", "lift_volume"} < set(bars.to_frame())
    for copy in (
        read(tmp_path / "copy.csv"),
        read(tmp_path / "copy.parquet"),
        bars_from_frame(bars.to_frame()),
    ):
        pd.testing.assert_frame_equal(copy.to_frame(), bars.to_frame(), check_exact=True)


@pytest.mark.slow
def test_ticks_take_rates_from_a_table_and_not_from_their_rows(tmp_path):
    times = pd.date_range(at(7.9), at(8.1), freq="700ms")
    ticks = pd.DataFrame({"time": times, "symbol": "BTC", "last": walk(len(times)), "funding_rate": 7e-4})

    assert bars_from_frame(ticks).funding_rate is None
    assert paid(funded(tmp_path, RATES, ticks)) == {8: 1e-4}


def test_the_data_command_says_which_symbols_have_rates(cli, tmp_path):
    pd.concat([prices(), prices(symbol="ETH")]).to_csv(tmp_path / "bars.csv", index=False)
    rates = table(tmp_path / "rates.csv", {8: 1e-4, 16: 1e-4})

    assert (
        "Funding rates for BTC from 2024-03-04T00:30:00+00:00 to 2024-03-04T23:30:00+00:00, on 53.4% of "
        "their bars; none for ETH"
    ) in cli("data", tmp_path / "bars.csv", "--set", f"data.funding={rates}").stdout


@pytest.mark.slow
def test_real_rates_match_pandas(real_data):
    bars = read(real_data / "perps_1m", funding=real_data / "perps_funding")

    assert len(bars.symbols) == 16
    for symbol, own in bars.to_frame().groupby("symbol", observed=True):
        raw = pd.read_feather(real_data / f"perps_funding/{symbol}-8h-funding_rate.feather")
        raw = raw.set_index(raw["date"].dt.floor("h"))["open"]
        expected = raw.reindex(own["time"], fill_value=0.0)
        expected[expected.index >= raw.index[-1] + (raw.index[-1] - raw.index[-2])] = np.nan
        np.testing.assert_array_equal(own["funding_rate"], expected)
