"""The public `GAM`: it checks nothing itself, and keeps one immutable state."""

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

from numpy.typing import ArrayLike

from .._blas import serial_blas
from .._conventions import Estimator
from .._data.frames import Names
from .._errors import warn
from .._gam.effects import TermQueries, find_term
from .._gam.fitting import fit_model
from .._gam.intake import Given, Reader
from .._gam.queries import Queries
from .._gam.settings import Settings
from .._gam.specs import AR1, StudentT, Term, Uneven
from .._gam.state import State
from .._progress import reported
from .._show.gam_plot import plot
from .._show.gam_summary import describe
from .._storage.write_gam import save_gam
from .._types import Floats, TableLike, Values
from .check import Check, check_gam
from .effect import Effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Noise = Literal["uneven", "robust", "ar1"] | Uneven | StudentT | AR1


class GAM(Estimator, own=True):
    """An additive model of smoothing splines, with no basis size to choose.

    It minimizes deviance + (sum of the weights) * sum_j lam_j J_j(f_j), where J_j measures the
    roughness of term j. REML chooses every lambda, and each term gets as many basis functions as
    bring it within `tol` of the exact spline.

    Parameters
    ----------
    terms : list of lrss.terms, optional
        By default: a `Smooth` of each column of numbers or dates, a `Linear` of one with only two
        values, and a `Categorical` of text, booleans and categories (`Random` above 30 levels).
    family : {"gaussian", "binomial", "poisson", "gamma", "negative_binomial"}
        The distribution of y. The link is the logit for the binomial, and the log for the last
        three.
    noise : {"uneven", "robust", "ar1"}, an object from lrss.noise, or a list, optional
        For the Gaussian family: noise that changes in size, has outliers, or is correlated in
        time. "uneven" combines with either of the others.
    scale : float, optional
        The variance at unit weight, if it is known.
    tol : float
        The allowed RMS distance to the exact spline, in standard errors.
    nan_policy : {"raise", "omit"}
        What to do with rows in which a value that the model uses is missing.
    n_threads : int, optional
        By default what BLAS is allowed, up to 8; -1 means every core. Results do not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> rng = np.random.default_rng(0)
    >>> table = {"age": rng.uniform(20, 80, 2000), "site": rng.choice(["a", "b"], 2000)}
    >>> y = np.sin(table["age"] / 10) + (table["site"] == "b") + rng.normal(0, 0.1, 2000)
    >>> model = lrss.GAM().fit(table, y)
    >>> model.terms_
    [Smooth('age'), Categorical('site')]
    >>> print(model.effect("site").predict("b").round(1))
    1.0
    """

    __module__ = "lrss"
    _state: State | None = None

    def __init__(
        self,
        terms: Sequence[Term] | None = None,
        *,
        family: Literal[
            "gaussian", "binomial", "poisson", "gamma", "negative_binomial"
        ] = "gaussian",
        noise: Noise | Sequence[Noise] | None = None,
        scale: float | None = None,
        tol: float = 0.1,
        nan_policy: Literal["raise", "omit"] = "raise",
        n_threads: int | None = None,
    ) -> None:
        self.terms = terms
        self.family = family
        self.noise = noise
        self.scale = scale
        self.tol = tol
        self.nan_policy = nan_policy
        self.n_threads = n_threads

    @reported
    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails, it stays as it was.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d) or (n,)
            Rows pair with y by position, whatever their index.
        y : array-like of shape (n,)
            For the binomial, proportions, or two labels of which the later is a success.
        sample_weight : array-like of shape (n,), or float, optional
            Precisions; for the binomial, the numbers of trials. A row of zero weight is dropped.
        offset : array-like of shape (n,), or float, optional
            Added to the linear predictor.

        Returns
        -------
        self
        """
        settings = self._settings()
        return self._fit(Reader(Given.of(X, y, sample_weight, offset)), settings)

    @reported
    def predict(
        self, X: TableLike, *, offset: ArrayLike | None = None, link: bool = False
    ) -> Values:
        """The mean of y. `model(X)` is the same.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d) or (n,)
            Frames and dicts are matched by name, and arrays by position.
        offset : array-like of shape (n,), or float, optional
            Added to the linear predictor.
        link : bool
            Whether to give the linear predictor instead.

        Returns
        -------
        ndarray of shape (n,)
            NaN where a value is missing. One bare value or row gives a scalar.
        """
        return self._queries.predict(X, offset, link)

    __call__ = predict

    @reported
    def standard_error(
        self, X: TableLike, *, offset: ArrayLike | None = None, link: bool = False
    ) -> Values:
        """The Bayesian posterior standard deviation of `predict`, given the lambdas.

        Parameters
        ----------
        X, offset, link
            As for `predict`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._queries.standard_error(X, offset, link)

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
    ) -> tuple[Values, Values]:
        """An interval for the mean of y, or for a new y.

        Parameters
        ----------
        X, offset, link
            As for `predict`.
        level : float
            The probability that it is to hold.
        kind : {"confidence", "prediction"}
            A confidence interval is made on the link scale, so it stays within the mean's range.
            A prediction interval comes from the family or the noise.
        sample_weight : array-like of shape (n,), or float, optional
            The weight of the new y. By default one for counts, and otherwise the mean weight.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
        """
        return self._queries.interval(X, level, kind, offset, sample_weight, link)

    def sigma(self, X: TableLike) -> Values:
        """The standard deviation of Gaussian noise at unit weight; for `StudentT`, its scale.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d) or (n,)
            Frames and dicts are matched by name, and arrays by position.

        Returns
        -------
        ndarray of shape (n,)
            Constant, unless the noise is uneven.
        """
        return self._queries.sigma(X)

    def effect(self, *columns: Hashable | Term, by: Hashable = None) -> Effect:
        """One term of the fit, on the link scale.

        Parameters
        ----------
        *columns : label, int or term
            The term's columns, or the term itself as `terms_` has it.
        by : label or int, optional
            The term's `by`.

        Returns
        -------
        Effect
            With `predict`, `standard_error`, `interval`, `plot`, `df_`, `lam_`, `rank_` and
            `p_value_`.
        """
        queries = self._queries
        return Effect(TermQueries(queries, find_term(queries.state, columns, by)))

    def design_matrices(self, X: TableLike) -> tuple[Floats, list[Floats]]:
        """The fit as a mixed model: eta = T d + sum_j Z_j b_j, var(b_j) = scale / (lam_j sum w).

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d) or (n,)
            Frames and dicts are matched by name, and arrays by position.

        Returns
        -------
        T : ndarray of shape (n, p)
            The unpenalized columns.
        Z : list of ndarray of shape (n, rank)
            One for each lambda, in the order of the terms and of each effect's `lam_`.
        """
        return self._queries.design_matrices(X)

    def score(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The share of y's variance that the predicted mean explains.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        float
            R squared; NaN for a single row.
        """
        return self._queries.score(X, y, sample_weight, offset)

    def summary(self) -> str:
        """A report: each term's df, rank and p-value, the parametric coefficients, and the fit.

        Returns
        -------
        str
        """
        return describe(self._queries)

    @reported
    def check(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Check:
        """Test the residuals against what the model assumes, and name the argument to try.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        Check
            Print it for the report, or call its `plot`.
        """
        return check_gam(self._queries, X, y, sample_weight, offset)

    def plot(self, X: TableLike | None = None, y: ArrayLike | None = None) -> "Figure":
        """Draw a panel for each term, with its 95% interval. It needs matplotlib.

        Parameters
        ----------
        X, y : optional
            Data to draw behind the curves, as each effect plus the residuals. A model of a single
            column is drawn on y's own scale.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot(self._queries, X, y)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, atomically and without pickle, for `lrss.load`.

        Parameters
        ----------
        path : str or path-like
        """
        save_gam(self._arguments(), self._fitted(), path)

    @property
    def terms_(self) -> list[Term]:
        """The terms that were fitted, with any that were chosen or added."""
        return [bound.term for bound in self._fitted().terms]

    @property
    def intercept_(self) -> float:
        """On the link scale. With the effects it sums to the linear predictor."""
        return float(self._fitted().posterior.fixed[0] + self._fitted().predictor.shift)

    @property
    def df_(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._fitted().statistics.df)

    @property
    def scale_(self) -> float:
        """The variance at unit weight: one for counts, and a geometric mean if it is uneven."""
        return float(self._fitted().statistics.scale)

    @property
    def deviance_(self) -> float:
        """For Gaussian noise, the weighted sum of the squared residuals."""
        return float(self._fitted().statistics.deviance)

    @property
    def aic_(self) -> float:
        """-2 log likelihood, plus twice the df and the noise's own parameters."""
        return float(self._fitted().statistics.aic)

    @property
    def criterion_(self) -> float:
        """What REML minimized, for each residual df. It compares only lambdas, not terms."""
        return float(self._fitted().statistics.criterion)

    @property
    def n_obs_(self) -> int:
        """The number of rows that counted."""
        return int(self._fitted().statistics.rows)

    @property
    def theta_(self) -> float:
        """Of the negative binomial, whose variance is mean + mean^2 / theta."""
        return self._parameter("theta", 'family="negative_binomial"')

    @property
    def rho_(self) -> float:
        """Of `AR1` noise: the correlation over one median step of time."""
        return self._parameter("rho", 'noise="ar1"')

    @property
    def nu_(self) -> float:
        """Of `StudentT` noise: its degrees of freedom."""
        return self._parameter("nu", 'noise="robust"')

    def _parameter(self, name: str, needs: str) -> float:
        family = self._fitted().family
        if not hasattr(family, name):
            raise AttributeError(f"{name}_ needs a fit with {needs}.")
        return float(getattr(family, name))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.target_tags.positive_only = self._arguments()["family"] != "gaussian"
        return tags

    def _columns(self) -> tuple[int, Names]:
        return len(self._fitted().schema.labels), self._fitted().schema.names

    def _settings(self) -> Settings:
        return Settings.of(**self._arguments())

    def _fit(self, reader: Reader, settings: Settings) -> Self:
        with serial_blas:
            state = fit_model(reader, settings)
        for message, category in state.advice:
            warn(message, category)
        self._state = state
        return self

    @property
    def _queries(self) -> Queries:
        return self._answers(Queries)
