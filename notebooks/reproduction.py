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
# # The ledger: how far the paper reproduces
#
# Can you get the results of [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025momentum)
# from their text? It states the control law, the medium-voltage (MV) grid, the target and the gains. It
# leaves open the units' limits, the weights, the low-voltage (LV) grids, and when a run has settled. One
# choice of these is a [set-up](../book/glossary.md#term-Set-up). We found no code of the authors, and had their text without its
# plots.
#
# So there are two questions. Which conclusions hold whatever the set-up? And which of the paper's numbers
# can we get by choosing one? As always, $\alpha$ is the [gain](../book/glossary.md#term-Gain), $\beta = 1$ is no
# [momentum](../book/glossary.md#term-Momentum), and a pair $(\alpha, \beta)$ is a *setting*.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %% [markdown]
# ## What holds over many set-ups
#
# The paper's main conclusion needs no fit. [A chapter of its own](many_set_ups.ipynb) draws set-ups at random,
# from wide ranges that are ours, and gives each law its best gain. Momentum saves steps in most of them,
# though usually less than the paper's half.
#
# <!-- in the book
# Of {glue:text}`many_set_ups.ipynb::set_ups:` set-ups of Case II,
# {glue:text}`many_set_ups.ipynb::set_ups_settled:` settle with both laws. In these, the median saving is
# {glue:text}`many_set_ups.ipynb::median_saved_percent:` % of the steps.
# -->
#
# Each of the paper's claims about its sweep holds in most set-ups too. The claims about Case I depend
# more on the set-up.
#
# <!-- in the book
# ```{chapter-figure} many_set_ups claims
# ```
# -->
#
# ## What we fitted
#
# The case studies need one set-up each, and we chose it with the paper's results in view. Such a set-up
# is **fitted**, and so is a result that rests on it. A fitted match shows that the paper's result is
# possible on its grid. It does not show that we found the authors' values, and a result that differs does
# not show that theirs is wrong.
#
# - **Case I** is fitted to the paper's words, since it gives no step counts for this case. We chose the
#   slack's voltage, the weights, the [metric](../book/glossary.md#term-Metric) $G$, and the start and the range of each unit, so that
#   claims 3 to 5 below hold. [Its chapter](congestion_management.ipynb) gives the values.
# - **Case II** is fitted to three of the paper's five step counts: 244, 36 and 18. That is the *default*
#   set-up, which the chapters use. A second one, [*five counts*](#all-five-counts), is fitted to all five.
#
# The table has the fitted values of Case II, by their keywords in `mofo.cases.flexibility_dispatch`. A share
# is of a generator's rating, or of a load's value in the benchmark.

# %% tags=["hide-input"]
import copy
import inspect

import numpy as np
import pandas as pd
from IPython.display import Markdown, display

import mofo
from mofo import plots

MEANINGS = {
    "generator_start": "generators' P at the start, as a share",
    "generator_q_range": "their Q limit either way, as a share",
    "bus1_p_min": "the lowest P of the two loads at bus 1, as a share",
    "bus1_q_min": "their lowest Q, as a share",
    "feeder_load_above_mw": "other MV loads above this size have a flexible P",
    "feeder_p_min": "their lowest P, as a share",
    "feeder_p_max": "their highest P, as a share",
    "lv_p_min": "the LV loads' lowest P, as a share",
    "lv_p_max": "their highest P, as a share",
    "mv_metric": "G in the MV grid: units' P, requested P, units' Q, requested Q",
    "lv_metric": "G in the LV grids",
    "band": "the settling band, in MVA",
}
SET_UPS = {name: mofo.cases.FITS[name] for name in ("default", "five counts")}
keywords = inspect.signature(mofo.cases.flexibility_dispatch).parameters


def listed(values, form="g"):
    return ", ".join("none" if pd.isna(value) else format(value, form) for value in values)


set_ups = pd.DataFrame({"meaning": MEANINGS})
for name, fit in SET_UPS.items():
    chosen = [fit.get(key, keywords[key].default) for key in MEANINGS]
    set_ups[name] = [listed(dict.fromkeys(np.ravel(value))) for value in chosen]
with pd.option_context("display.max_colwidth", None, "display.width", 200):
    display(set_ups)

