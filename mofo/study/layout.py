"""A study laid out as arrays: its layers joined into one net, and a node for each.

A port is a power, a position or a voltage set point that can change in a run. All ports stand in
one vector x: first the inputs, layer by layer, then the fixed units that a profile or an event
touches, and the taps that a net's own controllers move. A request to a lower layer is an input of
the layer above.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.limits import span
from mofo.core.metric import Metric, as_metric
from mofo.errors import InputError, in_order
from mofo.grid import joining, units
from mofo.grid.corrections import corrected
from mofo.grid.grid import Grid
from mofo.grid.inverters import Inverters
from mofo.grid.measurements import Measurements, check_limits, interface_at
from mofo.grid.net import Net, check, column, copy_of, refuse, solve_at_start
from mofo.grid.regulators import STEPPED_QUANTITIES, check_one_voltage_each, is_flexible
from mofo.grid.sources import Source
from mofo.study.events import Event, NewTarget, Switch, Trip
from mofo.study.node import Node, naming
from mofo.study.objectives import TrackingCost, TrackInterface, named_powers, term_of
from mofo.study.stated import Layer, Stated, seconds_a_step

INPUT_COLUMNS = ["layer", "table", "element", "quantity", "bus", "start", "min", "max"]
TARGET = ["interface.p_mw", "interface.q_mvar"]
MAX_INPUTS = 20_000
MAX_STEPPED = 200  # each costs two pandapower.runpp for its sensitivity
# The options of runpp that choose how the solution is found, and not what it is.
SOLVER_OPTIONS = {"algorithm", "init", "max_iteration", "tolerance_mva", "numba", "lightsim2grid"}


class Layout:
    """It never changes once it is made. `nodes` lists parents before their children."""

    def __init__(self, study: Stated) -> None:
        tracked = term_of(study.objective, TrackInterface)
        self.target = tracked and np.array([tracked.p_mw, tracked.q_mvar], float)
        self.run_control = study.run_control
        net = self._join(study.top, tracked and tracked.element)
        solve_at_start(net)
        check_one_voltage_each(net)

        self.batteries = self._batteries(study)
        self.profile: pd.DataFrame | None = None  # of the units
        self.targets: Array | None = None  # for each interval, with NaN for what stays as it is
        self.headings: dict[str, str] = {}  # the label of each column in the user's table
        if study.profiles is not None:
            nets = {node.prefix[:-1]: node.layer.net for node in self.nodes}
            table = study.profiles.labelled(nets)
            self.headings = dict(zip(study.profiles.table.columns, table.columns, strict=True))
            self.profile = table.drop(columns=TARGET, errors="ignore")
            if table.columns.isin(TARGET).any():
                self.check_target("profiles: a column of the interface")
                self.targets = table.reindex(columns=TARGET).to_numpy()
        self.ports = self._list_ports(study, net)
        self.is_unit_input = (self.ports.flexible & (self.ports.table != "request")).to_numpy()
        profiled = [] if self.profile is None else self.profile.columns
        self.profiled = self.ports.index.get_indexer(profiled)
        outputs = self._meter(net)
        self._start_requests(outputs.read(net))
        self.inputs = self.ports[self.ports.flexible][INPUT_COLUMNS]
        self.inverters = Inverters(self.ports, study.inverter_sides)
        self.grid = Grid(net, self._in_joined_net(self.ports), outputs)
        for node in reversed(self.nodes):
            with naming(node.prefix):
                node.complete(study, self.ports, self.grid, self.inverters)
        for event in study.events:
            self._check(event)

        is_scheduled = self.is_unit_input & (self.ports.table != "storage")
        self.scheduled = np.flatnonzero(is_scheduled & self.grid.is_active)
        low, high = self.inputs["min"].to_numpy(), self.inputs["max"].to_numpy()
        is_power = self.grid.is_power[: len(low)]
        reach = span(low[is_power], high[is_power])
        self.band = study.band or 1e-4 * reach
        # In ‖σ‖, the whole range of an input that is not a power counts as much as all powers'.
        self.move_scale = np.where(is_power, 1.0, reach / np.where(high > low, high - low, 1.0))

    def node(self, name: str | None) -> Node:
        """Return the layer of this name, or the top one for None."""
        for node in self.nodes:
            if name is None or node.name == name:
                return node
        known = ", ".join(repr(node.name) for node in self.nodes)
        raise InputError(f"the study has no layer {name!r}; it has {known}")

    def locate(self, table: str, index: int) -> tuple[str, int]:
        """Return the layer that an element of the joined net is from, and its index there."""
        node = next(
            node
            for node in reversed(self.nodes)
            if node.is_top or index >= node.placement.offsets.get(table, index + 1)
        )
        return node.name, index - node.placement.index(table, 0)

    def check_target(self, what: str) -> None:
        if self.target is None:
            raise InputError(f"{what} needs a study whose objective has TrackInterface")

    def reference(self, schedule: Array, target: Array | None) -> Array:
        """Return what the top layer follows, from the schedule of all ports and any target."""
        if target is None:
            return schedule[..., self.top.inputs]
        if isinstance(self.top.cost, TrackingCost):
            return target
        return np.concatenate((schedule[..., self.top.inputs], target), axis=-1)

    def delivered(self, x: Array, y: Array) -> Array:
        """Return x, or a stack of them, with each request replaced by the flow measured for it."""
        x = x.copy()
        for node in self.nodes[1:]:
            x[..., node.request] = y[..., node.meter]
        return x

    def tripped_by(self, trip: Trip) -> list[str]:
        """Name the powers that a trip takes away."""
        unit = f"{self.node(trip.layer).prefix}{trip.table}.{trip.index}"
        return [f"{unit}.{quantity}" for quantity in units.SET_BY[trip.table]]

    def by_layer(self, name: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return an argument that is given for each layer, if the study has those layers."""
        known = [node.name for node in self.nodes]
        if unknown := given.keys() - known:
            raise InputError(f"{name}: the study has no layer {unknown.pop()!r}, only {known}")
        return given

    def metrics(self, value: Any) -> dict[str, Metric]:
        """Read `metric`: None for the study's own, a G for each layer, or one over all inputs."""
        nodes = {node.name: node for node in self.nodes}
        inputs = self.inputs
        if isinstance(value, list | tuple) and len(value) == len(nodes) != len(inputs):
            value = dict(zip(nodes, value, strict=True))
        if value is None or isinstance(value, Mapping):
            given = self.by_layer("metric", value or {})
            return {
                name: node.read_metric(given[name]) if name in given else node.metric
                for name, node in nodes.items()
            }
        joint = as_metric(in_order("metric", value, inputs.index), len(inputs))
        if len(nodes) == 1:
            return dict.fromkeys(nodes, joint)
        full = joint.matrix() if joint.rank else joint.diagonal
        layer = inputs.layer.to_numpy()
        if joint.rank and abs(full[layer[:, None] != layer]).max() > 1e-9 * abs(full).max():
            raise InputError(
                "metric couples inputs of different layers, but each controller knows only its own"
            )
        return {
            name: node.read_metric(full[(node.inputs,) * full.ndim]) for name, node in nodes.items()
        }

    @cached_property
    def own_labels(self) -> dict[str, dict[str, list[list[Any]]]]:
        """Pair each layer's own labels of buses and branches with those in the joined net."""
        return {
            node.name: {
                "vm_pu": [[int(own), int(bus)] for own, bus in node.placement.buses.items()],
                "loading_percent": [
                    [f"{table}.{index}", f"{table}.{node.placement.index(table, index)}"]
                    for table, index in node.model.outputs.branches
                ],
            }
            for node in self.nodes
        }

    def _join(self, top: Layer, tracked: tuple[str, int] | None) -> Net:
        """Make the nodes, and return the one net that the plant runs."""
        top, notes = _as_run(top, top.net.user_pf_options)
        unmoved = joining.Placement(top.net.bus.index.to_series(), {})
        self.top = Node(top, None, unmoved, tracked and interface_at(top.net, *tracked), (), notes)
        self.nodes = [self.top]
        net = copy_of(top.net)
        self._hang_below(self.top, net)
        return net

    def _hang_below(self, parent: Node, net: Net) -> None:
        for layer in parent.layer.layers:
            if any(node.name == layer.name for node in self.nodes):
                raise InputError(f"two layers are named {layer.name!r}")
            with naming(f"{layer.name}/"):
                layer, notes = _as_run(layer, net.user_pf_options)
                marked = is_flexible(layer.net, "gen", "vm_pu")
                refuse(layer.net, "gen", marked, "vm_pu", "can be an input only in the top layer")
                if layer.bus not in parent.placement.buses.index:
                    raise InputError(f"the grid above has no bus {layer.bus}")
                if layer.bus in parent.feeding:
                    raise InputError(f"bus {layer.bus} is the ext_grid's bus of the grid above")
                feeding, interface = joining.head(layer.net)
                at_bus = parent.placement.buses[layer.bus]
                placement = joining.attach(net, layer.net, feeding, at_bus)
            node = Node(layer, parent, placement, interface, feeding, notes)
            self.nodes.append(node)
            self._hang_below(node, net)

    def _meter(self, net: Net) -> Measurements:
        """Return the outputs of the joined net, and tell each layer where its own are."""
        metered = [(node, node.interface) for node in self.nodes if node.interface]
        sources: list[Source] = []
        for node in self.nodes:
            node.first_source = len(metered) + len(sources)
            sources += node.sources_in_plant()
        outputs = Measurements(net, [node.in_plant(own) for node, own in metered], sources)
        for number, (node, _) in enumerate(metered):
            node.meter = outputs.meter(number)
        return outputs

    def _batteries(self, study: Stated) -> pd.DataFrame | None:
        """List the storages whose energy is held."""
        parts = []
        is_held = study.stored_energy in (None, True) and seconds_a_step(study)
        for node in self.nodes if is_held else ():
            with naming(node.prefix):
                parts.append(units.batteries(node.layer.net, node.prefix))
        if parts := [part for part in parts if len(part)]:
            return pd.concat(parts)
        if study.stored_energy:
            raise InputError("stored_energy is set, but no storage in service has a max_e_mwh")
        return None

    def _list_ports(self, study: Stated, net: Net) -> pd.DataFrame:
        """Return a row for each port. A request has no start and no limits yet."""
        trips = [event for event in study.events if isinstance(event, Trip)]
        touched = [label for trip in trips for label in self.tripped_by(trip)]
        if self.profile is not None:
            touched += list(self.profile.columns)
        later = [] if self.batteries is None else list(self.batteries.index + ".p_mw")
        touched += later if study.stored_energy else []

        parts = []
        for node in self.nodes:
            with naming(node.prefix):
                parts.append(node.settable(study, net, self.profile))
        every = pd.concat(parts)
        stepped = every.quantity.isin(STEPPED_QUANTITIES)
        if unknown := set(touched) - set(every.index):
            raise InputError(f"the study has no unit with a power {unknown.pop()}")
        if (count := every.flexible.sum()) > MAX_INPUTS:
            raise InputError(f"the study has {count:,} inputs; the limit is {MAX_INPUTS:,}")
        if (count := (stepped & every.flexible).sum()) > MAX_STEPPED:
            raise InputError(
                f"the study has {count:,} flexible taps and shunts; the limit is {MAX_STEPPED}"
            )
        if study.run_control and not (stepped & ~every.flexible).any():
            raise InputError(
                "run_control is set, but no net has a DiscreteTapControl, a ContinuousTapControl "
                "or a DiscreteShuntController in service"
            )

        # These come last, so that a stored controller finds its ports where they were.
        if any(isinstance(event, Switch) for event in study.events):  # it may cut a unit off
            later += [".".join(map(str, each)) for each in named_powers(study.objective, study.net)]
        kinds = every.flexible, every.index.isin(touched) | stepped, every.index.isin(later)
        kind = np.select(kinds, range(3), 3)
        ports = every.iloc[np.argsort(kind, kind="stable")[: np.count_nonzero(kind < 3)]]
        is_power = ports.quantity.isin(units.QUANTITIES)
        return ports.assign(draw=ports.table.map(units.DRAW).where(is_power, 0.0))

    def _start_requests(self, y: Array) -> None:
        """Start each request at the flow in `y`, with the range that the units below allow."""
        start = self.ports.start.to_numpy().copy()
        for node in self.nodes[1:]:
            node.request = np.flatnonzero(self.ports.element.to_numpy() == node.name)
            start[node.request] = y[node.meter]
        self.ports["start"] = start
        self.requests = Requests(self.ports)
        bounds = self.ports["min"].to_numpy(), self.ports["max"].to_numpy()
        self.ports["min"], self.ports["max"] = self.requests.with_ranges(*bounds, 0 * start)

    def _in_joined_net(self, ports: pd.DataFrame) -> pd.DataFrame:
        placement = {node.name: node.placement for node in self.nodes}
        elements = [
            -1 if table == "request" else placement[layer].index(table, element)
            for layer, table, element in zip(ports.layer, ports.table, ports.element, strict=True)
        ]
        return ports.assign(element=elements)

    def _check(self, event: Event) -> None:
        if isinstance(event, NewTarget):
            self.check_target("NewTarget")
        if isinstance(event, Trip) and event.table == "gen":
            net = self.grid.net
            node = self.node(event.layer)
            slacks = net.gen.index[column(net, "gen", "slack") * net.gen.in_service > 0]
            alone = list(slacks) == [node.placement.index("gen", event.index)]
            if alone and not net.ext_grid.in_service.any():
                raise InputError(f"Trip: gen {event.index} is the only slack, so it cannot trip")
        if isinstance(event, Switch):
            node = self.node(event.layer)
            table = event.table
            index = event.index
            is_own = index in node.layer.net[table].index
            if not is_own or node.placement.index(table, index) not in self.grid.net[table].index:
                raise InputError(f"Switch: layer {node.name!r} has no {table} {index} to switch")
            if table != "switch" and not node.layer.net[table].in_service.at[index]:
                net = copy_of(node.layer.net)  # its values were not checked while it was off
                net[table].at[index, "in_service"] = True
                with naming(node.prefix):
                    check(net)
                    check_limits(net)


