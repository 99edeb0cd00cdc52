"""The top-level functions that load, fit, backtest and bootstrap, from a config or a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tailedge._config.choose import choose, names_data
from tailedge._config.load import ConfigSource, files_read, is_config, load_config
from tailedge._config.model import Config
from tailedge._fit import fit_market
from tailedge._pair_file import check_pair_file, write_pairs
from tailedge._reports.planted import planted_summary
from tailedge.backtest.bootstrap import Bootstrap, bootstrap
from tailedge.backtest.compute.shared_bars import SharedBars
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.run import backtest
from tailedge.core.bars import Bars
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import aligned_returns
from tailedge.core.notices import Doubt
from tailedge.core.storage.outputs import single_file
from tailedge.core.time import format_duration
from tailedge.errors import InputError
from tailedge.execution.guards.price_guard import guard_backtest
from tailedge.feeds.read import bars_from_frame, read_bars
from tailedge.feeds.settings import ColumnSettings
from tailedge.feeds.ticks.prices import tick_prices_at
from tailedge.research.fitting.roles import check_roles
from tailedge.research.fitting.window import Fit, require_room_for_pairs
from tailedge.research.rules.rule_set import RuleSet

_PathLike = str | os.PathLike[str]
Source = ConfigSource | pd.DataFrame | Bars


def load_bars(source: ConfigSource | Sequence[_PathLike], **settings: Any) -> pd.DataFrame:
    """Read bars into long rows: `time` (the close), `symbol`, `close`, and what else the files hold.

    Parameters
    ----------
    source
        A config, or what `data.path` takes: a file, folder, glob or list.
    **settings
        Keys of the config's `data` section, such as `bar="5m"` or `timezone="Asia/Shanghai"`.

    Returns
    -------
    DataFrame
        Its `attrs` hold `bar`, `calendar`, `terms`, `simulated` and the reader's `warnings`.

    Examples
    --------
    >>> load_bars("demo", symbols=["SIM01"], end="2024-01-02").shape
    (450, 7)
    """
    config = source if is_config(source) else {"data": {"path": source}}
    bars = read_bars(load_config(config, {f"data.{key}": value for key, value in settings.items()}).data)
    frame = bars.to_frame()
    frame.attrs = {
        "bar": format_duration(bars.bar),
        "terms": dict(bars.terms),
        "calendar": bars.calendar.to_json(),
        "simulated": bars.simulated,
        "warnings": list(bars.warnings),
    }
    return frame


def fit_rules(
    source: Source,
    config: ConfigSource | None = None,
    *,
    progress: Progress = silent,
    pairs_file: _PathLike | None = None,
) -> Fit:
    """Test the Efficient Tail Hypothesis on all the bars, and make rules of the pairs where it fails.

    Parameters
    ----------
    source
        A config, whose `data` is read; or the bars themselves, as a long or wide DataFrame; or a folder, file
        or glob of data. For those, windows and typical costs are chosen, and the first warning names them.
    config
        The settings to use when `source` holds the bars. Default: the defaults.
    progress
        Called with a task's label, the steps done and the steps in all.
    pairs_file
        Write the pairs to this `.csv` or `.parquet` file, and keep only the significant ones in the
        result's `pairs`. Use it for a market whose table does not fit in memory.

    Examples
    --------
    >>> fit_rules("demo").summary["rejected"]
    True
    """
    path = None if pairs_file is None else Path(pairs_file)
    if path is not None:
        check_pair_file(path)
    settings, bars = fit_inputs(source, config, progress)
    if path is None:
        run = fit_market(settings, bars, require_room_for_pairs, progress)
        return replace(run.fit, pairs=run.table.rows())
    with single_file(path, "pairs", files_read(settings)) as scratch:
        run = fit_market(settings, bars, partial(check_pair_file, path), progress)
        write_pairs(run.table, scratch, progress)
    return run.fit


def run_backtest(
    source: Source,
    config: ConfigSource | None = None,
    *,
    rules: RuleSet | _PathLike | None = None,
    progress: Progress = silent,
) -> BacktestResult:
    """Walk forward over the bars, and judge the result against holding them in equal amounts.

    Parameters
    ----------
    source, config, progress
        As for `fit_rules`.
    rules
        A rule set, or its file, to trade over all the bars. Nothing is fitted then.

    Examples
    --------
    >>> run_backtest("demo").summary["verdict"]
    'edge'
    """
    rule_file = None
    if isinstance(rules, str | os.PathLike):
        rules = RuleSet.load(rule_file := Path(rules))
    elif rules is not None and not isinstance(rules, RuleSet):
        raise InputError(
            f"rules is a {type(rules).__name__}. Give a RuleSet, such as a fit's .rules, or a file."
        )
    settings, bars = resolve_inputs(source, config, progress)
    # Bars that were handed in need not come from the config's files.
    from_files = not isinstance(source, pd.DataFrame | Bars)
    result = backtest_bars(settings, bars, rules, progress, from_files=from_files)
    return replace(result, _reads=tuple(files_read(settings, rule_file)))


def backtest_bars(
    settings: Config, bars: Bars, rules: RuleSet | None, progress: Progress, *, from_files: bool = True
) -> BacktestResult:
    """`run_backtest` on bars that have been read and `checked`."""
    from_tick_files = bars.from_ticks and from_files
    shared = SharedBars(settings.data, settings.execution.judged_latency_ms, settings.risk)
    result = backtest(
        bars,
        settings,
        rules=rules,
        ticks=partial(tick_prices_at, settings.data, progress=progress) if from_tick_files else None,
        source=shared.already_read(bars) if from_files and _workers_read(settings) else None,
        progress=progress,
    )
    return replace(result, summary=result.summary | planted_summary(settings, bars, result.rule_sets))


def resolve_inputs(source: Source, config: ConfigSource | None, progress: Progress) -> tuple[Config, Bars]:
    """The settings and the bars behind the `source, config` that the public functions take."""
    if not isinstance(source, pd.DataFrame | Bars):
        if not isinstance(source, str | os.PathLike | Mapping | Config):
            raise InputError(
                f"The first argument is a {type(source).__name__}. Give a config, or the bars as a DataFrame "
                "with their times."
            )
        if config is not None:
            raise InputError(
                "The first argument is a config, and there is a second. Give (config) or (bars, config)."
            )
        if names_data(source):
            choice = choose([source], progress=progress)
            settings, bars = choice.config, choice.bars
            chosen = Doubt("no config", "With no config: {choices}")(choices=" ".join(choice.lines()))
            bars = replace(bars, warnings=(chosen, *bars.warnings))
        else:
            settings = load_config(source)
            bars = read_bars(
                settings.data, latency_ms=settings.execution.judged_latency_ms, progress=progress
            )
    else:
        if config is None or isinstance(config, Mapping):
            config = {"data": {}, **(config or {})}
        settings = load_config(config)
        bars = source if isinstance(source, Bars) else _from_frame(source, settings)
    return settings, checked(bars, settings)


def checked(bars: Bars, settings: Config) -> Bars:
    """The bars that a fit or a backtest under these settings may use."""
    check_roles(bars.symbols, bars.symbols, settings.research)
    return guard_backtest(bars, settings.risk)


def fit_inputs(source: Source, config: ConfigSource | None, progress: Progress) -> tuple[Config, Bars | None]:
    """`resolve_inputs`, but without the bars where a cluster's workers read them."""
    if config is None and isinstance(source, str | os.PathLike | Mapping | Config) and not names_data(source):
        source = load_config(source)
        if _workers_read(source):
            return source, None
    return resolve_inputs(source, config, progress)


