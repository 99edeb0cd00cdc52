"""Write a file so that a reader, or a crash, finds the old content or the new and nothing between."""

import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")
_PATIENCE_SECONDS = 2.0


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place once the block has written it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            flush_to_disk(written.fileno())
        when_free(lambda: scratch.replace(path))
    finally:
        scratch.unlink(missing_ok=True)
    _sync_folder(path.parent)


def when_free(action: Callable[[], _Result]) -> _Result:
    """Try for a moment. Windows refuses to replace a file that is open, or to open one being replaced."""
    end = time.monotonic() + _PATIENCE_SECONDS
    while sys.platform == "win32" and time.monotonic() < end:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def flush_to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There fsync stops at the drive's cache. Some file systems offer nothing more.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    # A rename is durable only once its folder is. Windows cannot open a folder, and needs no such step.
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush_to_disk(descriptor)
        finally:
            os.close(descriptor)
