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
# # How far the paper reproduces
#
# ## What this chapter teaches
#
# [Klein-Helmkamp et al. 2025](../book/bibliography.md) state the control law, the medium-voltage
# (MV) grid, the target and the gains. They do not state the units' limits, the weights, the
# low-voltage (LV) grids, the cascade's rule or the settling band, and we found no code of theirs.
# We had the paper's text and captions, without its plots.
#
# We filled the gaps by searching for values that give the paper's step counts. So a count that
# matches was **fitted**, not predicted. It shows that the paper's figure is attainable on its grid.
# It does not show that we found the authors' set-up, and a count that differs does not show that
# theirs is wrong. This chapter teaches:
#
# - which of the paper's claims hold here, and in what sense;
# - what had to be assumed, and how much each assumption matters;
# - how to tell a result that follows from a method from one that follows from a set-up.

# %% tags=["hide-input"]
import copy
import inspect

import numpy as np
import pandapower
import pandas as pd

import mofo
from mofo import plots
from mofo.imperfections import Noise, WrongSensitivity

pd.set_option("display.max_colwidth", None, "display.width", 400)

# %% [markdown]
# ## The ledger
#
# Each claim comes with one or more checks on our runs, and this function gives the verdict. The
# checks, and whether we aimed at the claim when we chose our assumptions, are in the folded code
# above each table. A count matches if it is within 1 % of the paper's. We had all of the paper's
# counts in view, so none of them can be called reproduced. In the tables, "none" stands for a run
# that does not settle.


# %%
def verdict(checks, fitted):
    if all(checks):
        return "fitted" if fitted else "reproduced"
    return "partly" if any(checks) else "not reproduced"


# %% tags=["hide-input"]
ledger = {}
TOLERANCE = 1e-4  # on a limit: in pu, or as a share of a branch's rating


def claim(text, paper, ours, checks, *, fitted=False):
    checks = [bool(check) for check in checks]
    assert checks, f"nothing tests {text!r}"
    ledger[text] = {"the paper": paper, "ours": ours, "verdict": verdict(checks, fitted)}


def entries(first=0):
    table = pd.DataFrame(ledger).T.rename_axis("claim").reset_index()
    return table.set_axis(table.index + 1).iloc[first:]


def listed(values, form=""):
    return ", ".join("none" if pd.isna(value) else format(value, form) for value in values)


def holds_limits(run, rows=slice(1, None)):
    worst = run.history.loc[rows, ["violation_pu", "violation_percent"]].max()
    return worst.violation_pu <= TOLERANCE and worst.violation_percent <= 100 * TOLERANCE


case_1, case_2 = mofo.cases.congestion_management(), mofo.cases.flexibility_dispatch()
congested = {b: mofo.simulate(case_1, alpha=0.8, beta=b, steps=60) for b in (1, 0.9)}
tracking = {b: mofo.simulate(case_2, alpha=0.05, beta=b) for b in (1, 0.7, 0.4)}
headline = mofo.simulate(case_2, alpha=0.081, beta=0.9)


def unit_violation(run):
    beyond = np.maximum(run.inputs["min"] - run.set_points, run.set_points - run.inputs["max"])
    return {"unit_violation": beyond.max(axis=None)}


alphas, betas = np.arange(9, 100, 9) / 1000, np.arange(4, 11) / 10
sweep = mofo.sweep(case_2, alpha=alphas, beta=betas, measure=unit_violation)
assert not (sweep.status == "failed").any()
counts = sweep.pivot(index="alpha", columns="beta", values="settling_step")

# %% [markdown]
# ### The controller (the paper's Section II)


# %% tags=["hide-input"]
gradients = []


def plain_descent(now, memory):
    gradients.append(now.gradient)
    return now.project(now.u - 0.05 * now.metric.solve(now.gradient)), None


plain_descent.gain = 0.05
plain = mofo.simulate(case_2, algorithm=plain_descent)
same = np.allclose(plain.set_points, tracking[1].set_points, rtol=0, atol=1e-9)
claim(
    "β = 1 is plain projected gradient descent",
    "yes",
    f"set points {'equal' if same else 'differ from'} those of a law with no memory",
    [same],
)

loop_costs = congested[0.9].history.cost[[23, 60]].to_numpy()
gaps = loop_costs / [mofo.optimum(case_1, step=k).cost for k in (23, 60)] - 1
claim(
    "The loop drives the grid to the minimiser",
    "yes",
    f"Case I's cost is within {np.ceil(1e4 * abs(gaps).max()) / 100:g} % of the AC optimum, both "
    "before and after the trip (our bar: 1 %)",
    abs(gaps) < 0.01,
)

