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
# # Your own objective
#
# Your feeder is inside its limits, but its lines turn energy into heat, and the grid above charges you for
# reactive power. The paper's controller minimises neither. Do you need a new one?
#
# No. In this guide, a new objective takes about ten lines, and the loop stays the same. With the generators' prices as
# its objective, it even reaches the cost of an
# [optimal power flow](../book/glossary.md#term-Optimal-power-flow-OPF) on six standard grids.

# %% tags=["parameters"]
loss_weight = 20.0  # in the sum of objectives
free_mvar = 12.0  # the reactive power that the grid above supplies with no fee
cases = ["case9", "case14", "case6ww", "case24_ieee_rts", "case30", "case39"]  # grids with costs
steps = 30
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import copy
import logging
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

import mofo
from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(
    output_dir, loss_weight=loss_weight, free_mvar=free_mvar, cases=cases, steps=steps
)
# pandapower's optimal power flow comments on the age and the set points of its own test cases.
logging.getLogger("pandapower").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", "tap_dependency_table")

# %% [markdown]
# ## The gradient is all that counts
#
# Online Feedback Optimization (OFO) sees an objective $\Phi(u, y)$ only through the total gradient
#
# $$
# g = \nabla_u \Phi + H^\top \nabla_y \Phi,
# $$
#
# where $u$ holds the inputs, $y$ the measured outputs, and $H$ the sensitivity of $y$ to $u$. So any
# smooth function of the inputs and the measurements will do. `mofo` has these:
#
# | Objective | $\Phi$ | Measured in |
# |---|---|---|
# | `FollowSchedule()` | The squared deviations from the schedule | MVA² |
# | `TrackInterface(...)` | The squared distance from a target | MVA² |
# | `Losses()` | The power lost in lines and transformers | MW |
# | `TrackVoltage(vm_pu)` | The squared deviations of the bus voltages from `vm_pu` | pu² |
# | `Prices()` | The costs that the net states in its table `poly_cost` | € per hour |
#
# You can add them, and multiply each by a weight. The terms have different physical units, so a weight
# has one too.
#
# ## One line, by hand
#
# Take the line of [the chapter on sensitivities](sensitivities.ipynb#one-line-by-hand), with the resistance
# $r = 0.04$ pu per MW. At its end, a load draws $p_d = 0.5$ MW and $q_d = 0.4$ Mvar, and an inverter
# supplies the reactive power $q$. At a voltage of 1 pu, the line's losses in MW are
#
# $$
# \ell = r \bigl(p_d^2 + (q_d - q)^2\bigr).
# $$
#
# The losses are least at $q = q_d$, where no reactive power flows in the line. But reactive power
# also has a cost in the inverter. With $\Phi = q^2 + \omega \ell$ and a weight $\omega$, the derivative is zero
# at
#
# $$
# q^\star = \frac{\omega r}{1 + \omega r}\, q_d.
# $$

# %%
line = pp.create_empty_network()
slack, end = pp.create_buses(line, 2, vn_kv=10)
pp.create_ext_grid(line, slack)
pp.create_line_from_parameters(line, slack, end, 10, 0.4, 0.2, c_nf_per_km=0, max_i_ka=0.2)
pp.create_load(line, end, p_mw=0.5, q_mvar=0.4)
pp.create_sgen(line, end, p_mw=0, controllable=True, min_q_mvar=-1, max_q_mvar=1)

rows = {}
for w in (5, 25, 100):
    run = mofo.simulate(mofo.Study(line, mofo.FollowSchedule() + w * mofo.Losses()), steps=20)
    by_hand = 0.04 * w / (1 + 0.04 * w) * 0.4
    rows[w] = {"by hand (Mvar)": by_hand, "OFO (Mvar)": run.set_points["sgen.0.q_mvar"].iloc[-1]}
pd.DataFrame(rows).T.rename_axis("weight").round(3)

