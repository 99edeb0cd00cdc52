"""One try of some settings, by a backtest or a sweep: what makes it distinct, and what is kept of it."""

from dataclasses import dataclass, field
from typing import Any

from tailedge.backtest.settings import BacktestSettings, VerdictSettings, WalkForwardSettings
from tailedge.backtest.sweep.store import digest
from tailedge.core.settings import Settings
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.settings import DataSettings
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.settings import StrategySettings

_SECTIONS = ("data", "research", "walk_forward", "strategy", "execution", "verdict", "risk")


@dataclass(frozen=True)
class Trial:
    data: DataSettings
    research: ResearchSettings
    walk_forward: WalkForwardSettings
    strategy: StrategySettings
    execution: ExecutionSettings
    verdict: VerdictSettings
    risk: RiskSettings
    earlier: int
    """The trials made elsewhere. They were not made on a final test's days."""
    rules: RuleSet | None = None
    """Those that are given in place of fits."""
    final: bool = False
    values: dict[str, Any] = field(default_factory=dict)
    """The swept settings, by their dotted names."""

    @staticmethod
    def of(settings: BacktestSettings, *, final: bool = False, **others: Any) -> "Trial":
        sections = {name: getattr(settings, name) for name in _SECTIONS}
        return Trial(**sections, earlier=0 if final else settings.sweep.earlier_trials, final=final, **others)

    @property
    def name(self) -> str:
        return ", ".join(
            f"{name}={str(value).lower() if isinstance(value, bool) else value}"
            for name, value in self.values.items()
        )

    @property
    def identity(self) -> str:
        """Equal for trials that differ only in how their settings are spelled, or where their files lie."""
        data, risk = _stated(self.data, "path", "actions", "funding"), _stated(self.risk, "shortfall_level")
        files = [value for name, value in self.values.items() if name.startswith("data.path")]
        return digest(self.trading, data, risk, self.walk_forward.holdout, self.final, *files)

    @property
    def trading(self) -> str:
        """A digest of what decides the signals and their fills, which a live service shares."""
        fits = [self.fit_settings, _stated(self.walk_forward, "holdout")]
        # The strategy's folder counts through the code that is found there.
        sections = _stated(self.strategy, "folder"), _stated(self.execution)
        return digest(self.rules.to_json() if self.rules else fits, sections)

    @property
    def fit_settings(self) -> list[Any]:
        return [self.research.model_dump(mode="json", exclude={"threads"}), self.strategy.trigger_quantile]

    def key(self, data: str, code: str) -> str:
        """A digest of everything that the outcome depends on, given those of the bars and of the code."""
        return digest(data, self.identity, self.verdict.model_dump(), code)


def _stated(section: Settings, *apart: str) -> dict[str, Any]:
    """Without defaults, so that a new setting in a later release makes no old trial look new."""
    return section.model_dump(mode="json", exclude_defaults=True, exclude=set(apart))
