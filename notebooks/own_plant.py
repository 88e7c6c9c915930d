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
# # Your own plant
#
# Your grid lives in another simulator or in a laboratory, or it is *unbalanced*: many houses and their
# solar units hang on one phase only, which `mofo.Study` refuses. Online Feedback Optimization (OFO) can
# still steer it, because the controller contains no power flow. It needs only three things:
#
# 1. a *plant*, which takes the set points $u$ and returns the measurements $y$;
# 2. an estimate $H$ of the sensitivity of $y$ to $u$;
# 3. the limits, and the gradient of the cost.
#
# The first plant of this guide is pandapower's three-phase power flow, `runpp_3ph`.

# %% tags=["parameters"]
solar_kw = 8.0  # the power of each solar unit
vm_max = 1.10  # the upper voltage limit, in pu
alpha = 0.5
beta = 1.0
steps = 8
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

import mofo
from mofo import plots
from mofo.core import ControlLayer, Controller, Limits, close_loop
from mofo.outputs import Outputs

outputs = Outputs(output_dir, solar_kw=solar_kw, vm_max=vm_max, alpha=alpha, beta=beta, steps=steps)

# %% [markdown]
# ## One line, by hand
#
# A current in one phase returns through the neutral conductor, which all phases share. So it changes
# all three voltages. A line's data give this as two impedances: $z_1$ for balanced currents, and $z_0$
# for three equal currents, which add up in the neutral conductor. One phase then has the impedance
# $z_\mathrm{s}$ of its own, and the mutual impedance $z_\mathrm{m}$ with each other phase:
#
# $$
# z_\mathrm{s} = \frac{z_0 + 2 z_1}{3}, \qquad z_\mathrm{m} = \frac{z_0 - z_1}{3}.
# $$
#
# Feed the active power $p$ into phase a, at the phase voltage $V$. Phase b lags by 120°, and phase c
# leads by 120°. Only the part of a voltage change that is in phase with a voltage changes its size.
# With $z$ in ohms, $p$ in watts, $V$ in volts and the imaginary unit $j$, the changes in pu are
#
# $$
# \begin{aligned}
# \Delta v_\mathrm{a} &\approx \operatorname{Re}(z_\mathrm{s})\, p / V^2, \\
# \Delta v_\mathrm{b} &\approx \operatorname{Re}(z_\mathrm{m} e^{j 120^\circ})\, p / V^2, \\
# \Delta v_\mathrm{c} &\approx \operatorname{Re}(z_\mathrm{m} e^{-j 120^\circ})\, p / V^2.
# \end{aligned}
# $$

