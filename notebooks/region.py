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
# # What can we promise upstream?
#
# In [Case II](flexibility_dispatch.ipynb), the operator of the grid above, or *upstream*, sends a
# target for the active power P and the reactive power Q at the interface. Which targets can we deliver?
# Adding up the units' limits promises too much, because the grid may not carry it. The answer is the
# *P-Q region*: all flows at the interface for which some set points hold all limits. This guide
# computes it.

# %% tags=["parameters"]
points = 12  # the number of vertices
p_set_mw = 10.0  # a target to try
q_set_mvar = 3.0
steps = 30
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.path import Path

import mofo
from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir, points=points, p_set_mw=p_set_mw, q_set_mvar=q_set_mvar, steps=steps)

# %% [markdown]
# ## One line, by hand
#
# Take the line of [the chapter on sensitivities](sensitivities.ipynb#one-line-by-hand), with $r = 0.04$ pu per
# MW and $x = 0.02$ pu per Mvar. At its end is a battery that can draw or supply 2 MW and 1.5 Mvar. P
# and Q are positive when they flow from the grid above into the line. If we leave out the losses,
# there are three kinds of limit:
#
# | Limit | Condition | Shape |
# |---|---|---|
# | The unit's | $\lvert P \rvert \le 2$ and $\lvert Q \rvert \le 1.5$ | a rectangle |
# | The voltage, $1 - rP - xQ$ | $\lvert rP + xQ \rvert \le 0.05$ | a strip between two lines |
# | The line's rating, 2 MVA | $P^2 + Q^2 \le 4$ | a disc |
#
# The region is the part that all three shapes share. `mofo.region` finds it with the exact power flow.

# %%
line = pp.create_empty_network()
slack, end = pp.create_buses(line, 2, vn_kv=10)
pp.create_ext_grid(line, slack)
pp.create_line_from_parameters(line, slack, end, 10, 0.4, 0.2, 0, max_i_ka=2 / (10 * np.sqrt(3)))
limits = {"min_p_mw": -2, "max_p_mw": 2, "min_q_mvar": -1.5, "max_q_mvar": 1.5}
pp.create_storage(line, end, 0, max_e_mwh=4, controllable=True, **limits)

small = mofo.region(mofo.Study(line, mofo.FollowSchedule()), points=16)

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 4.2))
plots.draw_region(small, ax, label="region")
angle, ends = np.linspace(0, 2 * np.pi, 200), np.array([-2.1, 2.1])
ax.plot([2, -2, -2, 2, 2], [1.5, 1.5, -1.5, -1.5, 1.5], ":", color="black", label="unit limits")
for sign in (1, -1):
    label = "voltage limits" if sign > 0 else None
    ax.plot(
        (0.05 * sign - 0.02 * ends) / 0.04,
        ends,
        "--",
        color=plots.COLOURS["vermillion"],
        label=label,
    )
ax.plot(2 * np.cos(angle), 2 * np.sin(angle), "-.", color=plots.COLOURS["green"], label="rating")
ax.set(aspect="equal")
ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
outputs.figure("one_line", fig)


def area(vertices):
    p, q = vertices.p_mw.to_numpy(), vertices.q_mvar.to_numpy()
    return (p @ np.roll(q, -1) - q @ np.roll(p, -1)) / 2


plots.show(
    fig,
    caption=f"""The region from the AC power flow, and the three shapes from the calculation by hand. The region covers
    {100 * area(small) / 12:.0f} % of the area of the unit's rectangle. Its upper and lower edges lie
    above the rectangle's, because the line itself takes reactive power.""",
    alt="A polygon in the P-Q plane, inside a rectangle, a circle and two slanted lines.",
)

# %% [markdown]
# ## How the region is found
#
# Choose a target outside the region, and solve the problem of Case II for it offline: minimise the
# squared distance between the flow and the target, within all limits. The result is the reachable
# flow nearest to the target, so it lies on the boundary. It becomes a *vertex* of a polygon.
#
# `mofo.region` starts with four distant targets, and puts each further one outside the edge
# that may be farthest from the boundary. Between two vertices, the true boundary may lie a little to either side of the edge.
#
# ## A cascade
#
# We compute the region of our [fitted set-up](reproduction.ipynb#what-we-fitted) of Case II. It includes the units and the limits of both
# low-voltage grids. To see what the grid limits cost, we compute it again with very wide ones.

