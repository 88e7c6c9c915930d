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
# # Why feedback
#
# An operator computes the best set points on a model of the grid, and sends them out. On the model,
# every voltage is within its limit. On the real grid one is too high, and stays so, because the model
# was a little wrong. Must the operator build a better model? No: the same wrong model keeps the
# limit, if it is used in a loop with measurements. We show why, and what the error costs instead.
#
# If you know projected gradient descent, start at [The open loop](#the-open-loop).
#
# ## Gradient descent in five minutes
#
# Our solar plant could deliver 2 MW. Put a price on missing that, the *cost* $\Phi(p) = (p - 2)^2$.
# Its slope, or *gradient*, is $g = 2(p - 2)$, and it points uphill. [Gradient descent](../book/glossary.md#term-Gradient-descent) takes a step
# the other way, again and again. The index $k$ counts the steps, and $\alpha > 0$ sets their size:
#
# $$
# p_{k+1} = p_k - \alpha\, g_k = p_k + 2\alpha\, (2 - p_k).
# $$
#
# This is an [integral controller](../book/glossary.md#term-Integral-controller): at each step it adds a multiple of the error, so it can rest only
# where the error is zero. We call $\alpha$ its [gain](../book/glossary.md#term-Gain). With several inputs, the gradient is the
# vector of the slopes along each.
#
# Limits add one move. After each step, go to the nearest point that is allowed. That is a
# [projection](../book/glossary.md#term-Projection), and the whole is *projected gradient descent*. If the plant may deliver at most 1.25
# MW:
#
# $$
# p_{k+1} = \min(p_k - \alpha\, g_k,\ 1.25).
# $$

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %%
import numpy as np


def descend(alpha, most=np.inf, steps=8):
    path = [0.0]
    for _ in range(steps):
        gradient = 2 * (path[-1] - 2)
        path.append(min(path[-1] - alpha * gradient, most))
    return np.array(path)


print(descend(alpha=0.25, steps=4))

# %% tags=["hide-input"]
from mofo import plots

colour = plots.COLOURS
fig, axes = plots.figure(1, 3, figsize=(7.2, 2.7), sharey=True)
p = np.linspace(-0.3, 4.3, 100)
cases = {"small gain": (0.15, np.inf), "large gain": (0.9, np.inf), "projected": (0.15, 1.25)}
for ax, (title, (alpha, most)) in zip(axes, cases.items(), strict=True):
    path = descend(alpha, most)
    ax.plot(p, (p - 2) ** 2, color=colour["grey"], linewidth=1)
    ax.plot(path, (path - 2) ** 2, marker="o", markersize=4, linewidth=1)
    ax.annotate("start", (0, 4), (0.25, 4.2))
    ax.set_title(rf"{title}, $\alpha = {alpha}$", fontsize=10)
    ax.set_xlabel("$p$ (MW)")
axes[0].set_ylabel(r"cost $\Phi$ (MW²)")
axes[2].axvspan(1.25, 4.3, color=colour["vermillion"], alpha=0.12, linewidth=0)
axes[2].text(2.6, 4.2, "not allowed", ha="center")
outputs.figure("descent", fig)
plots.show(
    fig,
    caption="""A small gain creeps to the minimum, and a large one overshoots it at every step. With
    a limit, the descent stops at the best point that is allowed, where the slope is not zero.""",
    alt="Three copies of a parabola, each with the first steps of gradient descent marked on it.",
)

# %% [markdown]
# ## The open loop
#
# The real limit is not on the power but on the voltage, $v \le 1.05$ pu. The usual way to respect it
# is an [optimal power flow](../book/glossary.md#term-Optimal-power-flow-OPF): minimise the cost on a model of the grid, then send the answer to the
# units. Nothing checks the outcome, so this is an [open loop](../book/glossary.md#term-Open-loop).
#
# Models are wrong. Cable records are old, resistance changes with temperature, and few loads are
# metered. Suppose that ours has the line's impedance 25 % too low, and expects a neighbour to draw
# 0.3 MW who is in fact away. In its linear form, the model says
#
# $$
# v = 1 + \hat H\, (p - 0.3), \qquad \hat H = 0.03 \text{ pu per MW},
# $$
#
# where a hat marks what we believe. The true slope is near 0.04.


# %%
def true_voltage(p, r=0.04, x=0.02):
    half = 0.5 + r * p
    return np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * p**2))


planned = 0.3 + 0.05 / 0.03  # where the model reaches 1.05 pu
print(f"the plan is {planned:.3f} MW, and the grid answers with {true_voltage(planned):.4f} pu")

