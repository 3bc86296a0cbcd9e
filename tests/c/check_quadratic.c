/* Makes a batch of least squares problems or quadratics from any bytes, solves it, and checks the
 * optimality conditions. The set is built around a point, so it is never empty. */
#include <math.h>

#include "active_set/quadratic.h"
#include "check.h"

#define MOST_WIDTH 150 /* This is enough for a working set that leaves columns out. */
#define MOST_HEIGHT 10
#define MOST_ROWS 6
#define VECTORS 3
#define ALLOWED 1e-9

enum {
    HESSIAN = 1,
    SPARSE = 2,
    BOX = 4,
    SUM = 8,
    IN_BALL = 16,
    START = 32,
    PATH = 64,
    RIDGE = 128
};

typedef struct {
    const uint8_t *data;
    size_t size, used;
    uint32_t state;
    bool is_wild; /* Magnitudes may then be far apart. */
} source;

/* The given bytes, and then a sequence that they have seeded. */
static unsigned next(source *s)
{
    const unsigned given = s->used < s->size ? s->data[s->used] : 0;
    s->state = (s->state + given) * 1664525u + 1013904223u;
    return s->used++ < s->size ? given : s->state >> 24;
}

static double draw(source *s)
{
    const unsigned byte = next(s);
    const int exponent = s->is_wild && byte >= 224 ? (int)next(s) - 128 : 0;
    return ldexp((double)(byte % 5) - 2, byte == 255 ? 7 * exponent : exponent / 4);
}

static double gap(source *s) { return next(s) % 4 ? fabs(draw(s)) : INFINITY; }

static struct {
    double A[MOST_WIDTH * MOST_HEIGHT], H[MOST_WIDTH * MOST_WIDTH], b[VECTORS * MOST_WIDTH];
    double l1[VECTORS * MOST_WIDTH], l2[MOST_WIDTH], center[MOST_WIDTH], start[MOST_WIDTH];
    double lower[MOST_WIDTH], upper[MOST_WIDTH], ball_center[MOST_WIDTH], weights[MOST_WIDTH];
    double rows[(MOST_ROWS + 1) * MOST_WIDTH], row_lower[MOST_ROWS + 1], row_upper[MOST_ROWS + 1];
    double radius, values[MOST_WIDTH * MOST_WIDTH];
    size_t starts[MOST_WIDTH + 1], indices[MOST_WIDTH * MOST_WIDTH];
} d;

/* The sum's row follows the others. */
static void draw_set(source *s, unsigned flags, size_t n, size_t m)
{
    double inside[MOST_WIDTH];
    d.radius = next(s) % 2;
    for (size_t j = 0; j < n; j++) {
        inside[j] = flags & SUM ? fabs(draw(s)) : draw(s);
        d.lower[j] =
            fmax(flags & BOX ? inside[j] - gap(s) : -INFINITY, flags & SUM ? 0 : -INFINITY);
        d.upper[j] = flags & BOX ? inside[j] + gap(s) : INFINITY;
        d.ball_center[j] = flags & IN_BALL ? draw(s) : 0;
        d.weights[j] = flags & IN_BALL ? fabs(draw(s)) : 0;
        d.radius += d.weights[j] * fabs(inside[j] - d.ball_center[j]);
    }
    for (size_t i = 0; i <= m; i++) {
        double value = 0;
        for (size_t j = 0; j < n; j++)
            value += (d.rows[i * n + j] = i < m ? draw(s) : 1) * inside[j];
        d.row_lower[i] = value - (i < m ? gap(s) : 0),
        d.row_upper[i] = value + (i < m ? gap(s) : 0);
    }
}

