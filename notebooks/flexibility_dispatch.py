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
# ## What this chapter teaches
#
# The operator of a high-voltage (HV) grid asks the medium-voltage (MV) grid below it to draw a
# given active and reactive power through their transformer. Some of the units that could help sit
# further down, in low-voltage (LV) grids whose details the MV operator does not know. This is the
# second case study of [Klein-Helmkamp et al. 2025](../book/bibliography.md), and the source of its
# headline: settled in 18 steps. You will see:
#
# - how feedback tracks a power flow that no unit controls directly;
# - how three controllers cooperate while each knows only its own grid;
# - the two things that momentum does: it hastens a slow loop a little, and it lets the gain be
#   higher.
#
# The paper leaves out the units' limits, the LV grids and what counts as settled. Ours were
# **fitted** with the paper's step counts in view. A match shows that those counts are attainable
# on this grid, and not that the authors did as we do. The [ledger](reproduction.ipynb) has the
# details.
#
# Change a parameter and run the chapter again, by hand or with [papermill](../book/papermill.md).

# %% tags=["parameters"]
alpha = 0.081  # the gain, in (0, 1]
beta = 0.9  # the weight of the newest gradient, in (0, 1]; 1 is no momentum
p_set_mw = 10.0  # the target at the HV/MV transformer
q_set_mvar = 3.0
steps = 300  # the number of updates
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import pandas as pd

import mofo
from mofo import plots
from mofo.outputs import Outputs

target = {"p_set_mw": p_set_mw, "q_set_mvar": q_set_mvar}
settings = {"steps": steps, "solver": solver, "plant": plant}
outputs = Outputs(output_dir, alpha=alpha, beta=beta, **target, **settings)

# %% [markdown]
# ## Three grids, three controllers
#
# The MV grid is that of [Case I](congestion_management.ipynb), with other flexible units. A rural
# LV grid from SimBench ([Meinecke et al. 2020](../book/bibliography.md)) hangs from its bus 5, and
# a second copy from bus 8. Each grid meets the one above at a transformer, its *point of common
# coupling* (PCC).

# %%
study = mofo.cases.flexibility_dispatch(p_set_mw=p_set_mw, q_set_mvar=q_set_mvar)
study


# %% tags=["hide-input"]
def describe(name, net):
    mine = study.inputs[study.inputs.layer == name]
    requests = (mine.table == "request").sum()
    text = f"{name} controller\n{len(net.bus)} buses, {len(mine) - requests} set points"
    return text + (f"\nand {requests} requested powers" if requests else "")


fig, ax = plots.figure(figsize=(7.2, 3.6))
lower = {layer.name: describe(layer.name, layer.net) for layer in study.layers}
texts = {"HV": "HV operator", "MV": describe("MV", study.net), **lower}
places = {"HV": (0, 2), "MV": (0, 1), "LV 5": (-1.15, -0.1), "LV 8": (1.15, -0.1)}
frame = {"boxstyle": "round,pad=0.6", "facecolor": "#EEF5FA", "edgecolor": "#555555"}
boxes = {n: ax.text(*places[n], texts[n], ha="center", va="center", bbox=frame) for n in places}
down = {"color": plots.COLOURS["blue"], "linestyle": "-"}
up = {"color": plots.COLOURS["vermillion"], "linestyle": "--"}
for above, below in (("HV", "MV"), ("MV", "LV 5"), ("MV", "LV 8")):
    for tail, head, style in ((above, below, down), (below, above, up)):
        ends = {"patchA": boxes[tail].get_bbox_patch(), "patchB": boxes[head].get_bbox_patch()}
        shape = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.22", "linewidth": 1.4}
        ax.annotate("", places[head], places[tail], arrowprops=shape | ends | style)
ax.plot([], label="down: the requested\nP and Q", **down)
ax.plot([], label="up: the measured flow,\nand how far it can move", **up)
ax.legend(loc="upper right", frameon=False, fontsize=9)
ax.set(xlim=(-2, 2), ylim=(-0.45, 2.25))
ax.set_axis_off()
outputs.figure("hierarchy", fig)
plots.show(
    fig,
    caption="""Only powers cross a boundary. No controller sees another's grid, voltages or
    customers. (Compare the paper's Fig. 5.)""",
    alt="""A tree of boxes: the HV operator, the MV controller below it, and two LV controllers
    below that. Solid arrows carry requests down and dashed arrows carry measurements up.""",
)