in_limits = (sweep.worst_violation_pu <= TOLERANCE) & (
    sweep.worst_violation_percent <= 100 * TOLERANCE
)
kept = in_limits & (sweep.unit_violation <= 1e-9)
# No grid limit binds at the paper's target. At one near the start point, the MV voltage limit does.
near = mofo.cases.flexibility_dispatch(p_set_mw=22.8, q_set_mvar=8.7)
pressed = mofo.simulate(near, alpha=0.05, beta=0.7, steps=50)
claim(
    "Momentum before the projection keeps the constraints",
    "guaranteed",
    f"all limits hold from step 1 in {kept.sum()} of the sweep's {len(sweep)} runs; with a target "
    f"that makes an MV voltage limit bind, the worst violation is "
    f"{pressed.history.violation_pu.loc[1:].max():.4f} pu",
    [kept.all(), holds_limits(pressed)],
)

start_net = mofo.simulate(case_2, alpha=0.05, steps=0).to_net()


def tracking_cost(extra_mw):
    net = copy.deepcopy(start_net)
    net.load.at[0, "p_mw"] += extra_mw
    pandapower.runpp(net, numba=False)
    flow, target = net.res_trafo.loc[0], case_2.objective
    return (flow.p_hv_mw - target.p_mw) ** 2 + (flow.q_hv_mvar - target.q_mvar) ** 2


by_differences = (tracking_cost(0.01) - tracking_cost(-0.01)) / 0.02
total = gradients[0][case_2.inputs.index.get_loc("load.0.p_mw")]  # the MV controller goes first
claim(
    "Sensitivities give the cost's gradient by the inputs",
    "yes, if read as the total derivative",
    f"{total:.1f} for the largest load; {by_differences:.1f} by differences of AC power flows",
    [abs(total / by_differences - 1) < 0.01],
)
entries()

# %% [markdown]
# The paper writes the gradient as $\nabla_u \Phi(u, y)$. In Case II the cost contains no $u$, so
# the partial derivative is zero and a literal reading would never move. We use the total
# derivative, $\nabla_u \Phi + H^\top \nabla_y \Phi$, which is what its projection step implies.
#
# The projection can guarantee only the *predicted* grid limits, with or without momentum. In our
# cascade the prediction takes a request as delivered at once, while the LV grids need many steps.
# The paper's target hides this, because it leads away from every grid limit.
#
# ### Case I: congestion management (Section III)
#
# Pairs of values are for $\beta = 1$ and $\beta = 0.9$, at the paper's $\alpha = 0.8$. The recovery
# from the trip rests on two choices of ours: the controller is told, and the loads can shed enough.

# %% tags=["hide-input"]
first = len(ledger)


def lowest(row, runs=congested):
    return np.array([run.history.min_vm_pu[row] for run in runs.values()])


wind_mw = case_1.net.sgen.p_mw[case_1.net.sgen.bus == 7].sum()
claim("The wind plant at bus 7", "1.5 MW", f"{wind_mw:g} MW in the benchmark", [wind_mw == 1.5])
claim(
    "The run starts with a voltage violation",
    "beyond ±5 %",
    f"{lowest(0)[0]:.4f} pu",
    lowest(0) < 0.95,
    fitted=True,
)
claim(
    "One iteration corrects it",
    "for both β",
    f"{listed(lowest(1), '.4f')} pu in row 1",
    [holds_limits(run, slice(1, 23)) for run in congested.values()],
)

blind_net = copy.deepcopy(case_1.net)
blind_net.bus["min_vm_pu"] = 0.5
blind = mofo.simulate(case_1.replace(net=blind_net), alpha=0.8, beta=0.9, steps=25)
unaided = blind.history.min_vm_pu[[1, 25]]
claim(
    "The recoveries are the projection's doing",
    "yes",
    f"with no voltage limit in it: {unaided[1]:.4f} pu in row 1, {unaided[25]:.4f} pu in row 25",
    unaided < 0.95 - TOLERANCE,
)
before = {b: run.settling(stop=24) for b, run in congested.items()}
claim(
    "A steady state follows, until the trip causes an undervoltage",
    "trip at k = 24",
    f"settled at steps {listed(before.values())}; then {lowest(24)[0]:.4f} pu",
    [*(step is not None for step in before.values()), *(lowest(24) < 0.95)],
    fitted=True,
)
worst = max(run.history.violation_pu.loc[25:].max() for run in congested.values())
claim(
    "One iteration restores the voltages after the trip",
    "yes",
    f"{listed(lowest(25), '.4f')} pu in row 25; later at most {worst:.5f} pu too low "
    f"(our bar: {TOLERANCE} pu)",
    [holds_limits(run, slice(25, None)) for run in congested.values()],
    fitted=True,
)

