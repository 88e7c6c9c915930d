"""The controller's keywords: their checks, and the laws that they stand for."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from mofo.core.law import Law, Momentum, check_weight, choose_law
from mofo.core.metric import Metric
from mofo.errors import InputError, stable_repr, whole_number, yes_or_no
from mofo.laws.requests import AskNoFurther, WideRequests
from mofo.laws.safeguards import safeguarded
from mofo.laws.thrift import Thrifty
from mofo.solvers.by_name import Controller
from mofo.solvers.sensitivity import Sensitivity
from mofo.study import Study
from mofo.study.node import Node
from mofo.study.objectives import TrackingCost

SENSITIVITIES = ("following", "fixed", "updated")


def check_sensitivity(name: str, choice: Any) -> None:
    is_named = isinstance(choice, str) and choice in SENSITIVITIES
    if not (is_named or callable(getattr(choice, "start", None))):
        raise InputError(
            f"{name} must be one of 'following', 'fixed', 'updated', LearnedSensitivity(), "
            f"not {choice!r}"
        )


# Each check takes the argument's name and its value.
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "alpha": check_weight,
    "beta": check_weight,
    "seed": whole_number,
    "safeguard": yes_or_no,
    "solver": Controller.check_solver,
    "sensitivity": check_sensitivity,
}
MAY_BE_NONE = ("alpha", "beta", "steps", "safeguard", "solver", "sensitivity")


def check_settings(given: Mapping[str, Any], checks: Mapping[str, Callable] = CHECKS) -> None:
    """Refuse the keywords that are wrong for every study."""
    alpha, beta, algorithm = map(given.get, ("alpha", "beta", "algorithm"))
    if algorithm is not None:
        for law in algorithm.values() if isinstance(algorithm, Mapping) else [algorithm]:
            if law is None:
                raise InputError("algorithm needs a law for each layer, not None")
            if isinstance(law, type):
                raise InputError(
                    f"algorithm must be an object, such as {law.__name__}(), not a class"
                )
            choose_law(alpha, beta, law)
    elif alpha is None and beta is not None:
        raise InputError("beta needs an alpha; leave both out to have them chosen")
    for name, value in given.items():
        if name in checks and not (value is None and name in MAY_BE_NONE):
            checks[name](name, value)


class Design(NamedTuple):
    """How one layer is controlled."""

    law: Law
    metric: Metric
    solver: Any
    widen: Any  # what changes its limits for a target that is out of reach, or None


def design(
    study: Study,
    believed: list[Sensitivity],
    *,
    alpha: float | None,
    beta: float | None,
    algorithm: Any,
    metric: Any,
    solver: Any,
    safeguard: bool | None,
) -> tuple[list[Design], dict[str, Any]]:
    """Return each layer's design, and what `Run.settings` says of them.

    `believed` has each layer's H. With no α and no algorithm, the settings are those of `tune`.
    """
    layout = study.layout
    origin = "the study's" if metric is None else "given"
    unasked = alpha is None and safeguard is None
    if alpha is None and algorithm is None:
        from mofo.laws.tuning import settings_for

        tuned = settings_for(study, believed, metric)
        origin = "tuned"
        alpha, beta, metric = tuned["alpha"], tuned["beta"], tuned["metric"]
        safeguard = tuned.get("safeguard") if safeguard is None else safeguard
    laws = _by_layer(study, alpha, beta, algorithm)
    metrics = layout.metrics(metric)
    if solver is None:
        solver = "hasty" if safeguard else "fast"
    settings = _described_laws(laws) | {"safeguard": bool(safeguard), "metric": origin}
    settings["solver"] = described(solver)
    if unasked and not safeguard:
        settings["safeguard_off_unasked"] = True

    designs = []
    for node, H in zip(layout.nodes, believed, strict=True):
        law = laws[node.name]
        G = metrics[node.name]
        stepping = None
        if hasattr(law, "for_layer"):  # a Droop must know where each unit is
            law = law.for_layer(node, () if layout.profile is None else layout.profile.columns)
        if algorithm is None and len(node.stepped):
            stepping, price = _whole_steps(study, node, H, G)
            if node.is_top:
                settings["operation_price"] = price
        if safeguard:
            if algorithm is None and isinstance(node.cost, TrackingCost):
                law = Thrifty(law, node.cost.rows)
            if node.children:
                law = AskNoFurther(law, node.requests)
            law = safeguarded(law, node, stepping)
            designs.append(Design(law, G, solver, _wide_requests(study, node, H)))
        else:
            designs.append(Design(stepping(law) if stepping else law, G, solver, None))
    return designs, settings


def _by_layer(study: Study, alpha: Any, beta: Any, algorithm: Any) -> dict[str, Law]:
    names = [node.name for node in study.layout.nodes]
    if not isinstance(algorithm, Mapping):
        return dict.fromkeys(names, choose_law(alpha, beta, algorithm))
    if missing := names - study.layout.by_layer("algorithm", algorithm).keys():
        raise InputError(
            f"algorithm needs a law for each layer, and has none for {missing.pop()!r}"
        )
    return {name: algorithm[name] for name in names}


def _whole_steps(study: Study, node: Node, H: Sensitivity, G: Metric) -> tuple[Callable, float]:
    """Return what wraps a law so that it steps taps and shunts, and the price of one step."""
    from mofo.laws.curvature import CurvatureMetric, for_any_cost
    from mofo.laws.whole_steps import WholeSteps

    wrap = partial(WholeSteps, stepped=node.stepped, parallel=node.model.parallel_taps)
    if isinstance(G, CurvatureMetric):
        return wrap, G.price
    curvature: Any = for_any_cost(study, node, H)[0]
    return partial(wrap, metric=curvature), curvature.price


def _wide_requests(study: Study, node: Node, H: Sensitivity) -> Any:
    tracks = node.is_top and isinstance(node.cost, TrackingCost)
    follows_losses = study.layout.profile is not None and not study.layout.profile.empty
    if not (tracks and node.children) or follows_losses:
        return None
    return WideRequests(node, H)


def _described_laws(laws: dict[str, Law]) -> dict[str, Any]:
    top, *lower = laws.values()
    shared = all(law is top or (isinstance(top, Momentum) and law == top) for law in lower)
    if shared and isinstance(top, Momentum):
        return {"alpha": top.gain, "beta": top.beta, "algorithm": None}
    return {"alpha": None, "beta": None, "algorithm": described(top if shared else laws)}


def described(part: Any) -> str:
    """Name a part in a way that is the same in every process."""
    if isinstance(part, str):
        return part
    if hasattr(part, "__qualname__"):
        return str(part.__qualname__)
    default = type(part).__repr__ is object.__repr__
    return type(part).__name__ if default else stable_repr(part)
