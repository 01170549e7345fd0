"""The public `GAM`: it checks nothing itself, and keeps one immutable state."""

# Annotations stay as they are written, so that help() shows a short signature.
from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from .._blas import serial_blas
from .._conventions import Estimator
from .._data.frames import Names
from .._errors import warn
from .._gam.families.quantile import Quantile
from .._gam.families.tweedie import Tweedie
from .._gam.fitting import fit_model
from .._gam.model.state import State
from .._gam.noise_kinds import AR1, Skewed, StudentT, Uneven
from .._gam.results import joint, tables
from .._gam.results.average import average
from .._gam.results.classes import ClassQueries, queries_for
from .._gam.results.comparison import compare
from .._gam.results.effects import TermQueries, find_term
from .._gam.results.export import export
from .._gam.results.forecasts import Forecast
from .._gam.results.mixed_model import design_matrices, posterior
from .._gam.results.predictions import Queries
from .._gam.rows.reading import Given, Reader
from .._gam.settings import Settings
from .._gam.terms.base import Term
from .._progress import reported
from .._show import centile_chart
from .._show.gam_plot import plot
from .._show.gam_summary import as_html, describe
from .._storage.archive import Path
from .._storage.write_gam import save_gam
from .._threads import solving_with
from .._types import Floats, TableLike, Values
from .check import Check, check_gam
from .effect import Effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Noise = Literal["even", "uneven", "skewed", "robust", "ar1"] | Uneven | Skewed | StudentT | AR1
FamilyName = Literal[
    "gaussian",
    "binomial",
    "poisson",
    "gamma",
    "negative_binomial",
    "quasipoisson",
    "quasibinomial",
    "tweedie",
    "beta",
    "ordinal",
    "multinomial",
]
LinkName = Literal["identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt"]
Excluded = Iterable[Hashable | Term] | Hashable


