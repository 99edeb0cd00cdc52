"""Numba's compiler, with a cache on disk wherever one can be kept."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cached_njit(**options: Any) -> Callable[[_Function], _Function]:
    """`njit(cache=True)`, but a read-only install compiles in each run where that would fail to import."""

    def compile_lazily(function: _Function) -> _Function:
        try:
            return cast(_Function, njit(cache=True, **options)(function))
        except RuntimeError:  # Numba found no folder that it may write to.
            return cast(_Function, njit(**options)(function))

    return compile_lazily
