"""The commands for files of data and configs: `tailedge data`, `init`, `schema` and `cache`."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from tailedge import _terminal as terminal
from tailedge._cli.options import SetOption
from tailedge.errors import DataError, TailedgeError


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


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write tailedge.yaml.")] = Path(),
    data: Annotated[
        str | None, typer.Option("--data", metavar="PATH", help="Your bar files: a file, folder or glob.")
    ] = None,
    like: Annotated[
        str | None,
        typer.Option("--like", metavar="NAME", help="Start from china-futures, crypto, paper or demo."),
    ] = None,
) -> None:
    """Write a commented config. With --data, its windows and costs are chosen to fit."""
    from tailedge._config.choose import choose
    from tailedge._config.starter import refuse_existing, template, with_path, write_starter

    text, lines = template(like), []
    if data is not None:
        text = with_path(text, data, folder)
    refuse_existing(folder)
    if data is not None and like is None:
        try:
            with terminal.progress_bars() as progress:
                choice = choose([data], folder=folder, progress=progress)
            text, lines = choice.text, choice.lines()
        except DataError as error:
            # The config is where the user will say how to read them.
            terminal.warn([f"The data could not be read, so nothing was chosen from them. {error}"])
    path = write_starter(folder, text)
    name = shlex.quote(path.as_posix())
    for line in lines:
        terminal.say(line)
    print(f"Wrote {path}. Check {'the costs' if lines else 'data.path and the costs'} in it, then run:")
    print(f"  tailedge data {name}\n  tailedge backtest {name}")


def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from tailedge._config.schema import config_schema

    print(config_schema(), end="")


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Delete what the cache wrote.")] = False,
) -> None:
    """Show where built bars are cached, and how much room they take."""
    from tailedge.feeds.cache.store import FOLDER_VARIABLE, SIZE_VARIABLE, Store, discard

    store = Store.from_environment()
    files = store.files()
    held = _size(sum(stat.st_size for stat in files.values()))
    if not clear:
        limit = _size(store.limit) if store.limit else "0, so the cache is off"
        print(
            f"Folder: {store.folder} ({FOLDER_VARIABLE})\nLimit:  {limit} ({SIZE_VARIABLE})\nUsed:   {held}"
        )
        return
    for path in files:
        discard(path)
    if left := [path for path in files if path.exists()]:
        raise TailedgeError(f"{left[0]} cannot be deleted. Check the folder's permissions, and try again.")
    print(f"Deleted {held} from {store.folder}.")


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 10**9 else f"{count / 1e6:.1f} MB"
