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
# # When does momentum help?
#
# In the paper's Case II, momentum [saves about two fifths of the steps](many_set_ups.ipynb). Could a
# better $\beta$ save nine tenths? Could another kind of momentum? And would either save anything on
# your grid?
#
# With no limits, the paper's law can halve the steps in the long run, and no more. An older kind of
# momentum can do far better in theory, but on our three grids it does not. A good
# [metric](../book/glossary.md#term-Metric) helps more than either.

# %% tags=["parameters"]
budget = 12  # tuning runs for each law on each grid; the text describes these default values
seeds = 8  # runs under noise, and runs with a wrong model
steps = 50  # the length of each of these runs
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import mofo
from mofo import plots, stability
from mofo.cases import feeders
from mofo.core import Momentum
from mofo.errors import whole_number
from mofo.imperfections import Noise, SetPointNoise, WrongSensitivity
from mofo.outputs import Outputs

outputs = Outputs(output_dir, budget=budget, seeds=seeds, steps=steps)
budget, seeds = whole_number("budget", budget, 4, 10_000), whole_number("seeds", seeds, 2, 10_000)
steps = whole_number("steps", steps, 30, 10_000)

# %% [markdown]
# ## What momentum is worth
#
# Take one controller, a quadratic cost, an exact sensitivity, and no limits. The cost's
# [curvatures](../book/glossary.md#term-Curvature) lie between $L_{\min} > 0$ and $L_{\max}$, and
# $\kappa = L_{\max} / L_{\min}$. The law has the [gain](../book/glossary.md#term-Gain) $\alpha$, and
# gives the newest gradient the weight $\beta$. By
# [Stability](stability.ipynb#the-characteristic-polynomial), the error along a curvature $L$ follows
# the roots $z$ of
#
# $$
# \chi(z) = z^2 - (1 - a\beta)\, z + a\,(1 - \beta), \qquad a = \alpha L .
# $$
#
# The [rate](../book/glossary.md#term-Rate) $\rho$ is the size of the largest root, over all curvatures. The *plain gradient*,
# which has $\beta = 1$, reaches at best $(\kappa - 1) / (\kappa + 1)$.
#
# **Theorem.** The best rate that any $\alpha$ and $\beta$ can give is
#
# $$
# \rho = \frac{\kappa - 1}{\kappa + 3} .
# $$
#
# **Proof.** Take any setting with a rate $0 < \rho < 1$. From here on, $a$ is the largest [loop gain](../book/glossary.md#term-Loop-gain),
# $\alpha L_{\max}$. The graph of $\chi$ is a parabola that opens upwards, and it has no root beyond
# $\pm\rho$. So it is not negative at $\rho$ or at $-\rho$. We use three facts, and write
# $S = a\beta\rho + a(1 - \beta)$.
#
# 1. At $L_{\max}$, the product of the two roots is at most $\rho^2$. So $a(1 - \beta) \le \rho^2$.
# 2. At $L_{\max}$, $\chi(-\rho) \ge 0$ reads $S \le \rho + \rho^2 + 2a(1 - \beta)$. With the first
#    fact, $S \le \rho + 3\rho^2$.
# 3. At $L_{\min}$, the loop gain is $a / \kappa$, and $\chi(\rho) \ge 0$ reads
#    $S \ge \kappa \rho\, (1 - \rho)$.
#
# Together they give $\kappa\, (1 - \rho) \le 1 + 3\rho$, which is $\rho \ge (\kappa - 1) / (\kappa + 3)$.
#
# One setting reaches this rate. It makes all three facts equalities:
#
# $$
# a = (1 + \rho)^2, \qquad \beta = \frac{1 + 2\rho}{(1 + \rho)^2} .
# $$
#
# The roots at $L_{\max}$ are then both $-\rho$. As the curvature falls, they form a complex pair whose
# size shrinks, and then become real again. The larger one grows to $\rho$ at $L_{\min}$.
#
# Now compare one such step with two plain steps. Since $(\kappa + 1)^2 > (\kappa - 1)(\kappa + 3)$,
#
# $$
# \frac{\kappa - 1}{\kappa + 3} \ge \left(\frac{\kappa - 1}{\kappa + 1}\right)^2 .
# $$
#
# So in the long run, one step with momentum does no more than two plain steps at their best gain.
#
# ## Heavy ball and Nesterov
#
# The [heavy ball](../book/glossary.md#term-Heavy-ball) of
# [Polyak 1964](../book/bibliography.md#polyak1964) adds a share $m < 1$ of the last *move* to each
# step. With the gradient $g_k$, the metric $G$ and the
# [projection](../book/glossary.md#term-Projection) $\Pi$,
#
# $$
# \begin{aligned}
# u_{k+1} = \Pi\bigl(u_k &- \alpha G^{-1} g_k \\
# &+ m\,(u_k - u_{k-1})\bigr).
# \end{aligned}
# $$
#
# While the gradient stays the same, these moves grow to $1 / (1 - m)$ times a plain step. The paper's
# moves do not grow, because its two weights sum to 1. That matters along $L_{\min}$, where the
# gradient hardly changes.
#
# Heavy ball's polynomial is $z^2 - (1 + m - \alpha L)\, z + m$. Both roots have the size $\sqrt m$ while
# $\alpha L$ lies between $(1 - \sqrt m)^2$ and $(1 + \sqrt m)^2$. We put $L_{\min}$ and $L_{\max}$ at these
# two ends, and get
#
# $$
# \rho = \sqrt m = \frac{\sqrt\kappa - 1}{\sqrt\kappa + 1} .
# $$
#
# So heavy ball is about $\sqrt\kappa$ times as fast as the plain gradient.


