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
# # Momentum in many set-ups
#
# For [Case II](flexibility_dispatch.ipynb), the paper reports 36 steps without momentum, and 18 with it
# and a higher gain. Our [set-up](../book/glossary.md#term-Set-up) gives the same two counts, but we
# fitted it to them, so that proves little. Would momentum also help in the grid that the authors really
# used, or in yours?
#
# We cannot know their set-up. So we do not choose one: we draw 200 at random, fit nothing, and ask
# which of the paper's conclusions still hold. **Most do. Momentum is faster in nine of ten set-ups
# that settle, and it typically saves two fifths of the steps.**
#
# The figures follow the parameters below, and the text describes the defaults.

# %% tags=["parameters"]
set_ups = 200  # of Case II; a quarter as many run with noise, and of Case I
seed = 0
beta = 0.8  # the momentum that is compared with none
trials = 5  # runs for each law in each set-up
steps = 150  # the length of each run
scheduler = None  # the address of a Dask scheduler, to run on its workers
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import math
from contextlib import ExitStack

import loky
import numpy as np
import pandas as pd

import mofo
from mofo import plots
from mofo.cases.grids import LV_GRIDS, simbench_lv
from mofo.errors import StepFailed, whole_number
from mofo.imperfections import Noise
from mofo.outputs import Outputs

outputs = Outputs(
    output_dir, set_ups=set_ups, seed=seed, beta=beta, trials=trials, steps=steps, scheduler=scheduler
)  # fmt: skip
set_ups, seed = whole_number("set_ups", set_ups, 12, 1_000_000), whole_number("seed", seed)
trials, steps = whole_number("trials", trials, 3, 50), whole_number("steps", steps, 100)

# %% [markdown]
# ## Draw all that the paper leaves open
#
# The paper gives the medium-voltage (MV) grid and the target. It does not give the units' limits, the
# two low-voltage (LV) grids, or the [metric](../book/glossary.md#term-Metric) $G$. The table has a range for each. A unit's limits are
# shares of its rating, or of its benchmark load. We draw each value evenly from its range, and the last
# three evenly on a logarithmic scale.
#
# The ranges are ours, and they include our fitted set-up. We fixed them before we ran any set-up from
# them.

# %% tags=["hide-input"]
RANGES = {  # most keys are keywords of mofo.cases.flexibility_dispatch
    "generator_start": ((0, 1), "generators' first P", "from no output to the full rating"),
    "generator_q_range": ((0.33, 1), "generators' Q limit", "power factors from 0.95 to 0.7"),
    "mv_pv_flexible": ([False, True], "small PV is flexible", "the MV grid's plants take part, or not"),
    "bus1_p_min": ((0, 0.35), "bus 1: lowest P", "its loads must be able to give the 12.8 MW"),
    "bus1_q_min": ((0, 0.5), "bus 1: lowest Q", "they must also give much of the 5.7 Mvar"),
    "feeder_load_above_mw": ((0, 0.75), "flexible loads: above (MW)", "from all loads of the feeder to none"),
    "feeder_p_min": ((0, 1), "feeder: lowest P", "a load may switch off, or not fall at all"),
    "feeder_p_max": ((1, 2), "feeder: highest P", "a load may double, or not rise at all"),
    "lv_grid_5": (list(LV_GRIDS), "LV grid at bus 5", "SimBench grids, from a hamlet to a town"),
    "lv_grid_8": (list(LV_GRIDS), "LV grid at bus 8", "the same, drawn on its own"),
    "lv_p_min": ((0, 1), "LV loads: lowest P", "as in the feeder"),
    "lv_p_max": ((1, 2), "LV loads: highest P", "as in the feeder"),
    "lv_band_pu": ((0.05, 0.1), "LV voltage limit (pu)", "from the MV grid's ±5 % to the usual ±10 %"),
    "q_weight": ((0.25, 4), "G on Q", "G is 1 on P, and either may be preferred"),
    "request_weight": ((0.1, 10), "G on requests", "the LV grids are used first, or last"),
    "lv_curvature": ((1, 30), "LV curvature", "sets their G: from slow to as fast as the MV grid"),
}  # fmt: skip
UNITS = {code: len(simbench_lv(code).load) + len(simbench_lv(code).sgen) for code in LV_GRIDS}


