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
# # An imperfect world
#
# ## What this chapter teaches
#
# - What noise, delay, missing measurements, faulty units and a wrong model each do to the loop.
# - Which of them feedback absorbs, and the remedy for those that it does not.
# - How the controller can learn its sensitivities while it runs.
#
# So far every measurement was exact and on time, and every unit obeyed. `simulate` takes a list of
# `imperfections` that change this, and a `seed` for their random numbers. The tables of a run
# always hold what truly happened, not what the controller was shown.
#
# Most of the chapter uses `case33bw`, where loads shed power to hold 0.95 pu, and the default
# settings of [tuning](tuning.ipynb).

# %% tags=["hide-input"]
import copy

import numpy as np
import pandapower
import pandas as pd

import mofo
from mofo import imperfections as imperfect
from mofo import plots
from mofo.cases import feeders


def draw_voltages(runs, ax=None, limit=0.95):
    """Draw each run's lowest voltage."""
    ax = ax or plots.figure()[1]
    for (name, run), marker in zip(runs.items(), "os^D", strict=False):
        ax.plot(run.history.min_vm_pu, marker=marker, markersize=3, linewidth=1.1, label=name)
    ax.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    ax.set(xlabel="step $k$", ylabel="lowest voltage (pu)")
    ax.figure.legend(loc="outside upper center", ncols=len(runs) + 1, frameon=False, fontsize=9)
    return ax


# %% [markdown]
# ## Noise, and a margin
#
# The controller steers the *measured* voltage to the limit, so the true one lands on either side. A
# margin makes it aim inside: `margin_pu` for voltages, and `margin_percent` for loadings.

# %%
feeder = feeders.case33bw()
noise = [imperfect.Noise(vm_pu=0.001)]
runs = {
    "no margin": mofo.simulate(feeder, imperfections=noise, steps=500),
    "margin of 0.002 pu": mofo.simulate(
        feeder.replace(margin_pu=0.002), imperfections=noise, steps=500
    ),
}

# %% tags=["hide-input"]
ax = draw_voltages(runs)
ax.set(xlim=(0, 80), ylim=(0.947, 0.957))
broken = [(run.history.violation_pu[10:] > 0).mean() for run in runs.values()]
cost = [run.history.cost[10:].mean() for run in runs.values()]
plots.show(
    ax.figure,
    caption=f"""A margin of two standard deviations cuts the share of steps below the limit from
    {broken[0]:.0%} to {broken[1]:.0%}, and raises the mean cost by {cost[1] / cost[0] - 1:.0%}.""",
    alt="Two noisy lines of the lowest voltage against the step, around and above the limit.",
)

# %% [markdown]
# Even with no margin, the voltage is more often above the limit than below. Several buses are close
# to it, and the controller heeds whichever reads lowest.
#
# `Noise` also takes `power_mva` for interfaces and `loading_percent` for branches, and
# `SetPointNoise` makes the units miss their set points. A noisy run never comes to rest, so its
# `status` is usually "unsettled". Judge it by its `history`, or ask `Run.settling` for a wider
# band.
#
# ## Delay
#
# With a measurement one step late, the controller does not see its last move, and corrects the same
# violation twice. A lower gain does not stop that, because the projection removes a whole violation
# whatever $\alpha$ is. What helps is to receive the units' power *with* the measurements, and to
# step from there.

# %%
runs = {
    "delay": mofo.simulate(feeder, imperfections=[imperfect.Delay(1)], steps=30),
    "and α = 0.1": mofo.simulate(feeder, alpha=0.1, imperfections=[imperfect.Delay(1)], steps=30),
    "power fed back": mofo.simulate(
        feeder, imperfections=[imperfect.Delay(1, feedback=True)], steps=30
    ),
}

# %% tags=["hide-input"]
plots.show(
    draw_voltages(runs).figure,
    caption=f"""One step of delay makes the loop swing through the limit, and a tenth of the gain
    only makes the swings smaller. With the units' power fed back, it settles at step
    {runs["power fed back"].settling_step}.""",
    alt="Three lines of the lowest voltage against the step; two oscillate and one is flat.",
)

