"""The matrix G, which says what a move of each input costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mofo.arrays import Array, floats, weights
from mofo.errors import InputError


class Metric:
    """A positive definite G, kept as ``diag(diagonal) + factor.T @ factor``.

    Wherever a metric is asked for, a scalar, a diagonal or a full matrix will do. This form is
    for large grids, where a full matrix would be slow.

    Examples
    --------
    >>> Metric([1.0, 2.0], factor=[[1.0, 1.0]]).matrix()
    array([[2., 1.],
           [1., 3.]])
    """

    def __init__(self, diagonal: ArrayLike, factor: ArrayLike | None = None) -> None:
        self.diagonal = floats("metric", diagonal)
        if self.diagonal.ndim != 1 or (self.diagonal <= 0).any():
            raise InputError("metric must be positive definite: its diagonal must be above 0")
        size = len(self.diagonal)
        self.factor = np.zeros((0, size)) if factor is None else floats("factor", factor)
        if self.factor.ndim != 2 or self.factor.shape[1] != size:
            raise InputError(f"the factor of the metric must be a matrix with {size} columns")
        self.rank = len(self.factor)
        scaled = self.factor / self.diagonal
        self._correction = np.linalg.solve(np.eye(self.rank) + scaled @ self.factor.T, scaled)

    def solve(self, vector: Array) -> Array:
        """Return G⁻¹ times `vector`, by the Woodbury identity."""
        if self.rank:
            vector = vector - self._correction.dot(vector).dot(self.factor)
        return vector / self.diagonal

    def following(self, sensitivity: Any) -> "Metric":
        """Return G for this H. It is the same G, unless a subclass derives it from H."""
        return self

    def matrix(self) -> Array:
        """Return G in full."""
        return np.diag(self.diagonal) + self.factor.T @ self.factor

    def __repr__(self) -> str:
        return f"<Metric of {len(self.diagonal)} inputs: diagonal plus rank {self.rank}>"


def as_metric(value: Metric | ArrayLike, size: int) -> Metric:
    """Read a scalar, a diagonal or a matrix as the metric of `size` inputs."""
    if isinstance(value, Metric):
        if len(value.diagonal) != size:
            raise InputError(f"metric is for {len(value.diagonal)} inputs, but there are {size}")
        return value
    array = weights("metric", value, size)
    if array.ndim == 1:
        return Metric(array)
    levels, directions = np.linalg.eigh(array)
    if levels[0] <= 1e-13 * levels[-1]:
        raise InputError(f"metric must be positive definite; it has the eigenvalue {levels[0]:.3g}")
    above = levels > levels[0] * (1 + 1e-12)
    factor = np.sqrt(levels[above] - levels[0])[:, None] * directions.T[above]
    return Metric(np.full(size, levels[0]), factor)


def per_layer(value: Any, defaults: dict[str, Metric]) -> dict[str, Metric]:
    """Read `simulate`'s metric: none, one for each layer, or one over the inputs of all layers."""
    if value is None:
        return defaults
    sizes = {name: len(metric.diagonal) for name, metric in defaults.items()}
    total = sum(sizes.values())
    if isinstance(value, list | tuple) and len(value) == len(sizes) != total:
        value = dict(zip(sizes, value, strict=True))
    if isinstance(value, Mapping):
        for name in value.keys() - sizes.keys():
            raise InputError(f"metric: the study has no layer {name!r}, only {list(sizes)}")
        return defaults | {name: as_metric(own, sizes[name]) for name, own in value.items()}
    joint = as_metric(value, total)
    if len(sizes) == 1:
        return dict.fromkeys(sizes, joint)
    full = joint.matrix() if joint.rank else joint.diagonal
    layer = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    if joint.rank and abs(full[layer[:, None] != layer]).max() > 1e-9 * abs(full).max():
        raise InputError(
            "metric ties inputs of different layers together; no controller knows both"
        )
    blocks = [full[np.ix_(*[layer == at] * full.ndim)] for at in range(len(sizes))]
    return {name: as_metric(own, len(own)) for name, own in zip(sizes, blocks, strict=True)}
