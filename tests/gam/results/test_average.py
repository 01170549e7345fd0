"""Mean predictions, contrasts, ratios and slopes; and the differences of levels' curves."""

import io

import numpy as np
import pandas as pd
import pytest

import lrss
from lrss import GAM
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth


def rows(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.random(n), "b": rng.random(n), "id": rng.integers(80, size=n)})
    X["kind"], X["side"] = rng.choice(["x", "y", "z"], n), rng.choice(["left", "right"], n)
    eta = np.sin(5 * X.a) + X.b * (1 + (X.kind == "y")) + rng.normal(0, 0.3, 80)[X.id]
    return X, rng.poisson(np.exp(eta))


X, Y = rows()
BASE = [Smooth("a"), Categorical("kind")]
MODELS = {
    "curves": [*BASE, Smooth("b")],
    "by levels": [*BASE, Smooth("b", by="kind")],
    "a product": [*BASE, Interaction("a", "b")],
    "a surface": [Smooth("a", "b"), Categorical("kind")],
    "random levels": [*BASE, Linear("b"), Random("id")],
    "random curves": [*BASE, Linear("b"), RandomSmooth("b", by="id")],
    "a formula": "~ s(a) + log(b) + factor(kind)",
}


@pytest.fixture(scope="module")
def model():
    return GAM(MODELS["curves"], family="poisson").fit(X, Y)


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_are_those_of_predictions_and_draws(name):
    model, some = GAM(MODELS[name], family="poisson").fit(X, Y), X[:150]
    some = some.assign(id=some.id + 30)  # so that some levels are unseen
    w = np.linspace(1, 3, len(some))
    cases = [
        ({"contrast": "kind"}, {"kind": "x"}, {"kind": "z"}, 1),
        ({"contrast": {"a": (0.3, 1.2)}}, {"a": 0.3}, {"a": 1.2}, 1),
        ({"slope": "b"}, {"b": some.b * 0.999}, {"b": some.b * 1.001}, 0.002 * some.b.to_numpy()),
    ]
    for question, first, second, step in cases:
        both, shares = pd.concat([some.assign(**first), some.assign(**second)]), w / w.sum() / step
        found, weights = model.average(some, sample_weight=w, **question), np.r_[-shares, shares]
        assert found["estimate"][-1] == pytest.approx(model(both) @ weights, rel=1e-3)
        if "slope" not in question or name in ("a formula", "random levels"):
            moves = model.sample(both, 3000, random_state=0, link=True) - model(both, link=True)
            drawn = (moves @ (weights * model(both))).std()
            assert found["standard_error"][-1] == pytest.approx(drawn, rel=0.06)


def test_a_contrast_of_one_row_is_its_difference(model):
    found = model.average(X[:1], contrast={"a": (0.2, 0.7)}, level=0.9)
    wanted = model.difference(X[:1].assign(a=0.7), X[:1].assign(a=0.2), 0.9)
    for name, each in zip(("estimate", "standard_error", "lower", "upper"), wanted, strict=True):
        np.testing.assert_allclose(found[name], each, rtol=1e-6)
    assert found["compared"] == ["a: 0.7 - 0.2"]


def test_groups_and_their_differences_from_the_first(model):
    found = model.average(X, by="kind")
    np.testing.assert_allclose(found["estimate"], X.assign(y=model(X)).groupby("kind").y.mean())
    assert found["group"] == ["x", "y", "z"]
    assert np.isnan(found["p_value"][0]) and found["p_value"][1] < 1e-6 < found["p_value"][2]
    crossed = pd.DataFrame(model.average(X, by=["side", "kind"], slope="b"))
    alone = model.average(X.query("side == 'right' and kind == 'y'"), slope="b")
    assert crossed.group[4] == ("right", "y")
    assert crossed.standard_error[4] == pytest.approx(alone["standard_error"][0], rel=1e-3)


def test_under_a_log_link_a_ratio_is_a_coefficients(model):
    found, own = model.average(X, contrast="kind", ratio=True), model.table("coefficients")
    np.testing.assert_allclose(np.log(found["estimate"]), own["estimate"][1:])
    np.testing.assert_allclose(found["p_value"], own["p_value"][1:], rtol=0.05, atol=1e-12)
    assert found["compared"] == ["kind: y / x", "kind: z / x"]


