# One row's share of a likelihood. Mirrors the classes in lrss._gam.families.

from libc.math cimport exp, fabs, log, log1p


cdef enum:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL, STUDENT

cdef struct Family:
    int code
    bint expected  # the curvature's expectation, in place of the observed one
    double shape  # theta, or Student's nu
    double scale  # Student's sigma^2


cdef inline double working(
    const Family* family, double y, double w, double eta, double* curvature, double* score,
) noexcept nogil:
    """Returns the deviance d. The score is -d' / 2 and the curvature d'' / 2, in eta."""
    cdef double mean, rest, ratio, deviance, theta = family.shape
    if family.code == GAUSSIAN:
        curvature[0] = w
        score[0] = w * (y - eta)
        return score[0] * (y - eta)
    if family.code == STUDENT:  # all over (nu + 1) / (nu + 3), so that w is expected
        ratio = w * (y - eta) * (y - eta) / family.scale
        rest = w * (theta + 3) / (theta + ratio)
        curvature[0] = w if family.expected else rest  # that of a parabola above the deviance
        score[0] = rest * (y - eta)
        return family.scale * (theta + 3) * log1p(ratio / theta)
    if family.code == BINOMIAL:
        if eta > 0:  # by symmetry, so that the smaller probability keeps its digits
            y = 1 - y
        ratio = exp(-fabs(eta))
        rest = 1 / (1 + ratio)
        mean = ratio * rest
        curvature[0] = w * mean * rest
        score[0] = w * (mean - y if eta > 0 else y - mean)
        deviance = y * fabs(eta) + (log(1 + ratio) if ratio > 1e-5 else ratio - 0.5 * ratio * ratio)
        if y * (1 - y) > 0:
            deviance += y * log(y) + (1 - y) * log1p(-y)
        return 2 * w * deviance
    eta = min(max(eta, -300.0), 300.0)  # squares of the mean stay finite
    mean = exp(eta)
    if family.code == GAMMA:
        ratio = y / mean
        curvature[0] = w if family.expected else w * ratio
        score[0] = w * (ratio - 1)
        return 2 * w * (ratio - 1 - log(ratio))
    deviance = y * log(y / mean) if y > 0 else 0
    if family.code == POISSON:
        curvature[0] = w * mean
        score[0] = w * (y - mean)
        return 2 * w * (deviance - (y - mean))
    rest = theta / (theta + mean)
    ratio = (y - mean) / (theta + mean)
    curvature[0] = w * mean * rest * (1 if family.expected else (y + theta) / (theta + mean))
    score[0] = w * (y - mean) * rest
    ratio = log1p(ratio) if ratio > -0.5 else log((y + theta) / (theta + mean))
    return 2 * w * (deviance - (y + theta) * ratio)