def draw(ranges, number):
    """Return one set-up's values. They depend on the seed and its number alone."""
    shares, values = np.random.default_rng([seed, number]).random(len(ranges)), {}
    for share, (name, (span, *_)) in zip(shares, ranges.items(), strict=True):
        if isinstance(span, list):
            values[name] = span[int(share * len(span))]
        elif name.endswith(("weight", "curvature")):  # evenly on a logarithmic scale
            values[name] = span[0] * (span[1] / span[0]) ** share
        else:
            values[name] = span[0] + (span[1] - span[0]) * share
    return values


def case_two(number):
    values = draw(RANGES, number)
    grids = [values.pop("lv_grid_5"), values.pop("lv_grid_8")]
    weights = {"q": values.pop("q_weight"), "request": values.pop("request_weight")}
    # Each unit adds about 2 / G to the curvature of its controller.
    lv_metric = 2 * max(UNITS[code] for code in grids) / values.pop("lv_curvature")
    return mofo.cases.flexibility_dispatch(
        **values, lv_grids=grids, mv_metric=weights, lv_metric=lv_metric
    )


def described(ranges):
    rows = {
        label: (f"one of {len(span)}" if isinstance(span, list) else f"{span[0]} to {span[1]}", why)
        for span, label, why in ranges.values()
    }
    return pd.DataFrame(rows, ["range", "reason"]).T


described(RANGES)

# %% [markdown]
# In each set-up, we compare the *plain* law, $\beta = 1$, with momentum, $\beta = 0.8$. Each law gets five
# trials to find its own best [gain](../book/glossary.md#term-Gain) $\alpha$. `mofo.best_gain` chooses
# them between $1.5 / L$ and $16 / L$. Here $L$ is the set-up's largest
# [curvature](../book/glossary.md#term-Curvature), and one linear loop is stable below $2 / L$.
#
# A trial lasts 150 steps, since a loop can reach its target and turn unstable later, when units leave
# their bounds. Its [settling band](../book/glossary.md#term-Settling-band) is 0.1 % of the first
# distance to the target, or about 14 kVA. Here are the trials of one set-up.

# %%
example = case_two(1).replace(band=0.014)
L = mofo.stability.curvatures(example)[-1]
for weight in 1, beta:
    best = mofo.best_gain(example, 1.5 / L, min(16 / L, 1), beta=weight, trials=trials, steps=steps)
    print(f"β = {weight}: at best {best.steps} steps")
    for gain, run in best.runs.items():
        print(f"  α = {gain:.3f}: {run.settling_step or run.status}")

# %% [markdown]
# `mofo.sweep` now repeats that for every set-up, on all cores. To save time, it ends a trial
# that approaches the target far too slowly to settle.

# %% tags=["hide-input"]
BAND, OTHER_BANDS, NOISY_BAND = 0.1, (0.01, 0.03, 0.3, 1, 2), 1  # in percent of the first distance
LAWS = {"plain": 1.0, "momentum": beta}


class Judge:
    """Counts a run's steps to settle. As an observer, it ends a run that is far too slow."""

    def __init__(self, band_mva, tolerance=1e-4):
        self.band, self.tolerance, self.distances = band_mva, tolerance, []

    def __call__(self, step):
        seen = self.distances = self.distances if step.k else []
        seen.append(math.dist(step.reading.y[:2], (10, 3)))
        if step.k > 15 and seen[-1] > self.band:
            lately, before = min(seen[-15:]), min(seen[:-15])
            chances = 2 * (steps - step.k) / 15 + 1  # twice the steps that are left, to be safe
            if lately > before or lately * (lately / before) ** chances > self.band:
                raise StepFailed("at this rate, the run does not reach its target")

    def count(self, run):
        return None if run.status == "failed" else run.settling(self.band, tolerance=self.tolerance)


def search(study, weight, judge, **world):
    L = max(mofo.stability.curvatures(study, layer)[-1] for layer in ("MV", "LV 5", "LV 8"))
    options = {"beta": weight, "steps": steps, "record": [], "observers": [judge], **world}
    return mofo.best_gain(
        study, 1.5 / L, min(16 / L, 1), trials=trials, settling=judge.count, **options
    )


