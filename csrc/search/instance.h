/* One vector of a problem, and how its coordinates are read and written. */
#pragma once

#include "runtime/kernel.h"
#include "vector/arrays.h"

/* Which operands a loop reads, and which ramps it makes of them (see ramps.h). */
typedef enum {
    HAS_CENTER = 1,
    HAS_BOX = 2,
    HAS_BALL = 4,
    HAS_WEIGHTS = 8,
    ONE_WAY = 16, /* the moves have a given direction, and the threshold may be negative */
    PAST_CENTERS = 32,
    INWARD = 64, /* in writing: the moves count against a radius, so none is rounded up */
    HAS_METRIC = 128,
    HAS_SLOPES = HAS_WEIGHTS | HAS_METRIC, /* with either, the ramps differ in slope */

    PLAIN = 0,
    CENTERED = HAS_CENTER,
    BOXED = HAS_CENTER | HAS_BOX,
    BETWEEN = BOXED | HAS_BALL,      /* the moves from the ball's center to the other */
    BEYOND = BETWEEN | PAST_CENTERS, /* the moves past either center */
    RISING = ONE_WAY,                /* the moves up from 0 */
    DIRECTED = BOXED | ONE_WAY,      /* the moves from the center to one side of the box */
    WEIGHTED_PLAIN = PLAIN | HAS_WEIGHTS,
    WEIGHTED_BOXED = BOXED | HAS_WEIGHTS,
    WEIGHTED_DIRECTED = DIRECTED | HAS_WEIGHTS /* a negative weight turns the move around */
} shape_kind;

/* Where the moves start and end, whatever their slopes. */
INLINE shape_kind geometry(shape_kind shape) { return shape & (BEYOND | ONE_WAY); }

/* The opening of a chain of conditions. If `shape` is `constant`, it calls function(..., constant).
 */
#define IF_SHAPE(shape, constant, function, ...)                                                   \
    (shape) == (constant) ? function(__VA_ARGS__, constant):

/* Calls function(..., shape) with the shape as a constant, so that it gets loops of its own. Code
 * that is seldom run has one loop that tests the shape as it goes, and gives the same bits. The
 * build sets IS_FALLBACK for such a code path, which keeps only the two simplest shapes. */
/* clang-format off */
#if IS_WIDEST
#define SPECIALISE(shape, function, ...) function(__VA_ARGS__, shape)
#elif IS_FALLBACK
#define SPECIALISE(shape, function, ...)                                                           \
    (IF_SHAPE(shape, PLAIN, function, __VA_ARGS__)                                                 \
     IF_SHAPE(shape, RISING, function, __VA_ARGS__)                                                \
     function(__VA_ARGS__, shape))
#else
#define SPECIALISE(shape, function, ...)                                                           \
    (IF_SHAPE(shape, PLAIN, function, __VA_ARGS__)                                                 \
     IF_SHAPE(shape, CENTERED, function, __VA_ARGS__)                                              \
     IF_SHAPE(shape, BOXED, function, __VA_ARGS__)                                                 \
     IF_SHAPE(shape, BETWEEN, function, __VA_ARGS__)                                               \
     IF_SHAPE(shape, BEYOND, function, __VA_ARGS__)                                                \
     IF_SHAPE(shape, RISING, function, __VA_ARGS__)                                                \
     IF_SHAPE(shape, DIRECTED, function, __VA_ARGS__)                                              \
     IF_SHAPE(shape, WEIGHTED_PLAIN, function, __VA_ARGS__)                                        \
     IF_SHAPE(shape, WEIGHTED_BOXED, function, __VA_ARGS__)                                        \
     IF_SHAPE(shape, WEIGHTED_DIRECTED, function, __VA_ARGS__)                                     \
     IF_SHAPE(shape, BETWEEN | HAS_METRIC, function, __VA_ARGS__)                                  \
     IF_SHAPE(shape, RISING | HAS_METRIC, function, __VA_ARGS__)                                   \
     IF_SHAPE(shape, DIRECTED | HAS_METRIC, function, __VA_ARGS__)                                 \
     IF_SHAPE(shape, WEIGHTED_PLAIN | HAS_METRIC, function, __VA_ARGS__)                           \
     IF_SHAPE(shape, WEIGHTED_BOXED | HAS_METRIC, function, __VA_ARGS__)                           \
     function(__VA_ARGS__, WEIGHTED_DIRECTED | HAS_METRIC))
#endif
/* clang-format on */

/* Ramps in memory. `heights` is NULL without a box, and `slopes` if they are all 1. */
typedef struct {
    real *tops, *heights, *slopes;
} columns;

typedef struct {
    size_t length;
    shape_kind shape;
    stream v, center, weights, metric, lower, upper, ball_center, ball_weights;
    real direction; /* of DIRECTED moves: 1 or -1 */
    double slack;
    bool masks;   /* -infinity in v is allowed */
    bool swapped; /* the two norms have changed places, to project onto the ball */

    /* Scratch space */
    columns pool;
    struct pass_result *pass_results;
    struct shortlist *shortlists; /* one for each chunk, or NULL */
    struct kept_pool *kept;       /* NULL unless one sum of ramps is solved again and again */
    real *spare;                  /* what a solver asked for beyond these */
    size_t workers;
    disfom_watch *watch;
} instance;

/* One vector of each operand. Lanes past the end hold values that contribute to no sum. */
typedef struct {
    vec v, center, weights, metric, lower, upper, ball_center, direction;
} operands;

