/* Moves the data of short vectors into the packs of search/lanes.h, and their answers out. Only
 * the solvers differ by the shape of the ramps, so this code is compiled once for all of them. */
#pragma once

#include "search/lanes.h"
#include "shapes.h"

/* Up to these lengths a vector has a lane to itself, and its pivot is found by all pairs. Each is
 * where the two ways took the same time in `make bench`, on AVX2. The first is for vectors with no
 * box and no slopes. It is under LANE_LENGTH, since a call on one such vector is several times
 * quicker across the lanes. */
#define PLAIN_LANE_LENGTH 32
#define ALL_PAIRS_LENGTH 8

typedef struct {
    const disfom_problem *problem;
    const disfom_block_of_vectors *block;
    solver_kind kind;
    shape_kind shape;
    disfom_operand center, weights, amount; /* Those of the norm or the sum with the threshold. */
} short_problem;

typedef struct {
    stream v, center, weights, metric, lower, upper;
} streams;

/* The vectors of a pack, and room for their data with entry j of lane k at j * LANES + k. */
typedef struct {
    size_t count, shortest, longest;
    size_t vector[LANES];      /* Spare lanes repeat the first. */
    const disfom_place *place; /* It has an entry for each lane. */
    bool across;
    streams data;
    vec lengths;
    _Alignas(vec) real v[LANE_LENGTH * LANES];
    real center[LANE_LENGTH * LANES], weights[LANE_LENGTH * LANES];
    real metric[LANE_LENGTH * LANES];
    real lower[LANE_LENGTH * LANES], upper[LANE_LENGTH * LANES];
    real tops[SHORT_LENGTH], heights[SHORT_LENGTH], slopes[SHORT_LENGTH], x[SHORT_LENGTH];
} members;

INLINE const real *data_at(disfom_operand operand, disfom_place at)
{
    return (const real *)operand.data + disfom_offset(operand, at);
}

/* Copies an operand to `room`, with each vector's entries in a lane of their own. */
INLINE stream copy_to_lanes(const members *m, disfom_operand operand, real *room)
{
    const real *from[LANES];
    for (size_t k = 0; k < LANES; k++)
        from[k] = data_at(operand, m->place[k]);
    const size_t shared = operand.per_coordinate ? m->shortest : 1;
    for (size_t j = 0; j < shared; j++)
        vstore(room + j * LANES, vgather(from, j));
    if (!operand.per_coordinate)
        return (stream){room, 0};
    for (size_t j = shared; j < m->longest; j++)
        for (size_t k = 0; k < LANES; k++)
            room[j * LANES + k] = from[k][lesser_size(j, m->place[k].length - 1)];
    return array_stream(room);
}

INLINE stream open_pack_stream(const members *m, bool across, disfom_operand operand, real absent,
                               real *room)
{
    if (!operand.data || (!operand.per_coordinate && (across || !operand.stride)))
        return scalar_stream(operand.data ? *data_at(operand, m->place[0]) : absent, room);
    return across ? array_stream(data_at(operand, m->place[0])) : copy_to_lanes(m, operand, room);
}

/* Returns a vector's number, rounded to the type. It raises an underflow to REAL_MIN, so that the
 * full solver takes the vector. */
INLINE real rounded_number(disfom_operand operand, size_t vector)
{
    const double number = disfom_number(operand, vector, 0);
    return number > 0 && number < REAL_MIN ? REAL_MIN : (real)number;
}

INLINE vec pack_numbers(const pack *pk, const members *m, disfom_operand operand)
{
    if (!operand.stride || pk->across)
        return vset(rounded_number(operand, m->vector[0]));
    real numbers[LANES];
    for (size_t k = 0; k < LANES; k++)
        numbers[k] = rounded_number(operand, m->vector[k]);
    return vload(numbers);
}

/* What is known of a pack once its answers are in `members.x`, or across the lanes in x itself. */
typedef struct {
    vec tau, mu, y, steps;
    mask solved;
} pack_result;

/* Stores the expression `value` of `i` and `count` to the answers, unless none is solved. */
#define STORE_PACK(pk, x, solved, value)                                                           \
    do {                                                                                           \
        const size_t end = mcount(solved) ? (pk)->p.length : 0;                                    \
        size_t i = 0;                                                                              \
        for (const size_t count = LANES; i + LANES <= end; i += LANES)                             \
            store_array((x) + i, count, value);                                                    \
        const size_t count = end - i;                                                              \
        if ((pk)->across && count)                                                                 \
            store_array((x) + i, count, value);                                                    \
    } while (0)

