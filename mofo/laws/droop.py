"""The local control that grid codes ask of inverters, as a law."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mofo.core import Situation
from mofo.core.checks import Array, floats
from mofo.core.limits import UNLIMITED
from mofo.errors import InputError, positive
from mofo.study.node import Node
from mofo.study.objectives import TrackingCost


@dataclass(frozen=True)
class Droop:
    """Q(V) and P(V) curves: each flexible sgen reacts to the voltage of its own bus alone.

    Give it to `simulate` as the `algorithm`. It ignores the objective and the grid limits. Other
    units keep their schedule, and taps stay where they are. The default voltages are those of
    IEEE 1547-2018 for category B. It reads the same measurements as any law, so imperfections
    apply to it too, and a unit with no reading takes its voltage as 1 pu.

    Parameters
    ----------
    q_pu
        Four rising voltages. A unit supplies its largest Q below the first, has no Q between the
        second and the third, and absorbs its largest Q above the fourth. None turns this off.
    p_pu
        Two rising voltages. A unit may deliver its `max_p_mw` below the first, and only its
        `min_p_mw` above the second. None turns this off.
    gain
        The share of the way to the curves that a unit moves in one step. A steep curve in a weak
        grid needs a small gain, or it oscillates.

    Examples
    --------
    >>> import mofo
    >>> study = mofo.cases.congestion_management(
    ...     trip_step=None, slack_vm_pu=1.015, generator_q_start=0
    ... )
    >>> run = mofo.simulate(study, algorithm=mofo.Droop())
    >>> run.history.min_vm_pu.iloc[[0, -1]].round(3).tolist()
    [0.946, 0.952]
    """

    q_pu: Sequence[float] | None = (0.92, 0.98, 1.02, 1.08)
    p_pu: Sequence[float] | None = (1.06, 1.10)
    gain: float = 0.5

    def __post_init__(self) -> None:
        positive("gain", self.gain, 1)
        for name, count in (("q_pu", 4), ("p_pu", 2)):
            if (given := getattr(self, name)) is not None:
                corners = floats(name, given)
                rising = corners.shape == (count,) and (np.diff(corners) >= 0).all()
                if not (
                    rising
                    and (np.diff(corners)[::2] > 0).all()
                    and 0 < corners[0]
                    and corners[-1] < 2
                ):
                    raise InputError(f"{name} must be {count} rising voltages in pu, not {given!r}")
                object.__setattr__(self, name, tuple(corners.tolist()))

    def for_layer(self, node: Node, profiled: Collection[str]) -> "LocalCurves":
        """Return the law for one layer's units.

        :meta private:
        """
        return LocalCurves(self, node, profiled)

    def __call__(self, now: Situation, memory: Any) -> tuple[Array, Any]:
        raise InputError(
            "Droop needs to know each unit's bus, so give it to simulate as the algorithm itself"
        )


class LocalCurves:
    """A `Droop` on the units of one layer. Its memory is the most P that each may deliver."""

    def __init__(self, droop: Droop, node: Node, profiled: Collection[str]) -> None:
        self._droop, self.gain = droop, droop.gain
        inputs = node.model.ports.iloc[: len(node.labels)]
        outputs = node.model.outputs
        self._p, self._q = (
            np.flatnonzero((inputs.table == "sgen") & (inputs.quantity == quantity))
            for quantity in ("p_mw", "q_mvar")
        )
        self._own_voltage = outputs.voltages.start + outputs.buses.get_indexer(inputs.bus)
        self._p_range = node.limits.u_min[self._p], node.limits.u_max[self._p]
        for curve, at in ((droop.p_pu, self._p), (droop.q_pu, self._q)):
            unlimited = ~((node.limits.u_max - node.limits.u_min)[at] < UNLIMITED)
            if curve and unlimited.any():
                label = node.labels[at][unlimited][0]
                raise InputError(f"Droop scales its curves by the limits, and {label} has none")
        # A profile sets the upper limit to the power available.
        self._available = np.where(node.labels.isin(profiled), np.inf, node.start[0])[self._p]
        has_schedule = not isinstance(node.cost, TrackingCost)
        self._scheduled = node.model.is_active[: len(inputs)] & has_schedule

    def __call__(self, now: Situation, allowed: Array | None) -> tuple[Array, Array]:
        droop, u, limits, (low, high) = self._droop, now.u, now.limits, self._p_range
        vm_pu = np.nan_to_num(now.y[self._own_voltage], nan=1.0)
        u_next = u.copy()
        if self._scheduled.any():
            u_next = np.where(self._scheduled, now.reference[: len(u)], u)
        u_next[self._p] = np.minimum(self._available, limits.u_max[self._p])
        if droop.q_pu is not None:
            share = np.interp(vm_pu[self._q], droop.q_pu, (1, 0, 0, -1))
            reach = np.where(share > 0, limits.u_max[self._q], -limits.u_min[self._q])
            u_next[self._q] += self.gain * (share * reach - u[self._q])
        allowed = high if allowed is None else allowed
        if droop.p_pu is not None:
            on_curve = low + (high - low) * np.interp(vm_pu[self._p], droop.p_pu, (1, 0))
            allowed = allowed + self.gain * (on_curve - allowed)
        u_next[self._p] = np.minimum(u_next[self._p], allowed)
        return u_next, allowed
