"""The errors that mofo raises, and the checks of plain arguments that raise them."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the cause: the argument, or the table, index and column."""


class StepFailed(RuntimeError):
    """A power flow or a QP has no answer. `simulate` ends the run and keeps the reason."""


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float if it is a finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must lie in [{low:g}, {high:g}], not {value}")
    return float(value)


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` as a float if it lies in (0, high]."""
    checked = number(name, value)
    if not 0 < checked <= high:
        allowed = "be above 0" if high == math.inf else f"lie in (0, {high:g}]"
        raise InputError(f"{name} must {allowed}, not {value}")
    return checked


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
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