# %% [markdown]
# The plan lies exactly *on* the model's limit. So any error in the wrong direction is a [violation](../book/glossary.md#term-Violation).
#
# ## The closed loop
#
# Now keep the wrong slope, but start each prediction from the voltage $v_k$ that is *measured*:
#
# $$
# v_k + \hat H\, (p_{k+1} - p_k) \le 1.05.
# $$
#
# Take one step of projected gradient descent under this limit, apply it, and measure again. This is
# [Online Feedback Optimization](../book/glossary.md#term-Online-Feedback-Optimization-OFO) (OFO): the algorithm's points are the grid's [set points](../book/glossary.md#term-Set-point), and the
# grid takes the place of the power-flow solver ([Hauswirth et al. 2024](../book/bibliography.md#hauswirth2024)).


# %%
def feedback(believed_slope, alpha=0.25, steps=6):
    path = [0.0]
    for _ in range(steps):
        p = path[-1]
        most = p + (1.05 - true_voltage(p)) / believed_slope
        path.append(min(p - alpha * 2 * (p - 2), most))
    return np.array(path)


for k, p in enumerate(feedback(believed_slope=0.03)):
    print(f"k = {k}: {p:.3f} MW, {true_voltage(p):.4f} pu")

# %% [markdown]
# The neighbour's load has dropped out, because its effect is in the measurement. The wrong slope
# is still there, but it multiplies the *move*. Once the loop is at rest, $p_{k+1} = p_k$, and the
# limit reads $v_k \le 1.05$: a statement about the real grid, with no model in it.
#
# That holds for any grid and any $\hat H$, if each step is [feasible](../book/glossary.md#term-Infeasible): the units can make a move that
# meets the predicted limits. But does the loop come to rest? Exercise 2 finds out.
#
# ## The same on a benchmark grid
#
# The [CIGRE](../book/glossary.md#term-CIGRE) medium-voltage grid has 15 buses, eight solar plants and a wind plant. We enlarge the
# plants, set the slack to 1.04 pu, and pick a quiet, sunny and windy hour. The cost is the sum of the
# squares of each plant's lost, or [curtailed](../book/glossary.md#term-Curtailment), P and of its Q. The operator's model has all lines 25 %
# too short, and expects 30 % of the peak load where 20 % comes.

# %%
import pandapower as pp
import pandapower.networks
import pandas as pd

import mofo


def cigre(length, load):
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.ext_grid["vm_pu"] = 1.04
    net.line["length_km"] *= length
    net.load[["p_mw", "q_mvar"]] *= load
    net.sgen["p_mw"] = net.sgen["sn_mva"] = [0.3] * 8 + [2.0]
    return mofo.make_flexible(net, power_factor=0.9, vm_pu=(0.95, 1.05))


def voltages(net, u):
    """Set the plants to u = (P, Q), and run the power flow."""
    net.sgen["p_mw"], net.sgen["q_mvar"] = np.split(np.asarray(u), 2)
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy(copy=True)


grid, model = cigre(length=1.0, load=0.2), cigre(length=0.75, load=0.3)
real, believed = (mofo.Study(net, mofo.FollowSchedule()) for net in (grid, model))
inputs = believed.inputs
schedule = inputs.start.to_numpy()

plan = mofo.optimum(believed).inputs.final.to_numpy()
print(f"highest voltage with no control:  {voltages(grid, schedule).max():.4f} pu")
print(f"with the plan, in the model:      {voltages(model, plan).max():.4f} pu")
print(f"with the plan, in the real grid:  {voltages(grid, plan).max():.4f} pu")

# %% [markdown]
# The plan is optimal on its own model. For the closed loop we take $\hat H$ from that same model, by
# nudging each input. `mofo.Controller` is the loop above for many inputs, and
# [the next chapter](controller.ipynb) builds it. It never sees `grid`, only its voltages.

# %%
base = voltages(model, schedule)
nudges = 1e-3 * np.eye(len(inputs))
believed_H = np.transpose([(voltages(model, schedule + nudge) - base) / 1e-3 for nudge in nudges])
limits = mofo.Limits(inputs["min"], inputs["max"], model.bus.min_vm_pu, model.bus.max_vm_pu)


def run_loop(sensitivity, steps=15):
    """Return the last set points, and the highest voltage at each step."""
    controller = mofo.Controller(
        lambda u, y, _: (2 * (u - schedule), None), sensitivity, limits, alpha=0.25
    )
    state, measured = controller.start(schedule), [voltages(grid, schedule)]
    for _ in range(steps):
        u, state = controller.step(state, mofo.Observation(y=measured[-1]))
        measured.append(voltages(grid, u))
    return u, np.max(measured, axis=1)


final, highest = run_loop(believed_H)

