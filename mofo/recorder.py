"""Collects the rows of a run in chunks, and keeps only the signals that were asked for."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mofo.arrays import Array
from mofo.errors import InputError, one_of
from mofo.world import World

SIGNALS = ("vm_pu", "loading_percent", "set_points", "delivered")
MAX_VALUES = 250_000_000  # 2 GB
CHUNK_VALUES = 400_000
HISTORY = (
    "cost", "sigma", "violation_pu", "violation_percent", "min_vm_pu", "max_vm_pu",
    "max_loading_percent", "curtailed_mw", "infeasible",
)  # fmt: skip
FLOW_COLUMNS = ("p_mw", "q_mvar", "p_set_mw", "q_set_mvar")


class Recorder:
    def __init__(self, world: World, rows: int, gain: float, record: Any) -> None:
        self._world, self._gain = world, gain
        cascade, outputs = world.cascade, world.grid.outputs
        self._inputs = len(cascade.inputs)
        self._metered = [node for node in cascade.nodes if node.interface]
        ports = cascade.inputs
        self._generating = np.flatnonzero((ports.table == "sgen") & (ports.quantity == "p_mw"))
        columns = {
            "vm_pu": outputs.buses,
            "loading_percent": outputs.limits.index[len(outputs.buses) :],
            "set_points": ports.index,
            "delivered": ports.index,
        }
        self._picks = _picks(record, columns)
        self._kept = {name: columns[name][pick] for name, pick in self._picks.items()}
        self._kept["history"] = pd.Index(HISTORY)
        self._kept["interfaces"] = pd.Index(
            [f"{node.name}/{column}" for node in self._metered for column in FLOW_COLUMNS]
        )
        if (values := rows * sum(map(len, self._kept.values()))) > MAX_VALUES:
            raise InputError(
                f"this run would record {values:,} values; the limit is {MAX_VALUES:,}. "
                "Choose fewer signals with record=, or fewer steps"
            )
        self._tables = {name: np.empty((rows, len(kept))) for name, kept in self._kept.items()}
        self._chunk = max(1, min(rows, CHUNK_VALUES // outputs.size))
        self._rows: list[tuple[Array, Array, Array, Array, Array, bool]] = []
        self.count = 0
        self.last_y, self.last_x, self.last_grid = world.y, world.x, world.grid

    def add(self, in_force: Array, before: Array, feasible: bool) -> None:
        """Note the world's last row, the inputs that the controllers saw, and what they chose."""
        world = self._world
        self._rows.append((world.y, world.delivered, in_force, before, world.x, feasible))
        if len(self._rows) == self._chunk:
            self.flush()

    def flush(self) -> None:
        """Work off the rows so far. Call this before the schedule or the target changes."""
        if not self._rows:
            return
        world, top, outputs = self._world, self._world.cascade.top, self._world.grid.outputs
        y, delivered, set_points, before, after, feasible = map(
            np.array, zip(*self._rows, strict=True)
        )
        self.last_y, self.last_x, self.last_grid = y[-1], delivered[-1], world.grid
        inputs = slice(self._inputs)
        vm_pu, loading = y[:, outputs.voltages], 100 * outputs.loading(y)
        own = delivered.copy()  # a lower layer delivers its measured flow
        flows = [np.zeros((len(y), 0))]
        for node in self._metered:
            asked: Any = world.target if node.request is None else set_points[:, node.request]
            flows += [y[:, node.meter], np.broadcast_to(asked, (len(y), 2))]
            if node.request is not None:
                own[:, node.request] = y[:, node.meter]
        outside = np.fmax(vm_pu - outputs.vm_max, outputs.vm_min - vm_pu)
        history = (
            top.cost.value(own[:, top.inputs], y, world.reference(top)),
            np.linalg.norm((after - before)[:, inputs], axis=1) / self._gain,
            np.fmax.reduce(outside, axis=1, initial=0.0),
            (loading - 100 * outputs.loading_max).max(axis=1, initial=0.0),
            np.fmin.reduce(vm_pu, axis=1),
            np.fmax.reduce(vm_pu, axis=1),
            loading.max(axis=1, initial=0.0),
            (world.schedule[self._generating] - own[:, self._generating]).clip(0).sum(axis=1),
            ~feasible,
        )
        signals = dict(
            zip(SIGNALS, (vm_pu, loading, set_points[:, inputs], own[:, inputs]), strict=True)
        )
        rows = slice(self.count, self.count + len(y))
        self._tables["history"][rows] = np.column_stack(history)
        self._tables["interfaces"][rows] = np.hstack(flows)
        for name, pick in self._picks.items():
            self._tables[name][rows] = signals[name][:, pick]
        self.count, self._rows = rows.stop, []

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the history, the interfaces' flows and each signal."""
        self.flush()
        index = pd.RangeIndex(self.count, name="step")
        return {
            name: pd.DataFrame(values[: self.count], index, self._kept[name], copy=False)
            for name, values in self._tables.items()
        }


def _picks(record: Any, columns: dict[str, pd.Index]) -> dict[str, Any]:
    """Read `record` as the positions to keep of each signal."""
    if record is None:
        record = SIGNALS
    if isinstance(record, str) or not isinstance(record, Iterable):
        record = [record]
    chosen = record if isinstance(record, Mapping) else dict.fromkeys(record)
    picks: dict[str, Any] = dict.fromkeys(SIGNALS, slice(0))
    for name, labels in chosen.items():
        one_of("a signal in record", name, SIGNALS)
        if labels is None:
            picks[name] = slice(None)
            continue
        wanted = list(dict.fromkeys(labels)) if pd.api.types.is_list_like(labels) else [labels]
        picks[name] = columns[name].get_indexer(pd.Index(wanted))
        for at in np.flatnonzero(picks[name] < 0):
            raise InputError(f"record: {name} has no column {wanted[at]!r}")
    return picks
