/* Checks the kernels without Python, on every code path that the CPU has. */
#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define LONGEST ((size_t)270001) /* enough for two threads */
#define CUT_LENGTH ((size_t)600)
#define BATCH_ROWS ((size_t)270)
#define BATCH_LENGTH ((size_t)999)

enum { BELL, TIED, HEAVY, WIDE, RISING, NEAR_OVERFLOW, KINDS };

static double v[LONGEST], center[LONGEST], lower[LONGEST], upper[LONGEST], ball_center[LONGEST];
static double weights[LONGEST], set_weights[LONGEST], metric[LONGEST];
static size_t passed, failed;

static double uniform(void)
{
    static uint64_t state = 1;
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return ldexp((double)(state >> 11), -52) - 1;
}

static double draw(int kind, size_t i, size_t length, disfom_dtype dtype)
{
    switch (kind) {
    case TIED:
        return round(3 * uniform()) / 10;
    case HEAVY:
        return tan(1.57 * uniform());
    case WIDE:
        return uniform() * pow(10, 30 * uniform());
    case RISING:
        return 4.0 * (double)i / (double)length - 1;
    case NEAR_OVERFLOW:
        return uniform() * (dtype == DISFOM_FLOAT32 ? 3e38 : 1.7e308);
    default:
        return uniform() + uniform() + uniform();
    }
}

static void report(const char *failure, const char *what, size_t length, unsigned variant)
{
    if (failure)
        printf("%s, %s, length %zu, variant %u: expected that %s\n", disfom_isa(), what, length,
               variant, failure);
    *(failure ? &failed : &passed) += 1;
}

/* The bits of a variant. What is above them chooses the set, and then the penalty. */
enum { SINGLE = 1, CENTER = 2, BOX = 4, WEIGHTS = 8, SET_WEIGHTS = 16, VARIANTS = 32 * SETS * 5 };

static bool is_a_problem(const example *e, unsigned variant)
{
    if (e->penalty == DISFOM_LINF)
        return e->set == NO_SET && variant % 32 <= SINGLE && !e->metric;
    if (e->penalty == DISFOM_NONE ? variant & (CENTER | WEIGHTS) : e->set >= SLAB)
        return false;
    return e->set == BALL || (e->set == SLAB) == !!(variant & SET_WEIGHTS);
}

static double draw_weight(int kind)
{
    if (uniform() > 0.8)
        return 0;
    return kind == TIED ? round(2 + uniform()) : pow(10, (kind == WIDE ? 9 : 1) * uniform());
}

static double draw_metric(int kind)
{
    return kind == TIED ? exp2(round(uniform())) : pow(10, (kind == BELL ? 0.3 : 6) * uniform());
}

/* The vector is cut into segments of many lengths, which then have one amount between them. */
static void check_ragged(example e, unsigned variant)
{
    size_t offsets[CUT_LENGTH] = {0}, count = 0;
    while (offsets[count] < e.length) {
        const size_t end = offsets[count] + (size_t)pow(10, 1.1 * uniform() + 0.9);
        count++, offsets[count] = end < e.length ? end : e.length;
    }
    e.parameter = pow(10, uniform()), e.amount = pow(10, uniform() / 4);
    e.scalar_bounds = false;
    for (size_t i = 0; i < e.length; i++)
        center[i] /= 16, ball_center[i] /= 16, lower[i] = fmin(lower[i], 0), upper[i] += 2;
    report(check_segments(&e, offsets, count), "segments", e.length, variant);
}