# %% tags=["hide-cell"]
def fastest_laws(kappa):
    """For each law at its fastest setting: (c₁, c₂) as a function of L / L_max."""
    plain = 2 * kappa / (kappa + 1)
    rho = (kappa - 1) / (kappa + 3)
    a, beta = (1 + rho) ** 2, (1 + 2 * rho) / (1 + rho) ** 2
    root_m = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    return {
        "plain gradient": lambda L: (1 - plain * L, 0),
        "paper": lambda L: (1 - a * beta * L, -a * (1 - beta) * L),
        "heavy ball": lambda L: (1 + root_m**2 - (1 + root_m) ** 2 * L, -(root_m**2)),
    }


def rate_at(law, L):
    c1, c2 = law(L)
    return abs(np.roots([1, -c1, -c2])).max()


def worth(law, kappa):
    rate = max(rate_at(law, L) for L in np.linspace(1 / kappa, 1, 20))
    unstable_from = brentq(lambda L: rate_at(law, L) - 1, 1, 2)
    c1, c2 = law(np.linspace(1 / kappa, 1, 20))
    errors = [np.ones(20), np.ones(20)]  # one for each curvature; the first step has no momentum
    for _ in range(20 * kappa):
        errors.append(c1 * errors[-1] + c2 * errors[-2])
    worst = np.abs(errors[1:]).max(axis=1)
    return {
        "steps by the rate": round(np.log(1e-6) / np.log(rate)),
        "steps counted": np.flatnonzero(worst > 1e-6)[-1] + 1,
        "gain margin (%)": 100 * (unstable_from - 1),
        "largest error": worst.max(),
    }


theory = pd.DataFrame(
    {"κ": kappa, "law": name} | worth(law, kappa)
    for kappa in (2, 3, 5, 10, 20, 50, 100)
    for name, law in fastest_laws(kappa).items()
).set_index(["κ", "law"])

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 2, sharex=True)
for ax, column in zip(axes, ("steps by the rate", "gain margin (%)"), strict=True):
    for name, style, size in zip(theory.loc[2].index, ("o-", "s--", "^:"), (8, 4, 4), strict=True):
        look = {"markersize": size, "markerfacecolor": "white" if size > 4 else None}
        ax.loglog(theory[column].xs(name, level="law"), style, label=name, **look)
    ax.set_xlabel(r"ratio of the curvatures $\kappa$")
    ax.set_xticks([2, 5, 10, 20, 50, 100], ["2", "5", "10", "20", "50", "100"])
    ax.yaxis.set_major_formatter("{x:g}")
