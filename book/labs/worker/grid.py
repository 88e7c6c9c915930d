"""A study as exported arrays, and its closed loop on `mofo.core`."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from mofo.core import ControlLayer, Controller, Limits, close_loop
from mofo.core.checks import Array, StepFailed
from mofo.core.law import Law
from mofo.core.loop import Cascade, Reading, Step
from mofo.core.power_flow import Meters, parts, power_flow
from mofo.core.settling import DWELL, TOLERANCE, steps_to_settle

CLEARED = 0.0005  # as in the chapter on Case I, a smaller violation counts as cleared


class Disturbances(NamedTuple):
    """What `mofo.Trip`, `Delay` and `Noise` do in the library."""

    tripped: Sequence[str] = ()  # units, such as "sgen.8"
    trip_step: int = 0
    delay: int = 0
    noise_pu: float = 0.0


class Trace(NamedTuple):
    """What truly happened, with a row for each step."""

    flow: Array  # P and Q at the top layer's interface, if it has one
    vm_pu: Array
    loading: Array  # of each branch, as a share of its rating
    error: Array  # the distance to the target or, with no target, ‖σ‖
    cost: Array
    sigma: Array
    excess: Array  # beyond the worst grid limit, in pu or as a share of a rating; negative inside
    failure: str | None


class Grid:
    def __init__(self, path: Path) -> None:
        with np.load(path) as file:
            self.arrays = a = dict(file)
        self.meters = Meters(a["buses"], a["nodes"], a["currents"], int(a["interfaces"]))
        counts = self.meters.interfaces, len(a["buses"]), len(a["flow_max"])
        self.powers, self.voltages, self.flows = parts(*counts)
        self.band = float(a["band"])

    def run(
        self,
        law: Law,
        steps: int,
        target: Sequence[float] | None = None,
        disturbances: Disturbances | None = None,
        seconds: float = np.inf,
    ) -> Iterator[Trace]:
        """Run `law` in every layer. With no `target`, the cost is that of Case I.

        Yield the trace so far every `seconds`, and the whole trace at the end.
        """
        world, u = World(self, disturbances or Disturbances()), self.arrays["start"]
        layers = [self._layer(n, law, target, world) for n in range(self.arrays["layers"])]
        control = Cascade(layers, u)  # it keeps the controllers' memory from one call to the next
        done: list[Step] = []
        failure, pause = None, monotonic() + seconds
        try:
            while len(done) <= steps:
                if done and monotonic() > pause:
                    yield self._trace(done, world, law.gain, target, None)
                    pause = monotonic() + seconds
                close_loop(world, control, u, steps=0, observers=[done.append])  # one step
                u = done[-1].u_next
        except StepFailed as error:
            if not done:
                raise
            failure = f"{error} at step {len(done)}"
        yield self._trace(done, world, law.gain, target, failure)

    def outcome(self, trace: Trace, start: int = 0, stop: int | None = None) -> dict[str, Any]:
        """Return the `count` of steps from `start` to settle, or None, and what happens in `words`.

        The count is that of `Run.settling`. The words claim nothing of the steps from `stop` on.
        """
        error, excess = trace.error[start:stop], trace.excess[start:stop]
        if trace.failure and (stop is None or len(trace.error) < stop):
            return {"count": None, "words": f"fails: {trace.failure}"}
        count, last_step = (
            steps_to_settle(error, excess, self.band, TOLERANCE),
            start + len(error) - 1,
        )
        good = (error <= self.band) & (excess <= TOLERANCE)
        # A swing with a long period also passes through the band, but it has had setbacks.
        is_steady = _never_lost(good) and _never_lost(excess <= CLEARED)
        if count is not None:
            words = f"settles in {count} step{'' if count == 1 else 's'}"
        elif is_steady and good[-1]:
            entry = start + good.argmax()
            words = f"is in the band from step {entry} on, too briefly to count as settled"
        elif is_steady and error[-1] > self.band and (np.diff(error[-DWELL - 1 :]) < 0).all():
            words = f"is still approaching the band at step {last_step}"
        else:
            words = f"has not settled by step {last_step}"
        return {"count": count, "words": words}

    def _layer(self, number: int, law: Law, target: Any, world: "World") -> ControlLayer:
        def own(name: str) -> Array:
            return self.arrays[f"{number}.{name}"]

        limits = Limits(*map(own, ("u_min", "u_max", "y_min", "y_max", "flow_max")))
        controller = Controller(
            self._schedule_gradient if target is None else _tracking_gradient,
            own("H"),
            limits,
            algorithm=law,
            cost=self._schedule_cost if target is None else _tracking_cost,
            metric=own("G"),
            inputs=own("input_names").tolist(),
            outputs=own("output_names").tolist(),
        )
        layer = ControlLayer(controller, own("inputs"), own("outputs"))
        if number:
            return replace(layer, request=own("request"))
        if target is not None:
            return replace(layer, reference=np.array(target, float))
        return replace(layer, news=world.news(limits))

    def _schedule_cost(self, u: Array, y: Array, schedule: Array) -> Array:
        return (u - schedule) ** 2 @ self.arrays["weight"]

    def _schedule_gradient(self, u: Array, y: Array, schedule: Array) -> tuple[Array, None]:
        return 2 * self.arrays["weight"] * (u - schedule), None

    def _trace(
        self, done: list[Step], world: "World", gain: float, target: Any, failure: str | None
    ) -> Trace:
        a, y = self.arrays, np.array(world.truth[: len(done)])
        u, u_next = np.array([s.reading.u for s in done]), np.array([s.u_next for s in done])
        flow, vm_pu = y[:, self.powers][:, :2], y[:, self.voltages]
        ends = abs(y[:, self.flows].view(complex))
        beyond = (vm_pu - a["vm_max"], a["vm_min"] - vm_pu, ends - a["flow_max"])
        excess = np.hstack(beyond).max(axis=1)
        sigma = np.linalg.norm(u_next - u, axis=1) / gain
        if target is None:
            schedule = np.array([a["schedule"] * world.running(k) for k in range(len(done))])
            cost, error = self._schedule_cost(u, y, schedule), sigma
        else:
            cost = _tracking_cost(u, y, target)
            error = np.sqrt(cost)
        loading = ends.reshape(len(y), -1, 2).max(axis=2)
        return Trace(flow, vm_pu, loading, error, cost, sigma, excess, failure)


def _never_lost(holds: Array) -> bool:
    return not (holds[:-1] & ~holds[1:]).any()


def _tracking_cost(u: Array, y: Array, target: Array) -> Array:
    return ((y[..., :2] - target) ** 2).sum(axis=-1)


def _tracking_gradient(u: Array, y: Array, target: Array) -> tuple[None, Array]:
    by_y = np.zeros(len(y))
    by_y[:2] = 2 * (y[:2] - target)  # y starts with the interface's P and Q
    return None, by_y


class World:
    """The plant of one run: the AC grid, with its disturbances."""

    def __init__(self, grid: Grid, disturbances: Disturbances) -> None:
        a = grid.arrays
        self.truth: list[Array] = []
        self._grid, self._disturbances = grid, disturbances
        self._v = a["v_0"]  # each power flow starts from the last one's voltages
        units = [label.rpartition(".")[0] for label in a["inputs"].tolist()]
        self._survives = np.array([unit not in disturbances.tripped for unit in units])
        self._under_way: deque[Array] = deque(maxlen=disturbances.delay + 1)
        if disturbances.noise_pu:  # seeded as in `simulate`, so both draw the same numbers
            self._rng = np.random.default_rng([0, zlib.crc32(b"Noise"), 0])

    def running(self, step: int) -> Array:
        """Tell for each input whether its unit is connected."""
        return self._survives | (step < self._disturbances.trip_step)

    def measure(self, u: Array) -> Reading:
        u = u * self.running(len(self.truth))
        a = self._grid.arrays
        self._v = power_flow(a["Z"], a["v_0"], a["s_0"] + a["B"].dot(u), self._v)
        self.truth.append(y := self._grid.meters.read(self._v))
        if noise_pu := self._disturbances.noise_pu:
            y, at = y.copy(), self._grid.voltages
            y[at] += noise_pu * self._rng.standard_normal(len(y))[at]
        self._under_way.append(y)
        return Reading(self._under_way[0], u)

    def news(self, limits: Limits) -> Callable[[Array, Array], tuple[Array, Limits, None]]:
        """Return what tells a single layer its schedule and its limits, which a trip closes."""
        schedule, on = self._grid.arrays["schedule"], self._survives
        before = schedule, limits, None
        after = (
            schedule * on,
            replace(limits, u_min=limits.u_min * on, u_max=limits.u_max * on),
            None,
        )
        return lambda u, y: after if len(self.truth) > self._disturbances.trip_step else before
