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
# # Taps and batteries
#
# Two devices could spare an operator most curtailment, and neither fits Online Feedback Optimization
# (OFO) as we know it.
#
# A *tap changer* changes a transformer's ratio, and so moves all voltages behind it. But it has only
# whole *positions*, it moves by one at a time, and each such *operation* wears it out. A battery can take
# power that would be curtailed, but only until it is full, and OFO looks only one step ahead.
#
# This guide solves each by hand, and then runs a day on a grid from the package `simbench`.

# %% tags=["parameters"]
grid = "1-MV-rural--2-sw"  # a SimBench code
first_day = "2016-05-29"
days = 1  # for a whole week, try 7 from 2016-05-23
steps_per_interval = 3  # an interval is a quarter of an hour
operation_price = 0.01  # in MVA², the unit of the cost
margin_pu = 0.0  # how far inside the voltage limits OFO aims
output_dir = None  # a folder for the tables, the figures and summary.json

# %% tags=["hide-input"]
import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

import mofo
from mofo import plots
from mofo.day import totals, uncontrolled
from mofo.outputs import Outputs

outputs = Outputs(
    output_dir,
    grid=grid,
    first_day=first_day,
    days=days,
    steps_per_interval=steps_per_interval,
    operation_price=operation_price,
    margin_pu=margin_pu,
)

# %% [markdown]
# ## One tap, by hand
#
# A 9 MW solar plant feeds a 20 kV line behind a transformer. Its voltage is too high. The cost is the
# square of the curtailed power.

# %%
feeder = pp.create_empty_network()
high, (busbar, far) = pp.create_bus(feeder, 110), pp.create_buses(feeder, 2, 20)
pp.create_ext_grid(feeder, high, vm_pu=1.035)
pp.create_transformer(feeder, high, busbar, "25 MVA 110/20 kV")
pp.create_line(feeder, busbar, far, 14, "149-AL1/24-ST1A 20.0")
pp.create_sgen(feeder, far, p_mw=9)

rows = {}
for position in range(5):  # solve the problem at each position
    feeder.trafo["tap_pos"] = float(position)
    fixed = mofo.Study(mofo.make_flexible(feeder, power_factor=1), mofo.FollowSchedule())
    best = mofo.optimum(fixed)
    rows[position] = {"curtailed (MW)": best.summary.curtailed_mw, "cost (MVA²)": best.cost}
feeder.trafo["tap_pos"] = 0.0
by_position = pd.DataFrame(rows).T.rename_axis("position")
by_position["saved by the operation (MVA²)"] = -by_position["cost (MVA²)"].diff()
by_position.round(1).abs().fillna("")

# %% [markdown]
# One position lowers the voltage by about 1.5 %. The solar plant raises it by about 0.5 % for each MW. So
# each position lets it deliver about 3 MW more, until nothing is curtailed. The cost is a
# square, so the first operation saves most.
#
# We give each operation a *price*. While the other inputs can hold the limits, the tap moves only if
# the cost falls by more than that price. In each step, the controller does this:
#
# 1. It solves its quadratic program (QP) with the tap fixed where it is, one position up, and one
#    position down. With several taps, it also tries moving some of them together.
# 2. It takes the choice that breaks the limits least. Among those that hold them, it takes the one
#    with the lowest cost, including the price.
# 3. It sets the other inputs for that position, as usual.
#
# To go back, the tap must pay the price again. So small changes in the grid do not move it up and
# down, which is called *hunting*.

# %%
with_tap = mofo.make_flexible(feeder, power_factor=1, taps=True)
for price in (0.5, 20, 50):
    study = mofo.Study(with_tap, mofo.FollowSchedule(), operation_price=price)
    positions = mofo.simulate(study, steps=6).set_points["trafo.0.tap_pos"]
    print(f"price {price:4.1f}: positions", *positions.astype(int))

