"""The package grid-feedback-optimizer, through its own `solve`, on a net that both can run."""

from time import process_time
from unittest import mock

import numpy as np

from tests.benchmarks.timing import Trace

with mock.patch("matplotlib.use"):  # on import it asks for a window, for plots not drawn here
    from grid_feedback_optimizer.engine.grad_proj_optimizer import GradientProjectionOptimizer
    from grid_feedback_optimizer.engine.solve import solve
    from grid_feedback_optimizer.models.network import Network


def network(net):
    """Translate a net with no open switch and no tap in use, into W, V and A."""
    bus = {index: at for at, index in enumerate(net.bus.index)}

    def listed(table, fields):
        return [{"index": at} | fields(row) for at, row in enumerate(net[table].itertuples())]

    return Network(
        buses=listed("bus", lambda b: {
            "u_rated": 1e3 * b.vn_kv, "u_pu_min": b.min_vm_pu, "u_pu_max": b.max_vm_pu,
        }),
        lines=listed("line", lambda n: {
            "from_bus": bus[n.from_bus], "to_bus": bus[n.to_bus], "i_n": 1e3 * n.max_i_ka,
            "r1": n.r_ohm_per_km * n.length_km, "x1": n.x_ohm_per_km * n.length_km,
            "c1": 1e-9 * n.c_nf_per_km * n.length_km, "tan1": 0.0,
        }),
        transformers=listed("trafo", lambda t: {
            "from_bus": bus[t.hv_bus], "to_bus": bus[t.lv_bus], "sn": 1e6 * t.sn_mva,
            "u1": 1e3 * t.vn_hv_kv, "u2": 1e3 * t.vn_lv_kv, "uk": t.vk_percent / 100,
            "pk": 1e4 * t.vkr_percent * t.sn_mva, "p0": 1e3 * t.pfe_kw,
            "i0": max(t.i0_percent / 100, 1.000001e-3 * t.pfe_kw / t.sn_mva),
            "winding_from": 2, "winding_to": 1, "clock": 5,  # Dyn5
            "tap_side": 0, "tap_min": 0, "tap_max": 0, "tap_size": 0.0,
        }),
        sources=listed("ext_grid", lambda e: {"bus": bus[e.bus], "u_ref_pu": e.vm_pu}),
        loads=listed("load", lambda d: {
            "bus": bus[d.bus], "p_norm": 1e6 * d.p_mw, "q_norm": 1e6 * d.q_mvar,
        }),
        renew_gens=listed("sgen", lambda g: {
            "bus": bus[g.bus], "p_min": 1e6 * g.min_p_mw, "p_max": 1e6 * g.max_p_mw,
            "q_min": 1e6 * g.min_q_mvar, "q_max": 1e6 * g.max_q_mvar, "c2_p": 1.0, "c2_q": 1.0,
        }),
    )  # fmt: skip


def trace(net, steps, alpha, solver):
    """Run its gradient projection, which is the paper's law at β = 1, with nothing recorded."""
    times, set_points, step = [], [], GradientProjectionOptimizer.solve_problem

    def timed(self, now):
        times.append(process_time())
        set_points.append(np.concatenate((now.p_gen_last, now.q_gen_last)) / 1e6)
        return step(self, now)

    # Left alone, it would round small sensitivities to zero, and so take other steps.
    exact = {"rel_tol": 1e-9, "rel_tol_line": 1e-9}
    with mock.patch.object(GradientProjectionOptimizer, "solve_problem", timed):
        solve(network(net), steps, 0.0, alpha=alpha, solver=solver, record_iterates=False, **exact)
    return Trace(np.diff([*times, process_time()]), np.array(set_points))
