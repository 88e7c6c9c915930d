"""The projectors behind ``solver="fast"``, ``"cvxpy"`` and ``"piqp"``.

What they keep between two steps affects speed only.
"""

from dataclasses import replace
from math import isfinite
from typing import Any

import daqp
import numpy as np

from mofo.core.checks import Array, StepFailed
from mofo.core.limits import NO_FLOW, ROUNDING, Limits
from mofo.core.metric import Metric
from mofo.core.projection import softness
from mofo.solvers.problem import Problem
from mofo.solvers.reference import CvxpySolver, check_size
from mofo.solvers.sensitivity import Sensitivity
from mofo.solvers.sparse_qp import SparseSolver
from mofo.solvers.working_set import MANY_INPUTS, WorkingSetSolver

NEAR = 0.95  # of a flow's limit
WIDE = 1e3  # in place of no limit, since a box needs a centre


class StrictThenSoft:
    """Solve the strict QP or, if it has no solution, the one in which grid limits give way."""

    solver: Any  # the class that solves one QP, for a given G

    def __init__(self, limits: Limits) -> None:
        self._first_limits, self._was_feasible = limits, True
        self._metric: Metric | None = None

    def _use(self, metric: Metric) -> None:
        self._metric, self._solver = metric, self.solver(metric)
        self._softness = softness(metric, self._first_limits)

    def __call__(
        self, v: Array, u: Array, y: Array, H: Sensitivity, G: Metric, limits: Limits
    ) -> tuple[Array, bool]:
        if G is not self._metric:
            self._use(G)
        move, self._was_feasible = self._solve(Problem(v, u, y, H, limits))
        return limits.clip(u + move), self._was_feasible  # a solver may pass a bound slightly

    def _solve(self, problem: Problem) -> tuple[Array, bool]:
        if self._was_feasible and (move := self._solver.solve(problem, 0.0)) is not None:
            return move, True
        gentlest = self._solver.solve(problem, self._softness)
        if gentlest is None:
            raise StepFailed("no QP solver found set points within the unit limits")
        # Infeasible steps follow each other. The strict QP is tried again when it is nearly met.
        if not self._was_feasible and np.nanmax(problem.excess(gentlest), initial=0.0) < 1e-3:
            if (move := self._solver.solve(problem, 0.0)) is not None:
                return move, True
        return gentlest, False


class PiqpProjector(StrictThenSoft):
    solver = SparseSolver


class CvxpyProjector(StrictThenSoft):
    solver = CvxpySolver

    def __init__(self, limits: Limits) -> None:
        check_size(limits)
        super().__init__(limits)


class FastProjector(StrictThenSoft):
    """First try QPs that leave some limits out, where the last step suggests that they will do."""

    solver = WorkingSetSolver
    _was_binding, _was_simple = False, True

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._box = SafeBox()

    def _use(self, metric: Metric) -> None:
        super()._use(metric)
        self._small = SmallQP(metric) if len(metric.diagonal) <= MANY_INPUTS else None

    def __call__(
        self, v: Array, u: Array, y: Array, H: Sensitivity, G: Metric, limits: Limits
    ) -> tuple[Array, bool]:
        if not (G.rank or self._was_binding):
            u_next = limits.clip(v)  # for a diagonal G, this is exact if it breaks no other limit
            if not self._box.broken_by(u_next, y + H.dot(u_next - u), limits):
                self._was_feasible = True
                return u_next, True
        if G is not self._metric:
            self._use(G)
        if self._small and self._was_simple and isinstance(H, np.ndarray):
            if (answer := self._small(v, u, y, H, limits)) is not None:
                self._was_binding, self._was_feasible = self._small.binding, True
                return answer, True

        u_next, feasible = super().__call__(v, u, y, H, G, limits)
        self._was_binding = len(self._solver.active) > 0
        self._was_simple = feasible and not self._solver.unit_rows_bind
        if self._small and self._was_simple:
            self._small.watch(y + H @ (u_next - u), limits)
        return u_next, feasible


# A cheap QP that leaves some limits out. An answer that keeps those limits too is exact.


