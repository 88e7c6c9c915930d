# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own grid
#
# Can Online Feedback Optimization (OFO) hold the limits of your grid, and at what cost? This guide is a
# report on one grid, with or without *profiles*: time series of its loads and generation. It shows how
# much power OFO curtails or sheds, and how far from the optimum it ends.
#
# It takes any balanced grid. Edit the parameters below, or run it with papermill:
#
# ```sh
# papermill notebooks/your_grid.ipynb report.ipynb -r grid create_cigre_network_mv -r output_dir report
# ```
#
# With no `grid`, it reports on the village of [A sunny day](any_grid.ipynb#a-sunny-day), with fewer
# control steps and the default droop. [Studying a grid](../book/grids.md#the-report) shows how to give files of your own.

# %% tags=["parameters"]
grid = None  # a file, a name in pandapower.networks, or a SimBench code
profiles = None  # a CSV or Excel file or, on a SimBench grid, a day such as "2016-05-26"
profile_options = {}  # for mofo.Profiles, such as {"dayfirst": True}
flexibility = None  # for mofo.make_flexible, such as {"taps": True, "storage": True, "loads": 0.2}
objective = {"schedule": 1.0}  # the weights of any of: schedule, losses, voltage, prices
p_weight = 1.0  # the schedule's weight on active power, where that on reactive power is 1
stored_energy = None  # False lets a storage deliver energy that it does not have
operation_price = None  # what a step of a tap must save; None lets mofo choose
run_control = False  # whether the net's own tap controllers run
droop = {}  # for mofo.Droop, the baseline; None leaves it out
alpha = None  # None lets mofo choose the gains
beta = None
steps = 60  # at the operating point that is examined
steps_per_interval = 5  # over the profiles
solver = None  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import datetime
import inspect
import re
import textwrap

import numpy as np
import pandas as pd
from IPython.display import display

import mofo
from mofo import plots
from mofo.cases.grids import simbench_sunny_day
from mofo.day import totals, uncontrolled
from mofo.flexibility import states_flexibility
from mofo.outputs import Outputs
from mofo.plots.day import compare
from mofo.plots.grid import before_and_after

outputs = Outputs(
    output_dir,
    optional=["alpha", "beta", "solver"],
    grid=grid,
    profiles=profiles,
    profile_options=profile_options,
    flexibility=flexibility,
    objective=objective,
    p_weight=p_weight,
    stored_energy=stored_energy,
    operation_price=operation_price,
    run_control=run_control,
    droop=droop,
    alpha=alpha,
    beta=beta,
    steps=steps,
    steps_per_interval=steps_per_interval,
    solver=solver,
    plant=plant,
)
for name, given, taker in [
    ("profile_options", profile_options, mofo.Profiles),
    ("flexibility", flexibility or {}, mofo.make_flexible),
    ("droop", droop or {}, mofo.Droop),
]:
    arguments = inspect.signature(taker).parameters.values()
    known = [a.name for a in arguments if a.default is not a.empty]
    known = [key for key in known if key not in ("profiles", "steps_per_interval")]
    if not isinstance(given, dict) or given.keys() - known:
        raise mofo.InputError(f"{name} must be a dict with keys from {known}, not {given!r}")
TERMS = {
    "schedule": mofo.FollowSchedule(p_weight=p_weight),
    "losses": mofo.Losses(),
    "voltage": mofo.TrackVoltage(),
    "prices": mofo.Prices(),
}
weights = {objective: 1.0} if isinstance(objective, str) else objective
if not (isinstance(weights, dict) and weights and weights.keys() <= TERMS.keys()):
    raise mofo.InputError(f"objective must give weights to some of {[*TERMS]}, not {objective!r}")
first, *others = (TERMS[name] if w == 1 else w * TERMS[name] for name, w in weights.items())
cost_function = sum(others, first)
baseline_law = None if droop is None else mofo.Droop(**droop)
settings = {"alpha": alpha, "beta": beta, "solver": solver, "plant": plant}
results = {}

