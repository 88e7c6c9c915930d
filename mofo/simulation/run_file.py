"""A run as one file: a zip of `manifest.json`, NumPy arrays and the net's JSON. No pickle."""

import copy
import datetime as dt
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from mofo.core.checks import Array
from mofo.errors import FilePath
from mofo.files.net_json import read_net
from mofo.files.stored import Format, read_array, write_array
from mofo.record import Record

FORMAT = Format("run", version=2)

# The schema: each name in the file, and the attribute that holds it. The names in the
# file never change. An attribute may, if it is changed here too.
VALUES = {
    "settings": "settings",
    "notes": "notes",
    "failure": "_failure",
    "own_labels": "_own_labels",
}
TABLES = {
    "history": "history",
    "vm_pu": "vm_pu",
    "loading_percent": "loading_percent",
    "set_points": "set_points",
    "delivered": "delivered",
    "inputs": "inputs",
    "interfaces": "_interfaces",
    "limits": "_limits",
    "ports": "_ports",
    "soc_percent": "soc_percent",
    "positions": "positions",
    "sources": "_sources",
}
SINCE_VERSION_2 = ("soc_percent", "positions", "sources")  # a run of version 1 had none of these
INFINITE = 1e308  # stands for infinity in the net, since pandapower's JSON would lose that


def save(run: Record, path: FilePath) -> None:
    values = {name: getattr(run, attribute) for name, attribute in VALUES.items()}
    tables: dict[str, Any] = {}
    with FORMAT.writing(path, {"values": values, "tables": tables}) as archive:
        for name, attribute in TABLES.items():
            tables[name] = _write_table(archive, name, getattr(run, attribute))
        archive.writestr("net.json", pp.to_json(_replaced(run._net, np.inf, INFINITE)))


def _replaced(net: pp.pandapowerNet, old: float, new: float) -> pp.pandapowerNet:
    net = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table):
            net[name] = table = table.copy()
            floats = table.select_dtypes(float)
            table[floats.columns] = floats.replace({old: new, -old: -new})
    return net


def _write_table(archive: zipfile.ZipFile, name: str, table: pd.DataFrame) -> dict[str, Any]:
    """Put the float columns in one array, and return all else for the manifest."""
    is_float = (table.dtypes == "float64").to_numpy()
    floats = table if is_float.all() else table.loc[:, is_float]
    write_array(archive, name, floats.to_numpy(float))
    others = {str(at): _listed(table.iloc[:, at]) for at in np.flatnonzero(~is_float)}
    steps = table.index.name == "step"
    index = None if steps else table.index.tolist()
    return {"index": index, "columns": _listed(table.columns), "others": others}


def _listed(values: pd.Series | pd.Index) -> dict[str, Any]:
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values)
        zone = times.tz and str(times.tz)
        if zone and not _in_zone(times, zone).tz_localize(None).equals(times.tz_localize(None)):
            zone = str(dt.timezone(times[0].utcoffset()))  # it has no name that pandas reads
        return {"dtype": "time", "unit": times.unit, "zone": zone, "values": times.asi8.tolist()}
    plain = [value.item() if isinstance(value, np.generic) else value for value in values.tolist()]
    return {"dtype": str(values.dtype), "values": plain}


def load(path: FilePath) -> dict[str, Any]:
    """Return the attributes of the run in a file."""
    with FORMAT.reading(path) as (archive, manifest):
        found = {attribute: manifest["values"][name] for name, attribute in VALUES.items()}
        for name, attribute in TABLES.items():
            if manifest["format_version"] == 1 and name in SINCE_VERSION_2:
                found[attribute] = found["history"].iloc[:, :0]
                continue
            found[attribute] = _table(read_array(archive, name), manifest["tables"][name])
        net = _replaced(read_net(archive.read("net.json").decode()), INFINITE, np.inf)
    return found | {"notes": tuple(found["notes"]), "_net": net}


def _table(floats: Array, layout: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(floats)
    for at, listed in layout["others"].items():
        table.insert(int(at), f"other {at}", _unlisted(listed))
    labels = layout["index"]
    table.index = pd.RangeIndex(len(table), name="step") if labels is None else pd.Index(labels)
    table.columns = _unlisted(layout["columns"])
    return table


def _unlisted(listed: dict[str, Any]) -> pd.Index:
    if listed["dtype"] != "time":
        return pd.Index(listed["values"], dtype=listed["dtype"])
    times = pd.DatetimeIndex(np.array(listed["values"], f"datetime64[{listed['unit']}]"))
    return times if listed["zone"] is None else _in_zone(times.tz_localize("UTC"), listed["zone"])


def _in_zone(times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    with suppress(KeyError, ValueError):
        return times.tz_convert(zone)
    return times.tz_convert("UTC")  # the same moments, if this machine does not know the zone
