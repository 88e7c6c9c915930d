"""A QP with many bounded inputs and few rows, solved in the space of the rows' multipliers.

For given multipliers the best move is a projection onto the unit limits alone, in closed form. So
thousands of bounds and inverter polygons cost little.
The low-rank part of G enters as further rows: equalities of softness 1.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv
from scipy.optimize import brentq

from mofo.core.checks import Array
from mofo.core.limits import ROUNDING, UNLIMITED, Limits
from mofo.core.metric import Metric
from mofo.errors import StepFailed

TOLERANCE = 1e-10
ITERATIONS = 100  # and fewer with many rows, where the fallback is soon the cheaper way


# The moves that the unit limits allow, as sets onto which a point is projected in closed form.
#
# The norm is that of a diagonal metric. Each set also tells along which directions its nearest
# point follows the point that is projected, which is what Newton's method needs.


class Box:
    """Each input between its bounds."""

    holds_rows = False  # whether the set keeps `u_rows` too, which then need no multipliers

    def __init__(self, low: Array, high: Array, diagonal: Array) -> None:
        self.low, self.high, self.diagonal = low, high, diagonal

    def nearest(self, point: Array) -> tuple[Array, Any]:
        """Return the nearest move, and its `freedom` for the method `along`."""
        move = np.minimum(np.maximum(point, self.low), self.high)
        return move, move == point

    def along(self, rows: Array, freedom: Any) -> Array:
        """Return the rows' slopes along the free directions, which have length 1 in the metric."""
        slopes = rows.compress(freedom, axis=1)
        slopes *= self.diagonal[freedom] ** -0.5
        return slopes

    def following(self, shift: Array, freedom: Any) -> Array:
        """Return how the nearest move follows a small shift of the point."""
        return shift * freedom

    def least(self, row: Array) -> float:
        """Return the smallest value of ``row @ move`` in the set, or a lower bound on it."""
        return float(row @ np.where(row > 0, self.low, np.where(row < 0, self.high, 0.0)))

    def line_search(
        self, point: Array, move: Array, shift: Array, slope: float, bend: float
    ) -> float:
        """Return the length, up to 1, at which the dual cost stops rising as the point shifts."""
        weight = shift * self.diagonal

        def slope_at(length: float) -> float:
            return slope + weight @ (self.nearest(point - length * shift)[0] - move) - length * bend

        if slope <= 0 or slope_at(1.0) >= -1e-6 * slope:
            return 1.0
        return float(brentq(slope_at, 0.0, 1.0, xtol=1e-14, rtol=1e-4, disp=False))


class Outlines(NamedTuple):
    """For each pair of inputs, the polygon that its rows and bounds leave: n·u ≤ reach.

    The arrays have a row for each pair and a column for each side. A side is the segment from
    `foot` + `first` t to `foot` + `last` t, with t = (−n₂, n₁). Points are complex numbers.
    """

    pairs: Array  # the positions of the two inputs
    normal: Array
    reach: Array
    first: Array
    last: Array  # below `first` for a side that the others cut off


def outlines(limits: Limits) -> Outlines | None:
    """Return None unless `u_rows` has equally many sides for each of some separate pairs."""
    if limits.u_rows is None:
        return None
    rows = sparse.csr_array(limits.u_rows)
    if not rows.shape[0] or (np.diff(rows.indptr) != 2).any() or not rows.has_sorted_indices:
        return None
    columns = rows.indices.reshape(-1, 2)
    sides = int((columns == columns[0]).all(axis=1).sum())
    pairs = columns[::sides]
    if not np.array_equal(columns, pairs.repeat(sides, 0)) or len(np.unique(pairs)) < pairs.size:
        return None

    own = np.ascontiguousarray(rows.data, float).view(complex).reshape(-1, sides)
    normal = np.hstack((own, np.broadcast_to([1, 1j, -1, -1j], (len(pairs), 4))))
    bounds = limits.u_max[pairs], -limits.u_min[pairs]
    reach = np.hstack((limits.u_rows_max.reshape(-1, sides), *bounds)).clip(max=UNLIMITED)
    normal, reach = normal / abs(normal), reach / abs(normal)
    turn = normal[:, :, None] * normal[:, None, :].conj()  # side by other side
    room = reach[:, None, :] - reach[:, :, None] * turn.real
    slope = -turn.imag
    parallel = abs(slope) < 1e-12
    ends = room / np.where(parallel, 1.0, slope)
    first = np.where(slope < -1e-12, ends, -np.inf).max(axis=2)
    last = np.where(slope > 1e-12, ends, np.inf).min(axis=2)
    exists = (first <= last + 1e-12) & ~(parallel & (room < -1e-12)).any(axis=2)
    if not exists.any(axis=1).all():
        return None
    return Outlines(pairs, normal, reach, first, np.where(exists, np.maximum(first, last), -np.inf))


