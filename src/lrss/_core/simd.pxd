from libc.stdint cimport uint64_t


cdef extern from "simd.h" nogil:
    # Declared as scalars so that Cython passes the arithmetic operators through.
    ctypedef double vec4
    ctypedef uint64_t bits4

    vec4 splat(double a)
    vec4 make4(double a, double b, double c, double d)
    vec4 load(const double* p)
    vec4 load_some(const double* p, Py_ssize_t count)
    void store(double* p, vec4 v)
    void store_some(double* p, vec4 v, Py_ssize_t count)
    void add_to(double* p, vec4 v)
    vec4 blend(vec4 a, vec4 b, int mask)
    double lane(vec4 v, int i)
    uint64_t bits_lane(bits4 v, int i)
    bits4 as_bits(vec4 v)
    vec4 as_vec(bits4 v)
    void prefetch(const double* p, int ahead)
    vec4 vmin(vec4 a, vec4 b)
    vec4 vmax(vec4 a, vec4 b)
    vec4 vsqrt(vec4 a)
    vec4 vfloor(vec4 a)
    bits4 multiply_halves(bits4 a)
    vec4 truncate_to(int* p, vec4 a)
    void transpose(vec4 a, vec4 b, vec4 c, vec4 d, vec4* out)
    vec4 mantissa(vec4 a)
    vec4 exponent(vec4 a)
    vec4 if_less(vec4 a, vec4 b, vec4 yes, vec4 no)
    vec4 vabs(vec4 a)
    vec4 vexp(vec4 a)
    vec4 vlog(vec4 a)
    vec4 vlog1p(vec4 a)
    vec4 log_given(vec4 a, vec4 less_one)


cdef inline double total(vec4 v) noexcept nogil:
    return (lane(v, 0) + lane(v, 1)) + (lane(v, 2) + lane(v, 3))


# sizeof(tag[0]) is the order m, as a compile-time constant: loops over it unroll.
cdef struct Order1:
    char size[1]
cdef struct Order2:
    char size[2]
cdef struct Order3:
    char size[3]
cdef struct Order4:
    char size[4]

ctypedef fused Order:
    Order1
    Order2
    Order3
    Order4