# %% [markdown]
# The tap makes those operations that save more than their price in the table above.
#
# ### The price in money
#
# Wear is paid once, but a saving goes on for as long as the sun shines. So a price contains a guess. If
# an operation causes the wear $W$ in euros, and stays useful for $T$ hours, then it is worth making when
# it saves more than
#
# $$
# \text{price} = W / T
# $$
#
# euros per hour. As an example, we assume that energy is worth 80 € per MWh and that $W$ is 50 €. We use
# the objective [`Prices`](own_objective.ipynb#prices-in-a-transmission-grid), in which each MWh of solar
# energy counts as an income.

# %%
ENERGY_EUR_PER_MWH, WEAR_EUR = 80, 50
paid = mofo.make_flexible(feeder, power_factor=1, taps=True)
pp.create_poly_cost(paid, 0, "sgen", cp1_eur_per_mw=-ENERGY_EUR_PER_MWH)

saved = -ENERGY_EUR_PER_MWH * by_position["curtailed (MW)"].diff()[1:]
print("each operation saves (€/h):", *saved.round().astype(int))
price = WEAR_EUR / 0.5
run = mofo.simulate(mofo.Study(paid, mofo.Prices(), operation_price=price), steps=10)
print(f"T = 0.5 h, price {price:.0f} €/h: ends at position {run.positions.iat[-1, 0]:.0f}")

# %% [markdown]
# If the sun shines for half an hour, only two operations save more than their wear. If it shines for
# four hours, the price is 12.5 € per hour, and the third one does too.
#
# ## One battery, by hand
#
# If a step lasts a known time, $\Delta t$ hours, a run counts each battery's energy $E$.
# With the efficiency $\eta_\mathrm{b}$, charging at the power $p > 0$ adds
# $\eta_\mathrm{b}\, p\, \Delta t$, and discharging at $p < 0$ adds $p\, \Delta t / \eta_\mathrm{b}$.
# The energy stays between $E_\mathrm{min}$ and $E_\mathrm{max}$ if
#
# $$
# -\eta_\mathrm{b}\, \frac{E - E_\mathrm{min}}{\Delta t} \le p \le \frac{E_\mathrm{max} -
# E}{\eta_\mathrm{b}\, \Delta t}.
# $$
#
# These are unit limits that change at each step. The controller needs nothing else.
#
# Our example is a site behind a line that carries 0.6 MW in either direction. It has a solar plant, a
# load that can be shed, and a battery of 1 MWh that starts half full. The first day is sunny. The
# second is dark, and has a high load in the evening.

# %%
site = pp.create_empty_network()
outside, inside = pp.create_buses(site, 2, 20)
pp.create_ext_grid(site, outside)
pp.create_line(site, outside, inside, 0.1, "149-AL1/24-ST1A 20.0")
site.line["max_i_ka"] = 0.6 / (20 * np.sqrt(3))
pp.create_sgen(site, inside, p_mw=1.0)
pp.create_load(site, inside, p_mw=1.0)
pp.create_storage(site, inside, 0, max_e_mwh=1, sn_mva=0.4, soc_percent=50, efficiency_percent=95)
site = mofo.make_flexible(site, power_factor=1, loads=1, storage=True)

hour = np.arange(0, 48, 0.25)
sun = np.where(hour < 24, 1.0, 0.2) * np.sin(np.pi * (hour - 6) / 12).clip(0)
demand = 0.1 + 0.8 * np.exp(-(((hour - 43) / 3) ** 2))


def run_site(battery_schedule_mw):
    table = {"sgen.0.p_mw": sun, "load.0.p_mw": demand, "storage.0.p_mw": battery_schedule_mw}
    # Curtailing and shedding cost far more than moving the battery.
    weight = pd.Series({"sgen.0.p_mw": 1e4, "load.0.p_mw": 1e4, "storage.0.p_mw": 1.0})
    profiles = mofo.Profiles(pd.DataFrame(table), steps_per_interval=5, hours=0.25)
    study = mofo.Study(site, mofo.FollowSchedule(weight), profiles=profiles)
    return mofo.simulate(study)


site_runs = {"OFO, idle": run_site(0.0), "OFO, discharge": run_site(-0.4)}

