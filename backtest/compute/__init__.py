"""One `map` for windows, sweeps and bootstraps: in this process, on local cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import TypeVar

from tailedge.backtest.compute import _local as local
from tailedge.backtest.compute._cluster import NoSchedulerError as NoSchedulerError
from tailedge.backtest.compute._cluster import cluster_runner
from tailedge.backtest.settings import ComputeSettings
from tailedge.backtest.side_processes import in_a_task, side_processes
from tailedge.core.jobs.progress import Progress, reported, silent
from tailedge.core.jobs.runner import InProcess, Runner, run_each
from tailedge.research.kernel.threads import own_threads_only
from tailedge.strategies.settings import BUILT_IN

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def compute_map(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    compute: ComputeSettings | None = None,
    *,
    label: str = "Computing",
    progress: Progress = silent,
) -> list[Result]:
    """`[function(shared, item) for item in items]`, wherever `compute` says.

    `shared` travels to each worker once. `function` must draw any randomness from its arguments, so that
    the place where it runs changes nothing. A map inside a task runs in that task's process.
    """
    results = dict(compute_each(function, shared, items, compute, label=label, progress=progress))
    return [results[position] for position in range(len(results))]


def compute_each(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    compute: ComputeSettings | None = None,
    *,
    label: str = "Computing",
    progress: Progress = silent,
) -> Iterator[tuple[int, Result]]:
    """Like `compute_map`, but yield each item's position and result as soon as it is ready."""
    compute, listed = compute or ComputeSettings(), list(items)
    if not listed:
        return
    if compute.scheduler:
        with open_runner(shared, compute) as run:
            yield from run_each(run, function, listed, label, progress)
    else:
        # A traceback would keep it, and so its processes, alive.
        with closing(local.on_cores(function, shared, listed, compute.workers)) as results:
            yield from reported(results, len(listed), label, progress)


def for_strategies(compute: ComputeSettings | None, names: Iterable[str]) -> ComputeSettings | None:
    """Your own strategy stays in this process unless you say otherwise: another would import it afresh."""
    stated = compute and (compute.workers or compute.scheduler)
    return compute if stated or set(names) <= set(BUILT_IN) else ComputeSettings(workers=1)


@contextmanager
def on_every_core(compute: ComputeSettings | None, threads: int | None) -> Iterator[None]:
    """For a whole run. Whoever states workers or threads gets no others."""
    with own_threads_only(), side_processes(sharing=not (threads or (compute and compute.workers))):
        yield


def open_runner(job: Shared, compute: ComputeSettings | None) -> AbstractContextManager[Runner[Shared]]:
    """For a job of several rounds of tasks: the cluster if there is one, and otherwise this process."""
    if compute is None or not compute.scheduler or in_a_task.get():
        return nullcontext(InProcess(job))
    return cluster_runner(job, compute.scheduler, compute.timeout)
