"""A study's problem at one instant, with all layers' limits on the plant's own x and y."""

from copy import copy

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.limits import UNLIMITED
from mofo.simulation.plant import SimulatedGrid


class AcProblem:
    """Minimise the top layer's cost over the `free` ports. Polygons are ``sides @ x <= reach``."""

    def __init__(self, simulated: SimulatedGrid) -> None:
        layout, now, self.grid = simulated.layout, simulated.conditions, simulated.plant.grid
        self.layout = layout
        self.reference = now.reference()
        self._simulated = simulated
        self.guess = self.origin = now.on_schedule(layout.is_unit_input)
        moving = np.flatnonzero(layout.is_unit_input & (now.high > now.low))
        self.stepped = np.intersect1d(moving, self.grid.stepped)  # held fixed by the solvers
        self.step_range = now.low[self.stepped], now.high[self.stepped]
        self.free = np.setdiff1d(moving, self.stepped)
        self.low, self.high = now.low[self.free], now.high[self.free]
        widths = self.high - self.low
        is_power = self.grid.is_power[self.free]
        self.sizes = widths.copy()  # of a usual move of each
        widths = widths[is_power & (widths < UNLIMITED)]
        self.size = float(np.sqrt(np.mean(widths**2))) if len(widths) else 1.0
        self.sizes[is_power] = self.size

        margins = simulated.study.margin_pu, simulated.study.margin_percent
        self.y_min, self.y_max, self.flow_max = self.grid.outputs.as_limits(*margins)
        every = sparse.eye_array(len(self.origin), format="csr")
        sides = [every[:0]]
        reach = [np.zeros(0)]
        for node in layout.nodes:
            if (limits := now.limits()[node.name]).u_rows is not None:
                sides.append(limits.u_rows @ every[node.inputs])
                reach.append(limits.u_rows_max)
        self.sides = sparse.vstack(sides, "csr")
        self.reach = np.concatenate(reach)

    def with_free(self, values: Array) -> Array:
        """Return x with the free ports at these values, held to their bounds."""
        x = self.origin.copy()
        x[self.free] = np.clip(values, self.low, self.high)
        return x

    def excess(self, y: Array) -> Array:
        """Return by how much `y` breaks each upper, each lower and each flow limit."""
        head = y[: len(self.y_min)]
        flows = y[len(self.y_min) :].view(complex)
        excess = np.concatenate((head - self.y_max, self.y_min - head, abs(flows) - self.flow_max))
        return np.fmax(excess, -np.inf)  # no reading, no limit

    def cost(self, x: Array, y: Array) -> float:
        top = self.layout.top
        u = self.layout.delivered(x, y)[top.inputs]
        return float(top.cost.value(u, y[top.rows], self.reference))

    def cost_unit(self) -> float:
        """Return how much the cost changes, about, with a usual move of one input."""
        top, (u, y), H = self.layout.top, self.layout.top.start, self.layout.top.sensitivity
        sizes = np.full(len(self.origin), self.size)
        sizes[self.free], sizes[self.grid.stepped] = self.sizes, 0.0
        slope = top.cost.total_gradient(u, y, self.reference, H) * sizes[top.inputs]
        move = sizes[top.inputs] * np.cos(np.arange(len(u)) ** 2)
        curved = top.cost.root(u, np.nan_to_num(y)) @ np.concatenate((move, H @ move))
        return float(max(abs(slope).max(), curved @ curved / len(u))) or 1.0

    def judged(self, x: Array) -> tuple[float, float]:
        """Return the violation and the cost."""
        y = self.grid.plant().measure(x)
        return float(np.linalg.norm(self.excess(y).clip(0))), self.cost(x, y)

    def regulated(self, x: Array) -> Array:
        """Return `x` with the taps where the nets' own controllers put them."""
        return self._simulated.regulated.at_rest(x)[0]

    def at_steps(self, x: Array) -> "AcProblem":
        """Return this problem with the taps and shunts fixed as in `x`, to be solved from `x`."""
        changed = copy(self)
        grid = self._simulated.plant.grid
        changed.grid = grid.at_steps(x)
        changed.origin = self.origin.copy()
        changed.guess = x
        changed.origin[grid.stepped] = x[grid.stepped]
        return changed

    def towards(self, target: Array, guess: Array) -> "AcProblem":
        """Return this problem with another target, to be solved from `guess`."""
        changed = copy(self)
        changed.reference = self.layout.reference(self._simulated.conditions.schedule, target)
        changed.guess = guess
        return changed
