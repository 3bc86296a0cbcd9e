/* Finds the face on which an answer is differentiated.
 *
 * At a corner several faces meet. We choose one that is the only face for some data nearby, so its
 * derivative is a limit of true ones. That takes two rules.
 *
 * - Bounds and centers that coincide count as slightly apart. The force on a coordinate then says
 *   which of them it follows.
 * - If the binding constraints are dependent on the free coordinates, their multipliers have a
 *   range. We move them to an end of it, where a coordinate becomes free or an inequality stops
 *   binding. This is the crossover of linear programming (Megiddo, 1991).
 */
#pragma once

#include "point.h"

/* A value that is within this share of a limit meets it. */
#define ROUNDING (4 * REAL_EPSILON)

#define EACH_CONSTRAINT(k, set)                                                                    \
    for (disfom_constraint k = 0; (set) >> k; k++)                                                 \
        if ((set)&BIT_OF(k))

/* Constraint k adds -multiplier[k] times its normal to the force on x. */
typedef struct {
    unsigned binds;
    real multiplier[DISFOM_CONSTRAINTS];
    int side[DISFOM_CONSTRAINTS]; /* The sign that it must keep, or 0 for an equality. */
    /* The coordinates that the crossover has freed, and their positions. */
    size_t n_released, released[DISFOM_CONSTRAINTS];
    real released_at[DISFOM_CONSTRAINTS];
} face;

/* What is left of the pull on each coordinate, if it were free at that position. */
INLINE vec force_at(const point *p, const face *f, real position, size_t i, size_t count)
{
    vec force = vmul(LOAD(METRIC), vsub(LOAD(V), LOAD(X)));
    EACH_CONSTRAINT (k, p->has)
        force = vsub(
            force, vmul(vset(f->multiplier[k]), normal_at(p, false, k, vset(position), i, count)));
    return force;
}

/* Puts the coordinates that are `here` at this stop. One that is at an earlier stop too passes on
 * only if the force between the two is upward. */
INLINE vec stop_at(const point *p, const face *f, vec found, mask here, real stop, size_t i,
                   size_t count)
{
    const mask contested = mbut_not(mand(here, mfirst(count)), vequal(found, vset(DISFOM_ABOVE)));
    if (mcount(contested))
        here =
            mbut_not(here, mbut_not(contested, vless(vset(0), force_at(p, f, stop - 1, i, count))));
    return vselect(here, vset(stop), found);
}

INLINE vec position_at(const point *p, const face *f, size_t i, size_t count)
{
    const vec x = load_ahead(p->of[X], i, count);
    vec found = vselect(vat_most(x, LOAD(LOWER)), vset(DISFOM_AT_LOWER), vset(DISFOM_ABOVE));
    if (f->binds & BIT_OF(DISFOM_NORM))
        found = stop_at(p, f, found, is_at_center(p, false, DISFOM_NORM, i, count),
                        DISFOM_AT_CENTER, i, count);
    if (f->binds & BIT_OF(DISFOM_BALL))
        found = stop_at(p, f, found, is_at_center(p, false, DISFOM_BALL, i, count),
                        DISFOM_AT_BALL_CENTER, i, count);
    return stop_at(p, f, found, vat_most(LOAD(UPPER), x), DISFOM_AT_UPPER, i, count);
}

OUT_OF_LINE void write_positions(const point *p, const face *f, real *position)
{
    EACH_REGISTER(0, p->length, store_array(position + i, count, position_at(p, f, i, count)), );
    for (size_t j = 0; j < f->n_released; j++)
        position[f->released[j]] = f->released_at[j];
}

/* The normal on the coordinates that the written positions leave free, and 0 on the others. */
INLINE vec free_normal(const point *p, disfom_constraint k, size_t i, size_t count)
{
    return vkeep(is_free(LOAD(POSITION)), normal_at(p, false, k, LOAD(POSITION), i, count));
}

/* True if a coordinate that is at no stop can change the constraint's value. */
static bool can_move(const point *p, unsigned binds, disfom_constraint k)
{
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        const vec normal = normal_at(p, false, k, vset(DISFOM_ABOVE), i, count);
        if (mcount(mbut_not(is_clear(p, false, binds, i, count), vequal(normal, vset(0)))))
            return true;
    }
    return false;
}

static bool is_tight(const disfom_answers *a, const point *p, disfom_constraint k)
{
    const disfom_problem *problem = &a->problem;
    if (k == DISFOM_ROW)
        return a->rows[p->vector].is_tight != 0;
    if (k == DISFOM_SPHERE)
        return norm_of(p, k, (real)disfom_number(problem->l2_radius, p->vector, 0)) >= 1 - ROUNDING;
    const disfom_operand radius = k == DISFOM_NORM ? problem->parameter : problem->ball_radius;
    return norm_of(p, k, 0) >= disfom_number(radius, p->vector, 0) * (1 - ROUNDING);
}

