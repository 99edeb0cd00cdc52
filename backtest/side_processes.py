"""Processes beside this one, for the Python that threads cannot overlap: windows, trials, fills and vectorbt.

They only save time. This process works on while they start, and whatever one of them fails to do, for any
reason, is done again here, where its error can be seen. This module imports nothing heavy, so that the first
can be started at once.
"""

import gc
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from multiprocessing import Pipe
from queue import SimpleQueue
from time import monotonic
from typing import Any, TypeVar

import cloudpickle
import loky

from tailedge.core.jobs.memory import free_memory
from tailedge.core.jobs.workers import WorkerPool

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_PROCESS_BYTES = 500_000_000  # What one takes by itself. Beside larger bars, memory matters more than time.
_SECONDS_TO_REPAY = 5.0  # A new process spends a few on imports and on loading compiled code.

_kept: list[Any] = []  # In a side process: the function and the value that the items of a `share` have.
_crew: ContextVar["_Crew | None"] = ContextVar("crew", default=None)
in_a_task = ContextVar("in_a_task", default=False)
"""So that a map inside a task hands nothing out."""


def run_task(function: Callable[[Shared, Item], Result], shared: Shared, item: Item) -> Result:
    token = in_a_task.set(True)
    try:
        return function(shared, item)
    finally:
        in_a_task.reset(token)


@contextmanager
def side_processes(*, for_vectorbt: bool = False, sharing: bool = True) -> Iterator[None]:
    """Keep them until the outermost such block ends. Without `sharing`, they get no item of a `share`.

    One `for_vectorbt` starts at once, since that import alone takes as long as a small backtest.
    """
    with ExitStack() as stack:
        if (crew := _crew.get()) is None:
            stack.callback(_crew.reset, _crew.set(crew := stack.enter_context(closing(_Crew()))))
        crew.sharing = sharing
        if for_vectorbt and "vectorbt" not in sys.modules and loky.cpu_count() > 1:
            crew.add("vectorbt", "tailedge.backtest._vectorbt", "tailedge.backtest.run")
        yield


def make_room_for(size: int) -> None:
    """End them all if the bars have very many bytes."""
    if (crew := _crew.get()) and size > _PROCESS_BYTES:
        crew.close()


