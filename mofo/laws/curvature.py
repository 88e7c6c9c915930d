"""The Gauss-Newton metric: each layer's G as the curvature of its own problem."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from mofo.core.checks import Array
from mofo.core.limits import Limits
from mofo.core.metric import Metric, as_metric
from mofo.errors import StepFailed
from mofo.laws.safeguards import widths
from mofo.solvers.sensitivity import Sensitivity
from mofo.study import Study
from mofo.study.conditions import Conditions
from mofo.study.node import Node
from mofo.study.objectives import Cost, ScheduleCost, terms, through

# The first four are ratios, so that a feeder of kW and a system of 100 MW are tuned alike.
DAMPING = 0.002  # ε over the largest curvature of a tracking cost
FLOOR = 0.03  # what a move with no weight costs, over the smallest weight that is not zero
SLIGHT_BEND = 0.2  # a branch limit that adds less to the cost's curvature is left out of G
CAUTION = 2.0  # on its estimate: too much curvature slows the loop; too little destabilises it
MAX_BENDS = 400  # branch ends that are looked at, the most overloaded first
MAX_RANK = 16

# For any other cost, with each input in units of its usual range:
FLAT_DAMPING = 3e-5  # over the largest curvature
LINEAR = 0.005  # a cost with no curvature asks for a move of at most 1 / LINEAR such ranges
SMALL_MOVE = 0.01  # of each input's range: the default price of an operation is its cost
FULL_RANK_INPUTS = 300  # up to here, all of the curvature is kept
RANK = 16  # above, this many directions are, and the diagonal covers the rest


class GaussNewtonMetric(Metric):
    """G = εI + FᵀF, where FᵀF is the curvature of a cost on the outputs: 2 HᵀH for tracking."""

    def __init__(self, cost: Cost, sensitivity: Sensitivity, u: Array, y: Array) -> None:
        self._cost = cost
        self._point = (u, y)
        factor = cost.factor(sensitivity, u, y)
        self.curvatures = np.linalg.eigvalsh(factor @ factor.T).clip(0)
        damping = DAMPING * self.curvatures.max(initial=0.0) or 1.0
        super().__init__(np.full(len(u), damping), factor)

    def following(self, sensitivity: Sensitivity) -> Metric:
        """Return G for a new H. The old G would amplify the difference by 1 / ε."""
        return GaussNewtonMetric(self._cost, sensitivity, *self._point)


def for_tracking(node: Node, sensitivity: Sensitivity) -> tuple[Metric, str]:
    metric = GaussNewtonMetric(node.cost, sensitivity, *node.start)
    damping = metric.diagonal[0]
    (weak, strong) = metric.curvatures
    reason = (
        f"G = {damping:.2g} I + 2 HᵀH, with H the interface's sensitivity. With G = I, the "
        f"curvatures would be {weak:.3g} and {strong:.3g}. The first term of G damps moves that "
        "the interface does not see."
    )
    if weak < damping:
        reason += " The inputs barely steer one mix of P and Q, and an error in it will be slow."
    return metric, reason


def for_any_cost(study: Study, node: Node, sensitivity: Sensitivity) -> tuple[Metric, str]:
    layout = study.layout
    is_top = node is study.layout.top
    reference = Conditions(layout).reference() if is_top else layout.grid.start[node.request]
    metric = CurvatureMetric(
        node, sensitivity, reference, study.operation_price if is_top else None
    )
    if any(isinstance(cost, ScheduleCost) for _, cost in terms(node.cost)):
        metric.with_bends(worst_bends(study, sensitivity, metric)[:MAX_RANK])
    reason = (
        "G is the curvature of the objective, with a small diagonal for the moves along which it "
        "is flat or linear."
    )
    if len(node.stepped):
        reason += f" A tap or a shunt makes a step if that saves more than {metric.price:.3g}."
    return metric, reason


def for_schedule(study: Study, weight: Array, sensitivity: Sensitivity) -> tuple[Metric, str]:
    base, reason = schedule_curvature(weight)
    bends = worst_bends(study, sensitivity, base)
    if not len(bends):
        return base, reason
    reason += (
        " A branch's limit is a circle in P and Q, and a full step along it would overshoot. G "
        f"gains that curvature for {len(bends)} overloaded branch end(s)."
    )
    # To keep the rank low, all but the sharpest go into the diagonal, by Gershgorin's bound.
    kept = bends[:MAX_RANK]
    rest = abs(bends[MAX_RANK:])
    return Metric(base.diagonal + rest.sum(axis=1) @ rest, np.vstack((base.factor, kept))), reason


def schedule_curvature(weight: Array) -> tuple[Metric, str]:
    """Return the Hessian of the schedule's cost, made positive definite."""
    reason = "G = 2 diag(A, B), the cost's own curvature."
    levels, directions = (weight, None) if weight.ndim == 1 else np.linalg.eigh(weight)
    free = levels <= 1e-9 * levels.max()
    if free.any():
        levels = np.where(free, FLOOR * (1.0 if free.all() else levels[~free].min()), levels)
        reason += (
            f" Moves that cost nothing get the weight {levels.min():.2g}, so that G has an "
            "inverse. They may go on creeping long after the limits hold."
        )
    full = levels if directions is None else (directions * levels) @ directions.T
    return as_metric(2 * full, len(levels)), reason


