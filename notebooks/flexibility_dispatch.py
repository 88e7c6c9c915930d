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
# # Case II: flexibility dispatch
#
# You operate a medium-voltage (MV) grid. It draws 22.8 MW of active power (P) and 8.7 Mvar of
# reactive power (Q) from the high-voltage (HV) grid above it. The HV operator calls, and asks you to
# draw 10 MW and 3 Mvar instead.
#
# No single unit sets that flow. It is the sum of all loads, generators and losses below the
# transformer. You can move 15 [set points](../book/glossary.md#term-Set-point) yourself. Another 42
# lie in the low-voltage (LV) grids of two villages, whose cables and customers you do not know.
#
# This is the second case study of
# [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025momentum). Three feedback
# controllers, one for each grid, meet the call in 18 steps. At the same gain without momentum, they
# never come to rest.
#
# The paper leaves some values open, such as the limits of the units. Our
# [set-up](../book/glossary.md#term-Set-up) is
# [fitted to its step counts](reproduction.ipynb#what-we-fitted). If you
# [rerun the chapter](../book/papermill.md) with other values, the figures change, but the text does
# not.

# %% tags=["parameters"]
alpha = 0.081  # the gain, in (0, 1]
beta = 0.9  # the weight of the newest gradient, in (0, 1]; 1 is no momentum
p_set_mw = 10.0  # the target at the HV/MV transformer
q_set_mvar = 3.0
setup = {}  # keywords of mofo.cases.flexibility_dispatch, such as {"band": 0.05}
fit = "default"  # the entry of mofo.cases.FITS that setup changes
steps = 300  # the length of each run
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import mofo
from mofo import plots
from mofo.errors import one_of
from mofo.outputs import Outputs
from mofo.plots import COLOURS

one_of("fit", fit, mofo.cases.FITS)
target = {"p_set_mw": p_set_mw, "q_set_mvar": q_set_mvar}
settings = {"steps": steps, "solver": solver, "plant": plant}
given = {"alpha": alpha, "beta": beta, **target, "setup": setup, "fit": fit, **settings}
outputs = Outputs(output_dir, setup_of=mofo.cases.flexibility_dispatch, **given)
keywords = mofo.cases.FITS[fit] | target | setup


def label(ax, text, point, offset, colour="black", **style):
    """Write on a figure, at an offset in points. The text extends away from the point."""
    side = {-1: "right", 0: "center", 1: "left"}[np.sign(offset[0])]
    style = {"color": colour, "ha": side, "va": "center", "fontsize": 9.5} | style
    ax.annotate(text, point, offset, textcoords="offset points", **style)


def outcome(run):
    if run.settling_step is not None:
        return f"settles at step {run.settling_step}"
    return {
        "unsettled": "does not settle",
        "stationary off target": "rests off the target",
        "infeasible": "cannot hold the limits",
        "failed": "ends in a failed step",
    }.get(run.status, f"is {run.status}")


def count(run):
    return outcome(run) if run.settling_step is None else f"{run.settling_step} steps"


# %% [markdown]
# ## Three grids, three controllers
#
# The MV grid is the long feeder of [Case I](congestion_management.ipynb), with its transformer. The
# villages, LV 5 and LV 8, are at its buses 5 and 8. They are two copies of a rural grid from SimBench
# ([Meinecke et al. 2020](../book/bibliography.md#meinecke2020)). Each grid meets the one above at a
# transformer, its *point of common coupling* (PCC).
#
# You treat each village as one more flexible load. Its set point is a *request*, which the
# village's own controller then tries to meet. Such a stack of controllers is a
# [cascade](../book/glossary.md#term-Cascade).

# %%
study = mofo.cases.flexibility_dispatch(**keywords)

# %% tags=["hide-input", "paper-figure-5"]
goal = np.array([keywords["p_set_mw"], keywords["q_set_mvar"]])
units = study.inputs[study.inputs.table != "request"]
villages = [layer.name for layer in study.layers]
places = {"HV": (0, 2), "MV": (0, 1)} | dict(zip(villages, [(-1.1, 0), (1.1, 0)], strict=True))
texts = {name: f"{name} controller\n{(units.layer == name).sum()} set points" for name in places}
texts["HV"] = "HV operator"

