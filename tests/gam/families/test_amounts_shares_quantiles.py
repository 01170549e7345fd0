"""The Tweedie, the beta and quantiles; draws from every family; and the classifier."""

import datetime as dt
import warnings
from typing import get_args

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import close, rms
from scipy import stats
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrss
from lrss import GAM, GAMClassifier
from lrss._estimators.gam import FamilyName
from lrss.families import Quantile, Tweedie
from lrss.terms import Random, Smooth


def amounts(mean, power, scale, generator):
    parts = generator.poisson(mean ** (2 - power) / (scale * (2 - power)))
    return generator.gamma(
        parts * (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1)
    )


def drawn(family, n=3000, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.random(n)
    eta = np.sin(5 * x)
    laws = {
        "tweedie": lambda: amounts(np.exp(eta), 1.4, 1.5, generator),
        "beta": lambda: generator.beta(9 * expit(eta), 9 * expit(-eta)),
        "gamma": lambda: generator.gamma(2, np.exp(eta)),
        "binomial": lambda: 1.0 * (generator.random(n) < expit(eta)),
        "quasibinomial": lambda: generator.binomial(8, expit(eta)) / 8,
        "poisson": lambda: generator.poisson(np.exp(eta + 1)),
        "quasipoisson": lambda: generator.poisson(generator.gamma(np.exp(eta + 1), 2)),
        "gaussian": lambda: eta + generator.normal(size=n),
    }
    return x, laws.get(family, lambda: generator.poisson(generator.gamma(2, np.exp(eta + 1))))()


@pytest.mark.parametrize(("power", "size"), [(1.1, 1), (1.5, 1e4), (1.8, 1e-3)])
def test_the_tweedie_s_parameters_with_exposures_in_any_units(power, size):
    generator = np.random.default_rng(0)
    x, w = generator.random(20000), generator.uniform(0.2, 2, 20000)
    y = size * amounts(np.exp(np.sin(5 * x)), power, 1.5 / w, generator)
    with warnings.catch_warnings(action="error"):
        model, stated = (GAM(family=family).fit(x, y, w) for family in ("tweedie", Tweedie(power)))
    assert model.power_ == pytest.approx(power, abs=0.012) and stated.power_ == power
    assert stated.scale_ == pytest.approx(1.5 * size ** (2 - power), rel=0.03)
    assert rms(model(x, link=True) - np.log(size) - np.sin(5 * x)) < 0.04


@pytest.mark.parametrize("family", ["tweedie", "beta"])
def test_intervals_likelihood_and_check(family):
    (x, y), (new_x, new_y) = drawn(family), drawn(family, seed=1)
    model = GAM([Smooth(0, df=6)], family=family).fit(x, y)
    lower, upper = model.interval(new_x, 0.9, "prediction")
    assert 0.035 < np.mean(new_y > upper) < 0.065 and np.mean(new_y < lower) < 0.065
    assert "Nothing calls" in str(model.check(x, y))
    mean = model(x)
    if family == "beta":
        logs = stats.beta.logpdf(y, model.theta_ * mean, model.theta_ * (1 - mean))
    else:
        p, j = model.power_, np.arange(1, 60)[:, None]
        rate = mean ** (2 - p) / (model.scale_ * (2 - p))
        sums = stats.gamma.pdf(
            y + (y == 0), j * (2 - p) / (p - 1), scale=model.scale_ * (p - 1) * mean ** (p - 1)
        )
        logs = np.where(y == 0, -rate, np.log((stats.poisson.pmf(j, rate) * sums).sum(axis=0)))
    assert model.aic_ == pytest.approx(
        -2 * logs.sum() + 2 * (model.df_ + 1 + (family == "tweedie")), abs=0.1
    )


@pytest.mark.parametrize(
    "family", [x for x in get_args(FamilyName) if x not in ("ordinal", "multinomial")]
)
def test_new_responses_are_like_the_data(family):
    x, y = drawn(family)
    model = GAM(family=family).fit(x, y)
    draws = model.sample(x, 30, "prediction", random_state=0)
    assert draws.mean() == pytest.approx(y.mean(), abs=0.03 * y.std())
    assert rms(draws - model(x)) == pytest.approx(rms(y - model(x)), rel=0.08)
    assert "quasi" in family or np.mean(draws == 0) == pytest.approx(np.mean(y == 0), abs=0.02)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.9])
def test_quantiles_of_skewed_and_uneven_noise(q):
    shares, covered = [], []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        x = generator.random(5000)
        with warnings.catch_warnings(action="error"):
            model = GAM(family=Quantile(q)).fit(
                x, np.sin(5 * x) + (0.2 + x) * generator.gamma(2, size=5000)
            )
        (lower, upper), truth = model.interval(x), np.sin(5 * x) + (0.2 + x) * stats.gamma.ppf(q, 2)
        shares.append(stats.gamma.cdf((model(x) - np.sin(5 * x)) / (0.2 + x), 2).mean())
        covered.append(np.mean((lower < truth) & (truth < upper)))
    assert np.mean(shares) == pytest.approx(q, abs=0.008) and np.mean(covered) > 0.88


