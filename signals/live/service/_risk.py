"""Risk in the live service: it holds the paper account against the limits, and journals what follows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import msgspec

from tailedge.core.calendars.base import NEVER
from tailedge.core.notices import Doubt, Notice
from tailedge.core.phrases import counted, listed
from tailedge.execution.guards.price_guard import BadPrint, describe_print
from tailedge.execution.guards.risk import LIMITS, RiskManager, RiskState
from tailedge.execution.guards.shortfall import LiveGains, Promises
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import RiskStatus
from tailedge.signals.live.service._outbox import Outbox
from tailedge.signals.live.service._trading import RUINED, TradingState
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.strategies.protocol import Signal

_FACT = "risk"
_REBUILT = Doubt("blocks rebuilt", "{path} was missing or damaged, and is rebuilt from the journal.")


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
        self, setup: Setup, market: Market, journal: Journal, trading: TradingState, outbox: Outbox
    ) -> None:
        self._setup, self._settings, self._market = setup, setup.risk, market
        self._journal, self._trading, self._paper = journal, trading, trading.paper
        self._record = outbox.record
        saved = journal.fact(_FACT)
        self._memory = memory = msgspec.json.decode(saved, type=_Memory) if saved else _Memory()
        self._manager = RiskManager(setup.risk, market.calendar, memory.limits)
        self.has_limits = setup.risk.has_limits
        self._saved_time, self._same_day_until = memory.time, -NEVER
        self._promises = Promises(None, 0)
        self._by_command = journal.blocks("by_command")
        self._bad_prints: Counter[str] = Counter()
        self._told_today: set[tuple[str, bool]] = set()
        self._warned: set[str] = set()

    def start(self) -> None:
        """Call after recovery. It journals edited settings, and a halt that a crash kept out."""
        if (ratio := self._settings.price_ratio) != self._trading.price_ratio:
            self._record("risk", "", {"max_price_ratio": ratio})
        if self._memory.limits.equity <= 1e-9 and not self._trading.loop.book.account.state.ruined:
            self._memory.limits = RiskState(days=self._memory.limits.days)
            self._manager = RiskManager(self._settings, self._market.calendar, self._memory.limits)
        self._follow_blocks()
        self._check_limits()

    def before_bar(self, time: int) -> None:
        """End the halts that are over. Call at least before each trading day's first bar."""
        for halt, reason in self._trading.loop.lifts(self._manager, time):
            self.save()  # First, or after a crash the old loss would breach the limit again.
            self._record(LIMITS[halt.limit].end, reason)

    def after_bar(self, *, recovering: bool = False) -> None:
        """Settle the bar that `TradingState` has just stepped through."""
        finished, loop, memory = self._trading.settle(), self._trading.loop, self._memory
        if (bar := loop.bar).time <= memory.time:
            return  # The memory has it already.
        if bar.time > self._same_day_until:
            self._turn_day(bar.time)
        memory.time = bar.time
        self._manager.book(memory.day, loop.gain)
        if finished or loop.held or memory.gains.awaited:
            self._weigh_promises(finished)
        if not recovering:
            for bad in loop.bad_prints:
                self._report(bad)
            if self.has_limits or loop.newly_ruined:
                self._check_limits()

    def tend(self) -> RiskStatus:
        """Follow the command line, warn of what is new, and save. Call several times a second."""
        self._follow_blocks()
        self._follow_gains()
        if self._memory.time != self._saved_time:
            self.save()
        notes, faults = self._paper.fallbacks | self._unknown_blocks(), self._faults()
        for key, text in (notes | faults).items():
            if key not in self._warned:
                self._record("warning", Notice.of(text, key))
        self._warned = {*notes, *faults}
        shortfall = str(self._shortfall()) if self._memory.short_of_promise else ""
        return RiskStatus(
            faults=tuple(faults.values()),
            notes=tuple(filter(None, (" ".join(self._standing()), shortfall, *notes.values()))),
            blocked=tuple(sorted(self._trading.controls.blocked)),
            bad_prints=dict(self._bad_prints),
            day_loss=self._manager.loss("loss_limit"),
            drawdown=self._manager.loss("drawdown"),
            shortfall_evidence=self._memory.gains.test.evidence,
        )

    def save(self) -> None:
        self._journal.set_fact(_FACT, msgspec.json.encode(self._memory).decode())
        self._saved_time = self._memory.time

    def _turn_day(self, time: int) -> None:
        self._same_day_until = self._market.same_day_until(time)
        if (day := self._market.day_number(time)) != self._memory.day:
            self._memory.day = day
            self._manager.book(day, 0.0)  # A cool-down runs on before a new account has opened.
            self._memory.gains.end_day()
            self._told_today.clear()

    def _weigh_promises(self, finished: Sequence[tuple[Signal, float]]) -> None:
        loop, gains = self._trading.loop, self._memory.gains
        if loop.engine.rules is not self._promises.rules:
            self._promises = Promises(loop.engine.rules, len(loop.bar.symbols))
        for signal, gain in finished:
            if (promised := self._promises.over_its_hold(signal)) is not None:
                gains.add(promised, gain)
        gains.take_returns(loop.bar.close, loop.engine.returns)
        for signal in loop.held:
            if (promised := self._promises.in_the_next_bar(signal)) is not None:
                gains.awaited.append((loop.market.columns[signal.target], signal.direction, promised))

    def _check_limits(self) -> None:
        if self._trading.loop.newly_ruined:
            self._record("ruin", RUINED)
        for halt in self._manager.breaches(self._memory.time, self._trading.controls.halts):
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
        if (by_command := state.read_blocks()) is None and (self._by_command or state.blocked.exists()):
            by_command = state.change_blocks(self._journal)
            self._record("warning", _REBUILT(path=state.blocked))
        by_command = by_command or set()
        blocked, before = by_command.union(self._settings.blocked), self._trading.controls.blocked
        if blocked != before or by_command != self._by_command:
            self._by_command = by_command
            changes = {"Blocked, and flat from now": blocked - before, "No longer blocked": before - blocked}
            message = " ".join(
                f"{text}: {', '.join(sorted(names))}." for text, names in changes.items() if names
            )
            self._record("block", message, {"symbols": sorted(blocked), "by_command": sorted(by_command)})

    def _unknown_blocks(self) -> dict[str, str]:
        known = self._trading.symbols
        if not (unknown := [symbol for symbol in self._settings.blocked if known and symbol not in known]):
            return {}
        return {"blocked": f"risk.blocked names {listed(unknown)}, which the feed lacks. Check the spelling."}

    def _standing(self) -> Iterator[str]:
        if blocked := self._trading.controls.blocked:
            yield f"Blocked: {', '.join(sorted(blocked))}."
        for limit, terms in LIMITS.items():
            if most := getattr(self._settings, terms.setting):
                yield f"The {terms.measure} is {self._manager.loss(limit):.2%}, and its limit is {most:.2%}."
            if halt := self._trading.controls.halts.get(limit):
                left = max(halt.days + terms.days_flat(self._settings) - self._memory.limits.days, 0)
                yield f"Its halt lasts for this trading day and {left} more."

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
        return Doubt(
            "short of promise",
            "Live gains have fallen below what the fit promised, by more than chance. On the last {days} "
            "with signals they earned {earned:+.1f} bp each before costs, against a promise of "
            "{promised:+.1f}. Trading goes on.",
        )(days=counted(len(recent), "day"), earned=earned / signals, promised=promised / signals)
