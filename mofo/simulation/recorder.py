"""The observer that writes down the truth of each step, and makes a `Run` of it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.loop import Reading, Step
from mofo.diagnostics import notes_on_study
from mofo.errors import InputError, StepFailed, listed, one_of, some
from mofo.grid.net import Net, copy_of
from mofo.simulation.plant import SimulatedGrid
from mofo.simulation.run import Run
from mofo.simulation.shortfall import Shortfall
from mofo.study.devices import charge_in
from mofo.study.layout import Layout

MAX_VALUES = 250_000_000  # 2 GB
CHUNK_VALUES = 20_000
SIGNALS = ("vm_pu", "loading_percent", "set_points", "delivered", "soc_percent")
HISTORY = (
    "cost", "sigma", "violation_pu", "violation_percent", "min_vm_pu", "max_vm_pu",
    "max_loading_percent", "curtailed_mw", "infeasible", "losses_mw", "shed_mw",
)  # fmt: skip
FLOW_COLUMNS = ("p_mw", "q_mvar", "p_set_mw", "q_set_mvar")


class Snapshot(NamedTuple):
    """The truth of one step, and the controllers' answer."""

    y: Array
    delivered: Array
    set_points: Array
    seen: Array  # the inputs from which the controllers stepped
    chosen: Array
    feasible: bool
    schedule: Array
    target: Any  # None if there is none
    soc_percent: Any
    off: Array  # the ports that have tripped or lost their connection


