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
# # Other algorithms
#
# ## What this chapter teaches
#
# - How to put a control law of your own into the loop, in a few lines.
# - Heavy-ball and Nesterov momentum, and how they differ from the paper's.
# - Projected primal-dual, which meets the grid limits with prices and needs no QP.

# %% tags=["hide-input"]
from dataclasses import dataclass

import numpy as np

import mofo
from mofo import plots
from mofo.cases import feeders

# %% [markdown]
# ## What an algorithm is
#
# `simulate(..., algorithm=law)` calls `law(now, memory)` once a step for each layer. The law
# returns the next set points, and whatever it wants to be handed as `memory` next time. The first
# memory is `None`. The object `now` offers:
#
# | Name | Meaning |
# |---|---|
# | `now.u`, `now.y` | the inputs and the measurements |
# | `now.gradient` | the total gradient $g_k$ |
# | `now.metric.solve(g)` | $G^{-1} g$ |
# | `now.project(u)` | $\Pi(u)$: the nearest point, in the norm of $G$, within the unit and grid limits |
# | `now.limits.clip(u)` | the nearest point within the units' bounds alone |
# | `now.constraints()` | the other limits, as `rows @ move <= room` |
#
# A law also needs a `gain`, by which its moves are divided to give the direction $\sigma$. In these
# terms, the paper's law is
#
# $$
# u_{k+1} = \Pi\left(u_k - \alpha G^{-1} (\beta g_k + (1 - \beta) g_{k-1})\right) .
# $$


# %%
@dataclass(frozen=True)
class TwoGradients:
    gain: float  # α
    beta: float  # β

    def __call__(self, now, previous):
        older = now.gradient if previous is None else previous
        mixed = self.beta * now.gradient + (1 - self.beta) * older
        return now.project(now.u - self.gain * now.metric.solve(mixed)), now.gradient


# %%
study = mofo.cases.flexibility_dispatch()
ours = mofo.simulate(study, algorithm=TwoGradients(0.081, 0.9))
library = mofo.simulate(study, alpha=0.081, beta=0.9)
print(ours.reason, "| same set points:", np.allclose(ours.set_points, library.set_points))

# %% [markdown]
# ## Heavy ball
#
# [Polyak 1964](../book/bibliography.md) adds a share $m$ of the last *move*:
#
# $$
# u_{k+1} = \Pi\left(u_k - \alpha G^{-1} g_k + m\,(u_k - u_{k-1})\right) .
# $$
#
# The last move holds a share of the one before it, so all past gradients count, with weights that
# sum to $1 / (1 - m)$. On a long, gentle slope the ball gathers speed. The paper's weights sum to
# 1: on a steady slope its law takes a plain step and gathers no speed, but it tolerates a larger $\alpha$.


# %%
@dataclass(frozen=True)
class HeavyBall:
    gain: float  # α
    momentum: float  # m

    def __call__(self, now, previous):
        drift = 0.0 if previous is None else self.momentum * (now.u - previous)
        return now.project(now.u - self.gain * now.metric.solve(now.gradient) + drift), now.u


# %% [markdown]
# ## Nesterov
#
# [Nesterov 1983](../book/bibliography.md) takes the gradient at the point to which the momentum
# leads. A feedback controller can measure a gradient only where the grid is, so the set points
# themselves must be that look-ahead point. The plain steps $v_k$ stay in the memory:
#
# $$
# v_{k+1} = \Pi(u_k - \alpha G^{-1} g_k), \qquad u_{k+1} = \Pi\left(v_{k+1} + m\,(v_{k+1} - v_k)\right) .
# $$
#
# On paper the look-ahead point may lie outside the limits. Ours is applied to a grid, so it is
# projected too, at the price of a second QP.


# %%
@dataclass(frozen=True)
class Nesterov:
    gain: float  # α
    momentum: float  # m

    def __call__(self, now, previous):
        plain = now.project(now.u - self.gain * now.metric.solve(now.gradient))
        drift = 0.0 if previous is None else self.momentum * (plain - previous)
        return now.project(plain + drift), plain


# %% [markdown]
# Here are the three on our Case II, which was [fitted](reproduction.ipynb) to the paper's counts.
# Each has the same, cautious gain, so that the figure shows what its momentum adds.
# [When does momentum help?](when_momentum_helps.ipynb) tunes each for itself.

# %%
laws = {
    "plain gradient": TwoGradients(0.03, beta=1.0),
    "paper, β = 0.7": TwoGradients(0.03, beta=0.7),
    "heavy ball, m = 0.5": HeavyBall(0.03, momentum=0.5),
    "Nesterov, m = 0.5": Nesterov(0.03, momentum=0.5),
}
runs = {name: mofo.simulate(study, algorithm=law) for name, law in laws.items()}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, run), style in zip(runs.items(), ("-", "--", "-.", ":"), strict=True):
    ax.semilogy(run.history.distance_mva[:81], style, label=name)
ax.axhspan(1e-5, study.band, color=plots.COLOURS["grey"], alpha=0.15, label="settled")
ax.set(xlabel="step $k$", ylabel="distance to the target (MVA)", ylim=(1e-4, 30), xlim=(0, 80))
ax.legend(frameon=False, fontsize=9)
plain, paper, heavy, nesterov = (run.settling_step for run in runs.values())
plots.show(
    fig,
    caption=f"""At one small gain, the plain gradient takes {plain} steps and the paper's law
    {paper}. Heavy ball takes {heavy} and Nesterov {nesterov}, because their steps add up.""",
    alt="Four lines of the distance to the target against the step, on a logarithmic axis.",
)

