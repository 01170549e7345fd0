"""A whole fit: from the caller's data and settings to a `State`."""

from typing import Any

import numpy as np

from .._errors import NoiseWarning, RankWarning
from .._neighbours import spread_positions
from .bend import find_bend
from .blocks import Block
from .design import Design, Predictor, sums_at
from .eigen import Collinear
from .families import FAMILIES, Family, Gamma, Student
from .intake import Bound, Data, Reader, opened_for, read
from .iterate import Task, anchor_of, deviance_at
from .layout import Layout
from .nuisance import light
from .ranks import Fit
from .resolve import Resolved, resolve
from .robust import resistant_start
from .serial import Serial, in_order_of_time, serial_deviance, tied_factors
from .settings import Settings
from .shapes import constrained, enforced
from .significance import p_value
from .specs import HIGHEST_RANK, Categorical, Interaction, Random, Smooth
from .state import Posterior, State, Statistics, TermFit
from .uneven import Alternated, alternate

_PLACES = 400  # of a term's rows that are kept, enough for a rug or the outline of a map
_UNBOUNDED = 15.0  # a standard error on the link scale that only a lack of one outcome gives


def fit_model(reader: Reader, settings: Settings) -> State:
    data, advice = read(reader, settings), list[tuple[str, Any]]()
    family = family_of(settings).prepared(data.source, data.census)
    if settings.ar1:
        data = _in_order(data)
    while True:
        try:
            with np.errstate(all="ignore"):  # a trial step may overflow; the result is checked
                state = _fit(data, settings, family, reader.head.y.labels[0], advice)
            return _if_finite(state)
        except np.linalg.LinAlgError:
            raise ValueError(_OVERFLOW) from None
        except Collinear as error:
            if settings.terms is not None:
                raise
            data = _without_collinear(data, error, advice)


_OVERFLOW = (
    "The fit overflowed: X, y or sample_weight spans too many orders of magnitude for so few rows. "
    "Transform it, drop its extreme rows, or state fewer terms."
)


def _if_finite(state: State) -> State:
    parts = (
        state.predictor.beta,
        state.posterior.covariance,
        state.statistics[:6],
        [fit[:2] for fit in state.term_fits],
    )
    if not all(np.isfinite(np.asarray(part)).all() for part in parts):
        raise ValueError(_OVERFLOW)
    return state


def family_of(settings: Settings) -> Family:
    if settings.student:
        return Student(
            settings.scale, settings.student.nu or 4.0, estimates_nu=settings.student.nu is None
        )
    if settings.ar1:
        rho = settings.ar1.rho
        return Serial(settings.scale, 0.5 if rho is None else rho, rho is None)
    return FAMILIES[settings.family](settings.scale)


def _in_order(data: Data) -> Data:
    """By default, time is the smoothed column if there is just one."""
    smoothed = {key for bound in data.terms if bound.kernels for key in bound.variables}
    one_column = len({data.schema.variables[key].column for key in smoothed}) == 1
    time = min(smoothed) if data.time is None and one_column else data.time
    title = "" if time is None else f"AR1's time, column {data.schema.label(time)!r},"
    return data._replace(source=in_order_of_time(data.source, time, data.group, title), time=time)


def _without_collinear(data: Data, error: Collinear, advice: list[tuple[str, Any]]) -> Data:
    """Among chosen terms, a factor that others partly explain is shrunk, and anything else goes."""
    terms, bound = list(data.terms), data.terms[error.term]
    cause = str(error).split(";")[0].split(", so")[0].split(": ")[0]
    if isinstance(bound.term, Categorical) and len(data.census.counts[bound.variables[0]]) > 2:
        terms[error.term] = bound._replace(term=Random(*bound.term.columns))
        advice.append((f"{cause}, so it is fitted as Random; state terms to choose.", UserWarning))
    else:
        del terms[error.term]
        advice.append((f"{cause}, so it is left out; state terms to choose.", UserWarning))
    return data._replace(terms=terms, schema=opened_for(data.schema, terms))


