"""The bridge against the real vnpy package, which runs in an environment of its own.

TAILEDGE_VNPY_PYTHON names that environment's Python; docs/protocol.md says how to make it.
"""

import json
import os
import queue
import subprocess
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support.live import Site
from support.markets import closes, rule_set
from support.wire import ANY_PORT, Held
from tailedge.core.bars import matrices
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.fields import STORED
from tailedge.core.time import SECOND
from tailedge.errors import InputError
from tailedge.feeds.live.handler import FeedHandler
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.sources._vnpy import VnpyBridge, _by_symbol
from tailedge.research.rules.rule_set import Rule
from tailedge.wire.messages import wire_time
from tailedge.wire.sender import Sender
from tailedge.wire.settings import WireSettings

PROGRAM = Path(__file__).resolve().parents[2] / "support/vnpy_process.py"


@pytest.fixture
def vnpy(tmp_path):
    python = os.environ.get("TAILEDGE_VNPY_PYTHON")
    if not python:
        pytest.skip("TAILEDGE_VNPY_PYTHON is not set")
    (tmp_path / ".vntrader").mkdir()  # vn.py would otherwise use the real one in the home folder.

    @contextmanager
    def run(scenario, argument=None):
        """Yields a queue of what the process says, and a function that lets it go on."""
        command = [Path(python).absolute(), PROGRAM, scenario, json.dumps(argument)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
            said = queue.Queue()
            threading.Thread(target=lambda: [said.put(json.loads(line)) for line in process.stdout]).start()
            try:
                yield said, lambda: print(file=process.stdin, flush=True)
                print(file=process.stdin, flush=True)
                assert process.wait(60) == 0
            finally:
                process.kill()

    return run


def bars_from(said, go_on, last_close):
    """What the live service's intake makes of the bridge's ticks, and the process's last word."""
    settings, bars, report = WireSettings(feed=said.get(timeout=60)), [], None
    with FeedHandler(settings, timedelta(seconds=30), resolve_calendar("china-futures")) as intake:
        deadline = time.monotonic() + 600
        while not intake.connected:
            assert time.monotonic() < deadline
            bars += [closed.bar for closed in intake.poll(0.05)]
        go_on()
        while report is None or not bars or bars[-1].time < last_close:
            assert time.monotonic() < deadline
            bars += [closed.bar for closed in intake.poll(0.05)]
            if not said.empty():
                report = said.get()
    return bars, report


@pytest.mark.heavy
def test_real_ticks_through_vnpy_give_the_same_bars_as_their_files(vnpy, real_data):
    files = {
        name: str(real_data / f"ticks/{name.split('.')[0]}.zip")
        for name in ("AP010.CZCE", "AP101.CZCE", "ru1901.SHFE")
    }
    expected = read_bars(DataSettings(path=real_data / "ticks"))
    fields = list(matrices(expected, STORED))

    with vnpy("play", files) as (said, go_on):
        bars, report = bars_from(said, go_on, expected.times[-1])

    rows = {
        (bar.time, symbol): [bar.values[name][column] if name in bar.values else np.nan for name in fields]
        for bar in bars
        for column, symbol in enumerate(bar.symbols)
        if np.isfinite(bar.close[column])
    }
    assert (report["published"], report["failed"], len(rows)) == (405_980, 0, 12_450)
    assert {"upper_limit", "lower_limit", "bid_size", "ask_size"} <= set(fields)
    frame = expected.to_frame()
    assert sorted(rows) == list(zip(frame.time.astype("int64"), frame.symbol, strict=True))
    np.testing.assert_array_equal([rows[key] for key in sorted(rows)], frame[fields].to_numpy())
    assert not {"numba", "pyarrow", "exchange_calendars", "vectorbt"} & set(report["modules"])


@pytest.mark.heavy
def test_a_new_main_contract_takes_over_with_the_next_trading_day_and_a_bad_tick_stops_nothing(vnpy):
    with vnpy("roll") as (said, go_on):
        bars, report = bars_from(said, go_on, pd.Timestamp("2024-03-05 21:01+08:00").value)

    assert report == {"failed": 1, "contracts": {"rb": "rb2410.SHFE"}}
    assert {bar.symbols for bar in bars} == {("rb",)}
    assert [bar.close[0] for bar in bars[:4]] == [100, 100, 130, 130]
    assert ["roll" in bar.values and bar.values["roll"][0] for bar in bars[:4]] == [False, False, True, False]


@pytest.mark.heavy
def test_the_example_turns_weights_into_lots_and_goes_flat_when_they_lapse_or_the_service_is_gone(vnpy):
    held = Held("positions")

    def publish(weight, late=False, valid=600):
        now = time.time_ns()
        times = {"time": wire_time(now), "valid_until": wire_time(now + valid * SECOND)}
        held.send(sender, weights={"rb": weight}, late=late, **times)

    with Sender(ANY_PORT, {"positions": held}, state="live") as sender:
        publish(-0.15)
        with vnpy("receive", sender.address) as (said, _):
            assert said.get(timeout=60) == {"rb2405.SHFE": -3}
            publish(0.5, late=True)
            assert said.get(timeout=60) == {"rb2405.SHFE": 0}
            publish(0.6, valid=3)
            assert [said.get(timeout=60)["rb2405.SHFE"] for _ in range(2)] == [15, 0]
            publish(0.5)
            assert said.get(timeout=60) == {"rb2405.SHFE": 12}
            sender.close()
            assert said.get(timeout=60) == {"rb2405.SHFE": 0}


@pytest.mark.heavy
def test_the_example_says_why_a_weight_gives_no_lots(vnpy):
    held, now = Held("positions"), time.time_ns()
    with Sender(ANY_PORT, {"positions": held}, state="live") as sender:
        times = {"time": wire_time(now), "valid_until": wire_time(now + 600 * SECOND)}
        held.send(sender, weights={"rb": -0.02, "au": 0.1}, late=False, **times)
        with vnpy("receive", sender.address) as (said, _):
            assert [said.get(timeout=60) for _ in range(3)] == [
                "The weight 0.1 of au gives 0 lots: the bridge has no contract for it.",
                "The weight -0.02 of rb gives 0 lots: one lot of rb2405.SHFE is worth 40,000, which takes a "
                "capital of 2,000,000 and not 1,000,000.",
                {"rb2405.SHFE": 0},
            ]
            with pytest.raises(queue.Empty):
                said.get(timeout=1)


@pytest.mark.heavy
def test_the_example_started_a_minute_after_the_feed_stopped_in_a_hold_buys_nothing(vnpy, tmp_path):
    def signal():
        bars = closes(bar=1, zn=[100, 103], rb=[4000, 4000])
        site.publish(replace(bars, times=bars.times - bars.times[-1] + int(time.time()) * SECOND))

    site = Site(tmp_path, data={"bar": "1s", "calendar": "24x7"}, strategy={"hold": 5})
    with site, site.service(rule_set(Rule("zn", "up", 0.01, "rb", 1))):
        signal()
        assert site.messages("positions")[-1]["weights"] == {"rb": 0.1}
        time.sleep(60)
        with vnpy("receive", site.signals_address) as (said, _):
            assert said.get(timeout=60) == {"rb2405.SHFE": 0}
            with pytest.raises(queue.Empty):
                said.get(timeout=3)
            signal()
            assert [said.get(timeout=60)["rb2405.SHFE"] for _ in range(2)] == [2, 0]


def test_main_contracts_are_published_under_their_products_codes():
    assert _by_symbol(["rb2510.SHFE", "SR509.CZCE"]) == {"rb": "rb2510.SHFE", "SR": "SR509.CZCE"}


@pytest.mark.parametrize(
    ("contracts", "message"),
    [
        (["rb2510"], "lacks its exchange"),
        (["ESZ4.CME"], "Give a mapping"),
        (["rb2510.SHFE", "rb2601.SHFE"], "both be published as rb"),
        ([], "No contracts"),
    ],
)
def test_unusable_contracts_are_refused_with_the_fix(contracts, message):
    with pytest.raises(InputError, match=message):
        _by_symbol(contracts)


def test_something_other_than_an_engine_is_refused():
    with pytest.raises(InputError, match="MainEngine or its EventEngine"):
        VnpyBridge("CTP", ["rb2510.SHFE"])
