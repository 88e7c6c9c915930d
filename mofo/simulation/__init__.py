"""`simulate`: make the two halves, join them in the core's loop, and record what happens."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mofo.control import settings
from mofo.control.grid_controller import GridController
from mofo.control.model import Model
from mofo.core.law import Law
from mofo.core.loop import Step, close_loop
from mofo.errors import InputError, StepFailed, listed, of_type, whole_number
from mofo.simulation.notes import with_notes
from mofo.simulation.plant import Imperfection, SimulatedGrid, check_plant
from mofo.simulation.recorder import Recorder
from mofo.simulation.run import Run
from mofo.study import Study, check_study
from mofo.study.node import Node

DEFAULT_STEPS = 300
MAX_STEPS = 10_000_000


def simulate(
    study: Study,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    steps: int | None = None,
    metric: Any = None,
    solver: Any = None,
    plant: Any = "fast",
    sensitivity: Any = None,
    algorithm: Law | Mapping[str, Law] | None = None,
    imperfections: Iterable[Imperfection] | None = None,
    seed: int = 0,
    record: Iterable[str] | Mapping[str, Any] | None = None,
    devices: Iterable[Any] | None = None,
    observers: Iterable[Callable[[Step], Any]] | None = None,
    safeguard: bool | None = None,
) -> Run:
    """Run the closed loop on the AC grid.

    A QP with no solution does not end the run: the unit limits hold, and the grid limits are
    broken as little as possible. A power flow with no solution ends it, with the steps so far.

    Parameters
    ----------
    study
        What to simulate.
    alpha, beta
        The gain and the weight of the newest gradient, both in (0, 1]; β is 1 unless given. With
        no α and no `algorithm`, the settings are those of `tune`.
    steps
        The number of updates: by default 300, or as many as the profiles cover.
    metric
        G in place of the study's: a scalar, a diagonal, a matrix or a `Metric`. Give one for all
        of `Study.inputs`, or a dict with one for each layer's name.
    solver, plant
        ``solver="cvxpy", plant="pandapower"`` is the slow reference path: the QP in cvxpy, solved
        by OSQP, and `pandapower.runpp` at every step. ``solver="piqp"`` checks large grids, and
        ``"plain"`` is the core's own solver. The default is ``"fast"`` or, with the safeguards,
        ``"hasty"``: see `Controller`. Either argument can also be a part of your own.
    sensitivity
        ``"following"`` linearises the model anew when the operating point has moved, and after each
        switching. It is the default, unless `alpha` or `algorithm` is given with no safeguards.
        Then it is ``"fixed"``, which linearises once, at the net's own operating point, as the
        paper does. ``"updated"`` does so at every step. An estimator, such as
        `LearnedSensitivity`, learns.
    algorithm
        Another control law, in place of `alpha` and `beta`, or a dict with a law for each layer.
    imperfections, seed
        Any of `mofo.imperfections`, and the seed of their random numbers and of a law's `now.rng`.
    record
        The tables to keep, out of ``"vm_pu"``, ``"loading_percent"``, ``"set_points"``,
        ``"delivered"`` and ``"soc_percent"``, or a dict from these to their columns. By default,
        all. `Run.history`, `Run.positions` and the last step are always kept.
    devices
        Units whose limits depend on what they have delivered.
    observers
        Functions that are called after each step.
    safeguard
        Whether to wrap the law in the safeguards against delay, errors of the linear model, and
        slow or stuck units. They are on if none of `alpha`, `algorithm` and `metric` is given.

    Examples
    --------
    >>> import mofo
    >>> mofo.simulate(mofo.cases.flexibility_dispatch(), alpha=0.081, beta=0.9).settling_step
    18
    """
    check_study(study)
    devices, observers = listed(devices), listed(observers)
    keywords: dict[str, Any] = {
        "alpha": alpha,
        "beta": beta,
        "metric": metric,
        "solver": solver,
        "sensitivity": sensitivity,
        "algorithm": algorithm,
        "seed": seed,
        "safeguard": safeguard,
    }
    check_settings(**keywords, steps=steps, plant=plant, observers=observers)
    steps = _steps_of(study, steps)

    grid = SimulatedGrid(study, plant, devices=devices, imperfections=imperfections, seed=seed)
    controller = SimulatedController(grid, **keywords)
    recorder = Recorder(grid, steps + 1, record, controller.settings["safeguard"])
    try:
        close_loop(grid, controller, study.layout.grid.start, steps, [recorder, *observers])
    except StepFailed as error:
        recorder.end_with(error)

    found = controller.settings | grid.settings() | {"steps": steps}
    if (short := recorder.shortfall) and study.layers and (short.step == steps or study.profiles):
        if layers := short.layers_to_blame(study.layout):
            found["short_of_means"] = {"layers": layers, "step": short.step}
    run = recorder.run(
        gains=[design.law.gain for design in controller.designs],
        settings=found,
    )
    return with_notes(run, grid)


class SimulatedController(GridController):
    """Its H may be a wrong one, or come from a user's plant."""

    def __init__(self, grid: SimulatedGrid, **keywords: Any) -> None:
        self._grid = grid
        super().__init__(grid.study, **keywords)

    def _believed(self, model: Model, node: Node) -> Model:
        return self._grid.believed(model, node)

    @property
    def feasible(self) -> bool:
        """A run judges the limits by the truth, so lost readings do not count here."""
        return self._cascade.feasible


def _steps_of(study: Study, steps: int | None) -> int:
    if study.profiles is None:
        return DEFAULT_STEPS if steps is None else int(steps)
    covered = len(study.profiles.table) * study.profiles.steps_per_interval - 1
    if steps is not None and steps > covered:
        raise InputError(f"steps is {steps}, but the profiles end at step {covered}")
    return whole_number("steps", covered if steps is None else steps, 0, MAX_STEPS)


def _check_observers(name: str, observers: Any) -> None:
    for observer in listed(observers):
        of_type(f"each of {name}", observer, Callable, "a function of a step")


CHECKS = settings.CHECKS | {
    "steps": lambda name, value: whole_number(name, value, 0, MAX_STEPS),
    "plant": check_plant,
    "observers": _check_observers,
}


def check_settings(**given: Any) -> None:
    """Refuse the arguments of `simulate` that are wrong for every study."""
    settings.check_settings(given, CHECKS)
