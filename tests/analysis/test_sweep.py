"""Sweeps: the table, the executors, and resuming."""

import io
import json
import logging
import os
import re
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandas.testing import assert_frame_equal

import mofo
from mofo.analysis.sweep import folder
from mofo.imperfections import Delay, Noise
from tests.nets import case_two, feeder

SIX = {"alpha": [0.1, 0.3, 0.5], "beta": [0.9, 1.0], "steps": 40}


def make(p_mw=8.0):
    return mofo.Study(feeder(p_mw), mofo.FollowSchedule())


@pytest.fixture(scope="module")
def study():
    return make()


def counted(model):
    """A plant that is mofo's own. Each run calls this once."""
    logging.getLogger("runs").warning("started")  # a list of its own would be part of its code
    return model


@pytest.fixture
def runs(monkeypatch):
    """An entry for each run on the plant `counted` in this process."""
    started = []
    monkeypatch.setattr(logging.getLogger("runs"), "filters", [started.append])
    return started


def test_each_row_is_the_run_of_its_values():
    table = mofo.sweep(case_two(), alpha=np.array([0.054, 0.081]), beta=(0.9, 1), steps=100)
    assert table[["alpha", "beta"]].to_numpy().tolist() == [
        [0.054, 0.9], [0.054, 1], [0.081, 0.9], [0.081, 1],
    ]  # fmt: skip
    assert table.settling_step.dtype == "Int64"
    assert table.settling_step.tolist()[1:] == [36, 18, pd.NA]
    run = mofo.simulate(case_two(), alpha=0.081, beta=1, steps=100)
    assert table.loc[3, ["status", "reason"]].tolist() == [run.status, run.reason]
    assert table.cost[3] == run.history.cost.iloc[-1]


def test_keywords_of_a_function_and_of_study_make_each_study_once():
    made = []
    table = mofo.sweep(
        lambda p_mw: made.append(p_mw) or make(p_mw),
        alpha=[0.2, 0.4], p_mw=[7, 8], margin_pu=[0, 0.01], steps=60, workers=1,
        measure=lambda run: {"top_pu": run.vm_pu.iloc[-1].max()},
    )  # fmt: skip
    assert len(table) == 8 and len(made) == 4
    np.testing.assert_allclose(table.top_pu, 1.05 - table.margin_pu, atol=1e-6)
    assert (table.cost[table.p_mw == 8].to_numpy() > table.cost[table.p_mw == 7].to_numpy()).all()


