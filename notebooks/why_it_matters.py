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
# # Why it matters
#
# A solar plant of 2 MW wants to connect at the end of a long line. On a sunny day with no load, it would
# lift the voltage above its [limit](../book/glossary.md#term-Limit). The grid's operator can build a stronger line, which takes years.
# Or it can cap the plant at a power that is safe on the worst day, and waste energy on all other days.
# This book is about a third way: measure the grid, and adjust the plant as the day goes on.
#
# ## Flexibility
#
# Solar plants, batteries and some loads can change their power when they are asked to. That ability
# is [flexibility](../book/glossary.md#term-Flexibility), and we call each such device a [unit](../book/glossary.md#term-Unit).
#
# Let the plant deliver the power $p$, and let a neighbour on the same line draw $d$, both in MW. The
# voltage $v$ is given [per unit](../book/glossary.md#term-Per-unit-pu) (pu), as a share of its nominal value. On our line it is about
#
# $$
# v = 1 + 0.04\,(p - d),
# $$
#
# and it must stay below 1.05 pu. Nobody measures $d$, so a fixed cap must assume that it is zero.
# That allows 1.25 MW. But the voltage can be measured, and it shows how much room is left. So once a
# minute, we add $(1.05 - v) / 0.04$ to the plant's power, as far as the sun allows. We compare the
# cap and this feedback on an invented day.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir)
colour = plots.COLOURS

# %%
import numpy as np

hours = np.arange(6 * 60, 18 * 60 + 1) / 60
sun = 2 * np.sin(np.pi * (hours - 6) / 12)  # what the plant could deliver
load = np.interp(hours, [6, 9, 11, 12, 13, 14, 18], [0.2, 0.3, 0.6, 0.2, 0.2, 0.55, 0.3])

capped = np.minimum(sun, 1.25)

p, v, controlled = 0.0, 1.0, []
for available, d in zip(sun, load, strict=True):
    p = min(p + (1.05 - v) / 0.04, available)  # the controller knows v, but not d
    v = 1 + 0.04 * (p - d)  # the grid answers
    controlled.append(p)

# %% tags=["hide-input"]
lost = {"cap": 1 - capped.sum() / sun.sum(), "feedback": 1 - sum(controlled) / sun.sum()}
highest = 1 + 0.04 * (controlled - load).max()

fig, ax = plots.figure()
ax.fill_between(hours, capped, controlled, color=colour["blue"], alpha=0.15, linewidth=0)
ax.plot(hours, sun, ":", color="black", linewidth=1.2)
ax.plot(hours, controlled, color=colour["blue"])
ax.plot(hours, capped, "--", color=colour["vermillion"])
ax.text(12, 2.05, "what the sun offers", ha="center")
ax.text(12, 1.3, "with feedback", ha="center", color=colour["blue"])
ax.text(12.5, 1.55, "low\nload", ha="center", color=colour["grey"])
ax.text(12, 1.19, "with a fixed cap", ha="center", va="top", color=colour["vermillion"])
ax.set(xlabel="time of day (h)", ylabel="solar power (MW)", xlim=(6, 18), ylim=(0, 2.25))
ax.grid(False)
outputs.figure("day", fig)
plots.show(
    fig,
    caption=f"""Feedback uses the room that the neighbour's load makes, and gains the shaded energy. The cap
    wastes {100 * lost["cap"]:.0f} % of the day's energy, and feedback {100 * lost["feedback"]:.0f} %.
    Since feedback acts a minute late, the voltage reaches {highest:.4f} pu.""",
    alt="""Solar power over a day. The available power is an arch with its top at 2 MW. The cap cuts it
    flat at 1.25 MW. The power with feedback lies between the two, with a dip at noon.""",
)

# %% tags=["remove-cell"]
outputs.summary(share_of_energy_lost=lost, highest_voltage_pu=highest)

