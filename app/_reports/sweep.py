"""A sweep's HTML report and terminal summary."""

from pathlib import Path

import pandas as pd

from tailedge._config.model import Config
from tailedge._reports.backtest import charts
from tailedge._reports.columns import print_table
from tailedge._reports.page import Page
from tailedge._terminal import TONE_STYLES, say, warn
from tailedge.backtest.sweep.result import SweepResult
from tailedge.backtest.verdict.display import MEANINGS, TONES
from tailedge.core.phrases import counted
from tailedge.research.figures.card import Answer

_ROWS_IN_TERMINAL = 10
_IN_TERMINAL = ["verdict", "deflated_sharpe", "sharpe", "net"]
_ON_THE_PAGE = [*_IN_TERMINAL, "gross", "max_drawdown", "days", "signals", "break_even_bps", "verdict_alone"]


def write_sweep_report(result: SweepResult, config: Config, path: Path) -> None:
    summary, label = result.summary, result.summary["verdict"]
    subtitle = f"{counted(len(result.trials), 'combination')} of {', '.join(summary['best'])}"
    page = Page("Sweep", subtitle, simulated=summary["simulated"])
    meaning = MEANINGS[label] if label != "no edge" else "No trial has a gain that beats luck and can be had."
    page.banner(Answer(f"Verdict: {label}", TONES[label], meaning), summary["reasons"], summary["caveats"])
    page.table(
        _table(result, _ON_THE_PAGE),
        "Ranking",
        "The deflated Sharpe is the confidence that a trial's true Sharpe ratio is above what the luckiest "
        "of this many worthless trials would show. The caveats above are the best trial's, and sweep.csv "
        "has those of the others.",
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
    print_table(_table(result, _IN_TERMINAL).head(_ROWS_IN_TERMINAL))
    say(
        f"Ran {counted(summary['fits_run'], 'fit')} and {counted(summary['trials_run'], 'trial')}; reused "
        f"{counted(summary['trials_reused'], 'finished trial')}. sweep.csv lists them all."
    )


def _table(result: SweepResult, columns: list[str]) -> pd.DataFrame:
    names = ["rank", *result.summary["best"]]
    table = result.trials.rename(columns={"total_return": "net", "gross_return": "gross"})
    table = table[[*names, *columns]].astype(dict.fromkeys(names, str))
    table.loc[len(table) - result.summary["trials_without_signals"] :, "rank"] = "no signal"
    return table
