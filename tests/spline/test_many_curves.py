from functools import partial

import dense
import numpy as np
import pytest
from helpers import FAMILIES, any_rank, close, sample, sample_for

import lrss
from lrss import ByGroup, RankWarning, SmoothingSpline, kernels
from lrss.functionals import Integral


def curves(family, n, count):
    x, y, w = sample_for(family, n)
    noise = np.random.default_rng(1).normal(size=(n, count))
    columns = y[:, None] * np.geomspace(1, 1e3, count) + noise * np.linspace(0, 30, count) ** 2 / 9
    columns[:, 1] += 1e6
    return x, columns, w


@any_rank
@pytest.mark.parametrize(
    ("family", "n", "count", "arguments"),
    [
        ("cubic", 500, 40, {"rank": 30}),
        ("cubic", 500, 5, {"rank": 30, "lam": "gcv"}),
        ("cubic", 500, 5, {"rank": 30, "df": 7}),
        ("cubic", 100000, 3, {"rank": 30}),
        ("cubic", 5000, 3, {}),
        ("cubic", 300, 3, {"method": "exact"}),
        ("cubic", 300, 3, {"method": "adaptive"}),
        ("cubic", 300, 3, {"method": "rsr"}),
        ("cubic", 300, 3, {"method": "analytic", "rank": 30}),
        ("periodic", 200, 3, {}),
        ("periodic", 900, 3, {}),
        ("sphere", 300, 3, {"rank": 30}),
    ],
    ids=str,
)
def test_each_column_gets_what_it_would_alone(family, n, count, arguments):
    x, y, w = curves(family, n, count)
    together = SmoothingSpline(FAMILIES[family], **arguments).fit(x, y, w)
    new, bounds = x[:20] * [1.1 if family == "cubic" else 1], together.bounds(x, y, w)
    assert together(new).shape == (20, count)
    assert together(new[0]).shape == together.lam_.shape == (count,)
    for j in (0, 1, count - 1):
        alone = SmoothingSpline(FAMILIES[family], **arguments).fit(x, y[:, j], w)
        scale = y[:, j].std()
        close(together(new)[:, j], alone(new), 1e-8 * scale)
        close(np.array(together.interval(new))[..., j], alone.interval(new), 1e-8 * scale)
        assert together.df_[j] == pytest.approx(alone.df_, rel=1e-7)
        assert bounds.rms[j] == pytest.approx(alone.bounds(x, y[:, j], w).rms, rel=1e-3)


def test_a_missing_value_affects_only_its_column():
    x, y, _ = curves("cubic", 200, 3)
    y[:10, 1] = np.nan
    model = SmoothingSpline(rank=30, nan_policy="omit").fit(x, y)
    assert model.n_obs_.tolist() == [200, 190, 200]
    close(model(x)[:, 0], SmoothingSpline(rank=30).fit(x, y[:, 0])(x), 1e-12)
    close(model(x)[:, 1], SmoothingSpline(rank=30).fit(x[10:], y[10:, 1])(x), 1e-9)
    assert model.bounds(x, y).rms.shape == (3,)
    assert "190 to 200" in model.summary()


def test_one_column_stays_a_matrix_and_any_column_can_warn():
    x, y, _ = curves("cubic", 400, 3)
    assert SmoothingSpline().fit(x, y[:, :1])(x).shape == (400, 1)
    y[:, 2] = np.sin(150 * x)
    with pytest.warns(RankWarning):
        SmoothingSpline(rank=30).fit(x, y)


def long_table(sizes, seed=0):
    generator = np.random.default_rng(seed)
    groups = generator.permutation(np.repeat([f"g{k}" for k in range(len(sizes))], sizes))
    x = generator.random(len(groups)).round(3) * 5
    return (
        x,
        np.sin(x) + generator.normal(0, 0.2, len(x)),
        groups,
        generator.uniform(0.5, 2, len(x)),
    )