def examine(start, study):
    """Return the row of one set-up. `start` is a run of no steps, which gives the first distance."""
    percent = start.history.distance_mva[0] / 100
    judge, row = Judge(BAND * percent), {}

    def count(gain, weight):
        options = {"steps": steps, "record": [], "observers": [judge]}
        return judge.count(mofo.simulate(study, alpha=gain, beta=weight, **options))

    for law, weight in LAWS.items():
        best = search(study, weight, judge)
        settled = {gain: run for gain, run in best.runs.items() if judge.count(run) is not None}
        row |= {f"{law} gain": best.gain, f"{law} {BAND}": best.steps}
        for band in OTHER_BANDS:
            counts = (run.settling(band * percent) for run in settled.values())
            row[f"{law} {band}"] = min((each for each in counts if each is not None), default=None)
        if law == "plain" and settled:
            edge = min((gain for gain in best.runs if gain > max(settled)), default=None)
            row |= {"unstable gain": edge, "steps at 0.9": edge and count(edge, 0.9)}
            row |= {f"steps at {lower}": count(best.gain, lower) for lower in (0.7, 0.4)}
    return row


def examine_with_noise_too(start, study):
    judge = Judge(NOISY_BAND * start.history.distance_mva[0] / 100, tolerance=0.005)
    world = {"imperfections": [Noise(power_mva=0.01)], "seed": seed}
    noisy = {f"{law} noise": search(study, b, judge, **world).steps for law, b in LAWS.items()}
    return examine(start, study) | noisy


def over(case, ranges, numbers, measure, **settings):
    """Sweep some set-ups, and return a row of drawn values and results for each."""
    with ExitStack() as stack:
        if scheduler:
            from dask.distributed import Client

            settings["executor"] = stack.enter_context(Client(scheduler)).get_executor()
        rows = mofo.sweep(case, number=numbers, measure=measure, **settings).set_index("number")
    for number, reason in rows.reason[rows.status == "failed"].items():
        print(f"Set-up {number} failed: {reason}")
    drawn = pd.DataFrame([draw(ranges, number) for number in numbers], rows.index)
    return drawn.join(rows.loc[:, "worst_violation_percent":].iloc[:, 1:].astype(float))


few, start_only = set_ups // 4, {"alpha": 0.01, "steps": 0, "workers": loky.cpu_count()}
table = pd.concat([
    over(case_two, RANGES, range(few), examine_with_noise_too, **start_only),
    over(case_two, RANGES, range(few, set_ups), examine, **start_only),
])  # fmt: skip

# %% [markdown]
# ## Momentum saves two fifths of the steps


# %% tags=["hide-input", "headline"]
def saved(test):
    """The percentage of the steps that momentum saves, where both laws settle."""
    return (100 * (1 - table[f"momentum {test}"] / table[f"plain {test}"])).dropna()


def title(ax, text):
    ax.set_title(text, loc="left", fontsize=10, fontweight="bold")


BLUE, RED, GREY = (plots.COLOURS[name] for name in ("blue", "vermillion", "grey"))
saving = saved(BAND)
median, faster = saving.median(), (saving > 0).sum()
gain_ratio = (table["momentum gain"] / table["plain gain"]).median()
fig, ax = plots.figure(figsize=(7.2, 3.4))
bins = np.arange(-35, 76, 5)
groups = [saving[saving > 0].clip(upper=74), saving[saving <= 0].clip(-34, -1)]
top = ax.hist(groups, bins, stacked=True, color=[BLUE, RED], edgecolor="white")[0].max()
ax.vlines([median, 50], 0, [1.25 * top, 1.1 * top], "black", ["solid", "dashed"], linewidth=1.2)
ax.text(median - 1.5, 1.24 * top, f"median: {median:.0f} %", ha="right", va="top", weight="bold")
ax.text(51.5, 1.09 * top, "paper:\n50 %", va="top")
ax.text(-34, 0.12 * top, f"not faster:\n{len(saving) - faster} set-ups", color=RED)
ax.text(27, 0.5 * top, f"faster:\n{faster} set-ups", color=BLUE, ha="right")
ax.set(xlabel="steps saved by momentum (%)", ylabel="set-ups", xlim=(-36, 76), ylim=(0, 1.27 * top))
ax.set_xticks([-32.5, 0, 20, 40, 60], ["≤ −30", "0", "20", "40", "60"])
ax.grid(axis="x", visible=False)
title(ax, f"Faster in {faster / len(saving) * 100:.0f} % of the set-ups")
outputs.figure("saving", fig)
plots.show(
    fig,
    caption=rf"""Each law runs at its own best gain. Of {set_ups} random set-ups of Case II,
    {len(saving)} settle with both laws. In half of these, $\beta = {beta:g}$ saves between
    {saving.quantile(0.25):.0f} and {saving.quantile(0.75):.0f} % of the steps. Its best gain is
    typically {gain_ratio:.1f} times that of $\beta = 1$.""",
    alt="A histogram of the share of the steps that momentum saves, with lines at its median and at the paper's 50 percent.",
)

