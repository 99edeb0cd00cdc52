"""The refit schedule as a process of its own, beside a service that has `refit.external` set."""

from collections.abc import Callable
from time import monotonic, monotonic_ns, sleep, time_ns

import numpy as np

from tailedge.core.closing import Closable
from tailedge.core.jobs.progress import Progress, silent
from tailedge.errors import DataError
from tailedge.signals.live.market import FeedProgress, Market
from tailedge.signals.live.observer import log_event
from tailedge.signals.live.refit._fitter import Fitted, fit_until
from tailedge.signals.live.refit._history import read_history
from tailedge.signals.live.refit.refits import Refitter
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.recording import Recording

_STEP_SECONDS = 0.25
_HISTORY_SECONDS = 3600.0


def refit_once(setup: Setup, *, progress: Progress = silent) -> Fitted:
    """Fit now, in this process, and store the result."""
    setup.state.create()
    setup.store.index()  # A store that cannot be used is better found before the fit than after.
    with setup.state.read_journal() as journal:
        feed = FeedProgress.of(journal)
    if fault := feed.clock_fault(time_ns()):
        raise DataError(fault)
    fitted = fit_until(setup, feed.horizon(), progress=progress)
    setup.store.add(fitted.rules)
    return fitted


def refit_on_schedule(setup: Setup, stopped: Callable[[], bool]) -> None:
    setup.state.create()
    with _RefitLoop(setup) as loop:
        while not stopped():
            loop.turn()
            sleep(_STEP_SECONDS)


class _RefitLoop(Closable):
    """Follows the history and the journal, neither of which need exist yet."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._refitter: Refitter | None = None
        self._market: Market | None = None
        self._symbols: tuple[str, ...] = ()
        self._feed = FeedProgress()
        self._days: set[np.datetime64] = set()
        self._announced = ""
        self._read_history()

    def turn(self) -> None:
        if monotonic() >= self._history_at:
            try:
                self._read_history()
            except DataError as error:
                log_event("warning", str(error))
        self._read_journal()
        if self._market is None:
            self._announce("Waiting for history in data.path, or for bars recorded by `tailedge live`.")
            return
        if fault := self._feed.clock_fault(time_ns()):
            self._announce(fault)
            return
        refitter = self._refitter = self._refitter or Refitter(self._setup, self._market)
        refitter.add_days(self._days)
        refitter.collect()
        background = not self._setup.refit.wait
        refitter.follow_cron(self._feed, self._symbols, background=background)
        if self._feed.day_begun is not None and not self._feed.real_time:
            refitter.forget_future(max(self._feed.day_begun, (self._feed.horizon() or 0) + 1))
        # In a replay only the next day's first bar proves that a day is over.
        ended = self._feed.boundary(self._market, self._symbols) if self._feed.real_time else None
        refitter.start_if_due(ended or self._feed.day_begun, background=background)
        while refitter.notices:
            log_event(*refitter.notices.pop(0))
        if not refitter.running and not refitter.shortfall:
            self._announce(f"Next refit: {refitter.upcoming}.")

    def close(self) -> None:
        if self._refitter:
            self._refitter.close()

    def _announce(self, message: str) -> None:
        if message != self._announced:
            self._announced = message
            log_event("waiting", message)

    def _read_history(self) -> None:
        self._history_at = monotonic() + _HISTORY_SECONDS
        if (history := read_history(self._setup)) is not None:
            self._market = self._market or Market(history.bar, history.calendar)
            self._symbols = self._symbols or history.symbols
            self._days.update(np.unique(history.days))

    def _read_journal(self) -> None:
        with self._setup.state.read_journal() as journal:
            journal.freeze()
            before, self._feed = self._feed, FeedProgress.of(journal)
            moved = before.last_bar not in (None, self._feed.last_bar)
            self._feed.heard = monotonic_ns() if moved else before.heard
            changed = self._market is None or before.day_begun != self._feed.day_begun
            if changed and (market := Market.of(journal)):
                self._market, self._symbols = market, journal.symbols()
                self._days.update(Recording(self._setup.state.recording, journal, market).days())
