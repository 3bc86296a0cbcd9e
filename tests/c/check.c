#include "check.h"
#include "runtime/platform.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Has the range for any sum or product of doubles, on x86-64 and on aarch64 Linux. */
typedef long double wide;

/* Bisection's own tolerance, and ADMM's with room for the gap between residual and error. */
#define BISECT_SHARE 1e-8
#define ADMM_SHARE 1e-4

static wide get(const example *e, disfom_operand operand, size_t i, wide absent)
{
    i = operand.per_coordinate ? i : 0;
    if (!operand.data)
        return absent;
    if (e->dtype == DISFOM_FLOAT32)
        return ((const float *)operand.data)[i];
    return ((const double *)operand.data)[i];
}

static void *allocate(const example *e, size_t length)
{
    /* Exactly the size needed, so that the sanitizer sees any access past the end. */
    return malloc(length ? length * (e->dtype == DISFOM_FLOAT32 ? 4 : 8) : 1);
}

static void put(const example *e, void *array, size_t i, double value)
{
    if (e->dtype == DISFOM_FLOAT32)
        ((float *)array)[i] = (float)value;
    else
        ((double *)array)[i] = value;
}

static disfom_operand rounded(const example *e, const double *values)
{
    void *array = values ? allocate(e, e->length) : NULL;
    for (size_t i = 0; values && i < e->length; i++)
        put(e, array, i, values[i]);
    return (disfom_operand){array, 0, true};
}

static double largest_value(const example *e)
{
    return e->dtype == DISFOM_FLOAT32 ? FLT_MAX : DBL_MAX;
}

static void make_box(const example *e, disfom_problem *p)
{
    const size_t count = e->scalar_bounds ? 1 : e->length;
    const double least = e->set == SIMPLEX ? 0 : -INFINITY;
    void *lower = allocate(e, count), *upper = allocate(e, count);
    for (size_t i = 0; i < count; i++) {
        const double a = isnan(e->lower[i]) ? 0 : e->lower[i], b = e->upper[i];
        put(e, lower, i, fmax(fmin(fmin(a, b), largest_value(e)), least));
        put(e, upper, i, fmax(fmax(fmax(a, b), -largest_value(e)), least));
    }
    p->lower = (disfom_operand){lower, 0, !e->scalar_bounds};
    p->upper = (disfom_operand){upper, 0, !e->scalar_bounds};
}

/* The penalty is on w |x - c|. The set is on u |x - b|, or on a x. The metric is m. */
typedef struct {
    wide v, c, w, m, b, u, a, lower, upper;
} coordinate;

static coordinate coordinate_at(const example *e, const disfom_problem *p, size_t i)
{
    coordinate k = {.v = get(e, p->v, i, 0),
                    .c = get(e, p->center, i, 0),
                    .w = get(e, p->weights, i, 1) + 0, /* not -0 */
                    .m = get(e, p->metric, i, 1),
                    .b = get(e, e->set == L2_BALL ? p->l2_center : p->ball_center, i, 0),
                    .u = get(e, p->ball_weights, i, 1) + 0,
                    .a = e->set == SLAB ? e->set_weights[i] : e->set == SIMPLEX,
                    .lower = get(e, p->lower, i, e->set == SIMPLEX ? 0 : -INFINITY),
                    .upper = get(e, p->upper, i, INFINITY)};
    if (k.v == -INFINITY && e->set == SIMPLEX && e->penalty == DISFOM_NONE)
        k.v = 0, k.upper = k.lower;
    return k;
}

static wide clip(wide a, wide lower, wide upper)
{
    return a < lower ? lower : a > upper ? upper : a;
}
static wide larger(wide a, wide b) { return a > b ? a : b; }

typedef struct {
    wide length, gain; /* of a leg, in the set's sum and for each unit of that */
} leg;

static int by_gain(const void *a, const void *b)
{
    const wide x = ((const leg *)a)->gain, y = ((const leg *)b)->gain;
    return (x < y) - (x > y);
}

