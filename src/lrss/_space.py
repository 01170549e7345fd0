"""A function space, and its placement on the domain of x."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._data.axis import Axis
from ._data.forms import INTEGRAL, Atoms, LinearForms, Sites
from ._errors import TooLittleData
from ._piecewise import Partition
from ._types import Floats

Functions = Callable[[Floats, int], Floats]  # (points, order of derivative) -> a column each
Box = tuple[Floats, Floats]  # the lower and upper corners


class Space:
    """A reproducing kernel Hilbert space on its own coordinates u, free of x's units."""

    key: Hashable = None  # equal for equal spaces; None forbids caching
    dimension = 1  # of x
    null_size = 0
    has_constant = False  # the first null-space function is 1
    conditional = False  # the kernel is only conditionally positive definite
    smoothness = 1  # derivatives below this order are bounded functionals
    calculus = False  # `null` and `kernel` take any order from -1 up
    periodic = False
    piece_order = 0  # m, if R(., z) is a polynomial of degree 2m either side of z
    eigenfunction_bound: float | None = None  # on |Phi_k| for all k, if they are known
    planar = False  # the thin-plate spline of order 2 in the plane, which has a banded solver too
    spherical = False
    hint: str | None = None  # a doubt about the domain, for a warning
    banded = False  # a polynomial spline on an interval, which the banded solver can fit

    def null(self, u: Floats, order: int = 0) -> Floats:
        """The unpenalized functions at u."""
        raise NotImplementedError

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        """R(u_i, v_j), differentiated a times in u and b times in v."""
        raise NotImplementedError

    def grid(self, count: int) -> Floats:
        """Points that fill the domain."""
        raise NotImplementedError

    def is_grid(self, points: Floats) -> bool:
        return len(points) > 1 and bool(abs(points - self.grid(len(points))).max() < 1e-13)

    @property
    def smooth_cells(self) -> int:
        """On an interval or circle: in how many cells the kernel turns by at most half a radian."""
        return 0

    def eigensystem(self, rank: int) -> tuple[Floats, Functions] | None:
        """The leading eigenvalues and orthonormal eigenfunctions, if they are known."""
        return None

    def embed(self, u: Floats) -> Floats:
        """The last step from x to u."""
        return u

    def unembed(self, u: Floats) -> Floats:
        """An inverse of `embed`."""
        return u

    def confine(
        self, forms: LinearForms, placement: "Placement"
    ) -> tuple[LinearForms, Floats | float]:
        """LinearForms within the domain that agree with these on every fit.

        Also returns the prior variance that lies beyond the domain, where no data can reach.
        """
        return forms, 0.0

    def gram(self, left: Atoms, right: Atoms) -> Floats:
        """The matrix of L_i M_j R."""
        return left.apply(lambda u, a: self.representers(right, u, a))

    def representers(self, centres: Atoms, u: Floats, order: int) -> Floats:
        """The centres' representers (columns) at u."""
        if isinstance(centres.order, int):
            return self.kernel(u, centres.point, order, centres.order)
        return np.ascontiguousarray(centres.apply(lambda v, b: self.kernel(v, u, b, order)).T)


class Placement(NamedTuple):
    """A space placed on x's domain: u = embed((x - origin) * scale)."""

    space: Space
    lower: Any  # floats in one dimension, and else vectors
    upper: Any
    origin: Any
    scale: float

    @classmethod
    def interval(cls, space: Space, lower: float, upper: float) -> "Placement":
        return cls(space, lower, upper, lower, 1 / (upper - lower))

    def same_domain(self, other: "Placement") -> bool:
        return np.array_equal([self.lower, self.upper], [other.lower, other.upper])

    def unit(self, x: Floats) -> Floats:
        return self.space.embed((x - self.origin) * self.scale)

    def from_corner(self, x: Floats) -> Floats:
        """In the domain's unit of length, from its lower corner, as meshes and cells are."""
        return (x - self.lower) * self.scale

    @property
    def lengths(self) -> Floats:
        """Of the domain's sides, in that unit."""
        return self.from_corner(self.upper)

    def fill(self, count: int) -> Floats:
        """The space's grid, in x's units."""
        return self.space.unembed(self.space.grid(count)) / self.scale + self.origin

    def place(self, partition: Partition) -> Partition:
        """A partition of [0, 1] that locates x itself."""
        return Partition(
            partition.breaks, self.origin, self.scale, partition.uniform, self.space.periodic
        )

    def atoms(self, sites: Sites, order: int = 0) -> Atoms:
        """Sites within the domain, on the space's coordinates. `order` applies to points."""
        if not isinstance(sites, LinearForms):
            if order == 0:
                return Atoms(self.unit(sites))
            sites = LinearForms.at(sites, order)
        forms = self.space.confine(sites, self)[0] if self.space.periodic else sites
        integral = forms.order == INTEGRAL
        if integral.any():
            # A difference of antiderivatives cancels on a narrow interval.
            narrow = (forms.stop - forms.point) * self.scale < 1e-4
            forms = (
                forms.quadrature(integral & narrow, 4).by_antiderivative()
                if self.space.calculus
                else forms.quadrature(integral, 48)
            )
        u = (forms.point - self.origin) * self.scale
        u = u if self.space.periodic else self.space.embed(u)
        return Atoms.of(replace(forms, point=u, weight=forms.weight * self.scale**forms.order))

    def check_orders(self, highest: int, lowest: int, bounded: bool, name: str) -> None:
        """Refuse derivatives and integrals that the space lacks, or that must be bounded."""
        space = self.space
        if lowest == INTEGRAL and space.dimension > 1:
            raise ValueError(f"{name} has integrals, which need one dimension; use Weighted.")
        if highest > 0 and not space.calculus:
            raise ValueError(
                f"{name} asks for a derivative, which this kernel does not offer (it may be "
                "unbounded in its space); use a difference quotient with Weighted."
            )
        if bounded and highest >= space.smoothness:
            raise ValueError(
                f"{name} asks for derivative {highest}, an unbounded functional in this space: "
                f"its variance is infinite. Use a kernel of order {highest + 1} or more."
            )


def spanning(lower: Floats, upper: Floats, name: str) -> Box:
    """The box, if it can serve as a domain."""
    for low, high in zip(lower.tolist(), upper.tolist(), strict=True):
        if low == high:
            raise TooLittleData(
                f"{name} is constant{' in a column' * (len(lower) > 1)}, so it has too few "
                "distinct points to span a domain; a curve needs x that vary."
            )
        if not 1e-100 < high - low < 1e100:
            raise ValueError(f"{name} spans {high - low:.0e}, too extreme a range; rescale it.")
    return lower, upper


def check_within(box: Box, placement: Placement, axis: Axis, name: str) -> None:
    slack = 1e-13 * (placement.upper - placement.lower)
    if (box[0] < placement.lower - slack).any() or (box[1] > placement.upper + slack).any():
        lower, upper, low, high = map(axis.show, (placement.lower, placement.upper, *box))
        raise ValueError(
            f"{name} runs from {low} to {high}, outside the domain from {lower} to {upper}; "
            "widen domain, or drop those points."
        )
