"""What a net states that mofo leaves out, reads in a way that may surprise, or finds implausible.

book/nets.md lists all of it. Each remark is a few sentences, and names the elements.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.errors import some
from mofo.grid.corrections import FILLED_IN
from mofo.grid.internals import loads_depend_on_voltage, nodes_of
from mofo.grid.measurements import metered
from mofo.grid.net import (
    Net,
    about,
    at_buses,
    column,
    element_tables,
    flag,
    in_service,
    tabled_range,
)
from mofo.grid.regulators import (
    STEPPED,
    is_flexible,
    moved_by_controllers,
    runnable,
    step_range,
    why_ignored,
)
from mofo.grid.units import TABLES

POWER_LIMITS = {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"}
# The columns named like a limit that mofo holds, or that have no place in a power flow.
KNOWN_LIMITS = {
    "bus": set(FILLED_IN),
    "load": POWER_LIMITS,
    "sgen": POWER_LIMITS | {"max_ik_ka"},
    "storage": POWER_LIMITS | {"min_e_mwh", "max_e_mwh"},
    "gen": POWER_LIMITS | set(FILLED_IN),
    "ext_grid": POWER_LIMITS,
    "dcline": {"min_p_mw", "max_p_mw"}
    | {f"{side}_q_{end}_mvar" for side in ("min", "max") for end in ("from", "to")},
    "shunt": {"max_step"},
    "line": {"max_loading_percent", "max_s_mva", "max_i_ka"},
    **dict.fromkeys(("trafo", "trafo3w", "impedance"), {"max_loading_percent", "max_s_mva"}),
}
TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
# A setting, and the columns between which it should lie.
SETTINGS = [(table, f"{tap}_pos", f"{tap}_min", f"{tap}_max") for table, tap in TAPS] + [
    ("shunt", "step", "", "max_step"),
    ("gen", "vm_pu", "min_vm_pu", "max_vm_pu"),
    ("storage", "min_e_mwh", "", "max_e_mwh"),
    ("dcline", "p_mw", "min_p_mw", "max_p_mw"),
]
ZIP_SHARES = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
SELF_DISCHARGE = "self-discharge_percent_per_day"  # a column of SimBench
UNRATED_MVA = 9900  # what pandapower's test cases state for a line with no rating


def remarks(net: Net, run_control: bool) -> list[str]:
    """Return the remarks that can be read from the tables alone."""
    kinds = (
        _fixed_voltages,
        _unchecked_limits,
        _settings,
        _tables_of_steps,
        _converters,
        _implausible,
    )
    return [*_not_run(net, run_control), *(remark for kind in kinds for remark in kind(net))]


def _not_run(net: Net, run_control: bool) -> Iterator[str]:
    advice = {
        "controller": "Taps and set points stay as they are in the net. Study(run_control=True) "
        "runs pandapower's tap and shunt controllers. For others, use "
        "mofo.adapter.PandapowerController.",
        "protection": "No switch opens, whatever its current.",
    }
    for table, consequence in advice.items():
        if isinstance(net.get(table), pd.DataFrame) and len(net[table]):
            idle = net[table]["object"][in_service(net, table)]
            if run_control and table == "controller":
                idle = idle.drop(runnable(net).index)
            if kinds := sorted({type(each).__name__ for each in idle}):
                named = some(table, idle.index)
                yield f"mofo does not run {named} ({', '.join(kinds)}). {consequence}"
    if "autoTap" in net.trafo:
        driven = [i for t, i in moved_by_controllers(net) if t == "trafo"] if run_control else []
        moves = is_flexible(net, "trafo", "tap_pos") | net.trafo.index.isin(driven)
        sentence = "The tap of {} does not move, although SimBench's autoTap is set."
        yield from about(net, "trafo", net.trafo.autoTap.isin([1]).to_numpy() & ~moves, sentence)


def _fixed_voltages(net: Net) -> Iterator[str]:
    for table in ("gen", "ext_grid"):
        free = flag(net, table, "controllable") & ~is_flexible(net, table, "vm_pu")
        if table == "gen":  # pandapower marks every gen controllable, so ask for limits too
            free &= np.isfinite(column(net, table, "max_p_mw"))
        sentence = (
            "The voltage of {} stays at its vm_pu. Being controllable does not make it an input, "
            "but make_flexible(voltages=True) does."
        )
        yield from about(net, table, free, sentence)


def _unchecked_limits(net: Net) -> Iterator[str]:
    unchecked = "is neither held nor checked"
    for table in ("bus", "bus_dc", "line_dc", *element_tables(net)):
        if len(net.get(table, ())):
            for name in net[table].columns.difference(
                list(KNOWN_LIMITS.get(table, ())), sort=False
            ):
                if re.fullmatch(r"(min|max)_\w+", str(name)):
                    stated = net[table][name].notna().to_numpy()
                    yield from about(net, table, stated, f"The {name} of {{}} {unchecked}.")
    for table in ("gen", "sgen"):
        curve = flag(net, table, "reactive_capability_curve")
        if not net.user_pf_options.get("enforce_q_lims"):
            yield from about(net, table, curve, f"The capability curve of {{}} {unchecked}.")
        elif table == "sgen":
            sentence = (
                "pandapower cuts the Q of {} to its capability curve, and the controller does not "
                "know that. The recorded Q is the one before the cut."
            )
            yield from about(net, table, curve, sentence)
    in_ka = column(net, "switch", "in_ka")
    between_buses = net.switch.et.to_numpy() == "b"
    sentence = f"The in_ka of {{}} {unchecked}: mofo measures no current between two buses."
    yield from about(net, "switch", between_buses & (in_ka > 0), sentence)
    yield from about(net, "switch", in_ka <= 0, "The in_ka of {} is not above 0. It is ignored.")


def _settings(net: Net) -> Iterator[str]:
    for table, name, low, high in SETTINGS:
        if len(net[table]):
            value = column(net, table, name)
            for limit, sign, word in ((low, -1, "below"), (high, 1, "above")):
                beyond = sign * (value - column(net, table, limit)) > 1e-9
                yield from about(net, table, beyond, f"The {name} of {{}} is {word} its {limit}.")
    for table, tap in TAPS:
        if f"{tap}_changer_type" in net[table] and len(net[table]):
            position = column(net, table, f"{tap}_pos")
            matters = abs(position - column(net, table, f"{tap}_neutral", 0)) > 0
            causes = why_ignored(net, table, tap)
            for name in sorted(set(causes) - {""}):
                sentence = (
                    f"pandapower ignores the tap position of {{}}, because {name} is not set. "
                    "So does mofo."
                )
                yield from about(net, table, matters & (causes == name), sentence)


def _tables_of_steps(net: Net) -> Iterator[str]:
    for table, quantity in STEPPED.items():
        if (flexible := is_flexible(net, table, quantity)).any():
            (low, high), (first, last) = step_range(net, table), tabled_range(net, table)
            short = (last < high) | (first > low + (table == "shunt"))  # it need not list step 0
            sentence = "The table of steps of {} ends within its stated range. So does the input."
            yield from about(net, table, flexible & short, sentence)


def _converters(net: Net) -> Iterator[str]:
    sentence = "The losses of {}, and of the DC grid, count at their value at the start."
    yield from about(net, "vsc", np.ones(len(net.vsc), bool), sentence)


def _implausible(net: Net) -> Iterator[str]:
    def bus_kv(table: str, side: str) -> Array:
        return at_buses(net, "bus", "vn_kv", net[table][f"{side}_bus"])

    low, high = column(net, "bus", "min_vm_pu"), column(net, "bus", "max_vm_pu")
    odd = (low > 2) | ((high > 2) & (high < 1000))
    yield from about(net, "bus", odd, "A voltage limit of {} is above 2. Is it in pu?")
    for table in metered(net):
        share = column(net, table, "max_loading_percent") <= 1.5
        sentence = "The max_loading_percent of {} is 1.5 or less. Is it in percent?"
        yield from about(net, table, share, sentence)
    max_i_ka = column(net, "line", "max_i_ka")
    amperes = (max_i_ka >= 50) & (max_i_ka < 5000) & np.isnan(column(net, "line", "max_s_mva"))
    amperes &= ~np.isclose(np.sqrt(3) * max_i_ka * bus_kv("line", "from"), UNRATED_MVA, rtol=1e-3)
    yield from about(net, "line", amperes, "The max_i_ka of {} is 50 or more. Is it in kA?")
    negative = column(net, "line", "length_km") < 0
    yield from about(net, "line", negative, "The length_km of {} is negative.")
    unequal = ~np.isclose(bus_kv("line", "from"), bus_kv("line", "to"), rtol=0.01)
    sentence = "The buses of {} differ in vn_kv. pandapower treats both as the same voltage level."
    yield from about(net, "line", unequal, sentence)
    for table in ("trafo", "trafo3w"):
        if len(net[table]):
            sides = metered(net)[table]
            ratio = np.array([column(net, table, f"vn_{s}_kv") / bus_kv(table, s) for s in sides])
            sentence = "A rated voltage of {} is more than 30 % away from the vn_kv of its bus."
            yield from about(net, table, (abs(ratio - 1) > 0.3).any(axis=0), sentence)


def unused_costs(net: Net) -> Iterator[str]:
    if tables := [table for table in ("poly_cost", "pwl_cost") if len(net[table])]:
        yield f"The costs in {' and '.join(tables)} are not used: the objective sets the cost."


def unsupplied(net: Net, vm_pu: pd.Series) -> Iterator[str]:
    """Name the units on buses that are in service but, by `vm_pu`, have no voltage."""
    dead = net.bus.index[vm_pu.isna().to_numpy() & in_service(net, "bus")]
    for table in TABLES if len(dead) else ():
        sentence = "No slack is connected to {}. The power there is 0."
        yield from about(net, table, net[table].bus.isin(dead).to_numpy(), sentence)


def shared_voltage_dependence(net: Net) -> Array:
    """Return the buses of a solved net where a load's voltage dependence spreads to others."""
    shares = np.column_stack([column(net, "load", name, 0.0) for name in ZIP_SHARES])
    if not (shares.any() and loads_depend_on_voltage(net)):
        return np.zeros(0, int)
    parts = []
    for table in ("load", "sgen", "storage", "motor", "ward", "xward"):
        own = shares if table == "load" else np.zeros((len(net[table]), len(ZIP_SHARES)))
        at = nodes_of(net, net[table].bus)
        parts.append(np.column_stack((at, own))[in_service(net, table)])
    nodes, kinds = np.unique(np.unique(np.vstack(parts), axis=0)[:, 0], return_counts=True)
    buses = net.load.bus.to_numpy(dtype=int)[shares.any(axis=1)]
    return np.unique(buses[np.isin(nodes_of(net, buses), nodes[kinds > 1])])


def batteries(net: Net, is_held: bool) -> Iterator[str]:
    if not is_held:
        moves = flag(net, "storage", "controllable") & (
            column(net, "storage", "max_e_mwh") < np.inf
        )
        sentence = "The energy in {} is no limit here. That needs the length of a step."
        yield from about(net, "storage", moves, sentence)
        return
    share = column(net, "storage", "efficiency_percent") <= 1
    sentence = "The efficiency_percent of {} is 1 or less. It is read as a share, as in SimBench."
    yield from about(net, "storage", share, sentence)
    leaking = column(net, "storage", SELF_DISCHARGE) > 0
    yield from about(net, "storage", leaking, "The self-discharge of {} is left out.")