/* The least distance from the center to the set, by filling a knapsack; infinite if it is empty. */
static wide least_distance(const example *e, const disfom_problem *p)
{
    leg *legs = malloc((2 * e->length + 1) * sizeof *legs);
    wide distance = 0, room = e->set == NO_SET ? INFINITY : e->amount;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide c = clip(k.c, k.lower, k.upper), b = k.u > 0 ? clip(k.b, k.lower, k.upper) : c;
        distance += k.w * fabsl(c - k.c), room -= k.u * fabsl(b - k.b);
        legs[2 * i] = (leg){k.u * fabsl(c - b), k.u > 0 ? k.w / k.u : 0};
        legs[2 * i + 1] = (leg){e->set == SIMPLEX ? k.upper - c : 0, -k.w};
    }
    qsort(legs, 2 * e->length, sizeof *legs, by_gain);
    for (size_t i = 0; i < 2 * e->length && room >= 0; i++) {
        const wide taken = fminl(room, legs[i].length);
        distance +=
            legs[i].gain > 0 ? legs[i].gain * (legs[i].length - taken) : -legs[i].gain * taken;
        room -= taken;
    }
    free(legs);
    return room < 0 || (e->set == SIMPLEX && room > 0) ? INFINITY : distance;
}

/* The Euclidean distance from the ball's center b to clip(b + s (v - b)). */
static wide l2_distance(const example *e, const disfom_problem *p, wide s)
{
    wide distance = 0;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        distance = hypotl(distance, clip(s * (k.v - k.b), k.lower - k.b, k.upper - k.b));
    }
    return distance;
}

static bool is_empty(const example *e, const disfom_problem *p)
{
    if (e->set == L2_BALL)
        return l2_distance(e, p, 0) > e->amount;
    if (e->set != SLAB) {
        const wide distance = least_distance(e, p);
        return isinf(distance) || (e->penalty == DISFOM_L1_BALL && distance > e->parameter);
    }
    wide least = 0, most = 0;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        least += k.a == 0 ? 0 : k.a * (k.a > 0 ? k.lower : k.upper);
        most += k.a == 0 ? 0 : k.a * (k.a > 0 ? k.upper : k.lower);
    }
    return least > (e->amount + e->width) || most < e->amount;
}

static bool is_extreme(wide a)
{
    return a != 0 && isfinite(a) && !(1e-45 < fabsl(a) && fabsl(a) < 1e45);
}

/* Whether any datum is beyond the range of a float. */
static bool has_extremes(const example *e, const disfom_problem *p)
{
    bool found = is_extreme(e->parameter) || is_extreme(e->amount) || is_extreme(e->width);
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide data[] = {
            k.v, k.c, k.b, k.w, k.u, k.m, get(e, p->lower, i, 0), get(e, p->upper, i, 0)};
        for (size_t n = 0; n < sizeof data / sizeof *data; n++)
            found = found || is_extreme(data[n]);
    }
    return found;
}

static const char *check_refusal(const example *e, const disfom_problem *p, disfom_status status)
{
    bool good = true;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        good =
            good && isfinite(k.v + k.c + k.b + k.w + k.u + k.m) && k.w >= 0 && k.u >= 0 && k.m > 0;
    }
    if (good == (DISFOM_NONFINITE_V <= status && status <= DISFOM_BAD_METRIC))
        return "exactly the bad data are refused as such";
    if (status == DISFOM_INFEASIBLE && !is_empty(e, p))
        return "a set reported as empty is empty";
    if (status == DISFOM_OUT_OF_RANGE && !HAS_WIDE_LONG_DOUBLE && has_extremes(e, p))
        return NULL;
    /* Only these two sets can force a coordinate beyond the type. */
    if (status == DISFOM_OUT_OF_RANGE &&
        (e->set == SLAB || (e->set == SIMPLEX && e->amount > largest_value(e))))
        return NULL;
    return status > DISFOM_INFEASIBLE ? "the status is expected" : NULL;
}

/* Sums over the answer. Each `rounding` is the slack of `contains` that its coordinates earn. */
typedef struct {
    wide size, norm, rounding, ball_norm, ball_rounding, row, row_size, terms, steepest, largest;
} totals;

