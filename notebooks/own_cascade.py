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
# # Your own cascade
#
# Every ten minutes, the transmission operator asks for a new flow at your border. Your flexible units lie
# in high-voltage (HV), medium-voltage (MV) and low-voltage (LV) grids, and each grid has its own
# operator. Can their controllers deliver the flow together, and what do they spend on it?
#
# This guide cuts one pandapower net into a [cascade](../book/glossary.md#term-Cascade), and runs an hour
# of [requests](../book/glossary.md#term-Request). The parameters `grid` and `requests` take files of your
# own. This command changes only the LV grids of the example:
#
# ```sh
# papermill notebooks/own_cascade.ipynb out.ipynb -y "lv_grids: [1-LV-rural1--2-sw, 1-LV-urban6--0-sw]"
# ```

# %% tags=["parameters"]
grid = None  # a net with several voltage levels, as for mofo.read_grid; None is the example
lv_grids = ["1-LV-rural1--2-sw", "1-LV-semiurb4--0-sw"]  # the two LV grids of the example
requests = None  # a file with the columns interface.p_mw and interface.q_mvar, or one of them
flexibility = {"loads": 0.2}  # for mofo.make_flexible; None keeps what the net states
steps_per_interval = 20  # for each request
alpha = 0.5  # for the paper's law
beta = 0.8
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import toolbox, topology

import mofo
from mofo import plots
from mofo.cases.grids import cigre_mv, lv_grid
from mofo.outputs import Outputs

outputs = Outputs(
    output_dir,
    grid=grid,
    lv_grids=lv_grids,
    requests=requests,
    flexibility=flexibility,
    steps_per_interval=steps_per_interval,
    alpha=alpha,
    beta=beta,
)


def example():
    if not isinstance(lv_grids, list) or len(lv_grids) != 2:
        raise mofo.InputError(f"lv_grids must be a list of two grids, not {lv_grids!r}")
    net = cigre_mv()
    net.load[["p_mw", "q_mvar"]] *= 0.6
    border, wind = pp.create_buses(net, 2, vn_kv=110)
    net.ext_grid["bus"] = border
    for ends in (border, wind), (wind, 0), (0, border):
        pp.create_line(net, *ends, 15, "243-AL1/39-ST1A 110.0")
    pp.create_sgen(net, wind, p_mw=2, sn_mva=3)
    for bus, lv in zip((5, 8), map(lv_grid, lv_grids), strict=True):
        lv.sgen["p_mw"] *= 0.65
        feed, lv.ext_grid = lv.ext_grid.bus.iloc[0], lv.ext_grid.iloc[:0]
        lv.pop("profiles", None)
        quiet = {"validate": False, "std_prio_on_net1": True, "net2_reindex_log_level": None}
        net, moved = toolbox.merge_nets(net, lv, return_net2_reindex_lookup=True, **quiet)
        toolbox.fuse_buses(net, bus, moved["bus"].get(feed, feed))
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    return net


net = example() if grid is None else mofo.read_grid(grid)

# %% [markdown]
# ## Cut the net into layers
#
# The example is a 110 kV ring with a wind plant. It feeds the CIGRE MV grid, at 60 % of its load. Below
# that lie two LV grids of SimBench ([Meinecke et al. 2020](../book/bibliography.md#meinecke2020)): a
# village with many solar roofs, and a suburb with few. Generators may be curtailed and may use reactive
# power. Each load may *shed*, or give up, a fifth of its active power.
#
# Without its transformers, the net falls into *zones* of connected buses. Each zone becomes a
# [layer](../book/glossary.md#term-Layer). A lower layer's net holds the zone, the transformers that feed
# it, and an `ext_grid`, the [slack](../book/glossary.md#term-Slack), in place of everything above. That is all that its controller knows.

# %%
pp.runpp(net, numba=False)
uncut = net.trafo.index[net.trafo.vn_hv_kv > 150]  # those above HV stay in the top layer
graph = topology.create_nxgraph(net, respect_switches=False, include_trafos=uncut)
zones = list(topology.connected_components(graph))


