"""A spline for each label of a long table: small ones in a bundle, and others one by one."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._data.axis import Axis
from .._data.copies import find_copies, interpolated_copies
from .._data.deferred import computed
from .._data.forms import LinearForms
from .._data.frames import Names
from .._data.labels import Known, Labels, as_labels
from .._data.rows import Chunk, Rows, contiguous, names_of, refuse_rows
from .._data.times import Zoned
from .._errors import TooLittleData
from .._lazy import lazy
from .._space import Placement
from .._types import Indices
from ..kernels import _contract as contract
from .curves.bundle import Bundle
from .intake import Data, arrays_of, check_not_empty, placement_for
from .routes import many
from .routes.dispatch import fit_parts
from .routes.part import Part
from .settings import Settings
from .state import State, by_grid_names, kept_of

_SUSPECT = 8  # distinct rows for each df


class _Fitted(NamedTuple):
    settings: Settings
    axis: Axis
    x_names: Names
    labels: tuple[Hashable, ...]
    placement: Placement  # on the range of all the rows
    bundle: Bundle | None  # with a place for every group
    parts: dict[int, Part]  # the groups that are not in it
    zoned: Zoned = None  # of labels that are times


class Groups(_Fitted):
    @lazy
    def known(self) -> Known:
        """It is kept, so that one record costs the same whatever the number of groups."""
        return Known(self.labels)

    def __getstate__(self) -> None:
        """A pickle holds the fields alone, whatever has been asked of the model."""

    @classmethod
    def fitted(cls, settings: Settings, x: Any, y: Any, groups: Any, w: Any) -> "Groups":
        x, y, groups, w = computed(by_grid_names(settings, x), y, groups, w)
        axis, sites, y, w, shape = arrays_of(settings, x, y, w)
        if isinstance(sites, LinearForms) or shape not in ((), (1,)):
            raise ValueError(
                "ByGroup takes points as x and one column as y; fit anything else in a loop."
            )
        codes, labels, zoned, _ = _occurring(groups, len(y), settings.omit)
        # With the labels' codes beside y, they are dropped with their rows.
        rows = Rows(
            sites,
            np.column_stack([y, np.where(codes < 0, np.nan, codes)]),
            w,
            settings.omit,
            settings.n_threads,
        )
        check_not_empty(rows.survey)
        placement = placement_for(settings, axis, (rows.survey.lower, rows.survey.upper))
        points, columns, w = rows.whole()
        codes = columns[:, 1].astype(np.intp)
        order = by_label(codes, len(labels), points.argsort() if points.ndim == 1 else None)
        data = Chunk(points, columns, w).take(order)
        found = cls(settings, axis, names_of(x), labels, placement, None, {}, zoned)
        first = found._fitted_to(data)
        if not settings.smoothing.from_data:
            return first
        fewer = _without_copies(data, first.figure("df"))
        return first if fewer is data else found._fitted_to(fewer)

    def _fitted_to(self, rows: Chunk) -> "Groups":
        """Its y has each row's y and the code of its label, and is in order of those."""
        settings, axis, _, labels, placement, *_ = self
        points, y, w = rows.x, contiguous(rows.y[:, 0]), rows.w
        codes = rows.y[:, 1].astype(np.intp)
        sizes = np.bincount(codes, minlength=len(labels))
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp)
        small = np.isin(
            sizes,
            [size for size in np.unique(sizes).tolist() if many.suits(settings, placement, size)],
        )
        bundle, parts = None, {}
        if small.any():
            kept = slice(None) if small.all() else small.repeat(sizes)
            edges = np.concatenate([[0], np.cumsum(sizes * small)]).astype(np.intp)
            data = points[kept], y[kept], None if w is None else w[kept]
            bundle = many.fit_bundle(
                *data, edges, axis, placement, settings, lambda c: f"group {labels[c]!r}"
            )[0]
        for c in np.flatnonzero(~small).tolist():
            own = slice(starts[c], starts[c + 1])
            alone = Rows(
                points[own], y[own], None if w is None else w[own], False, settings.n_threads
            )
            try:
                (part,) = fit_parts(Data(axis, [alone], (), (0, 0)), settings)
                parts[c] = kept_of(part, settings, axis)
            except TooLittleData as reason:
                parts[c] = Part(placement, alone.survey, None, None, None, str(reason))
            except ValueError as error:
                raise ValueError(f"For group {labels[c]!r}: {error}") from None
        return self._replace(bundle=bundle, parts=parts)

    def state(self, index: int) -> State:
        """One group, as if it had been fitted alone."""
        part = self.parts.get(index)
        if part is None:
            assert self.bundle is not None
            stated = contract.stated_domain(self.settings.kernel, self.axis) is not None
            part = many.part_of(self.bundle, index, self.placement, stated, self.settings)
        return State(self.settings, self.axis, [part], (), self.x_names)

    def figure(self, name: str, which: Indices | None = None) -> Any:
        """One of a bundle's `FIGURES` up to y_max, for these groups or for all.

        Estimates are NaN without a curve.
        """
        which = np.arange(len(self.labels)) if which is None else which
        values = np.empty(len(which)) if self.bundle is None else self.bundle.figure(name)[which]
        for place, _, part in self.parts_among(which):
            holder = (
                part.survey if hasattr(part.survey, name) else part.curve and part.curve.estimates
            )
            values[place] = np.asarray(getattr(holder, name, np.nan)).item()
        return values

    def parts_among(self, which: Indices) -> list[tuple[int, int, Part]]:
        """Those of these groups that are not in the bundle: each one's place, index and part."""
        indices = which.tolist() if self.parts else ()
        return [(k, c, self.parts[c]) for k, c in enumerate(indices) if c in self.parts]

    def bundle_of(self, which: Indices) -> Bundle | None:
        """With only these groups, which are in order."""
        if (whole := self.bundle) is None or len(which) == len(self.labels):
            return whole
        counts = whole.counts[which]
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        rows = np.arange(starts[-1]) + np.repeat(whole.starts[which] - starts[:-1], counts)
        knots, pieces = whole.knots.take(rows, axis=1), whole.pieces[rows]
        return Bundle(starts, counts, knots, pieces, whole.states[which], whole.figures[which])