static const char *check_feasible(const example *e, const disfom_problem *p, disfom_operand answer,
                                  wide tiny, totals *t)
{
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide x = get(e, answer, i, 0),
                   rounding = p->slack / DISFOM_SLACK_IN_EPS * fabsl(x) + tiny;
        if (!(isfinite(x) && k.lower <= x && x <= k.upper))
            return "x is in the box";
        const bool rests = k.a != 0 && (x == k.lower || x == k.upper);
        t->size = larger(larger(t->size, rests ? 0 : fabsl(k.v)), larger(fabsl(k.c), fabsl(k.b)));
        t->norm += k.w * fabsl(x - k.c),
            t->rounding += k.w * (k.c < k.lower || k.c > k.upper ? rounding : tiny);
        t->ball_norm += k.u * fabsl(x - k.b), t->ball_rounding += x != k.b ? k.u * rounding : 0;
        t->row += k.a * x, t->row_size += fabsl(k.a), t->terms += fabsl(k.a * x);
        t->steepest = larger(t->steepest, fabsl(k.a)), t->largest = larger(t->largest, fabsl(x));
    }
    t->size = larger(larger(t->size, t->largest), e->set == SIMPLEX ? e->amount : 0);
    if (e->method == DISFOM_BISECT || e->method == DISFOM_ADMM)
        return NULL;
    if (e->set == BALL && t->ball_norm > e->amount * (1 + (wide)p->slack) + t->ball_rounding)
        return "x is in the ball, however large v is";
    const wide subnormals = t->row_size * tiny;
    if (e->set == SIMPLEX &&
        fabsl(t->row - e->amount) > p->slack * (e->amount + t->row) + subnormals)
        return "x is on the simplex, however large v is";
    const wide nearest = clip(t->row, e->amount, (e->amount + e->width));
    if (e->set == SLAB &&
        fabsl(t->row - nearest) >
            p->slack * larger(larger(t->terms, t->steepest * t->largest), fabsl(nearest)) +
                subnormals)
        return "x is in the slab, however large v is";
    /* Only a center outside the box can cost more than the radius allows. */
    if (e->penalty == DISFOM_L1_BALL && e->set == NO_SET &&
        t->norm > (wide)e->parameter * (1 + (wide)p->slack) + t->rounding)
        return "x is within the radius, however large v is";
    return NULL;
}

/* x is v clipped at some level, and what is cut off adds up to the penalty. */
static const char *check_largest(const example *e, const disfom_problem *p, disfom_operand answer,
                                 totals t, wide tiny)
{
    const wide error = p->slack * larger(t.size, e->parameter) + tiny;
    wide above = 0, below = 0;
    for (size_t i = 0; i < e->length; i++) {
        const wide v = get(e, p->v, i, 0);
        if (get(e, answer, i, 0) != clip(v, -t.largest, t.largest))
            return "x is v, clipped";
        above += larger(fabsl(v) - t.largest - error, 0),
            below += larger(fabsl(v) - t.largest + error, 0);
    }
    const bool fits = above <= e->parameter && (t.largest == 0 || below >= e->parameter);
    return fits ? NULL : "the penalty is what is cut off";
}

/* x is v shrunk towards the center and clipped, and is on the sphere if it was shrunk. */
static const char *check_l2_ball(const example *e, const disfom_problem *p, disfom_operand answer,
                                 wide nu, totals t, wide tiny)
{
    const wide error = p->slack * t.size + 4 * tiny;
    wide distance = 0, rounding = 0;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide x = get(e, answer, i, 0), s = k.m / (k.m + nu);
        const wide doubt = e->metric ? DBL_TRUE_MIN / k.m * fabsl(k.v - k.b) : 0; /* in nu */
        if (isfinite(nu) &&
            fabsl(x - clip(k.b + s * (k.v - k.b), k.lower, k.upper)) > error + doubt)
            return "x minimises the Lagrangian";
        distance = hypotl(distance, x - k.b);
        rounding = hypotl(rounding, p->slack / DISFOM_SLACK_IN_EPS * fabsl(x) + tiny);
    }
    const wide slack = p->slack * (wide)e->amount + rounding;
    if (distance > e->amount + slack)
        return "x is in the ball, however large v is";
    return !(nu >= 0) || (nu > 0 && distance < e->amount - 2 * slack)
               ? "a ball with a multiplier binds"
               : NULL;
}

