"""Download an exchange's history through ccxt: the bars and funding rates that are still missing."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.storage.atomic import replacing
from tailedge.core.time import format_duration, format_time
from tailedge.errors import ConfigError, DataError, TailedgeError
from tailedge.feeds.sources import _connect as connect
from tailedge.feeds.sources._archive import Archive, TimeRange, stored_bar
from tailedge.feeds.sources._candles import Candles, RefusedError, listed_sizes, request
from tailedge.feeds.sources._venues import kind_of, terms_of

# ccxt counts in milliseconds, and so does this module.
_DAY, _DEFAULT_BAR = 86_400_000, 30_000
_SETTLING = 2_000
"""A candle may still change for a moment after its close."""
_SAVE_EVERY = 30.0
_ENOUGH = 0.99
"""A market that gave a smaller share of the bars asked for is reported."""
_HOUR = 3_600_000
# Of a range that overfills a page, some venues serve the oldest rates and some the newest. So none may.
_PAGE, _WINDOW = 100, 96 * _HOUR


@dataclass(frozen=True)
class Downloaded:
    """What a market's file holds after a download."""

    market: str
    path: Path
    times: pd.DatetimeIndex
    added: int
    fee_bps: float
    shortfall: str
    """How and why it holds less than was asked for; empty if it does not."""
    settlements: int = 0
    """How many funding rates are saved for it."""


