/* The three l1 penalties on a simplex, without weights: a portfolio and its turnover. A metric
 * changes only the slopes of the ramps.
 *
 * With the multipliers tau and y, the moves up from the center depend only on a = tau - y, and the
 * moves down only on b = tau + y. The total fixes their difference, so one number is left: the
 * amount m that is traded beyond that difference. Each m gives two separate thresholds, and
 *
 *     a(m) + b(m) = 2 tau,        |x - center|_1 = least + 2 m.
 *
 * A radius gives m at once. Otherwise this is an equation in m, piecewise linear and falling.
 */
#pragma once

#include "search/root.h"
#include "simplex.h"

#define MOST_NUDGES 3
/* The estimate of m is good enough when its steps are this share of it, which is the sample's own
 * error; or after this many. */
#define ESTIMATE_TOLERANCE 0.005
#define MOST_ESTIMATES 8

typedef struct {
    instance p;
    wide total;
    wide up, down,
        kept;         /* at m = 0; `kept` is what stays between the lower bounds and the center */
    wide least, most; /* the least distance to the center, and the largest m */
    kept_pool kept_pools[3]; /* of the purchases, and of the sales from either end */
    bool estimating;         /* a side that the sample shows well is taken from it */
    int64_t rounds;
    bool out_of_range;
} turnover_problem;

/* One side at some m. */
typedef struct {
    threshold root;
    shape_kind shape;
    wide t;          /* a or b, and -infinity if the side cannot trade more */
    wide more, less; /* how far m can rise and fall while t is linear in it */
} side;

INLINE wide noise_at(const turnover_problem *k, wide m)
{
    return SUM_NOISE * (k->up + m + lesser(k->down + m, k->kept));
}

static side solve_side(turnover_problem *k, shape_kind shape, real direction, wide amount, wide m)
{
    k->p.shape = shape | (k->p.shape & HAS_METRIC), k->p.direction = direction;
    k->p.kept = &k->kept_pools[shape == BETWEEN ? 2 : direction < 0];
    search_result f = {0};
    if (!k->estimating || !estimate_threshold(&k->p, greater(amount, 0), LOWEST, &f.root))
        f = fill_moves(&k->p, greater(amount, 0), noise_at(k, m) / 2, k->total);
    k->out_of_range |= f.out_of_range;
    k->rounds += f.root.rounds;
    const wide t = f.at_floor ? -INFINITY : f.root.t;
    return shape == BETWEEN ? (side){f.root, shape, -t, f.root.under, f.root.over}
                            : (side){f.root, shape, t, f.root.over, f.root.under};
}

static side buy(turnover_problem *k, wide m) { return solve_side(k, DIRECTED, 1, k->up + m, m); }

/* The sales are measured from their nearer end, so that neither they nor what is left cancel. */
static side sell(turnover_problem *k, wide m)
{
    return k->down + m <= k->kept - m ? solve_side(k, DIRECTED, -1, k->down + m, m)
                                      : solve_side(k, BETWEEN, 1, k->kept - m, m);
}

typedef struct {
    real *x;
    wide m;
    side up, down;
} trade;

static trade trade_at(turnover_problem *k, wide m)
{
    return (trade){NULL, m, buy(k, m), sell(k, m)};
}

/* The equation for tau = fixed + rho |x - center|_1 at one m. */
typedef struct {
    wide excess, newton;
    wide piece; /* how far m can go towards the root while the excess is linear */
    /* The rounding in the last two. With a metric the next piece may be far flatter, so a root that
     * seems this near the end of its piece may lie far beyond it. */
    wide doubt;
} trade_equation;

static trade_equation equation_at(const turnover_problem *k, const trade *t, wide fixed, wide rho)
{
    const wide tau = fixed + rho * (k->least + 2 * t->m), excess = t->up.t + t->down.t - 2 * tau;
    const wide up = t->up.root.slope, down = t->down.root.slope;
    const wide steepness = 1 / (up > 0 ? up : 1) + 1 / (down > 0 ? down : 1) + 4 * rho;
    const wide size = (fabs(t->up.t) + fabs(t->down.t) + 2 * tau) / steepness;
    const bool in_doubt = k->p.shape & HAS_METRIC && isfinite(size);
    return (trade_equation){excess, excess / steepness,
                            excess > 0 ? lesser(t->up.more, t->down.more)
                                       : lesser(t->up.less, t->down.less),
                            in_doubt ? SUM_NOISE * size + 2 * noise_at(k, t->m) : 0};
}

