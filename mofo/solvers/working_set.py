"""The default solver: form only the rows that matter, and add those that turn out broken."""

from contextlib import suppress

import daqp
import numpy as np

from mofo.core.checks import Array
from mofo.core.limits import ROUNDING, UNLIMITED, Limits
from mofo.core.metric import Metric
from mofo.errors import StepFailed
from mofo.solvers.dual_newton import Box, Outlines, Polygons, dual_newton, outlines
from mofo.solvers.problem import Problem
from mofo.solvers.sparse_qp import SparseSolver

NEW_ROWS = 48  # in one round, or as many as are active already
MAX_ROWS = 800  # beyond this, the whole sparse QP is the cheaper one
MAX_SOFT_ROWS = 250  # the same when grid limits give way, which takes many more iterations
MANY_INPUTS = 80  # beyond this, dual Newton is quicker than DAQP


class WorkingSetSolver:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        inputs = len(metric.diagonal)
        dual = inputs > MANY_INPUTS and 4 * metric.rank < inputs
        self._matrix = None if dual else metric.matrix()
        self.active = np.zeros(0, dtype=int)
        self._multipliers = np.zeros(metric.rank)
        self._size = self._grid_rows = 0  # of the last problem
        self._limits: Limits | None = None
        self._outlines: Outlines | None = None  # of those limits; they are slow to find

    @property
    def unit_rows_bind(self) -> bool:
        return bool((self.active % max(self._size, 1) >= self._grid_rows).any())

    def units_of(self, problem: Problem) -> Box | None:
        """Return the set of moves that the unit limits allow, if this solver works with one."""
        if self._matrix is not None:
            return None
        if problem.limits is not self._limits:
            self._limits = problem.limits
            self._outlines = outlines(problem.limits)
        box = problem.low, problem.high, self._metric.diagonal
        return Polygons(*box, self._outlines, problem.u) if self._outlines else Box(*box)

    def solve(self, problem: Problem, softness: float) -> Array | None:
        """Return the best move, or None if the QP is infeasible."""
        if problem.size != self._size:  # a law's own limits may have other rows
            self.active = self.active[:0]
            self._multipliers = self._multipliers[: self._metric.rank]
            self._size, self._grid_rows = problem.size, problem.grid_rows
        most = MAX_SOFT_ROWS if softness else MAX_ROWS
        if len(self.active) <= most:
            with suppress(StepFailed):
                return self._grow(problem, softness, most)
        fallback = SparseSolver(self._metric)
        if (move := fallback.solve(problem, softness)) is not None:  # the next step starts from it
            multipliers = fallback.multipliers
            self.active = np.flatnonzero((problem.excess(move) > -1e-7) & (multipliers > 1e-8))
            low_rank = self._metric.factor @ (move - problem.target)
            self._multipliers = np.concatenate((low_rank, multipliers[self.active]))
        return move

    def _grow(self, problem: Problem, softness: float, most: int) -> Array | None:
        """Start from last step's active rows. Multipliers lead with one for each rank of G."""
        rank = self._metric.rank
        working, multipliers = self.active, self._multipliers
        units = self.units_of(problem)
        needed = problem.room[working] < UNLIMITED  # a law's last QP may have had other limits
        if units and units.holds_rows:
            needed &= working % problem.size < problem.grid_rows
        working = working[needed]
        multipliers = multipliers[np.append(np.ones(rank, bool), needed)]
        for _ in range(100):
            lower, which = np.divmod(working, problem.size)
            rows = problem.rows(which)
            rows[lower == 1] *= -1
            room = np.minimum(problem.room[working], 1e9)
            soft = softness * (which < problem.grid_rows)
            if units:
                answer = dual_newton(
                    self._metric, problem.target, units, rows, room, soft, multipliers
                )
            else:
                answer = self._active_set(problem, rows, room, soft if softness else None)
            if answer is None:
                return None
            move, multipliers = answer
            excess = problem.excess(move)
            excess[working] = 0.0
            active = multipliers[rank:] > 0
            new = _most_telling(excess, max(NEW_ROWS, int(active.sum())))
            working = np.concatenate((working[active], new))
            multipliers = np.concatenate(
                (multipliers[:rank], multipliers[rank:][active], np.zeros(len(new)))
            )
            if not len(new):
                self.active, self._multipliers = working, multipliers
                return move
            if len(working) > most:
                break
        raise StepFailed("too many rows")

    def _active_set(
        self, problem: Problem, rows: Array, room: Array, soft: Array | None
    ) -> tuple[Array, Array] | None:
        """Solve with DAQP. Each soft row gets a slack variable, scaled to cost ½ t²."""
        assert self._matrix is not None
        cost = self._matrix
        inputs = len(problem.target)
        linear = -(cost @ problem.target)
        if soft is not None:
            cost = np.eye(inputs + len(room))
            cost[:inputs, :inputs] = self._matrix
            linear = np.concatenate((linear, np.zeros(len(room))))
            rows = np.hstack((rows, -np.diag(np.sqrt(soft))))
        # DAQP's tolerances are absolute, so the rows go in at unit length.
        length = np.sqrt((rows * rows).sum(axis=1))
        if np.count_nonzero(length < 1e-13):
            if (room[length < 1e-13] < -ROUNDING).any():
                return None
            length[length < 1e-13] = np.inf
        upper = np.concatenate((problem.high, room / length))
        lower = np.concatenate((problem.low, np.full(len(room), -np.inf)))
        solution, _, flag, info = daqp.solve(
            cost, linear, rows / length[:, None], upper, lower, primal_tol=1e-11, eps_prox=0
        )
        if flag == -1 and soft is None:
            return None
        if flag != 1:
            raise StepFailed(f"DAQP ended with flag {flag}")
        return solution[:inputs], np.concatenate(
            (np.zeros(self._metric.rank), info["lam"][inputs:])
        )


def _most_telling(excess: Array, most: int) -> Array:
    """Pick broken rows: the worst of each stretch, since neighbours tend to say the same."""
    broken = (excess > ROUNDING).nonzero()[0]
    if len(broken) <= most:
        return broken
    return np.array([part[excess[part].argmax()] for part in np.array_split(broken, most)])
