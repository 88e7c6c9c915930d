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
# # From power flow to sensitivities
#
# The [last chapter](why_it_matters.ipynb) claimed that each MW of a solar plant lifts its voltage by
# 0.04 pu. Where does that slope come from, and how far can you trust it? Such slopes are all that our
# controller knows of the grid. We find them from the grid's nonlinear equations, and show where they
# fail.
#
# If you know power flow, start at [One line, by hand](#one-line-by-hand). The symbols are listed
# under [Notation](../book/notation.md). In this book, an equation has a number only if it stands in
# [the paper](../book/bibliography.md#kleinhelmkamp2025momentum), and the number is the paper's.
#
# ## A grid in five minutes
#
# A grid is a graph. Its nodes are [buses](../book/glossary.md#term-Bus), and its edges are [branches](../book/glossary.md#term-Branch): lines and transformers. In
# [steady state](../book/glossary.md#term-Steady-state), every voltage and current is a sine wave of the same frequency, so one complex
# number describes each. Bus $i$ has the voltage $V_i = v_i e^{j\theta_i}$, with $j^2 = -1$.
#
# - The size $v_i$ is given [per unit](../book/glossary.md#term-Per-unit-pu) (pu). In this book it must mostly stay between 0.95 and 1.05
#   pu.
# - A [unit](../book/glossary.md#term-Unit) at the bus feeds in the complex power $s_i = p_i + j q_i$. The [active power](../book/glossary.md#term-Active-power) $p$, in MW,
#   does work and is paid for. The [reactive power](../book/glossary.md#term-Reactive-power) $q$, in Mvar, does no work, but it moves voltages.
#   A solar plant's [inverter](../book/glossary.md#term-Inverter) can set it at little cost. In prose, we write P and Q.
# - A branch has an impedance $r + jx$, with the resistance $r$ and the reactance $x$, and a rated
#   current. Its current as a share of that is its [loading](../book/glossary.md#term-Loading).
#
# Ohm's and Kirchhoff's laws are linear. The currents fed into the buses are $I = YV$, where the
# *admittance matrix* $Y$ is built from the branches' $1 / (r + jx)$. But customers fix their power,
# not their current, and power is voltage times the conjugate of current (the bar). With a sum over
# all buses $l$:
#
# $$
# p_i + j q_i = V_i \sum_l \overline{Y_{il} V_l}. \tag{2}
# $$
#
# These are the [power-flow](../book/glossary.md#term-Power-flow) equations. One bus, the [slack](../book/glossary.md#term-Slack), stands for the large grid upstream. Its
# voltage is fixed, and it supplies whatever power balances the rest. To "run a power flow" is to
# solve for all other voltages.
#
# For an optimiser, then, the grid is a smooth, nonlinear function
#
# $$
# y = h(u, d)
# $$
#
# of the powers that we control, the [inputs](../book/glossary.md#term-Input) $u$, and of all other powers, $d$. It gives what we
# measure, the [outputs](../book/glossary.md#term-Output) $y$. In general it has no formula, but the real grid evaluates it for us.
#
# ## One line, by hand
#
# A solar plant sits at the end of a 10 km line at 10 kV, with a resistance of 4 Ω and a reactance
# of 2 Ω. Dividing by $(10\ \text{kV})^2$ gives $r = 0.04$ pu per MW and $x = 0.02$ pu per Mvar. The
# slack is at 1 pu, so the line carries $I = (V - 1) / (r + jx)$, and $s = V \bar I$ becomes
#
# $$
# V = v^2 - (r - jx)(p + jq).
# $$
#
# The squared size of both sides gives a quadratic in $v^2$:
#
# $$
# v^4 - \bigl(1 + 2(rp + xq)\bigr)\, v^2 + (r^2 + x^2)(p^2 + q^2) = 0.
# $$
#
# Grids run at its larger root. If the load is too heavy there is no real root, and the voltage
# collapses. We check the formula against [pandapower](../book/bibliography.md#thurner2018), the power-flow
# program that this book uses throughout.

# %% tags=["parameters", "hide-cell"]
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-cell"]
from mofo.outputs import Outputs

outputs = Outputs(output_dir)

# %%
import numpy as np
import pandapower as pp
import pandas as pd

R, X = 0.04, 0.02


