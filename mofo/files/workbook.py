"""Read a net from pandapower's Excel format, after a person may have edited it."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from mofo.errors import InputError, some
from mofo.files.net_json import sifted, without
from mofo.files.opening import open_workbook
from mofo.files.tables import find_table, to_numbers
from mofo.grid.net import BUS_COLUMNS, note

# Columns that pandapower adds only when they are given.
OPTIONAL = r"(min|max)_(p_mw|q_mvar|vm_pu)|max_loading_percent|max_s_mva|controllable"
NUMERIC = r"(.*_)?(bus|mw|mvar|mva|pu|kv|ka|km|kw|hz|percent|degree)|scaling|tap_pos|parallel|df"
FLAGS = ("in_service", "closed", "controllable", "slack")
TRUTHS = {"true": True, "1": True, "1.0": True, "yes": True, "wahr": True}
TRUTHS |= {"false": False, "0": False, "0.0": False, "no": False, "falsch": False}
WITH_UNIT = re.compile(r"(.+?)\s*(?:[\[(/]| in )\s*(.+?)[\])]?")
JSON_COLUMNS = ("object", "recycle", "geo", "q_min_characteristic", "q_max_characteristic")
LONGEST_CELL = 32_767  # characters. pandas cuts off the rest
OTHER_SHEETS = re.compile(r"res_\w+|\w+_(std_types|profiles|geodata)|user_pf_options|parameters")


def read_workbook(path: Path) -> pp.pandapowerNet:
    """Return the net. The sheet `dtypes` tells which tables and columns it was saved with."""
    book = open_workbook(path)
    net = pp.create_empty_network()
    written = open_workbook(path, formulas=True)
    sheets = pd.ExcelFile(book, engine="openpyxl")
    titles = _matched(book.sheetnames, "sheet")
    for name in ("parameters", "dtypes", "bus"):
        if name not in titles:
            raise InputError(f"it has no sheet {name!r}, which pandapower.to_excel writes")

    def cells(name: str, known: Collection[str]) -> pd.DataFrame:
        rows = list(_rows(book[titles[name]], written[titles[name]]))
        words = (re.escape(_plain(column)).replace("_", "[ _-]+") for column in known)
        table = find_table(path, lambda: rows, re.compile("|".join(words), re.IGNORECASE))
        if rows and table.columns.empty:
            raise InputError(f"sheet {titles[name]} has no row of headings")
        return table

    dtypes: dict[str, dict[str, str]] = defaultdict(dict)
    listed = cells("dtypes", ["element", "column", "dtype"]).rename(columns=_plain)
    for name, column, dtype in listed[["element", "column", "dtype"]].to_numpy():
        dtypes[name][str(column)] = dtype
    empty = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    names = {_plain(name): name for name in [*empty, *dtypes]}
    tables = {"parameters": _parameters(cells("parameters", ["f_hz", "sn_mva"]))}
    unknown: list[str] = []
    notes: list[str] = []
    for key, title in titles.items():
        name = names.get(key, key)
        if name == "bus" or (name in empty and empty[name].columns.isin(BUS_COLUMNS).any()):
            table = cells(name, [*empty[name], *dtypes[name]])
            try:
                tables[name] = _elements(table, empty[name], dtypes[name], title, notes)
            except InputError as error:
                raise InputError(f"sheet {title}, {error}".partition("; pass")[0]) from None
        elif name in ("parameters", "dtypes"):
            continue
        elif key in names or OTHER_SHEETS.fullmatch(name):
            tables[name] = sheets.parse(title, index_col=0)
        else:
            unknown.append(title)
    lost = [name for name in dtypes if name not in tables and not OTHER_SHEETS.fullmatch(name)]
    notes += _changes("The workbook", "sheet", lost, unknown)

    places = {name: tables.pop(f"{name}_geodata", None) for name in ("bus", "line")}
    objects: set[str] = set()
    for name, table in tables.items():
        for column in table.columns.intersection(JSON_COLUMNS):
            texts = table[column].map(lambda cell: cell if type(cell) is str else json.dumps(cell))
            if (cut := texts.map(len) >= LONGEST_CELL).any():
                lossy = some(name, table.index[cut])
                notes.append(f"The {column} of {lossy} was too long for its cell, and is lost.")
            # pandapower writes NaN for an empty cell, and cannot read that back.
            table[column] = [sifted(t, objects) for t in texts.mask(cut | (texts == "NaN"), "null")]
    rows = [(name, *pair) for name in tables for pair in dtypes[name].items()]
    tables["dtypes"] = pd.DataFrame(rows, columns=["element", "column", "dtype"])
    pp.convert_format(from_dict_of_dfs(tables, net))
    for name, table in places.items():
        if table is not None:
            net[name]["geo"] = _geojson(table, name).reindex(net[name].index)
    note(net, *notes)
    return without(objects, net)


def _plain(name: object) -> str:
    return "_".join(str(name).lower().replace("-", " ").split())


def _matched(given: Iterable[str], kind: str) -> dict[str, str]:
    """Return each name by its plain spelling."""
    matched: dict[str, str] = {}
    for name in given:
        if matched.setdefault(_plain(name), name) != name:
            raise InputError(f"the {kind}s {matched[_plain(name)]!r} and {name!r} mean the same")
    return matched


def _rows(values: Any, formulas: Any) -> Iterable[list[object]]:
    """Yield a sheet's cells. What only looks like a number or an empty cell becomes text."""

    def shown(cell: Any, formula: object) -> object:
        if cell.value is None and cell.data_type != "str" and formula:
            return f"a formula that was never calculated ({formula})"
        is_percent = isinstance(cell.value, int | float) and "%" in re.sub(
            r'".*"|\\.', "", cell.number_format
        )
        return f"{100 * cell.value:.14g}%" if is_percent else cell.value

    for row, written in zip(values.rows, formulas.values, strict=True):
        yield list(map(shown, row, written))


