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
# # A grid that takes time
#
# Your meters report ten times a second. Why should the controller not act as often? So far, a [step](../book/glossary.md#term-Step)
# had no length, and each unit delivered its [set point](../book/glossary.md#term-Set-point) at once. A real [inverter](../book/glossary.md#term-Inverter) needs time to
# follow, and may overshoot. A controller that does not wait for it can become unstable at a very
# small [gain](../book/glossary.md#term-Gain). Now a step lasts $T$ seconds, and one test of the inverter tells us how long that
# should be.
#
# ## One inverter
#
# Let $u$ be an inverter's set point, and $y$ the power that it delivers. A dot marks a derivative with
# respect to the time $t$. The simplest response that can overshoot is of second order:
#
# $$
# \ddot y + 2\zeta\omega\, \dot y + \omega^2 y = \omega^2 u.
# $$
#
# Here $\omega$ is the *natural frequency* in rad/s, and $\zeta$ is the [damping ratio](../book/glossary.md#term-Damping-ratio), between 0 and 1.
# After a change of $u$, the power oscillates around $u$, and that oscillation decays as
# $e^{-\zeta\omega t}$. What remains is the [steady state](../book/glossary.md#term-Steady-state), $y = u$. We take a poorly damped inverter,
# with $\zeta = 0.2$ and $\omega = 2$ rad/s.
#
# The set point is constant during a step, so each step multiplies the vector $(y - u,\ \dot y)$ by a
# fixed matrix. The [plant](../book/glossary.md#term-Plant) below does this for each unit, and passes their powers on to a grid.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from dataclasses import dataclass, replace

import pandas as pd

from mofo import plots
from mofo.outputs import Outputs

outputs = Outputs(output_dir)
colour = plots.COLOURS

# %%
import numpy as np

from mofo.core import ControlLayer, Controller, Limits, Momentum, close_loop


def transition(seconds, zeta=0.2, omega=2.0):
    """The matrix that takes (y - u, dy/dt) from the start of a step to its end."""
    decay, frequency = zeta * omega, omega * np.sqrt(1 - zeta**2)
    cosine = np.cos(frequency * seconds) * np.eye(2)
    sine = np.sin(frequency * seconds) / frequency * np.array([[decay, 1], [-(omega**2), -decay]])
    return np.exp(-decay * seconds) * (cosine + sine)


class Inverters:
    """Units that need time to follow. `grid` is a function from their powers to the outputs."""

    def __init__(self, grid, seconds, feeds_back=False):
        self.grid, self.transition = grid, transition(seconds)
        self.feeds_back = feeds_back  # for power feedback, further below
        self.state = None  # the powers, and their rates of change

    def measure(self, u):
        steady = np.array([u, np.zeros_like(u)])
        if self.state is None:  # the units start at rest
            self.state = steady
        self.state = steady + self.transition @ (self.state - steady)
        self.delivered = self.state[0]
        return self.grid(self.delivered)


# %% [markdown]
# ## Short steps, by hand
#
# Let the cost be $\Phi = \tfrac12 L y^2$, with the [curvature](../book/glossary.md#term-Curvature) $L$. The controller uses
# the [sensitivity](../book/glossary.md#term-Sensitivity) of the steady state, $H = 1$, and so its law is $u_{k+1} = u_k - \alpha L y_k$. If the
# steps are short, $u$ changes almost smoothly:
#
# $$
# \dot u = -K y, \qquad K = \frac{\alpha L}{T}.
# $$
#
# We call $K$ the **loop gain per second**. At the same $\alpha$, a step of half the length doubles it.
#
# Differentiate the inverter's equation once, and put in $\dot u$. Then look for solutions of the form
# $y = e^{st}$. The number $s$ must be a root of
#
# $$
# s^3 + 2\zeta\omega\, s^2 + \omega^2 s + K\omega^2 = 0.
# $$
#
# The error decays if all three roots have negative real parts, as they do for a small $K$. At the limit
# of stability, the error oscillates and does not decay, so a root is imaginary. For such a root, the odd
# powers of $s$ and the even powers must cancel separately. The odd ones give $s^2 = -\omega^2$. The
# even ones then give $K = 2\zeta\omega$. So the loop is stable exactly when
#
# $$
# 0 < \frac{\alpha L}{T} < 2\zeta\omega.
# $$
#
# This controller must be slow in comparison with the plant's decay. That is [timescale separation](../book/glossary.md#term-Timescale-separation).
# [Hauswirth et al. 2021](../book/bibliography.md#hauswirth2021) study it for general plants. For our inverter, $K$ must be below 0.8 per
# second. We try both sides of that, with steps of 0.01 s and $L = 1$.


