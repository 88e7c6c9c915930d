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
# # Stability and ringing
#
# ## What this chapter teaches
#
# - How to predict from one number, the loop gain $\alpha L$, whether the controller creeps, rings or
#   diverges, and how to choose $\alpha$ and $\beta$ from it.
# - How well that predicts the paper's second case study, and what units on their limits change.
# - Why the metric $G$ must weight the norm of the projection.
#
# The paper finds its stable settings by trying them. The analysis here is ours.
#
# Start by playing. The loop below zigzags. Lower $\beta$ until it is as calm as you can make it, and
# watch what the two dots do at that moment. Then find the largest $\alpha$ that any $\beta$ can hold.

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import mofo
from mofo import plots, stability
from mofo.plots import sliders

colour = plots.COLOURS
fig, html = sliders.roots_and_response(curvature=5.0, alpha=0.38, beta=1.0)
plots.show(
    fig,
    html=html,
    caption="""Two roots decide the response to a step in the target. The error dies away when both
    lie inside the unit circle, and the nearer they are to its centre, the faster. The curvature
    is $L = 5$.""",
    alt="""Left: two roots in the complex plane, with the unit circle. Right: the error against the
    step, which changes sign at every step and slowly shrinks.""",
)

# %% [markdown]
# ## The characteristic polynomial
#
# Take one input with the cost $\Phi = \tfrac12 L\, (u - u^\star)^2$, and no limit in reach. Its second
# derivative $L$ is the **curvature**. With the error $e = u - u^\star$ the gradient is $Le$, and
# [the control law](controller.ipynb) becomes
#
# $$
# e_{k+1} = e_k - \alpha L \bigl(\beta e_k + (1 - \beta)\, e_{k-1}\bigr).
# $$
#
# The gain and the curvature appear only as their product, the **loop gain** $a = \alpha L$. Trying
# $e_k = z^k$ gives the characteristic polynomial
#
# $$
# \chi(z) = z^2 - (1 - a\beta)\, z + a\,(1 - \beta) = 0.
# $$
#
# The error is a sum of the powers of its two roots. So in the long run, each step multiplies it by
# the size of the larger root, which we call the **rate** $\rho$. To shrink the error to a share
# $\varepsilon$ of its size takes about $\ln \varepsilon / \ln \rho$ steps. The roots also tell how
# it shrinks:
#
# | Roots | When | The error |
# |---|---|---|
# | complex | $(1 - a\beta)^2 < 4a(1 - \beta)$ | *rings*, in waves of $2\pi / \arg z$ steps |
# | real and positive | otherwise, if $a\beta < 1$ | *creeps*, and keeps its sign |
# | real and negative | otherwise, if $a\beta > 1$ | *zigzags*, with a new sign at every step |
#
# With no momentum the roots are $0$ and $1 - a$: the loop creeps up to $a = 1$, and zigzags beyond.
#
# ## The stable region
#
# A root can leave the unit circle in three ways.
#
# 1. Through $z = 1$. But $\chi(1) = a$ is positive, so that never happens.
# 2. Through $z = -1$, when $\chi(-1) = 2 - a(2\beta - 1)$ falls to zero. The zigzag grows.
# 3. As a complex pair, when the product of the roots, $a(1 - \beta)$, reaches 1. The waves grow.
#
# The loop is therefore stable exactly when
#
# $$
# a\,(2\beta - 1) < 2 \quad \text{and} \quad a\,(1 - \beta) < 1.
# $$
#
# The two conditions pull in opposite directions. Averaging cancels a gradient that changes sign at
# every step, which cures the zigzag. But the older gradient is a delay, and delay feeds the waves.
# They meet at $\beta = \tfrac34$, where the loop is stable up to $a = 4$: **twice the gain that it
# tolerates with no momentum**.
#
# ## The best β
#
# For a given $a$, the rate is smallest where the two roots meet. On one side of that point a real
# root moves outwards. On the other the roots are complex, with the size $\sqrt{a(1 - \beta)}$, which
# grows as $\beta$ falls. A double root $z$ has $\chi(1) = (1 - z)^2 = a$, so $z = 1 - \sqrt a$, and
#
# $$
# \beta^\star = \frac{2\sqrt a - 1}{a}, \qquad \rho^\star = \lvert 1 - \sqrt a \rvert
# \qquad \text{for } \tfrac14 < a < 4.
# $$
#
# For $a \le \tfrac14$ the roots never meet, and less $\beta$ is always a little faster, because the older
# gradient is the larger one. At $a = 1$ the best is no momentum, and the error is gone in one step.