/* A start so near the root that the pools which are gathered there serve to the end. */
static wide estimate_trade(turnover_problem *k, wide fixed, wide rho)
{
    root_finder f = bracket_root(0, k->most, 0);
    wide m = k->most / 2;
    k->estimating = true;
    for (bool near = false; !near && f.steps < MOST_ESTIMATES && !k->out_of_range;) {
        const trade t = trade_at(k, m);
        const trade_equation r = equation_at(k, &t, fixed, rho);
        narrow_bracket(&f, m, r.excess, 0);
        const wide move = newton_or_secant(&f, m, r.excess, r.newton, r.piece);
        if (f.lo == 0 && m + move <= 0 && f.steps > 0) {
            m = 0;
            break;
        }
        const wide next = safeguarded(&f, m + move);
        near = fabs(next - m) <= ESTIMATE_TOLERANCE * m, m = next;
    }
    k->estimating = false;
    return m;
}

/* It ends on the root's own piece, or where two pieces meet at a jump. */
static trade find_trade(turnover_problem *k, wide fixed, wide rho)
{
    root_finder f = bracket_root(0, k->most, 0);
    wide m = k->p.length < CHUNK ? 0 : estimate_trade(k, fixed, rho);
    for (int nudges = 0;;) {
        const trade t = trade_at(k, m);
        const trade_equation r = equation_at(k, &t, fixed, rho);
        /* Under a huge rho, a trade that underflows still decides tau. */
        k->out_of_range |= !IS_WIDEST && m == 0 && r.excess > 0 && r.newton < DBL_MIN;
        if (r.excess == 0 || (m == 0 && !(r.excess > 0)) || k->out_of_range || is_exhausted(&f) ||
            disfom_should_stop(k->p.watch, 4 * k->p.length))
            return t;
        if (fabs(r.newton) + (nudges ? 0 : r.doubt) <= r.piece)
            return trade_at(k, clamp(m + r.newton, 0, k->most));
        if (nudges > 0) {
            /* The end of a piece is known only to the rounding of v, until m is next to it. */
            if (nudges++ > MOST_NUDGES || !(r.piece > noise_at(k, m) / 2) || m == k->most)
                return t;
            m = clamp(m + copysign(r.piece, r.excess), 0, k->most);
            continue;
        }
        narrow_bracket(&f, m, r.excess, lesser(fabs(r.newton), r.piece));
        const wide move = newton_or_secant(&f, m, r.excess, r.newton, r.piece);
        m += fabs(move) < r.piece + r.doubt ? copysign(r.piece + r.doubt, move) : move;
        if (is_closed(&f, noise_at(k, f.hi)))
            nudges = 1, m = f.hi == k->most ? f.hi : f.lo;
        else if (m <= 0 && f.lo == 0 && f.steps == 0)
            m = 0, f.steps++; /* the estimate has passed over this end */
        else
            m = safeguarded(&f, m);
    }
}

/* The y that fits each side when m is a rounding less or more. A side that cannot go that way sets
 * no limit. */
static wide least_for_purchases(turnover_problem *k, wide m, wide noise, wide tau)
{
    return k->up + m > noise ? tau - buy(k, m - noise).t : -INFINITY;
}

static wide least_for_sales(turnover_problem *k, wide m, wide noise, wide tau)
{
    return k->kept - m > noise ? sell(k, m + noise).t - tau : -INFINITY;
}

static wide most_for_sales(turnover_problem *k, wide m, wide noise, wide tau)
{
    return k->down + m > noise ? sell(k, m - noise).t - tau : INFINITY;
}

/* A side that is inside a piece gives y, and the steeper one gives it best. A metric may make the
 * ramps beside a jump steeper still, so y stays within that jump. If both sides are at a jump, y is
 * the largest that fits. */
static wide sum_multiplier(turnover_problem *k, const trade *t, wide tau)
{
    const wide noise = 4 * noise_at(k, t->m) + REAL_TRUE_MIN, m = t->m;
    const bool up_inside = lesser(t->up.more, t->up.less) > noise;
    const bool down_inside = lesser(t->down.more, t->down.less) > noise;
    const wide by_up = tau - t->up.t, by_down = t->down.t - tau;
    if (up_inside && down_inside)
        return t->up.root.slope >= t->down.root.slope ? by_up : by_down;
    if (!(k->p.shape & HAS_METRIC) && (up_inside || down_inside))
        return up_inside ? by_up : by_down;
    if (up_inside)
        return clamp(by_up, least_for_sales(k, m, noise, tau), most_for_sales(k, m, noise, tau));
    if (down_inside)
        return clamp(by_down, least_for_purchases(k, m, noise, tau), tau - buy(k, m + noise).t);
    const wide most = most_for_sales(k, m, noise, tau), y = lesser(tau - buy(k, m + noise).t, most);
    if (isfinite(y))
        return y;
    /* Nothing can rise and nothing has fallen, so y is the least that fits. */
    const wide a = k->up + t->m > noise ? lesser(buy(k, t->m - noise).t, 0) : INFINITY;
    const wide least = greater(t->down.t - tau, tau - a);
    return isfinite(least) ? least : 0;
}

