"""Worked scenarios for price limits, suspensions, T+1 and size. Trades and profits are vectorbt's."""

from dataclasses import replace

import numpy as np
import pytest

from support.accounts import account, buy, having, profit, sell, trades
from support.markets import closes
from support.scenarios import prices
from tailedge.core.calendars.base import AlwaysOpen, ChinaDaySessions
from tailedge.core.instruments.table import listed_terms
from tailedge.errors import ConfigError
from tailedge.execution.guards.price_check import check_prices
from tailedge.execution.settings import ExecutionSettings

CHINA = AlwaysOpen("Asia/Shanghai")


def daily(symbol, close, calendar=CHINA, start="2024-03-04 15:00+08:00", **fields):
    return having(closes(**{symbol: close}, bar=86400, start=start, calendar=calendar), **fields)


def test_nothing_is_bought_at_a_stated_upper_limit_and_a_sale_there_fills():
    bars = having(closes(a=[100, 110, 121, 125]), upper_limit=[110, 110, 130, 130], lower_limit=[90] * 4)

    buying, [selling] = account(bars, buy(1)), trades(account(bars, buy(0)))

    assert trades(buying) == []
    assert any("1 order of those met a sealed price limit" in text for text in buying.warnings)
    assert prices(selling) == (100, 110)


def test_a_position_caught_at_the_lower_limit_leaves_when_it_opens():
    bars = having(closes(a=[100, 90, 90, 85]), lower_limit=[90, 90, 90, 81])

    assert prices(trades(account(bars, buy(0)))[0]) == (100, 85)


def test_an_open_at_the_limit_is_not_bought():
    bars = having(closes(a=[100, 108, 109]), open=[100, 110, 108], upper_limit=[110] * 3)

    assert trades(account(bars, buy(0), fill="next_open")) == []


@pytest.mark.parametrize(
    ("symbol", "close", "flat", "sealed"),
    [
        ("600001.SH", 13.57, False, True),  # 12.34 and 10%, to the cent
        ("600001.SH", 13.50, True, False),
        ("300001.SZ", 13.57, False, False),  # This board's limit is 20%.
        ("300001.SZ", 14.81, False, True),
        ("600001.SH", 12.96, True, True),  # 5%, under special treatment
        ("600001.SH", 12.96, False, True),
        ("rb2405", 13.20, True, True),
        ("rb2405", 13.20, False, False),
        ("rb2405", 12.50, True, False),
    ],
)
def test_without_stated_limits_the_bars_show_a_sealed_one(symbol, close, flat, sealed):
    bars = daily(symbol, [12.34, close, 13], high=[12.4, close, 13.1], low=[12, close if flat else 12, 12.9])

    assert len(trades(account(bars, buy(1, symbol)))) == (0 if sealed else 1)
    assert len(trades(account(bars, sell(1, symbol)))) == 1


def test_a_share_that_traded_beyond_5_percent_is_not_sealed_there():
    bars = daily("600001.SH", [12.34, 12.96, 13], high=[12.4, 13.05, 13.1], low=[12, 12, 12.9])

    assert len(trades(account(bars, buy(1, "600001.SH")))) == 1


@pytest.mark.parametrize(("earlier", "sealed"), [(104, True), (108, False)])
def test_a_flat_minute_is_a_limit_only_at_the_days_extreme(earlier, sealed):
    times = ["2024-03-04 15:00+08:00", *(f"2024-03-05 09:0{n}+08:00" for n in (1, 2, 3))]
    price = [100, earlier, 106, 106]
    bars = having(closes(a=price, bar=60, times=times, calendar=ChinaDaySessions()), high=price, low=price)

    assert len(trades(account(bars, buy(2)))) == (0 if sealed else 1)


def test_a_coin_has_no_limit_however_flat_its_bar():
    bars = daily("a", [100, 110, 120], AlwaysOpen(), high=[100, 110, 120], low=[100, 110, 120])

    assert len(trades(account(bars, buy(1)))) == 1


@pytest.mark.parametrize("latency_ms", [None, 100])
def test_the_other_side_of_a_one_sided_book_fills(latency_ms):
    quotes = {"bid": [3499, 3700, 3399], "ask": [3501, None, 3401]}
    bars = having(closes(a=[3500, 3700, 3400]), **quotes, late_bid=quotes["bid"], late_ask=quotes["ask"])
    terms = {"capital": 1e6, "cross_spread": True, "fee_bps": 1, "close_today_fee_bps": 10}

    leaving = account(bars, buy(0), latency_ms=latency_ms, **terms)

    assert prices(trades(leaving)[0]) == (3501, 3700)
    assert profit(leaving) == pytest.approx(5570, abs=0.01)
    assert trades(account(bars, buy(1), latency_ms=latency_ms, **terms)) == []


