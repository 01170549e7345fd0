"""Many small exact splines, in shared arrays. Mirrors lrss._spline.curves.bundle.Bundle.

Curve c has `counts[c]` knots, from row `starts[c]` of the arrays of knots and pieces.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, frexp, isnan, ldexp, pow, sqrt

from lrss._core.chain cimport Links, Sweep
from lrss._core.search cimport Problem, choose
from lrss._core.smoother cimport walk_mean, walk_roots

cdef enum:
    FITTED, TOO_FEW, TOO_MUCH_DF, INACCURATE  # the order of bundle.Status

cdef enum:
    MU, DF, RSS, NOISE, CRITERION, ROWS, WEIGHT, Y_MIN, Y_MAX, SHIFT, WITHIN, SCALE  # its figures

cdef enum:
    MOST = 8  # 2m at order 4


cdef inline double derived(
    const double* c, int terms, int step, int order, double t,
) noexcept nogil:
    """A derivative of the polynomial whose coefficients are c[0], c[step], ..."""
    cdef double value = 0, falling
    cdef int j, k
    for j in range(terms - 1, order - 1, -1):
        falling = 1
        for k in range(order):
            falling *= j - k
        value = (value * t if j < terms - 1 else 0) + falling * c[j * step]
    return value


cdef class Curves:
    """A view of a bundle for one thread, with room to work on a curve of `longest` knots."""

    cdef const Py_ssize_t[::1] starts
    cdef Py_ssize_t[::1] counts
    cdef double[:, ::1] knots, pieces, figures  # knots has the rows x, y - shift and w
    cdef double[:, :, ::1] states
    cdef const double[:, ::1] shapes, unshape
    cdef double[::1] widths, means, records, roots
    cdef Sweep sweep
    cdef Links links
    cdef double unit
    cdef int m

    def __init__(self, bundle, shapes, unshape, size_t address, Py_ssize_t longest):
        self.starts, self.counts, self.knots = bundle.starts, bundle.counts, bundle.knots
        self.pieces, self.states, self.figures = bundle.pieces, bundle.states, bundle.figures
        self.shapes, self.unshape, self.sweep = shapes, unshape, <Sweep>address
        self.m = self.states.shape[2]
        room = np.empty((4, (longest + 1) * 4 * self.m * self.m))
        self.widths, self.means, self.records, self.roots = room[0], room[1], room[2], room[3]

    cdef void link(self, Py_ssize_t c) noexcept nogil:
        """Make `links` the chain of one curve, as Chain.at_knots does."""
        cdef Py_ssize_t i, n = self.counts[c], first = self.starts[c]
        cdef const double* x = &self.knots[0, first]
        cdef const double* y = &self.knots[1, first]
        cdef double largest = 0
        cdef int power
        for i in range(n):
            largest = max(largest, fabs(y[i]))
        frexp(largest, &power)
        self.unit = ldexp(1, power)
        for i in range(n):
            self.means[i] = y[i] / self.unit
        for i in range(n - 1):
            self.widths[i] = max((x[i + 1] - x[i]) * self.figures[c, SCALE], 1e-60)
        self.links = Links(self.m, self.m, n - 1, &self.shapes[0, 0], &self.widths[0],
                           &self.knots[2, first], &self.means[0], NULL, NULL)

    cdef void forward(self, double mu) noexcept nogil:
        cdef double lams[4]
        cdef double unused[8]
        lams[0] = lams[1] = lams[2] = lams[3] = mu
        self.sweep(&self.links, lams, 4, unused, unused + 4, &self.records[0])

    cdef void collapse(
        self, Py_ssize_t c, const double* x, const double* y, const double* w, Py_ssize_t n,
    ) noexcept nogil:
        """Survey a curve's rows, which are in order of x, and merge their ties into its knots."""
        cdef double* figures = &self.figures[c, 0]
        cdef double* kx = &self.knots[0, self.starts[c]]
        cdef double* ky = &self.knots[1, self.starts[c]]
        cdef double* kw = &self.knots[2, self.starts[c]]
        cdef double low = INFINITY, high = -INFINITY, total = 0, weight, share, difference
        cdef Py_ssize_t i, rows = 0, last = -1
        figures[WEIGHT] = figures[WITHIN] = 0
        for i in range(n):
            if not isnan(y[i]):
                low, high, total, rows = min(low, y[i]), max(high, y[i]), total + y[i], rows + 1
        figures[ROWS], figures[Y_MIN], figures[Y_MAX] = rows, low, high
        figures[SHIFT] = min(max(total / rows, low), high) if rows else 0
        for i in range(n):
            if isnan(y[i]):
                continue
            weight = 1 if w == NULL else w[i]
            figures[WEIGHT] += weight
            if last >= 0 and x[i] == kx[last]:
                share, difference = weight / (kw[last] + weight), y[i] - figures[SHIFT] - ky[last]
                figures[WITHIN] += kw[last] * share * difference * difference
                ky[last] += share * difference
                kw[last] += weight
            else:
                last += 1
                kx[last], ky[last], kw[last] = x[i], y[i] - figures[SHIFT], weight
        self.counts[c] = last + 1

    cdef int solve(self, Py_ssize_t c, int rule, double value, double scale) noexcept nogil:
        cdef double* figures = &self.figures[c, 0]
        cdef Py_ssize_t i, n = self.counts[c], first = self.starts[c]
        cdef double* pieces = &self.pieces[first, 0]
        cdef double* states = &self.states[c, 0, 0]
        cdef double span, size, floor, misfit, left = figures[WITHIN], total = 0
        cdef Problem problem
        if n <= self.m:
            return TOO_FEW
        span = self.knots[0, first + n - 1] - self.knots[0, first]
        size = max(figures[Y_MAX], -figures[Y_MIN]) * sqrt(figures[WEIGHT] / figures[ROWS])
        if not (scale > 0 or 1e-100 < span < 1e100) or not (size == 0 or 1e-115 <= size <= 1e115):
            return INACCURATE
        figures[SCALE] = scale if scale > 0 else 1 / span
        self.link(c)
        # As Survey.rounding.
        size = fabs(figures[Y_MAX] + figures[Y_MIN]) + 33 * (figures[Y_MAX] - figures[Y_MIN])
        floor = (size * DBL_EPSILON / 2) ** 2 * figures[WEIGHT] + 1e-300
        problem = Problem(&self.links, self.sweep, NULL, 1, self.unit, figures[WITHIN], n - self.m,
                          figures[ROWS], figures[WEIGHT], floor, rule, value, 0, False)
        if choose(&problem, figures) >= 0:
            return TOO_MUCH_DF
        if figures[Y_MIN] == figures[Y_MAX]:
            figures[RSS] = figures[NOISE] = 0
        self.forward(figures[MU])
        walk_mean(&self.links, &self.records[0], &self.unshape[0, 0], figures[MU], pieces, states)
        for i in range((n - 1) * 2 * self.m):
            pieces[i] *= self.unit
        for i in range(2 * self.m):
            states[i] *= self.unit
        # The forward sweep's RSS and that of the backward sweep's curve are found independently.
        for i in range(n):
            misfit = self.knots[1, first + i] - (pieces[i * 2 * self.m] if i < n - 1
                                                 else states[self.m])
            left += self.knots[2, first + i] * misfit * misfit
            total += self.knots[2, first + i] * self.knots[1, first + i] ** 2
        if fabs(left - figures[RSS]) <= 1e-4 * figures[RSS] + 1e-10 * total + floor:
            return FITTED
        return INACCURATE

    def fit(
        self, const double[::1] x, const double[::1] y, const double[::1] w, bint shared,
        Py_ssize_t first, Py_ssize_t stop, int rule, double value, double scale,
        unsigned char[::1] status,
    ):
        """Fit some curves to their rows of y, which lie as their knots will. NaN is skipped.

        x and w lie likewise or, if `shared`, serve every curve. `scale` is 0 for each its own.
        """
        cdef Py_ssize_t c, k, at, n
        cdef bint weighted = w is not None
        with nogil:
            for c in range(first, stop):
                at, n = 0 if shared else self.starts[c], self.starts[c + 1] - self.starts[c]
                status[c] = TOO_FEW
                if n:
                    self.collapse(c, &x[at], &y[self.starts[c]], &w[at] if weighted else NULL, n)
                    status[c] = self.solve(c, rule, value, scale)
                if status[c] != FITTED:
                    self.counts[c] = 0
                    for k in range(ROWS):
                        self.figures[c, k] = NAN

    cdef inline Py_ssize_t cell_of(self, const double* x, Py_ssize_t n, double at) noexcept nogil:
        cdef Py_ssize_t half, cell = 0, span = n - 1
        while span > 1:
            half = span >> 1
            cell += half * (x[cell + half] <= at)
            span -= half
        return cell

    cdef double mean(self, Py_ssize_t c, double at, int order) noexcept nogil:
        cdef Py_ssize_t cell, n = self.counts[c]
        cdef const double* x = &self.knots[0, self.starts[c]]
        cdef double width, scale = self.figures[c, SCALE], value
        cdef int side = at > x[n - 1] or (at == x[n - 1] and order < self.m)
        if side or at < x[0]:
            value = derived(&self.states[c, side, 0], self.m, 1, order,
                            (at - x[side * (n - 1)]) * scale)
        else:
            cell = self.cell_of(x, n, at)
            width = x[cell + 1] - x[cell]
            scale = 1 / width
            value = derived(&self.pieces[self.starts[c] + cell, 0], 2 * self.m, 1, order,
                            (at - x[cell]) / width)
        return value * pow(scale, order) if order else value + self.figures[c, SHIFT]

    cdef double variance(
        self, Py_ssize_t c, double at, int order, const double* last, const double* bridge,
    ) noexcept nogil:
        """`roots` must be this curve's. `bridge` starts with the constant of the prior's wander."""
        cdef Py_ssize_t cell = 0, n = self.counts[c]
        cdef const double* x = &self.knots[0, self.starts[c]]
        cdef const double* root = &self.roots[0]
        cdef int j, m = self.m, size = 2 * m, terms = size, power = 2 * (m - order) - 1
        cdef double scale = self.figures[c, SCALE], width = 1 / scale, total = 0, t, prior, value
        if at >= x[n - 1]:
            root, size, terms, t = last, m, m, (at - x[n - 1]) * scale
            prior = bridge[0] * pow(t, power)
        else:
            cell = self.cell_of(x, n, at)
            root, width = root + cell * size * size, x[cell + 1] - x[cell]
            t = (at - x[cell]) / width
            if t < 0:
                terms, prior = m, bridge[0] * pow(-t * width * scale, power)
            else:
                value = derived(bridge + 1, 4 * m, 1, 0, min(t, (x[cell + 1] - at) / width))
                prior = max(value, 0.0) * pow(width * scale, power)
        for j in range(size):
            total += derived(root + j, terms, size, order, t) ** 2
        if order:
            total, prior = total * pow(width, -2 * order), prior * pow(scale, 2 * order)
        value = (total + prior) / self.figures[c, MU] * self.figures[c, NOISE]
        return 0 if self.figures[c, NOISE] == 0 else INFINITY if isnan(value) else value

    def evaluate(
        self, const double[::1] x, const Py_ssize_t[::1] edges, Py_ssize_t first, Py_ssize_t stop,
        int order, const double[::1] bridge, double[::1] out,
    ):
        """Means or, given `bridge`, variances of some curves at finite x. NaN for one not fitted.

        Curve c fills out[edges[c]:edges[c + 1]], from that part of x, or all of a shorter x.
        """
        cdef Py_ssize_t c, i, shift
        cdef bint shared = x.shape[0] < out.shape[0], variances = bridge is not None
        cdef double last[MOST * MOST]
        with nogil:
            for c in range(first, stop):
                shift = edges[c] if shared else 0
                if variances and self.counts[c] and edges[c + 1] > edges[c]:
                    self.link(c)
                    self.forward(self.figures[c, MU])
                    walk_roots(&self.links, &self.records[0], &self.unshape[0, 0],
                               self.figures[c, MU], &self.roots[0], NULL, last)
                for i in range(edges[c], edges[c + 1]):
                    if not self.counts[c]:
                        out[i] = NAN
                    elif variances:
                        out[i] = self.variance(c, x[i - shift], order, last, &bridge[0])
                    else:
                        out[i] = self.mean(c, x[i - shift], order)
