/* The projection onto a Euclidean ball, with or without a box: x = clip(b + s (v - b)), for the
 * ball's center b and some s in [0, 1]. The ball's multiplier is 1/s - 1.
 *
 * The squared distance from x to b is piecewise linear in s^2, so Newton's method in s^2 is exact
 * once it is on the root's piece. With no box there is one piece. Lengths are multiplied by a power
 * of two near 1/radius, so a square overflows or underflows only if it is far from the root's.
 *
 * With a metric m and the multiplier nu, each coordinate has its own factor m/(m + nu), and s is
 * the least of them. The step is then that of More and Sorensen (1983) for a trust region.
 */
#pragma once

#include "search/root.h"
#include "search/scratch.h"

typedef struct {
    real s, unit, *x;
    real least_metric, nu;
} shrinking;

INLINE shrinking with_factor(shrinking k, wide s)
{
    k.s = (real)s, k.nu = (real)(k.least_metric * ((1 - (wide)k.s) / k.s));
    return k;
}

INLINE vec factor_of(operands o, shrinking k, shape_kind shape)
{
    return shape & HAS_METRIC ? vdiv(o.metric, vadd(o.metric, vset(k.nu))) : vset(k.s);
}

/* The sums of the first pass: squared distances from b to v, and to the box's points nearest to v
 * and to b. The last is 0, or NaN if an entry of v - b is not finite. */
enum { TO_V, TO_NEAREST, TO_BOX, FLAWS };
/* The sums of a later pass: the squared distance on the coordinates at a bound, and on the rest.
 * With a metric, the last counts each of the rest by how fast it follows s. */
enum { AT_BOUNDS, OFF_BOUNDS, FOLLOWING };

INLINE vec square_in_units(vec length, shrinking k)
{
    const vec scaled = vmul(length, vset(k.unit));
    return vmul(scaled, scaled);
}

INLINE void survey_l2_vector(vector_sum sums[], vec *largest, operands o, shrinking k,
                             shape_kind shape)
{
    const vec away = shape & HAS_CENTER ? vsub(o.v, o.center) : o.v;
    add_term(&sums[TO_V], square_in_units(away, k));
    add_term(&sums[FLAWS], nan_unless_finite(away));
    *largest = vmax(vabs(away), *largest);
    if (shape & HAS_BOX) {
        add_term(&sums[TO_NEAREST], square_in_units(vsub(into_box(o.v, o), o.center), k));
        add_term(&sums[TO_BOX], square_in_units(vsub(into_box(o.center, o), o.center), k));
    }
}

INLINE pass_result survey_l2_as(instance p, shrinking k, size_t begin, size_t end, shape_kind shape)
{
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    vec largest = vset(0);
    FOR_EACH_VECTOR(begin, end,
                    survey_l2_vector(sums, &largest, load(&p, i, count, shape), k, shape),
                    end_blocks(sums));
    return pass_result_of(sums, largest);
}

static pass_result survey_l2_chunk(const instance *p, const void *argument, size_t begin,
                                   size_t end, size_t offset)
{
    (void)offset;
    const shrinking k = *(const shrinking *)argument;
    return geometry(p->shape) == PLAIN      ? survey_l2_as(*p, k, begin, end, PLAIN)
           : geometry(p->shape) == CENTERED ? survey_l2_as(*p, k, begin, end, CENTERED)
                                            : survey_l2_as(*p, k, begin, end, BOXED);
}

INLINE void add_l2_terms(vector_sum sums[], operands o, shrinking k, shape_kind shape)
{
    const vec move = vmul(factor_of(o, k, shape), vsub(o.v, o.center));
    const vec clipped = vclip(move, vsub(o.lower, o.center), vsub(o.upper, o.center));
    const vec square = square_in_units(clipped, k);
    const mask off_bounds = vequal(clipped, move);
    add_term(&sums[AT_BOUNDS], vselect(off_bounds, vset(0), square));
    add_term(&sums[OFF_BOUNDS], vkeep(off_bounds, square));
    if (shape & HAS_METRIC) {
        const vec pace = vdiv(vset(k.least_metric + k.nu), vadd(o.metric, vset(k.nu)));
        add_term(&sums[FOLLOWING], vkeep(off_bounds, vmul(square, pace)));
    }
}

INLINE pass_result l2_distance_as(instance p, shrinking k, size_t begin, size_t end,
                                  shape_kind shape)
{
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum()};
    const size_t following = shape & HAS_METRIC ? FOLLOWING : OFF_BOUNDS;
    FOR_EACH_VECTOR(
        begin, end, add_l2_terms(sums, load(&p, i, count, shape), k, shape),
        (end_block(&sums[AT_BOUNDS]), end_block(&sums[OFF_BOUNDS]), end_block(&sums[FOLLOWING])));
    return (pass_result){.sums = {sum_value(&sums[AT_BOUNDS]), sum_value(&sums[OFF_BOUNDS]),
                                  sum_value(&sums[following])}};
}

static pass_result l2_distance_chunk(const instance *p, const void *argument, size_t begin,
                                     size_t end, size_t offset)
{
    (void)offset;
    const shrinking k = *(const shrinking *)argument;
    return p->shape & HAS_METRIC ? l2_distance_as(*p, k, begin, end, BOXED | HAS_METRIC)
                                 : l2_distance_as(*p, k, begin, end, BOXED);
}

