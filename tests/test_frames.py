"""Frames, lazy inputs and large values are read as what they are."""

import datetime as dt

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import UNIT, any_rank, close, sample, sample_for

import lrss
from lrss import Eigensystem, SmoothingSpline, kernels
from lrss.functionals import Average, Integral, Value, stack

X, Y = sample(120)
POINTS, HEIGHT, _ = sample_for("thin plate", 80)
PLACES = {"lat": POINTS[:, 0], "lon": POINTS[:, 1]}
SWAPPED = dict(reversed(PLACES.items()))
FRAMES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch]
SQUARE = kernels.ThinPlate(domain=((0, 0), (1, 1)))


@any_rank
@pytest.mark.parametrize("frame", FRAMES)
def test_columns_are_matched_by_name(frame, tmp_path):
    fitted = SmoothingSpline(SQUARE, rank=20).fit(frame(PLACES), HEIGHT)
    plain = SmoothingSpline(SQUARE, rank=20).fit(POINTS, HEIGHT)
    fitted.save(tmp_path / "model")
    for model in (fitted, lrss.load(tmp_path / "model")):
        assert list(model.feature_names_in_) == ["lat", "lon"]
        for x in (frame(SWAPPED), frame(SWAPPED | {"other": HEIGHT}), stack(Value(frame(SWAPPED)))):
            close(model(x), plain(POINTS), 1e-12)
            close(model.standard_error(x), plain.standard_error(POINTS), 1e-12)
        assert model.score(frame(SWAPPED), HEIGHT) == plain.score(POINTS, HEIGHT)
        assert model.bounds(frame(SWAPPED), HEIGHT) == plain.bounds(POINTS, HEIGHT)
    close(fitted(pd.DataFrame(SWAPPED).iloc[3]), plain(POINTS[3]), 1e-12)
    with pytest.raises(ValueError, match="order of their columns"):
        fitted.merge(SmoothingSpline(SQUARE, rank=20).fit(frame(SWAPPED), HEIGHT))
    fitted.partial_fit(frame(SWAPPED), HEIGHT)
    close(fitted(POINTS), plain.partial_fit(POINTS, HEIGHT)(POINTS), 1e-12)


@any_rank
def test_grids_and_responses_are_matched_by_name():
    places, swapped = pd.DataFrame(PLACES), pd.DataFrame(SWAPPED)
    wanted = SmoothingSpline(SQUARE, rank=9, grid=POINTS).fit(POINTS, HEIGHT)(POINTS)
    close(SmoothingSpline(SQUARE, rank=9, grid=swapped).fit(places, HEIGHT)(places), wanted, 1e-9)
    system = Eigensystem(SQUARE, places)
    close(system.functions(swapped), system.functions(POINTS), 0)
    close(SmoothingSpline(SQUARE, rank=9, grid=system).fit(swapped, HEIGHT)(swapped), wanted, 1e-9)
    y = pd.DataFrame({"up": Y, "down": -Y})
    model = SmoothingSpline().fit(X, y)
    assert model.score(X, y[["down", "up"]]) == model.score(X, y) > 0.9


def test_columns_without_names_go_by_position():
    model = SmoothingSpline(SQUARE).fit(pd.DataFrame(PLACES), HEIGHT)
    close(model(pd.DataFrame(POINTS)), model(POINTS), 0)
    close(
        SmoothingSpline(SQUARE).fit(pd.DataFrame(POINTS), HEIGHT)(pd.DataFrame(PLACES)),
        model(POINTS),
        0,
    )
    curve = SmoothingSpline().fit(pd.DataFrame({"x": X}), Y)
    close([curve(pd.Series(X)), curve(pd.Series(X, name="x"))], [curve(X)] * 2, 0)


SHUFFLES = {
    "set_index": lambda d: d.set_index("key"),
    "sort_values": lambda d: d.sort_values("key"),
    "merge": lambda d: d.merge(dd.from_pandas(pd.DataFrame({"key": range(50), "z": 1}), 7)),
}


