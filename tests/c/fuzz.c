/* A libFuzzer target: any bytes become a subproblem, whose answer must pass check(). */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

#define OPERANDS 8
#define MOST_SEGMENTS 19
#define MOST_DISTINCT 40
/* The distinct coordinates may repeat up to here, which is long enough to be sampled. */
#define REPEATED_LENGTH 2200

typedef struct {
    const uint8_t *data;
    size_t left;
} reader;

static void take(reader *r, void *to, size_t size)
{
    const size_t count = size < r->left ? size : r->left;
    memset(to, 0, size);
    if (count)
        memcpy(to, r->data, count);
    r->data += count, r->left -= count;
}

static uint8_t next_byte(reader *r)
{
    uint8_t byte;
    take(r, &byte, 1);
    return byte;
}

/* Mostly small multiples of one unit, which tie and interact; sometimes any bits at all. */
static double next_value(reader *r, disfom_dtype dtype, double unit)
{
    const uint8_t byte = next_byte(r);
    float narrow;
    double any;
    if (byte < 240)
        return (byte - 120) * unit;
    if (dtype == DISFOM_FLOAT32)
        return take(r, &narrow, sizeof narrow), narrow;
    return take(r, &any, sizeof any), any;
}

static double finite_size(double a) { return isfinite(a) ? fabs(a) : DBL_MAX; }

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static double values[OPERANDS][REPEATED_LENGTH];
    reader r = {data, size};
    const uint8_t flags = next_byte(&r), extra = next_byte(&r), kinds = next_byte(&r);
    const uint8_t metric_kind = next_byte(&r) % 4; /* None twice, like the weights, or far apart. */
    const char *isa = disfom_supported_isa(extra % 4);
    disfom_force_isa(isa ? isa : disfom_supported_isa(0));
    if (extra >> 2 >= 8 && extra >> 2 < 16) {
        const char *unmet = check_quadratic(r.data, r.left);
        if (unmet)
            fprintf(stderr, "%s, active set: expected that %s\n", disfom_isa(), unmet), abort();
        return 0;
    }

    const size_t distinct = 1 + next_byte(&r) % MOST_DISTINCT;
    example e = {
        .dtype = flags & 1 ? DISFOM_FLOAT32 : DISFOM_FLOAT64,
        .penalty = (disfom_penalty)(kinds / SETS % 5),
        .set = (set_kind)(kinds % SETS),
        .length = extra >> 2 == 63 ? REPEATED_LENGTH - distinct : distinct,
        .v = values[0],
        .center = flags & 4 ? values[1] : NULL,
        .lower = flags & 8 ? values[2] : NULL,
        .upper = values[3],
        .ball_center = flags & 16 ? values[4] : NULL,
        .weights = flags & 2 ? values[5] : NULL,
        .set_weights = flags & 128 ? values[6] : NULL,
        .metric = metric_kind >= 2 ? values[7] : NULL,
        .scalar_bounds = flags & 32,
    };
    if (e.set >= SLAB)
        e.penalty = DISFOM_NONE, e.center = e.weights = NULL, e.set_weights = values[6];
    if (e.penalty == DISFOM_LINF)
        e.set = NO_SET, e.center = e.weights = e.lower = e.metric = NULL;
    if (flags & 64 && (e.penalty == DISFOM_L1_SQUARED || e.penalty == DISFOM_L1_BALL) &&
        e.set == NO_SET && !e.weights && !e.lower && !e.metric)
        e.method = DISFOM_SORT;
    const double unit = next_value(&r, e.dtype, 0.1), weight_unit = next_value(&r, e.dtype, 0.01);
    const double sum_unit = unit * (double)e.length;
    const double parameter_unit = e.penalty == DISFOM_L1_SQUARED ? 1
                                  : e.penalty == DISFOM_L1       ? unit
                                                                 : sum_unit;
    e.parameter = finite_size(next_value(&r, DISFOM_FLOAT64, parameter_unit));
    e.amount = finite_size(next_value(&r, DISFOM_FLOAT64, sum_unit));
    e.width = finite_size(next_value(&r, DISFOM_FLOAT64, sum_unit));
    for (size_t i = 0; i < distinct; i++) {
        for (size_t k = 0; k < OPERANDS; k++)
            values[k][i] = next_value(&r, e.dtype, k < 5 ? unit : weight_unit);
        if (metric_kind == 3)
            values[7][i] = ldexp(1 + values[7][i] * values[7][i], next_byte(&r) % 41 - 30);
        else if (kinds < 240)
            values[7][i] = fabs(values[7][i]);
        if (e.set == SLAB)
            values[6][i] = copysign(finite_size(values[6][i]), values[6][i]);
        else if (kinds < 240) /* weights are mostly valid */
            values[5][i] = fabs(values[5][i]), values[6][i] = fabs(values[6][i]);
    }

    const bool loops = extra >> 2 >= 56 && e.center && e.length == distinct;
    const bool rows = extra >> 2 < 8 && e.center;
    /* A step is taken on the longest vectors too, and on some of the rest. */
    const bool step = extra >> 2 >= 24 && (extra >> 2 < 40 || (extra >> 2 == 63 && flags & 16)) &&
                      e.center && (e.penalty == DISFOM_L1_SQUARED || e.penalty == DISFOM_L1_BALL);
    const double *const sources[] = {values[2], values[3], values[4], values[5], values[6]};
    /* Segments of up to seven or up to seventy coordinates share the lanes. */
    const bool ragged = extra >> 2 >= 40 && extra >> 2 < 56 && e.method == DISFOM_AUTO;
    size_t offsets[MOST_SEGMENTS + 1] = {0};
    for (size_t k = 0; ragged && k < MOST_SEGMENTS; k++)
        offsets[k + 1] = offsets[k] + (next_byte(&r) + k * kinds) % (extra & 4 ? 8 : 71);
    e.length = ragged ? offsets[MOST_SEGMENTS] : e.length;
    for (size_t i = distinct; i < e.length; i++)
        for (size_t k = 0; k < OPERANDS; k++)
            values[k][i] = values[k][i - distinct];

    const char *failure = ragged  ? check_segments(&e, offsets, MOST_SEGMENTS)
                          : loops ? check_loops(&e, 1.05 + kinds * 0.95 / 255)
                          : step  ? check_step(&e)
                          : rows  ? check_polyhedron(&e, sources, next_byte(&r))
                                  : check(&e);
    if (failure) {
        fprintf(stderr, "%s, flags %u, metric %u, penalty %d, set %d, length %zu\n", disfom_isa(),
                flags, metric_kind, (int)e.penalty, (int)e.set, e.length);
        fprintf(stderr, "parameter %.17g, amount %.17g, width %.17g\n", e.parameter, e.amount,
                e.width);
        fprintf(stderr, "v, center, box, ball's center, weights, set's weights, metric:\n");
        for (size_t i = 0; i < distinct; i++)
            for (size_t k = 0; k < OPERANDS; k++)
                fprintf(stderr, "%.17g%c", values[k][i], k + 1 < OPERANDS ? ' ' : '\n');
        fprintf(stderr, "expected that %s\n", failure);
        abort();
    }
    return 0;
}
