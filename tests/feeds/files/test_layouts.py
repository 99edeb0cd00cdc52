"""Each vendor's layout, with invented numbers: two one-minute bars that close at 10 and 11."""

# ruff: noqa: E501
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from support.files import clocks, listing, read, span, warned, write
from tailedge.errors import DataError
from tailedge.feeds.read import bars_from_frame
from tailedge.feeds.settings import DataSettings

MS = 1_709_258_400_000  # 2024-03-01 02:00 UTC, 10:00 in Beijing
BEIJING, UTC = "2024-03-01 10:01:00+0800", "2024-03-01 02:01:00+0000"


def two(header, row):
    """`row` is filled with the bar's number `n`, the next `m`, its close `c` and its opening epoch."""
    rows = [
        row.format(n=n, m=n + 1, c=10 + n, ms=MS + n * 60_000, end=MS + n * 60_000 + 59_999) for n in (0, 1)
    ]
    return [*filter(None, header.split("\n")), *rows]


# fmt: off
VENDORS = {
    "RiceQuant": ("x.csv", "RB2405", BEIJING, "order_book_id,datetime,total_turnover,open,close,volume",
                  "RB2405,2024-03-01 10:0{m}:00,99,9,{c},5"),
    "JoinQuant": ("M8888.XDCE_1m.csv", "M8888.XDCE", BEIJING, ",open,close,high,low,volume,money",
                  "2024-03-01 10:0{m}:00,9,{c},12,8,5,99"),
    "WonderTrader": ("SHFE.CU.2405_m1.csv", "SHFE.CU.2405", BEIJING, "date,time,open,high,low,close,volume,hold",
                     "2024-03-01,10:0{m}:00,9,12,8,{c},5,7"),
    "MultiCharts": ("DCE.m.HOT_m1.csv", "DCE.m.HOT", BEIJING, "<Date>, <Time>, <Open>, <High>, <Low>, <Close>",
                    "2024/3/1 星期五,10:0{m}:00,9,12,8,{c}"),
    "TongDaXin": ("28#SRL9.txt", "SRL9", BEIJING, "SRL9 白糖指数 1分钟线 不复权\n 日期\t 时间\t 开盘\t 最高\t 最低\t 收盘",
                  "2024/03/01,100{m},9,12,8,{c}"),
    "TongDaXin bare": ("28#SRL9.txt", "SRL9", BEIJING, "", "2024/03/01,100{m},9,12,8,{c},5,7,0"),
    "TqSdk downloader": ("k.csv", "SHFE.rb2405", BEIJING,
                         "datetime,SHFE.rb2405.open,SHFE.rb2405.close,SHFE.rb2405.open_oi,SHFE.rb2405.close_oi",
                         "2024-03-01 10:0{n}:00.000000000,9,{c},70,71"),
    "TqSdk serial": ("k.csv", "SHFE.rb2405", BEIJING, ",datetime,id,open,close,open_oi,close_oi,symbol,duration",
                     "{n},{ms}e6,{n},9,{c},70,71,SHFE.rb2405,60"),
    "vn.py": ("x.csv", "rb2405", BEIJING, "symbol,exchange,datetime,open,close,volume,turnover,open_interest",
              "rb2405,SHFE,2024-03-01 10:0{n}:00,9,{c},5,99,7"),
    "Binance ms": ("ETHUSDT-1m-2024-03.csv", "ETHUSDT", UTC, "", "{ms},9,12,8,{c},5,{end},99,3,2,40,0"),
    "Binance us": ("ETHUSDT-1m-2024-03-01.csv", "ETHUSDT", UTC, "", "{ms}000,9,12,8,{c},5,{end}999,99,3,2,40,0"),
    "Binance as floats": ("ETHUSDT-1m.csv", "ETHUSDT", UTC, "", "{ms}.0,9,12,8,{c},5,{end}.0,99,3,2,40,0"),
    "ccxt as floats": ("ETH.csv", "ETH", UTC, "timestamp,open,high,low,close", "{ms}.0,9,12,8,{c}"),
    "Binance header": ("ETHUSDT-1m.csv", "ETHUSDT", UTC, "open_time,open,high,low,close,volume,close_time",
                       "{ms},9,12,8,{c},5,{end}"),
    "close_time alone": ("ETH.csv", "ETH", UTC, "close_time,close", "{end},{c}"),
    "ccxt": ("ETH_USDT.csv", "ETH_USDT", UTC, "timestamp,open,high,low,close,volume", "{ms},9,12,8,{c},5"),
    "Databento raw": ("glbx.csv", "ESH4", UTC, "ts_event,rtype,instrument_id,open,high,low,close,volume,symbol",
                      "{ms}000000,33,17077,9000000000,12000000000,8000000000,{c}000000000,5,ESH4"),
    "Databento pretty": ("glbx.csv", "ESH4", UTC, "ts_event,rtype,instrument_id,open,high,low,close,volume,symbol",
                         "2024-03-01T02:0{n}:00.000000000Z,33,17077,9.0,12.0,8.0,{c}.000000000,5,ESH4"),
    "MetaTrader 4": ("EURUSD1.csv", "EURUSD", UTC, "", "2024.03.01,02:0{n},9,12,8,{c},5"),
    "MetaTrader 5": ("EURUSD_M1_202403010200_202403010201.csv", "EURUSD", UTC,
                     "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>",
                     "2024.03.01\t02:0{n}:00\t9\t12\t8\t{c}\t5\t0\t2"),
    "HistData": ("DAT_ASCII_EURUSD_M1_202403.csv", "EURUSD", "2024-03-01 02:01:00-0500", "",
                 "20240301 020{n}00;9;12;8;{c};0"),
    "yfinance history": ("MSFT_1m.csv", "MSFT", "2024-03-01 10:01:00-0500",
                         "Datetime,Open,Close,Volume,Dividends,Stock Splits", "2024-03-01 10:0{n}:00-05:00,9,{c},5,0,0"),
    "yfinance download": ("x.csv", "MSFT", UTC, "Price,Close,Volume\nTicker,MSFT,MSFT\nDatetime,,",
                          "2024-03-01 02:0{n}:00+00:00,{c},5"),
    "Chinese headers": ("x.csv", "000300", UTC, "代码,时间,收盘价(元),成交量", "000300,2024年3月1日 02:0{m},{c},5"),
}
# fmt: on