# %% [markdown]
# Every controller solves the same problem: bring the flow at its own PCC to the request from
# above, within its own units' limits, voltage band and branch ratings. The cost is the squared
# distance in the P-Q plane,
#
# $$
# \Phi = (p_\mathrm{PCC} - p_\mathrm{set})^2 + (q_\mathrm{PCC} - q_\mathrm{set})^2 .
# $$
#
# No set point appears in it. They act through the grid, so the gradient needs the chain rule and
# the [sensitivities](sensitivities.ipynb) $H_\mathrm{PCC}$ of the two flows to the inputs:
#
# $$
# g = 2 H_\mathrm{PCC}^\top
# \begin{pmatrix} p_\mathrm{PCC} - p_\mathrm{set} \\ q_\mathrm{PCC} - q_\mathrm{set} \end{pmatrix} .
# $$
#
# A megawatt less of load anywhere is about a megawatt less at the PCC. So each MV unit is told much
# the same thing: move by $2\alpha$ times the error. With $n$ units free to move, one step removes
# about $2\alpha n$ of the error. That is why the paper's gains are so much lower than in Case I.
#
# To the MV controller an LV grid is one more flexible load, whose set point is the request. In each
# step the grid is measured once, the MV controller updates, and the LV controllers update towards
# their new requests. Our fit gives them a larger metric $G$ than the MV controller, so they follow
# slowly. A run has *settled* from the first step after which the distance to the target stays
# within a small band, with all limits held.

# %%
print(f"settling band: {1000 * study.band:g} kVA")

# %% [markdown]
# ## Momentum at a fixed gain
#
# The paper first holds the gain at $\alpha = 0.05$ and varies $\beta$. A smaller $\beta$ gives the
# previous gradient more weight, which is more momentum.

# %%
compared = {b: mofo.simulate(study, alpha=0.05, beta=b, **settings) for b in (1, 0.7, 0.4)}


# %% tags=["hide-input"]
def outcome(run):
    if run.settling_step is not None:
        return f"settles at step {run.settling_step}"
    return {
        "unsettled": f"has not settled by step {steps}",
        "stationary off target": "comes to rest off the target",
        "infeasible": "cannot hold the limits",
        "failed": "ends in a failed step",
    }[run.status]


def draw_path(ax, flow, scale=1, **style):
    """Draw an interface's path in the P-Q plane, with a triangle at its end."""
    p, q = scale * flow.p_mw, scale * flow.q_mvar
    (line,) = ax.plot(p, q, markersize=4.5, linewidth=1, **style)
    ax.plot(p.iloc[-1], q.iloc[-1], "^", color=line.get_color(), markersize=9, fillstyle="none")


def draw_bands(ax, run):
    ax.axhspan(1e-9, study.band, color=plots.COLOURS["green"], alpha=0.12, linewidth=0)
    ax.text(0.02, 0.03, "settling band", color="#00664B", fontsize=9, transform=ax.transAxes)
    top = 2 * max(run.history.distance_mva.max(), 1)
    ax.set(yscale="log", ylim=(study.band / 20, top))
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    ax.set(xlabel="step $k$", ylabel="distance to the target (MVA)")


shown = min(steps, 50)
styles = {
    1: {"color": plots.COLOURS["blue"], "marker": "o"},
    0.7: {"color": plots.COLOURS["vermillion"], "marker": "s"},
    0.4: {"color": plots.COLOURS["green"], "marker": "D"},
}
fig, (plane, decay) = plots.figure(1, 2, figsize=(7.2, 3.5), width_ratios=(5, 4))
for weight, each in compared.items():
    draw_path(plane, each.layers["MV"].interface, label=rf"$\beta = {weight}$", **styles[weight])
    decay.plot(each.history.distance_mva.loc[:shown], markersize=3, markevery=4, **styles[weight])
first = compared[1].layers["MV"].interface
for k, flow in first.loc[:2].iterrows():
    place = {"xytext": (-7, 5), "textcoords": "offset points", "ha": "right", "fontsize": 9}
    plane.annotate(f"$k = {k}$", (flow.p_mw, flow.q_mvar), **place)