# %% [markdown]
# ## Missing measurements
#
# When a reading is lost, the controller uses the value that it had predicted. That is harmless
# while the grid does not change. A bus with no meter at all is another matter: a limit that is
# never seen is not held. Buses 17 and 32 are the ends of the two long branches.

# %%
cases = {
    "every reading": [],
    "half of them lost": [imperfect.LostMeasurements(0.5)],
    "meters at buses 17 and 32": [imperfect.MeteredBuses([17, 32])],
    "a meter at bus 17": [imperfect.MeteredBuses([17])],
}
for name, imperfections in cases.items():
    run = mofo.simulate(feeder, imperfections=imperfections)
    print(f"{name}: {run.status}, lowest voltage {run.history.min_vm_pu.iloc[-1]:.4f} pu")

# %% [markdown]
# ## Units that do not obey
#
# A slow unit looks like a delay. If the controller takes its set points as delivered, it keeps
# asking for more while the units are still on their way. If it steps from their measured power, a
# lag only slows it down.

# %%
runs = {
    "set points taken as delivered": mofo.simulate(
        feeder, imperfections=[imperfect.Lag(3.0, feedback=False)], steps=40
    ),
    "power fed back": mofo.simulate(feeder, imperfections=[imperfect.Lag(3.0)], steps=40),
}

# %% tags=["hide-input"]
plots.show(
    draw_voltages(runs).figure,
    caption="""With a time constant of three steps, a controller that trusts its set points overshoots
    and rings. One that is fed the measured power approaches the limit smoothly.""",
    alt="Two lines of the lowest voltage against the step; one rings, and one rises to the limit.",
)

# %% [markdown]
# For a unit that trips in silence, measured power alone is a trap. At each step the controller
# finds the unit at zero, asks it for its schedule again, and counts on that to lift the voltage.
# The power never comes, so the violation stays for good. With no feedback of power at all, the
# controller believes that the unit is still on its schedule. It counts only on the *changes* that
# it asks of it, and recovers in a few steps, with a false picture of its reserves.
#
# The cure is to compare. A unit that reads zero against another set point, twice, is declared dead
# and its limits are closed, as if the controller had been told. Here is the wind plant of Case I:

# %%
case_1 = mofo.cases.congestion_management(trip_step=None)
trips = {
    "no feedback": imperfect.SilentTrip(10, "sgen", 8, feedback=False),
    "feedback alone": imperfect.SilentTrip(10, "sgen", 8, detect_after=None),
    "feedback and detection": imperfect.SilentTrip(10, "sgen", 8),
}
runs = {name: mofo.simulate(case_1, imperfections=[trip], steps=30) for name, trip in trips.items()}
runs["told"] = mofo.simulate(mofo.cases.congestion_management(trip_step=10), steps=30)

# %% tags=["hide-input"]
ax = draw_voltages(runs)
ax.set(xlim=(7.5, 20.5))
back = {name: run.settling_step for name, run in runs.items()}
plots.show(
    ax.figure,
    caption=f"""The wind plant trips in row 10. The loop has settled again at step {back["told"]} if it
    is told, {back["feedback and detection"]} with detection and {back["no feedback"]} with no feedback
    at all. With feedback alone it stays at {runs["feedback alone"].history.min_vm_pu.iloc[-1]:.3f}
    pu.""",
    alt="Four lines of the lowest voltage around a trip; three return to the limit and one does not.",
)

