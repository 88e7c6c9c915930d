"""What a study minimises: the paper's two objectives, a user's own, and weighted sums.

An objective is what a user states. Its method `_cost` puts it on the arrays of one layer, as a
`Cost`, which has the value, the gradient and the curvature. Each cost stands beside its objective.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from mofo.core.checks import Array, floats
from mofo.core.controller import total_gradient
from mofo.core.metric import weights
from mofo.errors import InputError, in_order, listed, number, whole_number
from mofo.grid.grid import Grid
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net
from mofo.solvers.sensitivity import Sensitivity


class Cost(ABC):
    """An objective on one layer's arrays: a function of u and y, joined as z = (u, y)."""

    @abstractmethod
    def value(self, u: Array, y: Array, reference: Array) -> Array:
        """Return Φ, for one u and y or for a stack of them."""

    @abstractmethod
    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array | None, Array | None]:
        """Return the derivatives by u and by y, with None for zero."""

    @abstractmethod
    def root(self, u: Array, y: Array) -> sparse.csr_array:
        """Return R such that RᵀR is the second derivative by z."""

    def of_ports(self, x: Array, off: Array) -> Array | float:
        """Return the part of Φ that no input can change, from the ports and which are off."""
        return 0.0

    def total_gradient(self, u: Array, y: Array, reference: Array, H: Sensitivity) -> Array:
        return total_gradient(*self.gradient(u, y, reference), H)

    def factor(self, sensitivity: Sensitivity, u: Array, y: Array) -> Array:
        """Return F such that FᵀF is the second derivative by u, in the linear model."""
        return through(self.root(u, y), sensitivity)


