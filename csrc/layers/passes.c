/* The layers' passes over one block of rows. The build compiles this file once for each instruction
 * set and type. */
#include "locate.h"
#include "pull_back.h"

static void block_by_rates(walk *w, const disfom_answers *a, const disfom_backward *b,
                           disfom_rates *rates)
{
    const disfom_problem *problem = &a->problem;
    /* One call for all the rows that share a parameter costs less than one for each. */
    const bool at_once = !b->in_level && !problem->parameter.stride;
    const size_t first = w->row * problem->length;
    if (at_once)
        rates(w->end_row * problem->length - first, (const real *)a->x + first,
              disfom_number(problem->parameter, 0, 0), (real *)b->in_v + first, NULL);
    while (next_vector(w))
        pull_back_by_rates(a, b, &w->at, at_once ? NULL : rates);
}

bool PER_PATH(layers)(const disfom_answers *a, const disfom_backward *b, size_t block)
{
    disfom_rates *const rates = disfom_rates_of(a->problem.penalty, a->problem.dtype);
    walk w;
    start_walk(&w, a, b, block);
    if (b && rates) {
        block_by_rates(&w, a, b, rates);
        return true;
    }
    bool in_range = true;
    while (next_vector(&w)) {
        /* Most calls want no gradient in a datum, and those need positions only at a corner. */
        if (a->info && b && !has_data_gradients(b)) {
            locate(a, &w.at, false);
            if (pull_back(a, b, &w, false, block))
                continue;
        }
        if (a->info)
            locate(a, &w.at, true);
        for (disfom_constraint k = DISFOM_NORM; k <= DISFOM_BALL; k++)
            if (a->normals[k])
                write_normal(&w.at, k, (real *)a->normals[k] + w.at.first);
        if (b)
            in_range &= pull_back(a, b, &w, a->position != NULL, block);
    }
    return in_range;
}