INLINE pack_equation amount_equation(vec amount, vec size)
{
    return (pack_equation){amount, vset(0), vmul(vset(SUM_NOISE), size)};
}

/* Returns the coordinates of entry i at the threshold. */
INLINE vec moved(const pack *pk, size_t i, size_t count, const pack_threshold *root,
                 shape_kind shape)
{
    const ramps r = ramps_of(load_pack(pk, i, count, shape), shape);
    const vec x = advance_lanes(r, root->pivot, root->delta, shape);
    if (shape & ONE_WAY || shape == PLAIN) /* These shapes need no repair at the floor. */
        return x;
    return vselect(root->at_floor, vselect(vequal(r.to, r.from), r.from, r.to), x);
}

/* Copies the solved vectors' answers out of the lanes. */
INLINE void scatter_answers(const short_problem *s, const members *m, const real solved[LANES],
                            bool all_solved)
{
    real *to[LANES];
    for (size_t k = 0; k < LANES; k++)
        to[k] = (real *)s->block->x + m->place[k].row * s->problem->length + m->place[k].start;
    const size_t shared = all_solved ? m->shortest : 0;
    for (size_t j = 0; j < shared; j++)
        for (size_t k = 0; k < LANES; k++)
            to[k][j] = m->x[j * LANES + k];
    for (size_t k = 0; shared < m->longest && k < m->count; k++)
        for (size_t j = shared; solved[k] != 0 && j < m->place[k].length; j++)
            to[k][j] = m->x[j * LANES + k];
}

OUT_OF_LINE void report_multipliers_of(const short_problem *s, const members *m, vec taus, vec mus,
                                       vec ys, vec counts)
{
    real tau[LANES], mu[LANES], y[LANES], steps[LANES];
    vstore(tau, taus), vstore(mu, mus), vstore(y, ys), vstore(steps, counts);
    for (size_t k = 0; k < m->count; k++)
        s->block->info[m->vector[k]] =
            (disfom_info){.tau = tau[k], .mu = mu[k], .y = y[k], .iterations = (int64_t)steps[k]};
}

INLINE void lay_out(pack *pk, bool across, size_t shortest, size_t longest, vec lengths,
                    shape_kind shape)
{
    pk->across = across, pk->all_pairs = !across && longest <= ALL_PAIRS_LENGTH;
    pk->lengths = lengths, pk->filled = across ? longest / LANES * LANES : shortest * LANES;
    pk->p.length = across ? longest : longest * LANES, pk->p.direction = 1, pk->p.shape = shape;
}

INLINE void give_streams(pack *pk, const members *m)
{
    pk->p.v = m->data.v, pk->p.center = m->data.center, pk->p.weights = m->data.weights;
    pk->p.metric = m->data.metric, pk->p.lower = m->data.lower, pk->p.upper = m->data.upper;
}

/* Solves the members, writes their answers to x and their multipliers to the block, and flags those
 * that it has solved. */
typedef mask pack_solver(const short_problem *, members *, real *x);

/* Defines the pack_solver `name`, which calls `function` with the shape as a constant. The layout
 * is a constant too, except with both a metric and a box, whose arithmetic outweighs testing it. */
#define DEFINE_PACK_SOLVER(name, function, shape)                                                  \
    INLINE mask name##_laid_out(const short_problem *s, members *m, real *x, bool across)          \
    {                                                                                              \
        pack pk;                                                                                   \
        give_streams(&pk, m);                                                                      \
        lay_out(&pk, across, m->shortest, m->longest, m->lengths, shape);                          \
        const pack_result result = function(s, &pk, m, x, shape);                                  \
        if (s->block->info)                                                                        \
            report_multipliers_of(s, m, result.tau, result.mu, result.y, result.steps);            \
        return result.solved;                                                                      \
    }                                                                                              \
    static mask name(const short_problem *s, members *m, real *x)                                  \
    {                                                                                              \
        if (IS_FALLBACK || ((shape)&HAS_METRIC && (shape)&HAS_BOX))                                \
            return name##_laid_out(s, m, x, m->across);                                            \
        return m->across ? name##_laid_out(s, m, x, true) : name##_laid_out(s, m, x, false);       \
    }

