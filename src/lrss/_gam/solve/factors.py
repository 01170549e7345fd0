"""Factorizations of H = X'WX + diag(mu) that use its structure: a dense top, and groups of levels.

`Exact` eliminates the last group, a level at a time, and takes all else as dense. `Approximate`
eliminates each group as if the others were absent. With H_j for the top and group j alone, and G
for the top,

    H^-1  ~  sum_j H_j^-1 - (J - 1) G^-1,      log|H|  ~  sum_j log|H_j| - (J - 1) log|G|,

which leaves out only terms in the square of the groups' overlap. Its solves are made exact by
conjugate gradients.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._lapack import checked
from ..._lazy import lazy
from ..._sparsity import thinned
from ..._types import Floats
from . import cholesky
from .levels import PIVOT, Covariance, Levels, flat
from .plate import PlateCovariance, PlateLevels
from .sparse_levels import SparseLevels, SparseRows

Grouped = Levels | SparseLevels | PlateLevels
Posterior = Covariance | PlateCovariance

_MOST_GRADIENTS = 50
_SPARSE = 0.1  # the share of links that are not zero, up to which they are multiplied as sparse
# As multiplications: Python's time for each group, and that of conjugate gradients for each link.
_OVERHEAD, _BY_GRADIENTS = 2e7, 150


class Gram:
    """X'WX on the active columns."""

    def __init__(self, top: Floats, groups: list[Grouped]) -> None:
        self.top, self.groups = top, groups
        self.size = len(top) + sum(group.places.size for group in groups)

    def __getstate__(self) -> dict[str, object]:
        return {"top": self.top, "groups": self.groups, "size": self.size}

    @property
    def has_plate(self) -> bool:
        return any(isinstance(group, PlateLevels) for group in self.groups)

    @property
    def packed(self) -> list[SparseRows | None]:
        """Each group's cross table in the local columns, if it is kept so."""
        return [group.rows if isinstance(group, SparseLevels) else None for group in self.groups]

    @property
    def is_cheap_exactly(self) -> bool:
        """Whether `Exact` takes no more work than `Approximate`, for one of Newton's steps."""
        sizes, p = [group.places.size for group in self.groups] or [0], len(self.top)
        dense, links = self.size - sizes[-1], sum(group.links.size for group in self.groups)
        apart = (
            (len(sizes) + 1) * (p**3 + _OVERHEAD) + 2 * sum(sizes) * p**2 + _BY_GRADIENTS * links
        )
        return dense**3 + 2 * sizes[-1] * dense**2 <= apart

    @lazy
    def _links(self) -> list[Any]:
        return [thinned(flat(group.links), _SPARSE) for group in self.groups]

    def product(self, x: Floats) -> Floats:
        """Times columns."""
        p, out = len(self.top), np.zeros_like(x)
        out[:p] = self.top @ x[:p]
        for group, links in zip(self.groups, self._links, strict=True):
            levels = group.local(x[group.places])
            found = group.own_times(levels) + group.from_top(x[:p])
            out[:p] += group.to_top(levels)
            if links.shape[1]:
                before = slice(p, p + links.shape[1])
                found += (links @ x[before]).reshape(levels.shape)
                out[before] += links.T @ flat(levels)
            out[group.places] += group.active(found)
        return out

    @lazy
    def merged(self) -> tuple[Floats, Grouped | None]:
        """The lower triangle of all but the last group, and that group."""
        if len(self.groups) < 2:
            return self.top, self.groups[0] if self.groups else None
        *others, last = (group.whole() for group in self.groups)
        p, size = len(self.top), self.size - last.places.size
        dense = np.zeros((size, size))
        dense[:p, :p] = self.top
        for index, own, cross, links, *_ in others:
            rows = slice(index[0, 0], index[-1, 0] + 1)
            dense[rows, :p], dense[rows, p : rows.start] = cross[:, 0], links[:, 0]
            dense[index, index] = own[:, 0]
        return dense, last._replace(cross=np.concatenate([last.cross, last.links], axis=2))


class Factor(ABC):
    """Its constructor raises LinAlgError if H is singular to rounding."""

    exact: bool
    log_det: float

    @abstractmethod
    def roughly(self, right: Floats) -> Floats:
        """About H^-1 times columns."""

    @abstractmethod
    def form(self, right: Floats) -> Floats:
        """The columns' transpose times `roughly` of them, at half its cost or less."""

    @abstractmethod
    def solve(
        self, right: Floats, start: Floats | None, error: float
    ) -> tuple[Floats, Floats | None]:
        """H^-1 times columns, and any residual. `error` is allowed in each one's square in H."""

    @abstractmethod
    def within_levels(self, right: Floats) -> Floats:
        """The inverse of the last group's own blocks, times its part of a vector."""

    covariance: Floats  # of the columns that it takes as dense
    variances: Floats  # the diagonal of H^-1


