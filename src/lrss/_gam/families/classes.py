"""A choice among classes, which may have an order. y is the place of a row's class among them."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from math import log, pi
from operator import add
from typing import Any, NoReturn, Self

import numpy as np

from ..._data.copies import keys_of
from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .links import LOGIT
from .several import Derivatives, Several

MOST_CLASSES = 50  # as each needs a predictor, and a row costs their count squared
_ENDLESS = 300.0  # a distance between thresholds that stands for an infinite one


@dataclass(frozen=True)
class Classes(Several):
    """C classes need C - 1 predictors."""

    first: float = 0.0  # the first predictor of a model with only intercepts

    own_link, code, support = LOGIT, -1, "labels"
    takes_classes = discrete = counts_rows = True

    @abstractmethod
    def chances(self, etas: Floats) -> Floats:
        """[class, ...], from etas[K, ...]."""

    @abstractmethod
    def slopes(self, etas: Floats) -> Floats:
        """[class, K, row]: the derivatives of the chances."""

    @abstractmethod
    def at_shares(self, totals: Floats, marks: list[int]) -> Self:
        """With the intercepts that give each class its share of these total weights."""

    def prepared(self, source: Source, census: Census) -> Self:
        count = int(census.survey.y_max.item()) + 1
        totals, marks = source.fold(
            partial(_by_class, count), lambda ours, theirs: tuple(map(add, ours, theirs))
        )
        return changed(self.at_shares(totals, marks.tolist()), may_disperse=False)

    def null_link(self, census: Census) -> float:
        return self.first - census.offset / census.rows

    def normalizer(self, census: Census) -> float:
        return 0.0

    def shifted(self, etas: Floats) -> Floats:
        """With the origins."""
        return (etas.T + np.array([0.0, *self.origins])).T

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Classes have chances, and no mean.")

    variance = cdf = draw = _refuse


def _by_class(count: int, batch: Batch) -> tuple[Floats, Any]:
    """Each class's weight, and a mark that depends only on which rows of X are in it."""
    codes, marks = batch.y.astype(np.intp), np.zeros(count, np.uint64)
    columns = [x for key, x in batch.numbers.items() if key >= 0] + [*batch.codes.values()]
    np.add.at(marks, codes, keys_of(columns, batch.rows))
    return np.bincount(codes, batch.w, count).astype(np.float64), marks


