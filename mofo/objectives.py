"""The paper's two cost functions, and their gradients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mofo.arrays import Array, floats, in_order, weights
from mofo.errors import InputError, number, whole


@dataclass(frozen=True, eq=False)
class FollowSchedule:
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
    >>> FollowSchedule(p_weight=10.0)  # use reactive power before curtailing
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


@dataclass(frozen=True, kw_only=True)
class TrackInterface:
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
    >>> TrackInterface(trafo=0, p_mw=10.0, q_mvar=3.0).element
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
        whole(*self.element)

    @property
    def element(self) -> tuple[str, int]:
        """The table and the index of the interface."""
        named = {"trafo": self.trafo, "line": self.line, "ext_grid": self.ext_grid}
        given = [(table, index) for table, index in named.items() if index is not None]
        if len(given) != 1:
            raise InputError("TrackInterface needs exactly one of trafo=, line= and ext_grid=")
        return given[0]


class ScheduleCost:
    """`FollowSchedule` on arrays: u is (p, q), and the reference is (schedule, 0)."""

    def __init__(self, objective: FollowSchedule, inputs: pd.DataFrame) -> None:
        parts = {}
        for name, quantity in (("p_weight", "p_mw"), ("q_weight", "q_mvar")):
            labels = inputs.index[inputs.quantity == quantity]
            given = in_order(name, getattr(objective, name), labels)
            part = parts[name] = weights(name, given, len(labels))
            levels = part if part.ndim == 1 else np.linalg.eigvalsh(part)
            if levels.min(initial=0.0) < -1e-12 * levels.max(initial=0.0):
                raise InputError(f"{name} must be positive semidefinite")
        self.weight: Array  # blockdiag(A, B), or just its diagonal
        if all(part.ndim == 1 for part in parts.values()):
            self.weight = np.concatenate(list(parts.values()))
        else:
            self.weight = block_diag(*(np.diag(p) if p.ndim == 1 else p for p in parts.values()))

    def _weighted(self, miss: Array) -> Array:
        return miss * self.weight if self.weight.ndim == 1 else miss @ self.weight

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return (self._weighted(u - reference) * (u - reference)).sum(axis=-1)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array, None]:
        return 2 * self._weighted(u - reference), None


class TrackingCost:
    """`TrackInterface` on arrays: y opens with the interface's P and Q."""

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return ((y[..., :2] - reference) ** 2).sum(axis=-1)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[None, Array]:
        by_y = np.zeros(len(y))
        by_y[0], by_y[1] = 2 * (y[0] - reference[0]), 2 * (y[1] - reference[1])
        return None, by_y
