"""The deterministic core of the service: journalled events and bars in, signals and positions out.

Trading, recovery and `tailedge verify` all drive this one class, so they cannot disagree.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from hashlib import blake2b
from pathlib import Path

import msgspec

from tailedge.core.bars import Bars, MarketBar, matrices
from tailedge.core.calendars.base import NEVER, AlwaysOpen
from tailedge.core.fields import STORED
from tailedge.execution.book import Book
from tailedge.execution.following import cut_short
from tailedge.execution.guards.price_guard import PriceGuard
from tailedge.execution.guards.risk import Halt
from tailedge.execution.instrument import FileTerms
from tailedge.execution.resting import limit_price
from tailedge.execution.settings import ExecutionSettings
from tailedge.execution.tape import Tape
from tailedge.feeds.habits import Habits
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.engine import Signaller, Step
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import HALT_EVENTS, LIMIT_ENDS, Event
from tailedge.signals.live.service._paper import Paper
from tailedge.signals.live.service._target import Expiry, encode, positions_body, stamp
from tailedge.signals.live.store.checkpoint import Published, State, Tree, as_tree, unpack
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.live.store.recording import read_block
from tailedge.signals.loop import Controls, Loop
from tailedge.strategies.build import needs_rules
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings
from tailedge.wire.messages import PositionsMessage, SignalMessage, read_time

LASTING_EVENTS = ("start", "evidence", "symbols", "risk", "execution", *HALT_EVENTS)
"""The others concern one engine, and a later `settings` event makes them void."""
TRADING_EVENTS = (*LASTING_EVENTS, "settings", "warm_up", "habits", "rules", "target", "expiry", "flat")
RUINED = (
    "The paper account has lost all its capital, so nothing is held from now on. To begin a new account, "
    "edit the execution settings and restart."
)
_BARS_TO_LEARN = 64


class TradingState:
    """The loop, its paper account, and the positions last published.

    Parameters
    ----------
    folder
        Where the module of a user's strategy may lie.
    execution
        For the part of a journal that has no `execution` event, where no such setting changed a target.
    """

    loop: Loop
    tape: Tape
    expiry: Expiry
    rules_text: bytes | None
    _guard: PriceGuard
    _ready: bool

    def __init__(self, folder: Path, execution: ExecutionSettings | None = None) -> None:
        self._folder, self.execution = folder, execution or ExecutionSettings(fill="close")
        self.terms: FileTerms = {}
        self._stated = False  # Whether an `execution` event has come.
        self.symbols: tuple[str, ...] = ()
        self.controls, self.published, self.paper = Controls(), Published(), Paper()
        self.price_ratio: float | None = None  # Until a `risk` event.
        self._evidence: str | None = None  # Until an `evidence` event.
        self._timing: dict[str, int] = {}  # Empty in the part of a journal where nothing expires.
        self._halted_after: int | None = None
        self._new_engine(Market(timedelta(days=1), AlwaysOpen()), StrategySettings(), 0)

    def apply(self, event: Event) -> bytes | None:
        """Apply an event, and return the positions message that it leads to, if any."""
        controls, loop = self.controls, self.loop
        time, details = event.wall_time if event.after is None else event.after, event.details
        match event.kind:
            case "start":
                self._timing = dict(details)
                self._time_expiry()
            case "evidence":
                self._evidence = details["label"]
            case "target":
                return self.positions(time, always=True)
            case "expiry" if details.get("all"):
                self._flatten(self.symbols)
                return self.positions(event.wall_time)
            case "expiry":
                return self.positions(self.expiry.expire(details.get("at", event.wall_time)))
            case "flat":
                before, self.published.weights = self.published.weights, {}
                flat = Published({}, event.wall_time)
                return positions_body(event.wall_time, before, flat, details.get("evidence"))
            case "settings":
                context = {"folder": self._folder}
                strategy = StrategySettings.model_validate(details["strategy"], context=context)
                delay = self.execution.bars_to_fill if self._stated else details["delay"]
                self._new_engine(Market.from_settings(event), strategy, delay)
                # A restart skips an earlier engine's bars, any one of which would have cleared this.
                controls.resting &= self._halted_after == event.after
                return self.positions(time)
            case "execution":
                self.terms = details["terms"]
                self._set_execution(ExecutionSettings.model_validate(details["settings"]))
                return self.positions(time)
            case "symbols":
                self.symbols = tuple(details["symbols"])
                loop.engine.add_symbols(self.symbols)
                self.tape.set_symbols(self.symbols)
            case "warm_up":
                loop.warm_up(read_block(event.attachment or b"", self.symbols, self._market))
            case "habits":
                self.tape.set_habits(unpack(event.attachment or b"", Habits))
            case "rules":
                text = event.attachment
                rules = RuleSet.from_json(text, "The journal's rule set") if text else None
                # Spelled again, so that a later format is no change of rules.
                self.rules_text = rules.to_json().encode() if rules else None
                loop.engine.set_rules(rules)
                self._ready |= bool(rules)
            case "risk":
                self.price_ratio = self._guard.ratio = details["max_price_ratio"]
            case "block":
                controls.blocked = frozenset(details["symbols"])
                self._flatten(controls.blocked)
                return self.positions(time)
            case "resume":
                controls.pause = None
            case kind if kind in LIMIT_ENDS.values():
                controls.halts = {at: halt for at, halt in controls.halts.items() if LIMIT_ENDS[at] != kind}
            case kind if kind in HALT_EVENTS:
                return self._halt(event, time)
        return None

    @property
    def cold(self) -> bool:
        """Whether the engine has seen no bar."""
        return self.loop.engine.clock.time is None

    @property
    def halts(self) -> str:
        """What keeps it flat, besides a pause."""
        return (
            RUINED if self.controls.ruined else " ".join(one.reason for one in self.controls.halts.values())
        )

    @property
    def why_halted(self) -> str:
        """Empty while trading."""
        return f"{self.controls.pause or ''} {self.halts}".strip()

    def step(self, bar: MarketBar) -> Step:
        """The first half of the loop. Call `settle` before the next bar or event."""
        loop, expiry = self.loop, self.expiry
        over = expiry.is_over if bar.time < expiry.passed else None
        signals = loop.decide(bar, ready=self._ready, over=over)
        expiry.follow_bar()
        return Step(bar.time, signals, loop.book.target, loop.book.target != self.published.weights)

    def settle(self) -> Sequence[tuple[Signal, float]]:
        """The second half. Returns the signals that have ended, with their gains."""
        self.tape.learn(_BARS_TO_LEARN)
        return self.paper.add(self.loop.settle())

    def positions(self, time: int, *, late: bool | None = None, always: bool = False) -> bytes | None:
        """The message that publishes the target; None if neither its weights nor its expiry have changed.

        One that no bar led to is as `late` as the one before, since it holds nothing newer.
        """
        weights, before = self.loop.book.target, self.published
        until = None if not self._timing else self.expiry.valid_until if weights else time
        if weights == before.weights and not always and (not weights or until == before.valid_until):
            return None
        late = (before.late and bool(weights)) if late is None else late
        self.published = Published(weights, until, late)
        return positions_body(time, before.weights, self.published, self._evidence)

    def signal_bodies(self, signals: Sequence[Signal], *, late: bool) -> list[bytes]:
        """The last bar's signals as messages. An id depends on what the signal says, and on nothing else."""
        when = stamp(signals[0].time)
        bodies, seen, last_end, until = [], set(), None, None
        for signal in signals:
            time, leader, side, target, direction, rules, hold, weight, *_ = signal
            content = f"{time}\0{leader}\0{side}\0{target}\0{direction}\0{rules}"
            while content in seen:  # A strategy may say the same thing twice.
                content += "\0"
            seen.add(content)
            if self._timing and (end := self.expiry.end_of(target, hold)) != last_end:
                last_end, until = end, stamp(end)
            message = SignalMessage(
                id=blake2b(content.encode(), digest_size=10).hexdigest(),
                time=when,
                leader=leader,
                side=side,
                target=target,
                direction=direction,
                hold=hold,
                rules=rules,
                late=late,
                weight=weight,
                valid_until=until,
                expected_bps=signal.expected_bps,
                stop=signal.stop,
                take_profit=signal.take_profit,
                beta=signal.beta or None,
            )
            if resting := (own := self.tape.instrument(self.tape.columns[target])).resting:
                message.limit_price = float(limit_price(partial(self.loop.bar.value, target), own, direction))
                message.limit_until = stamp(
                    self.expiry.end_of(target, resting.delay + min(resting.ttl, hold))
                )
            bodies.append(encode(message))
        return bodies

    def save(self) -> State:
        self.tape.learn()
        return State(
            self._guard.save(),
            self.loop.engine.save(),
            as_tree(self.loop.engine.strategy.on_save()),  # type: ignore[attr-defined]
            self.tape.state,
            self.loop.book.save(),
            self.paper.state,
            self.published,
            self._ready,
            self.controls.resting,
            self.controls.ruined,
            self._halted_after,
            self.expiry.passed,
        )

    def load(self, state: State) -> None:
        """Call it after the events that led to the checkpoint."""
        engine = self.loop.engine
        engine.strategy.on_load(Tree().value(state.strategy))  # type: ignore[attr-defined]
        engine.load(state.engine)
        self._guard.load(state.guard)
        self._open(engine, state)
        self.published, self._ready, self._halted_after = state.published, state.ready, state.halted_after
        self.controls.resting, self.controls.ruined = state.resting, state.ruined

    def in_order(
        self, events: Iterator[Event], blocks: Iterable[Bars], after: int | None
    ) -> Iterator[Event | MarketBar]:
        """Events, and the bars later than `after`, as they came. Apply each event before asking for more."""
        event = next(events, None)
        for block in blocks:
            fields = matrices(block, STORED).items()
            first = 0 if after is None else int(block.times.searchsorted(after, "right"))
            for row, time in enumerate(block.times[first:].tolist(), first):
                while event and (event.after is None or event.after < time):
                    yield event
                    event = next(events, None)
                width = len(self.symbols)
                yield MarketBar(time, self.symbols, {name: matrix[row, :width] for name, matrix in fields})
        if event:
            yield event
            yield from events

    def _set_execution(self, execution: ExecutionSettings) -> None:
        self.execution = execution
        if self.controls.ruined:
            self.controls.ruined = False
            self._open(self.loop.engine, None)
        self.tape.set_execution(execution, self.terms)
        self.loop.set_execution(execution)
        if not self._stated:
            self.loop.book.unlock()  # Without the earlier settings, `verify` cannot know what T+1 locked.
        self._stated = True
        self.expiry.update()

    def _halt(self, event: Event, time: int) -> bytes | None:
        if event.kind == "pause":
            self.controls.pause = event.message
        elif event.kind in LIMIT_ENDS:
            halt = Halt(event.kind, event.after or 0, event.message, **event.details)
            self.controls.halts[halt.limit] = halt
        else:
            self.controls.ruined = True
        self._halted_after = event.after
        self._flatten(None)
        return self.positions(time, always=event.kind == "pause" and bool(self._timing))

    def _flatten(self, symbols: Collection[str] | None) -> None:
        self.loop.flatten(symbols)
        cut_short(self.paper.state.trades, self.tape, symbols)
        for symbol in self.symbols if symbols is None else symbols:
            self.paper.state.missed.pop(symbol, None)
        self.expiry.update()

    def _new_engine(self, market: Market, strategy: StrategySettings, delay: int) -> None:
        self._market, self._strategy, self.controls.ruined = market, strategy, False
        self.rules_text = None
        # A restart does not replay an earlier engine's bars, so nothing may depend on them.
        self._guard = PriceGuard(self.price_ratio)
        # As in a backtest, a strategy that takes rules only watches until its first ones.
        self._ready = not needs_rules(strategy)
        self._open(Signaller(self.symbols, market.bar, market.calendar, strategy, delay=delay), None)

    def _open(self, engine: Signaller, state: State | None) -> None:
        self.tape = Tape(
            engine.clock, self.symbols, self.execution, self.terms, state.tape if state else None
        )
        book = Book(self.tape, self._strategy, self.execution, state.book if state else None)
        self.loop = Loop(engine, self.tape, book, self.controls, self._guard)
        self.expiry = Expiry(self._market, self.loop, state.expired_at if state else -NEVER)
        self.paper.open(self.loop, self.tape, state.paper if state else None)
        self._time_expiry()

    def _time_expiry(self) -> None:
        self.expiry.grace, self.expiry.early = (self._timing.get(name, 0) for name in ("grace", "early"))
        self.expiry.update()


def last_published(journal: JournalReader) -> Published:
    for body in journal.messages("positions", journal.last_seq("positions"), 1):
        message = msgspec.json.decode(body, type=PositionsMessage)
        until = None if message.valid_until is None else read_time(message.valid_until)
        weights = {name: weight for name, weight in message.weights.items() if weight}
        return Published(weights, until, message.late)
    return Published()
