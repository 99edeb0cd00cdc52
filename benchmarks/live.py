"""Latency, throughput and memory of `tailedge live`, with 55 assets and 300 rules.

The service is the real command in a process of its own: journal, recording and paper account included. A
plain pyzmq publisher feeds it simulated quotes, and a plain subscriber listens. Latency runs from just before
a bar is sent until its first signal has been received. The echo is a process that receives the same message
and publishes it again, measured in turns with the service and at the same pace.
"""

import json
import multiprocessing
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
import yaml
import zmq

from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.gains import COUNT, DEPTH, MARKET, Gains, MarketScale, Ramp, TargetGain
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.rules.store import RuleStore
from tailedge.signals.engine import Engine
from tailedge.signals.live.store.journal import JournalReader
from tailedge.strategies.settings import StrategySettings
from tailedge.wire.messages import wire_time

ASSETS, RULES, HISTORY_DAYS, YEAR_DAYS, PER_DAY = 55, 300, 40, 250, 450
PAUSE = 0.002
TURN = 150
"""Bars that the service gets before the echo gets the same ones."""


class Market:
    """Ten simulated days of quotes, repeated under new stamps for as long as needed.

    About one bar in three gives signals. With `restless`, one leader jumps in every bar, so that all do.
    """

    def __init__(
        self, *, restless: bool = False, days: int = YEAR_DAYS, strategy: str = "tail_pairs"
    ) -> None:
        self.strategy = StrategySettings(name=strategy)
        self.history = {"assets": ASSETS, "days": HISTORY_DAYS}
        self.bars = bars = simulate_market(SimulationSettings(assets=ASSETS, days=10)).bars
        calendar = simulate_market(SimulationSettings(assets=1, pairs=0, days=HISTORY_DAYS + days)).bars
        self.times = calendar.times[HISTORY_DAYS * PER_DAY :].tolist()
        self.rules = self._rules()
        if strategy == "expected_gain":
            self.rules = replace(self.rules, gains=self._gains())
        if restless:
            for prices in (bars.close, bars.bid, bars.ask):
                prices[::2, 0] *= 1.25
        self._bodies = [
            json.dumps([self._entry(row, column) for column in range(ASSETS)], separators=(",", ":")).encode()
            for row in range(len(bars))
        ]
        delay = ExecutionSettings().bars_to_fill
        engine = Engine(bars.symbols, bars.bar, bars.calendar, self.strategy, delay=delay)
        engine.set_rules(self.rules)
        fired = {step.time: len(step.signals) for step in engine.run(bars)}
        self._signals = [fired.get(close, 0) for close in bars.times.tolist()]

    def message(self, row: int) -> list[bytes]:
        head = f'{{"v":1,"stream":"bench","seq":{row + 1},"time":"{wire_time(self.times[row])}","bars":'
        return [b"bars", head.encode() + self._bodies[row % len(self._bodies)] + b"}"]

    def signals(self, row: int) -> int:
        return self._signals[row % len(self._signals)]

    def _entry(self, row: int, column: int) -> dict[str, Any]:
        prices = {
            name: round(getattr(self.bars, name).item(row, column), 6) for name in ("close", "bid", "ask")
        }
        return {"symbol": self.bars.symbols[column], **prices}

    def _rules(self) -> RuleSet:
        """Random pairs at the usual trigger quantile. No return lies so near a threshold that it ties."""
        symbols, rng = self.bars.symbols, np.random.default_rng(0)
        limits = np.nanquantile(self.bars.returns(), [0.005, 0.995], axis=0) * 1.00001
        picks = np.unravel_index(rng.choice(2 * ASSETS**2, RULES, replace=False), (2, ASSETS, ASSETS))
        rules = [
            Rule(symbols[leader], "up" if up else "down", limits.item(up, leader), symbols[target], 1)
            for up, leader, target in zip(*(axis.tolist() for axis in picks), strict=True)
        ]
        return RuleSet("bench", tuple(rules))

    def _gains(self) -> Gains:
        """Every firing pays, and is valued on a ramp for each of its target's rules and three more."""
        targets = {}
        for symbol in self.bars.symbols:
            own = [Ramp((rule.side, rule.leader), 0, 1) for rule in self.rules.rules if rule.target == symbol]
            ramps = (*own, Ramp(COUNT, 1, 4), Ramp(DEPTH, 0, 2), Ramp(MARKET, 0, 4))
            targets[symbol] = TargetGain(
                hold=1,
                ramps=ramps,
                bps=(50,) * len(own) + (1, 1, 1),
                covariance=tuple(map(tuple, np.eye(len(ramps)))),
                risk_bps=(5, 1),
                cost_bps=1,
            )
        return Gains(targets=targets, market=MarketScale(sizes=dict.fromkeys(targets, 3e-4), jump=2))