# Headings for the page. The CSV files keep the short names.
WORDS = {
    "sgen": "static generators",
    "gen": "generators",
    "load": "loads",
    "trafo": "transformers",
    "trafo3w": "three-winding transformers",
    "shunt": "shunts",
    "ext_grid": "external grids",
    "tap_pos": "tap position",
    "vm_pu": "voltage (pu)",
    "losses_mwh": "grid losses (MWh)",
    "operations": "operations of taps and shunts",
    "p_mw": "P (MW)",
    "q_mvar": "Q (Mvar)",
    "units": "number",
    "now": "in the net",
    "below": "below it",
    "above": "above it",
    "on_a_bound": "number on a bound",
    "violation_h": "any violation (h)",
    "voltage_violation_h": "voltage violation (h)",
    "overload_h": "overload (h)",
    "worst_violation_pu": "worst voltage violation (pu)",
    "worst_violation_percent": "worst overload (%)",
    "curtailed_mwh": "curtailed generation (MWh)",
    "shed_load_mwh": "shed load (MWh)",
    "cost": "cost",
    "violation_pu": "voltage violation (pu)",
    "violation_percent": "overload (%)",
    "gap_percent": "gap (% of the cost)",
}


def tidy(table, decimals=4):
    """Round for display, without a negative zero, and with headings in words."""
    table = table.apply(lambda c: c.round(decimals) + 0.0 if c.dtype.kind == "f" else c)
    return table.rename(index=WORDS, columns=WORDS).rename_axis([None] * table.index.nlevels)


def show_notes(source, notes):
    """Keep the notes for summary.json, and print those that the report has not shown yet."""
    kept = results.setdefault("notes", {})
    shown = {note for earlier in kept.values() for note in earlier}
    kept[source] = list(notes)
    for note in notes:
        if note not in shown:
            print(textwrap.fill(f"Note on {source}. {note}", 88, subsequent_indent="  "))
    if again := len(shown.intersection(notes)):
        print(f"Of the notes printed above, {again} appl{'y' if again > 1 else 'ies'} here too.")


def commonest_limits(net):
    """The limits that most buses and branches have, or None for one too far away to draw."""
    usual = pd.Series({"max_vm_pu": 1.05, "min_vm_pu": 0.95, "max_loading_percent": 100.0})
    branches = [net[table].reindex(columns=usual.index[2:]) for table in ("line", "trafo")]
    stated = net.bus.reindex(columns=usual.index[:2]), pd.concat(b.astype(float) for b in branches)
    limits = pd.concat(table.astype(float).fillna(usual).mode().min() for table in stated)
    near = limits.between(0.5 * usual, 1.5 * usual)
    return {name: limit if near[name] else None for name, limit in limits.items()}


# %% [markdown]
# ## What is flexible
#
# A *net* is pandapower's description of a grid. If it states no flexible unit,
# [`make_flexible`](../book/flexibility.md) lets generators be curtailed and use reactive power. With no
# generators, loads may *shed*, or give up, half of their power. By default, the cost is the sum of the
# squared deviations from the [schedule](../book/glossary.md#term-Schedule), which is what the units would do with no control.
#
# The table adds up each kind of unit. *Static generators* are pandapower's `sgen`: units such as solar
# plants, which control their reactive power and not their voltage.

# %%
if grid is None:
    net, profiles = simbench_sunny_day(), profiles or "2016-05-26"
else:
    net = mofo.read_grid(grid)

if profiles is None:
    series = None
elif isinstance(profiles, datetime.date) or re.fullmatch(r"\d{4}-\d\d-\d\d", str(profiles)):
    series = mofo.Profiles.from_simbench(net, profiles, steps_per_interval=steps_per_interval)
else:
    series = mofo.Profiles(profiles, steps_per_interval, **profile_options)

if flexibility is not None or not states_flexibility(net):
    net = mofo.make_flexible(net, profiles=series, **(flexibility or {}))
    print("Flexibility was added by mofo.make_flexible.")

study = mofo.Study(
    net,
    cost_function,
    profiles=series,
    stored_energy=stored_energy,
    operation_price=operation_price,
    run_control=run_control,
)
print(study)

# %% tags=["hide-input"]
flexible = study.inputs.groupby(["table", "quantity"]).agg(
    units=("start", "size"), now=("start", "sum"), lowest=("min", "sum"), highest=("max", "sum")
)
outputs.table("flexible", flexible)
if series is None and (idle := int((net.sgen.scaling == 0).sum())):
    print(f"{idle} sgens have a scaling of 0, so they produce no active power.")
tidy(flexible)

# %% [markdown]
# ## Over the profiles
#
# We compare OFO with no control, and with the local *droop* of grid codes, in which each inverter
# reacts to its own voltage. Feedback reacts only to what it has measured, so expect a violation for one
# or two steps after a large change in the profiles.
#
# The rest of the report examines one operating point: the interval with the worst violation under no
# control, or else with the highest loading. With no profiles, it is the net as given.

