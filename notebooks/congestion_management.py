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
# # Case I: congestion management
#
# ## What this chapter teaches
#
# A feeder's voltage is too low. The operator wants it back in its band at once, with as little
# disturbance to the customers' schedules as possible. Then a wind plant *trips* (it is suddenly
# disconnected), and the voltage falls again. This is the first case study of
# [Klein-Helmkamp et al. 2025](../book/bibliography.md). You will see:
#
# - how an operator's task becomes a cost and a set of limits;
# - why the limits are restored in one step, while the cost takes many;
# - what momentum does to a loop that rings;
# - when reactive power does the work, and when it cannot.
#
# The [controller](controller.ipynb) chapter derives the control law. The paper does not give its
# units' limits or its weights, so these are ours, and they were **fitted** to show the behaviour
# that the paper describes. The [ledger](reproduction.ipynb) lists them all.
#
# Change a parameter and run the chapter again, by hand or with [papermill](../book/papermill.md).

# %% tags=["parameters"]
alpha = 0.8  # the gain, in (0, 1]
beta = 0.9  # the weight of the newest gradient, in (0, 1]; 1 is no momentum
steps = 50  # the number of updates
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import pandapower
import pandas as pd

import mofo
from mofo import plots
from mofo.outputs import Outputs
from mofo.plots.grid import draw_grid

outputs = Outputs(output_dir, alpha=alpha, beta=beta, steps=steps, solver=solver, plant=plant)

# %% [markdown]
# ## The grid
#
# The CIGRE medium-voltage (MV) benchmark ([CIGRE 2014](../book/bibliography.md)) has two 20 kV
# feeders, each behind its own transformer. Three open switches keep them radial. The long one, on
# the left, has eight small photovoltaic (PV) plants and, at bus 7, a wind plant.

# %%
study = mofo.cases.congestion_management()
trip = study.events[0].step
start = mofo.simulate(study, alpha=alpha, steps=0)  # the grid before any control

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 5))
draw_grid(study.net, ax, vm_pu=start.vm_pu.loc[0], loading_percent=start.loading_percent.loc[0])
outputs.figure("grid", fig)
plots.show(
    fig,
    caption=f"""Before any control, {len(start.violations())} buses of the left feeder are below
    0.95 pu. The lowest is bus {start.vm_pu.loc[0].idxmin()}, at {start.vm_pu.loc[0].min():.3f} pu.
    (Compare the paper's Fig. 2.)""",
    alt="""A map of the CIGRE MV grid. Two feeders hang from one slack bus, white boxes mark the
    three open switches, and triangles mark the buses whose voltage is too low.""",
)

# %% [markdown]
# ## The problem
#
# The inputs $u = (p, q)$ are the active and reactive powers of the left feeder's generators and
# loads. The operator wants each $p$ on its schedule $p^\mathrm{nom}$, and little reactive power:
#
# $$
# \begin{aligned}
# \min_{p,\,q} \quad & \Phi = (p - p^\mathrm{nom})^\top A \, (p - p^\mathrm{nom}) + q^\top B \, q \\
# \text{subject to} \quad & 0.95 \le v \le 1.05 \text{ pu}, \qquad \text{loading} \le 100\,\%, \\
# & p_\mathrm{min} \le p \le p_\mathrm{max}, \qquad q_\mathrm{min} \le q \le q_\mathrm{max}.
# \end{aligned}
# $$
#
# We take $A = B = I$. The voltage $v$ is not in the cost: it is a limit. Nor are the power-flow
# equations anywhere. The grid solves those, and the controller measures the answer.
#
# Here is what can move, summed over each kind of unit. A generator's power counts as fed in and a
# load's as consumed, so more generation or less load lifts the voltage.

# %% tags=["hide-input"]
kinds = study.inputs.table.map({"sgen": "PV plants", "load": "loads"})
kinds[(study.inputs.table == "sgen") & (study.inputs.bus == 7)] = "wind plant"
quantities = study.inputs.quantity.map({"p_mw": "P (MW)", "q_mvar": "Q (Mvar)"})
grouped = study.inputs.groupby([quantities.rename("quantity"), kinds.rename("units")])
grouped[["min", "start", "max"]].sum().round(2).assign(number=grouped.size())

# %% [markdown]
# ## The closed loop
#
# We run the loop with no momentum ($\beta = 1$) and with the chapter's own $\beta$. Row 0 of a run
# is the grid before any control, and row $k$ is measured after $k$ updates. The wind plant is gone
# from row 24 on. The controller is told so, but gets no warning.