fig, ax = plots.figure(figsize=(7.2, 3.2))
frame = {"boxstyle": "round,pad=0.6", "facecolor": "#EEF5FA", "edgecolor": "#555555"}
boxes = {n: ax.text(*places[n], texts[n], ha="center", va="center", bbox=frame) for n in places}
down = {"color": COLOURS["blue"], "linestyle": "-"}
up = {"color": COLOURS["vermillion"], "linestyle": "--"}
for above, below in ("HV", "MV"), *(("MV", name) for name in villages):
    for tail, head, style in (above, below, down), (below, above, up):
        ends = {"patchA": boxes[tail].get_bbox_patch(), "patchB": boxes[head].get_bbox_patch()}
        shape = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.2", "linewidth": 1.4}
        ax.annotate("", places[head], places[tail], arrowprops=shape | ends | style)
label(ax, "target:\n{:g} MW, {:g} Mvar".format(*goal), (0, 1.53), (-14, 0), down["color"])
label(ax, "measured\nP and Q", (0, 1.53), (14, 0), up["color"])
label(ax, "requested\nP and Q", (-0.75, 0.62), (-10, 0), down["color"])
label(ax, "measured P and\nQ, and how far\nthey can move", (0.75, 0.68), (10, 0), up["color"])
ax.set(xlim=(-2, 2), ylim=(-0.3, 2.2))
ax.set_axis_off()
outputs.figure("hierarchy", fig)
plots.show(
    fig,
    caption="""**The paper's Fig. 5.** Only powers cross a transformer. No controller knows the cables, the voltages or the
    customers of another.""",
    alt="""A tree of boxes: the HV operator, the MV controller below it, and two LV controllers
    below that. Solid arrows carry requests down and dashed arrows carry measurements up.""",
)

# %% [markdown]
# ## The problem
#
# All three controllers solve the same problem, each in its own grid:
#
# $$
# \begin{aligned}
# \min_{p,\, q} \;\; & \Phi = (p_\mathrm{set} - p_\mathrm{PCC})^2 + (q_\mathrm{set} - q_\mathrm{PCC})^2 \\
# \text{s.t.} \;\; & v_\mathrm{min} \le v \le v_\mathrm{max}, \;\; |i| \le i_\mathrm{max}, \\
# & p_\mathrm{min} \le p \le p_\mathrm{max}, \;\; q_\mathrm{min} \le q \le q_\mathrm{max}.
# \end{aligned}
# \tag{9}
# $$
#
# The cost $\Phi$ is the squared distance between the flow at the PCC and the flow that is asked for.
# The inputs $p$ and $q$ are the set points and the requests, $v$ are the voltages, and $i$ are the
# branch currents. A run has [settled](../book/glossary.md#term-Settling-step) once the MV flow stays
# within 2 kVA of its target, the *settling band*, and all limits hold.
#
# The inputs act on the cost only through the grid. So its gradient $g$ needs the
# [sensitivities](sensitivities.ipynb) $H_\mathrm{PCC}$ of the two flows to the inputs:
#
# $$
# g = 2 H_\mathrm{PCC}^\top
# \begin{pmatrix} p_\mathrm{PCC} - p_\mathrm{set} \\ q_\mathrm{PCC} - q_\mathrm{set} \end{pmatrix} .
# $$
#
# Each step moves the inputs by $-\alpha G^{-1} g$, as far as the limits allow. Here $\alpha$ is the
# [gain](../book/glossary.md#term-Gain). The [metric](../book/glossary.md#term-Metric) $G$ is 1 in the
# MV grid, and 10 in the villages, which therefore move slowly.
#
# One MW less load, anywhere, is about one MW less at the PCC. So every MV unit moves by about $2\alpha$
# times the error, if it is *free*, which means not on one of its bounds. **With $n$ free units, one
# step corrects $2\alpha n$ times the error.**
#
# ## Momentum at a fixed gain
#
# [Momentum](../book/glossary.md#term-Momentum) replaces the gradient $g_k$ of step $k$ by
# $\beta g_k + (1 - \beta)\, g_{k-1}$. A lower $\beta$ is more momentum. The paper first compares three
# values, at $\alpha = 0.05$.

# %%
compared = {b: mofo.simulate(study, alpha=0.05, beta=b, **settings) for b in (1, 0.7, 0.4)}