# %% [markdown]
# The battery's schedule says what it does while no limit binds. We tried two rules that need no
# forecast: a schedule of zero (*idle*), and one of full discharge (*discharge*).
#
# A controller with *perfect foresight* knows both days in advance. It can plan all intervals at once,
# as a linear program. It minimises the lost energy: what is curtailed, what is shed, and what the
# battery turns into heat. The line is so short that we can leave out its losses.

# %%
curtailed, shed, charging, discharging = (cp.Variable(len(hour), nonneg=True) for _ in range(4))
energy = 0.5 + 0.25 * cp.cumsum(0.95 * charging - discharging / 0.95)
drawn = (demand - shed) - (sun - curtailed) + charging - discharging
heat = 0.05 * charging + (1 / 0.95 - 1) * discharging
limits = [cp.abs(drawn) <= 0.6, energy >= 0, energy <= 1, charging <= 0.4, discharging <= 0.4]
limits += [curtailed <= sun, shed <= demand]
# Among equally good plans, the small last term picks the smoothest.
lost = 0.25 * cp.sum(curtailed + shed + heat) + 1e-3 * cp.sum_squares(charging + discharging)
cp.Problem(cp.Minimize(lost), limits).solve(solver=cp.CLARABEL)
plan = {"curtailed": curtailed.value, "shed": shed.value, "heat in the battery": heat.value}

# %% tags=["hide-input"]


def lost_energy(run):
    """The energy that a run of the site curtails, sheds, and turns into heat, in MWh."""
    battery = run.delivered["storage.0.p_mw"]
    powers = {
        "curtailed": run.history.curtailed_mw,
        "shed": demand.repeat(5) - run.delivered["load.0.p_mw"],
        "heat in the battery": np.where(battery > 0, 0.05, 1 - 1 / 0.95) * battery,
    }
    return pd.Series({name: 48 * power.mean() for name, power in powers.items()})


lost_mwh = {name: lost_energy(run) for name, run in site_runs.items()}
lost_mwh["perfect foresight"] = pd.Series({name: 48 * power.mean() for name, power in plan.items()})
lost_mwh = pd.DataFrame(lost_mwh).T
lost_mwh["total"] = lost_mwh.sum(axis=1)
outputs.table("foresight", lost_mwh)

fig, (upper, lower) = plots.figure(2, sharex=True, figsize=(7.2, 4.4))
upper.plot(hour, demand - sun, color=plots.COLOURS["black"], label="load less solar power")
for sign in (1, -1):
    label = "limit of the line" if sign > 0 else None
    upper.axhline(0.6 * sign, color=plots.COLOURS["vermillion"], linewidth=0.8, label=label)
for (name, run), style in zip(site_runs.items(), ("-", "-."), strict=True):
    lower.plot(0.05 * (run.history.index + 1), run.soc_percent["storage.0"], style, label=name)
lower.plot(hour + 0.25, 100 * energy.value, ":", color="black", label="perfect foresight")
upper.set(ylabel="power (MW)")
lower.set(xlabel="time (h)", ylabel="charge (%)", xlim=(0, 48), xticks=range(0, 49, 12))
for ax in (upper, lower):
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
outputs.figure("foresight", fig)
plots.show(
    fig,
    caption=f"""With foresight, the battery is empty before the sunny noon, and keeps its charge for
    the second evening. It loses {lost_mwh.total["perfect foresight"]:.2f} MWh. The idle battery is too full at noon, and the site loses
    {lost_mwh.total.iloc[0]:.2f} MWh. The discharging one is empty on the second evening, and the site
    loses {lost_mwh.total.iloc[1]:.2f} MWh.""",
    alt="Over two days: the site's net load with the line's limits, and the charge under three rules.",
)

# %% tags=["hide-input"]
lost_mwh.round(2).abs().rename_axis(columns="lost energy (MWh)")

