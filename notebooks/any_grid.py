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
# # OFO on any grid
#
# You have a grid whose voltages are too low and whose transformer is overloaded. Can Online Feedback
# Optimization (OFO) repair it, and how would you know that the result is good? In this guide, three lines run the
# controller, and three questions check it. Then we run a whole day, against today's local control.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from functools import cache

import numpy as np
import pandas as pd

import mofo
from mofo import plots
from mofo.cases.grids import simbench_sunny_day
from mofo.day import totals, uncontrolled
from mofo.outputs import Outputs
from mofo.plots.day import compare
from mofo.plots.grid import before_and_after

outputs = Outputs(output_dir)

# %% [markdown]
# ## Three lines
#
# A *net* is pandapower's description of a grid. `read_grid` [reads one](../book/grid_files.md) from a
# file, or takes it by its name from pandapower's collection. We take the CIGRE medium-voltage grid.
#
# This net does not say what the controller may change, so `make_flexible` adds
# [limits for the units](../book/flexibility.md). The net has no generators. So each load may *shed*,
# or give up, at most half of its active power.
#
# A `Study` joins the net to a cost, and `simulate` runs the loop. The cost is that of
# [Case I](congestion_management.ipynb): the sum of the squared deviations from the
# [schedule](../book/glossary.md#term-Schedule). We give no gains, so mofo [chooses them](tuning.ipynb).

# %%
cigre = mofo.read_grid("create_cigre_network_mv")
study = mofo.Study(mofo.make_flexible(cigre), mofo.FollowSchedule())
run = mofo.simulate(study, steps=30)
print(run.status)

# %% tags=["hide-input"]
fig = before_and_after(run.to_net(), run)
outputs.figure("map", fig)
first, last = run.history.iloc[0], run.history.iloc[-1]
plots.show(
    fig,
    caption=f"""OFO sheds {last.shed_mw:.2f} MW of load. That lifts the lowest voltage from
    {first.min_vm_pu:.3f} pu to its limit of {last.min_vm_pu:.3f} pu. The highest loading falls from
    {first.max_loading_percent:.0f} % to {last.max_loading_percent:.0f} %.""",
    alt="Two maps of the grid, before and after control, with voltages and violations marked.",
)

# %% [markdown]
# ## Checking the result
#
# Ask three questions of every run.
#
# 1. Do the limits hold? `run.violations()` lists each limit of the net that is violated at the end.
# 2. Was anything left out, such as a tap controller? Then `run.notes` [says so](../book/nets.md).
# 3. Could the cost be lower? `mofo.optimum` solves the same problem offline, with an exact model of the
#    grid. The *gap* of a run is its extra cost, in per cent of the optimal cost.

# %%
best = mofo.optimum(study)
gap_percent = 100 * (run.history.cost.iloc[-1] / best.cost - 1)
print(
    f"{len(run.violations())} violations, {len(run.notes)} notes, a gap of {abs(gap_percent):.2f} %"
)

# %% [markdown]
# The limits hold because the controller measures them. The gap depends on how exact its
# [sensitivities](../book/glossary.md#term-Sensitivity) are.
# [Your own grid](your_grid.ipynb) writes these checks as a report, for the grid that you name.
#
# ## A sunny day
#
# At noon, the solar roofs of a village make more power than its transformer can export. How little can
# we curtail, with no forecast?
#
# The village is `1-LV-rural1--2-sw`, a low-voltage grid of SimBench
# ([Meinecke et al. 2020](../book/bibliography.md#meinecke2020)), on the day when its solar power peaks. We
# leave out its batteries, set its tap to neutral, and use voltage limits of ±5 %, where the data set has
# ±10 %. Each solar plant may be curtailed, and may use reactive power up to a third of its rating.
#
# The [*profiles*](../book/profiles.md) give each load, and each plant's available power, for every quarter
# of an hour. The controller takes 15 steps in each such *interval*, which is one step a minute.

# %%
net = simbench_sunny_day()
profiles = mofo.Profiles.from_simbench(net, "2016-05-26", steps_per_interval=15)
village = mofo.Study(mofo.make_flexible(net), mofo.FollowSchedule(), profiles=profiles)
solar_kw, rating_kva = 1e3 * net.sgen.p_mw.sum(), 1e3 * net.trafo.sn_mva.sum()
print(f"{solar_kw:.0f} kW of solar plants, behind a transformer of {rating_kva:.0f} kVA")

