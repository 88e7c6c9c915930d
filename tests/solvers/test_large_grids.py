"""The sparse paths: held to PIQP, to pandapower, and to the dense paths on the same grid."""

import pickle
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import mofo
from tests.benchmarks import page
from tests.nets import assert_matches_runpp, feeder, situations
from tests.robustness.judging import violations
from tests.robustness.studies import trial

LAW = {"alpha": 0.3, "beta": 0.9}


@cache
def villages(count=10, houses=30):
    """An MV line of villages. Sunny roofs overload some transformers and lift some voltages."""
    rng, net = np.random.default_rng(count), pp.create_empty_network()
    mv = pp.create_buses(net, count + 1, 20.0)
    pp.create_ext_grid(net, mv[0], 1.02)
    pp.create_lines(net, mv[:-1], mv[1:], 5 / count, "NA2XS2Y 1x240 RM/25 12/20 kV")
    lv = pp.create_buses(net, count * (houses + 1), 0.4).reshape(count, -1)
    for above, below in zip(mv[1:], lv[:, 0], strict=True):
        pp.create_transformer(net, above, below, "0.25 MVA 20/0.4 kV")
    homes = lv[:, 1:].ravel()
    before = np.where(np.arange(houses) % 10, lv[:, :-1], lv[:, :1]).ravel()
    pp.create_lines(net, before, homes, rng.uniform(0.02, 0.05, len(homes)), "NAYY 4x150 SE")
    pp.create_loads(net, homes, 0.001, 0.0003)
    roofs = rng.uniform(0.005, 0.015, (count, houses // 2)) * rng.uniform(1, 2.5, (count, 1))
    pp.create_sgens(net, homes[::2], roofs.ravel(), sn_mva=roofs.ravel())
    return net


def study_of(objective=None, flexible=(), **options):
    net = mofo.make_flexible(villages(), **dict(flexible))
    return mofo.Study(net, objective or mofo.FollowSchedule(), **options)


@pytest.fixture(scope="module")
def study():
    return study_of()


def assert_same_steps(study, steps=3, **settings):
    fast, checked = (
        mofo.simulate(study, steps=steps, solver=solver, **settings) for solver in ("fast", "piqp")
    )
    assert len(fast.history) == steps + 1, fast.reason
    np.testing.assert_allclose(fast.set_points, checked.set_points, 0, 1e-6)
    assert fast.history.infeasible.equals(checked.history.infeasible)
    return fast


def test_the_sparse_sensitivity_is_the_slope_of_runpp(study):
    rng, middle = np.random.default_rng(0), study.inputs[["min", "max"]].mean(axis=1).to_numpy()
    move = 1e-5 * rng.normal(size=len(middle))
    points = [middle + move, middle - move, middle, middle]
    settings = {"steps": 3, "plant": "pandapower", "sensitivity": "updated"}
    _, (_, up, down, now) = situations(study, lambda now, _: (points[now.step], None), **settings)
    h = pickle.loads(pickle.dumps(now.sensitivity))
    assert not isinstance(h, np.ndarray)
    full, weights, slope = np.asarray(h), rng.normal(size=h.shape[0]), (up.y - down.y) / 2
    np.testing.assert_allclose(h @ move, slope, 0, 1e-5 * abs(slope).max())
    np.testing.assert_allclose(full @ move, h @ move, 0, 1e-12)
    np.testing.assert_allclose(weights @ h, weights @ full, 0, 1e-7)
    rows = rng.integers(h.shape[0], size=70)
    np.testing.assert_allclose(h[rows], full[rows], 0, 1e-8)


def test_congestion_settles_on_its_limits_with_no_fallback(study, monkeypatch):
    assert_same_steps(study, **LAW)
    monkeypatch.delattr("piqp.SparseSolver")
    run = mofo.simulate(study, **LAW, steps=60)
    assert run.status == "settled" and run.history.violation_percent[0] > 20
    assert run.history.max_vm_pu.iloc[-1] == pytest.approx(1.05, abs=1e-7)
    assert run.history.max_loading_percent.iloc[-1] == pytest.approx(100, abs=1e-5)
    assert_matches_runpp(run)


def test_dense_and_sparse_take_the_same_steps(study):
    class Dense:
        def __init__(self, model):
            self.measure = model.measure
            self.linearise = lambda u: np.asarray(model.linearise(u))

    settings = LAW | {"steps": 3, "sensitivity": "updated"}
    sparse = mofo.simulate(study, **settings)
    # With a metric of full rank, the QPs go to the dense solver.
    identity = mofo.Metric(np.full(len(study.inputs), 0.5), np.eye(len(study.inputs)) / 2**0.5)
    full = mofo.simulate(study, **settings, plant=Dense, metric=identity)
    np.testing.assert_allclose(sparse.set_points, full.set_points, 0, 1e-8)


def test_tracking_with_a_low_rank_metric():
    study = study_of(mofo.TrackInterface(ext_grid=0, p_mw=-1.2, q_mvar=0.2))
    assert_same_steps(study)
    assert mofo.simulate(study, steps=30).status == "settled"


def test_inverter_polygons_hold():
    study = study_of(inverter_sides=16)
    points = assert_same_steps(study, **LAW).set_points.iloc[1:].to_numpy().reshape(3, 2, -1)
    share = np.hypot(points[:, 0], points[:, 1]) / study.net.sgen.sn_mva.to_numpy()
    assert 0.98 < share.max() < 1 + 1e-7


@pytest.mark.parametrize(
    ("curtailment", "vm_max_pu"),
    [(0.1, 1.05), (0.1, 1.021), (1.0, 1.019)],
    ids=["a few limits", "nearly all limits", "the slack"],
)
def test_an_infeasible_study_goes_on_with_the_least_violation(curtailment, vm_max_pu):
    """Where two moves are nearly tied the solvers may differ, so their violations are compared."""
    study = study_of(flexible={"curtailment": curtailment, "vm_pu": (0.9, vm_max_pu)})
    wishes, chosen = [], []

    def descend(now, memory):
        wishes.append(now.u - 0.3 * now.gradient)
        chosen.append(now.project(wishes[-1]))
        return chosen[-1], None

    def follow(now, memory):
        """Stay on the course of the first run, and only ask PIQP."""
        rows, room = now.constraints()
        answers = chosen[now.step], now.project(wishes[now.step])
        ours, theirs = (np.sum(np.fmax(rows @ (u - now.u) - room, 0) ** 2) for u in answers)
        assert ours <= theirs * (1 + 1e-9) and ours == pytest.approx(theirs, rel=1e-7)
        return chosen[now.step], None

    run, _ = situations(study, descend, steps=3)
    assert len(situations(study, follow, steps=3, solver="piqp")[1]) == 4
    assert run.history.infeasible.all()
    assert run.history.violation_pu.iloc[-1] < run.history.violation_pu[0]
    assert run.set_points.le(run.inputs["max"]).all(axis=None)
    assert run.set_points.ge(run.inputs["min"]).all(axis=None)


def test_the_default_controller_gets_near_the_least_violation_without_its_qp():
    net = mofo.make_flexible(villages(20, 40), curtailment=0.05, vm_pu=(0.95, 1.02))
    study = mofo.Study(net, mofo.FollowSchedule())
    hasty, exact = (mofo.simulate(study, steps=30, solver=solver) for solver in (None, "piqp"))
    sizes = [np.linalg.norm(violations(run.to_net())) for run in (hasty, exact)]
    assert hasty.status == exact.status == "infeasible" and sizes[0] < 1.005 * sizes[1]


def test_a_badly_scaled_infeasible_grid_runs():
    net = mofo.make_flexible(pandapower.networks.example_multivoltage())
    run = mofo.simulate(mofo.Study(net, mofo.FollowSchedule()), alpha=0.3, steps=12)
    assert run.status == "infeasible"


def test_a_qp_that_neither_daqp_nor_piqp_solves_does_not_end_the_run():
    """A target far out of reach, and a limit that cannot hold, on a weak grid."""
    study = trial("iceland", "unreachable with wide limits", seed=5).study
    run = mofo.simulate(study, sensitivity="updated", steps=90)
    assert len(run.history) == 91 and "limits broken at bus.62" in run.reason, run.reason
    assert_matches_runpp(run)


def test_a_failed_controller_keeps_the_row_that_was_measured():
    def law(now, memory):
        impossible = replace(now.limits, u_rows=[[1.0, 0.0]], u_rows_max=[-1.0])
        return now.replace(limits=impossible).project(now.u), None

    law.gain = 1.0
    run = mofo.simulate(mofo.Study(feeder(), mofo.FollowSchedule()), algorithm=law)
    assert run.reason.endswith("within the unit limits at step 0") and len(run.vm_pu) == 1


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_no_matrix_of_buses_by_units_is_formed():
    large = mofo.Study(
        mofo.make_flexible(villages(30, 100), vm_pu=(0.9, 1.1)), mofo.FollowSchedule()
    )
    run, peak = peak_bytes(lambda: mofo.simulate(large, **LAW, steps=2, record=()))
    assert run.history.violation_percent[0] > 20 > run.history.violation_percent[2]
    assert peak < 8 * len(large.net.bus) * len(large.inputs) / 2


def test_a_subset_is_recorded_in_little_memory(study):
    sun = np.outer(np.sin(np.linspace(0, np.pi, 96)), study.net.sgen.p_mw)
    table = pd.DataFrame(sun, columns=[f"sgen.{at}.p_mw" for at in study.net.sgen.index])
    day = study.replace(profiles=mofo.Profiles(table, 5))
    full = mofo.simulate(day, **LAW)
    record = {"vm_pu": [40, 7], "loading_percent": "trafo.3"}
    # Twice, since a table of the whole process may happen to grow during one run.
    tries = [peak_bytes(lambda: mofo.simulate(day, **LAW, record=record)) for _ in range(2)]
    slim, peak = min(tries, key=lambda each: each[1])
    assert slim.history.equals(full.history) and full.history.curtailed_mw.max() > 0.1
    assert slim.vm_pu.equals(full.vm_pu[[40, 7]]) and slim.set_points.empty
    assert slim.loading_percent.equals(full.loading_percent[["trafo.3"]])
    assert peak < 8 * (full.vm_pu.size + full.loading_percent.size + 2 * full.set_points.size) / 2
    with pytest.raises(mofo.InputError, match="record="):
        mofo.simulate(study, **LAW, steps=1_000_000)


def test_the_manual_shows_the_stored_benchmark_results():
    text = page.PAGE.read_text(encoding="utf-8")
    assert text.count("<!-- end -->") == 7 and page.filled(text, page.load()) == text