def flexible(part):
    return part if flexibility is None else mofo.make_flexible(part, **flexibility)


def layers_below(upper):
    fed = net.trafo[net.trafo.hv_bus.isin(upper) & ~net.trafo.lv_bus.isin(upper)]
    for zone in zones:
        if len(trafos := fed[fed.lv_bus.isin(zone)]):
            bus, *coupled = feeds = trafos.hv_bus.unique()
            part = toolbox.select_subnet(net, zone | set(feeds))
            toolbox.fuse_buses(part, bus, coupled)
            toolbox.drop_elements_at_buses(part, [bus], branch_elements=False)  # the upper layer's
            pp.create_ext_grid(part, bus, vm_pu=net.res_bus.vm_pu[bus])
            name = f"{trafos.vn_lv_kv.iloc[0]:g} kV at trafo {trafos.index[0]}"
            yield mofo.Layer(name, flexible(part), bus, list(layers_below(zone)))


top = next(zone for zone in zones if net.ext_grid.bus.iloc[0] in zone)
p_mw, q_mvar = net.res_ext_grid.iloc[0]
target = mofo.TrackInterface(ext_grid=net.ext_grid.index[0], p_mw=p_mw, q_mvar=q_mvar)
top_net = flexible(toolbox.select_subnet(net, top))
study = mofo.Study(top_net, target, list(layers_below(top)), name="top")

# %% [markdown]
# If your grids are separate nets already, write `mofo.Layer(name, net, bus)` for each, and skip the cut.
#
# mofo joins the layers again to simulate them, so the voltages must be those of the uncut net. Check
# that. It fails if one zone is fed from two substations, because a layer has only one interface.

# %%
start = mofo.simulate(study, steps=1, alpha=alpha)
voltages = pd.concat(layer.vm_pu.iloc[0] for layer in start.layers.values())
error_pu = (voltages - net.res_bus.vm_pu[voltages.index]).abs().max()
assert error_pu < 1e-6, f"The cut changed a voltage by {error_pu:.1g} pu. Has a zone two feeds?"
print(study)

# %% [markdown]
# ## An hour of requests
#
# Requests are a [profile](../book/profiles.md) with two columns, for the active power P and the reactive
# power Q that the top layer draws. Ours go down, go up, and return to the flow at the start.
#
# We run the default controller, and [the paper's law](controller.ipynb) with and without momentum. In that law, all P inputs
# of a layer answer the same error, so their effects add up. We set each layer's
# [metric](../book/glossary.md#term-Metric) $G$ to their number. One gain $\alpha$ then suits all layers.

# %%
hour = pd.DataFrame(
    {
        "interface.p_mw": p_mw + np.array([0, -2, -4, 1.5, 2.5, 0]),
        "interface.q_mvar": q_mvar + np.array([0, 0, -0.5, 0.5, 0, 0]),
    },
    pd.date_range("2026-06-01 12:00", periods=6, freq="10min"),
)
study = study.replace(profiles=mofo.Profiles(requests or hour, steps_per_interval))
G = study.inputs.query("quantity == 'p_mw'").layer.value_counts().to_dict()
runs = {
    "no momentum": mofo.simulate(study, alpha=alpha, metric=G),
    "momentum": mofo.simulate(study, alpha=alpha, beta=beta, metric=G),
    "default": mofo.simulate(study),
}

# %% tags=["hide-input"]
for name, run in runs.items():
    if run.status == "failed":
        raise RuntimeError(f"{name}: {run.reason}")
STYLES = {
    "no momentum": {"color": plots.COLOURS["orange"], "linestyle": "--"},
    "momentum": {"color": plots.COLOURS["green"], "linestyle": "-."},
    "default": {"color": plots.COLOURS["blue"]},
}
ASKED = {"color": "black", "linestyle": ":", "drawstyle": "steps-post", "label": "requested"}
ends = slice(steps_per_interval - 1, None, steps_per_interval)  # the last step of each request


def for_nothing_mw(run):
    """The power that is curtailed and shed at the same time."""
    return np.minimum(run.history.curtailed_mw, run.history.get("shed_mw", 0.0))


