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
# # Other people's results
#
# How do you know that this book's [controller](controller.ipynb) computes what it should? Our match with
# [the paper](reproduction.ipynb) cannot answer that alone, since some of our values are [fitted](../book/glossary.md#term-Fitted) to its
# results. So we take two examples from other research codes. They come with all their data, and we have
# nothing to fit. The controller gives their numbers in every digit that we can read.
#
# ## A problem that is not convex
#
# [Behr et al. 2025](../book/bibliography.md#behr2025) compare a method of their own with the [plain gradient](../book/glossary.md#term-Gradient-descent), which is our controller
# with $\beta = 1$. One of their examples has two inputs and one output, all without units:
#
# $$
# \begin{aligned}
# y &= u_2^3 + u_1 - u_2 + 0.5, \\
# \Phi &= u_1^2 + u_2^2 - 0.5\,(u_1 + u_2) + 5y.
# \end{aligned}
# $$
#
# In this example, a subscript numbers the inputs, and not the steps. Each input must stay between
# −1 and 1, and the output between 0 and 1. The cubic term bends the output's limits.
# A straight line between two allowed points can then leave the allowed set, which is
# what *not* [convex](../book/glossary.md#term-Convex) means.
#
# The loop starts at $(-0.5, 0.5)$, with the [gain](../book/glossary.md#term-Gain) $\alpha = 0.3$ and the [metric](../book/glossary.md#term-Metric) $G = I$. The
# [sensitivity](../book/glossary.md#term-Sensitivity), $H = \begin{pmatrix} 1 & 3u_2^2 - 1 \end{pmatrix}$, is updated at every step.
#
# **The first step by hand.** At the start, $y = -0.375$ and $H = \begin{pmatrix} 1 & -0.25 \end{pmatrix}$.
#
# 1. The gradient is $g = (-1.5, 0.5) + 5H^\top = (3.5, -0.75)$, so plain descent would go to
#    $(-1.55, 0.725)$.
# 2. There the predicted output is −1.481, which is below its limit of 0.
# 3. Go back along the normal, by $1.481 / HH^\top = 1.394$ times $H^\top$. That gives
#    $u_1 = -0.156$ and $u_2 = 0.376$. The true output there is 0.021, and the cost is 0.161.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
import pandas as pd

from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir)
colour = plots.COLOURS

# %%
import numpy as np

from mofo.core import Controller, Limits, Observation


def output(u):
    return u[1] ** 3 + u[0] - u[1] + 0.5


def cost(u):
    return u[0] ** 2 + u[1] ** 2 - 0.5 * (u[0] + u[1]) + 5 * output(u)


def slope(u):
    return [[1, 3 * u[1] ** 2 - 1]]


def run_cubic(start=(-0.5, 0.5), updated=True):
    """Return the inputs at the steps 0 to 50."""
    controller = Controller(
        gradient=lambda u, y, _: (2 * u - 0.5, np.array([5.0])),
        sensitivity=slope(start),
        limits=Limits(u_min=[-1, -1], u_max=[1, 1], y_min=[0], y_max=[1]),
        alpha=0.3,
    )
    state = controller.start(start)
    path = [state.u]
    for _ in range(50):
        H = slope(state.u) if updated else None
        u, state = controller.step(state, Observation(y=[output(state.u)], sensitivity=H))
        path.append(u)
    return np.array(path)


path = run_cubic()

# %% [markdown]
# Their repository publishes the 51 costs of this run as a curve, in the file
# `fig_nonconvex_toy.pdf`. That file stores the curve's coordinates, and we read the costs from them to
# six decimals. From step 4 to step 50, they are all the same.

# %%
published_costs = np.array([-1.375, 0.160757, 0.083423, 0.067123] + [0.067004] * 47)
our_costs = cost(path.T).round(6)
print(f"equal to six decimals: {np.sum(our_costs == published_costs)} of {len(our_costs)} costs")

# %% tags=["hide-input"]
costs = pd.DataFrame({"published cost": published_costs, "our cost": our_costs})
costs.loc[[0, 1, 2, 3, 4, 50]].map("{:.6f}".format).rename_axis(columns="step")