# %%
settings = {"alpha": alpha, "steps": steps, "solver": solver, "plant": plant}
runs = {b: mofo.simulate(study, beta=b, **settings) for b in (1, beta)}
run = runs[beta]
print("status:", run.status)

# %% tags=["hide-input"]
last = run.history.index[-1]
phases = {"from the start": (0, min(trip - 1, last))}
if last >= trip:
    phases["from the trip"] = (trip, last)


def steps_to_clear(run, first, last):
    """Count the steps from row `first` until the voltages stay in their band, to 1e-4 pu."""
    broken = run.history.violation_pu.loc[first:last] > 1e-4
    return None if broken.iloc[-1] else int(broken[::-1].cummax().sum())


def in_words(verb, count):
    return (
        f"does not {verb} in time"
        if count is None
        else f"{verb}s in {count} step{'s' * (count != 1)}"
    )


def mark_trip(ax):
    if last >= trip:
        ax.axvline(trip, color=plots.COLOURS["grey"], linestyle=":", linewidth=1)


fig, axes = plots.figure(1, len(runs), sharey=True, squeeze=False)
for ax, (weight, each) in zip(axes[0], runs.items(), strict=True):
    ax.plot(each.vm_pu[list(range(3, 12))], color=plots.COLOURS["sky"], linewidth=0.8)
    ax.plot([], color=plots.COLOURS["sky"], linewidth=0.8, label="buses 3 to 11")
    ax.plot(each.history.min_vm_pu, ".-", color=plots.COLOURS["blue"], label="lowest")
    ax.axhline(0.95, color=plots.COLOURS["vermillion"], linestyle="--", linewidth=1, label="limit")
    mark_trip(ax)
    ax.set(title=rf"$\beta = {weight:g}$", xlabel="step $k$")
axes[0, 0].set_ylabel("voltage (pu)")
fig.legend(
    handles=ax.get_legend_handles_labels()[0], loc="outside lower center", ncols=3, frameon=False
)
cleared = {name: steps_to_clear(run, *rows) for name, rows in phases.items()}
outputs.figure("voltages", fig)
plots.show(
    fig,
    caption=rf"With $\alpha = {alpha:g}$ and $\beta = {beta:g}$, the lowest voltage "
    + ", and ".join(f"{in_words('recover', count)} {name}" for name, count in cleared.items())
    + ". The dotted line is the trip." * (last >= trip)
    + " (Compare the paper's Fig. 3.)",
    alt="""The left feeder's voltages against the step, one panel for each beta, with the lower
    limit dashed and the wind plant's trip dotted.""",
)

# %% [markdown]
# ### Limits come back at once
#
# The projection allows only moves $\Delta u$ whose *predicted* voltages, $v_k + H \Delta u$, lie in
# the band. If $v_k$ is outside it, staying put is not allowed, however small the gain. What remains
# of a violation in the next row is the error of that linear prediction. So "in one step" needs a
# tolerance, and ours is $10^{-4}$ pu. These are the lowest voltages around each event:

# %% tags=["hide-input"]
rows = [
    first + later for first, end in phases.values() for later in range(4) if first + later <= end
]
lowest = {f"β = {weight:g}": each.history.min_vm_pu.reindex(rows) for weight, each in runs.items()}
pd.DataFrame(lowest).T.round(5).rename_axis(columns="lowest voltage (pu) in row")

# %% [markdown]
# ### The cost takes longer, and may ring
#
# Take one input that is clear of its bounds while no voltage limit binds, such as the wind plant's
# $q$ before the trip. Its gradient is $2q$, so without momentum
#
# $$
# q_{k+1} = q_k - 2\alpha \, q_k = (1 - 2\alpha) \, q_k .
# $$
#
# For $\alpha > 1/2$ the factor is negative: every step overshoots, and the voltages ring with it,
# in a zigzag. Two gradients in a row then have opposite signs, so mixing in a little of the old one
# shortens the step. That is all that momentum does here. Too much of it starts a slower oscillation
# of its own, as the [stability](stability.ipynb) chapter shows.
#
# To compare runs we watch the direction $\sigma = (u_{k+1} - u_k) / \alpha$, which is zero at rest.
# A run has settled once $\lVert\sigma\rVert$ stays in a small band, for at least ten steps, with the
# limits held.


