"""Array types, and the checks that turn a user's numbers into arrays."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from mofo.errors import InputError

Array: TypeAlias = NDArray[Any]


def floats(name: str, value: ArrayLike, *, infinite: bool = False) -> Array:
    """Return a float copy of `value`. NaN is refused, and so is infinity unless allowed."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers only") from None
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    if not infinite and np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value")
    return array


def in_order(name: str, value: Any, labels: pd.Index, prefix: str = "") -> Any:
    """Put a Series or DataFrame that is labelled by input into the order of `labels`.

    A lower layer's labels may lack its `prefix`. Anything unlabelled is taken to be in order.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    for axis, given in enumerate(value.axes):
        if given.inferred_type == "string":
            given = pd.Index([prefix + label.removeprefix(prefix) for label in given])
            for label in (*given.symmetric_difference(labels), *given[given.duplicated()]):
                raise InputError(f"{name} must name each of its inputs once; check {label!r}")
            value = value.take(given.get_indexer(labels), axis=axis)
    return value


def weights(name: str, value: ArrayLike, size: int) -> Array:
    """Return a scalar, diagonal or symmetric matrix as a vector if diagonal, else as a matrix."""
    array = floats(name, value)
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} must be a scalar, {size} numbers or a {size} × {size} matrix, "
            f"not of shape {array.shape}"
        )
    if array.ndim == 1:
        return array
    if np.count_nonzero(array) == np.count_nonzero(array.diagonal()):
        return array.diagonal().copy()
    if np.abs(array - array.T).max() > 1e-9 * np.abs(array).max():
        raise InputError(f"{name} must be symmetric")
    return (array + array.T) / 2
