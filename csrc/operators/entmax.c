/* entmax (Peters, Niculae and Martins, "Sparse sequence-to-sequence models", 2019). The build
 * compiles this file once for each instruction set and type.
 *
 * With the exponent e = alpha - 1, the answer is x = base^(1/e) where the base is positive, and 0
 * elsewhere. A coordinate's base is its score, e (v - max v), plus the one level that makes the sum
 * of x equal to 1. The level is at most 1, so no score of -1 or less can count.
 *
 * That sum to the power e is a norm of the bases, so it is convex in the level, and nearly linear.
 * Newton's steps on it fall from a level of 1 and never pass the root. So a score whose base has
 * reached 0 is dropped for good.
 */
#include "vector/arrays.h"
#include "vector/exp_log.h"

/* An exponent of 0 is softmax. This one differs from it by less than rounding, for every score
 * whose x does not underflow, and so no formula needs a second form for the limit. */
#define LEAST_EXPONENT (REAL_EPSILON * REAL_EPSILON)
/* The search ends once the sum is at most 1 plus this. */
#define TOLERANCE (2 * REAL_EPSILON)
/* With its rounding errors, the sum is known to about this. */
#define SUM_UNCERTAINTY (8 * REAL_EPSILON)
/* Each step is shortened by more than its rounding error, so that it stays above the root. */
#define STEP_SHARE (1 - 64 * REAL_EPSILON)
/* Up to this length a vector is quicker in a lane of its own, as for sparsemax in packs.h. */
#define LANE_LENGTH 32
/* Longer vectors share this many values on the stack, which stay in the first cache. */
#define SHARED_ROOM 4096

/* Vectors that are solved together. Each has one lane of the level and of the sums, so one step
 * serves them all, and no vector waits for its own last sum. */
typedef struct {
    size_t count;
    bool square; /* Each alpha is 1.5, where x is the square of its base. Otherwise none is. */
    /* If this is true, score j of vector k is room[j * LANES + k]. Otherwise each vector has a list
     * in `room` of the scores that may still count. */
    bool in_lanes;
    real *room;
    size_t used; /* This many values of `room` are taken. */
    const real *v[LANES];
    real *x[LANES], *scores[LANES];
    size_t length[LANES], n_scores[LANES];
    real largest[LANES], exponent[LANES];
    /* The level is high + low. One number could not resolve a level near 1, which an alpha near 1
     * has, nor the small bases of many scores that tie. */
    real high[LANES], low[LANES];
    /* The sums of x and of x/base at the level, and a bound on their count of terms. */
    real sum[LANES], slope[LANES], terms[LANES];
} entmax_pack;

/* The numbers that lead from v to x, for each lane. */
typedef struct {
    vec largest, exponent, inverse, high, low;
} curve;

INLINE curve curve_of(const entmax_pack *pk, size_t k)
{
    return (curve){vset(pk->largest[k]), vset(pk->exponent[k]), vset(1 / pk->exponent[k]),
                   vset(pk->high[k]), vset(pk->low[k])};
}

INLINE curve curve_of_each(const entmax_pack *pk)
{
    const vec exponent = vload(pk->exponent);
    return (curve){vload(pk->largest), exponent, vdiv(vset(1), exponent), vload(pk->high),
                   vload(pk->low)};
}

INLINE real exponent_of(double alpha) { return (real)greater(alpha - 1, LEAST_EXPONENT); }
INLINE bool is_square(real exponent) { return exponent == (real)0.5; }
INLINE vec score_of(const curve *c, vec v) { return vmul(c->exponent, vsub(v, c->largest)); }
INLINE vec base_of(const curve *c, vec score) { return vadd(vadd(score, c->high), c->low); }

/* x, in the lanes whose base is positive. */
INLINE vec power_of(const curve *c, vec score, bool square)
{
    const vec base = base_of(c, score);
    if (square)
        return vmul(base, base);
    const vec less_one = vadd(vadd(score, vsub(c->high, vset(1))), c->low);
    return exp_in_units(vmul(c->inverse, log_given_less_one(base, less_one)), 0);
}

/* Lanes past the end are masked. */
INLINE vec load_masked(const real *v, size_t count)
{
    return count == LANES ? vload(v)
                          : vselect(mfirst(count), vload_first(v, count), vset(-INFINITY));
}

