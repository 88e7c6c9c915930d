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
# # An imperfect world
#
# Your controller works in simulation, and now it goes into a real feeder. There the meters are noisy,
# messages come late or never, some units ignore their set points, and the model is wrong. Which of
# these does the feedback correct by itself, and which need a remedy?
#
# The feedback copes with lost readings, and mostly with a wrong model. Noise needs a margin. Delay
# makes the loop oscillate, and one remedy for that can cause a new failure.
#
# Our feeder is `case33bw`, with 33 buses. Its loads must reduce their power to keep the voltage above
# 0.95 pu. We run the paper's law with no momentum and a [loop gain](../book/glossary.md#term-Loop-gain)
# of 1. The figures show the true voltages, and not the measured ones.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %% tags=["hide-input"]
import copy

import numpy as np
import pandas as pd

import mofo
from mofo import imperfections as imperfect
from mofo import plots
from mofo.cases import feeders


def draw_voltages(runs, ax=None, limit=0.95, event=None):
    """Draw each run's lowest voltage, and name the event of step 10."""
    ax = ax or plots.figure()[1]
    # Large open squares keep the second run visible under the third.
    squares = {"marker": "s", "markersize": 6 if len(runs) > 2 else 3, "markerfacecolor": "white"}
    looks = {"marker": "o", "markersize": 3}, squares, {"marker": "^", "markersize": 3}
    for (name, run), look in zip(runs.items(), looks, strict=False):
        ax.plot(run.history.min_vm_pu, linewidth=1.1, label=name, **look)
    if event:
        ax.set_title(f"At step 10, {event}")
    ax.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    ax.set(xlabel="step $k$", ylabel="lowest voltage (pu)")
    if not ax.figure.legends:
        ax.figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return ax


# %% [markdown]
# ## Noise, and a margin
#
# The controller steers the *measured* voltage to the limit. With noise, the true voltage is then
# sometimes below it. A [margin](../book/glossary.md#term-Margin) makes the controller aim inside the
# limits. Here the noise has a standard deviation of 0.001 pu.

# %%
feeder = feeders.case33bw()
plain = {"alpha": 0.5, "beta": 1.0}  # the curvature is 2
noise = [imperfect.Noise(vm_pu=0.001)]
runs = {
    name: mofo.simulate(feeder.replace(margin_pu=margin), **plain, imperfections=noise, steps=500)
    for name, margin in {"no margin": 0.0, "margin of 0.002 pu": 0.002}.items()
}

# %% tags=["hide-input"]
ax = draw_voltages(runs)
ax.set(xlim=(0, 80), ylim=(0.947, 0.957))
broken = [(run.history.violation_pu[10:] > 0).sum() for run in runs.values()]
cost = [run.history.cost[10:].mean() for run in runs.values()]
fig = ax.figure
outputs.figure("noise", fig)
plots.show(
    fig,
    caption=f"""The first 80 of 500 steps. From step 10 on, the voltage is below the limit in
    {broken[0]} steps with no margin, and in {broken[1]} with a
    margin of two standard deviations. The margin raises the mean cost by
    {100 * (cost[1] / cost[0] - 1):.0f} %.""",
    alt="Two noisy lines of the lowest voltage against the step, around and above the limit.",
)

# %% [markdown]
# Even with no margin, the voltage is more often above the limit than below it. Several buses are
# close to the limit, and the controller reacts to the one with the lowest reading. That reading is
# usually too low.
#
# ## Missing measurements
#
# When a reading is lost, the controller uses the value that it had predicted. That does little harm
# while the loads do not change. A bus with no meter at all is different: the controller cannot see its
# limit. In this feeder, the voltage is lowest at the two far ends, buses 17 and 32, and both need a
# meter.

# %%
cases = {
    "half of all readings lost": imperfect.LostMeasurements(0.5),
    "meters at buses 17 and 32": imperfect.MeteredBuses([17, 32]),
    "a meter at bus 17": imperfect.MeteredBuses([17]),
}
for name, missing in cases.items():
    run = mofo.simulate(feeder, **plain, imperfections=[missing], steps=60)
    print(f"{name}: the lowest voltage ends at {run.history.min_vm_pu.iloc[-1]:.3f} pu")