lighter = mofo.cases.congestion_management(p_weight=0.7, q_weight=0.7)
other = [mofo.simulate(lighter, alpha=0.8, beta=b, steps=23).settling_step for b in (1, 0.9)]
claim(
    "Momentum improves the transient",
    "noticeably",
    f"settled at steps {listed(before.values())}; but with A = B = 0.7, at {listed(other)}",
    [before[0.9] < before[1]],
    fitted=True,
)
full_gain = [mofo.simulate(case_1, alpha=1, beta=b, steps=23).settling_step for b in (1, 0.9)]
claim(
    "Momentum keeps a high gain stable",
    "yes",
    f"at α = 1, settling steps before the trip: {listed(full_gain)}",
    [full_gain[0] is None and full_gain[1] is not None],
    fitted=True,
)

powers, quantity = congested[0.9].delivered, case_1.inputs.quantity
moved = [
    (powers.loc[b] - powers.loc[a]).abs().groupby(quantity).sum() for a, b in ((0, 23), (24, 60))
]
claim(
    "Reactive power does most of the work",
    "predominantly",
    "; ".join(
        f"{m.q_mvar:.2f} Mvar and {m.p_mw:.2f} MW moved {when} the trip"
        for m, when in zip(moved, ("before", "after"), strict=True)
    ),
    [m.q_mvar > m.p_mw for m in moved],
    fitted=True,
)
schedule = congested[0.9].inputs.query("quantity == 'p_mw' and schedule > 0").schedule
off = (powers.loc[[23, 60], schedule.index] - schedule).abs().sum(axis=1) / schedule.sum()
claim(
    "Active power stays close to its schedule",
    "close",
    f"in all, {100 * off[23]:.0f} % off before the trip and {100 * off[60]:.0f} % after (our bar: 5 %)",
    off < 0.05,
    fitted=True,
)
entries(first)

# %% [markdown]
# ### Case II: tracking at a fixed gain (Section IV)
#
# Triples of values are for $\beta = 1$, $0.7$ and $0.4$, at the paper's $\alpha = 0.05$.
#
# The paper says that active constraints keep the LV grids from their requests. To separate that
# from mere lag, we take the LV grid at bus 5 alone, freeze its request and its supply voltage at the
# step where the MV loop settles, and let its controller run to rest. What is still missing then is
# due to constraints.

# %% tags=["hide-input"]
first = len(ledger)
steps = [run.settling_step for run in tracking.values()]
claim(
    "The target is reached",
    "10 MW, 3 Mvar",
    f"to {1000 * case_2.band:g} kVA, in {sum(step is not None for step in steps)} of 3 runs",
    [step is not None for step in steps],
    fitted=True,
)
apart = (tracking[1].set_points - tracking[0.4].set_points).abs().max(axis=1)
parting = (apart > 1e-9).idxmax()
claim("Momentum shows from the second iteration", "2", f"{parting}", [parting == 2])
claim(
    "More momentum takes fewer iterations",
    "yes",
    listed(steps),
    np.diff(steps) < 0,
    fitted=True,
)
ends = {b: mofo.simulate(case_2, alpha=0.05, beta=b, steps=2000).inputs.final for b in (1, 0.4)}
spread = 1000 * (ends[1] - ends[0.4]).abs().max()
claim(
    "All runs end at the same minimiser",
    "the same set points",
    f"set points up to {spread:.0f} kW or kvar apart after 2,000 steps",
    [spread < 1000 * case_2.band],
)

moment, layer = tracking[1].settling_step, case_2.layers[0]
misses = (
    1000
    * pd.concat(
        [tracking[1].layers[each.name].interface.distance_mva for each in case_2.layers], axis=1
    ).loc[[1, moment, 300]]
)
claim(
    "The LV grids approach their requests, but do not quite reach them",
    "yes",
    f"missed by {listed(misses.max(axis=1), '.1f')} kVA at steps {listed(misses.index)} (β = 1)",
    [(misses.diff().dropna() < 0).all(axis=None) and (misses.iloc[-1] > 0.1).all()],
    fitted=True,
)