# %% tags=["hide-input", "stable-region"]
fig, ax = plots.figure(figsize=(7.2, 3.9))
gains, weights = np.linspace(0.005, 4.3, 500), np.linspace(0.005, 1, 400)
rates = stability.rate(gains, weights[:, None])
filled = ax.contourf(gains, weights, rates, np.linspace(0, 1, 11), cmap="Blues_r", alpha=0.75)
ax.plot(stability.gain_limit(weights), weights, color=colour["vermillion"], label="stability limit")
meeting = gains[(gains > 0.25) & (gains < 4)]
ax.plot(meeting, [stability.best_beta(a) for a in meeting], "k--", label=r"best $\beta$")
for word, at in {"creeps": (0.05, 0.92), "rings": (0.95, 0.55), "unstable": (2.7, 0.45)}.items():
    ax.text(*at, word)
ax.annotate("zigzags", (1.8, 0.97), (3.0, 0.96), arrowprops={"arrowstyle": "->"})
ax.set(xlabel=r"loop gain $a = \alpha L$", ylabel=r"weight of the newest gradient $\beta$")
ax.set(xlim=(0, 4.3), ylim=(0, 1.01))
ax.grid(False)
ax.legend(frameon=False, loc="lower right")
fig.colorbar(filled, label=r"rate $\rho$ (darker is faster)")
plots.show(
    fig,
    caption=r"""The stable range of the gain is widest at $\beta = 3/4$, but the fastest point has no
    momentum. Below the dashed line the roots are complex, and above it they are real.""",
    alt="""A contour map of the rate over loop gain and beta. The stable region is a wedge that
    reaches a loop gain of four at a beta of three quarters.""",
)

# %% [markdown]
# ## Many inputs
#
# Near the optimum the gradient is $\nabla^2\Phi\; e$, where $\nabla^2\Phi$ is the matrix of the cost's
# second derivatives by the inputs. Along each eigenvector of $G^{-1} \nabla^2\Phi$ the loop is the one
# above, with the eigenvalue as its $L$. An input that is held on a bound does not move, so its row
# and column drop out. The others are **free**. A grid limit that binds removes a direction too.
#
# | Cost | $\nabla^2\Phi$ | Curvatures for $G = I$ |
# |---|---|---|
# | follow a schedule, with weights $A$ on P and $B$ on Q | $2 \operatorname{diag}(A, B)$ | twice the weights |
# | track a flow whose sensitivity is $H$ | $2 H^\top H$ | two, each about twice the number of free inputs of one kind, P or Q |
#
# The second line matters. Each unit answers the *whole* error in the flow, so ten units answer it
# ten times over, whatever their size. All other curvatures are zero there: they belong to exchanges
# between units that leave the flow as it is.
#
# One $\alpha$ must serve all curvatures. The largest sets the stability limit, and the smallest sets the
# pace. With $\kappa = L_\text{max} / L_\text{min}$, the best that can be done is:
#
# | | $\alpha L_\text{max}$ | $\beta$ | rate $\rho$ |
# |---|---|---|---|
# | no momentum | $1 + \rho$ | $1$ | $(\kappa - 1) / (\kappa + 1)$ |
# | with momentum | $(1 + \rho)^2$ | $\beta^\star$ of that loop gain | $(\kappa - 1) / (\kappa + 3)$ |
#
# Exercise 2 derives both. For a large $\kappa$, momentum halves the number of steps, and never does
# more. **To tune**, then: compute the curvatures with all units free, add a margin to the largest, and
# read off $\alpha$ and $\beta$. [Tuning](tuning.ipynb) goes further, and chooses $G$ so that $\kappa$ is near 1.
#
# ### A test on Case I
#
# The paper's first case study, [Case I](congestion_management.ipynb), follows a schedule on a
# 15-bus grid. Our weights there are 1, so $L = 2$, and the paper's $\alpha$ is 0.8. We predict the
# rate, then measure it on the AC grid, from the length of the direction $\sigma$.