# %%
def run_inverter(alpha, seconds, duration=40):
    """Return the delivered power at each step, from a start at 1."""
    controller = Controller(
        gradient=lambda u, y, _: (None, y),
        sensitivity=[[1.0]],
        limits=Limits(u_min=[-np.inf], u_max=[np.inf], y_min=[-np.inf], y_max=[np.inf]),
        alpha=alpha,
    )
    plant, steps = Inverters(lambda power: power, seconds), []
    close_loop(plant, [ControlLayer(controller)], [1.0], round(duration / seconds), [steps.append])
    return np.array([step.reading.y[0] for step in steps])


powers = {K: run_inverter(alpha=0.01 * K, seconds=0.01) for K in (0.25, 0.76, 0.84)}

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 3, figsize=(7.2, 2.7), sharey=True)
for ax, (K, power) in zip(axes, powers.items(), strict=True):
    ax.plot(0.01 * np.arange(len(power)), power, linewidth=1.2)
    ax.set_title(f"$K = {K}$ per second", fontsize=10)
    ax.set_xlabel("time (s)")
axes[0].set_ylabel("power $y$ (MW)")
outputs.figure("short_steps", fig)
plots.show(
    fig,
    caption=r"""The oscillation decays at $K = 0.76$ and grows at $K = 0.84$, on the two sides of the
    limit of 0.8. The gain $\alpha$ is below 0.01 in all three runs. With no dynamics, every gain below 2
    would be stable.""",
    alt="""Three plots of the power against time. The first decays quickly, the second oscillates and
    decays slowly, and the third oscillates and grows.""",
)

# %% [markdown]
# ## Steps of any length
#
# For longer steps, four numbers describe the loop: $y_k$, $\dot y_k$, $u_k$ and, for the paper's
# [momentum](../book/glossary.md#term-Momentum), $y_{k-1}$. One step multiplies them by a matrix. The loop is [stable](../book/glossary.md#term-Stable) if all eigenvalues
# of that matrix are smaller than 1 in size.


# %%
def rate(loop_gain, seconds, beta=1.0, zeta=0.2):
    """The factor by which a step multiplies the error."""
    y, dy, u, y_before = np.eye(4)
    u_next = u - loop_gain * (beta * y + (1 - beta) * y_before)
    gap, dy_next = transition(seconds, zeta) @ [y - u_next, dy]
    return abs(np.linalg.eigvals([u_next + gap, dy_next, u_next, y])).max()


def largest_loop_gain(seconds, beta=1.0, zeta=0.2):
    stable, unstable = 0.0, 20.0
    for _ in range(20):
        middle = (stable + unstable) / 2
        if rate(middle, seconds, beta, zeta) < 1:
            stable = middle
        else:
            unstable = middle
    return stable


# %% tags=["hide-input"]
lengths = np.geomspace(0.1, 30, 160)
fig, ax = plots.figure()
ax.loglog(lengths, 0.8 * lengths, ":", color="black", linewidth=1, label=r"$2\zeta\omega T$")
for beta, style, name in (1.0, "-", "blue"), (0.75, "--", "vermillion"):
    largest = [largest_loop_gain(seconds, beta) for seconds in lengths]
    ax.plot(lengths, largest, style, color=colour[name], label=rf"$\beta = {beta:g}$")
ax.set(xlabel="length of a step $T$ (s)", ylabel=r"largest stable loop gain $\alpha L$")
ax.set(xlim=(0.1, 30), ylim=(0.07, 7))
ax.set_xticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
ax.set_yticks([0.1, 0.5, 1, 2, 4], ["0.1", "0.5", "1", "2", "4"])
ax.minorticks_off()
ax.legend(frameon=False, loc="lower right")
outputs.figure("largest_gain", fig)
plots.show(
    fig,
    caption=rf"""For short steps, the limit is $2\zeta\omega T$, with or without momentum. For long steps
    it is that of a grid with no dynamics: 2, or 4 with $\beta = 0.75$. In between it rises and falls. At
    $T = 1.6$ s, where each measurement meets the peak of the overshoot, it is only
    {largest_loop_gain(1.6):.2f} with no momentum.""",
    alt="""The largest stable loop gain against the length of a step, on logarithmic axes. Two curves
    rise along the same straight line, then oscillate, and level off at 2 and at 4.""",
)