# %% [markdown]
# Some other choices are ours too, but are not fitted:
#
# - We use the total gradient, and weight the projection's norm with $G$
#   ([where the paper differs](../book/notation.md#where-the-paper-differs)). Each controller takes its
#   sensitivity once, at the start.
# - In Case I, the controller is told of the trip when it happens.
# - In Case II, both LV grids are SimBench's `1-LV-rural1--0-sw`, with voltage limits of ±10 %. A
#   [request](../book/glossary.md#term-Request) to one is an input of the MV controller. All controllers share $\alpha$ and $\beta$,
#   and move in every step.
# - A run has [settled](../book/glossary.md#term-Settling-step) when it stays in the settling band to its end. The paper gives no $\beta$
#   for its counts 244 and 36, and we read them as $\beta = 1$.
#
# ## The claims
#
# These are the paper's other claims, each with its section and a test that could fail. The runs decide
# the verdicts. The choice of claims and tests is a judgement, which a language model made. The word "none"
# stands for a run that does not settle.

# %% tags=["hide-cell"]
TOLERANCE_PU = 0.0005  # on a voltage limit
ledger = {}


def claim(number, section, text, found, tests, fitted=False):
    """Enter a claim in the ledger, and show it with the verdict of its tests."""
    verdict = "holds" if all(tests) else "holds in part" if any(tests) else "does not hold here"
    verdict += ", fitted" if fitted and any(tests) else ""
    found = " ".join(found.split())
    ledger[number] = {"section": section, "claim": text, "verdict": verdict, "found": found}
    return Markdown(f"**Claim {number}. {text}** ({section})\n\n*{verdict.capitalize()}.* {found}")


case_1 = mofo.cases.congestion_management()
plain, mixed = (mofo.simulate(case_1, alpha=0.8, beta=b, steps=60) for b in (1, 0.9))
studies = {name: mofo.cases.flexibility_dispatch(**fit) for name, fit in SET_UPS.items()}
case_2 = studies["default"]
tracking = {b: mofo.simulate(case_2, alpha=0.05, beta=b) for b in (1, 0.7, 0.4)}
headline = mofo.simulate(case_2, alpha=0.081, beta=0.9)

# %% [markdown]
# ### The controller

# %% tags=["hide-input"]
optimal = [mofo.optimum(case_1, step=k).cost for k in (23, 60)]
gaps = abs(mixed.history.cost[[23, 60]] / optimal - 1)
claim(
    1,
    "II-A",
    "The loop drives the grid to the minimiser.",
    f"""Before and after the trip, Case I's cost is within {np.ceil(1e3 * gaps.max()) / 10:g} % of the
    optimum on the AC grid. We ask for 1 %.""",
    gaps < 0.01,
)

# %% tags=["hide-input"]
near = mofo.cases.flexibility_dispatch(p_set_mw=22.8, q_set_mvar=8.7)
pressed = [mofo.simulate(near, alpha=0.05, beta=b, steps=50) for b in (0.7, 1)]
too_low = [run.history.violation_pu.loc[1:].max() for run in pressed]
at_target = max(run.history.violation_pu.loc[1:].max() for run in tracking.values())
claim(
    2,
    "II-C",
    "Momentum before the projection keeps the limits.",
    f"""On the way to Case II's target, the largest violation after step 0 is {at_target:.4f} pu. But that
    way leads away from the limits. With a target near the start, a voltage is {too_low[0]:.4f} pu too low at
    β = 0.7, and {too_low[1]:.4f} pu at β = 1.""",
    [at_target <= TOLERANCE_PU, too_low[0] <= TOLERANCE_PU],
)

# %% [markdown]
# Momentum is not the cause. The projection keeps the *predicted* limits, and the MV controller predicts
# that a request is delivered at once. The LV grids need many steps.
#
# ### Case I

