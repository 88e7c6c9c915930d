"""Reading the `metric` argument of `simulate` as one G for each layer."""

from collections.abc import Mapping
from typing import Any

from mofo.arrays import in_order
from mofo.cascade import Cascade
from mofo.errors import InputError
from mofo.metric import Metric, as_metric


def per_layer(value: Any, cascade: Cascade) -> dict[str, Metric]:
    """Take None for the study's own, one G for each layer, or one over the inputs of all."""
    nodes, inputs = {node.name: node for node in cascade.nodes}, cascade.inputs
    if isinstance(value, list | tuple) and len(value) == len(nodes) != len(inputs):
        value = dict(zip(nodes, value, strict=True))
    if value is None or isinstance(value, Mapping):
        given = value or {}
        for name in given.keys() - nodes.keys():
            raise InputError(f"metric: the study has no layer {name!r}, only {list(nodes)}")
        return {
            name: node.read_metric(given[name]) if name in given else node.metric
            for name, node in nodes.items()
        }
    joint = as_metric(in_order("metric", value, inputs.index), len(inputs))
    if len(nodes) == 1:
        return dict.fromkeys(nodes, joint)
    full, layer = joint.matrix() if joint.rank else joint.diagonal, inputs.layer.to_numpy()
    if joint.rank and abs(full[layer[:, None] != layer]).max() > 1e-9 * abs(full).max():
        raise InputError("metric ties inputs of different layers; no controller knows both")
    return {
        name: node.read_metric(full[(node.inputs,) * full.ndim]) for name, node in nodes.items()
    }
