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

/* One vector's pass. `k` and `is_bare` are constants in each copy of the loops. */
typedef struct {
    disfom_constraint k;
    bool is_bare, is_located, has_metric;
    unsigned binds;
    real nu, unit;  /* A Euclidean ball's multiplier, and the inverse of its radius. */
    real c, c_rest; /* The second is the correction that a projection in a metric needs. */
} pass;

typedef struct {
    vec position, normal, left; /* `left` is g - c n. */
    mask free;
} terms;

INLINE terms terms_at(const point *p, const pass *s, size_t i, size_t count)
{
    terms t = {.position = s->is_located ? LOAD(POSITION) : vset(DISFOM_ABOVE)};
    t.free = s->is_located ? is_free(t.position) : is_clear(p, s->is_bare, s->binds, i, count);
    t.normal = normal_at(p, s->is_bare, s->k, t.position, i, count);
    if (s->k == DISFOM_SPHERE)
        t.normal = vmul(t.normal, vset(s->unit));
    t.left = vsub(LOAD(G), vmul(vset(s->c), t.normal));
    if (s->k == DISFOM_ROW && s->has_metric)
        t.left = vsub(t.left, vmul(vset(s->c_rest), t.normal));
    return t;
}

INLINE vec per_curvature(const point *p, const pass *s, vec a, size_t i, size_t count)
{
    if (s->has_metric)
        return vdiv(a, vadd(LOAD(METRIC), vset(s->nu)));
    return s->k == DISFOM_SPHERE ? vmul(a, vset(1 / (1 + s->nu))) : a;
}

typedef struct {
    wide along, slope; /* S and k */
} face_sums;

INLINE void add_terms(const point *p, const pass *s, vector_sum sums[2], size_t i, size_t count)
{
    prefetch_ahead(p->of[X].data + i), prefetch_ahead(p->of[G].data + i);
    const terms t = terms_at(p, s, i, count);
    const vec move = per_curvature(p, s, t.normal, i, count);
    const vec pinned = s->k == DISFOM_ROW && !s->is_bare ? vmul(t.normal, LOAD(PINS)) : vset(0);
    add_term(&sums[0], vselect(t.free, vmul(move, t.left), pinned));
    add_term(&sums[1], vkeep(t.free, vmul(move, t.normal)));
}

INLINE face_sums sums_of(const point *p, const pass *s)
{
    vector_sum sums[2] = {empty_sum(), empty_sum()};
    EACH_REGISTER(0, p->length, add_terms(p, s, sums, i, count),
                  (end_block(&sums[0]), end_block(&sums[1])));
    return (face_sums){sum_value(&sums[0]), sum_value(&sums[1])};
}

INLINE vec in_v_at(const point *p, const pass *s, terms t, bool projects, size_t i, size_t count)
{
    const bool is_bare = s->is_bare;
    if (s->k == DISFOM_ROW && projects)
        return vselect(t.free, per_curvature(p, s, t.left, i, count), LOAD_UNLESS_BARE(PINS));
    if (s->k == DISFOM_SPHERE)
        t.left = vmul(t.left, per_curvature(p, s, LOAD_UNLESS_BARE(METRIC), i, count));
    return vkeep(t.free, t.left);
}

INLINE vec in_datum_at(const point *p, const pass *s, terms t, int datum, size_t i, size_t count)
{
    const vec along = vmul(vset(s->c), t.normal);
    if (datum == DISFOM_IN_PINS)
        return vbut_not(t.free, vsub(t.left, vmul(LOAD(METRIC), LOAD(PINS))));
    if (datum != DISFOM_IN_CENTER)
        return vkeep(
            vequal(t.position, vset(datum == DISFOM_IN_LOWER ? DISFOM_AT_LOWER : DISFOM_AT_UPPER)),
            t.left);
    if (s->k == DISFOM_SPHERE)
        return vadd(along, vkeep(t.free, vmul(t.left, per_curvature(p, s, vset(s->nu), i, count))));
    return vselect(vequal(t.position, stop_of(s->k)), t.left, along);
}

static bool has_data_gradients(const disfom_backward *b)
{
    const disfom_gradient *to = b->in_data;
    return to[DISFOM_IN_LOWER].data || to[DISFOM_IN_UPPER].data || to[DISFOM_IN_CENTER].data ||
           to[DISFOM_IN_PINS].data;
}

/* Writes the gradient in v and in each wanted datum. `shared` is where the block's row starts, in a
 * gradient that adds up rows. */
INLINE void write_gradients(const point *p, const pass *s, const disfom_backward *b, size_t shared)
{
    vector_sum sums[DISFOM_GRADIENTS] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        const terms t = terms_at(p, s, i, count);
        _Pragma("GCC unroll 4") for (int datum = 0; datum < DISFOM_GRADIENTS; datum++)
        {
            const disfom_gradient to = b->in_data[datum];
            if (!to.data)
                continue;
            const vec own = in_datum_at(p, s, t, datum, i, count);
            if (to.layout == DISFOM_FOR_EACH) {
                store_array((real *)to.data + p->first + i, count, own);
            } else if (to.layout == DISFOM_SUM_OF_ROWS) {
                real *at = (real *)to.data + shared + p->start + i;
                store_array(at, count, vadd(load_array(at, count), own));
            } else {
                add_term(&sums[datum], count == LANES ? own : vkeep(mfirst(count), own));
                if (i % BLOCK == BLOCK - LANES || i + count == p->length)
                    end_block(&sums[datum]);
            }
        }
        store_array((real *)b->in_v + p->first + i, count, in_v_at(p, s, t, b->projects, i, count));
    }
    for (int datum = 0; datum < DISFOM_GRADIENTS; datum++)
        if (b->in_data[datum].data && b->in_data[datum].layout == DISFOM_SUM_OF_EACH)
            ((double *)b->in_data[datum].data)[p->vector] = sum_value(&sums[datum]);
}

