"""What a column's name says it holds, in any letter case and several languages.

A stored field of `core/fields.py` is read under its own name. List here the names that vendors give it.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Literal

from tailedge.core.fields import FIELDS, PRICES, STORED

_SIZE = "size volume vol qty quantity amount sz v"


def _top(sides: str, words: str, *, bare: bool = True) -> str:
    """The names of a book's best level, which is 0 if there is one: `bid_price1`, `bids[0].price`, `b1`."""
    parts = product(("0", "00", "1", "01"), sides.split(), words.split() + [""] * bare)
    # A letter and a number alone may be a symbol, such as B0.
    names = ((side, word, level) for level, side, word in parts if word or len(side) > 1 or level == "1")
    return " ".join(f"{side}{word}{level} {side}{level}{word}" for side, word, level in names)


# Where a table has several names of one meaning, the earlier in this list wins.
_NAMES = {
    "time": "datetime timestamp tsevent opentime closetime time datetimeutc timeutc gmttime localtime "
    "tradetime updatetime ticktime bartime starttime endtime eob bob ts dt unix unixtime epoch "
    "unixtimestamp timeindex transacttime transactiontime candledatetimeutc 成交时间 "
    "日期时间 交易时间 时间 時間 时间戳 最后修改时间 zeit uhrzeit heure hora",
    "date": "date actionday dtyyyymmdd day 日期 业务日期 自然日 datum fecha data",
    "trading_day": "tradingday tradingdate tradedate tradeday tradedt infotradingday 交易日 交易日期",
    "millisecond": "updatemillisec millisec millisecond 最后修改毫秒 毫秒",
    "symbol": "symbol vtsymbol ticker orderbookid tscode instrumentid instrument contract code pair asset "
    "sym security sinfowindcode windcode 合约代码 合约 代码 证券代码 股票代码 期货代码 "
    "品种 品种代码 标的 代碼",
    "maybe_symbol": "productid instrumentname instid secid stockcode stock ric product",
    "segment": "infosegmentindex",
    "open": "open openprice openingprice priceopen pxopen openpx openprc sdqopen 开盘 开盘价 開盤 開盤價 "
    "eröffnung ouverture apertura",
    "high": "high highprice highestprice maxprice pricehigh pxhigh highpx sdqhigh 最高 最高价 最高價 hoch",
    "low": "low lowprice lowestprice minprice pricelow pxlow lowpx sdqlow 最低 最低价 最低價 tief",
    "close": "close closeprice closingprice closelast sdqclose adjclose adjustedclose mid midprice "
    "收盘 收盘价 收盤 收盤價 schluss schlusskurs clôture cierre priceclose closepx pxclose",
    "last": "last lastprice price tradeprice current 最新 最新价 价格 成交价 kurs pxlast lastpx trdprc1",
    "return": "return returns ret logreturn logreturns 收益率",
    "bid": f"bid bidprice {_top('bid bids b buy', 'price px p')} bestbid bestbidprice bidpx bids pxbid "
    "bidclose closebid 买一价 买价 申买价一",
    "ask": f"ask askprice {_top('ask asks a sell offer', 'price px p')} bestask bestaskprice askpx asks "
    "pxask askclose closeask offer 卖一价 卖价 申卖价一",
    "volume": "volume tickvol tickvolume vol totalvolume size qty quantity sdqvolume 成交量 数量 volumen "
    "pxvolume volumetraded tradevolume candleacctradevolume",
    "cumulative_volume": "cumulativevolume cumvolume accvolume 累计成交量",
    "turnover": "totalturnover quotevolume quoteassetvolume volumequote volccyquote money amount amt "
    "turnover sdqamount tradedvalue candleacctradeprice 成交额 成交金额 成交額",
    "upper_limit": "upperlimit upperlimitprice highlimit limitup limitupprice uplimit sdqlimit maxup "
    "涨停价 涨停板价 涨停价格",
    "lower_limit": "lowerlimit lowerlimitprice lowlimit limitdown limitdownprice downlimit sdqstopping "
    "maxdown 跌停价 跌停板价 跌停价格",
    "suspended": "suspended issuspended paused ispaused suspendflag suspendtype suspension halted "
    "tradestatus tradingstatus sdqtradestatus sdqtradestatuscode 停牌 是否停牌 交易状态",
    "bid_size": f"bidsize {_top('bid bids b buy', _SIZE, bare=False)} bidvolume bidvol bidqty bestbidqty "
    "bidamount 买一量 申买量一",
    "ask_size": f"asksize {_top('ask asks a sell offer', _SIZE, bare=False)} askvolume askvol askqty "
    "bestaskqty askamount 卖一量 申卖量一",
    "funding_rate": "realizedrate fundingrate lastfundingrate funding fundingratepct 资金费率",
    "aside": "session index unnamed0 indexlevel0 id row weekday exchange "
    "tradingsession sessiontype period bar year month hour minute night isnight 交易时段 时段 序号",
}
_MEANINGS = {name.replace("_", ""): (name, 0) for name in STORED} | {
    name: (meaning, rank) for meaning, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_COUNTER = re.compile(r"(trad(e|ing))?(session|day|bar|row)(id|idx|index|no|nr|num|number|count|label)")
INITIALS = {"t": "time", "o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "s": "symbol"}

TIME_TICKERS = ("ts", "dt", "bob", "eob")
"""Names of time columns that may as well be symbols."""
_BEGINS = (
    "opentime timeopen starttime begintime start begin bob windowstart periodstart timeperiodstart 开始时间"
)
_ENDS = "closetime timeclose endtime end eob windowend periodend timeperiodend 结束时间"
SIDES: dict[str, Literal["open", "close"]] = {
    **dict.fromkeys(_BEGINS.split(), "open"),
    **dict.fromkeys(_ENDS.split(), "close"),
}
"""The end of a bar that a time column marks, by its name."""
PRICE_COLUMNS = ("close", "last", "return", "bid", "ask")
_PRICES_FIRST = sorted(STORED, key=lambda name: name not in PRICES)
VALUE_COLUMNS = tuple(dict.fromkeys([*PRICE_COLUMNS, *_PRICES_FIRST, "cumulative_volume", "turnover"]))
"""The meanings whose columns are read."""
CANDLE_COLUMNS = ("close", *(name for name in STORED if FIELDS[name].merge in ("first", "max", "min")))
FLAG_COLUMNS = {name for name in STORED if FIELDS[name].kind == "flag"}
SIZE_COLUMNS = {"cumulative_volume", "turnover", *(name for name in STORED if FIELDS[name].kind == "size")}
ACTION_COLUMNS = {
    "adjusted": "adjclose adjustedclose closeadj closeadjusted sdqadjclose 后复权收盘价",
    "as_traded": "close closeprice closeunadj unadjustedclose sdqclose 收盘 收盘价",
    "previous": "preclose prevclose previousclose precloseprice prevcloseprice lastclose sdqpreclose "
    "前收盘 前收盘价 昨收 昨收价 昨收盘 昨收盘价",
    "factor": "adjfactor adjustfactor adjustmentfactor sdqadjfactor factor 复权因子",
    "split": "split splits stocksplit stocksplits splitratio splitfactor splitcoefficient",
    "dividend": "dividend dividends divcash cashdividend dividendamount exdividend cashamount",
}
"""These stand beside a series' close and tell of its corporate actions. See `action_columns.py`."""
BESIDE_BARS = {*ACTION_COLUMNS, "turnover"}
"""These are read from bar files, and are no field of a bar."""
_STRICT = {"close", "bid", "ask", "open", "volume", "roll", "share_ratio", "scale_jump", "funding_rate"}
EXTRA_COLUMNS = BESIDE_BARS | (set(STORED) - _STRICT)
"""No price rests on these, so a fault in one makes it unknown and never refuses the file."""
_BESIDE_A_SYMBOL = {*VALUE_COLUMNS} - {"roll", "cumulative_volume"}


@lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """A name without case, punctuation or a trailing unit: `<Close>` and `Close (USD)` are `close`."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\w)\s*[(\[](?!\d\d?[)\]])[^()\[\]]*[)\]]\W*$", "", name))


def meaning_of(name: str) -> str | None:
    if _COUNTER.fullmatch(normalise(name)):
        return "aside"
    return _MEANINGS.get(normalise(name), (None,))[0]


def find_meanings(names: dict[int, str]) -> dict[str, list[int]]:
    """The positions that could hold each meaning, the likeliest first."""
    normalised = {position: normalise(name) for position, name in names.items()}
    # C and V alone are tickers.
    if {"o", "h", "l", "c"} <= set(normalised.values()) and len(names) < 12:
        normalised = {position: INITIALS.get(name, name) for position, name in normalised.items()}
    known = [(_MEANINGS[name], position) for position, name in normalised.items() if name in _MEANINGS]
    found: dict[str, list[int]] = {}
    for (meaning, _), position in sorted(known):
        found.setdefault(meaning, []).append(position)
    return found


def rate_column(names: Sequence[str], *, priced: bool = False) -> int | None:
    """Where a table of funding rates has them. One with prices too is none, unless it may be `priced`."""
    found = find_meanings(dict(enumerate(names)))
    rates = found.get("funding_rate") or [at for at, name in enumerate(names) if normalise(name) == "rate"]
    return rates[0] if rates and (priced or not found.keys() & PRICE_COLUMNS) else None


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str] | None:
    """The symbol and the field in `SHFE.rb2005.close`, `close_AAPL` or `('Close', 'AAPL')`."""
    name = re.sub(r"^\(['\"](.*)['\"], ['\"](.*)['\"]\)$", r"\1|\2", name.strip())
    cuts = [match.start() for match in re.finditer(r"[|._: -]", name)]
    # The longest field is tried first, so that `AAPL Adj Close` is not the close of `AAPL Adj`.
    for symbol, part in [(name[:cut], name[cut + 1 :]) for cut in cuts[-3:]] + [
        (name[cut + 1 :], name[:cut]) for cut in reversed(cuts[:3])
    ]:
        if symbol.strip() and meaning_of(part) in _BESIDE_A_SYMBOL:
            return symbol.strip(), part
    return None
