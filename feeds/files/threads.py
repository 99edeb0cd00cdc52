"""Arrow, zlib and NumPy release the interpreter's lock, so threads spread reading over the cores."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import pyarrow as pa

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_NAME = "tailedge-reader"


def map_ahead(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, but a few items are worked on ahead of the one asked for. Errors come in order too."""
    rest = iter(items)
    first = list(islice(rest, 2))
    threads = min(pa.cpu_count(), _MOST_THREADS)
    # Inside such a thread the cores are busy already.
    if len(first) < 2 or threads < 2 or threading.current_thread().name.startswith(_NAME):
        yield from map(function, chain(first, rest))
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads, _NAME) as pool:
        for item in chain(first, rest):
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
