"""When refits run, what they may see, and that a replay with them gives the backtest's signals."""

import threading
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from time import monotonic_ns, time_ns
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from support.live import backtest_csv
from support.markets import closes, rule_set
from support.wire import wait_for
from tailedge.core.calendars.base import AlwaysOpen, ChinaDaySessions
from tailedge.core.storage.tables import json_text
from tailedge.core.time import DAY, HOUR
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.fitting.window import fit
from tailedge.signals.live.market import FeedProgress, Market
from tailedge.signals.live.refit._history import known_bars, read_history, training_bars
from tailedge.signals.live.refit.choice import RuleSelector
from tailedge.signals.live.refit.refit_loop import refit_on_schedule
from tailedge.signals.live.refit.refits import Refitter
from tailedge.wire.publisher import Publisher

pytestmark = pytest.mark.slow

SIMULATION = {"assets": 4, "days": 8, "pairs": 2, "effect": 5, "trigger_quantile": 0.98}
BARS = simulate_market(SimulationSettings(**SIMULATION)).bars
MARKET = Market(BARS.bar, BARS.calendar)


def days(first, stop):
    return BARS.rows(450 * first, 450 * stop)


def opening(day):
    return int(BARS.times[450 * day])


def trained_to(day):
    return replace(
        rule_set(name=f"to{day}"), bar=BARS.bar, train_start=0, train_end=opening(day) - 18 * DAY // 24
    )


def refitter_of(site):
    refitter = Refitter(site.setup, MARKET)
    refitter.add_days(np.unique(BARS.days))
    return refitter


def test_one_config_for_feed_and_live_gives_the_backtests_signals(site, cli):
    """`data` holds the very bars that are replayed. The service starts first, and begins to fit on them."""
    BARS.to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(
        data={"path": "bars.parquet", "timezone": "Asia/Shanghai"},
        walk_forward={"train": "4d", "test": "2d"},
        strategy={"hold": 3, "trigger_quantile": 0.98},
        feed={"speed": "max", "linger": "forever"},
    )
    with site.service() as watcher:
        wait_for(lambda: watcher.said("refit_start"))
        site.spawn("feed")
        wait_for(lambda: site.last_bar() == BARS.times[-1])
        printed = cli("signals", site.path).stdout
        assert cli("verify", site.path).returncode == 0

    assert printed.count("\n") > 50
    assert printed == backtest_csv(site.config)
    assert [event.details["from"] for event in site.events("rules")] == [opening(4), opening(6)]


@pytest.mark.heavy
@pytest.mark.parametrize("history", [True, False], ids=["one config", "recording alone"])
def test_real_crypto_at_full_speed_gives_the_backtests_signals(site, cli, real_data, history):
    data = {"path": str(real_data / "crypto_1m")}
    site.configure(data=data, walk_forward={"train": "20d", "test": "6d"}, feed={"speed": "max"})
    assert cli("backtest", site.path, "--out", site.folder / "out").returncode == 0
    expected = (site.folder / "out" / "signals.csv").read_text(encoding="utf-8")

    site.spawn("feed")
    without = [] if history else ["--set", "data.path=[]", "--set", "data.bar=1m"]
    assert site.spawn("live", "--until-end", *without).wait(900) == 0

    verified = cli("verify", site.path)
    print(verified.stdout)
    assert cli("signals", site.path).stdout == expected
    assert expected.count("\n") > 1000
    assert len(site.events("rules")) == 4
    assert verified.returncode == 0


def test_training_window_is_history_then_recording_and_never_the_future(site):
    # The files disagree with the feed from day 3 on, so whatever came from them would show.
    spoiled = replace(
        BARS, close=np.where(BARS.times[:, None] < opening(3), BARS.close, 1.0), bid=None, ask=None
    )
    spoiled.to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(data={"path": "bars.parquet", "timezone": "Asia/Shanghai"})
    with site.service(rule_set()):
        site.publish(days(3, 5))

    window = known_bars(
        site.setup, read_history(site.setup), until=site.read(FeedProgress.of).horizon(), days=4
    )

    assert window.fingerprint() == days(1, 5).fingerprint()


def test_files_fill_the_symbols_bars_and_fields_that_the_recording_lacks(site):
    days(0, 2).to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(data={"path": "bars.parquet", "timezone": "Asia/Shanghai"})
    files = read_history(site.setup)
    sent = files.close[450:460] + 1
    sent[:, 1] = sent[:4, 2] = np.nan
    with site.service(rule_set()):
        site.publish(replace(files.rows(450, 460), close=sent).rows(stop=5))
        site.publish(replace(files.rows(450, 460), close=sent).rows(7))
    sent[5:7] = np.nan

    window = known_bars(site.setup, files).rows(450, 460)

    assert (window.close == np.where(sent > 0, sent, files.close[450:460])).all()
    assert (window.volume == files.volume[450:460]).all()