# %% [markdown]
# OFO supplies a little more than the formula says. The true voltage is below 1 pu, so the current and
# the losses are larger. Reactive power also raises that voltage, which lowers the losses again.
#
# The controller is not given the load. It computes the losses and their gradient from the measured
# voltages and branch currents.
#
# ## A medium-voltage grid
#
# We use the grid of [Case I](congestion_management.ipynb), with all its units in service and with equal weights on P and Q.
# It starts outside its limits. Each objective must remove the violations, and then uses the remaining freedom in
# its own way.

# %%
base = mofo.cases.congestion_management(trip_step=None)
objectives = {
    "schedule": mofo.FollowSchedule(),
    "losses": mofo.Losses(),
    "voltage": mofo.TrackVoltage(vm_pu=1.0),
    "schedule and losses": mofo.FollowSchedule() + loss_weight * mofo.Losses(),
}
studies = {name: base.replace(objective=objective) for name, objective in objectives.items()}
runs = {name: mofo.simulate(study, steps=steps) for name, study in studies.items()}

# %% tags=["hide-input"]


def deviation(run):
    """The length of the vector of all inputs' deviations from their schedule, in MVA."""
    return np.linalg.norm(run.inputs.final - run.inputs.schedule)


compared = pd.DataFrame(
    {
        name: {
            "losses (kW)": 1e3 * run.history.losses_mw.iloc[-1],
            "lowest voltage (pu)": run.history.min_vm_pu.iloc[-1],
            "off schedule (MVA)": deviation(run),
            "above the optimum (%)": 100
            * (run.history.cost.iloc[-1] / mofo.optimum(studies[name]).cost - 1),
        }
        for name, run in runs.items()
    }
).T
outputs.table("objectives", compared)
compared.round(dict(zip(compared, (0, 3, 2, 2), strict=True))) + 0.0

# %% [markdown]
# The last column compares each run with `mofo.optimum`, which solves the same problem offline with an
# exact model. No run was given any settings. `mofo` takes the metric $G$ from the objective's
# curvature, as in [Tuning](tuning.ipynb).
#
# `Losses` and `TrackVoltage` have no term for the schedule, so they move the units further. A weighted
# sum chooses a point between two aims. The figure shows four such points.

# %% tags=["hide-input"]
weights = [0, 2, 5, 20]
swept = [
    mofo.simulate(base.replace(objective=mofo.FollowSchedule() + w * mofo.Losses()), steps=20)
    for w in weights
]
moved = np.array([deviation(run) for run in swept])
lost_kw = np.array([1e3 * run.history.losses_mw.iloc[-1] for run in swept])
fig, ax = plots.figure()
ax.plot(moved, lost_kw, marker="o", color=plots.COLOURS["blue"])
for at in range(len(weights)):
    label, point = rf"$\omega$ = {weights[at]}", (moved[at], lost_kw[at])
    ax.annotate(label, point, xytext=(4, 6), textcoords="offset points")
ax.set(xlabel="distance from the schedule (MVA)", ylabel="losses (kW)")
ax.margins(0.15)
outputs.figure("trade_off", fig)
plots.show(
    fig,
    caption=rf"""The end points for weights $\omega$ from 0 to {weights[-1]} on the losses. From $\omega = 0$
    to $\omega = {weights[2]}$, the losses fall by {lost_kw[0] - lost_kw[2]:.0f} kW. From there to
    $\omega = {weights[-1]}$, they fall by only {lost_kw[2] - lost_kw[-1]:.0f} kW more.""",
    alt="Losses against the distance from the schedule, as a falling curve with a dot for each weight.",
)

# %% [markdown]
# ## An objective of your own
#
# Suppose that the grid above charges a fee for the reactive power that we draw beyond a free amount.
# An objective names the `signals` that it needs. Its `value` and its `gradient` are functions of the
# array `z` of those signals.


