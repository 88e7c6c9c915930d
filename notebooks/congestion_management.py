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
# You operate a 20 kV [feeder](../book/glossary.md#term-Feeder), and its voltage is too low. You can
# change the power of 20 generators and loads, but your customers want to keep their
# [schedules](../book/glossary.md#term-Schedule). Soon your largest generator, a wind plant, will
# [trip](../book/glossary.md#term-Trip), and the voltage will fall again. How fast can you bring it
# back, and at what cost?
#
# The [controller](controller.ipynb) needs one step each time, and leaves the schedules almost
# untouched. This is the first case study of
# [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025momentum). The paper does not
# give its start, its units' limits or its weights. We [fitted](reproduction.ipynb#what-we-fitted) this
# [set-up](../book/glossary.md#term-Set-up) to the paper's words. If you
# [rerun the chapter](../book/papermill.md) with another `setup`, the figures change, but the text does
# not.

# %% tags=["parameters"]
alpha = 0.8  # the gain, in (0, 1]
beta = 0.9  # the weight of the newest gradient, in (0, 1]; 1 is no momentum
setup = {}  # keywords of mofo.cases.congestion_management, such as {"trip_unit": "load.3"}
steps = 50  # the length of each run
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import copy
import json

import numpy as np
import pandapower
import pandas as pd

import mofo
from mofo import plots
from mofo.cases import congestion_management
from mofo.outputs import Outputs
from mofo.plots import COLOURS
from mofo.plots.grid import draw_grid

settings = {"steps": steps, "solver": solver, "plant": plant}
outputs = Outputs(
    output_dir, setup_of=congestion_management, alpha=alpha, beta=beta, setup=setup, **settings
)

# %% [markdown]
# ## The grid
#
# The [CIGRE](../book/glossary.md#term-CIGRE) medium-voltage benchmark
# ([CIGRE 2014](../book/bibliography.md#cigre2014)) has two feeders, each behind its own transformer.
# The long one has eight small photovoltaic (PV) plants, eleven loads, and a wind plant of 1.5 MW at bus
# 7. The voltage limits are 0.95 and 1.05 [per unit](../book/glossary.md#term-Per-unit-pu) (pu).

# %%
study = congestion_management(**setup)
start = mofo.simulate(study, alpha=alpha, steps=0)  # the grid before any control


# %% tags=["hide-input", "paper-figure-2"]
# Where the lines leave room for a bus's label, in points.
SHIFTS = {1: (-9, 3), 4: (-9, 3), 5: (-9, 3), 8: (2, 9), 9: (0, -11), 10: (0, -11)}


def draw_start(figsize):
    fig, ax = plots.figure(figsize=figsize)
    state = start.vm_pu.loc[0], start.loading_percent.loc[0]
    draw_grid(study.net, ax, *state, labels=False, legend=False, colourbar=False)
    ax.set_aspect("auto")
    places = {bus: json.loads(geo)["coordinates"] for bus, geo in study.net.bus.geo.items()}
    for bus, vm_pu in state[0].items():
        shift = SHIFTS.get(bus, (9, 3))
        ax.annotate(
            f"{bus}: {vm_pu:.3f}" if figsize[0] > 5 else f"{bus}\n{vm_pu:.3f}",
            places[bus],
            shift,
            textcoords="offset points",
            ha={-1: "right", 0: "center", 1: "left"}[np.sign(shift[0])],
            va="top" if shift[1] < 0 else "bottom",
            fontsize=9,
            weight="bold" if vm_pu < 0.95 else "normal",
        )
    arrow = {"arrowstyle": "->", "color": COLOURS["blue"], "shrinkB": 8}
    style = {"textcoords": "offset points", "color": COLOURS["blue"], "weight": "bold"}
    ax.annotate("wind plant", places[7], (14, -34), arrowprops=arrow, **style)
    ax.margins(0.16, 0.06)
    fig.legend(loc="outside lower center", ncols=3 if figsize[0] > 5 else 2, frameon=False)
    return fig


