"""What is in force at one step: the set points, the unit limits, the schedule and the target.

Profiles, events and devices act on this. The simulated grid keeps one `Conditions` and reports it
to the controller. Outside `simulate`, the controller keeps one itself, from what it is told.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mofo.core.checks import Array, read_only
from mofo.core.limits import Limits
from mofo.errors import InputError
from mofo.grid.grid import Grid
from mofo.study.layout import Layout

HELD_BACK = 1e-4  # a set point that is below the available power by less than this share is at it
CHANGING = (
    *("set_points", "low", "high", "schedule", "target", "tripped"),
    *("_own", "_narrowed", "_caps", "_losses", "_is_new_interval", "_reference", "_limits"),
)


class Switching(NamedTuple):
    """An element of one layer's own net was turned on or off."""

    layer: str
    table: str
    element: int
    on: bool


class Report(NamedTuple):
    """What the controllers are told in each step, beside the measurements."""

    reference: Array  # of the top layer
    limits: dict[str, Limits]  # of each layer
    uncontrolled: Array  # each port's value with no control
    # Only a model that is linearised again needs the rest.
    delivered: Array  # by all ports
    switchings: tuple[Switching, ...]  # all since the start


class Device:
    """It governs the ports at `positions`. Its `memory` is all that changes in it."""

    positions: Array
    memory: Any = None

    def start(self, conditions: "Conditions") -> None:
        """Set any limits for step 0."""

    def held(self, set_points: Array, low: Array, high: Array) -> Array:
        """Return what it makes of its set points. `low` and `high` are their limits now."""
        return set_points.clip(low, high)

    def update(self, step: int, delivered: Array, conditions: "Conditions") -> None:
        """Take what it delivered in this step, and set any limits for the next."""


