"""Whether a table holds ticks, how they are ordered and count volume, and which of them are trades."""

from collections.abc import Mapping, Set
from contextlib import closing

import numpy as np

from tailedge.core.time import MINUTE, SECOND, Times, nanoseconds
from tailedge.errors import DataError
from tailedge.feeds.files.column_names import PRICE_COLUMNS, normalise
from tailedge.feeds.files.description import BY_COLUMN_NAME, BY_LAYOUT, BY_ROWS, DEFAULT_BAR, Events
from tailedge.feeds.files.detect.content import Positions, sample_numbers
from tailedge.feeds.files.parse.clock import is_newest_first
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.rows import Batch, RowReader, Values
from tailedge.feeds.files.parse.stamps import end_gap
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table
from tailedge.feeds.settings import DataSettings

_BYTES_A_SYMBOL = 1 << 15
_ROWS_OF_EVIDENCE = 80
_SAMPLES_A_BAR = 10
_SIZES = ("size", "qty", "quantity", "amount")
_SNAPSHOT = {"last", "bid", "ask"}
_KINDS = ("action", "type", "event", "eventtype", "ticktype", "msgtype", "messagetype", "updatetype", "类型")
_TRADES = {"trade", "trades", "last", "match", "execution", "成交"}
_UPDATES = {
    "add",
    "cancel",
    "modify",
    "insert",
    "update",
    "delete",
    "remove",
    "clear",
    "quote",
    "撤单",
    "委托",
}
_SIDES = {"bid", "ask", "bids", "asks", "best_bid", "best_ask", "b", "a"}
# All its actions but T. A fill, F, repeats the trade for each resting order.
_DATABENTO = frozenset("acmrfn")
_BOOK_COLUMNS = {"issnapshot", "updatetype", "updateaction", "firstupdateid", "level", "pricelevel", "depth"}


def detect_ticks(reader: RowReader, sample: Batch, settings: DataSettings) -> ParsedFile | None:
    """The table as a tick file, if its rows are trades or quotes as they came and not bars."""
    description, fields = reader.description, reader.description.groups[0].fields.keys()
    sure = bool(description.layout.ticks) or "cumulative_volume" in fields
    if description.layout.sampled:
        if _are_bars_already(sample.stamps, nanoseconds(settings.bar or DEFAULT_BAR)):
            return None
        sure = True
    elif description.events:
        sure |= bool(np.isnan(sample.series[0].values["last"]).any())
    elif not sure and settings.duplicates == "error" and not reader.table.metadata:
        _refuse_candled_ticks(reader, sample)
        sure = not fields & {"open", "return"} and _share_seconds(sample)
    closes = "close" in fields and not (sample.stamps % SECOND).any()
    if not sure and (closes or fields & {"open", "return"} or reader.table.metadata):
        return None
    sample = _of_one_symbol(reader, sample)
    if not sure and not _are_ticks(np.unique(sample.stamps), fields):
        return None
    description.newest_first = is_newest_first(sample.stamps)
    description.ticks = "cumulative" if _is_cumulative(reader, sample.series[0].values) else "each"
    if fields & {"volume", "cumulative_volume"}:
        by_name = "cumulative_volume" in fields
        description.reasons["ticks"] = (
            BY_COLUMN_NAME if by_name else BY_LAYOUT if description.layout.ticks else BY_ROWS
        )
    return ParsedFile(reader.table, description, [sample])


def _are_bars_already(stamps: Times, bar: int) -> bool:
    """Whether prices were sampled at whole seconds, and too seldom to show a bar's open, high and low."""
    steps = np.abs(np.diff(stamps))
    usual = int(np.median(steps)) if len(steps) else bar
    return usual * _SAMPLES_A_BAR > bar and usual % SECOND == 0 and np.mean(steps != usual) < 0.5


def _share_seconds(sample: Batch) -> bool:
    """Whether one symbol often has several prices in a second, as ticks without their milliseconds have."""
    series = sample.series[0]
    prices = next(series.values[name] for name in PRICE_COLUMNS if name in series.values)
    if series.codes is not None or not (sample.stamps % MINUTE).any():
        return False
    again = np.diff(sample.stamps) == 0
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(prices) / prices[1:])[again]
    # Prices far apart are those of two symbols.
    return bool(len(moves) > max(3, len(again) / 5) and (moves > 0).any() and not (moves > 0.01).any())