static const char *check_answer(const example *e, const disfom_problem *p, disfom_operand answer,
                                disfom_info info)
{
    const wide tau = info.tau, mu = info.mu, y = info.y;
    const wide tiny = e->dtype == DISFOM_FLOAT32 ? FLT_TRUE_MIN : DBL_TRUE_MIN;
    const wide share = e->method == DISFOM_BISECT ? BISECT_SHARE
                       : e->method == DISFOM_ADMM ? ADMM_SHARE
                                                  : p->slack;
    totals t = {0};
    const char *failure = check_feasible(e, p, answer, tiny, &t);
    if (failure || e->penalty == DISFOM_LINF)
        return failure ? failure : check_largest(e, p, answer, t, tiny);
    if (e->set == L2_BALL)
        return check_l2_ball(e, p, answer, info.nu, t, tiny);
    if (!(tau >= 0 && mu >= 0) || isnan(y))
        return "the multipliers are at least 0";
    if (isinf(tau) || isinf(mu) || isinf(y)) /* too large for a double, so they prove nothing */
        return NULL;

    wide weight = 0, set_weight = 0, tau_error = INFINITY, mu_error = INFINITY;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide push = y * k.a / k.m, v = k.v + push, pull = tau * k.w / k.m,
                   hold = mu * k.u / k.m;
        /* A pull counts where the set may cancel it, which on a simplex a y of 0 can do too. */
        const bool cancels = hold + fabsl(push) > 0 || (e->set == SIMPLEX && e->weights);
        /* The last term is for multipliers too small for a double. */
        const wide error = share * (t.size + (cancels ? pull : 0) + hold + fabsl(push)) + 4 * tiny +
                           DBL_TRUE_MIN * (k.w + k.u + fabsl(k.a)) / k.m;
        wide x = k.c;
        if (hold > 0)
            x = k.b > k.c ? clip(v + (hold - pull), k.c, k.b) : clip(v - (hold - pull), k.b, k.c);
        x = clip(clip(x, v - (pull + hold), v + (pull + hold)), k.lower, k.upper);
        if (fabsl(x - get(e, answer, i, 0)) > error)
            return "x minimises the Lagrangian";
        /* Rounding may have put it at its bound, while in the true answer it does not rest. */
        if (fabsl(fabsl(v - x) - pull) <= error)
            t.size = larger(t.size, fabsl(k.v));
        weight += k.w, set_weight += k.u;
        tau_error = fminl(tau_error, error * k.m / k.w),
        mu_error = fminl(mu_error, error * k.m / k.u);
    }
    const wide each = share * t.size + 4 * tiny, set_size = e->set == BALL ? t.ball_norm : 0;
    if (mu > mu_error && t.ball_norm < e->amount - set_weight * each - share * (t.norm + set_size))
        return "a ball with a multiplier binds";
    if (e->set == SLAB && y != 0 &&
        fabsl(t.row - (y > 0 ? e->amount : (e->amount + e->width))) >
            t.row_size * each + share * fabsl(t.row))
        return "a slab with a multiplier binds";
    const wide noise = weight * each + share * (t.norm + (e->weights ? 0 : set_size));
    if (e->penalty == DISFOM_L1_SQUARED)
        return fabsl(tau - e->parameter * t.norm) > tau_error + share * tau + e->parameter * noise
                   ? "tau = rho |x - c|"
                   : NULL;
    if (e->penalty != DISFOM_L1_BALL)
        return tau == (e->penalty == DISFOM_L1 ? e->parameter : 0) ? NULL : "tau is the penalty";
    if (t.norm > e->parameter + noise || (tau > tau_error && t.norm < e->parameter - noise))
        return "the radius holds, and binds if it has a multiplier";
    return NULL;
}

/* A ball that does not bind changes nothing: the answer without it, if it is well inside. */
static const char *check_idle_ball(const example *e, disfom_problem p,
                                   const disfom_settings *settings, disfom_operand answer)
{
    const disfom_problem with = p;
    p.ball_radius.data = p.ball_center.data = p.ball_weights.data = NULL;
    const disfom_operand alone = {allocate(e, e->length), 0, true};
    size_t row;
    const bool solved = disfom_solve(&p, settings, (void *)alone.data, NULL, &row) == DISFOM_OK;
    const wide eps = e->dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON;
    const wide tiny = e->dtype == DISFOM_FLOAT32 ? FLT_MIN : DBL_MIN;
    wide norm = 0, size = 0, apart = 0;
    for (size_t i = 0; solved && i < e->length; i++) {
        const wide x = get(e, alone, i, 0), c = get(e, p.center, i, 0), v = get(e, p.v, i, 0);
        const wide w = get(e, with.ball_center, i, 0);
        norm += get(e, with.ball_weights, i, 1) * (fabsl(x - w) + 64 * eps * (fabsl(v) + fabsl(c)));
        size = larger(larger(size, fabsl(x)), larger(fabsl(v), fabsl(c)));
        apart = larger(apart, fabsl(x - get(e, answer, i, 0)));
    }
    free((void *)alone.data);
    const bool idle = solved && norm < e->amount / 2;
    return idle && apart > 64 * eps * size + tiny ? "a ball that does not bind changes nothing"
                                                  : NULL;
}

