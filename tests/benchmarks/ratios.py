"""The measurements, the checks that all loops agree, and the ratios."""

from functools import partial
from time import process_time

import numpy as np
import pandapower
import pandas as pd

import mofo
from tests.benchmarks import assembled, grids, optimizer, timing
from tests.benchmarks.grids import ALPHA, OVERLOADED, RURAL, TENTH, URBAN

MOVING, SETTLED = slice(1, 21), slice(-10, None)
PHASES = {"moving": MOVING, "settled": SETTLED}
STEPS, SMALL_STEPS, SMALL_BUSES = 100, 1000, 200


class Findings:
    """What goes into the results file. A ratio has one value, or one for each phase."""

    def __init__(self, repeats):
        self.repeats = repeats
        self.ratios, self.agreement, self.grids, self.case_two, self.year = [], [], [], {}, {}

    def ratio(self, what, values):
        self.ratios.append({"what": what, "values": values})

    def agree(self, what, ours, theirs, allowed):
        """Stop unless the set points are the same in every step, relative to the largest."""
        steps = min(len(ours.set_points), len(theirs.set_points))
        gap = abs(ours.set_points[:steps] - theirs.set_points[:steps]).max()
        gap /= abs(ours.set_points).max()
        if not gap <= allowed:
            raise SystemExit(
                f"{what}: the set points differ by {gap:.1e}, so the work is not equal"
            )
        self.agreement.append({"what": what, "gap": float(gap)})


def over(above, below):
    """Divide phase by phase. A plain number is the same in each phase."""
    above, below = (c if isinstance(c, dict) else dict.fromkeys(PHASES, c) for c in (above, below))
    return {phase: above[phase] / below[phase] for phase in PHASES}


def case_two(found):
    study, law = mofo.cases.flexibility_dispatch(), {"alpha": 0.081, "beta": 0.9}
    runpp = timing.runpp_timer(study.layout.grid.net)
    compiled = timing.runpp_timer(study.layout.grid.net, numba=True)
    slow = {"solver": "cvxpy", "plant": "pandapower"}
    results = timing.interleaved(3 * found.repeats, {
        "mofo": lambda: timing.trace(study, 300, **law),
        "reference": lambda: timing.trace(study, 40, **law, **slow),
        "mofo again": lambda: timing.trace(study, 300, **law),
        "runpp": lambda: np.median([runpp() for _ in range(5)]),
        "numba": lambda: np.median([compiled() for _ in range(5)]),
    })  # fmt: skip
    ours, theirs = results["mofo"][0], results["reference"][0]
    found.agree("Case II, reference path", ours, theirs, 1e-6)
    if ours.run.settling_step != theirs.run.settling_step:
        raise SystemExit("Case II: the two paths settle at different steps")
    phases = {"moving": slice(1, ours.run.settling_step + 1), "settled": SETTLED}
    fast = timing.step_cost(results["mofo"] + results["mofo again"], phases)
    reference, runpp = timing.step_cost(results["reference"], phases), np.median(results["runpp"])
    found.case_two = {"mofo": fast, "reference": reference, "runpp": runpp}
    found.case_two["numba"] = numba = np.median(results["numba"])
    found.ratio("Case II: one `runpp` ÷ a step", over(runpp, fast))
    found.ratio("Case II: one `runpp` with numba ÷ a step", over(numba, fast))
    found.ratio("Case II: reference path ÷ mofo", over(reference, fast))