# %% tags=["hide-input"]
def steps_to_settle(run, first, last):
    step = run.settling(start=first, stop=last + 1)
    return None if step is None else step - first


settled = {
    weight: {name: steps_to_settle(each, *rows) for name, rows in phases.items()}
    for weight, each in runs.items()
}
fig, ax = plots.figure(figsize=(7.2, 3))
for (weight, each), style in zip(runs.items(), ("s--", "o-"), strict=False):
    sigma = each.history.sigma.clip(lower=1e-7)
    ax.semilogy(sigma, style, markersize=3.5, linewidth=1, label=rf"$\beta = {weight:g}$")
ax.axhspan(1e-6, study.band, color=plots.COLOURS["green"], alpha=0.12, label="settling band")
mark_trip(ax)
ax.set(xlabel="step $k$", ylabel=r"$\|\sigma\|$ (MW, Mvar)", ylim=(1e-6, None))
ax.legend(frameon=False, loc="upper right")
outputs.figure("settling", fig)
plots.show(
    fig,
    caption=" ".join(
        f"{name.capitalize()}, "
        + " and ".join(rf"$\beta = {b:g}$ {in_words('settle', settled[b][name])}" for b in runs)
        + "."
        for name in phases
    ),
    alt="The length of the direction sigma against the step, on a logarithmic axis, for each beta.",
)

# %% [markdown]
# After the trip the limits leave the controller little choice. The generators' $q$ go to their
# bounds and the voltage limit fixes how much load must go, so there is little left to ring.
#
# ## Who does the work?
#
# The paper reports that the controller uses mainly reactive power, and keeps the active power near
# its schedule. Here are the units in the run at the chapter's own $\beta$.

# %% tags=["hide-input"]
colours = {"wind plant": "blue", "PV plants": "green", "loads": "orange"}
fig, axes = plots.figure(2, 2, sharex=True, figsize=(7.2, 4.6))
for row, (quantity, name) in zip(
    axes, quantities.groupby(study.inputs.quantity).first().items(), strict=True
):
    for kind, colour in colours.items():
        ax = row[int(kind == "loads")]
        powers = run.delivered.loc[:, (kinds == kind) & (study.inputs.quantity == quantity)]
        ax.plot(powers, color=plots.COLOURS[colour], linewidth=1.1)[0].set_label(kind)
    row[0].set_ylabel(f"{name}, fed in")
    row[1].set_ylabel(f"{name}, consumed")
for ax in axes.flat:
    mark_trip(ax)
axes[0, 0].legend(frameon=False, loc="center right")
axes[0, 0].set_title("generators")
axes[0, 1].set_title("loads")
for ax in axes[1]:
    ax.set_xlabel("step $k$")

moves = {
    name: run.delivered.loc[end] - run.delivered.loc[first] for name, (first, end) in phases.items()
}
moved = pd.DataFrame(moves).abs().groupby(quantities).sum()
outputs.figure("units", fig)
plots.show(
    fig,
    caption=" ".join(
        f"{name.capitalize()}, the controller moves {q:.2f} Mvar and {p:.2f} MW in all."
        for name, (p, q) in moved.items()
    )
    + " (Compare the paper's Fig. 4.)",
    alt="Four panels: the active and the reactive power of each generator and each load, by step.",
)

# %% [markdown]
# A megawatt and a megavar need not lift the voltage equally. For a fair share we go back to the
# start of each phase, apply only the changes in Q or only those in P, and solve the AC power flow.

# %% tags=["hide-input"]
net = run.to_net()


def lowest_voltage(powers):
    for unit in study.inputs.itertuples():
        net[unit.table].at[unit.element, unit.quantity] = powers[unit.Index]
    pandapower.runpp(net, numba=False)
    return net.res_bus.vm_pu.min()


def lifts(name):
    before = run.delivered.loc[phases[name][0]]
    base, reactive = lowest_voltage(before), study.inputs.quantity == "q_mvar"
    by_q = lowest_voltage(before + moves[name] * reactive) - base
    by_p = lowest_voltage(before + moves[name] * ~reactive) - base
    size = abs(by_q) + abs(by_p)
    share = 100 * abs(by_q) / size if size > 1e-9 else float("nan")
    return {"lift by Q (pu)": by_q, "lift by P (pu)": by_p, "share of Q (%)": share}


work = pd.DataFrame({name: lifts(name) for name in phases}).T
work.round(4).round({"share of Q (%)": 0}) + 0.0

