/* The last pass: from thresholds to the answer. */
#pragma once

#include "shortlist.h"

typedef struct {
    real *x;
    bool unthresholded; /* the answer is v, clipped to the box */
    threshold root;     /* for the shape BEYOND, that of the moves past the centers */
    threshold between;  /* for the shape BEYOND alone */
} answer;

INLINE vec answer_at(const answer *a, operands o, shape_kind shape)
{
    ramps r = ramps_of(o, shape);
    if (a->unthresholded)
        return vselect(vequal(r.to, r.from), r.from, r.to);
    if (shape != BEYOND)
        return advance(r, a->root.pivot, a->root.delta, shape);
    /* A move past a center starts where the move between them ends. That is the center itself in
     * exact arithmetic; where rounding says otherwise, adding the moves still keeps both radii. */
    vec start = advance(ramps_of(o, BETWEEN), a->between.pivot, a->between.delta, BETWEEN);
    r.to = vselect(vequal(start, r.from), r.to, vadd(start, vsub(r.to, r.from)));
    r.from = start;
    return into_box(advance(r, a->root.pivot, a->root.delta, shape), o);
}

INLINE void write_vector(const instance *p, const answer *a, size_t i, size_t count,
                         shape_kind shape, bool scaled)
{
    vec x = answer_at(a, load(p, i, count, shape, scaled), shape);
    if (scaled)
        x = unscale(p, i, count, x);
    if (shape >= BETWEEN || (shape != PLAIN && p->swapped)) {
        /* Where the two centers are zeros of opposite sign, the caller's center decides. */
        vec center = load_stream(p->swapped ? p->ball_center : p->center, i, count, false, 1);
        x = vselect(vequal(x, center), center, x);
    }
    prefetch_ahead(a->x + i);
    store_array(a->x + i, count, x);
}

INLINE void write_as(instance p, answer a, size_t begin, size_t end, shape_kind shape, bool scaled)
{
    const size_t head = unaligned_head(a.x + begin, end - begin);
    if (head)
        write_vector(&p, &a, begin, head, shape, scaled);
    FOR_EACH_VECTOR(begin + head, end, write_vector(&p, &a, i, count, shape, scaled), (void)0);
}

static tally write_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                         size_t offset)
{
    (void)offset;
    const answer a = *(const answer *)argument;
#if HAS_EXPAND
    shortlist *list = p->shortlists && p->shape == PLAIN ? &p->shortlists[begin / CHUNK] : NULL;
    if (list && list->complete && !a.unthresholded) {
        write_from_shortlist(list, a.root, a.x + begin, end - begin);
        return (tally){0};
    }
#endif
    SPECIALISE(p, write_as, *p, a, begin, end);
    return (tally){0};
}

static void write_answer(const instance *p, const answer *a) { sweep(p, write_chunk, a); }
