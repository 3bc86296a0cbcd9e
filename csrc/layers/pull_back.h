/* The backward pass with one threshold, where the Jacobian is a diagonal less a term of rank one.
 *
 * On the free coordinates, let n be the constraint's normal, and H the metric plus a Euclidean
 * ball's multiplier. With S = sum(n g/H) and k = sum(n n/H) over those, the operator gives the
 * coefficients of `linearisation` in _problem/operator.py. Then c = alpha S, and
 *
 *     in v:  (g - c n) metric/H,    in a datum that pins a coordinate:  g - c n,
 *     in the center:  c n more,     in the parameter, radius or total:  -beta S.
 */
#pragma once

#include "point.h"

/* One vector's pass. */
typedef struct {
    bool is_located, has_metric;
    real nu, unit;  /* A Euclidean ball's multiplier, and the inverse of its radius. */
    real c, c_rest; /* The second is the correction that a projection in a metric needs. */
} pass;

typedef struct {
    vec position, normal, left; /* `left` is g - c n. */
    mask free;
} terms;

INLINE terms terms_at(const point *p, const pass *s, disfom_constraint k, size_t i, size_t count)
{
    terms t;
    if (k != DISFOM_ROW || s->is_located) {
        t.position = load_ahead(p->of[POSITION], i, count), t.free = is_free(t.position);
    } else {
        const vec x = load_ahead(p->of[X], i, count);
        t.position = vset(DISFOM_ABOVE);
        t.free = mand(vless(LOAD(LOWER), x), vless(x, LOAD(UPPER)));
    }
    t.normal = normal_at(p, k, t.position, i, count);
    if (k == DISFOM_SPHERE)
        t.normal = vmul(t.normal, vset(s->unit));
    t.left = vsub(load_ahead(p->of[G], i, count), vmul(vset(s->c), t.normal));
    if (k == DISFOM_ROW)
        t.left = vsub(t.left, vmul(vset(s->c_rest), t.normal));
    return t;
}

INLINE vec per_curvature(const point *p, const pass *s, vec a, size_t i, size_t count)
{
    return s->has_metric ? vdiv(a, vadd(LOAD(METRIC), vset(s->nu)))
                         : vmul(a, vset(1 / (1 + s->nu)));
}

typedef struct {
    wide along, slope; /* S and k */
} face_sums;

INLINE void add_terms(const point *p, const pass *s, disfom_constraint k, vector_sum sums[2],
                      size_t i, size_t count)
{
    const terms t = terms_at(p, s, k, i, count);
    const vec move = per_curvature(p, s, t.normal, i, count);
    const vec pinned = k == DISFOM_ROW ? vmul(t.normal, LOAD(PINS)) : vset(0);
    add_term(&sums[0], vselect(t.free, vmul(move, t.left), pinned));
    add_term(&sums[1], vkeep(t.free, vmul(move, t.normal)));
}

INLINE face_sums sums_of(const point *p, const pass *s, disfom_constraint k)
{
    vector_sum sums[2] = {empty_sum(), empty_sum()};
    FOR_EACH_VECTOR(0, p->length, add_terms(p, s, k, sums, i, count),
                    (end_block(&sums[0]), end_block(&sums[1])));
    return (face_sums){sum_value(&sums[0]), sum_value(&sums[1])};
}

INLINE vec in_v_at(const point *p, const pass *s, disfom_constraint k, bool projects, size_t i,
                   size_t count)
{
    const terms t = terms_at(p, s, k, i, count);
    if (k == DISFOM_ROW && projects)
        return vselect(t.free, per_curvature(p, s, t.left, i, count), LOAD(PINS));
    if (k == DISFOM_SPHERE)
        return vkeep(t.free, vmul(t.left, per_curvature(p, s, LOAD(METRIC), i, count)));
    return vkeep(t.free, t.left);
}

INLINE vec in_datum_at(const point *p, const pass *s, disfom_constraint k, int datum, size_t i,
                       size_t count)
{
    const terms t = terms_at(p, s, k, i, count);
    const vec along = vmul(vset(s->c), t.normal);
    if (datum == DISFOM_IN_PINS)
        return vbut_not(t.free, vsub(t.left, vmul(LOAD(METRIC), LOAD(PINS))));
    if (datum != DISFOM_IN_CENTER)
        return vkeep(
            vequal(t.position, vset(datum == DISFOM_IN_LOWER ? DISFOM_AT_LOWER : DISFOM_AT_UPPER)),
            t.left);
    if (k == DISFOM_SPHERE)
        return vadd(along, vkeep(t.free, vmul(t.left, per_curvature(p, s, vset(s->nu), i, count))));
    return vselect(vequal(t.position, stop_of(k)), t.left, along);
}

/* `shared` is the block's row of a gradient that adds up rows. */
INLINE void write_gradient(const point *p, const pass *s, disfom_constraint k, int datum,
                           disfom_gradient to, size_t shared)
{
    const bool adds = to.layout == DISFOM_SUM_OF_ROWS;
    vector_sum sum = empty_sum();
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        const vec own = in_datum_at(p, s, k, datum, i, count);
        if (to.layout == DISFOM_SUM_OF_EACH) {
            add_term(&sum, vkeep(mfirst(count), own));
            if (i % BLOCK == BLOCK - LANES)
                end_block(&sum);
        } else {
            real *at = (real *)to.data + (adds ? shared + p->start : p->first) + i;
            store_array(at, count, adds ? vadd(load_array(at, count), own) : own);
        }
    }
    if (to.layout == DISFOM_SUM_OF_EACH)
        end_block(&sum), ((double *)to.data)[p->vector] = sum_value(&sum);
}

