# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False
# cython: initializedcheck=False
"""Multiplies by some rows of a CSR matrix, at a cost that follows their entries.

The matrix is read in place. Its columns go by their slots, which number those that occur. The
caller ensures that the matrix is well formed, and that each of its columns has a slot.
"""

from libc.stdint cimport int32_t, int64_t

import numpy as np

ctypedef fused entry:
    float
    double

ctypedef fused index:
    int32_t
    int64_t


def has_repeats(
    const index[::1] indices, const Py_ssize_t[::1] starts, const int32_t[::1] slots,
    Py_ssize_t count,
):
    """Returns whether a row has a column twice. The rows need not be sorted."""
    cdef Py_ssize_t[::1] last_row = np.full(count, -1, np.intp)
    cdef Py_ssize_t row, at, slot
    cdef bint found = False
    with nogil:
        for row in range(starts.shape[0] - 1):
            for at in range(starts[row], starts[row + 1]):
                slot = slots[indices[at]]
                found |= last_row[slot] == row
                last_row[slot] = row
    return found


def moments(
    const entry[::1] data, const index[::1] indices, const Py_ssize_t[::1] starts,
    const int32_t[::1] slots, const double[::1] weights, Py_ssize_t count,
):
    """Returns the weight, mean and sum of squared deviations of each slot's nonzero entries."""
    result = np.zeros((count, 4))
    cdef double[:, ::1] sums = result  # about the first entry, which is the last of the four
    cdef Py_ssize_t row, at
    cdef double *own
    cdef double deviation
    with nogil:
        for row in range(weights.shape[0]):
            for at in range(starts[row], starts[row + 1] if weights[row] > 0 else 0):
                if data[at] != 0:
                    own = &sums[slots[indices[at]], 0]
                    own[3] = own[3] if own[0] > 0 else data[at]
                    deviation = data[at] - own[3]
                    own[0] += weights[row]
                    own[1] += weights[row] * deviation
                    own[2] += weights[row] * deviation * deviation
    filled, total, squares, first = result.T
    shift = np.divide(total, filled, out=np.zeros(count), where=filled > 0)
    return filled, first + shift, np.maximum(squares - shift * total, 0)


def squared_lengths(
    const entry[::1] data, const index[::1] indices, const Py_ssize_t[::1] starts,
    const int32_t[::1] slots, const double[::1] offset, const double[::1] factor,
    const double[::1] absent,
):
    """Returns Σ ((entry − offset)·factor)² − absent over the entries of each row."""
    result = np.zeros(starts.shape[0] - 1)
    cdef double[::1] sums = result
    cdef Py_ssize_t row, at, slot
    cdef double total, scaled
    with nogil:
        for row in range(sums.shape[0]):
            total = 0
            for at in range(starts[row], starts[row + 1]):
                slot = slots[indices[at]]
                scaled = (data[at] - offset[slot]) * factor[slot]
                total += scaled * scaled - absent[slot]
            sums[row] = total
    return result


def read(
    const entry[::1] data, const index[::1] indices, const Py_ssize_t[::1] starts,
    const int32_t[::1] slots, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] always,
    int32_t[::1] places,
):
    """Copies the rows, and numbers anew the slots that they use. Those in `always` come first.

    `places` has a −1 for each slot, before and after. Returns the slots, and the `CompactRows`.
    """
    cdef Py_ssize_t i, at, total = 0, used = always.shape[0]
    for i in range(rows.shape[0]):
        total += starts[rows[i] + 1] - starts[rows[i]]
    cdef CompactRows block = CompactRows.__new__(CompactRows)
    block.values, block.places = np.empty(total), np.empty(total, np.int32)
    block.ends = np.zeros(rows.shape[0] + 1, np.intp)
    result = np.empty(used + total + 1, np.intp)
    cdef Py_ssize_t[::1] active = result
    cdef int32_t slot, place, is_new
    with nogil:
        for i in range(used):
            active[i], places[always[i]] = always[i], <int32_t>i
        total = 0
        for i in range(rows.shape[0]):
            for at in range(starts[rows[i]], starts[rows[i] + 1]):
                block.values[total], block.places[total] = data[at], slots[indices[at]]
                total += 1
            block.ends[i + 1] = total
        for at in range(total):
            slot = block.places[at]
            is_new = places[slot] < 0  # without a branch, which could not be predicted
            place = places[slot] + is_new * (<int32_t>used + 1)
            block.places[at] = places[slot] = place
            active[used] = slot
            used += is_new
        for i in range(used):
            places[active[i]] = -1
    block.width = used
    return result[:used], block


cdef class CompactRows:
    """A copy of some rows, as a CSR matrix of only the columns that they use."""

    cdef double[::1] values
    cdef int32_t[::1] places
    cdef Py_ssize_t[::1] ends
    cdef Py_ssize_t width

    def times(self, const double[:, ::1] x):
        if x.shape[0] != self.width:
            raise SystemError("x does not match the rows")
        result = np.empty((self.ends.shape[0] - 1, x.shape[1]))
        cdef double[:, ::1] scores = result
        cdef Py_ssize_t row, at, k
        cdef double total
        with nogil:
            for row in range(scores.shape[0]):
                for k in range(x.shape[1]):
                    total = 0
                    for at in range(self.ends[row], self.ends[row + 1]):
                        total += self.values[at] * x[self.places[at], k]
                    scores[row, k] = total
        return result

    def transposed_times(self, const double[:, ::1] y):
        if y.shape[0] != self.ends.shape[0] - 1:
            raise SystemError("y does not match the rows")
        result = np.zeros((self.width, y.shape[1]))
        cdef double[:, ::1] sums = result
        cdef Py_ssize_t row, at, k
        cdef double factor
        with nogil:
            for row in range(y.shape[0]):
                for k in range(y.shape[1]):
                    factor = y[row, k]
                    for at in range(self.ends[row], self.ends[row + 1]):
                        sums[self.places[at], k] += self.values[at] * factor
        return result
