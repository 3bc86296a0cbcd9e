/* Assembles the Hessian of sparse rows, and solves with it by a sparse L D L' factorisation.
 *
 * The method is the up-looking one of Davis's LDL, which finds each row of L along the elimination
 * tree: T. A. Davis, "Algorithm 849: A concise sparse Cholesky factorization package", ACM
 * Transactions on Mathematical Software 31(4), 2005.
 *
 * The caller has put the rows in an order with little fill. A long column of A and a removed
 * direction would each fill the whole matrix, so they go into a border instead:
 *
 *     [ core   U ]
 *     [ U'     S ]      has the Schur complement  core - U S U',  for S = diag(+-1).
 *
 * Row k of A is line k of this matrix, and the border follows the last.
 */
#pragma once

#include "hessian.h"

#define NO_LINE SIZE_MAX

typedef struct {
    size_t index;
    real value;
} sparse_entry;

/* These are the factorisation's work arrays. Each has an entry for each line, and one more. */
typedef struct {
    size_t count;
    size_t *starts; /* of each line's entries up to the diagonal, which comes first */
    size_t *parent, *visited, *pattern, *factor_starts, *factor_ends;
    real *sums, *pivots, *z;
} lines;

INLINE bool is_long(const matrix *A, size_t column)
{
    return A->columns->starts[column + 1] - A->columns->starts[column] > A->long_column;
}

/* Lays the work arrays out in h->indices. Their pointers are NULL if memory runs out. */
static lines lines_of(hessian *h)
{
    size_t count = h->A->count + h->removed_count;
    for (size_t j = 0; j < h->A->length; j++)
        count += h->shares[j] > 0 && is_long(h->A, j);
    const size_t n = count + 1;
    real *values = reserve(&h->indices, n * (3 * sizeof(real) + 6 * sizeof(size_t)));
    if (!values)
        return (lines){0};
    size_t *at = (void *)(values + 3 * n);
    return (lines){count,      at,         at + n, at + 2 * n, at + 3 * n,
                   at + 4 * n, at + 5 * n, values, values + n, values + 2 * n};
}

/* Makes room for `line` and writes its diagonal. Returns all entries, or NULL without memory. */
static sparse_entry *open_line(hessian *h, const lines *s, size_t line, real diagonal)
{
    sparse_entry *all = reserve(&h->entries, (s->starts[line] + line + 1) * sizeof *all);
    if (all)
        all[s->starts[line]] = (sparse_entry){line, diagonal};
    s->starts[line + 1] = s->starts[line] + 1;
    return all;
}

/* Appends a line for each long column and removed direction. Returns false if memory runs out. */
static bool assemble_border(hessian *h, const lines *s)
{
    const matrix *A = h->A;
    size_t line = A->count;
    sparse_entry *all;
    for (size_t j = 0; j < A->length; j++) {
        if (!(h->shares[j] > 0 && is_long(A, j)))
            continue;
        if (!(all = open_line(h, s, line++, -1)))
            return false;
        EACH_ENTRY (at, A->columns, j) {
            const size_t k = A->columns->indices[at];
            const real entry = A->columns->values[at] * A->scales[k] * sqrt(h->shares[j]);
            all[s->starts[line]++] = (sparse_entry){k, entry};
        }
    }
    for (size_t n = 0; n < h->removed_count; n++) {
        if (!(all = open_line(h, s, line++, 1)))
            return false;
        for (size_t a = 0; a < h->order; a++)
            if (h->removed[n][h->rows[a]] != 0)
                all[s->starts[line]++] = (sparse_entry){h->rows[a], h->removed[n][h->rows[a]]};
    }
    return true;
}

/* Writes the lower triangle of the bordered matrix to h->entries, for the rows that `working`
 * flags. Returns false if memory runs out. */
static bool assemble_sparse(hessian *h, const bool *working)
{
    const matrix *A = h->A;
    const lines s = lines_of(h);
    if (!s.starts)
        return false;
    s.starts[0] = 0;
    size_t *place = s.visited; /* of each earlier row among the entries, if it is in this line */
    for (size_t k = 0; k < A->count; k++) {
        sparse_entry *all = open_line(h, &s, k, 0);
        if (!all)
            return false;
        const size_t first = place[k] = s.starts[k];
        if (!working[k])
            continue;
        size_t end = first + 1;
        real diagonal = 0;
        EACH_ENTRY (at, A->rows, k) {
            const size_t j = A->rows->indices[at];
            const real a = A->rows->values[at] * A->scales[k], weighted = a * h->shares[j];
            diagonal += a * weighted;
            if (weighted == 0 || is_long(A, j))
                continue;
            EACH_ENTRY (other, A->columns, j) {
                const size_t i = A->columns->indices[other];
                if (i > k)
                    break;
                if (!working[i])
                    continue;
                if (place[i] < first)
                    all[place[i] = end++] = (sparse_entry){i, 0};
                all[place[i]].value += weighted * (A->columns->values[other] * A->scales[i]);
            }
        }
        all[first].value += h->ridge[k] = h->damping + MIN_RIDGE * diagonal;
        s.starts[k + 1] = end;
    }
    return assemble_border(h, &s);
}

