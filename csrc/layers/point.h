/* One answer with its data, and the walk through a batch of them. */
#pragma once

#include "layers.h"
#include "operators/table.h"
#include "vector/arrays.h"

/* The arrays of a point. Those up to G are like x. An l1 norm's center is followed by its weights.
 */
enum {
    X,
    POSITION,
    V,
    G,
    LOWER,
    METRIC,
    UPPER,
    CENTER,
    WEIGHTS,
    BALL_CENTER,
    BALL_WEIGHTS,
    L2_CENTER,
    ROW_NORMAL,
    PINS,
    ARRAYS
};

typedef struct {
    stream of[ARRAYS];
    size_t vector, length;
    size_t first; /* The index of its first coordinate in an array like x, */
    size_t start; /* and in its row. */
    unsigned has; /* Bit k is set if the problem has constraint k. */
} point;

static const real absent[ARRAYS] = {[LOWER] = -INFINITY, [METRIC] = 1,       [UPPER] = INFINITY,
                                    [WEIGHTS] = 1,       [BALL_WEIGHTS] = 1, [ROW_NORMAL] = 1};

#define BIT_OF(constraint) (1u << (constraint))

typedef struct {
    point at;
    const disfom_problem *problem;
    size_t row, end_row, segment;
    bool is_bare; /* Each array from METRIC on is absent. */
    disfom_operand operands[ARRAYS];
    real lanes[ARRAYS][LANES];
    int varying[ARRAYS], n_varying; /* The data that are not the same for all vectors. */
} walk;

static unsigned constraints_of(const disfom_answers *a)
{
    const disfom_problem *p = &a->problem;
    return (p->penalty != DISFOM_NONE ? BIT_OF(DISFOM_NORM) : 0) |
           (p->ball_radius.data ? BIT_OF(DISFOM_BALL) : 0) |
           (p->l2_radius.data ? BIT_OF(DISFOM_SPHERE) : 0) |
           (p->total.data ? BIT_OF(DISFOM_SUM) : 0) | (a->row_normal.data ? BIT_OF(DISFOM_ROW) : 0);
}

static disfom_operand like_x(const disfom_answers *a, const void *data)
{
    return (disfom_operand){data, a->problem.length, true};
}

/* Prepares to visit the vectors of one block of rows. */
static void start_walk(walk *w, const disfom_answers *a, const disfom_backward *b, size_t block)
{
    const disfom_problem *p = &a->problem;
    const disfom_operand operands[ARRAYS] = {[X] = like_x(a, a->x),
                                             [POSITION] = like_x(a, a->position),
                                             [V] = like_x(a, p->v.data),
                                             [G] = like_x(a, b ? b->g : NULL),
                                             [LOWER] = p->lower,
                                             [METRIC] = p->metric,
                                             [UPPER] = p->upper,
                                             [CENTER] = p->center,
                                             [WEIGHTS] = p->weights,
                                             [BALL_CENTER] = p->ball_center,
                                             [BALL_WEIGHTS] = p->ball_weights,
                                             [L2_CENTER] = p->l2_center,
                                             [ROW_NORMAL] = a->row_normal,
                                             [PINS] = like_x(a, b ? b->pins : NULL)};
    const size_t rows = disfom_rows_in_block(p->length);
    w->problem = p, w->row = block * rows, w->segment = 0, w->n_varying = 0;
    w->end_row = lesser_size(w->row + rows, p->n_vectors / (p->offsets ? p->n_segments : 1));
    w->at.has = constraints_of(a), w->is_bare = true;
    for (int k = 0; k < ARRAYS; k++) {
        const disfom_operand own = w->operands[k] = operands[k];
        const real otherwise = k == LOWER && p->total.data ? 0 : absent[k];
        w->at.of[k] = open_stream_at(own, (disfom_place){0}, otherwise, w->lanes[k]);
        w->is_bare &= k < METRIC || !own.data;
        if (k > G && own.data && (own.stride || (own.per_coordinate && p->offsets)))
            w->varying[w->n_varying++] = k;
    }
}

/* Moves on to the next vector, or returns false at the end of the block. */
INLINE bool next_vector(walk *w)
{
    const disfom_problem *p = w->problem;
    if (w->row == w->end_row)
        return false;
    disfom_place place = {w->row, 0, p->length};
    w->at.vector = w->row;
    if (p->offsets) {
        place.start = p->offsets[w->segment];
        place.length = p->offsets[w->segment + 1] - place.start;
        w->at.vector = w->row * p->n_segments + w->segment;
    }
    if (++w->segment >= p->n_segments)
        w->row++, w->segment = 0;
    w->at.length = place.length, w->at.start = place.start;
    w->at.first = place.row * p->length + place.start;
    for (int k = X; k <= G; k++)
        if (w->operands[k].data)
            w->at.of[k].data = (const real *)w->operands[k].data + w->at.first;
    for (int j = 0; j < w->n_varying; j++) {
        const int k = w->varying[j];
        w->at.of[k] = open_stream_at(w->operands[k], place, 0, w->lanes[k]);
    }
    return true;
}

