/* Any operator on any set that includes a Euclidean ball, by a search for one root.
 *
 * With the multiplier nu of 1/2 |x - b|^2, the answer is that of the same operator on the rest of
 * the set, at the point b + s (v - b) for s = 1/(1 + nu), and with the penalty times s. The
 * distance from that answer to b rises with s. On each face its square is linear in s^2, except
 * under the squared norm, so the secant method in those squares is exact once two trials share the
 * root's face.
 *
 * With a metric m, whose least entry is the unit of nu, the rest is solved in the metric m + nu.
 * Each coordinate is then shrunk by m/(m + nu), and s is the least of these factors.
 *
 * The unknown is the length t = s |v - b|, which unlike s stays in range whenever the data do.
 */
#include <math.h>
#include <string.h>

#include "composite.h"
#include "operators/table.h"
#include "polyhedron/polyhedron.h"

/* A computed distance may be off by this many epsilons, as a sum in the kernels may. */
#define NOISE_IN_EPS 4
/* After this many steps every second one bisects, as in search/root.h. */
#define FREE_STEPS 10
/* Pairwise summation adds up to this many terms in a plain loop. */
#define RUN_LENGTH 16

static double sum_of_squares(const double *values, size_t count, double unit)
{
    if (count > RUN_LENGTH)
        return sum_of_squares(values, count / 2, unit) +
               sum_of_squares(values + count / 2, count - count / 2, unit);
    double sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += (values[i] * unit) * (values[i] * unit);
    return sum;
}

/* The Euclidean length. A power of two scales the squares, so only the length itself can overflow.
 */
static double length_of(const double *values, size_t count)
{
    double largest = DBL_MIN;
    for (size_t i = 0; i < count; i++)
        largest = fabs(values[i]) > largest ? fabs(values[i]) : largest;
    const double unit = ldexp(1, -ilogb(fmin(largest, 1 / DBL_MIN)));
    return sqrt(sum_of_squares(values, count, unit)) / unit;
}

/* a numerator/denominator, which is out of range only if the result is. It is 0 if a is. */
static double times_ratio(double a, double numerator, double denominator)
{
    int own, above, below;
    const double ratio = frexp(a, &own) * frexp(numerator, &above) / frexp(denominator, &below);
    return a == 0 ? 0 : ldexp(ratio, own + above - below);
}

/* sqrt(|a^2 - b^2|), with no square that could overflow. */
static double root_of_difference(double a, double b)
{
    return sqrt(fabs(a - b)) * sqrt(a / 2 + b / 2) * sqrt(2);
}

/* A length t, and the distance from the answer there to the ball's center. */
typedef struct {
    double t, distance;
} trial;

/* Where the line through two trials meets `aim`, in the squares of both t and the distance. It
 * starts from the trial with the smaller t, so that the other's digits cancel nothing. */
static double secant(trial a, trial b, double aim)
{
    const trial from = a.t < b.t ? a : b;
    const double rate = root_of_difference(a.t, b.t) / root_of_difference(a.distance, b.distance);
    const double change = rate * root_of_difference(aim, from.distance);
    return aim > from.distance ? hypot(from.t, change)
                               : sqrt(from.t - change) * sqrt(from.t + change);
}

/* Returns `guess`, unless it leaves the bracket or it is bisection's turn. */
static double safeguarded(double guess, double lo, double hi, double radius, int step)
{
    if (lo < guess && guess < hi && (step < FREE_STEPS || step % 2 == 0))
        return guess;
    const double floor = lo > 0 ? lo : fmin(radius, hi) * DBL_EPSILON;
    const double middle = hi > 4 * floor ? sqrt(floor) * sqrt(hi) : lo / 2 + hi / 2;
    return middle > lo ? middle : nextafter(lo, hi);
}

typedef struct {
    const disfom_task *task;
    disfom_problem given, rest; /* Each has one vector, and the second has no Euclidean ball. */
    disfom_polyhedron rows;
    double radius, reach, least_metric; /* The reach is the t at which s is 1. */
    double parameter;                   /* This is the operand of `rest`. */
    /* These have a value for each coordinate. The last trial's answer is x, and the last one that
     * was inside the ball is `best`. */
    double *direction, *point, *metric, *x, *best, *terms;
    double *best_y; /* It has a value for each row. */
    disfom_info info, best_info;
    int64_t iterations;
} search;

#define ARRAYS 6

static size_t scratch_size(const disfom_problem *p, disfom_method method)
{
    (void)method;
    return (ARRAYS * p->length + (p->polyhedron ? p->polyhedron->count : 0) + 1) * sizeof(double);
}