INLINE bool takes_part(const hessian *h, const bool *moving, size_t line)
{
    return line >= h->A->count || moving[line];
}

/* The symbolic phase builds the elimination tree, and lays out the columns of L. Returns their
 * total length. */
static size_t analyse(const hessian *h, const lines *s, const bool *moving)
{
    const sparse_entry *all = h->entries.data;
    for (size_t k = 0; k < s->count; k++) {
        s->parent[k] = NO_LINE, s->visited[k] = k, s->factor_ends[k] = 0;
        for (size_t at = s->starts[k]; at < s->starts[k + 1] && takes_part(h, moving, k); at++) {
            size_t i = all[at].index;
            for (; takes_part(h, moving, i) && s->visited[i] != k; i = s->parent[i]) {
                s->parent[i] = s->parent[i] == NO_LINE ? k : s->parent[i];
                s->factor_ends[i]++, s->visited[i] = k;
            }
        }
    }
    size_t total = 0;
    for (size_t k = 0; k < s->count; k++) {
        s->factor_starts[k] = total, total += s->factor_ends[k];
        s->factor_ends[k] = s->factor_starts[k];
    }
    return total;
}

/* The numeric phase appends row k to L, and carries the forward solve on in z. Returns the pivot.
 */
static real eliminate(const hessian *h, const lines *s, const bool *moving, size_t k)
{
    const sparse_entry *all = h->entries.data;
    sparse_entry *L = h->factors.data;
    size_t top = s->count;
    s->visited[k] = k, s->sums[k] = 0;
    for (size_t at = s->starts[k] + 1; at < s->starts[k + 1]; at++) {
        size_t i = all[at].index, depth = 0;
        if (!takes_part(h, moving, i))
            continue;
        s->sums[i] = all[at].value;
        for (; s->visited[i] != k; i = s->parent[i])
            s->pattern[depth++] = i, s->visited[i] = k;
        while (depth > 0)
            s->pattern[--top] = s->pattern[--depth];
    }
    real pivot = all[s->starts[k]].value;
    for (; top < s->count; top++) {
        const size_t i = s->pattern[top], end = s->factor_ends[i]++;
        const real sum = s->sums[i];
        s->sums[i] = 0;
        for (size_t at = s->factor_starts[i]; at < end; at++)
            s->sums[L[at].index] -= L[at].value * sum;
        L[end] = (sparse_entry){k, sum / s->pivots[i]};
        pivot -= L[end].value * sum;
        s->z[k] -= L[end].value * s->z[i];
    }
    /* In exact arithmetic each pivot is on this side of this bound. */
    if (k < h->A->count)
        return greater(pivot, h->ridge[k]);
    return k + h->removed_count < s->count ? lesser(pivot, -1) : greater(pivot, MIN_RIDGE);
}

/* Factorises the bordered matrix on the rows that `moving` flags, and solves in place. `moving` and
 * `right` have an entry for each row of A. Returns false if memory runs out. */
static bool solve_sparse(hessian *h, const bool *moving, real *right)
{
    const lines s = lines_of(h);
    const sparse_entry *L = reserve(&h->factors, analyse(h, &s, moving) * sizeof *L);
    if (!L)
        return false;
    for (size_t k = 0; k < s.count; k++) {
        s.z[k] = k < h->A->count ? right[k] : 0;
        s.pivots[k] = takes_part(h, moving, k) ? eliminate(h, &s, moving, k) : 1;
    }
    for (size_t k = s.count; k-- > 0;) {
        real solved = s.z[k] / s.pivots[k];
        for (size_t at = s.factor_starts[k]; at < s.factor_ends[k]; at++)
            solved -= L[at].value * s.z[L[at].index];
        s.z[k] = solved;
    }
    memcpy(right, s.z, h->A->count * sizeof(real));
    return true;
}