@pytest.mark.parametrize("how", SHUFFLES)
def test_shuffled_dask_columns_stay_paired(how):
    x, y = sample(20000)
    table = pd.DataFrame({"x": x, "y": y, "w": 1 + x, "key": np.arange(20000) % 50})
    d = SHUFFLES[how](dd.from_pandas(table, 12))
    wanted = SmoothingSpline(rank=30).fit(x, y, 1 + x)
    eager = SmoothingSpline(rank=30).fit(d.x, d.y, d.w)
    for model in (eager, lrss.dask.fit(SmoothingSpline(rank=30), d[["x"]], d.y, d.w)):
        assert model.sigma_ == pytest.approx(wanted.sigma_, rel=1e-8)
    assert eager.score(d.x, d.y) == pytest.approx(wanted.score(x, y))
    close(eager(Integral(d.x, d.x + 0.01)).sum(), wanted(Integral(x, x + 0.01)).sum(), 1e-6)


GAP = np.arange(120) % 17 == 3
SENTINEL = np.where(GAP, -999, Y)
NULLS = pa.array(SENTINEL, mask=GAP)


@pytest.mark.parametrize(
    "y",
    [
        da.ma.masked_equal(da.from_array(SENTINEL, 50), -999),
        NULLS.dictionary_encode(),
        NULLS.dictionary_encode(null_encoding="encode"),
        pa.chunked_array([NULLS.dictionary_encode()]),
        pa.table({"y": NULLS.dictionary_encode()}),
        pd.Series(pd.arrays.ArrowExtensionArray(NULLS.dictionary_encode())),
        pd.Series(SENTINEL).mask(GAP).astype("category"),
        list(np.ma.array(SENTINEL, mask=GAP)[:, None]),
    ],
    ids=lambda y: type(y).__name__,
)
def test_masks_and_nulls_are_kept(y):
    with pytest.raises(ValueError, match="y is missing"):
        SmoothingSpline().fit(X, y)
    model = SmoothingSpline(nan_policy="omit").fit(X, y)
    close(model(X).ravel(), SmoothingSpline().fit(X[~GAP], Y[~GAP])(X), 1e-9)


STEPS = 7 * np.arange(120, dtype=np.int64)
LARGE = 1_700_000_000_000_000_000 + STEPS
WAVE = np.sin(STEPS / 60) + Y / 9
wide = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision")


@pytest.mark.parametrize(
    "x",
    [
        LARGE,
        LARGE[:, None],
        LARGE.tolist(),
        LARGE - 2 * LARGE[0],
        LARGE.astype(np.uint64) + np.uint64(2**63),
        pl.Series(LARGE),
        pytest.param(pd.Series(LARGE, dtype="Int64").mask(STEPS == 70), marks=wide),
        pytest.param([None if v == LARGE[10] else v for v in LARGE.tolist()], marks=wide),
    ],
    ids=lambda x: type(x).__name__,
)
def test_large_integers_are_not_rounded(x, tmp_path):
    y = np.where(STEPS == 70, np.nan, WAVE)
    wanted = SmoothingSpline(nan_policy="omit").fit(STEPS, y)
    SmoothingSpline(nan_policy="omit").fit(x, y).save(tmp_path / "model")
    model = lrss.load(tmp_path / "model")
    close(model(x)[11:], wanted(STEPS)[11:], 1e-12)
    close(model(x, 1)[11:], wanted(STEPS, 1)[11:], 1e-12)


def test_large_integers_as_domain_period_and_floats():
    for ours, plain, shift in [
        (kernels.Polynomial(domain=(LARGE[0], LARGE[-1])), "cubic", 0),
        (kernels.Periodic(377), kernels.Periodic(377), LARGE[0] % 377),
    ]:
        wanted = SmoothingSpline(plain).fit(STEPS + shift, WAVE)(STEPS + shift)
        close(SmoothingSpline(ours).fit(LARGE, WAVE)(LARGE), wanted, 1e-9)
    x = LARGE[0] + STEPS * 10**12
    model = SmoothingSpline().fit(x, WAVE)
    close(model(float(x[5])), model(x)[5], 1e-9)
    close(model.to_ppoly()(x), model(x), 1e-9)