# %% [markdown]
# No rule without a forecast is right for all days, because the best charge in the morning depends on
# what comes later. The two methods fit together. A planner can write the battery's schedule from a
# forecast, and OFO then corrects what the forecast missed. Exercise 2 does that.
#
# ## A day of overvoltages
#
# The grid is a rural medium-voltage grid of SimBench
# ([Meinecke et al. 2020](../book/bibliography.md#meinecke2020)), in the scenario with the most solar
# and wind power. We take a day in May on which its voltage is too high for many hours. Two
# transformers in parallel feed the grid. Each low-voltage grid below it appears as one
# load, one generator and one battery.
#
# We change only the batteries. In the data set they never charge. We let them charge at their rated
# power, and schedule them to discharge between 18:00 and midnight. They start empty, so they do
# nothing unless OFO charges them.

# %%
net = mofo.read_grid(grid)


def profiles_from(day, days):
    table = mofo.Profiles.from_simbench(net, day, days).table
    for index, capacity in net.storage.max_e_mwh.items():
        table[f"storage.{index}.p_mw"] = np.where(table.index.hour >= 18, -capacity / 6, 0.0)
    return mofo.Profiles(table, steps_per_interval)


# We will choose margins on the days before. The data cover 2016, so before January comes December.
days_before = min(days, 7)
earlier = pd.Timestamp(first_day) - pd.Timedelta(days=days_before)
earlier = f"{earlier:%Y-%m-%d}" if earlier.year == 2016 else "2016-12-25"
today, before = profiles_from(first_day, days), profiles_from(earlier, days_before)
net.storage["max_p_mw"] = net.storage.sn_mva
del net["profiles"]  # the whole year, which every copy of the net would carry

rural = mofo.Study(
    mofo.make_flexible(net),
    mofo.FollowSchedule(p_weight=100.0),
    profiles=today,
    operation_price=operation_price,
)
histories = {"no control": uncontrolled(rural)}
vm_max = net.bus.max_vm_pu.mode()[0]
print(
    f"{len(net.bus)} buses, voltage limit {vm_max} pu, {net.sgen.p_mw.sum():.0f} MW of generators"
)
print(f"{len(net.storage)} batteries with {net.storage.max_e_mwh.sum():.0f} MWh")

# %% [markdown]
# **Droop** is what grid codes ask of an inverter today. It sets its reactive power from its own
# voltage, by a Q(V) curve. In the *dead band* of that curve, it has no reactive power. If the voltage
# still rises, it lowers its active power, by a P(V) curve. We chose the curves to fit this grid: the dead
# band ends 0.025 pu below the voltage limit, all reactive power is in use at the limit, and curtailment
# starts 0.005 pu below it.
#
# Droop and OFO have the same largest Q: 33 % of the rated power.
#
# The **tap controller** is pandapower's own. It keeps the transformers' low-voltage side between 0.99
# and 1.01 pu, and knows no other voltage. `run_control=True` runs it.


# %%
def droop_with(margin):
    """The curves, with their upper parts moved down by `margin` in pu."""
    top = vm_max - margin
    return mofo.Droop(q_pu=(0.965, 0.99, top - 0.025, top), p_pu=(top - 0.005, top + 0.015))


droop = droop_with(margin=0.0)
runs = {"droop": mofo.simulate(rural, algorithm=droop, record=[])}

regulated = mofo.make_flexible(net)
DiscreteTapControl(regulated, net.trafo.index.tolist(), vm_lower_pu=0.99, vm_upper_pu=1.01)
runs["droop, tap controller"] = mofo.simulate(
    rural.replace(net=regulated, run_control=True), algorithm=droop, record=[]
)

# %% [markdown]
# **OFO** always sets the inverters. We run it twice more: with the batteries, and with the taps. In the cost, the weight of curtailed power is 100. That of reactive power and of battery
# power is 1.
#
# Parallel transformers at different positions cause a circulating current. So `mofo`
# [moves their taps together](../book/flexibility.md#taps-shunts-and-voltage-set-points).


# %%
def with_ofo(taps=False, storage=False, margin=margin_pu):
    study = rural.replace(net=mofo.make_flexible(net, taps=taps, storage=storage), margin_pu=margin)
    if storage:
        powers = study.inputs.query("quantity == 'p_mw'")
        weights = np.where(powers.table == "sgen", 100.0, 1.0)
        study = study.replace(objective=mofo.FollowSchedule(p_weight=weights))
    return mofo.simulate(study)


