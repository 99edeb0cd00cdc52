"""A live service to test: its config, a plain publisher to feed it, and ways to run it and look inside."""

import io
import json
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import psutil
import yaml
import zmq

from support.commands import TAILEDGE
from support.wire import free_ports, wait_for
from tailedge._config.load import load_config
from tailedge._live.serve import live_setup
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window, fit_windows, plan_windows, select_for_trading
from tailedge.core.storage.tables import write_csv
from tailedge.core.time import format_time
from tailedge.feeds.read import read_bars
from tailedge.signals.live.observer import Observer
from tailedge.signals.live.service.run import run_service
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.signal_table import signals_frame


class Watcher(Observer):
    """Keeps what the service shows."""

    def __init__(self):
        self.status, self.events, self.recovered = None, [], 0
        self.idle = 0

    def start(self, status, paper):
        self.status, self.paper = status, paper

    def on_bar(self, bar, step, *, late, recovering):
        self.recovered += recovering

    def on_event(self, event):
        self.events.append(event)

    def on_idle(self):
        self.idle += 1

    def settle(self):
        """Wait until the loop has made a whole turn."""
        turns = self.idle
        wait_for(lambda: self.idle > turns + 1)

    def said(self, kind):
        return " ".join(event.message for event in self.events if event.kind == kind)


class Site:
    """A folder with a config on free ports. Whatever it starts ends with it."""

    def __init__(self, folder, **sections):
        self.folder, self.path = folder, folder / "tailedge.yaml"
        self.feed, self.signals_address = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))
        self.sections = {"data": {"bar": "30s", "calendar": "24x7"}}
        self._processes, self._publisher, self._seq = [], None, 0
        self.configure(**sections)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        if self._publisher:
            self._publisher.close(linger=0)

    def configure(self, **sections):
        self.sections |= sections
        live = {"feed": self.feed, "signals": self.signals_address, **self.sections.get("live", {})}
        self.path.write_text(yaml.safe_dump({**self.sections, "live": live}), encoding="utf-8")
        self.config = load_config(self.path)
        self.setup = live_setup(self.config)
        self.state = self.setup.state

    def spawn(self, command, *arguments, **options):
        """A real `tailedge` process, whose output goes to `log(command)`."""
        with (self.folder / f"{command}.log").open("ab") as log:
            line = [*TAILEDGE, command, str(self.path), *map(str, arguments)]
            self._processes.append(subprocess.Popen(line, stdout=log, stderr=log, **options))
        return self._processes[-1]

    def log(self, command):
        return (self.folder / f"{command}.log").read_text(encoding="utf-8")

    @contextmanager
    def service(self, rules=None, watcher=None):
        """The service on a thread of this process, which spares its imports."""
        watcher, stop, errors = watcher or Watcher(), threading.Event(), []

        def run():
            try:
                run_service(self.setup, rules=rules, observers=[watcher], stopped=stop.is_set)
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=run)
        thread.start()
        try:
            wait_for(lambda: watcher.said("start") or not thread.is_alive())
            if not errors:
                yield watcher
        finally:
            stop.set()
            thread.join()
            if errors:
                raise errors[0]

    def publish(self, bars, *, wait=True, skip=0, **fields):
        """As a publisher with no heartbeat and no replay. `skip` leaves a gap in its numbering first.

        Every symbol's bar also has the `fields`.
        """
        if self._publisher is None:
            self._publisher = zmq.Context.instance().socket(zmq.XPUB)
            self._publisher.sndhwm, self._listeners = 0, 0
            self._publisher.set(zmq.XPUB_VERBOSER, 1)
            self._publisher.bind(self.feed)
        wait_for(self._has_listener)
        self._seq += skip
        for close, prices in zip(bars.times.tolist(), bars.close.tolist(), strict=True):
            self._seq += 1
            priced = zip(bars.symbols, prices, strict=True)
            entries = [{"symbol": s, "close": p, **fields} for s, p in priced if p == p]
            message = {"v": 1, "stream": "a", "seq": self._seq, "time": format_time(close), "bars": entries}
            self._publisher.send_multipart([b"bars", json.dumps({**message, "complete": True}).encode()])
        if wait:
            wait_for(lambda: self.last_bar() == bars.times[-1])

    def _has_listener(self):
        while self._publisher.poll(20):
            note = self._publisher.recv()
            if b"bars".startswith(note[1:]):
                self._listeners += 1 if note[0] else -1
        return self._listeners

    def crash_copy(self, folder):
        """The state as kill -9 would leave it now. From another process, since closing a file drops locks."""
        copy = (
            "import shutil, sys; shutil.copytree(*sys.argv[1:], ignore=shutil.ignore_patterns('.*', '*-shm'))"
        )
        subprocess.run([sys.executable, "-S", "-c", copy, self.state.root, folder], check=True)

    def restore(self, folder):
        shutil.rmtree(self.state.root)
        shutil.copytree(folder, self.state.root)

    def sql(self, statement):
        with closing(sqlite3.connect(self.state.journal, isolation_level=None)) as database:
            return database.execute(statement).fetchall()

    def read(self, question, default=None):
        with self.state.read_journal() as journal:
            return question(journal) if journal.exists else default

    def last_bar(self):
        return self.read(JournalReader.last_bar)

    def messages(self, topic="signal"):
        return self.read(lambda journal: list(map(json.loads, journal.messages(topic, 1, 10**9))), [])

    def events(self, *kinds):
        return self.read(lambda journal: list(journal.events(kinds)), [])


def fit_process(parent):
    """The running child that fits for this process, if there is one."""
    try:
        for child in psutil.Process(parent.pid).children():
            if child.status() != psutil.STATUS_ZOMBIE and "spawn_main" in " ".join(child.cmdline()):
                return child
    except psutil.Error:
        pass
    return None


def simulation(config, rules=None):
    """The backtest, without the wait for vectorbt."""
    bars = read_bars(config.data)
    if rules:
        windows = [Window(0, 0, len(bars), rules)]
    else:
        windows = plan_windows(bars, config.walk_forward)
        windows = fit_windows(bars, windows, config.research, config.strategy, config.compute)
        windows = select_for_trading(bars, windows, config.strategy, config.execution)
    return simulate(bars, windows, config.strategy, config.execution)


def backtest_csv(config, rules=None):
    """What `tailedge backtest` writes to signals.csv."""
    run, expected = simulation(config, rules), config.strategy.name == "expected_gain"
    write_csv(
        signals_frame(run.signals, run.bars.calendar.timezone, expected=expected), text := io.StringIO()
    )
    return text.getvalue()
