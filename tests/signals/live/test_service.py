"""The service on real sockets and SQLite, with rules that can be checked by eye."""

import json
import sqlite3
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta

import pandas as pd
import pytest
import zmq

from support.live_scenarios import BARS, CRASH, PROMPT, clock, day, positions
from support.markets import closes, rule_set
from support.wire import plain_socket, wait_for
from tailedge.core.time import DAY, SECOND
from tailedge.errors import ConfigError, DataError, InputError
from tailedge.research.rules.rule_set import Rule
from tailedge.wire.publisher import Publisher
from tailedge.wire.subscriber import Subscriber

pytestmark = pytest.mark.slow

COUNTER = """
from tailedge.strategies import Intent

class EveryFourth:
    def __init__(self):
        self.seen = 0

    def on_bar(self, bar):
        self.seen += 1
        return [Intent("fu", 1), Intent("fu", 1)] if self.seen % 4 == 0 else []
"""


def test_leader_crash_is_published_with_its_entry_and_exit(site):
    with site.service(CRASH), Subscriber(site.signals_address) as subscriber:
        site.publish(BARS.rows(stop=5))
        heard = subscriber.receive(60).data

    fields = {
        "v": 1,
        "seq": 1,
        "time": "2024-03-01T01:01:30Z",
        "leader": "zn",
        "side": "down",
        "target": "fu",
    }
    assert heard.items() >= {**fields, "direction": -1, "hold": 1, "rules": "test", "late": False}.items()
    assert [message["id"] for message in site.messages()] == [heard["id"]]
    assert positions(site) == [("01:01:30", {"fu": -0.1}), ("01:02:00", {"fu": 0})]


@pytest.mark.heavy
def test_plain_listeners_that_start_first_and_read_last_miss_no_signal_of_a_fast_replay(site):
    bars = closes(zn=[100, 97] * 300, **{f"t{number}": [50] * 600 for number in range(100)})
    bars.to_frame().to_parquet(site.folder / "bars.parquet")
    rules = rule_set(*(replace(CRASH.rules[0], target=f"t{number}") for number in range(100)))
    rules.save(site.folder / "rules.json")
    site.configure(data={"path": "bars.parquet", "calendar": "24x7"}, feed={"speed": "max"})
    with ExitStack() as stack:
        listeners = [stack.enter_context(plain_socket(zmq.SUB, site.signals_address, "signal")) for _ in "ab"]
        site.spawn("feed")
        wait_for(lambda: "first listener" in site.log("feed"))
        site.spawn("live", "--rules", site.folder / "rules.json")
        wait_for(lambda: site.last_bar() == bars.times[-1])
        for listener in listeners:
            for seq in range(1, 30_001):
                assert json.loads(listener.recv_multipart()[1])["seq"] == seq


def test_symbols_that_only_the_rules_name_are_expected_from_the_first_bar(site):
    BARS.select(["zn"]).rows(stop=2).to_frame().to_parquet(site.folder / "history.parquet")
    site.configure(data={"path": "history.parquet", "calendar": "24x7"})
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(2))

    assert watcher.status.symbols == ("fu", "zn")
    assert clock(site.messages()) == ["01:01:30", "01:04:00"]


def test_restart_keeps_holds_returns_and_numbering(site, cli):
    site.configure(strategy={"hold": 3})
    for rows in ((0, 4), (4, 7), (7, 10)):
        with site.service(CRASH) as watcher:
            site.publish(BARS.rows(*rows))

    assert watcher.recovered == 0
    assert clock(site.messages()) == ["01:01:30", "01:04:00"]
    assert positions(site) == [
        ("01:01:30", {"fu": -0.1}),
        ("01:03:00", {"fu": 0}),
        ("01:04:00", {"fu": -0.1}),
    ]
    assert len(site.events("rules")) == 1
    assert "2 signals and 3 position changes, from 10 bars" in cli("verify", site.path).stdout


