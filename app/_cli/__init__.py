"""The command line. Command modules import the heavy layers inside their functions, so --help is quick."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from tailedge._cli import backtest, data, download, fit, live, state
from tailedge.errors import InputError, TailedgeError, without_credentials

_JOBS: dict[str, list[Callable[..., None]]] = {
    "Test a market": [backtest.backtest, fit.fit, backtest.sweep, backtest.runs, backtest.check, fit.study],
    "Data and configs": [data.data, data.init, download.download, data.cache, data.schema],
    "Stream signals": [live.demo_live, live.live, live.feed, live.signals, live.keys],
    "Steer a live service": [live.refit, state.rules, state.pause, state.resume, state.block, state.unblock],
    "Keep its records": [state.trades, state.verify, state.backup, state.prune],
}

cli = typer.Typer(
    help="Test the Efficient Tail Hypothesis, backtest the pairs where it fails, and stream their signals."
    "\n\nStart with `tailedge backtest demo`, or with your own bars: `tailedge backtest FOLDER`.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for _job, _commands in _JOBS.items():
    for _command in _commands:
        cli.command(rich_help_panel=_job)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from tailedge.core.version import installed_version

        print(f"tailedge {installed_version()}")
        raise typer.Exit


@cli.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before any command."""


def main() -> None:
    # Imports, signals and fills make a great many objects and little garbage. Python would look every 700.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # Nor need it look as it shuts down.
    # Redirected output on Western Windows is cp1252, which has no Chinese. stderr escapes it already.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="tailedge")
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (TailedgeError, OSError) as error:
        print(without_credentials(f"Error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
