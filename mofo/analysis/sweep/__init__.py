"""`sweep`: many runs, one table."""

import sys
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from functools import partial
from types import NoneType
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mofo.analysis.sweep.folder import Folder, alone_in, read_sweep, resume
from mofo.analysis.sweep.plan import Plan
from mofo.analysis.sweep.work import MANY_RUNS, STUDY, Measure, Runner, results_table, rows
from mofo.errors import FilePath, of_type, whole_number
from mofo.notebook import shell

__all__ = ["read_sweep", "sweep"]


def sweep(
    study: Any,
    *,
    measure: Measure | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    output_dir: FilePath | None = None,
    progress: bool = True,
    **arguments: Any,
) -> pd.DataFrame:
    """Simulate every combination of some values, and return one row for each.

    Parameters
    ----------
    study
        A `Study`, or a function that makes one, such as `mofo.cases.flexibility_dispatch`.
        Several of them are swept like any other argument.
    **arguments
        Any arguments of `simulate`, of the function, or of `Study`. A list, tuple, range or 1-D
        array is swept, and so is a dict, whose keys then label the rows. Anything else is fixed.
        `imperfections`, `events`, `layers` and `record` are lists anyway, so it takes a list of
        lists to sweep them. A dict of metrics is one value, by layer, as in `simulate`. A dict of
        laws by layer goes into a list.
    measure
        A function from a `Run` to a dict of numbers, which become further columns. If it also
        requires an argument `study`, it is given the run's `Study`.
    workers
        How many processes to use; 1 is this process alone. By default, a sweep of more than
        200 runs uses all cores, and a smaller one this process.
    executor
        Any `concurrent.futures.Executor` to run on instead, such as a Dask client's.
    output_dir
        A folder that keeps each row as it is finished. The same call resumes from it, a call with
        other settings is refused, and one with other code starts afresh. See `read_sweep`.
    progress
        Whether to show a progress bar in a terminal or a live notebook.

    Returns
    -------
    pandas.DataFrame
        The swept values, of which the last varies fastest; `settling_step` (NA if none), `status`
        and `reason`; the last row's `cost`; and `worst_violation_pu` and
        `worst_violation_percent`, from step 1 on. A run that raises an error has the status
        ``"failed"``, and the error as its reason.

    Examples
    --------
    >>> import mofo
    >>> table = mofo.sweep(mofo.cases.flexibility_dispatch(), alpha=[0.054, 0.081], beta=[0.9, 1])
    >>> table[["alpha", "beta", "settling_step", "status"]].tail(2)
       alpha  beta  settling_step     status
    2  0.081   0.9             18    settled
    3  0.081   1.0           <NA>  unsettled
    """
    of_type("measure", measure, (Callable, NoneType), "a function of a Run")
    if workers is not None:
        whole_number("workers", workers, 1, 1024)
    wanted = "a concurrent.futures.Executor, such as a Dask client's client.get_executor()"
    of_type("executor", executor, Executor | None, wanted)
    plan = Plan(study, arguments)
    runner = Runner(dict(enumerate(plan.recipes)), measure, sign=output_dir is not None)
    folder = None if output_dir is None else Folder(output_dir)
    # One thread, as in the workers, so that every digit is the same.
    with threadpool_limits(1), alone_in(folder) if folder else nullcontext():
        is_large = executor or len(plan.recipes) > MANY_RUNS
        make = partial(rows, runner, executor=executor, workers=workers if is_large else 1)
        done = resume(folder, plan, measure, make) if folder else {}
        left = [job for job in plan.jobs if job.row not in done]
        screen = _screen() if progress else None
        bar = tqdm(
            total=len(plan.jobs),
            initial=len(done),
            unit="run",
            leave=False,
            file=screen,
            disable=not screen,
        )
        with bar, closing(rows(runner, left, executor, workers)) as finished:
            for job, row in finished:
                done[job.row] = row
                if folder and STUDY in row:
                    folder.add(job.key, plan.labels_of(job), row)
                bar.update()
    return results_table(plan.labels, [done[row] for row in plan.labels.index])


def _screen() -> Any:
    """Return the stream that a person watches, or None, so that no bar ends up in a log."""
    # A notebook with a person at it accepts input. papermill, nbconvert and nbval do not.
    if getattr(getattr(shell(), "kernel", None), "_allow_stdin", False):
        return sys.stdout
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None