# %%
z1, z0 = 0.10 + 0.04j, 0.40 + 0.16j  # in ohms
line = pp.create_empty_network()
slack, end = pp.create_buses(line, 2, vn_kv=0.4)
pp.create_ext_grid(line, slack, s_sc_max_mva=1e4, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
zero = {"r0_ohm_per_km": z0.real, "x0_ohm_per_km": z0.imag, "c0_nf_per_km": 0}
pp.create_line_from_parameters(line, slack, end, 1, z1.real, z1.imag, 0, max_i_ka=0.2, **zero)
pp.create_asymmetric_sgen(line, end, p_a_mw=0.005)
pp.runpp_3ph(line, numba=False)

PHASES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
own, mutual, turn = (z0 + 2 * z1) / 3, (z0 - z1) / 3, np.exp(2j * np.pi / 3)
by_hand = np.real([own, mutual * turn, mutual / turn]) * 5e3 / (400**2 / 3)
changes = {"by hand (pu)": by_hand, "runpp_3ph (pu)": line.res_bus_3ph.loc[end, PHASES].values - 1}
pd.DataFrame(changes, ["phase a", "phase b", "phase c"]).round(4)

# %% [markdown]
# The 5 kW raise the voltage of their own phase, and lower the other two. The mean of the three rises
# by only one sixth as much as phase a. A balanced model knows only that mean.
#
# ## A real feeder
#
# The IEEE European low-voltage test feeder has 55 houses, each on one phase. We take a moment with
# little load, as pandapower provides it. We add a solar unit to every second house on phase a, and to
# every sixth on the other two phases.

# %%
net = pandapower.networks.ieee_european_lv_asymmetric("off_peak_1")
houses = net.asymmetric_load
phase = houses[["p_a_mw", "p_b_mw", "p_c_mw"]].idxmax(axis=1).str[2]
solar = np.concatenate([houses.index[phase == p][:: 2 if p == "a" else 6] for p in "abc"])
for house in solar:
    pp.create_asymmetric_sgen(net, houses.bus[house])
print(f"{len(net.bus)} buses; solar units by phase:", phase[solar].value_counts().to_dict())

# %% [markdown]
# **The plant** is any object with a method `measure`. Ours takes the active power of each solar unit
# in kW, followed by the reactive power in kvar. It returns the three voltages at each house.


# %%
class ThreePhaseFeeder:
    def measure(self, u):
        p_mw, q_mvar = np.reshape(u, (2, -1)) / 1e3
        for name in "abc":
            is_on = (phase[solar] == name).to_numpy()
            net.asymmetric_sgen[f"p_{name}_mw"] = p_mw * is_on
            net.asymmetric_sgen[f"q_{name}_mvar"] = q_mvar * is_on
        # Only the powers change, so pandapower may keep its matrices.
        pp.runpp_3ph(net, numba=False, recycle={"bus_pq": True, "gen": False, "Ybus": True})
        return net.res_bus_3ph.loc[houses.bus, PHASES].to_numpy().ravel()


plant = ThreePhaseFeeder()
ones = np.ones(len(solar))
schedule = np.concatenate((solar_kw * ones, 0 * ones))

# %% [markdown]
# **The sensitivity** comes from *step tests*: change one input a little, and record how the outputs
# change. That gives one column of $H$. A laboratory can do the same.

# %%
y_start = plant.measure(schedule)
H = np.column_stack([y_start - plant.measure(schedule - one) for one in np.eye(len(schedule))])
print(f"H has {H.shape[0]} rows and {H.shape[1]} columns")

# %% [markdown]
# **The controller** is that of [the controller chapter](controller.ipynb). The cost is the squared
# distance from the schedule. Each solar unit may be curtailed, and may supply or absorb reactive power up to
# a third of its rated power. The gradient function returns $\nabla_u \Phi$ and $\nabla_y \Phi$, with
# `None` for zero. `close_loop` is the same loop that runs all chapters.


# %%
def control(plant, H, alpha=alpha, beta=beta, steps=steps):
    """Return the set points and the measurements of each step."""
    limits = Limits(
        u_min=np.concatenate((0 * ones, -solar_kw / 3 * ones)),
        u_max=np.concatenate((solar_kw * ones, solar_kw / 3 * ones)),
        y_min=np.full(len(H), 0.94),
        y_max=np.full(len(H), vm_max),
    )
    controller = Controller(
        lambda u, y, schedule: (2 * (u - schedule), None), H, limits, alpha=alpha, beta=beta
    )
    seen = []
    close_loop(
        plant, [ControlLayer(controller, reference=schedule)], schedule, steps, [seen.append]
    )
    return np.array([step.reading.u for step in seen]), np.array([step.reading.y for step in seen])


u, y = control(plant, H)

# %% [markdown]
# For comparison, a second controller treats the grid as balanced. It measures only the mean of the
# three voltages at each house. A second plant, which wraps the first, does that.


# %%
class MeanOfPhases:
    def measure(self, u):
        return plant.measure(u).reshape(-1, 3).mean(axis=1)


u_mean, y_mean = control(MeanOfPhases(), H.reshape(len(houses), 3, -1).mean(axis=1), steps=2)
y_unseen = plant.measure(u_mean[-1])

# %% tags=["hide-input"]
fig, axes = plots.figure(1, 2, sharey=True, figsize=(7.2, 3.2))
number = np.arange(1, len(houses) + 1)
views = {"measuring the mean": y_unseen, "measuring each phase": y[-1]}
for ax, (title, voltages) in zip(axes, views.items(), strict=True):
    voltages = voltages.reshape(-1, 3)
    for at, (colour, marker) in enumerate([("blue", "o"), ("orange", "s"), ("green", "^")]):
        style = {"color": plots.COLOURS[colour], "markersize": 3, "label": f"phase {'abc'[at]}"}
        ax.plot(number, voltages[:, at], marker, **style)
    ax.plot(number, voltages.mean(axis=1), color=plots.COLOURS["grey"], label="mean")
    ax.axhline(vm_max, color=plots.COLOURS["vermillion"], linewidth=0.8, label="limit")
    ax.set(xlabel="house", title=title)
axes[0].set(ylabel="voltage (pu)")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
outputs.figure("voltages", fig)
plots.show(
    fig,
    caption=f"""The voltages at the end of each run. The mean reaches only {y_mean[-1].max():.3f} pu,
    so the controller that measures it leaves a phase at {y_unseen.max():.3f} pu. The controller that
    measures each phase ends at {y[-1].max():.3f} pu.""",
    alt="Two panels with the three phase voltages and their mean at each house, and the upper limit.",
)

# %% tags=["hide-input"]
history = pd.DataFrame(
    {
        "highest voltage (pu)": y.max(axis=1),
        "curtailed (kW)": (schedule - u)[:, : len(solar)].sum(axis=1),
    }
).rename_axis("step")
outputs.table("history", history)
history.head(4).round({"highest voltage (pu)": 4, "curtailed (kW)": 1})

# %% [markdown]
# The first step removes the violation, and curtails a little too much. The next ones correct that error
# of the linear model, and step 2 exceeds the limit slightly. The next table shows which solar units are
# curtailed, and which give reactive power.

# %% tags=["hide-input"]
p_kw, q_kvar = u[-1].reshape(2, -1)
by_phase = pd.DataFrame(
    {"solar units": 1, "curtailed (kW)": solar_kw - p_kw, "reactive power (kvar)": q_kvar},
    pd.Index(phase[solar], name="phase"),
)
by_phase = by_phase.groupby("phase").sum()
outputs.table("by_phase", by_phase)
by_phase.round(1) + 0

# %% [markdown]
# Only the solar units in phase a are curtailed. But the others help with reactive power: those in phase b
# supply it, and those in phase c absorb it. Both lower the voltage of phase a, through the mutual
# impedance. Nobody wrote this rule into the controller. It follows from the measured $H$, and
# Exercise 1 derives it.
#
# ## A study's controller in another simulator
#
# For a balanced grid you need not build the controller by hand. `mofo.GridController` is the controller
# that `simulate` runs, with its tuning and its safeguards. It takes readings by name, and returns set
# points by name. It is for simulation and the laboratory. It is no protection device.
#
# **The controller's side** is a study: a 20 kV feeder with four lines, and a load and a solar unit at
# the end of each line.

# %%
model = pp.create_empty_network()
pp.create_buses(model, 5, vn_kv=20)
pp.create_ext_grid(model, 0, vm_pu=1.02)
for bus in range(1, 5):
    pp.create_line_from_parameters(model, bus - 1, bus, 4, 0.4, 0.35, 0, max_i_ka=0.4)
    pp.create_load(model, bus, p_mw=0.3, q_mvar=0.1)
    pp.create_sgen(model, bus, p_mw=2.0)
model = mofo.make_flexible(model)
study = mofo.Study(model, mofo.FollowSchedule())
print(mofo.GridController(study).readings[3:9])

# %% [markdown]
# These are some of the readings that the controller can use. They have the names of pandapower's result
# tables. A reading that is not given counts as a lost measurement.
#
# **The grid's side** is [power-grid-model](https://github.com/PowerGridModel/power-grid-model), a
# simulator that shares no code with mofo or pandapower. Install it with `pip install power-grid-model`.
# Its lines are 20 % longer than the controller believes. It works in volts, watts and ohms.

# %%
import power_grid_model as pgm


def table(kind, component, **columns):
    rows = pgm.initialize_array(kind, component, len(columns["id"]))
    for name, values in columns.items():
        rows[name] = values
    return rows


BUSES, SOLAR, KM = np.arange(5), 30 + np.arange(4), 1.2 * 4
cable = {"r1": 0.4 * KM, "x1": 0.35 * KM, "c1": 0, "tan1": 0, "from_status": 1, "to_status": 1}
unit = {"node": BUSES[1:], "status": 1, "type": pgm.LoadGenType.const_power}
demand, idle = {"p_specified": 3e5, "q_specified": 1e5}, {"p_specified": 0, "q_specified": 0}
components = {
    "node": {"id": BUSES, "u_rated": 20e3},
    "line": {"id": 10 + BUSES[:4], "from_node": BUSES[:4], "to_node": BUSES[1:]} | cable,
    "sym_load": {"id": 20 + BUSES[:4]} | unit | demand,
    "sym_gen": {"id": SOLAR} | unit | idle,
    "source": {"id": [40], "node": 0, "status": 1, "u_ref": 1.02},
}
engine = pgm.PowerGridModel({name: table("input", name, **c) for name, c in components.items()})


def read_meters(set_points, sun_mw):
    """Solve the grid with these set points. No unit can deliver more than the sun allows."""
    p_mw = [min(set_points[f"sgen.{i}.p_mw"], sun_mw) for i in range(4)]
    q_mvar = [set_points[f"sgen.{i}.q_mvar"] for i in range(4)]
    powers = {"p_specified": 1e6 * np.array(p_mw), "q_specified": 1e6 * np.array(q_mvar)}
    engine.update(update_data={"sym_gen": table("update", "sym_gen", id=SOLAR, **powers)})
    result = engine.calculate_power_flow()
    readings = {f"bus.{i}.vm_pu": vm_pu for i, vm_pu in enumerate(result["node"]["u_pu"])}
    readings["line.0.p_from_mw"] = result["line"]["p_from"][0] / 1e6
    readings["line.0.q_from_mvar"] = result["line"]["q_from"][0] / 1e6
    return readings | {f"sgen.{i}.p_mw": p for i, p in enumerate(p_mw)}


# %% [markdown]
# **The loop** takes a step every 5 minutes, from 6:00 to 18:00. In each step the controller gets the
# readings, and is told how much solar power is available.

# %%
hours = np.arange(6 * 12, 18 * 12) / 12
sun = 2.0 * np.sin(np.pi * (hours - 6) / 12) ** 2  # in MW, for each solar unit


def run_day(ask):
    """`ask` takes the hour and the arguments of `GridController.step`, and returns set points."""
    set_points, rows = dict.fromkeys(study.inputs.index, 0.0), []
    for hour, sun_mw in zip(hours, sun, strict=True):
        readings = read_meters(set_points, sun_mw)
        available = {f"sgen.{i}.p_mw": sun_mw for i in range(4)}
        set_points = ask(hour, readings=readings, available=available)
        rows.append(readings | {f"set {name}": value for name, value in set_points.items()})
    return pd.DataFrame(rows, hours)


controller = mofo.GridController(study)
day = run_day(lambda hour, **arguments: controller.step(**arguments))

# %% [markdown]
# ## A restart in the middle of the day
#
# A controller in a laboratory must survive a restart. So we run the day again. At noon the
# controller saves its state, and a new program takes over. That program reads one line of JSON for each
# step, saves its state, and answers with one line.

# %%
PROGRAM = """
import json, sys
import pandapower, mofo

study = mofo.Study(pandapower.from_json("net.json"), mofo.FollowSchedule())
controller = mofo.GridController.load("state", study)
for line in sys.stdin:
    set_points = controller.step(**json.loads(line))
    controller.save("state")
    print(json.dumps(set_points.to_dict()), flush=True)
"""


morning, programs = mofo.GridController(study), []


def ask_with_restart(hour, **arguments):
    if hour < 12:
        return morning.step(**arguments)
    if not programs:
        morning.save(Path(folder) / "state")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        programs.append(subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=folder, **pipes))
    print(json.dumps(arguments), file=programs[0].stdin, flush=True)
    return json.loads(programs[0].stdout.readline())


