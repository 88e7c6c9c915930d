"""What can be set besides powers: tap positions, steps of shunts, and voltage set points."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl

from mofo.core.checks import Array
from mofo.errors import InputError
from mofo.grid.measurements import SIDES, voltage_limits
from mofo.grid.net import (
    SWITCHED,
    VOLTAGE_SOURCES,
    Net,
    busbars,
    characteristics,
    column,
    flag,
    in_service,
    refuse,
    tabled_range,
)

STEPPED = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}  # whole numbers only
STEPPED_QUANTITIES = ("tap_pos", "step")
TAP_TYPES = ("Ratio", "Symmetrical", "Ideal")
LEVEL = 0.99  # steps, that the ratios of parallel transformers may be apart
NEEDED_BY_TAPS = {
    "tap_changer_type": f"must be one of {', '.join(TAP_TYPES)}, or pandapower ignores the tap",
    "tap_side": "is missing or names no side, so pandapower ignores the tap",
    "tap_neutral": "is missing, so pandapower ignores the tap",
}
# The net's own controllers that the plant can run. They read bus voltages and set positions.
RUNNABLE = (DiscreteTapControl, ContinuousTapControl, DiscreteShuntController)


def is_flexible(net: Net, table: str, quantity: str) -> Array:
    """Read the column, such as `flexible_tap_pos`, that makes a quantity an input."""
    marked = flag(net, table, f"flexible_{quantity}")
    return marked & in_service(net, table)


def step_range(net: Net, table: str) -> tuple[Array, Array]:
    if table == "shunt":
        return np.zeros(len(net.shunt)), column(net, table, "max_step")
    return column(net, table, "tap_min"), column(net, table, "tap_max")


def why_ignored(net: Net, table: str, tap: str = "tap") -> Array:
    """Name the column whose value makes pandapower ignore each tap position; "" if none does."""
    names = [f"{tap}_{name}" for name in ("changer_type", "side", "neutral", "step_percent")]
    kind, side = net[table].reindex(columns=names[:2]).T.to_numpy(object, na_value=None)
    computed = column(net, table, f"{tap}_dependency_table", 0) == 0
    turns = (kind == "Ideal") & (column(net, table, f"{tap}_step_degree", 0) != 0)
    at_star_point = flag(net, table, "tap_at_star_point")
    faults = [
        computed & ~np.isin(kind, TAP_TYPES),
        ~np.isin(side, SIDES[table]),
        computed & np.isnan(column(net, table, names[2])),
        computed & (column(net, table, names[3], 0) == 0) & ~(turns & ~at_star_point),
    ]
    return np.select(faults, names, "")


def buses_of(net: Net, table: str) -> pd.DataFrame:
    """Return the bus at each side of the transformers, or the one bus of other elements."""
    names = {f"{side}_bus": side for side in SIDES.get(table, ())} or {"bus": "bus"}
    return net[table][list(names)].rename(columns=names).astype(int)


def can_act(net: Net, table: str, index: int) -> bool:
    """Tell whether a tap or a shunt of a solved net can change a voltage, as it is switched now."""
    opened = (net.switch.et.map(SWITCHED) == table) & ~net.switch.closed.astype(bool)
    cut_off = net.switch.bus[opened & (net.switch.element == index)]
    buses = buses_of(net, table).loc[index]
    fed = (net.res_bus.vm_pu[buses] > 0).to_numpy() & ~buses.isin(cut_off)
    if table != "shunt":  # a tap needs its own winding, and one more
        fed &= fed.sum() > 1 and fed.get(net[table].tap_side.at[index], False)
    return bool(net[table].in_service.at[index] and fed.any())


def regulators(
    net: Net, live_buses: Collection[int], automatic: Collection[tuple[str, int]]
) -> list[pd.DataFrame]:
    """List the flexible ones, and the `automatic` ones, which the net's own controllers move."""
    parts = [_stepped(net, table, live_buses, automatic) for table in STEPPED if len(net[table])]
    parts.append(_voltages(net, live_buses))
    return [part for part in parts if part is not None]