# %% [markdown]
# Why two fifths? Below its stability limit, a loop needs steps in proportion to $1 / \alpha$, so the best
# gain lies just below that limit. For $\beta \ge 3/4$, momentum
# [raises the limit](stability.ipynb#the-stable-region) by the factor $1 / (2\beta - 1)$. So it should
# save the share
#
# $$
# 1 - (2\beta - 1) = 2\,(1 - \beta),
# $$
#
# which is 40 % for $\beta = 0.8$. That theory is for one linear loop with no limits, so it is only a
# guide. Here the best gain typically rises by nearly a half, which saves about a third. Momentum also saves a few
# steps at any one gain, and that is the rest. Where it is not faster, it has usually failed to raise the
# best gain at all.
#
# The paper's 50 % is better than typical: fewer than one set-up in ten reaches it. One in eight is left out,
# because a law does not settle. Most of those are short of reactive power, while the paper's grid
# does reach its target.
#
# ## The settling band and noise hardly matter
#
# The paper does not say when a run has settled. So we judge the same runs again, by bands from 0.01 to
# 2 %. For a quarter of the set-ups, we also search again with noise of 10 kW and 10 kvar on every
# power meter. That standard deviation is 0.1 % of the flow at the target. The band is then 1 %, and the
# limits must hold to 0.5 %.

# %% tags=["hide-input"]
tests = {f"{band:g}": saved(band) for band in sorted([BAND, *OTHER_BANDS])}
tests[f"{NOISY_BAND}, with\nnoise"] = noisy = saved("noise")
spread = pd.DataFrame({name: each.quantile([0.05, 0.25, 0.5, 0.75, 0.95]) for name, each in tests.items()})  # fmt: skip
places, colours = [0, 1, 2, 3, 4, 5, 6.3], [BLUE] * 6 + [plots.COLOURS["green"]]
fig, ax = plots.figure(figsize=(7.2, 3.4))
ax.vlines(places, spread.loc[0.05], spread.loc[0.95], colours, linewidth=1.2)
low, middle, high = (spread.loc[share] for share in (0.25, 0.5, 0.75))
ax.bar(places, high - low, 0.6, low, color=colours, alpha=0.35)
for place, value in zip(places, middle, strict=True):
    ax.plot([place - 0.3, place + 0.3], [value, value], color="black")
    ax.text(place, spread.max().max() + 3, f"{value:.0f}", ha="center", weight="bold")
ax.axhline(0, color=GREY, linewidth=1)
ax.set_xticks(places, tests)
ax.set(xlabel="settling band (% of the first distance)", ylabel="steps saved by momentum (%)")
ax.set_ylim(top=spread.max().max() + 13)
ax.grid(axis="x", visible=False)
title(ax, f"The median stays at {middle.min():.0f} to {middle.max():.0f} %")
outputs.figure("bands", fig)
plots.show(
    fig,
    caption=f"""The black lines and the numbers are medians. A box holds half of the set-ups, and its
    thin line nine tenths. With noise, momentum is faster in {(noisy > 0).sum()} of {len(noisy)}
    set-ups.""",
    alt="Box plots of the share of the steps saved, for six settling bands and for runs with noise.",
)

