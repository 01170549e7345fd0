"""What a fit shows of the next one: the cells that each term needs, and the nuggets."""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, cast

import numpy as np

from ..._bases.mesh import Mesh
from ..._bases.remeshing import beats_dense
from ..._types import Floats
from ..families.base import Family
from ..terms.base import HIGHEST_RANK, MOST_PRODUCTS, Bound
from ..terms.margins import MOST_CELLS, Margin, Patches, unevenness
from ..terms.nugget import BoundNugget
from . import meshing, nuggets
from .eigenbasis import Hint, Hints
from .layout import Cells, Layout
from .missed_detail import Residuals, finer_cells, residuals_of
from .selection import Fit

# The share of a margin's functions that a fit may need. What lies beyond them all is then a fifth
# of what tol allows, as a tail falls like rank^-7 for the cubic and rank^-3 for rough spaces.
_TRUSTED, _TRUSTED_IF_ROUGH = 0.8, 0.6
_EXHAUSTED = 0.95  # the share from which the true need cannot be seen
_SPARE = 1.3  # as the need grows a little with the cells
_RANK_A_DF, _CELLS_A_DF = 2.3, 6.0  # that a cubic needs at the usual tol, with some to spare
_LEAST_CELLS_A_DF = 3.5
_FEWEST_CELLS = 24
_MOST_CUT = 8  # times its cells at once, as a fit on far too few overstates what it needs
_OVERTURNING = 0.7  # the share of the noise that a nugget leaves, below which it changes all else
_SIGNAL = 2.0  # times the noise's variance, in a function that is worth as much as it costs
_STRIKING = 25.0  # times that variance in one function: five standard errors
_ROUGHER = 2.5  # times its df, at which a trend's other minimum is beyond what its cells show


class Verdict(NamedTuple):
    """To try next. The layout and the cells are the same if nothing can be improved."""

    layout: Layout
    cells: Cells
    hints: Hints
    short: list[int]  # the terms that are not within tol, and cannot be refined
    missing: list[int]  # the terms whose stated rank plainly misses structure
    crowded: list[int]  # the terms that need a nugget, for which there is no room


