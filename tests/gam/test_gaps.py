"""nan_policy="keep": each term has one shrunk effect for the rows that lack its value."""

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from exported import by_reader, reloaded
from helpers import close, rms
from scipy.special import expit

import lrss.dask
from lrss import GAM, GAMClassifier, kernels
from lrss.families import Quantile
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth

N, GENERATOR = 600, np.random.default_rng(0)
WHOLE = pd.DataFrame(GENERATOR.random((N, 2)), columns=["a", "b"]).assign(
    g=GENERATOR.choice(list("pqrs"), N),
    h=GENERATOR.choice(list("uv"), N),
    day=pd.Timestamp("2020") + pd.to_timedelta(GENERATOR.integers(400, size=N), "D"),
)
LACKS, NOISE = GENERATOR.random(N) < 0.2, GENERATOR.normal(0, 0.1, N)
LINE, WAVE = WHOLE["a"].to_numpy(), np.sin(2 * np.pi * WHOLE["a"].to_numpy())
B, Q = WHOLE["b"].to_numpy(), (WHOLE["g"] == "q").to_numpy(float)
CASES = [  # the terms, the column with gaps, and the truth where it has a value
    ([Smooth("a")], "a", WAVE),
    ([Smooth("a", kernel=kernels.Periodic(1))], "a", WAVE),
    ([Smooth("a", shape="increasing")], "a", LINE**2),
    ([Smooth("day")], "day", np.sin((WHOLE["day"] - WHOLE["day"].min()).dt.days.to_numpy() / 80)),
    ([Smooth("a", "b")], "b", LINE * B),
    ([Smooth("a", by="g"), Categorical("g")], "a", WAVE * Q),
    ([Smooth("a", by="g"), Categorical("g")], "g", WAVE * Q),
    ([Smooth("a", by="b")], "b", WAVE * B),
    ([Linear("a")], "a", LINE),
    ([Linear("a", by="g"), Categorical("g")], "a", LINE * Q),
    ([Categorical("g")], "g", Q),
    ([Random("g")], "g", Q),
    ([Random("g", "h")], "h", Q),
    ([Smooth("a"), RandomSmooth("a", by="g")], "a", WAVE + LINE * Q),
    ([Interaction("a", "g")], "a", LINE * Q),
    ([Interaction("g", "h")], "g", Q * (WHOLE["h"] == "u").to_numpy()),
    ([Interaction("a", "b", "h")], "a", (LINE - 0.5) * (B - 0.5)),
]


def without(name):
    return WHOLE.assign(**{name: WHOLE[name].mask(LACKS)})


TABLE, ETA = without("a")[["a", "g"]], np.where(LACKS, 1.5, WAVE) + Q


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0]} {case[1]}")
def fitted(request):
    terms, name, truth = request.param
    table, truth = without(name), np.where(LACKS, 3, truth)
    return GAM(terms, nan_policy="keep").fit(table, truth + NOISE), table, truth


def test_rows_with_and_without_a_value_are_fitted(fitted):
    model, table, truth = fitted
    errors = np.asarray(model.predict(table)) - truth
    assert model.n_obs_ == N
    assert abs(errors[LACKS].mean()) < 0.03
    assert rms(errors[~LACKS]) < 0.06
    total = sum(model.effect(term).predict(table) for term in model.terms_)
    close(model.intercept_ + total, model.predict(table), 1e-8)
    assert "missing" in model.summary()


def test_copies_predict_the_same(fitted):
    model, table, _ = fitted
    rows = pd.concat([table[LACKS][:3], table[~LACKS][:3]])
    close(reloaded(model).interval(rows), model.interval(rows), 1e-12)
    close(reloaded(model, False).predict(rows), model.predict(rows), 1e-8)
    if model.terms_ != [Smooth("a", "b")]:  # a thin plate on few rows is not exported
        plain = rows.astype({"day": str}).astype(object).where(rows.notna(), None)
        close(by_reader(model, plain), model.predict(rows), 1e-8)


def test_the_plot_shows_the_gap(fitted):
    model, table, truth = fitted
    figure = model.plot(table, truth + NOISE, terms=model.terms_[:1])
    assert any("missing" in text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]} {case[1]}")
def test_a_gap_that_the_fit_never_saw(case):
    terms, name, truth = case
    model, plain = (GAM(terms, nan_policy=p).fit(WHOLE, truth + NOISE) for p in ("keep", "raise"))
    close(model.predict(WHOLE), plain.predict(WHOLE), 1e-6)
    assert "missing" not in model.summary()
    rows = without(name)[LACKS]
    assert abs(np.mean(model.predict(rows)) - np.mean(truth)) < 0.15
    assert np.mean(model.standard_error(rows)) > np.mean(model.standard_error(WHOLE))