at_start = start.vm_pu.loc[0]
fig = draw_start((7.2, 5))
outputs.figure("grid", fig)
plots.show(
    fig,
    narrow=draw_start((3.5, 5.2)),
    caption=f"""**The paper's Fig. 2.** Each bus has its number and its voltage in pu, before any
    control. The voltage is too low at {(at_start < 0.95).sum()} buses. The lowest is bus
    {at_start.idxmin()}, at {at_start.min():.3f} pu.""",
    alt="""A map of the CIGRE grid. Two feeders hang from one slack bus, an arrow points to the wind
    plant, and triangles mark the buses whose voltage is too low.""",
)

# %% [markdown]
# ## The problem
#
# The inputs are the active powers $p$ and the reactive powers $q$ of the 20 units. The operator
# wants each $p$ on its schedule $p^\mathrm{nom}$, and wants little reactive power:
#
# $$
# \begin{aligned}
# \min_{p,\,q} \quad & \Phi = (p - p^\mathrm{nom})^\top A \, (p - p^\mathrm{nom}) \\
# & \qquad {} + q^\top B \, q \\
# \text{subject to} \quad & v_\mathrm{min} \le v \le v_\mathrm{max}, \\
# & \lvert i \rvert \le i_\mathrm{max}, \\
# & p_\mathrm{min} \le p \le p_\mathrm{max}, \\
# & q_\mathrm{min} \le q \le q_\mathrm{max}.
# \end{aligned}
# \tag{8}
# $$
#
# Here $v$ holds the bus voltages, and $i$ the currents of the lines and transformers, where the
# paper has their powers. The power-flow equations do not appear, because the controller measures
# their solution.
#
# We take $A = 40\,I$ and $B = I$, where $I$ is the identity. So a MW off the schedule costs 40 times
# as much as a Mvar. The controller's [metric](../book/glossary.md#term-Metric) $G$ has the same
# weights. The table gives the start and the bounds, summed over each kind of unit. A generator's
# power is positive when it feeds in, and a load's when it consumes.

# %% tags=["hide-input"]
inputs = study.inputs
kinds = inputs.table.map({"sgen": "PV plants", "load": "loads"}).rename("units")
kinds[(inputs.table == "sgen") & (inputs.bus == 7)] = "wind plant"
quantities = inputs.quantity.map({"p_mw": "P (MW)", "q_mvar": "Q (Mvar)"})
inputs.groupby([quantities, kinds])[["min", "start", "max"]].sum().round(2) + 0.0

# %% [markdown]
# ## The closed loop
#
# We run the loop at the paper's [gain](../book/glossary.md#term-Gain), $\alpha = 0.8$, with
# [momentum](../book/glossary.md#term-Momentum) ($\beta = 0.9$) and without it ($\beta = 1$). The wind
# plant trips at step 24, and the controller learns of it only then. In a third run, the controller has
# no lower voltage limit.
#
# A run has [settled](../book/glossary.md#term-Settling-step) once all limits hold and every later move
# $\Delta u$ of the inputs is shorter than $0.005\,\alpha$, in MW and Mvar.

# %%
runs = {b: mofo.simulate(study, alpha=alpha, beta=b, **settings) for b in (1, beta)}
run = runs[beta]

net = copy.deepcopy(study.net)
net.bus["min_vm_pu"] = 0.0
blind = mofo.simulate(study.replace(net=net), alpha=alpha, beta=beta, **settings)
print("status:", run.status)

# %% tags=["hide-input", "paper-figure-3"]
HELD_PU = 0.0005  # a smaller violation counts as cleared
last = run.history.index[-1]
trip = min([event.step for event in study.events] + [last + 1])
phases = {"from the start": (0, trip - 1), "from the trip": (trip, last)}
phases = {name: (first, end) for name, (first, end) in phases.items() if first <= end}


