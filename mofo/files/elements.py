"""Tidy and check a net's element tables: pandapower's readers let hand edits through."""

import numpy as np
import pandas as pd

from mofo.errors import InputError
from mofo.files.numbers import to_numbers

# The columns that must be filled in every row.
UNIT = ("bus", "p_mw", "q_mvar", "scaling", "in_service")
REQUIRED = {
    "bus": ("vn_kv", "in_service"),
    "line": (
        *("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
        "in_service",
    ),
    "trafo": (
        *("hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
        "in_service",
    ),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus", "in_service"),
    "switch": ("bus", "element", "et", "closed"),
    "shunt": ("bus", "p_mw", "q_mvar", "in_service"),
    "load": UNIT,
    "sgen": UNIT,
    "storage": UNIT,
    "gen": ("bus", "p_mw", "vm_pu", "scaling", "in_service"),
    "ext_grid": ("bus", "vm_pu", "in_service"),
}
NUMERIC = r"(.*_)?(bus|mw|mvar|mva|pu|kv|ka|km|kw|percent|degree)|scaling|tap_pos|parallel|df"
FLAGS = ("in_service", "closed", "controllable", "slack")
TRUTHS = {"true": True, "1": True, "1.0": True, "yes": True, "wahr": True}
TRUTHS |= {"false": False, "0": False, "0.0": False, "no": False, "falsch": False}


def table_in_sheet(name: str, cells: pd.DataFrame) -> pd.DataFrame:
    """Return the element table in a sheet's raw cells, without titles or empty rows."""
    cells = cells.dropna(how="all")
    for position, row in enumerate(cells.head(50).itertuples(index=False)):
        headings = ["" if pd.isna(cell) else _column_name(str(cell)) for cell in row]
        if REQUIRED[name][-1] in headings:
            table = cells.iloc[position + 1 :].set_axis(headings, axis="columns")
            break
    else:
        raise InputError(f"sheet {name} has no column {REQUIRED[name][-1]}")
    table = table.loc[:, (table.columns != "") | table.notna().any().to_numpy()]
    if table.empty:
        return table.drop(columns="", errors="ignore")
    if "" not in table or table.columns.has_duplicates:
        raise InputError(
            f"sheet {name} needs one column with no heading, for the index, and no heading twice"
        )
    index = pd.to_numeric(table.pop(""), errors="coerce")
    if (bad := index.isna() | (index % 1 != 0)).any():
        raise InputError(f"sheet {name}, row {bad.idxmax() + 1} has no whole number as its index")
    if index.duplicated().any():
        raise InputError(f"{name} {index[index.duplicated()].iloc[0]:g} appears twice")
    return _converted(name, table.set_axis(index.to_numpy(dtype=int)).infer_objects())


def _column_name(heading: str) -> str:
    return "_".join(heading.lower().replace("-", " ").split())


def _converted(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Turn numbers and flags that were stored as text into what they say."""
    table = table.copy()
    for column in table.columns[table.columns.str.fullmatch(NUMERIC) & (table.dtypes == "object")]:
        try:
            numbers = to_numbers(table[[column]].dropna(), None, point_is_plain=True)
        except InputError as error:
            cause = str(error).removeprefix("row ").partition("; pass")[0]
            raise InputError(f"{name} {cause}") from None
        table[column] = numbers[column]
    for column in table.columns.intersection(FLAGS):
        words = table[column].dropna().astype(str).str.strip().str.lower()
        if (bad := words[~words.isin(TRUTHS)]).size:
            raise InputError(
                f"{name} {bad.index[0]}, column {column}: {bad.iloc[0]!r} is neither true nor false"
            )
        if column in REQUIRED[name] and len(words) < len(table):
            raise InputError(f"{name} {table[column].isna().idxmax()}, column {column} is empty")
        table[column] = table.index.isin(words.index[words.map(TRUTHS).astype(bool)])
    return table


def check_table(name: str, table: object) -> None:
    """Refuse a table with a repeated index, or without the values that a power flow needs."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"its {name} is not a table")
    if table.index.has_duplicates:
        raise InputError(f"{name} {table.index[table.index.duplicated()][0]} appears twice")
    for column in REQUIRED[name] if len(table) else ():
        if column not in table:
            raise InputError(f"table {name} has no column {column}")
        if (bad := table[column].isna() | table[column].isin([np.inf, -np.inf])).any():
            raise InputError(f"{name} {bad.idxmax()}, column {column} is empty or not finite")