class Requests:
    """How each request sums up the ports of the layer that it goes to."""

    def __init__(self, ports: pd.DataFrame) -> None:
        self.positions = np.flatnonzero(ports.table == "request")
        self._is_active = (ports.quantity == "p_mw").to_numpy()
        self._start = ports.start.to_numpy()
        self._sums = []
        for request in self.positions[::-1]:  # lower ones first, so a change climbs every level
            layer, quantity = ports.element.iloc[request], ports.quantity.iloc[request]
            at = np.flatnonzero(ports.live & (ports.layer == layer) & (ports.quantity == quantity))
            self._sums.append((request, at, ports.draw.to_numpy()[at]))

    def with_ranges(self, low: Array, high: Array, losses: Array) -> tuple[Array, Array]:
        """Return the limits, with each request's set to its start plus the headroom below."""
        low, high = low.copy(), high.copy()
        for request, at, draw in self._sums:
            ends = draw * (np.array((low[at], high[at])) - self._start[at])
            low[request] = self._start[request] + losses[request] + ends.min(axis=0).sum()
            high[request] = self._start[request] + losses[request] + ends.max(axis=0).sum()
        return low, high

    def following(self, old: Array, new: Array, losses: Array) -> Array:
        """Return `new`, with each request moved from `old` as the units and `losses` below it."""
        change = new - old
        new = new.copy()
        for request, at, draw in self._sums:
            change[request] = draw @ change[at] + losses[request]
            new[request] = old[request] + change[request]
        return new

    def losses(self, delivered: Array) -> Array:
        """Return how much more active power each lower grid loses than at the start."""
        change = delivered - self._start
        losses = np.zeros(len(delivered))
        for request, at, draw in self._sums:
            losses[request] = (change[request] - draw @ change[at]) * self._is_active[request]
        return losses


def _as_run(layer: Layer, options: dict[str, object]) -> tuple[Layer, list[str]]:
    """Check a layer's net, correct it, and give it the top net's options."""
    check(layer.net)
    net, notes = corrected(layer.net)
    check_limits(net)
    own = net.user_pf_options
    differing = [n for n in own.keys() | options.keys() if str(own.get(n)) != str(options.get(n))]
    if differing := sorted(set(differing) - SOLVER_OPTIONS):
        net = copy_of(net)
        net["user_pf_options"] = dict(options)
        notes.append(
            "All layers share one power flow, with the user_pf_options of the top layer. This "
            f"layer's own differ in {', '.join(differing)}."
        )
    return layer if net is layer.net else replace(layer, net=net), notes