# %% tags=["hide-input"]
point = study
if series is None:
    print("No profiles were given.")
else:
    baseline = uncontrolled(study)
    period = mofo.simulate(study, **settings)
    outputs.run(period, prefix="profiles_")
    show_notes("the run over the profiles", period.notes)
    if period.status == "failed":
        raise RuntimeError(f"the run over the profiles failed: {period.reason}")
    histories = {"no control": baseline}
    if baseline_law and (study.inputs.table == "sgen").any():
        local = mofo.simulate(study, algorithm=baseline_law, plant=plant, record=[])
        if local.status == "failed":
            print(f"The droop is left out, because {local.reason}.")
        else:
            histories["droop"] = local.history
    histories["OFO"] = period.history
    if series.hours is None:
        print("The profiles have no times, so each interval counts as one hour.")
    hours = (series.hours or 1) * len(baseline)
    summed = pd.DataFrame({name: totals(rows, hours) for name, rows in histories.items()})
    summed = summed.reindex(summed.index.union(["shed_load_mwh"], sort=False)).fillna(0.0)
    outputs.table("profiles_totals", summed)
    results["profiles"] = summed.to_dict()
    print(series)
    display(tidy(summed))

    panels = commonest_limits(period.to_net()) | {"curtailed_mw": None}
    if "shed_mw" in period.history:
        panels["shed_mw"] = None
    fig = compare(histories, hours, panels, xlabel="time from the start (h)")
    outputs.figure("profiles", fig)
    before_h, after_h = summed.loc["violation_h", ["no control", "OFO"]]
    curtailed_mwh, shed_mwh = summed.OFO[["curtailed_mwh", "shed_load_mwh"]].round(6)
    plots.show(
        fig,
        caption=f"""Limits are violated for {before_h:.3g} h with no control, and for {after_h:.3g}
        h with OFO. OFO curtails {curtailed_mwh:.3g} MWh of generation and sheds {shed_mwh:.3g} MWh
        of load. Where buses or branches have different limits, the most common one is drawn.""",
        alt="Extreme voltages, highest loading and curtailment over time, with and without OFO.",
    )

    severity = np.maximum(baseline.violation_pu, baseline.violation_percent / 100)
    worst = int((severity if severity.any() else baseline.max_loading_percent).argmax())
    one_interval = mofo.Profiles(series.table.iloc[[worst]], steps + 1, hours=series.hours)
    point = study.replace(profiles=one_interval)
    results["examined_interval"] = str(baseline.index[worst])
    print("The interval examined below:", results["examined_interval"])

# %% [markdown]
# ## Does OFO hold the limits?
#
# Every [limit that the net states](../book/nets.md) counts. A *note* names anything that is left out,
# such as a tap controller.

# %%
run = mofo.simulate(point, steps=steps, **settings)
print(run.reason)
show_notes("the run", run.notes)

# %% tags=["hide-input"]
outputs.run(run)
if run.history.empty:
    raise RuntimeError(run.reason)
before, after = run.violations(0), run.violations()
fig = before_and_after(run.to_net(), run)
outputs.figure("map", fig)


def broken(violations):
    worst = violations.groupby("unit").excess.max()
    sizes = [f"{size:.{4 if unit == 'pu' else 2}f} {unit}" for unit, size in worst.items()]
    if len(violations) > 1:
        return f"{len(violations)} limits are violated, by up to {' and '.join(sizes)}"
    return f"one limit is violated, by {sizes[0]}" if sizes else "all limits hold"


plots.show(
    fig,
    caption=f"Before control, {broken(before)}. At the end, {broken(after)}.",
    alt="Two maps of the grid, before and after control, with voltages and violations marked.",
)

# %% tags=["hide-input"]
if series is None and baseline_law and (study.inputs.table == "sgen").any():
    local = mofo.simulate(study, algorithm=baseline_law, steps=steps, plant=plant)
    results["droop"] = {"status": local.status, "violations": len(local.violations())}
    print(f"With the local droop of grid codes in place of OFO, {broken(local.violations())}.")

# %% [markdown]
# The table lists the worst violations before control, and any that remain. If no set points can hold
# all limits, the controller makes the violations as small as it can.

# %% tags=["hide-input"]
violations = pd.concat({"before": before, "after": after}, names=["when", "element"])
outputs.table("violations", violations)
if violations.empty:
    print("No limit is violated.")
else:
    display(tidy(violations.groupby("when").head(5)))