def worst_bends(study: Study, sensitivity: Sensitivity, metric: Metric) -> Array:
    """Return the `_bends` of the most overloaded moment, the sharpest first."""
    estimates = [_bends(sensitivity, metric, *moment) for moment in _extremes(study)]
    bends = max(estimates, key=lambda rows: (rows**2).sum())
    return bends[np.argsort(-(bends**2).sum(axis=1), kind="stable")]


def _extremes(study: Study) -> list[tuple[Array, Array, Limits]]:
    """Return the top layer's u, y and limits with no control: at the start, or at two peaks."""
    layout, top, found = study.layout, study.layout.top, []
    if layout.profile is not None:
        values = layout.profile.to_numpy()
        demand = values @ layout.grid.demand[layout.profiled]
        for peak in values[[demand.argmin(), demand.argmax()]]:
            conditions = Conditions(layout)
            conditions.follow(layout.profiled, peak)
            x = conditions.set_points
            with suppress(StepFailed):
                y = layout.grid.plant().measure(x)
                found.append((x[top.inputs], y[top.rows], conditions.limits()[top.name]))
    return found or [(layout.grid.start[top.inputs], layout.grid.y_start[top.rows], top.limits)]


def _bends(sensitivity: Sensitivity, metric: Metric, u: Array, y: Array, limits: Limits) -> Array:
    """Return rows whose squares are the curvature that branch limits add to the Lagrangian.

    A limit of radius r with the multiplier λ adds λ / r across the flow's direction. The
    multipliers are estimated by clearing the overloads in the linear model, the worst one first.
    """
    u = limits.clip(u)
    plain = len(limits.y_min)
    flows = limits.flows(y)
    seen = np.zeros(len(limits.flow_max), bool)
    rows = []
    for _ in range(min(MAX_BENDS, len(flows))):
        excess = np.where(seen, 0.0, abs(flows) - limits.flow_max)
        end = int(excess.argmax())
        if excess[end] < 1e-3:
            break
        seen[end] = True
        real, imaginary = sensitivity[plain + 2 * end + np.arange(2)]
        turned = (real + 1j * imaginary) * abs(flows[end]) / flows[end]
        along, across = turned.real, turned.imag
        if not along.any():
            continue
        move = -excess[end] * along / (along @ along)
        move = limits.clip(u + move) - u
        cost = move @ metric.dot(move)
        if (cleared := -along @ move) <= 0:
            continue
        row = across * np.sqrt(cost / cleared / max(abs(flows[end]) - cleared, 1e-3))
        if row @ metric.solve(row) > SLIGHT_BEND:
            rows.append(row)
        u = u + move
        flows = flows + limits.flows(sensitivity @ move)
    return np.sqrt(CAUTION) * np.array(rows).reshape(-1, len(u))