def test_signals_from_bars_sent_while_it_was_down_are_late(site):
    def send(bars):
        for close, (zn, fu) in zip(bars.times.tolist(), bars.close.tolist(), strict=True):
            publisher.bars(
                close, [{"symbol": "zn", "close": zn}, {"symbol": "fu", "close": fu}], complete=True
            )

    with Publisher(site.feed) as publisher:
        with site.service(CRASH):
            send(BARS.rows(stop=1))
            wait_for(site.last_bar)
            send(BARS.rows(1, 5))
            wait_for(lambda: site.last_bar() == BARS.times[4])
        send(BARS.rows(5))
        with site.service(CRASH):
            wait_for(lambda: site.last_bar() == BARS.times[-1])

    assert [message["late"] for message in site.messages()] == [False, True]


def test_gap_is_journalled_and_no_return_spans_it(site):
    with site.service(CRASH):
        site.publish(BARS.rows(stop=2))
        site.publish(BARS.rows(3), skip=1)

    [gap] = site.events("gap")
    assert (gap.details["first"], gap.details["last"]) == (3, 3)
    assert clock(site.messages()) == ["01:04:00"]


def test_own_strategy_keeps_its_state_through_warm_up_and_restart(site, cli):
    (site.folder / "counter_of_bars.py").write_text(COUNTER)
    BARS.rows(stop=3).to_frame().to_parquet(site.folder / "history.parquet")
    data = {"path": "history.parquet", "calendar": "24x7"}
    site.configure(data=data, strategy={"name": "counter_of_bars:EveryFourth"})
    with site.service():
        site.publish(BARS.rows(3, 6))
    (site.folder / "history.parquet").unlink()
    with site.service():
        site.publish(BARS.rows(6))

    assert clock(site.messages()) == ["01:02:00", "01:02:00", "01:04:00", "01:04:00"]
    assert len({message["id"] for message in site.messages()}) == 4
    assert cli("verify", site.path).returncode == 0


def test_first_bar_has_a_return_from_history_that_also_holds_the_future(site):
    BARS.to_frame().to_parquet(site.folder / "history.parquet")
    site.configure(data={"path": ["history.parquet", "state/recording"], "calendar": "24x7"})
    with site.service(CRASH):
        site.publish(BARS.rows(2))

    assert clock(site.messages()) == ["01:01:30", "01:04:00"]


def test_changed_settings_end_open_holds_and_both_periods_verify(site, cli):
    site.configure(strategy={"hold": 9})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=7))
    site.configure(strategy={"hold": 1, "weight": 0.2})
    for rows in ((7, 8), (8, 10)):
        with site.service(CRASH):
            site.publish(BARS.rows(*rows))

    assert [weights["fu"] for _, weights in positions(site)] == [-0.1, 0, -0.2, 0]
    assert cli("verify", site.path).returncode == 0


def test_symbol_that_is_listed_later_is_traded(site, cli):
    site.setup.store.add(CRASH)
    with site.service():
        site.publish(BARS.select(["zn"]).rows(stop=5))
        site.publish(BARS.rows(5))

    assert clock(site.messages()) == ["01:04:00"]
    assert cli("verify", site.path).returncode == 0


def test_without_history_it_records_and_says_how_much_data_it_needs(site):
    site.configure(data={"path": "bars/*.csv", "bar": "30s"}, refit={"train": "3d"})
    with site.service() as watcher:
        site.publish(BARS)
        site.publish(replace(BARS, times=BARS.times + DAY))

    assert "holds no files yet" in watcher.said("warning")
    assert "set data.calendar" in watcher.said("warning")
    assert (
        "needs 3 trading days of bars, and there are 1. Waiting for 2 more" in watcher.status.rules.why_none
    )


