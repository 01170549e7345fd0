"""Products with a design matrix B whose rows are a few short runs of nonzeros.

A run is four consecutive columns, from a place that depends on the row. Rows are expanded into
runs a block at a time, and B never exists. Vectors over B's columns have PADDING spare entries,
to which the end of a run may add zeros; after them come the groups' levels, and padding again.

B'WB has three parts, laid out by lrss._gam.model.design: the `table`, of every column with those
before the groups; `own`, within each level of a group; and `links`, between groups.
"""

import numpy as np

from libc.stdlib cimport free
from libc.string cimport memset

from lrss._core.engine.blas cimport address, scratch
from lrss._core.engine.rows cimport Matrix, Rows, Target
from lrss._core.likelihood cimport Columns, Loss, as_loss, evaluate_rows
from lrss._core.losses cimport HEIGHT, Given, Wanted, Work, as_wanted, make_working, weigh
from lrss._core.partition cimport BLOCK, Cells, locate, unpack
from lrss._core.simd cimport (
    add_to, lane, load, make4, prefetch, splat, store, total, transpose, vec4,
)

cdef enum:
    PADDED = 4
    FINE = 16  # bins in a cell
    STENCIL = 28  # entries for each spline of a plate, as lrss._bases.band lays them out
    ALONE = 24  # sums for each place of a run: with its own four values, the weight and the score
    AHEAD = 2  # rows whose place in a table is found early, so that no load waits for a store's

BINS, PADDING = FINE, PADDED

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
    Py_ssize_t own_start, own_stride, link_start, link_stride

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
    int* bins  # of the inner margin, for every row; NULL unless they are wanted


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
    int* bins,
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
        bins[i] = cell[i] * FINE + <int>min(max(t[i] * FINE, 0.0), FINE - 1.0)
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
    cdef int i, j
    cdef double* target = target_of(&pair, 0)
    cdef double* following = target_of(&pair, 1)
    cdef double* later
    cdef double weight
    cdef const double* left = pair.left
    cdef const double* right = pair.right
    cdef Py_ssize_t stride = pair.stride
    cdef vec4 scaled, first, second, third, fourth
    if together(pair.rows, n) and together(pair.columns, n):
        first = second = third = fourth = splat(0)
        for i in range(n):
            scaled = load(right + 4 * i) * weights[i]
            first, second = first + scaled * left[4 * i], second + scaled * left[4 * i + 1]
            third, fourth = third + scaled * left[4 * i + 2], fourth + scaled * left[4 * i + 3]
        for j in range(pair.width):
            target[j] += lane(first, j) * share
            if pair.height > 1:
                target[j + stride] += lane(second, j) * share
                target[j + 2 * stride] += lane(third, j) * share
                target[j + 3 * stride] += lane(fourth, j) * share
    elif pair.plain:
        for i in range(n):
            later = target_of(&pair, i + AHEAD)
            target[0] += weights[i] * share
            target, following = following, later
    elif pair.width == 1:
        for i in range(n):
            target, weight = target_of(&pair, i), weights[i] * share * right[4 * i]
            for j in range(pair.height):
                target[j * stride] += weight * left[4 * i + j]
    elif pair.height == 1:
        for i in range(n):
            later = target_of(&pair, i + AHEAD)
            add_to(target, load(right + 4 * i) * (weights[i] * share * left[4 * i]))
            target, following = following, later
    else:
        for i in range(n):
            later = target_of(&pair, i + AHEAD)
            scaled = load(right + 4 * i) * (weights[i] * share)
            first = load(target) + scaled * left[4 * i]
            second = load(target + stride) + scaled * left[4 * i + 1]
            third = load(target + 2 * stride) + scaled * left[4 * i + 2]
            fourth = load(target + 3 * stride) + scaled * left[4 * i + 3]
            store(target, first)
            store(target + stride, second)
            store(target + 2 * stride, third)
            store(target + 3 * stride, fourth)
            target, following = following, later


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
    """From (table, own, links). A part that is empty is passed over."""
    table, own, links = parts
    return Matrix(<double*>address(table.reshape(-1)), <double*>address(own),
                  <double*>address(links))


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


