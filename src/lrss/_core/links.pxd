# Another link than a family's own, joined to its loss by the chain rule. With t the family's own
# linear predictor as a function of eta, the score gains the factor t', and the curvature becomes
# curvature t'^2 - score t''. The codes are those of lrss._gam.families.links.

from libc.math cimport INFINITY, erfc

from lrss._core.simd cimport if_less, lane, make4, splat, vabs, vec4, vexp, vlog, vmax, vmin


cdef enum:
    OWN, IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT

cdef struct Mean:
    vec4 value, rest  # and one less that
    vec4 slope, bend  # its derivatives in eta

cdef struct Chain:
    vec4 own, slope, bend  # t and its derivatives
    vec4 margin  # not above zero where the mean is out of its range

cdef struct Range:
    double lower, upper


cdef inline Range finite_range(int link) noexcept nogil:
    """Of the eta at which the mean, one less it, and their squares neither vanish nor overflow."""
    if link == PROBIT:
        return Range(-25, 25)
    if link == CLOGLOG or link == LOG:
        return Range(-300, 5.5 if link == CLOGLOG else 300)
    return Range(-INFINITY, INFINITY)


cdef inline Mean probit(vec4 x) noexcept nogil:
    cdef vec4 z = vabs(x) * 0.7071067811865476, zero = splat(0)
    cdef vec4 tail = 0.5 * make4(
        erfc(lane(z, 0)), erfc(lane(z, 1)), erfc(lane(z, 2)), erfc(lane(z, 3)))
    cdef vec4 density = 0.3989422804014327 * vexp(-z * z)
    return Mean(if_less(x, zero, tail, 1 - tail), if_less(x, zero, 1 - tail, tail), density,
                -x * density)


cdef inline Mean cloglog(vec4 eta) noexcept nogil:
    cdef vec4 rate = vexp(eta)
    cdef vec4 rest = vexp(-rate), series = rate * (1 - rate * (0.5 - rate * (1.0 / 6)))
    return Mean(if_less(rate, splat(2e-4), series, 1 - rest), rest, rate * rest,
                rate * rest * (1 - rate))


cdef inline Mean mean_of(int link, vec4 eta) noexcept nogil:
    cdef vec4 value
    if link == PROBIT:
        return probit(eta)
    if link == CLOGLOG:
        return cloglog(eta)
    if link == LOG:
        value = vexp(eta)
        return Mean(value, 1 - value, value, value)
    if link == INVERSE:
        value = 1 / vmax(eta, splat(1e-75))
        return Mean(value, 1 - value, -value * value, 2 * value * value * value)
    if link == SQRT:
        return Mean(eta * eta, 1 - eta * eta, 2 * eta, splat(2))
    return Mean(eta, 1 - eta, splat(1), splat(0))


cdef inline Chain chain_of(int link, int own, vec4 eta) noexcept nogil:
    cdef Mean mean = mean_of(link, eta)
    cdef vec4 inverse, slope, least = splat(1e-140)
    cdef vec4 margin = eta if link == INVERSE or link == SQRT else splat(1)
    if own == IDENTITY:
        return Chain(mean.value, mean.slope, mean.bend, margin)
    cdef vec4 value = vmax(mean.value, least), rest = vmax(mean.rest, least)
    margin = vmin(margin, mean.value)
    if own == LOG:
        inverse = 1 / value
        slope = mean.slope * inverse
        return Chain(vlog(value), slope, mean.bend * inverse - slope * slope, margin)
    inverse = 1 / (value * rest)
    slope = mean.slope * inverse
    return Chain(vlog(value / rest), slope,
                 mean.bend * inverse - slope * slope * (rest - value), vmin(margin, mean.rest))
