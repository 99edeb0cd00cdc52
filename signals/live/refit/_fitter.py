"""One refit: the training window, the fit, and a process of low priority to run it in."""

import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple

import psutil

from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.notices import Doubt
from tailedge.core.phrases import counted
from tailedge.core.time import format_duration, format_time
from tailedge.errors import DataError, TailedgeError
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.refit._history import training_bars
from tailedge.signals.live.setup import Setup
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR

_NO_LATE_QUOTES = Doubt(
    "no late quotes", "Recorded bars have no quotes after the close, so the fit uses the closing quotes."
)


class Fitted(NamedTuple):
    rules: RuleSet
    summary: str
    warnings: tuple[str, ...]


class Failed(NamedTuple):
    cause: str
    killed: bool = False
    """Whether the process ended without a word, so that another try may well succeed."""


def fit_until(setup: Setup, until: int | None, *, progress: Progress = silent) -> Fitted:
    """Fit on the last window of whole days of history and recorded bars that close no later than `until`."""
    # The service imports this module too, and has no use for the statistics and their compiler.
    from tailedge.signals.training.fitting import fit_for_trading

    bars = training_bars(setup, until)
    days = 0 if bars is None else len(bars.day_starts) - 1
    if bars is None or days < setup.train:
        raise DataError(
            f"A fit needs {setup.train} trading days, and `data` and the recording hold {days}. Add "
            "history to data.path, lower refit.train, or let `tailedge live` record more."
        )
    if setup.data.symbols:
        bars = bars.select(list(filter(SymbolFilter(setup.data.symbols), bars.symbols)))
    execution, warnings = setup.execution, list[str]()
    weighs_costs = setup.strategy.cost_aware or setup.strategy.name in (EXPECTED_GAIN, LINEAR)
    if weighs_costs and execution.latency_ms and bars.late_bid is None:
        execution = execution.model_copy(update={"latency_ms": None, "cross_spread": True})
        warnings.append(_NO_LATE_QUOTES())
    fit = fit_for_trading(bars, setup.research, setup.strategy, execution, progress=progress)
    count, end = fit.rules.size, format_time(int(bars.times[-1]), bars.calendar.timezone)
    summary = (
        f"Rule set {fit.rules.id} has {counted(count, 'rule')}, from {counted(days, 'trading day')} "
        f"of {'simulated ' * bars.simulated}bars up to {end}."
    )
    return Fitted(fit.rules, summary, (*fit.warnings, *warnings))


class FitProcess:
    """`fit_until` in a process of its own. It writes no file, and it ends when its parent does.

    Parameters
    ----------
    background
        Give way to the service: run at low priority, and leave it a core.
    """

    def __init__(self, setup: Setup, until: int | None, *, background: bool) -> None:
        if background and setup.research.threads is None:
            threads = max((os.cpu_count() or 1) - 1, 1)
            setup = replace(setup, research=setup.research.model_copy(update={"threads": threads}))
        context = multiprocessing.get_context("spawn")
        self._answers, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(setup, until, theirs), name="refit", daemon=True)
        self._timeout, self._started = setup.refit.timeout, monotonic()
        with theirs:
            self._process.start()
        self.pid = self._process.pid
        if background:
            # From here rather than in the child, whose imports would otherwise compete with the service.
            with suppress(psutil.Error):
                psutil.Process(self.pid).nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))

    def outcome(self, timeout: float = 0) -> Fitted | Failed | None:
        """None while it runs. Once there is an outcome the process is gone."""
        answer: Fitted | Failed
        try:
            if self._answers.poll(timeout):
                answer = self._answers.recv()
            elif monotonic() - self._started > self._timeout.total_seconds():
                answer = Failed(f"It ran for longer than refit.timeout ({format_duration(self._timeout)}).")
            else:
                return None
        except (EOFError, OSError):
            answer = Failed("Its process was killed, perhaps for lack of memory.", killed=True)
        self.cancel()
        return answer

    def cancel(self) -> None:
        # Not joined: freeing its memory takes time, and multiprocessing reaps it later.
        self._process.kill()
        self._answers.close()


def _work(setup: Setup, until: int | None, answers: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops this process.
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    answer: Fitted | Failed
    try:
        answer = fit_until(setup, until)
    except TailedgeError as error:
        answer = Failed(str(error))
    except Exception as error:
        answer = Failed(f"{type(error).__name__}: {error}.")
    with suppress(OSError):
        answers.send(answer)


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
