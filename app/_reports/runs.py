"""The runs of a results folder: their list, and two of them side by side."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from tailedge._reports.columns import print_table
from tailedge._terminal import say
from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict.display import number
from tailedge.backtest.verdict.inference import total_estimate
from tailedge.backtest.verdict.wording import percent
from tailedge.core.phrases import MISSING, counted, listed
from tailedge.core.storage.manifest import RUNS, recorded
from tailedge.core.storage.runs import Run, kept_runs
from tailedge.errors import DataError, InputError


class KeptRun:
    def __init__(self, run: Run) -> None:
        self.number, self.kind, self.folder = run

    @cached_property
    def summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / "summary.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {"verdict": "unreadable"}

    @cached_property
    def settings(self) -> dict[str, str]:
        try:
            return dict(_flat(yaml.safe_load((self.folder / "resolved-config.yaml").read_bytes()) or {}))
        except (OSError, yaml.YAMLError):
            return {}

    @property
    def figures(self) -> dict[str, str]:
        summary, net = self.summary, self.summary.get("attainable", {})
        rules = counted(summary.get("selected", 0), "rule")
        return {
            "Kind": "final" if summary.get("final") else self.kind,
            "Data": summary.get("fingerprint", MISSING)[:8] + " (simulated)" * summary.get("simulated", 0),
            "Verdict": summary.get("verdict", rules),
            "Tries": number(summary.get("trials"), ","),
            "Net": percent(net["total_return"]) if net else MISSING,
            "Sharpe": number(net.get("sharpe")),
            "Max drawdown": percent(net["max_drawdown"]) if net else MISSING,
            "Days": number(summary.get("oos_days"), ","),
            "Signals": number(summary.get("signals"), ","),
            "Gross bp a signal": number(net.get("gross_bps_per_signal"), "+z,.2f"),
        }

    def changes(self, other: "KeptRun") -> list[str]:
        """The settings that differ, of those that both runs state."""
        keys = dict.fromkeys([*self.settings, *other.settings]) if self.settings and other.settings else ()
        return [key for key in keys if self.settings.get(key, "null") != other.settings.get(key, "null")]

    def daily(self) -> "pd.Series[float] | None":
        try:
            return pd.read_csv(self.folder / "daily-returns.csv", index_col="day")["net"].astype(float)
        except (OSError, ValueError, KeyError):
            return None


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def runs_in(folder: Path) -> list[KeptRun]:
    """A folder from before runs were kept has just its newest, which the next run will number 1."""
    runs = (
        kept_runs(folder) or [Run(1, one.kind, folder) for one in recorded(folder) if one.kind in RUNS][-1:]
    )
    if not runs:
        raise DataError(f"{folder} holds no runs. Name the folder that a run's --out named.")
    return list(map(KeptRun, runs))


def print_runs(runs: list[KeptRun]) -> None:
    rows = []
    for before, run in zip([runs[0], *runs], runs, strict=False):
        made = datetime.fromtimestamp(run.folder.stat().st_mtime).astimezone()
        shown = {name: run.figures[name] for name in ("Kind", "Data", "Verdict", "Tries", "Net")}
        changes = [f"{key.partition('.')[2]}={run.settings.get(key, 'null')}" for key in run.changes(before)]
        rows.append(
            {"Run": str(run.number), "Made": f"{made:%m-%d %H:%M}", **shown, "Changed": listed(changes, 3)}
        )
    print_table(pd.DataFrame(rows))
    say(f"Each verdict allows for the tries up to its run. The last run's files are in {runs[-1].folder}")


def print_comparison(runs: list[KeptRun], numbers: tuple[int, int]) -> None:
    known = {run.number: run for run in runs}
    if missing := [one for one in numbers if one not in known]:
        raise InputError(
            f"--compare: there is no run {missing[0]}. Choose from {listed([*map(str, known)], 20)}."
        )
    first, second = (known[one] for one in numbers)
    settings = [
        [key, *(run.settings.get(key, "null") for run in (first, second))] for key in first.changes(second)
    ]
    figures = [[name, value, second.figures[name]] for name, value in first.figures.items()]
    names = ["", f"Run {first.number}", f"Run {second.number}" + " again" * (first is second)]
    print_table(pd.DataFrame([*settings, *figures], columns=names))
    say(_paired(first, second))


def _paired(first: KeptRun, second: KeptRun) -> str:
    """Day by day, so that the luck which both runs had cancels."""
    before, after = first.daily(), second.daily()
    if before is None or after is None:
        return "Their days cannot be paired: that takes two backtests with daily-returns.csv."
    gaps = np.asarray((after - before).dropna(), np.float64)
    gap, days = total_estimate(gaps, VerdictSettings()), counted(len(gaps), "day")
    if not len(gaps):
        return "They traded no day in common, so their returns do not compare."
    if not gaps.any():
        return f"Their returns are the same on the {days} that both traded."
    interval = f"95% interval {percent(gap.low)} to {percent(gap.high)}" if gap.bounded else "too few to test"
    outcome = "could be luck" if gap.low <= 0 <= gap.high else "is significant, if it is your only comparison"
    return (
        f"On the {days} that both traded, run {second.number} less run {first.number} is "
        f"{percent(gap.value)} ({interval}). That {outcome}."
    )