class Conditions:
    """A step is: assign `set_points`, let any change take effect, `hold`, and then `measured`.

    A change makes new arrays, so those of earlier steps can be kept without a copy.
    """

    def __init__(self, layout: Layout, devices: Sequence[Device] = ()) -> None:
        self._layout, self._requests, ports = layout, layout.requests, layout.ports
        self.set_points = layout.grid.start
        self._own = layout.grid.low, layout.grid.high  # before devices narrow them
        self.low, self.high = self._own
        self._planned = layout.grid.start * (ports.quantity != "q_mvar").to_numpy()
        self.schedule, self.target = self._planned, layout.target
        self.tripped = np.zeros(len(ports), bool)
        self.switchings: tuple[Switching, ...] = ()
        self._narrowed: tuple[Array, Array] | None = None
        self._caps: dict[str, tuple[Array, Array, Array]] = {}
        self._losses = np.zeros(len(ports))  # below each request, less those at the start
        self._rules: ProfileRules | None = None  # once there has been a profile
        self._is_new_interval = False
        self._reference: Array | None = None
        self._uncontrolled: Array | None = None
        self._limits: dict[str, Limits] | None = {node.name: node.limits for node in layout.nodes}
        if len(layout.inverters.at):
            self._publish()
        self.devices = devices
        for device in devices:
            device.start(self)

    @property
    def memory(self) -> dict[str, Any]:
        """All that has changed since the start, for a controller's file."""
        memory = {name.lstrip("_"): getattr(self, name) for name in CHANGING}
        memory["switchings"] = [tuple(switching) for switching in self.switchings]
        memory["profiles"] = self._rules and (self._rules.last, self._rules.share)
        return memory | {"devices": [device.memory for device in self.devices]}

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        """An earlier release may have had fewer ports and devices. The others start anew."""
        for name in CHANGING:
            setattr(self, name, _filled(memory[name.lstrip("_")], getattr(self, name)))
        self._uncontrolled = None
        self.switchings = tuple(Switching(*switching) for switching in memory["switchings"])
        if memory["profiles"]:
            self._rules = rules = ProfileRules(self._layout.grid)
            rules.last, rules.share = _filled(memory["profiles"], (rules.last, rules.share))
        for device, own in zip(self.devices, memory["devices"], strict=False):
            device.memory = own
        for device in self.devices:
            device.start(self)
        self._publish()

    def reference(self) -> Array:
        """Return what the top layer is to follow."""
        if self._reference is None:
            self._reference = read_only(self._layout.reference(self.schedule, self.target).copy())
        return self._reference

    def uncontrolled(self) -> Array:
        """Return the ports with no control: as the net states them, or at their profile."""
        if self._uncontrolled is None:
            start = x = self._layout.grid.start
            if self._rules is not None:
                x = np.where(self.has_profile(), self._rules.last, start)
            self._uncontrolled = self._requests.following(start, x.clip(*self._own), self._losses)
        return self._uncontrolled

    def on_schedule(self, ports: Array) -> Array:
        """Return the set points, with the marked `ports` at their schedule, within their limits."""
        return np.where(ports, self.schedule.clip(self.low, self.high), self.set_points)

    def limits(self) -> dict[str, Limits]:
        """Return each layer's limits, by its name."""
        if self._limits is None:
            self._limits = {
                node.name: replace(
                    node.limits,
                    u_min=self.low[node.inputs],
                    u_max=self.high[node.inputs],
                    **self._layout.inverters.polygons(self.low, self.high, node.inputs),
                )
                for node in self._layout.nodes
            }
        return self._limits

    def follow(self, positions: Array, values: Array) -> None:
        """Take one row of the profiles: these values for the ports at these positions."""
        rules = self._rules or ProfileRules(self._layout.grid)
        if np.array_equal(values, rules.last[positions]):  # so a row may be given again and again
            return
        arrays = [each.copy() for each in (self.set_points, *self._own, self.schedule)]
        changes = rules.apply(positions, values, self.set_points, self.low, self.high)
        for array, new in zip(arrays, changes, strict=True):
            array[positions] = new
        self._impose(*arrays)
        self._rules, self._is_new_interval = rules, True

    def has_profile(self) -> Array:
        """Tell for each port whether it has had a value from `follow`."""
        if self._rules is None:
            return np.zeros(len(self.low), bool)
        return ~np.isnan(self._rules.last)

    def trip(self, positions: Array) -> None:
        """Close the limits of these ports for good."""
        self.tripped = self.tripped.copy()
        self.tripped[positions] = True
        self._impose(self.set_points, *self._own, self.schedule)

    def retarget(self, p_mw: float, q_mvar: float) -> None:
        """NaN leaves that part of the target as it is."""
        new = np.array([p_mw, q_mvar], float)
        self.target = np.where(np.isnan(new), self.target, new)
        self._reference = None

    def narrow(self, low: Array, high: Array) -> None:
        """Keep the ports within these bounds too, as far as their own limits allow."""
        self._narrowed = low, high
        self._publish()

    def cap(self, cause: str, positions: Array, low: Array, high: Array) -> None:
        """Keep these ports within these bounds, even against their own limits."""
        self._caps[cause] = positions, low, high
        new = np.array(self._combined())
        old = np.array((self.low, self.high))
        if (new[:, positions] != old[:, positions]).any():
            self._publish()

    def hold(self) -> None:
        """Hold the set points to what the devices can do. That applies to an idle layer too."""
        for device in self.devices:
            at = device.positions
            self.set_points = self.set_points.copy()
            self.set_points[at] = device.held(self.set_points[at], self.low[at], self.high[at])

    def measured(self, step: int, delivered: Array, y: Array) -> Report:
        """Take what the ports `delivered` in this step. Return the report for the controllers."""
        if self._rules is not None and self._layout.top.children:
            self.follow_losses(self._layout.delivered(delivered, y))
        self._is_new_interval = False
        for device in self.devices:
            device.update(step, delivered[device.positions], self)
        return self.report(delivered)

    def report(self, delivered: Array) -> Report:
        return Report(
            self.reference(), self.limits(), self.uncontrolled(), delivered, self.switchings
        )

    def follow_losses(self, powers: Array) -> None:
        """Over profiles, move each request's schedule and range with the losses below it.

        Otherwise a lower layer would curtail, to imitate losses that it no longer has.
        """
        change = np.nan_to_num(self._requests.losses(powers) - self._losses)  # NaN: a lost reading
        if abs(change).max() < 1e-3 * self._layout.band:
            return
        self._losses = self._losses + change
        before = self.schedule
        self._schedule(before)
        if self._is_new_interval:
            self.set_points = self.set_points + (self.schedule - before)

    def _impose(self, *arrays: Array) -> None:
        """Take new set points, own limits and schedule. The requests above follow them."""
        x, low, high, schedule = (np.where(self.tripped, 0.0, each) for each in arrays)
        x = self._layout.inverters.held(x, low, high)
        self.set_points = self._requests.following(self.set_points, x, 0 * x)
        self._own = low, high
        self._schedule(schedule)

    def _schedule(self, schedule: Array) -> None:
        self.schedule = self._requests.following(self._planned, schedule, self._losses)
        self._reference = self._uncontrolled = None
        self._publish()

    def _combined(self) -> tuple[Array, Array]:
        """Return the own limits, as the ratings and the devices leave them."""
        low, high = self._layout.inverters.narrowed(*self._own)
        if self._narrowed is not None:
            low, high = np.clip(self._narrowed[0], low, high), np.clip(self._narrowed[1], low, high)
        for at, *cap in self._caps.values():
            low, high = low.copy(), high.copy()
            low[at], high[at] = low[at].clip(*cap), high[at].clip(*cap)
        return low, high

    def _publish(self) -> None:
        self.low, self.high = self._requests.with_ranges(*self._combined(), self._losses)
        self._limits = None


