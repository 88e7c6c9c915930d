"""The grid half: all that truly happens in a run. It is a plant made of plants.

From the outside in, each wraps the next:

    SimulatedGrid      profiles, events and devices take effect
    the imperfections  readings are late, lost or noisy; units are slow or stuck
    OwnControllers     the nets' own tap controllers come to rest, if they run
    SwitchedPlant      starts afresh after each switching; checks a user's plant
    a user's plant     if there is one
    the power flow     mofo's own or pandapower's
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from mofo.control.model import Model
from mofo.control.settings import described
from mofo.core.checks import Array, floats
from mofo.core.loop import Reading
from mofo.errors import InputError, StepFailed, listed, of_type, yes_or_no
from mofo.grid.grid import PLANTS, Grid
from mofo.solvers.sensitivity import Sensitivity, SparseSensitivity
from mofo.study import Study
from mofo.study.conditions import Conditions, Report, Switching
from mofo.study.devices import devices_of
from mofo.study.events import Event, NewTarget, Switch, Trip
from mofo.study.node import Node


class Sensed(NamedTuple):
    """What the controllers get to see of one step."""

    y: Array
    x: Array | None  # the units' measured power, if that is fed back
    offline: tuple[int, ...] = ()  # positions in x of units just found to be dead


Measure = Callable[[int, Array], Sensed]  # a plant as a function of the step and the set points


class Imperfection:
    """Stands between the grid and its controllers. A subclass overrides one of the methods."""

    distance: ClassVar[int] = 0  # from the power flow: a lower one is wrapped further inside

    def wrap(self, measure: Measure, grid: "SimulatedGrid", rng: np.random.Generator) -> Measure:
        """Return `measure` as this imperfection changes it. Never change an array in place."""
        return measure

    def distortion(self, model: Model, node: Node, rng: np.random.Generator) -> Model:
        """Return the model that a layer's controller has in place of this one."""
        return model