def stepping_by_name(found):
    """A step of the default `GridController` on readings by name, beside one `runpp`."""
    net = mofo.make_flexible(mofo.read_grid("create_cigre_network_mv"))
    study, runpp = mofo.Study(net, mofo.FollowSchedule()), timing.runpp_timer(net)
    controller, steps = mofo.GridController(study), []
    for _ in range(40):
        pandapower.runpp(net, numba=False)
        places = [(name, *name.split(".")) for name in controller.readings]
        steps.append({name: net[f"res_{t}"].at[int(i), column] for name, t, i, column in places})
        controller.step(steps[-1])
        controller.apply(net)

    def replay():
        again = mofo.GridController(study)
        return [timing.seconds_of(partial(again.step, readings)) for readings in steps]

    results = timing.interleaved(3 * found.repeats, {"step": replay, "runpp": runpp})
    seconds = np.median(results["step"], axis=0)
    step = {phase: seconds[part].mean() for phase, part in PHASES.items()}
    what = "CIGRE MV: `GridController.step` by name ÷ one `runpp`"
    found.ratio(what, over(step, np.median(results["runpp"])))


def rivals(name, net, study, steps):
    """Return the loops that can run this case in reasonable time, and how close each must come."""
    buses, loops = len(net.bus), {}
    if buses < 2000:
        derated = np.flatnonzero(study.layout.top.limits.flow_max < 1)
        daqp = partial(assembled.WithDaqp, turning=derated if name == OVERLOADED else ())
        loops["DAQP"] = partial(assembled.trace, study, steps, ALPHA, daqp), 1e-5
    if name in (TENTH, RURAL):  # on the urban grid, PIQP does not reach its default tolerance
        loops["PIQP"] = partial(assembled.trace, study, 40, ALPHA, assembled.WithPiqp), 1e-5
    if buses < SMALL_BUSES:
        slow = {"alpha": ALPHA, "solver": "cvxpy", "plant": "pandapower"}
        loops["reference"] = partial(timing.trace, study, 35, **slow), 1e-5
    if buses < 20 and name != OVERLOADED:
        for solver in ("CLARABEL", "SCS"):
            loops[solver] = partial(optimizer.trace, net, STEPS, ALPHA, solver), 1e-3
    return loops


def congestion(found, name, net):
    """Time every loop on one grid, and mofo's set-up."""

    def set_up():
        return mofo.Study(
            net, mofo.FollowSchedule(), inverter_sides=0
        )  # the peers have no polygons

    study, runpp, compiled = set_up(), timing.runpp_timer(net), timing.runpp_timer(net, numba=True)
    small = len(net.bus) < SMALL_BUSES
    steps = SMALL_STEPS if small else STEPS
    loops = rivals(name, net, study, steps)
    contestants = {"mofo": partial(timing.trace, study, steps, alpha=ALPHA)}
    contestants |= {rival: loop for rival, (loop, _) in loops.items()}
    quick = {key: contestants.pop(key) for key in ("mofo", "DAQP") if small}
    contestants["runpp"] = lambda: np.median([runpp() for _ in range(3)])
    contestants["numba"] = lambda: np.median([compiled() for _ in range(3)])
    contestants["set-up"] = lambda: timing.seconds_of(
        lambda: mofo.simulate(set_up(), alpha=ALPHA, steps=0)
    )
    results = {key: [] for key in quick | contestants}
    for _ in range(found.repeats):  # short loops are repeated more, as one hiccup counts for more
        for part in (timing.interleaved(5, quick), timing.interleaved(1, contestants)):
            for key, values in part.items():
                results[key] += values

    ours = results["mofo"][0]
    run = ours.run
    binding = (run.vm_pu.iloc[-1] > net.bus.max_vm_pu - 1e-7).sum()
    binding += (
        run.loading_percent.iloc[-1] > 100 * study.layout.grid.outputs.loading_max - 1e-5
    ).sum()
    if run.status != "settled" or not binding or run.history.infeasible.any():
        raise SystemExit(f"{name} must settle with limits binding: {run.reason}")
    for rival, (_, allowed) in loops.items():
        found.agree(f"{name}, {rival}", ours, results[rival][0], allowed)
    cost = {key: timing.step_cost(results[key], PHASES) for key in ("mofo", *loops)}

    def quickest(*keys):
        tried = [key for key in keys if key in cost]
        best = min(tried, key=lambda key: sum(cost[key].values()), default=None)
        return best and cost[best] | {"solver": best}

    row = {
        "name": name, "buses": len(net.bus), "inputs": len(study.inputs), "binding": int(binding),
        "runpp": np.median(results["runpp"]), "set-up": np.median(results["set-up"]),
        "numba": np.median(results["numba"]),
        "mofo": cost["mofo"], "reference": cost.get("reference"),
        "assembled": quickest("DAQP", "PIQP"), "optimizer": quickest("CLARABEL", "SCS"),
    }  # fmt: skip
    found.grids.append(row)
    size = row["label"] = f"{row['buses']:,} buses" + (", derated" if name == OVERLOADED else "")
    if row["optimizer"]:
        values = over(row["optimizer"], row["mofo"])
        found.ratio(f"{size}: grid-feedback-optimizer ÷ mofo", values)
    if small:
        found.ratio(f"{size}: mofo ÷ assembled", over(row["mofo"], row["assembled"]))
    if name == RURAL:
        found.ratio(f"{size}: assembled ÷ mofo", over(row["assembled"], row["mofo"]))
    if name in (RURAL, URBAN):
        found.ratio(f"{size}: one `runpp` ÷ a step", over(row["runpp"], row["mofo"]))
        values = over(row["numba"], row["mofo"])
        found.ratio(f"{size}: one `runpp` with numba ÷ a step", values)
        values = {"whole": row["set-up"] / row["runpp"]}
        found.ratio(f"{size}: set-up ÷ one `runpp`", values)