def _workers_read(settings: Config) -> bool:
    return bool(settings.compute.shared_data and settings.compute.scheduler)


def _from_frame(frame: pd.DataFrame, config: Config) -> Bars:
    data, loaded = config.data, "calendar" in frame.attrs
    if loaded or data.path:
        # These keys describe the files. Applied again, `stamp: open` would move every bar once more.
        of_files = {"stamp": "close", "columns": ColumnSettings(), "values": None, "night_dates": "calendar"}
        data = data.model_copy(update=of_files)
    bars = bars_from_frame(frame, data, latency_ms=config.execution.judged_latency_ms)
    if loaded and data.calendar.name == "infer":
        bars = replace(bars, calendar=calendar_from_json(frame.attrs["calendar"]))
    # A saved frame has only the sentences, so a notice that was found again takes the place of its own.
    warnings = tuple({one: one for one in (*frame.attrs.get("warnings", ()), *bars.warnings)}.values())
    terms = {**frame.attrs.get("terms", {}), **bars.terms}
    return replace(bars, simulated=frame.attrs.get("simulated", False), warnings=warnings, terms=terms)


def load_returns(source: Source, config: ConfigSource | None = None) -> pd.DataFrame:
    """Simple returns for `tailedge.research`: a row for each close and a column for each symbol.

    A return that would span a session break, a hole or a roll is NaN. `pct_change` would keep those jumps,
    and they would be most of the tail. Markets that close at different times share a row for each period.

    Parameters
    ----------
    source, config
        As for `fit_rules`.

    Examples
    --------
    >>> load_returns("demo").shape
    (31500, 12)
    """
    _, bars = resolve_inputs(source, config, silent)
    rows, aligned = aligned_returns(bars)
    returns = pd.DataFrame(aligned, bars.index[rows], pd.Index(bars.symbols, name="symbol"))
    returns.attrs = {"simulated": bars.simulated, "warnings": list(bars.warnings)}
    return returns


def run_bootstrap(
    source: Source, config: ConfigSource | None = None, *, replicates: int = 100, progress: Progress = silent
) -> Bootstrap:
    """Refit on the early bars' (t, t + 1) rows drawn with replacement, and trade each fit on the rest.

    The bars are cut at `walk_forward.split`, or without one after 70% of the trading days. The copies of a
    row share one sign flip. `research.seed` fixes the draws.

    Parameters
    ----------
    source, config, progress
        As for `fit_rules`.
    replicates
        How many times the rows are drawn. The paper has 100.

    Examples
    --------
    >>> run_bootstrap("demo", replicates=3).summary["rejected_share"]
    1.0
    """
    settings, bars = resolve_inputs(source, config, progress)
    return bootstrap(bars, replicates, settings, progress)