# %% tags=["hide-input"]
blind_net = copy.deepcopy(case_1.net)
blind_net.bus["min_vm_pu"] = 0.5
blind = mofo.simulate(case_1.replace(net=blind_net), alpha=0.8, beta=0.9, steps=23)
without_limit, lowest = blind.history.min_vm_pu.max(), mixed.history.min_vm_pu
violations = pd.concat([run.history.violation_pu for run in (plain, mixed)], axis=1)
claim(
    3,
    "III-B",
    "The projection corrects each voltage violation in one step.",
    f"""The lowest voltage goes from {lowest[0]:.4f} to {lowest[1]:.4f} pu at the start, and from
    {lowest[24]:.4f} to {lowest[25]:.4f} pu after the trip. We allow {TOLERANCE_PU} pu below the limit. With no
    voltage limit in the projection, it never passes {without_limit:.4f} pu.""",
    [violations.drop([0, 24]).max(axis=None) <= TOLERANCE_PU, without_limit < 0.95 - TOLERANCE_PU],
    fitted=True,
)

# %% tags=["hide-input"]
steps = [run.settling(stop=24) for run in (plain, mixed)]
high = [mofo.simulate(case_1, alpha=1, beta=b, steps=23).settling_step for b in (1, 0.9)]
claim(
    4,
    "III-B",
    "Momentum improves the transient, and keeps a high gain stable.",
    f"""The steps to settle at α = 0.8 are {listed(steps[:1])} without momentum, and {listed(steps[1:])} at
    β = 0.9. At α = 1, they are {listed(high[:1])} without momentum, and {listed(high[1:])} with it.""",
    [steps[1] < steps[0], high[0] is None and high[1] is not None],
    fitted=True,
)

# %% tags=["hide-input"]
moves = mixed.delivered.loc[[0, 23, 24, 60]].diff().loc[[23, 60]].abs()
moved = moves.T.groupby(case_1.inputs.quantity).sum().T
schedule = mixed.inputs.query("quantity == 'p_mw' and schedule > 0").schedule
off = 100 * (mixed.delivered[schedule.index] / schedule - 1).abs().max(axis=None)
claim(
    5,
    "III-B",
    "Reactive power does most of the work, and active power stays near its schedule.",
    f"""The units move by {moved.q_mvar[23]:.2f} Mvar and {moved.p_mw[23]:.2f} MW before the trip, and by
    {moved.q_mvar[60]:.2f} Mvar and {moved.p_mw[60]:.2f} MW after it. No unit that runs is more than
    {off:.1f} % off its schedule. We allow 5 %.""",
    [*(moved.q_mvar > moved.p_mw), off <= 5],
    fitted=True,
)

# %% [markdown]
# Claim 5 needs our reading of the projection (5), whose norm is weighted with $G$. Here $G$ has the cost's
# weights, so the plain norm that the paper prints would cancel them, as if P were as cheap as Q:

# %% tags=["hide-input"]
unweighted = mofo.cases.congestion_management(p_weight=1, p_metric=1)
delivered = mofo.simulate(unweighted, alpha=0.8, beta=0.9, steps=60).delivered
off = 100 * (delivered[schedule.index] / schedule - 1).abs().max(axis=None)
print(f"With the plain norm, a unit's P is up to {off:.0f} % off its schedule.")

# %% [markdown]
# ### Case II at a fixed gain
#
# These use the default set-up, at the paper's $\alpha = 0.05$.

# %% tags=["hide-input"]
steps = [run.settling_step for run in tracking.values()]
claim(
    6,
    "IV-B",
    "More momentum reaches the target in fewer steps.",
    f"With β = 1, 0.7 and 0.4, the steps to settle are {listed(steps)}.",
    np.diff(np.array(steps, float)) < 0,
    fitted=True,
)

# %% tags=["hide-input"]
ends = [mofo.simulate(case_2, alpha=0.05, beta=b, steps=2000, record=[]) for b in (1, 0.7)]
apart = (ends[0].inputs.final - ends[1].inputs.final).abs().max()
claim(
    7,
    "IV-B",
    "All runs end at the same minimiser.",
    f"""With β = 1 and 0.7, the flows end at the same target. But after 2,000 steps, the set points are up to
    {1000 * apart:.0f} kW or kvar apart.""",
    [all(run.status == "settled" for run in ends), apart < case_2.band],
)

# %% [markdown]
# Two tracked flows cannot determine dozens of inputs, so many set points are minimisers. The path
# decides which one the loop reaches.