@pytest.mark.parametrize("vendor", VENDORS)
def test_vendor_file_gives_close_times_without_settings(tmp_path, vendor):
    name, symbol, first, header, row = VENDORS[vendor]
    lines = [line.replace("1709258400000e6", "1.7092584e+18") for line in two(header, row)]
    lines = [line.replace("1709258460000e6", "1.70925846e+18") for line in lines]

    bars = read(write(tmp_path / name, *lines, encoding="gbk"))

    assert listing(bars) == [(first, symbol, 10), (first.replace(":01:", ":02:"), symbol, 11)]


@pytest.mark.parametrize(
    "header",
    ["Price,Close,Close,Volume,Volume\nTicker,A,B,A,B", "Ticker,A,B,A,B\nPrice,Close,Close,Volume,Volume"],
)
def test_yfinance_with_several_tickers_gives_each_its_columns(tmp_path, header):
    path = write(
        tmp_path / "x.csv", *two(f"{header}\nDatetime,,,,", "2024-03-01 02:0{n}:00+00:00,{c},2{n},5,6")
    )

    bars = read(path)

    assert (bars.symbols, clocks(bars)) == (("A", "B"), ["02:01", "02:02"])
    assert (bars.close.tolist(), bars.volume[0].tolist()) == ([[10, 20], [11, 21]], [5, 6])


def test_tqsdk_serial_of_two_contracts_skips_its_empty_rows(tmp_path):
    header = "datetime,close,open_oi,close_oi,symbol,symbol1,close1\n0.0,,,,SHFE.rb2405,SHFE.hc2405,"

    bars = read(write(tmp_path / "k.csv", *two(header, "{ms}000000,{c},1,1,SHFE.rb2405,SHFE.hc2405,2{n}")))

    assert (bars.symbols, bars.close.tolist()) == (("SHFE.hc2405", "SHFE.rb2405"), [[20, 10], [21, 11]])


