"""Refitting: when a fit is due, running it, and which rules are then in force."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import monotonic, sleep, time_ns
from typing import Any

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.closing import Closable
from tailedge.core.notices import Doubt, Notice
from tailedge.core.phrases import counted
from tailedge.core.time import SECOND, format_time
from tailedge.errors import DataError, InputError
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.market import FeedProgress, Market
from tailedge.signals.live.observer import EventKind, Report, RuleStatus
from tailedge.signals.live.refit._cron import Cron
from tailedge.signals.live.refit._fitter import Failed, FitProcess
from tailedge.signals.live.refit.choice import Choice, RuleSelector
from tailedge.signals.live.setup import Setup
from tailedge.wire.clock import is_future

_TRIES = 3
_TRIES_WHILE_BARS_WAIT = 20
_WAIT_SECONDS = 0.05
_REVIEW_SECONDS = 2.0
_UNREADABLE = Doubt("unreadable rule store", "{error} Until then the rules in force are kept.")


@dataclass(frozen=True)
class _Job:
    until: int | None
    reason: str
    background: bool
    by_cron: bool = False
    tries: int = 1


class Refitter(Closable):
    """Starts fits when they are due, stores their rules, and selects the rule set in force.

    The service calls `tend` between bars, and `before_bar` on a new day or while `unsettled`. It then reads
    `choice`, `status` and `notices`. `tailedge refit` uses only the schedule, from `add_days` down.
    With `fixed` rules nothing is fitted. A failed fit leaves the store as it was.
    """

    def __init__(self, setup: Setup, market: Market, fixed: RuleSet | None = None) -> None:
        self._setup, self._market, self._selector = setup, market, RuleSelector(setup, market, fixed)
        self._fits_here = fixed is None and not setup.refit.external
        self._fits_elsewhere = fixed is None and setup.refit.external
        self.notices: list[Report] = []
        self._replaying, self._review_at = False, 0.0
        self._days: set[np.datetime64] = set()
        self._running: tuple[_Job, FitProcess] | None = None
        self._tried_day: object = object()
        self._last_error = self._why_none = self._failure = ""
        self._told_shortfall = False
        self._cron = Cron(setup.refit.schedule, market.calendar.timezone) if setup.refit.schedule else None
        self._cron_at: int | None = None
        self._cron_after, self._cron_set_at = 0, 0.0  # What it was counted from, and when by `monotonic`.
        self._opened = time_ns()
        # Bounds a fit that starts before any bar, so that a replay which begins later need not drop it.
        self._history_end: int | None = None
        self.choice = Choice()
        """The rules that the next bar will use."""
        self.unsettled = True
        """Whether `choice` may change at the next bar."""
        self.upcoming = ""
        """The next refit, in words."""
        self.shortfall = ""
        """How much data a first fit still needs, in words; empty if there is enough."""
        if self._cron and fixed is None:
            newest = setup.store.index().newest(market.bar)
            self._set_cron(newest.stored if newest else self._opened)

    @property
    def running(self) -> bool:
        return self._running is not None

    @property
    def status(self) -> RuleStatus:
        choice, why_none = self.choice, self.choice.why_none
        if choice.rules is None and self.shortfall:
            why_none += f" {self.shortfall}"
        upcoming = "left to `tailedge refit`" if self._fits_elsewhere else self.upcoming
        return RuleStatus(choice.rules, why_none, choice.pinned, self.running, upcoming, self._failure)

    def start(self, progress: FeedProgress, symbols: tuple[str, ...], history: Bars | None) -> None:
        """Raises if the store cannot be used. Later trouble with it only gives a warning."""
        if history is not None and len(history):
            self.add_days(np.unique(history.days))
            self._history_end = int(history.times[-1])
        self.choice = self._selector.choose(progress.next_bar(self._market, symbols), symbols)
        self.tend(progress, symbols)

    def tend(self, progress: FeedProgress, symbols: tuple[str, ...]) -> None:
        """Collect a finished fit, start one that is due, and follow changes to the store. Never blocks."""
        with self._store_errors():
            if self._fits_here:
                self.collect()
            if self._fits_here and not progress.clock_fault(time_ns()):
                # A state that has only ever seen a replay will see one again.
                likely_replay = not progress.real_time and bool(progress.last_bar or self._setup.feed_start)
                background = not self._bars_wait(self._replaying or likely_replay)
                self.follow_cron(progress, symbols, background=background)
                if not self._replaying and monotonic() >= self._review_at:
                    self._review_at = monotonic() + _REVIEW_SECONDS
                    boundary = progress.boundary(self._market, symbols)
                    self.start_if_due(boundary, background=background, expired=self.choice.expired)
            if self._selector.store_changed():
                self.unsettled = True
                self.choice = self._selector.choose(progress.next_bar(self._market, symbols), symbols)
        self.unsettled |= self.running and self._bars_wait(self._replaying)

    def before_bar(
        self, time: int, symbols: tuple[str, ...], day_begun: int, *, replayed: bool
    ) -> Iterator[None]:
        """Settle `choice` for the bar that closes at `time`. Yields often while that bar waits for a fit."""
        self.add_days([self._market.day_of(time)])
        self._replaying, self.unsettled = replayed, False
        with self._store_errors():
            if self._fits_here:
                yield from self._fit_before(time, symbols, day_begun)
            elif self._fits_elsewhere:
                yield from self._await_external(day_begun)
            self.choice = self._selector.choose(time, symbols)
        if self.choice.why_none not in (self._why_none, "") and not self.choice.unfitted:
            self._notify("warning", Notice.of(self.choice.why_none, "no usable rules"))
        self._why_none = self.choice.why_none

    def add_days(self, days: Iterable[np.datetime64]) -> None:
        """Trading days that have bars. Those after a boundary do not count at it."""
        self._days.update(days)

    def reason(self, boundary: int | None, *, expired: bool = False) -> str | None:
        """Why the trading days before `boundary` call for a fit, if they do."""
        setup = self._setup
        today = None if boundary is None else self._market.day_of(boundary)
        days = [day for day in self._days if today is None or day < today]
        self.shortfall = ""
        if (missing := setup.train - len(days)) > 0:
            self.shortfall = (
                f"A fit needs {setup.train} trading days of bars, and there are {len(days)}. Waiting for "
                f"{missing} more. Days in data.path count too, if they precede the feed's."
            )
        newest = setup.store.index().newest(self._market.bar, boundary)
        if newest is None or newest.train_end is None:
            self._days_to_go(missing if missing > 0 else setup.every or 0)
            return None if missing > 0 else "there are no rules yet"
        trained = self._market.day_of(newest.train_end)
        new = sum(bool(day > trained) for day in days)
        due = setup.every is not None and new >= setup.every
        self._days_to_go(max(missing, (setup.every or 0) - (0 if due else new)))
        if missing > 0:
            return None
        if is_future(newest.stored, now := time_ns()) and newest.train_end < now:
            return "the rules were fitted while the clock was wrong"
        if self._selector.fitted_for_other_settings(newest.id):
            return "the rules were fitted for another strategy, hold or costs"
        if due or (expired and new):
            return f"{new} trading day{'s have' if new > 1 else ' has'} passed"
        return None

    def start_if_due(self, boundary: int | None, *, background: bool, expired: bool = False) -> None:
        """Start a fit on the bars before `boundary` if one is due. Each trading day gets one try."""
        day = None if boundary is None else self._market.day_of(boundary)
        if self.running or day == self._tried_day:
            return
        if reason := self.reason(boundary, expired=expired):
            self._tried_day = day
            self._launch(_Job(self._history_end if boundary is None else boundary - 1, reason, background))
        elif self.shortfall and not self._told_shortfall:
            self._told_shortfall = True  # The status page counts the days down.
            self._notify("waiting", self.shortfall)

    def follow_cron(self, progress: FeedProgress, symbols: tuple[str, ...], *, background: bool) -> None:
        if is_future(self._cron_after, now := time_ns()):
            # The clock has come back, so this is when the last refit really fell due.
            self._set_cron(now - round((monotonic() - self._cron_set_at) * SECOND))
        if self._cron_at is None or self.running or now < self._cron_at:
            return
        at = format_time(self._cron_at, self._market.calendar.timezone)
        reason = f"the refit of {at} was missed" if self._cron_at < self._opened else f"it is {at}"
        self._set_cron(now)
        until = progress.horizon()
        today = self._market.open_day(symbols, until)
        if sum(day < today for day in self._days) >= self._setup.train:
            self._launch(_Job(until, reason, background, by_cron=True))

    def forget_future(self, time: int) -> None:
        """A replayed bar closes at `time`. Stop a fit that began earlier and would see it in `data`."""
        if self._running and (self._running[0].until is None or self._running[0].until >= time):
            if self._running[0].by_cron:
                self._cron_at = time_ns()
            self.close()
            self._tried_day = object()
            self._notify("waiting", "The feed replays bars that the running fit would see, so it is dropped.")

    def collect(self, timeout: float = 0) -> None:
        """Take the outcome of the running fit, if it has one."""
        if not self._running or not (outcome := self._running[1].outcome(timeout)):
            return
        job, self._running = self._running[0], None
        if isinstance(outcome, Failed):
            self._failed(job, outcome)
            return
        try:
            self._setup.store.add(outcome.rules)
        except (DataError, PermissionError, TimeoutError) as error:
            self._failed(job, Failed(str(error)))
            return
        self._failure = ""
        message = " ".join((outcome.summary, *outcome.warnings))
        self._notify("refit_done", message, id=outcome.rules.id, rules=outcome.rules.size)

    def close(self) -> None:
        if self._running:
            self._running[1].cancel()
            self._running = None

    def _fit_before(self, time: int, symbols: tuple[str, ...], day_begun: int) -> Iterator[None]:
        if self._replaying:
            self.forget_future(time)
        wait, expired = self._bars_wait(self._replaying), self._selector.choose(time, symbols).expired
        self.start_if_due(day_begun, background=not wait, expired=expired)
        while wait and self.running:
            self.unsettled = True
            yield
            self.collect(_WAIT_SECONDS)
            self.start_if_due(day_begun, background=False)

    def _await_external(self, day_begun: int) -> Iterator[None]:
        if (reason := self.reason(day_begun)) and self._setup.refit.wait:
            self._notify("waiting", f"Waiting for `tailedge refit`, since {reason}.")
            give_up = monotonic() + self._setup.refit.timeout.total_seconds()
            while self.reason(day_begun) and monotonic() < give_up:
                yield
                sleep(_WAIT_SECONDS)

    def _bars_wait(self, replaying: bool) -> bool:
        return replaying if self._setup.refit.wait is None else self._setup.refit.wait

    @contextmanager
    def _store_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if str(error) != self._last_error:
                self._last_error = str(error)
                self._notify("warning", _UNREADABLE(error=error))

    def _notify(self, kind: EventKind, message: str, **details: Any) -> None:
        self.notices.append(Report(kind, message, details))

    def _launch(self, job: _Job) -> None:
        try:
            process = FitProcess(self._setup, job.until, background=job.background)
        except OSError as error:
            self._failed(job, Failed(f"Its process could not be started ({error})."))
            return
        self._running = job, process
        self._notify("refit_start", f"Fitting, since {job.reason}.", pid=process.pid)

    def _failed(self, job: _Job, failure: Failed) -> None:
        again = failure.killed and job.tries < (_TRIES if job.background else _TRIES_WHILE_BARS_WAIT)
        outlook = "Trying again." if again else "Any rules in force are kept."
        self._notify("refit_failed", f"The refit failed. {failure.cause} {outlook}")
        self._failure = failure.cause
        self._days_to_go(1)
        if again:
            self._launch(replace(job, tries=job.tries + 1))

    def _set_cron(self, after: int) -> None:
        if self._cron:
            self._cron_after, self._cron_set_at = after, monotonic()
            self._cron_at = self._cron.next_after(after)
            self.upcoming = format_time(self._cron_at, self._market.calendar.timezone)

    def _days_to_go(self, days: int) -> None:
        if not self._cron:
            self.upcoming = f"after {counted(days, 'more trading day')}"
