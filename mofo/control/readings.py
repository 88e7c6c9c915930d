"""From readings by name, or from a solved net, to what the controller needs."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from mofo.core.checks import Array
from mofo.core.power_flow import pack
from mofo.errors import InputError, did_you_mean, of_type, yes_or_no
from mofo.grid.measurements import SIDES
from mofo.grid.net import Net, column
from mofo.grid.sources import End, feeding, power_names
from mofo.study.conditions import Switching
from mofo.study.layout import Layout

VOLTAGES_PU = (0.5, 1.5)  # no grid runs outside these, so such a reading is in another unit
TOO_LARGE = 20  # times a branch's rating or a unit's size; kW in place of MW gives up to 1,000
LONG_LOST = 10  # steps, after which a prediction no longer stands for a reading


class Sample(NamedTuple):
    """One step's readings, with NaN for each that is missing."""

    y: Array
    ports: Array  # what each delivered
    soc_percent: Array  # of each storage whose energy is held
    is_dead: Array  # for each output: whether it is NaN since its bus is known to have no voltage


class Readings:
    """The names of a study's readings, and where each goes. Its memory is the last voltages."""

    def __init__(self, layout: Layout) -> None:
        self._layout, grid, outputs = layout, layout.grid, layout.grid.outputs
        self.places: dict[str, int] = {}  # each name's position in a vector of all readings

        bus_names: dict[int, str] = {}
        for node in layout.nodes:  # where two layers share a bus, the upper one names it
            for own, joined in node.placement.buses.items():
                bus_names.setdefault(joined, f"{node.prefix}bus.{own}.vm_pu")
        self._voltages = self._add([bus_names[bus] for bus in outputs.buses])
        self._ends = self._add(self._powers_at(outputs.ends))
        self._sources = self._add(self._powers_at([each.unit for each in outputs.interfaces]))
        self._units = np.flatnonzero(layout.is_unit_input)
        self._inputs = self._add(layout.inputs.index[self._units])
        batteries = () if layout.batteries is None else layout.batteries.index
        self._charges = self._add([f"{storage}.soc_percent" for storage in batteries])

        self._bus_of_end = outputs.buses.get_indexer(outputs.end_buses(grid.net))
        self._ends_of = [outputs.find(i.ends) for i in outputs.interfaces]
        self._is_voltage = np.array([name.endswith(".vm_pu") for name in self.places])
        self._low, self._high = self._possible()
        self.memory = np.ones(len(outputs.buses))

    def _add(self, names: Collection[str]) -> Array:
        return np.array([self.places.setdefault(name, len(self.places)) for name in names], int)

    def _powers_at(self, ends: Sequence[End | None]) -> list[str]:
        return [
            f"{_name(self._layout, table, index)}.{power}"
            for table, index, side in filter(None, ends)
            for power in power_names(side)
        ]

    def _possible(self) -> tuple[Array, Array]:
        """Return the lowest and the highest value that each reading can truly have."""
        layout, grid, outputs = self._layout, self._layout.grid, self._layout.grid.outputs
        overload = np.fmax(abs(grid.y_start[outputs.flows].view(complex)), 1.0)
        ends = np.where(outputs.is_rated, overload / outputs.loading_per_mva, np.inf)
        units = unit_sizes(layout)

        high = np.full(len(self.places), np.inf)
        high[self._sources] = TOO_LARGE * (ends.max(initial=0.0) + units.max())
        high[self._ends] = TOO_LARGE * ends.repeat(2)
        high[self._inputs] = TOO_LARGE * units[self._units]
        low = -high
        low[self._is_voltage], high[self._is_voltage] = VOLTAGES_PU
        taps = self._inputs[np.isin(self._units, grid.stepped)]
        low[taps], high[taps] = grid.low[grid.stepped_inputs], grid.high[grid.stepped_inputs]
        low[self._charges], high[self._charges] = 0.0, 100.0
        return low, high

    def by_name(self, readings: Any) -> Sample:
        values = np.full(len(self.places), np.nan)
        at, given = numbers_by_name("readings", readings, self.places)
        values[at] = given
        is_dead = np.zeros(self._layout.grid.outputs.size, bool)
        is_dead[self._layout.grid.outputs.voltages] = values[self._voltages] == 0
        values[self._is_voltage & (values == 0)] = np.nan  # a dead bus, or a source that is off
        vm_pu = values[self._voltages]
        if (impossible := (values < self._low) | (values > self._high)).any():
            i = impossible.argmax()
            raise InputError(
                f"readings: {list(self.places)[i]} is {values[i]:g}, but only {self._low[i]:.4g}"
                f" to {self._high[i]:.4g} can be true. The units are pu, MW, Mvar and percent"
            )

        outputs = self._layout.grid.outputs
        power = values[self._ends].view(complex)
        sources = iter(values[self._sources].view(complex))
        exchanged = [
            next(sources) if interface.unit else power[ends].sum()
            for interface, ends in zip(outputs.interfaces, self._ends_of, strict=True)
        ]
        # A current is the power over the voltage. The last voltage stands in for a lost one.
        last_voltages = np.where(np.isnan(vm_pu), self.memory, vm_pu)
        divisors = np.where(outputs.apparent, 1.0, last_voltages[self._bus_of_end])
        flows = power * outputs.loading_per_mva / divisors
        ports = np.full(len(self._layout.ports), np.nan)
        ports[self._units] = values[self._inputs]
        y = pack(np.array(exchanged, complex) * outputs.per_mva, vm_pu, flows)
        return Sample(y, ports, values[self._charges], is_dead)

    def remember(self, sample: Sample) -> None:
        vm_pu = sample.y[self._layout.grid.outputs.voltages]
        self.memory = np.where(np.isnan(vm_pu), self.memory, vm_pu)

    def from_net(self, net: Net) -> Sample:
        """Read the grid from the result tables, and each unit from its own table."""
        grid = self._layout.grid
        check_same_elements(net, self._layout)
        if not (net.converged and net.res_bus.index.equals(net.bus.index)):
            raise InputError("the net has no results: run pandapower.runpp on it first")
        ports = np.full(len(grid.ports), np.nan)
        for table, quantity, rows, at in grid.write.places:
            values = column(net, table, quantity)
            if grid.is_power[at[0]]:
                values *= column(net, table, "scaling") * feeding(net, table)
            ports[at] = values[rows]
        y = grid.outputs.read(net)
        return Sample(y, ports, np.full(len(self._charges), np.nan), np.isnan(y))


