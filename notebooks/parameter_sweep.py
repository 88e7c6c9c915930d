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
# # Sweeping the gain and the momentum
#
# You must install the controllers of [Case II](flexibility_dispatch.ipynb), and they have two numbers
# for you to choose: the [gain](../book/glossary.md#term-Gain) $\alpha$, and the weight $\beta$ of the
# newest gradient. If the gain is too low, the operator above waits for 240 steps. If it is too high,
# the flow swings by megawatts for ever. Which pair is best, and is
# [momentum](../book/glossary.md#term-Momentum) worth having?
#
# [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025momentum) answer with a *sweep*:
# they try many pairs, or *settings*, and count the steps that each needs to
# [settle](../book/glossary.md#term-Settling-step). We do the same. At one gain, a little momentum
# hardly helps: 34 steps against 36. But it lets you raise the gain. The best setting takes 24 steps
# without momentum, and 13 with it.
#
# The [set-up](../book/glossary.md#term-Set-up) is that of the last chapter. If you
# [rerun this one](../book/papermill.md) with other values, the figures change, but the text does not.

# %% tags=["parameters"]
alpha = [0.009, 0.018, 0.027, 0.036, 0.045, 0.054, 0.063, 0.072, 0.081, 0.09, 0.099]
beta = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
p_set_mw = 10.0  # the target at the HV/MV transformer
q_set_mvar = 3.0
setup = {}  # keywords of mofo.cases.flexibility_dispatch, such as {"band": 0.05}
fit = "default"  # the entry of mofo.cases.FITS that setup changes
steps = 300  # the length of each run
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the table, the figures and summary.json

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator

import mofo
from mofo import plots
from mofo.errors import one_of
from mofo.imperfections import Noise
from mofo.outputs import Outputs
from mofo.plots import COLOURS

one_of("fit", fit, mofo.cases.FITS)
target = {"p_set_mw": p_set_mw, "q_set_mvar": q_set_mvar}
settings = {"steps": steps, "solver": solver, "plant": plant}
given = {"alpha": alpha, "beta": beta, **target, "setup": setup, "fit": fit, **settings}
outputs = Outputs(
    output_dir, lists=["alpha", "beta"], setup_of=mofo.cases.flexibility_dispatch, **given
)
alphas, betas = (np.unique(values).astype(float).tolist() for values in (alpha, beta))
keywords = mofo.cases.FITS[fit] | target | setup

# %% [markdown]
# ## The map
#
# We stop no run early, because a run that reaches the target may leave it again.

# %%
study = mofo.cases.flexibility_dispatch(**keywords)
table = mofo.sweep(study, alpha=alphas, beta=betas, **settings)


# %% tags=["hide-input", "paper-figure-9"]
def fastest(rows):
    settled = rows.dropna(subset="settling_step")
    return settled.loc[settled.settling_step.idxmin()] if len(settled) else None


def winners(rows):
    """The fastest row with momentum and the fastest without, as far as they exist."""
    both = {"with momentum": rows[rows.beta < 1], "without momentum": rows[rows.beta == 1]}
    return {law: row for law in both if (row := fastest(both[law])) is not None}


