"""Tasks on a Dask cluster."""

import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from tailedge.backtest.compute._local import Finished, Task
from tailedge.backtest.side_processes import run_task
from tailedge.core.jobs.runner import Job, Runner
from tailedge.core.version import installed_version
from tailedge.errors import ConfigError, TailedgeError

_POLL_SECONDS = 1.0
# Numba's default threading layer aborts the process if two threads enter it, so tasks take turns.
_one_at_a_time = threading.Lock()


class NoSchedulerError(ConfigError):
    """The cluster cannot be reached, and has been given no work."""


@dataclass(frozen=True, slots=True)
class _Opaque:
    """Keeps Dask from searching a value for futures and rebuilding its containers."""

    value: Any


@contextmanager
def cluster_runner(job: Job, address: str, timeout: float) -> Iterator[Runner[Job]]:
    with _connect(address, timeout) as client:
        with warnings.catch_warnings():
            # Scattered data is lost with its worker. As a task's argument, the scheduler can send it again.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(_receive, _Opaque(job), installed_version(), pure=False)
        yield _OnCluster(client, sent, address, timeout)


@dataclass(frozen=True)
class _OnCluster:
    client: Any
    job: Any
    address: str
    timeout: float
    is_remote: bool = True

    def __call__(self, task: Task, items: Sequence[Any]) -> Finished:
        from distributed import KilledWorker

        client, address = self.client, self.address
        work = [_Opaque((task, item)) for item in items]
        futures = client.map(_run, [self.job] * len(items), work, pure=False)
        positions = {future: position for position, future in enumerate(futures)}
        try:
            for future in _as_finished(client, futures, address, self.timeout):
                yield positions[future], future.result().value
                future.release()
        except KilledWorker as error:
            raise TailedgeError(
                f"One task killed several workers at {address} in turn. Give the workers more memory."
            ) from error
        except CancelledError as error:
            raise TailedgeError(
                f"The Dask scheduler at {address} went away. Start it, and run again."
            ) from error
        except ModuleNotFoundError as error:
            raise ConfigError(
                f"compute.scheduler: a worker at {address} lacks the module {error.name}. Install it there."
            ) from error


def _connect(address: str, timeout: float) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise NoSchedulerError('compute.scheduler needs Dask. Run: pip install "tailedge[dask]"') from None
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        # Dask quotes pieces of an address, in which a password can no longer be recognised.
        cause = type(error).__name__ if "@" in address else error
        raise NoSchedulerError(
            f"compute.scheduler: no Dask scheduler answers at {address} ({cause}). "
            "Start one with `dask scheduler`, or remove the setting to use local cores."
        ) from None


def _as_finished(client: Any, futures: list[Any], address: str, timeout: float) -> Iterator[Any]:
    """Like Dask's `as_completed`, which would wait for ever on a cluster without workers."""
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        had_workers_at, found = time.monotonic(), None
        while found is None:
            try:
                found = finished.get(timeout=_POLL_SECONDS)
            except Empty:
                if client.status == "running" and client.nthreads():
                    had_workers_at = time.monotonic()
                elif time.monotonic() - had_workers_at > timeout:
                    raise TailedgeError(
                        f"The Dask scheduler at {address} has had no worker for {timeout:g} s. "
                        f"Start some with `dask worker {address} --nthreads 1`, and run again."
                    ) from None
        yield found


def _receive(job: _Opaque, wanted: str) -> _Opaque:
    if (found := installed_version()) != wanted:
        raise ConfigError(
            f"compute.scheduler: a worker has tailedge {found}, and this machine {wanted}. Install the same."
        )
    return job


def _run(job: _Opaque, work: _Opaque) -> _Opaque:
    function, item = work.value
    with _one_at_a_time:
        return _Opaque(run_task(function, job.value, item))
