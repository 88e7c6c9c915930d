"""A layer's own model of its grid. It gives H, and tells what a move would do."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mofo.core.checks import Array
from mofo.errors import StepFailed
from mofo.solvers.sensitivity import Sensitivity
from mofo.study.conditions import Report
from mofo.study.layout import Layout
from mofo.study.node import Node

# A model gives a layer's H: at the start point for None, or else where the report says.
Model = Callable[[Report | None], Sensitivity]

VOLTAGE_ERROR = 0.01  # pu: how far from linear a move may take the model
HALVINGS = 10  # after which the move is not made
PROBE = 0.5**HALVINGS  # the share of a move that gives the slope

# H is renewed once a voltage phasor of the model has moved by a distance, in pu, between these two.
NEAR, FAR = 1e-6, 0.02
UNREST = 5.0  # that distance over the error of the predicted voltages
NEW_PROFILE = 0.02  # the error that a new row of the profiles counts as
FADE = 0.5  # a step's factor on the distance


class OwnModel:
    """A layer's own net, with each lower grid as a load. It follows the reported switchings."""

    def __init__(self, layout: Layout, node: Node) -> None:
        self.layout, self._node, self.grid, self._switched = layout, node, node.model, 0
        self._plant: Any = None
        self._solved: Any = None  # the last ports that it solved for, and their outputs

    def __call__(self, report: Report | None) -> Sensitivity:
        if report is None:
            return self._node.sensitivity
        x = self.go_to(report)
        self._solved = None
        return self._plant.linearise(x)

    def go_to(self, report: Report) -> Array:
        """Make the switchings that are new, and return the values of its ports."""
        x = report.delivered[self._node.ports]
        for layer, table, element, on in report.switchings[self._switched :]:
            if layer == self._node.name:
                self.grid = self.grid.switched(table, element, on, x)
                self._plant = None
            self._switched += 1
        if self._plant is None:
            self._plant = self.grid.plant()
            self._solved = None
        return x

    def outputs(self, x: Array) -> Array:
        if self._solved is None or not np.array_equal(x, self._solved[0]):
            self._solved = x, self._plant.measure(x)
        return self._solved[1]

    def phasors(self, x: Array) -> Array:
        self.outputs(x)
        return self._plant.phasors()

    def share_borne(self, report: Report, forced: Array, move: Array) -> float:
        """Halve a move of the inputs until the power flow converges, with nearly linear voltages.

        It starts after the `forced` move. A model that has no power flow even there cannot judge.
        """
        voltages = self.grid.outputs.voltages
        try:
            x = self.go_to(report)
            start, step = (np.pad(each, (0, len(x) - len(move))) for each in (forced, move))
            before = self.outputs(start := x + start)[voltages]
        except StepFailed:
            return 1.0
        with suppress(StepFailed):
            slope = (self.outputs(start + PROBE * step)[voltages] - before) / PROBE
            for share in 0.5 ** np.arange(HALVINGS):
                with suppress(StepFailed):
                    change = self.outputs(start + share * step)[voltages] - before
                    if not (abs(change - share * slope) > VOLTAGE_ERROR).any():
                        return float(share)
        return 0.0


class Following:
    """Renews H when the model's operating point has moved, and after each switching.

    H need not be more exact than the grid is steady. So noise and profiles make it wait longer,
    unless it is to renew H `always`.
    """

    def __init__(self, own: OwnModel, believed: Model, always: bool) -> None:
        self._own, self._believed, self._always = own, believed, always
        # The phasors and the number of switchings at the last renewal; the distance; the last row.
        self.memory = own.grid.plant().phasors(), 0, NEAR, own.layout.grid.start

    def __call__(self, report: Report, miss: Array) -> Sensitivity | None:
        """Return a new H or None. `miss` is the outputs less their prediction."""
        if self._always:
            return self._believed(report)
        last, switchings, distance, row = self.memory
        is_new = not np.array_equal(row, report.uncontrolled)
        errors = abs(miss[self._own.grid.outputs.voltages])
        unrest = float(np.fmax.reduce(errors, initial=NEW_PROFILE * is_new))
        distance = max(FADE * distance, UNREST * unrest, NEAR)
        H = None
        with suppress(StepFailed):  # where the model has no power flow, the last H stays
            here = self._own.phasors(self._own.go_to(report))
            if switchings < len(report.switchings) or (abs(here - last) > min(distance, FAR)).any():
                H = self._believed(report)
                last = here
                switchings = len(report.switchings)
        self.memory = last, switchings, distance, report.uncontrolled
        return H
