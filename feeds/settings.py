"""The `data` and `feed` sections of a config."""

import codecs
import re
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializationInfo,
    field_validator,
    model_validator,
)

from tailedge.core.calendars.settings import INFER, CalendarSetting, RollSetting
from tailedge.core.settings import ConfigPath, Duration, OneOrMany, Settings, Zone
from tailedge.feeds.simulate import SimulationSettings
from tailedge.wire.settings import Port


class ColumnSettings(Settings):
    """Which column holds what. Each is a header name, or a position counted from 1."""

    time: str | int | None = None
    """The date and time, or the time of day where `date` has a column of its own."""
    date: str | int | None = None
    """The date, if it is in a separate column from the time of day."""
    symbol: str | int | None = None
    """The symbol. Without such a column it comes from the file's name."""
    close: str | int | None = None
    """A bar's closing price."""
    open: str | int | None = None
    """A bar's opening price."""
    last: str | int | None = None
    """A tick's last trade price."""
    bid: str | int | None = None
    """The best bid."""
    ask: str | int | None = None
    """The best ask."""
    volume: str | int | None = None
    """The volume of the bar or of the trade."""
    cumulative_volume: str | int | None = None
    """In ticks, the running total of the trading day's volume."""
    high: str | int | None = None
    """A bar's highest price."""
    low: str | int | None = None
    """A bar's lowest price."""
    upper_limit: str | int | None = None
    """The highest price that the venue allows that day."""
    lower_limit: str | int | None = None
    """The lowest price that the venue allows that day."""
    suspended: str | int | None = None
    """Marks a suspension with 1, true or a word such as `halted`. In a column with `status` in its name, 0
    marks it in place of 1."""
    bid_size: str | int | None = None
    """The size of the best bid."""
    ask_size: str | int | None = None
    """The size of the best ask."""


class EntrySettings(Settings):
    """An entry of `data.path` with settings of its own, which replace those of `data` for its files."""

    path: ConfigPath
    """A file, folder, zip or glob."""
    timezone: Zone | None = None
    """The time zone of this market. Times without an offset are read in it."""
    stamp: Literal["open", "close"] | None = None
    """Whether the time on each of this entry's rows is the bar's open or its close."""
    columns: ColumnSettings | None = None
    """This entry's columns that are not recognised by name. It has the keys of `data.columns`."""
    calendar: CalendarSetting | None = None
    """When this market trades. It takes the same values as `data.calendar`."""
    prefix: Annotated[str, Field(max_length=40)] | None = None
    """Text to put before each of this entry's symbols: `oanda.` turns EURUSD into `oanda.EURUSD`."""

    @field_validator("prefix")
    @classmethod
    def _printable(cls, prefix: str | None) -> str | None:
        if prefix and not (prefix.isprintable() and prefix == prefix.strip()):
            raise ValueError(f"{prefix!r} cannot begin a symbol. Write one such as oanda.")
        return prefix

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


def own_settings(entry: Path | EntrySettings) -> dict[str, Any]:
    """The keys that an entry of `data.path` sets for itself."""
    keys = () if isinstance(entry, Path) else entry
    return {key: value for key, value in keys if value is not None and key != "path"}


def _as_written(entry: Path | EntrySettings, info: SerializationInfo) -> Any:
    if isinstance(entry, EntrySettings):
        return entry.model_dump(mode=info.mode, exclude_defaults=True)
    return str(entry) if info.mode_is_json() else entry


def _entries(value: Any) -> Any:
    return [value] if isinstance(value, str | Path | dict | EntrySettings) else value


Entry = Annotated[ConfigPath | EntrySettings, PlainSerializer(_as_written)]
"""One item of `data.path`. `Path(entry)` is its path, whether or not it has settings."""


