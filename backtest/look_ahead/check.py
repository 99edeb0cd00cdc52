"""Rerun a strategy on the same, on truncated and on altered bars, and name the signals that change."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tailedge.backtest.look_ahead._futures import alter_future, foresight
from tailedge.backtest.look_ahead._rerun import rerun_in_new_process
from tailedge.backtest.settings import BacktestSettings
from tailedge.backtest.walk_forward._trading import run_engine
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, reported, silent
from tailedge.core.phrases import TRADES, counted, listed
from tailedge.core.time import format_time
from tailedge.errors import DataError
from tailedge.signals.training.fitting import fit_for_trading
from tailedge.strategies.protocol import Signal

FORESIGHT_LIMIT = 4.0  # Standard errors. Chance passes it less than once in 10,000 checks.
_MOST_NAMED = 5


@dataclass(frozen=True)
class Finding:
    test: str
    passed: bool
    detail: str
    changes: tuple[str, ...] = ()
    """The first signals that differ."""


@dataclass(frozen=True)
class LookAheadCheck:
    """The bars, windows and settings of one backtest, with the tests that look for look-ahead in it."""

    bars: Bars
    windows: Sequence[Window]
    settings: BacktestSettings

    def run(self, cuts: int, progress: Progress = silent) -> list[Finding]:
        if len(self.bars) - self.windows[0].start < 3:
            raise DataError(
                "There are fewer than 3 out-of-sample bars, so no future to alter. Give more data."
            )
        progress("Repeating the run", 0, 1)
        signals = self._signals(self.bars, self.windows)
        findings = self._in_a_new_process(signals)
        progress("Repeating the run", 1, 1)
        rows, rng = self._cut_rows(signals, cuts), np.random.default_rng(0)
        futures: dict[str, Callable[[int], Bars]] = {
            "truncated future": lambda stop: self.bars.rows(0, stop),
            "altered future": lambda stop: alter_future(self.bars, stop, rng),
        }
        for test, future in futures.items():
            findings.append(self._same_past(test, future, signals, rows, progress))
        findings.append(self._no_foresight(rng))
        if not signals:
            findings.append(Finding("signals", False, "The strategy gave none, so nothing could be checked."))
        return findings

    def _signals(self, bars: Bars, windows: Sequence[Window]) -> list[Signal]:
        return run_engine(bars, windows, self.settings.strategy, self.settings.execution)

    def _in_a_new_process(self, signals: list[Signal]) -> list[Finding]:
        windows = [replace(window, fit=None) for window in self.windows]
        run = partial(run_engine, self.bars, windows, self.settings.strategy, self.settings.execution)
        again, opened = rerun_in_new_process(run, list(map(Path, self.settings.data.path)))
        # Here the strategy's module has seen these bars once, so this shows what it keeps between runs.
        changes = self._changes(signals, again) or self._changes(signals, run())
        detail = f"The same bars gave the same {counted(len(signals), 'signal')} here and in a new process."
        if changes:
            detail = (
                f"The same bars gave {counted(len(changes), 'different signal')}. Look for a clock, an "
                "unseeded generator, the order of a set, or state kept outside the object."
            )
        files = f"It opened {listed(opened)}. Use only the bars that on_bar is given."
        return [
            Finding("repeatable", not changes, detail, tuple(changes[:_MOST_NAMED])),
            Finding("data files", not opened, files if opened else "It was seen to open none."),
        ]

    def _cut_rows(self, signals: list[Signal], cuts: int) -> list[int]:
        """Rows to cut after. They have signals, since a peek at the next bar changes only the last row."""
        rows = np.unique(np.searchsorted(self.bars.times, [signal.time for signal in signals]))
        rows = rows[rows < len(self.bars) - 1]
        if not len(rows):
            rows = np.arange(self.windows[0].start, len(self.bars) - 1)
        return list(np.unique(rows[np.linspace(0, len(rows) - 1, cuts).astype(int)]).tolist())

    def _same_past(
        self,
        test: str,
        future: Callable[[int], Bars],
        signals: list[Signal],
        rows: list[int],
        progress: Progress,
    ) -> Finding:
        own = self.settings
        for row in reported(rows, len(rows), f"Checking the {test}", progress):
            bars, time = future(row + 1), self.bars.times.item(row)
            *earlier, current = [window for window in self.windows if window.start <= row]
            current = replace(current, stop=min(current.stop, len(bars)))
            if current.fit is not None:
                fitted = fit_for_trading(current.training(bars), own.research, own.strategy, own.execution)
                current = replace(current, rules=fitted.rules)
            found = [signal for signal in self._signals(bars, [*earlier, current]) if signal.time <= time]
            if changes := self._changes([signal for signal in signals if signal.time <= time], found):
                detail = (
                    f"With the bars after {self._time(time)} {test.split()[0]}, "
                    f"{counted(len(changes), 'earlier signal')} changed."
                )
                return Finding(test, False, detail, tuple(changes[:_MOST_NAMED]))
        return Finding(test, True, f"No earlier signal changed at {counted(len(rows), 'cut')}.")

    def _no_foresight(self, rng: np.random.Generator) -> Finding:
        first = self.windows[0].start + 1
        altered = self._signals(alter_future(self.bars, first, rng), self.windows)
        signals = [signal for signal in altered if signal.time >= self.bars.times[first]]
        score = foresight(self.bars.rows(first), signals)
        made = f"{counted(len(signals), 'signal')} made on an altered future"
        if score < FORESIGHT_LIMIT:
            return Finding("foresight", True, f"{made} fit the real one only by chance (z = {score:.1f}).")
        detail = (
            f"{made} still fit the real one (z = {score:.1f}). The strategy knows the real prices from "
            "somewhere else, unless it trades by the clock alone."
        )
        return Finding("foresight", False, detail, tuple(map(self._name, signals[:_MOST_NAMED])))

    def _changes(self, before: list[Signal], after: list[Signal]) -> list[str]:
        old, new = Counter(before), Counter(after)
        changed = [(signal, "gone") for signal in old - new] + [(signal, "new") for signal in new - old]
        changed.sort(key=lambda change: change[0].time)
        return [f"{change}: {self._name(signal)}" for signal, change in changed]

    def _name(self, signal: Signal) -> str:
        cause = f" on {signal.leader} {signal.side}".rstrip() if signal.leader else ""
        return (
            f"{self._time(signal.time)} {TRADES[signal.direction]} {signal.target}{cause}, "
            f"weight {signal.weight:g}, hold {signal.hold}"
        )

    def _time(self, time: int) -> str:
        return format_time(time, self.bars.calendar.timezone)