plane.plot(p_set_mw, q_set_mvar, "kx", markersize=9, label="target")
plane.set(xlabel="P at the PCC (MW)", ylabel="Q (Mvar)")
plane.margins(0.08)
plane.legend(frameon=False)
draw_bands(decay, compared[1])
outputs.figure("pq_plane", fig)
plots.show(
    fig,
    caption=r"At $\alpha = 0.05$ the three runs share their first step. Then "
    + "; ".join(rf"$\beta = {b}$ {outcome(each)}" for b, each in compared.items())
    + ". Triangles mark the last rows. (Compare the paper's Fig. 6.)",
    alt="""Left, the path of the transformer's flow through the P-Q plane for three values of beta.
    Right, the distance to the target against the step, on a logarithmic axis.""",
)

# %% [markdown]
# The first step has no old gradient, so $\beta$ can matter only from the second. While the error
# shrinks without changing sign, the old gradient is the larger of the two, and averaging it in
# lengthens the step. This is the opposite of Case I, where the gradients alternated and momentum
# shortened it.
#
# The voltages are not in the cost. They move because the powers do, and the projection steps in
# only if one would leave its band.

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 3, sharey=True)
for ax, (weight, each) in zip(axes, compared.items(), strict=True):
    voltages = each.layers["MV"].vm_pu.loc[: min(steps, 25), 1:11]
    ax.plot(voltages, color=styles[weight]["color"], linewidth=0.8)
    for limit in (0.95, 1.05):
        ax.axhline(limit, color="black", linestyle="--", linewidth=1)
    ax.set(title=rf"$\beta = {weight}$", xlabel="step $k$")
axes[0].set_ylabel("voltage (pu)")
later = pd.concat(each.layers["MV"].vm_pu.loc[1:, 1:11] for each in compared.values())
outputs.figure("voltages", fig)
plots.show(
    fig,
    caption=f"""The left feeder's lowest voltage starts at {voltages.loc[0].min():.3f} pu. From step 1 on, all
    stay between {later.min(axis=None):.3f} and {later.max(axis=None):.3f} pu in all three runs. The
    dashed lines are the limits. (Compare the paper's Fig. 7.)""",
    alt="The voltages of MV buses 1 to 11 over the first steps, in one panel for each beta.",
)

# %% [markdown]
# ## The headline run
#
# Now the chapter's own $\alpha$ and $\beta$. By default they are the paper's fastest pair.

# %%
run = mofo.simulate(study, alpha=alpha, beta=beta, **settings)
print(f"α = {alpha:g}, β = {beta:g}, settling step: {run.settling_step}")
print(run.reason)

# %% [markdown]
# To see what momentum adds, we run the same gain without it, and also a cautious gain, 0.054, at
# which the paper's loop is still stable with no momentum.

# %%
no_momentum = mofo.simulate(study, alpha=alpha, beta=1, **settings)
cautious = mofo.simulate(study, alpha=0.054, beta=1, **settings)

# %% tags=["hide-input", "front-page"]
trio = [
    ("cautious gain, no momentum", cautious, "grey", "--", 1.5),
    ("same gain, no momentum", no_momentum, "vermillion", "-", 1),
    ("with momentum" if beta < 1 else "this run", run, "blue", "-", 2.4),
]
shown = min(steps, max(100, 2 * (run.settling_step or 0)))
fig, (power, decay) = plots.figure(1, 2, figsize=(7.2, 3.5), width_ratios=(2, 3))
lines = []
for name, each, colour, dashes, width in trio:
    style = {"color": plots.COLOURS[colour], "linestyle": dashes, "linewidth": width}
    gain, weight = each.settings["alpha"], each.settings["beta"]
    label = rf"{name} ($\alpha = {gain:g}$, $\beta = {weight:g}$): {outcome(each)}"
    power.plot(each.layers["MV"].interface.p_mw.loc[:20], **style)
    lines += decay.plot(each.history.distance_mva.loc[:shown], label=label, **style)
    if (step := each.settling_step) is not None and step <= shown:
        decay.plot(step, study.band, "o", color=style["color"], markersize=7, zorder=3)
        words = {"textcoords": "offset points", "color": style["color"], "weight": "bold"}
        decay.annotate(step, (step, study.band), (4, 7), fontsize=12, **words)
