"""The steps of a fit, in order: from the caller's data and settings to a `State`."""

from contextlib import suppress
from math import ceil

import numpy as np

from .._data.arrays import as_tol
from .._errors import NoiseWarning
from .families.base import Family
from .families.serial import Serial
from .intake import Data, Intake, time_of
from .model.state import Advice, Errors, State
from .noise import fit_with_noise, in_series
from .noise.joint import OfNoise
from .noise.mending import advice_on_mean, mended
from .noise.noticing import find_bend
from .noise.working import fit_working
from .reporting import advice
from .reporting.extrapolation import with_held_size
from .reporting.report import beyond_the_data, on_own_scale, report, with_deviance_of
from .rows.reading import Reader
from .rows.schema import Schema
from .search import MOST_FOUND, Search
from .settings import Settings
from .solve.identification import Collinear
from .solve.layout import TooLarge
from .terms.base import Bound, Term
from .weights import first_task

# Shares of the most pairs. A strong pair hides others, and lends its evidence to its neighbours.
_ROUNDS = 0.5, 1.0
_ALIASED = (
    "so it is fitted without what they share. Predictions hold for rows that relate likewise."
)
_NO_ROOM = "has too many levels beside the other terms, so it is left out; state terms to choose."
_OVERFLOW = (
    "The fit overflowed: X, y or sample_weight spans too many orders of magnitude for so few rows. "
    "Transform it, drop its extreme rows, or state fewer terms."
)


def fit_model(reader: Reader, settings: Settings) -> State:
    as_tol(settings.tol)  # and not with the other settings, as an old file may have any
    intake, notes = Intake(reader, settings, settings.first_family()), Advice()
    state, data = _fit_terms(intake, reader, settings, notes)
    if not settings.interactions:
        return state
    search, additive = Search(state, data), state
    terms, found = [bound.term for bound in state.stated], list[Term]()
    most = MOST_FOUND if isinstance(settings.interactions, str) else settings.interactions
    # The pairs are our own choice, so one that cannot be fitted is no fault of the caller's.
    with suppress(ValueError):
        for share in _ROUNDS:
            if not (new := search.best(state, data, ceil(share * most) - len(found))):
                break
            intake.extend(terms, found + new)
            state, data = _fit_terms(intake, reader, settings, notes)
            found = search.supported(state)
        if found and len(found) < len(state.stated) - len(terms):
            intake.extend(terms, found)
            state = _fit_terms(intake, reader, settings, notes)[0]
    return state if found else additive


def _fit_terms(
    intake: Intake, reader: Reader, settings: Settings, notes: Advice
) -> tuple[State, Data]:
    """Among chosen terms, one that the others explain goes, as does a factor for which there is no
    room, and the fit starts again. A stated one gives up the columns that they explain, if it has
    any others."""
    family = settings.first_family()
    while True:
        data = intake.read()
        try:
            with np.errstate(all="ignore"):  # a trial step may overflow; the result is checked
                state, df = _fit(data, reader, settings, family, notes)
                state = state._replace(remarks=intake.stated.remarks + state.remarks)
            if intake.merges_more(data, df):
                continue
        except np.linalg.LinAlgError:
            raise ValueError(_OVERFLOW) from None
        except TooLarge as error:
            if not (intake.chooses and error.bound.shrunk and intake.leave_out([error.bound])):
                raise ValueError(str(error)) from None
            notes.append((f"{error.bound.term!r} {_NO_ROOM}", UserWarning))
            continue
        except Collinear as error:
            terms = [data.terms[k] for k in (error.term, *error.partners)]
            if not intake.chooses:
                if not (error.partners and intake.without_aliases(terms[0])):
                    raise ValueError(str(error)) from None
                cause = Collinear.cause(terms[0], terms[1:], "partly collinear")
                notes.append((f"{cause}, {_ALIASED}", UserWarning))
                continue
            bound, fate = intake.without(terms, data.census)
            cause = Collinear.cause(bound, [other for other in terms if other is not bound])
            notes.append((f"{cause}, so it is {fate}; state terms to choose.", UserWarning))
            continue
        if not (np.isfinite(state.predictor.beta).all() and np.isfinite(state.totals[:5]).all()):  # type: ignore[arg-type]
            raise ValueError(_OVERFLOW)
        return state, data