/* FOR_EACH_VECTOR with two copies of `body` in place of three, since there are many loops to
 * compile. */
#define EACH_REGISTER(begin, end, body, after_block)                                               \
    do {                                                                                           \
        size_t i = (begin);                                                                        \
        for (const size_t count = LANES; i + LANES <= (end); i += LANES) {                         \
            body;                                                                                  \
            if (i % BLOCK == BLOCK - LANES) {                                                      \
                after_block;                                                                       \
            }                                                                                      \
        }                                                                                          \
        if (i < (end)) {                                                                           \
            const size_t count = (end)-i;                                                          \
            body;                                                                                  \
        }                                                                                          \
        after_block;                                                                               \
    } while (0)

/* A loop that is compiled with `is_bare` true reads no array that is absent. */
INLINE vec load(const point *p, bool is_bare, int array, size_t i, size_t count)
{
    if (array <= G)
        return load_array(p->of[array].data + i, count);
    return array >= METRIC && is_bare ? vset(absent[array]) : load_stream(p->of[array], i, count);
}

#define LOAD(array) load(p, false, array, i, count)
#define LOAD_UNLESS_BARE(array) load(p, is_bare, array, i, count)

/* For an l1 norm: the array of its center, and the position of a coordinate that is held there. */
INLINE int center_of(disfom_constraint norm) { return norm == DISFOM_NORM ? CENTER : BALL_CENTER; }
INLINE vec stop_of(disfom_constraint norm)
{
    return vset(norm == DISFOM_NORM ? DISFOM_AT_CENTER : DISFOM_AT_BALL_CENTER);
}

/* a, but +0 where m is set. */
INLINE vec vbut_not(mask m, vec a) { return vselect(m, vset(0), a); }

INLINE mask is_free(vec position)
{
    const vec away = vdistance(position, vset(DISFOM_BETWEEN));
    return mor(vequal(away, vset(0)), vequal(away, vset(DISFOM_ABOVE - DISFOM_BETWEEN)));
}

/* The gradient of a constraint, for coordinates at these positions. */
INLINE vec normal_at(const point *p, bool is_bare, disfom_constraint k, vec position, size_t i,
                     size_t count)
{
    if (k == DISFOM_SUM)
        return vset(1);
    if (k == DISFOM_ROW)
        return LOAD_UNLESS_BARE(ROW_NORMAL);
    if (k == DISFOM_SPHERE)
        return vsub(LOAD(X), LOAD_UNLESS_BARE(L2_CENTER));
    const vec x = LOAD(X), center = LOAD_UNLESS_BARE(center_of(k));
    const vec side = vselect(vequal(x, center), vsub(position, stop_of(k)), vsub(x, center));
    return vbut_not(vequal(position, stop_of(k)), vflip(LOAD_UNLESS_BARE(center_of(k) + 1), side));
}

INLINE mask is_at_center(const point *p, bool is_bare, disfom_constraint norm, size_t i,
                         size_t count)
{
    return mand(vequal(LOAD(X), LOAD_UNLESS_BARE(center_of(norm))),
                vless(vset(0), LOAD_UNLESS_BARE(center_of(norm) + 1)));
}

/* The coordinates that are at no stop. `binds` says which centers hold them. */
INLINE mask is_clear(const point *p, bool is_bare, unsigned binds, size_t i, size_t count)
{
    mask clear = mand(vless(LOAD(LOWER), LOAD(X)), vless(LOAD(X), LOAD_UNLESS_BARE(UPPER)));
    for (disfom_constraint k = DISFOM_NORM; k <= DISFOM_BALL; k++)
        if (binds & BIT_OF(k))
            clear = mbut_not(clear, is_at_center(p, is_bare, k, i, count));
    return count == LANES ? clear : mand(clear, mfirst(count));
}

/* An l1 norm of x less its center, or the squared Euclidean one in units of the radius. */
static wide norm_of(const point *p, disfom_constraint k, real radius)
{
    vector_sum sum = empty_sum();
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        if (k == DISFOM_SPHERE) {
            const vec share = vdiv(normal_at(p, false, k, vset(0), i, count), vset(radius));
            add_term(&sum, vmul(share, share));
        } else {
            add_term(&sum, vmul(LOAD(center_of(k) + 1), vdistance(LOAD(X), LOAD(center_of(k)))));
        }
        end_block(&sum);
    }
    return sum_value(&sum);
}
