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
# # Tuning without a sweep
#
# ## What this chapter teaches
#
# - Why no choice of $\alpha$ and $\beta$ makes Case II settle in a handful of steps.
# - How the metric $G$ turns the same law into a Gauss-Newton step, which does.
# - What `mofo.tune` chooses, why, and where its choice is weak.
#
# The [parameter sweep](parameter_sweep.ipynb) finds good settings by trying them, and the best lie
# next to unstable ones. Nobody can sweep a real grid. Here the settings come from the model.
#
# The example is our Case II, whose assumptions were **fitted** to the paper's step counts. So the
# count at the paper's settings is [fitted](reproduction.ipynb) too, and not a prediction.

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import mofo
from mofo import plots, stability
from mofo.cases import feeders
from mofo.imperfections import WrongSensitivity

# %% [markdown]
# ## The best gains for a given metric
#
# Along a direction of curvature $L$, a plain step leaves $1 - \alpha L$ of the error. One $\alpha$
# must serve all directions: the steepest caps it, and the flattest then crawls.
# [Stability](stability.ipynb) derives the best compromise, with momentum, from the largest and the
# smallest curvature. Give `tune` a metric, and it works that out. Here is $G = I$ in every layer,
# the paper's controller in its plainest form:

# %%
study = mofo.cases.flexibility_dispatch()
identity = mofo.tune(study, metric=1.0)
identity

# %% [markdown]
# The result is a dict for `simulate` that also gives its reasons. It allows for two things beyond
# the formula. Units that run into a bound stop helping, which flattens the cost. And a lower layer
# that overshoots its request adds to the overshoot of the layer above.
#
# These gains are the best that the linear theory can vouch for. A sweep can find faster ones,
# beyond the limit that the theory gives for all inputs free.
#
# Our reconstruction of Case II has $G = 10 I$ in the LV grids, which calms them and lets the gain
# rise. An empty dict keeps the study's own $G$.

# %%
own = mofo.tune(study, metric={})
for name, settings in {"G = I": identity, "the study's G": own}.items():
    run = mofo.simulate(study, **settings)
    print(f"{name}: α = {settings['alpha']:.3f}, β = {settings['beta']:.2f}, {run.reason}")

# %% [markdown]
# ## A better metric: Gauss-Newton
#
# The curvatures are the eigenvalues of $G^{-1} \nabla^2 \Phi$. So far we have taken them as given,
# but $G$ is ours to choose, and $G = \nabla^2 \Phi$ would make them all 1. Then $\alpha = 1$
# removes the whole error in every direction at once, and momentum has nothing left to do.
#
# Let $e = y_\mathrm{PCC} - y_\mathrm{set}$ be the error at the interface, and $H$ the two rows of
# the sensitivity that belong to it. A move $\Delta$ leaves the cost $\lVert e + H \Delta \rVert^2$
# in the linear model, whose Hessian is $2 H^\top H$. With many units and two outputs, that matrix
# has no inverse, so we add a little of the identity:
#
# $$
# G = \varepsilon I + 2 H^\top H .
# $$
#
# Put this $G$, $g = 2 H^\top e$ and $\alpha = \beta = 1$ into the controller's QP. Up to a
# constant, it becomes
#
# $$
# \min_\Delta \; \lVert e + H \Delta \rVert^2 + \tfrac{\varepsilon}{2} \lVert \Delta \rVert^2
# \quad \text{within the unit and grid limits.}
# $$
#
# This is a damped **Gauss-Newton step, with no momentum**. The QP now knows what each unit does to
# the cost, so when one unit meets a bound, the others take over its share in the same step. That
# needs the norm of the projection to be weighted by $G$.
#
# $G$ is a diagonal plus a matrix of rank two. `mofo.Metric` keeps it in that form, so that a grid
# with thousands of units never needs the full matrix. If $H$ changes during a run, this $G$ follows
# it. With no metric given, this is what `tune` returns:

# %%
tuned = mofo.tune(study)
tuned

# %% [markdown]
# `simulate` uses these settings whenever it is given no $\alpha$.

