"""Everything that fitting leaves in a model. It is never changed, only replaced."""

from typing import Any, NamedTuple

from .._data.axis import Axis
from . import stream
from .intake import read
from .part import Part
from .routes import fit_parts
from .settings import Settings


class State(NamedTuple):
    settings: Settings
    axis: Axis
    parts: list[Part]  # their curves, side by side, are the columns of y
    matrix: bool  # y had two dimensions

    @classmethod
    def fitted(cls, settings: Settings, x: Any, y: Any, w: Any) -> "State":
        data = read(settings, x, y, w)
        return cls(settings, data.axis, fit_parts(data, settings), data.matrix)

    @classmethod
    def started(cls, settings: Settings, x: Any, y: Any, w: Any) -> "State":
        """The state of a stream after its first piece."""
        stream.check_streamable(settings)
        data = read(settings, x, y, w, split=stream.splits_curves(settings))
        stream.check_domain(settings, data.axis)
        rows = data.groups[0]
        layout = stream.first_layout(settings, data.axis, rows.survey, rows.functional)
        parts = stream.summarize_piece(data, settings, [layout] * len(data.groups))
        return cls(settings, data.axis, parts, data.matrix).solved(data.groups)

    def extended(self, settings: Settings, x: Any, y: Any, w: Any) -> "State":
        """With one more piece of data."""
        self._check_continues(settings)
        stream.check_open(self.parts)
        data = read(settings, x, y, w, self.axis, split=True if len(self.parts) > 1 else None)
        if (data.matrix, sum(rows.curves for rows in data.groups)) != (self.matrix, self.curves):
            raise ValueError("y has other columns than the rows before it; keep its shape.")
        if len(data.groups) != len(self.parts):
            raise ValueError(
                "y is missing different rows in its columns, which `fit` gave one summary; "
                "use partial_fit from the first rows on."
            )
        piece = stream.summarize_piece(data, settings, [(p.frame, p.basis) for p in self.parts])
        parts = stream.merge_parts(self.parts, piece)
        return State(settings, self.axis, parts, self.matrix).solved(data.groups)

    def merged_into(self, settings: Settings, earlier: "State | None") -> "State":
        """The state of the model with these settings, once it has these rows as well."""
        self._check_continues(settings)
        stream.check_domain(settings, self.axis)
        if earlier is None:
            return self._replace(settings=settings)
        earlier._check_continues(settings)
        same_axis = self.axis == earlier.axis or (
            self.axis.kind == earlier.axis.kind and self.parts[0].frame.space.periodic
        )
        if not same_axis or self.matrix != earlier.matrix:
            raise stream.mismatch("the shape of y" if same_axis else "domain")
        parts = stream.merge_parts(earlier.parts, self.parts)
        return State(settings, earlier.axis, parts, self.matrix).solved()

    def solved(self, latest: Any = None) -> "State":
        """`latest` holds each part's newest rows, if they are at hand."""
        latest = latest or [None] * len(self.parts)
        pairs = zip(self.parts, latest, strict=True)
        return self._replace(parts=[stream.solve_part(p, self.settings, rows) for p, rows in pairs])

    @property
    def curves(self) -> int:
        return sum(len(part.survey.y_min) for part in self.parts)

    def _check_continues(self, settings: Settings) -> None:
        stream.check_streamable(settings)
        stream.check_domain(self.settings, self.axis)
        difference = self.settings.difference(settings)
        if difference:
            raise stream.mismatch(difference)
