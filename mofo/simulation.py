"""`simulate`: check the arguments, wire up the loop, and gather the result."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

from mofo.cascade import Node
from mofo.controller import Algorithm, Controller, Momentum, choose_law
from mofo.errors import InputError, one_of, whole
from mofo.gathering import gather
from mofo.grid.plant import PLANTS
from mofo.layer_metrics import per_layer
from mofo.loop import Estimate, close_loop
from mofo.recorder import Recorder
from mofo.run import Run
from mofo.sensitivity import Sensitivity
from mofo.study import Study, check_study
from mofo.tuning import settings_for
from mofo.world import World
from mofo.wrapping import Imperfection, Wrappers

DEFAULT_STEPS = 300
MAX_STEPS = 10_000_000


@runtime_checkable
class Estimator(Protocol):
    """Learns a layer's sensitivity during a run."""

    def start(self, node: Node, sensitivity: Sensitivity) -> Estimate: ...


def simulate(
    study: Study,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    steps: int | None = None,
    metric: Any = None,
    solver: str = "fast",
    plant: str = "fast",
    sensitivity: str | Estimator = "fixed",
    algorithm: Algorithm | None = None,
    imperfections: Iterable[Imperfection] | None = None,
    seed: int = 0,
    record: Iterable[str] | Mapping[str, Any] | None = None,
) -> Run:
    """Run the closed loop on the AC grid.

    A QP with no solution does not end the run: the unit limits hold, and the grid limits are
    broken as little as possible. A power flow with no solution ends it, with the rows so far.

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
        by OSQP, and `pandapower.runpp` at every step. ``solver="piqp"`` checks large grids.
    sensitivity
        ``"fixed"`` linearises once, at the net's own operating point, as the paper does.
        ``"updated"`` does so at every step. An estimator, such as `LearnedSensitivity`, learns.
    algorithm
        Another control law, in place of `alpha` and `beta`.
    imperfections, seed
        Any of `mofo.imperfections`, and the seed of their random numbers.
    record
        The tables to keep, out of ``"vm_pu"``, ``"loading_percent"``, ``"set_points"`` and
        ``"delivered"``, or a dict from these to their columns. By default, all. `Run.history` and
        the last row are always kept.

    Examples
    --------
    >>> import mofo
    >>> mofo.simulate(mofo.cases.flexibility_dispatch(), alpha=0.081, beta=0.9).settling_step
    18
    """
    check_study(study)
    cascade = study._cascade
    steps = _steps(study, steps)
    world = World(study, one_of("plant", plant, PLANTS))
    wrappers = Wrappers(imperfections or (), cascade, whole("seed", seed))
    believed = [wrappers.distort(node, node.sensitivity) for node in cascade.nodes]

    tuned = alpha is None and algorithm is None
    if tuned:
        if beta is not None:
            raise InputError("beta needs an alpha; leave both out to have them chosen")
        chosen = settings_for(study, believed, metric)
        alpha, beta, metric = chosen["alpha"], chosen["beta"], chosen["metric"]
    law = choose_law(alpha, beta, algorithm)
    metrics = per_layer(metric, cascade)
    controllers = [
        Controller(
            node.cost.gradient,
            start,
            node.limits,
            metric=metrics[node.name],
            solver=solver,
            algorithm=law,
        )
        for node, start in zip(cascade.nodes, believed, strict=True)
    ]
    estimates = [
        _estimate(sensitivity, node, start, world, wrappers)
        for node, start in zip(cascade.nodes, believed, strict=True)
    ]
    recorder = Recorder(world, steps + 1, law.gain, record)
    failure = close_loop(world, wrappers.wrap(world), controllers, estimates, recorder, steps)

    papers = law if isinstance(law, Momentum) else None
    settings = {
        "alpha": papers and papers.gain,
        "beta": papers and papers.beta,
        "steps": steps,
        "metric": "tuned" if tuned else "the study's" if metric is None else "given",
        "solver": solver,
        "plant": plant if world.grid.circuit else "pandapower",
        "sensitivity": str(sensitivity),
        "algorithm": None if papers else _described(law),
        "imperfections": [repr(imperfection) for imperfection in wrappers.imperfections],
        "seed": int(seed),
        "band": float(cascade.band),
    }
    return gather(study, world, recorder, settings, failure)


def _steps(study: Study, steps: int | None) -> int:
    if study.profiles is None:
        return DEFAULT_STEPS if steps is None else whole("steps", steps, 0, MAX_STEPS)
    covered = len(study.profiles.table) * study.profiles.steps_per_interval - 1
    if steps is not None and whole("steps", steps) > covered:
        raise InputError(f"steps is {steps}, but the profiles end at step {covered}")
    return whole("steps", covered if steps is None else steps, 0, MAX_STEPS)


def _estimate(
    choice: str | Estimator, node: Node, start: Sensitivity, world: World, wrappers: Wrappers
) -> Estimate | None:
    if not isinstance(choice, str) and isinstance(choice, Estimator):
        return choice.start(node, start)
    if choice not in ("fixed", "updated"):
        raise InputError(
            f"sensitivity must be one of 'fixed', 'updated', LearnedSensitivity(), not {choice!r}"
        )
    if choice == "fixed":
        return None
    return lambda u, y: wrappers.distort(node, world.linearise(node))


def _described(algorithm: Algorithm) -> str:
    """Name an algorithm without the memory address of a default repr."""
    return type(algorithm).__name__ if " at 0x" in repr(algorithm) else repr(algorithm)