static void open_search(search *s, const disfom_task *task)
{
    *s = (search){.task = task, .given = disfom_vector_of(task), .least_metric = 1};
    s->radius = disfom_number(s->given.l2_radius, 0, 0);
    s->rest = s->given, s->rest.l2_radius = s->rest.l2_center = (disfom_operand){0};
    if (s->given.polyhedron) {
        s->rows = disfom_rows_of(s->given.polyhedron, task->vector);
        s->rest.polyhedron = &s->rows;
    }
    double **const arrays[ARRAYS + 1] = {&s->direction, &s->point, &s->metric, &s->x,
                                         &s->best,      &s->terms, &s->best_y};
    for (size_t k = 0; k <= ARRAYS; k++)
        *arrays[k] = (double *)task->scratch + k * s->given.length;
}

static double center_at(const search *s, size_t i)
{
    return disfom_entry(s->given.l2_center, DISFOM_FLOAT64, 0, i, 0);
}

/* The solver of the rest never sees the ball's center, and may take -infinity in v for a mask. */
static disfom_status check_data(const search *s)
{
    for (size_t i = 0; i < s->given.length; i++) {
        if (!isfinite(disfom_entry(s->given.v, DISFOM_FLOAT64, 0, i, 0)))
            return DISFOM_NONFINITE_V;
        if (!isfinite(center_at(s, i)))
            return DISFOM_NONFINITE_CENTER;
    }
    return DISFOM_OK;
}

/* Solves s->rest into s->x, and finds that answer's distance to the ball's center. */
static disfom_status solve_rest(search *s, double *distance)
{
    if (disfom_should_stop(s->task->watch, s->given.length))
        return DISFOM_INTERRUPTED;
    const disfom_status status = disfom_solve_inner(s->task, &s->rest, s->x, &s->info);
    if (status != DISFOM_OK)
        return status;
    s->iterations += s->info.iterations;
    for (size_t i = 0; i < s->given.length; i++)
        s->terms[i] = s->x[i] - center_at(s, i);
    *distance = length_of(s->terms, s->given.length);
    return DISFOM_OK;
}

/* The length of share |x| + least, over the coordinates of s->x that are off the ball's center.
 * Only those have been rounded. */
static double rounding_of(const search *s, double share, double least)
{
    for (size_t i = 0; i < s->given.length; i++)
        s->terms[i] = s->x[i] != center_at(s, i) ? share * fabs(s->x[i]) + least : 0;
    return length_of(s->terms, s->given.length);
}

static void keep_trial(search *s)
{
    double *const spare = s->best;
    s->best = s->x, s->x = spare, s->best_info = s->info;
    for (size_t k = 0; k < s->rows.count; k++)
        s->best_y[k] = s->rows.y[k];
}

/* Finds the reach and the direction from the center to v, and the unit of the metric. Without the
 * ball, the answer is at `distance`. Returns false if a number is out of range. */
static bool prepare_trials(search *s, double distance)
{
    const disfom_problem *p = &s->given;
    for (size_t i = 0; i < p->length; i++)
        s->direction[i] = disfom_entry(p->v, DISFOM_FLOAT64, 0, i, 0) - center_at(s, i);
    const double reach = length_of(s->direction, p->length);
    for (size_t i = 0; reach > 0 && i < p->length; i++)
        s->direction[i] /= reach;
    /* If v is the center, s changes only the penalty, and any unit will do for t. */
    s->reach = reach > 0 ? reach : distance;
    s->rest.v = (disfom_operand){s->point, 0, true};
    if (operator_of(p->penalty)->power)
        s->rest.parameter = (disfom_operand){&s->parameter, 0, false};
    double most_metric = 1;
    if (p->metric.data) {
        s->least_metric = most_metric = disfom_entry(p->metric, DISFOM_FLOAT64, 0, 0, 1);
        for (size_t i = 0; i < p->length; i++) {
            s->least_metric =
                fmin(s->least_metric, disfom_entry(p->metric, DISFOM_FLOAT64, 0, i, 1));
            most_metric = fmax(most_metric, disfom_entry(p->metric, DISFOM_FLOAT64, 0, i, 1));
        }
        s->rest.metric = (disfom_operand){s->metric, 0, true};
    }
    return isfinite(s->reach) && isfinite(most_metric / s->least_metric);
}

