"""The paper's Case I: congestion management."""

from typing import Any

from mofo.cases.grids import FEEDER, allow, cigre_mv, diagonal_metric, run_generators
from mofo.errors import number, one_of, positive
from mofo.study import Study
from mofo.study.events import Trip
from mofo.study.objectives import FollowSchedule


def congestion_management(
    *,
    trip_step: int | None = 24,
    trip_unit: str = "sgen.8",
    slack_vm_pu: float = 1.002,
    generator_q_start: float = 0.4,
    generator_q_range: float = 0.484,
    load_p_range: float = 0.3,
    load_q_start: float = 0.5,
    load_q_range: float = 1.5,
    p_weight: Any = 40.0,
    q_weight: Any = 1.0,
    p_metric: float = 40.0,
    metric: Any = None,
    band: float = 0.005,
) -> Study:
    """Return Case I: correct an undervoltage in the CIGRE MV grid, and again after a trip.

    Only the trip is the paper's. The other values are ours, and were fitted to the paper's account
    of the run at α = 0.8.

    Parameters
    ----------
    trip_step, trip_unit
        The step at which a unit's power falls to zero, or None for never; and that unit, such as
        ``"load.3"``. ``"sgen.8"`` is the wind plant.
    slack_vm_pu
        The voltage of the 110 kV bus. The benchmark has 1.03.
    generator_q_start, generator_q_range
        Each generator's Q at the start, and its limit either way, as shares of its rating. All
        start at full P, and may go down to zero.
    load_p_range, load_q_start, load_q_range
        For the loads at buses 3 to 11, as shares of their benchmark values: how far P may move
        either way, where Q starts, and how far Q may move either way from there.
    p_weight, q_weight
        The cost's weights A on P and B on Q.
    p_metric, metric
        The controller's metric G is `p_metric` on each P and 1 on each Q, unless `metric` gives G.
    band
        The settling band on ‖σ‖, the length of a move divided by α.

    Examples
    --------
    >>> import mofo
    >>> mofo.cases.congestion_management()
    <Study: FollowSchedule, 15 buses, 40 inputs, 1 layer(s)>
    """
    net = cigre_mv()
    net.ext_grid["vm_pu"] = positive("slack_vm_pu", slack_vm_pu)
    run_generators(net, net.sgen.index, 1.0, number("generator_q_range", generator_q_range, 0))
    net.sgen["q_mvar"] = number("generator_q_start", generator_q_start) * net.sgen.p_mw
    feeder = net.load.bus.isin(FEEDER)
    for quantity, start, share in (
        ("p_mw", 1.0, number("load_p_range", load_p_range, 0)),
        ("q_mvar", number("load_q_start", load_q_start), number("load_q_range", load_q_range, 0)),
    ):
        stock = net.load[quantity].copy()
        net.load.loc[feeder, quantity] = start * stock
        allow(net.load, feeder, quantity, (start - share) * stock, (start + share) * stock)
    if metric is None:
        metric = diagonal_metric(net, positive("p_metric", p_metric), 1.0)
    units = [f"{table}.{index}" for table in ("sgen", "load") for index in net[table].index]
    table, index = one_of("trip_unit", trip_unit, units).split(".")
    events = [] if trip_step is None else [Trip(trip_step, table, int(index))]
    objective = FollowSchedule(p_weight, q_weight)
    return Study(
        net, objective, events=events, name="MV", metric=metric, band=band, inverter_sides=0
    )
