#include "dense.h"

#define PANEL_STRIDE (PANEL + 2 * LANES)
/* A tile of this many rows by as many keeps its sums in registers. */
#define TILE ((size_t)3)
#define EACH_OF_TILE(s) _Pragma("GCC unroll 3") for (size_t s = 0; s < TILE; s++)

/* Adds the products of TILE packed rows from a with TILE from b to gram's lower triangle. */
INLINE void add_tile(const real *packed, size_t width, size_t order, size_t a, size_t b, real *gram)
{
    vec sums[TILE][TILE];
    const real *left[TILE], *right[TILE];
    EACH_OF_TILE (s) {
        left[s] = packed + lesser_size(a + s, order - 1) * PANEL_STRIDE;
        right[s] = packed + lesser_size(b + s, order - 1) * PANEL_STRIDE;
        EACH_OF_TILE (t)
            sums[s][t] = vset(0);
    }
    for (size_t i = 0; i < width; i += LANES)
        EACH_OF_TILE (s)
            EACH_OF_TILE (t)
                sums[s][t] = vadd(sums[s][t], vmul(vload(left[s] + i), vload(right[t] + i)));
    EACH_OF_TILE (s)
        EACH_OF_TILE (t)
            if (a + s < order && b + t <= a + s)
                gram[(a + s) * order + b + t] += vtotal(sums[s][t]);
}

bool assemble_dense(hessian *h, const bool *working, real *roots)
{
    const matrix *A = h->A;
    size_t order = 0;
    for (size_t k = 0; k < A->count; k++)
        h->rows[order] = k, order += working[k];
    h->order = order;
    real *gram = reserve(h, &h->entries, order * order * sizeof(real));
    real *packed = reserve(h, &h->factors, order * (order + PANEL_STRIDE) * sizeof(real));
    if (!gram || !packed)
        return false;
    memset(gram, 0, order * order * sizeof(real));
    for (size_t i = 0; i < A->length; i += LANES)
        vstore(roots + i, vsqrt(vload(h->shares + i)));
    panel columns;
    for (size_t end = 0; end < A->length;) {
        next_panel(&columns, roots, A->length, &end);
        for (size_t a = 0; a < order; a++) {
            const matrix own = *A; /* The stores cannot alias this copy. */
            real *to = packed + a * PANEL_STRIDE;
            for (size_t n = 0, k = h->rows[a], count = columns.count; n < count; n++) {
                const vec root = vload(roots + columns.starts[n]);
                const vec entry = scaled_entries(&own, k, columns.starts[n]);
                vstore(to, vcompress(vless(vset(0), root), vmul(entry, root)));
                to += mcount(vless(vset(0), root));
            }
            vstore(to, vset(0));
        }
        for (size_t a = 0; a < order; a += TILE) {
            for (size_t b = 0; b <= a; b += TILE)
                add_tile(packed, columns.nonzeros, order, a, b, gram);
            h->work += (a + 1) * columns.nonzeros;
            if (must_stop(h))
                return false;
        }
    }
    for (size_t a = 0; a < order; a++) {
        const size_t k = h->rows[a];
        gram[a * order + a] += set_diagonal(h, k, gram[a * order + a]);
        for (size_t n = 0; n < h->removed_count; n++)
            for (size_t b = 0; b <= a; b++)
                gram[a * order + b] -= h->removed[n][k] * h->removed[n][h->rows[b]];
    }
    return true;
}

/* Returns a'b, with the last entries read one by one. A vector load would have to wait for the
 * scalar stores that have just written a short row. */
INLINE real dot_with_new(const real *a, const real *b, size_t length)
{
    size_t i = length < 4 * LANES ? 0 : (length / LANES - 1) * LANES;
    real sum = i ? dot(a, b, i) : 0;
    for (; i < length; i++)
        sum += a[i] * b[i];
    return sum;
}

bool factorise_dense(hessian *h, const bool *moving)
{
    const size_t order = h->order;
    const real *gram = h->entries.data;
    real *L = h->factors.data, *inverse = L + order * order, *row = inverse + order;
    for (size_t a = 0, n = 0; a < order; a++) {
        if (!moving[h->rows[a]])
            continue;
        real *own = L + n * order;
        for (size_t b = 0, j = 0; j < n; b++) {
            if (moving[h->rows[b]]) {
                row[j] = gram[a * order + b] - dot_with_new(row, L + j * order, j);
                own[j] = row[j] * inverse[j], j++;
            }
        }
        const real pivot = gram[a * order + a] - dot_with_new(row, own, n);
        inverse[n] = 1 / row_pivot(h, h->rows[a], pivot, 0);
        h->work += n * n, n++;
        if (must_stop(h))
            return false;
    }
    return true;
}

void solve_dense(const hessian *h, const bool *moving, real *right)
{
    const size_t order = h->order;
    real *L = h->factors.data, *inverse = L + order * order, *z = inverse + order;
    size_t n = 0;
    for (size_t a = 0; a < order; a++)
        if (moving[h->rows[a]])
            z[n] = right[h->rows[a]] - dot_with_new(L + n * order, z, n), n++;
    for (size_t j = 0; j < n; j++)
        z[j] *= inverse[j];
    for (size_t a = order; a-- > 0;) {
        if (!moving[h->rows[a]])
            continue;
        const real solved = right[h->rows[a]] = z[--n];
        for (size_t j = 0; j < n; j++)
            z[j] -= solved * L[n * order + j];
    }
}
