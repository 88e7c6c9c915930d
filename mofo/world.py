"""The grid during one run: the plant, and the limits, schedule and target now in force."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mofo.arrays import Array
from mofo.cascade import Node
from mofo.errors import InputError
from mofo.limits import Limits
from mofo.sensitivity import Sensitivity

if TYPE_CHECKING:
    from mofo.study import Study


class Reading(NamedTuple):
    """What the controllers get to see of one row."""

    y: Array
    x: Array | None = None  # the units' measured power, if that is fed back
    offline: Array | None = None  # positions in x of units just found to be dead


Measure = Callable[[int, Array], Reading]  # from the row's number and the set points


class World:
    def __init__(self, study: "Study", plant: str = "fast") -> None:
        self.cascade = cascade = study._cascade
        self.grid, self._kind, self._plant = cascade.grid, plant, cascade.grid.plant(plant)
        self.x = cascade.grid.start.copy()  # the set points in force
        self.delivered, self.y = self.x, cascade.grid.y_start  # the truth of the last row
        self.low, self.high, self.target = cascade.low.copy(), cascade.high.copy(), cascade.target
        self._active = (cascade.ports.quantity == "p_mw").to_numpy()
        self.schedule = self.x * self._active
        self._requests = np.flatnonzero(cascade.ports.table == "request")
        self._tripped = np.zeros(len(self.x), bool)
        self._connected: Array | None = None
        self._switched: list[tuple[Node, str, int, bool]] = []
        self._models = {node: (node.model, node.model.plant()) for node in cascade.nodes}

        self._events = study.events
        self._event_steps = {event.step for event in study.events}
        self._profile = None if cascade.profile is None else _Profile(self)
        self._steps_per_interval = study.profiles.steps_per_interval if study.profiles else 1

    def measure(self, step: int, x: Array) -> Reading:
        """Run the power flow with the units at `x`."""
        self.y = self._plant.measure(x)
        self.delivered = x if self._connected is None else x * self._connected
        return Reading(self.y)

    def changes_at(self, step: int) -> bool:
        return step in self._event_steps or (
            self._profile is not None and step % self._steps_per_interval == 0
        )

    def advance(self, step: int) -> None:
        """Let the profile and the events of this step take effect."""
        if self._profile is not None and step % self._steps_per_interval == 0:
            self.enter_interval(step // self._steps_per_interval)
        for event in self._events:
            if event.step == step:
                event.apply(self)

    def enter_interval(self, interval: int) -> None:
        assert self._profile is not None
        self.follow(self._profile.rows[interval], first=interval == 0)

    def follow(self, values: Array, first: bool) -> None:
        """Take one row of the profiles. In the first, generators start at what is available."""
        assert self._profile is not None
        self._impose(self._profile.apply(self, values, first))

    def trip(self, positions: Array) -> None:
        self._tripped[positions] = True
        self._impose(self.x.copy())

    def retarget(self, p_mw: float, q_mvar: float) -> None:
        self.target = np.array([p_mw, q_mvar], float)

    def switch(self, node: Node, table: str, index: int, on: bool) -> None:
        self.grid = self.grid.switched(table, node.placement.index(table, index), on, self.x)
        self._plant, self._connected = self.grid.plant(self._kind), self.grid.connected()
        self._switched.append((node, table, index, on))

    def _impose(self, x: Array) -> None:
        """Put the units at `x`, and tell the layers above how their requests and ranges move."""
        for values in (x, self.low, self.high, self.schedule):
            values[self._tripped] = 0.0
        cascade, requests = self.cascade, self._requests
        planned = cascade.grid.start * self._active
        x[requests] += cascade.passed_up(x - self.x)[requests]
        self.schedule[requests] = (planned + cascade.passed_up(self.schedule - planned))[requests]
        cascade.pass_ranges_up(self.low, self.high)
        self.x = x

    def limits(self, node: Node) -> Limits:
        return replace(node.limits, u_min=self.low[node.inputs], u_max=self.high[node.inputs])

    def reference(self, node: Node) -> Array:
        """Return what a layer is to follow: its request, the target or the schedule."""
        if node.request is not None:
            return self.x[node.request]
        return self.schedule[node.inputs].copy() if self.target is None else self.target

    def linearise(self, node: Node) -> Sensitivity:
        """Return H from the layer's own model, as switched and loaded in the last row."""
        x = self.delivered.copy()
        for child in node.children:
            x[child.request] = self.y[child.meter]
        x = x[node.ports]
        model, plant = self._models[node]
        for change in [change for change in self._switched if change[0] is node]:
            self._switched.remove(change)
            model = model.switched(*change[1:], x)
            self._models[node] = model, (plant := model.plant())
        return plant.linearise(x, node.inputs.stop - node.inputs.start)


class _Profile:
    """What a profile's value means depends on the unit.

    A fixed unit takes it as its power. A flexible generator takes it as the power available. A
    flexible load scales its limits and set point with it. Storage and gens take it as the schedule.
    """

    def __init__(self, world: World) -> None:
        cascade = world.cascade
        assert cascade.profile is not None
        self.rows = cascade.profile.to_numpy()
        self._at = cascade.ports.index.get_indexer(cascade.profile.columns)
        ports = cascade.ports.iloc[self._at]
        self._start, self._active = ports.start.to_numpy(), world._active[self._at]
        self._low, self._high = cascade.low[self._at], cascade.high[self._at]
        self._fixed = ~ports.flexible.to_numpy() | (self._low == self._high)
        self._available = ~self._fixed & (ports.table == "sgen").to_numpy() & self._active
        self._scaled = ~self._fixed & (ports.table == "load").to_numpy()
        for label in ports.index[self._scaled & (self._start == 0)]:
            raise InputError(
                f"profiles: {label} is flexible and 0 in the net, so its limits cannot be scaled "
                "with its profile; give it the power that its limits are meant for"
            )
        for label in ports.index[~(self._fixed | self._scaled | self._active)]:
            raise InputError(
                f"profiles: {label} is flexible, so the controller sets it; drop the column"
            )
        self._last = self._start
        self._share = np.ones(len(self._at))  # of its profile, that each flexible load takes

    def apply(self, world: World, value: Array, first: bool) -> Array:
        """Set the world's limits and schedule, and return the units' new powers."""
        before = world.x[self._at]
        low, high = self._low.copy(), self._high.copy()
        scaled, available, fixed = self._scaled, self._available, self._fixed

        power = before + value - self._last
        np.divide(before, self._last, out=self._share, where=scaled & (self._last != 0))
        power[scaled] = (self._share * value)[scaled]
        ratio = value[scaled] / self._start[scaled]
        ends = np.nan_to_num(
            [low[scaled] * ratio, high[scaled] * ratio], posinf=np.inf, neginf=-np.inf
        )
        low[scaled], high[scaled] = ends.min(axis=0), ends.max(axis=0)
        high[available] = np.minimum(high, value)[available]
        low[available] = np.minimum(low, high)[available]
        power[available] = (value if first else before)[available]
        low[fixed] = high[fixed] = value[fixed]

        world.low[self._at], world.high[self._at] = low, high
        world.schedule[self._at] = value * self._active
        self._last = value
        x = world.x.copy()
        x[self._at] = np.clip(power, low, high)
        return x
