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
# # Many controllers
#
# Your [units](../book/glossary.md#term-Unit) have no link to a central controller, or they belong to several operators. Can each
# simply control itself? That can leave a limit broken, or the cost too high. We will repair the first
# with messages between neighbours, and the second with a payment.
#
# ## Each unit for itself
#
# A [feeder](../book/glossary.md#term-Feeder) has the [slack](../book/glossary.md#term-Slack), bus 1 and bus 2 in a row. Each of its two sections has the reactance
# $x = 0.05$ pu per Mvar. Solar plants have raised the voltages, and a unit at each bus can lower them with
# reactive power. In the [linear model](sensitivities.ipynb),
#
# $$
# \begin{aligned}
# v_1 &= 1.04 + 0.05\, q_1 + 0.05\, q_2, \\
# v_2 &= 1.08 + 0.05\, q_1 + 0.10\, q_2.
# \end{aligned}
# $$
#
# The limit is 1.05 pu, and the cost is $q_1^2 + q_2^2$. Unit 1 is large, with up to 1 Mvar either way.
# Unit 2 is small, with 0.1 Mvar.
#
# **By hand.** Unit 2 sees a [violation](../book/glossary.md#term-Violation), and absorbs all that it can. That leaves $v_2 = 1.07$ pu. Unit 1
# could remove the rest with $q_1 = -0.4$. But it measures $v_1 = 1.035$ pu, which is within the limit, so
# it has no reason to act.
#
# We compare one central controller, the same controller for each unit alone, and a [droop](../book/glossary.md#term-Droop). The droop
# absorbs in proportion to its own voltage: nothing at 1.01 pu, and all that it can at 1.05 pu.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
import pandas as pd

from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir)
colour = plots.COLOURS

# %%
from dataclasses import dataclass

import numpy as np

from mofo.core import ControlLayer, Controller, Limits, Momentum, close_loop

H = np.array([[0.05, 0.05], [0.05, 0.1]])
q_max = np.array([1.0, 0.1])


class TwoBuses:
    def measure(self, q):
        return np.array([1.04, 1.08]) + H @ q


@dataclass
class OwnDroop:
    gain: float = 0.3  # the share of the way to the curve that one step takes

    def __call__(self, now, memory):
        on_curve = now.limits.u_min * np.interp(now.y, [1.01, 1.05], [0, 1])
        return now.u + self.gain * (on_curve - now.u), None


def layer(units, law):
    """A controller that measures and sets only these units."""
    limits = Limits(-q_max[units], q_max[units], [0.95] * len(units), [1.05] * len(units))
    controller = Controller(
        gradient=lambda q, v, _: (2 * q, None),
        sensitivity=H[np.ix_(units, units)],
        limits=limits,
        algorithm=law,
        outputs=[f"bus.{unit + 1}.vm_pu" for unit in units],
    )
    return ControlLayer(controller, inputs=units, outputs=units)


def at_rest(plant, layers):
    """Return the inputs and the outputs after 300 steps."""
    steps = []
    close_loop(plant, layers, [0.0, 0.0], 300, [steps.append])
    return np.concatenate((steps[-1].reading.u, steps[-1].reading.y))


plain = Momentum(gain=0.5, beta=1.0)
ends = {
    "central": at_rest(TwoBuses(), [layer([0, 1], plain)]),
    "each unit alone": at_rest(TwoBuses(), [layer([0], plain), layer([1], plain)]),
    "droop": at_rest(TwoBuses(), [layer([0], OwnDroop()), layer([1], OwnDroop())]),
}

# %% tags=["hide-input"]
columns = ["q₁ (Mvar)", "q₂ (Mvar)", "v₁ (pu)", "v₂ (pu)"]
two_buses = pd.DataFrame(ends, index=columns).T.round(3) + 0.0
two_buses

