"""Plain threads for work that releases the GIL. Unlike Numba's pool, they are safe in any worker process."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numba
from threadpoolctl import threadpool_limits

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def thread_count(threads: int | None) -> int:
    """Numba's default follows the process's CPU affinity, and NUMBA_NUM_THREADS where that is set."""
    return threads or int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def thread_map(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int | None
) -> Iterator[_Result]:
    """`map` on threads. An interrupt or an error cancels the items not yet begun."""
    workers = min(thread_count(threads), len(items))
    if workers <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def own_threads_only() -> Iterator[None]:
    """BLAS threads spin as they wait. Beside ours, or on a busy machine, that costs ten times the work."""
    with threadpool_limits(1, "blas"):
        yield