class GAM(Estimator, own=True):
    """An additive model of smoothing splines, with no basis size to choose.

    It minimizes deviance + (sum of the weights) * sum_j lam_j J_j(f_j), where J_j measures the
    roughness of term j. REML chooses every lambda, and each term gets as many basis functions as
    bring it within `tol` of the exact spline.

    Parameters
    ----------
    terms : list of lrss.terms, or str, optional
        Text is a formula as mgcv takes it, such as "y ~ s(a) + s(b, by=g) + g".
        By default: a `Smooth` of each column of numbers or dates, a `Linear` of one with only two
        values, and a `Categorical` of text, booleans and categories (`Random` above 30 levels).
    family : str, or an object from lrss.families
        The distribution of y: "gaussian"; on the logit scale "binomial", "quasibinomial" or "beta";
        on the log scale "poisson", "quasipoisson", "negative_binomial", "gamma" or "tweedie".
        For classes, "ordinal" or "multinomial". `lrss.families.Quantile` fits a quantile in place
        of the mean.
    noise : {"even", "uneven", "skewed", "robust", "ar1"}, an object from lrss.noise, or a list
        Noise that changes in size, is skewed, has outliers, or is correlated in time. "uneven" is
        for any family with a dispersion, and for the Gaussian it combines with any one of the
        others. By default it is even, unless that would plainly bend a curve.
    scale : float, optional
        The variance at unit weight, if it is known. For Poisson and binomial counts it otherwise
        stays 1, unless the data decisively show it to be off.
    tol : float
        The allowed RMS distance to the exact spline, in standard errors.
    nan_policy : {"raise", "omit", "keep"}
        What to do with rows in which a value that the model uses is missing. Under "keep", each
        term has one more effect for the rows that lack its value, in `predict` too.
    n_threads : int, optional
        By default what BLAS is allowed, up to 8; -1 means every core. Results do not depend on it.
    offset : label or int, optional
        A column of X that is added to the linear predictor, in `fit` and ever after. It gets no
        term, and travels with X through pipelines and cross-validation.
    extrapolation : {"trend", "linear", "constant"}
        What a curve does past the data. Under "trend" it soon turns to its average slope, and from
        one range away it is held. It may instead keep its end slope, or hold its end value.
    unseen : {"raise", "average"}
        Whether a new level of a `Categorical` is an error in `predict`, or gets the mean effect of
        the fitted rows.
    weighting : {"sampling"}, optional
        Takes `sample_weight` as the weights of a survey or of classes, of which only the ratios
        matter. The smoothing and the errors then come from the rows' scores.
    link : str, optional
        In place of the family's own. For a share or a chance: "logit", "probit", "cloglog", "log"
        or "identity". For any other mean: "identity", "log", "inverse" or "sqrt".
    select : bool
        Whether each curve's line is penalized too, so that a term with no effect can vanish.
    interactions : int or "auto"
        The most pairs of columns to find and add. Only those that the evidence supports are added.
    knots : dict, optional
        The ends of a formula's cycles, by their columns, such as {"month": (0.5, 12.5)}. By
        default they are the column's least and greatest values, as in mgcv.
    cluster : label or int, optional
        A column of labels, such as a person or a school, within whose levels the rows may depend
        on each other in any way. It gets no term. The smoothing and the errors then come from
        the clusters' scores.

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
        terms: Sequence[Term] | str | None = None,
        *,
        family: FamilyName | Tweedie | Quantile = "gaussian",
        noise: Noise | Sequence[Noise] | None = None,
        scale: float | None = None,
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
        self.family = family
        self.noise = noise
        self.scale = scale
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

    @reported
    def fit(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails, it stays as it was.

        Parameters
        ----------
        X : frame, dict of columns, or array of shape (n, d) or (n,)
            Rows pair with y by position, whatever their index.
        y : array-like of shape (n,)
            For the binomial, proportions, or two labels of which the later is a success. For
            "ordinal", numbers or ordered categories; for "multinomial", any labels. A formula
            finds it in X.
        sample_weight : array-like of shape (n,), or float, optional
            Precisions; for the binomial, the numbers of trials; for the negative binomial, the beta
            and classes, how many rows each stands for. A row of zero weight is dropped.
        offset : array-like of shape (n,), or float, optional
            Added to the linear predictor.

        Returns
        -------
        self
        """
        settings = self._settings()
        return self._fit(
            Reader(Given.of(X, y, sample_weight, offset, None, settings.formula)), settings
        )

    @reported
    def predict(
        self,
        X: TableLike,
        *,
        offset: ArrayLike | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
        given: tuple[Any, ...] | None = None,
    ) -> Values:
        """The mean of y. `model(X)` is the same.

        Parameters
        ----------
        X : frame, dict of columns, records, one row, or array of shape (n, d) or (n,)
            Columns are matched by name wherever they have names, and otherwise by position.
        offset : array-like of shape (n,), or float, optional
            Added to the linear predictor. It must be given if `fit` was given one.
        link : bool
            Whether to give the linear predictor instead.
        exclude : list of terms or columns, optional
            Terms to leave out, as for the curve of a whole population. A column stands for every
            term that uses it, and need not be in X.
        trend : bool
            Whether to leave out the nuggets.
        given : tuple, optional
            Past rows as (X, y), and then any sample_weight and offset of theirs. Under AR(1) noise,
            each forecast then starts from the residual of the last earlier row in its group.

        Returns
        -------
        ndarray of shape (n,)
            NaN where a value is missing. One bare value or row gives a scalar. For classes it is
            (n, classes), with the chance of each of `classes_`, as are the errors and intervals.
        """
        queries, chosen = self._queries, self._queries.selection(exclude, trend)
        if given is not None:
            return Forecast(queries, X, offset, given, chosen).predict()
        return queries.predict(X, offset, link, chosen)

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
        given: tuple[Any, ...] | None = None,
    ) -> Values:
        """The Bayesian posterior standard deviation of `predict`, given the lambdas.

        Parameters
        ----------
        X, offset, link, exclude, trend, given
            As for `predict`.

        Returns
        -------
        ndarray of shape (n,)
        """
        queries, chosen = self._queries, self._queries.selection(exclude, trend)
        if given is not None:
            return Forecast(queries, X, offset, given, chosen).standard_error()
        return queries.standard_error(X, offset, link, chosen)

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
        given: tuple[Any, ...] | None = None,
    ) -> tuple[Values, Values]:
        """An interval for the mean of y, or for a new y.

        Parameters
        ----------
        X, offset, link, exclude, trend, given
            As for `predict`.
        level : float
            The probability that it is to hold.
        kind : {"confidence", "prediction"}
            A confidence interval is made on the link scale, so it stays within the mean's range.
            A prediction interval comes from the family or the noise.
        sample_weight : array-like of shape (n,), or float, optional
            The precision of the new y. By default the trials of a formula's `cbind`, one for other
            counts, and otherwise the mean weight. Weights that count or sample rows leave each y
            as it is.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
        """
        chosen = self._queries.selection(exclude, trend)
        if given is not None:
            new = self._queries.is_of_new_y(kind, sample_weight, link)
            return Forecast(self._queries, X, offset, given, chosen, sample_weight).interval(
                level, new
            )
        return self._queries.interval(X, level, kind, offset, sample_weight, link, chosen)

    @reported
    def cdf(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        exclude: Excluded = (),
    ) -> Values:
        """The chance that a new y is at most this one, which times 100 is its centile.

        Like a prediction interval, it allows for the error in the fitted mean.

        Parameters
        ----------
        X, offset, sample_weight, exclude
            As for `interval`.
        y : array-like of shape (n,), or one value for all the rows
            A formula finds it in X.

        Returns
        -------
        ndarray of shape (n,)
        """
        queries = self._queries
        return queries.cdf(X, y, offset, sample_weight, queries.selection(exclude, False))

    @reported
    def quantile(
        self,
        X: TableLike,
        q: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        exclude: Excluded = (),
    ) -> Values:
        """The least y at which `cdf` reaches q. Quantiles never cross.

        Parameters
        ----------
        X, offset, sample_weight, exclude
            As for `interval`.
        q : float, or a list of them
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n,), or (n, len(q)) for a list
            For an ordinal model they are classes.
        """
        queries = self._queries
        return queries.quantile(X, q, offset, sample_weight, queries.selection(exclude, False))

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
    ) -> tuple[Values, Values, Values, Values]:
        """The mean at X less the mean at X0, as for comparing two groups or two settings.

        Parameters
        ----------
        X, link, exclude, trend
            As for `predict`.
        X0 : frame, dict of columns, or array
            One row, or one for each of X's.
        level : float
            The probability that the interval is to hold.
        kind : {"confidence", "simultaneous"}
            Whether it is for one row at a time, or for all the rows at once.
        offset : float, optional
            That of both X and X0, if `fit` was given one as values.

        Returns
        -------
        estimate, standard_error, lower, upper : ndarray of shape (n,)
        """
        queries = self._queries
        return joint.difference(
            queries, X, X0, level, kind, offset, link, queries.selection(exclude, trend)
        )

    @reported
    def sample(
        self,
        X: TableLike,
        size: int,
        kind: Literal["confidence", "prediction"] = "confidence",
        *,
        random_state: int | Generator | None = None,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        link: bool = False,
        exclude: Excluded = (),
        trend: bool = False,
        given: tuple[Any, ...] | None = None,
    ) -> Floats:
        """Joint draws from the posterior, for an interval on a peak, a total or a ratio.

        Parameters
        ----------
        X, offset, sample_weight, link, exclude, trend, given
            As for `interval`.
        size : int
            The number of draws.
        kind : {"confidence", "prediction"}
            Whether to draw the mean of y, or new values of y.
        random_state : int or numpy.random.Generator, optional
            By default each call draws afresh.

        Returns
        -------
        ndarray of shape (size, n)
            For the chances of classes, (size, n, classes).
        """
        chosen = self._queries.selection(exclude, trend)
        if given is not None:
            new = self._queries.is_of_new_y(kind, sample_weight, link)
            forecast = Forecast(self._queries, X, offset, given, chosen, sample_weight)
            return forecast.sample(size, new, random_state)
        if isinstance(queries := self._queries, ClassQueries):
            new = queries.is_of_new_y(kind, sample_weight, link)
            return queries.sample(X, size, new, random_state, offset, link, chosen)
        return joint.sample(
            self._queries, X, size, kind, random_state, offset, sample_weight, link, chosen
        )

    @reported
    def average(
        self,
        X: TableLike,
        *,
        by: Hashable | list[Hashable] = None,
        contrast: Hashable | Mapping[Hashable, Sequence[Any]] = None,
        slope: Hashable = None,
        ratio: bool = False,
        level: float = 0.95,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """The mean prediction over X's rows on y's scale, or how that changes with one column.

        Its errors are those of the fit, by the delta method. They take X's rows as given.

        Parameters
        ----------
        X, offset
            As for `predict`.
        by : label, or list of labels, optional
            Columns of X, for an answer within each of their groups. The model need not use them.
        contrast : label, or dict, optional
            A column whose every row is set to each of its levels in turn, for the change from the
            first level to each other one. {"age": (30, 40)} gives the values instead.
        slope : label, optional
            A column of numbers, for the mean derivative in it; for times, per second. Any nugget
            is held still.
        ratio : bool
            Whether a contrast is a ratio of means in place of a difference.
        level : float
            The probability that each interval is to hold.
        sample_weight : array-like of shape (n,), optional
            Of the rows in the mean, such as a survey's.

        Returns
        -------
        dict
            The columns group, compared, estimate, standard_error, lower, upper and p_value, which
            tests for no change. With `by`, p_value_vs_first tests whether a group's answer differs
            from the first group's; for plain means, that is the p_value too. A model of classes
            has a row for each, which the column class names.
        """
        return average(self._queries, X, by, contrast, slope, ratio, level, sample_weight, offset)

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

    def effect(
        self, *columns: Hashable | Term, by: Hashable = None, outcome: Hashable = None
    ) -> Effect:
        """One term of the fit, on the link scale.

        Parameters
        ----------
        *columns : label, int or term
            The term's columns, or the term itself as `terms_` has it.
        by : label or int, optional
            The term's `by`.
        outcome : label, optional
            For a multinomial model, the class whose log odds against the reference are wanted.

        Returns
        -------
        Effect
            With `predict`, `standard_error`, `interval`, `plot`, `to_ppoly`, `trend`, `df_`,
            `lam_`, `rank_`, `nugget_` and `p_value_`.
        """
        queries = self._queries
        return Effect(TermQueries(queries, find_term(queries.state, columns, by, outcome)))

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
            One for each lambda, in the order of the terms and of each effect's `lam_`. A
            nugget's follows its curve's.
        """
        return design_matrices(self._queries, X)

    def posterior(self) -> tuple[Floats, Floats]:
        """The posterior of the coefficients of `design_matrices`, given the lambdas.

        Returns
        -------
        mean : ndarray of shape (k,)
            For the columns of T, and then those of each Z. They give the linear predictor.
        covariance : ndarray of shape (k, k)
            `standard_error` also counts the functions beyond each rank, so it is slightly larger.
        """
        return posterior(self._queries)

    def export(self) -> dict[str, Any]:
        """The predicted mean as plain data, from which a program in any language can predict.

        Every term must be a piecewise polynomial or a table. The manual gives the layout.

        Returns
        -------
        dict
            For `json.dump`.
        """
        return export(self._fitted())

    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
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
            R squared; NaN for a single row. For classes, the share of rows whose class is the
            likeliest.
        """
        return self._queries.score(X, y, sample_weight, offset)

    def compare(self, other: GAM) -> dict[str, Any]:
        """This fit beside another to the same rows.

        Parameters
        ----------
        other : GAM

        Returns
        -------
        dict
            Columns with a row for each fit: model, df, deviance, aic, p_value and note. If one's
            terms are nested in the other's, the larger's row has the p-value of the difference.
        """
        if not isinstance(other, GAM):
            raise ValueError(f"other is a {type(other).__name__}; pass a fitted GAM.")
        with serial_blas:
            return compare(self._fitted(), other._fitted())

    def summary(self) -> str:
        """A report: each term's df, rank and p-value, the parametric coefficients, and the fit.

        Returns
        -------
        str
        """
        return describe(self._queries)

    def table(
        self, which: Literal["terms", "coefficients", "differences"] = "terms"
    ) -> dict[str, Any]:
        """The summary's figures, as a dict of columns that any data frame library takes.

        Parameters
        ----------
        which : {"terms", "coefficients", "differences"}
            For terms, the columns are term, part, df, rank, statistic, p_value, concurvity, sd,
            sd_lower, sd_upper, correlation and note. `part` names a nugget or a random part. For
            coefficients they are coefficient, estimate, standard_error, statistic, p_value and
            note. Differences are of each level's curve from the first level's, with the columns
            term, level, reference, df, statistic and p_value.

        Returns
        -------
        dict
            NaN marks a figure that does not apply.
        """
        return tables.table(self._queries, which)

    def _repr_html_(self) -> str | None:
        return as_html(self._queries) if self._state and self._state.errors else None

    @reported
    def check(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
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

    def plot(
        self,
        X: TableLike | None = None,
        y: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        terms: Excluded = None,
        share_y: bool = False,
        centiles: bool | ArrayLike | None = None,
    ) -> Figure:
        """Draw a panel for each term, with its 95% interval. It needs matplotlib.

        Parameters
        ----------
        X, y : optional
            Data to draw behind the curves, as each effect plus the residuals. A model of a single
            column is drawn on y's own scale.
        offset : array-like of shape (n,), or float, optional
            Of those rows, if the fit had one.
        terms : list of terms or columns, optional
            Those to draw, in order. A column stands for every term that uses it.
        share_y : bool
            Whether the panels have one vertical axis, so that the effects' sizes compare.
        centiles : bool, or a list of chances, optional
            Whether to draw a centile chart instead: y's quantiles along each curve's column, with
            the other columns held. By default it is drawn for a model of one column whose noise
            is skewed.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if (chances := centile_chart.wanted(self._queries, centiles)) is not None:
            return centile_chart.plot(self._queries, X, y, offset, terms, chances)
        return plot(self._queries, X, y, offset, terms, share_y)

    def save(self, path: Path, errors: bool = True) -> None:
        """Write the model, atomically and without pickle, for `lrss.load`.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        errors : bool
            False keeps only what `predict` needs, for a far smaller file.
        """
        save_gam(self._arguments(), self._fitted(), path, errors)

    @property
    def terms_(self) -> list[Term]:
        """The terms that were fitted, with any that were chosen or added."""
        return [bound.term for bound in self._fitted().stated if not bound.predictor]

    @property
    def classes_(self) -> Any:
        """Of an ordinal or a multinomial model, in the order of the columns of `predict`."""
        if not isinstance(queries := self._queries, ClassQueries):
            raise AttributeError('classes_ needs a fit with family="ordinal" or "multinomial".')
        return queries.classes

    @property
    def thresholds_(self) -> Floats:
        """Of an ordinal model: on the link scale, the upper end of each class but the last. The
        first is zero."""
        if not (state := self._fitted()).family.in_an_order:
            raise AttributeError('thresholds_ needs a fit with family="ordinal".')
        return np.array([0.0, *state.intercepts[1:]])

    @property
    def intercept_(self) -> Any:
        """On the link scale. With the effects it sums to the linear predictor. A multinomial model
        has one for each class, which is zero for the reference."""
        state = self._fitted()
        if ranking := getattr(state.family, "ranking", None):
            return np.array([0.0, *state.intercepts])[np.argsort(ranking)]
        return state.intercepts[0]

    @property
    def df_(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._fitted().inference.estimates().df)

    @property
    def scale_(self) -> float:
        """The variance at unit weight: for counts the dispersion; if uneven, a geometric mean."""
        return float(self._fitted().inference.estimates().scale)

    @property
    def deviance_(self) -> float:
        """For Gaussian noise, the weighted sum of the squared residuals."""
        return float(self._fitted().totals.deviance)

    @property
    def aic_(self) -> float:
        """-2 log likelihood, plus twice the df, those spent on lambdas, and other parameters."""
        return float(self._fitted().inference.aic())

    @property
    def criterion_(self) -> float:
        """What REML minimized, for each residual df. It compares only lambdas, not terms."""
        return float(self._fitted().totals.criterion)

    @property
    def n_obs_(self) -> int:
        """The number of rows that counted. Copies of a row count as one."""
        return int(self._fitted().totals.rows)

    @property
    def theta_(self) -> float:
        """The beta's precision; or the negative binomial's, of variance mean + mean^2 / theta."""
        return self._parameter("theta", 'family="negative_binomial" or "beta"')

    @property
    def power_(self) -> float:
        """Of the Tweedie, whose variance is scale * mean^power."""
        return self._parameter("power", 'family="tweedie"')

    @property
    def rho_(self) -> float:
        """Of `AR1` noise: the correlation over one median step of time."""
        return self._parameter("rho", 'noise="ar1"')

    @property
    def nu_(self) -> float:
        """Of `StudentT` noise: its degrees of freedom."""
        return self._parameter("nu", 'noise="robust"')

    def _parameter(self, name: str, needs: str) -> float:
        parameters = self._fitted().family.all_parameters
        if name not in parameters:
            raise AttributeError(f"{name}_ needs a fit with {needs}.")
        return float(parameters[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.target_tags.positive_only = not _takes_any_y(self._arguments()["family"])
        return tags

    def _columns(self) -> tuple[int, Names]:
        return len(self._fitted().schema.labels), self._fitted().schema.names

    def _settings(self) -> Settings:
        return Settings.of(**self._arguments())

    def _fit(self, reader: Reader, settings: Settings) -> Self:
        with serial_blas, solving_with(settings.n_threads):
            state = fit_model(reader, settings)
        for message, category in state.advice:
            warn(message, category)
        self._state = state
        return self

    @property
    def _queries(self) -> Queries:
        return self._answers(queries_for)


def _takes_any_y(family: Any) -> bool:
    try:
        return Settings.of(family=family).first_family().admits(-1.0)
    except ValueError:  # `fit` says what is wrong
        return False
