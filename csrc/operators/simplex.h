/* The projection onto a simplex, with or without a box: moves up from the lower bounds that add up
 * to the room that those leave. The threshold is -y, and has no floor of its own. */
#pragma once

#include "one_ball.h"

/* c is the point of the box nearest to the center. */
typedef struct {
    wide room;     /* the total less the lower bounds */
    wide gap;      /* how far c is above the lower bounds */
    wide headroom; /* how far it can rise, if that is less than the total */
    wide base;     /* the distance from the center to c */
} simplex_survey;

INLINE void survey_simplex_vector(vector_sum sums[], operands o, vec total, bool masks)
{
    const vec c = into_box(o.center, o);
    const mask masked = vequal(o.v, vset(masks ? -INFINITY : NAN));
    const vec zero = vset(0);
    add_term(&sums[0], o.lower);
    add_term(&sums[1], vsub(c, o.lower));
    add_term(&sums[2], vselect(masked, zero, vmin(vsub(o.upper, c), total)));
    add_term(&sums[3], vadd(vdistance(c, o.center), vselect(masked, zero, nan_unless_finite(o.v))));
}

static pass_result survey_simplex_chunk(const instance *shared, const void *total, size_t begin,
                                        size_t end, size_t offset)
{
    (void)offset;
    const instance p = *shared;
    const vec most = vset((real)greater(*(const wide *)total, REAL_MIN));
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    FOR_EACH_VECTOR(begin, end,
                    survey_simplex_vector(sums, load(&p, i, count, BOXED), most, p.masks),
                    end_blocks(sums));
    return pass_result_of(sums, vset(0));
}

static disfom_status survey_simplex(const instance *p, wide total, simplex_survey *s)
{
    const pass_result t = sweep(p, survey_simplex_chunk, &total);
    const wide least = t.sums[0], most = least + t.sums[1] + t.sums[2];
    if (!(total + most + t.sums[3] <= SAFE_SUM))
        return diagnose(p);
    /* Simplex.contains allows twice the slack, which leaves room for the rounding of its sum. */
    const wide allowed = 1.5 * p->slack * total;
    if (least > total + allowed || most < total - allowed)
        return DISFOM_INFEASIBLE;
    *s = (simplex_survey){clamp(total - least, 0, t.sums[1] + t.sums[2]), t.sums[1], t.sums[2],
                          t.sums[3]};
    return DISFOM_OK;
}

/* The threshold at which one-way moves that are known to have the room add up to `amount`. */
static search_result fill_moves(const instance *p, wide amount, wide noise, wide total)
{
    search_result f = find_tidy_threshold(p, amount, noise, LOWEST);
    /* The rest of the room belongs to tops below the floor. */
    f.out_of_range |= f.at_floor && f.root.value < amount - 4 * SUM_NOISE * total;
    return f;
}

/* The multiplier of the sum is wanted even where every move is at full height. */
static wide finite_threshold(const instance *p, search_result f)
{
    if (!f.at_floor)
        return f.root.t;
    f = find_threshold(p, just_short_of(f.root.value), LOWEST);
    return f.at_floor ? INFINITY : f.root.t;
}

/* A floor for the moves up from 0: any one of them could make up the total on its own. */
static wide rising_floor(const instance *p, wide total)
{
    real largest = -INFINITY, metric = 1;
    for (size_t i = 0; i < p->length && !(largest > -1 / REAL_EPSILON); i++)
        if (entry(p->v, i) > largest)
            largest = entry(p->v, i), metric = entry(p->metric, i);
    const wide top = (wide)largest * metric;
    const wide floor = top - 2 * (total * metric + REAL_EPSILON * fabs(top) + REAL_MIN);
    if (total * (wide)p->length <= SAFE_SUM / 4 || p->shape & HAS_METRIC)
        return floor;
    /* N would overflow there. Those that are not negative can make up the total between them. */
    size_t count = 0;
    for (size_t i = 0; i < p->length; i += LANES)
        count += mcount(vat_most(vset(0), load(p, i, lesser_size(p->length - i, LANES), RISING).v));
    return count ? -2 * total / (wide)count : floor;
}

/* The center is not read, and stands at 0. */
static disfom_status find_projection(const instance *p, wide total, search_result *f)
{
    if (geometry(p->shape) == RISING) {
        const wide floor = rising_floor(p, total);
        if (LOWEST <= floor && floor <= REAL_MAX && total <= SAFE_SUM / 4) {
            *f = find_threshold(p, (equation){total, 0, 0}, (real)floor);
            return f->out_of_range ? diagnose(p) : DISFOM_OK;
        }
        if (!all_between(p->v, p->length, -INFINITY, -INFINITY))
            return diagnose(p);
        /* Every coordinate is masked. */
        *f = find_threshold(p, (equation){0, 0, 0}, 0);
        if (f->out_of_range)
            return diagnose(p);
        return total > 0 ? DISFOM_INFEASIBLE : DISFOM_OK;
    }
    simplex_survey s;
    const disfom_status status = survey_simplex(p, total, &s);
    if (status != DISFOM_OK)
        return status;
    *f = fill_moves(p, s.room, SUM_NOISE * s.room, total);
    return f->out_of_range ? diagnose(p) : DISFOM_OK;
}

static void write_projection(const instance *p, search_result f, real *x, disfom_info *info)
{
    const wide t = finite_threshold(p, f);
    info->y = isfinite(t) ? (double)-t : 0;
    info->iterations += f.root.rounds;
    write_answer(p, &(answer){.x = x, .root = f.root});
}

static disfom_status project_onto_simplex(const instance *p, wide total, real *x, disfom_info *info)
{
    real origin[LANES];
    instance up = *p;
    up.center = scalar_stream(0, origin);
    search_result f;
    disfom_status status = check_penalty(p);
    /* Only here would an infinite v pass for a mask. */
    if (status == DISFOM_OK && geometry(p->shape) == RISING && !p->masks)
        status = check_data(p);
    if (status == DISFOM_OK)
        status = find_projection(&up, total, &f);
    if (status == DISFOM_OK)
        write_projection(&up, f, x, info);
    return status;
}
