"""From what a public function is given to the settings, and to the bars that they may see."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import pandas as pd

from tailedge._config.choose import Choice, choose, choose_for, names_data
from tailedge._config.load import ConfigSource, load_config
from tailedge._config.model import Config
from tailedge.core.bars import Bars
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.core.jobs.progress import Progress
from tailedge.core.notices import Doubt
from tailedge.errors import InputError
from tailedge.execution.guards.price_guard import guard_backtest
from tailedge.feeds.clean.selection import trading_days
from tailedge.feeds.files.formats.columnar import Frames
from tailedge.feeds.holdout import Holdout
from tailedge.feeds.read import Reading, read_bars, read_frames
from tailedge.feeds.settings import ColumnSettings
from tailedge.research.fitting.roles import check_roles
from tailedge.strategies.build import with_object
from tailedge.strategies.protocol import Strategy

Source = ConfigSource | Frames | Bars
StrategySource = Strategy | type[Strategy] | str | None


def holds_bars(source: object) -> TypeGuard[Frames | Bars]:
    """Whether it is the prices themselves. No section of a config is a table."""
    if not isinstance(source, Mapping):
        return isinstance(source, pd.DataFrame | Bars)
    others = [key for key, own in source.items() if not isinstance(own, pd.DataFrame | pd.Series)]
    if 0 < len(others) < len(source):
        kind = type(source[others[0]]).__name__
        raise InputError(f"The bars of {others[0]} are a {kind}. Give a DataFrame, or leave that key out.")
    return len(others) < len(source)


def resolve_inputs(
    source: Source, config: ConfigSource | None, progress: Progress, *, whole: bool = False
) -> tuple[Config, Bars]:
    """The settings and the bars behind `source, config`. Only the `whole` bars include the held-out days."""
    choice = _choice(source, progress) if config is None else None
    settings = choice.config if choice else settings_of(source, config)
    bars = choice.bars if choice and not whole else bars_of(source, settings, progress, whole=whole)
    if choice:
        chosen = Doubt("no config", "With no config: {choices}")(choices=" ".join(choice.lines()))
        bars = replace(bars, warnings=(chosen, *bars.warnings))
    return settings, checked(bars, settings)


def _choice(source: Source, progress: Progress) -> Choice | None:
    if names_data(source):
        return choose([source], progress=progress)
    if holds_bars(source) and not isinstance(source, Bars):
        return choose_for(partial(_read_frames, source))
    return None


def settings_of(source: Source, config: ConfigSource | None) -> Config:
    if holds_bars(source):
        if config is None or isinstance(config, Mapping):
            config = {"data": {}, **(config or {})}
        return load_config(config)
    if not isinstance(source, str | os.PathLike | Mapping | Config):
        raise InputError(
            f"The first argument is a {type(source).__name__}. Give a config, or the bars as a DataFrame "
            "with their times."
        )
    if config is not None:
        raise InputError(
            "The first argument is a config, and there is a second. Give (config) or (bars, config)."
        )
    return load_config(source)


def bars_of(source: object, settings: Config, progress: Progress, *, whole: bool = False) -> Bars:
    """Those that `source` holds, or else those that the settings name."""
    holdout, latency = None if whole else settings.walk_forward.held_out, settings.execution.judged_latency_ms
    if not holds_bars(source):
        return read_bars(settings.data, latency_ms=latency, holdout=holdout, progress=progress)
    if isinstance(source, Bars):
        return source.rows(0, source.day_starts[holdout.start(trading_days(source))]) if holdout else source
    return _read_frames(source, settings, holdout).bars


def checked(bars: Bars, settings: Config) -> Bars:
    """The bars that a fit or a backtest under these settings may use."""
    check_roles(bars.symbols, bars.symbols, settings.research)
    return guard_backtest(bars, settings.risk)


def fit_inputs(source: Source, config: ConfigSource | None, progress: Progress) -> tuple[Config, Bars | None]:
    """`resolve_inputs`, but without the bars where a cluster's workers read them."""
    if not (holds_bars(source) or names_data(source)):
        source, config = settings_of(source, config), None
        if workers_read(source):
            return source, None
    return resolve_inputs(source, config, progress)


def workers_read(settings: Config) -> bool:
    return bool(settings.compute.shared_data and settings.compute.scheduler)


def with_strategy(settings: Config, strategy: StrategySource) -> Config:
    if strategy is None or isinstance(strategy, str):
        return load_config(settings, {} if strategy is None else {"strategy.name": strategy})
    return settings.model_copy(update={"strategy": with_object(settings.strategy, strategy)})


def _read_frames(frames: Frames, config: Config, holdout: Holdout | None) -> Reading:
    attrs: dict[Any, Any] = (next(iter(frames.values())) if isinstance(frames, Mapping) else frames).attrs
    data, loaded = config.data, "calendar" in attrs
    if loaded or data.path:
        # These keys describe the files. Applied again, `stamp: open` would move every bar once more.
        of_files = {"stamp": "close", "columns": ColumnSettings(), "values": None, "night_dates": "calendar"}
        data = data.model_copy(update=of_files)
    bars = (reading := read_frames(frames, data, config.execution.judged_latency_ms, holdout)).bars
    if loaded and data.calendar.name == "infer":
        bars = replace(bars, calendar=calendar_from_json(attrs["calendar"]))
    # A saved frame has only the sentences, so a notice that was found again takes the place of its own.
    warnings = tuple({one: one for one in (*attrs.get("warnings", ()), *bars.warnings)}.values())
    terms = {**attrs.get("terms", {}), **bars.terms}
    bars = replace(bars, simulated=attrs.get("simulated", False), warnings=warnings, terms=terms)
    return replace(reading, bars=bars)
