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
# # A sunny day
#
# ## What this chapter teaches
#
# - How to run OFO over load and PV profiles, where the optimum moves while the loop chases it.
# - What a local Q(V) droop can do, and which limit it cannot see.
# - How to compare controllers by the time spent in violation and the energy curtailed.
#
# ## The grid and the day
#
# The grid is SimBench's rural low-voltage feeder `1-LV-rural1--2-sw`
# ([Meinecke et al. 2020](../book/bibliography.md)), in the scenario with the most PV. The day is
# 26 May 2016, on which its PV output peaks. An extract of both ships with mofo. We make three
# choices of our own: the batteries are left out, the transformer's tap is neutral, and the voltage
# band is ±5 %, tighter than the data set's ±10 %.
#
# Each PV plant may be curtailed, and may give or take reactive power up to what a power factor of
# 0.95 allows at its rated power.

# %%
import numpy as np
import pandas as pd

import mofo
from mofo import plots
from mofo.cases.grids import simbench_sunny_day
from mofo.day import totals, uncontrolled
from mofo.plots.day import compare

net = simbench_sunny_day()
profiles = mofo.Profiles.from_simbench(net, "2016-05-26", steps_per_interval=15)
study = mofo.Study(mofo.make_flexible(net), mofo.FollowSchedule(), profiles=profiles)
print(profiles)
print(f"{1e3 * net.sgen.p_mw.sum():.0f} kW of PV behind {1e3 * net.trafo.sn_mva.sum():.0f} kVA")

# %% tags=["hide-input"]
pv_kw = 1e3 * profiles.table.filter(regex=r"sgen.*p_mw").sum(axis=1)
load_kw = 1e3 * profiles.table.filter(regex=r"load.*p_mw").sum(axis=1)
rating_kva = 1e3 * net.trafo.sn_mva.sum()
fig, ax = plots.figure()
edges = np.linspace(0, 24, len(pv_kw) + 1)
ax.stairs(pv_kw, edges, color=plots.COLOURS["orange"], fill=True, alpha=0.6, label="available PV")
ax.stairs(load_kw, edges, color=plots.COLOURS["blue"], label="load", baseline=None)
ax.axhline(rating_kva, color=plots.COLOURS["vermillion"], lw=0.8, label="transformer rating (kVA)")
ax.set(xlabel="time of day (h)", ylabel="power (kW)", xlim=(0, 24), xticks=range(0, 25, 3))
ax.legend(frameon=False, loc="upper left")
plots.show(
    fig,
    caption=f"""At its peak the PV exceeds the load by {(pv_kw - load_kw).max():.0f} kW, more than
    the transformer can export.""",
    alt="Available PV power and load over 24 hours, with the transformer's rating as a line.",
)

# %% [markdown]
# The profiles change every quarter of an hour, and the controller takes 15 steps in each: one a
# minute. For a flexible PV plant the profile is the power *available*. It is the schedule that the
# objective pulls towards, and it is the upper limit. The plant delivers its set point or what is
# available, whichever is less.
#
# ## Four ways to run the day
#
# **No control.** Every plant delivers all that it can, with no reactive power.

# %%
days = {"no control": uncontrolled(study)}

# %% [markdown]
# **Local Q(V) droop.** Each inverter looks at its own voltage alone. Here it starts to absorb
# reactive power at 1.02 pu and absorbs all that it can at 1.05 pu, and does the mirror image below
# 0.98 pu. It never curtails. Each step goes half of the way to the curve, as an inverter's filter
# would: a steep droop that jumped straight to it could oscillate.


# %%
class Droop:
    gain = 0.5

    def __init__(self, study, start_pu=0.02, full_pu=0.05):
        self.own_bus = study.net.bus.index.get_indexer(study.inputs.bus)
        self.corners = 1 + np.array([-full_pu, -start_pu, start_pu, full_pu])

    def __call__(self, now, memory):
        vm_pu = now.y[self.own_bus]  # with FollowSchedule, y opens with the bus voltages
        on_curve = np.interp(vm_pu, self.corners, [1, 0, 0, -1]) * now.limits.u_max
        return now.u + self.gain * (on_curve - now.u), None


q_only = study.replace(net=mofo.make_flexible(net, curtailment=0))
days["Q(V) droop"] = mofo.simulate(q_only, algorithm=Droop(q_only)).history

# %% [markdown]
# **OFO.** One controller reads every voltage and every branch flow, and sets P and Q. It knows the
# power available now, but it has no forecast and is not told the loads. Its sensitivities are
# computed once, and its gains are those of [`mofo.tune`](tuning.ipynb).

# %%
days["OFO"] = mofo.simulate(study).history

# %% [markdown]
# **The optimum.** For each quarter of an hour, the AC optimum of the same objective. It knows the
# grid and every load exactly, and acts with no delay. No real controller has that, so it is the
# yardstick.

# %%
days["optimum"] = pd.DataFrame(
    mofo.optimum(study, interval=interval).summary for interval in range(len(profiles.table))
)

# %% [markdown]
# ## The comparison

# %% tags=["hide-input"]
fig = compare(days, 24, {"max_vm_pu": 1.05, "max_loading_percent": 100, "curtailed_mw": None})
peak = {name: day.max_loading_percent.max() for name, day in days.items()}
plots.show(
    fig,
    caption=f"""The droop holds the voltage, but raises the transformer's peak loading from
    {peak["no control"]:.0f} % to {peak["Q(V) droop"]:.0f} %. OFO follows the optimum along both
    limits, the horizontal lines.""",
    alt="""Three panels over 24 hours: highest voltage, highest loading and curtailed power, for no
    control, droop, OFO and the optimum.""",
)