# %% [markdown]
# ## A wrong model, and learning a better one
#
# With wrong sensitivities the loop still holds the limits, since it measures them. But it shares
# the work out wrongly, and comes to rest at a higher cost.
#
# The loop itself shows what the grid does: each move $\Delta u$ is followed by a change
# $\Delta y \approx H \Delta u$. `LearnedSensitivity` fits $H$ to these pairs by recursive least
# squares, an idea that [Picallo et al. 2022](../book/bibliography.md) bring to OFO. Each step
# corrects $H$ by what it failed to predict:
#
# $$
# H \leftarrow H + (\Delta y - H \Delta u)\,
# \frac{\Delta u^\top P}{\delta^2 + \Delta u^\top P \Delta u} .
# $$
#
# The matrix $P$ shrinks along directions that have been tried, and moves much smaller than $\delta$
# teach little. A loop at rest tries nothing, so it learns nothing. To learn every unit's effect, it
# must *probe*: add a small, known, random signal to the set points.

# %%
wrong = imperfect.WrongSensitivity(0.8)
probing = imperfect.SetPointNoise(power_mva=0.001, feedback=True)
learned = mofo.LearnedSensitivity()
options = {
    "fixed": {"imperfections": [wrong]},
    "learned": {"imperfections": [wrong], "sensitivity": learned},
    "learned, with probing": {"imperfections": [wrong, probing], "sensitivity": learned},
}
best = mofo.optimum(feeder).cost
excess = {
    name: pd.DataFrame(
        100 * (mofo.simulate(feeder, steps=120, seed=seed, **option).history.cost / best - 1)
        for seed in range(10)
    )
    for name, option in options.items()
}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, table), style in zip(excess.items(), ("-", "--", "-."), strict=True):
    (line,) = ax.plot(table.median()[5:], style, label=name)
    ax.fill_between(
        table.columns[5:],
        table.min()[5:],
        table.max()[5:],
        color=line.get_color(),
        alpha=0.15,
        linewidth=0,
    )
ax.set(xlabel="step $k$", ylabel="cost above the optimum (%)")
fig.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
late = [round(table.iloc[:, -20:].mean(axis=1).median()) for table in excess.values()]
plots.show(
    fig,
    caption=f"""With each sensitivity wrong by up to {wrong.share:.0%}, the cost ends {late[0]}% above the
    optimum. Learning brings that to {late[1]}%, and probing to {late[2]}%. Lines are medians, and bands
    span ten seeds.""",
    alt="Three lines with bands, of the excess cost against the step.",
)

# %% [markdown]
# ## A switched line
#
# A switching operation makes even a perfect model wrong. Close the feeder's five tie lines, and let
# a line near the substation open in row 10. The far buses are then fed the long way round, and
# react much more strongly than the controller thinks. Past twice as strongly, a full correction
# overshoots by more than it corrects.

# %%
meshed = copy.deepcopy(feeder.net)
meshed.line["in_service"] = True
meshed.bus["min_vm_pu"] = 0.96
switched = feeder.replace(net=meshed, events=[mofo.Switch(10, "line", 17, closed=False)])
choices = {"fixed": "fixed", "learned": learned, "updated from a true model": "updated"}
runs = {name: mofo.simulate(switched, sensitivity=way, steps=40) for name, way in choices.items()}

# %% tags=["hide-input"]
ax = draw_voltages(runs, limit=0.96)
ax.set(xlim=(7.5, 30.5))
plots.show(
    ax.figure,
    caption=f"""After the line opens, fixed sensitivities leave the loop {runs["fixed"].status}. Learned
    ones settle it at step {runs["learned"].settling_step}, with no word of the switching. A model that
    is told of it needs until step {runs["updated from a true model"].settling_step}.""",
    alt="Three lines of the lowest voltage after a line opens; one oscillates and two settle.",
)

# %% [markdown]
# Learning has its own weakness. It takes any modest change of the measurements for the effect of
# its last move, so changing loads, noise and delay all mislead it. Its `resolution` sets $\delta$;
# raise it when the measurements are noisy.
#
# ## Inverter ratings
#
# An inverter limits $\sqrt{p^2 + q^2}$, a circle, and a QP takes only straight limits. With
# `inverter_sides`, each generator that has an `sn_mva` is held inside a polygon whose corners lie
# on that circle. It is never overloaded, and with $n$ sides it gives up at most $1 - \cos(\pi / n)$
# of its rating.
#
# To measure that, we ask a battery of 1 MVA for its full rating in 128 directions, one after the
# other, and note how far short it falls.