lower = tracking[1].layers[layer.name]
asked, alone = lower.interface.loc[moment], copy.deepcopy(layer.net)
alone.ext_grid["vm_pu"] = tracking[1].vm_pu.at[moment, layer.bus]
frozen = mofo.TrackInterface(trafo=0, p_mw=asked.p_set_mw, q_mvar=asked.q_set_mvar)
at_rest = mofo.simulate(mofo.Study(alone, frozen, metric=layer.metric), alpha=0.05, steps=3000)
remaining = at_rest.history.distance_mva.iloc[-1]
units = case_2.inputs[case_2.inputs.layer == layer.name]
set_points = tracking[1].set_points.loc[moment, units.index]
bound = (np.minimum(set_points - units["min"], units["max"] - set_points) < 1e-7).sum()
voltages, limits = lower.vm_pu.loc[moment], layer.net.bus
room_pu = np.minimum(voltages - limits.min_vm_pu, limits.max_vm_pu - voltages).min()
claim(
    "Active constraints cause that miss",
    "yes",
    f"at step {moment}, {bound} of {len(units)} inputs are on a bound, voltages have {room_pu:.2f} pu "
    f"to spare and loadings {100 - lower.loading_percent.loc[moment].max():.0f} points; of "
    f"{1000 * asked.distance_mva:.1f} kVA, {1000 * remaining:.1f} kVA remains at rest",
    [remaining > 1e-4, remaining > asked.distance_mva / 2],
)
held = [holds_limits(run) for run in tracking.values()]
claim(
    "The MV and LV grid limits are respected",
    "yes",
    f"from step 1 on, in {sum(held)} of 3 runs",
    held,
)
entries(first)

# %% [markdown]
# Two tracked flows cannot fix dozens of inputs, so the minimiser is a whole set of points. Which one
# the loop reaches depends on its path, and so on $\beta$.
#
# ### Case II: the sweep, and the conclusion (Sections IV and V)
#
# The paper gives no $\beta$ for its first two counts. We read them as $\beta = 1$.

# %% tags=["hide-input"]
first = len(ledger)
PAPERS_COUNTS = {
    (0.009, 1): 244,
    (0.054, 1): 36,
    (0.081, 0.9): 18,
    (0.054, 0.7): 50,
    (0.081, 0.8): 111,
}
for cell, theirs in PAPERS_COUNTS.items():
    ours = counts.at[cell]
    matches = pd.notna(ours) and abs(ours - theirs) <= 0.01 * theirs
    claim(f"Steps at (α, β) = {cell}", f"{theirs}", listed([ours]), [matches], fitted=True)

best = sweep.loc[sweep.settling_step.idxmin()]
claim(
    "The fastest pair",
    "(0.081, 0.9)",
    f"({best.alpha:g}, {best.beta:g}), with {best.settling_step} steps",
    [(best.alpha, best.beta) == (0.081, 0.9)],
    fitted=True,
)
grid = counts.astype(float)
low_gain = grid.loc[:0.054]
claim(
    "Up to α = 0.054, more gain is faster and stays stable",
    "yes",
    f"{low_gain.count().sum()} of {low_gain.size} runs settle; "
    f"{(low_gain.diff() < 0).sum().sum()} of {low_gain.iloc[1:].size} rises in α lower the count",
    [low_gain.notna().all(axis=None), (low_gain.diff().iloc[1:] < 0).all(axis=None)],
    fitted=True,
)
saved = grid.diff(axis=1).stack()  # by one step down in β, where both runs settle
claim(
    "A lower β is generally faster",
    "generally",
    f"in {(saved > 0).sum()} of {len(saved)} pairs of settled neighbours",
    [(saved > 0).mean() > 0.5],
    fitted=True,
)
worst_alpha, worst_beta = saved.idxmin()
claim(
    "Near the stability boundary a lower β can be slower",
    "yes",
    f"at α = {worst_alpha:g}, {grid.at[worst_alpha, worst_beta]:.0f} steps at β = {worst_beta:g} "
    f"and {grid.loc[worst_alpha].shift()[worst_beta]:.0f} at the next lower β",
    [saved.min() < 0],
)
widths = grid.count(axis=1)
claim(
    "The stable range of β narrows as α grows",
    "yes",
    f"values of β that settle, by rising α: {listed(widths)}",
    [widths.is_monotonic_decreasing and widths.iloc[-1] < widths.iloc[0]],
)
unstable = grid[1].isna()
claim(
    "β = 1 is unstable at high gains",
    "from α = 0.063",
    f"from α = {unstable.idxmax():g}",
    unstable.loc[0.063:],
    fitted=True,
)
cures = grid[unstable].apply(pd.Series.last_valid_index, axis=1)
claim(
    "There, a slightly lower β restores stability",
    "yes",
    f"β = {listed(cures, 'g')} at α = {listed(cures.index, 'g')} (our bar: β ≥ 0.8)",
    cures >= 0.8,
    fitted=True,
)
wrong = mofo.sweep(
    case_2, alpha=0.081, beta=0.9, imperfections=[WrongSensitivity(0.3)], seed=range(10)
)
claim(
    "The method is viable under model uncertainty",
    "stated, with no experiment",
    f"with each sensitivity up to 30 % wrong, (0.081, 0.9) settles for "
    f"{wrong.settling_step.count()} of {len(wrong)} seeds",
    wrong.status == "settled",
)
entries(first)

