"""The notes on what happened in a run. Each check yields a sentence if its condition holds."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mofo.core.settling import DWELL
from mofo.errors import some
from mofo.grid.regulators import LEVEL
from mofo.record import TOLERANCE, limits_held
from mofo.simulation.plant import SimulatedGrid
from mofo.simulation.run import Run


def _timed(grid: SimulatedGrid) -> list[tuple[int, str]]:
    """List the step and the kind of each event, and of each imperfection that has a step."""
    items: list[Any] = [*grid.study.events, *grid.imperfections]
    return sorted((item.step, type(item).__name__) for item in items if hasattr(item, "step"))


def events_after_the_end(run: Run, grid: SimulatedGrid) -> Iterator[str]:
    steps = run.settings["steps"]
    if late := [f"{kind} at step {step}" for step, kind in _timed(grid) if step > steps]:
        yield f"The run ends at step {steps}, before {some('', late)}."


def assumed_delivery(run: Run, grid: SimulatedGrid) -> Iterator[str]:
    if grid.plant.assumes_delivery:
        yield (
            "The plant has no attribute `delivered` with a number for each entry of u. So the "
            "run's delivered power, curtailment and cost are those of the set points."
        )


def parallel_taps_apart(run: Run, grid: SimulatedGrid) -> Iterator[str]:
    at = grid.layout.grid.stepped_inputs
    if len(at) > 1:
        parallel = grid.layout.grid.parallel_taps
        positions = run.inputs.final.iloc[at]
        spreads = parallel.spreads(positions.to_numpy(), grid.plant.grid.in_use(at))
        for (_, steps), spread in zip(parallel.groups, spreads, strict=True):
            if spread > LEVEL:
                yield (
                    f"The ratios of {some('', positions.index[steps != 0])} end "
                    f"{spread:.2g} step(s) apart, so a current circulates in these parallel "
                    "transformers."
                )


def limits_left_on_the_way(run: Run, grid: SimulatedGrid) -> Iterator[str]:
    """Over profiles the grid changes all the time, and the run's reason gives the hours."""
    if "step_hours" in run.settings:
        return
    held = limits_held(run.history)
    changes = {step for step, kind in _timed(grid) if kind not in ("NewTarget", "Stuck")}
    left = np.zeros(len(held), bool)  # broken, though all held since the grid last changed
    for steps in np.split(np.arange(len(held)), sorted(changes)):
        left[steps] = ~held[steps] & np.logical_or.accumulate(held[steps])
    if left.any():
        worst = run.history[left]
        by = [
            f"{worst[column].max():.2g} {unit} at step {worst[column].idxmax()}"
            for column, unit, scale in (("violation_pu", "pu", 1), ("violation_percent", "%", 100))
            if worst[column].max() > scale * TOLERANCE
        ]
        yield (
            f"All limits held at step {left.argmax() - 1}. With no trip or switching to cause it, "
            f"limits were then broken in {left.sum()} step{'s' * int(left.sum() != 1)}, by up to "
            f"{' and '.join(by)}."
        )


def oscillation_with_no_safeguard(run: Run, grid: SimulatedGrid) -> Iterator[str]:
    """Who gives `alpha` asks for the paper's law. Others may not know that they turned them off."""
    if not run.settings.get("safeguard_off_unasked") or run.status != "unsettled":
        return
    change = np.diff(run.history["cost"].to_numpy()[-3 * DWELL :])
    signs = np.sign(change[abs(change) > 1e-6 * abs(run.history["cost"].iloc[-1])])
    if np.count_nonzero(signs[1:] != signs[:-1]) >= 3:
        yield (
            "The cost still rises and falls at the end of the run. The safeguards are off, since "
            "metric= or algorithm= was given. safeguard=True turns them on."
        )


ON_RUNS = (
    events_after_the_end,
    assumed_delivery,
    parallel_taps_apart,
    limits_left_on_the_way,
    oscillation_with_no_safeguard,
)


def with_notes(run: Run, grid: SimulatedGrid) -> Run:
    """Return the run with the notes on what happened in it."""
    notes = [note for check in ON_RUNS for note in check(run, grid)]
    return replace(run, notes=(*run.notes, *notes))