class _Judge:
    def __init__(self, cells: Cells, fit: Fit) -> None:
        self.fit, self.cells, self.layout = fit, cells, fit.selector.layout
        self.wanted, self.hints = [list(each) for each in cells], fit.hints
        self.short, self.missing, self.crowded = set[int](), set[int](), set[int]()
        self.next, self.breaks = self.layout, dict[int, Floats]()
        self.meshes: dict[int, Mesh] = {}

    def by_ranks(self) -> None:
        fit, layout = self.fit, self.layout
        for j, piece in enumerate(fit.basis.penalized):
            k, block = piece.term, fit.design.blocks[piece.term + 1]
            margins = block.margins
            if not margins or piece.whole:
                continue
            cells, wanted = self.cells[k], self.wanted[k]
            if layout.terms[k].found:
                continue
            if layout.terms[k].options.rank:
                self.missing |= {k} if _plainly_missing(fit, j) else set()
            elif fit.needs[j] > HIGHEST_RANK:
                self.short.add(k)
            elif piece.depths is not None:
                for side, margin in enumerate(margins):
                    deep = piece.depths[side, : len(fit.tails[j])] > _trusted(margin, layout)
                    needed = not margin.exact and fit.tails[j][deep].sum() > 1
                    if needed and (not block.is_dense or _shows_signal(fit, j, deep)):
                        wanted[side] = ceil(1.5 * cells[side])
            elif not margins[0].exact:
                used = fit.needs[j] / max(piece.supported, 1)
                wanted[0] = max(wanted[0], ceil(_growth(margins[0], layout, used) * cells[0]))

    def by_residuals(self, seen: Residuals) -> None:
        keys, slots = self.fit.basis.keys(self.layout), self.fit.basis.slots
        for j, index, rho, count, breaks in finer_cells(self.fit, seen.near):
            k, key, rank = (
                self.fit.basis.penalized[j].term,
                keys[j],
                count * (breaks is None) * 2 // 3,
            )
            if breaks is None or self.fit.design.blocks[k + 1].n_levels > 1:
                count = max(count, 2 * self.cells[k][0])
            else:
                self.breaks[k], count = breaks, min(count, _MOST_CUT * self.cells[k][0])
            self.wanted[k][0] = max(self.wanted[k][0], count, self.cells[k][0] + 1)
            rhos = np.array(self.hints[key].rho, ndmin=1)
            rhos[index - slots[j].start] = rho
            self.hints[key] = Hint(max(self.hints[key].rank, rank), rhos.squeeze())

    def by_meshes(self, seen: Residuals) -> None:
        for k in self.layout.meshes.keys() & seen.near.keys():
            found = meshing.next_mesh(self.fit, k, *seen.near[k])
            if found is None:
                continue
            mesh, df = found.mesh, self._df(k)
            if mesh and self._on({k: mesh}).too_large(self._smallest()):
                mesh = None
            if not beats_dense(mesh, self.layout.census.rows, df):
                self.next = replace(self.next, meshes={}, unmeshed=True)
                self.wanted[k][0] = max(self.cells[k][0], ceil(_CELLS_A_DF * df))
            elif mesh:
                self.meshes[k] = mesh
            else:
                self.short.add(k)
                continue
            self.hints[k, 0] = Hint(0, found.rho)

    def outgrown(self) -> list[int]:
        """The surfaces that would do better as a plate, if there is room for one."""
        return [
            k
            for k, counts in enumerate(self.wanted)
            if (tuple(counts) > self.cells[k] or k in self.short)
            and meshing.outgrows(self.fit, k, counts[0])
            and self.next.has_room_for_plate(k, self._smallest())
        ]

    def _on(self, meshes: dict[int, Mesh]) -> Layout:
        return replace(self.next, meshes=meshes) if meshes else self.next

    def by_nuggets(self, seen: Residuals, candidates: dict[int, BoundNugget]) -> None:
        layout, kept = self.layout, list[Bound]()
        for k, index in layout.nuggets.items():
            nugget = cast(BoundNugget, layout.terms[index])
            stated = layout.terms[k].options.nugget
            if not stated and nuggets.is_clear(self.fit, k):
                kept.append(nugget)
                continue
            found = nuggets.compare(self.fit, nugget, None)
            if stated or (
                found and found.gain >= nuggets.DECISIVE and nuggets.is_kept(self.fit, k)
            ):
                kept.append(nugget)
                if (
                    found
                    and found.trend.df > _ROUGHER * (self._df(k) + 2)
                    and self._may_grow(k, found)
                ):
                    self._aim_at(k, found.trend)
                    self.hints[layout.name(index), 0] = Hint(0, found.rho)
            elif found:
                self._aim_at(k, found.plain)
        new = {
            k: nuggets.compare(self.fit, candidates[k], sums) for k, sums in seen.by_value.items()
        }
        for k, found in sorted(new.items(), key=lambda each: -each[1].gain if each[1] else 0):
            layout.weighed[k] = found.gain if found else 0.0, self.fit.solution.scale
            if found is None or found.gain < nuggets.DECISIVE:
                continue
            if not nuggets.leave_noise(layout, [*kept, candidates[k]]):
                continue
            before = self.wanted[k][0], self.hints[k, 0]
            self._aim_at(k, found.trend)
            if layout.with_nuggets([*kept, candidates[k]]).too_large(self._smallest()):
                self.wanted[k][0], self.hints[k, 0] = before
                self.crowded.add(k)
                continue
            kept.append(candidates[k])
            self.hints[("nugget", k), 0] = Hint(0, found.rho)
            self.short.discard(k)
            if found.noise < _OVERTURNING:
                self._only_refine(k)
                break
        if kept != layout.terms[len(self.cells) :]:
            self.next = layout.with_nuggets(kept)

    def _only_refine(self, k: int) -> None:
        """The other terms were judged by residuals that this one is about to take away."""
        for other in set(range(len(self.cells))) - {k}:
            self.wanted[other] = list(min(tuple(self.wanted[other]), self.cells[other]))
            self.breaks.pop(other, None)
        stay = k, *map(self.layout.name, range(len(self.cells), len(self.layout.terms)))
        self.hints = {
            key: hint for key, hint in self.hints.items() if key[0] in (*stay, ("nugget", k))
        }

    def without_idle_nuggets(self) -> None:
        layout = self.layout
        idle = [
            j
            for k, j in layout.nuggets.items()
            if self._df(j) < 1 and not layout.terms[k].options.nugget
        ]
        if idle:
            self.next = layout.with_nuggets(
                [layout.terms[j] for j in layout.nuggets.values() if j not in idle]
            )

    def _df(self, k: int) -> float:
        return float(self.fit.solution.dfs[self.fit.basis.first_of(k)])

    def _may_grow(self, k: int, found: nuggets.Comparison) -> bool:
        options = self.layout.terms[k].options
        stated = options.rank or options.fix_lambda
        return not stated and _LEAST_CELLS_A_DF * found.trend.df > self.cells[k][0]

    def _aim_at(self, k: int, curve: nuggets.Curve) -> None:
        """The series' rho is the term's own only for a polynomial kernel."""
        self.wanted[k][0] = max(_FEWEST_CELLS, ceil(_CELLS_A_DF * curve.df))
        self.hints.pop((k, 0), None)
        self.breaks.pop(k, None)
        if self.layout.terms[k].placements[0].space.piece_order:
            self.hints[k, 0] = Hint(ceil(_RANK_A_DF * curve.df) + 6, curve.rho)

    def _smallest(self) -> Cells:
        return [min(tuple(a), b) for a, b in zip(self.wanted, self.cells, strict=True)]

    def verdict(self) -> Verdict:
        for k in sorted(self.outgrown(), key=self._df)[-1:]:
            self.meshes[k], self.wanted[k] = meshing.first_mesh(self.fit, k), list(self.cells[k])
            self.short.discard(k)
        finer, self.next = self._smallest(), self._on(self.meshes)
        for k, counts in enumerate(self.wanted):
            if tuple(counts) != finer[k]:
                allowed = _within_limits(counts, finer[k], self.next, k)
                if allowed == finer[k] or self.next.too_large(
                    [*finer[:k], allowed, *finer[k + 1 :]]
                ):
                    self.short.add(k)
                else:
                    finer[k] = allowed
        faults = map(sorted, (self.short, self.missing, self.crowded))
        cut = {k: breaks for k, breaks in self.breaks.items() if finer[k] != self.cells[k]}
        layout = replace(self.next, breaks=self.next.breaks | cut) if cut else self.next
        return Verdict(layout, finer, self.hints, *faults)


