"""Judging a run over profiles: the same day with no control, and the totals to compare."""

import pandas as pd

from mofo.errors import InputError, StepFailed, positive
from mofo.record import TOLERANCE
from mofo.simulation.plant import SimulatedGrid
from mofo.simulation.recorder import Recorder
from mofo.study import Study


def uncontrolled(study: Study) -> pd.DataFrame:
    """Return a row like those of `Run.history` for each interval, with every unit on its profile.

    Events are left out.
    """
    if study.profiles is None:
        raise InputError("the study has no profiles")
    times = study.profiles.table.index
    study = study.replace(events=()) if study.events else study
    steps = study.profiles.steps_per_interval
    grid = SimulatedGrid(study, steps_at_once=steps)
    recorder = Recorder(grid, len(times), ())
    now = grid.conditions
    x = study.layout.grid.start
    for interval, time in enumerate(times):
        grid.advance(interval * steps, x)
        x = now.on_schedule(study.layout.grid.is_active)
        try:
            recorder.measure_at_rest(x)
        except StepFailed:
            raise InputError(
                f"profiles: with no control, the power flow does not converge in interval {time}. "
                "Are the values in MW and Mvar?"
            ) from None
    return recorder.tables()["history"].drop(columns=["sigma", "infeasible"]).set_axis(times)


def totals(history: pd.DataFrame, hours: float) -> pd.Series:
    """Sum up a history whose rows are equally long and together cover `hours`.

    Examples
    --------
    >>> import pandas as pd
    >>> import mofo
    >>> history = pd.DataFrame(
    ...     {"violation_pu": [0.01, 0], "violation_percent": 0.0, "curtailed_mw": [0, 0.2]}
    ... )
    >>> mofo.day.totals(history, hours=1)[["violation_h", "curtailed_mwh"]].tolist()
    [0.5, 0.1]
    """
    hours = positive("hours", hours)
    voltage = history.violation_pu > TOLERANCE
    overload = history.violation_percent > 100 * TOLERANCE
    totals = pd.Series(
        {
            "violation_h": hours * (voltage | overload).mean(),
            "voltage_violation_h": hours * voltage.mean(),
            "overload_h": hours * overload.mean(),
            "worst_violation_pu": history.violation_pu.max(),
            "worst_violation_percent": history.violation_percent.max(),
            "curtailed_mwh": hours * history.curtailed_mw.mean(),
        }
    )
    if "losses_mw" in history:
        totals["losses_mwh"] = hours * history.losses_mw.mean()
    if "shed_mw" in history:
        totals["shed_load_mwh"] = hours * history.shed_mw.mean()
    if "operations" in history:
        totals["operations"] = history.operations.sum()
    return totals
