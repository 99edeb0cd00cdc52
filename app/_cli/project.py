"""`tailedge init`, `schema` and `cache`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from tailedge.errors import DataError, TailedgeError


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
    from tailedge import _terminal as terminal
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