with tempfile.TemporaryDirectory() as folder:
    pp.to_json(model, str(Path(folder) / "net.json"))
    restarted = run_day(ask_with_restart)
    programs[0].communicate()  # the end of its input ends the program

difference = abs(restarted - day).max(axis=None)
assert programs[0].returncode == 0 and difference < 1e-9
print(f"largest difference between the two days: {difference:.9f}")

# %% tags=["hide-input"]
free = [
    read_meters({name: sun_mw * name.endswith("p_mw") for name in study.inputs.index}, sun_mw)
    for sun_mw in sun
]
uncontrolled = pd.DataFrame(free, hours)
fig, axes = plots.figure(1, 2, figsize=(7.2, 3.2))
for ax, name in zip(axes, ["bus.4.vm_pu", "sgen.3.p_mw"], strict=True):
    ax.plot(uncontrolled[name], color=plots.COLOURS["grey"], label="no control")
    ax.plot(day[name], color=plots.COLOURS["blue"], linewidth=3, label="no restart")
    ax.plot(restarted[name], "--", color=plots.COLOURS["orange"], label="restarted at 12:00")
    ax.set(xlabel="hour")
axes[0].axhline(1.05, color=plots.COLOURS["vermillion"], linewidth=0.8, label="limit")
axes[0].set(ylabel="voltage of the last bus (pu)")
axes[1].set(ylabel="last solar unit (MW)")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
outputs.figure("restart", fig)
plots.show(
    fig,
    caption=f"""A day in power-grid-model. With no control, the last bus reaches
    {uncontrolled["bus.4.vm_pu"].max():.3f} pu. With control, it overshoots to
    {day["bus.4.vm_pu"].max():.3f} pu when the limit first binds. At noon it is at
    {day["bus.4.vm_pu"][12.0]:.3f} pu, although the controller's model is wrong. The restart changes nothing.""",
    alt="The voltage of the last bus and the power of the last solar unit over a day. The curves "
    "with and without a restart lie on top of each other.",
)

