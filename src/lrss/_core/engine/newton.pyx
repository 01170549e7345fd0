"""Newton's method for the lambdas, within bounds. Its one safeguard is to halve a step."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free
from scipy.linalg.cython_lapack cimport dsyev

from lrss._core.engine.blas cimport address, dot, scratch
from lrss._core.engine.reml cimport Solution

cdef enum:
    MOST_STEPS = 100
    MOST_HALVINGS = 12
    ROUGH_HALVINGS = 4  # where the gradient is approximate, more would only follow its error

cdef double LONGEST = 5  # of a step in rho, over which V is still roughly convex
cdef double LONGEST_ALONE = 2  # of a level's own lambda, whose overshoot others' gains would hide
cdef double LEAVING_DF = 0.05  # below this V is linear in 1 / mu, so a term can leave at once
cdef double UNSEEN_GAIN = 1e-7  # in V: rounding could hide a smaller one, so it is taken on trust
cdef double FEW_DF = 5  # up to which a term's lambda is found to the full precision
cdef double MOST_FORGONE = 0.25  # in V: each lambda is then within a third of its standard error
cdef double FLAT = 0.05  # in V: a shortened step's gain, below which rough traces show no more


def minimize(Solution start, lower, upper, double precision, double enough):
    """The minimum of V that lies downhill, to within `precision` in V, or a Q below `enough`.

    Also gives the count of factorizations. If the groups prove too entangled for an approximate
    factor, the solution is None.
    """
    cdef Box box = Box(address(lower), address(upper))
    cdef double* step = <double*>address(memory := np.empty(start.count + 1))
    cdef Solution at = start, trial = None
    cdef int _, tried = 0
    cdef bint moved, stalled = False
    for _ in range(MOST_STEPS):
        with nogil:
            moved = at.squares >= enough and propose(at, box, precision, step)
        if not moved:
            break
        if trial is None or trial is start:
            trial = Solution(start.problem)
        with nogil:
            moved = search(at, trial, box, step, precision, &tried, &stalled)
        if trial.entangled:
            return None, tried
        if moved:
            at, trial = trial, at
        if stalled or not moved:
            break
    del memory
    return at, tried


cdef int descend(void** pair, Box box, double precision, double* step) except -1 nogil:
    """As `minimize`, in two solutions of one exact problem. It starts and ends in the first."""
    cdef int _, tried = 0
    cdef bint stalled = False
    for _ in range(MOST_STEPS):
        if stalled or not propose(<Solution>pair[0], box, precision, step):
            break
        if not search(<Solution>pair[0], <Solution>pair[1], box, step, precision, &tried, &stalled):
            break
        pair[0], pair[1] = pair[1], pair[0]
    return (<Solution>pair[0]).differentiate()


cdef int propose(Solution at, Box box, double precision, double* step) except -1 nogil:
    """Newton's step. False if it promises too little; the more df, the less a gain means."""
    cdef int j, count = 0
    cdef double slope, weighted = 0, slack = max(MOST_FORGONE / precision, 1.0)
    at.differentiate()
    cdef int* which = <int*>scratch(at.count, False)
    for j in range(at.count):
        step[j], slope = 0, at.gradient_[j]
        if not (at.rho_[j] > box.lower[j] if slope > 0 else at.rho_[j] < box.upper[j]):
            continue
        if j < at.joint:
            which[count] = j
            count += 1
        else:
            step[j] = -slope / max(fabs(at.curvatures_[j]), fabs(slope) / LONGEST_ALONE + 1e-14)
    if count:
        downhill(at.gradient_, at.secant_, at.joint, which, count, step)
    free(which)
    for j in range(at.count):
        weighted += fabs(at.gradient_[j] * step[j]) / min(max(at.dfs_[j] / FEW_DF, 1.0), slack)
    return -dot(at.gradient_, step, at.count) >= precision and weighted >= precision


cdef int downhill(
    const double* gradient, const double* hessian, int stride, const int* which, int n,
    double* step,
) except -1 nogil:
    """Along every eigenvector of these lambdas' Hessian, but no further than the longest step."""
    cdef int i, j, info, room = 8 * n
    cdef double slope
    cdef double* vectors = scratch(n * (n + 1) + room, False)
    cdef double* values = vectors + n * n
    for i in range(n):
        for j in range(n):
            vectors[i * n + j] = hessian[which[i] * stride + which[j]]
    dsyev("V", "L", &n, vectors, &n, values, values + n, &room, &info)
    for i in range(0 if info else n):
        slope = 0
        for j in range(n):
            slope += gradient[which[j]] * vectors[i * n + j]
        slope /= max(fabs(values[i]), fabs(slope) / LONGEST + 1e-14)
        for j in range(n):
            step[which[j]] -= slope * vectors[i * n + j]
    free(vectors)
    return 0


cdef int search(
    Solution at, Solution trial, Box box, const double* step, double precision, int* tried,
    bint* stalled,
) except -1 nogil:
    """Leaves a lower V in `trial`, or returns False. It tries first with the leaving terms gone."""
    cdef int j, halvings = 0
    cdef double rho, longest = 0, gain = -dot(at.gradient_, step, at.count)
    cdef bint hasty = True, jumped
    while True:
        jumped = False
        for j in range(at.count):
            rho, longest = at.rho_[j] + step[j] / (1 << halvings), max(longest, fabs(step[j]))
            if hasty and at.dfs_[j] < LEAVING_DF and step[j] > 0.5 and at.gradient_[j] < 0:
                rho, jumped = INFINITY, True
            trial.rho_[j] = min(max(rho, box.lower[j]), box.upper[j])
        trial.evaluate(at)
        tried[0] += 1
        if trial.value < at.value + (UNSEEN_GAIN if gain < UNSEEN_GAIN else 0):
            break
        hasty, halvings = False, halvings + (not jumped)
        if trial.entangled or halvings == (MOST_HALVINGS if at.factor.exact else ROUGH_HALVINGS):
            return False
    cdef double fall = at.value - trial.value
    stalled[0] = longest < 1e-7 if gain < UNSEEN_GAIN else fall < precision / 100
    stalled[0] |= halvings > 0 and not at.factor.exact and fall < FLAT
    return True