INLINE bool pull_back_vector(const disfom_answers *a, const disfom_backward *b,
                             const point *restrict p, disfom_constraint k, size_t block)
{
    const disfom_problem *problem = &a->problem;
    const operator_row *own = operator_of(problem->penalty);
    const bool is_limit = k != DISFOM_NORM || own->is_limit;
    const bool binds = p->has && p->length && (!a->faces || a->faces[p->vector].binds);
    pass s = {.is_located = a->position, .has_metric = problem->metric.data};
    if (k == DISFOM_SPHERE && binds) {
        s.nu = (real)a->faces[p->vector].nu;
        s.unit = (real)(1 / disfom_number(problem->l2_radius, p->vector, 0));
    }
    wide in_level = 0;
    bool in_range = true;
    if (is_limit ? binds : own->power == 2 || b->in_level) {
        const face_sums sums = sums_of(p, &s, k);
        in_range = sums.slope <= REAL_MAX && !(is_limit && sums.slope < REAL_MIN / REAL_EPSILON);
        if (!is_limit) {
            const wide rho = own->power == 2 ? disfom_number(problem->parameter, p->vector, 0) : 0;
            const wide share = sums.along / (1 + rho * sums.slope);
            s.c = (real)(rho * share);
            in_level = own->power == 2 && b->in_level ? -share * norm_of(p, k, 0) : -share;
        } else if (sums.slope > 0) {
            const wide target = b->targets ? b->targets[p->vector] : 0;
            s.c = (real)(in_level = (sums.along - target) / sums.slope);
            /* A second move restores the digits that the first cancels where the metric is small.
             */
            if (k == DISFOM_ROW && b->projects && s.has_metric)
                s.c_rest = (real)((sums_of(p, &s, k).along - target) / sums.slope),
                in_level = s.c + s.c_rest;
        }
    }
    if (b->in_level)
        b->in_level[p->vector] = in_level;
    for (int datum = 0; datum < DISFOM_GRADIENTS; datum++)
        if (b->in_data[datum].data)
            write_gradient(p, &s, k, datum, b->in_data[datum], block * problem->length);
    /* This comes last, since it may overwrite the positions. */
    real *in_v = (real *)b->in_v + p->first;
    FOR_EACH_VECTOR(0, p->length,
                    store_array(in_v + i, count, in_v_at(p, &s, k, b->projects, i, count)), );
    return in_range;
}

/* A cotangent may be infinite where its rate is 0, as after the log of a zero. */
INLINE vec weighted(vec rate, vec g) { return vbut_not(vequal(rate, vset(0)), vmul(rate, g)); }

INLINE void add_weighted(vector_sum sums[2], vec rate, vec g)
{
    add_term(&sums[0], weighted(rate, g)), add_term(&sums[1], rate);
}

/* With an operator's rates, the diagonal takes the place of 1/H, and the normal is all ones.
 * `rates` is NULL if `in_v` holds the diagonal already. */
static void pull_back_by_rates(const disfom_answers *a, const disfom_backward *b, const point *p,
                               disfom_rates *rates)
{
    enum { PIECE = 2048 }; /* The drift of this many coordinates fits on the stack. */
    const double parameter = disfom_number(a->problem.parameter, p->vector, 0);
    real *diagonal = (real *)b->in_v + p->first, drift[PIECE];
    vector_sum sums[4] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    for (size_t begin = 0; begin < p->length; begin += PIECE) {
        const size_t end = lesser_size(begin + PIECE, p->length);
        if (rates)
            rates(end - begin, p->of[X].data + begin, parameter, diagonal + begin,
                  b->in_level ? drift : NULL);
        FOR_EACH_VECTOR(begin, end, add_weighted(sums, load_array(diagonal + i, count), LOAD(G)),
                        (end_block(&sums[0]), end_block(&sums[1])));
        if (b->in_level)
            FOR_EACH_VECTOR(begin, end,
                            add_weighted(sums + 2, load_array(drift + (i - begin), count), LOAD(G)),
                            (end_block(&sums[2]), end_block(&sums[3])));
    }
    const wide slope = sum_value(&sums[1]), c = slope > 0 ? sum_value(&sums[0]) / slope : 0;
    FOR_EACH_VECTOR(
        0, p->length,
        store_array(diagonal + i, count,
                    weighted(load_array(diagonal + i, count), vsub(LOAD(G), vset((real)c)))), );
    if (b->in_level)
        b->in_level[p->vector] = sum_value(&sums[2]) - c * sum_value(&sums[3]);
}

static bool pull_back(const disfom_answers *a, const disfom_backward *b, const point *p,
                      size_t block)
{
    switch (p->has) {
    case BIT_OF(DISFOM_NORM):
        return pull_back_vector(a, b, p, DISFOM_NORM, block);
    case BIT_OF(DISFOM_BALL):
        return pull_back_vector(a, b, p, DISFOM_BALL, block);
    case BIT_OF(DISFOM_SPHERE):
        return pull_back_vector(a, b, p, DISFOM_SPHERE, block);
    default: /* A sum is a row of ones, which is what an absent normal stands for. */
        return pull_back_vector(a, b, p, DISFOM_ROW, block);
    }
}
