"""Named columns are never paired by position against their names."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

from lrss import GAM, ByGroup, ByResponse, GAMClassifier, SmoothingSpline, kernels
from lrss.functionals import Value

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.random((120, 2)), columns=["lat", "lon"])
Y = 5 * TABLE.lat.to_numpy() + RANDOM.normal(0, 1, 120)
PLATE = kernels.ThinPlate(domain=((0, 0), (1, 1)))
WRONG = TABLE[["lon", "lat"]].rename(columns={"lon": "long"})


def predictors(X, kernel):
    fits = ByGroup(SmoothingSpline(kernel)).fit(X, Y, np.arange(120) % 2)
    return [
        SmoothingSpline(kernel).fit(X, Y).predict,
        lambda x: fits(x, 0),
        GAM().fit(X, Y).predict,
        GAMClassifier().fit(X, Y > 2).predict,
        ByResponse(GAM()).fit(X, np.c_[Y, -Y]).predict,
    ]


def test_other_names_are_refused():
    other = WRONG.set_axis(["a", "b"], axis=1)
    forms = [WRONG, pl.from_pandas(WRONG), WRONG.to_dict("records"), list(WRONG.itertuples(False))]
    for predict in predictors(TABLE, PLATE):
        for X in (*forms, other, other.iloc[0], WRONG.iloc[0], TABLE.lon[:2]):
            with pytest.raises(ValueError, match=r"'lon'|'lat'"):
                predict(X)


def test_one_column_of_another_name_is_refused():
    for predict in predictors(TABLE[["lat"]], "cubic"):
        for X in (TABLE[["lon"]], TABLE.lon, pl.from_pandas(TABLE.lon), {"lon": 0.5}):
            with pytest.raises(ValueError, match="'lat'"):
                predict(X)
        close(1.0 * predict(TABLE.lat), 1.0 * predict(TABLE.lat.rename(None)), 0)
    with pytest.raises(ValueError, match="named 'lon', but 'lat' is needed"):
        GAM().fit(TABLE, Y).effect("lat")(TABLE.lon)


def test_the_other_calls_of_a_spline():
    both = pd.DataFrame({"up": Y, "down": -Y})
    model = SmoothingSpline(PLATE, rank=9).fit(TABLE, both)
    for call in (
        lambda: model(Value(WRONG)),
        lambda: model.partial_fit(WRONG, both),
        lambda: model.score(TABLE, both.set_axis(["down", "high"], axis=1)),
        lambda: model.merge(SmoothingSpline(PLATE, rank=9).fit(WRONG, both)),
        lambda: SmoothingSpline(PLATE, grid=WRONG).fit(TABLE, Y),
    ):
        with pytest.raises(ValueError, match=r"has the columns .* rename them"):
            call()


def test_tuples_that_have_lost_names():
    one, two = (TABLE.set_axis(names, axis=1) for names in (["a b", "c"], ["a b", "c d"]))
    model = GAM().fit(one, Y)
    close(model(one.itertuples()), model(one), 1e-12)
    with pytest.raises(ValueError, match="have lost some names"):
        GAM().fit(two, Y)(two[["c d", "a b"]].itertuples())