static void check_methods(size_t length, unsigned variant, int kind, bool with_metric)
{
    example e = {
        .dtype = variant & SINGLE ? DISFOM_FLOAT32 : DISFOM_FLOAT64,
        .set = (set_kind)(variant / 32 % SETS),
        .penalty = (disfom_penalty)(variant / 32 / SETS),
        .length = length,
        .workers = 2,
        .v = v,
        .center = variant & CENTER ? center : NULL,
        .weights = variant & WEIGHTS ? weights : NULL,
        .metric = with_metric ? metric : NULL,
        .lower = variant & BOX ? lower : NULL,
        .upper = upper,
        .ball_center = uniform() > -0.5 ? ball_center : NULL,
        .set_weights = variant & SET_WEIGHTS ? set_weights : NULL,
        .scalar_bounds = uniform() > 0,
        .width = uniform() > 0 ? 0 : 1,
    };
    if (!is_a_problem(&e, variant))
        return;
    const bool on_simplex = e.set == SIMPLEX && uniform() > 0;
    double reach = 0, center_sum = 0;
    for (size_t i = 0; i < length || i == 0; i++) {
        v[i] = draw(kind, i, length + 1, e.dtype);
        if (e.set == SIMPLEX && e.penalty == DISFOM_NONE && uniform() > 0.8)
            v[i] = uniform() > 0 ? -INFINITY : -1e30;
        center[i] = uniform() / 4, ball_center[i] = uniform() / 4;
        center_sum += center[i] = on_simplex ? fmax(center[i], 0) : center[i];
        lower[i] = uniform() / 4 - (e.set == SIMPLEX && !on_simplex ? 0.2 : 0.4);
        upper[i] = uniform() > 0.8 ? INFINITY : uniform() + 1.2;
        weights[i] = draw_weight(kind), metric[i] = with_metric ? draw_metric(kind) : 1;
        set_weights[i] = draw_weight(kind) * (e.set == SLAB && uniform() > 0 ? -1 : 1);
        reach += fmin(fabs(v[i]), 1);
    }
    const double gap = e.set == BALL || (e.set == SIMPLEX && !on_simplex) ? (double)length / 10 : 0;
    e.parameter = pow(10, 3 * uniform() - 2.5) * reach + gap;
    if (e.penalty == DISFOM_L1_SQUARED)
        e.parameter = pow(10, 3 * uniform()) / (double)(length + 1);
    if (e.penalty == DISFOM_L1)
        e.parameter = pow(10, 2 * uniform() - 1);
    e.amount = on_simplex ? center_sum : pow(10, uniform() - 1) * reach + gap / 2;

    if (e.set == L2_BALL)
        e.amount = sqrt(e.amount);
    if (length == CUT_LENGTH) {
        check_ragged(e, variant);
        return;
    }

    if ((e.penalty == DISFOM_L1_SQUARED || e.penalty == DISFOM_L1_BALL) && e.set == NO_SET &&
        !e.weights && !e.metric) {
        /* With a center, the drawn values are the gradient, and otherwise they are x. */
        example step = e;
        step.v = e.center ? center : v, step.center = e.center ? v : center;
        step.amount = pow(10, uniform() - 1);
        report(check_step(&step), "step", length, variant);
    }

    const char *names[] = {"auto", "sort", "bisect", "admm"};
    const bool papers = (e.penalty == DISFOM_L1_SQUARED || e.penalty == DISFOM_L1_BALL) &&
                        e.set <= BALL && !e.weights && !e.set_weights && !e.metric;
    for (disfom_method method = DISFOM_AUTO; method <= DISFOM_ADMM; method++) {
        const bool fits = method == DISFOM_SORT ? !e.lower && e.set == NO_SET
                                                : e.dtype == DISFOM_FLOAT64 && length < 40;
        e.method = method;
        if (method == DISFOM_AUTO || (papers && fits))
            report(check(&e), e.metric ? "metric" : names[method], length, variant);
    }
}

static void check_batch(void)
{
    const double radius = 3;
    const size_t bytes = BATCH_ROWS * BATCH_LENGTH * sizeof(double);
    disfom_problem problem = {.dtype = DISFOM_FLOAT64,
                              .penalty = DISFOM_L1_BALL,
                              .n_vectors = BATCH_ROWS,
                              .length = BATCH_LENGTH,
                              .v = {v, BATCH_LENGTH, true},
                              .parameter = {&radius, 0, false}};
    const disfom_settings one = {0}, two = {.workers = 2};
    size_t row = 0;
    for (size_t i = 0; i < BATCH_ROWS * BATCH_LENGTH; i++)
        v[i] = uniform();
    bool same = disfom_solve(&problem, &one, lower, NULL, &row) == DISFOM_OK &&
                disfom_solve(&problem, &two, upper, NULL, &row) == DISFOM_OK &&
                memcmp(lower, upper, bytes) == 0;
    report(same ? NULL : "threads do not change the bits", "batch", BATCH_LENGTH, 0);
    v[200 * BATCH_LENGTH] = v[230 * BATCH_LENGTH] = NAN;
    bool found =
        disfom_solve(&problem, &two, upper, NULL, &row) == DISFOM_NONFINITE_V && row == 200;
    report(found ? NULL : "the first bad row is reported", "batch", BATCH_LENGTH, 1);
}

/* With p = 2 the mirror step is a projected gradient step of length stepsize/e^2. */
static void check_mirror_step(size_t length)
{
    const double low = -0.5, high = 0.25;
    for (size_t i = 0; i < length; i++)
        v[i] = uniform(), center[i] = uniform();
    bool close = disfom_mirror_step(length, v, center, exp(2), 2, (disfom_operand){&low, 0, false},
                                    (disfom_operand){&high, 0, false}, upper) == DISFOM_OK;
    for (size_t i = 0; i < length; i++)
        close = close && fabs(upper[i] - fmin(fmax(v[i] - center[i], low), high)) < 1e-13;
    report(close ? NULL : "it is the projected step", "mirror", length, 0);
}

