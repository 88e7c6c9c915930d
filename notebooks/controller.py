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
# # The controller
#
# Our solar plant has two ways to lower its voltage: give up active power, or absorb reactive power.
# Both have a cost. Which mix is cheapest, and how can a controller find it from a voltage meter and
# two slopes? The answer is the control law of [the paper](../book/bibliography.md#kleinhelmkamp2025momentum). We derive it, take its first step by hand,
# and write it in about twenty lines of code.
#
# ## The problem
#
# An operator wants the [set points](../book/glossary.md#term-Set-point) $u$ that have the least cost $\Phi$ and keep all [limits](../book/glossary.md#term-Limit). The outputs $y$
# follow from $u$ and the loads $d$ through the grid $h$. The *unit limits* are the rows of $Cu \le b$: the
# matrix $C$ picks the inputs, and the vector $b$ holds their bounds. The *grid limits* $Dy \le c$ do the
# same for the outputs, with the matrix $D$ and the vector $c$.
#
# $$
# \min_u\ \Phi(u, y) \quad \text{subject to} \quad y = h(u, d), \quad Cu \le b, \quad Dy \le c. \tag{1}
# $$
#
# The grid $h$ is known roughly, and the loads $d$ not at all. What we have is a measurement $y_k$ at every
# step $k$, and the [sensitivity](sensitivities.ipynb) $H \approx \partial h / \partial u$.
#
# The plant's inputs are $u = (p, q)$, with $p$ from 0 to 2 MW and $q$ within ±1 Mvar. The output $y$
# is its voltage, which must stay within 5 % of 1 pu. Its [schedule](../book/glossary.md#term-Schedule) is 2 MW, and it wants no reactive
# power:
#
# $$
# \Phi = (p - 2)^2 + q^2, \qquad y \approx 1 + Hu, \qquad H = \begin{pmatrix} 0.04 & 0.02 \end{pmatrix}.
# $$
#
# **By hand.** At $(2, 0)$ the linear model gives 1.08 pu, which is 0.03 too much. The cost is the
# squared distance from that point, so the optimum is the nearest point on the line $Hu = 0.05$. The
# shortest way there is along the line's *normal* $H^\top$, which is at a right angle to it:
#
# $$
# \begin{aligned}
# u^\star &\approx \begin{pmatrix} 2 \\ 0 \end{pmatrix} - \frac{0.03}{H H^\top} H^\top \\
# &= \begin{pmatrix} 2 \\ 0 \end{pmatrix} - \frac{0.03}{0.002} \begin{pmatrix} 0.04 \\ 0.02 \end{pmatrix}
# = \begin{pmatrix} 1.4 \\ -0.3 \end{pmatrix}.
# \end{aligned}
# $$
#
# The controller faces the true voltage, so it should end near that point. We start it at $(2, 0.5)$,
# above the voltage limit.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %%
import cvxpy as cp
import numpy as np
import pandas as pd

H = np.array([[0.04, 0.02]])
u_min, u_max = np.array([0.0, -1.0]), np.array([2.0, 1.0])
y_min, y_max = 0.95, 1.05
schedule, start = np.array([2.0, 0.0]), np.array([2.0, 0.5])


def grid(u, r=0.04, x=0.02):
    """The exact AC voltage. The controller may measure it, but never look inside."""
    half = 0.5 + r * u[0] + x * u[1]
    return np.array([np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * (u @ u)))])


print(f"voltage at the start: {grid(start)[0]:.4f} pu")

# %% [markdown]
# ## The gradient
#
# An input changes the cost directly, and through the grid. Write $\nabla_u \Phi$ and
# $\nabla_y \Phi$ for the vectors of the cost's slopes along the inputs and the outputs. The chain
# rule adds the two:
#
# $$
# g_k = \nabla_u \Phi(u_k, y_k) + H^\top \nabla_y \Phi(u_k, y_k).
# $$
#
# The unknown loads do not appear, because $y_k$ is measured. Our cost does not depend on $y$, so only
# the first term is left. Exercise 3 needs the second.


# %%
def gradient(u, y):
    return 2 * (u - schedule)


