"""The sensitivity H = ∂y/∂u: an array on small grids, sparse factors on large ones."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from scipy.sparse.linalg import splu

from mofo.core.checks import Array
from mofo.errors import InputError, StepFailed

MAX_DENSE_ENTRIES = 5_000_000
CACHED_ENTRIES = 8_000_000


class SparseLU:
    """A sparse LU factorisation that can be pickled, and so sent to the workers of a sweep."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csc_array(matrix)
        try:
            # Grid matrices have a symmetric pattern; this ordering keeps the factors thin. They
            # are too thin to gain from SuperLU's dense blocks, which double the cost of a solve.
            self._of_transpose = splu(
                self.matrix.T.tocsc(),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                panel_size=1,
            )
        except RuntimeError as error:
            raise StepFailed(f"the power-flow equations are singular ({error})") from None

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Each step solves for one vector, and a row of H for many with the transposed matrix.

        In SuperLU, the factors of the transpose are twice as quick for both.
        """
        return self._of_transpose.solve(right, "N" if transposed else "T")

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return SparseLU, (self.matrix,)


class SparseSensitivity(NDArrayOperatorsMixin):
    """H = C J⁻¹ B + D, kept as these factors, which behaves as a NumPy matrix.

    J is the power-flow Jacobian, B puts inputs on buses, C reads outputs from the voltages, and D
    is what an input does to an output directly. Products with H or ``H.T``, and chosen rows or
    columns, cost sparse solves. Anything else forms H in full, if it is not too large for that.
    """

    is_factored = True
    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, c: Any, jacobian: SparseLU, b: Any, d: Any, turned: bool = False) -> None:
        self.c, self.b, self.d = (sparse.csr_array(part) for part in (c, b, d))
        self.jacobian, self.shape, self._turned = jacobian, self.d.shape, turned
        self._rows: dict[int, Array] = {}

    @cached_property
    def T(self) -> "SparseSensitivity":
        return SparseSensitivity(self.b.T, self.jacobian, self.c.T, self.d.T, not self._turned)

    def dot(self, right: Any) -> Array:
        right = np.asarray(right, dtype=float)
        product = self.c @ self.jacobian.solve(self.b @ right, self._turned)
        return product + self.d @ right if self.d.nnz else product

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        if function is np.matmul and not options:
            left, right = operands
            return self.dot(right) if left is self else self._left_times(np.asarray(left, float))
        if any(each is self for each in options.get("out", ())):
            del options["out"]  # as in H *= 2, which must not change the controller's own H
        full = (np.asarray(each) if isinstance(each, type(self)) else each for each in operands)
        return getattr(function, method)(*full, **options)

    def _left_times(self, left: Array) -> Array:
        if left.shape == self.shape[:1] and len(used := np.flatnonzero(left)) <= 8:
            return left[used] @ self[used]
        return self.T.dot(left.T).T

    def __getitem__(self, index: Any) -> Any:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        if rows is Ellipsis or rows is None or len(columns) > 1:
            return np.asarray(self)[index]
        if columns and isinstance(rows, slice) and rows == slice(None):
            return self.T[columns[0]].T
        numbers = np.arange(len(self))[rows]
        block = self._some_rows(numbers.ravel().tolist())
        within = np.arange(numbers.size).reshape(numbers.shape)
        return block[(slice(None) if isinstance(rows, slice) else within, *columns)]

    def _some_rows(self, wanted: list[int]) -> Array:
        """Each row costs one solve, and the recent ones are kept."""
        kept = self._rows
        new = sorted(set(wanted) - kept.keys())
        if new and (len(kept) + len(new)) * self.shape[1] > CACHED_ENTRIES:
            kept = self._rows = {row: kept[row] for row in wanted if row in kept}
        for first in range(0, len(new), 32):
            some = new[first : first + 32]
            adjoint = self.jacobian.solve(self.c[some].toarray().T, not self._turned)
            block = (self.b.T @ adjoint).T + self.d[some].toarray()
            kept.update((row, values.copy()) for row, values in zip(some, block, strict=True))
        return np.array([kept[row] for row in wanted]).reshape(len(wanted), self.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._full.astype(dtype or float, copy=bool(copy))

    @cached_property
    def _full(self) -> Array:
        full = dense(self, "this use of H")
        full.flags.writeable = False
        return full

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return SparseSensitivity, (self.c, self.jacobian, self.b, self.d, self._turned)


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
    if inputs > outputs:
        return np.ascontiguousarray(sensitivity.T.dot(np.eye(outputs)).T)
    return np.ascontiguousarray(sensitivity.dot(np.eye(inputs)))