# %%
case_1 = mofo.cases.congestion_management(trip_step=None)
loop_gain = 0.8 * stability.curvatures(case_1).max()
for beta in 1.0, 0.9, 0.6:
    sigma = mofo.simulate(case_1, alpha=0.8, beta=beta, steps=16).history.sigma[4:]
    measured = np.exp(np.polyfit(sigma.index, np.log(sigma), 1)[0])
    print(
        f"beta = {beta}: predicted {stability.rate(loop_gain, beta):.2f}, measured {measured:.2f}"
    )

# %% [markdown]
# ## Case II
#
# In [Case II](flexibility_dispatch.ipynb) a medium-voltage (MV) grid must draw a target P and Q at
# its *interface*, the transformer from the grid above. Its controller moves its own units, and
# sends *requests* to the controllers of two low-voltage (LV) grids. A run has *settled* once it
# stays close to the target. The paper does not state the units' limits, so ours were fitted to its
# step counts.
#
# We run all 77 settings, or *cells*, of the [parameter sweep](parameter_sweep.ipynb). With the
# sliders, try to reach the target quickly, and then find both kinds of instability: the zigzag and
# the waves.

# %%
alphas = [round(0.009 * n, 3) for n in range(1, 12)]
betas = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]

study = mofo.cases.flexibility_dispatch()
runs = {(a, b): mofo.simulate(study, alpha=a, beta=b) for a in alphas for b in betas}
best = runs[0.081, 0.9]  # the paper's best cell

# %% tags=["hide-input"]
fig, html = sliders.trajectory_and_voltages(runs.values(), alpha=0.081, beta=0.9)
plots.show(
    fig,
    html=html,
    caption=rf"""The first 40 steps of each run on the AC grid. At $\alpha = 0.081$ and $\beta = 0.9$
    the flow settles at step {best.settling_step}. An unstable run does not fly off: the units' limits
    hold it in an oscillation. The dashed lines are the voltage limits.""",
    alt="""Left: the flow at the transformer, moving from its start to the target in the P-Q plane.
    Right: the voltages of the medium-voltage buses against the step, between two limits.""",
)

# %% [markdown]
# ### Which inputs are free?
#
# The MV controller has the largest curvature. Its inputs are its own units and its requests to the two
# LV grids. A first guess counts them all as free. A second counts only the units that are free at
# the end of the run, and leaves out the requests, since the LV grids follow them only slowly.


# %%
def free_units(run, step):
    """The labels of the MV units' inputs that are not on a bound in one row of a run."""
    units = run.inputs.query("layer == 'MV' and table != 'request'")
    value = run.set_points.loc[step, units.index]
    return units.index[np.minimum(value - units["min"], units["max"] - value) > 1e-6]


units = study.inputs.query("layer == 'MV' and table != 'request'")
at_end = free_units(best, 300)
largest = {
    "all free": stability.curvatures(study).max(),
    "free at the end": stability.curvatures(study, free=at_end).max(),
}
print(f"free at the end: {len(at_end)} of the MV units' {len(units)} inputs")
print(f"largest curvature of an LV controller: {stability.curvatures(study, 'LV 5').max():.1f}")