def steps_to_clear(run, first, end):
    """Count the steps from `first` until the voltages stay within their limits."""
    broken = run.history.violation_pu.loc[first:end] > HELD_PU
    return None if broken.iloc[-1] else int(broken[::-1].cummax().sum())


def steps_to_settle(run, first, end):
    step = run.settling(start=first, stop=end + 1)
    return None if step is None else step - first


def in_words(verb, count):
    if count is None:
        return f"does not {verb} in time"
    if count == 0:
        return f"need not {verb}"
    return f"{verb}s in {count} step{'s' * (count != 1)}"


def label(ax, text, place, colour, shift=(0, 4), **style):
    ax.annotate(text, place, shift, textcoords="offset points", color=colour, fontsize=9, **style)


cleared = {name: steps_to_clear(run, *ends) for name, ends in phases.items()}
settled = {
    b: {name: steps_to_settle(each, *ends) for name, ends in phases.items()}
    for b, each in runs.items()
}
colours = {1: COLOURS["vermillion"], beta: COLOURS["blue"]}
feeder = list(range(3, 12))

fig, (whole, near) = plots.figure(1, 2, figsize=(7.2, 3.6))
for b, each in runs.items():
    lines = whole.plot(each.vm_pu[feeder], color=colours[b], linewidth=0.7)
    lines[0].set_label(rf"$\beta = {b:g}$")
whole.legend(frameon=False, loc="lower right", fontsize=9)
whole.plot(blind.history.min_vm_pu, color=COLOURS["grey"], linestyle=":")
whole.axhline(0.95, color="black", linestyle="--", linewidth=1)
label(whole, "limit", (last, 0.95), "black", (0, -11), ha="right")
end = blind.history.index[-1], blind.history.min_vm_pu.iloc[-1]
label(
    whole, "lowest bus, with\nno voltage limit", end, COLOURS["grey"], (0, -4), ha="right", va="top"
)
if trip <= last:
    text = "trip:\nthe voltage\n" + in_words("recover", cleared["from the trip"]).replace(
        " in", "\nin"
    )
    label(whole, text, (trip, run.history.min_vm_pu[trip]), "black", (-6, 0), ha="right")
whole.set(title="Buses 3 to 11", xlabel="step $k$", ylabel="voltage (pu)")

name, (first, end) = next(iter(phases.items()))
window = slice(first + 1, min(end, first + 16))
bus = runs[1].vm_pu.loc[window, feeder].diff().abs().sum().idxmax()
for (b, each), shift in zip(runs.items(), (-45, 45), strict=False):
    near.plot(each.vm_pu.loc[window, bus], ".-", color=colours[b], linewidth=1.2)
    count = settled[b][name]
    at = min(window.stop, first + max(1, steps if count is None else count), each.vm_pu.index[-1])
    text = rf"$\beta = {b:g}$" + "\n" + in_words("settle", count)
    arrow = {"arrowstyle": "->", "color": colours[b], "relpos": (0.3, float(shift < 0))}
    place = at, each.vm_pu.at[at, bus]
    label(near, text, place, colours[b], (22, shift), ha="center", va="center", arrowprops=arrow)
near.set(title=f"Bus {bus}, enlarged", xlabel="step $k$", ylabel="voltage (pu)")
near.xaxis.get_major_locator().set_params(integer=True)
near.locator_params(axis="y", nbins=4, steps=[1, 2, 5])
outputs.figure("voltages", fig)
plots.show(
    fig,
    caption=rf"**The paper's Fig. 3.** With $\alpha = {alpha:g}$ and $\beta = {beta:g}$, the voltage "
    + ", and ".join(f"{in_words('recover', count)} {name}" for name, count in cleared.items())
    + ". "
    + " ".join(
        f"{name.capitalize()}, "
        + " and ".join(rf"$\beta = {b:g}$ {in_words('settle', settled[b][name])}" for b in runs)
        + "."
        for name in phases
    ),
    alt="""Two panels of voltage against the step. The first has all buses of the feeder, with the
    limit dashed. The second enlarges the first steps at one bus, with a line for each beta.""",
)