# %% [markdown]
# We run the day in four ways.
#
# - With **no control**, every plant delivers all its available power, and no reactive power.
# - With a **Q(V) [droop](../book/glossary.md#term-Droop)**, each inverter sets its reactive power Q from its
#   own voltage V. Ours starts to absorb at 1.02 pu, and absorbs its maximum at 1.05 pu. It never curtails.
# - **OFO** measures every voltage and branch flow, and sets the active and reactive power of all plants.
# - The **optimum** of each interval knows every load, and acts with no delay. No real controller can.


# %%
@cache  # so that the exercises repeat no run
def ofo_day(margin_pu=0.0, margin_percent=0.0):
    aiming = village.replace(margin_pu=margin_pu, margin_percent=margin_percent)
    return mofo.simulate(aiming).history


free = uncontrolled(village)
# Where no limit is violated, the schedule itself is the optimum.
optimal = [
    mofo.optimum(village, interval=at).summary if row.violation_pu or row.violation_percent else row
    for at, (_, row) in enumerate(free.iterrows())
]
droop = mofo.Droop(q_pu=(0.95, 0.98, 1.02, 1.05), p_pu=None, gain=0.5)
days = {
    "no control": free,
    "Q(V) droop": mofo.simulate(village, algorithm=droop).history,
    "OFO": ofo_day(),
    "optimum": pd.DataFrame(optimal, free.index),
}

# %% tags=["hide-input"]
fig = compare(days, 24, {"max_vm_pu": 1.05, "max_loading_percent": 100, "curtailed_mw": None})
peak = {name: day.max_loading_percent.max() for name, day in days.items()}
outputs.figure("comparison", fig)
plots.show(
    fig,
    caption=f"""The droop holds the voltage limit, but it raises the transformer's peak loading from
    {peak["no control"]:.0f} % to {peak["Q(V) droop"]:.0f} %. OFO stays close to the optimum, apart
    from short spikes when the profiles change.""",
    alt="""Three panels over 24 hours: highest voltage, highest loading and curtailed power, for no
    control, droop, OFO and the optimum.""",
)


# %% tags=["hide-input"]
def score(days):
    total = pd.DataFrame({name: totals(day, hours=24) for name, day in days.items()}).T
    table = {
        "any violation (min)": (60 * total.violation_h).round().astype(int),
        "overvoltage (min)": (60 * total.voltage_violation_h).round().astype(int),
        "overload (min)": (60 * total.overload_h).round().astype(int),
        "worst overload (%)": total.worst_violation_percent.round(1),
        "curtailed (kWh)": (1e3 * total.curtailed_mwh).round(1),
    }
    return pd.DataFrame(table)


outputs.table("scores", score(days).rename_axis("method"))
outputs.table("history", days["OFO"])
outputs.summary(
    settling_step=run.settling_step,
    status=run.status,
    gap_percent=gap_percent,
    totals={name: totals(day, hours=24) for name, day in days.items()},
)
score(days)

# %% [markdown]
# A limit counts as violated when it is exceeded by more than $10^{-4}$ pu, or by more than 0.01 %
# of a branch's rating.
#
# The droop removes the overvoltage, which it can measure. But an inverter cannot tell from its own
# voltage that the transformer is overloaded, and the reactive power that it absorbs adds to the
# transformer's current. To curtail just enough, a controller needs a measurement at the transformer.
#
# OFO curtails about as much as the optimum, and its violations are short and small. It reacts only to
# what it has measured. So when the load drops or the sun rises at the start of an interval, a limit can be
# violated for a step or two. These data put a whole quarter of an hour's change into one jump.
#
# ## What to remember
#
# - To run OFO on a grid, read the net, make it flexible, give it a cost, and simulate.
# - The measurements hold the limits. The sensitivities decide how close the cost is to the optimum.
# - With profiles, the optimum keeps moving. OFO follows it, one or two steps behind.
# - A local droop needs no communication. It cannot see an overload, and can make it worse.
#
# ## Exercises
#
# ### Exercise 1: too little flexibility
#
# On the CIGRE medium-voltage grid, `"create_cigre_network_mv"`, let each load shed at most 10 % of
# its power. Which limits remain violated? Does OFO end with the same violations as the optimum?
#
# Define your study as `tight`. Define `still_violated`, a list of the labels that `violations()` gives at
# the end, and set `same_as_optimum` to `True` or `False`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The voltages of buses 3 to 11 stay below their lower limit, by up to 0.02 pu. OFO and the optimum
# end with the same violations, because both minimise the sum of their squares. If even the optimum
# violates a limit, tuning will not help. The grid needs more flexibility.

