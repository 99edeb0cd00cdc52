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
from tailedge._reports.sweep import write_sweep_report
from tailedge.backtest.sweep.result import SweepResult, rank_trials
from tailedge.backtest.sweep.store import Outcome, SweepStore
from tailedge.backtest.sweep.trials import Trial, WorkCounts, run_trials
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.storage.outputs import Output
from tailedge.core.storage.tables import json_text, write_csv
from tailedge.errors import ConfigError
from tailedge.execution.guards.price_guard import guard_backtest
from tailedge.feeds.read import read_bars


def run_sweep(
    config: ConfigSource, out: str | PathLike[str] | None = None, *, progress: Progress = silent
) -> SweepResult:
    """Backtest every combination of `sweep.grid`, and rank them by their deflated Sharpe ratios.

    Parameters
    ----------
    config
        Anything that `load_config` takes.
    out
        A folder for the files of `tailedge sweep`. Finished work is kept in it as well: a second call reuses
        what still applies, and counts every trial that was ever run there.

    Examples
    --------
    >>> config = load_config("demo", {"sweep.grid": {"strategy.hold": [1, 2]}})
    >>> run_sweep(config).trials["strategy.hold"].tolist()  # doctest: +SKIP
    [1, 2]
    """
    config, folder = load_config(config), None if out is None else Path(out)
    grid = {trial.identity: (trial, varied) for trial, varied in _expand(config)}
    output = None if folder is None else _output(folder, config, [varied for _, varied in grid.values()])
    store, done = SweepStore(folder and folder / ".sweep"), WorkCounts()
    earlier = store.tried()

    by_data: dict[tuple[object, ...], list[str]] = {}
    for identity, (_, varied) in grid.items():
        guard = (varied.risk.price_ratio, varied.risk.blocked)
        by_data.setdefault(
            (varied.data.model_dump_json(), varied.execution.judged_latency_ms, guard), []
        ).append(identity)
    outcomes: dict[str, Outcome] = {}
    simulated = False
    for identities in by_data.values():
        first = grid[identities[0]][1]
        bars = read_bars(first.data, latency_ms=first.execution.judged_latency_ms, progress=progress)
        bars = guard_backtest(bars, first.risk)
        trials = [grid[identity][0] for identity in identities]
        found = run_trials(bars, trials, store, done, config.compute, progress)
        outcomes.update(zip(identities, found, strict=True))
        simulated |= bars.simulated

    count = len(earlier | {outcome.identity for outcome in outcomes.values()}) + config.sweep.earlier_trials
    trials, ordered = [trial for trial, _ in grid.values()], [outcomes[identity] for identity in grid]
    result, best = rank_trials(trials, ordered, count, done, simulated=simulated)
    if output is not None:
        _write(result, config, grid[best.identity][1], output)
    return result


def _expand(config: Config) -> Iterator[tuple[Trial, Config]]:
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
        varied = validated(document, folder)
        values = masked({name: _as_read(varied, name, value) for name, value in written.items()})
        sections = (varied.research, varied.walk_forward, varied.strategy, varied.execution, varied.verdict)
        yield Trial(values, *sections, varied.risk), varied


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
    header = (
        f"# The best of {result.summary['trials']} trials. `tailedge backtest best.yaml` does not know "
        "of the others:\n# trust the sweep's verdict, or test these settings on later data.\n"
    )
    with output.staged() as staging:
        write_csv(result.trials.map(_cell), staging / "sweep.csv")
        (staging / "summary.json").write_text(json_text(result.summary), encoding="utf-8")
        (staging / "best.yaml").write_text(header + dump_config(best), encoding="utf-8")
        write_sweep_report(result, config, staging / "report.html")


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, dict | list) else value
