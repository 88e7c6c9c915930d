"""The active power that the grid loses, as a function of the outputs y."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.grid.internals import branches, nodes_of
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net, column

DC_LOSSES = (
    ("res_dcline", "pl_mw"),
    ("res_line_dc", "pl_mw"),
    ("res_vsc", "p_mw"),
    ("res_vsc", "p_dc_mw"),
)


class BranchLosses:
    def __init__(self, net: Net, outputs: Measurements) -> None:
        self._net, self._outputs = net, outputs
        self._buses = outputs.end_buses(net)
        self._voltages = outputs.voltages.start + outputs.buses.get_indexer(self._buses)
        self._mva = 1 / outputs.loading_per_mva
        # What the DC parts lose is not in y. A dcline's power is fixed, and so are its losses.
        self._in_dc_parts = sum(column(net, *result, 0).sum() for result in DC_LOSSES)

    def value(self, y: Array) -> Array:
        """Add up the power into all branch ends, in MW, for one y or a stack of them."""
        return np.einsum("...i,...i", self._active(y), self._weights(y)) + self._in_dc_parts

    def _active(self, y: Array) -> Array:
        return y[..., self._outputs.flows.start :: 2]

    def _weights(self, y: Array) -> Array:
        vm_pu = np.fmax(y.take(self._voltages, axis=-1), 0.0)  # a dead bus reads NaN
        vm_pu[..., self._outputs.apparent] = 1.0
        return vm_pu * (self._mva * self._outputs.has_losses)

    @cached_property
    def root(self) -> sparse.csr_array:
        """R such that the losses are ‖R y‖², if every flow in y is a current.

        One end's voltage and current decide all of a branch. Unlike the sum in `value`, this form
        shows the curvature, and gives a gradient that stays accurate with an old H.
        """
        outputs, base_mva = self._outputs, self._net.sn_mva
        number, far = outputs.end_branches(self._net)
        branch = branches(self._net, number)
        side = far.astype(int)
        node = branch.nodes[np.arange(len(side)), side]
        on_bus = node == nodes_of(self._net, self._buses)  # not behind an open switch
        # Prefer the far end: seen from there, a tap on the near side changes nothing.
        order = np.lexsort((~far, ~on_bus, number))
        ends = order[np.unique(number[order], return_index=True)[1]]
        ends = ends[branch.in_service[ends]]

        here = side[ends]
        there = 1 - side[ends]
        own, own_by_other, other, other_by_own = (
            branch.admittance[ends, current, voltage][:, None]
            for current, voltage in ((here, here), (here, there), (there, there), (there, here))
        )
        # Each is a row that multiplies (voltage, active part, reactive part) of that end.
        v = np.array([[1.0, 0.0, 0.0]])
        i = np.outer(self._mva[ends] / base_mva, [0, 1, -1j])
        v_other = (i - own * v) / own_by_other
        i_other = other * v_other + other_by_own * v
        form = v[:, :, None] * i[:, None].conj() + v_other[:, :, None] * i_other[:, None].conj()
        form = form.real * base_mva
        levels, directions = np.linalg.eigh(form + form.transpose(0, 2, 1))
        blocks = np.sqrt(levels.clip(0) / 2)[:, :, None] * directions.transpose(0, 2, 1)

        flows = outputs.flows.start + 2 * ends
        columns = np.column_stack((self._voltages[ends], flows, flows + 1)).repeat(3, axis=0)
        rows = np.arange(3 * len(ends)).repeat(3)
        return sparse.csr_array(
            (blocks.ravel(), (rows, columns.ravel())), (3 * len(ends), outputs.size)
        )

    def gradient(self, y: Array) -> Array:
        """Return the derivative of the losses by y."""
        z = np.nan_to_num(y)
        ends = np.flatnonzero(self._outputs.apparent)
        if not len(ends):
            return 2 * (self.root @ z) @ self.root
        # An end that is rated in MVA reads its current times its voltage.
        parts = self._outputs.flows.start + np.concatenate((2 * ends, 2 * ends + 1))
        voltages = np.tile(self._voltages[ends], 2)
        vm_pu = np.where(z[voltages] > 0, z[voltages], 1.0)
        z[parts] /= vm_pu
        slopes = 2 * (self.root @ z) @ self.root
        slopes[parts] /= vm_pu
        return slopes - np.bincount(voltages, slopes[parts] * z[parts], len(z))
