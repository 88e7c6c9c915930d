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
# # What can be guaranteed
#
# Before your controller may touch a real grid, its operator has four questions. Will the loop reach
# the optimum? Can it keep up with the sun? What does a wrong model cost? And how late may a
# measurement be?
#
# Each has an answer with a short proof. The last answer is a warning: where a grid limit binds, the
# paper's law is on its stability limit with only one step of delay, whatever its gain.
#
# ## The conditions
#
# We start from five conditions, and later relax some of them.
#
# 1. The outputs are $y = Hu + d$, with the inputs $u$, a known [sensitivity](../book/glossary.md#term-Sensitivity) $H$, and
#    the effect $d$ of the unknown loads.
# 2. The cost $\Phi$ depends on $u$ alone. Its [curvature](../book/glossary.md#term-Curvature) lies between $L_{\min} > 0$ and
#    $L_{\max}$ in every direction.
# 3. Some set points keep all limits. The best of them is $u^\star$.
# 4. Measurements are exact and on time, and every unit delivers its set point.
# 5. The law has no momentum, and its [metric](../book/glossary.md#term-Metric) is $G = I$.
#
# Our example is the solar plant of [The controller](controller.ipynb), with a linear voltage and
# $u = (p, q)$. The cost is the squared distance from a schedule, so every curvature is 2.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %% tags=["hide-input"]
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import mofo
from mofo import plots
from mofo.cases import feeders
from mofo.core import Momentum
from mofo.imperfections import Delay

# %%
H, L = np.array([[0.04, 0.02]]), 2.0
limits = mofo.Limits(u_min=[-5, -5], u_max=[5, 5], y_min=[0.95], y_max=[1.05])


def run_linear(alpha, schedules, believed=H, limits=limits):
    """Return the inputs at each step, for a list of schedules with one for each step."""
    controller = mofo.Controller(lambda u, y, s: (2 * (u - s), None), believed, limits, alpha=alpha)
    state, path = controller.start(limits.clip(np.zeros(2))), []
    for schedule in schedules:
        path.append(state.u)
        _, state = controller.step(state, mofo.Observation(1 + H @ state.u, reference=schedule))
    return np.array(path)


def optimum_of(schedule):
    """Return the point nearest to the schedule with a voltage of at most 1.05 pu."""
    return schedule - H[0] * max(H[0] @ schedule - 0.05, 0) / (H[0] @ H[0])


# %% [markdown]
# ## Convergence
#
# **Theorem.** With a [gain](../book/glossary.md#term-Gain) $0 < \alpha < 2/L_{\max}$, the distance to the optimum after $k$
# steps obeys
#
# $$
# \lVert u_k - u^\star \rVert \le \rho^k\, \lVert u_0 - u^\star \rVert,
# $$
#
# where the [rate](../book/glossary.md#term-Rate) $\rho$ is the larger of $|1 - \alpha L_{\min}|$ and $|1 - \alpha L_{\max}|$.
#
# **Proof.** The controller's prediction is exact, so it projects onto the set of points that truly
# keep the limits. The gradient step multiplies the distance between any two points by at most $\rho$.
# A [projection](../book/glossary.md#term-Projection) onto a [convex](../book/glossary.md#term-Convex) set never increases a distance. And the whole
# step leaves $u^\star$ where it is.
#
# A real grid is not linear. For that case, [Häberle et al. 2020](../book/bibliography.md#haberle2020)
# prove that the loop converges if $H$ is the true slope at every step and $\alpha$ is small enough.
# It may then break the limits on the way, and end at a [local optimum](../book/glossary.md#term-Local-optimum). We try the
# bound on such a grid too: the feeder `case33bw`, with the same curvatures and an
# updated $H$.

# %%
alpha, steps = 0.1, 30
rho = abs(1 - alpha * L)
schedule = np.array([2.0, 2.0])
feeder = feeders.case33bw()
ac_run = mofo.simulate(feeder, alpha=alpha, sensitivity="updated", steps=steps)
errors = {
    "linear example": run_linear(alpha, [schedule] * (steps + 1)) - optimum_of(schedule),
    "case33bw, AC": ac_run.set_points - mofo.optimum(feeder).inputs.final,
}
distances = {name: np.linalg.norm(error, axis=1) for name, error in errors.items()}