# %% tags=["hide-input"]
fig = run.plot()
outputs.figure("run", fig)
ending = f" at step {run.settling_step}" if run.status == "settled" else ""
first, last = run.history.iloc[0], run.history.iloc[-1]
plots.show(
    fig,
    caption=f"""The status is *{run.status}*{ending}. The highest loading is
    {first.max_loading_percent:.0f} % at the start and {last.max_loading_percent:.0f} % at the end.
    The voltages lie between {first.min_vm_pu:.3f} and {first.max_vm_pu:.3f} pu at the start, and
    between {last.min_vm_pu:.3f} and {last.max_vm_pu:.3f} pu at the end. $\\lVert \\sigma \\rVert$
    is the length of a move, divided by the gain.""",
    alt="The size of each step, the voltages, the loadings and the inputs, against the step.",
)

# %% [markdown]
# ## What does it curtail?
#
# Each row gives the schedule of one kind of input, and how far the units end below and above it. The
# schedule for reactive power is zero.

# %% tags=["hide-input"]
move = run.inputs.final - run.inputs.schedule
moves = run.inputs.assign(
    below=(-move).clip(0), above=move.clip(0), on_a_bound=move.index.isin(run.exhausted().index)
)
curtailment = moves.groupby(["table", "quantity"])[
    ["schedule", "below", "above", "on_a_bound"]
].sum()
outputs.table("curtailment", curtailment)
tidy(curtailment)

# %% [markdown]
# ## How far from the optimum?
#
# `mofo.optimum` solves the same problem offline, with an exact model of the grid, and checks the
# result with `pandapower.runpp`. The problem is not convex, so this is a local optimum. The *gap*
# of a run is its extra cost, in per cent of the optimal cost.
#
# A run that settles holds the limits, because it measures them. Its [sensitivities](../book/glossary.md#term-Sensitivity) decide the gap. The
# default controller lets them follow the operating point, and the paper keeps them fixed. For comparison,
# the table also has a run with fixed ones, and one that updates them at every step.

# %%
try:
    best = mofo.optimum(point)
    print("Optimum:", best.reason)
    show_notes("the optimum", best.notes)
except (mofo.InputError, RuntimeError) as error:  # too large, or the solver gave up
    best = None
    print(f"No optimum: {error}.")

runs = {"the run above": run}
if best or run.status != "infeasible":  # otherwise slow, with no gap to show for it
    for way in ("fixed", "updated"):
        runs[f"{way} sensitivities"] = mofo.simulate(
            point, steps=steps, sensitivity=way, **settings
        )

# %% tags=["hide-input"]
ends = {name: each.history.iloc[-1] for name, each in runs.items() if len(each.history)}
ends |= {"optimum": best.summary} if best else {}
gap = pd.DataFrame(ends).T[["cost", "violation_pu", "violation_percent"]].astype(float)
reference = gap.cost.iloc[-1]
# A gap needs two points that hold the limits, and a reference cost that is not zero.
held = (gap.violation_pu <= 1e-4) & (gap.violation_percent <= 1e-2)
same = (gap.cost - reference).abs() <= 1e-8
percent = 100 * (gap.cost / reference - 1) if reference > 1e-8 else gap.cost * np.nan
gap["gap_percent"] = percent.mask(same & (reference <= 1e-8), 0.0).where(held & held.iloc[-1])
gap["status"] = pd.Series({name: each.status for name, each in runs.items()})
if best:
    gap.loc["optimum", "status"] = "feasible" if best.feasible else "infeasible"
else:  # a run that has settled with updated sensitivities meets the same optimality conditions
    stand_in = gap.index[-1] != "the run above" and gap.status.iloc[-1] == "settled"
    gap["gap_percent"] = gap.gap_percent if stand_in else np.nan
    if stand_in:
        print("The gap is measured from the run with updated sensitivities.")
if not held.all():
    print("No gap is given where limits are violated: compare the violations.")
outputs.table("gap", gap)
outputs.summary(
    settling_step=run.settling_step,
    status=run.status,
    reason=run.reason,
    violations_before=len(before),
    violations_after=len(after),
    curtailed_mw=run.history.curtailed_mw.iloc[-1],
    shed_load_mw=last.get("shed_mw", 0.0),
    cost=gap.cost.to_dict(),
    gap_percent=gap.gap_percent.to_dict(),
    gap_measured_from=gap.index[-1] if gap.gap_percent.notna().any() else None,
    **results,
)
tidy(gap.assign(cost=gap.cost.map("{:.5g}".format)))
