"""The two chapters on Case II run to their summary with any valid set-up."""

import json
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mofo
from mofo.cases.grids import LV_GRIDS

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
TWO_GRIDS = ["1-LV-semiurb4--0-sw", "1-LV-rural1--2-sw"]
HARD = {
    "settled": {"lv_grids": TWO_GRIDS, "band": 0.05, "p_set_mw": 12},
    "unsettled": {"mv_metric": 0.2, "mv_pv_flexible": True},
    "stationary off target": {"bus1_p_min": 1, "bus1_q_min": 1, "lv_metric": 1, "q_set_mvar": -9},
    "infeasible": {"lv_band_pu": 0.001},
    "infeasible for a layer": {
        "lv_band_pu": 0.02,
        "generator_q_range": 0.1,
        "lv_p_min": 0.9,
        "p_set_mw": 29,
        "q_set_mvar": 13,
    },
    "failed": {
        "feeder_p_max": 1e3,
        "p_set_mw": 5e3,
        "lv_p_max": 1e3,
        "lv_band_pu": 0.9,
        "generator_q_range": 500,
        "mv_pv_flexible": True,
        "q_set_mvar": -5e3,
        "lv_metric": 0.01,
    },
}


def drawn(seed):
    rng = np.random.default_rng(seed)
    shares = "generator_start generator_q_range bus1_p_min bus1_q_min feeder_p_min lv_p_min"
    return {name: rng.uniform(0, 1) for name in shares.split()} | {
        "p_set_mw": rng.uniform(-5, 35),
        "q_set_mvar": rng.uniform(-5, 15),
        "mv_pv_flexible": bool(rng.integers(2)),
        "feeder_load_above_mw": rng.uniform(0, 1),
        "feeder_p_max": rng.uniform(1, 4),
        "lv_p_max": rng.uniform(1, 4),
        "lv_band_pu": rng.uniform(0.02, 0.15),
        "lv_grids": rng.choice(list(LV_GRIDS), 2).tolist(),
        "mv_metric": 10 ** rng.uniform(-1.5, 1),
        "lv_metric": 10 ** rng.uniform(-1, 2),
        "band": 10 ** rng.uniform(-4, 1.5),
    }


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Run a chapter's cells up to its summary, in this process. Figures are only drawn."""

    def show(fig, *, caption, alt):
        assert "nan" not in caption
        fig.draw_without_rendering()
        plt.close(fig)

    monkeypatch.setattr(mofo.plots, "show", show)
    monkeypatch.setattr(mofo.outputs.Outputs, "figure", lambda *arguments: None)

    def run(chapter, **parameters):
        names, folder = {}, tmp_path / chapter
        for cell in jupytext.read(NOTEBOOKS / f"{chapter}.py").cells:
            if cell.cell_type == "code" and not (folder / "summary.json").exists():
                exec(cell.source, names)
            if "parameters" in cell.metadata.get("tags", []):
                names |= parameters | {"output_dir": folder}
        return json.loads((folder / "summary.json").read_text(encoding="utf-8"))

    return run


def status_in_both_chapters(rerun, folder, setup, steps):
    run = mofo.simulate(mofo.cases.flexibility_dispatch(**setup), alpha=0.05, beta=0.9, steps=steps)
    summary = rerun("flexibility_dispatch", setup=setup, alpha=0.05, steps=steps)
    assert summary["settling_step"] == run.settling_step
    assert summary["results"]["status"] == run.status
    rerun("parameter_sweep", setup=setup, alpha=0.05, beta=[0.9, 1], steps=steps)
    assert pd.read_csv(folder / "parameter_sweep" / "sweep.csv").status[0] == run.status
    return run.status


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("status", HARD)
def test_both_chapters_report_a_run_of_each_kind(status, rerun, tmp_path):
    assert status_in_both_chapters(rerun, tmp_path, HARD[status], steps=60) == status


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(12))
def test_both_chapters_run_with_a_random_set_up(seed, rerun, tmp_path):
    status_in_both_chapters(rerun, tmp_path, drawn(seed), steps=(80, 80, 12, 1)[seed % 4])
