"""The matrix G, which says what a move of each input costs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mofo.core.checks import Array, InputError, floats, read_only

SINGULAR = 1e-13  # an eigenvalue that is a smaller share of the largest is zero but for rounding
SAME = 1e-12  # two eigenvalues that differ by a smaller share are equal but for rounding


class Metric:
    """A positive definite G, kept as ``diag(diagonal) + factor.T @ factor``.

    Wherever a metric is asked for, a scalar, a diagonal or a full matrix will do. This form is
    for large grids, where a full matrix would be slow.

    Parameters
    ----------
    diagonal
        A positive number for each input.
    factor
        A matrix with few rows and a column for each input.

    Examples
    --------
    >>> import mofo
    >>> mofo.Metric([1.0, 2.0], factor=[[1.0, 1.0]]).matrix()
    array([[2., 1.],
           [1., 3.]])
    """

    def __init__(self, diagonal: ArrayLike, factor: ArrayLike | None = None) -> None:
        self.diagonal = read_only(floats("metric", diagonal))
        if self.diagonal.ndim != 1 or (self.diagonal <= 0).any():
            raise InputError("metric must be positive definite: its diagonal must be above 0")
        size = len(self.diagonal)
        if factor is None:
            factor = np.zeros((0, size))
        self.factor = read_only(floats("factor", factor))
        if self.factor.ndim != 2 or self.factor.shape[1] != size:
            raise InputError(f"the factor of the metric must be a matrix with {size} columns")
        self.rank = len(self.factor)
        self.is_diagonal = self.rank == 0

        # For G = D + FᵀF, the Woodbury identity gives G⁻¹ = D⁻¹ (I − FᵀW), with this small W.
        F = self.factor
        F_over_D = F / self.diagonal
        self._W = np.linalg.solve(np.eye(self.rank) + F_over_D @ F.T, F_over_D)

    def solve(self, vector: Array) -> Array:
        """Return G⁻¹ times `vector`, or times each row of a matrix."""
        if not self.is_diagonal:
            vector = vector - vector.dot(self._W.T).dot(self.factor)
        return vector / self.diagonal

    def dot(self, vector: Array) -> Array:
        """Return G times `vector`."""
        return self.diagonal * vector + (self.factor @ vector) @ self.factor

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

    # The smallest eigenvalue becomes the diagonal, and each larger one a row of the factor.
    eigenvalues, eigenvectors = np.linalg.eigh(array)
    smallest = eigenvalues[0]
    largest = eigenvalues[-1]
    if smallest <= SINGULAR * largest:
        raise InputError(f"metric must be positive definite; it has the eigenvalue {smallest:.3g}")
    larger = eigenvalues > smallest * (1 + SAME)
    factor = np.sqrt(eigenvalues[larger] - smallest)[:, None] * eigenvectors.T[larger]
    return Metric(np.full(size, smallest), factor)


def weights(name: str, value: ArrayLike, size: int) -> Array:
    """Return a scalar, diagonal or symmetric matrix as a vector if diagonal, else as a matrix."""
    array = floats(name, value)
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} must be a scalar, {size} numbers or a {size} × {size} matrix, "
            f"not of shape {array.shape}"
        )
    if array.ndim == 1:
        return array
    is_diagonal = np.count_nonzero(array) == np.count_nonzero(array.diagonal())
    if is_diagonal:
        return array.diagonal().copy()
    if np.abs(array - array.T).max() > 1e-9 * np.abs(array).max():
        raise InputError(f"{name} must be symmetric")
    return (array + array.T) / 2