@any_rank
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"lam": "gcv"},
        {"df": 5},
        {"lam": 1e-4},
        {"kernel": "linear"},
        {"kernel": kernels.Polynomial(4, (0, 5))},
        {"rank": 9},
        {"kernel": kernels.Periodic(7)},
    ],
    ids=str,
)
def test_each_group_gets_what_it_would_alone(arguments, tmp_path):
    x, y, groups, w = long_table([9, 40, 100, 2500])
    ByGroup(SmoothingSpline(**arguments)).fit(x, y, groups, w).save(tmp_path / "fits")
    fits, at = (
        lrss.load(tmp_path / "fits"),
        np.append(np.linspace(-1, 6, 30), [x.min(), x.max(), np.nan]),
    )
    for k, label in enumerate(fits.groups_):
        own = groups == label
        alone = SmoothingSpline(**arguments).fit(x[own], y[own], w[own])
        assert (fits.df_[k], fits.sigma_[k], fits.lam_[k]) == pytest.approx(
            (alone.df_, alone.sigma_, alone.lam_), rel=1e-6
        )
        same = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9)
        same(fits(x, groups)[own], alone(x[own]))
        same(fits[label](Integral(1, 2)), alone(Integral(1, 2)))
        for order in range(3):
            same(fits.predict(at, label, order), alone(at, order))
        for kind in ("confidence", "prediction", "simultaneous"):
            same(fits.interval(at, label, 0.9, kind), alone.interval(at, 0.9, kind))
        if arguments.get("kernel") != "linear":
            same(fits.standard_error(at, label, 1), alone.standard_error(at, 1))


def test_a_bundle_against_the_dense_solver():
    x, y = sample(60)
    curves, new = np.column_stack([y, x * y]), np.linspace(0, 1, 23)
    model = SmoothingSpline().fit(x, curves)
    for j in range(2):
        _, mean, error = dense.exact(x, curves[:, j], model.lam_[j], new=new)
        close(model(new)[:, j], mean, 1e-7)
        close(model.standard_error(new)[:, j], error, 1e-7)


@pytest.mark.parametrize("arguments", [{}, {"rank": 9}], ids=str)
@any_rank
def test_groups_with_too_little_data(arguments):
    x, y, groups, _ = long_table([50, 2, 50, 9])
    model = SmoothingSpline(nan_policy="omit", **arguments)
    with pytest.warns(UserWarning, match="groups 'g1', 'g3', so those 2 curves are NaN"):
        fits = ByGroup(model).fit(x, np.where(groups == "g3", np.nan, y), groups)
    assert np.array_equal(np.isnan(fits.interval(x, groups)[0]), np.isin(groups, ["g1", "g3"]))
    for call, message in [
        (lambda: fits["g1"](1), "too little data"),
        (lambda: fits(1, "g9"), "label 'g9'"),
        (lambda: fits.fit(x, y, np.arange(len(x))), "No group has enough"),
        (lambda: fits.fit(x, y, groups[1:]), "groups has length"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert list(fits) == ["g0", "g1", "g2", "g3"] and not hasattr(model, "df_")


@any_rank
@pytest.mark.parametrize(("n", "arguments"), [(80, {}), (2100, {}), (80, {"rank": 9})], ids=str)
def test_any_trailing_shape_with_an_empty_curve(n, arguments, tmp_path):
    x, y = sample(n)
    cube = y[:, None, None] * np.arange(1.0, 7).reshape(2, 3)
    cube[:, 1, 0], cube[:9, 0, 1] = np.nan, np.nan
    model = SmoothingSpline(nan_policy="omit", **arguments)
    with pytest.warns(UserWarning, match=r"column \(1, 0\), so that curve is NaN"):
        model.fit(x, cube).save(tmp_path / "cube")
    model, alone = lrss.load(tmp_path / "cube"), SmoothingSpline(**arguments).fit(x[9:], 2 * y[9:])
    answers = [
        lambda m: m(x[:5]),
        lambda m: m.interval(0.3, kind="simultaneous")[0],
        lambda m: m.standard_error(Integral(0, 1)),
        lambda m: m.to_ppoly()(0.4),
        lambda m: m.sigma_,
    ]
    for answer in answers:
        assert answer(model).shape[-2:] == (2, 3) and np.isnan(answer(model)[..., 1, 0]).all()
        close(answer(model)[..., 0, 1], answer(alone), 1e-7)
    assert np.isfinite(model.bounds(x, cube).rms).sum() == 5 and model.score(x, cube) > 0.9
    assert "nan" not in model.summary()
    with pytest.raises(ValueError, match="no rows"):
        model.fit(x, cube * np.nan)


def test_columns_of_a_surface_share_one_dense_solve():
    x, y, _ = sample_for("thin plate", 700)
    model = SmoothingSpline(kernels.ThinPlate()).fit(x, np.column_stack([y, -y, y**2]))
    assert model.method_ == "exact" and len(model._state.parts) == 1