# %% [markdown]
# Many units touch a bound on the way, but in this fit none ends on one. So "all units free" and
# "free at the end" are one boundary, and the two guesses differ by the requests alone. In the edge
# fit below they are far apart.
#
# Both guesses take the controller's $H$ to be the truth. But it was fixed at the start, when the grid
# was heavily loaded, and shedding a MW also saved losses. At the end there are fewer losses to save.
# The controller computes its move with $H$, and the grid answers with $H_\text{true}$, so the curvatures are
# really the eigenvalues of $2 H_\text{true} G^{-1} H^\top$. That is our third guess.

# %%
import pandapower as pp


def slopes(net):
    """The sensitivity of the interface's P and Q to the free units, by nudging each."""

    def flow():
        pp.runpp(net, numba=False)
        return net.res_trafo.loc[0, ["p_hv_mw", "q_hv_mvar"]].to_numpy(float)

    flows = [flow()]
    for unit in units.loc[at_end].itertuples():
        net[unit.table].loc[unit.element, unit.quantity] += 1e-4
        flows.append(flow())
    return np.diff(flows, axis=0).T / 1e-4


H = slopes(mofo.simulate(study, alpha=0.081, steps=0).to_net())
H_true = slopes(best.to_net())
largest["free at the end, true slopes"] = np.linalg.eigvals(2 * H_true @ H.T).real.max()

# %% tags=["hide-input", "boundaries"]
from mofo.plots.sweeps import heat_map


def draw_boundaries(runs, largest):
    fig, ax = plots.figure(figsize=(7.2, 4.4))
    rows = [(*cell, run.settling_step) for cell, run in runs.items()]
    heat_map(pd.DataFrame(rows, columns=["alpha", "beta", "settling_step"]), ax)
    weights = np.linspace(0.35, 1, 131)
    for (name, L), style in zip(largest.items(), (":", "--", "-"), strict=False):
        label = f"{name}, $L$ = {L:.1f}"
        ax.plot(stability.gain_limit(weights) / L, weights, "k" + style, linewidth=1.3, label=label)
    fig.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return fig


wrong = {
    name: [
        (alpha, beta)
        for (alpha, beta), run in runs.items()
        if (alpha * L < stability.gain_limit(beta)) != (run.status == "settled")
    ]
    for name, L in largest.items()
}
first, second, third = (len(cells) for cells in wrong.values())
plots.show(
    draw_boundaries(runs, largest),
    caption=f"""The theory says that cells to the left of a line are stable. Of the {len(runs)} cells,
    it gets {first} wrong with all inputs free, {second} with the units that are free at the end, and
    {third} once it uses the grid's true slopes there.""",
    alt="""A heat map of the settling step over alpha and beta, with crosses on the right where runs
    do not settle. Three wedge-shaped boundaries lie over it; the outermost follows the crosses.""",
)

# %% tags=["hide-input"]
import textwrap

for name, cells in wrong.items():
    print(f"{name}, L = {largest[name]:.1f}")
    for outcome, settled in (
        ("predicted unstable, settles", True),
        ("predicted stable, does not", False),
    ):
        named = [f"({a},{b:g})" for a, b in cells if (runs[a, b].status == "settled") == settled]
        line = f"  {outcome}: {' '.join(named) or 'none'}"
        print(textwrap.fill(line, 76, subsequent_indent="    "))

# %% [markdown]
# The cells that disagree all err on the safe side: the first two guesses reject settings that work.
# The third fits best, but it was made with hindsight. Only the first can be made before any run, so
# it is the one to tune with.
#
# ## Two cells that no linear loop can share
#
# The paper reports that $(\alpha, \beta) = (0.063, 1)$ is unstable, and that $(0.081, 0.9)$ is the
# fastest setting of all. At $\beta = 1$ the only way to be unstable is the zigzag, whose condition
# depends on the settings only through $\alpha(2\beta - 1)$:
#
# $$
# \begin{aligned}
# (0.063,\ 1) \text{ is unstable:} \quad & 0.063\, L \ge 2, \\
# (0.081,\ 0.9) \text{ is stable:} \quad & 0.081 \times 0.8\, L = 0.0648\, L < 2.
# \end{aligned}
# $$
#
# No $L$ satisfies both. The paper's best cell is *further* into the zigzag than its unstable one, and
# more inputs do not help, since the curvature that upsets the one upsets the other. Our fit of
# Case II matches the count of the best cell, and so it settles at the other as well.
#
# Both results can stand only if the two runs meet different curvatures. That can happen, because
# a unit that reaches a bound takes its share of $L$ with it.
#
# ### The edge fit
#
# Here is a second set of assumptions, also fitted with the paper's counts in view. It has many more
# flexible units, and so a curvature far too large for the paper's best cell. It shows one way in which
# such a pattern can arise. It is not a claim about what the authors did.

