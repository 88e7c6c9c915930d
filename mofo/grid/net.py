"""Checking, copying and solving a pandapower net."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mofo.core.checks import Array
from mofo.errors import InputError, StepFailed, of_type, positive, some
from mofo.grid import internals
from mofo.grid.internals import Net as Net

MAX_BUSES = 50_000
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
VOLTAGE_SOURCES = ("ext_grid", "gen")
BRANCHES = ("line", "trafo", "trafo3w")
# The columns that must hold a finite number, or a flag, in every row.
UNIT = ("bus", "p_mw", "q_mvar", "scaling", "in_service")
NEEDED = {
    "bus": ("vn_kv", "in_service"),
    "load": UNIT,
    "sgen": UNIT,
    "storage": UNIT,
    "gen": ("bus", "p_mw", "vm_pu", "scaling", "in_service"),
    "ext_grid": ("bus", "vm_pu", "in_service"),
    "shunt": ("bus", "p_mw", "q_mvar", "in_service"),
    "switch": ("bus", "element", "closed"),
    "line": (
        *("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
        *("df", "parallel", "in_service"),
    ),
    "trafo": (
        *("hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
        *("df", "parallel", "in_service"),
    ),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus", "sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "in_service"),
}
# For what may follow a table of steps: its position, the flag that says so, and the table.
CHARACTERISTICS = {
    "trafo": ("tap_pos", "tap_dependency_table", "trafo_characteristic_table"),
    "trafo3w": ("tap_pos", "tap_dependency_table", "trafo_characteristic_table"),
    "shunt": ("step", "step_dependency_table", "shunt_characteristic_table"),
}
MISMATCH_PU = (1e-9, 1e-5)  # what the power flow aims at, and the most that rounding may excuse
# With these, runpp would use old matrices again, or leave out results.
SHORTCUTS = ("recycle", "only_v_results", "init_results")
FROM_RESULTS = {"init": "auto", "init_vm_pu": "results", "init_va_degree": "results"}


def copy_of(net: Net) -> Net:
    """Return a deep copy, less SimBench's year of profiles and the logger of a time series."""
    of_type("net", net, pp.pandapowerNet, "a pandapower net")
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"the net has {len(net.bus):,} buses; the limit is {MAX_BUSES:,}")
    return internals.deep_copy(net, without=("profiles", "output_writer"))


def element_tables(net: Net) -> list[str]:
    """Name the tables of elements that stand on buses and are not empty."""
    return [
        name
        for name, table in net.items()
        if isinstance(table, pd.DataFrame)
        and not name.startswith(("_", "res_"))
        and len(table)
        and any(bus in table for bus in BUS_COLUMNS)
    ]


def column(net: Net, table: str, name: str, default: float = np.nan) -> Array:
    """Read a column as floats, with `default` where the column or a value is missing."""
    if name not in net[table]:
        return np.full(len(net[table]), default)
    given = net[table][name]
    if isinstance(given.dtype, np.dtype) and given.dtype.kind in "biuf":  # the quick, usual case
        values = given.to_numpy(dtype=float)
        return np.where(np.isnan(values), default, values)
    values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse(net, table, np.isnan(values) & given.notna().to_numpy(), name, "is not a number")
    return np.where(np.isnan(values), default, values)


def flag(net: Net, table: str, name: str) -> Array:
    """Tell for each row whether a column is set: True, or above 0."""
    return column(net, table, name) > 0


def at_buses(net: Net, table: str, name: str, buses: Any) -> Array:
    """Read a column of `bus` or `res_bus` at these buses, which may be an array of any shape."""
    return column(net, table, name)[net.bus.index.get_indexer(np.ravel(buses))].reshape(
        np.shape(buses)
    )


def in_service(net: Net, table: str) -> Array:
    """Tell for each row whether it is in service. In a table with no such column, all are."""
    return column(net, table, "in_service", 1) > 0


def refuse(net: Net, table: str, bad: Array, name: str, problem: str) -> None:
    """Raise an error that names the first bad row, if there is one."""
    if bad.any():
        raise InputError(f"{table} {net[table].index[bad.argmax()]}: {name} {problem}")