# %% [markdown]
# To use a laboratory in place of power-grid-model, replace `read_meters`. Let it send the set points,
# wait until the grid is steady, and return the readings. [In your own loop](../book/controller.md) lists
# all that the controller can be told, and what its file holds.

# %% tags=["remove-cell"]
outputs.summary(
    max_vm_pu=y[-1].max(), max_vm_pu_by_mean=y_unseen.max(), curtailed_kw=history.iloc[-1, 1]
)

# %% [markdown]
# ## What to remember
#
# - A plant is an object with one method, from set points to measurements. The controller does not know
#   what is behind it.
# - Step tests give the sensitivity at the cost of one measurement for each input.
# - OFO holds the limits that it measures, and no others. In an unbalanced grid, measure each phase.
# - `GridController` takes a study's controller to any simulator. Its file has all that it has learned.
#
# ## Exercises
#
# ### Exercise 1: reactive power in another phase
#
# On the single line, phase a now supplies 5 kvar of reactive power, and no active power. Its current
# then lags the voltage by 90°. Work out the change of each of the three voltages. Define `by_reactive`,
# with the changes of the phases a, b and c in pu.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Replace $p$ by $-jq$ in the three formulas. The voltage of phase a rises, because of the reactance in
# $z_\mathrm{s}$. The phase that lags it,
# b, rises too. The phase that leads it, c, falls. On the feeder, phase a leads b and lags c. So to
# lower phase a, the solar units in b must supply reactive power, and those in c must absorb it.

