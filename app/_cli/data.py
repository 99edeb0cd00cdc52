"""`tailedge data`: how files were read, what is wrong with them, and a clean copy."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from tailedge._cli.options import SetOption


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
    from tailedge._config.load import config_of_files, files_read, is_config, load_config
    from tailedge._reports.data import print_reading
    from tailedge.core.storage.outputs import single_file
    from tailedge.feeds.export import check_destination, write_bars
    from tailedge.feeds.files.search import BARS, COPY, would_find
    from tailedge.feeds.read import read_data

    flags = {"bar": bar, "timezone": timezone, "stamp": stamp, "calendar": calendar}
    quoted = [
        f"""data.{key}='{text.replace("'", "''")}'""" for key, text in flags.items() if text is not None
    ]
    overrides = [*quoted, *(overrides or [])]
    stated = len(paths) == 1 and is_config(paths[0])
    config = load_config(paths[0], overrides) if stated else config_of_files(paths, overrides)
    if out:
        check_destination(out)
        kind = COPY if would_find(config.data.path, out) else BARS
    with single_file(out, kind, files_read(config)) if out else nullcontext() as scratch:
        with terminal.progress_bars() as progress:
            if stated:
                latency, held = config.execution.judged_latency_ms, config.walk_forward.held_out
                reading = read_data(config.data, latency_ms=latency, holdout=held, progress=progress)
            else:
                _, reading, _ = read_venues(paths, overrides, progress)
        print_reading(reading, config.execution)
        if scratch:
            write_bars(reading.bars, scratch)
    if out:
        rows = sum(symbol.bars for symbol in reading.quality.symbols)
        terminal.out.print(f"Wrote {rows:,} rows to {out}", soft_wrap=True)