/* The Gram matrix of the free normals, each scaled by `units` to a largest entry of 1. */
static void gram_matrix(const point *p, unsigned tested, double units[],
                        double gram[][DISFOM_CONSTRAINTS])
{
    real lanes[DISFOM_CONSTRAINTS][LANES];
    EACH_CONSTRAINT (k, tested) {
        vec largest = vset(0);
        for (size_t i = 0; i < p->length; i += LANES)
            largest = vmax(vabs(free_normal(p, k, i, lesser_size(p->length - i, LANES))), largest);
        const double size = vgreatest(largest);
        units[k] = 0 < size && size < INFINITY ? size : 1;
    }
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        if (!mcount(is_free(LOAD(POSITION))))
            continue;
        EACH_CONSTRAINT (k, tested) {
            vstore(lanes[k], free_normal(p, k, i, count));
            EACH_CONSTRAINT (j, tested & (2 * BIT_OF(k) - 1))
                for (size_t lane = 0; lane < count; lane++)
                    gram[k][j] += lanes[k][lane] / units[k] * (lanes[j][lane] / units[j]);
        }
    }
}

/* Looks for a sum of the tested normals that is 0 where x is free, and writes its weights. It makes
 * each normal orthogonal to the earlier ones, until nothing but rounding is left of one. */
static bool find_dependence(const point *p, unsigned tested, double direction[])
{
    enum { N = DISFOM_CONSTRAINTS };
    double units[N] = {0}, gram[N][N] = {{0}}, weights[N][N] = {{0}}, left[N] = {0}, largest = 1;
    gram_matrix(p, tested, units, gram);
    const double noise = fmax(ROUNDING * ROUNDING, (double)POPCOUNT(tested) * DBL_EPSILON);
    EACH_CONSTRAINT (k, tested) {
        const unsigned earlier = tested & (BIT_OF(k) - 1);
        double *own = weights[k], size = 0;
        own[k] = 1, left[k] = gram[k][k], largest += gram[k][k];
        EACH_CONSTRAINT (j, earlier) {
            double overlap = 0;
            EACH_CONSTRAINT (l, earlier)
                overlap += gram[k][l] * weights[j][l];
            EACH_CONSTRAINT (l, earlier)
                own[l] -= overlap / left[j] * weights[j][l];
            left[k] -= overlap * overlap / left[j];
        }
        EACH_CONSTRAINT (l, tested)
            size += own[l] * own[l];
        if (left[k] > noise * size * largest)
            continue;
        size_t first = k;
        for (size_t l = N; l--;) {
            direction[l] = own[l] * own[l] > noise * size ? own[l] / units[l] : 0;
            first = direction[l] != 0 ? l : first;
        }
        /* The sign only breaks a tie between the two ends of the range. A multiplier that moves
         * alone rises, as the solver reports it, and the first of several falls. */
        const bool rises = (direction[first] > 0) == (first < DISFOM_SUM);
        for (size_t l = 0; rises != (first == k) && l < N; l++)
            direction[l] = -direction[l];
        return true;
    }
    return false;
}

/* What happens at an end of the multipliers' range. */
typedef struct {
    double step, reach; /* `reach` is how far off it is, and infinite if there is no such event. */
    size_t index;  /* Of the coordinate that becomes free, or the constraint that is dropped. */
    real position; /* The coordinate's new position, or 0 for a constraint. */
} event;

/* Keeps the nearest event of all, and the first that a rising and a falling step run into. */
INLINE void consider(event found[3], event e, double sign)
{
    if (!isfinite(e.step))
        return;
    if ((e.reach = fabs(e.step)) < found[0].reach)
        found[0] = e;
    event *first = &found[sign > 0 ? 1 : 2];
    if (sign != 0 && (e.reach = fmax(sign > 0 ? e.step : -e.step, 0)) < first->reach)
        *first = e;
}

static void consider_coordinates(const point *p, const face *f, const double direction[],
                                 real position, event found[3])
{
    real forces[LANES], pinned[LANES], room[LANES], normals[DISFOM_CONSTRAINTS][LANES];
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        vstore(forces, force_at(p, f, position, i, count));
        vstore(pinned, vbut_not(is_free(LOAD(POSITION)), vset(1)));
        vstore(room, position == DISFOM_BELOW   ? vbut_not(vat_most(LOAD(X), LOAD(LOWER)), vset(1))
                     : position == DISFOM_ABOVE ? vbut_not(vat_most(LOAD(UPPER), LOAD(X)), vset(-1))
                                                : vset(0));
        EACH_CONSTRAINT (k, p->has)
            vstore(normals[k], normal_at(p, false, k, vset(position), i, count));
        for (size_t lane = 0; lane < count; lane++) {
            double rate = 0, size = 0;
            EACH_CONSTRAINT (k, p->has)
                rate += direction[k] * normals[k][lane],
                    size += fabs(direction[k] * normals[k][lane]);
            if (pinned[lane] != 0 && fabs(rate) > sqrt(ROUNDING) * size)
                consider(found, (event){forces[lane] / rate, 0, i + lane, position},
                         rate * room[lane]);
        }
    }
}