# %% [markdown]
# ## Delay and slow units
#
# If the measurement is one step late, the controller does not yet see the effect of its last move. So
# it corrects the same violation twice, and the loop oscillates. A lower gain
# [does not cure that](guarantees.ipynb#delay). A slow unit has a similar effect: the controller keeps
# asking for more while the unit is still moving.
#
# Both have one cause. The law starts from its newest set points $u_k$, but the measured voltages
# belong to other powers. There are two ways to make them fit together again.
#
# **[Power feedback](../book/glossary.md#term-Power-feedback).** Measure the units' powers $u_k^\mathrm{m}$ together with the
# voltages, and take the step from those:
#
# $$
# u_{k+1} = \Pi\bigl(u_k^\mathrm{m} - \alpha G^{-1} g_k\bigr).
# $$
#
# Here $\alpha$ is the gain, and $G$ the [metric](../book/glossary.md#term-Metric). The gradient $g_k$ and the
# [projection](../book/glossary.md#term-Projection) $\Pi$ use the measured powers too. Powers and
# voltages are equally late, so an old violation leads to the same set points again, and not to a
# second correction. This needs a meter at every unit.
#
# **Waiting.** After a move, hold the set points until the measurements respond. The first move shows
# how long that takes. The [default controller](tuning.ipynb#from-the-step-to-the-default-controller)
# does this.
#
# We try both against one step of delay, and against units that follow their set points with a time
# constant of three steps.


# %%
def with_remedies(kind, size):
    unmetered, metered = [kind(size, feedback=False)], [kind(size, feedback=True)]
    return {
        "no remedy": mofo.simulate(feeder, **plain, imperfections=unmetered),
        "power feedback": mofo.simulate(feeder, **plain, imperfections=metered, steps=60),
        "waiting": mofo.simulate(feeder, imperfections=unmetered, steps=60),
    }


delayed, slow = with_remedies(imperfect.Delay, 1), with_remedies(imperfect.Lag, 3.0)

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 2, sharey=True)
for ax, title, runs in zip(axes, ("late measurements", "slow units"), (delayed, slow), strict=True):
    draw_voltages(runs, ax).set(xlim=(-0.5, 25.5), title=title)
axes[1].set_ylabel("")
outputs.figure("delay", fig)
plots.show(
    fig,
    caption=f"""With no remedy the voltage oscillates. With the delay, the loop settles only at step
    {delayed["no remedy"].settling_step}, and with power feedback at step
    {delayed["power feedback"].settling_step}. Waiting does about as well, with no meters at the
    units.""",
    alt="""Two charts of the lowest voltage against the step. In each, one line oscillates, and two
    rise to the limit and stay there.""",
)

# %% [markdown]
# With the delay and no remedy, the oscillation decays only because this grid is not quite linear. With
# slow units, the remedies have a price: the voltage no longer overshoots, but it first reaches the
# limit much later.
#
# ## The price of power feedback
#
# Suppose that a generator [trips](../book/glossary.md#term-Trip), and that the controller is not told. With power feedback, it
# finds the generator at zero in every step. It asks for the scheduled power again, and expects that to
# raise the voltage. The power never comes, so the violation remains.
#
# A controller that steps from its own set points does better. It expects an effect only from the
# *changes* that it asks for, and the other units deliver their share of those. Here the wind plant of
# [Case I](congestion_management.ipynb) trips at step 10:

# %%
case_1 = mofo.cases.congestion_management(trip_step=None)
newton = {"alpha": 1.0, "metric": mofo.tune(case_1)["metric"]}
unmetered = [imperfect.SilentTrip(10, "sgen", 8, feedback=False)]
metered = [imperfect.SilentTrip(10, "sgen", 8, detect_after=None)]
runs = {
    "no power feedback": mofo.simulate(case_1, **newton, imperfections=unmetered, steps=30),
    "power feedback": mofo.simulate(case_1, **newton, imperfections=metered, steps=30),
    "default controller": mofo.simulate(case_1, imperfections=metered, steps=30),
}

# %% tags=["hide-input"]
ax = draw_voltages(runs, event="the wind plant trips, and the controller is not told")
ax.set(xlim=(7.5, 20.5))
back = {name: run.settling_step for name, run in runs.items()}
fig = ax.figure
outputs.figure("trip", fig)
plots.show(
    fig,
    caption=f"""With power feedback, the voltage stays at
    {runs["power feedback"].history.min_vm_pu.iloc[-1]:.3f} pu after the trip. With none, the loop
    settles at step {back["no power feedback"]}, and the default controller at step
    {back["default controller"]}.""",
    alt="Three lines of the lowest voltage around a trip; two return to the limit and one does not.",
)