class Addable(ABC):
    """One of mofo's objectives. They can be added, and multiplied by a weight."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to `__rmul__`

    @abstractmethod
    def _cost(self, grid: Grid) -> Cost:
        """Return this objective for the top layer, whose model is `grid`."""

    def _named_powers(self, net: Net) -> list[str]:
        """Name each power that must be measured for it."""
        return []

    def __add__(self, other: Any) -> "WeightedSum":
        return WeightedSum((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: Any) -> "WeightedSum":
        earlier = () if isinstance(other, int) and other == 0 else terms_of(other)  # as in sum()
        return WeightedSum((*earlier, *terms_of(self)))

    def __mul__(self, weight: float) -> "WeightedSum":
        weight = number("an objective's weight", weight, 0)
        return WeightedSum(tuple((weight * own, term) for own, term in terms_of(self)))

    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class FollowSchedule(Addable):
    r"""Stay near the schedule: the objective of congestion management.

    .. math:: \Phi = (p - p^\mathrm{nom})^\top A\, (p - p^\mathrm{nom}) + q^\top B\, q

    The schedule is each unit's own power in the net, or its profile.

    Parameters
    ----------
    p_weight, q_weight
        A and B: each a scalar, a diagonal or a positive semidefinite matrix, over the top
        layer's P inputs and Q inputs in the order of `Study.inputs`. A Series or
        DataFrame with the inputs' labels may be in any order.

    Examples
    --------
    >>> import mofo
    >>> mofo.FollowSchedule(p_weight=10.0)  # use reactive power before curtailing
    FollowSchedule(p_weight=10.0, q_weight=1.0)
    """

    p_weight: Any = 1.0
    q_weight: Any = 1.0

    def __post_init__(self) -> None:
        for name in ("p_weight", "q_weight"):
            given = getattr(self, name)
            array = floats(name, given)
            if isinstance(given, pd.Series | pd.DataFrame):
                object.__setattr__(self, name, given.copy())
            else:
                object.__setattr__(self, name, array if array.ndim else float(array))

    def _cost(self, grid: Grid) -> Cost:
        return ScheduleCost(self, grid.ports[: grid.inputs])


class ScheduleCost(Cost):
    """`FollowSchedule`: u is (p, q), and the reference is (schedule, 0). Other inputs are free."""

    def __init__(self, objective: FollowSchedule, inputs: pd.DataFrame) -> None:
        parts = []
        for name, quantity in (("p_weight", "p_mw"), ("q_weight", "q_mvar")):
            labels = inputs.index[inputs.quantity == quantity]
            part = weights(name, in_order(name, getattr(objective, name), labels), len(labels))
            levels = part if part.ndim == 1 else np.linalg.eigvalsh(part)
            if levels.min(initial=0.0) < -1e-12 * levels.max(initial=0.0):
                raise InputError(f"{name} must be positive semidefinite")
            parts.append(part)
        parts.append(np.zeros(len(inputs) - sum(map(len, parts))))
        if all(part.ndim == 1 for part in parts):
            self.weight = np.concatenate(parts)
        else:
            self.weight = block_diag(*(np.diag(p) if p.ndim == 1 else p for p in parts))

    def _weighted(self, miss: Array) -> Array:
        return miss * self.weight if self.weight.ndim == 1 else miss @ self.weight

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return (self._weighted(u - reference) * (u - reference)).sum(axis=-1)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array, None]:
        return 2.0 * self._weighted(u - reference), None

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        if self.weight.ndim == 1:
            return picking(np.arange(len(u)), np.sqrt(2 * self.weight.clip(0)), len(u) + len(y))
        return root_of(2 * self.weight) @ sparse.eye_array(len(u), len(u) + len(y), format="csr")


@dataclass(frozen=True, kw_only=True)
class TrackInterface(Addable):
    r"""Bring the flow at one interface to a target: the objective of flexibility dispatch.

    .. math:: \Phi = (p_\mathrm{set} - p_\mathrm{PCC})^2 + (q_\mathrm{set} - q_\mathrm{PCC})^2

    Parameters
    ----------
    p_mw, q_mvar
        The target.
    trafo, line, ext_grid
        The index of one of these. The flow is that into the transformer's HV side, into the
        line's from side, or out of the external grid.

    Examples
    --------
    >>> import mofo
    >>> mofo.TrackInterface(trafo=0, p_mw=10.0, q_mvar=3.0).element
    ('trafo', 0)
    """

    p_mw: float
    q_mvar: float
    trafo: int | None = None
    line: int | None = None
    ext_grid: int | None = None

    def __post_init__(self) -> None:
        number("p_mw", self.p_mw)
        number("q_mvar", self.q_mvar)
        whole_number(*self.element)

    @property
    def element(self) -> tuple[str, int]:
        """The table and the index of the interface."""
        named = {"trafo": self.trafo, "line": self.line, "ext_grid": self.ext_grid}
        given = [(table, index) for table, index in named.items() if index is not None]
        if len(given) != 1:
            raise InputError("TrackInterface needs exactly one of trafo=, line= and ext_grid=")
        return given[0]

    def _cost(self, grid: Grid) -> Cost:
        return TrackingCost(grid.outputs)


class TrackingCost(Cost):
    """`TrackInterface`, and the cost of a lower layer: the reference is the interface's (P, Q)."""

    def __init__(self, outputs: Measurements) -> None:
        self.rows = outputs.meter(0)

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return ((y[..., self.rows] - reference) ** 2).sum(axis=-1)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[None, Array]:
        by_y = np.zeros(len(y))
        p = self.rows.start
        q = self.rows.stop - 1
        by_y[p], by_y[q] = 2 * (y[p] - reference[0]), 2 * (y[q] - reference[1])
        return None, by_y

    def factor(self, sensitivity: Sensitivity, u: Array, y: Array) -> Array:
        return np.sqrt(2) * sensitivity[self.rows]

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        return picking(len(u) + np.arange(len(y))[self.rows], np.sqrt(2), len(u) + len(y))


@dataclass(frozen=True, eq=False, repr=False)
class WeightedSum(Addable):
    terms: tuple[tuple[float, Any], ...]

    def __post_init__(self) -> None:
        if sum(isinstance(term, TrackInterface) for _, term in self.terms) > 1:
            raise InputError("a sum of objectives can hold only one TrackInterface")

    def __repr__(self) -> str:
        return " + ".join(f"{w!r} * " * (w != 1) + repr(term) for w, term in self.terms)

    def _cost(self, grid: Grid) -> Cost:
        return SumCost([(weight, cost_of(term, grid)) for weight, term in self.terms])


