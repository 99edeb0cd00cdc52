import sys
import tracemalloc
from datetime import timedelta
from math import nan

import numpy as np
import pandas as pd
import pytest

from support.markets import closes
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.time import SECOND
from tailedge.errors import ConfigError
from tailedge.execution.guards.price_check import check_prices
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.ticks._builder import TickBuilder

pytestmark = pytest.mark.slow

CHINA = resolve_calendar("china-futures")
BAR = timedelta(seconds=30)


def at(text):
    """A Beijing time, on Tuesday 2024-03-05 unless it has a date."""
    return pd.Timestamp(text if "-" in text else f"2024-03-05 {text}", tz="Asia/Shanghai").value


def builder(*ticks, symbol="rb", calendar=CHINA, bar=BAR, **options):
    """Each tick is a time, then last, bid, ask and volume as far as they matter."""
    built = TickBuilder(bar, calendar, **options)
    for time, *values in ticks:
        built.add(symbol, at(time), *values)
    return built


def column(bars, name="close", symbol="rb"):
    values = getattr(bars, name)[:, bars.symbols.index(symbol)]
    present = np.isfinite(bars.close[:, bars.symbols.index(symbol)])
    return {
        f"{t:%H:%M:%S}": None if np.isnan(v) else v
        for t, v in zip(bars.index[present], values[present], strict=True)
    }


def test_a_bar_has_the_last_mid_and_quotes_and_the_volume_between_counts():
    bars = builder(
        ("09:10:01", 100, 99, 101, 500),
        ("09:10:29.5", 101, 101, 102, 507),
        ("09:10:30", 104, 103, 104, 510),
    ).finish()

    assert column(bars) == {"09:10:30": 101.5, "09:11:00": 103.5}
    assert column(bars, "open") == {"09:10:30": 100, "09:11:00": 103.5}
    assert column(bars, "bid") == {"09:10:30": 101, "09:11:00": 103}
    assert column(bars, "ask") == {"09:10:30": 102, "09:11:00": 104}
    assert column(bars, "volume") == {"09:10:30": 7, "09:11:00": 3}


@pytest.mark.parametrize("close", ["10:15:00", "11:30:00", "15:00:00", "23:00:00"])
@pytest.mark.parametrize("fraction", ["", ".5"])
def test_a_tick_at_the_close_belongs_to_the_closing_bar(close, fraction):
    built = TickBuilder(BAR, CHINA)
    built.add("rb", at(close) - 10 * SECOND, 100)
    built.add("rb", at(close + fraction), 101)

    assert column(built.finish()) == {close: 101}


def test_without_a_closing_tick_the_closing_bar_still_comes_out_on_time():
    built = builder(("11:29:35", 100), ("11:29:50", 101))

    assert built.due == at("11:30:01")
    assert len(built.advance(at("11:30:00.9"))) == 0
    assert column(built.advance(at("11:30:01"))) == {"11:30:00": 101}
    assert built.due is None


def test_the_auction_makes_no_bar_and_opens_the_first():
    bars = builder(("08:59:00", 100, 99, 101, 40), ("09:00:10", 102, 101, 103, 45), symbol="AP").finish()

    assert column(bars, symbol="AP") == {"09:00:30": 102}
    assert column(bars, "open", "AP") == {"09:00:30": 100}
    assert column(bars, "volume", "AP") == {"09:00:30": 45}


LAST_NIGHT = [("2024-03-04 22:59:58", 89, 88, 90, 7), ("2024-03-04 22:59:59.5", 90, 89, 91, 9)]


@pytest.mark.parametrize("running", [False, True], ids=["just started", "ran last night"])
@pytest.mark.parametrize(
    "stamp",
    ["2024-03-04 22:59:59.5", "22:59:59.5", "23:00:00.5", "08:30:00"],
    ids=["its own time", "today's date", "today's date at the close", "its arrival"],
)
def test_last_nights_snapshot_resent_at_0830_makes_no_bar_and_does_not_move_the_clock(stamp, running):
    built = builder(*LAST_NIGHT * running)
    built.advance(at("08:00:00"))
    clock = built.clock

    for _ in range(2):
        built.add("rb", at(stamp), 90, 89, 91, 9)
    assert built.clock == clock

    built.add("rb", at("09:00:01"), 100, 99, 101, 12)
    built.add("rb", at("09:00:02"), 101, 100, 102, 13)
    assert built.clock == at("09:00:02")
    assert column(built.finish()) == {"09:00:30": 101}