runs["OFO"] = with_ofo()
runs["OFO, batteries"] = with_ofo(storage=True)
runs["OFO, taps"] = with_ofo(taps=True)

# %% tags=["hide-input"]
histories |= {name: run.history for name, run in runs.items()}
for name, run in runs.items():
    if run.status == "failed":
        raise RuntimeError(f"{name}: {run.reason}")
HEADINGS = {
    "violation_h": "in violation (h)",
    "worst_violation_pu": "worst violation (pu)",
    "curtailed_mwh": "curtailed (MWh)",
    "losses_mwh": "grid losses (MWh)",
    "operations": "tap operations",
}


def score(histories, hours):
    summed = pd.DataFrame({name: totals(history, hours) for name, history in histories.items()})
    return summed.reindex(list(HEADINGS)).T.fillna(0).astype({"operations": int})


def rounded(scores):
    return scores.round(dict(zip(HEADINGS, (1, 3, 2, 2, 0), strict=True))).rename(columns=HEADINGS)


scores = score(histories, 24 * days)
outputs.table("totals", scores)
outputs.run(runs["OFO, taps"])
rounded(scores)

# %% tags=["hide-input"]
LINES = {
    "no control": {"color": plots.COLOURS["grey"]},
    "droop, tap controller": {"color": plots.COLOURS["orange"], "linestyle": "-."},
    "OFO, batteries": {"color": plots.COLOURS["green"], "linestyle": "--"},
    "OFO, taps": {"color": plots.COLOURS["blue"]},
}
fig, (volts, taps, charge) = plots.figure(3, sharex=True, figsize=(7.2, 5.6))
for name, style in LINES.items():
    time = np.linspace(0, 24 * days, len(histories[name]), endpoint=False)
    volts.plot(
        time, histories[name].max_vm_pu, label=name, linewidth=1, drawstyle="steps-post", **style
    )
    if name in runs and not runs[name].positions.empty:
        taps.step(time, runs[name].positions.mean(axis=1), where="post", **style)
    if name == "OFO, batteries" and not net.storage.empty:
        stored = runs[name].soc_percent.to_numpy() @ net.storage.max_e_mwh / 100
        charge.plot(time, stored, **style)
volts.axhline(vm_max, color=plots.COLOURS["vermillion"], linewidth=0.8, label="limit")
volts.set(ylabel="highest\nvoltage (pu)")
volts.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
taps.set(ylabel="tap\nposition")
taps.yaxis.get_major_locator().set_params(integer=True)
charge.set(xlabel="time (h)", ylabel="stored\nenergy (MWh)", xlim=(0, 24 * days))
outputs.figure("controls", fig)
plots.show(
    fig,
    caption=f"""With no control, the voltage reaches {histories["no control"].max_vm_pu.max():.3f} pu.
    The tap controller makes {scores.operations["droop, tap controller"]} operations, and OFO with taps
    makes {scores.operations["OFO, taps"]}. Moving both transformers counts as two. The
    curves are flat where the highest voltage is that of the grid above.""",
    alt="Over time: the highest voltage under four controls, the tap positions, the stored energy.",
)

# %% [markdown]
# - **The tap changer does most.** All violations here are overvoltages, and one or two positions make
#   nearly all curtailment unnecessary. The tap controller moves by two positions at step 0, and curtails nothing.
#   OFO waits until an operation saves more than its price, so it makes fewer and curtails slightly more.
# - **The batteries add little.** They save a little curtailment, and do not shorten the violations.
#   Compare the third panel with their capacity, which is printed above: OFO uses only a small part.
# - **OFO spends more time in violation than the droop, and curtails less.** It aims exactly at the limit.
#   While the limit binds, each drop in load or rise in generation lifts the voltage above it for one step,
#   which is five minutes here. The droop starts to act below the limit.
#
# ## Droop and OFO on equal terms
#
# These tables cannot say whether droop or OFO is better, because each can trade violations for
# curtailment. For OFO, a *margin* makes it aim below the voltage limit. For the droop, we end the dead
# band earlier, and move the curves above it down by the same margin. A negative margin moves them up.
#
# An operator must choose in advance. So we try three margins for each on the day *before*,
# with the inverters alone. We take the one with the shortest time in violation, and then the least
# curtailment. The profiles change once in each *interval* of a quarter of an hour. We also count what is
# curtailed in the first step after each change.


