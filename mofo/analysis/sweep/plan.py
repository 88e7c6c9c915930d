"""From the keywords of `sweep` to a list of runs."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mofo.errors import InputError, of_type, stable_repr
from mofo.simulation import check_settings, simulate
from mofo.study import Study

MAX_RUNS = 1_000_000
OF_SIMULATE = set(inspect.signature(simulate).parameters) - {"study"}
OF_STUDY = set(inspect.signature(Study).parameters)
ALWAYS_LISTS = {"imperfections", "events", "layers", "record", "devices", "observers"}
MAY_BE_DICTS = {"metric", "record"}

Source = Study | Callable[..., Study]


class Axis(NamedTuple):
    """One argument's values, and what the table calls them. A fixed argument has no labels."""

    values: list[Any]
    labels: list[Any] | None


class Recipe(NamedTuple):
    """How to make one study. Unlike the study, it costs nothing to make."""

    source: Source
    keywords: dict[str, Any]

    def make(self) -> Study:
        study = self.source
        changes = dict(self.keywords)
        if not isinstance(study, Study):
            own = {name: changes.pop(name) for name in self.keywords if _takes(study, name)}
            study = of_type("what the function returns", study(**own), Study, "a Study")
        return study.replace(**changes) if changes else study


class Job(NamedTuple):
    """One run: its row in the table, the number of its recipe, and `simulate`'s arguments."""

    row: int
    recipe: int
    arguments: dict[str, Any] | None
    key: tuple[int, ...]  # the place of each value, whatever the order of the keywords


class Plan:
    """Every combination of the swept values, checked as far as that is possible with no work."""

    def __init__(self, study: Any, keywords: dict[str, Any]) -> None:
        self.axes = {
            name: _axis(name, value) for name, value in {"study": study, **keywords}.items()
        }
        sizes = [len(axis.values) for axis in self.axes.values()]
        if math.prod(sizes) > MAX_RUNS:
            raise InputError(f"that is {math.prod(sizes):,} runs; a sweep may have {MAX_RUNS:,}")
        for source in self.axes["study"].values:
            _check_names(source, keywords.keys() - OF_SIMULATE)

        self.recipes: list[Recipe] = []
        self.jobs: list[Job] = []
        numbers: dict[tuple[int, ...], int] = {}
        picks = list(itertools.product(*map(range, sizes)))
        for row, pick in enumerate(picks):
            chosen = dict(zip(self.axes, pick, strict=True))
            values = {name: self.axes[name].values[at] for name, at in chosen.items()}
            arguments = {name: values.pop(name) for name in chosen if name in OF_SIMULATE}
            check_settings(**arguments)
            number = numbers.setdefault(tuple(chosen[name] for name in values), len(numbers))
            if number == len(self.recipes):
                self.recipes.append(Recipe(values.pop("study"), values))
            key = tuple(chosen[name] for name in sorted(chosen))
            self.jobs.append(Job(row, number, arguments, key))
        self.jobs.sort(key=lambda job: job.recipe)  # so that each study is made once
        self.labels = pd.DataFrame(
            {
                name: [axis.labels[pick[at]] for pick in picks]
                for at, (name, axis) in enumerate(self.axes.items())
                if axis.labels is not None
            },
            index=pd.RangeIndex(len(picks)),
        )

    def labels_of(self, job: Job) -> dict[str, Any]:
        places = dict(zip(sorted(self.axes), job.key, strict=True))
        return {name: axis.labels[places[name]] for name, axis in self.axes.items() if axis.labels}


def _axis(name: str, value: Any) -> Axis:
    # A pandapower net is a dict too, hence the exact type.
    if type(value) is dict and name not in MAY_BE_DICTS:
        values = list(value.values())
        labels = list(value)
    elif _is_list(value) and (name not in ALWAYS_LISTS or any(map(_is_list, value))):
        if len(value) > MAX_RUNS:
            raise InputError(
                f"{name} has {len(value):,} values; a sweep may have {MAX_RUNS:,} runs"
            )
        values = value.tolist() if hasattr(value, "tolist") else list(value)
        labels = _labels(values)
    elif isinstance(value, set | frozenset) or hasattr(value, "__next__"):
        raise InputError(f"give the values of {name} as a list, not a {type(value).__name__}")
    else:
        return Axis([value], None)
    if not values:
        raise InputError(f"{name} has no values to sweep")
    return Axis(values, labels)


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.ndim == 1
    return type(value) in (list, tuple, range)


def _labels(values: list[Any]) -> list[Any]:
    """Numbers and text stand for themselves, other things by their repr, or else their place."""
    if all(isinstance(value, Real | str | None) for value in values):
        return values
    texts = [stable_repr(value) for value in values]
    readable = len(set(texts)) == len(texts) and not any("\n" in text for text in texts)
    return texts if readable else list(range(len(values)))


def _takes(function: Callable[..., Any], name: str) -> bool:
    parameters: Mapping[str, inspect.Parameter] = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return name in parameters or (takes_any and name not in OF_STUDY)


def _check_names(source: Any, names: set[str]) -> None:
    of_type("study", source, (Study, Callable), "a Study or a function that makes one")
    for name in sorted(names - OF_STUDY):
        if isinstance(source, Study):
            raise InputError(
                f"{name!r} is not an argument of simulate or of Study. To sweep a keyword of a "
                "case, pass the function itself, as in sweep(mofo.cases.flexibility_dispatch, ...)"
            )
        if not _takes(source, name):
            function = getattr(source, "__name__", "the function")
            raise InputError(f"{name!r} is not an argument of simulate, of Study or of {function}")
