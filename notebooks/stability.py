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
# # Stability and oscillation
#
# A higher [gain](../book/glossary.md#term-Gain) $\alpha$ makes the loop faster, until it starts to swing and never comes to rest.
# Can we compute that point before we switch the controller on? One quadratic equation is enough. It
# also shows why [momentum](../book/glossary.md#term-Momentum) can double the largest stable gain, and why more momentum is not always
# better.
#
# First try it with the sliders, for a loop with one input. Lower the weight $\beta$ of the newest
# gradient until the error decays fastest. Then find the largest $\alpha$ for which some $\beta$ keeps
# the loop stable.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %% tags=["hide-input"]
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mofo
from mofo import plots, stability
from mofo.errors import positive
from mofo.plots import sliders

colour = plots.COLOURS

RESPONSE_STEPS = 25


def step_response(gain: float, beta: float) -> list[float]:
    errors = [1, 1 - gain]
    while len(errors) <= RESPONSE_STEPS:
        errors.append(errors[-1] - gain * (beta * errors[-1] + (1 - beta) * errors[-2]))
    return errors


def roots_and_response(curvature: float, alpha: float, beta: float) -> tuple[Figure, str]:
    """Show the roots and the error after a step in the target, starting at `alpha` and `beta`."""
    gain = positive("alpha", alpha, 1) * positive("curvature", curvature)
    beta = positive("beta", beta, 1)
    alphas = np.linspace(0, min(1, 4.5 / curvature), 91)[1:]
    data = {
        "alpha": sorted({alpha, *(float(f"{value:.3g}") for value in alphas)}),
        "beta": sorted({beta, *(np.arange(5, 101) / 100).tolist()}),
        "curvature": curvature,
        "steps": RESPONSE_STEPS,
    }

    fig, (plane, response) = plots.figure(1, 2)
    pair, circle = stability.roots(gain, beta), np.exp(2j * np.pi * np.linspace(0, 1, 100))
    plane.plot(circle.real, circle.imag, color=colour["grey"])
    plane.plot(pair.real, pair.imag, "o")
    plane.set(xlabel="real part", ylabel="imaginary part", aspect="equal", adjustable="datalim")
    response.plot(step_response(gain, 1), color="#BBBBBB", linewidth=1)
    response.plot(step_response(gain, beta), marker=".")
    response.set(xlabel="step $k$", ylabel="error (share of the first)", ylim=(-2, 2))
    fig.suptitle(rf"$\alpha = {alpha:g}$, $\beta = {beta:g}$, $L = {curvature:g}$", fontsize=11)
    panels = ("The two roots and the unit circle", "The error against the step")
    return fig, sliders.html(data, panels, alpha=alpha, beta=beta)


fig, html = roots_and_response(curvature=5.0, alpha=0.38, beta=1.0)
outputs.figure("roots", fig)
plots.show(
    fig,
    html=html,
    caption="""Two roots, derived below, decide how the error develops. It decays if both lie inside the unit
    circle. The nearer the outer one is to the centre, the faster it decays. The cost has the second
    derivative $L = 5$.""",
    alt="""First panel: two roots in the complex plane, with the unit circle. Second panel: the error against the
    step, which changes sign at every step and slowly shrinks.""",
)

