"""The fields of a bar, declared once. Files, the wire, the recording and the accounts work from this list."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

SYMBOL_CHARACTERS = 200
"""The longest name that a symbol may have, in a file or on the wire."""


class Field(NamedTuple):
    """One number, or flag, that a bar holds for each symbol."""

    kind: Literal["price", "ratio", "size", "rate", "flag"]
    """A price or a ratio is above zero, a size is zero or more, and a rate has either sign. Unknown is NaN,
    or False for a flag."""
    merge: Literal["first", "last", "max", "min", "sum", "product", "any"]
    """How the values of short bars give that of the longer bar which they make up."""
    stored: bool = True
    """Whether files, the wire and the recording carry it. Otherwise it is built from ticks for one run."""


# A journal marks a bar's fields by their place among the stored ones, so a new field goes after those.
FIELDS = {
    "close": Field("price", "last"),
    "bid": Field("price", "last"),
    "ask": Field("price", "last"),
    "volume": Field("size", "sum"),
    "open": Field("price", "first"),
    "roll": Field("flag", "any"),
    "high": Field("price", "max"),
    "low": Field("price", "min"),
    "upper_limit": Field("price", "last"),
    "lower_limit": Field("price", "last"),
    "suspended": Field("flag", "any"),
    "bid_size": Field("size", "last"),
    "ask_size": Field("size", "last"),
    "share_ratio": Field("ratio", "product"),
    "scale_jump": Field("ratio", "product"),
    "funding_rate": Field("rate", "sum"),
    "hit_price": Field("price", "min"),
    "hit_volume": Field("size", "min"),
    "lift_price": Field("price", "max"),
    "lift_volume": Field("size", "min"),
    "late_bid": Field("price", "last", stored=False),
    "late_ask": Field("price", "last", stored=False),
    "late_age": Field("size", "last", stored=False),
}
STORED = tuple(name for name, field in FIELDS.items() if field.stored)
PRICES = tuple(name for name, field in FIELDS.items() if field.kind == "price")
NUMBERS = tuple(name for name, field in FIELDS.items() if field.kind != "flag")


def blank(name: str, shape: int | tuple[int, ...]) -> NDArray[Any]:
    """An array for the named field in which nothing is known."""
    return np.full(shape, False if FIELDS[name].kind == "flag" else np.nan)