# %% [markdown]
# Both [local controls](../book/glossary.md#term-Local-control) leave $v_2$ above its limit. A steeper droop would hold it here (Exercise 1). But
# unit 1 measures the same voltage on other days, when bus 2 needs no help, and would then absorb for
# nothing. What it lacks is information. [Bolognani et al. 2019](../book/bibliography.md#bolognani2019) compare
# local and communicating voltage control on a larger feeder.
#
# ## Neighbours that exchange messages
#
# Which information does it lack? At [the optimum](controller.ipynb#where-the-loop-stops), the upper
# voltage limit at unit $i$ has a [multiplier](../book/glossary.md#term-Multiplier) $\mu_i \ge 0$. If the unit is not on a [bound](../book/glossary.md#term-Bound), the
# slope of its cost balances all of these: $2 q_i + \sum_l H_{li}\, \mu_l = 0$. Here $l$ numbers the
# units too. So
#
# $$
# q_i = -\tfrac12 \sum_l H_{li}\, \mu_l.
# $$
#
# Each unit can find its own multiplier, as in the [primal-dual method](../book/glossary.md#term-Primal-dual-method).
# It raises $\mu_i$ while its voltage is too high, with a gain $\gamma$:
#
# $$
# \mu_i \leftarrow \max\bigl(0,\ \mu_i + \gamma\, (v_i - 1.05)\bigr).
# $$
#
# The sum seems to need the multipliers of all units. But with all units in a row, $H_{li}$ is the
# reactance that [their paths to the slack share](sensitivities.ipynb#any-grid-the-jacobian). So we
# can compute the sum in two parts. Number the units from the slack outwards, and let $x_i$ be the
# reactance of the section that ends at unit $i$. First, $S_i$ adds the multipliers from unit $i$ to
# the feeder's end. Then $W_i$ adds the products $x_l S_l$ from the slack to unit $i$:
#
# $$
# \begin{aligned}
# S_i &= \mu_i + S_{i+1}, \\
# W_i &= x_i S_i + W_{i-1}, \\
# q_i &= -\tfrac12 W_i.
# \end{aligned}
# $$
#
# Each unit sends $S_i$ to its neighbour towards the slack, and $W_i$ to its other neighbour. A unit with no
# such neighbour takes zero for that message. It needs to know only its own voltage and its own section.
#
# **By hand.** In our example, $\mu_1 = 0$, and $\mu_2$ rises until $v_2 = 1.05$ pu. Unit 2 stays on its
# bound, so that needs $q_1 = -0.4$, or $W_1 = 0.8$. Then $\mu_2 = S_1 = 0.8 / 0.05 = 16$.
#
# In the code, a message takes one step, and is lost with the probability `lost`. A unit then keeps the last
# one that it received.


# %%
@dataclass
class Neighbours:
    buses: list  # of the units, from the slack outwards
    reactances: np.ndarray
    gain: float
    lost: float = 0.0

    def __call__(self, now, memory):
        excess = now.y[[now.outputs[f"bus.{bus}.vm_pu"] for bus in self.buses]] - 1.05
        mu, heard_S, heard_W = memory or (0.0, 0.0, 0.0)

        mu = np.maximum(0, mu + self.gain * excess)
        S = mu + heard_S
        W = self.reactances * S + heard_W

        arrives = now.rng.random((2, len(mu))) >= self.lost
        heard_S = np.where(arrives[0], np.append(S[1:], 0), heard_S)
        heard_W = np.where(arrives[1], np.append(0, W[:-1]), heard_W)
        return now.limits.clip(-W / 2), (mu, heard_S, heard_W)


for lost in 0.0, 0.5, 1.0:
    law = Neighbours(buses=[1, 2], reactances=np.array([0.05, 0.05]), gain=100, lost=lost)
    q1, q2, v1, v2 = at_rest(TwoBuses(), [layer([0, 1], law)])
    print(f"{lost:4.0%} lost: q = ({q1 + 0:.3f}, {q2:.3f}) Mvar, v2 = {v2:.3f} pu")

# %% [markdown]
# A lost message does not change where the loop can rest, because at rest an old message equals a new
# one. But it acts as a delay, and too many losses can keep the loop from coming to rest. With no
# messages at all, each unit is alone again.
#
# ### The same on an AC grid
#
# We take the public feeder `case33bw` at light load, with four solar plants in a row, between the
# slack and bus 17. The last of them has little reactive power. For units alone, we let all messages
# be lost.

# %%
import pandapower as pp

import mofo

buses, q_range = [5, 9, 13, 17], np.array([1.0, 1.0, 1.0, 0.1])
net = mofo.read_grid("case33bw")
net.load["scaling"] = 0.3
net.ext_grid["min_p_mw"] = np.nan  # the feeder may export
net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
p_mw = [0.8, 0.6, 0.4, 0.6]
pp.create_sgens(net, buses, p_mw, controllable=True, min_q_mvar=-q_range, max_q_mvar=q_range)
study = mofo.Study(net, mofo.FollowSchedule())

ohms = (net.line.x_ohm_per_km * net.line.length_km).cumsum()  # line i ends at bus i + 1
sections = np.diff(ohms[np.subtract(buses, 1)], prepend=0) / net.bus.vn_kv[0] ** 2

