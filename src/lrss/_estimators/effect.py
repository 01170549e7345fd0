"""The public face of one fitted term."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from .._gam.results.effects import TermQueries
from .._show.gam_plot import plot_effect
from .._types import Floats, TableLike, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.interpolate import PPoly


class Effect:
    """One term of a fitted `GAM`, on the link scale. `GAM.effect` makes it.

    A `Smooth` or `Linear` has mean zero over the fitted rows, and a `Categorical` is relative to
    its first level. A curve's effect includes its nugget, and `trend` is the curve alone.
    An effect keeps the fit that it came from, even if the model is fitted again.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> y = X[:, 0] ** 2 + np.random.default_rng(1).normal(0, 0.01, 2000)
    >>> print(lrss.GAM().fit(X, y).effect(0).predict(0.5, derivative=1).round(1))
    1.0
    """

    __module__ = "lrss"

    def __init__(self, queries: TermQueries) -> None:
        self._queries = queries

    def predict(self, X: TableLike, derivative: int = 0) -> Values:
        """The effect, or a derivative of it. `effect(X)` is the same.

        Parameters
        ----------
        X : frame, dict of columns, or array
            A table with the term's columns; for a term of one column, its bare values will do.
        derivative : int
            For a curve in one column. It is the trend's, and with dates it is per second.

        Returns
        -------
        ndarray of shape (n,)
            NaN where a value is missing. One bare value gives a scalar.
        """
        return self._queries.predict(X, derivative)

    __call__ = predict

    def standard_error(self, X: TableLike, derivative: int = 0) -> Values:
        """The Bayesian posterior standard deviation of `predict`, given the lambdas.

        Parameters
        ----------
        X, derivative
            As for `predict`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._queries.standard_error(X, derivative)

    def interval(
        self,
        X: TableLike,
        level: float = 0.95,
        kind: Literal["confidence", "simultaneous"] = "confidence",
        derivative: int = 0,
    ) -> tuple[Values, Values]:
        """An interval for the effect, which also allows for not knowing its own lambdas.

        Parameters
        ----------
        X, derivative
            As for `predict`.
        level : float
            The probability that it is to hold.
        kind : {"confidence", "simultaneous"}
            "confidence" covers one point at a time, on average across the curve. "simultaneous"
            covers the whole curve or surface, or every level, at once.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
        """
        return self._queries.interval(X, level, kind, derivative)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effect, with its 95% interval. It needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_effect(self._queries, ax)

    def to_ppoly(self) -> PPoly:
        """The trend of a polynomial or periodic curve, for use with SciPy alone.

        Returns
        -------
        scipy.interpolate.PPoly
            With a `by` of levels, it gives a column for each; a `by` of numbers is taken as 1.
            Dates count in seconds from the first that was fitted, or for a cycle from 1970.
        """
        return self._queries.to_ppoly()

    @property
    def trend(self) -> Effect:
        """The curve alone, without its nugget."""
        return Effect(self._queries.trend)

    @property
    def nugget_(self) -> float:
        """The standard deviation of the distinct values' own effects, or 0 if they have none."""
        return self._queries.nugget

    @property
    def df_(self) -> float:
        """The effective degrees of freedom. A straight line has one."""
        return self._queries.df

    @property
    def lam_(self) -> float | Floats | None:
        """The smoothing parameter: one for each level of `by`, and None if nothing is penalized.

        An interaction has three: smooth by line, line by smooth, and smooth by smooth. A
        `RandomSmooth` has those of its mean, line and smooth part.
        """
        return self._queries.lam

    @property
    def rank_(self) -> int:
        """The number of penalized functions."""
        return self._queries.rank

    @property
    def p_value_(self) -> float:
        """For the hypothesis that the term has no effect, by a restricted likelihood-ratio test."""
        return self._queries.p_value

    def __repr__(self) -> str:
        return f"<effect of {self._queries.bound.term!r}>"
