"""Settings for `simulate`, derived from the sensitivities and the objective."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
from scipy.optimize import minimize

from mofo import stability
from mofo.core import Observation
from mofo.core.metric import Metric
from mofo.laws.curvature import (
    for_any_cost,
    for_schedule,
    for_tracking,
    schedule_curvature,
    worst_bends,
)
from mofo.solvers.by_name import Controller
from mofo.solvers.sensitivity import Sensitivity
from mofo.study import Study, check_study
from mofo.study.node import Node
from mofo.study.objectives import ScheduleCost, TrackingCost

HEADROOM = 1.1  # the largest curvature may be this many times the model's

Believed = list[tuple[Node, Sensitivity]]


class Tuning(dict[str, Any]):
    """Keyword arguments for `simulate`. Printed or displayed, they give their reasons."""

    def __init__(
        self, alpha: float, beta: float, metric: Any, reasons: Iterable[str], **more: Any
    ) -> None:
        super().__init__(alpha=alpha, beta=beta, metric=metric, **more)
        self.reasons = tuple(reasons)

    def __repr__(self) -> str:
        head = [
            f"{key} = {value:.3g}" if key in ("alpha", "beta") else f"{key} = {value!r}"
            for key, value in self.items()
            if key != "metric"
        ]
        reasons = [fill(f"- {reason}", 88, subsequent_indent="  ") for reason in self.reasons]
        return "\n".join([", ".join(head), *reasons])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def tune(study: Study, metric: Any = None) -> dict[str, Any]:
    """Choose settings for `simulate` from the model alone, with no run and no sweep.

    By default this is a Gauss-Newton step with no momentum: α = β = 1, and G is the curvature of
    each layer's cost, as a diagonal plus a matrix of low rank.

    Parameters
    ----------
    study
        What is to be simulated.
    metric
        A G to keep, as for `simulate`; 1.0 gives the paper's own controller. Then α and β are
        those with the fastest decay in the linear theory of `mofo.stability`. An empty dict keeps
        the study's own G.

    Returns
    -------
    dict
        ``alpha``, ``beta``, ``metric`` and, if no G was given, ``safeguard``.
        Print it to read why they were chosen.

    Examples
    --------
    >>> import mofo
    >>> study = mofo.cases.flexibility_dispatch()
    >>> settings = mofo.tune(study)
    >>> print(settings)
    alpha = 1, beta = 1, safeguard = True
    - A Gauss-Newton step with no momentum: ...
    >>> mofo.simulate(study, **settings).settling_step
    3
    """
    check_study(study)
    return settings_for(study, [node.sensitivity for node in study.layout.nodes], metric)


def settings_for(study: Study, believed: list[Sensitivity], metric: Any) -> Tuning:
    """Tune with the sensitivities that the controllers believe, one for each layer."""
    layers = list(zip(study.layout.nodes, believed, strict=True))
    if metric is not None:
        alpha, beta, reasons = for_metric(study, layers, metric)
        return Tuning(alpha, beta, metric, reasons)
    metrics = {}
    reasons = [
        "A Gauss-Newton step with no momentum: G is the curvature of the cost, so one full step "
        "reaches the optimum of the linear model."
    ]
    for node, sensitivity in layers:
        if isinstance(node.cost, ScheduleCost) and node.is_power.all():
            metrics[node.name], reason = for_schedule(study, node.cost.weight, sensitivity)
        elif isinstance(node.cost, TrackingCost) and node.is_power.all():
            metrics[node.name], reason = for_tracking(node, sensitivity)
        else:
            metrics[node.name], reason = for_any_cost(study, node, sensitivity)
        reasons.append(f"{node.name}: {reason}")
    reasons.append(
        "H follows the operating point. The safeguards try each move on the model, wait for its "
        "effect, and plan without units that do not respond."
    )
    return Tuning(1.0, 1.0, metrics, reasons, safeguard=True)


def for_metric(study: Study, layers: Believed, metric: Any) -> tuple[float, float, list[str]]:
    """Choose the paper's α and β for a G. The bounds on the curvature err towards stability."""
    metrics = study.layout.metrics(metric)
    spans, reasons = [], []
    for node, sensitivity in layers:
        curvatures = partial(
            stability.curvatures, study, node.name, metric=metrics, sensitivity=sensitivity
        )
        if not len(levels := curvatures()):
            continue
        low = levels[0]
        high = levels[-1]
        reason = f"{node.name}: curvatures from {low:.3g} to {high:.3g}."
        if isinstance(node.cost, ScheduleCost):
            bends = worst_bends(study, sensitivity, schedule_curvature(node.cost.weight)[0])
            if len(bends):
                high += np.linalg.eigvalsh(bends @ metrics[node.name].solve(bends).T)[-1]
                reason += f" Overloaded branches may raise the largest to {high:.3g}."
        elif node is study.layout.top and isinstance(node.cost, TrackingCost):
            late = curvatures(free=_free_at_the_target(study, sensitivity)).min(initial=low)
            if late < 0.99 * low:
                low = late
                reason += f" Inputs that meet a bound on the way lower the smallest to {low:.3g}."
        spans += [low, high]
        reasons.append(reason)
    if not spans:
        return 1.0, 1.0, ["The cost has no curvature, so any gain is stable."]

    low = min(spans)
    high = HEADROOM * max(spans)
    alpha, beta = stability.best_settings([low, high])
    coupled = _cascade_rate(layers, metrics)

    def rate(settings: Sequence[float]) -> float:
        alpha, beta = settings
        alone = stability.rate([alpha * low, alpha * high], beta).max()
        return float(max(alone, coupled(HEADROOM * alpha, beta)))

    if len(layers) > 1 and coupled(HEADROOM * alpha, beta) >= 1:
        bounds = [(1e-3 * alpha, alpha), (0.5, 1.0)]
        alpha, beta = minimize(rate, [alpha / 2, beta], method="Nelder-Mead", bounds=bounds).x
        reasons.append(
            "The layers would make each other oscillate, so alpha is lower than for one."
        )
    summary = (
        "The paper's law, with the G that was given: the fastest decay in the linear theory, with "
        f"{HEADROOM - 1:.0%} added to the largest curvature for what the model misses. A step "
        f"should leave {rate((alpha, beta)):.2f} of the error."
    )
    return float(alpha), float(beta), [summary, *reasons]


