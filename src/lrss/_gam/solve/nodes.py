"""Random effects of yes or no, of classes or of small counts, integrated out by adaptive
quadrature.

Laplace's method takes each level's effect u at its most likely value. Where a level has few rows,
that shrinks the levels' spread, and every other coefficient with it. The exact score of the other
coefficients is instead each row's score s averaged over the posterior of its level's u.

With m and v for that posterior's mean and variance, let a row's weight be -cov(s, u) / v.
Integration by parts shows that a level's mean scores add up to mu m, and its weights to 1 / v - mu.
So the usual steps on these scores and weights give u the mean m and the variance v, and their fixed
point maximizes the exact likelihood in the coefficients and in mu.

A level may have R effects, in a multinomial's predictors or as slopes. Then u is a vector and v a
matrix, and a row's weight is the regression of -s on what u adds to its predictor.
"""

from itertools import product
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..families.several import Derivatives
from ..rows.source import Batch, Source
from ..terms.blocks import Block
from .fit import Link
from .joint_passes import weighed

# Gauss and Hermite's nodes: the fewest, the most, and how many more each unit of a level's variance
# needs, as the loss departs from a parabola over about one unit.
_FEWEST, _MOST, _A_VARIANCE = 5, 25, 40
MOST_ALONG = _MOST, 15, 5, 3  # each of R effects. With more effects their grid is too large.
_CORNERS = 1e-7  # of the largest share, below which a node of such a grid is left out
_MOST_ENTRIES = 2**25  # nodes times levels, beyond which a grid has fewer, to bound its memory
_FAINT = 1e-12  # the least weight of a row, which keeps its working response finite
_NARROWEST = 1 / 16  # of Laplace's variance: below that, the nodes are too far apart to show one


class _Nodes(NamedTuple):
    family: Any
    link: Link
    blocks: list[Block]  # R of them
    steps: Floats  # [node, R, level]: from each level's present effects

    def loadings(self, batch: Batch) -> Floats:
        """[predictor, R, row]: of each effect. They are zero where the level is missing."""
        found = np.zeros((1 + self.blocks[-1].predictor, len(self.blocks), batch.rows))
        for j, block in enumerate(self.blocks):
            found[block.predictor, j] = block.multiplier(batch)
        return found

    def each(self, batch: Batch) -> Any:
        """For each node, the rows' deviances, scores and curvatures."""
        eta, codes, loadings = self.link(batch), self.blocks[0].codes(batch), self.loadings(batch)
        for step in self.steps:
            shifts = (loadings * step.take(codes, axis=1)).sum(axis=1)
            if self.family.joint:
                moved = eta.copy()
                moved[: len(shifts)] += shifts
                yield self.family.derivatives(batch, moved)[:3]
            else:
                yield self.family.working(batch, eta + shifts[0])[:3]

    def deviances(self, batch: Batch) -> Floats:
        """[node, level]"""
        found, count = np.zeros((len(self.steps), self.blocks[0].n_levels)), self.blocks[0].n_levels
        for part in batch.parts():
            codes = self.blocks[0].codes(part)
            found += [np.bincount(codes, own, count) for own, *_ in self.each(part)]
        return found


