"""What is simulated: a grid, an objective, lower layers, events and profiles."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import pandas as pd

from mofo.cascade import Cascade
from mofo.errors import InputError, number, positive, whole
from mofo.events import Event
from mofo.grid.net import Net, copy_of
from mofo.objectives import FollowSchedule, TrackInterface
from mofo.profiles import Profiles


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

    Examples
    --------
    >>> import pandapower.networks
    >>> Layer("village", pandapower.networks.create_kerber_landnetz_freileitung_1(), bus=5)
    <Layer 'village' at bus 5: 15 buses>
    """

    name: str
    net: Net
    bus: int
    layers: Sequence["Layer"] = ()
    _: KW_ONLY
    metric: Any = 1.0

    def __post_init__(self) -> None:
        whole("bus", self.bus)
        _take_over(self)

    def __repr__(self) -> str:
        return f"<Layer {self.name!r} at bus {self.bus}: {len(self.net.bus)} buses>"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A control problem on a grid. It keeps copies of what it is given, and never changes.

    A unit is flexible if it is `controllable` and has limits, as for pandapower's OPF. Buses with
    no limits get ±5 %, and branches 100 %.

    Parameters
    ----------
    net
        A balanced pandapower net.
    objective
        `FollowSchedule` or `TrackInterface`, for the top layer.
    layers
        Lower grids, each a `Layer`.
    events
        Any of `Trip`, `NewTarget` and `Switch`.
    profiles
        `Profiles`, or a DataFrame or a file to make them from.
    name
        The top layer's name.
    metric
        The top controller's G, unless `simulate` is given another.
    band
        The settling band: on the distance to the target in MVA or, with no target, on ‖σ‖. By
        default it is 1e-4 of the length of the vector of the inputs' ranges.
    margin_pu, margin_percent
        How far inside the voltage and loading limits the controllers aim. Violations are still
        counted from the limits themselves.
    inverter_sides
        A multiple of 4, to hold each flexible sgen and storage that has an `sn_mva` inside a
        polygon inscribed in that circle. At most 1 − cos(π / sides) of the rating is given up:
        1.9 % with 16 sides.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    >>> net.sgen.loc[8, ["controllable", "min_q_mvar", "max_q_mvar"]] = True, -0.7, 0.7
    >>> Study(net, FollowSchedule()).inputs[["start", "min", "max"]]
                   start  min  max
    sgen.8.q_mvar    0.0 -0.7  0.7
    """

    net: Net
    objective: FollowSchedule | TrackInterface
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
    _cascade: Cascade = field(init=False)

    def __post_init__(self) -> None:
        _take_over(self)
        if not isinstance(self.objective, FollowSchedule | TrackInterface):
            raise InputError(
                f"objective must be FollowSchedule() or TrackInterface(), not {self.objective!r}"
            )
        object.__setattr__(self, "events", _each("events", self.events, Event))
        if self.profiles is not None and not isinstance(self.profiles, Profiles):
            object.__setattr__(self, "profiles", Profiles(self.profiles))
        if self.band is not None:
            positive("band", self.band)
        number("margin_pu", self.margin_pu, 0, 1)
        number("margin_percent", self.margin_percent, 0, 100)
        if self.inverter_sides is not None:
            if whole("inverter_sides", self.inverter_sides, 4, 256) % 4:
                raise InputError(
                    f"inverter_sides must be a multiple of 4, not {self.inverter_sides}"
                )
        object.__setattr__(self, "_cascade", Cascade(self))

    @property
    def inputs(self) -> pd.DataFrame:
        """The flexible inputs, in the order of A, B and G, which is layer by layer, P before Q.

        The columns are layer, table, element, quantity, bus, start, min and max. A request to a
        lower layer is an input of the layer above, in the table ``"request"``.
        """
        return self._cascade.inputs.copy()

    def replace(self, **changes: Any) -> "Study":
        """Return a new study with some of its arguments changed."""
        try:
            return replace(self, **changes)
        except TypeError as error:
            if "unexpected keyword" not in str(error):
                raise
            raise InputError(f"Study has no argument {str(error).split()[-1]}") from None

    def __repr__(self) -> str:
        cascade = self._cascade
        return (
            f"<Study: {type(self.objective).__name__}, {len(cascade.grid.outputs.buses)} buses, "
            f"{len(cascade.inputs)} inputs, {len(cascade.nodes)} layer(s)>"
        )


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a mofo.Study, not {type(study).__name__}")


def _take_over(owner: Layer | Study) -> None:
    """Check what a layer and a study have in common, and keep copies of it."""
    if not isinstance(owner.name, str) or not owner.name or "/" in owner.name:
        raise InputError(f"a layer's name must be text with no '/', not {owner.name!r}")
    object.__setattr__(owner, "net", copy_of(owner.net))
    object.__setattr__(owner, "layers", _each("layers", owner.layers, Layer))


def _each(name: str, items: Any, kind: type) -> tuple[Any, ...]:
    items = () if items is None else items
    listed = tuple(items) if isinstance(items, Iterable) else (items,)
    for item in listed:
        if not isinstance(item, kind):
            raise InputError(f"{name} must be a list of {kind.__name__}s, but holds {item!r}")
    return listed
