"""The default controller comes to rest inside the limits, and says what is true."""

from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import mofo
from mofo.cases import feeders
from mofo.cases.grids import simbench_sunny_day
from mofo.imperfections import Delay, Lag, LostMeasurements, Noise, Stuck
from tests.nets import case_one, case_two, feeder, runpp
from tests.robustness import page
from tests.robustness.judging import judge_grid
from tests.robustness.studies import SecondOrder, as_published, trial

case33bw = cache(feeders.case33bw)
SLOW_SEARCH = pytest.mark.xfail(strict=True, reason='"Known limits" in book/robustness.md')


@pytest.mark.parametrize("name", ["SimBench LV rural1", "case9"])
def test_a_part_of_the_robustness_benchmark(name):
    rows = judge_grid(name, seed=0)
    assert len(rows) == 19 and not [row for row in rows if row["missed"]]


def test_the_bare_law_fails_it():
    rows = judge_grid("SimBench LV rural1", 0, ["delay 3"], safeguard=False)
    assert all("not at rest" in row["missed"] for row in rows)


def test_the_manual_shows_the_stored_results():
    text = page.PAGE.read_text(encoding="utf-8")
    assert text.count("<!-- end -->") == 2 and page.filled(text) == text


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("delay", [1, 3, 8])
def test_a_delay_only_stretches_the_ideal_run(delay, feedback):
    for study in (case33bw(), case_two()):
        ideal = mofo.simulate(study, steps=20)
        late = mofo.simulate(study, imperfections=[Delay(delay, feedback)], steps=80)
        assert late.settling_step <= (delay + 1) * (ideal.settling_step + 1)
        assert late.history.cost.iloc[-1] == pytest.approx(ideal.history.cost.iloc[-1], abs=1e-6)


def test_waiting_keeps_what_a_profile_did_to_the_set_points():
    sun = pd.DataFrame({"sgen.0.p_mw": [8.0, 0.5, 7.5]})
    study = mofo.Study(feeder(), mofo.FollowSchedule(), profiles=mofo.Profiles(sun, 2))
    run = mofo.simulate(study, imperfections=[Delay(6)])
    assert run.set_points["sgen.0.p_mw"][2:].tolist() == pytest.approx([0.5, 0.5, 7.5, 7.5])


@pytest.mark.parametrize("feedback", [False, True])
def test_slow_units_do_not_overshoot(feedback):
    slow, best = [Lag(4.0, feedback=feedback)], mofo.simulate(case33bw()).history.cost.iloc[-1]
    cost = mofo.simulate(case33bw(), imperfections=slow, steps=60).history.cost
    assert cost.max() < 1.01 * best and cost.iloc[-1] == pytest.approx(best, rel=1e-3)


def test_an_unreachable_target_leaves_no_overload():
    target = mofo.TrackInterface(trafo=0, p_mw=-0.25, q_mvar=0.25)
    run = mofo.simulate(mofo.Study(mofo.make_flexible(simbench_sunny_day()), target), steps=100)
    assert run.status == "stationary off target"
    assert runpp(run.to_net()).res_trafo.loading_percent[0] == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("other", [[], [Delay(1)], [Delay(1, feedback=True)], [Lag(3.0)]], ids=str)
def test_stuck_units_are_made_up_for(other):
    stuck = Stuck(["load.12.p_mw", "load.28.p_mw", "load.30.p_mw"])
    run = mofo.simulate(case33bw(), imperfections=[stuck, *other], steps=100)
    assert (run.delivered[list(stuck.inputs)].nunique() == 1).all()
    assert runpp(run.to_net()).res_bus.vm_pu.min() == pytest.approx(0.95, abs=1e-4)