def test_binance_zips_continue_across_the_change_to_microseconds(tmp_path):
    months = {
        "2024-02": f"{MS},9,12,8,10,5,{MS},1,1,1,1,0",
        "2024-03": f"{MS + 60_000}000,9,12,8,11,5,{MS}000,1,1,1,1,0",
    }
    for month, row in months.items():
        with zipfile.ZipFile(tmp_path / f"ETHUSDT-1m-{month}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"ETHUSDT-1m-{month}.csv", f"{row}\n")
        write(tmp_path / f"ETHUSDT-1m-{month}.zip.CHECKSUM", "abc")

    assert listing(read(tmp_path, bar="1m"), "%H:%M") == [("02:01", "ETHUSDT", 10), ("02:02", "ETHUSDT", 11)]


def test_freqtrade_bar_length_comes_from_the_rows_not_the_name(tmp_path):
    rows = [[MS + n * 60_000, 9, 12, 8, 10 + n, 0.5] for n in range(2)]
    frame = pd.DataFrame(rows, columns=["date", "open", "high", "low", "close", "volume"])
    frame.assign(date=pd.to_datetime(frame["date"], unit="ms", utc=True)).to_feather(
        tmp_path / "B_USDT-1m.feather"
    )
    write(tmp_path / "A_USDT-8m.json", json.dumps(rows))

    bars = read(tmp_path)

    assert (bars.symbols, clocks(bars)) == (("A_USDT", "B_USDT"), ["02:01", "02:02"])
    assert bars.close.tolist() == [[10, 10], [11, 11]]


@pytest.mark.parametrize(("friday", "close"), [("1659", "20:59"), ("1559", "20:59")])
def test_histdata_summer_week_ends_at_five_in_new_york_on_either_clock(tmp_path, friday, close):
    rows = [f"20240705 {clock}00;9;12;8;10;0" for clock in (int(friday) - 1, friday)]

    bars = read(write(tmp_path / "DAT_ASCII_EURUSD_M1_2024.csv", *rows))

    assert bars.index.tz_convert("UTC")[0].strftime("%H:%M") == close


def test_wide_table_passes_over_session_and_trading_day_and_keeps_tickers_that_look_like_fields(tmp_path):
    header = "time,trading_day,session,LOW,OPEN,C,000300"

    bars = read(write(tmp_path / "x.csv", *two(header, "2024-03-01 02:0{m},20240301,1,{c},2,3,4")))

    assert bars.symbols == ("000300", "C", "LOW", "OPEN")
    assert bars.close[1].tolist() == [4, 3, 11, 2]


@pytest.mark.parametrize(("values", "back"), [(None, lambda r: r), ("log_returns", np.expm1)])
def test_table_of_returns_gives_those_returns(tmp_path, values, back):
    returns = np.random.default_rng(0).normal(0, 1e-3, (20, 2))
    pd.DataFrame(returns, span("2024-03-01 02:01", "2024-03-01 02:20"), ["a", "b"]).to_csv(tmp_path / "r.csv")

    bars = read(tmp_path / "r.csv", values=values)

    np.testing.assert_allclose(bars.returns()[1:], back(returns[1:]), atol=1e-14)
    assert warned(bars, "taken as simple returns") == (values is None)


def test_ticker_named_like_a_price_does_not_make_a_wide_table_long(tmp_path):
    bars = read(
        write(tmp_path / "x.csv", *two("time,MID,AAPL,MSFT,NVDA,ts", "2024-03-01 02:0{m},{c},2,3,4,5"))
    )

    assert bars.symbols == ("AAPL", "MID", "MSFT", "NVDA", "ts")


def test_quotes_give_the_mid_and_a_locked_side_is_no_quote(tmp_path):
    path = write(
        tmp_path / "A.csv",
        "time,close,bid,ask",
        "2024-03-01 02:01,10,10,11",
        "2024-03-01 02:02,12,12,0",
        "2024-03-01 02:03,13,1.797e308,13",
        "2024-03-01 02:04,,14,15",
    )

    bars = read(path)

    assert bars.close[:, 0].tolist() == [10.5, 12, 13, 14.5]
    np.testing.assert_array_equal(
        [bars.bid[:, 0], bars.ask[:, 0]], [[10, 12, np.nan, 14], [11, np.nan, 13, 15]]
    )


def test_unknown_columns_are_refused_until_they_are_mapped(tmp_path):
    path = write(tmp_path / "x.csv", *two("wann,was,open,high,low,Ende", "2024-03-01 02:0{m},A,9,12,8,{c}"))

    with pytest.raises(DataError, match=r"no price column.*data\.columns\.close"):
        read(path)
    with pytest.raises(DataError, match=r"no column 'Ends'.*Did you mean Ende"):
        read(path, columns={"close": "Ends"})
    assert listing(read(path, columns={"symbol": "was", "close": "6"}))[0] == (UTC, "A", 10)


def test_headerless_file_is_guessed_only_if_high_and_low_bear_it_out(tmp_path):
    ohlc = write(tmp_path / "A.csv", *two("", "2024-03-01 02:0{m},9,12,8,{c},5"))
    ochl = write(tmp_path / "B.csv", *two("", "2024-03-01 02:0{m},9,{c},12,8,5"))

    assert listing(read(ohlc, stamp="close"))[0] == (UTC, "A", 10)
    with pytest.raises(DataError, match="no header"):
        read(ochl)
    assert listing(read(ochl, columns={"time": 1, "close": 3}))[0] == (UTC, "B", 10)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("BTC_USDT-1m.csv.gz", "BTC_USDT"),
        ("BRK.B.csv", "BRK.B"),
        ("000300.csv", "000300"),
        ("AAPL_2024.csv", "AAPL"),
        ("rb_2010.csv", "rb_2010"),
        ("asset_1.csv", "asset_1"),
        ("AAPL (1).csv", "AAPL"),
        ("AAPL/2024-03-01.csv", "AAPL"),
        ("AAPL/bars.csv", "AAPL"),
        ("symbol=AAPL/part-0.csv", "AAPL"),
    ],
)
def test_symbol_comes_from_the_name_where_the_file_has_none(tmp_path, name, symbol):
    write(tmp_path / name, *two("time,close", "2024-03-01 02:0{m},{c}"))

    assert read(tmp_path).symbols == (symbol,)