# %% tags=["solution"]
by_reactive = np.real(np.array([own, mutual * turn, mutual / turn]) * -5e3j) / (400**2 / 3)
print(by_reactive.round(4))

# %% tags=["check"]
line.asymmetric_sgen[["p_a_mw", "q_a_mvar"]] = 0.0, 0.005
pp.runpp_3ph(line, numba=False)
missed = abs(line.res_bus_3ph.loc[end, PHASES].values - 1 - by_reactive)
assert missed.max() < 5e-4, (
    f"Phase {'abc'[missed.argmax()]} is wrong. The current is conj((p + jq) / V)."
)
print("Correct: runpp_3ph gives the same changes.")

# %% [markdown]
# ### Exercise 2: a model with no coupling
#
# Suppose that the controller measures each phase, but believes that a solar unit changes only the
# voltages of its own phase. Does it still hold the limit? Is its cost the same? Define `H_uncoupled`,
# which is `H` with the other entries set to zero, and set `holds_limit` to `True` or `False`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# It holds the limit, because it measures it. But it does not know that the solar units in the other phases
# can help, so its cost is higher.

# %% tags=["solution"]
phase_of_row = np.tile(list("abc"), len(houses))
H_uncoupled = H * (phase_of_row[:, None] == np.tile(phase[solar], 2))
u_uncoupled, y_uncoupled = control(plant, H_uncoupled)
holds_limit = bool(y_uncoupled[-1].max() < vm_max + 1e-4)
print(f"highest voltage {y_uncoupled[-1].max():.4f} pu")
for name, set_points in (("full H", u), ("uncoupled H", u_uncoupled)):
    print(f"{name}: cost {((set_points[-1] - schedule) ** 2).sum():.1f} kVA²")

# %% tags=["check"]
assert not isinstance(holds_limit, str), "Write holds_limit with no quotation marks."
for column, name in enumerate(np.tile(phase[solar], 2)):
    kept = (H[:, column].reshape(-1, 3) * (np.array(list("abc")) == name)).ravel()
    assert np.allclose(H_uncoupled[:, column], kept), f"Column {column} is for phase {name}."
highest = control(plant, H_uncoupled, steps=steps)[1][-1].max()
assert holds_limit == (highest < vm_max + 1e-4), "holds_limit: run control with H_uncoupled."
print("Correct: the sensitivity, and the conclusion.")
