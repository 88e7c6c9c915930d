"""The result of a simulation: labelled tables, settling and violations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mofo.errors import InputError, number, positive, whole_number
from mofo.grid.net import Net, copy_of, solve
from mofo.grid.units import Writer

DWELL = 10  # steps for which a run must stay in its settling band
TOLERANCE = 1e-4  # on a voltage in pu, and on a loading as a share of the rating


@dataclass(frozen=True, eq=False, repr=False)
class LayerRun:
    """One layer's tables, as `Run.layers` describes them."""

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    set_points: pd.DataFrame
    delivered: pd.DataFrame
    interface: pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False)
class RunTables:
    """All of a `Run` but its figure and its file."""

    history: pd.DataFrame
    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    set_points: pd.DataFrame
    delivered: pd.DataFrame
    soc_percent: pd.DataFrame
    positions: pd.DataFrame
    inputs: pd.DataFrame
    settings: dict[str, Any]
    notes: tuple[str, ...]
    _failure: str | None
    _interfaces: pd.DataFrame  # columns "layer/p_mw" and so on
    _sources: pd.DataFrame  # the metered powers of gens and ext_grids
    _limits: (
        pd.DataFrame
    )  # each bus, branch and such power: its limits and its value at the last step
    _own_labels: dict[str, dict[str, list[list[Any]]]]  # layer → table → pairs (own, joined)
    _net: Net  # as switched at the last step
    _ports: pd.DataFrame  # the powers to write into it

    @property
    def settling_step(self) -> int | None:
        """The first step from which the run stays in its settling band and its limits, or None."""
        return None if self._failure else self.settling()

    def settling(
        self,
        band: float | None = None,
        *,
        start: int = 0,
        stop: int | None = None,
        tolerance: float = TOLERANCE,
    ) -> int | None:
        """Return the settling step for another settling band, or for the steps before `stop`.

        Steps before `start` are left out. The settling band is on the distance to the target in
        MVA or, with no target, on ‖σ‖. The run must stay in it to the last of these steps, and for
        at least 10 steps. Limits count as held up
        to `tolerance`, in pu and as a share of a branch's rating.
        """
        band = self.settings["band"] if band is None else positive("band", band)
        rows = slice(
            whole_number("start", start),
            None if stop is None else whole_number("stop", stop, start),
        )
        good = ((self._error() <= band) & self._held(number("tolerance", tolerance, 0)))[rows]
        first = 0 if good.all() else len(good) - int(good[::-1].argmin())
        return start + first if len(good) - first > DWELL else None

    def _error(self) -> Any:
        return self.history[
            "distance_mva" if "distance_mva" in self.history else "sigma"
        ].to_numpy()

    def _held(self, tolerance: float) -> Any:
        voltage, loading = self.history["violation_pu"], self.history["violation_percent"]
        return (voltage.to_numpy() <= tolerance) & (loading.to_numpy() <= 100 * tolerance)

    @property
    def status(self) -> str:
        """One of settled, stationary off target, unsettled, infeasible, completed and failed.

        A run is infeasible if it ends with broken limits that the linear model cannot restore,
        has not held them since the grid last changed, and is not known to hold them with an
        updated H. A run over profiles is completed where another would be unsettled, since its
        optimum keeps moving.
        """
        if self._failure:
            return "failed"
        if self.settling_step is not None:
            return "settled"
        end, band = slice(-DWELL - 1, None), self.settings["band"]
        held, error = self._held(TOLERANCE)[end], self._error()[end]
        has_held = self._held(TOLERANCE)[self.settings.get("last_change", end.start) :].any()
        stale = "advice" in self.settings  # an updated H holds the limits
        if self.history["infeasible"].to_numpy()[end].all() and not (
            held.any() or has_held or stale
        ):
            return "infeasible"
        resting = (self.history["sigma"].to_numpy()[end] <= band).all() and len(error) > DWELL
        if resting and (not held.any() or (error.min() > band and np.ptp(error) < 0.01 * band)):
            return "stationary off target"
        return "completed" if "step_hours" in self.settings else "unsettled"

    @property
    def reason(self) -> str:
        """The status in a sentence, with the limits still broken and the units exhausted."""
        status = self.status
        if self._failure:
            return self._failure
        if "step_hours" in self.settings:
            return f"{status}: {self._over_profiles()}"
        advice = [self.settings["advice"]] if "advice" in self.settings else []
        if status == "settled":
            return "; ".join([f"settled at step {self.settling_step}", *advice])
        last = self.history.iloc[-1]
        steps = len(self.history) - 1
        parts = [f"{status} after {steps} step{'s' * (steps != 1)}"]
        if "distance_mva" in last:
            parts.append(f"{last.distance_mva:.3g} MVA from the target")
        exhausted = self.inputs[:0] if status == "unsettled" else self.exhausted()
        return "; ".join(parts + shortfalls(self.violations(), exhausted) + advice)

    def _over_profiles(self) -> str:
        broken, hours = ~self._held(TOLERANCE), self.settings["step_hours"]
        curtailed = self.history["curtailed_mw"]
        if hours is None:
            return (
                f"limits broken in {broken.sum()} of {len(broken)} steps; "
                f"{curtailed.mean():.3g} MW curtailed on average"
            )
        return (
            f"limits broken for {broken.sum() * hours:.3g} h of {len(broken) * hours:.4g} h; "
            f"{curtailed.sum() * hours:.3g} MWh curtailed"
        )

    def violations(self, step: int | None = None, tolerance: float = TOLERANCE) -> pd.DataFrame:
        """List the limits broken at a step, by default the last: value, limit, excess and unit."""
        limits = self._limits
        value = limits["final"].to_numpy()
        if step is not None:
            whole_number("step", step, 0, len(self.history) - 1)
            tables = self.vm_pu, self.loading_percent, self._sources
            value = np.concatenate([table.iloc[step] for table in tables])
            if len(value) != len(limits):
                raise InputError(
                    "violations(step) needs vm_pu and loading_percent recorded in full"
                )
            labels = [*(f"bus.{bus}" for bus in self.vm_pu), *self.loading_percent, *self._sources]
            value = pd.Series(value, labels)[limits.index].to_numpy()
        limit = np.clip(value, limits["min"], limits["max"])
        table = pd.DataFrame(
            {"value": value, "limit": limit, "excess": abs(value - limit), "unit": limits.unit}
        )
        size = table.excess / limits.unit.map({"pu": 1.0, "%": 100.0}).fillna(self._net.sn_mva)
        return table.loc[size[size > tolerance].sort_values(ascending=False, kind="stable").index]

    def exhausted(self) -> pd.DataFrame:
        """List the inputs that end on a bound; the column `bound` says on which."""
        inputs = self.inputs
        near = 1e-6 * (inputs["max"] - inputs["min"]).clip(upper=1.0)
        low, high = inputs.final <= inputs["min"] + near, inputs.final >= inputs["max"] - near
        return inputs.assign(bound=np.where(low, "min", "max"))[low | high]

    @cached_property
    def layers(self) -> dict[str, LayerRun]:
        """Each layer's own tables, by its name, from the top down.

        The tables use the indices of the layer's own net, as in ``run.layers["LV 5"].vm_pu``:

        - `vm_pu` and `loading_percent`: a column for each bus and each branch.
        - `set_points` and `delivered`: a column for each input.
        - `interface`: the measured `p_mw` and `q_mvar`, the request in force (`p_set_mw` and
          `q_set_mvar`), and the `distance_mva` between them. None for a top layer with no target.
        """
        return {name: self._layer(name) for name in self._own_labels}

    def _layer(self, name: str) -> LayerRun:
        def own(table: str) -> pd.DataFrame:
            table_of_all = getattr(self, table)
            pairs = [pair for pair in self._own_labels[name][table] if pair[1] in table_of_all]
            return table_of_all[[joined for _, joined in pairs]].set_axis(
                [own for own, _ in pairs], axis=1
            )

        def own_inputs(table: pd.DataFrame) -> pd.DataFrame:
            mine = table.loc[:, self.inputs.layer[table.columns].to_numpy() == name]
            return mine.rename(columns=lambda label: label.removeprefix(f"{name}/"))

        interface = None
        if f"{name}/p_mw" in self._interfaces:
            columns = ["p_mw", "q_mvar", "p_set_mw", "q_set_mvar"]
            interface = self._interfaces[[f"{name}/{c}" for c in columns]].set_axis(columns, axis=1)
            interface["distance_mva"] = np.hypot(
                interface.p_mw - interface.p_set_mw, interface.q_mvar - interface.q_set_mvar
            )
        return LayerRun(
            own("vm_pu"),
            own("loading_percent"),
            own_inputs(self.set_points),
            own_inputs(self.delivered),
            interface,
        )

    def to_net(self) -> Net:
        """Return a new, solved pandapower net of all layers, as it is at the last step."""
        net = copy_of(self._net)
        Writer(net, self._ports)(net, self._ports["final"].to_numpy())
        solve(net)
        return net

    def __repr__(self) -> str:
        return f"<Run: {self.reason}>"


def shortfalls(violations: pd.DataFrame, exhausted: pd.DataFrame) -> list[str]:
    """Put the limits broken and the inputs on a bound into words, where there are any."""
    broken = [f"{row.Index} by {row.excess:.3g} {row.unit}" for row in violations.itertuples()]
    named = {"limits broken at": broken, "on a bound:": list(exhausted.index)}
    return [f"{opening} {_some(names)}" for opening, names in named.items() if names]


def _some(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