def voltage(p, q):
    half = 0.5 + R * p + X * q
    square = half**2 - (R**2 + X**2) * (p**2 + q**2)
    return np.sqrt(half + np.sqrt(np.where(square >= 0, square, np.nan)))


def feeder(p, q):
    """The 10 km line in equal sections, with a generator at the end of each."""
    net, count = pp.create_empty_network(), len(p)
    pp.create_buses(net, count + 1, vn_kv=10.0)
    pp.create_ext_grid(net, 0)
    for bus in range(count):
        pp.create_line_from_parameters(net, bus, bus + 1, 10 / count, 0.4, 0.2, 0, max_i_ka=0.3)
    pp.create_sgens(net, range(1, count + 1), p_mw=p, q_mvar=q)
    pp.runpp(net, numba=False)
    return net


print(f"formula:    {voltage(2.0, 0.0):.5f} pu at 2 MW")
print(f"pandapower: {feeder([2.0], [0.0]).res_bus.vm_pu[1]:.5f} pu at 2 MW")

# %% [markdown]
# For small powers, drop the last term of the quadratic. Then $v^2 \approx 1 + 2(rp + xq)$, or
#
# $$
# v \approx 1 + r p + x q.
# $$
#
# The two slopes are the [sensitivities](../book/glossary.md#term-Sensitivity) of the voltage. With $u = (p, q)$ and $y = v$,
#
# $$
# H = \frac{\partial y}{\partial u} = \begin{pmatrix} 0.04 & 0.02 \end{pmatrix}.
# $$
#
# So absorbing two Mvar cancels the effect of one MW.
#
# On any grid, $H$ is a matrix with a row for each output and a column for each input. We take it at
# one operating point, with the inputs $u_0$ and the outputs $y_0$. To first order, a small move
# $\Delta u$ changes the outputs by
#
# $$
# \Delta y = H\, \Delta u. \tag{3}
# $$
#
# So near that point, we can replace the grid by its tangent, the **linear model**
#
# $$
# y \approx y_0 + H\, (u - u_0). \tag{4}
# $$
#
# For our line, $u_0 = (0, 0)$ and $y_0 = 1$ pu.
#
# ## Where the linearisation fails

# %% tags=["hide-input"]
from mofo import plots

colour = plots.COLOURS
fig, (curve, plane) = plots.figure(1, 2, figsize=(7.2, 3.5))
nose = -1 / (2 * (R + np.hypot(R, X)))
p = nose + 1e-9 + np.linspace(0, np.sqrt(6 - nose), 300) ** 2
curve.axhspan(0.95, 1.05, color=colour["green"], alpha=0.15, linewidth=0, label="allowed")
curve.plot(p, voltage(p, 0), label="power flow")
curve.plot(p, 1 + R * p, "--", label="$1 + rp$")
curve.annotate(
    "collapse", (p[0], voltage(p[0], 0)), (-3.5, 0.55), va="center", arrowprops={"arrowstyle": "->"}
)
curve.set(xlabel="power fed in, $p$ (MW)", ylabel="voltage (pu)")
curve.legend(frameon=False, loc="upper left", fontsize=9)

p, q = np.meshgrid(*[np.linspace(-7, 7, 401)] * 2)
exact = voltage(p, q)
error = abs(1 + R * p + X * q - exact)
levels = [0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.5]
shades = ["#FFFFFF", "#DEEBF7", "#B5D4EA", "#7FB5DA", "#4690C6", "#1B5FA3"]
filled = plane.contourf(p, q, error, levels, colors=shades)
plane.contour(p, q, exact, [0.95, 1.05], colors="black", linewidths=1, linestyles="--")
plane.text(-6.8, -6.6, "no\nsolution", fontsize=8)
plane.set(xlabel="$p$ (MW)", ylabel="$q$ (Mvar)", facecolor="#CCCCCC")
plane.grid(False)
fig.colorbar(filled, label="error of $1 + rp + xq$ (pu)", format="%g")
outputs.figure("linearisation", fig)
plots.show(
    fig,
    caption=f"""The tangent is good near the point where it was taken, and blind to collapse. It is
    {1 + R - voltage(1, 0):.4f} pu too high at 1 MW of generation and
    {1 - 5 * R - voltage(-5, 0):.2f} pu too high at 5 MW of load. Beyond {-nose:.1f} MW of load the
    power flow has no solution. In the second panel, the dashed lines are 0.95 and 1.05 pu.""",
    alt="""First panel: the voltage against active power, a curve that bends down and ends, below its
    tangent. Second panel: a contour map of the tangent's error over active and reactive power, with rings
    that grow outwards from the origin and a corner with no solution.""",
)

