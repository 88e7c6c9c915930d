"""Each exercise has a check that needs the student's answer. nbval runs it on the solution."""

import ast
import json
import re
import subprocess
import sys
from dataclasses import dataclass, field

import nbformat
import pytest

from book._ext.handouts import stand_alone
from book._ext.student_copy import student_copy
from tests.answers import judge, listed
from tests.book.test_notebooks import CHAPTERS, every_lesson, read, tags

FOUNDATIONS = ["sensitivities", "why_feedback", "controller", "stability"]
KINDS = ("starter", "solution", "check")


@dataclass
class Exercise:
    task: str
    cells: list = field(default_factory=list)

    def code(self, kind):
        cells = [cell for cell in self.cells if kind in tags(cell) and cell.cell_type == "code"]
        return "\n".join(cell.source for cell in cells)

    @property
    def asked(self):
        """The names that the task quotes and the solution defines."""
        defined = {
            node.id if isinstance(node, ast.Name) else node.name
            for node in ast.walk(ast.parse(self.code("solution")))
            if isinstance(node, ast.FunctionDef | ast.ClassDef)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        return defined & set(re.findall(r"`(\w+)[`(]", self.task))


def exercises(name):
    found = []
    for cell in read(name).cells:
        if cell.cell_type == "markdown" and "### Exercise" in cell.source:
            found.append(Exercise(cell.source.partition("### Exercise ")[2]))
        elif found:
            found[-1].cells.append(cell)
    return found


def undefined_names(notebook):
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--select=F821", "--exit-zero"]
    found = subprocess.check_output([*ruff, "--output-format=json", "-"], input=code.encode())
    return {each["message"].split("`")[1] for each in json.loads(found)}


@every_lesson
def test_each_task_is_followed_by_a_folded_solution_and_a_check(name):
    assert exercises(name)
    for number, exercise in enumerate(exercises(name), 1):
        assert exercise.task.startswith(f"{number}: ")
        order = " ".join(
            f"{'+'.join(kind for kind in KINDS if kind in tags(cell))}:{cell.cell_type}"
            for cell in exercise.cells
        )
        pattern = r"(starter:code )?solution:markdown (solution:\w+ )+check:code"
        assert re.fullmatch(pattern, order) and exercise.code("solution"), exercise.task
        hidden = [cell for cell in exercise.cells if "starter" not in tags(cell)]
        assert hidden[0].source.startswith("**Solution**")
        assert all(cell.metadata.jupyter.source_hidden for cell in hidden)

        check = ast.walk(ast.parse(exercise.code("check")))
        demands = [node for node in check if isinstance(node, ast.Assert)]
        assert demands and all(node.msg for node in demands), "say what is wrong"
        assert exercise.cells[-1].outputs, "say that the answer is right"


@every_lesson
def test_a_student_copy_lacks_the_names_that_the_tasks_ask_for_and_no_others(name):
    notebook = student_copy(read(name))
    notebook.cells = [cell for cell in notebook.cells if "starter" not in tags(cell)]
    asked = [exercise.asked for exercise in exercises(name)]
    assert all(asked), "a task must say which names to define"
    assert undefined_names(notebook) == set().union(*asked)


@every_lesson
def test_a_student_copy_has_a_cell_for_each_answer_and_nothing_of_the_solutions(name):
    chapter = read(name)
    notebook = student_copy(chapter)
    nbformat.validate(notebook)
    text = "\n".join(cell.source for cell in notebook.cells)
    assert "**Solution**" not in text
    checks = [at for at, cell in enumerate(notebook.cells) if "check" in tags(cell)]
    for at, exercise in zip(checks, exercises(name), strict=True):
        task, answer, check = notebook.cells[at - 2 : at + 1]
        assert exercise.task in task.source and exercise.code("solution") not in text
        assert (answer.cell_type, answer.source) == ("code", exercise.code("starter"))
        assert check.source.endswith(exercise.code("check"))
        assert not answer.outputs and not check.outputs
        assert not check.metadata.jupyter.get("outputs_hidden")
    assert chapter == read(name)


@every_lesson
def test_each_exercise_lists_a_wrong_answer_for_its_check(name):
    answers = listed(name)
    assert set(answers) == set(range(1, len(exercises(name)) + 1)), f"tests/answers/{name}.toml"
    for number, kinds in answers.items():
        assert kinds.get("wrong") and set(kinds) <= {"wrong", "right"}, f"exercise {number}"


@pytest.mark.parametrize(
    ("answers", "error", "message"),
    [
        ({"wrong": {"too many": "steps = 11"}}, AssertionError, "accepts a wrong answer: too many"),
        ({"right": {"rounded": "steps = 9"}}, AssertionError, "rejects a right answer: rounded"),
        ({"wrong": {"a word": "steps = 'ten'"}}, TypeError, "not supported"),
    ],
)
def test_a_check_fails_if_it_is_too_lax_or_too_strict_or_crashes(answers, error, message):
    check, solved = "assert steps >= 10, 'Too few.'", {"steps": 10}
    judge({"wrong": {"too few": "steps = 9"}, "right": {"a float": "steps = 10.0"}}, check, solved)
    assert solved == {"steps": 10}
    with pytest.raises(error, match=message):
        judge(answers, check, solved)


@pytest.mark.parametrize("name", FOUNDATIONS)
def test_each_foundation_chapter_has_exercises_to_do_in_the_page(name):
    assert sum(bool(exercise.code("starter")) for exercise in exercises(name)) >= 2


in_the_page = pytest.mark.parametrize(
    "exercise",
    [
        pytest.param(exercise, id=f"{name}-{number}")
        for name in CHAPTERS
        for number, exercise in enumerate(exercises(name), 1)
        if exercise.code("starter")
    ],
)


@in_the_page
def test_a_check_says_that_an_answer_has_the_wrong_form(exercise):
    solved = {}
    exec(exercise.code("solution"), solved)
    answer = {name: solved[name] for name in exercise.asked}
    for name, value in answer.items():
        if callable(value) or isinstance(value, bool):
            slip, hint = (lambda *_: None, "return") if callable(value) else (str(value), "quot")
            with pytest.raises(AssertionError, match=hint):
                exec(exercise.code("check"), answer | {name: slip})


@every_lesson
def test_a_check_in_a_notebook_first_says_that_true_is_no_text(name):
    for exercise in exercises(name):
        if not exercise.code("starter"):
            for asked in re.findall(r"`(\w+)`\sto\s`True`", exercise.task):
                with pytest.raises(AssertionError, match="quot"):
                    exec(exercise.code("check"), {asked: "True"})


@in_the_page
def test_an_exercise_in_the_page_stands_alone_and_each_part_of_its_answer_counts(exercise):
    imported = re.findall(r"(?m)^\s*(?:from|import) (\S+)", "\n".join(map(exercise.code, KINDS)))
    assert set(imported) <= {"numpy", "mofo.core"}
    unsolved, solved = {}, {}
    exec(exercise.code("starter"), unsolved)
    exec(exercise.code("solution"), solved)
    answer = {name: solved[name] for name in exercise.asked}
    exec(exercise.code("check"), dict(answer))
    for name in answer:
        with pytest.raises(AssertionError):
            exec(exercise.code("check"), answer | {name: unsolved[name]})


@pytest.mark.parametrize(
    ("written", "downloaded"),
    [
        ("[a](../book/notation.md)", "[a](https://example.org/x/book/notation.html)"),
        ("[a\nb](two.ipynb#delay)", "[a\nb](https://example.org/x/notebooks/two.html#delay)"),
        ("[a](#the-loop)", "[a](https://example.org/x/notebooks/one.html#the-loop)"),
        ("[`a`](two.ipynb)", "[`a`](https://example.org/x/notebooks/two.html)"),
        ("[a](https://example.com/a.md)", "[a](https://example.com/a.md)"),
        ("`laws[0](now)` and $$[a](b)$$", "`laws[0](now)` and $$[a](b)$$"),
    ],
)
def test_the_links_of_a_download_lead_to_the_site(written, downloaded):
    chapter = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(written)])
    page, wheel = "https://example.org/x/notebooks/one.html", "https://example.org/x/mofo.whl"
    about, text = stand_alone(chapter, page, "A book", wheel).cells
    assert f"%pip install {wheel}" in about.source
    assert text.source == downloaded
