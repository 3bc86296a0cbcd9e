/* The operators with one threshold on short vectors, and the choice of a solver for a block of
 * them. The build compiles this file once for each instruction set and type, and names the results
 * DISFOM_SHORT_VECTORS and DISFOM_PLAIN_VECTOR. */
#include "short_turnover.h"

/* Returns the threshold at which the moves add up to `amount`. If the norm is squared, `amount` is
 * rho, and the threshold is rho times their sum. */
INLINE pack_threshold threshold_for(const pack *pk, columns room, vec amount, bool squared,
                                    shape_kind shape)
{
    const pack_ramps made = make_ramps(pk, room, shape);
    pack_equation d = amount_equation(vsub(amount, made.base), amount);
    mask wanted = mand(is_ordinary_or_zero(amount), vat_most(made.base, amount));
    if (shape & HAS_SLOPES) /* Refuse an amount of 0, which a sum could meet by underflow. */
        wanted = mand(wanted, is_ordinary(amount));
    if (squared) {
        d = (pack_equation){vsub(vset(0), made.base), vdiv(vset(1), amount), vset(0)};
        wanted = mand(is_ordinary(amount), is_ordinary(vadd(made.whole, made.base)));
    }
    return find_pack_threshold(pk, &made, d, wanted, shape);
}

/* Solves a pack for one norm, a simplex, or the largest magnitude. */
INLINE pack_result one_threshold(const short_problem *s, const pack *pk, members *m, real *x,
                                 shape_kind shape)
{
    const bool squared = !(shape & ONE_WAY) && s->problem->penalty == DISFOM_L1_SQUARED;
    const pack_threshold root = threshold_for(pk, (columns){m->tops, m->heights, m->slopes},
                                              pack_numbers(pk, m, s->amount), squared, shape);
    pack_result result = {.steps = root.steps, .solved = root.solved};
    if (shape == PLAIN && s->kind == LINF) {
        const vec limit = vmax(root.t, vset(0));
        STORE_PACK(pk, x, root.solved,
                   vclip(load_pack(pk, i, count, PLAIN).v, vsub(vset(0), limit), limit));
        return result;
    }
    if (shape & HAS_CENTER && !(shape & ONE_WAY) && !squared)
        STORE_PACK(pk, x, root.solved, moved(pk, i, count, &root, shape | INWARD));
    else
        STORE_PACK(pk, x, root.solved, moved(pk, i, count, &root, shape));
    if (shape & ONE_WAY)
        result.y = vsub(vset(0), root.t);
    else
        *(s->kind == ONTO_BALL ? &result.mu : &result.tau) = vmax(root.t, vset(0));
    return result;
}

DEFINE_PACK_SOLVER(solve_plain, one_threshold, PLAIN)
DEFINE_PACK_SOLVER(solve_centered, one_threshold, CENTERED)
DEFINE_PACK_SOLVER(solve_boxed, one_threshold, BOXED)
DEFINE_PACK_SOLVER(solve_rising, one_threshold, RISING)
DEFINE_PACK_SOLVER(solve_directed, one_threshold, DIRECTED)
DEFINE_PACK_SOLVER(solve_weighted, one_threshold, WEIGHTED_PLAIN)
DEFINE_PACK_SOLVER(solve_weighted_boxed, one_threshold, WEIGHTED_BOXED)
DEFINE_PACK_SOLVER(solve_rising_in_metric, one_threshold, RISING | HAS_METRIC)
DEFINE_PACK_SOLVER(solve_directed_in_metric, one_threshold, DIRECTED | HAS_METRIC)
DEFINE_PACK_SOLVER(solve_weighted_in_metric, one_threshold, WEIGHTED_PLAIN | HAS_METRIC)
DEFINE_PACK_SOLVER(solve_weighted_boxed_in_metric, one_threshold, WEIGHTED_BOXED | HAS_METRIC)
DEFINE_PACK_SOLVER(solve_any_shape, one_threshold, s->shape)

static pack_solver *solver_for(const short_problem *s)
{
    if (s->kind == TURNOVER)
        return s->shape & HAS_METRIC ? limit_turnover_in_metric : limit_turnover;
    if (IS_FALLBACK)
        return s->shape == PLAIN    ? solve_plain
               : s->shape == RISING ? solve_rising
                                    : solve_any_shape;
    switch ((int)s->shape) {
    case PLAIN:
        return solve_plain;
    case CENTERED:
        return solve_centered;
    case BOXED:
        return solve_boxed;
    case RISING:
        return solve_rising;
    case DIRECTED:
        return solve_directed;
    case WEIGHTED_PLAIN:
        return solve_weighted;
    case WEIGHTED_BOXED:
        return solve_weighted_boxed;
    case RISING | HAS_METRIC:
        return solve_rising_in_metric;
    case DIRECTED | HAS_METRIC:
        return solve_directed_in_metric;
    case WEIGHTED_PLAIN | HAS_METRIC:
        return solve_weighted_in_metric;
    default:
        return solve_weighted_boxed_in_metric;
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
    solve_in_packs(&s, solver_for(&s));
}

/* A vector that would have a lane to itself in a batch is copied to every lane. Its sums then have
 * the same order, and so its answer has the same bits. */
INLINE bool solve_plain_as(size_t length, const real *v, vec amount, bool squared, real *x,
                           shape_kind shape)
{
    _Alignas(vec) real copies[PLAIN_LANE_LENGTH * LANES], tops[SHORT_LENGTH];
    const vec lengths = vset((real)(int)length);
    pack across, repeated;
    lay_out(&across, true, length, length, lengths, shape);
    lay_out(&repeated, false, length, length, lengths, shape);
    across.p.v = array_stream(v), repeated.p.v = array_stream(copies);
    pack_threshold root;
    if (length > PLAIN_LANE_LENGTH) {
        root = threshold_for(&across, (columns){.tops = tops}, amount, squared, shape);
    } else {
        for (size_t j = 0; j < length; j++)
            vstore(copies + j * LANES, vset(v[j]));
        root = threshold_for(&repeated, (columns){.tops = tops}, amount, squared, shape);
    }
    STORE_PACK(&across, x, root.solved, moved(&across, i, count, &root, shape));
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