class SimulatedGrid:
    """The plant of `simulate`. Its attributes are the truth of the last step, for reading."""

    def __init__(
        self,
        study: Study,
        plant: Any = "fast",
        *,
        devices: Sequence[Any] = (),
        imperfections: Any = (),
        seed: int = 0,
        steps_at_once: int = 1,
    ) -> None:
        self.study, self.layout = study, study.layout
        self.conditions = Conditions(self.layout, devices_of(study, devices, steps_at_once))
        self.step, self.time = -1, None
        self.y, self.delivered = self.layout.grid.y_start, self.layout.grid.start
        self.reading: Reading | None = None  # None while a step's measurement is not complete

        start, now = self.layout.grid.start, self.conditions
        # Since this step the problem is the same. Set points outside their bounds last one step.
        self.last_change = int(((start < now.low) | (start > now.high)).any())
        self._users_devices = devices  # with them, the limits change at every step
        self._events: dict[int, list[Event]] = {}
        for event in study.events:
            self._events.setdefault(event.step, []).append(event)
        self._profile = np.asarray(self.layout.profile)

        self.plant = SwitchedPlant(self.layout.grid, plant)
        self.regulated: Any = self.plant
        if study.run_control:
            from mofo.simulation.own_controllers import OwnControllers  # slow to import

            self.regulated = OwnControllers(self.plant, self.layout)

        self.imperfections = _inside_out(imperfections)
        asks = [getattr(each, "feedback", False) for each in self.imperfections]
        self._feedback = any([yes_or_no("feedback", ask) for ask in asks])
        self._seeded = list(
            zip(self.imperfections, _generators(self.imperfections, seed), strict=True)
        )
        self._sense: Measure = self._solve
        for imperfection, rng in self._seeded:
            self._sense = imperfection.wrap(self._sense, self, rng)

    def measure(self, u: Array) -> Reading:
        """Go to the next step with the set points `u`."""
        self.advance(self.step + 1, u)
        return self.sense(self.conditions.set_points)

    def sense(self, x: Array) -> Reading:
        """Solve the grid with the ports at `x`, and return what the controllers see of it."""
        now = self.conditions
        y, fed_back, offline = self._sense(self.step, x)
        report = now.measured(self.step, self.delivered, self.y)
        set_points = now.set_points
        if offline:
            now.trip(np.array(offline))
            report = now.report(self.delivered)
        self.reading = Reading(y, set_points, fed_back, self.time, report)
        return self.reading

    def _solve(self, step: int, x: Array) -> Sensed:
        self.y = self.regulated.measure(x)
        self.delivered = self.regulated.delivered
        return Sensed(self.y, self.delivered if self._feedback or self.plant.feeds_back else None)

    def advance(self, step: int, u: Array) -> None:
        """Let the profile and the events of this step take effect on the set points `u`."""
        self.step, self.reading = step, None
        self.conditions.set_points = u
        if self._starts_interval(step):
            self._enter_interval()
        if self._users_devices:
            self.last_change = max(step, 1)
        self.conditions.hold()
        for event in self._events.get(step, ()):
            self._apply(event)

    def skip_to(self, step: int) -> None:
        """Go from the start straight to `step`, with no control."""
        self.step, now = step, self.conditions
        if self.study.profiles is not None:
            self._enter_interval()
        now.hold()
        for due in sorted(due for due in self._events if due <= step):
            for event in self._events[due]:
                self._apply(event)
        if self.study.profiles is not None and self.layout.top.children:
            x = now.on_schedule(self.layout.grid.is_power)
            now.follow_losses(self.layout.delivered(x, self.plant.measure(x)))

    def changes_at(self, step: int) -> bool:
        """Tell whether the unit limits may be other than in the step before."""
        narrowed = bool(self._users_devices) or self.layout.batteries is not None
        return narrowed or step in self._events or self._starts_interval(step)

    def _starts_interval(self, step: int) -> bool:
        profiles = self.study.profiles
        return profiles is not None and step % profiles.steps_per_interval == 0

    def _enter_interval(self) -> None:
        profiles = self.study.profiles
        interval = self.step // profiles.steps_per_interval
        times = profiles.table.index
        self.conditions.follow(self.layout.profiled, self._profile[interval])
        if self.layout.targets is not None:
            self.conditions.retarget(*self.layout.targets[interval])
        self.time = times[interval] if isinstance(times, pd.DatetimeIndex) else None
        self.last_change = max(self.step, 1)

    def _apply(self, event: Event) -> None:
        match event:
            case Trip(table=table, index=index, layer=layer):
                self.conditions.trip(
                    self.layout.ports.index.get_indexer(self.layout.tripped_by(event))
                )
                self.last_change = max(self.last_change, self.step)
                if table == "gen":  # it also stops holding its voltage
                    self.switch(self.layout.node(layer), "gen", index, False)
            case NewTarget(p_mw=p_mw, q_mvar=q_mvar):
                self.conditions.retarget(p_mw, q_mvar)
            case Switch(table=table, index=index, closed=closed, layer=layer):
                self.switch(self.layout.node(layer), table, index, bool(closed))

    def switch(self, node: Node, table: str, index: int, on: bool, is_silent: bool = False) -> None:
        """Turn an element of a layer's own net on or off."""
        now = self.conditions
        self.regulated.switch(node, table, index, on, now.set_points)
        if not is_silent:
            now.switchings += (Switching(node.name, table, index, on),)
        if len(at := self.layout.grid.stepped_inputs):  # a tap that is off stays where it is
            reach = np.where(self.plant.grid.in_use(at), np.inf, 0.0)
            positions = now.set_points[at]
            now.cap("switched off", at, positions - reach, positions + reach)
        self.last_change = max(self.last_change, self.step)

    def settings(self) -> dict[str, Any]:
        """Return what `Run.settings` says of this half."""
        fell_back = self.plant.choice == "fast" and not self.plant.grid.circuit
        settings = {
            "plant": "pandapower" if fell_back else described(self.plant.choice),
            "imperfections": [repr(imperfection) for imperfection in self.imperfections],
            "band": float(self.layout.band),
            "last_change": self.last_change,
            "changes": sorted({*self._events, self.last_change}),
        }
        if self._users_devices:
            settings["devices"] = [described(device) for device in self._users_devices]
        if (profiles := self.study.profiles) and len(profiles.table) > 1:
            settings["steps_per_interval"] = profiles.steps_per_interval
            settings["step_hours"] = profiles.hours and profiles.hours / profiles.steps_per_interval
        return settings

    def believed(self, model: Model, node: Node) -> Model:
        """Return what a layer's controller is given as its model. That may be a wrong one."""
        # A user's plant may bring its own H. In a cascade, no controller knows the whole plant.
        brings_its_own = self.plant.is_users and hasattr(self.plant.inner, "linearise")
        is_whole = len(self.layout.nodes) == 1
        if brings_its_own and is_whole:
            model = self.plant.model
        for imperfection, rng in self._seeded:
            model = imperfection.distortion(model, node, rng)
        return model


