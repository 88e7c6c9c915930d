"""The reference solver: the QP stated once in cvxpy, with parameters, and solved by OSQP."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from mofo.core.checks import Array
from mofo.core.limits import ROUNDING, Limits
from mofo.core.metric import Metric
from mofo.errors import InputError
from mofo.solvers.problem import Problem
from mofo.solvers.sparse_qp import TOLERANCES, solved

MAX_ENTRIES = 400_000
FAR = 1e6  # stands in for an infinite limit, which a cvxpy parameter cannot hold
# A warm start sends OSQP only the vectors that changed. Given new upper bounds alone, it compares
# them with its rescaled lower ones. If rounding has moved those of an equality, it refuses the
# update, and solves the last step's QP again. So every solve is set up afresh.
OSQP = {
    "warm_start": False,
    "solver": "OSQP",
    "eps_abs": 1e-9,
    "eps_rel": 1e-9,
    "polishing": True,
    "max_iter": 20_000,
}


def check_size(limits: Limits) -> None:
    outputs, inputs = limits.shape
    if outputs * inputs > MAX_ENTRIES:
        raise InputError(
            f"solver='cvxpy' takes at most {MAX_ENTRIES:,} outputs × inputs, not "
            f"{outputs:,} × {inputs:,}; use solver='piqp' to check a large grid"
        )


class CvxpySolver:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._stated: dict[tuple[float, int, int], Any] = {}

    def solve(self, problem: Problem, softness: float) -> Array | None:
        """Return the best move, or None if the QP is infeasible."""
        import cvxpy as cp  # slow to import, and only this path needs it

        key = (softness, problem.size, problem.grid_rows)
        if key not in self._stated:
            self._stated[key] = self._state(cp, *key)
        stated = self._stated[key]
        low = np.maximum(problem.low, -FAR)
        high = np.minimum(problem.high, FAR)
        rows = problem.rows(np.arange(problem.size))
        # A limit that no move can reach is brought near, as the tolerances are relative to it.
        reach = np.minimum(abs(rows) @ np.maximum(abs(low), abs(high)) + 1, FAR)
        up, down = np.minimum(problem.room.reshape(2, -1), reach)
        values = {"target": problem.target, "low": low, "high": high}
        values |= {"rows": rows, "up": up, "down": down}
        for name, parameter in stated.param_dict.items():
            parameter.value = values[name]
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore", UserWarning)  # the status is read below
            if not softness:
                with suppress(cp.SolverError):
                    stated.solve(**OSQP)
                    if stated.status == cp.OPTIMAL:
                        move = stated.var_dict["move"].value.clip(problem.low, problem.high)
                        if not (problem.excess(move) > 5 * ROUNDING).any():
                            return move
            # OSQP stalls on a steep penalty or a bad scaling; an interior-point method does not.
            stated.solve(solver="PIQP", warm_start=False, **TOLERANCES)
            if solved(stated.solver_stats.extra_stats["solution"].info):
                return stated.var_dict["move"].value
        return None

    def _state(self, cp: Any, softness: float, size: int, grid_rows: int) -> Any:
        metric = self._metric
        inputs = len(self._metric.diagonal)
        move = cp.Variable(inputs, name="move")
        target, low, high = (cp.Parameter(inputs, name=name) for name in ("target", "low", "high"))
        cost = cp.sum_squares(cp.multiply(np.sqrt(metric.diagonal), move - target))
        if metric.rank:
            cost += cp.sum_squares(metric.factor @ (move - target))
        constraints = [move >= low, move <= high]
        if size:
            change = cp.Parameter((size, inputs), name="rows") @ move
            if softness and grid_rows:
                slack = cp.Variable(grid_rows)
                cost += cp.sum_squares(slack) / softness**0.5
                change -= softness**0.25 * np.eye(size, grid_rows) @ slack
            up, down = cp.Parameter(size, name="up"), cp.Parameter(size, name="down")
            constraints += [change <= up, -change <= down]
        return cp.Problem(cp.Minimize(cost), constraints)
