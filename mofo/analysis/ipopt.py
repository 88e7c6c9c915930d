"""The AC optimum by IPOPT, through CasADi. The node voltages are unknowns, so all stays sparse."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from mofo.analysis.ac_problem import AcProblem
from mofo.core.checks import Array
from mofo.core.limits import UNLIMITED
from mofo.errors import StepFailed
from mofo.record import TOLERANCE
from mofo.study.objectives import ScheduleCost, SignalCost, TrackingCost, part_for, terms
from mofo.study.operator_objectives import LossCost, PolynomialCost

OPTIONS: Any = {
    "print_level": 0, "sb": "yes", "tol": 1e-9, "constr_viol_tol": 1e-8, "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6, "bound_relax_factor": 1e-10, "max_iter": 300,
    "mu_strategy": "adaptive",
}  # fmt: skip


def obstacle(problem: AcProblem) -> str | None:
    """Say why IPOPT cannot take this problem, if it cannot."""
    circuit = problem.grid.circuit
    if circuit is None or circuit.voltage_dependent:
        return "IPOPT needs a net that mofo's own power flow solves, with constant loads"
    if any(isinstance(cost, SignalCost) for _, cost in terms(problem.layout.top.cost)):
        return "IPOPT needs one of mofo's own objectives"
    return None if find_spec("casadi") else "IPOPT needs the package casadi: pip install casadi"


def solve(problem: AcProblem) -> Array:
    """Return x at a local optimum or, if there is none, where the limits are least broken."""
    model = _Model(problem)
    none = np.zeros(model.limits)
    found = model.minimise(model.start, none, cost=1.0)
    if found is None:
        least = model.minimise(model.start, none + np.inf, cost=0.0)
        if least is None:
            raise StepFailed("IPOPT found neither an optimum nor a point of least violation")
        # Among the points that break the limits no more than that, take the cheapest.
        excess = least[-model.limits :]
        found = model.minimise(least, excess + 1e-9, cost=1.0)
        if found is None and excess.max() <= TOLERANCE:  # `least` would pass for an optimum
            raise StepFailed(
                "IPOPT stopped before it reached an optimum, though the limits can hold"
            )
        found = least if found is None else found
    return problem.with_free(problem.origin[problem.free] + problem.sizes * found[: model.moves])


class _Model:
    """The unknowns: the moves, each voltage's real and imaginary part, and each limit's excess."""

    def __init__(self, problem: AcProblem) -> None:
        import casadi as ca  # an extra

        def times(matrix: Any, vector: Any) -> Any:
            return ca.DM(sparse.csc_matrix(matrix)) @ vector

        def power(matrix: Any, nodes: Any) -> tuple[Any, Any, Any]:
            """Return P, Q and |i|² of the currents ``matrix @ v``, with the voltage at `nodes`."""
            re = times(matrix.real, e) - times(matrix.imag, f)
            im = times(matrix.real, f) + times(matrix.imag, e)
            return e[nodes] * re + f[nodes] * im, f[nodes] * re - e[nodes] * im, re**2 + im**2

        circuit, free, origin = problem.grid.circuit, problem.free, problem.origin
        assert circuit is not None
        outputs = problem.grid.outputs
        meters, count, v = circuit.meters, circuit.nodes, circuit.start
        limited = np.isfinite(problem.y_min) | np.isfinite(problem.y_max)
        held = np.flatnonzero(limited & np.isfinite(problem.grid.y_start[: len(limited)]))
        ends = np.flatnonzero(problem.flow_max < UNLIMITED)
        self.moves = len(free)
        self.limits = len(held) + len(ends)
        sizes = self.moves, count, count, len(held), len(ends)
        z, e, f, by_output, by_end = unknowns = [ca.MX.sym("", size) for size in sizes]
        placing = sparse.eye_array(len(origin), format="csc")[:, free]
        x = ca.DM(origin) + times(placing, z * problem.sizes)

        p, q, _ = power(circuit.admittance, slice(None))
        squared = e**2 + f**2
        balance = ca.vertcat(
            (p - circuit.fixed.real - times(circuit.placing.real, x))[circuit.free],
            (q - circuit.fixed.imag - times(circuit.placing.imag, x))[circuit.pq],
            (squared - abs(v) ** 2)[np.setdiff1d(circuit.pv, circuit.set_nodes)],
            squared[circuit.set_nodes] - x[circuit.set_ports, 0] ** 2,
            (e * v.imag - f * v.real)[np.intersect1d(circuit.slack, circuit.set_nodes)],
        )
        p, q, loading = power(meters.currents, meters.nodes)
        read = ca.vec(ca.horzcat(p, q).T)  # the P and the Q of each meter
        if len(units := circuit.of_units):
            read[units] = read[units] * circuit.shares + times(circuit.direct, x) + circuit.offset
        at = meters.interfaces + ends
        is_power = 1.0 * outputs.apparent[ends]
        loading = (
            loading[at] * (1 - is_power) + (read[2 * at] ** 2 + read[2 * at + 1] ** 2) * is_power
        )
        exchanged = read[: 2 * meters.interfaces, 0]
        head = ca.vertcat(exchanged, ca.sqrt(squared[meters.buses]))
        excess = ca.vertcat(
            head[held] - problem.y_max[held].clip(max=UNLIMITED) - by_output,
            -head[held] + problem.y_min[held].clip(min=-UNLIMITED) - by_output,
            loading - (by_end + problem.flow_max[ends]) ** 2,
            times(problem.sides, x) - problem.reach,
        )

        weight = ca.MX.sym("")  # of the cost; the violation gets the rest
        cost = weight * _cost(problem, x, head, p[meters.interfaces :], times) / _cost_unit(problem)
        programme = {
            "x": ca.vertcat(*unknowns),
            "p": weight,
            "f": cost + (1 - weight) * 1e3 * (ca.sumsqr(by_output) + ca.sumsqr(by_end)),
            "g": ca.vertcat(balance, excess),
        }
        self._solver = ca.nlpsol("optimum", "ipopt", programme, {"ipopt": OPTIONS, "print_time": 0})
        self._lowest_g = np.repeat([0.0, -np.inf], [balance.numel(), excess.numel()])
        self.start = np.concatenate((0 * free, v.real, v.imag, np.zeros(self.limits)))
        fixed = np.tile(
            np.isin(np.arange(count), np.setdiff1d(circuit.slack, circuit.set_nodes)), 2
        )
        voltages = np.concatenate((v.real, v.imag))
        self._low, self._high = (
            np.concatenate(((bound - origin[free]) / problem.sizes, np.where(fixed, voltages, far)))
            for bound, far in ((problem.low, -np.inf), (problem.high, np.inf))
        )

    def minimise(self, start: Array, allowed: Array, cost: float) -> Array | None:
        """Minimise the cost, or else the violation, with each limit's excess at most `allowed`."""
        low = np.append(self._low, np.zeros(self.limits))
        high = np.append(self._high, allowed)
        found = self._solver(x0=start, p=cost, lbx=low, ubx=high, lbg=self._lowest_g, ubg=0)
        return found["x"].full().ravel() if self._solver.stats()["success"] else None


