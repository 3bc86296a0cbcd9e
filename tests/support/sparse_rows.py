"""Sparse matrices of textbook polyhedra."""

import numpy as np
import scipy.sparse
from scipy.sparse import eye, kron


def rising(d):
    """The differences of neighbours."""
    return scipy.sparse.csr_array(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(d - 1, d)))


def grid_incidence(k):
    """A row for each node of a k × k grid, and a column for each edge. The rows add up to 0."""
    return scipy.sparse.csr_array(
        scipy.sparse.vstack([kron(eye(k), rising(k)), kron(rising(k), eye(k))]).T
    )


def facility_location(k):
    """The rows xᵢⱼ ≤ yⱼ and Σⱼxᵢⱼ = 1, with their bounds."""
    blocks = [[eye(k * k), -kron(np.ones((k, 1)), eye(k))], [kron(eye(k), np.ones((1, k))), None]]
    is_sum = np.arange(k * k + k) >= k * k
    return (
        scipy.sparse.csr_array(scipy.sparse.bmat(blocks)),
        np.where(is_sum, 1, -np.inf),
        1.0 * is_sum,
    )


def crossing_columns(k):
    """The rows uᵢ + wⱼ − sᵢⱼ, on which A·Aᵀ fills in completely."""
    ones = np.ones((k, 1))
    return scipy.sparse.csr_array(
        scipy.sparse.hstack([kron(eye(k), ones), kron(ones, eye(k)), -eye(k * k)])
    )
