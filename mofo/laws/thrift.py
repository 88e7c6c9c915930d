"""Against flexibility that is spent for nothing.

Many set points give the same flow at an interface, and a tracking cost prefers none of them. So one
unit may stay curtailed while another sheds as much load.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mofo.core.checks import Array, StepFailed
from mofo.core.law import Situation
from mofo.laws.safeguards import Wrapper


@dataclass(frozen=True)
class Thrifty(Wrapper):
    """Of all moves that give the inner law's flow, make the one that ends nearest to no control.

    That flow is a constraint of this second QP, and no term of its cost, so no offset arises.
    """

    meter: slice  # the interface's P and Q in y

    def __call__(self, now: Situation, memory: Any) -> tuple[Array, Any]:
        u = now.u.copy()
        limits = now.limits
        meter = self.meter
        u_next, memory = self.inner(now, memory)
        flow = now.y[meter] + now.sensitivity[meter] @ (u_next - u)
        if not (now.feasible and np.isfinite(flow).all()):
            return u_next, memory

        y_min, y_max = limits.y_min.copy(), limits.y_max.copy()
        y_min[meter] = y_max[meter] = flow
        same_flow = replace(limits, y_min=y_min, y_max=y_max)
        with suppress(StepFailed):  # at the edge of reach, a solver may miss the one point left
            nearest = now.project(now.report.uncontrolled, same_flow)
            u_next = nearest if now.feasible else u_next
        now.feasible = True
        return u_next, memory
