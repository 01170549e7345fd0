"""The free covariance G of each level's intercept and slopes.

Along G's eigenvectors the effects are independent, so each is a random term with its own lambda,
and a singular G is a lambda at its upper end. What is left to find is those directions.

A level's effects have the posterior mean b and covariance C. Less the prior, that is the
information D = C^-1 - G^-1 and the score s = C^-1 b. Taking the levels as independent gives V at
any other G, as `_core.engine.lambdas` does for one lambda:

    Q falls by  sum s'G r,  where r = (I + D G)^-1 s;    log|H| has  sum log|I + D G|.

The gradient is exact at the present G, so the fixed point is REML's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg import solve_each
from ..._types import Floats
from ..terms.base import parts_of
from .fit import Fit
from .plan import Plan

_GAIN = 1e-3  # in V, below which the directions stay as they are
# The same where the weights move with G, which the profile does not foresee. It grows with each
# design, so that a slow drift within the errors ends.
_GAIN_IF_ITERATED = 3e-3
_MOST_STEPS, _MOST_HALVINGS, _PROJECTIONS = 30, 12, 40
# The share of its rows' information that other terms leave to an effect, below which V is flat in
# its variance. A step leaves that alone.
_SPANNED = 1e-6
_FAINT = 1e-13  # of the largest eigenvalue: a floor for those of a matrix that is to be whitened


class _Point(NamedTuple):
    value: float
    gradient: Floats  # [d, d]
    precisions: Floats  # [level, d, d]: (I + D G)^-1 D, whose products are V's expected Hessian


class _Profile(NamedTuple):
    information: Floats  # [level, d, d]
    scores: Floats  # [level, d, (s, the same for the gradient of log|H| in b)]
    dispersion: Any
    rest: float  # Q if G were zero

    def at(self, covariance: Floats) -> _Point:
        systems = _times(self.information, covariance) + np.eye(len(covariance))
        solved = np.concatenate([self.scores, self.information], axis=2)
        log_det = solve_each(systems, solved)
        own, shifts, precisions = solved[:, :, 0], solved[:, :, 1], solved[:, :, 2:]
        fall, moved = (own @ covariance).ravel() @ self.scores.reshape(-1, 2)
        squares = max(self.rest - fall, 1e-12 * self.rest)
        value = self.dispersion.cost(squares) + log_det + moved
        mean = _mean(precisions := np.ascontiguousarray(precisions))
        gradient = len(own) * mean + (shifts - own / self.dispersion.of(squares)).T @ own
        return _Point(float(value), (gradient + gradient.T) / 2, precisions)


def _times(each: Floats, matrix: Floats) -> Floats:
    """each[level] @ matrix, in one product."""
    return (each.reshape(-1, len(matrix)) @ matrix).reshape(each.shape)


def _mean(each: Floats) -> Floats:
    """Over the levels. BLAS is far quicker than NumPy along so short an inner axis."""
    return (np.ones(len(each)) @ each.reshape(len(each), -1)).reshape(each.shape[1:]) / len(each)


def turn_slopes(fit: Fit, plan: Plan, designs: int) -> None:
    """Gives each such term the directions and the lambdas of its best G, if that gains enough after
    so many designs. A direction in which V is flat gets no variance, as any would only inflate the
    errors of the terms that span it."""
    terms, local = list(plan.layout.terms), None
    for k in (k for k, bound in enumerate(terms) if bound.slopes and bound.owner is None):
        own = [j for j in parts_of(terms, k) if terms[j].slopes]
        root = _whitening(_mean(fit.design.together(fit.sums.gram, [j + 1 for j in own])))
        profile, present = _profile(fit, own, local := local or fit.local_covariance(), root)
        shares, vectors = np.linalg.eigh(_mean(profile.information))
        flat = vectors[:, shares < _SPANNED]
        kept = np.eye(len(own)) - flat @ flat.T
        best, gain = _minimum(profile, kept @ present @ kept)
        best, idle = kept @ best @ kept, np.trace(flat.T @ present @ flat)
        if max(gain, idle) > (_GAIN_IF_ITERATED * (1 + designs) if fit.family.iterated else _GAIN):
            variances, vectors = np.linalg.eigh(best)
            mixes = (root @ vectors).T @ np.array([terms[j].mix for j in own])
            for j, mix, variance in zip(own, mixes[::-1], variances[::-1], strict=True):
                terms[j] = replace(terms[j], mix=tuple(mix.tolist()))
                plan.hints[j, 0] = -np.log([max(variance, 1e-30)])
            plan.change(terms=terms)


def _profile(fit: Fit, terms: list[int], local: Any, units: Floats) -> tuple[_Profile, Floats]:
    """And the present G, at unit scale. Both are of effects c with b = units c, in which the mean
    level's rows have the information I. There the lambdas hardly interact."""
    at, columns = fit.solution, fit.columns
    covariances = fit.design.together(local, [k + 1 for k in terms])
    slots, gradient = [columns.lambdas_of(k)[0] for k in terms], at.problem.log_det_gradient
    mu, root = np.exp(at.rho[slots]), fit.inflations[slots].mean() ** 0.5
    shifts = 0 * at.step if gradient is None else at.factor.solve(gradient)
    active = np.array([columns.columns_of((k,)) for k in terms]).T[:-1]  # less the unseen level
    effects = np.stack([at.coefficients[active] / root, shifts[active] * root], axis=2)
    solved = np.empty((*active.shape, 2 + len(units)))
    solved[:, :, :2], solved[:, :, 2:] = effects, units
    solve_each(covariances[:-1].copy(), solved)
    rest = at.squares + np.sum(solved[:, :, 0] * effects[:, :, 0])
    solved, back = _times(solved.swapaxes(1, 2), units).swapaxes(1, 2), np.linalg.inv(units)
    scores, information = solved[:, :, :2].copy(), solved[:, :, 2:] - units.T * mu @ units
    return _Profile(
        np.ascontiguousarray(information), scores, at.problem.dispersion, rest
    ), back / mu @ back.T


