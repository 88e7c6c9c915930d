"""The plants of a `Grid`: set points in, measurements out.

One runs pandapower's power flow. The other starts from the last solution, as a closed loop allows.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.power_flow import power_flow
from mofo.errors import InputError, StepFailed
from mofo.grid.iterations import Newton
from mofo.grid.net import Net, copy_of, solve
from mofo.grid.solved_net import SolvedNet
from mofo.solvers.sensitivity import Sensitivity, SparseSensitivity

MAX_DIFFERENCED_INPUTS = 500


class PandapowerPlant:
    """The grid, solved by `pandapower.runpp` for each x."""

    def __init__(self, grid: SolvedNet) -> None:
        self._grid = grid

    @property
    def net(self) -> Net:
        """A copy of the pandapower net of all layers."""
        return copy_of(self._grid.net)

    @property
    def inputs(self) -> list[str]:
        """The names of the entries of u."""
        return list(self._grid.ports.index)

    @property
    def outputs(self) -> list[str]:
        """The names of the entries of y."""
        return list(self._grid.outputs.names)

    @cached_property
    def _net(self) -> Net:
        return self.net

    def measure(self, x: Array) -> Array:
        """Return y with the ports at `x`."""
        self._grid.write(self._net, x)
        solve(self._net)
        return self._grid.outputs.read(self._net)

    def phasors(self) -> Array:
        """Return the complex voltages of the last power flow."""
        buses = self._net.res_bus
        return (buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))).to_numpy()

    def linearise(self, x: Array) -> Sensitivity:
        """Return ∂y by the flexible ports, at `x`, by central differences."""
        if (inputs := self._grid.inputs) > MAX_DIFFERENCED_INPUTS:
            raise InputError(
                f"this net needs finite differences, which are limited to "
                f"{MAX_DIFFERENCED_INPUTS} inputs; it has {inputs:,}"
            )
        sizes = self._grid.by_kind(1e-3 * max(self._grid.usual_power(x), 1e-2), 1e-4, 0)
        slopes = [
            (self.measure(x + nudge) - self.measure(x - nudge)) / nudge[at] / 2
            if nudge[at]
            else self._by_one_step(x, np.array([at]))
            for at, nudge in enumerate(sizes * np.eye(inputs, len(x)))
        ]
        return np.nan_to_num(np.column_stack(slopes))

    def _by_one_step(self, x: Array, ports: Array) -> Array:
        """Return a column for each of these ports: the change of y for one step up.

        It is the mean over a step up and a step down, in which an effect of second order cancels.
        """
        columns = np.zeros((self._grid.outputs.size, len(ports)))
        for number, at in enumerate(ports):
            below, above = x.copy(), x.copy()
            below[at], above[at] = (x[at] + np.array([-1, 1])).clip(
                self._grid.low[at], self._grid.high[at]
            )
            if steps := above[at] - below[at]:
                columns[:, number] = (self.measure(above) - self.measure(below)) / steps
        return np.nan_to_num(columns)


class FastPlant(PandapowerPlant):
    """The same plant, with mofo's own power flow and exact derivatives."""

    def __init__(self, grid: SolvedNet, steps: bool) -> None:
        """Without `steps`, the taps and shunts stay as they are."""
        super().__init__(grid)
        self._steps = steps and len(grid.stepped) > 0
        self._use(grid)
        self._voltage = self._circuit.start

    def _use(self, grid: SolvedNet) -> None:
        if grid.circuit is None:
            raise StepFailed("the fast power flow disagrees with pandapower at these tap positions")
        self._circuit, self._fixed_point = grid.circuit, grid.fixed_point
        self._newton = Newton(grid.circuit)

    def measure(self, x: Array) -> Array:
        """Return y with the ports at `x`."""
        self._voltage = self._solve(x)
        return self._circuit.measure(self._voltage, x)

    def phasors(self) -> Array:
        return self._voltage

    def _solve(self, x: Array) -> Array:
        # A step of a tap or a shunt changes the admittances, and so the circuit.
        if self._steps and (grid := self._grid.at_steps(x)).circuit is not self._circuit:
            self._use(grid)
        if point := self._fixed_point:
            try:
                power = self._circuit.injections(x)
                return power_flow(point.impedance, point.no_load, power, self._voltage, 0.5)
            except StepFailed:
                pass  # it converges too slowly near voltage collapse
        return self._newton.solve(x, self._voltage)

    def linearise(self, x: Array) -> Sensitivity:
        """Return ∂y by the flexible ports. For a tap or a shunt, it is the effect of one step."""
        if not self._steps:
            return self._derivative(x)
        stepped = self._grid.stepped_inputs
        columns = self._by_one_step(x, stepped)
        H = self._derivative(x)
        if isinstance(H, np.ndarray):
            H[:, stepped] = columns
            return H
        placed = sparse.csr_array(columns) @ sparse.eye_array(H.shape[1], format="csr")[stepped]
        return SparseSensitivity(H.c, H.jacobian, H.b, H.d + placed)

    def _derivative(self, x: Array) -> Sensitivity:
        self._voltage = self._solve(x)
        return self._circuit.sensitivity(self._voltage, x, self._grid.inputs)
