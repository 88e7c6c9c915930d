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
# ## What this chapter teaches
#
# The controller has two dials, the gain $\alpha$ and the weight $\beta$ of the newest gradient.
# [Klein-Helmkamp et al. 2025](../book/bibliography.md) tune them by trying every pair on a grid of
# values in [Case II](flexibility_dispatch.ipynb). We do the same. You will see:
#
# - how to run and read a sweep;
# - that speed comes mainly from the gain, and that momentum decides how much gain is safe;
# - the different ways in which a run fails to settle;
# - how much margin the fastest cell has.
#
# The counts are those of our Case II, whose assumptions were **fitted** with the paper's counts in
# view. Even so, our map differs from the paper's, whose fastest cell is $(0.081, 0.9)$.
#
# Here `alpha` and `beta` are lists. Change them and run the chapter again, by hand or with
# [papermill](../book/papermill.md).

# %% tags=["parameters"]
alpha = [0.009, 0.018, 0.027, 0.036, 0.045, 0.054, 0.063, 0.072, 0.081, 0.09, 0.099]
beta = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
p_set_mw = 10.0  # the target at the HV/MV transformer
q_set_mvar = 3.0
steps = 300  # the number of updates in each run
solver = "fast"  # or "cvxpy", the reference
plant = "fast"  # or "pandapower", the reference
output_dir = None  # a folder for the table, the figures and summary.json

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator

import mofo
from mofo import plots
from mofo.outputs import Outputs
from mofo.plots.sweeps import heat_map

target = {"p_set_mw": p_set_mw, "q_set_mvar": q_set_mvar}
settings = {"steps": steps, "solver": solver, "plant": plant}
outputs = Outputs(output_dir, lists=["alpha", "beta"], alpha=alpha, beta=beta, **target, **settings)
alphas, betas = (np.unique(values).astype(float).tolist() for values in (alpha, beta))

# %% [markdown]
# ## The map
#
# `mofo.sweep` runs the closed loop once for each pair and returns a table with one row for each
# run. Every run goes its full length, because one that touches the band may leave it again.

# %%
study = mofo.cases.flexibility_dispatch(**target)
table = mofo.sweep(study, alpha=alphas, beta=betas, **settings)
for status, count in table.status.value_counts().sort_index().items():
    print(f"{status}: {count} of {len(table)} runs")


# %% tags=["hide-input"]
def fastest(rows):
    settled = rows.dropna(subset="settling_step")
    return settled.loc[settled.settling_step.idxmin()] if len(settled) else None


def in_words(row):
    return rf"$(\alpha, \beta) = ({row.alpha:g}, {row.beta:g})$, with {row.settling_step} steps"


best, best_plain = fastest(table), fastest(table[table.beta == 1])
finding = "No run settles." if best is None else f"The fastest cell is {in_words(best)}."
if best_plain is not None and best.beta < 1:
    finding += f" Without momentum it is {in_words(best_plain)}."
fig, ax = plots.figure(figsize=(7.2, 3.9))
heat_map(table, ax)
outputs.figure("heat_map", fig)
plots.show(
    fig,
    caption=f"{finding} A cross marks a run that has not settled in {steps} steps. (Compare the paper's Fig. 9.)",
    alt="A heat map of the steps to settle, with alpha across and beta upwards, and a number or a cross in each cell.",
)

# %% [markdown]
# ## Reading across: the gain
#
# A small step removes a fixed share of the error, in proportion to $\alpha$. So while the gain is
# low, doubling it should halve the count: a line of slope $-1$ on logarithmic axes. Both gradients
# are then nearly equal, and it hardly matters how $\beta$ mixes them.