scores = pd.DataFrame(
    {
        name: {
            "mean miss (MVA)": run.history.distance_mva.mean(),
            "worst miss at a request's end (MVA)": run.history.distance_mva[ends].max(),
            "highest loading (%)": run.history.max_loading_percent.max(),
            "spent for nothing at the end (MW)": for_nothing_mw(run).iloc[-1],
        }
        for name, run in runs.items()
    }
).T
fig, axes = plots.figure(1, 2, figsize=(7.2, 3.0))
for ax, column, unit in zip(axes, ("p_{}mw", "q_{}mvar"), ("P (MW)", "Q (Mvar)"), strict=True):
    for name, run in runs.items():
        flow = run.layers["top"].interface
        ax.plot(flow[column.format("")], label=name, **STYLES[name])
    ax.plot(flow[column.format("set_")], **ASKED)
    ax.set(xlabel="step $k$", ylabel=unit)
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
outputs.figure("tracking", fig)
miss = scores["mean miss (MVA)"]
plots.show(
    fig,
    caption=f"""The flow at the border. On average, the paper's law misses the request by
    {miss["no momentum"]:.2f} MVA with no momentum, and by {miss["momentum"]:.2f} MVA with it. The
    default misses it by {miss["default"]:.2f} MVA.""",
    alt="The requested and the delivered P and Q against the step, for three controllers.",
)

# %% [markdown]
# All three follow the requests. At this gain, momentum changes little. Exercise 1 raises the gain.
#
# ## A lower grid reaches its limit
#
# A layer above knows what the units below can add up to, but not what their grid can carry. So it asks
# the village, which is the first LV grid, for too much.

# %% tags=["hide-input"]
default = runs["default"]
lower = {name: layer for name, layer in default.layers.items() if name != "top"}
if not lower:
    raise mofo.InputError("grid has no transformer to cut at, so it is no cascade")
tightest = max(lower, key=lambda name: lower[name].loading_percent.iloc[ends].max(axis=None))
flow, loading = lower[tightest].interface, lower[tightest].loading_percent.max(axis=1)
fig, (left, right) = plots.figure(1, 2, figsize=(7.2, 3.0))
left.plot(1e3 * flow.p_mw, label="delivered", **STYLES["default"])
left.plot(1e3 * flow.p_set_mw, **ASKED)
left.set(xlabel="step $k$", ylabel="P into the lower grid (kW)")
right.plot(loading, **STYLES["default"])
right.axhline(100, color=plots.COLOURS["vermillion"], linewidth=0.8, label="rating")
right.set(xlabel="step $k$", ylabel="its highest loading (%)")
fig.legend(loc="outside upper center", ncols=3, frameon=False)
outputs.figure("lower_limit", fig)
short_kva, top_kva = (1e3 * each.distance_mva[ends].max() for each in (flow, default.history))
plots.show(
    fig,
    caption=f"""The layer "{tightest}" under the default controller. At the end of a request, it falls
    short by up to about {float(f"{short_kva:.1g}"):g} kVA. The flow at the border is then within
    {np.ceil(top_kva):.0f} kVA of its request.""",
    alt="The requested and the delivered power of one lower grid, and its highest loading.",
)