class Peer:
    """Our two sockets to a process that takes bars and answers."""

    def __init__(self, topic: bytes) -> None:
        self.feed, self.answers = f"tcp://{free_address()}", f"tcp://{free_address()}"
        context: zmq.Context[Any] = zmq.Context.instance()
        self.out, self.back = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self.out.sndhwm = self.back.rcvhwm = 0
        self.out.rcvtimeo = self.back.rcvtimeo = 120_000
        self.out.bind(self.feed)
        self.back.subscribe(topic)
        self.back.connect(self.answers)

    def await_listener(self) -> None:
        self.out.recv()
        time.sleep(1)

    def time(self, message: list[bytes], answers: int) -> float | None:
        start = time.perf_counter()
        self.out.send_multipart(message)
        if not answers:
            return None
        self.back.recv_multipart()
        taken = time.perf_counter() - start
        for _ in range(answers - 1):
            self.back.recv_multipart()
        return taken

    def close(self) -> None:
        self.out.close(linger=0)
        self.back.close(linger=0)


class Service(Peer):
    def __init__(self, market: Market, **sections: Any) -> None:
        super().__init__(b"signal")
        self._folder = TemporaryDirectory()
        folder, self.market, self.row = Path(self._folder.name), market, 0
        store = RuleStore(folder / "state" / "rules")
        store.add(market.rules, fitted=False)
        store.pin(market.rules.id)
        config = {
            "data": {"simulate": market.history},
            "refit": {"external": True},
            "strategy": {"name": market.strategy.name},
            **sections,
            "live": {"feed": self.feed, "signals": self.answers, **sections.get("live", {})},
        }
        (folder / "live.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
        command = [sys.executable, "-m", "tailedge", "live", str(folder / "live.yaml")]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        self.await_listener()
        self.journal = JournalReader(folder / "state" / "journal.sqlite")
        self.flood(PER_DAY)

    def flood(self, bars: int) -> None:
        """Send bars as fast as they are taken, at most two days ahead, and wait for the last."""
        stop, due = self.row + bars, 0
        for first in range(self.row, stop, PER_DAY):
            rows = range(first, min(first + PER_DAY, stop))
            for row in rows:
                self.out.send_multipart(self.market.message(row))
            for _ in range(due):
                self.back.recv_multipart()
            due = sum(map(self.market.signals, rows))
        for _ in range(due):
            self.back.recv_multipart()
        while self.journal.last_bar() != self.market.times[stop - 1]:
            time.sleep(0.001)
        self.row = stop

    def is_refitting(self) -> bool:
        kinds = [event.kind for event in self.journal.events(["refit_start", "refit_done", "refit_failed"])]
        return kinds[-1:] == ["refit_start"]

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()
        self.journal.close()
        super().close()
        self._folder.cleanup()


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def run_echo(feed: str, answers: str) -> None:
    context = zmq.Context()
    source, sink = context.socket(zmq.SUB), context.socket(zmq.PUB)
    sink.bind(answers)
    source.subscribe(b"bars")
    source.connect(feed)
    while True:
        sink.send_multipart(source.recv_multipart())


@contextmanager
def echo_peer() -> Iterator[Peer]:
    with closing(Peer(b"bars")) as peer:
        process = multiprocessing.get_context("spawn").Process(
            target=run_echo, args=(peer.feed, peer.answers)
        )
        process.start()
        try:
            peer.await_listener()
            yield peer
        finally:
            process.kill()
            process.join()


def latencies(service: Service, echo: Peer, turns: int, pause: float) -> tuple[list[float], list[float]]:
    """The service's seconds for each bar that gave a signal, and the echo's for every bar."""
    market, measured = service.market, (list[float](), list[float]())
    for _ in range(turns):
        rows = range(service.row, service.row + TURN)
        messages, service.row = [market.message(row) for row in rows], rows.stop
        for peer, taken in zip((service, echo), measured, strict=True):
            for row, message in zip(rows, messages, strict=True):
                if seconds := peer.time(message, market.signals(row) if peer is service else 1):
                    taken.append(seconds)
                if pause:
                    time.sleep(pause)
    return measured


def report(case: str, measured: tuple[list[float], list[float]], *, median: bool = True) -> None:
    (ours, ours_99), (echo, echo_99) = (1e3 * np.quantile(times, [0.5, 0.99]) for times in measured)
    print_row(
        f"Median latency, {case}",
        "3 x echo" if median else "",
        f"{ours / echo:.2f} x ({ours:.3f} ms; echo {echo:.3f} ms)",
    )
    print_row(
        f"p99 latency, {case}", "5 ms", f"{ours_99:.2f} ms (echo {echo_99:.2f} ms; {len(measured[0]):,} bars)"
    )


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def quiet(market: Market, echo: Peer) -> None:
    with closing(Service(market)) as service:
        report("a bar every 2 ms", latencies(service, echo, 25, PAUSE))


def with_expected_gain(echo: Peer) -> None:
    with closing(Service(Market(strategy="expected_gain"))) as service:
        report("a bar every 2 ms, with expected_gain", latencies(service, echo, 25, PAUSE))


def back_to_back(echo: Peer) -> None:
    """Each bar is sent the moment that the one before is answered, and may find the service still busy."""
    with closing(Service(Market(restless=True))) as service:
        report("no pause between bars", latencies(service, echo, 20, 0))


def during_a_refit(market: Market, echo: Peer) -> None:
    """No rules have been fitted yet, so the service fits on its history while the pinned ones trade."""
    refit = {"wait": False, "every": "1d"}
    with closing(Service(market, refit=refit)) as service:
        ours, theirs = list[float](), list[float]()
        while len(ours) < 1000 and service.row < 20_000:
            before = service.is_refitting()
            turn = latencies(service, echo, 1, PAUSE)
            if before and service.is_refitting():
                ours += turn[0]
                theirs += turn[1]
        report("during a refit", (ours, theirs), median=False)


def with_stuck_clients(market: Market, echo: Peer) -> None:
    """A webhook receiver that accepts and never answers, and page clients that stop halfway."""
    with ExitStack() as stack:
        hook, page = stack.enter_context(socket.create_server(("127.0.0.1", 0))), free_address()
        alerts = {"webhooks": [{"url": f"http://127.0.0.1:{hook.getsockname()[1]}/hook"}]}
        service = stack.enter_context(closing(Service(market, live={"status": page}, alerts=alerts)))
        hook.settimeout(60)
        stack.enter_context(hook.accept()[0])
        for request in (b"GET / HTTP/1.1\r\nHo", f"GET / HTTP/1.1\r\nHost: {page}\r\n\r\n".encode()):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            client.connect(("127.0.0.1", int(page.partition(":")[2])))
            client.sendall(request)
        report("hung webhook and stalled page clients", latencies(service, echo, 15, PAUSE))


def a_year(market: Market) -> None:
    with closing(Service(market)) as service:
        process, sizes = psutil.Process(service.process.pid), []
        months, bars = 12, (YEAR_DAYS - 1) // 12 * PER_DAY
        start = time.perf_counter()
        for month in range(months):
            service.flood(bars if month < months - 1 else YEAR_DAYS * PER_DAY - service.row)
            sizes.append(process.memory_info().rss / 1e6)
        rate = (service.row - PER_DAY) / (time.perf_counter() - start)
        print_row(f"Whole-market bars a second, over {service.row:,}", "3,000", f"{rate:,.0f}")
        sized = f"{sizes[-1] / sizes[1]:.3f} x ({sizes[1]:.0f} MB, then {sizes[-1]:.0f} MB)"
        print_row("Memory after a simulated year, against its second month", "flat", sized)


def main() -> None:
    market = Market()
    print_row("Figure", "Target", "Measured")
    print_row("---", "---", "---")
    with echo_peer() as echo:
        quiet(market, echo)
        with_expected_gain(echo)
        back_to_back(echo)
        during_a_refit(market, echo)
        with_stuck_clients(market, echo)
    a_year(market)


if __name__ == "__main__":
    main()