class SafeBox:
    """A box around a recent y, within which all grid limits hold. Most steps stay inside it.

    Testing that takes less than half the time of `Limits.broken_by`.
    """

    _limits: Limits | None = None
    _centre: Array
    _half_width: Array

    def broken_by(self, u: Array, y: Array, limits: Limits) -> bool:
        if limits is self._limits and not np.count_nonzero(
            abs(y - self._centre) > self._half_width
        ):
            return limits.rows_broken_by(u)
        if limits.broken_by(u, y):
            return True
        low = np.maximum(limits.y_min, -WIDE)
        high = np.minimum(limits.y_max, WIDE)
        flows = limits.flows(np.where(np.isnan(y), 0.0, y))
        to_circle = (limits.flow_max - abs(flows)) / np.sqrt(2)
        self._centre = np.concatenate(((low + high) / 2, flows.view(float)))
        self._half_width = np.concatenate(((high - low + ROUNDING) / 2, to_circle.repeat(2)))
        self._limits = limits
        return False


class SmallQP:
    """Keep the bounds, the voltages and the flows near their limits, in one warm DAQP model."""

    def __init__(self, metric: Metric) -> None:
        self._cost = metric.matrix()
        self._watched = np.zeros(0, dtype=int)
        self._sensitivity: Array | None = None
        self._limits: Limits | None = None
        self._box = SafeBox()
        self.binding = False  # whether a grid limit shaped the last answer

    def watch(self, expected: Array, limits: Limits) -> None:
        """From now on, keep the limits of the flows that are near them in `expected`."""
        flows = limits.flows(expected)
        self._watched = np.flatnonzero(abs(flows) > NEAR * limits.flow_max)
        self._sensitivity = None

    def __call__(
        self, wanted: Array, u: Array, y: Array, sensitivity: Array, limits: Limits
    ) -> Array | None:
        if not isfinite(y.dot(y)):  # a reading is missing
            return None
        if limits is not self._limits or sensitivity is not self._sensitivity:
            self._prepare(sensitivity, limits)
        now = np.concatenate((u, y))[self._kept]
        turned = None
        if watching := len(self._watched):
            flows = limits.flows(y)[self._watched]
            now[-watching:] = size = abs(flows)
            if np.count_nonzero(size > NO_FLOW) < watching:
                return None
            turned = self._rows
            turned[-watching:] = ((size / flows)[:, None] * self._slopes).real
        self._model.update(
            f=self._cost.dot(u - wanted),
            A=turned,
            bupper=self._upper - now,
            blower=self._lower - now,
        )
        move, _, flag, info = self._model.solve()
        if flag != 1:
            self._sensitivity = None  # start afresh next time
            return None
        self.binding = bool(np.count_nonzero(info["lam"][len(u) :]))
        chosen = limits.clip(u + move)
        expected = y + sensitivity.dot(chosen - u)
        return None if self._box.broken_by(chosen, expected, self._others) else chosen

    def _prepare(self, sensitivity: Array, limits: Limits) -> None:
        inputs = len(limits.u_min)
        plain = len(limits.y_min)
        watched = self._watched
        moving = np.flatnonzero(abs(sensitivity[:plain]).max(axis=1, initial=0.0) > 1e-6)
        outputs = np.concatenate((moving, plain + 2 * watched))
        most = limits.flow_max[watched]
        self._kept = np.concatenate((np.arange(inputs), inputs + outputs))
        self._upper = np.concatenate((limits.u_max, limits.y_max[moving], most)).clip(max=1e20)
        self._lower = np.concatenate((limits.u_min, limits.y_min[moving], -most)).clip(min=-1e20)
        self._others = limits
        if len(watched):  # these are held along their direction, not in size
            unwatched = limits.flow_max.copy()
            unwatched[watched] = np.inf
            self._others = replace(limits, flow_max=unwatched)
        if sensitivity is not self._sensitivity:
            self._rows = sensitivity[outputs]
            self._slopes = self._rows[len(moving) :] + 1j * sensitivity[plain + 2 * watched + 1]
            self._model = daqp.Model()
            wide = np.ones(len(self._kept))
            self._model.setup(self._cost, np.zeros(inputs), self._rows, wide, -wide)
            self._model.settings = {"primal_tol": 1e-11, "eps_prox": 0}
        self._sensitivity, self._limits = sensitivity, limits