INLINE vec traded(const trade *t, operands o, shape_kind down_shape)
{
    const shape_kind up_shape = DIRECTED | (down_shape & HAS_METRIC);
    o.direction = vset(-1);
    const vec start =
        advance(ramps_of(o, down_shape), t->down.root.pivot, t->down.root.delta, down_shape);
    o.direction = vset(1);
    const ramps r = ramps_of(o, up_shape);
    return into_box(
        join_legs(start, r.from, advance(r, t->up.root.pivot, t->up.root.delta, up_shape)), o);
}

INLINE void write_trade_as(instance p, trade t, size_t begin, size_t end, shape_kind down_shape)
{
    const shape_kind read = BOXED | (down_shape & HAS_METRIC);
    STORE_EACH_VECTOR(t.x, begin, end, traded(&t, load(&p, i, count, read), down_shape));
}

static pass_result write_trade_chunk(const instance *p, const void *argument, size_t begin,
                                     size_t end, size_t offset)
{
    (void)offset;
    const trade t = *(const trade *)argument;
    if (p->shape & HAS_METRIC)
        t.down.shape == BETWEEN ? write_trade_as(*p, t, begin, end, BETWEEN | HAS_METRIC)
                                : write_trade_as(*p, t, begin, end, DIRECTED | HAS_METRIC);
    else
        t.down.shape == BETWEEN ? write_trade_as(*p, t, begin, end, BETWEEN)
                                : write_trade_as(*p, t, begin, end, DIRECTED);
    return (pass_result){0};
}

/* Writes the projection and returns true if it is within the radius. */
static bool try_projection(turnover_problem *k, wide room, wide radius, real *x, disfom_info *info)
{
    instance up = with_norms_swapped(k->p);
    up.shape = DIRECTED | (up.shape & HAS_METRIC), up.direction = 1, up.kept = NULL;
    const search_result f = fill_moves(&up, room, SUM_NOISE * room, k->total);
    k->out_of_range |= f.out_of_range;
    if (k->out_of_range ||
        distance_to_ball(&up, &(answer){.root = f.root}) > radius * (1 + SUM_NOISE))
        return false;
    write_projection(&up, f, x, info);
    return true;
}

/* The spare arrays keep its pools. */
static scratch_needs turnover_needs(shape_kind shape)
{
    const bool has_metric = shape & HAS_METRIC;
    return (scratch_needs){.ramps = BETWEEN | DIRECTED | (has_metric ? HAS_METRIC : PLAIN),
                           .spare_arrays = has_metric ? 2 : 1};
}

/* The ball's center stands at 0, so the shape BETWEEN starts from the lower bounds. */
static disfom_status solve_turnover(const instance *p, disfom_penalty penalty, wide parameter,
                                    wide total, real *x, disfom_info *info, bool wants_y)
{
    simplex_survey s;
    const disfom_status status = survey_simplex(p, total, &s);
    if (status != DISFOM_OK)
        return status;
    /* A center that is on the simplex but for rounding need not move. */
    const wide lack = fabs(s.room - s.gap) <= SUM_NOISE * total ? 0 : s.room - s.gap;
    turnover_problem k = {
        .p = *p,
        .total = total,
        .up = greater(lack, 0),
        .down = greater(-lack, 0),
        .kept = lack < 0 ? s.room : s.gap,
        .least = s.base + fabs(lack),
        .kept_pools = {room_to_keep(p, 0), room_to_keep(p, 1), room_to_keep(p, 2)}};
    k.most = greater(lesser(k.kept, s.headroom - k.up), 0);

    trade t;
    wide tau;
    if (penalty == DISFOM_L1_BALL) {
        if (k.least > parameter + 1.5 * p->slack * (parameter + total))
            return DISFOM_INFEASIBLE;
        /* What the center is off the simplex by is spent only if it is more than the slack. */
        if (k.least > parameter && fabs(lack) <= p->slack * total)
            k.up = k.down = 0, k.kept = s.gap;
        t = trade_at(&k, clamp((parameter - k.least) / 2, 0, k.most));
        tau = (t.up.t + t.down.t) / 2;
        if (!(tau > 0 && t.m < k.most) && try_projection(&k, s.room, parameter, x, info))
            return DISFOM_OK;
        if (tau == INFINITY)
            tau = (t.up.t + sell(&k, t.m + 4 * noise_at(&k, t.m)).t) / 2;
        tau = isfinite(tau) ? greater(tau, 0) : 0;
    } else {
        const wide rho = penalty == DISFOM_L1_SQUARED ? parameter : 0, fixed = parameter - rho;
        t = find_trade(&k, fixed, rho);
        tau = fixed + rho * (k.least + 2 * t.m);
    }
    if (atomic_load(p->watch->stop))
        return DISFOM_INTERRUPTED;
    if (k.out_of_range)
        return diagnose(p);
    *info = (disfom_info){.tau = (double)tau, .iterations = k.rounds};
    if (wants_y)
        info->y = (double)sum_multiplier(&k, &t, tau);
    t.x = x;
    sweep(p, write_trade_chunk, &t);
    return DISFOM_OK;
}
