"""From a config's grid to ranked trials, and to a results folder."""

import copy
from collections.abc import Iterator
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from tailedge._config.load import (
    ConfigSource,
    assign,
    dump_config,
    files_read,
    load_config,
    open_document,
    validated,
)
from tailedge._config.model import Config
from tailedge._config.secrets import masked
from tailedge._inputs import StrategySource, bars_of, holds_bars, settings_of, with_strategy
from tailedge._reports.sweep import write_sweep_report
from tailedge.backtest.compute import on_every_core
from tailedge.backtest.settings import SweepSettings
from tailedge.backtest.sweep.grid import WorkCounts, run_trials
from tailedge.backtest.sweep.result import SweepResult, rank_trials
from tailedge.backtest.sweep.store import Outcome, SweepStore
from tailedge.backtest.sweep.trial import Trial
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.storage.outputs import Output
from tailedge.core.storage.tables import json_text, write_csv
from tailedge.errors import ConfigError, InputError
from tailedge.execution.guards.price_guard import guard_backtest


def run_sweep(
    *given: Any,
    config: ConfigSource | None = None,
    out: str | PathLike[str] | None = None,
    strategy: StrategySource = None,
    progress: Progress = silent,
) -> SweepResult:
    """Backtest every combination of `sweep.grid`, and rank them by their deflated Sharpe ratios.

    Call it as `run_sweep(config, out)`, or with the bars themselves as `run_sweep(bars, config, out)`.

    Parameters
    ----------
    config
        Anything that `load_config` takes.
    out
        A folder for the files of `tailedge sweep`. Finished work is kept in it as well: a second call reuses
        what still applies, and counts every trial that was ever made there on these bars.
    strategy
        As for `run_backtest`.

    Examples
    --------
    >>> config = load_config("demo", {"sweep.grid": {"strategy.hold": [1, 2]}})
    >>> run_sweep(config).trials["strategy.hold"].tolist()  # doctest: +SKIP
    [1, 2]
    """
    bars, *rest = given if given and holds_bars(given[0]) else (None, *given)
    config, out = (rest.pop(0) if rest else config), (rest.pop(0) if rest else out)
    if config is None or rest:
        raise InputError(
            "Call run_sweep(config, out) or run_sweep(bars, config, out). Only out may be left out."
        )
    settings = load_config(config) if bars is None else settings_of(bars, config)
    return _sweep(bars, settings, None if out is None else Path(out), strategy, progress)


def _sweep(
    source: object, config: Config, folder: Path | None, strategy: StrategySource, progress: Progress
) -> SweepResult:
    grid = {trial.identity: (trial, varied) for trial, varied in _expand(config, strategy)}
    output = None if folder is None else _output(folder, config, [varied for _, varied in grid.values()])
    store, done = SweepStore(folder), WorkCounts()

    by_data: dict[tuple[object, ...], list[str]] = {}
    for identity, (_, own) in grid.items():
        reading = own.data.model_dump_json(), own.execution.judged_latency_ms, own.walk_forward.holdout
        by_data.setdefault((*reading, own.risk.price_ratio, own.risk.blocked), []).append(identity)
    outcomes: dict[str, Outcome] = {}
    simulated = False
    for identities in by_data.values():
        first = grid[identities[0]][1]
        bars = guard_backtest(bars_of(source, first, progress), first.risk)
        trials = [grid[identity][0] for identity in identities]
        with on_every_core(config.compute, config.research.threads):
            found = run_trials(bars, trials, store, done, config.compute, progress)
        outcomes.update(zip(identities, found, strict=True))
        simulated |= bars.simulated

    trials, ordered = [trial for trial, _ in grid.values()], [outcomes[identity] for identity in grid]
    count = store.count(ordered) + config.sweep.earlier_trials
    result, best = rank_trials(trials, ordered, count, done, simulated=simulated)
    if output is not None:
        _write(result, config, grid[best.identity][1], output)
    return result


def _expand(config: Config, strategy: StrategySource) -> Iterator[tuple[Trial, Config]]:
    grid = config.sweep.grid
    if not grid:
        raise ConfigError(
            "sweep.grid is empty. List values to try, such as `sweep: {grid: {strategy.hold: [1, 2, 5]}}`."
        )
    for combination in product(*grid.values()):
        written = dict(zip(grid, combination, strict=True))
        document, folder = open_document(config)
        for name, value in written.items():
            assign(document, name, copy.deepcopy(value), f"sweep.grid, {name}")
        varied = with_strategy(validated(document, folder), strategy)
        values = masked({name: _as_read(varied, name, value) for name, value in written.items()})
        yield Trial.of(varied, values=values), varied


def _as_read(config: Config, name: str, written: Any) -> Any:
    """A number for a setting that is one: YAML's scalars are text until a field has read them."""
    section, *path = name.split(".")
    value = getattr(config, section).model_dump(mode="json", by_alias=True)
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return written if value is None or isinstance(value, dict | list) else value


def _output(folder: Path, config: Config, trials: list[Config]) -> Output:
    by_files = {(trial.data.path, trial.data.actions, trial.data.funding): trial for trial in trials}
    output = Output(folder, "sweep", [path for trial in by_files.values() for path in files_read(trial)])
    output.check(texts={"resolved-config.yaml": dump_config(config)})
    return output


def _write(result: SweepResult, config: Config, best: Config, output: Output) -> None:
    count = result.summary["trials"]
    header = f"# The best of {count} trials. sweep.earlier_trials makes its backtest allow for the others.\n"
    best = best.model_copy(update={"sweep": SweepSettings(earlier_trials=count - 1)})
    with output.staged() as staging:
        write_csv(result.trials.map(_cell), staging / "sweep.csv")
        (staging / "summary.json").write_text(json_text(result.summary), encoding="utf-8")
        (staging / "best.yaml").write_text(header + dump_config(best), encoding="utf-8")
        write_sweep_report(result, config, staging / "report.html")


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, dict | list) else value
