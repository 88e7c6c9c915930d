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
# You are to install the controller in a new grid. The [sweep](parameter_sweep.ipynb) found good
# settings by trying them, and many of its runs were unstable. This grid has customers, so your first
# try must work. Which settings do you choose?
#
# The [sensitivity](../book/glossary.md#term-Sensitivity) that the controller already has is enough to compute them. In
# [Case II](flexibility_dispatch.ipynb), a computed gain and momentum settle in 13 steps, where the
# paper's setting takes 18. A computed [metric](../book/glossary.md#term-Metric), which the paper's sweep does not vary, takes
# 4 steps and needs no momentum.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %% tags=["hide-input"]
import numpy as np

import mofo
from mofo import plots, stability
from mofo.cases import feeders

# %% [markdown]
# ## The best setting for a given metric
#
# [Stability](stability.ipynb#many-inputs) gives the best [gain](../book/glossary.md#term-Gain) $\alpha$ and
# [momentum](../book/glossary.md#term-Momentum) weight $\beta$ from two numbers. They are the largest and the smallest
# [curvature](../book/glossary.md#term-Curvature) of the cost, in the metric $G$. On a grid, that formula needs three
# corrections:
#
# - The model is not exact, so we add 10 % to the largest curvature.
# - Units that reach a [bound](../book/glossary.md#term-Bound) no longer help, so we lower the smallest curvature.
# - In a [cascade](../book/glossary.md#term-Cascade), a lower controller that overshoots its request adds to the overshoot of
#   the upper one. So we lower the gain until all are stable together.
#
# `mofo.tune` does this for a metric that we give it. We try two. One is $G = I$ for all three
# controllers. The other is that of our [fitted](reproduction.ipynb#what-we-fitted)
# [set-up](../book/glossary.md#term-Set-up), with $G = 10 I$ in the two low-voltage grids.

# %%
study = mofo.cases.flexibility_dispatch()
identity, own = mofo.tune(study, metric=1.0), mofo.tune(study, metric={})  # {} keeps the study's G
print("curvatures of the upper controller:", stability.curvatures(study).round(1))
for name, settings in {"G = I": identity, "the set-up's G": own}.items():
    run = mofo.simulate(study, **settings, steps=60)
    print(f"{name}: α = {settings['alpha']:.3f}, β = {settings['beta']:.2f}, {run.reason}")

# %% [markdown]
# Both settle at the first try. With $G = I$, the lower controllers react so strongly that the third
# correction forces a low gain. So the choice of metric can halve the steps. Which is the best?
#
# ## A better metric: Gauss-Newton
#
# The curvatures are the eigenvalues of $G^{-1} \nabla^2 \Phi$, where $\nabla^2 \Phi$ is the
# [Hessian](../book/glossary.md#term-Hessian) of the cost. One gain must suit them all, and that makes the loop slow. But
# $G = \nabla^2 \Phi$ would make all curvatures 1. One step with $\alpha = 1$ would then remove the
# whole error in every direction.
#
# In Case II, let $e$ be the measured P and Q at the [interface](../book/glossary.md#term-Interface), minus their target. Let
# $H$ be the two rows of the sensitivity that belong to them. After a move $\Delta u$, the linear model
# predicts the cost $\lVert e + H \Delta u \rVert^2$, whose Hessian is $2 H^\top H$. This matrix has
# rank two, so with more than two inputs it has no inverse. We therefore add a small multiple
# $\varepsilon$ of the identity:
#
# $$
# G = \varepsilon I + 2 H^\top H .
# $$
#
# Put this $G$, the gradient $g = 2 H^\top e$ and $\alpha = \beta = 1$ into the controller's
# [quadratic program (QP)](controller.ipynb#the-projection). Apart from a constant term and a factor,
# it becomes
#
# $$
# \min_{\Delta u} \; \lVert e + H \Delta u \rVert^2 + \tfrac{\varepsilon}{2} \lVert \Delta u \rVert^2,
# $$
#
# subject to the unit and grid limits. This is a [Gauss-Newton step](../book/glossary.md#term-Gauss-Newton-step), and
# $\varepsilon$ is its *damping*.
#
# The law is still the paper's, but its QP now minimises the predicted cost itself. So when one unit
# reaches a bound, the others take over its share in the same step. This needs a projection that
# [uses the norm of $G$](stability.ipynb#why-g-must-weight-the-norm).

