/* Shares the blocks of a batch among threads. The blocks do not depend on the count of threads, so
 * neither do the sums. */
#include "runtime/loops.h"

typedef struct {
    const disfom_answers *answers;
    const disfom_backward *backward;
    size_t n_blocks;
    atomic_size_t next_block;
    atomic_bool out_of_range;
} shared_work;

static void run_blocks(void *context, size_t thread)
{
    (void)thread;
    shared_work *work = context;
    disfom_block_pass *const pass = disfom_active_layers(work->answers->problem.dtype);
    for (size_t block; (block = atomic_fetch_add(&work->next_block, 1)) < work->n_blocks;)
        if (!pass(work->answers, work->backward, block))
            atomic_store(&work->out_of_range, true);
}

bool disfom_differentiate(const disfom_answers *answers, const disfom_backward *backward)
{
    const disfom_problem *p = &answers->problem;
    if (p->n_vectors == 0)
        return true;
    const size_t n_rows = p->n_vectors / (p->offsets ? p->n_segments : 1);
    shared_work work = {answers, backward, .n_blocks = disfom_count_blocks(n_rows, p->length)};
    const size_t most = answers->workers < work.n_blocks ? answers->workers : work.n_blocks;
    IN_DEFAULT_MODE(
        disfom_parallel(disfom_useful_threads(most, n_rows * p->length), run_blocks, &work, NULL));
    return !atomic_load(&work.out_of_range);
}
