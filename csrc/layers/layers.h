/* The derivative of an answer: which face it lies on, and the backward pass on that face. */
#pragma once

#include "runtime/solver.h"

/* Where a coordinate is. At an even position it follows that datum, and at an odd one it is free.
 * Data that coincide count as slightly apart, in this order. */
typedef enum {
    DISFOM_AT_LOWER,
    DISFOM_BELOW,
    DISFOM_AT_CENTER,
    DISFOM_BETWEEN,
    DISFOM_AT_BALL_CENTER,
    DISFOM_ABOVE,
    DISFOM_AT_UPPER
} disfom_position;

/* All that may have a multiplier, apart from the bounds. */
typedef enum {
    DISFOM_NORM, /* This is the operator's own l1 norm. */
    DISFOM_BALL,
    DISFOM_SPHERE, /* This is the Euclidean ball. */
    DISFOM_SUM,
    DISFOM_ROW,
    DISFOM_CONSTRAINTS
} disfom_constraint;

/* The one row of a polyhedron that a face lists. All are doubles, so that NumPy can fill them. */
typedef struct {
    double multiplier; /* It has the sign of disfom_info's y. */
    double side;       /* 1 at the lower bound, -1 at the upper one, and 0 for an equality */
    double binds, is_tight;
    double with_others; /* Other rows bind too, so no multiplier may be moved. */
} disfom_row;

/* What is found for one vector. At a corner it moves these two multipliers. */
typedef struct {
    int64_t binds; /* Bit k is set if constraint k binds. */
    double nu, row_multiplier;
} disfom_located;

/* The answers to a problem, and their faces. The arrays of coordinates have the problem's dtype. */
typedef struct {
    disfom_problem problem;
    const void *x;
    disfom_operand row_normal;
    /* These have an entry for each vector. Only a problem with `row_normal` has `rows`. */
    const disfom_info *info;
    const disfom_row *rows;
    disfom_located *faces;
    void *position; /* A disfom_position for each coordinate. */
    /* Optional: the normals of the two l1 norms, which are 0 at their centers. */
    void *normals[2];
    size_t workers;
} disfom_answers;

/* Where a gradient in a datum of the coordinates goes, if `data` is not NULL. */
typedef struct {
    void *data;
    enum {
        DISFOM_FOR_EACH,    /* It is like x. */
        DISFOM_SUM_OF_ROWS, /* It has a row of sums for each block, and starts as zeros. */
        DISFOM_SUM_OF_EACH  /* It has a double for each vector. */
    } layout;
} disfom_gradient;

enum { DISFOM_IN_LOWER, DISFOM_IN_UPPER, DISFOM_IN_CENTER, DISFOM_IN_PINS, DISFOM_GRADIENTS };

typedef struct {
    const void *g; /* The cotangent of x. */
    void *in_v;
    double *in_level; /* Optional: the gradient in each vector's parameter, radius or total. */
    disfom_gradient in_data[DISFOM_GRADIENTS];
    /* If true, `in_v` gets the move y of `project` in _autodiff/face.py, whose force is g. Then
     * `pins` and `targets` may be given, and their multipliers are the gradients in the pins and in
     * the level. */
    bool projects;
    const void *pins;
    const double *targets;
} disfom_backward;

/* If there is `info`, it locates the faces, and so writes `faces` and `normals`. It writes
 * `position` too, though with `backward` only where that pass reads it.
 *
 * If there is `backward`, it then runs that pass, for a problem with at most one constraint or for
 * an operator with rates. `in_v` may be `position`. With no `position`, a coordinate is free if it
 * is off its bounds, and no datum has a gradient. With no `faces`, the constraint binds. It returns
 * false if the squared length of a binding normal is out of range. */
bool disfom_differentiate(const disfom_answers *answers, const disfom_backward *backward);

/* The same for one block of rows, on one code path. */
typedef bool disfom_block_pass(const disfom_answers *, const disfom_backward *, size_t block);

/* A thread takes whole blocks of rows, of about 2^14 coordinates. A block's rows are added up
 * plainly, so it has at most 128. */
static inline size_t disfom_rows_in_block(size_t length)
{
    const size_t rows = ((size_t)1 << 14) / (length > 128 ? length : 128);
    return rows ? rows : 1;
}

static inline size_t disfom_count_blocks(size_t n_rows, size_t length)
{
    return (n_rows + disfom_rows_in_block(length) - 1) / disfom_rows_in_block(length);
}
