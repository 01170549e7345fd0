"""Products with a design matrix B whose rows are a few short runs of nonzeros.

A run is four consecutive columns, from a place that depends on the row. Rows are expanded into
runs a block at a time, and B never exists. Vectors over B's columns have PADDING spare entries,
to which the end of a run may add zeros; after them come the groups' levels, and padding again.

A curve in a column whose values repeat is *tied*: its splines are evaluated once for each value. A
product with a vector then costs it one look-up for each row, as it does a factor.

B'WB has two parts, laid out by lrss._gam.model.design: the `table`, of every column with those
before the groups; and `own`, within each level of a group. Products between groups are left out.
"""

import numpy as np

from libc.stdlib cimport free
from libc.string cimport memset

from lrss._core.engine.blas cimport address, scratch
from lrss._core.engine.rows cimport Matrix, Rows, Target
from lrss._core.likelihood cimport Columns, Loss, as_loss, evaluate_rows
from lrss._core.losses cimport HEIGHT, Given, Wanted, Work, as_wanted, sum_of, weigh
from lrss._core.partition cimport BLOCK, Cells, locate, unpack
from lrss._core.simd cimport (
    add_to, lane, load, make4, prefetch, splat, store, total, transpose, vec4,
)

cdef enum:
    PADDED = 4
    STENCIL = 28  # entries for each spline of a plate, as lrss._bases.band lays them out
    ALONE = 24  # sums for each place of a run: with its own four values, the weight and the score
    # Stretches of rows that are added in turn. Neighbouring rows often share a place in a table,
    # and each would wait for the store of the one before.
    ABREAST = 4

PADDING = PADDED

cdef struct Column:
    const double* values
    Py_ssize_t step

cdef struct Margin:  # B-splines in one column
    Column x
    Cells cells
    const double* table  # [cell + 1, vector, power of t, spline]; the outer cells extrapolate
    int width  # splines that are nonzero at a point; zero for no margin

cdef struct Group:
    int index  # -1 for a block before the groups
    int start, offset  # its first column; this block's first among those of a level
    int depth  # columns of a level; zero for a plate, whose own part is a stencil
    Py_ssize_t own_start, own_stride

cdef struct Pair:  # two runs, and where their products lie: at base + row * stride + column
    const int* rows
    const int* columns
    const double* left
    const double* right
    int height, width
    bint plain  # both are indicators, whose one value is 1
    double* base
    Py_ssize_t stride

cdef struct Block:  # B's columns (start + code * size + ...) are factor * outer (x) inner
    Margin outer, inner
    const int* codes
    Column factor
    double origin, scale  # of the factor
    int start, size, inner_size, first_run
    Group group
    const int* pools  # each level's row of the table, if it shares one
    int* bins  # of the inner margin, for every row; NULL unless they are wanted
    int fine  # their count in a cell
    const int* ties  # each row's place among the `distinct` values, if the curve is tied
    int distinct
    int* tied_places  # the run at each value
    double* tied_values
    double* tied_sums  # [(its effect, a sum over its rows), value]
    # If it has few values or levels, a pass adds four sums at each in one step. This is where they
    # start among all such tallies; and otherwise -1.
    Py_ssize_t tally


