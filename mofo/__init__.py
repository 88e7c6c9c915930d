"""Online Feedback Optimization of power grids: the library under the book."""

from importlib.metadata import version

from mofo import cases, imperfections
from mofo.controller import Controller, Observation
from mofo.errors import InputError
from mofo.events import NewTarget, Switch, Trip
from mofo.files.grids import read_grid
from mofo.flexibility import make_flexible
from mofo.learning import LearnedSensitivity
from mofo.limits import Limits
from mofo.metric import Metric
from mofo.objectives import FollowSchedule, TrackInterface
from mofo.optimum import optimum
from mofo.profiles import Profiles
from mofo.run import Run
from mofo.simulation import simulate
from mofo.study import Layer, Study
from mofo.sweep import sweep
from mofo.tuning import tune

__version__ = version("mofo")
__all__ = [
    "Controller",
    "FollowSchedule",
    "InputError",
    "Layer",
    "LearnedSensitivity",
    "Limits",
    "Metric",
    "NewTarget",
    "Observation",
    "Profiles",
    "Run",
    "Study",
    "Switch",
    "TrackInterface",
    "Trip",
    "cases",
    "imperfections",
    "make_flexible",
    "optimum",
    "read_grid",
    "simulate",
    "sweep",
    "tune",
]
