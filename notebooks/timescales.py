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
# # Timescale separation in a cascade
#
# In [Case II](flexibility_dispatch.ipynb), the low-voltage (LV) grids are slow to meet the
# [requests](../book/glossary.md#term-Request) of the medium-voltage (MV) controller. The operators plan
# two changes, both for the reactive power Q. The LV units will move twenty times as fast, and the MV
# controller's requests six times as fast.
#
# Each operator tests its own change, and the [cascade](../book/glossary.md#term-Cascade) settles as
# before. With both changes together, it never settles. Why? And what should the operators have agreed
# on?

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from dataclasses import replace

import numpy as np
import pandas as pd

import mofo
from mofo import plots, stability
from mofo.core import Momentum
from mofo.outputs import Outputs
from mofo.plots import COLOURS

outputs = Outputs(output_dir)

# %% [markdown]
# ## Two good changes, one bad result
#
# We use the [set-up](../book/glossary.md#term-Set-up) of Case II, with the
# [gain](../book/glossary.md#term-Gain) $\alpha = 0.054$ and the
# [momentum](../book/glossary.md#term-Momentum) weight $\beta = 0.7$. To make an input faster by some
# factor, divide its entry of the [metric](../book/glossary.md#term-Metric) $G$ by it.

# %%
study = mofo.cases.flexibility_dispatch()
alpha, beta = 0.054, 0.7

inputs = study.inputs
is_q, is_lv, is_request = (
    inputs.quantity == "q_mvar",
    inputs.layer != "MV",
    inputs.table == "request",
)


def faster(requests=1, lv=1):
    """Return G, with the Q requests and the LV units' Q faster by these factors."""
    factor = np.select([is_q & is_request, is_q & is_lv], [requests, lv], 1)
    return np.where(is_lv, 10, 1) / factor


changes = {
    "faster requests": faster(6, 1),
    "faster LV units": faster(1, 20),
    "both": faster(6, 20),
}
runs = {name: mofo.simulate(study, alpha=alpha, beta=beta, metric=G) for name, G in changes.items()}

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 3, figsize=(7.2, 2.8), sharey=True)
for ax, (name, run) in zip(axes, runs.items(), strict=True):
    error = 1000 * (run.layers["MV"].interface.q_mvar.loc[:100] - 3)
    colour = COLOURS["blue" if run.settling_step else "vermillion"]
    ax.plot(error, color=colour, linewidth=1.2)
    result = f"settles at step {run.settling_step}" if run.settling_step else "does not settle"
    ax.set_title(f"{name}:\n{result}", color=colour, fontsize=11)
    ax.set(xlabel="step", ylim=(-100, 150))
axes[0].set_ylabel("Q minus its target (kvar)")
outputs.figure("oscillation", fig)
plots.show(
    fig,
    caption="Either change alone is harmless. Together they make the MV flow swing, and the swing does not die out.",
    alt="""The error in the MV grid's reactive power over 100 steps, in three panels. It dies out in the
    first two, and oscillates in the third.""",
)

# %% [markdown]
# Even the faster LV grids deliver late. Meanwhile the MV controller still sees its error, and keeps
# raising its request. By the time the power arrives, it has asked for too much. This needs both
# changes: slow requests never run far ahead, and slow LV units never deliver the excess.
#
# ## Two loops in one polynomial
#
# To predict this, take Q alone, and let no input be on a bound. Add up all MV units into one, and both
# LV grids into one. Three variables then describe the cascade, each measured from its value at rest:
#
# - $u$, the power that the MV units draw;
# - $f^\mathrm{set}$, the power that the MV controller requests from the LV grids;
# - $f$, the power that the LV grids really draw.
#
# The MV controller sees the error $e = u + f$, and moves both $u$ and $f^\mathrm{set}$ against it. The
# LV controller then moves $f$ towards the new request, so its error at step $k$ is
# $\varepsilon_k = f_k - f^\mathrm{set}_{k+1}$. A tilde marks the mix that momentum makes, as in
# $\tilde e_k = \beta e_k + (1 - \beta)\, e_{k-1}$:
#
# $$
# \begin{aligned}
# u_{k+1} &= u_k - a_u\, \tilde e_k, \\
# f^\mathrm{set}_{k+1} &= f^\mathrm{set}_k - a_r\, \tilde e_k, \\
# f_{k+1} &= f_k - a_f\, \tilde\varepsilon_k.
# \end{aligned}
# $$
#
# The numbers $a_u$, $a_r$ and $a_f$ are the [loop gains](../book/glossary.md#term-Loop-gain) of the MV
# units, of the requests, and of the units of one LV grid. Each is $\alpha$ times a
# [curvature](../book/glossary.md#term-Curvature). Before the changes, they are:

# %%
groups = [("MV", ~is_request), ("MV", is_request), ("LV 5", is_lv)]
a_u, a_r, a_f = (
    alpha * stability.curvatures(study, layer, free=inputs.index[is_q & chosen]).max()
    for layer, chosen in groups
)
print(f"a_u = {a_u:.2f}, a_r = {a_r:.2f}, a_f = {a_f:.3f}")

# %% [markdown]
# Now look for solutions in which every variable is a constant times $z^k$, for a complex number
# $z$. A step forward multiplies a variable by $z$, and the mix multiplies it by
# [the filter](stability.ipynb#momentum-as-a-filter) $F = \beta + (1 - \beta) / z$. The equations become
#
# $$
# \begin{aligned}
# (z - 1)\, u &= -a_u F\, e, \\
# (z - 1)\, f^\mathrm{set} &= -a_r F\, e, \\
# (z - 1 + a_f F)\, f &= a_f F\, z\, f^\mathrm{set}.
# \end{aligned}
# $$
#
# Solve them for $u$ and $f$, put both into $e = u + f$, and clear the fractions. The result is
#
# $$
# \chi_u(z)\, \chi_f(z) + a_r a_f\, z\, (\beta z + 1 - \beta)^2 = 0,
# $$
#
# where $\chi_u(z) = z^2 - (1 - a_u \beta)\, z + a_u (1 - \beta)$ is the polynomial of
# [a single loop](stability.ipynb) with the loop gain $a_u$, and $\chi_f$ is the same with $a_f$. The
# first term is the two controllers on their own. The second couples them, and it holds the **product**
# $a_r a_f$. One change multiplies it by 6, the other by 20, and both by 120.
#
# The size of the largest root is the [rate](../book/glossary.md#term-Rate): each step multiplies the
# error by about that much. The root's angle gives the period of the swing.


# %%
def largest_root(a_u, a_r, a_f, beta):
    chi_u, chi_f = ([1, a * beta - 1, a * (1 - beta)] for a in (a_u, a_f))
    coupling = a_r * a_f * np.convolve([beta, 1 - beta, 0], [beta, 1 - beta])
    return max(np.roots(np.polyadd(np.convolve(chi_u, chi_f), coupling)), key=abs)


def predicted(requests, lv):
    return largest_root(a_u, requests * a_r, lv * a_f, beta)


for name, z in zip(changes, (predicted(6, 1), predicted(1, 20), predicted(6, 20)), strict=True):
    print(f"{name}: rate {abs(z):.2f}, period {2 * np.pi / abs(np.angle(z)):.1f} steps")

# %% [markdown]
# Only the last rate is above 1, and its period is close to the one in the figure.
#
# ## How much speed is safe?
#
# We check the polynomial against runs on the full grid.

# %% tags=["hide-input"]
of_requests, of_lv = [1, 3, 6, 12, 24], [1, 2, 5, 10, 20, 40]
table = pd.DataFrame([(r, f) for r in of_requests for f in of_lv], columns=["requests", "lv"])
table["rate"] = [abs(predicted(*pair)) for pair in table.to_numpy()]
table["settles"] = [
    mofo.simulate(study, alpha=alpha, beta=beta, metric=faster(r, f), record=[]).status == "settled"
    for r, f in zip(table.requests, table.lv, strict=True)
]