# %% [markdown]
# Two remarks in the paper give us nothing to check: that the oscillations of Case I come from the
# units' coordinated adjustments (here each unit rings [by itself](congestion_management.ipynb)),
# and that the method has potential for large systems (see [performance](../book/performance.md)).
#
# ### The balance

# %% tags=["hide-input"]
colours = {
    "reproduced": "green",
    "fitted": "sky",
    "partly": "orange",
    "not reproduced": "vermillion",
}
tally = entries().verdict.value_counts().reindex(colours, fill_value=0)
fig, (left, right) = plots.figure(1, 2, figsize=(7.2, 3), width_ratios=(2, 3))
left.bar_label(
    left.barh(tally.index, tally, color=[plots.COLOURS[c] for c in colours.values()]), padding=3
)
left.set(xlabel="claims", xlim=(0, 1.15 * tally.max()))
left.locator_params(axis="x", integer=True)
left.invert_yaxis()
names = [f"({a:g}, {b:g})" for a, b in PAPERS_COUNTS]
ours = [grid.at[cell] for cell in PAPERS_COUNTS]
for shift, values, colour, label in (
    (-0.2, PAPERS_COUNTS.values(), "grey", "the paper"),
    (0.2, ours, "blue", "ours"),
):
    bars = right.barh(
        np.arange(len(names)) + shift, values, 0.38, color=plots.COLOURS[colour], label=label
    )
    right.bar_label(bars, padding=3, fontsize=9)
right.set_yticks(range(len(names)), names)
right.set(xlabel="steps to settle", ylabel=r"$(\alpha, \beta)$", xlim=(0, 280))
right.invert_yaxis()
right.legend(frameon=False, loc="center right")
for ax in (left, right):
    ax.grid(False, axis="y")
matched = entries().query("claim.str.startswith('Steps at') and verdict == 'fitted'")
plots.show(
    fig,
    caption=f"""Of {len(ledger)} claims, {tally["reproduced"]} are reproduced, {tally["fitted"]} are
    fitted, {tally["partly"]} hold partly and {tally["not reproduced"]} are not reproduced. The fit
    matches {len(matched)} of the paper's {len(PAPERS_COUNTS)} counts.""",
    alt="Left, a bar for the number of claims with each verdict. Right, the paper's five step counts beside ours.",
)

# %% tags=["remove-cell"]
plots.glue("claims", len(ledger))
for name, number in tally.items():
    plots.glue(name.replace(" ", "_"), number)
plots.glue("counts_matched", len(matched))
plots.glue("counts_stated", len(PAPERS_COUNTS))

# %% [markdown]
# One mismatch has a reason that no fit of a linear loop can remove. Whether such a loop overshoots
# by more at every step depends only on $\alpha(2\beta - 1)$. The paper's unstable pair $(0.063, 1)$
# gives $0.063$, and its fastest pair $(0.081, 0.9)$ gives more, $0.0648$. Both can hold only if units
# on their bounds change the loop's gain from one run to the other. The
# [stability](stability.ipynb) chapter shows a second fit that does this, and how fragile it is.
#
# ## The assumptions
#
# First the structure of the studies.
#
# | Assumption | Source |
# |---|---|
# | The CIGRE MV grid, with open switches and the wind plant at bus 7 | the paper |
# | pandapower's data for it, with PV, wind and three open switches; both feeders simulated | ours |
# | Voltages within ±5 % in Case I | the paper |
# | The same band in Case II's MV grid, and all loadings up to 100 % | ours |
# | Both cost functions, the momentum rule and the projection | the paper |
# | Sensitivities from one linearisation | the paper |
# | It is made at the start point, on each layer's own model | ours |
# | The gradient is the total derivative, and keeps its factor 2 | ours |
# | The first step uses the new gradient alone | ours, as the paper's text implies |
# | The projection's norm is weighted by $G$, which changes nothing for a scalar $G$ | ours |
# | Case I: the generators and the loads at buses 3 to 11 are flexible; generators start at full P | ours |
# | Case I: the controller is told of the trip | ours |
# | Case II: SimBench LV grids at buses 5 and 8, each with its own controller | the paper |
# | Both are `1-LV-rural1--0-sw`, and the MV loads at those buses stay | ours |
# | The wind plant and the LV PV plants are flexible, in P from zero to their rating | ours |
# | The flows are measured at each transformer's HV side | ours |
# | A request to an LV grid is an input of the MV controller, within the LV units' summed headroom | ours |
# | All controllers share $\alpha$ and $\beta$; the LV ones act on a request in the same step | ours |
# | The sweep allows 300 steps | the paper |
# | It covers $\alpha$ = 0.009 to 0.099 and $\beta$ = 0.4 to 1 | ours, from the cells that the paper names |
# | Settled means in the band to the end of the run, for at least 10 steps, with the limits held | ours |
#
# Then the numbers. These are read from the keywords of the two functions in `mofo.cases`, so you can
# change any of them. Shares are of a generator's rating, or of a load's value in the benchmark.

