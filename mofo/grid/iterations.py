"""Two ways to solve a `Circuit`. Both start from the last solution, as a closed loop allows."""

from typing import Any

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.power_flow import TOLERANCE_PU
from mofo.errors import StepFailed
from mofo.grid.circuit import Circuit
from mofo.solvers.sensitivity import SparseLU

DENSE_IMPEDANCE = 130  # nodes


class FixedPoint:
    """What `mofo.core.power_flow` needs of a circuit with no PV node and constant powers."""

    def __init__(self, circuit: Circuit) -> None:
        # A slack's row becomes the identity, and its current is ignored: it keeps its voltage.
        self._free = np.ones(circuit.nodes)
        self._free[circuit.slack] = 0
        rows = sparse.diags_array(self._free) @ sparse.csr_array(circuit.admittance)
        self._factors = SparseLU(rows + sparse.diags_array(1 - self._free))
        self.no_load = self._factors.solve(circuit.start * (1 - self._free))
        self.impedance: Any = self
        if circuit.nodes <= DENSE_IMPEDANCE:
            self.impedance = np.ascontiguousarray(self._factors.solve(np.diag(self._free + 0j)))

    def dot(self, current: Array) -> Array:
        """Multiply by the impedance matrix of a large grid, without forming it."""
        return self._factors.solve(current * self._free)


class Newton:
    """Newton's method, which keeps a factorised Jacobian for as long as that converges fast."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._jacobian: SparseLU | None = None

    def solve(self, x: Array, voltage: Array) -> Array:
        """Return the node voltages."""
        with np.errstate(all="ignore"):  # divergence shows in the result
            for thrifty in (True, False):
                if (solution := self._iterate(x, voltage, thrifty)) is not None:
                    return solution
        raise StepFailed("the power flow did not converge")

    def _iterate(self, x: Array, voltage: Array, thrifty: bool) -> Array | None:
        circuit, last = self._circuit, np.inf
        angle = np.angle(voltage)
        vm = abs(voltage)
        for _ in range(40):
            if self._jacobian is None or not thrifty:
                self._jacobian = circuit.jacobian(voltage, x)
            step = self._jacobian.solve(circuit.mismatch(voltage, x))
            angle[circuit.free] -= step[: len(circuit.free)]
            vm[circuit.sized] -= step[len(circuit.free) :]
            voltage = vm * np.exp(1j * angle)
            size = abs(step).max()
            if size < TOLERANCE_PU / 10:
                return voltage
            if not vm.min() > 0:
                break
            if size > 0.25 * last:
                self._jacobian = None
            last = size
        self._jacobian = None
        return None