static void check_each_loop(size_t length)
{
    for (int kind = 0; kind < (length > 2048 ? 1 : KINDS); kind++) {
        for (size_t i = 0; i < length; i++)
            v[i] = draw(kind, i, length, DISFOM_FLOAT64), center[i] = uniform();
        const example e = {.length = length, .v = v, .center = center, .parameter = 3};
        report(check_loops(&e, 1.2), "loops", length, (unsigned)kind);
    }
}

static void check_group_shapes(void)
{
    static const size_t sizes[] = {0, 1, 2, 3, 4, 9, 70, 300}, counts[] = {1, 3, 261};
    static const size_t offsets[] = {0, 0, 1, 3, 20, 20, 297, 300};
    for (size_t i = 0; i < LONGEST; i++)
        v[i] = uniform();
    for (unsigned variant = 0; variant < 8; variant++) {
        disfom_groups g = {.dtype = variant & SINGLE ? DISFOM_FLOAT32 : DISFOM_FLOAT64,
                           .parts = variant & 4 ? 2 : 1,
                           .workers = 1};
        for (size_t n = 0; n < COUNT(sizes) * COUNT(counts) * COUNT(counts); n++) {
            g.size = sizes[n % COUNT(sizes)], g.outer = counts[n / COUNT(sizes) % COUNT(counts)];
            g.inner = counts[n / COUNT(sizes) / COUNT(counts)];
            if (2 * g.outer * (g.size + 1) * g.inner * g.parts <= LONGEST)
                report(check_groups(g, v, variant & CENTER), "groups", g.size, variant);
        }
        g.outer = 2, g.size = 300, g.inner = 1, g.offsets = offsets,
        g.n_groups = COUNT(offsets) - 1;
        report(check_groups(g, v, variant & CENTER), "ragged groups", g.size, variant);
    }
}

static void check_polyhedra(size_t length)
{
    const double *const sources[] = {lower, upper, ball_center, weights, lower};
    for (unsigned kinds = 0; kinds < 128; kinds++) {
        double *const all[] = {v, center, lower, upper, ball_center, weights};
        for (size_t k = 0; k < COUNT(all); k++)
            for (size_t i = 0; i < length; i++)
                all[k][i] = uniform();
        const example e = {.penalty = (disfom_penalty)(kinds % 4),
                           .length = length,
                           .v = v,
                           .center = center,
                           .parameter = 0.7};
        report(check_polyhedron(&e, sources, kinds), "polyhedron", length, kinds);
    }
}

/* On two threads, with subnormal numbers in play. */
static void check_rounding_modes(void)
{
    const double rho = 1e-3;
    for (size_t i = 0; i < LONGEST; i++)
        v[i] = 1e-307 * uniform();
    const disfom_problem problem = {.dtype = DISFOM_FLOAT64,
                                    .penalty = DISFOM_L1_SQUARED,
                                    .n_vectors = 1,
                                    .length = LONGEST,
                                    .v = {v, 0, true},
                                    .parameter = {&rho, 0, false}};
    const disfom_settings two = {.workers = 2};
    const int modes[] = {FE_UPWARD, FE_DOWNWARD, FE_TOWARDZERO};
    size_t row;
    disfom_solve(&problem, &two, lower, NULL, &row);
    for (unsigned k = 0; k < COUNT(modes); k++) {
        fesetround(modes[k]);
        const bool same = disfom_solve(&problem, &two, upper, NULL, &row) == DISFOM_OK &&
                          memcmp(lower, upper, sizeof lower) == 0 && fegetround() == modes[k];
        fesetround(FE_TONEAREST);
        report(same ? NULL : "the caller's mode changes no bit, and stays", "mode", LONGEST, k);
    }
}

/* The first number past the table of operators stands for one that was added to the enum alone. */
static void check_unknown_operator(void)
{
    const double one = 1;
    disfom_problem problem = {.dtype = DISFOM_FLOAT64,
                              .n_vectors = 1,
                              .length = 1,
                              .v = {&one, 0, true},
                              .parameter = {&one, 0, false}};
    while (disfom_operator_name(problem.penalty))
        problem.penalty++;
    for (unsigned variant = 0; variant < 16 * (DISFOM_ADMM + 1); variant++) {
        problem.upper.data = variant & 1 ? &one : NULL;
        problem.total.data = variant & 2 ? &one : NULL;
        problem.ball_radius.data = variant & 4 ? &one : NULL;
        problem.l2_radius.data = variant & 8 ? &one : NULL;
        const disfom_settings settings = {.method = (disfom_method)(variant / 16)};
        size_t row;
        const bool refused = disfom_solve(&problem, &settings, v, NULL, &row) == DISFOM_UNSUPPORTED;
        report(refused ? NULL : "an operator with no row is refused", "table", 1, variant);
    }
}

