"""Tasks on this machine's cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextvars import ContextVar
from functools import partial
from time import process_time, thread_time
from typing import Any

import cloudpickle
import loky

from tailedge.core.jobs.workers import WorkerPool
from tailedge.errors import TailedgeError

Task = Callable[[Any, Any], Any]
Finished = Iterator[tuple[int, Any]]

# A new process spends several seconds on imports and on loading compiled code.
_SECONDS_TO_REPAY_A_POOL = 20.0
_BYTES_FOR_COPIES = 2 << 30

_job: tuple[Task, Any]
in_a_task = ContextVar("in_a_task", default=False)
"""So that a map inside a task starts no second pool."""


def on_cores(function: Task, shared: Any, items: Sequence[Any], workers: int | None) -> Finished:
    if in_a_task.get() or (workers is not None and min(workers, len(items)) == 1):
        return enumerate(run_task(function, shared, item) for item in items)
    if workers is None:
        return _pool_if_worthwhile(function, shared, items)
    return _in_pool(function, shared, dict(enumerate(items)), workers)


def _pool_if_worthwhile(function: Task, shared: Any, items: Sequence[Any]) -> Finished:
    """Run in this process, and switch to a pool once the remaining work outweighs starting one."""
    serial_seconds, workers = 0.0, None
    for position, item in enumerate(items):
        own, all_threads = thread_time(), process_time()
        result = run_task(function, shared, item)
        own, all_threads = thread_time() - own, process_time() - all_threads
        yield position, result
        # The first task pays for compiling. One that keeps other threads busy gains nothing from a pool.
        if position and all_threads < 1.5 * own:
            serial_seconds += own
        left = len(items) - position - 1
        if left > 1 and serial_seconds * left > _SECONDS_TO_REPAY_A_POOL * position > 0:
            workers = workers or _affordable_workers(shared)
            if workers > 1:
                rest = dict(enumerate(items[position + 1 :], position + 1))
                yield from _in_pool(function, shared, rest, workers)
                return


def _affordable_workers(shared: Any) -> int:
    """One for each core, or as many as may hold a copy of the shared arrays."""
    buffers: list[Any] = []
    size = len(cloudpickle.dumps(shared, protocol=5, buffer_callback=buffers.append))
    size += sum(memoryview(buffer).nbytes for buffer in buffers)
    return max(1, min(int(loky.cpu_count()), _BYTES_FOR_COPIES // size))


def _in_pool(function: Task, shared: Any, items: dict[int, Any], workers: int) -> Finished:
    workers = min(workers, len(items))
    pool = WorkerPool(
        workers, partial(_start_worker, function, shared), threads=max(1, loky.cpu_count() // workers)
    )
    try:
        positions = {pool.submit(_run_in_worker, item): position for position, item in items.items()}
        for future in as_completed(positions):
            yield positions.pop(future), future.result()
    except loky.BrokenProcessPool as error:
        raise TailedgeError(
            "A worker process died, most often for lack of memory. Set compute.workers lower, or to 1."
        ) from error
    finally:
        pool.close()


def _start_worker(function: Task, shared: Any) -> None:
    global _job
    _job = function, shared


def _run_in_worker(item: Any) -> Any:
    return run_task(*_job, item)


def run_task(function: Task, shared: Any, item: Any) -> Any:
    token = in_a_task.set(True)
    try:
        return function(shared, item)
    finally:
        in_a_task.reset(token)
