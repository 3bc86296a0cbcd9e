/* The rows that a problem may have, and how a run on them ends. */
#pragma once

#include "runtime/solver.h"

/* Line k has the entries from starts[k] up to starts[k + 1], each index at most once. */
typedef struct {
    const double *values;
    const size_t *indices, *starts;
} disfom_sparse;

/* This is the header of a loop over the entries of one line. */
#define EACH_ENTRY(at, sparse, line)                                                               \
    for (size_t at = (sparse)->starts[line]; at < (sparse)->starts[(line) + 1]; at++)

/* An order of elimination. Node k is row k, and the columns follow the rows. It lists all rows, and
 * each column that it leaves out is eliminated before them. */
typedef struct {
    size_t count, *nodes;
    double entries, work; /* These are those of the factor, if every row binds. */
} disfom_order;

typedef enum {
    DISFOM_EXACT,    /* Newton's method on the rows as they are given */
    DISFOM_WIDENED,  /* the same on rows that are widened within their slack */
    DISFOM_POLISHING /* projecting an answer that misses the rows by the rounding of a large v */
} disfom_phase;

typedef enum {
    DISFOM_SOLVED,
    DISFOM_GAP, /* the set is proven empty */
    DISFOM_STEP_LIMIT,
    DISFOM_ILL_CONDITIONED, /* the residual stalls, or the multipliers' rounding spoils x */
    DISFOM_TIED,            /* the answer depends on a metric that rounding hides */
    DISFOM_OVERFLOW,
    DISFOM_NEAR_CENTER, /* This and the next two stay inside the solver. */
    DISFOM_STOPPED,
    DISFOM_OUT_OF_MEMORY
} disfom_stop;

typedef struct {
    double gap; /* each point misses some row that has a nonzero y by at least this */
    disfom_phase phase;
    disfom_stop stop;
} disfom_outcome;

/* Each vector has a face, and `count` points to project onto it, each with its own targets:
 *
 *     projection = point - rates A' multipliers,    A projection = targets on the rows that bind.
 *
 * A rate is the inverse of the metric, or 0 where a coordinate is pinned. */
typedef struct {
    size_t count;
    const double *rates, *points, *targets;
    const bool *binds;
    double *projections, *multipliers;
} disfom_face_points;

/* lower <= A x <= upper, with `count` rows. A vector that is not solved is DISFOM_UNCONVERGED. */
typedef struct disfom_polyhedron {
    size_t count;
    disfom_operand dense;            /* A, row after row; NULL data if it is sparse */
    disfom_sparse by_row, by_column; /* A column lists its rows as `order` does. */
    disfom_order order;
    const disfom_face_points *face; /* With this, disfom_solve does that job and reads no more. */
    disfom_operand lower, upper;
    bool ends_with_sum; /* the last row is a simplex's, and has its tighter slack */
    /* For each vector it writes `count` multipliers, or the weights that prove a gap, and how the
     * run ended. */
    double *y;
    disfom_outcome *outcomes;
} disfom_polyhedron;

/* The rows of one vector of a batch, for a problem that has only that vector. */
static inline disfom_polyhedron disfom_rows_of(const disfom_polyhedron *batch, size_t vector)
{
    disfom_polyhedron rows = *batch;
    disfom_operand *const operands[] = {&rows.dense, &rows.lower, &rows.upper};
    for (size_t k = 0; k < sizeof operands / sizeof *operands; k++)
        if (operands[k]->data)
            operands[k]->data = (const double *)operands[k]->data + vector * operands[k]->stride;
    rows.y += vector * rows.count, rows.outcomes += vector;
    return rows;
}

/* Finds an order with little fill for sparse rows. order->nodes has room for all rows and columns.
 * Returns DISFOM_OUT_OF_RANGE if the factor would have more than `most_entries`. */
disfom_status disfom_choose_order(const disfom_polyhedron *rows, size_t length, double most_entries,
                                  const disfom_settings *settings, disfom_order *order);
