# A polynomial spline as a chain of cells. Mirrors lrss._chain.Chain, which gives the algebra.

cdef struct Links:
    int m  # the order
    int d  # Taylor coefficients shared by neighbouring cells; the other 2m - d are a cell's own
    Py_ssize_t cells
    const double* shapes  # (2m - d, 2m)
    # With a knot at every distinct x (d = m):
    const double* widths  # (cells,)
    const double* weights  # (cells + 1,)
    const double* means  # (cells + 1,)
    # With many rows in each cell of unit width (d = 2m - 1):
    const double* rows  # (cells, 2m, 2m + 1)
    const double* penalty  # (m, 2m + 1); the last row is implied by `precision`

# For 4, 8 or 12 lambdas: the least penalized sum of squares, and -sum log q up to a constant.
# `records`, unless it is NULL, receives the state at every break, for the first lambda.
ctypedef void (*Sweep)(
    const Links* links, const double* lams, int count, double* squares, double* determinants,
    double* records,
) noexcept nogil


cdef inline const double* address(array) except? NULL:
    if array is None:
        return NULL
    cdef const double[::1] flat = array.reshape(-1)
    return &flat[0]


cdef inline Links unpack(chain):
    return Links(chain.order, chain.shared, chain.cells, address(chain.shapes),
                 address(chain.widths), address(chain.weights), address(chain.means),
                 address(chain.rows), address(chain.penalty))


cdef inline double precision(int m, int own, int j, double width) noexcept nogil:
    """The penalty on a cell's j-th own variable: the squared norm of its Legendre polynomial."""
    return width / (2 * (m - own + j) + 1)