# %% tags=["hide-input"]
run, layer = tracking[1], case_2.layers[0]
asked = run.layers[layer.name].interface.loc[run.settling_step]
alone = copy.deepcopy(layer.net)
alone.ext_grid["vm_pu"] = run.vm_pu.at[run.settling_step, layer.bus]
request = mofo.TrackInterface(trafo=0, p_mw=asked.p_set_mw, q_mvar=asked.q_set_mvar)
rested = mofo.simulate(mofo.Study(alone, request, metric=layer.metric), alpha=0.05, steps=1000)
gap, left = 1000 * asked.distance_mva, 1000 * rested.history.distance_mva.iloc[-1]
claim(
    8,
    "IV-B",
    "The LV grids miss their requests a little, because their limits bind.",
    f"""When the MV flow settles, the LV grid at bus 5 is {gap:.1f} kVA from its request. If we hold that
    request and let the LV grid come to rest, {left:.1f} kVA remain. Only that part is due to limits, and the
    rest to a slow controller. We ask that limits cause more than half of the gap.""",
    [left > 0.1, left > gap / 2],
    fitted=True,
)

# %% [markdown]
# The paper also concludes that the method suits a grid whose model is uncertain. It reports no experiment
# on that, and [An imperfect world](imperfect_world.ipynb) makes some.
#
# ## All five counts
#
# The paper states the steps to settle at five settings. Do they belong together? They do: with twelve
# fitted numbers, one set-up gives them all.

# %% tags=["hide-input"]
PAPERS_COUNTS = {
    (0.009, 1): 244,
    (0.054, 1): 36,
    (0.081, 0.9): 18,
    (0.054, 0.7): 50,
    (0.081, 0.8): 111,
}
alphas, betas = np.arange(9, 100, 9) / 1000, np.arange(4, 11) / 10
# A setting that settles by step 20 has also settled in a run of 30 steps. Only those can beat 18.
short = mofo.sweep(studies["five counts"], alpha=alphas, beta=betas, steps=30)
assert not (short.status == "failed").any()
quick = short.query("status == 'settled'")
needed = {*PAPERS_COUNTS, *((alpha, 1) for alpha in alphas)}
extra = {"default": [(0.081, 0.7)], "five counts": zip(quick.alpha, quick.beta, strict=True)}
counts = {}
for name, study in studies.items():
    settings = sorted(needed.union(extra[name]))
    long = {(a, b): mofo.simulate(study, alpha=a, beta=b, record=[]) for a, b in settings}
    counts[name] = pd.Series({key: run.settling_step for key, run in long.items()}, dtype=float)

compared = pd.DataFrame({"the paper": PAPERS_COUNTS})
for name, steps in counts.items():
    compared[name] = steps

fig, ax = plots.figure(figsize=(7.2, 3.8))
colours = {"the paper": "grey", "five counts": "blue", "default": "vermillion"}
for row, (name, colour) in enumerate(colours.items()):
    places = np.arange(len(compared)) + 0.28 * (row - 1)
    bars = ax.barh(places, compared[name], 0.26, color=plots.COLOURS[colour], label=name)
    ax.bar_label(bars, padding=3, fontsize=8.5)
ax.set_yticks(range(len(compared)), [f"({listed(setting)})" for setting in compared.index])
ax.set(xlabel="steps to settle", ylabel="setting (α, β)", xlim=(0, 280))
ax.invert_yaxis()
ax.grid(axis="y", visible=False)
ax.legend(frameon=False, loc="center right")
outputs.figure("five_counts", fig)
plots.show(
    fig,
    caption="""The paper's five counts, beside those of our two set-ups. The default misses the last two,
    where the paper's loop is slower with more momentum.""",
    alt="A bar chart of the steps to settle at five settings, for the paper and for two set-ups.",
)

# %% tags=["hide-input"]
claim(
    9,
    "IV-B",
    f"The five settings take {listed(PAPERS_COUNTS.values())} steps.",
    f"""The five-counts set-up takes {listed(compared["five counts"])}. The default takes
    {listed(compared["default"])}.""",
    compared["five counts"] == compared["the paper"],
    fitted=True,
)

# %% tags=["hide-input"]
fastest = counts["five counts"].idxmin()
claim(
    10,
    "IV-B",
    "The fastest setting is (0.081, 0.9).",
    f"""In a sweep of the five-counts set-up it is ({listed(fastest)}), and the best count with β = 1 is
    {counts["five counts"][:, 1].min():g}. In the default, more momentum is faster still:
    (0.081, 0.7) takes {counts["default"][0.081, 0.7]:g} steps.""",
    [fastest == (0.081, 0.9)],
    fitted=True,
)

