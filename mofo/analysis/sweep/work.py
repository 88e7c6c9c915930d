"""Turning jobs into rows, in this process or on an executor."""

import inspect
import itertools
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mofo.analysis.sweep.plan import Job, Recipe
from mofo.errors import InputError, of_type
from mofo.files.fingerprint import fingerprint
from mofo.simulation import simulate
from mofo.simulation.run import Run
from mofo.study import Study

MANY_RUNS = 200  # fewer short runs end before new processes have imported pandapower
MEASURES = ("cost", "worst_violation_pu", "worst_violation_percent")
RESULTS = ("settling_step", "status", "reason", *MEASURES)  # the columns of every row
STUDY = "study fingerprint"  # signs a row that may be stored; an error may not happen again

Row = dict[str, Any]
Measure = Callable[..., Mapping[str, Any]]


class Runner:
    """Runs jobs, and keeps the study of the last one for the next."""

    def __init__(self, recipes: Mapping[int, Recipe], measure: Measure | None, sign: bool) -> None:
        self.recipes, self.measure, self.sign = recipes, measure, sign
        self._last: tuple[int, Study, Row] | None = None

    def row(self, job: Job) -> Row:
        """Return the job's results. A job with no arguments gives only its study's digest."""
        try:
            if self._last is None or self._last[0] != job.recipe:
                study = self.recipes[job.recipe].make()
                self._last = job.recipe, study, {STUDY: fingerprint(study)} if self.sign else {}
            _, study, signature = self._last
            if job.arguments is None:
                return signature
            # The standard measures need only the history.
            run = simulate(study, **{"record": None if self.measure else (), **job.arguments})
            row = _summary(run)
            if self.measure:
                wanted = inspect.signature(self.measure).parameters.get("study")
                more = {"study": study} if wanted and wanted.default is wanted.empty else {}
                row |= _own(self.measure(run, **more), row)
        except Exception as error:
            return _failed(error)
        return row | signature


def _summary(run: Run) -> Row:
    history = run.history
    controlled = history.iloc[1:]
    return {
        "settling_step": run.settling_step,
        "status": run.status,
        "reason": run.reason,
        "cost": float(history["cost"].iloc[-1]) if len(history) else math.nan,
        "worst_violation_pu": float(controlled["violation_pu"].max()),
        "worst_violation_percent": float(controlled["violation_percent"].max()),
    }


def _own(measures: Mapping[str, Any], standard: Row) -> Row:
    of_type("what measure returns", measures, Mapping, "a dict")
    row = {str(name): v.item() if isinstance(v, np.generic) else v for name, v in measures.items()}
    for name, value in row.items():
        if name in standard:
            raise InputError(f"the measure {name!r} needs another name: the table has that column")
        if value is not None and not isinstance(value, int | float | str):
            raise InputError(f"the measure {name!r} must be a number, text or None")
    return row


def _failed(error: Exception) -> Row:
    reason = f"{type(error).__name__}: {error}"
    failure = {"settling_step": None, "status": "failed", "reason": reason}
    return failure | dict.fromkeys(MEASURES, math.nan)


def results_table(labels: pd.DataFrame, rows: list[Row]) -> pd.DataFrame:
    results = pd.DataFrame(rows, columns=None if rows else ["settling_step"])
    results = results.drop(columns=STUDY, errors="ignore").astype({"settling_step": "Int64"})
    return labels.join(results, rsuffix="_measured")


def rows(
    runner: Runner, jobs: list[Job], executor: Executor | None, workers: int | None
) -> Generator[tuple[Job, Row], None, None]:
    """Yield each job with its row, in any order."""
    import loky

    if executor is not None:
        yield from _farm_out(runner, jobs, executor, workers or loky.cpu_count())
        return
    if workers is None:
        workers = loky.cpu_count() if len(jobs) > MANY_RUNS else 1
    if workers == 1 or not jobs:
        yield from ((job, runner.row(job)) for job in jobs)
        return
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    pool = loky.ProcessPoolExecutor(min(workers, len(jobs)), env=threads)
    try:
        yield from _farm_out(runner, jobs, pool, workers)
    finally:
        pool.shutdown(kill_workers=True)


def _farm_out(
    runner: Runner, jobs: list[Job], executor: Executor, workers: int
) -> Generator[tuple[Job, Row], None, None]:
    import cloudpickle  # unlike pickle, it carries what a notebook defines

    size = min(max(len(jobs) // (8 * workers), 1), 16)
    pending: dict[Future[list[Row]], list[Job]] = {}
    try:
        for number, group in itertools.groupby(jobs, lambda job: job.recipe):
            shared = cloudpickle.dumps((runner.recipes[number], runner.measure, runner.sign))
            token = uuid.uuid4().hex
            while batch := list(itertools.islice(group, size)):  # noqa: B031
                task = executor.submit(_run_batch, token, shared, cloudpickle.dumps(batch))
                pending[task] = batch
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                batch = pending.pop(future)
                try:
                    results = future.result()
                except Exception as error:  # a worker died; the rows of the others are kept
                    results = [_failed(error) for _ in batch]
                yield from zip(batch, results, strict=True)
    finally:
        for future in pending:
            future.cancel()


_worker = threading.local()  # keeps its study between two batches


def _run_batch(token: str, shared: bytes, batch: bytes) -> list[Row]:
    jobs = pickle.loads(batch)
    if getattr(_worker, "token", None) != token:
        recipe, measure, sign = pickle.loads(shared)
        _worker.token = token
        _worker.runner = Runner({jobs[0].recipe: recipe}, measure, sign)
    with threadpool_limits(1):
        return [_worker.runner.row(job) for job in jobs]