# %% [markdown]
# Half the distance from $u_0$ gives about a quarter of the error. A normal voltage does not mean a
# small error: large $p$ and $q$ of opposite sign stay between the dashed lines. But in the first
# panel, the slope keeps its *sign* over the whole curve.
#
# Loadings fail in another way. The size of a flow, $|s|$, has a kink at zero. Once a line's flow
# reverses, more generation no longer relieves the line but loads it.

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 2.8))
rating = np.sqrt(3) * 10 * 0.3
generation = np.linspace(0, 5, 501)
loading = 100 * abs(generation - 2) / voltage(generation - 2, 0) / rating
slope = (loading[1] - loading[0]) / generation[1]
ax.plot(generation, loading, label="power flow")
ax.plot(generation, loading[0] + slope * generation, "--", label="tangent at no generation")
ax.set(xlabel="generation (MW), beside a load of 2 MW", ylabel="line loading (%)")
ax.legend(frameon=False)
outputs.figure("loading", fig)
plots.show(
    fig,
    caption=f"""After the flow reverses, a fixed slope points the wrong way. At 5 MW the tangent
    says −{abs(loading[0] + 5 * slope):.0f} % where the line carries {loading[-1]:.0f} %.""",
    alt="A V-shaped curve of line loading against generation, and a tangent that keeps falling.",
)

# %% [markdown]
# The cure is to linearise the complex flow, which is smooth, and to take its direction from the
# latest measurement.
#
# ## Any grid: the Jacobian
#
# Stack the angles and sizes of all voltages but the slack's into $z = (\theta, v)$, and write the
# power-flow equations as $f(z) = (p, q)$. Their derivative $J = \partial f / \partial z$ is the
# power-flow [Jacobian](../book/glossary.md#term-Jacobian). It does two jobs.
#
# 1. Newton's method solves the equations by repeating $z \leftarrow z + J^{-1}\bigl((p, q) - f(z)\bigr)$.
# 2. At the solution, a small change of power moves the voltages by $\Delta z = J^{-1} (\Delta p, \Delta q)$.
#
# So the sensitivities of the voltages are rows of $J^{-1}$, and cost little once the power flow is
# solved ([Bolognani and Dörfler 2015](../book/bibliography.md#bolognani2015) give the geometry). Those of any other output follow by the
# chain rule.
#
# To find $J$, apply the product rule to $s = \operatorname{diag}(V)\, \overline{YV}$:
#
# $$
# \mathrm ds = \operatorname{diag}(\bar I)\, \mathrm dV + \operatorname{diag}(V)\, \overline{Y\, \mathrm dV},
# \qquad \mathrm dV_i = j V_i\, \mathrm d\theta_i + \frac{V_i}{v_i}\, \mathrm dv_i.
# $$
#
# Here it is for the same line in four sections, with 0.5 MW fed in at the end of each.

# %%
incidence = np.eye(4, 5) - np.eye(4, 5, k=1)  # a row for each section, a column for each bus
Y = incidence.T @ incidence / ((R + 1j * X) / 4)


def jacobian(V):
    changes = np.diag(1j * V), np.diag(V / abs(V))  # of V, with the angles and with the sizes
    ds = [np.diag((Y @ V).conj()) @ dV + np.diag(V) @ (Y @ dV).conj() for dV in changes]
    ds = np.hstack([block[1:, 1:] for block in ds])  # without the slack
    return np.vstack([ds.real, ds.imag])


def power_flow(s):
    V = np.ones(5, complex)
    for _ in range(8):
        miss = s - (V * (Y @ V).conj())[1:]
        angle, size = np.split(np.linalg.solve(jacobian(V), np.r_[miss.real, miss.imag]), 2)
        V[1:] = (abs(V[1:]) + size) * np.exp(1j * (np.angle(V[1:]) + angle))
    return V


J = jacobian(power_flow(np.full(4, 0.5)))
H = np.linalg.inv(J)[4:]  # the rows of the sizes v

