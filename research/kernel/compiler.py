"""How the kernel's functions are compiled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from zlib import crc32

from numba.extending import register_jitable

from tailedge.core.jobs.compiling import cached_njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """For functions that only the kernel calls."""
    register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)
    return function


def entry_point(function: _Function) -> _Function:
    """For what Python calls. It is cached on disk together with everything that it calls."""
    # Numba's cache watches only the function's own file. It is kept by name, so the name covers the rest.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{crc32(sources):08x}"
    return cached_njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