# %%
span = "day" if days == 1 else "period"
BEFORE, NOW = f"the {span} before", f"this {span}"
periods = {BEFORE: rural.replace(profiles=before), NOW: rural}


def with_margin(name, control, margin):
    study = periods[name]
    if control == "droop":
        run = mofo.simulate(study, algorithm=droop_with(margin), record=[])
    else:
        run = mofo.simulate(study.replace(margin_pu=margin), record=[])
    if run.status == "failed":
        raise RuntimeError(f"{control}, margin {margin}: {run.reason}")
    step_hours = run.settings["step_hours"]
    summed = totals(run.history, len(run.history) * step_hours)
    summed["first_steps_mwh"] = run.history.curtailed_mw[::steps_per_interval].sum() * step_hours
    return {"period": name, "control": control, "margin": margin, **summed}


margins = {"droop": (-0.002, 0.0, 0.002), "OFO": (0.0, 0.0015, 0.003)}
trade = pd.DataFrame(
    with_margin(BEFORE, control, margin) for control in margins for margin in margins[control]
)
chosen = trade.sort_values(["violation_h", "curtailed_mwh"]).drop_duplicates("control").sort_index()
tested = pd.DataFrame(with_margin(NOW, c.control, c.margin) for c in chosen.itertuples())

# %% tags=["hide-input"]
fig, ax = plots.figure(figsize=(7.2, 3.0))
for control, colour, style in ("droop", "orange", "s--"), ("OFO", "blue", "o-"):
    own, colour = trade[trade.control == control], plots.COLOURS[colour]
    ax.plot(own.curtailed_mwh, own.violation_h, style, color=colour, markersize=4, label=control)
ring = {"s": 110, "facecolor": "none", "edgecolor": "black", "label": "chosen margin"}
ax.scatter(chosen.curtailed_mwh, chosen.violation_h, **ring)
ax.set(xlabel="curtailed (MWh)", ylabel="time in violation (h)", xlim=(0, None))
ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
margin_of = chosen.set_index("control").margin
outputs.table("margins", pd.concat([trade, tested]), index=False)
outputs.figure("equal_terms", fig)
plots.show(
    fig,
    caption=f"""The {span} before gives the margins {margin_of["droop"]} pu for the droop and
    {margin_of["OFO"]} pu for OFO. Each mark is one margin, and a larger margin curtails more. Lower
    and further left is better.""",
    alt="The time in violation against the curtailed energy, as one falling line for the droop and one for OFO.",
)

# %% tags=["hide-input"]
columns = {
    "violation_h": "in violation (h)",
    "curtailed_mwh": "curtailed (MWh)",
    "first_steps_mwh": "of that, in first steps (MWh)",
    "losses_mwh": "grid losses (MWh)",
}
compared = pd.concat([chosen, tested])
compared = compared.set_index(compared.period + ", " + compared.control)
compared[list(columns)].round(2).rename(columns=columns)

# %% [markdown]
# The margin of OFO is enough on this day too, and that of the droop is slightly too small. Neither always
# curtails less: the droop does on the day before, and OFO does on this day. Neither always has the lower
# grid losses.
#
# Most of OFO's curtailment falls in the first step of an interval. A plant that is held back, however
# little, keeps its set point when the available power jumps up. It follows only one step later. In
# the other steps, OFO curtails less than the droop on both days. So OFO's result depends on how
# often it steps, here every five minutes.
#
# These are two days on one grid, so they show no general rule. OFO gains more where local control
# cannot see the problem, as with the overloaded transformer of [A sunny day](any_grid.ipynb#a-sunny-day).

# %% tags=["remove-cell"]
outputs.summary(totals=scores.T.to_dict(), lost_mwh=lost_mwh.total)

