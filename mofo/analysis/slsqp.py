"""The AC optimum by SciPy's SLSQP: min Φ(u, y(u)) within all limits.

The power flow is solved inside each evaluation, so the only unknowns are the inputs.
"""

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from mofo.analysis.ac_problem import AcProblem
from mofo.core.checks import Array
from mofo.errors import StepFailed
from mofo.solvers.sensitivity import Sensitivity
from mofo.study.objectives import ScheduleCost, TrackingCost

SLACK = 1e-7  # a limit may be missed by this much, in pu or as a share of the rating
NEW_LIMITS = 40  # per round: the solver sees only limits that have been broken on the way
MAX_LIMITS = 800
ROUNDS = 40
PENALTY = 1e8  # on squared violations, when the limits cannot all be held
STATIONARY = 1e-3  # the share of the gradient that the active limits may leave unbalanced


class Programme:
    """Its unknowns z are the moves of the free inputs from the schedule, in units of `scale`."""

    def __init__(self, problem: AcProblem) -> None:
        self._problem, self._layout, self._top = problem, problem.layout, problem.layout.top
        self._plant = problem.grid.plant(steps=False)
        self._outputs = problem.grid.outputs
        self.free = problem.free
        self._origin = problem.origin[problem.free]

        # Scaled like this, a schedule's cost has the identity as its Hessian, SLSQP's first guess.
        weights = np.ones(len(problem.origin))
        cost = self._top.cost
        if isinstance(cost, ScheduleCost) and cost.weight.any():
            own = cost.weight if cost.weight.ndim == 1 else np.diag(cost.weight)
            weights *= own.max()
            weights[self._top.inputs] = np.maximum(own, 1e-6 * own.max())
            weights[~problem.grid.is_power] = own.max()
        self._scale = problem.sizes * np.sqrt(weights.max() / weights[self.free])
        self._is_squares = isinstance(cost, ScheduleCost | TrackingCost)  # so it is at least 0
        self._cost_unit = (
            2 * problem.size**2 * weights.max() if self._is_squares else problem.cost_unit()
        )
        self.low, self.high = (
            (end - self._origin) / self._scale for end in (problem.low, problem.high)
        )

        self._sides = problem.sides[:, self.free].toarray() * self._scale
        self._reach = problem.reach - problem.sides @ problem.origin
        # Each limit's first row in y, in the order of `room`; the polygons' sides follow them.
        rows = np.arange(self._outputs.size)
        self._head = len(problem.y_min)
        self._row = np.concatenate([rows[: self._head]] * 2 + [rows[self._head :: 2]])
        self._at: Array | None = None
        self._linearised: Sensitivity | None = None

    def powers(self, z: Array) -> Array:
        return self._problem.with_free(self._origin + self._scale * z)

    def _visit(self, z: Array) -> None:
        if self._at is None or not np.array_equal(z, self._at):
            x = self.powers(z)
            self._y = self._plant.measure(x)
            self._x = x
            self._at = z.copy()
            self._linearised = None
            self._u = self._layout.delivered(x, self._y)  # as the cost sees it

    def _slopes(self, z: Array, rows: Array) -> Array:
        self._visit(z)
        if self._linearised is None:
            self._linearised = self._plant.linearise(self._x)
        return self._linearised[rows][:, self.free] * self._scale

    def cost(self, z: Array) -> float:
        self._visit(z)
        return self._problem.cost(self._x, self._y) / self._cost_unit

    def gradient(self, z: Array) -> Array:
        self._visit(z)
        top = self._top
        by_x = np.zeros(len(self._x))
        by_y = np.zeros(len(self._y))
        direct, through = top.cost.gradient(
            self._u[top.inputs], self._y[top.rows], self._problem.reference
        )
        by_x[top.inputs] = 0.0 if direct is None else direct
        by_y[top.rows] = 0.0 if through is None else through
        for child in top.children:
            by_y[child.meter] += by_x[child.request]
        rows = np.flatnonzero(np.nan_to_num(by_y))
        total = by_x[self.free] * self._scale + by_y[rows] @ self._slopes(z, rows)
        return total / self._cost_unit

    def room(self, z: Array) -> Array:
        """Return the distance to every limit other than a bound: negative if it is broken."""
        self._visit(z)
        return np.concatenate((-self._problem.excess(self._y), self._reach - self._sides @ z))

    def room_slopes(self, z: Array, limits: Array) -> Array:
        """Return the gradients of `room` for some limits, which are in ascending order."""
        buses = self._head
        on_grid = limits[limits < len(self._row)]
        voltages = on_grid[on_grid < 2 * buses]
        flows = self._row[on_grid[on_grid >= 2 * buses]]
        by_vm = np.where(voltages < buses, -1, 1)[:, None] * self._slopes(z, self._row[voltages])
        angle = np.arctan2(self._y[flows + 1], self._y[flows])[:, None]
        by_flow = np.cos(angle) * self._slopes(z, flows) + np.sin(angle) * self._slopes(
            z, flows + 1
        )
        return np.vstack((by_vm, -by_flow, -self._sides[limits[len(on_grid) :] - len(self._row)]))

    def solve(self, least_violation: bool = True) -> Array:
        """Return x at a local optimum or, if there is none, where the limits are least broken."""
        start = ((self._problem.guess[self.free] - self._origin) / self._scale).clip(
            self.low, self.high
        )
        if not len(start):
            return self.powers(start)
        self._first_cost = self.cost(start) + 1e-9
        self._flat = 1e-4 * float(np.linalg.norm(self.gradient(start)))
        if (z := self._search(start, 0.0)) is not None:
            return self.powers(z)
        if not least_violation:
            raise StepFailed("SLSQP found no optimum")
        # Continuation: the full penalty at once is too stiff for a quasi-Newton method.
        for penalty in (1e-4 * PENALTY, 1e-2 * PENALTY, PENALTY):
            z = self._search(start, (penalty * len(start)) ** -0.5)
            start = start if z is None else z
        if z is None:
            raise StepFailed("SLSQP found neither an optimum nor a point of least violation")
        strict = self._search(z, 0.0) if self.room(z).min() > -1e-3 else None
        return self.powers(z if strict is None else strict)

    def _search(self, z: Array, give: float) -> Array | None:
        """Solve with a growing set of limits. With `give`, the grid limits yield at a price."""
        limits = np.zeros(0, int)
        failures = 0
        cost = 0.0
        for round_number in range(ROUNDS):
            room = self.room(z)
            broken = np.setdiff1d(np.flatnonzero(room < -SLACK), limits)
            if round_number and not len(broken):
                if self._is_optimal(z, limits, give):
                    return z
                # A sum of squares near 0 falls slowly. A round that halves it is not a failure.
                cost, last_cost = self.cost(z), cost
                failures += not (self._is_squares and cost < last_cost / 2)
                if failures > 3:
                    return z if self._is_near_zero(z) and room.min(initial=0) >= -SLACK else None
            worst = broken[np.argsort(room[broken])[: NEW_LIMITS + len(limits) // 2]]
            limits = np.union1d(limits, worst)
            if len(limits) > MAX_LIMITS:
                raise StepFailed(
                    f"more than {MAX_LIMITS} limits bind or are broken: too many for SLSQP"
                )
            z, consistent = self._slsqp(z, limits, give)
            if not consistent and not give:
                break
        return None

    def _slsqp(self, z: Array, limits: Array, give: float) -> tuple[Array, bool]:
        """Run SLSQP on z and, for each limit that may yield, a priced shortfall."""
        n = len(z)
        soft = np.flatnonzero(limits < len(self._row)) if give else np.zeros(0, int)
        yielding = give * np.eye(len(limits))[:, soft]
        start = np.append(z, np.maximum(-self.room(z)[limits[soft]], 0) / (give or 1))
        lengths = np.linalg.norm(np.hstack((self.room_slopes(z, limits), yielding)), axis=1)
        lengths = np.maximum(lengths, 1e-6)
        # SLSQP's tolerance is absolute, so the unknowns are stretched to make the cost about 1.
        shortfall = (self.room(z)[limits] / lengths).min(initial=0.0)
        unit = np.sqrt(
            max(abs(self.cost(z)) + start[n:] @ start[n:] / 2, min(shortfall**2, 1), 1e-8)
        )

        def cost(v: Array) -> float:
            try:
                return self.cost(unit * v[:n]) / unit**2 + v[n:] @ v[n:] / 2
            except StepFailed:  # the line search went past voltage collapse, and must step back
                return 1e12

        def room(v: Array) -> Array:
            try:
                return (self.room(unit * v[:n])[limits] / unit + yielding @ v[n:]) / lengths
            except StepFailed:
                return np.zeros(len(limits))

        def room_slopes(v: Array) -> Array:
            return np.hstack((self.room_slopes(unit * v[:n], limits), yielding)) / lengths[:, None]

        endless = np.full(len(soft), np.inf)
        try:
            result = minimize(
                cost,
                start / unit,
                jac=lambda v: np.append(self.gradient(unit * v[:n]) / unit, v[n:]),
                bounds=Bounds(
                    np.append(self.low / unit, -endless), np.append(self.high / unit, endless)
                ),
                constraints=[{"type": "ineq", "fun": room, "jac": room_slopes}] * bool(len(limits)),
                method="SLSQP",
                options={"ftol": 1e-10, "maxiter": 100},
            )
            found = np.clip(unit * result.x[:n], self.low, self.high)
            return found, self.room(found)[limits].min(initial=0.0) > -1e-3
        except StepFailed:
            return z, False

    def _is_near_zero(self, z: Array) -> bool:
        """Tell whether the cost is a sum of squares, and only a millionth of it is left."""
        return self._is_squares and self.cost(z) < 1e-6 * self._first_cost

    def _is_optimal(self, z: Array, limits: Array, give: float) -> bool:
        """Check the first-order conditions, since SLSQP's own verdict is unreliable near noise."""
        room = self.room(z)[limits]
        slopes = self.room_slopes(z, limits)
        gradient = self.gradient(z)
        soft = (limits < len(self._row)) & bool(give)
        if room[~soft].min(initial=0.0) < -SLACK:
            return False
        if may_vanish := self._is_near_zero(z):
            flat = self.cost(z) < 1e-16
        else:
            flat = float(np.linalg.norm(gradient)) <= self._flat
        if flat and room.min(initial=0.0) >= -SLACK:
            return True
        pull = np.where(soft & (room < -10 * SLACK), -room, 0) / (give or 1) ** 2
        size = np.linalg.norm(gradient) + pull @ np.linalg.norm(slopes, axis=1)
        rest = gradient - pull @ slopes
        near = 1e-6 * np.minimum(self.high - self.low, 1)
        inward = (z <= self.low + near).astype(float) - (z >= self.high - near)
        normals = np.vstack((slopes[abs(room) < 100 * SLACK], np.diag(inward)[inward != 0]))
        if len(normals):
            rest = nnls(normals.T, rest, maxiter=30 * len(normals))[1]
        # A share of a gradient that is nearly flat would be lost in the power flow's rounding.
        rounding = 0.0 if may_vanish else 0.02 * self._flat
        return bool(np.linalg.norm(rest) <= max(STATIONARY * size, rounding))
