/* This file holds the tolerances and limits of the solver for polyhedra, each with its reason. */
#pragma once

#include <float.h>

/* A difference is mere rounding if it is this share of the terms that make it up. */
#define ROUNDING (16 * DBL_EPSILON)
/* Two errors of this share of the size of the data make up the promised 1e-7. */
#define ACCURACY 5e-8
/* This is the slack of `contains` for a simplex's sum and for a ball, halved for the rounding of
 * its own sums. That for the other rows is DISFOM_ROW_SLACK. */
#define TIGHT_SLACK (32 * DBL_EPSILON)
/* A coordinate this near to a center or a bound belongs there: ROUNDING, passed on by rows whose
 * condition number is 16. */
#define SNAP_DISTANCE (16 * ROUNDING)
/* Dependent rows may leave this share of a residual, or of a sum of rows that cancels. It is the
 * rounding of some 500 terms. */
#define DEPENDENT_ROUNDING 1e-13
/* Dependent rows make the Hessian singular, so its diagonal grows by a few units of rounding. */
#define MIN_RIDGE 1e-15
/* A row that is eliminated before some of its columns adds its pivot's inverse to theirs, whose own
 * part must survive the rounding of that. */
#define MIN_EARLY_PIVOT 1e-12
/* A long chain of rows can make a tail of ever smaller moves, whose order takes hundreds of steps
 * to settle and hardly shows in x. Two runs that end this near each other, the later with a
 * residual within the rows' slack, have the answer. */
#define AGREEMENT (ACCURACY / 10)
/* A number this many times another is of a different size, as is a step along a ray of the dual. */
#define LARGE_RATIO 1e3
/* A gap of this share of the rows' sizes is beyond their slack, even if those sizes were taken at
 * an early iterate that is far smaller than the answer. */
#define CLEAR_GAP (LARGE_RATIO * DISFOM_ROW_SLACK)
/* Small bounds that were rounded to a count of decimals keep fewer digits, so they may conflict by
 * this many times their slack. */
#define ROUNDED_DATA 100
/* Within this share of the data from the center, the Jacobian of the squared penalty shows too
 * little for Newton's method, and a projection tells whether the answer is the center. */
#define NEAR_CENTER 1e-5

/* Newton's method has stalled when this many steps have failed to halve a residual of rounding. */
#define STALLED_STEPS 3
/* A line search ends where the slope is down to this share of its first value. */
#define FLAT_SLOPE 0.05
/* This many probes can cross the range of a double, and then bisect. */
#define MAX_PROBES 80
/* The damping is the relative residual over a factor in this range, which long steps raise. On 28
 * public polyhedra the time is flat for a first factor from 1 to 1e4, and small sets prefer more.
 */
#define FIRST_INVERSE_DAMPING 100
#define MIN_INVERSE_DAMPING 1e-6
#define MAX_INVERSE_DAMPING (1 / MIN_RIDGE)
/* With less damping than this, rounding drives long steps along dependent rows. So less is used
 * only once the residual stops halving, as it does on rows that are nearly dependent. */
#define USUAL_LEAST_DAMPING (10 * DEPENDENT_ROUNDING)
/* Each projection shrinks a miss by ten orders of magnitude or more, so this spans a double. */
#define MAX_PROJECTIONS 32
/* A projection on the face that is already found needs one step, unless the face is wrong. */
#define STEPS_ON_FACE 12
/* Each widening halves what is left of the slack, so this many come within ROUNDING of it. */
#define MAX_WIDENINGS 14
/* A factorisation checks for an interrupt after this many operations. */
#define WORK_BETWEEN_REPORTS ((size_t)1 << 16)

/* A face may have dependent rows if a pivot is under this share of its diagonal. Such a pivot is
 * MIN_RIDGE times the squared length of the combination that vanishes. */
#define DEPENDENT_PIVOT 1e-7
/* A combination of a face's rows vanishes if this share of it is left. */
#define NULL_SHARE 1e-10
/* This ridge gives such a combination to five digits in one solve, and is still under the least
 * eigenvalue of a chain of 100,000 rows. */
#define NULL_RIDGE 1e-10
/* A refinement ends unless it halves the miss, so this many span the digits of a double. */
#define MAX_REFINEMENTS 53

/* With a metric, numbers this many times the data may make up a coordinate. That is under ACCURACY
 * after ROUNDING, and its passing on by the rows. */
#define MAX_LEVEL 1e5
/* Each stage of raising a small metric lowers those numbers by this factor. */
#define LEVEL_RATIO 100
/* A stage is biased by LEVEL_RATIO roundings of the norms' weights, which may add up to this share
 * of the weights. */
#define WEIGHT_SLACK 1e-10

/* Newton's method gets this many steps from y = 0, which cost about as much as an estimate. */
#define FIRST_STEPS 30
/* From the first estimate it gets this many, and from each later one twice as many as before. */
#define LATER_STEPS 12
#define MAX_ESTIMATES 6
/* These are in the units of program.h. A bound this far away, or a pull this strong, only slows an
 * interior-point method. Newton's method takes them as they are. */
#define FAR 1e4
/* An estimate is done when it meets the rows this well, and its slacks times their duals are this
 * small. Where both vanish together, as on degenerate sets, x is off by the root of the product. */
#define INTERIOR_MISS 1e-10
#define INTERIOR_PRODUCT 1e-22
/* Below this product, steps that do not halve the error are lost in rounding. */
#define NOISY_PRODUCT 1e-14
/* The first ridge limits a step where the curvature is tiny. With a metric it shrinks by the root
 * of that one's span: a larger one hides the curvature of coordinates with a small metric, and a
 * smaller one lets their rounding hide the others. The second is for dependent rows. */
#define PRIMAL_RIDGE 1e-7
#define DUAL_RIDGE 1e-14
/* A step goes this share of the way to the nearest bound. */
#define TO_BOUNDARY 0.99
/* An estimate ends after this many steps, or after this many that have not halved its error. */
#define MAX_INTERIOR_STEPS 100
#define STALLED_INTERIOR_STEPS 20
