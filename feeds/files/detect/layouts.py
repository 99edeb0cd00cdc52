"""What vendors' files leave unsaid: the zone, the stamp's side, the order of unnamed columns.

Columns are found by meaning, so a vendor needs an entry only for such facts. The first match wins. Where
vendors share a shape, the file's name or its numbers must tell them apart.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tailedge.core.fields import STORED
from tailedge.core.jumps import CANDLE
from tailedge.core.time import MILLISECOND
from tailedge.feeds.files.column_names import normalise, split_name
from tailedge.feeds.files.description import BEIJING, BY_ROWS, Layout, Reason
from tailedge.feeds.files.detect.content import has_candle_ends, is_candle, sample_numbers
from tailedge.feeds.files.table import Table

_OHLC = "open high low close"
_CANDLE = f"time {_OHLC} volume"
_EPOCH = r"(\d{10,16}(\.0+)?|[\d.]+E\+\d+|1([.\s]\d{3}){3,5})"
_CELL = r",[^,]*"
_TONGDAXIN = Layout(
    "TongDaXin", "close", BEIJING, file=r"(?:\d+|[a-z]{2})#(\w+(?:-F\w*)?)", nights_by_trading_day=True
)
HISTDATA_ZONE = "Etc/GMT+5"
_HISTDATA = Layout("HistData", zone=HISTDATA_ZONE, file=r"DAT_[a-z]+_([a-z0-9]+)_")
_NINJA = Layout(
    "NinjaTrader", zone="UTC", named=r"\.(last|bid|ask)\.|^\w+ \d\d-\d\d\.", file=r"(.+?)\.(?:last|bid|ask)$"
)
_BINANCE = Layout("Binance", "open", "UTC")
_DATABENTO = Layout("Databento", zone="UTC", ticks="each", price_unit=1e-9)
_ALPHA_VANTAGE = Layout(
    "Alpha Vantage", "open", "America/New_York", file=r"(?:intraday_\d+min|daily(?:_adjusted)?)_(.+)"
)
_ARRAYS = Layout(
    "freqtrade", "open", "UTC", row=rf"{_EPOCH}({_CELL}){{5}}", columns=_CANDLE, bears_out=is_candle
)
_SECONDS = r"\d{8} \d{6}"
_ROWS_OF_EVIDENCE = 20

LAYOUTS = (
    Layout(
        "Jiang et al.", "close", BEIJING, has="infosegmentindex", series=r"asset\.(.+?)(?:_0)?", sampled=True
    ),
    Layout("CTP", zone=BEIJING, has="updatetime lastprice volume", ticks="cumulative"),
    Layout("CTP", zone=BEIJING, has="最后修改时间 最新价", ticks="cumulative"),
    Layout("TqSdk or vn.py", zone=BEIJING, has="datetime lastprice bidprice1 volume", ticks="cumulative"),
    Layout("RiceQuant", zone=BEIJING, has="datetime last a1 b1", ticks="cumulative"),
    Layout("JoinQuant", zone=BEIJING, has="current a1p b1p", ticks="cumulative"),
    replace(_DATABENTO, has="tsevent action price size"),
    # Quotes sampled each second or minute. The other columns repeat an earlier trade.
    replace(
        _DATABENTO, stamp="close", ticks=None, has="tsrecv rtype bidpx00", renamed="tsevent= price= size="
    ),
    replace(_DATABENTO, has="tsevent rtype price size"),
    Layout("MetaTrader 5", has="date time bid ask last flags", ticks="each", changes_only=True),
    Layout("Databento", "open", "UTC", has=f"tsevent {_OHLC}", price_unit=1e-9),
    Layout("RiceQuant", "close", BEIJING, has="totalturnover close"),
    Layout("RiceQuant", "close", BEIJING, has="orderbookid close"),
    Layout("TqSdk", "open", BEIJING, has="datetime close openoi closeoi"),
    Layout("vn.py", "open", has="symbol exchange datetime volume openinterest"),
    Layout("JoinQuant", "close", BEIJING, has=f"{_OHLC} volume money"),
    Layout("baostock", "close", BEIJING, has="date code close adjustflag"),
    Layout("WonderTrader", "close", BEIJING, has=f"date time {_OHLC} hold"),
    replace(_TONGDAXIN, title=r"(\S+) .*(?:分钟线|日线)"),
    replace(_TONGDAXIN, has="日期 时间 收盘 持仓量 结算价"),
    replace(_BINANCE, has=f"opentime {_OHLC} closetime"),
    replace(_BINANCE, has=f"timestamp {_OHLC} closetime"),
    Layout("MetaTrader 5", "open", has=f"date {_OHLC} tickvol"),
    Layout("MetaTrader 5", "open", has=f"time {_OHLC} tickvolume"),
    Layout("Alpaca", "open", "UTC", has=f"timestamp {_OHLC} tradecount vwap"),
    Layout("Alpaca or Polygon", "open", "UTC", has="t o h l c v vw n"),
    Layout("Upbit", "open", "UTC", has="candledatetimeutc", renamed="market=symbol timestamp="),
    Layout("FXCM", "open", "UTC", has="datetime bidopen askopen"),
    Layout("Oanda", "open", "UTC", has="complete time volume"),
    Layout("Interactive Brokers", "open", has=f"date {_OHLC} average barcount"),
    Layout("Interactive Brokers", "open", has=f"date {_OHLC} wap"),
    Layout(
        "Sierra Chart", "open", has="date time open last numberoftrades", file=r"(.+?)(?:_\w+)?\.(?:scid|dly)"
    ),
    Layout("Dukascopy", "open", has=f"gmttime {_OHLC}"),
    Layout("Dukascopy", "open", has=f"localtime {_OHLC}", named="_candlestick_"),
    Layout("CryptoDataDownload", "open", "UTC", has=_OHLC, title=r".*cryptodatadownload"),
    replace(_ALPHA_VANTAGE, has=f"timestamp {_OHLC}", named=r"^(intraday_\d+min|daily(_adjusted)?)_"),
    replace(_ALPHA_VANTAGE, has=_OHLC, title=r"Time Series \("),
    Layout("Yahoo", "open", has=f"timestamp {_OHLC}", title=r"chart\.result"),
    Layout("yfinance", "open", has="close dividends stocksplits"),
    Layout("yfinance", "open", has="close adjclose"),
    replace(_BINANCE, row=rf"{_EPOCH}({_CELL}){{5}},{_EPOCH}({_CELL}){{5}}", columns=f"{_CANDLE} - turnover"),
    Layout(
        "Binance",
        zone="UTC",
        row=rf"\d+({_CELL}){{3}},{_EPOCH}(,true|,false)+",
        columns="id last volume amount time",
        ticks="each",
    ),
    Layout(
        "Kraken",
        "open",
        "UTC",
        row=rf"{_EPOCH}({_CELL}){{7}}",
        columns=f"time {_OHLC} - volume",
        title=r"result\.(.+)",
    ),
    _ARRAYS,
    replace(_ARRAYS, name="Bitfinex", columns="time open close high low volume"),
    replace(_ARRAYS, name="Coinbase", columns="time low high open close volume"),
    replace(_ARRAYS, bears_out=has_candle_ends),
    replace(_NINJA, stamp="close", row=rf"{_SECONDS}({_CELL}){{5}}", columns=_CANDLE),
    replace(_NINJA, row=rf"{_SECONDS}( \d{{7}})?({_CELL}){{2}}", columns="time last volume", ticks="each"),
    replace(
        _NINJA, row=rf"{_SECONDS}( \d{{7}})?({_CELL}){{4}}", columns="time last bid ask volume", ticks="each"
    ),
    replace(_HISTDATA, stamp="open", row=rf"{_SECONDS}({_CELL}){{5}}", columns=_CANDLE, named="^DAT_"),
    # NinjaTrader has this shape too, but HistData never has a volume.
    replace(_HISTDATA, stamp="open", row=rf"{_SECONDS}({_CELL}){{4}},0(\.0+)?", columns=_CANDLE),
    replace(_HISTDATA, row=rf"\d{{8}} \d{{9}}({_CELL}){{3}}", columns="time bid ask", ticks="each"),
    replace(_HISTDATA, row=rf"{_SECONDS}({_CELL}){{2}}", columns="time last", named="^DAT_", ticks="each"),
    Layout(
        "MetaTrader 4",
        "open",
        row=rf"\d{{4}}\.\d\d\.\d\d,\d\d?:\d\d({_CELL}){{5}}",
        columns=f"date {_CANDLE}",
        file=rf"(?:{_HISTDATA.file}|([a-z]{{6}}[a-z.]*?)(?:1|5|15|30|60|240|1440)$)",
    ),
    Layout(
        "MetaTrader 5",
        "open",
        row=rf"\d{{4}}\.\d\d\.\d\d \d\d:\d\d({_CELL}){{6}}",
        columns=_CANDLE,
        file=r"(.+?)[MH]\d\d?$",
    ),
    replace(_TONGDAXIN, row=rf"\d{{4}}\D\d\d\D\d\d,\d{{4}}({_CELL}){{6,7}}", columns=f"date {_CANDLE}"),
)
YFINANCE = Layout("yfinance", "open")
FREQTRADE = Layout("freqtrade", "open", "UTC")
TAILEDGE = Layout("tailedge", "close")
UNKNOWN = Layout("plain table")
NOT_TRADED = re.compile(r"-\d+[mhd]-(mark|index|premiumIndex|funding_rate)\.")
"""freqtrade keeps these beside a future's candles, under the same pair."""

