"""What many set-ups of Case II cost. This needs no peer, so it also runs alone.

python -m tests.benchmarks.set_ups
"""

import contextlib
import io
import json
import os
from pathlib import Path
from time import process_time
from types import ModuleType

import matplotlib
import numpy as np
from threadpoolctl import threadpool_limits

import mofo
from tests.benchmarks import page, timing

CHAPTER = Path(__file__).parents[2] / "notebooks" / "many_set_ups.py"
PLAIN_SET_UPS = 20  # the plain script's time is scaled up from these


def making_a_study(repeats):
    runpp = timing.runpp_timer(mofo.cases.flexibility_dispatch().layout.grid.net)
    times = timing.interleaved(5 * repeats, {
        "study": lambda: timing.seconds_of(mofo.cases.flexibility_dispatch),
        "runpp": lambda: np.median([runpp() for _ in range(5)]),
    })  # fmt: skip
    return float(np.median(times["study"]) / np.median(times["runpp"]))


def run_chapter():
    """Run the chapter up to its exercises, and return it as a module."""
    matplotlib.use("agg")
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # the time of other processes would not be counted
    chapter = ModuleType("chapter")
    with contextlib.redirect_stdout(io.StringIO()):
        exec(CHAPTER.read_text(encoding="utf-8").split("# ## Exercises")[0], vars(chapter))
    return chapter


def plain_script(chapter, number):
    """Return the fewest steps of each law in one set-up, from whole runs at 16 gains."""
    study, fewest = chapter.case_two(number), []
    L = max(mofo.stability.curvatures(study, layer)[-1] for layer in ("MV", "LV 5", "LV 8"))
    for beta in chapter.LAWS.values():
        counts = []
        for gain in np.geomspace(1.5, 16, 16) / L:
            run = mofo.simulate(study, alpha=min(gain, 1), beta=beta, steps=chapter.steps)
            counts.append(run.settling(chapter.BAND / 100 * run.history.distance_mva[0]))
        fewest.append(min((count for count in counts if count is not None), default=np.nan))
    return fewest


def measure(repeats):
    making = making_a_study(repeats)
    start = process_time()
    chapter = run_chapter()
    middle = process_time()
    theirs = np.array([plain_script(chapter, number) for number in range(PLAIN_SET_UPS)])
    plain = (process_time() - middle) * chapter.set_ups / PLAIN_SET_UPS
    ours = chapter.table[[f"{law} {chapter.BAND}" for law in chapter.LAWS]][:PLAIN_SET_UPS]
    return {
        "set_ups": chapter.set_ups,
        "seconds": middle - start,
        "plain_seconds": plain,
        "steps_ratio": float(np.nanmean(ours.to_numpy() / theirs)),
        "study_in_runpp": making,
    }


if __name__ == "__main__":
    results = page.load()
    with threadpool_limits(1):
        results["set_ups"] = measure(results["repeats"])
    page.RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    page.PAGE.write_text(page.filled(page.PAGE.read_text("utf-8"), results), encoding="utf-8")
    print(page.set_ups(results))
