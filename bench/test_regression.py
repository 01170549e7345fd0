"""The regression suite, for pytest-benchmark. `against.py` compares it between revisions."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from additive_cases import ADDITIVE, model_for, table
from cases import simulate
from named_tables import JOBS, load

import lrss
from lrss import SmoothingSpline, kernels

pytestmark = pytest.mark.filterwarnings("ignore::lrss.RankWarning")

# name: (kernel, its data, arguments, sizes)
MODELS = {
    "cubic-auto": ("cubic", 1, {}, [200, 10**4, 10**6]),
    "cubic-eigen": ("cubic", 1, {"rank": 50}, [200, 10**4, 10**6]),
    "cubic-exact": ("cubic", 1, {"method": "exact"}, [10**5]),
    "cubic-analytic": ("cubic", 1, {"method": "analytic", "rank": 50}, [10**4]),
    "cubic-rsr": ("cubic", 1, {"method": "rsr"}, [10**4]),
    "quintic-eigen": ("quintic", 1, {"rank": 50}, [10**6]),
    "periodic-eigen": (kernels.Periodic(1), 1, {"rank": 50}, [10**6]),
    "periodic-exact": (kernels.Periodic(1), 1, {"method": "exact"}, [400]),
    "trigonometric-eigen": (kernels.Trigonometric(1), 1, {"rank": 50}, [3000]),
    "lspline-eigen": (kernels.LSpline([0, 1, 1]), 1, {"rank": 50}, [3000]),
    "plane-eigen": (kernels.ThinPlate(), "plane", {"rank": 100}, [10**4]),
    "plane-auto": (kernels.ThinPlate(), "plane", {}, [10**4]),
    "sphere-auto": (kernels.Spherical(), "sphere", {}, [10**4]),
    "sphere-eigen": (kernels.Spherical(), "sphere", {"rank": 100}, [10**4]),
}
RUNS = [(name, n) for name, (*_, sizes) in MODELS.items() for n in sizes]

needs_gam = pytest.mark.skipif(not hasattr(lrss, "GAM"), reason="this revision has no GAM")
needs_by_response = pytest.mark.skipif(
    not hasattr(lrss, "ByResponse"), reason="this revision has no ByResponse"
)


@cache
def fitted(name, n):
    kernel, case, arguments, _ = MODELS[name]
    x, y = simulate(case, n)
    return SmoothingSpline(kernel, **arguments).fit(x, y), x, y


@pytest.mark.parametrize(("name", "n"), RUNS)
class TestModels:
    def test_fit(self, benchmark, name, n):
        model, x, y = fitted(name, n)
        assert benchmark(model.fit, x, y).n_obs_ == n

    def test_predict(self, benchmark, name, n):
        model, x, y = fitted(name, n)
        assert np.std(y - benchmark(model.predict, x)) < 0.11

    def test_standard_error(self, benchmark, name, n):
        model, x, _ = fitted(name, n)
        assert benchmark(model.standard_error, x).min() > 0

    def test_bounds(self, benchmark, name, n):
        model, x, y = fitted(name, n)
        assert benchmark(model.bounds, x, y).rms < 0.1


@pytest.mark.parametrize("form", ["sorted", "weighted", "tied", "curves"])
def test_fit_forms(benchmark, form):
    _, x, y = fitted("cubic-eigen", 10**6)
    data = {
        "sorted": lambda: (np.sort(x), y),
        "weighted": lambda: (x, y, 1 + x),
        "tied": lambda: (np.round(x, 2), y),
        "curves": lambda: (x[:500], y.reshape(500, -1)),
    }[form]()
    assert benchmark(SmoothingSpline(rank=30).fit, *data).rank_ == 30


@needs_gam
@pytest.mark.parametrize("case", ADDITIVE)
def test_additive(benchmark, case):
    x, y, truth = table(case, 10**5)
    model = benchmark(model_for(lrss, case).fit, x, y)
    assert np.corrcoef(model.predict(x, link=True), truth)[0, 1] > 0.95


def test_groups(benchmark):
    """A revision without ByGroup loops instead."""
    x, y = simulate(1, 10**6)
    groups, rows = (
        np.arange(10**6) // 100,
        list(zip(x.reshape(-1, 100), y.reshape(-1, 100), strict=True)),
    )

    def fit():
        if hasattr(lrss, "ByGroup"):
            return lrss.ByGroup(lrss.SmoothingSpline()).fit(x, y, groups).df_
        return [SmoothingSpline().fit(*each).df_ for each in rows]

    alone = SmoothingSpline().fit(*rows[-1]).df_
    assert benchmark.pedantic(fit, rounds=2)[-1] == pytest.approx(alone, rel=1e-6)


@cache
def responses(family):
    rng, (x, _) = np.random.default_rng(1), simulate(1, 5000)
    X, offset = {"x": x, "g": rng.choice(["a", "b"], 5000)}, rng.normal(0, 0.5, 5000)
    eta = np.sin(np.outer(x, rng.uniform(3, 8, 300))) + offset[:, None]
    means = np.exp(eta) * np.geomspace(0.05, 20, 300)
    Y = rng.normal(eta) if family == "gaussian" else rng.negative_binomial(2, 2 / (2 + means))
    return X, Y, None, offset


@needs_by_response
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_responses(benchmark, family, by):
    fits = lrss.ByResponse(lrss.GAM([lrss.terms.Smooth("x", by=by)], family=family))
    data = responses(family)
    found = benchmark.pedantic(lambda: fits.fit(*data).table(), rounds=3)
    assert np.median(found["q_value"]) < 1e-6


@needs_by_response
@pytest.mark.parametrize("step", ["standard_error", "difference", "one model", "save"])
def test_answers_of_responses(benchmark, step, tmp_path):
    model = lrss.GAM([lrss.terms.Smooth("x", by="g")], family="negative_binomial")
    fits, path = lrss.ByResponse(model).fit(*responses("negative_binomial")), tmp_path / "fits"
    a, b = ({"x": np.linspace(0, 1, 50), "g": [name] * 50} for name in "ab")
    calls = {
        "standard_error": lambda: fits.standard_error(a, offset=0.0).min(),
        "difference": lambda: np.median(fits.difference(a, b, link=True)[-1]),
        "one model": lambda: fits[150].df_,
        "save": lambda: fits.save(path) or path.stat().st_size,
    }
    assert benchmark.pedantic(calls[step], rounds=3) > 0.001


@cache
def columns():
    x, y = simulate(1, 500)
    y = y[:, None] + np.random.default_rng(1).normal(0, 0.1, (500, 10**4))
    return SmoothingSpline().fit(x, y), x, y


@pytest.mark.parametrize("step", ["fit", "standard_error", "save", "load"])
def test_columns(benchmark, step, tmp_path):
    (model, x, y), path = columns(), tmp_path / "model"
    if step == "load":
        model.save(path)
    calls = {
        "fit": lambda: SmoothingSpline().fit(x, y).df_.size,
        "standard_error": lambda: model.standard_error(x).size,
        "save": lambda: model.save(path) or path.stat().st_size,
        "load": lambda: lrss.load(path).df_.size,
    }
    assert benchmark.pedantic(calls[step], rounds=1) >= 10**4


@needs_gam
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["flights", "diamonds", "wages", "young women", "crashes"])
def test_real_table(benchmark, name):
    model = lrss.GAM(family=JOBS[name].family)
    assert benchmark.pedantic(model.fit, load(name), rounds=2).df_ > 10


def test_scalar_predict(benchmark):
    assert benchmark(fitted("cubic-eigen", 200)[0].predict, 0.6) > 0


@pytest.mark.parametrize("arguments", ["", "rank=50"])
def test_cold_first_call(benchmark, arguments):
    """A new interpreter: the imports, the eigensystem and one fit."""
    code = (
        "import numpy as np, lrss; x = np.random.default_rng(0).random(10**4); "
        f"lrss.SmoothingSpline({arguments}).fit(x, np.sin(5 * x) + x[::-1])"
    )
    run = benchmark.pedantic(subprocess.run, ([sys.executable, "-c", code],), rounds=3)
    assert run.returncode == 0
