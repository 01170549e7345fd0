"""Differences, draws, bands that allow for lambda, tests, tables and `check`."""

import dense_gam
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, rms
from scipy.signal import lfilter

from lrss import GAM, kernels, noise
from lrss._gam.solve import layout
from lrss._gam.terms import smooth
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth

RANDOM, N = np.random.default_rng(0), 900
TABLE = pd.DataFrame(
    {
        "a": RANDOM.random(N),
        "b": RANDOM.integers(80, size=N) / 80,
        "g": RANDOM.choice(list("uvw"), N),
        "id": RANDOM.integers(70, size=N),
    }
)
Y = (np.sin(5 * TABLE["a"]) + RANDOM.normal(0, 0.4, 70)[TABLE["id"]] * (1 + TABLE["a"])).to_numpy()
Y = Y + RANDOM.normal(0, 0.3, 80)[(TABLE["b"] * 80).round().astype(int)] + RANDOM.normal(0, 0.3, N)
MODELS = [
    [Smooth("a"), Smooth("b", nugget=True), Random("id"), Random("id", by="a")],
    [Smooth("a"), Smooth("a", by="g"), Random("id")],
    [Smooth("a"), RandomSmooth("a", by="id"), Categorical("g")],
    [Smooth("a", "b"), RandomSmooth("a", by="g")],
    [Interaction("a", "b"), Smooth("b", kernel=kernels.Trigonometric(1), by="g")],
]


@pytest.mark.parametrize("by_levels", [False, True])
@pytest.mark.parametrize("terms", MODELS, ids=str)
def test_draws_and_differences_agree_with_standard_errors(terms, by_levels, monkeypatch):
    monkeypatch.setattr(layout, "_GROUPED", 0 if by_levels else 64)
    monkeypatch.setattr(smooth, "_MANY_CURVES", 2 if by_levels else 24)
    model = GAM(terms).fit(TABLE, Y)
    new = TABLE[:12].assign(a=np.linspace(-0.3, 1.2, 12), id=[*range(8), 99, 99, 98, 98])
    new.loc[3, "b"] = 0.123
    draws, errors = model.sample(new, 20000, random_state=0), model.standard_error(new)
    close((draws.mean(axis=0) - model(new)) / errors, 0, 0.04)
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.025)
    estimate, error, lower, upper = model.difference(new, new[-1:])
    close(estimate, model(new) - model(new)[-1], 1e-12)
    np.testing.assert_allclose(error, (draws - draws[:, -1:]).std(axis=0), rtol=0.025, atol=1e-6)
    close(upper - lower, 2 * 1.959964 * error, 1e-5)
    lower, upper = model.difference(new, new[-1:], kind="simultaneous")[2:]
    changes = draws - draws[:, -1:]
    assert (
        0.935 < ((lower - 1e-6 <= changes) & (changes <= upper + 1e-6)).all(axis=1).mean() < 0.965
    )


def test_a_difference_against_dense_algebra():
    model = GAM([Smooth("a", rank=12), Categorical("g"), Random("id")], family="poisson", scale=1)
    model.fit(TABLE, np.round(np.exp(Y)))
    fixed, random = model.design_matrices(TABLE)
    x, mean = np.hstack([fixed, *random]), model(TABLE)
    mus = [
        np.full(z.shape[1], N * model.effect(c).lam_)
        for z, c in zip(random, ["a", "id"], strict=True)
    ]
    covariance = np.linalg.inv((x.T * mean) @ x + np.diag(np.concatenate([np.zeros(4), *mus])))
    for link, rows in ((True, x), (False, x * mean[:, None])):
        contrasts = rows[:20] - rows[20:40]
        wanted = np.sqrt(np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts))
        np.testing.assert_allclose(
            model.difference(TABLE[:20], TABLE[20:40], link=link)[1], wanted, rtol=5e-3
        )


def test_unseen_levels_differ_only_from_other_unseen_levels():
    model = GAM([Random("id")]).fit(TABLE, Y)
    errors = model.difference({"id": [98, 99]}, {"id": [99, 99]})[1]
    close(errors, [2**0.5 * model.table()["sd"][0], 0], 1e-9)


