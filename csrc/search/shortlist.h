/* With no center and no box, a coordinate below the bracket ends at 0. Where most do, the gathering
 * pass keeps the others in a short list, with a bit for each place. The answer is written from that
 * list, so v is read from memory once and not twice.
 */
#pragma once

#include "ramps.h"
#include "sweep.h"

/* A chunk gives up its list when more than this many eighths of its values so far are on it.
 * Packing costs the same for any vector, so it pays less with few lanes. */
#define SHORTLIST_EIGHTHS (LANES < 8 ? 2 : 4)
/* The allowance on top of that share, for the ups and downs at the start of a chunk. */
#define SHORTLIST_GRACE 512

typedef struct shortlist {
    bool complete;
    size_t count;
    uint16_t flags[CHUNK / LANES + 1];
    real values[CHUNK / 8 * SHORTLIST_EIGHTHS + SHORTLIST_GRACE + 2 * BLOCK];
} shortlist;

/* Short vectors stay in cache, and have no bracket to leave coordinates out by. */
INLINE size_t shortlist_count(size_t length)
{
    return HAS_EXPAND && length >= SAMPLE_FROM_LENGTH ? chunk_count(length) : 0;
}

/* The list for the chunk that starts at `begin`, or NULL. */
INLINE shortlist *shortlist_of(const instance *p, size_t begin)
{
    const bool listed = HAS_EXPAND && p->shortlists && (p->shape == PLAIN || p->shape == RISING);
    return listed ? &p->shortlists[begin / CHUNK] : NULL;
}

INLINE real *list_vector(real *end, uint16_t *flags, vec v, size_t count, real lo, shape_kind shape)
{
    mask keep = vnot_at_most(shape == PLAIN ? vabs(v) : v, vset(lo));
    if (count < LANES)
        keep = mand(keep, mfirst(count));
    *flags = (uint16_t)mbits(keep);
    vstore(end, vcompress(keep, v));
    return end + mcount(keep);
}

INLINE bool fill_as(shortlist *list, const real *v, size_t length, real lo, shape_kind shape)
{
    real *end = list->values, *limit = end + SHORTLIST_GRACE;
    uint16_t *flags = list->flags;
    for (; length >= BLOCK; length -= BLOCK, limit += BLOCK / 8 * SHORTLIST_EIGHTHS) {
        /* A block adds up to four vectors to the list, and usually under two. */
        prefetch_ahead(end);
        prefetch_ahead(end + LANES);
        WHOLE_BLOCK(v += LANES)
        {
            prefetch_ahead(v);
            end = list_vector(end, flags++, vload(v), LANES, lo, shape);
        }
        if (end > limit)
            return false;
    }
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        end = list_vector(end, flags++, load_array(v + i, count), count, lo, shape);
    }
    *flags = 0;
    list->count = (size_t)(end - list->values);
    return true;
}

/* Returns false if the list would be too long to pay. */
static bool fill_shortlist(shortlist *list, const real *v, size_t length, real lo, shape_kind shape)
{
    return list->complete = shape == PLAIN ? fill_as(list, v, length, lo, PLAIN)
                                           : fill_as(list, v, length, lo, RISING);
}

INLINE const real *write_listed(real *x, size_t count, unsigned flags, const real *values)
{
    store_array(x, count, vexpand(flags, vload(values)));
    return values + bits_count(flags);
}

INLINE void advance_list(shortlist *list, threshold root, shape_kind shape)
{
    for (real *at = list->values, *end = at + list->count; at < end; at += LANES) {
        const ramps r = ramps_of((operands){.v = vload(at)}, shape);
        vstore(at, advance(r, root.pivot, root.delta, shape));
    }
}

static void write_from_shortlist(shortlist *list, threshold root, real *x, size_t length,
                                 shape_kind shape)
{
    shape == PLAIN ? advance_list(list, root, PLAIN) : advance_list(list, root, RISING);
    /* The flags move over by as many places as it takes to align the stores. */
    const size_t head = unaligned_head(x, length);
    const unsigned shift = (unsigned)head * (MASK_BITS / LANES);
    uint16_t *flags = list->flags;
    const real *next = write_listed(x, head, *flags & ((1u << shift) - 1), list->values);
    for (size_t k = 0, vectors = (length + LANES - 1) / LANES; k < vectors; k++) {
        const uint32_t both = flags[k] | (uint32_t)flags[k + 1] << MASK_BITS;
        flags[k] = (uint16_t)(both >> shift & ((1u << MASK_BITS) - 1));
    }
    for (x += head, length -= head; length >= BLOCK; length -= BLOCK) {
        WHOLE_BLOCK(x += LANES)
        {
            prefetch_ahead(x);
            next = write_listed(x, LANES, *flags++, next);
        }
    }
    for (size_t i = 0; i < length; i += LANES)
        next = write_listed(x + i, lesser_size(length - i, LANES), *flags++, next);
}
