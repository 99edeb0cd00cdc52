"""Bars that each worker reads for itself, from files that all of them can see."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from tailedge.core.bars import Bars
from tailedge.errors import DataError
from tailedge.execution.guards.price_guard import guard_backtest
from tailedge.execution.guards.risk import RiskSettings
from tailedge.feeds.holdout import Holdout
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings


@dataclass(frozen=True)
class SharedBars:
    """A `BarSource` that travels as a few settings.

    Attributes
    ----------
    fingerprint
        Of the bars that the client read, if it did. A worker that reads any others refuses them.
    """

    data: DataSettings
    latency_ms: float | None
    risk: RiskSettings
    holdout: Holdout | None
    fingerprint: str | None = None

    def already_read(self, bars: Bars) -> "SharedBars":
        """The source of bars that this process holds."""
        source = replace(self, fingerprint=bars.fingerprint())
        vars(source)["_bars"] = bars
        return source

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedBars, (self.data, self.latency_ms, self.risk, self.holdout, self.fingerprint)

    def __call__(self) -> Bars:
        return self._bars

    @cached_property
    def _bars(self) -> Bars:
        remedy = "Give every worker the same files at the same path, or turn compute.shared_data off."
        try:
            bars = guard_backtest(
                read_bars(self.data, latency_ms=self.latency_ms, holdout=self.holdout), self.risk
            )
        except DataError as error:
            raise DataError(f"compute.shared_data: on a worker, {error} {remedy}") from None
        if self.fingerprint not in (None, bars.fingerprint()):
            raise DataError(f"compute.shared_data: a worker reads other bars than this machine. {remedy}")
        return bars