class DataSettings(Settings):
    """Where the bars come from and how to read them."""

    path: Annotated[tuple[Entry, ...], BeforeValidator(_entries)] = ()
    """A file, folder, zip or glob, or a list of them. An entry may be a mapping of its own settings."""
    simulate: SimulationSettings | None = None
    """A simulated market, in place of files."""
    symbols: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols to keep, as names or patterns such as `rb*`. Default: all."""
    bar: Duration | None = None
    """The bar length, up to 1d. A multiple of the files' own resamples them. Default: the files' own, or 30s
    for ticks."""
    timezone: Zone | None = None
    """The market's time zone. Times without an offset are read in it. Default: the vendor's or the
    calendar's."""
    stamp: Literal["open", "close"] | None = None
    """Whether the time on a row is the bar's `open` or its `close`. Default: inferred."""
    calendar: CalendarSetting = INFER
    """When the market trades: infer, 24x7, china-futures, a code such as XNYS, or your own sessions."""
    start: date | None = None
    """The first trading day to keep."""
    end: date | None = None
    """The last trading day to keep."""
    rolls: RollSetting = "auto"
    """How to treat futures rolls. `auto` takes every step between trading days for a roll in series named as
    main contracts, such as RB88. `unmarked` does so in every series. `continuous` joins each product's dated
    contracts into one series. `none` does nothing."""
    actions: Annotated[tuple[ConfigPath, ...], OneOrMany] = ()
    """Tables of splits and dividends, with the columns `date,symbol,split,dividend`."""
    funding: Annotated[tuple[ConfigPath, ...], OneOrMany] = ()
    """Tables of perpetuals' funding rates, with the columns `time,symbol,funding_rate`."""
    adjusted: bool = False
    """The prices hold no splits or token swaps, so a jump that lasts is a real move."""
    quiet: Duration = timedelta(minutes=5)
    """How long a symbol that has stopped ticking keeps its last quote."""
    duplicates: Literal["error", "first", "last"] = "error"
    """When two rows disagree about one bar, stop with an `error`, or keep the `first` or the `last`."""
    columns: ColumnSettings = ColumnSettings()
    """Columns that are not recognised by name, such as `{time: Zeit, close: 5}`."""
    values: Literal["prices", "returns", "log_returns"] | None = None
    """Whether the table holds `prices`, `returns` or `log_returns`. Default: inferred."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read 01/02/24 if no other date settles it: `dmy`, `mdy` or `ymd`."""
    night_dates: Literal["calendar", "trading_day"] | None = None
    """Whether night rows, or their file's name, carry the `calendar` date or the `trading_day`. Default:
    inferred."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, `point` or `comma`, if every price looks like 1,234."""
    encoding: str | None = None
    """Such as big5. UTF-8, UTF-16, GBK and cp1252 are detected."""

    @field_validator("bar")
    @classmethod
    def _usable_bar(cls, bar: timedelta | None) -> timedelta | None:
        if bar is not None and not timedelta(milliseconds=1) <= bar <= timedelta(days=1):
            raise ValueError("a bar must last from 1ms to 1d. Write one such as 30s or 5m")
        return bar

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            b"a ".decode(name, "ignore")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding. Use one such as utf-8, gbk or cp1252") from None
        return codecs.lookup(name).name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.path and self.simulate is not None:
            raise ValueError("path and simulate exclude each other. Remove one")
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start ({self.start}) is after end ({self.end}). Swap them")
        return self


class ExchangeSettings(Settings):
    """An exchange's public market data, streamed through ccxt."""

    name: str
    """The exchange's id in ccxt, such as binance or okx."""
    symbols: Annotated[tuple[str, ...], OneOrMany, Field(min_length=1)]
    """Markets as ccxt names them, such as BTC/USDT. That one is published as BTC_USDT."""
    prices: Literal["trades", "quotes"] = "trades"
    """`trades` closes a bar at its last trade, as downloaded history does; `quotes` at the mid price."""
    wait: Duration = timedelta(milliseconds=500)
    """How long after a bar's close to wait for ticks still on their way."""
    timeout: Duration = timedelta(seconds=30)
    """A market that is silent for this long is checked with the exchange, and reconnected unless idle."""
    url: str | None = None
    """Send every request to this address instead, as for a mirror."""


def _speed(text: str | float) -> str | float:
    if str(text).strip().lower() == "max":
        return "max"
    number = re.fullmatch(r"(\d{1,12}(?:\.\d*)?|\.\d+)x?", str(text).strip().lower())
    if not number or float(number[1]) == 0:
        raise ValueError(f"{text!r} is not a speed. Write 1 for real time, 60 for a minute a second, or max")
    return float(number[1])


class FeedSettings(Settings):
    """What `tailedge feed` publishes on `live.feed`."""

    speed: Annotated[float | str, AfterValidator(_speed)] = 1.0
    """A multiple of real time, or `max`. Session breaks are skipped."""
    start: date | None = None
    """The first trading day to publish. The live service takes earlier days of `data` as its history."""
    linger: Duration | Literal["forever"] = timedelta(seconds=30)
    """How long a finished replay stays for late joiners, once the live service has all of it."""
    replay_port: Port | None = None
    """The port that resends bars. Default: any free port."""
    exchange: ExchangeSettings | None = None
    """Stream an exchange's live prices in place of replaying `data`."""
