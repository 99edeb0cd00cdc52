"""When a bar time closes, from staggered bars or ticks."""

from datetime import timedelta

import pytest

from support.intake import BARS_A_DAY, Market
from support.wire import at, bars_message
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.time import DAY, SECOND
from tailedge.wire.messages import Cursor


@pytest.fixture
def market():
    """Past its first bar, so that it knows its two symbols."""
    market = Market()
    market.send(1, a=1, b=1)
    market.wait(2)
    market.closed.clear()
    return market


def test_a_time_closes_when_its_last_symbol_reports(market):
    market.send(2, b=20)
    assert market.rows() == {}
    market.send(2, a=10)
    assert market.rows() == {2: {"a": 10, "b": 20}}


def test_the_first_time_waits_for_symbols_that_nobody_has_named():
    market = Market()
    market.send(1, b=2)
    market.send(1, a=1)
    assert market.rows() == {}
    market.send(2, b=3)
    assert market.rows() == {1: {"a": 1, "b": 2}}
    assert market.bars[0].symbols == ("a", "b")


def test_a_missing_symbol_is_waited_for_until_the_deadline_and_never_reopens_the_bar(market):
    market.send(2, a=10)
    market.wait(1.9)
    assert market.rows() == {}
    market.wait(0.2)
    market.send(2, b=20)
    market.wait(5)
    assert market.rows() == {2: {"a": 10}}
    assert (market.counts["deadlines"], market.counts["late"]) == (1, 1)


def test_one_symbol_running_ahead_does_not_close_the_others_bar(market):
    market.send(2, a=10)
    market.send(3, a=11)
    market.send(2, b=20)
    assert market.rows() == {2: {"a": 10, "b": 20}}
    assert market.closed[0].cursor == Cursor("a1", 2)  # Message 3 is part of a bar that is still open.


def test_a_symbol_that_skips_a_time_or_a_complete_message_closes_it(market):
    market.send(2, a=10)
    market.send(3, b=21)
    market.send(3, {"complete": True})
    assert market.rows() == {2: {"a": 10}, 3: {"b": 21}}


def test_the_first_of_two_bars_for_a_symbol_stands(market):
    market.send(2, a=10)
    market.send(2, a=99, b=20)
    market.send(2, a=10)
    assert market.rows() == {2: {"a": 10, "b": 20}}
    assert (market.counts["corrected"], market.counts["repeated"]) == (1, 1)


@pytest.mark.parametrize("extra", [{}, {"historic": True}])
def test_a_closed_bar_sent_again_is_a_correction_only_where_its_values_differ(market, extra, caplog):
    for bar in (2, 3, 4):
        market.send(bar, extra, a=10, b=20)
    market.send(2, extra, a=10, b=21)
    assert market.rows()[2] == {"a": 10, "b": 20}
    assert (market.counts["corrected"], market.counts["repeated"]) == (1, 1)
    assert "'b' corrected its bar of 2024-03-01T01:01:00Z: close was 20.0, and is now 21.0" in caplog.text


def test_a_symbol_may_be_as_long_on_the_wire_as_in_a_file(market):
    market.send(2, {"complete": True}, **{"x" * 200: 1, "y" * 201: 2})
    assert (market.rows(), market.counts["malformed"]) == ({2: {"x" * 200: 1}}, 1)


def test_whole_market_messages_and_staggered_ones_mix_and_a_new_listing_misses_one_bar(market):
    market.send(2, a=2, b=2)
    market.send(2, a=9)
    market.send(2, c=2)
    market.send(3, a=3, b=3)
    market.send(3, c=3)
    assert market.rows() == {2: {"a": 2, "b": 2}, 3: {"a": 3, "b": 3, "c": 3}}
    assert (market.counts["corrected"], market.counts["late"]) == (1, 1)


def test_a_symbol_whose_market_is_shut_is_not_waited_for():
    market = Market(resolve_calendar("china-futures"))
    for bar in (149, 150):  # Commodities break at 10:15, which is bar 150. Index futures go on.
        market.send(bar, IF=1, rb=1)
    market.send(151, IF=2)
    assert market.rows()[151] == {"IF": 2}


