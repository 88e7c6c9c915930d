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
# ## What this chapter teaches
#
# - How to run OFO on any balanced grid, with or without a day of profiles.
# - How to tell whether it holds the limits, what it curtails, and how far from the optimum it ends.
# - What fixed sensitivities cost.
#
# This chapter is a report that writes itself for the grid that you name. Edit the parameters, or
# run it with papermill:
#
# ```sh
# papermill notebooks/your_grid.ipynb report.ipynb \
#     -r grid feeder.json -r profiles day.csv -r output_dir results
# ```
#
# With no `grid`, it reports on the rural feeder and the day of [the next chapter](sunny_day.ipynb).
# [Grids and profiles](../book/grids.md) describes the parameters and the file formats.

# %% tags=["parameters"]
grid = None  # a file, a name in pandapower.networks, or a SimBench code
profiles = None  # a CSV or Excel file or, on a SimBench grid, a day such as "2016-05-26"
profile_options = {}  # for mofo.Profiles, such as {"dayfirst": True}
flexibility = None  # for mofo.make_flexible, such as {"loads": 0.2, "vm_pu": [0.95, 1.05]}
p_weight = 1.0  # the cost's weight on active power, where that on reactive power is 1
alpha = None  # None lets mofo choose the gains
beta = None
steps = 60  # at the operating point that is examined
steps_per_interval = 5  # over the profiles
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import datetime
import inspect
import re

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
    optional=["alpha", "beta"],
    grid=grid,
    profiles=profiles,
    profile_options=profile_options,
    flexibility=flexibility,
    p_weight=p_weight,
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
]:
    arguments = inspect.signature(taker).parameters.values()
    known = [a.name for a in arguments if a.kind is a.KEYWORD_ONLY and a.name != "profiles"]
    if not isinstance(given, dict) or given.keys() - known:
        raise mofo.InputError(f"{name} must be a dict with keys from {known}, not {given!r}")
settings = {"alpha": alpha, "beta": beta, "solver": solver, "plant": plant}
results = {}

# The page spells out what the CSV files keep short.
WORDS = {
    "sgen": "static generators",
    "gen": "generators",
    "load": "loads",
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
    "cost": "cost (MVA²)",
    "violation_pu": "voltage violation (pu)",
    "violation_percent": "overload (%)",
    "gap_percent": "gap (% of the cost)",
}


def tidy(table, decimals=4):
    """Round for display, without a negative zero, and with headings in words."""
    table = table.apply(lambda c: c.round(decimals) + 0.0 if c.dtype.kind == "f" else c)
    return table.rename(index=WORDS, columns=WORDS).rename_axis([None] * table.index.nlevels)


# %% [markdown]
# ## What is flexible
#
# A net that states its units' limits, in pandapower's columns for optimal power flow, is taken at
# its word. Any other gets flexibility from `mofo.make_flexible`: generators may be curtailed and
# give or take reactive power and, if there are no generators, loads may shed up to half. The cost
# is that of [Case I](congestion_management.ipynb): stay near the schedule.
#
# The table sums the powers and limits of each kind of unit. *Static generators* are pandapower's
# `sgen`: plants, such as PV and wind, that set their reactive power and not their voltage.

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

study = mofo.Study(net, mofo.FollowSchedule(p_weight=p_weight), profiles=series)
print(study)

# %% tags=["hide-input"]
flexible = study.inputs.groupby(["table", "quantity"]).agg(
    units=("start", "size"), now=("start", "sum"), lowest=("min", "sum"), highest=("max", "sum")
)
outputs.table("flexible", flexible)
if series is None and (idle := int((net.sgen.scaling == 0).sum())):
    print(f"{idle} sgens have a scaling of 0, so they produce no active power.")
if series is not None:
    ceilings = study.inputs.query("table == 'sgen' and quantity == 'p_mw'")["max"]
    if capped := int((series.labelled({"": net}).max().reindex(ceilings.index) > ceilings).sum()):
        print(f"{capped} sgens' profiles pass their max_p_mw. The excess counts as curtailed.")
tidy(flexible)

# %% [markdown]
# ## Over the profiles
#
# With profiles, the loop runs through all of them, beside the same period with no control. The rest
# of the report then examines the interval that is worst without control. Without profiles, it
# examines the net as it is. Feedback acts only on what it has measured, so expect a limit to be
# passed for a step or two when the profiles jump. [A sunny day](sunny_day.ipynb) looks closer.

# %% tags=["hide-input"]
point = study
if series is None:
    print("No profiles were given.")
