"""One step's QP, stated in the move Δ = αw and independent of any solver.

    minimise ½ ‖Δ − target‖²_G   subject to   low ≤ Δ ≤ high   and   rows Δ ≤ room

There is a row for each plain output, each flow and each extra unit limit, and then the same rows
negated for the lower limits. With a `softness` above 0, a grid row may be broken by s at the cost
s² / (2 softness).
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.limits import Limits
from mofo.core.metric import Metric
from mofo.solvers.sensitivity import Sensitivity


class Problem:
    def __init__(
        self, wanted: Array, u: Array, y: Array, sensitivity: Sensitivity, limits: Limits
    ) -> None:
        self.sensitivity, self.limits, self.u = sensitivity, limits, u
        self.u_rows: Any = None if limits.u_rows is None else sparse.csr_array(limits.u_rows)
        self.target = wanted - u
        self.low = limits.u_min - u
        self.high = limits.u_max - u
        self.plain = len(limits.y_min)
        self.grid_rows = self.plain + len(limits.flow_max)

        self.room, self.direction = limits.room(u, y)
        self._turn = self.direction.conj()
        self.size = len(self.room) // 2

    def excess(self, move: Array) -> Array:
        """Return rows Δ − room, without forming a row."""
        change = self.sensitivity @ move
        parts = [change[: self.plain], (self._turn * change[self.plain :].view(complex)).real]
        if self.u_rows is not None:
            parts.append(self.u_rows @ move)
        up = np.concatenate(parts)
        return np.concatenate((up, -up)) - self.room

    def rows(self, which: Array) -> Array:
        """Return the upper-limit rows numbered `which`, in full."""
        rows = np.empty((len(which), len(self.target)))
        plain = which < self.plain
        extra = which >= self.grid_rows
        rows[plain] = self.sensitivity[which[plain]]
        if np.count_nonzero(flow := ~(plain | extra)):
            number = which[flow] - self.plain
            real = self.plain + 2 * number
            direction = self.direction[number, None]
            rows[flow] = (
                direction.real * self.sensitivity[real]
                + direction.imag * self.sensitivity[real + 1]
            )
        if np.count_nonzero(extra):
            rows[extra] = self.u_rows[which[extra] - self.grid_rows].toarray()
        return rows

    def softened(self, move: Array, G: Metric, softness: float) -> tuple[float, Array]:
        """Return the cost when grid rows give way, and its gradient, both times `softness`."""
        above, below = self.excess(move).clip(0).reshape(2, -1)[:, : self.grid_rows]
        miss = move - self.target
        pull = softness * G.dot(miss)
        cost = (above @ above + below @ below + miss @ pull) / 2
        return cost, ((above - below) @ self.reading) @ self.sensitivity + pull

    @cached_property
    def reading(self) -> Any:
        """The sparse matrix that turns a change of y into that of the grid rows."""
        flows = np.repeat(np.arange(self.plain, self.grid_rows), 2)
        row = np.concatenate((np.arange(self.plain), flows))
        weight = np.concatenate((np.ones(self.plain), self.direction.view(float)))
        return sparse.csr_array((weight, (row, np.arange(len(row)))), (self.grid_rows, len(row)))
