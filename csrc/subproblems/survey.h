/* One pass that checks the data, settles the scale, and shows whether the sets meet. */
#pragma once

#include "../search/ramps.h"
#include "../search/sweep.h"

/* All scaled. c and w are the points of the box nearest to the center and the ball's center. */
typedef struct {
    double base, ball_base; /* the distances from each center to the box */
    double gap;             /* |c - w|_1 */
    double reach;           /* the largest of |v - c| and |v - w| */
} survey;

INLINE void survey_vector(vector_sum sums[], vec *reach, operands o)
{
    vec c = into_box(o.center, o), w = into_box(o.ball_center, o);
    vec farther = vmax(vdistance(o.v, c), vdistance(o.v, w));
    add_term(&sums[0], vadd(vdistance(c, o.center), vsub(farther, farther)));
    add_term(&sums[1], vdistance(w, o.ball_center));
    add_term(&sums[2], vdistance(c, w));
    *reach = vmax(farther, *reach);
}

static tally survey_chunk(const instance *shared, const void *unused, size_t begin, size_t end,
                          size_t offset)
{
    (void)unused, (void)offset;
    const instance p = *shared;
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum()};
    vec reach = vset(0);
    FOR_EACH_VECTOR(begin, end,
                    survey_vector(sums, &reach, load(&p, i, count, BEYOND, p.scale != 1)),
                    (end_block(&sums[0]), end_block(&sums[1]), end_block(&sums[2])));
    return (tally){.sums = {sum_value(&sums[0]), sum_value(&sums[1]), sum_value(&sums[2])},
                   .largest = vgreatest(reach)};
}

static survey measure(const instance *p)
{
    tally t = sweep(p, survey_chunk, NULL);
    return (survey){t.sums[0], t.sums[1], t.sums[2], t.largest};
}

/* Without a ball, ball_radius is infinite and the ball's center is the center. */
static disfom_status take_survey(instance *p, demand d, double ball_radius, survey *s)
{
    *s = measure(p);
    if (!(s->base + s->ball_base + s->gap + (double)p->length * s->reach <= SAFE_SUM)) {
        disfom_status status = check_finite(p);
        if (status != DISFOM_OK)
            return status;
        p->scale = safe_scale(p->length);
        *s = measure(p);
    }
    p->checked = true;
    const double radius = d.give == 0 ? d.target * p->scale : INFINITY;
    ball_radius *= p->scale;
    bool meet = within_slack(p, s->base, radius, p->center, p->center) &&
                within_slack(p, s->ball_base, ball_radius, p->ball_center, p->ball_center) &&
                within_slack(p, s->base + s->gap + s->ball_base, radius + ball_radius,
                             p->ball_center, p->center);
    return meet ? DISFOM_OK : DISFOM_INFEASIBLE;
}