# %% [markdown]
# ## The projection
#
# Plain descent with the [gain](../book/glossary.md#term-Gain) $\alpha$ would move by $-\alpha g_k$. We allow one more choice, a positive definite matrix
# $G$ called the [metric](../book/glossary.md#term-Metric), and aim for $-\alpha G^{-1} g_k$. A large entry of $G$ makes an input
# slow to move. Unless we say otherwise, $G$ is the identity, $I$.
#
# Now try a move $\alpha w$. The inputs become $u_k + \alpha w$, and the outputs about
# $y_k + \alpha H w$. Among the directions $w$ that keep both within their limits, let $\sigma_k$ be
# the one nearest to our aim:
#
# $$
# \begin{aligned}
# \sigma_k = \arg\min_w\ & \lVert w + G^{-1} g_k \rVert_G^2 \\
# \text{subject to}\ & C (u_k + \alpha w) \le b, \\
# & D (y_k + \alpha H w) \le c,
# \end{aligned} \tag{5}
# $$
#
# where $\lVert w \rVert_G^2 = w^\top G w$. Then move:
#
# $$
# u_{k+1} = u_k + \alpha \sigma_k. \tag{6}
# $$
#
# This is the controller of [Häberle et al. 2020](../book/bibliography.md#haberle2020). Its [projection](../book/glossary.md#term-Projection) has a quadratic cost and linear
# limits. Such a [quadratic program](../book/glossary.md#term-Quadratic-program-QP) (QP) is quick to solve, here with the package cvxpy:


# %%
def direction(g, u, y, alpha, H, G):
    w = cp.Variable(len(u))
    next_u, next_y = u + alpha * w, y + alpha * H @ w
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(w + np.linalg.solve(G, g), G)),
        [u_min <= next_u, next_u <= u_max, y_min <= next_y, next_y <= y_max],
    )
    problem.solve(solver=cp.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=100_000)
    return w.value


# %% [markdown]
# **The first step by hand**, with $\alpha = 0.8$ and a measured 1.083 pu:
#
# 1. The gradient is $g_0 = (0, 1)$, so plain descent would go to $(2, -0.3)$.
# 2. There the voltage would be $1.083 - 0.02 \times 0.8 = 1.067$ pu, which is 0.017 too much.
# 3. Go back along the normal, by $0.017 / 0.002 = 8.5$ times $H^\top$. That gives
#    $u_1 = (1.66, -0.47)$, which is within the unit limits.

# %%
y = grid(start)
sigma = direction(gradient(start, y), start, y, alpha=0.8, H=H, G=np.eye(2))
print("u1 =", (start + 0.8 * sigma).round(2))

# %% tags=["hide-input"]
from mofo import plots

colour = plots.COLOURS
g = gradient(start, y)
p, q = np.meshgrid(np.linspace(1.1, 2.6, 151), np.linspace(-1.15, 0.7, 186))
predicted = y + H[0, 0] * (p - start[0]) + H[0, 1] * (q - start[1])
room = np.minimum.reduce([20 * (y_max - predicted), u_max[0] - p, q - u_min[1]])
metrics = {"$G = I$": np.eye(2), r"$G = \mathrm{diag}(4, 1)$: P moves less": np.diag([4.0, 1.0])}

fig, axes = plots.figure(1, 2, figsize=(7.2, 4.3), sharey=True)
ends = []
for ax, (title, G) in zip(axes, metrics.items(), strict=True):
    wanted = start - 0.8 * np.linalg.solve(G, g)
    ends.append(start + 0.8 * direction(g, start, y, 0.8, H, G))
    gap = ends[-1] - wanted
    distance = G[0, 0] * (p - wanted[0]) ** 2 + G[1, 1] * (q - wanted[1]) ** 2
    ax.contourf(p, q, room, [0, 9], colors=colour["green"], alpha=0.18)
    ax.contour(p, q, distance, [gap @ G @ gap], colors=colour["grey"], linewidths=1)
    for tail, head, shade in (start, wanted, "black"), (wanted, ends[-1], colour["blue"]):
        ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": shade})
        ax.plot(*head, "o", color=shade, markersize=5)
    ax.plot(*start, "ko", markersize=5)
    ax.text(*start + (0.05, 0), "start", va="center")
    ax.text(*wanted + (0.04, 0), "wanted", va="center", fontsize=9)
    ax.text(*ends[-1] - (0.04, 0.04), "nearest", ha="right", va="top", color=colour["blue"])
    ax.text(1.14, -0.8, "allowed", color="#007556")
    ax.text(1.14, -1.1, "the unit's lowest Q", color="#007556", fontsize=9)
    ax.text(1.22, -0.2, "voltage limit", rotation=-63.4, color="#007556", fontsize=9)
    ax.set(xlabel="$p$ (MW)", aspect="equal", title=title)
    ax.grid(False)