fig, ax = plots.figure(figsize=(7.2, 3.8))
across, up = np.geomspace(0.8, 50, 50), np.geomspace(0.8, 30, 50)
rates = [[abs(predicted(r, f)) for f in across] for r in up]
ax.contourf(across, up, rates, [1, np.inf], colors="#FBE9DD")
ax.contour(across, up, rates, [1], colors="black", linewidths=1.2)
good, bad = table[table.settles], table[~table.settles]
ax.plot(good.lv, good.requests, "o", color=COLOURS["blue"], label="the run settles")
ax.plot(bad.lv, bad.requests, "x", color=COLOURS["vermillion"], mew=2, ms=8, label="it does not")
ax.text(18, 17, "predicted unstable", ha="center", va="center", fontsize=10, color="#A04600")
ax.text(3.2, 1.75, "predicted stable", ha="center", va="center", fontsize=10, color=COLOURS["blue"])
ax.set(xscale="log", yscale="log", xlabel="LV units faster by", ylabel="requests faster by")
ax.set_xticks(of_lv, [f"× {factor}" for factor in of_lv])
ax.set_yticks(of_requests, [f"× {factor}" for factor in of_requests])
ax.minorticks_off()
fig.legend(loc="outside upper center", ncols=2, frameon=False)
outputs.figure("stability_limit", fig)
right = ((table.rate < 1) == table.settles).sum()
plots.show(
    fig,
    caption=f"""At this $\\beta$, the faster one layer is, the slower the other must be. On the line, the polynomial has the
    rate 1. It predicts the outcome of {right} of the {len(table)} runs.""",
    alt="""A grid of runs over the two factors, on logarithmic axes. A falling line divides the runs that
    settle, at the lower left, from those that do not, at the upper right.""",
)

# %% [markdown]
# So the operators should have agreed on a point well below this line. The line is approximate, because
# the model is linear and has no bounds.
#
# There are two classic ways to keep the loops apart, and both are called
# [timescale separation](../book/glossary.md#term-Timescale-separation):
#
# - **The LV controller is very slow,** with $a_f$ near 0. The coupling vanishes, and the MV controller
#   sees only its own units. This is our default set-up. It works only because those units can do the job.
# - **The LV controller meets each request in one step,** with $a_f = 1$ and no momentum. Then
#   $f = f^\mathrm{set}$, and the cascade is a single loop with the loop gain $a_u + a_r$.
#
# Our faster LV units have $a_f = 0.9$, and yet they are not the second case. With momentum, they always
# act in part on an old request.
#
# ## Two cures
#
# The [layers](../book/glossary.md#term-Layer) need not share $\beta$, or move at the same moments. Can
# that make the cascade settle with both changes?

# %%
shared = Momentum(alpha, beta)
late_lv = study.replace(layers=[replace(layer, every=2) for layer in study.layers])
cures = {
    "no cure": (study, shared, shared),
    "no momentum in the LV grids": (study, shared, Momentum(alpha, 1)),
    "MV moves in every second step": (study.replace(every=2), shared, shared),
    "LV moves in every second step": (late_lv, shared, shared),
}
cured = {}
for name, (case, mv, lv) in cures.items():
    laws = {"MV": mv, "LV 5": lv, "LV 8": lv}
    cured[name] = mofo.simulate(case, algorithm=laws, metric=changes["both"]).settling_step
pd.DataFrame({"steps to settle": {name: step or "none" for name, step in cured.items()}})

# %% tags=["remove-cell"]
outputs.table("factors", table, index=False)
outputs.summary(steps_to_settle=cured)

# %% [markdown]
# - **No momentum in the LV grids** removes the delay of their older gradient. They now meet most of a
#   request in one step, which is the second kind of separation.
# - **If the MV controller waits,** the LV grids have two steps for each request. This is the usual rule
#   for a cascade: make the inner loop faster than the outer one. The price is half as many MV moves.
# - **If the LV controllers wait,** their moves only come later, which does not help.
#
# ## What the authors found earlier
#
# The paper's authors have studied cascades before; we read only the abstracts.
# [Klein-Helmkamp et al. 2024](../book/bibliography.md#kleinhelmkamp2024) present the cascade.
# [Zettl et al. 2024](../book/bibliography.md#zettl2024) find that the parameters of one controller
# strongly affect the others, which is our coupling term. In another paper,
# [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025stability) find that stability
# is sensitive to the gain and to errors in the sensitivities.
#
# ## What to remember
#
# - Two loops that are each stable can be unstable together. It is not enough that each operator tests
#   its own controller.
# - The coupling grows with the product of two loop gains: that of the requests, and that of the grid
#   that meets them.
# - Momentum adds delay in each layer, so a cascade may need a higher $\beta$ than a single loop.
#
# ## Exercises
#
# ### Exercise 1: how much faster must the inner loop be?
#
# Suppose that the MV controller has no units of its own ($a_u = 0$), and that there is no momentum
# ($\beta = 1$). Let $a_r$ and $a_f$ be below 1. From which $a_f$ on are the roots real and positive, so
# that the cascade does not oscillate? What does this mean for a small $a_r$?
#
# Define the function `slowest_inner(a_r)`, which returns that $a_f$.