# %%
study = mofo.cases.flexibility_dispatch(p_set_mw=p_set_mw, q_set_mvar=q_set_mvar)
vertices = mofo.region(study, points)


def widened(net):
    return mofo.make_flexible(
        net, curtailment=0, power_factor=1, loads=0, vm_pu=(0.5, 1.5), max_loading_percent=1e4
    )


lower = [mofo.Layer(each.name, widened(each.net), each.bus) for each in study.layers]
units_only = mofo.region(study.replace(net=widened(study.net), layers=lower), points)

# %% [markdown]
# Now we send four targets to Online Feedback Optimization (OFO). Each of the three controllers knows only its own grid,
# and none knows the region.

# %%
targets = {"A": (p_set_mw, q_set_mvar), "B": (19.0, 7.5), "C": (5.0, 9.0), "D": (22.0, 2.0)}
runs = {
    name: mofo.simulate(
        study.replace(objective=mofo.TrackInterface(trafo=0, p_mw=p_mw, q_mvar=q_mvar)), steps=steps
    )
    for name, (p_mw, q_mvar) in targets.items()
}

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 4.0))
plots.draw_region(units_only, ax, color=plots.COLOURS["grey"], marker="", label="unit limits only")
plots.draw_region(vertices, ax, label="region")
start = runs["A"].layers[study.name].interface.iloc[0, :2]
ax.plot(*start, "s", color=plots.COLOURS["orange"], label="start")
for at, (name, run) in enumerate(runs.items()):
    path = run.layers[study.name].interface
    labels = [None] * 3 if at else ["path of OFO", "target", "end"]
    ax.plot(path.p_mw, path.q_mvar, color=plots.COLOURS["orange"], linewidth=1, label=labels[0])
    ax.plot(*targets[name], "x", color="black", label=labels[1], zorder=3)
    ax.plot(*path.iloc[-1, :2], "o", color=plots.COLOURS["vermillion"], label=labels[2])
    ax.annotate(name, targets[name], xytext=(7, 2), textcoords="offset points")
ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
ax.margins(y=0.08)
outputs.figure("region", fig)
outputs.table("region", vertices, index=False)
plots.show(
    fig,
    caption=f"""The region of Case II reaches from {vertices.p_mw.min():.1f} to
    {vertices.p_mw.max():.1f} MW. The grid limits take away
    {100 * (1 - area(vertices) / area(units_only)):.0f} % of the area that the units alone would give.
    The two axes have different scales. All four runs start at the same flow, which is outside the region: a limit is violated there.""",
    alt="Two nested polygons in the P-Q plane, with four targets and the path of a run to each.",
)

# %% tags=["hide-input"]


def distance_from(vertices, target):
    """The distance of a target from the polygon, which is 0 inside."""
    if Path(vertices.to_numpy()).contains_point(target):
        return 0.0
    start = vertices.p_mw.to_numpy() + 1j * vertices.q_mvar.to_numpy()
    edge, point = np.roll(start, -1) - start, complex(*target)
    return abs(start + edge * ((point - start) / edge).real.clip(0, 1) - point).min()


outcome = pd.DataFrame(
    {
        "outside the region by (MVA)": [distance_from(vertices, each) for each in targets.values()],
        "OFO misses by (MVA)": [run.history.distance_mva.iloc[-1] for run in runs.values()],
        "limits held": [run.violations().empty for run in runs.values()],
        "status": [run.status for run in runs.values()],
    },
    index=list(targets),
)
outputs.table("targets", outcome)
outcome.drop(columns="status").round(2)

# %% [markdown]
# OFO reaches the targets inside the region. For a target outside, it stops close to the nearest
# reachable flow, and holds all limits there. But the grid above does not get the power that it
# expected. The two distances are not exactly equal, since the polygon only approximates the boundary.
#
# ## How much should we promise?
#
# The region belongs to one moment: if the loads change or a unit fails, it moves. A promise that must
# hold in several situations must lie in the part that their regions share.

