"""`GridController`: a core controller for each layer of a study, each with its own model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mofo.control.model import Following, Model, OwnModel
from mofo.control.settings import check_settings, described, design
from mofo.control.station import Station
from mofo.core.checks import Array
from mofo.core.controller import Observation, State
from mofo.core.law import Law
from mofo.core.limits import Limits
from mofo.core.loop import Cascade, ControlLayer, Reading
from mofo.errors import FilePath
from mofo.grid.net import Net
from mofo.laws.safeguards import Aids
from mofo.solvers.by_name import Controller
from mofo.solvers.sensitivity import Sensitivity
from mofo.study import Study, check_study
from mofo.study.conditions import Report
from mofo.study.node import Node
from mofo.study.stated import seconds_a_step


class GridController:
    """The controller of a study, for a loop of your own. `simulate` runs the same one.

    It knows the study's nets, limits and objective, and what you tell it. It does not apply the
    study's profiles or events. It is for simulation and the laboratory, and is no protection
    device. The manual's page "In your own loop" has the details.

    Parameters
    ----------
    study
        What to control: one layer or a cascade.
    alpha, beta, metric, solver, sensitivity, algorithm, seed, safeguard
        As for `simulate`.

    Examples
    --------
    >>> import pandapower
    >>> import mofo
    >>> net = mofo.make_flexible(mofo.read_grid("create_cigre_network_mv"))
    >>> controller = mofo.GridController(mofo.Study(net, mofo.FollowSchedule()))
    >>> for _ in range(5):
    ...     pandapower.runpp(net, numba=False)
    ...     set_points = controller.step(net)
    ...     controller.apply(net)
    ...
    >>> round(float(net.res_bus.vm_pu.min()), 3), controller.feasible
    (0.95, True)
    """

    def __init__(
        self,
        study: Study,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        metric: Any = None,
        solver: Any = None,
        sensitivity: Any = None,
        algorithm: Law | Mapping[str, Law] | None = None,
        seed: int = 0,
        safeguard: bool | None = None,
    ) -> None:
        check_study(study)
        for_laws: dict[str, Any] = dict(
            alpha=alpha, beta=beta, algorithm=algorithm, metric=metric, safeguard=safeguard
        )
        self._keywords = for_laws | dict(solver=solver, sensitivity=sensitivity, seed=seed)
        check_settings(self._keywords)
        self.study, nodes = study, study.layout.nodes
        if sensitivity is None:
            is_default = safeguard or (alpha is None and algorithm is None)
            sensitivity = "following" if is_default else "fixed"
        own = [OwnModel(study.layout, node) for node in nodes]
        models = [self._believed(model, node) for model, node in zip(own, nodes, strict=True)]
        first = [model(None) for model in models]
        self.designs, self.settings = design(study, first, solver=solver, **for_laws)
        self.settings |= {"sensitivity": described(sensitivity), "seed": int(seed)}
        self._layers = [
            self._layer(number, sensitivity, own[number], models[number], first[number])
            for number in range(len(nodes))
        ]
        self._cascade = Cascade(self._layers, study.layout.grid.start)
        self._first_states = self._cascade.states

    def _believed(self, model: Model, node: Node) -> Model:
        """Return where a layer takes H from. In `simulate`, that may be another model."""
        return model

    def _layer(
        self, number: int, sensitivity: Any, own: OwnModel, model: Model, H: Sensitivity
    ) -> "GridLayer":
        node = self.study.layout.nodes[number]
        (law, G, solver, widen) = self.designs[number]
        controller = Controller(
            node.cost.gradient,
            H,
            node.limits,
            algorithm=law,
            metric=G,
            solver=solver,
            inputs=[label.removeprefix(node.prefix) for label in node.labels],
            outputs=node.model.outputs.names,
            cost=node.cost.value,
            seed=(self._keywords["seed"], number),
            step_seconds=seconds_a_step(self.study),
        )
        renews = sensitivity in ("following", "updated")
        return GridLayer(
            controller=controller,
            inputs=node.inputs,
            outputs=node.rows,
            request=node.request,
            every=node.layer.every,
            name=node.name,
            own=own,
            is_safeguarded=self.settings["safeguard"],
            renew=Following(own, model, always=sensitivity == "updated") if renews else None,
            learner=None if isinstance(sensitivity, str) else sensitivity.start(node, H),
            widen=widen,
        )

    def step(
        self,
        readings: Net | Mapping[str, float] | pd.Series,
        *,
        available: Mapping[str, float] | pd.Series | None = None,
        target: Sequence[float] | None = None,
        out: Iterable[str] | str | None = None,
        switched: Mapping[str, bool] | None = None,
        time: Any = None,
    ) -> pd.Series:
        """Take one measurement, and return the next `set_points`. Bad input changes nothing.

        Parameters
        ----------
        readings
            A solved pandapower net, or values for any of the names in `readings`. A value that is
            missing or NaN is a lost measurement. A net also shows what has been switched.
        available, target, out, switched
            As for `tell`.
        time
            For a law's `now.time`.
        """
        station, cascade = self._station, self._cascade
        sample = station.read(readings)
        station.tell(available, target, out, switched, readings)
        station.command(self.respond(station.reading(sample, cascade.k, time)))
        return self.set_points

    def tell(
        self,
        *,
        available: Mapping[str, float] | pd.Series | None = None,
        target: Sequence[float] | None = None,
        out: Iterable[str] | str | None = None,
        switched: Mapping[str, bool] | None = None,
    ) -> pd.Series:
        """Tell of a change, which holds from now on. Return the `set_points` under it.

        Parameters
        ----------
        available
            One row of profiles, such as ``{"sgen.8.p_mw": 1.2, "interface.p_mw": 15.0}``.
        target
            The new P and Q of `TrackInterface`.
        out
            Units that have tripped for good, such as ``"sgen.8"`` or ``"LV 5/load.2"``.
        switched
            Lines, transformers and switches, with True for closed: ``{"line.3": False}``.
        """
        self._station.tell(available, target, out, switched)
        return self.set_points

    @property
    def readings(self) -> list[str]:
        """The names of all readings that it can use."""
        return list(self._station.readings.places)

    @property
    def set_points(self) -> pd.Series:
        """The set points in force, by the labels of `Study.inputs`."""
        labels = self.study.layout.inputs.index
        return pd.Series(self._station.conditions.set_points[: len(labels)], labels, copy=True)

    def apply(self, net: Net) -> None:
        """Write the set points, and what is available, into a net like the study's."""
        self._station.write(net)

    def save(self, path: FilePath) -> None:
        """Write all that it has learned to one file. An interrupted save leaves the old file."""
        from mofo.control import state_file

        state_file.save(self, path)

    @classmethod
    def load(cls, path: FilePath, study: Study, **keywords: Any) -> "GridController":
        """Return the controller that `save` wrote, which goes on as that one would have.

        The file holds no code and no net. So give the same `study` again, and any keyword that was
        an object of your own, such as the `algorithm`.
        """
        from mofo.control import state_file

        return state_file.load(cls, path, study, keywords)

    @cached_property
    def _station(self) -> Station:
        return Station(self.study, self._keywords["algorithm"])

    def respond(self, reading: Reading) -> Array:
        """Return the set points of all ports. This is what the core's loop calls.

        :meta private:
        """
        return self._cascade.respond(reading)

    @property
    def feasible(self) -> bool:
        """Whether the last step's linear model could hold all grid limits.

        It is False too while a reading has been lost for more than 10 steps.
        """
        return self._cascade.feasible and not self._station.silence.is_long(self._cascade.k)