# %% [markdown]
# ## The characteristic polynomial
#
# Take one input $u$, the cost $\Phi = \tfrac12 L\, (u - u^\star)^2$, and no limits. The optimum is
# $u^\star$, and the second derivative $L$ is the [curvature](../book/glossary.md#term-Curvature). With the error $e = u - u^\star$,
# the gradient is $Le$. From the step $k$ to the next, [the control law](controller.ipynb) becomes
#
# $$
# e_{k+1} = e_k - \alpha L \bigl(\beta e_k + (1 - \beta)\, e_{k-1}\bigr).
# $$
#
# The gain and the curvature appear only as their product, the [loop gain](../book/glossary.md#term-Loop-gain) $a = \alpha L$. Look
# for solutions of the form $e_k = z^k$. Then $z$ must be a root of the *characteristic polynomial*
#
# $$
# \chi(z) = z^2 - (1 - a\beta)\, z + a\,(1 - \beta).
# $$
#
# The error is a weighted sum of the powers of the two roots. After some steps, only the root of the
# larger size matters. We call that size the [rate](../book/glossary.md#term-Rate) $\rho$: each step multiplies the size of the error
# by about $\rho$. The loop is [stable](../book/glossary.md#term-Stable) if $\rho < 1$. It then needs about $\ln 0.001 / \ln \rho$
# steps to reduce the error to a thousandth.
#
# With no momentum, the roots are $0$ and $1 - a$. In general, a stable loop converges in one of three
# ways:
#
# | Roots | Name | The error |
# |---|---|---|
# | real and positive | [overdamped](../book/glossary.md#term-Overdamped) | keeps its sign |
# | complex | [underdamped](../book/glossary.md#term-Underdamped) | oscillates, with a period of $2\pi / \lvert \arg z \rvert$ steps |
# | real and negative | [alternating](../book/glossary.md#term-Alternating) | changes its sign at every step |
#
# ## The stable region
#
# The loop becomes unstable when a root leaves the unit circle, $|z| = 1$. There are three places to
# check.
#
# 1. At $z = 1$. But $\chi(1) = a$ is positive, so no root is ever there.
# 2. At $z = -1$, when $\chi(-1) = 2 - a(2\beta - 1)$ falls to zero. The error then alternates and no
#    longer decays. This is a [period-2 oscillation](../book/glossary.md#term-Period-2-oscillation).
# 3. As a complex pair, when the product of the roots, $a(1 - \beta)$, reaches 1. The error then
#    oscillates with a longer period.
#
# The loop is therefore stable exactly when
#
# $$
# a\,(2\beta - 1) < 2 \quad \text{and} \quad a\,(1 - \beta) < 1.
# $$
#
# Both conditions give the same limit at $\beta = \tfrac34$. There the loop is stable up to $a = 4$, which
# is **twice the largest stable gain with no momentum**.
#
# ## Momentum as a filter
#
# Why three quarters? Gradient descent is an [integral controller](../book/glossary.md#term-Integral-controller), and momentum puts a filter in front of
# it. With $1/z$ for a delay of one step, the filter is
#
# $$
# F(z) = \beta + (1 - \beta) / z.
# $$
#
# A slow error ($z = 1$) passes unchanged. An alternating error ($z = -1$) is multiplied by
# $2\beta - 1$. So the filter weakens the period-2 oscillation that a high gain causes. Its price is a
# delay: the mixed gradient is on average $1 - \beta$ steps old. Too much delay causes a slower
# oscillation.
#
# If you know proportional-integral control, write the move as $-\alpha g_k + \alpha (1 - \beta)(g_k - g_{k-1})$. That is an
# integral part, and a proportional part with the *opposite* sign.
#
# A [root locus](../book/glossary.md#term-Root-locus) shows both effects. It is the path of the two roots as the loop gain rises from zero.

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 3, figsize=(7.2, 3.0), sharey=True)
circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
titles = {1.0: "no momentum", 0.75: "the widest range", 0.5: "too much delay"}
for ax, (beta, title) in zip(axes, titles.items(), strict=True):
    limit = stability.gain_limit(beta)
    locus = np.array([stability.roots(a, beta) for a in np.linspace(1e-9, limit, 4001)])
    ax.fill(circle.real, circle.imag, color=colour["grey"], alpha=0.12, linewidth=0)
    for path in locus.T:
        ax.plot(path.real, path.imag, color=colour["blue"])
    ax.plot([0, 1], [0, 0], "kx", label="start, at $a = 0$")
    if limit > 2:
        pair = stability.roots(2, beta)
        ax.plot(pair.real, pair.imag, "o", color=colour["blue"], markersize=5)
        ax.text(pair[0].real, abs(pair[0].imag) + 0.1, "$a = 2$", color=colour["blue"], ha="center")
    edge = locus[-1][abs(locus[-1]) > 0.999]
    ax.plot(edge.real, edge.imag, "o", color=colour["vermillion"], label="on the unit circle")
    ax.text(0, -1.4, f"unstable from $a = {limit:g}$", ha="center", color=colour["vermillion"])
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.55, 1.2), aspect="equal", xlabel="real part")
    ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    ax.set_title(rf"$\beta = {beta:g}$: {title}", fontsize=10)
    ax.grid(False)
axes[0].set_ylabel("imaginary part")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
outputs.figure("root_locus", fig)
plots.show(
    fig,
    caption=r"""With no momentum, one root runs straight to $-1$. Momentum sends the roots on a detour
    through the complex plane, so they reach the edge of the stable disc (grey) at a higher gain. Below
    $\beta = 3/4$ the detour is too wide, and leaves the disc early.""",
    alt="""Three unit discs with the paths of two roots. In the first, a root moves along the real axis to
    minus one. In the second, the roots meet, follow a circle inside the disc, and meet again at minus one.
    In the third, they follow a wider arc and reach the edge at the top and the bottom.""",
)

