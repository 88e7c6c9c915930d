"""Read a MATPOWER case, as data: no MATLAB code is run."""

import re
from pathlib import Path

import numpy as np
from pandapower import pandapowerNet
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, PD, QD
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS
from scipy.io import loadmat

from mofo.errors import InputError
from mofo.files.opening import check_file, read_text

COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}  # those that a power flow needs
ASSUMED_KV = 100.0  # for cases that give no voltages; per-unit results do not depend on it
ASSIGNMENT = re.compile(r"\b\w+\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)")
# MATPOWER's distribution cases list ohms and kW, and end with these statements.
FROM_OHMS = (
    "Vbase=mpc.bus(1BASE_KV)*1e3Sbase=mpc.baseMVA*1e6"
    "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)"
)
FROM_KW = "mpc.bus(:[PDQD])=mpc.bus(:[PDQD])/1e3"
RESAVE = "In MATPOWER, savecase('plain.m', loadcase(...)) writes the data as plain numbers"

Case = dict[str, np.ndarray]


def read_case(path: Path) -> Case:
    """Return the base power and the bus, gen and branch matrices of a .m or .mat file."""
    if path.suffix.lower() == ".m":
        return _parse_script(read_text(path))
    check_file(path)
    stored = loadmat(path, simplify_cells=True)
    structs = [value for value in stored.values() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1:
        raise InputError("it holds more than one case")
    return _checked(structs[0] if structs else stored)


def _checked(fields: dict) -> Case:
    case = {}
    for name, width in COLUMNS.items():
        if name not in fields:
            raise InputError(f"it has no complete mpc.{name}, so it is no MATPOWER case (format 2)")
        matrix = np.atleast_2d(np.array(fields[name], dtype=float))[:, :width]
        if matrix.shape[1] < width:
            raise InputError(f"mpc.{name} has {matrix.shape[1]} columns; it needs {width}")
        if np.isnan(matrix).any():
            row, column = np.argwhere(np.isnan(matrix))[0] + 1
            raise InputError(f"mpc.{name}, row {row}, column {column} is NaN")
        case[name] = matrix
    for name, columns in [("gen", [GEN_BUS]), ("branch", [F_BUS, T_BUS])]:
        unknown = np.setdiff1d(case[name][:, columns], case["bus"][:, BUS_I])
        if len(unknown):
            raise InputError(f"mpc.{name} refers to bus {unknown[0]:g}, which mpc.bus lacks")
    if len(np.unique(case["bus"][:, BUS_I])) < len(case["bus"]):
        raise InputError("mpc.bus has a repeated bus number")
    return case


def _parse_script(text: str) -> Case:
    code = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", "\n".join(text.splitlines()))
    code = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", code))
    fields = {name: value for name, value in ASSIGNMENT.findall(code)}
    if re.search(r"\d", fields.get("dcline", "")):
        raise InputError("it has DC lines (mpc.dcline), which are not read")
    case = _checked({name: _matrix(name, fields[name]) for name in COLUMNS if name in fields})
    rest = re.sub(r"function.*|\[[\w\s,]*\]\s*=\s*idx_\w+|define_constants", "", code)
    rest = re.sub(r"[\s;,]|\b(end|return)\b", "", ASSIGNMENT.sub("", rest))
    if FROM_OHMS in rest:
        base_ohm = case["bus"][0, BASE_KV] ** 2 / case["baseMVA"].item()
        case["branch"][:, [BR_R, BR_X]] /= base_ohm
    if FROM_KW in rest:
        case["bus"][:, [PD, QD]] /= 1e3
    if rest := rest.replace(FROM_OHMS, "", 1).replace(FROM_KW, "", 1):
        raise InputError(
            f"it holds code that may change its data ({rest:.40}...), and code is not run. {RESAVE}"
        )
    return case


def _matrix(name: str, text: str) -> list[list[float]]:
    lines = [line.replace(",", " ").split() for line in re.split(r"[;\n]", text.strip("[]"))]
    rows: list[list[float]] = []
    for number, cells in enumerate(filter(None, lines), start=1):
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError as error:
            raise InputError(f"mpc.{name}, row {number}: {error}. {RESAVE}") from None
        if len(cells) != len(rows[0]):
            raise InputError(
                f"mpc.{name}, row {number} has {len(cells)} values, but row 1 has {len(rows[0])}"
            )
    return rows


def case_to_net(case: Case) -> pandapowerNet:
    """Convert a case, keeping its bus numbers as the index.

    pandapower's converter puts every tap on the high-voltage side, takes a transformer's charging
    as inductive, and lets a bus's first generator hold the voltage even if it is off. So the case
    is first rewritten as an equivalent one in which those assumptions are true.
    """
    bus, branch, base_mva = case["bus"].copy(), case["branch"].copy(), case["baseMVA"].item()
    bus[bus[:, BASE_KV] <= 0, BASE_KV] = ASSUMED_KV
    position = {number: row for row, number in enumerate(bus[:, BUS_I])}
    for row in branch:
        start, end = bus[position[row[F_BUS]]], bus[position[row[T_BUS]]]
        ratio = row[TAP] or 1.0
        if ratio == 1 and row[SHIFT] == 0 and start[BASE_KV] == end[BASE_KV]:
            continue
        charging_mvar = row[BR_B] / 2 * base_mva * bool(row[BR_STATUS])
        start[BS] += charging_mvar / ratio**2
        end[BS] += charging_mvar
        row[BR_B] = 0
        if start[BASE_KV] < end[BASE_KV]:
            row[[F_BUS, T_BUS]] = row[[T_BUS, F_BUS]]
            row[[BR_R, BR_X]] *= ratio**2
            ratio, row[SHIFT] = 1 / ratio, -row[SHIFT]
        # At exactly 1 the branch would become an impedance, which has no rating.
        row[TAP] = np.nextafter(1, 2) if ratio == 1 else ratio
    gen = case["gen"][np.argsort(case["gen"][:, GEN_STATUS] <= 0, kind="stable")]
    gen[np.isinf(gen)] = np.nan  # pandapower's spelling of no limit
    return from_ppc({"baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch})