INLINE vec shrunk(operands o, shrinking k, shape_kind shape)
{
    const vec factor = factor_of(o, k, shape);
    if (shape == PLAIN)
        return vmul(factor, o.v);
    const vec moved = add_no_further(o.center, vmul(factor, vsub(o.v, o.center)));
    const vec x = k.s == 1 ? o.v : vselect(vequal(moved, o.center), o.center, moved);
    return shape & HAS_BOX ? into_box(x, o) : x;
}

INLINE void write_shrunk_as(instance p, shrinking k, size_t begin, size_t end, shape_kind shape)
{
    STORE_EACH_VECTOR(k.x, begin, end, shrunk(load(&p, i, count, shape), k, shape));
}

static pass_result write_shrunk_chunk(const instance *p, const void *argument, size_t begin,
                                      size_t end, size_t offset)
{
    (void)offset;
    const shrinking k = *(const shrinking *)argument;
    if (p->shape & HAS_METRIC)
        write_shrunk_as(*p, k, begin, end, BOXED | HAS_METRIC);
    else if (p->shape == PLAIN)
        write_shrunk_as(*p, k, begin, end, PLAIN);
    else if (p->shape == CENTERED)
        write_shrunk_as(*p, k, begin, end, CENTERED);
    else
        write_shrunk_as(*p, k, begin, end, BOXED);
    return (pass_result){0};
}

/* True if the box's point nearest to the center is in the ball, by the rule of L2Ball.contains. */
static bool box_touches_l2_ball(const instance *p, wide radius)
{
    wide distance = 0, rounding = 0;
    for (size_t i = 0; i < p->length; i++) {
        const wide b = entry(p->center, i), x = clamp(b, entry(p->lower, i), entry(p->upper, i));
        if (x != b) {
            distance = hypot(distance, x - b);
            rounding = hypot(rounding, p->slack / DISFOM_SLACK_IN_EPS * fabs(x) + REAL_TRUE_MIN);
        }
    }
    return distance <= radius + p->slack * radius + rounding;
}

/* The s at which the squared distance is `target`, from a guess at its size. It is
 * below REAL_MIN if the type cannot hold it, or its multiplier. */
static wide find_shrinkage(const instance *p, shrinking k, wide target, wide start, int64_t *steps)
{
    root_finder f = bracket_root(0, 1, start);
    for (wide s = start; s >= REAL_MIN * greater(k.least_metric, 1); ++*steps) {
        k = with_factor(k, s);
        const pass_result t = sweep(p, l2_distance_chunk, &k);
        const wide shortfall = target - (t.sums[AT_BOUNDS] + t.sums[OFF_BOUNDS]);
        if (fabs(shortfall) <= 2 * SUM_NOISE * target)
            return k.s;
        narrow_bracket(&f, k.s, shortfall, 0);
        if (is_closed(&f, 2 * REAL_EPSILON * f.hi) || is_exhausted(&f))
            return f.lo;
        const wide ratio = sqrt((target - t.sums[AT_BOUNDS]) / t.sums[OFF_BOUNDS]);
        const wide lag = t.sums[OFF_BOUNDS] / t.sums[FOLLOWING] - 1;
        s = safeguarded(&f, k.s * ratio / (1 + lag * (1 - ratio)));
    }
    return 0;
}

/* It is 0 if any entry is out of range. */
static real least_metric(const instance *p)
{
    vec least = vset(SLOPE_RANGE);
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        const vec m = vselect(mfirst(count), load_ahead(p->metric, i, count), least);
        least = vselect(is_outside(m, 1 / SLOPE_RANGE, SLOPE_RANGE), vset(0), vmin(m, least));
    }
    return vleast(least);
}

/* p->center is the ball's. */
static disfom_status project_onto_l2_ball(const instance *p, wide radius, real *x,
                                          disfom_info *info)
{
    const wide size = clamp(radius, REAL_MIN, 1 / REAL_MIN);
    shrinking k = {.s = 1, .unit = (real)ldexp((wide)1, -ilogb(size)), .x = x};
    k.least_metric = p->shape & HAS_METRIC ? least_metric(p) : 1;
    const wide target = (radius * k.unit) * (radius * k.unit);
    const pass_result t = sweep(p, survey_l2_chunk, &k);
    if (t.sums[FLAWS] != 0 || k.least_metric == 0 || (radius > 0 && target < REAL_MIN) ||
        is_too_small_a_radius(p, radius))
        return diagnose(p);

    /* A compensated sum that overflows is NaN, so each test is one that NaN fails. */
    if (!(t.sums[p->shape & HAS_BOX ? TO_NEAREST : TO_V] <= target) && radius < INFINITY) {
        const wide room = target - t.sums[TO_BOX];
        wide s = 0;
        if (!(room > 0)) {
            if (p->shape & HAS_BOX && !box_touches_l2_ball(p, radius))
                return DISFOM_INFEASIBLE;
        } else {
            /* The squared distance rises no faster in s^2 than it does with no box. */
            const bool in_range = t.sums[TO_V] <= REAL_MAX;
            s = in_range ? sqrt(room) / sqrt(t.sums[TO_V])
                         : sqrt(room / (wide)p->length) / k.unit / t.largest;
            if (p->shape & (HAS_BOX | HAS_METRIC) || !in_range)
                s = find_shrinkage(p, k, target, s, &info->iterations);
            if (s < REAL_MIN * greater(k.least_metric, 1))
                return DISFOM_OUT_OF_RANGE;
        }
        k = with_factor(k, s), info->nu = (double)(k.least_metric * (1 / s - 1));
    }
    sweep(p, write_shrunk_chunk, &k);
    return DISFOM_OK;
}