def _filled(stored: Any, new: Any) -> Any:
    if isinstance(new, tuple):
        return tuple(map(_filled, stored, new))
    is_short = isinstance(new, np.ndarray) and stored is not None and len(stored) < len(new)
    return np.append(stored, new[len(stored) :]) if is_short else stored


class ProfileRules:
    """What a profile's value means, which depends on the unit.

    A fixed unit takes it as its power. A flexible sgen takes it as the power available, and follows
    it unless the controller holds it back. A flexible load scales its limits and its set point with
    it. Storage and gens take it as the schedule. A limit that only `make_flexible` wrote gives way.
    """

    def __init__(self, grid: Grid) -> None:
        ports = grid.ports
        self._labels, self._start, self._active = ports.index, grid.start, grid.is_active
        self._low, self._high = grid.low, grid.high
        self._fixed = ~ports.flexible.to_numpy() | (self._low == self._high)
        self._available = ~self._fixed & (ports.table == "sgen").to_numpy() & self._active
        self._scaled = ~self._fixed & (ports.table == "load").to_numpy()
        most = np.fmin(ports.sn_mva.where(ports.sn_mva > 0), np.inf).to_numpy()
        self._stated = (
            np.fmax(ports.floor.to_numpy(), -most),
            np.fmin(ports.ceiling.to_numpy(), most),
        )
        self.last = np.full(len(ports), np.nan)  # each port's last value, if it has had one
        self.share = np.ones(len(ports))  # of its profile, that each flexible load takes

    def apply(self, at: Array, value: Array, x: Array, *bounds: Array) -> tuple[Any, ...]:
        """Return the set points, limits and schedule of the ports `at`, under the new `value`."""
        self._check(at)
        scaled, available, fixed = self._scaled[at], self._available[at], self._fixed[at]
        before = x[at]
        low = self._low[at]
        high = self._high[at]
        share = self.share[at]
        first = np.isnan(self.last[at])
        last = np.where(first, self._start[at], self.last[at])

        # Keep the move that the controller chose, but not one that a limit forced.
        reachable = last.clip(*(bound[at] for bound in bounds))
        power = before + value - np.where(first, last, reachable)

        np.divide(before, last, out=share, where=scaled & (last != 0))
        power[scaled] = (share * value)[scaled]
        ratio = value[scaled] / self._start[at][scaled]
        ends = [low[scaled] * ratio, high[scaled] * ratio]
        ends = np.nan_to_num(ends, posinf=np.inf, neginf=-np.inf)
        low[scaled], high[scaled] = np.min(ends, axis=0), np.max(ends, axis=0)

        could = np.minimum(np.maximum(high, self._stated[1][at]), last)
        allowed = value.clip(*(end[at] for end in self._stated))
        grown = available & (allowed > high) & (high > 0) & (self._stated[0][at] < low)
        low[grown] *= allowed[grown] / high[grown]  # it may give up the same share of its power
        high = np.where(scaled, high, np.maximum(high, allowed))
        low = np.where(scaled | available, low, np.minimum(low, allowed))
        held_back = before < could - HELD_BACK * abs(could)
        power[available] = np.where(held_back, before, value)[available]
        high[available] = np.minimum(high, value)[available]
        low[available] = np.minimum(low, high)[available]

        low[fixed] = high[fixed] = value[fixed]
        self.last[at], self.share[at] = value, share
        return np.clip(power, low, high), low, high, value * self._active[at]

    def _check(self, at: Array) -> None:
        if (unscalable := (self._scaled & (self._start == 0))[at]).any():
            raise InputError(
                f"profiles: {self._labels[at][unscalable][0]} is flexible and 0 in the net, so its "
                "limits cannot be scaled with its profile. In the net, give it the power that its "
                "limits refer to"
            )
        if (controlled := ~(self._fixed | self._scaled | self._active)[at]).any():
            raise InputError(
                f"profiles: {self._labels[at][controlled][0]} is flexible, so the controller sets "
                "it. Remove the column"
            )