def test_a_quantile_in_a_long_tail_is_not_pushed_out_by_the_bulk():
    ratios = []
    for seed in range(30):
        x, y = np.random.default_rng(seed).lognormal(0, [[0.1], [2]], (2, 300))
        ratios.append(GAM(family=Quantile(0.95)).fit(x, y)(x).mean() / np.exp(2 * 1.645))
    assert np.median(ratios) == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore:Only .* rows are expected")
def test_a_quantile_of_few_rows_allows_for_not_knowing_its_density():
    chances = []
    for seed in range(300):
        X = (generator := np.random.default_rng(seed)).random((30, 2))
        y = generator.normal(np.sin(5 * X[:, 0]), 0.5)
        chances.append(GAM(family=Quantile(0.5)).fit(X, y).effect(1).p_value_)
    assert np.mean(np.array(chances) < 0.05) < 0.09


def test_a_median_resists_wild_noise_and_survives_ties():
    x, y = drawn("gaussian")
    wild = np.sin(5 * x) + 0.3 * np.random.default_rng(1).standard_cauchy(len(x))
    model = GAM(family=Quantile(0.5)).fit(x, wild)
    assert rms(model(x) - np.sin(5 * x)) < 0.06
    assert "% of y is below the fit\n" in str(model.check(x, wild))
    x, y = drawn("tweedie")
    close(GAM(family=Quantile(0.05)).fit(x, y)([0.7, 0.9]), 0, 0.05)


@pytest.mark.parametrize("family", ["tweedie", "beta", "quasipoisson", Quantile(0.8)], ids=str)
def test_on_dask_in_few_passes(family):
    x, y = drawn(family if isinstance(family, str) else "gamma")
    table, reads = pd.DataFrame({"x": x, "id": np.arange(len(x)) % 9, "y": y}), []
    lazy = dd.from_pandas(table, 1).map_partitions(
        lambda part: reads.append(1) or part, meta=table[:0]
    )
    terms = [Smooth("x"), Random("id")]
    model, whole = (
        lrss.dask.fit(GAM(terms, family=family), lazy, lazy["y"]),
        GAM(terms, family=family).fit(table, y),
    )
    assert rms(model(table) - whole(table)) < 0.1 * rms(whole.standard_error(table))
    assert len(reads) <= 15 or not isinstance(family, str)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: GAM(family="beta").fit(x, y.round()), "quasibinomial"),
        (lambda x, y: GAM(family="beta", scale=1).fit(x, y), "scale contradicts"),
        (lambda x, y: GAM(family="tweedie").fit(x, -y), "y is negative"),
        (lambda x, y: GAM(family=Quantile).fit(x, y), "an object from lrss.families"),
        (lambda x, y: GAM(family=Quantile(0.5), noise="ar1").fit(x, y), "noise is for"),
        (
            lambda x, y: GAM(family=Quantile(0.5)).fit(x, y).interval(x, kind="prediction"),
            "each point",
        ),
        (lambda x, y: GAM(family=Quantile(0.5)).fit(x, y).sample(x, 2, "prediction"), "each point"),
        (lambda x, y: Quantile(1), "q is 1"),
        (lambda x, y: Tweedie(2), "power is 2"),
        (lambda x, y: GAMClassifier().fit(x, y > 2), "1 class"),
        (lambda x, y: GAMClassifier().fit(x[:, None], y > 0.5).predict([[np.nan]]), "has no class"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(*drawn("beta", 200))


@pytest.mark.parametrize(
    "classes",
    [
        [False, True],
        [-1, 7],
        [0.5, 2.0],
        ["no", "yes"],
        np.array([dt.date(2020, 1, k) for k in (1, 2)]),
        np.array(["2020", "2021"], "M8[ns]"),
    ],
    ids=str,
)
def test_a_classifier_keeps_its_labels(classes, tmp_path):
    (x, y), classes = drawn("binomial", 400), np.asarray(classes)
    x, labels = x[:, None], classes[y.astype(int)]
    GAMClassifier().fit(x, labels).save(tmp_path / "model")
    model = lrss.load(tmp_path / "model")
    assert model.classes_.dtype == classes.dtype and (model.classes_ == classes).all()
    close(model.predict_proba(x)[:, 1], GAM(family="binomial").fit(x, y)(x), 1e-12)
    assert (model.predict(x) == classes[1 * (model.decision_function(x) > 0)]).all()
    assert model.score(x, labels) == np.mean(model.predict(x) == labels) and model.model_.df_ > 2


def test_a_classifier_in_scikit_learn():
    x, y = drawn("binomial", 600)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), GAMClassifier()),
        {"gamclassifier__tol": [0.1, 1]},
        scoring="roc_auc",
    )
    assert search.fit(x[:, None], y).best_score_ > 0.62
    assert CalibratedClassifierCV(GAMClassifier()).fit(x[:, None], y).score(x[:, None], y) > 0.6
    three = np.digitize(x + np.random.default_rng(0).normal(0, 0.1, 600), [0.3, 0.7])
    assert (
        OneVsRestClassifier(GAMClassifier()).fit(x[:, None], three).score(x[:, None], three) > 0.8
    )


TOO_WIDE = {"check_sample_weight_equivalence_on_dense_data": "15 rows cannot fix 30 free slopes"}


@parametrize_with_checks([GAMClassifier()], expected_failed_checks=lambda _: TOO_WIDE)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)
