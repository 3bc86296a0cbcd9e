# The binding of the fused passes of `Adaptive`. _prox.pyx includes this file.

cdef extern from "adaptive/adaptive.h" nogil:
    ctypedef struct disfom_coefficients:
        double clip, gradient_unit, noise_unit, x_unit, slope, floor, pooled
        double stepsize, noise_gain, keep, level, threshold, push_share, shrink

    ctypedef struct disfom_block:
        disfom_dtype dtype
        size_t length
        void *x
        void *start
        void *held
        void *squares
        void *variance
        void *previous
        const void *gradient
        const void *push
        const void *noise
        disfom_operand lower, upper
        disfom_coefficients coefficients

    ctypedef struct disfom_measured:
        double magnitude, length, noise, scaled_noise, scaled_pairs, fresh, variance
        double moved, distance, scaled_distance, size, pushed_size, agreement, gain

    ctypedef struct disfom_updated:
        double passed, moved, distance, move, variance

    disfom_measured disfom_adaptive_measure(const disfom_block *)
    disfom_updated disfom_adaptive_update(const disfom_block *)


cdef disfom_block bind_block(block, coefficients) except *:
    cdef disfom_block b
    b.dtype, b.length = dtype_of(block.x), cnp.PyArray_SIZE(block.x)
    cdef int kind = number_of(b.dtype)
    b.x, b.gradient = data_of(block.x, kind, b.length), data_of(block.gradient, kind, b.length)
    b.start, b.held = data_of(block.start, kind, b.length), data_of(block.held, kind, b.length)
    b.squares = data_of(block.squares, kind, b.length)
    b.variance = data_of(block.variance, kind, b.length)
    b.previous = data_of(block.previous, kind, b.length)
    b.push = optional_data(block.push, kind, b.length)
    b.noise = optional_data(block.noise, kind, b.length)
    b.lower, b.upper = bind(block.lower, kind, 1, b.length), bind(block.upper, kind, 1, b.length)
    b.coefficients = coefficients._asdict()
    return b


def adaptive_measure(block, coefficients):
    cdef disfom_block b = bind_block(block, coefficients)
    cdef disfom_measured sums
    with nogil:
        sums = disfom_adaptive_measure(&b)
    return sums


def adaptive_update(block, coefficients):
    cdef disfom_block b = bind_block(block, coefficients)
    cdef disfom_updated sums
    with nogil:
        sums = disfom_adaptive_update(&b)
    return sums
