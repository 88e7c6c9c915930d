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
# ## What this chapter teaches
#
# - How to compare controllers fairly: the same problems, the same tuning effort, and a finish line
#   that no method draws for itself.
# - Where the paper's momentum wins, where it ties and where it loses.
# - What the fastest settings cost under noise, delay and a wrong model.
#
# It builds on [tuning](tuning.ipynb), [algorithms](algorithms.ipynb) and
# [an imperfect world](imperfect_world.ipynb).
#
# The parameters below keep the chapter short. The full study is `budget = 60`, `seeds = 20` and
# `steps = 100`; run it with [papermill](../book/papermill.md). The conclusions hold at both sizes.

# %% tags=["parameters"]
budget = 20  # tuning runs for each method in each study
seeds = 8  # runs under noise, and runs with a wrong model
steps = 50  # the number of updates in each run
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats.qmc import Halton

import mofo
from mofo import plots, stability
from mofo.cases import feeders
from mofo.controller import Momentum
from mofo.errors import whole
from mofo.imperfections import Delay, Noise, WrongSensitivity
from mofo.outputs import Outputs

outputs = Outputs(output_dir, budget=budget, seeds=seeds, steps=steps)
budget, seeds = whole("budget", budget, 4, 10_000), whole("seeds", seeds, 2, 10_000)
steps = whole("steps", steps, 30, 10_000)

# %% [markdown]
# ## Five studies
#
# Two are the paper's, as reconstructed in this book. In Case I the wind plant trips at once, so
# that the voltage limit binds to the end. The others are public grids that were not fitted to
# anything: `case33bw` at peak load, and `mv_oberrhein` and SimBench's `1-LV-rural2--2-sw` with too
# much sun. All five start with limits broken. All but Case II end with grid limits binding. In the
# two sunny grids, curtailing costs ten times as much as reactive power, as an operator might wish.
# The table's last rows are for the reference runs, which use `mofo.tune`; in Case II other methods
# end at other set points of the same cost.

# %%
curtail_last = mofo.FollowSchedule(p_weight=10.0)
studies = {
    "Case I": mofo.cases.congestion_management(trip_step=0),
    "Case II": mofo.cases.flexibility_dispatch(),
    "case33bw": feeders.case33bw(),
    "Oberrhein": feeders.mv_oberrhein().replace(objective=curtail_last),
    "SimBench": feeders.simbench_rural().replace(objective=curtail_last),
}
curvatures = {name: stability.curvatures(study) for name, study in studies.items()}
reference = {name: mofo.simulate(study, steps=steps) for name, study in studies.items()}

# %% tags=["hide-input"]
pd.DataFrame(
    {
        name: {
            "inputs": len(run.inputs),
            "largest / smallest curvature": round(curvatures[name][-1] / curvatures[name][0]),
            "grid limits broken at the start": len(run.violations(0)),
            "grid limits binding at the end": (
                (run.vm_pu.iloc[-1] - 1).abs().sub(0.05).abs().lt(1e-6).sum()
                + run.loading_percent.iloc[-1].gt(100 - 1e-4).sum()
            ),
            "inputs ending on a bound": len(run.exhausted()),
        }
        for name, run in reference.items()
    }
)

# %% [markdown]
# ## The rules
#
# **Six methods.** The plain projected gradient is the paper's law with $\beta = 1$, and "paper" is
# that law with $\beta$ free. Heavy ball, Nesterov and primal-dual are copied from
# [algorithms](algorithms.ipynb). These five use the study's own $G$. Gauss-Newton is the plain
# gradient with the $G$ of `mofo.tune`. All use fixed sensitivities.


# %% tags=["hide-input"]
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
# **One finish line.** `Run.settling_step` will not do here. Without a target it looks at the
# direction $\sigma$, whose size depends on $G$, and which never comes to rest under noise. So we
# judge by the true cost $\Phi$ alone. All methods have the same resting cost $\Phi^\star$, which we
# take from the reference runs above. The error is
#
# $$
# \frac{\lvert \sqrt{\Phi_k} - \sqrt{\Phi^\star} \rvert}{\max(\sqrt{\Phi_0}, \sqrt{\Phi^\star})} .
# $$
#
# A run has settled once this error and the true violations stay within a tolerance, to the end and
# for at least ten steps. The *fine* tolerance is close to the band used for Case II elsewhere in
# the book. The *coarse* one is wide enough for a noisy loop.

# %%
FINE = (1e-4, 1e-4, 0.01)  # the error, a voltage in pu, a loading in percent
COARSE = (0.02, 1e-3, 0.5)