# %% [markdown]
# ## The best β
#
# For a given $a$, the rate is smallest when the two roots are equal. With a larger $\beta$, the
# roots are real and one of them is larger. With a smaller $\beta$, they are complex, and their size
# $\sqrt{a(1 - \beta)}$ is larger too. A double root $z$ has $\chi(1) = (1 - z)^2 = a$, so
# $z = 1 - \sqrt a$. For $\tfrac14 < a < 4$, the best weight and its rate are therefore
#
# $$
# \beta^\star = \frac{2\sqrt a - 1}{a}, \qquad \rho^\star = \lvert 1 - \sqrt a \rvert.
# $$

# %% tags=["hide-input", "stable-region"]
fig, ax = plots.figure(figsize=(7.2, 3.9))
gains, weights = np.linspace(0.005, 4.3, 500), np.linspace(0.005, 1, 400)
rates = stability.rate(gains, weights[:, None])
filled = ax.contourf(gains, weights, rates, np.linspace(0, 1, 11), cmap="Blues_r", alpha=0.75)
ax.plot(stability.gain_limit(weights), weights, color=colour["vermillion"], label="stability limit")
meeting = gains[(gains > 0.25) & (gains < 4)]
ax.plot(meeting, [stability.best_beta(a) for a in meeting], "k--", label=r"best $\beta$")
ax.text(0.1, 0.62, "overdamped", rotation=90)
ax.text(0.8, 0.6, "underdamped")
ax.text(2.7, 0.45, "unstable")
ax.annotate("alternating", (1.8, 0.97), (3.0, 0.96), arrowprops={"arrowstyle": "->"})
ax.set(xlabel=r"loop gain $a = \alpha L$", ylabel=r"weight of the newest gradient $\beta$")
ax.set(xlim=(0, 4.3), ylim=(0, 1.01))
ax.grid(False)
ax.legend(frameon=False, loc="lower right")
fig.colorbar(filled, label=r"rate $\rho$ (darker is faster)")
outputs.figure("stable_region", fig)
plots.show(
    fig,
    caption=r"""The range of stable gains is widest at $\beta = 3/4$. The fastest point is $a = 1$
    with no momentum. On the dashed line, the two roots are
    equal.""",
    alt="""A contour map of the rate over loop gain and beta. The stable region is a wedge that
    reaches a loop gain of four at a beta of three quarters.""",
)

# %% [markdown]
# ## Many inputs
#
# With many inputs, the error $e$ is a vector. Near the optimum the gradient is $\nabla^2\Phi\; e$,
# where the [Hessian](../book/glossary.md#term-Hessian) $\nabla^2\Phi$ is the matrix of the cost's second derivatives with respect to
# the inputs. A step is the gradient times $\alpha G^{-1}$, with the [metric](../book/glossary.md#term-Metric) $G$. So along each eigenvector of
# $G^{-1} \nabla^2\Phi$, the loop is the one above, and the eigenvalue is its curvature $L$.
#
# An input that stays on a [bound](../book/glossary.md#term-Bound), its lowest or highest value, does not move. So only the other,
# [free](../book/glossary.md#term-Free-input) inputs count. A grid limit that [binds](../book/glossary.md#term-Binding-limit) also removes one direction.
#
# Suppose that the loop tracks a target for the P and Q of one flow, whose [sensitivity](../book/glossary.md#term-Sensitivity) is $H$. The
# cost is the squared distance to the target, so the Hessian is $2 H^\top H$. With $G = I$, two
# curvatures are not zero. One is roughly twice the number of free P inputs, and the other twice that
# of free Q inputs. The reason is that every unit corrects the full error on its own, whatever its
# size.
#
# One $\alpha$ must suit all curvatures that are not zero. The largest, $L_\text{max}$, limits the
# gain. The smallest, $L_\text{min}$, then decides the rate. With
# $\kappa = L_\text{max} / L_\text{min}$, the best settings are:
#
# | | $\alpha L_\text{max}$ | $\beta$ | rate $\rho$ |
# |---|---|---|---|
# | no momentum | $1 + \rho$ | $1$ | $(\kappa - 1) / (\kappa + 1)$ |
# | with momentum | $(1 + \rho)^2$ | $\beta^\star$ for that loop gain | $(\kappa - 1) / (\kappa + 3)$ |
#
# For a large $\kappa$, momentum halves the number of steps (Exercise 2).
#
# ## Case II
#
# Does this hold on an AC grid, with limits? In the paper's [Case II](flexibility_dispatch.ipynb), a
# medium-voltage (MV) grid must draw a target P and Q at its [interface](../book/glossary.md#term-Interface) to the grid above. Its
# controller moves its own units, and sends [requests](../book/glossary.md#term-Request) to two low-voltage (LV) grids. A run has
# *settled* once its distance to the target stays within the [settling band](../book/glossary.md#term-Settling-band).
#
# The sliders start at an unstable setting. Lower $\beta$ until the run settles, and then further
# until it fails again.