# %% tags=["hide-input", "open-and-closed"]
best = mofo.optimum(real).inputs.final.to_numpy()
open_loop = voltages(grid, plan).max()
fig, ax = plots.figure()
ax.axhline(1.05, color="black", linestyle="--", linewidth=1, label="limit")
ax.plot([highest[0]] + [open_loop] * 15, "s-", color=colour["vermillion"], label="open loop")
ax.plot(highest, "o-", color=colour["blue"], label="feedback")
ax.set(xlabel="step $k$", ylabel="highest voltage (pu)")
ax.legend(frameon=False)
outputs.figure("open_and_closed_loop", fig)
plots.show(
    fig,
    caption=f"""One wrong model, two outcomes. Its optimum leaves the grid at {open_loop:.3f} pu.
    Feedback with its sensitivities ends at {highest[-1]:.3f} pu.""",
    alt="""The highest voltage against the step. Both lines start above the limit. The open loop
    stays above it, and feedback settles on it.""",
)


# %% tags=["hide-input"]
def outcome(u):
    return {
        "highest voltage (pu)": voltages(grid, u).max().round(4),
        "curtailed (MW)": (schedule - u)[:9].sum().round(3),
        "cost (MVA²)": ((u - schedule) ** 2).sum().round(5),
    }


ends = {"open loop, wrong model": plan, "feedback, wrong model": final, "true optimum": best}
table = pd.DataFrame({name: outcome(u) for name, u in ends.items()}).T
table

# %% [markdown]
# The open loop is cheapest only because it breaks the limit. Feedback holds the limit, at almost the
# cost of the true optimum. The measurement says *how much* must be done, but $\hat H$ still decides
# *who* does it. Here all lines are wrong by the same factor, so the shares are nearly right. In
# Exercise 3 they are not.
#
# ## What feedback does not give
#
# - **Safety on the way.** A step can break a limit, by the error of $\hat H$ times the move.
# - **Protection with no meter.** A bus that is not measured needs a model or a [margin](../book/glossary.md#term-Margin).
# - **Stability.** A loop [can oscillate](stability.ipynb), which a plan cannot.
# - **Speed.** We assume that the units [settle between two steps](dynamics.ipynb), and that loads
#   change more slowly than the loop converges.

# %% tags=["remove-cell"]
outputs.table("outcomes", table.rename_axis("method"))
outputs.summary(open_loop_vm_pu=open_loop, feedback_vm_pu=highest[-1])

# %% [markdown]
# ## What to remember
#
# - Gradient descent is an integral controller, and projection keeps it within limits.
# - An optimum sits on a limit, so an open loop turns model error into violations.
# - OFO predicts from the latest measurement. It needs slopes, but no load data and no power flow.
# - If the loop comes to rest with a feasible step, the measured limits hold, whatever the model.
#   Wrong slopes can raise the cost, slow the loop, or make it unstable.
#
# ## Exercises
#
# ### Exercise 1: the best gain
#
# For `descend` with no limit, show that each step multiplies the error $p_k - 2$ by $1 - 2\alpha$.
# Which gain is fastest, and from which does the descent fail?
#
# Define `fastest_gain`, and `failing_gain`: the smallest positive gain at which the error no longer
# shrinks.

# %% tags=["starter"]
p, alpha = 0.0, 0.1  # try other gains
for _ in range(4):
    p = p - alpha * 2 * (p - 2)
    print(f"error {p - 2:.3f}")

fastest_gain = 0.1
failing_gain = 0.1

# %% [markdown] tags=["solution"]
# **Solution**
#
# Subtract 2 from both sides of $p_{k+1} = p_k - 2\alpha (p_k - 2)$. The gain $\alpha = \tfrac12$
# arrives in one step. Above it the error changes sign at every step, and from $\alpha = 1$ it no
# longer shrinks. The 2 in $1 - 2\alpha$ is the cost's second derivative, its [curvature](../book/glossary.md#term-Curvature).

# %% tags=["solution"]
fastest_gain, failing_gain = 0.5, 1.0

for alpha in 0.25, fastest_gain, 0.75, failing_gain:
    path = [0.0]
    for _ in range(4):
        path.append(path[-1] - alpha * 2 * (path[-1] - 2))
    print(f"alpha = {alpha:4}: errors", [p - 2 for p in path])


# %% tags=["check"]
def share_left(alpha, p=0.0):
    """The share of the error that one step leaves."""
    return abs((p - alpha * 2 * (p - 2) - 2) / (p - 2))


assert share_left(fastest_gain) < 0.01, (
    f"At your fastest_gain, a step leaves {share_left(fastest_gain):.0%} of the error."
)
assert share_left(failing_gain + 0.005) >= 1, "At your failing_gain, the error still shrinks."
assert share_left(failing_gain - 0.005) < 1, "failing_gain is not where the descent starts to fail."
print("Correct: one gain arrives in a single step, and the other never arrives.")