# %% [markdown]
# The cost at step 0 is the lowest only because the start breaks a limit.
#
# ### A fixed sensitivity, and another start
#
# The rest of this section is ours, and has no published counterpart. We change one thing at a time. As
# a reference, we also search a fine mesh of points for the lowest cost within the limits.

# %%
paths = {
    "as published": path,
    "fixed H": run_cubic(updated=False),
    "another start": run_cubic(start=(0.5, -0.9)),
}

u2, y = np.meshgrid(np.linspace(-1, 1, 4001), np.linspace(0, 1, 21))
mesh = np.array([y - u2**3 + u2 - 0.5, u2]).reshape(2, -1)  # u1 follows from u2 and y
allowed = mesh[:, abs(mesh[0]) <= 1]
optimum = allowed[:, cost(allowed).argmin()]

# %% tags=["hide-input"]
ends = {name: each[-1] for name, each in paths.items()} | {"search": optimum}
ends = pd.DataFrame(
    {name: {"u₁": u[0].round(3), "u₂": u[1].round(3), "cost": cost(u)} for name, u in ends.items()}
).T.round(4)
ends

# %% tags=["hide-input"]
fig, (whole, detail) = plots.figure(1, 2, figsize=(7.2, 4.0))
edge = np.linspace(-1, 1, 201)
lowest = edge - edge**3 - 0.5
styles = [("o-", "blue"), ("s--", "vermillion"), ("^-", "green")]
for ax in whole, detail:
    ax.fill_betweenx(edge, lowest, lowest + 1, color="#E4E4E4", linewidth=0)
    for each, (style, name) in zip(paths.values(), styles, strict=True):
        ax.plot(*each.T, style, color=colour[name], markersize=4, linewidth=1.2)
    ax.plot(*optimum, "*", color="black", markersize=11, markerfacecolor="none")
    ax.set(xlabel="$u_1$", ylabel="$u_2$", aspect="equal")
    ax.grid(False)