def memory(found, worker, net):
    peak = worker.submit(timing.process_bytes, net, 300, ALPHA).result()
    what = f"{len(net.bus):,} buses: the process's peak memory, GB"
    found.ratio(what, {"whole": peak / 1e9})


def tenfold(found, what, small, large):
    """Compare two whole runs in time and in allocated memory."""
    times = timing.interleaved(
        found.repeats, {run: partial(timing.seconds_of, run) for run in (small, large)}
    )
    slower = np.median(times[large]) / np.median(times[small])
    larger = timing.allocated_bytes(large) / timing.allocated_bytes(small)
    found.ratio(f"{what}: time", {"whole": slower})
    found.ratio(f"{what}: memory", {"whole": larger})


def scaling(found, nets):
    def from_scratch(name):
        return mofo.simulate(
            mofo.Study(nets[name], mofo.FollowSchedule()), alpha=ALPHA, steps=STEPS
        )

    # Timed again, in turn: the machine's pace drifts between one grid's benchmark and the next.
    studies = {name: mofo.Study(nets[name], mofo.FollowSchedule()) for name in (TENTH, URBAN)}
    loops = {name: partial(timing.trace, one, STEPS, alpha=ALPHA) for name, one in studies.items()}
    traces = timing.interleaved(3 * found.repeats, loops)
    cost = {name: timing.step_cost(each, PHASES) for name, each in traces.items()}
    found.ratio("Ten times the buses: a step", over(cost[URBAN], cost[TENTH]))
    runs = (partial(from_scratch, name) for name in (TENTH, URBAN))
    tenfold(found, f"Ten times the buses, set-up and {STEPS} steps", *runs)

    # Passing clouds, so that the longer run is no more idle than the shorter.
    net = nets[grids.VILLAGE]
    sun = np.outer(0.85 + 0.15 * np.sin(np.arange(2000)), net.sgen.p_mw)
    table = pd.DataFrame(sun, columns=[f"sgen.{index}.p_mw" for index in net.sgen.index])
    study = mofo.Study(net, mofo.FollowSchedule(), profiles=mofo.Profiles(table, 5))
    runs = (partial(mofo.simulate, study, alpha=ALPHA, steps=steps) for steps in (999, 9999))
    tenfold(found, "Ten times the steps", *runs)


def year(found, worker, net):
    found.year = worker.submit(timing.year_of_profiles, net).result()