# %% [markdown]
# ### The limits are restored in one step
#
# The [projection](../book/glossary.md#term-Projection) allows a move only if the *predicted* voltages,
# $v_k + H \Delta u$, are within their limits. Here $v_k$ is the measurement, and $H$ is the
# [sensitivity](sensitivities.ipynb) of the voltages to the inputs. If $v_k$ is too low, the controller
# must therefore correct it at once, however small the gain is. With no limit in the projection, the
# voltage stays too low.
#
# What remains after that step is the error of the linear prediction, and the next step removes it.
# We count a violation below 0.0005 pu as cleared. The trip also overloads the feeder's transformer
# by 1 %, and the same step clears that. These are the lowest voltages:

# %% tags=["hide-input"]
shown = [k for first, end in phases.values() for k in range(first, min(first + 3, end + 1))]
lowest = {"with the limit": run.history.min_vm_pu, "with no limit": blind.history.min_vm_pu}
pd.DataFrame(lowest).reindex(shown).T.round(4).rename_axis(columns="step")

# %% [markdown]
# ### Momentum damps the oscillation
#
# The limits hold after one step, but the cost needs more steps to reach its minimum. Take the wind
# plant's $q$. The cost's gradient is $2q$, so without momentum, and before the projection corrects it,
#
# $$
# q_{k+1} = q_k - 2\alpha \, q_k = (1 - 2\alpha) \, q_k .
# $$
#
# At $\alpha = 0.8$ the factor is $-0.6$: each step overshoots. The projection holds the lowest
# voltage on its limit, but the wind plant and the loads swing against each other, and the voltage
# at bus 7 follows. Two successive gradients then have opposite signs. So mixing in a little of the
# older one shortens the move, and damps the oscillation. [Stability](stability.ipynb) shows how much
# momentum is best.
#
# After the trip, both runs settle almost at once. The projection picks the shortest move in the metric
# $G$. Since $G$ has the weights of the cost, that move is also the cheapest, and leaves little to
# oscillate.
#
# ## Active or reactive power?
#
# Both raise the voltage of this feeder, but our weights make reactive power the cheaper one.

# %% tags=["hide-input", "paper-figure-4"]
is_p = inputs.quantity == "p_mw"
schedule = inputs.start * is_p
powers = run.delivered.copy()
for event in study.events:  # a unit that has tripped has no schedule to keep
    powers.loc[event.step :, (inputs.table == event.table) & (inputs.element == event.index)] = (
        np.nan
    )
fed_in = (powers - schedule) * inputs.table.map({"sgen": 1, "load": -1})
off_percent = 100 * (fed_in.loc[:, is_p] / schedule[is_p]).abs().max(axis=None)

fig, axes = plots.figure(1, 2, sharey=True, figsize=(7.2, 3.4))
for ax, chosen in zip(axes, (is_p, ~is_p), strict=True):
    for kind, colour in {"wind plant": "blue", "loads": "vermillion", "PV plants": "green"}.items():
        total = fed_in.loc[:, chosen & (kinds == kind)].sum(axis=1, min_count=1).dropna()
        ax.plot(total, color=COLOURS[colour], linewidth=1.4)
        if total.empty:
            continue
        # The lines can lie on one another, so their labels stand around them.
        at = total.index[0 if kind == "wind plant" else -1]
        below = kind == "PV plants" or (kind == "wind plant" and chosen is is_p)
        side = "left" if kind == "wind plant" else "right"
        label(ax, kind, (at, total[at]), COLOURS[colour], (2, -13 if below else 4), ha=side)
    if trip <= last:
        ax.axvline(trip, color=COLOURS["grey"], linestyle=":", linewidth=1)
        label(ax, "trip", (trip, 0.02), "black", (3, 0), xycoords=ax.get_xaxis_transform())
    ax.set_xlabel("step $k$")
    ax.margins(y=0.1)
