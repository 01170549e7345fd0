"""Passes over raw rows that need no basis: ranges and a fingerprint, and the tally of ties."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from lrss._core.simd cimport (
    add_to, as_bits, bits4, bits_lane, lane, load, make4, multiply_halves, prefetch, splat, vec4,
    vmax, vmin,
)

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15

cdef struct Totals:
    vec4 x_min, x_max, y_min, y_max, w_min, y_sum, w_sum, poison
    bits4 digest


cdef inline void absorb(Totals* a, vec4 x, vec4 y, vec4 w, uint64_t salt) noexcept nogil:
    # Saved models hold the digest: changing this hash changes the file format.
    # Adding 0.0 turns -0.0 into 0.0.
    cdef bits4 y_bits = as_bits(y + 0.0)
    cdef bits4 w_bits = as_bits(w)
    cdef bits4 key = (as_bits(x + 0.0) ^ (y_bits << 31) ^ (y_bits >> 33)) + salt
    key = key ^ (w_bits << 17) ^ (w_bits >> 47)
    a.digest = a.digest + (multiply_halves(key) ^ key)
    a.x_min = vmin(x, a.x_min)
    a.x_max = vmax(x, a.x_max)
    a.y_min = vmin(y, a.y_min)
    a.y_max = vmax(y, a.y_max)
    a.y_sum = a.y_sum + y
    a.poison = a.poison + (x - x)  # NaN once any x is not finite


def survey(const double[::1] x, const double[::1] y, const double[::1] w):
    """(x_min, x_max, y_min, y_max, y_sum, w_min, w_sum, digest) of the rows; w may be None.

    y_sum + w_sum is not finite if any entry is not. The digest is a sum modulo 2^64 of
    one hash a row, so it does not depend on the order or the chunking of the rows.
    """
    cdef Py_ssize_t i, n = x.shape[0], whole = n - n % 4
    cdef bint weighted = w is not None
    cdef uint64_t salt = GOLDEN, digest = 0
    cdef double x_min = INFINITY, x_max = -INFINITY, y_min = INFINITY, y_max = -INFINITY
    cdef double w_min = INFINITY, y_sum = 0, w_sum = 0
    cdef Totals body, tail, part
    cdef vec4 weight
    with nogil:
        body.x_min = body.y_min = body.w_min = splat(INFINITY)
        body.x_max = body.y_max = splat(-INFINITY)
        body.y_sum = body.w_sum = body.poison = splat(0)
        body.digest = as_bits(splat(0))
        tail = body
        if weighted:
            for i in range(0, whole, 4):
                prefetch(&x[i], 256)
                prefetch(&y[i], 256)
                prefetch(&w[i], 256)
                weight = load(&w[i])
                absorb(&body, load(&x[i]), load(&y[i]), weight, salt)
                body.w_min = vmin(weight, body.w_min)
                body.w_sum = body.w_sum + weight
        else:
            for i in range(0, whole, 4):
                prefetch(&x[i], 256)
                prefetch(&y[i], 256)
                absorb(&body, load(&x[i]), load(&y[i]), splat(1), salt)
        for i in range(whole, n):
            weight = splat(w[i] if weighted else 1)
            absorb(&tail, splat(x[i]), splat(y[i]), weight, salt)
            tail.w_min = vmin(weight, tail.w_min)
            tail.w_sum = tail.w_sum + weight
        for i in range(5):  # the body's four lanes, then one of the tail's equal lanes
            part = body if i < 4 else tail
            x_min = min(x_min, lane(part.x_min, i & 3))
            x_max = max(x_max, lane(part.x_max, i & 3))
            y_min = min(y_min, lane(part.y_min, i & 3))
            y_max = max(y_max, lane(part.y_max, i & 3))
            w_min = min(w_min, lane(part.w_min, i & 3))
            y_sum += lane(part.y_sum, i & 3) + lane(part.poison, i & 3)
            w_sum += lane(part.w_sum, i & 3)
            digest += bits_lane(part.digest, i & 3)
        if not weighted:
            w_min = 1
            w_sum = n
    return x_min, x_max, y_min, y_max, y_sum, w_min, w_sum, digest


cdef inline unsigned short slot_of(double key) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &key, 8)
    return ((bits ^ (bits >> 29)) * GOLDEN) >> 48


def tally_ties(
    const double[::1] x, const double[::1] y, const double[::1] w,
    unsigned short[::1] slots, double[:, ::1] groups,
):
    """Group the rows by x in a hash table. Returns the count, or -1 if `groups` is too short.

    A group is (x, its first y, sum w, sum w d, sum w d^2) with d = y - first y, which spares
    the sum of squares from cancelling. `slots` is 2^16 zeros; `groups` has under 2^15 rows.
    """
    cdef Py_ssize_t i, count = 0
    cdef bint weighted = w is not None
    cdef unsigned short slot
    cdef double key, d, weight
    cdef double* group
    with nogil:
        for i in range(x.shape[0]):
            key = x[i] + 0.0
            slot = slot_of(key)
            while slots[slot] and groups[slots[slot] - 1, 0] != key:
                slot += 1
            if not slots[slot]:
                if count == groups.shape[0]:
                    count = -1
                    break
                group = &groups[count, 0]
                group[0] = key
                group[1] = y[i]
                group[2] = group[3] = group[4] = 0
                count += 1
                slots[slot] = count
            group = &groups[slots[slot] - 1, 0]
            weight = w[i] if weighted else 1
            d = y[i] - group[1]
            group[2] += weight
            group[3] += weight * d
            group[4] += weight * d * d
    return count


def count_runs(const double[::1] x):
    """The distinct values of a sorted x, and how often each occurs."""
    cdef double[:, ::1] out = (found := np.zeros((2, x.shape[0])))
    cdef Py_ssize_t i, last = -1
    with nogil:
        for i in range(x.shape[0]):
            last += i == 0 or x[i] != x[i - 1]
            out[0, last] = x[i]
            out[1, last] += 1
    return found[0, : last + 1].copy(), found[1, : last + 1].copy()


def hash_keys(const double[::1] keys, unsigned short[::1] slots):
    """Enter under 2^15 distinct keys in 2^16 empty slots, for `find_keys`."""
    cdef Py_ssize_t i
    cdef unsigned short slot
    with nogil:
        for i in range(keys.shape[0]):
            slot = slot_of(keys[i] + 0.0)
            while slots[slot]:
                slot += 1
            slots[slot] = i + 1


def find_keys(
    const double[:] x, bint single, const double[::1] keys, const unsigned short[::1] slots,
    int[::1] out,
):
    """Each x's place among the keys, or their count. With `single`, x is rounded to float32."""
    cdef Py_ssize_t i
    cdef unsigned short slot
    cdef double key
    with nogil:
        for i in range(x.shape[0]):
            key = (<double><float>x[i] if single else x[i]) + 0.0
            slot = slot_of(key)
            while slots[slot] and keys[slots[slot] - 1] != key:
                slot += 1
            out[i] = slots[slot] - 1 if slots[slot] else keys.shape[0]


