"""Things that happen during a run. An event at step k is in effect in row k."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mofo.errors import InputError, number, one_of, whole, yes_or_no
from mofo.grid.outputs import SIDES
from mofo.grid.units import QUANTITIES, TABLES

if TYPE_CHECKING:
    from mofo.cascade import Cascade
    from mofo.world import World


@dataclass(frozen=True)
class Event:
    step: int

    def __post_init__(self) -> None:
        whole("step", self.step)

    def labels(self, cascade: "Cascade") -> list[str]:
        """Name the powers that this event changes."""
        return []

    def check(self, cascade: "Cascade") -> None:
        """Refuse a study in which this event cannot happen."""

    def apply(self, world: "World") -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Trip(Event):
    """A unit's power falls to zero for good. Its controller is told: the unit's limits close.

    Examples
    --------
    >>> Trip(step=24, table="sgen", index=8)
    Trip(step=24, table='sgen', index=8, layer=None)
    """

    table: str
    index: int
    layer: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("table", self.table, TABLES)
        whole("index", self.index)

    def labels(self, cascade: "Cascade") -> list[str]:
        unit = f"{cascade.node(self.layer).prefix}{self.table}.{self.index}"
        return [f"{unit}.{quantity}" for quantity in QUANTITIES[: 1 if self.table == "gen" else 2]]

    def apply(self, world: "World") -> None:
        world.trip(world.cascade.ports.index.get_indexer(self.labels(world.cascade)))
        if self.table == "gen":  # it also stops holding its voltage
            world.switch(world.cascade.node(self.layer), "gen", self.index, False)


@dataclass(frozen=True)
class NewTarget(Event):
    """The target of `TrackInterface` changes.

    Examples
    --------
    >>> NewTarget(step=50, p_mw=15.0, q_mvar=4.0).step
    50
    """

    p_mw: float
    q_mvar: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("p_mw", self.p_mw)
        number("q_mvar", self.q_mvar)

    def check(self, cascade: "Cascade") -> None:
        if cascade.target is None:
            raise InputError("NewTarget needs a study whose objective is TrackInterface")

    def apply(self, world: "World") -> None:
        world.retarget(self.p_mw, self.q_mvar)


@dataclass(frozen=True)
class Switch(Event):
    """A line, a transformer or a switch is opened or closed. The controllers are not told.

    Fixed sensitivities go on describing the old grid; updated ones follow the new one.

    Examples
    --------
    >>> Switch(step=10, table="line", index=3, closed=False).closed
    False
    """

    table: str
    index: int
    closed: bool
    layer: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("table", self.table, (*SIDES, "switch"))
        whole("index", self.index)
        yes_or_no("closed", self.closed)

    def check(self, cascade: "Cascade") -> None:
        node = cascade.node(self.layer)
        own = self.index in node.model.net[self.table].index
        if (
            not own
            or node.placement.index(self.table, self.index)
            not in cascade.grid.net[self.table].index
        ):
            raise InputError(
                f"Switch: layer {node.name!r} has no {self.table} {self.index} to switch"
            )

    def apply(self, world: "World") -> None:
        world.switch(world.cascade.node(self.layer), self.table, self.index, bool(self.closed))