def _refuse_candled_ticks(reader: RowReader, sample: Batch) -> None:
    """Some programs write each trade as a candle. Bars of a fixed volume look alike, so we ask."""
    fields, series = reader.description.groups[0].fields, sample.series[0]
    price = next((name for name in ("close", "last") if name in fields), None)
    if not price or "open" not in fields or series.codes is not None or not (sample.stamps % SECOND).any():
        return
    if np.diff(series.values[price])[np.diff(sample.stamps) == 0].any() and not end_gap(sample.stamps):
        raise DataError(
            f"{reader.table.name} has candles that share a time. If each row is a trade, set data.columns "
            f"to {{last: {fields[price] + 1}}}. Otherwise set data.duplicates."
        )


def _is_cumulative(reader: RowReader, values: Values) -> bool:
    """Whether volume counts the whole day so far: by the column, the layout, or its never falling."""
    description = reader.description
    if "cumulative_volume" in values or "volume" not in values:
        return True
    if description.layout.ticks:
        return description.layout.ticks == "cumulative"
    if description.events or normalise(reader.table.names[description.groups[0].fields["volume"]]) in _SIZES:
        return False
    steps = np.diff(values["volume"][np.isfinite(values["volume"])]) * (-1 if description.newest_first else 1)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    # Snapshots mostly count the day, so there a few rows are evidence enough.
    return rises >= max(1, 2 * falls) if values.keys() >= _SNAPSHOT else rises > max(2, 10 * falls)


def _are_ticks(stamps: Times, fields: Set[str]) -> bool:
    if end_gap(stamps) or not (stamps % (30 * SECOND)).any():
        return False
    steps = np.diff(stamps)
    grain = int(np.gcd.reduce(steps))
    regular = float(np.mean(steps == grain)) if len(steps) else 1.0
    if "close" in fields:
        return grain < SECOND and regular < 0.5
    if not (stamps % (15 * SECOND)).any():
        return fields >= _SNAPSHOT and regular < 0.95
    return grain < SECOND or grain % SECOND > 0 or regular < 0.95 or fields >= _SNAPSHOT


def _of_one_symbol(reader: RowReader, sample: Batch) -> Batch:
    """The first rows of the busiest symbol, under the names of all.

    Where symbols take turns, a table's first rows hold only their stale snapshots and auctions, which show
    neither the order nor the rhythm of the ticks.
    """
    if (codes := sample.series[0].codes) is None:
        return sample
    if np.bincount(codes).max() < _ROWS_OF_EVIDENCE // 2:
        with closing(reader.batches(_BYTES_A_SYMBOL * len(sample.series[0].symbols))) as batches:
            sample = max(sample, next(batches), key=lambda batch: len(batch.stamps))
    if (codes := sample.series[0].codes) is None:
        return sample
    return sample.take(np.flatnonzero(codes == np.bincount(codes).argmax())[:_ROWS_OF_EVIDENCE])


def find_events(table: Table, names: Mapping[int, str], fields: Positions, *, chosen: bool) -> Events | None:
    """The column that marks the rows which are no trades, if the table has such rows.

    Only a trade's price was paid. Rows that each give one level of a book are refused, since the best prices
    would need the book rebuilt, unless the user has `chosen` their price.
    """
    if "last" not in fields or "open" in fields:
        return None
    positions = {normalise(name): at for at, name in names.items()}
    if "suspicious" in positions:
        return Events(positions["suspicious"], frozenset({"1", "true"}))
    kinds = {name: _words(table, positions[name]) for name in _KINDS if name in positions}
    for name, words in kinds.items():
        if name == "action" and words and words <= {"t", *_DATABENTO}:
            return Events(positions[name], _DATABENTO)
        # Alone, bid and ask may be the sides of trades.
        if words & _TRADES or (words and words <= _UPDATES and "bid" in fields):
            return Events(positions[name], frozenset(_UPDATES | _SIDES))
    if chosen or fields.keys() & {"bid", "ask"}:
        return None
    sided = "side" in positions and _words(table, positions["side"]) <= _SIDES
    emptied = sided and "volume" in fields and (sample_numbers(table, fields["volume"]) == 0).any()
    updated = any(words <= _UPDATES and words - {"update", "quote"} for words in kinds.values())
    if emptied or updated or ("side" in positions and positions.keys() & _BOOK_COLUMNS):
        raise NotBarsError(
            f"{table.name} holds the levels or updates of an order book, which tailedge does not rebuild. "
            "Export trades, quotes or book snapshots with a row for each time. If its rows are trades, "
            f"set data.columns to {{last: {fields['last'] + 1}}}."
        )
    return None


def _words(table: Table, position: int) -> set[str]:
    return {cell.lower() for cell in table.texts(position)}
