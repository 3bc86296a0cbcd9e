/* Orders the nodes of a graph so that their elimination adds few edges.
 *
 * The method is that of P. R. Amestoy, T. A. Davis and I. S. Duff, "An approximate minimum degree
 * ordering algorithm", SIAM Journal on Matrix Analysis and Applications 17(4), 1996. A node is a
 * variable until it is eliminated. It then becomes an element, which stands for the clique of its
 * neighbours, so that no new edge is ever stored.
 */
#pragma once

#include <math.h>
#include <stdlib.h>

#include "runtime/threads.h"

#define NO_NODE SIZE_MAX
/* A node with more neighbours than this many roots of the graph's size goes last. To update it
 * would take quadratic time. The figure is that of the authors' own code. */
#define DENSE_NODE 10

/* Node i has the neighbours from starts[i] up to starts[i + 1]. */
typedef struct {
    size_t count, *starts, *neighbours;
} graph;

typedef struct {
    /* A variable lists its `elements` first, and then variables. An element lists its variables in
     * memory of its own, and `elements` is NO_NODE until it is absorbed. */
    size_t *list, length, elements;
    size_t weight;  /* How many nodes a variable stands for. Any other node has 0. */
    size_t degree;  /* A variable's bound on its neighbours' weight, or an element's weight. */
    size_t outside; /* An element's weight outside the newest element, or a variable's hash. */
    size_t stamp;
    size_t next, previous; /* These link the variables of one degree, or of one hash. */
    size_t twin;           /* This links the nodes that a variable stands for, in a ring. */
} node;

typedef struct {
    node *nodes;
    size_t *by_degree, *by_hash; /* The first variable of each degree and of each hash. */
    size_t count, least_degree, stamp;
    size_t left; /* The weight of all variables. */
    size_t *order, ordered;
} elimination;

static bool is_element(const node *e) { return e->elements == NO_NODE; }

static void absorb(node *e) { free(e->list), e->list = NULL, e->elements = 0; }

static void enter_degree(elimination *s, size_t i)
{
    node *v = &s->nodes[i];
    v->previous = NO_NODE, v->next = s->by_degree[v->degree], s->by_degree[v->degree] = i;
    if (v->next != NO_NODE)
        s->nodes[v->next].previous = i;
    s->least_degree = v->degree < s->least_degree ? v->degree : s->least_degree;
}

static void leave_degree(elimination *s, const node *v)
{
    *(v->previous == NO_NODE ? &s->by_degree[v->degree] : &s->nodes[v->previous].next) = v->next;
    if (v->next != NO_NODE)
        s->nodes[v->next].previous = v->previous;
}

/* Appends the nodes that variable i stands for to the order. */
static void emit(elimination *s, size_t i)
{
    size_t twin = i;
    do
        s->order[s->ordered++] = twin;
    while ((twin = s->nodes[twin].twin) != i);
    s->left -= s->nodes[i].weight, s->nodes[i].weight = 0;
}

/* Adds the variables of a list to the new element, and stamps them. */
static void gather(elimination *s, const size_t *list, size_t length, node *element)
{
    for (size_t n = 0; n < length; n++) {
        node *v = &s->nodes[list[n]];
        if (v->weight > 0 && v->stamp != s->stamp)
            v->stamp = s->stamp, element->list[element->length++] = list[n], leave_degree(s, v);
    }
}

/* Turns the pivot into an element, which absorbs its own. Returns false if memory runs out. */
static bool make_element(elimination *s, node *pivot)
{
    const node old = *pivot;
    size_t *list = malloc((old.degree + 1) * sizeof *list);
    if (!list)
        return false;
    pivot->list = list, pivot->length = 0, pivot->elements = NO_NODE, s->stamp++;
    for (size_t n = 0; n < old.elements; n++) {
        node *e = &s->nodes[old.list[n]];
        if (is_element(e))
            gather(s, e->list, e->length, pivot), absorb(e);
    }
    gather(s, old.list + old.elements, old.length - old.elements, pivot);
    return true;
}

/* Sets `outside` for each element that shares a variable with the new one. */
static void measure_elements(elimination *s, const node *element)
{
    for (size_t n = 0; n < element->length; n++) {
        const node *v = &s->nodes[element->list[n]];
        for (size_t m = 0; m < v->elements; m++) {
            node *e = &s->nodes[v->list[m]];
            e->outside = (e->stamp == s->stamp ? e->outside : e->degree) - v->weight;
            e->stamp = s->stamp;
        }
    }
}

/* Puts the new element in a variable's list, in place of all that it covers. Returns a bound on the
 * weight of the variable's neighbours outside that element. */
static size_t prune(elimination *s, node *v, size_t element)
{
    size_t outside = 0, hash = 0, kept = 0;
    for (size_t n = 0; n < v->elements; n++) {
        node *e = &s->nodes[v->list[n]];
        if (is_element(e) && e->outside == 0)
            absorb(e);
        else if (is_element(e))
            outside += e->outside, hash += v->list[n], v->list[kept++] = v->list[n];
    }
    const size_t elements = kept;
    for (size_t n = v->elements; n < v->length; n++) {
        const node *other = &s->nodes[v->list[n]];
        if (other->weight > 0 && other->stamp != s->stamp)
            outside += other->weight, hash += v->list[n], v->list[kept++] = v->list[n];
    }
    /* There is room, since the pivot or one of its elements has left the list. */
    v->list[kept] = v->list[elements], v->list[elements] = element;
    v->elements = elements + 1, v->length = kept + 1, v->outside = hash % s->count;
    return outside;
}

