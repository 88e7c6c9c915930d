"""The errors that mofo raises, the checks of plain arguments, and the phrases in them."""

import math
import os
import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from mofo.core.checks import InputError, StepFailed, number, positive

__all__ = ["InputError", "StepFailed", "number", "positive"]

InputError.__module__ = __name__  # the name that tracebacks show, and that users import

FilePath: TypeAlias = str | os.PathLike[str]


def of_type(name: str, value: Any, kind: Any, wanted: str) -> Any:
    """Return `value` if it is of this `kind`, which `wanted` puts into words."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {value!r:.80}")
    return value


def as_path(name: str, value: object, wanted: str = "a path") -> Path:
    return Path(of_type(name, value, str | os.PathLike, wanted)).expanduser()


def whole_number(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InputError(f"{name} must be {allowed}, not {value}")
    return int(value)


def yes_or_no(name: str, value: object) -> bool:
    """Return `value` as a bool if it is True or False."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def listed(items: Any) -> tuple[Any, ...]:
    """Return several items, one item or None as a tuple."""
    if items is None:
        return ()
    return tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (items,)


def in_order(name: str, value: Any, labels: pd.Index, prefix: str = "") -> Any:
    """Put a Series or DataFrame that is labelled by input into the order of `labels`.

    A lower layer's labels may lack its `prefix`. Anything unlabelled is taken to be in order.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    for axis, given in enumerate(value.axes):
        if given.inferred_type == "string":
            given = pd.Index([prefix + label.removeprefix(prefix) for label in given])
            if wrong := [*given.symmetric_difference(labels), *given[given.duplicated()]]:
                raise InputError(f"{name} must name each of its inputs once; check {wrong[0]!r}")
            value = value.take(given.get_indexer(labels), axis=axis)
    return value


def some(table: str, indices: Any, most: int = 3) -> str:
    """Name a few elements.

    Examples
    --------
    >>> from mofo.errors import some
    >>> some("line", [4]), some("line", [4, 7]), some("line", range(9))
    ('line 4', 'line 4 and 7', 'line 0, 1, 2 and 6 more')
    """
    most += len(indices) == most + 1
    names = [str(index) for index in indices[:most]]
    *first, last = names + [f"{len(indices) - most:,} more"] * (len(indices) > most)
    words = f"{', '.join(first)} and {last}" if first else last
    return f"{table} {words}".lstrip()


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """Return a sentence, with a space before it, if one of the `known` names is near `word`."""
    names = {name.lower(): name for name in known}
    nearest = get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    return f" Did you mean {names[nearest[0]]!r}?" if nearest else ""


def stable_repr(value: object) -> str:
    """Return a repr that is the same in every process."""
    return re.sub(r" at 0x\w+", "", repr(value))