axes[0].set_ylabel("$q$ (Mvar)")
outputs.figure("one_step", fig)
plots.show(
    fig,
    caption=f"""One step: go down the gradient to the wanted point, then to the nearest allowed point.
    The metric says what "nearest" means: all points on the grey curve are equally far from the wanted
    one. With $G = I$ the step gives up {2 - ends[0][0]:.2f} MW. With four times the weight on P, it gives
    up {2 - ends[1][0]:.2f} MW and absorbs more Q.""",
    alt="""Two P-Q planes with the same allowed region. In each, an arrow leads from the start to a wanted
    point outside the region, and a second arrow from there to the region's edge. A circle around the
    wanted point touches the edge in the first panel, and a tall ellipse touches it lower down in the
    second.""",
)

# %% [markdown]
# The limits apply to the whole move $\alpha w$. So a [violation](../book/glossary.md#term-Violation) is corrected in one step, as far as
# $H$ is right, however small the gain is. The gain sets only the pace of the descent.
#
# ## Momentum
#
# The paper adds one thing, [momentum](../book/glossary.md#term-Momentum). Before the projection, it mixes the newest gradient with the one before:
#
# $$
# \tilde g_k = \beta g_k + (1 - \beta)\, g_{k-1}, \qquad 0 < \beta \le 1, \tag{7}
# $$
#
# and gives the QP $\tilde g_k$ in place of $g_k$. So $\beta = 1$ is *no* momentum, and a smaller
# $\beta$ is more. At the first step there is no earlier gradient, and we take $g_{-1} = g_0$. Since the
# projection comes last, momentum cannot ask for a set point that breaks the predicted limits.
#
# When the loop overshoots, the two gradients point in opposite directions and partly cancel. Machine
# learning uses the word momentum for another idea, the [heavy ball](../book/glossary.md#term-Heavy-ball).
#
# ## The loop

# %% tags=["hide-input", "paper-figure-1"]
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

Point = tuple[float, float]

STAGES = {
    "Gradient": r"$g_k = \nabla_u \Phi + H^\top \nabla_y \Phi$",
    "Momentum": r"$\beta g_k + (1 - \beta)\, g_{k-1}$",
    "Projection": r"QP for $\sigma$, then $u_k + \alpha \sigma$",
}


def draw_loop() -> Figure:
    """Draw the controller's three stages in closed loop with the grid."""
    fig, ax = plots.figure(figsize=(7.2, 3.5))
    ax.set(xlim=(0, 72), ylim=(0, 35), aspect="equal")
    ax.set_axis_off()
    ax.add_patch(rounded_box((36, 24.5), 63, 20, facecolor="#F4F4F4", edgecolor="#BBBBBB"))
    ax.text(6, 32.5, "Controller", color="#555555", va="center")
    for x, (title, formula) in zip((14.5, 36, 57.5), STAGES.items(), strict=True):
        draw_block(ax, (x, 25), title, formula, "blue")
    draw_block(ax, (36, 5), "Grid", "$y = h(u, d)$", "green")

    draw_arrow(ax, [(23, 25), (27.5, 25)], "$g_k$", (25.2, 26.8))
    draw_arrow(ax, [(44.5, 25), (49, 25)], r"$\tilde g_k$", (46.7, 26.8))
    draw_arrow(ax, [(66, 25), (70.5, 25), (70.5, 5), (44.5, 5)], "set points $u_{k+1}$", (58, 3))
    draw_arrow(ax, [(27.5, 5), (1.5, 5), (1.5, 25), (6, 25)], "measurements $y_k$", (14, 3))
    draw_arrow(
        ax, [(1.5, 16.5), (57.5, 16.5), (57.5, 21)], "room left to the grid limits", (36, 18)
    )
    ax.plot(1.5, 16.5, "o", color="#333333", markersize=4)
    draw_arrow(ax, [(36, 12.8), (36, 9)], "loads and weather $d$", (45, 11.6))
    draw_arrow(ax, [(57.5, 33), (57.5, 29)], "limits, $H$, $G$", (51.3, 31.8))
    return fig


