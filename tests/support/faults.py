"""Runs a feed, the service and a consumer in real time, joined by relays, and harms them at random."""

import heapq
import multiprocessing
import os
import signal
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import count
from random import Random

from support import fault_actors as actors
from support.live import Site
from support.markets import rule_set
from support.relay import Relay
from support.wire import free_ports
from tailedge.core.time import SECOND
from tailedge.research.rules.rule_set import Rule

# A restart costs little when it is forked from a process that has done the imports.
_PRELOADED = [
    "pytest",
    "tailedge._cli",
    "tailedge.signals.live.service.run",
    "tailedge.signals.live.operate.monitor",
]
_MEAN_SECONDS = 1.0


class FaultyMarket(ExitStack):
    """Faults overlap. Most last under a second, and one in ten up to six."""

    def __init__(self, folder, seed):
        super().__init__()
        self._random, self._context = Random(seed), multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(_PRELOADED)
        feed, signals, feed_replay, signals_replay = free_ports(4)
        feed, signals = f"tcp://127.0.0.1:{feed}", f"tcp://127.0.0.1:{signals}"
        self._relays = {
            "feed link": self.enter_context(Relay(feed, feed_replay)),
            "signal link": self.enter_context(Relay(signals, signals_replay)),
        }
        live = {"feed": self._relays["feed link"].address, "signals": signals, "replay_port": signals_replay}
        self.site = site = Site(
            folder, data={"bar": "500ms", "calendar": "24x7"}, strategy={"hold": actors.HOLD}, live=live
        )
        rules = [Rule(leader, "up", 0.01, target, 1) for leader, target in actors.TARGET_OF.items()]
        rule_set(*rules).save(folder / "rules.json")
        self.start = time.time_ns() // SECOND * SECOND
        self._commands = {
            "feed": (actors.feed, (feed, feed_replay, seed, self.start)),
            "service": (actors.service, (site.path, folder / "rules.json", folder / "live.log")),
            "consumer": (actors.consumer, (self._relays["signal link"].address, folder)),
        }
        self._processes, self._harmed, self._repairs, self._order = {}, set(), [], count()
        self.done = Counter()
        self.callback(self._kill_all)
        for name in self._commands:
            self._launch(name)

    def harm(self, faults):
        """Each kind in turn, in a random order, so that a short run has them all. Ends with all repaired."""
        kinds = [(kind, name) for kind in ("kill", "pause") for name in self._commands]
        kinds += [("restart", "feed"), ("restart", "service")]
        kinds += [(kind, name) for kind in ("mute", "cut", "delay") for name in self._relays]
        # Call it during a hold: the first fault outlasts that, so even a short run meets an expiry.
        self._inflict("pause", "service", actors.HOLD * actors.BAR / SECOND + 1)
        waiting = []
        while self.done.total() < faults:
            self._pass(self._random.uniform(0, 2 * _MEAN_SECONDS))
            waiting = waiting or self._random.sample(kinds, len(kinds))
            if fault := next((each for each in waiting if each[1] not in self._harmed), None):
                waiting.remove(fault)
                self._inflict(*fault, self._random.uniform(0, 6 if self._random.random() < 0.1 else 1))
        while self._repairs:
            self._pass(0.1)

    def check_alive(self):
        for name, process in self._processes.items():
            assert name in self._harmed or process.is_alive(), f"{name}: {self.site.log('live')[-3000:]}"

    def stop_service(self):
        self._harmed.add("service")
        self._processes["service"].terminate()
        self._processes["service"].join(60)
        return self._processes["service"].exitcode

    def _inflict(self, kind, name, seconds):
        process, relay = self._processes.get(name), self._relays.get(name)
        repair = partial(self._launch, name) if process else relay.mend
        if kind == "kill":
            process.kill()
        elif kind == "restart":
            process.terminate()
        elif kind == "pause":
            os.kill(process.pid, signal.SIGSTOP)
            repair = partial(os.kill, process.pid, signal.SIGCONT)
        elif kind == "mute":
            relay.deaf = True
            relay.mute()
        elif kind == "cut":
            relay.cut()
        else:
            relay.delay = self._random.uniform(0.1, 2)
        heapq.heappush(self._repairs, (time.monotonic() + seconds, next(self._order), name, repair))
        self._harmed.add(name)
        self.done[f"{kind} {name}"] += 1

    def _pass(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            while self._repairs and self._repairs[0][0] <= time.monotonic():
                *_, name, repair = heapq.heappop(self._repairs)
                repair()
                self._harmed.remove(name)
            time.sleep(0.05)
        self.check_alive()

    def _launch(self, name):
        if earlier := self._processes.get(name):
            earlier.join(60)
            assert not earlier.is_alive(), f"{name} does not stop"
        target, arguments = self._commands[name]
        self._processes[name] = self._context.Process(target=target, args=arguments)
        self._processes[name].start()

    def _kill_all(self):
        for process in self._processes.values():
            process.kill()
            process.join()
