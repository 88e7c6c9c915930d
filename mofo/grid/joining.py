"""Hanging a lower grid from a bus of an upper one, to make the one net that the plant runs."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from mofo.errors import InputError
from mofo.grid.measurements import SIDES
from mofo.grid.net import (
    BUS_COLUMNS,
    CHARACTERISTICS,
    SWITCHED,
    Net,
    busbars,
    characteristics,
    column,
    copy_of,
    element_tables,
    flag,
    refuse,
)
from mofo.grid.sources import Interface

CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar")


@dataclass(frozen=True)
class Placement:
    """Where a layer's buses and elements are in the joined net."""

    buses: pd.Series
    offsets: dict[str, int]

    def index(self, table: str, own_index: int) -> int:
        return own_index + self.offsets.get(table, 0)


def head(net: Net) -> tuple[set[int], Interface]:
    """Return the buses at a lower grid's ext_grid, and the interface through which it is fed."""
    if len(net.ext_grid) != 1 or flag(net, "gen", "slack").any():
        raise InputError("a lower grid needs exactly one ext_grid, and no other slack")
    bus = int(net.ext_grid.bus.iloc[0])
    busbar = busbars(net)
    buses = set(busbar.index[busbar == busbar[bus]])
    for table in set(element_tables(net)) - {"ext_grid", "switch", *SIDES}:
        own = [column(net, table, name) for name in BUS_COLUMNS if name in net[table]]
        there = np.isin(own, list(buses)).sum(axis=0) > 0
        refuse(net, table, there, "is on the ext_grid's bus,", "which belongs to the grid above")
    touching = net.switch.bus.isin(buses) | net.switch.element.isin(buses)
    touching &= (net.switch.et == "b") & net.switch.closed
    resistive = touching.to_numpy() & (column(net, "switch", "z_ohm") > 0)
    refuse(net, "switch", resistive, "z_ohm", "must be 0 at the ext_grid's bus")
    ends = tuple(
        (table, int(index), side)
        for table, sides in SIDES.items()
        for side in sides
        for index in net[table].index[np.isin(column(net, table, f"{side}_bus"), list(buses))]
    )
    if not ends:
        raise InputError("no line or transformer leaves the ext_grid's bus")
    return buses, Interface(bus, ends)


def attach(joined: Net, lower: Net, top_buses: set[int], at_bus: int) -> Placement:
    """Add `lower` to `joined`, in place, with `at_bus` instead of the buses of its `head`."""
    own_kv = lower.bus.vn_kv.at[lower.ext_grid.bus.iloc[0]]
    upper_kv = joined.bus.vn_kv.at[at_bus]
    if not np.isclose(own_kv, upper_kv):
        raise InputError(f"its ext_grid is at {own_kv:g} kV, but the bus above at {upper_kv:g} kV")
    if lower.f_hz != joined.f_hz:
        raise InputError(f"it runs at {lower.f_hz:g} Hz, but the grid above at {joined.f_hz:g} Hz")
    tables = ["bus", *(table for table in element_tables(lower) if table != "ext_grid")]
    offsets = {t: int(joined[t].index.max()) + 1 if len(joined[t]) else 0 for t in tables}
    buses = pd.Series(lower.bus.index + offsets["bus"], index=lower.bus.index)
    buses[list(top_buses)] = at_bus

    for table in tables:
        only_on_top = "is supported only in the top layer"
        if joined.user_pf_options.get("enforce_q_lims"):  # curves are not renumbered
            name = "reactive_capability_curve"
            refuse(lower, table, column(lower, table, name, 0) > 0, name, only_on_top)
        refuse(lower, table, np.array([table in CONVERTERS]), "a converter", only_on_top)
        rows = lower[table].drop(columns="geo", errors="ignore")  # another map's coordinates
        for name in set(rows).intersection(BUS_COLUMNS):
            rows[name] = buses.to_numpy()[lower.bus.index.get_indexer(rows[name])]
        if table in CHARACTERISTICS and (own := characteristics(lower, table)):
            rows["id_characteristic_table"] = _add_characteristics(joined, table, own, len(rows))
        if table == "bus":
            rows = rows.drop(index=list(top_buses))
        if table == "switch":
            placed = buses.to_dict()
            rows["element"] = [
                placed[element] if kind == "b" else element + offsets[SWITCHED[kind]]
                for kind, element in zip(rows.et, rows.element, strict=True)
            ]
            rows = rows[(rows.et != "b") | (rows.bus != rows.element)]
        joined[table] = _append(joined[table], rows.set_axis(rows.index + offsets[table]))
    return Placement(buses, offsets)


def _add_characteristics(joined: Net, table: str, own: dict[int, pd.DataFrame], count: int) -> Any:
    """Add the tables of steps of some of `count` elements, and return the elements' new ids."""
    name = CHARACTERISTICS[table][2]
    ids = pd.array([None] * count, "Int64")
    ids[list(own)] = 1 + np.arange(len(own))
    if name in joined:
        ids += int(column(joined, name, "id_characteristic", 0).max(initial=0))
    added = [rows.assign(id_characteristic=ids[row]) for row, rows in own.items()]
    joined[name] = pd.concat([joined.get(name), *added], ignore_index=True)
    return ids


def _append(upper: pd.DataFrame, lower: pd.DataFrame) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about the dtype of columns with no values
        both = pd.concat([upper, lower])
    flags = {
        name for part in (upper, lower) for name, kind in part.dtypes.items() if kind == np.bool_
    }
    for name in flags:
        if both[name].dtype != bool:  # only one of the two has it
            both[name] = both[name].eq(True).fillna(False).astype(bool)
    return both


def with_loads(net: Net, loads: list[tuple[int, float, float]]) -> tuple[Net, list[int]]:
    """Return a copy with a load (bus, P, Q) in place of each lower grid, and their indices."""
    model = copy_of(net)
    return model, [int(pp.create_load(model, *load)) for load in loads]


def take_voltages(net: Net, joined: Net, placement: Placement) -> None:
    """Give a layer's own net its results in the joined net, as a start for its power flow."""
    scale, turn = 1.0, 0.0
    if placement.offsets:  # a lower layer's own ext_grid has another voltage than the bus above
        above = placement.buses[net.ext_grid.bus.iat[0]]
        scale = net.ext_grid.vm_pu.iat[0] / joined.res_bus.vm_pu.at[above]
        turn = net.ext_grid.va_degree.iat[0] - joined.res_bus.va_degree.at[above]
    for table in ("bus", "line"):  # a line behind an open switch has a voltage of its own
        index = net[table].index
        results = joined[f"res_{table}"]
        rows = placement.buses if table == "bus" else index + placement.index(table, 0)
        kind = np.array([name[:3] for name in results])
        values = results.to_numpy()[results.index.get_indexer(rows)]
        values = values * np.where(kind == "vm_", scale, 1) + turn * (kind == "va_")
        net[f"res_{table}"] = pd.DataFrame(values, index, results.columns)
