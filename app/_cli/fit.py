"""`tailedge fit` and `tailedge study`."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from tailedge._cli.options import OutOption, SetOption, SourceArgument, VerboseOption
from tailedge._terminal import progress_bars


def fit(
    config: SourceArgument,
    out: OutOption = Path("results"),
    overrides: SetOption = None,
    replicates: Annotated[
        int | None,
        typer.Option(
            "--bootstrap",
            metavar="N",
            min=2,
            help="Also refit N times on rows drawn again from the days before walk_forward.split (else the "
            "first 70%), and trade each fit on the rest.",
        ),
    ] = None,
    pairs: Annotated[
        Literal["csv", "parquet"],
        typer.Option(case_sensitive=False, help="The format of the table of all pairs."),
    ] = "csv",
    verbose: VerboseOption = False,
) -> None:
    """Test the Efficient Tail Hypothesis on all the selected data, and write the rules."""
    from tailedge._cli.start import Start
    from tailedge._config.load import dump_config
    from tailedge._fit import fit_market
    from tailedge._pair_file import check_pair_file
    from tailedge._reports.fit.report import write_results
    from tailedge._reports.fit.terminal import print_summary
    from tailedge._reports.screen import Screen
    from tailedge.backtest.bootstrap import bootstrap

    screen = Screen(out, verbose)
    start = Start(config, overrides or [], screen)
    output = start.output("fit")
    unwritten = [f"pairs.{'parquet' if pairs == 'csv' else 'csv'}"]
    unwritten += [f"bootstrap-{name}.csv" for name in ("pairs", "profit", "replicates") if not replicates]
    with output.staged() as folder:
        output.check(but=[*unwritten, "resolved-config.yaml"])
        settings, bars = start.for_fit(here=bool(replicates))
        output.check(but=unwritten, texts={"resolved-config.yaml": dump_config(settings)})
        with progress_bars() as progress:
            refits, pair_file = None, folder / f"pairs.{pairs}"
            if replicates and bars is not None:
                # First, so that a split that cannot be made is refused before any long work.
                refits = bootstrap(bars, replicates, settings, progress)
            run = fit_market(settings, bars, partial(check_pair_file, pair_file), progress)
            run = replace(run, bootstrap=refits, pair_file=pair_file.name)
            del bars
            write_results(run, folder, progress)
    screen.tell_renamed(output)
    print_summary(run, screen)


def study(
    tables: Annotated[
        Literal["both", "power", "size"], typer.Option(case_sensitive=False, help="Which tables to run.")
    ] = "both",
    repetitions: Annotated[int, typer.Option(min=1, help="Simulated samples for each row.")] = 1000,
    permutations: Annotated[int, typer.Option(min=1, help="Sign flips for each test.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the samples and the flips.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write study.csv and report.html here.")
    ] = None,
) -> None:
    """Redo the paper's power and size tables, with our figures beside the printed ones."""
    from tailedge._reports.study import print_study, write_study
    from tailedge.backtest.compute import compute_map
    from tailedge.core.storage.outputs import Output
    from tailedge.research.stats.study import collect_study, plan_study, run_design

    options, designs = plan_study(tables, repetitions, permutations, seed)
    output = Output(out, "study") if out else None
    with output.staged() if output else nullcontext() as folder:
        if output:
            output.check()
        with progress_bars() as progress:
            outcomes = compute_map(run_design, options, designs, label="Simulating", progress=progress)
        result = collect_study(designs, outcomes)
        if folder:
            write_study(result, folder)
    print_study(result)