# %% tags=["hide-input"]
grid = table.pivot(index="alpha", columns="beta", values="settling_step").astype(float)
picked = sorted({betas[0], betas[len(betas) // 2], betas[-1]}, reverse=True)
fig, ax = plots.figure(figsize=(7.2, 3.2))
ax.set(xscale="log", yscale="log", xlabel=r"gain $\alpha$", ylabel="steps to settle")
ax.set(xlim=(alphas[0] / 1.15, alphas[-1] * 1.15), ylim=(1, steps * 1.3))
for weight, marker in zip(picked, "osD", strict=False):
    ax.plot(grid[weight], marker=marker, markersize=4.5, label=rf"$\beta = {weight:g}$")
finding = "No run settles, so there is no curve to draw."
if best is not None:
    slowest = table.loc[table.settling_step.idxmax()]
    product = slowest.alpha * max(slowest.settling_step, 1)
    ax.plot(alphas, product / np.array(alphas), "k:", label=r"in proportion to $1/\alpha$")
    ax.set_ylim(bottom=max(best.settling_step, 1) / 1.4)
    finding = f"""From the slowest settled run to the fastest, the gain changes by a factor of
    {best.alpha / slowest.alpha:.3g}, and the count from {slowest.settling_step} to
    {best.settling_step}. Runs that do not settle are left out."""
for axis in (ax.xaxis, ax.yaxis):
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
ax.legend(frameon=False)
outputs.figure("gain", fig)
plots.show(
    fig,
    caption=finding,
    alt="Steps to settle against the gain, on logarithmic axes, for up to three values of beta.",
)

# %% [markdown]
# ## Reading downwards: the momentum
#
# Momentum matters at the right-hand edge, where it decides which gains work at all. For each
# $\beta$, here are the highest gain of the sweep that settles and the lowest count.

# %% tags=["hide-input"]
settled = table.dropna(subset="settling_step").groupby("beta")
edge = {"highest α that settles": settled.alpha.max(), "fewest steps": settled.settling_step.min()}
edge = pd.DataFrame(edge).astype(float).reindex(betas).rename_axis("β").T
edge.map(lambda value: "none" if np.isnan(value) else f"{value:g}")

# %% [markdown]
# A cross does not say what went wrong. These are the usual causes:
#
# - **Too slow.** The loop is stable, and needs more steps than it was given.
# - **Out of reach.** The units are exhausted, and the loop rests off the target.
# - **Too little momentum.** Each step overshoots by more than the last, and the error changes sign
#   at every step.
# - **Too much momentum.** The controller acts mostly on an old gradient, which is a delay. The
#   error swings more slowly, once in three to five steps.
#
# To tell them apart, look at the runs. These are the last steps at the sweep's highest gain.

# %% tags=["hide-input"]
fig, axes = plots.figure(1, len(picked), figsize=(7.2, 2.8), squeeze=False, sharey=True)
findings = []
for ax, weight, colour in zip(axes[0], picked, plots.COLOURS.values(), strict=False):
    run = mofo.simulate(study, alpha=alphas[-1], beta=weight, **settings)
    error = run.layers["MV"].interface.p_mw.tail(17) - p_set_mw
    ax.plot(error, ".-", color=colour, linewidth=1)
    ax.set(title=rf"$\beta = {weight:g}$", xlabel="step $k$")
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    findings.append(rf"{run.status} with $\beta = {weight:g}$")
axes[0, 0].set_ylabel("P minus its target (MW)")
outputs.figure("endings", fig)
plots.show(
    fig,
    caption=rf"""At $\alpha = {alphas[-1]:g}$ the run ends {", ".join(findings)}. The units'
    limits keep any oscillation bounded.""",
    alt="The error in the transformer's active power over the last steps, one panel for each beta.",
)

# %% [markdown]
# The [stability](stability.ipynb) chapter derives both edges from one quadratic equation, and shows
# that $\beta = 3/4$ allows the highest gain: twice that of $\beta = 1$.
#
# ## How safe is the fastest cell?
#
# A higher gain is faster until, abruptly, it is unstable, and a sweep does not say how near the
# edge its best cell is. An error in the sensitivities acts much like a change of gain. So here are
# the counts when the gain is off by some factor, in the fastest cell and in the fastest with
# $\beta = 1$.


# %% tags=["hide-input"]
def count(gain, weight):
    if gain > 1:
        return "α above 1"
    run = mofo.simulate(study, alpha=gain, beta=weight, **settings)
    return run.status if run.settling_step is None else run.settling_step


margins = {
    f"({row.alpha:g}, {row.beta:g})": {
        f"{factor:g} α": count(factor * row.alpha, row.beta) for factor in (0.9, 1, 1.1, 1.25, 1.5)
    }
    for row in (best, best_plain)
    if row is not None
}
pd.DataFrame(margins).T if margins else print("No run settles, so there is nothing to test.")

# %% tags=["remove-cell"]
for name, row in (("fastest", best), ("fastest_plain", best_plain)):
    for column in ("alpha", "beta", "settling_step"):
        plots.glue(f"{name}_{column}", None if row is None else row[column])
outputs.table("sweep", table, index=False)
outputs.summary(
    settling_step=None if best is None else best.settling_step,
    fastest=None if best is None else best[["alpha", "beta"]],
    runs=table.status.value_counts(),
)

# %% [markdown]
# A sweep also needs a simulator, or a grid on which one may try unstable settings.
# [Tuning](tuning.ipynb) does without either, and the [ledger](reproduction.ipynb) compares this map
# with the paper's, cell by cell where the paper gives a number.
#
# ## What to remember
#
# - At a low gain the count goes as $1/\alpha$, and $\beta$ hardly matters.
# - Moderate momentum raises the highest stable gain. Too much lowers it again.
# - A cross may mean slow, out of reach or unstable. Look at the run.
# - Compare tuned with tuned: the fair measure of momentum is the best cell against the best cell
#   with $\beta = 1$.
#
# ## Exercises
#
# ### Exercise 1: a short run can mislead
#
# With the paper's target, run $\beta = 1$ at $\alpha = 0.072$, $0.081$ and $0.09$ for 30, 60 and
# 300 steps. Which runs claim to have settled? Why must a sweep not stop a run as soon as it has
# been in the band for a while?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# An unstable oscillation can start very small, because the units that cause it come off their
# bounds only near the target. It then needs many steps to grow out of the band. A short run also
# wrongs the stable gain, which has not yet had its ten steps in the band. "Settled" is always a
# statement about a horizon.

# %% tags=["hide-cell"]
papers = mofo.cases.flexibility_dispatch()
horizons = mofo.sweep(papers, alpha=[0.072, 0.081, 0.09], beta=1, steps=[30, 60, 300])
horizons.pivot(index="alpha", columns="steps", values="status")

# %% [markdown]
# ### Exercise 2: find the edge
#
# The map places the edge only to within one column. Find the highest gain that settles in 300
# steps by bisection, for $\beta = 1$, $0.9$ and $0.75$. A linear loop would give gains in the ratio
# $1 : 1.25 : 2$. Do you?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The order is as predicted, but the last ratio falls short. The ratios are for a single linear
# loop, run for ever. Here the LV grids answer their requests late, which feeds the waves: slow them
# almost to a halt with `lv_metric=1e4`, and the last edge moves up. And near that edge the waves
# die so slowly that 300 steps are too few. [Stability](stability.ipynb) draws the boundaries for
# all units free and for those free at the end.

# %% tags=["hide-cell"]
for weight in (1, 0.9, 0.75):
    good, bad = 0.05, 0.178
    while bad - good > 0.003:
        middle = (good + bad) / 2
        settles = mofo.simulate(papers, alpha=middle, beta=weight).status == "settled"
        good, bad = (middle, bad) if settles else (good, middle)
    print(f"β = {weight}: settles at α = {good:.3f}, but not at {bad:.3f}")