# %% tags=["hide-input"]
fig, ax = plots.figure()
bound = rho ** np.arange(steps + 1)
for (name, distance), marker in zip(distances.items(), "os", strict=True):
    ax.semilogy(distance / distance[0], marker, markersize=3.5, label=name)
ax.semilogy(bound, "k--", linewidth=1, label=r"the bound $\rho^k$")
ax.set(xlabel="step $k$", ylabel="share of the first distance")
ax.set_title("The distance to the optimum, and its bound")
ax.legend(frameon=False, loc="lower left")
below = all((d / d[0] <= bound + 1e-9).all() for d in distances.values())
outputs.figure("convergence", fig)
plots.show(
    fig,
    caption=rf"""The distance to the optimum, with $\alpha = {alpha}$ and so $\rho = {rho:g}$.
    {"Both runs stay" if below else "Not both runs stay"} below the bound. The AC run starts outside
    its limits, and its first step removes most of the distance at once.""",
    alt="Two rows of dots that fall on a logarithmic axis, below a dashed straight line.",
)

# %% [markdown]
# ## Following a moving optimum
#
# Loads and sunshine change, so each step has an optimum $u_k^\star$ of its own. The *tracking error*
# is $e_k = \lVert u_k - u_k^\star \rVert$.
#
# **Theorem.** If the optimum moves by at most $\delta$ in one step, and $\rho < 1$, then in the long run
#
# $$
# e_k \le \frac{\delta}{1 - \rho}.
# $$
#
# **Proof.** A step multiplies the error by at most $\rho$, and then the optimum moves. So
# $e_{k+1} \le \rho\, e_k + \delta$, and the errors $\delta + \rho\delta + \rho^2\delta + \dots$ add up
# to the bound.
#
# [Davydov et al. 2025](../book/bibliography.md#davydov2025) derive such bounds in continuous time. In
# our example, the schedule goes round a circle that crosses the voltage limit. The optimum moves by up
# to $\delta = 0.02$, and all values are in MVA.

# %% tags=["hide-input"]
angles = 0.02 * np.arange(700)
schedules = np.column_stack((1 + np.cos(angles), np.sin(angles)))
optima = np.array([optimum_of(schedule) for schedule in schedules])
delta = np.linalg.norm(np.diff(optima, axis=0), axis=1).max()
rows = {}
for gain in (0.02, 0.1, 0.5, 0.9):
    error = np.linalg.norm(run_linear(gain, schedules) - optima, axis=1)
    rate = abs(1 - gain * L)
    rows[gain] = {"ρ": rate, "bound": delta / (1 - rate), "largest error": error[300:].max()}
tracking = pd.DataFrame(rows).T
tracking.rename_axis(columns="α").round(3)

# %% [markdown]
# Even with $\rho = 0$ an error of $\delta$ remains, because the controller learns of a change only
# after it has happened. At $\alpha = 0.9$ the bound is far too large. It allows for an optimum that
# turns back at every step, and this one does not.
#
# ## The offset from a wrong sensitivity
#
# Now the controller believes a wrong matrix $\hat H$. Write $g$ for the gradient, $Dy \le c$ for the
# grid limits, and $\mu$ for their [multipliers](../book/glossary.md#term-Multiplier).
#
# **Theorem.** Let the loop rest at $\hat u$, and let its projection be
# [feasible](../book/glossary.md#term-Infeasible). Then the limits hold. With
# $t = (\hat H - H)^\top D^\top \mu$,
#
# $$
# \lVert \hat u - u^\star \rVert \le \frac{\lVert t \rVert}{L_{\min}}, \qquad
# \Phi(\hat u) - \Phi(u^\star) \le \frac{\lVert t \rVert^2}{2 L_{\min}}.
# $$
#
# **Proof.** At rest the move is zero, so the predicted outputs are the measured ones, and these keep
# the limits. The [condition for rest](controller.ipynb#where-the-loop-stops) is
# $g + \hat H^\top D^\top \mu = 0$. We leave out the terms of the unit limits, which do not contain
# $\hat H$. The condition can be written as
#
# $$
# (g + t) + H^\top D^\top \mu = 0 .
# $$
#
# So $\hat u$ is the exact optimum for the cost $\Phi + t^\top u$. Adding the slope $t$ to a cost moves
# its optimum by a distance $r$ of at most $\lVert t \rVert / L_{\min}$. The extra cost is at most
# $\lVert t \rVert\, r - L_{\min} r^2 / 2$, and the largest value of that is the second bound.
#
# The bound on the cost grows with the *square* of the error in $H$. That is why a rough model is often
# enough. Here the controller overestimates the effect of $q$, and the *offset* is
# $\lVert \hat u - u^\star \rVert$:

# %% tags=["hide-input"]
schedule = np.array([2.0, 0.0])
best, rows = optimum_of(schedule), {}
for factor in (1.1, 1.3, 2.0):
    believed = H * [1, factor]
    rest = run_linear(0.25, [schedule] * 100, believed)[-1]
    mu = -2 * (rest - schedule) @ believed[0] / (believed[0] @ believed[0])
    t = np.linalg.norm((believed - H) * mu)
    extra = np.sum((rest - schedule) ** 2) - np.sum((best - schedule) ** 2)
    rows[f"{factor - 1:.0%}"] = {
        "offset": np.linalg.norm(rest - best),
        "bound on the offset": t / L,
        "extra cost": extra,
        "bound on the cost": t**2 / (2 * L),
    }
offsets = pd.DataFrame(rows).T
offsets.rename_axis(columns="too large by").round(4)

# %% [markdown]
# ### At rest outside the limits
#
# The theorem needs its feasible projection. Give the effect of $q$ the wrong sign, and demand
# $p \ge 1.5$ MW and $|q| \le 1$ Mvar:

# %%
narrow = replace(limits, u_min=[1.5, -1], u_max=[2, 1])
p, q = run_linear(0.25, [schedule] * 20, believed=H * [1, -1], limits=narrow)[-1]
print(f"at rest: p = {p:.1f} MW, q = {q:.1f} Mvar, voltage {1 + H[0] @ (p, q):.2f} pu")
print(f"with q = -1 Mvar: voltage {1 + H[0] @ (p, -1):.2f} pu")

# %% [markdown]
# The controller moves $q$ the wrong way, up to its bound. Its model then says that no move can help,
# although one would.
#
# ## The constraint gain
#
# The paper's law removes a whole violation in one step, whatever $\alpha$ is. We can ask less of
# the move $\Delta u$:
#
# $$
# DH\, \Delta u \le \eta\, (c - Dy_k), \qquad 0 < \eta \le 1 .
# $$
#
# We call $\eta$ the [constraint gain](../book/glossary.md#term-Constraint-gain). While a limit binds, its violation $\nu$ obeys
# $\nu_{k+1} = (1 - \eta)\, \nu_k$. The paper's law has $\eta = 1$. If $\alpha$ and $\eta$ become small
# together, the loop becomes the *safe gradient flow* of
# [Allibhoy and Cortés 2024](../book/bibliography.md#allibhoy2024), which never leaves the limits once it is
# inside them.
#
# In code, we move the voltage limits nearer to the measurement. With $\eta = 0.5$, each step about
# halves the violation in `case33bw`:


# %%
@dataclass(frozen=True)
class ConstraintGain:
    inner: Momentum
    eta: float
    gain: float = 1.0

    def __call__(self, now, memory):
        y = now.y[: len(now.limits.y_min)]
        y_min = y + self.eta * (now.limits.y_min - y)
        y_max = y + self.eta * (now.limits.y_max - y)
        return self.inner(now.replace(limits=replace(now.limits, y_min=y_min, y_max=y_max)), memory)


run = mofo.simulate(feeder, algorithm=ConstraintGain(Momentum(0.5, 1.0), eta=0.5), steps=4)
print("violation (pu):", *run.history.violation_pu.round(4))