power.axhline(p_set_mw, color="black", linestyle=":", linewidth=1)
power.annotate("target", (0, p_set_mw), (0, 3), textcoords="offset points", fontsize=9)
power.set(xlabel="step $k$", ylabel="demand at the PCC (MW)")
power.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
draw_bands(decay, run)
fig.legend(handles=lines[::-1], loc="outside upper center", frameon=False, fontsize=9)
outputs.figure("result", fig)
plots.show(
    fig,
    caption=rf"""Three controllers steer the grid's demand from {first.p_mw[0]:.1f} MW towards
    {p_set_mw:g} MW and {q_set_mvar:g} Mvar. With $\alpha = {alpha:g}$ and $\beta = {beta:g}$ the
    loop {outcome(run)}. With $\beta = 1$ it {outcome(no_momentum)}, and at the cautious gain it
    {outcome(cautious)}.""",
    alt="""Left, the active power at the transformer over the first steps of three runs. Right,
    their distance to the target on a logarithmic axis, with a dot where a run settles.""",
)

# %% [markdown]
# A run can enter the band and leave it again. A large error drives the small units to their bounds, so
# few are free and the step is gentle. Near the target they come free, $2\alpha n$ grows, and a gain
# that was safe may overshoot by more at every step. That is why we judge a run by its whole length.
# The [sweep](parameter_sweep.ipynb) maps where this happens, and [stability](stability.ipynb)
# explains it.
#
# ## Inside the LV grids
#
# Each LV controller chases a request that is itself moving. Here are their flows in the headline
# run. A negative P means that the LV grid exports.

# %% tags=["hide-input"]
end = run.history.index[-1]
moment = run.settling_step if run.settling_step is not None else end
lower = {layer.name: run.layers[layer.name] for layer in study.layers}
fig, axes = plots.figure(1, 2, sharex=True, sharey=True, figsize=(7.2, 3.6))
for ax, (name, layer) in zip(axes, lower.items(), strict=True):
    flow = layer.interface
    asked = 1000 * flow[["p_set_mw", "q_set_mvar"]].to_numpy()
    draw_path(ax, flow, 1000, marker=".", color=plots.COLOURS["blue"], label="measured")
    ax.plot(*asked[1:].T, ":", color=plots.COLOURS["vermillion"], label="request")
    ax.plot(*asked[-1], "x", color=plots.COLOURS["vermillion"], markersize=9, label="last request")
    pair = 1000 * flow.loc[moment, ["p_mw", "q_mvar", "p_set_mw", "q_set_mvar"]].to_numpy()
    ax.plot(pair[::2], pair[1::2], "k-o", markersize=3, linewidth=1, label=f"miss at step {moment}")
    ax.annotate("$k = 0$", asked[0], (0, -15), textcoords="offset points", ha="center", fontsize=9)
    ax.annotate("first request", asked[min(1, end)], (6, 0), textcoords="offset points", fontsize=9)
    ax.set(title=name, xlabel="P at the MV/LV transformer (kW)")
    ax.margins(0.08)
axes[0].set_ylabel("Q (kvar)")
axes[1].legend(frameon=False, fontsize=9)
miss = 1000 * pd.concat([layer.interface.distance_mva for layer in lower.values()], axis=1).max(
    axis=1
)
outputs.figure("lv_planes", fig)
plots.show(
    fig,
    caption="The LV grids miss their requests by up to "
    + ", and by ".join(f"{miss[k]:.2f} kVA at step {k}" for k in sorted({moment, end}))
    + ". Triangles mark the last rows. (Compare the paper's Fig. 8.)",
    alt="The P-Q plane of each LV grid's transformer, with the measured path and the moving request.",
)

# %% [markdown]
# The MV controller need not wait for them. It measures its own PCC, so whatever an LV grid fails to
# deliver shows up as error, and the other units make it good. The price is that an MV limit
# which relies on a request stays broken until the LV grid catches up.
#
# The paper puts the LV miss down to active constraints. This table shows which are active here,
# and the [ledger](reproduction.ipynb) measures how much of the miss is only lag.


# %% tags=["hide-input"]
def state(name):
    layer, units = run.layers[name], run.inputs[run.inputs.layer == name]
    powers = run.set_points.loc[moment, units.index]
    on_bound = (powers - units["min"] < 1e-7) | (units["max"] - powers < 1e-7)
    voltages = layer.vm_pu.loc[moment]
    return {
        "inputs on a bound": f"{on_bound.sum()} of {len(units)}",
        "voltages (pu)": f"{voltages.min():.3f} to {voltages.max():.3f}",
        "highest loading (%)": f"{layer.loading_percent.loc[moment].max():.0f}",
    }


