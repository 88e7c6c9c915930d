"""A QP with many bounded inputs and few rows, solved in the space of the rows' multipliers.

For given multipliers the best move is a clipped vector, so thousands of bounds cost nothing.
The low-rank part of G enters as further rows: equalities of softness 1.
"""

import daqp
import numpy as np

from mofo.arrays import Array
from mofo.errors import StepFailed
from mofo.metric import Metric
from mofo.projection.problem import Problem

TOLERANCE = 1e-10


def dual_newton(
    metric: Metric, problem: Problem, rows: Array, room: Array, soft: Array, multipliers: Array
) -> tuple[Array, Array] | None:
    """Return the move and the multipliers, or None if they prove the QP infeasible."""
    rank, low, high = metric.rank, problem.low, problem.high
    floor = np.zeros(len(multipliers))
    if rank:
        rows = np.vstack((metric.factor, rows))
        room = np.concatenate((metric.factor @ problem.target, room))
        soft = np.concatenate((np.ones(rank), soft))
        floor[:rank] = -np.inf
    pull = rows / metric.diagonal
    strict = not soft[rank:].any()

    for iteration in range(60):
        unclipped = problem.target - multipliers @ pull
        move = np.minimum(np.maximum(unclipped, low), high)
        slope = rows @ move - room - soft * multipliers
        if not np.count_nonzero(np.where(multipliers > floor, abs(slope), slope) > TOLERANCE):
            return move, multipliers
        if (
            strict
            and iteration > 1
            and _infeasible(problem, rows[rank:], room[rank:], multipliers[rank:])
        ):
            return None

        # Newton's step for the inputs now free, in rows of unit length. The damping keeps it
        # finite when rows repeat each other or have no free input left.
        curvature = (pull * (move == unclipped)) @ rows.T
        scale = 1 / np.sqrt(np.einsum("ij,ij->i", pull, rows) + soft + 1e-30)
        curvature *= scale[:, None] * scale
        curvature.flat[:: len(scale) + 1] += soft * scale**2 + 1e-10
        size = abs(slope * scale)[(multipliers > floor) | (slope > 0)].max()
        step, _, flag, _ = daqp.solve(
            curvature,
            -slope * scale / size,
            np.zeros((0, len(scale))),
            np.full(len(scale), np.inf),
            (floor - multipliers) / scale / size,
            primal_tol=1e-12,
            eps_prox=0,
            zero_tol=1e-14,
            sing_tol=1e-14,
        )
        if flag != 1:
            break
        step *= scale * size
        length = _line_search(
            problem, metric, unclipped, move, step @ pull, step @ slope, soft @ step**2
        )
        moved = multipliers + length * step
        multipliers = np.where(moved > floor + 1e-12 * abs(multipliers), moved, floor)
    raise StepFailed("the dual Newton method did not converge")


def _infeasible(problem: Problem, rows: Array, room: Array, multipliers: Array) -> bool:
    """Tell whether the rows, added up with these weights, are broken even at the best corner."""
    combined = multipliers @ rows
    corner = np.where(combined > 0, problem.low, np.where(combined < 0, problem.high, 0.0))
    return bool(combined @ corner > multipliers @ (room + TOLERANCE))


def _line_search(
    problem: Problem,
    metric: Metric,
    unclipped: Array,
    move: Array,
    shift: Array,
    first_slope: float,
    bend: float,
) -> float:
    """Return the length, up to 1, at which the dual cost stops rising along the step."""
    weight = shift * metric.diagonal
    moved = np.minimum(np.maximum(unclipped - shift, problem.low), problem.high)
    if first_slope + weight @ (moved - move) - bend >= -1e-6 * first_slope:
        return 1.0
    # The slope falls piecewise linearly, with a kink wherever an input leaves or meets a bound.
    used = shift != 0
    ends = (unclipped[used] - np.array((problem.low[used], problem.high[used]))) / shift[used]
    kinks = np.concatenate((ends.min(axis=0), ends.max(axis=0), [0.0, 1.0])).clip(0, 1)
    rate = (weight * shift)[used]
    order = kinks.argsort()
    kinks, falling = kinks[order], np.concatenate((rate, -rate, [0.0, 0.0]))[order].cumsum()
    fallen = np.concatenate(([0.0], ((falling[:-1].clip(0) + bend) * np.diff(kinks)).cumsum()))
    return float(np.interp(first_slope, fallen, kinks))
