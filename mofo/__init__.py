"""Online Feedback Optimization of power grids: the library under the book.

Each name is loaded when it is first used, so `mofo.core` needs no library but NumPy.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mofo import cases, imperfections
    from mofo.analysis.gain_search import best_gain
    from mofo.analysis.optimum import Optimum, optimum
    from mofo.analysis.region import region
    from mofo.analysis.sweep import read_sweep, sweep
    from mofo.control.grid_controller import GridController
    from mofo.core import Limits, Metric, Observation
    from mofo.errors import InputError
    from mofo.files.grids import read_grid
    from mofo.flexibility import make_flexible
    from mofo.laws.droop import Droop
    from mofo.laws.learning import LearnedSensitivity
    from mofo.laws.tuning import tune
    from mofo.simulation import simulate
    from mofo.simulation.run import Run
    from mofo.solvers.by_name import Controller
    from mofo.study import Study
    from mofo.study.events import NewTarget, Switch, Trip
    from mofo.study.objectives import FollowSchedule, TrackInterface
    from mofo.study.operator_objectives import Losses, Prices, TrackVoltage
    from mofo.study.profiles import Profiles
    from mofo.study.stated import Layer

_HOMES = {
    "best_gain": "analysis.gain_search",
    "Optimum": "analysis.optimum",
    "optimum": "analysis.optimum",
    "region": "analysis.region",
    "read_sweep": "analysis.sweep",
    "sweep": "analysis.sweep",
    "GridController": "control.grid_controller",
    "Limits": "core",
    "Metric": "core",
    "Observation": "core",
    "InputError": "errors",
    "read_grid": "files.grids",
    "make_flexible": "flexibility",
    "Droop": "laws.droop",
    "LearnedSensitivity": "laws.learning",
    "tune": "laws.tuning",
    "simulate": "simulation",
    "Run": "simulation.run",
    "Controller": "solvers.by_name",
    "Study": "study",
    "NewTarget": "study.events",
    "Switch": "study.events",
    "Trip": "study.events",
    "FollowSchedule": "study.objectives",
    "TrackInterface": "study.objectives",
    "Losses": "study.operator_objectives",
    "Prices": "study.operator_objectives",
    "TrackVoltage": "study.operator_objectives",
    "Profiles": "study.profiles",
    "Layer": "study.stated",
}
__all__ = sorted([*_HOMES, "cases", "imperfections"])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        found = getattr(import_module(f"mofo.{_HOMES[name]}"), name)
    elif name == "__version__":
        found = import_module("importlib.metadata").version("mofo")
    elif name.isidentifier() and not name.startswith("_") and find_spec(f"mofo.{name}"):
        found = import_module(f"mofo.{name}")
    else:
        raise AttributeError(f"module 'mofo' has no attribute {name!r}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    modules = ["adapter", "core", "day", "outputs", "plots", "stability"]
    return sorted({*globals(), *__all__, *modules, "__version__"})
