"""The live demo: a simulated feed and the real service in one command, with every signal printed."""

import logging
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack
from tempfile import TemporaryDirectory

from tailedge._config.load import bundled_configs, load_config
from tailedge._live.serve import serve
from tailedge._terminal import out, say
from tailedge.core.bars import MarketBar
from tailedge.core.time import format_time
from tailedge.feeds.read import read_bars
from tailedge.feeds.replay import Replay
from tailedge.signals.engine import Step
from tailedge.signals.live.observer import Event, Observer, Status


class _Narrator(Observer):
    def start(self, status: Status, paper: object) -> None:
        self._zone = status.calendar.timezone
        self.bars = self.signals = self.fits = 0

    def on_bar(self, bar: MarketBar, step: Step, *, late: bool, recovering: bool) -> None:
        self.bars += 1
        self.signals += len(step.signals)
        for signal in step.signals:
            when = format_time(signal.time, self._zone)[:19].replace("T", " ")
            move, (action, colour) = _MOVES.get(signal.side, "moved"), _ACTIONS[signal.direction]
            out.print(f"{when}  {signal.leader} {move:<7} -> {action} {signal.target}", style=colour)

    def on_event(self, event: Event) -> None:
        self.fits += event.kind == "refit_done"


class _Remarks(logging.Handler):
    """Prints the service's log among the signals."""

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "event", None) not in ("start", "evidence", "status", "stop"):
            say(f"* {record.getMessage()}", "bold")


_MOVES = {"up": "jumped", "down": "dropped"}
_ACTIONS = {1: ("buy ", "green"), -1: ("sell", "red")}


def run_demo(overrides: list[str], stopped: Callable[[], bool]) -> None:
    """Uses free ports and a folder of its own, and leaves nothing behind."""
    logger, remarks = logging.getLogger("tailedge"), _Remarks()
    narrator, done = _Narrator(), threading.Event()
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="tailedge-demo-"))
        feed, signals, page = _free_addresses(3)
        places = {"live.feed": feed, "live.signals": signals, "live.status": page, "live.state": folder}
        config = load_config(load_config(bundled_configs()["demo-live"], places), overrides)
        bars = read_bars(config.data)
        replay = stack.enter_context(Replay(bars, config.live, config.feed))
        if bars.simulated:
            say("SIMULATED market with planted pairs. It says nothing about any real one.", "yellow")
        say(f"Bars on {config.live.feed}, signals on {config.live.signals}.")
        if config.live.status:
            say(f"Status page: http://{config.live.status}/")
        logger.setLevel(logging.INFO)
        logger.addHandler(remarks)
        stack.callback(logger.removeHandler, remarks)
        publishing = threading.Thread(target=replay.publish, args=(done,), name="feed")
        publishing.start()
        stack.callback(publishing.join)
        stack.callback(done.set)
        serve(config, stopped=stopped, until_end=True, observers=[narrator])
    say(f"\n{narrator.bars:,} bars, {narrator.signals} signals, {narrator.fits} fits.")
    say("With your own config: `tailedge feed CONFIG` in one terminal, `tailedge live CONFIG` in another.")


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in held]
