"""Worker processes that end with this one. Unlike multiprocessing, loky neither forks nor reruns a script."""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

import loky

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class WorkerPool:
    """Each worker calls `prepare` first, and its libraries use so many `threads`."""

    def __init__(self, workers: int, prepare: Callable[[], object], *, threads: int) -> None:
        self._pipe = Pipe(duplex=False)
        limits = dict.fromkeys(_THREAD_LIMITS, str(threads))
        self._pool = loky.ProcessPoolExecutor(
            workers, initializer=_start, initargs=(prepare, self._pipe[0]), env=limits
        )
        self.submit = self._pool.submit

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)
        for end in self._pipe:
            end.close()


def _start(prepare: Callable[[], object], parent: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A Ctrl-C is the parent's to report.
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    prepare()


def _exit_with(parent: Any) -> None:
    # Nothing is ever sent. The pipe closes when the parent ends, even by kill -9.
    with suppress(EOFError, OSError):
        parent.recv_bytes()
    os._exit(1)
