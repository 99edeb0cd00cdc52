"""Chinese futures products, and what a symbol's spelling says about its contract.

`products.csv` has today's terms and `product_changes.csv` the earlier ones; docs/calendars.md gives sources.
"""

import csv
import re
from dataclasses import dataclass
from datetime import date
from functools import cache, lru_cache
from importlib.resources import files
from typing import Literal, NamedTuple

# Each exchange under the names that CTP, JoinQuant, Tushare and Wind give it.
_EXCHANGES = r"SHFE|INE|DCE|CZCE|CFFEX|GFEX|XSGE|XINE|XDCE|XZCE|CCFX|SHF|ZCE|CZC|CFX|CFE|GFE"
_SYMBOL = re.compile(
    rf"""(?:KQ\.(?P<tqsdk>[MI])[@_]|(?P<tongdaxin>\d\d\#))?
    (?:(?P<before>{_EXCHANGES})[._])?
    (?P<code>[A-Z]{{1,2}}?)(?P<average>[-_]F)?
    (?:[._]?(?P<tail>\d{{1,4}}|L[89]|HOT|2ND|MAIN)(?P<average_month>(?<=\d{{4}})F)?)?
    (?:[._](?P<after>{_EXCHANGES}))?""",
    re.VERBOSE | re.IGNORECASE,
)
_MAIN = {"HOT", "2ND", "MAIN", "88", "9999", "L8", "0"}
_SMOOTHED = {"888", "889", "99", "8888", "L9"}

Series = Literal["bare", "dated", "main", "smoothed"]


@dataclass(frozen=True)
class Product:
    """A futures product today. A lot is worth `multiplier` times the price, which moves by `tick`."""

    code: str
    exchange: str
    sector: str
    multiplier: float
    tick: float
    name: str


@dataclass(frozen=True)
class Contract:
    """What a symbol names: one delivery month, the main contract, an index or adjusted series, or unsaid."""

    product: Product
    series: Series
    month: str
    """The digits of a dated contract, as in 2405 or Zhengzhou's 405; otherwise empty."""
    certain: bool
    """False for a bare code such as MA, which is also a US share."""


class Change(NamedTuple):
    """A change of terms, and the terms before it. `day` is the first trading day after, counted from 1970."""

    day: int
    multiplier: float
    tick: float


def _rows(table: str) -> list[list[str]]:
    return list(csv.reader(files("tailedge.core").joinpath(table).read_text("utf-8").splitlines()[1:]))


@cache
def products() -> dict[str, Product]:
    """The table, by upper-case code."""
    return {
        code.upper(): Product(code, exchange, sector, float(multiplier), float(tick), name)
        for code, exchange, sector, multiplier, tick, name in _rows("products.csv")
    }


@cache
def changes_of(product: Product) -> list[Change]:
    """Oldest first."""
    return sorted(
        Change((date.fromisoformat(day) - date(1970, 1, 1)).days, float(multiplier), float(tick))
        for code, day, multiplier, tick in _rows("product_changes.csv")
        if code == product.code
    )


@lru_cache(maxsize=4096)
def contract_of(symbol: str) -> Contract | None:
    match = _SYMBOL.fullmatch(symbol.strip())
    if not match:
        return None
    # Dalian's monthly averages are products of their own: l2602F is a month of l_f, and not of l.
    code = match["code"].upper() + ("_F" if match["average"] or match["average_month"] else "")
    if not (product := products().get(code)):
        return None
    tail, tqsdk = (match["tail"] or "").upper(), (match["tqsdk"] or "").upper()
    if tail in _MAIN or tqsdk == "M":
        return Contract(product, "main", "", tail != "0")
    if tail in _SMOOTHED or tqsdk == "I":
        return Contract(product, "smoothed", "", True)
    if len(tail) >= 3 and tail.isdigit() and 1 <= int(tail[-2:]) <= 12:
        # Only Zhengzhou writes the year as one digit, so A001 is no soybean contract.
        return (
            Contract(product, "dated", tail, True) if len(tail) == 4 or product.exchange == "CZCE" else None
        )
    return None if tail else Contract(product, "bare", "", bool(match["before"] or match["after"]))


def product_of(symbol: str) -> Product | None:
    """The Chinese futures product behind a symbol, in any common vendor's spelling.

    A bare code is taken at its word, although `C`, `MA` and `V` are also US shares.

    Examples
    --------
    >>> product_of("SHFE.rb2405").multiplier
    10.0
    >>> product_of("BTC_USDT") is None
    True
    """
    contract = contract_of(symbol)
    return contract.product if contract else None
