"""What a controller must respect: the limits of its inputs and of its outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mofo.arrays import Array, floats
from mofo.errors import InputError

BROKEN = 1e-9  # a smaller excess is rounding
UNLIMITED = 1e6  # a wider range is no limit: pandapower and MATPOWER write ±1e9 for that


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits of one controller. An infinite value means no limit.

    Parameters
    ----------
    u_min, u_max
        Unit limits, one for each input. They always hold.
    y_min, y_max
        Grid limits on the leading entries of y, such as voltages.
    flow_max
        Grid limits on the size of complex flows. The flows close y, each as two entries: its
        real and its imaginary part.
    u_rows, u_rows_max
        Further unit limits, ``u_rows @ u <= u_rows_max``. They always hold.

    Examples
    --------
    >>> Limits(u_min=[0.0], u_max=[2.0], y_min=[0.95], y_max=[1.05]).y_max
    array([1.05])
    """

    u_min: Any
    u_max: Any
    y_min: Any = ()
    y_max: Any = ()
    flow_max: Any = ()
    u_rows: Any = None
    u_rows_max: Any = ()

    def __post_init__(self) -> None:
        for name in ("u_min", "u_max", "y_min", "y_max", "flow_max", "u_rows_max"):
            array = floats(name, getattr(self, name), infinite=True)
            if array.ndim != 1:
                raise InputError(f"{name} must be a list of numbers")
            array.flags.writeable = False  # solvers keep what they derive from it
            object.__setattr__(self, name, array)
        for name, low, high in (("u", self.u_min, self.u_max), ("y", self.y_min, self.y_max)):
            if len(low) != len(high):
                raise InputError(f"{name}_min has {len(low)} entries, {name}_max has {len(high)}")
            for at in np.flatnonzero(low > high):
                raise InputError(f"{name}_min[{at}] = {low[at]} is above {name}_max = {high[at]}")
        if (self.flow_max < 0).any():
            raise InputError("flow_max must not be negative")
        if self.u_rows is not None or len(self.u_rows_max):
            shape = (len(self.u_rows_max), len(self.u_min))
            if np.shape(self.u_rows) != shape:
                raise InputError(f"u_rows must have the shape {shape}")
            object.__setattr__(self, "u_rows", sparse.csr_array(self.u_rows, dtype=float))
            floats("u_rows", self.u_rows.data)

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of y and u, which is the shape of the sensitivity."""
        return len(self.y_min) + 2 * len(self.flow_max), len(self.u_min)

    def clip(self, u: Array) -> Array:
        """Return the nearest point between `u_min` and `u_max`."""
        return np.minimum(np.maximum(u, self.u_min), self.u_max)

    def broken_by(self, u: Array, y: Array) -> bool:
        """Tell whether `y` breaks a grid limit or `u` one of `u_rows`. NaN breaks nothing."""
        plain = len(self.y_min)
        head = y[:plain]
        sizes = np.concatenate((head, -head, abs(y[plain:].view(complex))))
        if np.count_nonzero(sizes > self._ceiling):
            return True  # count_nonzero is quicker than any
        return self.u_rows is not None and (self.u_rows @ u > self.u_rows_max + BROKEN).any()

    @cached_property
    def _ceiling(self) -> Array:
        return np.concatenate((self.y_max, -self.y_min, self.flow_max)) + BROKEN


def span(low: Array, high: Array) -> float:
    """Return the length of the vector of the limited inputs' ranges, or 1 if that is zero."""
    ranges = high - low
    return float(np.linalg.norm(ranges[ranges < UNLIMITED])) or 1.0
