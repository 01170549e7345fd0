"""Errors from the scores, for sampled rows and for rows that depend on each other in clusters.

The family says that the scores have the variance A = X'WX, at unit scale. They really have B, the
sum of s s' over the independent units, which are the rows or the clusters. With H = A + the
penalties, the coefficients then have the covariance

    H^-1 (B + sum_j k_j M_j) H^-1.

M_j is the penalty of lambda j, and its *inflation* k_j is how many times B exceeds A along the
functions that this lambda decides on: the trace of H^-1 B H^-1 over them, divided by that of
H^-1 A H^-1. Each lambda is chosen at its own inflation of the scale, so noise that a cluster
shares does not pass for detail. If B is A, every k is one and the covariance is H^-1.

A fit leaves only the share 1 - h of a unit's noise in its residual, for the leverage h. Dividing by
that fails where h is one, as for a level that lies within a cluster. So a square is multiplied by
1 + h + h^2 + h^3, and the share h^4 that this still lacks is taken from the family.
"""

from collections.abc import Iterable
from functools import partial
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Family
from ..model.design import Design, Group, Matrix, Predictor, Rows
from ..model.gram import Gram, projected
from ..model.mixed import Truncation
from ..model.posterior import MOST_DF, Covariance, LocalCovariance, Sandwich, covariance_of
from ..model.posterior import Part as Elimination
from ..terms.base import Bound
from .joint_passes import JointPart
from .passes import Part, Passes, completed

_FEWEST_DF = 2.0  # of the errors. A variance that rests on one unit says no less than this.
_AT_ONCE = 64  # columns that are held for all of a part's rows


class Dependence(NamedTuple):
    """How the rows depart from what the family says of them."""

    sampled: bool = False  # a row's weight is no precision, so its score's variance grows with it
    cluster: int | None = None  # the variable whose levels are the independent units
    clusters: int = 0
    # The weights only count copies. That is taken for an accident, which inflates all terms alike.
    alike: bool = False


class _Scores(NamedTuple):
    """The rows' curvatures, their scores over the root of the scale, and the variances that the
    family gives those."""

    family: Family
    at: Predictor
    scale: float
    sampled: bool

    def of(self, part: Part) -> tuple[Floats, Floats, Floats]:
        """Of the first predictor. Its leverages stand for those of any others."""
        weights, scores, _ = self.family.residuals_of_each(part.batch, part.etas(self.at))[0]
        return weights, scores / self.scale**0.5, weights * part.batch.weights**self.sampled


class _Meat(NamedTuple):
    """What the units show of B."""

    forms: list[Floats]  # E'BE, for the `_effective` functions E of each part of the covariance
    diagonal: Floats  # of B, in the local columns
    usual: float  # the inflation if the rows were independent
    units: Any  # for clusters, their scores [cluster, function] in each part; for rows, their worth
    nested: Any = ()  # the parts whose random levels each lie within one cluster