def test_a_unit_that_responds_again_is_used_again():
    class Freed(Stuck):
        def wrap(self, measure, world, rng):
            stuck = super().wrap(measure, world, rng)
            return lambda k, x: stuck(k, x) if k < 20 else measure(k, x)._replace(x=x)

    run = mofo.simulate(case33bw(), imperfections=[Freed(["load.30.p_mw"], feedback=True)])
    best = mofo.simulate(case33bw()).history.cost.iloc[-1]
    assert run.history.cost[19] > 1.05 * best
    assert run.history.cost.iloc[-1] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("noise", [0.0, 1e-4, 1e-3])
@pytest.mark.parametrize("unit", [("sgen", 8), ("load", 0)])
def test_caution_does_not_last(noise, unit):
    def steps_to_recover(trip_step):
        study = case_one().replace(events=[mofo.Trip(trip_step, *unit)])
        faults = [Noise(vm_pu=noise, loading_percent=100 * noise)]
        history = mofo.simulate(study, imperfections=faults, steps=trip_step + 30).history
        worst = np.fmax(history.violation_pu, history.violation_percent / 100)[trip_step:]
        return int(np.argmax(worst.to_numpy() <= 1e-4 + 3 * noise)), worst.iloc[0]

    (late, broken), (fresh, _) = steps_to_recover(200), steps_to_recover(0)
    assert late <= fresh + 2 and (unit[0] == "load" or (late > 0 and broken > 0.005))


def test_a_slow_drift_under_noise_is_followed():
    demand = np.append(np.full(100, 3.0), np.linspace(3, 0, 600))
    day = mofo.Profiles(pd.DataFrame({"load.0.p_mw": demand}), 1)
    study = mofo.Study(feeder(), mofo.FollowSchedule(), profiles=day)
    run = mofo.simulate(study, imperfections=[Noise(vm_pu=3e-4)])
    assert run.history.violation_pu[5:].max() < 5 * 3e-4
    assert run.history.max_vm_pu[5:].min() > 1.05 - 5 * 3e-4


def test_a_drift_is_followed_as_closely_as_by_the_bare_law():
    ramp = [mofo.NewTarget(k, 10 + 4 * np.sin(k / 50), 3.0) for k in range(1, 200)]
    demand = pd.DataFrame({"load.0.p_mw": 1.5 + 1.5 * np.cos(np.arange(400) / 40)})
    loads = mofo.Study(feeder(), mofo.FollowSchedule(), profiles=mofo.Profiles(demand, 1))
    for study, error in (
        (case_two().replace(events=ramp), "distance_mva"),
        (loads, "violation_pu"),
    ):
        safe, bare = (
            mofo.simulate(study, safeguard=on).history[error][10:] for on in (True, False)
        )
        assert 0 < safe.max() < 1.5 * bare.max()


@cache
def far(name, p_mw, q_mvar):
    target = mofo.TrackInterface(ext_grid=0, p_mw=p_mw, q_mvar=q_mvar)
    return mofo.Study(as_published(name), target)


def test_a_grid_that_held_its_limits_is_not_called_infeasible():
    study = far("case118", 191, -295)
    bare = mofo.simulate(study, safeguard=False, sensitivity="fixed", steps=30)
    assert bare.history.infeasible.iloc[-11:].all() and bare.status != "infeasible"
    run = mofo.simulate(study, steps=100)
    assert run.violations(0).empty and run.violations().empty


def test_h_follows_the_operating_point_to_the_optimum():
    study = far("case9", 36, 9)
    fixed, default = (mofo.simulate(study, sensitivity=way) for way in ("fixed", None))
    best = mofo.optimum(study).cost
    assert fixed.history.cost.iloc[-1] > 1.01 * best
    assert default.history.cost.iloc[-1] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("name", "objective"), [("case9", mofo.TrackVoltage()), ("iceland", None)])
def test_the_readmes_three_calls_end_right(name, objective):
    net = mofo.make_flexible(mofo.read_grid(name))
    study = mofo.Study(net, objective or mofo.FollowSchedule())
    run = mofo.simulate(study, steps=30)
    assert run.status != "failed"
    assert run.history.violation_pu.iloc[-1] <= run.history.violation_pu[0] + 1e-3
    assert not objective or run.history.cost.iloc[-1] <= 1.01 * mofo.optimum(study).cost


