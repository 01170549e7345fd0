"""What a model of classes answers. Each answer has a column for each class."""

from functools import partial
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_count, as_level
from ..._inference.bands import normal_multiplier
from ..._types import Floats
from ..families.binomial import Binomial
from ..families.classes import Classes, Multinomial
from ..families.links import LOGIT
from ..model.design import Matrix
from ..model.state import State
from ..rows.source import Batch
from .joint import as_generator, check_size
from .loadings import Loadings
from .predictions import Queries
from .requests import Request, Selection, required_offset

_DRAWN = 2**22  # entries at a time


def queries_for(state: State) -> Queries:
    return (ClassQueries if state.family.takes_classes else Queries)(state)


class ClassQueries(Queries):
    """The link of an ordinal model is its one linear predictor. That of a multinomial is each
    class's log odds against the reference."""

    @property
    def family(self) -> Classes:
        assert isinstance(self.state.family, Classes)
        return self.state.family

    @property
    def classes(self) -> Any:
        """As an array, whose type suits them all."""
        labels = self.state.outcomes
        is_plain = len(set(map(type, labels))) == 1 and isinstance(labels[0], int | float | str)
        return np.array(labels) if is_plain else np.fromiter(labels, object)

    @property
    def range_of_means(self) -> Floats:
        return np.array([0.0, 1.0])

    def outcomes_at(self, etas: Floats) -> tuple[Floats, Floats]:
        return self.family.chances(etas), self.family.slopes(etas)

    def _to_links(self) -> Floats:
        """[link, K]: the links as sums of the predictors."""
        if not isinstance(self.family, Multinomial):
            return np.eye(1, len(self.state.outcomes) - 1)
        return np.eye(len(self.state.outcomes))[:, self.family.ranking[1:]]

    def _values(self, etas: Floats, link: bool) -> Floats:
        """[class or link, ...]"""
        if link:
            return np.tensordot(self._to_links(), self.family.shifted(etas), 1)
        return self.family.chances(etas)

    def _answer(self, request: Request, function: Any, link: bool) -> Floats:
        count = len(self._to_links() if link else self.state.outcomes)
        found = request.answer(lambda batch: function(batch).T, (count,))
        return found[:, 0] if count == 1 else found

    def _variances(self, chosen: Selection, sums: Any, local: Matrix, batch: Batch) -> Floats:
        """Of sums [sum, K] of the predictors, or else of the chances by the delta method. The
        variance of the sum of two predictors gives their covariance."""
        etas, design = chosen.links(batch), self.state.predictor.design
        slopes = self.family.slopes(etas) if sums is None else sums[:, :, None]
        found, own = np.zeros((len(slopes), batch.rows)), []

        def spanned(blocks: set[int]) -> Floats:
            return design.only(blocks).each(batch, lambda rows: rows.quadratic(local))

        for k, (terms, blocks) in enumerate(zip(chosen.terms_of, chosen.blocks_of, strict=True)):
            own.append(spanned(blocks))
            found += slopes[:, k] ** 2 * (
                own[k] + sum(self.unspanned(j, terms, batch) for j in terms)
            )
            for j in range(k):
                if (products := slopes[:, k] * slopes[:, j]).any():
                    found += products * (spanned(blocks | chosen.blocks_of[j]) - own[k] - own[j])
        return found

    def _class_errors(self, request: Request, chosen: Selection, link: bool) -> Floats:
        sums = self._to_links() if link else None
        variances = partial(self._variances, chosen, sums, self.covariance())
        return np.sqrt(self._answer(request, variances, link).clip(0) * self.factor)

    def _estimates(self, request: Request, chosen: Selection, link: bool) -> Floats:
        return self._answer(request, lambda batch: self._values(chosen.links(batch), link), link)

    def predict(self, X: Any, offset: Any, link: bool, chosen: Selection) -> Any:
        request = self.request(X, offset, chosen)
        return request.shaped(self._estimates(request, chosen, link))

    def standard_error(self, X: Any, offset: Any, link: bool, chosen: Selection) -> Any:
        request = self.request(X, required_offset(self.state, offset, not link), chosen)
        return request.shaped(self._class_errors(request, chosen, link))

    def interval(
        self, X: Any, level: Any, kind: Any, offset: Any, w: Any, link: bool, chosen: Selection
    ) -> tuple[Any, Any]:
        """That of a chance is made on its log odds."""
        level = as_level(level)
        if self.is_of_new_y(kind, w, link):
            ends = self.quantile(X, [(1 - level) / 2, (1 + level) / 2], offset, None, chosen)
            return ends[..., 0][()], ends[..., 1][()]
        request = self.request(X, offset, chosen)
        found, errors = (f(request, chosen, link) for f in (self._estimates, self._class_errors))
        half = self.widened(normal_multiplier(level)) * errors
        if link:
            return request.shaped(found - half), request.shaped(found + half)
        found = found.clip(1e-300, 1 - 1e-16)
        odds, half = LOGIT.of_mean(found), half / (found * (1 - found))
        return request.shaped(LOGIT.mean(odds - half)), request.shaped(LOGIT.mean(odds + half))

    def _cumulated(self, X: Any, offset: Any, chosen: Selection) -> tuple[Request, Floats]:
        if not self.family.in_an_order:
            raise ValueError(
                'cdf, quantile and kind="prediction" intervals need classes in an order, and '
                "family "
                'is "multinomial"; use the chances that predict gives, or family="ordinal".'
            )
        request, local = self.request(X, offset, chosen), self.covariance()
        count, plain = len(self.state.outcomes) - 1, Binomial().with_link(self.family.stated_link)
        sums = np.eye(1, count) - np.diag(np.arange(count) > 0)  # eta less each threshold

        def below(batch: Batch) -> Floats:
            """Being above a threshold is a yes or no, whose log odds have an error."""
            etas = (sums @ self.family.shifted(chosen.links(batch))).ravel()
            errors = np.sqrt(self._variances(chosen, sums, local, batch).clip(0) * self.factor)
            found = plain.below(np.zeros(len(etas)), etas, errors.ravel(), 1.0, 1.0)
            found = np.vstack([found.reshape(count, -1), np.ones(batch.rows)])
            return np.maximum.accumulate(found)

        return request, self._answer(request, below, False)

    def cdf(self, X: Any, y: Any, offset: Any, w: Any, chosen: Selection) -> Any:
        request, below = self._cumulated(X, offset, chosen)
        places = self.responses(request, y)
        found = below[
            np.arange(len(places)) % max(len(below), 1), np.nan_to_num(places).astype(np.intp)
        ]
        return request.shaped(found + 0 * places)

    def quantile(self, X: Any, q: Any, offset: Any, w: Any, chosen: Selection) -> Any:
        chances, (request, below) = self.as_chances(q), self._cumulated(X, offset, chosen)
        found = self._labels((below[:, None] < chances.reshape(-1, 1)).sum(axis=2), request.missing)
        return request.shaped(found if chances.ndim else found[:, 0])

    def _labels(self, places: Any, missing: Any) -> Any:
        """[row, any]. A row that lacks a value has None."""
        found = self.classes[places]
        return np.where(missing[:, None], None, found) if missing.any() else found

    def sample(
        self, X: Any, size: Any, new: bool, seed: Any, offset: Any, link: bool, chosen: Selection
    ) -> Any:
        """[draw, row, class or link]; or [draw, row], for new labels or for one link."""
        size, generator = as_count(size, "size", 1), as_generator(seed)
        request, count = self.request(X, offset, chosen), len(self.state.outcomes)
        check_size(size, request.batch.rows * count)
        known, width = ~request.missing, 1 if new else len(self._to_links()) if link else count
        out, batch = np.full((size, len(known), width), np.nan), request.identified.take(known)
        with serial_blas:
            etas = chosen.links(self.state.schema.pooled(batch).packed())
            each = Loadings.stacked(
                self.state,
                [Loadings.of_terms(self.state, batch.packed(), own) for own in chosen.terms_of],
            )
            step = max(_DRAWN // max(etas.size, len(self.state.smoothing.coefficients) // 16), 1)
            for first in range(0, size if batch.rows else 0, step):
                errors = each.draws(generator, min(step, size - first)) * self.factor**0.5
                found = self._values((etas + errors.reshape(-1, *etas.shape)).swapaxes(0, 1), link)
                if new:
                    below = found.cumsum(axis=0)[:-1] < generator.random(found.shape[1:])
                    found = below.sum(axis=0, keepdims=True)
                out[first : first + step, known] = np.moveaxis(found, 0, -1)
        if new:
            out = self._labels(np.nan_to_num(out[..., 0].T).astype(np.intp), request.missing).T
        out = out[..., 0] if width == 1 and not new else out
        return out[:, 0] if request.single else out

    def score(self, X: Any, y: Any, w: Any, offset: Any) -> float:
        batch = self.rows(X, y, w, offset)
        with serial_blas:
            likeliest = self.family.chances(self.whole.links(batch)).argmax(axis=0)
        return float(np.average(likeliest == batch.y, weights=batch.w))