/* Moves the multipliers along plus or minus `direction` to an end of their range, and returns false
 * if there is none. An end that frees a coordinate is preferred, since every constraint then keeps
 * binding. With no end, a coordinate leaves a stop for another that coincides with it. */
static bool move_multipliers(const point *p, face *f, const double direction[])
{
    event found[3] = {{.reach = INFINITY}, {.reach = INFINITY}, {.reach = INFINITY}};
    EACH_CONSTRAINT (k, p->has)
        if (f->side[k])
            consider(found, (event){-f->multiplier[k] / direction[k], 0, k, 0},
                     -direction[k] * f->side[k]);
    for (real position = DISFOM_BELOW; position <= DISFOM_ABOVE; position += 2)
        consider_coordinates(p, f, direction, position, found);
    event best = found[0];
    for (int j = 1, rank = 0; j < 3; j++) {
        const int own = found[j].reach == INFINITY ? 0 : found[j].position != 0 ? 2 : 1;
        if (own > rank || (own == rank && found[j].reach < fabs(best.step)))
            best = found[j], rank = own;
    }
    if (best.reach == INFINITY)
        return false;
    EACH_CONSTRAINT (k, p->has)
        f->multiplier[k] = (real)(f->multiplier[k] + best.step * direction[k]);
    if (best.position != 0)
        f->released[f->n_released] = best.index, f->released_at[f->n_released++] = best.position;
    else
        f->multiplier[best.index] = 0, f->binds &= ~BIT_OF(best.index);
    return true;
}

/* `variable` has the constraints whose multipliers may move. */
OUT_OF_LINE void cross_over(const point *p, face *f, unsigned variable, real *position)
{
    double direction[DISFOM_CONSTRAINTS];
    for (size_t turns = POPCOUNT(variable);
         turns && find_dependence(p, f->binds & variable, direction); turns--) {
        if (move_multipliers(p, f, direction)) {
            write_positions(p, f, position);
            continue;
        }
        /* An equality that repeats the others everywhere is left out of further tests. */
        size_t largest = 0;
        for (size_t k = 1; k < DISFOM_CONSTRAINTS; k++)
            largest = fabs(direction[k]) > fabs(direction[largest]) ? k : largest;
        variable &= ~BIT_OF(largest);
    }
}

/* Unless `in_full`, it finds only which constraints bind, and that only away from a corner. */
static void locate(const disfom_answers *a, const point *p, bool in_full)
{
    const disfom_problem *problem = &a->problem;
    const disfom_info *info = &a->info[p->vector];
    const disfom_row none = {0}, *row = a->rows ? &a->rows[p->vector] : &none;
    face f;
    f.n_released = 0;
    f.multiplier[DISFOM_NORM] = (real)info->tau, f.multiplier[DISFOM_BALL] = (real)info->mu;
    f.multiplier[DISFOM_SPHERE] = (real)info->nu, f.multiplier[DISFOM_SUM] = (real)-info->y;
    f.multiplier[DISFOM_ROW] = (real)-row->multiplier;
    const bool binds[] = {info->tau > 0, info->mu > 0, info->nu > 0, true, row->binds != 0};
    f.binds = 0;
    EACH_CONSTRAINT (k, p->length ? p->has : 0)
        f.binds |= binds[k] ? BIT_OF(k) : 0;
    unsigned variable =
        p->has & ~(operator_of(problem->penalty)->is_limit ? 0 : BIT_OF(DISFOM_NORM));
    if (p->length == 0 || row->with_others != 0 || isnan(entry(p->of[X], 0)))
        variable = 0;

    /* A constraint that holds with equality and has no free coordinate counts as binding, even if
     * its multiplier is 0. Its value then follows its bound. */
    const unsigned idle = variable & ~f.binds;
    EACH_CONSTRAINT (k, idle) {
        f.binds |= BIT_OF(k);
        if (can_move(p, f.binds, k) || !is_tight(a, p, k))
            f.binds &= ~BIT_OF(k);
    }

    if (in_full) {
        real *position = (real *)a->position + p->first;
        const unsigned tested = f.binds & variable;
        write_positions(p, &f, position);
        bool may_be_corner = POPCOUNT(tested) > 1;
        EACH_CONSTRAINT (k, tested)
            may_be_corner = may_be_corner || !can_move(p, f.binds, k);
        f.side[DISFOM_NORM] = f.side[DISFOM_BALL] = f.side[DISFOM_SPHERE] = 1;
        f.side[DISFOM_SUM] = 0, f.side[DISFOM_ROW] = (int)-row->side;
        if (may_be_corner)
            cross_over(p, &f, variable, position);
    }
    a->faces[p->vector] =
        (disfom_located){f.binds, f.multiplier[DISFOM_SPHERE], -f.multiplier[DISFOM_ROW]};
}

static void write_normal(const point *p, disfom_constraint k, real *normal)
{
    for (size_t i = 0; i < p->length; i += LANES) {
        const size_t count = lesser_size(p->length - i, LANES);
        store_array(normal + i, count, normal_at(p, false, k, LOAD(POSITION), i, count));
    }
}
