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
# # A wrong model, or none
#
# You do not trust your grid's data. How little must the controller know? With one input, it needs
# [the slope's sign and its rough size](why_feedback.ipynb#exercise-2-how-wrong-may-the-slope-be).
# With several, the [sensitivity](../book/glossary.md#term-Sensitivity) can also be wrong about the *direction* in which the outputs move.
# If no limit binds, a lower [gain](../book/glossary.md#term-Gain) keeps the loop [stable](../book/glossary.md#term-Stable) for any such error below 90°. With no
# model at all, the controller can still come near the optimum by trial, but slowly.
#
# ## A turned sensitivity
#
# Take two inputs and two outputs, with $y = u$. Think of a battery's P and Q, measured at its own
# terminals. The cost is $\Phi = \tfrac12 L \lVert y \rVert^2$, with the [curvature](../book/glossary.md#term-Curvature) $L$.
# The true sensitivity is $H = I$. But the controller believes that each move arrives turned by the angle
# $\theta$, as it would with an error in the phase of a measurement:
#
# $$
# \hat H = \begin{pmatrix} \cos\theta & -\sin\theta \\ \sin\theta & \cos\theta \end{pmatrix}.
# $$
#
# Its gradient is $\hat H^\top L y$, which is the true one turned back by $\theta$. Write the two outputs as
# one complex number, $y = p + jq$. A turn is then a product, and a step with no [momentum](../book/glossary.md#term-Momentum) is
#
# $$
# y_{k+1} = \bigl(1 - \alpha L\, e^{-j\theta}\bigr)\, y_k.
# $$
#
# The squared size of that factor is $1 - 2\alpha L \cos\theta + (\alpha L)^2$. It is below 1, and the loop
# is stable, exactly when
#
# $$
# 0 < \alpha L < 2 \cos\theta.
# $$
#
# The [loop gain](../book/glossary.md#term-Loop-gain) $\alpha L$ must fall as the error grows. From 90° on, even the shortest step raises the cost,
# and no gain works. [Colombino et al. 2019](../book/bibliography.md#colombino2019) study the robustness
# to a wrong sensitivity in general.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
import pandas as pd

from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir)
colour = plots.COLOURS

# %%
from dataclasses import dataclass

import numpy as np

from mofo.core import Controller, Limits, Momentum, Observation


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def run_small(law, believed, steps, seed=0):
    """Return y at each step, for y = u and L = 1. It starts at the distance 1 from the optimum."""
    n = len(believed)
    endless = np.full(n, np.inf)
    controller = Controller(
        gradient=lambda u, y, _: (None, y),
        cost=lambda u, y, _: y @ y / 2,
        sensitivity=believed,
        limits=Limits(-endless, endless, -endless, endless),
        algorithm=law,
        seed=seed,
    )
    state = controller.start(np.eye(n)[0])
    path = [state.u]
    for _ in range(steps):
        u, state = controller.step(state, Observation(y=state.u))
        path.append(u)
    return np.array(path)


paths = {
    degrees: run_small(Momentum(gain=0.5, beta=1.0), turn(degrees), steps=20)
    for degrees in (30, 70, 80)
}

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 3, figsize=(7.2, 2.9), sharey=True)
for ax, (degrees, path) in zip(axes, paths.items(), strict=True):
    ax.plot(*path.T, "o-", markersize=3, linewidth=1)
    ax.plot(0, 0, "k+")
    ax.plot(*path[0], "s", color=colour["vermillion"], markersize=5)
    limit = 2 * np.cos(np.radians(degrees))
    ax.set_title(rf"$\theta$ = {degrees}°, $2\cos\theta$ = {limit:.2f}", fontsize=10)
    ax.set(xlabel="$p$ (MW)", xlim=(-2.1, 2.1), ylim=(-2.1, 2.1), aspect="equal")
    ax.set(xticks=[-2, 0, 2], yticks=[-2, 0, 2])