@pytest.mark.parametrize("missing", [0, sys.float_info.max, nan])
def test_a_limit_lock_is_no_quote_on_that_side_and_no_mid(missing):
    bars = builder(("09:10:01", 110, 110, missing), ("09:10:31", 90, missing, 90)).finish()

    assert column(bars) == {"09:10:30": 110, "09:11:00": 90}
    assert column(bars, "bid") == {"09:10:30": 110, "09:11:00": None}
    assert column(bars, "ask") == {"09:10:30": None, "09:11:00": 90}


def test_crossed_quotes_give_way_to_the_last_trade():
    bars = builder(("09:10:01", 100, 99, 101), ("09:10:02", 100, 107, 101)).finish()

    assert (column(bars), bars.bid) == ({"09:10:30": 100}, None)


def test_a_crossed_quote_ends_the_quote_before_it():
    ticks = [("09:10:01", np.nan, 99, 101), ("09:10:31", np.nan, 99, 101), ("09:10:32", np.nan, 107, 105)]

    assert column(builder(*ticks).finish(), "ask") == {"09:10:30": 101, "09:11:00": None}


def test_a_quiet_symbol_keeps_its_quote_for_a_bounded_time():
    ticks = [("09:10:01", 100, 99, 101, 5), ("09:10:02", 100, 99, 101, 6), ("09:14:10", 105, 104, 106, 8)]

    bars = builder(*ticks, quiet=timedelta(seconds=90)).finish()

    assert column(bars, "bid") == {"09:10:30": 99, "09:11:00": 99, "09:11:30": 99, "09:14:30": 104}
    assert list(column(bars, "volume").values()) == [1, 0, 0, 2]
    assert np.isnan(bars.returns()[-1, 0])


def test_no_quote_is_kept_across_a_break():
    bars = builder(("10:14:50", 100), ("10:31:10", 101)).finish()

    assert column(bars) == {"10:15:00": 100, "10:31:30": 101}


def test_the_count_starts_again_with_the_trading_day_and_runs_on_through_its_morning():
    ticks = [("2024-03-04 14:59:50", 1, 1, 1, 8), ("2024-03-04 14:59:55", 1, 1, 1, 10)]
    ticks += [
        ("2024-03-04 15:20:00", 1, 1, 1, 10),
        ("2024-03-04 20:59:00", 1, 1, 1, 12),
        ("09:00:01", 1, 1, 1, 15),
    ]

    volume = column(builder(*ticks, quiet=timedelta()).finish(), "volume")

    assert volume == {"15:00:00": 2, "21:00:30": 12, "09:00:30": 3}


def test_a_night_left_out_does_not_count_toward_the_morning():
    day_only = resolve_calendar("china-futures-day")

    bars = builder(("2024-03-04 22:00", 1, 1, 1, 900), ("09:00:01", 1, 1, 1, 905), calendar=day_only).finish()

    assert column(bars, "volume") == {"09:00:30": 5}


def test_trade_sizes_add_up_even_when_two_trades_are_alike():
    trade = ("09:10:01", 100, nan, nan, 2)

    bars = builder(trade, trade, ("09:10:05", 101, nan, nan, 3), cumulative=False).finish()

    assert column(bars, "volume") == {"09:10:30": 7}


def test_late_quotes_are_those_that_stood_one_latency_after_the_close():
    ticks = [("09:10:29", 100, 99, 101), ("09:10:30.5", 102, 101, 103), ("09:10:30.6", 110, 109, 111)]

    bars = builder(*ticks, latency=timedelta(milliseconds=500)).finish()

    assert column(bars, "bid") == {"09:10:30": 99, "09:11:00": 109}
    assert column(bars, "late_bid") == {"09:10:30": 101, "09:11:00": 109}


def test_a_tick_for_a_bar_already_given_is_counted_and_changes_nothing():
    built = builder(("09:10:01", 100), ("09:10:02", 101))
    assert column(built.advance(at("09:10:30"))) == {"09:10:30": 101}

    assert not built.add("rb", at("09:10:29"), 500)

    assert built.counts["late"] == 1
    assert column(built.advance(at("09:11:00"))) == {"09:11:00": 101}


