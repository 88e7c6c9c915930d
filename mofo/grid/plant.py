"""The plant: set points in, measurements out. The fast one is held to pandapower's."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from mofo.arrays import Array
from mofo.errors import InputError, StepFailed
from mofo.grid.circuit import Circuit
from mofo.grid.net import Net, column, copy_of, solve
from mofo.grid.outputs import Outputs
from mofo.grid.power_flow import FixedPoint, Newton
from mofo.grid.units import TABLES, Writer
from mofo.sensitivity import Sensitivity

PLANTS = ("fast", "pandapower")
AGREEMENT = 1e-7  # in pu; ten times more is allowed in loading, and in power per unit
MAX_DIFFERENCED_INPUTS = 500
CONTROLLED_DEVICES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
NONSMOOTH_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf")


class Grid:
    """A solved net and the powers in it that may change, its `ports`. It makes plants."""

    def __init__(self, net: Net, ports: pd.DataFrame, outputs: Outputs, probe: bool = True) -> None:
        """Without `probe`, the fast plant is compared with pandapower at the start point only."""
        self.net, self.ports, self.outputs = net, ports, outputs
        self.start, self.y_start = ports.start.to_numpy(), outputs.read(net)
        self.write = Writer(net, ports)
        self.circuit: Circuit | None = None
        self.fixed_point: FixedPoint | None = None
        self.notes: list[str] = []
        if reason := _beyond_the_circuit(net) or self._build_and_check(probe):
            self.circuit = None
            self.notes.append(
                f"{reason}, so mofo falls back to pandapower.runpp at every step, and to finite "
                "differences for the sensitivities"
            )
            warnings.warn(self.notes[0], stacklevel=2)

    def _build_and_check(self, probe: bool) -> str | None:
        """Set up the fast plant, and compare it with runpp at the start and at another point."""
        self.circuit = Circuit(self.net, self.ports, self.outputs)
        if not len(self.circuit.pv):
            with suppress(StepFailed):
                self.fixed_point = FixedPoint(self.circuit)
        points = [(self.start, self.y_start)]
        reach = np.maximum(abs(self.start), abs(self.start).mean() or 1e-3)
        elsewhere = self.start + 0.02 * reach * np.cos(np.arange(len(reach)))
        if probe:
            with suppress(StepFailed):  # a grid on the brink of collapse has no second point
                points.append((elsewhere, PandapowerPlant(self).measure(elsewhere)))
        allowed = np.full(self.outputs.size, 10 * AGREEMENT)
        allowed[: self.outputs.voltages.start] *= max(self.circuit.base_mva, 1.0)
        allowed[self.outputs.voltages] = AGREEMENT
        with suppress(StepFailed):
            fast = FastPlant(self)
            if all(
                np.allclose(fast.measure(x), y, 1e-7, allowed, equal_nan=True) for x, y in points
            ):
                return None
        return "the fast power flow disagrees with pandapower on this net"

    def plant(self, kind: str = "fast") -> "FastPlant | PandapowerPlant":
        """Return a new plant, at the start point."""
        return FastPlant(self) if kind == "fast" and self.circuit else PandapowerPlant(self)

    def connected(self) -> Array:
        """Tell for each port whether its unit is in service on a live bus."""
        connected = np.ones(len(self.ports), bool)
        for table in TABLES:
            here = (self.ports.table == table).to_numpy()
            units = self.net[table].loc[self.ports.element[here]]
            live = self.net.res_bus.vm_pu.loc[units.bus].notna().to_numpy()
            connected[here] = units.in_service.to_numpy(dtype=bool) & live
        return connected

    def switched(self, table: str, index: int, on: bool, x: Array) -> "Grid":
        """Return the grid with a switch or an element turned on or off, solved at `x`."""
        net = copy_of(self.net)
        net[table].at[index, "closed" if table == "switch" else "in_service"] = on
        self.write(net, x)
        solve(net)
        return Grid(net, self.ports.assign(start=x), self.outputs)


class FastPlant:
    def __init__(self, grid: Grid) -> None:
        assert grid.circuit is not None
        self._circuit, self._fixed_point = grid.circuit, grid.fixed_point
        self._newton, self._voltage = Newton(grid.circuit), grid.circuit.start

    def measure(self, x: Array) -> Array:
        """Return y with the ports at `x`."""
        voltage = self._fixed_point.solve(x, self._voltage) if self._fixed_point else None
        self._voltage = self._newton.solve(x, self._voltage) if voltage is None else voltage
        return self._circuit.measure(self._voltage, x)

    def linearise(self, x: Array, inputs: int) -> Sensitivity:
        """Return ∂y by the first `inputs` ports, at `x`."""
        self.measure(x)
        return self._circuit.sensitivity(self._voltage, x, inputs)


class PandapowerPlant:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._net = grid, copy_of(grid.net)

    def measure(self, x: Array) -> Array:
        """Return y with the ports at `x`."""
        self._grid.write(self._net, x)
        solve(self._net)
        return self._grid.outputs.read(self._net)

    def linearise(self, x: Array, inputs: int) -> Sensitivity:
        """Return ∂y by the first `inputs` ports, at `x`, by central differences."""
        if inputs > MAX_DIFFERENCED_INPUTS:
            raise InputError(
                f"this net needs finite differences, which are limited to "
                f"{MAX_DIFFERENCED_INPUTS} inputs; it has {inputs:,}"
            )
        size = 1e-3 * max(abs(x).mean(), 1e-2)
        nudges = size * np.eye(inputs, len(x))
        slopes = [
            (self.measure(x + nudge) - self.measure(x - nudge)) / size / 2 for nudge in nudges
        ]
        return np.nan_to_num(np.column_stack(slopes))


def _beyond_the_circuit(net: Net) -> str | None:
    for table in CONTROLLED_DEVICES:
        if table in net and (column(net, table, "in_service", 1) > 0).any():
            return f"the fast power flow does not model the table {table}"
    for option in NONSMOOTH_OPTIONS:
        if net.user_pf_options.get(option):
            return f"the fast power flow does not model the option {option}"
    if "V" not in net._ppc["internal"] or not len(net._ppc["internal"]["branch"]):
        return "pandapower solved this net without Newton's method"
    return None
