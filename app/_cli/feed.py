"""`tailedge feed` and `tailedge keys`."""

import signal
import threading
from contextlib import nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tailedge._cli.live import on_stop_signals
from tailedge._cli.options import ConfigArgument, SetOption, load

if TYPE_CHECKING:
    from tailedge._config.model import Config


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
    from tailedge.signals.live.operate.logs import configure_logging

    settings = load(config, [*(overrides or ()), *([f"feed.speed={speed}"] if speed else ())])
    require_secrets(settings, ["feed"])
    configure_logging(settings.live.log_format)
    # A signal is how a feed is meant to end, so it exits 0.
    with on_stop_signals(signal.default_int_handler), suppress(KeyboardInterrupt):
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
    from tailedge._terminal import progress_bars
    from tailedge.core.jobs.progress import silent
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