def test_split_during_an_outage_counts_once(site):
    files = replace(closes(zn=[100, 50, 50, 50]), share_ratio=np.array([[np.nan], [2], [np.nan], [np.nan]]))
    with site.service(rule_set()), Publisher(site.feed) as feed:
        feed.bars(int(files.times[0]), [{"symbol": "zn", "close": 100}])
        feed.bars(int(files.times[3]), [{"symbol": "zn", "close": 50, "share_ratio": 2}])
        wait_for(lambda: site.last_bar() == files.times[3])

    assert np.nan_to_num(known_bars(site.setup, files).share_ratio, nan=1).ravel().tolist() == [1, 2, 1, 1]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=opening(5))
    live = [f"signals.live.{name}" for name in ("refit.refits", "market", "refit._history")]
    for module in (*live, "research.rules.store"):
        monkeypatch.setattr(f"tailedge.{module}.time_ns", lambda: clock.now)
    return clock


@pytest.mark.parametrize("error", [365 * DAY, -365 * DAY])
@pytest.mark.parametrize("restart", [False, True])
def test_cron_refit_is_due_as_before_once_the_clock_has_returned(site, clock, error, restart):
    site.configure(refit={"schedule": "30 15 * * *"})
    refitter = Refitter(site.setup, MARKET)
    due = refitter.upcoming
    clock.now += error
    refitter.follow_cron(FeedProgress(), BARS.symbols, background=True)
    if restart and error > 0:
        site.setup.store.add(trained_to(4))
    clock.now -= error
    refitter = Refitter(site.setup, MARKET) if restart else refitter
    refitter.follow_cron(FeedProgress(), BARS.symbols, background=True)
    assert refitter.upcoming == due == "2024-01-09T15:30:00+08:00"


def test_rules_stored_under_a_fast_clock_are_fitted_again(site, clock):
    site.configure(walk_forward={"train": "3d", "test": "2d"})
    clock.now += 365 * DAY
    site.setup.store.add(trained_to(5))
    clock.now -= 365 * DAY
    assert refitter_of(site).reason(opening(5)) == "the rules were fitted while the clock was wrong"


def test_clock_that_leaps_ahead_does_not_end_the_running_day(clock):
    progress = FeedProgress(opening(5), opening(5), real_time=True, heard=monotonic_ns())
    clock.now += 365 * DAY
    assert progress.boundary(MARKET, BARS.symbols) == opening(5)


def test_fit_sees_no_bar_from_the_future(site, clock):
    site.configure(data={"simulate": SIMULATION}, refit={"train": "2d"})
    assert training_bars(site.setup, None).fingerprint() == days(3, 5).fingerprint()


def test_refit_once_stores_what_fit_gives_on_the_days_before_the_feed(site, cli):
    site.configure(
        data={"simulate": SIMULATION}, refit={"train": "4d"}, feed={"start": str(BARS.days[450 * 6])}
    )

    result = cli("refit", site.path, "--once")

    assert "from 4 trading days of simulated bars" in result.stdout
    assert site.setup.store.index().current().id == fit(days(2, 6)).rules.id


def test_refit_once_with_too_little_data_says_how_much_it_needs(site, cli):
    site.configure(data={"simulate": SIMULATION})
    result = cli("refit", site.path, "--once")
    assert result.returncode == 2
    assert "needs 40 trading days, and `data` and the recording hold 8" in result.stderr


@pytest.mark.parametrize(
    ("stored", "day", "reason"),
    [
        ([], 2, None),
        ([], 3, "there are no rules yet"),
        ([3], 4, None),
        ([3], 5, "2 trading days have passed"),
        ([3], 7, "4 trading days have passed"),
        ([7], 5, "there are no rules yet"),
    ],
)
def test_refits_are_due_by_the_trading_days_before_the_bar(site, stored, day, reason):
    site.configure(walk_forward={"train": "3d", "test": "2d"})
    for end in stored:
        site.setup.store.add(trained_to(end))
    assert refitter_of(site).reason(opening(day)) == reason


def test_day_is_over_at_its_last_close_so_the_refit_need_not_wait_for_the_next():
    def boundary(row):
        return FeedProgress(int(BARS.times[row]), opening(0)).boundary(MARKET, BARS.symbols)

    assert [boundary(149), boundary(448), boundary(449)] == [opening(0), opening(0), opening(1)]


@pytest.mark.parametrize(("calendar", "age"), [(ChinaDaySessions(), 5), (AlwaysOpen(), 7)])
def test_age_counts_the_calendars_trading_days(calendar, age):
    assert Market(BARS.bar, calendar).days_since(BARS.symbols, int(BARS.times[449]), opening(5)) == age