def sandwich_of(
    passes: Passes,
    dependence: Dependence,
    family: Family,
    terms: list[Bound],
    at: Solution,
    beta: Floats,
    scale: float,
    is_final: bool = True,
) -> Sandwich:
    """About the local coefficients beta, with the H of this solution, and at this scale. Unless it
    `is_final`, only its inflations are wanted."""
    scores = _Scores(family.light(), passes.compact(beta), scale, dependence.sampled)
    if dependence.alike:
        return _inflated_alike(passes, scores, at, is_final)
    gram, design = at.problem.gram, passes.design
    covariance, columns = covariance_of(at.factor, gram.coupled), gram.coupled
    groups: list[Any] = [None] * (len(covariance.parts) - len(design.groups)) + design.groups
    functions = list(map(partial(_effective, columns), covariance.parts, groups))
    random = [bool(g) and all(terms[k - 1].shrunk for k in g.members) for g in groups]
    meat = (
        _of_rows(passes, scores, covariance, functions)
        if dependence.cluster is None
        else _of_clusters(dependence, passes, scores, covariance, functions, random)
    )
    # In each part, H^-1 A H^-1 and H^-1 B H^-1 of the dense coefficients.
    inverses = [part.dense for part in covariance.parts]
    forms = _forms(columns, gram.matrix, functions)
    plain = [d @ form @ d for d, form in zip(inverses, forms, strict=True)]
    ridge = at.ridge[gram.coupling.dense]
    for k in meat.nested:
        plain[k] = inverses[k] - inverses[k] * ridge @ inverses[k]
    shown = [d @ form @ d for d, form in zip(inverses, meat.forms, strict=True)]
    counts = np.array([part.multiplicity for part in covariance.parts])
    variances = [counts @ [each.diagonal() for each in matrices] for matrices in (plain, shown)]
    if dependence.cluster is None:
        dfs = np.full(columns.top.size, max(meat.units, _FEWEST_DF))
    else:
        moves = np.einsum("k,kcp->cp", counts, (meat.units @ np.array(inverses)) ** 2)
        dfs = _dfs(moves, variances[1])
    inflations = _inflations(dependence, terms, gram, meat, variances, dfs)
    owners = columns.owners[: columns.top.size]
    levels = [_of_levels(columns, inflations, group) for group in groups]
    # H^-1 M H^-1 is H^-1 less the plain part, which serves a group's penalty.
    dense = [
        b + k * (d - a) + d * (ridge * (inflations[owners] - k)) @ d
        for d, a, b, k in zip(inverses, plain, shown, levels, strict=True)
    ]
    if dependence.cluster is not None and is_final and (size := columns.fixed_size):
        directions = functions[-1] @ inverses[-1][:, :size]
        whole, hidden = _concentration(dependence, passes, scores, directions)
        dfs[:size] = np.minimum(dfs[:size], 1 / whole - 1).clip(_FEWEST_DF)
        lacking = (hidden - 1 / dependence.clusters).clip(0)
        for each, a in zip(dense, plain, strict=True):
            each[:size, :size] += meat.usual * np.sqrt(np.outer(lacking, lacking)) * a[:size, :size]
    dense = [(each + each.T) / 2 for each in dense]
    return Sandwich(np.array(dense), np.array(levels), inflations[:-1], dfs)


def _inflations(
    dependence: Dependence,
    terms: list[Bound],
    gram: Gram,
    meat: _Meat,
    variances: list[Floats],
    dfs: Floats,
) -> Floats:
    """For each lambda, and last for the weak prior. `variances` are the dense coefficients' under
    A and under B, and `dfs` those of the second."""
    columns, design = gram.coupled, gram.design
    owners = columns.owners[: columns.top.size]
    below, above = (np.bincount(owners, each, columns.lambdas + 1) for each in variances)
    found = np.divide(above, below, np.full(len(above), meat.usual), where=below > 0)
    # A variance on so many df is, given its estimate, expected to be this much larger.
    doubts = np.bincount(owners, variances[0] * 2 / np.maximum(dfs - 2, 2), len(below))
    found *= 1 + doubts / below.clip(1e-300)
    own = design.diagonal(gram.matrix)
    of_groups = [meat.diagonal[g.span].sum() / own[g.span].sum() for g in design.groups]
    for piece, slot in zip(columns.penalized, columns.slots, strict=True):
        if (place := design.places.get(piece.term + 1)) is not None:
            found[slot] = of_groups[place[0]]
        # Few clusters leave a ratio too noisy to be trusted below that of independent rows. And
        # random levels are themselves a model of what rows share. A few wild rows do likewise.
        if dependence.cluster is not None or not dependence.sampled:
            found[slot] *= not terms[piece.term].shrunk
            found[slot] = found[slot].clip(meat.usual)
    found[-1] = meat.usual
    return found.clip(1e-12)


def _inflated_alike(passes: Passes, scores: _Scores, at: Solution, is_final: bool) -> Sandwich:
    """By the k for which B is about k A. It takes no Gram matrix, and so costs far less.
    Copies add no information, so k is at least one, even if separation leaves no scores."""

    def sums(parts: Iterable[Part]) -> Floats:
        each = (scores.of(part) for part in parts)
        return sum((np.array([own @ own, w.sum(), len(w)]) for w, own, _ in each), np.zeros(3))

    squares, information, rows = passes.fold(sums, iadd)
    k = max(float(squares / information * rows / max(rows - at.dfs.sum() - 1, 1)), 1.0)
    dense = [k * part.covariance for part in at.factor.parts if is_final]
    sizes = (len(dense), k), (len(at.rho), k), (at.factor.size, MOST_DF)
    return Sandwich(np.array(dense), *(np.full(*each) for each in sizes))


def _of_levels(columns: Truncation, inflations: Floats, group: Group | None) -> float:
    """That of a group's lambdas, which levels with no penalty share with the weak prior."""
    if group is None:
        return 0.0
    return float(inflations[columns.owners[columns.places(group)[0]]].mean())


