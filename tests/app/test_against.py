"""`tailedge trades --against`, on journals and exports with planted differences."""

import re

import numpy as np
import pandas as pd
import pytest

from support.files import write
from tailedge._live.fill_file import paper_symbol, read_fills
from tailedge.core.bars import MarketBar
from tailedge.core.time import DAY, MINUTE, SECOND
from tailedge.errors import DataError
from tailedge.feeds.settings import DataSettings
from tailedge.signals.live.observer import Event
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.signals.live.store.tables import PaperTrade

START = pd.Timestamp("2024-03-01 01:00Z").value


def paper(folder, *, at_open=False, days=4, parts=1, **execution):
    """Ten orders a day on bars of a minute. After each, the price moves its way by 10 bp a bar for 3 bars."""
    rng, trades, price = np.random.default_rng(0), [], 100.0
    execution = {"fill": "attainable" if at_open else "close", "slippage_bps": 1} | execution
    settings = {"bar": "1m", "calendar": {"kind": "24x7", "timezone": "UTC"}}
    with Journal(folder / "journal.sqlite") as journal:
        for kind, details in [
            ("settings", settings),
            ("symbols", {"symbols": ["BTC_USDT"]}),
            ("execution", {"settings": execution, "terms": {}}),
        ]:
            journal.add_event(Event(kind, "", details, None, START))
        for order in range(10 * days):
            time = START + order * 20 * MINUTE + order // 10 * DAY + int(rng.integers(9)) * MINUTE
            side = 1 - order % 2 * 2
            target = (
                f'{{"time":"{pd.Timestamp(time).isoformat()}Z","late":false,"weights":{{"BTC_USDT":{side}}}}}'
            )
            for step in range(6):
                before, price = price, price * (1 + side * 0.001 * (1 <= step <= 3))
                bar = MarketBar(
                    time + step * MINUTE,
                    ("BTC_USDT",),
                    {"close": np.array([price]), "open": np.array([before])},
                )
                journal.add_bars([(bar, None, [], None if step else target.encode())])
                if at_open <= step < at_open + parts:
                    mid = before if at_open else price
                    rests = "order" in execution and order % 4 > 0
                    paid = mid * (1 + side * 1e-4 * execution["slippage_bps"] * (not rests))
                    fees = 8e-4 * paid * execution.get("maker_fee_bps" if rests else "fee_bps", 0)
                    trades.append(PaperTrade(bar.time, "BTC_USDT", side * 8, paid, mid, fees, 0))
        journal.add_trades(trades)
    return pd.DataFrame(trades)


def real(fills, seconds, bps):
    worse = fills["price"] * (1 + np.sign(fills["size"]) * bps * 1e-4)
    times = pd.to_datetime(fills["time"] + seconds * SECOND)
    return pd.DataFrame({"time": times, "symbol": "btc/usdt", "qty": fills["size"] / 4, "price": worse})


@pytest.fixture
def against(cli, tmp_path):
    def run(*frames):
        pd.concat(frames).to_csv(tmp_path / "fills.csv", index=False)
        done = cli("trades", tmp_path, "--against", tmp_path / "fills.csv")
        return " ".join((done.stdout + done.stderr).split())

    return run


def test_planted_slippage_delay_parts_misses_and_strays_are_found(against, tmp_path):
    fills = paper(tmp_path)
    kept = fills.drop([5, 12, 25, 33])
    small, large = real(kept, 2, 0), real(kept, 6, 4).eval("qty = 3 * qty")
    both = pd.concat([small, large]).eval("fee = abs(qty) * price * 0.0005")

    text = against(both, real(fills.loc[[7]], 500, 90))

    assert "You filled 36 of 40 paper orders" in text
    assert "Slippage 3.00 bp (95% interval 3.00 to 3.00) Delay 5.00 s" in text
    assert "Missed 10.00 %" in text
    assert "1 real fill matched no paper order" in text
    assert "--set execution.slippage_bps=4 --set execution.fee_bps=5 " in text
    assert "latency_ms=5000" in text


@pytest.mark.parametrize("at_open", [False, True])
def test_the_move_during_a_delay_of_bars_is_not_slippage_too(against, tmp_path, at_open):
    text = against(real(paper(tmp_path, at_open=at_open), 121 - 60 * at_open, 23))

    assert "Slippage 23.00 bp" in text
    assert "Delay 121.00 s" in text
    assert "execution.delay=2" in text
    assert float(re.search(r"slippage_bps=(\S+)", text)[1]) == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("at_open", [False, True])
