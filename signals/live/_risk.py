"""Risk in the live service: it holds the paper account against the limits, and journals what follows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import msgspec

from tailedge.core.calendars.base import NEVER
from tailedge.core.phrases import counted, listed
from tailedge.core.time import nanoseconds
from tailedge.execution.price_guard import BadPrint, describe_print
from tailedge.execution.risk import LIMITS, RiskManager, RiskState
from tailedge.execution.shortfall import LiveGains, Promises
from tailedge.signals.live._paper import PaperTrader
from tailedge.signals.live._trading import TradingState
from tailedge.signals.live.blocks import change_blocks, journalled_blocks, read_blocks
from tailedge.signals.live.journal_writer import Journal
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import EventKind, RiskStatus
from tailedge.signals.live.setup import Setup

_FACT = "risk"


class Record(Protocol):
    def __call__(self, kind: EventKind, message: str, details: dict[str, Any] | None = None) -> None: ...


@dataclass
class _Memory:
    """What outlasts restarts and edits of the config. The journal keeps it as one fact, in JSON."""

    time: int = -NEVER
    """The last bar that it has taken in. Recovery repeats bars, and none may count twice."""
    day: int = 0
    limits: RiskState = field(default_factory=RiskState)
    gains: LiveGains = field(default_factory=LiveGains)
    short_of_promise: bool = False


class LiveRisk:
    """It takes each bar after its signals are out, so that none waits for the account."""

    def __init__(
        self,
        setup: Setup,
        market: Market,
        journal: Journal,
        trading: TradingState,
        paper: PaperTrader,
        record: Record,
    ) -> None:
        self._setup, self._settings, self._market = setup, setup.risk, market
        self._journal, self._trading, self._paper, self._record = journal, trading, paper, record
        saved = journal.fact(_FACT)
        self._memory = memory = msgspec.json.decode(saved, type=_Memory) if saved else _Memory()
        self._manager = RiskManager(setup.risk, market.calendar, memory.limits)
        self.has_limits = setup.risk.has_limits
        self._saved_time, self._same_day_until = memory.time, -NEVER
        self._promises = Promises(None, 0)
        self._longest_step = market.calendar.longest_step(nanoseconds(market.bar))
        self._by_command = journalled_blocks(journal)
        self._bad_prints: Counter[str] = Counter()
        self._told_today: set[tuple[str, bool]] = set()
        self._warned: set[str] = set()

    def start(self) -> None:
        """Call after recovery. It journals edited settings, and a halt that a crash kept out."""
        if (ratio := self._settings.price_ratio) != self._trading.gate.guard.ratio:
            self._record("risk", "", {"max_price_ratio": ratio})
        self._follow_blocks()
        self._check_limits()

    def before_bar(self, time: int) -> None:
        """End the halts that are over. Call at least before each trading day's first bar."""
        self._book()
        for halt in list(self._trading.halts.values()):
            if reason := self._manager.lift(halt, time):
                self.save()  # First, or after a crash the old loss would breach the limit again.
                self._record(LIMITS[halt.limit].end, reason)

    def after_bar(self, *, recovering: bool = False) -> None:
        """Take the bar that `TradingState` has just stepped through."""
        trading, memory = self._trading, self._memory
        bar, signals = trading.gate.bar, trading.opened
        if bar.time > self._same_day_until and bar.time > memory.time:
            self._turn_day(bar.time)
        self._paper.add(bar, signals, trade=trading.traded, dropped=trading.gate.dropped)
        if bar.time <= memory.time:
            self._paper.take_profit()  # The memory has it already.
            return
        memory.time = bar.time
        if signals or memory.gains.trades:
            if trading.rules is not self._promises.rules:
                self._promises = Promises(trading.rules, len(bar.symbols))
            memory.gains.step(
                bar, self._promises.of(signals), self._setup.execution.delay, self._longest_step
            )
        if not recovering:
            for bad in trading.gate.bad_prints:
                self._report(bad)
            if self.has_limits:
                self._check_limits()

    def tend(self) -> RiskStatus:
        """Follow the command line, warn of what is new, and save. Call several times a second."""
        self._follow_blocks()
        self._book()
        self._follow_gains()
        if self._memory.time != self._saved_time:
            self.save()
        notes, faults = self._paper.fallbacks | self._unknown_blocks(), self._faults()
        for key, text in (notes | faults).items():
            if key not in self._warned:
                self._record("warning", text)
        self._warned = {*notes, *faults}
        shortfall = self._shortfall() if self._memory.short_of_promise else ""
        return RiskStatus(
            faults=tuple(faults.values()),
            notes=tuple(filter(None, (" ".join(self._standing()), shortfall, *notes.values()))),
            blocked=tuple(sorted(self._trading.gate.blocked)),
            bad_prints=dict(self._bad_prints),
            day_loss=self._manager.loss("loss_limit"),
            drawdown=self._manager.loss("drawdown"),
            shortfall_evidence=self._memory.gains.test.evidence,
        )

    def save(self) -> None:
        self._book()
        self._journal.set_fact(_FACT, msgspec.json.encode(self._memory).decode())
        self._saved_time = self._memory.time

    def _turn_day(self, time: int) -> None:
        self._book()
        self._same_day_until = self._market.same_day_until(time)
        if (day := self._market.day_number(time)) != self._memory.day:
            self._memory.day = day
            self._manager.book(day, 0.0)  # A cool-down runs on before a new account has opened.
            self._memory.gains.end_day()
            self._told_today.clear()

    def _book(self) -> None:
        for profit in self._paper.take_profit():
            self._manager.book(self._memory.day, profit)

    def _check_limits(self) -> None:
        self._book()
        in_force = [halt.limit for halt in self._trading.halts.values()]
        for halt in self._manager.breaches(self._memory.time, in_force):
            self.save()  # The cool-down counts on from the days that are saved here.
            self._record(halt.limit, halt.reason, {"days": halt.days})

    def _report(self, bad: BadPrint) -> None:
        """Count each one, and tell of a symbol's first on each day: a broken feed may send thousands."""
        self._bad_prints[bad.symbol] += not bad.lasting
        if (bad.symbol, bad.lasting) in self._told_today:
            return
        self._told_today.add((bad.symbol, bad.lasting))
        outcome = (
            "That level has lasted, so it is accepted. Unless it was vouched for, the step to it is no "
            "profit, and a position that it went against takes the loss. Check your real position."
            if bad.lasting
            else "It was kept out of signals and the account. Its further ones today are only counted."
        )
        self._record(
            "bad_print", f"{describe_print(bad, self._market.calendar.timezone)} {outcome}", bad._asdict()
        )

    def _follow_blocks(self) -> None:
        state = self._setup.state
        if (by_command := read_blocks(state)) is None and (self._by_command or state.blocked.exists()):
            by_command = change_blocks(state, self._journal)
            self._record(
                "warning", f"{state.blocked} was missing or damaged, and is rebuilt from the journal."
            )
        by_command = by_command or set()
        blocked, before = by_command.union(self._settings.blocked), self._trading.gate.blocked
        if blocked != before or by_command != self._by_command:
            self._by_command = by_command
            changes = {"Blocked, and flat from now": blocked - before, "No longer blocked": before - blocked}
            message = " ".join(
                f"{text}: {listed(sorted(names))}." for text, names in changes.items() if names
            )
            self._record("block", message, {"symbols": sorted(blocked), "by_command": sorted(by_command)})

    def _unknown_blocks(self) -> dict[str, str]:
        known = self._trading.symbols
        if not (unknown := [symbol for symbol in self._settings.blocked if known and symbol not in known]):
            return {}
        return {"blocked": f"risk.blocked names {listed(unknown)}, which the feed lacks. Check the spelling."}

    def _standing(self) -> Iterator[str]:
        if blocked := self._trading.gate.blocked:
            yield f"Blocked: {listed(sorted(blocked))}."
        for limit, terms in LIMITS.items():
            if most := getattr(self._settings, terms.setting):
                yield f"The {terms.measure} is {self._manager.loss(limit):.2%}, and its limit is {most:.2%}."

    def _faults(self) -> dict[str, str]:
        if not (self.has_limits and (symbols := self._paper.unfilled)):
            return {}
        return {
            "unfilled": f"The risk limits cannot see {listed(symbols)}: the paper account fills none of the "
            "signals there. Look for stale or locked quotes, or too little execution.capital for one lot."
        }

    def _follow_gains(self) -> None:
        memory = self._memory
        evidence = memory.gains.test.evidence
        if not memory.short_of_promise and evidence >= 1 / self._settings.shortfall_level:
            self._record("warning", self._shortfall())
            memory.short_of_promise = True
        elif evidence < 1:
            memory.short_of_promise = False

    def _shortfall(self) -> str:
        recent = self._memory.gains.test.recent
        promised, earned, signals = map(sum, zip(*recent, strict=True))
        return (
            "Live gains have fallen below what the fit promised, by more than chance. On the last "
            f"{counted(len(recent), 'day')} with signals they earned {earned / signals:+.1f} bp each before "
            f"costs, against a promise of {promised / signals:+.1f}. Trading goes on."
        )