# %% tags=["hide-input"]
FROM_THE_PAPER = {"trip_step", "p_set_mw", "q_set_mvar"}
MEANINGS = {
    "trip_step": "the row in which the wind plant trips",
    "generator_q_start": "generators' Q at the start, as a share",
    "generator_q_range": "generators' Q limit either way, as a share",
    "load_p_range": "how far loads' P may move either way, as a share",
    "load_q_range": "the same for their Q",
    "p_weight": "A, times the identity",
    "q_weight": "B, times the identity",
    "metric": "G, times the identity",
    "band": "the settling band, in MVA",
    "p_set_mw": "the target's P",
    "q_set_mvar": "the target's Q",
    "generator_start": "generators' P at the start, as a share",
    "mv_pv_flexible": "whether the small MV PV plants are flexible",
    "bus1_p_min": "the lowest P of the two loads at bus 1, as a share",
    "bus1_q_min": "their lowest Q, as a share",
    "feeder_load_above_mw": "loads at buses 3 to 11 above this size have a flexible P",
    "feeder_p_min": "their lowest P, as a share",
    "feeder_p_max": "their highest P, as a share",
    "lv_p_min": "the LV loads' lowest P, as a share",
    "lv_p_max": "their highest P, as a share",
    "lv_band_pu": "the LV voltage band either side of 1 pu",
    "mv_metric": "the MV controller's G, times the identity",
    "lv_metric": "each LV controller's G, times the identity",
}
CASES = {"I": mofo.cases.congestion_management, "II": mofo.cases.flexibility_dispatch}
assumptions = pd.DataFrame(
    {
        "case": case,
        "keyword": name,
        "value": parameter.default,
        "meaning": MEANINGS[name],
        "source": "the paper" if name in FROM_THE_PAPER else "ours",
    }
    for case, function in CASES.items()
    for name, parameter in inspect.signature(function).parameters.items()
).set_index(["case", "keyword"])
assumptions

# %% [markdown]
# ## How much each assumption matters
#
# A fit that needs every value just so would tell us little. So we move each of our numbers in turn,
# by 1 % and by 10 % either way, and count again. A value of zero has no percentage, so it moves up
# by 0.01 and 0.1. Each cell has Case II's counts at $(0.081, 0.9)$, $(0.054, 1)$ and $(0.009, 1)$.

# %% tags=["hide-input"]
MOVES = {"−10 %": -0.1, "−1 %": -0.01, "+1 %": 0.01, "+10 %": 0.1}


def moved_values(case):
    for name, value in assumptions.loc[case].query("source == 'ours'").value.items():
        for label, move in MOVES.items():
            if not isinstance(value, bool) and (value or move > 0):
                yield name, label, value * (1 + move) if value else move


def as_table(results):
    table = results.apply(listed, axis=1).unstack()
    return table.loc[results.index.unique(0), list(MOVES)].fillna("–")


def three_counts(**change):
    values = assumptions.value["II"].to_dict() | change
    metric = {"MV": values["mv_metric"]} | {lv.name: values["lv_metric"] for lv in case_2.layers}
    # Building a study is the slow part, and G and the band need no new one.
    same_grid = change.keys() <= {"mv_metric", "lv_metric", "band"}
    study = case_2 if same_grid else CASES["II"](**change)
    return [
        mofo.simulate(study, alpha=a, beta=b, metric=metric).settling(values["band"])
        for a, b in ((0.081, 0.9), (0.054, 1), (0.009, 1))
    ]


shifts = {(name, label): three_counts(**{name: value}) for name, label, value in moved_values("II")}
shifts = pd.DataFrame(shifts, dtype="Int64").T
as_table(shifts)