# %%
edge = mofo.cases.flexibility_dispatch(
    mv_pv_flexible=True,
    generator_start=0.4,
    generator_q_range=1.0,
    bus1_q_min=0.0,
    feeder_load_above_mw=0.0,
    feeder_p_min=0.25,
    feeder_p_max=1.75,
    lv_p_min=0.8,
    lv_p_max=1.2,
    lv_metric=1.0,
    band=0.001,
)
short = mofo.simulate(edge, alpha=0.081, beta=0.9, steps=40)
all_free = stability.curvatures(edge).max()
end_free = stability.curvatures(edge, free=free_units(short, 40)).max()

for alpha, beta in (0.081, 0.9), (0.081, 0.8), (0.072, 1.0):
    print(f"({alpha}, {beta}):", mofo.simulate(edge, alpha=alpha, beta=beta, steps=40).status)
print(f"(0.081, 0.9) settles at step {short.settling_step}")
print(f"it tolerates L < {stability.gain_limit(0.9) / 0.081:.1f}")
print(f"L is {all_free:.1f} with all inputs free, and {end_free:.1f} with those free at step 40")

# %% tags=["hide-input"]
edge_runs = {(a, b): mofo.simulate(edge, alpha=a, beta=b, record=[]) for a in alphas for b in betas}
plots.show(
    draw_boundaries(edge_runs, {"all free": all_free, "free at the end (off the map)": end_free}),
    caption=r"""The edge fit has the paper's pattern: its fastest cell is $(0.081, 0.9)$, and
    $\beta = 1$ fails at a smaller gain. No single curvature explains this map. Many cells beyond the
    dotted line settle, and the boundary for the units free at the end lies far to the right of it all.
    Cells beside a cross can turn on rounding errors, so yours may differ.""",
    alt="""A heat map of the settling step of the edge fit, with a ragged border of crosses well to
    the right of the boundary for all inputs free.""",
)

# %% [markdown]
# This map cannot come from a linear loop either: $(0.081, 0.8)$ fails although it tolerates a larger
# $L$ than $(0.081, 0.9)$. The paper's map has that oddity too, with 111 steps against 18. The match is not
# complete, since the paper's unstable $(0.063, 1)$ is on a knife-edge here and may well settle.
#
# Count the free units along the best run, and the puzzle is solved.

# %% tags=["hide-input"]
free = [free_units(short, step) for step in range(41)]
counts = pd.DataFrame([edge.inputs.quantity[labels].value_counts() for labels in free], range(41))
along = [stability.curvatures(edge, free=labels).max() for labels in free]
total = edge.inputs.query("layer == 'MV' and table != 'request'").quantity.value_counts()

fig, (left, right) = plots.figure(1, 2, sharex=True)
left.plot(counts.p_mw, "o-", markersize=3, label=f"P, of {total.p_mw}")
left.plot(counts.q_mvar, "s-", markersize=3, label=f"Q, of {total.q_mvar}")
left.set(xlabel="step $k$", ylabel="free inputs of MV units", ylim=0, yticks=range(0, 21, 5))
right.plot(along, "o-", markersize=3, color=colour["green"])
right.axhline(
    stability.gain_limit(0.9) / 0.081, color="black", linestyle="--", label="stable below"
)
right.set(xlabel="step $k$", ylabel="largest curvature $L$", ylim=0)
for ax in left, right:
    ax.legend(frameon=False)
