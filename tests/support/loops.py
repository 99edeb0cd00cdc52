"""The live service's loop without its sockets and journal, and a strategy that trades at random."""

import json
from pathlib import Path

import numpy as np

from tailedge.core.bars import each_bar
from tailedge.core.fields import STORED
from tailedge.core.time import format_duration
from tailedge.execution.guards.risk import LIMITS, RiskManager, RiskSettings
from tailedge.signals.live.observer import Event
from tailedge.signals.live.service._trading import LASTING_EVENTS, TradingState
from tailedge.signals.live.store.checkpoint import State, pack, unpack
from tailedge.strategies import Intent
from tailedge.strategies.settings import StrategySettings


class Dice:
    """It counts its bars, so a restart that lost its state would show."""

    def __init__(self, seed):
        self.seed, self.bars = seed, 0

    def on_bar(self, bar):
        self.bars += 1
        rng = np.random.default_rng([self.seed, self.bars])
        return [
            Intent(
                str(rng.choice(bar.symbols)), rng.choice([1, -1]), rng.choice([1, 1.7]), rng.choice([1, 2, 9])
            )
            for _ in range(rng.poisson(0.4))
        ]

    def on_save(self):
        return self.bars

    def on_load(self, bars):
        self.bars = bars


class Guarded(Dice):
    """Some of its holds have a stop or a take-profit, and it ends some that it sees in its positions."""

    def on_bar(self, bar):
        rng, intents = np.random.default_rng([self.seed, self.bars, 1]), []
        for intent in super().on_bar(bar):
            close = bar.close[bar.symbols.index(intent.target)]
            moves = rng.uniform(0.002, 0.03, 2) * [-1, 1] * intent.direction
            stop, take = (close * (1 + move) if close > 0 and rng.random() < 0.6 else None for move in moves)
            intents.append(intent._replace(stop=stop, take_profit=take))
        return intents + [Intent(symbol, 0) for symbol in sorted(bar.positions) if rng.random() < 0.1]


class Impatient:
    """Buys for ten bars when it is flat and the bar closed at its high, and leaves on a bar that fell."""

    def on_bar(self, bar):
        if "a" in bar.positions:
            return [Intent("a", 0)] if bar.close[0] < bar.open[0] else []
        return [Intent("a", 1, hold=10)] if bar.close[0] == bar.high[0] > bar.low[0] else []


class Script:
    """Gives signals that were written by hand again, as intents."""

    def __init__(self, signals):
        self.signals = signals

    def on_bar(self, bar):
        return [
            Intent(target, direction, weight / 0.1, hold, leader, side, *terms[:3])
            for time, leader, side, target, direction, _, hold, weight, *terms in self.signals
            if time == bar.time
        ]


class Live:
    """Drives a `TradingState` as the service does, and keeps what it published."""

    def __init__(self, bars, strategy, execution, risk=None, rules=None):
        self.trading, self.events, self.time = TradingState(Path()), [], None
        self.limits = RiskManager(risk or RiskSettings(), bars.calendar)
        self.targets, self.signals, self.finished = {}, [], []
        market = {"bar": format_duration(bars.bar), "calendar": bars.calendar.to_json()}
        self.record("start", grace=0)
        self.record("settings", **market, strategy=strategy.model_dump(mode="json"), delay=0)
        self.edit(execution)
        self.record("symbols", symbols=bars.symbols)
        if rules:
            self.record("rules", rules.to_json().encode())

    @classmethod
    def of(cls, run):
        """For the signals of a simulation."""
        script = {"name": "support.loops:Script", "params": {"signals": [list(one) for one in run.signals]}}
        return cls(run.bars, StrategySettings(**run.strategy.model_dump() | script), run.execution)

    @property
    def paper(self):
        return self.trading.paper.result()

    def record(self, kind, attachment=None, **details):
        self.events.append(Event(kind, kind, details, self.time, self.time or 0, attachment))
        self._publish(self.trading.apply(self.events[-1]))

    def edit(self, execution):
        self.record("execution", settings=execution.model_dump(mode="json"), terms={})

    def restart(self):
        saved, self.trading = pack(self.trading.save()), TradingState(Path())
        for event in sorted(self.events, key=lambda event: event.kind not in LASTING_EVENTS):
            self.trading.apply(event)
        self.trading.load(unpack(saved, State))

    def play(self, bars):
        """Yields after each bar."""
        for bar in each_bar(bars, STORED):
            for halt, _ in self.trading.loop.lifts(self.limits, bar.time):
                self.record(LIMITS[halt.limit].end)
            self.time = bar.time
            self.signals += self.trading.step(bar).signals
            self._publish(self.trading.positions(bar.time))
            self.finished += self.trading.settle()
            loop = self.trading.loop
            self.limits.book(loop.market.day, loop.gain)
            if loop.newly_ruined:
                self.record("ruin")
            for halt in self.limits.breaches(bar.time, loop.controls.halts):
                self.record(halt.limit, days=halt.days)
            yield self

    def _publish(self, body):
        if body:
            self.targets = {name: weight for name, weight in json.loads(body)["weights"].items() if weight}