# %% tags=["hide-input", "paper-figure-6"]
styles = {1: ("vermillion", "o"), 0.7: ("green", "s"), 0.4: ("blue", "D")}
styles = {b: {"color": COLOURS[colour], "marker": shape} for b, (colour, shape) in styles.items()}
paths = {b: each.layers["MV"].interface[["p_mw", "q_mvar"]] for b, each in compared.items()}
start = paths[1].iloc[0]

fig, ax = plots.figure(figsize=(7.2, 3.8))
for row, (b, path) in enumerate(paths.items()):
    ax.plot(*path.loc[1:40].T.to_numpy(), markersize=3.5, linewidth=1, **styles[b])
    second = path.loc[:2].iloc[-1]
    ax.plot(*second, markersize=9, **styles[b])
    offset = (-10, 12) if b == 1 else (11, -8)
    label(ax, f"β = {b}, step 2", second, offset, styles[b]["color"])
    words = f"β = {b}{' (no momentum)' * (b == 1)}: {count(compared[b])}"
    label(ax, words, (0, 1), (10, -12 - 15 * row), styles[b]["color"], xycoords="axes fraction")
shared = paths[1].loc[:1].iloc[-1]
ax.plot(*shared, "ko")
label(ax, "step 1", shared, (-10, 3))
ax.plot(*goal, "kx", markersize=10, markeredgewidth=2)
label(ax, "target", goal, (0, 16), ha="left")
ax.set(xlabel="P drawn from the HV grid (MW)", ylabel="Q drawn (Mvar)")
ax.margins(0.07)
outputs.figure("pq_plane", fig)
plots.show(
    fig,
    caption=f"""**The paper's Fig. 6.** The flow at each step, after the first move from {start.p_mw:.1f} MW and
    {start.q_mvar:.1f} Mvar. The paths part at step 2. """
    + "; ".join(rf"$\beta = {b}$ {outcome(each)}" for b, each in compared.items())
    + ".",
    alt="""The paths of the transformer's flow through the P-Q plane, for three values of beta. They
    start from one point, and a large marker shows where each is at step 2.""",
)

# %% [markdown]
# More momentum gets further in the same number of steps. The first step has no older gradient, so
# all three runs share it. After that, the older gradient is the larger one, because the error is
# shrinking. Mixing it in makes each move longer.
#
# ## The voltages
#
# The voltages are not in the cost, but they have limits: 0.95 and 1.05
# [per unit](../book/glossary.md#term-Per-unit-pu) (pu). At the start, the heavy load pulls the far
# end of the feeder below the lower one.

# %% tags=["hide-input", "paper-figure-7"]
feeder = {b: each.layers["MV"].vm_pu.loc[:10, 1:11] for b, each in compared.items()}
voltages = pd.concat(feeder)
lowest, highest = voltages.min(axis=1), voltages.max(axis=1).groupby("step").max()

fig, ax = plots.figure(figsize=(7.2, 3.6))
ax.fill_between(highest.index, lowest.groupby("step").min(), highest, color="#DDDDDD", linewidth=0)
label(
    ax, "all buses lie in the grey area", (highest.index[-1], highest.iloc[-1]), (-1, 9), "#555555"
)
for at, b in enumerate(compared):
    ax.plot(lowest[b], markersize=3.5, linewidth=1, **styles[b])
    pointer = {"arrowstyle": "-", "color": styles[b]["color"], "linewidth": 0.7, "relpos": (0, 0.5)}
    k = min(2 + at, lowest[b].index[-1])
    words, offset = f"lowest bus, β = {b}", (12, -52 + 14 * at)
    label(ax, words, (k, lowest[b][k]), offset, styles[b]["color"], arrowprops=pointer)
for limit, name in (0.95, "lower limit"), (1.05, "upper limit"):
    ax.axhline(limit, color="black", linestyle="--", linewidth=1)
    label(ax, name, (highest.index[-1], limit), (-1, 8))
ax.set(xlabel="step", ylabel="voltage in the MV feeder (pu)")
ax.margins(0.02, 0.08)
apart = voltages.groupby("step").agg(np.ptp).max(axis=None)
later = pd.concat(each.layers["MV"].vm_pu.loc[1:, 1:11] for each in compared.values())
outputs.figure("voltages", fig)
plots.show(
    fig,
    caption=f"""**The paper's Fig. 7.** The lowest voltage starts at {lowest.iloc[0]:.3f} pu. From step 1 on, all stay between
    {later.min(axis=None):.3f} and {later.max(axis=None):.3f} pu. In the steps shown, the three runs
    differ by at most {apart:.3f} pu.""",
    alt="""The range of the voltages at MV buses 1 to 11 over ten steps, between two limits. Three
    lines show the lowest voltage for each beta.""",
)