plots.show(
    fig,
    caption=f"""After the first step, {total.p_mw - counts.p_mw[1]} of the {total.p_mw} P inputs are on
    a bound, and {total.p_mw - counts.p_mw[40]} are there at step 40. That brings the units' curvature from
    {along[0]:.0f} down to {along[40]:.0f}, well inside the stable range.""",
    alt="""Left: the number of free P and Q inputs against the step, both falling. Right: the largest
    curvature, which drops below the stability limit in the first step and stays there.""",
)

# %% [markdown]
# The run is stable only while those units stay on their bounds. What holds them there is the gradient,
# and the flow approaches its target from one side, so the gradient keeps its sign. But at the target
# the gradient is zero, and nothing holds them. The smallest push the other way sets them free.
#
# We let every unit miss its set point by about $10^{-9}$ MW, a milliwatt, and give our main fit
# a thousand times as much. The knife-edge cell gets its milliwatt too.

# %%
from mofo.imperfections import SetPointNoise

noisy = {
    name: mofo.simulate(case, alpha=0.081, beta=0.9, imperfections=[SetPointNoise(size)])
    for name, case, size in [("edge fit, 1 mW", edge, 1e-9), ("main fit, 1 W", study, 1e-6)]
}
for name, run in noisy.items():
    swings = run.history.distance_mva.iloc[-50:].max() > 1
    print(f"{name}: settles at step {run.settling(stop=41)} if we stop at 40")
    print(f"  after 300: {run.status}" + (", and swings by over 1 MVA" if swings else ""))

papers_unstable = mofo.simulate(edge, alpha=0.063, beta=1.0, imperfections=[SetPointNoise(1e-9)])
print("edge fit, 1 mW, at (0.063, 1):", papers_unstable.status)

# %% tags=["hide-input"]
fig, ax = plots.figure()
ax.semilogy(
    edge_runs[0.081, 0.9].history.distance_mva, color=colour["grey"], label="edge fit, no noise"
)
for (name, run), shade in zip(noisy.items(), ("vermillion", "blue"), strict=True):
    ax.semilogy(run.history.distance_mva, color=colour[shade], linewidth=1, label=name)
ax.set(xlabel="step $k$", ylabel="distance to the target (MVA)")
fig.legend(loc="outside upper center", ncols=3, frameon=False)
plots.show(
    fig,
    caption="""A milliwatt of noise undoes the edge fit. It reaches the target, its units come off
    their bounds, and the error grows until the limits stop it. The main fit is stable with its units
    free, and stays at the level of its noise.""",
    alt="""The distance to the target on a logarithmic axis over 300 steps. The noisy edge fit falls
    by many decades and climbs back to megavolt-amperes. The other two lines stay low.""",
)

# %% [markdown]
# So a sweep without noise can report as its best a setting that no real grid could use. Tune for the
# curvature with all units free, and run for much longer than it takes to settle.
#
# ## Why G must weight the norm
#
# A metric is the natural way to even out the curvatures. The paper prints its QP with the plain norm,
# $\lVert w + G^{-1} g \rVert^2$, where this book has $\lVert w + G^{-1} g \rVert_G^2$. When $G$ is a multiple of
# the identity, as in both our case studies, the two are the same. Otherwise they are not.
#
# Take the two inputs of [the controller chapter](controller.ipynb), with $\Phi = (p - 2)^2 + q^2$ and the
# linear limit $Hu \le 0.05$. The optimum is $(1.4, -0.3)$, where the gradient $g$ is normal to the limit. Let
# $G = \operatorname{diag}(1, 8)$. The loop rests where the projection undoes the whole step, $-\alpha G^{-1} g$.
#
# - In the plain norm, the projection moves along $H^\top$. The loop rests where $G^{-1} g$ is parallel to
#   $H^\top$, which is the wrong condition.
# - In the norm of $G$, it moves along $G^{-1} H^\top$. Now $G^{-1}$ cancels, and $g$ is parallel to $H^\top$.