# %%
newton = mofo.tune(study)["metric"]
print(f"damping of the upper controller: ε = {newton['MV'].diagonal[0]:.3f}")
runs = {
    "G = I, tuned α and β": mofo.simulate(study, **identity, steps=60),
    "the paper's α and β": mofo.simulate(study, alpha=0.081, beta=0.9, steps=60),
    "the set-up's G, tuned α and β": mofo.simulate(study, **own, steps=60),
    "Gauss-Newton": mofo.simulate(study, alpha=1.0, metric=newton, steps=60),
}

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 3.8))
for (name, run), marker in zip(runs.items(), "os^D", strict=True):
    words = f"{name}: {run.settling_step} steps"
    ax.semilogy(run.history.distance_mva[:33], marker=marker, markersize=3.5, label=words)
ax.axhspan(1e-5, study.band, color=plots.COLOURS["grey"], alpha=0.15, label="settling band")
ax.set(xlabel="step $k$", ylabel="distance to the target (MVA)", ylim=(1e-4, 30), xlim=(-0.5, 32))
ax.legend(frameon=False, fontsize=9)
counts = [run.settling_step for run in runs.values()]
outputs.figure("comparison", fig)
plots.show(
    fig,
    caption=rf"""Gauss-Newton settles Case II in {counts[3]} steps, and the paper's setting in
    {counts[1]}. If only $\alpha$ and $\beta$ are tuned, it takes {counts[2]} steps with the set-up's
    $G$, and {counts[0]} with $G = I$.""",
    alt="Four lines of the distance to the target against the step, on a logarithmic axis.",
)

# %% [markdown]
# Why does Gauss-Newton need more than one step? The grid is not linear, and $H$ was computed at the
# start point. So each step leaves a part of the error, here about a tenth. The next step measures that
# part and corrects it.
#
# ## A limit has a curvature too
#
# In [congestion management](../book/glossary.md#term-Congestion-management), the cost is a sum of squared deviations from the
# schedule, with the weights $A$ on P and $B$ on Q. Its Hessian is known exactly, so we take
# $G = 2 \operatorname{diag}(A, B)$. A step with $\alpha = 1$ then aims directly at the schedule, and
# the [projection](../book/glossary.md#term-Projection) stops it at the limits.
#
# That can fail if a branch is overloaded. A branch's limit is a circle in the plane of its P and Q,
# and the QP knows only a tangent to that circle. A move along the tangent seems allowed, but it
# leaves the circle, and the next step must curtail to return. So the limit adds a curvature of its
# own along the tangent. Its size is $\mu / R$, where $\mu$ is the limit's [multiplier](../book/glossary.md#term-Multiplier) and
# $R$ the radius of the circle.
#
# If reactive power is cheap, this curvature is larger than that of the cost, and a step with
# $\alpha = 1$ overshoots. The remedy is to estimate $\mu$ for each overloaded branch, and to add the
# limit's curvature to $G$. `mofo.tune` adds twice its estimate, for safety. We test this on
# `mv_oberrhein`, a 20 kV grid with too much solar power, with $A = 100$ and $B = 1$.

# %%
sunny = feeders.mv_oberrhein().replace(objective=mofo.FollowSchedule(p_weight=100.0))
metrics = {
    "the cost's curvature alone": 2 * np.where(sunny.inputs.quantity == "p_mw", 100.0, 1.0),
    "with the limits' curvature": mofo.tune(sunny)["metric"],
}
pair = {name: mofo.simulate(sunny, alpha=1.0, metric=G, steps=30) for name, G in metrics.items()}