# %% [markdown]
# A very narrow or a very wide band spreads the results more. But the median stays where it is.
#
# ## The paper's claims hold in most set-ups
#
# The paper makes four claims on the gain and the momentum. We test each with the paper's own values
# of $\beta$, which are 0.9, 0.7 and 0.4. The *fixed gain* is the plain law's best one. The *unstable
# gain* is the next higher one that was tried, usually 8 % higher, at which the plain law no longer
# settles. We count the set-ups in which the plain law settles at some gain.


# %% tags=["hide-input", "claims"]
def shares_chart(claims, heading):
    """Draw, for each claim, the share of its set-ups in which it holds."""
    fig, ax = plots.figure(figsize=(7.2, 1.0 + 0.55 * len(claims)))
    for place, (claim, holds) in enumerate(claims.items()):
        ax.barh(place, 100, 0.42, color="#E6E6E6")
        ax.barh(place, 100 * holds.mean(), 0.42, color=BLUE)
        ax.text(0, place - 0.27, claim, fontsize=9.5)
        count = f"{100 * holds.mean():.0f} % of {len(holds)}"
        ax.text(1.5, place + 0.02, count, va="center", color="white", weight="bold", fontsize=9.5)
    ax.set(xlim=(0, 100), ylim=(len(claims) - 0.6, -0.7), yticks=[])
    ax.set_xlabel("set-ups in which it holds (%)")
    ax.spines["left"].set_visible(False)
    ax.grid(visible=False)
    title(ax, heading)
    return fig


settles = table.dropna(subset=f"plain {BAND}")
turns_unstable = settles["unstable gain"].notna()
steps_gained = settles[f"plain {BAND}"] - settles["steps at 0.7"]
claims = {
    "At the fixed gain, β = 0.7 is faster": steps_gained > 0,
    "As the gain rises, β = 1 turns unstable": turns_unstable,
    "At that gain, β = 0.9 restores stability": settles["steps at 0.9"][turns_unstable].notna(),
    "At the fixed gain, β = 0.4 oscillates": settles["steps at 0.4"].isna(),
}
least = min(holds.mean() for holds in claims.values())
fig = shares_chart(claims, f"Each claim holds in {100 * least:.0f} % or more")
outputs.figure("claims", fig)
plots.show(
    fig,
    caption=rf"""The paper's claims on Case II. The first is true but small: at the fixed gain,
    $\beta = 0.7$ saves a median of {steps_gained.median():.0f} of
    {settles[f"plain {BAND}"].median():.0f} steps. A run counts as oscillating if it no longer
    settles.""",
    alt="Four horizontal bars: the share of the set-ups in which each claim holds.",
)

# %% [markdown]
# ## The reported numbers are ordinary
#
# The paper's best counts are 36 steps without momentum and 18 with it, and its plain law is unstable
# from $\alpha = 0.063$.

# %% tags=["hide-input"]
PAPERS = {
    f"plain {BAND}": (36, "fewest steps, β = 1", [10, 30, 100]),
    f"momentum {BAND}": (18, "fewest steps, with momentum", [10, 30, 100]),
    "unstable gain": (0.063, "unstable gain α, β = 1", [0.03, 0.1, 0.3]),
}
fig, axes = plots.figure(1, 3, figsize=(7.2, 2.8), sharey=True)
below = {}
for ax, (column, (papers, label, ticks)) in zip(axes, PAPERS.items(), strict=True):
    values, bins = table[column].dropna(), np.geomspace(ticks[0] / 2, 1.5 * ticks[-1], 16)
    below[column] = 100 * (values < papers).mean()
    ax.hist(values.clip(bins[0], bins[-1]), bins, color=BLUE, alpha=0.55, edgecolor="white")
    ax.axvline(papers, color="black", linestyle="dashed", linewidth=1.2)
    ax.set(xscale="log", xlabel=label)
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.grid(axis="x", visible=False)
    title(ax, f"Paper: {papers} (dashed)\nOur median: {values.median():.2g}")
axes[0].set_ylabel("set-ups")
outputs.figure("papers_numbers", fig)
plots.show(
    fig,
    caption="In the order of the panels, {:.0f}, {:.0f} and {:.0f} % of our set-ups lie below the paper's number.".format(
        *below.values()
    ),
    alt="Three histograms, each with a dashed line at the paper's value.",
)