def _inside_out(imperfections: Any) -> list[Imperfection]:
    for item in (items := listed(imperfections)):
        of_type("each of imperfections", item, Imperfection, "one of mofo.imperfections")
    return sorted(items, key=lambda item: item.distance)


def _generators(imperfections: list[Imperfection], seed: int) -> list[np.random.Generator]:
    """Seed each by its kind, so that adding one leaves the others' numbers as they were."""
    kinds = [zlib.crc32(type(item).__name__.encode()) for item in imperfections]
    return [
        np.random.default_rng([seed, kind, kinds[:at].count(kind)]) for at, kind in enumerate(kinds)
    ]


def check_plant(name: str, plant: Any) -> None:
    if not callable(plant) and not (isinstance(plant, str) and plant in PLANTS):
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, PLANTS))}, or a class or function that "
            f"makes a plant from mofo's own, not {plant!r}"
        )


class SwitchedPlant:
    """Makes its `inner` plant anew whenever an element of the grid is turned on or off."""

    def __init__(self, grid: Grid, choice: Any) -> None:
        self.choice = choice
        self.is_users = not isinstance(choice, str)
        self.connected: Array | None = None  # of each port, once anything was switched
        self.delivered = grid.start
        self.assumes_delivery = False  # whether a user's plant has not said what was delivered
        self._use(grid)

    def _use(self, grid: Grid) -> None:
        self.grid = grid
        self.inner: Any = self.choice(grid.plant()) if self.is_users else grid.plant(self.choice)
        if not hasattr(self.inner, "measure"):
            raise InputError(f"a plant needs a method measure(u), and {self.inner!r} has none")
        self.feeds_back = getattr(self.inner, "feeds_back", False) is True

    def switch(self, node: Node, table: str, index: int, on: bool, x: Array) -> None:
        self._use(self.grid.switched(table, node.placement.index(table, index), on, x))
        self.connected = self.grid.connected()

    def measure(self, x: Array) -> Array:
        if self.is_users:
            y = self._checked(self.inner.measure(x.copy()))
            x = self._as_reported(x)
        else:
            y = self.inner.measure(x)
        self.delivered = x if self.connected is None else x * self.connected
        return y

    def _checked(self, answer: Any) -> Array:
        outputs = self.grid.outputs
        try:
            y = np.array(answer, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"the plant must return numbers, not {answer!r:.200}") from None
        if answer is not None and y.size == 1 and not np.isfinite(y).all():
            raise StepFailed(f"the plant returned {y}, which is not finite,")
        if y.shape != (outputs.size,):
            given = "None" if answer is None else f"the shape {y.shape}"
            raise InputError(f"the plant must return {outputs.size} outputs, not {given}")
        if (bad := ~np.isfinite(y) & np.isfinite(self.grid.y_start)).any():
            name = outputs.names[bad.argmax()]
            value = y[bad.argmax()]
            raise StepFailed(f"the plant returned outputs that are not finite ({name} is {value})")
        return y

    def _as_reported(self, x: Array) -> Array:
        """Return what a user's plant says that its units delivered, or else the set points."""
        reported = getattr(self.inner, "delivered", None)
        if isinstance(reported, np.ndarray | list | tuple) and len(reported) == len(x):
            delivered = floats("the plant's attribute delivered", reported)
            if delivered.shape == x.shape:
                return delivered
        self.assumes_delivery = True
        return x

    def model(self, report: Report | None) -> Sensitivity:
        """Return the H that a user's plant brings."""
        H = self.inner.linearise(self.delivered.copy())
        H = H if isinstance(H, SparseSensitivity) else floats("the plant's sensitivity", H)
        if H.shape != (shape := (self.grid.outputs.size, self.grid.inputs)):
            raise InputError(f"the plant's sensitivity must have the shape {shape}, not {H.shape}")
        return H
