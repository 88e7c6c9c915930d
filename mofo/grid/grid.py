"""A solved net with its ports and outputs. It makes plants, and holds the fast one to runpp."""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.errors import StepFailed
from mofo.grid.circuit import Circuit
from mofo.grid.internals import has_equations
from mofo.grid.iterations import FixedPoint
from mofo.grid.losses import BranchLosses
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net, copy_of, in_service, solve
from mofo.grid.plants import FastPlant, PandapowerPlant
from mofo.grid.regulators import ParallelTaps, can_act
from mofo.grid.solved_net import SolvedNet
from mofo.grid.sources import feeding
from mofo.grid.units import QUANTITIES

PLANTS = ("fast", "pandapower")
AGREEMENT = 1e-7  # in pu; ten times more is allowed in loading, and in power per unit
KEPT_BUSES = 100_000  # in all the grids that are kept for other positions of the taps
CONTROLLED_DEVICES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
NONSMOOTH_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf")


class Grid(SolvedNet):
    """It makes plants, and itself anew for another position of a tap or a switch."""

    def __init__(
        self, net: Net, ports: pd.DataFrame, outputs: Measurements, probe: bool = True
    ) -> None:
        """Without `probe`, the fast plant is compared with pandapower at the start point only."""
        super().__init__(net, ports, outputs)
        self._at_other_steps: dict[tuple[float, ...], Grid] = {}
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
        self.circuit = Circuit(self.net, self.ports, self.outputs, self.y_start)
        if not (
            len(self.circuit.pv) or len(self.circuit.set_nodes) or self.circuit.voltage_dependent
        ):
            with suppress(StepFailed):
                self.fixed_point = FixedPoint(self.circuit)
        points = [(self.start, self.y_start)]
        reach = self.by_kind(
            np.maximum(abs(self.start), self.usual_power(self.start) or 1e-3), 0.1, 0
        )
        elsewhere = self.start + 0.02 * reach * np.cos(np.arange(len(reach)))
        if probe:
            with suppress(StepFailed):  # a grid on the brink of collapse has no second point
                self.write(net := copy_of(self.net), elsewhere)
                solve(net, warm=True)
                points.append((elsewhere, self.outputs.read(net)))
        allowed = AGREEMENT * self.outputs.spread(10 * max(self.circuit.base_mva, 1.0), 1, 10)
        with suppress(StepFailed):
            fast = FastPlant(self, steps=False)
            if all(
                np.allclose(fast.measure(x), y, 1e-7, allowed, equal_nan=True) for x, y in points
            ):
                return None
        return "the fast power flow disagrees with pandapower on this net"

    def plant(self, kind: str = "fast", steps: bool = True) -> PandapowerPlant:
        """Return a new plant, at the start point. Without `steps`, taps must stay as they are."""
        if kind == "fast" and self.circuit:
            return FastPlant(self, steps)
        return PandapowerPlant(self)

    def at_steps(self, x: Array) -> "Grid":
        """Return the grid with its taps and shunts as in `x`. pandapower makes the new matrices."""
        kept = self._at_other_steps
        steps = tuple(x[self.stepped])
        if steps == tuple(self.start[self.stepped]):
            return self
        if steps not in kept:
            if len(kept) * max(len(self.net.bus), 200) > KEPT_BUSES:
                del kept[next(iter(kept))]
            start = self.start.copy()
            start[self.stepped] = steps
            kept[steps] = self._solved(copy_of(self.net), start, probe=False)
        return kept[steps]

    def _solved(self, net: Net, x: Array, probe: bool) -> "Grid":
        self.write(net, x)
        solve(net)
        return Grid(net, self.ports.assign(start=x), self.outputs, probe)

    @cached_property
    def losses(self) -> BranchLosses:
        return BranchLosses(self.net, self.outputs)

    @cached_property
    def parallel_taps(self) -> ParallelTaps:
        return ParallelTaps(self.net, self.ports.iloc[self.stepped_inputs])

    def connected(self) -> Array:
        """Tell for each port whether its unit is in service on a live bus."""
        connected = np.ones(len(self.ports), bool)
        for table, quantity, rows, at in self.write.places:
            if quantity in QUANTITIES:
                connected[at] = feeding(self.net, table)[rows]
        return connected

    def in_use(self, stepped: Array) -> Array:
        """Tell for each of these taps and shunts whether it can change a voltage."""
        ports = self.ports.iloc[stepped]
        elements = zip(ports.table, ports.element, strict=True)
        return np.array([can_act(self.net, table, index) for table, index in elements], bool)

    def switched(self, table: str, index: int, on: bool, x: Array) -> "Grid":
        """Return the grid with a switch or an element turned on or off, solved at `x`."""
        net = copy_of(self.net)
        net[table].at[index, "closed" if table == "switch" else "in_service"] = on
        return self._solved(net, x, probe=True)


def _beyond_the_circuit(net: Net) -> str | None:
    for table in CONTROLLED_DEVICES:
        if table in net and in_service(net, table).any():
            return f"the fast power flow does not model the table {table}"
    for option in NONSMOOTH_OPTIONS:
        if net.user_pf_options.get(option):
            return f"the fast power flow does not model the option {option}"
    if not has_equations(net):
        return "pandapower solved this net without Newton's method"
    return None
