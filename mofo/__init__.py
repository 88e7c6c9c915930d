"""Online Feedback Optimization of power grids: the library under the book."""

from importlib.metadata import version

from mofo import cases
from mofo.controller import Controller, Observation
from mofo.errors import InputError
from mofo.events import NewTarget, Switch, Trip
from mofo.limits import Limits
from mofo.metric import Metric
from mofo.objectives import FollowSchedule, TrackInterface
from mofo.profiles import Profiles
from mofo.run import Run
from mofo.simulation import simulate
from mofo.study import Layer, Study
from mofo.tuning import tune

__version__ = version("mofo")
__all__ = [
    "Controller",
    "FollowSchedule",
    "InputError",
    "Layer",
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
    "simulate",
    "tune",
]