/* Solves the rest for at->t, and sets at->distance. */
static disfom_status attempt(search *s, trial *at)
{
    const disfom_problem *p = &s->given;
    const double t = at->t, shrinkage = t / s->reach;
    const double parameter = times_ratio(disfom_number(p->parameter, 0, 0), t, s->reach);
    s->parameter = fmin(parameter / s->least_metric, DBL_MAX);
    for (size_t i = 0; i < p->length; i++) {
        double direction = s->direction[i];
        if (p->metric.data) {
            const double metric =
                disfom_entry(p->metric, DISFOM_FLOAT64, 0, i, 1) / s->least_metric;
            s->metric[i] = shrinkage * metric + (1 - shrinkage);
            direction *= metric / s->metric[i];
        }
        s->point[i] = center_at(s, i) + t * direction;
    }
    return solve_rest(s, &at->distance);
}

/* Brings s->best to the sphere from inside, and sets *t. The trial `hi` lies outside. */
static disfom_status find_root(search *s, trial hi, double *t)
{
    const double radius = s->radius, slack = s->given.slack;
    trial lo = {0};
    disfom_status status = attempt(s, &lo);
    if (status != DISFOM_OK)
        return status;
    /* This is the rule of L2Ball.contains. */
    if (lo.distance - radius >
        rounding_of(s, slack / DISFOM_SLACK_IN_EPS, DBL_TRUE_MIN) + slack * radius)
        return DISFOM_INFEASIBLE;
    keep_trial(s);

    trial before = hi, last = lo;
    double blur = 0; /* The rounding of x blurs its distance by this much, so we aim inside. */
    bool is_done = lo.distance >= radius;
    for (int step = 0; !is_done; step++) {
        const double aim = fmax(radius - blur, lo.distance / 2 + radius / 2);
        /* A projection moves no faster than its point, so the first guess is seldom too far. */
        const double guess =
            step ? secant(before, last, aim) : root_of_difference(aim, lo.distance);
        before = last, last.t = safeguarded(guess, lo.t, hi.t, radius, step);
        if ((status = attempt(s, &last)) != DISFOM_OK)
            return status;
        blur = DBL_EPSILON * (NOISE_IN_EPS * radius + rounding_of(s, 1, 0));
        const bool is_inside = last.distance <= radius * (1 + NOISE_IN_EPS * DBL_EPSILON);
        if (is_inside)
            lo = last, keep_trial(s);
        else
            hi = last;
        is_done = (is_inside && last.distance >= radius - 2 * blur) ||
                  hi.t - lo.t <= 2 * (nextafter(hi.t, INFINITY) - hi.t);
    }
    *t = lo.t;
    return DISFOM_OK;
}

/* The derivative of the penalty in its norm, at s->best. */
static double slope_of_penalty(const search *s, int power)
{
    const disfom_problem *p = &s->given;
    long double norm = 0;
    for (size_t i = 0; power > 1 && i < p->length; i++)
        norm += disfom_entry(p->weights, DISFOM_FLOAT64, 0, i, 1) *
                fabs(s->best[i] - disfom_entry(p->center, DISFOM_FLOAT64, 0, i, 0));
    return disfom_number(p->parameter, 0, 0) * pow((double)norm, power - 1);
}

/* The multipliers of the whole problem are those of the rest, times least_metric/s. A penalty gives
 * its own, even where s is 0. */
static void unscale_multipliers(search *s, double t)
{
    disfom_info *info = &s->best_info;
    double *const own[] = {&info->tau, &info->mu, &info->y};
    for (size_t k = 0; k < sizeof own / sizeof *own; k++)
        *own[k] = times_ratio(*own[k], s->reach, t) * s->least_metric;
    for (size_t k = 0; k < s->rows.count; k++)
        s->rows.y[k] = times_ratio(s->best_y[k], s->reach, t) * s->least_metric;
    info->nu = s->least_metric * (s->reach / t - 1);
    const int power = operator_of(s->given.penalty)->power;
    if (power)
        info->tau = slope_of_penalty(s, power);
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    search s;
    open_search(&s, task);
    double distance, t;
    disfom_status status = check_data(&s);
    if (status != DISFOM_OK || (status = solve_rest(&s, &distance)) != DISFOM_OK)
        return status;
    keep_trial(&s);
    if (distance > s.radius) {
        if (!prepare_trials(&s, distance))
            return DISFOM_OUT_OF_RANGE;
        if ((status = find_root(&s, (trial){s.reach, distance}, &t)) != DISFOM_OK)
            return status;
        unscale_multipliers(&s, t);
    }
    *info = s.best_info, info->iterations = s.iterations;
    /* x may be the memory of an input, so it is written last. */
    if (s.given.length)
        memcpy((double *)task->x + task->vector * s.given.length, s.best,
               s.given.length * sizeof(double));
    return DISFOM_OK;
}

const disfom_kernel disfom_l2_search = {
    .scratch_size = scratch_size, .solve = solve, .iterates = true};