/* Appends the flagged scores to a list of `count`, and returns its new length. */
INLINE size_t append(real *scores, size_t count, mask flagged, vec score)
{
    vstore(scores + count, vcompress(flagged, score));
    return count + mcount(flagged);
}

/* A list ends with a whole vector of masks, so that its loops need no partial load. */
INLINE void end_list(entmax_pack *pk, size_t k, size_t count)
{
    vstore(pk->scores[k] + count, vset(-INFINITY));
    pk->n_scores[k] = count;
}

/* Finds the largest value of a vector, or -REAL_MAX if all are masked, which leads to zeros.
 * Returns false if one is NaN or +infinity. */
INLINE bool find_largest(const real *v, size_t length, real *found)
{
    vec largest = vset(-REAL_MAX), of_block = largest, value;
    mask is_bad = mfirst(0);
    FOR_EACH_VECTOR(0, length,
                    (prefetch_ahead(v + i), value = load_masked(v + i, count),
                     of_block = vmax(of_block, value),
                     is_bad = mor(is_bad, vnot_at_most(value, vset(REAL_MAX)))),
                    (largest = vmax(largest, of_block), of_block = vset(-REAL_MAX)));
    *found = vgreatest(largest);
    return !mcount(is_bad);
}

/* Lists the scores of vector k that can count. It needs room for its length plus LANES. */
INLINE void list_scores(entmax_pack *pk, size_t k)
{
    const curve c = curve_of(pk, k);
    const real *const v = pk->v[k];
    real *const scores = pk->scores[k] = pk->room + pk->used;
    const size_t length = pk->length[k];
    size_t kept = 0;
    vec score;
    FOR_EACH_VECTOR(0, length,
                    (score = score_of(&c, load_masked(v + i, count)),
                     kept = append(scores, kept, vless(vset(-1), score), score)), );
    end_list(pk, k, kept);
    pk->used += (kept + 2 * LANES - 1) / LANES * LANES;
}

/* Copies each vector's scores to its lane, and fills the rest of the lanes with masks. */
INLINE void fill_lanes(entmax_pack *pk)
{
    real *const room = pk->room;
    size_t longest = 0;
    for (size_t k = 0; k < pk->count; k++)
        longest = pk->length[k] > longest ? pk->length[k] : longest;
    pk->used = longest * LANES;
    for (size_t j = 0; j < longest; j++)
        vstore(room + j * LANES, vset(-INFINITY));
    for (size_t k = 0; k < pk->count; k++) {
        const real *const v = pk->v[k];
        _Pragma("GCC unroll 4") for (size_t j = 0, end = pk->length[k]; j < end; j++)
            room[j * LANES + k] = v[j];
    }
    const curve c = curve_of_each(pk);
    for (size_t j = 0; j < longest; j++)
        vstore(room + j * LANES, score_of(&c, vload(room + j * LANES)));
}

/* Returns false if v holds NaN or +infinity. */
INLINE bool add_vector(entmax_pack *pk, const real *v, size_t length, real exponent, real *x)
{
    const size_t k = pk->count;
    if (!find_largest(v, length, &pk->largest[k]))
        return false;
    pk->count++, pk->square = is_square(exponent);
    pk->v[k] = v, pk->x[k] = x, pk->length[k] = length, pk->terms[k] = (real)(ptrdiff_t)length;
    pk->exponent[k] = exponent, pk->high[k] = 1, pk->low[k] = 0;
    if (!pk->in_lanes)
        list_scores(pk, k);
    return true;
}

/* Each lane's sums over some scores. */
typedef struct {
    vec sum, slope;
    size_t kept; /* If the scores are a list, those that add nothing have left it. */
} lane_sums;

INLINE lane_sums add_up(curve c, real *scores, size_t count, bool is_list, bool square)
{
    vector_sum sum = empty_sum(), slope = empty_sum();
    size_t kept = 0;
    for (size_t i = 0; i < count; i += LANES) {
        const vec score = vload(scores + i), base = base_of(&c, score);
        const vec x = power_of(&c, score, square);
        const mask counts = vless(vset(0), base);
        add_term(&sum, vkeep(counts, x));
        add_term(&slope, vkeep(counts, square ? base : vdiv(x, base)));
        /* A lane's few terms are added plainly, so that masks after them change no bit. */
        if (!is_list)
            continue;
        kept = append(scores, kept, counts, score);
        if ((i + LANES) % BLOCK == 0)
            end_block(&sum), end_block(&slope);
    }
    return (lane_sums){vadd(sum.sum, vadd(sum.block, sum.error)),
                       vadd(slope.sum, vadd(slope.block, slope.error)), kept};
}

