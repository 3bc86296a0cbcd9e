# The fused passes of the untuned step. kernels.pyx includes this file.


cdef run_pass(disfom_pass kind, tuple block, tuple c, cnp.ndarray totals, size_t sums):
    x, gradient, start, held, squares, variance, previous, push, noise, lower, upper, _, share = block
    cdef int number = cnp.PyArray_TYPE(<cnp.ndarray?>x)
    if number != cnp.NPY_FLOAT32:
        number = cnp.NPY_FLOAT64
    cdef disfom_untuned b
    b.dtype = DISFOM_FLOAT32 if number == cnp.NPY_FLOAT32 else DISFOM_FLOAT64
    b.length, b.share = cnp.PyArray_SIZE(x), share
    if b.length == 0:
        return
    b.x, b.gradient = data_of(x, number, b.length), data_of(gradient, number, b.length)
    b.start, b.held = data_of(start, number, b.length), data_of(held, number, b.length)
    b.squares, b.variance = data_of(squares, number, b.length), data_of(variance, number, b.length)
    b.previous = data_of(previous, number, b.length)
    b.push = NULL if push is None else data_of(push, number, b.length)
    b.noise = NULL if noise is None else data_of(noise, number, b.length)
    b.lower, b.upper = bind(lower, number, 1, b.length), bind(upper, number, 1, b.length)
    b.coefficients = disfom_coefficients(
        c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11], c[12],
        c[13],
    )
    cdef double *added = <double *>data_of(totals, cnp.NPY_FLOAT64, sums)
    with nogil:
        disfom_untuned_pass(kind, &b, added)


def untuned_measure(block, coefficients, totals):
    run_pass(DISFOM_MEASURE, tuple(block), tuple(coefficients), totals, 12)


def untuned_update(block, coefficients, totals):
    run_pass(DISFOM_UPDATE, tuple(block), tuple(coefficients), totals, 4)
