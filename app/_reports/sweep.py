"""A sweep's HTML report and terminal summary."""

from pathlib import Path
from typing import Any

import pandas as pd

from tailedge._config.model import Config
from tailedge._reports.backtest import charts
from tailedge._reports.console import TONE_STYLES, print_table
from tailedge._reports.page import Page
from tailedge._terminal import say, warn
from tailedge.backtest.sweep.result import SweepResult
from tailedge.backtest.verdict.display import MEANINGS, TONES, number
from tailedge.backtest.verdict.wording import percent
from tailedge.core.phrases import counted

_ROWS_IN_TERMINAL = 10
_FORMATS: dict[str, Any] = {
    "Deflated Sharpe": "{:.3f}".format,
    "Sharpe": number,
    "Net": percent,
    "Gross": percent,
    "Max drawdown": percent,
    "Days": "{:,}".format,
    "Signals": "{:,}".format,
    "Break-even bp": number,
}
_COLUMNS = {
    "verdict": "Verdict",
    "deflated_sharpe": "Deflated Sharpe",
    "sharpe": "Sharpe",
    "total_return": "Net",
    "gross_return": "Gross",
    "max_drawdown": "Max drawdown",
    "days": "Days",
    "signals": "Signals",
    "break_even_bps": "Break-even bp",
    "verdict_alone": "Verdict if tried alone",
}


def write_sweep_report(result: SweepResult, config: Config, path: Path) -> None:
    summary, label = result.summary, result.summary["verdict"]
    subtitle = f"{counted(len(result.trials), 'combination')} of {', '.join(summary['best'])}"
    page = Page("Sweep", subtitle, simulated=summary["simulated"])
    meaning = MEANINGS[label] if label != "no edge" else "No trial has a gain that beats luck and can be had."
    page.banner(f"Verdict: {label}", TONES[label], summary["reasons"], summary["caveats"], meaning)
    page.table(
        _table(result, list(_COLUMNS)),
        "Ranking",
        "The deflated Sharpe is the confidence that a trial's true Sharpe ratio is above what the luckiest "
        "of this many worthless trials would show. The caveats above are the best trial's, and sweep.csv "
        "has those of the others.",
        formats=_FORMATS,
    )
    if ranked := len(result.trials) - summary["trials_without_signals"]:
        page.figure(charts.trials(result.daily.iloc[:, :ranked]), "Net return of each trial", height=320)
    page.notes(summary["warnings"], warning=True)
    page.settings("Settings that the grid varies from", config)
    page.write(path)


def print_sweep(result: SweepResult) -> None:
    summary = result.summary
    warn(summary["warnings"])
    label = summary["verdict"]
    say(f"Verdict: {label}{' (simulated data)' * summary['simulated']}", TONE_STYLES[TONES[label]])
    for caveat in summary["caveats"]:
        say(f"  ! {caveat}", "bold yellow")
    for reason in summary["reasons"]:
        say(f"  - {reason}")
    table = _table(result, ["verdict", "deflated_sharpe", "sharpe", "total_return"]).head(_ROWS_IN_TERMINAL)
    print_table(table, _FORMATS)
    say(
        f"Ran {counted(summary['fits_run'], 'fit')} and {counted(summary['trials_run'], 'trial')}; reused "
        f"{counted(summary['trials_reused'], 'finished trial')}. sweep.csv lists them all."
    )


def _table(result: SweepResult, columns: list[str]) -> pd.DataFrame:
    swept = list(result.summary["best"])
    # Section names would crowd out the numbers.
    short = {name: name.rpartition(".")[2] for name in swept}
    names = {"rank": "Rank", **_COLUMNS, **(short if len({*short.values()}) == len(swept) else {})}
    table = result.trials[["rank", *swept, *columns]].astype(dict.fromkeys(["rank", *swept], str))
    table.loc[len(table) - result.summary["trials_without_signals"] :, "rank"] = "no signal"
    return table.rename(columns=names)
