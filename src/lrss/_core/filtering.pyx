"""The forward half of the banded solve: a square-root information filter, four lambdas a vector.

What is known of the state s is held as rows sqrt(D) (U s - z), U unit upper triangular, and
updated by Gentleman's root-free Givens rotations. Nothing is divided by a cell's width and no
normal equations are formed, so near-ties and large n cost no digits.
"""

from libc.math cimport M_LN2, log

from lrss._core.chain cimport Links, precision, unpack
from lrss._core.simd cimport (
    Order, Order1, Order2, Order3, Order4, exponent, lane, load, mantissa, splat, vec4,
)

cdef enum:
    MOST = 8  # the longest row: 2m - 1 states and a right-hand side
    VECTORS = 3  # independent filters in flight, to hide the latency of division

LANES = 4 * VECTORS

cdef struct Knots:
    char size[1]
cdef struct Grid:
    char size[2]

ctypedef fused Layout:
    Knots
    Grid

cdef struct State:
    vec4 D[MOST]
    vec4 U[MOST][MOST]  # column d is z
    vec4 inverse_lam, squares, determinant, exponents


cdef inline void rotate(
    vec4* pivot_weight, vec4* pivot, vec4* weight, vec4 lead, vec4* row, int start, int stop,
) noexcept nogil:
    """Eliminate `lead` from a weighted row against a pivot row whose leading entry is 1."""
    cdef vec4 pull = weight[0] * lead
    cdef vec4 total = pivot_weight[0] + pull * lead
    cdef vec4 inverse = splat(1) / total
    cdef vec4 c = pivot_weight[0] * inverse
    cdef vec4 s = pull * inverse
    cdef vec4 entry
    cdef int k
    pivot_weight[0] = total
    weight[0] = weight[0] * c
    for k in range(start, stop):
        entry = row[k]
        row[k] = entry - lead * pivot[k]
        pivot[k] = c * pivot[k] + s * entry


cdef inline void observe(State* state, int d, vec4 weight, vec4* row) noexcept nogil:
    cdef int j
    for j in range(d):
        rotate(&state.D[j], state.U[j], &weight, row[j], row, j + 1, d + 1)
    state.squares = state.squares + weight * row[d] * row[d]


cdef inline void observe_knot(
    Order* tag, State* state, const Links* links, Py_ssize_t knot,
) noexcept nogil:
    cdef int j, m = sizeof(tag[0])
    cdef vec4 row[MOST]
    for j in range(m):
        row[j] = splat(j == 0)
    row[m] = splat(links.means[knot])
    observe(state, m, state.inverse_lam * links.weights[knot], row)


cdef inline void cross(
    Order* tag, Layout* layout, State* states, int vectors, const Links* links, Py_ssize_t cell,
) noexcept nogil:
    """Carry the states across a cell. The loops over them are short, so that they overlap."""
    cdef int m = sizeof(tag[0]), d = m if Layout is Knots else 2 * m - 1, own = 2 * m - d
    cdef int i, j, k, v
    cdef State* state
    cdef double h = links.widths[cell] if Layout is Knots else 1, prior, power
    cdef double effect[MOST]
    cdef const double* source
    cdef vec4 pivot[MOST]
    cdef vec4 row[MOST]
    cdef vec4 pivot_weight, weight, lead
    for i in range(own):
        power = 1
        for k in range(d - 1, -1, -1):
            power *= h
            effect[k] = links.shapes[2 * m * i + k] * power
        prior = precision(m, own, i, h)
        for v in range(vectors):
            state = states + v
            pivot_weight = splat(prior)
            for k in range(d + 1):
                pivot[k] = splat(0)
            # Bottom row first, so that U stays triangular.
            for j in range(d - 1, -1, -1):
                lead = splat(effect[j])
                for k in range(j + 1, d):
                    lead = lead + state.U[j][k] * effect[k]
                state.U[j][j] = splat(1)
                rotate(&pivot_weight, pivot, &state.D[j], lead, state.U[j], j, d + 1)
            if Layout is Grid:
                for j in range(3 * m - 1):
                    if j < 2 * m:
                        source = links.rows + (cell * 2 * m + j) * (2 * m + 1)
                        weight = state.inverse_lam
                    else:
                        source = links.penalty + (j - 2 * m) * (2 * m + 1)
                        weight = splat(1)
                    for k in range(d + 1):
                        row[k] = splat(source[1 + k])
                    rotate(&pivot_weight, pivot, &weight, splat(source[0]), row, 0, d + 1)
                    observe(state, d, weight, row)
            lead = state.determinant * pivot_weight * (1 / prior)
            state.determinant = mantissa(lead)
            state.exponents = state.exponents + exponent(lead)
    for v in range(vectors):
        state = states + v
        # U <- U F, where F re-expands a Taylor series about the point h to the left.
        for j in range(d - 1):
            for i in range(d - 2, -1, -1):
                for k in range(max(i, j), d - 1):
                    state.U[j][k + 1] = state.U[j][k + 1] - h * state.U[j][k]
        if Layout is Knots:
            observe_knot(tag, state, links, cell + 1)


