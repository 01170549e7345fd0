"""The thin-plate spline on clusters or tracks: banded, on cells that follow the rows."""

from typing import NamedTuple

import numpy as np

from ..._bases import remeshing
from ..._data.rows import Rows
from ..._errors import TooLittleData
from ..._space import Placement
from ..._types import Floats
from ..checks.gap import error_scale
from ..checks.structure import Sample, in_rows, sample_rows
from ..curves.plane_curve import PlaneCurve
from ..reduce.moments import KEPT_DIGITS, Moments
from ..settings import Settings
from ..solve.dense import LARGEST
from ..solve.plane import Plane, solve_plane
from .part import Part

TOO_COARSE = "The finest cells are too coarse to come within tol={:g} of the exact surface. {}"
IF_IN_MEMORY = "Raise tol, state df, or fit smaller regions."
LOOKED_AT = 2**15  # rows whose neighbours are compared
_PLACED_BY = 2**17  # rows, of which the finest mesh has a few in each cell


class Cloud(NamedTuple):
    """Some rows' sites, from the box's corner, with weights that stand for all."""

    lengths: Floats
    u: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: Rows, placement: Placement) -> "Cloud":
        some = sample_rows(rows, _PLACED_BY)
        sites, which = np.unique(some.x[:, 0] + 1j * some.x[:, 1], return_inverse=True)
        w, points = np.bincount(which, some.w), np.column_stack([sites.real, sites.imag])
        return cls(
            placement.lengths, placement.from_corner(points), w * rows.survey.weight / w.sum()
        )

    def outgrows(self, cells: tuple[int, int], curve: PlaneCurve, tol: float) -> bool:
        """Whether so many equal cells would be too coarse at this curve's lambda."""
        breaks = [np.linspace(0, x, k + 1) for x, k in zip(self.lengths, cells, strict=True)]
        mu, df = curve.estimates.mu[0], curve.estimates.df[0]
        return remeshing.is_coarse(breaks, self.u, self.weights / mu, tol**2 * df)


def fit_on_mesh(
    rows: Rows, placement: Placement, settings: Settings, cloud: Cloud, shift: float
) -> Part | None:
    """None where another route would do better. It keeps no summary, as meshes cannot merge."""
    (lengths, u, weights), survey, estimates = cloud, rows.survey, None
    mesh = remeshing.first_mesh(lengths, u, weights / survey.weight, 0.0)
    while True:
        moments = Moments.on_mesh(rows, placement, mesh, shift)
        try:
            estimates, b = solve_plane(
                Plane(moments, placement), survey, settings.smoothing, estimates, False
            )
        except TooLittleData:
            return None
        if estimates.rss[0] <= KEPT_DIGITS * moments.squares:
            return None
        curve = PlaneCurve(placement, moments, estimates, b)
        allowed = settings.tol**2 * error_scale(curve, survey)[0] / estimates.noise[0]
        judged = mesh, lengths, u, weights / estimates.mu[0], allowed
        coarse, finer = remeshing.next_mesh(*judged, False)
        if not coarse and settings.smoothing.from_data:
            sample = Sample.of(curve, sample_rows(rows, LOOKED_AT))
            if in_rows(curve, sample, survey).suspected:
                finer = remeshing.next_mesh(*judged, True).mesh
                estimates = estimates._replace(mu=estimates.mu / 16)  # as cells half as wide allow
        sites, last = len(u), finer or mesh
        if coarse and sites <= LARGEST and (not finer or last.size * last.inner**2 > sites**3 / 8):
            return None  # the dense spline is then the better
        if coarse and not remeshing.beats_dense(finer, survey.rows, estimates.df[0]):
            return None
        if finer is None:
            advice = TOO_COARSE.format(settings.tol, IF_IN_MEMORY) if coarse else None
            return Part(placement, survey, None, None, curve, advice)
        mesh = finer