# %% [markdown]
# Less load means higher voltages, so the first move brings every bus within its limits, with any
# $\beta$.
#
# ## The fastest setting of the paper
#
# A higher gain makes every move longer too. The paper's fastest
# [setting](../book/glossary.md#term-Setting) has $\alpha = 0.081$, with only a little momentum:
# $\beta = 0.9$.

# %%
run = mofo.simulate(study, alpha=alpha, beta=beta, **settings)
print(f"α = {alpha:g}, β = {beta:g}, settling step: {run.settling_step}")

# %% [markdown]
# Does so little momentum matter? We take it away, once at the same gain, and once at the gain 0.054,
# for which the paper reports 36 steps.

# %%
no_momentum = mofo.simulate(study, alpha=alpha, beta=1, **settings)
cautious = mofo.simulate(study, alpha=0.054, beta=1, **settings)

# %% tags=["hide-input", "front-page"]
band = 1000 * study.band
shown = min(steps, max(100, 2 * (run.settling_step or 0)))
blue, red, grey = COLOURS["blue"], COLOURS["vermillion"], "#666666"
# For each setting: its run, colour and width, where its label stands, and the step that it points to.
lines = {
    (0.054, 1): (cautious, grey, 1.5, (0.3, 0.88), 0.06 * shown),
    (alpha, 1): (no_momentum, red, 1, (0.42, 0.66), 0.85 * shown),
    (alpha, beta): (run, blue, 2.2, (0.02, 0.08), 0.4 * shown),
}
fig, (decay, power) = plots.figure(1, 2, figsize=(7.2, 3.5), width_ratios=(5, 4))
for (gain, weight), (each, colour, width, place, k) in lines.items():
    distance = 1000 * each.history.distance_mva.loc[:shown]
    decay.plot(distance, color=colour, linewidth=width)
    step = each.settling_step
    if step is not None and step <= shown:
        decay.plot(step, band, "o", color=colour, markersize=6, zorder=3)
    law = "momentum" if weight < 1 else "no momentum"
    words = f"{law}, α = {gain:g}:\n{count(each)}"
    visible = distance.loc[:k][distance.cummin().shift(fill_value=band) > band / 20]
    pointer = {"arrowstyle": "-", "color": colour, "linewidth": 0.6}
    style = {"color": colour, "fontsize": 9, "va": "center", "arrowprops": pointer}
    point = visible.index[-1], max(visible.iloc[-1], band / 100)
    decay.annotate(words, point, place, textcoords="axes fraction", **style)
    if each is not cautious:
        drawn = each.layers["MV"].interface.p_mw
        power.plot(drawn, color=colour, linewidth=width**2 / 2)
        if each is run:
            label(power, law, (0.07 * drawn.index[-1], drawn.iloc[-1]), (1, 11), colour)
        else:
            label(power, law, (drawn.index[-1], drawn.tail(4).max()), (-1, 11), colour)
decay.axhspan(band / 100, band, color=COLOURS["green"], alpha=0.12, linewidth=0)
label(decay, "settling band", (distance.index[-1], band), (-1, -9), "#00664B")
decay.set(yscale="log", xlabel="step", ylabel="distance to the target (kVA)", title="The approach")
decay.set_ylim(bottom=band / 100)
decay.yaxis.set_major_formatter("{x:g}")
decay.minorticks_off()
power.set(xlabel="step", ylabel="P drawn from the HV grid (MW)", title="The whole run")
outputs.figure("result", fig)
plots.show(
    fig,
    caption=rf"""The grid is asked to draw {goal[0]:g} MW in place of {start.p_mw:.1f} MW. With
    $\alpha = {alpha:g}$ and $\beta = {beta:g}$, the loop {outcome(run)}. With $\beta = 1$ it
    {outcome(no_momentum)}. With $\beta = 1$ and $\alpha = 0.054$ it {outcome(cautious)}.""",
    alt="""First panel: the distance to the target in three runs, on a logarithmic axis, with a dot where
    a run settles. Second panel: the active power over the whole run, with and without momentum.""",
)