cdef inline Column column(const double[:] array):
    if array is None or array.shape[0] == 0:
        return Column(NULL, 0)
    return Column(&array[0], array.strides[0] // <Py_ssize_t>sizeof(double))


cdef inline void locate_rows(
    const Margin* margin, Py_ssize_t first, int n, int* cell, double* t,
) noexcept nogil:
    cdef double gathered[BLOCK]
    cdef int i
    cdef Py_ssize_t step = margin.x.step
    cdef const double* x = margin.x.values + first * step
    for i in range(0 if step == 1 else n):
        prefetch(x + i * step, 2 * BLOCK * step)
        gathered[i] = x[i * step]
    locate(&margin.cells, x if step == 1 else gathered, n, cell, t)


cdef inline double factor_at(const Block* block, Py_ssize_t row) noexcept nogil:
    return (block.factor.values[row * block.factor.step] - block.origin) * block.scale


cdef inline const int* int_address(const int[::1] array):
    if array is None or array.shape[0] == 0:
        return NULL
    return &array[0]


cdef Margin margin(spec):
    cdef Margin made
    made.width = 0
    if spec is not None:
        x, partition, table, width, _ = spec
        made = Margin(column(x), unpack(partition), address(table.reshape(-1)), width)
    return made


cdef inline void splines(
    const Margin* margin, Py_ssize_t first, int n, int* cell, double* values, int stride,
    int* bins, int fine,
) noexcept nogil:
    """For at most BLOCK rows: the cell, and the splines' values, four to each `stride`.

    `bins`, unless it is NULL, gets the finer bin.
    """
    cdef double t[BLOCK]
    cdef int i, j, part, side, width = margin.width, parts = (width + 3) // 4
    cdef const double* tables = margin.table
    cdef const double* table
    cdef vec4 value
    cdef double at
    locate_rows(margin, first, n, cell, t)
    for i in range(0 if bins == NULL else n):
        bins[i] = cell[i] * fine + <int>min(max(t[i] * fine, 0.0), fine - 1.0)
    if width == 4:  # the cubic, unrolled
        for i in range(n):
            at = t[i]
            table = tables + 16 * (cell[i] + 1 + (at > 1) - (at < 0))
            value = (load(table + 12) * at + load(table + 8)) * at + load(table + 4)
            store(values + 4 * i, value * at + load(table))
        return
    for i in range(n):
        side = cell[i] + 1 + (t[i] > 1) - (t[i] < 0)
        for part in range(parts):
            table = margin.table + 4 * width * (side * parts + part)
            value = load(table + 4 * (width - 1))
            for j in range(width - 2, -1, -1):
                value = value * t[i] + load(table + 4 * j)
            store(values + part * stride + 4 * i, value)


cdef inline bint together(const int* places, int n) noexcept nogil:
    """Whether sums can stay in registers. In memory, each row would wait for the store before."""
    cdef int i, differences = places[0] ^ places[n - 1]
    for i in range(0 if differences else n):
        differences |= places[i] ^ places[0]
    return not differences


cdef inline int stretch(int n) noexcept nogil:
    """The rows in each. At a round number, they would all fall in one set of the cache."""
    return max(n // ABREAST - 1, 0)


cdef inline void add_run(
    const int* places, const double* values, int width, const double* v, int n, double* out,
) noexcept nogil:
    """out += the sum of v_i times the run, where v may be NULL for ones."""
    cdef int i
    cdef vec4 sums = splat(0)
    if together(places, n):
        for i in range(n):
            sums = sums + load(values + 4 * i) * (1.0 if v == NULL else v[i])
        add_to(out + places[0], sums)
    elif width == 1:
        for i in range(n):
            out[places[i]] += values[4 * i] * (1.0 if v == NULL else v[i])
    else:
        for i in range(n):
            add_to(out + places[i], load(values + 4 * i) * (1.0 if v == NULL else v[i]))


cdef inline void add_by_code(const int* codes, const double* v, int n, double* out) noexcept nogil:
    """v may be NULL, for ones."""
    cdef int i, j, count = 0 if v == NULL else stretch(n)
    for i in range(count):
        for j in range(ABREAST):
            out[codes[i + j * count]] += v[i + j * count]
    for i in range(ABREAST * count, n):
        out[codes[i]] += 1.0 if v == NULL else v[i]


cdef inline void add_fours(
    const int* codes, const double* fours, int n, double* out,
) noexcept nogil:
    cdef int i, j, k, count = stretch(n)
    for k in range(count):
        for j in range(ABREAST):
            i = k + j * count
            add_to(out + 4 * codes[i], load(fours + 4 * i))
    for i in range(ABREAST * count, n):
        add_to(out + 4 * codes[i], load(fours + 4 * i))


cdef inline bint is_coded(const Block* block) noexcept nogil:
    """Whether a product with a vector needs only its codes, and not its runs."""
    return block.bins == NULL and block.factor.values == NULL and (
        block.ties != NULL or not block.inner.width)


cdef inline void add_dots(
    const int* places, const double* values, const double* beta, int n, double* out,
) noexcept nogil:
    """out_i += the run times beta, for four rows at a time."""
    cdef int i, j
    cdef vec4 terms[4]
    for i in range(0, n - 3, 4):
        for j in range(4):
            terms[j] = load(values + 4 * (i + j)) * load(beta + places[i + j])
        transpose(terms[0], terms[1], terms[2], terms[3], terms)
        add_to(out + i, (terms[0] + terms[1]) + (terms[2] + terms[3]))
    for i in range(n - n % 4, n):
        terms[0] = load(values + 4 * i) * load(beta + places[i])
        out[i] += total(terms[0])


cdef inline double* target_of(const Pair* pair, int i) noexcept nogil:
    return pair.base + pair.rows[i] * pair.stride + pair.columns[i]


cdef inline void add_pair(Pair pair, const double* weights, double share, int n) noexcept nogil:
    """Adds share * the sum of weight * (left run)' (right run)."""
    cdef int i, j, k, count = stretch(n)
    cdef double* target = target_of(&pair, 0)
    cdef const double* left = pair.left
    cdef Py_ssize_t stride = pair.stride
    cdef vec4 scaled, first, second, third, fourth
    cdef bint is_one_place = together(pair.rows, n) and together(pair.columns, n)
    if is_one_place and pair.plain:
        target[0] += sum_of(weights, n) * share
        return
    if is_one_place:
        first = second = third = fourth = splat(0)
        for i in range(n):
            scaled = load(pair.right + 4 * i) * weights[i]
            first, second = first + scaled * left[4 * i], second + scaled * left[4 * i + 1]
            third, fourth = third + scaled * left[4 * i + 2], fourth + scaled * left[4 * i + 3]
        for j in range(pair.width):
            target[j] += lane(first, j) * share
            if pair.height > 1:
                target[j + stride] += lane(second, j) * share
                target[j + 2 * stride] += lane(third, j) * share
                target[j + 3 * stride] += lane(fourth, j) * share
        return
    if pair.plain:
        for k in range(count):
            for j in range(ABREAST):
                i = k + j * count
                target_of(&pair, i)[0] += weights[i] * share
    elif pair.height == 1 < pair.width:
        for k in range(count):
            for j in range(ABREAST):
                i = k + j * count
                add_to(target_of(&pair, i),
                       load(pair.right + 4 * i) * (weights[i] * share * left[4 * i]))
    elif pair.width > 1:
        for k in range(count):
            for j in range(ABREAST):
                i = k + j * count
                add_square(target_of(&pair, i), stride, left + 4 * i,
                           load(pair.right + 4 * i) * (weights[i] * share))
    for i in range(count * ABREAST if pair.plain or pair.width > 1 else 0, n):
        target = target_of(&pair, i)
        for j in range(pair.height):
            for k in range(pair.width):
                target[j * stride + k] += (
                    weights[i] * share * left[4 * i + j] * pair.right[4 * i + k])


cdef inline void add_square(
    double* target, Py_ssize_t stride, const double* left, vec4 right,
) noexcept nogil:
    cdef vec4 first = load(target) + right * left[0]
    cdef vec4 second = load(target + stride) + right * left[1]
    cdef vec4 third = load(target + 2 * stride) + right * left[2]
    cdef vec4 fourth = load(target + 3 * stride) + right * left[3]
    store(target, first)
    store(target + stride, second)
    store(target + 2 * stride, third)
    store(target + 3 * stride, fourth)


cdef inline void add_alone(
    const int* places, const double* values, const double* weights, const double* scores, int n,
    double* alone,
) noexcept nogil:
    """The sums that one run's place alone decides. Unlike the table's, they are aligned."""
    cdef int i, j
    cdef double* target
    cdef vec4 value, scaled
    for i in range(n):
        target, value = alone + ALONE * places[i], load(values + 4 * i)
        scaled = value * weights[i]
        for j in range(4):
            add_to(target + 4 * j, scaled * values[4 * i + j])
        add_to(target + 16, scaled)
        add_to(target + 20, value * scores[i])


cdef inline void add_form(Pair pair, double share, int n, double* out) noexcept nogil:
    """out_i += share * (left run) V (right run)'."""
    cdef int i, j
    cdef const double* source
    cdef const double* left = pair.left
    cdef Py_ssize_t stride = pair.stride
    cdef vec4 terms
    if pair.width == 1:
        for j in range(pair.height):
            for i in range(n):
                source = pair.base + (pair.rows[i] + j) * stride + pair.columns[i]
                out[i] += share * source[0] * left[4 * i + j] * pair.right[4 * i]
        return
    for i in range(n):
        source = pair.base + pair.rows[i] * stride + pair.columns[i]
        terms = load(source) * left[4 * i]
        if pair.height > 1:
            terms = (terms + load(source + stride) * left[4 * i + 1]) + (
                load(source + 2 * stride) * left[4 * i + 2]
                + load(source + 3 * stride) * left[4 * i + 3])
        out[i] += share * total(terms * load(pair.right + 4 * i))


cdef Matrix matrix(parts):
    if parts is None:
        return Matrix(NULL, NULL)
    return Matrix(<double*>address(parts.table.ravel()), <double*>address(parts.own))


cdef aligned_rows(int rows, int columns):
    """An empty matrix that starts on a cache line."""
    memory = np.empty(rows * columns + 8)
    cdef int skipped = (-<size_t>address(memory) & 63) // sizeof(double)
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


cdef inline const double* moved(const double* start, Py_ssize_t rows) noexcept nogil:
    return start if start == NULL else start + rows


def evaluate(loss, const double[::1] y, const double[::1] w, const double[::1] eta):
    """Each row's deviance, score, curvature and expected curvature, at a linear predictor."""
    cdef double[:, ::1] out = np.empty((4, y.shape[0]))
    cdef Loss own = as_loss(loss)
    cdef const double* weights = address(w)
    if y.shape[0]:
        with nogil:
            evaluate_rows(own, y.shape[0], &y[0], weights, &eta[0], 0,
                          Columns(&out[0, 0], &out[1, 0], &out[2, 0], &out[3, 0]))
    return np.asarray(out)


def mirror(double[:, :] square):
    """Adds its transpose to it, by tiles that stay in the cache."""
    cdef Py_ssize_t i, j, row, column, n = square.shape[0]
    with nogil:
        for row in range((n + 31) // 32):
            for column in range(row + 1):
                for i in range(32 * row, min(32 * row + 32, n)):
                    for j in range(32 * column, min(32 * column + 32, i + 1)):
                        square[i, j] += square[j, i]
                        square[j, i] = square[i, j]


cdef class Runs(Rows):
    """Some rows of B. `specs` are lrss._gam.terms.blocks.Spec, with those of groups last."""

    cdef object specs, tied
    cdef unsigned char[::1] block_memory
    cdef int[::1] widths, owners  # of each run; its owner is a block
    cdef int[:, ::1] places, bins
    cdef int[:, :, ::1] within  # for a group's run: its row and column in `own`, and its pool
    cdef double[:, ::1] values
    cdef Block* blocks
    cdef int block_count, columns, height
    cdef bint intercept  # if there is one, it is the first run
    cdef readonly int count
    cdef Py_ssize_t n, tallied

    def __init__(self, specs, Py_ssize_t n, int columns):
        cdef Block* block
        self.specs, self.n, self.columns = specs, n, columns + PADDING
        self.block_count, self.tied = len(specs), []
        self.block_memory = np.empty((len(specs) + 1) * sizeof(Block), np.uint8)
        self.blocks = <Block*>&self.block_memory[0]
        widths, owners = [], []
        for k, spec in enumerate(specs):
            block, g = &self.blocks[<int>k], spec.group
            block[0] = Block(
                margin(spec.outer), margin(spec.inner), int_address(spec.codes),
                column(spec.factor), spec.origin, spec.scale, spec.start, spec.size,
                spec.inner_size, len(widths), Group(g[0], g[1], g[3], g[2], g[4], g[5]),
                int_address(spec.pools), NULL, 0, NULL, 0, NULL, NULL, NULL, -1)
            if spec.ties is not None and block.inner.width == 4:
                self.tie(block, int_address(spec.ties))
            elif is_coded(block) and block.codes != NULL and block.group.depth < 2:
                block.distinct = spec.n_levels * (2 * spec.n_levels <= n)
            if block.distinct:
                block.tally, self.tallied = self.tallied, self.tallied + 4 * block.distinct
            runs = max(block.outer.width, 1) * ((block.inner.width + 3) // 4)
            widths += [4] * runs or [1]
            owners += [k] * max(runs, 1)
        self.count = len(widths)
        self.widths, self.owners = np.array([[*widths, 1], [*owners, 0]], np.intc)
        self.height = min(n, HEIGHT) + 1
        self.places = np.empty((self.count + 1, self.height), np.intc)
        self.within = np.empty((self.count + 1, 3, self.height), np.intc)
        self.values = aligned_rows(self.count + 1, 4 * self.height)
        block = self.blocks
        self.intercept = len(specs) > 0 and not (
            block.inner.width or block.codes != NULL or block.factor.values != NULL)

    cdef int tie(self, Block* block, const int* ties) except -1:
        """If the values are few enough to repay it."""
        cdef Py_ssize_t i
        cdef int count = 0
        cdef Margin own = block.inner
        for i in range(self.n):
            count = max(count, ties[i] + 1)
        if not 0 < 2 * count <= self.n:
            return 0
        cdef double[:, ::1] room = np.zeros((6, count))
        cdef int[::1] places = np.empty(count + BLOCK, np.intc)
        self.tied += [room, places]
        block.ties, block.distinct, block.tied_places = ties, count, &places[0]
        block.tied_values, block.tied_sums = &room[0, 0], &room[4, 0]
        with nogil:
            for i in range(self.n):
                block.tied_sums[ties[i]] = own.x.values[i * own.x.step]
            own.x = Column(block.tied_sums, 1)
            for i in range((count + BLOCK - 1) // BLOCK):
                splines(&own, i * BLOCK, min(BLOCK, count - i * BLOCK), &places[i * BLOCK],
                        block.tied_values + 4 * i * BLOCK, 0, NULL, 0)
            for i in range(count):
                places[i] += block.start
        return 0

    cdef void begin(self, const double* beta) noexcept nogil:
        """Clears the sums of the tied curves, and fills their effects if there is a beta."""
        cdef const Block* block
        cdef int k
        for k in range(self.block_count):
            block = &self.blocks[k]
            if block.ties != NULL:
                memset(block.tied_sums, 0, 16 * <size_t>block.distinct)
                if beta != NULL:
                    add_dots(block.tied_places, block.tied_values, beta, block.distinct,
                             block.tied_sums)

    cdef void end(self, double* out) noexcept nogil:
        """Adds what `add_transposed` has left in the sums of the tied curves."""
        cdef const Block* block
        cdef int k
        for k in range(self.block_count):
            block = &self.blocks[k]
            if block.ties != NULL:
                add_run(block.tied_places, block.tied_values, 4, block.tied_sums + block.distinct,
                        block.distinct, out)

    cdef void expand(self, Py_ssize_t first, int n, bint coded_too) noexcept nogil:
        cdef int k, i, part
        for part in range((n + BLOCK - 1) // BLOCK):  # a row's columns may share a cache line
            i = part * BLOCK
            for k in range(self.intercept and first > 0, self.block_count):
                if coded_too or not is_coded(&self.blocks[k]):
                    self.expand_block(&self.blocks[k], first + i, i, min(BLOCK, n - i))

    cdef void place_within(self, Py_ssize_t first, int n) noexcept nogil:
        cdef int i, run, code, inner
        cdef const Block* block
        for run in range(self.count):
            block = &self.blocks[self.owners[run]]
            for i in range(n if block.group.depth else 0):
                code = block.codes[first + i]
                inner = block.group.offset + self.places[run, i] - block.start - code * block.size
                self.within[run, 0, i] = code * block.group.depth + inner
                self.within[run, 1, i] = inner
            for i in range(0 if block.pools == NULL else n):
                self.within[run, 2, i] = block.start + block.pools[block.codes[first + i]]

    cdef inline bint is_indicator(self, int run) noexcept nogil:
        return self.widths[run] == 1 and self.blocks[self.owners[run]].factor.values == NULL

    cdef Pair pair(self, Matrix parts, int r, int s, int lag, bint pooled) noexcept nogil:
        """For run r of each row, and run s of the row `lag` later. Its base is NULL if they are of
        two groups."""
        cdef Group ours = self.blocks[self.owners[r]].group
        cdef Group theirs = self.blocks[self.owners[s]].group
        cdef int dr = 0, ds = lag
        # The later group, or else the narrower run, picks the row.
        if theirs.index > ours.index or (
                theirs.index == ours.index and self.widths[s] <= self.widths[r]):
            r, s, dr, ds, ours, theirs = s, r, ds, dr, theirs, ours
        cdef Pair made = Pair(
            &self.places[r, dr], &self.places[s, ds], &self.values[r, 4 * dr],
            &self.values[s, 4 * ds], self.widths[r], self.widths[s],
            self.is_indicator(r) and self.is_indicator(s), parts.table, self.columns)
        if theirs.index < 0:
            if pooled and self.blocks[self.owners[r]].pools != NULL:
                made.rows = &self.within[r, 2, dr]
        elif theirs.index == ours.index and not ours.depth:  # r <= s, and both start at the same j
            made.columns, made.stride = made.rows, STENCIL - 1
            made.base = parts.own + (ours.own_start - STENCIL * ours.start + 7 * (s - r) + 3)
        elif theirs.index == ours.index:
            made.rows, made.columns = &self.within[r, 0, dr], &self.within[s, 1, ds]
            made.base, made.stride = parts.own + ours.own_start, ours.own_stride
        else:
            made.base = NULL
        return made

    cdef void expand_block(
        self, const Block* block, Py_ssize_t first, int at, int n,
    ) noexcept nogil:
        cdef int cell[BLOCK]
        cdef int outer_cell[BLOCK]
        cdef double outer[8 * BLOCK]
        cdef int i, j, part, run, shift, height = self.height, stride = 4 * height
        cdef int parts = max((block.inner.width + 3) // 4, 1)
        cdef int* places = &self.places[block.first_run, at]
        cdef double* values = &self.values[block.first_run, 4 * at]
        cdef double* target
        if block.ties != NULL and block.bins == NULL:
            for i in range(n):
                j = block.ties[first + i]
                places[i] = block.tied_places[j]
                store(values + 4 * i, load(block.tied_values + 4 * j))
            return
        if block.inner.width:
            splines(&block.inner, first, n, cell, values, stride,
                    NULL if block.bins == NULL else block.bins + first, block.fine)
        else:
            for i in range(n):
                cell[i] = 0
            for i in range(n if first == at or block.factor.values != NULL else 0):
                store(values + 4 * i, make4(1, 0, 0, 0))  # else they are there already
        if block.codes != NULL:
            for i in range(n):
                cell[i] += block.codes[first + i] * block.size
        if block.factor.values != NULL:
            for part in range(parts):
                target = values + part * stride
                for i in range(n):
                    store(target + 4 * i, load(target + 4 * i) * factor_at(block, first + i))
        if block.outer.width:
            splines(&block.outer, first, n, outer_cell, outer, 4 * BLOCK, NULL, 0)
            for i in range(n):
                cell[i] += outer_cell[i] * block.inner_size
        for j in range(max(block.outer.width, 1) - 1, -1, -1):  # the first runs are read last
            for part in range(parts):
                run = j * parts + part
                shift = block.start + j * block.inner_size + 4 * part
                for i in range(n):
                    places[run * height + i] = cell[i] + shift
                for i in range(n if block.outer.width else 0):
                    store(values + run * stride + 4 * i, load(values + part * stride + 4 * i)
                          * outer[(j // 4) * 4 * BLOCK + 4 * i + j % 4])

    cdef void add_product(
        self, const double* beta, Py_ssize_t first, int n, bint curves, double* out,
    ) noexcept nogil:
        """After `begin` with the same beta, unless the `curves` are left out."""
        cdef int i, run
        cdef const int* places
        cdef const double* values
        cdef const Block* block
        for run in range(self.count):
            block = &self.blocks[self.owners[run]]
            places, values = &self.places[run, 0], &self.values[run, 0]
            if self.widths[run] > 1 and not curves:
                continue
            if not is_coded(block):
                if self.widths[run] > 1:
                    add_dots(places, values, beta, n, out)
                for i in range(n if self.widths[run] == 1 else 0):
                    out[i] += beta[places[i]] * values[4 * i]
            elif block.ties == NULL and block.codes == NULL:
                for i in range(n):
                    out[i] += beta[block.start]
            else:
                places = (block.codes if block.ties == NULL else block.ties) + first
                values = beta + block.start if block.ties == NULL else block.tied_sums
                for i in range(0, n - 3, 4):
                    add_to(out + i, make4(values[places[i]], values[places[i + 1]],
                                          values[places[i + 2]], values[places[i + 3]]))
                for i in range(n - n % 4, n):
                    out[i] += values[places[i]]

    cdef void add_transposed(
        self, const double* v, Py_ssize_t first, int n, bint tallied_too, double* out,
    ) noexcept nogil:
        """v may be NULL, for ones. The tied curves keep their part until `end`."""
        cdef int run
        for run in range(self.count):
            if tallied_too or not self.is_tallied(run):
                self.add_of_run(run, v, first, n, out)

    cdef void add_of_run(
        self, int run, const double* v, Py_ssize_t first, int n, double* out,
    ) noexcept nogil:
        cdef const Block* block = &self.blocks[self.owners[run]]
        if not is_coded(block):
            add_run(&self.places[run, 0], &self.values[run, 0], self.widths[run], v, n, out)
        elif block.ties != NULL:
            add_by_code(block.ties + first, v, n, block.tied_sums + block.distinct)
        elif block.codes != NULL:
            add_by_code(block.codes + first, v, n, out + block.start)
        else:
            out[block.start] += n if v == NULL else sum_of(v, n)

    cdef inline bint is_tallied(self, int run) noexcept nogil:
        return self.blocks[self.owners[run]].tally >= 0

    cdef inline bint is_apart(self, int run) noexcept nogil:
        """Whether a pass takes its products with itself and the intercept along with its score."""
        return self.is_tallied(run) or (
            self.widths[run] > 1 and self.blocks[self.owners[run]].group.index < 0)

    cdef void add_products(
        self, const double* weights, int n, int lag, Matrix parts, bint apart,
    ) noexcept nogil:
        """Half of the sum of weight_i (B_i' B_(i + lag) + its transpose), or all if lagged.

        With `apart`, less what `add_alone` and the tallies take.
        """
        cdef int r, s
        cdef Pair pair
        for r in range(self.count):
            for s in range(self.count if lag else r + 1):
                pair = self.pair(parts, r, s, lag, True)
                if pair.base != NULL and not (
                        apart and self.is_apart(r) and (s == r or s < self.intercept)):
                    add_pair(pair, weights, 0.5 if r == s and not lag else 1, n)

    cdef void add_apart(
        self, const Work* work, Py_ssize_t first, int n, double* alone, double* sums,
    ) noexcept nogil:
        """B' scores, and each spline's products with itself and the intercept."""
        cdef int run
        for run in range(self.count):
            if not self.is_apart(run):
                self.add_of_run(run, work.scores, first, n, sums)
            elif not self.is_tallied(run):
                add_alone(&self.places[run, 0], &self.values[run, 0], work.weights, work.scores, n,
                          alone)

    cdef void tally(
        self, Work* work, const double* slopes, const double* shape_scores, Py_ssize_t first,
        int n, double* tallies,
    ) noexcept nogil:
        """Each row's weight, score, slope and shape score. Ones stand for slopes that are NULL."""
        cdef const Block* block
        cdef vec4 fours[4]
        cdef int i, j
        for i in range(0, n, 4):
            transpose(load(work.weights + i), load(work.scores + i),
                      splat(1) if slopes == NULL else load(slopes + i),
                      splat(0) if shape_scores == NULL else load(shape_scores + i), fours)
            for j in range(4):
                store(work.other + 4 * (i + j), fours[j])
        for j in range(self.block_count):
            block = &self.blocks[j]
            if block.tally >= 0:
                add_fours((block.codes if block.ties == NULL else block.ties) + first, work.other,
                          n, tallies + block.tally)

    cdef void add_tallies(
        self, const Block* block, const double* sums, double* third, Target out, double* alone,
    ) noexcept nogil:
        """One block's, to the vectors and any Gram matrix. Their third sums go to `third`."""
        cdef Py_ssize_t value, place, row, stride = self.columns
        cdef bint is_weighed = out.gram.table != NULL
        cdef vec4 run
        for value in range(block.distinct):
            place = block.start + value if block.ties == NULL else block.tied_places[value]
            if block.ties == NULL:
                out.vectors[place] += sums[1]
                third[place] += sums[2]
                out.vectors[2 * out.length + place] += sums[3]
            else:
                run = load(block.tied_values + 4 * value)
                add_to(out.vectors + place, run * (sums[1] * (not is_weighed)))
                add_to(third + place, run * sums[2])
                add_to(out.vectors + 2 * out.length + place, run * sums[3])
            if is_weighed and block.ties != NULL:
                add_alone(block.tied_places + value, block.tied_values + 4 * value, sums, sums + 1,
                          1, alone)
            elif is_weighed:
                if block.group.index < 0:
                    out.gram.table[place * (stride + 1)] += sums[0] / 2
                else:
                    out.gram.own[block.group.own_start + value] += sums[0] / 2
                row = place if block.pools == NULL else block.start + block.pools[value]
                if self.intercept:
                    out.gram.table[row * stride + self.blocks[0].start] += sums[0]
            sums += 4

    cdef void gather(self, double* alone, double* table, double* sums) noexcept nogil:
        cdef Py_ssize_t place, stride = self.columns
        cdef const double* found
        cdef int j
        for place in range(stride - PADDED):
            found = alone + ALONE * place
            for j in range(4):
                add_to(table + (place + j) * stride + place, load(found + 4 * j) * 0.5)
            if self.intercept:
                add_to(table + self.blocks[0].start * stride + place, load(found + 16))
            add_to(sums + place, load(found + 20))

    def accumulate(
        self, wanted, batch, const double[::1] offset, double shift, const double[::1] beta,
        const double[::1] start, const double[::1] leverages, const double[::1] variances, gram,
        double[:, ::1] vectors, double[::1] totals, double[:, ::1] kept,
    ):
        """Add the sums at eta = shift + offset + B beta, of the loss or of its quadratic about
        `start`. The rows' leverages are those that are given, plus B times the levels' `variances`.

        With U the square top of gram.table, or a level's part of gram.own, B'WB there is U + U'.
        vectors[4, column] gets B' times the scores, the slopes of log|H|, the scores' derivatives
        in the shape, and ones; but the last is of no use with leverages, or unless it is asked for.
        kept[5, row] gets each row's own of the first three, its weight and
        eta.
        """
        cdef Wanted asked = as_wanted(wanted)
        cdef Given rows = Given(0, address(batch.y), address(batch.w), address(offset),
                                address(leverages), address(start), shift)
        cdef Target out = Target(matrix(gram), &vectors[0, 0], vectors.shape[1], wanted.ones,
                                 &totals[0], NULL)
        if kept is not None:
            out.kept = &kept[0, 0]
        cdef const double* coefficients = address(beta)
        cdef const double* of_levels = address(variances)
        with nogil:
            self.add_up(&asked, rows, coefficients, of_levels, out)

    cdef int add_up(
        self, const Wanted* wanted, Given whole, const double* beta, const double* variances,
        Target out,
    ) except -1 nogil:
        cdef Py_ssize_t block, first
        cdef Py_ssize_t apart = <Py_ssize_t>self.columns * ALONE * (out.gram.table != NULL)
        cdef int i, n
        cdef Given rows
        cdef double* kept
        cdef double* memory = scratch(apart + self.tallied + sizeof(Work) // 8 + 8, False)
        cdef double* alone = memory + (-<size_t>memory & 63) // sizeof(double)  # on a cache line
        cdef double* tallies = alone + apart
        cdef Work* work = <Work*>(tallies + self.tallied)
        cdef bint levered = whole.leverages != NULL or variances != NULL
        memset(alone, 0, 8 * (apart + self.tallied))
        self.begin(beta)
        for block in range((self.n + HEIGHT - 1) // HEIGHT):
            first = block * HEIGHT
            n = min(HEIGHT, self.n - first)
            rows = Given(n, whole.y + first, moved(whole.w, first), moved(whole.offset, first),
                         moved(whole.leverages, first), moved(whole.start, first),
                         whole.shift)
            self.expand(first, n, apart > 0)
            for i in range(n):
                work.eta[i] = 0 if rows.offset == NULL else rows.offset[i]
            if beta != NULL:
                self.add_product(beta, first, n, True, work.eta)
            if variances != NULL:
                memset(work.leverages, 0, 8 * n)
                self.add_product(variances, first, n, False, work.leverages)
                rows.leverages = &work.leverages[0]
            weigh(wanted, rows, work, out.totals)
            if apart:
                self.add_apart(work, first, n, alone, out.vectors)
                self.place_within(first, n)
                self.add_products(work.weights, n, 0, out.gram, True)
            else:
                self.add_transposed(work.scores, first, n, False, out.vectors)
            if levered:
                self.add_transposed(work.slopes, first, n, False, out.vectors + out.length)
            elif out.ones:
                self.add_transposed(NULL, first, n, False, out.vectors + 3 * out.length)
            if wanted.shape:
                self.add_transposed(work.shape_scores, first, n, False,
                                    out.vectors + 2 * out.length)
            if self.tallied:
                self.tally(work, &work.slopes[0] if levered else NULL,
                           &work.shape_scores[0] if wanted.shape else NULL, first, n, tallies)
            kept = <double*>moved(out.kept, first)
            for i in range(0 if kept == NULL else n):
                kept[i] = work.scores[i]
                kept[self.n + i] = 0 if rows.leverages == NULL else work.slopes[i]
                kept[2 * self.n + i] = work.shape_scores[i] if wanted.shape else 0
                kept[3 * self.n + i] = work.weights[i]
                kept[4 * self.n + i] = work.eta[i] + whole.shift
        for i in range(self.block_count):
            self.add_tallies(&self.blocks[i], tallies + self.blocks[i].tally,
                             out.vectors + (1 if levered else 3) * out.length, out, alone)
        if apart:
            self.gather(alone, out.gram.table, out.vectors)
        free(memory)
        return 0

    def add_weighed(self, const double[::1] weights, const double[::1] beta, double[::1] out):
        """out += B'WB beta"""
        cdef double values[HEIGHT]
        cdef Py_ssize_t block, first
        cdef int i, n
        with nogil:
            self.begin(&beta[0])
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                n = min(HEIGHT, self.n - first)
                self.expand(first, n, False)
                memset(values, 0, 8 * n)
                self.add_product(&beta[0], first, n, True, values)
                for i in range(n):
                    values[i] *= weights[first + i]
                self.add_transposed(values, first, n, True, &out[0])
            self.end(&out[0])

    def add_gram(self, const double[::1] weights, int lag, gram):
        """As `accumulate`, for weight_i on row i or, if lag is 1, between rows i and i + 1.

        Rows with a weight between them share their level of every group.
        """
        cdef Matrix parts = matrix(gram)
        cdef Py_ssize_t block, first
        cdef int n
        with nogil:
            for block in range((self.n - lag + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                n = min(HEIGHT, self.n - lag - first)
                self.expand(first, n + lag, True)
                self.place_within(first, n + lag)
                self.add_products(&weights[first], n, lag, parts, False)

    def add_joint_gram(self, const double[:, ::1] weights, const int[:, ::1] pairs, gram):
        """As `add_gram`, with weights[pairs[j, k]] for the products of blocks j and k. A place of
        -1 stands for weights of zero."""
        cdef Matrix parts = matrix(gram)
        cdef Py_ssize_t block, first
        cdef int n, r, s, place
        cdef Pair pair
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                n = min(HEIGHT, self.n - first)
                self.expand(first, n, True)
                self.place_within(first, n)
                for r in range(self.count):
                    for s in range(r + 1):
                        pair = self.pair(parts, r, s, 0, True)
                        place = pairs[self.owners[r], self.owners[s]]
                        if pair.base != NULL and place >= 0:
                            add_pair(pair, &weights[place, first], 0.5 if r == s else 1, n)

    def multiply(self, const double[::1] beta, double[::1] out):
        """out += B beta"""
        cdef Py_ssize_t block, first
        with nogil:
            self.begin(&beta[0])
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first), False)
                self.add_product(&beta[0], first, min(HEIGHT, self.n - first), True, &out[first])

    def transposed(self, const double[::1] v, double[::1] out):
        """out += B'v"""
        cdef Py_ssize_t block, first
        with nogil:
            self.begin(NULL)
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first), False)
                self.add_transposed(&v[first], first, min(HEIGHT, self.n - first), True, &out[0])
            self.end(&out[0])

    def quadratic(self, covariance, double[::1] out):
        """out_i += B_i V B_i', for a symmetric V in the layout of `accumulate`'s results."""
        cdef Matrix parts = matrix(covariance)
        with nogil:
            self.add_forms(parts, &out[0] if self.n else NULL)

    cdef void add_forms(self, Matrix covariance, double* out) noexcept nogil:
        cdef Pair pair
        cdef Py_ssize_t block, first
        cdef int n, r, s
        for block in range((self.n + HEIGHT - 1) // HEIGHT):
            first = block * HEIGHT
            n = min(HEIGHT, self.n - first)
            self.expand(first, n, True)
            self.place_within(first, n)
            for r in range(self.count):
                for s in range(r + 1):
                    pair = self.pair(covariance, r, s, 0, False)
                    if pair.base != NULL:
                        add_form(pair, 1 if r == s else 2, n, out + first)

    def fill(self, double[:, ::1] out):
        """out[row, column] += B"""
        cdef Py_ssize_t block, first
        cdef int i, run
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first), True)
                for run in range(self.count):
                    for i in range(min(HEIGHT, self.n - first)):
                        add_to(&out[first + i, self.places[run, i]], load(&self.values[run, 4 * i]))

    def entries(self, int[:, :, ::1] columns, double[:, :, ::1] values):
        """Fill [row, run, 4] with B's columns and values."""
        cdef Py_ssize_t block, first
        cdef int i, j, run
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first), True)
                for i in range(min(HEIGHT, self.n - first)):
                    for run in range(self.count):
                        for j in range(4):
                            columns[first + i, run, j] = self.places[run, i] + j
                            values[first + i, run, j] = self.values[run, 4 * i + j]

    def note_bins(self, counts):
        """From now on, note each row's bin in some blocks of splines. `counts` has the bins in a
        cell, by the block's index."""
        cdef int k, index
        self.bins = np.empty((len(counts), self.n + 1), np.intc)
        for k in range(self.block_count):
            self.blocks[k].bins = NULL
        for k, index in enumerate(counts):
            self.blocks[index].bins, self.blocks[index].fine = &self.bins[k, 0], counts[index]

    def add_bins(
        self, int index, const double[::1] weights, const double[::1] scores,
        const double[::1] lagged, double[:, :, ::1] out,
    ):
        """Sum (weight, score) in out[level, bin], for a block whose bins a product has noted.

        `lagged`, which may be None, holds the weights between each row and the next.
        """
        cdef const Block* block = &self.blocks[index]
        cdef const double* between = address(lagged)
        cdef Py_ssize_t row
        cdef double factor = 1, last_factor = 0
        cdef double* target
        cdef double* last = NULL
        with nogil:
            for row in range(self.n):
                if block.factor.values != NULL:
                    factor = factor_at(block, row)
                target = &out[0 if block.codes == NULL else block.codes[row], block.bins[row], 0]
                target[0] += weights[row] * factor * factor
                target[1] += scores[row] * factor
                if between != NULL and target == last:
                    target[0] += 2 * between[row - 1] * factor * last_factor
                last, last_factor = target, factor
