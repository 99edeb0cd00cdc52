"""The commands that stream signals: `tailedge live`, `demo-live`, `refit`, `signals`, `feed` and `keys`."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Annotated

import typer

from tailedge._cli.options import ConfigArgument, RulesOption, SetOption, StateArgument, control, load
from tailedge._terminal import progress_bars, warn
from tailedge.core.jobs.progress import silent
from tailedge.errors import InputError
from tailedge.signals.live.operate.logs import configure_logging

if TYPE_CHECKING:
    from tailedge._config.model import Config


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

        settings = load(config, overrides)
        configure_logging(settings.live.log_format)
        serve(settings, rules=RuleSet.load(rules) if rules else None, stopped=stopped, until_end=until_end)


def refit(
    config: ConfigArgument,
    once: Annotated[bool, typer.Option("--once", help="Fit now and exit, as from cron.")] = False,
    overrides: SetOption = None,
) -> None:
    """Fit on history and recorded bars, and store the rules. A running service takes them up."""
    from tailedge._live.serve import live_setup
    from tailedge.signals.live.refit.refit_loop import refit_on_schedule, refit_once
    from tailedge.strategies.build import needs_rules

    setup = live_setup(load(config, overrides))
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
        if events:
            print_events(state)
        else:
            print_signals(state, expected=expected, details=details, follow=follow, stopped=stopped)


def demo_live(overrides: SetOption = None) -> None:
    """Watch the live service trade and refit on a simulated feed, for about half a minute."""
    with _stop_requests() as stopped:
        from tailedge._live.demo import run_demo

        run_demo(overrides or [], stopped)


def feed(
    config: ConfigArgument,
    speed: Annotated[
        str | None,
        typer.Option(metavar="N|max", help="A multiple of real time, or max. Overrides feed.speed."),
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Publish bars over ZeroMQ: a replay of the config's data, or an exchange's live prices."""
    from tailedge._config.secrets import require_secrets

    settings = load(config, [*(overrides or ()), *([f"feed.speed={speed}"] if speed else ())])
    require_secrets(settings, ["feed"])
    configure_logging(settings.live.log_format)
    # A signal is how a feed is meant to end, so it exits 0.
    with _on_stop_signals(signal.default_int_handler), suppress(KeyboardInterrupt):
        if settings.feed.exchange is None:
            _replay(settings)
        else:
            _stream(settings)


def keys(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="What to call the two files.")] = "tailedge",
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for them.")] = Path("keys"),
) -> None:
    """Write a CURVE key pair, for encrypted connections between machines."""
    from tailedge.wire.security import write_keys

    public, secret = write_keys(out, name)
    print(f"Secret key: {secret}  Set live.security.key to it, and keep it on this machine.")
    print(f"Public key: {public}  Other machines name it in live.security.clients or feed_key.")


def _replay(config: "Config") -> None:
    from tailedge.feeds.read import read_bars
    from tailedge.feeds.replay import Replay
    from tailedge.wire.counters import log

    # A log collector expects every line to be JSON.
    display = progress_bars if config.live.log_format == "text" else lambda: nullcontext(silent)
    with display() as progress:
        bars = read_bars(config.data, holdout=config.walk_forward.held_out, progress=progress)
    for warning in bars.warnings:
        log.warning("%s", warning)
    speed, stop = config.feed.speed, threading.Event()
    with Replay(bars, config.live, config.feed) as replay:
        log.info(
            "%s %s of %d symbols on %s at %s. Publishing starts with the first listener.",
            f"{len(replay.bars):,}",
            "SIMULATED bars" if bars.simulated else "bars",
            len(bars.symbols),
            replay.address,
            "full speed" if isinstance(speed, str) else f"{speed:g} times real time",
        )
        with display() as progress:
            replay.publish(stop, progress=progress)
        log.info("Everything is sent. Staying for listeners that lag (feed.linger); Ctrl-C stops.")
        replay.linger(stop)


def _stream(config: "Config") -> None:
    from tailedge.feeds.sources.exchange import stream_exchange
    from tailedge.wire.publisher import Publisher

    assert config.feed.exchange is not None
    with Publisher.from_settings(config.live, config.feed) as publisher:
        stream_exchange(config.feed.exchange, config.data.bar or timedelta(seconds=30), publisher)


@contextmanager
def _gone_if_unused(folder: Path) -> Iterator[None]:
    new = not folder.exists()
    try:
        yield
    finally:
        if new and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def _on_stop_signals(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Ctrl-C, SIGTERM, and Ctrl-Break, which is how one process stops another gently on Windows."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    previous = [signal.signal(number, handler) for number in numbers]
    try:
        yield
    finally:
        for number, earlier in zip(numbers, previous, strict=True):
            signal.signal(number, earlier)


@contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """SIGTERM and Ctrl-C only ask for a stop, so that no bar is left half done. A second Ctrl-C insists."""
    asked: list[int] = []

    def note(number: int, _: object) -> None:
        if asked and number == signal.SIGINT:
            raise KeyboardInterrupt
        asked.append(number)

    with _on_stop_signals(note):
        yield lambda: bool(asked)
