"""The public `GAMClassifier`: a binomial or multinomial `GAM` with scikit-learn's conventions for
classes."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._conventions import Estimator
from .._data.arrays import unwrap
from .._data.deferred import computed
from .._data.frames import Names
from .._data.labels import Known, as_labels, in_order
from .._data.rows import Y_IS_NONE, as_column
from .._errors import warn
from .._gam.formula.text import Formula
from .._gam.results.export import as_text
from .._gam.rows.reading import Given
from .._gam.terms.base import Term
from .._storage.archive import Path
from .._storage.write_gam import save_classifier, write_gam
from .._types import Floats, TableLike
from .gam import GAM, LinkName


class Classified(NamedTuple):
    model: GAM
    classes: NDArray[Any]


class GAMClassifier(Estimator, own=True):
    """An additive model of the log odds: of the later of two classes, or of each of more.

    Parameters
    ----------
    terms, tol, nan_policy, n_threads, offset, extrapolation, unseen, weighting
        As for `GAM`.
    link, select, interactions, knots, cluster
        As for `GAM`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(-3, 3, 1000)
    >>> y = np.where(np.random.default_rng(0).logistic(size=1000) < 2 - x**2, "in", "out")
    >>> print(lrss.GAMClassifier().fit({"x": x}, y).predict({"x": [-3, 0, 3]}))
    ['out' 'in' 'out']
    """

    __module__ = "lrss"
    _estimator_type = "classifier"
    _state: Classified | None = None

    def __init__(
        self,
        terms: Sequence[Term] | str | None = None,
        *,
        tol: float = 0.1,
        nan_policy: Literal["raise", "omit", "keep"] = "raise",
        n_threads: int | None = None,
        offset: Hashable = None,
        extrapolation: Literal["trend", "linear", "constant"] = "trend",
        unseen: Literal["raise", "average"] = "raise",
        weighting: Literal["sampling"] | None = None,
        link: LinkName | None = None,
        select: bool = False,
        interactions: int | Literal["auto"] = 0,
        knots: Mapping[str, ArrayLike] | None = None,
        cluster: Hashable = None,
    ) -> None:
        self.terms = terms
        self.tol = tol
        self.nan_policy = nan_policy
        self.n_threads = n_threads
        self.offset = offset
        self.extrapolation = extrapolation
        self.unseen = unseen
        self.weighting = weighting
        self.link = link
        self.select = select
        self.interactions = interactions
        self.knots = knots
        self.cluster = cluster

    def fit(
        self, X: TableLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model. If that fails, it stays as it was.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d)
        y : array-like of shape (n,)
            Labels of any type.
        sample_weight : array-like of shape (n,), or float, optional
            How many rows each stands for. Fractions, such as balanced class weights, and whole
            numbers that cannot be counts are taken as `weighting="sampling"`.

        Returns
        -------
        self
        """
        X, y, sample_weight = computed(X, y, sample_weight)
        y, name = self._response(X, y)
        classes, outcomes = _classes(y)
        _require_two_with_weight(outcomes, sample_weight)
        response = outcomes if name in (None, "") else {name: outcomes}
        model = GAM(family="multinomial" if classes[2:].size else "binomial", **self._arguments())
        self._state = Classified(model.fit(_as_table(X), response, sample_weight), classes)  # type: ignore[arg-type]
        return self

    def decision_function(self, X: TableLike) -> Floats:
        """The log odds of `classes_[1]`; under another link, the linear predictor. With more
        classes, each one's log odds against the commonest.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d)

        Returns
        -------
        ndarray of shape (n,), or (n, classes) for more than two
            NaN where a value is missing.
        """
        found = self.model_.predict(_as_table(X), link=True)
        return self._for_all(found, -np.inf) if self._is_multinomial else np.atleast_1d(found)

    def predict_proba(self, X: TableLike) -> Floats:
        """The probability of each of `classes_`.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d)

        Returns
        -------
        ndarray of shape (n, classes)
            NaN where a value is missing.
        """
        if self._is_multinomial:
            return self._for_all(self.model_.predict(_as_table(X)), 0.0)
        eta, link = self.decision_function(X), self.model_._fitted().family.link
        chances = link.mean(link.check(eta))
        symmetric = link.name in ("logit", "probit")  # so that a small chance keeps its digits
        return np.column_stack([link.mean(-eta) if symmetric else 1 - chances, chances])

    def predict(self, X: TableLike) -> NDArray[Any]:
        """The most probable class.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d)
            No class stands for a missing value, so one is refused.

        Returns
        -------
        ndarray of shape (n,)
        """
        if ((places := self._likeliest(X)) < 0).any():
            raise ValueError(
                f"X has a missing value (NaN) in row {places.argmin()}, which has no "
                "class; fill it or drop the row, or use predict_proba, which gives NaN."
            )
        return self.classes_[places]

    def _likeliest(self, X: TableLike) -> NDArray[np.intp]:
        """Its place among the classes, or -1 where a value is missing."""
        odds = self.decision_function(X)
        if self._is_multinomial:
            return np.where(np.isnan(odds).any(axis=1), -1, odds.argmax(axis=1))
        even = self.model_._fitted().family.link.of_mean(0.5)
        return np.where(np.isnan(odds), -1, odds > even)

    @property
    def _is_multinomial(self) -> bool:
        return len(self.classes_) > 2

    def _for_all(self, values: Any, absent: float) -> Floats:
        """With a column too for each class that had no rows that count."""
        found = np.full((len(values := np.atleast_2d(values)), len(self.classes_)), absent)
        found[:, self.model_.classes_.astype(np.intp)] = values
        return found

    def score(
        self, X: TableLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The share of rows whose class is predicted.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        X, y, sample_weight = computed(X, y, sample_weight)
        omit = self._arguments()["nan_policy"] != "raise"
        odds, labels = self._likeliest(X), as_labels(self._response(X, y)[0], "y")
        known = as_labels(self.classes_, "classes_")
        codes = labels.recoded(Known([known.levels[k] for k in known.codes]), -2)
        if len(codes) != len(odds):
            raise ValueError(
                f"X has length {len(odds)} but y has length {len(codes)}; give one y a row."
            )
        kept, w = (
            (odds >= 0) & (codes != -1),
            as_column(sample_weight, "sample_weight", len(odds)),
        )
        if not kept.any() or not (omit or kept.all()):
            raise ValueError(
                'X or y has missing values (NaN); drop them, or use nan_policy="omit".'
            )
        return float(np.average((codes == odds)[kept], weights=None if w is None else w[kept]))

    def save(self, path: Path, errors: bool = True) -> None:
        """Write the model, atomically and without pickle, for `lrss.load`.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        errors : bool
            False keeps only what `predict` needs, for a far smaller file.
        """
        model = self.model_
        inner = write_gam(model._arguments(), model._fitted(), errors)
        save_classifier(self._arguments(), self.classes_, inner, path)

    def export(self) -> dict[str, Any]:
        """As `GAM.export`, for the probability of `classes_[1]`, or of each of more classes.

        Returns
        -------
        dict
            For `json.dump`. Its "classes" are text.
        """
        known = as_labels(self.classes_, "classes_")
        codes = (
            known.codes[self.model_.classes_.astype(np.intp)]
            if self._is_multinomial
            else known.codes
        )
        return self.model_.export() | {"classes": [as_text(known.levels[k]) for k in codes]}

    @property
    def classes_(self) -> NDArray[Any]:
        """The labels, sorted as scikit-learn's metrics expect, so capitals come first."""
        return self._fitted().classes

    @property
    def model_(self) -> GAM:
        """The fitted `GAM`, for its summary, effects, intervals and plots. Its y is each row's
        place in `classes_`."""
        return self._fitted().model

    def _response(self, X: Any, y: Any) -> tuple[Any, Any]:
        """And its name. A formula finds it in X."""
        terms = self._arguments()["terms"]
        if y is not None or not isinstance(terms, str):
            return y, getattr(y, "name", None)
        found = Given.of(X, None, None, None, None, formula := Formula.of(terms)).y
        if formula.has_trials:
            raise ValueError('cbind() gives no classes; use GAM(family="binomial").')
        return found.column(0), found.labels[0]

    def _repr_html_(self) -> str | None:
        return None if self._state is None else self.model_._repr_html_()

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags

        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "classifier", None
        tags.classifier_tags = ClassifierTags()
        tags.input_tags.string = True
        return tags

    def _columns(self) -> tuple[int, Names]:
        return self.model_._columns()


def _classes(y: Any) -> tuple[NDArray[Any], Floats]:
    """The classes in y's own type, and y as places among them, or NaN."""
    if y is None:
        raise ValueError(Y_IS_NONE)
    spelt, values = as_labels(y, "y"), unwrap(y, "y")
    _warn_if_column(values)
    # Only the spellings that occur may stand for a class, and each is taken from a row of y.
    used, first = np.unique(spelt.codes, return_index=True)
    rows = {spelt.levels[k]: row for k, row in zip(used, first, strict=True) if k >= 0}
    levels = spelt._replace(codes=used[:0], levels=tuple(rows)).merged().levels
    classes, codes = values.reshape(-1)[[rows[each] for each in levels]], spelt.recoded(levels, -1)
    if len(classes) > 2 and classes.dtype.kind == "f" and (classes != np.round(classes)).any():
        raise ValueError("Unknown label type: y is continuous, not classes; use lrss.GAM.")
    if len(classes) < 2:
        raise ValueError(
            f"y has {'1 class' if len(classes) else 'no class'}; add rows so that it has two."
        )
    order = np.array([classes.tolist().index(each) for each in in_order(classes.tolist())])
    return classes[order], np.where(codes < 0, np.nan, np.argsort(order)[codes])


def _require_two_with_weight(outcomes: Floats, sample_weight: Any) -> None:
    w = as_column(sample_weight, "sample_weight", len(outcomes))
    if w is not None and w.any() and len(np.unique(outcomes[(w != 0) & (outcomes >= 0)])) < 2:
        raise ValueError("sample_weight is zero for all but one class; give two classes weight.")


def _as_table(X: Any) -> Any:
    """scikit-learn's classifiers refuse a flat X, which may be a row or a column."""
    if isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype.names is None:
        raise ValueError(
            "X is a flat array. Reshape your data with X[:, None] if it is one column, or "
            "X[None] if it is one row."
        )
    return X


def _warn_if_column(values: NDArray[Any]) -> None:
    if values.ndim == 2:
        errors = sys.modules.get("sklearn.exceptions")
        warn(
            "A column-vector y was passed when a 1d array was expected; pass y.ravel().",
            errors.DataConversionWarning if errors else UserWarning,
        )