class History:
    """One download, planned by asking the exchange what it has. Nothing is written until `download`.

    Parameters
    ----------
    start
        A UTC day, or a number of days before the end.
    bar
        Default: that of the files already in `folder`. Without any, the shortest from 30s up that the
        exchange serves back to `start`, or else the one that reaches furthest.
    """

    def __init__(
        self,
        exchange: str,
        markets: Sequence[str],
        folder: Path,
        start: date | int,
        end: date | None = None,
        bar: timedelta | None = None,
        url: str | None = None,
    ) -> None:
        self._exchange = client = connect.open_exchange(exchange, url)
        self.name: str = client.id
        self.funding = folder.with_name("funding")
        self._sizes = listed_sizes(client)
        request(client, client.load_markets)
        markets = connect.find_markets(client, markets)
        self._paths = {market: folder / f"{connect.symbol_for(market)}.parquet" for market in markets}
        # By the exchange's clock: were ours ahead, its unfinished candle would pass for a finished one.
        now = request(client, client.fetch_time) if client.has.get("fetchTime") else None
        self._now: int = now or client.milliseconds()
        since, until = _span(start, end, self._now)
        if bar is None:
            bar = next(filter(None, map(stored_bar, sorted(folder.glob("*.parquet")))), None)
        self._bar, self._step, why = self._default_bar(since) if bar is None else self._given_bar(bar)
        self._wanted = since + -since % self._bar, until - until % self._bar
        if self._wanted[0] >= self._wanted[1]:
            raise ConfigError(
                f"No finished bar lies between {start} and {end or 'now'}. Give an earlier --start."
            )
        self.bar = timedelta(milliseconds=self._bar)
        slow = " That takes many requests; --bar 1m is far quicker." if self._step < 60_000 else ""
        self.plan = f"Making {_spelled(self._bar)} bars from {self.name}'s {self._sizes[self._step]} candles."
        self.plan += why + slow

    def download(self, progress: Progress = silent) -> Iterator[Downloaded]:
        """Bring each market's file up to date."""
        # All are opened first, so that a file that cannot be added to stops the download at once.
        work = []
        for market, path in self._paths.items():
            candles = Candles(self._exchange, market, self._step, self._bar, self._now)
            work.append((market, candles, Archive(path, self.name, path.stem, self._bar, candles.to_base)))
        # One task for all the markets, in the time that their files lack, so that its end is the download's.
        total = sum(stop - start for *_, archive in work for start, stop in archive.missing(*self._wanted))
        done = 0

        def advance(span: int) -> None:
            nonlocal done
            progress("Downloading", done := done + span, total)

        advance(0)
        while work:
            market, candles, archive = work.pop(0)
            before, terms = len(archive.times), terms_of(self._exchange, market)
            archive.describe(terms)
            self._fill(candles, archive, advance)
            fee, times = terms.get("fee_bps", 0), archive.times
            shortfall = self._shortfall(market, times, candles.oldest)
            settlements = 0
            if len(times) and self._exchange.markets[market].get("swap"):
                first, last = (moment.value // 1_000_000 for moment in times[[0, -1]])
                path = self.funding / archive.path.name
                settlements, why = _download_funding(self._exchange, market, path, (first, last))
                shortfall = f"{shortfall} {market} lacks funding rates: {why}".strip() if why else shortfall
            yield Downloaded(market, archive.path, times, len(times) - before, fee, shortfall, settlements)

    def _given_bar(self, bar: timedelta) -> tuple[int, int, str]:
        """The bar's length, that of the longest candle that divides it, and no remark."""
        length = bar // timedelta(milliseconds=1)
        for step in reversed(self._sizes):
            if 0 < length <= _DAY and length % step == 0 and not self._refusal(step):
                return length, step, ""
        refusals = {name: self._refusal(step) for step, name in self._sizes.items()}
        if not (names := ", ".join(name for name, refusal in refusals.items() if not refusal)):
            raise next(filter(None, refusals.values()))
        raise ConfigError(
            f"Bars of {_spelled(length)} cannot be made from {self.name}'s candles for these markets. "
            f"Set --bar to one of {names}, or to a multiple up to 1d."
        )

    def _default_bar(self, since: int) -> tuple[int, int, str]:
        """The bar's length, its candle's, and why it is longer than it might be."""
        choices = [(_DEFAULT_BAR, step) for step in reversed(self._sizes) if _DEFAULT_BAR % step == 0]
        choices += [(step, step) for step in self._sizes if step > _DEFAULT_BAR]
        market = next(iter(self._paths))
        deep = [c for c in choices if Candles(self._exchange, market, c[1], c[0], self._now).oldest <= since]
        refusals = []
        for bar, step in deep or reversed(choices):
            if not (refusal := self._refusal(step)):
                why = " Shorter ones do not reach as far back; --bar chooses."
                return bar, step, why if len(deep) < len(choices) else ""
            refusals.append(refusal)
        raise refusals[-1]

    def _refusal(self, step: int) -> RefusedError | None:
        """ccxt lists an exchange's sizes as one, but Binance has 1s candles for spot alone."""
        one_of_each = {kind_of(self._exchange.markets[market]): market for market in self._paths}.values()
        refusals = (Candles(self._exchange, name, step, step, self._now).refusal() for name in one_of_each)
        return next(filter(None, refusals), None)

    def _fill(self, candles: Candles, archive: Archive, advance: Callable[[int], None]) -> None:
        (start, end), saved = self._wanted, time.monotonic()
        try:
            for gap in archive.missing(start, end):
                reached = gap[0]
                for covered, bars in candles.bars(gap, archive.last_trade(gap[0])):
                    archive.add(covered, bars)
                    advance(covered[1] - reached)
                    reached = covered[1]
                    if time.monotonic() - saved > _SAVE_EVERY:
                        archive.save()
                        saved = time.monotonic()
                advance(gap[1] - reached)
        finally:
            archive.save()

    def _shortfall(self, market: str, times: pd.DatetimeIndex, oldest: int) -> str:
        start, end = self._wanted
        closes = times.as_unit("ms").to_numpy("datetime64[ms]").astype("int64")
        closes, asked = closes[(start < closes) & (closes <= end)], (end - start) // self._bar
        cut_off = oldest > start and not (closes <= oldest).any()
        if len(closes) >= _ENOUGH * asked and not cut_off:
            return ""
        why = "It may be newly listed, halted or seldom traded."
        if cut_off:
            why = (
                f"{self.name} serves no {self._sizes[self._step]} candles from before "
                f"{format_time(oldest * 1_000_000)}. Longer ones may reach further back (--bar), and "
                "running this again in time adds to the file."
            )
        return f"{market} has only {len(closes):,} of the {asked:,} bars asked for. {why}"


def _span(start: date | int, end: date | None, now: int) -> TimeRange:
    until = now - _SETTLING if end is None else min(now - _SETTLING, _midnight(end) + _DAY)
    return max((until // _DAY - start) * _DAY if isinstance(start, int) else _midnight(start), 0), until


def _midnight(day: date) -> int:
    return (day - date(1970, 1, 1)).days * _DAY


def _spelled(length: int) -> str:
    return format_duration(length * 1_000_000)


def _download_funding(exchange: Any, market: str, path: Path, span: TimeRange) -> tuple[int, str]:
    """Add to a file for `data.funding`. Returns how many rates it then holds, and why any are missing."""
    if not exchange.has.get("fetchFundingRateHistory"):
        return 0, f"ccxt has no funding history for {exchange.id}."
    rates, why = _load_rates(path), ""
    try:
        # Newest first, since a venue may refuse what is old.
        for since in reversed(range(span[0] - span[0] % _WINDOW, span[1] + 1, _WINDOW)):
            until = since + _WINDOW
            held = sorted(time for time in rates if since <= time < until)
            if np.diff([since, *held, until]).max() < 9 * _HOUR and max(rates) >= until:
                continue
            fetch = partial(exchange.fetch_funding_rate_history, market, since, _PAGE, {"until": until})
            page = request(exchange, fetch)
            rates |= {row["timestamp"]: row["fundingRate"] for row in page if row["fundingRate"] is not None}
    except TailedgeError as error:
        why = str(error)
    finally:
        if rates:
            _save_rates(rates, path)
    if not rates or np.diff(np.clip([span[0], *sorted(rates), span[1]], *span)).max() > 9 * _HOUR:
        why = why or f"{exchange.id} does not serve them."
    return len(rates), why


def _load_rates(path: Path) -> dict[int, float]:
    if not path.exists():
        return {}
    try:
        rows = pd.read_parquet(path)
        return dict(zip(rows["time"].dt.as_unit("ms").astype(np.int64), rows["funding_rate"], strict=True))
    except (OSError, ValueError, KeyError, AttributeError):
        raise DataError(
            f"{path} is damaged, or was not written by `tailedge download`. Move it away."
        ) from None


def _save_rates(rates: dict[int, float], path: Path) -> None:
    times = pd.to_datetime(list(rates), unit="ms", utc=True)
    rows = pd.DataFrame({"time": times, "symbol": path.stem, "funding_rate": list(rates.values())})
    with replacing(path) as scratch:
        rows.sort_values("time").to_parquet(scratch, index=False)
