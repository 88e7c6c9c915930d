"""What a study's nets, prices and profiles state that does not take effect."""

from collections.abc import Iterator

import numpy as np

from mofo.diagnostics import nets
from mofo.errors import some
from mofo.grid.measurements import Measurements
from mofo.grid.net import VOLTAGE_SOURCES, about, column, flag
from mofo.grid.regulators import is_flexible
from mofo.grid.sources import feeding
from mofo.study import Study
from mofo.study.node import Node
from mofo.study.objectives import terms
from mofo.study.operator_objectives import PriceCost

NO_EFFECT = 1e-7  # in the outputs' units; the power flow's rounding is smaller
FAR_TOO_LARGE = 100  # times the size of the unit; kW in place of MW gives up to 1,000


def each_net(study: Study) -> Iterator[str]:
    yield from study.layout.grid.notes
    joined = study.layout.grid.net
    shared = nets.shared_voltage_dependence(joined)
    for node in study.layout.nodes:
        net, buses = node.layer.net, node.placement.buses
        found = [*net.get("mofo_notes", ()), *node.notes, *nets.remarks(net, study.run_control)]
        if study.stored_energy is not False:
            found += nets.batteries(net, study.layout.batteries is not None)
        if not any(isinstance(term, PriceCost) for _, term in terms(node.cost)):
            found += nets.unused_costs(net)
        found += nets.unsupplied(net, joined.res_bus.vm_pu[buses])
        sentence = (
            "At {}, a load depends on the voltage, and another unit does not, or in another way. "
            "pandapower applies the mean dependence of the loads to all units there but gens, and "
            "so does mofo. To avoid that, connect the load to a bus of its own by a short line."
        )
        found += about(net, "bus", np.isin(buses, shared), sentence)
        found += () if node.is_top else _about_connection(node, study.layout.grid.outputs)
        yield from (f"{node.name}: {note}" for note in found)


def _about_connection(node: Node, outputs: Measurements) -> Iterator[str]:
    """Name the limits that a lower grid loses when the bus above replaces its ext_grid."""
    net = node.layer.net
    if is_flexible(net, "ext_grid", "vm_pu").any():
        yield "The grid above replaces the ext_grid, so its voltage is not an input."
    above = outputs.buses.get_loc(node.placement.buses[next(iter(node.feeding))])
    narrower = column(net, "bus", "min_vm_pu") > outputs.vm_min[above]
    narrower |= column(net, "bus", "max_vm_pu") < outputs.vm_max[above]
    sentence = (
        f"The voltage limits of {{}} are neither held nor checked. Bus {node.layer.bus} of the "
        "grid above replaces it, and has wider limits."
    )
    yield from about(net, "bus", narrower & net.bus.index.isin(node.feeding), sentence)


def profiles_that_do_not_fit(study: Study) -> Iterator[str]:
    """Name the profiles that have no effect, or that do not fit their unit."""
    if (profile := study.layout.profile) is None:
        return
    yield from study.profiles.notes
    ports = study.layout.ports.loc[profile.columns]
    values = profile.to_numpy()
    least, most = values.min(axis=0), values.max(axis=0)
    size = ports[["start", "beside", "sn_mva"]].abs().max(axis=1).to_numpy()
    grid, at = study.layout.grid, study.layout.profiled
    slacks = grid.net.gen.index[flag(grid.net, "gen", "slack")]
    slack = ((grid.ports.table == "gen") & grid.ports.element.isin(slacks)).to_numpy()[at]
    active = grid.is_active[at]
    peak = np.maximum(most, -least)
    generator = active & ports.table.isin(["sgen", "gen"]).to_numpy()
    moves = (ports.flexible & (ports["min"] < ports["max"]) & (ports.table != "load")).to_numpy()
    rating = np.where(generator & (ports.sn_mva > 0), ports.sn_mva, np.inf)
    high, low = ports.ceiling.to_numpy(), ports.floor.to_numpy()
    beyond = most > high + 1e-6 * abs(high)
    beyond |= (least < low - 1e-6 * abs(low)) & (ports.table != "sgen").to_numpy()
    huge = (size > 0) & (peak > FAR_TOO_LARGE * size)
    findings = {
        "The profile of {} has no effect: the unit is out of service, is not connected, or is the "
        "slack.": ~ports.live.to_numpy(dtype=bool) | slack,
        f"The profile of {{}} is more than {FAR_TOO_LARGE} times the unit's size in the net. Are "
        "the values in MW and Mvar?": huge,
        "The profile of {} is above the unit's sn_mva. Are the values in MW?": (
            (most > 1.001 * rating) & ~huge
        ),
        "The profile of {} goes beyond the unit's min_p_mw or max_p_mw. The unit keeps its limits, "
        "and what an sgen cannot deliver counts as curtailed.": moves & beyond,
        "The profile of {} is negative and never positive, but the unit's power in the net is "
        "positive. Is the sign right?": (
            (generator | active & (ports.table == "load").to_numpy())
            & (ports.start.to_numpy() > 0)
            & (most <= 0)
            & (least < -0.1 * size)
        ),
    }
    for sentence, rows in findings.items():
        if rows.any():
            yield sentence.format(some("", ports.index[rows]))


def shared_set_points(study: Study) -> Iterator[str]:
    net, inputs = study.layout.top.layer.net, study.layout.inputs
    for table in VOLTAGE_SOURCES:
        shares = is_flexible(net, table, "vm_pu")
        if shares.any():
            shares &= ~(f"{table}." + net[table].index.astype(str) + ".vm_pu").isin(inputs.index)
            shares &= feeding(study.layout.grid.net, table)[: len(shares)]
        sentence = "The voltage set point of {} is that of the first source on its busbar."
        yield from about(net, table, shares, sentence)


def steps_without_effect(study: Study) -> Iterator[str]:
    for node in study.layout.nodes:
        steps = (np.arange(len(node.labels)) == at for at in node.stepped)
        idle = np.array([abs(node.sensitivity @ (1.0 * step)).max() < NO_EFFECT for step in steps])
        if idle.any():
            names = some("", node.labels[node.stepped[idle]])
            yield f"A step of {names} changes nothing, as the grid is at the start."
