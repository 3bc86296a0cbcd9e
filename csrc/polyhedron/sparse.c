/* Assembles the Hessian of sparse rows, and factorises it as L D L'.
 *
 * The method is the up-looking one of Davis's LDL, which finds each row of L along the elimination
 * tree: T. A. Davis, "Algorithm 849: A concise sparse Cholesky factorization package", ACM
 * Transactions on Mathematical Software 31(4), 2005.
 *
 * ordering.c says which columns of A are summed into the core. Each of the others, and each removed
 * direction, would fill the core in, and so is a column of U instead:
 *
 *     [ core   U ]
 *     [ U'     S ]      has the Schur complement  core - U S U',  for S = diag(+-1).
 *
 * The lines of this matrix stand in the order of elimination, with the removed directions last.
 * Only the rows that may move and the columns with a share have one.
 */

/* These loops gain nothing from vector instructions, so one copy serves all code paths. */
#define DISFOM_BITS 64
#define DISFOM_VECTOR_HEADER "portable.h"

#include "sparse.h"

#define NO_LINE SIZE_MAX
#define SUMMED (SIZE_MAX - 1)
/* Columns of L with the same entries are taken this many at a time. */
#define RUN ((size_t)4)

typedef struct {
    size_t index;
    real value;
} sparse_entry;

/* These are the factorisation's work arrays. Each has an entry for each line, and one more. */
typedef struct {
    size_t *nodes;  /* What each line stands for. A removed direction follows all columns. */
    size_t *starts; /* They lead to each line's entries up to the diagonal, which comes first. */
    size_t *parent, *visited, *pattern, *factor_starts, *factor_ends;
    real *sums, *inverse_pivots;
    size_t *line_of; /* This one has an entry for each node. */
} lines;

static size_t room_for_lines(const matrix *A)
{
    const size_t n = A->order->count + MOST_REMOVED + 1;
    return n * (2 * sizeof(real) + 7 * sizeof(size_t)) + (A->count + A->length) * sizeof(size_t);
}

static lines lines_of(const hessian *h)
{
    const size_t n = h->A->order->count + MOST_REMOVED + 1;
    real *values = h->indices.data;
    size_t *at = (void *)(values + 2 * n);
    return (lines){at,         at + n,     at + 2 * n, at + 3 * n, at + 4 * n,
                   at + 5 * n, at + 6 * n, values,     values + n, at + 7 * n};
}

/* Writes the line of row k from `first` on, and returns its end. */
static size_t assemble_row(hessian *h, const lines *s, size_t line, size_t k, size_t first)
{
    const matrix *A = h->A;
    const disfom_sparse columns = *A->columns;
    sparse_entry *all = h->entries.data;
    /* These have an entry for each row of A. The sums are zeros between calls. */
    size_t *restrict met = s->pattern, *restrict last_met = s->visited;
    real *restrict sums = s->sums, diagonal = 0, summed = 0;
    size_t end = first + 1, count = 0;
    EACH_ENTRY (at, A->rows, k) {
        const size_t j = A->rows->indices[at], column = s->line_of[A->count + j];
        const real a = A->rows->values[at] * A->scales[k], weighted = a * h->shares[j];
        diagonal += a * weighted;
        if (column < line)
            all[end++] = (sparse_entry){column, a * sqrt(h->shares[j])};
        if (weighted == 0 || column != SUMMED)
            continue;
        size_t other = columns.starts[j];
        for (size_t row; (row = columns.indices[other]) != k; other++) {
            met[count] = row, count += last_met[row] != line, last_met[row] = line;
            sums[row] += weighted * columns.values[other];
        }
        summed += a * weighted, h->work += other - columns.starts[j];
    }
    for (const size_t *row = met; row < met + count; sums[*row++] = 0)
        if (s->line_of[*row] != NO_LINE)
            all[end++] = (sparse_entry){s->line_of[*row], sums[*row] * A->scales[*row]};
    all[first] = (sparse_entry){line, summed + set_diagonal(h, k, diagonal)};
    return end;
}

/* Writes the line of column j from `end` on, and returns its end. */
static size_t assemble_column(const hessian *h, const lines *s, size_t line, size_t j, size_t end)
{
    const matrix *A = h->A;
    sparse_entry *all = h->entries.data;
    const real root = sqrt(h->shares[j]);
    all[end++] = (sparse_entry){line, -1};
    EACH_ENTRY (at, A->columns, j) {
        const size_t k = A->columns->indices[at];
        if (s->line_of[k] < line)
            all[end++] =
                (sparse_entry){s->line_of[k], A->columns->values[at] * A->scales[k] * root};
    }
    return end;
}

