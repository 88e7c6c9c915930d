"""From the stored results to the tables of book/robustness.md."""

from pathlib import Path

import pandas as pd

from tests.benchmarks.page import fill, table
from tests.robustness.ablation import SEVERE
from tests.robustness.studies import MORE_UNFITTED, UNFITTED

PARTS = ("unfitted", "ablation")
PAGE = Path(__file__).parents[2] / "book" / "robustness.md"


def stored(part):
    return Path(__file__).with_name(f"{part}.csv")


def passed(rows):
    return f"{(rows.missed == '').sum()} of {len(rows)}" if len(rows) else "–"


def severe(rows):
    return str(rows.missed.str.contains(SEVERE).sum())


def counts(results):
    runs = results["unfitted"]
    kinds = {
        name: kind for grids in (UNFITTED, MORE_UNFITTED) for kind in grids for name in grids[kind]
    }
    groups = [*runs.groupby(runs.grid.map(kinds), sort=False), ("**all**", runs)]
    groups.append(("of all, the limits cannot hold", runs[~runs.feasible]))
    rows = [(name, str(rows.grid.nunique()), passed(rows), severe(rows)) for name, rows in groups]
    return table(("Kind of grid", "Grids", "Runs that end right", "Severe misses"), rows)


def ablation(results):
    groups = results["ablation"].groupby("without", sort=False)
    rows = [(name, passed(rows), severe(rows)) for name, rows in groups]
    return table(("Without", "Runs that end right", "Severe misses"), rows)


def filled(text):
    results = {part: pd.read_csv(stored(part)).fillna({"missed": ""}) for part in PARTS}
    return fill(text, (counts, ablation), results)