@cache
def approach(case):
    return mofo.simulate(far(*case), steps=100)


@pytest.mark.parametrize("case", [("case9", 81, -2), ("case118", 579, -246)], ids=str)
def test_a_far_target_is_approached_inside_the_limits(case):
    run = approach(case)
    assert run.violations().empty
    assert run.history.distance_mva.iloc[-1] < 0.95 * run.history.distance_mva[0]


@pytest.mark.parametrize(
    "case", [("case9", 81, -2), pytest.param(("case118", 579, -246), marks=SLOW_SEARCH)], ids=str
)
def test_with_a_far_target_it_comes_to_rest(case):
    assert approach(case).status == "stationary off target"


@pytest.mark.parametrize(
    ("name", "seed", "condition"),
    [
        ("create_kerber_landnetz_kabel_1", 2, "delay 3"),  # its inputs barely steer Q
        ("create_kerber_landnetz_kabel_1", 2, "lag"),
        ("create_kerber_dorfnetz", 4, "stuck"),
        ("case24_ieee_rts", 3, "unreachable"),  # a fixed H shows no way back to the limits
        pytest.param("case30", 3, "trip", marks=SLOW_SEARCH),
        ("case33bw with three villages", 0, "unreachable"),
        ("case33bw with three villages", 3, "wrong H"),
        ("case145", 2, "noise"),  # so badly scaled that PIQP misses its tolerance
    ],
)
def test_hard_runs_of_the_robustness_benchmark(name, seed, condition):
    assert [row["missed"] for row in judge_grid(name, seed, [condition])] == [""]


def test_a_cascade_comes_back_from_a_far_target():
    away, back = mofo.NewTarget(10, 60.0, -40.0), mofo.NewTarget(60, 10.0, 3.0)
    run = mofo.simulate(case_two().replace(events=[away, back]), steps=90)
    requests = run.inputs.query("table == 'request'")
    asked = run.set_points[requests.index]
    outside = (asked.lt(requests["min"] - 1e-9) | asked.gt(requests["max"] + 1e-9)).any(axis=1)
    assert outside[59] and not outside[:11].any() and not outside[61:].any()
    assert run.settling_step <= 60 + 6


def test_a_run_over_profiles_is_described_by_its_totals():
    sun = pd.DataFrame({"sgen.0.p_mw": [8.0, 2.0, 8.0, 7.0]})
    study = mofo.Study(feeder(), mofo.FollowSchedule(), profiles=mofo.Profiles(sun, 3, hours=0.5))
    run = mofo.simulate(study)
    sums = mofo.day.totals(run.history, 2.0)
    assert run.status == "completed" and sums.violation_h > 0
    assert run.reason == (
        f"completed: limits broken for {sums.violation_h:.3g} h of 2 h; "
        f"{sums.curtailed_mwh:.3g} MWh curtailed"
    )


@pytest.mark.parametrize(("delay", "seed"), [(2, 0), (3, 1)])
def test_late_and_lost_measurements_together_leave_no_violation(delay, seed):
    net = mofo.make_flexible(mofo.read_grid("case57"), loads=0.5, vm_pu=(0.74, 1.1))
    faults = [LostMeasurements(0.3), Delay(delay)]
    study = mofo.Study(net, mofo.FollowSchedule())
    run = mofo.simulate(study, imperfections=faults, seed=seed, steps=100)
    assert run.status == "settled"
    assert runpp(run.to_net()).res_bus.vm_pu.min() == pytest.approx(0.74, abs=1e-4)