def test_a_row_waits_for_the_symbol_whose_session_it_closes():
    built = builder(("22:59:50", 100), ("22:59:51", 100))
    for time in ("22:59:50", "22:59:51", "23:00:00.2"):
        built.add("cu", at(time), 70_000)

    assert len(built.advance(at("23:00:00.2"))) == 0
    built.add("rb", at("23:00:00.5"), 101)
    assert built.advance(at("23:00:01")).close.tolist() == [[101, 70_000]]


def test_a_change_of_contract_marks_one_roll():
    built = TickBuilder(BAR, CHINA)
    for time, price, contract in [
        ("14:59:50", 100, "a"),
        ("14:59:55", 100, "a"),
        ("22:00:01", 130, "b"),
        ("22:00:31", 131, "b"),
    ]:
        built.add("rb", at(time), price, contract=contract)

    assert column(built.finish(), "roll") == {"15:00:00": False, "22:00:30": True, "22:01:00": False}


def test_bars_that_do_not_divide_a_session_end_with_it():
    ticks = [(time, 100) for time in ("09:30", "10:10", "10:40", "11:20")]

    bars = builder(*ticks, bar=timedelta(hours=1)).finish()

    assert list(column(bars)) == ["10:00:00", "10:15:00", "11:00:00", "11:30:00"]


def test_ticks_in_the_wrong_zone_or_order_bring_a_warning():
    outside = builder(*[(f"03:00:{second:02}", 100) for second in range(20)], ("09:10:00", 100)).finish()
    reversed_ = builder(*[(f"09:10:{second:02}", 100) for second in range(50, 0, -5)]).finish()

    assert "20 of 21 ticks lie outside" in outside.warnings[0]
    assert "Sort each symbol's ticks" in reversed_.warnings[0]


def test_a_latency_of_a_whole_bar_is_refused():
    with pytest.raises(ConfigError, match=r"execution\.delay"):
        check_prices(closes(A=[1, 2]), ExecutionSettings(latency_ms=30_000))


def random_ticks(seed, count=4000):
    """Three symbols around the clock, with bursts and silences."""
    random = np.random.default_rng(seed)
    gaps = np.where(random.random(count) < 0.02, random.exponential(900, count), random.exponential(5, count))
    times = at("2024-03-04 13:40") + np.cumsum(np.ceil(gaps * 2)).astype(np.int64) * SECOND // 2
    bid = 1000.0 + np.cumsum(random.integers(-1, 2, count))
    return (
        random.integers(0, 3, count),
        times,
        bid,
        bid + random.integers(1, 3, count),
        np.arange(count, dtype=float),
    )


@pytest.mark.parametrize("seed", range(3))
def test_live_ticks_and_file_after_file_give_the_same_bars(seed):
    names, (codes, times, bid, ask, volume) = ["AP", "cu", "rb"], random_ticks(seed)
    files, mixed, live = (TickBuilder(BAR, CHINA, latency=timedelta(seconds=1)) for _ in range(3))
    for code, name in enumerate(names):
        for rows in np.array_split(np.flatnonzero(codes == code), 7):
            files.add_many(
                [name],
                times[rows],
                {"last": bid[rows], "bid": bid[rows], "ask": ask[rows], "volume": volume[rows]},
            )
    mixed.add_many(names, times, {"last": bid, "bid": bid, "ask": ask, "volume": volume}, codes)
    given = []
    for code, time, *values in zip(codes, times.tolist(), bid, bid, ask, volume, strict=True):
        live.add(names[code], time, *values)
        if live.clock and live.due and live.clock >= live.due:
            given.append(live.advance(live.clock).to_frame())
    streamed = pd.concat([*given, live.finish().to_frame()]).astype({"symbol": str})

    expected = files.finish().to_frame()
    assert len(expected) > 500
    pd.testing.assert_frame_equal(mixed.finish().to_frame(), expected)
    streamed = streamed.sort_values(["time", "symbol"], ignore_index=True)
    pd.testing.assert_frame_equal(streamed, expected.astype({"symbol": str}))


