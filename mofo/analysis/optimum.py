"""The AC optimum of a study, to compare a run with."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from mofo.analysis import ipopt
from mofo.analysis.ac_problem import AcProblem
from mofo.analysis.slsqp import Programme
from mofo.core.checks import Array
from mofo.diagnostics.runs import shortfalls
from mofo.errors import InputError, StepFailed, whole_number
from mofo.grid.net import Net
from mofo.simulation.plant import SimulatedGrid
from mofo.simulation.recorder import Recorder
from mofo.simulation.run import Run
from mofo.study import Study, check_study

MAX_INPUTS = 1_000  # for SLSQP
FEW_INPUTS = 100  # up to here SLSQP is tried first

ALL_NEIGHBOURS = 2  # up to this many positions, every combination of single steps is tried
ROUNDS = 10  # in which the net's own controllers may answer the optimum

Judged = tuple[float, float, Array]  # the violation, the cost and x


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimum` returns. Every figure in it comes from `pandapower.runpp` at the solution."""

    _run: Run  # of one row

    @property
    def cost(self) -> float:
        """The objective's value, as in `Run.history`."""
        return float(self._run.history.cost.iloc[0])

    @property
    def feasible(self) -> bool:
        """Whether the grid limits hold. If not, this point breaks them least."""
        return self.violations().empty

    @property
    def notes(self) -> tuple[str, ...]:
        """As `Run.notes`."""
        return self._run.notes

    @property
    def summary(self) -> pd.Series:
        """The cost, the worst violations and the curtailment, named as in `Run.history`."""
        figures = self._run.history.drop(
            columns=["sigma", "infeasible", "time", "operations"], errors="ignore"
        )
        return figures.iloc[0].rename(None)

    @property
    def inputs(self) -> pd.DataFrame:
        """`Study.inputs`, with the limits in force, the `schedule` and the `final` power."""
        return self._run.inputs.copy()

    @property
    def reason(self) -> str:
        """The outcome in a sentence, with any limits still broken and the units exhausted."""
        if self.feasible:
            notes = ": see the notes" * bool(self.notes)
            return f"cost {self.cost:.4g}, with all limits held{notes}"
        return "; ".join(["infeasible", *shortfalls(self.violations(), self.exhausted())])

    def violations(self) -> pd.DataFrame:
        """List the limits that remain broken: value, limit, excess and unit."""
        return self._run.violations()

    def exhausted(self) -> pd.DataFrame:
        """List the inputs that are on a bound; the column `bound` says on which."""
        return self._run.exhausted()

    def to_net(self) -> Net:
        """Return a new, solved pandapower net of all layers, with the units at the optimum."""
        return self._run.to_net()

    def __repr__(self) -> str:
        return f"<Optimum: {self.reason}>"


def optimum(study: Study, *, step: int | None = None, interval: int | None = None) -> Optimum:
    """Find a local AC optimum, with the whole grid known and all layers' units set at once.

    It solves the study's own problem, with its margins and inverter polygons, and runs
    `pandapower.runpp` at the result. If the grid limits cannot all be held, the result breaks them
    least, by least squares, and says so.

    SciPy's SLSQP takes studies of up to 100 inputs. IPOPT takes larger ones, and those on which
    SLSQP finds no optimum. IPOPT needs the package casadi; without it, SLSQP takes up to 1,000
    inputs.

    Taps and shunts are moved step by step, at no price, until no neighbouring positions are
    better. Each storage has the charge that the net states.

    Parameters
    ----------
    step
        Solve for the grid as it is at this step of a run, after the events up to it. By default 0.
    interval
        Solve for this interval of the profiles, which is the same as its first step.

    Raises
    ------
    RuntimeError
        If the solver reaches no point that passes the checks.

    Examples
    --------
    >>> import mofo
    >>> best = mofo.optimum(mofo.cases.congestion_management(), step=24)  # after the trip
    >>> best.feasible, round(float(best.summary.min_vm_pu), 4)
    (True, 0.95)
    """
    check_study(study)
    simulated = grid_at(study, step, interval)
    recorder = Recorder(simulated, 1)
    recorder.measure_at_rest(solve(AcProblem(simulated)))
    return Optimum(recorder.run(gains=1.0, settings={}))


