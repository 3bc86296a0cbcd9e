/* The projection onto an l1 ball by Michelot's method, as one would write it into a compiled loop.
 * Each round drops the magnitudes that are not above the threshold. `work` has room for n. */
#include <math.h>
#include <stddef.h>

static inline void michelot(size_t n, const double *v, double radius, double *x, double *work)
{
    double sum = 0, threshold = 0;
    for (size_t i = 0; i < n; i++)
        sum += work[i] = fabs(v[i]);
    for (size_t count = n, before = sum > radius ? n + 1 : 0; 0 < count && count < before;) {
        threshold = (sum - radius) / (double)count;
        before = count, count = 0, sum = 0;
        for (size_t i = 0; i < before; i++)
            if (work[i] > threshold)
                sum += work[count++] = work[i];
    }
    for (size_t i = 0; i < n; i++) {
        const double size = fabs(v[i]) - threshold;
        x[i] = copysign(size > 0 ? size : 0, v[i]);
    }
}