@pytest.mark.parametrize(
    "fields",
    [
        {"suspended": [0, 1, 1, 0, 0], "volume": [5, 5, 5, 5, 5]},
        {"volume": [5, None, None, 5, 5]},
        {"volume": [None, None, None, 5, 5]},
        {"volume": [5, 5.877e-39, 5.877e-39, 5, 5]},
    ],
    ids=["flag", "empty", "empty from the start", "denormal"],
)
def test_nothing_fills_while_suspended(fields):
    bars = having(closes(a=[100, 100, 100, 130, 131]), **fields)

    assert trades(account(bars, buy(2))) == []
    assert prices(trades(account(bars, buy(2, hold=2)))[0]) == (130, 131)


def test_a_symbol_that_never_has_a_volume_still_trades():
    bars = having(closes(a=[99, 100, 100, 101]), volume=[None] * 4)

    assert prices(trades(account(bars, buy(2)))[0]) == (100, 101)


def overnight(*price):
    """Hourly bars, of which the first three close on one day."""
    return closes(a=list(price), start="2024-03-01 22:00Z", bar=3600)


def test_under_t_plus_1_an_exit_waits_for_the_next_day():
    run = account(overnight(100, 110, 110, 95, 90), buy(0), t_plus_1=True)

    assert prices(trades(run)[0]) == (100, 95)
    assert run.net.obstacles.exits_held_overnight == 1


def test_under_t_plus_1_yesterdays_shares_may_go_while_todays_stay():
    run = account(overnight(*[100] * 6), buy(0, hold=4), buy(3), t_plus_1=True)

    assert run.net.fills["position"].tolist() == [10, 20, 10]


def test_long_only_drops_short_signals_for_the_symbols_that_it_names():
    run = account(
        closes(a=[100, 90], b=[100, 90]), sell(0), sell(0, "b"), products={"a": {"long_only": True}}
    )

    assert [trade.symbol for trade in trades(run)] == ["b"]
    assert run.net.obstacles.short_signals_dropped == 1


def test_stamp_duty_is_paid_on_sales_alone():
    assert account(closes(a=[100, 200]), buy(0), stamp_duty_bps=10).net.fills["fees"].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("symbol", "zone", "known"),
    [
        *((name, "UTC", True) for name in ("600519.SH", "600519.SS", "600519.XSHG", "sh.600519", "SH600519")),
        ("SZSE.000001", "UTC", True),
        ("920001.BJ", "UTC", True),
        ("000001", "Asia/Shanghai", True),
        ("000660", "Asia/Seoul", False),
        ("000001.SH", "Asia/Shanghai", False),
        ("510300.SH", "Asia/Shanghai", False),
    ],
)
def test_a_shares_are_known_in_vendors_spellings_and_indices_and_funds_are_not(symbol, zone, known):
    assert (listed_terms(symbol, zone)[0]["name"] == "A-shares") == known


def test_an_order_above_its_share_of_the_volume_fills_over_several_bars():
    bars = having(closes(a=[100] * 7), volume=[40, 40, 40, 60, 60, 60, 60])

    run = account(bars, buy(0, hold=3), max_participation=0.1)

    assert run.net.fills["position"].tolist() == pytest.approx([4, 8, 10, 4, 0])
    assert any("2 orders exceeded the size" in text for text in run.warnings)


def test_the_cap_goes_by_the_quoted_size_of_the_orders_side_in_lots():
    sizes = {"bid_size": [100] * 3, "ask_size": [3] * 3, "volume": [1e6] * 3}
    bars = having(closes(a=[100] * 3), bid=[99] * 3, ask=[101] * 3, **sizes)

    run = account(bars, buy(0), max_participation=0.5, multiplier=2, whole_lots=True)

    assert run.net.fills["position"].tolist() == pytest.approx([2, 0])


def test_impact_grows_as_the_square_root_of_the_order():
    # Volatility is 1% a bar, and 1,000 at 100 is a hundredth of the volume.
    bars = having(closes(a=[100 / 1.01, 100, 101]), volume=[1000] * 3)

    small, large = (account(bars, buy(1), impact=1, capital=capital) for capital in (1e4, 4e4))

    assert (small.net.fills["price"][0], large.net.fills["price"][0]) == pytest.approx((100.1, 100.2))
    assert small.gross.profit == pytest.approx(10)


@pytest.mark.parametrize("key", ["impact", "max_participation"])
def test_size_settings_without_volumes_are_refused(key):
    bars = replace(closes(a=[1, 2], b=[1, 2]), volume=np.array([[1, np.nan]] * 2))

    with pytest.raises(ConfigError, match=f"execution.{key} needs volumes, and the data have none for b"):
        check_prices(bars, ExecutionSettings(**{key: 0.5}))