# %%
runs = {
    "G = I, tuned α and β": mofo.simulate(study, **identity),
    "the paper's α and β": mofo.simulate(study, alpha=0.081, beta=0.9),
    "the study's G, tuned α and β": mofo.simulate(study, **own),
    "Gauss-Newton": mofo.simulate(study),
}

# %% tags=["hide-input", "tuned-comparison"]
fig, ax = plots.figure()
for (name, run), marker in zip(runs.items(), "os^D", strict=True):
    ax.semilogy(run.history.distance_mva[:33], marker=marker, markersize=3.5, label=name)
ax.axhspan(1e-5, study.band, color=plots.COLOURS["grey"], alpha=0.15, label="settled")
ax.set(xlabel="step $k$", ylabel="distance to the target (MVA)", ylim=(1e-4, 30), xlim=(-0.5, 32))
ax.legend(frameon=False, fontsize=9)
counts = [run.settling_step for run in runs.values()]
plots.show(
    fig,
    caption=f"""Gauss-Newton settles Case II in {counts[3]} steps, where the paper's settings take
    {counts[1]}. Gains from the model alone take {counts[2]} with the study's $G$, and {counts[0]}
    with $G = I$.""",
    alt="Four lines of the distance to the target against the step, on a logarithmic axis.",
)

# %% tags=["remove-cell"]
for key, count in zip(("identity", "paper", "own_metric", "tuned"), counts, strict=True):
    plots.glue(f"{key}_settling_step", count)

# %% [markdown]
# Why more than one step? The grid is not linear, and $H$ is that of the start point. Each step
# leaves the small share of the error that the model gets wrong, and feedback removes it in the
# next.
#
# ## Does it hold up?
#
# A fast result can be luck. So we run it for long, move the target, and give it a wrong model. In
# the last test the tuning, too, sees only the wrong sensitivities.

# %%
long = mofo.simulate(study, steps=3000)
worst = np.maximum(long.history.violation_pu, long.history.violation_percent / 100)[1:].max()
print(f"3,000 steps: {long.reason}; worst violation from step 1 on: {worst:.4f}")

wrong = mofo.sweep(
    study, imperfections=[WrongSensitivity(0.3)], seed=range(20), steps=60, workers=1
)
counts = wrong.settling_step
print(f"H wrong by up to 30 %: {counts.count()} of {len(counts)} seeds settle, ", end="")
print(f"in {counts.min()} to {counts.max()} steps")

# %%
pd.DataFrame(
    {
        f"{p_mw} MW": {
            "reachable": bool(mofo.optimum(moved).cost < study.band**2),
            "status": (run := mofo.simulate(moved)).status,
            "steps": run.settling_step or "",
        }
        for p_mw in (10, 12.5, 15, 17.5, 18, 20)
        for moved in [mofo.cases.flexibility_dispatch(p_set_mw=p_mw)]
    }
).T

# %% [markdown]
# At the top of the range, the units cannot bring the reactive power down to its target as well. No
# controller can, as `mofo.optimum` confirms. The loop comes to rest nearby and says so.
#
# In a narrow strip at the very edge, the target is reachable and the loop still stops a little
# short. There it can be met only by dispatching the units for the least reactive losses, and
# sensitivities from the start point cannot see where those are least. With `sensitivity="updated"`
# the loop creeps on, for many steps.
#
# ## Following a schedule
#
# The cost of congestion management is quadratic in the inputs, so its Hessian is known exactly:
# $G = 2\,\mathrm{diag}(A, B)$. A full step then aims straight at the schedule, and the projection
# stops it at the limits.
#
# That is not quite enough. A branch's limit is a circle in $P$ and $Q$, and the QP sees only its
# tangent. Sliding along the tangent looks free, but it leaves the circle, and coming back costs
# curtailment. With a multiplier $\mu$ and a radius $r$, the limit adds the curvature $\mu / r$
# across the direction of the flow. If reactive power is cheap, this exceeds the cost's own
# curvature, and a full step overshoots. `tune` estimates $\mu$ for each overloaded branch and adds
# the term to $G$, doubled for safety.