# %%
alphas = [round(0.009 * n, 3) for n in range(5, 12)]
betas = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]

study = mofo.cases.flexibility_dispatch()
runs = {(a, b): mofo.simulate(study, alpha=a, beta=b) for a in alphas for b in betas}

# %% tags=["hide-input"]
VOLTAGE_STEPS = 40
VM_SCALE = 10_000  # voltages are stored as whole numbers, to keep the page small
VM_LIMITS = (0.95, 1.05)


def flow_and_voltages(run: mofo.Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps to draw: P, Q and their targets, and the bus voltages."""
    top = next(iter(run.layers.values()))
    if top.interface is None or top.vm_pu.empty:
        raise mofo.InputError("the sliders need runs that track an interface and record vm_pu")
    flow = top.interface[["p_mw", "q_mvar", "p_set_mw", "q_set_mvar"]]
    vm = top.vm_pu.loc[:VOLTAGE_STEPS]
    if vm.isna().any(axis=None):
        raise mofo.InputError("the sliders need a voltage at every bus of the top layer")
    return flow.to_numpy(), vm.to_numpy()


def for_the_page(run: mofo.Run, flow: np.ndarray, vm: np.ndarray) -> dict[str, Any]:
    settled = run.settling_step is not None
    outcome = f"Not settled in {len(run.history) - 1} steps."
    return {
        "alpha": run.settings["alpha"],
        "beta": run.settings["beta"],
        "settled": settled,
        "verdict": f"Settled at step {run.settling_step}." if settled else outcome,
        "errors": [[float(f"{e:.3g}") for e in axis] for axis in (flow[:, :2] - flow[:, 2:]).T],
        "vm": np.rint(VM_SCALE * vm.T).astype(int).tolist(),
    }


def axis_range(values: np.ndarray) -> list[float]:
    margin = 0.1 * float(np.ptp(values)) or 0.1
    return [float(values.min()) - margin, float(values.max()) + margin]


def trajectory_and_voltages(
    runs: Iterable[mofo.Run], alpha: float, beta: float
) -> tuple[Figure, str]:
    """Show the top layer's flow over the whole of each run, and its voltages for 40 steps.

    There must be a run for every pair of their α and β, and they must track one target.
    """
    by_pair = {(run.settings["alpha"], run.settings["beta"]): run for run in runs}
    if (alpha, beta) not in by_pair:
        raise mofo.InputError(f"no run has alpha={alpha} and beta={beta}")
    alphas, betas = (sorted(set(values)) for values in zip(*by_pair, strict=True))
    if len(by_pair) < len(alphas) * len(betas):
        raise mofo.InputError("the sliders need a run for every pair of alpha and beta")
    signals = {pair: flow_and_voltages(run) for pair, run in by_pair.items()}
    flows, voltages = (np.vstack(parts) for parts in zip(*signals.values(), strict=True))
    chosen, (flow, vm) = by_pair[alpha, beta], signals[alpha, beta]
    target = flow[0, 2:]
    data: dict[str, Any] = {
        "alpha": alphas,
        "beta": betas,
        "target": target.tolist(),
        "band": chosen.settings["band"],
        "p_range": axis_range(flows[:, [0, 2]]),
        "q_range": axis_range(flows[:, [1, 3]]),
        "vm_range": axis_range(np.append(voltages, VM_LIMITS)),
        "vm_limits": VM_LIMITS,
        "vm_scale": VM_SCALE,
        "runs": [for_the_page(run, *signals[pair]) for pair, run in by_pair.items()],
    }

    fig, (whole, plane, buses) = plots.figure(1, 3)
    whole.semilogy(chosen.history.distance_mva)
    whole.axhline(chosen.settings["band"], color=colour["green"], linestyle="--", linewidth=1)
    whole.set(xlabel="step $k$", ylabel="distance to the target (MVA)")
    plane.plot(*target, "o", color=colour["green"], markersize=9)
    plane.annotate("target", target, (6, -10), textcoords="offset points")
    plane.plot(flow[:, 0], flow[:, 1], marker=".")
    plane.set(xlabel="P at the interface (MW)", ylabel="Q at the interface (Mvar)")
    buses.plot(vm, color=colour["sky"], linewidth=0.8)
    for limit in VM_LIMITS:
        buses.axhline(limit, color=colour["vermillion"], linestyle="--", linewidth=1)
    buses.set(xlabel="step $k$", ylabel="voltage (pu)")
    fig.suptitle(rf"$\alpha = {alpha:g}$, $\beta = {beta:g}$", fontsize=11)
    panels = (
        "The distance to the target over the whole run",
        "The path of the flow in the P-Q plane",
        "The bus voltages against the step",
    )
    return fig, sliders.html(data, panels, alpha=alpha, beta=beta)


best = runs[0.081, 0.9]  # the paper's fastest setting
fig, html = trajectory_and_voltages(runs.values(), alpha=0.09, beta=1.0)
outputs.figure("trajectory", fig)
plots.show(
    fig,
    html=html,
    caption=rf"""At $\alpha = 0.09$ with no momentum, the flow enters the settling band (green). Then the error
    grows again, until the units' bounds stop it. With $\beta = 0.9$, the same gain settles at step
    {runs[0.09, 0.9].settling_step}. The last panel shows only the first 40 steps, with the voltage limits
    dashed.""",
    alt="""First panel: the distance to the target over 300 steps on a logarithmic axis. It falls, rises
    again and stays high. Second panel: the flow in the P-Q plane, which reaches the target and then
    swings about it. Third panel: the voltages of the medium-voltage buses against the step.""",
)

# %% [markdown]
# [Most units are on a bound](flexibility_dispatch.ipynb#the-fastest-setting-of-the-paper) during the approach, so
# the curvature is small. Near the target they leave their bounds, and only then does the instability show.
#
# To predict it, we need the MV controller's largest curvature. Before any run, we count all its
# inputs as free:

# %%
largest = {"before any run": stability.curvatures(study).max()}
print(f"L = {largest['before any run']:.1f}")
print(
    f"stable up to alpha = {stability.gain_limit(1.0) / largest['before any run']:.3f} at beta = 1"
)

# %% [markdown]
# After a run we can do better, in two ways. The LV grids follow their requests slowly, so we leave
# those inputs out. And the controller's $H$ was taken at the start, under a heavy load, while the
# grid responds with its true sensitivity at the target, $H_\text{true}$. The curvatures are then the
# eigenvalues of $2 H_\text{true} G^{-1} H^\top$. The table compares both predictions of the largest
# stable gain with the runs.

# %% tags=["hide-input"]
import pandapower as pp

units = study.inputs.query("layer == 'MV' and table != 'request'")


def slopes(net):
    """The sensitivity of the interface's P and Q to the MV units, by nudging each."""

    def flow():
        pp.runpp(net, numba=False)
        return net.res_trafo.loc[0, ["p_hv_mw", "q_hv_mvar"]].to_numpy(float)

    flows = [flow()]
    for unit in units.itertuples():
        net[unit.table].loc[unit.element, unit.quantity] += 1e-4
        flows.append(flow())
    return np.diff(flows, axis=0).T / 1e-4


H = slopes(mofo.simulate(study, alpha=0.081, steps=0).to_net())
largest["after a run"] = np.linalg.eigvals(2 * slopes(best.to_net()) @ H.T).real.max()


def found(beta):
    failing = [a for a in alphas if runs[a, beta].status != "settled"]
    return f"{failing[0] - 0.009:.3f} to {failing[0]:.3f}" if failing else f"above {alphas[-1]}"


gain_limits = pd.DataFrame(
    {name: stability.gain_limit(np.array(betas)) / L for name, L in largest.items()}, betas
).round(3)
gain_limits["in the runs"] = [found(beta) for beta in betas]
gain_limits.rename_axis(columns="β")

# %% [markdown]
# As in the theory, the range of gains is widest near $\beta = \tfrac34$. The second prediction agrees
# with every row. The first is too low in every row, which is the safe side. Exercise 3 tunes with it.
#
# ## Why G must weight the norm
#
# A metric $G$ can [make the curvatures more equal](tuning.ipynb). But the projection must then use it
# too. The paper prints its quadratic program (5) with the plain norm, $\lVert w + G^{-1} g \rVert^2$,
# where this book has $\lVert w + G^{-1} g \rVert_G^2$. The two give the same step if $G$ is a
# multiple of the identity, if no limit binds, or if $G$ is diagonal and only bounds bind. In general
# they do not.
#
# Take the two inputs of [the controller chapter](controller.ipynb), with $\Phi = (p - 2)^2 + q^2$ and
# the linear limit $Hu \le 0.05$. At the optimum, the gradient $g$ is parallel to the limit's normal,
# $H^\top$. Let $G = \operatorname{diag}(1, 8)$. The loop comes to rest where the projection cancels
# the whole step, $-\alpha G^{-1} g$.
#
# - In the plain norm, the projection moves along $H^\top$. So the loop rests where $G^{-1} g$ is
#   parallel to $H^\top$. That is not the optimum.
# - In the norm of $G$, it moves along $G^{-1} H^\top$. Now $G^{-1}$ cancels, and the loop rests
#   where $g$ is parallel to $H^\top$.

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
    "not allowed": (1.8, -0.4),
}.items():
    ax.text(*at, label)
