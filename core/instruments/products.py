"""Chinese futures products, and what a symbol's spelling says about its contract.

`products.csv` has today's terms and `product_changes.csv` the earlier ones; SOURCES.md gives sources.
"""

import csv
import re
from dataclasses import dataclass
from datetime import date
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, Literal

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
_ADJUSTED = {"888", "889"}
_INDEX = {"99", "8888", "L9"}

_TERMS = ("multiplier", "tick", "fee_bps", "fee_per_lot", "close_today_fee_bps", "close_today_fee_per_lot")

Series = Literal["bare", "dated", "main", "adjusted", "index"]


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


def _rows(table: str) -> list[dict[str, str]]:
    return list(csv.DictReader(files(__package__).joinpath(table).read_text("utf-8").splitlines()))


@cache
def products() -> dict[str, Product]:
    """The table, by upper-case code."""
    return {
        row["code"].upper(): Product(
            row["code"],
            row["exchange"],
            row["sector"],
            float(row["multiplier"]),
            float(row["tick"]),
            row["name"],
        )
        for row in _rows("products.csv")
    }


@cache
def product_rules() -> dict[str, list[dict[str, Any]]]:
    """Both tables by code, as rules of `markets.toml`."""
    found: dict[str, list[dict[str, Any]]] = {}
    for row in _rows("products.csv") + _rows("product_changes.csv"):
        rule: dict[str, Any] = {name: float(row[name]) for name in _TERMS if row[name]}
        until = {"until": date.fromisoformat(row["until"])} if "until" in row else {}
        found.setdefault(row["code"], []).append(rule | until)
    return found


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
    if tail in _ADJUSTED or tail in _INDEX or tqsdk == "I":
        return Contract(product, "adjusted" if tail in _ADJUSTED else "index", "", True)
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