def test_what_is_swept_and_what_is_one_value(study):
    def columns(source=study, **arguments):
        table = mofo.sweep(source, steps=2, **{"alpha": 0.3} | arguments)
        assert not (table.status == "failed").any(), table.reason[0]
        return table.iloc[:, : table.columns.get_loc("settling_step")].to_dict("list")

    noise, delay = Noise(vm_pu=1e-3), Delay(1)
    assert columns(imperfections=[noise, delay], events=[], metric={"grid": 2.0}) == {}
    assert columns(imperfections=[[], [delay]]) == {"imperfections": ["[]", f"[{delay}]"]}
    assert columns(imperfections={"late": [delay]}) == {"imperfections": ["late"]}
    assert columns(metric=np.eye(2), net=feeder(7.0)) == {}
    assert columns(metric=[1, 2]) == {"metric": [1, 2]}
    assert columns({"a": study, "b": make}, seed=range(1)) == {"study": ["a", "b"], "seed": [0, 0]}
    assert columns(**mofo.tune(study)) == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": [0.1, 1.5]}, "alpha must lie in"),
        ({"alpha": 0.1, "beta": [1, float("nan")]}, "beta must be a finite"),
        ({"beta": [0.9]}, "beta needs an alpha"),
        ({"alpha": []}, "no values"),
        ({"alpha": (a for a in [0.1])}, "as a list"),
        ({"alfa": [0.1]}, "'alfa' is not an argument"),
        ({"seed": [0, -1]}, "seed"),
        ({"solver": ["fast", "quick"]}, "solver"),
        ({"seed": range(10**12)}, "a sweep may have"),
        ({"seed": range(2000), "steps": range(2000)}, "4,000,000 runs"),
        ({"executor": object()}, "get_executor"),
        ({"workers": 0}, "workers"),
        ({"output_dir": 3}, "must be a path"),
        ({"output_dir": __file__}, "cannot be used"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(study, runs, arguments, message):
    with pytest.raises(mofo.InputError, match=message):
        mofo.sweep(study, plant=counted, **arguments)
    assert not runs


def test_a_failure_is_a_row_with_its_reason():
    table = mofo.sweep(make, p_mw=[8.0, 1e4], metric=[1.0, -1.0], alpha=0.3, steps=40)
    assert table.status.tolist() == ["settled", "failed", "failed", "failed"]
    assert "positive definite" in table.reason[1] and "does not converge" in table.reason[2]
    assert table.settling_step[1:].isna().all() and table.cost[1:].isna().all()


def local_sweep():
    """Noise, a failure, and a class that no worker could import, as in a notebook."""

    @dataclass
    class Descent:
        gain: float

        def __call__(self, now, memory):
            return now.project(now.u - self.gain * now.gradient + 0 * (1 / (0.5 - self.gain))), None

    return {
        "algorithm": [Descent(0.2), Descent(0.5)], "p_mw": [7.5, 8.0], "seed": range(3),
        "imperfections": [Noise(vm_pu=1e-3)], "steps": 20, "plant": counted,
        "measure": lambda run: {"travel": run.set_points.diff().abs().sum().sum()},
    }  # fmt: skip


@pytest.fixture(scope="module")
def serial():
    table = mofo.sweep(make, **local_sweep(), workers=1)
    assert table.travel[:6].nunique() == 6 and table.reason[6].startswith("ZeroDivisionError")
    return table


def test_threads_give_the_serial_table(serial):
    with ThreadPoolExecutor(3) as pool:
        table = mofo.sweep(make, **local_sweep(), executor=pool)
    assert_frame_equal(table, serial, check_exact=True)


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_a_large_sweep_runs_in_processes_and_gives_the_serial_table(serial, runs, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    table = mofo.sweep(make, **local_sweep() | {"seed": range(51)})
    assert len(table) == 204 and not runs
    assert_frame_equal(table[table.seed < 3].reset_index(drop=True), serial, check_exact=True)


def test_dask_gives_the_serial_table_and_its_rows_resume_here(serial, runs, tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        table = mofo.sweep(
            make, **local_sweep(), executor=client.get_executor(), output_dir=tmp_path
        )
    assert_frame_equal(table, serial, check_exact=True)
    assert not runs
    again = mofo.sweep(make, **local_sweep(), output_dir=tmp_path, workers=1)
    assert_frame_equal(again, serial, check_exact=True)
    assert len(runs) == 6  # those that raised an error


def test_a_lost_worker_costs_only_its_own_rows(study, tmp_path, runs):
    class Flaky(Executor):
        tasks = 0

        def submit(self, function, *arguments):
            future, self.tasks = Future(), self.tasks + 1
            if self.tasks == 2:
                future.set_exception(OSError("the worker is gone"))
            else:
                future.set_result(function(*arguments))
            return future

    table = mofo.sweep(study, **SIX, plant=counted, executor=Flaky(), output_dir=tmp_path)
    assert table.reason[table.status == "failed"].tolist() == ["OSError: the worker is gone"]
    resumed = mofo.sweep(study, **SIX, plant=counted, output_dir=tmp_path)
    assert not (resumed.status == "failed").any()
    assert len(runs) == 6


KILLED = """
import logging, os, signal, sys, mofo
from tests.analysis.test_sweep import SIX, counted, make
signals = [signal.SIGKILL, 0, 0, 0, 0]
logging.getLogger("runs").addFilter(lambda record: os.kill(os.getpid(), signals.pop()))
mofo.sweep(make(), **SIX, plant=counted, output_dir=sys.argv[1], workers=1)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_sweep_resumes(study, tmp_path, runs, pytestconfig):
    root = pytestconfig.rootpath
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=root)
    assert killed.returncode == -signal.SIGKILL
    rows = tmp_path / "sweep_rows.jsonl"
    rows.write_bytes(rows.read_bytes()[:-20])  # as if it had died within the fourth line
    resumed = mofo.sweep(study, **SIX, plant=counted, output_dir=tmp_path)
    assert len(runs) == 3
    reordered = mofo.sweep(study, **dict(reversed(SIX.items())), plant=counted, output_dir=tmp_path)
    assert len(runs) == 3
    assert_frame_equal(resumed, mofo.sweep(study, **SIX), check_exact=True)
    assert_frame_equal(resumed, resumed[["alpha", "beta"]].merge(reordered), check_exact=True)


def test_a_folder_of_other_settings_is_refused_and_left_alone(study, tmp_path):
    mofo.sweep(study, **SIX, output_dir=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    longer = feeder()
    longer.line.loc[0, "length_km"] += 1e-6
    for source, change, named in [
        (study, {"alpha": [0.1, 0.3, 0.6]}, "alpha"),
        (study, {"steps": 41, "seed": 1}, "seed, steps"),
        (study, {"measure": lambda run: {}}, "measure"),
        (study.replace(net=longer), {}, "study"),
        (study.replace(objective=mofo.FollowSchedule(2.0)), {}, "study"),
    ]:
        with pytest.raises(mofo.InputError, match=rf"other settings \({named}\)"):
            mofo.sweep(source, **SIX | change, output_dir=tmp_path)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}

    settings = tmp_path / "sweep.json"
    for text in (json.dumps(json.loads(before[settings]) | {"format_version": 3}), "{", "[]"):
        settings.write_text(text)
        with pytest.raises(mofo.InputError, match="damaged or of another format"):
            mofo.sweep(study, **SIX, output_dir=tmp_path)


def test_a_function_is_judged_by_the_study_that_it_makes(tmp_path):
    file = tmp_path / "power.txt"

    def from_file():
        return make(float(file.read_text()))

    file.write_text("8")
    mofo.sweep(from_file, **SIX, output_dir=tmp_path)
    file.write_text("7")
    with pytest.raises(mofo.InputError, match=r"other settings \(study\)"):
        mofo.sweep(from_file, **SIX, output_dir=tmp_path)


def test_other_profiles_are_another_study(study, tmp_path):
    days = [pd.DataFrame({"load.0.p_mw": [1.0, last]}) for last in (2.0, 2.0, 2.5)]
    for day in days[:2]:
        mofo.sweep(study.replace(profiles=day), alpha=[0.1], output_dir=tmp_path)
    with pytest.raises(mofo.InputError, match=r"other settings \(study\)"):
        mofo.sweep(study.replace(profiles=days[2]), alpha=[0.1], output_dir=tmp_path)


def test_changed_code_gives_new_rows_and_keeps_the_old(study, tmp_path):
    helpers = SimpleNamespace(limit=lambda: 0.95)
    call = SIX | {"measure": lambda run: {"margin": run.vm_pu.min().min() - helpers.limit()}}
    old = mofo.sweep(study, **call, output_dir=tmp_path)
    helpers.limit = lambda: 0.9
    with pytest.warns(UserWarning, match="the code has changed.*outdated-1"):
        new = mofo.sweep(study, **call, output_dir=tmp_path)
    np.testing.assert_allclose(new.margin, old.margin + 0.05)
    assert mofo.read_sweep(tmp_path).margin.equals(new.margin)
    assert mofo.read_sweep(tmp_path / "outdated-1").margin.equals(old.margin)


def test_each_function_in_a_sweep_is_checked(study, tmp_path):
    def laws(*gains):
        made = [lambda now, _, a=a: (now.project(now.u - a * now.gradient), None) for a in gains]
        for law in made:
            law.gain = 1.0
        return {"algorithm": made, "seed": [0, 1], "steps": 5}

    mofo.sweep(study, **laws(0.1, 0.2), output_dir=tmp_path)
    with pytest.warns(UserWarning, match="the code has changed"):
        table = mofo.sweep(study, **laws(0.1, 0.3), output_dir=tmp_path)
    assert_frame_equal(table, mofo.sweep(study, **laws(0.1, 0.3)))


def test_a_nets_controllers_are_part_of_its_study(tmp_path):
    def controlled(low):
        net = mofo.read_grid("create_cigre_network_mv")
        net.trafo = net.trafo.assign(tap_side="hv", tap_neutral=0, tap_min=-8, tap_max=8, tap_pos=0)
        net.trafo = net.trafo.assign(tap_step_percent=1.25, tap_changer_type="Ratio")
        DiscreteTapControl(net, 0, low, 1.04)
        return mofo.Study(mofo.make_flexible(net), mofo.FollowSchedule(), run_control=True)

    call = {"alpha": 0.1, "steps": 1, "output_dir": tmp_path}
    first = controlled(0.98)
    for _ in range(2):
        mofo.sweep([first, controlled(0.97)], **call)
    with pytest.raises(mofo.InputError, match=r"other settings \(study\)"):
        mofo.sweep([first, controlled(1.02)], **call)


def test_rows_of_another_library_are_computed_again(study, tmp_path, runs, monkeypatch):
    call = {"alpha": [0.1], "steps": 1, "plant": counted, "output_dir": tmp_path}
    mofo.sweep(study, **call)
    monkeypatch.setitem(folder.versions(), "pandapower", "99.0")
    with pytest.warns(UserWarning, match="the code has changed"):
        mofo.sweep(study, **call)
    assert len(runs) == 2


def test_a_measure_may_ask_for_the_study():
    def measure(run, study):
        return {"offered": study.net.sgen.p_mw[0]}

    assert mofo.sweep(make, p_mw=[7, 8], steps=1, measure=measure).offered.tolist() == [7, 8]


def test_two_sweeps_that_start_together_do_not_share_a_folder(study, tmp_path):
    calls = [{"alpha": alphas, "steps": 30} for alphas in ([0.1, 0.2], [0.3, 0.4])]
    barrier = threading.Barrier(2)

    def start(call):
        barrier.wait()
        return mofo.sweep(study, **call, output_dir=tmp_path)

    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="ignore"):
        futures = [pool.submit(start, call) for call in calls]
        (refused,) = [future.exception() for future in futures if future.exception()]
    (table,) = [future.result() for future in futures if not future.exception()]
    assert "other settings (alpha)" in str(refused)
    assert_frame_equal(mofo.read_sweep(tmp_path).drop(columns="versions"), table)


def test_a_folder_describes_itself(study, tmp_path):
    faults = {"clean": [], "late": [Delay(1)]}
    table = mofo.sweep(make, **SIX, p_mw=[7, 8], imperfections=faults, output_dir=tmp_path)
    stored = mofo.read_sweep(tmp_path)
    assert_frame_equal(stored.drop(columns="versions"), table, check_exact=True)
    assert stored.versions.str.contains(f"mofo {mofo.__version__}, pandapower").all()
    header = json.loads((tmp_path / "sweep.json").read_text())
    assert header["swept"]["imperfections"] == ["clean", "late"]
    assert header["fixed"] == {"study": "make", "steps": 40, "measure": None}
    line = json.loads((tmp_path / "sweep_rows.jsonl").read_text().splitlines()[1])
    assert line["values"] == {"alpha": 0.1, "beta": 0.9, "p_mw": 7, "imperfections": "clean"}
    with pytest.raises(mofo.InputError, match="missing"):
        mofo.read_sweep(tmp_path / "nowhere")


def test_the_bar_shows_in_a_terminal_only(study, capsys, monkeypatch):
    mofo.sweep(study, **SIX)
    assert capsys.readouterr() == ("", "")
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    mofo.sweep(study, **SIX, progress=False)
    assert not terminal.getvalue()
    mofo.sweep(study, **SIX)
    assert "0/6" in terminal.getvalue()


@pytest.mark.parametrize(
    ("old", "new", "has_checksums"),
    [
        ('"cost": ', '"cost": 1', True),
        ('"run": [2', '"run": [1', True),
        ('"checksum"', '"checksun"', True),
        ('"status"', '"statis"', True),
        ('"status"', '"statis"', False),
        ('"versions"', '"versiens"', False),
        ("study fingerprint", "study finger", False),
        ('"row": {', '"row": [', False),
    ],
)
def test_a_damaged_row_is_run_again_with_a_warning(study, tmp_path, old, new, has_checksums):
    call = {"alpha": [0.1, 0.3, 0.5], "steps": 10, "output_dir": tmp_path}
    whole, file = mofo.sweep(study, **call), tmp_path / "sweep_rows.jsonl"
    text = file.read_text()
    text = text if has_checksums else re.sub(r', "checksum": \d+', "", text)
    file.write_text(new.join(text.rsplit(old, 1)))
    with pytest.warns(UserWarning, match="damaged in line 4"):
        assert mofo.read_sweep(tmp_path).alpha.tolist() == [0.1, 0.3]
    with pytest.warns(UserWarning, match="damaged in line 4"):
        assert_frame_equal(mofo.sweep(study, **call), whole)
    with warnings.catch_warnings(action="error"):
        assert mofo.read_sweep(tmp_path).cost.tolist() == whole.cost.tolist()
