"""The public estimator: it checks nothing itself, and keeps one immutable state."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._conventions import Estimator, entry_point, takes_nested_arguments
from .._data.frames import Names, matched
from .._data.rows import names_of
from .._errors import NoiseWarning, NotFitted, RankWarning, nan_curves, warn
from .._progress import reported
from .._show.spline_plot import plot
from .._show.spline_summary import describe
from .._spline.checks.gap import ErrorBounds
from .._spline.queries import Queries
from .._spline.settings import Settings
from .._spline.solve.smoothing import Rule
from .._spline.state import State
from .._storage.write_spline import save_model
from .._types import Floats, Indices
from .check import Check, check_spline


class SmoothingSpline(Estimator, own=True):
    """The f that minimizes sum w_i (y_i - L_i f)^2 + (sum w_i) lam |P1 f|^2.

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
    """

    __module__ = "lrss"
    _state: State | None = None

    @takes_nested_arguments
    def __init__(
        self,
        kernel: Any = "cubic",
        *,
        method: str = "auto",
        rank: int | None = None,
        grid: Any = None,
        lam: str | float = "gml",
        df: float | None = None,
        tol: float = 0.1,
        nan_policy: str = "raise",
        n_threads: int | None = None,
        random_state: Any = 0,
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
    def fit(self, x: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to x of shape (n,) or (n, d), or functionals, and y of shape (n,) or (n, m).

        The weights are precisions; a row of zero weight is dropped.
        """
        return self._adopt(State.fitted(self._settings(x), x, y, sample_weight))

    @entry_point
    def partial_fit(self, x: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows to those fitted so far, in constant memory. The kernel needs a domain."""
        step = self._state.extended if self._state else State.started
        return self._adopt(step(self._settings(x), x, y, sample_weight))

    @reported
    def merge(self, other: "SmoothingSpline") -> Self:
        """Add the rows of a model with the same arguments, which is left as it is."""
        if not isinstance(other, SmoothingSpline):
            raise ValueError(f"other is a {type(other).__name__}; merge takes a SmoothingSpline.")
        if other._state is None:
            raise NotFitted("other has no rows to merge; call its fit or partial_fit first.")
        return self._adopt(other._state.merged_into(self._settings(), self._state))

    @entry_point
    def predict(self, x: Any, derivative: int = 0) -> Any:
        """The fitted curve, or its derivative, at points or functionals. NaN gives NaN."""
        return self._queries.predict(x, derivative)

    __call__ = predict

    @entry_point
    def standard_error(self, x: Any, derivative: int = 0) -> Any:
        """Wahba's Bayesian posterior standard deviation of `predict`."""
        return self._queries.standard_error(x, derivative)

    @entry_point
    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "confidence",
        derivative: int = 0,
        sample_weight: Any = None,
    ) -> tuple[Any, Any]:
        """(lower, upper).

        "confidence" covers the curve, on average across it. "prediction" covers a new
        observation of weight `sample_weight`, by default the mean weight. "simultaneous" covers
        the whole curve at once.
        """
        return self._queries.interval(x, level, kind, derivative, sample_weight)

    @entry_point
    def bounds(self, x: Any, y: Any, sample_weight: Any = None) -> ErrorBounds:
        """Proven bounds on the RMS distance to the exact spline at this lambda.

        Pass the data that was fitted. `rms` is in y's units, `relative` in standard errors.
        """
        return self._queries.bounds(x, y, sample_weight)

    @entry_point
    def design_matrices(self, x: Any) -> tuple[Floats, Floats]:
        """(T, Z) of the mixed model y = T d + Z b + e, where var(b) = sigma^2 / (lam sum w)."""
        return self._queries.design_matrices(x)

    def to_ppoly(self) -> Any:
        """The fit as a `scipy.interpolate.PPoly`, which extrapolates as `predict` does."""
        return self._queries.to_ppoly()

    @entry_point
    def score(self, x: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 of the predictions, averaged over the curves."""
        return self._queries.score(x, y, sample_weight)

    def summary(self) -> str:
        """A short report of the fit."""
        return describe(self, self._queries)

    @entry_point
    def check(self, x: Any, y: Any, sample_weight: Any = None) -> Check:
        """Test the residuals."""
        return check_spline(self._queries, x, y, sample_weight)

    @entry_point
    def plot(self, x: Any = None, y: Any = None, ax: Any = None) -> Any:
        """Draw the fit, and the data if given, with matplotlib. Returns the axes."""
        return plot(self._queries, x, y, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, atomically and without pickle, to a file that `lrss.load` reads."""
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
        """Ask scikit-learn's metadata routing for arguments of `partial_fit`."""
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
        if state.noise_advice:
            warn(state.noise_advice, NoiseWarning)
        self._state = state
        return self

    @property
    def _queries(self) -> Queries:
        return self._answers(Queries)