def _dfs(moves: Floats, variances: Floats) -> Floats:
    """Satterthwaite's df for each coefficient's variance, of which moves[cluster, coefficient] is
    each cluster's part. Such a square has the variance 2/3 of its own square."""
    found = 3 * variances**2 / np.square(moves).sum(axis=0).clip(1e-300) - 2
    return np.minimum(found, len(moves) - 1).clip(_FEWEST_DF)


def _effective(columns: Truncation, part: Elimination, group: Group | None) -> Floats:
    """[local column, dense coefficient]: each dense function, less what a group makes up for."""
    active = np.eye(columns.size, columns.top.size)
    if group is not None:
        active[columns.places(group)] = -part.slopes_of()
    return columns.whole.expand(active)


def _forms(columns: Truncation, matrix: Matrix, functions: list[Floats]) -> list[Floats]:
    """E' matrix E, for each part's `_effective` functions."""
    return [columns.design.form(matrix, e, partial(projected, columns.top)) for e in functions]


def _restored(leverages: Floats) -> tuple[Floats, Floats]:
    """The factors on a unit's square, and on the family's variance for it."""
    h = leverages.clip(0, 1)
    return (1 + h) * (1 + h * h), np.square(h * h)


# ---- Rows as the units


def _of_rows(
    passes: Passes, scores: _Scores, covariance: Covariance, functions: list[Floats]
) -> _Meat:
    """B is B'WB with the squared scores for weights."""
    design, local = passes.design, LocalCovariance(covariance).covering()
    table, own, totals = passes.fold(
        partial(_squares, scores, design, local), lambda a, b: list(map(iadd, a, b))
    )
    meat = passes.ties.lifted(completed(passes.ties.compact, Matrix(table, own)))
    squares, information, shares, twice = totals
    forms = _forms(covariance.columns, meat, functions)
    return _Meat(forms, design.diagonal(meat), squares / information, shares**2 / twice)


def _squares(scores: _Scores, plain: Design, local: Matrix, parts: Iterable[Part]) -> list[Floats]:
    """A row's part in the variances is about its leverage times its weight."""
    meat, totals = scores.at.design.zeros(), np.zeros(4)
    for part in parts:
        weights, own, variances = scores.of(part)
        rows = part if plain is part.design else Rows(plain, part.batch)
        leverages = weights * rows.quadratic(local)
        seen, unseen = _restored(leverages)
        squares = seen * own**2 + unseen * variances
        if isinstance(part, JointPart):
            _add_joint_squares(scores, part, seen, unseen, meat)
        else:
            part.add_gram(squares, 0, meat)
        shares = leverages * part.batch.weights
        totals += squares.sum(), weights.sum(), shares.sum(), shares @ shares
    return [*meat, totals]


def _add_joint_squares(
    scores: _Scores, part: JointPart, seen: Floats, unseen: Floats, meat: Matrix
) -> None:
    family: Any = scores.family
    _, own, curvatures, *_ = family.derivatives(part.batch, part.etas(scores.at))
    crosses = [(k, j) for k in range(len(own)) for j in range(k)]
    products = np.vstack([own**2, *(own[k] * own[j] for k, j in crosses)])
    part.add_joint_gram(products * (seen / scores.scale), crosses, meat)
    unseen = unseen * part.batch.weights**scores.sampled
    part.add_joint_gram(curvatures * unseen, family.crosses, meat)


# ---- Clusters as the units


def _of_clusters(
    dependence: Dependence,
    passes: Passes,
    scores: _Scores,
    covariance: Covariance,
    functions: list[Floats],
    random: list[bool],
) -> _Meat:
    """A cluster's score is its mean residual times the sum a of its weighted rows, plus a part
    from within it. The first has the leverage a'H^-1 a over its weight. The second has about the
    cluster's share of all the weight.

    Random levels that lie within a cluster are part of its noise. Their penalty's score then joins
    the cluster's, which leaves that of the plain dense functions, with the levels integrated out.
    """
    design = passes.design
    sums, centres, (weights, totals, variances) = passes.fold(
        partial(_by_cluster, dependence, scores, design),
        lambda a, b: [x + y for x, y in zip(a, b, strict=True)],
    )
    weights, functions, nested = weights.clip(1e-300), list(functions), []
    along = [centres @ each for each in functions]
    spreads = sum(
        part.multiplicity * np.einsum("ij,ij->i", rows @ part.dense, rows)
        for part, rows in zip(covariance.parts, along, strict=True)
    )
    left, meetings = weights, np.ones(len(weights)) @ (centres != 0)
    for k, (group, part) in enumerate(covariance.groups, len(functions) - len(covariance.groups)):
        own = part.noise_variances(_by_level(covariance.columns, group, centres))
        if random[k] and meetings[group.span].max() <= 1:
            functions[k], left = _effective(covariance.columns, part, None), left - own
            nested.append(k)
        else:
            spreads += own
    left = left.clip(1e-9 * weights)
    seen, unseen = _restored(spreads / left)
    within = (1 - weights / weights.sum()).clip(1e-3)[:, None] ** -0.5
    shifts = (totals / left)[:, None] * (np.sqrt(seen)[:, None] - within)
    lacking = (unseen * variances / (weights * left))[:, None]
    units = [
        within * (sums @ each) + shifts * rows for each, rows in zip(functions, along, strict=True)
    ]
    forms = [z.T @ z + rows.T @ (lacking * rows) for z, rows in zip(units, along, strict=True)]
    diagonal = np.ones(len(weights)) @ sums.multiply(sums)
    return _Meat(forms, diagonal, variances.sum() / weights.sum(), np.array(units), nested)


