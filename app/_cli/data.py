"""`tailedge data`: how files were read, what is wrong with them, and a clean copy."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tailedge._cli.options import SetOption

if TYPE_CHECKING:
    from rich.table import Table

    from tailedge._config.model import Config
    from tailedge.core.bars import Bars
    from tailedge.feeds.read import FileReport, Reading


def data(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Files, folders, zips or globs; or one CONFIG.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the bars as long rows, to .csv or .parquet.")
    ] = None,
    bar: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="The bar length, such as 30s or 5m.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of times with no offset.")
    ] = None,
    stamp: Annotated[
        str | None, typer.Option(metavar="open|close", help="The end that a time marks.")
    ] = None,
    calendar: Annotated[
        str | None, typer.Option(metavar="NAME", help="infer, 24x7, china-futures, XNYS, or 09:30-16:00.")
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Say how files are read and what is wrong with them."""
    from tailedge import _terminal as terminal
    from tailedge._config.choose import read_venues
    from tailedge._config.load import config_of_files, is_config, load_config
    from tailedge._reports.instruments import instrument_lines
    from tailedge.feeds.export import write_bars
    from tailedge.feeds.read import read_data

    flags = {"bar": bar, "timezone": timezone, "stamp": stamp, "calendar": calendar}
    quoted = [
        f"""data.{key}='{text.replace("'", "''")}'""" for key, text in flags.items() if text is not None
    ]
    overrides = [*quoted, *(overrides or [])]
    stated = len(paths) == 1 and is_config(paths[0])
    config = load_config(paths[0], overrides) if stated else config_of_files(paths, overrides)
    with _export(out, config) if out else nullcontext() as scratch:
        with terminal.progress_bars() as progress:
            if stated:
                reading = read_data(
                    config.data,
                    latency_ms=config.execution.judged_latency_ms,
                    holdout=config.walk_forward.held_out,
                    progress=progress,
                )
            else:
                _, reading, _ = read_venues(paths, overrides, progress)
        for line in (*_describe(reading), *instrument_lines(reading.bars, config.execution)):
            terminal.out.print(line, soft_wrap=True)
        terminal.print_whole(_quality_table(reading))
        terminal.warn(reading.bars.warnings)
        if scratch:
            write_bars(reading.bars, scratch)
    if out:
        rows = sum(symbol.bars for symbol in reading.quality.symbols)
        terminal.out.print(f"Wrote {rows:,} rows to {out}", soft_wrap=True)


def _export(out: Path, config: "Config") -> AbstractContextManager[Path]:
    from tailedge._config.load import files_read
    from tailedge.core.storage.outputs import single_file
    from tailedge.feeds.export import check_destination
    from tailedge.feeds.files.search import BARS, COPY, would_find

    check_destination(out)
    return single_file(out, COPY if would_find(config.data.path, out) else BARS, files_read(config))


def _describe(reading: "Reading") -> list[str]:
    """A paragraph for each set of files that were read alike, then one on the result."""
    from tailedge._config.costs import typical_costs
    from tailedge.core.bars import matrices
    from tailedge.core.fields import NUMBERS, STORED
    from tailedge.core.phrases import counted, listed
    from tailedge.core.time import format_duration, format_time

    alike: dict[str, list[FileReport]] = {}
    for file in reading.files:
        alike.setdefault(_how([file], shared_only=True), []).append(file)
    lines = [f"{listed([file.name for file in files], 30)}\n{_how(files)}" for files in alike.values()]
    bars, zone = reading.bars, reading.bars.calendar.timezone
    fields = [name for name in matrices(bars, STORED) if name in NUMBERS]
    return [
        *lines,
        f"\n{len(bars):,} {'simulated ' * bars.simulated}bars of {format_duration(bars.bar)} for "
        f"{counted(len(bars.symbols), 'symbol')}, with {', '.join(fields)}",
        f"Closes from {format_time(int(bars.times[0]), zone)} to {format_time(int(bars.times[-1]), zone)}",
        *[f"{counted(reading.held_out, 'later day')} held out (walk_forward.holdout)"]
        * bool(reading.held_out),
        *_funding(bars),
        f"Recognised as {typical_costs(bars).market}",
        f"Calendar {bars.calendar.name} in {zone}; trading days: {len(bars.day_starts) - 1:,}\n",
    ]


def _funding(bars: "Bars") -> list[str]:
    import numpy as np

    from tailedge.core.phrases import listed
    from tailedge.core.time import format_time

    if bars.funding_rate is None or not (known := ~np.isnan(bars.funding_rate)).any():
        return []
    symbols, rated = np.array(bars.symbols), known.any(axis=0)
    first, last = (
        format_time(int(t), bars.calendar.timezone) for t in bars.times[known.any(axis=1)][[0, -1]]
    )
    share = known.sum() / np.isfinite(bars.close[:, rated]).sum()
    others = "" if rated.all() else f"; none for {listed(symbols[~rated].tolist(), 5)}"
    return [
        f"Funding rates for {listed(symbols[rated].tolist(), 5)} from {first} to {last}, "
        f"on {math.floor(1000 * share) / 10:g}% of their bars{others}"
    ]


def _how(files: "Sequence[FileReport]", *, shared_only: bool = False) -> str:
    """How the files were read, with a line each for what was stated, known and guessed."""
    from tailedge.core.phrases import listed

    description = files[0].description
    each = [file.description.facts() for file in files]
    symbols = list(dict.fromkeys(symbol for file in files for symbol in file.description.symbols))
    days = sorted({facts.get("day", "") for facts in each})
    own = {"symbols": listed(symbols, 5), "day": " to ".join(dict.fromkeys([days[0], days[-1]]))}
    facts = each[0] | (dict.fromkeys(own, "") if shared_only else own)
    lines = [f"  {description.layout.name}: {'; '.join(files[0].notes)}"]
    for basis in ("stated", "known", "guessed"):
        names = [name for name, why in description.reasons.items() if why.basis == basis]
        found = "; ".join(f"{name.replace('_', ' ')} {facts[name]}" for name in names)
        lines += [f"  {basis + ':':<9}{found}"] if found else []
    return "\n".join(lines)


def _quality_table(reading: "Reading") -> "Table":
    import numpy as np
    from rich.table import Table

    def share(value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.1%}"

    def day(time: int) -> str:
        return str(reading.bars.calendar.trading_days(np.array([time]))[0])

    symbols = reading.quality.symbols
    columns = {
        "Symbol": [s.symbol for s in symbols],
        "Bars": [f"{s.bars:,}" for s in symbols],
        "From": [day(s.first) for s in symbols],
        "To": [day(s.last) for s in symbols],
        "Cover": [share(s.coverage) for s in symbols],
        "Holes": [f"{s.holes:,}" for s in symbols],
        "Dupes": [f"{s.duplicates:,}" for s in symbols],
        "Stale": [share(s.stale) for s in symbols],
        "Zero": [share(s.zero_returns) for s in symbols],
        "Rolls?": [f"{len(s.suspected_rolls):,}" for s in symbols],
        "Prints?": [f"{len(s.bad_prints):,}" for s in symbols],
    }
    table = Table(box=None, pad_edge=False, padding=(0, 0, 0, 1))
    for heading in columns:
        table.add_column(heading, justify="left" if heading == "Symbol" else "right")
    for row in zip(*columns.values(), strict=True):
        table.add_row(*row)
    return table