label(
    axes[0],
    f"each unit stays\nwithin {off_percent:.1f} %\nof its schedule",
    (0, 0),
    "black",
    (0, 8),
)
axes[0].set(title="Active power", ylabel="fed in, above the schedule (MW)")
axes[1].set(title="Reactive power", ylabel="fed in (Mvar)")
axes[1].tick_params(labelleft=True)

moves = {name: (powers.loc[end] - powers.loc[k]).fillna(0) for name, (k, end) in phases.items()}
moved = {name: (move[~is_p].abs().sum(), move[is_p].abs().sum()) for name, move in moves.items()}
outputs.figure("units", fig)
plots.show(
    fig,
    caption=rf"""**The paper's Fig. 4**, for $\beta = {beta:g}$. Each line is the sum over one kind of
    unit, and up raises the voltage. """
    + " ".join(
        f"{name.capitalize()}, the sizes of the moves add up to {q:.2f} Mvar and {p:.3f} MW."
        for name, (q, p) in moved.items()
    ),
    alt="""Two panels on one scale: how far the active and the reactive power of the wind plant, the
    PV plants and the loads are from their schedule, against the step.""",
)

# %% [markdown]
# At the start, the loads consume reactive power and the wind plant supplies it. The cost wants both
# at zero, but then the voltage would be too low. So the units end by supplying a little. After the
# trip, the loads must supply about 1 Mvar, for example from capacitors or inverters of their own.
#
# How far does each kind of power *lift* the lowest voltage? We apply its moves alone.


# %% tags=["hide-input"]
def lowest_voltage(step, move):
    for event in study.events:
        net[event.table].at[event.index, "in_service"] = step < event.step
    for unit, power in zip(inputs.itertuples(), run.delivered.loc[step] + move, strict=True):
        net[unit.table].at[unit.element, unit.quantity] = power
    try:
        pandapower.runpp(net, numba=False)
    except pandapower.LoadflowNotConverged:
        return np.nan
    return net.res_bus.vm_pu.min()


def lifts(step, move):
    by_q, by_p = (lowest_voltage(step, move * m) - lowest_voltage(step, 0) for m in (~is_p, is_p))
    size = abs(by_q) + abs(by_p)
    share = 100 * abs(by_q) / size if size > 1e-9 else np.nan
    return {"lift by Q (pu)": by_q, "lift by P (pu)": by_p, "share of Q (%)": share}


work = pd.DataFrame({name: lifts(phases[name][0], move) for name, move in moves.items()}).T
work.round(4).round({"share of Q (%)": 0}) + 0.0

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
    most_off_schedule_percent=off_percent,
)

# %% [markdown]
# ## What to remember
#
# - The projection keeps the limits. If the units can correct a violation, they do so in one step at
#   any gain, apart from the error of the linear prediction.
# - The gradient lowers the cost. If the gain overshoots, a little momentum damps the oscillation.
# - The weights decide which inputs do the work.
#
# ## Exercises
#
# ### Exercise 1: predict the oscillation
#
# With `slack_vm_pu=1.03`, the grid above supplies a higher voltage, and no limit binds. The wind
# plant starts at $q_0 = 0.6$ Mvar. With $\alpha = 0.8$, work out $q_1$, $q_2$ and $q_3$ by hand. The
# first step has no older gradient, and uses the new one alone.
#
# Define `plain_q` for $\beta = 1$ and `momentum_q` for $\beta = 0.9$: three values each, in Mvar, to
# three decimals.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The law is $q_{k+1} = q_k - 1.6\,(\beta q_k + (1 - \beta)\, q_{k-1})$, with $q_{-1} = q_0$. For
# $\beta = 1$, each value is $-0.6$ times the last. For $\beta = 0.9$, the law is
# $q_{k+1} = -0.44\, q_k - 0.16\, q_{k-1}$. The grid has no effect, because this cost does not depend on
# the measurements.