pd.DataFrame({name: state(name) for name in run.layers}).T.rename_axis(columns=f"step {moment}")

# %% tags=["remove-cell"]
plots.glue("settling_step", run.settling_step)
plots.glue("cautious_settling_step", cautious.settling_step)
plots.glue("start_mw", f"{first.p_mw[0]:.1f}")
plots.glue("band_kva", f"{1000 * study.band:g}")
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
# - Tracking needs only the measured error at the PCC and the sensitivities of that one flow. Losses
#   and model errors show up in the next measurement, and are corrected like any other error.
# - In a cascade, a lower grid is one more flexible unit. Requests go down; flows and ranges go up.
# - All free units answer the same error at once, so the safe gain falls as their number grows.
# - Momentum lengthens the step while the error keeps its sign and shortens it when the error
#   alternates. The second effect is what allows a higher gain.
#
# ## Exercises
#
# ### Exercise 1: the rate of a slow loop
#
# In the paper's case with $\alpha = 0.009$ and $\beta = 1$, the small units soon reach their bounds,
# and only the two large loads at bus 1 can still lower P. By what factor should the error shrink in
# each step? Compare with the run, and estimate how many steps take 5 MVA down to 2 kVA.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# With $n = 2$ the factor is $1 - 2\alpha n = 0.964$. Then
# $\ln(0.002 / 5) / \ln 0.964 \approx 213$ steps are needed, which is most of that run. Both are
# estimates: they leave out Q, the losses and the slow LV grids.

# %% tags=["hide-cell"]
papers = mofo.cases.flexibility_dispatch()
slow = mofo.simulate(papers, alpha=0.009, beta=1)
distance = slow.history.distance_mva
print(f"factor at step 100: {distance[101] / distance[100]:.3f}")
print("steps from 5 MVA to the band:", slow.settling_step - (distance < 5).idxmax())

# %% [markdown]
# ### Exercise 2: a target out of reach
#
# Freeze the active power of the two loads at bus 1, with `bus1_p_min=1.0`, and keep the paper's
# target. Before you run it: will the loop diverge, oscillate or stop? Where?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# It stops. Each unit that can lower P goes to its bound, and the projection cancels the rest of
# the gradient. The set points are the controller's only integrator and they are clipped, so nothing
# winds up. The loop rests near the reachable flow that is closest to the target.

# %% tags=["hide-cell"]
frozen = mofo.simulate(mofo.cases.flexibility_dispatch(bus1_p_min=1.0), alpha=0.05, beta=0.9)
flow = frozen.layers["MV"].interface.iloc[-1]
print(f"{frozen.status}, at {flow.p_mw:.1f} MW and {flow.q_mvar:.1f} Mvar")

# %% [markdown]
# ### Exercise 3: is the best gain best for every target?
#
# Ask for less: (18 MW, 6.5 Mvar), and (21 MW, 8 Mvar). Does $(\alpha, \beta) = (0.081, 0.9)$ still
# settle as quickly? Try $(0.09, 0.9)$ and $(0.081, 0.8)$ too. Which would you install, and why?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The paper's target holds most small units on a bound until the run has settled. A modest request
# frees them sooner. It also leaves the grid heavily loaded, so each megawatt shed saves more losses
# and moves the PCC further. Both take the loop nearer to instability, or past it. The smaller
# request is the harder test, and a setting for daily use should be judged by its worst target.
# [Tuning](tuning.ipynb) shows how to choose $G$ so that the count hardly depends on the target.

# %% tags=["hide-cell"]
cases = {"10 MW": papers}
for p_mw, q_mvar in ((18, 6.5), (21, 8)):
    cases[f"{p_mw} MW"] = mofo.cases.flexibility_dispatch(p_set_mw=p_mw, q_set_mvar=q_mvar)
counts = {
    name: {
        f"({a}, {b})": mofo.simulate(case, alpha=a, beta=b).settling_step or "not settled"
        for a, b in ((0.081, 0.9), (0.09, 0.9), (0.081, 0.8))
    }
    for name, case in cases.items()
}
pd.DataFrame(counts).rename_axis(index="(α, β)", columns="steps to settle at")
