"""What a grid operator pays for: losses, voltages off their target, and the units' power."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mofo.core.checks import Array
from mofo.errors import InputError, listed, positive, whole_number
from mofo.grid.grid import Grid
from mofo.grid.net import Net, column, refuse
from mofo.grid.sources import feeding, is_slack
from mofo.grid.units import TABLES
from mofo.study.objectives import Addable, Cost, CostOfSignals, picking, signals_of

PRICED = (*TABLES, "ext_grid")
PRICES = {
    "p_mw": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q_mvar": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


@dataclass(frozen=True)
class Losses(Addable):
    """Lower the active power that the top layer's lines and transformers lose, in MW.

    Examples
    --------
    >>> import mofo
    >>> mofo.FollowSchedule() + 0.1 * mofo.Losses()
    FollowSchedule(p_weight=1.0, q_weight=1.0) + 0.1 * Losses()
    """

    def _cost(self, grid: Grid) -> Cost:
        return LossCost(grid)


class LossCost(Cost):
    def __init__(self, grid: Grid) -> None:
        self._losses = grid.losses

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return self._losses.value(y)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[None, Array]:
        return None, self._losses.gradient(y)

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        by_y = np.sqrt(2) * self._losses.root
        return sparse.hstack((sparse.csr_array((by_y.shape[0], len(u))), by_y), "csr")


@dataclass(frozen=True)
class TrackVoltage(Addable):
    r"""Bring the top layer's voltages near a target.

    .. math:: \Phi = \sum_i (v_i - v_\mathrm{set})^2

    Parameters
    ----------
    vm_pu
        The target.
    buses
        The indices of the buses that count. By default, all do.

    Examples
    --------
    >>> import mofo
    >>> mofo.TrackVoltage(1.02, buses=range(3))
    TrackVoltage(vm_pu=1.02, buses=(0, 1, 2))
    """

    vm_pu: float = 1.0
    buses: Sequence[int] | None = None

    def __post_init__(self) -> None:
        positive("vm_pu", self.vm_pu, 2)
        if self.buses is not None:
            buses = dict.fromkeys(whole_number("each of buses", bus) for bus in listed(self.buses))
            if not buses:
                raise InputError("buses must name at least one bus, or be None for all")
            object.__setattr__(self, "buses", tuple(buses))

    def _cost(self, grid: Grid) -> Cost:
        buses = grid.outputs.buses if self.buses is None else self.buses
        if unknown := set(buses) - set(grid.outputs.buses):
            raise InputError(f"TrackVoltage: the net has no bus {unknown.pop()}")
        names = [f"bus.{bus}.vm_pu" for bus in buses]
        ones = np.ones(len(buses))
        return PolynomialCost(grid, names, c0=0.0, c1=0 * ones, c2=ones, centre=self.vm_pu)


class PolynomialCost(CostOfSignals):
    """A constant, plus c₁ d + c₂ d² for some signals, with d a signal less its `centre`."""

    def __init__(
        self, grid: Grid, names: list[str], c0: float, c1: Array, c2: Array, centre: float = 0
    ) -> None:
        super().__init__(grid, names)
        self._c0, self._c1, self._c2, self._centre = c0, c1, c2, centre

    def of(self, signals: Array) -> Array:
        """Return each signal's term. The signals may be symbols."""
        d = signals - self._centre
        return d * (d * self._c2 + self._c1)

    def value(self, u: Array, y: Array, reference: Array) -> Array:
        return self._c0 + np.nansum(self.of(self.signals(u, y)), axis=-1)

    def slopes(self, signals: Array) -> Array:
        return np.nan_to_num(self._c1 + 2 * self._c2 * (signals - self._centre))

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        factors = np.sqrt(2 * self._c2.clip(0)) * self.scale
        return picking(self.at, factors, self.size)[factors > 0]


@dataclass(frozen=True)
class Prices(Addable):
    r"""Lower the cost in the top net's table `poly_cost`, as an optimal power flow does.

    .. math:: \Phi = \sum_i c_{0,i} + c_{1,i}\, p_i + c_{2,i}\, p_i^2

    The sum is over the P and the Q of all units and ext_grids that are in service. Each power has
    the sign of its own table, so a load that should be served has a negative c₁. As in pandapower's
    OPF, the c₀ and the c₂ of a load or a storage count with the opposite sign.

    Examples
    --------
    >>> import mofo
    >>> net = mofo.make_flexible(mofo.read_grid("case9"), voltages=True)
    >>> round(mofo.optimum(mofo.Study(net, mofo.Prices())).cost, 2)
    5296.69
    """

    def _cost(self, grid: Grid) -> Cost:
        return PriceCost(grid)

    def _named_powers(self, net: Net) -> list[str]:
        return [f"{table}.{i}.{quantity}" for table, i, quantity, c in prices(net) if c[1:].any()]