def add_by_code(
    const int[::1] codes, const double[::1] weights, const double[::1] scores,
    const double[::1] lagged, double[:, ::1] out,
):
    """With w the weight and s the score, sum in out[code]: w, s, s^2 / w, and then the products
    s^(k - j) w^j for k of 2 and of 4.

    `lagged`, which may be None, holds the weights between each row and the next.
    """
    cdef Py_ssize_t i, j, k, n = codes.shape[0], stretch = n // 4 + 1
    cdef double* target
    cdef double s, w
    with nogil:
        for k in range(stretch):
            for j in range(4):  # far apart, as neighbours would wait for each other's sums
                i = k + j * stretch
                if i < n:
                    target, s, w = &out[codes[i], 0], scores[i], weights[i]
                    add_to(target, make4(w, s, s * s / max(w, 1e-300), s * s))
                    add_to(target + 4, make4(w, w, s * s * s, s * s * w) * make4(s, w, s, s))
                    add_to(target + 8, make4(s * s, s * w, w * w, 0) * (w * w))
        for i in range(1, 0 if lagged is None else n):
            out[codes[i], 0] += 2 * lagged[i - 1] * (codes[i] == codes[i - 1])


def number_objects(items, unsigned short[::1] slots, Py_ssize_t[::1] firsts, int[::1] codes):
    """Number the entries of an object array by identity, as repeated labels are mostly one object.

    `firsts` gets where each is first seen. Returns their count, or -1 if it is too short.
    """
    cdef Py_ssize_t i, count = 0, step = items.strides[0] // <Py_ssize_t>sizeof(void*)
    cdef const size_t* objects = <const size_t*><size_t>items.__array_interface__["data"][0]
    cdef unsigned short slot
    for i in range(codes.shape[0]):
        slot = (<uint64_t>objects[i * step] * GOLDEN) >> 48
        while slots[slot] and objects[firsts[slots[slot] - 1] * step] != objects[i * step]:
            slot += 1
        if not slots[slot]:
            if count == firsts.shape[0]:
                return -1
            firsts[count] = i
            count += 1
            slots[slot] = count
        codes[i] = slots[slot] - 1
    return count


def extent(const double[:] x):
    """(min, max, sum), for any stride. The sum is not finite if any entry is not."""
    cdef Py_ssize_t i, n = x.shape[0], whole = n - n % 4
    cdef vec4 values, low = splat(INFINITY), high = splat(-INFINITY), sums = splat(0)
    cdef double least = INFINITY, most = -INFINITY, total = 0
    with nogil:
        for i in range(0, whole, 4):
            values = make4(x[i], x[i + 1], x[i + 2], x[i + 3])
            low, high, sums = vmin(values, low), vmax(values, high), sums + values
        for i in range(4):
            least, most = min(least, lane(low, i)), max(most, lane(high, i))
            total += lane(sums, i)
        for i in range(whole, n):
            least, most, total = min(least, x[i]), max(most, x[i]), total + x[i]
    return least, most, total