def test_missed_cron_refit_runs_at_start_up_and_one_not_missed_does_not(site):
    site.configure(data={"simulate": SIMULATION}, refit={"schedule": "@yearly", "train": "4d", "wait": True})
    store = site.setup.store
    store.add(trained_to(4))
    refitter = refitter_of(site)
    refitter.follow_cron(FeedProgress(), BARS.symbols, background=False)
    assert refitter.notices == []

    index = store.index()
    old = msgspec.structs.replace(index.sets[0], stored=time_ns() - 400 * DAY)
    (store.folder / "_index.json").write_text(json_text(msgspec.structs.replace(index, sets=(old,))))
    stop = threading.Event()
    thread = threading.Thread(target=refit_on_schedule, args=(site.setup, stop.is_set))
    thread.start()
    try:
        wait_for(lambda: len(store.index().sets) == 2)
    finally:
        stop.set()
        thread.join()

    assert store.index().current().train_end == BARS.times[-1]


def test_failed_refit_keeps_the_old_rules_and_says_so(site):
    old = replace(rule_set(name="old"), train_start=0, train_end=int(closes(zn=[1]).times[0]) - DAY)
    site.configure(refit={"train": "1d", "every": "1d"})
    site.setup.store.add(old)
    with site.service() as watcher:
        site.publish(closes(zn=[100, 101], fu=[50, 51]))
        site.publish(closes(start="2024-03-02 01:00:30Z", zn=[100, 101, 102], fu=[50, 51, 52]))

    assert watcher.said("refit_failed").count("Any rules in force are kept") == 1
    assert watcher.status.rules.in_force.id == "old"
    assert watcher.status.rules.failure in watcher.said("refit_failed")
    assert watcher.status.rules.failure


def test_refit_that_overruns_its_timeout_is_stopped(site):
    site.configure(data={"simulate": SIMULATION}, refit={"train": "4d"})
    site.setup = replace(site.setup, refit=site.setup.refit.model_copy(update={"timeout": timedelta(0)}))
    refitter = refitter_of(site)
    with closing(refitter):
        refitter.start_if_due(None, background=True)
        refitter.collect()

    last = refitter.notices[-1]
    assert last.kind == "refit_failed"
    assert "longer than refit.timeout" in last.message


def test_stop_during_a_wait_loses_no_bar_and_the_feed_may_then_begin_earlier(site):
    site.configure(data={"simulate": SIMULATION}, refit={"train": "4d", "external": True, "wait": True})
    with site.service() as watcher:
        site.publish(days(5, 6).rows(stop=2), wait=False)
        wait_for(lambda: "Waiting for `tailedge refit`" in watcher.said("waiting"))
    assert site.last_bar() is None

    with site.service():
        site.publish(days(1, 2).rows(stop=2))


def test_fit_leaves_out_recorded_symbols_that_data_does_not_select(site, cli):
    chosen = list(BARS.symbols[:2])
    days(0, 3).to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(data={"path": "bars.parquet", "symbols": chosen}, refit={"train": "4d"})
    with site.service(rule_set()):
        site.publish(days(3, 4))

    cli("refit", site.path, "--once")

    assert site.setup.store.index().current().id == fit(days(0, 4).select(chosen)).rules.id


@pytest.mark.parametrize(
    ("until", "trained"),
    [
        (int(BARS.times[450 * 5 + 19]), 4),
        (int(BARS.times[450 * 6 - 1]), 5),
        (int(BARS.times[450 * 6 - 1]) + HOUR // 2, 5),
    ],
    ids=["ten minutes into a day", "at its close", "half an hour later"],
)
def test_refit_takes_whole_days_only(site, until, trained):
    site.configure(data={"simulate": SIMULATION}, refit={"schedule": "10 9 * * *", "train": "1d"})
    assert training_bars(site.setup, until).fingerprint() == days(trained, trained + 1).fingerprint()


@pytest.mark.parametrize("started", ["2024-03-06", "2024-03-08"], ids=["Wednesday", "Friday"])
@pytest.mark.parametrize(("calendar", "limit"), [(ChinaDaySessions(), 5), (AlwaysOpen(), 9)])
def test_default_maximum_age_does_not_depend_on_the_start(site, monkeypatch, started, calendar, limit):
    now = int(np.datetime64(started, "ns").astype(np.int64))
    for module in ("time", "tailedge.signals.live.refit.choice"):
        monkeypatch.setattr(f"{module}.time_ns", lambda: now, raising=False)
    site.configure(refit={"schedule": "30 15 * * mon-fri", "train": "5d"})
    site.setup.store.add(trained_to(1))

    choice = RuleSelector(site.setup, Market(BARS.bar, calendar), None).choose(opening(1) + 30 * DAY, ("a",))

    assert f"more than {limit} trading days ago" in choice.why_none