/* `most` is the slab's upper bound. */
static disfom_problem problem_of(const example *e, const double *most)
{
    const double slack =
        DISFOM_SLACK_IN_EPS * (e->dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON);
    disfom_problem p = {
        .dtype = e->dtype,
        .penalty = e->penalty,
        .n_vectors = 1,
        .length = e->length,
        .v = rounded(e, e->v),
        .center = rounded(e, e->center),
        .weights = rounded(e, e->weights),
        .metric = rounded(e, e->metric),
        .ball_center = rounded(e, e->set == BALL ? e->ball_center : NULL),
        .ball_weights = rounded(e, e->set == BALL ? e->set_weights : NULL),
        .l2_center = rounded(e, e->set == L2_BALL ? e->ball_center : NULL),
        .l2_radius = {e->set == L2_BALL ? &e->amount : NULL, 0, false},
        .parameter = {&e->parameter, 0, false},
        .ball_radius = {e->set == BALL ? &e->amount : NULL, 0, false},
        .total = {e->set == SIMPLEX ? &e->amount : NULL, 0, false},
        .normal = {e->set == SLAB ? e->set_weights : NULL, 0, true},
        .row_lower = {&e->amount, 0, false},
        .row_upper = {most, 0, false},
        .slack = e->set == SLAB ? fmax(slack, DISFOM_ROW_SLACK) : slack,
    };
    if (e->lower)
        make_box(e, &p);
    return p;
}

static void free_problem(const disfom_problem *p)
{
    const disfom_operand owned[] = {p->v,     p->center,      p->weights,      p->lower,
                                    p->upper, p->ball_center, p->ball_weights, p->l2_center,
                                    p->metric};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++)
        free((void *)owned[i].data);
}

const char *check(const example *e)
{
    const double most = e->amount + e->width;
    const disfom_problem p = problem_of(e, &most);
    const disfom_settings settings = {.method = e->method,
                                      .workers = e->workers,
                                      .max_iter = 300,
                                      .residual_tol = INFINITY,
                                      .beta = 2,
                                      .time_limit = INFINITY,
                                      .target_objective = -INFINITY};
    void *x = allocate(e, e->length);
    disfom_info info;
    size_t row;
    const disfom_status status = disfom_solve(&p, &settings, x, &info, &row);
    const char *failure = check_refusal(e, &p, status);
    if (!failure && status == DISFOM_OK)
        failure = check_answer(e, &p, (disfom_operand){x, 0, true}, info);
    if (!failure && status == DISFOM_OK && e->set == BALL && e->method == DISFOM_AUTO)
        failure = check_idle_ball(e, p, &settings, (disfom_operand){x, 0, true});
    free_problem(&p);
    free(x);
    return failure;
}

static example segment_of(example e, size_t start, size_t end)
{
    const double **const arrays[] = {&e.v,           &e.center, &e.weights, &e.ball_center,
                                     &e.set_weights, &e.metric, &e.lower,   &e.upper};
    for (size_t k = 0; k < (e.scalar_bounds ? 6 : 8); k++)
        *arrays[k] = *arrays[k] ? *arrays[k] + start : NULL;
    e.length = end - start;
    return e;
}

const char *check_segments(const example *e, const size_t offsets[], size_t n_segments)
{
    const double most = e->amount + e->width;
    const size_t size = e->dtype == DISFOM_FLOAT32 ? 4 : 8;
    const disfom_settings settings = {.workers = e->workers};
    disfom_problem p = problem_of(e, &most);
    p.offsets = offsets, p.n_vectors = p.n_segments = n_segments;
    char *x = allocate(e, e->length), *alone = allocate(e, e->length);
    disfom_info *info = malloc(n_segments * sizeof *info);
    size_t failed = n_segments, unused;
    const disfom_status status = disfom_solve(&p, &settings, x, info, &failed);
    const char *failure = NULL;
    for (size_t k = 0; k < n_segments && k <= failed && !failure; k++) {
        const example part = segment_of(*e, offsets[k], offsets[k + 1]);
        const disfom_problem q = problem_of(&part, &most);
        disfom_info own = {0};
        if ((part.length ? disfom_solve(&q, &settings, alone, &own, &unused) : DISFOM_OK) !=
            (k == failed ? status : DISFOM_OK))
            failure = "a segment has the status that it has alone";
        else if (k < failed && (memcmp(alone, x + offsets[k] * size, part.length * size) ||
                                memcmp(&own, &info[k], sizeof own)))
            failure = "a segment has the bits that it has alone";
        else
            failure = check(&part);
        free_problem(&q);
    }
    free_problem(&p);
    free(x), free(alone), free(info);
    return failure;
}