cdef inline void keep(const State* state, int d, double* record) noexcept nogil:
    """Row j of the state as (D_j, U_j,j+1, ..., z_j)."""
    cdef int j, k
    for j in range(d):
        for k in range(j, d + 1):
            record[0] = lane(state.D[j] if k == j else state.U[j][k], 0)
            record += 1


cdef void sweep(
    Order* tag, Layout* layout, const Links* links, State* states, int vectors, double* records,
) noexcept nogil:
    cdef int v, m = sizeof(tag[0]), d = m if Layout is Knots else 2 * m - 1
    cdef Py_ssize_t cell
    if Layout is Knots:
        for v in range(vectors):
            observe_knot(tag, states + v, links, 0)
    for cell in range(links.cells):
        if records != NULL:
            keep(states, d, records + cell * (d * (d + 3) // 2))
        cross(tag, layout, states, vectors, links, cell)
    if records != NULL:
        keep(states, d, records + links.cells * (d * (d + 3) // 2))


cdef void sweep_order(
    Layout* layout, const Links* links, State* states, int vectors, double* records,
) noexcept nogil:
    if links.m == 1:
        sweep(<Order1*>NULL, layout, links, states, vectors, records)
    elif links.m == 2:
        sweep(<Order2*>NULL, layout, links, states, vectors, records)
    elif links.m == 3:
        sweep(<Order3*>NULL, layout, links, states, vectors, records)
    else:
        sweep(<Order4*>NULL, layout, links, states, vectors, records)


cdef void run_lambdas(
    const Links* links, const double* lams, int count, double* squares, double* determinants,
    double* records,
) noexcept nogil:
    """A `Sweep`, as chain.pxd describes it."""
    cdef State states[VECTORS]
    cdef State* state
    cdef int i, j, k, vectors = count // 4
    cdef double total
    for i in range(vectors):
        state = &states[i]
        state.inverse_lam = splat(1) / load(&lams[4 * i])
        state.squares = state.exponents = splat(0)
        state.determinant = splat(1)
        for j in range(links.d):
            state.D[j] = splat(1e-150)  # a flat prior, without a 0 / 0
            for k in range(links.d + 1):
                state.U[j][k] = splat(0)
    if links.rows == NULL:
        sweep_order(<Knots*>NULL, links, states, vectors, records)
    else:
        sweep_order(<Grid*>NULL, links, states, vectors, records)
    for i in range(count):
        state = &states[i // 4]
        total = log(lane(state.determinant, i % 4)) + links.m * log(lams[i])
        for j in range(links.d):
            total += log(lane(state.D[j], i % 4))
        squares[i] = lane(state.squares, i % 4) * lams[i]
        determinants[i] = total + M_LN2 * lane(state.exponents, i % 4)


# For the modules that are built only once, to reach whichever build of this one is in use.
SWEEP = <size_t>&run_lambdas


def run(chain, const double[::1] lams, double[:, ::1] out, double[:, ::1] records=None):
    """`run_lambdas`, with the squares in out[0] and the determinants in out[1]."""
    cdef Links links = unpack(chain)
    cdef double* kept = NULL if records is None else &records[0, 0]
    with nogil:
        run_lambdas(&links, &lams[0], lams.shape[0], &out[0, 0], &out[1, 0], kept)