axes[0].set_ylabel("$q$ (Mvar)")
outputs.figure("spirals", fig)
plots.show(
    fig,
    caption=r"""Twenty steps with $\alpha L = 0.5$, from the square. The path approaches the optimum, at
    the cross, if $2\cos\theta$ is above 0.5. Otherwise it moves away.""",
    alt="Three paths in the P-Q plane: a short curve to the centre, an inward spiral and an outward one.",
)

# %% [markdown]
# ### Momentum needs a good model
#
# On a spiral, the older gradient points further from the right direction than the newest one. Momentum
# mixes it in, and so adds to the model's error. To see how much, put the complex loop gain
# $a = \alpha L\, e^{-j\theta}$ into the [characteristic polynomial](stability.ipynb#the-characteristic-polynomial).

# %% tags=["hide-input"]
angles, gains = np.linspace(0, 90, 181), np.linspace(0.002, 4.1, 2050)


def largest_stable(degrees, beta):
    a = gains * np.exp(-1j * np.radians(degrees))
    middle = (1 - a * beta) / 2
    spread = np.sqrt(middle**2 - a * (1 - beta))
    unstable = np.maximum(abs(middle + spread), abs(middle - spread)) >= 1
    return gains[unstable.argmax()]


fig, ax = plots.figure()
largest = {}
for beta, style in (1.0, "-"), (0.9, "--"), (0.75, ":"):
    largest[beta] = np.array([largest_stable(degrees, beta) for degrees in angles])
    ax.plot(angles, largest[beta], style, label=rf"$\beta = {beta:g}$")
ax.set(xlabel=r"error of the direction $\theta$ (degrees)", xticks=range(0, 91, 15))
ax.set(ylabel=r"largest stable loop gain $\alpha L$", xlim=(0, 90), ylim=(0, 4.1))
ax.legend(frameon=False)
crossing = {beta: angles[(largest[beta] < largest[1.0]).argmax()] for beta in (0.9, 0.75)}
outputs.figure("momentum", fig)
plots.show(
    fig,
    caption=rf"""Momentum widens the range of stable gains only while the direction is nearly right: up
    to about {crossing[0.9]:.0f}° for $\beta = 0.9$, and {crossing[0.75]:.0f}° for $\beta = 0.75$. Beyond
    that, it narrows the range.""",
    alt="""The largest stable loop gain against the angle, for three values of beta. The curves with
    momentum start higher, cross the curve with none, and reach zero with it at 90 degrees.""",
)

# %% [markdown]
# ### When signs are enough
#
# For a cost $\tfrac12 L \lVert y \rVert^2$ on any linear grid, a step multiplies $y$ by
# $I - \alpha L H \hat H^\top$. A small enough gain brings $y$ to zero if every eigenvalue of
# $H \hat H^\top$ has a positive real part. Now let $\hat H$ hold only the signs of the entries of
# $H$, as $+1$ or $-1$.
#
# - **With one output, signs are enough.** Then $H \hat H^\top$ is one number, the sum of the sizes of
#   the entries of $H$. It is positive.
# - **With several outputs, they may not be.** On a [feeder](../book/glossary.md#term-Feeder), every unit raises every voltage. All
#   rows of $\hat H$ are then equal, and $H \hat H^\top$ has the eigenvalue zero. The controller sees
#   only the sum of the errors, and stops when that is zero.
#
# ## No model: probing
#
# A controller with no $H$ can still try a move, and watch the cost. This is [model-free control](../book/glossary.md#term-Model-free-control),
# here in a simpler form than that of [He et al. 2023](../book/bibliography.md#he2023). The controller keeps a centre $\bar u$, and
# adds a random [probe](../book/glossary.md#term-Probing) to it at each step:
#
# $$
# u_k = \bar u_k + \delta\, \xi_k.
# $$
#
# The $n$ entries of $\xi_k$ are independent, normally distributed numbers with the mean 0 and the
# standard deviation 1. The number $\delta$ is the probes' size. If the measured cost $\Phi_k$ is higher than
# the one before, the controller moves the centre against the probe:
#
# $$
# \hat g_k = \frac{\Phi_k - \Phi_{k-1}}{\delta}\, \xi_k, \qquad \bar u_{k+1} = \bar u_k - \alpha\, \hat g_k.
# $$
#
# **Why it works.** The probe changes the cost by about $\delta\, \xi_k^\top g$, where $g$ is the gradient at
# the centre. The earlier cost does not depend on this probe. The mean of $\xi_k \xi_k^\top$ is $I$, so the
# mean of $\hat g_k$ is $g$. For a quadratic cost, that is exact.