ax.set(xlabel="$p$ (MW)", ylabel="$q$ (Mvar)", aspect="equal")
ax.grid(False)
ax.legend(frameon=False, loc="lower left")
outputs.figure("norms", fig)
plots.show(
    fig,
    caption=f"""With the plain norm, the loop passes the optimum and rests at
    {costs["plain norm"] / costs["norm of G"]:.1f} times the optimal cost. With the norm of $G$ it
    rests at the optimum, where a circle of equal cost (grey) touches the limit.""",
    alt="""Two paths in the P-Q plane that reach a straight limit and slide along it. One stops
    where a circle around the schedule touches the limit, and the other goes much further.""",
)

# %% tags=["remove-cell"]
rows = [(*setting, run.settling_step, run.status) for setting, run in runs.items()]
table = pd.DataFrame(rows, columns=["alpha", "beta", "settling_step", "status"])
outputs.table("sweep", table, index=False)
outputs.table("gain_limits", gain_limits.rename_axis("beta"))
outputs.summary(settling_step=best.settling_step, largest_curvature=largest)

# %% [markdown]
# ## What to remember
#
# - Along a curvature $L$, the loop is stable when $\alpha L (2\beta - 1) < 2$ and
#   $\alpha L (1 - \beta) < 1$. Momentum can double the range of stable gains, at $\beta = \tfrac34$.
# - Momentum is a filter. It weakens an error that alternates, and its price is a delay.
# - When the loop tracks a flow, $L$ grows with the number of free inputs. So an instability can show
#   late, when inputs leave their bounds.
# - If the projection uses the norm of $G$, the metric changes the path, but not the conditions for
#   rest.
#
# ## Exercises
#
# ### Exercise 1: predict, then look
#
# Let $L = 5$. For each of these settings, find the rate by hand, and say whether the loop is
# overdamped, underdamped, alternating or unstable: $(\alpha, \beta) = (0.1, 1)$, $(0.36, 1)$,
# $(0.36, 0.7)$, $(0.6, 0.9)$ and $(0.6, 0.8)$. Check with the sliders at the top of the chapter.
#
# Define `predictions`, a list of five pairs in this order. Each pair is the rate, to two decimals, and
# one of the four words.

