"""When the paper's law is stable, and how fast: the linear theory of the stability chapter.

Along a direction of curvature L, and while no limit starts or stops binding, the error obeys
``e[k+1] = e[k] − αL (β e[k] + (1 − β) e[k−1])``. The product αL is the loop gain.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from mofo.core.checks import Array, floats
from mofo.core.metric import Metric
from mofo.errors import InputError, listed, positive
from mofo.solvers.sensitivity import Sensitivity
from mofo.study import Study, check_study
from mofo.study.objectives import ScheduleCost

__all__ = ["best_beta", "best_settings", "curvatures", "gain_limit", "rate", "roots"]

MAX_DENSE_INPUTS = 2_000
SMALLEST_BETA = 1e-3  # stands in for β → 0, which the law does not allow


def roots(loop_gain: ArrayLike, beta: ArrayLike) -> Array:
    """Return both roots of z² − (1 − αLβ) z + αL (1 − β), along a new last axis.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.roots(1.6, 1.0).real.round(3).tolist()
    [0.0, -0.6]
    """
    gain, weight = floats("loop_gain", loop_gain), floats("beta", beta)
    middle = (1 - gain * weight) / 2
    spread = np.sqrt((middle**2 - gain * (1 - weight)).astype(complex))
    return np.stack((middle + spread, middle - spread), axis=-1)


def rate(loop_gain: ArrayLike, beta: ArrayLike) -> Array:
    """Return the size of the larger root: the share of the error that a step leaves in the end.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.rate(1.6, [1.0, 0.9]).round(3).tolist()
    [0.6, 0.4]
    """
    return abs(roots(loop_gain, beta)).max(axis=-1)


def gain_limit(beta: ArrayLike) -> Array:
    """Return the loop gain αL below which the loop is stable.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.gain_limit([0.5, 0.75, 1.0]).tolist()
    [2.0, 4.0, 2.0]
    """
    weight = floats("beta", beta)
    if ((weight <= 0) | (weight > 1)).any():
        raise InputError(f"beta must lie in (0, 1], not {weight}")
    return 1 / np.maximum(weight - 0.5, 1 - weight)


def best_beta(loop_gain: float) -> float:
    """Return the β with the smallest `rate` at this loop gain: the one where the roots meet.

    Up to αL = ¼ the rate falls all the way to β = 0, and the answer is 0.001. From αL = 4 no β
    is stable.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.best_beta(1.0), round(mofo.stability.best_beta(2.25), 3)
    (1.0, 0.889)
    """
    gain = positive("loop_gain", loop_gain)
    return min(max((2 * gain**0.5 - 1) / gain, SMALLEST_BETA), 1.0)


def best_settings(curvatures: ArrayLike) -> tuple[float, float]:
    """Return the α and β, both at most 1, with the smallest worst `rate` over some curvatures.

    With κ the largest curvature over the smallest, that rate is (κ − 1) / (κ + 3) unless α is
    held at 1. No margin is left: for a large κ the answer lies close to `gain_limit`.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.best_settings([2.0, 10.0])
    (0.225, 0.888...)
    """
    levels = floats("curvatures", curvatures)
    if not levels.size or levels.min() <= 0:
        raise InputError("curvatures must hold at least one number, and all above 0")
    low, high = float(levels.min()), float(levels.max())
    best = (high - low) / (high + 3 * low)
    gain = (1 + best) ** 2  # the steepest direction then has a double root at −best
    if gain <= high:
        return gain / high, best_beta(gain)
    search = minimize_scalar(
        lambda beta: rate([low, high], beta).max(),
        bounds=(SMALLEST_BETA, 1),
        options={"xatol": 1e-9},
    )
    return 1.0, float(search.x)


def curvatures(
    study: Study,
    layer: str | None = None,
    *,
    metric: Any = None,
    free: Iterable[str] | None = None,
    sensitivity: Sensitivity | None = None,
) -> Array:
    """Return one layer's curvatures L, rising: the eigenvalues of G⁻¹∇²Φ that are not zero.

    They are those of the layer's own linear model, with no grid limit binding. A request to a
    lower layer counts as met at once; leave it out of `free` to count it as never met.

    Parameters
    ----------
    study, layer
        The study, and a layer's name. By default, the top layer.
    metric
        G, as for `simulate`. By default, the study's.
    free
        The labels, from `Study.inputs`, of the inputs that are not on a bound. By default, all
        that have room to move. Those of other layers are passed over.
    sensitivity
        The layer's H, if not that of the start point.

    Examples
    --------
    >>> import mofo
    >>> mofo.stability.curvatures(mofo.cases.flexibility_dispatch()).round(1).tolist()
    [..., 36.3]
    """
    check_study(study)
    layout = study.layout
    node = layout.node(layer)
    inputs = layout.inputs.iloc[node.inputs]
    if free is None:
        keep = (inputs["max"] > inputs["min"]).to_numpy()
    else:
        labels = listed(free)
        for label in labels:
            if label not in layout.inputs.index:
                raise InputError(f"free: the study has no input {label!r}")
        keep = inputs.index.isin(labels)
    G = layout.metrics(metric)[node.name]
    own = Metric(G.diagonal[keep], G.factor[:, keep])

    if isinstance(node.cost, ScheduleCost):
        levels = _of_schedule(node.cost.weight, keep, own)
    else:
        # G⁻¹FᵀF has the nonzero eigenvalues of F G⁻¹Fᵀ, which for tracking is only 2 × 2.
        H = node.sensitivity if sensitivity is None else sensitivity
        factor = node.cost.factor(H, *node.start)[:, keep]
        levels = np.linalg.eigvalsh(own.solve(factor) @ factor.T)
    return np.sort(levels[levels > 1e-12 * levels.max(initial=0.0)])


def _of_schedule(weight: Array, keep: Array, metric: Metric) -> Array:
    if not keep.any():
        return np.zeros(0)
    if weight.ndim == 1 and not metric.rank:
        return 2 * weight[keep] / metric.diagonal
    if keep.sum() > MAX_DENSE_INPUTS:
        raise InputError(
            f"with {keep.sum():,} free inputs, curvatures needs diagonal weights and a diagonal "
            f"metric; the limit for full matrices is {MAX_DENSE_INPUTS:,}"
        )
    full = np.diag(weight[keep]) if weight.ndim == 1 else weight[np.ix_(keep, keep)]
    return eigh(2 * full, metric.matrix(), eigvals_only=True)
