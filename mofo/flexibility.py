"""Give flexibility to a net that has no OPF columns."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from mofo.errors import InputError, number, of_type, positive, yes_or_no
from mofo.grid.measurements import metered
from mofo.grid.net import VOLTAGE_SOURCES, about, column, flag, in_service, note
from mofo.grid.regulators import STEPPED, is_flexible, step_range, why_ignored
from mofo.grid.units import OFFERS, SET_BY, TABLES
from mofo.study.profiles import Profiles

LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
LOAD_SHARE_WITHOUT_GENERATORS = 0.5


def make_flexible(
    net: pandapowerNet,
    *,
    curtailment: float = 1.0,
    power_factor: float = 0.95,
    loads: float | None = None,
    storage: bool = False,
    taps: bool = False,
    voltages: bool = False,
    vm_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    profiles: Profiles | None = None,
) -> pandapowerNet:
    """Return a copy of `net` whose units are flexible, in pandapower's OPF columns.

    A unit that is already `controllable` and has limits keeps them. No other unit is given a range
    beyond a limit that it states. The limits written here never cut a profile, unless you change
    them. A unit's rated power is its `sn_mva` or, without one, the largest of its P, its P limits
    and its profile. A note names the units that are left with no range.

    Parameters
    ----------
    curtailment
        The share of its P that each `sgen` and `gen` may give up. A `gen` that states
        `min_p_mw` or `max_p_mw` keeps that limit.
    power_factor
        Each `sgen` may give or take the Q that this allows at its rated power. With 1, Q is fixed.
    loads
        The share of its P that each load may shed. By default none, or half if the net has no
        generator apart from the slack.
    storage
        Let each storage charge and discharge at its rated power.
    taps
        Make an input of each tap changer that has a range and a step, and of each shunt's `step`.
        This sets the columns `flexible_tap_pos` and `flexible_step`.
    voltages
        Make an input of the voltage set point of each `gen` and `ext_grid`, within the limits of
        its bus. This sets the column `flexible_vm_pu`.
    vm_pu, max_loading_percent
        Voltage limits and a loading limit to replace the net's own.
    profiles
        The `Profiles` that the net will run with. Each unit's range then covers its profile.

    Examples
    --------
    >>> import pandapower.networks
    >>> import mofo
    >>> net = mofo.make_flexible(pandapower.networks.simple_four_bus_system(), power_factor=0.8)
    >>> net.sgen[["p_mw", "min_p_mw", "max_p_mw", "max_q_mvar"]]
        p_mw  min_p_mw  max_p_mw  max_q_mvar
    0  0.020       0.0     0.020      0.0225
    1  0.015       0.0     0.015      0.0150
    """
    of_type("net", net, pandapowerNet, "a pandapower net, as from read_grid")
    kept = 1 - number("curtailment", curtailment, 0, 1)
    q_per_p = math.tan(math.acos(positive("power_factor", power_factor, 1)))
    storage = yes_or_no("storage", storage)
    net = copy.deepcopy(net)
    gens = net.gen[~flag(net, "gen", "slack")]
    if loads is None:
        has_generators = net.sgen.in_service.any() or gens.in_service.any()
        loads = 0.0 if has_generators else LOAD_SHARE_WITHOUT_GENERATORS

    if profiles is not None and not isinstance(profiles, Profiles):
        profiles = Profiles(profiles)
    profile = pd.DataFrame() if profiles is None else profiles.labelled({"": net})

    sgens = _stated(net, "sgen", profile)
    q_range = q_per_p * sgens.rating
    q_mvar = _actual(net.sgen, "q_mvar")
    q_limits = np.minimum(-q_range, q_mvar), np.maximum(q_range, q_mvar)
    if not q_per_p:  # Q is fixed if it has no limits, or two that are equal
        q_limits = (q_mvar.where(net.sgen.reindex(columns=LIMITS[2:]).notna().any(axis=1)),) * 2
    p_limits = (kept * sgens.most).mask(sgens.idle, 0.0), sgens.most
    sentence = "The power of {} is 0. make_flexible takes all of its max_p_mw to be available."
    _note(net, "sgen", sgens.idle & (column(net, "sgen", "controllable", 0) == 0), sentence)
    _offer(net, "sgen", p_limits, q_limits, asked=kept < 1 or q_per_p > 0)

    stated = _stated(net, "gen", profile).loc[gens.index]
    high = stated.max_p_mw.fillna(np.maximum(stated.most, kept * stated.most))
    low = stated.min_p_mw.fillna(np.minimum(np.minimum(stated.least, kept * stated.least), high))
    _offer(net, "gen", (low, high), asked=kept < 1)

    if number("loads", loads, 0, 1):
        _give_idle_loads_a_power(net, profile)
        stated = _stated(net, "load", profile)
        p_mw = _actual(net.load, "p_mw")
        _offer(net, "load", ((1 - loads) * p_mw, p_mw.mask(stated.idle, stated.most)))
    if storage:
        rating = _stated(net, "storage", profile).rating
        _offer(net, "storage", (-rating, rating))

    if yes_or_no("taps", taps):
        _offer_steps(net)
    if yes_or_no("voltages", voltages):
        for table in VOLTAGE_SOURCES:
            net[table]["flexible_vm_pu"] = True

    if vm_pu is not None:
        if not isinstance(vm_pu, tuple | list) or len(vm_pu) != 2:
            raise InputError(f"vm_pu must be a pair such as (0.95, 1.05), not {vm_pu!r}")
        net.bus["min_vm_pu"] = number("vm_pu[0]", vm_pu[0], 0, 2)
        net.bus["max_vm_pu"] = number("vm_pu[1]", vm_pu[1], vm_pu[0], 2)
    if max_loading_percent is not None:
        for table in metered(net):
            net[table]["max_loading_percent"] = positive("max_loading_percent", max_loading_percent)
    return net


def states_flexibility(net: pandapowerNet) -> bool:
    """Tell whether any unit in service is `controllable` and has limits, or a tap is flexible."""
    marks = STEPPED | dict.fromkeys(VOLTAGE_SOURCES, "vm_pu")
    flexible = [is_flexible(net, *mark) for mark in marks.items()]
    for table in TABLES:
        runs = in_service(net, table) & ~flag(net, table, "slack")
        flexible.append(runs & _has_range(net, table))
    return any(rows.any() for rows in flexible)


def _limits(net: pandapowerNet, table: str) -> pd.DataFrame:
    return net[table].reindex(columns=LIMITS[: 2 * len(SET_BY[table])]).astype(float)


def _has_range(net: pandapowerNet, table: str) -> pd.Series:
    """Tell for each unit whether it is `controllable` and states a limit."""
    return _limits(net, table).notna().any(axis=1) & flag(net, table, "controllable")


def _offer_steps(net: pandapowerNet) -> None:
    for table, quantity in STEPPED.items():
        low, high = step_range(net, table)
        able = low < high
        if table != "shunt":
            sizes = ("tap_step_percent", "tap_step_degree", "tap_dependency_table")
            able &= np.any([column(net, table, name, 0) != 0 for name in sizes], axis=0)
            if (ignored := able & (why_ignored(net, table) == "tap_changer_type")).any():
                net[table].loc[ignored, "tap_changer_type"] = "Ratio"
                sentence = "The tap_changer_type of {} was not set. make_flexible set it to Ratio."
                _note(net, table, ignored, sentence)
        net[table][f"flexible_{quantity}"] = able
    if not any(net[table][f"flexible_{name}"].any() for table, name in STEPPED.items()):
        raise InputError(
            "taps is set, but the net has no shunt, and no transformer with tap_min, tap_max and "
            "tap_step_percent"
        )


def _actual(units: pd.DataFrame, quantity: str) -> pd.Series:
    return units[quantity] * units.scaling


def _stated(net: pandapowerNet, table: str, profile: pd.DataFrame) -> pd.DataFrame:
    """Return each unit's P limits, the `least` and the `most` P that it has, and its `rating`.

    A unit is `idle` if its P is 0, it has no profile, and it states a `max_p_mw` above 0.
    """
    units = net[table]
    stated = units.reindex(columns=[*LIMITS[:2], "sn_mva"]).astype(float)
    limits = stated[LIMITS[:2]].replace([np.inf, -np.inf], np.nan)
    own = profile.reindex(columns=[f"{table}.{index}.p_mw" for index in units.index])
    lowest, highest = own.min().to_numpy(float), own.max().to_numpy(float)
    p_mw = _actual(units, "p_mw")
    idle = (units.p_mw == 0) & np.isnan(highest) & (limits.max_p_mw > 0)
    size = limits.assign(now=units.p_mw, lowest=lowest, highest=highest).abs().max(axis=1)
    return stated.assign(
        idle=idle,
        least=np.fmin(p_mw, lowest),
        most=np.fmax(p_mw, highest).mask(idle, limits.max_p_mw),
        rating=stated.sn_mva.where(stated.sn_mva > 0, size),
    )


def _give_idle_loads_a_power(net: pandapowerNet, profile: pd.DataFrame) -> None:
    """A load's limits scale with its profile, from the power in the net. So that cannot be 0."""
    own = profile.reindex(columns=[f"load.{index}.p_mw" for index in net.load.index])
    first = own.where(own != 0).bfill().head(1).max().to_numpy(float)
    idle = (_actual(net.load, "p_mw") == 0).to_numpy() & np.isfinite(first)
    if idle.any():
        q_mvar = _actual(net.load, "q_mvar")[idle]
        net.load.loc[idle, ["p_mw", "q_mvar", "scaling"]] = np.column_stack(
            (first[idle], q_mvar, np.ones(idle.sum()))
        )
    sentence = "The power of {} was 0. make_flexible set it to its profile's first other value."
    _note(net, "load", idle, sentence)