laws = {
    "central": plain,
    "neighbours": Neighbours(buses, sections, gain=150),
    "neighbours, 50 % lost": Neighbours(buses, sections, gain=150, lost=0.5),
    "each unit alone": Neighbours(buses, sections, gain=150, lost=1.0),
    "droop": mofo.Droop(q_pu=(0.95, 0.99, 1.01, 1.05), p_pu=None, gain=0.3),
}
runs = {name: mofo.simulate(study, algorithm=law, steps=150) for name, law in laws.items()}

# %% tags=["hide-input"]
fig, ax = plots.figure()
ax.axhline(1.05, color="black", linestyle="--", linewidth=1)
for (name, run), style in zip(runs.items(), ("-", "-", "-.", "--", ":"), strict=True):
    ax.plot(run.history.max_vm_pu.loc[:60], style, label=name)
ax.set(xlabel="step $k$", ylabel="highest voltage (pu)", xlim=(-1, 60))
fig.legend(loc="outside upper center", ncols=3, frameon=False)
outputs.figure("messages", fig)
plots.show(
    fig,
    caption="""The central controller reaches the limit in one step. Neighbours need more steps, and lost
    messages make them overshoot more. Units alone leave a violation. The droop goes far below the
    limit.""",
    alt="""The highest voltage against the step, for five kinds of control. Three lines end on the limit,
    one above it and one below it.""",
)


# %% tags=["hide-input"]
def steps_to_rest(run):
    """The first step from which all set points stay within 1 kvar of their last values."""
    away = (run.set_points - run.set_points.iloc[-1]).abs().max(axis=1) > 1e-3
    step = int(away[away].index[-1]) + 1
    return step if step < len(away) - 30 else "no rest"


feeder = pd.DataFrame(
    [
        {
            "highest voltage (pu)": run.history.max_vm_pu.iloc[-1].round(4),
            "cost (Mvar²)": run.history.cost.iloc[-1].round(3),
            "steps to rest": steps_to_rest(run),
        }
        for run in runs.values()
    ],
    index=list(runs),
)
feeder

# %% [markdown]
# The neighbours find the central controller's cost. Here the droop holds the limit too, at about
# eight times that cost. A run is at rest here once its set points stay within 1 kvar of their last
# values. The run with lost messages is for one [seed](../book/glossary.md#term-Seed).
#
# ## Areas with costs of their own
#
# So far, all units shared one cost. Now take two [areas](../book/glossary.md#term-Area) with different operators. Area $i$ would like to
# export 1 MW, and does export $u_i$. Both use one line, with the flow $y = u_1 + u_2$. A high flow harms
# each of them, for example by a high voltage:
#
# $$
# \Phi_i = (u_i - 1)^2 + y^2.
# $$
#
# **By hand.** Each area runs its own controller. It rests where the slope of its own cost along its own
# input is zero, $2(u_i - 1) + 2y = 0$. So $u_1 = u_2 = \tfrac13$, and the two costs add up to
# $\tfrac{16}{9}$. Neither area can gain by moving alone. Such a point is a [Nash equilibrium](../book/glossary.md#term-Nash-equilibrium).
#
# One controller for the sum of the costs would rest at $2(u_i - 1) + 4y = 0$. That gives
# $u_1 = u_2 = \tfrac15$, and the total $\tfrac85$. So the equilibrium costs 11 % more than the optimum. Each
# area counts the harm to itself, but not the harm to the other.
#
# **The payment.** Let each area also pay for the other's harm, $y^2$. For one more MW, that is a price of
# $2y$. The slope of its cost is then that of the total, so its own controller finds the optimum.


# %%
class SharedLine:
    def measure(self, u):
        return np.array([u.sum()])


def area(i, pays):
    def gradient(u, y, _):
        price = 2 * y if pays else 0
        return 2 * (u - 1) + price, 2 * y

    limits = Limits(u_min=[0], u_max=[1], y_min=[-np.inf], y_max=[np.inf])
    return ControlLayer(Controller(gradient, [[1.0]], limits, alpha=0.1), inputs=[i])


for name, pays in {"no payment": False, "payment": True}.items():
    u1, u2, y = at_rest(SharedLine(), [area(0, pays), area(1, pays)])
    total = (u1 - 1) ** 2 + (u2 - 1) ** 2 + 2 * y**2
    print(f"{name:10}: u = ({u1:.3f}, {u2:.3f}), total cost {total:.3f}")

# %% [markdown]
# The total leaves out the payments, since they only pass money from one area to the other. Here both
# areas gain, because they are alike. If they differ, the optimum can raise one area's cost, and that area
# will agree only if it is compensated. [Belgioioso et al. 2023](../book/bibliography.md#belgioioso2023) find
# both effects in a transmission grid: separate areas miss the optimum, and the optimum puts some areas at
# a disadvantage.
#
# The price also needs trust. Each area must report the slope of its own cost, and could profit from a
# false report.