# %% [markdown]
# ## Delay
#
# Let the measurement be $n$ steps late, and let the same limit bind at every step. The controller
# then corrects a violation that its last $n$ moves have already dealt with:
#
# $$
# \nu_{k+1} = \nu_k - \eta\, \nu_{k-n} .
# $$
#
# **Theorem.** This loop is [stable](../book/glossary.md#term-Stable) if and only if
#
# $$
# 0 < \eta < 2 \sin \frac{\pi}{4n + 2} .
# $$
#
# **Proof.** Try $\nu_k = z^k$. That needs $\eta = z^n (1 - z)$. For a small $\eta > 0$, $n$ roots are
# near 0 and one is near $1 - \eta$, so the loop is stable. It stays stable until a root reaches the unit
# circle, at $z = e^{j\theta}$ with $j^2 = -1$. There
#
# $$
# \eta = 2 \sin\frac\theta2\; e^{j\left((n + \frac12)\theta - \frac\pi2\right)} .
# $$
#
# Since $\eta$ is real and positive, the angle in the exponent must be a multiple of $2\pi$. The
# smallest such $\theta > 0$ is $\pi / (2n + 1)$, and it gives the bound.
#
# A larger $\eta$ never brings a root back inside. On the circle,
# $\mathrm d \ln \eta / \mathrm d \ln z = n - z / (1 - z)$ has the real part $n + \tfrac12$. So its
# inverse has a positive real part too, and $|z|$ grows with $\eta$.
#
# We test the bound on the solar plant:


# %% tags=["hide-input"]
def settles_with_delay(eta, n):
    law = ConstraintGain(Momentum(0.25, 1.0), eta)
    controller = mofo.Controller(lambda u, y, _: (2 * (u - [2, 0]), None), H, limits, algorithm=law)
    state, voltages = controller.start([2.0, 0.0]), [1.08] * n
    for _ in range(150 * (n + 1)):
        voltages.append(1 + H[0] @ state.u)
        _, state = controller.step(state, mofo.Observation([voltages[-1 - n]]))
    return np.ptp(voltages[-40:]) < 1e-4


rows = {}
for n in (1, 2, 3, 8):
    largest = 2 * np.sin(np.pi / (4 * n + 2))
    rows[n] = {
        "bound on η": round(largest, 3),
        "settles 10 % below": settles_with_delay(0.9 * largest, n),
        "settles 10 % above": settles_with_delay(1.1 * largest, n),
    }
pd.DataFrame(rows).T.rename_axis(columns="delay")

# %% [markdown]
# So the paper's $\eta = 1$ is on the stability limit with one step of delay, and unstable with more.
# The gain $\alpha$ is not in the bound, so a lower gain does not make the loop settle. It only makes
# the violations smaller.

# %%
laws = {
    "α = 0.5, η = 1": Momentum(0.5, 1.0),
    "α = 0.05, η = 1": Momentum(0.05, 1.0),
    "α = 0.5, η = 0.15": ConstraintGain(Momentum(0.5, 1.0), eta=0.15),
}
runs = {
    name: mofo.simulate(feeder, algorithm=law, imperfections=[Delay(3)], steps=300)
    for name, law in laws.items()
}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, run), style in zip(runs.items(), (":", "--", "-"), strict=True):
    ax.plot(run.history.min_vm_pu[:81], style, linewidth=1.4, label=name)
ax.axhline(0.95, color="black", linewidth=0.8, label="limit", zorder=1)
ax.set(xlabel="step $k$", ylabel="lowest voltage (pu)")
ax.set_title("Three steps of delay: a lower η settles, a lower α does not")
fig.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
full, tenth, gentle = runs.values()
outputs.figure("delay", fig)
plots.show(
    fig,
    caption=rf"""`case33bw` with three steps of delay. After 300 steps, the paper's law is
    {full.status}, and with a tenth of the gain it is still {tenth.status}. With $\eta = 0.15$ it
    settles at step {gentle.settling_step}.""",
    alt="Three lines of the lowest voltage against the step. Two oscillate, and one rises to the limit.",
)