def draw_upright_loop() -> Figure:
    """Draw the same loop from the top down, for a phone."""
    fig, ax = plots.figure(figsize=(3.5, 5.5))
    ax.set(xlim=(0, 36), ylim=(0, 57), aspect="equal")
    ax.set_axis_off()
    ax.add_patch(rounded_box((20, 35.5), 31, 42, facecolor="#F4F4F4", edgecolor="#BBBBBB"))
    ax.text(34.5, 54.5, "Controller", color="#555555", ha="right", va="center")
    for y, (title, formula) in zip((48, 35, 22), STAGES.items(), strict=True):
        draw_block(ax, (20, y), title, formula, "blue")
    draw_block(ax, (20, 6.5), "Grid", "$y = h(u, d)$", "green")

    draw_arrow(ax, [(20, 44), (20, 39)], "$g_k$", (22, 41.5))
    draw_arrow(ax, [(20, 31), (20, 26)], r"$\tilde g_k$", (22, 28.5))
    draw_arrow(ax, [(20, 18), (20, 10.5)], "set points $u_{k+1}$", (27, 12.5))
    draw_arrow(
        ax, [(11.5, 6.5), (1.5, 6.5), (1.5, 48), (11.5, 48)], "measure-\nments $y_k$", (6, 3.8)
    )
    draw_arrow(ax, [(1.5, 22), (11.5, 22)], "room\nleft to\nthe grid\nlimits", (8, 26.5))
    ax.plot(1.5, 22, "o", color="#333333", markersize=4)
    draw_arrow(ax, [(35, 6.5), (28.5, 6.5)], "loads and\nweather $d$", (32.7, 3.8))
    draw_arrow(ax, [(34.5, 22), (28.5, 22)], "limits,\n$H$, $G$", (32, 25))
    return fig


def rounded_box(centre: Point, width: float, height: float, **style: str) -> FancyBboxPatch:
    corner = (centre[0] - width / 2, centre[1] - height / 2)
    patch = FancyBboxPatch(corner, width, height, boxstyle="round,pad=0,rounding_size=1")
    patch.update(style)
    return patch


def draw_block(ax: Axes, centre: Point, title: str, formula: str, colour: str) -> None:
    ax.add_patch(rounded_box(centre, 17, 8, facecolor="white", edgecolor=plots.COLOURS[colour]))
    ax.text(centre[0], centre[1] + 1.7, title, ha="center", va="center", weight="bold")
    ax.text(centre[0], centre[1] - 1.6, formula, ha="center", va="center", fontsize=9.5)


def draw_arrow(ax: Axes, path: list[Point], label: str, at: Point) -> None:
    ax.plot(*zip(*path[:-1], strict=True), color="#333333", linewidth=1.1)
    head = {"arrowstyle": "-|>", "color": "#333333", "shrinkA": 0, "shrinkB": 0, "linewidth": 1.1}
    ax.annotate("", path[-1], path[-2], arrowprops=head)
    ax.text(*at, label, ha="center", va="center", fontsize=9.5)


fig = draw_loop()
outputs.figure("closed_loop", fig)
plots.show(
    fig,
    narrow=draw_upright_loop(),
    caption="""The grid closes the loop: no power flow is solved inside the controller. The
    measurement enters twice, in the gradient and in the limits of the projection. Compare the
    paper's Fig. 1.""",
    alt="""A block diagram. Measurements go from the grid to a gradient block, then through momentum
    and projection blocks, and return to the grid as set points. A second arrow takes the
    measurements straight to the projection.""",
)


# %%
def our_loop(alpha, beta, steps=20, H=H, gradient=gradient):
    u, path, previous = start, [start], None
    for _ in range(steps):
        y = grid(u)  # measure
        g = gradient(u, y)
        mixed = g if previous is None else beta * g + (1 - beta) * previous
        sigma = direction(mixed, u, y, alpha, H, G=np.eye(2))  # project
        u, previous = u + alpha * sigma, g  # actuate
        path.append(u)
    return np.array(path)


paths = {beta: our_loop(alpha=0.8, beta=beta) for beta in (1.0, 0.9)}

# %% tags=["hide-input"]
rows = [(*u, *grid(u)) for u in paths[1.0][:7]]
table = pd.DataFrame(rows, columns=["p (MW)", "q (Mvar)", "v (pu)"])
table.round(4).rename_axis(columns="k, with β = 1")

# %% tags=["hide-input"]
fig, (plane, decay) = plots.figure(1, 2, figsize=(7.2, 3.7))
p, q = np.meshgrid(np.linspace(1.1, 2.1, 60), np.linspace(-0.6, 0.6, 60))
v = np.apply_along_axis(grid, 0, np.array([p, q]))[0]
plane.contourf(p, q, v, [y_max, 2], colors=colour["vermillion"], alpha=0.1)
plane.contour(p, q, np.hypot(p - 2, q), np.arange(0.2, 1.2, 0.2), colors="#BBBBBB", linewidths=0.6)
plane.plot(*schedule, "k*")
for label, at in {
    "start": (1.82, 0.5),
    "schedule": (1.84, -0.1),
    "above 1.05 pu": (1.3, 0.3),
}.items():
    plane.text(*at, label, fontsize=9)