# %% [markdown]
# Without momentum, the loop reaches the settling band, seems to be done, and then swings further
# and further out. To see why, count the MV units whose P is free.


# %% tags=["hide-input"]
def free(inputs, step):
    powers = run.set_points.loc[step, inputs.index]
    return (np.minimum(powers - inputs["min"], inputs["max"] - powers) > 1e-7).sum()


end = run.history.index[-1]
own = units.query("layer == 'MV' and quantity == 'p_mw'")
for k in sorted({min(10, end), end}):
    print(f"step {k}: n = {free(own, k)} of {len(own)}, so 2αn = {2 * alpha * free(own, k):.2f}")

# %% [markdown]
# The first move sends all the small units to their bounds. Only two large loads go on, and each step
# removes about a third of the error. But once the flow passes the target, the gradient changes its
# sign, and all twelve units are free. Each step now corrects 1.94 times the error. Changes in the
# losses add to that, and take it above 2. So each step overshoots by more than the error that it
# was meant to remove.
#
# Momentum stops this. When the error alternates, $g_{k-1} \approx -g_k$, and the mix is
# $0.9\, g_k - 0.1\, g_k = 0.8\, g_k$. That brings the correction back below 2. **Momentum lengthens
# the moves while the error keeps its sign, and shortens them when it alternates.** The second effect
# lets you use a gain that is high enough for a fast approach.
#
# ## Inside the LV grids
#
# When the MV flow settles, the villages have not yet met their requests.

# %% tags=["hide-input", "paper-figure-8"]
moment = end if run.settling_step is None else run.settling_step
flows = {name: 1000 * run.layers[name].interface for name in villages}
gaps = pd.DataFrame({name: flow.distance_mva for name, flow in flows.items()})
last = gaps.loc[moment].round().idxmax()
measured, asked = flows[last][["p_mw", "q_mvar"]], flows[last][["p_set_mw", "q_set_mvar"]]
purple, orange = "#A8477F", "#B87800"

fig, (plane, closing) = plots.figure(1, 2, figsize=(7.2, 3.6), width_ratios=(5, 4))
for path, colour in (measured, purple), (asked.loc[1:], orange):
    points = path.loc[:moment].to_numpy()
    plane.plot(*points.T, ".-", color=colour, linewidth=1, markersize=3)
    if len(points) > 2:  # an arrow along the longest move shows the direction
        k = np.linalg.norm(np.diff(points, axis=0), axis=1).argmax()
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        plane.annotate("", points[k + 1], points[k], arrowprops=arrow | {"mutation_scale": 16})
here, there = measured.loc[moment].to_numpy(), asked.loc[moment].to_numpy()
plane.plot(*np.transpose([here, there]), color="black", linewidth=2.5)
plane.plot(*here, "o", color=purple, markersize=7)
plane.plot(*there, "X", color=orange, markersize=10)
gap = f"gap at step {moment}: {gaps.at[moment, last]:.0f} kVA"
label(plane, gap, (here + there) / 2, (8, -7), fontweight="bold")
label(plane, "measured flow,\nfrom step 0", measured.iloc[0], (-1, -36), purple)
label(plane, "request, from step 1", asked.loc[:1].iloc[-1], (9, 0), orange)
plane.set(xlabel="P drawn by the LV grid (kW)", ylabel="Q drawn (kvar)")
plane.set_title(f"{last} lags behind its request")
plane.margins(0.08)