def measures(run, study):
    """Steps to settle (inf if never), the worst violation from step 1 on, and actuator travel."""
    history, rest = run.history, np.sqrt(reference[study].history.cost.iloc[[0, -1]])
    error = abs(np.sqrt(history.cost) - rest.iloc[-1]) / rest.max()
    signals = np.column_stack((error, history.violation_pu, history.violation_percent))

    def settling(tolerances):
        first = 1 + np.flatnonzero((signals > tolerances).any(axis=1)).max(initial=-1)
        return first if run.status != "failed" and first <= steps - 10 else np.inf

    units = (run.inputs.table != "request").to_numpy()
    path, direct = (each.delivered.to_numpy()[:, units] for each in (run, reference[study]))
    return {
        "fine": settling(FINE),
        "coarse": settling(COARSE),
        "late error": error.iloc[-10:].max(),
        "violation": (signals[1:, 1:] * (100, 1)).max(initial=0.0),  # in percent
        "travel": np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        / np.linalg.norm(direct[-1] - direct[0]),
    }


# %% [markdown]
# The violation is in percent, of the nominal voltage or of a branch's rating. Travel is the length
# of the units' path over the direct distance to the resting point, so 1 is a straight line.
#
# **One budget.** Each method gets `budget` clean runs in each study to find its fastest settings,
# which is how the paper tunes. Half the runs are spread over the whole range, and the rest close in
# on the best so far. The gain is searched as the loop gain $\alpha L$, with $L$ the top layer's
# largest curvature (1 for Gauss-Newton). A second parameter, if there is one, is a share $s$ of its
# range. A method with two parameters has more to search with the same runs; that is part of its
# price.

# %%
methods = {
    "plain gradient": lambda gain, s, top: Momentum(gain, beta=1.0),
    "paper": lambda gain, s, top: Momentum(gain, beta=1 - 0.5 * s),
    "heavy ball": lambda gain, s, top: HeavyBall(gain, momentum=0.8 * s),
    "Nesterov": lambda gain, s, top: Nesterov(gain, momentum=0.8 * s),
    "primal-dual": lambda gain, s, top: PrimalDual(gain, dual_gain=0.04 * 100**s * top),
    "Gauss-Newton": lambda gain, s, top: Momentum(gain, beta=1.0),
}
newton_metric = {name: mofo.tune(study)["metric"] for name, study in studies.items()}


def trial(study, method, loop_gain, s, **world):
    newton = method == "Gauss-Newton"
    top = 1.0 if newton else curvatures[study][-1]
    run = mofo.simulate(
        studies[study],
        algorithm=methods[method](loop_gain / top, s, top),
        metric=newton_metric[study] if newton else None,
        steps=steps,
        record=["delivered"],
        **world,
    )
    return {"study": study, "method": method, "loop_gain": loop_gain, "s": s} | measures(run, study)


def score(row):
    return row["fine"], row["coarse"], round(row["late error"], 3), round(row["travel"], 3)


