/* The passes around the real operator, for a norm that adds up the Euclidean lengths of groups.
 *
 * The first takes each group's length, the real operator shortens the lengths, and the second
 * scales each group to its new length. Both work a tile of groups at a time. The soft threshold
 * needs no other group's length, so it does all three while a tile is in the cache.
 */
#pragma once

#include "vector/arrays.h"

/* A tile has at most this many lengths or columns, and if it can at most this many values. */
#define TILE 256
#define TILE_VALUES 2048
/* Up to this size, a group has a lane to itself while its squares are added up. */
#define LANE_GROUP_SIZE 8
/* In a sum of squares from here up, what has underflowed is below the rounding. */
#define LEAST_SQUARES (REAL_MIN / REAL_EPSILON / REAL_EPSILON)
/* In a length from here up, the rounding of subnormal values is below that of the length. */
#define LEAST_LENGTH (REAL_MIN / REAL_EPSILON)

typedef struct {
    const disfom_groups *groups;
    stream v, center;
    size_t first, count;   /* Its groups, by their indices among the lengths. */
    size_t start, end;     /* Its values. With columns, those of the first row. */
    const size_t *offsets; /* Of its groups in a ragged row, which begins at `row`. */
    size_t row;
} tile;

/* Where group k of a tile starts, when the values of each group follow one another. */
INLINE size_t start_of(const tile *t, size_t k)
{
    return t->offsets ? t->row + t->offsets[k] * t->groups->parts
                      : t->start + k * t->groups->size * t->groups->parts;
}

INLINE bool has_columns(const disfom_groups *g) { return g->inner > 1 && g->size; }

/* True if the neighbours in a row of columns make up pairs. Groups of two are one such row. */
INLINE bool has_pairs(const disfom_groups *g)
{
    return has_columns(g) ? g->parts == 2 : !g->offsets && g->size * g->parts == 2;
}

INLINE size_t rows_of(const tile *t) { return has_columns(t->groups) ? t->groups->size : 1; }

/* It is not 0 unless its root is, so a sum of 0 is a group of zeros. */
INLINE vec square_or_least(vec a) { return vmax(vmin(vabs(a), vset(REAL_MIN)), vmul(a, a)); }

INLINE vec away(const tile *t, size_t i, size_t count, bool centered)
{
    const vec v = load_stream(t->v, i, count);
    return centered ? vsub(v, load_stream(t->center, i, count)) : v;
}

INLINE void squares_in_lanes(const tile *t, size_t size, real squares[], bool centered)
{
    for (size_t k = 0; k < t->count; k += LANES) {
        const real *v[LANES], *center[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            const size_t i = t->start + lesser_size(k + lane, t->count - 1) * size;
            v[lane] = t->v.data + i, center[lane] = t->center.data + (i & t->center.index_mask);
        }
        prefetch_ahead(v[0]), prefetch_ahead(v[LANES / 2]);
        vec sum = vset(0);
        for (size_t j = 0; j < size; j++) {
            const vec own = vgather(v, j);
            sum = vadd(sum,
                       square_or_least(
                           centered ? vsub(own, vgather(center, j & t->center.index_mask)) : own));
        }
        vstore(squares + k, sum);
    }
}

/* The last vector of a group may reach into the next one, since that is quicker than to stop short.
 */
INLINE void squares_across_lanes(const tile *t, real squares[], bool centered)
{
    for (size_t k = 0, i = t->start; k < t->count; k++) {
        const size_t end = start_of(t, k + 1);
        vector_sum sum = empty_sum();
        for (; i + BLOCK <= end; end_block(&sum)) {
            WHOLE_BLOCK(i += LANES)
            {
                prefetch_ahead(t->v.data + i);
                add_term(&sum, square_or_least(away(t, i, LANES, centered)));
            }
        }
        for (; i < end; i += LANES) {
            prefetch_ahead(t->v.data + i);
            const vec own = away(t, i, lesser_size(t->end - i, LANES), centered);
            add_term(&sum, square_or_least(vkeep(mfirst(lesser_size(end - i, LANES)), own)));
        }
        squares[k] = vtotal(vadd(sum.sum, vadd(sum.block, sum.error))), i = end;
    }
}

