"""The parts of a config that the service and its refits use."""

from dataclasses import dataclass, field
from datetime import date

from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.settings import DataSettings
from tailedge.research.rules.store import RuleStore
from tailedge.research.settings import ResearchSettings
from tailedge.signals.live.evidence import Evidence, Standard
from tailedge.signals.live.settings import LiveSettings, RefitSettings
from tailedge.signals.live.store.state import StateFolder
from tailedge.strategies.settings import StrategySettings


@dataclass(frozen=True)
class Setup:
    data: DataSettings
    research: ResearchSettings
    strategy: StrategySettings
    execution: ExecutionSettings
    risk: RiskSettings
    live: LiveSettings
    refit: RefitSettings
    train: int
    """The trading days that a first fit needs."""
    window: int | None
    """The trading days that a fit looks back over; None for all."""
    every: int | None
    """The trading days between refits; None under a cron schedule."""
    feed_start: date | None
    """The days of `data` from this one on belong to the feed, and are no history."""
    standard: Standard
    evidence: Evidence = field(default_factory=Evidence)
    """The backtest's verdict on these settings."""

    @property
    def state(self) -> StateFolder:
        return StateFolder(self.live.state)

    @property
    def store(self) -> RuleStore:
        return RuleStore(self.state.rules)