def _stepped(
    net: Net, table: str, live_buses: Collection[int], automatic: Collection[tuple[str, int]]
) -> pd.DataFrame | None:
    quantity = STEPPED[table]
    flexible = is_flexible(net, table, quantity)
    driven = net[table].index.isin([index for kind, index in automatic if kind == table])
    if not (moves := flexible | driven).any():
        return None
    problem = "is flexible, and one of the net's controllers sets it too. Remove one of the two"
    refuse(net, table, flexible & driven, quantity, problem)
    start = column(net, table, quantity)
    (low, high) = step_range(net, table)
    refuse(net, table, moves & np.isnan(start), quantity, "is missing or NaN")
    names = ("step", "max_step") if table == "shunt" else ("tap_min", "tap_max")
    for name, values in ((quantity, start), *zip(names, (low, high), strict=True)):
        refuse(net, table, flexible & ~(values % 1 == 0), name, "must be a whole number")
    outside = flexible & ((start < low) | (start > high))
    refuse(net, table, outside, quantity, "is outside its range")
    if table != "shunt":
        causes = why_ignored(net, table)
        for name, problem in NEEDED_BY_TAPS.items():
            refuse(net, table, moves & (causes == name), name, problem)
    within = tabled_range(net, table)
    low, high = np.maximum(low, within[0]), np.minimum(high, within[1])
    flexible &= buses_of(net, table).isin(list(live_buses)).any(axis=1).to_numpy()
    return _rows(net, table, quantity, flexible, low, high)[flexible | driven]


def _voltages(net: Net, live_buses: Collection[int]) -> pd.DataFrame | None:
    """The first source on each busbar stands for all, with the range that they have in common."""
    parts = []
    (vm_min, vm_max) = voltage_limits(net)
    for table in VOLTAGE_SOURCES:
        flexible = is_flexible(net, table, "vm_pu") & net[table].bus.isin(live_buses).to_numpy()
        if flexible.any():
            buses = net.bus.index.get_indexer(net[table].bus)
            low = np.fmax(vm_min[buses], column(net, table, "min_vm_pu"))
            high = np.fmin(vm_max[buses], column(net, table, "max_vm_pu"))
            parts.append(_rows(net, table, "vm_pu", flexible, low, high)[flexible])
    if not parts:
        return None
    every = pd.concat(parts, ignore_index=True)
    together = every.groupby(busbars(net)[every.bus].to_numpy())
    every["min"], every["max"] = together["min"].transform("max"), together["max"].transform("min")
    if (crossed := every["min"] > every["max"]).any():
        row = every[crossed].iloc[0]
        raise InputError(f"{row.table} {row.element}: vm_pu has no value within its bus's limits")
    return every[together.cumcount() == 0]


def _rows(
    net: Net, table: str, quantity: str, flexible: Array, low: Array, high: Array
) -> pd.DataFrame:
    start = column(net, table, quantity)
    columns: dict[str, Any] = {"table": table, "element": net[table].index, "quantity": quantity}
    columns |= {"start": start, "flexible": flexible, "live": True, "sn_mva": np.nan}
    columns |= {"min": np.where(flexible, low, start), "max": np.where(flexible, high, start)}
    return pd.DataFrame(columns | {"bus": buses_of(net, table).iloc[:, -1].to_numpy()})


def check_one_voltage_each(net: Net) -> None:
    """Refuse a flexible voltage where a source with a fixed one holds the same busbar."""
    marks = {table: is_flexible(net, table, "vm_pu") for table in VOLTAGE_SOURCES}
    if not any(marked.any() for marked in marks.values()):
        return
    busbar = busbars(net)
    moving = np.concatenate([busbar[net[table].bus[marked]] for table, marked in marks.items()])
    for table, marked in marks.items():
        fixed = ~marked & in_service(net, table)
        problem = (
            "is not set, but another source with a flexible voltage holds the same bus. They "
            "share one set point, so set it for both or for neither"
        )
        beside = np.isin(busbar[net[table].bus], moving)
        refuse(net, table, fixed & beside, "flexible_vm_pu", problem)