def test_many_rows_give_what_few_do(model):
    few, many = (model.average(each, contrast="kind") for each in (X, pd.concat([X] * 120)))
    np.testing.assert_allclose(many["estimate"], few["estimate"])
    np.testing.assert_allclose(many["standard_error"], few["standard_error"], rtol=1e-3)


def test_a_slope_holds_a_nugget_still():
    rng = np.random.default_rng(0)
    x = rng.integers(100, size=3000)
    model = GAM().fit(x, 0.05 * x + rng.normal(size=100)[x] + rng.normal(size=3000))
    assert model.effect(0).nugget_ > 0.5
    wanted = model.effect(0).predict(x, derivative=1).mean()
    assert model.average(x, slope=0)["estimate"] == pytest.approx([wanted])


def test_dates_two_values_offsets_and_a_file():
    table = X.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(X.a * 100, "D"), high=X.b // 0.5
    )
    model = GAM([Linear("day"), Linear("high")]).fit(
        table, 3 * X.a + table.high + X.id, offset=X.id
    )
    model.save(file := io.BytesIO())
    model, days = (
        lrss.load(io.BytesIO(file.getvalue())),
        pd.to_datetime(["2024-01-01", "2024-01-11"]),
    )
    for question, wanted in [
        ({"slope": "day"}, 0.03 / 86400),
        ({"contrast": "high"}, 1),
        ({"contrast": {"day": days}}, 0.3),
    ]:
        assert model.average(table, offset=0, **question)["estimate"] == pytest.approx(
            [wanted], rel=1e-5
        )


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"contrast": "a"}, "no levels to compare"),
        ({"contrast": "side"}, "no column that the model uses"),
        ({"contrast": {"a": 1}}, "one column and its values"),
        ({"contrast": {"kind": ["x", "new"]}}, "did not see"),
        ({"contrast": "kind", "slope": "a"}, "two questions"),
        ({"slope": "kind"}, "use contrast"),
        ({"ratio": True}, "together with a contrast"),
        ({"by": "absent"}, "In by: X has no column"),
        ({"by": "gaps"}, "missing"),
        ({"sample_weight": -1}, "negative"),
        ({"sample_weight": 0}, "no rows that count"),
    ],
)
def test_refusals(model, arguments, said):
    with pytest.raises(ValueError, match=said):
        model.average(X.assign(gaps=X.side.where(X.a > 0.1)), **arguments)


@pytest.mark.parametrize(
    "terms",
    [[Smooth("a", by="kind")], "~ kind + s(a, by=kind)", "~ s(a) + kind + s(a, by=ordered(kind))"],
)
def test_each_levels_curve_is_tested_against_the_first(terms):
    chances = []
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, 0.5, len(X))
        model = GAM(terms).fit(X, np.sin(5 * X.a) + (X.kind == "z") * np.cos(6 * X.a) + noise)
        chances.append(model.table("differences")["p_value"])
    same, other = np.transpose(chances)
    assert np.sum(same < 0.05) <= 4 and np.median(same) < 0.9 and (other < 1e-6).all()
    assert "z - x" in model.summary()


def test_groups_are_the_tables_own_and_equal_answers_do_not_differ():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": rng.choice(["no", "yes"], 300), "x": rng.random(300)})
    model = GAM("y ~ t + x").fit(X.assign(y=X.x + rng.normal(size=300)))
    for question in {"contrast": "t"}, {"slope": "x"}, {"contrast": {"x": (0.1, 0.7)}}:
        found = model.average(X, by="t", **question)
        assert found["group"] == ["no", "yes"]
        assert found["p_value_vs_first"][1] == 1
    with pytest.raises(ValueError, match="by, which is 'g', is missing"):
        model.average(X.assign(g=X.t.where(X.x > 0.5)), by="g")


def test_a_factor_of_numbers_has_no_slope():
    rows = {"g": np.arange(60) % 4, "y": np.random.default_rng(0).normal(size=60)}
    with pytest.raises(ValueError, match="holds labels; use contrast"):
        GAM("y ~ factor(g)").fit(rows).average(rows, slope="g")


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
def test_the_limits_of_a_mean_are_means_that_the_family_can_have(family):
    rare = np.isin(np.arange(len(X)), [3, 40]).astype(int)
    found = GAM([Linear("a")], family=family).fit(X, rare).average(X)
    assert found["lower"][-1] == 0 < found["estimate"][-1] < 2 * found["standard_error"][-1]
    assert found["upper"].max() <= 1