_BY_HEADER = Reason("known", "by its header")
_EXPORTED_COLUMNS = {"time", "symbol", *map(normalise, STORED)}
_LEAN_BY_DAY = re.compile(
    r"\d{8}_.+_(?:(?:second|minute)_(trade|quote)|(?:tick_(trade|quote)|(trade|quote)_tick))[._].*"
)
_LEAN_WHOLE = re.compile(r".*/(?:equity|forex|crypto|cfd)/\w+/(?:hour|daily)/[^/]+\.zip/[^/]+")
_LEAN_SYMBOL = r"(?:\d{8}_)?(.+?)(?:(?:_(?:second|minute|tick|trade|quote))+(_.+)?)?$"
_LEAN_UNSCALED = {"forex", "crypto", "cryptofuture", "cfd", "future", "index"}
_LEAN_ZONES = {
    "oanda": "UTC",
    "fxcm": "Etc/GMT+5",
    "crypto": "UTC",
    "cryptofuture": "UTC",
    "india": "Asia/Kolkata",
}
_LEAN_COLUMNS = {
    ("bars", "trade", 6): "time open high low close volume",
    ("bars", "quote", 11): "time - - - bid bid_size - - - ask ask_size",
    ("ticks", "trade", 3): "time last volume",
    ("ticks", "trade", 6): "time last volume - - suspicious",
    ("ticks", "quote", 3): "time bid ask",
    **{("ticks", "quote", width): "time bid bid_size ask ask_size" for width in (5, 6, 7, 8)},
}