# %% tags=["hide-input"]
base = three_counts()
names = list(shifts.index.unique(0))
fig, axes = plots.figure(1, 3, sharey=True, figsize=(7.2, 3.9))
for ax, column, title in zip(
    axes, shifts, ("(0.081, 0.9)", "(0.054, 1)", "(0.009, 1)"), strict=True
):
    table = shifts[column].astype(float).unstack().loc[names].assign(base=base[column])
    for labels, colour, height in (
        (["−10 %", "+10 %"], "sky", 0.7),
        (["−1 %", "+1 %"], "black", 0.3),
    ):
        low, high = table[[*labels, "base"]].min(axis=1), table[[*labels, "base"]].max(axis=1)
        name = f"moved by {labels[1][1:]}"
        ax.barh(names, high - low, height, low, color=plots.COLOURS[colour], label=name)
    lost = table.index[shifts[column].isna().groupby(level=0).any()[names]]
    ax.plot(
        [base[column]] * len(lost),
        lost,
        "x",
        color=plots.COLOURS["vermillion"],
        label="a move does not settle",
    )
    ax.axvline(base[column], color=plots.COLOURS["grey"], linewidth=1)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True, nbins=4)
    ax.set(title=title, xlabel="steps to settle")
axes[0].invert_yaxis()
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def extent(labels):
    steps = shifts[0][shifts.index.isin(labels, level=1)]
    low, high, lost = steps.min(), steps.max(), steps.isna().sum()
    span = f"at {low}" if low == high else f"between {low} and {high}"
    return span + (f", except in {lost} of {len(steps)} runs that do not settle" if lost else "")


plots.show(
    fig,
    caption=f"""Moves of 1 % leave the headline count {extent(["−1 %", "+1 %"])}. Moves of 10 % leave
    it {extent(["−10 %", "+10 %"])}.""",
    alt="For three pairs of alpha and beta, bars span the step counts that result from moving each assumption.",
)

# %% [markdown]
# $G$ divides the gradient, so a change in `mv_metric` is a change of gain by another name. The
# paper gives neither $G$ nor whether its controller counts in MW or per unit, which means that its
# values of $\alpha$ cannot be carried to another implementation as they stand.
#
# Some choices have no percentage. Here is the headline count when they change, when the measurements
# are noisy, and on the reference path, which uses cvxpy, OSQP and `pandapower.runpp`.


# %% tags=["hide-input"]
def headline_count(study=case_2, **changes):
    return listed([mofo.simulate(study, alpha=0.081, beta=0.9, **changes).settling_step])


variants = {
    "as fitted": headline_count(),
    "the reference path, 30 steps": headline_count(solver="cvxpy", plant="pandapower", steps=30),
    "0.1 kVA of measurement noise, 3,000 steps": headline_count(
        imperfections=[Noise(power_mva=1e-4)], steps=3000
    ),
    "sensitivities updated at every step": headline_count(sensitivity="updated"),
    "the MV PV plants flexible too": headline_count(CASES["II"](mv_pv_flexible=True)),
    **{f"a band of {kva} kVA": listed([headline.settling(kva / 1000)]) for kva in (1, 10, 100)},
}
pd.DataFrame({"steps to settle": variants})

# %% [markdown]
# The count is firm against noise and small changes, but not against more units. Each free unit adds
# to the loop's gain however small it is, and this cell has little margin.
#
# Case I has no counts in the paper, but we can ask the same of ours. Each cell has the settling step
# before the trip, for $\beta = 1$ and $\beta = 0.9$. We put the trip off until
# row 50, to give the slower runs time.

# %% tags=["hide-input"]
shifts_1, recovered = {}, []
for name, label, value in moved_values("I"):
    study = CASES["I"](trip_step=50, **{name: value})
    runs = [mofo.simulate(study, alpha=0.8, beta=b, steps=70, record=[]) for b in (1, 0.9)]
    shifts_1[name, label] = [run.settling(stop=50) for run in runs]
    recovered += [holds_limits(r, slice(1, 49)) and holds_limits(r, slice(51, None)) for r in runs]
print(f"Both violations go in one step in {sum(recovered)} of these {len(recovered)} runs.")
as_table(pd.DataFrame(shifts_1, dtype="Int64").T)

# %% [markdown]
# ## Which units deliver the power
#
# The paper's target asks the grid to draw less than half of what it does at the start. That power
# has to come from somewhere.