# %% [markdown]
# With long steps, the controller needs no model of the dynamics, and the results of
# [Stability](stability.ipynb) hold.
#
# With short steps, momentum does not help. The oscillation is then the inverter's own, and lasts for
# many steps. So two gradients in a row are nearly equal, and their average cancels nothing.
#
# ### How long is long enough?
#
# After $T = 3 / (\zeta\omega)$, the factor $e^{-\zeta\omega T}$ is 5 %. The table shows the lowest limit
# on $\alpha L$ that we find from this length on, for four inverters with $\omega = 2$ rad/s and no
# momentum.

# %% tags=["hide-input"]
rows = {}
for zeta in 0.1, 0.2, 0.5, 0.9:
    enough = 3 / (zeta * 2)
    lowest = min(largest_loop_gain(T, zeta=zeta) for T in np.linspace(enough, 2 * enough, 60))
    rows[zeta] = {"3 / (ζω) in s": round(enough, 1), "lowest limit on αL": round(lowest, 2)}
long_steps = pd.DataFrame(rows).T
long_steps.rename_axis(columns="ζ")

# %% [markdown]
# Each is within 10 % of 2. So, for a real inverter:
#
# 1. Change its set point once, and record its power.
# 2. Find the time from which the gap to the new set point stays below 5 % of that change.
# 3. Add the time that it takes to measure, to compute and to send a set point. Take the result for
#    the slowest unit as $T$.
# 4. Choose $\alpha$ as for a grid with no dynamics. With no momentum, stay at least 10 % below its
#    limit.
#
# Shorter steps with a smaller $\alpha$ are hardly faster, because the inverter itself limits the
# speed (Exercise 2).
#
# ## The same on an AC grid
#
# We take the public [feeder](../book/glossary.md#term-Feeder) `case33bw` at light load, and connect four solar plants. They raise the
# voltage at its end, bus 17, above 1.05 pu. The controller must correct that with reactive power, and
# its cost is the sum of the squared set points for Q. Each solar plant has our inverter.

# %%
import pandapower as pp

import mofo

net = mofo.read_grid("case33bw")
net.load["scaling"] = 0.3
net.ext_grid["min_p_mw"] = np.nan  # the feeder may export
net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
pp.create_sgens(net, [5, 9, 13, 17], p_mw=0.6, controllable=True, min_q_mvar=-0.3, max_q_mvar=0.3)
study = mofo.Study(net, mofo.FollowSchedule())


def end_voltage(seconds, law, power_feedback=False):
    """Run for a minute, and return the voltage at the end of the feeder at each time."""
    run = mofo.simulate(
        study,
        algorithm=law,
        steps=round(60 / seconds),
        plant=lambda model: Inverters(model.measure, seconds, feeds_back=power_feedback),
    )
    return run.vm_pu[17].set_axis(seconds * run.vm_pu.index)


# %% [markdown]
# This cost depends only on the set points, so the measurements enter through the voltage limit alone.
# The [projection](../book/glossary.md#term-Projection) asks for the whole [violation](../book/glossary.md#term-Violation) to be removed at each step, at any $\alpha$ and
# $\beta$. Where the limit [binds](../book/glossary.md#term-Binding-limit), the [loop gain](../book/glossary.md#term-Loop-gain) is therefore 1, and $K = 1 / T$. With steps of 0.5
# s, that is 2 per second, far above 0.8. The controller asks again for a correction that has only
# begun.
#
# We try three remedies. Steps of 7.5 s let the inverters finish. A [constraint gain](../book/glossary.md#term-Constraint-gain) of $\eta = 0.2$ asks
# for only a fifth of the violation at each step, so that $K = \eta / T = 0.4$. And with
# [power feedback](../book/glossary.md#term-Power-feedback), the controller sees how much of its correction is still to come.


# %% tags=["hide-input"]
@dataclass
class ConstraintGain:
    gain: float
    eta: float

    def __call__(self, now, memory):
        y = now.y[: len(now.limits.y_max)]
        nearer = replace(now.limits, y_max=y + self.eta * (now.limits.y_max - y))
        return Momentum(self.gain, 1.0)(now.replace(limits=nearer), memory)


plain = Momentum(gain=0.1, beta=1.0)
voltages = {
    "short steps": end_voltage(0.5, plain),
    "long steps": end_voltage(7.5, plain),
    "short steps, constraint gain": end_voltage(0.5, ConstraintGain(gain=0.1, eta=0.2)),
    "short steps, power feedback": end_voltage(0.5, plain, power_feedback=True),
}

fig, axes = plots.figure(2, 2, sharex=True, sharey=True, figsize=(7.2, 4.6))
for ax, (title, voltage) in zip(axes.flat, voltages.items(), strict=True):
    ax.axhline(1.05, color="black", linestyle="--", linewidth=1)
    ax.plot(voltage, "o-" if len(voltage) < 20 else "-", markersize=4, linewidth=1.2)
    ax.set_title(title, fontsize=10)
