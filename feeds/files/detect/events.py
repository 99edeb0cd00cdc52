"""Tell the rows of an order book from trades. Only a trade's price is a price that was paid."""

from collections.abc import Mapping

from tailedge.feeds.files.column_names import normalise
from tailedge.feeds.files.description import Events
from tailedge.feeds.files.detect.content import Positions, sample_numbers
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table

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


def find_events(table: Table, names: Mapping[int, str], fields: Positions, *, chosen: bool) -> Events | None:
    """The column that marks the rows which are no trades, if the table has such rows.

    Rows that each give one level of a book are refused, since the best prices would need the book rebuilt,
    unless the user has `chosen` their price.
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
