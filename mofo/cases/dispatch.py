"""The paper's Case II: flexibility dispatch."""

from collections.abc import Mapping
from typing import Any

from mofo.cases.grids import (
    FEEDER,
    LV_GRIDS,
    WIND,
    allow,
    cigre_mv,
    diagonal_metric,
    lv_grid,
    run_generators,
)
from mofo.errors import InputError, number, one_of, positive, yes_or_no
from mofo.study import Study
from mofo.study.objectives import TrackInterface
from mofo.study.stated import Layer

LV_BUSES = (5, 8)

FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "edge": {
        "mv_pv_flexible": True,
        "generator_start": 0.4,
        "generator_q_range": 1.0,
        "bus1_q_min": 0.0,
        "feeder_load_above_mw": 0.0,
        "feeder_p_min": 0.25,
        "feeder_p_max": 1.75,
        "lv_p_min": 0.8,
        "lv_p_max": 1.2,
        "lv_metric": 1.0,
        "band": 0.001,
    },
    "five counts": {
        "generator_q_range": 0.81,
        "bus1_p_min": 0.175,
        "feeder_p_min": 0.0,
        "feeder_p_max": 1.25,
        "lv_p_min": 0.8,
        "lv_p_max": 1.2,
        # The units' P, the requested P, the units' Q, the requested Q.
        "mv_metric": (0.73,) * 12 + (18.0,) * 2 + (1.24,) * 3 + (0.167,) * 2,
        "lv_metric": 1.13,
        "band": 0.002,
    },
}


def flexibility_dispatch(
    *,
    p_set_mw: float = 10.0,
    q_set_mvar: float = 3.0,
    generator_start: float = 0.8,
    generator_q_range: float = 0.484,
    mv_pv_flexible: bool = False,
    bus1_p_min: float = 0.0,
    bus1_q_min: float = 0.25,
    feeder_load_above_mw: float = 0.2,
    feeder_p_min: float = 0.2,
    feeder_p_max: float = 1.0,
    lv_grids: Any = LV_GRIDS[0],
    lv_p_min: float = 0.5,
    lv_p_max: float = 1.0,
    lv_band_pu: float = 0.1,
    mv_metric: Any = 1.0,
    lv_metric: Any = 10.0,
    band: float = 0.002,
) -> Study:
    """Return Case II: track a target at the HV/MV transformer, with two LV grids below.

    The layers are ``"MV"``, ``"LV 5"`` and ``"LV 8"``. Only the target and the LV grids' buses are
    the paper's. The other values are ours, fitted with the paper's step counts in view.
    `FITS` holds two more set-ups.

    Parameters
    ----------
    p_set_mw, q_set_mvar
        The target at the HV side of transformer 0.
    generator_start, generator_q_range
        Each generator's P at the start, and a flexible one's Q limit either way, as shares of its
        rating. A flexible one's P may go from zero to its rating.
    mv_pv_flexible
        Whether the small MV PV plants are flexible, as the wind plant and the LV PV are.
    bus1_p_min, bus1_q_min
        How far down the two large loads at bus 1 may go, as shares of their benchmark values.
    feeder_load_above_mw, feeder_p_min, feeder_p_max
        The loads at buses 3 to 11 above this size have a flexible P, between these shares.
    lv_grids
        The LV grid at both buses, or a list of two: at bus 5 and at bus 8. Each is a net with one
        ext_grid at 20 kV, or anything else that `read_grid` takes. These SimBench codes need no
        other package, and have no storage and a neutral tap: ``1-LV-rural1--0-sw``,
        ``1-LV-rural1--2-sw``, ``1-LV-rural2--2-sw``, ``1-LV-semiurb4--0-sw`` and
        ``1-LV-urban6--0-sw``. An sgen's P in the net counts as its rating.
    lv_p_min, lv_p_max
        All LV loads have a flexible P, between these shares.
    lv_band_pu
        The LV voltage limit either side of 1 pu.
    mv_metric, lv_metric
        G of the MV controller, and of each LV controller. `mv_metric` can also be a dict with a
        weight for any of the units' ``"p"`` and ``"q"`` and the ``"request"`` to the LV grids.
        The others are 1.
    band
        The settling band on the distance to the target, in MVA.

    Examples
    --------
    >>> import mofo
    >>> mofo.cases.flexibility_dispatch(p_set_mw=15.0)
    <Study: TrackInterface, 43 buses, 61 inputs, 3 layer(s)>
    """
    shares = {
        "generator_start": generator_start, "generator_q_range": generator_q_range,
        "bus1_p_min": bus1_p_min, "bus1_q_min": bus1_q_min,
        "feeder_load_above_mw": feeder_load_above_mw,
        "feeder_p_min": feeder_p_min, "feeder_p_max": feeder_p_max,
        "lv_p_min": lv_p_min, "lv_p_max": lv_p_max, "lv_band_pu": lv_band_pu,
    }  # fmt: skip
    for name, value in shares.items():
        number(name, value, 0)
    yes_or_no("mv_pv_flexible", mv_pv_flexible)
    target = TrackInterface(
        trafo=0, p_mw=number("p_set_mw", p_set_mw), q_mvar=number("q_set_mvar", q_set_mvar)
    )

    mv = cigre_mv()
    run_generators(
        mv, mv.sgen.index if mv_pv_flexible else [WIND], generator_start, generator_q_range
    )
    p_mw = mv.load.p_mw
    q_mvar = mv.load.q_mvar
    at_bus1 = mv.load.bus == 1
    allow(mv.load, at_bus1, "p_mw", bus1_p_min * p_mw, p_mw)
    allow(mv.load, at_bus1, "q_mvar", bus1_q_min * q_mvar, q_mvar)
    large = mv.load.bus.isin(FEEDER) & (p_mw > feeder_load_above_mw)
    allow(mv.load, large, "p_mw", feeder_p_min * p_mw, feeder_p_max * p_mw)

    if isinstance(mv_metric, Mapping):
        weights = dict.fromkeys(("p", "q", "request"), 1.0)
        for kind, weight in mv_metric.items():
            one_of("a key of mv_metric", kind, weights)
            weights[kind] = positive(f"mv_metric: {kind}", weight)
        p, q, request = weights.values()
        mv_metric = diagonal_metric(mv, p, q, [request] * len(LV_BUSES))

    sources = lv_grids if isinstance(lv_grids, list | tuple) else [lv_grids] * 2
    if len(sources) != len(LV_BUSES):
        raise InputError(f"lv_grids must be one grid or a list of two, not of {len(sources)}")
    layers = []
    for bus, lv in zip(LV_BUSES, map(lv_grid, sources), strict=True):
        lv.bus["min_vm_pu"] = 1 - lv_band_pu
        lv.bus["max_vm_pu"] = 1 + lv_band_pu
        run_generators(lv, lv.sgen.index, generator_start, generator_q_range)
        allow(lv.load, lv.load.index, "p_mw", lv_p_min * lv.load.p_mw, lv_p_max * lv.load.p_mw)
        layers.append(Layer(f"LV {bus}", lv, bus, metric=lv_metric))
    return Study(mv, target, layers, name="MV", metric=mv_metric, band=band, inverter_sides=0)