static void check_quadratics(void)
{
    for (unsigned variant = 0; variant < 2048; variant++) {
        uint8_t bytes[8] = {(uint8_t)variant}; /* The first byte has a flag for each option. */
        for (size_t k = 1; k < COUNT(bytes); k++)
            bytes[k] = (uint8_t)(128 + 128 * uniform());
        report(check_quadratic(bytes, COUNT(bytes)), "active set", 0, variant);
    }
    /* These bytes make a matrix of 2 by 150 under four rows, with a flat direction in which one
     * basic variable hardly moves. If that direction gets a pivot, x grows without limit. */
    static const uint8_t flat[] = {
        0,   0,   0,   1,   179, 179, 1,   0,   0,   244, 179, 147, 179, 179, 179, 179, 179,
        179, 176, 179, 179, 179, 179, 179, 179, 179, 179, 179, 179, 179, 179, 179, 1,   0,
        0,   255, 199, 199, 199, 199, 199, 199, 10,  179, 253, 37,  37,  37,  37,  37,  37,
        37,  37,  37,  37,  37,  37,  39,  37,  37,  37,  37,  37,  37,  37,  37,  37,  37,
        37,  37,  37,  165, 37,  37,  179, 179, 179, 179, 255, 255, 255, 255, 255, 179, 179,
        179, 1,   0,   179, 0,   1,   0,   1,   10,  179, 253, 50,  33,  37,  37,  37,  37,
        37,  37,  37,  37,  255, 186, 186, 37,  37,  186, 179, 179, 186, 43};
    report(check_quadratic(flat, COUNT(flat)), "a flat direction", 150, 0);
}

static void check_entmaxes(size_t length)
{
    const double alphas[] = {1, 1 + 0x1p-20, 1.01, 1.3, 1.5, 1.75, 2};
    for (unsigned variant = 0; variant < 2 * KINDS * COUNT(alphas); variant++) {
        if (length > 2048 && variant % 17 != 8)
            continue;
        const disfom_dtype dtype = variant & SINGLE ? DISFOM_FLOAT32 : DISFOM_FLOAT64;
        for (size_t i = 0; i < length; i++)
            v[i] = uniform() > 0.8 ? -INFINITY : draw((int)(variant / 2 % KINDS), i, length, dtype);
        const double alpha = alphas[variant / 2 / KINDS];
        report(check_entmax(dtype, length, v, alpha, length > 2048 ? 1 : 19), "entmax", length,
               variant);
    }
}

/* The optional arguments are the one code path to check, and the longest vector to check whole. */
int main(int argc, char **argv)
{
    const size_t lengths[] = {0,   1,   2,          3,    4,    5,    7,     8,      9,
                              15,  16,  17,         31,   33,   63,   64,    65,     127,
                              128, 129, CUT_LENGTH, 1024, 2047, 2048, 32769, LONGEST};
    const size_t longest = argc > 2 ? strtoul(argv[2], NULL, 10) : LONGEST;
    const char *isa;
    for (size_t path = 0; (isa = disfom_supported_isa(path)); path++) {
        if (argc > 1 && strcmp(argv[1], isa) != 0)
            continue;
        disfom_force_isa(isa);
        for (size_t n = 0; n < COUNT(lengths) && lengths[n] <= longest; n++) {
            for (unsigned variant = 0; variant < VARIANTS; variant++) {
                if (lengths[n] > 2048 && variant % (lengths[n] == LONGEST ? 37 : 7) != 3)
                    continue;
                for (int kind = 0; kind < KINDS; kind++)
                    if ((size_t)kind == (variant + n) % KINDS || lengths[n] < 20)
                        check_methods(lengths[n], variant, kind, false);
                if (lengths[n] < LONGEST)
                    check_methods(lengths[n], variant, (int)((variant / 2 + n) % KINDS), true);
            }
            check_mirror_step(lengths[n]);
            check_entmaxes(lengths[n]);
            if (lengths[n] < 40)
                check_polyhedra(lengths[n]);
            if (lengths[n] < LONGEST)
                check_each_loop(lengths[n]);
        }
        check_batch();
        check_group_shapes();
        check_quadratics();
        check_rounding_modes();
        printf("checked %s\n", isa);
    }
    check_unknown_operator();
    printf("%zu passed, %zu failed\n", passed, failed);
    return failed || !passed ? EXIT_FAILURE : EXIT_SUCCESS;
}