# %% [markdown]
# The village's controller stops at the rating of its transformer, and delivers the nearest flow that it
# can. The MV controller is not told why. It measures that its own flow is still off, and moves its other
# units until that error is gone. So the upper layer makes up for the lower one.
#
# After a new request, the default overloads that transformer for a few steps, because the linear model is
# not exact for a large move. The paper's law moves less at a time, and overloads it less. The table at the end
# gives both peaks.
#
# ## Flexibility spent for nothing
#
# At the end, the request is the flow at the start. No unit needs to leave its schedule.

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 2, sharey=True, figsize=(7.2, 3.0))
for ax, name in zip(axes, ("curtailed", "shed"), strict=True):
    for label, run in runs.items():
        power = run.history.reindex(columns=[f"{name}_mw"], fill_value=0.0)
        ax.plot(power, label=label, **STYLES[label])
    ax.set(xlabel="step $k$", ylabel=f"{name} (MW)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
outputs.figure("drift", fig)
spent = scores["spent for nothing at the end (MW)"]
plots.show(
    fig,
    caption=f"""At the end, the paper's law curtails and sheds {spent["no momentum"]:.1f} MW at the same
    time, or {spent["momentum"]:.1f} MW with momentum. The two cancel at the border. The default leaves
    {spent["default"]:.1f} MW.""",
    alt="The curtailed generation and the shed load against the step, for three controllers.",
)

# %% [markdown]
# The paper's law *drifts*: its units do not return. The cause is its cost. That cost counts only the distance from the
# request. Many set points give the same flow, so the loop stops at the first that it finds.
#
# To draw less power, it sheds load. The generators cannot help, because they are at their upper limits.
# To draw more again, even after a small overshoot, it moves every unit that can move: it restores some load, and it also curtails.
# So the way back is not the way there. Momentum does not change the cost, so it drifts too.
#
# The [default controller](../book/robustness.md#cascades) takes, among the set points that give the same
# flow, those nearest to the schedule. Its units return when the request does.

# %% tags=["hide-input"]
outputs.table("scores", scores.rename_axis("controller"))
outputs.run(default)
outputs.summary(status=default.status, reason=default.reason, scores=scores.T.to_dict())
scores.round(dict(zip(scores, (2, 2, 0, 1), strict=True)))

# %% [markdown]
# ## What to remember
#
# - Cut a net at its transformers, and check that the layers give the same power flow.
# - A lower layer holds its own limits first. The layer above measures what is missing, and makes up for it.
# - A cost that only tracks a flow lets the units drift. Look at what is curtailed and shed, and not only
#   at the flow.
#
# ## Exercises
#
# ### Exercise 1: a higher gain
#
# Run the paper's law with $\alpha = 0.8$ and the metric `G`, with $\beta = 1$ and with $\beta = 0.8$.
# Which ends nearer to the last request, and why? Define `better_beta`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The run with momentum. In the last ten minutes, few units are on a bound. So nearly all of them answer
# each error, and the loop overshoots. Momentum [damps that oscillation](stability.ipynb).

# %% tags=["solution"]
last_miss = {
    weight: mofo.simulate(study, alpha=0.8, beta=weight, metric=G).history.distance_mva.iloc[-1]
    for weight in (1.0, 0.8)
}
better_beta = min(last_miss, key=last_miss.get)
for weight, distance in last_miss.items():
    print(f"β = {weight}: {distance:.1f} MVA from the last request")

# %% tags=["check"]
assert better_beta in (1, 0.8), "better_beta must be the number 1 or 0.8."
yours, other = (
    mofo.simulate(study, alpha=0.8, beta=weight, metric=G).history.distance_mva.iloc[-1]
    for weight in (better_beta, 1.8 - better_beta)
)
assert yours <= other, "The other run ends nearer. Compare the last distance_mva of each."
print("Correct: this run ends nearer to the request.")

# %% [markdown]
# ### Exercise 2: the drift, by hand
#
# One generator and one load start at their upper limits, far from their lower ones. The paper's law has
# $G = 1$ and a small gain, and there are no losses. The request falls by 1 MW, the loop settles, and the
# request returns. How much is curtailed in the end? Define `drift_mw`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# On the way down only the load can move, so it sheds 1 MW. On the way back both can move, and their
# gradients have the same size. So the load takes back 0.5 MW, and the generator gives up 0.5 MW.

# %% tags=["solution"]
drift_mw = 0.5

# %% tags=["check"]
given_up = np.zeros(2)  # curtailed, and shed
effect = np.array([1.0, -1.0])  # of each on the flow
for change_mw in np.repeat([-1.0, 0.0], 200):
    given_up = (given_up - 0.1 * effect * (effect @ given_up - change_mw)).clip(0)
assert abs(drift_mw - given_up[0]) < 0.01, (
    "Which units can move on the way down, and on the way back?"
)
print("Correct: the same power also stays shed.")