/* The squares of `width` values from `start` on are stored, or added to what is there. */
INLINE void square_each(const tile *t, size_t start, size_t width, real squares[], bool adds,
                        bool centered)
{
    size_t j = 0;
#pragma GCC unroll 2
    for (; j + LANES <= width; j += LANES) {
        const vec own = square_or_least(away(t, start + j, LANES, centered));
        prefetch_ahead(t->v.data + start + j);
        vstore(squares + j, adds ? vadd(vload(squares + j), own) : own);
    }
    if (width % LANES) {
        const vec own = square_or_least(away(t, start + j, width % LANES, centered));
        vstore(squares + j, adds ? vadd(vload(squares + j), own) : own);
    }
}

/* The compiler turns these two loops into shuffles, which the vector layer lacks. */
INLINE void add_pairs(const real *restrict terms, real *restrict sums, size_t count)
{
    for (size_t k = 0; k < count; k++)
        sums[k] = terms[2 * k] + terms[2 * k + 1];
}

INLINE void repeat_twice(const real *restrict factors, real *restrict twice, size_t count)
{
    for (size_t k = 0; k < count; k++)
        twice[2 * k] = twice[2 * k + 1] = factors[k];
}

/* The rows are added in blocks, whose sums are compensated. */
INLINE void squares_of_columns(const tile *t, real squares[], bool centered)
{
    const disfom_groups *g = t->groups;
    const size_t width = t->end - t->start, rows = rows_of(t), rows_in_block = BLOCK / LANES;
    _Alignas(vec) real parts[TILE];
    real *block = has_pairs(g) ? parts : squares;
    vector_sum sums[TILE / LANES];
    for (size_t first = 0; first < rows; first += rows_in_block) {
        const size_t last = lesser_size(first + rows_in_block, rows);
        square_each(t, t->start + first * g->inner * g->parts, width, block, false, centered);
        for (size_t row = first + 1; row < last; row++)
            square_each(t, t->start + row * g->inner * g->parts, width, block, true, centered);
        for (size_t j = 0; rows > rows_in_block && j < width; j += LANES) {
            vector_sum sum = first ? sums[j / LANES] : empty_sum();
            add_term(&sum, vload(block + j)), end_block(&sum);
            sums[j / LANES] = sum, vstore(block + j, vadd(sum.sum, sum.error));
        }
    }
    if (has_pairs(g))
        add_pairs(parts, squares, t->count);
}

/* The index of value j of group k, for the few groups that are taken one value at a time. */
INLINE size_t index_of(const tile *t, size_t k, size_t j)
{
    const disfom_groups *g = t->groups;
    if (!has_columns(g))
        return start_of(t, k) + j;
    return t->start + (j / g->parts * g->inner + k) * g->parts + j % g->parts;
}

INLINE size_t values_in(const tile *t, size_t k)
{
    return t->offsets ? start_of(t, k + 1) - start_of(t, k) : t->groups->size * t->groups->parts;
}

INLINE real away_at(const tile *t, size_t i) { return entry(t->v, i) - entry(t->center, i); }

/* In units of its largest value, so that no square is out of range. A subnormal length is rounded
 * up, so that a group outside a tiny ball does not seem inside. */
static real scaled_length(const tile *t, size_t k)
{
    wide largest = 0;
    for (size_t j = 0; j < values_in(t, k); j++)
        largest = greater(fabs(away_at(t, index_of(t, k, j))), largest);
    scalar_sum sum = {0, 0};
    for (size_t j = 0; j < values_in(t, k); j++) {
        const wide share = away_at(t, index_of(t, k, j)) / largest;
        accumulate(&sum, share * share);
    }
    const wide root = sqrt(sum.sum);
    return (real)(largest * root < REAL_MIN ? ceil(largest / REAL_TRUE_MIN * root) * REAL_TRUE_MIN
                                            : largest * root);
}

