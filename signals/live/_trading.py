"""The deterministic core of the service: journalled events and bars in, signals and positions out.

Trading, recovery and `tailedge verify` all drive this one class, so they cannot disagree.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from hashlib import blake2b
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from tailedge.core.bars import Bars, MarketBar, matrices
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.fields import STORED
from tailedge.execution.risk import Halt
from tailedge.research.rules import RuleSet
from tailedge.signals.engine import ENGINE_FIELDS, Step
from tailedge.signals.live._gate import Gate
from tailedge.signals.live._live_engine import LiveEngine
from tailedge.signals.live._target import Target, encode, positions_body, stamp
from tailedge.signals.live.journal import Entry, JournalReader
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import HALT_EVENTS, LIMIT_ENDS, Event
from tailedge.signals.live.recording import read_block
from tailedge.strategies.build import needs_rules
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings
from tailedge.wire.messages import PositionsMessage, SignalMessage, read_time

ENGINE_EVENTS = ("settings", "warm_up", "rules", "target", "expiry", "flat")
"""These concern one engine, and a later `settings` event makes them void."""
TRADING_EVENTS = (*ENGINE_EVENTS, "start", "symbols", "risk", *HALT_EVENTS)
_FLATTENING = ("settings", "pause", *LIMIT_ENDS)


class Published(NamedTuple):
    """A target as consumers heard it."""

    weights: Mapping[str, float]
    valid_until: int | None
    late: bool


class TradingState:
    """The engine, the target, any pause or risk halt in force, and the positions last published.

    Parameters
    ----------
    folder
        Where the module of a user's strategy may lie.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.symbols: tuple[str, ...] = ()
        self.target = Target(Market(timedelta(days=1), AlwaysOpen()), StrategySettings())
        """A stand-in until the first `settings` event."""
        self.published: Mapping[str, float] = {}
        self.rules_text: bytes | None = None
        self.pause: Event | None = None
        self.halts: dict[str, Halt] = {}
        """The risk halts in force, by the kind of event that ends each."""
        self.gate = Gate()
        self.cold = True
        """Whether the engine has seen no bar."""
        self.traded = False
        """Whether the last bar could give signals."""
        self.opened: Sequence[Signal] = ()
        """The last bar's signals, less those whose hold was over before they were made."""
        self._ready = False
        self._halted_after: int | None = None
        self._drop_holds = False
        self.published_until: int | None = None
        self._published_late = False
        self._grace: int | None = None  # None in the part of a journal that 1.0 wrote, where nothing expires.

    def apply(self, entry: Entry) -> bytes | None:
        """Apply an event, and return the positions message that it leads to, if any."""
        event = entry.event
        time = event.wall_time if event.after is None else event.after
        self.gate.apply(event)
        match event.kind:
            case "start":
                self._grace = event.details.get("grace")
                self._settle()
            case "target":
                return self.positions(time, always=True)
            case "expiry" if event.details.get("all"):
                self.target.clear()
                return self.positions(event.wall_time)
            case "expiry":
                return self.positions(self.target.expire(event.details.get("at", event.wall_time)))
            case "flat":
                before, self.published = self.published, {}
                return positions_body(event.wall_time, before, {}, event.wall_time, late=False)
            case "settings":
                self._new_engine(event)
            case "symbols":
                self.symbols = tuple(event.details["symbols"])
            case "warm_up":
                self._warm_up(read_block(entry.attachment or b"", self.symbols, self._market))
            case "rules":
                self.rules_text = text = entry.attachment
                self._engine.set_rules(RuleSet.from_json(text, "The journal's rule set") if text else None)
                self._ready |= bool(text)
            case "block":
                self.target.drop(self.gate.blocked)
                return self.positions(time)
            case "pause":
                self.pause = event
            case "resume":
                self.pause = None
            case kind if kind in LIMIT_ENDS:
                self.halts[LIMIT_ENDS[kind]] = Halt(kind, event.after or 0, event.message, **event.details)
            case kind:
                self.halts.pop(kind, None)
        if event.kind not in _FLATTENING:
            return None
        if event.kind != "settings":
            self._drop_holds, self._halted_after = True, event.after
        self.target.clear()
        return self.positions(time, always=event.kind == "pause" and self._grace is not None)

    @property
    def rules(self) -> RuleSet | None:
        return self._engine.rules

    @property
    def why_halted(self) -> str:
        """Empty while trading."""
        return self.pause.message if self.pause else " ".join(halt.reason for halt in self.halts.values())

    def step(self, bar: MarketBar) -> Step:
        engine, bar = self._engine, self.gate.screen(bar)
        if len(engine.symbols) != len(self.symbols):
            engine.add_symbols(self.symbols)
        # A halt that is over before the next bar has still flattened the positions, so the holds must go.
        self.traded = self._ready and not (self.pause or self.halts or self._drop_holds)
        self._drop_holds = self.cold = False
        seen: Iterable[Any] = map(bar.values.get, ENGINE_FIELDS)
        step = engine.step(bar.time, *seen, trade=self.traded)
        if self.gate.blocked:
            step = self.gate.allow(step)
        self.opened = self.target.advance(bar, step.signals)
        return step

    def positions(self, time: int, *, late: bool | None = None, always: bool = False) -> bytes | None:
        """The message that publishes the target; None if neither its weights nor its expiry have changed.

        One that no bar led to is as `late` as the one before, since it holds nothing newer.
        """
        weights, before = self.target.weights, self.published
        until = None if self._grace is None else self.target.valid_until if weights else time
        if weights == before and not always and (not weights or until == self.published_until):
            return None
        self._published_late = late = (self._published_late and bool(weights)) if late is None else late
        self.published, self.published_until = weights, until
        return positions_body(time, before, weights, until, late=late)

    def signal_bodies(self, signals: Sequence[Signal], *, late: bool) -> list[bytes]:
        """The last bar's signals as messages. An id depends on what the signal says, and on nothing else."""
        when = stamp(signals[0].time)
        bodies, seen, last_end, until = [], set(), None, None
        for signal in signals:
            time, leader, side, target, direction, rules, hold, weight = signal
            content = f"{time}\0{leader}\0{side}\0{target}\0{direction}\0{rules}"
            while content in seen:  # A strategy may say the same thing twice.
                content += "\0"
            seen.add(content)
            if self._grace is not None and (end := self.target.end_of(target, hold)) != last_end:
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
            )
            bodies.append(encode(message))
        return bodies

    @property
    def given(self) -> tuple[object, ...]:
        """What the journal's events hold already, so that a checkpoint need not."""
        return (self._engine.rules,)

    def resume(self, journal: JournalReader) -> None:
        """Go on from what consumers last heard, which a change in the strategy's code may set apart."""
        self.published, self.published_until, self._published_late = last_published(journal)

    def in_order(
        self, entries: Iterable[Entry], blocks: Iterable[Bars], after: int | None
    ) -> Iterator[Entry | MarketBar]:
        """Events, and the bars later than `after`, as they came. Apply each event before asking for more."""
        events = iter(entries)
        entry = next(events, None)
        for block in blocks:
            fields = matrices(block, STORED).items()
            first = 0 if after is None else int(block.times.searchsorted(after, "right"))
            for row, time in enumerate(block.times[first:].tolist(), first):
                while entry and (entry.event.after is None or entry.event.after < time):
                    yield entry
                    entry = next(events, None)
                width = len(self.symbols)
                yield MarketBar(time, self.symbols, {name: matrix[row, :width] for name, matrix in fields})
        if entry:
            yield entry
            yield from events

    def _new_engine(self, event: Event) -> None:
        details = event.details
        strategy = StrategySettings.model_validate(details["strategy"], context={"folder": self._folder})
        self._market = market = Market.from_settings(event)
        self._engine = LiveEngine(market.bar, market.calendar, strategy, details["delay"])
        # As in a backtest, a strategy that takes rules only watches until its first ones.
        self._ready = not needs_rules(strategy)
        self.rules_text, self.cold = None, True
        self.target = Target(market, strategy, self._engine.session_closes)
        self._settle()
        # A restart skips an earlier engine's bars, any one of which would have cleared this.
        self._drop_holds &= self._halted_after == event.after

    def _settle(self) -> None:
        self.target.grace = self._grace or 0
        self.target.settle()

    def _warm_up(self, bars: Bars) -> None:
        self._engine.add_symbols(self.symbols)
        self.gate.warm_up(bars)
        for _ in self._engine.run(bars, trade=False):
            pass
        self.cold = False


def last_published(journal: JournalReader) -> Published:
    for body in journal.messages("positions", journal.last_seq("positions"), 1):
        message = msgspec.json.decode(body, type=PositionsMessage)
        until = None if message.valid_until is None else read_time(message.valid_until)
        return Published(
            {name: weight for name, weight in message.weights.items() if weight}, until, message.late
        )
    return Published({}, None, late=False)