@pytest.mark.parametrize("shape", ["wide", "long", "indexed", "two levels"])
def test_dataframe_is_read_like_a_file(shape):
    times = pd.date_range("2024-03-01 10:01", periods=2, freq="min", tz="Asia/Shanghai")
    wide = pd.DataFrame({"B": [20, 21], "A": [10.0, 11.0]}, index=times)
    indexed = wide.stack().rename_axis(["time", "symbol"]).to_frame("close")
    frames = {
        "wide": wide,
        "indexed": indexed,
        "long": indexed.reset_index(),
        "two levels": pd.concat({"close": wide}, axis=1),
    }

    bars = bars_from_frame(frames[shape], DataSettings())

    assert listing(bars)[:2] == [(BEIJING, "A", 10), (BEIJING, "B", 20)]


def test_counts_of_days_and_sessions_in_a_wide_table_are_no_symbols(tmp_path):
    rows = [f"2024-03-04 09:0{n},{n},1,1,20,{60 + n},{70 + n}" for n in (1, 2, 3)]

    bars = read(write(tmp_path / "x.csv", "TIME,ID,DAY,session_no,trading_day_index,HOUR,rb", *rows))

    assert bars.symbols == ("HOUR", "rb")


def test_mark_and_funding_series_beside_freqtrade_futures_are_no_prices(tmp_path):
    for series, price in (("futures", 10), ("mark", 11), ("funding_rate", 0)):
        rows = [[1709514000000 + n * 60_000, 9 * bool(price), 12, 8, price, 5] for n in range(3)]
        write(tmp_path / f"BTC_USDT_USDT-1m-{series}.json", str(rows))

    bars = read(tmp_path)

    assert (bars.symbols, bars.close[:, 0].tolist()) == (("BTC_USDT_USDT",), [10, 10, 10])
    assert sum("cannot be traded" in warning for warning in bars.warnings) == 1


def test_json_by_columns_as_pandas_writes_it_by_default(tmp_path):
    text = '{"A":{"1709514060000":10,"1709514120000":11},"B":{"1709514060000":null,"1709514120000":5}}'

    bars = read(write(tmp_path / "x.json", text))

    assert listing(bars, "%H:%M") == [("01:01", "A", 10), ("01:02", "A", 11), ("01:02", "B", 5)]
