from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mofo
from tests.chapters import definitions
from tests.nets import case_one, case_two


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(run):
    fig = run.plot()
    fig.canvas.draw()
    return fig


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_overview_shows_the_runs_own_values():
    run = mofo.simulate(case_two(), alpha=0.081, beta=0.9, steps=40)
    progress, voltages, loadings, _ = drawn(run).axes
    np.testing.assert_array_equal(progress.lines[0].get_ydata(), run.history.distance_mva)
    assert line(progress, "settled").get_xdata() == [18]
    np.testing.assert_array_equal(
        line(loadings, "highest").get_ydata(), run.loading_percent.max(axis=1)
    )
    limits = {each.get_ydata()[0] for each in voltages.lines if each.get_linestyle() == "--"}
    assert limits == {0.9, 0.95, 1.05, 1.1}


@pytest.mark.parametrize("record", [[], {"vm_pu": [3], "set_points": ["sgen.8.q_mvar"]}])
def test_the_extremes_are_drawn_whatever_was_recorded(record):
    run = mofo.simulate(case_one(), alpha=0.8, steps=5, record=record)
    lowest = line(drawn(run).axes[1], "lowest, highest").get_ydata()
    np.testing.assert_array_equal(lowest, run.history.min_vm_pu)


def test_thousands_of_buses_become_bands():
    run = mofo.simulate(case_one(), alpha=0.8, steps=5)
    wide = pd.DataFrame(np.random.default_rng(0).uniform(0.96, 1.04, (6, 5000)))
    voltages = drawn(replace(run, vm_pu=wide)).axes[1]
    assert len(voltages.lines) < 10 and len(voltages.collections) == 2


def test_steps_are_spread_over_their_intervals_time():
    times = pd.date_range("2016-05-26 12:00", periods=3, freq="15min", tz="Europe/Berlin")
    profiles = mofo.Profiles(
        pd.DataFrame({"load.1.p_mw": [0.2, 0.3, 0.25]}, times), steps_per_interval=3
    )
    run = mofo.simulate(case_one().replace(events=(), profiles=profiles), alpha=0.5)
    x = pd.to_datetime(drawn(run).axes[0].lines[0].get_xdata(), utc=True)
    assert list(x) == list(pd.date_range(times[0], periods=9, freq="5min"))


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_a_failed_run_shows_its_reason(rows):
    run = mofo.simulate(case_one(), alpha=0.8, steps=5)
    names = ("history", "vm_pu", "loading_percent", "set_points", "delivered")
    tables = {name: getattr(run, name).iloc[:rows] for name in names}
    fig = drawn(replace(run, _failure=r"the power flow in $\x$ failed", **tables))
    assert fig.get_suptitle().startswith("The power flow in")


def test_the_heat_map_puts_each_count_and_cross_at_its_settings():
    rows = [(0.4, 1, None), (0.1, 0.5, 30), (0.1, 1, 0), (0.4, 0.5, 12)]
    table = pd.DataFrame(rows, columns=["alpha", "beta", "settling_step"])
    _, ax = mofo.plots.figure()
    definitions("parameter_sweep", "heat_map").heat_map(
        table.astype({"settling_step": "Int64"}), ax
    )
    ax.figure.canvas.draw()
    alphas, betas = (
        {tick.get_position()[at]: float(tick.get_text()) for tick in ticks}
        for at, ticks in enumerate((ax.get_xticklabels(), ax.get_yticklabels()))
    )
    places = {text.get_position(): text.get_text() for text in ax.texts}
    counts = {(alphas[x], betas[y]): count for (x, y), count in places.items()}
    assert counts == {(0.1, 0.5): "30", (0.1, 1): "0", (0.4, 0.5): "12"}
    crosses = {(alphas[x], betas[y]) for x, y in ax.collections[-1].get_offsets()}
    assert crosses == {(0.4, 1)}