class Exact(Factor):
    """Of a dense part, of which the lower triangle is read, and at most one group."""

    exact = True

    def __init__(self, dense: Floats, levels: Grouped | None, mu: Floats) -> None:
        self.size, self.length = len(dense), len(mu)
        schur = dense.copy()
        schur.flat[:: self.size + 1] += mu[: self.size]
        gross, self.last = schur.diagonal().copy(), levels and levels.eliminated(mu)
        if self.last:
            self.last.subtract_from(schur)
        self.root = cholesky.factored(schur.T)
        pivots = self.root.diagonal()
        if not (pivots**2 >= PIVOT * gross).all():
            raise np.linalg.LinAlgError("H is singular to rounding.")
        self.log_det = 2 * float(np.log(pivots).sum()) + (self.last.log_det if self.last else 0)

    def add_solved(self, right: Floats, out: Floats, share: float = 1.0) -> None:
        """Only its own columns of `out` are added to."""
        top, last = right[: self.size], self.last
        if last:
            levels, pull = last.forward(right[last.levels.places])
            top = top - pull
        top = checked(lapack.dpotrs(self.root, top))
        out[: self.size] += share * top
        if last:
            out[last.levels.places] += share * last.backward(levels, top)

    def roughly(self, right: Floats) -> Floats:
        self.add_solved(right, out := np.zeros_like(right))
        return out

    def form(self, right: Floats) -> Floats:
        top, out = right[: self.size].copy(), np.zeros((right.shape[1],) * 2)
        if self.last:
            own = right[self.last.levels.places]
            if len(used := np.flatnonzero(flat(own).any(axis=0))):
                out[np.ix_(used, used)], pull = self.last.form(own[:, :, used])
                top[:, used] -= pull
        white = checked(lapack.dtrtrs(self.root, top, trans=1))
        return out + white.T @ white

    def solve(self, right: Floats, start: Floats | None, error: float) -> tuple[Floats, None]:
        return self.roughly(right), None

    def within_levels(self, right: Floats) -> Floats:
        assert self.last
        out, index = np.zeros_like(right), self.last.levels.places
        levels, pull = self.last.forward(right[index][:, :, None])
        out[index] = self.last.backward(levels, 0 * pull)[:, :, 0]
        return out

    @lazy
    def _inverse_root(self) -> Floats:
        return cholesky.inverted(self.root)

    @lazy
    def covariance(self) -> Floats:
        return cholesky.times_transpose(self._inverse_root)

    def level_variances(self) -> Floats:
        assert self.last
        return self.last.variances(self._inverse_root, self.covariance)

    @lazy
    def variances(self) -> Floats:
        out = np.empty(self.length)
        out[: self.size] = self.covariance.diagonal()
        if self.last:
            out[self.last.levels.places] = self.level_variances()
        return out

    def posterior(self) -> Posterior:
        if self.last:
            return self.last.posterior(self.covariance)
        return Covariance(self.covariance, *(np.zeros((0, 1, k)) for k in (self.size, 1, 0)))


class Approximate(Factor):
    exact = False

    def __init__(self, gram: Gram, mu: Floats) -> None:
        self._gram, self._mu = gram, mu[:, None]
        self.top, self.pairs = (
            Exact(gram.top, None, mu),
            [Exact(gram.top, g, mu) for g in gram.groups],
        )
        self._extra = len(self.pairs) - 1
        self.log_det = sum(pair.log_det for pair in self.pairs) - self._extra * self.top.log_det

    def roughly(self, right: Floats) -> Floats:
        out = np.zeros_like(right)
        self.top.add_solved(right, out, -self._extra)
        for pair in self.pairs:
            pair.add_solved(right, out)
        return out

    def form(self, right: Floats) -> Floats:
        return sum(pair.form(right) for pair in self.pairs) - self._extra * self.top.form(right)

    def solve(self, right: Floats, start: Floats | None, error: float) -> tuple[Floats, Floats]:
        x = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._gram.product(x) - self._mu * x
        direction, before = np.zeros_like(x), np.inf
        for _ in range(_MOST_GRADIENTS):
            turned = self.roughly(residual)
            size = np.einsum("ij,ij->j", residual, turned)
            if size.max() <= error:
                return x, residual
            direction = turned + direction * (size / before)
            pushed, before = self._gram.product(direction) + self._mu * direction, size + 1e-300
            length = size / (np.einsum("ij,ij->j", direction, pushed) + 1e-300)
            x, residual = x + length * direction, residual - length * pushed
        raise Entangled

    def within_levels(self, right: Floats) -> Floats:
        return self.pairs[-1].within_levels(right)

    @lazy
    def covariance(self) -> Floats:
        return sum(pair.covariance for pair in self.pairs) - self._extra * self.top.covariance

    @lazy
    def variances(self) -> Floats:
        out = np.empty(len(self._mu))
        out[: self.top.size] = self.covariance.diagonal()
        for pair, group in zip(self.pairs, self._gram.groups, strict=True):
            out[group.places] = pair.level_variances()
        return out


class Entangled(Exception):
    """The groups overlap too much for `Approximate`, as nested factors do."""
