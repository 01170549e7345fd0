"""One response's sums on the active columns, as the solver and a fitted model take them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Floats
from ..families.base import Dispersion, Family
from ..model.design import Design, Predictor
from ..model.gram import Coupling, Gram
from ..model.inference import Stored, Test
from ..model.many import Figures, Shared
from ..model.mixed import Truncation
from ..model.state import Advice, Smoothing, State
from ..reporting.deferred import Deferred
from ..reporting.significance import Tested
from ..solve.eigenbasis import rho_range
from ..solve.problem import Bounds, Problem
from .ends import doubts_in_gaps, with_own_ends


class DenseGram(Gram):
    """From X'WX itself, for a design with no groups."""

    def __init__(self, columns: Truncation, top: Floats) -> None:
        self.coupling, self.coupled, self.design = Coupling(columns), columns, columns.design
        self.top, self.sizes = top, [piece.sizes for piece in columns.penalized]

    def times(self, x: Floats) -> Floats:
        return self.top @ x


def family_of(first: Family, figures: Figures) -> Family:
    own = {"theta": figures.theta, "residual_df": figures.residual_df}
    own |= {"dispersed": bool(figures.shown), "may_disperse": bool(figures.may_disperse)}
    own |= {"current": figures.current, "shown": figures.shown, "excess": figures.excess}
    return replace(first, **{name: value for name, value in own.items() if hasattr(first, name)})  # type: ignore[arg-type]


def state_of(one: Shared, name: Any, tests: Floats, advice: Advice) -> State:
    """The whole fitted model, from a `Shared` of one response."""
    base, figures, b, rho = (
        with_own_ends(one, one.covariances()),
        Figures(*one.figures[0].tolist()),
        one.coefficients[0],
        one.rho[0],
    )
    shared, family = base.smoothing.columns, family_of(base.family, figures)
    ratios = zip(shared.penalized, one.ratios()[0], strict=True)
    pieces = [piece._replace(sizes=piece.sizes * ratio) for piece, ratio in ratios]
    columns, ridge = Truncation(shared.design, shared.fixed, pieces, shared.ranks), one.ridges()[0]
    ranges = [rho_range(p, p.sizes[:k]) for p, k in zip(pieces, shared.ranks.tolist(), strict=True)]
    ends = np.reshape(ranges, (-1, 2)).T
    known = None if figures.shown or family.estimates_scale else figures.factor
    problem = Problem(
        columns,
        None,
        DenseGram(columns, one.grams[0].copy()),
        ridge * b,
        b,
        figures.deviance,
        Dispersion(known, figures.residual_df, 1e-300),
        ridge * (columns.owners == columns.lambdas),
        Bounds(np.minimum(ends[0], rho), np.maximum(ends[1], rho), 0 * rho),
    )
    rows, tested = base.totals.rows, Tested(base.terms, problem, rho, (), {}, {})
    information = _information(base, family, figures)
    found = Deferred(tested, problem.gram, family, rows, figures.deviance, information, 1)
    terms = range(len(base.stated))
    answers: dict[Any, Any] = {base.parts(k): Test(*tests[k, 1:].tolist()) for k in terms}
    answers |= {(k,): found.test((k,)) for k in range(len(base.terms)) if (k,) not in answers}
    answers |= {"estimates": found.estimates(), "covariance": found.covariance()}
    answers |= {"aic": found.aic(), "concurvities": found.concurvities()}
    inference = Stored(answers | {"deviations": found.deviations()})
    assert base.errors is not None
    pairs = zip(base.predictor.design.blocks, [0.0, *doubts_in_gaps(one)[0].tolist()], strict=True)
    design = Design([block._replace(unknown=doubt) for block, doubt in pairs])
    return base._replace(
        response=name,
        family=family,
        predictor=Predictor(design, columns.whole.expand(b), figures.shift),
        totals=base.totals._replace(
            deviance=figures.deviance,
            null_deviance=figures.null_deviance,
            criterion=_criterion(one, family, figures),
        ),
        advice=advice,
        errors=base.errors._replace(
            smoothing=Smoothing(columns, columns, np.exp(rho), b), inference=inference
        ),
    )


def _information(base: State, family: Family, figures: Figures) -> float:
    """As `Family.information`, which needs y."""
    rows, deviance = base.totals.rows, figures.deviance
    if family.additive:
        scale = family.scale or deviance / rows
        own = rows * np.log(2 * np.pi * scale) + figures.normalizer
        return float(deviance / scale + own + 2 * family.estimates_scale)
    if family.discrete:
        return deviance + figures.normalizer + 2 * family.estimates_shape
    return deviance / family.current + figures.normalizer + 2 * family.estimates_scale


def _criterion(one: Shared, family: Family, figures: Figures) -> float:
    p = one.base.smoothing.columns.fixed_size
    value = figures.value + figures.normalizer * family.estimates_shape
    value -= np.linalg.slogdet(one.grams[0, :p, :p])[1] if not family.iterated else 0.0
    return float(value / (one.base.totals.rows - p))
