"""What a layer may request of the layers below, whose true limits it does not know."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.law import Situation
from mofo.core.limits import Limits
from mofo.laws.safeguards import LONGEST_DELAY, Wrapper, widths
from mofo.solvers.sensitivity import Sensitivity
from mofo.study.node import Node

# Both are shares of the diagonal of a request's range in the P-Q plane.
SHORT = 0.01  # a flow that is farther from its request falls short of it
MARGIN = 0.1


class WideRequests:
    """Once the target proves out of reach, it gives wider limits until the task changes.

    The range of a request adds up what the units below can do. It leaves out that the losses change
    with them, so the lower grid can deliver a little more.
    """

    def __init__(self, top: Node, H: Sensitivity) -> None:
        self._requests = top.requests
        self._meter = top.model.outputs.meter(0)
        self._H = H[self._meter]
        # For how many steps the target has been out of reach; and the task with its wide limits.
        self.memory: tuple[int, Any] = 0, None

    def __call__(self, u: Array, y: Array, target: Array, limits: Limits) -> Limits:
        steps, widened = self.memory
        if widened:
            last_target, last_limits, wide = widened
            if np.array_equal(target, last_target) and not limits.differ_from(last_limits):
                return wide
        if np.isfinite(y[self._meter]).all():
            steps = steps + 1 if self._is_out_of_reach(u, y, target, limits) else 0
        if steps <= LONGEST_DELAY + 1:  # till then, the effect of a move may still be on its way
            self.memory = steps, None
            return limits
        margin = np.zeros(len(u))
        for at in self._requests:
            margin[at] = MARGIN * np.linalg.norm(widths(limits)[at])
        wide = replace(limits, u_min=limits.u_min - margin, u_max=limits.u_max + margin)
        self.memory = steps, (target, limits, wide)
        return wide

    def _is_out_of_reach(self, u: Array, y: Array, target: Array, limits: Limits) -> bool:
        error = target - y[self._meter]
        slope = error @ self._H
        # No move within the unit limits covers more of the error than the move to `best`.
        best = np.where(slope, np.where(slope > 0, limits.u_max, limits.u_min), u)
        return bool(slope @ (best - limits.clip(u)) < error @ error)


@dataclass(frozen=True)
class AskNoFurther(Wrapper):
    """A lower layer that falls short delivers the nearest flow that it can.

    So the gap between its flow and its request is normal to the edge of its region. The request
    may slide along that edge or go back, but asking for more would bring nothing.
    """

    children: list[Any]  # where each request stands in u

    def __call__(self, now: Situation, memory: Any) -> tuple[Array, Any]:
        limits, rows = now.limits, []
        for at in self.children:
            gap = (now.u - now.report.measured)[at]
            if (size := np.linalg.norm(gap)) > SHORT * np.linalg.norm(widths(limits)[at]):
                rows.append(np.zeros(len(now.u)))
                rows[-1][at] = gap / size
        if not rows:
            return self.inner(now, memory)
        most = np.append(limits.u_rows_max, np.array(rows) @ limits.clip(now.u))
        own = [] if limits.u_rows is None else [sparse.csr_array(limits.u_rows)]
        every = sparse.vstack([*own, sparse.csr_array(rows)])
        return self.inner(
            now.replace(limits=replace(limits, u_rows=every, u_rows_max=most)), memory
        )
