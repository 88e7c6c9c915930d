"""The whole QP in sparse form, solved by PIQP: the fallback of the default solver, and its check.

The variables are the move, the change of the grid's state, the low-rank part of the cost and the
slacks. The Jacobian enters as an equality, so no row of H is ever formed.
"""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.metric import Metric
from mofo.solvers.problem import Problem
from mofo.solvers.sensitivity import SparseSensitivity

# The gap must be tiny, as the cost of a move is a billionth of that of a violation.
TOLERANCES = {
    "eps_abs": 1e-10, "eps_rel": 1e-13, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 1e-15,
}  # fmt: skip
# With the Jacobian as an equality, PIQP's usual regularisation drowns the cost of a move.
CAREFUL = {
    "iterative_refinement_always_enabled": True, "max_iter": 80, "rho_init": 1e-10,
    "delta_init": 1e-8, "reg_lower_limit": 1e-14, "reg_finetune_lower_limit": 1e-15,
}  # fmt: skip


class SparseSolver:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self.multipliers = np.zeros(0)  # of the last answer, one for each entry of `room`

    def solve(self, problem: Problem, softness: float) -> Array | None:
        """Return the best move, or None if PIQP finds none."""
        if not softness or not isinstance(problem.sensitivity, SparseSensitivity):
            move, info = self._attempt(problem, softness, 1.0, {})
            if solved(info):
                return move
            if not softness:
                return None

        # PIQP needs the cost scaled to about 10, so the violation is guessed, and then corrected.
        moves = [np.clip(0.0, problem.low, problem.high)]
        for size in (1e1, 1e2, 1e4, 1e0):
            guess = self._cost(problem, moves[-1], softness)
            move, info = self._attempt(problem, softness, min(size / guess, 1.0), CAREFUL)
            moves.append(np.clip(np.nan_to_num(move), problem.low, problem.high))
            if solved(info) and self._cost(problem, moves[-1], softness) > guess / 100:
                return moves[-1]
        # No attempt met its tolerance. Take the best that keeps the unit limits, or make no move.
        allowed = [move for move in moves if not problem.limits.rows_broken_by(problem.u + move)]
        return min(allowed, key=lambda move: self._cost(problem, move, softness), default=None)

    def _cost(self, problem: Problem, move: Array, softness: float) -> float:
        return 1 + 2 * problem.softened(move, self._metric, softness)[0] / softness

    def _attempt(
        self, problem: Problem, softness: float, weight: float, settings: dict[str, Any]
    ) -> tuple[Array, Any]:
        metric = self._metric
        sensitivity = problem.sensitivity
        inputs = len(problem.target)
        if isinstance(sensitivity, SparseSensitivity):
            c, jacobian = sensitivity.c, sensitivity.jacobian.matrix
            b, d = sensitivity.b, sensitivity.d
        else:
            c = _zeros(len(sensitivity), 0)
            jacobian = _zeros(0, 0)
            b = _zeros(0, inputs)
            d = sparse.csr_array(sensitivity)
        states = jacobian.shape[0]
        rank = metric.rank
        slacks = problem.grid_rows if softness else 0
        # Slacks are in units of 1e-4 or so, which keeps both their cost and their rows in scale.
        slack_unit = softness**0.25 if softness else 1.0

        reading = problem.reading
        give = -slack_unit * sparse.eye_array(problem.grid_rows, slacks)
        blocks = [[reading @ d, reading @ c, _zeros(problem.grid_rows, rank), give]]
        if problem.u_rows is not None:
            blocks.append([problem.u_rows, None, None, None])
        upper = problem.room[: problem.size]
        lower = -problem.room[problem.size :]
        limited = np.flatnonzero(np.isfinite(upper) | np.isfinite(lower))
        equalities = [
            [-b, jacobian, None, _zeros(states, slacks)],
            [sparse.csr_array(metric.factor), None, -sparse.eye_array(rank), None],
        ]
        free = np.full(states + rank + slacks, np.inf)
        cost = [metric.diagonal, np.zeros(states), np.ones(rank), np.full(slacks, slack_unit**-2)]

        solver = piqp.SparseSolver()
        for name, value in (TOLERANCES | settings).items():
            setattr(solver.settings, name, value)
        solver.setup(
            sparse.csc_matrix(sparse.diags_array(weight * np.concatenate(cost))),
            np.concatenate((-weight * metric.diagonal * problem.target, np.zeros(len(free)))),
            sparse.csc_matrix(sparse.block_array(equalities)),
            np.concatenate((np.zeros(states), metric.factor @ problem.target)),
            sparse.csc_matrix(sparse.block_array(blocks, format="csr")[limited]),
            lower[limited],
            upper[limited],
            np.concatenate((problem.low, -free)),
            np.concatenate((problem.high, free)),
        )
        solver.solve()
        result = solver.result
        self.multipliers = np.zeros(len(problem.room))
        self.multipliers.reshape(2, -1)[:, limited] = np.array((result.z_u, result.z_l)) / weight
        return np.array(result.x[:inputs]), result.info


def solved(info: Any) -> bool:
    """Tell whether PIQP met the tolerances, or came as near as rounding lets it."""
    nearly = info.primal_res < 1e-8 and max(info.dual_res_rel, info.duality_gap_rel) < 1e-7
    return info.status == piqp.PIQP_SOLVED or (info.status == piqp.PIQP_MAX_ITER_REACHED and nearly)


def _zeros(rows: int, columns: int) -> sparse.csr_array:
    return sparse.csr_array((rows, columns))