def judge(
    cells: Cells, fit: Fit, family: Family, look: bool = True, with_nuggets: bool = True
) -> Verdict:
    """To `look` costs a pass, for what the fit's own sums cannot show."""
    judging = _Judge(cells, fit)
    judging.by_ranks()
    if look and not fit.selector.aim.is_met_by_any(fit.solution):
        candidates = nuggets.candidates(judging.layout, fit.solution.scale) if with_nuggets else {}
        seen = residuals_of(fit, family, {*judging.short, *judging.outgrown()}, candidates)
        judging.by_residuals(seen)
        judging.by_nuggets(seen, candidates)
        judging.by_meshes(seen)
    else:
        judging.without_idle_nuggets()
    return judging.verdict()


def _trusted(margin: Margin, layout: Layout) -> float:
    if isinstance(margin, Patches):
        spread = layout.census.spreads[margin.variables]
        return _TRUSTED_IF_ROUGH / unevenness(margin.placement, spread)
    return _TRUSTED if margin.placement.space.smoothness > 1 else _TRUSTED_IF_ROUGH


def _growth(margin: Margin, layout: Layout, used: float) -> float:
    """The factor on a curve's cells, given the share of its functions that the fit needs."""
    trusted = _trusted(margin, layout)
    if used <= trusted:
        return 1
    if used >= _EXHAUSTED:
        return 3
    # Patches cost their cube, and anything else mostly another pass.
    return _SPARE * used / trusted if isinstance(margin, Patches) else 2


def _within_limits(
    counts: list[int], least: tuple[int, ...], layout: Layout, k: int
) -> tuple[int, ...]:
    bound, found = layout.terms[k], tuple(min(count, MOST_CELLS) for count in counts)
    # Two curves' products are counted by their cells, which leaves out the splines at the ends.
    most = MOST_PRODUCTS * (1.15 if len(bound.uses) == len(counts) == 2 else 1)
    while (
        bound.product and found != least and bound.size(layout.schema, layout.census, found) > most
    ):
        found = tuple(max(count * 15 // 16, low) for count, low in zip(found, least, strict=True))
    return found


def _shows_signal(fit: Fit, j: int, deep: Any) -> bool:
    """Whether these columns hold more than noise.

    A dense product cannot be brought within tol: the exact spline gives a little of the noise to
    each of very many functions. So it is refined only for the signal's sake.
    """
    spectrum = fit.selector.spectra(fit.solution)[j]
    scores, sizes = (part.ravel()[: len(deep)][deep] for part in (spectrum.scores, spectrum.sizes))
    squares = scores[sizes > 0] ** 2 / sizes[sizes > 0] / fit.solution.scale
    together = squares.sum() > _SIGNAL * len(squares) + 3 * (2 * len(squares)) ** 0.5
    return bool(together or squares.max(initial=0) > _STRIKING)


def _plainly_missing(fit: Fit, j: int) -> bool:
    """Whether the columns beyond a stated rank would remove 2% of the deviance, beyond chance."""
    piece, at, rank = fit.basis.penalized[j], fit.solution, fit.ranks[j]
    if rank >= piece.supported or fit.selector.layout.terms[piece.term].shrunk:
        return False
    spectrum = fit.selector.spectra(at)[j]
    scores, sizes = (
        part[..., rank:][spectrum.sizes[..., rank:] > 0]
        for part in (spectrum.scores, spectrum.sizes)
    )
    excess = np.sum(scores**2 / sizes) / at.scale - len(scores)
    chance = 2 * len(scores) + 6 * (2 * len(scores)) ** 0.5
    return bool(excess > max(chance, 0.02 * at.squares / at.scale))