/* Returns false if a length is not finite. */
INLINE bool measure_tile(const tile *t, real lengths[], bool centered)
{
    const size_t size = t->groups->size * t->groups->parts;
    _Alignas(vec) real squares[TILE];
    if (has_columns(t->groups) || has_pairs(t->groups))
        squares_of_columns(t, squares, centered);
    else if (t->offsets || size > LANE_GROUP_SIZE)
        squares_across_lanes(t, squares, centered);
    else
        squares_in_lanes(t, size, squares, centered);

    mask extreme = mfirst(0);
    for (size_t k = 0; k < t->count; k += LANES) {
        const size_t count = lesser_size(t->count - k, LANES);
        const vec sum = load_array(squares + k, count);
        const mask small = mand(vless(vset(0), sum), vless(sum, vset(LEAST_SQUARES)));
        extreme = mor(extreme, mor(small, vnot_at_most(sum, vset(REAL_MAX))));
        store_array(lengths + k, count, vsqrt(sum));
    }
    bool finite = true;
    for (size_t k = 0; mcount(extreme) && k < t->count; k++) {
        if (squares[k] != 0 && !(LEAST_SQUARES <= squares[k] && squares[k] <= REAL_MAX))
            lengths[k] = scaled_length(t, k);
        finite &= lengths[k] <= REAL_MAX;
    }
    return finite;
}

/* A group that rests has its center's bits, and one that keeps its length has those of v. No move
 * is rounded up, so a radius holds. */
INLINE vec rescaled(const tile *t, size_t i, size_t count, vec factor, bool centered)
{
    const vec v = load_stream(t->v, i, count);
    const mask moves = vless(vset(0), factor);
    if (!centered)
        return vkeep(moves, vmul(v, factor));
    const vec center = load_stream(t->center, i, count);
    const vec x = add_no_further(center, vmul(vsub(v, center), factor));
    return vselect(moves, vselect(vless(factor, vset(1)), x, v), center);
}

INLINE void scale_columns(const tile *t, const real factors[], bool centered)
{
    const disfom_groups *g = t->groups;
    _Alignas(vec) real twice[TILE];
    if (has_pairs(g))
        repeat_twice(factors, twice, t->count), factors = twice;
    for (size_t row = 0; row < rows_of(t); row++) {
        const size_t first = t->start + row * g->inner * g->parts;
        STORE_EACH_VECTOR(
            (real *)g->x + first, 0, t->end - t->start,
            (prefetch_ahead(t->v.data + first + i),
             rescaled(t, first + i, count, load_array(factors + i, count), centered)));
    }
}

/* The last vector of a group may reach into the next one, which then writes over it. */
INLINE void scale_runs(const tile *t, const real factors[], bool centered)
{
    real *x = t->groups->x;
    const size_t size = t->groups->size * t->groups->parts;
    size_t k = 0, i = t->start;
    for (; !t->offsets && size <= LANES && k < t->count && i + LANES <= t->end; k++, i += size) {
        prefetch_ahead(t->v.data + i), prefetch_ahead(x + i);
        vstore(x + i, rescaled(t, i, LANES, vset(factors[k]), centered));
    }
    for (; k < t->count; k++) {
        const size_t end = start_of(t, k + 1);
        for (; i < end; i += LANES) {
            const size_t count = lesser_size(t->end - i, LANES);
            prefetch_ahead(t->v.data + i), prefetch_ahead(x + i);
            store_array(x + i, count, rescaled(t, i, count, vset(factors[k]), centered));
        }
        i = end;
    }
}

/* For a group whose factor or moves would underflow. Each value is divided first, and a subnormal
 * move is rounded towards the center, so that a radius holds. */
static void scale_by_direction(const tile *t, size_t k, real length, real new_length)
{
    for (size_t j = 0; j < values_in(t, k); j++) {
        const size_t i = index_of(t, k, j);
        const real share = away_at(t, i) / length;
        const vec move = vset(new_length < LEAST_LENGTH
                                  ? trunc(share * (new_length / REAL_TRUE_MIN)) * REAL_TRUE_MIN
                                  : share * new_length);
        vstore_first((real *)t->groups->x + i, 1, add_no_further(vset(entry(t->center, i)), move));
    }
}

INLINE void scale_tile(const tile *t, const real lengths[], const real new_lengths[], bool centered)
{
    _Alignas(vec) real factors[TILE];
    mask underflows = mfirst(0);
    for (size_t k = 0; k < t->count; k += LANES) {
        const size_t count = lesser_size(t->count - k, LANES);
        const vec wanted = load_array(new_lengths + k, count);
        const mask moves = vless(vset(0), wanted);
        const vec factor = vkeep(moves, vdiv(wanted, load_array(lengths + k, count)));
        const mask is_small = mor(vless(factor, vset(REAL_MIN)), vless(wanted, vset(LEAST_LENGTH)));
        underflows = mor(underflows, mand(moves, is_small));
        vstore(factors + k, factor);
    }
    if (has_columns(t->groups) || has_pairs(t->groups))
        scale_columns(t, factors, centered);
    else
        scale_runs(t, factors, centered);
    for (size_t k = 0; mcount(underflows) && k < t->count; k++) {
        const real wanted = new_lengths[k];
        if (0 < wanted && wanted < lengths[k] && (factors[k] < REAL_MIN || wanted < LEAST_LENGTH))
            scale_by_direction(t, k, lengths[k], wanted);
    }
}