rest, needed = our_loop(0.5, 1.0)[-1], {}
for (beta, path), style in zip(paths.items(), ("o-", "s--"), strict=True):
    distance = np.linalg.norm(path - rest, axis=1)
    needed[beta] = np.flatnonzero(distance > 1e-3)[-1] + 1
    plane.plot(*path.T, style, markersize=3.5, linewidth=1)
    decay.semilogy(distance[:13], style, markersize=3.5, linewidth=1, label=rf"$\beta = {beta:g}$")
plane.set(xlabel="$p$ (MW)", ylabel="$q$ (Mvar)", aspect="equal")
plane.grid(False)
decay.set(xlabel="step $k$", ylabel="distance from the end point (MVA)", xticks=range(0, 13, 2))
decay.legend(frameon=False)
outputs.figure("paths", fig)
plots.show(
    fig,
    caption=rf"""The first step lands near the voltage limit, and the rest swing along it.
    Momentum damps that: the set points stay within 1 kVA of their end from step {needed[0.9]} with
    $\beta = 0.9$, and from step {needed[1.0]} without. The grey arcs are levels of the cost.""",
    alt="""First panel: two paths in the P-Q plane that jump from the start to the edge of the forbidden
    region and then move along it. Second panel: their distance from the end point on a logarithmic axis,
    falling faster with momentum.""",
)

# %% [markdown]
# Momentum helps here because $\alpha = 0.8$ is too large for this cost. Exercise 1 finds a gain that
# needs none.
#
# ## Where the loop stops
#
# At rest, $\sigma = 0$ and $\tilde g = g$, so $\beta$ drops out of the conditions for rest. The direction
# $w = 0$ solves the QP when it is allowed, which means that the measured limits hold, and when
#
# $$
# g + C^\top \lambda + H^\top D^\top \mu = 0
# $$
#
# for some [multipliers](../book/glossary.md#term-Multiplier) $\lambda, \mu \ge 0$ that are zero for the limits with room to spare. In
# words: the limits that [bind](../book/glossary.md#term-Binding-limit) push back exactly as hard as the cost pulls. If $H$ is the true slope
# at that point, these are the Karush-Kuhn-Tucker [(KKT) conditions](../book/glossary.md#term-KKT-conditions) for an optimum of problem (1).
# The loop meets them with no power flow of its own. If many points meet the conditions, as in
# Exercise 3, the path decides which one the loop reaches.
#
# Our $H$ is the slope at zero power, so we end on the true limit but slightly beside the optimum:

# %%
import pandapower as pp

import mofo

net = pp.create_empty_network()
pp.create_buses(net, 2, vn_kv=10.0, min_vm_pu=y_min, max_vm_pu=y_max)
pp.create_ext_grid(net, 0)
pp.create_line_from_parameters(net, 0, 1, 10.0, 0.4, 0.2, 0, max_i_ka=0.3)
pp.create_sgen(
    net, 1, *start, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=-1, max_q_mvar=1
)
study = mofo.Study(net, mofo.FollowSchedule())

ends = {"our loop": paths[0.9][-1], "AC optimum": mofo.optimum(study).inputs.final.to_numpy()}
for name, u in ends.items():
    cost = (u - schedule) @ (u - schedule)
    print(f"{name:10}: u = {u.round(3)}, v = {grid(u)[0]:.4f} pu, cost {cost:.4f}")

# %% [markdown]
# ## The library takes the same steps
#
# The rest of this book runs the library's version of this law. Its argument `now` holds $u_k$, $g_k$
# and $G$, and `now.project` solves the QP.

# %% tags=["hide-input"]
import inspect

from IPython.display import Markdown


def source(part):
    return Markdown(f"```python\n{inspect.getsource(part)}```")


source(mofo.core.Momentum)

# %% [markdown]
# In the library's loop, the [plant](../book/glossary.md#term-Plant) is the grid, and `control` holds one controller for each [layer](../book/glossary.md#term-Layer)
# of it. The `observers` record the run.

# %% tags=["hide-input"]
source(mofo.core.close_loop)

# %% [markdown]
# `mofo.Controller` forms the gradient and calls the law. We give it a function that returns
# $\nabla_u \Phi$ and $\nabla_y \Phi$, with `None` for zero.

# %%
controller = mofo.Controller(
    gradient=lambda u, y, reference: (2 * (u - reference), None),
    sensitivity=H,
    limits=mofo.Limits(u_min, u_max, [y_min], [y_max]),
    alpha=0.8,
    beta=0.9,
)
state, path = controller.start(start, reference=schedule), [start]
for _ in range(20):
    u, state = controller.step(state, mofo.Observation(y=grid(state.u)))
    path.append(u)