buses = range(1, 5)
names = [f"{power}{bus}" for power in "pq" for bus in buses]
table = pd.DataFrame(H, [f"v{bus}" for bus in buses], names)
table.round(4)

# %% [markdown]
# Each entry is in pu per MW or per Mvar. Every unit moves every voltage, and the far end has the most
# effect. The entry for buses $i$ and $l$ is close to the resistance, or the reactance, that their
# paths to the slack share: 0.01, or 0.005, for each section. So on a [feeder](../book/glossary.md#term-Feeder) with no loops, you can
# estimate $H$ from a map.
#
# As a check, we *nudge* each input in turn: we change it a little, and ask pandapower for the change
# of the voltages.


# %%
u = np.r_[np.full(4, 0.5), np.zeros(4)]
net = feeder(u[:4], u[4:])


def measured(u):
    net.sgen["p_mw"], net.sgen["q_mvar"] = u[:4], u[4:]
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy(copy=True)[1:]


nudged = [(measured(u + nudge) - measured(u - nudge)) / 0.02 for nudge in 0.01 * np.eye(8)]
print("agree to 1e-6:", np.allclose(np.transpose(nudged), H, rtol=0, atol=1e-6))

# %% [markdown]
# Nudges need no equations, so a controller can also
# [learn the slopes](wrong_model.ipynb#probing-or-learning) on the real grid.

# %% tags=["remove-cell"]
outputs.table("sensitivities", table.rename_axis("output"))
outputs.summary()

# %% [markdown]
# ## What to remember
#
# - The grid is a nonlinear function $y = h(u, d)$. Its slope $H$ comes from the inverse of the
#   power-flow Jacobian.
# - On a feeder with no loops, a voltage moves by about the shared resistance times $\Delta p$, plus
#   the shared reactance times $\Delta q$.
# - The linear model's error grows with the square of the move. It knows nothing of voltage collapse,
#   and the slope of a loading changes sign when the flow reverses.
#
# ## Exercises
#
# ### Exercise 1: how much fits
#
# With the linear model, $v \approx 1 + 0.04\,p + 0.02\,q$: how much may the solar plant on the single
# line feed in before the voltage reaches 1.05 pu? Which $q$ does it need to feed in 2 MW? Is each
# answer on the safe side?
#
# Define `most_p` in MW and `needed_q` in Mvar. Set `is_safe` to `True` if the true voltage is at most
# 1.05 pu in both cases, and otherwise to `False`.

# %% tags=["starter"]
most_p = 0.0  # MW, with q = 0
needed_q = 0.0  # Mvar, with p = 2 MW
is_safe = None  # True or False

# %% [markdown] tags=["solution"]
# **Solution**
#
# $0.04\,p = 0.05$ gives 1.25 MW, and $0.08 + 0.02\,q = 0.05$ gives $q = -1.5$ Mvar. The tangent lies
# above the true voltage, so both are safe. At the lower limit the same error is on the unsafe side.

# %% tags=["solution"]
most_p = 0.05 / 0.04
needed_q = (0.05 - 0.04 * 2) / 0.02
is_safe = True

for p, q in (most_p, 0.0), (2.0, needed_q), (-most_p, 0.0):
    half = 0.5 + 0.04 * p + 0.02 * q
    true = (half + (half**2 - (0.04**2 + 0.02**2) * (p**2 + q**2)) ** 0.5) ** 0.5
    print(f"p = {p:5.2f}, q = {q:4.1f}: linear {half + 0.5:.4f}, true {true:.4f} pu")

# %% tags=["check"]
import numpy as np

assert not isinstance(is_safe, str), "Write is_safe with no quotation marks."
true_voltages = []
for name, p, q in ("most_p", most_p, 0), ("needed_q", 2, needed_q):
    linear = 1 + 0.04 * p + 0.02 * q
    assert abs(linear - 1.05) < 2e-4, f"With your {name}, the model gives {linear:.4f} pu."
    squares = np.roots([1, 1 - 2 * linear, (0.04**2 + 0.02**2) * (p**2 + q**2)])
    true_voltages.append(squares.max() ** 0.5)
assert is_safe == (max(true_voltages) <= 1.05), "is_safe: is the tangent above or below the curve?"
print("Correct: both points are on the limit of the linear model.")

