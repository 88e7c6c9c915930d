"""The controller inside pandapower's own loop: `run_control` and `run_timeseries`."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller as PandapowerBase

from mofo.control.grid_controller import GridController
from mofo.control.settings import SENSITIVITIES, check_settings
from mofo.core.checks import Array
from mofo.diagnostics import notes_on_study
from mofo.errors import InputError, of_type, one_of, whole_number
from mofo.grid.net import Net, column, copy_of, element_tables
from mofo.grid.units import POWERS, QUANTITIES, TABLES, Writer
from mofo.laws.safeguards import Waiting
from mofo.study import Study

# Columns that never change a study, and those that change only its operating point.
FREE = ["name", "geo", "soc_percent"]
SETTINGS = ["tap_pos", "tap2_pos", "step", "vm_pu", "va_degree", "ps_mw", "qs_mvar"]
KEPT, KEPT_VERSION = "mofo_powers", 1  # the entry of a net that has the units' own powers


class PandapowerController(PandapowerBase):
    """A `GridController` as a pandapower controller, which adds itself to `net`.

    It reads the net's result tables and, unlike the rest of mofo, writes to the net: the set
    points of its flexible units. What you or another controller write to a flexible unit's `p_mw`
    or `scaling` counts as that unit's profile, as in `Profiles`. If a limit or the grid changes,
    the controller sets itself up again. The units' own powers are kept in the net, so a later
    controller finds the same schedule.

    Parameters
    ----------
    net, objective
        As for `Study`.
    alpha, beta, metric, sensitivity, safeguard
        As for `simulate`. With no α, the settings are those of `tune`.
    steps_per_interval
        Take this many steps in each call of `run_control`, and so in each time step, as
        `simulate` does. By default, step until the set points rest.
    order, level
        Its place among the net's controllers.
    **options
        For `Study`: `band`, `margin_pu`, `margin_percent` and `inverter_sides`.

    Examples
    --------
    >>> import pandapower.control
    >>> import mofo
    >>> net = mofo.make_flexible(mofo.read_grid("create_cigre_network_mv"))
    >>> controller = mofo.adapter.PandapowerController(net, mofo.FollowSchedule())
    >>> pandapower.control.run_control(net, numba=False)
    >>> round(float(net.res_bus.vm_pu.min()), 3)
    0.95
    """

    json_excludes = [*PandapowerBase.json_excludes]
    json_excludes += ["_study", "_keywords", "_controller", "_changes"]

    def __init__(
        self,
        net: Net,
        objective: Any,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        metric: Any = None,
        sensitivity: str | None = None,
        steps_per_interval: int | None = None,
        order: int = 0,
        level: int = 0,
        safeguard: bool | None = None,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - {"band", "margin_pu", "margin_percent", "inverter_sides"}:
            raise InputError(f"PandapowerController has no argument {min(unknown)!r}")
        self._keywords = {"alpha": alpha, "beta": beta, "metric": metric, "safeguard": safeguard}
        check_settings(self._keywords)
        if steps_per_interval is not None:
            whole_number("steps_per_interval", steps_per_interval, low=1)
        self.steps_per_interval = steps_per_interval
        self.sensitivity = sensitivity and one_of("sensitivity", sensitivity, SENSITIVITIES)
        self._study = Study(_bare(net), objective, **options)
        for unit in self._study.inputs.itertuples():
            if unit.quantity in QUANTITIES and net[unit.table].scaling.at[unit.element] == 0:
                raise InputError(f"{unit.table} {unit.element}: scaling is 0, so it cannot be set")
        self._changes = Changes(net, settings_count=self.sensitivity == "updated")
        self._controller: GridController | None = self._new_controller()
        self._new_interval, self._stepping, self._steps = False, False, 0
        loaded = [index for index, other in net.controller.object.items() if _is_loaded(other)]
        net.controller.drop(index=loaded, inplace=True)
        super().__init__(net, order=order, level=level)

    @property
    def notes(self) -> tuple[str, ...]:
        """As `Run.notes`."""
        return tuple(notes_on_study(self._study))

    @property
    def feasible(self) -> bool:
        """As `GridController.feasible`."""
        return self._controller is None or self._controller.feasible

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the controller, whose solvers cannot be copied. A copy makes a new one."""
        return self.__dict__ | {"_controller": None}

    def time_step(self, net: Net, time: Any) -> None:
        self._new_interval = True

    def initialize_control(self, net: Net) -> None:
        if _is_loaded(self):
            raise InputError(
                "this PandapowerController was loaded from a file, which does not store its "
                "set-up. Add a new one to the net, and it replaces this one"
            )
        controller = self._take_in(net, _driven(net) if self._new_interval else set(), True)
        self._changes.write(net, controller.set_points)
        self._new_interval, self._steps = False, 0

    def is_converged(self, net: Net) -> bool:
        controller = self._take_in(net, set(), between_calls=False)
        is_stale = self._changes.others_wrote and self._changes.write(net, controller.set_points)
        self._stepping = not is_stale
        if not self._stepping:
            return False  # so that pandapower runs a power flow first
        if self.steps_per_interval is not None:
            return self._steps >= self.steps_per_interval - 1
        controller.step(net)
        return _is_at_rest(controller)

    def control_step(self, net: Net) -> None:
        if self._controller and self._stepping:
            if self.steps_per_interval is not None:
                self._controller.step(net)
            self._changes.write(net, self._controller.set_points)
            self._steps += 1

    def finalize_control(self, net: Net) -> None:
        if self._controller and self.steps_per_interval is not None:
            self._controller.step(net)  # an interval's last step takes effect as the next begins

    def _new_controller(self) -> GridController:
        """Every fixed power gets a profile, so that the controller's model can follow it."""
        fixed = self._changes.known.base.drop(self._study.inputs.index, errors="ignore")
        row = pd.DataFrame([fixed.to_numpy()], columns=fixed.index)
        study = self._study.replace(profiles=row) if len(fixed) else self._study
        return GridController(study, sensitivity=self.sensitivity, **self._keywords)

    def _take_in(self, net: Net, driven: set[str], between_calls: bool) -> GridController:
        """Follow what others have written to the net. Return the controller that knows it."""
        changes, old = self._changes, self._controller
        before = changes.powers()
        new_grid, set_by_others = changes.read(net, self._study.inputs.index, driven, between_calls)
        if new_grid:
            self._study = self._study.replace(net=changes.as_stated(_bare(net)))
        controller = old if old and not new_grid else self._new_controller()
        self._controller = controller
        now, labels = controller._station.conditions, controller.study.layout.ports.index

        def move(set_points: pd.Series, low: Any = -np.inf, high: Any = np.inf) -> None:
            new = np.clip(set_points.reindex(labels).to_numpy(), low, high)
            now.set_points = np.where(np.isnan(new), now.set_points, new)

        profile = changes.profile(self._study.inputs.index)
        now.follow(labels.get_indexer(profile.index), profile.to_numpy())
        if controller is not old and changes.has_written:
            # Go on from the powers in the net. An sgen stays held back, whatever is now available.
            present = changes.powers()
            move(present.mask(present.index.str.startswith("sgen"), before), now.low, now.high)
        move(set_by_others)
        return controller