def _fit(
    data: Data, settings: Settings, family: Family, response: Any, advice: list[tuple[str, Any]]
) -> State:
    layout = Layout.of(data.schema, data.census, data.terms)
    if settings.ar1:
        layout = layout._replace(unlinked=tied_factors(data.source))
    cells = layout.first_cells()
    shift, null_deviance = _null_model(data, family)
    task, start = Task(layout, data.source, shift, settings.tol), None
    if isinstance(family, Student):
        rough = resistant_start(task, family, cells)
        start, family, cells = rough.start, rough.outcome.family, rough.cells
    resolved = resolve(task, family, cells, start, refine=not settings.uneven)
    uneven = None
    if not settings.noise and not family.iterated and (bend := find_bend(task, resolved)):
        terms = "" if settings.terms is None else "terms, "
        advice = [*advice, (bend.message(f"lrss.GAM({terms}noise={{}}).fit(X, y)"), NoiseWarning)]
    if settings.uneven and resolved.outcome.fit.solution.is_noiseless:
        resolved = _refit(task, resolved)
    elif settings.uneven:
        uneven = alternate(task, resolved, data.noise_terms, _refit)
        task, resolved = uneven.task, uneven.resolved
        null_deviance = None
    return _state(
        data,
        settings,
        task,
        resolved,
        uneven,
        null_deviance,
        response,
        advice + _advice(task, resolved, uneven),
    )


def _refit(task: Task, earlier: Resolved) -> Resolved:
    return resolve(task, earlier.outcome.family, earlier.cells, earlier.start)


def _null_model(data: Data, family: Family) -> tuple[float, float | None]:
    """The intercept of a model with no terms, and its deviance if no parameter will change it."""
    survey = data.census.survey
    shift = float(family.to_link(survey.centre()[0])) - data.census.offset / survey.rows
    if not family.reweighted:
        return shift, None
    shift, deviance = _intercept_alone(data.source, family, shift)
    return shift, None if hasattr(family, "theta") else deviance


def _intercept_alone(source: Any, family: Family, shift: float) -> tuple[float, float]:
    design, last = Design([Block()]), np.inf
    for _ in range(50):
        sums = sums_at(source, Predictor(design, None, shift), family.row(expected=True))
        step = sums.score[0] / sums.table[0, 0]
        gain = step * sums.score[0]
        if (
            not family.iterated
            or gain <= 1e-7 * sums.deviance
            or abs(last - sums.deviance) < 1e-7 * sums.deviance
        ):
            break
        shift, last = (
            shift + (float(np.clip(step, -2, 2)) if family.reweighted else step),
            sums.deviance,
        )
    return shift, max(sums.deviance - gain, 0.0)


def _state(
    data: Data,
    settings: Settings,
    task: Task,
    resolved: Resolved,
    uneven: Alternated | None,
    null_deviance: float | None,
    response: Any,
    advice: list[tuple[str, Any]],
) -> State:
    (fit, family, _), census = resolved.outcome, data.census
    rows, p = census.survey.rows, fit.basis.null_size
    criterion, best = _criterion(fit, family, census), fit.solution
    shaped = constrained(task, fit, family)
    b = best.coefficients if shaped is None else shaped
    predictor = fit.predictor(b)
    assert predictor.beta is not None
    predictor = predictor._replace(beta=enforced(task, fit, predictor.beta))
    deviance = max(best.squares - best.problem.dispersion.floor - best.penalty, 0.0)
    if isinstance(family, Serial):
        deviance = (
            deviance if shaped is None else serial_deviance(task.source, predictor, family.rho)
        )
        if best.problem.anchor.any():
            constant = Predictor(Design([Block()]), None, task.shift)
            null_deviance = serial_deviance(task.source, constant, family.rho, True)
    elif shaped is not None or isinstance(family, Student):
        deviance = deviance_at(task.source, predictor, family)
    if null_deviance is None:
        null_deviance = _null_deviance(task, fit, family)
    tested = fit
    if not family.canonical:  # covariances take the expected curvature
        sums = sums_at(task.source, fit.predictor(), family.row(expected=True))
        deviance = sums.deviance if shaped is None else deviance
        fit = task.selector(
            family, fit.design, fit.basis.measured(sums), sums, anchor_of(fit)
        ).held(fit.choice)
    estimated = not family.iterated and not family.scale
    if census.survey.y_min == census.survey.y_max and not census.offset and estimated:
        deviance = 0.0
    spare = max(rows - fit.df, 1e-12)
    scale = deviance / spare if estimated else getattr(family, "current", 1.0)
    scale = family.scale or scale
    posterior_scale = scale / family.efficiency if isinstance(family, Student) else scale
    fits = []
    for k, bound in enumerate(data.terms):
        df = sum(piece.width for piece in fit.basis.fixed if piece.term == k)
        df += sum(
            share
            for piece, share in zip(fit.basis.penalized, fit.solution.dfs, strict=True)
            if piece.term == k
        )
        stated = isinstance(bound.term, Smooth) and bool(bound.term.lam or bound.term.df)
        chance = p_value(
            tested,
            k,
            stated,
            posterior_scale,
            spare if estimated or isinstance(family, Gamma) else None,
        )
        fits.append(TermFit(float(df), chance, _places(bound, data)))
    noise_df = uneven.df if uneven else 0.0
    aic = family.information(task.source, census, deviance, scale or 1e-300) + 2 * (
        fit.df + noise_df
    )
    posterior = Posterior(
        fit.basis,
        fit.ranks,
        np.exp(fit.solution.rho),
        b[:p],
        *fit.solution.posterior(),
        posterior_scale,
    )
    if family.discrete:
        advice = advice + _separation(data, posterior, fits)
    statistics = Statistics(
        rows, census.survey.weight, fit.df, scale, deviance, null_deviance, aic, criterion, noise_df
    )
    return State(
        settings,
        data.schema,
        data.outcomes,
        response,
        data.terms,
        fits,
        light(family),
        predictor,
        posterior,
        statistics,
        uneven and uneven.variances,
        uneven.layout.terms if uneven else [],
        (data.time, data.group),
        advice,
    )