/* Sums up to here leave room for the few additions that follow them. */
#define SAFE_SUM (REAL_MAX / 16)
/* The floor of a threshold that may be negative. */
#define LOWEST (-SAFE_SUM)

/* Below this length, searching all the data costs less than sampling them. */
#define SAMPLE_FROM_LENGTH 2048

INLINE vec load_metric(stream metric, size_t i, size_t count)
{
    const vec m = load_ahead(metric, i, count);
    return count < LANES ? vselect(mfirst(count), m, vset(1)) : m;
}

INLINE operands load(const instance *p, size_t i, size_t count, shape_kind shape)
{
    operands o = {.v = load_ahead(p->v, i, count)};
    if (geometry(shape) == RISING && count < LANES)
        o.v = vselect(mfirst(count), o.v, vset(-INFINITY));
    if (shape & HAS_CENTER)
        o.center = load_ahead(p->center, i, count);
    if (shape & HAS_WEIGHTS)
        o.weights = load_ahead(p->weights, i, count);
    if (shape & HAS_METRIC)
        o.metric = load_metric(p->metric, i, count);
    if (shape & HAS_BOX) {
        o.lower = load_stream(p->lower, i, count);
        o.upper = load_stream(p->upper, i, count);
    }
    if (shape & HAS_BALL)
        o.ball_center = load_ahead(p->ball_center, i, count);
    if (shape & ONE_WAY)
        o.direction = vset(p->direction);
    return o;
}

INLINE vec into_box(vec a, operands o) { return vclip(a, o.lower, o.upper); }

INLINE columns columns_for(columns c, shape_kind shape)
{
    return (columns){c.tops, shape & HAS_BOX ? c.heights : NULL,
                     shape & HAS_SLOPES ? c.slopes : NULL};
}

INLINE columns columns_from(columns c, size_t offset)
{
    return (columns){c.tops + offset, c.heights ? c.heights + offset : NULL,
                     c.slopes ? c.slopes + offset : NULL};
}

/* Copies the columns that `from` has. The two may overlap. */
static inline void move_ramps(columns to, columns from, size_t count)
{
    memmove(to.tops, from.tops, count * sizeof(real));
    if (from.heights)
        memmove(to.heights, from.heights, count * sizeof(real));
    if (from.slopes)
        memmove(to.slopes, from.slopes, count * sizeof(real));
}

/* Flags the lanes that are outside the range, or NaN. */
INLINE mask is_outside(vec a, real least, real most)
{
    return mor(vless(a, vset(least)), vnot_at_most(a, vset(most)));
}

INLINE bool all_between(stream s, size_t length, real least, real most)
{
    size_t outside = 0;
    for (size_t i = 0, end = s.index_mask ? length : lesser_size(length, 1); i < end; i += LANES) {
        const size_t count = lesser_size(end - i, LANES);
        const mask out = is_outside(load_stream(s, i, count), least, most);
        outside += mcount(count < LANES ? mand(out, mfirst(count)) : out);
    }
    return outside == 0;
}

/* Checks the penalty's center and weights, for a solver that does not otherwise read them. */
static disfom_status check_penalty(const instance *p)
{
    if (!all_between(p->center, p->length, -REAL_MAX, REAL_MAX))
        return DISFOM_NONFINITE_CENTER;
    return all_between(p->weights, p->length, 0, REAL_MAX) ? DISFOM_OK : DISFOM_BAD_WEIGHTS;
}

static disfom_status check_data(const instance *p)
{
    if (!all_between(p->v, p->length, p->masks ? -INFINITY : -REAL_MAX, REAL_MAX))
        return DISFOM_NONFINITE_V;
    if (!all_between(p->ball_center, p->length, -REAL_MAX, REAL_MAX))
        return DISFOM_NONFINITE_CENTER;
    if (p->shape & HAS_METRIC && !all_between(p->metric, p->length, REAL_TRUE_MIN, REAL_MAX))
        return DISFOM_BAD_METRIC;
    return all_between(p->ball_weights, p->length, 0, REAL_MAX) ? check_penalty(p)
                                                                : DISFOM_BAD_WEIGHTS;
}

/* The loops only notice that a sum is too large or no number. This tells bad data from good data
 * that need a wider type. */
static inline disfom_status diagnose(const instance *p)
{
    const disfom_status status = check_data(p);
    return status == DISFOM_OK ? DISFOM_OUT_OF_RANGE : status;
}

/* True if moves that share this radius could exceed it by their rounding to subnormal numbers. The
 * vector is then solved in a wider type, from which each move is rounded towards the center. */
INLINE bool is_too_small_a_radius(const instance *p, wide radius)
{
    const bool has_wider = DISFOM_BITS == 32 || (DISFOM_BITS == 64 && HAS_WIDE_LONG_DOUBLE);
    return has_wider && 0 < radius && radius < (wide)p->length * REAL_MIN;
}

/* Whether `distance` is within `radius`, give or take rounding. It is the distance from `from` to
 * the point of the box nearest to `to`. The rule is that of L1Ball.contains. */
static inline bool within_slack(const instance *p, wide distance, wide radius, stream from,
                                stream to, stream weights)
{
    if (distance <= radius)
        return true;
    wide allowed = radius + p->slack * radius;
    for (size_t i = 0; i < p->length; i++) {
        wide x = clamp(entry(to, i), entry(p->lower, i), entry(p->upper, i));
        if (x != entry(from, i))
            allowed +=
                entry(weights, i) * (p->slack / DISFOM_SLACK_IN_EPS * fabs(x) + REAL_TRUE_MIN);
    }
    return distance <= allowed;
}