# %% [markdown]
# All three lie in the middle half of their distributions. That our median is so near 36 is luck: the
# counts depend on the settling band. The unstable gain depends on our choice of $G = 1$ for the units' P.
#
# ## Which open value matters most
#
# The *rank correlation* of two values is 1 if one always rises with the other, and near 0 if there is
# no such trend. We compute it between each drawn value and two results. An LV grid counts by its number
# of units.

# %% tags=["hide-input"]
drawn = table.loc[saving.index, list(RANGES)].map(lambda value: UNITS.get(value, value)).astype(float)  # fmt: skip
results = {"steps": table.loc[saving.index, f"plain {BAND}"], "saving": saving}
trends = pd.DataFrame({name: drawn.rank().corrwith(each.rank()) for name, each in results.items()})
trends = trends.abs().rename(lambda name: RANGES[name][1]).sort_values("steps")
chance = 3 / np.sqrt(len(saving))  # three standard deviations
fig, axes = plots.figure(1, 2, figsize=(7.2, 4.0), sharex=True, sharey=True)
for ax, name in zip(axes, trends, strict=True):
    clear = trends[name] > chance
    ax.barh(trends.index, trends[name], 0.7, color=np.where(clear, BLUE, "#BBBBBB"))
    ax.axvline(chance, color=GREY, linestyle="dotted")
    ax.text(chance, 0, " ← chance", color=GREY, va="center", fontsize=9)
    ax.set(xlabel="rank correlation, without sign", ylim=(-0.7, len(trends) - 0.3))
    ax.grid(visible=False)
    subjects = ["No value clearly\nchanges", "One value clearly\nchanges", "Several values\nchange"]
    title(ax, f"{subjects[min(clear.sum(), 2)]} the {name}")
outputs.figure("what_matters", fig)
by_pv = pd.DataFrame(results).groupby(table.mv_pv_flexible).median().reindex([False, True])
plots.show(
    fig,
    caption=f"""Chance alone seldom gives a bar beyond the dotted line. Flexible PV plants change the
    plain law's median from {by_pv.steps.iloc[0]:.0f} to {by_pv.steps.iloc[1]:.0f} steps, and the
    saving from {by_pv.saving.iloc[0]:.0f} to {by_pv.saving.iloc[1]:.0f} %.""",
    alt="Two bar charts of the rank correlation of each drawn value: with the steps, and with the saving.",
)

# %% [markdown]
# The value that matters most is whether the eight small [PV](../book/glossary.md#term-PV) plants of the MV
# grid are flexible. They make the loop *slower*. Each adds as much curvature as a large load, which lowers the stable gain. But with
# 10 to 40 kW, each soon reaches a bound and does little of the work. [Tuning](tuning.ipynb) shows
# how to choose a better metric.
#
# No drawn value has a clear effect on the saving. So we need not know any one of them to test the
# paper's conclusion.
#
# ## Case I depends more on its set-up
#
# For [Case I](congestion_management.ipynb) we draw 50 set-ups, and keep the paper's $\alpha = 0.8$ and
# $\beta = 0.9$. The weights $A$ and $B$ of the cost, and $G$, follow from the last three values. A
# voltage limit counts as held to 0.0005 pu.

# %% tags=["hide-input"]
RANGES_I = {
    "slack_vm_pu": ((0.99, 1.03), "slack voltage (pu)", "up to the benchmark's 1.03 pu"),
    "generator_q_start": ((-0.33, 0.33), "generators' first Q", "a power factor of 0.95 either way"),
    "generator_q_range": ((0.33, 1), "generators' Q limit", "power factors from 0.95 to 0.7"),
    "load_p_range": ((0.1, 0.5), "loads' range of P", "a tenth to a half of a load, either way"),
    "load_q_start": ((0, 1), "loads' first Q", "from fully compensated to the benchmark's Q"),
    "load_q_range": ((0.25, 2), "loads' range of Q", "from a small capacitor to an inverter"),
    "p_weight": ((1, 100), "A / B", "P costs at least as much as Q"),
    "p_curvature": ((0.5, 3), "curvature on P", "at α = 0.8, from slow to unstable with β = 1"),
    "q_curvature": ((0.5, 3), "curvature on Q", "the same"),
}  # fmt: skip
TRIP, HELD_PU = 60, 0.0005  # the trip is late, so that slow set-ups can settle before it


