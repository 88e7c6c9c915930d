"""The measurement vector y of a net, its limits, and how to read it from pandapower's results.

y holds the P and Q of each interface and of each measured source, then every bus voltage, then a
complex flow for each rating: at each end of each branch, and of a source that has one. A flow is
(P + jQ) / |V| for a rated current, and P + jQ for a rated power. It is scaled so that its size is
the loading (1 = 100 %). A source's power is in per unit of the net's `sn_mva`, so that all limited
outputs are of a like size. An end with no rating has no limit, and is read for its losses alone, as
if it were rated at 1 kA.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.power_flow import pack, parts
from mofo.errors import InputError
from mofo.grid.internals import branch_rows
from mofo.grid.net import SWITCHED, Net, at_buses, column, in_service, refuse
from mofo.grid.sources import End, Interface, Source, buses_at, feeding, power_names

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
ENDS = SIDES | {"impedance": ("from", "to"), "switch": ("from", "to")}
APART = 2  # of two ratings that differ by this factor at 1 pu, the higher is never reached first
DEFAULT_BAND_PU = (0.95, 1.05)
RATINGS = (
    *("max_loading_percent", "df", "parallel", "max_s_mva", "max_i_ka"),
    *("sn_mva", "sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
)


def voltage_limits(net: Net) -> tuple[Array, Array]:
    low, high = DEFAULT_BAND_PU
    return column(net, "bus", "min_vm_pu", low), column(net, "bus", "max_vm_pu", high)


def check_limits(net: Net) -> None:
    """Refuse the limits of buses and branches that no grid can keep."""
    problem = "is above max_vm_pu. The defaults are {} and {} pu".format(*DEFAULT_BAND_PU)
    refuse(net, "bus", np.greater(*voltage_limits(net)), "min_vm_pu", problem)
    for table in metered(net):
        live = in_service(net, table)
        for name in RATINGS:
            refuse(net, table, live & (column(net, table, name) <= 0), name, "must be above 0")


def interface_at(net: Net, table: str, index: int) -> Interface:
    """Return the interface that `TrackInterface` names."""
    if index not in net[table].index:
        raise InputError(f"TrackInterface: the net has no {table} {index}")
    if not net[table].in_service.at[index]:
        raise InputError(f"TrackInterface: {table} {index} is out of service")
    if table == "ext_grid":
        return Interface(int(net.ext_grid.bus.at[index]), unit=(table, index, ""))
    side = SIDES[table][0]
    return Interface(int(net[table].at[index, f"{side}_bus"]), ((table, index, side),))


class Measurements:
    def __init__(
        self,
        net: Net,
        interfaces: Sequence[Interface],
        sources: Sequence[Source] = (),
        base_mva: float | None = None,
    ) -> None:
        """A layer's own outputs take the `base_mva` of the joined net."""
        self.buses = net.bus.index.copy()
        self.sources = tuple(sources)
        self.base_mva = base_mva or net.sn_mva
        self.interfaces = (*interfaces, *(source.meter for source in sources))
        self.per_mva = np.repeat([1.0, 1 / self.base_mva], [len(interfaces), len(sources)])
        self.source_min = np.ravel([source.low for source in sources])
        self.source_max = np.ravel([source.high for source in sources])
        self.vm_min, self.vm_max = voltage_limits(net)
        self._list_ends(net)

        self.counts = len(self.interfaces), len(self.buses), len(self.ends)
        self.powers, self.voltages, self.flows = parts(*self.counts)
        self.size = self.flows.stop
        self.source_powers = slice(2 * len(interfaces), self.powers.stop)

    def _list_ends(self, net: Net) -> None:
        """List an end once for each of its ratings. What only has losses comes last."""
        self.tables = metered(net)
        rated = [_ratings(net, *each) for each in self.tables.items() if len(net[each[0]])]
        units = [source for source in self.sources if source.sn_mva < np.inf]
        rated += [(np.ones(1), np.array([[np.inf, unit.sn_mva]])) for unit in units]
        self.branches = [(table, index) for table in self.tables for index in net[table].index]
        self.branches += [source.name[:2] for source in units]
        lossy = {t: net[t].index[rows] for t, rows in _lossy(net).items() if t not in self.tables}
        elements = self.branches + [(table, index) for table in lossy for index in lossy[table]]
        sides = [ENDS.get(table, ("",)) for table, _ in elements]
        ends = [(*each, side) for each, own in zip(elements, sides, strict=True) for side in own]

        unrated = np.full((len(ends), 2), np.inf)  # for the ends that are left over
        shares, given = zip(*rated, (unrated[:, 0], unrated), strict=True)
        most = np.concatenate(shares)
        mva = np.concatenate(given)[: len(ends)]
        self.loading_max = most[: len(self.branches)]
        kept = mva < APART * mva.min(axis=1, keepdims=True)
        kept[:, 0] |= ~kept[:, 1]
        number, is_power = np.nonzero(kept)
        self.ends = [ends[at] for at in number]
        mva = mva[kept]
        self.is_second = np.diff(number, prepend=-1) == 0
        self._places = {end: at for at, end in enumerate(self.ends) if not self.is_second[at]}
        self._groups = grouped(net, self.ends)
        element = np.repeat(np.arange(len(elements)), [len(own) for own in sides])[number]
        self._first_end = np.searchsorted(element, np.arange(len(self.branches)))

        self.is_rated = np.isfinite(mva)
        kv = at_buses(net, "bus", "vn_kv", self.end_buses(net))
        self.loading_per_mva = 1 / np.where(self.is_rated, mva, np.sqrt(3) * kv)
        self.flow_max = np.where(self.is_rated, most[element], np.inf)
        # pandapower's results have no voltages for an impedance or a switch, so these read powers.
        self.apparent = (is_power > 0) | np.array([t not in SIDES for t, _, _ in self.ends], bool)
        self.has_losses = np.array([side != "" for _, _, side in self.ends], bool) & ~self.is_second

    def find(self, ends: Iterable[End]) -> Array:
        """Return the number of each of these ends; the first, if it has two ratings."""
        return np.array([self._places[end] for end in ends], int)

    def end_buses(self, net: Net) -> Array:
        """Return the bus of each end."""
        buses = np.zeros(len(self.ends), int)
        for table, side, at, rows in self._groups:
            buses[at] = buses_at(net, table, side)[rows]
        return buses

    def end_branches(self, net: Net) -> tuple[Array, Array]:
        """Return each end's row among a solved net's internal branches, and if it is the to end."""
        found = np.full(len(self.ends), -1)
        far_end = np.zeros(len(self.ends), bool)
        for table, side, at, rows in self._groups:
            if side:
                place = ENDS[table].index(side)
                found[at] = branch_rows(net, table)[rows, place]
                far_end[at] = place > 0
        return found, far_end

    def meter(self, interface: int) -> slice:
        """Return where the P and the Q of an interface stand in y."""
        return slice(self.powers.start + 2 * interface, self.powers.start + 2 * interface + 2)

    def spread(self, interfaces: Any, buses: Any, ends: Any) -> Array:
        """Return a vector like y from the values of the interfaces, buses and branch ends."""
        powers, voltages, flows = (
            np.broadcast_to(value, count).astype(float)
            for value, count in zip((interfaces, buses, ends), self.counts, strict=True)
        )
        return pack(powers.repeat(2), voltages, flows.repeat(2))

    def positions(self, interfaces: Any, buses: Array, ends: Array) -> Array:
        """Return where these interfaces, buses and branch ends, all by number, stand in y."""
        every = np.arange(self.size, dtype=float)
        powers, flows = (every[part].view(complex) for part in (self.powers, self.flows))
        return pack(powers[interfaces], every[self.voltages][buses], flows[ends]).astype(int)

    @cached_property
    def names(self) -> list[str]:
        """Name each entry of y. Interfaces after the first, in a cascade's plant, are numbered."""
        names = np.empty(self.size, object)
        interfaces = [f"interface.{at}" if at else "interface" for at in range(self.counts[0])]
        names[self.powers] = [
            f"{name}.{part}" for name in interfaces for part in ("p_mw", "q_mvar")
        ]
        names[self.source_powers] = [
            f"{label.rpartition('_')[0]}_pu" for label in self.source_labels
        ]
        names[self.voltages] = [f"bus.{bus}.vm_pu" for bus in self.buses]
        names[self.flows] = [
            f"{table}.{index}.{side or 'rating'}{'_mva' * bool(second)}.{part}"
            for (table, index, side), second in zip(self.ends, self.is_second, strict=True)
            for part in ("active", "reactive")
        ]
        return names.tolist()

    def as_limits(
        self, margin_pu: float = 0, margin_percent: float = 0, unlimited: Collection[int] = ()
    ) -> tuple[Array, ...]:
        """Return the `y_min`, `y_max` and `flow_max` of `Limits`. Some buses are `unlimited`."""
        # Limits that are narrower than the margins, as at a slack, close on their middle.
        margin = np.minimum(margin_pu, (self.vm_max - self.vm_min) / 2)
        margin[self.buses.isin(unlimited)] = -np.inf
        low = self.spread(-np.inf, self.vm_min + margin, 0)
        high = np.maximum(self.spread(np.inf, self.vm_max - margin, 0), low)
        flow_max = np.maximum(self.flow_max - margin_percent / 100, 0)
        low[self.source_powers] = self.source_min / self.base_mva
        high[self.source_powers] = self.source_max / self.base_mva
        return low[: self.flows.start], high[: self.flows.start], flow_max

    @cached_property
    def source_labels(self) -> list[str]:
        """Name the sources' powers, as they are called in MW and Mvar."""
        names = (source.name for source in self.sources)
        return [f"{t}.{i}.{power}" for t, i, side in names for power in power_names(side)]

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The `min`, `max` and `unit` of each voltage, each loading and each source's power."""
        branches = len(self.branches)
        labels = [f"bus.{bus}" for bus in self.buses] + [f"{t}.{i}" for t, i in self.branches]
        columns = {
            "min": np.concatenate((self.vm_min, np.zeros(branches), self.source_min)),
            "max": np.concatenate((self.vm_max, 100 * self.loading_max, self.source_max)),
            "unit": ["pu"] * len(self.buses)
            + ["%"] * branches
            + ["MW", "Mvar"] * len(self.sources),
        }
        return pd.DataFrame(columns, index=labels + self.source_labels)

    def values(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the voltages, the loadings and the sources' powers, in the units of `limits`.

        `y` may be a stack. A branch's loading is the larger of its ends'.
        """
        sizes = abs(y[..., self.flows].view(complex)) * self.is_rated
        loadings = 100 * np.maximum.reduceat(sizes, self._first_end, axis=-1)
        return y[..., self.voltages], loadings, self.base_mva * y[..., self.source_powers]

    def read(self, net: Net) -> Array:
        """Return y from the result tables of a solved net. A dead bus reads NaN, its branches 0."""
        power = np.zeros(len(self.ends), complex)
        vm_pu = np.ones(len(self.ends))
        for table, side, at, rows in self._groups:
            power[at] = np.nan_to_num(_results(net, table, side)[rows])
            vm_pu[at] = column(net, f"res_{table}", f"vm_{side}_pu")[rows]
        flows = power * self.loading_per_mva / np.where((vm_pu > 0) & ~self.apparent, vm_pu, 1.0)
        exchanged = np.array(
            [power[self.find(each.ends)].sum() if each.ends else 0 for each in self.interfaces],
            complex,
        )
        for table, side, at, rows in grouped(net, [each.unit for each in self.interfaces]):
            # A source that is off has no reading, and so no limit.
            off = ~feeding(net, table, side)[rows] & (2 * at >= self.source_powers.start)
            exchanged[at] = np.where(off, complex(np.nan, np.nan), _results(net, table, side)[rows])
        voltages = net.res_bus.vm_pu.loc[self.buses].to_numpy()
        return pack(exchanged * self.per_mva, voltages, flows)


def grouped(net: Net, ends: Sequence[End | None]) -> list[tuple[str, str, Array, Array]]:
    """Return each table and side, with its places in `ends` and its rows in the table."""
    groups: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for at, end in enumerate(ends):
        if end:
            groups.setdefault((end[0], end[2]), []).append((at, end[1]))
    places = ((*key, *np.transpose(pairs)) for key, pairs in groups.items())
    return [(t, side, at, net[t].index.get_indexer(own)) for t, side, at, own in places]


def _results(net: Net, table: str, side: str) -> Array:
    p_mw, q_mvar = (column(net, f"res_{table}", name) for name in power_names(side))
    return p_mw + 1j * q_mvar


def _lossy(net: Net) -> dict[str, Array]:
    """Return the rows of the impedances and the switches that lose active power."""
    parts = [column(net, "impedance", name, 0) for name in ("rft_pu", "rtf_pu", "gf_pu", "gt_pu")]
    resistive = (column(net, "switch", "z_ohm") > 0) & (net.switch.et == "b")
    return {"impedance": np.flatnonzero(np.any(parts, axis=0)), "switch": np.flatnonzero(resistive)}


def metered(net: Net) -> dict[str, tuple[str, ...]]:
    """Return the sides of each table of branches. Impedances count only if one has a rating."""
    rated = np.isfinite(column(net, "impedance", "max_s_mva")).any()
    return SIDES | {"impedance": ("from", "to")} if rated else SIDES


def _ratings(net: Net, table: str, sides: tuple[str, ...]) -> tuple[Array, Array]:
    """Return each branch's limit, as a share of its ratings, and a row of those for each end.

    The first is the rated current, of the branch or a switch, as its power at 1 pu. The second is
    the rated power.
    """
    share = _above_zero(net, table, "max_loading_percent", 100.0)[:, None] / 100
    derating = np.ones((len(net[table]), 1))
    if table in ("line", "trafo"):
        derating[:, 0] = _above_zero(net, table, "df") * _above_zero(net, table, "parallel")
    buses = np.column_stack([net[table][f"{side}_bus"].to_numpy(dtype=int) for side in sides])
    bus_kv = at_buses(net, "bus", "vn_kv", buses)

    power = np.full(buses.shape, _above_zero(net, table, "max_s_mva")[:, None] * derating)
    if table == "impedance":  # its sn_mva is only the base of its per-unit values
        nominal = current = np.full(buses.shape, np.inf)
    elif table == "line":
        nominal = _above_zero(net, table, "max_i_ka")[:, None] * np.sqrt(3) * bus_kv * derating
        current = nominal
    else:
        names = ["sn_mva" if table == "trafo" else f"sn_{side}_mva" for side in sides]
        nominal = np.column_stack([_above_zero(net, table, name) for name in names])
        rated_kv = np.column_stack([column(net, table, f"vn_{side}_kv", 1.0) for side in sides])
        nominal, current = nominal * derating, nominal * bus_kv / rated_kv * derating
        if net.user_pf_options.get("trafo_loading") == "power":
            power = np.minimum(power, nominal)
            current = np.full(buses.shape, np.inf)
    # A MATPOWER rating is stated twice, since pandapower itself has only the current.
    current = np.where(np.isclose(power, nominal, rtol=1e-6, atol=0), np.inf, current)

    switch = _switch_ka(net, table, buses) * np.sqrt(3) * bus_kv
    only_switch = np.isinf(share) & np.isfinite(switch).any(axis=1, keepdims=True)
    power, current = (np.where(only_switch, np.inf, own) for own in (power, current))
    share = np.where(only_switch, 1.0, share)
    switch = switch / np.where(np.isinf(share), 1.0, share)  # at the limit, it carries its in_ka
    return share[:, 0], np.column_stack((np.minimum(current, switch).ravel(), power.ravel()))


def _above_zero(net: Net, table: str, name: str, default: float = np.inf) -> Array:
    values = column(net, table, name, default)
    return np.where(values > 0, values, default)  # a branch that is out of service may have any


def _switch_ka(net: Net, table: str, buses: Array) -> Array:
    """Return the lowest `in_ka` at each end. As in pandapower, a line's counts at both ends."""
    lowest = np.full(buses.shape, np.inf)
    in_ka = column(net, "switch", "in_ka")
    if (in_ka > 0).any():
        here = (in_ka > 0) & (net.switch.et.map(SWITCHED) == table).to_numpy()
        rows = net[table].index.get_indexer(net.switch.element[here])
        at_end = (buses[rows] == net.switch.bus[here].to_numpy()[:, None]) | (table == "line")
        np.minimum.at(lowest, rows, np.where(at_end, in_ka[here, None], np.inf))
    return lowest