def _by_cluster(
    dependence: Dependence, scores: _Scores, plain: Design, parts: Iterable[Part]
) -> list[Any]:
    """Each cluster's sums of B's rows times the scores, and times the curvatures, both sparse; and
    its totals of what `_Scores` gives."""
    from scipy.sparse import csr_array

    count = dependence.clusters
    found: list[Any] = [*[csr_array((count, plain.length))] * 2, np.zeros((3, count))]
    for part in parts:
        each, codes = scores.of(part), part.batch.codes[dependence.cluster]  # type: ignore[index]
        rows = Rows(plain, part.batch).whole()
        for k, values in enumerate((each[1], each[0])):
            found[k] += _summing(values, codes, count).tocsr() @ rows
        found[2] += [np.bincount(codes, values, count) for values in each]
        if later := part.each[1:]:
            residuals = scores.family.residuals_of_each(part.batch, part.etas(scores.at))[1:]
            for own, (_, values, _) in zip(later, residuals, strict=True):
                found[0] += _summing(values / scores.scale**0.5, codes, count).tocsr() @ own.whole()
    return found


def _concentration(
    dependence: Dependence, passes: Passes, scores: _Scores, directions: Floats
) -> Floats:
    """[(all, within), coefficient], for these columns of H^-1 over the local columns: the sum of
    q^2, for each cluster's share q of the information, and for the part of that from within it.

    The first is one over the count of equal clusters that the estimate rests on. A cluster's score
    keeps only 1 - q of its share, so it shows nothing of a treatment that it alone had. The second
    is the share of the variance that is lost so. The leverages above allow only for equal shares.
    """
    count = dependence.clusters

    def sums(parts: Iterable[Part]) -> Floats:
        found = np.zeros((2, count, 1 + directions.shape[1]))
        for part in parts:
            rows, codes = Rows(passes.design, part.batch).whole(), part.batch.codes
            summed = _summing(scores.of(part)[0], codes[dependence.cluster], count)  # type: ignore[index]
            found[:, :, 0] += summed.sum(axis=1)
            for first in range(0, directions.shape[1], _AT_ONCE):
                moves = rows @ directions[:, first : first + _AT_ONCE]
                found[:, :, 1 + first : 1 + first + _AT_ONCE] += summed @ moves, summed @ moves**2
        return found

    moved, squares = passes.fold(sums, iadd)
    within = (squares - moved**2 / moved[:, :1].clip(1e-300))[:, 1:]
    total = squares[:, 1:].sum(axis=0).clip(1e-300)
    return np.square(np.array([squares[:, 1:], within]) / total).sum(axis=1).clip(1e-12)


def _summing(values: Floats, codes: Any, count: int) -> Any:
    """[cluster, row], sparse: it adds up each cluster's rows, times these values."""
    from scipy.sparse import csc_array

    return csc_array((values, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def _by_level(columns: Truncation, group: Group, local: Any) -> Any:
    """Sparse rows over the local columns, as rows over a group's active ones, level by level."""
    from scipy.sparse import bsr_array

    spans, count = (columns.design.spans[k] for k in group.members), group.n_levels
    rows = local[:, np.hstack([np.r_[span].reshape(count, -1) for span in spans]).ravel()]
    if (change := columns.within_level(group)) is None:
        return rows
    blocks = np.broadcast_to(change, (count, *change.shape[1:]))
    return (rows @ bsr_array((blocks, np.arange(count), np.arange(count + 1)))).tocsr()
