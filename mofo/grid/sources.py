"""Units whose power is an output: which they are, their limits, and how they share a node.

The power flow decides the power of a slack, and the Q of whatever holds a voltage. A limit on such
a power is a grid limit, like that of a voltage. So is a limit that a fixed unit breaks.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.limits import UNLIMITED
from mofo.grid.internals import nodes_of
from mofo.grid.net import Net, at_buses, column, flag, in_service, refuse
from mofo.grid.units import stated

End = tuple[str, int, str]  # a table, an index, and a side; "" for an element with one bus
HOLDING_VOLTAGES = (("ext_grid", ""), ("gen", ""), ("dcline", "from"), ("dcline", "to"))
NO_Q_LIMIT = 1e9  # what pandapower takes for one that is not given


class Interface(NamedTuple):
    """The flow from `bus` into some branch ends, or else the power of one `unit`."""

    bus: int
    ends: tuple[End, ...] = ()
    unit: End | None = None


class Source(NamedTuple):
    """A measured unit. Its limits, on P and on Q, have the sign of its result table."""

    name: End
    meter: Interface
    low: Array
    high: Array
    sn_mva: float


def power_names(side: str) -> tuple[str, str]:
    """Name the P and the Q at one side of an element, as its result table does."""
    return (f"p_{side}_mw", f"q_{side}_mvar") if side else ("p_mw", "q_mvar")


def buses_at(net: Net, table: str, side: str) -> Array:
    name = f"{side}_bus" if side else "bus"
    if table == "switch":
        name = "bus" if side == "from" else "element"
    return net[table][name].to_numpy(dtype=int)


def feeding(net: Net, table: str, side: str = "") -> Array:
    """Tell for each unit of a solved net whether it is in service on a live bus."""
    vm_pu = at_buses(net, "res_bus", "vm_pu", buses_at(net, table, side))
    return in_service(net, table) & (vm_pu > 0)


def is_slack(net: Net, table: str) -> Array:
    """Tell for each unit whether the power flow decides its P."""
    shared = bool(net.user_pf_options.get("distributed_slack"))
    weighted = shared & (column(net, table, "slack_weight") > 0)
    return weighted | flag(net, table, "slack") | (table == "ext_grid")


def sources(
    net: Net, beyond: pd.DataFrame, named: Collection[tuple[str, int, str]], ratings: bool
) -> list[Source]:
    """List the units to measure: for a limit, for a flexible voltage, or for the objective.

    `beyond` is from `units.beyond`. Without `ratings`, no `sn_mva` is a limit.
    """
    found = []
    for table, side in (*HOLDING_VOLTAGES, ("sgen", ""), ("load", ""), ("storage", "")):
        index = net[table].index
        is_decided = (table, side) in HOLDING_VOLTAGES
        if not len(index) or not (is_decided or table in beyond.table.values):
            continue
        decided = np.column_stack((is_slack(net, table), np.full(len(index), is_decided)))
        wanted = flag(net, table, "flexible_vm_pu")
        limited = decided.copy()
        if table == "gen" and net.user_pf_options.get("enforce_q_lims"):
            limited[:, 1] = wanted | decided[:, 0]  # pandapower holds the others
        names = ("p_mw", power_names(side)[1])
        broken = beyond[beyond.table.values == table]
        for at, name in enumerate(names):
            own = [i for t, i, quantity in named if (t, quantity) == (table, name)]
            wanted |= decided[:, at] & index.isin(own)
            limited[:, at] |= index.isin(broken.element[broken.outside & (broken.quantity == name)])
        low, high = (
            np.where(limited, np.column_stack([stated(net, table, end + n) for n in names]), far)
            for end, far in (("min_", -np.inf), ("max_", np.inf))
        )
        live = in_service(net, table)
        for name, crossed in zip(names, (low > high).T, strict=True):
            refuse(net, table, live & crossed, f"min_{name}", f"is above max_{name}")
        if table == "dcline":  # its limits are on what it feeds in, its results on what it draws
            low, high = -high, -low

        rating = column(net, table, "sn_mva")
        may_bind = ratings & (is_decided | index.isin(broken.element[broken.overrated]))
        rating = np.where((rating > 0) & may_bind, rating, np.inf)
        wanted |= np.column_stack((-low, high, rating)).min(axis=1) < UNLIMITED
        buses = buses_at(net, table, side)
        for row in np.flatnonzero(wanted & live):
            unit = table, int(index[row]), side
            meter = Interface(int(buses[row]), unit=unit)
            found.append(Source(unit, meter, low[row], high[row], rating[row]))
    return found


def shares(net: Net) -> dict[End, Array]:
    """Return how much of a change in its node's P and Q falls to each source, as in pandapower."""
    names, nodes, weights, members = [], [], [], []
    for table, side in HOLDING_VOLTAGES:
        live = feeding(net, table, side)
        q_mvar = power_names(side)[1]
        low = column(net, table, f"min_{q_mvar}", -NO_Q_LIMIT)
        reach = (column(net, table, f"max_{q_mvar}", NO_Q_LIMIT) - low).clip(max=2 * NO_Q_LIMIT)
        names += [(table, index, side) for index in net[table].index]
        nodes.append(nodes_of(net, buses_at(net, table, side)).clip(0))
        weights.append([column(net, table, "slack_weight", 0.0), reach * (table != "ext_grid")])
        members.append([live & is_slack(net, table), live])
    node = np.concatenate(nodes)
    parts = []
    for weight, member in zip(np.hstack(weights), np.hstack(members), strict=True):
        weight = weight * member
        weight = np.where(np.bincount(node, weight)[node] > 0, weight, member)  # or else equally
        parts.append(weight / np.where(member, np.bincount(node, weight)[node], 1.0))
    return dict(zip(names, np.column_stack(parts), strict=True))
