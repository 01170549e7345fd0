"""The loop of a single fit (lrss._gam.solve.fit), compiled for many responses on one design.

It chooses the lambdas and the family's parameters, but no ranks, cells or nuggets. It only says
which responses need more of those than the design has.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from lrss._core.engine.basis cimport ChangeOfBasis
from lrss._core.engine.blas cimport address, dot
from lrss._core.engine.parameters cimport (
    SMALL, Family, ask, dispersion_of, normalizer, rescale, step_theta, tally,
)
from lrss._core.engine.quadratic cimport Quadratic
from lrss._core.engine.reml cimport Dispersion, cost
from lrss._core.likelihood cimport GAMMA, NEGATIVE_BINOMIAL, POISSON, as_loss
from lrss._core.losses cimport (
    DEVIANCE, LEVERED, LEVERED_SLOPE, NULL_CURVATURE, NULL_DEVIANCE, NULL_SCORE, SHAPE_BEND,
    SHAPE_SLOPE, sum_of,
)

cdef enum:
    MOST_PASSES = 40

cdef enum:  # what became of a response, as lrss._gam.many.shared.Verdict
    FITTED, NEEDS_RANK, NEEDS_OWN_FIT, UNSETTLED

cdef double NUDGE = 0.004  # in log theta
cdef double SLIGHT = 0.01  # in V: a loss that is not worth a shorter step
cdef double BEYOND = 16  # how far rho goes past a piece's eigenvalues
cdef double NEAR = 0.6  # standard errors of a step, after which other minima are looked for
cdef double RIVAL = 2  # in V: from a lambda that does nearly as well, the others may make up for it
# A variance on the link scale, from which leverages move the lambdas.
cdef double LEVERED_FROM = 0.01
cdef double KEPT_DIGITS = 1e-7  # of the deviance about the mean; a smaller Q is mostly rounding
# A coefficient from which a test needs a refit, as in lrss._gam.reporting.refits: a line that has
# the deviation one reaches a little further. The refit is spared if the statistic is settled.
cdef double FAR = 1.5
cdef double SETTLED = 120
cdef double UNSEEN = 4  # standard errors of the squared scores beyond a rank, that call for more
cdef double SHARED = 3  # the same for what rows share in a bin, which calls for a fit of its own


cdef class Responses:
    """`plan` is a lrss._gam.many.shared.Plan. One thread may use it at a time."""

    cdef Quadratic model
    cdef ChangeOfBasis full
    cdef Family family
    cdef object memory
    cdef double tol, df, variance, reach
    cdef bint iterated, may_separate
    cdef const double[:, ::1] eigenvalues  # [lambda, function]
    cdef const int[:, ::1] pieces  # [lambda, (first column, rank, both again in `full`, term)]
    cdef const int[::1] terms  # of each column
    cdef const int[:, ::1] bins  # [binning, row]
    cdef double[:, ::1] binned, room
    cdef double[::1] rho, ratios
    cdef const double[::1] variances  # of the weak prior, for each unpenalized column
    cdef double strength  # of that prior; zero where no estimate can be infinite
    cdef const double[::1] shares  # each row's exposure, over their mean

    def __init__(self, Quadratic model, plan):
        cdef Family* family = &self.family
        self.model, self.full, self.tol, self.reach = model, plan.full, plan.tol, plan.reach
        self.iterated, self.may_separate = plan.iterated, plan.may_separate
        model.wanted.loss = as_loss(plan.loss)
        self.eigenvalues, self.pieces = plan.eigenvalues, plan.pieces
        self.terms, self.bins, self.shares = plan.terms, plan.bins, plan.shares
        self.variances = plan.variances
        family.code, family.quasi, family.stated = plan.loss[0], plan.quasi, plan.stated
        family.rows, family.weight, family.null_size = model.n, plan.weight, plan.null_size
        family.weighted, self.memory = model.given.w != NULL, np.empty((2, model.n + SMALL))
        family.values = <double*>address(self.memory[0])
        family.totals = <double*>address(self.memory[1])
        self.rho, self.ratios = np.zeros((2, model.count + 1))
        self.binned = np.zeros((plan.bins.max(initial=0) + 1, 3))
        self.room = np.zeros((5, self.full.size + model.count + len(plan.terms)))

    def fit(
        self, const double[:, ::1] ys, const double[::1] shifts, const double[::1] units,
        signed char[::1] verdicts, double[:, ::1] figures,
        double[:, ::1] coefficients, double[:, :, ::1] grams, double[:, :, ::1] lambdas,
        double[:, ::1] statistics,
    ):
        """A row of each output for each of `ys`; lambdas[response] gets rho and the df. Each
        has the shift of its linear predictor, and the unit of its link."""
        cdef Py_ssize_t k, j, size = self.model.size
        with nogil:
            for k in range(ys.shape[0]):
                self.model.given.shift, self.model.wanted.unit = shifts[k], units[k]
                self.begin(&ys[k, 0])
                verdicts[k] = self.iterate()
                verdicts[k] = self.finish(verdicts[k])
                if verdicts[k] == NEEDS_RANK or verdicts[k] == NEEDS_OWN_FIT:
                    continue
                self.report(&figures[k, 0])
                memcpy(&coefficients[k, 0], &self.model.anchor[0], 8 * size)
                memcpy(&grams[k, 0, 0], &self.model.gram[0], 8 * size * size)
                for j in range(size):
                    grams[k, j, j] += self.model.fixed_ridge[j]
                for j in range(self.model.count):
                    lambdas[k, 0, j] = self.rho[j]
                    lambdas[k, 1, j] = self.model.dfs[j]
                if statistics.shape[1]:
                    self.test(&statistics[k, 0], statistics.shape[1])

    # ---- The fit

    cdef void begin(self, const double* y) noexcept nogil:
        """At the intercept alone."""
        cdef Family* family = &self.family
        cdef const double* w = self.model.given.w
        cdef double* squares = &self.model.kept[0]  # as spare room
        cdef double mean, spread, top = 0
        cdef int i, code = family.code, mixed = 0
        for i in range(self.model.n):
            top, mixed = max(top, y[i]), mixed | ((y[i] != 0) & (y[i] != 1))
        mean = (sum_of(y, self.model.n) if w == NULL else dot(w, y, self.model.n)) / family.weight
        family.may_disperse = mixed or code == GAMMA or (family.quasi and code == POISSON)
        family.theta = 1
        family.last_step = family.shown = family.residual_df = family.changes = 0
        family.excess, family.current = 1, family.stated or (0.1 if code == GAMMA else 1)
        if code == NEGATIVE_BINOMIAL:  # by moments, and twice that, as the terms explain some
            for i in range(self.model.n):
                squares[i] = (y[i] - mean * self.shares[i]) ** 2 / self.shares[i] - mean
            spread = sum_of(squares, self.model.n)
            family.theta = max(2 * mean * mean / max(spread / family.rows, mean * mean / 25), 0.01)
        if code == POISSON or code == NEGATIVE_BINOMIAL:
            tally(family, y, w, self.model.n)
        self.model.given.y = y
        self.model.wanted.expected = self.model.wanted.null = False
        for i in range(self.model.size):
            self.model.anchor[i] = 0
        self.strength = min(family.weight / family.rows * min(top, 1.0), 1.0) * (
            min(self.tol / 0.1, 1.0) * self.may_separate)
        self.set_prior()

    cdef void set_prior(self) noexcept nogil:
        """The ridge that stands for it near the anchor, as in lrss._gam.solve.prior."""
        cdef int i
        for i in range(self.variances.shape[0]):
            self.model.fixed_ridge[i] = self.strength * (self.family.shown or 1) / (
                self.variances[i] + self.model.anchor[i] ** 2 / 2)

    cdef double prior_at(self, const double* b) noexcept nogil:
        """Its part of Q, which keeps a fit finite but is no evidence for it."""
        cdef int i
        cdef double total = 0
        for i in range(self.variances.shape[0]):
            total += self.model.fixed_ridge[i] * b[i] * b[i]
        return total

    cdef int iterate(self) except -1 nogil:
        cdef int passes, i, size = self.model.size
        cdef double slope, promised = 0, share, move = INFINITY, last, ratio, lag
        cdef double stride = 1, drift = 1
        cdef double* step = &self.room[0, 0]
        cdef double* anchor = &self.model.anchor[0]
        cdef bint levered = False, searched = False
        for passes in range(MOST_PASSES):
            ask(&self.family, &self.model.wanted, NUDGE * (
                passes > 0 and max(drift, stride / 10) > self.tol / 2))
            self.model.add_up(levered, not self.iterated)
            slope = self.slope_along(step) if passes else 0
            slope = slope if self.model.totals[<int>DEVIANCE] < INFINITY else NAN
            # It may have gone far past the minimum along the step. But theta has moved too, so even
            # a step that is shortened to nothing can slope the wrong way.
            if not slope >= -promised - SLIGHT * self.model.scale:
                share = max(promised / (promised - slope), 0.2) if slope == slope else 0.2
                for i in range(size):
                    anchor[i] -= (1 - share) * step[i]
                    step[i] *= share
                promised, levered = promised * share, False
                continue
            self.bound(passes == 0)
            self.set_prior()
            if not self.choose(min(max(self.tol**2 / 5, min(move, 3.0)**2 / 20), 0.3)):
                return NEEDS_OWN_FIT
            if not searched and (max(self.moved(), drift) < NEAR or not self.iterated):
                searched = True
                self.try_rivals()
            memcpy(step, &self.model.step[0], 8 * size)
            last, move = move, self.moved()
            if not self.iterated:
                return FITTED
            ratio = min(max(move / last, min(max(self.variance, 0.2), 0.6)), 0.8)
            lag, stride = 0.3 * levered * min(self.variance, 1.0) * stride, min(move, 2.0)
            drift = self.update() if passes else max(self.update(), 1.0)
            move = max(move, lag, drift)
            share = min(self.reach / max(self.model.reach(step), 1e-300), 1.0)
            for i in range(size):
                step[i] *= share
            promised = fabs(self.slope_along(step))
            for i in range(size):
                anchor[i] += step[i]
            if searched and passes and move < self.tol / 2 * (1 - ratio) / ratio and (
                    levered or self.variance < LEVERED_FROM) and (
                    share == 1 or move < self.tol / 10):
                return FITTED
            levered = passes > 0 and self.variance >= LEVERED_FROM
        return UNSETTLED

    cdef double slope_along(self, const double* step) noexcept nogil:
        """Of minus half the penalized deviance, at the anchor."""
        cdef int i
        cdef double total = 0
        cdef const double* ridge = &self.model.ridge[0]
        for i in range(self.model.size):
            total += step[i] * (self.model.score[i] - ridge[i] * self.model.anchor[i])
        return total

    cdef void bound(self, bint first) noexcept nogil:
        """A response's eigenvalues are about the design's, times a ratio for each piece."""
        cdef int i, j, start, rank
        cdef double own, shared, least, most
        for j in range(self.model.count):
            start, rank = self.pieces[j, 0], self.pieces[j, 1]
            own, shared, least, most = 0, 0, INFINITY, 0
            for i in range(rank):
                own += self.model.gram[(start + i) * (self.model.size + 1)]
                shared, most = shared + self.eigenvalues[j, i], max(most, self.eigenvalues[j, i])
                least = min(least, self.eigenvalues[j, i] or INFINITY)
            self.ratios[j] = max(own / shared, 1e-200)
            self.model.lower[j] = log(least * self.ratios[j]) - BEYOND
            self.model.upper[j] = log(most * self.ratios[j]) + BEYOND
            if first:
                self.rho[j] = self.rho_for(j, 3)

    cdef double rho_for(self, int j, int df) noexcept nogil:
        cdef double size = self.eigenvalues[j, min(df, self.pieces[j, 1] - 1)]
        return log((size or self.eigenvalues[j, 0]) * self.ratios[j])

    cdef bint choose(self, double precision) except -1 nogil:
        cdef int j
        if not self.model.solve(&self.rho[0], dispersion_of(&self.family), precision):
            return False
        self.df = self.family.null_size
        for j in range(self.model.count):
            self.rho[j] = self.model.rho[j]
            self.df += self.model.dfs[j]
        self.variance = self.df * self.model.scale / self.model.gram[0] / self.model.wanted.unit**2
        return True

    cdef int try_rivals(self) except -1 nogil:
        """Each lambda in turn is tried at its upper end, and at a few df and at many. True if
        that finds a lower minimum."""
        cdef double* trial = &self.room[1, 0]
        cdef double least = self.model.value, precision = self.tol**2 / 5
        cdef int j, side, count = self.model.count
        cdef bint found = False
        for j in range(count):
            for side in range(4):
                memcpy(trial, &self.rho[0], 8 * count)
                trial[j] = self.rho_for(
                    j, self.pieces[j, 1] // 2 if side == 3 else max(2 * side - 2, 0)
                )
                trial[j] = trial[j] if side else self.model.upper[j]
                if fabs(trial[j] - self.rho[j]) < 3 or not self.model.solve(
                        trial, dispersion_of(&self.family), 0):
                    continue
                if self.model.value < least + (RIVAL if side else precision):
                    self.model.solve(trial, dispersion_of(&self.family), 10 * precision)
                if self.model.value < least - 10 * precision:
                    least, found = self.model.value, True
                    memcpy(&self.rho[0], &self.model.rho[0], 8 * count)
        self.choose(precision)
        return found

    cdef double moved(self) noexcept nogil:
        """The RMS step of the linear predictor, in its standard errors."""
        cdef const double* step = &self.model.step[0]
        cdef double gain = (dot(step, &self.model.score[0], self.model.size)
                            - dot(step, &self.model.shrinkage[0], self.model.size))
        return sqrt(fabs(gain) / self.model.scale / self.df)

    cdef double update(self) except -1 nogil:
        """The family's parameters. Gives about how far they move the fit."""
        cdef const double* totals = self.model.totals
        cdef double* moves = &self.room[1, 0]
        cdef int size = self.model.size
        cdef double slope, drift = 0
        if self.family.code != NEGATIVE_BINOMIAL or self.model.anchor[0]:  # theta had a step
            drift = rescale(&self.family, totals, self.df, self.model.squares,
                            self.model.penalty)
        if self.model.wanted.shape:
            self.model.times_inverse(&self.model.shape_scores[0], moves)
            slope = (totals[<int>SHAPE_SLOPE] + dot(&self.model.gradient[0], moves, size)
                     - 2 * dot(&self.model.shape_scores[0], &self.model.step[0], size)
                     + self.df * totals[<int>LEVERED_SLOPE] / max(totals[<int>LEVERED], 1e-300))
            drift = max(drift, step_theta(&self.family, slope, totals[<int>SHAPE_BEND], NUDGE))
        return drift

    # ---- Whether the design was enough

    cdef int finish(self, int verdict) except -1 nogil:
        """With a pass at the coefficients that it returns, which has the expected curvature."""
        cdef double about_mean = self.model.totals[<int>DEVIANCE]
        if verdict == NEEDS_OWN_FIT:
            return verdict
        if not self.iterated:
            memcpy(&self.model.anchor[0], &self.model.b[0], 8 * self.model.size)
        ask(&self.family, &self.model.wanted, 0)
        self.model.wanted.expected = self.model.wanted.null = True
        self.model.wanted.spread = False
        self.model.add_up(False, True)
        self.bound(False)
        if not self.choose(0):
            return NEEDS_OWN_FIT
        if not self.model.squares > KEPT_DIGITS * about_mean:
            return NEEDS_OWN_FIT
        if self.df > self.family.rows - 1:  # a single fit says that it interpolates
            return NEEDS_OWN_FIT
        if verdict == FITTED and not self.moved() < 2 * self.tol:
            verdict = UNSETTLED
        if self.lacks_rank():
            return NEEDS_RANK
        return NEEDS_OWN_FIT if self.shares_within_bins() else verdict

    cdef bint lacks_rank(self) noexcept nogil:
        """Whether the functions beyond some rank would move the fit, or hold more than noise."""
        cdef double* scores = &self.room[1, 0]
        cdef double scale = self.model.scale, size, mu, tail, excess, square
        cdef int i, j, count
        self.full.to_active(&self.model.vectors[0], 1, scores)
        for j in range(self.model.count):
            mu, tail, excess, count = exp(self.rho[j]), 0, 0, self.pieces[j, 3] - self.pieces[j, 1]
            for i in range(self.pieces[j, 1], self.pieces[j, 3]):
                size = self.eigenvalues[j, i] * self.ratios[j]
                square = scores[self.pieces[j, 2] + i] ** 2 / size / scale
                tail += (size / (size + mu)) ** 2 * (square + 1) / 2
                excess += square - 1
            if count and (3 * tail > self.tol**2 * max(self.model.dfs[j], 1.0)
                          or excess > UNSEEN * (sqrt(2 * count) + 1)):
                return True
        return False

    cdef bint shares_within_bins(self) noexcept nogil:
        """As `is_shared` in lrss._gam.solve.curves: rows at one value, or in one narrow bin, agree
        too well."""
        cdef Py_ssize_t i, k
        cdef double square, products, variance
        cdef double* sums
        for k in range(self.bins.shape[0]):
            memset(&self.binned[0, 0], 0, 24 * self.binned.shape[0])
            for i in range(self.model.n):
                sums, square = &self.binned[self.bins[k, i], 0], self.model.kept[i] ** 2
                sums[0] += self.model.kept[i]
                sums[1] += square
                sums[2] += square * square
            products = variance = 0
            for i in range(self.binned.shape[0]):
                products += self.binned[i, 0] ** 2 - self.binned[i, 1]
                variance += 2 * (self.binned[i, 1] ** 2 - self.binned[i, 2])
            if products > SHARED * sqrt(max(variance, 1e-300)):
                return True
        return False

    # ---- What is kept of it

    cdef void report(self, double* out) noexcept nogil:
        """As lrss._gam.many.shared.Figures."""
        cdef const double* totals = self.model.totals
        cdef const Family* family = &self.family
        out[0], out[1], out[2] = self.model.given.shift, totals[<int>DEVIANCE], self.df
        out[3] = totals[<int>NULL_DEVIANCE] - (
            totals[<int>NULL_SCORE] ** 2 / totals[<int>NULL_CURVATURE])
        out[4], out[5], out[6], out[7] = family.theta, family.current, family.shown, family.excess
        out[8], out[9] = dispersion_of(family).residual_df, family.may_disperse
        out[10] = normalizer(family, self.model.given.y, self.model.given.w, self.model.n)
        out[11] = self.model.value

    cdef int test(self, double* statistics, int count) except -1 nogil:
        """The rise in V without each term, as in lrss._gam.reporting.significance."""
        cdef Dispersion dispersion = dispersion_of(&self.family)
        cdef double full = self.model.value, reach, left = 1
        cdef double* fitted = &self.room[2, 0]
        cdef double* own = &self.room[0, 0]
        cdef double* beyond = &self.room[3, 0]  # each term's rise in V, less that in Q's part
        cdef double squares = self.model.squares
        cdef int i, term, size = self.model.size
        memcpy(fitted, &self.model.anchor[0], 8 * size)
        memcpy(&self.room[4, 0], &self.model.fixed_ridge[0], 8 * size)
        cdef double prior = self.prior_at(fitted)
        for term in range(count):
            statistics[term] = self.without(term, full, &left) - full
            beyond[term] = statistics[term] - cost(&dispersion, left) + cost(&dispersion, squares)
        for term in range(count if self.iterated else 0):
            for i in range(size):
                own[i] = fitted[i] * (self.terms[i] == term)
            reach = self.model.reach(own)
            if reach > FAR and statistics[term] < SETTLED:
                statistics[term] = (cost(&dispersion, self.refitted(term))
                                    - cost(&dispersion, squares - prior) + beyond[term])
        return 0

    cdef double without(self, int term, double full, double* squares) except? -1 nogil:
        """V and Q in the quadratic model."""
        cdef Dispersion dispersion = dispersion_of(&self.family)
        cdef double* rho = &self.room[1, 0]
        cdef double value, before
        self.bound(False)
        self.pin(term, False)
        if not self.model.solve(&self.rho[0], dispersion, 0):
            return INFINITY
        value = self.model.value - full
        if self.model.count > 1:
            self.model.solve(&self.rho[0], dispersion, max(value / 100, 0.02))
        value, before = self.model.value, self.model.squares
        memcpy(rho, &self.model.rho[0], 8 * self.model.count)
        self.pin(term, True)
        self.model.solve(rho, dispersion, 0)
        self.pin(term, False)
        squares[0] = self.model.squares
        return value + cost(&dispersion, squares[0]) - cost(&dispersion, before)

    cdef void pin(self, int term, bint held) noexcept nogil:
        """Holds its unpenalized columns at zero and its lambdas at their upper ends, or frees the
        columns again."""
        cdef int i
        for i in range(self.variances.shape[0]):
            if self.terms[i] == term:
                self.model.fixed_ridge[i] = 1e9 * self.model.gram[0] if held else self.room[4, i]
        for i in range(self.model.count):
            if self.pieces[i, 4] == term:
                self.model.lower[i] = self.model.upper[i]

    cdef double refitted(self, int term) except? -1 nogil:
        """Q on the rows themselves, without a term."""
        cdef int _, i, size = self.model.size
        cdef double share, squares = INFINITY
        cdef double* anchor = &self.model.anchor[0]
        memset(&self.model.anchor[0], 0, 8 * size)
        self.model.wanted.null = self.model.wanted.expected = False
        for _ in range(MOST_PASSES // 2):
            self.model.add_up(False, False)
            self.bound(False)
            self.pin(term, True)
            if not self.model.solve(&self.rho[0], dispersion_of(&self.family), 0):
                break
            squares = self.model.squares - self.prior_at(&self.model.b[0])
            if self.moved() < self.tol:
                break
            share = self.model.reach(&self.model.step[0])
            for i in range(size):
                anchor[i] += self.model.step[i] / max(share / 2, 1.0)
        self.pin(term, False)
        return squares
