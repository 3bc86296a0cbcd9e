/* Finds a step's threshold.
 *
 * With the center x, a ramp's top is the length of the plain gradient step, so the threshold needs
 * only the gradient. A box adds the heights. One pass finds the highest ramp of each tile. Any part
 * of the ramps has a threshold below that of the whole, so these give a floor.
 *
 * If few coordinates move, few tiles reach above the floor, and no other tile is read again. If
 * many do, a sample brackets the threshold first, so that the pool stays small.
 *
 * The build compiles this file once for each instruction set and type.
 */
#include "passes.h"
#include "processes.h"
#include "runtime/loops.h"
#include "short_rows.h"

/* A sample is drawn if the tiles above the floor hold more than one coordinate in this many. Below
 * that, even a pool of all their ramps takes under half a pass to search. */
#define SAMPLE_FROM_SHARE 8
/* The floor is lowered by this share, which covers the rounding of its sums. */
#define FLOOR_MARGIN (16 * SUM_NOISE)

/* The equation for the moves within the box, which come on top of the distance `base` to it. */
static equation step_equation(const disfom_step *step, wide base)
{
    equation d = equation_of(step->penalty, step->parameter);
    d.target = d.rate > 0 ? -base : greater(d.target - base, 0);
    return d;
}

/* The threshold of the tiles' highest ramps, less its rounding. Returns false if it is out of
 * memory. */
static bool find_floor(step_plan *plan, equation d, wide *floor)
{
    if (!reserve(plan, plan->n_counted_tiles + LANES))
        return false;
    const pool own = {.ramps = plan->pool, .count = plan->n_counted_tiles, .hi = REAL_MAX};
    move_ramps(own.ramps, plan->highest, own.count);
    pad(&own);
    const wide largest = neighbours_of(&own, REAL_MAX).below;
    const evaluation at_zero = evaluate(&own, 0);
    *floor = 0;
    if (at_zero.value > right_side(d, 0) && at_zero.value <= SAFE_SUM) {
        const wide t = search(own, own.ramps, d, first_guess(&own, d, at_zero, largest)).t;
        *floor = (real)greater(lesser(t, largest) * (1 - FLOOR_MARGIN), 0);
    }
    return true;
}

/* Runs the pass over all coordinates, and sums up what it found in this process. */
static step_summary survey_step(step_plan *plan)
{
    visit_chunks(plan, plan->n_chunks, plan->n_tiles * TILE, survey_chunks, NULL);
    step_summary s = {.length = plan->counted_length};
    scalar_sum base = {0, 0};
    for (size_t k = 0; k < plan->n_chunks && !s.status; k++) {
        s.status = plan->chunks[k].status;
        if (k < plan->n_counted_chunks)
            accumulate(&base, plan->chunks[k].base), s.rounding += plan->chunks[k].rounding;
    }
    s.base = base.sum;
    if (!s.status && !(s.base <= SAFE_SUM))
        s.status = DISFOM_OUT_OF_RANGE;
    if (!s.status && !find_floor(plan, step_equation(plan->step, s.base), &s.floor))
        s.status = DISFOM_NO_MEMORY;
    if (!s.status)
        s.length_above_floor = TILE * tiles_above(plan, 0, plan->n_counted_tiles, (real)s.floor);
    return s;
}

/* Narrows the bracket `b` by a sample, if that pays. */
static disfom_status guess_step_bracket(step_plan *plan, const step_summary *s, equation d,
                                        bracket *b)
{
    if (s->length < SAMPLE_FROM_LENGTH || s->length_above_floor <= s->length / SAMPLE_FROM_SHARE)
        return DISFOM_OK;
    const size_t spacing = (size_t)s->length / runs_to_draw((size_t)s->length) / RUN * RUN;
    const size_t run = RUN;
    pool sample;
    const disfom_status status = draw_step_sample(plan, spacing, b->lo, &sample)
                                     ? unite_pools(plan, &sample, NULL)
                                     : DISFOM_NO_MEMORY;
    if (status == DISFOM_OK)
        *b = bracket_from_sample(&sample, plan->shape, b->lo, d, (wide)run / (wide)spacing, NULL);
    return status;
}

/* Sets plan->root. The first bracket may be a wrong guess, and the second is then right. */
static disfom_status find_step_root(step_plan *plan, equation d, bracket b, real floor)
{
    for (bool trusted = false;; trusted = true) {
        pool q;
        const disfom_status status =
            gather_step(plan, b, &q) ? unite_pools(plan, &q, &d) : DISFOM_NO_MEMORY;
        if (status != DISFOM_OK)
            return status;
        const evaluation at_lo = evaluate(&q, q.lo);
        if (!(at_lo.value <= SAFE_SUM))
            return DISFOM_OUT_OF_RANGE;
        if (q.lo == floor && at_lo.value <= right_side(d, floor)) {
            plan->root = root_at_floor(at_lo.value, d, floor);
            return DISFOM_OK;
        }
        if (trusted || holds_root(&q, at_lo, d, floor, &b)) {
            plan->root = search(q, q.ramps, d, first_guess(&q, d, at_lo, q.lo));
            return DISFOM_OK;
        }
    }
}

/* Rounds a subnormal delta down if the moves would otherwise exceed the radius. Every move holds it
 * once, and its rounding is no longer small beside it. */
static void round_delta_down(threshold *root, wide radius)
{
    const wide length = root->value - root->under + root->slope * root->delta;
    if (0 < root->delta && root->delta < REAL_MIN && length > radius)
        root->delta -= REAL_TRUE_MIN;
}

static disfom_status search_step(step_plan *plan)
{
    const disfom_step *step = plan->step;
    step_summary s = survey_step(plan);
    disfom_status status = unite_summaries(step->processes, &s);
    const equation d = step_equation(step, s.base);
    if (status != DISFOM_OK || d.target == INFINITY)
        return status;
    const bool has_radius = d.rate == 0;
    /* This is the rule of L1Ball.contains. */
    if (has_radius && s.base > step->parameter + step->slack * step->parameter + s.rounding)
        return DISFOM_INFEASIBLE;
    bracket b = {(real)s.floor, REAL_MAX};
    if ((status = guess_step_bracket(plan, &s, d, &b)) == DISFOM_OK)
        status = find_step_root(plan, d, b, (real)s.floor);
    if (has_radius)
        round_delta_down(&plan->root, d.target);
    plan->inward = has_radius && must_round_inward(plan->root.value, d.target);
    return status;
}

static disfom_status plan_step(const disfom_step *step, disfom_info *info)
{
    step_plan *plan = open_plan(step);
    const disfom_status status = search_step(plan);
    free(plan->allocated);
    *info = (disfom_info){.tau = (double)greater(plan->root.t, 0), .iterations = plan->root.rounds};
    return status;
}

static void write_step(const disfom_step *step)
{
    step_plan *plan = step->plan;
    plan->step = step;
    const size_t above = tiles_above(plan, 0, plan->n_counted_tiles, (real)plan->root.t);
    visit_chunks(plan, plan->n_chunks, above * TILE, write_chunks, NULL);
}

const disfom_step_loops PER_PATH(step) = {step_plan_size, plan_step, write_step, step_short_rows};