def test_a_symbol_from_history_is_waited_for_once_when_its_market_opens():
    market = Market(resolve_calendar("china-futures"), symbols=("IF", "IH", "rb"))
    for bar in (59, 60, 61):  # Index futures open at 09:30, which is bar 60.
        market.send(bar, rb=1)
    market.send(61, IF=2)
    market.wait(2)
    market.send(62, IF=3, rb=1)
    assert [market.rows()[bar] for bar in (61, 62)] == [{"IF": 2, "rb": 1}, {"IF": 3, "rb": 1}]


def test_a_symbol_that_has_gone_for_good_stops_delaying_the_others(market):
    for bar in range(2, 503):
        market.wait(30)
        market.send(bar, a=1)
    market.wait(0.06)
    assert market.bars[-1].time == at(502)


@pytest.mark.parametrize("ahead", [11, BARS_A_DAY, 400 * BARS_A_DAY, 30_000 * BARS_A_DAY])
@pytest.mark.parametrize("historic", [False, True])
def test_a_stamp_far_ahead_does_not_move_the_clock(market, ahead, historic):
    market.send(1 + ahead, {"complete": True, "historic": historic}, a=9, b=9)
    market.wait(60)
    market.send(2, a=10, b=20)
    assert market.rows() == {2: {"a": 10, "b": 20}}
    assert market.counts["future"] == 2


@pytest.mark.parametrize("historic", [False, True])
def test_a_wrong_very_first_stamp_is_dropped_too(historic):
    market = Market()
    for bar in (5000, 1, 2):
        market.send(bar, {"complete": True, "historic": historic}, a=bar)
    market.wait(5)
    assert market.rows() == {1: {"a": 1}, 2: {"a": 2}}


def test_stamps_in_a_wrong_zone_never_lock_out_a_real_time_feed(market):
    market.wall = at(1)
    for bar in range(961, 966):
        market.send(bar, a=9, b=9)
    market.send(4, a=9, b=9)  # Only a minute and a half early.
    market.wall = at(2)
    market.send(2, a=10, b=20)
    assert market.rows() == {2: {"a": 10, "b": 20}}


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize(("ahead", "pause"), [(20, 1.9), (400 * BARS_A_DAY, 31)])
def test_a_short_run_of_wrong_stamps_does_not_move_the_clock(market, count, ahead, pause):
    for bar in range(ahead, ahead + count):
        market.send(bar, a=9, b=9)
        market.wait(pause)
    market.send(2, a=10, b=20)
    market.wait(600)
    assert market.rows() == {2: {"a": 10, "b": 20}}
    assert market.counts["future"] == 2 * count


def test_two_stamps_ahead_of_the_clock_do_not_lock_out_a_real_time_feed(market):
    for bar in (2, 3):
        market.wall = at(bar)
        market.send(bar + 60, a=9, b=9)
        market.wait(30)
    market.wall = at(4)
    market.send(4, a=10, b=20)
    assert market.rows() == {4: {"a": 10, "b": 20}}


def test_a_jump_is_believed_at_its_tenth_time_however_its_symbols_are_sent(market):
    for bar in range(5000, 5010):
        assert market.rows() == {}
        market.send(bar, a=1)
        market.send(bar, b=2)
    assert market.rows() == {bar: {"a": 1, "b": 2} for bar in range(5000, 5010)}


@pytest.mark.parametrize(("jump", "rest"), [(5000, 2), (400 * BARS_A_DAY, 62)])
def test_a_jump_is_believed_when_the_feed_goes_on_from_it_and_rests(market, jump, rest):
    market.send(jump, a=1, b=2)
    market.send(jump + 1, a=3, b=4)
    assert market.assembler.deadline == market.now + rest
    market.wait(rest)
    assert market.rows() == {jump: {"a": 1, "b": 2}, jump + 1: {"a": 3, "b": 4}}


def in_real_time(market, bars, *, feed_error=0, our_error=0, ticks=False, **extra):
    """Each bar as it closes, or a tick just after. The clocks' errors are in seconds."""
    for bar in bars:
        market.wall = at(bar) + our_error * SECOND
        market.wait(30 * bar - market.now)
        if ticks:
            market.tick(30 * bar + feed_error, "a", bar + 1)
        else:
            market.send(bar + feed_error / 30, {"complete": True, **extra}, a=bar)


