"""The live service's loop. `Service.run` receives closed bars, and `Service._on_bar` handles each one."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from time import monotonic, time_ns

import msgspec

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import NEVER
from tailedge.core.notices import Doubt, Notice
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, HOUR, SECOND, nanoseconds
from tailedge.errors import TailedgeError
from tailedge.feeds.live.actions import LiveActions
from tailedge.feeds.live.closer import ClosedBar
from tailedge.feeds.live.handler import FeedHandler
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.market import FeedProgress
from tailedge.signals.live.observer import Observer, Status
from tailedge.signals.live.refit._history import habits_before, latest_bars, warm_up_bars
from tailedge.signals.live.refit.refits import Refitter
from tailedge.signals.live.service._feed_check import FeedCheck, HolidayWatch, gap_notice
from tailedge.signals.live.service._outbox import Outbox
from tailedge.signals.live.service._outlet import Outlet
from tailedge.signals.live.service._recovery import Recovery
from tailedge.signals.live.service._risk import LiveRisk
from tailedge.signals.live.service._startup import Startup, evidence_notice, start_notice
from tailedge.signals.live.service._trading import TradingState, last_published
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.checkpoint import pack
from tailedge.signals.live.store.recording import Recorder, Recording, newest_bars
from tailedge.strategies.build import needs_rules
from tailedge.wire.messages import Gap

_TEND_SECONDS = 0.2
_FOLD_IDLE, _FOLD_BUSY = 100, 2000  # Bars between two foldings of the journal's log.
_NOTHING_NEW = Doubt(
    "nothing new",
    "The replay has ended, and the journal had all its bars already. To run it again, give live.state a new "
    "folder.",
)()


class Service:
    """One run of the service. `stack` closes its parts in an order that loses nothing."""

    def __init__(
        self,
        setup: Setup,
        startup: Startup,
        outlet: Outlet,
        stack: ExitStack,
        *,
        fixed: RuleSet | None,
        observers: Sequence[Observer],
        stopped: Callable[[], bool],
    ) -> None:
        self._setup, self._observers, self._stopped = setup, observers, stopped
        market = self._market = startup.market
        self._history = startup.history
        self._outlet, self._sender = outlet, outlet.sender
        self._journal = journal = outlet.journal
        self._progress = FeedProgress.of(journal)
        # Connected before the recovery, so that a publisher without replay queues its bars meanwhile.
        after, cursor = journal.last_bar(), journal.cursor()
        feed = FeedHandler(
            setup.live,
            market.bar,
            market.calendar,
            startup.symbols,
            after=after,
            cursor=cursor,
            real_time=self._progress.real_time,
            recent=newest_bars(journal, market),
        )
        self._feed = stack.enter_context(feed)
        self._recorder = stack.enter_context(closing(Recorder(setup.state, market)))
        # Before journals had execution settings, the default was to fill at the close.
        then = {"fill": "close"} if setup.execution.fill == "attainable" else {}
        self._trading = TradingState(setup.strategy.folder, setup.execution.model_copy(update=then))
        self.status = status = Status(**vars(startup.market), needs_rules=needs_rules(setup.strategy))
        status.symbols, status.last_bar, status.feed = startup.symbols, after, feed
        status.evidence = setup.evidence
        self._refitter = stack.enter_context(Refitter(setup, market, fixed)) if status.needs_rules else None
        self.paper = self._trading.paper
        self._outbox = Outbox(journal, self._sender, status, self._progress, self._trading, observers)
        self._record = self._outbox.record
        self._risk = LiveRisk(setup, market, journal, self._trading, self._outbox)
        self._check = FeedCheck(status, startup.expected)
        self._holidays = HolidayWatch(status, time_ns())
        self._actions = LiveActions(setup.data, market.calendar, nanoseconds(market.bar))
        self._recovery = Recovery(setup, journal, market, self._trading)
        self._recovery.notices += startup.notices
        if after is None:
            self._progress.day_begun = None  # The feed may now begin on another day.
        self._resumed_after, self._rules_source = after, ""
        self._timely = nanoseconds(self._market.bar + setup.live.deadline)
        self._recent = max(self._timely, HOUR)  # A feed whose first bars are older than this is a replay.
        self._replay = not self._progress.real_time and abs(time_ns() - (after or 0)) > self._recent
        # A bar goes through `_prepare` if it closes after this, or has other columns than these.
        self._prepared_until = -(2**63)
        self._columns: tuple[str, ...] = ()
        self._new_day = False
        self._tend_at = 0.0

    def start(self, startup: Startup) -> None:
        """Resume where the journal ends."""
        setup, journal, status = self._setup, self._journal, self.status
        last = journal.latest("settings")
        # An engine that never got a bar starts again too: the feed may now begin before its warm-up's end.
        same = last is not None and not startup.changed and last.after != status.last_bar
        with self._outlet.standing_by():
            for bar, step in self._recovery.replay(same_engine=same):
                self._risk.after_bar(recovering=True)
                for observer in self._observers:
                    observer.on_bar(bar, step, late=False, recovering=True)
                if self._stopped():
                    break
        if self._stopped():
            return
        # A change in the strategy's code may set this apart from what consumers last heard.
        self._trading.published = last_published(journal)
        self._recovery.show_end(self._observers)
        self._actions.begin(latest_bars(setup, self._history, status.last_bar))
        published = journal.last_seq("positions")
        if journal.unended("start", "stop"):
            self._record("crash", "The last run did not stop cleanly. It failed, was killed or lost power.")
        self._record(*start_notice(setup, self._market, self._sender.address, status.last_bar))
        self._record(*evidence_notice(setup.evidence))  # Before any target, so that each has this label.
        if status.simulated:
            journal.set_fact("simulated", 1)
        if not same or self._recovery.lost:
            cause = f"{listed(startup.changed)} changed" if startup.changed else "No checkpoint could be used"
            note = f"{cause}, so open holds ended and a new paper account began."
            self._record("settings", note if startup.changed or self._recovery.lost else "", startup.settings)
        trading = self._trading
        # Files that grow change their ratios a little, and what was found first stays.
        terms = {**(startup.history.terms if startup.history else {}), **trading.terms}
        edited = trading.execution != setup.execution or trading.terms != terms
        if edited or journal.latest("execution") is None:
            note = "A new paper account took the place of the ruined one." * trading.controls.ruined
            details = {"settings": setup.execution.model_dump(mode="json"), "terms": terms}
            self._record("execution", note, details)
        self._set_symbols(startup.symbols)
        self._outbox.report(self._recovery.notices)
        self._follow_pause()
        self._follow_clock()  # Before anything can publish a hold that ended while the service was down.
        self._risk.start()
        if journal.last_seq("positions") == published:
            self._record("target", "")  # A consumer may hold what another state, or a later one, gave it.
        self._sender.announce("replay" if self._replay and status.last_bar is not None else "live")
        if self._refitter:
            self._refitter.add_days(Recording(setup.state.recording, journal, self._market).days())
            self._refitter.start(self._progress, status.symbols, self._history)
            self._report_refits(self._refitter)
        if not (self._trading.cold or self._trading.tape.untaught):
            self._history = None

    def run(self, *, until_end: bool) -> None:
        try:
            self._run(until_end)
        finally:
            self._outbox.flush()

    def _run(self, until_end: bool) -> None:
        feed, outbox, unfolded = self._feed, self._outbox, 0
        while not self._stopped():
            items = feed.poll(0 if outbox.bars else self._follow_clock())
            for item in items:
                if isinstance(item, Gap):
                    self._record(*gap_notice(item))
                elif not self._on_bar(item):
                    return
            if not items:
                outbox.flush()
            unfolded += len(items)
            if unfolded >= (_FOLD_BUSY if items else _FOLD_IDLE):
                self._journal.fold_log()
                unfolded = 0
            if monotonic() >= self._tend_at:
                ended = feed.ended
                self._tend()
                if ended and self._resumed_after is not None and self._resumed_after == self.status.last_bar:
                    self._resumed_after = None
                    self._record("warning", _NOTHING_NEW)
                if ended and until_end:
                    return

    def finish(self) -> None:
        self._risk.save()
        self._judge_paper()
        self._recorder.close()
        self._recovery.tend(self.status.last_bar, self._recorder.final_before(), stopping=True)
        self._outbox.report(self._recovery.notices)
        self._record("stop", "Stopped. A restart takes up from here, with open holds intact.")

    def _on_bar(self, closed: ClosedBar) -> bool:
        """Step, journal, publish, check risk. False if stopped while the bar waited for a refit."""
        (bar, late, cursor), trading, refitter = closed, self._trading, self._refitter
        age, historic = time_ns() - bar.time, self._feed.historic
        self._replay = replay = historic or (not self._progress.real_time and abs(age) > self._recent)
        if (outbox := self._outbox).bars and not replay:
            outbox.flush()  # No signal of a replay may pass for a live one.
        self._sender.announce("replay" if replay else "live")
        bar, doubts = self._actions.adjust(bar, from_files=historic)
        for doubt in doubts:
            self._record("warning", doubt)
        changes = bar.time > self._prepared_until or bar.symbols is not self._columns
        if (changes or (refitter and refitter.unsettled)) and not self._prepare(bar):
            return False
        if not replay and trading.expiry.lags(bar.time, time_ns()):
            self._record("expiry", "")  # The bar is so old that some of its holds would be over already.

        step = trading.step(bar)  # It gives no signals and no positions while a halt holds.
        late = late or len(trading.loop.held) < len(step.signals)
        signals = trading.signal_bodies(step.signals, late=late) if step.signals else ()
        positions = trading.positions(bar.time, late=late)

        # Only in a replay do bars share a commit. A limit needs each journalled before it can halt the next.
        may_wait = replay and not (changes or self._risk.has_limits) and (outbox.bars or not signals)
        room = outbox.add((bar, cursor, signals, positions), step, late)
        if not (may_wait and room and self._feed.waiting):
            outbox.flush()

        # Last, because the paper account is slower than the engine and signals must not wait for it.
        self._risk.after_bar()
        self._after(bar, age)
        return True

    def _after(self, bar: MarketBar, age: int) -> None:
        self._actions.catch_up()
        if self._new_day:
            self._new_day = False
            self._recorder.day_began()
        if not self._progress.real_time and abs(age) <= self._timely and not self._feed.historic:
            self._progress.real_time = True
            self._journal.set_fact("real_time", bar.time)
            self._prepared_until = bar.time  # So that the next bar tells the refits that no replay is on.
        if not self._check.done:
            for warning in self._check.add(bar):
                self._record("warning", warning)

    def _prepare(self, bar: MarketBar) -> bool:
        """Journal what changes with this bar: new symbols, a new day, the end of a halt, new rules."""
        self._outbox.flush()
        progress, self._columns = self._progress, bar.symbols
        self._set_symbols(bar.symbols)
        if self._feed.simulated and not self.status.simulated:
            self._journal.set_fact("simulated", 1)
            self.status.simulated = True
        day = self._market.day_of(bar.time)
        if progress.day_begun is None or day != self._market.day_of(progress.day_begun):
            progress.day_begun, self._new_day = bar.time, True
            self._journal.set_fact("day_begun", bar.time)
        self._risk.before_bar(bar.time)
        if self._trading.tape.untaught and (habits := habits_before(self._setup, self._history, bar)):
            self._record("habits", "", attachment=pack(habits))
        # The journal keeps the warm-up bars, because the files may change.
        if self._trading.cold and (bars := warm_up_bars(self._setup, self._history, bar.symbols, bar.time)):
            self._record("warm_up", "", attachment=bars)
        self._history = None
        self._prepared_until = self._market.same_day_until(bar.time)
        if refitter := self._refitter:
            for _ in refitter.before_bar(bar.time, bar.symbols, progress.day_begun, replayed=self._replay):
                self._report_refits(refitter)
                if monotonic() >= self._tend_at:
                    self._tend(with_rules=False)
                if self._stopped():
                    return False
            self._report_refits(refitter)
            self._use_rules(refitter, bar.time)
        return True

    def _report_refits(self, refitter: Refitter) -> None:
        self.status.rules = refitter.status
        self._outbox.report(refitter.notices)

    def _use_rules(self, refitter: Refitter, time: int) -> None:
        choice = refitter.choice
        if choice.text != self._trading.rules_text:
            details = {"id": choice.rules.id if choice.rules else None, "from": time}
            self._record("rules", choice.describe(time, self._market.calendar.timezone), details, choice.text)
        if choice.source != self._rules_source:
            self._rules_source = choice.source
            self._journal.set_fact("rules_source", choice.source)  # For rebuilding a lost index.

    def _set_symbols(self, symbols: tuple[str, ...]) -> None:
        if symbols != self._trading.symbols:
            self._record("symbols", "", {"symbols": symbols})
        self.status.symbols = symbols

    def _tend(self, *, with_rules: bool = True) -> None:
        self._tend_at = monotonic() + _TEND_SECONDS
        self._outbox.flush()
        self._follow_pause()
        self._follow_clock()
        if fault := self._outlet.journal_fault():
            self._record("warning", Notice.of(fault, "journal replaced"))
            raise TailedgeError(f"{fault} The positions are flat. Start it again.")
        for warning in self._holidays.warnings(time_ns()):
            self._record("warning", warning)
        if self._refitter and with_rules:
            self._refitter.tend(self._progress, self.status.symbols)
            self._report_refits(self._refitter)
        self.status.risk = self._risk.tend()
        self._judge_paper()
        for observer in self._observers:
            observer.on_idle()
        self._outbox.report(self.status.notices)
        self._recovery.tend(self.status.last_bar, self._recorder.final_before())
        self._outbox.report(self._recovery.notices)

    def _judge_paper(self) -> None:
        """The journal keeps the verdict for `tailedge trades`, which loads no checkpoint."""
        if not self._recovery.whole:
            return
        setup, state = self._setup, self.paper.state
        on_time_from = self._journal.fact("real_time") or NEVER
        replayed = bool(state.record.days) and on_time_from > state.curve[0][0] + DAY
        verdict = state.record.verdict(setup.standard, setup.evidence.label, replayed=replayed)
        if verdict != self.status.paper_verdict:
            self._journal.set_fact("paper_verdict", msgspec.json.encode(verdict).decode())
            self.status.paper_verdict = verdict

    def _follow_clock(self) -> float:
        """End the holds whose bar has not come. Returns the seconds for which the next one may be awaited."""
        now, target = time_ns(), self._trading.expiry
        fault = self._progress.clock_fault(now)
        if fault and target.due != NEVER:
            self._record("expiry", "", {"all": True})  # Nothing tells when they would end.
        if fault and not self.status.clock_fault:
            self._record("warning", Notice.of(fault, "bar in the future"))
        self.status.clock_fault = fault
        if self._replay:
            return _TEND_SECONDS
        now = max(now, self._progress.feed_time() or now)  # A clock that is set back prolongs no hold.
        if (left := target.due - now) <= 0:
            self._record("expiry", "", {"at": now})
        return min(max(left, 0) / SECOND, _TEND_SECONDS)

    def _follow_pause(self) -> None:
        reason = self._setup.state.why_paused()
        if reason and self._trading.controls.pause is None:
            self._record("pause", reason)
        elif self._trading.controls.pause is not None and not reason:
            halts = self._trading.halts
            self._record("resume", f"Resumed, but still halted. {halts}" if halts else "Resumed.")
