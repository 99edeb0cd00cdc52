"""The `live` and `refit` sections of a config."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from tailedge.core.settings import ConfigPath, Duration, OneOrMany, Settings, TradingDays
from tailedge.signals.live.operate.settings import StatusSettings
from tailedge.wire.settings import WireSettings


class LiveSettings(WireSettings, StatusSettings):
    """Where the live service listens, publishes and keeps its state."""

    state: ConfigPath = Field(Path("state"), validate_default=True)
    """The folder for the journal, the recorded bars and the rule sets."""
    results: Annotated[tuple[ConfigPath, ...], OneOrMany] = ()
    """The results folders in which to find the verdict on these settings. Default: any within two levels of
    the config's folder or the working one."""
    fsync: bool = False
    """Wait for the disk before publishing each bar's signals, so that even a power cut loses none."""


class RefitSettings(Settings):
    """When the live service fits new rules, and on how much data."""

    schedule: str | None = None
    """A cron line in the market's time zone, such as `30 15 * * mon-fri`, in place of `every`."""
    every: TradingDays | None = None
    """Refit after this many trading days of bars. Default: `walk_forward.test`."""
    train: TradingDays | None = None
    """The trading days to fit on, or their minimum with expanding windows. Default: `walk_forward.train`."""
    max_age: TradingDays | None = None
    """Rules stop signalling this many trading days after their last training bar. Default: `train` or three
    refit intervals, whichever is longer. Pinned rules and `--rules` have no default limit."""
    wait: bool | None = None
    """Hold bars back until a running refit ends. Default: only when the feed replays old bars."""
    timeout: Duration = timedelta(hours=6)
    """A longer refit is stopped, and counts as failed."""
    external: bool = False
    """Leave all fitting to a separate `tailedge refit` process."""

    @field_validator("schedule")
    @classmethod
    def _is_cron(cls, line: str | None) -> str | None:
        if line is not None:
            from tailedge.signals.live.refit._cron import Cron

            Cron(line, "UTC")
        return line

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if self.schedule is not None and self.every is not None:
            raise ValueError("schedule and every both say when to refit. Keep one")
        return self