def _name(layout: Layout, table: str, index: int) -> str:
    """Name an element of the joined net by its layer and its index there."""
    layer, own = layout.locate(table, index)
    return f"{layout.node(layer).prefix}{table}.{own}"


def unit_sizes(layout: Layout) -> Array:
    """Return the largest power that is stated for the unit of each port, or infinity if none."""
    sizes = layout.ports[["start", "min", "max", "sn_mva"]].abs().max(axis=1)
    if layout.profile is not None:
        sizes = np.fmax(sizes, layout.profile.abs().max().reindex(sizes.index))
    of_unit = sizes.groupby(sizes.index.str.rpartition(".").get_level_values(0))
    return of_unit.transform("max").replace(0.0, np.inf).to_numpy()


def check_same_elements(net: Net, layout: Layout) -> None:
    grid = layout.grid
    for table in ("bus", *grid.outputs.tables, *(table for table, *_ in grid.write.places)):
        if not net[table].index.equals(grid.net[table].index):
            joined = " For a cascade, use the joined net, from Run.to_net()."
            raise InputError(
                f"the net's table {table} has other rows than the study's."
                + joined * bool(layout.top.children)
            )


def place_of(argument: str, name: Any, places: Mapping[str, Any]) -> Any:
    """Look a name up, or suggest the nearest one."""
    if name not in places:
        raise InputError(
            f"{argument}: the controller knows no {name!r}.{did_you_mean(name, places)}"
        )
    return places[name]


def numbers_by_name(argument: str, given: Any, places: Mapping[str, int]) -> tuple[Array, Array]:
    """Return the places of the names in a dict or a Series, and their values. None becomes NaN."""
    of_type(argument, given, Mapping | pd.Series, "a dict or a Series by name")
    found: dict[int, float] = {}
    for name, value in given.items():
        at = place_of(argument, name, places)
        if at in found:
            raise InputError(f"{argument}: {name} is given twice")
        if value is None or value is pd.NA:
            value = np.nan
        if not isinstance(value, float | int | np.floating | np.integer) or abs(value) == np.inf:
            raise InputError(f"{argument}: {name} must be a finite number or NaN, not {value!r}")
        found[at] = float(value)
    return np.array(list(found), int), np.array(list(found.values()), float)


class Switches:
    """Finds what has been switched, in what the controller is told or in a net."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._at_start = _closed_in(layout.grid.net)

    @cached_property
    def _places(self) -> dict[str, tuple[str, int]]:
        return {_name(self._layout, *element): element for element in self._at_start}

    def changes(self, known: Sequence[Switching], told: Any, net: Any) -> tuple[Switching, ...]:
        """Return the switchings that are not among the `known` ones."""
        told = {} if told is None else told
        of_type("switched", told, Mapping | pd.Series, "a dict such as {'line.3': False}")
        now = _closed_in(net) if isinstance(net, pandapowerNet) else {}
        for name, on in told.items():
            now[place_of("switched", name, self._places)] = yes_or_no(f"switched: {name}", on)
        if not now:
            return ()
        before = self._at_start.copy()
        for layer, table, element, on in known:
            before[table, self._layout.node(layer).placement.index(table, element)] = on
        # Closing comes first, so that no part of the grid is cut off on the way.
        changed = [element for element, on in now.items() if before.get(element, on) != on]
        return tuple(
            Switching(layer, table, own, now[table, index])
            for table, index in sorted(changed, key=lambda element: not now[element])
            for layer, own in [self._layout.locate(table, index)]
        )


def _closed_in(net: Net) -> dict[tuple[str, int], bool]:
    columns = dict.fromkeys(SIDES, "in_service") | {"switch": "closed"}
    return {
        (table, index): bool(on)
        for table, name in columns.items()
        for index, on in net[table][name].items()
    }


class Silence:
    """Its memory is the number of steps since each output was read; NaN if it never was."""

    def __init__(self, outputs: int) -> None:
        self.memory = np.full(outputs, np.nan)

    def count(self, is_heard: Array) -> None:
        self.memory = np.where(is_heard, 0.0, self.memory + 1)

    def is_long(self, steps: int) -> bool:
        if np.isnan(self.memory).all():
            return steps > LONG_LOST
        return bool((self.memory > LONG_LOST).any())