# %% tags=["hide-input"]
units = headline.inputs[headline.inputs.table != "request"]
relief = (units.final - units.start) * np.where(units.table == "sgen", 1, -1)
group = np.select(
    [units.layer != "MV", units.table == "sgen", units.bus == 1],
    ["both LV grids", "the wind plant", "the two loads at bus 1"],
    "the other MV loads",
)
delivered = relief.groupby([group, units.quantity]).sum().unstack(fill_value=0.0)
flow = headline.layers["MV"].interface[["p_mw", "q_mvar"]]
asked = flow.iloc[0] - flow.iloc[-1]
delivered = delivered.sort_values("p_mw", ascending=False)
delivered.loc["lower losses"] = asked - delivered.sum()

fig, axes = plots.figure(1, 2, sharey=True, figsize=(7.2, 2.6))
for ax, name, unit, colour in zip(
    axes, delivered, ("P (MW)", "Q (Mvar)"), ("blue", "orange"), strict=True
):
    bars = ax.barh(delivered.index, delivered[name], color=plots.COLOURS[colour])
    ax.bar_label(
        bars, [f"{round(value, 2) + 0.0:.2f}" for value in delivered[name]], padding=3, fontsize=9
    )
    ax.set(xlabel=f"fall in {unit} at the transformer", xlim=(0, 1.2 * delivered[name].max()))
    ax.grid(False, axis="y")
axes[0].invert_yaxis()
bus_1, lv = delivered.p_mw[["the two loads at bus 1", "both LV grids"]]
plots.show(
    fig,
    caption=f"""Two loads at the substation deliver {bus_1:.1f} of the {asked.p_mw:.1f} MW, and the two
    LV grids together {100 * lv / asked.p_mw:.1f} %. Lower losses account for
    {delivered.q_mvar["lower losses"]:.1f} of the {asked.q_mvar:.1f} Mvar.""",
    alt="Bars of the active and the reactive power that each group of units contributes in the headline run.",
)

# %% tags=["remove-cell"]
plots.glue("bus_1_mw", f"{bus_1:.1f}")
plots.glue("delivered_mw", f"{asked.p_mw:.1f}")

# %% [markdown]
# In the benchmark, the loads at bus 1 stand for the substation's other feeders. Letting them fall to
# zero is a generous assumption, but on this grid the target is
# [out of reach](flexibility_dispatch.ipynb) unless they move a long way. It also means that the step
# counts say much about the MV controller and little about the cascade.
#
# ## What to remember
#
# - What follows from the method reproduces: limits restored in one step, convergence to the
#   optimum, and a stable region that narrows as the gain grows.
# - The step counts follow from the set-up. Those that match here were fitted, and others do not
#   match.
# - A count means little without its band, its $G$ and the units' limits. Publish them with it.
#
# ## Exercises
#
# ### Exercise 1: the same run under another name
#
# Suppose that the authors' gradient had no factor 2, or equally that their $G$ was twice ours in
# every layer. Which $\alpha$ would give exactly our headline run? Check it.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# A step goes to the allowed point nearest to $u - \alpha G^{-1} \tilde g$, and scaling the norm does
# not change which point is nearest. So only $\alpha / G$ matters, and the answer is $0.162$.

# %% tags=["hide-cell"]
doubled = mofo.cases.flexibility_dispatch(mv_metric=2.0, lv_metric=20.0)
twin = mofo.simulate(doubled, alpha=0.162, beta=0.9)
print(
    "steps:", twin.settling_step, "| same run:", np.allclose(twin.set_points, headline.set_points)
)

# %% [markdown]
# ### Exercise 2: could another band fit all five counts?
#
# The band is ours, and `run.settling(band)` recounts without a new run. Search the bands from 0.1 to
# 100 kVA. What is the most of the paper's five counts that any one band matches to 1 %? Why can no
# band match them all?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# A band moves all the counts the same way. The paper has $(0.054, 0.7)$ slower than $(0.054, 1)$,
# and $(0.081, 0.8)$ far slower than $(0.081, 0.9)$. Here more momentum is the faster in both pairs.
# The difference lies in the dynamics, so a better fit would need other units or another cascade.
# Finding one is an open problem.

# %% tags=["hide-cell"]
runs = {cell: mofo.simulate(case_2, alpha=cell[0], beta=cell[1]) for cell in PAPERS_COUNTS}


def matches(band):
    found = {cell: run.settling(band) or np.inf for cell, run in runs.items()}
    return sum(abs(found[cell] / theirs - 1) <= 0.01 for cell, theirs in PAPERS_COUNTS.items())


print("most counts matched:", max(matches(band) for band in np.geomspace(1e-4, 0.1, 301)))
