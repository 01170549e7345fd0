"""The public `ByGroup`."""

from collections.abc import Hashable, Iterator
from copy import copy
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._conventions import Estimator, entry_point, takes_nested_arguments
from .._data.frames import Names, as_label
from .._data.times import check_zoned, zoned_item
from .._errors import RankWarning, TooLittleData, listed, nan_curves, warn
from .._spline.group_queries import GroupRequest
from .._spline.groups import Groups
from .._storage.archive import Path
from .._storage.write_spline import save_groups
from .._types import Floats, TableLike, Values
from .spline import SmoothingSpline


class ByGroup(Estimator, own=True):
    """A `SmoothingSpline` for each group of a long table, in which each group has its own x.

    Each group gets the curve that it would get alone. `fits[label]` is that fitted model.

    Parameters
    ----------
    model : SmoothingSpline
        Its arguments serve every group. It is not itself fitted.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> rng = np.random.default_rng(0)
    >>> x, gene = rng.random(600), rng.choice(["up", "down"], 600)
    >>> y = np.where(gene == "up", x, -x) + rng.normal(0, 0.01, 600)
    >>> fits = lrss.ByGroup(lrss.SmoothingSpline()).fit(x, y, gene)
    >>> print(fits.groups_, fits.predict([0.5, 0.5], ["up", "down"]).round(1))
    ['down' 'up'] [ 0.5 -0.5]
    """

    __module__ = "lrss"
    _state: Groups | None = None

    @takes_nested_arguments
    def __init__(self, model: SmoothingSpline) -> None:
        self.model = model

    @entry_point
    def fit(
        self, x: TableLike, y: ArrayLike, groups: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit every group. One with too little data is NaN, with a warning that names it.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d)
        y : array-like of shape (n,)
        groups : array-like of shape (n,)
            Each row's label. The rows may be in any order.
        sample_weight : array-like of shape (n,), or float, optional
            Precisions.

        Returns
        -------
        self
        """
        if not isinstance(self.model, SmoothingSpline):
            raise ValueError(
                f"model is {self.model!r}; pass a SmoothingSpline, such as lrss.SmoothingSpline()."
            )
        fitted = Groups.fitted(self.model._settings(x), x, y, groups, sample_weight)
        empty = np.flatnonzero(np.isnan(fitted.figure("df"))).tolist()
        reason = fitted.state(empty[0]).parts[0].advice if empty else None
        if len(empty) == len(fitted.labels):
            raise TooLittleData(f"No group has enough data. For {fitted.labels[0]!r}: {reason}")
        if empty:
            warn(nan_curves("group", len(empty), tuple(fitted.labels[k] for k in empty), reason))
        advice = {
            fitted.labels[k]: p.advice for k, p in fitted.parts.items() if p.curve and p.advice
        }
        if advice:
            warn(f"For {listed(tuple(advice))}: {next(iter(advice.values()))}", RankWarning)
        self._state = fitted
        return self

    @entry_point
    def predict(self, x: TableLike, groups: ArrayLike, derivative: int = 0) -> Values:
        """For each row, its group's curve or a derivative of it. `fits(x, groups)` is the same.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d)
        groups : array-like of shape (n,), or one label for all the rows
        derivative : int

        Returns
        -------
        ndarray of shape (n,)
            NaN where x or the label is missing, or the group has no curve.
        """
        request = GroupRequest(self._fitted(), x, groups, derivative, False)
        return request.placed(request.answer(False))

    __call__ = predict

    @entry_point
    def standard_error(self, x: TableLike, groups: ArrayLike, derivative: int = 0) -> Values:
        """The Bayesian posterior standard deviation of `predict`.

        Parameters
        ----------
        x, groups, derivative
            As for `predict`.

        Returns
        -------
        ndarray of shape (n,)
        """
        request = GroupRequest(self._fitted(), x, groups, derivative, True)
        return request.placed(np.sqrt(request.answer(True)))

    @entry_point
    def interval(
        self,
        x: TableLike,
        groups: ArrayLike,
        level: float = 0.95,
        kind: Literal["confidence", "prediction", "simultaneous"] = "confidence",
        derivative: int = 0,
        sample_weight: ArrayLike | None = None,
    ) -> tuple[Values, Values]:
        """For each row, the interval that its group's model gives.

        Parameters
        ----------
        x, groups, derivative
            As for `predict`.
        level, kind, sample_weight
            As for `SmoothingSpline.interval`.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
        """
        return GroupRequest(self._fitted(), x, groups, derivative, True).interval(
            level, kind, sample_weight
        )

    def save(self, path: Path) -> None:
        """Write all the curves, atomically and without pickle, for `lrss.load`.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        """
        save_groups(self.model._arguments(), self._fitted(), path)

    def __getitem__(self, label: Hashable) -> SmoothingSpline:
        groups = self._fitted()
        check_zoned(zoned_item(label), groups.zoned, "label")
        if (place := groups.known.place(as_label(label))) is None:
            raise KeyError(f"{label!r} is not a group; use one of {listed(groups.labels)}.")
        model = copy(self.model)
        model._state = groups.state(place)
        return model

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fitted().labels)

    @property
    def groups_(self) -> NDArray[Any]:
        """The labels, sorted or in their declared order. The attributes below follow it."""
        labels = self._fitted().labels
        plain = set(map(type, labels)) in ({int}, {float}, {bool})
        return np.array(labels) if plain else np.fromiter(labels, object)

    @property
    def lam_(self) -> Floats:
        """Each group's smoothing parameter."""
        groups = self._fitted()
        return groups.settings.smoothing.lams(groups.figure("mu"), groups.figure("weight"))

    @property
    def df_(self) -> Floats:
        """Each group's effective degrees of freedom."""
        return self._fitted().figure("df")

    @property
    def sigma_(self) -> Floats:
        """Each group's standard deviation of the noise, at unit weight."""
        return np.sqrt(self._fitted().figure("noise"))

    def _columns(self) -> tuple[int, Names]:
        return self._fitted().placement.space.dimension, self._fitted().x_names
