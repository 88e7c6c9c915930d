"""The tables of a run, and what follows from them alone: settling and violations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.settling import TOLERANCE, steps_to_settle
from mofo.errors import InputError, number, positive, whole_number
from mofo.grid.net import Net, copy_of, solve
from mofo.grid.units import Writer


def errors(history: pd.DataFrame) -> Array:
    """Return what the settling band is on, at each step."""
    return history["distance_mva" if "distance_mva" in history else "sigma"].to_numpy()


def excess(history: pd.DataFrame) -> Array:
    """Return how far the worst limit is broken, in pu or as a share of a rating."""
    voltage, loading = history["violation_pu"].to_numpy(), history["violation_percent"].to_numpy()
    return np.maximum(voltage, loading / 100)


def limits_held(history: pd.DataFrame) -> Array:
    return excess(history) <= TOLERANCE


@dataclass(frozen=True, eq=False, repr=False)
class LayerRun:
    """One layer's tables, as `Run.layers` describes them."""

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    set_points: pd.DataFrame
    delivered: pd.DataFrame
    interface: pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`Run` explains the tables. It adds the status, the plot and the file."""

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
    _sources: pd.DataFrame  # the measured powers of units
    _limits: pd.DataFrame  # each bus, branch and such power: its limits and its last value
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
        at least 10 steps. Limits count as held up to `tolerance`, in pu and as a share of a
        branch's rating.

        Noise can leave a run in the band by chance. So unless it ends in the innermost tenth of the
        band, its last stay must be 10 times as long as any other since the last event.
        """
        band = self.settings["band"] if band is None else positive("band", band)
        rows = slice(
            whole_number("start", start),
            None if stop is None else whole_number("stop", stop, start),
        )
        count = steps_to_settle(
            errors(self.history)[rows],
            excess(self.history)[rows],
            band,
            number("tolerance", tolerance, 0),
            [step - start for step in self.settings.get("changes", ())],
        )
        return None if count is None else start + count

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
        low = inputs.final <= inputs["min"] + near
        high = inputs.final >= inputs["max"] - near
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
