"""A study laid out as arrays: one plant, and for each layer what its controller may know.

All powers that can change stand in one vector x: first the inputs, layer by layer, then the fixed
units that a profile or an event touches.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mofo.arrays import Array, in_order
from mofo.errors import InputError
from mofo.grid import joining, units
from mofo.grid.net import Net, check, copy_of, remarks, solve_at_start
from mofo.grid.outputs import Interface, Outputs, interface_at
from mofo.grid.plant import Grid
from mofo.limits import Limits, span
from mofo.metric import Metric, as_metric
from mofo.objectives import FollowSchedule, ScheduleCost, TrackingCost, TrackInterface
from mofo.sensitivity import Sensitivity

if TYPE_CHECKING:
    from mofo.study import Layer, Study

MAX_INPUTS = 20_000
INPUT_COLUMNS = ["layer", "table", "element", "quantity", "bus", "start", "min", "max"]


@dataclass(eq=False)
class Node:
    """One layer of the cascade."""

    name: str
    prefix: str  # of its labels: "" on top, else "name/"
    bus: int | None  # where it hangs in the layer above
    placement: joining.Placement
    interface: Interface | None  # in its own numbering
    feeding: Collection[int] = ()  # its own buses that become `bus`
    children: list["Node"] = field(default_factory=list)
    meter: slice = field(init=False)  # its interface's P and Q in the plant's y
    inputs: slice = field(init=False)  # its inputs in x
    labels: pd.Index = field(init=False)  # of its inputs
    ports: Array = field(init=False)  # all its entries of x, inputs first
    request: Array | None = field(init=False, default=None)  # the entries of x that it follows
    rows: Array | slice = field(init=False)  # what it measures of the plant's y
    model: Grid = field(init=False)  # its own net, with each lower grid as a load
    cost: ScheduleCost | TrackingCost = field(init=False)
    limits: Limits = field(init=False)
    metric: Metric = field(init=False)

    def read_metric(self, value: Any) -> Metric:
        return as_metric(in_order("metric", value, self.labels, self.prefix), len(self.labels))

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """H at the start point, from the layer's own model."""
        return self.model.plant().linearise(self.model.start, len(self.limits.u_min))