def heat_map(rows, ax, framed=()):
    """Draw a tile for each setting, with its steps to settle or a cross."""
    grid = rows.pivot(index="beta", columns="alpha", values="settling_step").astype(float)
    shades, red = grid.clip(lower=1).to_numpy(), COLOURS["vermillion"]  # the scale is logarithmic
    counts = shades[np.isfinite(shades)] if grid.notna().any(axis=None) else np.ones(1)
    norm = LogNorm(counts.min(), max(counts.max(), 2 * counts.min()))
    across, up = (np.arange(size + 1) - 0.5 for size in grid.shape[::-1])
    tiles = ax.pcolormesh(across, up, shades, norm=norm, cmap="viridis_r", ec="white", lw=0.5)
    has_room = max(grid.shape) <= 16
    for row, column in np.argwhere(np.isfinite(shades) & has_room):
        ink = "white" if norm(shades[row, column]) > 0.5 else "black"
        ax.text(
            column, row, f"{grid.iat[row, column]:.0f}", c=ink, ha="center", va="center", size=9
        )
    ax.scatter(*np.nonzero(np.isnan(shades))[::-1], 80 if has_room else 12, red, marker="x")
    for setting in framed:
        corner = grid.columns.get_loc(setting.alpha) - 0.5, grid.index.get_loc(setting.beta) - 0.5
        ax.add_patch(Rectangle(corner, 1, 1, fill=False, color=red, linewidth=2, clip_on=False))
    for axis, values in (ax.xaxis, grid.columns), (ax.yaxis, grid.index):
        places = np.arange(0, len(values), 1 + len(values) // 12)
        axis.set_ticks(places, [f"{value:.3g}" for value in values[places]], fontsize=9)
    ax.set(xlabel="gain α", ylabel="β (1 is no momentum)", xlim=across[[0, -1]], ylim=up[[0, -1]])
    ax.grid(False)
    ticks = LogLocator(subs=(1, 2, 5))
    ax.figure.colorbar(tiles, label="steps to settle", ticks=ticks, format="%g").minorticks_off()


best = winners(table)
fig, ax = plots.figure(figsize=(7.2, 3.9))
heat_map(table, ax, best.values())
ax.set_title("Framed: the fastest with and without momentum. ×: does not settle.", fontsize=10)
outputs.figure("heat_map", fig)
findings = [
    rf"The fastest setting {law} is $({row.alpha:g}, {row.beta:g})$, with {row.settling_step} steps."
    for law, row in best.items()
]
plots.show(
    fig,
    caption=" ".join(["**The paper's Fig. 9.**", *(findings or ["No run settles."])])
    + f" A cross marks a run that has not settled in {steps} steps.",
    alt="A heat map of the steps to settle, with alpha across and beta upwards, and a number or a cross for each setting.",
)

# %% [markdown]
# Along a row, a higher gain is faster, until the loop nears instability. Down a column, more momentum
# is faster, again until it nears instability. The fastest settings lie between the two groups of
# crosses.
#
# The paper reports this shape too, and we [fitted](reproduction.ipynb#what-we-fitted) the set-up to
# three of its counts: 244 steps at $\alpha = 0.009$, where we have 243; 36 at $\alpha = 0.054$; and 18
# at $(0.081, 0.9)$. The paper's stable region is smaller than ours. So 18 is its best count, and it
# needs 111 steps at $(0.081, 0.8)$, where we need 16.
#
# ## Speed comes from the gain
#
# While the gain is low, each step removes a share of the error that is proportional to $\alpha$. So
# twice the gain takes half the steps. The error changes little in one step, the old gradient is
# almost the new one, and it hardly matters how $\beta$ mixes them.

# %% tags=["hide-input"]
counts = table.pivot(index="alpha", columns="beta", values="settling_step").astype(float)
middle = best["with momentum"].beta if "with momentum" in best else betas[0]
colours = {betas[0]: COLOURS["green"], middle: COLOURS["blue"], betas[-1]: COLOURS["vermillion"]}

fig, ax = plots.figure(figsize=(7.2, 3.6))
ax.set(xscale="log", yscale="log", xlabel="gain α", ylabel="steps to settle")
ax.set(xlim=(alphas[0] / 1.15, alphas[-1] * 1.3), ylim=(1, steps * 1.3))
findings = []
for weight, place in {middle: (-10, -10), betas[-1]: (-1, 42)}.items():
    line = counts[weight].clip(lower=1)
    if line.isna().all():
        continue
    ax.plot(line, "o-", markersize=4, color=colours[weight])
    gain = line.idxmin()
    words = f"β = {weight:g}: at best\n{counts[weight].min():.0f} steps"
    pointer = {"arrowstyle": "-", "color": colours[weight], "linewidth": 0.7, "shrinkB": 4}
    side = "center" if weight == betas[-1] else "right"
    style = {"color": colours[weight], "fontsize": 9.5, "ha": side, "arrowprops": pointer}
    ax.annotate(words, (gain, line[gain]), place, textcoords="offset points", va="center", **style)
    if len(failed := line.index[line.index > line.last_valid_index()]):
        ax.plot(failed, [steps] * len(failed), "x", color=colours[weight], markeredgewidth=1.5)
        style |= {"ha": "center", "arrowprops": None, "textcoords": "offset points"}
        ax.annotate("no settling", (np.median(failed), steps), (0, -16), **style)
    findings.append(rf"With $\beta = {weight:g}$, the fastest gain is {gain:g}.")
if findings:
    ax.set_ylim(bottom=max(counts.min(axis=None), 1) / 1.6)
for axis in ax.xaxis, ax.yaxis:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
outputs.figure("gain", fig)
plots.show(
    fig,
    caption=" ".join(
        ["Two of the map's rows, on logarithmic axes.", *(findings or ["No run settles."])]
    ),
    alt="Steps to settle against the gain, with and without momentum. Each line ends at the last gain that settles.",
)

# %% [markdown]
# The two lines lie close together, but the one with momentum goes on to a higher gain.
#
# ## Two ways to oscillate
#
# What ends a row? Here are the last steps of three runs at the highest gain.

# %% tags=["hide-input"]
picked = sorted(colours, reverse=True)
fig, axes = plots.figure(1, len(picked), figsize=(7.2, 2.8), squeeze=False, sharey=True)
findings = []
for ax, weight in zip(axes[0], picked, strict=True):
    run = mofo.simulate(study, alpha=alphas[-1], beta=weight, **settings)
    error = run.layers["MV"].interface.p_mw.tail(13) - keywords["p_set_mw"]
    ax.plot(error, ".-", color=colours[weight], linewidth=1)
    ax.set_title(f"β = {weight:g}: {run.status}", fontsize=11, color=colours[weight])
    ax.set_xlabel("step")
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    findings.append(rf"{run.status} with $\beta = {weight:g}$")
axes[0, 0].set_ylabel("P minus its target (MW)")
outputs.figure("endings", fig)
plots.show(
    fig,
    caption=rf"At $\alpha = {alphas[-1]:g}$, the run is {', '.join(findings)}.",
    alt="The error in the transformer's active power over the last steps, one panel for each beta.",
)

# %% [markdown]
# - **With too little momentum,** each step overshoots, and the error changes its sign at every step.
#   Mixing in the old gradient, which has the other sign, cures that.
# - **With too much momentum,** the controller acts mostly on an old measurement. It goes on pushing
#   after the error has changed its sign, and the swing is slower: here it takes four steps.
#
# Only the units' bounds keep these swings from growing. The [stability](stability.ipynb) chapter
# derives both from one quadratic equation. In a single linear loop, $\beta = 3/4$ allows the highest
# gain, twice that of $\beta = 1$. In our map too, the rows 0.7 and 0.8 are the longest.
#
# ## A fair comparison
#
# Momentum saves 46 % of the steps here. That compares each law at its own best gain.
#
# But these runs have exact measurements, and must come within 2 kVA of the target. That is 0.014 % of
# the distance at the start, and finer than a meter at such a transformer can tell. So we sweep again,
# with a [settling band](../book/glossary.md#term-Settling-band) of 1 % of that distance, and with noise
# of 10 kW and 10 kvar on each measured flow.

# %%
start_mva = mofo.simulate(study, alpha=alphas[0], steps=0).history.distance_mva[0]
coarse = study.replace(band=max(0.01 * start_mva, study.band))
noise = Noise(power_mva=0.01)
noisy = mofo.sweep(coarse, alpha=alphas, beta=betas, imperfections=[noise], **settings)


# %% tags=["hide-input"]
def compare(rows):
    found = winners(rows)
    entry = {f"steps {law}": "none" for law in ("with momentum", "without momentum")}
    for law, row in found.items():
        entry[f"steps {law}"] = f"{row.settling_step} at ({row.alpha:g}, {row.beta:g})"
    mixed, plain = (row.settling_step for row in found.values()) if len(found) == 2 else (0, 0)
    return entry | {"saved (%)": round(100 * (1 - mixed / plain)) if plain else None}


tests = {
    f"{1000 * study.band:.0f} kVA, no noise": compare(table),
    f"{1000 * coarse.band:.0f} kVA, noise": compare(noisy),
}
comparison = pd.DataFrame.from_dict(tests, orient="index")
comparison.rename_axis(columns="settling band").fillna("–")

# %% [markdown]
# Both laws need fewer steps for the wider band, and momentum saves a larger share of them. So in a
# single set-up, the saving can depend much on what you call settled.
#
# ## How near is instability?
#
# You never know the grid exactly, and an error in the
# [sensitivities](../book/glossary.md#term-Sensitivity) acts like an error in the gain. So we raise the
# gain of the map's two framed settings.


# %% tags=["hide-input"]
def count(gain, weight):
    if gain > 1:
        return "α above 1"
    run = mofo.simulate(study, alpha=gain, beta=weight, record=[], **settings)
    return run.status if run.settling_step is None else run.settling_step


margins = {
    law: {f"{factor:g} α": count(factor * row.alpha, row.beta) for factor in (1, 1.1, 1.25, 1.5)}
    for law, row in best.items()
}
margins = pd.DataFrame(margins).rename_axis(columns="steps to settle")
margins if best else print("No run settles, so there is nothing to test.")

# %% tags=["remove-cell"]
first = fastest(table)
outputs.table("sweep", table, index=False)
outputs.summary(
    settling_step=None if first is None else first.settling_step,
    fastest=None if first is None else first[["alpha", "beta"]],
    runs=table.status.value_counts(),
    saved_percent=compare(table)["saved (%)"],
    fair_comparison=[{"test": test, **entry} for test, entry in tests.items()],
)

# %% [markdown]
# Without momentum, 10 % more gain is already too much. With it, the loop still settles at 25 % more. Here
# the faster setting is also the safer one.
#
# All of this holds for one set-up, and the map gave momentum six rows against one. Would another grid,
# with other limits, tell the same story? The [next chapter](many_set_ups.ipynb) draws 200
# set-ups at random, and gives both laws the same number of trials.
#
# ## What to remember
#
# - At a low gain, the number of steps is proportional to $1/\alpha$, and $\beta$ hardly matters.
# - Moderate momentum saves a few steps at the same gain, and more by allowing a higher one. Too much
#   momentum lowers the highest stable gain again.
# - Compare two laws at their own best gains, and say what counts as settled.
# - A sweep needs a simulator, since some of its runs are unstable. [Tuning](tuning.ipynb) needs none.
#
# ## Exercises

# %%
papers = mofo.cases.flexibility_dispatch()

# %% [markdown]
# ### Exercise 1: a short run can mislead
#
# The study `papers` has the default values. On it, run $\beta = 1$ at $\alpha = 0.072$, $0.081$ and
# $0.09$ for 30, 60 and 300 steps. A run counts as settled only if it stays in the settling band for
# ten steps, to its end. Which runs are reported as settled?
#
# Define `reported_settled`, a dictionary from each of the three lengths to a list of the gains that
# are reported as settled.

# %% [markdown] tags=["solution"]
# **Solution**
#
# After 30 steps, the two unstable gains are reported as settled and the stable one is not. After 60 or
# 300 steps it is the other way round. The oscillation begins only near the target. So it starts very
# small, and needs many steps to grow out of the settling band. The stable run enters the settling band
# at step 24, so at step 30 it has not yet been there for ten steps. "Settled" is always a statement
# about a run of a given length.

# %% tags=["solution"]
horizons = mofo.sweep(papers, alpha=[0.072, 0.081, 0.09], beta=1, steps=[30, 60, 300])
reported_settled = horizons.query("status == 'settled'").groupby("steps").alpha.agg(list).to_dict()
horizons.pivot(index="alpha", columns="steps", values="status")

# %% tags=["check"]
assert set(reported_settled) == {30, 60, 300}, "reported_settled needs the keys 30, 60 and 300."
for gain in 0.072, 0.081, 0.09:
    whole_run = mofo.simulate(papers, alpha=gain, beta=1, record=[])
    for length, listed in reported_settled.items():
        assert (gain in listed) == (whole_run.settling(stop=length + 1) is not None), (
            f"Look again at α = {gain}, in a run of {length} steps."
        )
print("Correct: the verdict depends on the length of the run.")

# %% [markdown]
# ### Exercise 2: find the stability limit
#
# The map gives the highest stable gain only to within one column. Use bisection to find the highest
# gain that settles in 300 steps, for $\beta = 1$, $0.9$ and $0.75$. For a single linear loop these
# gains are in the ratio $1 : 1.25 : 2$. Are they here?
#
# Define `highest_gains`, a dictionary from each $\beta$ to that gain, to within 0.003.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The second gain is as predicted, but the third is lower. The prediction is for one controller.
# Here the LV grids follow their requests with a delay, which adds to the delay of the older
# gradient. If we slow them almost to a stop with `lv_metric=1e4`, the third gain rises. The
# prediction is also for a run without end. Just below the limit, the oscillation decays too slowly
# to settle in 300 steps.


# %% tags=["solution"]
def highest_gain(case, weight):
    good, bad = 0.05, 0.178
    while bad - good > 0.003:
        middle = (good + bad) / 2
        settles = mofo.simulate(case, alpha=middle, beta=weight, record=[]).status == "settled"
        good, bad = (middle, bad) if settles else (good, middle)
    return good


highest_gains = {weight: highest_gain(papers, weight) for weight in (1, 0.9, 0.75)}
for weight, gain in highest_gains.items():
    print(f"β = {weight}: settles up to α = {gain:.3f}, a ratio of {gain / highest_gains[1]:.2f}")
stopped = mofo.cases.flexibility_dispatch(lv_metric=1e4)
print(f"β = 0.75 with the LV grids almost stopped: up to α = {highest_gain(stopped, 0.75):.3f}")

# %% tags=["check"]
assert set(highest_gains) == {1, 0.9, 0.75}, "highest_gains needs the keys 1, 0.9 and 0.75."
for weight, gain in highest_gains.items():
    below, above = (
        mofo.simulate(papers, alpha=gain + change, beta=weight, record=[]).status == "settled"
        for change in (-0.004, 0.004)
    )
    assert below, f"With β = {weight}, a gain a little below {gain:.3f} does not settle."
    assert not above, f"With β = {weight}, a gain above {gain:.3f} still settles."
print("Correct: each gain is at the stability limit.")

# %% [markdown]
# ### Exercise 3: is the best setting best for every target?
#
# Ask for a smaller change, with the targets (18 MW, 6.5 Mvar) and (21 MW, 8 Mvar). Does the setting
# $(0.081, 0.9)$ still settle as quickly? Try $(0.09, 0.9)$ and $(0.081, 0.8)$ too. Which of the
# three would you install, and why?
#
# Define `safest_setting`, the pair `(alpha, beta)` that needs the fewest steps for its worst target.
# Include the paper's target.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Install $(0.081, 0.8)$. A setting for daily use should be judged by its worst target, and this one
# needs at most 21 steps. The paper's setting needs up to 29. Of the three, $(0.09, 0.9)$ is the
# fastest for the paper's target, but it does not settle for the other two.
#
# A smaller change is the harder test, for two reasons. Fewer units reach a bound, so more are free.
# And the grid stays heavily loaded, so each MW less load also saves more losses and moves the flow
# further. Both make the loop overshoot more.

# %% tags=["solution"]
cases = {"10 MW": papers} | {
    f"{p_mw} MW": mofo.cases.flexibility_dispatch(p_set_mw=p_mw, q_set_mvar=q_mvar)
    for p_mw, q_mvar in ((18, 6.5), (21, 8))
}
counts = {
    name: {
        f"({a}, {b})": mofo.simulate(case, alpha=a, beta=b).settling_step or "not settled"
        for a, b in ((0.081, 0.9), (0.09, 0.9), (0.081, 0.8))
    }
    for name, case in cases.items()
}
safest_setting = (0.081, 0.8)
pd.DataFrame(counts).rename_axis(index="(α, β)", columns="steps to settle at")

# %% tags=["check"]
worst = dict.fromkeys([(0.081, 0.8), (0.081, 0.9), (0.09, 0.9)], 0)
assert tuple(safest_setting) in worst, "safest_setting must be one of the three settings."
nearer = [
    mofo.cases.flexibility_dispatch(p_set_mw=p, q_set_mvar=q) for p, q in ((18, 6.5), (21, 8))
]
for case in papers, *nearer:
    for a, b in worst:
        needed = mofo.simulate(case, alpha=a, beta=b, record=[]).settling_step
        worst[a, b] = max(worst[a, b], needed or float("inf"))
assert worst[tuple(safest_setting)] == min(worst.values()), (
    "Another setting has a better worst case."
)
print("Correct: this setting has the best worst case.")