def test_draws_are_seeded_and_keep_gaps():
    model, new = GAM([Smooth("a")]).fit(TABLE, Y), {"a": [0.1, np.nan]}
    draws = model.sample(new, 5, "prediction", random_state=1)
    assert np.array_equal(draws, model.sample(new, 5, "prediction", random_state=1), equal_nan=True)
    assert np.isnan(draws).all(axis=0).tolist() == [False, True] and model.sample(0.5, 3).shape == (
        3,
    )
    for arguments, message in (
        ((0,), "size is 0"),
        ((5, "joint"), "kind is"),
        ((10**9,), "over the limit"),
    ):
        with pytest.raises(ValueError, match=message):
            model.sample(new, *arguments)


def test_new_responses_have_the_noise_s_correlation():
    t = np.arange(1500.0)
    model = GAM(noise="ar1").fit(t, lfilter([0.6], [1, -0.8], RANDOM.normal(size=1500)))
    draws = model.sample([702.0, 700.0, 701.0], 20000, "prediction", random_state=0)
    close(np.corrcoef(draws.T)[1], model.rho_ ** np.array([2, 0, 1]), 0.02)


@pytest.mark.usefixtures("one_thread")
def test_a_band_is_the_average_over_lambda():
    generator = np.random.default_rng(3)
    x = generator.random(120)
    y = x + x**2 + generator.normal(size=120)
    model = GAM(tol=1e-3).fit(x, y)
    (line, (curve,)), effect = dense_gam.smooth(x), model.effect(0)
    design, squares, values = np.column_stack([line, curve]), [], []
    design, centred = design - design.mean(axis=0), y - y.mean()
    for rho in (rhos := np.arange(-16, 22, 0.05)):
        hessian = design.T @ design + np.diag([0] + [np.exp(rho)] * curve.shape[1])
        b = np.linalg.solve(hessian, design.T @ centred)
        value = (
            (centred - design @ b) @ centred / model.scale_
            + np.linalg.slogdet(hessian)[1]
            - curve.shape[1] * rho
        )
        variances = np.einsum("ij,ji->i", design, np.linalg.solve(hessian, design.T)) * model.scale_
        squares.append((design @ b - effect(x)) ** 2 + variances)
        values.append(value)
    rises = np.array(values) - min(values)
    allowed = (rises < 6.63) | (rhos > rhos[rises.argmin()])  # rough fits that a test lets stand
    wanted = np.average(squares, 0, np.exp(-(rises + rhos) / 2) * allowed) ** 0.5
    lower, upper = effect.interval(x)
    np.testing.assert_allclose(
        (upper - lower) / 2 / 1.959964, np.maximum(wanted, effect.standard_error(x)), rtol=0.02
    )


def test_a_slight_bend_is_covered():
    covered, whole = [], []
    for seed in range(60):
        a, b, e = (
            *(generator := np.random.default_rng(seed)).random((2, 300)),
            generator.normal(size=300),
        )
        effect = GAM().fit({"a": a, "b": b}, a + a**2 + np.sin(6 * b) + e).effect("a")
        truth = a + a**2 - np.mean(a + a**2)
        for kind, found in (("confidence", covered), ("simultaneous", whole)):
            lower, upper = effect.interval(a, kind=kind)
            found.append((lower < truth) & (truth < upper))
    assert np.mean(covered) > 0.92 and np.all(whole, axis=1).mean() > 0.92


