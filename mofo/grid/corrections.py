"""Where pandapower would not run what a net means, mofo runs an equivalent net, with a note."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mofo.grid.measurements import DEFAULT_BAND_PU
from mofo.grid.net import Net, about, characteristics, column, copy_of, flag

FILLED_IN = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}  # by create_bus, once another bus has a limit

Correction = tuple[dict[str, pd.DataFrame], Iterator[str]]  # the new tables, and the note


def corrected(net: Net) -> tuple[Net, list[str]]:
    """Return the net as mofo runs it, and the notes. It is a copy only if anything changed."""
    notes: list[str] = []
    for find in (_filled_in_limits, _shared_tables, _star_points):
        for tables, note in find(net):
            net = copy_of(net)
            net.update(tables)
            notes += note
    return net, notes


def _filled_in_limits(net: Net) -> Iterator[Correction]:
    bus = net.bus
    for (name, filler), default in zip(FILLED_IN.items(), DEFAULT_BAND_PU, strict=True):
        stated = column(net, "bus", name)
        filled = stated == filler
        if filled.any() and (np.isfinite(stated) & ~filled).any():  # else it was the user's choice
            bus = bus.assign(**{name: np.where(filled, default, stated)})
            sentence = (
                f"{name} is {filler:g} at {{}}. pandapower writes that where no limit was given, "
                f"so mofo uses its default, {default} pu."
            )
            yield {"bus": bus}, about(net, "bus", filled, sentence)


def _shared_tables(net: Net) -> Iterator[Correction]:
    steps = net.get("trafo_characteristic_table")
    for table in ("trafo", "trafo3w"):
        own = characteristics(net, table)
        ids = column(net, table, "id_characteristic_table")
        used = pd.Series(ids[list(own)], list(own)).dropna()
        if len(later := used.index[used.duplicated()]):
            ids[later] = steps.id_characteristic.max() + 1 + np.arange(len(later))
            copies = [own[row].assign(id_characteristic=int(ids[row])) for row in later]
            steps = pd.concat([steps, *copies], ignore_index=True)
            elements = net[table].assign(id_characteristic_table=pd.array(ids, "Int64"))
            sentence = (
                "mofo gives {} a copy of its characteristic table. pandapower applies one "
                "position to all transformers that share a table."
            )
            note = about(net, table, np.isin(np.arange(len(ids)), later), sentence)
            yield {table: elements, "trafo_characteristic_table": steps}, note


def _star_points(net: Net) -> Iterator[Correction]:
    if len(net.trafo3w):
        degree = column(net, "trafo3w", "tap_step_degree")
        kinds = net.trafo3w.reindex(columns=["tap_changer_type"]).tap_changer_type
        empty = np.isnan(degree) & flag(net, "trafo3w", "tap_at_star_point")
        empty &= kinds.isin(["Ratio", "Symmetrical"]).to_numpy()
        if empty.any():
            sentence = (
                "mofo reads the empty tap_step_degree of {} as 0. With an empty one, pandapower "
                "ignores a tap at the star point."
            )
            elements = net.trafo3w.assign(tap_step_degree=np.where(empty, 0.0, degree))
            yield {"trafo3w": elements}, about(net, "trafo3w", empty, sentence)