INLINE void solve_pack(const short_problem *s, members *m, bool across, pack_solver *solver)
{
    const disfom_problem *p = s->problem;
    m->across = across;
    streams *data = &m->data;
    data->v = open_pack_stream(m, across, p->v, 0, m->v);
    if (s->shape & HAS_CENTER)
        data->center = open_pack_stream(m, across, s->center, 0, m->center);
    if (s->shape & HAS_WEIGHTS)
        data->weights = open_pack_stream(m, across, s->weights, 1, m->weights);
    if (s->shape & HAS_METRIC)
        data->metric = open_pack_stream(m, across, p->metric, 1, m->metric);
    if (s->shape & HAS_BOX) {
        const real floor = p->total.data ? 0 : -INFINITY;
        data->lower = open_pack_stream(m, across, p->lower, floor, m->lower);
        data->upper = open_pack_stream(m, across, p->upper, INFINITY, m->upper);
    }
    real *x = across ? (real *)s->block->x + m->place[0].row * p->length + m->place[0].start : m->x;
    const mask is_solved = solver(s, m, x);
    const bool all_solved = mcount(is_solved) == LANES;
    real solved[LANES];
    vstore(solved, vkeep(is_solved, vset(1)));
    if (!across)
        scatter_answers(s, m, solved, all_solved);
    bool *flags = s->block->solved;
    for (size_t k = 0, first = s->block->first, count = across ? 1 : m->count; k < count; k++)
        flags[m->vector[k] - first] = all_solved || solved[k] != 0;
}

/* Puts the block's vectors in order of their lengths, up to `most`. Longer ones come last. */
static void sort_by_length(const disfom_block_of_vectors *b, size_t most, uint16_t order[])
{
    uint16_t starts[LANE_LENGTH + 3] = {0};
    for (size_t k = 0; k < b->count; k++)
        starts[lesser_size(b->places[k].length, most + 1) + 1]++;
    for (size_t length = 0; length <= most; length++)
        starts[length + 1] = (uint16_t)(starts[length + 1] + starts[length]);
    for (size_t k = 0; k < b->count; k++)
        order[starts[lesser_size(b->places[k].length, most + 1)]++] = (uint16_t)k;
}

/* Adds to the one member those that follow it in `order`, or in the block if that is NULL, while
 * they are no longer than `most`. `places` is room for theirs. */
INLINE void fill_lanes(members *m, const disfom_block_of_vectors *b, const uint16_t *order,
                       size_t next, size_t most, disfom_place places[LANES])
{
    const size_t first = m->vector[0] - b->first;
    if (!order && next + LANES <= b->count) { /* These are rows of one length, side by side. */
        for (size_t k = 0; k < LANES; k++)
            m->vector[k] = b->first + first + k;
        m->count = LANES;
        return;
    }
    real lengths[LANES];
    size_t count = 0;
    for (size_t k = 0; k < LANES; k++) {
        const size_t later = next + k >= b->count ? first : order ? order[next + k] : next + k;
        const bool joins = next + k < b->count && b->places[later].length <= most;
        const size_t own = joins ? later : first;
        m->vector[k] = b->first + own, places[k] = b->places[own];
        lengths[k] = (real)(int)places[k].length, count += joins;
    }
    m->count = count, m->longest = places[count - 1].length;
    m->place = places, m->lengths = vload(lengths);
}

/* Forms packs of the block's short vectors, and gives each to the solver. */
static void solve_in_packs(const short_problem *s, pack_solver *solver)
{
    const disfom_block_of_vectors *b = s->block;
    const size_t in_lanes = s->shape & (HAS_BOX | HAS_SLOPES) ? LANE_LENGTH : PLAIN_LANE_LENGTH;
    const bool ragged = s->problem->offsets;
    uint16_t order[DISFOM_BLOCK_VECTORS];
    if (ragged)
        sort_by_length(b, in_lanes, order);
    disfom_place places[LANES];
    members m;
    m.data = (streams){0};
    for (size_t next = 0; next < b->count; next += m.count) {
        const size_t first = ragged ? order[next] : next, length = b->places[first].length;
        m.count = 1, m.shortest = m.longest = length;
        if (length == 0 || length > SHORT_LENGTH)
            continue;
        m.vector[0] = b->first + first, m.place = &b->places[first];
        m.lengths = vset((real)(int)length);
        if (length > in_lanes) {
            solve_pack(s, &m, true, solver);
            continue;
        }
        /* The vectors of a pack must use the same arithmetic as they would alone. */
        const size_t most = length > ALL_PAIRS_LENGTH ? in_lanes : ALL_PAIRS_LENGTH;
        fill_lanes(&m, b, ragged ? order : NULL, next, most, places);
        solve_pack(s, &m, false, solver);
    }
}