@pytest.mark.parametrize("historic", [False, True])
@pytest.mark.parametrize("first", [1, 4])
@pytest.mark.parametrize(
    "error", [{"feed_error": 10}, {"feed_error": 1800}, {"feed_error": 10**8}, {"our_error": -1800}], ids=str
)
def test_no_bar_from_the_future_closes_and_the_right_ones_after_it_do(error, first, historic):
    market = Market()
    in_real_time(market, range(1, first), historic=historic)
    in_real_time(market, range(first, 100), historic=historic, **error)
    in_real_time(market, (100, 101), historic=historic)
    market.wait(2)
    assert market.rows() == {bar: {"a": bar} for bar in (*range(1, first), 100, 101)}
    assert market.counts["future"] == 100 - first


@pytest.mark.parametrize("ticks", [False, True])
@pytest.mark.parametrize("error", [1800, 365 * 86_400])
@pytest.mark.parametrize("shared", [False, True], ids=["the feed's clock", "a clock that both share"])
def test_a_clock_that_leaps_for_five_bars_and_returns_locks_nothing_out(ticks, error, shared):
    market = Market()
    in_real_time(market, range(1, 5), ticks=ticks)
    in_real_time(market, range(5, 10), ticks=ticks, feed_error=error, our_error=error * shared)
    in_real_time(market, range(10, 15), ticks=ticks)
    assert list(market.rows())[-3:] == [12, 13, 14]


@pytest.mark.parametrize(("jump", "kept"), [(BARS_A_DAY, True), (700 * BARS_A_DAY, False)])
def test_a_replays_last_bar_may_follow_a_hole_but_not_one_of_years(market, jump, kept):
    market.send(jump, {"historic": True}, a=1, b=2)
    assert len(market.assembler.expire(market.now, ended=True)) == kept
    assert market.assembler.is_empty


def test_a_bar_that_comes_after_its_successor_counts_as_late_and_not_as_repeated(market):
    for bar in (3, 2, 3):
        market.send(bar, a=bar, b=bar)
    assert list(market.rows()) == [3]
    assert (market.counts["late"], market.counts["repeated"]) == (2, 2)


@pytest.mark.parametrize("pause", [0.001, 0.3])
def test_known_symbols_that_start_later_and_report_last_keep_their_first_bar(pause):
    market = Market(symbols=tuple("abcd"))
    sent = {1: "ab", 2: "ab", 3: "abcd", 4: "abcd"}
    for bar, symbols in sent.items():
        for symbol in symbols:
            market.wait(pause)
            market.send(bar, **{symbol: bar})
        market.wait(2 if bar == 1 else max(0.051, 2.1 * pause) if bar == 2 else 0)
        assert list(market.rows())[-1] == bar
    assert market.rows() == {bar: dict.fromkeys(symbols, bar) for bar, symbols in sent.items()}
    assert market.counts["deadlines"] == 0


def test_a_whole_market_message_does_not_wait_for_a_symbol_that_has_never_come():
    market = Market(symbols=tuple("abc"))
    market.send(1, a=1, b=1)
    market.wait(2)
    market.send(2, a=2, b=2)
    assert list(market.rows()) == [1, 2]


def test_a_jump_that_the_calendar_or_the_clock_explains_closes_at_once():
    market = Market(ChinaDaySessions())
    for bar in (719, 720, 3 * BARS_A_DAY + 1):  # Friday's last two, and Monday's first.
        market.send(bar, a=1)
    market.wall = at(5 * BARS_A_DAY + 100) + SECOND
    market.send(5 * BARS_A_DAY + 100, a=1)
    assert len(market.closed) == 4


def test_bars_finer_than_the_configured_ones_do_not_pass_for_them(market):
    for bar in (1.5, 2, 2.5, 3):
        market.send(bar, a=bar, b=bar)
    assert [bar.time for bar in market.bars] == [at(2), at(3)]
    assert market.counts["off_grid"] == 4