/* Writes the line of a removed direction from `end` on, and returns its end. */
static size_t assemble_removed(const hessian *h, const lines *s, size_t line, const real *removed,
                               size_t end)
{
    sparse_entry *all = h->entries.data;
    all[end++] = (sparse_entry){line, 1};
    for (size_t i = 0; i < line; i++)
        if (s->nodes[i] < h->A->count && removed[s->nodes[i]] != 0)
            all[end++] = (sparse_entry){i, removed[s->nodes[i]]};
    return end;
}

bool disfom_assemble_sparse(hessian *h, const bool *working)
{
    const matrix *A = h->A;
    const size_t node_count = A->count + A->length;
    if (!reserve(h, &h->indices, room_for_lines(A)))
        return false;
    const lines s = lines_of(h);
    for (size_t j = 0; j < A->length; j++)
        s.line_of[A->count + j] = SUMMED;
    for (size_t k = 0; k < A->count; k++)
        s.visited[k] = NO_LINE, s.sums[k] = 0;
    h->order = h->last_column = s.starts[0] = 0;
    for (size_t n = 0; n < A->order->count; n++) {
        const size_t node = A->order->nodes[n];
        const bool has_line = node < A->count ? working[node] : h->shares[node - A->count] > 0;
        h->last_column = has_line && node >= A->count ? h->order : h->last_column;
        s.line_of[node] = has_line ? h->order : NO_LINE;
        s.nodes[h->order] = node, h->order += has_line;
    }
    for (size_t n = 0; n < h->removed_count; n++)
        s.nodes[h->order++] = node_count + n;
    for (size_t line = 0; line < h->order; line++) {
        const size_t node = s.nodes[line], first = s.starts[line];
        if (!reserve(h, &h->entries, (first + line + 1) * sizeof(sparse_entry)) || must_stop(h))
            return false;
        s.starts[line + 1] =
            node < A->count ? assemble_row(h, &s, line, node, first)
            : node < node_count
                ? assemble_column(h, &s, line, node - A->count, first)
                : assemble_removed(h, &s, line, h->removed[node - node_count], first);
    }
    return true;
}

/* The symbolic phase builds the elimination tree, and lays out the columns of L. A row that does
 * not move counts as visited by every line. Returns false if it has to stop. */
static bool analyse(hessian *h, const lines *s, const bool *moving)
{
    const sparse_entry *all = h->entries.data;
    size_t total = 0;
    for (size_t k = 0; k < h->order; k++) {
        const bool rests = s->nodes[k] < h->A->count && !moving[s->nodes[k]];
        s->parent[k] = NO_LINE, s->visited[k] = rests ? NO_LINE : k, s->factor_ends[k] = 0;
        size_t entries = 0;
        for (size_t at = s->starts[k] + 1; at < s->starts[k + 1] && !rests; at++) {
            for (size_t i = all[at].index; s->visited[i] < k; i = s->parent[i]) {
                s->parent[i] = s->parent[i] == NO_LINE ? k : s->parent[i];
                s->factor_ends[i]++, s->visited[i] = k, entries++;
            }
        }
        h->work += entries;
        if (must_stop(h))
            return false;
    }
    for (size_t k = 0; k < h->order; k++) {
        s->factor_starts[k] = total, total += s->factor_ends[k];
        s->factor_ends[k] = s->factor_starts[k];
    }
    s->factor_starts[h->order] = total;
    return reserve(h, &h->factors, total * (sizeof(real) + sizeof(size_t)));
}

/* L is stored by columns, without its diagonal. */
typedef struct {
    real *values;
    size_t *indices;
} factor;

INLINE factor factor_of(const hessian *h, const lines *s)
{
    real *values = h->factors.data;
    return (factor){values, (void *)(values + s->factor_starts[h->order])};
}

/* True if the pattern has a run of columns from `top` on, each of which has the next as its first
 * entry and then just that one's entries. */
INLINE bool starts_run(const hessian *h, const lines *s, size_t top)
{
    const size_t i = s->pattern[top], length = s->factor_ends[i] - s->factor_starts[i];
    bool is_run = length > 2 * RUN && top + RUN <= h->order;
    for (size_t n = 1; is_run && n < RUN; n++)
        is_run = s->pattern[top + n] == i + n && s->parent[i + n - 1] == i + n &&
                 s->factor_ends[i + n] - s->factor_starts[i + n] == length - n;
    return is_run;
}

