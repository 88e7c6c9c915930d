"""What a plant needs of a grid."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.grid.circuit import Circuit
from mofo.grid.iterations import FixedPoint
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net
from mofo.grid.regulators import STEPPED_QUANTITIES
from mofo.grid.units import Writer


class SolvedNet(ABC):
    """A solved net, its `outputs`, and the values in it that may change, its `ports`."""

    def __init__(self, net: Net, ports: pd.DataFrame, outputs: Measurements) -> None:
        self.net, self.ports, self.outputs = net, ports, outputs
        self.start = ports.start.to_numpy()
        self.y_start = outputs.read(net)
        self.inputs = int(ports.flexible.sum())  # they come first
        self.is_power = ports.draw.to_numpy() != 0
        self.is_active = (ports.quantity == "p_mw").to_numpy()
        self.demand = ports.draw.to_numpy() * self.is_active  # the MW drawn for one more of each
        self.low, self.high = ports["min"].to_numpy(), ports["max"].to_numpy()
        self.stepped = np.flatnonzero(ports.quantity.isin(STEPPED_QUANTITIES))
        self.stepped_inputs = self.stepped[self.stepped < self.inputs]
        self.write = Writer(net, ports)
        self.circuit: Circuit | None = None
        self.fixed_point: FixedPoint | None = None

    def usual_power(self, x: Array) -> float:
        return float(abs(x[self.is_power]).mean()) if self.is_power.any() else 0.0

    def by_kind(self, power: Array | float, voltage: float, step: float) -> Array:
        """Return a value for each port, by its kind."""
        sizes = np.where(self.is_power, power, voltage)
        sizes[self.stepped] = step
        return sizes

    @abstractmethod
    def at_steps(self, x: Array) -> "SolvedNet":
        """Return the net with its taps and shunts as in `x`."""
