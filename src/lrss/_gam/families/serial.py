"""Gaussian errors that follow an AR(1) process in time, within groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Floats
from ..rows.census import Census
from ..rows.source import PART, Batch
from .gaussian import Gaussian

GAP = -1  # the variable that holds each row's distance to the next, in median steps
SAME_GAP = 1e-9


def _order(batch: Batch, time: int | None, group: int | None) -> tuple[Any, Floats]:
    """What sorts the rows by group and time, and their gaps; a group's last has an infinite one."""
    times = None if time is None else np.asarray(batch.numbers[time], np.float64)
    groups, order = None if group is None else batch.codes[group], slice(None)
    keys = [key for key in (times, groups) if key is not None]
    if len(keys) > 1 or (keys and (keys[0][1:] < keys[0][:-1]).any()):
        order = np.lexsort(keys)  # type: ignore[assignment]
    gaps = np.full(batch.rows, np.inf)
    gaps[:-1] = 1.0 if times is None else np.diff(times[order])
    if groups is not None:
        gaps[:-1][np.diff(groups[order]) != 0] = np.inf
    return order, gaps


def in_order_of_time(
    batch: Batch, time: int | None, group: int | None, title: str
) -> tuple[Batch, float]:
    """The rows with their gaps, and the median step that those are counted in."""
    order, gaps = _order(batch, time, group)
    batch, linked = batch.take(order), gaps[np.isfinite(gaps)]
    if not len(linked):
        raise ValueError("AR1's group has one row for each level, so no errors correlate; drop it.")
    if not linked.all():
        raise ValueError(
            f"{title} has repeated times{' within a group' * (group is not None)}, whose AR1 "
            "errors would be equal; name the series with AR1(group=...), choose another `time`, "
            "or average the repeats."
        )
    low, high = linked.min(), linked.max()
    step = float(low if high - low <= SAME_GAP * low else np.median(linked))
    return batch._replace(numbers=batch.numbers | {GAP: gaps / step}), step


def correlations(rho: float, gaps: Any) -> Any:
    """A negative rho needs whole gaps."""
    size = abs(rho) ** np.asarray(gaps)
    return (
        size if rho >= 0 else size * (1 - 2 * (np.round(np.where(np.isfinite(gaps), gaps, 0)) % 2))
    )


def link_correlations(rho: float, batch: Batch) -> Any:
    """Between each row and the next; one number if the steps are even."""
    gaps = batch.numbers[GAP][:-1]
    return rho if (abs(gaps - 1) < SAME_GAP).all() else correlations(rho, gaps)


def link_weights(phi: Any) -> tuple[Any, Any]:
    """What a link adds to the precision: at each of its ends, and between them."""
    left = np.maximum((1 - phi) * (1 + phi), 1e-12)
    return phi * phi / left, -phi / left


@dataclass(frozen=True)
class Serial(Gaussian):
    """`log_det` is that of the errors' correlation matrix. `time` and `group` are variables."""

    rho: float = 0.5
    estimates_rho: bool = True
    log_det: float = 0.0
    time: int | None = None
    group: int | None = None
    step: float = 0.0  # of time, over which the correlation is rho; zero if it is not known
    inflation: float = 1.0  # the scale over the residuals' variance, if it was raised with rho

    in_series = True

    @property
    def parameters(self) -> dict[str, float]:
        return {"rho": self.rho}

    def residuals(self, batch: Batch, eta: Floats) -> tuple[Floats, Floats, Floats | None]:
        ends, between = link_weights(link_correlations(self.rho, batch))
        own = np.ones(batch.rows)
        own[:-1] += ends
        own[1:] += ends
        return with_weights(batch, eta, own, np.broadcast_to(between, len(own) - 1))[:3]

    def constant(self, census: Census, p: int) -> float:
        return self.log_det

    def information(self, census: Census, loss: float) -> float:
        return super().information(census, loss) + self.log_det + 2 * self.estimates_rho

    def loss(self, source: Any, at: Any, free_mean: bool) -> float:
        """The whitened sum of squares; with `free_mean`, about the best constant."""
        total, batch = np.zeros(3), source.whole()
        for first in range(0, batch.rows, PART):
            part = batch.take(slice(max(first - 1, 0), first + PART)).packed()
            pair = np.array([part.y - at.link(part), np.ones(part.rows)])
            pair *= np.sqrt(part.weights)
            residuals, ones = self.innovations(pair, part)[:, first > 0 :]
            total += residuals @ residuals, residuals @ ones, ones @ ones
        return float(total[0] - free_mean * total[1] ** 2 / total[2])

    def innovations(self, standard: Floats, batch: Batch) -> Floats:
        """Which are independent. In place, along the last axis."""
        phi = link_correlations(self.rho, batch)
        new = standard[..., 1:] - phi * standard[..., :-1]
        standard[..., 1:] = new / np.sqrt(np.maximum(1 - phi**2, 1e-12))
        return standard

    @property
    def ordered_by(self) -> set[int]:
        return {key for key in (self.time, self.group) if key is not None}

    def in_order(self, batch: Batch) -> Batch:
        return in_order_of_time(batch, self.time, self.group, "AR1's time")[0].packed()

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        return self.innovations(super().normal_scores(batch, mean, w, scale), batch)

    def draw_together(
        self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any, batch: Batch
    ) -> Floats:
        from scipy.linalg import solve_banded

        order, gaps = _order(batch, self.time, self.group)
        linked = gaps[np.isfinite(gaps) & (gaps > 0)]
        phi = correlations(self.rho, gaps / (self.step or np.median(linked if len(linked) else 1)))
        noise = generator.standard_normal(mean.shape)
        fresh = noise * np.sqrt(1 - np.append(0, phi[:-1]) ** 2)
        noise[:, order] = solve_banded((1, 0), np.array([np.ones(batch.rows), -phi]), fresh.T).T
        return mean + noise * np.sqrt(scale / w)

    def spread(self, standard: Floats, left: Floats, batch: Batch) -> tuple[Floats, Floats]:
        return self.innovations(standard, batch) ** 2, np.ones(batch.rows)


def with_weights(
    batch: Batch, eta: Floats, own: Floats, between: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """With the weights in: the precision's diagonal, its product with the residuals, the entries
    beside the diagonal, and the sum of squares."""
    if batch.w is not None:
        own, between = own * batch.w, between * np.sqrt(batch.w[:-1] * batch.w[1:])
    residuals = batch.y - eta
    scores = own * residuals
    scores[:-1] += between * residuals[1:]
    scores[1:] += between * residuals[:-1]
    return own, scores, np.ascontiguousarray(between), float(scores @ residuals)