# %% tags=["remove-cell"]
outputs.table("two_buses", two_buses.rename_axis("control"))
outputs.table("feeder", feeder.rename_axis("control"))
outputs.summary(costs=feeder["cost (Mvar²)"].to_dict())

# %% [markdown]
# ## What to remember
#
# - A unit that sees only its own voltage cannot know that another unit needs help.
# - With units in a row, two messages between neighbours can replace a central controller. Lost
#   messages act as a delay.
# - Areas that follow their own costs can miss the optimum. If each pays for its effect on the others,
#   they reach it.
#
# ## Exercises
#
# ### Exercise 1: a droop that is steep enough
#
# In the two-bus example, unit 2 is on its bound. Let the droop of unit 1 still start at 1.01 pu. At which
# voltage must it reach its full 1 Mvar, so that $v_2$ rests at exactly 1.05 pu? Each step takes a share of
# the way to the curve. Above which share is that rest unstable?
#
# Define `full_at_pu` and `largest_share`.

# %% tags=["starter"]
import numpy as np

full_at_pu = 1.05
largest_share = 1.0

q1 = 0.0
for _ in range(200):
    v1 = 1.035 + 0.05 * q1
    q1 += 0.1 * (-np.interp(v1, [1.01, full_at_pu], [0, 1]) - q1)
print(f"q1 = {q1:.3f} Mvar, v2 = {1.07 + 0.05 * q1:.4f} pu")

# %% [markdown] tags=["solution"]
# **Solution**
#
# Bus 2 needs $q_1 = -0.4$, and then $v_1 = 1.015$ pu. So the droop must absorb 0.4 Mvar within 0.005 pu,
# which is 80 Mvar per pu. It reaches 1 Mvar at 1.0225 pu. A change of $q_1$ moves the curve's value by
# $-80 \times 0.05 = -4$ times as much. So a step multiplies the error by 1 minus five times the share,
# which reaches $-1$ at the share 0.4. A steep droop must be slow.

# %% tags=["solution"]
full_at_pu = 1.01 + 0.005 / 0.4
largest_share = 2 / (1 + 80 * 0.05)
print(f"{full_at_pu:.4f} pu, share {largest_share:.1f}")

# %% tags=["check"]
import numpy as np


def droop_of_unit_1(q1, share, steps):
    for _ in range(steps):
        q1 += share * (-np.interp(1.035 + 0.05 * q1, [1.01, full_at_pu], [0, 1]) - q1)
    return q1


rest = droop_of_unit_1(0.0, 0.02, 1000)
assert abs(rest + 0.4) < 0.005, f"With your full_at_pu, v2 rests at {1.07 + 0.05 * rest:.4f} pu."
factor = (droop_of_unit_1(rest + 0.001, largest_share, 1) - rest) / 0.001
assert abs(factor + 1) < 0.08, (
    f"At your largest_share, a step multiplies the error by {factor:.2f}."
)
print("Correct: the droop holds the limit, up to that share.")

# %% [markdown]
# ### Exercise 2: which messages matter?
#
# In the two-bus example, unit 2 sends $S_2$ to unit 1, and unit 1 sends $W_1$ to unit 2. One direction of
# that link fails for good, before the first message. Which of the two messages must still arrive, for $v_2$
# to rest at 1.05 pu? What are $\mu_2$ and $q_1$ at rest, if only that one arrives?
#
# Set `needed_message` to `"S"` or `"W"`. Define `resting_mu2` and `resting_q1`.

# %% tags=["starter"]
needed_message = ""  # "S" or "W"
resting_mu2 = 0.0
resting_q1 = 0.0

# %% [markdown] tags=["solution"]
# **Solution**
#
# Unit 1 learns of the violation only through $S_2$. Without it, $\mu_2$ rises for ever and the
# violation stays. Without $W_1$, unit 2 asks for $-0.05\,\mu_2 / 2$, which is half as much as before.
# At $\mu_2 = 16$ that is still beyond its bound, so the rest is the same, with $q_1 = -0.4$. If unit 2
# were not on its bound, the loop would need $W_1$ too, to reach the lowest cost.

# %% tags=["solution"]
needed_message = "S"
resting_q1 = (1.05 - 1.07) / 0.05
resting_mu2 = -2 * resting_q1 / 0.05
print(f"mu2 = {resting_mu2:.0f}, q1 = {resting_q1:.1f} Mvar")

# %% tags=["check"]
import numpy as np