def test_slow_inverters_that_overshoot_do_not_stall_above_the_limit():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0, 1.02)
    for bus in range(1, 5):
        pp.create_line_from_parameters(net, bus - 1, bus, 4, 0.4, 0.35, 0, 0.6)
        pp.create_sgen(net, bus, p_mw=2.0)
    study = mofo.Study(mofo.make_flexible(net), mofo.FollowSchedule())
    run = mofo.simulate(study, imperfections=[SecondOrder(False, omega=0.3)], steps=100)
    highest = run.history.max_vm_pu
    assert highest[0] > 1.06 and highest[60:].max() < 1.05 + 1e-4 and run.status == "settled"
    assert highest[run.settling_step :].to_numpy() == pytest.approx(1.05, abs=1e-4)


@cache
def dispatch(loads, *faults):
    net = mofo.make_flexible(mofo.read_grid("GBreducednetwork"), loads=loads)
    for table in ("gen", "ext_grid"):  # these cannot hold at the net's voltage set points
        net[table][["min_q_mvar", "max_q_mvar"]] = np.nan
    study = mofo.Study(net, mofo.Prices())
    return mofo.simulate(study, imperfections=faults, steps=150), mofo.optimum(study)


@pytest.mark.parametrize("case", [(0.5, Lag(1.0)), (0.3,)], ids=str)
def test_a_dispatch_at_linear_prices_reaches_the_optimum(case):
    run, best = dispatch(*case)
    assert run.history.cost.iloc[-1] == pytest.approx(best.cost, rel=0.01)


@pytest.mark.parametrize("case", [(0.5, Lag(1.0)), (0.3,)], ids=str)
def test_a_dispatch_at_linear_prices_ends_inside_the_limits(case):
    assert dispatch(*case)[0].violations().empty


@pytest.mark.parametrize("noise", [1e-4, 1e-3])
def test_a_load_that_drops_unannounced_is_answered_at_once(noise):
    study = mofo.Study(feeder(), mofo.FollowSchedule(), events=[mofo.Trip(100, "load", 0)])
    run = mofo.simulate(study, imperfections=[Noise(vm_pu=noise)], steps=110)
    broken = run.history.violation_pu
    assert broken[100] > 0.004 and broken[103:].max() < 1e-4 + 3 * noise


def test_a_far_target_does_not_drive_case300_to_a_point_with_no_power_flow():
    net = mofo.make_flexible(mofo.read_grid("case300"))
    study = mofo.Study(net, mofo.TrackInterface(ext_grid=0, p_mw=1e5, q_mvar=5e4))
    assert mofo.simulate(study, steps=30).status != "failed"
    assert mofo.simulate(study, steps=30, safeguard=False).status == "failed"


def test_two_layers_do_not_both_use_up_the_room_of_one_voltage():
    village = pn.create_kerber_landnetz_freileitung_1()
    village.bus.loc[village.bus.vn_kv > 1, "vn_kv"] = village.trafo["vn_hv_kv"] = 20.0
    pp.create_sgens(village, village.load.bus.to_numpy()[::2], p_mw=0.02)
    village = mofo.make_flexible(village, power_factor=0.9, vm_pu=(0.9, 1.1))
    upper = pn.create_cigre_network_mv(with_der="pv_wind")
    upper = mofo.make_flexible(upper, vm_pu=(0.9, 1.1), max_loading_percent=120)
    flow = runpp(upper).res_ext_grid.iloc[0]
    target = mofo.TrackInterface(ext_grid=0, p_mw=flow.p_mw + 1, q_mvar=flow.q_mvar + 1)
    run = mofo.simulate(mofo.Study(upper, target, [mofo.Layer("village", village, 5)]), steps=30)
    assert run.status == "settled" and 0.895 < run.history.min_vm_pu.min() < 0.901


def test_a_cascade_uses_the_lower_losses_that_its_ranges_leave_out():
    study = trial("an open ring with two suburbs", "ideal", 0).study
    run = mofo.simulate(study, steps=40)
    assert run.history.cost.iloc[-1] == pytest.approx(mofo.optimum(study).cost, rel=1e-3)
    assert all(run.violations(step).empty for step in range(1, 41))
