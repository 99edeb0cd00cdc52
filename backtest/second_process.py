"""A second process, for the Python that a thread could not overlap: vectorbt's import and valuing, and fills.

The import alone takes as long as a small backtest does. The process only saves time: work that it fails to
do, for any reason, is done again here, where its error can be seen. This module imports nothing heavy, so
that the process can be started first.
"""

import gc
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import loky

from tailedge.core.jobs.workers import WorkerPool

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_SHARED_BYTES = 250_000_000
_MOST_BYTES_BESIDE = 500_000_000  # The process itself takes up to 0.5 GB.

_process: "_Process | None" = None
_kept: list[Any] = []  # In the second process: what the items of a `start_each` share.


@contextmanager
def second_process() -> Iterator[None]:
    """Within this block, `start` and `start_each` hand their work to the second process."""
    global _process
    if "vectorbt" not in sys.modules and loky.cpu_count() > 1:
        with suppress(OSError):
            _process = _Process()
    try:
        yield
    finally:
        _stop()


def make_room_for(size: int) -> None:
    """Beside bars of many bytes, the process's memory matters more than the few seconds that it saves."""
    if size > _MOST_BYTES_BESIDE:
        _stop()


def _stop() -> None:
    global _process
    if _process:
        _process.close()
    _process = None


def start(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """Begin `function(*arguments)` if there is a second process. Call the answer to get the result."""
    work = partial(function, *arguments)
    if _process is None:
        return work
    return partial(_result, _process.submit(work), work)


def start_each(
    function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item], size: int
) -> Iterator[tuple[Item, Result]]:
    """Begin `function(shared, item)` for each item, unless `shared`, of `size` bytes, is too large to copy.

    The second process works from the first item. The iterator gives them from the last, and itself works out
    any that has not been begun.
    """
    if _process is None or not items or size > _MOST_SHARED_BYTES:
        return ((item, function(shared, item)) for item in reversed(items))
    _process.submit(partial(_keep, shared))
    started = [(item, _process.submit(partial(_on_kept, function, item))) for item in items]
    _process.submit(_keep)

    def finished(item: Item, pending: Future[Result]) -> Result:
        pending.cancel()
        return _result(pending, partial(function, shared, item))

    return ((item, finished(item, pending)) for item, pending in reversed(started))


def _result(pending: Future[Result], work: Callable[[], Result]) -> Result:
    with suppress(Exception):
        return pending.result()
    return work()


def _keep(*shared: Any) -> None:
    _kept[:] = shared


def _on_kept(function: Callable[[Any, Item], Result], item: Item) -> Result:
    return function(_kept[0], item)


class _Process:
    def __init__(self) -> None:
        self._pool = WorkerPool(1, _import_ahead, threads=1)
        self._pool.submit(int)  # loky starts a worker with its first task.
        # The pool would queue several at once, and none of those could be taken back.
        self._sender = ThreadPoolExecutor(1)

    def submit(self, work: Callable[[], Result]) -> Future[Result]:
        question = b""  # The process fails on it, and the work is done here.
        with suppress(Exception):
            question = pickle.dumps(work, 5)  # Now, since this thread goes on to change the objects.
        return self._sender.submit(lambda: self._pool.submit(_answer, question).result())

    def close(self) -> None:
        self._sender.shutdown(wait=False, cancel_futures=True)
        self._pool.close()


def _answer(question: bytes) -> Any:
    return pickle.loads(question)()


def _import_ahead() -> None:
    gc.disable()
    # Where ccxt is installed, vectorbt spends a quarter of its import on it, for one type hint.
    sys.modules["ccxt"] = None  # type: ignore[assignment]
    for name in ("vectorbt", "tailedge.backtest._vectorbt", "tailedge.backtest.verdict._delays"):
        import_module(name)
    gc.freeze()
    gc.enable()