class CurvatureMetric(Metric):
    """The diagonal entry of a tap or a shunt is twice the `price` of one operation."""

    def __init__(
        self, node: Node, sensitivity: Sensitivity, reference: Array, price: float | None
    ) -> None:
        (u, y) = node.start
        ranges = widths(node.limits)
        stepped = node.stepped
        moving = node.is_power & (ranges > 0)
        usual = np.sqrt(np.mean(ranges[moving] ** 2)) if moving.any() else 1.0
        self._scale = scale = np.where(node.is_power | (ranges == 0), usual, ranges)
        scale[stepped] = 1.0

        # A row on one input alone belongs in the diagonal.
        root = node.cost.root(u, np.nan_to_num(y))
        alone = (np.diff(root.indptr) == 1) & (np.diff(root[:, : len(u)].indptr) == 1)
        own = root[alone][:, : len(u)].power(2).sum(axis=0)
        self._root = root[~alone]
        self._bends = np.zeros((0, len(u)))
        factor, largest, self._rest = self._factor(sensitivity)

        slope = LINEAR * abs(node.cost.total_gradient(u, y, reference, sensitivity) * scale).max()
        damping = max(FLAT_DAMPING * max(largest, (own * scale**2).max()), slope) or 1.0
        self._diagonal = np.where(own > 0, own, damping / scale**2)
        self._diagonal += self._rest / scale**2

        small = SMALL_MOVE * ranges
        small[stepped] = 0.0
        if price is None and not small.any():  # a tenth of the curvature's cost for one step
            price = 0.1 * (factor**2).sum(axis=0).mean() / 2
        elif price is None:
            price = (self._diagonal + (factor**2).sum(axis=0)) @ small**2 / 2
        self.price = max(price, 1e-9 * damping)
        self._diagonal[stepped] = 2 * self.price + own[stepped]
        super().__init__(self._diagonal, factor)

    def _factor(self, sensitivity: Sensitivity) -> tuple[Array, float, float]:
        """Return F, the largest curvature, and the largest that F leaves out, both scaled."""
        root = self._root
        scale = self._scale
        inputs = len(self._scale)
        if inputs <= FULL_RANK_INPUTS and root.shape[0] * inputs <= 2e6 or root.shape[0] <= RANK:
            _, sizes, directions = np.linalg.svd(through(root, sensitivity) * scale, False)
            levels = sizes**2
            rest = 0.0
        else:
            levels, directions = _strongest(root, sensitivity, scale)
            rest = float(levels.min()) if len(levels) < inputs else 0.0
        largest = float(levels.max(initial=0.0))
        kept = levels - rest > 1e-3 * FLAT_DAMPING * largest
        factor = np.sqrt(levels[kept] - rest)[:, None] * directions[kept] / scale
        return factor, largest, rest

    def with_bends(self, bends: Array) -> None:
        """Add rows to F that stay the same for every H."""
        self._bends = bends
        super().__init__(self._diagonal, np.vstack((self.factor, bends)))

    def following(self, sensitivity: Sensitivity) -> Metric:
        """Return G for a new H. That of a large grid costs too much, and stays as it is."""
        if self._rest or not self._root.shape[0]:
            return self
        return Metric(self._diagonal, np.vstack((self._factor(sensitivity)[0], self._bends)))


def _strongest(root: sparse.csr_array, H: Sensitivity, scale: Array) -> tuple[Array, Array]:
    """Return the largest curvatures and their directions, from products with H alone."""
    inputs = len(scale)

    def curved(move: Array) -> Array:
        move = scale * move.ravel()
        back = (root @ np.concatenate((move, H @ move))) @ root
        return scale * (back[:inputs] + back[inputs:] @ H)

    if inputs <= RANK + 1:
        levels, directions = np.linalg.eigh([curved(row) for row in np.eye(inputs)])
    else:
        operator = LinearOperator((inputs, inputs), curved, dtype=float)
        levels, directions = eigsh(operator, RANK + 1, v0=np.cos(np.arange(inputs)), tol=1e-6)
    return levels.clip(0), directions.T