# %% [markdown]
# The two set-ups differ in most of their values, and both give 36 and 18. So two matching counts say
# little about a set-up. The counts 50 and 111 say more, because they need
# [a cascade that oscillates](timescales.ipynb). But even all five do not tell us what momentum saves:
# in that set-up, $\beta = 1$ is almost as fast as the best setting.
#
# Why, then, is five counts not our default? Its 18 does not survive a little measurement noise:

# %% tags=["hide-input"]
from mofo.imperfections import Noise

for name, study in studies.items():
    noisy = mofo.simulate(study, alpha=0.081, beta=0.9, imperfections=[Noise(power_mva=1e-4)])
    print(f"{name}, with 100 W of noise: steps to settle {listed([noisy.settling_step])}")

# %% [markdown]
# In that set-up most P inputs end on a [bound](../book/glossary.md#term-Bound), where they
# [add nothing to the curvature](stability.ipynb#many-inputs). The run is stable only while they stay there.
# At the target no gradient holds them, so noise sets them free.
#
# ## The gain at which the loop turns unstable

# %% tags=["hide-input"]
unstable_from = {name: steps[:, 1].isna().idxmax() for name, steps in counts.items()}
claim(
    11,
    "IV-B",
    "With no momentum, the loop is unstable from α = 0.063.",
    f"""The first gain that does not settle is {unstable_from["default"]:g} in the default set-up, and
    {unstable_from["five counts"]:g} in five counts.""",
    [alpha == 0.063 for alpha in unstable_from.values()],
)

# %% [markdown]
# By itself, 0.063 is [an ordinary value](many_set_ups.ipynb#the-reported-numbers-are-ordinary). It is hard to fit
# because it seems to conflict with claim 10. One controller with the [curvature](../book/glossary.md#term-Curvature) $L$ is [stable](stability.ipynb#the-stable-region) only if
# $\alpha L\,(2\beta - 1) < 2$. So the two claims need
#
# $$
# \begin{aligned}
# (0.063, 1) \text{ unstable:} \quad & 0.063\, L \ge 2, \\
# (0.081, 0.9) \text{ stable:} \quad & 0.0648\, L < 2.
# \end{aligned}
# $$
#
# No $L$ satisfies both. The same holds for a [period-2 oscillation](../book/glossary.md#term-Period-2-oscillation) of several
# controllers that share $\alpha$ and $\beta$, since it depends only on the product $\alpha\,(2\beta - 1)$.
#
# The conflict disappears if the LV controllers have a gain of their own. Here is a linear example with
# one flow. The MV controller has the curvature 20 from its units and 4 from its request, and the LV
# controller keeps a [loop gain](../book/glossary.md#term-Loop-gain) of 1.5. We chose these three
# numbers to give the paper's pattern: a [rate](../book/glossary.md#term-Rate) above 1 at $(0.063, 1)$,
# and a lower rate at $(0.081, 0.9)$ than at $(0.054, 1)$.


# %% tags=["hide-input"]
def cascade_rate(alpha, beta):
    def step(state):
        mv, lv, older_mv, older_lv = state  # each controller's error, now and one step ago
        mixed_mv = beta * mv + (1 - beta) * older_mv
        lv += 4 * alpha * mixed_mv  # the new request changes the LV error at once
        lv_move = -1.5 * (beta * lv + (1 - beta) * older_lv)
        return mv - 20 * alpha * mixed_mv + lv_move, lv + lv_move, mv, lv

    return abs(np.linalg.eigvals([step(state) for state in np.eye(4)])).max()


for alpha, beta in (0.054, 1.0), (0.063, 1.0), (0.081, 0.9):
    print(f"({alpha}, {beta}): rate {cascade_rate(alpha, beta):.3f}")

# %% [markdown]
# We also searched the AC grid for a set-up with all five counts and this instability, and found none. The
# best one, with a gain of their own for the LV controllers, had the instability and four of the counts,
# but its fastest setting was unstable in runs longer than the paper's 300 steps.