# %%
class ReactiveFee:
    signals = ["ext_grid.0.q_mvar"]

    def value(self, z):
        return 5 * max(z[0] - free_mvar, 0) ** 2

    def gradient(self, z):
        return [10 * max(z[0] - free_mvar, 0)]


with_fee = base.replace(objective=mofo.FollowSchedule() + ReactiveFee())
runs["schedule and fee"] = mofo.simulate(with_fee, steps=steps)
for name in ("schedule", "schedule and fee"):
    print(f"{name}: {runs[name].to_net().res_ext_grid.q_mvar[0]:.2f} Mvar from the grid above")
print(f"cost: {runs['schedule and fee'].history.cost.iloc[-1]:.2f} by OFO", end=", ")
print(f"{mofo.optimum(with_fee).cost:.2f} at the optimum")

# %% [markdown]
# The fee is a cost and not a limit, so the import falls but stays a little above the free amount.
#
# A signal can be any input, a bus voltage, a branch current, or the power of an `ext_grid` or a `gen`.
# [Parts of your own](../book/parts.md#the-names-of-signals) lists the names. Squaring the excess
# keeps the gradient continuous. A fee that is linear in the excess has a corner, at which a gradient
# step jumps from side to side. To give your own objective a weight, multiply inside it, as the 5 does
# here.
#
# ## Prices in a transmission grid
#
# *Optimal power flow* (OPF) is the classic problem of running the cheapest generators within all limits.
# The cost of generator $i$ is a polynomial in its active power $p_i$, with the coefficients $c_{0,i}$,
# $c_{1,i}$ and $c_{2,i}$:
#
# $$
# \Phi = \sum_i c_{0,i} + c_{1,i}\, p_i + c_{2,i}\, p_i^2 .
# $$
#
# Three things differ from a distribution grid.
#
# - A large generator holds the voltage of its bus. Its inputs are $p$ and that *voltage set point*.
# - Its reactive power then follows from the grid. So it is an output, and its limits are grid limits.
# - One generator is the [slack](../book/glossary.md#term-Slack), and supplies whatever the others do not. Its active power is an output
#   too. It has a price and limits.
#
# `make_flexible(net, voltages=True)` sets up all three.

# %%
read_case = cache(mofo.read_grid)
priced = {
    name: mofo.Study(mofo.make_flexible(read_case(name), voltages=True), mofo.Prices())
    for name in ([cases] if isinstance(cases, str) else cases)
}
dispatched = {
    name: mofo.simulate(study, steps=steps, safeguard=False) for name, study in priced.items()
}
first = next(iter(priced))
priced[first].inputs[["start", "min", "max"]].assign(end=dispatched[first].inputs.final).round(3)

# %% [markdown]
# ## An independent check
#
# Does the controller find the optimum? These grids are pandapower's versions of the test cases of MATPOWER
# ([Zimmerman et al. 2011](../book/bibliography.md#zimmerman2011)), whose own OPF gives the costs
# 5,296.69 for `case9` and 8,081.53 for `case14`. The table gives the difference from these two published
# costs. For the other grids, it gives the difference from pandapower's OPF, `runopp`, on the same net.
#
# The rows with no MATPOWER cost show agreement with a second solver, and not with a published cost.
# pandapower's problem is not always MATPOWER's. For example, it limits a branch's current, where
# MATPOWER limits the apparent power. For that reason, `case6ww` costs a few tenths of a per cent more
# with MATPOWER's own data. `case24_ieee_rts` costs slightly less there, and we have not traced why.
#
# The constants of the default controller's [safeguards](../book/robustness.md#the-safeguards) are fitted. So
# these runs leave the safeguards out.

# %% tags=["hide-input"]
PUBLISHED = {"case9": 5296.69, "case14": 8081.53}


def by_runopp(name):
    net = copy.deepcopy(read_case(name))
    net.ext_grid["controllable"] = True  # or its voltage is fixed
    try:
        pp.runopp(net, numba=False)
    except pp.OPFNotConverged:
        return np.nan
    return net.res_cost


