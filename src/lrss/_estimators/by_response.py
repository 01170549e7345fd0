"""The public `ByResponse`."""

# Annotations stay as they are written, so that help() shows a short signature.
from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from copy import copy
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._blas import serial_blas
from .._conventions import Estimator, takes_nested_arguments
from .._data.deferred import computed
from .._data.frames import Names, as_label
from .._errors import listed, warn
from .._gam.many.answers import Answers
from .._gam.many.fitting import fit_many
from .._gam.model.many import STATUSES, Many
from .._gam.settings import Settings
from .._progress import reported
from .._storage.archive import Path
from .._storage.many import save_many
from .._types import Floats, TableLike
from .gam import GAM, Excluded


class ByResponse(Estimator, own=True):
    """The same `GAM` for each column of Y, such as each gene, sensor or product.

    Each response has its own smoothing, scale and shape, and the answer that it would get alone.
    `fits[name]` is that fitted model.

    Parameters
    ----------
    model : GAM
        Its arguments serve every response. It is not itself fitted.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> rng = np.random.default_rng(0)
    >>> time = rng.random(500)
    >>> counts = {"rises": rng.poisson(np.exp(2 * time)), "stays": rng.poisson(3, 500)}
    >>> fits = lrss.ByResponse(lrss.GAM(family="poisson")).fit({"time": time}, counts)
    >>> print(fits.responses_, fits.table()["q_value"] < 0.001)
    ['rises' 'stays'] [ True False]
    """

    __module__ = "lrss"
    _state: Many | None = None

    @takes_nested_arguments
    def __init__(self, model: GAM) -> None:
        self.model = model

    @reported
    def fit(
        self,
        X: TableLike,
        Y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit every response. Those that go wrong get a status in `table`, and one warning.

        Parameters
        ----------
        X, sample_weight, offset
            As for `GAM.fit`. The responses share them.
        Y : array, frame or SciPy sparse matrix, of shape (n, responses)
            Numbers. A sparse matrix is never made dense whole.

        Returns
        -------
        self
        """
        settings = self._settings()
        with serial_blas:
            return self._adopt(fit_many(settings, *computed(X, Y, sample_weight, offset)))

    @reported
    def predict(
        self,
        X: TableLike,
        *,
        offset: ArrayLike | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
    ) -> Floats:
        """Each response's mean. `fits(X)` is the same.

        Parameters
        ----------
        X, offset, link, exclude, trend
            As for `GAM.predict`.

        Returns
        -------
        ndarray of shape (n, responses)
            NaN for a response that has no fit.
        """
        return self._answers(Answers).predict(X, offset, link, exclude, trend)

    __call__ = predict

    @reported
    def standard_error(
        self,
        X: TableLike,
        *,
        offset: ArrayLike | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
    ) -> Floats:
        """The Bayesian posterior standard deviation of `predict`.

        Parameters
        ----------
        X, offset, link, exclude, trend
            As for `GAM.predict`.

        Returns
        -------
        ndarray of shape (n, responses)
        """
        return self._answers(Answers).standard_error(X, offset, link, exclude, trend)

    @reported
    def interval(
        self,
        X: TableLike,
        level: float = 0.95,
        kind: Literal["confidence", "prediction"] = "confidence",
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
    ) -> tuple[Floats, Floats]:
        """An interval for each response's mean, or for a new value of it.

        Parameters
        ----------
        X, level, kind, offset, sample_weight, link, exclude, trend
            As for `GAM.interval`.

        Returns
        -------
        lower, upper : ndarray of shape (n, responses)
        """
        answers = self._answers(Answers)
        return answers.interval(X, level, kind, offset, sample_weight, link, exclude, trend)

    @reported
    def difference(
        self,
        X: TableLike,
        X0: TableLike,
        level: float = 0.95,
        kind: Literal["confidence", "simultaneous"] = "confidence",
        *,
        offset: float | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Each response's mean at X less that at X0, as for two groups' curves on a grid.

        Parameters
        ----------
        X, X0, level, kind, offset, link, exclude, trend
            As for `GAM.difference`.

        Returns
        -------
        estimate, standard_error, lower, upper : ndarray of shape (n, responses)
        p_value : ndarray of shape (responses,)
            Of the terms' making no difference in any of the rows.
        """
        return self._answers(Answers).difference(X, X0, level, kind, offset, link, exclude, trend)

    def table(self) -> dict[str, Any]:
        """A row for each response and term, as columns that any data frame library takes.

        Returns
        -------
        dict
            The columns are response, term, df, statistic, p_value, q_value and status. A q-value
            is Benjamini and Hochberg's, across the responses for that term.
        """
        return self._answers(Answers).table()

    def save(self, path: Path) -> None:
        """Write all the fits, atomically and without pickle, for `lrss.load`.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        """
        save_many(self.model._arguments(), self._fitted(), path)

    def __getitem__(self, name: Hashable) -> GAM:
        answers = self._answers(Answers)
        if as_label(name) not in answers.places:
            raise KeyError(f"{name!r} is no response; use one of {listed(self._fitted().names)}.")
        model = copy(self.model)
        model._state = answers.state(answers.places[as_label(name)])
        return model

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fitted().names)

    @property
    def responses_(self) -> NDArray[Any]:
        """The names of Y's columns, or their positions."""
        names = self._fitted().names
        return np.array(names) if set(map(type, names)) == {int} else np.fromiter(names, object)

    def _settings(self) -> Settings:
        if not isinstance(self.model, GAM):
            raise ValueError(f"model is {self.model!r}; pass a GAM, such as lrss.GAM().")
        return self.model._settings()

    def _adopt(self, many: Many) -> Self:
        for message, category in many.base.advice:
            warn(message, category)
        if len(doubtful := np.flatnonzero(many.statuses)):
            counts = Counter(STATUSES[k] for k in many.statuses[doubtful].tolist())
            names = listed(tuple(many.names[k] for k in doubtful.tolist()))
            reasons = [f" The first refusal was: {reason}" for reason in many.reasons.values()]
            warn(
                f"{len(doubtful):,} of {len(many.names):,} responses have no fit, or a doubtful "
                f"one ({', '.join(f'{status}: {count:,}' for status, count in counts.items())}): "
                f"{names}. See the status in table().{''.join(reasons[:1])}"
            )
        self._state = many
        return self

    def _columns(self) -> tuple[int, Names]:
        return len(self._fitted().base.schema.labels), self._fitted().base.schema.names