class PriceCost(PolynomialCost):
    def __init__(self, grid: Grid) -> None:
        signals = signals_of(grid)
        net, ports, names, slopes, constant = grid.net, grid.ports.index, [], [], 0.0
        live = {table: feeding(net, table) for table in PRICED}
        slack = {table: is_slack(net, table) for table in PRICED}
        self._by_port = np.zeros((3, len(ports)))  # c₀, and the c₁ and c₂ of what is no signal
        for table, index, quantity, (c0, c1, c2) in prices(net):
            if not live[table][row := net[table].index.get_loc(index)]:
                continue
            constant += c0
            if (name := f"{table}.{index}.p_mw") in ports:
                self._by_port[0, ports.get_loc(name)] += c0
            if (name := f"{table}.{index}.{quantity}") in signals:
                names.append(name)
                slopes.append((c1, c2, quantity == "p_mw" and slack[table][row]))
            elif name in ports:
                self._by_port[1:, ports.get_loc(name)] = c1, c2
            elif c1 or c2:
                power = net[f"res_{table}"].at[index, quantity]
                constant += c1 * power + c2 * power**2
        c1, c2, of_slack = np.reshape(slopes, (-1, 3)).T
        super().__init__(grid, names, constant, c1, c2)
        self._of_slack = (of_slack > 0) & (self.at >= grid.inputs)
        self._losses = LossCost(grid)
        self._draw = grid.demand[: grid.inputs]
        self._is_balance = self._of_slack.sum() == 1 and self._balance_holds(grid)

    def of_ports(self, x: Array, off: Array) -> Array:
        c0, c1, c2 = self._by_port
        return x @ c1 + x**2 @ c2 - off @ c0

    def _balance_holds(self, grid: Grid) -> bool:
        """Tell whether only the inputs and the branches' losses change the slack's power."""
        if grid.circuit is None:
            return False
        H = grid.plant(steps=False).linearise(grid.start)
        row = self.at[self._of_slack] - grid.inputs
        by_balance = self._draw + grid.losses.gradient(grid.y_start) @ H
        return np.allclose(by_balance, grid.outputs.base_mva * H[row][0], rtol=1e-5, atol=1e-6)

    def gradient(self, u: Array, y: Array, reference: Array) -> tuple[Array, Array]:
        """The slack supplies the demand and the losses. The measured flows tell the slope of the
        losses far better than an old H does."""
        by_u, by_y = super().gradient(u, y, reference)
        if not self._is_balance:
            return by_u, by_y
        price = self.slopes(self.signals(u, y))[self._of_slack][0]
        row = self.at[self._of_slack] - len(u)
        by_y[row] = 0.0
        return by_u + price * self._draw, by_y + price * self._losses.gradient(u, y, reference)[1]

    def root(self, u: Array, y: Array) -> sparse.csr_array:
        """A slack pays for the losses, so their curvature counts too, at its price."""
        price = abs(self.slopes(self.signals(u, y))[self._of_slack]).max(initial=0.0)
        return sparse.vstack((super().root(u, y), np.sqrt(price) * self._losses.root(u, y)), "csr")


def prices(net: Net) -> list[tuple[str, int, str, Array]]:
    """List each table, index and quantity in `poly_cost`, with its coefficients c₀, c₁ and c₂."""
    costs = net.poly_cost
    if len(net.pwl_cost):
        raise InputError("Prices reads poly_cost only, but the net also has costs in pwl_cost")
    if costs.empty:
        raise InputError("Prices needs costs in net.poly_cost: see pandapower.create_poly_cost")
    refuse(net, "poly_cost", ~costs.et.isin(PRICED).to_numpy(), "et", f"must be one of {PRICED}")
    units = list(zip(costs.et, costs.element, strict=True))
    unknown = np.array([index not in net[table].index for table, index in units])
    refuse(net, "poly_cost", unknown, "element", "is not in its table")
    twice = costs.duplicated(["et", "element"]).to_numpy()
    refuse(net, "poly_cost", twice, "element", "has a cost in an earlier row")
    found = []
    for quantity, names in PRICES.items():
        values = np.column_stack([column(net, "poly_cost", name) for name in names])
        for name, own in zip(names, values.T, strict=True):
            refuse(net, "poly_cost", ~np.isfinite(own), name, "is missing, NaN or infinite")
        draws = costs.et.isin(["load", "storage"]).to_numpy()
        problem = (
            "is above 0. pandapower's OPF subtracts this term for a load or a storage, and so does "
            "mofo. For a cost that rises with the square of the power, make it negative"
        )
        refuse(net, "poly_cost", draws & (values[:, 2] > 0), names[2], problem)
        values[draws] *= -1, 1, -1
        found += [
            (table, int(index), quantity, row)
            for (table, index), row in zip(units, values, strict=True)
            if row.any()
        ]
    return found
