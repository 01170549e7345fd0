"""One level in several spellings, in every estimator."""

import io
import pickle
import unicodedata
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.metrics import get_scorer

import lrss
from lrss import GAM, ByGroup, ByResponse, GAMClassifier, SmoothingSpline
from lrss._data import labels
from lrss.terms import Categorical, Random, Smooth

RANDOM, N = np.random.default_rng(0), 360
X, E, WHO = RANDOM.random(N), 0.1 * RANDOM.normal(size=N), np.arange(N) % 3
Y = WHO + np.sin(4 * X) + E
TOWNS = np.array(["Bern", "Genf", "Z\u00fcrich"], object)[WHO]
SIDES = np.array(["l", "r"], object)[RANDOM.integers(2, size=N)]


def respelt(texts):
    """Each third of the rows in its own way, so that Dask's blocks differ."""
    ways = lambda t: f" {t}", lambda t: unicodedata.normalize("NFD", t) + "\u00a0", str
    return np.array([ways[3 * k // len(texts)](t) for k, t in enumerate(texts)], object)


CLEAN = pd.DataFrame({"x": X, "g": TOWNS, "h": SIDES, "y": Y})
MESSY = CLEAN.assign(g=respelt(TOWNS), h=respelt(SIDES))
SHOUTED = MESSY.assign(g=MESSY.g.str.upper(), h=MESSY.h.str.upper())


def reloaded(model):
    model.save(file := io.BytesIO())
    return lrss.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "terms", ["y ~ g", "y ~ g * h", "y ~ s(x, by=g) + g", "y ~ s(g, h, bs='re')"]
)
def test_spellings_are_one_level(terms, dtype):
    messy, clean = MESSY.astype({"g": dtype}), GAM(terms).fit(CLEAN)
    with warnings.catch_warnings(action="error"):
        model = GAM(terms).fit(messy)
    for each in (model, reloaded(model), lrss.dask.fit(GAM(terms), dd.from_pandas(messy, 3))):
        assert each.df_ == pytest.approx(clean.df_, 1e-5)
        close([each(CLEAN), each(messy), each(SHOUTED)], [clean(CLEAN)] * 3, 1e-6)
        close(each(SHOUTED.iloc[5].to_dict()), clean(CLEAN)[5], 1e-6)


def test_responses_and_groups():
    both = np.c_[Y, -Y]
    wanted = ByResponse(GAM()).fit(CLEAN[["x", "g"]], both).predict(CLEAN)
    close(ByResponse(GAM()).fit(MESSY[["x", "g"]], both).predict(SHOUTED), wanted, 1e-9)
    fits = reloaded(ByGroup(SmoothingSpline()).fit(X, Y, MESSY.g))
    assert list(fits) == ["Bern", "Genf", "Z\u00fcrich"]
    close(fits(X, SHOUTED.g), ByGroup(SmoothingSpline()).fit(X, Y, TOWNS)(X, TOWNS), 0)
    assert fits["BERN "](0.5) == fits["Bern"](0.5)


def test_a_lone_spelling_is_kept():
    fits = ByGroup(SmoothingSpline()).fit(X, Y, np.array(["m\u00b2", "a ", "b"])[WHO])
    assert list(fits) == ["a ", "b", "m\u00b2"] and fits["m2"](0.5) == fits["m\u00b2"](0.5)


@pytest.mark.filterwarnings("ignore:.*only in case or spaces")
def test_case_keeps_levels_apart_and_then_decides_nothing():
    genes = np.array(["Aa", "aa", "bb"])[WHO]
    model = GAM([Categorical("g")]).fit({"g": genes}, WHO + E)
    close(model({"g": ["Aa ", "aa ", "BB"]}), [0, 1, 2], 0.05)
    with pytest.raises(ValueError, match="level 'AA', which fit did not see"):
        model({"g": "AA"})
    close(GAM("~ I(g == 'aa')").fit({"g": genes}, WHO == 1)({"g": ["Aa", "aa "]}), [0, 1], 1e-9)
    kept = (genes != "Aa") | (SIDES == "l")
    crossed = GAM([Random("g", "h")]).fit({"g": genes[kept], "h": SIDES[kept]}, (WHO + E)[kept])
    assert crossed({"g": "Aa", "h": "r"}) == crossed({"g": "new", "h": "r"})


def test_an_unseen_level_is_one_in_any_spelling():
    model = GAM([Random("g")]).fit({"g": TOWNS}, Y)
    draws = model.sample({"g": ["new", "new ", "other"]}, 5, random_state=0)
    draws = draws if draws.shape[0] == 3 else draws.T
    assert (draws[0] == draws[1]).all() and (draws[0] != draws[2]).all()


def test_a_file_with_two_spellings_as_two_levels(monkeypatch):
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(labels.Labels, "merged", lambda self: self)
        model = GAM([Categorical("g")]).fit({"g": np.array(["a", "a ", "b"])[WHO]}, WHO + E)
    close(reloaded(model)({"g": ["a ", "a", "b "]}), [1, 0, 2], 0.05)


def test_two_outcomes():
    won = RANDOM.random(N) < X
    y, wanted = np.where(won, "Yes", "no"), GAM(family="binomial").fit(X, won)
    close(GAM(family="binomial").fit(X, respelt(y))(X), wanted(X), 1e-9)
    assert GAM(family="binomial").fit(X, y).score(X, np.char.upper(y)) == wanted.score(X, won)
    declared = pd.Categorical(y, ["Yes", "no"])
    close(GAM(family="binomial").fit(X, declared)(X), 1 - wanted(X), 1e-6)
    model = reloaded(GAMClassifier().fit({"x": X}, respelt(y)))
    assert list(model.classes_) == list(np.unique(y)) and model.predict({"x": [0.99]}) == ["Yes"]
    assert model.score({"x": X}, np.char.lower(y)) == model.score({"x": X}, y) > 0.7
    assert get_scorer("roc_auc")(model, {"x": X}, y) > 0.75


@pytest.mark.parametrize("label", ["u7", "U7 ", "new"])
def test_one_record_reads_no_other_level(label, monkeypatch):
    ids = np.array([f"u{k}" for k in range(500)], object).repeat(8)
    x, y = RANDOM.random((2, len(ids)))
    model = GAM([Smooth("x"), Random("g")]).fit({"x": x, "g": ids}, y)
    fits, record = ByGroup(SmoothingSpline()).fit(x, y, ids), {"x": 0.5, "g": label}
    frame = pd.DataFrame({"x": [0.5], "g": pd.Categorical([label], sorted({label, *ids}))})
    calls = [lambda: model.interval(record), lambda: model.interval(frame)]
    calls += [lambda: fits.interval(0.5, label)] * (label != "new")
    size, seen = len(pickle.dumps(fits)), []
    for call in calls:
        call()
    assert len(pickle.dumps(fits)) == size
    for owner, name in ((labels, "tidy"), (labels.frames, "as_label")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda each, real=real: seen.append(each) or real(each))
    for call in calls:
        call()
    assert len(seen) < 100
