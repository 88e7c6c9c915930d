"""The AC power-flow equations of a net, on pandapower's own admittance matrix, and their slopes.

Dead buses have no node. Powers are in per unit here, and x is the vector of ports.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mofo.core.checks import Array
from mofo.core.power_flow import Meters, pack
from mofo.grid.internals import Equations, equations, nodes_of
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net
from mofo.grid.sources import shares
from mofo.grid.units import QUANTITIES, TABLES
from mofo.solvers.sensitivity import Sensitivity, SparseLU, SparseSensitivity, dense

FEW_NODES = 60  # up to here dense matrices are quicker
SMALL_SENSITIVITY = 100_000  # entries; up to here H is formed in full


class Circuit:
    def __init__(self, net: Net, ports: pd.DataFrame, outputs: Measurements, y: Array) -> None:
        """Take the matrices from a `net` that was just solved at `ports.start`, and reads `y`."""
        case = equations(net)
        self.start, self.base_mva = case.voltage, case.base_mva
        self.nodes = len(self.start)
        self.outputs = outputs
        self.slack, self.pv, self.pq = case.slack, case.pv, case.pq
        self.free = np.concatenate((self.pv, self.pq))
        self.admittance = self._stored(case.admittance)
        self._find_set_voltages(net, ports)
        every = sparse.eye_array(self.nodes, format="csr")
        unknowns = sparse.block_diag((every[:, self.free], every[:, self.sized]), format="csr")
        self._angles = self._stored(unknowns[: self.nodes])
        self._magnitudes = self._stored(unknowns[self.nodes :])

        self._place_ports(net, ports, case)
        self._place_meters(net, ports, case, y)

    def _stored(self, matrix: Any) -> Any:
        return matrix.toarray() if self.nodes <= FEW_NODES else sparse.csr_array(matrix)

    def node_of(self, net: Net, buses: Any) -> Array:
        node = nodes_of(net, buses)
        return np.where(node < self.nodes, node, -1)

    def _find_set_voltages(self, net: Net, ports: pd.DataFrame) -> None:
        """A voltage that is a port is one more unknown, with the equation |v| = its set point."""
        at = np.flatnonzero(ports.quantity.values == "vm_pu")
        sources = list(zip(ports.table.values[at], ports.element.values[at], strict=True))
        nodes = self.node_of(net, [net[table].bus.at[index] for table, index in sources])
        held = np.isin(nodes, np.concatenate((self.slack, self.pv)))  # by any source on that bus
        self.set_ports, self.set_nodes = at[held], nodes[held]
        self.sized = np.concatenate((self.pq, self.set_nodes))  # the nodes of unknown magnitude

    def _place_ports(self, net: Net, ports: pd.DataFrame, case: Equations) -> None:
        """Set the injections to `fixed + placing @ x`; likewise their voltage-dependent part."""
        start = ports.start.to_numpy()
        node = np.full(len(ports), -1)
        tables = ports.table.to_numpy()
        for table in set(tables).intersection(TABLES):
            rows = net[table].index.get_indexer(ports.element.values[tables == table])
            own = np.where(net[table].in_service, self.node_of(net, net[table].bus), -1)
            node[tables == table] = own[rows]
        unit = np.where(ports.quantity == "p_mw", 1, 1j) / self.base_mva
        entry = -ports.draw.to_numpy() * unit * (node >= 0)
        at = (node.clip(0), np.arange(len(ports)))
        shape = (self.nodes, len(ports))
        self.placing = self._stored(sparse.csr_array((entry, at), shape))
        self.fixed = case.injections - self.placing @ start

        # pandapower lets all but the gens at a node share the voltage dependence of its loads.
        self._current_share, self._impedance_share = case.current_share, case.impedance_share
        self.voltage_dependent = bool(self._current_share.any() or self._impedance_share.any())
        self._placing_loads = self._stored(sparse.csr_array((entry * (tables != "gen"), at), shape))
        self._fixed_loads = -case.demand - self._placing_loads @ start

    def _place_meters(self, net: Net, ports: pd.DataFrame, case: Equations, y: Array) -> None:
        """Give each interface and each end a node, and a row that turns V into its current."""
        outputs, in_use, interfaces = self.outputs, case.live_branches, self.outputs.interfaces
        number, far_end = outputs.end_branches(net)
        row = (np.cumsum(in_use)[number] - 1).clip(0) + in_use.sum() * far_end
        # A meter adds up rows of this: the currents into the branch ends, then into the nodes.
        every = sparse.vstack((case.end_currents, case.admittance), "csr") * self.base_mva
        units = [each.unit for each in interfaces] + [None if e[2] else e for e in outputs.ends]
        at_unit = np.flatnonzero([unit is not None for unit in units])
        buses = np.concatenate(([each.bus for each in interfaces], outputs.end_buses(net)))
        nodes = np.concatenate((self.node_of(net, buses[: len(interfaces)]), case.end_nodes[row]))
        nodes[at_unit] = self.node_of(net, buses[at_unit])
        nodes = nodes.clip(0)

        summed = [outputs.find(each.ends) for each in interfaces]
        ends = np.concatenate((*summed, np.arange(len(row))))
        meter = np.repeat(np.arange(len(units)), [*map(len, summed), *[1] * len(row)])
        carries = (in_use[number] & (number >= 0))[ends]
        meter = np.append(meter[carries], at_unit)
        taken = np.append(row[ends][carries], 2 * in_use.sum() + nodes[at_unit])
        scale = np.append(outputs.per_mva, outputs.loading_per_mva)
        adding = sparse.csr_array((scale[meter], (meter, taken)), (len(units), every.shape[0]))
        bus_node = self.node_of(net, outputs.buses).clip(0)
        self.meters = Meters(bus_node, nodes, self._stored(adding @ every), len(interfaces))
        self._apparent = np.flatnonzero(outputs.apparent)  # the ends that read a power
        self._dead = np.flatnonzero(np.isnan(y))

        # The P and the Q of these meters, among those of all meters and in y.
        self.of_units = (2 * at_unit[:, None] + [0, 1]).ravel()
        self._unit_rows = np.delete(np.arange(outputs.size), outputs.voltages)[self.of_units]
        self.shares, self.direct = np.zeros(0), self._stored(sparse.csr_array((0, len(ports))))
        if len(at_unit):
            self._share_out(
                net, ports, [units[at] for at in at_unit], nodes[at_unit], scale[at_unit]
            )
            self.offset = np.zeros(len(self.shares))
            rest = y - self.measure(self.start, ports.start.to_numpy())
            self.offset = np.nan_to_num(rest[self._unit_rows])

    def _share_out(
        self, net: Net, ports: pd.DataFrame, units: list[Any], nodes: Array, scale: Array
    ) -> None:
        """Let each unit read `shares` of its node's power, plus `direct` @ x, plus an `offset`.

        That is its own set point, and its share of what the ports on its node do not supply.
        """
        known = shares(net)
        signed = [known.get(unit, np.zeros(2)) * (-1 if unit[2] else 1) for unit in units]
        self.shares = np.ravel(signed)  # a dcline reads what it draws
        placing = sparse.csr_array(self.placing)
        fed_in = sparse.vstack((placing.real, placing.imag), "csr")
        fed_in = fed_in[(nodes[:, None] + [0, self.nodes]).ravel()] * self.base_mva
        powers = zip(ports.table, ports.element, ports.quantity, strict=True)
        port = {power: at for at, power in enumerate(powers)}
        own = np.array([port.get((t, i, name), -1) for t, i, _ in units for name in QUANTITIES])
        connected = (own >= 0) * (abs(placing).sum(axis=0) > 0)[own]
        own = sparse.csr_array((1.0 * connected, (np.arange(len(own)), own.clip(0))), fed_in.shape)
        self.direct = self._stored(_scaled(scale.repeat(2), own - _scaled(self.shares, fed_in)))

    def injections(self, x: Array, voltage: Array | None = None) -> Array:
        """Return the complex power fed in at each node; at 1 pu if no voltage is given."""
        power = self.fixed + self.placing.dot(x)
        if voltage is not None and self.voltage_dependent:
            power += _each_part(self._fixed_loads + self._placing_loads @ x, self._swell(voltage))
        return power

    def _swell(self, voltage: Array) -> Array:
        vm = abs(voltage)
        return self._current_share * (vm - 1) + self._impedance_share * (vm**2 - 1)

    def mismatch(self, voltage: Array, x: Array) -> Array:
        """Return what is left of the power-flow equations."""
        miss = voltage * (self.admittance @ voltage).conj() - self.injections(x, voltage)
        off = abs(voltage[self.set_nodes]) - x[self.set_ports]
        return np.concatenate((miss.real[self.free], miss.imag[self.pq], off))

    def measure(self, voltage: Array, x: Array) -> Array:
        """Return y for these node voltages."""
        y = self.meters.read(voltage)
        if len(self._apparent):
            nodes = self.meters.nodes[self.meters.interfaces + self._apparent]
            y[self.outputs.flows].view(complex)[self._apparent] *= abs(voltage[nodes])
        if len(rows := self._unit_rows):
            y[rows] = y[rows] * self.shares + self.direct.dot(x) + self.offset
        if len(self._dead):
            y[self._dead] = np.nan
        return y

    def _turning(self, voltage: Array) -> Any:
        """Return ∂V by the unknowns: the angles of the free nodes, then the magnitudes."""
        phase = voltage / abs(voltage)
        return _scaled(1j * voltage, self._angles) + _scaled(phase, self._magnitudes)

    def jacobian(self, voltage: Array, x: Array) -> SparseLU:
        """Return the factorised derivative of `mismatch` by the unknowns."""
        turning = self._turning(voltage)
        slope = _scaled((self.admittance @ voltage).conj(), turning)
        slope += _scaled(voltage, (self.admittance @ turning).conj())
        if self.voltage_dependent:
            rate = self._current_share + 2 * self._impedance_share * abs(voltage)
            loads = self._fixed_loads + self._placing_loads @ x
            slope -= _scaled(_each_part(loads, rate), self._magnitudes)
        rows = [slope.real[self.free], slope.imag[self.pq], self._magnitudes[self.set_nodes]]
        return SparseLU(_stack(rows))

    def sensitivity(self, voltage: Array, x: Array, inputs: int) -> Sensitivity:
        """Return ∂y by the first `inputs` ports, by the implicit function theorem."""
        active, reactive = self.placing.real, self.placing.imag
        if self.voltage_dependent:
            swell = self._swell(voltage)
            active = active + _scaled(swell.real, self._placing_loads.real)
            reactive = reactive + _scaled(swell.imag, self._placing_loads.imag)
        setting = self._stored(sparse.eye_array(len(x), format="csr")[self.set_ports])
        b = _stack([active[self.free], reactive[self.pq], setting])[:, :inputs]

        # An interface reads V conj(I), and a branch end with a rated current the same over |V|.
        meters, count, node = self.meters, self.meters.interfaces, self.meters.nodes
        turning = self._turning(voltage)
        current = (meters.currents @ voltage).conj()
        is_current = np.concatenate((np.zeros(count, bool), ~self.outputs.apparent))
        vm = np.where(is_current, abs(voltage[node]), 1.0)
        slope = _scaled(current / vm, turning[node])
        slope += _scaled(voltage[node] / vm, (meters.currents @ turning).conj())
        slope -= _scaled(is_current * voltage[node] * current / vm**2, self._magnitudes[node])
        c = _stack([slope.real, slope.imag, self._magnitudes[meters.buses]])
        pairs = np.arange(len(node)) + 1j * (len(node) + np.arange(len(node)))
        order = pack(pairs[:count], 2.0 * len(node) + np.arange(len(meters.buses)), pairs[count:])
        live = np.ones(len(order))
        live[self._dead] = 0
        weights = live.copy()
        weights[self._unit_rows] *= self.shares
        c = _scaled(weights, c[order.astype(int)])

        jacobian = self.jacobian(voltage, x)
        direct = _scaled(live[self._unit_rows], self.direct)[:, :inputs]
        if isinstance(c, np.ndarray):
            full = np.ascontiguousarray(c @ jacobian.solve(b))
            full[self._unit_rows] += direct
            return full
        d = sparse.eye_array(self.outputs.size, format="csc")[:, self._unit_rows] @ direct
        d = sparse.csr_array(d)
        factors = SparseSensitivity(c, jacobian, b, d)
        return dense(factors) if self.outputs.size * inputs <= SMALL_SENSITIVITY else factors


def _scaled(factors: Array, matrix: Any) -> Any:
    """Multiply each row of a dense or sparse matrix by its factor."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _stack(parts: list[Any]) -> Any:
    return np.vstack(parts) if isinstance(parts[0], np.ndarray) else sparse.vstack(parts, "csr")


def _each_part(power: Array, factor: Array | complex) -> Array:
    """Scale P by the real part of `factor`, and Q by the imaginary part."""
    return power.real * factor.real + 1j * power.imag * factor.imag
