"""The passes of a loss with several predictors, whose derivatives NumPy works out."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ..families.base import Totals
from ..families.several import Derivatives, Several
from ..model.design import Design, Matrix, Predictor, Rows
from ..rows.source import Batch, Source
from .passes import Part, Pass, Passes
from .ties import Coder, Untied

_HEIGHT = 2**13  # rows of a part, whose many small arrays then stay in the cache
# In reaches: how far one row may pull its predictor in any pass. A class that is met where it has
# next to no chance would else promise any gain. This adds at most 1% to a logit's information.
_WILDEST = 25
_CURVATURES = 2**20  # or fewer, if each has many of these


class JointPart(Part):
    """It is the first predictor's rows, and has every other's."""

    @property
    def each(self) -> list[Rows]:
        return [self, *self._later]

    @lazy
    def _later(self) -> list[Rows]:
        return [Rows(design, self.batch) for design in self.design.views[1:]]

    @lazy
    def together(self) -> Rows:
        return Rows(self.design.only(range(len(self.design.blocks))), self.batch)

    def etas(self, at: Predictor) -> Floats:
        return at.of_each(self.each)

    def add_each(self, values: Floats, out: Floats) -> None:
        """out += the sum of B_k' values[k]"""
        for rows, own in zip(self.each, values, strict=True):
            rows.add_transposed(own, out)

    def add_joint_gram(self, weights: Floats, crosses: Any, gram: Matrix) -> None:
        """For weights[pair, row], as `Derivatives` has them."""
        design, count = self.design, len(self.each)
        pairs = np.full((count, count), -1, np.intc)
        for place, (k, j) in enumerate([*((k, k) for k in range(count)), *crosses]):
            pairs[k, j] = pairs[j, k] = place
        owners = [design.blocks[k].predictor for k in self.together.design.in_runs]
        self.together.runs.add_joint_gram(weights, pairs[np.ix_(owners, owners)], gram)
        if (dense := self.together.dense) is None:
            return
        owners = [design.blocks[k].predictor for k in design.dense]
        owners = np.repeat(owners, [design.sizes[k] for k in design.dense])  # type: ignore[assignment]
        weights, span = np.vstack([weights, np.zeros(len(dense))]), design.dense_span
        for rows, own in zip(self.each, pairs, strict=True):
            weighted = dense * weights[own[owners]].T
            gram.table[:, span] += rows.sparse().T @ weighted
            gram.table[span, span] += 0.0 if rows.dense is None else rows.dense.T @ weighted / 2


class JointPasses(Passes):
    def __init__(self, source: Source, design: Design, shift: float) -> None:
        super().__init__(source, Untied(design), shift, _parts)

    def link(self, beta: Floats | None) -> Callable[[Batch], Floats]:
        """It gives [K, row]."""
        return self.compact(beta).links

    def _task(self, wanted: Pass, at: Predictor) -> Any:
        return partial(_sums_of, wanted, at)

    def _product(self, wanted: Pass, at: Predictor, beta: Floats) -> Any:
        return partial(_product, wanted, at, beta)


def _parts(design: Design, coder: Coder, batch: Batch, height: int) -> Iterator[Part]:
    height = min(design.height, _HEIGHT, _CURVATURES // len(design.views) ** 2)
    return (JointPart(design, part) for part in batch.parts(height))


def weighed(weights: Floats, crosses: Any, values: Floats) -> Floats:
    """[K, row]: each row's W times its values."""
    found = weights[: len(values)] * values
    for own, (k, j) in zip(weights[len(values) :], crosses, strict=True):
        found[k] += own * values[j]
        found[j] += own * values[k]
    return found


def _expanded(wanted: Pass, at: Predictor, part: JointPart) -> tuple[Floats, Derivatives, Floats]:
    """Where the loss is expanded, its derivatives there, and the sums [2, K] that show their sizes.
    A start is far from the fit, so its pass is cautious."""
    loss: Several = wanted.loss  # type: ignore[assignment]
    etas = wanted.start(part.batch) if wanted.start else part.etas(at)
    found = loss.derivatives(part.batch, etas)
    scores, diagonal = found.scores, found.curvatures[: len(etas)]
    sizes = np.array([np.einsum("ki,ki->k", scores, scores), diagonal.sum(axis=1)])
    furthest = loss.reaches[:, None] * (1 if wanted.cautious or wanted.start else _WILDEST)
    np.maximum(diagonal, abs(scores) / furthest, out=diagonal)
    return etas, found, sizes


def _sums_of(wanted: Pass, at: Predictor, parts: Iterable[JointPart]) -> list[Any]:
    """As in `passes`, but the second and third vectors are B' times the `levered` and the `added`
    scores."""
    loss: Several = wanted.loss  # type: ignore[assignment]
    gram, vectors = at.design.zeros() if wanted.gram else None, np.zeros((4, at.design.length))
    deviance = null = extension = levers = 0.0
    seen = np.zeros((2, len(at.design.views)))
    for part in parts:
        etas, (deviances, scores, weights, levered, added), sizes = _expanded(wanted, at, part)
        deviance, seen = deviance + deviances.sum(), seen + sizes
        away = etas - part.etas(at) if wanted.start else None
        if away is not None and away.any():  # the quadratic is followed to the fit
            moved = weighed(weights, loss.crosses, away)
            extension += np.sum(away * (2 * scores + moved))
            scores += moved
        if wanted.null and away is not None and not away.any():
            null += deviances.sum()
        elif wanted.null:
            null += loss.derivatives(part.batch, part.etas(at._replace(beta=None)))[0].sum()
        if wanted.covariance is not None and levered is not None:
            leverages = (weights[0] * part.quadratic(wanted.covariance)).clip(0, 1)
            for rows, own in zip(part.each[1:], levered, strict=True):
                rows.add_transposed(own * leverages, vectors[1])
            weights[1] += levered[0] * leverages * loss.is_observed
            levers += leverages.sum()
        if added is not None:
            part.each[1].add_transposed(added, vectors[2])
        part.add_each(scores, vectors[0])
        if wanted.ones:
            part.add_each(np.ones_like(scores), vectors[3])
        if gram is not None:
            part.add_joint_gram(weights, loss.crosses, gram)
            if not at.design.is_whole:
                part.recalled(wanted, weights.copy)
    totals = Totals(
        deviance, levered=levers, null_deviance=null, earlier_deviance=deviance, extension=extension
    )
    return [*(gram or ()), vectors, np.array(totals), seen]


def _product(wanted: Pass, at: Predictor, beta: Floats, parts: Iterable[JointPart]) -> Floats:
    out = np.zeros(len(beta))
    for part in parts:
        weights = part.recalled(wanted, lambda: _expanded(wanted, at, part)[1].curvatures)  # noqa: B023
        values = np.array([rows.times(beta) for rows in part.each])
        part.add_each(weighed(weights, wanted.loss.crosses, values), out)  # type: ignore[attr-defined]
    return out
