"""Putting a `Run` together from what was recorded."""

from typing import Any

import numpy as np
import pandas as pd

from mofo.recorder import Recorder
from mofo.run import Run
from mofo.study import Study
from mofo.world import World


def gather(
    study: Study, world: World, recorder: Recorder, settings: dict[str, Any], failure: str | None
) -> Run:
    cascade, tables = world.cascade, recorder.tables()
    history, outputs, grid = tables["history"], cascade.grid.outputs, recorder.last_grid
    history["infeasible"] = history["infeasible"].to_numpy(bool)
    if cascade.target is not None:
        history["distance_mva"] = np.sqrt(history["cost"].to_numpy())
    if study.profiles is not None and isinstance(study.profiles.table.index, pd.DatetimeIndex):
        interval = np.arange(len(history)) // study.profiles.steps_per_interval
        history["time"] = study.profiles.table.index[interval]

    last = {
        "min": world.low,
        "max": world.high,
        "schedule": world.schedule,
        "final": recorder.last_x,
    }
    inputs = cascade.inputs.assign(**{name: x[: len(cascade.inputs)] for name, x in last.items()})
    final = (recorder.last_y[outputs.voltages], 100 * outputs.loading(recorder.last_y))
    return Run(
        history,
        tables["vm_pu"],
        tables["loading_percent"],
        tables["set_points"],
        tables["delivered"],
        inputs,
        settings,
        tuple(dict.fromkeys(cascade.notes + grid.notes)),
        failure,
        tables["interfaces"],
        outputs.limits.assign(final=np.concatenate(final)),
        cascade.own_labels,
        grid.net,
        grid.ports[["table", "element", "quantity"]].assign(final=recorder.last_x),
    )