# %%
net = pandapower.create_empty_network()
slack, bus = pandapower.create_buses(net, 2, vn_kv=20.0)
pandapower.create_ext_grid(net, slack)
pandapower.create_line(net, slack, bus, length_km=0.01, std_type="149-AL1/24-ST1A 20.0")
box = {"min_p_mw": -1.0, "max_p_mw": 1.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
pandapower.create_storage(net, bus, 0.0, max_e_mwh=1.0, sn_mva=1.0, controllable=True, **box)

angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
targets = [mofo.NewTarget(4 * at, np.cos(angle), np.sin(angle)) for at, angle in enumerate(angles)]
battery = mofo.Study(net, mofo.TrackInterface(ext_grid=0, p_mw=1.0, q_mvar=0.0), events=targets)
rows = {}
for sides in (4, 8, 16, 64):
    run = mofo.simulate(battery.replace(inverter_sides=sides), steps=4 * len(angles))
    use = np.linalg.norm(run.delivered[4::4], axis=1)
    rows[f"{sides} sides"] = {
        "1 − cos(π/n) (%)": 100 * (1 - np.cos(np.pi / sides)),
        "largest shortfall (%)": 100 * (1 - use.min()),
        "highest use (%)": 100 * use.max(),
    }
pd.DataFrame(rows).T.round(2)

# %% [markdown]
# ## What to remember
#
# - Feedback absorbs lost readings and a moderately wrong model. Noise needs a margin.
# - A limit that is not measured is not held.
# - Delay and lag make a fast loop ring. Step from the units' measured power.
# - Measured power alone hides a dead unit's share of the work. Compare it with the set point.
# - Sensitivities can be learned, but only along moves that are made.
#
# ## Exercises
#
# ### Exercise 1: how much gain bears a delay?
#
# With a delay of one step and no limit binding, the error obeys
# $e_{k+1} = e_k - \alpha L\, e_{k-1}$. Gauss-Newton has $L \approx 1$. For which $\alpha$ is it
# stable, and which is the fastest? Try Case II.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The roots of $z^2 - z + \alpha$ have the product $\alpha$, so the loop is stable below
# $\alpha = 1$: the full step is exactly on the edge. The larger root is smallest where the two
# meet, at $\alpha = 1/4$.

# %% tags=["hide-cell"]
case_2 = mofo.cases.flexibility_dispatch()
for alpha in (0.1, 0.25, 0.5, 1.0):
    settings = mofo.tune(case_2) | {"alpha": alpha}
    run = mofo.simulate(case_2, **settings, imperfections=[imperfect.Delay(1)])
    print(f"α = {alpha}:", f"{run.settling_step} steps" if run.settling_step else "does not settle")

# %% [markdown]
# ### Exercise 2: everything at once
#
# Give `case33bw` noise, lost readings, a lag and a wrong model together. Which margin keeps the
# true voltage within its limit from step 30 on, in ten seeds out of ten?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Imperfections combine in any order. The lag smooths the noise, and so less margin is needed than
# for noise alone.

# %% tags=["hide-cell"]
everything = [
    imperfect.Noise(vm_pu=0.001),
    imperfect.LostMeasurements(0.2),
    imperfect.Lag(2.0),
    imperfect.WrongSensitivity(0.3),
]
for margin in (0.0, 0.001, 0.002):
    careful = feeder.replace(margin_pu=margin)
    tries = [mofo.simulate(careful, imperfections=everything, steps=100, seed=s) for s in range(10)]
    held = sum(run.history.violation_pu[30:].max() == 0 for run in tries)
    print(f"margin {margin} pu: held in {held} of {len(tries)}")