def test_a_line_with_a_gap_is_a_mixed_model():
    """By REML on a grid, with the line at its mean in the rows that lack a."""
    y, x = LINE + NOISE, np.where(LACKS, LINE[~LACKS].mean(), LINE)
    y = np.where(LACKS, x + NOISE + 0.03, y)
    design, fits = np.column_stack([np.ones(N), x, LACKS]), []
    for lam in np.geomspace(1e-2, 1e5, 2000):
        hessian = design.T @ design + np.diag([0, 0, lam])
        fit = design @ np.linalg.solve(hessian, design.T @ y)
        criterion = (N - 2) * np.log(y @ (y - fit)) + np.linalg.slogdet(hessian)[1] - np.log(lam)
        fits.append((criterion, fit))
    model = GAM([Linear("a")], nan_policy="keep").fit(TABLE, y)
    close(model.predict(TABLE), min(fits, key=lambda each: each[0])[1], 5e-4)


def test_two_rows_do_not_make_a_gap_certain():
    """Their y happens to be the mean. The error must still be near that of a mean of two."""
    table = WHOLE[["a"]].assign(a=WHOLE["a"].mask(np.arange(N) < 2))
    y = np.where(table["a"].isna(), WAVE[2:].mean(), WAVE + NOISE)
    model = GAM(nan_policy="keep").fit(table, y)
    assert np.asarray(model.standard_error(table))[0] > 0.5 * 0.1 / np.sqrt(2)


@pytest.mark.parametrize("value", [1.0, "yes"])
def test_a_column_that_holds_one_value_or_nothing(value):
    """As a box that is ticked or left blank."""
    table = {"a": LINE, "ticked": [None if lacks else value for lacks in LACKS]}
    model = GAM(nan_policy="keep").fit(table, WAVE + LACKS + NOISE)
    assert rms(model.predict(table) - WAVE - LACKS) < 0.03


def test_a_missing_y_drops_its_row():
    y = np.where(np.arange(N) < 50, np.nan, ETA + NOISE)
    model, rest = (GAM(nan_policy="keep").fit(TABLE[k:], y[k:]) for k in (0, 50))
    assert model.n_obs_ == N - 50
    close(model.predict(TABLE), rest.predict(TABLE), 1e-6)


def test_every_spelling_of_a_gap():
    table, y = TABLE.assign(g=TABLE["g"].mask(B < 0.1)), ETA + NOISE
    wanted = np.asarray(GAM(nan_policy="keep").fit(table, y).predict(table))
    lists = {name: [None if pd.isna(x) else x for x in table[name]] for name in table}
    for each in table.convert_dtypes(), table.astype({"g": "category"}), lists, pl.DataFrame(lists):
        model = GAM(nan_policy="keep").fit(each, y)
        close(model.predict(each), wanted, 1e-6)
    close(by_reader(model, lists), wanted, 1e-6)
    row = {"a": [None], "g": [None]}
    close(model.predict(row), wanted[LACKS & (B < 0.1)][0], 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_families_with_weights(family):
    generator = np.random.default_rng(1)
    w = generator.integers(10, 30, N)
    y = {
        "binomial": generator.binomial(w, expit(ETA)) / w,
        "poisson": generator.poisson(w * np.exp(ETA)) / w,
        "gamma": generator.gamma(w, np.exp(ETA) / w),
    }[family]
    model = GAM(family=family, nan_policy="keep").fit(TABLE, y, w)
    assert rms(model.predict(TABLE, link=True) - ETA) < 0.1


@pytest.mark.parametrize(
    "options",
    [{"noise": "robust"}, {"noise": "uneven"}, {"family": Quantile(0.5)}, {"select": True}],
    ids=str,
)
def test_other_models(options):
    model = GAM(nan_policy="keep", **options).fit(TABLE, ETA + NOISE)
    assert rms(model.predict(TABLE) - ETA) < 0.03
    assert np.isfinite(model.interval(TABLE)).all()


def test_a_formula_keeps_gaps_through_its_functions():
    model = GAM("~ s(sqrt(a)) + g", nan_policy="keep").fit(TABLE, ETA + NOISE)
    assert rms(model.predict(TABLE) - ETA) < 0.03


def test_dask_with_a_partition_of_only_gaps():
    table = TABLE.assign(y=ETA + NOISE).sort_values("a", ignore_index=True)
    lazy, whole = dd.from_pandas(table, 7), GAM(nan_policy="keep").fit(TABLE, ETA + NOISE)
    with dask.config.set(scheduler="sync"):
        model = lrss.dask.fit(GAM(nan_policy="keep"), lazy[["a", "g"]], lazy["y"])
    assert rms((model.predict(TABLE) - whole.predict(TABLE)) / whole.standard_error(TABLE)) < 0.1


def test_the_classifier():
    y = np.random.default_rng(1).random(N) < expit(ETA)
    model = GAMClassifier(nan_policy="keep").fit(TABLE, y)
    assert rms(model.predict_proba(TABLE)[:, 1] - expit(ETA)) < 0.08


def test_an_infinity_is_no_gap():
    with pytest.raises(ValueError, match="'a'"):
        GAM(nan_policy="keep").fit(TABLE.fillna({"a": np.inf}), ETA + NOISE)
