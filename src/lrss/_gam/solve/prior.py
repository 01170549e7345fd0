"""A weak prior on the coefficients that have no penalty, so that no estimate is infinite.

Where y is always 0, or always 1, over a level or a range, the likelihood rises for ever as some
coefficient grows. So each has a Cauchy prior. Near a coefficient b that is a ridge of
1 / (deviation^2 + b^2 / 2), which each pass takes at its own b. Its tail is heavy, so it leaves
alone a steep slope that the data determine well.

The deviation is 5 on the link scale for a level, or for a line across the bulk of its column. It is
wider, by the root of the variance inflation factor, for a function that others of the same column
nearly span, as with several powers. Its coefficient may then be huge while the fit is tame.

A factor's coefficients are contrasts with its first level, so the prior of each pulls on that level
too. Their variances therefore grow with their count, so that together they pull as a few would.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats, Indices
from ..model.gram import Gram
from ..model.mixed import Truncation

_DEVIATION = 5.0  # from a chance of a half to one of 99.3%
# Priors, whose strength a factor's contrasts share. At worst, with all other levels to one side,
# they move a first level of 40 yes or no by 0.15 of its error. Fewer would let separated levels
# run.
_MOST_PULLS = 3
_USUAL_TOL = 0.1  # below which the prior weakens, so that it moves a fit by less than tol
# Without the prior, Newton's next step down an exponential tail would be near one, however far it
# has gone. With a single event it is 0.1. The thinner tails of other links give shorter steps.
_RUNNING = 0.55
_LARGE = 3.0  # on the link scale. A smaller coefficient is merely uncertain, as its error says.
_BULK = 12**0.5  # standard deviations: the range of a column that is evenly spread


class WeakPrior(NamedTuple):
    """The arrays have an entry for each unpenalized column of the top, and then for each level of a
    factor that is eliminated."""

    variances: Floats  # infinite for the intercept
    units: Floats  # of each function: 1 for a level, and two deviations for a line
    dilutions: Floats  # the factor in each variance that is due to a shared first level
    places: Indices  # among the active columns

    @classmethod
    def of(cls, gram: Gram, sources: list[Any]) -> "WeakPrior":
        """From X'WX at weights that no fit has yet driven to zero, and each term's columns of X."""
        columns, total = gram.coupled, gram.matrix.table[0, 0]
        size, blocks = columns.fixed_size, columns.design.blocks
        terms = np.array([p.term for p in columns.fixed for _ in range(p.width)], np.intp)
        is_intercept = np.array([k < 0 or not sources[k] for k in terms], bool)
        # Each column is taken about its mean, under the weights of its own predictor.
        products, totals = gram.top[:size, :size].copy(), np.full(size, total)
        for j in np.flatnonzero(is_intercept):
            own = (
                np.array([blocks[k + 1].predictor for k in terms]) == blocks[terms[j] + 1].predictor
            )
            totals[own], sums = gram.top[j, j], gram.top[j, :size] * own
            products -= np.outer(sums, sums / gram.top[j, j])
        spreads, rest = np.sqrt(products.diagonal().clip(1e-300 * totals)), ~is_intercept
        kin, inflations = _kinships(sources)[terms[rest]], np.full(size, np.inf)
        correlation = (products / spreads / spreads[:, None])[rest][:, rest] * (kin == kin[:, None])
        inflations[rest] = abs(np.linalg.inv(correlation + 1e-14 * np.eye(len(kin))).diagonal())
        bulks, units, contrasts = np.ones((3, size))
        for piece, _, span in columns.entries[1 : len(columns.fixed)]:
            block = blocks[piece.term + 1]
            if block.margins or block.factor is not None:
                bulks[span] = _BULK * spreads[span] / np.sqrt(totals[span])
                units[span] = 2 / _BULK * bulks[span] / np.sqrt(inflations[span])
            else:
                contrasts[span] = piece.width
        units[is_intercept] = 0
        if columns.eliminated:  # its inflations are known, as its levels do not overlap
            shares = (
                columns.design.by_level(gram.matrix, columns.eliminated[0].term + 1).ravel() / total
            )
            inflations = np.append(inflations, (1 - shares) * (1 + shares / shares[0]))
            bulks = np.append(bulks, np.ones(len(shares)))
            contrasts = np.append(contrasts, np.full(len(shares), len(shares) - 1))
            units = np.append(units, np.ones(len(shares)))
        dilutions = np.maximum(contrasts / (_MOST_PULLS * inflations), 1)
        variances = _DEVIATION**2 * inflations * dilutions / bulks**2
        return cls(variances, units, dilutions, _places(gram.coupling.columns))

    def on(self, columns: Truncation) -> "WeakPrior | None":
        """For the same unpenalized columns among others, unless they have changed."""
        places = _places(columns)
        return self._replace(places=places) if len(places) == len(self.places) else None

    def ridge(self, coefficients: Floats, tol: float) -> Floats:
        """At unit scale."""
        squares = coefficients[..., : len(self.variances)] ** 2
        return min(tol / _USUAL_TOL, 1.0) / (self.variances + squares / 2)

    def is_large(self, coefficients: Floats) -> Any:
        return abs(coefficients) * self.units > _LARGE

    def is_running(self, b: Floats, steps: Floats, errors: Floats, reach: float) -> Any:
        """Marks those that only it keeps finite, from Newton's next steps without it. A fit stops
        before a contrast feels so weak a prior, so that one is judged by the step that an undiluted
        prior would hold back, given its squared error."""
        alone = errors * b / (self.variances / self.dilutions + b**2 / 2)
        steps = np.maximum(abs(steps), abs(alone) * (self.dilutions > 1))
        return self.is_large(b) & (steps * self.units > _RUNNING * (reach / 4) ** 2)


def _places(columns: Truncation) -> Indices:
    span = columns.eliminated[2] if columns.eliminated else slice(0, 0)
    return np.concatenate([np.arange(columns.fixed_size), np.arange(span.start, span.stop)])


def _kinships(sources: list[Any]) -> Indices:
    """A label for each term, which is the same for those that shared columns link."""
    labels, owners = np.arange(len(sources)), dict[Any, int]()
    for term, columns in enumerate(sources):
        for column in columns:
            labels[labels == labels[owners.setdefault(column, term)]] = labels[term]
    return labels