/* The arithmetic is that of soft_threshold.h, so both ways give the same bits. */
INLINE void shorten(const tile *t, const real lengths[], real new_lengths[])
{
    const disfom_groups *g = t->groups;
    const real rounded = (real)g->penalty, rest = g->weights ? 0 : (real)(g->penalty - rounded);
    for (size_t k = 0; k < t->count; k += LANES) {
        const size_t count = lesser_size(t->count - k, LANES);
        const vec weight =
            g->weights ? load_array((const real *)g->weights + t->first + k, count) : vset(1);
        const vec left = vsub(load_array(lengths + k, count), vmul(vset(rounded), weight));
        vstore(new_lengths + k, vmax(vsub(left, vset(rest)), vset(0)));
    }
}

INLINE bool run_tile(disfom_group_pass pass, tile t, bool centered)
{
    /* The compiler can keep a copy in registers, since no store can change it. */
    const disfom_groups copy = *t.groups;
    t.groups = &copy;
    _Alignas(vec) real own[TILE], shortened[TILE];
    const bool fused = pass == DISFOM_SOFT_THRESHOLD;
    real *lengths = fused ? own : (real *)t.groups->lengths + t.first;
    if (pass != DISFOM_SCALE && !measure_tile(&t, lengths, centered))
        return false;
    if (fused)
        shorten(&t, lengths, shortened);
    if (pass != DISFOM_LENGTHS)
        scale_tile(&t, lengths, fused ? shortened : (const real *)t.groups->new_lengths + t.first,
                   centered);
    return true;
}

typedef struct {
    disfom_group_pass pass;
    const disfom_groups *groups;
    size_t in_row, in_tile; /* Counts of groups. A row is what one tile may not cross. */
    size_t tiles_in_row, tiles, threads;
    atomic_bool finite;
} group_job;

static void run_tiles(void *context, size_t thread)
{
    group_job *job = context;
    const disfom_groups *g = job->groups;
    real lanes[LANES];
    tile t = {.groups = g, .v = array_stream(g->v), .center = open_stream(g->center, 0, 0, lanes)};
    for (size_t n = job->tiles * thread / job->threads;
         n < job->tiles * (thread + 1) / job->threads; n++) {
        const size_t row = n / job->tiles_in_row, first = n % job->tiles_in_row * job->in_tile;
        t.first = row * job->in_row + first,
        t.count = lesser_size(job->in_row - first, job->in_tile);
        t.row = row * g->size * g->inner * g->parts;
        t.offsets = g->offsets ? g->offsets + first : NULL;
        t.start = t.row + g->parts * (g->offsets       ? *t.offsets
                                      : has_columns(g) ? first
                                                       : first * g->size);
        t.end = has_columns(g) ? t.start + t.count * g->parts : start_of(&t, t.count);
        if (!(g->center.data ? run_tile(job->pass, t, true) : run_tile(job->pass, t, false)))
            atomic_store(&job->finite, false);
    }
}

static bool group_pass(disfom_group_pass pass, const disfom_groups *g)
{
    group_job job = {.pass = pass, .groups = g, .finite = true};
    const size_t rows = g->offsets || has_columns(g) ? g->outer : 1;
    job.in_row = g->offsets ? g->n_groups : has_columns(g) ? g->inner : g->outer * g->inner;
    job.in_tile = has_pairs(g) ? TILE / 2 : TILE;
    if (!g->offsets && !has_columns(g) && !has_pairs(g))
        job.in_tile = lesser_size(TILE_VALUES / (g->size * g->parts + !g->size) + 1, TILE);
    job.tiles_in_row = (job.in_row + job.in_tile - 1) / job.in_tile;
    job.tiles = rows * job.tiles_in_row;
    job.threads = disfom_useful_threads(g->workers, g->outer * g->size * g->inner * g->parts);
    disfom_parallel(job.threads, run_tiles, &job, NULL);
    return atomic_load(&job.finite);
}
