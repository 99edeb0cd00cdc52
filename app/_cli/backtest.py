"""`tailedge backtest`, `check` and `sweep`."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from tailedge._config.model import Config
    from tailedge.research.rules.rule_set import RuleSet


CutsOption = Annotated[
    int, typer.Option("--cuts", min=1, max=1000, metavar="N", help="At how many signals to cut the data.")
]

_OBJECTS_BETWEEN_PASSES = 100_000  # Python's own is 700, or 2,000 from 3.13.


def backtest(
    config: SourceArgument,
    out: OutOption = Path("results"),
    rules: RulesOption = None,
    overrides: SetOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Walk forward over the data, or trade fixed rules, and say whether the edge is real."""
    from tailedge.backtest.second_process import second_process

    with second_process(), _seldom_collecting():
        _backtest(config, overrides or [], out, rules, verbose=verbose)


def _backtest(
    sources: list[str], overrides: list[str], out: Path, rules: Path | None, *, verbose: bool
) -> None:
    from tailedge import _terminal as terminal
    from tailedge._api import backtest_bars
    from tailedge._cli.start import Start
    from tailedge._reports.backtest.report import write_report
    from tailedge._reports.backtest.terminal import print_summary
    from tailedge._reports.screen import Screen
    from tailedge.research.rules.rule_set import RuleSet

    screen, given = Screen(out, verbose), RuleSet.load(rules) if rules else None
    start = Start(sources, overrides, screen)
    output = start.output("backtest", rules)
    with output.staged() as folder:
        output.check(but=["resolved-config.yaml", "unit-profit.csv"])
        settings, bars = start.for_backtest(given_rules=bool(rules))
        unwritten = [] if settings.execution.paper_accounting else ["unit-profit.csv"]
        output.check(but=unwritten, texts=_what_repeats_it(settings, given))
        with terminal.progress_bars() as progress:
            result = backtest_bars(settings, bars, given, progress)
            progress("Writing the results", 0, 1)
            result._write(folder)
            write_report(result, settings, folder / "report.html")
    screen.tell_renamed(output)
    print_summary(result, screen)


def check(
    config: ConfigArgument, rules: RulesOption = None, cuts: CutsOption = 4, overrides: SetOption = None
) -> None:
    """Rerun the strategy on truncated and altered futures, and name any signal that changes."""
    settings = load(config, overrides)
    from tailedge import _terminal as terminal
    from tailedge._api import resolve_inputs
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


def _what_repeats_it(settings: "Config", given: "RuleSet | None") -> dict[str, str]:
    from tailedge._config.load import dump_config
    from tailedge.backtest.result import rule_file

    flag = f" --rules {rule_file(given)}" if given else ""
    config = (
        "# Every setting of this run. To repeat it, name this file from its folder:\n"
        f"#   tailedge backtest resolved-config.yaml{flag} --out again\n{dump_config(settings)}"
    )
    return {"resolved-config.yaml": config} | ({rule_file(given): given.to_json()} if given else {})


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


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Imports, signals and fills make a great many objects and little garbage, so passes find little."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_PASSES)
    atexit.register(gc.freeze)  # Nor need the interpreter look for any as it shuts down.
    try:
        yield
    finally:
        gc.set_threshold(*usual)