def _note(net: pandapowerNet, table: str, rows: Any, sentence: str) -> None:
    note(net, *about(net, table, np.asarray(rows), sentence))


def _remember(net: pandapowerNet, table: str, offered: pd.Series, stated: pd.Series) -> None:
    """Keep what the user stated beside each limit that replaces it, for `units.stated`."""
    if len(offered):
        where = {"table": table, "element": offered.index, "limit": offered.name}
        rows = pd.DataFrame(where | {"offered": offered, "stated": stated[offered.index]})
        rows = pd.concat([net.get(OFFERS), rows]).drop_duplicates(list(where), keep="last")
        net[OFFERS] = rows.reset_index(drop=True)


def _offer(
    net: pandapowerNet,
    table: str,
    p_mw: tuple[pd.Series, pd.Series],
    q_mvar: tuple[pd.Series, pd.Series] | None = None,
    asked: bool = True,
) -> None:
    """Write limits for the rows of `p_mw` that are not flexible yet.

    If flexibility was `asked` for, a note names the units that are left with no range.
    """
    units = net[table]
    stated = _limits(net, table)
    controllable = flag(net, table, "controllable")
    new = ~_has_range(net, table) & units.index.isin(p_mw[0].index)
    moves = pd.Series(False, units.index)
    for quantity, offer in zip(SET_BY[table], (p_mw, q_mvar), strict=False):
        low, high = stated[f"min_{quantity}"], stated[f"max_{quantity}"]
        if offer is None:  # the stated limits stay; the present power stands in for a missing one
            now = _actual(units, quantity).where(low.notna() | high.notna())
            offer = low.fillna(now), high.fillna(now)
        offered = np.minimum(*offer), np.maximum(*offer)
        for own, other, values in zip((low, high), (high, low), offered, strict=True):
            half_stated = controllable & own.isna() & other.notna()
            within = values.reindex(units.index).clip(low, high)
            units[own.name] = written = own.mask(new | half_stated, within)
            _remember(net, table, written[written.notna() & (written != own)], own)
        moves |= units[low.name] < units[high.name]
    units["controllable"] = controllable | new

    fixed = new & ~moves & asked
    is_limited = stated.notna().any(axis=1)
    reason = "make_flexible left {} fixed: the stated limits leave no range."
    _note(net, table, fixed & is_limited, reason)
    reason = "make_flexible left {} fixed: the power is 0, and no limit or profile gives more."
    _note(net, table, fixed & ~is_limited, reason)