def _cost_unit(problem: AcProblem) -> float:
    cost = problem.layout.top.cost
    if isinstance(cost, ScheduleCost):
        return problem.size**2 * (abs(cost.weight).max() or 1.0)
    return problem.size**2 if isinstance(cost, TrackingCost) else problem.cost_unit()


def _cost(problem: AcProblem, x: Any, head: Any, branch_p: Any, times: Any) -> Any:
    """`head` is y up to the flows, and `branch_p` each branch end's P over its rating."""
    import casadi as ca

    top = problem.layout.top
    outputs = problem.grid.outputs
    total = ca.MX(0)
    delivered = x + 0  # a copy, in which each lower layer delivers its measured flow
    for child in top.children:
        delivered[child.request] = head[child.meter]
    u = delivered[top.inputs]
    rows = np.arange(outputs.size)[top.rows]
    own = top.model.outputs
    for weight, cost in terms(top.cost):
        reference = part_for(cost, top.start[0], problem.reference)
        if isinstance(cost, TrackingCost):
            total += weight * ca.sumsqr(head[top.meter] - reference)
        elif isinstance(cost, ScheduleCost):
            miss = u - reference
            A = cost.weight
            total += weight * ca.dot(miss, miss * A if A.ndim == 1 else times(A, miss))
        elif isinstance(cost, LossCost):
            ends = (rows[own.flows][::2] - outputs.flows.start) // 2
            total += weight * ca.dot(
                branch_p[ends], (outputs.has_losses / outputs.loading_per_mva)[ends]
            )
        elif isinstance(cost, PolynomialCost):
            z = ca.vertcat(u, head[rows[: own.flows.start]])
            read = np.isfinite(np.concatenate((top.start[0], problem.grid.y_start[rows])))
            total += weight * ca.sum1(
                cost.of(z[cost.at] * cost.scale)[np.flatnonzero(read[cost.at])]
            )
    return total
