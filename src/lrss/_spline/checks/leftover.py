"""Estimates where the exact criterion would put lambda, from what a smooth basis leaves out.

E = Sigma - Z Z' has a short range, so its blocks among neighbouring rows hold most of it. Their
eigenvalues, with the residuals' coordinates, extend the fit's own spectrum. That shows a lambda
that drifts along a flat criterion, and a rival minimum at a much smaller one.
"""

from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._bases.basis import multiply
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._threads import fold_tasks
from ..._types import EPSILON, Floats
from ..curves.basis_curve import BasisCurve
from ..reduce.qr import QRSummary
from ..solve.smoothing import Rule
from .gap import at_rounding, error_scale
from .strata import evenly_noisy, stratify
from .structure import Sample

_BLOCK = 256  # rows at most
_LEVELS = np.arange(-36.0, 4.0, 0.05)  # the logs at which eigenvalues are pooled, from Z's largest
_NEAR = np.arange(-3, 3, 0.01)  # steps in log mu about the fit's
# A rival is forgiven this share of its cost, so that close calls are looked into; but only up
# to this deviance, or else interpolation would win on any large sample of noise.
_FORGIVEN, _MOST_FORGIVEN = 0.25, 20.0


class _Spectrum(NamedTuple):
    values: Floats  # eigenvalues of Sigma
    energy: Floats  # the response's squares along them


class _Blocks(NamedTuple):
    """Rows in groups of neighbours, an array or a number for each group."""

    x: list[Floats]
    roots: list[Floats]  # of the weights
    residuals: list[Floats]  # times those roots
    energy: Floats
    counts: Floats

    @classmethod
    def of(cls, sample: Sample) -> "_Blocks":
        data = sample.rows
        roots = np.ones(data.rows) if data.w is None else np.sqrt(data.w)
        count = 2 ** ((data.rows - 1) // _BLOCK).bit_length()
        x, split_roots, residuals = (
            np.array_split(column, count) for column in (data.x, roots, sample.residuals[:, 0])
        )
        energy, counts = np.array([(r @ r, len(r)) for r in residuals]).T
        return cls(x, split_roots, residuals, energy, counts)


def estimate_distance(
    curve: BasisCurve, qr: QRSummary, sample: Sample, rows: Rows, rule: Rule
) -> float:
    """In standard errors, from one curve to the exact spline when each chooses its own lambda."""
    survey, space, p = rows.survey, curve.placement.space, curve.placement.space.null_size
    if at_rounding(curve, survey):
        return 0.0
    blocks = _Blocks.of(sample)
    # Where eigenvalues fall fast, only uneven noise can make what is left out matter.
    if space.dimension == 1 and space.smoothness > 1 and evenly_noisy(blocks.energy, blocks.counts):
        return 0.0
    left, singular, _ = curve.svd
    own = _Spectrum(singular**2, (qr.rotated[p:, 0] @ left) ** 2)
    rest, counts = _left_out(curve, blocks, own.values[0], rows.n_threads)
    mu = curve.estimates.mu[0]
    best = _best_mu(curve, own, rest, counts, float(qr.rss[0]), survey, rule)
    moved = own.values / (own.values + best) - own.values / (own.values + mu)
    added = rest.values / (rest.values + best)
    squared = own.energy @ moved**2 + rest.energy @ added**2
    return float(np.sqrt(squared / error_scale(curve, survey)[0]))


def _left_out(
    curve: BasisCurve, blocks: _Blocks, largest: float, n_threads: int | None
) -> tuple[_Spectrum, Floats]:
    """The spectrum of E's blocks and its multiplicities, from a sample of them."""
    values, energy = largest * np.exp(_LEVELS), blocks.energy
    edges = np.sqrt(values[:-1]) * np.sqrt(values[1:])
    strata = stratify(energy, blocks.counts, 1500)
    sample = [(k, stands_for) for chosen, stands_for in strata for k in chosen]

    def pool(index: int) -> Floats:
        k, stands_for = sample[index]
        found, vectors = _block_spectrum(curve, blocks.x[k], blocks.roots[k])
        level = np.searchsorted(edges, found)
        parts = np.ones(len(found)), (blocks.residuals[k] @ vectors) ** 2
        return stands_for * np.array([np.bincount(level, part, len(values)) for part in parts])

    counts, squares = fold_tasks(pool, len(sample), n_threads, iadd)
    squares *= energy.sum() / sum(energy[k] * stands_for for k, stands_for in sample)
    return _Spectrum(values[counts > 0], squares[counts > 0]), counts[counts > 0]


def _block_spectrum(curve: BasisCurve, x: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """The eigenpairs, above rounding, of the weighted E at these points."""
    atoms, weights = curve.placement.atoms(x), np.outer(roots, roots)
    z = atoms.apply(curve.basis.columns)[:, curve.placement.space.null_size :]
    prior = curve.basis.prior_covariance(atoms) * weights
    values, vectors = np.linalg.eigh(prior - multiply(z, z.T) * weights)
    kept = values > 500 * EPSILON * abs(prior).sum(axis=0).max()
    return values[kept], vectors[:, kept]


def _best_mu(
    curve: BasisCurve,
    own: _Spectrum,
    rest: _Spectrum,
    counts: Floats,
    floor: float,
    survey: Survey,
    rule: Rule,
) -> float:
    """The minimum of the extended criterion. `floor` is the RSS that the basis cannot reduce."""
    near = curve.estimates.mu[0] * np.exp(_NEAR)
    mu = np.concatenate([near, own.values[0] * np.exp(np.arange(_LEVELS[0], 16, 0.2))])[:, None]
    q, q_rest = mu / (own.values + mu), mu / (rest.values + mu)
    spare, power = survey.rows - curve.placement.space.null_size, 1 if rule == Rule.GML else 2
    # The two spectra overlap a little, so the second removes a share of what the first leaves.
    share = (1 - q_rest**power) @ rest.energy / curve.estimates.rss[0]
    criterion = np.log(np.maximum((floor + q**power @ own.energy) * (1 - share), 1e-300))
    if rule == Rule.GML:
        own_cost, rest_cost = -np.log(q).sum(axis=1) / spare, -np.log(q_rest) @ counts / spare
    else:
        unused = 1 - np.array([(1 - q).sum(axis=1), (1 - q_rest) @ counts]) / spare
        own_cost, rest_cost = -2 * np.log(unused.clip(0.1))
        criterion[unused.prod(axis=0) < 0.3] = np.inf  # near interpolation, GCV dips by chance
    forgiven = np.minimum(_FORGIVEN * rest_cost, _MOST_FORGIVEN / spare) * (mu[:, 0] < near[0])
    criterion += own_cost + rest_cost - forgiven
    return float(mu[criterion.argmin(), 0])