def _whitening(matrix: Floats) -> Floats:
    """T, for which T' matrix T is the identity."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, _FAINT * abs(values).max()))


def _minimum(profile: _Profile, covariance: Floats) -> tuple[Floats, float]:
    """By Fisher's scoring. Also gives the fall in V."""
    first = here = profile.at(covariance)
    for _ in range(_MOST_STEPS):
        step = _step(here, covariance)
        if not -np.sum(step * here.gradient) > max(_GAIN / 4, (first.value - here.value) / 300):
            break
        for _ in range(_MOST_HALVINGS):
            if (there := profile.at(covariance + step)).value < here.value:
                covariance, here = covariance + step, there
                break
            step /= 2
        else:
            break
    return covariance, first.value - here.value


def _step(here: _Point, covariance: Floats) -> Floats:
    """To the minimum of V's quadratic model among covariances, whose eigenvalues are not negative.
    In whitened units its Hessian is near a multiple of the identity, so projecting soon finds
    it."""
    size = len(covariance)
    floor = _SPANNED * np.linalg.inv(np.eye(size) + covariance)
    root = _whitening(_mean(here.precisions) + floor)
    flat = _times(_times(here.precisions, root).swapaxes(1, 2), root).reshape(-1, size**2)
    back = np.linalg.inv(root)
    hessian = (flat.T @ flat).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
    gradient, start = (root.T @ here.gradient @ root).ravel(), back @ covariance @ back.T
    step = -np.linalg.lstsq(hessian, gradient, rcond=_SPANNED)[0]
    if np.linalg.eigvalsh(start + step.reshape(size, size))[0] < 0:
        step, length = 0 * step, 1 / np.linalg.eigvalsh(hessian)[-1]
        for _ in range(_PROJECTIONS):
            moved, last = step - length * (gradient + hessian @ step), step
            values, vectors = np.linalg.eigh(start + moved.reshape(size, size))
            step = (vectors * values.clip(0) @ vectors.T - start).ravel()
            if abs(step - last).max() <= 0.02 * abs(step).max():
                break
    found = root @ step.reshape(size, size) @ root.T
    return (found + found.T) / 2