# %%
@dataclass
class Probing:
    gain: float
    size: float

    def __call__(self, now, memory):
        centre, probe, last_cost = memory or (now.u, 0.0, now.cost)
        estimate = (now.cost - last_cost) / self.size * probe
        centre = now.limits.clip(centre - self.gain * estimate)
        probe = now.rng.standard_normal(len(centre))
        return centre + self.size * probe, (centre, probe, now.cost)


# %% [markdown]
# This law has two drawbacks.
#
# - **A lasting loss.** The probes never stop. At the optimum of a quadratic cost, they add
#   $\delta^2 / 2$ times the sum of the curvatures, on average. In our example that is
#   $n\delta^2 / 2$.
# - **Many steps.** Each step measures one number, the cost, and estimates $n$ slopes from it. So each
#   estimate is mostly noise. To average that noise out, $\alpha L$ must be well below $1 / n$. The
#   mean error falls to a tenth in about $\ln 10 / (\alpha L)$ steps.
#
# We test both with $\delta = 0.1$ and $\alpha = 0.1 / n$, on the example above with $n$ inputs, and take
# the mean of ten runs.

# %%
probed = {}
for n in 2, 8:
    law, no_model = Probing(gain=0.1 / n, size=0.1), np.zeros((n, n))
    probed[n] = np.array([run_small(law, no_model, 70 * n, seed) for seed in range(10)])

# %% tags=["hide-input"]
prices = {}
for n, runs in probed.items():
    # The mean of 11 steps and of all seeds removes most of the probes, and leaves the centre.
    centre = pd.Series(runs[:, :, 0].mean(axis=0)).rolling(11, center=True).mean()
    prices[f"{n} inputs"] = {
        "steps to a tenth, predicted": f"{np.log(10) * n / 0.1:.0f}",
        "steps to a tenth, measured": f"{(centre < 0.1).idxmax()}",
        "lasting loss, predicted": f"{n * 0.1**2 / 2:.3f}",
        "lasting loss, measured": f"{(runs[:, -25 * n :] ** 2).sum(axis=2).mean() / 2:.3f}",
    }
pd.DataFrame(prices)

# %% [markdown]
# Both predictions hold. Smaller probes would lose less. But the change of the
# cost also includes the effect of the centre's last move, and the law divides that by $\delta$ too. So
# each move causes another, about $\alpha \lVert g \rVert / \delta$ times as large. That factor must be
# below 1. Smaller probes therefore need a smaller gain.
#
# This law keeps the unit limits, but no grid limit: with no $H$, it cannot predict a [violation](../book/glossary.md#term-Violation). It would
# need a penalty for violations in its cost.
#
# ## The same on an AC grid
#
# We take the public feeder `case33bw` at light load, with four batteries. Their eight inputs, P and
# Q, must lower the power that the feeder draws by 0.4 MW and 0.3 Mvar. No grid limit binds.

# %%
import pandapower as pp

import mofo

