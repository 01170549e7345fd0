# How much detail a smoothing spline has in each gap between the values of its column.
#
# By Silverman's equivalent kernel, a spline of order m has the same detail in each unit of the
# integral of (weight density)^(1 / 2m), and its eigenfunctions are nearly cosines along that
# length. So splines on K knots that are evenly spread in it nearly span the first K eigenfunctions.

from libc.math cimport pow, sqrt


cdef inline void fill_lengths(
    const double* x, const double* weights, int gaps, int m, double* out,
) noexcept nogil:
    """Values that differ only by rounding get no length, so that nothing ever parts them."""
    cdef int i
    cdef double gap, weight
    for i in range(gaps):
        gap, weight = x[i + 1] - x[i], (weights[i] + weights[i + 1]) / 2
        if gap <= 1e-10:
            out[i] = 0
        elif m == 2:
            out[i] = sqrt(sqrt(weight * gap * gap * gap))
        else:
            out[i] = gap * pow(weight / gap, 0.5 / m)


cdef inline double even_step(const double* lengths, int gaps, double parts) noexcept nogil:
    """The step that cuts the lengths into so many parts, where a longer gap is only one part."""
    cdef double total, step = 1e300, before
    cdef int _, i, long
    for _ in range(30):
        total, long, before = 0, 0, step
        for i in range(gaps):
            long += lengths[i] >= step
            total += lengths[i] * (lengths[i] < step)
        step = total / (parts - long) if long < parts else 0
        if not 0 < step < 0.99 * before:
            break
    return max(step, 1e-300)


cdef inline int spread_evenly(
    const double* lengths, int gaps, double parts, int* chosen,
) noexcept nogil:
    """The indices of about parts + 1 values, from the first to the last. Returns their count."""
    cdef double step = even_step(lengths, gaps, parts), travelled = 0
    cdef int i, count = 1
    cdef bint is_apart = False  # from the last that was chosen
    chosen[0] = 0
    for i in range(1, gaps):
        travelled += min(lengths[i - 1], step)
        # A value is chosen if it is the nearest to the next step, or if a long gap follows it.
        is_apart |= lengths[i - 1] > 0
        if is_apart and lengths[i] > 0 and (
                lengths[i] >= step or travelled + lengths[i] / 2 >= step):
            chosen[count], is_apart = i, False
            count += 1
            travelled = 0 if lengths[i] >= step else max(travelled - step, -step / 2)
    chosen[count] = gaps
    return count + 1
