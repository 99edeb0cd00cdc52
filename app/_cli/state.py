"""The commands that back up, prune and export the live service's state."""

from pathlib import Path
from typing import Annotated

import typer

from tailedge._cli.live import load_setup, plain_stdout
from tailedge._cli.options import ConfigArgument, SetOption, StateArgument, control
from tailedge.errors import InputError


def backup(
    config: StateArgument,
    folder: Annotated[Path, typer.Argument(help="A new folder, which can then serve as live.state.")],
    overrides: SetOption = None,
) -> None:
    """Copy the live state as of one bar, also while the service runs."""
    from tailedge.core.time import format_time
    from tailedge.signals.live.store.upkeep import back_up

    state = control(config, overrides).state
    last_bar = back_up(state, folder)
    reach = f"up to {format_time(last_bar)}" if last_bar else "with no bars"
    print(f"Copied {state.root} to {folder}, {reach}.")


def prune(
    config: ConfigArgument,
    keep: Annotated[str, typer.Option(metavar="DAYS", help="Trading days to keep besides the newest: 90d.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be deleted.")] = False,
    overrides: SetOption = None,
) -> None:
    """Delete older days' recorded bars, signals, targets and paper trades, also while the service runs."""
    from tailedge._terminal import warn
    from tailedge.core.phrases import counted
    from tailedge.signals.live.store.upkeep import prune as prune_state

    days = keep.removesuffix("d")
    if not (days.isdecimal() and 0 < len(days) < 10 and int(days)):
        raise InputError(f"--keep is {keep!r}. Give a whole number of trading days, such as 90d.")
    setup = load_setup(config, overrides)
    files, megabytes = prune_state(setup, int(days), dry_run=dry_run)
    if not files:
        print(f"{setup.state.root} holds nothing older than {counted(int(days), 'trading day')}.")
        return
    print(
        f"{'Would delete' if dry_run else 'Deleted'} {counted(len(files), 'trading day')} up to "
        f"{files[-1].name} ({megabytes:,.1f} MB of bars), with their signals, targets and paper trades."
    )
    if setup.window is None:
        warn(["Refits use all the days that they find, so they will do without these."])


def trades(
    config: StateArgument,
    against: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compare them with your broker's export of fills.")
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Print the paper account's fills as CSV, or how your real fills differ from them."""
    from tailedge._live.journal_csv import print_trades

    service = control(config, overrides)
    if against is None:
        plain_stdout()
        print_trades(service.state)
    else:
        from tailedge._live.against import print_comparison

        print_comparison(service.state, against, service.config.data if service.config else None)