def solve(problem: AcProblem) -> Array:
    """Return x at a local optimum or, if there is none, where the limits are least broken.

    The net's own controllers are at rest there.
    """
    if not problem.layout.run_control:
        return _with_best_steps(problem)
    x = problem.regulated(problem.origin)
    for _ in range(ROUNDS):
        found = _with_best_steps(problem.at_steps(x))
        if np.array_equal(x := problem.regulated(found), found):
            return x
    raise StepFailed("the net's own controllers move their taps at every optimum that was found")


def _solve_continuous(problem: AcProblem) -> Array:
    count = len(problem.layout.inputs)
    obstacle = ipopt.obstacle(problem)
    if obstacle and count > MAX_INPUTS:
        raise InputError(
            f"the study has {count:,} inputs. SLSQP takes at most {MAX_INPUTS:,}, and {obstacle}"
        )
    if obstacle or count <= FEW_INPUTS:
        try:
            return Programme(problem).solve(least_violation=bool(obstacle))  # IPOPT is quicker
        except StepFailed as failure:
            if obstacle:
                raise StepFailed(f"{failure}. {obstacle}") from None
    try:
        return ipopt.solve(problem)
    except StepFailed:
        if count > FEW_INPUTS:
            raise
    return Programme(problem).solve()  # a line of almost no impedance can stop IPOPT


def grid_at(study: Study, step: int | None, interval: int | None) -> SimulatedGrid:
    profiles = study.profiles
    if interval is not None:
        if profiles is None or step is not None:
            raise InputError("interval needs a study with profiles, and no step beside it")
        step = (
            whole_number("interval", interval, 0, len(profiles.table) - 1)
            * profiles.steps_per_interval
        )
    step = whole_number("step", 0 if step is None else step)
    simulated = SimulatedGrid(study, "pandapower")
    if profiles is not None:
        whole_number("step", step, 0, len(profiles.table) * profiles.steps_per_interval - 1)
    simulated.skip_to(step)
    return simulated


def _with_best_steps(problem: AcProblem) -> Array:
    """Move to better positions, step by step, until no neighbouring ones are better."""
    if not len(at := problem.stepped):
        return _solve_continuous(problem)
    low, high = problem.step_range
    every, parallel = problem.grid.stepped_inputs, problem.layout.grid.parallel_taps
    movable = np.isin(every, at)
    solved: dict[tuple[float, ...], Judged | None] = {}

    def trial(x: Array, positions: Array) -> Judged | None:
        before = x[every]
        x = x.copy()
        x[at] = positions
        if not parallel.allow(before, x[every], movable):
            return None
        if (key := tuple(positions)) not in solved:
            solved[key] = None
            with suppress(StepFailed):
                x = _solve_continuous(there := problem.at_steps(x))
                solved[key] = *there.judged(x), x
        return solved[key]

    best = trial(problem.origin, problem.origin[at]) or (np.inf, np.inf, problem.origin)
    while True:
        start = best
        for step in (*(joint[movable] for joint in parallel.steps(movable)), *_steps(len(at))):
            # Keep going in a direction for as long as that helps.
            while (found := trial(best[2], (best[2][at] + step).clip(low, high))) is not None:
                if not _is_better(found, best):
                    break
                best = found
        if best is start:
            break
    if not np.isfinite(best[0]):
        raise StepFailed("no optimum was found at any of the positions that were tried")
    return best[2]


def _steps(count: int) -> Iterator[Array]:
    if count <= ALL_NEIGHBOURS:
        yield from (np.array(step) for step in product((-1, 1, 0), repeat=count) if any(step))
    else:
        yield from (sign * row for row in (np.ones(count), *np.eye(count)) for sign in (-1, 1))


def _is_better(new: Judged, old: Judged) -> bool:
    if abs(new[0] - old[0]) > 1e-6:
        return new[0] < old[0]
    return new[1] < old[1] - 1e-7 * abs(old[1]) - 1e-14