/* Finds the sums at the levels of the vectors that are still searching. */
INLINE void find_sums(entmax_pack *pk, mask searching, bool square)
{
    if (pk->in_lanes) {
        const lane_sums found = add_up(curve_of_each(pk), pk->room, pk->used, false, square);
        vstore(pk->sum, found.sum);
        vstore(pk->slope, vselect(searching, found.slope, vload(pk->slope)));
        return;
    }
    real lanes[LANES];
    vstore(lanes, vcompress(searching, vindices()));
    for (size_t j = 0, count = mcount(searching); j < count; j++) {
        const size_t k = (size_t)(int)lanes[j];
        const lane_sums found =
            add_up(curve_of(pk, k), pk->scores[k], pk->n_scores[k], true, square);
        end_list(pk, k, found.kept);
        pk->sum[k] = vtotal(found.sum), pk->slope[k] = vtotal(found.slope);
        pk->terms[k] = (real)(ptrdiff_t)found.kept;
    }
}

/* Takes Newton's step in the lanes that are searching, and returns those that need another. */
INLINE mask lower_levels(entmax_pack *pk, mask searching, bool square)
{
    const vec e = vload(pk->exponent), sum = vload(pk->sum), one = vset(1);
    const vec high = vload(pk->high), low = vload(pk->low);
    /* The step is (sum^(1 - e) - sum)/slope, in forms that do not cancel. */
    const vec root = vsqrt(sum);
    const vec gap = square ? vdiv(vmul(root, vsub(one, sum)), vadd(root, one))
                           : vmul(sum, exp_less_one(vmul(vsub(vset(0), e), log_in_units(sum, 0))));
    const vec step = vmul(gap, vdiv(vset(STEP_SHARE), vload(pk->slope)));
    const vec rest = vadd(low, step), new_high = vadd(high, rest);
    const vec new_low = vsub(rest, vsub(new_high, high));
    searching = mand(searching, vless(vset(1 + TOLERANCE), sum));
    searching = mbut_not(searching, mand(vequal(new_high, high), vequal(new_low, low)));
    vstore(pk->high, vselect(searching, new_high, high));
    vstore(pk->low, vselect(searching, new_low, low));

    /* Up to alpha = 1.5, the sum's second derivative in level/e is at most 1 + 2 e terms. That
     * bounds what the step leaves of the excess, and often saves adding up once more. */
    const vec curvature = vadd(one, vmul(vadd(e, e), vload(pk->terms))), move = vdiv(step, e);
    const mask has_arrived = vat_most(vmul(curvature, vmul(move, move)), vset(2 * TOLERANCE));
    return mbut_not(searching, mand(vat_most(e, vset(0.5)), has_arrived));
}

/* A base within the level's own uncertainty counts as 0, so that a score on the very edge of the
 * support gives a true zero. All such x together are under SUM_UNCERTAINTY. */
INLINE void write_answer(const entmax_pack *pk, size_t k, bool square)
{
    const curve c = curve_of(pk, k);
    const vec uncertainty = vset(SUM_UNCERTAINTY / pk->slope[k]);
    const real *const v = pk->v[k];
    real *const x = pk->x[k];
    const size_t length = pk->length[k];
    vec score;
    mask counts;
    FOR_EACH_VECTOR(
        0, length,
        (score = score_of(&c, load_masked(v + i, count)),
         counts = vless(uncertainty, base_of(&c, score)), prefetch_ahead(x + i),
         store_array(x + i, count,
                     square || mcount(counts) ? vkeep(counts, power_of(&c, score, square))
                                              : vset(0))), );
}

INLINE void solve_pack_as(entmax_pack *pk, bool square)
{
    for (mask searching = mfirst(pk->count); mcount(searching);) {
        find_sums(pk, searching, square);
        searching = lower_levels(pk, searching, square);
    }
    for (size_t k = 0; k < pk->count; k++)
        write_answer(pk, k, square);
}

