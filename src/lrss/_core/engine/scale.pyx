"""The scale that a pass's scores show. lrss._gam.families.scores says what it is for."""

from libc.math cimport fabs, log, sqrt

from lrss._core.losses cimport DAMPED_ROWS, DAMPED_SQUARES, DAMPED_TWICE, PEARSON

cdef double OFF = 1.1  # the factor by which it must differ from the family's own
cdef double DECISIVELY = 2  # and by so many standard errors more
cdef double FEWEST_LEFT = 5  # residual degrees of freedom, below which nothing is decisive
# Times the steady estimate, within which Pearson's is kept. Rows that expect next to nothing
# dilute it, and one event among them can make it as large as any number.
cdef double LEAST = 0.85, MOST = 5


cdef Shown shown_by(const double* totals, double rows, double df, double share) noexcept nogil:
    """The squares are each taken `share` times."""
    cdef double damped = totals[<int>DAMPED_ROWS], left = max(rows - df, 1e-3)
    # The df are spent on the rows that say something, which may be few.
    cdef double telling = max(damped * damped / max(totals[<int>DAMPED_TWICE], 1e-300), 1.0)
    cdef double worth = max(damped * max(1 - df / telling, min(left, 1.0) / telling), 1e-300)
    cdef double steady = max(share * totals[<int>DAMPED_SQUARES] / worth, 1e-300)
    cdef double scale = share * totals[<int>PEARSON] / left
    scale = min(max(scale, LEAST * steady), MOST * steady)
    return Shown(scale * left, left, steady, 1 / sqrt(worth))


def shown(const double[::1] totals, double rows, double df, double share):
    cdef Shown found = shown_by(&totals[0], rows, df, share)
    return found.squares, found.residual_df, found.steady, found.error


cpdef bint denies(double steady, double error, double residual_df, double scale) noexcept nogil:
    return fabs(log(steady / scale)) > log(OFF) + DECISIVELY * error and residual_df > FEWEST_LEFT
