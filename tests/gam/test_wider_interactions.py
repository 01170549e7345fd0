"""Interactions of two or three margins of every kind, against known truths and dense algebra."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from exported import by_reader, check_copies, reloaded
from helpers import close, rms
from scipy.special import expit

import lrss.dask
from lrss import GAM, GAMClassifier, kernels
from lrss.terms import Categorical, Interaction, Smooth

START, SIGMA = pd.Timestamp("2021"), 0.2
DAILY = kernels.Periodic(24)


def simulated(n, seed):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.random((n, 3)), columns=list("abc"))
    labels = {"g": "pqr", "h": "uv", "k": "st"}
    return table.assign(
        **{name: generator.choice(list(levels), n) for name, levels in labels.items()},
        hour=24 * generator.random(n),
        day=START + pd.to_timedelta(generator.integers(500, size=n), "D"),
    )


def factor(table, name):
    """A function of one margin whose mean is about zero."""
    if name == ("a", "b"):
        return 2 * np.sin(3 * (table["a"] - table["b"])).to_numpy()
    x = table[name]
    if name in "ghk":
        return x.map({"p": -1, "q": 1, "r": 0, "u": -1, "v": 1, "s": -1, "t": 1}).to_numpy(float)
    if name == "hour":
        return np.sin(2 * np.pi * x.to_numpy() / 24)
    return np.cos(np.pi * ((x - START).dt.days / 500 if name == "day" else x).to_numpy())


def truth(table, term):
    by = (
        1
        if term.by is None
        else table["c"].to_numpy()
        if term.by == "c"
        else factor(table, term.by)
    )
    return by * np.prod([factor(table, name) for name in term.columns], axis=0)


def response(term):
    return np.random.default_rng(2).normal(truth(TABLE, term), SIGMA)


TABLE, NEW = simulated(900, 0), simulated(200, 1)
TERMS = [
    Interaction("a", "day"),
    Interaction("a", "hour", kernels=[None, DAILY]),
    Interaction("a", "g"),
    Interaction("g", "day"),
    Interaction("g", "h"),
    Interaction("a", "b", "c"),
    Interaction("a", "g", "b"),
    Interaction("g", "a", "h"),
    Interaction("g", "h", "k"),
    Interaction(("a", "b"), "day", rank=30),  # a stated rank keeps these two quick
    Interaction("h", ("a", "b"), rank=30),
    Interaction("a", "b", by="h"),
    Interaction("a", "b", by="c"),
]


@pytest.fixture(scope="module", params=TERMS, ids=repr)
def fitted(request):
    return request.param, GAM([request.param]).fit(TABLE, response(request.param))


def test_it_finds_the_truth_within_its_errors(fitted):
    term, model = fitted
    errors = model.predict(NEW) - truth(NEW, term)
    assert rms(errors) < 0.5 * SIGMA
    assert 0.4 < rms(errors / model.standard_error(NEW)) < 1.5
    assert model.effect(term).p_value_ < 1e-10
    assert repr(term) in model.summary()


def test_the_effects_add_up(fitted):
    _, model = fitted
    total = sum(model.effect(term).predict(NEW) for term in model.terms_)
    close(model.intercept_ + total, model.predict(NEW), 1e-8)


def test_it_is_the_ridge_regression_on_its_design(fitted):
    term, model = fitted
    T, Z = model.design_matrices(TABLE)
    lams = [model.effect(each).lam_ for each in model.terms_]
    lams = np.hstack([np.ravel(lam) for lam in lams if lam is not None])
    scaled = [z / np.sqrt(lam * len(T)) for z, lam in zip(Z, lams, strict=True)]
    design = np.hstack([T, *scaled])
    stacked = np.vstack([design, np.eye(design.shape[1])[T.shape[1] :]])
    y = np.pad(response(term), (0, len(stacked) - len(T)))
    close(design @ np.linalg.lstsq(stacked, y, rcond=None)[0], model.predict(TABLE), 1e-4)


def test_its_copies_predict_as_it_does(fitted):
    term, model = fitted
    close(reloaded(model).interval(NEW), model.interval(NEW), 1e-12)
    close(reloaded(model, False).predict(NEW), model.predict(NEW), 1e-8)
    assert reloaded(model).terms_ == model.terms_
    check_copies(model, TABLE)
    if ("a", "b") not in term.columns:
        close(by_reader(model, NEW[:5]), model.predict(NEW[:5]), 1e-8)


def test_it_is_drawn(fitted):
    term, model = fitted
    figure = model.plot(terms=[term])
    assert any("Interaction" in ax.get_title() and ax.has_data() for ax in figure.axes)


def test_the_lower_terms_are_added_once():
    stated = [Interaction("a", "g", "b"), Interaction("b", "a"), Smooth("a")]
    model = GAM(stated).fit(TABLE, response(stated[0]))
    found = sorted("".join(sorted(term.columns)) for term in model.terms_)
    assert found == ["a", "ab", "abg", "ag", "b", "bg", "g"]


def test_a_main_effect_is_an_average_over_the_rows():
    generator = np.random.default_rng(0)
    table = TABLE.assign(g=generator.choice(["p", "q"], len(TABLE), p=[0.8, 0.2]))
    y = generator.normal(table["a"] * (table["g"] == "q"), 0.01)
    slope = GAM([Interaction("a", "g")]).fit(table, y).effect("a").predict([0.5], derivative=1)
    close(slope, np.mean(table["g"] == "q"), 0.01)


def test_strong_cells_are_their_means():
    y = np.random.default_rng(0).normal(truth(TABLE, Interaction("g", "h")), 0.01)
    means = pd.Series(y).groupby([TABLE["g"], TABLE["h"]]).transform("mean")
    close(GAM([Interaction("g", "h")]).fit(TABLE, y).predict(TABLE), means, 1e-4)


def test_a_cell_that_was_not_seen_has_no_interaction():
    term, seen = Interaction("g", "h"), (TABLE["g"] != "r") | (TABLE["h"] != "v")
    model = GAM([term]).fit(TABLE[seen], response(term)[seen])
    close(model.effect(term).predict(TABLE[~seen]), 0, 1e-12)


def test_integer_codes_are_labels_beside_their_categorical():
    term = Interaction("a", "g")
    coded, y = TABLE.assign(g=TABLE["g"].map({"p": 7, "q": 8, "r": 30})), response(term)
    model = GAM([Categorical("g"), term]).fit(coded, y)
    close(model.predict(coded), GAM([term]).fit(TABLE, y).predict(TABLE), 1e-3)


def test_a_cyclic_margin_repeats():
    model = GAM([TERMS[1]]).fit(TABLE, response(TERMS[1]))
    close(model.predict(NEW.assign(hour=NEW["hour"] + 48)), model.predict(NEW), 1e-9)


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("~ te(a, b, c)", Interaction("a", "b", "c")),
        ("~ te(a, b, day, d=c(2, 1))", Interaction(("a", "b"), "day")),
    ],
    ids=str,
)
def test_a_formula_states_the_same_model(formula, term):
    fits = [GAM(each, tol=1).fit(TABLE[:400], response(term)[:400]) for each in (formula, [term])]
    close(*(fit.predict(NEW) for fit in fits), 0.01)


@pytest.mark.parametrize("term", [TERMS[2], TERMS[4], TERMS[7]], ids=repr)
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "negative_binomial"])
def test_families_with_weights(family, term):
    generator, eta = np.random.default_rng(0), truth(TABLE, term)
    w = generator.integers(5, 15, len(eta))
    y, weights = {
        "binomial": (generator.binomial(w, expit(eta)) / w, w),
        "poisson": (generator.poisson(w * np.exp(eta)) / w, w),
        "gamma": (generator.gamma(w, np.exp(eta) / w), w),
        "negative_binomial": (generator.poisson(generator.gamma(20, np.exp(eta) / 2)), None),
    }[family]
    model = GAM([term], family=family).fit(TABLE, y, weights)
    assert np.std(model.predict(NEW, link=True) - truth(NEW, term)) < 0.15


@pytest.mark.parametrize("term", [TERMS[3], TERMS[7], TERMS[8], TERMS[10]], ids=repr)
def test_dask_agrees(term):
    table = TABLE.assign(y=response(term)).sort_values(["g", "h"], ignore_index=True)
    lazy, whole = dd.from_pandas(table, 3), GAM([term]).fit(table, table["y"])
    with dask.config.set(scheduler="sync"):
        model = lrss.dask.fit(GAM([term]), lazy, lazy["y"])
    assert rms((model.predict(NEW) - whole.predict(NEW)) / whole.standard_error(NEW)) < 0.2


def test_the_classifier():
    term = Interaction("a", "g")
    y = np.where(np.random.default_rng(0).random(900) < expit(3 * truth(TABLE, term)), "yes", "no")
    chances = GAMClassifier([term]).fit(TABLE, y).predict_proba(NEW)[:, 1]
    assert rms(chances - expit(3 * truth(NEW, term))) < 0.06


@pytest.mark.parametrize(
    ("margins", "options", "cause"),
    [
        (("a", "a"), {}, "different columns"),
        ((("a", "b"), "a"), {}, "'a'"),
        ((("a", "b", "c"), "day"), {}, "3 columns"),
        ((("a", "g"), "day"), {}, "'g'"),
        (("a", "g"), {"by": "h"}, "holds labels"),
        (("a", "g"), {"kernels": [None, DAILY]}, "holds labels"),
        (("a", "b"), {"kernels": [DAILY]}, "each margin"),
        ((("a", "b"), "c"), {"kernels": [DAILY, None]}, "does not take 2"),
    ],
    ids=str,
)
def test_refusals(margins, options, cause):
    with pytest.raises(ValueError, match=cause):
        GAM([Interaction(*margins, **options)]).fit(TABLE, response(TERMS[0]))


def test_a_map_by_time_is_refined_for_signal_but_not_for_noise():
    generator = np.random.default_rng(0)
    x, y, t = generator.random((3, 2500))
    rows, noise, sizes = {"x": x, "y": y, "t": t}, generator.normal(0, 0.2, 2500), []
    for truth in np.sin(3 * x) * np.sin(4 * t), np.sin(3 * x) * np.sin(28 * t):
        model = GAM([Interaction(("x", "y"), "t")]).fit(rows, truth + noise)
        assert np.std(model(rows) - truth) < 0.1  # unrefined, the second is 0.18
        sizes.append(model._state.predictor.design.blocks[-1].margins[1].size)
    assert sizes[0] == 10 < sizes[1]