# %% tags=["hide-input"]
fig, (top, swing) = plots.figure(1, 2, sharex=True)
alone, added = pair.values()
unit = alone.set_points.diff().iloc[-1].abs().idxmax()
assert unit.endswith("q_mvar")
for (name, run), colour, marker in zip(pair.items(), ("vermillion", "blue"), "so", strict=True):
    style = {"marker": marker, "markersize": 4, "color": plots.COLOURS[colour]}
    top.plot(run.history.max_loading_percent[:16], label=name, **style)
    swing.plot(run.set_points[unit][:16], **style)
top.axhline(100, color="black", linestyle="--", linewidth=1, label="limit")
top.set(xlabel="step $k$", ylabel="highest loading (%)", title="The overload stays")
swing.set(xlabel="step $k$", ylabel="Q of one plant (Mvar)", title="The set points swing")
swing.locator_params(axis="x", integer=True)
fig.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
outputs.figure("branch_limit", fig)
plots.show(
    fig,
    caption=f"""With only the cost's curvature in $G$, the highest loading stays near
    {alone.history.max_loading_percent.iloc[-1]:.0f} %. With the limits' curvature added, the loop
    settles at step {added.settling_step}. The second panel shows the plant that swings most.""",
    alt="""First panel: the highest branch loading of two runs, of which one stays above the limit.
    Second panel: one plant's reactive power, which in that run jumps up and down at every step.""",
)

# %% [markdown]
# The failed run is in a [period-2 oscillation](../book/glossary.md#term-Period-2-oscillation). It jumps
# between two points, and both overload a branch.
#
# ## From the step to the default controller
#
# The Gauss-Newton step is fast because it trusts the model fully. That has three weaknesses.
#
# - **It passes on every error of measurement.** With $\alpha = 1$, noise reaches the units unfiltered,
#   and a late measurement makes the loop oscillate.
# - **It sees only the point where it was tuned.** Far from there, or after
#   [a line is switched](imperfect_world.ipynb#a-switched-line), $H$ is wrong. An overload that appears
#   later is missing from $G$.
# - **The damping slows down weak directions.** An example is Q at an interface when only P is
#   flexible. Exercise 1 shows why.
#
# So this book's *default controller* adds two things to the step. It computes $H$ again when the
# operating point has moved. And it has [safeguards](../book/robustness.md#the-safeguards), which
# shorten a move that the model cannot predict, wait for its effect, and adapt the damping.

# %% tags=["remove-cell"]
outputs.run(runs["Gauss-Newton"])
outputs.summary(
    settling_step=runs["Gauss-Newton"].settling_step,
    steps_to_settle={name: each.settling_step for name, each in runs.items()},
)

# %% [markdown]
# ## What to remember
#
# - $\alpha$ and $\beta$ are a compromise between the largest and the smallest curvature. A good $G$
#   makes the curvatures nearly equal.
# - $G = \varepsilon I + 2 H^\top H$ with $\alpha = \beta = 1$ is a Gauss-Newton step. It needs only the
#   sensitivity that the controller already has.
# - A branch limit that binds has a curvature of its own, which belongs in $G$.
#
# ## Exercises
#
# ### Exercise 1: the curvatures under the new metric
#
# Let $L$ be a curvature for $G = I$. What does it become for $G = \varepsilon I + 2 H^\top H$? If the
# model is right, is $\alpha = 1$ stable for every $\varepsilon > 0$?
#
# Define the function `new_curvature(L, epsilon)`, and set `always_stable` to `True` or `False`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Let $w$ be an eigenvector, with $2 H^\top H w = L w$. Then $G w = (\varepsilon + L)\, w$, and so
# $G^{-1}\, 2 H^\top H w = w\, L / (L + \varepsilon)$. This curvature lies between 0 and 1, so
# $\alpha = 1$ is always stable. Each step leaves the share $\varepsilon / (L + \varepsilon)$ of the
# error, which is nearly all of it where $L$ is far below $\varepsilon$.


