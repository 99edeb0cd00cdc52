"""`tailedge backtest`, `check`, `sweep` and `runs`."""

from pathlib import Path
from typing import Annotated

import typer

from tailedge._cli.options import (
    ConfigArgument,
    OutOption,
    RulesOption,
    SetOption,
    SourceArgument,
    VerboseOption,
    load,
)

CutsOption = Annotated[
    int, typer.Option("--cuts", min=1, max=1000, metavar="N", help="At how many signals to cut the data.")
]


def backtest(
    config: SourceArgument,
    out: OutOption = Path("results"),
    rules: RulesOption = None,
    overrides: SetOption = None,
    final: Annotated[
        bool, typer.Option("--final", help="Judge the days of walk_forward.holdout alone. Each look counts.")
    ] = False,
    verbose: VerboseOption = False,
) -> None:
    """Walk forward over the data, or trade fixed rules, and say whether the edge is real."""
    from tailedge.backtest.side_processes import side_processes

    with side_processes(for_vectorbt=True):
        _backtest(config, overrides or [], out, rules, final=final, verbose=verbose)


def _backtest(
    sources: list[str], overrides: list[str], out: Path, rules: Path | None, *, final: bool, verbose: bool
) -> None:
    from tailedge import _terminal as terminal
    from tailedge._api import backtest_bars, what_repeats_it
    from tailedge._cli.start import Start
    from tailedge._reports.backtest.report import write_report
    from tailedge._reports.backtest.terminal import print_summary
    from tailedge._reports.screen import Screen
    from tailedge.research.rules.rule_set import RuleSet

    screen, given = Screen(out, verbose, rules), RuleSet.load(rules) if rules else None
    start = Start(sources, overrides, screen)
    output = start.output("backtest", rules)
    with output.staged() as folder:
        output.check(but=["resolved-config.yaml", "unit-profit.csv"])
        settings, bars = start.for_backtest(given_rules=bool(rules), final=final)
        unwritten = [] if settings.execution.paper_accounting else ["unit-profit.csv"]
        output.check(but=unwritten, texts=what_repeats_it(settings, given, final=final))
        with terminal.progress_bars() as progress:
            result = backtest_bars(settings, bars, given, progress, final=final)._counted(out)
            progress("Writing the results", 0, 1)
            result._write(folder)
            write_report(result, settings, folder / "report.html")
    screen.tell_renamed(output)
    print_summary(result, settings, screen)


def check(
    config: ConfigArgument, rules: RulesOption = None, cuts: CutsOption = 4, overrides: SetOption = None
) -> None:
    """Rerun the strategy on truncated and altered futures, and name any signal that changes."""
    settings = load(config, overrides)
    from tailedge import _terminal as terminal
    from tailedge._inputs import resolve_inputs
    from tailedge.backtest.look_ahead.check import LookAheadCheck
    from tailedge.backtest.run import prepare_windows
    from tailedge.errors import TailedgeError
    from tailedge.research.rules.rule_set import RuleSet

    strategy, given = settings.strategy, RuleSet.load(rules) if rules else None
    with terminal.progress_bars() as progress:
        _, bars = resolve_inputs(settings, None, progress)
        windows = prepare_windows(bars, settings, given, progress)
        findings = LookAheadCheck(bars, windows, settings).run(cuts, progress)

    kind = "simulated bars" if bars.simulated else "bars"
    terminal.out.print(f"{strategy.name}, on {len(bars):,} {kind}:", soft_wrap=True)
    for finding in findings:
        mark, style = ("ok  ", "green") if finding.passed else ("FAIL", "bold red")
        terminal.out.print(mark, style=style, end=" ")
        terminal.out.print(f"{finding.test}: {finding.detail}", soft_wrap=True)
        for change in finding.changes:
            terminal.out.print(f"       {change}", soft_wrap=True)
    if failed := [finding.test for finding in findings if not finding.passed]:
        raise TailedgeError(f"{strategy.name} failed the check: {', '.join(failed)}.")


def sweep(config: ConfigArgument, out: OutOption = Path("sweep"), overrides: SetOption = None) -> None:
    """Backtest a grid of settings and rank them, allowing for the search. Run it again to resume."""
    settings = load(config, overrides)
    from tailedge import _terminal as terminal
    from tailedge._reports.sweep import print_sweep
    from tailedge._sweep import run_sweep

    with terminal.progress_bars() as progress:
        result = run_sweep(settings, out, progress=progress)
    print_sweep(result)
    terminal.out.print(f"Report: {out / 'report.html'}", soft_wrap=True)


def runs(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="A results folder.")] = Path("results"),
    compare: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="A B", help="Set the runs with these numbers side by side."),
    ] = None,
    keep: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Delete all but the newest N runs. Their tries still count."),
    ] = None,
) -> None:
    """List the runs that a results folder keeps, compare two, or clear old ones."""
    from tailedge._reports.runs import print_comparison, print_runs, runs_in
    from tailedge.core.phrases import counted
    from tailedge.core.storage.runs import clear, kept_runs

    if compare:
        print_comparison(runs_in(folder), compare)
    if keep:
        for run in (old := kept_runs(folder)[:-keep]):
            clear(run)
        print(f"Cleared {counted(len(old), 'run')}.")
    if not compare:
        print_runs(runs_in(folder))
