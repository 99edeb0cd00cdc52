"""The commands that steer a live service, or check, back up, prune and export its state."""

from pathlib import Path
from typing import Annotated

import typer

from tailedge._cli.options import ConfigArgument, SetOption, StateArgument, control, load
from tailedge._terminal import progress_bars, warn
from tailedge.core.phrases import counted
from tailedge.errors import InputError

SymbolsArgument = Annotated[list[str], typer.Argument(metavar="SYMBOL...", help="As the feed spells them.")]


def pause(config: StateArgument, overrides: SetOption = None) -> None:
    """Flatten the published positions, and give no signals until `resume`. Bars are still recorded."""
    control(config, overrides).pause()


def resume(config: StateArgument, overrides: SetOption = None) -> None:
    """End a pause."""
    control(config, overrides).resume()


def block(config: StateArgument, symbols: SymbolsArgument, overrides: SetOption = None) -> None:
    """Flatten these symbols, and give no signals on them until `unblock`. The others trade on."""
    control(config, overrides).change_blocks(add=symbols)


def unblock(config: StateArgument, symbols: SymbolsArgument, overrides: SetOption = None) -> None:
    """Let blocked symbols be traded again, from their next signal."""
    control(config, overrides).change_blocks(remove=symbols)


def rules(
    config: StateArgument,
    show: Annotated[str | None, typer.Option(metavar="SET", help="Print one set's rules.")] = None,
    diff: Annotated[tuple[str, str] | None, typer.Option(metavar="OLD NEW", help="Compare two sets.")] = None,
    pin: Annotated[str | None, typer.Option(metavar="SET", help="Keep this set in force.")] = None,
    unpin: Annotated[bool, typer.Option("--unpin", help="Go back to the newest set.")] = False,
    roll_back: Annotated[
        bool, typer.Option("--roll-back", help="Pin the set before the current one.")
    ] = False,
    overrides: SetOption = None,
) -> None:
    """List the stored rule sets. A SET is an id or its start, `current`, `previous`, or a rules.json."""
    from tailedge._live.rule_sets import RuleSets

    if sum([show is not None, diff is not None, pin is not None, unpin, roll_back]) > 1:
        raise InputError("Give one of --show, --diff, --pin, --unpin and --roll-back at a time.")
    service = control(config, overrides)
    # `refit --once` may have filled the store before the first start.
    state = service.state if service.state.has_rules else service.used_state("it has no rule sets")
    sets = RuleSets(state, service.strategy, service.data)
    if show is not None:
        sets.print_rules(show)
    elif diff is not None:
        sets.print_difference(*diff)
    elif pin is not None or roll_back:
        sets.pin("previous" if pin is None else pin)
    elif unpin:
        sets.unpin()
    else:
        sets.print_list()


def verify(config: StateArgument, overrides: SetOption = None) -> None:
    """Replay the recorded bars with the recorded rule sets, and check that they give the journal."""
    from tailedge.signals.live.service.verify import verify as replay

    service = control(config, overrides)
    with service.state.require_journal("to verify") as journal, progress_bars() as progress:
        checked = replay(journal, service.state.recording, service.strategy.folder, progress=progress)
    print(checked)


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
    from tailedge._live.serve import live_setup
    from tailedge.signals.live.store.upkeep import prune as prune_state

    days = keep.removesuffix("d")
    if not (days.isdecimal() and 0 < len(days) < 10 and int(days)):
        raise InputError(f"--keep is {keep!r}. Give a whole number of trading days, such as 90d.")
    setup = live_setup(load(config, overrides))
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
        print_trades(service.state)
    else:
        from tailedge._live.against import print_comparison

        print_comparison(service.state, against, service.data)
