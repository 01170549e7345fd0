"""A pass that sums tied columns by their values, against one that sums each block's own columns."""

import dask.dataframe as dd
import dense_gam
import numpy as np
import pandas as pd
import pytest
from helpers import close

import lrss
from lrss import GAM, kernels, noise
from lrss._gam.solve import ties
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth

pytestmark = pytest.mark.filterwarnings("ignore::lrss.NoiseWarning")

N = 1500
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "few": RANDOM.integers(12, size=N),
        "day": RANDOM.integers(90, size=N) / 90,
        "route": RANDOM.integers(70, size=N).astype(np.float32) / 70,
        "free": RANDOM.random(N),
        "flag": RANDOM.integers(2, size=N) * 3.5 - 1,
        "kind": RANDOM.choice(list("abc"), N),
        "who": RANDOM.integers(80, size=N).astype(str),
    }
)
ETA = (
    np.sin(TABLE.few / 2)
    + np.cos(4 * TABLE.day)
    + TABLE.free**2
    + 0.1 * TABLE.flag
    + sum(RANDOM.normal(0, 0.4, 90)[TABLE[c].factorize()[0]] for c in ("day", "route", "who"))
).to_numpy()
Y, W = ETA + RANDOM.normal(0, 0.5, N), RANDOM.uniform(0.5, 2, N)
SMALL = [Smooth("few", nugget=False), Linear("flag"), Categorical("kind")]
DAY, ROUTE = Smooth("day", nugget=True), Smooth("route", nugget=True)
TERMS = {
    "combined codes": [*SMALL, Smooth("free")],
    "a nugget in the top": [Smooth("few", nugget=True), Linear("flag")],
    "nuggets alone": [DAY, ROUTE],
    "nuggets beside a larger group": [*SMALL, DAY, ROUTE, RandomSmooth("free", by="who")],
    "a column in two terms": [Interaction("few", "free"), Smooth("day", by="kind"), Random("kind")],
    "dense functions": [Smooth("few", kernel=kernels.Trigonometric(13)), Linear("flag")],
}


@pytest.fixture
def both_ways(monkeypatch):
    """Calls a function without tied passes and with them, and checks that it did take those."""

    def run(call):
        plain, lifts, lifted = call(), [], ties.Tied.lifted
        monkeypatch.setattr(ties, "LONG_PASS", 0)
        monkeypatch.setattr(ties, "_ENTRIES_A_ROW", np.inf)
        monkeypatch.setattr(ties.Tied, "lifted", lambda *a: lifts.append(1) or lifted(*a))
        tied = call()
        assert lifts
        return tied, plain

    return run


def answers(model):
    rows = TABLE[:200]
    return np.array([model(rows, link=True), model.standard_error(rows, link=True)])


@pytest.mark.parametrize("name", TERMS)
def test_each_arrangement(name, both_ways):
    close(*both_ways(lambda: answers(GAM(TERMS[name]).fit(TABLE, Y, W))), 1e-6)


@pytest.mark.parametrize(
    ("settings", "y"),
    [
        ({"family": "binomial"}, Y > 0.5),
        ({"family": "negative_binomial"}, RANDOM.poisson(np.exp(Y))),
        ({"noise": "robust"}, Y),
        ({"noise": "uneven"}, Y),
        ({"noise": noise.AR1("free")}, Y),
    ],
    ids=["binomial", "negative binomial", "robust", "uneven", "ar1"],
)
def test_families_and_noise(settings, y, both_ways):
    close(*both_ways(lambda: answers(GAM([*SMALL, DAY], **settings).fit(TABLE, y))), 1e-5)


def test_dropped_rows_and_dask(both_ways):
    rows = TABLE.assign(day=TABLE.day.where(TABLE.few != 3), y=Y, w=W * (TABLE.day != 0))
    lazy, model = dd.from_pandas(rows, 3), GAM([*SMALL, DAY, ROUTE], nan_policy="omit")

    def fits():
        here = answers(model.fit(rows, rows.y, rows.w))
        return np.array([here, answers(lrss.dask.fit(model, lazy, lazy.y, lazy.w))])

    close(*both_ways(fits), 1e-6)


def test_against_the_dense_solver(both_ways):
    model, _ = both_ways(lambda: GAM([*SMALL, DAY], tol=1e-3).fit(TABLE, Y))
    day = model.effect("day")
    terms = [
        dense_gam.smooth(TABLE.few),
        dense_gam.linear(TABLE.flag),
        dense_gam.categorical(TABLE.kind),
        dense_gam.smooth(TABLE.day),
        dense_gam.random(TABLE.day),
    ]
    start = np.log([model.effect("few").lam_, day.lam_, model.scale_ / day.nugget_**2 / N])
    exact = dense_gam.choose(terms, Y, [start + 0.3])
    close(model(TABLE), exact.link, 1e-3)
    close(model.standard_error(TABLE), exact.errors(), 1e-3)


def test_new_values_are_not_taken_for_fitted_ones(both_ways):
    between = TABLE[:50].assign(few=np.linspace(-1, 13, 50), flag=0.25, day=0.123)

    def fit():
        model = GAM([*SMALL, DAY], noise="uneven").fit(TABLE, Y)
        return np.array([model(between), model.sigma(between)])

    close(*both_ways(fit), 1e-5)
