"""Tick files, from their text to bars."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from support.files import clocks, listing, read, warned, write
from tailedge.errors import DataError
from tailedge.feeds.files.read import ticks as tick_files
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings

CTP = (
    "TradingDay,InstrumentID,LastPrice,OpenPrice,ClosePrice,Volume,UpdateTime,UpdateMillisec,"
    "BidPrice1,AskPrice1,ActionDay"
)


def tick(clock, bid, volume, *, ask=None, symbol="rb2405", trading="20240304", action="20240304"):
    ask = bid + 2 if ask is None else ask
    return f"{trading},{symbol},100,90,N/A,{volume},{clock},0,{bid},{ask},{action}"


def test_morning_of_ctp_ticks_drops_the_stale_row_and_the_auction_makes_no_bar(tmp_path):
    rows = [
        tick("19:22:55", 0, 0, ask=0, action="20240301"),
        tick("08:59:00", 98, 10),
        tick("09:00:10", 100, 15),
    ]
    rows += [tick("09:00:40", 102, 22), tick("09:00:50", 104, 25)]

    bars = read(write(tmp_path / "t.csv", CTP, *(row.replace("rb2405", "AP405") for row in rows)))

    assert listing(bars, "%H:%M:%S") == [("09:00:30", "AP405", 101), ("09:01:00", "AP405", 105)]
    assert (bars.bid[:, 0].tolist(), bars.volume[1, 0]) == ([100, 104], 10)


@pytest.mark.parametrize("last", ["15:00:00", "14:59:58"])
def test_closing_bar_comes_out_at_the_close_with_or_without_a_tick_on_it(tmp_path, last):
    bars = read(write(tmp_path / "t.csv", CTP, tick("14:59:20", 100, 1), tick(last, 104, 2)))

    assert listing(bars, "%H:%M:%S") == [("14:59:30", "rb2405", 101), ("15:00:00", "rb2405", 105)]


@pytest.mark.parametrize("action", ["20240301", "20240304"])
def test_last_nights_snapshot_resent_in_the_morning_makes_no_bar_and_does_not_move_the_clock(
    tmp_path, action
):
    rows = [tick("23:00:00", 50, 5, action=action), tick("09:00:10", 100, 6), tick("09:00:40", 102, 7)]

    bars = read(write(tmp_path / "t.csv", CTP, *rows))

    assert listing(bars, "%a %H:%M:%S") == [("Mon 09:00:30", "rb2405", 101), ("Mon 09:01:00", "rb2405", 103)]


@pytest.mark.parametrize("locked", ["0", "1.797e308"])
def test_limit_lock_is_no_quote(tmp_path, locked):
    bars = read(write(tmp_path / "t.csv", CTP, tick("09:00:10", 98, 1), tick("09:00:40", 100, 2, ask=locked)))

    assert bars.close[:, 0].tolist() == [99, 100]
    np.testing.assert_array_equal(bars.ask[:, 0], [100, np.nan])


@pytest.mark.parametrize(
    ("symbol", "trading", "action"),
    [
        ("rb2405", "20240304", "20240301"),
        ("m2405", "20240304", "20240304"),
        ("TA405", "20240301", "20240301"),
    ],
)
def test_friday_night_is_friday_however_the_exchange_dates_it(tmp_path, symbol, trading, action):
    rows = [
        tick(f"21:00:{second}", 100, second, symbol=symbol, trading=trading, action=action)
        for second in (10, 40)
    ]

    bars = read(write(tmp_path / "t.csv", CTP, *rows))

    assert clocks(bars, "%a %H:%M:%S") == ["Fri 21:00:30", "Fri 21:01:00"]
    assert str(bars.days[0]) == "2024-03-04"


@pytest.mark.parametrize(
    "lines",
    [
        [
            "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>",
            "2024.03.04\t01:00:01.500\t10\t11\t\t\t6",
            "2024.03.04\t01:00:41.000\t\t12\t\t\t4",
        ],
        ["20240303 200001500,10,11,0", "20240303 200041000,10,12,0"],
        ["1,10.5,1,10,1709514001500,True,True", "2,11,1,11,1709514041000,False,True"],
        [
            "ts_event,rtype,price,size,bid_px_00,ask_px_00,symbol",
            "1709514001500000000,1,10000000000,3,10000000000,11000000000,ESH4",
            "1709514041000000000,1,9223372036854775807,3,10000000000,12000000000,ESH4",
        ],
        [
            "datetime,SHFE.rb2405.last_price,SHFE.rb2405.bid_price1,SHFE.rb2405.ask_price1,SHFE.rb2405.volume",
            "2024-03-04 09:00:01.500000000,10,10,11,5",
            "2024-03-04 09:00:41.000000000,10,10,12,9",
        ],
        [
            "order_book_id,datetime,trading_date,open,last,volume,a1,b1",
            "RB2405,2024-03-04 09:00:01.5,2024-03-04,9,10,5,11,10",
            "RB2405,2024-03-04 09:00:41.0,2024-03-04,9,10,9,12,10",
        ],
        ["time,current,volume,a1_p,b1_p", "20240304090001.5,10,5,11,10", "20240304090041.0,10,9,12,10"],
    ],
    ids=["MetaTrader 5", "HistData", "Binance", "Databento", "TqSdk", "RiceQuant", "JoinQuant"],
)
def test_vendors_ticks_give_the_same_two_bars(tmp_path, lines):
    bars = read(write(tmp_path / "x.csv", *lines))

    assert list(bars.index.tz_convert("UTC").strftime("%d %H:%M:%S")) == ["04 01:00:30", "04 01:01:00"]
    assert bars.close[:, 0].tolist() == [10.5, 11]


@pytest.fixture
def trades():
    """Ten minutes of trades in two symbols, at irregular times."""
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024-03-01 02:00Z") + pd.to_timedelta(
        np.sort(random.integers(0, 600_000, 900)), "ms"
    )
    prices, sizes = random.integers(99, 103, 900), random.integers(1, 9, 900)
    return pd.DataFrame(
        {"time": times, "symbol": random.choice(["A", "B"], 900), "price": prices, "size": sizes}
    )


@pytest.mark.parametrize("form", ["csv", "small chunks", "newest first", "parquet", "zip out of order"])
def test_trades_give_the_last_price_and_summed_size_of_each_bar(tmp_path, monkeypatch, trades, form):
    if form == "small chunks":
        monkeypatch.setattr(tick_files, "_CHUNK_BYTES", 2000)
    if form == "parquet":
        trades.to_parquet(tmp_path / "t.parquet")
    elif form == "zip out of order":
        with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
            archive.writestr("b.csv", trades[:400].to_csv(index=False))
            archive.writestr("a.csv", trades[400:].to_csv(index=False))
    else:
        trades[:: -1 if form == "newest first" else 1].to_csv(tmp_path / "t.csv", index=False)
    groups = trades.groupby([trades["time"].dt.floor("1min"), "symbol"])

    bars = read(tmp_path, bar="1m")

    np.testing.assert_array_equal(bars.close, groups["price"].last().unstack())
    np.testing.assert_array_equal(bars.volume, groups["size"].sum().unstack())


def test_symbols_and_latency_reach_the_builder(tmp_path):
    rows = [tick("09:00:10", 100, 1), tick("09:00:20", 7, 1, symbol="hc2405"), tick("09:00:31", 102, 2)]
    settings = DataSettings(path=write(tmp_path / "t.csv", CTP, *rows), symbols="rb*")

    bars = read_bars(settings, latency_ms=2000)

    assert (bars.symbols, bars.bid[0, 0], bars.late_bid[0, 0]) == (("rb2405",), 100, 102)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,symbol,last,bid,ask,volume", "2024-03-04 {clock},{symbol},1,{bid},{ask},{bid}"),
        (CTP, "20240304,{symbol},1,1,N/A,{bid},{clock},0,{bid},{ask},20240304"),
    ],
    ids=["plain", "CTP"],
)
def test_recording_of_many_symbols_is_not_judged_by_its_stale_first_rows(tmp_path, header, row):
    symbols = [f"{code}24{month:02}" for code in ("rb", "hc", "cu", "al", "zn") for month in range(1, 13)]
    ticks = [("15:00:00", 50), ("08:59:00", 99), *((f"09:00:{n:02}", 100 + n) for n in range(0, 60, 3))]
    rows = [row.format(clock=clock, symbol=s, bid=bid, ask=bid + 2) for clock, bid in ticks for s in symbols]

    bars = read(write(tmp_path / "t.csv", header, *rows))

    assert clocks(bars, "%H:%M:%S") == ["09:00:30", "09:01:00"]
    assert bars.close.tolist() == [[128] * 60, [158] * 60]
    assert bars.volume[1].tolist() == [30] * 60


@pytest.mark.parametrize(("column", "volumes"), [("volume", [2, 7]), ("size", [22, 34])])
def test_few_snapshots_at_round_times_are_ticks_whose_volume_counts_the_day(tmp_path, column, volumes):
    ticks = [("08:59:00", 10), ("09:00:15", 12), ("09:00:30", 15), ("09:00:45", 19)]
    rows = [f"2024-03-04 {clock},1,{count},{count + 2},{count}" for clock, count in ticks]

    bars = read(write(tmp_path / "rb2405.csv", f"time,last,bid,ask,{column}", *rows))

    assert listing(bars, "%H:%M:%S") == [("09:00:30", "rb2405", 13), ("09:01:00", "rb2405", 20)]
    assert bars.volume[:, 0].tolist() == volumes


def test_negative_trade_is_refused_with_its_line_and_zero_is_counted(tmp_path):
    ticks = [("01.5", "A", 10), ("22.1", "A", 0), ("41.7", "A-B", -4), ("55.2", "A", 11)]
    rows = [f"2024-03-04 09:00:{second}Z,{symbol},{price}" for second, symbol, price in ticks]
    path = write(tmp_path / "t.csv", "time,symbol,price", *rows)

    with pytest.raises(DataError, match=r"line 4: the price of A-B is -4.*data\.symbols"):
        read(path)
    assert warned(read(path, symbols="A"), "1 of 3 ticks have no price above zero")