/* H is A'A, and g is in its range, so that the quadratic is bounded. */
static qp_matrix draw_objective(source *s, unsigned flags, size_t height, size_t n)
{
    const int spread = next(s) % 4 ? 0 : 4; /* Columns then have lengths of three sizes. */
    for (size_t e = 0; e < height * n; e++)
        d.A[e] = ldexp(draw(s), (int)(e / height % 3) * spread);
    for (size_t j = 0; j < n; j++) {
        d.center[j] = draw(s), d.start[j] = flags & START ? draw(s) / 3 : 0;
        d.l2[j] = flags & RIDGE && !(flags & HESSIAN) ? fabs(draw(s)) : 0;
    }
    for (size_t e = 0; e < VECTORS * n; e++)
        d.l1[e] = e < n || !(flags & PATH) ? fabs(draw(s)) : d.l1[e - n] / 2;
    for (size_t e = 0; e < VECTORS * height; e++)
        d.b[e] = draw(s);
    if (!(flags & HESSIAN))
        return (qp_matrix){.height = height, .width = n, .values = d.A};
    for (size_t e = 0; e < n * n; e++) {
        d.H[e] = 0;
        for (size_t i = 0; i < height; i++)
            d.H[e] += d.A[e / n * height + i] * d.A[e % n * height + i];
    }
    for (size_t e = 0; e < VECTORS * n; e++)
        d.b[e] = d.A[e % n * height + e / n % height];
    return (qp_matrix){.height = n, .width = n, .values = d.H, .is_hessian = true};
}

static qp_matrix compressed(qp_matrix A)
{
    size_t count = 0;
    for (size_t j = 0; j < A.width; d.starts[++j] = count)
        for (size_t i = 0; i < A.height; i++)
            if (A.values[j * A.height + i] != 0)
                d.indices[count] = i, d.values[count++] = A.values[j * A.height + i];
    A.values = d.values, A.starts = d.starts, A.indices = d.indices;
    return A;
}

static const char *check_rows(size_t n, size_t m, const double *x, const double *y)
{
    for (size_t j = 0; j < n; j++)
        if (!(d.lower[j] <= x[j] && x[j] <= d.upper[j] && isfinite(x[j])))
            return "x is finite, and within its bounds";
    for (size_t i = 0; i < m; i++) {
        double value = 0, norm = 0, largest = 0;
        for (size_t j = 0; j < n; j++) {
            value += d.rows[i * n + j] * x[j];
            norm += fabs(d.rows[i * n + j]), largest = fmax(largest, fabs(x[j]));
        }
        const double slack = ALLOWED * norm * largest;
        if (value < d.row_lower[i] - slack || value > d.row_upper[i] + slack)
            return "each row holds";
        if ((y[i] > 0 && value > d.row_lower[i] + slack) ||
            (y[i] < 0 && value < d.row_upper[i] - slack))
            return "a row with a multiplier is at that bound";
    }
    return NULL;
}

static const char *check_ball(size_t n, const double *x, double mu)
{
    double norm = 0, slack = 0;
    for (size_t j = 0; j < n; j++) {
        norm += d.weights[j] * fabs(x[j] - d.ball_center[j]);
        slack += ALLOWED * d.weights[j] * (fabs(x[j]) + fabs(d.ball_center[j]));
    }
    if (norm > d.radius + slack || mu < 0 || (mu > 0 && norm < d.radius - slack))
        return "x is in the ball, and on its surface if it has a multiplier";
    return NULL;
}