net = mofo.read_grid("case33bw")
net.load["scaling"] = 0.3
ranges = {"min_p_mw": -0.5, "max_p_mw": 0.5, "min_q_mvar": -0.5, "max_q_mvar": 0.5}
pp.create_sgens(net, [5, 9, 13, 17], p_mw=0.0, controllable=True, **ranges)
pp.runpp(net, numba=False)
p_mw, q_mvar = net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]]
study = mofo.Study(net, mofo.TrackInterface(ext_grid=0, p_mw=p_mw - 0.4, q_mvar=q_mvar - 0.3))


def distance(law, steps=200, seed=0):
    """The distance from the target at each step, in kVA."""
    return 1000 * mofo.simulate(study, algorithm=law, steps=steps, seed=seed).history.distance_mva


# %% [markdown]
# Each MW of a battery lowers the drawn power by about 1 MW, and likewise for Q. The cost is the squared
# distance from the target. With four batteries, the curvature is therefore about $L = 2 \times 4 = 8$,
# both for P and for Q. We turn the two rows of $H$ that belong to the drawn power, and try gains on both
# sides of the predicted limit.


# %% tags=["hide-input"]
@dataclass
class Believing:
    inner: object
    change: object  # a function from the two true rows to the believed ones
    gain: float = 1.0

    def __call__(self, now, memory):
        H = np.array(now.sensitivity)
        rows = [now.outputs["interface.p_mw"], now.outputs["interface.q_mvar"]]
        H[rows] = self.change(H[rows])
        return self.inner(now.replace(sensitivity=H), memory)


def outcome(alpha, change):
    left = distance(Believing(Momentum(alpha, 1.0), change))
    if left.iloc[-1] < 1:
        return "reaches the target"
    return "rests away from the target" if np.ptp(left.iloc[-20:]) < 1e-3 else "does not settle"


def turned(degrees):
    return lambda H: turn(degrees) @ H


turns = {}
for degrees in 0, 30, 60:
    limit = 2 * np.cos(np.radians(degrees)) / 8
    turns[f"{degrees}°"] = {
        "predicted limit on α": round(limit, 3),
        "10 % below it": outcome(0.9 * limit, turned(degrees)),
        "10 % above it": outcome(1.1 * limit, turned(degrees)),
    }
pd.DataFrame(turns).T.rename_axis(columns="θ")

# %% [markdown]
# So the formula holds to within 10 %. Next we keep only the signs. The effects of the batteries' P on
# the drawn Q, and of their Q on the drawn P, come from the losses and are very small. We try once
# with their signs, and once with zero for them.


# %%
def signs_of_large_effects(H):
    return np.sign(H) * (abs(H) > 0.5)


# outcome runs the loop at this gain, with this change to the two rows of H.
print("all signs:             ", outcome(0.05, np.sign))
print("signs of large effects:", outcome(0.05, signs_of_large_effects))

# %% [markdown]
# All entries of the two rows are negative, so the rows of signs are equal, and the loop rests away
# from the target. Here the controller must also know which effects are large.
#
# ### Probing, or learning
#
# A grid's controller usually knows its cost function, and measures more than the cost. It can then
# use the same probes to [learn](imperfect_world.ipynb#a-wrong-model-and-learning-a-better-one) $H$.
# The next law probes for 16 steps, fits $H$ to the measured outputs by least squares, and gives it to
# the paper's law.
#
# We compare it with `Probing`. Both use probes of $\delta = 10$ kW or kvar. At the start,
# $\lVert g \rVert$ is about 2 MVA, so `Probing` needs a gain below 0.005. We take 0.003.


# %%
@dataclass
class Learning:
    inner: object
    size: float
    probes: int = 16
    gain: float = 1.0

    def __call__(self, now, memory):
        us, ys, H, inner_memory = memory or ([], [], None, None)
        if H is None:
            us, ys = [*us, now.u], [*ys, now.y]
            if len(us) <= self.probes:
                return us[0] + self.size * now.rng.standard_normal(len(now.u)), (us, ys, H, None)
            H = np.linalg.lstsq(np.diff(us, axis=0), np.diff(ys, axis=0), rcond=None)[0].T
        u_next, inner_memory = self.inner(now.replace(sensitivity=H), inner_memory)
        return u_next, (us, ys, H, inner_memory)


