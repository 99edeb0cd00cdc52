"""Numbered blocks of records that move to a temporary file once they are large."""

import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.jobs.memory import require_disk
from tailedge.errors import DataError

Records = NDArray[Any]

_BYTES_IN_MEMORY = 16 << 20
_REMEDY = "Free some space, or set the environment variable TMPDIR to a folder with more."


class Spool:
    """The file has no name, so the system removes it however the process ends.

    Blocks may arrive in any order, and one may be replaced by another of the same size.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[int, tuple[int, int, np.dtype[Any]]] = {}
        self._end = 0

    def __setitem__(self, number: int, block: Records) -> None:
        if number not in self._places:
            self._places[number] = self._end, len(block), block.dtype
            self._end += block.nbytes
        try:
            self._file.seek(self._places[number][0])
            self._file.write(block.tobytes())
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"The pairs cannot be kept in {tempfile.gettempdir()}: {error.strerror}. {_REMEDY}"
            ) from None

    def __getitem__(self, number: int) -> Records:
        start, length, kind = self._places[number]
        block = np.empty(length, kind)
        self._file.seek(start)
        self._file.readinto(block.view(np.uint8).data)
        return block

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Records]:
        return (self[number] for number in range(len(self)))


def require_spool(size: float, job: str) -> None:
    if size > _BYTES_IN_MEMORY:
        require_disk(size, Path(tempfile.gettempdir()), job, _REMEDY)
