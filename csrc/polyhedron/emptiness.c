#include "emptiness.h"

/* Returns the slope of r x towards an end of the box that is infinite, less what cancels to
 * rounding. */
INLINE real unbounded_slope(const subproblem *p, size_t i, real r, real terms)
{
    const bool open = isinf(r > 0 ? p->upper[i] : p->lower[i]);
    return open ? fabs(r) - DEPENDENT_ROUNDING * terms : 0;
}

bool proves_gap(const subproblem *p, const real *y, real tau, real mu, const real *near,
                certificate *proof)
{
    const size_t length = p->A.length;
    const real top = largest_magnitude(y, p->A.count), unit = unit_for(top);
    const real radius = p->penalty == DISFOM_L1_BALL ? p->parameter : INFINITY;
    real *w = proof->weights, *rates = p->column, *terms = p->column + padded(length);
    scalar_sum gap = {0, 0};
    real bounds = 0, size = 0, largest = 0, terms_near = 0;
    for (size_t k = 0; k < p->A.count; k++) {
        const real bound = y[k] > 0 ? p->row_lower[k] : p->row_upper[k];
        w[k] = isfinite(bound) && fabs(y[k]) > DEPENDENT_ROUNDING * top ? y[k] * unit : 0;
        if (w[k] != 0)
            accumulate(&gap, w[k] * bound), bounds += fabs(w[k] * bound);
        largest += fabs(w[k]) * p->A.largest[k];
    }
    add_rows_and_magnitudes(&p->A, w, rates, terms);
    tau = radius < INFINITY ? tau * unit : 0, mu *= unit;
    for (size_t i = 0; i < length; i++) {
        const real lack = unbounded_slope(p, i, rates[i], terms[i]) -
                          (tau * p->weights[i] + mu * p->ball_weights[i]);
        if (lack <= 0)
            continue;
        if (radius < INFINITY && p->weights[i] > 0)
            tau += lack / p->weights[i];
        else if (p->ball_radius < INFINITY && p->ball_weights[i] > 0)
            mu += lack / p->ball_weights[i];
        else
            return false;
    }
    for (size_t i = 0; i < length; i++) {
        /* The value is concave in x, so it is largest at a center or at an end of the box. */
        const real r = fabs(rates[i]) > DEPENDENT_ROUNDING * terms[i] ? rates[i] : 0;
        const real tries[] = {0, p->center[i], p->ball_center[i], r > 0 ? INFINITY : -INFINITY};
        real best = -INFINITY, at = 0;
        for (size_t n = 0; n < 4; n++) {
            const real x = clamp(tries[n], p->lower[i], p->upper[i]);
            const real value = r * x - tau * p->weights[i] * fabs(x - p->center[i]) -
                               mu * p->ball_weights[i] * fabs(x - p->ball_center[i]);
            if (isfinite(x) && value > best)
                best = value, at = x;
        }
        accumulate(&gap, -best), size += terms[i] * fabs(at);
        terms_near += terms[i] * fabs(near[i]);
    }
    const real norms = (tau > 0 ? tau * radius : 0) + (mu > 0 ? mu * p->ball_radius : 0);
    proof->gap = gap.sum - norms;
    size = greater(greater(bounds, size), norms);
    largest *= largest_magnitude(near, length);
    proof->share = proof->gap / greater(size, greater(largest, terms_near));
    return ROUNDING < proof->gap / size && proof->gap / size < INFINITY &&
           (!p->misses_narrowly || proof->share >= DISFOM_ROW_SLACK);
}