# %% [markdown]
# A small $\eta$ slows down every correction. [An imperfect world](imperfect_world.ipynb#delay-and-slow-units)
# has two other remedies.
#
# ## What no guarantee covers
#
# - **Momentum with limits.** We know of no proof that the paper's law converges with $\beta < 1$ when
#   limits start and stop binding, and the paper gives none.
# - **Case II, with any $\beta$.** It has three controllers, a fixed $H$ on a grid that is not linear,
#   and many optimal set points. The evidence for it comes from [many set-ups](many_set_ups.ipynb).
# - **The default controller.** Its [safeguards](../book/robustness.md#the-safeguards) are tested on
#   public grids, and not proved.

# %% tags=["remove-cell"]
outputs.table("tracking", tracking.rename_axis("alpha"))
outputs.table("offsets", offsets.rename_axis("error"))
outputs.summary(settling_with_delay={name: each.settling_step for name, each in runs.items()})

# %% [markdown]
# ## What to remember
#
# - In a linear grid, each step multiplies the distance to the optimum by at most $\rho$. A moving
#   optimum leaves an error of at most $\delta / (1 - \rho)$.
# - With a wrong $H$, a loop at rest holds the limits if its projection is feasible.
# - The projection has a gain of its own, $\eta$. Where a grid limit binds, a delay calls for a lower
#   $\eta$, and a lower $\alpha$ is no substitute.
#
# ## Exercises
#
# ### Exercise 1: how often must we measure?
#
# The optimum moves by 1 kW in each second, and the rate is $\rho = 0.8$. The tracking error must stay
# below 50 kW. How long may one step take?
#
# Define that time, in seconds, as `longest_step_s`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# A step of $T$ seconds gives $\delta = T$ kW. The bound $\delta / (1 - \rho) \le 50$ kW then needs
# $T \le 10$ s. For an optimum that moves along a straight line, the error reaches the bound:

# %% tags=["solution"]
longest_step_s = 50 * (1 - 0.8)

line = np.outer(0.001 * longest_step_s * np.arange(100), [1, 0])  # in MW, inside the limits
print(f"error: {1000 * np.linalg.norm(run_linear(0.1, line)[-1] - line[-1]):.1f} kW")

# %% tags=["check"]
error_kw = 0.0
for _ in range(200):
    error_kw = 0.8 * error_kw + longest_step_s
assert error_kw < 50.5, f"With such steps, the error can grow to {error_kw:.0f} kW."
assert error_kw > 49, f"The error stays below {error_kw + 1:.0f} kW, so a step may take longer."
print("Correct: the error just reaches its limit.")

# %% [markdown]
# ### Exercise 2: the best constraint gain
#
# Which $\eta$ removes a violation fastest with two steps of delay? And with three? What share of the
# violation does a step then leave?
#
# Define `best_for_delay`, a dictionary from the delays 2 and 3 to the pair of $\eta$ and that share, to
# two decimals or more.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The fastest $\eta$ makes the two largest roots equal. The polynomial and its derivative are then
# both zero, which gives $z = n / (n + 1)$ and $\eta = n^n / (n + 1)^{n + 1}$. That is $\eta = 4/27$
# and $z = 2/3$ for $n = 2$. For $n = 3$ it is $\eta = 27/256$ and $z = 3/4$.

# %% tags=["solution"]
best_for_delay = {n: (n**n / (n + 1) ** (n + 1), n / (n + 1)) for n in (2, 3)}

for n, (eta, share) in best_for_delay.items():
    print(f"delay {n}: η = {eta:.2f} leaves {share:.2f}")


# %% tags=["check"]
def rate_with_delay(eta, n):
    return abs(np.roots(np.polyadd([1, -1] + [0] * n, [eta]))).max()


assert set(best_for_delay) == {2, 3}, "best_for_delay needs the keys 2 and 3."
for n, (eta, share) in best_for_delay.items():
    nearby = [rate_with_delay(eta + change, n) for change in np.linspace(-0.007, 0.007, 57)]
    assert min(nearby) < min(nearby[0], nearby[-1]), f"For the delay {n}, another η is faster."
    assert abs(share - min(nearby)) < 0.015, f"For the delay {n}, η is right, but the share is not."
print("Correct: no other constraint gain is faster.")
