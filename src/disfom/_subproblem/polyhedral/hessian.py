"""The curvature of the dual function, and its linear systems."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from disfom._base.checks import Array
from disfom._subproblem.polyhedral.kinks import Kinks
from disfom._subproblem.polyhedral.model import ROUNDING
from disfom._subproblem.polyhedral.rows import Rows

# Up to this many rows a dense factorisation is the quicker.
_DENSE_ORDER = 150
# A coordinate whose share of the Jacobian is under this many times the damping is left out.
_NEGLIGIBLE = 10
# Dependent rows make the matrix singular, so its diagonal grows by at least this share.
_LEAST_RIDGE = 1e-15


def _held_directions(kinks: Kinks, near: Array, roots: Array, give: float) -> Array:
    """The rows of Q, where the kernel's Jacobian is I − QᵀQ on the free coordinates."""
    directions: list[Array] = []
    for signs, softness in ((kinks.ball_signs, 0.0), (kinks.signs, give)):
        if signs is not None and softness < math.inf:
            whole = signs[near] * roots
            rest = whole - sum(q * (q @ whole) for q in directions)
            if rest @ rest > ROUNDING * (whole @ whole):
                directions.append(rest / math.sqrt(rest @ rest + softness))
    return np.array(directions).reshape(len(directions), roots.size)


def _scaled_columns(rows: Rows, near: Array, roots: Array) -> Any:
    block = rows.transposed[near]
    if rows.dense:
        block *= roots[:, None]
    else:
        block.data *= np.repeat(roots, np.diff(block.indptr))
    return block.T


class Hessian:
    """A·J·Aᵀ on the rows that `working` flags, plus `damping` times the identity.

    The kernel's Jacobian J is blind to a coordinate that is about to move, and where many are, each
    step would end at the first. So one at the margin m counts with the share blur/(blur + m). The
    blur vanishes with the defect, which keeps the last steps Newton's.

    It is held as core + outer·diag(signs)·outerᵀ. The few columns of `outer` are those that would
    fill in a sparse core.
    """

    def __init__(
        self, rows: Rows, working: Array, kinks: Kinks, give: float, blur: float, damping: float
    ) -> None:
        shares = blur / (blur + kinks.margin)
        near = np.flatnonzero(shares >= min(_NEGLIGIBLE * damping, 0.1))
        roots = np.sqrt(shares[near])
        block = _scaled_columns(rows, near, roots)
        held = _held_directions(kinks, near, roots, give)
        self._outer = (block @ held.T)[working]
        self._signs = np.full(len(held), -1.0)
        self._sparse = not rows.dense and np.count_nonzero(working) > _DENSE_ORDER
        long = rows.long_columns[near]
        if self._sparse and long.any():
            self._outer = np.hstack([self._outer, block[:, long].toarray()[working]])
            self._signs = np.append(self._signs, np.ones(np.count_nonzero(long)))
            block = block[:, ~long]
        block = block if working.all() else block[working]
        core = block @ block.T
        diagonal = core.diagonal() + np.square(self._outer[:, len(held) :]).sum(axis=1)
        ridge = damping + _LEAST_RIDGE * diagonal
        if self._sparse:
            self._core: Any = scipy.sparse.csc_array(core + scipy.sparse.diags(ridge))
        else:
            self._core = (core if rows.dense else core.toarray()) - self._outer @ self._outer.T
            self._core[np.diag_indices_from(self._core)] += ridge

    def __matmul__(self, step: Array) -> Array:
        product: Array = self._core @ step
        if self._sparse:
            product += self._outer @ (self._signs * (step @ self._outer))
        return product

    def solve(self, among: Array, right: Array) -> Array:
        """With the submatrix that `among` flags. Raises LinAlgError if it is singular."""
        core = self._core if among.all() else self._core[among][:, among]
        if not self._sparse:
            return np.linalg.solve(core, right)
        try:
            factors = scipy.sparse.linalg.splu(
                core, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        step: Array = factors.solve(right)
        if self._signs.size:  # Woodbury's identity
            outer = self._outer[among]
            response = factors.solve(outer)
            step -= response @ np.linalg.solve(
                np.diag(self._signs) + outer.T @ response, step @ outer
            )
        return step