# %% tags=["hide-input"]
after_trip = study.replace(events=[mofo.Trip(step=1, table="sgen", index=8)])
without_wind = mofo.region(after_trip, points, step=1)
fig, ax = plots.figure(figsize=(7.2, 3.4))
plots.draw_region(vertices, ax, label="all units")
plots.draw_region(
    without_wind, ax, color=plots.COLOURS["orange"], linestyle="--", label="without the wind plant"
)
ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
outputs.figure("after_trip", fig)
plots.show(
    fig,
    caption=f"""Without the wind plant, the lowest reachable P rises from {vertices.p_mw.min():.1f} to
    {without_wind.p_mw.min():.1f} MW, and the area shrinks by
    {100 * (1 - area(without_wind) / area(vertices)):.0f} %.""",
    alt="Two polygons in the P-Q plane, with and without the wind plant.",
)

# %% tags=["remove-cell"]
outputs.summary(
    settling_step=runs["A"].settling_step, area_mva2=area(vertices), targets=outcome.T.to_dict()
)

# %% [markdown]
# ## What to remember
#
# - The P-Q region holds all flows that an interface can deliver within all limits. It is smaller than
#   the sum of the units' limits suggests, and the losses make its edges curved.
# - OFO needs no region to work. It reaches a target inside, and stops on the boundary otherwise.
# - A promise needs a margin, because the region moves with the loads and with every failure.
#
# ## Exercises
#
# ### Exercise 1: the largest export
#
# On the single line, use the three shapes to find the most negative P in the region. Which two limits
# meet there? Define `export_by_hand` as the pair (P, Q).

# %% [markdown] tags=["solution"]
# **Solution**
#
# Export raises the voltage, and drawing reactive power lowers it again. So the point lies on the upper
# voltage limit, $0.04 P + 0.02 Q = -0.05$, where it meets the rating, $P^2 + Q^2 = 4$. With
# $Q = -2.5 - 2P$, that gives $5 P^2 + 10 P + 2.25 = 0$.

# %% tags=["solution"]
most = np.roots([5, 10, 2.25]).min()
export_by_hand = (most, -2.5 - 2 * most)
print("by hand:", np.round(export_by_hand, 2))
print("exact:  ", small.loc[small.p_mw.idxmin()].to_numpy().round(2))

# %% tags=["check"]
all_p, all_q = np.meshgrid(np.linspace(-2, 2, 801), np.linspace(-1.5, 1.5, 601))
allowed = (abs(0.04 * all_p + 0.02 * all_q) <= 0.05) & (all_p**2 + all_q**2 <= 4)
leftmost = all_p[allowed].argmin()
assert np.allclose(export_by_hand, (all_p[allowed][leftmost], all_q[allowed][leftmost]), 0, 0.03), (
    "Another point within all three shapes has a lower P, or yours is outside one of them."
)
print("Correct: the voltage limit and the rating meet there.")

# %% [markdown]
# ### Exercise 2: what does a margin cost?
#
# With noisy measurements, the controllers should aim 0.01 pu inside the voltage limits. By what share
# does the area of the region of Case II shrink? Define `region_with_margin`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# `region` respects a study's margins, as the controllers do. An edge moves inward only if a voltage
# limit sets it.

# %% tags=["solution"]
region_with_margin = mofo.region(study.replace(margin_pu=0.01), points)
print(f"the area shrinks by {100 * (1 - area(region_with_margin) / area(vertices)):.0f} %")


# %% tags=["check"]
def reachable_with_margin(p_mw, q_mvar):
    aim = mofo.TrackInterface(trafo=0, p_mw=p_mw, q_mvar=q_mvar)
    return mofo.optimum(study.replace(objective=aim, margin_pu=0.01)).cost < 1e-4


top = region_with_margin.loc[region_with_margin.q_mvar.idxmax()]  # a voltage limit binds there
assert reachable_with_margin(top.p_mw, top.q_mvar), "Your region is too large for this margin."
assert not reachable_with_margin(top.p_mw, top.q_mvar + 0.05), (
    "Your region is too small. Is its margin 0.01 pu?"
)
print("Correct: your highest vertex lies on the boundary for this margin.")