def find_layout(table: Table) -> tuple[Layout, Reason]:
    if table.metadata:
        return TAILEDGE, Reason("stated", "by its metadata")
    names = [normalise(name) for name in table.names if name]
    fields = {normalise(split[1]) for name in table.names if (split := split_name(name))}
    # TqSdk puts the symbol before every name, open interest included.
    known = {*names, *fields, *(normalise(name.rpartition(".")[2]) for name in table.names)}
    if lean := _lean_layout(table):
        return lean, Reason("known", "by its name")
    rows = [] if table.has_header else _first_rows(table)
    for layout in LAYOUTS:
        if _fits(table, layout, known, rows):
            if layout.row and not layout.named and not layout.title:
                return layout, BY_ROWS
            return layout, Reason("known", "by its name") if layout.named else _BY_HEADER
    if names[:3] == ["time", "symbol", "close"] and set(names) <= _EXPORTED_COLUMNS:
        return TAILEDGE, _BY_HEADER
    if (
        names == ["date", *_OHLC.split(), "volume"]
        and getattr(table.sample.columns[0].type, "tz", "") == "UTC"
    ):
        return FREQTRADE, _BY_HEADER
    if any(re.search(r"(^|\||')Close($|\||')", name) and split_name(name) for name in table.names):
        return YFINANCE, _BY_HEADER
    return UNKNOWN, Reason("guessed", "no vendor fits")