class Cascade:
    def __init__(self, study: "Study") -> None:
        self.nodes: list[Node] = []  # parents before their children
        self.notes: list[str] = []
        layers: dict[str, Study | Layer] = {}
        joined = copy_of(study.net)
        self._hang(study, None, joined, layers)
        self.top = self.nodes[0]
        self.target = None
        if isinstance(study.objective, TrackInterface):
            self.top.interface = interface_at(study.net, *study.objective.element)
            self.target = np.array([study.objective.p_mw, study.objective.q_mvar], float)

        metered = [node for node in self.nodes if node.interface]
        outputs = Outputs(joined, [_in_plant(node) for node in metered])
        solve_at_start(joined)
        y = outputs.read(joined)
        for at, node in enumerate(metered):
            node.meter = slice(2 * at, 2 * at + 2)

        nets = {node.prefix[:-1]: layers[node.name].net for node in self.nodes}
        self.profile = None if study.profiles is None else study.profiles.labelled(nets)
        self._list_ports(study, layers, joined.res_bus.vm_pu.notna(), y)
        self.grid = Grid(joined, self._ports_in_plant(), outputs)
        self.notes += self.grid.notes
        self.low, self.high = (
            self.ports["min"].to_numpy(copy=True),
            self.ports["max"].to_numpy(copy=True),
        )
        self.pass_ranges_up(self.low, self.high)
        self.ports["min"], self.ports["max"] = self.low, self.high
        self.inputs = self.ports[self.ports.flexible][INPUT_COLUMNS]
        for node in self.nodes:
            with _naming(node.prefix[:-1]):
                self._equip(node, layers[node.name], study)
        count = len(self.inputs)
        self.band = study.band or 1e-4 * span(self.low[:count], self.high[:count])
        for event in study.events:
            event.check(self)

    def node(self, name: str | None) -> Node:
        """Return the layer of this name, or the top one for None."""
        for node in self.nodes:
            if name is None or node.name == name:
                return node
        known = ", ".join(repr(node.name) for node in self.nodes)
        raise InputError(f"the study has no layer {name!r}; it has {known}")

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

    def pass_ranges_up(self, low: Array, high: Array) -> None:
        """Set each request's limits, in place, to its start plus the summed headroom below."""
        for request, at, draw in self._sums:
            ends = draw * (np.array((low[at], high[at])) - self.grid.start[at])
            low[request] = self.grid.start[request] + ends.min(axis=0).sum()
            high[request] = self.grid.start[request] + ends.max(axis=0).sum()

    def passed_up(self, change: Array) -> Array:
        """Return `change`, with each request's entry set to what its layer's changes come to."""
        change = change.copy()
        for request, at, draw in self._sums:
            change[request] = draw @ change[at]
        return change

    def _hang(
        self,
        layer: "Study | Layer",
        parent: Node | None,
        joined: Net,
        seen: dict[str, "Study | Layer"],
    ) -> None:
        if layer.name in seen:
            raise InputError(f"two layers are named {layer.name!r}")
        seen[layer.name] = layer
        with _naming(layer.name if parent else ""):
            check(layer.net)
            if parent is None:
                same = joining.Placement(layer.net.bus.index.to_series(), {})
                node = Node(layer.name, "", None, same, None)
            else:
                Outputs(layer.net, ())  # checks its limits while they have their own indices
                bus = getattr(layer, "bus")  # noqa: B009 (only a Layer has a parent)
                if bus not in parent.placement.buses.index:
                    raise InputError(f"the grid above has no bus {bus}")
                if bus in parent.feeding:
                    raise InputError(f"bus {bus} is the ext_grid's bus of the grid above")
                feeding, interface = joining.head(layer.net)
                at_bus = parent.placement.buses[bus]
                placement = joining.attach(joined, layer.net, feeding, at_bus)
                node = Node(layer.name, f"{layer.name}/", bus, placement, interface, feeding)
                parent.children.append(node)
        self.notes += [f"{node.name}: {remark}" for remark in remarks(layer.net)]
        self.nodes.append(node)
        for lower in layer.layers:
            self._hang(lower, node, joined, seen)

    def _list_ports(
        self, study: "Study", layers: dict[str, "Study | Layer"], live: pd.Series, y: Array
    ) -> None:
        parts = []
        for node in self.nodes:
            buses = node.placement.buses
            with _naming(node.prefix[:-1]):
                own = units.powers(
                    layers[node.name].net,
                    buses.index[live[buses]],
                    study.inverter_sides is not None,
                )
                if not (own.flexible.any() or node.children):
                    raise InputError(
                        "the net has no flexible unit: none that is in service and connected is "
                        "controllable with limits (mofo.make_flexible adds them)"
                    )
            requests = [
                {"table": "request", "element": child.name, "quantity": quantity, "bus": child.bus}
                | dict.fromkeys(("start", "min", "max"), flow)
                | {"flexible": True, "live": True}
                for child in node.children
                for quantity, flow in zip(units.QUANTITIES, y[child.meter], strict=True)
            ]
            own = pd.concat([part for part in (own, pd.DataFrame(requests)) if len(part)])
            own = own.sort_values("quantity", kind="stable").assign(layer=node.name)
            own.index = pd.Index(
                node.prefix + own.table + "." + own.element.astype(str) + "." + own.quantity
            )
            parts.append(own)
        listed = pd.concat(parts)
        touched = [label for event in study.events for label in event.labels(self)]
        touched += [] if self.profile is None else list(self.profile.columns)
        for label in set(touched) - set(listed.index):
            raise InputError(f"the study has no unit with a power {label}")
        if (count := listed.flexible.sum()) > MAX_INPUTS:
            raise InputError(f"the study has {count:,} inputs; the limit is {MAX_INPUTS:,}")
        fixed = listed[~listed.flexible & listed.index.isin(touched)]
        self.ports = ports = pd.concat([listed[listed.flexible], fixed])

        self._sums = []  # children first, so that a change climbs every level
        for node in reversed(self.nodes):
            node.ports = np.flatnonzero(ports.layer == node.name)
            first = int(node.ports[0])
            node.inputs = slice(first, first + int(ports.flexible.iloc[node.ports].sum()))
            if node is not self.top:
                node.request = np.flatnonzero(
                    (ports.table == "request") & (ports.element == node.name)
                )
                below = ports.live & (ports.layer == node.name)
                for request, quantity in zip(node.request, units.QUANTITIES, strict=True):
                    at = np.flatnonzero(below & (ports.quantity == quantity))
                    draw = ports.table.iloc[at].map(units.DRAW).to_numpy(float)
                    self._sums.append((request, at, draw))

    def _ports_in_plant(self) -> pd.DataFrame:
        placement = {node.name: node.placement for node in self.nodes}
        rows = zip(self.ports.layer, self.ports.table, self.ports.element, strict=True)
        elements = [
            -1 if table == "request" else placement[layer].index(table, element)
            for layer, table, element in rows
        ]
        return self.ports.assign(element=elements)

    def _equip(self, node: Node, layer: "Study | Layer", study: "Study") -> None:
        """Give a layer its model, its share of the measurements, its cost and its limits."""
        ports, inputs = self.ports.iloc[node.ports], self.ports.iloc[node.inputs]
        if len(self.nodes) == 1:
            node.model, node.rows = self.grid, slice(None)
        else:
            flows = [(child.bus, *self.grid.y_start[child.meter]) for child in node.children]
            net, loads = joining.with_loads(layer.net, flows)
            solve_at_start(net, "this layer alone")
            as_load = {child.name: load for child, load in zip(node.children, loads, strict=True)}
            ports = ports.assign(
                table=ports.table.replace("request", "load"),
                element=[as_load.get(element, element) for element in ports.element],
            )
            own = Outputs(net, [node.interface] if node.interface else [])
            # If the plant passed its probe, then so have this layer's elements, as part of it.
            node.model = Grid(net, ports, own, probe=self.grid.circuit is None)
            node.rows = _rows_in_plant(node, self.grid.outputs)

        if node is self.top and isinstance(study.objective, FollowSchedule):
            node.cost = ScheduleCost(study.objective, inputs)
        else:
            node.cost = TrackingCost()
        node.labels = inputs.index
        node.metric = node.read_metric(layer.metric)

        outputs = node.model.outputs
        # A limit narrower than the margins, as at a slack, closes on its middle.
        margin = np.minimum(study.margin_pu, (outputs.vm_max - outputs.vm_min) / 2)
        vm_min = outputs.vm_min + margin
        vm_max = np.maximum(outputs.vm_max - margin, vm_min)
        feeding = outputs.buses.isin(node.feeding)  # the business of the layer above
        vm_min[feeding], vm_max[feeding] = -np.inf, np.inf
        unlimited = np.full(outputs.voltages.start, np.inf)
        node.limits = Limits(
            self.low[node.inputs],
            self.high[node.inputs],
            np.concatenate((-unlimited, vm_min)),
            np.concatenate((unlimited, vm_max)),
            np.maximum(outputs.flow_max - study.margin_percent / 100, 0),
            *(units.polygon(inputs, study.inverter_sides) if study.inverter_sides else ()),
        )


@contextmanager
def _naming(layer: str) -> Iterator[None]:
    """Put a lower layer's name in front of the errors about it."""
    try:
        yield
    except InputError as error:
        if not layer:
            raise
        raise InputError(f"layer {layer!r}: {error}") from None


def _in_plant(node: Node) -> Interface:
    assert node.interface is not None
    ends = tuple(
        (t, node.placement.index(t, index), side) for t, index, side in node.interface.ends
    )
    return node.interface._replace(bus=int(node.placement.buses[node.interface.bus]), ends=ends)


def _rows_in_plant(node: Node, plant: Outputs) -> Array:
    own, placement = node.model.outputs, node.placement
    meter = np.arange(node.meter.start, node.meter.stop) if node.interface else np.zeros(0, int)
    buses = plant.voltages.start + plant.buses.get_indexer(placement.buses[own.buses])
    ends = plant.ends.get_indexer(
        [(t, placement.index(t, index), side) for t, index, side in own.ends]
    )
    return np.concatenate((meter, buses, (plant.flows.start + 2 * ends[:, None] + (0, 1)).ravel()))