# %% [markdown]
# The errors of the meters enter too. If one reads 1 % low, every step starts 1 % too low. Where the
# cost does not pull that unit back, these errors add up.
#
# So the default controller steps from its own set points. It uses measured powers only to find a unit
# that ignores its set point, and then lets the others do the work.
#
# ## A wrong model, and learning a better one
#
# With a wrong [sensitivity](../book/glossary.md#term-Sensitivity) $H$, a loop at rest still holds the limits,
# [if its projection is feasible](guarantees.ipynb#the-offset-from-a-wrong-sensitivity). But it divides
# the work badly among the units, so the cost is higher.
#
# The controller can improve $H$ from its own data, as in
# [Picallo et al. 2022](../book/bibliography.md#picallo2022). Each move $\Delta u$ is followed by a change
# $\Delta y \approx H \Delta u$ of the outputs. *Recursive least squares* corrects $H$ in proportion to
# the error of this prediction:
#
# $$
# H \leftarrow H + \frac{(\Delta y - H \Delta u)\, \Delta u^\top \Sigma}{\delta^2 + \Delta u^\top \Sigma\, \Delta u} .
# $$
#
# The matrix $\Sigma$ says how uncertain $H$ is along each direction of the inputs. It starts as the
# identity, and shrinks along the directions of past moves. The number $\delta$ is a resolution: a
# move that is much smaller than $\delta$ changes $H$ very little.
#
# A loop at rest makes no moves, so it learns nothing. To learn the effect of every unit, the
# controller must [probe](../book/glossary.md#term-Probing). Here it adds a known random signal to the set points, with a
# standard deviation of 1 kW.

# %%
wrong = imperfect.WrongSensitivity(0.8)
probing = imperfect.SetPointNoise(power_mva=0.001, feedback=True)
learned = mofo.LearnedSensitivity()
options = {
    "fixed": {"imperfections": [wrong]},
    "learned": {"imperfections": [wrong], "sensitivity": learned},
    "learned, with probing": {"imperfections": [wrong, probing], "sensitivity": learned},
}
best = mofo.optimum(feeder).cost
excess = {
    name: pd.DataFrame(
        100
        * (mofo.simulate(feeder, **plain, steps=100, seed=seed, **option).history.cost / best - 1)
        for seed in range(5)
    )
    for name, option in options.items()
}

# %% tags=["hide-input"]
fig, ax = plots.figure()
for (name, table), style in zip(excess.items(), ("-", "--", "-."), strict=True):
    (line,) = ax.plot(table.median()[5:], style, label=f"wrong H, {name}")
    ax.fill_between(
        table.columns[5:],
        table.min()[5:],
        table.max()[5:],
        color=line.get_color(),
        alpha=0.15,
        linewidth=0,
    )
ax.set(xlabel="step $k$", ylabel="cost above the optimum (%)")
fig.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
late = [round(table.iloc[:, -20:].mean(axis=1).median()) for table in excess.values()]
outputs.figure("learning", fig)
plots.show(
    fig,
    caption=f"""Each entry of $H$ is wrong by up to {100 * wrong.share:.0f} %. With that $H$ fixed,
    the cost ends {late[0]} % above the optimum. With learning it ends {late[1]} % above, and with
    probing too, {late[2]} %. The lines are medians, and the shaded areas cover all five seeds.""",
    alt="Three lines with shaded areas, of the excess cost against the step.",
)

# %% [markdown]
# Probing causes small violations, which is why the cost is sometimes below the optimum. And the learner
# assumes that its own moves cause every change of the outputs. So changing loads, noise and delay can
# all mislead it.
#
# ## A switched line
#
# Switching a line makes even a perfect model wrong. We close the feeder's five spare lines, raise the
# voltage limit to 0.96 pu, and open a line near the substation at step 10. The far buses are then
# supplied over a longer path, so their voltages react more strongly than $H$ predicts. If they react
# [more than twice as strongly](why_feedback.ipynb#exercise-2-how-wrong-may-the-slope-be), each
# correction overshoots by more than the violation that it corrects.

# %%
meshed = copy.deepcopy(feeder.net)
meshed.line["in_service"] = True
meshed.bus["min_vm_pu"] = 0.96
switched = feeder.replace(net=meshed, events=[mofo.Switch(10, "line", 17, closed=False)])
runs = {
    "fixed H": mofo.simulate(switched, **plain, steps=40),
    "learned H": mofo.simulate(switched, **plain, sensitivity=learned, steps=40),
    "default controller": mofo.simulate(switched, steps=40),
}

# %% tags=["hide-input"]
ax = draw_voltages(runs, limit=0.96, event="a line opens")
ax.set(xlim=(7.5, 30.5))
fig = ax.figure
outputs.figure("switched_line", fig)
plots.show(
    fig,
    caption=f"""With a fixed $H$, the run is {runs["fixed H"].status}: it stays in a period-2
    oscillation. The learner is not told of the switching, and settles at step
    {runs["learned H"].settling_step}. The default controller is told, computes $H$ again from its
    model, and settles at step {runs["default controller"].settling_step}.""",
    alt="Three lines of the lowest voltage after a line opens; one oscillates and two settle.",
)

# %% tags=["remove-cell"]
outputs.table("excess_cost_percent", pd.DataFrame({name: t.median() for name, t in excess.items()}))
outputs.summary(settling_after_trip=back, excess_cost_percent=dict(zip(excess, late, strict=True)))

