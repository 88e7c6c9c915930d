"""The grids of the case studies, and the means to make their units flexible."""

import copy
import json
from collections import Counter
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from mofo.errors import InputError
from mofo.grid.net import Net, copy_of
from mofo.grid.units import powers

WIND = 8  # the sgen at bus 7
FEEDER = range(3, 12)  # the buses of the first feeder that have loads
#: The SimBench grids that ship with mofo.
LV_GRIDS = (
    "1-LV-rural1--0-sw", "1-LV-rural1--2-sw", "1-LV-rural2--2-sw",
    "1-LV-semiurb4--0-sw", "1-LV-urban6--0-sw",
)  # fmt: skip


def cigre_mv() -> Net:
    """Return the CIGRE MV benchmark with PV and wind, and voltage limits of ±5 %."""
    return copy_of(_cigre_mv())


def simbench_lv(code: str = "1-LV-rural1--0-sw") -> Net:
    """Return a SimBench grid, with no storage and a neutral tap, from an extract in mofo."""
    return copy_of(_simbench_extract(code))


def lv_grid(source: Any) -> Net:
    """Return one of `LV_GRIDS`, or any grid that `read_grid` takes, with no `scaling`."""
    if isinstance(source, str) and source in LV_GRIDS:
        return simbench_lv(source)
    from mofo.files.grids import read_grid  # with the file readers, so only if needed

    try:
        net = read_grid(source)
    except InputError as error:
        raise InputError(
            f"lv_grids: {error}. These come with mofo: {', '.join(LV_GRIDS)}"
        ) from None
    for units in net.load, net.sgen:
        units[["p_mw", "q_mvar"]] = units[["p_mw", "q_mvar"]].mul(units.scaling, axis=0)
        units["scaling"] = 1.0
    return net


def simbench_sunny_day() -> Net:
    """Return SimBench's 1-LV-rural1--2-sw with its profiles for 26 May 2016, as shipped with mofo.

    The batteries are left out, and the tap is neutral.
    """
    return copy.deepcopy(_simbench_extract("1-LV-rural1--2-sw"))


@cache
def _cigre_mv() -> Net:
    from pandapower.networks import create_cigre_network_mv

    net = create_cigre_network_mv(with_der="pv_wind")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    return net


@cache
def _simbench_extract(code: str) -> Net:
    # The extract holds arguments of pandapower's create functions, which outlive its file format.
    file = resources.files("mofo.cases") / "data" / f"{code}.json"
    stored = json.loads(file.read_text(encoding="utf-8"))
    tables = stored["tables"]
    net = pp.create_empty_network(name=f"SimBench {code}")
    pp.create_buses(net, len(tables["bus"]["index"]), **tables["bus"])
    pp.create_lines_from_parameters(net, **tables["line"])
    pp.create_transformer_from_parameters(net, **tables["trafo"])
    pp.create_switches(net, **tables["switch"])
    pp.create_ext_grid(net, **tables["ext_grid"])
    pp.create_loads(net, **tables["load"])
    pp.create_sgens(net, **tables["sgen"])
    if "profiles" in stored:
        net["profiles"] = {name: pd.DataFrame(part) for name, part in stored["profiles"].items()}
    return net


def allow(table: pd.DataFrame, rows: Any, quantity: str, low: Any, high: Any) -> None:
    """Let one quantity of some units move between `low` and `high`."""
    chosen = table.index.isin(table.index.to_series().loc[rows])
    table["controllable"] = chosen | table.get("controllable", False)
    for name, limit in (f"min_{quantity}", low), (f"max_{quantity}", high):
        table[name] = np.where(chosen, limit, table.get(name, np.nan))


def run_generators(net: Net, rows: Any, output: float, q_range: float) -> None:
    """Set all generators to `output` of their rating, and let `rows` use all of it, and Q."""
    rating = net.sgen.p_mw.copy()
    net.sgen["p_mw"] = output * rating
    allow(net.sgen, rows, "p_mw", 0.0, rating)
    allow(net.sgen, rows, "q_mvar", -q_range * rating, q_range * rating)


def diagonal_metric(net: Net, p: float, q: float, requests: Sequence[float] = ()) -> list[float]:
    """Return G in the order of the inputs: the units' P, the requests' P, and the same for Q."""
    counts = Counter(powers(net, net.bus.index, inverters=False).query("flexible").quantity)
    return [*[p] * counts["p_mw"], *requests, *[q] * counts["q_mvar"], *requests]
