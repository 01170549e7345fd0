"""The contract for a family: the distribution of y, given its mean.

A family is a small immutable value, which owns its range, link, parameters, starting values and
draws. Its loss on one row is in `_core/likelihood.pxd`, under its `code`. With Q the least
penalized deviance, REML minimizes

    V = Q / current  +  normalizer  -  p log current  +  the determinants.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ... import _core
from ..._data.arrays import as_choice
from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .intervals import mixed_cdf, mixed_quantiles
from .links import IDENTITY, SUITING, Link, link_for
from .scores import Shown, least_squares

Loss = tuple[int, float, float, float, int, int]  # as the struct in _core/likelihood.pxd
GAUSSIAN: Loss = 0, 0.0, 0.0, 0.0, 0, 0
NUDGE = 0.004  # of a shape's central differences, whose error is then under 1e-5

# For columns that lack the weak prior: a prior deviation of 10,000 on the link scale.
_RIDGE = 1e-8
_ALL_BUT_EXACT = 1e-10  # a squared residual on the link scale, at which a deviance is its square
_LONGEST_STEP = 1.5  # of a shape, on its own unbounded scale
_LEVELLING = 4.0  # steps that are taken at once, after two in a row of about one
_LEVEL = 0.15  # what counts as about one
MOST_CHANGES = 3  # of mind between the two scales, after which the scores' stays
_TO_SETTLE = 5.0  # so that the scores' scale settles to about a percent, which the errors need

# Not one that a simulation would use: with its x drawn from the same stream, the two would agree.
NOISELESS = 1e16  # times the floor of Q: y's rounding in six digits
JITTER_SEED = 0x5EED_1E55
WIDEST_DISPERSION = 16.0  # how far its log may be from its mean; weights then span 1e14


class Dispersion(NamedTuple):
    """How Q enters V."""

    scale: float | None  # None if it is profiled out
    residual_df: float = 0.0  # the rows less the unpenalized columns
    floor: float = 0.0  # of Q: what rounding alone leaves
    ridge: float = 0.0  # on the unpenalized columns, where their estimates may be infinite
    least_q: float = 0.0  # the Q below which a profiled scale falls no further

    def of(self, squares: float) -> float:
        """The scale, at this Q."""
        return self.scale or max(squares, self.least_q) / self.residual_df

    def cost(self, squares: Any) -> Any:
        if self.scale:
            return squares / self.scale
        if not self.least_q:
            return self.residual_df * np.log(squares)
        held = np.maximum(squares, self.least_q)
        return self.residual_df * (np.log(held) + squares / held - 1)


class Totals(NamedTuple):
    """The sums of a pass that need no columns. `_core/losses.pxd` fills them."""

    deviance: float = 0.0
    pearson: float = 0.0  # the squared scores, each over its expected curvature
    damped_squares: float = 0.0  # the same, with each weighted by its own precision
    damped_rows: float = 0.0  # the sum of those weights
    damped_twice: float = 0.0  # and of their squares
    shape_slope: float = 0.0  # the deviance's derivatives in the family's shape
    shape_bend: float = 0.0
    levered: float = 0.0  # the curvatures, each times its row's variance if a pass has those
    levered_slope: float = 0.0  # the derivative of that in the shape
    null_deviance: float = 0.0  # of a model with the shift alone
    null_score: float = 0.0
    null_curvature: float = 0.0
    earlier_deviance: float = 0.0  # under the family's parameters of the pass before
    extension: float = 0.0  # what the quadratic about a start adds to the deviance, up to the fit


class Evidence(NamedTuple):
    """What a pass and the step after it show of a family's parameters."""

    census: Census
    null_size: int
    df: float
    squares: float  # Q
    penalty: float
    fall: float  # the deviance after the step, over that in the pass
    totals: Totals  # with the shape's derivatives taken along the best coefficients
    seen: Any  # the sum of what `observe` gave
    chosen: bool  # the pass was at lambdas that REML chose
    of_log_det: float = 0.0  # the derivative of log|H| in the shape