def test_feed_of_other_bars_is_pointed_out(site):
    with site.service(CRASH) as watcher:
        site.publish(closes(bar=60, zn=[100] * 31, fu=[50] * 31))

    assert "1m apart, and the service runs on 30s bars" in watcher.said("warning")
    record = {"code": "bars of another size", "severity": "doubt", "fields": {"step": "1m", "bar": "30s"}}
    assert record in [event.details for event in site.events("warning")]


def test_bars_that_come_as_they_close_mark_the_state_as_real_time(site):
    now = pd.Timestamp(time.time_ns() // (30 * SECOND) * 30 * SECOND, tz="UTC")
    with site.service(CRASH):
        site.publish(BARS)
        assert not site.read(lambda journal: journal.fact("real_time"))
    site.configure(live={"deadline": "1h"})
    with site.service(CRASH):
        site.publish(closes(start=now, zn=[100], fu=[50]))

    assert site.read(lambda journal: journal.fact("real_time"))


def test_second_service_on_the_same_state_is_refused(site):
    with site.service(CRASH), pytest.raises(InputError, match="already running"), site.service(CRASH):
        pass


def test_rules_for_another_bar_size_are_refused_before_anything_is_written(site):
    with (
        pytest.raises(DataError, match="fitted on 1m bars"),
        site.service(replace(CRASH, bar=timedelta(minutes=1))),
    ):
        pass
    assert not site.state.journal.exists()


def test_state_of_another_bar_size_is_refused(site):
    with site.service(CRASH):
        site.publish(BARS)
    site.configure(data={"bar": "1m"})
    with pytest.raises(DataError, match="holds 30s bars"), site.service(CRASH):
        pass


def test_unknown_bar_size_is_asked_for(site):
    site.configure(data={"calendar": "24x7"})
    with pytest.raises(ConfigError, match=r"data\.bar"), site.service(CRASH):
        pass


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ("DELETE FROM signals WHERE seq = 2", "signal message with seq 2"),
        ("INSERT INTO signals (body) SELECT body FROM signals WHERE seq = 2", "signal message with seq 3"),
        ("UPDATE signals SET body = replace(body, '\"fu\"', '\"zn\"')", "signal message with seq 1"),
        ("UPDATE signals SET seq = 3 WHERE seq = 2", "numbers 2 signal messages up to 3"),
        ("DELETE FROM positions WHERE seq = 4", "positions message with seq 4"),
        (f"DELETE FROM bars WHERE time = {BARS.times[1]}", "signal message with seq 1"),
    ],
)
def test_verify_finds_what_was_lost_doubled_or_altered(site, cli, change, place):
    with site.service(CRASH):
        site.publish(BARS)
    database = sqlite3.connect(site.state.journal, isolation_level=None)
    database.execute(change)
    database.close()

    result = cli("verify", site.path)

    assert result.returncode == 1
    assert place in result.stderr


def test_chinese_contracts_in_the_rules_bring_their_calendar_without_history(site):
    site.configure(data={"bar": "30s"})
    with site.service(rule_set(replace(CRASH.rules[0], leader="zn2405", target="fu2405"))) as watcher:
        assert watcher.status.calendar.name == "china-futures"


@pytest.mark.parametrize(
    ("known", "sent", "warned"),
    [("TA2405", "TA", True), ("BTC/USDT", "btcusdt", True), ("TA2405", "MA", False)],
)
def test_a_feed_that_spells_a_symbol_otherwise_is_told_at_its_first_bar(site, known, sent, warned):
    site.configure(live=PROMPT)
    with site.service(rule_set(Rule("zn", "down", -0.02, known, -1))) as watcher:
        site.publish(closes(zn=[100], **{sent: [50]}))

    assert (
        f"sends {sent}, where the history or the rules have {known}." in watcher.said("warning")
    ) == warned


def test_a_replay_says_once_that_a_fit_needs_more_days(site):
    site.configure(live=PROMPT)
    with site.service() as watcher:
        for number in range(3):
            site.publish(day(number))

    assert watcher.said("waiting").count("A fit needs 40 trading days") == 1
