"""What is simulated: a grid, an objective, lower layers, events and profiles."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from mofo.errors import InputError, of_type
from mofo.study.layout import Layout
from mofo.study.stated import Stated


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stated):
    """A control problem on a grid. It keeps copies of what it is given, and never changes.

    A unit is flexible if it is `controllable` and has limits, as for pandapower's OPF. Buses with
    no limits get ±5 %, and branches 100 %.

    Parameters
    ----------
    net
        A balanced pandapower net.
    objective
        For the top layer: `FollowSchedule`, `TrackInterface`, `Losses`, `TrackVoltage`, `Prices`,
        an objective of your own, or a sum such as ``FollowSchedule() + 0.1 * Losses()``.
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
        Each unit keeps its `sn_mva`. If its P and Q can both move, they stay in a polygon inside
        that circle, which gives up 0.5 % of the rating at most. A multiple of 4 asks for a regular
        polygon with that many sides. With 0, no unit's `sn_mva` is a limit.
    every
        The top controller steps when the step's number is a multiple of this.
    stored_energy
        If the length of a step is known, each storage keeps its energy between `min_e_mwh` and
        `max_e_mwh`. True refuses a study in which it is not known. With False, the energy is no
        limit.
    operation_price
        What one step of a flexible tap or shunt must save, in the unit of the objective. By
        default, it is the cost of moving each other input by 1 % of its range.
    run_control
        Let the nets' own tap and shunt controllers act at every step, before the measurement, as
        in `pandapower.control.run_control`.
    step_seconds
        The length of a step, for `stored_energy` and for a law's `now.seconds`. Profiles whose
        intervals have a length decide it themselves.

    Examples
    --------
    >>> import pandapower.networks
    >>> import mofo
    >>> net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    >>> net.sgen.loc[8, ["controllable", "min_q_mvar", "max_q_mvar"]] = True, -0.7, 0.7
    >>> mofo.Study(net, mofo.FollowSchedule()).inputs[["start", "min", "max"]]
                   start  min  max
    sgen.8.q_mvar    0.0 -0.7  0.7
    """

    layout: Layout = field(init=False)  # for the rest of mofo; not a public name

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "layout", Layout(self))

    @property
    def inputs(self) -> pd.DataFrame:
        """The flexible inputs, in the order of A, B and G, which is layer by layer, P before Q.

        A layer's steps of shunts, tap positions and voltage set points follow its Q.
        The columns are layer, table, element, quantity, bus, start, min and max. A request to a
        lower layer is an input of the layer above, in the table ``"request"``.
        """
        return self.layout.inputs.copy()

    def replace(self, **changes: Any) -> "Study":
        """Return a new study with some of its arguments changed."""
        if unknown := changes.keys() - {each.name for each in fields(Stated)}:
            raise InputError(f"Study has no argument {min(unknown)!r}")
        return replace(self, **changes)

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"<Study: {type(self.objective).__name__}, {len(layout.grid.outputs.buses)} buses, "
            f"{len(layout.inputs)} inputs, {len(layout.nodes)} layer(s)>"
        )


def check_study(study: object) -> None:
    of_type("study", study, Study, "a mofo.Study")