# %%
def score(days):
    total = pd.DataFrame({name: totals(day, hours=24) for name, day in days.items()}).T
    table = {
        "any violation (min)": (60 * total.violation_h).round().astype(int),
        "overvoltage (min)": (60 * total.voltage_violation_h).round().astype(int),
        "overload (min)": (60 * total.overload_h).round().astype(int),
        "worst overload (%)": total.worst_violation_percent.round(1),
        "curtailed (kWh)": (1e3 * total.curtailed_mwh).round().astype(int),
    }
    return pd.DataFrame(table)


print(f"available PV energy: {pv_kw.sum() * profiles.hours:.0f} kWh")
score(days)

# %% [markdown]
# A limit counts as violated when it is passed by more than $10^{-4}$ pu, or 0.01 % of a rating.
#
# The droop solves the problem that it can measure. But an overloaded transformer does not show in
# an inverter's voltage, and the reactive power that the droop draws flows through that same
# transformer. Only curtailment can relieve it, and that takes a measurement from elsewhere.
#
# OFO's violations are of another kind: short and small. Feedback acts on what it has measured, so
# when a load drops at the start of an interval, the limit is passed for a step or two. For the
# same reason it curtails a little even in the early morning: each rise in sunshine waits one step
# for a higher set point.

# %% tags=["hide-input"]
ofo = days["OFO"]
minute = ofo.index % profiles.steps_per_interval
violated = (ofo.violation_pu > 1e-4) | (ofo.violation_percent > 1e-2)
best_mw = days["optimum"].curtailed_mw.to_numpy().repeat(profiles.steps_per_interval)
extra_kwh = 1e3 * (ofo.curtailed_mw - best_mw) / 60
fig, (left, right) = plots.figure(1, 2, sharex=True, figsize=(7.2, 2.8))
left.bar(np.unique(minute), violated.groupby(minute).sum())
right.bar(np.unique(minute), extra_kwh.groupby(minute).sum())
left.set(xlabel="minute within the interval", ylabel="time in violation (min)")
right.set(xlabel="minute within the interval", ylabel="curtailed beyond\nthe optimum (kWh)")
left.set_xticks(range(0, 15, 2))
plots.show(
    fig,
    caption=f"""OFO pays just after the profiles jump. The first two minutes of the intervals hold
    {100 * violated[minute < 2].sum() / violated.sum():.0f} % of its time in violation. It curtails
    {extra_kwh[minute == 0].sum():.1f} kWh more than the optimum in their opening minute, and
    {extra_kwh.sum():.1f} kWh more over the whole day.""",
    alt="Two bar charts, of violation time and of extra curtailment, by minute within an interval.",
)

# %% [markdown]
# Both effects owe something to the data: real sunshine does not wait for the quarter hour and
# then jump. Note also what "optimum" means here. It minimises the sum of *squared* deviations,
# which spreads the curtailment over the plants. It does not minimise the energy lost.
#
# ## What to remember
#
# - With profiles, OFO never finishes: it tracks a moving optimum, a step or two behind.
# - A local droop handles voltage with no communication, but cannot see a thermal limit, and can
#   make it worse.
# - Violation time needs its depth beside it. A minute just past a limit and an hour far past it
#   are different things to a transformer.
#
# ## Exercises
#
# ### Exercise 1: a margin
#
# Make OFO aim inside the limits, with `margin_percent` and `margin_pu`. Which margin removes the
# violations, and how much energy does it cost?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The margin must cover the largest disturbance between two steps, which is about the worst
# violation without one. It is paid for in every minute in which the limit binds.

# %% tags=["hide-cell"]
score(
    {
        f"margin {percent} %": mofo.simulate(
            study.replace(margin_percent=percent, margin_pu=0.001)
        ).history
        for percent in (2, 5, 10)
    }
)

# %% [markdown]
# ### Exercise 2: a fixed cap
#
# With no communication at all, an operator can cap every plant at a share of its rated power, all
# day. Find a cap that avoids the overload, and compare the energy lost with OFO's.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# A cap is a lower `max_p_mw`, with no control. It must be set for the worst moment, so it also
# curtails when the grid has room.

# %% tags=["hide-cell"]
capped = {}
for share in (0.5, 0.4, 0.35):
    limited = mofo.make_flexible(net)
    limited.sgen["max_p_mw"] = share * limited.sgen.p_mw
    capped[f"cap at {share:.0%}"] = uncontrolled(study.replace(net=limited))
score(capped | {"OFO": days["OFO"]})

# %% [markdown]
# ### Exercise 3: a slower loop
#
# The link to the inverters allows only one step every five minutes. Predict how the violation
# time and the extra curtailment change, then run it.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Each jump still takes the same number of *steps* to correct, and a step is now five times as
# long. So both should grow about fivefold, and the worst overload should stay as it is.

# %% tags=["hide-cell"]
slow = study.replace(profiles=mofo.Profiles(profiles.table, steps_per_interval=3))
score({"every 5 min": mofo.simulate(slow).history, "every min": ofo, "optimum": days["optimum"]})