class SumCost(Cost):
    """Its reference is the schedule, followed by the target if it has one."""

    def __init__(self, terms: list[tuple[float, Cost]]) -> None:
        self.terms = terms

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return np.sum(
            [w * cost.value(u, y, part_for(cost, u, reference)) for w, cost in self.terms], axis=0
        )

    def of_ports(self, x: Array, off: Array) -> Array | float:
        return sum(weight * cost.of_ports(x, off) for weight, cost in self.terms)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array, Array]:
        by_u, by_y = np.zeros(len(u)), np.zeros(len(y))
        for weight, cost in self.terms:
            parts = cost.gradient(u, y, part_for(cost, u, reference))
            for total, part in zip((by_u, by_y), parts, strict=True):
                if part is not None:
                    total += weight * part
        return by_u, by_y

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        return sparse.vstack([np.sqrt(w) * cost.root(u, y) for w, cost in self.terms], "csr")


def terms(cost: Cost) -> list[tuple[float, Cost]]:
    return cost.terms if isinstance(cost, SumCost) else [(1.0, cost)]


def part_for(term: Cost, u: Any, reference: Array) -> Array:
    """Return what one term of a cost follows."""
    return reference[..., -2:] if isinstance(term, TrackingCost) else reference[..., : u.shape[-1]]


def terms_of(objective: Any) -> tuple[tuple[float, Any], ...]:
    """Return the weight and the objective of each term, or refuse what is no objective."""
    if isinstance(objective, type) or not isinstance(objective, Addable | Objective):
        raise InputError(
            "objective must be one of mofo's, such as FollowSchedule(), an object with signals, "
            f"value and gradient, or a weighted sum of these, not {objective!r}"
        )
    return objective.terms if isinstance(objective, WeightedSum) else ((1.0, objective),)


def term_of(objective: Any, kind: type) -> Any:
    """Return the first term of this kind, or None."""
    return next((term for _, term in terms_of(objective) if isinstance(term, kind)), None)


@runtime_checkable
class Objective(Protocol):
    """A user's own cost, as a function of the values z of some named inputs and outputs.

    It may also have a method ``curvature(z)``, which returns the second derivative.
    """

    @property
    def signals(self) -> Sequence[str]: ...

    def value(self, z: Array, /) -> float: ...

    def gradient(self, z: Array, /) -> Any: ...


def signals_of(grid: Grid) -> dict[str, tuple[int, float]]:
    """Return each signal's position in z, and the factor from that entry to the signal's unit.

    A source's power is in per unit in y. It has a second name, in MW or Mvar.
    """
    outputs = grid.outputs
    rows = grid.inputs + np.arange(outputs.size)[outputs.source_powers]
    in_mva = {
        name: (at, outputs.base_mva) for name, at in zip(outputs.source_labels, rows, strict=True)
    }
    names = [*grid.ports.index[: grid.inputs], *outputs.names]
    return in_mva | {name: (at, 1.0) for at, name in enumerate(names)}


class CostOfSignals(Cost):
    """A cost that depends on some named entries of z."""

    def __init__(self, grid: Grid, names: Sequence[str]) -> None:
        known = signals_of(grid)
        at, self.scale = np.reshape([known[name] for name in names], (-1, 2)).T
        self.at = at.astype(int)
        self.size = grid.inputs + grid.outputs.size

    def signals(self, u: Array, y: Array) -> Array:
        return np.concatenate((u, y), axis=-1)[..., self.at] * self.scale

    @abstractmethod
    def slopes(self, signals: Array) -> Array:
        """Return the derivative by each signal."""

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array, Array]:
        both = np.bincount(self.at, self.slopes(self.signals(u, y)) * self.scale, self.size)
        return both[: len(u)], both[len(u) :]


