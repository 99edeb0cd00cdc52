"""A broker's or an exchange's export of fills, read with the parsers of price files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tailedge.core.bars import Flags, Floats
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, from_local
from tailedge.errors import DataError
from tailedge.feeds.files.column_names import find_meanings, normalise
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.detect.layouts import UNKNOWN
from tailedge.feeds.files.detect.notation import detect_date_orders
from tailedge.feeds.files.detect.time_columns import find_time
from tailedge.feeds.files.formats.identify import open_tables
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.numbers import is_text, to_floats
from tailedge.feeds.files.parse.rows import clean_symbol
from tailedge.feeds.files.parse.stamps import UNREAD, parse_apart, parse_offset, parse_stamps
from tailedge.feeds.files.search import NotBarsError, find_sources
from tailedge.feeds.files.table import CellError, Chunk, Table, shown
from tailedge.feeds.settings import DataSettings

# The earlier name wins: Binance's `Amount` beside `Executed` is money, and ccxt's is the quantity.
_NAMES = {
    "symbol": "symbol vtsymbol pair market 交易对",
    "price": "tradeprice tprice fillprice execprice avgprice 成交价 成交价格 成交均价 price 价格",
    "quantity": "executed filled filledqty execqty 成交数量 成交量 成交手数 quantity qty size volume shares "
    "amount 手数 数量",
    "side": "side buysell bs 买卖 买卖方向 买卖标志 direction 方向 action 操作 isbuyer type",
    "fee": "fee fees feecost commission ibcommission commfee 手续费 佣金",
    "coin": "feecoin feecurrency feeasset commissionasset",
    "mid": "mid",
}
_BUY = "buy|b|bot|bought|true|0|.*(?:long|多).*"  # CTP writes 0 for a purchase and 1 for a sale.
_SELL = "sell|s|sld|sold|false|1|.*(?:short|空).*"
_WITH_COIN = r"^(.*?)(?:(?<=\d) ?([A-Za-z]{2}\w*))?$"
_HEADER = "Begin it with a header such as time,symbol,side,quantity,price,fee."


def read_fills(path: Path, zone: str, settings: DataSettings) -> pd.DataFrame:
    """A row for each fill, oldest first. `zoned` says whether the file gave its time a zone."""
    try:
        tables = [
            one for source in find_sources([path], "--against") for one in open_tables(source, settings)
        ]
        frames = [frame for table in tables for frame in _read(table, zone, settings.date_order)]
    except NotBarsError:
        frames = []
    if not sum(map(len, frames)):
        raise DataError(f"{path} has no row with a time, a quantity and a price. {_HEADER}")
    return pd.concat(frames).sort_values("time", kind="stable", ignore_index=True)


def paper_symbol(name: str, symbols: Sequence[str]) -> str:
    """The one symbol that `name` spells, with or without a venue on either side; else `name` itself."""
    whole, stems = _spellings(name)
    known = {symbol: _spellings(symbol) for symbol in symbols}
    same = [symbol for symbol, (own, _) in known.items() if own == whole]
    # Two names may share a venue and no more, but no venue has a digit.
    alike = [
        symbol
        for symbol, (own, parts) in known.items()
        if own in stems or whole in parts or re.search(r"\d", "".join(parts & stems))
    ]
    return found[0] if len(found := same or alike) == 1 else name


def _spellings(name: str) -> tuple[str, set[str]]:
    parts = re.split(r"[.:@ ]|[-_](?=swap$|perp$)", name.casefold())
    whole, *stems = (re.sub(r"[\W_]", "", "".join(own)).lstrip("0") for own in (parts, parts[1:], parts[:-1]))
    return whole, set(stems) - {""}


def _columns(table: Table) -> dict[str, int]:
    names = [normalise(name) for name in table.names]
    # `成交日期` is no column of price files.
    found = find_meanings({at: name.replace("成交日期", "日期") for at, name in enumerate(table.names)})
    columns = {"symbol": found["symbol"][0]} if "symbol" in found else {}
    for meaning, spellings in _NAMES.items():
        if places := [names.index(name) for name in spellings.split() if name in names]:
            columns[meaning] = places[0]
    if lacking := [name for name in ("symbol", "price", "quantity") if name not in columns]:
        among = listed(list(map(shown, table.names)), 12)
        raise DataError(f"{table.name} has no column for the {lacking[0]} among {among}. {_HEADER}")
    columns["time"], clock = find_time(table, found, {})
    return columns | ({} if clock is None else {"clock": clock})


def _read(table: Table, zone: str, order: str | None) -> list[pd.DataFrame]:
    columns = _columns(table)
    description = Description(UNKNOWN, columns["time"], None, None, None, (), {})
    detect_date_orders({table: description}, order)
    frames = []
    for chunk in table.chunks(dict.fromkeys(columns.values(), "text"), 16 * MEBIBYTE):
        cells = pd.DataFrame({name: chunk.columns[at].cast(pa.string()) for name, at in columns.items()})
        cells = cells.fillna("").astype(str).map(str.strip)
        # A statement has totals and repeats its header. Neither has a time.
        dated, priced = (cells[name].str.contains(r"\d") for name in ("time", "price"))
        rows = np.flatnonzero(dated | (priced & ~cells["time"].str.contains("(?i)total|sum|合计|总计")))
        if len(rows):
            kept = chunk.take(rows)
            with table.locating(kept.lines):
                times = _times(table, kept, columns, description.date_order, zone)
                frames.append(_fills(cells.iloc[rows], table.decimal).assign(**times).query("size > 0"))
    return frames


def _times(
    table: Table, chunk: Chunk, columns: dict[str, int], order: str | None, zone: str
) -> dict[str, Any]:
    dates, clocks = chunk.columns[columns["time"]], chunk.columns.get(columns.get("clock", -1))
    if is_text(getattr(dates.type, "value_type", dates.type)):  # Interactive Brokers writes 20240301;093000.
        dates = pa.chunked_array([[(cell or "").replace(";", " ") for cell in dates.to_pylist()]])
    stamps = parse_stamps(dates, order) if clocks is None else parse_apart(dates, clocks, order, 6)
    timeless = (stamps.values == UNREAD) | (not stamps.absolute and not (stamps.values % DAY).any())
    _refuse(timeless, dates.to_pylist(), "is no date with a time of day. Write it like 2024-03-01 09:30:05")
    header = " ".join(table.names[columns[name]] for name in ("time", "clock") if name in columns)
    named = re.search(r"(?:UTC|GMT)([-+][\d:]+)?", header.upper())
    if stamps.absolute or named:
        offset = 0 if stamps.absolute or not named else parse_offset(named[1] or "Z") or 0
        return {"time": stamps.values - offset, "zoned": True}
    return {"time": from_local(stamps.values, zone), "zoned": False}


def _fills(cells: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    def numbers(name: str) -> Floats:
        bare = cells[name].str.extract(_WITH_COIN)[0].tolist()
        return to_floats(pa.chunked_array([bare], pa.string()), decimal)

    symbols, size, price = cells["symbol"].map(clean_symbol), numbers("quantity"), numbers("price")
    _refuse(symbols.eq("").to_numpy(), symbols.tolist(), "is no symbol. Fill it in")
    _refuse(~np.isfinite(size), cells["quantity"].tolist(), "is no quantity. Write a number")
    unpriced = (size != 0) & ~(np.isfinite(price) & (price > 0))
    _refuse(unpriced, cells["price"].tolist(), "is no price. Write a number above zero")
    side = np.sign(size)
    if "side" in cells and not (size < 0).any():
        words = cells["side"].str.normalize("NFKC").str.casefold()
        if words.eq("-1").any():
            words = words.replace({"1": "buy", "-1": "sell"})
        # Closing a long position is a sale, whatever else the cell says.
        words = words.str.replace(r".*(sell|卖|close.?long|平多).*", "sell", regex=True)
        words = words.str.replace(r".*(buy|买|close.?short|平空).*", "buy", regex=True)
        side = 1 * words.str.fullmatch(_BUY).to_numpy(bool) - words.str.fullmatch(_SELL).to_numpy(bool)
        _refuse(side == 0, cells["side"].tolist(), "is no side. Write buy or sell")
    elif not ("mid" in cells or (size < 0).any()):
        raise CellError(0, "no quantity is negative, and no column gives the side. Add one named side.")
    fee = np.full(len(size), np.nan)
    if "fee" in cells:
        coins = cells["coin"] if "coin" in cells else cells["fee"].str.extract(_WITH_COIN)[1].fillna("")
        pairs = list(zip(symbols.str.upper(), coins.str.upper(), strict=True))
        quote, base = ([test(*pair) for pair in pairs] for test in (str.endswith, str.startswith))
        fee = numbers("fee") * np.select([quote, base], [1.0, price], np.nan)
        # A statement shows a cost as negative. A rebate is small, so the largest rate is a cost.
        rates = np.nan_to_num(fee / np.where(size != 0, np.abs(size) * price, np.nan))
        fee = -fee if rates[np.abs(rates).argmax()] < 0 and "mid" not in cells else fee
    columns = {"symbol": symbols.tolist(), "side": side, "size": np.abs(size), "price": price, "fee": fee}
    # `tailedge trades` counts units, and a broker counts contracts.
    return pd.DataFrame(columns | {"in_units": "mid" in cells})


def _refuse(wrong: Flags, cells: Sequence[object], problem: str) -> None:
    if wrong.any():
        raise CellError(row := int(wrong.argmax()), f"{shown(cells[row] or '')} {problem}.")