print("same 20 steps, to 1e-6:", np.allclose(path, paths[0.9], rtol=0, atol=1e-6))

# %% [markdown]
# `mofo.simulate` adds the grid, and takes $H$ at the start point. With that $H$, our own loop agrees
# with it too:

# %%
run = mofo.simulate(study, alpha=0.8, beta=0.9, steps=20)

H_at_start = np.transpose([(grid(start + d) - grid(start - d)) / 2e-4 for d in 1e-4 * np.eye(2)])
ours = our_loop(0.8, 0.9, H=H_at_start)
print("H at the start point:", H_at_start.round(4))
print("same 20 steps, to 1e-6:", np.allclose(run.set_points, ours, rtol=0, atol=1e-6))

# %% [markdown]
# One case is left. If no $w$ keeps all limits, the QP is [infeasible](../book/glossary.md#term-Infeasible). The library then keeps the
# unit limits, and breaks the grid limits as little as possible.

# %% tags=["remove-cell"]
outputs.table("first_steps", table.rename_axis("step"))
outputs.summary(final_set_points=paths[0.9][-1], steps_to_1_kva=needed)

# %% [markdown]
# ## What to remember
#
# - One step is: measure, form the gradient, mix it with the last one, project by a QP, and move.
# - The QP predicts the outputs from the measurement and $H$. It corrects the predicted violation in
#   one step, at any gain.
# - The gain $\alpha$ and the weight $\beta$ change the path, but not the conditions for rest. With
#   the true $H$, those are the KKT conditions.
#
# ## Exercises
#
# ### Exercise 1: the second step, and a better gain
#
# Take $u_1 = (1.66, -0.47)$ and a voltage of exactly 1.05 pu. Work out $u_2$ by hand for
# $\alpha = 0.8$, with $\beta = 1$ and with $\beta = 0.9$. Which gain would reach the end point in one
# step with no momentum, if the grid were linear?
#
# Define `u2_plain` for $\beta = 1$ and `u2_momentum` for $\beta = 0.9$, each as $(p, q)$ to two decimals
# or more, and `one_step_gain`.

# %% tags=["starter"]
import numpy as np

u0, u1 = np.array([2.0, 0.5]), np.array([1.66, -0.47])
normal = np.array([0.04, 0.02])  # of the voltage limit

u2_plain = u1
u2_momentum = u1
one_step_gain = 0.8

# %% [markdown] tags=["solution"]
# **Solution**
#
# On the limit, the projection keeps only the part of the gradient along it, in the direction
# $t = (1, -2) / \sqrt 5$. With $g_1 = (-0.68, -0.94)$ that part is $(t^\top g_1)\, t = (0.24, -0.48)$,
# so $u_2 = (1.468, -0.086)$. With momentum, $\tilde g_1 = (-0.612, -0.746)$ leaves $(0.176, -0.352)$,
# and $u_2 = (1.519, -0.188)$: less overshoot.
#
# Along the limit, a step multiplies the error by $1 - 2\alpha$. So $\alpha = 0.5$ needs one step.

# %% tags=["solution"]
import numpy as np

u0, u1 = np.array([2.0, 0.5]), np.array([1.66, -0.47])
g0, g1 = 2 * (u0 - [2, 0]), 2 * (u1 - [2, 0])
t = np.array([1, -2]) / np.sqrt(5)

u2_plain = u1 - 0.8 * (t @ g1) * t
u2_momentum = u1 - 0.8 * (t @ (0.9 * g1 + 0.1 * g0)) * t
one_step_gain = 0.5
print("beta = 1:  ", u2_plain.round(3))
print("beta = 0.9:", u2_momentum.round(3))

# %% tags=["check"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def second_step(alpha, beta):
    controller = Controller(
        lambda u, y, _: (2 * (u - [2, 0]), None),
        [[0.04, 0.02]],
        Limits([0, -1], [2, 1], [0.95], [1.05]),
        alpha=alpha,
        beta=beta,
    )
    _, state = controller.step(controller.start([2, 0.5]), Observation(y=[1.083]))
    return controller.step(state, Observation(y=[1.05], u=[1.66, -0.47]))[0]


assert np.allclose(u2_plain, second_step(0.8, 1), rtol=0, atol=0.006), (
    "u2_plain is wrong. Step against the gradient, then go back to the limit along its normal."
)
assert np.allclose(u2_momentum, second_step(0.8, 0.9), rtol=0, atol=0.006), (
    "u2_plain is right. For u2_momentum, mix in the gradient at the start, (2, 0.5)."
)
assert 0 < one_step_gain <= 1, "one_step_gain must lie in (0, 1]."
assert abs((second_step(one_step_gain, 1) - [2, 0]) @ [1, -2]) < 0.01, (
    "Both steps are right. After a step with one_step_gain, the cost still falls along the limit."
)
print("Correct: the library's controller takes the same steps.")