/* A is dense here. The slopes are judged beside the largest of their terms. */
static const char *check_slopes(qp_matrix A, const double *b, const double *l1, size_t m,
                                const double *x, const double *y, double mu)
{
    const size_t n = A.width;
    double sum[MOST_WIDTH], sum_terms[MOST_WIDTH], worst = 0, largest = 0;
    for (size_t i = 0; i < A.height; i++) {
        sum[i] = A.is_hessian ? b[i] : -b[i], sum_terms[i] = fabs(b[i]);
        for (size_t j = 0; j < n; j++) {
            const double term = A.values[j * A.height + i] * x[j];
            sum[i] += term, sum_terms[i] += fabs(term);
        }
    }
    double size = 0;
    for (size_t i = 0; i < A.height; i++)
        size += sum_terms[i];
    for (size_t j = 0; j < n; j++)
        size += sqrt(d.l2[j]) * fabs(x[j]);
    for (size_t j = 0; j < n; j++) {
        double slope = d.l2[j] * (x[j] - d.center[j]) + (A.is_hessian ? sum[j] : 0);
        double terms = d.l2[j] * (fabs(x[j]) + fabs(d.center[j])) + l1[j] + mu * d.weights[j];
        terms += (A.is_hessian + sqrt(d.l2[j])) * size;
        for (size_t i = 0; !A.is_hessian && i < A.height; i++) {
            slope += A.values[j * A.height + i] * sum[i];
            terms += fabs(A.values[j * A.height + i]) * size;
        }
        for (size_t i = 0; i < m; i++)
            slope -= y[i] * d.rows[i * n + j], terms += fabs(y[i] * d.rows[i * n + j]);
        const double weight = mu * d.weights[j];
        const double above = slope + (x[j] >= d.center[j] ? l1[j] : -l1[j]) +
                             (x[j] >= d.ball_center[j] ? weight : -weight);
        const double below = slope + (x[j] > d.center[j] ? l1[j] : -l1[j]) +
                             (x[j] > d.ball_center[j] ? weight : -weight);
        worst = fmax(worst, fmax(x[j] < d.upper[j] ? -above : 0, x[j] > d.lower[j] ? below : 0));
        largest = fmax(largest, terms);
    }
    return worst > ALLOWED * largest ? "no coordinate can lower the Lagrangian" : NULL;
}

const char *check_quadratic(const uint8_t *data, size_t size)
{
    source s = {.data = data, .size = size};
    const unsigned flags = next(&s), kind = next(&s);
    const size_t n = kind < 6 ? MOST_WIDTH - next(&s) % 9 : next(&s) % 9;
    const size_t height = 1 + next(&s) % MOST_HEIGHT, m = next(&s) % (MOST_ROWS + 1);
    s.is_wild = kind >= 192;
    draw_set(&s, flags, n, m);
    const qp_matrix A = draw_objective(&s, flags, height, n);
    if (!isfinite(d.radius + d.row_lower[m]))
        return NULL;
    const size_t same[VECTORS] = {0}, own[VECTORS] = {0, 1, 2};
    const size_t balls = !!(flags & IN_BALL), sums = !!(flags & SUM);
    const disfom_quadratic problem = {
        .n_vectors = VECTORS,
        .length = n,
        .matrix = flags & SPARSE ? compressed(A) : A,
        .b = d.b,
        .which_matrix = same,
        .which_b = flags & PATH ? same : own,
        .l1 = {d.l1, n, true},
        .l2 = {d.l2, 0, true},
        .center = {d.center, 0, true},
        .start = {flags & START ? d.start : NULL, 0, true},
        .lower = {d.lower, 0, true},
        .upper = {d.upper, 0, true},
        .ball_center = {d.ball_center, 0, true},
        .ball_weights = {d.weights, 0, true},
        .ball_radius = {balls ? &d.radius : NULL, 0, false},
        .total = {sums ? &d.row_lower[m] : NULL, 0, false},
        .n_rows = m,
        .rows = {d.rows, 0, true},
        .row_lower = {d.row_lower, 0, true},
        .row_upper = {d.row_upper, 0, true},
        .slack = DISFOM_SLACK_IN_EPS * 0x1p-52,
    };
    double x[VECTORS * MOST_WIDTH], y[VECTORS * (MOST_ROWS + 2)];
    int64_t iterations[VECTORS];
    size_t failed;
    if (disfom_solve_quadratic(&problem, &(disfom_settings){0}, &(qp_answers){x, y, iterations},
                               &failed))
        return s.is_wild ? NULL : "a problem of small integers is solved";
    const char *failure = NULL;
    for (size_t k = 0; !failure && k < VECTORS; k++) {
        const double *const own_x = x + k * n, *const own_y = y + k * (balls + m + sums) + balls;
        const double mu = balls ? -own_y[-1] : 0;
        failure = check_rows(n, m + sums, own_x, own_y);
        if (!failure && balls)
            failure = check_ball(n, own_x, mu);
        /* Wild rows can amplify the multipliers' rounding without limit. */
        if (!failure && !s.is_wild)
            failure = check_slopes(A, d.b + problem.which_b[k] * A.height, d.l1 + k * n, m + sums,
                                   own_x, own_y, mu);
    }
    return failure;
}