def _changes(whole: str, kind: str, lost: list[str], unknown: list[str]) -> list[str]:
    """Name what was deleted or added. Both together may be a new name, which would lose data."""
    if lost and unknown:
        raise InputError(
            f"the {kind} {lost[0]!r} is missing, and {unknown[0]!r} is unknown. If it was renamed, "
            f"change the name back; otherwise delete the unknown {kind}"
        )
    return [f"{whole} was saved with a {kind} {name!r}, which is now missing." for name in lost] + [
        f"{whole} has an unknown {kind} {name!r}; check its spelling." for name in unknown
    ]


def _parameters(table: pd.DataFrame) -> pd.DataFrame:
    table = table.loc[:, table.columns != ""].head(1)
    table = table.rename(columns=lambda name: name if name == "OPF_converged" else _plain(name))
    table[["f_hz", "sn_mva"]] = to_numbers(table[["f_hz", "sn_mva"]], None, point_is_plain=True)
    return table.reset_index(drop=True)


def _elements(
    cells: pd.DataFrame, empty: pd.DataFrame, dtypes: dict[str, str], title: str, notes: list[str]
) -> pd.DataFrame:
    """Return a table of elements with pandapower's headings, and with numbers and flags as such."""
    if cells.empty:
        return empty
    known = {_plain(name): name for name in [*empty, *dtypes]}
    names = [name if name in dtypes else _heading(name, known) for name in cells]
    if "" not in names and (names[0] not in dtypes or names[0] in names[1:]):
        names[0] = ""  # the index has a name
    table = cells.set_axis(names, axis="columns")
    if "" not in table or table.columns.has_duplicates:
        raise InputError("the header needs one empty cell, over the index, and no heading twice")
    index = table.pop("")
    if not all(type(label) is str for label in index):  # pandapower makes integers of digits
        index = pd.to_numeric(index, errors="coerce")
        if (bad := index % 1 != 0).any():
            raise InputError(f"row {bad.idxmax()} has no whole number as its index")
    unknown = [c for c in table if _plain(c) not in known and not re.fullmatch(OPTIONAL, c)]
    notes += _changes(f"Sheet {title}", "column", [c for c in dtypes if c not in table], unknown)
    for column in table.columns.difference([*unknown, *JSON_COLUMNS]):
        is_pandapowers = column in empty or re.fullmatch(OPTIONAL, column)
        dtype = dtypes.get(column, str(empty.dtypes.get(column))).lower()
        words = table[column].dropna().astype(str).str.lower()
        if column in FLAGS or dtype.startswith("bool"):
            needed = table.index if column in FLAGS[:2] else words.index
            if (bad := ~words.reindex(needed).isin(TRUTHS)).any():
                raise InputError(f"row {bad.idxmax()}, column {column!r} must be TRUE or FALSE")
            table[column] = table.index.isin(words.index[words.map(TRUTHS).astype(bool)])
        elif (is_pandapowers and re.fullmatch(NUMERIC, column)) or re.match("float|u?int", dtype):
            table[column] = numbers = _numbers(table[column].dropna(), words)
            if ((numbers % 1 != 0) | (numbers < 0)).any():
                dtypes[column] = "float64"  # or pandapower would cut 1.5 down to 1
    return table.set_axis(index.to_numpy())


def _heading(text: str, known: dict[str, str]) -> str:
    """Return pandapower's name for a heading, which may repeat the column's unit."""
    name = _plain(text)
    found = WITH_UNIT.fullmatch(text)
    if name not in known and found and re.fullmatch(NUMERIC, bare := _plain(found[1])):
        unit = _plain(found[2]).replace(".", "").replace("%", "percent").replace("/", "_per_")
        if not bare.endswith(f"_{unit.replace('°', 'degree').replace('ω', 'ohm')}"):
            raise InputError(f"the heading {text!r} has a unit that does not fit {bare}")
        name = bare
    return known.get(name, name)


def _numbers(cells: pd.Series, words: pd.Series) -> pd.Series:
    infinite = words.isin(["inf", "-inf"])
    percent = words.str.endswith("%")
    cells = cells.mask(percent, words.str.removesuffix("%")).mask(infinite, 0)
    numbers = to_numbers(cells.to_frame(), None, point_is_plain=True).iloc[:, 0]
    numbers[infinite] = words[infinite].astype(float)
    return numbers if str(cells.name).endswith("percent") else numbers.mask(percent, numbers / 100)


def _geojson(table: pd.DataFrame, name: str) -> pd.Series:
    """Convert the coordinates of pandapower 2: x and y for a bus; x0, y0, x1, ... for a line."""
    kind, columns = ("Point", "^[xy]$") if name == "bus" else ("LineString", r"^[xy]\d+$")
    shapes = {}
    for index, row in table.filter(regex=columns).dropna(how="all").iterrows():
        points = row.dropna().to_numpy(dtype=float).reshape(-1, 2).tolist()
        shapes[index] = json.dumps(
            {"coordinates": points[0] if name == "bus" else points, "type": kind}
        )
    return pd.Series(shapes, dtype=object)
