"""Everything that fitting leaves in a model. It is never changed, only replaced."""

from typing import Any, NamedTuple

import numpy as np

from .._bases.system import GridSystem
from .._blas import serial_blas
from .._data.axis import Axis
from .._data.frames import Names, column_names, matched, positions_by_name
from .._data.rows import by_name, names_of
from .._inference.noise_warning import TEMPERED, Bend, keeps_the_mean, residual_sums
from .._types import Indices
from .checks.structure import sample_rows
from .curves.bundle import BundleCurve
from .intake import Arrays, Data, arrays_of, read, rows_of, stated_box, without_copies
from .routes import stream
from .routes.dispatch import bend_of, fit_parts, noise_advice
from .routes.many import fit_columns, part_of, too_little
from .routes.part import Part
from .settings import Settings
from .solve.smoothing import Rule, Smoothing
from .uneven import NoiseSize, Sizer, coordinates

_SIZED = 2**17  # rows, which show the noise's size to about a percent
_BENT = 1e-3  # df, as a straight line's own cannot be asked for


class State(NamedTuple):
    settings: Settings
    axis: Axis
    parts: list[Part]  # their curves, side by side, are the columns of y
    shape: tuple[int, ...]  # of y, after its rows
    x_names: Names = None
    y_names: Names = None
    noise_advice: str | None = None  # a NoiseWarning's text, or the remark on a `noise_size`
    copies: int = 0  # rows that were merged into others
    noise_size: NoiseSize | None = None  # if even noise would have bent the curve
    even: tuple[Part, ...] = ()  # the fit without that, if more rows may be added to it

    @classmethod
    def fitted(
        cls, settings: Settings, x: Any, y: Any, w: Any, sizer: Sizer | None = None
    ) -> "State":
        x = by_grid_names(settings, x)
        arrays, names = arrays_of(settings, x, y, w), (names_of(x), column_names(y))
        fewer, copies = without_copies(arrays, settings)
        state = cls._of(settings, fewer, sizer)
        if not copies:
            fewer, copies = without_copies(arrays, settings, state.most_df)
            state = cls._of(settings, fewer, sizer) if copies else state
        return state._replace(x_names=names[0], y_names=names[1], copies=copies)

    @classmethod
    def _of(cls, settings: Settings, arrays: Arrays, sizer: Sizer | None) -> "State":
        if arrays.shape and arrays.y.shape[1] > 1 and isinstance(arrays.sites, np.ndarray):
            part = fit_columns(arrays.sites, arrays.y, arrays.w, arrays.axis, settings)
            state = part and cls(settings, arrays.axis, [part], arrays.shape)
            if state and len(state.empty()[0]) < state.curves:
                return state
        data = rows_of(arrays, settings)
        with serial_blas.when(settings.rank is not None):  # one hold for both
            parts = fit_parts(data, settings)
            bend = bend_of(data, parts[0], settings)
        state = cls(
            settings, data.axis, [kept_of(p, settings, data.axis) for p in parts], data.shape
        )
        return state._mended(bend, data, sizer) if bend else state

    def _mended(self, bend: Bend, data: Data, sizer: Sizer | None) -> "State":
        """With a model of the noise's size, unless the caller has stated how it is to be fitted.
        If that moves the mean, a lower power of it weighs the rows, and the curve keeps its df."""
        settings, (rows,), (even,), size = self.settings, data.groups, self.parts, None
        is_free = settings.method == "auto" and settings.smoothing.rule == Rule.GML
        if sizer and is_free and settings.rank is None and settings.grid is None:
            some = sample_rows(rows, _SIZED)
            with serial_blas:
                size = sizer(some._replace(x=coordinates(even.placement, some.x)))
        if size is None:
            return self._replace(noise_advice=noise_advice(bend, rows, even.placement, settings))
        for power in 1.0, TEMPERED, 0.0:
            groups = [size.to_the(power).weighed(even.placement, rows)]
            (part,) = fit_parts(data._replace(groups=groups), settings)
            assert part.curve
            residuals = (some.y - part.curve.mean(some.x, 0, 1))[:, 0]
            if keeps_the_mean(residual_sums(residuals, 1.0 if some.w is None else some.w)):
                break
            df = part.curve.estimates.df.item() + _BENT
            settings = settings._replace(smoothing=Smoothing(Rule.DF, df))
        return self._replace(
            parts=[part._replace(survey=even.survey, summary=None)],
            noise_advice=bend.remark(power),
            noise_size=size.to_the(power),
            even=(even,) * (even.summary is not None),
        )

    @property
    def most_df(self) -> float:
        return float(max(np.fmax.reduce(p.curve.estimates.df) for p in self.parts if p.curve))

    def as_stream(self) -> "State":
        """Which takes the noise to be even."""
        return self._replace(parts=list(self.even or self.parts), noise_size=None, even=())

    @classmethod
    def started(cls, settings: Settings, x: Any, y: Any, w: Any) -> "State":
        """The state of a stream after its first piece."""
        stream.check_streamable(settings)
        x = by_grid_names(settings, x)
        data = read(settings, x, y, w, split=stream.splits_curves(settings))
        stream.check_domain(settings, data.axis)
        rows = data.groups[0]
        layout = stream.first_layout(settings, data.axis, rows.survey, rows.functional)
        parts = stream.summarize_piece(data, settings, [layout] * len(data.groups))
        names = names_of(x), column_names(y)
        return cls(settings, data.axis, parts, data.shape, *names).solved(data.groups)

    def extended(self, settings: Settings, x: Any, y: Any, w: Any) -> "State":
        """With one more piece of data."""
        self.check_continues(settings)
        if self.bundled or self.noise_size:
            return self.as_stream().apart().extended(settings, x, y, w)
        stream.check_open(self.parts)
        data = read(
            settings, *self.by_name(x, y), w, self.axis, split=True if len(self.parts) > 1 else None
        )
        if (data.shape, sum(rows.curves for rows in data.groups)) != (self.shape, self.curves):
            raise ValueError("y has other columns than the rows before it; keep its shape.")
        if len(data.groups) != len(self.parts):
            raise ValueError(
                "y is missing different rows in its columns, which `fit` gave one summary; "
                "use partial_fit from the first rows on."
            )
        piece = stream.summarize_piece(data, settings, [(p.placement, p.basis) for p in self.parts])
        parts = stream.merge_parts(self.parts, piece)
        return self._replace(settings=settings, parts=parts, noise_advice=None).solved(data.groups)

    def merged_into(self, settings: Settings, earlier: "State | None") -> "State":
        """The state of the model with these settings, once it has these rows as well."""
        self.check_continues(settings)
        stream.check_domain(settings, self.axis)
        if earlier is None:
            return self._replace(settings=settings)
        earlier.check_continues(settings)
        earlier = earlier.as_stream()
        same_axis = self.axis == earlier.axis or (
            self.axis.kind == earlier.axis.kind and self.parts[0].placement.space.periodic
        )
        if not same_axis or self.shape != earlier.shape:
            raise stream.mismatch("the shape of y" if same_axis else "domain")
        for ours, theirs in ((earlier.x_names, self.x_names), (earlier.y_names, self.y_names)):
            if positions_by_name(theirs, ours, "other"):
                raise stream.mismatch("the order of their columns")
        parts = stream.merge_parts(earlier.apart().parts, self.as_stream().apart().parts)
        if self.axis != earlier.axis:  # the fingerprints are of x from two origins
            parts = [part._replace(survey=part.survey._replace(digest=None)) for part in parts]
        return earlier._replace(settings=settings, parts=parts, noise_advice=None).solved()

    def by_name(self, x: Any, y: Any) -> tuple[Any, Any]:
        """With the columns of frames in the order that was fitted."""
        return by_name(x, self.x_names), matched(y, self.y_names, "y")

    def solved(self, latest: Any = None) -> "State":
        """`latest` holds each part's newest rows, if they are at hand."""
        latest = latest or [None] * len(self.parts)
        pairs = zip(self.parts, latest, strict=True)
        return self._replace(parts=[stream.solve_part(p, self.settings, rows) for p, rows in pairs])

    @property
    def bundled(self) -> BundleCurve | None:
        curve = self.parts[0].curve
        return curve if isinstance(curve, BundleCurve) else None

    def apart(self) -> "State":
        """With a part for each curve of a bundle, for what its shared arrays do not answer."""
        if not (all_ := self.bundled):
            return self
        parts = [
            part_of(all_.bundle, c, all_.placement, all_.stated, self.settings)
            for c in range(all_.curves)
        ]
        return self._replace(parts=parts)

    def empty(self) -> tuple[Indices, str | None]:
        """The curves that had too little data, and the reason for the first."""
        if curve := self.bundled:
            return np.flatnonzero(curve.bundle.counts == 0), too_little(
                self.settings, curve.placement
            )
        lacking = [part.curve is None for part in self.parts for _ in part.survey.y_min]
        return np.flatnonzero(lacking), next(
            (p.advice for p in self.parts if p.curve is None), None
        )

    @property
    def curves(self) -> int:
        return sum(len(part.survey.y_min) for part in self.parts)

    def check_continues(self, settings: Settings) -> None:
        stream.check_streamable(settings)
        stream.check_domain(self.settings, self.axis)
        difference = self.settings.difference(settings)
        if difference:
            raise stream.mismatch(difference)


def kept_of(part: Part, settings: Settings, axis: Axis) -> Part:
    """Only a stated domain lets more rows follow. Without one, the summary that they would be added
    to is of no use, and its fine cells would give rows away."""
    return part if stated_box(settings, axis) else part._replace(summary=None)


def by_grid_names(settings: Settings, x: Any) -> Any:
    """x with its columns in the order of an eigensystem's grid."""
    return by_name(x, settings.grid.names) if isinstance(settings.grid, GridSystem) else x