class Recorder:
    """Steps wait in a list and are evaluated many at a time, which costs far less."""

    def __init__(
        self, grid: SimulatedGrid, steps: int, record: Any = None, from_set_points: bool = False
    ) -> None:
        self._from_set_points = from_set_points  # even where the controllers measure the units
        self._grid, layout, outputs = grid, grid.layout, grid.layout.grid.outputs
        columns = {
            "vm_pu": outputs.buses,
            "loading_percent": outputs.limits.index[outputs.limits.unit == "%"],
            "set_points": layout.inputs.index,
            "delivered": layout.inputs.index,
            "soc_percent": pd.Index([]) if layout.batteries is None else layout.batteries.index,
        }
        self._picks = _picks(record, columns)
        flows = [f"{n.name}/{column}" for n in layout.nodes if n.meter for column in FLOW_COLUMNS]
        self._columns = {name: columns[name][pick] for name, pick in self._picks.items()} | {
            "history": pd.Index(HISTORY),
            "interfaces": pd.Index(flows),
            "sources": pd.Index(outputs.source_labels),
            "positions": layout.ports.index[layout.grid.stepped],
            "moves": pd.Index([node.name for node in layout.nodes]),
        }
        if (values := steps * sum(map(len, self._columns.values()))) > MAX_VALUES:
            raise InputError(
                f"this run would record {values:,} values; the limit is {MAX_VALUES:,}. "
                "Choose fewer signals with record=, or fewer steps"
            )
        self._tables = {name: np.empty((steps, len(kept))) for name, kept in self._columns.items()}
        self._chunk = max(1, CHUNK_VALUES // outputs.size)
        self._count = 0
        self._waiting: list[Snapshot] = []
        self._interval = grid.study.profiles.steps_per_interval if grid.study.profiles else 1
        self.shortfall: Shortfall | None = None  # the last one that ended an interval
        self._charge = charge_in(grid.conditions)
        self._failure = ""
        self._cut_off: set[int] = set()
        self._last = grid.y, grid.delivered, grid.plant.grid  # of the last step recorded

    def __call__(self, step: Step) -> None:
        grid, now, reading = self._grid, self._grid.conditions, step.reading
        snapshot = Snapshot(
            y=grid.y,
            delivered=grid.delivered,
            set_points=reading.u,
            seen=reading.u
            if reading.delivered is None or self._from_set_points
            else reading.delivered,
            chosen=step.u_next,
            feasible=step.feasible,
            schedule=now.schedule,
            target=now.target,
            soc_percent=self._charge.percent if self._charge else (),
            off=now.tripped
            if grid.plant.connected is None
            else now.tripped | ~grid.plant.connected,
        )
        self._waiting.append(snapshot)
        if not step.feasible and (step.k + 1) % self._interval == 0:
            self.shortfall = Shortfall(step.k, grid.plant.grid, grid.delivered, now.low, now.high)
        if grid.plant.grid is not self._last[2]:
            before, after = (each.net.res_bus.vm_pu for each in (self._last[2], grid.plant.grid))
            self._cut_off.update(before.index[before.notna() & after.isna()])
        self._last = grid.y, grid.delivered, grid.plant.grid
        if len(self._waiting) == self._chunk:
            self._flush()

    def end_with(self, error: StepFailed) -> None:
        """Keep the reason, and the last step if it was measured, though nothing can follow."""
        step, reading = self._grid.step, self._grid.reading
        self._failure = f"{error} at step {step}"
        if reading and self._count + len(self._waiting) == step:
            self(Step(step, reading, reading.u, feasible=False))

    def measure_at_rest(self, x: Array) -> None:
        """Run the power flow at `x`, and record it as a step in which nothing moves."""
        grid = self._grid
        y = grid.sense(x).y
        x = grid.layout.delivered(x, y)
        self(Step(0, Reading(y, x), x, feasible=True))
        self._last = y, grid.layout.delivered(grid.delivered, y), grid.plant.grid

    def _flush(self) -> None:
        if self._waiting:
            rows = slice(self._count, self._count + len(self._waiting))
            for name, values in evaluate(self._grid.layout, self._waiting).items():
                self._tables[name][rows] = values[:, self._picks.get(name, slice(None))]
            self._count, self._waiting = rows.stop, []

    def tables(self, gains: Sequence[float] | float = 1.0) -> dict[str, pd.DataFrame]:
        """Return the history, the interfaces' flows and each signal. `gains` are the laws'."""
        self._flush()
        steps = np.arange(self._count)[:, None]
        layout = self._grid.layout
        # While a layer is idle, its last direction still counts.
        latest = steps - steps % np.array([node.layer.every for node in layout.nodes], int)
        sigma = np.linalg.norm(np.take_along_axis(self._tables["moves"], latest, 0) / gains, axis=1)
        self._tables["history"][: self._count, HISTORY.index("sigma")] = sigma
        index = pd.RangeIndex(self._count, name="step")
        tables = {
            name: pd.DataFrame(values[: self._count], index, self._columns[name], copy=False)
            for name, values in self._tables.items()
        }
        has_loads = (layout.grid.demand[layout.scheduled] > 0).any()
        if not (has_loads or tables["history"].shed_mw.any()):
            del tables["history"]["shed_mw"]
        if len((grid := layout.grid).stepped):
            moved = np.diff(tables["positions"], axis=0, prepend=[grid.start[grid.stepped]])
            tables["history"]["operations"] = abs(moved).sum(axis=1)
        return tables

    def run(self, gains: Sequence[float] | float, settings: dict[str, Any]) -> Run:
        study, layout, now = self._grid.study, self._grid.layout, self._grid.conditions
        tables = self.tables(gains)
        outputs = layout.grid.outputs
        (y, delivered, grid) = self._last
        history = tables["history"]
        history["infeasible"] = history["infeasible"].to_numpy(bool)
        if layout.target is not None:
            flows = tables["interfaces"].to_numpy()  # the top layer's come first
            history["distance_mva"] = np.linalg.norm(flows[:, :2] - flows[:, 2:4], axis=1)
        if study.profiles is not None and isinstance(study.profiles.table.index, pd.DatetimeIndex):
            interval = np.arange(len(history)) // study.profiles.steps_per_interval
            history["time"] = study.profiles.table.index[interval]
        last = {"min": now.low, "max": now.high, "schedule": now.schedule, "final": delivered}
        last = {name: x[: len(layout.inputs)] for name, x in last.items()}
        notes = [*notes_on_study(study), *grid.notes]
        if self._cut_off:
            notes.append(
                f"During the run, {some('bus', sorted(self._cut_off))} lost the connection to the "
                "slack. A unit there has no power, and no limit applies there."
            )
        return Run(
            history=history,
            **{name: tables[name] for name in SIGNALS},
            positions=tables["positions"],
            inputs=layout.inputs.assign(**last),
            settings=settings,
            notes=tuple(dict.fromkeys(notes)),
            _failure=self._failure or None,
            _sources=tables["sources"],
            _interfaces=tables["interfaces"],
            _limits=outputs.limits.assign(final=np.concatenate(outputs.values(y))),
            _own_labels=layout.own_labels,
            _net=self._with_charge(grid.net),
            _ports=grid.ports[["table", "element", "quantity"]].assign(final=delivered),
        )

    def _with_charge(self, net: Net) -> Net:
        if self._charge is None:
            return net
        net = copy_of(net)
        storages = self._grid.layout.grid.ports.element.iloc[self._charge.positions]
        net.storage.loc[storages, "soc_percent"] = self._charge.percent.clip(0, 100)
        return net


def evaluate(layout: Layout, snapshots: Sequence[Snapshot]) -> dict[str, Array]:
    """Return a row for each step of: the signals, the history, and the other tables."""
    stacked = Snapshot(*map(np.array, zip(*snapshots, strict=True)))  # type: ignore[arg-type]
    y, top, outputs, ports = stacked.y, layout.top, layout.grid.outputs, layout.inputs
    inputs = slice(len(ports))
    delivered = layout.delivered(stacked.delivered, y)
    vm_pu, loading, sources = outputs.values(y)

    flows = [np.zeros((len(y), 0))]
    for node in layout.nodes:
        if node.meter:
            asked = stacked.target if node is top else stacked.set_points[:, node.request]
            flows += [y[:, node.meter], asked]
    reference = layout.reference(
        stacked.schedule, None if layout.target is None else stacked.target
    )
    beyond = np.fmax(sources - outputs.source_max, outputs.source_min - sources) / outputs.base_mva
    outside = np.fmax(vm_pu - outputs.vm_max, outputs.vm_min - vm_pu)
    # What falls short of a feed-in is curtailed, and what falls short of a demand is shed.
    schedule = stacked.schedule[:, layout.scheduled]
    given_up = (np.sign(schedule) * (schedule - delivered[:, layout.scheduled])).clip(0)
    draws = schedule * layout.grid.demand[layout.scheduled] > 0
    history = (
        top.cost.value(delivered[:, top.inputs], y[:, top.rows], reference)
        + top.cost.of_ports(delivered[:, top.ports], stacked.off[:, top.ports]),
        np.zeros(len(y)),  # σ needs the laws' gains, and is filled in from "moves"
        np.fmax.reduce(outside, axis=1, initial=0.0),
        np.maximum(
            (loading - 100 * outputs.loading_max).max(axis=1, initial=0.0),
            100 * np.fmax.reduce(beyond, axis=1, initial=0.0),
        ),
        np.fmin.reduce(vm_pu, axis=1),
        np.fmax.reduce(vm_pu, axis=1),
        loading.max(axis=1, initial=0.0),
        (given_up * ~draws).sum(axis=1),
        np.logical_not(stacked.feasible),
        layout.grid.losses.value(y),
        (given_up * draws).sum(axis=1),
    )
    move = (stacked.chosen - stacked.seen)[:, inputs] * layout.move_scale
    signals = (
        vm_pu,
        loading,
        stacked.set_points[:, inputs],
        delivered[:, inputs],
        stacked.soc_percent,
    )
    return dict(zip(SIGNALS, signals, strict=True)) | {
        "history": np.column_stack(history),
        "interfaces": np.hstack(flows),
        "sources": sources,
        "positions": delivered[:, layout.grid.stepped],
        "moves": np.column_stack([np.linalg.norm(move[:, n.inputs], axis=1) for n in layout.nodes]),
    }


def _picks(record: Any, columns: dict[str, pd.Index]) -> dict[str, Any]:
    """Read `record` as the positions to keep of each signal."""
    record = SIGNALS if record is None else record
    chosen = record if isinstance(record, Mapping) else dict.fromkeys(listed(record))
    picks: dict[str, Any] = dict.fromkeys(SIGNALS, slice(0))
    for name, labels in chosen.items():
        one_of("a signal in record", name, SIGNALS)
        if labels is None:
            picks[name] = slice(None)
            continue
        wanted = list(dict.fromkeys(listed(labels)))
        picks[name] = columns[name].get_indexer(pd.Index(wanted))
        if (unknown := picks[name] < 0).any():
            raise InputError(f"record: {name} has no column {wanted[unknown.argmax()]!r}")
    return picks