def _is_at_rest(controller: GridController) -> bool:
    """The band is wide where ranges are, so a step must also leave the outputs as they are."""
    (state,), (design,) = controller._cascade.states, controller.designs
    assert state.measured is not None
    if isinstance(state.memory, Waiting) and state.memory.waited:  # for the effect of a move
        return False
    u, y = state.measured
    sigma = np.linalg.norm(state.u - u) / design.law.gain
    return bool(sigma <= controller.study.layout.band and np.nanmax(abs(state.expected - y)) < 1e-5)


def _is_loaded(controller: Any) -> bool:
    return isinstance(controller, PandapowerController) and not hasattr(controller, "_study")


def _bare(net: Net) -> Net:
    """Return the net without its controllers, which pandapower runs itself."""
    bare = copy.copy(of_type("net", net, pandapowerNet, "a pandapower net"))
    bare["controller"] = net["controller"].iloc[:0]
    return bare


def _driven(net: Net) -> set[str]:
    """Name the values that a time series sets. They are new even if they equal the old ones."""
    return {
        f"{source.element}.{index}.{source.variable}"
        for source in net.controller.object[net.controller.in_service.astype(bool)]
        if isinstance(source, ConstControl) and source.data_source is not None
        for index in np.atleast_1d(source.element_index)
    }