axes[0].set(ylabel="steps to a millionth, by the rate", title="The paper's law saves up to half")
axes[1].set(ylabel="gain margin (%)", title="It also loses gain margin")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
needed, paper = theory.loc[100, "steps by the rate"], theory.loc[(100, "paper")]
outputs.figure("worth", fig)
plots.show(
    fig,
    caption=rf"""Each law at its fastest setting. At $\kappa = 100$, the rates mean
    {needed["plain gradient"]:.0f} steps for the plain gradient, {needed["paper"]:.0f} for the paper's
    law and {needed["heavy ball"]:.0f} for heavy ball. But the error of the paper's law first grows
    {paper["largest error"]:.0f} times as large, so it really needs {paper["steps counted"]:.0f} steps.""",
    alt="""Two charts against the ratio of the curvatures, with logarithmic axes. First panel: the steps
    of three laws, as rising lines. Second panel: their gain margins, as falling lines. The paper's
    falls fastest, and the other two are the same.""",
)

# %% [markdown]
# The [gain margin](../book/glossary.md#term-Gain-margin) says how much higher the gain may be before
# the loop is unstable. For a large $\kappa$, the paper's fastest setting has almost none. Exercise 1
# finds a safer one.
#
# The method of [Nesterov 1983](../book/bibliography.md#nesterov1983) adds the momentum first, and takes the
# gradient at the resulting point. A feedback controller can measure the gradient only at set points
# that it has applied. So that point must keep the limits too, which takes a second projection.
#
# As in [the lab](../book/lab_law.md), each law returns the next set points and its memory.


# %%
@dataclass(frozen=True)
class HeavyBall:
    gain: float  # α
    momentum: float  # m

    def __call__(self, now, previous):
        drift = 0.0 if previous is None else self.momentum * (now.u - previous)
        return now.project(now.u - self.gain * now.metric.solve(now.gradient) + drift), now.u


@dataclass(frozen=True)
class Nesterov:
    gain: float  # α
    momentum: float  # m

    def __call__(self, now, previous):
        plain = now.project(now.u - self.gain * now.metric.solve(now.gradient))
        drift = 0.0 if previous is None else self.momentum * (plain - previous)
        return now.project(plain + drift), plain


# %% [markdown]
# ## Projected primal-dual
#
# The [primal-dual method](../book/glossary.md#term-Primal-dual-method) is the other common way to build a feedback optimiser
# ([Bernstein and Dall'Anese 2019](../book/bibliography.md#bernstein2019)). It does not project onto the grid
# limits $Dy \le c$. It gives each of them a [multiplier](../book/glossary.md#term-Multiplier) $\mu \ge 0$, which acts as a price.
# The price rises while the limit is violated, with the *dual gain* $\gamma$:
#
# $$
# \begin{aligned}
# \Delta\mu_k &= \gamma\,(D y_k - c - r_\mathrm{d}\, \mu_k), \\
# \mu_{k+1} &= \max(0,\ \mu_k + \Delta\mu_k), \\
# \Delta u_k &= -\alpha G^{-1} (g_k + H^\top D^\top \mu_{k+1}).
# \end{aligned}
# $$
#
# Here $H$ is the sensitivity, and $y_k$ holds the measured outputs. Each input is then clipped to its
# [bounds](../book/glossary.md#term-Bound). With a diagonal $G$, each unit can compute its own set point
# from the prices. The *regularisation* $r_\mathrm{d}$ is zero, except in Exercise 2.


# %%
@dataclass(frozen=True)
class PrimalDual:
    gain: float  # α
    dual_gain: float  # γ
    r_dual: float = 0.0

    def __call__(self, now, previous):
        rows, room = now.constraints()  # DH and c − Dy
        length = np.sqrt(np.vecdot(rows, rows)) + 1e-9  # so that one γ suits every kind of limit
        prices = 0.0 if previous is None else previous
        prices = np.maximum(prices - self.dual_gain * (room / length + self.r_dual * prices), 0)
        gradient = now.gradient + (prices / length) @ rows
        return now.limits.clip(now.u - self.gain * now.metric.solve(gradient)), prices


# %% [markdown]
# ## Six laws on three grids
#
# We compare these laws with the [Gauss-Newton step](tuning.ipynb#a-better-metric-gauss-newton). Besides
# our [fitted](../book/glossary.md#term-Fitted) [Case II](flexibility_dispatch.ipynb), we take two public grids on which a grid limit binds. The feeder
# `case33bw` has too much load, and `mv_oberrhein` has too much solar power.
#
# Three rules keep the comparison fair. They differ from those of the [sweep](parameter_sweep.ipynb),
# and so do the counts.
#
# 1. **One test for settling.** All limits must hold, and $\sqrt\Phi$, the root of the cost, must stay
#    near the value at which Gauss-Newton ends. The tolerance is 0.01 % of its first or last value,
#    whichever is larger.
# 2. **One budget.** Each law gets twelve runs on each grid, to search its gain and three values of
#    $\beta$, $m$ or $\gamma$.
# 3. **A long run to confirm.** A short run can hide a slow instability. So the best setting must
#    also pass 500 steps with a tiny noise, or we take the next best.