def start(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """Begin `function(*arguments)` if a side process has vectorbt. Call the answer to get the result."""
    work, crew = partial(function, *arguments), _crew.get()
    if not (crew and crew.processes and crew.processes[0].has_vectorbt):
        return work
    pending = crew.processes[0].queue(_Process.ask, cloudpickle.dumps(work))

    def result() -> Result:
        with suppress(Exception):
            found: Result = pending.result()
            return found
        return work()

    return result


def share(
    function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
) -> Iterator[tuple[int, Result]]:
    """Each item's position and `function(shared, item)`, in any order. Running side processes begin now.

    This process takes items too while the results are read, and starts others if enough work is left.
    """
    crew = _crew.get()
    job = _Job(function, shared, items, crew or _Crew())
    job.hand_out()
    return job.results(ends_crew=crew is None)


class _Job:
    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], crew: "_Crew"
    ) -> None:
        self._terms, self._items, self._crew = (function, shared), items, crew
        self._left, self._done = deque(range(len(items))), SimpleQueue[tuple[int, Any]]()
        self._helping = 0
        self._alone = in_a_task.get() or not crew.sharing

    def hand_out(self, *, grow: bool = False) -> None:
        crew = self._crew
        if self._alone or len(self._left) < 2 or not (grow or crew.processes):
            return
        with suppress(Exception):  # What cannot be sent is done here.
            buffers: list[Any] = []
            cloudpickle.dumps(self._terms, protocol=5, buffer_callback=buffers.append)
            if (size := sum(memoryview(buffer).nbytes for buffer in buffers)) > _PROCESS_BYTES:
                return
            affordable = len(crew.processes) + int(free_memory() / 2 / (_PROCESS_BYTES + 4 * size))
            for _ in range(
                len(crew.processes), grow * min(loky.cpu_count() - 1, len(self._left), affordable)
            ):
                crew.add()
            if idle := crew.processes[self._helping :]:
                terms = cloudpickle.dumps(
                    self._terms
                )  # Now, since this thread goes on to change the objects.
                for process in idle:
                    process.queue(self._feed, terms)
                self._helping += len(idle)

    def results(self, *, ends_crew: bool) -> Iterator[tuple[int, Any]]:
        quickest = float("inf")
        try:
            for _ in self._items:
                position, result = self._next()
                if result is _Job:
                    began, result = monotonic(), run_task(*self._terms, self._items[position])
                    # The first item may pay for compiling.
                    quickest = min(quickest, monotonic() - began)
                    if quickest * len(self._left) > _SECONDS_TO_REPAY * (1 + self._helping):
                        self.hand_out(grow=True)
                yield position, result
        finally:
            self._left.clear()
            if ends_crew:
                self._crew.close()

    def _next(self) -> tuple[int, Any]:
        """A finished item, or else one to do here, which has this class in place of its result."""
        with suppress(IndexError):
            if self._done.empty():
                return self._left.popleft(), _Job
        return self._done.get()

    def _feed(self, process: "_Process", terms: bytes) -> None:
        if not self._left:
            return
        # No item is taken until the process is ready, so that nobody waits for its imports.
        process.ask(pickle.dumps(partial(_keep, terms)))
        with suppress(IndexError):  # No item is left.
            while True:
                position, result = self._left.pop(), _Job
                try:
                    result = process.ask(cloudpickle.dumps(partial(_on_kept, self._items[position])))
                finally:
                    self._done.put((position, result))
        process.ask(pickle.dumps(partial(_keep, pickle.dumps(()))))


class _Crew:
    def __init__(self) -> None:
        self.processes, self.sharing = list[_Process](), True

    def add(self, *modules: str) -> None:
        with suppress(OSError):
            self.processes.append(_Process(modules))

    def close(self) -> None:
        while self.processes:
            self.processes.pop().close()


class _Process:
    def __init__(self, modules: Sequence[str]) -> None:
        self.has_vectorbt = "vectorbt" in modules
        # Its own line, since loky replaces a worker whose memory grows between two of loky's tasks.
        self._line, theirs = Pipe()
        with theirs:
            self._pool = WorkerPool(1, partial(_serve, theirs, modules), threads=1)
            self._pool.submit(int)  # loky starts a worker with its first task.
        self._sender = ThreadPoolExecutor(1)

    def queue(self, work: Callable[["_Process", bytes], Any], question: bytes) -> Future[Any]:
        return self._sender.submit(work, self, question)

    def ask(self, question: bytes) -> Any:
        """Raises if the work did, or the process has ended."""
        self._line.send_bytes(question)
        return pickle.loads(self._line.recv_bytes())

    def close(self) -> None:
        self._sender.shutdown(wait=False, cancel_futures=True)
        self._pool.close()
        self._sender.shutdown()
        self._line.close()


def _keep(terms: bytes) -> None:
    _kept[:] = pickle.loads(terms)


def _on_kept(item: Any) -> Any:
    return run_task(_kept[0], _kept[1], item)


def _serve(line: Any, modules: Sequence[str]) -> None:
    gc.set_threshold(100_000)  # As in the commands.
    if modules:
        # Where ccxt is installed, vectorbt spends a quarter of its import on it, for one type hint.
        sys.modules["ccxt"] = None  # type: ignore[assignment]
    for name in modules:
        import_module(name)
    gc.freeze()
    with suppress(EOFError, OSError):
        while True:
            work, answer = line.recv_bytes(), b""  # That cannot be loaded, which tells of a failure.
            with suppress(Exception):
                answer = cloudpickle.dumps(pickle.loads(work)())
            line.send_bytes(answer)
