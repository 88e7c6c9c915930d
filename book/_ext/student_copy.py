"""Make the student copy of a notebook: python student_copy.py NOTEBOOK.ipynb COPY.ipynb

It removes the cells tagged `solution`, and leaves an empty cell for each answer, unless a cell
tagged `starter` stands before it. A cell tagged `check` is folded, and loses its output.
"""

from __future__ import annotations

import argparse
import copy
import re
from itertools import groupby
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, upgrade

FOR_STUDENTS = """\
Run the whole chapter above first, since the exercises use its variables. Write each answer in the
cell below its task. Then run the folded cell after it, which checks your answer. A `NameError`
there means that your answer does not yet define a name that the task asks for."""


def tagged(cell: NotebookNode, tag: str) -> bool:
    return tag in [each.strip().lower() for each in cell.metadata.get("tags", [])]


def has_exercises(notebook: NotebookNode) -> bool:
    return any(tagged(cell, "solution") for cell in notebook.cells)


def below_exercises_heading(notebook: NotebookNode, text: str) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"(?m)^## Exercises$", lambda m: f"{m[0]}\n\n{text}", cell.source)


def student_copy(chapter: NotebookNode) -> NotebookNode:
    """Return the chapter with a starter or an empty cell in place of each solution."""
    notebook, number = upgrade(copy.deepcopy(chapter)), 0
    cells: list[NotebookNode] = []
    for is_solution, group in groupby(notebook.cells, lambda cell: tagged(cell, "solution")):
        if is_solution:
            number += 1
            if not (cells and tagged(cells[-1], "starter")):
                cells.append(new_code_cell(id=f"answer-{number}"))
            continue
        for cell in group:
            cells.append(cell)
            if cell.cell_type == "code" and tagged(cell, "check"):
                # JupyterLab shows the first line of a folded cell.
                cell.source = f"# Run this cell to check Exercise {number}.\n{cell.source}"
                cell.metadata["jupyter"] = {"source_hidden": True}
            if cell.cell_type == "code" and (tagged(cell, "check") or tagged(cell, "starter")):
                cell.outputs, cell.execution_count = [], None
    notebook.cells = cells
    for key in "jupytext", "widgets":  # a twin file or a widget's state may hold a solution
        notebook.metadata.pop(key, None)
    below_exercises_heading(notebook, FOR_STUDENTS)
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n\n")[2])
    parser.add_argument("notebook", type=Path)
    parser.add_argument("copy", type=Path, help="a new file")
    files = parser.parse_args()
    try:
        notebook = nbformat.reads(files.notebook.read_text("utf-8-sig"), as_version=4)
        if not has_exercises(notebook):
            parser.error(f"no cell of {files.notebook} has the tag 'solution'")
        with files.copy.open("x", encoding="utf-8") as file:
            nbformat.write(student_copy(notebook), file)
    except (OSError, ValueError, AttributeError, nbformat.ValidationError) as error:
        parser.error(str(error))
    removed = sum(tagged(cell, "solution") for cell in notebook.cells)
    print(f"Wrote {files.copy}, without the {removed} cell(s) tagged 'solution'.")


if __name__ == "__main__":
    main()
