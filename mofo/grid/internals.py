"""What pandapower keeps in its private tables. No other module reads them.

They can change in any release of pandapower. tests/grid/test_internals.py then says which one did.
A node is a bus as the power flow sees it: closed bus-bus switches fuse buses, and open line
switches add nodes. Powers and admittances are in per unit.
"""

import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from mofo.core.checks import Array

Net: TypeAlias = Any  # pandapower.pandapowerNet, which has no types for its tables
MUTABLE_CELLS = {"object", "coords", "geometry"}  # the columns whose values pandapower copies too


class Equations(NamedTuple):
    """What Newton's method solved. It has only the nodes and the branches that are live."""

    base_mva: float
    voltage: Array  # the solution
    slack: Array
    pv: Array
    pq: Array
    admittance: Any
    injections: Array
    demand: Array  # of all but the gens
    current_share: Array  # of the demand that is a constant current: P's + j Q's
    impedance_share: Array
    live_branches: Array  # for each of `branches`, whether it is here
    end_nodes: Array  # of all from ends, then of all to ends
    end_currents: sparse.csr_array  # from the voltages to the currents into these ends


class Branches(NamedTuple):
    """Two-ports: a row for each line, transformer, winding and so on, live or not."""

    in_service: Array
    nodes: Array  # from, to
    admittance: Array  # 2 × 2 for each, from the voltages of its ends to the currents into them


def has_equations(net: Net) -> bool:
    """Tell whether the last power flow used Newton's method on at least one branch."""
    case = net._ppc["internal"]
    return "V" in case and len(case["branch"]) > 0


def equations(net: Net) -> Equations:
    """Return the equations of the last power flow."""
    case = net._ppc["internal"]
    bus = case["bus"].real
    base_mva = float(case["baseMVA"])
    return Equations(
        base_mva=base_mva,
        voltage=np.array(case["V"]),
        slack=np.array(case["ref"], int),
        pv=np.array(case["pv"], int),
        pq=np.array(case["pq"], int),
        admittance=case["Ybus"],
        injections=case["Sbus"],
        demand=(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base_mva,
        current_share=bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q],
        impedance_share=bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q],
        live_branches=case["branch_is"],
        end_nodes=_end_nodes(case["branch"]).T.ravel(),
        end_currents=sparse.csr_array(sparse.vstack((case["Yf"], case["Yt"]))),
    )


def branches(net: Net, rows: Array) -> Branches:
    """Return these `branch_rows` of the last power flow."""
    branch = np.nan_to_num(net._ppc["branch"][rows])
    in_service = (branch[:, idx_brch.BR_STATUS].real > 0) & (rows >= 0)
    admittance = np.zeros((len(branch), 2, 2), complex)
    to_to, from_from, from_to, to_from = branch_vectors(branch[in_service], in_service.sum())
    admittance[in_service] = np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)
    return Branches(in_service, _end_nodes(branch), admittance)


def _end_nodes(branch: Array) -> Array:
    return branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)


def branch_rows(net: Net, table: str) -> Array:
    """Return each element's branch at each of its ends. It is -1 for a switch that is no branch."""
    first = net._pd2ppc_lookups["branch"].get(table, (0, 0))[0]
    count = len(net[table])
    if table == "trafo3w":  # a block of branches for each winding
        return first + np.arange(count)[:, None] + count * np.arange(3)
    is_branch = np.ones(count, bool)
    if table == "switch" and count:
        is_branch = np.asarray(net._impedance_bb_switches, bool)
    return np.where(is_branch, first + is_branch.cumsum() - 1, -1)[:, None].repeat(2, axis=1)


def least_impedance(net: Net) -> float:
    """Return the smallest impedance of a branch in the last power flow; infinite if none ran."""
    if net.get("_ppc") is None:
        return np.inf
    branch = net._ppc["branch"].real
    impedance = np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
    in_use = (branch[:, idx_brch.BR_STATUS] > 0) & (impedance > 0)
    return float(impedance[in_use].min(initial=np.inf))


def nodes_of(net: Net, buses: Any) -> Array:
    """Return the node of each bus. Those of dead buses come after all live ones."""
    return net._pd2ppc_lookups["bus"][np.asarray(buses, dtype=int)]


def loads_depend_on_voltage(net: Net) -> bool:
    """Tell whether the last power flow used the loads' voltage dependence."""
    return bool(net._options["voltage_depend_loads"])


def converted_tables(net: Net) -> Array:
    """Name the table into which `from_ppc` put each branch of a MATPOWER case."""
    return net._from_ppc_lookups["branch"].element_type.to_numpy()


def deep_copy(net: Net, without: tuple[str, ...]) -> Net:
    """Copy a net, but not the tables named, nor the matrices of its last power flow."""
    slim = copy.copy(net)
    plain = {}
    for key in without:
        slim.pop(key, None)
    # A net has some 120 tables, most of them empty, and `deepcopy` is slow on each.
    for name, table in slim.items():
        if isinstance(table, pd.DataFrame):
            if not len(table.index) and name.startswith(("_empty_res", "res_")):
                plain[name] = table  # pandapower replaces these, and never fills them
            elif not len(table.index) or MUTABLE_CELLS.isdisjoint(table.columns):
                plain[name] = table.copy(deep=len(table.index) > 0)
    plain["std_types"] = {
        kind: {name: dict(values) for name, values in types.items()}
        for kind, types in slim.get("std_types", {}).items()
    }
    rest = copy.copy(slim)
    for name in (*plain, "_ppc"):
        rest.pop(name, None)
    slim.update(copy.deepcopy(rest), **plain, _ppc=None)
    return slim
