"""What the user states of a study, checked. `Study` explains each argument."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mofo.errors import InputError, listed, number, positive, whole_number, yes_or_no
from mofo.grid.net import Net, copy_of
from mofo.study.events import Event
from mofo.study.objectives import Addable, Objective


@dataclass(frozen=True, eq=False, repr=False)
class Layer:
    """A lower grid with a controller of its own, which follows requests from the grid above.

    Parameters
    ----------
    name
        Unique in the study.
    net
        The lower grid alone, behind one ext_grid. This is its controller's model. In the plant,
        the ext_grid's bus becomes `bus`.
    bus
        The bus of the grid above that feeds this one.
    layers
        Grids further down.
    metric
        This controller's G.
    every
        This controller steps when the step's number is a multiple of this. In between, it holds
        its set points.

    Examples
    --------
    >>> import pandapower.networks
    >>> import mofo
    >>> mofo.Layer("village", pandapower.networks.create_kerber_landnetz_freileitung_1(), bus=5)
    <Layer 'village' at bus 5: 15 buses>
    """

    name: str
    net: Net
    bus: int
    layers: Sequence["Layer"] = ()
    _: KW_ONLY
    metric: Any = 1.0
    every: int = 1

    def __post_init__(self) -> None:
        whole_number("bus", self.bus)
        whole_number("every", self.every, 1)
        if not isinstance(self.name, str) or not self.name or "/" in self.name:
            raise InputError(f"a layer's name must be text with no '/', not {self.name!r}")
        vars(self).update(net=copy_of(self.net), layers=all_of("layers", self.layers, Layer))

    def __repr__(self) -> str:
        return f"<Layer {self.name!r} at bus {self.bus}: {len(self.net.bus)} buses>"


def all_of(name: str, items: Any, kind: type) -> tuple[Any, ...]:
    for item in (found := listed(items)):
        if not isinstance(item, kind):
            raise InputError(f"{name} must be a list of {kind.__name__}s, but holds {item!r}")
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Stated:
    net: Net
    objective: Addable | Objective
    layers: Sequence[Layer] = ()
    events: Sequence[Event] = ()
    profiles: Any = None
    _: KW_ONLY
    name: str = "grid"
    metric: Any = 1.0
    band: float | None = None
    margin_pu: float = 0.0
    margin_percent: float = 0.0
    inverter_sides: int | None = None
    every: int = 1
    stored_energy: bool | None = None
    operation_price: float | None = None
    run_control: bool = False
    step_seconds: float | None = None
    top: Layer = field(init=False)

    def __post_init__(self) -> None:
        top = Layer(self.name, self.net, 0, self.layers, metric=self.metric, every=self.every)
        events = all_of("events", self.events, Event)
        vars(self).update(top=top, net=top.net, layers=top.layers, events=events)  # it is frozen
        if self.profiles is not None:
            from mofo.study.profiles import Profiles  # with the file readers, so only if needed

            if not isinstance(self.profiles, Profiles):
                object.__setattr__(self, "profiles", Profiles(self.profiles))
        if self.band is not None:
            positive("band", self.band)
        number("margin_pu", self.margin_pu, 0, 1)
        number("margin_percent", self.margin_percent, 0, 100)
        if self.inverter_sides is not None:
            if whole_number("inverter_sides", self.inverter_sides, 0, 256) % 4:
                raise InputError(
                    f"inverter_sides must be a multiple of 4, not {self.inverter_sides}"
                )
        if self.operation_price is not None:
            number("operation_price", self.operation_price, 0)
        if self.step_seconds is not None:
            given = positive("step_seconds", self.step_seconds)
            used = seconds_a_step(self)
            if used is not None and abs(given - used) > 1e-6 * used:
                raise InputError(
                    f"step_seconds is {given:g}, but a step of the profiles lasts {used:g} s. "
                    "Leave it out, or change steps_per_interval"
                )
        asked = self.stored_energy is not None and yes_or_no("stored_energy", self.stored_energy)
        if asked and not seconds_a_step(self):
            raise InputError(
                "stored_energy needs the length of a step: give profiles with times, "
                "Profiles(..., hours=...) or step_seconds"
            )
        yes_or_no("run_control", self.run_control)


def seconds_a_step(study: Stated) -> float | None:
    """Return the length of a step, if the study states it in either way."""
    if study.profiles is not None and study.profiles.hours:
        return 3600 * study.profiles.hours / study.profiles.steps_per_interval
    return study.step_seconds
