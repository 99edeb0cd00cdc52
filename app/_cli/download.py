"""`tailedge download`: an exchange's history, and a config that backtests it."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tailedge import _terminal as terminal
from tailedge.errors import DataError, InputError, without_credentials

if TYPE_CHECKING:
    from tailedge.feeds.sources.history import Downloaded, History


_DAYS = 60
_CONFIG = """\
# Written by `tailedge download`, which leaves this file alone from now on.
data:
  path: bars{funding}
  bar: {bar}
  timezone: UTC
  calendar: 24x7
walk_forward: {{train: {train}d, test: {test}d}}
execution:
  fee_bps: {fee:g}  # An estimate of a new account's taker fee. Put your own here.
verdict: {{assumed_costs: true}}  # {assumed}
feed:  # For `tailedge feed`, which streams the same markets to `tailedge live`.
  exchange: {exchange}
"""


def _day(flag: str, text: str | None) -> date | None:
    from tailedge.core.dates import written_date

    try:
        if text is not None and not (day := written_date(text)):
            raise ValueError(f"{text!r} is not a date. Write one such as 2024-03-13")
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
    return None if text is None else day


def download(
    exchange: Annotated[str, typer.Argument(help="The exchange's id in ccxt, such as binance.")],
    markets: Annotated[list[str], typer.Argument(help="Markets such as BTC/USDT ETH/USDT.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for bars and config.")],
    days: Annotated[int | None, typer.Option(min=1, help=f"How many days back. Default: {_DAYS}.")] = None,
    start: Annotated[str | None, typer.Option(help="The first day in UTC, in place of --days.")] = None,
    end: Annotated[str | None, typer.Option(help="The last day in UTC. Default: up to now.")] = None,
    bar: Annotated[
        str | None,
        typer.Option(help="The bar length. Default: the shortest from 30s up that is served for these days."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="Send every request to this address instead.")] = None,
) -> None:
    """Fetch an exchange's history into Parquet. Run it again to resume, or to add the newest bars."""
    from tailedge.core.time import parse_duration
    from tailedge.feeds.sources.history import History

    if days is not None and start is not None:
        raise InputError("--days and --start both say where to begin. Give one of them.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for --out.")
    try:
        length = None if bar is None else parse_duration(bar)
    except (ValueError, OverflowError) as error:
        raise InputError(f"--bar: {error}.") from None
    since: date | int = _day("--start", start) or days or _DAYS
    names = [name for text in markets for name in text.replace(",", " ").split()]
    history = History(exchange, names, out / "bars", since, _day("--end", end), length, url)
    terminal.err.print(history.plan, soft_wrap=True)
    with terminal.progress_bars() as progress:
        results = list(history.download(progress))

    terminal.warn(result.shortfall for result in results if result.shortfall)
    found = [result for result in results if len(result.times)]
    if not found:
        raise DataError(f"{history.name} has no candles for these markets and days. Try later days.")
    for result in found:
        terminal.out.print(_summary(result, history), soft_wrap=True)
    config = out / "tailedge.yaml"
    if not (config.exists() or config.is_symlink()):
        _write_config(config, history, found, url)
    terminal.out.print(f"Next: tailedge backtest {config} --out {out / 'backtest'}", soft_wrap=True)


def _summary(result: "Downloaded", history: "History") -> str:
    first, last = result.times[0], result.times[-1]
    missing = (last - first) // history.bar + 1 - len(result.times)
    holes = f", {missing:,} missing" if missing else ""
    rates = f"; {result.settlements:,} funding rates in {history.funding}" if result.settlements else ""
    return (
        f"{result.path}: {len(result.times):,} bars ({result.added:,} new{holes}), "
        f"{first.isoformat()} to {last.isoformat()}{rates}"
    )


def _write_config(path: Path, history: "History", found: "list[Downloaded]", url: str | None) -> None:
    import json

    from tailedge._config.choose import ASSUMED
    from tailedge.core.storage.atomic import replacing
    from tailedge.core.time import format_duration

    days = max((result.times[-1] - result.times[0] + history.bar).days for result in found)
    train = min(40, max(2 * days // 3, 1))
    exchange = {"name": history.name, "symbols": [result.market for result in found]}
    text = _CONFIG.format(
        bar=format_duration(history.bar),
        funding=f"\n  funding: {history.funding.name}" if any(one.settlements for one in found) else "",
        train=train,
        test=max(train // 8, 1),
        fee=max(result.fee_bps for result in found),
        assumed=ASSUMED,
        exchange=json.dumps({**exchange, "url": url} if url else exchange, ensure_ascii=False),
    )
    with replacing(path) as scratch:
        scratch.write_text(without_credentials(text), encoding="utf-8")