/* `s` has `k`, `is_bare` and `is_located`. It returns false if the result is not to be used. */
INLINE bool pull_back_vector(const disfom_answers *a, const disfom_backward *b, const point *given,
                             pass s, size_t block)
{
    const point copy = *given, *p = &copy; /* The copy stays in registers while a loop stores. */
    const disfom_problem *problem = &a->problem;
    const operator_row *own = operator_of(problem->penalty);
    const bool is_limit = s.k != DISFOM_NORM || own->is_limit, projects = b->projects;
    const bool binds = p->has && p->length && (!a->faces || a->faces[p->vector].binds);
    s.binds = binds ? BIT_OF(s.k) : 0, s.has_metric = !s.is_bare && problem->metric.data;
    if (s.k == DISFOM_SPHERE && binds) {
        s.nu = (real)a->faces[p->vector].nu;
        s.unit = (real)(1 / disfom_number(problem->l2_radius, p->vector, 0));
    }
    wide in_level = 0;
    bool in_range = true;
    if (is_limit ? binds : own->power == 2 || b->in_level) {
        const face_sums sums = sums_of(p, &s);
        /* A limit with no slope is at a corner, which only needs care if it can be located. */
        const bool is_too_flat =
            sums.slope == 0 ? a->info && !s.is_located : sums.slope < REAL_MIN / REAL_EPSILON;
        in_range = sums.slope <= REAL_MAX && s.nu <= REAL_MAX && !(is_limit && is_too_flat);
        if (!is_limit) {
            const wide rho = own->power == 2 ? disfom_number(problem->parameter, p->vector, 0) : 0;
            const wide share = sums.along / (1 + rho * sums.slope);
            s.c = (real)(rho * share);
            in_level = own->power == 2 && b->in_level ? -share * norm_of(given, s.k, 0) : -share;
        } else if (sums.slope > 0) {
            const wide target = b->targets ? b->targets[p->vector] : 0;
            s.c = (real)(in_level = (sums.along - target) / sums.slope);
            /* A second move restores the digits that the first cancels under a small metric. */
            if (s.k == DISFOM_ROW && projects && s.has_metric) {
                s.c_rest = (real)((sums_of(p, &s).along - target) / sums.slope);
                in_level = s.c + s.c_rest;
            }
        }
    }
    if (b->in_level)
        b->in_level[p->vector] = in_level;
    real *in_v = (real *)b->in_v + p->first;
    if (s.is_located)
        write_gradients(p, &s, b, block * problem->length);
    else
        EACH_REGISTER(0, p->length,
                      store_array(in_v + i, count,
                                  in_v_at(p, &s, terms_at(p, &s, i, count), projects, i, count)), );
    return in_range;
}

/* Each kind of constraint has three copies of the loops. */
INLINE bool pull_back_as(const disfom_answers *a, const disfom_backward *b, const walk *w,
                         disfom_constraint k, bool is_located, size_t block)
{
    if (is_located)
        return pull_back_vector(a, b, &w->at, (pass){k, .is_located = true}, block);
    return !IS_FALLBACK && w->is_bare
               ? pull_back_vector(a, b, &w->at, (pass){k, .is_bare = true}, block)
               : pull_back_vector(a, b, &w->at, (pass){.k = k}, block);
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
        EACH_REGISTER(begin, end, add_weighted(sums, load_array(diagonal + i, count), LOAD(G)),
                      (end_block(&sums[0]), end_block(&sums[1])));
        if (b->in_level)
            EACH_REGISTER(begin, end,
                          add_weighted(sums + 2, load_array(drift + (i - begin), count), LOAD(G)),
                          (end_block(&sums[2]), end_block(&sums[3])));
    }
    const wide slope = sum_value(&sums[1]), c = slope > 0 ? sum_value(&sums[0]) / slope : 0;
    EACH_REGISTER(
        0, p->length,
        store_array(diagonal + i, count,
                    weighted(load_array(diagonal + i, count), vsub(LOAD(G), vset((real)c)))), );
    if (b->in_level)
        b->in_level[p->vector] = sum_value(&sums[2]) - c * sum_value(&sums[3]);
}

OUT_OF_LINE bool pull_back(const disfom_answers *a, const disfom_backward *b, const walk *w,
                           bool is_located, size_t block)
{
    switch (w->at.has) {
    case BIT_OF(DISFOM_NORM):
        return pull_back_as(a, b, w, DISFOM_NORM, is_located, block);
    case BIT_OF(DISFOM_BALL):
        return pull_back_as(a, b, w, DISFOM_BALL, is_located, block);
    case BIT_OF(DISFOM_SPHERE):
        return pull_back_as(a, b, w, DISFOM_SPHERE, is_located, block);
    default: /* A sum is a row of ones, which is what an absent normal stands for. */
        return pull_back_as(a, b, w, DISFOM_ROW, is_located, block);
    }
}
