"""The same signals, filled after other delays. That is most of the fills of a backtest."""

from typing import NamedTuple

from tailedge.backtest.side_processes import share
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Floats
from tailedge.core.jobs.progress import Progress, reported

_DELAYS = (0, 1, 2, 5, 10)


class Delayed(NamedTuple):
    gains: Floats
    """Each signal's; NaN for one that is no longer held."""
    gross_return: float
    net_return: float


class DelayRuns:
    """The accounts at every delay that a verdict tries. Side processes, if there are any, start at once."""

    def __init__(self, run: Simulation) -> None:
        self.run, own = run, run.execution.delay
        self._others = sorted({*_DELAYS, own + 1} - {own}) if run.signals else []
        self._results = share(delayed, run.bare(), self._others)

    def finish(self, progress: Progress) -> dict[int, Delayed]:
        """By delay, in order. Empty without signals."""
        if not self._others:
            return {}
        results = reported(self._results, len(self._others), "Trying other delays", progress)
        found = {self._others[position]: result for position, result in results}
        return dict(sorted((found | {self.run.execution.delay: _figures(self.run)}).items()))


def delayed(run: Simulation, delay: int) -> Delayed:
    return _figures(with_delay(run, delay))


def with_delay(run: Simulation, delay: int) -> Simulation:
    """A signal that a longer delay would carry over its session's end is left out, as the engine would."""
    fits = run.filled({"delay": delay}).offers.fit_sessions(run.signals)
    return run.filled({"delay": delay}, kept=fits if run.kept is None else fits & run.kept)


def _figures(run: Simulation) -> Delayed:
    return Delayed(run.signal_returns, run.gross.total_return, run.net.total_return)
