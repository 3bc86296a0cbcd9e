/* Chooses the order in which sparse.c eliminates the rows and the columns of a sparse matrix.
 *
 * The matrix [-I, A'; A, ridge] is quasi-definite, so it has an L D L' in any order (R. J.
 * Vanderbei, "Symmetric quasidefinite matrices", SIAM Journal on Optimization 5(1), 1995). To
 * eliminate all columns first is to form A A'. That is the most accurate order, but columns that
 * are long or that cross fill it in. So we count the work of that order and of a free one, and
 * choose.
 */
#include <string.h>

#include "minimum_degree.h"
#include "polyhedron.h"

/* To store and to read an entry of the factor takes as long as this many multiplications. */
#define ENTRY_COST 8
/* A A' is chosen unless it takes this many times the work of the free order. */
#define WORTH_OF_ACCURACY 2
/* A column this short adds at most one edge, so every good order eliminates it first. */
#define SHORT_COLUMN 2

/* Node k is row k, and node count + j is column j. A column that is no longer than `longest` is
 * summed: it is eliminated before all else, so it joins its rows and has no edge of its own. */
typedef struct {
    size_t count, length;
    const disfom_sparse *rows, *columns;
    size_t longest;
    size_t *seen; /* It has an entry for each node. */
    disfom_watch *watch;
} pattern;

static size_t length_of(const disfom_sparse *lines, size_t k)
{
    return lines->starts[k + 1] - lines->starts[k];
}

/* Writes a node's neighbours to `found`, and returns their count. `seen` must not hold `of`. */
static size_t list_neighbours(const pattern *a, size_t of, size_t *found)
{
    size_t count = 0, work = 0;
    if (of >= a->count) {
        if (length_of(a->columns, of - a->count) > a->longest)
            EACH_ENTRY (at, a->columns, of - a->count)
                found[count++] = a->columns->indices[at];
        return count;
    }
    a->seen[of] = of;
    EACH_ENTRY (at, a->rows, of) {
        const size_t j = a->rows->indices[at];
        if (length_of(a->columns, j) > a->longest) {
            found[count++] = a->count + j;
            continue;
        }
        work += length_of(a->columns, j);
        EACH_ENTRY (other, a->columns, j) {
            const size_t k = a->columns->indices[other];
            if (a->seen[k] != of)
                a->seen[k] = of, found[count++] = k;
        }
    }
    disfom_should_stop(a->watch, work);
    return count;
}

/* Fills in g, whose neighbours the caller frees. */
static disfom_status build_graph(const pattern *a, double most_edges, graph *g)
{
    memset(a->seen, 0xff, g->count * sizeof *a->seen);
    g->starts[0] = 0;
    for (size_t i = 0, room = 0; i < g->count; i++) {
        if (g->starts[i] + g->count > room) {
            size_t *larger = realloc(g->neighbours, (room = 2 * room + g->count) * sizeof *larger);
            if (!larger)
                return DISFOM_NO_MEMORY;
            g->neighbours = larger;
        }
        g->starts[i + 1] = g->starts[i] + list_neighbours(a, i, g->neighbours + g->starts[i]);
        if (disfom_should_stop(a->watch, 1))
            return DISFOM_INTERRUPTED;
        if ((double)g->starts[i + 1] > 2 * most_edges)
            return DISFOM_OUT_OF_RANGE;
    }
    return DISFOM_OK;
}

/* Adds the factor's entries and work to `order`, by walking each row's part of the elimination
 * tree. `room` has three entries for each node. */
