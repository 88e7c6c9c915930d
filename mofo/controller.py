"""The control law: gradient, momentum, projection. Arrays in, arrays out."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mofo.arrays import Array, floats
from mofo.errors import InputError, positive
from mofo.limits import Limits
from mofo.metric import Metric, as_metric
from mofo.projection import Projection, Situation
from mofo.sensitivity import Sensitivity, SparseSensitivity

Gradient = Callable[[Array, Array, Any], tuple[Array | None, Array | None]]


@dataclass(frozen=True)
class Momentum:
    """The paper's law: average two gradients, step against them, and project.

    The paper's QP finds a direction σ and moves by ασ. That lands on the point within the limits
    that is nearest, in the norm of G, to u − α G⁻¹ g̃, which is how it is written here.
    """

    gain: float  # α
    beta: float

    def __call__(self, now: Situation, previous: Array | None) -> tuple[Array, Array]:
        averaged = now.gradient
        if previous is not None and self.beta != 1:
            averaged = self.beta * now.gradient + (1 - self.beta) * previous
        return now.project(now.u - self.gain * now.metric.solve(averaged)), now.gradient


class Algorithm(Protocol):
    """Any other law: from the situation and its own memory to set points and a new memory."""

    @property
    def gain(self) -> float:
        """What a move is divided by to give the direction σ."""

    def __call__(self, now: Situation, memory: Any, /) -> tuple[Array, Any]: ...


class Observation(NamedTuple):
    """What a controller learns in one step. All but `y` are optional.

    A new reference, new limits or a new sensitivity stay in force until the next one comes.

    Parameters
    ----------
    y
        The measured outputs. NaN marks a missing reading. The controller then uses the value
        that it had predicted, and ignores an output that it has never seen.
    u
        The measured inputs. Without them, the controller takes its last set points as delivered.
    reference
        Passed on to the gradient function: a schedule, or a request from above.
    limits, sensitivity
        Replace those that the controller was made with.

    Examples
    --------
    >>> Observation(y=[1.02, float("nan")], reference=[0.5]).u is None
    True
    """

    y: Any
    u: Any = None
    reference: Any = None
    limits: Limits | None = None
    sensitivity: Any = None


class State(NamedTuple):
    """All that a controller remembers between two steps."""

    u: Array
    reference: Any
    limits: Limits
    sensitivity: Sensitivity
    memory: Any = None  # the algorithm's own; in the paper's law, the last gradient
    expected: Array | None = None  # the outputs that the last move should bring
    feasible: bool = True  # False if the last QP had to break grid limits


class Controller:
    r"""Online Feedback Optimization with two-gradient momentum.

    With :math:`g_k = \nabla_u \Phi + H^\top \nabla_y \Phi` and :math:`g_{-1} = g_0`, a step is

    .. math::

        \tilde g &= \beta g_k + (1 - \beta) g_{k-1} \\
        \sigma &= \arg\min_w \lVert w + G^{-1} \tilde g \rVert_G^2 \\
        u &\leftarrow u + \alpha \sigma

    where :math:`u + \alpha w` keeps the unit limits and :math:`y + \alpha H w` the grid limits.
    If no :math:`w` keeps both, the grid limits give way, by least squares.

    Parameters
    ----------
    gradient
        A function of ``(u, y, reference)`` that returns the cost's gradients by u and by y.
        Either may be None, for zero.
    sensitivity
        H, with a row for each output and a column for each input.
    limits
        The unit and grid limits.
    alpha, beta
        The gain, and the weight of the newest gradient, both in (0, 1].
    metric
        G: a scalar, a diagonal, a matrix or a `Metric`.
    solver
        ``"fast"``; ``"cvxpy"``, the reference (OSQP); or ``"piqp"``, the whole sparse QP.
    algorithm
        Another law, in place of `alpha` and `beta`.

    Examples
    --------
    A generator wants to deliver 2 MW. Each MW lifts the voltage by 0.04 pu, up to 1.05 pu:

    >>> controller = Controller(
    ...     gradient=lambda u, y, schedule: (2 * (u - schedule), None),
    ...     sensitivity=[[0.04]],
    ...     limits=Limits(u_min=[0.0], u_max=[2.0], y_min=[0.95], y_max=[1.05]),
    ...     alpha=0.25,
    ...     beta=0.9,
    ... )
    >>> state = controller.start(u=[0.0], reference=2.0)
    >>> for _ in range(3):
    ...     u, state = controller.step(state, Observation(y=1.0 + 0.04 * state.u))
    ...     print(u.round(3))
    [1.]
    [1.25]
    [1.25]
    """

    def __init__(
        self,
        gradient: Gradient,
        sensitivity: Sensitivity | ArrayLike,
        limits: Limits,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        metric: Metric | ArrayLike = 1.0,
        solver: str = "fast",
        algorithm: Algorithm | None = None,
    ) -> None:
        self._gradient, self._limits, self._shape = gradient, limits, limits.shape
        self._sensitivity = self._checked(sensitivity)
        self._algorithm = choose_law(alpha, beta, algorithm)
        self._projection = Projection(as_metric(metric, self._shape[1]), limits, solver)

    def start(self, u: ArrayLike, reference: Any = None) -> State:
        """Return the state before the first step, with the units at `u`."""
        return State(
            self._vector("u", floats("u", u), 1), reference, self._limits, self._sensitivity
        )

    def step(self, state: State, observation: Observation) -> tuple[Array, State]:
        """Return the next set points and the next state."""
        u, reference, limits, sensitivity, memory, expected, _ = state
        y, measured_u, new_reference, new_limits, new_sensitivity = observation
        if new_reference is not None:
            reference = new_reference
        if new_limits is not None:
            if new_limits.shape != self._shape or len(new_limits.y_min) != len(limits.y_min):
                raise InputError("new limits must be for the same inputs and outputs")
            limits = new_limits
        if new_sensitivity is not None:
            sensitivity = self._checked(new_sensitivity)
        if measured_u is not None:
            u = self._vector("u", measured_u, 1)
        y = self._vector("y", y, 0)
        complete = isfinite(y.dot(y) + u.dot(u))
        if not complete:
            u = np.where(np.isfinite(u), u, state.u)
            y = np.where(np.isfinite(y), y, np.nan if expected is None else expected)

        by_u, by_y = self._gradient(u, y, reference)
        if by_y is None:
            gradient = np.zeros(len(u)) if by_u is None else by_u
        else:
            gradient = (by_y if complete else np.nan_to_num(by_y)) @ sensitivity
            gradient = gradient if by_u is None else by_u + gradient
        if gradient.shape != u.shape or not isfinite(gradient.dot(gradient)):
            raise InputError(f"the gradient must be {len(u)} finite numbers, not {gradient}")

        self._projection.follow(sensitivity)
        now = Situation(u, y, gradient, sensitivity, limits, self._projection)
        chosen, memory = self._algorithm(now, memory)
        chosen, expected = now.outcome(chosen)
        return chosen, State(chosen, reference, limits, sensitivity, memory, expected, now.feasible)

    def _vector(self, name: str, values: ArrayLike, axis: int) -> Array:
        array = np.ascontiguousarray(values, dtype=float)
        if array.shape != (self._shape[axis],):
            raise InputError(f"{name} must have {self._shape[axis]} entries, not {array.shape}")
        return array

    def _checked(self, sensitivity: Sensitivity | ArrayLike) -> Sensitivity:
        if not isinstance(sensitivity, SparseSensitivity):
            sensitivity = floats("sensitivity", sensitivity)
        if sensitivity.shape != self._shape:
            raise InputError(
                f"the limits are for a sensitivity of shape {self._shape}, not {sensitivity.shape}"
            )
        return sensitivity


def choose_law(alpha: float | None, beta: float | None, algorithm: Algorithm | None) -> Algorithm:
    """Return the paper's law for `alpha` and `beta` (1 if not given), or else `algorithm`."""
    if algorithm is None:
        return Momentum(
            positive("alpha", alpha, 1), positive("beta", 1 if beta is None else beta, 1)
        )
    if alpha is not None or beta is not None:
        raise InputError("alpha and beta belong to the paper's law: leave them out with algorithm=")
    if not callable(algorithm):
        raise InputError(f"algorithm must be callable as (now, memory), not {algorithm!r}")
    positive("the algorithm's gain", getattr(algorithm, "gain", None))
    return algorithm