# %% tags=["solution"]
tight = mofo.Study(mofo.make_flexible(cigre, loads=0.1), mofo.FollowSchedule())
remaining = {
    "OFO": mofo.simulate(tight, steps=30).violations().excess,
    "optimum": mofo.optimum(tight).violations().excess,
}
still_violated, same_as_optimum = list(remaining["OFO"].index), True
pd.DataFrame(remaining).round(4).rename_axis(columns="beyond the limit (pu)")

# %% tags=["check"]
assert not isinstance(same_as_optimum, str), "Write same_as_optimum with no quotation marks."
loads = tight.inputs.query("table == 'load' and quantity == 'p_mw'")
assert len(tight.net.bus) == 15 and len(loads), "tight must be the CIGRE grid, with flexible loads."
assert np.allclose(loads["min"], 0.9 * loads.start), "Each load must be able to shed 10 %."
left = mofo.simulate(tight, steps=30).violations().excess
assert set(still_violated) == set(left.index), "still_violated differs from the end of the run."
apart = left.sub(mofo.optimum(tight).violations().excess, fill_value=0).abs().max()
assert same_as_optimum == (apart < 1e-3), "same_as_optimum: compare the two tables of violations."
print("Correct: these limits remain violated.")

# %% [markdown]
# ### Exercise 2: a margin
#
# In the village, make OFO aim inside the limits, with `ofo_day(0.001, margin_percent)`.
# The first margin is for the voltages, and the second for the loadings.
# Which margin removes the overloads, and how much energy does it cost?
#
# Define `safe_margin`, the smallest such `margin_percent` in steps of 0.5. Define `margin_cost_kwh`, the
# energy that it curtails beyond OFO with no margin.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The margin must cover each rise of a loading that starts near the limit. So it is about the worst
# overload with no margin: 5 % is not quite enough, and 5.5 % is. That curtails about 48 kWh more,
# because it applies in every minute in which a limit binds. One minute of overvoltage
# remains. In that minute, the rising sun lifts the voltage by more than its margin.

# %% tags=["solution"]
with_margin = {f"margin {percent} %": ofo_day(0.001, percent) for percent in (5, 5.5)}
scores = score(with_margin | {"no margin": days["OFO"]})
curtailed = scores["curtailed (kWh)"]
safe_margin, margin_cost_kwh = 5.5, curtailed["margin 5.5 %"] - curtailed["no margin"]
scores

# %% tags=["check"]
assert safe_margin >= 0.5, "Give safe_margin in per cent, as for margin_percent."
yours, smaller = (totals(ofo_day(0.001, each), 24) for each in (safe_margin, safe_margin - 0.5))
assert yours.overload_h == 0, f"A branch is still overloaded for {60 * yours.overload_h:.0f} min."
assert smaller.overload_h > 0, "A smaller margin removes the overloads too."
lost_mwh = yours.curtailed_mwh - totals(days["OFO"], hours=24).curtailed_mwh
assert abs(margin_cost_kwh - 1e3 * lost_mwh) < 1, "safe_margin is right, but its cost is not."
print("Correct: the smallest safe margin, and its cost.")

# %% [markdown]
# ### Exercise 3: a fixed cap
#
# With no communication at all, an operator can limit every plant to a fixed share of its rated
# power. Find the highest such *cap*, in whole per cent, that avoids all violations. Compare the
# curtailed energy with that of OFO.
#
# Define `highest_cap`, in per cent.

# %% [markdown] tags=["solution"]
# **Solution**
#
# A cap is a lower `max_p_mw`, with no control. The highest cap with no violation is 41 %. It must
# suit the worst interval, so it also curtails when the grid could carry more. It loses about 50 kWh
# more than OFO with no margin, which has short violations. That is about the same loss as OFO with
# the margin of Exercise 2. Both the cap and the margin were chosen with this day's profiles known.

# %% tags=["solution"]
capped = {}
for share in (0.42, 0.41):
    limited = mofo.make_flexible(net)
    limited.sgen["max_p_mw"] = share * limited.sgen.p_mw
    capped[f"cap at {100 * share:.0f} %"] = uncontrolled(village.replace(net=limited))
highest_cap = 41
score(capped | {"OFO": days["OFO"]})


# %% tags=["check"]
def violated_minutes(cap):
    table = profiles.table.copy()
    for unit, rated in net.sgen.p_mw.items():
        table[f"sgen.{unit}.p_mw"] = table[f"sgen.{unit}.p_mw"].clip(upper=cap / 100 * rated)
    return 60 * totals(uncontrolled(village.replace(profiles=mofo.Profiles(table))), 24).violation_h


assert violated_minutes(highest_cap) == 0, "With this cap, a limit is still violated."
assert violated_minutes(highest_cap + 1) > 0, "A higher cap is safe too. Give it in per cent."
print("Correct: one per cent more would violate a limit.")