laws = {
    "true H": Momentum(0.1, 1.0),
    "learned H": Learning(Momentum(0.1, 1.0), size=0.01),
    "probing": Probing(0.003, size=0.01),
}
distances = {name: distance(law, steps=400) for name, law in laws.items()}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, left), style in zip(distances.items(), ("--", "-", "-"), strict=True):
    ax.loglog(left.iloc[1:], style, label=name, linewidth=0.7 if name == "probing" else 1.5)
ax.set(xlabel="step $k$", ylabel="distance from the target (kVA)", xlim=(1, 400), ylim=(0.5, 1000))
ax.set_xticks([1, 10, 100, 400], ["1", "10", "100", "400"])
ax.set_yticks([1, 10, 100, 1000], ["1", "10", "100", "1000"])
ax.minorticks_off()
fig.legend(loc="outside upper center", ncols=3, frameon=False)


def steps_to_a_tenth(left):
    """The first step from which the mean distance of ten steps is a tenth of the first distance."""
    return int((left.rolling(10).mean().shift(-9) < left[0] / 10).idxmax())


def lasting_distance(left):
    return np.sqrt((left.iloc[-150:] ** 2).mean())


arrival = {name: int((left < 1).idxmax()) for name, left in distances.items()}
outputs.figure("probing_and_learning", fig)
plots.show(
    fig,
    caption=f"""The loop is within 1 kVA of the target at step {arrival["true H"]} with the true $H$, and at
    step {arrival["learned H"]} with the learned one. Probing needs
    {steps_to_a_tenth(distances["probing"])} steps to reduce the distance to a tenth. It then stays
    {lasting_distance(distances["probing"]):.0f} kVA away, as a root mean square. This is one
    seed, and both axes are logarithmic.""",
    alt="""The distance from the target against the step. The line of the true sensitivity falls at once,
    and that of the learned one after 16 steps. The line of probing falls slowly, and stays noisy.""",
)

# %% [markdown]
# With two curvatures of 8, the formula for the lasting loss gives $8\delta^2$. The cost is the squared
# distance, so that predicts $\sqrt 8\, \delta = 28$ kVA.
#
# Learning is faster, because it stores every output of every probe. But it needs a meter for each
# output, and the formula of the cost. Probing needs only the cost's value. Noise or changing loads,
# which we leave out, would disturb both.

# %% tags=["remove-cell"]
outputs.table("turns", pd.DataFrame(turns).T.rename_axis("angle"))
outputs.table("distances", pd.DataFrame(distances))
outputs.summary(probing_steps_to_a_tenth=steps_to_a_tenth(distances["probing"]))

# %% [markdown]
# ## What to remember
#
# - A sensitivity that is turned by $\theta$ limits the loop gain to $2\cos\theta$. From 90° on, no
#   gain works. With a large error, momentum lowers that limit further.
# - With a small gain, signs are enough for one output. For several, they fail if two outputs have the
#   same signs.
# - Probing needs no model. But it needs many steps, and its probes cause a lasting loss.
# - With exact measurements, probes can also give $H$. The loop is then about as fast as with the true
#   $H$.
#
# ## Exercises
#
# ### Exercise 1: the best gain for a turned model
#
# The model is turned by 60°, and $L = 2$. With no momentum, which $\alpha$ is the fastest? By which
# factor does each step then multiply the distance from the optimum?
#
# Define `fastest_alpha` and `best_factor`.

# %% tags=["starter"]
import numpy as np

from mofo.core import Controller, Limits, Observation