class SignalCost(CostOfSignals):
    """The cost of a user's `Objective`."""

    def __init__(self, objective: Objective, grid: Grid) -> None:
        self._objective = objective
        signals = signals_of(grid)
        if not (names := listed(objective.signals)):
            raise InputError("the objective must name at least one signal")
        for name in names:
            if str(name) not in signals:
                raise InputError(
                    f"the objective names {name!r}, which is neither an input of the top layer "
                    "nor one of its outputs. Outputs are named like 'bus.7.vm_pu', "
                    "'line.3.from.active' and 'ext_grid.0.p_mw'"
                )
        super().__init__(grid, names)
        self._check(self.signals(grid.start[: grid.inputs], grid.y_start), names)

    def _check(self, z: Array, names: tuple[str, ...]) -> None:
        """Compare the gradient with the slopes of the value, to both sides of the start."""
        if (lost := np.isnan(z)).any():
            raise InputError(f"the objective names {names[lost.argmax()]!r}, which has no reading")
        value = self._objective.value(z.copy())
        if value is None or np.ndim(value) or not np.isfinite(value):
            raise InputError(f"the objective's value must be one finite number, not {value!r}")
        nudges = np.diag(1e-5 * np.maximum(abs(z), 1))
        sides = np.array(
            [
                [(self._objective.value(z + d) - value) / d.sum() for d in sign * nudges]
                for sign in (-1, 1)
            ]
        )
        given = self.slopes(z)
        miss = abs(given - given.clip(sides.min(axis=0), sides.max(axis=0)))
        if (wrong := miss > 0.01 * abs(sides).max() + 1e-9 * abs(value)).any():
            at = wrong.argmax()
            raise InputError(
                f"the objective's gradient for {names[at]!r} is {given[at]:.4g} at the start, but "
                f"its value has the slope {sides[:, at].mean():.4g}"
            )

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return np.apply_along_axis(
            lambda z: float(self._objective.value(z)), -1, self.signals(u, y)
        )

    def slopes(self, z: Array) -> Array:
        slopes = np.asarray(self._objective.gradient(z), dtype=float)
        if slopes.shape != z.shape:
            raise InputError(f"the objective's gradient must be {len(z)} numbers, not {slopes}")
        return slopes

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        z = np.nan_to_num(self.signals(u, y))
        if hasattr(self._objective, "curvature"):
            second = self._objective.curvature(z)
        else:
            nudges = 1e-5 * np.eye(len(z))
            slopes = [(self.slopes(z + d) - self.slopes(z - d)) / 2e-5 for d in nudges]
            second = floats("the objective's gradient", slopes)
            second = (second + second.T) / 2
        second = weights("the objective's curvature", second, len(z))
        rows = root_of(np.diag(second) if second.ndim == 1 else second)
        return rows @ picking(self.at, self.scale, self.size)


def cost_of(objective: Any, grid: Grid) -> Cost:
    if isinstance(objective, Addable):
        return objective._cost(grid)
    return SignalCost(objective, grid)


def named_powers(objective: Any, net: Net) -> list[tuple[str, int, str]]:
    """List the table, index and quantity of each power that must be measured for an objective."""
    names: list[Any] = []
    for _, term in terms_of(objective):
        names += term._named_powers(net) if isinstance(term, Addable) else listed(term.signals)
    powers = [re.fullmatch(r"(\w+)\.(\d+)\.(p_mw|q_mvar)", str(name)) for name in names]
    return [(power[1], int(power[2]), power[3]) for power in powers if power]


def through(root: sparse.csr_array, sensitivity: Sensitivity) -> Array:
    """Turn rows that multiply a change of z into rows that multiply a move of u."""
    inputs = sensitivity.shape[1]
    by_y = root[:, inputs:]
    used = np.unique(by_y.indices)
    return root[:, :inputs].toarray() + by_y[:, used] @ sensitivity[used]


def root_of(second: Array) -> sparse.csr_array:
    """Return R such that RᵀR is this second derivative, along the directions that curve up."""
    levels, directions = np.linalg.eigh(second)
    curved = levels > 1e-9 * abs(levels).max()
    return sparse.csr_array((directions[:, curved] * np.sqrt(levels[curved])).T)


def picking(at: Array, factors: Array | float, size: int) -> sparse.csr_array:
    """Return rows that each take one entry of a vector, times a factor."""
    values = np.broadcast_to(factors, len(at))
    return sparse.csr_array((values, (np.arange(len(at)), at)), (len(at), size))
