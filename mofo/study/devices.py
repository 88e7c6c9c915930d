"""Devices: units that can do only so much, given what they have done. Taps, storage, a user's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mofo.core.checks import Array, floats
from mofo.errors import InputError, listed
from mofo.study import Study
from mofo.study.conditions import Conditions, Device
from mofo.study.layout import Layout
from mofo.study.stated import seconds_a_step


class Taps(Device):
    """A tap or a shunt moves to a whole position, one step at a time."""

    def __init__(self, layout: Layout) -> None:
        self.positions = layout.grid.stepped_inputs
        self.memory = layout.grid.start[self.positions]  # the positions of the last step

    def held(self, set_points: Array, low: Array, high: Array) -> Array:
        return np.round(set_points).clip(self.memory - 1, self.memory + 1)

    def update(self, step: int, delivered: Array, conditions: Conditions) -> None:
        self.memory = conditions.set_points[self.positions]


class Charge(Device):
    """A storage cannot take more than it has room for, nor give more than it holds."""

    def __init__(self, layout: Layout, hours: float) -> None:
        """Each step lasts `hours`. The memory is the least and the most MWh in each storage.

        They differ where the first charge is not known. The storage then does only what some
        first charge would allow.
        """
        assert layout.batteries is not None
        self.positions = layout.ports.index.get_indexer(layout.batteries.index + ".p_mw")
        columns = layout.batteries[["start", "min", "max", "efficiency"]].to_numpy().T
        start, self._empty, self.full, efficiency = columns
        self.memory = np.where(np.isnan(start), (self._empty, self.full), start)
        # The MWh that one MW at the terminals adds in a step, and takes away.
        self._charging = hours * efficiency
        self._discharging = hours / efficiency

    @property
    def percent(self) -> Array:
        least, most = self._energies()
        return np.where(most - least < 1e-12, 100 * least / self.full, np.nan)

    def _energies(self) -> Array:
        return np.broadcast_to(self.memory, (2, len(self.full)))  # a reading gives both at once

    def start(self, conditions: Conditions) -> None:
        """Allow the powers that would just empty, and just fill, each storage in one step."""
        least, most = self._energies()
        stored = most - self._empty
        free = self.full - least
        stored, free = (np.where(mwh > 1e-12, mwh, 0.0) for mwh in (stored, free))  # rounding
        conditions.cap("charge", self.positions, -stored / self._discharging, free / self._charging)

    def update(self, step: int, delivered: Array, conditions: Conditions) -> None:
        mwh_per_mw = np.where(delivered > 0, self._charging, self._discharging)
        least, most = self._energies() + delivered * mwh_per_mw
        self.memory = np.array((self._empty.clip(least, most), self.full.clip(least, most)))
        self.start(conditions)


class UsersDevices(Device):
    """The `devices` of `simulate`, as book/parts.md describes them. Each has its own memory."""

    def __init__(self, layout: Layout, devices: Sequence[Any]) -> None:
        units = layout.ports.index[layout.is_unit_input]
        for device in devices:
            if not (hasattr(device, "inputs") and callable(getattr(device, "limits", None))):
                raise InputError(f"a device needs `inputs` and a method `limits`, not {device!r}")
            if unknown := [label for label in listed(device.inputs) if label not in units]:
                raise InputError(f"devices: {unknown[0]!r} is not a unit's input in Study.inputs")
        self._devices = devices
        self._ports = len(layout.ports)
        self._own = [layout.ports.index.get_indexer(listed(d.inputs)) for d in devices]
        self.positions = np.unique(np.concatenate(self._own))

    def held(self, set_points: Array, low: Array, high: Array) -> Array:
        has_spoken = self.memory is not None  # step 0 is as the net states it
        return set_points.clip(low, high) if has_spoken else set_points

    def update(self, step: int, delivered: Array, conditions: Conditions) -> None:
        self.memory = self.memory or [None] * len(self._devices)
        low = np.full(self._ports, -np.inf)
        high = np.full(self._ports, np.inf)
        for number, (device, at) in enumerate(zip(self._devices, self._own, strict=True)):
            own = delivered[np.searchsorted(self.positions, at)]
            answer = device.limits(step, own, self.memory[number])
            name = f"{type(device).__name__} at step {step}"
            if not isinstance(answer, tuple | list) or len(answer) != 3:
                raise InputError(f"{name} must return (lower, upper, memory), not {answer!r:.200}")
            *ends, self.memory[number] = answer
            lowest, highest = (floats(f"a limit of {name}", end, infinite=True) for end in ends)
            if not {lowest.shape, highest.shape} <= {(), at.shape} or (lowest > highest).any():
                raise InputError(
                    f"a limit of {name} must be {len(at)} number(s), the lower at most the upper"
                )
            # Where two devices disagree, the earlier one wins.
            low[at], high[at] = lowest.clip(low[at], high[at]), highest.clip(low[at], high[at])
        conditions.narrow(low, high)


def devices_of(study: Study, users: Sequence[Any] = (), steps_at_once: int = 1) -> list[Device]:
    """Return new devices for one run, in which each measurement stands for `steps_at_once`."""
    layout = study.layout
    seconds = seconds_a_step(study)
    devices: list[Device] = []
    if len(layout.grid.stepped_inputs):
        devices.append(Taps(layout))
    if users:
        devices.append(UsersDevices(layout, users))
    if layout.batteries is not None and seconds:
        devices.append(Charge(layout, steps_at_once * seconds / 3600))
    return devices


def charge_in(conditions: Conditions) -> Charge | None:
    return next((device for device in conditions.devices if isinstance(device, Charge)), None)