else:
    baseline = uncontrolled(study)
    period = mofo.simulate(study, **settings)
    outputs.run(period, prefix="profiles_")
    if period.status == "failed":
        raise RuntimeError(f"the run over the profiles failed: {period.reason}")
    histories = {"no control": baseline, "OFO": period.history}
    if series.hours is None:
        print("The profiles have no times, so each interval counts as one hour.")
    hours = (series.hours or 1) * len(baseline)
    summed = pd.DataFrame({name: totals(rows, hours) for name, rows in histories.items()})
    loads = period.inputs.query("table == 'load' and quantity == 'p_mw'")
    demand = series.labelled({"": net}).reindex(columns=loads.index).fillna(loads.start)
    shed = (demand.to_numpy().repeat(steps_per_interval, 0) - period.delivered[loads.index]).clip(0)
    summed.loc["shed_load_mwh"] = 0.0, hours * shed.sum(axis=1).mean()
    outputs.table("profiles_totals", summed)
    results["profiles"] = summed.to_dict()
    print(series)
    display(tidy(summed, 3))

    panels = dict.fromkeys(["max_vm_pu", "min_vm_pu", "max_loading_percent", "curtailed_mw"])
    fig = compare(histories, hours, panels, xlabel="time from the start (h)")
    outputs.figure("profiles", fig)
    before_h, after_h = summed.loc["violation_h"]
    lost_mwh = summed.OFO.curtailed_mwh + summed.OFO.shed_load_mwh
    plots.show(
        fig,
        caption=f"""Limits are broken for {before_h:.2f} h with no control and {after_h:.2f} h with
        OFO, at the price of {lost_mwh:.3f} MWh curtailed or shed.""",
        alt="Extreme voltages, highest loading and curtailment over time, with and without OFO.",
    )

    severity = np.maximum(baseline.violation_pu, baseline.violation_percent / 100)
    worst = int((severity if severity.any() else baseline.max_loading_percent).argmax())
    point = study.replace(profiles=mofo.Profiles(series.table.iloc[[worst]], steps + 1))
    results["examined_interval"] = str(baseline.index[worst])
    print("The interval examined below:", results["examined_interval"])

# %% [markdown]
# ## Does OFO hold the limits?

# %%
run = mofo.simulate(point, steps=steps, **settings)
print(run.reason, *run.notes, sep="\n")

# %% tags=["hide-input"]
outputs.run(run)
if run.history.empty:
    raise RuntimeError(run.reason)
before, after = run.violations(0), run.violations()
fig = before_and_after(net, run)
outputs.figure("map", fig)


def broken(violations):
    worst = violations.groupby("unit").excess.max()
    sizes = [f"{size:.{4 if unit == 'pu' else 1}f} {unit}" for unit, size in worst.items()]
    if len(violations) > 1:
        return f"{len(violations)} limits are broken, by up to {' and '.join(sizes)}"
    return f"one limit is broken, by {sizes[0]}" if sizes else "all limits hold"


plots.show(
    fig,
    caption=f"Before control, {broken(before)}. At the end, {broken(after)}.",
    alt="Two maps of the grid, before and after control, with voltages and violations marked.",
)

# %% [markdown]
# Here are the worst violations before control, and any that remain. If the limits cannot all be
# held, the controller breaks them as little as it can, and the line above the map names the units
# that are exhausted.

# %% tags=["hide-input"]
violations = pd.concat({"before": before, "after": after}, names=["when", "element"])
outputs.table("violations", violations)
tidy(violations.groupby("when").head(5)) if len(violations) else print("No limit is broken.")

# %% tags=["hide-input"]
fig = run.plot()
outputs.figure("run", fig)
ending = f" at step {run.settling_step}" if run.status == "settled" else ""
first, last = run.history.iloc[0], run.history.iloc[-1]
plots.show(
    fig,
    caption=f"""The run ({run.status}{ending}) takes the highest loading from
    {first.max_loading_percent:.0f} % to {last.max_loading_percent:.0f} %, and the voltages from
    {first.min_vm_pu:.3f}\N{EN DASH}{first.max_vm_pu:.3f} pu to
    {last.min_vm_pu:.3f}\N{EN DASH}{last.max_vm_pu:.3f} pu.""",
    alt="The size of each step, the voltages, the loadings and the inputs, against the step.",
)

# %% [markdown]
# ## What does it curtail?
#
# Each row sums one kind of input: its schedule, and how far the units end below and above it.
# Active power below the schedule is curtailed generation, or shed load. Reactive power is scheduled
# at zero, so the controller removes any that the limits do not need.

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
# `mofo.optimum` solves the same problem offline, with full knowledge of the grid, and checks the
# result with `pandapower.runpp`. It is a local optimum.
#
# The run above linearised the grid once, as the paper does. Feedback still brings it to the limits,
# because it measures them. But it shares the work among the units by sensitivities that are no
# longer exact, so it rests at a slightly dearer point. With `sensitivity="updated"`, its resting
# points satisfy the optimality conditions of the AC problem.

