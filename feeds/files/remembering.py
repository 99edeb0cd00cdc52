"""Steps that parse whole tables, done once for as long as the tables' files stay as they are."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from tailedge.feeds.cache import session
from tailedge.feeds.cache._codec import Kinds
from tailedge.feeds.files.table import Table

Value = TypeVar("Value")


def remembered(tables: Sequence[Table], key: Any, compute: Callable[[], Value], kinds: Kinds = ()) -> Value:
    """`compute()`, with all that it would add to the tables' notes and warnings.

    `key` must hold everything that the result depends on, apart from the tables and the settings.
    """
    origins = [table.origin for table in tables if table.origin]
    if len(origins) < len(tables) or sum(table.size for table in tables) < session.LEAST_BYTES:
        return compute()
    inputs = [
        (origin.digest, table.name, str(table.full_path), table.findings())
        for table, origin in zip(tables, origins, strict=True)
    ]
    value, findings = origins[0].cache.part(
        [key, inputs],
        [origin.path for origin in origins],
        lambda: (compute(), [table.findings() for table in tables]),
        kinds,
    )
    for table, found in zip(tables, findings, strict=True):
        table.restore(found)
    return value


def worth_an_entry(items: Sequence[Value], size: Callable[[Value], int]) -> Iterator[Sequence[Value]]:
    """The items in runs that are just large enough to cache. More items change none but the last run."""
    start = total = 0
    for stop, item in enumerate(items, 1):
        total += size(item)
        if total >= session.LEAST_BYTES or stop == len(items):
            yield items[start:stop]
            start, total = stop, 0