def test_bars_equal_a_plain_resampling_where_the_market_never_closes():
    _, times, bid, ask, volume = random_ticks(9)
    built = TickBuilder(BAR, resolve_calendar("24x7"), quiet=timedelta(), cumulative=False)
    built.add_many(["X"], times, {"bid": bid, "ask": ask, "volume": volume})
    ticks = pd.DataFrame({"mid": (bid + ask) / 2, "volume": volume}).groupby(times // (30 * SECOND) + 1)

    bars = built.finish()

    assert (bars.times // (30 * SECOND)).tolist() == ticks.mid.last().index.tolist()
    assert bars.close[:, 0].tolist() == ticks.mid.last().tolist()
    assert bars.volume[:, 0].tolist() == ticks.volume.sum().tolist()


def test_ten_times_the_ticks_need_about_the_same_memory():
    def peak(chunks):
        built, size = TickBuilder(BAR, resolve_calendar("24x7")), 50_000
        tracemalloc.start()
        for chunk in range(chunks):
            times = at("09:00") + (chunk * size + np.arange(size)) * (SECOND // 10 // chunks)
            built.add_many(["X"], times, {"last": np.full(size, 100.0)})
        built.finish()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(20) < 1.2 * peak(2)


def test_tick_stamped_too_late_within_its_second_gives_way_to_a_higher_count():
    ticks = [("09:00:01", 10, nan, nan, 1), ("09:00:02.8", 11, nan, nan, 2), ("09:00:02.58", 12, nan, nan, 3)]

    assert column(builder(*ticks).finish()) == {"09:00:30": 12}


def reach(*ticks, **options):
    """For each bar: hit_price, hit_volume, lift_price and lift_volume."""
    bars = builder(*ticks, **options).finish()
    return np.hstack([bars.hit_price, bars.hit_volume, bars.lift_price, bars.lift_volume]).tolist()


BELOW, ABOVE = 1 - 1e-9, 1 + 1e-9


def test_hit_and_lift_are_the_extreme_trades_with_the_volume_at_just_those_prices():
    found = reach(
        ("09:10:01", 90, 100, 102, 500),  # No volume is known to be new, so 90 is an old trade.
        ("09:10:02", 101, 100, 102, 501),
        ("09:10:03", 100, 100, 102, 503),
        ("09:10:04", 102, 100, 102, 507),
        ("09:10:05", 100, 100, 102, 515),
    )

    assert found == [[100, 2 + 8, 102, 4]]


def test_a_quote_that_reaches_the_extreme_trade_counts_as_through_it():
    found = reach(("09:10:01", 100, 100, 101, 5), ("09:10:02", 100, 99, 100, 3), cumulative=False)

    assert found == [[100 * BELOW, 0, 100 * ABOVE, 0]]


def test_a_quiet_bar_reaches_only_its_standing_quote_and_the_next_starts_afresh():
    found = reach(("09:10:01", 100, 100, 101, 5), ("09:11:01", 105, 104, 105, 3), cumulative=False)

    assert found[1:] == [[101 * BELOW, 0, 100 * ABOVE, 0], [105 * BELOW, 0, 105, 3]]


def test_the_opening_auctions_trades_meet_no_resting_order():
    assert reach(("08:59:00", 90, 99, 102, 50), ("09:00:01", 100, 99, 102, 53)) == [[100, 3, 100, 3]]


def test_without_volumes_every_last_is_a_trade_unless_it_stands_beside_a_quote():
    assert reach(("09:10:01", 100), ("09:10:02", 98), ("09:10:03", 99)) == [[98, 0, 100, 0]]
    assert reach(("09:10:01", 90, 100, 101)) == [[101 * BELOW, 0, 100 * ABOVE, 0]]


def test_a_roll_forgets_the_prices_that_the_old_contract_reached():
    built = TickBuilder(BAR, CHINA, cumulative=False)
    built.add("rb", at("09:10:01"), 100, volume=5, contract="rb2405")
    built.add("rb", at("09:10:02"), 120, volume=3, contract="rb2410")
    bars = built.finish()

    assert (bars.hit_price.item(), bars.hit_volume.item()) == (120, 3)


def test_sampled_prices_give_no_prices_for_resting_orders():
    built = TickBuilder(BAR, CHINA)
    built.add_many(["rb"], at("09:10:01") + SECOND * np.arange(2), {"last": np.ones(2)}, sampled=True)
    bars = built.finish()

    assert bars.close.item() == 1
    assert bars.hit_price is bars.hit_volume is bars.lift_price is bars.lift_volume is None
