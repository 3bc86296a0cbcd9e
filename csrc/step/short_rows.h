/* The step on short vectors, which would spend most of their time on a plan. The ramps of many are
 * given to the kernel for short vectors as a problem of their own, whose answer is the moves. */
#pragma once

#include "passes.h"

/* Up to this many vectors, with this many values in all, are solved together on the stack. */
#define MOST_SHORT_ROWS ((size_t)32)
#define SHORT_ROWS_ROOM ((size_t)512)
#define SHORT_ROW_LENGTH ((size_t)128)

typedef struct {
    size_t first, count; /* The first is counted from the start of the block. */
    size_t offsets[MOST_SHORT_ROWS + 1];
    disfom_place places[MOST_SHORT_ROWS];
    bool is_usual[MOST_SHORT_ROWS], solved[MOST_SHORT_ROWS];
    disfom_info info[MOST_SHORT_ROWS];
    real tops[SHORT_ROWS_ROOM], heights[SHORT_ROWS_ROOM], moves[SHORT_ROWS_ROOM];
} short_rows;

INLINE step_reader open_row(const disfom_problem *p, const disfom_block_of_vectors *b, size_t k,
                            real lanes[3][LANES])
{
    const disfom_place at = b->places[k];
    return scaled_reader((const real *)p->v.data + disfom_offset(p->v, at),
                         open_stream_at(p->gradient, at, 0, lanes[0]),
                         open_stream_at(p->lower, at, -INFINITY, lanes[1]),
                         open_stream_at(p->upper, at, INFINITY, lanes[2]),
                         disfom_number(p->stepsize, b->first + k, 0), 0);
}

/* Appends the ramps of the block's vector k. It is usual if the survey of a long vector would not
 * look at it again. */
INLINE void add_row(short_rows *s, const disfom_problem *p, const disfom_block_of_vectors *b,
                    size_t k, size_t length, shape_kind shape)
{
    real lanes[3][LANES];
    const step_reader r = open_row(p, b, k, lanes);
    const size_t start = s->offsets[s->count];
    tile_survey survey = {vset(0), vset(0), vset(0), vset(0)};
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        const ramps own = step_ramps(&r, i, count, shape);
        survey_vector(&survey, own, shape);
        survey.flaws = vadd(survey.flaws, nan_unless_finite(load_array(r.x + i, count)));
        store_array(s->tops + start + i, count, own.top);
        if (shape & HAS_BOX)
            store_array(s->heights + start + i, count, own.height);
    }
    s->is_usual[s->count] = !is_unusual(&survey), s->solved[s->count] = false;
    s->places[s->count] =
        p->offsets ? (disfom_place){0, start, length} : (disfom_place){s->count, 0, length};
    s->offsets[++s->count] = start + length;
}

static void find_moves(short_rows *s, const disfom_problem *p, const disfom_block_of_vectors *b)
{
    const real zero = 0;
    const size_t length = p->offsets ? s->offsets[s->count] : p->length;
    const bool boxed = p->lower.data || p->upper.data;
    const double *parameters = p->parameter.data;
    const disfom_problem of_moves = {
        .dtype = p->dtype,
        .penalty = p->penalty,
        .n_vectors = s->count,
        .length = length,
        .v = {s->tops, length, true},
        .lower = {boxed ? &zero : NULL, 0, false},
        .upper = {boxed ? s->heights : NULL, length, true},
        .parameter = {parameters + (b->first + s->first) * p->parameter.stride, p->parameter.stride,
                      false},
        .offsets = p->offsets ? s->offsets : NULL,
        .n_segments = s->count,
        .slack = p->slack};
    disfom_active_kernel(p->dtype)->solve_short_vectors(
        &of_moves, &(disfom_block_of_vectors){0, s->count, s->places, s->moves,
                                              b->info ? s->info : NULL, s->solved});
}

INLINE void write_row(const step_reader *r, const real *moves, size_t length, real *z,
                      shape_kind shape)
{
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        ramps own = step_ramps(r, i, count, shape);
        own.top = load_array(moves + i, count);
        if (!(shape & HAS_BOX))
            own.from = load_array(r->x + i, count);
        store_array(z + i, count, advance(own, 0, 0, shape));
    }
}

INLINE void write_rows(const short_rows *s, const disfom_problem *p,
                       const disfom_block_of_vectors *b, shape_kind shape)
{
    for (size_t own = 0, k = s->first; own < s->count; own++, k++) {
        const size_t length = s->places[own].length;
        if (!(b->solved[k] = s->solved[own] && s->is_usual[own]))
            continue;
        real lanes[3][LANES];
        const step_reader r = open_row(p, b, k, lanes);
        const real *moves = s->moves + s->offsets[own];
        real *z = (real *)b->x + b->places[k].row * p->length + b->places[k].start;
        vec sum = vset(0);
        for (size_t i = 0; p->penalty == DISFOM_L1_BALL && i < length; i += LANES)
            sum = vadd(sum, load_array(moves + i, lesser_size(length - i, LANES)));
        if (p->penalty == DISFOM_L1_BALL &&
            must_round_inward(vtotal(sum), disfom_number(p->parameter, b->first + k, 0)))
            write_row(&r, moves, length, z, shape | HAS_CENTER | INWARD);
        else
            write_row(&r, moves, length, z, shape | HAS_CENTER);
        if (b->info)
            b->info[b->first + k] = s->info[own];
    }
}

INLINE void step_short_rows_as(const disfom_problem *p, const disfom_block_of_vectors *b,
                               shape_kind shape)
{
    short_rows s;
    for (size_t k = 0; k < b->count;) {
        s.first = k, s.count = s.offsets[0] = 0;
        for (; k < b->count && s.count < MOST_SHORT_ROWS; k++) {
            /* A longer segment takes its place as an empty one, which is left unsolved. */
            const size_t length = b->places[k].length > SHORT_ROW_LENGTH ? 0 : b->places[k].length;
            if (s.offsets[s.count] + length > SHORT_ROWS_ROOM)
                break;
            add_row(&s, p, b, k, length, shape);
        }
        find_moves(&s, p, b);
        write_rows(&s, p, b, shape);
    }
}

static void step_short_rows(const disfom_problem *p, const disfom_block_of_vectors *b)
{
    if (p->offsets || p->length <= SHORT_ROW_LENGTH)
        p->lower.data || p->upper.data ? step_short_rows_as(p, b, BOXED)
                                       : step_short_rows_as(p, b, PLAIN);
}