def busbars(net: Net) -> pd.Series:
    """Number the buses so that those joined by closed switches with no impedance share a number."""
    ideal = (net.switch.et == "b") & net.switch.closed & (column(net, "switch", "z_ohm", 0) == 0)
    ends = np.array(
        [net.bus.index.get_indexer(net.switch[end][ideal]) for end in ("bus", "element")]
    )
    ends = ends[:, in_service(net, "bus")[ends].all(axis=0)]
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (len(net.bus), len(net.bus)))
    return pd.Series(connected_components(graph, directed=False)[1], net.bus.index)


def characteristics(net: Net, table: str) -> dict[int, pd.DataFrame]:
    """Return the table of steps of each element that follows one, by the element's row."""
    _, switch, name = CHARACTERISTICS[table]
    tabled = np.flatnonzero(flag(net, table, switch))
    if not len(tabled):
        return {}
    steps = net.get(name)
    if not isinstance(steps, pd.DataFrame) or {"id_characteristic", "step"} - set(steps):
        raise InputError(f"{table} has {switch} set, but there is no {name} with ids and steps")
    own = column(net, table, "id_characteristic_table")
    every = column(net, name, "id_characteristic")
    return {int(row): steps[every == own[row]] for row in tabled}


def tabled_range(net: Net, table: str) -> tuple[Array, Array]:
    """Return how far down and up each position can go, step by step, within its table of steps.

    pandapower takes a missing row for an impedance of 1 %, or fails. Such a position is refused.
    """
    quantity, _, name = CHARACTERISTICS[table]
    low = np.full(len(net[table]), -np.inf)
    high = np.full(len(net[table]), np.inf)
    for row, rows in characteristics(net, table).items():
        values = rows.filter(regex="^(voltage_ratio|angle_deg|vkr?_)").dropna(axis=1, how="all")
        usable = values.notna().all(axis=1) & ~(rows.step.duplicated(False) & (table == "shunt"))
        steps = set(rows.step[usable])
        position = column(net, table, quantity)[row]
        if position not in steps and net[table].in_service.iloc[row]:
            raise InputError(
                f"{table} {net[table].index[row]}: {quantity} is {position:g}, but {name} does not "
                "have one complete row for that step and its id_characteristic_table"
            )
        low[row] = high[row] = position
        while low[row] - 1 in steps:
            low[row] -= 1
        while high[row] + 1 in steps:
            high[row] += 1
    return low, high


def check_tables(net: Net) -> None:
    """Refuse a net whose tables are broken. This serves both `read_grid` and `Study`."""
    for name in ("f_hz", "sn_mva"):
        positive(name, net[name])
    for table in NEEDED:
        if not isinstance(net[table], pd.DataFrame):
            raise InputError(f"the net's {table} is not a table")
    for table in ("bus", *element_tables(net)):
        refuse(net, table, net[table].index.duplicated(), "the index", "occurs twice")
        for name in filter(net[table].__contains__, ("in_service", "closed")):
            refuse(net, table, np.isnan(column(net, table, name)), name, "must be True or False")
        for name in filter(net[table].__contains__, BUS_COLUMNS):
            unknown = ~net[table][name].isin(net.bus.index).to_numpy()
            refuse(net, table, unknown, name, "is not in the bus table")
    for table, names in NEEDED.items():
        # pandapower does not read the values of a branch that is out of service.
        unused = column(net, table, "in_service") == 0 if table in BRANCHES else np.False_
        for name in names if len(net[table]) else ():
            bad = ~np.isfinite(column(net, table, name)) & ~unused
            refuse(net, table, bad, name, "is missing, NaN or infinite")
    kinds = net.switch.reindex(columns=["et"]).et.isin(["b", "l", "t", "t3"]).to_numpy()
    refuse(net, "switch", ~kinds, "et", "must be 'b', 'l', 't' or 't3'")
    for kind, table in SWITCHED.items():
        unknown = (net.switch.et.values == kind) & ~np.isin(net.switch.element, net[table].index)
        refuse(net, "switch", unknown, "element", f"is not in the {table} table")


