"""Things that happen during a run. An event at step k is in effect when step k is measured."""

from dataclasses import dataclass

from mofo.errors import number, one_of, whole_number, yes_or_no
from mofo.grid.measurements import SIDES
from mofo.grid.units import TABLES


@dataclass(frozen=True)
class Event:
    step: int

    def __post_init__(self) -> None:
        whole_number("step", self.step)


@dataclass(frozen=True)
class Trip(Event):
    """A unit's power falls to zero for good. Its controller is told: the unit's limits close.

    Parameters
    ----------
    step
        The first step that is measured with the event in effect.
    table, index
        The unit: ``"sgen"``, ``"gen"``, ``"load"`` or ``"storage"``, and its index in that table.
    layer
        The name of the layer whose net holds it. By default, the top layer.

    Examples
    --------
    >>> import mofo
    >>> mofo.Trip(step=24, table="sgen", index=8)
    Trip(step=24, table='sgen', index=8, layer=None)
    """

    table: str
    index: int
    layer: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("table", self.table, TABLES)
        whole_number("index", self.index)


@dataclass(frozen=True)
class NewTarget(Event):
    """The target of `TrackInterface` changes.

    Parameters
    ----------
    step
        The first step that is measured with the event in effect.
    p_mw, q_mvar
        The new target.

    Examples
    --------
    >>> import mofo
    >>> mofo.NewTarget(step=50, p_mw=15.0, q_mvar=4.0).step
    50
    """

    p_mw: float
    q_mvar: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("p_mw", self.p_mw)
        number("q_mvar", self.q_mvar)


@dataclass(frozen=True)
class Switch(Event):
    """A line, a transformer or a switch is opened or closed.

    The default controller's model follows. A fixed sensitivity goes on describing the old grid.

    Parameters
    ----------
    step
        The first step that is measured with the event in effect.
    table, index
        The element: ``"line"``, ``"trafo"``, ``"trafo3w"`` or ``"switch"``, and its index in that
        table.
    closed
        True closes it, and False opens it.
    layer
        The name of the layer whose net holds it. By default, the top layer.

    Examples
    --------
    >>> import mofo
    >>> mofo.Switch(step=10, table="line", index=3, closed=False).closed
    False
    """

    table: str
    index: int
    closed: bool
    layer: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("table", self.table, (*SIDES, "switch"))
        whole_number("index", self.index)
        yes_or_no("closed", self.closed)
