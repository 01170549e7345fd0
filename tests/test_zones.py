"""Times with a zone and times without one are never compared by shifting a clock."""

import datetime as dt
import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close

import lrss
from lrss import GAM, ByGroup, ByResponse, GAMClassifier, SmoothingSpline, kernels
from lrss._storage.read_shared import read_axis
from lrss.functionals import Integral, Value, Weighted
from lrss.terms import Random, Smooth

TOKYO = pd.date_range("2021-01-01", periods=96, freq="h", tz="Asia/Tokyo")
CLOCK, UTC = TOKYO.tz_localize(None), TOKYO.tz_convert("UTC")
Y = np.sin(np.asarray(TOKYO.hour) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.1, 96)
DAILY = kernels.Periodic("1D")
BOUNDED = kernels.Polynomial(domain=("2020-12-30", "2021-01-09"))
FORMS = {
    "pandas": pd.Series,
    "a gap": lambda t: pd.Series(t).mask(np.arange(len(t)) == 3),
    "categories": lambda t: pd.Series(t).astype("category").mask(np.arange(len(t)) == 3),
    "polars": lambda t: pl.from_pandas(pd.Series(t)),
    "arrow": pa.array,
    "python": lambda t: t.to_pydatetime().tolist(),
    "text": lambda t: [each.isoformat() for each in t],
}
CLASHES = pytest.mark.parametrize(("fitted", "asked"), [(TOKYO, CLOCK), (CLOCK, TOKYO)])


def refused():
    return pytest.raises(ValueError, match=r"times with(out)? a zone")


def reloaded(model):
    model.save(file := io.BytesIO())
    return lrss.load(io.BytesIO(file.getvalue()))


@CLASHES
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_times(form, fitted, asked):
    spell = FORMS[form]
    for term in (Smooth("t"), Smooth("t", kernel=DAILY), Random("t")):
        twice = {"t": spell(fitted.append(fitted))}
        model = reloaded(GAM([term], nan_policy="omit").fit(twice, np.r_[Y, Y + Y[::-1] / 9]))
        close(model({"t": spell(fitted)})[4:], model({"t": fitted})[4:], 0)
        for times in (spell(asked), asked[0]):
            with refused():
                model({"t": times})
    with refused():
        SmoothingSpline().fit(fitted, Y)(spell(asked))


@CLASHES
def test_every_call_of_a_spline(fitted, asked):
    for kernel in (BOUNDED, DAILY):
        model = reloaded(SmoothingSpline(kernel, rank=20).partial_fit(fitted, Y))
        for call in (model.score, model.check, model.partial_fit, model.bounds):
            with refused():
                call(asked, Y)
        for x in (asked, Value(asked), Integral(asked[0], asked[5]), Weighted(asked[:2], [1, 1])):
            with refused():
                model.interval(x)
        with refused():
            model.merge(SmoothingSpline(kernel, rank=20).fit(asked, Y))
        model.merge(SmoothingSpline(kernel, rank=20).fit(UTC, Y))


@CLASHES
def test_the_other_estimators(fitted, asked):
    lazy = dd.from_pandas(pd.DataFrame({"t": fitted, "y": Y}), 3)
    for model in (
        GAMClassifier().fit({"t": fitted}, Y > 0),
        ByResponse(GAM()).fit({"t": fitted}, np.c_[Y, -Y]),
        lrss.dask.fit(GAM(), lazy[["t"]], lazy["y"]),
        lrss.dask.fit(SmoothingSpline(), lazy[["t"]], lazy["y"]),
    ):
        with refused():
            reloaded(model).predict(pd.DataFrame({"t": asked}))
    with refused():
        reloaded(ByGroup(SmoothingSpline()).fit(fitted, Y, np.arange(96) % 2))(asked, 0)
    fits = ByGroup(SmoothingSpline()).fit(np.arange(96), Y, fitted.floor("D"))
    close(fits(5, fits.groups_), [fits[day](5) for day in fitted[::24]], 1e-9)
    for call in (lambda: fits(5, asked[0]), lambda: fits[asked[0]]):
        with refused():
            call()
    crossed = GAM([Random("t", "g")]).fit({"t": fitted.floor("D"), "g": np.arange(96) % 2}, Y)
    with refused():
        crossed({"t": asked[0], "g": 0})


def test_what_shifts_no_clock_is_answered():
    model = SmoothingSpline(grid=TOKYO).fit(TOKYO, Y)
    close([model(UTC), reloaded(model)(TOKYO.tz_convert("Europe/Paris"))], [model(TOKYO)] * 2, 0)
    in_utc = CLOCK.tz_localize("UTC")
    close(GAM().fit(in_utc, Y)(CLOCK), GAM().fit(CLOCK, Y)(in_utc), 0)
    assert np.isnan(model(np.array(["NaT"], "M8[s]"))).all()
    assert read_axis({"kind": "dates", "origin": [0, 1]}).zoned is None  # as in an older file


def test_a_column_of_both_kinds():
    with pytest.raises(ValueError, match="x mixes times with a zone and times without"):
        SmoothingSpline().fit([dt.datetime(2021, 2, 1), *TOKYO[1:]], Y)
