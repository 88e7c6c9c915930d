"""Turn the fields of a MATPOWER case into a pandapower net that has the same power flow."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.converter.pypower import from_ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, GS, NONE, PV, REF, VMAX, VMIN
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PMAX, PMIN, QMAX, QMIN, VG

from mofo.errors import InputError, some
from mofo.grid.internals import converted_tables
from mofo.grid.net import note

COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}  # those that a power flow needs
ASSUMED_KV = 100.0  # for cases that give no voltages; per-unit results do not depend on it
LEAST_X_PER_R = 1e-6  # pandapower starts from a DC power flow, which divides by x
# Fields of MATPOWER's extensions and of pandapower's to_mpc.
SHUNTS = ("branch_g", "branch_g_asym", "branch_b_asym")
REFUSED = {
    "DC lines": ("dcline", "busdc", "bus_dc", "vsc"),
    "FACTS devices": ("svc", "ssc", "tcsc"),
    "branches whose impedance depends on the direction": ("branch_r_asym", "branch_x_asym"),
    "three-phase buses": ("bus3p",),
}
WITHOUT_EFFECT = ("version", "areas", "internal", "success", "et", "iterations")


def case_to_net(fields: dict[str, Any]) -> pandapowerNet:
    """Convert a case, keeping its bus numbers as the index.

    pandapower's converter differs from MATPOWER in several details. So the case is first
    rewritten as an equivalent one in which those details do not matter.
    """
    fields = {name: value for name, value in fields.items() if np.size(value)}
    base, bus, gen, branch = (_matrix(fields, name) for name in COLUMNS)
    if base.size != 1:
        raise InputError(f"mpc.baseMVA must be one number, but it has {base.size}")
    _check(fields, bus, gen, branch)
    notes = _unheld_limits(gen, branch)
    notes += _note("bus", bus[:, BASE_KV] <= 0, f"baseKV is 0, so {ASSUMED_KV:g} kV is assumed")
    bus[bus[:, BASE_KV] <= 0, BASE_KV] = ASSUMED_KV
    notes += _rewrite_branches(bus, branch, base.item(), fields)
    # A bus's first gen holds its voltage.
    order = np.argsort(gen[:, GEN_STATUS] <= 0, kind="stable")
    order = order[~np.isin(gen[order, GEN_BUS], bus[bus[:, BUS_TYPE] == NONE, BUS_I])]
    case = {"baseMVA": base.item(), "bus": bus, "gen": gen[order], "branch": branch.copy()}
    notes += _rewrite_gens(bus, case["gen"])
    if np.shape(fields.get("bus_name", [])) == (len(bus),):
        case["bus_name"] = [str(name).strip() for name in fields.pop("bus_name")]
    if (costs := _quadratic_costs(fields.get("gencost"), len(gen))) is not None:
        case["gencost"] = costs[:, order].reshape(-1, costs.shape[-1])
        del fields["gencost"]
    net = from_ppc(case)

    # pandapower shares out Q by its limits, and wants NaN for none.
    for table in ("gen", "ext_grid"):
        for name in net[table].columns.intersection(["min_q_mvar", "max_q_mvar"]):
            net[table][name] = net[table][name].replace([np.inf, -np.inf], np.nan)
    for table in ("line", "trafo"):
        rating = branch[converted_tables(net) == table, br.RATE_A]
        net[table]["max_s_mva"] = np.where(rating > 0, rating, np.nan)
    if unread := [name for name in fields if name not in (*COLUMNS, *SHUNTS, *WITHOUT_EFFECT)]:
        notes.append(f"These fields of the MATPOWER case are not read: {', '.join(unread)}.")
    note(net, *notes)
    return net


def _matrix(fields: dict[str, Any], name: str) -> np.ndarray:
    if name not in fields:
        raise InputError(f"it is not a complete MATPOWER case: mpc.{name} is missing or empty")
    matrix = np.array(np.real(fields[name]), dtype=float, ndmin=2)
    if matrix.shape[1] < COLUMNS[name]:
        raise InputError(f"mpc.{name} has {matrix.shape[1]} columns; it needs {COLUMNS[name]}")
    missing = np.isnan(matrix[:, : COLUMNS[name]])
    if name == "gen":
        missing[:, MBASE], matrix[:, MBASE] = False, np.nan  # only a base, not a rating
    if missing.any():
        row, column = np.argwhere(missing)[0] + 1
        raise InputError(f"mpc.{name}, row {row}, column {column} is NaN")
    return matrix


def _check(fields: dict[str, Any], bus: np.ndarray, gen: np.ndarray, branch: np.ndarray) -> None:
    for what, names in REFUSED.items():
        if found := set(names) & set(fields):
            raise InputError(f"it has {what} (mpc.{min(found)}), which are not read")
    for name in set(SHUNTS) & set(fields):
        if np.size(fields[name]) != len(branch):
            raise InputError(
                f"mpc.{name} does not have one value for each branch. pandapower's to_mpc writes "
                "such a file if a branch is out of service; use pandapower.to_json instead"
            )
    for name, buses in [("gen", gen[:, GEN_BUS]), ("branch", branch[:, [br.F_BUS, br.T_BUS]])]:
        if len(unknown := np.setdiff1d(buses, bus[:, BUS_I])):
            raise InputError(f"mpc.{name} refers to bus {unknown[0]:.12g}, which mpc.bus lacks")
    numbers = bus[:, BUS_I]
    shorted = ~branch[:, [br.BR_R, br.BR_X]].any(axis=1)
    regulated = numbers[np.isin(bus[:, BUS_TYPE], [PV, REF])]
    holding = (gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], regulated)
    for name, bad, problem in [
        ("bus", pd.Index(numbers).duplicated(), "its bus number is repeated"),
        ("bus", (numbers < 0) | (numbers % 1 != 0), "its number is not a positive whole number"),
        ("bus", ~np.isin(bus[:, BUS_TYPE], [1, 2, 3, 4]), "its type is not 1, 2, 3 or 4"),
        ("bus", bus[:, VMIN] > bus[:, VMAX], "Vmin is above Vmax"),
        ("gen", holding & (abs(gen[:, VG] - 1) >= 1), "Vg is not between 0 and 2 pu"),
        ("branch", ~np.isin(branch[:, br.BR_STATUS], [0, 1]), "its status is not 0 or 1"),
        ("branch", shorted & (branch[:, br.BR_STATUS] > 0), "both r and x are 0"),
        ("branch", (branch[:, [br.RATE_A, br.TAP]] < 0).any(axis=1), "rateA or ratio is negative"),
    ]:
        if bad.any():
            raise InputError(f"mpc.{name}, row {bad.argmax() + 1}: {problem}")


def _note(name: str, rows: np.ndarray, sentence: str) -> list[str]:
    numbers = np.flatnonzero(rows) + 1
    return [f"In mpc.{name}, {some('row', numbers)}, {sentence}."] if rows.any() else []


def _unheld_limits(gen: np.ndarray, branch: np.ndarray) -> list[str]:
    """Name the limits that the case states and that a pandapower net has no place for."""
    other_ratings = branch[:, [br.RATE_B, br.RATE_C]]
    angles = branch[:, 11:13]
    differ = (other_ratings != 0) & (other_ratings != branch[:, [br.RATE_A]])
    loads = (gen[:, [PMIN]] < 0) & (gen[:, [PMAX]] == 0) & (gen[:, [QMIN, QMAX]] != 0)
    stated = [
        ("branch", differ, "the short-term ratings (rateB, rateC) are not held"),
        ("branch", (angles != 0) & (abs(angles) < 360), "the angle limits are not held"),
        ("gen", gen[:, 10:16], "the capability curve (Pc1 to Qc2max) is not held"),
        ("gen", (gen[:, 16:20] > 0) & (gen[:, 16:20] < np.inf), "the ramp rates are not held"),
        ("gen", loads, "the dispatchable load is not held to a constant power factor"),
    ]
    return [each for name, cells, text in stated for each in _note(name, cells.any(axis=1), text)]


def _rewrite_branches(
    bus: np.ndarray, branch: np.ndarray, base_mva: float, fields: dict[str, Any]
) -> list[str]:
    """Put each tap on the high-voltage side, and the shunt parts of transformers on the buses."""
    ends = pd.Index(bus[:, BUS_I]).get_indexer(branch[:, [br.F_BUS, br.T_BUS]].ravel())
    start, end = ends.reshape(-1, 2).T
    branch[(bus[start, BUS_TYPE] == NONE) | (bus[end, BUS_TYPE] == NONE), br.BR_STATUS] = 0
    branch[np.isinf(branch[:, br.RATE_A]), br.RATE_A] = 0  # both mean no limit
    on = branch[:, br.BR_STATUS] > 0
    resistive = branch[:, br.BR_X] == 0
    branch[resistive, br.BR_X] = LEAST_X_PER_R * abs(branch[resistive, br.BR_R])

    ratio = np.where(branch[:, br.TAP] == 0, 1.0, branch[:, br.TAP])
    step_up = bus[start, BASE_KV] < bus[end, BASE_KV]
    trafo = (ratio != 1) | (branch[:, br.SHIFT] != 0) | (bus[start, BASE_KV] != bus[end, BASE_KV])
    g, more_g, more_b = (np.real(fields.get(name, 0.0)) for name in SHUNTS)
    at_start = on * (g + 1j * trafo * branch[:, br.BR_B]) * base_mva / 2
    at_end = at_start + on * (more_g + 1j * more_b) * base_mva / 2
    for at, shunt in [(start, at_start / ratio**2), (end, at_end)]:
        np.add.at(bus[:, GS], at, shunt.real)
        np.add.at(bus[:, BS], at, shunt.imag)
    branch[trafo, br.BR_B] = 0

    branch[np.ix_(step_up, [br.F_BUS, br.T_BUS])] = branch[np.ix_(step_up, [br.T_BUS, br.F_BUS])]
    branch[np.ix_(step_up, [br.BR_R, br.BR_X])] *= ratio[step_up, None] ** 2
    branch[step_up, br.SHIFT] *= -1
    ratio[step_up] **= -1
    # At exactly 1 the branch would become an impedance, which has no rating.
    branch[trafo, br.TAP] = np.where(ratio == 1, np.nextafter(1, 2), ratio)[trafo]
    moved = "the charging or iron losses are shunts on the buses, and do not count as loading"
    return [
        *_note("branch", on & resistive, f"x is 0, so {LEAST_X_PER_R:g} times r is used"),
        *_note("branch", (at_start != 0) | (at_end != 0), moved),
    ]


def _rewrite_gens(bus: np.ndarray, gen: np.ndarray) -> list[str]:
    """Choose the voltage of each bus, and the reference bus, as MATPOWER's power flow does."""
    on = gen[:, GEN_STATUS] > 0
    gen[on, VG] = pd.Series(gen[on, VG]).groupby(gen[on, GEN_BUS]).transform("last")
    held = np.isin(bus[:, BUS_I], gen[on, GEN_BUS])
    if (held & (bus[:, BUS_TYPE] == REF)).any():
        return []
    if not len(rows := np.flatnonzero(held & (bus[:, BUS_TYPE] == PV))):
        raise InputError("no reference bus or PV bus has a generator in service")
    bus[rows[0], BUS_TYPE] = REF
    return [
        "No reference bus has a generator in service. As in MATPOWER, the first PV bus, "
        f"{bus[rows[0], BUS_I]:.0f}, is the reference."
    ]


def _quadratic_costs(gencost: Any, gens: int) -> np.ndarray | None:
    """Return the costs of P, and of Q if given, with three coefficients each, if all fit that."""
    rows = np.atleast_2d(gencost)
    if len(rows) not in (gens, 2 * gens) or rows.shape[1] < 5 or rows.dtype.kind not in "fiu":
        return None
    if (rows[:, 0] != 2).any() or not np.isin(rows[:, 3], [1, 2, 3][: rows.shape[1] - 4]).all():
        return None
    padded = [[2, 0, 0, 3, *np.r_[0, 0, row[4 : 4 + int(row[3])]][-3:]] for row in rows]
    return np.reshape(padded, (-1, gens, 7))
