"""What fitted groups answer: for each row, its own group's curve at its x."""

from typing import Any

import numpy as np

from .._blas import serial_blas
from .._conventions import leaves_sigma_unknown
from .._data.arrays import as_count, as_level
from .._data.deferred import computed
from .._data.labels import as_labels
from .._data.rows import as_given, as_new_weights, as_sites, by_name, contiguous, flagged, is_single
from .._errors import listed, warn
from .._inference.bands import normal_multiplier
from .._types import Floats
from .curves.bands import simultaneous_multiplier
from .curves.spline import INFINITE_X
from .groups import Groups, by_label
from .queries import UNKNOWN_SIGMA, Queries, Request, as_interval_kind

_UNSEEN = -2


class GroupRequest:
    """The rows that have an x and a label, in order of their labels."""

    def __init__(
        self, groups: Groups, x: Any, labels: Any, derivative: Any, for_variance: bool
    ) -> None:
        self.groups, self.order = groups, as_count(derivative, "derivative", 0, 100)
        x, labels = computed(by_name(x, groups.x_names), labels)
        given, dimension = as_given(x, groups.axis), groups.placement.space.dimension
        sites, found = as_sites(given, groups.axis, dimension), as_labels(labels, "groups")
        if not isinstance(sites, np.ndarray):
            raise ValueError("x has functionals; ask one group's model about them, as fits[label].")
        groups.placement.check_orders(
            self.order, 0, for_variance and groups.settings.rank is None, "derivative"
        )
        codes = found.recoded(groups.labels, _UNSEEN)
        if (codes == _UNSEEN).any():
            label = found.levels[found.codes[np.argmax(codes == _UNSEEN)]]
            raise ValueError(
                f"groups has the label {label!r}, which fit did not see; use one of "
                f"{listed(groups.labels)}."
            )
        self.single = is_single(given, dimension) and np.ndim(labels) == 0
        if len(codes) != len(sites) and 1 not in (len(codes), len(sites)):
            raise ValueError(
                f"x has length {len(sites)} but groups has length {len(codes)}; give one label a "
                "row, or one for all."
            )
        self.length = len(sites) if len(codes) == 1 else len(codes)
        sites, codes = (
            np.broadcast_to(sites, (self.length, *sites.shape[1:])),
            np.broadcast_to(codes, self.length),
        )
        if np.isinf(sites).any():
            raise ValueError(INFINITE_X)
        present = np.flatnonzero((codes >= 0) & ~flagged(sites, np.isnan))
        self.rows = present[by_label(codes[present], len(groups.labels))]
        self.x, self.codes = contiguous(sites[self.rows]), codes[self.rows]
        self.edges = np.searchsorted(self.codes, np.arange(len(groups.labels) + 1))

    def answer(self, variance: bool) -> Floats:
        groups, values = self.groups, np.full(len(self.x), np.nan)
        if groups.bundle is not None:
            values = groups.bundle.evaluate(
                self.x, self.edges, self.order, variance, groups.settings.n_threads
            )
        for index, part in groups.parts.items():
            own = slice(self.edges[index], self.edges[index + 1])
            if part.curve and own.stop > own.start:
                queries, request = (
                    Queries(groups.state(index)),
                    Request(self.x[own], self.order, False),
                )
                values[own] = (queries.variances if variance else queries.means)(request)[:, 0]
        if variance:
            starved = leaves_sigma_unknown(groups.figure("rows"), groups.figure("df"))
            if (starved & (groups.figure("y_max") > groups.figure("y_min")))[self.codes].any():
                warn(UNKNOWN_SIGMA)
        return values

    def placed(self, values: Floats) -> Any:
        out = np.full(self.length, np.nan)
        out[self.rows] = values
        return out[0] if self.single else out

    def interval(self, level: Any, kind: Any, w: Any) -> tuple[Any, Any]:
        groups, level = self.groups, as_level(level)
        kind = as_interval_kind(kind, w, self.order)
        variances, multipliers = (
            self.answer(True),
            np.full(len(groups.labels), normal_multiplier(level)),
        )
        if kind == "prediction":
            weights = as_new_weights(w, self.length)
            means = groups.figure("weight") / groups.figure("rows").clip(1)
            variances += groups.figure("noise")[self.codes] / (
                means[self.codes] if weights is None else weights[self.rows]
            )
        for index in np.unique(self.codes).tolist() if kind == "simultaneous" else ():
            if curve := groups.state(index).parts[0].curve:
                own = self.x[self.edges[index] : self.edges[index + 1]]
                with serial_blas.when(curve.uses_blas):
                    multipliers[index] = simultaneous_multiplier(
                        curve, own, self.order, level, groups.settings.generator(), 1
                    )[0]
        centres, half = self.answer(False), multipliers[self.codes] * np.sqrt(variances)
        centres[np.isinf(half)] = 0
        return self.placed(centres - half), self.placed(centres + half)
