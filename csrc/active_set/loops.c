/* The build compiles this file once for each instruction set, and names the result QP_LOOPS. */
#include "loops.h"

#include "vector/vector.h"

/* The lines that share a pass, so that each load of the other operand serves several. */
#define GROUP 4
/* The side of a tile of products, whose sums must fit in the registers. */
#define TILE (LANES == 8 ? 4 : 3)
/* A tile takes this many entries of its lines at a time, so that they stay in the cache. */
#define STRETCH ((size_t)1024)

#define UNROLLED _Pragma("GCC unroll 4")

/* Runs the statement for each register of an array, with its index `i` and its count of `lanes`. */
#define EACH_REGISTER(length, statement)                                                           \
    do {                                                                                           \
        size_t i = 0;                                                                              \
        for (const size_t lanes = LANES; i + LANES <= (length); i += LANES)                        \
            statement;                                                                             \
        const size_t lanes = (length) % LANES;                                                     \
        if (lanes)                                                                                 \
            statement;                                                                             \
    } while (0)

INLINE vec load(const double *from, size_t lanes)
{
    return lanes == LANES ? vload(from) : vload_first(from, lanes);
}

INLINE void store(double *to, size_t lanes, vec a)
{
    lanes == LANES ? vstore(to, a) : vstore_first(to, lanes, a);
}

/* The last line stands in for any beyond it, so that a short group needs no code of its own. */
INLINE const double *line(qp_lines lines, size_t k)
{
    return lines.base + lines.index[k < lines.count ? k : lines.count - 1] * lines.stride;
}

INLINE void add_to_dots(const double *const a[GROUP], const double *v, size_t i, size_t lanes,
                        vec sums[GROUP])
{
    UNROLLED for (size_t k = 0; k < GROUP; k++)
    {
        const vec entries = load(a[k] + i, lanes);
        sums[k] = vadd(sums[k], vmul(entries, v ? load(v + i, lanes) : entries));
    }
}

INLINE void group_dots(size_t length, const double *const a[GROUP], const double *v,
                       double out[GROUP])
{
    vec sums[GROUP] = {vset(0), vset(0), vset(0), vset(0)};
    EACH_REGISTER(length, add_to_dots(a, v, i, lanes, sums));
    UNROLLED for (size_t k = 0; k < GROUP; k++) out[k] = vtotal(sums[k]);
}

INLINE vec combination(const double *const a[GROUP], const vec f[GROUP], size_t i, size_t lanes)
{
    return vadd(vadd(vmul(f[0], load(a[0] + i, lanes)), vmul(f[1], load(a[1] + i, lanes))),
                vadd(vmul(f[2], load(a[2] + i, lanes)), vmul(f[3], load(a[3] + i, lanes))));
}

INLINE void group_combine(size_t length, const double *const a[GROUP], const vec f[GROUP],
                          double *y)
{
    EACH_REGISTER(length,
                  store(y + i, lanes, vadd(load(y + i, lanes), combination(a, f, i, lanes))));
}

static void dots(qp_lines lines, const double *v, double *out)
{
    for (size_t k = 0; k < lines.count; k += GROUP) {
        const double *const a[] = {line(lines, k), line(lines, k + 1), line(lines, k + 2),
                                   line(lines, k + 3)};
        double sums[GROUP];
        group_dots(lines.length, a, v, sums);
        UNROLLED for (size_t j = 0; j < GROUP; j++) if (k + j < lines.count) out[k + j] = sums[j];
    }
}

static void combine(qp_lines lines, const double *factors, double *y)
{
    for (size_t k = 0; k < lines.count; k += GROUP) {
        const double *a[GROUP];
        vec f[GROUP];
        UNROLLED for (size_t j = 0; j < GROUP; j++)
        {
            a[j] = line(lines, k + j);
            f[j] = vset(k + j < lines.count ? factors[k + j] : 0);
        }
        group_combine(lines.length, a, f, y);
    }
}

INLINE void add_to_tile(const double *const a[TILE], const double *const b[TILE], size_t i,
                        size_t lanes, vec sums[TILE][TILE])
{
    UNROLLED for (size_t j = 0; j < TILE; j++)
    {
        UNROLLED for (size_t k = 0; k < TILE; k++) sums[j][k] =
            vadd(sums[j][k], vmul(load(a[j] + i, lanes), load(b[k] + i, lanes)));
    }
}

/* Adds the products of one stretch, for the tile whose first lines are `row` and `column`. */
INLINE void add_tile(qp_lines a, qp_lines b, size_t row, size_t column, double *out, size_t stride)
{
    const double *of_a[TILE], *of_b[TILE];
    vec sums[TILE][TILE];
    UNROLLED for (size_t j = 0; j < TILE; j++)
    {
        of_a[j] = line(a, row + j), of_b[j] = line(b, column + j);
        UNROLLED for (size_t k = 0; k < TILE; k++) sums[j][k] = vset(0);
    }
    EACH_REGISTER(a.length, add_to_tile(of_a, of_b, i, lanes, sums));
    for (size_t j = 0; j < TILE && row + j < a.count; j++)
        for (size_t k = 0; k < TILE && column + k < b.count; k++)
            out[(row + j) * stride + column + k] += vtotal(sums[j][k]);
}

static void products(qp_lines a, qp_lines b, double *out, size_t stride)
{
    for (size_t row = 0; row < a.count; row++)
        memset(out + row * stride, 0, b.count * sizeof *out);
    for (size_t left = a.length; left; left -= a.length) {
        a.length = left < STRETCH ? left : STRETCH;
        for (size_t column = 0; column < b.count; column += TILE)
            for (size_t row = 0; row < a.count; row += TILE)
                add_tile(a, b, row, column, out, stride);
        a.base += a.length, b.base += a.length;
    }
}

