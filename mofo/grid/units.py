"""The units of a net: which are flexible, their limits, and writing their power back."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.grid.net import VOLTAGE_SOURCES, Net, busbars, column, flag, in_service, refuse

QUANTITIES = ("p_mw", "q_mvar")
# What one more MW of a unit adds to the power drawn from the grid, in pandapower's signs.
DRAW = {"sgen": -1.0, "gen": -1.0, "load": 1.0, "storage": 1.0, "request": 1.0}
TABLES = ("sgen", "gen", "load", "storage")
SET_BY = dict.fromkeys(TABLES, QUANTITIES) | {"gen": QUANTITIES[:1]}  # a gen holds its voltage
POWERS = [(table, quantity) for table in TABLES for quantity in SET_BY[table]]
INVERTERS = ("sgen", "storage")
OFFERS = "mofo_offers"  # the table of a net that lists the limits which `make_flexible` wrote
MARGIN = 1e-6  # a fixed power that passes a limit by less than this share keeps it


def powers(net: Net, live_buses: Collection[int], inverters: bool) -> pd.DataFrame:
    """List every P and Q that a unit sets, P first, with its limits and whether it is flexible.

    A power is the column's value times `scaling`, and `beside` is the unit's other power. `floor`
    and `ceiling` are the limits that the user stated. With `inverters`, the P and the Q of a
    flexible inverter both count as inputs.
    """
    parts: dict[str, list[dict[str, Array]]] = {quantity: [] for quantity in QUANTITIES}
    for table in [table for table in TABLES if len(net[table])] or TABLES[:1]:
        rows = net[table]
        live = rows.in_service.to_numpy(dtype=bool) & rows.bus.isin(live_buses).to_numpy()
        controllable = live & flag(net, table, "controllable")
        controllable &= ~flag(net, table, "slack")
        limits = {
            quantity: _limits(net, table, quantity, controllable) for quantity in SET_BY[table]
        }
        if table != "gen":  # pandapower marks a gen controllable by default
            bare = controllable & ~np.any([limit["given"] for limit in limits.values()], axis=0)
            refuse(
                net,
                table,
                bare,
                "is controllable,",
                "but has no limits. Give it min_p_mw and max_p_mw, or min_q_mvar and max_q_mvar",
            )
        rating = column(net, table, "sn_mva") if table in INVERTERS else np.full(len(rows), np.nan)
        moves = np.any([limit["flexible"] for limit in limits.values()], axis=0)
        for (quantity, limit), other in zip(limits.items(), QUANTITIES[::-1], strict=False):
            del limit["given"]
            limit["flexible"] |= inverters & moves & np.isfinite(rating)
            where = {
                "table": np.full(len(rows), table, object),
                "element": rows.index.to_numpy(dtype=int),
                "quantity": np.full(len(rows), quantity, object),
                "bus": rows.bus.to_numpy(dtype=int),
            }
            beside = limits.get(other, limit)["start"]
            parts[quantity].append(where | limit | dict(sn_mva=rating, live=live, beside=beside))
    every = parts["p_mw"] + parts["q_mvar"]
    return pd.DataFrame({name: np.concatenate([part[name] for part in every]) for name in every[0]})


def stated(net: Net, table: str, name: str) -> Array:
    """Read a limit as the user stated it, which is infinite if only `make_flexible` wrote one."""
    values = column(net, table, name)
    far = np.inf if name.startswith("max") else -np.inf
    if OFFERS in net:
        offers = net[OFFERS][(net[OFFERS].table.values == table) & (net[OFFERS].limit == name)]
        offers = offers.set_index("element").reindex(net[table].index)
        unchanged = np.isclose(values, offers.offered.to_numpy(float), rtol=1e-9, atol=1e-14)
        values = np.where(unchanged, offers.stated.to_numpy(float), values)
    return np.where(np.isnan(values), far, values)


def _limits(net: Net, table: str, quantity: str, controllable: Array) -> dict[str, Array]:
    start = column(net, table, quantity) * column(net, table, "scaling")
    low_name, high_name = f"min_{quantity}", f"max_{quantity}"
    low, high = column(net, table, low_name), column(net, table, high_name)
    for name, own, other in ((low_name, low, high), (high_name, high, low)):
        alone = controllable & np.isnan(own) & ~np.isnan(other)
        refuse(net, table, alone, name, "is NaN or missing. Give both limits, or neither")
    refuse(net, table, controllable & (low > high), low_name, f"is above {high_name}")
    refuse(net, table, controllable & (low == high) & np.isinf(low), low_name, "is infinite")
    given = controllable & ~np.isnan(low)
    flexible = given & ((low != start) | (high != start))
    low, high = np.where(flexible, low, start), np.where(flexible, high, start)
    outer = {"floor": stated(net, table, low_name), "ceiling": stated(net, table, high_name)}
    return {"start": start, "min": low, "max": high, "flexible": flexible, "given": given} | outer


def other_power(powers: pd.DataFrame) -> Array:
    """Return for each row the position of the same unit's other power, or -1."""
    places = {label: at for at, label in enumerate(powers.index)}
    other = dict(zip(QUANTITIES, QUANTITIES[::-1], strict=True))
    parts = (label.rpartition(".") for label in powers.index)
    return np.array([places.get(f"{unit}.{other.get(name)}", -1) for unit, _, name in parts], int)