whole.text(-0.5, 0.57, "start", ha="center")
whole.text(0.5, -0.83, "start", ha="center")
whole.text(0.0, -0.1, "allowed", ha="center")
whole.set(xlim=(-1, 1), ylim=(-1.05, 1), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
detail.set(xlim=(-0.23, -0.11), ylim=(0.33, 0.45), xticks=[-0.2, -0.15], yticks=[0.35, 0.4, 0.45])
detail.annotate("end", paths["fixed H"][-1], (-0.21, 0.352), arrowprops={"arrowstyle": "->"})
fig.legend(whole.lines, [*paths, "optimum"], loc="outside upper center", ncols=4, frameon=False)
outputs.figure("paths", fig)
plots.show(
    fig,
    caption=f"""The published run ends at the optimum. With $H$ fixed, the loop ends on the same limit, at
    a cost that is {100 * (ends.cost["fixed H"] / ends.cost["search"] - 1):.0f} % higher. From another start it
    ends at a local optimum, with the cost {ends.cost["another start"]:g}. The second panel enlarges the
    area around the optimum.""",
    alt="""First panel: an S-shaped band of allowed inputs, and three paths that jump to its left edge.
    One ends at the lower corner of the band. Second panel: the other two end at different points of
    the edge, and one of these is the optimum.""",
)

# %% [markdown]
# At $(-0.5, -1)$, every small move within the limits raises the cost. Such a point is a
# [local optimum](../book/glossary.md#term-Local-optimum). The loop knows only slopes, so it cannot tell that point from the best of all points, the
# *global* optimum. The AC power-flow equations are not convex either. So in a grid too, a loop at rest
# with the true $H$ shows only that the [conditions for an optimum](controller.ipynb#where-the-loop-stops)
# hold at that point.
#
# ## An AC grid with three buses
#
# The package [grid-feedback-optimizer](../book/bibliography.md#zhan2025software) has an example in which a
# generator sends too much power through a line and a transformer:
#
# | Element | Data |
# |---|---|
# | Source at bus 0 | 10 kV and 50 Hz, with a short-circuit power of 10 GVA and $r/x = 0.1$ |
# | Transformer, bus 0 to 1 | 40 kVA, 10 kV to 400 V. Short-circuit voltage 10 %, copper loss 1 kW, no-load current 0.001 %, iron loss 0.1 W |
# | Line, bus 1 to 2 | $0.25 + 0.2j$ Ω, 10 µF, 50 A |
# | Load at bus 2 | 10 kW and 2 kvar |
# | Generator at bus 2 | $p$ from 0 to 60 kW, and at most 60 kVA |
#
# The *short-circuit power* is the squared voltage divided by the size of the source's impedance. The
# *short-circuit voltage* is the voltage across the transformer's impedance at its rated current. The
# *no-load current* is the share of the rated current that it draws with no load.
#
# The example's file does not state the frequency or the source's impedance. For those we take the
# defaults of power-grid-model, the program that solves its power flows.
#
# In this section, powers are in kW and kvar. The cost is $\Phi = (p - 60)^2 + 0.1\,q^2$, and the
# voltages must stay within 5 % of 1 pu. The branch limits are on the [apparent power](../book/glossary.md#term-Apparent-power) at the end
# nearer to the source. For the line, that limit is
# $\sqrt 3 \times 400\text{ V} \times 50\text{ A} = 34.6$ kVA.
#
# We write the plant in a few lines. It finds the currents from the voltages, then the voltages from the
# currents, and repeats that until nothing changes.


# %%
def three_buses(u, source_va=1e10):
    """Return three voltages, then P and Q of the transformer, the line and the generator."""
    # Impedances in ohms and admittances in siemens, on the 400 V side.
    source = 400**2 / source_va * (0.1 + 1j) / abs(0.1 + 1j)
    # 10 % of 400² / 40,000 is 0.4 ohm, and the copper loss gives the real part.
    transformer = 0.1 + 1j * np.sqrt(0.4**2 - 0.1**2)
    line = 0.25 + 0.2j
    # Half of each branch's admittance to earth is at each of its ends.
    # With no load, the transformer draws 0.001 % of 40 kVA: 0.4 VA, of which 0.1 W.
    iron = (0.1 - 1j * np.sqrt(0.4**2 - 0.1**2)) / 400**2 / 2
    capacitance = 2j * np.pi * 50 * 10e-6 / 2

    generated = 1000 * (u[0] + 1j * u[1])
    v0 = v1 = v2 = 400.0
    for _ in range(30):
        in_line = np.conj((10_000 + 2000j - generated) / v2) + capacitance * v2
        into_line = in_line + capacitance * v1
        in_transformer = into_line + iron * v1
        into_transformer = in_transformer + iron * v0
        v0 = 400 - source * into_transformer
        v1 = v0 - transformer * in_transformer
        v2 = v1 - line * in_line

    flows = np.array([v0 * np.conj(into_transformer), v1 * np.conj(into_line), generated]) / 1000
    return np.concatenate((np.abs([v0, v1, v2]) / 400, flows.view(float)))


# %% [markdown]
# The loop starts at 60 kW and 0 kvar, with $\alpha = 0.5$. It takes $H$ at that point, and keeps it
# fixed.

# %%
limits = Limits(
    u_min=[0, -60],
    u_max=[60, 60],
    y_min=[0.95] * 3,
    y_max=[1.05] * 3,
    flow_max=[40, np.sqrt(3) * 0.4 * 50, 60],
)


def run_grid(grid=three_buses, q_weight=0.1):
    """Return the inputs at the steps 0 to 20."""
    start = np.array([60.0, 0.0])
    H = np.transpose([(grid(start + d) - grid(start - d)) / 2e-3 for d in 1e-3 * np.eye(2)])
    controller = Controller(
        gradient=lambda u, y, _: (2 * np.array([u[0] - 60, q_weight * u[1]]), None),
        sensitivity=H,
        limits=limits,
        alpha=0.5,
    )
    state = controller.start(start)
    path = [start]
    for _ in range(20):
        u, state = controller.step(state, Observation(y=grid(state.u)))
        path.append(u)
    return np.array(path)


results = {
    "published": [45_997.66, -2963.93],  # the stored output of the example's notebook
    "ours": 1000 * run_grid()[-1],
    "ours, with no source impedance": 1000 * run_grid(lambda u: three_buses(u, np.inf))[-1],
    "ours, with ten times the weight on Q": 1000 * run_grid(q_weight=1.0)[-1],
}

# %% tags=["hide-input"]
set_points = pd.DataFrame(results, index=["p (W)", "q (var)"]).T.round(2)
set_points.map("{:,.2f}".format)

# %% [markdown]
# Our set points agree with theirs in every published digit. The last two rows show what this match
# tests. It is sensitive to the grid: without the source's small impedance, the last digits change. But
# it says little about the cost: another weight gives the same point. The figure shows why.

# %% tags=["hide-input"]
p, q = np.meshgrid(np.linspace(38, 62, 25), np.linspace(-10, 4, 25))
y = np.apply_along_axis(three_buses, 0, np.array([p, q]))
excess = {
    "1.05 pu at bus 2": y[2] / 1.05 - 1,
    "the line's limit": np.hypot(y[5], y[6]) / limits.flow_max[1] - 1,
}
fig, ax = plots.figure()
ax.contourf(p, q, excess["1.05 pu at bus 2"], [-1, 0], colors="#E4E4E4")
ax.contourf(p, q, excess["the line's limit"], [0, 1], colors="white")
for (label, beyond), name, style in zip(
    excess.items(), ("vermillion", "green"), ("--", ":"), strict=True
):
    ax.contour(p, q, beyond, [0], colors=colour[name], linestyles=style)
    ax.plot([], [], style, color=colour[name], label=label)
ax.plot(*run_grid().T, "o-", color=colour["blue"], markersize=4, linewidth=1.2, label="the loop")
ax.text(60, 0.8, "start", ha="center")
ax.text(41.5, -6, "allowed", ha="center")
ax.set(xlabel="$p$ (kW)", ylabel="$q$ (kvar)")
ax.grid(False)
fig.legend(loc="outside upper center", ncols=3, frameon=False)
outputs.figure("three_buses", fig)
plots.show(
    fig,
    caption="""The loop ends where two limits cross. Two binding limits fix both inputs, so a wide
    range of costs leads to the same point.""",
    alt="""The P-Q plane with two limits that cross, and the allowed area to their left. The path jumps
    from the start to the crossing.""",
)

# %% [markdown]
# So the two examples test different things. The first tests the gradient, the gain and the [projection](../book/glossary.md#term-Projection)
# at every step. The second tests the limits on an AC grid, and only at the end point.
# Neither uses [momentum](../book/glossary.md#term-Momentum), so neither tests it.

# %% tags=["remove-cell"]
outputs.table("costs", costs.rename_axis("step"))
outputs.table("set_points", set_points.rename_axis("run"))
outputs.summary(equal_costs=np.sum(our_costs == published_costs), set_points_w=results["ours"])

# %% [markdown]
# ## What to remember
#
# - With nothing fitted, the controller gives 51 costs of one research code to six decimals, and the
#   final set points of another in every published digit.
# - On a problem that is not convex, the loop finds a local optimum, and the start decides which. With
#   a fixed $H$, it can miss even that.
# - A match tests only what the result depends on. To find out what that is, change each value and run
#   again.
#
# ## Exercises
#
# ### Exercise 1: where a fixed sensitivity leads
#
# In the first example, keep $H = \begin{pmatrix} 1 & -0.25 \end{pmatrix}$ fixed. The loop comes to rest
# on the limit $y = 0$, where the gradient is a multiple of $H^\top$. Show that this condition is a
# straight line in the plane of the inputs. Would the loop rest elsewhere if the cost had $8y$ in place
# of $5y$?
#
# Define the function `resting_u2(u1)` for that line. Set `rests_elsewhere` to `True` or `False`.


# %% tags=["starter"]
import numpy as np

from mofo.core import Controller, Limits, Observation

controller = Controller(
    gradient=lambda u, y, _: (2 * u - 0.5, np.array([5.0])),
    sensitivity=[[1, -0.25]],
    limits=Limits(u_min=[-1, -1], u_max=[1, 1], y_min=[0], y_max=[1]),
    alpha=0.3,
)
state = controller.start([-0.5, 0.5])
for _ in range(50):
    u1, u2 = state.u
    u, state = controller.step(state, Observation(y=[u2**3 + u1 - u2 + 0.5]))
print("the loop rests at", u.round(3))


def resting_u2(u1):
    return u1


rests_elsewhere = None

# %% [markdown] tags=["solution"]
# **Solution**
#
# The gradient is $(2u_1 - 0.5,\ 2u_2 - 0.5) + 5H^\top$. Its last term is a multiple of $H^\top$
# already, so the factor 5 does not matter. The first term must be one too:
# $2u_2 - 0.5 = -0.25\,(2u_1 - 0.5)$. So $u_2 = 0.3125 - 0.25\,u_1$. The loop rests where this line
# crosses $y = 0$.


# %% tags=["solution"]
def resting_u2(u1):
    return 0.3125 - 0.25 * u1


rests_elsewhere = False
print(f"at u1 = -0.187, the line has u2 = {resting_u2(-0.187):.3f}")

# %% tags=["check"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def rest_with_fixed_h(price, y_min):
    controller = Controller(
        lambda u, y, _: (2 * u - 0.5, np.array([price])),
        [[1, -0.25]],
        Limits([-1, -1], [1, 1], [y_min], [1]),
        alpha=0.3,
    )
    state = controller.start([-0.5, 0.5])
    for _ in range(50):
        u = state.u
        _, state = controller.step(state, Observation(y=[u[1] ** 3 + u[0] - u[1] + 0.5]))
    return state.u


assert resting_u2(0.0) is not None, "resting_u2 must return its result."
assert not isinstance(rests_elsewhere, str), "Write rests_elsewhere with no quotation marks."
for y_min in 0.0, 0.2:  # another limit leads to another point of the same line
    rest = rest_with_fixed_h(5.0, y_min)
    assert abs(resting_u2(rest[0]) - rest[1]) < 2e-3, (
        "The loop does not rest on your line. The gradient's entries must be in the ratio of H's."
    )
assert rests_elsewhere == (not np.allclose(rest, rest_with_fixed_h(8.0, y_min))), (
    "The line is right. For rests_elsewhere: in which direction does the term in y push?"
)
print("Correct: the loop rests on your line.")

# %% [markdown]
# ### Exercise 2: how much does the match say about the cost?
#
# The three-bus run ends at about $(p, q) = (46, -3)$. There the fixed $H$ gives the voltage limit a
# normal in the direction $(1, 2.6)$, and the line's limit one in the direction $(1, -0.17)$. Both point
# out of the allowed area. Let the cost be $(p - 60)^2 + Bq^2$. Up to which weight $B$ does the loop
# still rest at this point, and which limit stops binding beyond it?
#
# Define `largest_weight`. Set `released_limit` to `"voltage"` or `"line"`.

# %% tags=["starter"]
largest_weight = 0.1
released_limit = ""  # "voltage" or "line"

# %% [markdown] tags=["solution"]
# **Solution**
#
# The loop rests if $-g = (28,\ 6B)$ is a sum of the two normals, with [multipliers](../book/glossary.md#term-Multiplier) that are not negative.
# So $-g$ must lie between the normals, which means $6B / 28 \le 2.6$, or $B \le 12.1$. At that weight
# the line's multiplier is zero. Beyond it, the optimum moves along the voltage limit, to less P and a
# smaller $|q|$. The loop then needs a gain below 0.5 to settle, because the curvature along that limit
# is above 4. Any weight from 0 to 12 would have matched the published result.

# %% tags=["solution"]
largest_weight = 2.6 * 28 / 6
released_limit = "line"
print(f"B = {largest_weight:.1f}")

# %% tags=["check"]
import numpy as np


def multipliers(weight):
    """Those of the voltage limit and of the line's limit, which balance the gradient."""
    return np.linalg.solve([[1, 1], [2.6, -0.17]], [-2 * (46 - 60), -2 * weight * -3])


assert largest_weight > 0, "A weight cannot be negative: the cost would then reward Q."
assert multipliers(0.97 * largest_weight).min() > 0, "At your largest_weight, a limit is released."
assert multipliers(1.03 * largest_weight).min() < 0, "Both limits still bind at a larger weight."
released = ["voltage", "line"][multipliers(2 * largest_weight).argmin()]
assert str(released_limit).strip().lower() == released, (
    "The weight is right. For released_limit: which multiplier falls to zero?"
)
print("Correct: up to that weight, both limits bind.")