# %% tags=["remove-cell"]
table = pd.DataFrame.from_dict(ledger, orient="index").rename_axis("number")
outputs.table("ledger", table)
outputs.table("counts", compared.rename_axis(["alpha", "beta"]))
outputs.table("set_ups", set_ups.rename_axis("keyword"))
outputs.summary(settling_step=headline.settling_step, verdicts=table.verdict.to_dict())
plots.glue("claims", len(ledger))
for name in SET_UPS:
    key = name.replace(" ", "_")
    plots.glue(f"{key}_unstable_from", f"{unstable_from[name]:g}")
    for number, count in enumerate(compared[name], 1):
        plots.glue(f"{key}_{number}", listed([count]))

# %% [markdown]
# ## What to remember
#
# - Momentum saves steps in most set-ups. The paper's exact counts need a fit.
# - One fitted set-up gives all five counts. None of ours is also unstable from $\alpha = 0.063$.
# - A step count means little without the settling band, $G$ and the units' limits. Publish them with it.
#
# ## Exercises
#
# ### Exercise 1: the same run with another gain
#
# Suppose that the authors' gradient had no factor 2. That is the same as a $G$ twice as large as
# ours, in every layer. Which $\alpha$ would then give exactly our run at $(0.081, 0.9)$? Check it.
#
# Define that gain as `twin_alpha`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# A step goes to the allowed point nearest to $u - \alpha G^{-1} \tilde g$, where $\tilde g$ is the
# mixed gradient. Scaling the norm does not change which point is nearest. So only $\alpha / G$
# matters, and the answer is $0.162$.

# %% tags=["solution"]
twin_alpha = 2 * 0.081

doubled = {"MV": 2, "LV 5": 20, "LV 8": 20}
twin = mofo.simulate(case_2, alpha=twin_alpha, beta=0.9, metric=doubled)
print(
    "steps:", twin.settling_step, "| same run:", np.allclose(twin.set_points, headline.set_points)
)

# %% tags=["check"]
twin = mofo.simulate(case_2, alpha=twin_alpha, beta=0.9, metric={"MV": 2, "LV 5": 20, "LV 8": 20})
assert np.allclose(twin.set_points, headline.set_points), (
    f"With α = {twin_alpha}, the run differs. Where do α and G appear in a step?"
)
print("Correct: all set points are the same at every step.")

# %% [markdown]
# ### Exercise 2: could another settling band fit all five counts?
#
# The settling band is our choice, and `run.settling(band)` counts again without a new run. For the
# default set-up, try values from 0.1 to 100 kVA. How many of the paper's five counts can one value
# match to 1 %? Why can none match them all?
#
# The counts are in `PAPERS_COUNTS`. Define `best_band`, a settling band in MVA that matches as many as
# possible, and that number as `most_matches`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Three at most. A narrower settling band raises all counts, and a wider one lowers them all. But
# the paper has $(0.054, 0.7)$ slower than $(0.054, 1)$, and $(0.081, 0.8)$ far slower than
# $(0.081, 0.9)$. In the default set-up, more momentum is faster in both pairs. So the loop itself
# must change, as it does in the five-counts set-up.

# %% tags=["solution"]
runs = {(a, b): mofo.simulate(case_2, alpha=a, beta=b) for a, b in PAPERS_COUNTS}


def matches(band):
    ours = np.array([run.settling(band) for run in runs.values()], dtype=float)
    return (abs(ours / list(PAPERS_COUNTS.values()) - 1) <= 0.01).sum()


best_band = max(np.geomspace(1e-4, 0.1, 301), key=matches)
most_matches = matches(best_band)
print("most counts matched:", most_matches)

# %% tags=["check"]
tried = [best_band, case_2.band, *np.geomspace(1e-4, 0.1, 31)]
hits = np.zeros(len(tried), int)
for (a, b), theirs in PAPERS_COUNTS.items():
    each = mofo.simulate(case_2, alpha=a, beta=b, record=[])
    hits += abs(np.array([each.settling(band) for band in tried], float) / theirs - 1) <= 0.01
assert hits[0] == hits.max(), (
    f"best_band matches {hits[0]}, and another matches more. Is it in MVA?"
)
assert most_matches == hits[0], "best_band is right, but it matches another number of counts."
print("Correct: no settling band that we tried matches more.")
