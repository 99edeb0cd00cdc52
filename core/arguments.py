"""Checks on the arguments of public functions. Each raises InputError, which is a ValueError."""

from collections.abc import Collection, Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.bars import Floats
from tailedge.errors import InputError


def vector(name: str, values: ArrayLike) -> Floats:
    """A one-dimensional array of finite numbers."""
    array = numbers(name, values)
    if not array.ndim or array.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} has shape {array.shape}. Pass one series, of shape (n,).")
    return array.ravel()


def matrix(name: str, values: ArrayLike, *, missing: bool = False) -> Floats:
    """Rows of finite numbers, one column for each series. A single series becomes one column."""
    array = numbers(name, values, missing=missing)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}. Pass one column for each series, in shape (n, d).")
    return array.reshape(len(array), -1)


def numbers(name: str, values: ArrayLike, *, missing: bool = False) -> Floats:
    """A non-empty array of real numbers, of any shape. With `missing`, NaN is allowed."""
    try:
        array = _real(values)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not an array of real numbers. Leave out text and times, and give rows one length."
        ) from None
    if not array.size:
        raise InputError(f"{name} is empty. Pass at least one series with values.")
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        where = np.argwhere(np.atleast_1d(bad))[0]
        what = "NaN" if np.isnan(np.atleast_1d(array)[tuple(where)]) else "an infinite value"
        raise InputError(
            f"{name} holds {what} at position {', '.join(map(str, where))} ({bad.sum():,} in all). "
            "Drop the rows that are not finite; do not fill them with zero."
        )
    return array


def _real(values: Any) -> Floats:
    if isinstance(values, pd.Series | pd.DataFrame):
        if any(kind.kind in "mMc" for kind in pd.DataFrame(values).dtypes):
            raise TypeError
        return values.to_numpy(np.float64, na_value=np.nan)
    array = np.asanyarray(values)
    if array.dtype.kind not in "biufO":
        raise TypeError
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))


def same_length(**arrays: Floats) -> None:
    """Refuse arrays whose rows cannot be paired."""
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = " and ".join(f"{name} has {len(array):,} rows" for name, array in arrays.items())
        raise InputError(f"{lengths}. They must have the same length, row for row.")


def same_order(**given: object) -> None:
    """Rows are paired by position. Shifted slices mean that; the same labels in another order do not."""
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]) and indexes[0].isin(indexes[1]).all():
        raise InputError(
            f"{' and '.join(given)} have the same index in different orders, and rows pair by position. "
            "Sort both, or pass .to_numpy() if the order is meant."
        )


def probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}. Give a number strictly between 0 and 1, such as 0.99.")
    return float(value)


def count(name: str, value: object, least: int = 0) -> int:
    """A whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or not isinstance(value, Real) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value.__trunc__())


def choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str | Real) or value not in choices:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")


def labels(values: object, columns: int) -> tuple[Hashable, ...]:
    """The column names of a pandas object, else the column numbers."""
    if isinstance(values, pd.DataFrame):
        return tuple(values.columns)
    if isinstance(values, pd.Series) and values.name is not None:
        return (values.name,)
    return tuple(range(columns))


def shaped_like(given: Any, values: Floats) -> Any:
    """`values` in the shape of `given`, with its labels if it has any."""
    values = values.reshape(np.shape(given))
    if isinstance(given, pd.DataFrame):
        return pd.DataFrame(values, given.index, given.columns)
    return pd.Series(values, given.index, name=given.name) if isinstance(given, pd.Series) else values