def _first_rows(table: Table) -> list[str]:
    if len(table.names) > 20:
        return []
    columns = (column[:_ROWS_OF_EVIDENCE].to_pylist() for column in table.sample.columns.values())
    return [
        ",".join(str(cell).replace(",", ".") for cell in row).rstrip(",")
        for row in zip(*columns, strict=True)
    ]


def _fits(table: Table, layout: Layout, names: set[str], rows: Sequence[str]) -> bool:
    if not names.issuperset(layout.has.split()) or (layout.title and not _title(table, layout)):
        return False
    if layout.named and not re.search(layout.named, table.full_path.name, re.IGNORECASE):
        return False
    if not layout.row:
        return True
    if sum(bool(re.fullmatch(layout.row, row, re.IGNORECASE)) for row in rows) * 2 <= len(rows):
        return False
    columns = layout.columns.split()
    return not layout.bears_out or layout.bears_out(table, [columns.index(name) for name in CANDLE])


def _title(table: Table, layout: Layout) -> re.Match[str] | None:
    matches = (re.match(layout.title, title, re.IGNORECASE) for title in table.titles if layout.title)
    return next(filter(None, matches), None)


def title_symbol(table: Table, layout: Layout) -> str | None:
    match = _title(table, layout)
    return match[1] if match and match.groups() else None


def _lean_layout(table: Table) -> Layout | None:
    """QuantConnect Lean's files have no header. Their names and folders say what they hold."""
    path = table.full_path.as_posix().lower()
    by_day = _LEAN_BY_DAY.fullmatch(table.full_path.name.lower())
    if table.has_header or not (by_day or _LEAN_WHOLE.fullmatch(path)):
        return None
    width = len(table.names) - (not table.texts(len(table.names) - 1, 1))
    kind = "ticks" if by_day and not by_day[1] else "bars"
    holding = next(filter(None, by_day.groups())) if by_day else "trade" if width == 6 else "quote"
    if (columns := _LEAN_COLUMNS.get((kind, holding, width))) is None:
        return None
    folders = path.split("/")[-7:-1]
    # Shares and their options are priced in whole ten-thousandths of a dollar.
    priced = [at for at, name in enumerate(columns.split()) if name in ("close", "last", "bid", "ask")]
    whole = not any((np.modf(sample_numbers(table, at))[0] > 0).any() for at in priced)
    scaled = whole and not _LEAN_UNSCALED.intersection(folders)
    zone = next(
        (_LEAN_ZONES[name] for name in folders[::-1] if name in _LEAN_ZONES),
        "America/New_York" if scaled else None,
    )
    return Layout(
        "Lean",
        "open" if kind == "bars" else None,
        zone,
        columns=columns,
        file=_LEAN_SYMBOL,
        ticks="each" if kind == "ticks" else None,
        changes_only=(kind, holding) == ("ticks", "quote") and width > 3,
        price_unit=1e-4 if scaled else None,
        clock_unit=MILLISECOND if by_day else None,
    )
