"""What fitting many responses leaves: small arrays for those that share a design, and a whole
state for each of the others."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.cholesky import invert_each
from ..._threads import run_parts
from ..._types import Floats, Indices
from .state import State

STATUSES = (
    "ok",
    "unresolved",
    "separation",
    "not converged",
    "all zeros",
    "constant",
    "missing values",
    "out of range",
    "refused",
)
FITTED = STATUSES.index("all zeros")  # the statuses before this have a fit


class Figures(NamedTuple):
    """Of one response. `_core/engine/responses.pyx` fills them."""

    shift: float
    deviance: float
    df: float
    null_deviance: float
    theta: float
    current: float
    shown: float
    excess: float
    residual_df: float
    may_disperse: float
    normalizer: float
    value: float  # V
    scale: float = 0.0  # of the noise
    factor: float = 0.0  # on the covariance


class Shared(NamedTuple):
    """Responses on the columns of `base`, whose own coefficients mean nothing."""

    base: State
    places: Indices  # among all the responses
    figures: Floats  # [response, figure]
    coefficients: Floats  # [response, active column]
    grams: Floats  # [response, column, column]: X'WX at the expected curvature
    rho: Floats  # [response, lambda]

    def figure(self, name: str) -> Floats:
        return self.figures[:, Figures._fields.index(name)]

    def ratios(self) -> Floats:
        """[response, lambda]: its eigenvalues over those of `base`."""
        columns, diagonal = self.base.smoothing.columns, np.einsum("rii->ri", self.grams)
        each = zip(columns.penalized, columns.spans, columns.ranks, strict=True)
        found = [diagonal[:, span].sum(axis=1) / p.sizes[:rank].sum() for p, span, rank in each]
        return np.reshape(found, (len(found), len(diagonal))).T.clip(1e-200)

    def ridges(self) -> Floats:
        """[response, column]. Where a coefficient is infinite, the least keeps H regular."""
        least = 1e-12 * self.grams[:, :1, 0]
        return np.hstack([np.exp(self.rho), least])[:, self.base.smoothing.columns.owners]

    def covariances(self) -> Floats:
        """At unit scale."""
        precisions = self.grams.copy()
        np.einsum("rii->ri", precisions)[:] += self.ridges()
        if not invert_each(precisions, run_parts):
            raise ValueError(
                "A response's precision is singular, so its file is damaged; refit it."
            )
        return precisions

    def take(self, which: Any) -> "Shared":
        return Shared(self.base, *(each[which] for each in self[1:]))


class Many(NamedTuple):
    """`base` has the terms, and reads new rows."""

    base: State
    names: tuple[Hashable, ...]
    statuses: Any  # places in STATUSES
    tests: Floats  # [response, term, (df, statistic, p-value)]
    shared: list[Shared]
    alone: dict[int, State]
    reasons: dict[int, str]  # for which responses were refused

    @classmethod
    def joined(cls, parts: list["Many"], names: tuple[Hashable, ...]) -> "Many":
        """Of fits to the same design, in order."""
        firsts = np.cumsum([0, *(len(part.statuses) for part in parts)]).tolist()
        pairs = list(zip(firsts, parts, strict=False))
        return cls(
            parts[0].base,
            names,
            np.concatenate([part.statuses for part in parts]),
            np.concatenate([part.tests for part in parts]),
            [s._replace(places=s.places + first) for first, part in pairs for s in part.shared],
            {first + k: state for first, part in pairs for k, state in part.alone.items()},
            {first + k: reason for first, part in pairs for k, reason in part.reasons.items()},
        )
