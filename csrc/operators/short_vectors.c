/* The operators on short vectors: every case with one threshold, and the turnover limit.
 *
 * This file forms the groups of search/lanes.h, moves their data in and out of the lanes, and says
 * what each operator asks of their thresholds. The build compiles it once for each instruction set
 * and type, and names the results DISFOM_SHORT_VECTORS and DISFOM_PLAIN_VECTOR.
 */
#include "search/lanes.h"
#include "shapes.h"

/* Up to these lengths a vector has a lane to itself, and its pivot is found by all pairs. Each is
 * where the two ways took the same time in `make bench`, on AVX2. A plain vector across the lanes
 * is quick enough, and is several times quicker alone. */
#define PLAIN_LANE_LENGTH 32
#define ALL_PAIRS_LENGTH 8

typedef struct {
    const disfom_problem *problem;
    const disfom_block_of_vectors *block;
    solver_kind kind;
    shape_kind shape;
    disfom_operand center, weights, amount; /* Those of the norm or the sum with the threshold. */
} short_problem;

/* The vectors of a group, and room for their data with entry j of lane k at j * LANES + k. */
typedef struct {
    size_t count, shortest, longest;
    size_t vector[LANES]; /* Spare lanes repeat the first. */
    disfom_place place[LANES];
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

/* Gives each vector's entries a lane. */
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

/* One copy of that code serves all operands but v, which saves much of the time to compile. */
static stream other_to_lanes(const members *m, disfom_operand operand, real *room)
{
    return copy_to_lanes(m, operand, room);
}

INLINE stream open_group_stream(const group *g, const members *m, disfom_operand operand,
                                real absent, real *room)
{
    if (!operand.data || (!operand.per_coordinate && (g->across || !operand.stride)))
        return scalar_stream(operand.data ? *data_at(operand, m->place[0]) : absent, room);
    if (g->across)
        return array_stream(data_at(operand, m->place[0]));
    return room == m->v ? copy_to_lanes(m, operand, room) : other_to_lanes(m, operand, room);
}

/* A number of each vector, rounded to the type. One that rounding would hide becomes unusual. */
INLINE real rounded_number(disfom_operand operand, size_t vector)
{
    const double number = disfom_number(operand, vector, 0);
    return number > 0 && number < REAL_MIN ? REAL_MIN : (real)number;
}

INLINE vec group_numbers(const group *g, const members *m, disfom_operand operand)
{
    if (!operand.stride || g->across)
        return vset(rounded_number(operand, m->vector[0]));
    real numbers[LANES];
    for (size_t k = 0; k < LANES; k++)
        numbers[k] = rounded_number(operand, m->vector[k]);
    return vload(numbers);
}

/* What is known of a group once its answers are in `members.x`, or across the lanes in x itself. */
typedef struct {
    vec tau, mu, y, steps;
    mask solved;
} group_result;

/* Stores the expression `value` of `i` and `count` to the answers, unless none is solved. */
#define STORE_GROUP(g, x, solved, value)                                                           \
    do {                                                                                           \
        const size_t end = mcount(solved) ? (g)->p.length : 0;                                     \
        size_t i = 0;                                                                              \
        for (const size_t count = LANES; i + LANES <= end; i += LANES)                             \
            store_array((x) + i, count, value);                                                    \
        const size_t count = end - i;                                                              \
        if ((g)->across && count)                                                                  \
            store_array((x) + i, count, value);                                                    \
    } while (0)

INLINE group_equation amount_equation(vec amount, vec size)
{
    return (group_equation){amount, vset(0), vmul(vset(SUM_NOISE), size)};
}

INLINE vec moved(const group *g, size_t i, size_t count, const group_threshold *root,
                 shape_kind shape)
{
    const ramps r = ramps_of(load_group(g, i, count, shape), shape);
    const vec x = advance_lanes(r, root->pivot, root->delta, shape);
    if (shape & ONE_WAY || shape == PLAIN) /* Their moves at the floor are exact. */
        return x;
    return vselect(root->at_floor, vselect(vequal(r.to, r.from), r.from, r.to), x);
}

/* The threshold at which the moves add up to `amount`. If the norm is squared, `amount` is rho, and
 * the threshold is rho times their sum. */
INLINE group_threshold threshold_for(const group *g, columns room, vec amount, bool squared,
                                     shape_kind shape)
{
    const group_ramps made = make_ramps(g, room, shape);
    group_equation d = amount_equation(vsub(amount, made.base), amount);
    mask wanted = mand(is_ordinary_or_zero(amount), vat_most(made.base, amount));
    if (shape & HAS_SLOPES) /* A sum of 0 may be one that has underflowed. */
        wanted = mand(wanted, is_ordinary(amount));
    if (squared) {
        d = (group_equation){vsub(vset(0), made.base), vdiv(vset(1), amount), vset(0)};
        wanted = mand(is_ordinary(amount), is_ordinary(vadd(made.whole, made.base)));
    }
    return find_group_threshold(g, &made, d, wanted, shape);
}

/* One norm, a simplex, or the largest magnitude. */
INLINE group_result one_threshold(const short_problem *s, const group *g, members *m, real *x,
                                  shape_kind shape)
{
    const bool squared = !(shape & ONE_WAY) && s->problem->penalty == DISFOM_L1_SQUARED;
    const group_threshold root = threshold_for(g, (columns){m->tops, m->heights, m->slopes},
                                               group_numbers(g, m, s->amount), squared, shape);
    group_result result = {.steps = root.steps, .solved = root.solved};
    if (shape == PLAIN && s->kind == LINF) {
        const vec limit = vmax(root.t, vset(0));
        STORE_GROUP(g, x, root.solved,
                    vclip(load_group(g, i, count, PLAIN).v, vsub(vset(0), limit), limit));
        return result;
    }
    if (shape & HAS_CENTER && !(shape & ONE_WAY) && !squared)
        STORE_GROUP(g, x, root.solved, moved(g, i, count, &root, shape | INWARD));
    else
        STORE_GROUP(g, x, root.solved, moved(g, i, count, &root, shape));
    if (shape & ONE_WAY)
        result.y = vsub(vset(0), root.t);
    else
        *(s->kind == ONTO_BALL ? &result.mu : &result.tau) = vmax(root.t, vset(0));
    return result;
}

/* The threshold at which the moves from the group's center in one direction add up to `amount`. */
INLINE group_threshold one_way_threshold_as(group *g, members *m, real direction, vec amount,
                                            vec size, mask wanted, shape_kind shape)
{
    g->p.direction = direction;
    const group_ramps made = make_ramps(g, (columns){m->tops, m->heights, m->slopes}, shape);
    wanted = mand(wanted, is_ordinary_or_zero(amount));
    return find_group_threshold(g, &made, amount_equation(amount, size), wanted, shape);
}

static group_threshold one_way_threshold(group *g, members *m, real direction, vec amount, vec size,
                                         mask wanted)
{
    return g->p.shape & HAS_METRIC
               ? one_way_threshold_as(g, m, direction, amount, size, wanted, DIRECTED | HAS_METRIC)
               : one_way_threshold_as(g, m, direction, amount, size, wanted, DIRECTED);
}

INLINE vec traded_in_group(const group *g, size_t i, size_t count, const group_threshold *up,
                           const group_threshold *down, shape_kind shape)
{
    operands o = load_group(g, i, count, shape);
    o.direction = vset(-1);
    const vec start = advance_lanes(ramps_of(o, shape), down->pivot, down->delta, shape);
    o.direction = vset(1);
    const ramps r = ramps_of(o, shape);
    return into_box(join_legs(start, r.from, advance_lanes(r, up->pivot, up->delta, shape)), o);
}

/* A radius on a simplex, as in turnover.h: the radius fixes the purchases and the sales. If that
 * leaves tau at most 0, or there is not so much to trade, the answer is the projection. */
INLINE group_result turnover_limit(const short_problem *s, group *g, members *m, real *x,
                                   shape_kind shape)
{
    vector_sum floors = empty_sum(), gaps = empty_sum(), bases = empty_sum();
    vec headroom = vset(0);
    EACH_ENTRY_OF (g) {
        const size_t count = lesser_size(end - i, LANES);
        const operands o = load_group(g, i, count, BOXED);
        const mask inside = is_inside(g, i);
        const vec c = into_box(o.center, o);
        add_blocked(&floors, vkeep(inside, o.lower), i);
        add_blocked(&gaps, vkeep(inside, vsub(c, o.lower)), i);
        add_blocked(&bases, vkeep(inside, vadd(vdistance(c, o.center), nan_unless_finite(o.v))), i);
        headroom = vadd(headroom, vkeep(inside, vsub(o.upper, c)));
    }
    const vec zero = vset(0), half = vset(0.5f), radius = group_numbers(g, m, s->amount);
    const vec total = group_numbers(g, m, s->problem->total), gap = group_sum(g, gaps);
    const vec room = vsub(total, group_sum(g, floors));
    /* A center that is on the simplex but for rounding need not move. */
    const vec lack =
        vkeep(vless(vmul(vset(SUM_NOISE), total), vdistance(room, gap)), vsub(room, gap));
    const vec least = vadd(group_sum(g, bases), vabs(lack)),
              extra = vmul(half, vsub(radius, least));
    const vec bought = vadd(vmax(lack, zero), extra), sold = vsub(extra, vmin(lack, zero));
    const mask ordinary = mand(mand(is_ordinary(total), is_ordinary_or_zero(radius)),
                               mand(vat_most(zero, room), vat_most(least, radius)));

    const mask can_trade = mand(vless(sold, gap), vless(bought, group_total(g, headroom)));
    const mask trading = mand(ordinary, can_trade);
    const group_threshold up = one_way_threshold(g, m, 1, bought, bought, trading);
    const group_threshold down = one_way_threshold(g, m, -1, sold, sold, up.solved);
    const vec tau = vmul(half, vadd(up.t, down.t));
    const mask binds = mand(down.solved, vless(zero, tau));
    group_result result = {.tau = vkeep(binds, tau),
                           .y = vmul(half, vsub(down.t, up.t)),
                           .steps = vadd(up.steps, down.steps),
                           .solved = binds};
    const mask projects = mbut_not(mor(down.solved, mbut_not(ordinary, can_trade)), binds);
    if (!mcount(projects)) {
        STORE_GROUP(g, x, binds, traded_in_group(g, i, count, &up, &down, shape));
        return result;
    }

    group rising = *g;
    rising.p.center = g->p.lower;
    const group_threshold level = one_way_threshold(&rising, m, 1, room, total, projects);
    vector_sum distance = empty_sum();
    EACH_ENTRY_OF (g) {
        const size_t count = lesser_size(end - i, LANES);
        const vec apart = vdistance(moved(&rising, i, count, &level, shape),
                                    load_group(g, i, count, BOXED).center);
        add_blocked(&distance, vkeep(is_inside(g, i), apart), i);
    }
    const mask fits = vat_most(group_sum(g, distance), vmul(radius, vset(1 + SUM_NOISE)));
    result.solved = mor(binds, mand(level.solved, fits));
    result.y = vselect(binds, result.y, vsub(zero, level.t));
    result.steps = vadd(result.steps, level.steps);
    STORE_GROUP(g, x, result.solved,
                vselect(binds, traded_in_group(g, i, count, &up, &down, shape),
                        moved(&rising, i, count, &level, shape)));
    return result;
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

static void report_multipliers_of(const short_problem *s, const members *m, const group_result *r)
{
    real tau[LANES], mu[LANES], y[LANES], steps[LANES];
    vstore(tau, r->tau), vstore(mu, r->mu), vstore(y, r->y), vstore(steps, r->steps);
    for (size_t k = 0; k < m->count; k++)
        s->block->info[m->vector[k]] =
            (disfom_info){.tau = tau[k], .mu = mu[k], .y = y[k], .iterations = (int64_t)steps[k]};
}

INLINE void lay_out(group *g, bool across, size_t shortest, size_t longest, vec lengths,
                    shape_kind shape)
{
    g->across = across, g->all_pairs = !across && longest <= ALL_PAIRS_LENGTH;
    g->lengths = lengths, g->filled = across ? longest / LANES * LANES : shortest * LANES;
    g->p.length = across ? longest : longest * LANES, g->p.direction = 1, g->p.shape = shape;
}

INLINE void solve_group(const short_problem *s, members *m, bool across, shape_kind shape)
{
    const disfom_problem *p = s->problem;
    real lengths[LANES], solved[LANES];
    for (size_t k = 0; k < (across ? 1 : LANES); k++)
        lengths[k] = (real)(int)m->place[k].length;
    group g;
    lay_out(&g, across, m->shortest, m->longest, across ? vset(lengths[0]) : vload(lengths), shape);
    g.p.v = open_group_stream(&g, m, p->v, 0, m->v);
    if (shape & HAS_CENTER)
        g.p.center = open_group_stream(&g, m, s->center, 0, m->center);
    if (shape & HAS_WEIGHTS)
        g.p.weights = open_group_stream(&g, m, s->weights, 1, m->weights);
    if (shape & HAS_METRIC)
        g.p.metric = open_group_stream(&g, m, p->metric, 1, m->metric);
    if (shape & HAS_BOX) {
        g.p.lower = open_group_stream(&g, m, p->lower, p->total.data ? 0 : -INFINITY, m->lower);
        g.p.upper = open_group_stream(&g, m, p->upper, INFINITY, m->upper);
    }
    real *x = across ? (real *)s->block->x + m->place[0].row * p->length + m->place[0].start : m->x;
    const group_result result = geometry(shape) == DIRECTED && s->kind == TURNOVER
                                    ? turnover_limit(s, &g, m, x, shape)
                                    : one_threshold(s, &g, m, x, shape);
    vstore(solved, vkeep(result.solved, vset(1)));
    if (!across)
        scatter_answers(s, m, solved, mcount(result.solved) == LANES);
    if (s->block->info)
        report_multipliers_of(s, m, &result);
    for (size_t k = 0; k < (across ? 1 : m->count); k++)
        s->block->solved[m->vector[k] - s->block->first] = solved[k] != 0;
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

INLINE void solve_block_as(const short_problem *s, shape_kind shape)
{
    const disfom_block_of_vectors *b = s->block;
    const size_t in_lanes = shape & (HAS_BOX | HAS_SLOPES) ? LANE_LENGTH : PLAIN_LANE_LENGTH;
    const bool ragged = s->problem->offsets;
    uint16_t order[DISFOM_BLOCK_VECTORS];
    if (ragged)
        sort_by_length(b, in_lanes, order);
    members m;
    for (size_t next = 0; next < b->count; next += m.count) {
        const size_t first = ragged ? order[next] : next, length = b->places[first].length;
        m.count = 1, m.shortest = m.longest = length;
        if (length == 0 || length > SHORT_LENGTH)
            continue;
        /* The vectors of a group must use the same arithmetic as they would alone. */
        const size_t most = length > in_lanes           ? 0
                            : length > ALL_PAIRS_LENGTH ? in_lanes
                                                        : ALL_PAIRS_LENGTH;
        m.vector[0] = b->first + first, m.place[0] = b->places[first];
        for (size_t k = 1; most && k < LANES; k++) {
            size_t own = next + k >= b->count ? first : ragged ? order[next + k] : next + k;
            own = b->places[own].length <= most ? own : first;
            m.vector[k] = b->first + own, m.place[k] = b->places[own];
            if (own != first)
                m.count++, m.longest = m.place[k].length;
        }
        if (most)
            solve_group(s, &m, false, shape);
        else
            solve_group(s, &m, true, shape);
    }
}

void DISFOM_SHORT_VECTORS(const disfom_problem *p, const disfom_block_of_vectors *block)
{
    const solver_kind kind = classify_batch(p, DISFOM_AUTO);
    short_problem s = {p, block, kind, shape_for(kind, p), p->center, p->weights, p->parameter};
    const bool idle_norm = p->center.data || p->weights.data;
    if (kind == ONTO_BALL && !idle_norm)
        s.center = p->ball_center, s.weights = p->ball_weights, s.amount = p->ball_radius;
    else if (kind == ONTO_SIMPLEX && !idle_norm)
        s.amount = p->total;
    else if (kind == TURNOVER && p->penalty == DISFOM_L1_BALL)
        s.shape = DIRECTED | (s.shape & HAS_METRIC);
    else if (kind != ONE_BALL && kind != LINF)
        return;
    /* clang-format off */
    IF_SHAPE(s.shape, PLAIN, solve_block_as, &s)
    IF_SHAPE(s.shape, CENTERED, solve_block_as, &s)
    IF_SHAPE(s.shape, BOXED, solve_block_as, &s)
    IF_SHAPE(s.shape, RISING, solve_block_as, &s)
    IF_SHAPE(s.shape, DIRECTED, solve_block_as, &s)
    IF_SHAPE(s.shape, WEIGHTED_PLAIN, solve_block_as, &s)
    IF_SHAPE(s.shape, WEIGHTED_BOXED, solve_block_as, &s)
    IF_SHAPE(s.shape, RISING | HAS_METRIC, solve_block_as, &s)
    IF_SHAPE(s.shape, DIRECTED | HAS_METRIC, solve_block_as, &s)
    IF_SHAPE(s.shape, WEIGHTED_PLAIN | HAS_METRIC, solve_block_as, &s)
    solve_block_as(&s, WEIGHTED_BOXED | HAS_METRIC);
    /* clang-format on */
}

/* A vector that would have a lane to itself in a batch is copied to every lane. Its sums then have
 * the same order, and so its answer has the same bits. */
INLINE bool solve_plain_as(size_t length, const real *v, vec amount, bool squared, real *x,
                           shape_kind shape)
{
    _Alignas(vec) real copies[PLAIN_LANE_LENGTH * LANES], tops[SHORT_LENGTH];
    const vec lengths = vset((real)(int)length);
    group across, repeated;
    lay_out(&across, true, length, length, lengths, shape);
    lay_out(&repeated, false, length, length, lengths, shape);
    across.p.v = array_stream(v), repeated.p.v = array_stream(copies);
    group_threshold root;
    if (length > PLAIN_LANE_LENGTH) {
        root = threshold_for(&across, (columns){.tops = tops}, amount, squared, shape);
    } else {
        for (size_t j = 0; j < length; j++)
            vstore(copies + j * LANES, vset(v[j]));
        root = threshold_for(&repeated, (columns){.tops = tops}, amount, squared, shape);
    }
    STORE_GROUP(&across, x, root.solved, moved(&across, i, count, &root, shape));
    return mcount(root.solved);
}

bool DISFOM_PLAIN_VECTOR(disfom_penalty penalty, size_t length, const void *v, double parameter,
                         void *x)
{
    if (length == 0 || length > SHORT_LENGTH)
        return false;
    const vec amount = vset(rounded_number((disfom_operand){.data = &parameter}, 0));
    return penalty == DISFOM_NONE
               ? solve_plain_as(length, v, amount, false, x, RISING)
               : solve_plain_as(length, v, amount, penalty == DISFOM_L1_SQUARED, x, PLAIN);
}
