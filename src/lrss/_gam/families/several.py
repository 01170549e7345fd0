"""The contract for a loss with several linear predictors.

Each row has K predictors, K scores, and a K by K curvature W. Every block belongs to one predictor,
so the products of two blocks take the entry of W for their pair. All else in the solver is the
same: H is one matrix over all the coefficients, and each lambda moves by its own profile.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .base import Dispersion, Family


class Derivatives(NamedTuple):
    """Of each row's deviance d, in its K predictors."""

    deviances: Floats  # [row]
    scores: Floats  # [K, row]: -d' / 2
    curvatures: Floats  # [pair, row]: d'' / 2 or its mean, for the diagonal and then the `crosses`
    # Parts of the scores that are no derivatives of d. The first is [K - 1, row], and is multiplied
    # by the first predictor's leverage. The other is added to the second predictor's.
    levered: Any = None
    added: Any = None


@dataclass(frozen=True)
class Several(Family):
    """The first predictor has the offset and the fit's shift. The others start from `origins`."""

    joint, has_one_curvature = True, True
    is_observed = False  # the second predictor's curvature is not its mean, and lacks the leverage

    @property
    def crosses(self) -> list[tuple[int, int]]:
        """The pairs of different predictors whose curvature is not zero."""
        return [(k, j) for k in range(1 + len(self.origins)) for j in range(k)]

    @property
    def reaches(self) -> Floats:
        """[K]: as `Link.reach`, for each predictor."""
        return np.full(1 + len(self.origins), self.link.reach)

    @abstractmethod
    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        """At etas[K, row], to which the origins are yet to be added."""

    @property
    def iterated(self) -> bool:
        return True

    @property
    def reweighted(self) -> bool:
        return True

    @property
    def canonical(self) -> bool:
        """Its one curvature is never negative."""
        return True

    def row(self) -> Any:
        return self.light()

    def residuals_of_each(self, batch: Batch, eta: Floats) -> list[Any]:
        _, scores, curvatures, *_ = self.derivatives(batch, eta)
        return [(curvatures[k], own, None) for k, own in enumerate(scores)]

    def deviance(self, links: Any, batch: Batch) -> float:
        return sum(float(self.derivatives(part, links(part))[0].sum()) for part in batch.parts())

    def loss(self, source: Source, at: Any, free_mean: bool) -> float:
        return source.fold(partial(self.row().deviance, at.links), add)

    def linked_start(self, typical: float, batch: Batch) -> Floats:
        """The model with only intercepts."""
        etas = np.zeros((1 + len(self.origins), batch.rows))
        etas[0] = typical + (0.0 if batch.offset is None else batch.offset)
        return etas

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        own = super().own_dispersion(census, p)
        return own._replace(residual_df=max(own.residual_df, 1))