def test_the_paper_accounts_own_fills_differ_in_nothing(cli, against, tmp_path, at_open):
    paper(tmp_path, at_open=at_open, parts=2)

    text = against(pd.read_csv(write(tmp_path / "own.csv", cli("trades", tmp_path).stdout)))

    assert "40 of 40" in text
    assert re.findall(r"(?:Slippage|Delay|Missed) (-?[\d.]+)", text) == ["0.00"] * 3


@pytest.mark.parametrize(("slippage", "sign"), [(0, 1), (1, -1)])
def test_resting_fills_tell_of_the_makers_fee_and_of_nothing_else(against, tmp_path, slippage, sign):
    terms = {"order": "limit", "fee_bps": 2, "maker_fee_bps": -0.2, "slippage_bps": slippage}
    fills = paper(tmp_path, **terms)
    makers = real(fills[fills["fees"] < 0], -20, 7).eval(f"fee = {sign} * abs(qty) * price * -0.00001")
    takers = real(fills[fills["fees"] > 0], 2, 3).eval(f"fee = {sign} * abs(qty) * price * 0.0005")

    text = against(makers, takers)

    assert "40 of 40" in text
    assert "Delay 2.00 s" in text
    assert "Maker slippage 7.00 bp" in text
    flags = dict(re.findall(r"--set execution\.(\w+)=(\S+)", text))
    assert flags == {"slippage_bps": str(slippage + 3), "fee_bps": "5", "maker_fee_bps": "-0.1"}
    assert "--set" not in against(makers.drop(columns="fee"))


def test_a_short_file_with_better_prices_has_no_misses_no_interval_and_no_negative_setting(against, tmp_path):
    text = against(real(paper(tmp_path, at_open=True)[12:18], -57, -5))

    assert "6 of 6" in text
    assert "Delay 3.00 s (too few trading days" in text
    assert "slippage_bps=0 " in text


def test_times_of_another_zone_are_refused_with_a_header_that_works(against, tmp_path):
    fills = real(paper(tmp_path), 8 * 3600 + 2, 1)

    assert "`time (UTC+08:00)`" in against(fills)
    assert "Delay 2.00 s" in against(fills.rename(columns={"time": "time (UTC+08:00)"}))


@pytest.mark.parametrize(
    "lines",
    [
        ("Date(UTC),Pair,Side,Price,Executed,Amount,Fee", "2024-03-01 01:30:05,AB,SELL,50.5,2ETH,101USDT,1"),
        ("timestamp,symbol,type,side,price,amount,fee.cost", "1709256605000,AB,limit,sell,50.5,2,1"),
        ("Symbol,DateTime,Quantity,TradePrice,IBCommission", "AB,20240301;093005,-2,50.5,-1"),
        ("Symbol,Date/Time,Quantity,T. Price,Comm/Fee", 'AB,"2024-03-01, 09:30:05",-2,50.5,-1', "AB,,-2,,-1"),
        ("成交记录", "成交日期;成交时间;合约;方向;价格;数量;手续费", "20240301;09:30:05;AB;空;50,5;2;1"),
    ],
)
def test_each_brokers_export_gives_the_same_sale(tmp_path, lines):
    fills = read_fills(write(tmp_path / "f.csv", *lines), "Asia/Shanghai", DataSettings.model_construct())

    expected = [START + 30 * MINUTE + 5 * SECOND, "AB", -1, 2, 50.5, 1]
    assert fills[["time", "symbol", "side", "size", "price", "fee"]].to_numpy().tolist() == [expected]


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("2024-03-01 09:31,A,hold,1,5", "'hold' is no side"),
        ("2024-03-01 09:31,A,buy,1,0", "'0' is no price"),
        ("soon,A,buy,1,5", "'soon' is no date"),
        (",A,buy,1,5", "'' is no date"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(tmp_path, row, problem):
    path = write(tmp_path / "f.csv", "time,symbol,side,qty,price", *["2024-03-01 09:30,A,buy,1,5"] * 3, row)

    with pytest.raises(DataError, match=f"line 5: {problem}"):
        read_fills(path, "UTC", DataSettings.model_construct())


def test_symbols_meet_across_spellings_but_not_by_their_venue_alone():
    known = ["BTC_USDT", "SHFE.rb2405", "000001.XSHE", "BRK.A"]
    names = ["btc/usdt:usdt", "RB2405.SHFE", "000001.SZ", "brk a", "SHFE.cu2405", "BRK.B"]

    assert [paper_symbol(name, known) for name in names] == [*known, "SHFE.cu2405", "BRK.B"]