class Polygons(Box):
    """A box in which some pairs of inputs also stay inside their outlines."""

    holds_rows = True

    def __init__(
        self, low: Array, high: Array, diagonal: Array, shapes: Outlines, u: Array
    ) -> None:
        super().__init__(low, high, diagonal)
        self._shapes = shapes
        self._u = u[shapes.pairs].view(complex)

    def nearest(self, point: Array) -> tuple[Array, Any]:
        move, free = super().nearest(point)
        pairs, normal, reach, first, last = self._shapes
        clipped = move[pairs].view(complex) + self._u
        out = np.flatnonzero(((clipped * normal.conj()).real > reach + 1e-15).any(axis=1))
        pairs = pairs[out]
        first = first[out]
        last = last[out]
        u = self._u[out]

        # Take the nearest point of each side, and then the nearest of those.
        d_p, d_q = self.diagonal[pairs].T[:, :, None]
        foot = normal[out] * reach[out]
        tangent = 1j * normal[out]
        gap = point[pairs].view(complex) + u - foot
        squared = d_p * tangent.real**2 + d_q * tangent.imag**2
        wanted = (d_p * gap.real * tangent.real + d_q * gap.imag * tangent.imag) / squared
        taken = np.maximum(np.minimum(wanted, last), first)
        # The squared distance, less the part that all sides share and that would hide the rest.
        to_side = foot + taken * tangent - clipped[out]
        to_point = gap + foot - clipped[out]
        distance = d_p * to_side.real * (to_side - 2 * to_point).real
        distance += d_q * to_side.imag * (to_side - 2 * to_point).imag
        best = np.arange(len(out)), np.where(last >= first, distance, np.inf).argmin(axis=1)

        move[pairs] = (clipped[out] + to_side[best][:, None] - u).view(float)
        free[pairs] = False
        slides = (taken == wanted)[best]
        direction = (tangent / np.sqrt(squared))[best][slides, None].view(float)
        return move, (free, pairs[slides], direction)

    def along(self, rows: Array, freedom: Any) -> Array:
        free, pairs, direction = freedom
        on_sides = rows[:, pairs[:, 0]] * direction[:, 0] + rows[:, pairs[:, 1]] * direction[:, 1]
        return np.hstack((super().along(rows, free), on_sides))

    def following(self, shift: Array, freedom: Any) -> Array:
        free, pairs, direction = freedom
        moved = shift * free
        moved[pairs] = direction * (direction * (shift * self.diagonal)[pairs]).sum(
            1, keepdims=True
        )
        return moved

    def least(self, row: Array) -> float:
        pairs, normal, reach, first, last = self._shapes
        corners = normal * (reach + 1j * first) - self._u
        values = np.where(last >= first, (corners * row[pairs].view(complex).conj()).real, np.inf)
        alone = row.copy()
        alone[pairs] = 0.0
        return super().least(alone) + float(values.min(axis=1).sum())


def dual_newton(
    metric: Metric,
    target: Array,
    units: Box,
    rows: Array,
    room: Array,
    soft: Array,
    multipliers: Array,
) -> tuple[Array, Array] | None:
    """Return the move and the multipliers, or None if they prove the QP infeasible."""
    rank = metric.rank
    floor = np.zeros(len(multipliers))
    if rank:
        rows = np.vstack((metric.factor, rows))
        room = np.concatenate((metric.factor @ target, room))
        soft = np.concatenate((np.ones(rank), soft))
        floor[:rank] = -np.inf
    diagonal = metric.diagonal
    weight = np.einsum("ij,j,ij->i", rows, 1 / diagonal, rows) + soft + 1e-30  # squared lengths
    strict = not soft[rank:].any()
    damping = 1e-9

    for iteration in range(min(ITERATIONS, 100 * ITERATIONS // (len(rows) + 1) + 1)):
        unclipped = target - multipliers @ rows / diagonal
        move, freedom = units.nearest(unclipped)
        slope = rows @ move - room - soft * multipliers
        # Each row must hold exactly, or have room to spare and no multiplier.
        error = abs(np.maximum(slope, (floor - multipliers) * weight))
        if not np.count_nonzero(error > TOLERANCE):
            return move, multipliers
        if strict and iteration > 1:
            # The rows, added up with these weights, may be broken by every move.
            weights = multipliers[rank:]
            if units.least(weights @ rows[rank:]) > weights @ (room[rank:] + TOLERANCE):
                return None

        halves = units.along(rows, freedom)
        curvature = halves @ halves.T
        # The damping keeps the step finite when rows repeat each other or have no free input left.
        curvature.flat[:: len(soft) + 1] += soft + damping * weight
        step = _newton_step(curvature, slope, floor - multipliers, error)
        if step is None:
            damping *= 1000
            continue
        shift = step @ rows / diagonal
        if not strict:
            # Soft rows have huge multipliers, which rounding keeps from taking a tiny last step.
            # The move can take it.
            rounding = (
                1e-15
                * abs(rows)
                @ abs(units.following(abs(multipliers) @ abs(rows) / diagonal, freedom))
            )
            if (error <= TOLERANCE + rounding).all():
                last, _ = units.nearest(move - units.following(shift, freedom))
                if (rows @ last - room)[soft == 0].max(initial=0.0) < ROUNDING:
                    return last, multipliers
        length = units.line_search(unclipped, move, shift, step @ slope, soft @ step**2)
        multipliers = np.maximum(multipliers + length * step, floor)
        damping = (
            max(damping / 100, 1e-15)
            if length > 0.1
            else min(damping / (length + 1e-12) ** 0.5, 1e-2)
        )
    raise StepFailed("the dual Newton method did not converge")


def _newton_step(curvature: Array, slope: Array, lowest: Array, error: Array) -> Array | None:
    """Return the step, no lower than `lowest`, that is best while the free inputs stay free."""
    _, step, singular = dposv(curvature, slope)
    if not singular and not np.count_nonzero(step < lowest):  # the usual case, once warm
        return step
    # DAQP's tolerances are absolute, so rows and step go in at unit length.
    scale = 1 / np.sqrt(curvature.diagonal())
    size = (error * scale).max()
    step, _, flag, info = daqp.solve(
        curvature * scale[:, None] * scale,
        -slope * scale / size,
        np.zeros((0, len(scale))),
        np.full(len(scale), np.inf),
        lowest / scale / size,
        primal_tol=1e-12,
        eps_prox=0,
        zero_tol=1e-14,
        sing_tol=1e-14,
    )
    return np.where(info["lam"] < 0, lowest, step * scale * size) if flag == 1 else None