# %% tags=["hide-cell"]
studies = {
    "Case II": mofo.cases.flexibility_dispatch(),
    "case33bw": feeders.case33bw(),
    "mv_oberrhein": feeders.mv_oberrhein().replace(objective=mofo.FollowSchedule(p_weight=10.0)),
}
curvatures = {name: stability.curvatures(study) for name, study in studies.items()}
newton = {name: mofo.tune(study)["metric"] for name, study in studies.items()}
reference = {
    name: mofo.simulate(study, alpha=1.0, metric=newton[name], steps=steps).history.cost
    for name, study in studies.items()
}

# The share s, from 0 to 1, places a law's second parameter in its range. L is the largest curvature.
methods = {
    "plain gradient": lambda gain, s, L: Momentum(gain, beta=1.0),
    "paper": lambda gain, s, L: Momentum(gain, beta=1 - 0.5 * s),
    "heavy ball": lambda gain, s, L: HeavyBall(gain, momentum=0.8 * s),
    "Nesterov": lambda gain, s, L: Nesterov(gain, momentum=0.8 * s),
    "primal-dual": lambda gain, s, L: PrimalDual(gain, dual_gain=0.04 * 100**s * L),
    "Gauss-Newton": lambda gain, s, L: Momentum(gain, beta=1.0),
}
FINE = (1e-4, 1e-4, 0.01)  # the error of the cost, a voltage in pu, a loading in per cent
COARSE = (0.02, 1e-3, 0.5)


def measures(run, study):
    """The steps to each tolerance (inf if never), and the worst violation from step 1 on."""
    history, ends = run.history, np.sqrt(reference[study].iloc[[0, -1]])
    error = abs(np.sqrt(history.cost) - ends.iloc[-1]) / ends.max()
    signals = np.column_stack((error, history.violation_pu, history.violation_percent))

    def settling(tolerances):
        first = 1 + np.flatnonzero((signals > tolerances).any(axis=1)).max(initial=-1)
        return first if run.status != "failed" and first < len(signals) - 10 else np.inf

    return {
        "fine": settling(FINE),
        "coarse": settling(COARSE),
        "late error": error.iloc[-10:].max(),
        "violation": (signals[1:, 1:] * (100, 1)).max(initial=0.0),  # in per cent
    }


def score(result):
    """The steps to settle. A run that meets only the coarse tolerance ranks by its late error."""
    if result["coarse"] < np.inf:
        return min(result["fine"], steps + round(result["late error"], 5))


def arguments(study, method, s):
    """Return the law as a function of the loop gain, and what else `simulate` needs."""
    L, metric = (1.0, newton[study]) if method == "Gauss-Newton" else (curvatures[study][-1], None)
    return lambda loop_gain: methods[method](loop_gain / L, s, L), {"metric": metric, "record": []}


def rerun(setting, **world):
    law, shared = arguments(setting["study"], setting["method"], setting["s"])
    study = studies[setting["study"]]
    run = mofo.simulate(study, algorithm=law(setting["loop_gain"]), **shared, **world)
    return setting | measures(run, setting["study"])