# %%
normal, G = np.array([0.04, 0.02]), np.diag([1.0, 8.0])


def descend(norm, alpha=0.3, steps=200):
    back = np.linalg.solve(norm, normal)  # the shortest way back to the limit, in this norm
    path = [np.array([0.8, 0.0])]
    for _ in range(steps):
        wanted = path[-1] - alpha * np.linalg.solve(G, 2 * (path[-1] - [2, 0]))
        path.append(wanted - back * max(normal @ wanted - 0.05, 0) / (normal @ back))
    return np.array(path)


paths = {"norm of G": descend(norm=G), "plain norm": descend(norm=np.eye(2))}
costs = {name: (path[-1, 0] - 2) ** 2 + path[-1, 1] ** 2 for name, path in paths.items()}
for name, path in paths.items():
    print(f"{name:10}: rests at {path[-1].round(3)}, with the cost {costs[name]:.4f}")

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 3.8))
p, q = np.meshgrid(np.linspace(0.6, 2.8, 80), np.linspace(-1.15, 0.25, 80))
ax.contourf(p, q, 0.04 * p + 0.02 * q, [0.05, 1], colors=colour["vermillion"], alpha=0.1)
ax.contour(p, q, (p - 2) ** 2 + q**2, sorted(costs.values()), colors="#999999", linewidths=0.8)
for (name, path), marker, order in zip(paths.items(), "os", (3, 2), strict=True):
    (line,) = ax.plot(*path.T, marker=marker, markersize=3, linewidth=1, label=name, zorder=order)
    ax.plot(*path[-1], marker, color=line.get_color(), markersize=10, markeredgecolor="k", zorder=4)
ax.plot(2, 0, "k*")
for label, at in {
    "schedule": (2.05, -0.02),
    "start": (0.72, 0.06),
    "not allowed": (2.2, -0.4),
}.items():
    ax.text(*at, label)
ax.set(xlabel="$p$ (MW)", ylabel="$q$ (Mvar)", aspect="equal")
ax.grid(False)
ax.legend(frameon=False, loc="lower left")
plots.show(
    fig,
    caption=f"""With the plain norm the loop walks past the optimum, uphill, and rests at
    {costs["plain norm"] / costs["norm of G"]:.1f} times its cost. With the norm of $G$ it rests where a
    level of the cost (grey) just touches the limit.""",
    alt="""Two paths in the P-Q plane that reach a straight limit and slide along it. One stops where a
    circle around the schedule touches the limit, and the other goes much further.""",
)

# %% [markdown]
# ## What to remember
#
# - Each curvature $L$ has the roots of $z^2 - (1 - \alpha L \beta) z + \alpha L (1 - \beta)$.
# - The loop is stable when $\alpha L (2\beta - 1) < 2$ and $\alpha L (1 - \beta) < 1$. Momentum can double
#   the range of the gain, at $\beta = \tfrac34$, and at best halves the number of steps.
# - When tracking a flow, $L$ grows with the number of free units, not with their size.
# - Units on a bound hide curvature, and noise brings it back. Tune for all of them free.
# - With $G$ in the norm, the metric changes the path but not the conditions for rest.
#
# ## Exercises
#
# ### Exercise 1: predict, then look
#
# With $L = 5$, say by hand whether each setting creeps, rings, zigzags or diverges, and at what rate:
# $(\alpha, \beta) = (0.1, 1)$, $(0.36, 1)$, $(0.36, 0.7)$, $(0.6, 0.9)$ and $(0.6, 0.8)$. Check with the
# first slider.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The loop gains are 0.5, 1.8, 1.8, 3 and 3. The first two have the root $1 - a$: one creeps at 0.5, and
# one zigzags at 0.8. The third has complex roots, and rings at $\sqrt{1.8 \times 0.3}$. The fourth has
# $a(2\beta - 1) = 2.4$, so its zigzag grows. The fifth is just complex, and rings at $\sqrt{0.6}$. Its waves
# are little more than two steps long, so it looks like a zigzag.

