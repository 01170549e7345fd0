"""A file or a pickle holds none of the rows, beyond what docs/format.md lists."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close

import lrss
from lrss import GAM, ByGroup, ByResponse, GAMClassifier, SmoothingSpline
from lrss._gam.rows.census import FEW_VALUES, Spread
from lrss._storage.archive import VERSION
from lrss.families import Quantile, Tweedie
from lrss.kernels import LSpline, Periodic, Spherical, ThinPlate, Trigonometric
from lrss.noise import AR1
from lrss.terms import Smooth

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENDS = 6  # values that may show as the ranges of a column, in each of three levels


def table(n):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame(3 + generator.random((n, 6)) * [40, 50, 1, 1, 1, 1], columns=list("abctow"))
    y = 5 + np.sin(rows.a / 12) * np.cos(rows.b / 15) + generator.normal(0, 0.3, n)
    labels = {"g": generator.choice(list("pqr"), n), "h": generator.choice(list("uv"), n)}
    return rows.assign(y=y, share=y / 10, count=generator.poisson(y), high=y > 5, **labels)


ROWS = table(600)


def in_pickle(model):
    """Every array and number, however deep, and whichever class holds it."""
    arrays, numbers = [], []

    class Spy(pickle.Pickler):
        def persistent_id(self, item):
            if isinstance(item, np.ndarray):
                arrays.append(item)
            elif isinstance(item, float):
                numbers.append(item)

    Spy(io.BytesIO()).dump(model)
    return [*arrays, np.array(numbers)]


def in_file(model):
    model.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return [np.load(io.BytesIO(archive.read(name))) for name in names]


def among(values, held):
    """Marks the values that a sorted array holds, to rounding."""
    return np.searchsorted(held, values - 1e-12) < np.searchsorted(held, values + 1e-12)


def shown(arrays, rows):
    """How many rows' values the arrays hold, for each column, in its units or in a kernel's."""
    held = np.sort(np.concatenate([a.ravel() for a in arrays if a.dtype.kind == "f"]))
    side, found = max(np.ptp(rows.a), np.ptp(rows.b)), {}
    for name in "a", "b", "c", "t", "o", "w", "y", "share":
        x = rows[name].to_numpy()
        low = x - x.min()
        forms = x, x - x.mean(), x / x.mean(), low / np.ptp(x), low / side, x / 64
        on_globe = np.sin(np.radians(x)) / 2
        found[name] = max(among(form, held).sum() for form in (*forms, on_globe))
    return found


def leaks(model, rows=ROWS):
    kept = in_pickle(model) + (in_file(model) if hasattr(model, "save") else [])
    return {name for name, count in shown(kept, rows).items() if count > ENDS}


TERMS = [
    "s(a) + b + g",
    "s(a, b)",
    "s(a, b, by = h) + h",
    "s(a, b, bs = 'sos')",
    "te(a, b)",
    "te(a, b, c)",
    "te(a, b, c, d = c(2, 1))",
    "s(a, by = g) + s(b, by = c) + g",
    "s(a, bs = 'cc') + offset(o)",
    "s(a, g, bs = 'fs') + s(h, b, bs = 're')",
    "a * b + a:g + g / h",
]
SETTINGS = [
    *(("y", {"noise": noise}) for noise in ("uneven", "robust", AR1("t"), AR1("t", "g"))),
    *(("y", {"family": family}) for family in ("gamma", Quantile(0.3), Tweedie())),
    *(("count", {"family": family}) for family in ("poisson", "negative_binomial")),
    ("count", {"family": "poisson", "noise": AR1("t")}),
    ("share", {"family": "beta"}),
    ("high", {"family": "binomial"}),
    ("y", {"interactions": 1}),
    ("y", {"select": True, "nan_policy": "keep"}),
]


@pytest.mark.parametrize(
    "formula, settings",
    [(f"y ~ {terms}", {}) for terms in TERMS] + [(f"{y} ~ s(a) + s(b)", s) for y, s in SETTINGS],
    ids=str,
)
def test_an_additive_model(formula, settings):
    weights = None if isinstance(settings.get("noise"), AR1) else ROWS.w / ROWS.w.mean()
    model = GAM(formula, **settings).fit(ROWS, sample_weight=weights)
    assert not leaks(model)
    model.summary(), model.interval(ROWS), model.check(ROWS), model(ROWS.iloc[0].to_dict())
    model.plot(ROWS)
    assert not leaks(model)


def test_an_effect_a_classifier_and_many_responses():
    X = ROWS[["a", "b"]]
    effect = GAM("y ~ te(a, b)").fit(ROWS).effect("a", "b")
    classifier = GAMClassifier([Smooth("a", "b")]).fit(X, ROWS.high, ROWS.w)
    many = ByResponse(GAM()).fit(X, ROWS[["y", "share"]])
    assert not any(map(leaks, (effect, classifier, many)))
    effect.interval(X), classifier.model_.summary(), many.interval(X), many.table()
    effect.plot()
    assert not any(map(leaks, (effect, classifier, many, many["y"])))


KERNELS = "linear", "cubic", Periodic(64), Trigonometric(64), LSpline([0, 0.01, 1])


@pytest.mark.parametrize("method", ["auto", "eigen", "exact", "nystrom", "adaptive"])
@pytest.mark.parametrize("kernel", [*KERNELS, ThinPlate(), Spherical()], ids=str)
def test_a_spline(kernel, method):
    """Only a fit with a knot or a centre at each row, or at some by definition, holds any."""
    rows = table(2600 if method == "auto" else 300 if method == "exact" else 1200)
    x = rows.a if kernel in KERNELS else rows[["a", "b"]]
    model = SmoothingSpline(kernel, method=method).fit(x, rows.y, rows.w)
    assert model.method_ != "exact" or method == "exact" or kernel == "linear"
    allowed = set() if model.method_ in ("banded", "eigen", "analytic") else {"a", "b"}
    allowed |= {"y", "w"} if model.method_ == "exact" and kernel in KERNELS[:2] else set()
    assert leaks(model, rows) <= allowed
    model.summary(), model.interval(x[:50])
    model.plot(x, rows.y)
    assert leaks(model, rows) <= allowed


def test_a_surface_with_a_row_to_a_cell():
    model = SmoothingSpline(ThinPlate()).fit(ROWS[["a", "b"]], ROWS.y, ROWS.w)
    assert model.method_ == "banded" and not leaks(model)


def test_large_groups():
    rows = table(6000)
    assert not leaks(ByGroup(SmoothingSpline()).fit(rows.a, rows.y, rows.h, rows.w), rows)


def test_an_exact_spline_implies_its_rows():
    """So to leave y out of its file would hide nothing."""
    x, y = ROWS.a[:40].to_numpy(), ROWS.y[:40].to_numpy()
    model, order = SmoothingSpline().fit(x, y), np.argsort(x)
    third = np.pad(6 * model.to_ppoly().c[0, 1:-1], 1)
    close(model(x[order]) + 40 * model.lam_ * np.ptp(x) ** 3 * np.diff(third), y[order], 1e-6)


@pytest.mark.parametrize("kernel", [ThinPlate(), Spherical()], ids=str)
def test_centres_off_the_rows_stay_within_tol(kernel):
    """Also at strays, which a centre must stay near."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(700, 2)) + generator.uniform(0, 40, (5, 2))[np.arange(700) % 5]
    x[:5] = generator.uniform(-30, 70, (5, 2))
    y = np.sin(x[:, 0] / 2) + generator.normal(0, 0.6, 700)
    exact = SmoothingSpline(kernel, method="exact").fit(x, y)
    model = GAM([Smooth(0, 1, kernel=kernel)]).fit(x, y)
    assert np.linalg.norm(model(x) - exact(x)) < 0.1 * np.linalg.norm(exact.standard_error(x))
    assert shown(in_file(model), table(700).assign(a=x[:, 0], b=x[:, 1]))["a"] <= ENDS


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("n", [40, 600, 50_000])
def test_marks_have_the_ranges_and_nearly_the_quantiles(n, width):
    x = np.random.default_rng(0).lognormal(size=(n, width))
    marks, shares = Spread.of(list(x.T.copy()), 256).outline(), np.array([0.1, 0.5, 0.9])
    assert np.array_equal([marks.min(axis=0), marks.max(axis=0)], [x.min(axis=0), x.max(axis=0)])
    assert np.isin(x, marks).sum() == 2 * width
    reached = (x[:, None] < np.quantile(marks, shares, axis=0)).mean(axis=0)
    assert abs(reached - shares[:, None]).max() < (0.25 if n < 100 or width > 2 else 0.08)


def test_few_values_and_shared_ones_are_their_own_marks():
    for x in np.arange(FEW_VALUES) ** 3.0, np.repeat(np.arange(30) ** 3.0, 3):
        assert np.array_equal(Spread.of([x], 1024).outline()[:, 0], np.unique(x))
    pairs = np.repeat(np.arange(30) ** 3.0, 2)
    assert np.isin(np.unique(pairs), Spread.of([pairs], 1024).outline()).sum() == 2


OLD = [path for path in sorted(DATA.glob("format-*/gam*")) if path.parent.name[7:] != str(VERSION)]


@pytest.mark.parametrize("path", OLD, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_file_loses_its_rows_marks(path):
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        before = [np.load(io.BytesIO(archive.read(name))) for name in names]
    model = lrss.load(path)
    model.plot()
    for marks in model._state.places:
        if len(np.unique(marks)) > 100:  # of a column without ties
            old = [each for each in before if each.shape == marks.shape]
            assert old and all(np.isin(marks, each).mean() < 0.1 for each in old)
