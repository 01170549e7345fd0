"""What fitted groups answer: for each row, its own group's curve at its x."""

from typing import Any

import numpy as np

from .._blas import serial_blas
from .._conventions import leaves_sigma_unknown
from .._data.arrays import as_count, as_level
from .._data.deferred import computed
from .._data.labels import as_labels
from .._data.rows import as_given, as_new_weights, as_sites, by_name, contiguous, flagged, is_single
from .._data.times import check_zoned
from .._errors import listed, warn
from .._inference.bands import normal_multiplier
from .._types import Floats
from .curves.bands import simultaneous_multiplier
from .curves.spline import INFINITE_X
from .groups import Groups, by_label
from .queries import UNKNOWN_SIGMA, Queries, Request, as_interval_kind

_UNSEEN = -2


class GroupRequest:
    """The rows that have an x and a label, in order of their labels.

    Only the groups that are `asked` about cost anything. Group asked[k] has the rows from edges[k].
    """

    def __init__(
        self, groups: Groups, x: Any, labels: Any, derivative: Any, for_variance: bool
    ) -> None:
        self.groups, self.order = groups, as_count(derivative, "derivative", 0, 100)
        x, labels = computed(by_name(x, groups.x_names), labels)
        given, dimension = as_given(x, groups.axis), groups.placement.space.dimension
        sites, found = as_sites(given, groups.axis, dimension), as_labels(labels, "groups", True)
        if not isinstance(sites, np.ndarray):
            raise ValueError("x has functionals; ask one group's model about them, as fits[label].")
        groups.placement.check_orders(
            self.order, 0, for_variance and groups.settings.rank is None, "derivative"
        )
        check_zoned(found.zoned, groups.zoned, "groups")
        codes = found.recoded(groups.known, _UNSEEN)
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
        self.x, codes = contiguous(sites[self.rows]), codes[self.rows]
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        self.asked, self.edges = codes[firsts].astype(np.intp), np.append(firsts, len(codes))
        self._bundle = groups.bundle_of(self.asked)

    def _figure(self, name: str) -> Floats:
        return self.groups.figure(name, self.asked)

    def _by_row(self, values: Floats) -> Floats:
        return values.repeat(np.diff(self.edges))

    def answer(self, variance: bool) -> Floats:
        groups, values = self.groups, np.full(len(self.x), np.nan)
        if self._bundle is not None and len(self.x):
            values = self._bundle.evaluate(
                self.x, self.edges, self.order, variance, groups.settings.n_threads
            )
        for k, index, part in groups.parts_among(self.asked):
            own = slice(self.edges[k], self.edges[k + 1])
            if part.curve:
                queries, request = (
                    Queries(groups.state(index)),
                    Request(self.x[own], self.order, False),
                )
                values[own] = (queries.variances if variance else queries.means)(request)[:, 0]
        if variance:
            starved = leaves_sigma_unknown(self._figure("rows"), self._figure("df"))
            if (starved & (self._figure("y_max") > self._figure("y_min"))).any():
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
            np.full(len(self.asked), normal_multiplier(level)),
        )
        if kind == "prediction":
            weights = as_new_weights(w, self.length)
            means = self._figure("weight") / self._figure("rows").clip(1)
            variances += self._by_row(self._figure("noise")) / (
                self._by_row(means) if weights is None else weights[self.rows]
            )
        for k, index in enumerate(self.asked.tolist()) if kind == "simultaneous" else ():
            if curve := groups.state(index).parts[0].curve:
                own = self.x[self.edges[k] : self.edges[k + 1]]
                with serial_blas.when(curve.uses_blas):
                    multipliers[k] = simultaneous_multiplier(
                        curve, own, self.order, level, groups.settings.generator(), 1
                    )[0]
        centres, half = self.answer(False), self._by_row(multipliers) * np.sqrt(variances)
        centres[np.isinf(half)] = 0
        return self.placed(centres - half), self.placed(centres + half)
