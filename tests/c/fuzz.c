/* A libFuzzer target: any bytes become a subproblem, whose answer must pass check(). */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

#define OPERANDS 5
#define MOST_DISTINCT 40
/* The distinct coordinates may repeat up to here, which is long enough to be sampled. */
#define REPEATED_LENGTH 4200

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

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static double values[OPERANDS][REPEATED_LENGTH];
    reader r = {data, size};
    const uint8_t flags = next_byte(&r), extra = next_byte(&r);
    const char *isa = disfom_supported_isa(extra % 4);
    disfom_force_isa(isa ? isa : disfom_supported_isa(0));

    const size_t distinct = 1 + next_byte(&r) % MOST_DISTINCT;
    example e = {
        .dtype = flags & 1 ? DISFOM_FLOAT32 : DISFOM_FLOAT64,
        .penalty = flags & 2 ? DISFOM_SQUARED : DISFOM_RADIUS,
        .method = flags & 64 && !(flags & 24) ? DISFOM_SORT : DISFOM_AUTO,
        .length = extra >> 2 == 63 ? REPEATED_LENGTH - distinct : distinct,
        .v = values[0],
        .center = flags & 4 ? values[1] : NULL,
        .lower = flags & 8 ? values[2] : NULL,
        .upper = values[3],
        .ball_center = flags & 16 ? values[4] : NULL,
        .scalar_bounds = flags & 32,
    };
    const double unit = next_value(&r, e.dtype, 0.1);
    const double parameter_unit = e.penalty == DISFOM_SQUARED ? 1 : unit * (double)e.length;
    e.parameter = fmin(fabs(next_value(&r, DISFOM_FLOAT64, parameter_unit)), DBL_MAX);
    e.ball_radius = fmin(fabs(next_value(&r, DISFOM_FLOAT64, unit * (double)e.length)), DBL_MAX);
    for (size_t i = 0; i < e.length; i++)
        for (size_t k = 0; k < OPERANDS; k++)
            values[k][i] = i < distinct ? next_value(&r, e.dtype, unit) : values[k][i - distinct];

    const char *failure = check(&e);
    if (failure) {
        fprintf(stderr, "%s, flags %u, length %zu, parameter %.17g, ball radius %.17g\n",
                disfom_isa(), flags, e.length, e.parameter, e.ball_radius);
        for (size_t i = 0; i < distinct; i++)
            fprintf(stderr, "v %.17g, center %.17g, box %.17g %.17g, ball %.17g\n", values[0][i],
                    values[1][i], values[2][i], values[3][i], values[4][i]);
        fprintf(stderr, "expected that %s\n", failure);
        abort();
    }
    return 0;
}