twins = np.allclose(*gaps.T.to_numpy(), rtol=0.05, atol=0.5)
for name, dashes in [(last, "-")] if twins else zip(villages, ("-", "--"), strict=True):
    closing.plot(gaps[name].loc[1:shown], dashes, color="black", linewidth=1.3)
    point = gaps[name].loc[: shown // 2]
    words = "the same in\nboth villages" if twins else name
    label(closing, words, (len(point), point.iloc[-1]), (1, 16))
if run.settling_step is not None:
    closing.axvline(moment, color=blue, linewidth=1)
    closing.plot(moment, gaps.at[moment, last], "ko")
    words = f"step {moment}: the MV\nflow has settled"
    label(closing, words, (moment, 0.85), (5, 0), blue, xycoords=("data", "axes fraction"))
closing.margins(y=0.12)
closing.set(xlabel="step", ylabel="gap to the request (kVA)", ylim=(0, None))
closing.set_title(
    "The gap closes later" if gaps.at[end, last] < gaps.at[moment, last] / 2 else "The gap"
)
outputs.figure("lv_planes", fig)
inside = units[units.layer == last]
plots.show(
    fig,
    caption=f"""**The paper's Fig. 8.** At step {moment}, {last} is
    {gaps.at[moment, last]:.0f} kVA from its request, and
    {free(inside, moment)} of its {len(inside)} inputs are free. The run ends with a gap of
    {gaps.at[end, last]:.2f} kVA. A negative P is an export.""",
    alt="""First panel: the measured flow of one LV grid and its request in the P-Q plane, with a thick
    line across the gap between them. Second panel: that gap against the step, for both LV grids.""",
)

# %% [markdown]
# The paper sees such a gap too, and explains it by
# [binding limits](../book/glossary.md#term-Binding-limit). Here, too, most of a village's units are on
# their bounds, and the few free ones make only small moves. The gap also closes from the other side:
# the MV controller takes back part of its request for Q.
#
# You need not wait for the villages. Whatever a village has not delivered is part of the error that you
# measure, so your own units supply it. In fact they supply nearly everything:

# %% tags=["hide-input"]
final = run.inputs.loc[units.index]
relief = (final.final - final.start) * np.where(final.table == "sgen", 1, -1)
group = np.select(
    [final.layer != "MV", final.table == "sgen", final.bus == 1],
    ["both villages", "the MV generators", "the two loads at bus 1"],
    "the other MV loads",
)
delivered = relief[final.quantity == "p_mw"].groupby(group[final.quantity == "p_mw"]).sum()
delivered["lower losses"] = drawn.iloc[0] - drawn.iloc[-1] - delivered.sum()
delivered.sort_values(ascending=False).round(2).to_frame("fall in P at the PCC (MW)")

# %% [markdown]
# The loads at bus 1 stand for the other feeders of the substation. A real operator could rarely cut
# them so far, but without them the paper's target is out of reach (Exercise 2).
#
# ## Case II in one page
#
# All the control in this chapter is in `mofo.core`, which needs only NumPy. Here is the cascade
# again, built from the core alone, always for the default values. The folded cell turns the study
# into arrays, and says what each one holds.

# %% tags=["hide-cell"]
# A node is a row of the grid's matrices.
# Z, v_0: the impedance matrix of all three grids, and their complex voltages with no load.
# u_start, s_start, v_start: the inputs, the complex powers fed in and the voltages at the start.
# B: the power that each input feeds in at each node, per MW or Mvar.
# is_unit: False for the requests, which feed nothing in.
# pcc, Y_pcc: the node of each PCC, and the matrix from the voltages to the currents there.
# buses, Y_rated: the node of each bus, and the matrix to each branch's current over its rating.
# parts: for each layer, its entries of the inputs u and the outputs y, its limits and its G.
import pandapower

is_default = keywords == {"p_set_mw": 10, "q_set_mvar": 3}
papers = study if is_default else mofo.cases.flexibility_dispatch()
net = mofo.simulate(papers, alpha=0.081, steps=0).to_net()
pandapower.runpp(net, numba=False)
model = net._ppc["internal"]  # pandapower's matrices; its nodes include the ends of open lines
Y, Y_branch = (model["baseMVA"] * model[name].toarray() for name in ("Ybus", "Yf"))
buses = net._pd2ppc_lookups["bus"][net.bus.index]

not_slack = np.delete(np.arange(len(Y)), model["ref"])
Z = np.zeros_like(Y)
Z[np.ix_(not_slack, not_slack)] = np.linalg.inv(Y[np.ix_(not_slack, not_slack)])
v_start = model["V"]
v_0 = v_start - Z @ Y @ v_start
s_start = v_start * (Y @ v_start).conj()

# The joined net lists the MV buses, and then those of each LV grid without its slack.
sizes = {"MV": len(papers.net.bus)} | {lv.name: len(lv.net.bus) - 1 for lv in papers.layers}
bus_layer = np.repeat(list(sizes), list(sizes.values()))
inputs = papers.inputs
first_bus = [list(bus_layer).index(name) for name in inputs.layer]
fed_in = np.where(inputs.table == "sgen", 1, -1) * np.where(inputs.quantity == "p_mw", 1, 1j)
B = np.eye(len(Y))[:, buses[first_bus + inputs.bus]] * fed_in
u_start, is_unit = inputs.start.to_numpy(), (inputs.table != "request").to_numpy()

# The branches are the lines, and then the transformers. Transformer 1 supplies the second feeder.
trafos = np.array([0, 2, 3])
pcc, Y_pcc = buses[net.trafo.hv_bus[trafos]], Y_branch[len(net.line) + trafos]
line_mva = np.sqrt(3) * net.line.max_i_ka * net.bus.vn_kv[net.line.from_bus].to_numpy()
Y_rated = Y_branch / np.concatenate((line_mva, net.trafo.sn_mva))[:, None]
branch_layer = bus_layer[np.concatenate((net.line.to_bus, net.trafo.lv_bus))]
output_layer = np.concatenate((np.repeat(list(sizes), 2), bus_layer, np.repeat(branch_layer, 2)))

parts = {}
for layer in papers, *papers.layers:
    own_inputs, own_buses = inputs[inputs.layer == layer.name], net.bus[bus_layer == layer.name]
    parts[layer.name] = {
        "u": np.flatnonzero(inputs.layer == layer.name),
        "y": np.flatnonzero(output_layer == layer.name),
        "request": np.flatnonzero(inputs.element == layer.name),
        "G": layer.metric,
        "limits": {
            "u_min": own_inputs["min"].to_numpy(),
            "u_max": own_inputs["max"].to_numpy(),
            "y_min": [-np.inf, -np.inf, *own_buses.min_vm_pu],
            "y_max": [np.inf, np.inf, *own_buses.max_vm_pu],
            "flow_max": np.ones((branch_layer == layer.name).sum()),
        },
    }

# %%
from mofo.core import ControlLayer, Controller, Limits, close_loop
from mofo.core.power_flow import power_flow


def outputs_after(change):
    """Return y: P and Q at each PCC, the voltages, and the branch currents."""
    v = power_flow(Z, v_0, s_start + B @ change, v_start)
    flows = v[pcc] * (Y_pcc @ v).conj()
    currents = Y_rated @ v
    # view(float) splits each complex number into its real and its imaginary part.
    return np.concatenate((flows.view(float), abs(v[buses]), currents.view(float)))


class Grid:
    def measure(self, u):
        return outputs_after((u - u_start) * is_unit)


def gradient(u, y, wanted):
    """Return the gradients by u and by y. A layer's y starts with its P and Q."""
    by_y = np.zeros(len(y))
    by_y[:2] = 2 * (y[:2] - wanted)
    return None, by_y


# The sensitivities at the start, by differences. A request counts as a load here.
nudges = 0.001 * np.eye(len(u_start))
H = np.column_stack([(outputs_after(du) - outputs_after(-du)) / 0.002 for du in nudges])

goal = np.array([10.0, 3.0])
layers = []
for name, part in parts.items():
    own_H = H[np.ix_(part["y"], part["u"])]
    limits, G = Limits(**part["limits"]), part["G"]
    controller = Controller(gradient, own_H, limits, alpha=0.081, beta=0.9, metric=G)
    follows = {"reference": goal} if name == "MV" else {"request": part["request"]}
    layers.append(ControlLayer(controller, part["u"], part["y"], **follows))

record = []
close_loop(Grid(), layers, u_start, steps=300, observers=[record.append])

distances = np.array([np.linalg.norm(step.reading.y[:2] - goal) for step in record])
print("within 2 kVA of the target from step", np.flatnonzero(distances > 0.002)[-1] + 1)

# %% [markdown]
# That is the same 18 steps.

# %% tags=["remove-cell"]
plots.glue("settling_step", run.settling_step)
others = [*compared.values(), no_momentum, cautious]
comparison = pd.DataFrame(
    (r.settings["alpha"], r.settings["beta"], r.settling_step, r.status) for r in [run, *others]
).set_axis(["alpha", "beta", "settling_step", "status"], axis=1)
outputs.run(run)
outputs.table("comparison", comparison.astype({"settling_step": "Int64"}), index=False)
outputs.summary(
    settling_step=run.settling_step,
    status=run.status,
    reason=run.reason,
    final_distance_mva=run.history.distance_mva.iloc[-1],
)

# %% [markdown]
# ## What to remember
#
# - To track a flow, a controller needs only the measured error and its sensitivities.
# - In a cascade, a lower grid is one more flexible unit. If it is late, the others make up for it.
# - Every free unit corrects the same error. On the way, few units are free, and a high gain is fast.
#   At the target, many are free, and only a low gain is stable.
# - Momentum eases that conflict, because it shortens the moves when the error alternates. The
#   [next chapter](parameter_sweep.ipynb) asks how many steps that saves.
#
# ## Exercises
#
# The study `papers` has the default values. In `rigid`, the two loads at bus 1 cannot lower their P.

# %%
rigid = mofo.cases.flexibility_dispatch(bus1_p_min=1.0)

# %% [markdown]
# ### Exercise 1: the rate of a slow loop
#
# Take `papers`. With $\alpha = 0.009$ and $\beta = 1$, the small units
# soon reach their bounds, and only the two loads at bus 1 can still lower P. By what factor should
# the error shrink in each step? How many steps take it from 5 MVA to 2 kVA?
#
# Define your two estimates as `slow_factor` and `slow_steps`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# With $n = 2$ the factor is $1 - 2\alpha n = 0.964$, so about
# $\ln(0.002 / 5) / \ln 0.964 \approx 213$ steps are needed. The run is close to both estimates,
# although they leave out Q, the losses and the slow LV grids.

# %% tags=["solution"]
import math

slow_factor = 1 - 2 * 0.009 * 2
slow_steps = math.log(0.002 / 5) / math.log(slow_factor)

slow = mofo.simulate(papers, alpha=0.009, beta=1)
distance = slow.history.distance_mva
print(f"factor at step 100: {distance[101] / distance[100]:.3f}")
print("steps from 5 MVA to the settling band:", slow.settling_step - (distance < 5).idxmax())

# %% tags=["check"]
slow = mofo.simulate(papers, alpha=0.009, beta=1)
distance = slow.history.distance_mva
assert abs(slow_factor - distance[101] / distance[100]) < 0.005, (
    "slow_factor is far from the run's. Which share of the error do n free units remove?"
)
assert abs(slow_steps / (slow.settling_step - (distance < 5).idxmax()) - 1) < 0.16, (
    "slow_factor is right. For slow_steps, find the power of that factor that shrinks the error enough."
)
print("Correct: both estimates are close to the run.")

# %% [markdown]
# ### Exercise 2: a target out of reach
#
# Take `rigid`, which keeps the paper's target. Before you run it: will the loop diverge, oscillate or
# stop? Where?
#
# Use $\alpha = 0.05$ and $\beta = 0.9$. Set `frozen_outcome` to `"diverge"`, `"oscillate"` or `"stop"`.
# Define `frozen_p_mw`, the active power at the PCC after 300 steps, to 0.1 MW.

# %% [markdown] tags=["solution"]
# **Solution**
#
# It stops, at about 19 MW. Each unit that can lower P goes to its bound, and the projection then
# cancels that part of the gradient. The controller stores no sum of past errors, so nothing keeps
# growing while the error remains. The loop rests near the reachable flow that is closest to the
# target.

# %% tags=["solution"]
frozen = mofo.simulate(rigid, alpha=0.05, beta=0.9)
flow = frozen.layers["MV"].interface.iloc[-1]
print(f"{frozen.status}, at {flow.p_mw:.1f} MW and {flow.q_mvar:.1f} Mvar")
frozen_outcome, frozen_p_mw = "stop", flow.p_mw

# %% tags=["check"]
frozen = mofo.simulate(rigid, alpha=0.05, beta=0.9)
late = frozen.layers["MV"].interface.p_mw.tail(20)
moving = "diverge" if late.is_monotonic_increasing else "oscillate"
assert str(frozen_outcome).strip().lower() == (moving if late.std() > 0.01 else "stop"), (
    "frozen_outcome is wrong. What does the projection do when a unit reaches its bound?"
)
assert abs(frozen_p_mw - late.iloc[-1]) < 0.1, (
    'frozen_p_mw is wrong: see run.layers["MV"].interface.'
)
print("Correct: the outcome, and the flow at the end.")