def test_times_of_mixed_units_do_not_wrap():
    years = np.arange(2000, 2301, 20)
    days = [dt.date(year, 1, 1) for year in years]
    mixed = [np.datetime64(days[0], "ns"), *days[1:]]
    model = SmoothingSpline().fit(days, years)
    for x in (mixed, [np.datetime64(day) for day in mixed], [[day] for day in mixed]):
        close(model(x), model(days), 1e-9)
    spans = [np.timedelta64(0, "ns"), np.timedelta64(10**5, "D"), np.timedelta64(10**6, "D")]
    close(SmoothingSpline().fit(spans, [0, 1, 10])(np.timedelta64(5 * 10**5, "D")), 5, 1e-9)


DAYS = np.datetime64("2024-01-01") + np.arange(120)


@pytest.mark.parametrize(
    "x",
    [
        DAYS.astype(str),
        DAYS.astype(str).tolist(),
        pd.Series(DAYS.astype(str)),
        pl.Series([f"{day}T00:00Z" for day in DAYS]),
        pd.period_range("2024-01-01", periods=120, freq="D"),
        list(pd.period_range("2024-01-01", periods=120, freq="D")),
        pd.Series(DAYS).astype("timestamp[s][pyarrow]").dt.tz_localize("UTC"),
        pd.Series(DAYS.tolist(), dtype="date32[pyarrow]"),
        pd.Series(DAYS).dt.tz_localize("UTC").astype("category"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_other_spellings_of_dates(x):
    model = SmoothingSpline().fit(DAYS, WAVE)
    close(model(x), model(DAYS), 1e-12)


def test_arrow_times_take_no_python_loop(monkeypatch):
    monkeypatch.setattr(lrss._data.arrays, "_from_objects", None)
    for x in (
        pd.Series(DAYS).astype("timestamp[s][pyarrow]"),
        pd.Series(DAYS - DAYS[0]).astype("duration[s][pyarrow]"),
    ):
        assert SmoothingSpline(nan_policy="omit").fit(x.mask(GAP), WAVE).n_obs_ == 120 - GAP.sum()


def test_text_as_domain_period_and_functional():
    model = SmoothingSpline(kernels.Polynomial(domain=("2024-01-01", "2024-04-29"))).fit(DAYS, WAVE)
    assert model("2024-01-05") == pytest.approx(SmoothingSpline().fit(DAYS, WAVE)(DAYS[4]))
    assert model(Average("2024-01-01", "2024-02-01")) == model(Average(DAYS[0], DAYS[31]))
    for text in ("7D", "1W", "7 days", "168h", "10080min", "7.0d"):
        assert kernels.Periodic(text) == kernels.Periodic(np.timedelta64(7, "D"))
    for call, message in [
        (lambda: model("01/05/2024"), "no ISO date"),
        (lambda: model("2024"), "no ISO date"),
        (lambda: SmoothingSpline().fit(X, Y)("2024-01-05"), "x holds text"),
        (lambda: kernels.Periodic("1M"), "no fixed length"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_spellings_of_arguments(tmp_path):
    for lam, same in (("GML", "gml"), ("reml", "gml"), ("REML", "gml"), ("Gcv", "gcv")):
        assert SmoothingSpline(lam=lam).fit(X, Y).lam_ == SmoothingSpline(lam=same).fit(X, Y).lam_
    model = SmoothingSpline(np.str_("cubic"), lam=np.str_("gml"), n_threads=np.int64(-1)).fit(X, Y)
    model.save(tmp_path / "model")
    assert lrss.load(tmp_path / "model").get_params() == model.get_params()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (kernels.ThinPlate, "add parentheses"),
        (kernels.Periodic(1), "same point of the period"),
        (kernels.Trigonometric(0.1), "same point of the period"),
        (UNIT, "outside the domain"),
        (kernels.LSpline([1e9, 0, 1]), "x's units"),
    ],
)
def test_errors_name_the_true_cause(kernel, message):
    with pytest.raises(ValueError, match=message) as caught:
        SmoothingSpline(kernel).fit(STEPS, WAVE)
    assert "second" not in str(caught.value)