# %% [markdown] tags=["solution"]
# **Solution**
#
# With $\beta = 1$, two roots are zero. With $\delta = z - 1$, the other two solve
#
# $$
# \delta^2 + a_f (1 + a_r)\, \delta + a_r a_f = 0.
# $$
#
# They are real if $a_f^2 (1 + a_r)^2 \ge 4 a_r a_f$, or $a_f \ge 4 a_r / (1 + a_r)^2$. The two values
# of $z$ are then positive, because their product $1 - a_f$ and their sum $2 - a_f (1 + a_r)$ are. For a
# small $a_r$, the inner loop must be about four times as fast as the outer one. For $a_r = 0.05$, it
# needs $a_f \ge 0.182$:


# %% tags=["solution"]
def slowest_inner(a_r):
    return 4 * a_r / (1 + a_r) ** 2


for inner in 0.05, 0.18, 0.19, 0.5:
    z = largest_root(a_u=0, a_r=0.05, a_f=inner, beta=1)
    print(f"a_f = {inner:4}: rate {abs(z):.3f},", "oscillates" if z.imag else "does not oscillate")

# %% tags=["check"]
assert slowest_inner(0.05) is not None, "slowest_inner must return its result."
for outer in 0.01, 0.05, 0.4:
    below, above = (
        largest_root(0, outer, share * slowest_inner(outer), 1) for share in (0.99, 1.01)
    )
    assert not above.imag, f"For a_r = {outer}, the cascade still oscillates above your a_f."
    assert below.imag, f"For a_r = {outer}, a smaller a_f than yours does not oscillate either."
print("Correct: the roots become real at your threshold.")

# %% [markdown]
# ### Exercise 2: two stable loops, one unstable cascade
#
# Make the requests 8 times as fast, and the LV units 10 times. Find the rate of the MV controller if
# its requests were met at once, the rate of an LV controller alone, and the rate of the cascade. Does
# the run on the full grid settle?
#
# Define `mv_rate`, `lv_rate` and `cascade_rate`, to two decimals. Set `does_settle` to `True` or `False`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Alone, the MV controller has the loop gain $a_u + 8 a_r$, and an LV controller $10 a_f$. Both loops are
# stable. The cascade has a rate above 1, and the run does not settle.

# %% tags=["solution"]
mv_rate, lv_rate = stability.rate([a_u + 8 * a_r, 10 * a_f], beta)
cascade_rate = abs(predicted(8, 10))
print(f"MV alone: {mv_rate:.2f}, LV alone: {lv_rate:.2f}, cascade: {cascade_rate:.2f}")

status = mofo.simulate(study, alpha=alpha, beta=beta, metric=faster(8, 10)).status
does_settle = status == "settled"
print("the run is", status)

# %% tags=["check"]
assert not isinstance(does_settle, str), "Write does_settle with no quotation marks."
for name, rate, a in ("mv_rate", mv_rate, a_u + 8 * a_r), ("lv_rate", lv_rate, 10 * a_f):
    assert abs(rate - abs(np.roots([1, beta * a - 1, (1 - beta) * a])).max()) < 0.011, (
        f"{name} is wrong. Which loop gains belong to this controller on its own?"
    )
assert abs(cascade_rate - abs(predicted(8, 10))) < 0.011, "cascade_rate needs the coupling."
assert does_settle == (abs(predicted(8, 10)) < 1), "The rates are right, but does_settle is not."
print("Correct: the three rates, and the outcome.")
