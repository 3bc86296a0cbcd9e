/* Hands the paths of a batch to threads, and reports the first vector that fails. */
#include "rounds.h"
#include "variables.h"

/* The fixed cost of a vector, in coordinates of a kernel's pass. */
#define VECTOR_OVERHEAD 2048

typedef struct {
    const disfom_quadratic *problem;
    const qp_answers *answers;
    size_t path_length, n_paths;
    disfom_watch caller_watch;
    atomic_size_t next_path;
    disfom_failure failure;
    atomic_bool stop;
} batch;

static size_t path_length(const disfom_quadratic *p)
{
    size_t length = 1;
    while (!p->start.stride && length < p->n_vectors && p->which_b[length] == p->which_b[0] &&
           p->which_matrix[length] == p->which_matrix[0])
        length++;
    return length;
}

static void write_answer(const qp_state *s, const qp_answers *answers)
{
    const qp_variables *v = &s->v;
    for (size_t j = s->m; j < s->n; j++)
        answers->x[s->vector * s->matrix.width + s->column[j]] = v->x[j];
    /* A multiplier that has a sign that its row forbids is rounding. */
    for (size_t i = 0; i < s->m; i++)
        answers->multipliers[s->vector * s->m + i] =
            qp_clip(0 - s->y[i], v->x[i] < v->upper[i] ? 0 : -INFINITY,
                    v->x[i] > v->lower[i] ? 0 : INFINITY);
    answers->iterations[s->vector] = s->steps;
}

static qp_status solve_path(const batch *b, qp_state *s, size_t *vector)
{
    for (size_t k = 0; k < b->path_length; k++, ++*vector) {
        bool keeps_face;
        QP_TRY(qp_load(s, *vector, k > 0, &keeps_face));
        QP_TRY(qp_solve_vector(s, keeps_face));
        write_answer(s, b->answers);
    }
    return QP_OK;
}

/* Paths are claimed in order and a claim is always finished, so no earlier failure is missed. */
static void solve_paths(void *context, size_t thread)
{
    batch *b = context;
    disfom_watch own_watch = {.stop = &b->stop};
    qp_state s;
    qp_status status = qp_open(&s, b->problem, b->n_paths, thread ? &own_watch : &b->caller_watch);
    size_t vector = 0;
    while (status == QP_OK && atomic_load(&b->failure) == NO_FAILURE) {
        vector = atomic_fetch_add(&b->next_path, 1) * b->path_length;
        if (vector >= b->problem->n_vectors)
            break;
        status = solve_path(b, &s, &vector);
    }
    qp_close(&s);
    if (status != QP_OK)
        disfom_record_failure(&b->failure, vector, status);
}

qp_status disfom_solve_quadratic(const disfom_quadratic *problem, const disfom_settings *settings,
                                 const qp_answers *answers, size_t *failed)
{
    if (problem->n_vectors == 0)
        return QP_OK;
    batch b = {.problem = problem,
               .answers = answers,
               .path_length = path_length(problem),
               .caller_watch = {.stop = &b.stop, .settings = settings},
               .failure = NO_FAILURE};
    b.n_paths = problem->n_vectors / b.path_length;
    const size_t cost = problem->matrix.height * problem->matrix.width + VECTOR_OVERHEAD;
    const size_t threads = disfom_useful_threads(settings->workers, problem->n_vectors * cost);
    IN_DEFAULT_MODE(disfom_parallel(threads < b.n_paths ? threads : b.n_paths, solve_paths, &b,
                                    &b.caller_watch));
    const uint64_t failure = atomic_load(&b.failure);
    if (atomic_load(&b.stop))
        return QP_INTERRUPTED;
    if (failure == NO_FAILURE)
        return QP_OK;
    *failed = (size_t)(failure / STATUS_RANGE);
    return (qp_status)(failure % STATUS_RANGE);
}
