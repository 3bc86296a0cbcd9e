/* Calls the functions of disfom.h as a user's program does, and counts their allocations. The
 * Python tests compare their answers with disfom.prox. Here a sanitizer watches them. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "disfom.h"

/* Up to this length, no problem that has one solver allocates. */
#define SHORT 64
/* Up to this length, the functions of one line do not. */
#define PLAIN_SHORT 1024

static size_t passed, failed, allocations;
static size_t first_failure = SIZE_MAX; /* Allocations fail from this count on. */

/* The linker's --wrap sends the library's calls here. */
void *__real_malloc(size_t size), *__real_calloc(size_t count, size_t size);
void *__wrap_malloc(size_t size)
{
    return allocations++ >= first_failure ? NULL : __real_malloc(size);
}
void *__wrap_calloc(size_t count, size_t size) { return allocations++, __real_calloc(count, size); }

static void expect(bool holds, const char *what, int line)
{
    if (!holds)
        printf("line %d: expected %s\n", line, what);
    passed += holds, failed += !holds;
}
#define EXPECT(condition) expect(condition, #condition, __LINE__)

/* The array ends where its block does, so that a sanitizer sees any access beyond. */
static double *wave(size_t length, double middle, double frequency)
{
    double *values = __real_malloc(length * sizeof *values);
    for (size_t i = 0; i < length; i++)
        values[i] = middle + sin(frequency * (double)(i + 1));
    return values;
}

static void check_plain_vectors(size_t n)
{
    double *v = wave(n, 0, 1), *x = wave(n, 0, 0);
    float *single = __real_malloc(n * sizeof *single);
    for (size_t i = 0; i < n; i++)
        single[i] = (float)v[i];
    allocations = 0;
    for (double amount = 0; amount < 2000; amount = 10 * amount + 0.1) {
        EXPECT(!disfom_prox_l1(n, v, amount, x) && !disfom_prox_l1_squared(n, v, amount, x));
        EXPECT(!disfom_prox_l1_ball(n, v, amount, x) && !disfom_prox_simplex(n, v, amount, x));
        EXPECT(!disfom_prox_l1_step(n, x, v, 0.5, DISFOM_L1_SQUARED, amount));
    }
    EXPECT(!disfom_prox_simplex_float(n, single, 9, single));
    EXPECT(!disfom_prox_l1_ball_float(n, single, 5, single));
    EXPECT(!disfom_prox_l1_squared_float(n, single, 1, single));
    EXPECT(!disfom_prox_l1_float(n, single, 0.1, single));
    EXPECT(!disfom_prox_l1_step(n, x, v, 0.5, DISFOM_L1_BALL, 1));
    EXPECT(n > PLAIN_SHORT || allocations == 0);
    /* A gradient that is x itself goes through a copy. */
    EXPECT(!disfom_prox_l1_step_float(n, single, single, 0.5, DISFOM_L1_BALL, 1));
    free(v), free(x), free(single);
}

/* Each bit of `members` adds one to the problem. */
static void check_any_short_problem(size_t n, disfom_penalty penalty, unsigned members)
{
    double *v = wave(n, 0, 1), *center = wave(n, 1, 2), *positive = wave(n, 2, 3), tau, nu;
    const double parameter = penalty == DISFOM_L1_BALL ? 4.0 * (double)n : 0.1, half = 0.5;
    const disfom_operand varied = {positive, 0, true}, absent = {0};
    disfom_prox_problem p = {
        .size = sizeof p, .dtype = DISFOM_FLOAT64, .penalty = penalty, .n_rows = 1, .length = n};
    p.v = v;
    if (penalty != DISFOM_NONE) {
        p.parameter.data = &parameter;
        p.center = members & 1 ? (disfom_operand){center, 0, true} : absent;
        p.weights = members & 2 ? varied : absent;
    }
    p.upper = members & 4 ? varied : absent;
    p.metric = members & 32 ? varied : absent;
    if (members & 8)
        p.ball_radius.data = &half, p.ball_weights = members & 16 ? varied : absent;
    else if (members & 16)
        p.total.data = &half;
    else if (penalty == DISFOM_NONE)
        p.l2_radius.data = &half;
    disfom_prox_answer answer = {.size = sizeof answer, .x = v, .tau = &tau, .nu = &nu};
    allocations = 0;
    EXPECT(disfom_prox_solve(&p, &answer) == DISFOM_OK && allocations == 0);
    free(v), free(center), free(positive);
}

static void check_failed_allocations(void)
{
    const size_t n = 8 * PLAIN_SHORT;
    double *v = wave(n, 0, 1), *before = wave(n, 0, 1), tau[2];
    const double radius = 1;
    const disfom_prox_problem two = {.size = sizeof two,
                                     .dtype = DISFOM_FLOAT64,
                                     .penalty = DISFOM_L1_BALL,
                                     .n_rows = 2,
                                     .length = 3,
                                     .v = v,
                                     .parameter = {&radius, 0}};
    disfom_prox_answer in_place = {.size = sizeof in_place, .x = v};
    disfom_prox_answer with_tau = {.size = sizeof with_tau, .x = before, .tau = tau};
    first_failure = 0;
    EXPECT(disfom_prox_l1_ball(n, v, radius, v) == DISFOM_NO_MEMORY);
    EXPECT(disfom_prox_solve(&two, &in_place) == DISFOM_NO_MEMORY);
    EXPECT(disfom_prox_solve(&two, &with_tau) == DISFOM_NO_MEMORY);
    first_failure = SIZE_MAX;
    EXPECT(memcmp(v, before, n * sizeof *v) == 0);
    free(v), free(before);
}

