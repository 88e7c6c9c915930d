"""What separates a real grid from the ideal loop. Give any of these to `simulate`, in any order.

Their random numbers come from `simulate`'s ``seed``. A run's tables hold what truly happened,
whatever the controllers were shown.

With ``feedback=True``, the controllers take each step from the units' measured power, and not from
their last set points. If one imperfection asks for that, all units are measured.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from mofo.control.model import Model
from mofo.core.checks import Array
from mofo.errors import InputError, listed, number, one_of, positive, whole_number
from mofo.grid.units import TABLES
from mofo.simulation.plant import Imperfection, Measure, Sensed, SimulatedGrid
from mofo.solvers.sensitivity import dense
from mofo.study.node import Node

__all__ = [
    "Delay",
    "Lag",
    "LostMeasurements",
    "MeteredBuses",
    "Noise",
    "SetPointNoise",
    "SilentTrip",
    "Stuck",
    "WrongSensitivity",
]


@dataclass(frozen=True)
class SilentTrip(Imperfection):
    """A flexible unit's power falls to zero for good, and its controller is not told.

    Feedback alone is not enough: at every step the controller asks the dead unit for a share of
    the correction, and never gets it. So the unit's measured power is compared with its set point.

    Parameters
    ----------
    step, table, index, layer
        As for `Trip`.
    feedback
        Whether the units' measured power is fed back.
    detect_after
        The unit is declared dead once it has read zero against another set point in this many
        steps. With None, or with no feedback, it never is.

    Examples
    --------
    >>> import mofo
    >>> study = mofo.cases.congestion_management(trip_step=None)
    >>> run = mofo.simulate(study, imperfections=[mofo.imperfections.SilentTrip(24, "sgen", 8)])
    >>> run.delivered["sgen.8.p_mw"].loc[23:24].round(1).tolist(), run.status
    ([1.5, 0.0], 'settled')
    """

    step: int
    table: str
    index: int
    layer: str | None = None
    feedback: bool = True
    detect_after: int | None = 2

    def __post_init__(self) -> None:
        whole_number("step", self.step)
        one_of("table", self.table, TABLES)
        whole_number("index", self.index)
        if self.detect_after is not None:
            whole_number("detect_after", self.detect_after, 1)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        node = grid.layout.node(self.layer)
        ports = grid.layout.ports
        unit = f"{node.prefix}{self.table}.{self.index}"
        own = np.flatnonzero(ports.index.str.startswith(f"{unit}.") & grid.layout.grid.is_power)
        if not ports.flexible.iloc[own].any():
            raise InputError(
                f"SilentTrip: {unit} is not a flexible unit of the study; for a fixed one, use Trip"
            )
        suspect_steps = 0

        def tripping(step: int, x: Array) -> Sensed:
            nonlocal suspect_steps
            if step == self.step:
                grid.switch(node, self.table, self.index, False, is_silent=True)
            reading = measure(step, x)
            is_told = self.feedback and step >= self.step and grid.conditions.set_points[own].any()
            if is_told and not grid.delivered[own].any():
                suspect_steps += 1
                if suspect_steps == self.detect_after:
                    return reading._replace(offline=(*reading.offline, *own))
            return reading

        return tripping


@dataclass(frozen=True)
class Stuck(Imperfection):
    """Some inputs keep their power, whatever they are told. Their controller is not told.

    A limit that closes in, by a trip or a profile, still takes effect.

    Parameters
    ----------
    inputs
        Their labels in `Study.inputs`.
    step
        They keep the power that they have at this step.
    feedback
        Whether the units' measured power is fed back.

    Examples
    --------
    >>> import mofo
    >>> stuck = mofo.imperfections.Stuck(["load.12.p_mw"])
    >>> run = mofo.simulate(mofo.cases.feeders.case33bw(), imperfections=[stuck])
    >>> run.status, run.delivered["load.12.p_mw"].nunique()
    ('settled', 1)
    """

    inputs: Iterable[str]
    step: int = 0
    feedback: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", listed(self.inputs))
        whole_number("step", self.step)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        stuck = _chosen("Stuck", self.inputs, grid, grid.layout.is_unit_input)
        kept = grid.conditions.set_points

        def ignoring(step: int, x: Array) -> Sensed:
            nonlocal kept
            kept = x if step <= self.step else kept
            return measure(step, _within_limits(np.where(stuck, kept, x), x, grid))

        return ignoring


@dataclass(frozen=True)
class Lag(Imperfection):
    """Units follow their set points slowly, as a first-order lag.

    A limit that closes in, by a trip or a profile, still takes effect at once.

    Parameters
    ----------
    steps
        The time constant: in one step, a unit closes 1 − exp(−1 / `steps`) of its gap.
    inputs
        The labels in `Study.inputs` of those that lag. By default, all units' powers do.
    feedback
        Whether the units' measured power is fed back.

    Examples
    --------
    >>> import mofo
    >>> slow = [mofo.imperfections.Lag(2.0)]
    >>> run = mofo.simulate(mofo.cases.congestion_management(), imperfections=slow)
    >>> moved = [table["sgen.8.q_mvar"].diff()[1] for table in (run.delivered, run.set_points)]
    >>> print(f"{moved[0] / moved[1]:.2f}")
    0.39
    """

    steps: float
    inputs: Iterable[str] | None = None
    feedback: bool = True
    distance = 1

    def __post_init__(self) -> None:
        positive("steps", self.steps)
        if self.inputs is not None:
            object.__setattr__(self, "inputs", listed(self.inputs))

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        slow = _powers(grid)
        slow = slow if self.inputs is None else _chosen("Lag", self.inputs, grid, slow)
        left = np.exp(-1 / self.steps) * slow
        output = grid.conditions.set_points

        def lagging(step: int, x: Array) -> Sensed:
            nonlocal output
            output = x + left * (output - x) if step else x
            if step and grid.changes_at(step):
                output = _within_limits(output, x, grid)
            return measure(step, output)

        return lagging


@dataclass(frozen=True)
class SetPointNoise(Imperfection):
    """Each unit misses each set point by Gaussian noise, but stays within its limits.

    Parameters
    ----------
    power_mva
        The standard deviation, in MW for a P and in Mvar for a Q.
    feedback
        Whether the units' measured power is fed back. The noise is then a known probing signal,
        from which `LearnedSensitivity` can learn.

    Examples
    --------
    >>> import mofo
    >>> mofo.imperfections.SetPointNoise(power_mva=1e-9)
    SetPointNoise(power_mva=1e-09, feedback=False)
    """

    power_mva: float
    feedback: bool = False
    distance = 2

    def __post_init__(self) -> None:
        number("power_mva", self.power_mva, 0)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        spread = self.power_mva * _powers(grid)

        def missing(step: int, x: Array) -> Sensed:
            if step:  # step 0 is before any set point
                x = _within_limits(x + spread * rng.standard_normal(len(x)), x, grid)
            return measure(step, x)

        return missing


@dataclass(frozen=True, kw_only=True)
class Noise(Imperfection):
    """Independent Gaussian noise on the grid's measurements, given as standard deviations.

    Parameters
    ----------
    vm_pu
        On each bus voltage.
    power_mva
        On the P (in MW) and the Q (in Mvar) of each interface and of each metered source.
    loading_percent
        On the active and the reactive part of each branch flow, in percent of its rating.

    Examples
    --------
    >>> import mofo
    >>> mofo.imperfections.Noise(vm_pu=0.001, loading_percent=0.5)
    Noise(vm_pu=0.001, power_mva=0.0, loading_percent=0.5)
    """

    vm_pu: float = 0.0
    power_mva: float = 0.0
    loading_percent: float = 0.0
    distance = 3

    def __post_init__(self) -> None:
        for field in fields(self):
            number(field.name, getattr(self, field.name), 0)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        outputs = grid.layout.grid.outputs
        spread = outputs.spread(
            self.power_mva * outputs.per_mva, self.vm_pu, self.loading_percent / 100
        )

        def noisy(step: int, x: Array) -> Sensed:
            reading = measure(step, x)
            return reading._replace(y=reading.y + spread * rng.standard_normal(len(spread)))

        return noisy


@dataclass(frozen=True)
class MeteredBuses(Imperfection):
    """Only some buses have a meter, which reads the voltage and the branch ends at that bus.

    Interfaces are always metered. A controller cannot hold a limit that it does not see.

    Parameters
    ----------
    buses
        Their indices, as in the columns of `Run.vm_pu`.

    Examples
    --------
    >>> import mofo
    >>> mofo.imperfections.MeteredBuses(range(3))
    MeteredBuses(buses=(0, 1, 2))
    """

    buses: Iterable[int]
    distance = 4

    def __post_init__(self) -> None:
        buses = tuple(whole_number("each of buses", bus) for bus in listed(self.buses))
        object.__setattr__(self, "buses", buses)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        outputs = grid.layout.grid.outputs
        net = grid.layout.grid.net
        buses = list(self.buses)
        if unknown := set(buses) - set(outputs.buses):
            raise InputError(f"MeteredBuses: the study has no bus {min(unknown)}")
        ends = outputs.end_buses(net)
        seen = outputs.spread(True, outputs.buses.isin(buses), np.isin(ends, buses)) > 0

        def partial(step: int, x: Array) -> Sensed:
            reading = measure(step, x)
            return reading._replace(y=np.where(seen, reading.y, np.nan))

        return partial


@dataclass(frozen=True)
class LostMeasurements(Imperfection):
    """Readings get lost at random. The controller then uses the value that it had predicted.

    Parameters
    ----------
    share
        The chance, in each step, of losing a voltage, a branch end's flow or an interface's flow.

    Examples
    --------
    >>> import mofo
    >>> lossy = [mofo.imperfections.LostMeasurements(0.3)]
    >>> mofo.simulate(mofo.cases.flexibility_dispatch(), imperfections=lossy, seed=1).status
    'settled'
    """

    share: float
    distance = 5

    def __post_init__(self) -> None:
        number("share", self.share, 0, 1)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        outputs = grid.layout.grid.outputs
        readings = np.arange(count := sum(outputs.counts))
        reading_of = outputs.spread(*np.split(readings, np.cumsum(outputs.counts[:2]))).astype(int)

        def losing(step: int, x: Array) -> Sensed:
            reading = measure(step, x)
            lost = (rng.random(count) < self.share)[reading_of]
            return reading._replace(y=np.where(lost, np.nan, reading.y))

        return losing


@dataclass(frozen=True)
class Delay(Imperfection):
    """Measurements arrive late. Until the first new one, the controllers see step 0.

    Parameters
    ----------
    steps
        How late.
    feedback
        Whether the units' measured power comes with them, just as late. The controller then does
        not correct the same error twice.

    Examples
    --------
    >>> import mofo
    >>> mofo.imperfections.Delay(2)
    Delay(steps=2, feedback=False)
    """

    steps: int
    feedback: bool = False
    distance = 6

    def __post_init__(self) -> None:
        whole_number("steps", self.steps)

    def wrap(self, measure: Measure, grid: SimulatedGrid, rng: np.random.Generator) -> Measure:
        under_way: deque[Sensed] = deque()

        def late(step: int, x: Array) -> Sensed:
            under_way.append(measure(step, x))
            if len(under_way) > self.steps:
                return under_way.popleft()
            return under_way[0]._replace(offline=())

        return late


@dataclass(frozen=True)
class WrongSensitivity(Imperfection):
    """Each entry of H is off by a factor of its own, which stays the same for the whole run.

    The controllers and their tuning see only the wrong H. It is formed in full, so it may have at
    most 5 million entries.

    Parameters
    ----------
    share
        The factors are drawn evenly between 1 − `share` and 1 + `share`.

    Examples
    --------
    >>> import mofo
    >>> wrong = [mofo.imperfections.WrongSensitivity(0.3)]
    >>> mofo.simulate(mofo.cases.flexibility_dispatch(), imperfections=wrong, seed=1).status
    'settled'
    """

    share: float

    def __post_init__(self) -> None:
        number("share", self.share, 0, 1)

    def distortion(self, model: Model, node: Node, rng: np.random.Generator) -> Model:
        shape = dense(node.sensitivity, "WrongSensitivity").shape
        factors = rng.uniform(1 - self.share, 1 + self.share, shape)
        return lambda report: factors * dense(model(report))


def _powers(grid: SimulatedGrid) -> Array:
    return grid.layout.is_unit_input & grid.layout.grid.is_power


def _chosen(name: str, inputs: Iterable[str], grid: SimulatedGrid, allowed: Array) -> Array:
    labels = grid.layout.ports.index
    for label in inputs:
        if label not in labels[grid.layout.is_unit_input]:
            raise InputError(f"{name}: {label!r} is not a unit's input in Study.inputs")
        if label not in labels[allowed]:
            raise InputError(f"{name} applies to powers only, not to {label!r}")
    return labels.isin(inputs)


def _within_limits(output: Array, x: Array, grid: SimulatedGrid) -> Array:
    """Hold `output` to the limits now in force, or to the set point where that lies outside."""
    return np.clip(output, np.minimum(grid.conditions.low, x), np.maximum(grid.conditions.high, x))
