"""A small AC power flow on arrays, and the order of the outputs y that are read from it.

In this file v is the vector of the complex node voltages, and all values are in per unit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mofo.core.checks import Array, StepFailed

TOLERANCE_PU = 1e-9  # on the last change of the voltages


def power_flow(Z: Any, v_0: Array, s: Array, v: Array, shrink: float = 1.0) -> Array:
    """Solve v = v₀ + Z conj(s / v) for the node voltages, by iterating from `v`.

    Z is the impedance matrix, v₀ the voltages with no load, and s the power fed in. The iteration
    gives up unless each squared change of v is less than `shrink` times the one before.
    """
    change_before = np.inf
    while True:
        currents = (s / v).conj()
        v_new = v_0 + Z.dot(currents)
        difference = v_new - v
        change = np.vdot(difference, difference).real  # its squared length
        if change < TOLERANCE_PU**2:
            return v_new
        is_converging = change < shrink * change_before  # NaN makes this False
        if not is_converging:
            raise StepFailed("the power flow did not converge")
        v = v_new
        change_before = change


def pack(powers: Array, voltages: Array, flows: Array) -> Array:
    """Return y: each interface's P and Q, each bus voltage, and each branch end's complex flow.

    An interface is a place where a grid exchanges power with the grid above. `view(float)` turns
    each complex number into two entries: its real and its imaginary part.
    """
    return np.concatenate((powers.view(float), voltages, flows.view(float)))


def parts(interfaces: int, buses: int, ends: int) -> tuple[slice, slice, slice]:
    """Return where `pack` puts its three arguments, given how many of each there are."""
    powers = slice(0, 2 * interfaces)
    voltages = slice(powers.stop, powers.stop + buses)
    flows = slice(voltages.stop, voltages.stop + 2 * ends)
    return powers, voltages, flows


@dataclass(eq=False)
class Meters:
    """Reads y from v. Buses that a closed switch joins are one node."""

    buses: Array  # the node of each bus
    nodes: Array  # the node of each interface, then of each branch end
    currents: Any  # a matrix: times v, it gives their currents, a branch end's over its rating
    interfaces: int  # how many of them are interfaces

    def read(self, v: Array) -> Array:
        magnitude = abs(v)
        phase = v / magnitude
        i = self.currents.dot(v)
        s_over_magnitude = phase[self.nodes] * i.conj()  # the power is s = v conj(i)

        n = self.interfaces
        powers = s_over_magnitude[:n]
        if n > 0:
            powers = powers * magnitude[self.nodes[:n]]
        flows = s_over_magnitude[n:]  # its size is that of the current, which is what is limited
        return pack(powers, magnitude[self.buses], flows)