def test_a_p_value_lets_the_other_lambdas_move():
    generator, inner = np.random.default_rng(5), np.arange(300) // 5
    y = (
        generator.normal(size=60)[inner]
        + generator.normal(0, 0.6, 20)[inner // 3]
        + generator.normal(size=300)
    )
    model = GAM([Random("outer"), Random("inner")]).fit({"inner": inner, "outer": inner // 3}, y)
    full = dense_gam.choose([dense_gam.random(inner // 3), dense_gam.random(inner)], y, [[-5, -5]])
    null = dense_gam.choose([dense_gam.random(inner)], y, [[-5]])
    assert model.table()["statistic"][0] == pytest.approx(null.value - full.value, abs=0.02)


def test_tables_hold_the_summary_and_its_concurvity():
    table = TABLE.assign(
        near=np.sin(4 * TABLE["a"]) + RANDOM.normal(0, 0.03, N), z=RANDOM.random(N)
    )
    model = GAM([Smooth("a"), Smooth("near"), Smooth("b"), Linear("z"), Categorical("g")]).fit(
        table, Y + table["near"]
    )
    terms, coefficients = (
        pd.DataFrame(model.table("terms")),
        pl.DataFrame(model.table("coefficients")),
    )
    assert terms["part"].tolist() == ["", "", "", "nugget", "", ""]
    assert terms["df"].sum() + 1 == pytest.approx(model.df_)
    assert terms["concurvity"][1] > 0.9 > 0.15 > terms["concurvity"][[2, 4, 5]].max()
    assert "concurvity is high for" in model.summary()
    assert "concurvity" not in GAM([Smooth("a"), Linear("z")]).fit(table, Y).summary()
    assert coefficients["coefficient"].to_list() == ["intercept", "z", "g: v", "g: w"]
    close(coefficients["estimate"][2:], model.effect("g")(["v", "w"]), 1e-12)
    close(coefficients["standard_error"][2:], model.effect("g").standard_error(["v", "w"]), 1e-12)
    assert coefficients["p_value"][1] == pytest.approx(terms["p_value"][4])


def test_html_keeps_labels_as_text():
    name = "<script>&$x$"
    model = GAM().fit({name: np.where(Y > 0, "</td>", "<b>")}, Y)
    html = model._repr_html_()
    assert "<script>" not in html and "<b>" not in html and "&lt;script&gt;&amp;$x$" in html
    assert html.count("<table>") == 3 and GAM()._repr_html_() is None


@pytest.mark.parametrize("kernel", ["linear", "cubic", "quintic", kernels.Periodic(0.7)], ids=str)
def test_to_ppoly(kernel):
    x = np.linspace(-1, 2, 301)
    effect = GAM([Smooth("a", kernel=kernel)]).fit(TABLE, Y).effect("a")
    close(effect.to_ppoly()(x), effect(x), 1e-8)
    effect = GAM([Smooth("a", kernel=kernel, by="g")]).fit(TABLE, Y).effect("a")
    close(effect.to_ppoly()(x)[:, 2], effect({"a": x, "g": "w"}), 1e-8)
    with pytest.raises(ValueError, match="to_ppoly needs"):
        GAM([Linear("a")]).fit(TABLE, Y).effect("a").to_ppoly()


@pytest.mark.filterwarnings("ignore::lrss.NoiseWarning")
def test_check_names_what_is_wrong_and_nothing_else():
    generator, n = np.random.default_rng(0), 1000
    table = {"t": np.arange(n) / n, "z": generator.random(n)}
    eta, e, mean = (
        np.sin(5 * table["t"]),
        generator.normal(size=n),
        np.exp(2 + np.sin(5 * table["t"])),
    )
    order, drifting = generator.permutation(n), eta + lfilter([0.6], [1, -0.8], e)
    cases = [
        ({}, table, eta + e, "Nothing calls"),
        ({}, table, drifting, 'noise="ar1"'),
        ({}, {k: v[order] for k, v in table.items()}, drifting[order], "AR1('t')"),
        ({"noise": noise.AR1("t")}, table, drifting, "Nothing calls"),
        ({}, table, 12 * (table["t"] - 0.5) * (table["z"] - 0.5) + e / 3, "Interaction('t', 'z')"),
        ({}, table, eta + np.where(np.arange(n) == 9, 5.5, e), "heavy: 1 outlier"),
        (
            {"family": "poisson"},
            table,
            generator.binomial(np.ceil(2 * mean).astype(int), 0.5),
            "underdispersion",
        ),
        (
            {"family": "negative_binomial"},
            table,
            generator.poisson(generator.gamma(5, mean / 5)) * (generator.random(n) > 0.3),
            "too many",
        ),
    ]
    for arguments, X, y, wanted in cases:
        report = str(GAM(**arguments).fit(X, y).check(X, y))
        assert wanted in report and ("uneven" not in report or "family" in arguments)


def test_skewed_outliers_come_with_what_the_remedy_trades():
    x = np.linspace(0, 10, 200)
    y = 2 + np.sin(x) + RANDOM.normal(0, 0.1, 200) + 15 * (np.arange(200) % 67 == 30)
    with pytest.warns(UserWarning, match='may raise the squared error.*family="gamma"'):
        model = GAM([Smooth(0, rank=40)]).fit(x, y)
    assert rms(model(x) - 2 - np.sin(x)) > 0.1