def importing(found):
    times = timing.interleaved(
        found.repeats,
        {name: partial(timing.import_seconds, name) for name in ("mofo", "pandapower")},
    )
    values = {"whole": np.median(times["pandapower"]) / np.median(times["mofo"])}
    found.ratio("`import pandapower` ÷ `import mofo`", values)


def hard_cases(found, net):
    """Time a step with inverter polygons, and one whose voltage limit cannot hold."""
    tight = mofo.read_grid(net)
    tight.bus["max_vm_pu"] = 1.01
    studies = {
        "with the default inverter polygons": mofo.Study(net, mofo.FollowSchedule()),
        "limits that cannot hold": mofo.Study(tight, mofo.FollowSchedule()),
    }
    loops = {name: partial(timing.trace, one, 40, alpha=ALPHA) for name, one in studies.items()}
    results = timing.interleaved(found.repeats, loops | {"runpp": timing.runpp_timer(net)})
    for name, status in zip(studies, ("settled", "infeasible"), strict=True):
        if results[name][0].run.status != status:
            raise SystemExit(f"{name}: the run must be {status}: {results[name][0].run}")
        values = over(timing.step_cost(results[name], PHASES), np.median(results["runpp"]))
        found.ratio(f"{len(net.bus):,} buses, {name}: a step ÷ one `runpp`", values)


def default_runs(found, net):
    """Time `simulate(study, steps=30)` as a whole, with its tuning and its notes."""
    runpp = timing.runpp_timer(net)
    for name, study in grids.for_the_default_controller(net).items():
        before, start = runpp(), process_time()
        run = mofo.simulate(study, steps=30)
        seconds = process_time() - start
        if run.status == "failed":
            raise SystemExit(f"{len(net.bus):,} buses, {name}: {run.reason}")
        what = f"{len(net.bus):,} buses, {name}: a default run ({run.status}) ÷ one `runpp`"
        found.ratio(what, {"whole": seconds / np.mean([before, runpp()])})


def optimum(found, net):
    study, runpp = mofo.Study(net, mofo.FollowSchedule()), timing.runpp_timer(net)
    solve = partial(timing.seconds_of, lambda: mofo.optimum(study))
    times = timing.interleaved(found.repeats, {"optimum": solve, "runpp": runpp})
    values = {"whole": np.median(times["optimum"]) / np.median(times["runpp"])}
    found.ratio(f"{len(net.bus):,} buses: `optimum` ÷ one `runpp`", values)


def operators_study(found):
    """Time a week with taps and batteries, and the region of Case II."""
    net = mofo.read_grid("1-MV-rural--2-sw")
    table = mofo.Profiles.from_simbench(net, "2016-05-23", 7).table
    net.storage["max_p_mw"] = net.storage.sn_mva
    for index, capacity in net.storage.max_e_mwh.items():
        table[f"storage.{index}.p_mw"] = np.where(table.index.hour >= 18, -capacity / 6, 0.0)
    profiles = mofo.Profiles(table, 3)

    def week(both):
        flexible = mofo.make_flexible(net, taps=both, storage=both)
        study = mofo.Study(flexible, mofo.FollowSchedule(), profiles=profiles, stored_energy=both)
        return timing.seconds_of(lambda: mofo.simulate(study))

    dispatch = mofo.cases.flexibility_dispatch()
    contestants = {both: partial(week, both) for both in (True, False)}
    contestants["region"] = partial(timing.seconds_of, lambda: mofo.region(dispatch))
    contestants["runpp"] = timing.runpp_timer(dispatch.layout.grid.net)
    times = {k: np.median(v) for k, v in timing.interleaved(found.repeats, contestants).items()}
    what = f"A week on {len(net.bus)} buses: with taps and batteries ÷ without"
    found.ratio(what, {"whole": times[True] / times[False]})
    found.ratio("Case II: `region` ÷ one `runpp`", {"whole": times["region"] / times["runpp"]})
