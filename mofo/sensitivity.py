"""The sensitivity H = ∂y/∂u: an array on small grids, sparse factors on large ones."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mofo.arrays import Array
from mofo.errors import InputError, StepFailed

MAX_DENSE_ENTRIES = 5_000_000
CACHED_ENTRIES = 4_000_000


class SparseLU:
    """A sparse LU factorisation that can be pickled, and so sent to the workers of a sweep."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csc_array(matrix)
        try:
            # Grid matrices have a symmetric pattern; this ordering keeps the factors thin. They
            # are too thin to gain from SuperLU's dense blocks, which double the cost of a solve.
            self.solve = splu(
                self.matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1
            ).solve
        except RuntimeError as error:
            raise StepFailed(f"the power-flow equations are singular ({error})") from None

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return SparseLU, (self.matrix,)


class SparseSensitivity:
    """H = C J⁻¹ B + D, never formed. It offers ``H @ move``, ``vector @ H`` and ``H[rows]``.

    J is the power-flow Jacobian, B puts inputs on buses, C reads outputs from the voltages, and D
    is what an input does to an output directly.
    """

    __array_ufunc__ = None  # makes NumPy leave `vector @ H` to __rmatmul__

    def __init__(self, c: Any, jacobian: SparseLU, b: Any, d: Any) -> None:
        self.c, self.b, self.d = (sparse.csr_array(part) for part in (c, b, d))
        self.jacobian = jacobian
        self.shape = self.d.shape
        self._rows: dict[int, Array] = {}

    def __matmul__(self, move: Array) -> Array:
        change = self.c @ self.jacobian.solve(self.b @ move)
        return change + self.d @ move if self.d.nnz else change

    dot = __matmul__  # on a small array, dot takes half the time of @

    def __rmatmul__(self, vector: Array) -> Array:
        used = np.flatnonzero(vector)
        if len(used) <= 8:
            return vector[used] @ self[used]
        return self.jacobian.solve(vector @ self.c, "T") @ self.b + vector @ self.d

    def __getitem__(self, rows: Any) -> Array:
        """Return some rows in full. Each costs one solve, and the recent ones are kept."""
        wanted = (np.arange(self.shape[0])[rows] if isinstance(rows, slice) else rows).tolist()
        kept = self._rows
        new = sorted(set(wanted) - kept.keys())
        if new and (len(kept) + len(new)) * self.shape[1] > CACHED_ENTRIES:
            kept = self._rows = {row: kept[row] for row in wanted if row in kept}
        for first in range(0, len(new), 32):
            some = new[first : first + 32]
            adjoint = self.jacobian.solve(self.c[some].toarray().T, "T")
            block = (self.b.T @ adjoint).T + self.d[some].toarray()
            kept.update((row, values.copy()) for row, values in zip(some, block, strict=True))
        return np.array([kept[row] for row in wanted]).reshape(len(wanted), self.shape[1])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": {}}


Sensitivity: TypeAlias = Array | SparseSensitivity


def dense(sensitivity: Sensitivity, purpose: str = "this") -> Array:
    """Return H as an array, or refuse for `purpose` if it would be too large."""
    if isinstance(sensitivity, np.ndarray):
        return sensitivity
    outputs, inputs = sensitivity.shape
    if outputs * inputs > MAX_DENSE_ENTRIES:
        raise InputError(
            f"{purpose} needs the sensitivity in full: {outputs:,} outputs × {inputs:,} inputs is "
            f"past the limit of {MAX_DENSE_ENTRIES:,} entries"
        )
    states = sensitivity.jacobian.solve(sensitivity.b.toarray())
    return np.ascontiguousarray(sensitivity.c @ states + sensitivity.d.toarray())