/* Both solves take a group of rows at a time, whose own triangle is solved in registers. A
 * reciprocal does not wait for the entry before it, as a division would. */
INLINE void forward_group(size_t count, const double *R, size_t stride, double *v)
{
    double y[GROUP] = {0};
    UNROLLED for (size_t j = 0; j < GROUP; j++)
    {
        if (j == count)
            return;
        double rest = v[j];
        UNROLLED for (size_t k = 0; k < j; k++) rest -= R[k * stride + j] * y[k];
        v[j] = y[j] = rest * (1 / R[j * stride + j]);
    }
}

static void forward(size_t order, const double *R, size_t stride, double *v)
{
    for (; order > GROUP; order -= GROUP, v += GROUP, R += GROUP * (stride + 1)) {
        forward_group(GROUP, R, stride, v);
        const double *const row = R + GROUP;
        const double *const a[] = {row, row + stride, row + 2 * stride, row + 3 * stride};
        const vec f[] = {vset(-v[0]), vset(-v[1]), vset(-v[2]), vset(-v[3])};
        group_combine(order - GROUP, a, f, v + GROUP);
    }
    forward_group(order, R, stride, v);
}

/* R and v point to the group's last row, and `known` has what the later columns add to each row. */
INLINE void backward_group(size_t count, const double *R, ptrdiff_t stride, double *v,
                           const double known[GROUP])
{
    double y[GROUP] = {0};
    UNROLLED for (ptrdiff_t j = 0; j < GROUP; j++)
    {
        if ((size_t)j == count)
            return;
        double rest = v[-j] - known[j];
        UNROLLED for (ptrdiff_t k = 0; k < j; k++) rest -= R[-j * stride - k] * y[k];
        v[-j] = y[j] = rest * (1 / R[-j * stride - j]);
    }
}

static void backward(size_t order, const double *R, size_t stride, double *v)
{
    double known[GROUP] = {0};
    for (size_t end = order; end;) {
        const size_t count = (end - 1) % GROUP + 1;
        const double *const corner = R + (end - 1) * (stride + 1), *const row = corner + 1;
        if (end < order) {
            const double *const a[] = {row, row - stride, row - 2 * stride, row - 3 * stride};
            group_dots(order - end, a, v + end, known);
        }
        backward_group(count, corner, (ptrdiff_t)stride, v + end - 1, known);
        end -= count;
    }
}

INLINE void rotate_register(vec c, vec s, double *a, double *b, size_t lanes)
{
    const vec one = load(a, lanes), other = load(b, lanes);
    store(a, lanes, vadd(vmul(c, one), vmul(s, other)));
    store(b, lanes, vsub(vmul(c, other), vmul(s, one)));
}

static void rotate(size_t length, double c, double s, double *a, double *b)
{
    EACH_REGISTER(length, rotate_register(vset(c), vset(s), a + i, b + i, lanes));
}

/* Adds the slopes of weight * |x - kink| above and below x. */
INLINE void add_slopes(vec x, vec kink, vec weight, vec *above, vec *below)
{
    const vec opposite = vsub(vset(0), weight);
    *above = vadd(*above, vselect(vless(x, kink), opposite, weight));
    *below = vadd(*below, vselect(vless(kink, x), weight, opposite));
}

static void price(const qp_variables *variables, const qp_prices *prices)
{
    const qp_variables v = *variables;
    const qp_prices p = *prices;
    const vec zero = vset(0), objective = vset(p.objective), size = vset(p.objective * p.size);
    for (size_t i = 0; i < p.rows.length; i += LANES) {
        const vec x = vload(v.x + i), l1 = vmul(objective, vload(v.l1 + i));
        vec above = vmul(objective, vload(v.gradient + i));
        vec terms = vadd(vadd(vabs(above), l1), vmul(size, vload(v.scale + i)));
        for (size_t k = 0; k < p.rows.count; k++) {
            const vec term = vmul(vset(p.multipliers[k]), vload(line(p.rows, k) + i));
            above = vadd(above, term), terms = vadd(terms, vabs(term));
        }
        vec below = above;
        add_slopes(x, vload(v.center + i), l1, &above, &below);
        if (p.ball_multiplier != 0) {
            const vec weight = vmul(vset(p.ball_multiplier), vload(v.ball_weight + i));
            add_slopes(x, vload(v.ball_center + i), weight, &above, &below);
            terms = vadd(terms, vabs(weight));
        }
        const vec up = vkeep(vless(x, vload(v.upper + i)), vsub(zero, above));
        const vec down = vkeep(vless(vload(v.lower + i), x), below);
        vec rate = vmax(up, down);
        rate = vkeep(vless(vmul(vset(p.rounding), terms), rate), rate);
        vstore(v.violation + i, vflip(rate, vsub(up, down)));
        vstore(v.score + i, vmul(rate, vload(v.priority + i)));
    }
}

static size_t greatest(size_t count, const double *values)
{
    vec most = vset(0);
    EACH_REGISTER(count, most = vmax(load(values + i, lanes), most));
    const double top = vgreatest(most);
    if (top == 0)
        return count;
    size_t k = 0;
    while (k + LANES < count && !mcount(vequal(vload(values + k), vset(top))))
        k += LANES;
    while (values[k] != top)
        k++;
    return k;
}

const qp_loops QP_LOOPS = {dots, combine, products, forward, backward, rotate, price, greatest};