# %% [markdown]
# ### Exercise 2: the point of collapse
#
# Find the largest load that the single line can supply with $q = 0$, and the voltage there. Start from
# the quadratic in $v^2$, with $r = 0.04$ and $x = 0.02$. What happens to $\partial v / \partial p$ on
# the way?
#
# Define `largest_load`, a positive number in MW, and `collapse_voltage` in pu, each to three digits.

# %% tags=["starter"]
r, x = 0.04, 0.02
largest_load = 1.0  # MW
collapse_voltage = 1.0  # pu

# %% [markdown] tags=["solution"]
# **Solution**
#
# The quadratic's two roots meet when $1 + 2rp = 2\sqrt{r^2 + x^2}\,|p|$. For a load, that is
# $p = -1 / \bigl(2(r + \sqrt{r^2 + x^2})\bigr)$, and there $v^2 = \tfrac12 + rp$. The slope grows
# without bound, as $J$ becomes singular.

# %% tags=["solution"]
import numpy as np

r, x = 0.04, 0.02
largest_load = 1 / (2 * (r + np.hypot(r, x)))
collapse_voltage = np.sqrt(0.5 - r * largest_load)
print(f"{largest_load:.2f} MW at {collapse_voltage:.3f} pu")

for load in largest_load * np.array([0.2, 0.9, 0.99]):
    p = np.array([-load, -load + 1e-6])
    v = np.sqrt(0.5 + r * p + np.sqrt((0.5 + r * p) ** 2 - (r**2 + x**2) * p**2))
    print(f"{load:.2f} MW of load: {(v[1] - v[0]) / 1e-6:.3f} pu per MW")

# %% tags=["check"]
import numpy as np


def squared_voltages(load):
    return np.roots([1, 2 * 0.04 * load - 1, (0.04**2 + 0.02**2) * load**2])


assert largest_load > 0, "Give largest_load as a positive number."
assert np.isreal(squared_voltages(largest_load - 0.01)).all(), "The voltage collapses earlier."
assert not np.isreal(squared_voltages(largest_load + 0.01)).any(), "The line can supply more."
assert abs(collapse_voltage - squared_voltages(largest_load).real.mean() ** 0.5) < 0.003, (
    "largest_load is right. For collapse_voltage: the two roots are equal there, and each is v²."
)
print("Correct: with any more load, the power flow has no solution.")

# %% [markdown]
# ### Exercise 3: the flow at the substation
#
# The paper's second case study controls the power drawn from the slack. Guess its sensitivity to
# each $p_i$ of the four-section feeder, when every bus feeds in 0.5 MW and when every bus draws
# 0.5 MW. Then compute it.
#
# Define `when_exporting` and `when_importing`: four sensitivities each, for the buses 1 to 4, to two
# decimals or more. The power drawn is `feeder(p, q).res_ext_grid.p_mw[0]`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# With no losses, each MW fed in is one MW less from the slack: $-1$ at every bus. When the feeder
# exports, part of an extra MW is lost on the way. When it imports, the extra MW also saves losses.


# %% tags=["solution"]
def slack_slopes(each):
    line, drawn = feeder([each] * 4, 0), []
    for nudge in 1e-3 * np.eye(5, 4, k=-1):  # first none, then one at each bus
        line.sgen["p_mw"] = each + nudge
        pp.runpp(line, numba=False)
        drawn.append(line.res_ext_grid.p_mw[0])
    return (np.array(drawn[1:]) - drawn[0]) / 1e-3


when_exporting, when_importing = slack_slopes(0.5), slack_slopes(-0.5)
print("p =  0.5 MW:", when_exporting.round(2))
print("p = -0.5 MW:", when_importing.round(2))

# %% tags=["check"]
for case, each, answer in ("exporting", 0.5, when_exporting), ("importing", -0.5, when_importing):
    assert np.shape(answer) == (4,), f"when_{case} must hold four numbers."
    for bus, nudge in enumerate(1e-4 * np.eye(4)):
        more, less = power_flow(each + nudge), power_flow(each - nudge)
        assert abs((Y @ (more - less))[0].real / 2e-4 - answer[bus]) < 0.007, (
            f"when_{case} is wrong at bus {bus + 1}. Check its sign, and include the losses."
        )
print("Correct: your slopes agree with the chapter's own power flow.")