# %% tags=["starter"]
predictions = [
    (1.0, "overdamped"),  # alpha = 0.1, beta = 1
    (1.0, "overdamped"),  # alpha = 0.36, beta = 1
    (1.0, "overdamped"),  # alpha = 0.36, beta = 0.7
    (1.0, "overdamped"),  # alpha = 0.6, beta = 0.9
    (1.0, "overdamped"),  # alpha = 0.6, beta = 0.8
]

# %% [markdown] tags=["solution"]
# **Solution**
#
# The loop gains are 0.5, 1.8, 1.8, 3 and 3.
#
# 1. The root $1 - a$ is 0.5: overdamped.
# 2. The root $1 - a$ is $-0.8$: alternating.
# 3. The roots are complex, with the size $\sqrt{1.8 \times 0.3} = 0.73$: underdamped.
# 4. The roots are $-0.2$ and $-1.5$: unstable.
# 5. The roots are complex, with the size $\sqrt{0.6} = 0.77$: underdamped. The period is little more
#    than two steps, so it looks alternating.

# %% tags=["solution"]
import numpy as np

predictions = []
for alpha, beta in (0.1, 1.0), (0.36, 1.0), (0.36, 0.7), (0.6, 0.9), (0.6, 0.8):
    a = 5 * alpha
    larger = max(np.roots([1, a * beta - 1, a * (1 - beta)]), key=abs)
    stable = "underdamped" if larger.imag else "overdamped" if larger.real > 0 else "alternating"
    predictions.append((abs(larger), stable if abs(larger) < 1 else "unstable"))
    print(f"({alpha}, {beta}): rate {abs(larger):.2f}, {predictions[-1][1]}")

