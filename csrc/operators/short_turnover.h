/* The turnover limit on short vectors: a radius about a center, on a simplex. */
#pragma once

#include "packs.h"

/* The threshold at which the moves from the pack's center in one direction add up to `amount`. */
INLINE pack_threshold one_way_threshold_as(pack *pk, members *m, real direction, vec amount,
                                           vec size, mask wanted, shape_kind shape)
{
    pk->p.direction = direction;
    const pack_ramps made = make_ramps(pk, (columns){m->tops, m->heights, m->slopes}, shape);
    wanted = mand(wanted, is_ordinary_or_zero(amount));
    return find_pack_threshold(pk, &made, amount_equation(amount, size), wanted, shape);
}

OUT_OF_LINE pack_threshold one_way_threshold(pack *pk, members *m, real direction, vec amount,
                                             vec size, mask wanted)
{
    return pk->p.shape & HAS_METRIC
               ? one_way_threshold_as(pk, m, direction, amount, size, wanted, DIRECTED | HAS_METRIC)
               : one_way_threshold_as(pk, m, direction, amount, size, wanted, DIRECTED);
}

/* Returns the coordinates after the sales, which `down` fixes, and the purchases, which `up` does.
 */
INLINE vec after_both_moves(const pack *pk, size_t i, size_t count, const pack_threshold *up,
                            const pack_threshold *down, shape_kind shape)
{
    operands o = load_pack(pk, i, count, shape);
    o.direction = vset(-1);
    const vec start = advance_lanes(ramps_of(o, shape), down->pivot, down->delta, shape);
    o.direction = vset(1);
    const ramps r = ramps_of(o, shape);
    return into_box(join_legs(start, r.from, advance_lanes(r, up->pivot, up->delta, shape)), o);
}

/* As in turnover.h, the radius fixes the sum of the purchases and that of the sales. If that leaves
 * tau at most 0, or the bounds do not allow so much, the answer is the projection. */
INLINE pack_result turnover_limit(const short_problem *s, pack *pk, members *m, real *x,
                                  shape_kind shape)
{
    vector_sum floors = empty_sum(), gaps = empty_sum(), bases = empty_sum();
    vec headroom = vset(0);
    EACH_ENTRY_OF (pk) {
        const size_t count = lesser_size(end - i, LANES);
        const operands o = load_pack(pk, i, count, BOXED);
        const mask inside = is_inside(pk, i);
        const vec c = into_box(o.center, o);
        add_blocked(&floors, vkeep(inside, o.lower), i);
        add_blocked(&gaps, vkeep(inside, vsub(c, o.lower)), i);
        add_blocked(&bases, vkeep(inside, vadd(vdistance(c, o.center), nan_unless_finite(o.v))), i);
        headroom = vadd(headroom, vkeep(inside, vsub(o.upper, c)));
    }
    const vec zero = vset(0), half = vset(0.5f), radius = pack_numbers(pk, m, s->amount);
    const vec total = pack_numbers(pk, m, s->problem->total), gap = pack_sum(pk, gaps);
    const vec room = vsub(total, pack_sum(pk, floors));
    /* A center that is on the simplex but for rounding need not move. */
    const vec lack =
        vkeep(vless(vmul(vset(SUM_NOISE), total), vdistance(room, gap)), vsub(room, gap));
    const vec least = vadd(pack_sum(pk, bases), vabs(lack)),
              extra = vmul(half, vsub(radius, least));
    const vec bought = vadd(vmax(lack, zero), extra), sold = vsub(extra, vmin(lack, zero));
    const mask ordinary = mand(mand(is_ordinary(total), is_ordinary_or_zero(radius)),
                               mand(vat_most(zero, room), vat_most(least, radius)));

    const mask can_trade = mand(vless(sold, gap), vless(bought, pack_total(pk, headroom)));
    const mask trading = mand(ordinary, can_trade);
    const pack_threshold up = one_way_threshold(pk, m, 1, bought, bought, trading);
    const pack_threshold down = one_way_threshold(pk, m, -1, sold, sold, up.solved);
    const vec tau = vmul(half, vadd(up.t, down.t));
    const mask binds = mand(down.solved, vless(zero, tau));
    pack_result result = {.tau = vkeep(binds, tau),
                          .y = vmul(half, vsub(down.t, up.t)),
                          .steps = vadd(up.steps, down.steps),
                          .solved = binds};
    const mask projects = mbut_not(mor(down.solved, mbut_not(ordinary, can_trade)), binds);
    if (!mcount(projects)) {
        STORE_PACK(pk, x, binds, after_both_moves(pk, i, count, &up, &down, shape));
        return result;
    }

    pack rising = *pk;
    rising.p.center = pk->p.lower;
    const pack_threshold level = one_way_threshold(&rising, m, 1, room, total, projects);
    vector_sum distance = empty_sum();
    EACH_ENTRY_OF (pk) {
        const size_t count = lesser_size(end - i, LANES);
        const vec apart = vdistance(moved(&rising, i, count, &level, shape),
                                    load_pack(pk, i, count, BOXED).center);
        add_blocked(&distance, vkeep(is_inside(pk, i), apart), i);
    }
    const mask fits = vat_most(pack_sum(pk, distance), vmul(radius, vset(1 + SUM_NOISE)));
    result.solved = mor(binds, mand(level.solved, fits));
    result.y = vselect(binds, result.y, vsub(zero, level.t));
    result.steps = vadd(result.steps, level.steps);
    STORE_PACK(pk, x, result.solved,
               vselect(binds, after_both_moves(pk, i, count, &up, &down, shape),
                       moved(&rising, i, count, &level, shape)));
    return result;
}

DEFINE_PACK_SOLVER(limit_turnover, turnover_limit, DIRECTED)
DEFINE_PACK_SOLVER(limit_turnover_in_metric, turnover_limit, DIRECTED | HAS_METRIC)
