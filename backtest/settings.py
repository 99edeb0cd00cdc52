"""The sections of a config that a backtest reads."""

import re
from math import ceil, log2, prod
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, PlainValidator, WithJsonSchema, field_validator, model_validator

from tailedge.core.settings import OneOrMany, Settings, TradingDays, suggest
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.holdout import Holdout, holdout_of, share_or_date
from tailedge.feeds.settings import DataSettings
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.settings import StrategySettings

SWEPT_SECTIONS = ("data", "research", "walk_forward", "strategy", "execution", "risk")
_MOST_TRIALS = 20_000


def _split(value: Any) -> str:
    return share_or_date(
        value,
        "Write the first out-of-sample trading day, such as 2024-03-01, or the share of the days to train "
        "on, such as 70%",
    )


def _holdout(value: Any) -> str | None:
    if days := re.fullmatch(r"(\d{1,5})\s*(?:d|days?)?", str(value).strip().lower()):
        return f"{int(days[1])}d" if int(days[1]) else None
    return share_or_date(value, "Write the trading days to hold out, as 10d, 20% or the first one's date")


HeldOut = Annotated[
    str, PlainValidator(_holdout), WithJsonSchema({"type": ["string", "integer"], "examples": ["10d", "20%"]})
]
Split = Annotated[
    str, PlainValidator(_split), WithJsonSchema({"type": "string", "examples": ["2024-03-01", "70%"]})
]


class WalkForwardSettings(Settings):
    """Which trading days each rule set is fitted on, and which it trades."""

    train: TradingDays = 40
    """The trading days that each fit uses. With `mode: expanding`, those of the first fit."""
    test: TradingDays = 5
    """The trading days for which each fit's rules are traded."""
    mode: Literal["rolling", "expanding"] = "rolling"
    """`rolling` fits on the last `train` days, and `expanding` on all days so far."""
    split: Split | None = None
    """Fit only once, and trade the remaining days. Give the first day to trade (`2024-03-01`), or the share
    of the days to fit on (`70%`). `train`, `test` and `mode` are then ignored."""
    holdout: HeldOut | None = None
    """The last trading days, kept for `backtest --final`: a number (`10d`), a share (`20%`) or the first
    one's date."""

    @property
    def held_out(self) -> Holdout | None:
        return holdout_of(self.holdout) if self.holdout else None

    @property
    def window_days(self) -> int | None:
        """The trading days that a refit looks back over; None for all of them."""
        return self.train if self.mode == "rolling" and self.split is None else None


class BaselineSettings(Settings):
    """Further curves to show beside buy-and-hold."""

    rebalance: TradingDays | None = None
    """Add the curve `rebalanced`, which returns to equal amounts every so many trading days, for free."""
    linear: bool = False
    """Add the baseline `linear`: ordinary lead-lag, fitted on each training window and traded at the same
    costs."""


class VerdictSettings(Settings):
    """How much evidence the verdict asks for."""

    level: float = Field(0.025, gt=0, le=0.2)
    """The one-sided significance level of each test. The default goes with 95% intervals."""
    min_days: TradingDays = Field(10, ge=5)
    """With fewer out-of-sample trading days the verdict is `too little data`."""
    resamples: int = Field(4999, ge=199, le=1_000_000)
    """How many times the daily profits are resampled to test the return."""
    placebos: int = Field(399, ge=19, le=100_000)
    """How many placebos of each kind the signals are compared with."""
    seed: int = Field(0, ge=0)
    """Seeds the bootstrap and the placebos."""
    trusted_stamps: Annotated[tuple[str, ...], OneOrMany] = ()
    """Symbols or patterns whose prices you know could be traded at the times that they bear."""
    assumed_costs: bool = False
    """The costs under `execution` are typical ones and not your own. An `edge` then says so."""

    @property
    def min_active_days(self) -> int:
        """With signals on fewer days, even winning them all is too likely by luck."""
        return ceil(-log2(self.level))

    @model_validator(mode="after")
    def _level_is_reachable(self) -> Self:
        for name in ("resamples", "placebos"):
            if (getattr(self, name) + 1) * self.level < 1:
                raise ValueError(
                    f"{getattr(self, name)} {name} can never show significance at {self.level:g}. "
                    f"Raise {name} to {round(1 / self.level)} or more"
                )
        return self


class SweepSettings(Settings):
    """The grid of backtests that `tailedge sweep` runs."""

    grid: dict[str, list[JsonValue]] = Field(default_factory=dict)
    """Settings and the values to try, such as `strategy.hold: [1, 2, 5]`. Every combination is one trial."""
    earlier_trials: int = Field(0, ge=0, le=10**15)
    """How many other settings you have tried on this data, outside the results folder."""

    @field_validator("grid", mode="before")
    @classmethod
    def _dotted(cls, grid: Any) -> Any:
        return _flatten(grid) if isinstance(grid, dict) else grid

    @field_validator("grid")
    @classmethod
    def _usable(cls, grid: dict[str, list[JsonValue]]) -> dict[str, list[JsonValue]]:
        for name, values in grid.items():
            if (first := name.partition(".")[0]) not in SWEPT_SECTIONS:
                hint = suggest(first, SWEPT_SECTIONS) or f" Use a key of {', '.join(SWEPT_SECTIONS)}."
                raise ValueError(f"{name} cannot be swept.{hint}")
            if not values:
                raise ValueError(f"{name} lists no values. Give at least one, or remove the line")
        if (trials := prod(map(len, grid.values()))) > _MOST_TRIALS:
            raise ValueError(
                f"the grid has {trials:,} combinations. List fewer values: {_MOST_TRIALS:,} at most"
            )
        return grid


def _flatten(grid: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Read nested sections as dotted keys, and a lone value as a list of one."""
    flat: dict[str, Any] = {}
    for key, value in grid.items():
        # A later entry wins, so that `--set sweep.grid.strategy.hold=[1,2]` replaces the file's line.
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = list(value) if isinstance(value, list | tuple | range) else [value]
    return flat


class ComputeSettings(Settings):
    """Where fits, sweeps and bootstraps run. The results are the same everywhere."""

    workers: int | None = Field(None, ge=1, le=1024)
    """Local processes. Default: one for each core, if the job is long enough and memory allows. Trials and
    replicates of your own strategy use others only if you set this."""
    scheduler: str | None = None
    """A Dask scheduler to use instead, such as `tcp://127.0.0.1:8786`. Needs the extra `dask`."""
    shared_data: bool = False
    """Have the workers read `data.path` from a shared disk, so that `fit` never holds the bars on this
    machine. Sweeps and bootstraps still send theirs."""
    timeout: float = Field(30, gt=0)
    """Seconds to wait for the Dask scheduler, or for it to have a worker."""


def section() -> Any:
    # Validated like a section that was written, so that its default paths lie beside the config too.
    return Field(default_factory=dict, validate_default=True)


class BacktestSettings(Settings):
    """A config without the live service's sections."""

    data: DataSettings
    research: ResearchSettings = section()
    walk_forward: WalkForwardSettings = section()
    strategy: StrategySettings = section()
    verdict: VerdictSettings = section()
    execution: ExecutionSettings = section()
    risk: RiskSettings = section()
    baseline: BaselineSettings = section()
    sweep: SweepSettings = section()
    compute: ComputeSettings = section()