# %% [markdown]
# ### Exercise 2: curtail less
#
# Lost energy costs more than reactive power. Change the cost to $4(p - 2)^2 + q^2$. Find the optimum
# of the linear model by hand. Then run the loop with $\alpha = 0.2$ and with $\alpha = 0.8$, and
# explain the difference.
#
# Define the function `steep_gradient(u)` for the new cost, and `linear_optimum` as $(p, q)$. Define
# `largest_gain`, above which the loop with no momentum no longer settles on the linear model.

# %% tags=["starter"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def steep_gradient(u):
    return np.array([2 * (u[0] - 2), 2 * u[1]])  # still that of the old cost


def last_two_steps(alpha):
    limits = Limits([0, -1], [2, 1], [0.95], [1.05])
    controller = Controller(
        lambda u, y, _: (steep_gradient(u), None), [[0.04, 0.02]], limits, alpha=alpha
    )
    state = controller.start([2, 0.5])
    for _ in range(30):
        half = 0.5 + state.u @ [0.04, 0.02]
        v = np.sqrt(half + np.sqrt(half**2 - 0.002 * state.u @ state.u))  # the true voltage
        before = state.u
        u, state = controller.step(state, Observation(y=[v]))
    return before, u


for alpha in 0.2, 0.8:
    before, u = last_two_steps(alpha)
    at_rest = np.allclose(u, before, rtol=0, atol=1e-4)
    print(f"alpha = {alpha}:", f"ends at {u.round(2)}" if at_rest else "does not settle")

linear_optimum = (1.4, -0.3)
largest_gain = 1.0

# %% [markdown] tags=["solution"]
# **Solution**
#
# At rest $\bigl(8(p - 2),\ 2q\bigr) = -\mu\,(0.04,\ 0.02)$, so $q = 2(p - 2)$. With $Hu = 0.05$ that
# gives $(1.625, -0.75)$. The loop ends beside that, because the true voltage is lower than the linear
# one. The cost is now steeper: along the limit, its second derivative is
# $(8 \times 1 + 2 \times 4) / 5 = 3.2$ where it was 2. At $\alpha = 0.8$ a step multiplies the error
# by $1 - 0.8 \times 3.2 = -1.56$, and it grows until a unit limit stops it. The factor reaches $-1$
# at $\alpha = 2 / 3.2 = 0.625$. New weights need a new gain.

# %% tags=["solution"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def steep_gradient(u):
    return np.array([8 * (u[0] - 2), 2 * u[1]])


def last_two_steps(alpha):
    limits = Limits([0, -1], [2, 1], [0.95], [1.05])
    controller = Controller(
        lambda u, y, _: (steep_gradient(u), None), [[0.04, 0.02]], limits, alpha=alpha
    )
    state = controller.start([2, 0.5])
    for _ in range(30):
        half = 0.5 + state.u @ [0.04, 0.02]
        v = np.sqrt(half + np.sqrt(half**2 - 0.002 * state.u @ state.u))  # the true voltage
        before = state.u
        u, state = controller.step(state, Observation(y=[v]))
    return before, u


for alpha in 0.2, 0.8:
    before, u = last_two_steps(alpha)
    at_rest = np.allclose(u, before, rtol=0, atol=1e-4)
    print(f"alpha = {alpha}:", f"ends at {u.round(2)}" if at_rest else "does not settle")

linear_optimum = (1.625, -0.75)
largest_gain = 2 / 3.2

# %% tags=["check"]
import numpy as np


def steep_cost(u):
    return 4 * (u[0] - 2) ** 2 + u[1] ** 2


assert steep_gradient(np.ones(2)) is not None, "steep_gradient must return its result."
for u in np.array([[1.0, 0.5], [1.8, -0.2]]):
    slopes = [(steep_cost(u + d) - steep_cost(u - d)) / 0.02 for d in 0.01 * np.eye(2)]
    assert np.allclose(steep_gradient(u), slopes), f"steep_gradient is wrong at u = {u}."