def beyond(powers: pd.DataFrame, profile: pd.DataFrame | None) -> pd.DataFrame:
    """Return the powers that will be `outside` their limits, or whose unit will be `overrated`.

    No controller can prevent that: they are fixed, or the bounds lie outside the rating.
    """
    start, low, high, floor, ceiling, rating = (
        powers[name].to_numpy() for name in ("start", "min", "max", "floor", "ceiling", "sn_mva")
    )
    fixed = low == high
    least = np.clip(0, low, high)
    if profile is not None:
        low = np.where(fixed, profile.min().reindex(powers.index).fillna(powers["min"]), low)
        high = np.where(fixed, profile.max().reindex(powers.index).fillna(powers["max"]), high)
    size = MARGIN * np.maximum(-low, high)
    outside = fixed & ((low < floor - size) | (high > ceiling + size))
    sizes = np.array((start, np.where(fixed, np.maximum(-low, high), least)))
    overrated = np.hypot(sizes, sizes[:, other_power(powers)]).max(axis=0) > rating * (1 + MARGIN)
    rows = (outside | overrated) & powers.live.to_numpy(bool)
    return powers[rows].assign(outside=outside[rows], overrated=overrated[rows])


class Writer:
    """Writes the ports' values into a net. `ports` has the table, element and quantity of each."""

    def __init__(self, net: Net, ports: pd.DataFrame) -> None:
        self.places, self._beside = [], []
        for (table, quantity), at in ports.groupby(["table", "quantity"]).indices.items():
            if table != "request":
                rows = net[table].index.get_indexer(ports.element.iloc[at])
                self.places.append((table, quantity, rows, at))
            if quantity == "vm_pu":  # all sources on one busbar have the same set point
                busbar = busbars(net)
                own = busbar[net[table].bus.iloc[rows]].to_numpy()
                for other in VOLTAGE_SOURCES:
                    same, which = np.nonzero(busbar[net[other].bus].to_numpy()[:, None] == own)
                    self._beside.append((other, quantity, same, at[which]))

    def __call__(self, net: Net, values: Array) -> None:
        for table, quantity, rows, _ in self.places:
            if quantity not in QUANTITIES:
                continue
            # Fold `scaling` into both columns first, so that the other one keeps its power.
            scaling = net[table].scaling.to_numpy(dtype=float, copy=True)
            if (scaling[rows] != 1).any():
                factor = np.ones(len(scaling))
                factor[rows] = scaling[rows]
                scaling[rows] = 1.0
                net[table]["scaling"] = scaling
                for name in net[table].columns.intersection(QUANTITIES):
                    net[table][name] = net[table][name] * factor
        for table, quantity, rows, at in (*self._beside, *self.places):
            written = net[table][quantity].to_numpy(dtype=float, copy=True)
            written[rows] = values[at]
            net[table][quantity] = written


def batteries(net: Net, prefix: str) -> pd.DataFrame:
    """Return the energies `start`, `min` and `max` in MWh, and the `efficiency` as a share.

    A storage with no `max_e_mwh` is left out. `start` is NaN if the charge is not known.
    """
    low = column(net, "storage", "min_e_mwh", 0.0)
    high = column(net, "storage", "max_e_mwh")
    live = in_service(net, "storage") & np.isfinite(high)
    start = column(net, "storage", "soc_percent") / 100 * high
    given = column(net, "storage", "efficiency_percent", 100.0)
    faults = [
        ("max_e_mwh", high <= 0, "must be above 0, or NaN for no limit"),
        ("min_e_mwh", (low < 0) | (low > high), "must lie between 0 and max_e_mwh"),
        (
            "soc_percent",
            (start < low - 1e-9 * high) | (start > high),
            "is outside min_e_mwh and max_e_mwh",
        ),
        ("efficiency_percent", (given <= 0) | (given > 100), "must lie in (0, 100]"),
    ]
    for name, bad, problem in faults:
        refuse(net, "storage", live & bad, name, problem)
    efficiency = np.where(given <= 1, given, given / 100)
    columns = {"start": start, "min": low, "max": high, "efficiency": efficiency}
    return pd.DataFrame(columns, [f"{prefix}storage.{index}" for index in net.storage.index])[live]
