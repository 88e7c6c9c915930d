"""One layer of a study: where it is in the plant, and what its controller may know."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.limits import Limits
from mofo.core.metric import Metric, as_metric
from mofo.errors import InputError, in_order
from mofo.grid import joining, units
from mofo.grid.grid import Grid
from mofo.grid.inverters import Inverters
from mofo.grid.measurements import Measurements
from mofo.grid.net import Net, solve_at_start
from mofo.grid.regulators import moved_by_controllers, regulators
from mofo.grid.sources import Interface, Source, sources
from mofo.solvers.sensitivity import Sensitivity
from mofo.study.objectives import Cost, TrackingCost, cost_of, named_powers
from mofo.study.stated import Layer, Stated


class Node:
    """`Layout` makes a node for each layer as it joins the nets, and then calls `complete`."""

    meter: Any = None  # its interface's P and Q in the plant's y, if it has one
    sources: list[Source]  # its measured units, in its own indices
    first_source: int  # their place among the plant's interfaces
    ports: Array  # all its entries of x, inputs first
    inputs: slice  # its inputs in x
    labels: pd.Index  # of its inputs
    request: Array | None = None  # the entries of x that it follows
    requests: list[Array]  # where its request to each child stands in its u
    rows: Any  # what it measures of the plant's y
    model: Grid  # its own net, with each lower grid as a load
    cost: Cost
    limits: Limits
    metric: Metric  # the G that the study gives it

    def __init__(
        self,
        layer: Layer,
        parent: "Node | None",
        placement: joining.Placement,
        interface: Interface | None,
        feeding: Collection[int] = (),
        notes: Collection[str] = (),
    ) -> None:
        self.layer, self.name = layer, layer.name
        self.is_top = parent is None
        self.prefix = "" if self.is_top else f"{layer.name}/"  # what its labels start with
        self.placement = placement  # from its own indices to those of the joined net
        self.interface = interface  # in its own indices
        self.feeding = feeding  # its own buses that become the bus above
        self.notes = notes  # how its net differs from the one that was given
        self.children: list[Node] = []
        if parent:
            parent.children.append(self)

    @property
    def start(self) -> tuple[Array, Array]:
        """The u and y of its model at the start point."""
        return self.model.start[: len(self.labels)], self.model.y_start

    @property
    def stepped(self) -> Array:
        """The positions in its u of the inputs that take whole numbers only."""
        return self.model.stepped_inputs

    @property
    def is_power(self) -> Array:
        return self.model.is_power[: len(self.labels)]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """H at the start point, from the layer's own model."""
        return self.model.plant().linearise(self.model.start)

    def read_metric(self, value: Any) -> Metric:
        return as_metric(in_order("metric", value, self.labels, self.prefix), len(self.labels))

    def in_plant(self, meter: Interface) -> Interface:
        """Return one of its meters in the indices of the joined net."""
        index, (bus, ends, unit) = self.placement.index, meter
        ends = tuple((table, index(table, own), side) for table, own, side in ends)
        unit = unit and (unit[0], index(*unit[:2]), unit[2])
        return Interface(int(self.placement.buses[bus]), ends, unit)

    def sources_in_plant(self) -> Iterator[Source]:
        for source in self.sources:
            meter = self.in_plant(source.meter)
            (table, index, _) = source.name
            yield source._replace(name=meter.unit or (self.prefix + table, index, ""), meter=meter)

    def settable(self, study: Stated, joined: Net, profile: pd.DataFrame | None) -> pd.DataFrame:
        """List all that could be set in this layer, by label, and choose its `sources`."""
        net, buses = self.layer.net, self.placement.buses
        live = buses.index[joined.res_bus.vm_pu.notna()[buses]]
        parts = [units.powers(net, live, bool(study.inverter_sides))]
        others = regulators(net, live, moved_by_controllers(net) if study.run_control else ())
        # The grid above replaces a lower grid's ext_grid.
        parts += [part[self.is_top | (part.table != "ext_grid")] for part in others]
        if not (any(part.flexible.any() for part in parts) or self.children):
            raise InputError(
                "the net has no flexible unit. A flexible unit is in service, connected and "
                "controllable, and has limits. mofo.make_flexible can add the limits"
            )
        requests = [
            {"table": "request", "element": child.name, "quantity": quantity}
            | {"bus": child.layer.bus, "flexible": True, "live": True}
            for child in self.children
            for quantity in units.QUANTITIES
        ]
        own = pd.concat([part for part in (*parts, pd.DataFrame(requests)) if len(part)])
        own = own.reindex(columns=parts[0].columns).sort_values("quantity", kind="stable")
        own["layer"] = self.name
        names = zip(own.table, own.element, own.quantity, strict=True)
        own.index = [f"{self.prefix}{table}.{index}.{name}" for table, index, name in names]

        named = named_powers(study.objective, net) if self.is_top else ()
        found = sources(net, units.beyond(own, profile), named, study.inverter_sides != 0)
        self.sources = [each for each in found if self.is_top or each.name[0] != "ext_grid"]
        if self.interface and len(self.sources) < len(found):  # its limits go to the interface
            if np.isfinite((found[0].low, found[0].high)).any():
                self.sources.append(found[0]._replace(meter=self.interface))
        return own

    def complete(
        self, study: Stated, ports: pd.DataFrame, plant: Grid, inverters: Inverters
    ) -> None:
        """Find its place among the study's `ports`, and make its model, cost and limits."""
        self.ports = np.flatnonzero(ports.layer == self.name)
        own = ports.iloc[self.ports]
        inputs = own[own.flexible]
        first = int(self.ports[0])
        self.inputs = slice(first, first + len(inputs))
        self.labels = inputs.index
        self.requests = [np.flatnonzero(inputs.element == child.name) for child in self.children]

        if self.is_top and not self.children:
            self.model = plant
            self.rows = slice(None)
        else:
            self.model = self._own_model(own, plant)
            self.rows = self._rows_in(plant.outputs)
        if self.is_top:
            self.cost = cost_of(study.objective, self.model)
        else:
            self.cost = TrackingCost(self.model.outputs)
        polygons = inverters.polygons(plant.low, plant.high, self.inputs)
        # The layer above keeps the voltage of the buses that feed this one.
        on_y = self.model.outputs.as_limits(study.margin_pu, study.margin_percent, self.feeding)
        self.limits = Limits(inputs["min"], inputs["max"], *on_y, **polygons)
        self.metric = self.read_metric(self.layer.metric)

    def _own_model(self, ports: pd.DataFrame, plant: Grid) -> Grid:
        flows = [(child.layer.bus, *plant.y_start[child.meter]) for child in self.children]
        net, loads = joining.with_loads(self.layer.net, flows)
        joining.take_voltages(net, plant.net, self.placement)
        solve_at_start(net, "this layer alone", warm=True)
        as_load = {child.name: load for child, load in zip(self.children, loads, strict=True)}
        ports = ports.assign(
            table=np.where(ports.table.values == "request", "load", ports.table),
            element=[as_load.get(element, element) for element in ports.element],
        )
        interfaces = [self.interface] if self.interface else []
        outputs = Measurements(net, interfaces, self.sources, plant.outputs.base_mva)
        # If the plant passed its probe, then so have this layer's elements, as part of it.
        return Grid(net, ports, outputs, probe=plant.circuit is None)

    def _rows_in(self, plant: Measurements) -> Array:
        own, index = self.model.outputs, self.placement.index
        interfaces = [self.meter.start // 2] if self.meter else []
        return plant.positions(
            interfaces + [self.first_source + at for at in range(len(own.sources))],
            plant.buses.get_indexer(self.placement.buses[own.buses]),
            plant.find((t, index(t, i), side) for t, i, side in own.ends) + own.is_second,
        )


@contextmanager
def naming(prefix: str) -> Iterator[None]:
    """Put a lower layer's name in front of the errors about it."""
    try:
        yield
    except InputError as error:
        if not prefix:
            raise
        raise InputError(f"layer {prefix[:-1]!r}: {error}") from None