u, along = np.array(linear_optimum, float), np.array([1, -2]) / np.sqrt(5)
assert abs(u @ [0.04, 0.02] - 0.05) < 4e-4, "linear_optimum must lie on the limit, Hu = 0.05."
assert steep_cost(u) <= min(steep_cost(u + 0.03 * along), steep_cost(u - 0.03 * along)), (
    "A point on the limit beside your linear_optimum costs less."
)
factor = 1 - largest_gain * along @ np.subtract(steep_gradient(u + along), steep_gradient(u))
assert abs(factor + 1) < 0.03, (
    f"At your largest_gain, a step multiplies the error along the limit by {factor:.2f}."
)
print("Correct: the gradient, the optimum and the largest gain.")

# %% [markdown]
# ### Exercise 3: a cost on the output
#
# Make the plant hold its voltage at 1.02 pu, with $\Phi = 250\,(y - 1.02)^2$. Write the gradient, and
# run the loop with $\alpha = 0.8$. Does the error in $H$ leave an error in the voltage? Is the optimum
# unique?
#
# Define the function `tracking_gradient(y, H)`, which returns the two entries of $g$. Here `y` has one
# entry, and `H` has one row. Set `leaves_error` and `is_unique` to `True` or `False`.

# %% tags=["starter"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def tracking_gradient(y, H):
    return np.zeros(2)


def end_point(H):
    limits = Limits([0, -1], [2, 1], [0.95], [1.05])
    controller = Controller(lambda u, y, _: (tracking_gradient(y, H), None), H, limits, alpha=0.8)
    state = controller.start([2, 0.5])
    for _ in range(30):
        half = 0.5 + state.u @ [0.04, 0.02]
        v = np.sqrt(half + np.sqrt(half**2 - 0.002 * state.u @ state.u))  # the true voltage
        u, state = controller.step(state, Observation(y=[v]))
    return u, v


for believed in np.array([[0.04, 0.02]]), np.array([[0.03, 0.03]]):
    u, v = end_point(believed)
    print(f"H = {believed[0]}: u = {u.round(2)}, v = {v:.4f} pu")

leaves_error = None
is_unique = None

# %% [markdown] tags=["solution"]
# **Solution**
#
# Now $g = 500\, H^\top (y - 1.02)$. It vanishes only when the measured voltage is right, so the error
# in $H$ leaves none. But one output cannot fix two inputs: a whole curve of set points is optimal, and
# $H$ decides which one the loop reaches. The paper's [second case study](flexibility_dispatch.ipynb)
# is of this kind.

# %% tags=["solution"]
import numpy as np

from mofo.core import Controller, Limits, Observation


def tracking_gradient(y, H):
    return H.T @ (500 * (y - 1.02))


def end_point(H):
    limits = Limits([0, -1], [2, 1], [0.95], [1.05])
    controller = Controller(lambda u, y, _: (tracking_gradient(y, H), None), H, limits, alpha=0.8)
    state = controller.start([2, 0.5])
    for _ in range(30):
        half = 0.5 + state.u @ [0.04, 0.02]
        v = np.sqrt(half + np.sqrt(half**2 - 0.002 * state.u @ state.u))  # the true voltage
        u, state = controller.step(state, Observation(y=[v]))
    return u, v


for believed in np.array([[0.04, 0.02]]), np.array([[0.03, 0.03]]):
    u, v = end_point(believed)
    print(f"H = {believed[0]}: u = {u.round(2)}, v = {v:.4f} pu")

leaves_error, is_unique = False, False

# %% tags=["check"]
import numpy as np

assert tracking_gradient(np.ones(1), np.ones((1, 2))) is not None, (
    "tracking_gradient must return its result."
)
assert not isinstance(leaves_error, str), "Write leaves_error with no quotation marks."
assert not isinstance(is_unique, str), "Write is_unique with no quotation marks."
rests = []
for believed in np.array([[0.04, 0.02]]), np.array([[0.03, 0.03]]):
    u = np.array([1.0, 0.0])
    for _ in range(40):
        y = np.array([1 + u @ [0.04, 0.02]])
        nudges = 0.01 * believed[0]
        slopes = 250 * ((y + nudges - 1.02) ** 2 - (y - nudges - 1.02) ** 2) / 0.02
        assert np.shape(tracking_gradient(y, believed)) == (2,), "Return a vector of two entries."
        assert np.allclose(tracking_gradient(y, believed), slopes), (
            f"tracking_gradient is wrong at y = {y} and H = {believed}. Use the chain rule."
        )
        u = u - 0.8 * slopes
    rests.append(u)
assert leaves_error == (abs(y[0] - 1.02) > 1e-6), "leaves_error: at which y is the gradient zero?"
assert is_unique == np.allclose(*rests), "is_unique: compare the end points for two different H."
print("Correct: the gradient, and both conclusions.")