static disfom_status count_factor(const pattern *a, const graph *g, double most_entries,
                                  size_t *room, disfom_order *order)
{
    size_t *parent = room, *visited = parent + g->count, *below = visited + g->count;
    memset(visited, 0xff, g->count * sizeof *visited);
    for (size_t line = 0; line < g->count; line++) {
        const size_t k = order->nodes[line];
        size_t entries = 0, products = 0;
        parent[k] = NO_NODE, visited[k] = k, below[k] = 0;
        EACH_ENTRY (at, g, k) {
            size_t i = g->neighbours[at];
            for (; visited[i] != NO_NODE && visited[i] != k; i = parent[i]) {
                parent[i] = parent[i] == NO_NODE ? k : parent[i];
                visited[i] = k, products += below[i]++, entries++;
            }
        }
        order->entries += (double)entries, order->work += (double)(products + ENTRY_COST * entries);
        if (disfom_should_stop(a->watch, entries))
            return DISFOM_INTERRUPTED;
        if (order->entries > most_entries)
            return DISFOM_OUT_OF_RANGE;
    }
    return DISFOM_OK;
}

/* Drops the columns that are summed, and those that come before all of their rows anyway. */
static void drop_summed_columns(const pattern *a, disfom_order *order)
{
    memset(a->seen, 0, a->count * sizeof *a->seen);
    for (size_t line = order->count = 0; line < a->count + a->length; line++) {
        const size_t i = order->nodes[line];
        bool stays = i < a->count;
        if (stays)
            a->seen[i] = true;
        else if (length_of(a->columns, i - a->count) > a->longest)
            EACH_ENTRY (at, a->columns, i - a->count)
                stays |= a->seen[a->columns->indices[at]] != 0;
        if (stays)
            order->nodes[order->count++] = i;
    }
}

/* Finds an order and counts its work. Returns DISFOM_OUT_OF_RANGE if it exceeds either limit. */
static disfom_status try_order(const pattern *a, double most_entries, double most_work,
                               disfom_order *order)
{
    order->entries = order->work = 0;
    for (size_t j = 0; j < a->length; j++) {
        const size_t length = length_of(a->columns, j);
        order->work += length > a->longest ? 0 : (double)length * (double)length;
    }
    if (order->work > most_work)
        return DISFOM_OUT_OF_RANGE;
    most_entries = fmin(most_entries, (most_work - order->work) / ENTRY_COST);
    const size_t count = a->count + a->length;
    graph g = {count, malloc((4 * count + 1) * sizeof(size_t)), NULL};
    disfom_status status = g.starts ? build_graph(a, most_entries, &g) : DISFOM_NO_MEMORY;
    status = status ? status : order_by_degree(&g, most_entries, a->watch, order->nodes);
    status = status ? status : build_graph(a, most_entries, &g);
    status = status ? status : count_factor(a, &g, most_entries, g.starts + count + 1, order);
    free(g.starts), free(g.neighbours);
    if (status == DISFOM_OK)
        drop_summed_columns(a, order);
    return status == DISFOM_OK && order->work > most_work ? DISFOM_OUT_OF_RANGE : status;
}

disfom_status disfom_choose_order(const disfom_polyhedron *rows, size_t length, double most_entries,
                                  const disfom_settings *settings, disfom_order *order)
{
    const size_t count = rows->count + length;
    atomic_bool stop = false;
    disfom_watch watch = {.stop = &stop, .settings = settings};
    size_t *room = malloc((2 * count + 1) * sizeof *room);
    if (!room)
        return DISFOM_NO_MEMORY;
    pattern a = {rows->count, length, &rows->by_row, &rows->by_column, SHORT_COLUMN, room, &watch};
    disfom_status status = try_order(&a, most_entries, INFINITY, order);
    const bool is_summed = status == DISFOM_OK && order->count == rows->count;
    if (status == DISFOM_OK && !is_summed) {
        disfom_order summed = {.nodes = room + count};
        a.longest = SIZE_MAX;
        status = try_order(&a, most_entries, WORTH_OF_ACCURACY * order->work, &summed);
        if (status == DISFOM_OK) {
            summed.nodes = memcpy(order->nodes, summed.nodes, summed.count * sizeof *room);
            *order = summed;
        }
        status = status == DISFOM_OUT_OF_RANGE ? DISFOM_OK : status;
    }
    free(room);
    return status;
}