class Averaged(NamedTuple):
    """Over the nodes, by each level's posterior. For several predictors it serves as the loss."""

    nodes: _Nodes
    chances: Floats  # [node, level]
    slopes: Floats  # [node, R, level]: those times v^-1 (u - m)
    moves: Floats  # [R, level]: to m
    variances: Floats  # [R, R, level]: v

    @property
    def reaches(self) -> Floats:
        return self.nodes.family.reaches

    def _sums(self, batch: Batch) -> tuple[Any, ...]:
        """The mean scores and curvatures; the weights [..., predictor, row], as regressions; and
        how far the predictors move, and in which rows they have any effect."""
        codes, loadings = self.nodes.blocks[0].codes(batch), self.nodes.loadings(batch)
        along = np.einsum("ijn,kjn->kin", self.variances.take(codes, axis=2), loadings)
        along *= loadings != 0
        along /= np.maximum((along * loadings).sum(axis=1, keepdims=True), 1e-300)
        scores = curvatures = weights = np.zeros(1)
        for chance, slope, (_, own, bends) in zip(
            self.chances, self.slopes, self.nodes.each(batch), strict=True
        ):
            scores, curvatures = scores + chance[codes] * own, curvatures + chance[codes] * bends
            weights = weights - own[..., None, :] * (along * slope.take(codes, axis=1)).sum(axis=1)
        return (
            scores,
            curvatures,
            weights,
            (loadings * self.moves[:, codes]).sum(axis=1),
            loadings.any(axis=1),
        )

    def working(self, batch: Batch) -> Any:
        """The (y, weights, offset) of a sum of squares with these rows' scores and weights."""
        scores, curvatures, (weights,), (moves,), (counts,) = self._sums(batch)
        weights = np.maximum(np.where(counts, weights, curvatures), _FAINT)
        return self.nodes.link(batch) + moves + scores / weights, weights, batch.offset

    @property
    def crosses(self) -> Any:
        return self.nodes.family.crosses

    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        """A pair of predictors with no random effect has its mean curvature."""
        scores, weights, slopes, moves, counts = self._sums(batch)
        for place, (k, j) in enumerate([*((k, k) for k in range(len(etas))), *self.crosses]):
            if j < len(moves):
                other = slopes[j, k] if k < len(moves) else slopes[k, j]
                weights[place] = np.where(counts[j], (slopes[k, j] + other) / 2, weights[place])
        moves = np.pad(moves, ((0, len(etas) - len(moves)), (0, 0)))
        return Derivatives(0 * etas[0], scores + weighed(weights, self.crosses, moves), weights)


def _grid(variances: Floats) -> tuple[Floats, Floats]:
    """For variances[level, R]: standard normal points [node, R], and their shares."""
    levels, size = variances.shape
    most = min(MOST_ALONG[size - 1], max(int((_MOST_ENTRIES / levels) ** (1 / size)), 3))
    along = np.polynomial.hermite_e.hermegauss(
        min(_FEWEST + int(_A_VARIANCE * variances.mean()), most)
    )
    points, shares = (np.array([*product(each, repeat=size)]) for each in along)
    shares = shares.prod(axis=1)
    is_kept = (shares > _CORNERS * shares.max()) | (size == 1)
    return points[is_kept], shares[is_kept] / shares[is_kept].sum()


def averaged(
    source: Source,
    family: Any,
    link: Link,
    blocks: list[Block],
    effects: Floats,
    weights: Floats,
    mu: Floats,
) -> tuple[Averaged, float]:
    """For effects[R, level] with the precisions mu[R], of which the rows have the information
    weights[level, R, R]. Also gives the deviance at which Laplace's formula for V is the integral.

    The nodes are the points z of a grid, times each level's root of Laplace's v.
    """
    sizes, vectors = np.linalg.eigh(weights + np.diag(mu))
    sizes = sizes.clip(mu.min())
    roots, (points, shares) = vectors / np.sqrt(sizes)[:, None], _grid(1 / sizes)
    nodes = _Nodes(family, link, blocks, np.einsum("lij,nj->nil", roots, points))
    values = source.fold(nodes.deviances, iadd) + mu @ (effects + nodes.steps) ** 2
    values -= ((points**2).sum(axis=1) + 2 * np.log(shares))[:, None]
    least = values.min(axis=0)
    chances = np.exp((least - values) / 2)
    chances /= (totals := chances.sum(axis=0))
    # The posterior's mean and variance of z; and from those, of u.
    apart = points[:, None] - (means := chances.T @ points)  # [node, level, R]
    variances, turns = np.linalg.eigh(np.einsum("nl,nli,nlj->lij", chances, apart, apart))
    variances = variances.clip(_NARROWEST)
    precisions = turns / variances[:, None] @ turns.swapaxes(1, 2)
    slopes = (
        np.einsum("lij,nlj->nil", roots * sizes[:, None] @ precisions, apart) * chances[:, None]
    )
    spread = roots @ (turns * np.sqrt(variances)[:, None])
    moments = np.einsum("lij,lj->il", roots, means), np.einsum("lik,ljk->ijl", spread, spread)
    exact = least - 2 * np.log(totals) + np.log(variances).sum(axis=1)
    deviance = float(exact.sum() - mu @ (effects**2).sum(axis=1))
    return Averaged(nodes, chances, slopes, *moments), deviance