def _cascade_rate(layers: Believed, metrics: dict[str, Metric]) -> Callable[[float, float], float]:
    """Return the rate of the tracking layers' linear loop as a whole, as a function of α and β.

    With e their interface errors and ẽ the average of two, a step moves the flows by −α `flows` ẽ
    and the requests by −α `requests` ẽ. A request is seen in the step in which it is made.
    """
    tracking = [layer for layer in layers if isinstance(layer[0].cost, TrackingCost)]
    place = {node: slice(2 * at, 2 * at + 2) for at, (node, _) in enumerate(tracking)}
    size = 2 * len(tracking)
    flows = np.zeros((size, size))
    requests = np.zeros((size, size))
    eye = np.eye(size)
    for node, sensitivity in reversed(tracking):
        rows = sensitivity[node.model.outputs.meter(0)]
        own = place[node]
        pull = 2 * metrics[node.name].solve(rows).T
        for child, asked in zip(node.children, node.requests, strict=True):
            flows[own] += rows[:, asked] @ flows[place[child]]
            requests[place[child], own] = pull[asked]
            pull[asked] = 0.0
        flows[own, own] = rows @ pull

    def rate(alpha: float, beta: float) -> float:
        now = eye - alpha * beta * flows + alpha * (1 - beta) * requests
        both = np.hstack((now, -alpha * (1 - beta) * flows))
        step = np.vstack(
            (np.linalg.solve(eye - alpha * beta * requests, both), np.eye(size, 2 * size))
        )
        roots = np.linalg.eigvals(step)
        steered = abs(roots - 1) > 1e-9  # an error that no input reaches stays as it is
        return float(abs(roots[steered]).max(initial=0.0))

    return rate


def _free_at_the_target(study: Study, sensitivity: Sensitivity) -> list[str]:
    """Name the top layer's inputs that one Gauss-Newton step in the model leaves off a bound."""
    layout, top = study.layout, study.layout.top
    metric = for_tracking(top, sensitivity)[0]
    controller = Controller(top.cost.gradient, sensitivity, top.limits, alpha=1.0, metric=metric)
    state = controller.start(layout.grid.start[top.inputs], layout.target)
    u, _ = controller.step(state, Observation(layout.grid.y_start[top.rows]))
    room = np.minimum(u - top.limits.u_min, top.limits.u_max - u)
    return list(layout.inputs.index[top.inputs][room > 1e-9 * abs(u).max()])