/* Merges the variables with this hash that have the same neighbours. */
static void merge_twins(elimination *s, size_t hash)
{
    node *nodes = s->nodes;
    for (size_t i = s->by_hash[hash]; i != NO_NODE && nodes[i].next != NO_NODE; i = nodes[i].next) {
        node *v = &nodes[i];
        if (v->weight == 0)
            continue;
        s->stamp++;
        for (size_t n = 0; n < v->length; n++)
            nodes[v->list[n]].stamp = s->stamp;
        for (size_t j = v->next; j != NO_NODE; j = nodes[j].next) {
            node *other = &nodes[j];
            bool same = other->weight > 0 && other->length == v->length;
            for (size_t n = 0; same && n < other->length; n++)
                same = nodes[other->list[n]].stamp == s->stamp;
            if (same) {
                const size_t twin = v->twin;
                v->twin = other->twin, other->twin = twin;
                v->weight += other->weight, other->weight = 0;
            }
        }
    }
    s->by_hash[hash] = NO_NODE;
}

/* Updates the variables of the new element p, and eliminates those with no other neighbours.
 * Returns the count of entries that it visited. */
static size_t update_variables(elimination *s, size_t p)
{
    node *element = &s->nodes[p];
    size_t work = 0, kept = 0;
    measure_elements(s, element);
    element->degree = 0;
    for (size_t n = 0; n < element->length; n++) {
        const size_t i = element->list[n];
        node *v = &s->nodes[i];
        work += v->length;
        const size_t outside = prune(s, v, p);
        if (outside == 0) {
            emit(s, i);
            continue;
        }
        v->degree = outside < v->degree ? outside : v->degree;
        v->next = s->by_hash[v->outside], s->by_hash[v->outside] = i;
        element->degree += v->weight;
    }
    for (size_t n = 0; n < element->length; n++)
        merge_twins(s, s->nodes[element->list[n]].outside);
    for (size_t n = 0; n < element->length; n++) {
        node *v = &s->nodes[element->list[n]];
        if (v->weight == 0)
            continue;
        const size_t degree = v->degree + element->degree;
        v->degree = (degree < s->left ? degree : s->left) - v->weight;
        enter_degree(s, element->list[kept++] = element->list[n]);
    }
    element->length = kept;
    return work;
}

static disfom_status eliminate_all(elimination *s, double most_entries, disfom_watch *watch)
{
    for (double entries = 0; s->left > 0;) {
        while (s->by_degree[s->least_degree] == NO_NODE)
            s->least_degree++;
        /* Each edge that is left will be an entry too. */
        if (entries + (double)s->left * (double)s->least_degree / 2 > most_entries)
            return DISFOM_OUT_OF_RANGE;
        const size_t p = s->by_degree[s->least_degree], before = s->ordered;
        leave_degree(s, &s->nodes[p]);
        emit(s, p);
        if (!make_element(s, &s->nodes[p]))
            return DISFOM_NO_MEMORY;
        if (disfom_should_stop(watch, 8 * update_variables(s, p)))
            return DISFOM_INTERRUPTED;
        const double pivots = (double)(s->ordered - before), clique = (double)s->nodes[p].degree;
        entries += pivots * (clique + (pivots - 1) / 2);
        if (entries + clique * (clique - 1) / 2 > most_entries)
            return DISFOM_OUT_OF_RANGE;
    }
    return DISFOM_OK;
}

/* Writes the graph's nodes to `order`, and spoils its lists of neighbours. Returns
 * DISFOM_OUT_OF_RANGE as soon as the factor is known to have more than `most_entries`. */
static disfom_status order_by_degree(const graph *g, double most_entries, disfom_watch *watch,
                                     size_t *order)
{
    const size_t count = g->count;
    elimination s = {.nodes = calloc(count + 1, sizeof(node)),
                     .by_degree = malloc((2 * count + 1) * sizeof(size_t)),
                     .count = count,
                     .order = order};
    disfom_status status = DISFOM_NO_MEMORY;
    if (s.nodes && s.by_degree) {
        s.by_hash = s.by_degree + count;
        for (size_t i = 0, last = count; i < count; i++) {
            const size_t length = g->starts[i + 1] - g->starts[i];
            const bool dense = (double)length > DENSE_NODE * sqrt((double)count);
            s.nodes[i] = (node){g->neighbours + g->starts[i], length, .weight = !dense, .twin = i};
            s.by_degree[i] = s.by_hash[i] = NO_NODE, s.left += !dense;
            if (dense)
                order[--last] = i;
        }
        for (size_t i = 0; i < count; i++) {
            node *v = &s.nodes[i];
            for (size_t n = 0; n < v->length; n++)
                v->degree += s.nodes[v->list[n]].weight;
            if (v->weight > 0)
                enter_degree(&s, i);
        }
        status = eliminate_all(&s, most_entries, watch);
        for (size_t i = 0; i < count; i++)
            if (is_element(&s.nodes[i]))
                absorb(&s.nodes[i]);
    }
    free(s.nodes), free(s.by_degree);
    return status;
}