cos, sin = np.cos(np.radians(60)), np.sin(np.radians(60))
limits = Limits([-10, -10], [10, 10], [-np.inf, -np.inf], [np.inf, np.inf])
for alpha in 0.1, 0.45, 0.55:  # try other gains
    controller = Controller(
        lambda u, y, _: (None, 2 * y), [[cos, -sin], [sin, cos]], limits, alpha=alpha
    )
    state = controller.start([1.0, 0.0])
    for _ in range(10):
        u, state = controller.step(state, Observation(y=state.u))
    print(f"alpha = {alpha}: ten steps leave the distance {np.linalg.norm(u):.2f}")

fastest_alpha = 0.5
best_factor = 0.0

# %% [markdown] tags=["solution"]
# **Solution**
#
# The squared factor, $1 - 2\alpha L \cos\theta + (\alpha L)^2$, is smallest at
# $\alpha L = \cos\theta$. That gives $\alpha = 0.25$. The factor is then $\sin\theta = 0.866$. A
# tenth of the error is left after 16 steps, where the true model needs one step.

# %% tags=["solution"]
import numpy as np

fastest_alpha = np.cos(np.radians(60)) / 2
best_factor = np.sin(np.radians(60))
print(f"alpha = {fastest_alpha:.2f}, factor {best_factor:.3f}")

# %% tags=["check"]
import numpy as np


def left_after_a_step(alpha):
    believed, y = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]]), np.array([1.0, 0.0])
    return np.linalg.norm(y - alpha * believed.T @ (2 * y))


beside = [left_after_a_step(fastest_alpha + change) for change in (-0.01, 0.01)]
assert left_after_a_step(fastest_alpha) <= min(beside), (
    "A gain beside your fastest_alpha is faster."
)
assert abs(best_factor - left_after_a_step(fastest_alpha)) < 0.006, (
    "fastest_alpha is right. best_factor is the size of the factor, and not its square."
)
print("Correct: the fastest gain, and its factor.")

# %% [markdown]
# ### Exercise 2: turned, and late
#
# Now the measurement is also one step late: $y_{k+1} = y_k - \alpha L\, e^{-j\theta} y_{k-1}$. At the limit
# of stability, $y_k = e^{j\psi k}$ for some angle $\psi$. Find the largest stable $\alpha L$, for $\theta$
# from 0° to 90°. It helps that $e^{j\psi} - 1 = 2j \sin(\psi / 2)\, e^{j\psi / 2}$.
#
# Define the function `late_limit(degrees)`.

# %% tags=["starter"]
import numpy as np


def late_limit(degrees):
    return 2 * np.cos(np.radians(degrees))  # still that with no delay


# %% [markdown] tags=["solution"]
# **Solution**
#
# The equation becomes $\alpha L\, e^{-j\theta} = -2j \sin(\psi / 2)\, e^{3j\psi / 2}$. The angles of the
# two sides agree if $3\psi / 2 = 90^\circ - \theta$, and their sizes if $\alpha L = 2 \sin(\psi / 2)$. So
#
# $$
# \alpha L < 2 \sin \frac{90^\circ - \theta}{3}.
# $$
#
# With the true model the limit is 1, and at 60° it is 0.35.

# %% tags=["solution"]
import numpy as np


def late_limit(degrees):
    return 2 * np.sin(np.radians(90 - degrees) / 3)


print(f"at 0°: {late_limit(0):.2f}, at 60°: {late_limit(60):.2f}")

# %% tags=["check"]
import numpy as np


def late_rate(loop_gain, degrees):
    return abs(np.roots([1, -1, loop_gain * np.exp(-1j * np.radians(degrees))])).max()


assert late_limit(0) is not None, "late_limit must return its result."
for degrees in 0, 30, 75:
    assert late_rate(0.98 * late_limit(degrees), degrees) < 1, (
        f"At {degrees}°, your limit is too high."
    )
    assert late_rate(1.02 * late_limit(degrees), degrees) > 1, (
        f"At {degrees}°, your limit is too low."
    )
print("Correct: your limit predicts the roots.")
