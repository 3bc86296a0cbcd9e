/* One pass that checks the data and their range, and shows whether the sets meet. */
#pragma once

#include "search/ramps.h"
#include "search/sweep.h"

/* c and w are the points of the box nearest to the center and the ball's center. */
typedef struct {
    wide base, ball_base; /* the distances from each center to the box */
    wide gap;             /* |c - w|_1 */
    wide reach;           /* the largest of |v - c| and |v - w| */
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

static pass_result survey_chunk(const instance *shared, const void *unused, size_t begin,
                                size_t end, size_t offset)
{
    (void)unused, (void)offset;
    const instance p = *shared;
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    vec reach = vset(0);
    FOR_EACH_VECTOR(begin, end, survey_vector(sums, &reach, load(&p, i, count, BEYOND)),
                    end_blocks(sums));
    return pass_result_of(sums, reach);
}

/* Without a ball, ball_radius is infinite and the ball's center is the center. */
static disfom_status take_survey(const instance *p, equation d, wide ball_radius, survey *s)
{
    const pass_result t = sweep(p, survey_chunk, NULL);
    *s = (survey){t.sums[0], t.sums[1], t.sums[2], t.largest};
    if (!(s->base + s->ball_base + s->gap + 4 * (wide)p->length * s->reach <= SAFE_SUM))
        return diagnose(p);
    const wide radius = d.rate == 0 ? d.target : INFINITY;
    const stream c = p->center, w = p->ball_center, ones = p->weights;
    bool meet = within_slack(p, s->base, radius, c, c, ones) &&
                within_slack(p, s->ball_base, ball_radius, w, w, ones) &&
                within_slack(p, s->base + s->gap + s->ball_base, radius + ball_radius, w, c, ones);
    return meet ? DISFOM_OK : DISFOM_INFEASIBLE;
}
