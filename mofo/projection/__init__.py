"""The projection: the set points within all limits that are nearest to the wanted ones."""

from typing import Any

import numpy as np

from mofo.arrays import Array
from mofo.errors import InputError, StepFailed, one_of
from mofo.limits import UNLIMITED, Limits
from mofo.metric import Metric
from mofo.projection.problem import Problem
from mofo.projection.reference import CvxpySolver
from mofo.projection.shortcuts import SmallQP, clipped
from mofo.projection.whole import WholeSolver
from mofo.projection.working_set import MANY_INPUTS, WorkingSetSolver
from mofo.sensitivity import Sensitivity, dense

SOLVERS: dict[str, Any] = {"fast": WorkingSetSolver, "cvxpy": CvxpySolver, "piqp": WholeSolver}

# When grid limits must give way, a violation of 1e-4 costs as much as a move across the whole
# range of every unit. So the least violation comes first, and the least move breaks the tie.
PENALTY = 1e8


class Projection:
    """Solves one controller's QPs. What it keeps between steps affects speed only."""

    def __init__(self, metric: Metric, limits: Limits, solver: str) -> None:
        self._given, self._limits, self._name = metric, limits, one_of("solver", solver, SOLVERS)
        self._sensitivity: Sensitivity | None = None
        self._was_feasible, self._was_binding, self._was_simple = True, False, True
        self._use(metric)

    def follow(self, sensitivity: Sensitivity) -> None:
        """Keep a G that is derived from H in step with it."""
        if sensitivity is not self._sensitivity:
            self._sensitivity = sensitivity
            if (metric := self._given.following(sensitivity)) is not self.metric:
                self._use(metric)

    def _use(self, metric: Metric) -> None:
        fast, limits = self._name == "fast", self._limits
        self.metric, self._solver = metric, SOLVERS[self._name](metric, limits)
        self._may_clip = fast and metric.rank == 0
        small = fast and len(metric.diagonal) <= MANY_INPUTS
        self._small = SmallQP(metric) if small else None
        ranges = limits.u_max - limits.u_min
        ranges[~(ranges < UNLIMITED)] = ranges[ranges < UNLIMITED].max(initial=0.0) or 1.0
        weights = metric.diagonal + (metric.factor**2).sum(axis=0)
        self._softness = 1 / (PENALTY * (float(weights @ ranges**2) or 1.0))

    def __call__(
        self, wanted: Array, u: Array, y: Array, sensitivity: Sensitivity, limits: Limits
    ) -> tuple[Array, Array, bool]:
        """Return the set points, the outputs that they should bring, and if all limits hold."""
        # Each shortcut is tried only if the last step suggests that it will do.
        if self._may_clip and not self._was_binding:
            if answer := clipped(wanted, u, y, sensitivity, limits):
                self._was_feasible = True
                return *answer, True
        if self._small and self._was_simple and isinstance(sensitivity, np.ndarray):
            if answer := self._small(wanted, u, y, sensitivity, limits):
                self._was_binding, self._was_feasible = self._small.binding, True
                return *answer, True

        problem = Problem(wanted, u, y, sensitivity, limits)
        move, self._was_feasible = self._solve(problem)
        expected = y + problem.output_change(move)
        if isinstance(self._solver, WorkingSetSolver):
            active = self._solver.active % max(problem.size, 1)
            self._was_binding = len(active) > 0
            self._was_simple = self._was_feasible and not (active >= problem.grid_rows).any()
            if self._small and self._was_simple:
                self._small.watch(expected, limits)
        # A solver may overshoot a bound by its tolerance.
        return limits.clip(u + move), expected, self._was_feasible

    def _solve(self, problem: Problem) -> tuple[Array, bool]:
        if self._was_feasible and (move := self._solver.solve(problem, 0.0)) is not None:
            return move, True
        gentlest = self._solver.solve(problem, self._softness)
        if gentlest is None:
            raise StepFailed("no QP solver found set points within the unit limits")
        # Infeasible steps come in spells. Only when one seems over is the strict QP worth a try.
        if not self._was_feasible and np.nanmax(problem.excess(gentlest), initial=0.0) < 1e-3:
            if (move := self._solver.solve(problem, 0.0)) is not None:
                return move, True
        return gentlest, False


class Situation:
    """What an algorithm is handed in each step.

    Attributes
    ----------
    u, y
        The inputs and the measured outputs.
    gradient
        The total gradient of the cost by the inputs.
    sensitivity, limits, metric
        H, the `Limits`, and G as a `Metric`.
    """

    __slots__ = (
        "_chosen", "_expected", "_projection",
        "feasible", "gradient", "limits", "metric", "sensitivity", "u", "y",
    )  # fmt: skip

    def __init__(
        self,
        u: Array,
        y: Array,
        gradient: Array,
        sensitivity: Sensitivity,
        limits: Limits,
        projection: Projection,
    ) -> None:
        self.u, self.y, self.gradient = u, y, gradient
        self.sensitivity, self.limits, self.metric = sensitivity, limits, projection.metric
        self._projection, self.feasible = projection, True
        self._chosen: Array | None = None

    def project(self, wanted: Array) -> Array:
        """Return the point within unit and grid limits nearest to `wanted`, in the norm of G."""
        chosen, self._expected, self.feasible = self._projection(
            wanted, self.u, self.y, self.sensitivity, self.limits
        )
        self._chosen = chosen
        return chosen

    def constraints(self) -> tuple[Array, Array]:
        """Return `rows` and `room`: the limits other than bounds, as ``rows @ move <= room``.

        A negative room is a violation now. Room is infinite where there is no limit or reading.
        """
        full = dense(self.sensitivity, "an algorithm that reads every constraint")
        problem = Problem(self.u, self.u, self.y, full, self.limits)
        rows = problem.rows(np.arange(len(problem.room) // 2))
        return np.vstack([rows, -rows]), problem.room

    def outcome(self, chosen: Array) -> tuple[Array, Array]:
        """Hold an algorithm's choice to the units' bounds, and predict its outputs."""
        if chosen is self._chosen:
            return chosen, self._expected
        if np.shape(chosen) != self.u.shape or np.isnan(chosen).any():
            raise InputError(f"an algorithm must return {len(self.u)} set points, not {chosen}")
        chosen = self.limits.clip(chosen)
        return chosen, self.y + self.sensitivity @ (chosen - self.u)