def with_only(message):
    mu, q = np.zeros(2), np.zeros(2)
    for _ in range(300):
        v = [1.04, 1.08] + np.array([[0.05, 0.05], [0.05, 0.1]]) @ q
        mu = np.maximum(0, mu + 100 * (v - 1.05))
        W1 = 0.05 * (mu[0] + mu[1] * (message == "S"))
        W2 = 0.05 * mu[1] + W1 * (message == "W")
        q = np.maximum([-W1 / 2, -W2 / 2], [-1, -0.1])
    return mu[1], q[0], v[1]


message = str(needed_message).strip().upper()
assert message in ("S", "S2", "S_2", "W", "W1", "W_1"), 'Set needed_message to "S" or "W".'
mu2, q1, v2 = with_only(message[0])
assert v2 < 1.0501, f"With only your needed_message, v2 rests at {v2:.3f} pu."
assert abs(resting_q1 - q1) < 0.005, (
    "resting_q1: how much must unit 1 absorb, for 1.05 pu at bus 2?"
)
assert abs(resting_mu2 - mu2) < 0.2, "resting_mu2: which multiplier makes unit 1 absorb that much?"
print("Correct: that message is enough here.")

# %% [markdown]
# ### Exercise 3: more areas
#
# Now $n$ areas share the line. Each has the cost $(u_i - 1)^2 + y^2$, and $y$ is the sum of all exports.
# Find each area's export at the Nash equilibrium, and at the optimum of the total cost. Which fixed price
# for each MW of export would bring the areas to that optimum?
#
# Define the functions `equilibrium_export(n)`, `optimal_export(n)` and `fixed_price(n)`.


# %% tags=["starter"]
import numpy as np

from mofo.core import ControlLayer, Controller, Limits, close_loop


class CommonLine:
    def measure(self, u):
        return np.array([u.sum()])


areas, fee = 3, 0.0  # try other numbers of areas, and other prices
limits = Limits(u_min=[0], u_max=[1], y_min=[-np.inf], y_max=[np.inf])
controller = Controller(lambda u, y, _: (2 * (u - 1) + fee, 2 * y), [[1.0]], limits, alpha=0.05)
layers, steps = [ControlLayer(controller, inputs=[i]) for i in range(areas)], []
close_loop(CommonLine(), layers, np.zeros(areas), 100, [steps.append])
print("the exports rest at", steps[-1].u_next.round(3))


def equilibrium_export(n):
    return 1 / 3  # right for n = 2 only


def optimal_export(n):
    return 1 / 5


def fixed_price(n):
    return 0.0


# %% [markdown] tags=["solution"]
# **Solution**
#
# All areas export the same $u$, so $y = nu$. The equilibrium has $2(u - 1) + 2y = 0$, so $u = 1 / (1 + n)$.
# The optimum has $2(u - 1) + 2ny = 0$, so $u = 1 / (1 + n^2)$. The price is the slope of the harm to the
# $n - 1$ other areas, $2(n - 1)\, y$, at the optimum. With many areas, the flow at the equilibrium tends to
# 1 MW, while the best flow tends to zero.


# %% tags=["solution"]
def equilibrium_export(n):
    return 1 / (1 + n)


def optimal_export(n):
    return 1 / (1 + n**2)


def fixed_price(n):
    return 2 * (n - 1) * n * optimal_export(n)


print(f"five areas: {equilibrium_export(5):.3f}, {optimal_export(5):.3f}, {fixed_price(5):.3f}")

# %% tags=["check"]
import numpy as np


def export_at_rest(n, price=0.0, harms_counted=1):
    u = np.zeros(n)
    for _ in range(500):
        u = u - 0.02 * (2 * (u - 1) + 2 * harms_counted * u.sum() + price)
    return u[0]


assert equilibrium_export(2) is not None, "equilibrium_export must return its result."
assert optimal_export(2) is not None, "optimal_export must return its result."
assert fixed_price(2) is not None, "fixed_price must return its result."
for n in 2, 3, 5:
    assert abs(equilibrium_export(n) - export_at_rest(n)) < 1e-3, (
        f"equilibrium_export({n}) is wrong. Each area counts only its own harm."
    )
    assert abs(optimal_export(n) - export_at_rest(n, harms_counted=n)) < 1e-3, (
        f"optimal_export({n}) is wrong. The total counts the harm once for each area."
    )
    assert abs(export_at_rest(n, fixed_price(n)) - optimal_export(n)) < 1e-3, (
        f"With your fixed_price({n}), each area exports {export_at_rest(n, fixed_price(n)):.3f} MW."
    )
print("Correct: the equilibrium, the optimum and the price.")