# %% tags=["check"]
import numpy as np

assert len(predictions) == 5, "predictions must hold five pairs."
asked = (0.1, 1), (0.36, 1), (0.36, 0.7), (0.6, 0.9), (0.6, 0.8)
for (alpha, beta), (rate, word) in zip(asked, predictions, strict=True):
    one_step = [[1 - 5 * alpha * beta, -5 * alpha * (1 - beta)], [1, 0]]
    z = max(np.linalg.eigvals(one_step), key=abs)
    assert abs(rate - abs(z)) < 0.011, f"The rate at {alpha, beta} is wrong. Find both roots."
    stable = "underdamped" if z.imag else "overdamped" if z.real > 0 else "alternating"
    assert str(word).strip().lower() == (stable if abs(z) < 1 else "unstable"), (
        f"The rate at {alpha, beta} is right, but the loop is not {word}."
    )
print("Correct: all five predictions.")

# %% [markdown]
# ### Exercise 2: a factor of two
#
# Derive the best rates for curvatures between $L_\text{min}$ and $L_\text{max}$. With no momentum,
# give both the same rate. With momentum, give $L_\text{max}$ a double root at $-\rho$, and
# $L_\text{min}$ a root at $+\rho$.
#
# Define the functions `plain_rate(kappa)` and `momentum_rate(kappa)`. Then define
# `momentum_settings(kappa)`, which returns the loop gain $\alpha L_\text{max}$ and the $\beta$ that reach
# the second rate.


# %% tags=["starter"]
def plain_rate(kappa):
    return 1.0


def momentum_rate(kappa):
    return 1.0


def momentum_settings(kappa):
    return 1.0, 1.0  # the loop gain at the largest curvature, and beta


# %% [markdown] tags=["solution"]
# **Solution**
#
# With no momentum, $1 - \alpha L_\text{min} = \rho = \alpha L_\text{max} - 1$ gives
# $\rho = (\kappa - 1) / (\kappa + 1)$.
#
# With momentum, comparing $\chi(z)$ with $(z + \rho)^2$ gives $a\beta = 1 + 2\rho$ and
# $a(1 - \beta) = \rho^2$ at $L_\text{max}$. At $L_\text{min}$ both are $\kappa$ times smaller, so
# $\chi(\rho) = 0$ reads $\rho^2 - \rho + (\rho + 3\rho^2) / \kappa = 0$, and
# $\rho = (\kappa - 1) / (\kappa + 3)$. For a large $\kappa$, the two rates are about
# $1 - 2 / \kappa$ and $1 - 4 / \kappa$.

# %% tags=["solution"]
import numpy as np


def plain_rate(kappa):
    return (kappa - 1) / (kappa + 1)


def momentum_rate(kappa):
    return (kappa - 1) / (kappa + 3)


def momentum_settings(kappa):
    rho = momentum_rate(kappa)
    return (1 + rho) ** 2, (1 + 2 * rho) / (1 + rho) ** 2


def larger_root(a, beta):
    middle = abs(1 - a * beta) / 2
    return abs(middle + np.sqrt(middle**2 - a * (1 - beta) + 0j))


gains, weights = np.meshgrid(np.linspace(0.01, 4, 800), np.linspace(0.005, 1, 996))
for kappa in 2, 5, 20:
    searched = np.maximum(larger_root(gains, weights), larger_root(gains / kappa, weights))
    print(f"kappa = {kappa:2}: formula {momentum_rate(kappa):.2f}, search {searched.min():.2f}")

# %% tags=["check"]
import numpy as np


def worst_rate(a, beta, kappa):
    gains = np.array([a, a / kappa])
    middle = abs(1 - gains * beta) / 2
    return abs(middle + np.sqrt(middle**2 - gains * (1 - beta) + 0j)).max(axis=0)


assert plain_rate(2) is not None, "plain_rate must return its result."
assert momentum_rate(2) is not None, "momentum_rate must return its result."
assert momentum_settings(2) is not None, "momentum_settings must return its result."
tried = np.meshgrid(np.linspace(0.01, 4, 400), np.linspace(0.7, 1, 301))
for kappa in 2, 5, 20:
    searched = worst_rate(*tried, kappa)
    assert abs(plain_rate(kappa) - searched[-1].min()) < 0.01, f"plain_rate({kappa}) is wrong."
    assert abs(momentum_rate(kappa) - searched.min()) < 0.01, f"momentum_rate({kappa}) is wrong."
    reached = worst_rate(*momentum_settings(kappa), kappa)
    assert reached < searched.min() + 0.01, (
        f"momentum_settings({kappa}) gives the rate {reached:.2f}, and a better one exists."
    )
