"""A layer of a cascade may lack the means to hold a limit that the whole grid could hold."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mofo.core import Limits, Metric
from mofo.core.checks import Array
from mofo.core.settling import TOLERANCE
from mofo.errors import StepFailed
from mofo.grid.grid import Grid
from mofo.laws.safeguards import widths
from mofo.solvers.hasty import HastyProjector
from mofo.study.layout import Layout

NEWTON_STEPS = 10


class Shortfall(NamedTuple):
    """A step in which a controller could not hold its limits."""

    step: int
    grid: Grid
    x: Array
    low: Array
    high: Array

    def layers_to_blame(self, layout: Layout) -> list[str]:
        """Name the layers with broken limits, if a power flow shows that all limits can hold."""
        outputs = self.grid.outputs
        plant = self.grid.plant()
        x = self.x.copy()
        inputs = slice(0, self.grid.inputs)
        low, high = (np.where(self.grid.by_kind(1, 1, 0), end, x) for end in (self.low, self.high))
        limits = Limits(
            low[inputs],
            high[inputs],
            *outputs.as_limits(),
            **layout.inverters.polygons(low, high, inputs),
        )
        project = HastyProjector(limits)
        G = Metric(np.maximum(widths(limits), TOLERANCE) ** -2)
        with suppress(StepFailed):
            y = plant.measure(x)
            broken = [
                node.name
                for node in layout.nodes
                if node.limits.violation(0 * x[node.inputs], y[node.rows]) > TOLERANCE
            ]
            for _ in range(NEWTON_STEPS * bool(broken)):
                x[inputs], _ = project(x[inputs], x[inputs], y, plant.linearise(x), G, limits)
                if limits.violation(x[inputs], y := plant.measure(x)) < TOLERANCE:
                    return broken
        return []
