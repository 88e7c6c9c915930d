"""Settings for `simulate`, derived from the sensitivities and the objective."""

from typing import Any

import numpy as np

from mofo.errors import InputError
from mofo.metric import Metric, as_metric
from mofo.objectives import ScheduleCost
from mofo.sensitivity import Sensitivity
from mofo.study import Study

DAMPING = 0.03


def tune(study: Study, metric: Any = None) -> dict[str, Any]:
    """Return settings for `simulate`: a Gauss-Newton step with no momentum."""
    return settings_for(study, [node.sensitivity for node in study._cascade.nodes], metric)


def settings_for(study: Study, believed: list[Sensitivity], metric: Any) -> dict[str, Any]:
    if metric is not None:
        raise InputError("metric needs an alpha")
    metrics = {}
    for node, sensitivity in zip(study._cascade.nodes, believed, strict=True):
        size = sensitivity.shape[1]
        if isinstance(node.cost, ScheduleCost):
            weight = node.cost.weight
            floor = (
                1e-3 * (weight.max() or 1.0) * (np.ones(size) if weight.ndim == 1 else np.eye(size))
            )
            metrics[node.name] = as_metric(2 * weight + floor, size)
        else:
            metrics[node.name] = Metric(np.full(size, DAMPING), np.sqrt(2) * sensitivity[:2])
    return {"alpha": 1.0, "beta": 1.0, "metric": metrics}
