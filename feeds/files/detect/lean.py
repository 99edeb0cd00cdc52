"""QuantConnect Lean's files, which have no header. Their names and folders say what they hold."""

import re

import numpy as np

from tailedge.core.time import MILLISECOND
from tailedge.feeds.files.description import Layout
from tailedge.feeds.files.detect.content import sample_numbers
from tailedge.feeds.files.table import Table

_BY_DAY = re.compile(
    r"\d{8}_.+_(?:(?:second|minute)_(trade|quote)|(?:tick_(trade|quote)|(trade|quote)_tick))[._].*"
)
_WHOLE = re.compile(r".*/(?:equity|forex|crypto|cfd)/\w+/(?:hour|daily)/[^/]+\.zip/[^/]+")
_SYMBOL = r"(?:\d{8}_)?(.+?)(?:(?:_(?:second|minute|tick|trade|quote))+(_.+)?)?$"
_UNSCALED = {"forex", "crypto", "cryptofuture", "cfd", "future", "index"}
_ZONES = {
    "oanda": "UTC",
    "fxcm": "Etc/GMT+5",
    "crypto": "UTC",
    "cryptofuture": "UTC",
    "india": "Asia/Kolkata",
}
_COLUMNS = {
    ("bars", "trade", 6): "time open high low close volume",
    ("bars", "quote", 11): "time - - - bid bid_size - - - ask ask_size",
    ("ticks", "trade", 3): "time last volume",
    ("ticks", "trade", 6): "time last volume - - suspicious",
    ("ticks", "quote", 3): "time bid ask",
    **{("ticks", "quote", width): "time bid bid_size ask ask_size" for width in (5, 6, 7, 8)},
}


def lean_layout(table: Table) -> Layout | None:
    path = table.full_path.as_posix().lower()
    by_day = _BY_DAY.fullmatch(table.full_path.name.lower())
    if table.has_header or not (by_day or _WHOLE.fullmatch(path)):
        return None
    width = len(table.names) - (not table.texts(len(table.names) - 1, 1))
    kind = "ticks" if by_day and not by_day[1] else "bars"
    holding = next(filter(None, by_day.groups())) if by_day else "trade" if width == 6 else "quote"
    if (columns := _COLUMNS.get((kind, holding, width))) is None:
        return None
    folders = path.split("/")[-7:-1]
    # Shares and their options are priced in whole ten-thousandths of a dollar.
    priced = [at for at, name in enumerate(columns.split()) if name in ("close", "last", "bid", "ask")]
    whole = not any((np.modf(sample_numbers(table, at))[0] > 0).any() for at in priced)
    scaled = whole and not _UNSCALED.intersection(folders)
    zone = next(
        (_ZONES[name] for name in folders[::-1] if name in _ZONES), "America/New_York" if scaled else None
    )
    return Layout(
        "Lean",
        "open" if kind == "bars" else None,
        zone,
        columns=columns,
        file=_SYMBOL,
        ticks="each" if kind == "ticks" else None,
        changes_only=(kind, holding) == ("ticks", "quote") and width > 3,
        price_unit=1e-4 if scaled else None,
        clock_unit=MILLISECOND if by_day else None,
    )