@dataclass(frozen=True)
class Family(ABC):
    scale: float | None = None  # as stated
    current: float = 1.0  # the latest estimate of it
    last_step: float = 0.0  # of the shape
    tally: Any = None  # what `prepared` took of y, which no pass needs
    shown: float = 0.0  # the scores' scale, if it chooses the lambdas and sizes the errors
    excess: float = 1.0  # Q with the scores' squares in the place of the deviance, over Q
    changes: int = 0  # between the two scales
    may_disperse: bool = True  # y is not only 0 and 1, which have no dispersion of their own
    sampled: bool = False  # the weights are those of a sample, so only their ratios matter
    stated_link: str = ""  # if it is not the family's own
    series: Any = None  # a `Serial`, if the working residuals are correlated
    origins: tuple[float, ...] = ()  # what is added to each predictor after the first

    name: ClassVar[str]
    own_link: ClassVar[Link]  # that of the compiled loss
    code: ClassVar[int]
    support: ClassVar[str] = ""  # y's range, in words
    quadratic: ClassVar[bool] = False  # under its own link, as is the next
    has_one_curvature: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    additive: ClassVar[bool] = False  # y is its mean plus noise, which has a sigma
    counts_rows: ClassVar[bool] = False  # a weight is a number of such rows, and not a precision
    takes_labels: ClassVar[bool] = False  # two, for y
    takes_classes: ClassVar[bool] = False  # any number
    in_an_order: ClassVar[bool] = False  # those classes are
    joint: ClassVar[bool] = False  # its loss is that of `several.Several`
    copies_terms: ClassVar[bool] = False  # each predictor has all the terms
    of_noise: ClassVar[bool] = False  # those after the first are the noise's
    has_dispersion: ClassVar[bool] = False  # which may vary from row to row
    in_series: ClassVar[bool] = False  # its noise links each row to the next
    needs_spread: ClassVar[bool] = False  # it is fitted with a model of the noise's size
    rough_cause: ClassVar[str] = "uneven or correlated noise"  # of a curve that cannot be resolved
    zeros_advice: ClassVar[str | None] = None  # what to try for too many zeros, if y can have them

    # ---- The link

    @property
    def link(self) -> Link:
        return link_for(self.stated_link, self.own_link.name) if self.stated_link else self.own_link

    @property
    def iterated(self) -> bool:
        """Whether the deviance is not quadratic."""
        return bool(self.stated_link) or not self.quadratic

    @property
    def reweighted(self) -> bool:
        """Whether the expected curvature depends on the fit."""
        return bool(self.stated_link) or self.own_link is not IDENTITY

    @property
    def canonical(self) -> bool:
        """Whether the observed curvature is the expected one."""
        return self.has_one_curvature and not self.stated_link

    @property
    def links(self) -> tuple[str, ...]:
        """Those that it may have."""
        return SUITING[self.own_link.name][: 1 if self.needs_spread else None]

    def checked_link(self, name: Any) -> str | None:
        """None for its own."""
        try:
            name = self.own_link.name if name is None else as_choice(name, "link", self.links)
        except ValueError as error:
            raise ValueError(f'{str(error)[:-1]}, which suit family="{self.name}".') from None
        return None if name == self.own_link.name else name

    def with_link(self, name: str | None) -> Self:
        return changed(self, stated_link=name or "")

    # ---- The rows

    @property
    def numbers(self) -> tuple[float, float, float]:
        """Those that the compiled loss takes."""
        return 0.0, 0.0, 0.0

    def row(self) -> Loss:
        return self.code, *self.numbers, self.link.code * bool(self.stated_link), self.own_link.code

    def working(self, batch: Batch, eta: Floats) -> Floats:
        """Each row's deviance, score, curvature and expected curvature."""
        return _core.runs.evaluate(self.row(), batch.y, batch.w, eta)

    def residuals(self, batch: Batch, eta: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Each row's expected curvature and score, and any curvature between it and the next."""
        _, scores, _, curvatures = self.working(batch, eta)
        return curvatures, scores, None

    def residuals_of_each(self, batch: Batch, eta: Floats) -> list[Any]:
        """The same for each predictor."""
        return [self.residuals(batch, eta)]

    def start(self, typical: float, batch: Batch) -> Floats:
        """A linear predictor close to y, given that of a typical row without its offset."""
        return self.own_link.of_mean(batch.y)

    @property
    def may_separate(self) -> bool:
        """Whether some y are fitted best by an infinite linear predictor."""
        return self.link.reach < np.inf and not self.additive and self.admits(0.0)

    def null_link(self, census: Census) -> float:
        """The intercept of a model with no terms: exactly, for most families without an offset."""
        survey = census.survey
        mean = np.clip(census.weighted_y / survey.weight, survey.y_min[0], survey.y_max[0])
        shift = self.link.of_mean(mean if self.reweighted else survey.centre()[0])
        bounded = np.clip(shift, -700, 700) if self.link.reach < np.inf else shift
        return float(bounded) - census.offset / census.rows

    def linked_start(self, typical: float, batch: Batch) -> Floats:
        """As `start`, which knows only the family's own link."""
        if not self.stated_link:
            return self.start(typical, batch)
        usual = self.link.mean(typical + (0.0 if batch.offset is None else batch.offset.mean()))
        own = self.start(self.own_link.of_mean(usual), batch._replace(offset=None))
        means = (np.maximum(self.own_link.mean(own), 0) + usual) / 2  # well within the range
        return self.link.of_mean(means)

    def admits(self, y: float) -> bool:
        return True

    def prepared(self, source: Source, census: Census) -> Self:
        """Checks y, and takes what its likelihood needs of it."""
        low, high = census.survey.y_min.item(), census.survey.y_max.item()
        for found in (y for y in (low, high) if not self.admits(y)):
            raise ValueError(
                f"y is {'negative, ' * (found < 0)}{found:g} somewhere, outside the range of "
                f'family="{self.name}"; it needs {self.support}.'
            )
        with np.errstate(divide="ignore"):
            if low == high and not np.isfinite(self.own_link.of_mean(np.float64(low))):
                raise ValueError(
                    f'y is {low:g} in every row, so family="{self.name}" has no finite estimate; '
                    "it needs rows with another outcome."
                )
        if self.stated_link and not census.weighted_y > 0:
            raise ValueError(
                f'link="{self.stated_link}" needs a y whose mean is positive; drop it.'
            )
        return changed(self, current=self.scale or self.current)

    def light(self) -> Self:
        return self if self.tally is None else changed(self, tally=None)

    # ---- The criterion, and the family's own parameters

    @property
    def estimates_scale(self) -> bool:
        return False

    @property
    def estimates_shape(self) -> bool:
        """Whether REML chooses a parameter of the loss, which `moved` changes."""
        return False

    def moved(self, step: float) -> Self:
        """With the shape moved so far, on a scale that has no bounds."""
        return self

    @property
    def unit_of_loss(self) -> float:
        """The deviance over the loss. The scale and the lambdas are reported in the deviance's."""
        return 1.0

    def dispersion(self, census: Census, p: int) -> Dispersion:
        """The scores' scale is profiled, so that it moves with the lambdas."""
        own = self.own_dispersion(census, p)
        if not self.shown:
            return own
        floor = max(own.floor, least_squares(census) * self.reweighted)
        return own._replace(scale=None, residual_df=(census.rows - p) / self.excess, floor=floor)

    def size_of_row(self, census: Census) -> float:
        """Beside one event of unit weight. Weights and rates may be tiny."""
        largest = min(census.survey.y_max.item(), 1) if self.discrete else 1
        return census.survey.weight / census.rows * largest

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        ridge = (
            _RIDGE * self.size_of_row(census) * (self.link.reach < np.inf)
        )  # else no estimate is infinite
        return Dispersion(self.current, census.rows - p, 1e-300, ridge)

    @abstractmethod
    def normalizer(self, census: Census) -> float:
        """-2 log likelihood, less the loss over the scale."""

    def value(self, squares: float, census: Census, p: int) -> float:
        """The part of V that the shape can change."""
        own = self.normalizer(census) - p * log(self.current) if self.estimates_shape else 0.0
        return squares / self.current + own

    def constant(self, census: Census, p: int) -> float:
        """What `criterion_` adds to the solver's V."""
        return self.normalizer(census) if self.estimates_shape else 0.0

    @property
    def nudged(self) -> Any:
        """For differences in the shape: the losses below and above, and the step."""
        if not self.estimates_shape:
            return None
        return self.moved(-NUDGE).row(), self.moved(NUDGE).row(), NUDGE

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        """(a, b), if a pass is to add up the squared scores. Over its expected value, one of those
        has about the variance a + b / (its row's expected curvature)."""
        return None

    def against_scores(self, evidence: Evidence) -> tuple[Self, float]:
        """With the scores' scale, if it decisively differs from its own. As `rescaled`."""
        if self.scale or not self.spread_of_squares:
            return self, 0.0
        found, shown, taken = self.weighing(evidence)
        taken |= self.changes >= MOST_CHANGES
        excess, penalty = 1.0, evidence.penalty
        if taken:
            deviance = max(evidence.totals.deviance * evidence.fall, least_squares(evidence.census))
            excess = (shown.squares + penalty) / (deviance + penalty)
        if taken == bool(self.shown):
            return changed(found, shown=shown.scale * taken, excess=excess), _TO_SETTLE * abs(
                log(excess / self.excess)
            )
        found = changed(found, shown=shown.scale * taken, excess=excess, changes=self.changes + 1)
        return found, _TO_SETTLE * abs(log((self.shown or shown.scale) / self.implied))

    @property
    def implied(self) -> float:
        """The scale by the likelihood."""
        return self.current

    def weighing(self, evidence: Evidence) -> tuple[Self, Shown, bool]:
        """Itself, what the scores show, and whether to take that."""
        shown = Shown.of(evidence, self.counts_rows)
        return self, shown, self.may_disperse and shown.denies(self.implied)

    observe: ClassVar[Any] = None  # or a method, which adds up more of (rows, their predictor)

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        """With a better scale, and about how far that moves a fit, in its standard errors."""
        return self, 0.0

    def updated(self, evidence: Evidence) -> tuple[Self, float]:
        """As `rescaled`, for all its parameters."""
        found, drift = self.stepped(evidence) if self.estimates_shape else self.rescaled(evidence)
        # The scores were taken at the old shape, and a Tweedie's scale moves with that.
        judge = changed(self, current=found.current) if self.numbers == found.numbers else self
        judged, more = judge.against_scores(evidence)
        return found.with_scores_of(judged), max(drift, more)

    def with_scale(self, shown: float, dispersion: float) -> Self:
        """That of the errors, and that of its working residuals."""
        return changed(self, shown=shown)

    def with_own_scale(self) -> Self:
        """Whatever the scores have shown."""
        return changed(self, shown=0.0, excess=1.0)

    def distrusted(self) -> Self:
        """With the scores' scale from now on, if it may have one and its likelihood has none."""
        has_own = self.scale or (self.estimates_scale and not self.discrete)
        if has_own or not (self.spread_of_squares and self.may_disperse):
            return self
        return changed(self, shown=self.shown or self.implied, changes=MOST_CHANGES)

    def with_scores_of(self, other: Self) -> Self:
        return changed(self, shown=other.shown, excess=other.excess, changes=other.changes)

    def stepped(self, evidence: Evidence) -> tuple[Self, float]:
        """After a step of Newton's method in the shape."""
        first, second = evidence.totals.shape_slope, evidence.totals.shape_bend

        def at(step: float) -> tuple[Self, float]:
            """And Q there."""
            squares = max(evidence.squares + step * (first + step * second / 2), 1e-300)
            return self.moved(step).rescaled(evidence._replace(squares=squares))[0], squares

        nearby: list[tuple[Family, float]] = [at(-NUDGE), at(0), at(NUDGE)]
        before, here, after = [f.value(q, evidence.census, evidence.null_size) for f, q in nearby]
        slope = (after - before) / (2 * NUDGE) + evidence.of_log_det
        bend = max(abs(after - 2 * here + before) / NUDGE**2, abs(slope) / _LONGEST_STEP, 1e-12)
        # Where V levels off towards an end of the range, like exp(-step), every step is one.
        step = -slope / bend
        levels = all(abs(each * np.sign(step) - 1) < _LEVEL for each in (step, self.last_step))
        found: Self = changed(at(step * (_LEVELLING if levels else 1))[0], last_step=step)
        same = found.numbers == self.numbers  # at the end of its range
        return found, 0.0 if same else abs(slope) / (2 * bend) ** 0.5 / 4

    # ---- The fitted model

    @property
    def parameters(self) -> dict[str, float]:
        """By the names of the model's attributes."""
        return {}

    @property
    def all_parameters(self) -> dict[str, float]:
        return self.parameters | (self.series.parameters if self.series else {})

    def least_loss(self) -> float:
        """Where each row has its own best mean. The deviance is the loss less this."""
        return 0.0

    def information(self, census: Census, loss: float) -> float:
        """-2 log likelihood, plus 2 for each parameter of the family that was estimated."""
        estimated = self.estimates_scale + self.estimates_shape
        return loss / self.current + self.normalizer(census) + 2 * estimated

    def final_scale(self, deviance: float, residual_df: float) -> float:
        return self.current * self.unit_of_loss

    def posterior_scale(self, scale: float) -> float:
        """The factor on the inverse of H."""
        return self.shown or scale / self.unit_of_loss

    @property
    def share_below(self) -> float | None:
        """The share of y that the fit is to lie above, if it is not a mean."""
        return None

    @property
    def scale_remark(self) -> str:
        return " (given)" if self.scale else ""

    @property
    def scores_remark(self) -> str:
        """For the summary, if the errors take another scale than the one that it lists."""
        if not self.shown or self.shown == self.current:
            return ""
        side = "more" if self.shown > self.implied else "less"
        return f"{self.shown * self.unit_of_loss:.4g}, as y varies {side} than the family allows"

    @abstractmethod
    def variance(self, mean: Floats) -> Any:
        """Of y, at unit scale and weight."""

    def unit(self, w: Any, scale: Any) -> Any:
        """What turns y into a count, for a discrete family."""
        return w if self.discrete else 1.0

    def half_step(self, w: Any, scale: Any) -> Any:
        """About the mean, times `unit`, at which half of y is zero; or zero if y never is."""
        return self.discrete / 2

    @abstractmethod
    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        """Of a new y of weight w, times `unit`."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        """A new y for each mean."""

    def quantiles(self, eta: Floats, errors: Floats, w: Any, scale: Any, chances: Any) -> Floats:
        """[chance, row], of a new y, where eta has these standard errors."""
        return mixed_quantiles(self, eta, errors, w, scale, chances)

    def below(self, y: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
        """The inverse of that: the chance that a new y is at most this one."""
        return mixed_cdf(self, y, eta, errors, w, scale)

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        """The normal quantile of each y's chance, which is drawn within any step of the cdf."""
        from scipy.special import ndtri

        y = batch.y * self.unit(w, scale)
        lower = upper = self.cdf(y, mean, w, scale)
        if self.discrete:
            lower = np.minimum(self.cdf(np.maximum(y - 1, 0), mean, w, scale), upper)
        lower = np.where(y > 0.5 * self.discrete, lower, 0.0)
        lower, upper = np.nan_to_num([lower, upper], nan=0.5)  # at a scale that is only rounding
        return ndtri(
            np.random.default_rng(JITTER_SEED).uniform(lower, upper).clip(1e-16, 1 - 1e-16)
        )

    def pearson_advice(self, dispersion: float) -> str | None:
        """What to try if the variance is so many times the family's. None if it cannot be."""
        return None

    # ---- Noise that is not independent, or not of one size

    def scales(self, scale: float, etas: Floats) -> Floats:
        """Each row's, from etas[K - 1, row] of the predictors after the first."""
        return scale * np.exp(
            (etas[0] + self.origins[0]).clip(-WIDEST_DISPERSION, WIDEST_DISPERSION)
        )

    def spread_by(self, factor: float) -> Self:
        """With so many times the dispersion."""
        return changed(self, current=self.current * factor)

    def with_factors(self, batch: Batch, eta: Floats, factors: Floats) -> tuple[Any, ...]:
        """If it `has_dispersion`, at these factors[any, row] on that: -2 log likelihood, the score
        at the first of them, and the expected curvatures. Last comes `Derivatives.added`."""
        (deviances, scores, _, weights), scales = self.working(batch, eta), self.current * factors
        squares = scores**2 / weights.clip(1e-300)  # which keep their digits near a perfect fit
        deviances = np.where(squares < _ALL_BUT_EXACT * weights, squares, deviances)
        losses = deviances / scales + self.row_normalizers(batch, scales)
        return losses, scores / scales[0], weights / scales, None

    def row_normalizers(self, batch: Batch, scales: Floats) -> Floats:
        """Each row's part of `normalizer`, at these scales."""
        raise NotImplementedError

    def loss(self, source: Source, at: Any, free_mean: bool) -> float | None:
        """At a predictor, if it is no sum over single rows. `free_mean` adds the best constant."""
        return None

    @property
    def ordered_by(self) -> set[int]:
        """The variables that `in_order` reads."""
        return self.series.ordered_by if self.series else set()

    def in_order(self, batch: Batch) -> Batch | None:
        """The rows in order of time, if the errors have one."""
        return self.series.in_order(batch) if self.series else None

    def draw_together(
        self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any, batch: Batch
    ) -> Floats:
        """As `draw` for [draw, row], with any correlation between the rows."""
        if self.series:
            raise ValueError(
                'kind="prediction" needs the joint distribution of y, which AR1 gives only for '
                "Gaussian noise; use interval, which takes one row at a time."
            )
        return self.draw(generator, mean, w, scale)

    def calibrated(
        self, bins: Floats, df: float, census: Census, is_last: bool
    ) -> tuple[Self, float]:
        """If it `needs_spread`: tuned to these binned residuals, and its own place among them."""
        return self, 0.0

    def spread(self, standard: Floats, left: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """For a model of the noise's size: squares that estimate each row's variance, and their
        worth in degrees of freedom. `left` is one less the leverage."""
        return standard**2 / left, left