print("Correct: a search finds no better setting.")

# %% [markdown]
# ### Exercise 3: tune without a sweep
#
# Choose $\alpha$ and $\beta$ for Case II from the MV controller's curvatures alone, with
# `stability.best_settings`. Does the run settle? Why does it need more steps than the fastest run of the
# sliders?
#
# Define `tuned` as `(alpha, beta, settling_step)`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# It settles at the first try. But we tuned for all inputs, and during the approach many are on a
# bound. So the loop gain is lower than planned.

# %% tags=["solution"]
alpha, beta = stability.best_settings(stability.curvatures(study))
tuned = alpha, beta, mofo.simulate(study, alpha=alpha, beta=beta).settling_step
print(f"alpha = {alpha:.3f}, beta = {beta:.2f}: settles at step {tuned[2]}")
print("fastest of the sliders:", min(run.settling_step or np.inf for run in runs.values()))

# %% tags=["check"]
assert np.shape(tuned) == (3,), "tuned must hold alpha, beta and the settling step."
assert np.allclose(tuned[:2], stability.best_settings(stability.curvatures(study)), 0.02), (
    "Other settings have a better rate. Use the curvatures with all inputs free."
)
settles_at = mofo.simulate(study, alpha=tuned[0], beta=tuned[1]).settling_step
assert tuned[2] and abs(tuned[2] - settles_at) <= 1, "The settling step is wrong."
print("Correct: the run settles, with no sweep.")

# %% [markdown]
# ### Exercise 4: a late measurement
#
# Suppose that every measurement arrives one step late. Find the characteristic polynomial, and the
# largest stable loop gain for several $\beta$. Does momentum still widen the stable range?
#
# Define the function `late_polynomial(a, beta)`, which returns the coefficients with the highest power
# first. Define `late_limits`, the largest stable loop gains for $\beta = 0.25$, 0.5, 0.75 and 1, to two
# decimals.

# %% tags=["starter"]
import numpy as np


def late_polynomial(a, beta):
    return [1, a * beta - 1, a * (1 - beta)]  # still that of the loop with no delay


print("rate at a = 0.5, beta = 1:", abs(np.roots(late_polynomial(0.5, 1))).max())
late_limits = [2.0, 2.0, 2.0, 2.0]

# %% [markdown] tags=["solution"]
# **Solution**
#
# Both gradients are one step older, so $\chi(z) = z^3 - z^2 + a\beta z + a(1 - \beta)$. With
# $\beta = 1$, the largest stable loop gain falls from 2 to 1. The roots now leave the unit circle
# as a complex pair, and not at $-1$. The older gradient adds more delay, so momentum only makes the
# stable range narrower.

# %% tags=["solution"]
import numpy as np


def late_polynomial(a, beta):
    return [1, -1, a * beta, a * (1 - beta)]


late_limits = []
for beta in 0.25, 0.5, 0.75, 1.0:
    gains = np.arange(0.0005, 2, 0.001)
    late_limits.append(max(a for a in gains if abs(np.roots(late_polynomial(a, beta))).max() < 1))
    print(f"beta = {beta:4}: stable up to a = {late_limits[-1]:.2f}")

# %% tags=["check"]
import numpy as np


def late_errors(a, beta, steps):
    e = [0.3, -0.2, 1.0]
    for _ in range(steps):
        e.append(e[-1] - a * (beta * e[-2] + (1 - beta) * e[-3]))
    return np.array(e)


assert late_polynomial(0.5, 0.8) is not None, "late_polynomial must return its result."
for a, beta in (0.5, 0.8), (0.9, 0.3):
    coefficients = np.array(late_polynomial(a, beta), float)
    left = np.convolve(late_errors(a, beta, 12), coefficients, "valid")
    assert coefficients.any() and np.allclose(left, 0), (
        "late_polynomial does not describe the loop. Write the next error from the older ones."
    )
assert len(late_limits) == 4, "late_limits must hold four gains."
for beta, a in zip((0.25, 0.5, 0.75, 1), late_limits, strict=True):
    below, above = (abs(np.roots(late_polynomial(a + d, beta))).max() for d in (-0.011, 0.011))
    assert a > 0.02 and below < 1 < above, f"For beta = {beta}, the stability limit is not at {a}."
print("Correct: the polynomial, and the four limits.")