def case_one(number):
    values = draw(RANGES_I, number)
    B = values.pop("q_curvature") / 2
    A = values.pop("p_weight") * B
    G = 2 * A / values.pop("p_curvature")
    return mofo.cases.congestion_management(
        **values, p_weight=A, q_weight=B, p_metric=G, trip_step=TRIP
    )


def examine_case_one(run, study):
    plain = mofo.simulate(study, alpha=0.8, beta=1, steps=TRIP, record=[])
    units = run.inputs[~run.inputs.index.str.startswith("sgen.8.")]  # all but the wind plant
    moved = (units.final - run.delivered.loc[TRIP - 1, units.index]).abs().groupby(units.quantity)
    return {
        **{f"violation {k}": run.history.violation_pu[k] for k in (0, 1, TRIP, TRIP + 1)},
        **{f"moved {quantity}": total for quantity, total in moved.sum().items()},
        "plain": plain.settling(stop=TRIP, tolerance=HELD_PU),
        "momentum": run.settling(stop=TRIP, tolerance=HELD_PU),
    }


papers_setting = {"alpha": 0.8, "beta": 0.9, "steps": TRIP + 20}
table_one = over(case_one, RANGES_I, range(few), examine_case_one, **papers_setting)
described(RANGES_I)

# %% tags=["hide-input"]
at_start, at_trip = (table_one[table_one[f"violation {k}"] > HELD_PU] for k in (0, TRIP))
sooner = table_one.momentum < table_one.plain.fillna(np.inf)
overshoots = 0.8 * table_one.q_curvature > 1.5
claims_one = {
    "One step ends the first violation": at_start["violation 1"] <= HELD_PU,
    "One step ends that of the trip": at_trip[f"violation {TRIP + 1}"] <= HELD_PU,
    "After the trip, Q moves more than P": at_trip["moved q_mvar"] > at_trip["moved p_mw"],
    "β = 0.9 settles sooner than β = 1": sooner,
}
removed = 100 * (1 - at_trip[f"violation {TRIP + 1}"] / at_trip[f"violation {TRIP}"]).median()
held = [100 * holds.mean() for holds in claims_one.values()]
fig = shares_chart(claims_one, f"Case I: each holds in only {min(held):.0f} to {max(held):.0f} %")
outputs.figure("claims_case_one", fig)
plots.show(
    fig,
    caption=rf"""The first three bars count only set-ups with a violation. One step removes a median of
    {removed:.0f} % of the trip's violation. Where the gain overshoots, with $\alpha L > 1.5$ for Q,
    momentum settles sooner in {sooner[overshoots].sum()} of {overshoots.sum()} set-ups.""",
    alt="Four horizontal bars: the share of the set-ups of Case I in which each claim holds.",
)

# %% [markdown]
# "In one step" is nearly true. A step rests on a linear model, whose error leaves a little of a large
# violation. In a few set-ups, the units cannot end the violation at all. P moves more than Q mostly
# where Q has reached its bounds. And at a fixed gain, momentum helps reliably only if that gain is too high for the plain law.
#
# ## Draw more set-ups
#
# A run with [papermill](../book/papermill.md) writes a row for each set-up to `set_ups.csv`. Add
# `-p scheduler` with an address to send it to a [Dask cluster](../book/sweeps.md).
#
# ```sh
# papermill notebooks/many_set_ups.ipynb out.ipynb \
#     -p set_ups 2000 -p seed 1 -p output_dir results
# ```

# %% tags=["remove-cell"]
percent = {claim: 100 * holds.mean() for claim, holds in (claims | claims_one).items()}
names = [
    "lower_beta_faster", "turns_unstable", "restores_stability", "too_much_oscillates",
    "case_one_first_violation", "case_one_trip_violation", "case_one_q_moves_more", "case_one_sooner",
]  # fmt: skip
findings = {
    "set_ups": set_ups,
    "set_ups_settled": len(saving),
    "median_saved_percent": median,
    "median_saved_with_noise_percent": noisy.median(),
    "momentum_faster_percent": 100 * faster / len(saving),
    "median_plain_steps": table[f"plain {BAND}"].median(),
    "median_momentum_steps": table[f"momentum {BAND}"].median(),
    **{f"{name}_percent": share for name, share in zip(names, percent.values(), strict=True)},
}
for name, value in findings.items():
    plots.glue(name, f"{value:.0f}")