cdef class Runs(Rows):
    """Some rows of B. `specs` are lrss._gam.terms.blocks.Spec, with those of groups last."""

    cdef object specs
    cdef unsigned char[::1] block_memory
    cdef int[::1] widths, owners  # of each run; its owner is a block
    cdef int[:, ::1] places, bins
    cdef int[:, :, ::1] within  # for a group's run: its row and its column in `own`
    cdef double[:, ::1] values
    cdef Block* blocks
    cdef int block_count, columns, height
    cdef bint intercept  # if there is one, it is the first run
    cdef readonly int count
    cdef Py_ssize_t n

    def __init__(self, specs, Py_ssize_t n, int columns):
        cdef Block* block
        self.specs, self.n, self.columns = specs, n, columns + PADDING
        self.block_count = len(specs)
        self.block_memory = np.empty((len(specs) + 1) * sizeof(Block), np.uint8)
        self.blocks = <Block*>&self.block_memory[0]
        widths, owners = [], []
        for k, spec in enumerate(specs):
            block, g = &self.blocks[<int>k], spec.group
            block[0] = Block(
                margin(spec.outer), margin(spec.inner), int_address(spec.codes),
                column(spec.factor), spec.origin, spec.scale, spec.start, spec.size,
                spec.inner_size, len(widths), Group(g[0], g[1], g[3], g[2], g[4], g[5], g[6], g[7]),
                NULL)
            runs = max(block.outer.width, 1) * ((block.inner.width + 3) // 4)
            widths += [4] * runs or [1]
            owners += [k] * max(runs, 1)
        self.count = len(widths)
        self.widths, self.owners = np.array([[*widths, 1], [*owners, 0]], np.intc)
        self.height = min(n, HEIGHT) + 1 + AHEAD
        self.places = np.zeros((self.count + 1, self.height), np.intc)
        self.within = np.zeros((self.count + 1, 2, self.height), np.intc)
        self.values = aligned_rows(self.count + 1, 4 * self.height)
        block = self.blocks
        self.intercept = len(specs) > 0 and not (
            block.inner.width or block.codes != NULL or block.factor.values != NULL)

    cdef void expand(self, Py_ssize_t first, int n) noexcept nogil:
        cdef int k, i, part
        for part in range((n + BLOCK - 1) // BLOCK):  # a row's columns may share a cache line
            i = part * BLOCK
            for k in range(self.intercept and first > 0, self.block_count):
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

    cdef inline bint is_indicator(self, int run) noexcept nogil:
        return self.widths[run] == 1 and self.blocks[self.owners[run]].factor.values == NULL

    cdef Pair pair(self, Matrix parts, int r, int s, int lag) noexcept nogil:
        """For run r of each row, and run s of the row `lag` later."""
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
            return made
        if theirs.index == ours.index and not ours.depth:  # r <= s, and both start at the same j
            made.columns, made.stride = made.rows, STENCIL - 1
            made.base = parts.own + (ours.own_start - STENCIL * ours.start + 7 * (s - r) + 3)
        elif theirs.index == ours.index:
            made.rows, made.columns = &self.within[r, 0, dr], &self.within[s, 1, ds]
            made.base, made.stride = parts.own + ours.own_start, ours.own_stride
        elif parts.links == NULL:
            made.base = NULL
        else:
            made.stride = ours.link_stride
            made.base = parts.links + (ours.link_start - ours.start * made.stride - self.columns)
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
        if block.inner.width:
            splines(&block.inner, first, n, cell, values, stride,
                    NULL if block.bins == NULL else block.bins + first)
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
            splines(&block.outer, first, n, outer_cell, outer, 4 * BLOCK, NULL)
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

    cdef void add_product(self, const double* beta, int n, double* out) noexcept nogil:
        cdef int i, run
        cdef const int* places
        cdef const double* values
        for run in range(self.count):
            places, values = &self.places[run, 0], &self.values[run, 0]
            if self.is_indicator(run):
                for i in range(n):
                    out[i] += beta[places[i]]
            elif self.widths[run] == 1:
                for i in range(n):
                    out[i] += beta[places[i]] * values[4 * i]
            else:
                add_dots(places, values, beta, n, out)

    cdef void add_transposed(self, const double* v, int n, double* out) noexcept nogil:
        """v may be NULL, for ones."""
        cdef int run
        for run in range(self.count):
            add_run(&self.places[run, 0], &self.values[run, 0], self.widths[run], v, n, out)

    cdef inline bint is_apart(self, int run) noexcept nogil:
        return self.widths[run] > 1 and self.blocks[self.owners[run]].group.index < 0

    cdef void add_products(
        self, const double* weights, int n, int lag, Matrix parts, bint apart,
    ) noexcept nogil:
        """Half of the sum of weight_i (B_i' B_(i + lag) + its transpose), or all if lagged.

        With `apart`, less what `add_alone` takes.
        """
        cdef int r, s
        for r in range(self.count):
            for s in range(self.count if lag else r + 1):
                if not (apart and self.is_apart(r) and (s == r or s < self.intercept)):
                    add_pair(self.pair(parts, r, s, lag), weights,
                             0.5 if r == s and not lag else 1, n)

    cdef void add_apart(
        self, const double* weights, const double* scores, int n, double* alone, double* sums,
    ) noexcept nogil:
        """B' scores, and each spline's products with itself and the intercept."""
        cdef int run
        for run in range(self.count):
            if self.is_apart(run):
                add_alone(&self.places[run, 0], &self.values[run, 0], weights, scores, n, alone)
            else:
                add_run(&self.places[run, 0], &self.values[run, 0], self.widths[run], scores, n,
                        sums)

    cdef void gather(self, const double* alone, double* table, double* sums) noexcept nogil:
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
        self, wanted, const double[::1] y, const double[::1] w, const double[::1] offset,
        double shift, const double[::1] beta, const double[::1] start, const double[::1] leverages,
        gram, double[:, ::1] vectors, double[::1] totals, double[:, ::1] kept,
    ):
        """Add the sums at eta = shift + offset + B beta, or those of a step from `start`.

        `gram` is (table, own, links). With U the square top of the table, or a level's part of
        `own`, B'WB there is U + U'. `vectors` gets B' times the scores, the tilts, the pulls and
        ones; `kept` gets each row's own of the first three, its weight and its eta.
        """
        cdef Wanted asked = as_wanted(wanted)
        cdef Given rows = Given(
            0, address(y), address(w), address(offset), address(leverages), shift)
        cdef const double* coefficients = address(beta)
        cdef const double* starts = address(start)
        cdef Target out
        out.gram, out.kept, out.totals = Matrix(NULL, NULL, NULL), NULL, &totals[0]
        out.vectors, out.length, out.ones = &vectors[0, 0], vectors.shape[1], wanted.ones
        if gram is not None:
            out.gram = matrix(gram)
        if kept is not None:
            out.kept = &kept[0, 0]
        with nogil:
            self.add_up(&asked, rows, coefficients, starts, out)

    cdef int add_up(
        self, const Wanted* wanted, Given whole, const double* beta, const double* start,
        Target out,
    ) except -1 nogil:
        cdef Py_ssize_t block, first, length = out.length, apart = 0
        cdef int i, n
        cdef Given rows
        if out.gram.table != NULL:
            apart = <Py_ssize_t>self.columns * ALONE
        cdef double* memory = scratch(apart + sizeof(Work) // 8 + 8, False)
        cdef double* alone = memory + (-<size_t>memory & 63) // sizeof(double)  # on a cache line
        cdef Work* work = <Work*>(alone + apart)
        memset(alone, 0, 8 * apart)
        for block in range((self.n + HEIGHT - 1) // HEIGHT):
            first = block * HEIGHT
            n = min(HEIGHT, self.n - first)
            rows = Given(n, whole.y + first, moved(whole.w, first), moved(whole.offset, first),
                         moved(whole.leverages, first), whole.shift)
            self.expand(first, n)
            for i in range(n):
                work.eta[i] = 0 if rows.offset == NULL else rows.offset[i]
            if beta != NULL:
                self.add_product(beta, n, work.eta)
            if start == NULL:
                weigh(wanted, rows, work, out.totals)
            else:
                make_working(wanted, rows, start + first, work, out.totals)
            if apart:
                self.add_apart(work.weights, work.scores, n, alone, out.vectors)
                self.place_within(first, n)
                self.add_products(work.weights, n, 0, out.gram, True)
            else:
                self.add_transposed(work.scores, n, out.vectors)
            if rows.leverages != NULL:
                self.add_transposed(work.tilts, n, out.vectors + length)
            if wanted.shape:
                self.add_transposed(work.pulls, n, out.vectors + 2 * length)
            if out.ones:
                self.add_transposed(NULL, n, out.vectors + 3 * length)
            for i in range(0 if out.kept == NULL else n):
                out.kept[first + i] = work.scores[i]
                out.kept[self.n + first + i] = 0 if rows.leverages == NULL else work.tilts[i]
                out.kept[2 * self.n + first + i] = work.pulls[i] if wanted.shape else 0
                out.kept[3 * self.n + first + i] = work.weights[i]
                out.kept[4 * self.n + first + i] = work.eta[i] + rows.shift
        if apart:
            self.gather(alone, out.gram.table, out.vectors)
        free(memory)
        return 0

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
                self.expand(first, n + lag)
                self.place_within(first, n + lag)
                self.add_products(&weights[first], n, lag, parts, False)

    def multiply(self, const double[::1] beta, double[::1] out):
        """out += B beta"""
        cdef Py_ssize_t block, first
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first))
                self.add_product(&beta[0], min(HEIGHT, self.n - first), &out[first])

    def transposed(self, const double[::1] v, double[::1] out):
        """out += B'v"""
        cdef Py_ssize_t block, first
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first))
                self.add_transposed(&v[first], min(HEIGHT, self.n - first), &out[0])

    def quadratic(self, covariance, double[::1] out):
        """out_i += B_i V B_i', for a symmetric V in the layout of `accumulate`'s results."""
        cdef Matrix parts = matrix(covariance)
        with nogil:
            if self.n:
                self.add_forms(parts, &out[0])

    cdef void add_forms(self, Matrix covariance, double* out) noexcept nogil:
        cdef Pair pair
        cdef Py_ssize_t block, first
        cdef int n, r, s
        for block in range((self.n + HEIGHT - 1) // HEIGHT):
            first = block * HEIGHT
            n = min(HEIGHT, self.n - first)
            self.expand(first, n)
            self.place_within(first, n)
            for r in range(self.count):
                for s in range(r + 1):
                    pair = self.pair(covariance, r, s, 0)
                    if pair.base != NULL:
                        add_form(pair, 1 if r == s else 2, n, out + first)

    def entries(self, int[:, :, ::1] columns, double[:, :, ::1] values):
        """Fill [row, run, 4] with B's columns and values."""
        cdef Py_ssize_t block, first
        cdef int i, j, run
        with nogil:
            for block in range((self.n + HEIGHT - 1) // HEIGHT):
                first = block * HEIGHT
                self.expand(first, min(HEIGHT, self.n - first))
                for i in range(min(HEIGHT, self.n - first)):
                    for run in range(self.count):
                        for j in range(4):
                            columns[first + i, run, j] = self.places[run, i] + j
                            values[first + i, run, j] = self.values[run, 4 * i + j]

    def note_bins(self, indices):
        """From now on, note each row's bin in these blocks of splines, with BINS to a cell."""
        self.bins = np.zeros((len(indices), self.n + 1), np.intc)
        for k, index in enumerate(indices):
            self.blocks[<int>index].bins = &self.bins[<int>k, 0]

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