# %% [markdown]
# ## What to remember
#
# - For a tap, the controller compares a few QPs, one for each choice. A price on each operation keeps
#   it from hunting. In money, that price is the wear divided by the time for which the move stays useful.
# - For a battery, the stored energy becomes a unit limit for the next step. Deciding how full it
#   should be needs a forecast, which OFO does not have.
# - Compare OFO with well-tuned local control, and not only with no control. Give both a margin, and
#   choose it on other data than those of the comparison.
#
# ## Exercises
#
# ### Exercise 1: stop at the second position
#
# On the feeder with one tap, find a price at which the tap stops at position 2. Use the table, and
# then check with a run. How much is curtailed there? Define `price_for_two`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# The price must be below what the second operation saves, and above what the third saves. We take the
# middle of the two.

# %% tags=["solution"]
price_for_two = by_position["saved by the operation (MVA²)"][[2, 3]].mean()
stopped = mofo.simulate(mofo.Study(with_tap, mofo.FollowSchedule(), operation_price=price_for_two))
print(f"price {price_for_two:.1f}: {stopped.history.curtailed_mw.iloc[-1]:.1f} MW curtailed")

# %% tags=["check"]
tried = mofo.simulate(mofo.Study(with_tap, mofo.FollowSchedule(), operation_price=price_for_two))
last_position = tried.positions.iloc[-1, 0]
assert last_position == 2, f"At this price, the tap stops at position {last_position:.0f}."
print("Correct: the tap stops at position 2.")

# %% [markdown]
# ### Exercise 2: a plan for the battery
#
# Give the site's battery a schedule with which OFO loses at most 0.05 MWh more than perfect foresight.
# You know only that the first day will be sunny and the second will not. Define `planned_mw`, with one
# power for each entry of `hour`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# Empty the battery in the first morning, and leave it idle after that. This plan does not say when the
# peaks come or how high they are. The feedback finds both. The result is even slightly below that of
# perfect foresight. That is because OFO overloads the line for one step after each rise, which the plan
# with foresight may not do.

# %% tags=["solution"]
planned_mw = np.where(hour < 6, -0.1, 0.0)
planned = run_site(planned_mw)
print(f"{lost_energy(planned).sum():.2f} MWh lost")
print(f"worst overload: {planned.history.violation_percent.max():.0f} %")

# %% tags=["check"]
extra_mwh = lost_energy(run_site(planned_mw)).sum() - lost_mwh.total["perfect foresight"]
assert extra_mwh <= 0.05, f"This loses {extra_mwh:.2f} MWh more. When must the battery be empty?"
print("Correct: with this plan, OFO is close to perfect foresight.")

# %% [markdown]
# ### Exercise 3: a margin
#
# Make OFO with taps aim inside the voltage limits, so that it has no violation after the first step,
# but still comes within 0.005 pu of the upper limit. Must the margin cover the largest rise of the
# voltage in one step? Define `run_with_margin`, made by `with_ofo`.

# %% [markdown] tags=["solution"]
# **Solution**
#
# No. A margin of 0.002 pu is enough on this day, although the largest rise is larger.
# A rise causes a violation only if it starts near the limit. So the worst violation with no
# margin is a good first guess. The margin also makes both taps move once more. Another day may need
# a larger one.

# %% tags=["solution"]
run_with_margin = with_ofo(taps=True, margin=0.002)
print(f"largest rise in one step: {run_with_margin.history.max_vm_pu.diff().max():.3f} pu")
rounded(score({"OFO, taps, margin": run_with_margin.history}, 24 * days))

# %% tags=["check"]
assert not run_with_margin.positions.empty, "Call with_ofo with taps=True."
worst_pu = run_with_margin.history.violation_pu[1:].max()
assert worst_pu <= 1e-4, f"A voltage is still {worst_pu:.4f} pu beyond its limit."
unused_pu = vm_max - run_with_margin.history.max_vm_pu[1:].max()
assert unused_pu <= 0.005, f"The voltage stays {unused_pu:.4f} pu below its limit. Try less margin."
print("Correct: a small margin removes the violations.")