# %% tags=["solution"]
plain_q, momentum_q = [-0.36, 0.216, -0.130], [-0.36, 0.062, 0.030]

# %% tags=["check"]
unbound = congestion_management(slack_vm_pu=1.03)
for weight, answer in (1, plain_q), (0.9, momentum_q):
    assert len(answer) == 3, "Give three values for each β, without the start."
    wind_q = mofo.simulate(unbound, alpha=0.8, beta=weight, steps=3).delivered["sgen.8.q_mvar"]
    for k, q in enumerate(answer, 1):
        assert abs(q - wind_q[k]) < 1e-3, f"For β = {weight}, q{k} is wrong. The gradient is 2q."
print("Correct: the run on the AC grid takes your steps.")

# %% [markdown]
# ### Exercise 2: the cost or the metric?
#
# Both $A$ and $G$ put a weight of 40 on active power. Lower only $A$, with `p_weight=1`, and let the
# wind plant trip at once, with `trip_step=0`. Use $\alpha = 0.8$ and $\beta = 0.9$. How much load
# is shed after the first move, and how much after 300? Predict which of the two stays small.
#
# Define `shed_at_once` and `shed_at_rest`, in MW, from the column `shed_mw` of the run's `history`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The first move sheds almost nothing, because the projection measures a move with $G$, and $G$ still
# prefers reactive power. Then the gradient slowly trades reactive for active power, which now costs
# the same. The metric decides the path, and the cost decides where it ends.

# %% tags=["solution"]
cheap = congestion_management(p_weight=1, trip_step=0)
shed = mofo.simulate(cheap, alpha=0.8, beta=0.9, steps=300).history.shed_mw
shed_at_once, shed_at_rest = shed[1], shed[300]
print(f"{shed_at_once:.2f} MW at once, and {shed_at_rest:.2f} MW at rest")

# %% tags=["check"]
tried = mofo.simulate(congestion_management(p_weight=1, trip_step=0), alpha=0.8, beta=0.9)
assert abs(shed_at_once - tried.history.shed_mw[1]) < 0.006, "shed_at_once belongs to step 1."
assert abs(shed_at_rest - tried.history.shed_mw[300]) < 0.006, "shed_at_rest belongs to step 300."
print("Correct: the metric decides the first move, and the cost decides the last.")

# %% [markdown]
# ### Exercise 3: does momentum always help?
#
# Keep $\alpha = 0.8$ and $G$. Multiply both `p_weight` and `q_weight` by a scale $c$ of 0.6, 1 and
# 1.2, and compare $\beta = 1$ with $\beta = 0.9$, with `trip_step=None`. Explain the pattern from the
# factor $1 - 2\alpha c$.
#
# Define `momentum_wins`, a list of the scales at which $\beta = 0.9$ settles in fewer steps.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The three factors are $0.04$, $-0.6$ and $-0.92$. With a factor near zero, one step without momentum
# removes almost all of the error, and the older gradient only slows the loop. The nearer the factor is
# to $-1$, the more steps momentum saves.


# %% tags=["solution"]
def scaled(c):
    return congestion_management(p_weight=40 * c, q_weight=c, trip_step=None)


table = mofo.sweep(scaled, c=[0.6, 1, 1.2], alpha=0.8, beta=[1, 0.9], steps=100)
counts = table.pivot(index="c", columns="beta", values="settling_step")
momentum_wins = list(counts.index[counts[0.9] < counts[1]])
counts

# %% tags=["check"]
for scale in 0.6, 1, 1.2:
    rates = mofo.stability.rate(2 * 0.8 * scale, [1, 0.9])
    assert (scale in momentum_wins) == (rates[1] < rates[0]), (
        f"Look again at the scale {scale}. Are the runs long enough for both to settle?"
    )
print("Correct: the rates of the stability chapter predict the same scales.")