# %%
sunny = feeders.mv_oberrhein().replace(objective=mofo.FollowSchedule(p_weight=100.0))
weights = np.where(sunny.inputs.quantity == "p_mw", 100.0, 1.0)
pair = {
    "the cost's curvature alone": mofo.simulate(sunny, alpha=1.0, metric=2 * weights, steps=30),
    "mofo.tune": mofo.simulate(sunny, steps=30),
}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, run), colour, marker in zip(pair.items(), ("vermillion", "blue"), "so", strict=True):
    loading = run.history.max_loading_percent[:16]
    ax.plot(loading, marker=marker, markersize=4, color=plots.COLOURS[colour], label=name)
ax.axhline(100, color="black", linestyle="--", linewidth=1, label="limit")
ax.set(xlabel="step $k$", ylabel="highest loading (%)")
ax.legend(frameon=False)
plots.show(
    fig,
    caption=f"""On `mv_oberrhein` with cheap reactive power, the cost's curvature alone leaves the
    transformer overloaded. With the limit's curvature in $G$, the run settles at step
    {pair["mofo.tune"].settling_step}.""",
    alt="Two lines of the highest branch loading against the step; one stays above the limit.",
)

# %% [markdown]
# ## Where the choice is weak
#
# - **Noise and delay.** A full step passes all noise on to the units, and rings with one step of
#   delay. [An imperfect world](imperfect_world.ipynb) shows both, and the remedies.
# - **A weight of zero.** Moves that cost nothing get a small weight, so that $G$ has an inverse.
#   The limits hold, but those inputs may creep on for hundreds of steps.
# - **An output that the units barely steer,** such as $Q$ at an interface when only $P$ is
#   flexible. The damping $\varepsilon$ then slows it, and `tune` says so.
# - **Overloads that it cannot foresee.** It looks at the start point or, with profiles, at the two
#   intervals of highest and lowest net demand. It does not look at events.
#
# ## What to remember
#
# - $\alpha$ and $\beta$ can only compromise between steep and flat directions. $G$ can make them
#   alike.
# - $G = \varepsilon I + 2 H^\top H$ with $\alpha = \beta = 1$ is a Gauss-Newton step. It has no
#   momentum, and it needs nothing that the controller does not already know.
# - A binding branch limit has a curvature of its own, which belongs in $G$.
# - `simulate(study)` uses these settings, and `print(mofo.tune(study))` explains them.
#
# ## Exercises
#
# ### Exercise 1: the curvatures under the new metric
#
# Let $L$ be a curvature under $G = I$. Show that it becomes $L / (L + \varepsilon)$ under
# $G = \varepsilon I + 2 H^\top H$. Is a full step stable for every $\varepsilon > 0$, if the model
# is right?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# If $2 H^\top H v = L v$, then $G v = (\varepsilon + L) v$, and so
# $G^{-1}\, 2 H^\top H v = v L / (L + \varepsilon)$. That lies between 0 and 1, so a full step is
# always stable. It leaves the share $\varepsilon / (L + \varepsilon)$ of the error.

# %% tags=["hide-cell"]
plain = stability.curvatures(study, metric=1.0)
epsilon = tuned["metric"]["MV"].diagonal[0]
print("formula: ", (plain / (plain + epsilon)).round(4))
print("computed:", stability.curvatures(study, metric=tuned["metric"]).round(4))

# %% [markdown]
# ### Exercise 2: how much does the damping matter?
#
# Multiply $\varepsilon$ by factors from 0.01 to 1,000 and run Case II. Where does it start to
# matter, and why not simply take the smallest?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# It matters once $\varepsilon$ nears the smallest curvature of the units that are still free. Below
# that, the error of the linear model sets the pace. A smaller $\varepsilon$ gains nothing, and it
# makes moves that the interface does not see almost free: when a target is out of reach, the units
# then make large moves for tiny gains, far beyond where the linear model holds.

# %% tags=["hide-cell"]
for factor in (0.01, 0.1, 1, 10, 100, 1000):
    metric = {n: mofo.Metric(factor * g.diagonal, g.factor) for n, g in tuned["metric"].items()}
    print(f"ε × {factor}: {mofo.simulate(study, alpha=1.0, metric=metric).reason}")
