"""Tasks on this machine's cores."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import as_completed
from functools import partial
from typing import Any

import loky

from tailedge.backtest.side_processes import in_a_task, run_task, share
from tailedge.core.jobs.workers import WorkerPool
from tailedge.errors import TailedgeError

Task = Callable[[Any, Any], Any]
Finished = Iterator[tuple[int, Any]]

_job: tuple[Task, Any]


def on_cores(
    function: Task, shared: Any, items: Sequence[Any], workers: int | None
) -> Generator[tuple[int, Any], None, None]:
    if in_a_task.get() or (workers is not None and min(workers, len(items)) == 1):
        yield from enumerate(run_task(function, shared, item) for item in items)
    else:
        yield from _in_pool(function, shared, items, workers) if workers else share(function, shared, items)


def _in_pool(function: Task, shared: Any, items: Sequence[Any], workers: int) -> Finished:
    workers = min(workers, len(items))
    pool = WorkerPool(
        workers, partial(_start_worker, function, shared), threads=max(1, loky.cpu_count() // workers)
    )
    try:
        positions = {pool.submit(_run_in_worker, item): position for position, item in enumerate(items)}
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
