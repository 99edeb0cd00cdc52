from datetime import timedelta

import pytest

from support.markets import closes
from support.wire import BAR
from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.time import DAY, HOUR, SECOND
from tailedge.feeds.live.lag import FeedLag
from tailedge.signals.live.operate._health import FeedWatch, SymbolWatch
from tailedge.wire.messages import read_time


@pytest.mark.parametrize(
    ("last_bar", "now", "connected", "fault"),
    [
        ("01 09:30:00", "01 09:31:29", True, ""),
        ("01 09:30:00", "01 09:31:31", True, "no bar for over 90s"),
        ("01 09:30:00", "01 09:30:03", False, ""),
        ("01 09:30:00", "01 09:30:10", False, "No feed is connected"),
        ("01 11:30:00", "01 12:30:00", False, ""),  # lunch
        ("01 15:00:00", "02 10:00:00", False, ""),  # Saturday
        ("01 15:00:00", "04 09:01:00", True, ""),  # Monday's first minute
        ("01 15:00:00", "04 09:02:00", True, "no bar"),
    ],
)
def test_a_feed_is_at_fault_only_for_silence_in_trading_time(last_bar, now, connected, fault):
    last_bar, now = (read_time(f"2024-03-{time}+08:00") for time in (last_bar, now))
    watch = FeedWatch("tcp://127.0.0.1:5555", BAR, None, last_bar)
    watch.heard(last_bar)
    found = watch.fault(now, ChinaDaySessions(), ("rb",), connected=connected)
    assert fault in found if fault else not found


def test_a_replay_that_is_killed_is_at_fault_though_the_market_is_closed():
    saturday = read_time("2024-03-02T10:00+08:00")
    watch = FeedWatch("", BAR, None, saturday)
    assert watch.fault(saturday, ChinaDaySessions(), (), connected=True, replay=True) == ""
    assert "has stopped" in watch.fault(saturday + HOUR, ChinaDaySessions(), (), connected=False, replay=True)


@pytest.mark.parametrize(("day", "silent"), [("05", False), ("07", True)])
def test_daily_bars_are_allowed_a_long_weekend(day, silent):
    watch = FeedWatch("", timedelta(days=1), None, read_time("2024-03-01T15:00+08:00"))
    assert (
        bool(watch.fault(read_time(f"2024-03-{day}T14:00+08:00"), ChinaDaySessions(), (), connected=True))
        == silent
    )


@pytest.mark.parametrize(
    ("lags", "real_time", "fault"),
    [
        ([31 * SECOND], True, ""),
        ([33 * SECOND], True, "arrive 33 s after"),
        ([SECOND, HOUR], True, ""),  # one contract's old snapshot among fresh ticks
        ([-8 * HOUR], False, "28,800 s ahead"),  # Beijing time, written as UTC
        ([-400 * DAY], False, "s ahead"),
        ([400 * DAY], False, ""),  # a replay
        ([400 * DAY], True, "after their stamps"),
    ],
)
def test_lag_is_a_fault_unless_the_feed_is_a_replay(lags, real_time, fault):
    now, lag = read_time("2024-03-01T09:30+08:00"), FeedLag()
    for each in lags:
        lag.note(now - each, now)
    found = FeedWatch("", BAR, None, now).lag_fault(lag, timedelta(seconds=32), real_time=real_time)
    assert fault in found if fault else not found


def test_a_snapshot_sent_while_the_market_was_closed_is_no_lag_at_the_open():
    lunch, lag = read_time("2024-03-01T12:00+08:00"), FeedLag()
    watch = FeedWatch("", BAR, None, lunch)
    lag.note(lunch - HOUR, lunch)
    for now in (lunch + SECOND, lunch + 2 * HOUR):
        watch.fault(now, ChinaDaySessions(), ("rb",), connected=True)
        assert watch.lag_fault(lag, BAR, real_time=True) == ""


def test_silence_is_still_noticed_after_the_clock_has_leapt_and_returned():
    now, calendar = read_time("2024-03-01T09:30+08:00"), resolve_calendar("24x7")
    watch = FeedWatch("", BAR, None, now)
    watch.shift(365 * DAY)
    watch.heard(now + 365 * DAY)
    watch.shift(-365 * DAY)
    assert watch.fault(now + SECOND, calendar, ("a",), connected=True) == ""
    assert "no bar" in watch.fault(now + HOUR, calendar, ("a",), connected=True)


def test_a_symbol_is_silent_only_in_its_own_hours():
    # Apples have no night session, and zinc has. Nobody has named `cu` to the feed.
    bars = closes(start="2024-03-04 21:00:30+08:00", rb=[1] * 4, zn=[1, None, None, None], AP=[None] * 4)
    watch, needed = SymbolWatch(resolve_calendar("china-futures"), 30 * SECOND, 3), {"rb", "zn", "AP", "cu"}
    found = [watch.absences(needed)]
    for time, close in zip(bars.times.tolist(), bars.close, strict=True):
        watch.add(MarketBar(time, bars.symbols, {"close": close}))
        found.append(watch.absences(needed))
    assert found[2:] == [((), ()), ((), ("cu",)), (("zn",), ("cu",))]