slower = end_voltage(0.5, Momentum(gain=0.02, beta=1.0))
axes[0, 0].plot(slower, color=colour["vermillion"], linewidth=1.2)
axes[0, 0].text(30, 1.066, "α = 0.1", color=colour["blue"], ha="right")
axes[0, 0].text(35, 1.066, "α = 0.02", color=colour["vermillion"])
axes[0, 0].set_ylim(1.014, 1.073)
for ax in axes[1]:
    ax.set_xlabel("time (s)")
for ax in axes[:, 0]:
    ax.set_ylabel("voltage (pu)")
outputs.figure("feeder", fig)
plots.show(
    fig,
    caption=r"""With short steps, the voltage at bus 17 keeps oscillating across its limit, even with a
    smaller gain. Each remedy ends that, at $\alpha = 0.1$. The plots show the voltage at the steps only.
    Between two long steps, the inverters overshoot too.""",
    alt="""Four plots of the voltage at the end of the feeder against time, with the limit as a dashed line.
    In the first, two lines oscillate to the end. In the other three, the voltage settles on the limit.""",
)

# %% tags=["remove-cell"]
outputs.table("long_steps", long_steps.rename_axis("zeta"))
outputs.summary(lowest_limit_with_long_steps=long_steps["lowest limit on αL"].min())

# %% [markdown]
# ## What to remember
#
# - With short steps, what counts is the loop gain per second, $\alpha L / T$. For an inverter of
#   second order, it must be below $2\zeta\omega$.
# - If a step is as long as the slowest unit needs to come within 5 %, the dynamics hardly matter.
# - A binding grid limit has the loop gain 1 at any $\alpha$. Long steps, a constraint gain or power
#   feedback can make it stable.
# - Momentum widens the range of stable gains for long steps, but not for short ones.
#
# ## Exercises
#
# ### Exercise 1: from a test to a setting
#
# You change an inverter's set point by 1 MW. Its power peaks 1.5 s later, 0.25 MW beyond the new set
# point. In our model, if the first peak comes at the time $t$, it overshoots by the share
# $e^{-\zeta\omega t}$ of the change. How long should a step be, by this chapter's rule and with no time
# for communication? If the steps must be 0.1 s long, and $L = 2$, which $\alpha$ is at the limit of
# stability?
#
# Define `long_step` in seconds, and `limit_alpha`.

# %% tags=["starter"]
import numpy as np

decay = np.log(1.0)  # zeta times omega, per second

long_step = 1.5
limit_alpha = 1.0

# %% [markdown] tags=["solution"]
# **Solution**
#
# From $e^{-1.5\,\zeta\omega} = 0.25$ we get $\zeta\omega = 0.924$ per second. So a step should last
# $3 / 0.924 = 3.2$ s. With short steps, the limit is $\alpha = 2\zeta\omega T / L = 0.092$.

# %% tags=["solution"]
import numpy as np

decay = -np.log(0.25) / 1.5

long_step = 3 / decay
limit_alpha = 2 * decay * 0.1 / 2
print(f"{long_step:.1f} s, and alpha = {limit_alpha:.3f}")

# %% tags=["check"]
import numpy as np

left = 0.25 ** (long_step / 1.5)
assert 0.045 < left < 0.055, (
    f"After your long_step, {left:.1%} of the oscillation is left, not 5 %."
)


def growth_per_second(alpha):
    root = (np.log(0.25) + 1j * np.pi) / 1.5  # of the inverter alone
    return np.roots(
        [1, -2 * root.real, abs(root) ** 2, alpha * 2 / 0.1 * abs(root) ** 2]
    ).real.max()


assert growth_per_second(0.96 * limit_alpha) < 0, "The loop is unstable below your limit_alpha."
assert growth_per_second(1.04 * limit_alpha) > 0, "The loop is still stable above your limit_alpha."
print("Correct: the length of a step, and the limit for short steps.")

# %% [markdown]
# ### Exercise 2: the fastest loop
#
# Take short steps, with $\zeta = 0.2$ and $\omega = 2$ rad/s. Show that the sum of the three roots does
# not depend on $K$. If the error decays as $e^{-ct}$, how large can $c$ be? Which $K$ gives that?
#
# Define `fastest_decay` for $c$, and `fastest_gain` for $K$, both per second and to within 2 %.

# %% tags=["starter"]
import numpy as np