def search(study, method):
    """Return the results of the runs that settled, the best first."""
    shares = [0.0] if method in ("plain gradient", "Gauss-Newton") else [0.2, 0.4, 0.6]
    results = []
    for s in shares:
        law, shared = arguments(study, method, s)
        found = mofo.best_gain(
            studies[study], 0.25, 4, trials=min(budget // len(shares), 50), steps=steps, law=law,
            settling=lambda run: score(measures(run, study)), **shared,
        )  # fmt: skip
        for gain, run in found.runs.items():
            setting = {"study": study, "method": method, "loop_gain": gain, "s": s}
            results.append(setting | measures(run, study))
    settled = [result for result in results if score(result) is not None]
    return sorted(settled, key=lambda each: (score(each), each["loop_gain"])) or results[:1]


def confirm(results):
    """Return the best result that settles as soon in a long run."""
    for result in results:
        long = rerun(result, steps=max(500, steps), imperfections=[SetPointNoise(1e-9, True)])
        if long["fine"] <= result["fine"] and long["coarse"] <= result["coarse"]:
            return long
    return results[0] | {"fine": np.inf, "coarse": np.inf}


def count(value):
    return f"{value:.0f}" if np.isfinite(value) else "not settled"


# %% tags=["hide-input"]
tuned = pd.DataFrame(confirm(search(study, method)) for study in studies for method in methods)
fine = tuned.pivot(index="method", columns="study", values="fine").loc[list(methods), list(studies)]
table = fine.map(count).rename_axis(index=None, columns="steps to settle")
table.loc["ratio of the curvatures, κ"] = [f"{L[-1] / L[0]:.0f}" for L in curvatures.values()]
table

# %% [markdown]
# **In Case II**, the start is far from the target, and all three kinds of momentum save about half of
# the steps. That is more than the theorem gives for this $\kappa$, but here most inputs meet a bound,
# which the theorem leaves out.
#
# **In `case33bw`**, momentum saves nothing. All curvatures are equal, so one plain step with
# $\alpha L = 1$ already reaches the optimum of the linear model.
#
# **In `mv_oberrhein`** the curvatures differ most, but the first projection already brings the set
# points close to the optimum. Momentum saves only a few steps. A difference of one or two can come
# from the small budget.
#
# **Primal-dual** needs hundreds of steps where a grid limit binds. At the start, many limits are
# violated, and each gets a price. Neighbouring buses have almost the same sensitivities, so the price
# moves only slowly to the few limits that bind at the optimum.
#
# ### With noise, and with a wrong model
#
# Does the saving survive conditions that we did not tune for? We keep the settings of Case II, and
# widen the tolerance from 0.01 % to 2 %. One test adds noise, with 10 kW on each measured flow. In the
# other, each entry of the [sensitivity](../book/glossary.md#term-Sensitivity) is wrong by up to 30 %.

# %% tags=["hide-input"]
worlds = {
    "noise": Noise(vm_pu=2e-4, power_mva=0.01, loading_percent=0.1),
    "wrong model": WrongSensitivity(0.3),
}
stressed = pd.DataFrame(
    rerun(best, steps=steps, imperfections=[imperfection], seed=seed)
    | {"world": world, "seed": seed}
    for world, imperfection in worlds.items()
    for best in tuned[tuned.study == "Case II"].to_dict("records")
    for seed in range(seeds)
)
fig, ax = plots.figure(figsize=(7.2, 3.4))
median = stressed.groupby(["method", "world"]).coarse.median().unstack().loc[list(methods)]
for shift, (world, rows) in zip((-0.19, 0.19), stressed.groupby("world"), strict=True):
    counts = rows.coarse.clip(upper=steps).groupby(rows.method, sort=False)
    middle = counts.median()
    spread = middle - counts.min(), counts.max() - middle
    ax.barh(np.arange(len(methods)) + shift, middle, 0.36, xerr=spread, capsize=2, label=world)
ax.set_yticks(range(len(methods)), methods)
ax.set(xlabel="steps to within 2 %", ylim=(len(methods) - 0.4, -0.6))
ahead = median.index[(median < median.loc["plain gradient"]).all(axis=1)]
ax.set_title(f"Faster than the plain gradient in both tests:\n{', '.join(ahead) or 'none'}")
ax.xaxis.get_major_locator().set_params(integer=True)
ax.grid(axis="y", visible=False)
ax.legend(frameon=False, loc="upper right")
outputs.figure("spread", fig)
plots.show(
    fig,
    caption=f"""Case II. Each bar is the median of {seeds} seeds, and its line covers them all.
    {np.isfinite(stressed.coarse).sum()} of the {len(stressed)} runs settle.""",
    alt="A bar chart of the steps that six laws need, with noise and with a wrong model.",
)

# %% [markdown]
# So the paper's law keeps its saving. With a delay, however, it
# [loses its wider range of gains](stability.ipynb#exercise-4-a-late-measurement).

# %% tags=["remove-cell"]
outputs.table("theory", theory)
outputs.table("tuned", tuned, index=False)
outputs.table("stressed", stressed, index=False)
outputs.summary(settling_step=None, steps_to_fine_tolerance=fine.to_dict())

# %% [markdown]
# ## What to remember
#
# - With no limits, the paper's momentum can at best halve the steps. Heavy ball divides them by about
#   $\sqrt\kappa$.
# - Against a well-tuned plain gradient, momentum helps if the curvatures differ and the start is far
#   from the optimum.
# - Primal-dual needs no projection onto the grid limits, but on our grids it is slow where one binds.
#
# ## Exercises
#
# ### Exercise 1: a safe gain margin
#
# Let $\kappa = 100$. Tune the plain gradient and the paper's law as if $L_{\max}$ were 10 % larger than it
# is, so that each has a gain margin above 10 %. Which rates do they have on the true curvatures? Does
# momentum still halve the steps?
#
# Define `safe_plain_rate` and `safe_paper_rate`, to four decimals. Set `still_halves` to `True` if,
# by the rates, the plain gradient needs at least 1.9 times as many steps, and otherwise to `False`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# We tune for $\kappa = 110$. The true curvatures lie within that range and include $L_{\min}$, so the
# rates are those for $\kappa = 110$: $109 / 111$ and $109 / 113$. So momentum still nearly halves the
# steps. The paper's law now really needs fewer steps than the figure's 524, because its error no longer
# grows so much at first.

# %% tags=["solution"]
safe_plain_rate, safe_paper_rate = 109 / 111, 109 / 113
speed_up = np.log(safe_paper_rate) / np.log(safe_plain_rate)
still_halves = speed_up >= 1.9
print(f"rates {safe_plain_rate:.4f} and {safe_paper_rate:.4f}: {speed_up:.2f} times as fast")
for name in "plain gradient", "paper":
    safe = worth(lambda L, name=name: fastest_laws(110)[name](L / 1.1), 100)
    print(
        f"{name}: {safe['steps counted']} steps counted, largest error {safe['largest error']:.1f}"
    )

# %% tags=["check"]
assert not isinstance(still_halves, str), "Write still_halves with no quotation marks."
found = {}
for name, yours in ("plain gradient", safe_plain_rate), ("paper", safe_paper_rate):
    found[name] = max(rate_at(fastest_laws(110)[name], L / 110) for L in range(1, 101))
    assert abs(yours - found[name]) < 1e-4, (
        f"{name}: for which κ do you tune, and which L is slowest?"
    )
assert still_halves == (found["paper"] <= found["plain gradient"] ** 1.9), (
    "Both rates are right. For still_halves, compare their logarithms."
)
print("Correct: both rates, and the conclusion.")

# %% [markdown]
# ### Exercise 2: a margin for primal-dual
#
# A regularisation $r_\mathrm{d} > 0$ makes the prices come to rest sooner. Show that a limit that binds
# then stays violated. Run `PrimalDual(0.25, dual_gain=0.3, r_dual=0.1)` on `case33bw`, and give the study a
# [margin](../book/glossary.md#term-Margin) with `replace(margin_pu=...)`. Which margin, in steps of 0.001 pu, holds the true limit?
#
# Define the smallest such margin as `smallest_margin`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# A positive price is at rest when $Dy - c = r_\mathrm{d}\, \mu$, so the violation is in proportion to
# the price. Here 0.003 pu is enough. The price depends on the loads, so another operating point needs
# another margin.

# %% tags=["solution"]
law = PrimalDual(0.25, dual_gain=0.3, r_dual=0.1)
for margin in 0, 0.002, 0.003:
    run = mofo.simulate(studies["case33bw"].replace(margin_pu=margin), algorithm=law)
    print(f"margin {margin} pu: lowest voltage {run.history.min_vm_pu.iloc[-1]:.4f} pu")
smallest_margin = 0.003

# %% tags=["check"]
assert smallest_margin >= 0.001, "smallest_margin must be at least 0.001 pu."
feeder, law = studies["case33bw"], PrimalDual(0.25, dual_gain=0.3, r_dual=0.1)
yours, smaller = (
    mofo.simulate(feeder.replace(margin_pu=margin), algorithm=law).history.min_vm_pu.iloc[-1]
    for margin in (smallest_margin, smallest_margin - 0.001)
)
assert yours >= 0.95, f"With your margin, the lowest voltage ends at {yours:.4f} pu."
assert smaller < 0.95, "A smaller margin holds the limit too."
print("Correct: this is the smallest margin that holds the limit.")