# %% [markdown]
# Before the trip the cost and the voltage want the same thing. The generators and the loads both
# start by absorbing reactive power, and pulling that towards zero lowers the cost *and* lifts the
# voltage. Given time, it takes the loads' Q to its lower bound. The trip then removes the one large
# source of reactive power, and what the small PV plants cannot supply has to come from shedding
# load. With $A = B$, any preference for Q comes from what the units have to offer, not from the cost.

# %% tags=["remove-cell"]
outputs.run(run)
outputs.run(runs[1], prefix="no_momentum_")
outputs.table("work", work.rename_axis("phase"))
outputs.summary(
    settling_step=run.settling_step,
    status=run.status,
    reason=run.reason,
    steps_to_clear=cleared,
    steps_to_settle=settled[beta],
    steps_to_settle_without_momentum=settled[1],
)

# %% [markdown]
# ## What to remember
#
# - The projection looks after the limits and the gradient looks after the cost. A violation that
#   the units can cure goes in one step, up to the linearisation error, whatever the gain.
# - A gain that overshoots makes the loop ring, and a little momentum damps that. Where nothing
#   overshoots, there is nothing to damp.
# - Reactive power does the work only while there is some to be had.
#
# ## Exercises
#
# ### Exercise 1: predict the ringing
#
# The wind plant starts at $q_0 = -0.3$ Mvar. With $\alpha = 0.8$ and $B = G = I$, work out $q_1$,
# $q_2$ and $q_3$ by hand for $\beta = 1$ and for $\beta = 0.9$. The first step has no old gradient,
# and uses the new one alone. Compare with the run on the AC grid.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The law is $q_{k+1} = q_k - 1.6\,(\beta q_k + (1 - \beta)\, q_{k-1})$, with $q_{-1} = q_0$. For
# $\beta = 1$ each value is $-0.6$ times the last: $0.18$, $-0.108$, $0.0648$. For $\beta = 0.9$ it
# is $q_{k+1} = -0.44\, q_k - 0.16\, q_{k-1}$: $0.18$, $-0.0312$, $-0.0151$. The grid does not enter,
# because this cost does not depend on the measurements and no voltage limit binds.

# %% tags=["hide-cell"]
for weight in (1, 0.9):
    wind_q = mofo.simulate(study, alpha=0.8, beta=weight, steps=3).delivered["sgen.8.q_mvar"]
    print(f"β = {weight}:", wind_q.round(4).tolist())

# %% [markdown]
# ### Exercise 2: projection or gradient?
#
# The paper credits the projection with the one-step recovery. Test that. Widen the voltage limits
# until the controller ignores them, and compare the lowest voltage in rows 1 and 25 at
# $\alpha = 0.8$ and at $\alpha = 0.05$.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# At the large gain the first recovery needs no voltage limit: the gradient happens to point the
# right way, and the step is long. At the small gain, and after the trip at either gain, only the
# projection restores the band.

# %% tags=["hide-cell"]
import copy

blind = copy.deepcopy(study.net)
blind.bus["min_vm_pu"] = 0.5
studies = {"enforced": study, "ignored": study.replace(net=blind)}
mofo.sweep(
    studies,
    alpha=[0.8, 0.05],
    steps=25,
    measure=lambda run: {f"row {k} (pu)": run.history.min_vm_pu[k] for k in (1, 25)},
)[["study", "alpha", "row 1 (pu)", "row 25 (pu)"]].round(3)

# %% [markdown]
# ### Exercise 3: does momentum always help?
#
# We chose $A = B = I$ so that the loop rings at the paper's gain. Keep $\alpha = 0.8$, scale both
# weights by 0.5, 0.7, 1 and 1.2, and compare $\beta = 1$ with $\beta = 0.9$ before the trip. Explain
# the pattern from the factor $1 - 2\alpha B$.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The factor is $0.2$, $-0.12$, $-0.6$ and $-0.92$. Near zero the plain loop is already almost
# perfect, and an old gradient only slows it. The nearer the factor is to $-1$, the more momentum
# gains. Its advantage in this case study is a result of the weights that we chose.


# %% tags=["hide-cell"]
def weighted(weight):
    return mofo.cases.congestion_management(p_weight=weight, q_weight=weight, trip_step=None)


table = mofo.sweep(weighted, weight=[0.5, 0.7, 1, 1.2], alpha=0.8, beta=[1, 0.9], steps=150)
table.pivot(index="weight", columns="beta", values=["settling_step"])