# %% [markdown]
# ### Exercise 2: how wrong may the slope be?
#
# On the single line, let the true voltage have the slope $H$, and let the limit bind at every step.
# Find the factor by which a step multiplies $v_k - 1.05$. For which $\hat H$ does the loop
# converge? Is it safer to guess too high or too low?
#
# Define the function `error_factor(true_slope, believed_slope)`. For $H = 0.04$, define
# `smallest_slope`: the loop converges for every $\hat H$ above it. Set `safer_guess` to `"high"` or
# `"low"`.


# %% tags=["starter"]
def error_factor(true_slope, believed_slope):
    return 1.0


smallest_slope = 0.04  # pu per MW
safer_guess = ""  # "high" or "low"

# %% [markdown] tags=["solution"]
# **Solution**
#
# The move is $(1.05 - v_k) / \hat H$, and the voltage changes by $H$ times that. The factor is
# $1 - H / \hat H$, so the loop converges for every $\hat H > H / 2$. Too high a guess is slow, but
# never overshoots. Below half the true slope, the voltage jumps across the limit for ever.


# %% tags=["solution"]
def error_factor(true_slope, believed_slope):
    return 1 - true_slope / believed_slope


smallest_slope, safer_guess = 0.04 / 2, "high"

for slope in 0.08, 0.04, 0.025, 0.012:
    p, v = 0.0, []
    for _ in range(60):  # the chapter's loop, on the true voltage
        half = 0.5 + 0.04 * p
        v.append((half + (half**2 - 0.002 * p**2) ** 0.5) ** 0.5)
        p = min(p - 0.25 * 2 * (p - 2), p + (1.05 - v[-1]) / slope)
    print(f"slope {slope:5}: factor {error_factor(0.04, slope):5.2f}", end=", ")
    print(f"highest {max(v):.4f} pu, last swing {max(v[-10:]) - min(v[-10:]):.4f} pu")


# %% tags=["check"]
def after_one_step(true_slope, believed_slope, v=1.06):
    """The violation after one step on a linear grid, as a share of the one before."""
    move = (1.05 - v) / believed_slope
    return (v + true_slope * move - 1.05) / (v - 1.05)


assert error_factor(0.04, 0.03) is not None, "error_factor must return its result."
for slopes in (0.04, 0.03), (0.04, 0.1), (0.02, 0.005):
    assert abs(error_factor(*slopes) - after_one_step(*slopes)) < 1e-6, (
        f"error_factor{slopes} is wrong. Which move does the controller choose, and what does it do?"
    )
assert smallest_slope > 0, "smallest_slope must be positive."
assert abs(after_one_step(0.04, 1.02 * smallest_slope)) < 1, (
    "error_factor is right. Just above your smallest_slope, the violation still grows."
)
assert abs(after_one_step(0.04, 0.98 * smallest_slope)) > 1, (
    "error_factor is right. The loop also converges below your smallest_slope."
)
left = {"high": abs(after_one_step(0.04, 0.12)), "low": abs(after_one_step(0.04, 0.04 / 3))}
assert str(safer_guess).strip().lower() == min(left, key=left.get), (
    "safer_guess: try a slope that is wrong threefold."
)
print("Correct: your factor predicts the loop.")

# %% [markdown]
# ### Exercise 3: hardly a model at all
#
# On the CIGRE grid, throw the model away. Tell the controller only that each MW and each Mvar lifts
# every voltage by 0.02 pu, except at the slack, which is bus 0. Predict whether the limit holds and
# what happens to the cost. Then try it.
#
# Define `crude_end`, the last set points that `run_loop` returns for this sensitivity.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The sign is right and the guess is not too low, so the limit holds. The cost rises, since P and Q of
# every plant now look equally useful.

# %% tags=["solution"]
crude = np.full(believed_H.shape, 0.02)
crude[0] = 0
crude_end, _ = run_loop(crude)
pd.DataFrame({"one number": outcome(crude_end), "true optimum": outcome(best)}).T

# %% tags=["check"]
assert np.shape(crude_end) == schedule.shape, f"crude_end must hold {len(schedule)} set points."
assert abs(voltages(grid, crude_end).max() - 1.05) < 5e-4, (
    f"The highest voltage is {voltages(grid, crude_end).max():.4f} pu. Is the slack's row zero?"
)
inside = np.minimum(crude_end - limits.u_min, limits.u_max - crude_end) > 1e-6
assert inside.any() and np.ptp((crude_end - schedule)[inside]) < 1e-4, (
    "These set points come from a sensitivity that tells the inputs apart."
)
print("Correct: the limit holds, and all inputs that are free have moved by the same amount.")