from mofo.core import Controller, Limits, Observation

K, T = 0.6, 0.02  # try other values of K
limits = Limits(u_min=[-10], u_max=[10], y_min=[-np.inf], y_max=[np.inf])
controller = Controller(lambda u, y, _: (None, y), [[1.0]], limits, alpha=K * T)
state, y, dy, errors = controller.start([1.0]), 1.0, 0.0, []
for _ in range(1000):
    u, state = controller.step(state, Observation(y=[y]))
    dy += T * (4 * (u[0] - y) - 0.8 * dy)  # the inverter, in small steps of time
    y += T * dy
    errors.append(abs(y))
print(f"largest error from 15 s to 20 s: {max(errors[750:]):.3f}")
print("real parts of the roots:", np.sort(np.roots([1, 0.8, 4, 4 * K]).real).round(3))

fastest_decay = 0.1
fastest_gain = 0.1

# %% [markdown] tags=["solution"]
# **Solution**
#
# The sum of the roots is minus the coefficient of $s^2$, so it is $-2\zeta\omega$. So the slowest root
# is fastest when all three have the real part $-c = -2\zeta\omega / 3$, and $c = 0.267$ per second. One
# root is then $s = -c$. Put it into the polynomial to find $K = c\,(1 - 2c^2 / \omega^2) = 0.257$ per
# second.
#
# The error then needs $\ln 100 / c = 17$ s to fall to 1 %, however short the steps are. Two long steps
# of 7.5 s, with $\alpha L = 1$, do about as well.

# %% tags=["solution"]
fastest_decay = 2 * 0.2 * 2 / 3
fastest_gain = fastest_decay * (1 - 2 * fastest_decay**2 / 2**2)
print(f"c = {fastest_decay:.3f}, K = {fastest_gain:.3f}")

# %% tags=["check"]
import numpy as np


def decay_at(K):
    return -np.roots([1, 0.8, 4, 4 * K]).real.max()


found = max(np.linspace(0.002, 0.8, 400), key=decay_at)
assert abs(fastest_decay / decay_at(found) - 1) < 0.025, (
    "fastest_decay is wrong. How must three real parts with a fixed sum be shared?"
)
assert abs(fastest_gain / found - 1) < 0.025, "fastest_decay is right, but another K gives it."
print("Correct: no gain is faster.")

# %% [markdown]
# ### Exercise 3: an inverter that does not overshoot
#
# Another inverter is of first order. In one step, its gap to the set point shrinks to the share $m$,
# between 0 and 1. So $y_{k+1} = m\, y_k + (1 - m)\, u_{k+1}$. With $u_{k+1} = u_k - \alpha L y_k$, find the
# characteristic polynomial, and the largest stable $\alpha L$. Shorter steps bring $m$ nearer to 1. Do
# they make that limit higher or lower?
#
# Define the function `first_order_limit(m)`. Set `with_shorter_steps` to `"higher"` or `"lower"`.


# %% tags=["starter"]
def first_order_limit(m):
    return 2.0


with_shorter_steps = ""  # "higher" or "lower"

# %% [markdown] tags=["solution"]
# **Solution**
#
# The polynomial is $(z - m)(z - 1) + \alpha L\,(1 - m)\, z$. The product of its roots is $m$, so complex
# roots are always stable. A real root reaches $-1$ at $\alpha L = 2\,(1 + m) / (1 - m)$. This is above 2,
# and rises as the steps become shorter. So a slow plant does not always need a slow controller.
# But the error decays no faster than by $\sqrt m$ in a step, and the loop oscillates at a high gain.


# %% tags=["solution"]
def first_order_limit(m):
    return 2 * (1 + m) / (1 - m)


with_shorter_steps = "higher"
print("the limit for m = 0.5:", first_order_limit(0.5))


# %% tags=["check"]
def last_error(loop_gain, m):
    u = y = 1.0
    for _ in range(300):
        u = u - loop_gain * y
        y = m * y + (1 - m) * u
    return abs(y)


assert first_order_limit(0.5) is not None, "first_order_limit must return its result."
for m in 0.2, 0.5, 0.9:
    assert last_error(0.98 * first_order_limit(m), m) < 1, f"For m = {m}, your limit is too high."
    assert last_error(1.02 * first_order_limit(m), m) > 1, f"For m = {m}, your limit is too low."
trend = "higher" if first_order_limit(0.9) > first_order_limit(0.5) else "lower"
assert str(with_shorter_steps).strip().lower() == trend, (
    "The limit is right. For with_shorter_steps, let m approach 1."
)
print("Correct: your limit predicts the loop.")