# %% [markdown]
# With hundreds of units and limits, we also need to decide *which* unit should move. So we give each
# choice a cost, and let the controller take small steps towards the cheapest one. It measures again after
# each step. That is [Online Feedback Optimization](../book/glossary.md#term-Online-Feedback-Optimization-OFO) (OFO).
#
# ## Operators who must share it
#
# Most small units are connected to *distribution* grids, which serve towns and villages. Their operators
# need flexibility to keep their own limits. That task is [congestion management](../book/glossary.md#term-Congestion-management).
#
# The operator of the *transmission* grid above wants the same flexibility, for example to relieve a line
# after a fault. But it does not know the cables below, and could overload them if it set the units
# itself. So it asks only for a certain flow at the transformer between the grids. The operator below
# decides which units deliver it. That task is [flexibility dispatch](../book/glossary.md#term-Flexibility-dispatch).
#
# ## Three ways to choose the powers
#
# | Method | What it does | What it needs | Its weakness |
# |---|---|---|---|
# | [Optimal power flow](../book/glossary.md#term-Optimal-power-flow-OPF) | Solves the whole problem on a model, and sends the answer | A model of the grid, and every load | An error in either can break a limit |
# | [Model predictive control](../book/glossary.md#term-Model-predictive-control) | Plans some time ahead, applies the plan's start, measures, and plans again | A model over time, and forecasts | Needs the most data and computing |
# | OFO | Takes one step towards the optimum, and measures again | Measurements, and rough slopes such as our 0.04 | Needs many steps, and does not plan ahead |
#
# OFO has been tried on real equipment. [Ortmann et al. 2024](../book/bibliography.md#ortmann2024) dispatch flexibility with it in a
# laboratory's distribution grid, with disturbances and beside other controllers.
# [Ortmann, Rubin et al. 2023](../book/bibliography.md#ortmann2023deployment) install it in a real distribution grid, to run day and night on
# standard hardware. OFO has also been proposed for the urgent actions after a fault
# ([Ortmann, Hotz et al. 2023](../book/bibliography.md#ortmann2023)).
#
# ## The paper behind this book
#
# After a fault, every step counts. Larger steps arrive sooner, but too large ones make the loop
# oscillate. [Klein-Helmkamp et al. 2025](../book/bibliography.md#kleinhelmkamp2025momentum), which we call
# *the paper*, add [momentum](../book/glossary.md#term-Momentum): each step mixes the newest direction with the one before.
#
# For its theory, the paper points to [Hauswirth et al. 2021](../book/bibliography.md#hauswirth2021). They bound how fast an optimisation
# algorithm may run, compared with the system that it controls, for the loop to stay stable. One of
# their bounds is for momentum methods. Their abstract also warns that one such method, accelerated
# gradient descent, is not robust enough for a loop.
#
# Those bounds are for algorithms in continuous time. The paper's controller moves in steps, and the paper
# tests it by simulation, on the two tasks above. We will [derive that controller](controller.ipynb), find
# [when it is stable](stability.ipynb), and measure [what momentum saves](many_set_ups.ipynb).
#
# ## What to remember
#
# - Flexibility lets a grid carry more energy within the same limits.
# - Several operators want the same units, and each knows only its own grid.
# - OFO replaces most of a model with measurements. It pays for that with steps, and the paper wants fewer.
#
# ## Exercises
#
# ### Exercise 1: what can you promise?
#
# The sun offers 2 MW, but our plant delivers only 1 MW. You measure 1.024 pu. The operator above sees
# 1 MW of unused power, and asks for it. How much more can you deliver? The plant can also absorb
# [reactive power](../book/glossary.md#term-Reactive-power), which lowers the voltage by up to 0.01 pu. How much more can you deliver then?
#
# Define `more_mw` and `more_with_reactive_mw`.

# %% tags=["starter"]
more_mw = 1.0
more_with_reactive_mw = 1.0
print(f"the voltage would be {1.024 + 0.04 * more_mw:.3f} pu")

# %% [markdown] tags=["solution"]
# **Solution**
#
# The room is 0.026 pu, which allows 0.65 MW. Reactive power widens it to 0.036 pu, or 0.9 MW. You did not
# need to know the load. And the operator above, who sees no voltage here, could not have found either
# number.

# %% tags=["solution"]
more_mw = (1.05 - 1.024) / 0.04
more_with_reactive_mw = (1.05 - 1.024 + 0.01) / 0.04
print(f"{more_mw:.2f} MW, and {more_with_reactive_mw:.2f} MW with reactive power")

# %% tags=["check"]
reached = 1.024 + 0.04 * more_mw
assert abs(reached - 1.05) < 3e-4, f"With your more_mw, the voltage is {reached:.4f} pu, not 1.05."
reached = 1.024 - 0.01 + 0.04 * more_with_reactive_mw
assert abs(reached - 1.05) < 3e-4, (
    f"With your more_with_reactive_mw, the voltage is {reached:.4f} pu, not 1.05."
)
print("Correct: both bring the voltage to its limit.")