# %%
try:
    best = mofo.optimum(point)
    print("Optimum:", best.reason)
except (mofo.InputError, RuntimeError) as error:  # too large, or the solver gave up
    best = None
    print(f"No optimum: {error}.")

runs = {"fixed sensitivities": run}
if best or run.status != "infeasible":  # otherwise slow, with no gap to show for it
    runs["updated sensitivities"] = mofo.simulate(
        point, steps=steps, sensitivity="updated", **settings
    )

# %% tags=["hide-input"]
ends = {name: each.history.iloc[-1] for name, each in runs.items() if len(each.history)}
ends |= {"optimum": best.summary} if best else {}
gap = pd.DataFrame(ends).T[["cost", "violation_pu", "violation_percent"]].astype(float)
reference = gap.cost.iloc[-1]
# A cost says nothing about a point that breaks limits, and a ratio nothing about a cost of zero.
held = (gap.violation_pu <= 1e-4) & (gap.violation_percent <= 1e-2)
same = (gap.cost - reference).abs() <= 1e-8
percent = 100 * (gap.cost / reference - 1) if reference > 1e-8 else gap.cost * np.nan
gap["gap_percent"] = percent.mask(same & (reference <= 1e-8), 0.0).where(held & held.iloc[-1])
gap["status"] = pd.Series({name: each.status for name, each in runs.items()})
if best:
    gap.loc["optimum", "status"] = "feasible" if best.feasible else "infeasible"
else:  # a run that has settled with updated sensitivities meets the same optimality conditions
    stand_in = gap.index[-1] != "fixed sensitivities" and gap.status.iloc[-1] == "settled"
    gap["gap_percent"] = gap.gap_percent if stand_in else np.nan
    if stand_in:
        print("The gap is measured from the run with updated sensitivities.")
if not held.all():
    print("No gap is given where limits are broken: compare the violations.")
outputs.table("gap", gap)
outputs.summary(
    settling_step=run.settling_step,
    status=run.status,
    reason=run.reason,
    violations_before=len(before),
    violations_after=len(after),
    curtailed_mw=run.history.curtailed_mw.iloc[-1],
    shed_load_mw=curtailment.below.get(("load", "p_mw"), 0.0),
    cost=gap.cost.to_dict(),
    gap_percent=gap.gap_percent.to_dict(),
    gap_measured_from=gap.index[-1] if gap.gap_percent.notna().any() else None,
    **results,
)
tidy(gap.assign(cost=gap.cost.map("{:.5g}".format)))

# %% [markdown]
# ## What to remember
#
# - Three calls do the work: `read_grid`, `make_flexible` and `simulate`.
# - The measurements hold the limits. The sensitivities decide how cheaply.
# - If the optimum is infeasible too, no tuning will help: the grid needs more flexibility.
#
# ## Exercises
#
# ### Exercise 1: too little flexibility
#
# On the CIGRE grid, `"create_cigre_network_mv"`, let the loads shed only 10 %. Which limits remain
# broken? Does OFO find the same compromise as the optimum?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Both break the limits as little as possible, by least squares, so they agree.

# %% tags=["hide-cell"]
cigre = mofo.read_grid("create_cigre_network_mv")
tight = mofo.Study(mofo.make_flexible(cigre, loads=0.1), mofo.FollowSchedule())
remaining = {
    "OFO": mofo.simulate(tight, steps=30).violations().excess,
    "optimum": mofo.optimum(tight).violations().excess,
}
tidy(pd.DataFrame(remaining)).rename_axis(columns="beyond the limit (pu)")

# %% [markdown]
# ### Exercise 2: when fixed sensitivities cost more
#
# On `"case33bw"`, let the loads shed all their power, and raise the lower voltage limit step by
# step. How do you expect the gap of fixed sensitivities to change?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# A tighter limit takes the grid further from the point at which it was linearised, so the
# sensitivities are further off. The gap stays small all the same. Near an optimum the cost is flat
# along the limits, so an error in the sensitivities costs only in second order.

# %% tags=["hide-cell"]
feeder = mofo.read_grid("case33bw")
for lowest in (0.92, 0.94, 0.96):
    shedding = mofo.make_flexible(feeder, loads=1, vm_pu=(lowest, 1.05))
    case = mofo.Study(shedding, mofo.FollowSchedule())
    excess = mofo.simulate(case, steps=30).history.cost.iloc[-1] / mofo.optimum(case).cost - 1
    print(f"limit {lowest} pu: {excess:.4%} above the optimum")