# %% [markdown]
# ## Projected primal-dual
#
# The field's other standard does not project onto the grid limits at all; see
# [Bernstein and Dall'Anese 2019](../book/bibliography.md). Each limit gets a price $\mu \ge 0$,
# which rises while the limit is broken and falls while there is room. The units follow the gradient
# of the cost plus the priced limits. For limits $D y \le c$, the simplest form is
#
# $$
# \mu_{k+1} = \max\left(0,\; \mu_k + \gamma\,(D y_k - c)\right), \qquad
# u_{k+1} = \mathrm{clip}\left(u_k - \alpha G^{-1} (g_k + H^\top D^\top \mu_{k+1})\right) .
# $$
#
# There is no QP, and each unit can do its own update from the prices. We scale each limit's row to
# length 1, so that one $\gamma$ serves voltages and loadings alike. Clipping is the right
# projection only for a diagonal $G$.


# %%
@dataclass(frozen=True)
class PrimalDual:
    gain: float  # α
    dual_gain: float  # γ

    def __call__(self, now, prices):
        rows, room = now.constraints()
        length = np.linalg.norm(rows, axis=1) + 1e-9
        prices = np.maximum((0.0 if prices is None else prices) - self.dual_gain * room / length, 0)
        pull = now.gradient + (prices / length) @ rows
        return now.limits.clip(now.u - self.gain * now.metric.solve(pull)), prices


# %% [markdown]
# Case II ends with no grid limit binding, so there this ends as the plain gradient. The difference
# shows on `case33bw`, whose far ends start well below their voltage limit.

# %%
feeder = feeders.case33bw()
pair = {
    "projection": mofo.simulate(feeder, alpha=0.25, steps=2000),
    "primal-dual": mofo.simulate(feeder, algorithm=PrimalDual(0.25, dual_gain=0.3), steps=2000),
}
for name, run in pair.items():
    print(f"{name}: {run.reason}, at the cost {run.history.cost.iloc[-1]:.4f}")

# %% tags=["hide-input"]
fig, (left, right) = plots.figure(1, 2, sharex=True)
for (name, run), marker in zip(pair.items(), "os", strict=True):
    left.plot(run.history.min_vm_pu[:21], marker=marker, markersize=3.5, label=name)
    right.plot(run.history.cost[:21], marker=marker, markersize=3.5)
left.axhline(0.95, color="black", linestyle="--", linewidth=1, label="limit")
left.set(xlabel="step $k$", ylabel="lowest voltage (pu)", xticks=range(0, 21, 5))
right.set(xlabel="step $k$", ylabel="cost (MVA²)")
left.legend(frameon=False)
plots.show(
    fig,
    caption="""The projection goes to the limit at once. Primal-dual comes close, falls back as the
    prices of the buses that have recovered unwind, and then creeps up from the wrong side.""",
    alt="The lowest voltage and the cost against the step, for the projection and for primal-dual.",
)

# %% [markdown]
# Both end at the same point. Primal-dual is slow to finish because neighbouring buses have almost
# the same row, and it takes long to move the price to the one bus that binds.
#
# ## What to remember
#
# - An algorithm is a function from the situation and a memory to set points and a new memory.
# - Heavy ball and Nesterov remember moves, and gather speed. The paper's law averages two
#   gradients, and does not.
# - A projection holds the limits at every step, up to the error of the model. Primal-dual is
#   cheaper, and holds them only in the end.
#
# ## Exercises
#
# ### Exercise 1: where heavy ball turns unstable
#
# Along a direction of curvature $L$ with no limit binding, show that heavy ball's error obeys
# $e_{k+1} = (1 + m - \alpha L)\, e_k - m\, e_{k-1}$, and that it is stable for
# $\alpha L < 2 (1 + m)$. Check that on one input with the cost $u^2$.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Put $g_k = L e_k$ into the law. The roots of $z^2 - (1 + m - \alpha L) z + m$ have the product
# $m < 1$, so only a real one can leave the unit circle. It does so at $z = -1$, where
# $2 + 2m - \alpha L = 0$. Here $L = 2$, so with $m = 0.5$ the edge is at $\alpha = 1.5$.

# %% tags=["hide-cell"]
for gain in (1.45, 1.55):
    controller = mofo.Controller(
        gradient=lambda u, y, reference: (2 * u, None),
        sensitivity=[[1.0]],
        limits=mofo.Limits([-np.inf], [np.inf], [-np.inf], [np.inf]),
        algorithm=HeavyBall(gain, momentum=0.5),
    )
    state = controller.start([1.0])
    for _ in range(60):
        u, state = controller.step(state, mofo.Observation(state.u))
    print(f"α = {gain}:", "decays" if abs(u[0]) < 1 else "grows")

# %% [markdown]
# ### Exercise 2: a restart
#
# Too much momentum carries the ball past the optimum. Write a heavy ball that drops its momentum
# whenever the last move points uphill, and compare the two on Case II at $m = 0.9$.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The last move points uphill if its product with the gradient is positive.


# %% tags=["hide-cell"]
class Restarting(HeavyBall):
    def __call__(self, now, previous):
        uphill = previous is not None and now.gradient @ (now.u - previous) > 0
        return super().__call__(now, None if uphill else previous)


for law in (HeavyBall(0.03, 0.9), Restarting(0.03, 0.9)):
    print(type(law).__name__, mofo.simulate(study, algorithm=law).reason)