def search(study, method):
    points = Halton(2, scramble=False).random(budget + 1)[1:]  # spread evenly over a square
    rows, centre = [], np.array([0.5, 0.5])
    for batch, width in zip(
        np.split(points, [budget // 2, 3 * budget // 4]), (1, 0.3, 0.12), strict=True
    ):
        for point in (centre + width * (batch - 0.5)).clip(0, 1):
            rows.append(trial(study, method, 4 / 16 ** point[0], point[1]) | {"point": point})
        best = min(rows, key=score)
        centre = best["point"]
    return best


tuned = pd.DataFrame([search(study, method) for study in studies for method in methods])

# %% [markdown]
# ## In a clean world
#
# Here are the steps to the fine tolerance. The last row had no budget at all.


# %% tags=["hide-input"]
def by_method(rows, values):
    """Lay out one value a row as a table of methods by studies."""
    table = rows.assign(value=values).pivot(index="method", columns="study", values="value")
    return table.loc[list(methods), list(studies)].rename_axis(index=None, columns=None)


def count(value):
    return f"{value:.0f}" if np.isfinite(value) else "never"


fine = by_method(tuned, tuned.fine)
fine.loc["mofo.tune, no search"] = [measures(run, name)["fine"] for name, run in reference.items()]
fine.map(count)

# %% [markdown]
# "Never" means not within the run. The paper's momentum roughly halves the plain gradient's steps
# in Case II, where the curvatures differ and the gradient has far to go. Heavy ball does at least
# as well there, and Nesterov lies between. Gauss-Newton beats them all by a wide margin.
#
# In Case I and `case33bw`, momentum gains nothing. All curvatures are equal, so one plain step of
# the right size already lands on the optimum of the linear model. Our Case I shows an advantage at
# the paper's $\alpha$ because that is larger than this step, and momentum then damps the ringing.
#
# In the two sunny grids the curvatures differ, but the projection does most of the work in one
# step. Momentum gains nothing in SimBench. In Oberrhein it leads with a small budget; with the full
# one, the plain gradient draws level at the very edge of its stable range.
#
# The next table has the other measures for the same runs: steps to the coarse tolerance, the worst
# violation in percent, and travel.

# %% tags=["hide-input"]
by_method(
    tuned, [f"{count(r.coarse)} / {r.violation:.1f} / {r.travel:.1f}" for r in tuned.itertuples()]
)

# %% [markdown]
# The five methods that project keep the limits from the first step, up to the error of the
# linearisation. Primal-dual must first build up its prices, so it breaks a binding limit further
# and travels more.
#
# ## The width of the stable region
#
# Keep each method's second parameter, and raise the gain until the run no longer meets the coarse
# tolerance. Bisection finds that edge to about 10 %.


# %%
def edge(row):
    low, high = row.loop_gain, 8.0
    for _ in range(5):
        middle = np.sqrt(low * high)
        settles = trial(row.study, row.method, middle, row.s)["coarse"] < np.inf
        low, high = (middle, high) if settles else (low, middle)
    return low if row.coarse < np.inf else np.nan


tuned["edge"] = [edge(row) for row in tuned.itertuples()]

# %% tags=["hide-input"]
colours = dict(zip(methods, plots.COLOURS.values(), strict=False))
fig, axes = plots.figure(1, len(studies), sharex=True, sharey=True, figsize=(7.2, 2.6))
for ax, (name, rows) in zip(axes, tuned.groupby("study", sort=False), strict=True):
    ax.barh(rows.method, rows.edge, color=list(colours.values()), height=0.65)
    ax.plot(rows.loop_gain, rows.method, "o", color="white", markeredgecolor="black", markersize=5)
    ax.set_title(name, fontsize=10)
    ax.grid(axis="y", visible=False)
axes[0].set(xticks=[0, 2, 4], ylim=(len(methods) - 0.4, -0.6))
fig.supxlabel(r"loop gain $\alpha L$ (no unit)", fontsize=10)
edges = by_method(tuned, tuned.edge)
wider = (edges.loc["paper"] > 1.1 * edges.loc["plain gradient"]).sum()
outputs.figure("stable_region", fig)
plots.show(
    fig,
    caption=f"""The paper's momentum widens the plain gradient's stable range by more than a tenth
    in {wider} of the {len(studies)} studies. Each bar ends at the largest gain that settles, and
    its dot is the tuned gain.""",
    alt="Horizontal bars of the stable range of gains, for six methods in each of five studies.",
)

# %% [markdown]
# This is the paper's method at its best. [Stability](stability.ipynb) predicts an edge at
# $\alpha L = 2$ for the plain gradient and at up to 4 with momentum; inputs on a bound move both
# further out. But look at the dots in Case II. Tuning for speed spends the extra width, and leaves
# the gradient methods close to their edge.
#
# ## Noise and a wrong model
#
# Now the same settings meet a world that they were not tuned for, once for each seed.

# %%
noise = Noise(vm_pu=2e-4, power_mva=0.01, loading_percent=0.1)
worlds = {"noise": [noise], "wrong model": [WrongSensitivity(0.3)]}
stressed = pd.DataFrame(
    trial(row.study, row.method, row.loop_gain, row.s, imperfections=imperfections, seed=seed)
    | {"world": world, "seed": seed}
    for world, imperfections in worlds.items()
    for row in tuned.itertuples()
    for seed in range(seeds)
)

# %% [markdown]
# Each cell gives the fewest and the most steps to the coarse tolerance and, in brackets, how many
# seeds never met it.


# %% tags=["hide-input"]
def spread(counts):
    met = counts[np.isfinite(counts)]
    span = (
        "–".join(count(value) for value in sorted({met.min(), met.max()})) if len(met) else "never"
    )
    return span + (f" ({len(counts) - len(met)})" if 0 < len(met) < len(counts) else "")


spreads = stressed.groupby(["world", "study", "method"], as_index=False).coarse.agg(spread)
pd.concat({world: by_method(rows, rows.coarse) for world, rows in spreads.groupby("world")})

# %% tags=["hide-input"]
fig, axes = plots.figure(2, 2, sharex=True, sharey="row", figsize=(7.2, 5.4))
for column, (world, rows) in zip(axes.T, stressed.groupby("world"), strict=True):
    column[0].set_title(world, fontsize=10)
    column[1].set_xticks(range(len(studies)), studies, rotation=25)
    for shift, (method, own) in enumerate(rows.groupby("method", sort=False)):
        place = own.study.map(list(studies).index) + 0.13 * (shift - 2.5)
        style = {"color": colours[method], "marker": "os^vDx"[shift], "s": 12, "alpha": 0.7}
        column[0].scatter(place, own.violation.clip(lower=0.01), label=method, **style)
        column[1].scatter(place, own.travel, **style)
    for ax in column:
        ax.set_yscale("log")
        ax.grid(axis="x", visible=False)
        for between in np.arange(len(studies) - 1) + 0.5:
            ax.axvline(between, color="#CCCCCC", linewidth=0.6)
axes[0, 0].set_ylabel("worst violation (%)")
axes[0, 0].set_yticks([0.01, 0.1, 1, 10], ["≤ 0.01", "0.1", "1", "10"])
axes[1, 0].set_ylabel("travel / direct distance")
axes[1, 0].set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
axes[1, 0].tick_params(axis="y", which="minor", labelleft=False)
fig.legend(
    *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
outputs.figure("spread", fig)
plots.show(
    fig,
    caption="""Each mark is one seed. The methods that project break the limits by much the same,
    with or without momentum, because the projection and not the gradient meets a limit.""",
    alt="""Four strip charts of the worst violation and the actuator travel, under noise and with a
    wrong model, for six methods in five studies.""",
)

# %% [markdown]
# The paper's law keeps its lead over the plain gradient in Case II. It does not filter out the
# noise at a binding limit, and where it is tuned to a higher gain, as in Oberrhein, the noise moves
# the units more. (In a long run, one unlucky reading can restart the count of steps, for every
# projecting method alike.)
#
# Where a projecting method never settles with a wrong model, it has come to rest with the limits
# held, at a cost just outside the tolerance. That is the model's fault, and no momentum mends it;
# [learning](imperfect_world.ipynb) does. Primal-dual's worst violation hardly depends on the seed:
# it comes from its slow start.
#
# Gauss-Newton builds its $G$ for Case II from the wrong model too, and stays the fastest there.
#
# ## Delay
#
# Let every measurement arrive one step late. Nothing is random here, so one run is enough. We try
# the tuned gain, then half of it, and then the tuned gain with the units' measured power
# arriving beside the late measurements. The table gives the steps to the coarse tolerance.

# %%
remedies = {
    "tuned gain": (1.0, Delay(1)),
    "half of it": (0.5, Delay(1)),
    "power fed back": (1.0, Delay(1, feedback=True)),
}
delayed = pd.DataFrame(
    trial(row.study, row.method, share * row.loop_gain, row.s, imperfections=[delay])
    | {"remedy": name}
    for name, (share, delay) in remedies.items()
    for row in tuned.itertuples()
)

# %% tags=["hide-input"]
pd.concat(
    {
        name: by_method(rows, rows.coarse.map(count))
        for name, rows in delayed.groupby("remedy", sort=False)
    }
)

# %% tags=["hide-input"]
fig, axes = plots.figure(2, len(remedies), sharex=True, sharey="row", figsize=(7.2, 4.6))
for column, (name, rows) in zip(axes.T, delayed.groupby("remedy", sort=False), strict=True):
    column[0].set_title(name, fontsize=10)
    column[1].set_xticks(range(len(studies)), studies, rotation=40, ha="right")
    for shift, (method, own) in enumerate(rows.groupby("method", sort=False)):
        place = np.arange(len(studies)) + 0.13 * (shift - 2.5)
        style = {"color": colours[method], "marker": "os^vDx"[shift], "s": 14}
        column[0].scatter(place, own.violation.clip(lower=0.01), label=method, **style)
        column[1].scatter(place, own.travel, **style)
axes[0, 0].set(ylabel="worst violation (%)", yscale="log")
axes[0, 0].set_yticks([0.01, 0.1, 1, 10, 100], ["≤ 0.01", "0.1", "1", "10", "100"])
axes[1, 0].set(ylabel="travel / direct distance", yscale="log")
axes[1, 0].set_yticks([1, 10, 100], ["1", "10", "100"])
fig.legend(
    *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
outputs.figure("delay", fig)
plots.show(
    fig,
    caption="""With a delay of one step, settings tuned for speed keep the units moving, and swing
    far past any binding limit. Feeding back the units' power cures the two methods that have no
    memory.""",
    alt="""Six dot charts of the worst violation and the actuator travel under delay, for three
    remedies, six methods and five studies.""",
)

# %% [markdown]
# This is what speed costs. At its fastest settings, no method settles in good time with one step of
# delay, and the paper's is no exception. Half the gain cures Case II for most, and there the
# paper's law, which starts from the highest gain, is among the first to come close. It does little
# where a grid limit binds, because the projection removes the whole of a violation whatever the
# gain, and with a late measurement it does so twice.
#
# Pairing each measurement with the powers that caused it splits the loop into two that take turns.
# The plain gradient and Gauss-Newton then settle everywhere, in up to twice the steps. A method
# with a memory mixes the two loops, and can fail; the paper's does in Oberrhein.

# %% tags=["remove-cell"]
outputs.table("tuned", tuned.drop(columns="point"), index=False)
outputs.table("stressed", stressed, index=False)
outputs.table("delayed", delayed, index=False)
outputs.summary(settling_step=None, steps_to_fine_tolerance=fine.to_dict())
for key, method in {"plain": "plain gradient", "paper": "paper", "newton": "Gauss-Newton"}.items():
    plots.glue(f"case_2_{key}", count(fine.at[method, "Case II"]))

# %% [markdown]
# ## What to remember
#
# - The paper's momentum **wins** against the plain gradient when the curvatures differ and the
#   gradient has far to go, as in Case II. It also widens the range of stable gains.
# - It **ties** when the curvatures are equal, or when the projection does the work. Heavy ball is
#   about as fast throughout.
# - It **loses** to the Gauss-Newton metric in Case II, by far, and that metric needs no search. Its
#   memory is also a liability under delay.
# - The fastest settings bear noise and a wrong model well, but not delay. In Case II they lie close
#   to the edge of the stable region.
# - These are five studies, one search and simulated imperfections. A count can move by a few steps
#   with the budget, so read small differences as ties.
#
# ## Exercises
#
# ### Exercise 1: the most that momentum can give
#
# With a ratio $\kappa$ between the largest and the smallest curvature, the best plain step leaves
# $(\kappa - 1) / (\kappa + 1)$ of the error, the paper's law $(\kappa - 1) / (\kappa + 3)$, and
# heavy ball $(\sqrt\kappa - 1) / (\sqrt\kappa + 1)$. How many times fewer steps than the plain
# gradient do the other two need as $\kappa$ grows?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# The number of steps is inversely proportional to $-\log$ of the rate, which tends to $2 / \kappa$,
# $4 / \kappa$ and $2 / \sqrt\kappa$. So the paper's law saves a factor of 2 at most, and heavy ball
# a factor of $\sqrt\kappa$. The two look alike in this chapter only because $\kappa$ is small.

# %% tags=["hide-cell"]
for kappa in (4, 10, 100, 10_000):
    plain = np.log((kappa - 1) / (kappa + 1))
    paper = np.log((kappa - 1) / (kappa + 3))
    heavy = np.log((kappa**0.5 - 1) / (kappa**0.5 + 1))
    print(f"κ = {kappa:>5}: paper {paper / plain:.2f}, heavy ball {heavy / plain:.1f}")

# %% [markdown]
# ### Exercise 2: tune for the delay
#
# Give the plain gradient, the paper's law at $\beta = 0.75$ and Gauss-Newton a ladder of gains in
# Case II, with one step of delay. Does momentum still help?

# %% [markdown] tags=["hide-cell"]
# **Solution**
#
# Hardly. Without delay, the gain is limited by a swing from step to step, which averaging two
# gradients cancels. With delay it is limited by a slower swing, which averaging makes worse.
# Gauss-Newton is still the fastest, at well under its full step.

# %% tags=["hide-cell"]
case_2, top = studies["Case II"], curvatures["Case II"][-1]
ladders = {
    "plain gradient": {"alpha": np.geomspace(0.5, 2, 10) / top, "beta": 1.0},
    "paper": {"alpha": np.geomspace(0.5, 2, 10) / top, "beta": 0.75},
    "Gauss-Newton": {"alpha": np.geomspace(0.2, 0.8, 10), "metric": newton_metric["Case II"]},
}
for method, ladder in ladders.items():
    table = mofo.sweep(case_2, **ladder, imperfections=[Delay(1)], steps=100, workers=1)
    print(f"{method}: {table.settling_step.min()} steps at best")