def test_a_bar_that_queued_on_a_real_time_feed_is_late_but_an_old_stamp_alone_is_not(market):
    for bar, wall in ((2, 9000), (3, 3), (4, 9)):
        market.wall = at(wall)
        market.send(bar, a=1, b=1)
    assert [bar.late for bar in market.closed] == [False, False, True]


def test_no_daily_return_spans_a_lost_day():
    market = Market(ChinaDaySessions(), timedelta(seconds=DAY // SECOND))
    for day in (3, 4, 6):
        market.seq += day == 6
        market.send(day * BARS_A_DAY + 720, a=day)
    assert ["roll" in bar.values and bar.values["roll"].all() for bar in market.bars] == [False, False, True]


@pytest.mark.parametrize(
    ("entry", "close"),
    [
        ('"close":3713,"bid":3712,"ask":3713', 3712.5),
        ('"close":3713,"bid":NaN,"ask":null', 3713),
        ('"close":3713,"bid":0,"ask":1.7976931348623157e308', 3713),
        ('"close":3713,"bid":3715,"ask":3711', 3713),
        ('"close":"3713.5","high":3720', 3713.5),
        ('"bid":3712,"ask":3713', 3712.5),
        ('"close":0', None),
        ('"close":-5', None),
        ('"close":Infinity', None),
        ('"close":"abc"', None),
    ],
)
def test_an_entry_gives_its_mid_or_its_close_or_costs_only_its_own_symbol(market, entry, close):
    bars = f'[{{"symbol":"a",{entry}}},{{"symbol":"b","close":20}}]'
    market.raw(f'{{"v":1,"time":"2024-03-01T09:01:00+08:00","bars":{bars}}}'.encode())
    market.wait(2)
    assert market.rows() == {2: {"a": close, "b": 20} if close else {"b": 20}}


@pytest.mark.parametrize(
    ("payload", "counter"),
    [
        (b"\x80\x04\x95 not json", "malformed"),
        (b"[]", "malformed"),
        (b"[" * 100_000, "malformed"),
        (b'{"v":1,"time":"2024-03-01 01:01:00","bars":[{"symbol":"a","close":1}]}', "malformed"),
        (b'{"v":1,"time":"9999-03-01T01:01:00Z","bars":[{"symbol":"a","close":1}]}', "future"),
        (b'{"v":2,"seq":"a new kind"}', "unknown_version"),
        (bars_message(2, extra={"v": 2}, a=1, b=1), "unknown_version"),
        (bars_message(2, extra={"pad": "x" * 5_000_000}, a=1, b=1), "oversized"),
    ],
    ids=range(8),
)
def test_an_unusable_message_is_counted_and_the_next_one_works(market, payload, counter):
    market.raw(payload)
    market.send(2, a=10, b=20)
    assert market.rows() == {2: {"a": 10, "b": 20}}
    assert market.counts[counter] == 1


def test_ticks_close_a_bar_when_every_symbol_has_ticked_after_it():
    market = Market()
    for second, symbol, last in [(1, "a", 9), (2, "b", 19), (20, "a", 10), (30.2, "a", 11), (29.9, "b", 20)]:
        market.tick(second, symbol, last)
    assert market.rows() == {}
    market.tick(30.5, "b", 21)
    assert market.rows() == {1: {"a": 10, "b": 20}}


def test_a_silent_tick_feed_closes_its_open_bar_and_invents_no_more():
    market = Market()
    market.tick(19, "a", 9)
    market.tick(20, "a", 10)
    market.wait(11.9)
    assert market.rows() == {}
    for _ in range(10):
        market.wait(30)
    assert market.rows() == {1: {"a": 10}}


def test_a_tick_far_ahead_does_not_move_the_clock():
    market = Market()
    for second, last in [(1, 9), (2, 9), (86_400, 99), (20, 10), (31, 11)]:
        market.tick(second, "a", last)
    assert market.rows() == {1: {"a": 10}}


def test_the_bar_in_which_ticks_were_lost_is_left_out():
    market = Market()
    for second in (1, 20, 31, "lost", 61, 70, 91):
        if second == "lost":
            market.seq += 1
        else:
            market.tick(second, "a", second)
    assert market.rows() == {1: {"a": 20}, 3: {"a": 70}}