/* Writes the answers of the pack's vectors, and empties it. */
static void solve_pack(entmax_pack *pk)
{
    if (pk->in_lanes)
        fill_lanes(pk);
    if (pk->square)
        solve_pack_as(pk, true);
    else
        solve_pack_as(pk, false);
    pk->count = pk->used = 0;
}

/* A vector's own length and alpha decide its kind of pack, so the rest of the batch changes no bit
 * of its answer. */
static void solve_short_vectors(const disfom_problem *p, const disfom_block_of_vectors *block)
{
    _Alignas(vec) real lanes[LANE_LENGTH * LANES], lists[SHARED_ROOM];
    entmax_pack in_lanes = {.in_lanes = true, .room = lanes}, in_lists = {.room = lists};
    for (size_t k = 0; k < block->count; k++) {
        const disfom_place at = block->places[k];
        if (at.length + LANES > SHARED_ROOM)
            continue;
        const real exponent = exponent_of(disfom_number(p->parameter, block->first + k, 0));
        entmax_pack *pk = at.length <= LANE_LENGTH ? &in_lanes : &in_lists;
        if (pk->count == LANES || pk->square != is_square(exponent) ||
            pk->used + at.length + LANES > SHARED_ROOM)
            solve_pack(pk);
        block->solved[k] =
            add_vector(pk, (const real *)p->v.data + disfom_offset(p->v, at), at.length, exponent,
                       (real *)block->x + at.row * p->length + at.start);
        if (block->info)
            block->info[block->first + k] = (disfom_info){0};
    }
    solve_pack(&in_lanes), solve_pack(&in_lists);
}

static size_t scratch_size(const disfom_problem *p, disfom_method method)
{
    (void)method;
    return (p->length + LANES) * sizeof(real);
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    (void)info;
    const disfom_problem p = disfom_vector_of(task);
    entmax_pack pk = {.room = task->scratch};
    if (!add_vector(&pk, p.v.data, p.length, exponent_of(disfom_number(p.parameter, 0, 0)),
                    (real *)task->x + task->vector * p.length))
        return DISFOM_NONFINITE_V;
    solve_pack(&pk);
    return DISFOM_OK;
}

/* The rate of x in alpha is -x (exp(a) - 1 - a)/e^2, with a = -e log(x). A small a takes the
 * series, which has no cancellation and no division by e. exp(a) is 1/base, so it is finite. */
INLINE vec drift_of(vec x, vec log_x, real e)
{
    const vec a = vmul(vset(-e), log_x);
    const vec by_series = vmul(vmul(log_x, log_x), exp_remainder(a));
    const vec directly = vmul(vsub(exp_less_one(a), a), vset(1 / (e * e)));
    return vsub(vset(0), vmul(x, vselect(vless(a, vset(LN2 / 2)), by_series, directly)));
}

/* The rate of x in its own v is x^(1 - e). */
static void rates(size_t n, const void *answer, double alpha, void *diagonals, void *drifts)
{
    const real e = exponent_of(alpha), *const x = answer;
    real *const diagonal = diagonals, *const drift = drifts;
    if (is_square(e) && !drift) {
        FOR_EACH_VECTOR(0, n, store_array(diagonal + i, count, vsqrt(load_array(x + i, count))), );
        return;
    }
    for (size_t i = 0; i < n; i += LANES) {
        const size_t count = lesser_size(n - i, LANES);
        const vec value = load_array(x + i, count);
        const mask counts = vless(vset(0), value);
        vec in_v = vset(0), in_alpha = vset(0);
        if (mcount(counts)) {
            const vec log_x = log_in_units(vselect(counts, value, vset(1)), 0);
            in_v = is_square(e) ? vsqrt(value)
                                : vkeep(counts, exp_in_units(vmul(vset(1 - e), log_x), 0));
            if (drift)
                in_alpha = drift_of(value, log_x, e);
        }
        store_array(diagonal + i, count, in_v);
        if (drift)
            store_array(drift + i, count, in_alpha);
    }
}

const disfom_kernel PER_PATH(entmax) = {.scratch_size = scratch_size,
                                        .solve = solve,
                                        .solve_short_vectors = solve_short_vectors,
                                        .rates = rates};