# %% tags=["hide-cell"]
for alpha, beta in (0.1, 1.0), (0.36, 1.0), (0.36, 0.7), (0.6, 0.9), (0.6, 0.8):
    larger = max(stability.roots(5 * alpha, beta), key=abs)
    manner = "rings" if larger.imag else "creeps" if larger.real > 0 else "zigzags"
    print(f"({alpha}, {beta}): {manner} at the rate {abs(larger):.2f}")

# %% [markdown]
# ### Exercise 2: a factor of two
#
# Derive the best rates for curvatures between $L_\text{min}$ and $L_\text{max}$. With no momentum, balance the
# two ends. With momentum, give $L_\text{max}$ a double root at $-\rho$, and $L_\text{min}$ a root at $+\rho$. Check
# by a search that nothing is better.

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# With no momentum, $1 - \alpha L_\text{min} = \rho = \alpha L_\text{max} - 1$ gives $\rho = (\kappa - 1) / (\kappa + 1)$.
#
# With momentum, comparing $\chi(z)$ with $(z + \rho)^2$ gives $a\beta = 1 + 2\rho$ and $a(1 - \beta) = \rho^2$ at
# $L_\text{max}$. At $L_\text{min}$ both are $\kappa$ times smaller, so $\chi(\rho) = 0$ reads
# $\rho^2 - \rho + (\rho + 3\rho^2) / \kappa = 0$, and $\rho = (\kappa - 1) / (\kappa + 3)$. For a large $\kappa$, the two
# rates are about $1 - 2 / \kappa$ and $1 - 4 / \kappa$.

# %% tags=["hide-cell"]
gains, weights = np.meshgrid(np.linspace(0.01, 4, 800), np.linspace(0.7, 1, 300))
for kappa in 2, 5, 20:
    searched = np.maximum(stability.rate(gains, weights), stability.rate(gains / kappa, weights))
    print(
        f"kappa = {kappa:2}: formula {(kappa - 1) / (kappa + 3):.2f}, search {searched.min():.2f}"
    )

# %% [markdown]
# ### Exercise 3: tune without a sweep
#
# Choose $\alpha$ and $\beta$ for Case II from the MV controller's curvatures alone, with
# `stability.best_settings`. Do the same for the edge fit. Does each survive a watt of noise, and what
# does that safety cost?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Both survive. They are slower than the best cell of a sweep, because for most of the way many units are
# on a bound, and the loop gain is lower than it was tuned for. The more units there are, the more is lost.

# %% tags=["hide-cell"]
for name, case in ("main fit", study), ("edge fit", edge):
    alpha, beta = stability.best_settings(stability.curvatures(case))
    run = mofo.simulate(case, alpha=alpha, beta=beta, imperfections=[SetPointNoise(1e-6)])
    print(f"{name}: alpha = {alpha:.3f}, beta = {beta:.2f}, {run.reason}")

# %% [markdown]
# ### Exercise 4: a late measurement
#
# Suppose that every measurement arrives one step late. Find the characteristic polynomial, and the largest
# stable loop gain for several $\beta$. Does momentum still widen the stable range? What would you try
# instead?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Both gradients are a step older, so $\chi(z) = z^3 - z^2 + a\beta z + a(1 - \beta)$. With $\beta = 1$ the
# limit falls from 2 to 1, and the loop fails by waves, not by a zigzag. Averaging adds delay, so it now only
# narrows the range. Instead, keep $\beta = 1$ and lower the gain. Or use $H$ to add to the late measurement
# the effect of the move made since, which removes the delay as far as $H$ is right.

# %% tags=["hide-cell"]
for beta in 0.25, 0.5, 0.75, 1.0:
    stable = [
        a
        for a in np.arange(0.0005, 2, 0.001)
        if abs(np.roots([1, -1, a * beta, a * (1 - beta)])).max() < 1
    ]
    print(f"beta = {beta:4}: stable up to a = {max(stable):.2f}")