# %% [markdown]
# ## What to remember
#
# - Noise needs a margin, and a limit needs a meter that sees it.
# - Delay and slow units make the loop correct one error twice. Power feedback prevents that, and so
#   does waiting.
# - Power feedback fails if a unit ignores its set point, unless the controller detects that.
# - Sensitivities can be learned, but only along the directions in which the inputs move.
#
# ## Exercises
#
# ### Exercise 1: power feedback with momentum
#
# Take one input and no limits, with one step of delay and power feedback. With the loop gain $a$, the
# error of the paper's law obeys
#
# $$
# e_{k+1} = e_{k-1} - a\,\bigl(\beta\, e_{k-1} + (1 - \beta)\, e_{k-2}\bigr).
# $$
#
# With no delay, the loop is [stable](stability.ipynb#the-stable-region) up to $a = 2$ for $\beta = 1$, and up
# to $a = 4$ for $\beta = 0.75$. Does power feedback restore both limits?
#
# Define the two limits with the delay, to two decimals, as `plain_limit` and `momentum_limit`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Only the first. With $\beta = 1$, the even steps form one loop with no delay, and the odd steps form
# another. Momentum couples the two loops, and loses most of its wider range. We search for the gain
# at which a root of $z^3 - (1 - a\beta)\, z + a (1 - \beta)$ leaves the unit circle.


# %% tags=["solution"]
def largest_stable(beta):
    gains = np.arange(0.005, 4, 0.01)
    return max(a for a in gains if abs(np.roots([1, 0, a * beta - 1, a * (1 - beta)])).max() < 1)


plain_limit, momentum_limit = largest_stable(1.0), largest_stable(0.75)
print(f"stable up to {plain_limit:.3f} and {momentum_limit:.3f}")


# %% tags=["check"]
def decays(a, beta):
    e = [1.0, 1.0, 1.0]
    for _ in range(1000):
        e.append(np.clip(e[-2] - a * (beta * e[-2] + (1 - beta) * e[-3]), -1e9, 1e9))
    return np.abs(e[-10:]).max() < 0.1


for name, limit, beta in ("plain_limit", plain_limit, 1), ("momentum_limit", momentum_limit, 0.75):
    assert decays(limit - 0.03, beta), f"The loop is not stable just below {name}."
    assert not decays(limit + 0.03, beta), f"The loop is still stable above {name}."
print("Correct: both stability limits.")

# %% [markdown]
# ### Exercise 2: everything at once
#
# Give `case33bw` four imperfections together, in this order: noise of 0.001 pu, 20 % of the readings
# lost, slow units with `Lag(2.0)` and its default of power feedback, and sensitivities that are wrong
# by up to 30 %. Use the settings `plain`. Which margin, in steps of 0.001 pu, keeps the true voltage
# within its limit from step 30 to step 100, for all the seeds 0 to 9? Is it larger than the margin for
# noise alone?
#
# Define the list of imperfections as `everything`, and the two smallest margins as `everything_margin`
# and `noise_margin`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# A margin of 0.001 pu is enough for these ten seeds. Noise alone needs 0.002 pu, so the slow units seem
# to smooth the noise. Noise has no largest value, so in a longer run any margin is sometimes too small.

# %% tags=["solution"]
everything = [
    imperfect.Noise(vm_pu=0.001),
    imperfect.LostMeasurements(0.2),
    imperfect.Lag(2.0),
    imperfect.WrongSensitivity(0.3),
]
for name, imperfections in {"everything": everything, "noise alone": noise}.items():
    for margin in (0.001, 0.002):
        careful = feeder.replace(margin_pu=margin)
        tries = [
            mofo.simulate(careful, **plain, imperfections=imperfections, steps=100, seed=seed)
            for seed in range(10)
        ]
        held = sum(run.history.violation_pu[30:].max() == 0 for run in tries)
        print(f"{name}, margin {margin} pu: held for {held} of {len(tries)} seeds")
everything_margin, noise_margin = 0.001, 0.002


# %% tags=["check"]
def always_holds(margin, imperfections):
    careful = feeder.replace(margin_pu=margin)
    tries = (
        mofo.simulate(careful, **plain, imperfections=imperfections, steps=100, seed=seed)
        for seed in range(10)
    )
    return all(run.history.violation_pu[30:].max() == 0 for run in tries)


assert len({type(each) for each in everything}) == 4, "everything must hold four imperfections."
for name, margin, imperfections in [
    ("everything_margin", everything_margin, everything),
    ("noise_margin", noise_margin, [imperfect.Noise(vm_pu=0.001)]),
]:
    assert always_holds(margin, imperfections), f"With {name}, the limit is broken for some seed."
    assert not always_holds(margin - 0.001, imperfections), f"A smaller {name} is enough."
print("Correct: each margin is the smallest that holds for all ten seeds.")
