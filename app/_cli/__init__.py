"""The command line. Command modules import the heavy layers inside their functions, so --help is quick."""

import io
import os
import sys
from typing import Annotated

import typer

from tailedge._cli import backtest, cache, data, download, feed, fit, live, project, risk, state, sweep
from tailedge.errors import InputError, TailedgeError, without_credentials

_JOBS = {
    "Test a market": "backtest fit sweep check study",
    "Data and configs": "data init download cache schema",
    "Stream signals": "demo-live live feed signals keys",
    "Steer a live service": "refit rules pause resume block unblock",
    "Keep its records": "trades verify backup prune",
}

cli = typer.Typer(
    help="Test the Efficient Tail Hypothesis, backtest the pairs where it fails, and stream their signals."
    "\n\nStart with `tailedge backtest demo`, or with your own bars: `tailedge backtest FOLDER`.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _add_commands() -> None:
    """In the order of `_JOBS`, which must list them all."""
    jobs = {name: job for job, names in _JOBS.items() for name in names.split()}
    commands = {
        command.name or getattr(command.callback, "__name__", ""): command
        for module in (project, data, cache, download, fit, backtest, sweep, feed, live, risk, state)
        for command in module.commands.registered_commands
    }
    for name in sorted(commands, key=list(jobs).index):
        commands[name].rich_help_panel = jobs[name]
        cli.registered_commands.append(commands[name])


_add_commands()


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