costs = pd.DataFrame(
    {
        name: {
            "MATPOWER": PUBLISHED.get(name, np.nan),
            "runopp": by_runopp(name),
            "OFO": run.history.cost.iloc[-1],
        }
        for name, run in dispatched.items()
    }
).T
costs["difference (%)"] = 100 * (costs.OFO / costs.MATPOWER.fillna(costs.runopp) - 1)
costs["limits held"] = [run.violations().empty for run in dispatched.values()]
outputs.table("costs", costs)
shown = {name: costs[name].map("{:,.2f}".format) for name in costs.columns[:3]}
shown["difference (%)"] = costs["difference (%)"].abs().map("{:.3f}".format)
costs.assign(**shown).replace("nan", "")

# %% tags=["hide-input"]
fig, ax = plots.figure()
close, held = [], []
for (name, run), style in zip(dispatched.items(), ["-", "--", "-.", ":"] * 9, strict=False):
    reference = costs.loc[name, ["MATPOWER", "runopp", "OFO"]].dropna().iloc[0]
    off = 100 * (run.history.cost / reference - 1).abs()
    broken = (run.history.violation_pu > 1e-4) | (run.history.violation_percent > 1e-2)
    close.append(max(off.index[off > 0.1], default=-1) + 1)
    held.append(max(off.index[broken], default=-1) + 1)
    ax.semilogy(off.clip(1e-4), style, label=name)
ax.axhline(0.1, color=plots.COLOURS["grey"], linewidth=0.8)
ax.set(xlabel="step $k$", ylabel="difference from the\noptimal cost (%)", xlim=(0, min(steps, 10)))
ax.xaxis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10])
ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
outputs.figure("costs", fig)
plots.show(
    fig,
    caption=f"""The grey line marks 0.1 %. All runs stay below it from step {max(close)} on, and hold
    all limits from step {max(held)} on. Differences below 0.0001 % are drawn at that value.""",
    alt="The difference from the optimal cost against the step, on a log axis, for each case.",
)

# %% [markdown]
# Early steps can break a limit, because the linear model is not exact for a large move. An OPF has no
# such steps, since it applies only its final result. In exchange, it needs the value of every load.

# %% tags=["remove-cell"]
within = np.ceil(1e3 * costs["difference (%)"].abs()) / 1e3  # rounded up
plots.glue("largest_opf_difference", f"{within.max():.3f}")
plots.glue("largest_published_difference", f"{within[costs.MATPOWER.notna()].max():.3f}")
outputs.summary(objectives=compared.T.to_dict(), costs=costs.T.to_dict())

# %% [markdown]
# ## What to remember
#
# - The controller sees an objective only through its gradient. A new objective needs no new loop.
# - A weight says how much of one aim is worth one unit of the other. Sweep it to see what each aim
#   costs the other.
# - With voltage set points as inputs, and the generators' limits as grid limits, OFO solves the
#   optimal power flow by feedback.
#
# ## Exercises
#
# ### Exercise 1: half of the reactive power
#
# On the single line, which weight $\omega$ makes the inverter supply half of the load's reactive power by
# the formula? Is the weight that OFO needs larger or smaller? Define `weight_by_hand`, and
# `weight_for_ofo` to within 2 %.

# %% [markdown] tags=["solution"]
# **Solution**
#
# $q^\star = q_d / 2$ needs $\omega r = 1$, so $\omega = 25$. OFO supplies more than the formula at each weight,
# so it needs a smaller one. A root search finds it.

# %% tags=["solution"]
from scipy.optimize import brentq


def supplied(w):
    study = mofo.Study(line, mofo.FollowSchedule() + w * mofo.Losses())
    return mofo.simulate(study, steps=10).set_points["sgen.0.q_mvar"].iloc[-1]


