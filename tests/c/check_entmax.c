/* entmax and its rates, against the optimality conditions in long doubles. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"
#include "runtime/kernel.h"

static long double at(const void *array, disfom_dtype dtype, size_t i)
{
    return disfom_entry((disfom_operand){array, 0, true}, dtype, 0, i, 0);
}

/* The largest x fixes the threshold, and so every other x. */
static const char *check_answer(disfom_dtype dtype, size_t length, const void *v, long double e,
                                const void *x, double slack)
{
    long double top = -INFINITY, largest = 0, sum = 0;
    for (size_t i = 0; i < length; i++) {
        top = fmaxl(top, at(v, dtype, i)), largest = fmaxl(largest, at(x, dtype, i));
        sum += at(x, dtype, i);
    }
    if (!(fabsl(sum - (top > -INFINITY)) <= slack))
        return "the sum is 1, or 0 if all are masked";
    const long double base = powl(largest, e);
    for (size_t i = 0; i < length && top > -INFINITY; i++) {
        const long double y = (at(v, dtype, i) - top) / base;
        const long double wanted = largest * expl(e > 0 ? log1pl(fmaxl(e * y, -1)) / e : y);
        if (!(fabsl(at(x, dtype, i) - wanted) <= slack * largest))
            return "each x is the power of its base";
        if (at(x, dtype, i) != 0 && (isinf(y) || e * y < -1 - slack))
            return "a zero is exact";
    }
    return NULL;
}

/* (exp(a) - 1 - a)/a^2 for an a from 0, by its series, whose terms are all positive. */
static long double exp_remainder(long double a)
{
    long double sum = 0, term = 0.5;
    for (int k = 3; sum + term > sum; k++)
        sum += term, term *= a / k;
    return sum;
}

static const char *check_rates(disfom_dtype dtype, size_t length, double alpha, const void *x,
                               double slack)
{
    const size_t size = length * disfom_item_size(dtype);
    void *diagonal = malloc(size + !size), *alone = malloc(size + !size);
    void *drift = malloc(size + !size);
    disfom_rates_of(DISFOM_ENTMAX, dtype)(length, x, alpha, diagonal, drift);
    disfom_rates_of(DISFOM_ENTMAX, dtype)(length, x, alpha, alone, NULL);
    const char *failure = memcmp(diagonal, alone, size) ? "the drift changes no diagonal" : NULL;
    for (size_t i = 0; i < length; i++) {
        const long double p = at(x, dtype, i), log_p = p > 0 ? logl(p) : 0;
        const long double in_v = p > 0 ? powl(p, 2 - alpha) : 0;
        const long double in_alpha = -p * log_p * log_p * exp_remainder((1 - alpha) * log_p);
        /* A relative error in the logarithm is an absolute one in the power. */
        const long double share = slack * (1 - log_p / 8), least = p > 0 ? FLT_MIN : 0;
        if (!(fabsl(at(diagonal, dtype, i) - in_v) <= share * in_v + least))
            failure = "the rate in v is right";
        if (!(fabsl(at(drift, dtype, i) - in_alpha) <= -share * in_alpha + least))
            failure = "the rate in alpha is right";
    }
    free(diagonal), free(alone), free(drift);
    return failure;
}

const char *check_entmax(disfom_dtype dtype, size_t length, const double *values, double alpha,
                         size_t n_vectors)
{
    /* The arrays have exactly the size needed, so that the sanitizer sees any access past them. */
    const size_t size = length * disfom_item_size(dtype);
    void *v = malloc(size + !size);
    char *x = malloc(n_vectors * size + !size);
    for (size_t i = 0; i < length; i++) {
        if (dtype == DISFOM_FLOAT32)
            ((float *)v)[i] = (float)values[i];
        else
            ((double *)v)[i] = values[i];
    }
    const disfom_problem problem = {.dtype = dtype,
                                    .penalty = DISFOM_ENTMAX,
                                    .n_vectors = n_vectors,
                                    .length = length,
                                    .v = {v, 0, true},
                                    .parameter = {&alpha, 0, false}};
    const double slack = 32 * (dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON);
    size_t row;
    const char *failure = disfom_solve(&problem, &(disfom_settings){0}, x, NULL, &row)
                              ? "entmax succeeds"
                              : check_answer(dtype, length, v, alpha - 1, x, slack);
    if (!failure)
        failure = check_rates(dtype, length, alpha, x, slack);
    for (size_t k = 1; k < n_vectors && !failure; k++)
        if (memcmp(x, x + k * size, size))
            failure = "each place in the batch gives the same bits";
    free(v), free(x);
    return failure;
}
