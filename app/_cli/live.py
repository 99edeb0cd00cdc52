"""`tailedge live`, and the commands that work on its state."""

import io
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tailedge._cli.options import ConfigArgument, RulesOption, SetOption, StateArgument, control, load
from tailedge._cli.stopping import on_stop_signals
from tailedge.errors import DataError, InputError, TailedgeError

if TYPE_CHECKING:
    from tailedge.signals.live.setup import Setup


def live(
    config: ConfigArgument,
    rules: RulesOption = None,
    until_end: Annotated[bool, typer.Option("--until-end", help="Stop when a replay has ended.")] = False,
    overrides: SetOption = None,
) -> None:
    """Turn a ZeroMQ feed into signals: record the bars, journal and publish, and refit on schedule."""
    with _stop_requests() as stopped:
        from tailedge._live.serve import serve
        from tailedge.research.rules.rule_set import RuleSet
        from tailedge.signals.live.operate.logs import configure_logging

        settings = load(config, overrides)
        configure_logging(settings.live.log_format)
        serve(settings, rules=RuleSet.load(rules) if rules else None, stopped=stopped, until_end=until_end)


def refit(
    config: ConfigArgument,
    once: Annotated[bool, typer.Option("--once", help="Fit now and exit, as from cron.")] = False,
    overrides: SetOption = None,
) -> None:
    """Fit on history and recorded bars, and store the rules. A running service takes them up."""
    from tailedge._terminal import progress_bars, warn
    from tailedge.signals.live.operate.logs import configure_logging
    from tailedge.signals.live.refit.refit_loop import refit_on_schedule, refit_once
    from tailedge.strategies.build import needs_rules

    setup = load_setup(config, overrides)
    if not needs_rules(setup.strategy):
        raise InputError(f"{setup.strategy.name} has no on_rules method, so there is nothing to fit for it.")
    state = setup.state
    if state.ignores_store():
        warn([f"The service on {state.root} runs with --rules, and takes up no fit until it starts without."])
    elif not (state.has_run or state.has_rules):
        warn([f"{state.root} holds no state, so this begins one. For an existing service, check live.state."])
    if once:
        with progress_bars() as progress, _gone_if_unused(state.root):
            fitted = refit_once(setup, progress=progress)
        warn(fitted.warnings)
        print(f"{fitted.summary}\nStored as {setup.store.path(fitted.rules.id)}")
        if pinned := setup.store.index().pinned:
            warn([f"{pinned} is pinned, and stays in force until `tailedge rules CONFIG --unpin`."])
        return
    configure_logging(setup.live.log_format)
    if not setup.refit.external:
        warn(
            ["`tailedge live` refits by itself too. Set refit.external to true to leave it to this process."]
        )
    with _stop_requests() as stopped:
        refit_on_schedule(setup, stopped)


def signals(
    config: StateArgument,
    follow: Annotated[bool, typer.Option("--follow", help="Keep printing new signals.")] = False,
    details: Annotated[bool, typer.Option("--details", help="Add the columns seq, id and late.")] = False,
    events: Annotated[
        bool, typer.Option("--events", help="Print starts, gaps, refits and halts instead.")
    ] = False,
    overrides: SetOption = None,
) -> None:
    """Print the journal's signals as CSV, in the columns of signals.csv."""
    if events and (follow or details):
        raise InputError(
            "--events goes with neither --follow nor --details. The service's log follows events."
        )
    with _stop_requests() as stopped:
        from tailedge._live.journal_csv import print_events, print_signals
        from tailedge.strategies.settings import EXPECTED_GAIN

        service = control(config, overrides)
        state, expected = service.state, service.strategy.name == EXPECTED_GAIN
        plain_stdout()
        if events:
            print_events(state)
        else:
            print_signals(state, expected=expected, details=details, follow=follow, stopped=stopped)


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
    sets = RuleSets(state, service.strategy, service.config.data if service.config else None)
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
    from tailedge._terminal import progress_bars
    from tailedge.core.phrases import counted
    from tailedge.signals.live.service.verify import verify as replay
    from tailedge.signals.live.store.journal import JournalReader

    service = control(config, overrides)
    state = service.state
    journal = JournalReader.find(state.journal)
    if journal is None:
        raise DataError(f"{state.root} has no journal to verify. Check live.state, or run `tailedge live`.")
    with journal, progress_bars() as progress:
        found = replay(journal, state.recording, service.strategy.folder, progress=progress)
    if found.difference:
        raise TailedgeError(
            f"The journal is not what the recording gives. {found.difference}\nA recording file is missing "
            "or altered, or the strategy's code has changed or does not always answer the same."
        )
    if found.skipped:
        print(found.skipped)
    print(
        f"The journal equals the replay: {found.signals:,} signals and {found.positions:,} position changes, "
        f"from {found.bars:,} bars and {counted(found.rule_sets, 'rule set')}."
    )


def pause(config: StateArgument, overrides: SetOption = None) -> None:
    """Flatten the published positions, and give no signals until `resume`. Bars are still recorded."""
    state = control(config, overrides).used_state("none was paused")
    state.pause_request.touch()
    when = "at once" if state.is_in_use() else "when it is next started: it is NOT RUNNING now"
    print(f"Paused until `tailedge resume`. The service on {state.root} flattens {when}.")


def resume(config: StateArgument, overrides: SetOption = None) -> None:
    """End a pause."""
    from tailedge.core.time import format_time
    from tailedge.signals.live.observer import LIMIT_ENDS
    from tailedge.signals.live.store.journal import JournalReader

    state = control(config, overrides).used_state("none was resumed")
    paused = state.pause_request.exists()
    state.pause_request.unlink(missing_ok=True)
    print("Resumed." if paused else f"The service on {state.root} was not paused.")
    if journal := JournalReader.find(state.journal):
        with journal:
            for halt in (*LIMIT_ENDS.items(), ("ruin", "execution", "settings")):
                if event := journal.unended(*halt):
                    print(f"It is still halted, since {format_time(event.after or 0)}: {event.message}")


def demo_live(overrides: SetOption = None) -> None:
    """Watch the live service trade and refit on a simulated feed, for about half a minute."""
    with _stop_requests() as stopped:
        from tailedge._live.demo import run_demo

        run_demo(overrides or [], stopped)


def load_setup(config: str, overrides: list[str] | None) -> "Setup":
    from tailedge._live.serve import live_setup

    return live_setup(load(config, overrides))


def plain_stdout() -> None:
    """For CSV, which is the same bytes on every system."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")


@contextmanager
def _gone_if_unused(folder: Path) -> Iterator[None]:
    new = not folder.exists()
    try:
        yield
    finally:
        if new and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """SIGTERM and Ctrl-C only ask for a stop, so that no bar is left half done. A second Ctrl-C insists."""
    asked: list[int] = []

    def note(number: int, _: object) -> None:
        if asked and number == signal.SIGINT:
            raise KeyboardInterrupt
        asked.append(number)

    with on_stop_signals(note):
        yield lambda: bool(asked)