# %% tags=["solution"]
def new_curvature(L, epsilon):
    return L / (L + epsilon)


always_stable = True

plain = stability.curvatures(study, metric=1.0)
print("formula: ", new_curvature(plain, newton["MV"].diagonal[0]).round(4))
print("computed:", stability.curvatures(study, metric=newton).round(4))

# %% tags=["check"]
assert not isinstance(always_stable, str), "Write always_stable with no quotation marks."
assert new_curvature(1.0, 1.0) is not None, "new_curvature must return its result."
rows = np.array([[1.0, 0.9, 0.1], [0.0, 0.3, 1.2]])
hessian, largest = 2 * rows.T @ rows, 0
for epsilon in 1e-3, 1.0, 100.0:
    after = np.linalg.eigvals(np.linalg.solve(epsilon * np.eye(3) + hessian, hessian)).real
    for before, expected in zip(np.linalg.eigvalsh(hessian)[1:], np.sort(after)[1:], strict=True):
        assert np.isclose(new_curvature(before, epsilon), expected), (
            f"new_curvature({before:.2f}, {epsilon}) is wrong. Apply G to an eigenvector."
        )
    largest = max(largest, after.max())
assert always_stable == (largest < 2), "always_stable: how large can the new curvature be?"
print("Correct: your formula gives the eigenvalues of an example.")

# %% [markdown]
# ### Exercise 2: how much does the damping matter?
#
# Multiply $\varepsilon$ by 0.01, 0.1, 1, 10, 100 and 1,000, and run Case II with $\alpha = 1$. From which
# factor does the run become slower? Why does a smaller $\varepsilon$ not make it faster?
#
# The dictionary `newton` has each layer's $G$, and `mofo.Metric(2 * G.diagonal, G.factor)` doubles its
# $\varepsilon$. Define the function `scaled_metrics(factor)`, which returns such a dictionary, and the
# factor as `slower_from`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The run becomes slower from the factor 10. By Exercise 1, the damping leaves the share
# $\varepsilon / (L + \varepsilon)$ of the error. At the factor 10, that is about 0.06 for the smallest
# curvature, $L = 11$. It is more once units reach their bounds, since $L$ then falls.
#
# The error of the linear model leaves about 0.1, whatever $\varepsilon$ is. Once the damping leaves
# much less than that, a smaller $\varepsilon$ gains nothing.


# %% tags=["solution"]
def scaled_metrics(factor):
    return {n: mofo.Metric(factor * g.diagonal, g.factor) for n, g in newton.items()}


for factor in (0.01, 0.1, 1, 10, 100, 1000):
    run = mofo.simulate(study, alpha=1.0, metric=scaled_metrics(factor))
    print(f"ε × {factor}: {run.reason}")
slower_from = 10

# %% tags=["check"]
assert scaled_metrics(1) is not None, "scaled_metrics must return its result."
assert slower_from in (0.1, 1, 10, 100, 1000), "slower_from must be one of the factors above 0.01."
for name, G in newton.items():
    assert np.allclose(scaled_metrics(3)[name].matrix() - G.matrix(), 2 * np.diag(G.diagonal)), (
        f"scaled_metrics must change only ε, in the layer {name} too."
    )
least, before, after = (
    mofo.simulate(study, alpha=1.0, metric=scaled_metrics(factor)).settling_step or np.inf
    for factor in (0.01, slower_from / 10, slower_from)
)
assert after > least, f"At the factor {slower_from}, the run is not yet slower."
assert before <= least, "The run is already slower at a smaller factor."
print("Correct: the damping starts to matter at this factor.")