plots.glue("median_unstable_gain", f"{table['unstable gain'].median():.2g}")
outputs.table("set_ups", table.assign(saved_percent=saving))
outputs.table("set_ups_case_one", table_one)
outputs.summary(**findings, median_unstable_gain=table["unstable gain"].median())

# %% [markdown]
# ## What to remember
#
# - If a paper leaves its set-up open, draw many, and fix the ranges before you look at the results.
# - In Case II, momentum typically saves two fifths of the steps, whatever the settling band, and with
#   noise too. It does so by allowing a higher gain.
# - The saving differs between set-ups, but no single open value predicts it.
# - The claims on Case I hold in about two of three set-ups.
#
# ## Exercises
#
# ### Exercise 1: how sure is the median?
#
# Another seed gives another median. The *bootstrap* estimates by how much, with no new runs: draw as
# many values as you have from your own sample, with replacement, and take their median. Repeat that a
# thousand times.
#
# Define `median_interval(values)`, which returns the two ends of the range that holds 95 % of these
# medians. Is the paper's 50 % in that range for `saving`?

# %% [markdown] tags=["solution"]
# **Solution**
#
# No. The median is known to within a few points. More set-ups would narrow that further, but they cannot
# show whether our ranges are right.


# %% tags=["solution"]
def median_interval(values):
    samples = np.random.default_rng(0).choice(values, (1000, len(values)))
    return np.percentile(np.median(samples, axis=1), [2.5, 97.5])


print("from {:.0f} to {:.0f} %".format(*median_interval(saving)))

# %% tags=["check"]
sample = np.random.default_rng(1).normal(40, 10, 2500)
ends = median_interval(sample)
assert ends is not None, "median_interval must return its result."
lower_end, upper_end = ends
assert lower_end < np.median(sample) < upper_end, "The range must hold the sample's own median."
assert upper_end - lower_end < 1.5, "Too wide: take the range of the medians, not of the values."
assert upper_end - lower_end > 0.6, "Too narrow: it must hold 95 % of the medians."
print("Correct.")

# %% [markdown]
# ### Exercise 2: is more momentum better?
#
# The saving $2\,(1 - \beta)$ grows as $\beta$ falls. Does that go on? Test it on the fitted set-up,
# `mofo.cases.flexibility_dispatch()`. Call `mofo.best_gain` with gains from 0.02 to 0.3 and `steps=150`,
# for $\beta = 1$, 0.9, 0.8, 0.7 and 0.6.
#
# Define `fastest_beta`, a value of $\beta$ that needs the fewest steps.

# %% [markdown] tags=["solution"]
# **Solution**
#
# No. The values 0.8 and 0.7 are the fastest, and 0.6 is slower again. The old gradient acts as a delay,
# and the LV grids add a delay of their own. So the best gain falls as $\beta$ goes below 0.9.

# %% tags=["solution"]
fitted = mofo.cases.flexibility_dispatch()
fewest = {}
for weight in 1, 0.9, 0.8, 0.7, 0.6:
    best = mofo.best_gain(fitted, 0.02, 0.3, beta=weight, steps=150)
    fewest[weight] = best.steps
    print(f"β = {weight}: {best.steps} steps at α = {best.gain:.3f}")
fastest_beta = min(fewest, key=fewest.get)

# %% tags=["check"]
assert fastest_beta in (1, 0.9, 0.8, 0.7, 0.6), "Choose one of the five values of β."
tested = mofo.cases.flexibility_dispatch()
less, yours, more = (
    mofo.best_gain(tested, 0.02, 0.3, beta=min(fastest_beta + change, 1), steps=150).steps
    for change in (0.1, 0, -0.1)
)
assert yours <= min(less, more), "A value of β next to yours needs fewer steps."
print("Correct.")