class Changes:
    """Remembers a net as the controller left it. With `settings_count`, taps count as grid."""

    def __init__(self, net: Net, settings_count: bool) -> None:
        self._ignored = FREE + SETTINGS * (not settings_count)
        self._tables = self._grid(net)
        self._options = repr(net.user_pf_options)
        now = _units(net)
        # `given` is the column as others last set it. `base` is the power that the limits are for.
        self.known = now.assign(given=now.value, base=now.value * now.scaling, followed=False)
        self._regulators = pd.Series(dtype=float)  # the taps and voltages as it last set them
        self.others_wrote = False  # since the look before the last
        self.has_written = self._must_restate = self._recall(net.get(KEPT))

    def _recall(self, kept: Any) -> bool:
        """Take over from an earlier controller, for the powers that are still as it left them."""
        if not kept:
            return False
        if kept["format_version"] > KEPT_VERSION:
            raise InputError(f"the net's {KEPT} is from a later mofo. Upgrade mofo, or delete it")
        old = pd.DataFrame(kept["columns"], kept["labels"]).reindex(self.known.index)
        # pandapower's JSON keeps 15 decimals of a table's values.
        same = np.isclose(old.value, self.known.value, rtol=1e-12, atol=1e-14)
        old["value"] = self.known.value
        for name in self.known:
            self.known[name] = np.where(same, old[name], self.known[name])
        return bool(same.any())

    def _grid(self, net: Net) -> dict[str, pd.DataFrame]:
        return {
            table: net[table].drop(
                columns=self._ignored + [*QUANTITIES, "scaling"] * (table in TABLES),
                errors="ignore",
            )
            for table in ("bus", *element_tables(net))
        }

    def read(
        self, net: Net, inputs: pd.Index, driven: set[str], between_calls: bool
    ) -> tuple[bool, pd.Series]:
        """Compare the net with the last look. The `driven` values count as set in any case.

        Return whether the study must be made again, and what was set that cannot have a profile.
        """
        now = _units(net)
        tables = self._grid(net)
        options = repr(net.user_pf_options)
        old = self.known.reindex(now.index)
        labels = now.index

        def was_set(name: str, spelling: str) -> Array:
            same = np.isclose(now[name], old[name], rtol=1e-12, atol=0, equal_nan=True)
            return ~same | labels.str.replace(r"[pq]_\w+$", spelling, regex=True).isin(driven)

        written, rescaled = was_set("value", r"\g<0>"), was_set("scaling", "scaling")
        changed = written | rescaled
        flexible = labels.isin(inputs)
        limited = was_set("min", r"min_\g<0>") | was_set("max", r"max_\g<0>")
        profiled = labels.str.endswith("p_mw") | labels.str.startswith("load")
        contested = flexible & ~profiled & (labels.isin(driven) if between_calls else written)
        if contested.any():
            raise InputError(
                f"another controller sets {labels[contested][0]}, and so does this one. Remove one "
                "of the two, or remove the unit's min_q_mvar and max_q_mvar"
            )

        given = now.value.where(written | old.given.isna(), old.given)
        profile = given * now.scaling
        # With new limits, or once it is flexible again, a unit counts as stated anew.
        anew = limited | ~flexible
        followed = profiled & (old.followed.eq(True) | changed & flexible)
        followed &= ~anew | labels.str.startswith("sgen")  # its profile is the power available
        base = profile.where(anew, old.base)
        new_grid = bool(limited.any()) or options != self._options or self._must_restate
        new_grid |= tables.keys() != self._tables.keys() or not all(
            tables[name].equals(self._tables[name]) for name in tables
        )
        self.known = now.assign(given=given, base=base, followed=followed)
        self._tables, self._options, self._must_restate = tables, options, False
        regulators = _regulators(net, self._regulators.index)
        moved = regulators[regulators != self._regulators]
        self._regulators = regulators
        self.others_wrote = new_grid or bool(changed.any())
        return new_grid, pd.concat([profile[written & ~profiled], moved])

    def powers(self) -> pd.Series:
        return self.known.value * self.known.scaling

    def profile(self, inputs: pd.Index) -> pd.Series:
        """Return the powers that have a profile. Fixed ones do, so that the model follows them."""
        known = self.known
        flexible = self.known.index.isin(inputs)
        return (known.given.where(flexible, known.value) * known.scaling)[
            known.followed | ~flexible
        ]

    def as_stated(self, net: Net) -> Net:
        """Return a copy with the units at their own powers, not at the controller's set points."""
        net = copy_of(net)
        _put_powers(net, self.known.base)
        for table in TABLES:
            net[table]["scaling"] = 1.0
        return net

    def write(self, net: Net, set_points: pd.Series) -> bool:
        """Set these inputs, and tell if any changed."""
        is_power = set_points.index.isin(self.known.index)
        changed = self._write_powers(net, set_points[is_power])
        changed |= self._write_regulators(net, set_points[~is_power])
        self.has_written = True
        columns = self.known.to_dict("list")
        labels = self.known.index.tolist()
        net[KEPT] = {"format_version": KEPT_VERSION, "labels": labels, "columns": columns}
        return changed

    def _write_regulators(self, net: Net, set_points: pd.Series) -> bool:
        changes = set_points[set_points != _regulators(net, set_points.index)]
        self._regulators = set_points
        if changes.empty:
            return False
        parts = [label.split(".") for label in changes.index]
        ports = pd.DataFrame(parts, columns=["table", "element", "quantity"])
        Writer(net, ports.astype({"element": int}))(net, changes.to_numpy())
        self._tables = self._grid(net)
        return True

    def _write_powers(self, net: Net, set_points: pd.Series) -> bool:
        """`scaling` stays, since others may rely on it."""
        before, scaling = self.known.value, self.known.scaling
        values = (set_points.reindex(before.index) / scaling.where(scaling != 0)).fillna(before)
        if np.allclose(values, before, rtol=1e-12, atol=0):
            return False
        _put_powers(net, values)
        self.known["value"] = values
        return True


def _put_powers(net: Net, values: pd.Series) -> None:
    for table, quantity in POWERS:
        net[table][quantity] = values[_labels(net, table, quantity)].to_numpy()


def _regulators(net: Net, labels: pd.Index) -> pd.Series:
    """Return the positions and the voltage set points with these labels."""
    places = (label.split(".") for label in labels)
    values = [net[table][quantity].get(int(element), np.nan) for table, element, quantity in places]
    return pd.Series(values, labels, float)


def _labels(net: Net, table: str, quantity: str) -> list[str]:
    return [f"{table}.{index}.{quantity}" for index in net[table].index]


def _units(net: Net) -> pd.DataFrame:
    names = {"value": "{}", "scaling": "scaling", "min": "min_{}", "max": "max_{}"}
    columns = {
        key: np.concatenate([column(net, table, name.format(q)) for table, q in POWERS])
        for key, name in names.items()
    }
    return pd.DataFrame(columns, [label for power in POWERS for label in _labels(net, *power)])
