/* The passes on groups, against plain loops. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

static size_t item_size(const disfom_groups *g)
{
    return g->dtype == DISFOM_FLOAT32 ? sizeof(float) : sizeof(double);
}

static double get(const disfom_groups *g, const void *array, size_t i)
{
    if (!array)
        return 0;
    return g->dtype == DISFOM_FLOAT32 ? ((const float *)array)[i] : ((const double *)array)[i];
}

/* It has exactly the size needed, so that the sanitizer sees any access past the end. */
static void *copy_of(const disfom_groups *g, const double *values, size_t length)
{
    void *array = malloc(length ? length * item_size(g) : 1);
    for (size_t i = 0; i < length; i++) {
        if (g->dtype == DISFOM_FLOAT32)
            ((float *)array)[i] = (float)values[i];
        else
            ((double *)array)[i] = values[i];
    }
    return array;
}

static size_t group_of(const disfom_groups *g, size_t i)
{
    const size_t entry = i / g->parts, row = entry / g->inner / g->size;
    if (!g->offsets)
        return row * g->inner + entry % g->inner;
    size_t k = 0;
    while (g->offsets[k + 1] <= entry % g->size)
        k++;
    return row * g->n_groups + k;
}

const char *check_groups(disfom_groups g, const double *values, bool centered)
{
    const size_t n = g.outer * g.size * g.inner * g.parts;
    const size_t count = g.outer * (g.offsets ? g.n_groups : g.inner);
    const double slack = 16 * (g.dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON);
    void *v = copy_of(&g, values, n), *center = centered ? copy_of(&g, values + n, n) : NULL;
    void *fused = copy_of(&g, values, n), *x = copy_of(&g, values, n);
    g.v = v, g.center = (disfom_operand){.data = center, .per_coordinate = true};
    g.lengths = copy_of(&g, values, count), g.penalty = 0.75, g.x = fused;
    bool finite = disfom_run_group_pass(DISFOM_SOFT_THRESHOLD, &g);
    finite &= disfom_run_group_pass(DISFOM_LENGTHS, &g);

    long double *squares = calloc(count, sizeof *squares);
    double *shortened = calloc(count, sizeof *shortened);
    for (size_t i = 0; i < n; i++)
        squares[group_of(&g, i)] += powl((long double)get(&g, v, i) - get(&g, center, i), 2);
    const char *failure = finite ? NULL : "the lengths are finite";
    for (size_t k = 0; k < count; k++) {
        shortened[k] = fmax(get(&g, g.lengths, k) - g.penalty, 0);
        if (!(fabsl(get(&g, g.lengths, k) - sqrtl(squares[k])) <= slack * sqrtl(squares[k])))
            failure = "each length is right";
    }
    void *new_lengths = copy_of(&g, shortened, count);
    g.new_lengths = new_lengths, g.x = x;
    disfom_run_group_pass(DISFOM_SCALE, &g);
    for (size_t i = 0; i < n; i++) {
        const long double factor = fmaxl(1 - g.penalty / sqrtl(squares[group_of(&g, i)]), 0);
        const double c = get(&g, center, i);
        if (!(fabsl(get(&g, x, i) - (c + (get(&g, v, i) - c) * factor)) <= slack))
            failure = "each group is scaled";
    }
    if (memcmp(x, fused, n * item_size(&g)))
        failure = "one pass gives the bits of two";
    free(v), free(center), free(fused), free(x), free(g.lengths), free(new_lengths);
    free(squares), free(shortened);
    return failure;
}