class ParallelTaps:
    """Which operations keep parallel transformers level, so that no current circulates in them.

    Transformers are parallel if two of their sides are on the same busbars. They are level if their
    ratios differ by less than one step.
    """

    def __init__(self, net: Net, stepped: pd.DataFrame) -> None:
        """`stepped` has the table and the element of each input that is a position."""
        ratios = np.zeros((len(stepped), 2), complex)
        graph = nx.Graph()
        busbar = busbars(net)
        for at, (table, index) in enumerate(zip(stepped.table, stepped.element, strict=True)):
            row = net[table].index.get_loc(index)
            if table != "shunt" and not column(net, table, "independent_tap", 0)[row]:
                ratios[at] = _, step = _ratio(net, table, row)
                sides = sorted(busbar[buses_of(net, table).loc[index]]) if step else []
                turns = bool(step.imag)  # phase shifters go with their like
                graph.add_edges_from((at, (*pair, turns)) for pair in combinations(sides, 2))
        # For each group, in its largest steps: the ratios at position 0, and what one step adds.
        self.groups: list[tuple[Array, Array]] = []
        for joined in nx.connected_components(graph):
            if (members := np.array([at in joined for at in range(len(stepped))])).sum() > 1:
                at_zero, steps = ratios.T * members
                largest = steps[abs(steps).argmax()]
                self.groups.append(((at_zero / largest).real, (steps / largest).real))

    def steps(self, movable: Array) -> Iterator[Array]:
        """Yield the operations in which all of a group that are `movable` take one step."""
        for _, steps in self.groups:
            yield from (way * np.sign(steps) * movable for way in (1, -1))

    def spreads(self, positions: Array, movable: Array) -> Array:
        """Return how many steps apart the `movable` members of each group are."""
        ratios = [(zero + steps * positions)[(steps != 0) & movable] for zero, steps in self.groups]
        return np.array([np.ptp(each) if len(each) else 0.0 for each in ratios])

    def allow(self, old: Array, new: Array, movable: Array) -> bool:
        """Tell whether each group is level at the `new` positions, or no further from it."""
        most = np.maximum(self.spreads(old, movable) + 1e-9, LEVEL)
        return bool((self.spreads(new, movable) <= most).all())


def _ratio(net: Net, table: str, row: int) -> tuple[complex, complex]:
    """Return the logarithm of a transformer's complex ratio at position 0, and its slope."""

    def value(name: str) -> float:
        return column(net, table, name, 0)[row]

    percent = value("tap_step_percent") / 100
    angle = np.radians(value("tap_step_degree"))
    if (rows := characteristics(net, table).get(row)) is not None:
        rows = rows.dropna(subset=["voltage_ratio", "angle_deg"])
        if len(rows) < 2:
            return 0, 0
        change = rows.voltage_ratio - 1 + 1j * np.radians(rows.angle_deg).to_numpy()
        step, at_zero = np.polyfit(rows.step.to_numpy(float), change.to_numpy(complex), 1).round(12)
    else:
        is_ideal = net[table].tap_changer_type.iloc[row] == "Ideal"
        step = 1j * (angle or percent) if is_ideal else percent * np.exp(1j * angle)
        at_zero = -step * value("tap_neutral")
    way = 1 if net[table].tap_side.iloc[row] == "hv" else -1
    rated = np.log(value("vn_hv_kv") / value(f"vn_{SIDES[table][1]}_kv"))
    return complex(rated + way * at_zero), complex(way * step)


def runnable(net: Net) -> pd.Series:
    """Return the net's own `RUNNABLE` controllers that are in service, by their index."""
    running = net.controller["object"][in_service(net, "controller")]
    return running[np.array([type(each) in RUNNABLE for each in running], bool)]


def moved_by_controllers(net: Net) -> list[tuple[str, int]]:
    """List the table and the index of each transformer and shunt that they set."""
    moved = []
    for number, each in runnable(net).items():
        is_shunt = isinstance(each, DiscreteShuntController)
        table = "shunt" if is_shunt else each.element
        for index in np.atleast_1d(each.shunt_index if is_shunt else each.element_index).tolist():
            if index not in net[table].index:
                raise InputError(f"controller {number}: the net has no {table} {index}")
            moved.append((table, index))
    return moved