def check(net: Net) -> None:
    """Refuse a net that is broken or out of scope, naming the cause."""
    check_tables(net)
    for table in ("bus", *element_tables(net)):
        if len(index := net[table].index) and index.inferred_type != "integer":
            raise InputError(
                f"the index of the table {table} must be whole numbers, but starts with "
                f"{index[0]!r}. Keep such labels in the column name"
            )
    for table in CHARACTERISTICS:
        tabled_range(net, table)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        live = in_service(net, table)
        refuse(net, table, live, "is unbalanced,", "and mofo models balanced grids only")
    empty = (column(net, "line", "length_km") == 0) & in_service(net, "line")
    refuse(net, "line", empty, "length_km", "must be above 0. Use a switch to join two buses")
    live_buses = net.bus.index[net.bus.in_service.astype(bool)]
    slacks = (net.ext_grid, net.gen[flag(net, "gen", "slack")])
    if not any((rows.in_service & rows.bus.isin(live_buses)).any() for rows in slacks):
        raise InputError("the net has no slack: no ext_grid, or gen with slack=True, is in service")
    if not net.user_pf_options.get("ac", True) or net.user_pf_options.get("mode", "pf") != "pf":
        raise InputError(
            "user_pf_options: mofo needs an AC power flow, so remove the options ac and mode"
        )


def solve(net: Net, warm: bool = False) -> None:
    """Run pandapower's power flow on `net`, in place.

    Newton's method comes first, as exact as rounding allows. If it fails, the net's own choice of
    algorithm and tolerance is tried. If `warm`, the net's results are near the solution.
    """
    try:
        for table in CHARACTERISTICS:  # a net's own controller may have left its table
            tabled_range(net, table)
    except InputError as error:
        raise StepFailed(str(error)) from None
    own = {name: value for name, value in net.user_pf_options.items() if name not in SHORTCUTS}
    newton = own | {"algorithm": "nr", "max_iteration": 50}
    tolerance = _reachable(net)
    newton["tolerance_mva"] = tolerance
    if warm and _converges(net, newton | FROM_RESULTS | {"max_iteration": 6}):
        return
    if _converges(net, newton):
        return
    wider = _reachable(net)  # the first attempt has given the net its matrices
    if wider > tolerance and _converges(net, newton | {"tolerance_mva": wider}):
        return
    if not _converges(net, own):
        raise StepFailed("the power flow did not converge")


def _reachable(net: Net) -> float:
    """Return a mismatch that can be reached: the rounding error grows with the admittances."""
    least = internals.least_impedance(net)
    return float(np.clip(16 * np.finfo(float).eps / least, *MISMATCH_PU))


def _converges(net: Net, options: dict[str, Any]) -> bool:
    if old := [name for name, value in options.items() if str(value) == "results"]:
        last = net.res_bus.vm_pu  # a start from old results needs one for each bus
        if not (last.index.equals(net.bus.index) and last[net.bus.in_service > 0].notna().all()):
            options = {name: value for name, value in options.items() if name not in old}
    if not options.keys() & {"init", "init_vm_pu"} and net.vsc.empty:
        # pandapower starts from the same mean, but takes a quarter of its time to find it.
        held = [net[t].vm_pu.to_numpy(float)[in_service(net, t)] for t in VOLTAGE_SOURCES]
        options = options | {"init_vm_pu": float(np.concatenate(held).mean())}
    # As arguments, options that equal runpp's defaults would lose against the net's own.
    own, net["user_pf_options"] = net.user_pf_options, options
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a diverging iteration warns on its way to the error
            pp.runpp(net, numba=False, lightsim2grid=False)
    except pp.LoadflowNotConverged:
        return False
    finally:
        net["user_pf_options"] = own
    return True


def solve_at_start(net: Net, whose: str = "the net", warm: bool = False) -> None:
    """Solve a net as the user gave it, where a failure is bad input."""
    try:
        solve(net, warm)
    except StepFailed:
        raise InputError(
            f"the power flow of {whose} does not converge before any control; "
            "pandapower.diagnostic(net) may find the reason"
        ) from None
    except Exception as error:  # pandapower raises many kinds of error on a malformed net
        raise InputError(f"pandapower cannot run a power flow on {whose}: {error!r}") from error


def about(net: Net, table: str, rows: Any, sentence: str) -> Iterator[str]:
    """Yield `sentence`, with the names of those `rows` that are in service, if there are any."""
    if rows.any() and (rows := rows & in_service(net, table)).any():
        yield sentence.format(some(table, net[table].index[rows]))


def note(net: Net, *notes: str) -> None:
    """Keep these notes in the net, from where they reach `Run.notes`."""
    if notes:
        net["mofo_notes"] = list(dict.fromkeys([*net.get("mofo_notes", ()), *notes]))
