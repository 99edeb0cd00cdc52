"""The top-level functions that load, fit, backtest and bootstrap, from a config or a DataFrame."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tailedge._config.choose import names_data
from tailedge._config.load import ConfigSource, dump_config, files_read, is_config, load_config
from tailedge._config.model import Config
from tailedge._fit import fit_market
from tailedge._inputs import (
    Source,
    StrategySource,
    fit_inputs,
    holds_bars,
    resolve_inputs,
    with_strategy,
    workers_read,
)
from tailedge._pair_file import check_pair_file, write_pairs
from tailedge._reports.planted import planted_summary
from tailedge.backtest.bootstrap import Bootstrap, bootstrap
from tailedge.backtest.compute import on_every_core
from tailedge.backtest.compute.shared_bars import SharedBars
from tailedge.backtest.result import BacktestResult, rule_file
from tailedge.backtest.run import backtest
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import aligned_returns
from tailedge.core.storage.outputs import single_file
from tailedge.core.time import format_duration
from tailedge.errors import InputError
from tailedge.feeds.read import read_bars
from tailedge.feeds.ticks.prices import tick_prices_at
from tailedge.research.fitting.window import Fit, require_room_for_pairs
from tailedge.research.rules.rule_set import RuleSet

_PathLike = str | os.PathLike[str]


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
        A config, whose `data` is read; or a folder, file or glob of data; or the bars themselves, as a long
        or wide DataFrame, or a mapping with a DataFrame for each symbol.
    config
        The settings to use when `source` holds the bars. Data that come with none get windows, held-out days
        and typical costs chosen for them, and the first warning names those.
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
    strategy: StrategySource = None,
    rules: RuleSet | _PathLike | None = None,
    final: bool = False,
    progress: Progress = silent,
) -> BacktestResult:
    """Walk forward over the bars, and judge the result against holding them in equal amounts.

    Parameters
    ----------
    source, config, progress
        As for `fit_rules`.
    strategy
        In place of `strategy.name`: a class, an object or a name. An object is copied, and never changed.
    rules
        A rule set, or its file, to trade over all the bars. Nothing is fitted then.
    final
        Judge the days of `walk_forward.holdout` alone. `save` records the look.

    Examples
    --------
    >>> run_backtest("demo").summary["verdict"]
    'edge'
    """
    path = None
    if isinstance(rules, str | os.PathLike):
        rules = RuleSet.load(path := Path(rules))
    elif rules is not None and not isinstance(rules, RuleSet):
        raise InputError(
            f"rules is a {type(rules).__name__}. Give a RuleSet, such as a fit's .rules, or a file."
        )
    settings, bars = resolve_inputs(source, config, progress, whole=final)
    settings = with_strategy(settings, strategy)
    # Bars that were handed in need not come from the config's files.
    result = backtest_bars(settings, bars, rules, progress, final=final, from_files=not holds_bars(source))
    texts = what_repeats_it(settings, rules, final=final)
    return replace(result, _reads=tuple(files_read(settings, path)), _texts=texts)


def backtest_bars(
    settings: Config,
    bars: Bars,
    rules: RuleSet | None,
    progress: Progress,
    *,
    final: bool,
    from_files: bool = True,
) -> BacktestResult:
    """`run_backtest` on bars that have been read and `checked`."""
    from_tick_files, holdout = (
        bars.from_ticks and from_files,
        None if final else settings.walk_forward.held_out,
    )
    shared = SharedBars(settings.data, settings.execution.judged_latency_ms, settings.risk, holdout)
    ticks = partial(tick_prices_at, settings.data, progress=progress) if from_tick_files else None
    source = shared.already_read(bars) if from_files and workers_read(settings) else None
    with on_every_core(settings.compute, settings.research.threads):
        result = backtest(
            bars, settings, rules=rules, final=final, ticks=ticks, source=source, progress=progress
        )
    return replace(result, summary=result.summary | planted_summary(settings, bars, result.rule_sets))


def what_repeats_it(settings: Config, given: RuleSet | None, *, final: bool) -> dict[str, str]:
    """A backtest's files of settings and of given rules, by their names."""
    flags = (f" --rules {rule_file(given)}" if given else "") + " --final" * final
    config = (
        "# Every setting of this run. To repeat it, name this file from its folder:\n"
        f"#   tailedge backtest resolved-config.yaml{flags} --out again\n{dump_config(settings)}"
    )
    return {"resolved-config.yaml": config} | ({rule_file(given): given.to_json()} if given else {})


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
    config = {} if config is None and holds_bars(source) else config
    _, bars = resolve_inputs(source, config, silent, whole=names_data(source))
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
