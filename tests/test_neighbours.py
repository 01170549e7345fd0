"""scikit-learn and matplotlib."""

import numpy as np
import pytest
from helpers import FAMILIES, UNIT, any_rank, close, sample, sample_for
from matplotlib import dates, pyplot
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from lrss import Eigensystem, SmoothingSpline, kernels
from lrss.functionals import Average

X, Y = sample(400)


def test_clone_and_tags():
    model = SmoothingSpline(UNIT, rank=20, grid=Eigensystem(UNIT, 50)).fit(X, Y)
    twin = clone(model)
    assert is_regressor(twin)
    assert twin.kernel == model.kernel
    assert not hasattr(twin, "lam_")
    with pytest.raises(NotFittedError):
        check_is_fitted(twin)
    check_is_fitted(twin.fit(X, Y))
    assert np.array_equal(twin(X), model(X))
    with pytest.raises(ValueError, match="lambda is not an argument"):
        twin.set_params(**{"lambda": 1})


def test_pipeline_search_and_cross_validation():
    pipeline = make_pipeline(StandardScaler(), SmoothingSpline())
    close(pipeline.fit(X[:, None], Y).predict(X[:, None]), SmoothingSpline().fit(X, Y)(X), 1e-9)
    search = GridSearchCV(pipeline, {"smoothingspline__lam": [1.0, 1e-6, 1e-16]}).fit(X[:, None], Y)
    assert search.best_params_ == {"smoothingspline__lam": 1e-6}
    assert cross_val_score(SmoothingSpline(), X[:, None], Y, n_jobs=2).min() > 0.97


@pytest.fixture(autouse=True)
def _close_figures():
    yield


@pytest.mark.parametrize("n", [400, 10**6])
def test_plot_of_a_curve(n):
    x, y = sample(n)
    model = SmoothingSpline().fit(x, y)
    ax = model.plot(x, y)
    ax.figure.canvas.draw()
    grid, curve = ax.lines[0].get_data()
    close(curve, model(grid), 1e-12)
    band, rows = ax.collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(model.interval(grid)[1].max())
    assert (len(rows.get_offsets()) if n == 400 else rows.get_array().sum()) == n


def test_plot_of_dates_averages_and_many_curves():
    stamps = np.datetime64("2020-01-01") + (X * 365).astype("m8[D]")
    ax = SmoothingSpline().fit(stamps, Y).plot(stamps, Y)
    ax.figure.canvas.draw()
    assert dates.num2date(np.mean(ax.get_xlim())).date().isoformat() == "2020-07-01"
    means = Average(X, X + 0.1)
    ax = SmoothingSpline().fit(means, Y).plot(means, Y)
    close(ax.collections[1].get_offsets()[:, 0], X + 0.05, 1e-12)
    given = pyplot.subplots()[1]
    assert SmoothingSpline().fit(X, np.column_stack([Y, -Y])).plot(ax=given) is given
    assert len(given.lines) == 2


@any_rank
@pytest.mark.parametrize("family", ["thin plate", "sphere"])
def test_maps(family):
    x, y, _ = sample_for(family, 300)
    model = SmoothingSpline(FAMILIES[family], rank=30).fit(x, y)
    for data in ((), (x,), (x, y)):
        ax = model.plot(*data)
        ax.figure.canvas.draw()
        mesh = ax.collections[0]
        corners = np.asarray(mesh.get_coordinates())
        centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
        places = centres.reshape(-1, 2)[:, :: -1 if family == "sphere" else 1]
        shown = ~np.ma.getmaskarray(mesh.get_array()).ravel() & (abs(places[:, 0]) < 90)
        assert shown.mean() > 0.9
        close(mesh.get_array().data.ravel()[shown], model(places[shown]), 1e-9)


def test_plot_refuses_three_dimensions():
    x = np.random.default_rng(0).random((40, 3))
    with pytest.raises(ValueError, match="one or two dimensions"):
        SmoothingSpline(kernels.ThinPlate()).fit(x, Y[:40]).plot()