/* The sets for which one solver calls another. Each bit of `members` adds one to the problem. Each
 * allocation is made to fail in turn, which must leave v, the place of the answer, as it was. */
static void check_intersection(size_t n, disfom_penalty penalty, unsigned members)
{
    double *given = wave(n, 0, 1), *positive = wave(n, 2, 3);
    float *v = malloc(n * sizeof *v), *varied = malloc(n * sizeof *v);
    for (size_t i = 0; i < n; i++)
        v[i] = (float)(9 * given[i]), varied[i] = (float)positive[i];
    const double parameter = penalty == DISFOM_L1_BALL ? 2 : 0.1, total = 1, ball = 4;
    const double radius = 1.01 / sqrt((double)n);
    const disfom_prox_problem p = {
        .size = sizeof p,
        .dtype = DISFOM_FLOAT32,
        .penalty = penalty,
        .n_rows = 1,
        .length = n,
        .v = v,
        .parameter = {penalty == DISFOM_NONE ? NULL : &parameter, 0},
        .l2_radius = {members & 1 ? &radius : NULL, 0},
        .total = {members & 2 ? &total : NULL, 0},
        .ball_radius = {members & 4 ? &ball : NULL, 0},
        .ball_weights = {members & 4 && members & 8 ? varied : NULL, 0, true},
        .metric = {members & 16 ? varied : NULL, 0, true},
    };
    disfom_prox_answer answer = {.size = sizeof answer, .x = v};
    disfom_status status;
    bool is_unchanged = true;
    for (first_failure = 0;; first_failure += 1 + first_failure / 8) {
        allocations = 0;
        if ((status = disfom_prox_solve(&p, &answer)) != DISFOM_NO_MEMORY)
            break;
        for (size_t i = 0; i < n; i++)
            is_unchanged &= v[i] == (float)(9 * given[i]);
    }
    first_failure = SIZE_MAX;
    double sum = 0, squares = 0;
    for (size_t i = 0; i < n; i++)
        sum += v[i], squares += (double)v[i] * v[i];
    EXPECT(status == DISFOM_OK && is_unchanged);
    EXPECT(!p.total.data || fabs(sum - total) <= 1e-6);
    EXPECT(!p.l2_radius.data || sqrt(squares) <= radius * (1 + 1e-6));
    free(given), free(positive), free(v), free(varied);
}

static void check_range_of_alpha(void)
{
    double v[4] = {1, 0.5, 1, 0.5}, x[4], alphas[2] = {1, 2};
    const disfom_prox_problem p = {.size = sizeof p,
                                   .dtype = DISFOM_FLOAT64,
                                   .penalty = DISFOM_ENTMAX,
                                   .n_rows = 2,
                                   .length = 2,
                                   .v = v,
                                   .parameter = {alphas, 1}};
    disfom_prox_answer answer = {.size = sizeof answer, .x = x};
    EXPECT(disfom_prox_solve(&p, &answer) == DISFOM_OK);
    EXPECT(fabs(x[0] - 1 / (1 + exp(-0.5))) < 1e-15 && fabs(x[2] - 0.75) < 1e-15);
    alphas[1] = 2.01;
    EXPECT(disfom_prox_solve(&p, &answer) == DISFOM_BAD_PARAMETER && answer.failed == 1);
    alphas[0] = 0.99;
    EXPECT(disfom_prox_solve(&p, &answer) == DISFOM_BAD_PARAMETER && answer.failed == 0);
}

static void check_missing_arrays(void)
{
    double v[2] = {3, 1}, x[2];
    EXPECT(disfom_prox_l1_step(2, v, NULL, 1, DISFOM_L1_BALL, 1) == DISFOM_BAD_ARGUMENT);
    EXPECT(disfom_prox_l1_step(0, NULL, NULL, 1, DISFOM_L1_BALL, 1) == DISFOM_OK);
    EXPECT(disfom_prox_l1_ball(2, NULL, 1, x) == DISFOM_BAD_ARGUMENT);
    EXPECT(disfom_prox_l1(2, v, 1, NULL) == DISFOM_BAD_ARGUMENT);
    EXPECT(disfom_prox_simplex(SIZE_MAX, v, 1, x) == DISFOM_BAD_ARGUMENT);
    EXPECT(disfom_prox_l1(0, NULL, 1, NULL) == DISFOM_OK);
    EXPECT(disfom_prox_l1_ball(0, NULL, 1, NULL) == DISFOM_OK);
    EXPECT(disfom_prox_l1_squared_float(0, NULL, 1, NULL) == DISFOM_OK);
    EXPECT(disfom_prox_simplex(0, NULL, 1, NULL) == DISFOM_INFEASIBLE);
    EXPECT(disfom_prox_solve(NULL, NULL) == DISFOM_BAD_ARGUMENT);
}

int main(void)
{
    const size_t lengths[] = {1, 2, 7, 8, 9, 31, 32, 33, SHORT, 1023, PLAIN_SHORT, 1025, 5000};
    for (size_t k = 0; k < sizeof lengths / sizeof *lengths; k++) {
        check_plain_vectors(lengths[k]);
        for (unsigned members = 0; lengths[k] <= SHORT && members < 64; members++)
            for (unsigned penalty = DISFOM_NONE; penalty <= DISFOM_L1_BALL; penalty++) {
                check_any_short_problem(lengths[k], (disfom_penalty)penalty, members);
                if (members < 32)
                    check_intersection(lengths[k], (disfom_penalty)penalty, members);
            }
    }
    check_failed_allocations();
    check_range_of_alpha();
    check_missing_arrays();
    printf("%zu passed, %zu failed\n", passed, failed);
    return failed || !passed ? EXIT_FAILURE : EXIT_SUCCESS;
}
