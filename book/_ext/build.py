"""Run the chapters and build the book. The Makefile is its interface."""

from __future__ import annotations

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[2]
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def execute(source: Path, target: Path) -> None:
    """Run a chapter's .py and store it as a notebook that a rerun leaves unchanged."""
    started = time.perf_counter()
    notebook = jupytext.read(source)
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        tags = set(cell.metadata.get("tags", []))
        if tags & {"hide-cell", "remove-cell"}:  # JupyterLab folds by metadata, not by tag
            cell.metadata["jupyter"] = {"source_hidden": True, "outputs_hidden": True}
        elif tags & {"hide-input", "remove-input"}:
            cell.metadata["jupyter"] = {"source_hidden": True}
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        record_timing=False,
        coalesce_streams=True,
        store_widget_state=False,
        extra_arguments=["--log-level=ERROR", "--HistoryManager.hist_file=:memory:"],
    )
    try:
        client.execute(cwd=source.parent)
    except CellExecutionError as error:
        sys.exit(f"{source.name} failed:\n{error}")
    notebook.metadata = nbformat.from_dict(
        {
            "jupytext": {"formats": "ipynb,py:percent", "cell_metadata_filter": "tags,title,-all"},
            "kernelspec": KERNEL,
            "language_info": {"name": "python", "pygments_lexer": "ipython3"},
        }
    )
    nbformat.write(notebook, target)
    print(f"ran {source.stem} in {time.perf_counter() - started:.0f} s", flush=True)


def execute_all(sources: list[Path], folder: Path, jobs: int) -> None:
    targets = [folder / f"{source.stem}.ipynb" for source in sources]
    with ProcessPoolExecutor(jobs) as pool:
        list(pool.map(execute, sources, targets))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("action", choices=["refresh", "html", "pdf"])
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    folder = ROOT / "notebooks"
    execute_all([folder / f"{name}.py" for name in arguments.names], folder, arguments.jobs)


if __name__ == "__main__":
    main()