@dataclass(frozen=True)
class Multinomial(Classes):
    """Each predictor is the log odds of one class against the reference.

    Smoothing makes the fit depend a little on that reference. So it is the commonest class, whose
    odds are best known, and ties are broken by the rows, and never by the labels or their order.
    """

    ranking: tuple[int, ...] = ()  # the reference, and then the class of each predictor

    name, copies_terms = "multinomial", True

    @property
    def links(self) -> tuple[str, ...]:
        return ("logit",)

    def at_shares(self, totals: Floats, marks: list[int]) -> Self:
        ranking = sorted(range(len(totals)), key=lambda c: (-np.float32(totals[c]), marks[c]))
        first, *origins = np.log(totals[ranking[1:]] / totals[ranking[0]]).tolist()
        return changed(self, ranking=tuple(ranking), first=first, origins=tuple(origins))

    def _logs(self, etas: Floats) -> Floats:
        """Of the chances, in the order of the ranking."""
        logs = np.concatenate([np.zeros_like(etas[:1]), self.shifted(etas)])
        logs -= logs.max(axis=0)
        return logs - np.log(np.exp(logs).sum(axis=0))

    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        """W is diag(p) - p p'."""
        logs, w = self._logs(etas), batch.weights
        own = np.argsort(self.ranking)[batch.y.astype(np.intp)]
        chances = np.exp(logs[1:])
        weighed, count = w * chances, len(chances)
        curvatures = np.empty((count * (count + 1) // 2, batch.rows))
        curvatures[:count], edge = weighed * -np.expm1(logs[1:]), count
        for k in range(count):
            np.multiply(chances[:k], -weighed[k], out=curvatures[edge : (edge := edge + k)])
        scores = w * (own == np.arange(1, count + 1)[:, None]) - weighed
        return Derivatives(-2 * w * logs[own, np.arange(batch.rows)], scores, curvatures)

    def chances(self, etas: Floats) -> Floats:
        return np.exp(self._logs(etas))[np.argsort(self.ranking)]

    def slopes(self, etas: Floats) -> Floats:
        chances, own = self.chances(etas), list(self.ranking[1:])
        return chances[:, None] * (np.eye(len(chances))[:, own, None] - chances[own])


@dataclass(frozen=True)
class Ordinal(Classes):
    """The chance of class c or a lower one is F(t_c - eta), for the link's distribution F.

    The first threshold t_0 is zero, and eta has an intercept. Each later threshold is a predictor
    with only an intercept, so its error reaches every other.
    """

    name, in_an_order = "ordinal", True

    @property
    def links(self) -> tuple[str, ...]:
        return "logit", "probit"

    @property
    def crosses(self) -> list[tuple[int, int]]:
        """A row meets only the two thresholds around its class."""
        later = range(1, 1 + len(self.origins))
        return [(k, 0) for k in later] + [(k, k - 1) for k in later[1:]]

    def at_shares(self, totals: Floats, marks: list[int]) -> Self:
        cuts = self.link.of_mean(totals.cumsum()[:-1] / totals.sum())
        return changed(self, first=-float(cuts[0]), origins=tuple((cuts[1:] - cuts[0]).tolist()))

    def _cuts(self, etas: Floats) -> Floats:
        """[class + 1, ...]: t - eta below each class, and above the last."""
        ends = np.zeros_like(etas[:1])
        cuts = np.concatenate([ends, self.shifted(etas)[1:]]) - etas[0]
        lowest, highest = np.minimum(cuts[:1], 0) - _ENDLESS, np.maximum(cuts[-1:], 0) + _ENDLESS
        return np.concatenate([lowest, cuts, highest])

    def _between(self, lower: Floats, upper: Floats) -> Floats:
        """log(F(upper) - F(lower)), in the tail of F that keeps its digits."""
        from scipy.special import log_expit, log_ndtr

        log_of, flips = log_ndtr if self.stated_link else log_expit, lower + upper > 0
        larger = log_of(np.where(flips, -lower, upper))
        return larger + np.log(-np.expm1(log_of(np.where(flips, -upper, lower)) - larger))

    def _log_density(self, x: Floats) -> Floats:
        if self.stated_link:
            return -(x * x + log(2 * pi)) / 2
        return -abs(x) - 2 * np.log1p(np.exp(-abs(x)))

    def _in_cuts(self, a: Floats, b: Floats) -> tuple[Floats, ...]:
        """Of L = log(F(b) - F(a)): itself, -dL/da and dL/db, and minus its second derivatives in
        aa, bb and ab. For the logistic, F(b) - F(a) = F(b) F(-a) (1 - exp(a - b))."""
        if self.stated_link:
            logs = self._between(a, b)
            of_a, of_b = (np.exp(self._log_density(x) - logs) for x in (a, b))
            return logs, of_a, of_b, of_a * (of_a - a), of_b * (of_b + b), -of_a * of_b
        up, down = np.exp(a.clip(-_ENDLESS, _ENDLESS)), np.exp(-b.clip(-_ENDLESS, _ENDLESS))
        above, below, gap = 1 / (1 + up), 1 / (1 + down), -np.expm1(a - b)
        odds, of_a, of_b = 1 / gap - 1, up * above, down * below
        both, logs = odds / gap, np.log(above * below * gap)
        return logs, of_a + odds, of_b + odds, of_a * above + both, of_b * below + both, -both

    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        """From those in the cuts a and b around each row's class, of which a = t_(y-1) - eta."""
        cuts, lower = self._cuts(etas), batch.y.astype(np.intp) * batch.rows + np.arange(batch.rows)
        found = self._in_cuts(cuts.take(lower), cuts.take(upper := lower + batch.rows))
        logs, of_a, of_b, aa, bb, ab = found if batch.w is None else (batch.w * x for x in found)
        # By the cuts: the scores, the diagonal, and the products with eta and with the cut before.
        table = np.zeros((4, *cuts.shape))
        sides = (-of_a, aa, -aa - ab, 0.0), (of_b, bb, -bb - ab, ab)
        for row, at_lower, at_upper in zip(table.reshape(4, -1), *sides, strict=True):
            row[lower], row[upper] = at_lower, at_upper
        table[:2, 1] = of_a - of_b, (aa + bb + 2 * ab).clip(0)
        scores, diagonal, with_eta, with_last = table[:, 1:-1]
        curvatures = np.concatenate([diagonal, with_eta[1:], with_last[2:]])
        return Derivatives(np.fmin(-2 * logs, np.inf), scores, curvatures)

    def chances(self, etas: Floats) -> Floats:
        """Drawn thresholds may cross, and are then taken in order."""
        cuts = np.sort(self._cuts(etas), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.exp(self._between(cuts[:-1], cuts[1:]))

    def slopes(self, etas: Floats) -> Floats:
        densities, later = np.exp(self._log_density(self._cuts(etas))), np.arange(1, len(etas))
        found = np.zeros((len(etas) + 1, *etas.shape))
        found[:, 0] = densities[:-1] - densities[1:]
        found[later, later], found[later + 1, later] = densities[later + 1], -densities[later + 1]
        return found