@dataclass(kw_only=True)
class GridLayer(ControlLayer):
    """A layer that takes its reference and its limits from the `Report` in each reading."""

    name: str
    own: OwnModel
    is_safeguarded: bool
    renew: Following | None  # unless H is fixed or learned
    learner: Any  # if H is learned
    widen: Any  # if its requests may leave their ranges

    def observe(self, reading: Reading, u_next: Array, state: State) -> Observation:
        u, y = self.signals(reading)
        report: Report = reading.report
        reference = report.reference if self.request is None else u_next[self.request]
        limits = report.limits[self.name]
        H = None
        aids = None
        if self.renew or self.is_safeguarded:
            report = self._as_known(report, reading)
        if self.renew:
            H = self.renew(report, 0 * y if state.measured is None else y - state.expected)
            y = self._without_dead_buses(y, limits)
        if self.learner:
            H = self.learner(u, y)
        if self.is_safeguarded:  # from its own set points, since a meter's error would add up
            u, measured = reading.u[self.inputs], report.delivered[self.inputs]
            aids = Aids(
                measured, report.uncontrolled[self.inputs], partial(self.own.share_borne, report)
            )
        if self.widen:
            limits = self.widen(u, y, reference, limits)
        return Observation(y, u, reference, limits, H, aids)

    def _as_known(self, report: Report, reading: Reading) -> Report:
        """A power is known by its meter or its set point, and a tap's position as it is.

        A request counts as the flow that is measured for it.
        """
        layout = self.own.layout
        powers = reading.u if reading.delivered is None else reading.delivered
        known = np.where(layout.grid.is_power, powers, report.delivered)
        x = layout.delivered(known, reading.y)
        return report._replace(delivered=np.where(np.isnan(x), known, x))  # NaN: a lost reading

    def _without_dead_buses(self, y: Array, limits: Limits) -> Array:
        """A bus that a switching cut off has no limit to hold, whatever its last reading was."""
        if not len(dead := np.flatnonzero(np.isnan(limits.scalars(self.own.grid.y_start)))):
            return y
        y = y.copy()
        y[dead] = np.clip(1.0, limits.y_min[dead], limits.y_max[dead])
        return y