def _without_copies(rows: Chunk, dfs: Any) -> Chunk:
    """Each group is searched alone, as its own fit would be, if that has these df. Only one with
    few distinct rows for each df is, since a search costs as much as twenty small fits."""
    (y, codes), x = rows.y.T, rows.x.reshape(rows.rows, -1)
    starts = np.searchsorted(codes, np.arange(len(dfs) + 1))
    repeats = np.append(False, (x[1:] == x[:-1]).all(axis=1) & (y[1:] == y[:-1]))
    counts, sizes = np.bincount(codes[repeats].astype(np.intp), minlength=len(dfs)), np.diff(starts)
    suspects = np.flatnonzero(((counts > 0) | (x.shape[1] > 1)) & (_SUSPECT * dfs > sizes - counts))
    w = np.ones(rows.rows) if rows.w is None else rows.w.copy()
    for c in suspects.tolist():
        own = slice(starts[c], starts[c + 1])

        def take(which: Any, own: slice = own) -> tuple[list[Any], Any]:
            return list(x[own][which].T), y[own][which]

        if copies := find_copies(take, sizes[c]) or interpolated_copies(take, sizes[c], dfs[c]):
            weights, w[own] = copies.weights(w[own]), 0
            w[own][copies.firsts] = weights
    return rows if w.all() else rows._replace(w=w).take(w > 0)


def _occurring(groups: Any, n: int, omit: bool) -> Labels:
    """The labels that some row has, each in one spelling."""
    found = as_labels(groups, "groups")
    if len(found.codes) != n:
        raise ValueError(
            f"x has length {n} but groups has length {len(found.codes)}; give one label a row."
        )
    if not omit:
        refuse_rows("groups", "missing", found.codes < 0)
    present = np.bincount(found.codes + 1, minlength=len(found.levels) + 1)[1:]
    labels = tuple(
        level for level, count in zip(found.levels, present.tolist(), strict=True) if count
    )
    return found._replace(codes=found.recoded(labels, -1), levels=labels).merged()


def by_label(codes: Any, count: int, order: Indices | None = None) -> Indices:
    """The rows in order of their labels, and within each in the given order."""
    keys = codes.astype(np.uint16 if count <= 2**16 else np.intp)  # NumPy sorts these by radix
    return (
        keys.argsort(kind="stable") if order is None else order[keys[order].argsort(kind="stable")]
    )