def _null_deviance(task: Task, fit: Fit, family: Family) -> float:
    """For Gaussian noise, the sums of the fit hold it already, unless they were taken again."""
    sums = fit.sums
    if not family.iterated and not fit.solution.problem.anchor.any():
        return max(sums.deviance - sums.score[0] ** 2 / sums.table[0, 0], 0.0)
    return _intercept_alone(task.source, family, task.shift + fit.solution.coefficients[0])[1]


def _criterion(fit: Fit, family: Family, census: Any) -> float:
    """V for each residual degree of freedom; for Gaussian noise, `SmoothingSpline`'s GML."""
    solution, p = fit.solution, fit.basis.null_size
    value = solution.value + family.constant(census, p) + getattr(family, "log_det", 0.0)
    if not family.iterated:
        value -= np.linalg.slogdet(solution.problem.gram[:p, :p])[1]
    return float(value / (census.survey.rows - p))


def _places(bound: Bound, data: Data) -> Any:
    if isinstance(bound.term, Categorical | Random):
        return np.empty((0, 1))
    spread = data.census.spreads[bound.variables]
    if len(bound.variables) == 1:
        return spread.quantiles(_PLACES)[:, None]
    return spread.points[spread_positions(len(spread.points), 5 * _PLACES)]


def _advice(task: Task, resolved: Resolved, uneven: Alternated | None) -> list[tuple[str, Any]]:
    terms, verdict, advice = task.layout.terms, resolved.verdict, list[tuple[str, Any]]()
    assert verdict is not None
    for bound, placements in zip(terms, task.layout.placements, strict=True):
        advice += [
            (f"In {bound.term!r}: {p.space.hint}", UserWarning) for p in placements if p.space.hint
        ]
    rough = "uneven or correlated noise"
    if resolved.outcome.family.name == "poisson":
        rough = 'counts that vary too much, as family="negative_binomial" allows'
    for k in verdict.short:
        remedy = (
            "state its rank" if isinstance(terms[k].term, Interaction) else "state its df or rank"
        )
        advice.append(
            (
                f"{terms[k].term!r} does not come within tol={task.tol:g} of the exact spline at "
                f"the highest resolution, rank {HIGHEST_RANK} or what memory allows. Raise tol, "
                f"or {remedy}. So rough a curve may be following {rough}: see check().",
                RankWarning,
            )
        )
    for k in verdict.missing:
        advice.append(
            (
                f"The rank of {terms[k].term!r} misses structure in the data. Raise it, or leave "
                "it unset.",
                RankWarning,
            )
        )
    if not resolved.outcome.converged or (uneven and not uneven.converged):
        advice.append(
            (
                "The fit did not converge, so its last step is given. The data may say too "
                "little about some term or about the noise; state fewer terms or their df, or "
                "raise tol.",
                UserWarning,
            )
        )
    return advice


def _separation(data: Data, posterior: Posterior, fits: list[TermFit]) -> list[tuple[str, Any]]:
    """Names the terms with a coefficient that the data drive to infinity."""
    errors = np.sqrt(posterior.covariance.diagonal() * posterior.scale)
    terms = set()
    for piece, span in posterior.basis.active(posterior.ranks)[1 : len(posterior.basis.fixed)]:
        places = fits[piece.term].places  # a line's coefficient is for its whole range
        spread = (places.std(axis=0) / np.ptp(places, axis=0)).prod() if len(places) else 1.0
        if ((errors[span] * spread > _UNBOUNDED) & (abs(posterior.fixed[span]) * spread > 3)).any():
            terms.add(repr(data.terms[piece.term].term))
    if not terms:
        return []
    message = (
        f"There is separation in {' and '.join(sorted(terms))}: over some level or range y is "
        "always 0, or always 1, so the best coefficient is infinite. Predictions hold, but not "
        "that term's errors. Merge such levels, use Random, or drop the term."
    )
    return [(message, UserWarning)]
