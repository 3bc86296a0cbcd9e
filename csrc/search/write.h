/* The last pass: from thresholds to the answer. */
#pragma once

#include "shortlist.h"

typedef struct {
    real *x;
    bool unthresholded; /* the answer is v, clipped to the box */
    bool inward;        /* the moves count against a radius */
    threshold root;     /* for the shape BEYOND, that of the moves past the centers */
    threshold between;  /* for the shape BEYOND alone */
} answer;

INLINE vec answer_at(const answer *a, operands o, shape_kind shape)
{
    ramps r = ramps_of(o, shape);
    if (!(shape & ONE_WAY) && a->unthresholded)
        return vselect(vequal(r.to, r.from), r.from, r.to);
    if (shape != BEYOND)
        return advance(r, a->root.pivot, a->root.delta, shape);
    /* The second leg is measured from where the first ends, so that a short one is not lost. */
    vec start = advance(ramps_of(o, BETWEEN), a->between.pivot, a->between.delta, BETWEEN);
    r.to = join_legs(start, r.from, r.to);
    r.from = start;
    return into_box(advance(r, a->root.pivot, a->root.delta, shape), o);
}

INLINE vec final_answer(const instance *p, const answer *a, size_t i, size_t count,
                        shape_kind shape)
{
    vec x = answer_at(a, load(p, i, count, shape), shape);
    if (shape & HAS_BALL || (shape & HAS_CENTER && p->swapped)) {
        /* Where the two centers are zeros of opposite sign, the caller's center decides. */
        vec center = load_stream(p->swapped ? p->ball_center : p->center, i, count);
        x = vselect(vequal(x, center), center, x);
    }
    return x;
}

INLINE void write_as(instance p, answer a, size_t begin, size_t end, shape_kind shape)
{
    STORE_EACH_VECTOR(a.x, begin, end, final_answer(&p, &a, i, count, shape));
}

static pass_result write_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                               size_t offset)
{
    (void)offset;
    const answer a = *(const answer *)argument;
    shortlist *list = shortlist_of(p, begin);
    if (list && list->complete && !a.unthresholded)
        write_from_shortlist(list, a.root, a.x + begin, end - begin, p->shape);
    else if (a.inward && p->shape == CENTERED)
        write_as(*p, a, begin, end, CENTERED | INWARD);
    else if (a.inward && p->shape == BOXED)
        write_as(*p, a, begin, end, BOXED | INWARD);
    else if (a.inward && p->shape == WEIGHTED_BOXED)
        write_as(*p, a, begin, end, WEIGHTED_BOXED | INWARD);
    else if (a.inward && p->shape == (WEIGHTED_BOXED | HAS_METRIC))
        write_as(*p, a, begin, end, WEIGHTED_BOXED | HAS_METRIC | INWARD);
    else
        SPECIALISE(p->shape, write_as, *p, a, begin, end);
    return (pass_result){0};
}

static void write_answer(const instance *p, const answer *a) { sweep(p, write_chunk, a); }

INLINE vec distance_terms(const instance *p, const answer *a, size_t i, size_t count,
                          shape_kind shape)
{
    const operands o = load(p, i, count, shape | HAS_BALL);
    const vec distance = vdistance(answer_at(a, o, shape), o.ball_center);
    const vec weight = load_stream(p->ball_weights, i, count);
    /* A product that underflows is rounded up, or a point outside a tiny ball would seem inside. */
    const vec lost = vmin(vmin(weight, distance), vset(REAL_TRUE_MIN));
    return vadd(vmul(weight, distance), vkeep(vless(weight, vset(1)), lost));
}

INLINE pass_result distance_as(instance p, answer a, size_t begin, size_t end, shape_kind shape)
{
    vector_sum sum = empty_sum();
    FOR_EACH_VECTOR(begin, end, add_term(&sum, distance_terms(&p, &a, i, count, shape)),
                    end_block(&sum));
    return (pass_result){.sums = {sum_value(&sum)}};
}

static pass_result distance_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                                  size_t offset)
{
    (void)offset;
    const answer a = *(const answer *)argument;
    if (p->shape & HAS_METRIC)
        return p->shape & ONE_WAY ? distance_as(*p, a, begin, end, DIRECTED | HAS_METRIC)
                                  : distance_as(*p, a, begin, end, WEIGHTED_BOXED | HAS_METRIC);
    return p->shape & HAS_WEIGHTS ? distance_as(*p, a, begin, end, WEIGHTED_BOXED)
           : p->shape == DIRECTED ? distance_as(*p, a, begin, end, DIRECTED)
           : p->shape == BOXED    ? distance_as(*p, a, begin, end, BOXED)
                                  : distance_as(*p, a, begin, end, CENTERED);
}

/* The distance from an answer of one leg to the ball's center, in the ball's norm, with no writing.
 */
static wide distance_to_ball(const instance *p, const answer *a)
{
    return sweep(p, distance_chunk, a).sums[0];
}
