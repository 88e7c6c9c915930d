"""A net's own tap and shunt controllers, run by pandapower on mofo's power flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control import run_control

from mofo.core.checks import Array
from mofo.errors import StepFailed
from mofo.grid.net import Net, copy_of
from mofo.grid.regulators import runnable
from mofo.grid.units import Writer
from mofo.study.layout import Layout
from mofo.study.node import Node

ROUNDS = 10  # in which the layers' controllers may answer each other


class OwnControllers:
    """A plant that wraps another, and sets the positions that these controllers govern."""

    def __init__(self, inner: Any, layout: Layout) -> None:
        self._inner, grid = inner, layout.grid
        self._positions = grid.stepped[grid.stepped >= grid.inputs]
        self._values = grid.start[self._positions]
        layers = [_OfLayer(node, layout, self._positions) for node in layout.nodes]
        self._layers = {layer.node: layer for layer in layers if len(layer.positions)}

    def switch(self, node: Node, table: str, index: int, on: bool, x: Array) -> None:
        self._inner.switch(node, table, index, on, x)
        if node in self._layers and table != "switch":
            self._layers[node].net[table].at[index, "in_service"] = on

    @property
    def delivered(self) -> Array:
        return self._inner.delivered

    def measure(self, x: Array) -> Array:
        return self.at_rest(x)[1]

    def at_rest(self, x: Array) -> tuple[Array, Array]:
        """Let them act until none wants to. Return `x` with their positions, and y."""
        x = x.copy()
        measure = self._inner.measure
        x[self._positions] = self._values
        y = measure(x)
        for _ in range(ROUNDS):
            acting = next((each for each in self._layers.values() if each.would_act(y)), None)
            if acting is None:
                self._values = x[self._positions]
                return x, y
            y = acting.act(x, measure)
        raise StepFailed("the layers' own controllers did not come to rest")


class _OfLayer:
    """A copy of one layer's net, in which only the voltages and the positions are kept true."""

    def __init__(self, node: Node, layout: Layout, automatic: Array) -> None:
        self.node = node
        self.net = copy_of(node.layer.net)
        self.positions = np.intersect1d(automatic, node.ports)
        self._ports = layout.ports.iloc[self.positions]
        outputs = layout.grid.outputs
        buses = node.placement.buses
        self._voltages = outputs.voltages.start + outputs.buses.get_indexer(buses)
        self.net["res_bus"] = pd.DataFrame({"vm_pu": np.nan}, buses.index)
        self.net["controller"] = self.net.controller.loc[runnable(self.net).index]
        self._controllers = list(self.net.controller.object)
        self._accepted = None
        for controller in self._controllers:
            controller.initialize_control(self.net)
        Writer(self.net, self._ports)(self.net, self._ports.start.to_numpy())

    def would_act(self, y: Array) -> bool:
        vm_pu = y[self._voltages]
        if self._accepted is not None and np.allclose(vm_pu, self._accepted, 0, 1e-8, True):
            return False
        self.net.res_bus["vm_pu"] = vm_pu
        at_rest = all(controller.is_converged(self.net) for controller in self._controllers)
        self._accepted = vm_pu if at_rest else None
        return not at_rest

    def act(self, x: Array, measure: Callable[[Array], Array]) -> Array:
        """Call `run_control`, and write the new positions into `x`. Return y."""
        ports = list(self._ports[["table", "element", "quantity"]].itertuples(index=False))

        def power_flow(net: Net, **options: Any) -> None:
            x[self.positions] = [net[table].at[index, name] for table, index, name in ports]
            net.res_bus["vm_pu"] = measure(x)[self._voltages]
            net["converged"] = True

        try:
            run_control(self.net, run=power_flow)
        except ControllerNotConverged:
            raise StepFailed(
                f"the own controllers of {self.node.name!r} did not come to rest. Is a voltage "
                "band narrower than one step of its tap?"
            ) from None
        return measure(x)
