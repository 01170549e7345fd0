"""The public estimator: it checks nothing itself, and keeps one immutable state."""

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._conventions import Estimator, entry_point, takes_nested_arguments
from .._data.frames import Names, matched
from .._data.rows import Functional, names_of
from .._data.times import common_zoned
from .._errors import NoiseWarning, NotFitted, RankWarning, nan_curves, warn
from .._progress import reported
from .._show.spline_plot import plot
from .._show.spline_summary import describe
from .._spline.checks.gap import ErrorBounds
from .._spline.queries import Queries
from .._spline.settings import Settings
from .._spline.solve.smoothing import Rule
from .._spline.state import State
from .._storage.archive import Path
from .._storage.write_spline import save_model
from .._types import Floats, Indices, TableLike, Values
from ..kernels import Kernel
from .check import Check, check_spline
from .eigensystem import Eigensystem
from .sizing import noise_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.interpolate import PPoly


class SmoothingSpline(Estimator, own=True):
    """A smooth curve or surface through noisy data, with error bars.

    It minimizes sum w (y - f(x))^2 + (sum w) * lam * J(f), where J measures roughness as the
    kernel defines it. By default the data choose lam.

    Parameters
    ----------
    kernel : "linear", "cubic", "quintic" or an object from `lrss.kernels`
    method : str
        "auto" comes within `tol` of the exact spline by the cheapest route. "eigen" truncates
        the kernel's eigensystem on a grid, and "analytic" a known one. "exact" truncates nothing.
        "nystrom", "rsr" and "adaptive" use representers sampled from the data.
    rank : int, optional
        The number of penalized functions; chosen from the data by default. With "auto", giving
        a rank or a grid means "eigen".
    grid : int, array or Eigensystem, optional
        The number of pre-selected points, or the points in x's units. By default twice the
        rank, and at least 100.
    lam : "gml", "gcv" or float
        The smoothing parameter, or the criterion that chooses it.
    df : float, optional
        The wanted effective degrees of freedom, in place of `lam`.
    tol : float
        For a chosen rank, the allowed RMS distance to the exact spline, in standard errors.
    nan_policy : "raise" or "omit"
    n_threads : int, optional
        By default, what BLAS is allowed, up to 8; -1 means every core. Results do not depend on it.
    random_state : int, Generator or None
        Seeds the sampled methods, and simultaneous bands in several dimensions.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 6, 1000)
    >>> y = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 1000)
    >>> model = lrss.SmoothingSpline().fit(x, y)
    >>> print(model.predict([1.5, 4.7]).round(1), round(model.sigma_, 1))
    [ 1. -1.] 0.1
    """

    __module__ = "lrss"
    _state: State | None = None

    @takes_nested_arguments
    def __init__(
        self,
        kernel: Literal["linear", "cubic", "quintic"] | Kernel = "cubic",
        *,
        method: Literal[
            "auto", "eigen", "analytic", "exact", "nystrom", "rsr", "adaptive"
        ] = "auto",
        rank: int | None = None,
        grid: TableLike | Eigensystem | None = None,
        lam: Literal["gml", "gcv"] | float = "gml",
        df: float | None = None,
        tol: float = 0.1,
        nan_policy: Literal["raise", "omit"] = "raise",
        n_threads: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = 0,
    ) -> None:
        self.kernel = kernel
        self.method = method
        self.rank = rank
        self.grid = grid
        self.lam = lam
        self.df = df
        self.tol = tol
        self.nan_policy = nan_policy
        self.n_threads = n_threads
        self.random_state = random_state

    @entry_point
    def fit(
        self, x: TableLike | Functional, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model. If that fails, it stays as it was.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d), frame, or functionals
            Numbers or times, in any order. Rows pair with y by position, whatever their index.
        y : array-like of shape (n,) or (n, ...)
            Each place on the further axes is a curve of its own.
        sample_weight : array-like of shape (n,), or float, optional
            Precisions: 1 / variance, up to any factor. A row of zero weight is dropped.

        Returns
        -------
        self
        """
        return self._adopt(State.fitted(self._settings(x), x, y, sample_weight, noise_size))

    @entry_point
    def partial_fit(
        self, x: TableLike | Functional, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those fitted so far, in constant memory. The kernel needs a domain.

        Parameters
        ----------
        x, y, sample_weight
            As for `fit`.

        Returns
        -------
        self
        """
        step = self._state.extended if self._state else State.started
        return self._adopt(step(self._settings(x), x, y, sample_weight))

    @reported
    def merge(self, other: "SmoothingSpline") -> Self:
        """Add the rows of a model with the same arguments, which is left as it is.

        Parameters
        ----------
        other : SmoothingSpline

        Returns
        -------
        self
        """
        if not isinstance(other, SmoothingSpline):
            raise ValueError(f"other is a {type(other).__name__}; merge takes a SmoothingSpline.")
        if other._state is None:
            raise NotFitted("other has no rows to merge; call its fit or partial_fit first.")
        ours, theirs = self._state, other._state
        if ours is not None:
            zoned = common_zoned((ours.axis.zoned, theirs.axis.zoned), "Merging other")
            ours, theirs = (s._replace(axis=s.axis._replace(zoned=zoned)) for s in (ours, theirs))
        return self._adopt(theirs.merged_into(self._settings(), ours))

    @entry_point
    def predict(self, x: TableLike | Functional, derivative: int = 0) -> Values:
        """The fitted curve, or its derivative, at points or functionals. NaN gives NaN.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d), frame, or functionals
            Numbers or times. A frame's columns are matched by name.
        derivative : int
            Its order, in x's units; for times, per second.

        Returns
        -------
        ndarray of shape (n, ...)
            Further axes are those of y. A scalar gives a scalar.
        """
        return self._queries.predict(x, derivative)

    __call__ = predict

    @entry_point
    def standard_error(self, x: TableLike | Functional, derivative: int = 0) -> Values:
        """Wahba's Bayesian posterior standard deviation of `predict`.

        Parameters
        ----------
        x, derivative
            As for `predict`.

        Returns
        -------
        ndarray of shape (n, ...)
            Further axes are those of y. A scalar gives a scalar.
        """
        return self._queries.standard_error(x, derivative)

    @entry_point
    def interval(
        self,
        x: TableLike | Functional,
        level: float = 0.95,
        kind: Literal["confidence", "prediction", "simultaneous"] = "confidence",
        derivative: int = 0,
        sample_weight: ArrayLike | None = None,
    ) -> tuple[Values, Values]:
        """An interval for the curve, or for a new y.

        Parameters
        ----------
        x, derivative
            As for `predict`.
        level : float
            The probability that it is to hold.
        kind : {"confidence", "prediction", "simultaneous"}
            They cover the curve on average across it, a new y, and the whole curve at once.
        sample_weight : array-like of shape (n,), or float, optional
            The weight of the new y; by default the mean weight.

        Returns
        -------
        lower, upper : ndarray of shape (n, ...)
        """
        return self._queries.interval(x, level, kind, derivative, sample_weight)

    @entry_point
    def bounds(
        self, x: TableLike | Functional, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> ErrorBounds:
        """Proven bounds on the RMS distance to the exact spline at this lambda.

        Parameters
        ----------
        x, y, sample_weight
            The rows that were fitted, in any order.

        Returns
        -------
        rms, relative : float, or ndarray with the shape of a row of y
            A named tuple: the bound in y's units, and in standard errors.
        """
        return self._queries.bounds(x, y, sample_weight)

    @entry_point
    def design_matrices(self, x: TableLike | Functional) -> tuple[Floats, Floats]:
        """(T, Z) of the mixed model y = T d + Z b + e, where var(b) = sigma^2 / (lam sum w).

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d), frame, or functionals
            Numbers or times. A frame's columns are matched by name.

        Returns
        -------
        T : ndarray of shape (n, p)
            The unpenalized columns.
        Z : ndarray of shape (n, rank_)
        """
        return self._queries.design_matrices(x)

    def to_ppoly(self) -> "PPoly":
        """The fit as a `scipy.interpolate.PPoly`, which extrapolates as `predict` does.

        Returns
        -------
        scipy.interpolate.PPoly
        """
        return self._queries.to_ppoly()

    @entry_point
    def score(
        self, x: TableLike | Functional, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """R^2 of the predictions, averaged over the curves.

        Parameters
        ----------
        x, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        return self._queries.score(x, y, sample_weight)

    def summary(self) -> str:
        """A short report of the fit.

        Returns
        -------
        str
        """
        return describe(self, self._queries)

    @entry_point
    def check(
        self, x: TableLike | Functional, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Check:
        """Test the residuals against what the model assumes, and name the argument to try.

        Parameters
        ----------
        x, y, sample_weight
            As for `fit`.

        Returns
        -------
        Check
            Print it for the report, or call its `plot`.
        """
        return check_spline(self._queries, x, y, sample_weight)

    @entry_point
    def plot(
        self, x: TableLike | None = None, y: ArrayLike | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw up to ten curves with their 95% intervals, or one map. It needs matplotlib.

        Parameters
        ----------
        x, y : optional
            Data to draw with the fit.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot(self._queries, x, y, ax)

    def save(self, path: Path) -> None:
        """Write the model, atomically and without pickle, to a file that `lrss.load` reads.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        """
        if self._state is None:
            raise NotFitted("The model has nothing to save; call fit or partial_fit first.")
        save_model(self._arguments(), self._state, path)

    @property
    def lam_(self) -> float | Floats:
        """The smoothing parameter. Like those below, it has the shape of one row of y."""
        return self._queries.per_curve(self._queries.lams)

    @property
    def df_(self) -> float | Floats:
        """The effective degrees of freedom: the trace of the hat matrix."""
        return self._queries.per_curve(self._queries.estimated("df"))

    @property
    def sigma_(self) -> float | Floats:
        """The noise's standard deviation at unit weight: sqrt(RSS / (n - df))."""
        return self._queries.per_curve(self._queries.estimated("noise") ** 0.5)

    @property
    def criterion_(self) -> float | Floats:
        """n RSS / (n - df)^2 if lam="gcv", and otherwise the GML criterion, a logarithm."""
        queries = self._queries
        values, gcv = (
            queries.estimated("criterion"),
            queries.state.settings.smoothing.rule == Rule.GCV,
        )
        return queries.per_curve(queries.surveyed("rows") * np.exp(values) if gcv else values)

    @property
    def rank_(self) -> int | Indices:
        """The number of penalized functions: one number, unless y's columns differ in it."""
        queries = self._queries
        return queries.shared(queries.flat([curve.rank for curve in queries.curves]))

    @property
    def method_(self) -> str | NDArray[np.str_]:
        """The method used. "banded" is the banded solver on equally spaced knots."""
        queries = self._queries
        methods = queries.flat([curve.method for curve in queries.curves])
        return queries.shared(np.where(np.isnan(queries.estimated("df")), "none", methods))

    @property
    def n_obs_(self) -> int | Indices:
        """The number of rows of positive weight."""
        return self._queries.shared(self._queries.surveyed("rows").astype(np.intp))

    def set_partial_fit_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for arguments of `partial_fit`.

        Parameters
        ----------
        **requests : bool, str or None
            For each argument: whether to pass it on, or the name under which it comes.

        Returns
        -------
        self
        """
        return self._request("partial_fit", requests)

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None and any(part.curve for part in self._state.parts)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.input_tags.one_d_array = True
        return tags

    def _columns(self) -> tuple[int, Names]:
        state = self._fitted()
        return state.parts[0].placement.space.dimension, state.x_names

    def _settings(self, x: Any = None) -> Settings:
        """A grid that is a frame takes the order of x's columns."""
        arguments = self._arguments()
        if arguments["grid"] is not None:
            arguments["grid"] = matched(arguments["grid"], names_of(x), "grid")
        return Settings.of(**arguments)

    def _adopt(self, state: State) -> Self:
        advice = next((part.advice for part in state.parts if part.curve and part.advice), None)
        if advice:
            warn(advice, RankWarning)
        empty, reason = state.empty() if state.shape else ((), None)
        if 0 < len(empty) < state.curves:
            places = [tuple(map(int, np.unravel_index(k, state.shape))) for k in empty[:13]]
            names = [
                state.y_names[p[0]] if state.y_names else p[0] if len(p) == 1 else p for p in places
            ]
            warn(nan_curves("column", len(empty), tuple(names), reason))
        if hint := state.parts[0].placement.space.hint:
            warn(hint)
        if state.noise_advice and not state.noise_size:
            warn(state.noise_advice, NoiseWarning)
        self._state = state
        return self

    @property
    def _queries(self) -> Queries:
        return self._answers(Queries)