def _without_cluster(data: Data) -> Schema:
    """A model needs the clusters' labels only if some term has them."""
    used = {key for bound in data.all_terms for key in bound.uses}
    variables = data.schema.variables[: None if data.cluster in used else data.cluster]
    return data.schema._replace(variables=variables)


def _fit(
    data: Data, reader: Reader, settings: Settings, family: Family, notes: Advice
) -> tuple[State, float]:
    """And about its df."""
    remarks = tuple[str, ...]()
    notes = notes + [(doubt, UserWarning) for doubt in data.doubts]
    task, family = first_task(data, settings, family)
    census = task.layout.census
    if settings.noise.ar1 and family.reweighted:
        # A count has noise of its own, so rows are not alike just because their times nearly are.
        shortest = float(not family.additive)
        serial, series = in_series(
            task, settings.first_series(), time_of(data), data.group, shortest
        )
        assert isinstance(series, Serial)
        (fit, family, converged), variance = fit_working(task, serial, family, series), None
        found, family = on_own_scale(report(fit, None, settings.n_threads), task, family)
    else:
        if settings.noise.ar1:
            task, family = in_series(task, family, time_of(data), data.group)
        fit, variance = fit_with_noise(task, family, settings.noise, data.noise_terms)
        may_bend = not (any(settings.noise) or family.iterated or settings.sampled)
        if may_bend and (bend := find_bend(fit)):
            if not (settings.scale or any(map(_is_stated, task.layout.terms))):
                fit, variance, power = mended(task, family)
                remarks = (bend.remark(power),)
            else:
                stated = "" if settings.chooses_terms else "terms, "
                call = f"lrss.GAM({stated}noise={{}}).fit(X, y)"
                notes.append((bend.message(call), NoiseWarning))
        family, converged = fit.family, True
        found = report(fit, variance, settings.n_threads)
        if isinstance(family, OfNoise):
            found = with_deviance_of(family := family.fitted(), found, task)
    predictor, smoothing, totals, inference = found
    terms = fit.layout.terms
    mean = census.weighted_y / census.survey.weight
    totals = totals._replace(
        omitted=data.omitted, copies=data.copies, mean=mean, information=inference.information
    )
    predictor = beyond_the_data(predictor, fit, settings, inference.expected.matrix)
    if variance and data.noise_terms[0] and settings.extrapolation != "linear":
        variance = with_held_size(variance, census)  # chosen terms are of ranks, which hold anyway
    places = [bound.places(census) for bound in terms]

    notes += advice.of_resolution(fit, converged)
    notes += advice.of_shapes(fit, inference.tested.shape_costs)
    notes += advice.of_separation(fit, family)
    noise = settings.noise
    is_weighed = (noise.uneven or noise.skewed) and not (noise.robust or noise.ar1)
    if is_weighed and family.additive and not fit.interpolates:
        notes += advice_on_mean(task, found.predictor.link)
    notes += advice.of_thin_tails(fit, family)
    notes += advice.of_ties(data.source, census) if settings.noise.robust else []

    had_offset = reader.head.offset is not None and bool(census.survey.lower or census.survey.upper)
    state = State(
        settings,
        _without_cluster(data),
        data.outcomes,
        reader.head.y.labels[0],
        had_offset,
        terms,
        family.light(),
        predictor,
        totals,
        notes,
        Errors(smoothing, inference, places, variance),
        remarks,
    )
    return state, fit.df


def _is_stated(bound: Bound) -> bool:
    return bool(bound.options.fix_lambda or bound.options.rank)