weight_by_hand = 1 / 0.04
weight_for_ofo = brentq(lambda w: supplied(w) - 0.2, 10, 30, xtol=0.05)
print(f"{weight_by_hand:.0f} by hand, {weight_for_ofo:.0f} for OFO")

# %% tags=["check"]
trial_q = np.linspace(0, 0.4, 401)
trial_cost = trial_q**2 + weight_by_hand * 0.04 * (0.4 - trial_q) ** 2
assert abs(trial_q[trial_cost.argmin()] - 0.2) < 0.002, (
    "weight_by_hand: solve the formula for the weight."
)
tried = mofo.Study(line, mofo.FollowSchedule() + weight_for_ofo * mofo.Losses())
tried_q = mofo.simulate(tried, steps=10).set_points["sgen.0.q_mvar"].iloc[-1]
assert abs(tried_q - 0.2) < 0.0025, (
    f"With weight_for_ofo, the inverter supplies {tried_q:.3f} Mvar."
)
print("Correct: both weights give 0.2 Mvar.")

# %% [markdown]
# ### Exercise 2: what are the voltage set points worth?
#
# Run `case9` once with the voltage set points as inputs and once with
# them fixed at the net's 1 pu. Why does a higher voltage save money? Define `run_free` and
# `run_fixed`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The same power needs less current at a higher voltage, so the losses are lower. The controller
# raises the voltages until some reach their limit of 1.1 pu. Its cost then
# equals MATPOWER's to the last digit.

# %% tags=["solution"]
run_free, run_fixed = (
    mofo.simulate(
        mofo.Study(mofo.make_flexible(read_case("case9"), voltages=free), mofo.Prices()),
        steps=20,
    )
    for free in (True, False)
)
ends = {"free": run_free.history.iloc[-1], "fixed": run_fixed.history.iloc[-1]}
pd.DataFrame(ends).T[["cost", "losses_mw", "max_vm_pu"]].astype(float).round(2)

# %% tags=["check"]
assert "gen.0.vm_pu" in run_free.inputs.index, "run_free needs make_flexible(voltages=True)."
assert "gen.0.vm_pu" not in run_fixed.inputs.index, "In run_fixed, the voltages are no inputs."
assert abs(run_free.history.cost.iloc[-1] - PUBLISHED["case9"]) < 0.006, (
    "run_free does not end at MATPOWER's cost. Is its objective Prices()?"
)
assert 0 < run_fixed.history.cost.iloc[-1] - PUBLISHED["case9"] < 50, "run_fixed needs Prices()."
print("Correct: the voltage set points lower the cost.")

# %% [markdown]
# ### Exercise 3: two equal voltages
#
# Buses 6 and 11 of the medium-voltage grid are two ends of one feeder. Write an
# objective that makes their voltages equal. Define `equal_voltages`, an object that can be the
# objective of `base`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Take $\Phi = (v_6 - v_{11})^2$. A constant factor does not matter when it is the only term, because
# $G$ grows with it. The two voltages meet at the lower limit.


# %% tags=["solution"]
class EqualVoltages:
    signals = ["bus.6.vm_pu", "bus.11.vm_pu"]

    def value(self, z):
        return (z[0] - z[1]) ** 2

    def gradient(self, z):
        return [2 * (z[0] - z[1]), -2 * (z[0] - z[1])]


equal_voltages = EqualVoltages()
mofo.simulate(base.replace(objective=equal_voltages), steps=40).vm_pu[[6, 11]].iloc[[0, -1]].round(
    4
)

# %% tags=["check"]
tried = mofo.simulate(base.replace(objective=equal_voltages), steps=40)
apart = abs(tried.vm_pu[6] - tried.vm_pu[11])
assert apart.iloc[-1] < 0.02 * apart[0], f"The voltages end {apart.iloc[-1]:.5f} pu apart."
assert tried.history.cost.iloc[-1] < tried.history.cost[0], "The value must fall as they meet."
print("Correct: the two voltages meet.")
