"""What a controller must respect: the limits of its inputs and of its outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mofo.core.checks import Array, InputError, floats, read_only

ROUNDING = 1e-9  # a limit that is passed by less than this still holds
UNLIMITED = 1e6  # a wider range is no limit: pandapower and MATPOWER write ±1e9 for that
NO_FLOW = 1e-6  # a smaller flow has no reliable direction; it counts as active power

VECTORS = ("u_min", "u_max", "y_min", "y_max", "flow_max", "u_rows_max")


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits of one controller. An infinite value means no limit.

    The vector y has two parts. It starts with scalars, such as voltages. It ends with complex
    flows, each as two entries: its real and its imaginary part.

    Parameters
    ----------
    u_min, u_max
        Unit limits, one for each input. They always hold.
    y_min, y_max
        Grid limits, one for each scalar in y.
    flow_max
        Grid limits, one on the size of each flow in y.
    u_rows, u_rows_max
        Further unit limits, ``u_rows @ u <= u_rows_max``, such as an inverter's rating. They
        always hold.
    """

    u_min: Any
    u_max: Any
    y_min: Any = ()
    y_max: Any = ()
    flow_max: Any = ()
    u_rows: Any = None
    u_rows_max: Any = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of y and u, which is the shape of the sensitivity."""
        return len(self.y_min) + 2 * len(self.flow_max), len(self.u_min)

    def scalars(self, y: Array) -> Array:
        """Return the first part of `y`."""
        return y[: len(self.y_min)]

    def flows(self, y: Array) -> Array:
        """Return the second part of `y`, with each pair of entries as one complex number."""
        pairs = np.asarray(y[len(self.y_min) :], dtype=float)
        return pairs.view(complex)  # the same memory, read as (real, imaginary), with no copy

    def clip(self, u: Array) -> Array:
        """Return the nearest point between `u_min` and `u_max`."""
        return np.minimum(np.maximum(u, self.u_min), self.u_max)

    def room(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return the distance b to each limit, and the direction of each flow.

        First come the upper limits of the scalars, the flows and `u_rows`, and then their lower
        limits. A negative distance is a violation.

        The limit |f| ≤ max of a flow f is not linear. With the measured direction e = f / |f|, it
        is replaced by −max ≤ Re(conj(e) f) ≤ max. So a fixed H still holds when a flow reverses.
        """
        scalars = self.scalars(y)
        flows = self.flows(y)
        size = abs(flows)
        direction = np.divide(flows, size, out=np.ones_like(flows), where=size > NO_FLOW)
        along = (direction.conj() * flows).real  # this is |f|, unless f is nearly zero
        row_values = 0 if self.u_rows is None else self.u_rows @ u
        no_limit = np.full(len(self.u_rows_max), np.inf)

        to_upper = (self.y_max - scalars, self.flow_max - along, self.u_rows_max - row_values)
        to_lower = (scalars - self.y_min, self.flow_max + along, no_limit)
        b = np.concatenate((*to_upper, *to_lower))
        b[np.isnan(b)] = np.inf  # an output with no reading has no limit
        return b, direction

    def linearised(self, u: Array, y: Array, H: Any) -> tuple[Array, Array]:
        """Return A and b such that A Δu ≤ b states every limit other than `u_min` and `u_max`."""
        b, direction = self.room(u, y)
        H = np.asarray(H)
        H_scalars = H[: len(self.y_min)]
        H_flows = H[len(self.y_min) :]
        H_real, H_imaginary = H_flows[0::2], H_flows[1::2]
        H_along = direction.real[:, None] * H_real + direction.imag[:, None] * H_imaginary

        blocks = [H_scalars, H_along]
        if self.u_rows is not None:
            blocks.append(self.u_rows @ np.eye(len(u)))  # the product makes sparse rows dense
        A = np.vstack(blocks + blocks)  # the upper limits, and then the lower ones
        A[len(A) // 2 :] *= -1
        return A, b

    def violation(self, u: Array, y: Array) -> float:
        """Return the length of the vector of all violations. It is 0 if the limits hold."""
        b, _ = self.room(u, y)
        return float(np.linalg.norm(np.minimum(b, 0)))

    def broken_by(self, u: Array, y: Array) -> bool:
        """Tell whether `y` breaks a grid limit or `u` one of `u_rows`. NaN breaks nothing."""
        scalars = self.scalars(y)
        values = np.concatenate((scalars, -scalars, abs(self.flows(y))))
        return bool(np.count_nonzero(values > self._highest_values)) or self.rows_broken_by(u)

    @cached_property
    def _highest_values(self) -> Array:
        # One comparison with one array is the quickest test, and nearly every step needs it.
        return np.concatenate((self.y_max, -self.y_min, self.flow_max)) + ROUNDING

    def rows_broken_by(self, u: Array) -> bool:
        """Tell whether `u` breaks one of `u_rows`, by more than a solver's answer may."""
        if self.u_rows is None:
            return False
        return bool((self.u_rows @ u > self.u_rows_max + 10 * ROUNDING).any())

    def same_shape(self, new: "Limits") -> "Limits":
        """Return `new` if it can take the place of these limits, or else raise an error."""
        if new is not self and (new.shape != self.shape or len(new.y_min) != len(self.y_min)):
            raise InputError("new limits must be for the same inputs and outputs")
        return new

    def differ_from(self, other: "Limits") -> bool:
        if other is self:
            return False
        if not all(np.array_equal(getattr(self, name), getattr(other, name)) for name in VECTORS):
            return True
        if self.u_rows is other.u_rows or len(self.u_rows_max) == 0:
            return False
        return bool(abs(self.u_rows - other.u_rows).max() > 0)

    def __post_init__(self) -> None:
        """Check the arguments, and keep them as arrays. A frozen dataclass needs `__setattr__`."""
        for name in VECTORS:
            array = floats(name, getattr(self, name), infinite=True)
            if array.ndim != 1:
                raise InputError(f"{name} must be a list of numbers")
            object.__setattr__(self, name, read_only(array))
        _check_range("u", self.u_min, self.u_max)
        _check_range("y", self.y_min, self.y_max)
        if (self.flow_max < 0).any():
            raise InputError("flow_max must not be negative")
        if self.u_rows is not None or len(self.u_rows_max):
            shape = len(self.u_rows_max), len(self.u_min)
            object.__setattr__(self, "u_rows", _as_rows(self.u_rows, shape))


def _check_range(name: str, low: Array, high: Array) -> None:
    if len(low) != len(high):
        raise InputError(f"{name}_min has {len(low)} entries, {name}_max has {len(high)}")
    crossed = low > high
    if crossed.any():
        i = crossed.argmax()
        raise InputError(f"{name}_min[{i}] = {low[i]} is above {name}_max = {high[i]}")


def _as_rows(rows: Any, shape: tuple[int, int]) -> Any:
    if np.shape(rows) != shape:
        raise InputError(f"u_rows must have the shape {shape}")
    is_sparse = hasattr(rows, "tocsr")  # a SciPy matrix, which stays sparse
    if not is_sparse:
        return floats("u_rows", rows)
    rows = rows.tocsr()
    floats("u_rows", rows.data)  # refuses NaN
    return rows


def span(low: Array, high: Array) -> float:
    """Return the length of the vector of the limited inputs' ranges, or 1 if that is zero."""
    ranges = high - low
    return float(np.linalg.norm(ranges[ranges < UNLIMITED])) or 1.0
