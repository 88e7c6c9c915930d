"""Cheap QPs that leave some limits out. An answer that keeps those limits too is exact."""

from math import isfinite

import daqp
import numpy as np

from mofo.arrays import Array
from mofo.limits import Limits
from mofo.metric import Metric
from mofo.sensitivity import Sensitivity

Answer = tuple[Array, Array]  # the set points, and the outputs that they should bring


def clipped(
    wanted: Array, u: Array, y: Array, sensitivity: Sensitivity, limits: Limits
) -> Answer | None:
    """Keep the units' bounds alone, which for a diagonal G is clipping."""
    chosen = limits.clip(wanted)
    expected = y + sensitivity.dot(chosen - u)
    return None if limits.broken_by(chosen, expected) else (chosen, expected)


class WithoutFlows:
    """Keep the bounds and the voltage limits. Their rows are fixed, so DAQP stays factorised."""

    def __init__(self, metric: Metric) -> None:
        self._cost = metric.matrix()
        self._sensitivity: Array | None = None
        self._limits: Limits | None = None
        self.binding = False  # whether a voltage limit shaped the last answer

    def __call__(
        self, wanted: Array, u: Array, y: Array, sensitivity: Array, limits: Limits
    ) -> Answer | None:
        if limits is not self._limits or sensitivity is not self._sensitivity:
            self._prepare(sensitivity, limits)
        now = np.concatenate((u, y))[self._kept]
        if not isfinite(now.dot(now)):
            return None
        self._model.update(
            f=self._cost.dot(u - wanted), bupper=self._upper - now, blower=self._lower - now
        )
        move, _, flag, info = self._model.solve()
        if flag != 1:
            self._sensitivity = None  # start afresh next time
            return None
        self.binding = bool(np.count_nonzero(info["lam"][len(u) :]))
        chosen = limits.clip(u + move)
        expected = y + sensitivity.dot(chosen - u)
        return None if limits.broken_by(chosen, expected) else (chosen, expected)

    def _prepare(self, sensitivity: Array, limits: Limits) -> None:
        inputs, plain = len(limits.u_min), sensitivity[: len(limits.y_min)]
        moving = np.flatnonzero(abs(plain).max(axis=1, initial=0.0) > 1e-6)
        self._kept = np.concatenate((np.arange(inputs), inputs + moving))
        self._upper = np.concatenate((limits.u_max, limits.y_max[moving])).clip(max=1e20)
        self._lower = np.concatenate((limits.u_min, limits.y_min[moving])).clip(min=-1e20)
        if sensitivity is not self._sensitivity:
            self._model, wide = daqp.Model(), np.ones(len(self._kept))
            self._model.setup(self._cost, np.zeros(inputs), plain[moving], wide, -wide)
            self._model.settings = {"primal_tol": 1e-11, "eps_prox": 0}
        self._sensitivity, self._limits = sensitivity, limits