/* Subtracts from the sums each of `width` columns from i on, times its own sum. A run of them
 * reads and writes the sums just once, which halves the time in the dense parts of L. */
INLINE void subtract_columns(const lines *s, factor L, size_t i, size_t width)
{
    real *restrict sums = s->sums, own[RUN];
    const real *tails[RUN];
    for (size_t n = 0; n < width; n++) {
        own[n] = sums[i + n], tails[n] = L.values + s->factor_starts[i + n];
        for (size_t later = n + 1; later < width; later++)
            sums[i + later] -= *tails[n]++ * own[n];
    }
    const size_t first = s->factor_starts[i + width - 1];
    for (size_t at = 0, length = s->factor_ends[i + width - 1] - first; at < length; at++) {
        real sum = tails[0][at] * own[0];
        _Pragma("GCC unroll 4") for (size_t n = 1; n < width; n++) sum += tails[n][at] * own[n];
        sums[L.indices[first + at]] -= sum;
    }
}

/* The numeric phase appends row k to L. Returns its pivot. */
static real eliminate(hessian *h, const lines *s, size_t k)
{
    const sparse_entry *all = h->entries.data;
    const factor L = factor_of(h, s);
    size_t top = h->order, work = 0;
    s->visited[k] = k, s->sums[k] = 0;
    for (size_t at = s->starts[k] + 1; at < s->starts[k + 1]; at++) {
        size_t i = all[at].index, depth = 0;
        s->sums[i] = all[at].value;
        for (; s->visited[i] < k; i = s->parent[i])
            s->pattern[depth++] = i, s->visited[i] = k;
        while (depth > 0)
            s->pattern[--top] = s->pattern[--depth];
    }
    real pivot = all[s->starts[k]].value;
    while (top < h->order) {
        const size_t width = starts_run(h, s, top) ? RUN : 1;
        if (width == RUN)
            subtract_columns(s, L, s->pattern[top], RUN);
        else
            subtract_columns(s, L, s->pattern[top], 1);
        for (const size_t next = top + width; top < next; top++) {
            const size_t i = s->pattern[top], end = s->factor_ends[i]++;
            L.indices[end] = k, L.values[end] = s->sums[i] * s->inverse_pivots[i];
            pivot -= L.values[end] * s->sums[i];
            s->sums[i] = 0, work += end - s->factor_starts[i];
        }
    }
    h->work += work;
    return pivot;
}

bool disfom_factorise_sparse(hessian *h, const bool *moving)
{
    const lines s = lines_of(h);
    if (!analyse(h, &s, moving))
        return false;
    for (size_t k = 0; k < h->order && !must_stop(h); k++) {
        const size_t node = s.nodes[k];
        s.inverse_pivots[k] = 0;
        if (s.visited[k] == NO_LINE)
            continue;
        /* In exact arithmetic a column's pivot is at most -1, and the others are positive. */
        real pivot = eliminate(h, &s, k);
        if (node >= h->A->count + h->A->length)
            pivot = greater(pivot, MIN_RIDGE), h->least_pivot = lesser(pivot, h->least_pivot);
        else if (node >= h->A->count)
            pivot = lesser(pivot, -1);
        else
            pivot = row_pivot(h, node, pivot, k < h->last_column ? MIN_EARLY_PIVOT : 0);
        s.inverse_pivots[k] = 1 / pivot;
    }
    return h->failure == DISFOM_SOLVED;
}

void disfom_solve_sparse(const hessian *h, const bool *moving, real *right)
{
    const lines s = lines_of(h);
    const factor L = factor_of(h, &s);
    real *restrict z = s.sums;
    for (size_t k = 0; k < h->order; k++)
        z[k] = s.nodes[k] < h->A->count ? right[s.nodes[k]] : 0;
    for (size_t k = 0; k < h->order; k++) {
        const real known = z[k];
        for (size_t at = s.factor_starts[k]; at < s.factor_ends[k]; at++)
            z[L.indices[at]] -= L.values[at] * known;
    }
    for (size_t k = h->order; k-- > 0;) {
        real solved = z[k] * s.inverse_pivots[k];
        for (size_t at = s.factor_starts[k]; at < s.factor_ends[k]; at++)
            solved -= L.values[at] * z[L.indices[at]];
        z[k] = solved;
        if (s.nodes[k] < h->A->count && moving[s.nodes[k]])
            right[s.nodes[k]] = solved;
    }
}
