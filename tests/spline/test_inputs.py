"""Data as people have it, and the errors for data that cannot be fitted."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import FAMILIES, UNIT, any_rank, close, sample, sample_for
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lrss import Eigensystem, SmoothingSpline, kernels
from lrss._spline.routes import choose_rank
from lrss.functionals import Average, Derivative, Integral, Weighted, stack

X, Y = (np.round(values * 1024) for values in sample(3000))  # exact in every dtype below
W = np.random.default_rng(0).integers(1, 5, len(X)).astype(float)
NEW = np.linspace(0, 1024, 17)
routes = pytest.mark.parametrize("arguments", [{}, {"rank": 20}, {"method": "exact"}], ids=str)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


FORMS = {
    "list": np.ndarray.tolist,
    "tuple": tuple,
    "decimals": lambda v: [Decimal(item) for item in v],
    "objects": lambda v: v.astype(object),
    "column": lambda v: v[:, None],
    "int16": lambda v: v.astype(np.int16),
    "float32": lambda v: v.astype(np.float32),
    "long double": lambda v: v.astype(np.longdouble),
    "big-endian": lambda v: v.astype(">f8"),
    "strided": lambda v: np.repeat(v, 2)[::2],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "unaligned": lambda v: np.frombuffer(b"." + v.tobytes(), offset=1),
    "read-only": read_only,
    "masked": np.ma.masked_invalid,
    "series": lambda v: pd.Series(v, index=np.arange(len(v))[::-1]),
    "nullable": lambda v: pd.Series(v).astype("Int64"),
    "arrow": lambda v: pd.Series(v, dtype="float64[pyarrow]"),
    "categorical": pd.Categorical,
    "frame": lambda v: pd.DataFrame({"v": v}, dtype="Float64"),
    "polars": pl.Series,
    "polars frame": lambda v: pl.DataFrame({"v": v.astype(int)}),
}


@routes
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_bits(form, arguments):
    convert = FORMS[form]
    model = SmoothingSpline(**arguments).fit(convert(X), convert(Y), convert(W))
    wanted = SmoothingSpline(**arguments).fit(X, Y, W)(NEW)
    assert np.array_equal(model(convert(NEW)).ravel(), wanted)


def test_memory_maps_and_matrices_in_any_layout(tmp_path):
    x, y, _ = sample_for("thin plate", 200)
    model = SmoothingSpline(kernels.ThinPlate(), rank=30)
    wanted = model.fit(x, y)(x)
    np.save(tmp_path / "x.npy", x)
    mixed = pd.DataFrame({"a": x[:, 0], "b": pd.array(x[:, 1])})
    for form in (np.load(tmp_path / "x.npy", "r"), np.asfortranarray(x), mixed, pl.DataFrame(x)):
        assert np.array_equal(model.fit(form, y)(form), wanted)


@routes
@pytest.mark.parametrize(
    ("a", "b", "c", "d"),
    [(1e-12, 0, 1e12, 1), (1e12, 0, 1e-12, 1e-30), (1, 1e9, 1e80, 1e30), (-1, 0, 1e-80, 1e-9)],
)
def test_units_and_order_do_not_matter(arguments, a, b, c, d):
    plain = SmoothingSpline(**arguments).fit(X, Y, W)
    order = np.argsort(Y)
    other = SmoothingSpline(**arguments).fit((a * X + b)[order], c * Y[order], d * W[order])
    close(other(a * NEW + b) / c, plain(NEW), 1e-7)
    close(other.standard_error(a * NEW + b) / c, plain.standard_error(NEW), 1e-7)
    close(other(a * NEW + b, 1) * a / c, plain(NEW, 1), 1e-7)
    assert other.lam_ == pytest.approx(plain.lam_, rel=1e-7, abs=0)


@any_rank
@pytest.mark.parametrize("method", ["auto", "exact", "rsr", "eigen"])
@pytest.mark.parametrize("family", ["cubic", "periodic", "thin plate"])
def test_zero_weights_and_omitted_rows_are_dropped(family, method):
    x, y, w = sample_for(family, 150)
    dropped = np.arange(150) % 3 == 0
    model = SmoothingSpline(FAMILIES[family], method=method, rank=20 if method == "eigen" else None)
    wanted = model.fit(x[~dropped], y[~dropped], w[~dropped])(x)
    far = x.copy()
    far[dropped] = 1e6
    close(model.fit(far, np.where(dropped, 1e300, y), w * ~dropped)(x), wanted, 1e-12)
    model.set_params(nan_policy="omit").fit(x, np.where(dropped, np.nan, y), w)
    close(model(x), wanted, 1e-12)
    assert model.n_obs_ == 100


def test_chunks_with_no_rows_that_count():
    x, y = sample(300000)
    w = 1.0 * (np.arange(300000) > 280000)
    for arguments in ({}, {"rank": 30}):
        wanted = SmoothingSpline(**arguments).fit(x[w > 0], y[w > 0])
        close(SmoothingSpline(**arguments).fit(x, y, w)(x[:99]), wanted(x[:99]), 1e-9)


GAP = np.isin(np.arange(len(X)), [5, 9])
START = np.datetime64("2021-03-27T00:00:00")
STAMPS = START + X.astype("m8[h]")  # across a change to summer time


@pytest.mark.parametrize(
    "x",
    [
        np.where(GAP, np.nan, X),
        np.ma.array(X.astype(int), mask=GAP),
        pd.Series(X).astype("Int64").mask(GAP),
        pl.Series(np.where(GAP, np.nan, X), nan_to_null=True),
        [None if gap else value for gap, value in zip(GAP, X, strict=True)],
        [pd.NA if gap else value for gap, value in zip(GAP, X, strict=True)],
        np.where(GAP, np.datetime64("NaT", "s"), STAMPS),
        np.ma.array(STAMPS, mask=GAP),
        pd.Series(STAMPS).dt.tz_localize("UTC").mask(GAP),
        pd.Series(STAMPS).mask(GAP).tolist(),
    ],
    ids=lambda x: type(x).__name__,
)
def test_missing_values(x):
    with pytest.raises(ValueError, match=r"x is missing .* in 2 rows, first at position 5.*omit"):
        SmoothingSpline().fit(x, Y)
    fitted = SmoothingSpline(nan_policy="omit").fit(x, Y)(x)
    assert np.array_equal(np.isnan(fitted), GAP)
    close(fitted[~GAP], SmoothingSpline().fit(X[~GAP], Y[~GAP])(X[~GAP]), 1e-7)


BERLIN = pd.Series(STAMPS).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
TIMES = {
    "hours": STAMPS.astype("M8[h]"),
    "quarter hours": STAMPS.astype("M8[15m]"),
    "nanoseconds": STAMPS.astype("M8[ns]"),
    "big-endian": STAMPS.astype(">M8[ms]"),
    "python": STAMPS.tolist(),
    "zoned": BERLIN,
    "zoned index": pd.DatetimeIndex(BERLIN),
    "zoned frame": BERLIN.to_frame(),
    "zoned list": BERLIN.tolist(),
    "zoned python": [stamp.to_pydatetime() for stamp in BERLIN],
    "polars": pl.Series(STAMPS.astype("M8[us]"))
    .dt.replace_time_zone("UTC")
    .dt.convert_time_zone("Asia/Tokyo"),
}


@pytest.mark.parametrize("form", TIMES)
def test_dates(form):
    plain, model = SmoothingSpline().fit(X, Y), SmoothingSpline().fit(TIMES[form], Y)
    in_utc = pd.DatetimeIndex(STAMPS.astype("M8[s]"), tz="UTC")  # which suits times of any kind
    close(model(in_utc), plain(X), 1e-7)
    close(SmoothingSpline().fit(in_utc, Y)(TIMES[form]), plain(X), 1e-7)
    close(model(in_utc, 1) * 3600, plain(X, 1), 1e-7)
    assert model(Integral("2021-03-27T00:00Z", "2021-03-29T00:00Z")) == pytest.approx(
        3600 * plain(Integral(0, 48))
    )
    assert model(dt.datetime(2021, 3, 28, tzinfo=dt.UTC)) == pytest.approx(plain(24))


@pytest.mark.parametrize(
    "x",
    [
        START + X.astype("m8[ns]") - np.timedelta64(500, "ns"),
        np.datetime64("1700-01-01", "ns") + (X * 86).astype("m8[D]") + (X * 86).astype("m8[D]"),
        X.astype("m8[s]"),
        [dt.timedelta(days=value) for value in X],
        [dt.date(2000, 1, 1) + dt.timedelta(days=value) for value in X],
    ],
    ids=["nanosecond steps", "five centuries", "durations", "python durations", "python dates"],
)
def test_times_lose_nothing(x):
    close(SmoothingSpline().fit(x, Y)(x), SmoothingSpline().fit(X, Y)(X), 1e-7)


def test_months():
    months = np.datetime64("2000-01") + X.astype("m8[M]")
    days = months.astype("M8[D]").astype(float)
    close(SmoothingSpline().fit(months, Y)(months), SmoothingSpline().fit(days, Y)(days), 1e-7)


def test_dates_as_domain_period_and_grid():
    domain = (dt.date(2021, 3, 26), pd.Timestamp("2021-06-01", tz="UTC"))
    for dated, plain in [
        (
            {"kernel": kernels.Polynomial(domain=domain)},
            {"kernel": kernels.Polynomial(domain=(-24, 1584))},
        ),
        (
            {"kernel": kernels.Periodic(dt.timedelta(hours=1024))},
            {"kernel": kernels.Periodic(1024)},
        ),
        ({"grid": STAMPS[:90]}, {"grid": X[:90]}),
    ]:
        x = X + START.astype("M8[h]").astype(float) * isinstance(
            plain.get("kernel"), kernels.Periodic
        )
        wanted = SmoothingSpline(rank=30, **plain).fit(x, Y)(x)
        close(SmoothingSpline(rank=30, **dated).fit(STAMPS, Y)(STAMPS), wanted, 1e-6)


@pytest.mark.parametrize(
    "mix",
    [
        lambda: SmoothingSpline().fit(STAMPS, Y)(3.0),
        lambda: SmoothingSpline().fit(X, Y)(STAMPS),
        lambda: SmoothingSpline().fit(STAMPS, Y)(STAMPS - START),
        lambda: SmoothingSpline(UNIT).fit(STAMPS, Y),
        lambda: SmoothingSpline(kernels.Periodic(24)).fit(STAMPS, Y),
        lambda: SmoothingSpline(kernels.Periodic(dt.timedelta(1))).fit(X, Y),
        lambda: SmoothingSpline().fit([START, 2, 3], [1, 2, 3]),
        lambda: SmoothingSpline().fit([np.timedelta64(1, "s"), 2, 3], [1, 2, 3]),
        lambda: kernels.Polynomial(domain=(0, START)),
    ],
)
def test_mixing_dates_and_numbers(mix):
    with pytest.raises(ValueError, match="one kind"):
        mix()


def changed(values, value):
    return np.where(np.arange(len(values)) == 2999, value, values)


BAD_DATA = [
    ((X, changed(Y, np.nan)), "y is missing"),
    ((changed(X, np.inf), Y), "x is infinite in 1 row, first at position 2999"),
    ((X, changed(Y, -np.inf)), "y is infinite"),
    ((X, Y, changed(W, np.nan)), "sample_weight is missing"),
    ((X, Y, changed(W, np.inf)), "sample_weight is infinite"),
    ((X, Y, changed(W, -1)), "sample_weight is negative"),
    ((X, Y, 0 * W), "every sample_weight is zero"),
    ((X, Y, W[1:]), "sample_weight has shape"),
    ((X, Y, W * 1e-300), "sample_weight is of size"),
    ((X, Y * 1e300), "y is of size"),
    ((X, Y[1:]), "x has length 3000 but y has length 2999"),
    ((X, None), "y is None"),
    (([], []), "no rows"),
    ((0 * X, Y), "x is constant"),
    ((X % 2, Y), "too few distinct"),
    (([0, 1], [1, 2]), "too few distinct"),
    ((X.astype(str), Y), "x holds text"),
    ((X, pd.Series(Y).astype(str)), "y holds text"),
    ((X, Y + 0j), "y holds complex"),
    ((X, STAMPS), "y holds dates"),
    ((np.column_stack([X, X]), Y), "ThinPlate"),
    ((X, np.empty((len(Y), 2, 0))), "y has shape"),
    (([[1], [2, 3]], [1, 2]), "ragged"),
    (({1: 2}, Y), "type dict"),
]


@routes
@pytest.mark.parametrize(("data", "message"), BAD_DATA, ids=[message for _, message in BAD_DATA])
def test_bad_data_leaves_the_model_alone(data, message, arguments):
    model = SmoothingSpline(**arguments).fit(read_only(X), read_only(Y), read_only(W))
    before = model(NEW)
    with pytest.raises(ValueError, match=message):
        model.fit(*data)
    assert np.array_equal(model(NEW), before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "cubik"}, "kernel is"),
        ({"kernel": kernels.Periodic}, "kernel is"),
        ({"kernel": UNIT}, "outside the domain"),
        ({"kernel": kernels.LSpline([1e9, 0, 1])}, "x's units"),
        ({"method": "fast"}, "method is"),
        ({"method": "exact", "rank": 9}, "contradicts"),
        ({"method": "analytic", "grid": 99}, "contradicts"),
        ({"method": "analytic", "kernel": "quintic"}, "known eigensystem"),
        ({"lam": 1, "df": 5}, "contradict"),
        ({"lam": "gcv", "df": 5}, "contradict"),
        ({"lam": "aic"}, "lam is"),
        ({"lam": -1}, "lam is"),
        ({"lam": np.nan}, "lam is"),
        ({"df": 1.5}, "df is"),
        ({"df": 30, "rank": 10}, "df is"),
        ({"df": 2000}, "df is"),
        ({"df": 1e300}, "df is"),
        ({"rank": 0}, "rank is"),
        ({"rank": 2.5}, "rank is"),
        ({"rank": True}, "rank is"),
        ({"rank": np.timedelta64(5, "s")}, "rank is"),
        ({"lam": np.timedelta64(5, "s")}, "lam is"),
        ({"rank": 10**9}, "limit of 2048"),
        ({"grid": 10**9}, "limit of 4096"),
        ({"grid": [0, np.nan, 1]}, "grid has missing"),
        ({"rank": 50, "grid": 20}, "only 20 points"),
        ({"tol": 0}, "tol is"),
        ({"nan_policy": "drop"}, "nan_policy is"),
        ({"n_threads": 0}, "n_threads is"),
        ({"random_state": "a"}, "random_state is"),
    ],
    ids=str,
)
def test_bad_arguments(arguments, message):
    model = SmoothingSpline(**arguments)  # the constructor only stores them
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


FITTED = SmoothingSpline(method="exact").fit(X, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SmoothingSpline().predict(1), "not fitted"),
        (lambda: FITTED(np.inf), "infinite"),
        (lambda: FITTED.standard_error([0, -np.inf]), "infinite"),
        (lambda: FITTED(1, derivative=-1), "derivative is"),
        (lambda: FITTED(Integral(0, 1), derivative=1), "use Derivative"),
        (lambda: FITTED.interval(1, level=95), "level is"),
        (lambda: FITTED.interval(1, kind="band"), "kind is"),
        (lambda: FITTED.interval(1, kind="prediction", derivative=1), "no derivative"),
        (lambda: FITTED.design_matrices(X), "low-rank"),
        (lambda: SmoothingSpline(method="analytic").fit(X, Y).to_ppoly(), "piecewise"),
        (
            lambda: SmoothingSpline(kernels.Periodic(1), method="exact").fit(*sample(10**6)),
            "at most 5000",
        ),
        (lambda: SmoothingSpline(kernels.Spherical()).fit(np.column_stack([X, X]), Y), "latitudes"),
        (lambda: SmoothingSpline(kernels.ThinPlate(1)).fit(np.column_stack([X, Y]), Y), "order=2"),
        (lambda: kernels.Polynomial(5), "order is"),
        (lambda: kernels.Polynomial(domain=(1, 0)), "domain is"),
        (lambda: kernels.Periodic(0), "period is"),
        (lambda: kernels.Periodic(np.timedelta64(1, "Y")), "no fixed length"),
        (lambda: kernels.LSpline([1, 0]), "coefficients is"),
        (lambda: Eigensystem(UNIT, [0.5, 2]), "outside the domain"),
        (lambda: Average([1, 2], [1, 2, 3]), "shapes"),
        (lambda: Weighted([1, 2], [1, 2, 3]), "shape"),
        (lambda: Derivative(1, -1), "order is"),
        (lambda: stack(X), "wrap plain points"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("x", [X % 2, Derivative(X)], ids=["two points", "derivatives"])
def test_hopeless_data_is_refused_at_the_first_rank(x, monkeypatch):
    ranks, basis_for = [], choose_rank.basis_for
    monkeypatch.setattr(choose_rank, "basis_for", lambda *a: ranks.append(a[-1]) or basis_for(*a))
    with pytest.raises(ValueError, match="too few distinct"):
        SmoothingSpline(method="eigen").fit(x, Y)
    assert ranks == [32]


@pytest.mark.parametrize("method", ["auto", "exact", "eigen", "analytic", "rsr"])
def test_three_points(method):
    model = SmoothingSpline(method=method).fit([0, 1, 3], [1.0, 2.5, 2.0])
    close(model([0, 1, 3]), np.polyval(np.polyfit([0, 1, 3], [1.0, 2.5, 2.0], 1), [0, 1, 3]), 1e-5)
    assert model.rank_ == 1


@pytest.mark.parametrize("kernel", ["cubic", kernels.Periodic(2)], ids=repr)
def test_representers_a_subnormal_step_apart(kernel):
    x, y = np.array([0, 5e-324, 0.3, 0.5, 1]), [1.0, 1.2, 2.0, 0.5, 1.5]
    model = SmoothingSpline(kernel, method="rsr", lam=1e-4).fit(x, y)
    tied = SmoothingSpline(kernel, method="exact", lam=1e-4).fit(x.round(9), y)
    close(model(x), tied(x), 1e-9)


NUMBERS = st.floats() | st.floats(-3, 3) | st.sampled_from([0.0, 1.0, 1 + 2e-16])
FUZZED = ["linear", "cubic", kernels.Polynomial(4), kernels.Periodic(1), kernels.ThinPlate(5)]


@any_rank
@given(
    rows=arrays.arrays(
        float, st.tuples(st.just(3), st.integers(0, 25)), elements=NUMBERS, fill=st.nothing()
    ),
    weighted=st.booleans(),
    kernel=st.sampled_from(FUZZED),
    route=st.sampled_from(
        [{}, {"rank": 6}, {"method": "rsr"}, {"lam": "gcv"}, {"df": 4.5}, {"lam": 1e-9}]
    ),
)
def test_fuzzed_data_fits_or_is_refused(rows, weighted, kernel, route):
    x, y, w = rows[:, np.isfinite(rows).all(axis=0)] if weighted else rows
    w = abs(w) if weighted else np.ones(len(x))
    model = SmoothingSpline(kernel, nan_policy="omit", **route)
    try:
        model.fit(x, y, w)
    except ValueError as error:
        assert type(error) is not np.linalg.LinAlgError
        assert ";" in str(error) or ". " in str(error)  # a cause, and then a remedy
        return
    kept = np.isfinite(x) & np.isfinite(y) & (w > 0)
    x, y, w = x[kept], y[kept], w[kept] / w[kept].max()
    assert np.isfinite([model(x), model.standard_error(x)]).all()
    # No spline does worse than the constant, which it does not penalize.
    scale = abs(y).max() or 1.0
    left, total = (w @ ((y - f) / scale) ** 2 for f in (model(x), np.average(y, weights=w)))
    assert left <= total + 1e-6


def test_a_point_just_before_a_cycles_start_is_at_its_start():
    x, y, w = [0.5, -1e-200, 0], [0, 0, 1], [1e-40, 1, 1]
    assert SmoothingSpline(kernels.Periodic(1)).fit(x, y, w)(0) == pytest.approx(0.5)
